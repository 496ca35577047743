"""Tests of the constraints on measures."""

from typing import Any, NamedTuple

import numpy as np

from jaxteg.model.designs import Designs
from optimizers.observation import Observation
from optimizers.problem import REPLICATIONS, Problem

SHORTEST_LEVEL = 6
LONGEST_LEVEL = 24  # a run of 2**level cycles; what is still open then is too close to call
_RARE_EVENTS = 100


class Verdicts(NamedTuple):
    """For each design. `shortfall` is the factor by which the margins are too wide to decide."""

    met: np.ndarray
    missed: np.ndarray
    shortfall: np.ndarray
    biased: np.ndarray  # whether the allowance for the start is a real part of the margin


def spend(risk: float, look: Any) -> Any:
    """The share of `risk` for look 0, 1, 2, …: even over the first six, and adding up to `risk` over all."""
    return risk * np.where(look < 6, 0.14, 0.16 / np.maximum((look - 5.0) * (look - 4.0), 2))


def judge(problem: Problem, seen: Observation, tail: Any) -> Verdicts:
    """Each verdict is wrong with probability at most `tail`, for each constraint."""
    size = len(seen.designs)
    met, missed, biased = ~seen.stuck, seen.stuck.copy(), np.zeros(size, bool)
    shortfall = np.zeros(size)
    for constraint in problem.constraints:
        excess = seen.quantity(problem.excess(constraint), constraint.measures)
        problem.require_defined(np.where(excess.value == -np.inf, 0, excess.value), seen.designs, constraint)
        margin = excess.margin(tail)
        met &= excess.value + margin <= 0
        missed |= excess.value - margin > 0
        shortfall = np.maximum(shortfall, margin / np.maximum(abs(excess.value), 1e-150))
        biased |= excess.bias > 0.2 * np.maximum(margin, abs(excess.value))
    return Verdicts(met, missed, shortfall, biased)


def first_levels(problem: Problem, designs: Designs) -> tuple[int, int]:
    """The shortest run and warm-up, as powers of two, from which these designs can be judged."""
    rarity = problem.model.rarity(designs).max()
    warmup = max(problem.simulator.least_warmup(designs).max(), min(rarity, 2**16), 64)
    cycles = max(_RARE_EVENTS * rarity / REPLICATIONS, 2**SHORTEST_LEVEL)
    return min(int(np.ceil(np.log2(cycles))), LONGEST_LEVEL), int(np.ceil(np.log2(warmup)))


def levels_to_add(shortfall: Any) -> Any:
    """Halving a margin takes four times the cycles. The shortfall is itself noisy, so go at most eightfold."""
    return 1 + (shortfall > 1.3) + (shortfall > 6)


def meets_constraints(problem: Problem, design: Designs, risk: float, fresh: int) -> bool | None:
    """Whether one design meets the constraints, by longer and longer runs; None if too close to call.

    Uses the draws named `fresh` to `fresh + 31`.
    """
    level, warm = first_levels(problem, design)
    level, look = max(level, 10), 0
    while level <= LONGEST_LEVEL:
        seen = problem.observe(design, 2**level, 2**warm, fresh + look)
        verdicts = judge(problem, seen, spend(risk, look))
        if verdicts.met[0] or verdicts.missed[0]:
            return bool(verdicts.met[0])
        level, look = level + int(levels_to_add(verdicts.shortfall[0])), look + 1
        warm = min(warm + 2 * int(verdicts.biased[0]), max(level, warm))
    return None

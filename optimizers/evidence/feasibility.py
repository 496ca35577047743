"""Tests of the constraints on measures."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxteg.engine.estimation import PLACE_RTOL, RTOL
from jaxteg.model.errors import InputError
from jaxteg.model.expressions.tree import Expr, apply, number
from jaxteg.model.measures import OF_OUTPUT, OF_PLACE, Measure
from jaxteg.model.net import Constraint
from jaxteg.model.space.designs import Designs
from optimizers.evidence.observation import Observation
from optimizers.evidence.observe import REPLICATIONS, cost_of, observe
from optimizers.problem import Problem

SHORTEST_LEVEL = 6
LONGEST_LEVEL = 24  # a run of 2**level cycles; what is still open then is too close to call
MET, MISSED, TOO_CLOSE, OPEN = range(4)

_RARE_EVENTS = 100
_FINEST = 0.1  # of the precision that `simulate` aims at; a run of 100 times _CHEAP_FIRINGS is content with that itself
_CHEAP_FIRINGS = 1e8
_SHARE_OF_IDLE = 0.03  # of what randomness adds to the cycle time, if that is finer


class Verdicts(NamedTuple):
    """For each design. `shortfall` is the factor by which the margins are too wide to decide."""

    met: np.ndarray
    missed: np.ndarray
    shortfall: np.ndarray
    biased: np.ndarray  # whether the allowance for the start is a real part of the margin


def as_inequalities(constraints: Sequence[Constraint], tolerance: float | None) -> tuple[Constraint, ...]:
    """A target with == is met within the `tolerance`, which only single-run takes in that sense."""
    found = []
    for constraint in constraints:
        if constraint.comparison.op == "==":
            if tolerance is None:
                raise InputError(
                    "an estimate can never show ==. Give a range with <= and >=, or use --method single-run "
                    "with a --tolerance.",
                    constraint.where,
                )
            constraint = replace(
                constraint, comparison=Expr("<=", (apply("abs", constraint.excess), number(tolerance)))
            )
        found.append(constraint)
    return tuple(found)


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


def looseness(problem: Problem, seen: Observation, tail: Any, level: int) -> np.ndarray:
    """The factor by which each design's margins are wider than the finest that is worth reaching.

    A test of a design that lies on its target would never end. So one that is undecided at a looseness
    of 1 is set aside as too close to call. One that seems to miss is given up sooner, one that seems to pass later.
    """
    found = np.zeros(len(seen.designs))
    for constraint in problem.constraints:
        excess, finest = (
            seen.quantity(problem.excess(constraint), constraint.measures),
            _resolution(problem, seen, constraint, level),
        )
        margin = excess.margin(tail)
        enough = np.where(excess.value < -finest / 2, finest / 2, finest + np.clip(excess.value, 0, finest))
        ratio = margin / np.maximum(enough, 1e-150)
        found = np.maximum(found, np.where(excess.value + margin > 0, ratio, 0))
    return found


def _resolution(problem: Problem, seen: Observation, constraint: Constraint, level: int) -> np.ndarray:
    firings = cost_of(problem, 2**level, 0) * len(problem.model.transitions)
    fineness = np.clip(_FINEST * np.sqrt(firings / _CHEAP_FIRINGS), _FINEST, 1)
    means, excess, total = seen.means, problem.excess(constraint), np.zeros(len(seen.designs))
    for name in constraint.measures:
        share: Any = fineness * (PLACE_RTOL if Measure.named(name).kind in OF_PLACE else RTOL)
        with np.errstate(all="ignore"):
            if name in OF_OUTPUT:
                idle = 1 - problem.simulator.floors(seen.designs) / means["cycle_time"]
                share = np.clip(_SHARE_OF_IDLE * idle, 0, share)
            total += abs(excess(seen.designs, {**means, name: means[name] * (1 + share)}) - excess(seen.designs, means))
    return np.nan_to_num(total, posinf=0)


def first_levels(problem: Problem, designs: Designs) -> tuple[int, int]:
    """The shortest run and warm-up, as powers of two, from which these designs can be judged."""
    rarity = problem.model.rarity(designs).max()
    warmup = max(problem.simulator.least_warmup(designs).max(), min(rarity, 2**16), 64)
    cycles = max(_RARE_EVENTS * rarity / REPLICATIONS, 2**SHORTEST_LEVEL)
    return min(int(np.ceil(np.log2(cycles))), LONGEST_LEVEL), int(np.ceil(np.log2(warmup)))


def levels_to_add(shortfall: Any) -> Any:
    """Halving a margin takes four times the cycles. The shortfall is itself noisy, so go at most eightfold."""
    return 1 + (shortfall > 1.3) + (shortfall > 6)


def sequential_test(
    problem: Problem, designs: Designs, risk: float, fresh: int, longest: int = LONGEST_LEVEL
) -> np.ndarray:
    """Longer and longer runs of some designs together, until one is shown to meet the constraints or none is left.

    Gives MET, MISSED, TOO_CLOSE or OPEN for each; all may be left OPEN by a shorter `longest` level.
    Uses the draws named `fresh` to `fresh + 31`.
    """
    (level, warm), found = first_levels(problem, designs), np.full(len(designs), OPEN)
    level, look = max(level, 10), 0
    while len(rows := np.flatnonzero(found == OPEN)) and MET not in found:
        if look and level > longest:
            return np.where(found == OPEN, TOO_CLOSE if level > LONGEST_LEVEL else OPEN, found)
        seen, tail = observe(problem, designs[rows], 2**level, 2**warm, fresh + look), spend(risk / len(designs), look)
        verdicts, loose = judge(problem, seen, tail), looseness(problem, seen, tail, level)
        found[rows] = np.select([verdicts.met, verdicts.missed, loose <= 1], [MET, MISSED, TOO_CLOSE], OPEN)
        going = found[rows] == OPEN
        enough = np.ceil(1.5 * np.log2(1.1 * loose[going]))
        level += int(np.minimum(levels_to_add(verdicts.shortfall[going]), enough).min(initial=3))
        warm = min(max(warm + 2 * int(verdicts.biased[going].any()), min(level - 9, 10)), max(level, warm))
        look += 1
    return found

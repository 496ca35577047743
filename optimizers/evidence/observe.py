"""The one way in which methods simulate."""

from __future__ import annotations

import numpy as np

from jaxteg.engine.estimation import batch_size
from jaxteg.engine.interface import RunOptions, Totals, samples_of
from jaxteg.model.expressions.tree import ZERO
from jaxteg.model.space.designs import Designs
from jaxteg.stats.intervals import Sample
from optimizers.evidence.observation import Observation
from optimizers.problem import Problem

REPLICATIONS = 64

_EXPECTED_CYCLES = 6.4e6  # over all replications: a method asks again and again, so compiling is worth more
_SHORTEST_PIECE, _MOST_PIECES = 2**13, 16
_FINITE_RUN = 1024  # the cycles that one finite run counts as, when a method asks for a length


def cost_of(problem: Problem, cycles: int, warmup: int) -> float:
    """The cycles that `observe` spends on one design."""
    if problem.simulator.is_finite:
        return _FINITE_RUN * _finite_replications(problem, cycles)
    return (cycles + 1.5 * warmup * _pieces(problem, cycles, warmup)) * (
        REPLICATIONS if problem.simulator.is_random else 2
    )


def _pieces(problem: Problem, cycles: int, warmup: int) -> int:
    """A long run is made as so many times more replications, each shorter, which other cores can then share."""
    return (
        int(np.clip(cycles // max(_SHORTEST_PIECE, 32 * warmup), 1, _MOST_PIECES)) if problem.simulator.is_random else 1
    )


def _finite_replications(problem: Problem, cycles: int) -> int:
    return min(REPLICATIONS * max(cycles // _FINITE_RUN, 1), 2**16) if problem.simulator.is_random else 2


def observe(problem: Problem, designs: Designs, cycles: int, warmup: int, fresh: int) -> Observation:
    """Independent replications of all `designs` on common draws, sharpened by control variates."""
    simulator = problem.simulator
    problem.afford(len(designs) * cost_of(problem, cycles, warmup))
    if simulator.is_finite:
        replications = _finite_replications(problem, cycles)
    else:
        pieces = _pieces(problem, cycles, warmup)
        replications, cycles = REPLICATIONS * pieces if simulator.is_random else 2, cycles // pieces
    # A constraint can lie within float32 rounding of a constant delay.
    precise = bool(problem.constraints) and any(t.delay.shift != ZERO for t in problem.model.transitions.values())
    options = RunOptions(
        replications, max(cycles, _EXPECTED_CYCLES / replications), fresh, precise, controls=simulator.is_random
    )
    size, parts, controls = batch_size(simulator, designs, replications, 3, False), [], None
    for start in range(0, len(designs), size):
        batch = designs[start : start + size]
        if simulator.is_finite:
            totals = simulator.finish(batch, options, None)
            parts.append(_observed(problem, batch, totals, 0, None))
            continue
        totals = simulator.start(batch, options).advance([warmup // 2, warmup // 2, cycles], 1, keep=False)
        if controls is None and totals.controls is not None and len(totals.controls):
            controls = totals.controls[:, -1]
        parts.append(_observed(problem, batch, totals, 2, controls))
    return Observation.joined(designs, parts)


def _observed(
    problem: Problem, designs: Designs, totals: Totals, first: int, controls: np.ndarray | None
) -> Observation:
    samples = samples_of(totals.window(first))
    bias = {name: np.nan_to_num(totals.bias.get(name, np.zeros(len(designs))), posinf=0) for name in samples}
    if controls is not None:
        samples = {name: sample.controlled(controls) for name, sample in samples.items()}
    if not problem.simulator.is_finite:
        exact = problem.simulator.exact(designs, samples["cycle_time"].mean)
        known = ~np.isnan(exact)
        for name, value in (("cycle_time", exact), ("throughput", 1 / exact)):
            samples[name].mean[known], samples[name].errors[known], bias[name][known] = value[known], 0, 0
    return Observation.of(designs, samples, bias, list(totals.deadlocks))


def sample_observation(designs: Designs, samples: dict[str, Sample], stuck: list[int]) -> Observation:
    """For methods that run the simulator themselves, and make no allowance for the start."""
    return Observation.of(designs, samples, {name: np.zeros(len(designs)) for name in samples}, stuck)

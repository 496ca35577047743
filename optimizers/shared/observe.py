"""The one way in which methods simulate a design that they will make a claim about.

Lengths are given as *levels*: a run or a warm-up of level n has 2**n cycles. A `substream` is a set of random numbers
that is independent of every other; `draws.py` shares them out.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxteg.analysis.time_scales import TimeScales
from jaxteg.kernels.interface import Ratio, RunOptions, Simulator, Totals, samples_of
from jaxteg.model.expressions.tree import ZERO
from jaxteg.model.measures import OF_PARTS, OF_PLACE, Measure
from jaxteg.model.space.designs import Designs, spread_rows
from jaxteg.stats.delta_method import Evidence, cleaned
from jaxteg.stats.intervals import Sample
from jaxteg.studies.estimation import warmup
from jaxteg.studies.estimation.edges import edge_allowances
from jaxteg.studies.estimation.estimator import batch_size
from jaxteg.studies.estimation.runs import batch_lengths, finite_totals
from jaxteg.studies.estimation.scarcity import unseen_allowances
from optimizers.problem import Problem
from optimizers.shared.observation import Observation

REPLICATIONS, FEWEST_REPLICATIONS = 64, 16
LONGEST_LEVEL = 24  # what a run of this level leaves open is too close to call
TOO_SHORT = "the runs were too short for some designs to settle, so their ranking may be wrong. Set more cycles."

_EXPECTED_CYCLES = 6.4e6  # over all replications: a method asks again and again, so compiling is worth more
# A long run is cut into up to 16 pieces, each with a least length in cycles and in multiples of its warm-up.
_SHORTEST_PIECE, _PIECE_WARMUPS, _MOST_PIECES = 2**13, 16, 16
_FINITE_RUN = 1024  # the cycles that one finite run counts as, when a method asks for a length
_MOST_FINITE_RUNS = 2**16
MOST_FINITE_CYCLES = _FINITE_RUN * _MOST_FINITE_RUNS
_PROBED_DESIGNS = 64  # of a batch, from which theory gives the warm-up of all
_NEGLIGIBLE_START, _LONGEST_START = 1 / 64, 4  # warm-ups, as multiples of a run that ranks designs
# The fewest replications may miss a small trace of their start, so each measure may also be off by this share.
_DOUBT_OF_FEWEST = 0.05
_BATCHES = 16  # of the one run of a net without randomness


class RunLevels(NamedTuple):
    """A run of 2**level cycles after a warm-up of 2**warm."""

    level: int
    warm: int
    replications: int = REPLICATIONS


def level_of(cycles: np.ndarray | float) -> np.ndarray:
    """The level of a run of at least these `cycles`; past the longest for an endless one."""
    return np.ceil(np.log2(np.clip(cycles, 1, 2 ** (LONGEST_LEVEL + 1)))).astype(np.int64)


def level_made(problem: Problem, seen: Observation, replications: int = REPLICATIONS) -> int:
    """The level that `seen` reached, where calendars made it longer than asked to fill whole periods; else 0."""
    is_longer = problem.model.calendars and problem.simulator.is_random and not problem.simulator.is_finite
    return min(int(np.log2(max(seen.cycles / replications, 1))), LONGEST_LEVEL) if is_longer else 0


def first_length(problem: Problem, designs: Designs) -> RunLevels:
    """The shortest run from which these designs can be judged.

    It is as long as its warm-up, so it sees the rare events that the warm-up has waited for.
    """
    simulator = problem.simulator
    if simulator.is_finite:
        return RunLevels(int(level_of(_FINITE_RUN)), int(level_of(warmup.SHORTEST)))
    least = warmup.floor(simulator, warmup.time_scales_of(simulator, designs, periodic=False)).max()
    warm = min(int(level_of(max(least, problem.least_warmup))), LONGEST_LEVEL)
    return RunLevels(warm, warm)


def cost_of(problem: Problem, length: RunLevels) -> float:
    """The cycles that `observe` spends on one design."""
    simulator = problem.simulator
    if simulator.is_finite:
        return _FINITE_RUN * _finite_replications(simulator, length)
    with_copy = 2**length.warm + warmup.segments(2**length.warm)[warmup.SHADOWED]
    replications = length.replications if simulator.is_random else 1
    return (2**length.level + with_copy * _pieces(simulator, length)) * replications


def observe(problem: Problem, designs: Designs, length: RunLevels, substream: int) -> Observation:
    """Independent replications of all `designs` on common draws, with a bound on each measure's initial bias."""
    simulator, options = problem.simulator, _afforded_options(problem, designs, length, substream)
    if simulator.is_finite:
        return _observe_finite(problem, designs, options)
    time_scales, parts = warmup.time_scales_of(simulator, designs), []
    for period in np.unique(time_scales.period).tolist():
        warm = warmup.whole_periods(2**length.warm, warmup.QUARTERS * period)
        window, options = _window(simulator, length, period), replace(options, spacing=period > 1)
        for rows, totals, samples in _runs(
            simulator, designs, time_scales.period == period, options, warmup.segments(warm), window
        ):
            settling = warmup.settling(simulator, time_scales[rows], totals, warmup.SHADOWED, warm)
            ratios = totals.window(warmup.SHADOWED + 1)
            drift = settling.drift + warmup.starvation(time_scales[rows], warm, sum(window))
            measures = _with_allowances(simulator, designs[rows], samples, ratios, settling, time_scales[rows], drift)
            if length.replications < warmup.FEW_REPLICATIONS:
                measures = {name: evidence.widened(_DOUBT_OF_FEWEST) for name, evidence in measures.items()}
            _use_exact(simulator, designs[rows], measures)
            cycles = max(sum(window), warmup.cycles_made(ratios).min()) * options.replications
            time = float(totals.ratios["cycle_time"][0].sum())
            # A warm-up that was rounded up to whole periods must not skip a level.
            wanted = np.maximum(settling.next_warmup * 2**length.warm / warm, 2 ** (length.warm + 1))
            parts.append((rows, Observation(designs[rows], measures, totals.stuck, wanted, cycles, time)))
    return Observation.joined(designs, parts)


def glance(problem: Problem, designs: Designs, length: RunLevels, substream: int) -> Observation:
    """Like `observe`, but with no check of the warm-up. It may guide a search; no claim may rest on it."""
    simulator, options = problem.simulator, _afforded_options(problem, designs, length, substream)
    if simulator.is_finite:
        return _observe_finite(problem, designs, options)
    parts, everything, window = [], np.ones(len(designs), bool), _window(simulator, length, 1)
    for rows, totals, samples in _runs(simulator, designs, everything, options, [2**length.warm], window):
        seen = Observation.of_samples(designs[rows], samples, totals.stuck)
        _use_exact(simulator, designs[rows], seen.measures)
        parts.append((rows, seen))
    return Observation.joined(designs, parts)


def ranking_warmup(problem: Problem, designs: Designs, cycles: int) -> tuple[int, bool]:
    """For methods that rank live designs on runs of a set length: a warm-up, and whether theory finds it enough.

    The warm-up is 0, as in those methods' papers, where the start is a negligible part of such a run.
    """
    simulator = problem.simulator
    if simulator.is_finite or not len(designs):
        return 0, True
    spread = spread_rows(len(designs), _PROBED_DESIGNS)
    time_scales = warmup.time_scales_of(simulator, designs[spread], periodic=False)
    slowest = np.maximum(warmup.floor(simulator, time_scales), time_scales.relaxation).max()
    needed = int(np.ceil(slowest.clip(max=2**40)))
    if needed <= max(_NEGLIGIBLE_START * cycles, warmup.SHORTEST):
        return 0, True
    return min(needed, _LONGEST_START * cycles), needed <= _LONGEST_START * cycles


def _pieces(simulator: Simulator, length: RunLevels) -> int:
    """Into how many shorter replications each one of a long run is split, so that more cores can share it.

    With calendars each would have to warm up through several periods.
    """
    pieces = 2**length.level // max(_SHORTEST_PIECE, _PIECE_WARMUPS * 2**length.warm)
    return int(np.clip(pieces, 1, _MOST_PIECES)) if simulator.is_random and not simulator.setup.model.calendars else 1


def _finite_replications(simulator: Simulator, length: RunLevels) -> int:
    runs = REPLICATIONS * max(2**length.level // _FINITE_RUN, 1)
    return min(runs, _MOST_FINITE_RUNS) if simulator.is_random else 2


def _afforded_options(problem: Problem, designs: Designs, length: RunLevels, substream: int) -> RunOptions:
    """The options for a run of this `length`. Raises `OutOfBudgetError` if the budget does not allow it."""
    problem.afford(len(designs) * cost_of(problem, length))
    simulator, pieces = problem.simulator, _pieces(problem.simulator, length)
    replications = length.replications * pieces if simulator.is_random else 1
    if simulator.is_finite:
        replications = _finite_replications(simulator, length)
    # A constraint can lie within float32 rounding of a constant delay.
    precise = bool(problem.constraints) and any(t.delay.shift != ZERO for t in problem.model.transitions.values())
    expected = max(2**length.level // pieces, _EXPECTED_CYCLES / max(replications, 2))
    return RunOptions(
        replications, expected, problem.draws(substream), precise, simulator.is_random, whole_periods=True
    )


def _window(simulator: Simulator, length: RunLevels, period: int) -> list[int]:
    """The segments that are measured, in whole periods. A net without randomness has one run, cut into batches."""
    batches = 1 if simulator.is_random else _BATCHES
    cycles = warmup.whole_periods(2**length.level // _pieces(simulator, length), batches * period)
    return batch_lengths(cycles, batches)


def _runs(
    simulator: Simulator, designs: Designs, chosen: np.ndarray, options: RunOptions, lead: list[int], window: list[int]
) -> Iterator[tuple[np.ndarray, Totals, dict[str, Sample]]]:
    """Run the `chosen` designs through the warm-up's segments, the `lead`, and then the measured ones, the `window`.

    Yields each batch's rows, its totals, and its samples over the window, sharpened by control variates.
    """
    rows, controls = np.flatnonzero(chosen), None
    size = batch_size(simulator, designs, options.replications, len(lead + window), False)
    shadowed = warmup.SHADOWED if len(lead) > warmup.SHADOWED else None
    for batch in np.split(rows, range(size, len(rows), size)):
        totals = simulator.start(designs[batch], options).advance(lead + window, shadowed, keep=False)
        if controls is None and totals.controls is not None and len(totals.controls):
            controls = totals.controls[:, -1]
        samples = samples_of(totals.window(len(lead)))
        yield batch, totals, samples if controls is None else {n: s.controlled(controls) for n, s in samples.items()}


def _observe_finite(problem: Problem, designs: Designs, options: RunOptions) -> Observation:
    simulator = problem.simulator
    size, parts = batch_size(simulator, designs, options.replications, 1, False), []
    for rows in np.split(np.arange(len(designs)), range(size, len(designs), size)):
        totals = finite_totals(simulator, designs[rows], options, None, problem.finite_warmup)
        seen = Observation.of_samples(designs[rows], samples_of(totals.ratios), totals.stuck)
        for name, allowance in unseen_allowances(simulator, totals.ratios).items():
            seen.measures[name].below[:], seen.measures[name].above[:] = allowance
        parts.append((rows, replace(seen, cycles=_FINITE_RUN * options.replications)))
    return Observation.joined(designs, parts)


def _with_allowances(
    simulator: Simulator,
    designs: Designs,
    samples: dict[str, Sample],
    ratios: dict[str, Ratio],
    settling: warmup.Settling,
    time_scales: TimeScales,
    drift: np.ndarray,
) -> dict[str, Evidence]:
    """Each measure's sample, with how far its start, the run's edges and any unseen events may still move it.

    A rate is within its drift. Of any other measure that has not settled nothing is known, except that a queue
    which began empty has only further to rise.
    """
    unseen, edges = unseen_allowances(simulator, ratios), edge_allowances(simulator, designs, ratios, samples)
    measures = {}
    for name, sample in samples.items():
        measure, settled = Measure.named(name), settling.settled[name]
        if warmup.is_rate(name):
            allowance = warmup.drift_allowance(name, drift, sample.mean, samples["throughput"].mean)
            below = above = np.where(settling.past_floor | settled, np.nan_to_num(allowance, posinf=0), np.inf)
            settled = settled | (settling.past_floor & (settling.next_warmup == np.inf))
        else:
            rising = settling.past_floor & _begins_empty(simulator, time_scales, measure.base)
            below, above = np.where(settled | rising, 0, np.inf), np.where(settled, 0, np.inf)
            if measure.overall.kind == "within":  # it falls as the times rise, and is at least 0
                below, above = np.where(settled, 0, np.nan_to_num(sample.mean)), below
        below, above = below + edges[name] + unseen[name].below, above + edges[name] + unseen[name].above
        measures[name] = Evidence(cleaned(sample), below, above, settled.copy())
    return measures


def _begins_empty(simulator: Simulator, time_scales: TimeScales, measure: Measure) -> np.ndarray | bool:
    """Whether the queue of this measure has no bound and begins empty; for a measure of parts, the whole plant."""
    if measure.kind in OF_PLACE:
        return time_scales.rising.get(measure.subject, False)
    model = simulator.setup.model
    is_empty = all(model.places[name].tokens == ZERO for name in model.part_places)
    rising = list(time_scales.rising.values())
    return measure.kind in OF_PARTS and is_empty and bool(rising) and np.all(rising, 0)


def _use_exact(simulator: Simulator, designs: Designs, measures: dict[str, Evidence]) -> None:
    """Put in the cycle time and the throughput of the designs for which theory gives them."""
    exact = simulator.exact(designs, measures["cycle_time"].sample.mean)
    known = ~np.isnan(exact)
    for name, value in (("cycle_time", exact), ("throughput", 1 / exact)):
        sample, below, above, settled = measures[name]
        sample.mean[known], sample.errors[known] = value[known], 0
        below[known], above[known], settled[known] = 0, 0, True

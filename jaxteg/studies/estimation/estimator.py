"""From runs to estimates: warms each design up, and runs it to the precision asked for.

Every decision is made design by design, so a design's result does not depend on its batch. The stopping rule is in
`Estimator.measure_to_precision`, or for finite runs in `Estimator.finite`. Both ask `Estimator.record` which
intervals are too wide. `compare` has its own rule, on differences.
"""

from __future__ import annotations

import math
import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import MappingProxyType

import numpy as np

from jaxteg.analysis.time_scales import TimeScales
from jaxteg.kernels.deadline import OutOfTimeError
from jaxteg.kernels.interface import (
    REPLICATIONS,
    Ratio,
    RunOptions,
    Setup,
    Simulator,
    Solved,
    lead_in,
    samples_of,
)
from jaxteg.model import limits
from jaxteg.model.expressions.tree import evaluate
from jaxteg.model.inputs import inputs_of
from jaxteg.model.measures import OF_OUTPUT, Measure
from jaxteg.model.net import Target
from jaxteg.model.space.designs import Designs
from jaxteg.runtime.sizes import power_of_two
from jaxteg.stats import quantiles
from jaxteg.stats.bootstrap import RESAMPLES
from jaxteg.stats.intervals import Estimate, Moments, Sample
from jaxteg.stats.memory import is_frozen
from jaxteg.studies.estimation import warmup
from jaxteg.studies.estimation.compound import Formula, added_measures, compound_quantity, within_range
from jaxteg.studies.estimation.edges import edge_allowances
from jaxteg.studies.estimation.lengthening import lengthen
from jaxteg.studies.estimation.resampler import Resampler, Resamples
from jaxteg.studies.estimation.runs import MeasuredRun, Measurement, Warm, finite_totals
from jaxteg.studies.estimation.scarcity import Allowance, unseen_allowances
from jaxteg.studies.estimation.with_data import OF_DATA_ERROR, DataIntervals

_BATCH_NUMBERS = 2**23  # numbers held in memory at once for a batch of designs
_KEPT_BATCH = 4  # times `_BATCH_NUMBERS`, for a run that is kept so that it can be lengthened
_LEAST_BATCH, _BATCH_DESIGNS = 16, 4096
_NUMBERS_PER_PART = 8  # that a design holds for each place and transition, whatever its replications
_GPU_BATCH_NUMBERS = 2**29  # 4 GiB
_ENOUGH_REPLICATIONS = 8
_OBSERVATIONS = 32  # below `_ENOUGH_REPLICATIONS`, each replication is cut into batches to get this many
_SHORTEST_RUN, _LONGEST_FIRST_RUN = 512, 2**22  # cycles
_RARE_EVENTS = 128  # over all replications, before an interval is believed
_MOST_CYCLES, _MOST_CYCLES_IF_ASKED = 2**28, 2**34  # over all replications of one design
MOST_FINITE_RUNS = 2**15
FINITE_GROWTH = 4  # of the replications of a finite run, at each step: it halves the interval
_LEAST_SHARING = 16  # the most cycles are divided among at least this many replications
_USUAL_CYCLES = 10_000  # a guess at a run's length, by which the kernel decides how much compiling is worth
_SINGLE_RTOL, _SINGLE_CYCLES = 5e-5, 2**30  # past either, the rounding of float32 would show
_ROUNDING = 1e-13  # of a cycle time that theory knows exactly
_CLEAR_OF_LIMIT = 2  # half-widths. Chance hardly ever puts an estimate so far off, however often it is looked at.
_JUDGING_SECONDS = 1  # at the kernel's nominal speed: a design's run is not made longer past it to judge its targets
_SOLVED_TO = 1e-10  # of a value: the half-width of an exact answer, which is ten times the solver's residual
_NONE_FROZEN: Mapping[str, np.ndarray] = MappingProxyType({})


@dataclass(frozen=True)
class Effort:
    """How long to run. None leaves a setting to be chosen for each design."""

    cycles: int | None = None
    warmup: int | None = None
    replications: int | None = None
    rtol: float | None = None
    confidence: float = 0.95
    substream: int = 0  # above zero, it picks other random numbers for the same seed
    side_rtol: float | None = None  # the precision of every measure but the cycle time and throughput, if no `rtol`
    seconds: float | None = None  # at the kernel's nominal speed: a design's run is not doubled past it
    warmup_time: float | None = None  # if the warm-up was given as a time; `warmup` is then about as long
    whole_periods: bool = False  # run whole periods of calendars even if `warmup` and `cycles` are both set
    with_data: bool = False  # also run resamples of any measured times
    judges_targets: bool = False  # also run on while a measure is close to its limit

    def rtol_of(self, name: str) -> float:
        measure = Measure.named(name)
        if self.rtol is not None:
            return max(self.rtol, quantiles.FINEST) if measure.overall.kind == "percentile" else self.rtol
        if name in OF_OUTPUT:
            return warmup.RTOL
        return self.side_rtol or (
            warmup.PLACE_RTOL if measure.is_of_queues or measure.kind == "during" else warmup.RTOL
        )


@dataclass
class Estimates:
    """One entry per design. The flags mark where an estimate deserves a warning."""

    measures: dict[str, Estimate]
    cycles: np.ndarray
    warmup: np.ndarray
    replications: np.ndarray
    imprecise: np.ndarray  # whether an interval is wider than was wanted
    unsettled: np.ndarray  # whether the run still depended on its start after the warm-up
    growing: dict[str, np.ndarray] = field(default_factory=dict)  # by place: whether it grows without limit
    deadlocks: dict[int, str] = field(default_factory=dict)  # the reason, by row
    solved: dict[int, Solved] = field(default_factory=dict)
    with_data: DataIntervals | None = None

    @classmethod
    def blank(cls, setup: Setup, size: int) -> Estimates:
        measures = {name: Estimate(*np.full((3, size), np.nan)) for name in (*setup.measures, *setup.compounds)}
        counts = [np.zeros(size, np.int32) for _ in range(3)]
        return cls(measures, counts[0], counts[1], counts[2], np.zeros(size, bool), np.zeros(size, bool))


def batch_size(simulator: Simulator, designs: Designs, replications: int, segments: int, keep: bool) -> int:
    """How many designs to take at once for memory to stay bounded. GPUs get enough to fill them."""
    numbers = simulator.numbers_per_design(designs, segments, keep) * replications
    numbers += _NUMBERS_PER_PART * (len(simulator.setup.model.places) + len(simulator.setup.model.transitions))
    least = 1 if numbers > _BATCH_NUMBERS else _LEAST_BATCH
    size = int(np.clip(_BATCH_NUMBERS * (_KEPT_BATCH if keep else 1) // numbers, least, _BATCH_DESIGNS))
    if size >= len(designs):
        return size
    return max(size, min(simulator.gpu_lanes() // replications, _GPU_BATCH_NUMBERS // numbers))


def batch_count(replications: int, cycles: int | None) -> int:
    """Into how many batches each replication is cut."""
    batches = 1 if replications >= _ENOUGH_REPLICATIONS else power_of_two(_OBSERVATIONS / replications)
    return min(batches, cycles or batches)


def first_cycles(shortest: int, warmup: int, batches: int, period: int = 1) -> int:
    """The length of a run before it is first doubled.

    Batch means are only independent if a batch is long against the system's memory, which the warm-up indicates.
    """
    periods = power_of_two(min(max(shortest, warmup // 2), _LONGEST_FIRST_RUN // batches) / period)
    return int(periods * period * batches)


def estimate(simulator: Simulator, designs: Designs, live: np.ndarray, effort: Effort, sharing: int = 1) -> Estimates:
    """Estimates for the designs flagged `live`; the others get NaN, as do any that a time limit leaves no time for.

    The time that is left is split evenly among `sharing` calls of this function: this one and the later ones.
    """
    results, meter = Estimates.blank(simulator.setup, len(designs)), simulator.setup.meter
    batches = list(_batches(simulator, designs, np.flatnonzero(live), effort, results))
    with suppress(OutOfTimeError):
        for index, (estimator, rows) in enumerate(batches):
            meter.share = index / len(batches) if len(batches) > 1 else None
            (estimator.finite if simulator.is_finite else estimator.steady)(rows, 1 / (sharing * len(batches) - index))
    return results


def _batches(
    simulator: Simulator, designs: Designs, rows: np.ndarray, effort: Effort, results: Estimates
) -> Iterator[tuple[Estimator, np.ndarray]]:
    """These rows in batches that fit the memory, each with the estimator for its number of replications."""
    counts = np.full(len(rows), effort.replications or REPLICATIONS)
    if (effort.replications, effort.cycles, effort.warmup) == (None, None, None) and not simulator.is_finite:
        counts = warmup.usual_replications(simulator, designs[rows])
    goes_on = None in (effort.cycles, effort.warmup) or simulator.setup.meter.deadline.is_set
    for replications in np.unique(counts).tolist():
        estimator, group = Estimator(simulator, designs, effort, replications, results), rows[counts == replications]
        lanes = max(estimator.replications, warmup.FEW_REPLICATIONS if estimator.needs_pilot else 0)
        lanes = max(lanes, 2 * RESAMPLES if results.with_data else 0)
        size = batch_size(simulator, designs, lanes, estimator.batches + 1, goes_on and not simulator.is_finite)
        yield from ((estimator, batch) for batch in np.array_split(group, math.ceil(len(group) / size)))


class Estimator:
    """Runs designs as an `Effort` asks, and collects their estimates in `results`."""

    def __init__(
        self,
        simulator: Simulator,
        designs: Designs,
        effort: Effort,
        replications: int,
        results: Estimates | None = None,
    ) -> None:
        if simulator.is_exact:  # it makes no run, whose length could matter
            effort = replace(effort, cycles=None)
        self.simulator, self.designs, self.effort = simulator, designs, effort
        self.deadline = simulator.setup.meter.deadline
        self.results = results or Estimates.blank(simulator.setup, len(designs))
        self.replications = replications if simulator.is_random else 1
        self.batches = batch_count(self.replications, effort.cycles)
        # Too few replications cannot tell memory from noise, so then a pilot run finds the warm-up.
        self.needs_pilot = simulator.is_random and self.replications < warmup.FEW_REPLICATIONS
        self.needs_pilot &= effort.warmup is None and not simulator.is_finite
        self._needless_below: dict[str, np.ndarray] = {}  # by measure and design: a half-width that the data make so
        if effort.with_data and inputs_of(simulator.setup.model):
            self.results.with_data = self.results.with_data or DataIntervals(
                simulator.setup, len(designs), effort.confidence
            )

    def _options(self, replications: int) -> RunOptions:
        effort = self.effort
        cycles = (effort.cycles or _USUAL_CYCLES) + (effort.warmup or 0)
        precise = (effort.rtol or 1) < _SINGLE_RTOL or cycles * replications > _SINGLE_CYCLES
        whole_periods = effort.whole_periods or None in (effort.warmup, effort.cycles)
        return RunOptions(replications, cycles, effort.substream, precise, whole_periods=whole_periods)

    def finite(self, rows: np.ndarray, time_share: float) -> None:
        """Estimate designs whose runs end. Such runs cannot be made longer, so precision comes from more replications.

        Once each design has an estimate, replications are added only within `time_share` of the time that is left.
        """
        imprecise = self.results.imprecise

        def is_enough(replications: int) -> bool:
            may_grow = self.effort.replications is None and FINITE_GROWTH * replications <= MOST_FINITE_RUNS
            return not (may_grow and (imprecise[rows] | self.is_close_call(rows)).any())

        def longer(replications: int) -> int:
            self._finish(rows[imprecise[rows] | self.is_close_call(rows)], FINITE_GROWTH * replications)
            return FINITE_GROWTH * replications

        self._finish(rows, self.replications)
        lengthen(self.replications, is_enough, longer, self.deadline.share(time_share))
        self.record_with_data(rows, self.resampled(rows))

    def _finish(self, rows: np.ndarray, replications: int) -> None:
        """Make whole finite runs of these rows in this many `replications`, and record their estimates."""
        size = batch_size(self.simulator, self.designs[rows], replications, 1, False)
        for part in np.split(rows, range(size, len(rows), size)):
            is_imprecise = self.record(self.run_to_end(part, replications))
            self.results.imprecise[part] = is_imprecise & (self.effort.rtol is not None)

    def run_to_end(self, rows: np.ndarray, replications: int) -> Measurement:
        """Make whole finite runs, and measure them less their warm-up."""
        effort, options = self.effort, self._options(replications)
        totals = finite_totals(self.simulator, self.designs[rows], options, effort.cycles, effort.warmup)
        self.results.warmup[rows] = effort.warmup or 0
        return Measurement(rows, totals, totals.ratios)

    def steady(self, rows: np.ndarray, time_share: float) -> None:
        """Estimate the long run of these designs, in about `time_share` of the time that is left."""
        waiting, end = len(rows), time.monotonic() + time_share * self.deadline.seconds_left
        for warm in self.warmed(rows, time_share):
            waiting -= len(warm.rows)
            left = max(end - time.monotonic(), 0) / (2 if waiting else 1)
            if self.effort.cycles is None:
                self.measure_to_precision(warm, left)
            else:
                self.measure(warm, self.effort.cycles, left)

    def warmed(self, rows: np.ndarray, time_share: float = 1) -> Iterator[Warm]:
        """These designs after their warm-up, in groups whose warm-up has the same length."""
        simulator, effort, options = self.simulator, self.effort, self._options(self.replications)
        if effort.warmup is not None and effort.cycles is not None:
            time_scales = TimeScales.blank(len(rows))  # all is given, so nothing needs working out
        else:
            time_scales = warmup.time_scales_of(simulator, self.designs[rows])
        for period in np.unique(time_scales.period):
            has_period = np.flatnonzero(time_scales.period == period)
            group, scales = rows[has_period], time_scales[has_period]
            designs = self.designs[group]
            if effort.warmup is not None:
                self.results.warmup[group] = effort.warmup
                yield Warm(group, simulator.start(designs, options), effort.warmup, scales, np.zeros(len(group)))
                continue
            warming = self._options(warmup.FEW_REPLICATIONS) if self.needs_pilot else options
            run = simulator.start(designs, replace(warming, spacing=bool(period > 1)))
            rtol = effort.rtol or warmup.RTOL
            finishing = warmup.warmed(simulator, designs, scales, run, rtol, effort.cycles is None, time_share)
            for done, warm_run, cycles, unsettled, drift in finishing:
                self.results.warmup[group[done]], self.results.unsettled[group[done]] = cycles, unsettled
                going_on = simulator.start(designs[done], options) if self.needs_pilot else warm_run
                yield Warm(group[done], going_on, warm_run.position, scales[done], drift)

    def measure(self, warm: Warm, cycles: int, seconds: float) -> None:
        """Run for `cycles`. Under a time limit they are made in doubling pieces, the later ones within `seconds`."""
        halvings = (cycles // (_SHORTEST_RUN * self.batches)).bit_length() if self.deadline.is_set else 0
        ends = [cycles >> halving for halving in range(halvings, -1, -1)]
        run = MeasuredRun.first(warm, ends[0], self.batches, keep=halvings > 0, may_reduce=True)
        run = lengthen(
            run,
            lambda run: run.cycles == cycles,
            lambda run: run.extended_to(ends[ends.index(run.cycles) + 1]),
            self.deadline.within(seconds),
        )
        self.results.imprecise[warm.rows] = self.record(run) & bool(self.effort.rtol)
        self.record_with_data(warm.rows, self.resampled(warm.rows))

    def measure_to_precision(self, warm: Warm, seconds: float) -> None:
        """Double the run until each interval is narrow enough and enough rare events were seen, or for `seconds`.

        Each design stops by itself. From `most_cycles` on, only a lack of rare events keeps it going.
        """
        most = self.most_cycles(warm.warmup)

        def judged(run: MeasuredRun, frozen: Mapping[str, np.ndarray]) -> tuple[MeasuredRun, np.ndarray]:
            """The run, and which of its designs have to go on."""
            is_imprecise = self.results.imprecise[run.rows] = self.record(run, self.stopping_measures, frozen)
            if self.effort.rtol and any(map(np.any, frozen.values())):  # the user is told what was not reached
                self.results.imprecise[run.rows] = self.record(run, self.stopping_measures)
            goes_on = (is_imprecise | self.is_close_call(run.rows)) & (run.cycles < most)
            return run, goes_on | self.needs_rare_events(run)

        def longer(last: tuple[MeasuredRun, np.ndarray]) -> tuple[MeasuredRun, np.ndarray]:
            run, goes_on = last
            if not goes_on.all():  # the others are done, so they get all their measures
                self.record(run)
            earlier = run[np.flatnonzero(goes_on)]
            run = earlier.doubled()
            frozen = _frozen(earlier.ratios, run.totals.ratios, self.stopping_measures) if self.batches == 1 else {}
            return judged(run, frozen)

        cycles = first_cycles(_SHORTEST_RUN, warm.warmup, self.batches, warm.time_scales.period[0])
        first, resamples = MeasuredRun.first(warm, cycles, self.batches), None
        if self.results.with_data:
            self.record(first, self.stopping_measures)
            self._limit_precision_to_data(warm.rows, resamples := self.resampled(warm.rows))
        last = lengthen(judged(first, {}), lambda last: not last[1].any(), longer, self.deadline.within(seconds))
        self.record(last[0])
        self.record_with_data(warm.rows, resamples)

    @cached_property
    def _resampler(self) -> Resampler:
        return Resampler(self.simulator, self.stopping_measures, len(self.designs))

    def resampled(self, rows: np.ndarray) -> Resamples | None:
        """Run designs that have an estimate on resamples, if that is wanted and the time limit allows it."""
        results, effort, options = self.results, self.effort, self._options(self.replications)
        if results.with_data is None:
            return None
        designs, made = self.designs[rows], int(results.cycles[rows].max())
        with suppress(OutOfTimeError):
            if self.simulator.is_finite:
                return self._resampler.finite(designs, options, effort.cycles, effort.warmup, made)
            return self._resampler.steady(designs, options, int(results.warmup[rows].max()), made, not effort.cycles)
        results.with_data.was_cut_short = True
        return None

    def _limit_precision_to_data(self, rows: np.ndarray, resamples: Resamples | None) -> None:
        """Note how precise it is worth making these designs' estimates, unless the user has said so."""
        if resamples and self.results.with_data and self.effort.rtol is None:
            for name in self.stopping_measures:
                resampled = self.results.with_data.interval(name, rows, resamples, self.results.measures)[1]
                tail, finest = (1 - self.effort.confidence) / 2, np.zeros(len(self.designs))
                with np.errstate(invalid="ignore"):
                    sides = [abs(resampled.bound(level) - resampled.value) for level in (tail, 1 - tail)]
                self._needless_below.setdefault(name, finest)[rows] = OF_DATA_ERROR * np.nan_to_num(np.min(sides, 0))

    def record_with_data(self, rows: np.ndarray, resamples: Resamples | None) -> None:
        if resamples and self.results.with_data:
            self.results.with_data.record(rows, resamples, self.results.measures)

    @cached_property
    def stopping_measures(self) -> set[str]:
        """The measures whose precision may lengthen a run, and the measures that they are computed from.

        A long line has thousands of other measures, which are worked out only at the end.
        """
        setup = self.simulator.setup
        names = {name for name in self.results.measures if setup.unasked.get(name, 0) < np.inf}.union(self._targets)
        return names.union(*(setup.compounds[name].leaves("measure") for name in names & setup.compounds.keys()))

    @cached_property
    def only_summed(self) -> set[str]:
        """The measures that are only added up, as each machine's downtime is. The sum is sharp long before they are."""
        setup = self.simulator.setup
        return {name for expr in setup.compounds.values() for name in added_measures(expr)}.difference(setup.shown)

    @cached_property
    def _targets(self) -> dict[str, list[Target]]:
        targets = self.simulator.setup.model.targets if self.effort.judges_targets else {}
        return {key: on_key for key, on_key in targets.items() if key in self.results.measures}

    def is_close_call(self, rows: np.ndarray) -> np.ndarray:
        """Whether each design has a measure so near its limit that a longer run is wanted, and is worth its time."""
        results, is_close = self.results, np.zeros(len(rows), bool)
        for key, targets in self._targets.items():
            value = results.measures[key][rows]
            half_width, needless = (value.high - value.low) / 2, (self.effort.rtol or warmup.RTOL) * abs(value.mean)
            if key in self._needless_below:
                needless = np.maximum(needless, self._needless_below[key][rows])
            for target in targets:
                distance = abs(value.mean - evaluate(target.limit, self.designs[rows].columns))
                is_close |= half_width > np.maximum(needless, distance / _CLEAR_OF_LIMIT)
        cycles = results.cycles[rows] * results.replications[rows].astype(float)
        seconds = cycles * len(self.simulator.setup.model.transitions) / self.simulator.speed
        return is_close & ((seconds < _JUDGING_SECONDS) | (self.effort.rtol is not None)) & self.simulator.is_random

    def needs_rare_events(self, run: MeasuredRun) -> np.ndarray:
        """Whether each design has seen too few of its rarest events for an interval to be believed."""
        rarity = warmup.reachable_rarity(self.simulator, run.warm.time_scales)
        is_possible = self.simulator.is_random and run.cycles < limits.CYCLES // 4
        return (run.cycles * self.replications < _RARE_EVENTS * rarity) & is_possible

    def most_cycles(self, warmup_cycles: int) -> float:
        """The length from which a run is not doubled."""
        most: float = _MOST_CYCLES if self.effort.rtol is None else _MOST_CYCLES_IF_ASKED
        if self.effort.seconds is not None:
            firings = self.effort.seconds * self.simulator.speed
            most = min(most, firings / len(self.simulator.setup.model.transitions) / 2)
        return min(most // max(self.replications, _LEAST_SHARING), (limits.CYCLES - warmup_cycles) // 2)

    def record(
        self, run: Measurement, only: Collection[str] | None = None, frozen: Mapping[str, np.ndarray] = _NONE_FROZEN
    ) -> np.ndarray:
        """Store all estimates or `only` some. Returns which designs a longer run should make more precise.

        `frozen` flags, by measure, the designs whose interval a longer run would not narrow.
        """
        rows, totals, ratios, drift = run.rows, run.totals, run.ratios, run.drift
        results, stuck = self.results, totals.stuck
        results.cycles[rows] = warmup.cycles_made(ratios)
        results.replications[rows] = totals.moments.count if totals.moments else ratios["cycle_time"][0].shape[2]
        names = results.measures.keys() if only is None else only
        results.deadlocks |= {int(rows[row]): reason for row, reason in totals.deadlocks.items()}
        results.solved |= {int(rows[row]): solved for row, solved in totals.solved.items()}
        for place, growing in totals.growing.items():
            if growing.any():
                results.growing.setdefault(place, np.zeros(len(self.designs), bool))[rows] |= growing
        if totals.moments:
            estimates = self._moment_estimates(run, totals.moments)
            sizes = {name: interval.mean for name, interval in estimates.items()}
        else:
            estimates, sizes = self._estimates(run, names)
        is_imprecise = np.zeros(len(rows), bool)
        for name, value in estimates.items():
            for part in ("mean", "low", "high"):
                getattr(results.measures[name], part)[rows] = np.where(stuck, np.nan, getattr(value, part))
            compound = self.simulator.setup.compounds.get(name)
            with np.errstate(invalid="ignore"):
                # No run narrows the drift of a design that was given up, or an interval around zero, enough.
                parts = compound.leaves("measure") if compound else [name]
                wanted = max(map(self.effort.rtol_of, parts))
                wanted = max(wanted, self.simulator.setup.unasked.get(name, 0))
                if wanted == np.inf or name in self.only_summed:
                    continue
                allowed = (wanted + 2 * drift * results.unsettled[rows]) * sizes[name]
                allowed = (
                    np.maximum(allowed, self._needless_below[name][rows]) if name in self._needless_below else allowed
                )
                is_wide = ((value.high - value.low) / 2 > allowed) & (sizes[name] > 0)
                is_wide &= ~np.any([frozen[part] for part in parts if part in frozen], 0)
                is_imprecise |= is_wide | np.isinf(value.high - value.mean)
        return is_imprecise & ~stuck & (not self.simulator.is_exact)

    def evidence(self, run: Measurement) -> tuple[dict[str, Sample], dict[str, Allowance]]:
        """Each measure's sample, and how far the truth may lie beyond its noise: by drift, edges or unseen events."""
        simulator, samples = self.simulator, samples_of(run.ratios)
        allowances = unseen_allowances(simulator, run.ratios)
        for name, off in self._biases(run, samples).items():
            allowances[name] = Allowance(*(off + unseen for unseen in allowances[name]))
        if simulator.is_finite and not simulator.is_random:
            samples = {name: Sample(sample.mean, np.zeros((len(run.rows), 2)), 1) for name, sample in samples.items()}
        return samples, allowances

    def _biases(self, run: Measurement, samples: Mapping[str, Sample | Moments]) -> dict[str, np.ndarray]:
        """How far each mean may be off by the drift and the edges of its run, or by the residual of an exact answer."""
        if self.simulator.is_exact:
            return {name: _SOLVED_TO * np.nan_to_num(sample.mean) for name, sample in samples.items()}
        drift, edges = run.drift, edge_allowances(self.simulator, self.designs[run.rows], run.ratios, samples)
        with np.errstate(divide="ignore"):
            rate = samples["throughput"].mean if "throughput" in samples else 1 / samples["cycle_time"].mean
        return {
            name: warmup.drift_allowance(name, drift * warmup.is_rate(name), sample.mean, rate) + edges[name]
            for name, sample in samples.items()
        }

    def _estimates(self, run: Measurement, names: Collection[str]) -> tuple[dict[str, Estimate], dict[str, np.ndarray]]:
        """The intervals of the named measures, and the size against which each one's precision counts."""
        rows, ratios = run.rows, {name: ratio for name, ratio in run.ratios.items() if name in names}
        (samples, allowances), confidence = self.evidence(replace(run, ratios=ratios)), self.effort.confidence
        estimates = {
            name: _widened(name, sample.estimate(confidence), allowances[name]) for name, sample in samples.items()
        }
        estimates |= self._output_estimates(rows, estimates["cycle_time"])
        # A part of the cost may be next to nothing.
        sizes = {
            n: (estimates.get("cost", interval) if n.endswith("_cost") else interval).mean
            for n, interval in estimates.items()
        }
        for text, expr in (pair for pair in self.simulator.setup.compounds.items() if pair[0] in names):
            quantity, sizes[text] = compound_quantity(Formula.of(expr), self.designs[rows], samples, allowances)
            estimates[text] = within_range(expr, self.designs[rows], quantity.estimate(confidence))
        return estimates, sizes

    def _moment_estimates(self, run: Measurement, cycle: Moments) -> dict[str, Estimate]:
        """The intervals of a run that has only the moments of its cycle time."""
        off = self._biases(run, {"cycle_time": cycle})["cycle_time"]
        interval = _widened("cycle_time", cycle.estimate(self.effort.confidence), Allowance(off, off))
        return self._output_estimates(run.rows, interval)

    def _output_estimates(self, rows: np.ndarray, cycle: Estimate) -> dict[str, Estimate]:
        """The cycle time and the throughput as each other's inverse. Both are exact where theory knows them."""
        simulator = self.simulator
        if self.effort.cycles is None and not simulator.is_finite:
            exact = simulator.exact(self.designs[rows], cycle.mean)
            parts = (cycle.mean, 1), (cycle.low, 1 - _ROUNDING), (cycle.high, 1 + _ROUNDING)
            cycle = Estimate(*(np.where(np.isnan(exact), part, exact * factor) for part, factor in parts))
        with np.errstate(divide="ignore"):
            results = {"cycle_time": cycle, "throughput": Estimate(1 / cycle.mean, 1 / cycle.high, 1 / cycle.low)}
        return results if simulator.is_random or not simulator.is_finite else {}


def _widened(name: str, interval: Estimate, allowance: Allowance) -> Estimate:
    most = 1.0 if Measure.named(name).overall.kind == "within" else np.inf
    return Estimate(
        interval.mean, np.maximum(interval.low - allowance.below, 0), np.minimum(interval.high + allowance.above, most)
    )


def plain_totals(
    simulator: Simulator, designs: Designs, options: RunOptions, warm: int, segments: list[int]
) -> tuple[dict[str, Ratio], np.ndarray]:
    """The ratios of `segments` after an unchecked warm-up, or of a whole finite run; and which designs deadlocked."""
    if simulator.is_finite:
        totals = finite_totals(simulator, designs, options, None, warm)
        return totals.ratios, totals.stuck
    totals = simulator.start(designs, options).advance(lead_in(warm) + segments, keep=False)
    return totals.window(len(lead_in(warm))), totals.stuck


def _frozen(earlier: dict[str, Ratio], later: dict[str, Ratio], names: Collection[str]) -> dict[str, np.ndarray]:
    """For each named measure, the designs in which each replication keeps its own level, however long it runs."""
    before, after = (samples_of({name: half[name] for name in names if name in half}) for half in (earlier, later))
    return {name: is_frozen(before[name].errors, after[name].errors) for name in before}

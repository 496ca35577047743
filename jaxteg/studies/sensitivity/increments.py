"""What raising each of many variables by 1 would do to a design's measures.

Paired runs show that, at the cost of one run for each variable. Where that is too much, one backward sweep gives every
variable's slope, and only the most promising are run. Where returns diminish, as for a plain line's throughput, the
others' changes lie between nothing and their slopes. That range is reported for every measure.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxteg.kernels.choice import simulator_for
from jaxteg.kernels.deadline import OutOfTimeError
from jaxteg.kernels.interface import RunOptions, Setup, Simulator, samples_of
from jaxteg.kernels.maxplus.adjoint.slopes import Lengths, Relaxation, sweep_once
from jaxteg.kernels.maxplus.adjoint.sweep import LANES
from jaxteg.model.expressions.tree import with_zeros
from jaxteg.model.measures import OF_OUTPUT
from jaxteg.model.model import Model
from jaxteg.model.rounding import CLOSE
from jaxteg.model.space.designs import Designs, with_each_raised
from jaxteg.stats.intervals import Estimate, Sample
from jaxteg.studies.estimation.estimator import Effort, batch_count, batch_size, plain_totals
from jaxteg.studies.estimation.lengthening import lengthen
from jaxteg.studies.estimation.runs import batch_lengths
from jaxteg.studies.simulate.result import Simulation

Changes = dict[str, Estimate]  # by measure, with an entry for each variable

# Seconds at the kernel's nominal speed: to run every variable, to run the most promising, to sweep, and to lengthen
# the runs.
_SECONDS_FOR_ALL, _SECONDS_FOR_SOME, _SECONDS_TO_SWEEP, _SECONDS_TO_LENGTHEN = 8, 5, 0.4, 2
_SHARE_OF_TIME_LEFT = 0.2  # the most that each of those four may take under a time limit
_SWEEP_SUBSTREAM, _SWEPT_BLOCKS = 1, 2  # sweeping on the paired runs' draws would favour the lucky variables
_PAST_THE_KINK = 0.4  # tokens added to each count for a second sweep
_PRECISION = 0.05  # the half-width wanted, as a share of the largest change
_GROWTH = 4  # the factor by which a run that is not yet precise enough is lengthened
_USUAL_SHARE = 0.5  # the share of its slope that a whole step is taken to gain, if no run says


class CycleCounts(NamedTuple):
    warmup: int
    cycles: int
    replications: int

    @property
    def total(self) -> int:
        return self.replications * (self.warmup + self.cycles)

    def shortened(self, total: float, least: CycleCounts) -> CycleCounts:
        """The run cut towards this `total`, but not below the `least`. The warm-up stays, so replications go first."""
        warmup, cycles, replications = self
        while replications >= 2 * least.replications and replications * (warmup + cycles) > total:
            replications //= 2
        return CycleCounts(warmup, int(min(cycles, max(total / replications - warmup, least.cycles))), replications)


class BaseRun(NamedTuple):
    """The simulated design that changes are measured from, its run's length, and the effort that the user asked for."""

    setup: Setup
    design: Mapping[str, float]
    length: CycleCounts
    effort: Effort
    engine: str = "auto"

    @classmethod
    def of(cls, setup: Setup, run: Simulation, row: int, effort: Effort) -> BaseRun:
        length = CycleCounts(int(run.warmup[row]), int(run.cycles[row]), int(run.replications[row]))
        return cls(setup, run.designs[row], length, effort)


class Increments:
    """Raises each of the variables `names` from 0 to 1. With all at 0, `model` is the model that was simulated."""

    def __init__(self, model: Model, names: Sequence[str], base: BaseRun, measures: Sequence[str] = ()) -> None:
        self.setup = replace(
            base.setup, model=model, measures=(*OF_OUTPUT, *measures), compounds={}, shown=(), unasked={}
        )
        self.names, self.length, self.effort, self.engine = list(names), base.length, base.effort, base.engine
        self.simulator = self._simulator_for([])
        values = {**base.design, **dict.fromkeys(names, 0)}
        self.design = model.space.from_points([[values[name] for name in model.variables]])

    def _simulator_for(self, raised: Collection[str]) -> Simulator:
        """A simulator with all but the `raised` variables at 0, since the kernel is chosen for the largest design."""
        model = self.setup.model
        fixed = {name: replace(model.variables[name], high=0) for name in self.names if name not in raised}
        transitions = {
            name: replace(transition, servers=transition.servers and with_zeros(transition.servers, fixed))
            for name, transition in model.transitions.items()
        }
        variables = {**model.variables, **fixed}
        model = replace(model, variables=variables, transitions=transitions)
        return simulator_for(replace(self.setup, model=model), self.engine)

    @property
    def are_many(self) -> bool:
        """Whether a paired run of every variable would take too long."""
        return (len(self.names) + 1) * self.length.total > self._affordable(_SECONDS_FOR_ALL)

    def _affordable(self, seconds: float) -> float:
        """The cycles that fit in `seconds` and in the time limit, summed over all designs and replications."""
        seconds = min(seconds, _SHARE_OF_TIME_LEFT * self.setup.meter.deadline.seconds_left)
        return seconds * self.simulator.speed / len(self.setup.model.transitions)

    def shorten_to(self, seconds: float, least: CycleCounts) -> float:
        """Cut the paired runs of all variables towards so many `seconds`. Gives those that they then take."""
        for_each_cycle = (len(self.names) + 1) * len(self.setup.model.transitions) / self.simulator.speed
        self.length = self.length.shortened(seconds / for_each_cycle, least)
        self.effort = replace(self.effort, cycles=self.length.cycles)
        return self.length.total * for_each_cycle

    def slopes(self) -> Changes | None:
        """Each measure's slope by each variable. None without a recursion; NaN if tokens count only in multiples.

        As a function of a token count, a measure has a kink at each whole number, past which its slope soon falls. So
        the slope's mean is taken a fraction of a token further on, where it predicts a whole token's gain better.
        """
        if not self.simulator.is_recursion:
            return None
        relaxation, variables = Relaxation(self.setup, self.setup.measures), self.setup.model.variables
        if relaxation.derivation.refusals(self.design):
            return None
        in_lots = relaxation.in_lots(self.design)
        counts = [name for name in self.names if not variables[name].real and name not in in_lots]
        reals = [name for name in self.names if variables[name].real]
        if (slopes := self._swept(relaxation, counts, reals, 0)) is None:
            return None
        further = self._swept(relaxation, counts, [], _PAST_THE_KINK) if counts else None
        for measure, slope in (further or {}).items():
            np.copyto(slopes[measure].mean, slope.mean, where=np.isfinite(slope.mean))
        return slopes

    def _swept(self, relaxation: Relaxation, counts: list[str], reals: list[str], tokens: float) -> Changes | None:
        """The slopes by `counts` and `reals` from one backward sweep, with `tokens` added to each count."""
        sweeper = relaxation.near(self.design, counts, reals)
        cycles = self.effort.cycles or min(self.length.cycles, self._affordable(_SECONDS_TO_SWEEP) / LANES)
        lengths = Lengths(self.length.warmup, max(int(cycles), 1), tail=self.length.warmup // 4)
        lanes = _SWEPT_BLOCKS * LANES
        if (slopes := sweep_once(sweeper, _SWEEP_SUBSTREAM, np.full(len(counts), tokens), lengths, lanes)) is None:
            return None
        rows, changes = [self.names.index(name) for name in (*counts, *reals)], {}
        for measure in self.setup.measures:
            by_lane = np.full((len(self.names), slopes[measure].shape[1]), np.nan)
            by_lane[rows] = slopes[measure]
            changes[measure] = Sample.of_ratio(by_lane, 1.0).estimate(self.effort.confidence, signed=True)
        return changes

    def _paired(self, rows: Sequence[int], aim: str | None) -> Changes:
        """The changes by the variables in `rows`, from paired runs. The runs grow until `aim` is precise."""
        raised, size = {self.names[row]: 1 for row in rows}, len(rows) + 1
        designs = with_each_raised(self.design, raised)
        simulator, confidence = self._simulator_for(raised), self.effort.confidence
        length, effort = self.length, self.effort
        least = CycleCounts(length.warmup, effort.cycles or max(length.warmup // 4, 1), effort.replications or LANES)
        length = length.shortened(self._affordable(_SECONDS_FOR_SOME) / size, least) if self.are_many else length

        def run(length: CycleCounts) -> tuple[CycleCounts, Changes]:
            samples = _paired_differences(simulator, designs, length)
            return length, {name: sample.estimate(confidence, signed=True) for name, sample in samples.items()}

        def is_enough(last: tuple[CycleCounts, Changes]) -> bool:
            length, changes = last
            if not aim or self.effort.cycles is not None or _is_precise(changes[aim]):
                return True
            return _GROWTH * size * length.total > self._affordable(_SECONDS_TO_LENGTHEN)

        return lengthen(run(length), is_enough, lambda last: run(last[0]._replace(cycles=_GROWTH * last[0].cycles)))[1]

    def changes(
        self, slopes: Changes | None, kinds: Sequence[str], most: int, aim: str, lengthens: bool = True
    ) -> tuple[Changes, np.ndarray]:
        """The changes by all the variables, and whether each variable was run.

        Without `slopes` all are run. Otherwise, of each of the variables' `kinds`, the `most` with the steepest slope
        of the measure `aim` are run. With `lengthens`, the runs grow until the changes in `aim` are precise.
        """
        rows = np.arange(len(self.names))
        if slopes is None:
            return self._paired(rows.tolist(), aim if lengthens else None), np.ones(len(rows), bool)
        promise = np.nan_to_num(abs(slopes[aim].mean), nan=np.inf)
        ranked = np.argsort(-promise, kind="stable")
        groups = [ranked[np.array(kinds)[ranked] == kind] for kind in dict.fromkeys(kinds)]
        is_run = np.isin(rows, np.concatenate([group[:most] for group in groups])) | (promise == np.inf)
        try:
            paired = self._paired(rows[is_run].tolist(), aim if lengthens else None) if is_run.any() else {}
        except OutOfTimeError:
            paired, is_run = {}, np.zeros(len(rows), bool)
        changes = {}
        for measure, slope in slopes.items():
            ends = np.array(
                [slope.mean, np.fmin(slope.low, slope.mean).clip(max=0), np.fmax(slope.high, slope.mean).clip(min=0)]
            )
            if paired:
                ends[:, is_run] = paired[measure].mean, paired[measure].low, paired[measure].high
            for group in groups:
                ends[0, group[~is_run[group]]] *= _share_gained(ends[0], slope.mean, group[is_run[group]])
            changes[measure] = Estimate(*ends)
        return changes, is_run


def _paired_differences(simulator: Simulator, designs: Designs, length: CycleCounts) -> dict[str, Sample]:
    """For each measure, every later design's value less the first's. It is NaN where either deadlocks."""
    names, count = simulator.setup.measures, length.replications
    batches = batch_lengths(length.cycles, batch_count(count, length.cycles))
    observations = count * len(batches)
    means = {name: np.full(len(designs), np.nan) for name in names}
    errors = {name: np.zeros((len(designs), observations)) for name in names}
    live, options = np.flatnonzero(~simulator.screen(designs)), RunOptions(count, length.cycles, whole_periods=True)
    size = batch_size(simulator, designs, count, 1 + len(batches), False)
    for rows in (live[first : first + size] for first in range(0, len(live), size)):
        ratios, stuck = plain_totals(simulator, designs[rows], options, length.warmup, batches)
        for name, sample in samples_of(ratios).items():
            means[name][rows], errors[name][rows] = np.where(stuck, np.nan, sample.mean), sample.errors
    freedom = observations - 1 if simulator.is_random else 1
    return {name: _from_the_first(means[name], errors[name], freedom) for name in names}


def _from_the_first(means: np.ndarray, errors: np.ndarray, freedom: int) -> Sample:
    changes, noise = (by_design[1:] - by_design[0] for by_design in (means, errors))
    floor = CLOSE * abs(means[0])
    return Sample(np.where(abs(changes) < floor, 0, changes), np.where(abs(noise) < floor, 0, noise), freedom)


def _is_precise(changes: Estimate) -> bool:
    widest, largest = (np.nan_to_num(sizes).max() for sizes in (changes.high - changes.mean, abs(changes.mean)))
    return widest <= _PRECISION * largest


def _share_gained(changes: np.ndarray, slopes: np.ndarray, rows: np.ndarray) -> float:
    """The share of their slopes that the variables in `rows` gained when they were run."""
    rows = rows[np.isfinite(changes[rows] + slopes[rows])]
    return float(np.clip(changes[rows].sum() / total, 0, 1)) if (total := slopes[rows].sum()) else _USUAL_SHARE

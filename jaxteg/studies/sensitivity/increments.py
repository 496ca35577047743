"""What raising each of many variables by 1 would do to a design's measures.

Paired runs show that, at the cost of one run for each variable. Where that is too much, one backward sweep gives every
variable's slope, and only the most promising are run. Where returns diminish, as for a plain line's throughput, the
others' changes lie between nothing and their slopes. That range is reported for every measure.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from jaxteg.kernels.choice import simulator_for
from jaxteg.kernels.deadline import OutOfTimeError
from jaxteg.kernels.interface import Setup, Simulator
from jaxteg.kernels.maxplus.adjoint.slopes import Lengths, Relaxation, sweep_once
from jaxteg.kernels.maxplus.adjoint.sweep import LANES
from jaxteg.model.expressions.tree import with_zeros
from jaxteg.model.measures import OF_OUTPUT
from jaxteg.model.model import Model
from jaxteg.model.space.designs import with_each_raised
from jaxteg.stats.intervals import Estimate, Sample
from jaxteg.studies.estimation.differences import CycleCounts, differences
from jaxteg.studies.estimation.estimator import Effort
from jaxteg.studies.estimation.lengthening import lengthen
from jaxteg.studies.simulate.result import Simulation

Changes = dict[str, Estimate]  # by measure, with an entry for each variable

# At the kernel's nominal speed: for a run of every variable, for one of the most promising, for a sweep, and for runs
# that are lengthened.
_SECONDS_FOR_ALL, _SECONDS_FOR_SOME, _SECONDS_TO_SWEEP, _SECONDS_TO_LENGTHEN = 8, 5, 0.4, 2
_SHARE_OF_TIME_LEFT = 0.2  # for each of those, under a time limit
_SWEEP_DRAWS, _SWEPT_BLOCKS = 1, 2  # the draws are not those of the paired runs, which would favour the lucky
_PAST_THE_KINK = 0.4  # tokens
_PRECISION = 0.05  # of the largest change
_GROWTH = 4  # of a run that is not yet precise enough
_USUAL_SHARE = 0.5  # of its slope, that a whole step gains


class Around(NamedTuple):
    """A design that has been simulated, the length of its run, and what the user asked of that."""

    setup: Setup
    design: Mapping[str, float]
    length: CycleCounts
    effort: Effort

    @classmethod
    def of(cls, setup: Setup, run: Simulation, row: int, effort: Effort) -> Around:
        length = CycleCounts(int(run.warmup[row]), int(run.cycles[row]), int(run.replications[row]))
        return cls(setup, run.designs[row], length, effort)


class Increments:
    """For a `model` that has further variables with these `names`. With all of them at 0, it is the one simulated."""

    def __init__(self, model: Model, names: Sequence[str], around: Around, measures: Sequence[str] = ()) -> None:
        self.setup = replace(
            around.setup, model=model, measures=(*OF_OUTPUT, *measures), compounds={}, shown=(), unasked={}
        )
        self.names, self.length, self.effort = list(names), around.length, around.effort
        self.simulator = self._simulator_for([])
        values = {**around.design, **dict.fromkeys(names, 0)}
        self.design = model.space.from_points([[values[name] for name in model.variables]])

    def _simulator_for(self, raised: Collection[str]) -> Simulator:
        """The other variables stay at 0, since the kernel is chosen for the largest design that the ranges allow."""
        model = self.setup.model
        fixed = {name: replace(model.variables[name], high=0) for name in self.names if name not in raised}
        transitions = {
            name: replace(own, servers=own.servers and with_zeros(own.servers, fixed))
            for name, own in model.transitions.items()
        }
        variables = MappingProxyType({**model.variables, **fixed})
        model = replace(model, variables=variables, transitions=MappingProxyType(transitions))
        return simulator_for(replace(self.setup, model=model))

    @property
    def are_many(self) -> bool:
        """Whether it would take too long to run them all."""
        return (len(self.names) + 1) * self._cycles(self.length) > self._affordable(_SECONDS_FOR_ALL)

    def _affordable(self, seconds: float) -> float:
        """In cycles, over all designs and replications."""
        seconds = min(seconds, _SHARE_OF_TIME_LEFT * self.setup.meter.deadline.seconds_left)
        return seconds * self.simulator.speed / len(self.setup.model.transitions)

    @staticmethod
    def _cycles(length: CycleCounts) -> int:
        return length.replications * (length.warmup + length.cycles)

    def _shortened(self, cycles: float) -> CycleCounts:
        """To about so many in all. The warm-up stays, so there are first fewer replications."""
        warmup, counted, replications = self.length
        while self.effort.replications is None and replications >= 2 * LANES:
            if self._cycles(CycleCounts(warmup, counted, replications)) <= cycles:
                break
            replications //= 2
        if self.effort.cycles is None:
            counted = int(min(counted, max(cycles / replications - warmup, warmup / 4, 1)))
        return CycleCounts(warmup, counted, replications)

    def slopes(self) -> Changes | None:
        """At the design. None if it has no recursion; NaN for a count whose tokens matter only by whole lots.

        A run has a kink at a whole number of tokens, past which its slope soon falls. So the mean is taken a little way
        on, where it says more about a whole token.
        """
        if not self.simulator.is_recursion:
            return None
        relaxation, variables = Relaxation(self.setup, self.setup.measures), self.setup.model.variables
        if relaxation.derivation.refusals(self.design):
            return None
        in_lots = relaxation.in_lots(self.design)
        counts = [name for name in self.names if not variables[name].real and name not in in_lots]
        reals = [name for name in self.names if variables[name].real]
        if (found := self._swept(relaxation, counts, reals, 0)) is None:
            return None
        further = self._swept(relaxation, counts, [], _PAST_THE_KINK) if counts else None
        for measure, own in (further or {}).items():
            np.copyto(found[measure].mean, own.mean, where=np.isfinite(own.mean))
        return found

    def _swept(self, relaxation: Relaxation, counts: list[str], reals: list[str], tokens: float) -> Changes | None:
        """With so many `tokens` in each count."""
        sweeper = relaxation.near(self.design, counts, reals)
        cycles = self.effort.cycles or min(self.length.cycles, self._affordable(_SECONDS_TO_SWEEP) / LANES)
        lengths = Lengths(self.length.warmup, max(int(cycles), 1), tail=self.length.warmup // 4)
        lanes = _SWEPT_BLOCKS * LANES
        if (found := sweep_once(sweeper, _SWEEP_DRAWS, np.full(len(counts), tokens), lengths, lanes)) is None:
            return None
        rows, changes = [self.names.index(name) for name in (*counts, *reals)], {}
        for measure in self.setup.measures:
            by_lane = np.full((len(self.names), found[measure].shape[1]), np.nan)
            by_lane[rows] = found[measure]
            changes[measure] = Sample.of_ratio(by_lane, 1.0).estimate(self.effort.confidence, signed=True)
        return changes

    def _paired(self, rows: Sequence[int], aim: str | None) -> Changes:
        """Of the variables in these `rows`. With an `aim`, runs grow until the changes in that measure are precise."""
        raised, size = {self.names[row]: 1 for row in rows}, len(rows) + 1
        designs = with_each_raised(self.design, raised)
        simulator = self._simulator_for(raised)
        length = self._shortened(self._affordable(_SECONDS_FOR_SOME) / size) if self.are_many else self.length

        def run(length: CycleCounts) -> tuple[CycleCounts, Changes]:
            samples = differences(simulator, designs, length)
            return length, {
                name: sample.estimate(self.effort.confidence, signed=True) for name, sample in samples.items()
            }

        def is_enough(last: tuple[CycleCounts, Changes]) -> bool:
            length, changes = last
            if not aim or self.effort.cycles is not None or _is_precise(changes[aim]):
                return True
            return _GROWTH * size * self._cycles(length) > self._affordable(_SECONDS_TO_LENGTHEN)

        return lengthen(run(length), is_enough, lambda last: run(last[0]._replace(cycles=_GROWTH * last[0].cycles)))[1]

    def changes(
        self, slopes: Changes | None, kinds: Sequence[str], most: int, aim: str, lengthens: bool = True
    ) -> tuple[Changes, np.ndarray]:
        """Of all the variables, and which were run. With `slopes` those are the `most` of each kind, by their `aim`."""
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


def _is_precise(changes: Estimate) -> bool:
    widest, largest = (np.nan_to_num(own).max() for own in (changes.high - changes.mean, abs(changes.mean)))
    return widest <= _PRECISION * largest


def _share_gained(changes: np.ndarray, slopes: np.ndarray, rows: np.ndarray) -> float:
    """Of their slopes, by the variables that were run."""
    rows = rows[np.isfinite(changes[rows] + slopes[rows])]
    return float(np.clip(changes[rows].sum() / total, 0, 1)) if (total := slopes[rows].sum()) else _USUAL_SHARE

"""What has been measured of a run, and how a run that has warmed up is lengthened."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jaxteg.analysis.time_scales import TimeScales
from jaxteg.kernels.interface import Ratio, Reduces, Run, RunOptions, Simulator, Totals, lead_in
from jaxteg.model.space.designs import Designs
from jaxteg.stats import quantiles
from jaxteg.studies.estimation import warmup


def batch_lengths(cycles: int, batches: int) -> list[int]:
    """The cycles of each batch, as nearly equal as can be."""
    return np.diff(np.linspace(0, cycles, batches + 1).round().astype(int)).tolist()


@dataclass
class Warm:
    """Designs that go on together from one warm-up. `rows` are their rows in the whole batch."""

    rows: np.ndarray
    run: Run
    warmup: int
    time_scales: TimeScales
    drift: np.ndarray  # the share by which the start may still bias each design's rates

    def __getitem__(self, kept: np.ndarray) -> Warm:
        return Warm(self.rows[kept], self.run[kept], self.warmup, self.time_scales[kept], self.drift[kept])


@dataclass(frozen=True)
class Measurement:
    """What a run has shown of the designs in `rows` of the whole batch."""

    rows: np.ndarray
    totals: Totals  # of the latest stretch
    ratios: dict[str, Ratio]  # of all the measured cycles

    @property
    def drift(self) -> np.ndarray:
        """The share by which the start may bias each design's rates. A finite run's start is part of the question."""
        return np.zeros(len(self.rows))


@dataclass(frozen=True)
class MeasuredRun(Measurement):
    """The cycles after a warm-up, in `batches` of about equal length. Lengthening also advances `warm.run`."""

    warm: Warm
    batches: int
    cycles: int

    @classmethod
    def first(cls, warm: Warm, cycles: int, batches: int, keep: bool = True, may_reduce: bool = False) -> MeasuredRun:
        """Measure the first `cycles`. Without `keep` the run cannot be lengthened.

        With `may_reduce` the kernel may return only moments over the replications, by which designs cannot be paired.
        """
        lead = lead_in(warm.warmup - warm.run.position)  # the part of the warm-up that the run has yet to make
        segments = lead + batch_lengths(cycles, batches)
        if may_reduce and not keep and batches == 1 and isinstance(warm.run, Reduces):
            totals = warm.run.advance_reduced(segments)
        else:
            totals = warm.run.advance(segments, keep=keep)
        return cls(warm.rows, totals, totals.window(len(lead)), warm, batches, cycles)

    @property
    def drift(self) -> np.ndarray:
        return self.warm.drift + warmup.starvation(self.warm.time_scales, self.warm.warmup, self.cycles)

    def doubled(self) -> MeasuredRun:
        """The run at twice its length. It has as many batches, since the earlier ones are joined in pairs."""
        added = max(self.batches // 2, 1)
        totals = self.warm.run.advance([self.cycles // added] * added)
        return replace(self, cycles=2 * self.cycles, totals=totals, ratios=_joined(self.ratios, totals.ratios, _merged))

    def extended_to(self, cycles: int) -> MeasuredRun:
        """The run at a length of `cycles`. The added cycles are shared evenly among the batches."""
        totals = self.warm.run.advance(batch_lengths(cycles - self.cycles, self.batches))
        ratios = _joined(self.ratios, totals.ratios, quantiles.combined)
        return replace(self, cycles=cycles, totals=totals, ratios=ratios)

    def __getitem__(self, kept: np.ndarray) -> MeasuredRun:
        """The run of only the `kept` designs. Until it is lengthened, its `totals` still cover all designs."""
        ratios = {name: (top[kept], bottom[kept]) for name, (top, bottom) in self.ratios.items()}
        return replace(self, rows=self.rows[kept], warm=self.warm[kept], ratios=ratios)


def finite_totals(
    simulator: Simulator, designs: Designs, options: RunOptions, cycles: int | None, warm: int | None
) -> Totals:
    """A whole finite run, or `cycles` of it, less its first `warm` cycles or the time that those stand for."""
    totals = simulator.finish(designs, options, cycles and cycles + (warm or 0))
    if warm:
        time = None if cycles else simulator.setup.warmup_time
        first = simulator.finish(designs, replace(options, until=time), None if time else warm).ratios
        totals.ratios = {
            name: (quantiles.combined(top, first[name][0], -1), bottom - first[name][1])
            for name, (top, bottom) in totals.ratios.items()
        }
    return totals


def _joined(
    earlier: dict[str, Ratio], later: dict[str, Ratio], join: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> dict[str, Ratio]:
    return {name: (join(top, later[name][0]), join(bottom, later[name][1])) for name, (top, bottom) in earlier.items()}


def _merged(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """The `earlier` batches joined in pairs, and then the `later` ones. A lone batch is joined with the later one."""
    if earlier.shape[1] == 1:
        return quantiles.combined(earlier, later)
    return np.concatenate([quantiles.combined(earlier[:, ::2], earlier[:, 1::2]), later], 1)

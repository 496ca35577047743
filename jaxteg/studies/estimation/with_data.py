"""The intervals that allow for the size of the samples, for all designs of a question."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxteg.kernels.interface import Setup
from jaxteg.model.expressions.tree import Expr
from jaxteg.model.inputs import inputs_of
from jaxteg.model.measures import Measure
from jaxteg.stats.intervals import Estimate, finite_or_none
from jaxteg.stats.resampled import Resampled
from jaxteg.studies.estimation.compound import Formula, within_range
from jaxteg.studies.estimation.resampler import Resamples

OF_DATA_ERROR = 0.1  # the share of the half-width with the data, below which no run need narrow its own

_MOST_KEPT = 1000  # designs whose resamples are kept, and whose intervals are split among the inputs


@dataclass
class DataIntervals:
    """Arrays have an entry for each design, which is NaN until its resamples have run."""

    setup: Setup
    size: int
    confidence: float
    measures: dict[str, Estimate] = field(default_factory=dict)
    shares: dict[str, np.ndarray] = field(default_factory=dict)  # by measure, of shape (designs, inputs)
    kept: list[tuple[np.ndarray, Resamples]] = field(default_factory=list)  # each with its designs' rows
    was_cut_short: bool = False  # by the time limit

    def record(self, rows: np.ndarray, resamples: Resamples, simulated: Mapping[str, Estimate]) -> None:
        """Work out the intervals of these `rows`, about the `simulated` estimates of all designs."""
        is_small, inputs = self.size <= _MOST_KEPT, len(inputs_of(self.setup.model))
        self.kept += [(rows, resamples)] if is_small else []
        for key in self.setup.shown or simulated:
            interval, resampled = self.interval(key, rows, resamples, simulated)
            whole = self.measures.setdefault(key, unknown(self.size))
            whole.mean[rows], whole.low[rows], whole.high[rows] = interval.mean, interval.low, interval.high
            if is_small and self.setup.unasked.get(key, 0) < np.inf:
                shares = self.shares.setdefault(key, np.full((self.size, inputs), np.nan))
                shares[rows] = resampled.shares(resamples.features)

    def interval(
        self, key: str, rows: np.ndarray, resamples: Resamples, simulated: Mapping[str, Estimate]
    ) -> tuple[Estimate, Resampled]:
        expr = self.setup.compounds.get(key) or Expr("measure", value=key)
        resampled = resamples.of(
            Formula.of(expr), {name: simulated[name].mean[rows] for name in expr.leaves("measure")}
        )
        interval = resampled.estimate(simulated[key][rows], (1 - self.confidence) / 2)
        interval = within_range(expr, resamples.designs, interval)
        if Measure.named(key).is_share and self.setup.model.scope.spoken(key) == [key]:  # of one server, or of several
            interval = Estimate(
                interval.mean, interval.low, np.where(interval.mean <= 1, interval.high.clip(max=1), interval.high)
            )
        return interval, resampled

    def of(self, formula: Formula, simulated: Mapping[str, Estimate]) -> Resampled | None:
        """A formula over the resamples of all designs, or None if those are not kept."""
        if not self.kept:
            return None
        parts = [
            (rows, resamples.of(formula, {name: simulated[name].mean[rows] for name in formula.measures}))
            for rows, resamples in self.kept
        ]
        return joined_rows(parts, self.size)


def given_the_data(with_data: Mapping[str, Estimate], simulated: Mapping[str, Estimate]) -> dict[str, Estimate]:
    """Each estimate with its interval with the data, wherever there is one."""

    def shown(key: str, plain: Estimate) -> Estimate:
        data = with_data.get(key, plain)
        ends = (np.where(np.isnan(data.low), getattr(plain, end), getattr(data, end))[()] for end in ("low", "high"))
        return Estimate(plain.mean, *ends)

    return {key: shown(key, plain) if with_data else plain for key, plain in simulated.items()}


def unknown(size: int) -> Estimate:
    return Estimate(*np.full((3, size), np.nan))


def joined_rows(parts: list[tuple[np.ndarray, Resampled]], size: int) -> Resampled:
    """Each part at its rows among `size` designs. The others get NaN."""
    whole = Resampled(*(np.full((*np.shape(array)[:-1], size), np.nan) for array in _arrays(parts[0][1])))
    for rows, part in parts:
        for target, array in zip(_arrays(whole), _arrays(part), strict=True):
            target[..., rows] = array
    return whole


def _arrays(resampled: Resampled) -> tuple[np.ndarray, ...]:
    return resampled.value, resampled.values, resampled.misfit


def data_keys(
    with_data: Mapping[str, Estimate], shares: Mapping[str, Mapping[str, np.ndarray | float]], row: int | None = None
) -> dict[str, Any]:
    """What a design's entry in JSON gains by the data. Without a `row`, the arguments are of that design alone."""
    index = () if row is None else row
    intervals = {key: (value if row is None else value[row]).to_dict() for key, value in with_data.items()}
    split = {
        key: {name: finite_or_none(float(np.asarray(share)[index])) for name, share in by_input.items()}
        for key, by_input in shares.items()
    }
    return {"with_data": intervals, "data_shares": split} if with_data else {}


def data_columns(with_data: Mapping[str, Estimate]) -> dict[str, np.ndarray]:
    """For a table: the ends of each interval with the data."""
    return {
        f"{key}_{end}_with_data": getattr(value, end) for key, value in with_data.items() for end in ("low", "high")
    }

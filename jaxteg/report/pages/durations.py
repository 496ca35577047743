"""The distribution of a lead time or a wait in one design, against the model's limit on it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxteg.model.aims import limits_on, question_measures
from jaxteg.model.expressions.tree import evaluate
from jaxteg.model.measures import DURATIONS, OF_DURATION, Measure, key_of
from jaxteg.model.model import Model
from jaxteg.report.pages.page import Section
from jaxteg.report.pictures.canvas import NothingToDrawError
from jaxteg.report.pictures.curves import distribution
from jaxteg.report.text.layout import Block
from jaxteg.report.text.quantities import scale_for
from jaxteg.report.text.wording import capitalised, measure_title
from jaxteg.stats.intervals import Estimate
from jaxteg.studies.simulate.result import Simulation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BINS = 28
_USUAL, _LONGEST = 95, 99.5  # the percentiles that the text gives, and at which the bars end
_ROOM = 1.1  # times the limit: how far the bars reach at least
_FARTHEST_LIMIT = 4  # times the longest usual time: a limit beyond it would squeeze the bars


def durations_of(model: Model) -> list[str]:
    """The times that the model's question is about, and the lead time if it has one."""
    asked = (str(Measure.named(text).base) for text in question_measures(model))
    durations = [text for text in asked if Measure.named(text).kind in DURATIONS]
    if model.part_places:
        durations.append("lead_time")
    return list(dict.fromkeys(durations))


class _Limit(NamedTuple):
    is_on_mean: bool  # False for a limit on each single time, which sorts first and so is preferred
    time: float


class _Spread(NamedTuple):
    edges: np.ndarray  # of the bars, from 0
    within: np.ndarray  # the share of times up to each edge after the first
    mean: float
    usual: float  # the percentile `_USUAL`
    on_time: float | None  # the share within the limit


@dataclass(frozen=True)
class Durations:
    """The distribution of the time `measure` in one design.

    `run` simulates the design for some measures. The result's estimates, in `known`, are sharper and are preferred.
    """

    model: Model
    design: Mapping[str, Any]
    measure: str
    run: Callable[[Sequence[str]], Simulation]
    known: Mapping[str, Estimate]

    @cached_property
    def _limit(self) -> _Limit | None:
        """The tightest limit that the model's question sets on this time, if any."""
        limits = []
        for text in question_measures(self.model):
            measure = Measure.named(text)
            if str(measure.base) != self.measure or measure.kind not in (*OF_DURATION, *DURATIONS):
                continue
            highs = [limit for side, limit in limits_on(self.model, text) if side < 0]
            times = [self.model.expression(measure.arguments[1])] if measure.kind == "within" else highs
            limits += [_Limit(measure.kind in DURATIONS, float(evaluate(time, self.design))) for time in times]
        return min(limits, default=None)

    def _is_at_limit(self, text: str) -> bool:
        measure = Measure.named(text)
        time = float(evaluate(self.model.expression(measure.arguments[1]), self.design))
        return str(measure.base) == self.measure and self._limit is not None and time == self._limit.time

    def _mean(self, text: str, run: Simulation) -> float:
        key = key_of(text, self.known)
        return float(self.known[key].mean if key in self.known else run[text].mean[0])

    @cached_property
    def _spread(self) -> _Spread:
        texts = [self.measure, *(f"percentile({self.measure}, {level})" for level in (_USUAL, _LONGEST))]
        first = self.run(texts)
        mean, usual, longest = (self._mean(text, first) for text in texts)
        if not 0 < longest < np.inf:
            raise NothingToDrawError(f"{self.measure} is always zero, or has no steady state.")
        limit = self._limit.time if self._limit else 0
        is_drawn = 0 < limit <= _FARTHEST_LIMIT * longest
        width = max(longest, _ROOM * limit if is_drawn else 0) / _BINS
        width = limit / round(limit / width) if is_drawn and limit > width / 2 else width  # the limit is an edge
        edges = width * np.arange(_BINS + 1)
        texts = [f"within({self.measure}, {time!r})" for time in (*edges[1:].tolist(), limit)]
        second = self.run(texts)
        *within, on_time = (float(second[text].mean[0]) for text in texts)
        asked = (text for text in self.known if Measure.named(text).kind == "within" and self._is_at_limit(text))
        on_time = next((self.known[text].mean for text in asked), on_time)
        return _Spread(edges, np.array(within), mean, usual, on_time if self._limit else None)

    def plot(self) -> Figure:
        spread, title = self._spread, measure_title(self.model, self.measure)
        scale = scale_for(self.model, self.measure, spread.edges[-1] / 2)
        limit = self._limit.time / scale.size if self._limit and self._limit.time <= spread.edges[-1] else None
        is_of_each = limit is not None and self._limit is not None and not self._limit.is_on_mean
        return distribution(
            f"The distribution of the {title}", spread.edges / scale.size, spread.within, scale.label(title),
            spread.mean / scale.size, limit, is_of_each,
        )  # fmt: skip

    def _blocks(self) -> list[Block]:
        def time(value: float) -> str:
            return scale_for(self.model, self.measure, value).number(value, 3)

        spread, limit = self._spread, self._limit
        mean = f"The mean is about {time(spread.mean)}"
        if limit and not limit.is_on_mean:
            return [f"{mean}, and {spread.on_time:.1%} are within the limit of {time(limit.time)}."]
        against = f", against a limit of {time(limit.time)}" if limit else ""
        return [f"{mean}{against}, and {_USUAL}% take no more than about {time(spread.usual)}."]

    def section(self, of: str = "") -> Section:
        return Section(capitalised(measure_title(self.model, self.measure)) + of, self.plot, self._blocks)

"""One design through its calendars: the measures of each stretch, and the staff against the work."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import astuple, dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxteg.analysis.staffing import Staffing, head_counts
from jaxteg.model.aims import is_lone, limits_on
from jaxteg.model.expressions.tree import evaluate, evaluate_all
from jaxteg.model.measures import Measure
from jaxteg.model.model import Model
from jaxteg.report.pages.page import Section
from jaxteg.report.pictures import periods as pictures
from jaxteg.report.pictures.canvas import NothingToDrawError
from jaxteg.report.text.layout import Table, number, with_interval
from jaxteg.report.text.quantities import readable_scale, scale_for, scale_of
from jaxteg.report.text.targets import VERDICT_WORDS, WORST_FIRST
from jaxteg.report.text.wording import capitalised, measure_title, stretch_spans
from jaxteg.stats.intervals import Estimate

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class PeriodView:
    model: Model
    design: Mapping[str, Any]
    measures: Mapping[str, Estimate]
    verdicts: Mapping[str, str] = field(default_factory=dict)  # by the key of a measure, if it was judged

    @cached_property
    def _keys_by_stretch(self) -> dict[str, dict[str, dict[int, str]]]:
        """By calendar, measure and stretch from 0: the keys of the measures that were taken in several stretches."""
        split: dict[str, dict[str, dict[int, str]]] = {}
        for key in self.measures:
            measure = Measure.named(key)
            if measure.kind == "during" and measure.arguments[-1].isdecimal() and is_lone(self.model, key):
                inner, calendar, stretch = measure.arguments
                split.setdefault(calendar, {}).setdefault(inner, {})[int(stretch) - 1] = key
        several = {name: {text: keys for text, keys in by.items() if len(keys) > 1} for name, by in split.items()}
        return {name: by_measure for name, by_measure in several.items() if by_measure}

    @property
    def shown_keys(self) -> set[str]:
        """The measures that the `tables` hold."""
        return {
            key
            for by_measure in self._keys_by_stretch.values()
            for keys in by_measure.values()
            for key in keys.values()
        }

    @cached_property
    def tightest_keys(self) -> set[str]:
        """For each measure by period: the key of the period with the least to spare against its limit."""
        by_period = (keys for by_measure in self._keys_by_stretch.values() for keys in by_measure.values())
        return {list(keys.values())[np.nan_to_num(self._spare(keys)[1], nan=np.inf).argmin()] for keys in by_period}

    def _spare(self, keys: dict[int, str]) -> tuple[np.ndarray, np.ndarray]:
        """Each period's limit, or else that on all periods together; and by how much it is kept. NaN if none."""
        texts = ((key, str(Measure.named(key).overall)) for key in keys.values())
        limits = (next((at for text in pair for at in limits_on(self.model, text)), None) for pair in texts)
        sides, limit = np.array([(at[0], evaluate(at[1], self.design)) if at else (0, np.nan) for at in limits]).T
        return limit, sides * (self._estimates(keys).mean - limit)

    @cached_property
    def _staffing(self) -> Staffing | None:
        return Staffing(self.model, self.design) if head_counts(self.model) else None

    def _edges(self, calendar: str) -> np.ndarray:
        return self.model.calendars[calendar].edges(self.design)

    def _estimates(self, keys: dict[int, str]) -> Estimate:
        return Estimate(*np.array([astuple(self.measures[key]) for key in keys.values()], float).T)

    @cached_property
    def _heads(self) -> np.ndarray:
        """The head count of all pools, by interval."""
        assert self._staffing is not None
        return self._staffing.on_duty(self.design).sum(0)

    def _on_duty(self, calendar: str, stretch: int) -> str:
        """The head count of all pools in the stretch, as "3" or "3 to 5"."""
        assert self._staffing is not None
        heads = self._heads[self._staffing.in_stretch(calendar, stretch + 1)]
        return " to ".join(f"{count:g}" for count in np.unique([heads.min(), heads.max()])) if len(heads) else "-"

    def _table(self, name: str) -> Table:
        calendar, edges, by_measure = self.model.calendars[name], self._edges(name), self._keys_by_stretch[name]
        stretches = sorted({stretch for keys in by_measure.values() for stretch in keys})
        values = np.array(evaluate_all(calendar.values, self.design), float)
        (time, spans), level = stretch_spans(self.model, edges), scale_of(self.model, calendar.power, values)
        columns = [
            (time.label("time"), [spans[k] for k in stretches]),
            (level.label(name), [number(float(values[k] / level.size)) for k in stretches]),
        ]
        if self._staffing and name not in self._staffing.calendars:
            columns.append(("on duty", [self._on_duty(name, k) for k in stretches]))
        for text, keys in by_measure.items():
            typical = self.measures[text] if text in self.measures else self._estimates(keys)
            scale = scale_for(self.model, text, typical.mean)
            cells = [with_interval(scale.of(self.measures[keys[k]])) if k in keys else "" for k in stretches]
            columns.append((scale.label(text), cells))
        verdicts = [{self.verdicts.get(keys.get(k, ""), "") for keys in by_measure.values()} for k in stretches]
        if any(map(any, verdicts)):
            columns.insert(1, ("targets", [VERDICT_WORDS[min(words, key=WORST_FIRST.index)] for words in verdicts]))
        return Table.of_columns(columns, 1)

    def tables(self) -> list[Table]:
        """One for each calendar that measures are split by."""
        return [self._table(name) for name in self._keys_by_stretch]

    def _panel(self, edges: np.ndarray, text: str, keys: dict[int, str]) -> pictures.ByPeriod:
        value, stretches = self._estimates(keys), np.array(list(keys))
        scale, (limit, spare) = readable_scale(self.model, text, value.mean), self._spare(keys)
        label, begins, ends = scale.label(measure_title(self.model, text)), edges[stretches], edges[stretches + 1]
        return pictures.ByPeriod(capitalised(label), begins, ends, scale.of(value), limit / scale.size, spare < 0)

    def plot_periods(self) -> Figure:
        if not self._keys_by_stretch:
            raise NothingToDrawError("this picture needs a measure by period, as from a constraint with `each`.")
        time = scale_of(self.model, 1, max(self._edges(name)[-1] for name in self._keys_by_stretch))
        panels = [
            self._panel(self._edges(name) / time.size, text, dict(sorted(keys.items())))
            for name, by_measure in self._keys_by_stretch.items()
            for text, keys in by_measure.items()
        ]
        return pictures.by_period(panels, time.label("time"))

    def plot_staff(self) -> Figure:
        if (staffing := self._staffing) is None or not (on_duty := staffing.on_duty(self.design)).any():
            raise NothingToDrawError("this picture needs people whose count follows a calendar.")
        time, work, erlang = scale_of(self.model, 1, staffing.edges[-1]), None, None
        if staffing.work:
            work = np.sum([pool.offered_load for pool in staffing.work.values()], 0)
            erlang = staffing.erlang_staff()[0] if staffing.suits_erlang else None
        pools = dict(zip(staffing.pools, on_duty, strict=True))
        return pictures.staff_and_work(staffing.edges / time.size, time.label("time"), pools, work, erlang)

    def sections(self, of: str = "") -> list[Section]:
        key = "The work that comes is the number of people whom the arrivals would keep busy, if none waited or left."
        return [
            Section(f"Staff against demand{of}", self.plot_staff, lambda: [key] if self._has_work else []),
            Section(f"Period by period{of}", self.plot_periods, self.tables),
        ]

    @property
    def _has_work(self) -> bool:
        return bool(self._staffing and self._staffing.work)

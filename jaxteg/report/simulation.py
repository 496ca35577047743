"""The result of `simulate` as people read it."""

from typing import Any

import numpy as np

from jaxteg.engine.overview import summary_measures
from jaxteg.engine.simulation import Simulation
from jaxteg.formats.results import provenance
from jaxteg.model.aims import sense
from jaxteg.model.expressions.tree import evaluate
from jaxteg.model.measures import OF_OUTPUT, key_of
from jaxteg.model.space.designs import describe
from jaxteg.report import batches
from jaxteg.report.layout import Block, Table, number, with_interval
from jaxteg.report.notices import slow_path
from jaxteg.report.page import Page, Saved, Section, first_that_applies
from jaxteg.report.pictures.canvas import NothingToDrawError
from jaxteg.report.pictures.curves import Curve, curves
from jaxteg.report.pictures.heat import Heat, heat_maps
from jaxteg.report.pictures.intervals import PLAIN, Panel, rows_of_intervals
from jaxteg.report.portrait import Focus, Portrait
from jaxteg.report.quantities import Scale, measured, readable_scale, scale_for, scale_of
from jaxteg.report.stations import states_table, station_keys
from jaxteg.report.wording import (
    capitalised,
    design_words,
    joined_with_and,
    measure_title,
    variable_scale,
    variable_title,
)

_PANELS = 8
_ROWS = 200
_REASONS = 5


def _setting(value: Any, unit: Scale) -> str:
    return number(value / unit.size if unit.unit and not isinstance(value, str) else value)


class SimulationResult(Saved, Portrait, Simulation):
    """Estimates for a batch of designs: `result["cycle_time"].mean` has one entry per design."""

    @property
    def _asked_keys(self) -> list[str]:
        unasked = (*OF_OUTPUT, *self.model.plain_measures, *self.riders)
        return [key for key in self.measures if key not in unasked and not key.startswith("during(")]

    @property
    def _main_keys(self) -> list[str]:
        """The measures that were asked for, and then those of the whole system."""
        plain = self.model.plain_measures or summary_measures(self.model)
        return list(dict.fromkeys([*self._asked_keys, *(key for key in plain if key in self.measures)]))

    @property
    def _axes(self) -> list[str]:
        return batches.varying_names(self.designs)

    @property
    def _faults(self) -> dict[str, np.ndarray]:
        return {"overloaded": self.overloaded, "deadlocks": self.status == "deadlock"}

    def _best_first(self, key: str) -> np.ndarray:
        """The rows in order, with those that are overloaded or deadlock last."""
        return np.lexsort(
            (self[key].mean * (-1 if sense(self.model, key) > 0 else 1), self.overloaded, self.status == "deadlock")
        )

    @property
    def _focused(self) -> int:
        return int(self._best_first(self._main_keys[0])[0])

    def _place(self, row: int) -> str:
        design = self.designs[row]
        return (
            self.names[row]
            if self.names
            else design_words(self.model, {n: design[n] for n in self._axes if n in design})
        )

    def _range_sentence(self, key: str) -> str:
        """Of the designs that have a steady state, if any has."""
        value, title = self[key], measure_title(self.model, key)
        is_finite = np.isfinite(value.mean)
        rows = np.flatnonzero(is_finite & ~self.overloaded if (is_finite & ~self.overloaded).any() else is_finite)
        if not len(rows):
            return f"The {title} has no steady state."
        scale, ends = (
            readable_scale(self.model, key, value.mean),
            rows[[value.mean[rows].argmin(), value.mean[rows].argmax()]],
        )
        least, most = (scale.number(value.mean[row], 3) for row in ends)
        if least == most or value.low[rows].max() <= value.high[rows].min():
            return f"The {title} is {'about ' * (len(rows) > 1)}{scale.number(value.mean[rows].mean(), 3)}."
        return f"The {title} goes from {least} with {self._place(ends[0])} to {most} with {self._place(ends[1])}."

    def headline(self) -> str:
        if (self.status == "deadlock").all():
            return f"No design runs: {self.reason(0)}."
        keys = self._main_keys
        if len(self) == 1:
            said = [self._range_sentence(key)[1:-1] for key in keys[:2]]
            return f"T{', and t'.join(said)}." + " A queue grows without limit." * bool(self.overloaded[0])
        counts = [
            f"{own.sum():,} {'is' if own.sum() == 1 else 'are'} overloaded" for own in [self.overloaded] if own.any()
        ]
        counts += [
            f"{own.sum():,} deadlock{'s' * int(own.sum() == 1)}" for own in [self.status == "deadlock"] if own.any()
        ]
        return self._range_sentence(keys[0]) + f" Of the {len(self):,} designs, {joined_with_and(counts)}." * bool(
            counts
        )

    def about(self) -> dict[str, Any]:
        return provenance(self.model, self.seed, self.settings | {"confidence": self.confidence, "engine": self.engine})

    def _focus_on(self, row: int) -> Focus | None:
        if self.status[row] == "deadlock":
            return None
        measures = {name: own[row] for name, own in self.measures.items()}
        return Focus(self.model, self.designs[row], self.seed, self.settings["until"], int(self.warmup[row]), measures)

    def focus(self) -> Focus | None:
        return self._focus_on(self._focused)

    def _scale(self, measure: str) -> Scale:
        return scale_for(self.model, measure, self[measure].mean)

    def _labelled(self, measure: str | None) -> list[tuple[str, str, Scale]]:
        """The key, the label and the scale of one measure, or of the main ones."""
        keys = self._main_keys[:_PANELS] if measure is None else [key_of(measure, self.measures)]
        scales = [readable_scale(self.model, key, self[key].mean) for key in keys]
        return [
            (key, capitalised(own.label(measure_title(self.model, key))), own)
            for key, own in zip(keys, scales, strict=True)
        ]

    def plot_curves(self, measure: str | None = None) -> Any:
        """Against the one name that varies, each with the band of its intervals."""
        if len(self._axes) != 1:
            raise NothingToDrawError("a curve needs just one variable that varies.")
        label, values = batches.side(self.model, self.designs, self._axes[0])
        panels = [
            Curve(
                text,
                scale.of(self[key]),
                [own / scale.size for own in batches.limit_values(self.model, self.designs, key)],
            )
            for key, text, scale in self._labelled(measure)
        ]
        return curves(f"Against {label}", values, label, panels, self._faults)

    def plot_ranking(self, measure: str | None = None) -> Any:
        """The designs that are best in a measure."""
        key, label, scale = self._labelled(measure)[0]
        ranked = self._best_first(key)
        rows = ranked[batches.first_rows(np.isfinite(self[key].mean[ranked]))]
        labels, order = (
            ([self.names[row] for row in rows], "")
            if self.names
            else batches.design_labels(self.model, self.designs[rows])
        )
        labels = [own + " (overloaded)" * bool(self.overloaded[row]) for own, row in zip(labels, rows, strict=True)]
        panel = Panel(label, scale.of(self[key][rows]), [""] * len(rows))
        return rows_of_intervals(
            f"The best {len(rows)} of {len(self):,} designs. {order}", labels, [panel], {"": PLAIN}
        )

    def plot_heatmap(self, x: str | None = None, y: str | None = None, measure: str | None = None) -> Any:
        first, second = self._axes if len(self._axes) == 2 and x is y is None else (x, y)
        across, up, others = batches.heat_sides(self.model, self.designs, first, second)
        panels = [
            Heat(label + others, self[key].mean / scale.size, sense(self.model, key))
            for key, label, scale in self._labelled(measure)
        ]
        return heat_maps(f"Against {across.label} and {up.label}", across, up, panels, self._faults)

    def plot_frontier(self, cost: str | None = None) -> Any:
        if self.model.inventory or not self.designs.columns.keys() <= self.model.variables.keys():
            raise NothingToDrawError("a frontier needs designs of a net that differ in their variables alone.")
        return batches.plot_frontier(self.model, self.designs, self["throughput"], cost)

    def _plot_measures(self) -> Any:
        shown = self._labelled(None)
        panels = [Panel(label, scale.of(self[key]), [""], notes=["no steady state"]) for key, label, scale in shown]
        return rows_of_intervals(self.model.name, [""], panels, {"": PLAIN})

    def plot(self) -> Any:
        """Curves if one name varies, heat maps if two do, or else a ranking. Of one design, its stations or net."""
        if len(self) == 1 and not self._axes:
            return first_that_applies(self.plot_states, self.plot_net, self._plot_measures)
        if len(self._axes) == 1:
            return self.plot_curves()
        return self.plot_heatmap() if len(self._axes) == 2 else self.plot_ranking()

    def _short_table(self) -> Table:
        shown, rows = self._labelled(None), range(min(len(self), _ROWS))
        columns = {"name": list(self.names[:_ROWS])} if self.names else {}
        for name in self._axes:
            label, values = batches.side(self.model, self.designs[:_ROWS], name)
            columns[label] = [number(own) for own in values.tolist()]
        columns |= {"status": [self._state(row) for row in rows]} if self._has_faults else {}
        columns |= {label: [with_interval(scale.of(self[key][row])) for row in rows] for key, label, scale in shown}
        return Table(list(columns), list(zip(*columns.values(), strict=True)), int(bool(self.names)))

    def page(self) -> Page:
        if len(self) == 1 and not self._axes:
            rows = [[label, with_interval(scale.of(self[key][0]))] for key, label, scale in self._labelled(None)]
            at = [f"This is with {design_words(self.model, self.designs[0])}."] * bool(self.designs.columns)
            summary: list[Block] = [Table(["", "estimate"], rows, 1, is_ordered=True), *at]
            stretches = Section("Through the calendar", blocks=lambda: self._by_stretch()[0])
            return Page(
                self.model.name,
                summary * bool(self.focus()),
                [stretches, *self._plant_sections()],
                [self._model_sections()],
            )
        names = joined_with_and([variable_title(self.model, name) for name in self._axes])
        ranked = self.designs[self._best_first(self._main_keys[0])[: batches.RANKED]]
        key = [own for own in [batches.design_labels(self.model, ranked)[1]] if own and not self.names]
        some = [f"These are the first {_ROWS} of {len(self):,} designs."] * (len(self) > _ROWS)
        sections = [
            Section(f"Against {names}", self.plot)
            if len(self._axes) in (1, 2)
            else Section("The best designs", self.plot_ranking, lambda: key),
            *[Section("The most throughput at each cost", self.plot_frontier)] * (len(self._axes) > 1),
            Section("Each design", blocks=lambda: [*some, self._short_table()]),
        ]
        return Page(self.model.name, [], sections, [self._model_sections(f", with {self._place(self._focused)}")])

    def blocks(self) -> list[Block]:
        blocks: list[Block] = [self.model.name]
        dead = np.flatnonzero(self.status == "deadlock")
        if len(self) == 1 and not self._axes:
            blocks = [self.model.name + (f", at {describe(self.designs[0])}" if self.designs.columns else "")]
            if not len(dead):
                tables, split = self._by_stretch()
                own = {name: value[0] for name, value in self.measures.items()}
                split |= self._only_in_station_rows()
                rows = [[name, measured(self.model, name, value)] for name, value in own.items() if name not in split]
                blocks += [
                    Table(["measure", "estimate"], rows, text_columns=1),
                    *states_table(self.model, own),
                    *tables,
                ]
        else:
            blocks.append(self._table())
            if len(self) > _ROWS:
                blocks.append(f"These are the first {_ROWS} of {len(self):,} designs; --json and --output give all.")
        if len(dead):
            reasons = [
                f"Deadlock at {describe(self.designs[row])}: {self.reason(row)}." for row in dead[:_REASONS].tolist()
            ]
            more = [f"{len(dead) - _REASONS:,} more designs deadlock."] * (len(dead) > _REASONS)
            blocks.append("\n".join(reasons + more))
        return [*blocks, self._footer()] if len(dead) < len(self) else blocks

    def _only_in_station_rows(self) -> set[str]:
        return station_keys(self.model, self.measures).intersection(self.riders)

    def _by_stretch(self) -> tuple[list[Table], set[str]]:
        """For one design: a table for each calendar that measures are split by, and the keys that the tables show."""
        tables, shown = [], set()
        for name, calendar in self.model.calendars.items():
            stretches = range(1, len(calendar.lengths) + 1)
            keys = {text: [f"during({text}, {name}, {k})" for k in stretches] for text in self.measures}
            if keys := {text: own for text, own in keys.items() if self.measures.keys() >= set(own)}:
                ends = np.cumsum([0, *(evaluate(length, self.designs[0]) for length in calendar.lengths)])
                time, values = (
                    scale_of(self.model, 1, ends[-1]),
                    [float(evaluate(v, self.designs[0])) for v in calendar.values],
                )
                level = scale_of(self.model, calendar.power, np.array(values))
                scales = {text: scale_for(self.model, text, self.measures[text].mean) for text in keys}
                rows = [
                    [f"{ends[k] / time.size:g} to {ends[k + 1] / time.size:g}", number(value / level.size)]
                    + [with_interval(scales[text].of(self.measures[own[k]][0])) for text, own in keys.items()]
                    for k, value in enumerate(values)
                ]
                header = [time.label("time"), level.label(name), *(scales[text].label(text) for text in keys)]
                tables.append(Table(header, rows, text_columns=1))
                shown |= {key for key in self.measures if key.startswith("during(") and f", {name}, " in key}
        return tables, shown

    @property
    def _has_faults(self) -> bool:
        return any(own.any() for own in self._faults.values())

    def _state(self, row: int) -> str:
        return "overloaded" if self.overloaded[row] else self.status[row]

    @property
    def _columns(self) -> list[str]:
        """The names that the table of all designs gives."""
        return list(self.designs.columns)

    def _table(self) -> Table:
        hidden = self._only_in_station_rows()
        scales = {name: self._scale(name) for name in self.measures if name not in hidden}
        listed = self.designs[:_ROWS]
        units = {name: variable_scale(self.model, name, listed[name]) for name in self._columns}
        rows = [
            [
                *(self.names or ())[row : row + 1],
                *(_setting(listed[row].get(name, "-"), unit) for name, unit in units.items()),
                *(with_interval(scale.of(self.measures[name][row])) for name, scale in scales.items()),
                *[self._state(row)] * self._has_faults,
            ]
            for row in range(min(len(self), _ROWS))
        ]
        named, titles = ["name"] * bool(self.names), (scale.label(name) for name, scale in scales.items())
        return Table(
            [*named, *(unit.label(name) for name, unit in units.items()), *titles, *["status"] * self._has_faults],
            rows,
            len(named),
        )

    def _footer(self) -> str:
        def span(values: np.ndarray) -> str:
            ran = values[self.status != "deadlock"]
            return f"{ran.min():,}" + (f" to {ran.max():,}" if ran.max() > ran.min() else "")

        runs = f"{span(self.replications)} replication{'s' if self.replications.max() > 1 else ''}"
        length = f"{span(self.cycles)} cycles after a warm-up of {span(self.warmup)}"
        if "finished" in self.status:
            length = f"a run that finished, less its first {span(self.warmup)} cycles"
            length = length if self.warmup.any() else "a run that finished, with no warm-up"
        summary = (
            f"Intervals are {100 * self.confidence:g}%, from {runs} of {length}. "
            f"Engine {self.engine}, {self.firings:,} firings, seed {self.seed}."
        )
        return "\n".join([summary, *slow_path(self.engine, self.engine_reason)])

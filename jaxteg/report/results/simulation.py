"""The result of `simulate`, with its headline, its text, its pictures and its page."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxteg.formats.results import provenance
from jaxteg.model.aims import sense
from jaxteg.model.measures import OF_OUTPUT, Measure, key_of
from jaxteg.model.space.designs import describe, varying_names
from jaxteg.report.pages import batches
from jaxteg.report.pages.design_view import DesignView, Focus
from jaxteg.report.pages.page import Page, Saved, Section, first_that_applies
from jaxteg.report.pictures.canvas import NothingToDrawError
from jaxteg.report.pictures.curves import Curve, curves
from jaxteg.report.pictures.heat import Heat, heat_maps
from jaxteg.report.pictures.intervals import PLAIN, Panel, rows_of_intervals
from jaxteg.report.results.help_text import with_inherited_attributes
from jaxteg.report.text.data import ALLOW_FOR_DATA, data_paragraph, estimates_table, given_the_data, range_sentence
from jaxteg.report.text.layout import Block, Table, number, with_interval
from jaxteg.report.text.notices import engine_note
from jaxteg.report.text.quantities import Scale, readable_scale, scale_for, scale_of
from jaxteg.report.text.stations import states_table, station_keys
from jaxteg.report.text.wording import (
    capitalised,
    cut_short,
    design_words,
    joined_with_and,
    measure_title,
    titled,
    variable_scale,
    variable_title,
)
from jaxteg.stats.intervals import Estimate
from jaxteg.studies.simulate.overview import summary_measures
from jaxteg.studies.simulate.result import NOT_RUN, Simulation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LISTED = 200  # designs in a table
_REASONS = 5  # deadlocks that are explained in the text
_PANELS = 8


def _setting(value: float | str, unit: Scale) -> str:
    return number(value / unit.size if unit.unit and not isinstance(value, str) else value)


@with_inherited_attributes
class SimulationResult(Saved, DesignView, Simulation):
    """The answer of `simulate`. Arrays have one entry for each design, in the order given.

    Examples:
        >>> model = jaxteg.load({"line": {"stations": {"saw": 2, "mill": 4}, "buffer": 1}})
        >>> result = jaxteg.simulate(model)
        >>> print(result["throughput"].mean, result.status)
        [0.25] ['ok']
    """

    @property
    def _axes(self) -> list[str]:
        """The names along which the designs differ."""
        return varying_names(self.designs)

    @property
    def _faults(self) -> dict[str, np.ndarray]:
        return {"overloaded": self.overloaded, "deadlocks": self.status == "deadlock", NOT_RUN: self.status == NOT_RUN}

    @property
    def _asked_keys(self) -> list[str]:
        unasked = (*OF_OUTPUT, *self.model.plain_measures, *self.riders)
        return [key for key in self.measures if key not in unasked and Measure.named(key).kind != "during"]

    @property
    def _main_keys(self) -> list[str]:
        """The measures that were asked for, and then those of the whole system."""
        plain = self.model.plain_measures or summary_measures(self.model)
        return list(dict.fromkeys([*self._asked_keys, *(key for key in plain if key in self.measures)]))

    @cached_property
    def _shown_estimates(self) -> dict[str, Estimate]:
        """The estimates as they are shown."""
        return given_the_data(self.with_data, self.measures)

    def data_blocks(self, row: int = 0) -> list[Block]:
        """What the measured times leave open of the design in this `row`, and what to measure next."""
        shares = {key: {name: share[row] for name, share in named.items()} for key, named in self.data_shares.items()}
        return data_paragraph(self.model, self._main_keys, {key: e[row] for key, e in self.with_data.items()}, shares)

    def _best_first(self, key: str) -> np.ndarray:
        """The rows in order, with those that are overloaded or deadlock last."""
        return np.lexsort(
            (self[key].mean * (-1 if sense(self.model, key) > 0 else 1), self.overloaded, self.status == "deadlock")
        )

    @property
    def _focused(self) -> int:
        """The row of the design that the pictures of one design show."""
        return int(self._best_first(self._main_keys[0])[0])

    def _name_of(self, row: int) -> str:
        """The design in words, by its name or by what varies."""
        if self.names:
            return self.names[row]
        design = self.designs[row]
        return design_words(self.model, {name: design[name] for name in self._axes if name in design})

    def _range_words(self, key: str) -> str:
        """How far a measure ranges over the designs that have a steady state, if any has."""
        value, title = self[key], measure_title(self.model, key)
        is_finite = np.isfinite(value.mean)
        rows = np.flatnonzero(is_finite & ~self.overloaded if (is_finite & ~self.overloaded).any() else is_finite)
        if not len(rows):
            return f"the {title} has no steady state"
        scale = readable_scale(self.model, key, value.mean)
        ends = rows[[value.mean[rows].argmin(), value.mean[rows].argmax()]]
        least, most = (scale.number(value.mean[row], 3) for row in ends)
        if least == most or value.low[rows].max() <= value.high[rows].min():
            about = "about " if len(rows) > 1 else ""
            return f"the {title} is {about}{scale.number(value.mean[rows].mean(), 3)}"
        return f"the {title} goes from {least} with {self._name_of(ends[0])} to {most} with {self._name_of(ends[1])}"

    def headline(self) -> str:
        if (self.status == "deadlock").all():
            return f"No design runs: {self.reason(0)}."
        keys = self._main_keys
        if len(self) == 1:
            sentence = capitalised(", and ".join(map(self._range_words, keys[:2])))
            given = [range_sentence(self.model, keys[0], self.with_data[keys[0]][0])] if self.with_data else []
            return " ".join(
                [f"{sentence}.", *["A queue grows without limit."] * int(self.overloaded[0]), *given]
            ).strip()
        sentence, faults = capitalised(self._range_words(keys[0])), []
        if overloaded := self.overloaded.sum():
            faults.append("1 is overloaded" if overloaded == 1 else f"{overloaded:,} are overloaded")
        if dead := (self.status == "deadlock").sum():
            faults.append("1 deadlocks" if dead == 1 else f"{dead:,} deadlock")
        return f"{sentence}. Of the {len(self):,} designs, {joined_with_and(faults)}." if faults else f"{sentence}."

    def about(self) -> dict[str, Any]:
        return provenance(self.model, self.seed, self.settings | {"confidence": self.confidence, "engine": self.engine})

    def blocks(self) -> list[Block]:
        blocks: list[Block] = [self.model.name]
        dead = np.flatnonzero(self.status == "deadlock")
        if len(self) == 1 and not self._axes:
            blocks = [titled(self.model, self.designs[0])]
            if not len(dead):
                estimates = {name: value[0] for name, value in self.measures.items()}
                split = self._focus.periods.shown_keys | self._only_in_station_rows()
                shown = {name: value for name, value in estimates.items() if name not in split}
                with_data = {name: value[0] for name, value in self.with_data.items()}
                header = ["measure", "value" if self.engine == "exact" else "estimate"]
                blocks += [
                    *self.data_blocks(),
                    estimates_table(self.model, header, shown, with_data),
                    *states_table(self.model, given_the_data(with_data, estimates)),
                    *self._focus.periods.tables(),
                ]
        else:
            blocks.append(self._table())
            blocks += cut_short(_LISTED, len(self), "designs; --json and --output give all")
            blocks += [ALLOW_FOR_DATA] if self.with_data else []
        if len(dead):
            reasons = [
                f"Deadlock at {describe(self.designs[row])}: {self.reason(row)}." for row in dead[:_REASONS].tolist()
            ]
            more = [f"{len(dead) - _REASONS:,} more designs deadlock."] if len(dead) > _REASONS else []
            blocks.append("\n".join(reasons + more))
        return [*blocks, self._footer()] if len(dead) < len(self) else blocks

    def _only_in_station_rows(self) -> set[str]:
        """The measures that nobody asked for, and that only the table of stations shows."""
        return station_keys(self.model, self.measures).intersection(self.riders)

    @property
    def _has_faults(self) -> bool:
        return any(flags.any() for flags in self._faults.values())

    def _state(self, row: int) -> str:
        return "overloaded" if self.overloaded[row] else self.status[row]

    @property
    def _columns(self) -> list[str]:
        """The variables and constants that get a column in the table of all designs."""
        return list(self.designs.columns)

    def _table(self) -> Table:
        listed, hidden = self.designs[:_LISTED], self._only_in_station_rows()
        rows = range(len(listed))
        columns = [("name", list(self.names[:_LISTED]))] if self.names else []
        for name in self._columns:
            unit = variable_scale(self.model, name, listed[name])
            columns.append((unit.label(name), [_setting(design.get(name, "-"), unit) for design in listed]))
        for name, estimate in self._shown_estimates.items():
            if name not in hidden:
                scale = scale_for(self.model, name, estimate.mean)
                columns.append((scale.label(name), [with_interval(scale.of(estimate[row])) for row in rows]))
        columns += [("status", [self._state(row) for row in rows])] if self._has_faults else []
        return Table.of_columns(columns, int(bool(self.names)))

    def _footer(self) -> str:
        def span(values: np.ndarray) -> str:
            ran = values[~np.isin(self.status, ("deadlock", NOT_RUN))]
            return f"{ran.min():,}" + (f" to {ran.max():,}" if ran.max() > ran.min() else "")

        if self.engine == "exact":
            solved = f"a Markov chain of {span(self.states)} {'states' if self.states.max() > 1 else 'state'}"
            summary = (
                f"The values are exact, from {solved} solved to a residual of {self.residual.max():.0e}. Engine exact."
            )
            return "\n".join([summary, *engine_note(self.engine, self.engine_reason)])
        runs = f"{span(self.replications)} replication{'s' if self.replications.max() > 1 else ''}"
        length = f"{span(self.cycles)} cycles after a warm-up of {span(self.warmup)}"
        if "finished" in self.status:
            time = self.settings.get("warmup_time")
            first = scale_of(self.model, 1, time).number(time) if time else f"{span(self.warmup)} cycles"
            length = f"a run that finished, less its first {first}"
            length = length if self.warmup.any() else "a run that finished, with no warm-up"
        summary = (
            f"Intervals are {100 * self.confidence:g}%, from {runs} of {length}. "
            f"Engine {self.engine}, {self.firings:,} firings, seed {self.seed}."
        )
        return "\n".join([summary, *engine_note(self.engine, self.engine_reason)])

    def _focus_on(self, row: int) -> Focus | None:
        if self.status[row] == "deadlock":
            return None
        measures = {name: estimate[row] for name, estimate in self.measures.items()}
        return Focus(self.model, self.designs[row], self.seed, self.settings["until"], int(self.warmup[row]), measures)

    def focus(self) -> Focus | None:
        return self._focus_on(self._focused)

    def _labelled(self, measure: str | None) -> list[tuple[str, str, Scale]]:
        """The key, the label and the scale of one measure, or of the main ones."""
        keys = self._main_keys[:_PANELS] if measure is None else [key_of(measure, self.measures)]
        scales = [readable_scale(self.model, key, self[key].mean) for key in keys]
        return [
            (key, capitalised(scale.label(measure_title(self.model, key))), scale)
            for key, scale in zip(keys, scales, strict=True)
        ]

    def plot_curves(self, measure: str | None = None) -> Figure:
        """The main measures, or this `measure`, against the one name that varies, with the bands of their intervals."""
        if len(self._axes) != 1:
            raise NothingToDrawError("a curve needs just one variable that varies.")
        label, values = batches.side(self.model, self.designs, self._axes[0])
        panels = [
            Curve(
                text,
                scale.of(self._shown_estimates[key]),
                [limit / scale.size for limit in batches.limit_values(self.model, self.designs, key)],
            )
            for key, text, scale in self._labelled(measure)
        ]
        return curves(f"Against {label}", values, label, panels, self._faults)

    def plot_ranking(self, measure: str | None = None) -> Figure:
        """The designs that are best in the main measure, or in this `measure`."""
        key, label, scale = self._labelled(measure)[0]
        ranked = self._best_first(key)
        rows = ranked[batches.first_rows(np.isfinite(self[key].mean[ranked]))]
        if self.names:
            labels, order = [self.names[row] for row in rows], ""
        else:
            labels, order = batches.design_labels(self.model, self.designs[rows])
        labels = [
            text + (" (overloaded)" if self.overloaded[row] else "") for text, row in zip(labels, rows, strict=True)
        ]
        panel = Panel(label, scale.of(self[key][rows]), [""] * len(rows))
        return rows_of_intervals(
            f"The best {len(rows)} of {len(self):,} designs. {order}", labels, [panel], {"": PLAIN}
        )

    def plot_heatmap(self, x: str | None = None, y: str | None = None, measure: str | None = None) -> Figure:
        """The main measures, or this `measure`, over the names `x` and `y`. By default two are chosen."""
        first, second = self._axes if len(self._axes) == 2 and x is y is None else (x, y)
        across, up, others = batches.heat_sides(self.model, self.designs, first, second)
        panels = [
            Heat(label + others, self[key].mean / scale.size, sense(self.model, key))
            for key, label, scale in self._labelled(measure)
        ]
        return heat_maps(f"Against {across.label} and {up.label}", across, up, panels, self._faults)

    def plot_frontier(self, cost: str | None = None) -> Figure:
        """Each design's throughput against its `cost`, which is an expression of the variables, as in `frontier`."""
        if self.model.inventory or not self.designs.columns.keys() <= self.model.variables.keys():
            raise NothingToDrawError("a frontier needs designs of a net that differ in their variables alone.")
        return batches.plot_frontier(self.model, self.designs, self["throughput"], cost)

    def _plot_measures(self) -> Figure:
        shown = self._labelled(None)
        panels = [
            Panel(label, scale.of(self._shown_estimates[key]), [""], notes=["no steady state"])
            for key, label, scale in shown
        ]
        return rows_of_intervals(self.model.name, [""], panels, {"": PLAIN})

    def plot(self) -> Figure:
        """Curves if one name varies, heat maps if two do, or else a ranking. Of one design, its stations or net."""
        if len(self) == 1 and not self._axes:
            return first_that_applies(self.plot_states, self.plot_net, self._plot_measures)
        if len(self._axes) == 1:
            return self.plot_curves()
        return self.plot_heatmap() if len(self._axes) == 2 else self.plot_ranking()

    def _short_table(self) -> Table:
        shown, rows = self._labelled(None), range(min(len(self), _LISTED))
        columns = {"name": list(self.names[:_LISTED])} if self.names else {}
        for name in self._axes:
            label, values = batches.side(self.model, self.designs[:_LISTED], name)
            columns[label] = [number(setting) for setting in values.tolist()]
        columns |= {"status": [self._state(row) for row in rows]} if self._has_faults else {}
        columns |= {
            label: [with_interval(scale.of(self._shown_estimates[key][row])) for row in rows]
            for key, label, scale in shown
        }
        return Table.of_columns(columns.items(), int(bool(self.names)))

    def page(self) -> Page:
        if len(self) == 1 and not self._axes:
            rows = [
                [label, with_interval(scale.of(self._shown_estimates[key][0]))]
                for key, label, scale in self._labelled(None)
            ]
            at = [f"This is with {design_words(self.model, self.designs[0])}."] if self.designs.columns else []
            summary: list[Block] = [Table(["", "estimate"], rows, 1, is_ordered=True), *at, *self.data_blocks()]
            return Page(summary if self.focus() else [], self._plant_sections(), [self._model_sections()])
        names = joined_with_and([variable_title(self.model, name) for name in self._axes])
        ranked = self.designs[self._best_first(self._main_keys[0])[: batches.RANKED]]
        key = "" if self.names else batches.design_labels(self.model, ranked)[1]
        if len(self._axes) in (1, 2):
            sections = [Section(f"Against {names}", self.plot)]
        else:
            sections = [Section("The best designs", self.plot_ranking, lambda: [key] if key else [])]
        if len(self._axes) > 1:
            sections.append(Section("The most throughput at each cost", self.plot_frontier))
        some = cut_short(_LISTED, len(self), "designs")
        sections.append(
            Section(
                "Each design", blocks=lambda: [*some, self._short_table(), *[ALLOW_FOR_DATA] * bool(self.with_data)]
            )
        )
        return Page([], sections, [self._model_sections(f", with {self._name_of(self._focused)}")])

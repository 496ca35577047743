"""The result of `simulate`, with its headline, its text, its pictures and its page."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxteg.formats.results import provenance
from jaxteg.model.aims import sense
from jaxteg.model.errors import joined_with_and
from jaxteg.model.measures import OF_OUTPUT, Measure, key_of
from jaxteg.model.naming import MOST_NAMED, design_words, variable_title
from jaxteg.model.space.designs import varying_names
from jaxteg.report.pages import batches
from jaxteg.report.pages.allowance import Allowance
from jaxteg.report.pages.design_view import DesignView, Focus
from jaxteg.report.pages.long_design import design_sections
from jaxteg.report.pages.page import Page, Saved, Section, first_that_applies
from jaxteg.report.pictures.canvas import NothingToDrawError
from jaxteg.report.pictures.curves import Curve, curves
from jaxteg.report.pictures.heat import Heat, heat_maps
from jaxteg.report.pictures.intervals import PLAIN, Panel, rows_of_intervals
from jaxteg.report.results.help_text import with_inherited_attributes
from jaxteg.report.text.data import ALLOW_FOR_DATA, data_paragraph, estimates_table, range_sentence
from jaxteg.report.text.designs import design_labels, design_tables
from jaxteg.report.text.layout import Block, Table, number, with_interval
from jaxteg.report.text.notices import engine_note
from jaxteg.report.text.quantities import Scale, readable_scale, scale_for, scale_of
from jaxteg.report.text.stations import states_table, station_keys
from jaxteg.report.text.targets import Standings
from jaxteg.report.text.wording import capitalised, cut_short, measure_title, titled, variable_scale
from jaxteg.stats.intervals import Estimate
from jaxteg.studies.estimation.with_data import given_the_data
from jaxteg.studies.simulate.overview import overview, summary_measures
from jaxteg.studies.simulate.result import NOT_RUN, Simulation
from jaxteg.studies.simulate.targets import MET, MISSED

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LISTED = 200  # designs in a table
_REASONS = 5  # deadlocks that are explained in the text
_PANELS = 8
_COST_DIGITS = 7
OVERLOADED = "It is overloaded: a queue grows without limit."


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
        """The measures that were asked for, then those with targets, and then those of the whole system."""
        targeted = (standing.key for standing in self._standings if not standing.is_by_period)
        plain = *targeted, *(self.model.plain_measures or summary_measures(self.model))
        return list(dict.fromkeys([*self._asked_keys, *(key for key in plain if key in self.measures)]))

    @cached_property
    def _shown_estimates(self) -> dict[str, Estimate]:
        """The estimates as they are shown."""
        return given_the_data(self.with_data, self.measures)

    @cached_property
    def _standings(self) -> Standings:
        return Standings(self.model, self.judgements, self._shown_estimates)

    @property
    def _is_single(self) -> bool:
        return len(self) == 1 and not self._axes

    @property
    def _is_all_missed(self) -> bool:
        return set(self._standings.verdicts) == {MISSED}

    def _cost_words(self, row: int) -> str:
        assert self.costs is not None
        return number(float(self.costs[row]), _COST_DIGITS)

    @property
    def _costs_differ(self) -> bool:
        return self.costs is not None and bool(np.ptp(self.costs) > 0)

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
        """The row that the pictures of one design show: the cheapest that meets the targets, or else the best."""
        if self._costs_differ and self.cheapest is not None:
            return self.cheapest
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
            sentences = [f"{sentence}.", *["A queue grows without limit."] * int(self.overloaded[0]), *given]
            if standings := self._standings:
                position = len(sentences) if standings.verdicts[0] == MET else 0
                sentences.insert(position, f"This design {standings.predicate(0)}.")
            return " ".join(filter(None, sentences))
        sentence, faults = capitalised(self._range_words(keys[0])), []
        if overloaded := self.overloaded.sum():
            faults.append("1 is overloaded" if overloaded == 1 else f"{overloaded:,} are overloaded")
        if dead := (self.status == "deadlock").sum():
            faults.append("1 deadlocks" if dead == 1 else f"{dead:,} deadlock")
        faulty = [f"Of the {len(self):,} designs, {joined_with_and(faults)}."] if faults else []
        return " ".join([*self._target_sentences(), f"{sentence}.", *faulty])

    def _target_sentences(self) -> list[str]:
        """How many of several designs meet the targets, and which does so at the least cost."""
        sentences = [self._standings.summary()] if self._standings else []
        if self._costs_differ and (row := self.cheapest) is not None:
            sentences.append(f"The cheapest that does is {self._name_of(row)}, at a cost of {self._cost_words(row)}.")
            sentences += [OVERLOADED] * int(self.overloaded[row])
        return sentences

    def about(self) -> dict[str, Any]:
        return provenance(self.model, self.seed, self.settings | {"confidence": self.confidence, "engine": self.engine})

    def blocks(self) -> list[Block]:
        blocks: list[Block] = [self.model.name]
        dead = np.flatnonzero(self.status == "deadlock")
        if self._is_single:
            blocks = [titled(self.model, self.designs[0]), *design_tables(self.model, self.designs[0])]
            if not len(dead):
                estimates = {name: value[0] for name, value in self.measures.items()}
                split = self._focus.periods.shown_keys | self._only_in_station_rows() | self._only_in_target_rows()
                shown = {name: value for name, value in estimates.items() if name not in split}
                with_data = {name: value[0] for name, value in self.with_data.items()}
                header = ["measure", "value" if self.engine == "exact" else "estimate"]
                blocks += [
                    *self._standings.table(),
                    *([] if self.costs is None else [f"The cost is {self._cost_words(0)}."]),
                    *self.data_blocks(),
                    estimates_table(self.model, header, shown, with_data),
                    *states_table(self.model, given_the_data(with_data, estimates)),
                    *self._focus.periods.tables(),
                ]
        else:
            blocks.append(self._full_table())
            blocks += cut_short(_LISTED, len(self), "designs; --json and --output give all")
            blocks += self._closing_sentences()
            blocks += [ALLOW_FOR_DATA] if self.with_data else []
        if len(dead):
            reasons = [
                f"Deadlock with {design_words(self.model, self.designs[row])}: {self.reason(row)}."
                for row in dead[:_REASONS].tolist()
            ]
            more = [f"{len(dead) - _REASONS:,} more designs deadlock."] if len(dead) > _REASONS else []
            blocks.append("\n".join(reasons + more))
        return [*blocks, self._footer()] if len(dead) < len(self) else blocks

    def _only_in_station_rows(self) -> set[str]:
        """The measures that nobody asked for, and that only the table of stations shows."""
        return station_keys(self.model, self.measures).intersection(self.riders)

    def _only_in_target_rows(self) -> set[str]:
        return (self.model.targets.keys() & self.riders) - overview(self.model).keys()

    def _closing_sentences(self) -> list[str]:
        """What follows the table of all designs."""
        return [" ".join(sentences)] if (sentences := self._target_sentences()) else []

    @property
    def _has_faults(self) -> bool:
        return any(flags.any() for flags in self._faults.values())

    def _state(self, row: int) -> str:
        return "overloaded" if self.overloaded[row] else self.status[row]

    @property
    def _columns(self) -> list[str]:
        """The variables and constants that get a column in the table of all designs."""
        return list(self.designs.columns)

    def _table(self, names: list[str], measures: list[tuple[str, str, Scale]]) -> Table:
        """A row for each design: its values of these `names`, its cost, the `measures`, and the verdicts."""
        listed = self.designs[:_LISTED]
        rows, columns = range(len(listed)), [("name", list(self.names[:_LISTED]))] if self.names else []
        if len(names) > MOST_NAMED:
            columns = columns or [("design", design_labels(self.model, listed)[0])]
        text_columns = len(columns)
        for name in names if len(names) <= MOST_NAMED else ():
            unit = variable_scale(self.model, name, listed[name])
            cells = [_setting(design.get(name, "-"), unit) for design in listed]
            columns.append((unit.label(variable_title(self.model, name)), cells))
        columns += [("cost", [self._cost_words(row) for row in rows])] if self._costs_differ else []
        for key, label, scale in measures:
            columns.append((label, [with_interval(scale.of(self._shown_estimates[key][row])) for row in rows]))
        columns += self._standings.columns(rows)
        columns += [("status", [self._state(row) for row in rows])] if self._has_faults else []
        return Table.of_columns(columns, text_columns)

    def _full_table(self) -> Table:
        hidden = self._only_in_station_rows() | self._standings.period_keys
        scales = {key: scale_for(self.model, key, self[key].mean) for key in self.measures if key not in hidden}
        return self._table(self._columns, [(key, scale.label(key), scale) for key, scale in scales.items()])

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
        verdicts = {judgement.key: judgement.verdicts[row] for judgement in self.judgements}
        run = self.seed, self.settings["until"], Allowance.after(self.firings, self.engine, int(self.warmup[row]))
        return Focus(self.model, self.designs[row], *run, measures, verdicts)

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
        panels = {
            key: Curve(text, scale.of(self._shown_estimates[key])) for key, text, scale in self._labelled(measure)
        }
        shown = batches.target_curves(self._standings, panels)[: _PANELS if measure is None else 1]
        return curves(f"Against {label}", values, label, shown, self._faults)

    def plot_targets(self) -> Figure:
        """Each target's measure against its limit. Of many designs, it shows the cheapest that meet them."""
        is_met = np.array(self._standings.verdicts or [MET] * len(self)) == MET
        rows = np.arange(len(self))
        if len(self) > batches.RANKED:
            shortfall = np.max([np.zeros(len(self)), *(standing.shortfall for standing in self._standings)], 0)
            rows = np.lexsort((rows if self.costs is None else self.costs, shortfall, ~is_met))[: batches.RANKED]
        labels = (
            [self._name_of(row) for row in rows.tolist()]
            if self.names
            else design_labels(self.model, self.designs[rows])[0]
        )
        if self._costs_differ:
            labels = [
                f"{label} (cost {self._cost_words(row)})" for label, row in zip(labels, rows.tolist(), strict=True)
            ]
        return batches.plot_targets(self._standings, rows, labels)

    def plot_ranking(self, measure: str | None = None) -> Figure:
        """The designs that are best in the main measure, or in this `measure`."""
        key, label, scale = self._labelled(measure)[0]
        ranked = self._best_first(key)
        rows = ranked[batches.first_rows(np.isfinite(self[key].mean[ranked]))]
        if self.names:
            labels, order = [self.names[row] for row in rows], ""
        else:
            labels, order = design_labels(self.model, self.designs[rows])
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
        if self._is_single:
            return first_that_applies(self.plot_states, self.plot_net, self._plot_measures)
        if len(self._axes) == 1:
            return self.plot_curves()
        return self.plot_heatmap() if len(self._axes) == 2 else self.plot_ranking()

    def _single_page(self) -> Page:
        design = self.designs[0]
        rows = [
            [label, with_interval(scale.of(self._shown_estimates[key][0]))]
            for key, label, scale in self._labelled(None)
        ]
        rows += [] if self.costs is None else [["Cost", self._cost_words(0)]]
        at = [f"This is with {design_words(self.model, design)}."] if design else []
        summary = [
            *self._standings.table(),
            Table(["", "estimate"], rows, 1, is_ordered=True),
            *at,
            *self.data_blocks(),
        ]
        sections = [*self._plant_sections(), *design_sections(self.model, {"value": design})]
        return Page(summary if self.focus() else [], sections, [self._model_sections()], self._is_all_missed)

    def page(self) -> Page:
        if self._is_single:
            return self._single_page()
        names = joined_with_and([variable_title(self.model, name) for name in self._axes])
        ranked = self.designs[self._best_first(self._main_keys[0])[: batches.RANKED]]
        key = "" if self.names else design_labels(self.model, ranked)[1]
        if len(self._axes) in (1, 2):
            sections = [Section(f"Against {names}", self.plot)]
        else:
            sections = [Section("The best designs", self.plot_ranking, lambda: [key] if key else [])]
        if len(self._axes) != 1:
            sections.append(Section("Against the targets", self.plot_targets))
            sections.append(Section("The most throughput at each cost", self.plot_frontier))
        table = self._table(self._axes, self._labelled(None))
        notes = [*cut_short(_LISTED, len(self), "designs"), *[ALLOW_FOR_DATA] * bool(self.with_data)]
        sections.append(Section("Each design", blocks=lambda: [table, *notes]))
        of = f", with {self._name_of(self._focused)}"
        return Page(
            [],
            [*sections, *self._period_sections(of), *self._replay_sections(of)],
            [self._model_sections(of)],
            self._is_all_missed,
        )

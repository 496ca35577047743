"""The result of `frontier`."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxteg.model.aims import limits_on
from jaxteg.model.errors import joined_with_and
from jaxteg.model.expressions.tree import evaluate
from jaxteg.model.measures import OF_OUTPUT, Measure
from jaxteg.model.naming import change_words, design_words, value_text, variable_title
from jaxteg.model.space.cases import cases_of
from jaxteg.model.space.designs import Designs, spread_rows
from jaxteg.report.pages import batches
from jaxteg.report.pages.allowance import Allowance
from jaxteg.report.pages.design_view import Focus
from jaxteg.report.pages.page import Page, Section
from jaxteg.report.pages.replay import replay_section
from jaxteg.report.pictures import curves
from jaxteg.report.pictures.canvas import NothingToDrawError
from jaxteg.report.results.help_text import with_inherited_attributes
from jaxteg.report.results.search import SearchResult
from jaxteg.report.text.data import ALLOW_FOR_DATA
from jaxteg.report.text.designs import is_long, values_table
from jaxteg.report.text.layout import Block, Table, number, with_interval
from jaxteg.report.text.quantities import Scale, readable_scale, scale_for
from jaxteg.report.text.stations import station_keys
from jaxteg.report.text.targets import VERDICT_WORDS, Standings
from jaxteg.report.text.wording import capitalised, measure_title
from jaxteg.stats.intervals import Estimate
from jaxteg.studies.estimation.with_data import data_columns, data_keys, given_the_data
from jaxteg.studies.simulate.targets import MET, UNDECIDED, Judgement, judged, verdict_keys

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_ROWS, _COLUMNS, _NAMED_CHANGES = 200, 6, 3
_PANELS = 6
_MOST_OF_THE_GAIN = 0.9


@with_inherited_attributes
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FrontierResult(SearchResult):
    """The answer of `frontier`: one entry for each cost at which more throughput can be had, cheapest first.

    Attributes:
        designs: The best design at each cost.
        costs: The costs.
        cost_text: The expression that they come from.
        measures: The `Estimate` of each measure, from random numbers that the search did not use.
        with_data: For a model with `empirical` or `fitted` times, the same with intervals that also allow for the size
            of those samples.

    Examples:
        >>> model = jaxteg.load(jaxteg.example("kanban"))
        >>> list(jaxteg.frontier(model, cost="k2 + k3", rtol=0.01).to_frame().columns[:4])
        ['cost', 'k2', 'k3', 'cycle_time']
    """

    designs: Designs
    costs: np.ndarray
    cost_text: str
    measures: dict[str, Estimate]
    with_data: dict[str, Estimate] = field(default_factory=dict)

    @cached_property
    def _shown_estimates(self) -> dict[str, Estimate]:
        return given_the_data(self.with_data, self.measures)

    @cached_property
    def _judgements(self) -> list[Judgement]:
        """Those of the targets on the throughput and the cycle time. Any other constraint holds at every cost."""
        parts = cases_of(self.model, self.designs).parts if len(self.designs) else ()
        judgements = judged(parts, self._shown_estimates, np.zeros(len(self.designs), bool))
        on_output = {
            key
            for key, (target, *_) in self.model.targets.items()
            if set(target.subject.leaves("measure")) <= set(OF_OUTPUT)
        }
        return [judgement for judgement in judgements if judgement.key in on_output]

    @cached_property
    def _standings(self) -> Standings:
        return Standings(self.model, self._judgements, self._shown_estimates)

    def _cost_words(self, row: int) -> str:
        return number(float(self.costs[row]))

    def _target_sentences(self) -> list[str]:
        if not (standings := self._standings):
            return []
        targets, verdicts = joined_with_and([standing.text for standing in standings]), standings.verdicts
        if MET not in verdicts:
            row = standings.closest()
            closest = f"The closest, for {self._cost_words(row)}, {standings.predicate(row)}."
            return [f"No design was shown to meet {targets}.", closest]
        row = verdicts.index(MET)
        design = design_words(self.model, self.designs[row])
        close = (
            [f"At {self._cost_words(verdicts.index(UNDECIDED))} it is too close to call."]
            if UNDECIDED in verdicts[:row]
            else []
        )
        if self._is_local:  # its costs lie far apart
            close = ["The command optimize may find a cheaper design between these points."]
        return [f"The target {targets} is first met at a cost of {self._cost_words(row)}, with {design}.", *close]

    def headline(self) -> str:
        if not len(self.designs):
            return self.statement
        rates, scale = self.measures["throughput"].mean, self._scales["throughput"]
        first, last = (f"{scale.number(rates[row], 3)} at a cost of {self._cost_words(row)}" for row in (0, -1))
        knee = int(np.argmax(rates >= rates[0] + _MOST_OF_THE_GAIN * (rates[-1] - rates[0])))
        sentence = f"The {self._throughput_words} " + (
            f"is {first}." if len(rates) == 1 else f"goes from {first} to {last}."
        )
        if 0 < knee < len(rates) - 1:
            sentence += f" A cost of {self._cost_words(knee)} gives {_MOST_OF_THE_GAIN:.0%} of that gain."
        return " ".join([*self._target_sentences(), sentence])

    @property
    def _throughput_words(self) -> str:
        return "best throughput" if not self._is_local else "throughput found"

    @property
    def _scales(self) -> dict[str, Scale]:
        """Those of the measures that are shown. The cycle time says no more than the throughput, but for a target."""
        hidden = station_keys(self.model, self.measures) | ({"cycle_time"} - self.model.targets.keys())
        return {name: scale_for(self.model, name, e.mean) for name, e in self.measures.items() if name not in hidden}

    def plot_frontier(self) -> Figure:
        """The best throughput against the cost."""
        if not len(self.designs):
            raise NothingToDrawError(self.statement)
        scale = self._scales["throughput"]
        labels = f"cost: {self.cost_text}", scale.label("throughput")
        rates, least = scale.of(self._shown_estimates["throughput"]), batches.least_throughput(self.model)
        return curves.frontier(self.costs, rates, labels, None, least and least / scale.size, not self._is_local)

    def plot_measures(self) -> Figure:
        """The other measures against the cost, each with its limit."""
        keys = [key for key in self._scales if key not in OF_OUTPUT and Measure.named(key).kind != "during"]
        if not keys or not len(self.designs):
            raise NothingToDrawError("this picture needs a measure other than the throughput.")
        panels = []
        for key in keys[:_PANELS]:
            scale = readable_scale(self.model, key, self.measures[key].mean)
            limits = [
                np.broadcast_to(evaluate(limit, self.designs.columns), len(self.costs)) / scale.size
                for _, limit in limits_on(self.model, key)
            ]
            label = capitalised(scale.label(measure_title(self.model, key)))
            panels.append(curves.Curve(label, scale.of(self._shown_estimates[key]), limits))
        return curves.curves("The other measures at each cost", self.costs, "cost", panels, {})

    def plot(self) -> Figure:
        """The frontier."""
        return self.plot_frontier()

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        points = [
            {"cost": cost, "design": design, "measures": {name: e[row].to_dict() for name, e in self.measures.items()}}
            | data_keys(self.with_data, {}, row)
            | verdict_keys(self._judgements, row)
            for row, (cost, design) in enumerate(zip(self.costs.tolist(), self.designs, strict=True))
        ]
        return {"frontier": points, **self._common_keys()}

    def to_frame(self) -> pandas.DataFrame:
        """A row for each cost: the design, and each measure with `_low` and `_high`."""
        frame = self.designs.to_frame()
        frame.insert(0, "cost", self.costs, allow_duplicates=True)
        for name, value in self.measures.items():
            frame = frame.assign(**value.columns(name))
        return frame.assign(**data_columns(self.with_data))

    def _tables(self, in_words: bool = False) -> list[Table]:
        """A row for each cost, with what is bought for it. Long designs get a table of their own."""
        rows = spread_rows(len(self.designs), _ROWS).tolist()
        designs, costs = [self.designs[row] for row in rows], list(map(self._cost_words, rows))
        columns = [("cost", costs)]
        for name in () if is_long(designs[0]) else self.designs.columns:
            cells = [value_text(self.model, name, design[name]) if name in design else "-" for design in designs]
            columns.append((variable_title(self.model, name), cells))
        for name, scale in self._scales.items():
            title = scale.label(measure_title(self.model, name) if in_words else name)
            columns.append((title, [with_interval(scale.of(self._shown_estimates[name][row])) for row in rows]))
        columns += (
            [("target", [VERDICT_WORDS[self._standings.verdicts[row]] for row in rows])] if self._standings else []
        )
        steps = [change_words(self.model, *pair, _NAMED_CHANGES) for pair in pairwise(designs)]
        table = replace(
            Table.of_columns([*columns, ("what is bought", ["", *steps])]), ends_in_words=True, is_ordered=True
        )
        some = {f"at {costs[row]}": designs[row] for row in spread_rows(len(rows), _COLUMNS)}
        return [table, values_table(self.model, some)] if is_long(designs[0]) else [table]

    @property
    def _claim(self) -> str:
        return self._early_end + self.statement + f" {ALLOW_FOR_DATA}" * bool(self.with_data)

    def blocks(self) -> list[Block]:
        head = f"{self.model.name}\nThe {self._throughput_words} at each cost; the cost is {self.cost_text}."
        if not len(self.designs):
            return [head, self.statement, *self._closing()]
        some = f"These are {_ROWS} of {len(self.designs):,} points. " if len(self.designs) > _ROWS else ""
        return [head, *self._tables(), " ".join([*self._target_sentences(), some + self._claim]), *self._closing()]

    def _replay_sections(self) -> list[Section]:
        """The cheapest design beside the first that meets the targets, or else beside the dearest."""
        if not any(model.line for model in self.model.structures):
            return []
        last = self._standings.verdicts.index(MET) if MET in self._standings.verdicts else len(self.designs) - 1
        focuses = {
            f"At a cost of {self._cost_words(row)}": Focus(
                self.model,
                self.designs[row],
                self.seed,
                self.settings["until"],
                Allowance.after(self.firings, self.engine, 0),
                {},
            )
            for row in (0, last)
        }
        return [replay_section(lambda: {title: focus.run for title, focus in focuses.items()})]

    def page(self) -> Page:
        search = [("How the search went", [Section("", blocks=self._closing)])]
        picture = Section(f"The {self._throughput_words} at each cost", self.plot_frontier)
        tables = Section("The design at each cost", blocks=lambda: [self._claim, *self._tables(in_words=True)])
        others = Section("The other measures at each cost", self.plot_measures)
        return Page([], [picture, others, tables, *self._replay_sections()] if len(self.designs) else [], search)

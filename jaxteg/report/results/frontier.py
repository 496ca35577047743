"""The result of `frontier`."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxteg.model.space.designs import Designs, spread_rows
from jaxteg.report.pages.page import Page, Section
from jaxteg.report.pictures import curves
from jaxteg.report.pictures.canvas import NothingToDrawError
from jaxteg.report.results.help_text import with_inherited_attributes
from jaxteg.report.results.search import SearchResult
from jaxteg.report.text.data import ALLOW_FOR_DATA, given_the_data
from jaxteg.report.text.layout import Block, Table, number, with_interval
from jaxteg.report.text.quantities import Scale, scale_for
from jaxteg.report.text.stations import station_keys
from jaxteg.report.text.wording import measure_title, variable_title
from jaxteg.stats.intervals import Estimate
from jaxteg.studies.estimation.with_data import data_columns, data_keys

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_ROWS, _COLUMNS = 200, 12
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

    def headline(self) -> str:
        if not len(self.designs):
            return self.statement
        rates, scale = self.measures["throughput"].mean, self._scales["throughput"]
        first, last = (f"{scale.number(rates[row], 3)} at a cost of {self.costs[row]:g}" for row in (0, -1))
        knee = int(np.argmax(rates >= rates[0] + _MOST_OF_THE_GAIN * (rates[-1] - rates[0])))
        if len(rates) == 1:
            return f"The {self._throughput_words} is {first}."
        sentence = f"The {self._throughput_words} goes from {first} to {last}."
        if 0 < knee < len(rates) - 1:
            sentence += f" A cost of {self.costs[knee]:g} gives {_MOST_OF_THE_GAIN:.0%} of that gain."
        return sentence

    @property
    def _throughput_words(self) -> str:
        return "best throughput" if not self._is_local else "throughput found"

    @property
    def _scales(self) -> dict[str, Scale]:
        return {name: scale_for(self.model, name, estimate.mean) for name, estimate in self.measures.items()}

    def plot_frontier(self) -> Figure:
        """The best throughput against the cost."""
        if not len(self.designs):
            raise NothingToDrawError(self.statement)
        scale = self._scales["throughput"]
        labels = f"cost: {self.cost_text}", scale.label("throughput")
        return curves.frontier(
            self.costs,
            scale.of(given_the_data(self.with_data, self.measures)["throughput"]),
            labels,
            is_complete=not self._is_local,
        )

    def plot(self) -> Figure:
        """The frontier."""
        return self.plot_frontier()

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        points = [
            {"cost": cost, "design": design, "measures": {name: e[row].to_dict() for name, e in self.measures.items()}}
            | data_keys(self.with_data, {}, row)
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

    def _tables(self, scales: dict[str, Scale], in_words: bool = False) -> list[Table]:
        """A row for each cost. Variables that outnumber the costs get a table of their own, with a row for each."""
        rows = spread_rows(len(self.designs), _ROWS).tolist()
        costs = [number(self.costs[row].item()) for row in rows]
        variables, measures, shown = [], [], given_the_data(self.with_data, self.measures)
        for name in self.designs.columns:
            title = variable_title(self.model, name) if in_words else name
            variables.append((title, [number(self.designs[row].get(name, "-")) for row in rows]))
        for name, scale in scales.items():
            title = scale.label(measure_title(self.model, name) if in_words else name)
            measures.append((title, [with_interval(scale.of(shown[name][row])) for row in rows]))
        if len(variables) <= max(len(rows), _COLUMNS):
            return [Table.of_columns([("cost", costs), *variables, *measures])]
        by_variable = Table(["at a cost of", *costs], [[title, *cells] for title, cells in variables])
        return [Table.of_columns([("cost", costs), *measures]), by_variable]

    @property
    def _claim(self) -> str:
        return self._early_end + self.statement + f" {ALLOW_FOR_DATA}" * bool(self.with_data)

    def blocks(self) -> list[Block]:
        head = f"{self.model.name}\nThe {self._throughput_words} at each cost; the cost is {self.cost_text}."
        if not len(self.designs):
            return [head, self.statement, *self._closing()]
        some = f"These are {_ROWS} of {len(self.designs):,} points. " if len(self.designs) > _ROWS else ""
        return [head, *self._tables(self._scales), some + self._claim, *self._closing()]

    def page(self) -> Page:
        hidden = {"cycle_time", *station_keys(self.model, self.measures)}
        scales = {name: scale for name, scale in self._scales.items() if name not in hidden}
        search = [("How the search went", [Section("", blocks=self._closing)])]
        picture = Section(f"The {self._throughput_words} at each cost", self.plot_frontier)
        tables = Section("The design at each cost", blocks=lambda: [self._claim, *self._tables(scales, in_words=True)])
        return Page([], [picture, tables] if len(self.designs) else [], search)

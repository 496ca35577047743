"""The result of `simulate` as people read it."""

from typing import Any

import numpy as np

from jaxteg.engine.simulation import Simulation
from jaxteg.formats.results import provenance
from jaxteg.model.expressions.tree import evaluate
from jaxteg.model.price import price_of
from jaxteg.model.space.designs import describe
from jaxteg.report import charts
from jaxteg.report.layout import Block, Table, number, with_interval
from jaxteg.report.notices import slow_path
from jaxteg.report.page import Saved
from jaxteg.report.portrait import Portrait
from jaxteg.report.quantities import Scale, measured, scale_for, scale_of
from jaxteg.report.stations import states_table, station_keys

_ROWS = 200
_REASONS = 5


class SimulationResult(Saved, Portrait, Simulation):
    """Estimates for a batch of designs: `result["cycle_time"].mean` has one entry per design."""

    @property
    def _fastest(self) -> int:
        return int(np.argsort(self["cycle_time"].mean, kind="stable")[0])

    def headline(self) -> str:
        row = self._fastest
        if self.status[row] == "deadlock":
            return f"No design runs: {self.reason(row)}."
        lead = (
            f"Of {len(self):,} designs, {describe(self.designs[row])} is the fastest: its" if len(self) > 1 else "The"
        )
        if self.model.inventory:
            row = int(self["cost"].mean.argmin())
            cost = with_interval(self["cost"][row])
            return f"The {'least ' * (len(self) > 1)}cost is {cost}, at {describe(self.designs[row])}."
        cycle, throughput = (measured(self.model, name, self[name][row]) for name in ("cycle_time", "throughput"))
        return f"{lead} cycle time is {cycle}, a throughput of {throughput}."

    def about(self) -> dict[str, Any]:
        return provenance(self.model, self.seed, self.settings | {"confidence": self.confidence, "engine": self.engine})

    def focus(self) -> Any:
        return (
            self.model,
            None if self.status[self._fastest] == "deadlock" else self.designs[self._fastest],
            self.seed,
            self.settings["until"],
        )

    def _scale(self, measure: str) -> Scale:
        return scale_for(self.model, measure, self[measure].mean)

    def plot_ranking(self, measure: str | None = None) -> Any:
        """The designs with the least of a measure, or the most of a throughput."""
        measure = measure or ("cost" if self.model.inventory else "cycle_time")
        ranked = np.argsort(self[measure].mean * (-1 if measure.startswith("throughput") else 1), kind="stable")
        scale = self._scale(measure)
        return charts.ranking(self.designs[ranked], scale.of(self[measure][ranked]), scale.label(measure))

    def plot_heatmap(self, x: str | None = None, y: str | None = None, measure: str | None = None) -> Any:
        measure = measure or ("cost" if self.model.inventory else "cycle_time")
        scale = self._scale(measure)
        return charts.heat_map(
            self.designs, self[measure].mean / scale.size, scale.label(measure), measure.startswith("throughput"), x, y
        )

    def plot_frontier(self, cost: str | None = None) -> Any:
        price, words = price_of(self.model, cost)
        return charts.frontier(
            np.broadcast_to(evaluate(price, self.designs.columns), len(self)),
            self["throughput"],
            words,
            self._scale("throughput"),
        )

    def blocks(self) -> list[Block]:
        blocks: list[Block] = [self.model.name]
        dead = np.flatnonzero(self.status == "deadlock")
        if len(self) == 1:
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
            blocks.append(self._table(with_status=bool(len(dead))))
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

    def _table(self, with_status: bool) -> Table:
        hidden = self._only_in_station_rows()
        scales = {name: self._scale(name) for name in self.measures if name not in hidden}
        rows = [
            [
                *(number(self.designs[row].get(name, "-")) for name in self.designs.columns),
                *(with_interval(scale.of(self.measures[name][row])) for name, scale in scales.items()),
                *[self.status[row]] * with_status,
            ]
            for row in range(min(len(self), _ROWS))
        ]
        return Table(
            [*self.designs.columns, *(scale.label(name) for name, scale in scales.items()), *["status"] * with_status],
            rows,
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

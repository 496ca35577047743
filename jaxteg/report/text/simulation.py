"""The result of `simulate` as tables for the terminal."""

import numpy as np

from jaxteg.model.expressions.tree import evaluate
from jaxteg.model.measures import Measure
from jaxteg.model.space.designs import describe, varying_names
from jaxteg.report.text.layout import Block, Shown, Table, number, with_interval
from jaxteg.report.text.notices import slow_path
from jaxteg.report.text.quantities import Scale, measured, scale_for, scale_of
from jaxteg.report.text.stations import states_table, station_keys
from jaxteg.report.text.wording import (
    cut_short,
    titled,
    variable_scale,
)
from jaxteg.studies.simulate.result import NOT_RUN, Simulation

LISTED = 200  # designs in a table

_REASONS = 5


def _setting(value: float | str, unit: Scale) -> str:
    return number(value / unit.size if unit.unit and not isinstance(value, str) else value)


class SimulationText(Shown, Simulation):
    @property
    def _axes(self) -> list[str]:
        """The names along which the designs differ."""
        return varying_names(self.designs)

    @property
    def _faults(self) -> dict[str, np.ndarray]:
        return {"overloaded": self.overloaded, "deadlocks": self.status == "deadlock", NOT_RUN: self.status == NOT_RUN}

    def blocks(self) -> list[Block]:
        blocks: list[Block] = [self.model.name]
        dead = np.flatnonzero(self.status == "deadlock")
        if len(self) == 1 and not self._axes:
            blocks = [titled(self.model, self.designs[0])]
            if not len(dead):
                tables, split = self._by_stretch()
                estimates = {name: value[0] for name, value in self.measures.items()}
                split |= self._only_in_station_rows()
                rows = [
                    [name, measured(self.model, name, value)] for name, value in estimates.items() if name not in split
                ]
                blocks += [
                    Table(["measure", "value" if self.engine == "exact" else "estimate"], rows, text_columns=1),
                    *states_table(self.model, estimates),
                    *tables,
                ]
        else:
            blocks.append(self._table())
            blocks += cut_short(LISTED, len(self), "designs; --json and --output give all")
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

    def _by_stretch(self) -> tuple[list[Table], set[str]]:
        """For one design: a table for each calendar that measures are split by, and the keys that the tables show."""
        tables, shown = [], set()
        for name, calendar in self.model.calendars.items():
            stretches = range(1, len(calendar.lengths) + 1)
            keys = {text: [f"during({text}, {name}, {k})" for k in stretches] for text in self.measures}
            if keys := {text: during for text, during in keys.items() if self.measures.keys() >= set(during)}:
                ends = np.cumsum([0, *(evaluate(length, self.designs[0]) for length in calendar.lengths)])
                time = scale_of(self.model, 1, ends[-1])
                values = [float(evaluate(value, self.designs[0])) for value in calendar.values]
                level = scale_of(self.model, calendar.power, np.array(values))
                scales = {text: scale_for(self.model, text, self.measures[text].mean) for text in keys}
                rows = [
                    [f"{ends[k] / time.size:g} to {ends[k + 1] / time.size:g}", number(value / level.size)]
                    + [with_interval(scales[text].of(self.measures[during[k]][0])) for text, during in keys.items()]
                    for k, value in enumerate(values)
                ]
                header = [time.label("time"), level.label(name), *(scales[text].label(text) for text in keys)]
                tables.append(Table(header, rows, text_columns=1))
                measures = {key: Measure.named(key) for key in self.measures}
                shown |= {key for key, at in measures.items() if at.kind == "during" and at.arguments[1] == name}
        return tables, shown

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
        listed, hidden = self.designs[:LISTED], self._only_in_station_rows()
        rows = range(len(listed))
        columns = [("name", list(self.names[:LISTED]))] if self.names else []
        for name in self._columns:
            unit = variable_scale(self.model, name, listed[name])
            columns.append((unit.label(name), [_setting(design.get(name, "-"), unit) for design in listed]))
        for name, estimate in self.measures.items():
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
            return "\n".join([summary, *slow_path(self.engine, self.engine_reason)])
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
        return "\n".join([summary, *slow_path(self.engine, self.engine_reason)])

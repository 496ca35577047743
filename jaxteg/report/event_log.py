"""An event log as people read it."""

from typing import Any

from jaxteg.engine.events.log import EventLog
from jaxteg.formats.results import provenance
from jaxteg.model.space.designs import describe
from jaxteg.report import charts
from jaxteg.report.layout import Block, Table
from jaxteg.report.page import Saved

_ROWS = 500
_COLUMNS = 12  # places that get a column each


class EventLogResult(Saved, EventLog):
    """`rows()` and `to_frame()` give every iteration."""

    def headline(self) -> str:
        return f"The first {self.iterations:,} events of one run of {self.model.name}."

    def about(self) -> dict[str, Any]:
        return provenance(self.model, self.seed, {"events": self.iterations, "design": self.design})

    def plot_gantt(self) -> Any:
        return charts.gantt(self)

    def blocks(self) -> list[Block]:
        rows, places = self.rows(), list(self.model.places)
        wide = len(places) > _COLUMNS

        def marking(tokens: dict[str, int]) -> list[str]:
            return (
                [", ".join(f"{name}={n}" for name, n in tokens.items() if n)]
                if wide
                else list(map(str, tokens.values()))
            )

        cells = [
            [str(row["iteration"]), f"{row['clock']:.6g}", *marking(row["marking"]), ", ".join(row["starts"]),
             f"{row['finishes']} at {row['finish_time']:.6g}" if row["finishes"] else ""]
            for row in rows[:_ROWS]
        ]  # fmt: skip
        return [
            self.model.name + (f", at {describe(self.design)}" if self.design else "") + f", seed {self.seed}",
            Table(
                [
                    "k",
                    f"clock [{self.model.time_unit}]" if self.model.time_unit else "clock",
                    *(["marking"] if wide else places),
                    "starts",
                    "finishes",
                ],
                cells,
            ),
            *[f"These are the first {_ROWS} of {len(rows):,} iterations; --output gives all."] * (len(rows) > _ROWS),
        ]

"""The result of `simulate` as people read it."""

import numpy as np

from jaxteg.engine.simulation import Simulation
from jaxteg.model.designs import describe
from jaxteg.report.layout import Block, Shown, Table, number, with_interval

_ROWS = 200
_REASONS = 5


class SimulationResult(Shown, Simulation):
    """Estimates for a batch of designs: `result["cycle_time"].mean` has one entry per design."""

    def blocks(self) -> list[Block]:
        blocks: list[Block] = [self.model.name]
        dead = np.flatnonzero(self.status == "deadlock")
        if len(self) == 1:
            blocks = [self.model.name + (f", at {describe(self.designs[0])}" if self.designs.columns else "")]
            if not len(dead):
                rows = [[name, with_interval(value[0])] for name, value in self.measures.items()]
                blocks.append(Table(["measure", "estimate"], rows, text_columns=1))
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
        return blocks + [self._footer()] * (len(dead) < len(self))

    def _table(self, with_status: bool) -> Table:
        rows = [
            [
                *map(number, self.designs[row].values()),
                *(with_interval(value[row]) for value in self.measures.values()),
                *[self.status[row]] * with_status,
            ]
            for row in range(min(len(self), _ROWS))
        ]
        return Table([*self.designs.columns, *self.measures, *["status"] * with_status], rows)

    def _footer(self) -> str:
        def span(values: np.ndarray) -> str:
            ran = values[self.status != "deadlock"]
            return f"{ran.min():,}" + (f" to {ran.max():,}" if ran.max() > ran.min() else "")

        runs = f"{span(self.replications)} replication{'s' if self.replications.max() > 1 else ''}"
        length = f"{span(self.cycles)} cycles after a warm-up of {span(self.warmup)}"
        if "finished" in self.status:
            length = "a run that finished, with no warm-up"
        return (
            f"Intervals are {100 * self.confidence:g}%, from {runs} of {length}. "
            f"Engine {self.engine}, {self.firings:,} firings, seed {self.seed}."
        )

"""What a simulation returns."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxteg.model.errors import suggest
from jaxteg.model.measures import key_of
from jaxteg.model.model import Model
from jaxteg.model.space.batch import NAME
from jaxteg.model.space.designs import Designs
from jaxteg.stats.intervals import Estimate

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """Estimates for a batch of designs. Arrays have one entry per design, in the order given."""

    model: Model
    designs: Designs
    measures: dict[str, Estimate]
    status: np.ndarray
    cycles: np.ndarray
    warmup: np.ndarray
    replications: np.ndarray
    confidence: float
    engine: str
    engine_reason: str | None  # why the net or some designs left the max-plus recursion, or why `auto` solved it
    firings: int
    seed: int
    warnings: tuple[str, ...]
    settings: dict[str, Any]
    unsettled: np.ndarray  # whether the run still depended on its start
    may_deadlock: np.ndarray  # whether the structure allows a deadlock that no replication met
    asked: tuple[str, ...]  # the measures, without those that only serve them
    riders: frozenset[str]  # those that came along unasked
    overloaded: np.ndarray  # whether some queue grows without limit
    names: tuple[str, ...] | None  # of the designs, if they were given any
    states: np.ndarray  # of the exact engine's Markov chain; 0 for a design that was simulated
    residual: np.ndarray  # of its solution
    _deadlock: Callable[[int], str] = field(repr=False)

    def __len__(self) -> int:
        return len(self.designs)

    def __getitem__(self, measure: str) -> Estimate:
        name = key_of(measure, self.measures)
        if name not in self.measures:
            raise KeyError(f'"{measure}" was not estimated; pass it in `measures`. {suggest(name, self.measures)}')
        return self.measures[name]

    def reason(self, design: int) -> str | None:
        """Why the design in this row deadlocks, or None if it does not."""
        return self._deadlock(range(len(self))[design]) if self.status[design] == "deadlock" else None

    def to_frame(self) -> pandas.DataFrame:
        """A row per design: its variables, its status, and each measure with `_low` and `_high`."""
        import pandas

        status = "status" if "status" not in self.designs.columns else "run status"
        table = {**({NAME: self.names} if self.names else {}), **self.designs.named_columns(), status: self.status}
        table |= {"overloaded": self.overloaded} if self.overloaded.any() and "overloaded" not in table else {}
        for name, value in self.measures.items():
            table |= {name: value.mean, f"{name}_low": value.low, f"{name}_high": value.high}
        return pandas.DataFrame(table)

    def rows(self) -> Iterator[dict[str, Any]]:
        for row, design in enumerate(self.designs):
            yield {
                **({NAME: self.names[row]} if self.names else {}),
                "design": design,
                "status": self.status[row],
                "overloaded": bool(self.overloaded[row]),
                **({"reason": self.reason(row)} if self.status[row] == "deadlock" else {}),
                "measures": {name: value[row].to_dict() for name, value in self.measures.items()},
                **{key: int(getattr(self, key)[row]) for key in ("cycles", "warmup", "replications")},
                **self._of_chain(slice(row, row + 1)),
            }

    def _of_chain(self, rows: slice) -> dict[str, float]:
        """The largest among these designs."""
        if self.engine != "exact":
            return {}
        return {"states": int(self.states[rows].max()), "residual": float(self.residual[rows].max())}

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        keys = ("engine", "engine_reason", "firings", "seed", "confidence")
        about = {key: getattr(self, key) for key in keys} | self._of_chain(slice(None))
        return {"results": list(self.rows()), **about, "warnings": list(self.warnings)}

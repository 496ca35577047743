"""The results of `optimize` and `frontier`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxteg.model.designs import Designs, describe
from jaxteg.model.model import Model
from jaxteg.report.layout import Block, Shown, Table, number, with_interval
from jaxteg.stats.intervals import Estimate

if TYPE_CHECKING:
    import pandas

_SHOWN = 5
_LISTED = 1000  # contenders in JSON
_FRONTIER_ROWS = 200


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SearchResult(Shown):
    """`status` is `done`, `budget`, `interrupted` or `infeasible`. `firings` leaves out the final estimate."""

    model: Model
    goal: str
    method: str
    why: str | None
    status: str
    statement: str
    guaranteed: bool
    confidence: float
    tolerance: float | None
    candidates: int | None
    pruned: dict[str, int]
    pruned_text: dict[str, str]
    contenders: Designs | None
    seen: Designs | None  # what the search simulated, best first
    seen_objective: Estimate | None
    history: list[dict[str, Any]]
    details: dict[str, Any]
    engine: str
    firings: int
    final_firings: int
    seed: int
    warnings: tuple[str, ...]

    def _common_keys(self) -> dict[str, Any]:
        keys = (
            "method", "why", "status", "statement", "guaranteed", "confidence", "tolerance", "candidates",
            "pruned", "history", "engine", "firings", "final_firings", "seed",
        )  # fmt: skip
        contenders = list(self.contenders[:_LISTED]) if self.contenders else []
        return {
            **{key: getattr(self, key) for key in keys},
            "contenders": contenders,
            "contender_count": len(self.contenders or ()),
            **self.details,
            "warnings": list(self.warnings),
        }

    def _closing(self) -> list[Block]:
        blocks: list[Block] = []
        if self.contenders:
            more = f"\n… and {len(self.contenders) - 4 * _SHOWN:,} more" if len(self.contenders) > 4 * _SHOWN else ""
            blocks.append("Still in the running:\n" + "\n".join(map(describe, self.contenders[: 4 * _SHOWN])) + more)
        lines = [f"Method: {self.method}" + (f", because {self.why}." if self.why else ".")]
        if removed := [f"{count:,} that {self.pruned_text[rule]}" for rule, count in self.pruned.items() if count]:
            lines.append(f"Of {self.candidates or 0:,} designs, removed without simulating: {'; '.join(removed)}.")
        lines.append(
            f"Engine {self.engine}, {self.firings:,} firings and {self.final_firings:,} more for the final estimate, "
            f"seed {self.seed}."
        )
        return [*blocks, "\n".join(lines)]

    @property
    def _ending(self) -> str:
        return {"budget": "The budget ended first. ", "interrupted": "Interrupted. "}.get(self.status, "")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OptimizationResult(SearchResult):
    """The best `design`, or None; its `objective` and `measures` are estimated on fresh random numbers."""

    design: dict[str, Any] | None
    objective: Estimate | None
    measures: dict[str, Estimate]

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        best = None
        if self.objective is not None:
            measures = {name: value.to_dict() for name, value in self.measures.items()}
            best = {"design": self.design, "objective": self.objective.to_dict(), "measures": measures}
        return {"best": best, **self._common_keys()}

    def to_frame(self) -> pandas.DataFrame:
        """The designs that the search simulated, best first, with the search's own estimates."""
        frame = (self.seen or Designs({}, 0)).to_frame()
        if self.seen and self.seen_objective:
            value = self.seen_objective
            frame = frame.assign(objective=value.mean, objective_low=value.low, objective_high=value.high)
        return frame

    def blocks(self) -> list[Block]:
        head = f"{self.model.name}\n{self.goal}"
        if self.design is None or self.objective is None:
            return [head, self.statement, *self._closing()]
        rows = [[name, with_interval(value)] for name, value in {"objective": self.objective, **self.measures}.items()]
        return [
            head,
            f"Best design{' so far' * bool(self._ending)}: {describe(self.design)}\n{self._ending}{self.statement}",
            Table(["on fresh draws", f"{100 * self.confidence:g}% interval"], rows, text_columns=1),
            *self._closing(),
        ]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FrontierResult(SearchResult):
    """One entry for each cost at which more throughput can be had, cheapest first."""

    designs: Designs
    costs: np.ndarray
    cost_text: str
    measures: dict[str, Estimate]

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        points = [
            {"cost": cost, "design": design, "measures": {name: e[row].to_dict() for name, e in self.measures.items()}}
            for row, (cost, design) in enumerate(zip(self.costs.tolist(), self.designs, strict=True))
        ]
        return {"frontier": points, **self._common_keys()}

    def to_frame(self) -> pandas.DataFrame:
        frame = self.designs.to_frame()
        frame.insert(0, "cost", self.costs, allow_duplicates=True)
        for name, value in self.measures.items():
            frame = frame.assign(**{name: value.mean, f"{name}_low": value.low, f"{name}_high": value.high})
        return frame

    def blocks(self) -> list[Block]:
        head = f"{self.model.name}\nThe best throughput at each cost; the cost is {self.cost_text}."
        if not len(self.designs):
            return [head, self.statement, *self._closing()]
        shown = np.unique(np.linspace(0, len(self.designs) - 1, _FRONTIER_ROWS).round().astype(int)).tolist()
        rows = [
            [
                *map(number, (self.costs[row].item(), *self.designs[row].values())),
                *(with_interval(e[row]) for e in self.measures.values()),
            ]
            for row in shown
        ]
        some = f"These are {len(shown)} of {len(self.designs):,} points. " * (len(shown) < len(self.designs))
        table = Table(["cost", *self.designs.columns, *self.measures], rows)
        return [head, table, some + self._ending + self.statement, *self._closing()]

"""The results of `optimize` and `frontier`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxteg.engine.simulation import simulate
from jaxteg.formats.results import provenance
from jaxteg.model.expressions.tree import evaluate
from jaxteg.model.measures import OF_OUTPUT
from jaxteg.model.model import Model
from jaxteg.model.price import price_of
from jaxteg.model.space.designs import Designs, describe, spread_rows
from jaxteg.report import charts
from jaxteg.report.canvas import NothingToDrawError
from jaxteg.report.layout import Block, Table, number, with_interval
from jaxteg.report.notices import slow_path
from jaxteg.report.page import Saved
from jaxteg.report.portrait import Portrait
from jaxteg.report.quantities import Scale, measured, scale_for
from jaxteg.report.stations import states_table, station_keys
from jaxteg.stats.intervals import Estimate

if TYPE_CHECKING:
    import pandas

_SHOWN = 5
_LISTED = 1000  # contenders in JSON
_FRONTIER_ROWS = 200
_PLOTTED = (40, 300)  # designs on the event-driven and the max-plus kernel


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SearchResult(Saved):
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
    engine_reason: str | None
    firings: int
    final_firings: int
    seed: int
    warnings: tuple[str, ...]
    settings: dict[str, Any]

    def about(self) -> dict[str, Any]:
        return provenance(self.model, self.seed, self.settings)

    def _simulated(self) -> tuple[Designs, Estimate]:
        if not self.seen or self.seen_objective is None:
            raise NothingToDrawError("this method keeps no list of the designs that it simulated.")
        return self.seen, self.seen_objective

    def _objective_scale(self, value: Estimate) -> Scale:
        return scale_for(self.model, self.goal.partition(" ")[2], value.mean)

    def plot_ranking(self) -> Any:
        """The search's own estimates. A design that was dropped early has a wide interval."""
        designs, value = self._simulated()
        scale = self._objective_scale(value)
        return charts.ranking(designs, scale.of(value), f"{scale.label('objective')}, as the search estimated it")

    def plot_heatmap(self, x: str | None = None, y: str | None = None) -> Any:
        designs, value = self._simulated()
        scale = self._objective_scale(value)
        return charts.heat_map(
            designs, value.mean / scale.size, scale.label("objective"), self.goal.startswith("maximize"), x, y
        )

    def _common_keys(self) -> dict[str, Any]:
        keys = (
            "method", "why", "status", "statement", "guaranteed", "confidence", "tolerance", "candidates",
            "pruned", "history", "engine", "engine_reason", "firings", "final_firings", "seed",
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
        return [*blocks, "\n".join([*lines, *slow_path(self.engine, self.engine_reason)])]

    @property
    def _ending(self) -> str:
        return {"budget": "The budget ended first. ", "interrupted": "Interrupted. "}.get(self.status, "")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OptimizationResult(SearchResult, Portrait):
    """The best `design`, or None; its `objective` and `measures` are estimated on fresh random numbers."""

    design: dict[str, Any] | None
    objective: Estimate | None
    measures: dict[str, Estimate]
    asked: tuple[str, ...] = ()  # the measures that the user named

    def headline(self) -> str:
        if self.design is None or self.objective is None:
            return self.statement
        cycle = (
            ""
            if self.model.inventory
            else f" and a cycle time of {measured(self.model, 'cycle_time', self.measures['cycle_time'])}"
        )
        objective = self._objective_scale(self.objective).interval(self.objective)
        choice = f"Choose {describe(self.design)}, for an objective of {objective}{cycle}."
        return f"{choice} {self._ending}{self.statement}"

    def focus(self) -> Any:
        return self.model, self.design, self.seed, self.settings["until"]

    def plot_eliminations(self) -> Any:
        return charts.eliminations(self.history, self.candidates or 0)

    def plot_path(self) -> Any:
        return charts.search_path(self.history)

    def plot_frontier(self, cost: str | None = None) -> Any:
        """From short runs of some of the designs that the search simulated. `frontier` finds the true one."""
        (price, words), seen = price_of(self.model, cost), self._simulated()[0]
        seen = (
            seen[np.unique(np.geomspace(1, len(seen), _PLOTTED[self.engine == "maxplus"]).round().astype(int) - 1)]
            if len(seen) > 64
            else seen
        )
        found = simulate(
            self.model, seen, cycles=1000, warmup=250, replications=32, seed=self.seed, until=self.settings["until"]
        )
        return charts.frontier(
            np.broadcast_to(evaluate(price, seen.columns), len(seen)),
            found["throughput"],
            words,
            scale_for(self.model, "throughput", found["throughput"].mean),
        )

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        best = None
        if self.objective is not None:
            measures = {name: value.to_dict() for name, value in self.measures.items()}
            best = {"design": self.design, "objective": self.objective.to_dict(), "measures": measures}
        return {"best": best, **self._common_keys()}

    def to_frame(self) -> pandas.DataFrame:
        """The answer with its final estimates, then the other designs simulated with the search's own."""
        import pandas

        def columns(name: str, value: Estimate) -> dict[str, Any]:
            return {name: value.mean, f"{name}_low": value.low, f"{name}_high": value.high}

        frames = [pandas.DataFrame(columns=[*self.model.variables, "objective"])]
        if self.design is not None and self.objective is not None:
            figures = {
                key: v
                for name, e in {"objective": self.objective, **self.measures}.items()
                for key, v in columns(name, e).items()
            }
            frames = [pandas.DataFrame([{**self.design, **figures}])]
        if self.seen and self.seen_objective:
            others = self.seen.to_frame().assign(**columns("objective", self.seen_objective))
            is_answer = np.all([self.seen[name] == value for name, value in (self.design or {}).items()], 0) & (
                self.design is not None
            )
            frames.append(others[~np.broadcast_to(is_answer, len(others))])
        return pandas.concat([frame for frame in frames if len(frame)] or frames, ignore_index=True)

    def blocks(self) -> list[Block]:
        head = f"{self.model.name}\n{self.goal}"
        if self.design is None or self.objective is None:
            return [head, self.statement, *self._closing()]
        hidden = set(OF_OUTPUT) if self.model.inventory else station_keys(self.model, self.measures) - set(self.asked)
        rows = [["objective", self._objective_scale(self.objective).interval(self.objective)]]
        rows += [[name, measured(self.model, name, own)] for name, own in self.measures.items() if name not in hidden]
        return [
            head,
            f"Best design{' so far' * bool(self._ending)}: {describe(self.design)}\n{self._ending}{self.statement}",
            Table(["on fresh draws", f"{100 * self.confidence:g}% interval"], rows, text_columns=1),
            *states_table(self.model, self.measures),
            *self._closing(),
        ]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FrontierResult(SearchResult):
    """One entry for each cost at which more throughput can be had, cheapest first."""

    designs: Designs
    costs: np.ndarray
    cost_text: str
    measures: dict[str, Estimate]

    def headline(self) -> str:
        if not len(self.designs):
            return self.statement
        ends = (
            f"{measured(self.model, 'throughput', self.measures['throughput'][row])} at a cost of {self.costs[row]:g}"
            for row in (0, -1)
        )
        return "Throughput goes from {} to {}.".format(*ends)

    @property
    def _scales(self) -> dict[str, Scale]:
        return {name: scale_for(self.model, name, own.mean) for name, own in self.measures.items()}

    def plot_frontier(self) -> Any:
        if not len(self.designs):
            raise NothingToDrawError(self.statement)
        return charts.frontier(self.costs, self.measures["throughput"], self.cost_text, self._scales["throughput"])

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
        shown, scales = spread_rows(len(self.designs), _FRONTIER_ROWS).tolist(), self._scales
        rows = [
            [
                *map(number, (self.costs[row].item(), *(self.designs[row].get(n, "-") for n in self.designs.columns))),
                *(with_interval(scale.of(self.measures[name][row])) for name, scale in scales.items()),
            ]
            for row in shown
        ]
        some = f"These are {len(shown)} of {len(self.designs):,} points. " * (len(shown) < len(self.designs))
        table = Table(["cost", *self.designs.columns, *(own.label(name) for name, own in scales.items())], rows)
        return [head, table, some + self._ending + self.statement, *self._closing()]

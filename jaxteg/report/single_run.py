"""The result of a batch of single-run searches."""

from dataclasses import dataclass
from typing import Any

from jaxteg.model.space.designs import describe
from jaxteg.report.layout import Block, Shown, Table
from jaxteg.report.pictures.search import search_path

_ROWS = 50


@dataclass(frozen=True, eq=False, repr=False)
class SingleRunResult(Shown):
    """One entry per search. `status` is `verified`, `unverified` or `not found`; the design is then the nearest."""

    designs: list[dict[str, Any]]
    status: list[str]
    simulated_time: list[float]
    paths: list[list[dict[str, Any]]]

    def plot_path(self, search: int = 0) -> Any:
        return search_path(self.paths[search])

    def plot(self) -> Any:
        return self.plot_path()

    def blocks(self) -> list[Block]:
        rows = [
            [describe(design), status, str(len(path)), f"{time:,.0f}"]
            for design, status, path, time in zip(
                self.designs[:_ROWS], self.status, self.paths, self.simulated_time, strict=False
            )
        ]
        more = [f"These are the first {_ROWS} of {len(self.designs):,} searches."] * (len(self.designs) > _ROWS)
        return [Table(["design", "status", "intervals", "time simulated"], rows, text_columns=2), *more]

"""The result of a batch of single-run searches."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from jaxteg.model.space.designs import describe
from jaxteg.report.pictures.search import search_path
from jaxteg.report.text.layout import Block, Shown, Table
from jaxteg.report.text.wording import cut_short

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS = 50


@dataclass(frozen=True, eq=False, repr=False)
class SingleRunResult(Shown):
    """The answer of `single_run`. Each list has one entry for each search.

    Attributes:
        designs: The design that it found, or else the one that came nearest.
        status: "verified", "unverified" if no test was asked for, or "not found".
        simulated_time: For how long its system ran, in the model's time.
        paths: Its design and its estimates in each interval.

    Examples:
        >>> line = {"arrivals": "exponential(mean=1)", "stations": {"desk": {"delay": 2.5, "servers": "staff"}}}
        >>> question = {"variables": {"staff": {"min": 3, "max": 6}}, "constraints": ["wait(desk) <= 0.5"]}
        >>> list(jaxteg.single_run(jaxteg.load({"line": line, **question})).designs[0])
        ['staff']
    """

    designs: list[dict[str, Any]]
    status: list[str]
    simulated_time: list[float]
    paths: list[list[dict[str, Any]]]

    def plot_path(self, search: int = 0) -> Figure:
        """The course of one `search`, counted from 0."""
        return search_path(self.paths[search])

    def plot(self) -> Figure:
        """The course of the first search."""
        return self.plot_path()

    def blocks(self) -> list[Block]:
        rows = [
            [describe(design), status, str(len(path)), f"{time:,.0f}"]
            for design, status, path, time in zip(
                self.designs[:_ROWS], self.status, self.paths, self.simulated_time, strict=False
            )
        ]
        return [
            Table(["design", "status", "intervals", "time simulated"], rows, text_columns=2),
            *cut_short(_ROWS, len(self.designs), "searches"),
        ]

"""An event log as people read it."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

from jaxteg.formats.results import provenance
from jaxteg.report.pages.line_view import LineView
from jaxteg.report.pages.page import Page, Saved, Section
from jaxteg.report.pages.replay import Run, most_drawn_events, replay_section
from jaxteg.report.pictures.gantt import gantt_chart
from jaxteg.report.results.help_text import with_inherited_attributes
from jaxteg.report.text.layout import Block, Table
from jaxteg.report.text.wording import cut_short, titled
from jaxteg.studies.sample_path.log import EventLog, event_log
from jaxteg.studies.sample_path.milp import PathMilp
from jaxteg.studies.sample_path.timeline import OF_BLOCKING, Timeline

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS = 500
_COLUMNS = 12  # places that get a column each


@with_inherited_attributes
class MilpResult(PathMilp):
    """The answer of `milp`: one sample path as a programme, whose objective is the sum of the clock values.

    Examples:
        >>> jaxteg.milp(jaxteg.load(jaxteg.example("ggm_queue")), events=6).solve().log.iterations
        6
    """

    def plot(self) -> Figure:
        """The simulated path that the programme stands for."""
        return gantt_chart(Timeline(self.simulated))


@with_inherited_attributes
class EventLogResult(Saved, EventLog):
    """The answer of `event_log`. In each iteration, all that can start does so, and then one firing ends.

    Examples:
        >>> model = jaxteg.load({"line": {"stations": {"saw": 2, "mill": 4}, "buffer": 1}})
        >>> jaxteg.event_log(model, events=10).to_frame()["clock"].is_monotonic_increasing
        True
    """

    def headline(self) -> str:
        return f"The first {self.iterations:,} events of one run."

    def about(self) -> dict[str, Any]:
        return provenance(self.model, self.seed, {"events": self.iterations, "design": self.design})

    @cached_property
    def _timeline(self) -> Timeline:
        """That of this log, or of the same run again if the log is too long or lacks places to show blocking."""
        model = self.model.measuring(OF_BLOCKING)
        most = most_drawn_events(model)
        if model is self.model and self.iterations <= most:
            return Timeline(self)
        settings: dict[str, Any] = {"replication": self.replication, "seed": self.seed, "until": self.until}
        design = {name: self.design[name] for name in model.variables}
        # With further places the same run has more events.
        return Timeline(event_log(model, design, events=min(2 * self.iterations, most), **settings))

    def plot_gantt(self) -> Figure:
        """Work, repairs, set-ups and blocking, from the start of the run."""
        return gantt_chart(self._timeline, until=self.end)

    def plot(self) -> Figure:
        """The Gantt chart."""
        return self.plot_gantt()

    def page(self) -> Page:
        replay = replay_section(lambda: {"": Run(LineView(self.model, self.design), self._timeline, True)})
        return Page(sections=[Section("The start of the run", self.plot_gantt), replay])

    def blocks(self) -> list[Block]:
        rows, places = self.rows(), list(self.model.places)
        wide = len(places) > _COLUMNS

        def marking(tokens: dict[str, int]) -> list[str]:
            if wide:
                return [", ".join(f"{name}={n}" for name, n in tokens.items() if n)]
            return list(map(str, tokens.values()))

        cells = [
            [str(row["iteration"]), f"{row['clock']:.6g}", *marking(row["marking"]), ", ".join(row["starts"]),
             f"{row['finishes']} at {row['finish_time']:.6g}" if row["finishes"] else ""]
            for row in rows[:_ROWS]
        ]  # fmt: skip
        clock = f"clock [{self.model.time_unit}]" if self.model.time_unit else "clock"
        header = ["k", clock, *(["marking"] if wide else places), "starts", "finishes"]
        return [
            f"{titled(self.model, self.design)}, seed {self.seed}",
            Table(header, cells),
            *cut_short(_ROWS, len(rows), "iterations; --output gives all"),
        ]

"""The stretch of an event log that a report draws as a Gantt chart."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from jaxteg.report.pictures import gantt as pictures
from jaxteg.report.text.quantities import scale_of
from jaxteg.studies.sample_path.log import EventLog
from jaxteg.studies.sample_path.timeline import Track, timeline

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DRAWN_EVENTS = 30_000  # the most in a Gantt chart


@dataclass(frozen=True)
class Gantt:
    log: EventLog
    seeks_repair: bool = False  # whether to show the first repair, and not the start of the run
    until: float = math.inf

    @cached_property
    def _rows(self) -> dict[str, list[Track]]:
        return timeline(self.log)

    def plot(self) -> Figure:
        start, end = pictures.window(self._rows, self.seeks_repair)
        model, end = self.log.model, min(end, self.until)
        return pictures.gantt(self._rows, start, end, scale_of(model, 1, end / 2), model.line is not None)

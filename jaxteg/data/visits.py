"""A log as each part's visits to the stations, in order."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from jaxteg.formats.tables.logs import Log

_LONG_LEAD_TIME = 0.99  # the quantile


@dataclass(frozen=True, eq=False)
class Visits:
    """Arrays have an entry for each visit. Rows in which a part stays at one station are one visit."""

    part: np.ndarray
    station: np.ndarray
    start: np.ndarray
    end: np.ndarray
    work: np.ndarray  # the sum of its rows' times
    row: np.ndarray  # its first row in the log

    @classmethod
    def of(cls, log: Log, work: np.ndarray) -> Visits:
        """`work` is the time of each of the log's rows."""
        order = np.lexsort((log.end, log.start, log.part))
        part, station = log.part[order], log.station.codes[order]
        firsts = np.flatnonzero((np.diff(part, prepend=-1) != 0) | (np.diff(station, prepend=-1) != 0))
        end, work = np.maximum.reduceat(log.end[order], firsts), np.add.reduceat(work[order], firsts)
        return cls(part[firsts], station[firsts], log.start[order[firsts]], end, work, order[firsts])

    def only(self, kept: np.ndarray) -> Visits:
        return Visits(*(getattr(self, column.name)[kept] for column in fields(self)))

    @cached_property
    def is_first(self) -> np.ndarray:
        return np.diff(self.part, prepend=-1) != 0

    @cached_property
    def is_last(self) -> np.ndarray:
        return np.roll(self.is_first, -1)

    @cached_property
    def ready(self) -> np.ndarray:
        """When the part's visit before ended; for a first visit, its own start."""
        return np.where(self.is_first, self.start, np.minimum(np.roll(self.end, 1), self.start))

    @cached_property
    def entered(self) -> np.ndarray:
        """For each part, its first start."""
        return self.start[self.is_first]

    @cached_property
    def left(self) -> np.ndarray:
        return np.maximum.reduceat(self.end, np.flatnonzero(self.is_first))

    def margin(self, most: float) -> float:
        """The time at each end of the log in which parts may be cut off, up to the share `most` of its length."""
        return float(
            min(np.quantile(self.left - self.entered, _LONG_LEAD_TIME), most * (self.end.max() - self.start.min()))
        )


def levels(rises: np.ndarray, falls: np.ndarray, times: np.ndarray) -> np.ndarray:
    """A count that goes up and down by one at those instants, just after each of the `times`."""
    return np.searchsorted(np.sort(rises), times, "right") - np.searchsorted(np.sort(falls), times, "right")


def follows(times: np.ndarray, causes: np.ndarray, tolerance: float) -> np.ndarray:
    """Whether each of the `times` comes at one of the `causes`, or within the `tolerance` after it."""
    causes = np.append(-np.inf, np.sort(causes))
    return times - causes[np.searchsorted(causes, times, "right") - 1] <= tolerance

"""What a log shows of each station: its working time, its machines, its stops, and the room before it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxteg.data.hours import Hours, Spans, merged, time_within
from jaxteg.data.slips import most_at_once
from jaxteg.data.visits import Visits, follows, levels
from jaxteg.formats.tables.logs import Log
from jaxteg.model import limits

_IN_BATCHES = 0.9  # of the rows
_IN_WORK = 0.8  # of a cause's stops: the share that must interrupt work, for it to go by working time
_LOOK_BACK = 16  # rows for each machine, among which the one that a stop interrupts is sought
_BLOCKINGS = 2  # that must be seen, before a buffer is given a size
_PROMPT = 0.05  # of a station's mean time: a start so soon after some event is taken to have waited for it


class Stops(NamedTuple):
    """One cause of downtime."""

    takes: np.ndarray
    every: np.ndarray | float  # each interval, or with several machines only their mean
    is_by_work: bool


@dataclass(frozen=True, eq=False)
class LoggedStation:
    """Its methods take times as they are in the log."""

    log: Log
    index: int
    hours: Hours
    holidays: Spans
    stop_log: Log | None  # whose stations are numbered as those of the `log`

    @cached_property
    def rows(self) -> np.ndarray:
        """Those of the log that are of this station, by their start."""
        rows = np.flatnonzero(self.log.station.codes == self.index)
        return rows[np.lexsort((self.log.end[rows], self.log.start[rows]))]

    def open_time(self, times: np.ndarray) -> np.ndarray:
        worked = self.hours.worked(times)
        return worked - time_within(self.hours.worked(self.holidays), worked)

    @cached_property
    def starts(self) -> np.ndarray:
        """In open time, as are the `ends`."""
        return self.open_time(self.log.start[self.rows])

    @cached_property
    def ends(self) -> np.ndarray:
        return self.open_time(self.log.end[self.rows])

    @cached_property
    def tolerance(self) -> float:
        return max(self.log.resolution, _PROMPT * float((self.ends - self.starts).mean()))

    @cached_property
    def batch(self) -> int:
        """The parts that start and end together, if nearly all do so in groups of one size."""
        stamps = self.log.start[self.rows], self.log.end[self.rows]
        is_new = (np.diff(stamps, prepend=-np.inf) != 0).any(0)
        sizes = np.diff(np.flatnonzero(is_new), append=len(is_new))
        usual = int(np.bincount(sizes, sizes).argmax())
        is_in_batches = sizes[sizes % usual == 0].sum() >= _IN_BATCHES * len(is_new)
        return usual if is_in_batches and (self.ends > self.starts).any() else 1

    @cached_property
    def machines(self) -> int:
        return max(int(np.ceil(most_at_once(self.starts, self.ends) / self.batch)), 1)

    @cached_property
    def _stops(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The start, the end and the cause of each stop that took some open time while the log ran."""
        if (stops := self.stop_log) is None:
            return np.zeros(0), np.zeros(0), np.zeros(0, int)
        rows = np.flatnonzero(stops.station.codes == self.index)
        rows = rows[stops.start[rows].argsort()]
        starts, ends = self.open_time(stops.start[rows]), self.open_time(stops.end[rows])
        kept = (ends > starts) & (ends > self.starts[0]) & (starts < self.ends.max())
        return starts[kept], ends[kept], (stops.kind.codes[rows] if stops.kind else 0 * rows)[kept]

    @cached_property
    def _interrupted(self) -> np.ndarray:
        """For each stop, the position in `rows` of the work that spans it and began last; -1 if there is none."""
        (starts, ends, _), slack = self._stops, self.log.resolution
        latest = np.searchsorted(self.starts, starts, "right") - 1
        candidates = (latest[:, None] - np.arange(_LOOK_BACK * self.machines * self.batch)).clip(min=0)
        spans = (self.ends[candidates] >= ends[:, None] - slack) & (self.starts[candidates] <= starts[:, None])
        return np.where(spans.any(1), candidates[np.arange(len(starts)), spans.argmax(1)], -1)

    @cached_property
    def work(self) -> np.ndarray:
        """The time of each of its `rows`, net of closed hours and of stops."""
        starts, ends, _ = self._stops
        if self.machines == 1 or not len(starts):
            stopped = merged(starts, ends)
            lost = time_within(stopped, self.ends) - time_within(stopped, self.starts)
        else:
            is_in_work = self._interrupted >= 0
            lost = np.bincount(self._interrupted[is_in_work], (ends - starts)[is_in_work], len(self.rows))
        return (self.ends - self.starts - lost).clip(min=0)

    def causes(self) -> dict[int | None, Stops]:
        """By the number of each cause. None stands for the rarest ones, if there are more than a model takes."""
        starts, ends, causes = self._stops
        ranked = [int(cause) for cause in np.bincount(causes, ends - starts).argsort()[::-1] if cause in causes]
        named = ranked if len(ranked) <= limits.CAUSES else ranked[: limits.CAUSES - 1]
        groups: dict[int | None, np.ndarray] = {cause: causes == cause for cause in named}
        groups |= {None: ~np.isin(causes, named)} if len(named) < len(ranked) else {}
        return {cause: self._of_cause(starts[its], ends[its], self._interrupted[its]) for cause, its in groups.items()}

    def _of_cause(self, starts: np.ndarray, ends: np.ndarray, interrupted: np.ndarray) -> Stops:
        is_by_work = bool((interrupted >= 0).mean() >= _IN_WORK)
        if is_by_work:
            busy, stopped = merged(self.starts, self.ends), merged(*self._stops[:2])
            lost = merged(*(time_within(busy, edge) for edge in stopped.T))
            gaps = np.diff(time_within(busy, starts) - time_within(lost, time_within(busy, starts)))
            total = self.work.sum() / self.batch
        else:  # such a stop's interval runs on through closed hours
            gaps = (starts[1:] - ends[:-1]).clip(min=0) / self.hours.share
            total = (self.machines * (self.ends.max() - self.starts[0]) - (ends - starts).sum()) / self.hours.share
        has_gaps = self.machines == 1 and len(gaps) > 1 and gaps.any()
        return Stops(ends - starts, gaps if has_gaps else max(float(total), 0.0) / len(starts), is_by_work)

    def freed(self) -> np.ndarray:
        """The open times at which some work or stop ended."""
        return np.append(self.ends, self._stops[1])


class Room(NamedTuple):
    """What a log shows of the room before a station."""

    seen: int  # the slots that were surely in use at some time
    is_limit: bool  # whether the stations before it stood still while they were


def room_before(station: LoggedStation, feeders: list[LoggedStation], visits: Visits) -> Room:
    """A part that has finished waits on its machine if there is no room. So a buffer holds at least those parts that
    are in work at the feeders or on their way, less one for each of those machines.
    """
    arrives = (visits.station == station.index) & ~visits.is_first
    is_fed = np.isin(visits.station, [feeder.index for feeder in feeders])
    goes_on = np.roll(arrives, -1) & is_fed
    begun, taken = visits.start[is_fed], visits.start[np.roll(goes_on, 1)]
    held = levels(begun, np.append(taken, visits.end[is_fed & ~goes_on]), begun)
    blockings = 0
    for feeder in feeders:
        when_full = feeder.open_time(begun[(held == held.max()) & (visits.station[is_fed] == feeder.index)])
        had_waited = ~follows(when_full, feeder.freed(), feeder.log.resolution)
        got_room = follows(when_full, feeder.open_time(taken), feeder.log.resolution)
        # Where that is the rule, even waits that are too short for the stamps are no coincidence.
        blockings += int((got_room if 2 * got_room.sum() > len(begun) else got_room & had_waited).sum())
    slots = int(held.max()) - sum(feeder.machines * feeder.batch for feeder in feeders)
    return Room(max(slots, station.batch - 1, 0), blockings >= _BLOCKINGS)


def unexplained_wait(station: LoggedStation, visits: Visits) -> float:
    """Of all the open time that parts waited for this station, the share in which it had a machine without work."""
    its = visits.station == station.index
    ready, started = station.open_time(visits.ready[its]), station.open_time(visits.start[its])
    edges = np.unique(np.concatenate([ready, started, station.starts, station.ends]))
    waiting, lengths = levels(ready, started, edges[:-1]), np.diff(edges)
    is_idle = levels(station.starts, station.ends, edges[:-1]) == 0
    return float((waiting * lengths)[is_idle & (waiting >= station.batch)].sum() / max(waiting @ lengths, 1e-300))

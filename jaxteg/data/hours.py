"""Working hours: those that a log shows, and the working time between two stamps.

Times are seconds from a Monday's midnight. A long operation may span a night, so only starts and ends show work.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jaxteg.formats.tables.stamps import DAY, WEEK

_GRAIN = 300  # seconds, to which hours are found at best
_BINS = (1, 3, 6, 12)  # in grains: the first is taken in which `_EVENTS_IN_BIN` are expected
_EVENTS_IN_BIN, _MISSED_EVENTS = 4, 20  # a pause must lack so many, over all periods
_BESIDE, _SHORTEST_WORK = 6, 3600  # grains; and seconds, below which work between two pauses may be strays
_STRAYS = 0.02  # of the usual events: a time with fewer is closed all the same
_SURE_PERIODS, _LONG_PAUSE, _DAY_OFF = 3, 2 * 3600, 20 * 3600  # in fewer periods, a short pause may be a breakdown
_MOST_PAUSES, _LEAST_OPEN = 8, 0.1  # in a day; past these, the pattern is that of a machine's steady beat

Spans = np.ndarray  # a row for each: from when, and until when; in order and apart


def time_within(spans: Spans, times: np.ndarray) -> np.ndarray:
    """How much of the `spans` lies before each of the `times`."""
    if not len(spans):
        return np.zeros(np.shape(times))
    lengths = spans[:, 1] - spans[:, 0]
    return np.interp(times, spans.ravel(), np.column_stack([lengths.cumsum() - lengths, lengths.cumsum()]).ravel())


def merged(starts: np.ndarray, ends: np.ndarray) -> Spans:
    """Spans that may overlap, as `Spans`."""
    order = starts.argsort()
    starts, reach = starts[order], np.maximum.accumulate(ends[order])
    is_new = starts > np.append(-np.inf, reach[:-1])
    return np.column_stack([starts[is_new], reach[np.roll(is_new, -1)]])


@dataclass(frozen=True)
class Hours:
    """The `spans` of each `period` in which work goes on."""

    period: float = DAY
    spans: tuple[tuple[float, float], ...] = ((0, DAY),)

    @property
    def share(self) -> float:
        return sum(end - begin for begin, end in self.spans) / self.period

    def worked(self, times: np.ndarray) -> np.ndarray:
        """The working time from time 0 until each of these."""
        if self.share == 1:
            return times
        periods, phases = np.divmod(times, self.period)
        return periods * self.share * self.period + time_within(np.array(self.spans).reshape(-1, 2), phases)


def _runs(flags: np.ndarray) -> list[np.ndarray]:
    """The positions in each run of True, of which one may go round the end."""
    positions = np.roll(np.arange(len(flags)), -int(flags.argmin()))
    return [run for run in np.split(positions, np.flatnonzero(np.diff(flags[positions])) + 1) if flags[run[0]]]


def _closed(events: np.ndarray, period: int, resolution: float) -> np.ndarray:
    """For each grain of the period, whether it lies in a pause that chance does not explain."""
    grains = period // _GRAIN
    size = next(
        (size for size in _BINS if len(events) * size >= _EVENTS_IN_BIN * grains and size * _GRAIN >= resolution),
        _BINS[-1],
    )
    counts = np.bincount((events % period // (size * _GRAIN)).astype(int), minlength=grains // size)
    closed, beside = np.zeros(len(counts), bool), np.arange(1, _BESIDE // size + 2)
    for run in _runs(counts <= _STRAYS * counts.mean()) if resolution <= size * _GRAIN else ():
        # People round their stamps, and so heap them. A short pause is held against the times just beside it.
        sides = [np.median(counts.take(positions, mode="wrap")) for positions in (run[0] - beside, run[-1] + beside)]
        usual = counts.mean() if len(run) * size * _GRAIN >= _LONG_PAUSE else min(counts.mean(), *sides)
        closed[run] = len(run) * usual >= _MISSED_EVENTS
    for run in _runs(~closed):
        closed[run] = len(run) * size * _GRAIN < _SHORTEST_WORK and counts[run].sum() < _STRAYS * counts.sum()
    return closed.repeat(size)


def _only_long(closed: np.ndarray, seconds: float) -> np.ndarray:
    for run in _runs(closed):
        closed[run] = len(run) * _GRAIN >= seconds
    return closed


def hours_of(starts: np.ndarray, ends: np.ndarray, resolution: float) -> Hours:
    """The hours of each day, or of each week, in which these operations started and ended."""
    events = np.unique(np.concatenate([starts, ends[ends > starts] - 1e-3]))  # work may end just as a pause begins
    span = np.ptp(events)
    if span < DAY:
        return Hours()
    closed = _only_long(_closed(events, DAY, resolution), 0 if span >= _SURE_PERIODS * DAY else _LONG_PAUSE)
    if len(_runs(closed)) > _MOST_PAUSES or 1 - closed.mean() < _LEAST_OPEN:
        return Hours()
    if span >= WEEK:
        daily, weekly = np.tile(closed, WEEK // DAY), _closed(events, WEEK, resolution)
        for run in _runs(weekly := _only_long(weekly, 0 if span >= 2 * WEEK else _DAY_OFF)):
            weekly[run] = (~daily[run]).sum() * _GRAIN >= _LONG_PAUSE
        closed = daily | weekly if weekly.any() else closed
    edges = _GRAIN * np.flatnonzero(np.diff(~closed, prepend=False, append=False)).reshape(-1, 2)
    return Hours(len(closed) * _GRAIN, tuple((begin, end) for begin, end in edges.tolist()))


def idle_days(events: np.ndarray, hours: Hours) -> Spans:
    """The days on which nothing happened, although the `hours` would have had much: holidays, or holes in the log."""
    days = np.arange(events.min() // DAY, events.max() // DAY + 1)
    counts = np.bincount((events // DAY - days[0]).astype(int))
    open_time = np.diff(hours.worked(DAY * np.append(days, days[-1] + 1)))
    is_idle = (counts == 0) & (len(np.unique(events)) * open_time > _MISSED_EVENTS * open_time.sum())
    return DAY * np.column_stack([days[is_idle], days[is_idle] + 1])

"""What a visitor to a line would see through one run: the parts at each station, and its machines' states."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxteg.model.measures import spelled
from jaxteg.model.plant import Plant, Station
from jaxteg.studies.sample_path.timeline import StateSpan, Timeline


class Count(NamedTuple):
    """A whole number through time. It is 0 at first, and takes each of the `values` at its entry in `times`."""

    times: np.ndarray
    values: np.ndarray

    @classmethod
    def of_spans(cls, spans: list[StateSpan], end: float) -> Count:
        """How many of the spans are under way. Those that last until the `end` of the log go on."""
        times = np.array([span.start for span in spans] + [span.end for span in spans if span.end < end])
        order = times.argsort(kind="stable")
        return cls(times[order], np.where(order < len(spans), 1, -1).cumsum())

    def at(self, times: np.ndarray) -> np.ndarray:
        return np.append(0, self.values)[np.searchsorted(self.times, times, "right")]


class StationScene(NamedTuple):
    waiting: Count  # in its queue, or on the belt before it
    finished: Count  # and waiting to move on
    machines: Count  # or people on duty
    is_off: Count  # 1 while its calendar is at rest
    states: dict[tuple[str, str], Count]  # the machines in each state and cause; the rest are starved or off


class Scene(NamedTuple):
    stations: list[StationScene]
    counters: dict[str, Count]  # by their words, such as "finished"


def scene_of(timeline: Timeline) -> Scene:
    line = timeline.model.line
    assert line is not None and timeline.has_stations
    stations = [_of_station(timeline, line, station) for station in line.stations.values()]
    counts = {words: _count(timeline, values) for words, values in _counters(timeline, line).items()}
    return Scene(stations, {words: count for words, count in counts.items() if len(count.times) or words == "finished"})


def _count(timeline: Timeline, by_iteration: np.ndarray | float) -> Count:
    values = np.nan_to_num(np.broadcast_to(by_iteration, timeline.log.iterations)[timeline.lasting], posinf=0).round()
    changes = np.flatnonzero(np.diff(values, prepend=0))
    return Count(timeline.times[timeline.lasting[changes]], values[changes].astype(int))


def _of_station(timeline: Timeline, line: Plant, station: Station) -> StationScene:
    around, spans = line.surroundings(station), dict[tuple[str, str], list[StateSpan]]()
    for span in (span for track in timeline.rows.get(station.name, ()) for span in track):
        spans.setdefault((span.state, span.cause), []).append(span)
    waiting = sum(map(timeline.tokens, {*around.entrances, *around.queues})) + sum(map(timeline.busy, around.belts))
    return StationScene(
        _count(timeline, waiting),
        _count(timeline, sum(map(timeline.tokens, around.finished))),
        _count(timeline, timeline.now(timeline.model.expression(line.servers_of(station)))),
        _count(timeline, 1 * (timeline.calendar(station.calendar) == 0) if station.calendar else 0),
        {state: Count.of_spans(listed, timeline.end) for state, listed in spans.items()},
    )


def _counters(timeline: Timeline, line: Plant) -> dict[str, np.ndarray | float]:
    def by_words() -> Iterator[tuple[str, np.ndarray]]:
        yield "finished", timeline.done(timeline.model.output)
        yield from ((loss, timeline.done(step)) for loss, steps in line.losing.items() for step in steps)
        yield from ((words, timeline.tokens(place)) for place, words in line.outside_places.items())
        for name in line.resources:
            share = timeline.now(timeline.model.scope.expression(spelled("utilization", name)))
            yield f"{name} in use", np.nan_to_num(share) * timeline.now(timeline.model.expression(line.units_of(name)))

    totals: dict[str, np.ndarray | float] = {}
    for words, values in by_words():
        totals[words] = totals.get(words, 0) + values
    return totals

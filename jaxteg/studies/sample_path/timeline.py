"""From an event log to what each machine was doing when: working, down, set up, blocked or off."""

from __future__ import annotations

from bisect import bisect, bisect_left
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from heapq import heappop, heappush
from itertools import chain, groupby, pairwise, repeat
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from jaxteg.kernels.random.repairs import Piece, pieces
from jaxteg.kernels.random.samplers import sampler
from jaxteg.kernels.random.streams import seed_key
from jaxteg.model.measures import measure_key, spelled
from jaxteg.model.plant import Station
from jaxteg.studies.sample_path.history import SAME, History

OF_BLOCKING = ["blocked(any)"]  # for `Model.measuring`, so that a line's net has the places which show blocking


class StateSpan(NamedTuple):
    state: str  # one of `measures.STATES`, or `crew_wait`
    start: float
    end: float
    cause: str = ""  # of a stop, at a station with `downtime`


Stay = list[StateSpan]  # what one machine does without a break, such as one firing
Track = list[StateSpan]  # all that one machine does, in order


class Timeline(History):
    """A logged run, machine by machine."""

    @cached_property
    def rows(self) -> dict[str, list[Track]]:
        """The tracks of each station, or else of each timed transition. Firings that overlap get a track each."""
        activities, packed = self.log.net.activities, partial(_tracks, rounding=SAME * self.end)
        if self.has_stations:
            assert self.model.line is not None
            rows = {
                name: list(self._of_machines(station))
                if station.has_machines_apart
                else [self._with_stops_by_clock(station, track) for track in packed(self._of_station(station))]
                for name, station in self.model.line.stations.items()
            }
        else:
            order = [*map(self.indices.get, self.model.transitions), *range(len(activities))]
            indices = (index for index in dict.fromkeys(order) if index is not None)
            rows = {activities[index].label: packed(self._stays(index, "working")) for index in indices}
        return {name: tracks for name, tracks in rows.items() if tracks}

    @property
    def has_stations(self) -> bool:
        return self.model.line is not None and self.model.transitions.keys() >= self.model.line.transitions

    def _stays(self, index: int, state: str, causes: Sequence[str] = ()) -> Iterator[Stay]:
        """The stays of one activity. A firing that lost a race has done nothing, and is left out.

        `causes` names those of its delay.
        """
        activity, firings, log = self.log.net.activities[index], self.firings[index], self.log
        if activity.delay.is_zero:
            return
        speed = self.speed(index)
        progress = np.append(0, np.cumsum(speed * np.diff(self.times)))
        pauses = list(self.stretches(speed == 0))
        parts: Iterator[list[Piece]] = repeat([Piece(np.inf)])
        if activity.delay.fails:  # the log has no repairs, so they are drawn again from the same random numbers
            delay = sampler(activity.delay, self.design, seed_key(log.seed), activity.name)
            parts = pieces(activity.delay, delay, log.replication, steady=log.until is None and not self.model.runs_out)
        if activity.delay.fails and self.model.products:  # the parts' times differ from those just drawn
            ends = (log.iterations if firing.finished_in is None else firing.finished_in + 1 for firing in firings)
            parts = _cut(parts, (progress[end] - progress[f.started_in] for f, end in zip(firings, ends, strict=True)))
        for firing, its_parts in zip(firings, parts, strict=False):
            end = self.end if firing.finished_in is None else firing.due
            if end <= firing.start or (firing.finished_in is None and activity.races):
                continue
            if len(its_parts) == 1 and not its_parts[0].cause:  # as most are
                yield _with_pauses(StateSpan(state, firing.start, end), pauses)
                continue
            runs = [(kind, sum(p.length for p in run)) for kind, run in groupby(its_parts, lambda p: p.cause)]
            done = progress[firing.started_in] + np.cumsum([length for _, length in runs[:-1]])
            cuts = np.interp(done, progress, self.times).clip(firing.start, end).tolist()
            states = ("down" if cause else state for cause, _ in runs)
            names = (causes[cause - 1] if cause and causes else "" for cause, _ in runs)
            spans = map(StateSpan, states, [firing.start, *cuts], [*cuts, end], names)
            yield [piece for span in spans for piece in _with_pauses(span, pauses)]

    def _of_station(self, station: Station) -> Iterator[Stay]:
        line = self.model.line
        assert line is not None
        named = list(station.causes_in_work) if "downtime" in station.keys else []
        yield from self._stays(self.indices[station.name], "working", named)
        for setup in line.setups_of(station):
            yield from self._stays(self.indices[setup], "setup")
        for cause in station.causes_by_parts:
            stays = self._stays(self.indices[line.stops_of(station, cause)[None][0]], "down", [cause])
            yield from filter(None, ([span for span in stay if span.cause] for stay in stays))
        if measure_key("blocked", station.name) in self.model.measures:
            share = self.now(self.model.scope.expression(spelled("blocked", station.name)))
            machines = np.ceil(np.nan_to_num(share) * self.now(self.model.expression(line.servers_of(station))) - SAME)
            for count in range(int(machines.max(initial=0))):
                yield from ([StateSpan("blocked", *stretch)] for stretch in self.stretches(machines > count))

    def _with_stops_by_clock(self, station: Station, track: Track) -> Track:
        if not station.between_stops:
            return track
        stretches = self.stretches(self.speed(self.indices[station.name]) == 0)
        stops = (StateSpan("down", *stretch, *station.causes) for stretch in stretches)
        return sorted([*(span for span in track if span.state != "off"), *stops], key=lambda span: span.start)

    def _of_machines(self, station: Station) -> Iterator[Track]:
        """The tracks of a station whose machines the net tells apart. Each part's work is a span of its own."""
        assert self.model.line is not None
        scope = replace(self.model.scope, named={})  # a station's measure may have the name of its transition's
        for states, work in zip(self.model.line.machine_states(station), self.model.line.work_of(station), strict=True):
            track, is_open = list[StateSpan](), np.ones(self.log.iterations, bool)
            starts = np.array([firing.start for firing in self.firings[self.indices[work]]])
            for (state, cause), text in states.items():
                holds = is_open & (self.now(scope.expression(text)) > 0)
                is_open &= ~holds
                for start, end in self.stretches(holds):
                    within = starts[np.searchsorted(starts, start, "right") : np.searchsorted(starts, end)]
                    cuts = pairwise([start, *(within.tolist() if state == "working" else ()), end])
                    track += (StateSpan(state, *span, cause) for span in cuts)
            if track:
                yield sorted(track, key=lambda span: span.start)


def _tracks(stays: Iterable[Stay], rounding: float) -> list[Track]:
    """Pack stays into tracks. Each takes the track that was freed last, so a part is blocked where it was made."""
    tracks: list[Track] = []
    in_use: list[tuple[float, int]] = []  # a heap of each track's end and negated position
    free: list[int] = []
    for stay in sorted(filter(None, stays), key=lambda spans: (spans[0].start, spans[0].state != "blocked")):
        while in_use and in_use[0][0] <= stay[0].start + rounding:
            free.append(-heappop(in_use)[1])
        if not free:
            free.append(len(tracks))
            tracks.append([])
        tracks[position := free.pop()].extend(stay)
        heappush(in_use, (stay[-1].end, -position))
    return tracks


def _cut(firings: Iterator[list[Piece]], lengths: Iterable[float]) -> Iterator[list[Piece]]:
    """One machine's work and repairs, cut anew into firings of these lengths."""
    pieces = chain.from_iterable(firings)
    piece = Piece(0.0)
    for length in lengths:
        taken = []
        while piece.length < length:
            taken.append(piece)
            length, piece = length - piece.length, next(pieces, Piece(np.inf))
        yield [*taken, piece._replace(length=length)]
        piece = piece._replace(length=piece.length - length)


def _with_pauses(span: StateSpan, pauses: list[tuple[float, float]]) -> Stay:
    """The span in pieces, with the state `off` wherever one of the `pauses`, which are in order, overlaps it."""
    parts, start = [], span.start
    for first, last in pauses[
        bisect(pauses, start, key=itemgetter(1)) : bisect_left(pauses, span.end, key=itemgetter(0))
    ]:
        parts.append(span._replace(start=start, end=max(first, start)))
        parts.append(StateSpan("off", max(first, start), start := min(last, span.end)))
    return [part for part in (*parts, span._replace(start=start) if parts else span) if part.end > part.start]

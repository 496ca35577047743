"""From an event log to what each machine was doing when: working, down, set up, blocked or off."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import chain, groupby, pairwise, repeat
from typing import NamedTuple

import numpy as np

from jaxteg.kernels.random.repairs import Piece, pieces
from jaxteg.kernels.random.samplers import sampler
from jaxteg.kernels.random.streams import seed_key
from jaxteg.model.expressions.scope import parsed
from jaxteg.model.expressions.tree import ONE, Expr, evaluate
from jaxteg.model.measures import OF_FORMULA, Measure, measure_key, spelled
from jaxteg.model.plant import Station
from jaxteg.studies.sample_path.log import EventLog

_SAME = 1e-9  # of the log's length: instants this close are one


class StateSpan(NamedTuple):
    state: str  # one of `measures.STATES`, or `crew_wait`
    start: float
    end: float
    cause: str = ""  # of a stop, at a station with `downtime`


Stay = list[StateSpan]  # what one machine does without a break, such as one firing
Track = list[StateSpan]  # all that one machine does, in order


def timeline(log: EventLog) -> dict[str, list[Track]]:
    """The tracks of each station of a line, or else of each timed transition. Firings that overlap get a track each."""
    history, line = _Replay(log), log.model.line
    packed = partial(_tracks, rounding=_SAME * history.end)
    if line is not None and log.model.transitions.keys() >= line.transitions:
        rows = {
            name: list(history.of_machines(station))
            if station.has_machines_apart
            else [history.with_stops_by_clock(station, track) for track in packed(history.of_station(station))]
            for name, station in line.stations.items()
        }
    else:
        order = [*map(history.indices.get, log.model.transitions), *range(len(log.net.activities))]
        indices = (index for index in dict.fromkeys(order) if index is not None)
        rows = {log.net.activities[index].label: packed(history.firings(index, "working")) for index in indices}
    return {name: tracks for name, tracks in rows.items() if tracks}


def _tracks(stays: Iterable[Stay], rounding: float) -> list[Track]:
    """Pack stays into tracks. Each takes the track that was freed last, so a part is blocked where it was made."""
    tracks: list[Track] = []
    for stay in sorted(stays, key=lambda spans: (spans[0].start, spans[0].state != "blocked")):
        free = [track for track in tracks if track[-1].end <= stay[0].start + rounding]
        if free:
            max(free, key=lambda track: track[-1].end).extend(stay)
        else:
            tracks.append(stay)
    return tracks


class _Replay:
    """A log replayed. Arrays have an entry for each iteration, which holds from its starts until its finish."""

    def __init__(self, log: EventLog) -> None:
        self.log, self.model, self.design = log, log.model, log.design
        times = np.zeros(log.iterations + 1)
        for k, time in [*log.turns.items(), *((firing.finished_in, firing.due) for firing in log.firings)]:
            if k is not None:
                times[k + 1] = time
        self.times = np.maximum.accumulate(times)
        self.end = float(self.times[-1])
        self.indices = {
            activity.name: index for index, activity in enumerate(log.net.activities) if not activity.is_hold
        }

    def _running_total(self, at_start: np.ndarray, at_finish: np.ndarray) -> np.ndarray:
        """The sum so far of what each activity adds when it starts and when it finishes."""
        changes = np.zeros(self.log.iterations + 2)
        activities, started, finished = self._columns
        np.add.at(changes, started, at_start[activities])
        np.add.at(changes, finished + 1, at_finish[activities])
        return changes.cumsum()[: self.log.iterations]

    @cached_property
    def _columns(self) -> np.ndarray:
        """Each firing's activity, and the iterations in which it started and finished, as three rows."""
        last = self.log.iterations
        rows = [
            (firing.activity, firing.started_in, last if firing.finished_in is None else firing.finished_in)
            for firing in self.log.firings
        ]
        return np.array(rows, int).reshape(-1, 3).T

    def _now(self, expr: Expr) -> np.ndarray:
        """The value of an expression in each iteration. Its measures stand for their instantaneous values."""
        leaves = {name: self._leaf(Measure.named(name)) for name in expr.leaves("measure")}
        return np.broadcast_to(evaluate(expr, {**self._values, **leaves}), self.log.iterations)

    @cached_property
    def _values(self) -> dict[str, float]:
        return {name: self.design[name] for name in self.model.variables}

    def _leaf(self, measure: Measure) -> np.ndarray:
        kind, subject = measure
        if kind in OF_FORMULA:
            return self._now(self.model.scope.formula(parsed(subject), "places"))
        if kind == "calendar":
            calendar = self.model.calendars[subject]
            lengths, values = (
                np.array([evaluate(e, self._values) for e in exprs]) for exprs in (calendar.lengths, calendar.values)
            )
            middles = (self.times[:-1] + self.times[1:]) / 2 % lengths.sum()
            return values[np.searchsorted(lengths.cumsum(), middles, "right").clip(max=len(values) - 1)]
        if kind == "utilization":
            index = self.indices[subject]
            is_subject, activity = np.arange(len(self.log.net.activities)) == index, self.log.net.activities[index]
            busy = self._running_total(1.0 * is_subject, -1.0 * is_subject)
            return np.where(self._speed(index) > 0, busy, 0) / self._now(activity.servers or ONE)
        place, numbers = list(self.model.places).index(subject), self.log.net.numbers(self.design)
        effects = (
            np.array([getattr(amounts, when).get(place, 0) for amounts in numbers])
            for when in ("at_start", "at_finish")
        )
        return self.log.net.initial(self.design)[place] + self._running_total(*effects)

    def _speed(self, activity: int) -> np.ndarray:
        return self._now(self.log.net.activities[activity].speed or ONE)

    def _stretches(self, flags: np.ndarray) -> Iterator[tuple[float, float]]:
        """The start and end of each stretch in which `flags` hold. Iterations that take no time are ignored."""
        lasting = np.flatnonzero(np.diff(self.times) > _SAME * self.end)
        edges = np.flatnonzero(np.diff(flags[lasting].astype(int), prepend=0, append=0)).reshape(-1, 2)
        return ((float(self.times[lasting[first]]), float(self.times[lasting[last - 1] + 1])) for first, last in edges)

    def firings(self, index: int, state: str, causes: Sequence[str] = ()) -> Iterator[Stay]:
        """The stays of one activity. A firing that lost a race has done nothing, and is left out.

        `causes` names those of its delay.
        """
        activity, speed, log = self.log.net.activities[index], self._speed(index), self.log
        progress = np.append(0, np.cumsum(speed * np.diff(self.times)))
        pauses = list(self._stretches(speed == 0))
        parts: Iterator[list[Piece]] = repeat([Piece(np.inf)])
        if activity.delay.fails:  # the log has no repairs, so they are drawn again from the same random numbers
            delay = sampler(activity.delay, self.design, seed_key(log.seed), activity.name)
            parts = pieces(activity.delay, delay, log.replication, steady=log.until is None and not self.model.runs_out)
        firings = [firing for firing in log.firings if firing.activity == index]
        if activity.delay.fails and self.model.products:  # the parts' times differ from those just drawn
            ends = (log.iterations if firing.finished_in is None else firing.finished_in + 1 for firing in firings)
            parts = _cut(parts, (progress[end] - progress[f.started_in] for f, end in zip(firings, ends, strict=True)))
        for firing, its_parts in zip(firings, parts, strict=False):
            end = self.end if firing.finished_in is None else firing.due
            if end <= firing.start or (firing.finished_in is None and activity.races):
                continue
            runs = [(kind, sum(p.length for p in run)) for kind, run in groupby(its_parts, lambda p: p.cause)]
            done = progress[firing.started_in] + np.cumsum([length for _, length in runs[:-1]])
            cuts = np.interp(done, progress, self.times).clip(firing.start, end).tolist()
            states = ("down" if cause else state for cause, _ in runs)
            names = (causes[cause - 1] if cause and causes else "" for cause, _ in runs)
            spans = map(StateSpan, states, [firing.start, *cuts], [*cuts, end], names)
            yield [piece for span in spans for piece in _with_pauses(span, pauses) if piece.end > piece.start]

    def of_station(self, station: Station) -> Iterator[Stay]:
        line = self.model.line
        assert line is not None
        named = list(station.causes_in_work) if "downtime" in station.keys else []
        yield from self.firings(self.indices[station.name], "working", named)
        for setup in line.setups_of(station):
            yield from self.firings(self.indices[setup], "setup")
        for cause in station.causes_by_parts:
            stays = self.firings(self.indices[line.stops_of(station, cause)[None][0]], "down", [cause])
            yield from filter(None, ([span for span in stay if span.cause] for stay in stays))
        if measure_key("blocked", station.name) in self.model.measures:
            share = self._now(self.model.scope.expression(spelled("blocked", station.name)))
            machines = np.ceil(
                np.nan_to_num(share) * self._now(self.model.expression(line.servers_of(station))) - _SAME
            )
            for count in range(int(machines.max(initial=0))):
                yield from ([StateSpan("blocked", *stretch)] for stretch in self._stretches(machines > count))

    def with_stops_by_clock(self, station: Station, track: Track) -> Track:
        if not station.between_stops:
            return track
        stretches = self._stretches(self._speed(self.indices[station.name]) == 0)
        stops = (StateSpan("down", *stretch, *station.causes) for stretch in stretches)
        return sorted([*(span for span in track if span.state != "off"), *stops], key=lambda span: span.start)

    def of_machines(self, station: Station) -> Iterator[Track]:
        """The tracks of a station whose machines the net tells apart. Each part's work is a span of its own."""
        assert self.model.line is not None
        scope = replace(self.model.scope, named={})  # a station's measure may have the name of its transition's
        for states, work in zip(self.model.line.machine_states(station), self.model.line.work_of(station), strict=True):
            track, is_open = list[StateSpan](), np.ones(self.log.iterations, bool)
            starts = np.array([firing.start for firing in self.log.firings if firing.activity == self.indices[work]])
            for (state, cause), text in states.items():
                holds = is_open & (self._now(scope.expression(text)) > 0)
                is_open &= ~holds
                for start, end in self._stretches(holds):
                    within = starts[np.searchsorted(starts, start, "right") : np.searchsorted(starts, end)]
                    cuts = pairwise([start, *(within.tolist() if state == "working" else ()), end])
                    track += (StateSpan(state, *span, cause) for span in cuts)
            if track:
                yield sorted(track, key=lambda span: span.start)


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


def _with_pauses(span: StateSpan, pauses: list[tuple[float, float]]) -> Iterator[StateSpan]:
    """The span in pieces, with the state `off` wherever a pause overlaps it. Some pieces may be empty."""
    start = span.start
    for first, last in (pause for pause in pauses if pause[0] < span.end and pause[1] > span.start):
        yield span._replace(start=start, end=max(first, start))
        yield StateSpan("off", max(first, start), start := min(last, span.end))
    yield span._replace(start=start)

"""The graph of a design's states. `explore` runs the compiled walk, grows its tables, and stops it at the limits.

A state is a marking with the phases of the firings in progress. An arc is one step of chance with all that follows
without a choice, so a state that takes no time is kept only where lots are drawn. The walk is breadth first, and an
unbounded net would take long to reach the limit on states. So a second walk goes on from the state with most tokens.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxteg.kernels.events.arrays import CounterState
from jaxteg.kernels.events.faults import bad_speed
from jaxteg.kernels.exact.compiled import tables
from jaxteg.kernels.exact.compiled.tables import (
    GROUP,
    HAS_FOLLOWED,
    MOST_FORCED_STEPS,
    MOST_STREAKS,
    PART_SYMBOLS,
    STREAK_NUMBERS,
    TAKES_TIME,
    Status,
)
from jaxteg.kernels.exact.refusal import NoExactAnswerError
from jaxteg.kernels.exact.rules import WiredNet, where_is
from jaxteg.model import limits
from jaxteg.model.errors import InputError, listing
from jaxteg.runtime.numba_loops.records import Rows, as_rows, blank
from jaxteg.runtime.shapes import DType

_ARCS_PER_STATE = limits.ARCS_OF_CHAIN / limits.STATES
_GROUPS_PER_STATE = 100  # on average, packed for all its arcs
_BYTES_PER_STATE = 100  # on average, packed
_LACKS = Status.NO_STATES, Status.NO_ARCS, Status.NO_BYTES, Status.NO_LABELS
_FIRST_ROOM = 4096  # rows of each table
_CLIMB_FROM = 20_000  # states, at which `_climb` tests whether a net is unbounded
_WORTH_CLIMBING = 4 * _CLIMB_FROM  # states: under a smaller limit the walk itself soon stops
_LONGEST_CLIMB, _CLIMBING_WORK = 2_000_000, 0.25  # states, and the share of the work that those may take
_GROUPS_PER_CALL = 2**17  # some hundredths of a second
_NUMBERS_PER_PIECE = 2**18  # so that they stay in the cache


class TooManyStatesError(NoExactAnswerError):
    """The walk passed a limit. The net may be unbounded, or only large."""


class Levels(NamedTuple):
    """The quantities that are averaged over time, with a row for each state that was asked for."""

    tokens: np.ndarray  # by counter
    working: np.ndarray  # by activity: its firings that make progress
    down: np.ndarray  # those of them that are in repair


@dataclass(frozen=True, eq=False)
class StateGraph:
    """State 0 is the first. State s has the arcs from `starts[s]` up to `starts[s + 1]`."""

    wired: WiredNet
    walk: tables.Workspace
    size: int
    starts: np.ndarray
    targets: np.ndarray
    rates: np.ndarray
    arc_labels: np.ndarray
    labels: np.ndarray  # as `tables.Label`

    @property
    def activities(self) -> int:
        return len(self.wired.net.activities)

    @property
    def symbols(self) -> int:
        """How many things can happen along an arc: see `tables.Label`."""
        return self.activities + len(PART_SYMBOLS)

    @cached_property
    def takes_time(self) -> np.ndarray:
        return self.walk.graph.kinds[: self.size] & TAKES_TIME > 0

    @cached_property
    def has_followed(self) -> np.ndarray:
        return self.walk.graph.kinds[: self.size] & HAS_FOLLOWED > 0

    @property
    def highest(self) -> np.ndarray:
        """The most that each counter ever has, if only for an instant."""
        return self.walk.graph.highest

    def by_arc(self, by_state: np.ndarray) -> np.ndarray:
        """For each arc, the value of the state that it leaves."""
        return np.repeat(by_state, np.diff(self.starts))

    def finishes(self, label: int) -> list[int]:
        """The activities that finish along an arc with this label, in order."""
        backwards = []
        while label:
            backwards.append(int(self.labels["symbol"][label]))
            label = self.labels["parent"][label]
        return backwards[::-1]

    def by_label(self, by_symbol: np.ndarray) -> np.ndarray:
        """For each label, the sum of the values of its symbols."""
        totals, above = np.r_[0, by_symbol[self.labels["symbol"][1:]]], self.labels["parent"]
        while above.any():  # each round doubles the number of symbols that are summed
            totals, above = totals + totals[above], above[above]
        return totals

    def by_symbol(self, by_label: np.ndarray) -> np.ndarray:
        """For each symbol, the sum of the values of the labels that have it, each as often as it does."""
        totals = np.zeros(self.symbols)
        labels = np.flatnonzero(by_label[1:]) + 1
        amounts = by_label[labels]
        while len(labels):
            totals += np.bincount(self.labels["symbol"][labels], amounts, self.symbols)
            labels = self.labels["parent"][labels]
            labels, amounts = labels[labels > 0], amounts[labels > 0]
        return totals

    def levels(self, states: np.ndarray) -> Levels:
        from jaxteg.kernels.exact.compiled.walk import read_levels

        net = self.wired.net
        widths = len(self.wired.initial), len(net.activities), len(net.activities)
        levels = Levels(*(np.empty((len(states), width)) for width in widths))
        read_levels(self.walk, np.ascontiguousarray(states, np.int64), *levels)
        return levels

    def levels_in_pieces(self, states: np.ndarray) -> Iterator[tuple[np.ndarray, Levels]]:
        size = _NUMBERS_PER_PIECE // (len(self.wired.initial) + len(self.wired.net.activities)) + 1
        return ((piece, self.levels(piece)) for piece in np.split(states, range(size, len(states), size)))

    def marking(self, state: int) -> dict[str, int]:
        """The places that hold tokens, of those that tell states apart."""
        tokens, stored = self.levels(np.array([state])).tokens[0], self.wired.rules.stored
        return {name: int(tokens[c]) for name, c in self.wired.net.places.items() if tokens[c] and c in stored}


def explore(wired: WiredNet, most_states: int, tick: Callable[[], None] = lambda: None) -> StateGraph:
    """The graph of all reachable states.

    `most_states` counts those that take no time too. `tick` is called now and then.
    """
    walker, has_climbed = _Walker(wired, most_states), most_states < _WORTH_CLIMBING
    while not walker.is_done:
        walker.go_on()
        tick()
        if not has_climbed and walker.progress["states"] > _CLIMB_FROM:
            _climb(wired, min(most_states, _LONGEST_CLIMB))
            has_climbed = True
    graph, (states, arcs, labels) = walker.walk.graph, walker.progress[["states", "arcs", "labels"]].tolist()
    spent = {name: _zeros(0, getattr(graph, name).dtype) for name in ("slots", "targets", "rates", "arc_labels")}
    arc_tables = graph.starts[: states + 1], graph.targets[:arcs], graph.rates[:arcs], graph.arc_labels[:arcs]
    walk = walker.walk._replace(graph=graph._replace(**spent))
    return StateGraph(wired, walk, states, *arc_tables, graph.labels[:labels])


def _climb(wired: WiredNet, most_states: int) -> None:
    """Refuse a net that passes the limit on tokens along a path that always goes to the state with most tokens."""
    walker = _Walker(wired, most_states)
    walker.progress["climbs"] = True
    while not walker.is_done and walker.progress["states"] < most_states / 2 and walker.work < _CLIMBING_WORK:
        walker.go_on()


def _zeros(size: int, kind: DType) -> Rows:
    return as_rows(np.zeros(size, kind))


class _Walker:
    """Holds the tables of one compiled walk, and grows them as it goes."""

    def __init__(self, wired: WiredNet, most_states: int) -> None:
        self.wired, self.most_states, net = wired, most_states, wired.net
        symbols, stored = len(net.activities) + len(PART_SYMBOLS), len(wired.rules.stored)
        self.progress = blank(tables.WalkStatus, (), labels=1 + symbols, room_for_labels=1 + symbols)
        empty = {"packed": np.uint8, "offsets": np.int64, "kinds": np.uint8, "slots": np.int64, "rates": float}
        empty |= dict.fromkeys(("starts", "targets", "arc_labels"), np.int32)
        graph = tables.PackedGraph(
            progress=self.progress,
            labels=blank(tables.Label, 1 + symbols, symbol=np.arange(-1, symbols)),
            highest=as_rows(wired.initial.copy()),
            **{name: _zeros(0, kind) for name, kind in empty.items()},
        )
        choices = 4 * len(wired.rules.starters)  # finishers and contenders, of `base` and of `work`
        ranks = 4 * (MOST_STREAKS + MOST_FORCED_STEPS)  # twice what `streaks.tidy` needs for instants and serials
        numbers = stored + STREAK_NUMBERS * MOST_STREAKS + GROUP
        spaces = (_zeros(size, np.int64) for size in (choices, ranks, numbers))
        self.walk = tables.Workspace(wired.rules, graph, self._first_state(), self._first_state(), *spaces)
        self._make_room(_LACKS)

    def _first_state(self) -> tables.UnpackedState:
        wired = self.wired
        has_streaks = len(wired.rules.queues) or wired.rules.servers["is_listed"].any()
        streaks = blank(tables.Streak, MOST_STREAKS + 2 if has_streaks else 0)
        counts = wired.initial[list(wired.wiring.queues)]
        if len(queues := np.flatnonzero(counts)) > MOST_STREAKS:
            raise self._tangled()
        streaks["owner"][: len(queues)] = len(wired.net.activities) + queues
        streaks["count"][: len(queues)] = counts[queues]
        counters = blank(CounterState, len(wired.initial), tokens=wired.initial)
        return tables.UnpackedState(blank(tables.Head, (), streaks=len(queues)), counters, streaks)

    @property
    def is_done(self) -> bool:
        return bool(self.progress["status"] == Status.DONE)

    @property
    def work(self) -> float:
        """The work so far, as a share of the limit."""
        return int(self.progress["groups"]) / (_GROUPS_PER_STATE * self.most_states)

    def go_on(self) -> None:
        from jaxteg.kernels.exact.compiled.walk import walk_on

        if self.work > 1:
            raise self._too_many(f"{GROUP * _GROUPS_PER_STATE * self.most_states:,} token counts along its arcs")
        walk_on(self.walk, _GROUPS_PER_CALL)
        status, culprit, model = self.progress["status"], int(self.progress["culprit"]), self.wired.structure
        if status in _LACKS:
            self._make_room([status])
        elif status == Status.CROWDED:
            raise TooManyStatesError(f"{self.wired.crowded(culprit)}, so the net may have no bound", model.source)
        elif status == Status.TANGLED:
            raise self._tangled()
        elif status == Status.BAD_SPEED:
            raise self._bad_speed(culprit)

    def _tangled(self) -> TooManyStatesError:
        cause = f"a state has over {MOST_STREAKS:,} tokens or firings whose order matters, so the net may have no bound"
        return TooManyStatesError(cause, self.wired.structure.source)

    def _bad_speed(self, culprit: int) -> InputError:
        net, tokens = self.wired.net, self.walk.base.counters["tokens"]
        activity = net.activities[culprit]
        read = listing(f"{net.counters[c].name}={tokens[c]}" for c in net.read_by(activity.speed))
        return bad_speed(activity.name, f"negative or not finite with {read}", where_is(self.wired.structure, activity))

    def _make_room(self, full: Collection[int]) -> None:
        """Double the tables that these statuses name."""
        progress, most = self.progress, self.most_states
        if Status.NO_STATES in full:
            room = self._double("room_for_states", ("offsets", "kinds", "starts"), most, f"{most:,} states", spare=1)
            slots = _zeros(2 << (room - 1).bit_length(), np.int64)
            self.walk = self.walk._replace(graph=self.walk.graph._replace(slots=slots))
            progress["indexed"], progress["slot_mask"] = 0, len(slots) - 1
        if Status.NO_ARCS in full:
            most_arcs = int(_ARCS_PER_STATE * most)
            what = f"{most_arcs:,} arcs between states"
            self._double("room_for_arcs", ("targets", "rates", "arc_labels"), most_arcs, what)
        if Status.NO_BYTES in full:
            most_bytes = _BYTES_PER_STATE * most
            self._double("room_for_bytes", ("packed",), most_bytes, f"{most_bytes / 1e6:.3g} MB of states")
        if Status.NO_LABELS in full:
            what = f"{most:,} sequences of firings that take no time"
            self._double("room_for_labels", ("labels",), most + 2 * len(self.wired.net.activities), what)
        progress["status"] = Status.GOING

    def _double(self, room: str, names: tuple[str, ...], most: int, what: str, spare: int = 0) -> int:
        """Double the field `room` of the progress up to `most`, give it, and grow the named tables to that and `spare`.

        `what` is the limit in words, for the error once it is reached.
        """
        if (size := int(self.progress[room])) >= most:
            raise self._too_many(what)
        self.progress[room] = size = min(max(2 * size, _FIRST_ROOM), most)
        for name in names:  # one at a time, so that few are held twice
            old = getattr(self.walk.graph, name)
            larger = _zeros(size + spare, old.dtype)
            larger[: len(old)] = old
            self.walk = self.walk._replace(graph=self.walk.graph._replace(**{name: larger}))
        return size

    def _too_many(self, what: str) -> TooManyStatesError:
        net, tokens = self.wired.net, self.walk.graph.highest[: len(self.wired.net.places)]
        gained = (tokens - self.wired.initial.max()) * np.isin(np.arange(len(tokens)), self.wired.rules.stored)
        cause = f"the net has over {what}, which is the limit"
        if gained.max(initial=0) > 0:
            cause += f'; place "{net.counters[gained.argmax()].name}" had reached {tokens[gained.argmax()]:,} tokens'
        return TooManyStatesError(cause, self.wired.structure.source)

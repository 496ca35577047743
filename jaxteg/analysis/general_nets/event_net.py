"""A general net as plain tables of conditions and effects, for the event-driven kernel and the MILP.

A capacity becomes a place of free room, and a holding time becomes a transition with infinite
servers. After that a firing is only: some conditions, an effect at its start, and one at its finish.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from jaxteg.model.calendars import Calendar
from jaxteg.model.delays import Delay
from jaxteg.model.errors import InputError, listing
from jaxteg.model.expressions.scope import reads
from jaxteg.model.expressions.tree import ONE, ZERO, Expr, apply, evaluate
from jaxteg.model.model import Model
from jaxteg.model.net import Transition
from jaxteg.model.products.graph import PartGraph, part_graph

Amounts = dict[int, Expr]  # by counter


class Counter(NamedTuple):
    """`role` is a `place`, the `room` in one, or its tokens that are `held` or `ready` under a holding time."""

    name: str
    role: str
    tokens: Expr


@dataclass
class Activity:
    """A transition, or the holding of a place's tokens. Its `Amounts` are its arcs."""

    name: str
    delay: Delay
    servers: Expr | None
    priority: Expr = ZERO
    weight: Expr = ONE
    races: bool = False
    guard: Expr | None = None
    speed: Expr | None = None
    exists: Expr = ONE  # 0 where its weight is 0, and in the alternatives of an aggregate that lack it
    first_come: tuple[str, ...] = ()
    in_turn: tuple[str, ...] = ()
    counts: bool = False  # as in `Transition`
    is_hold: bool = False
    ripens: bool = False  # whether it is the `batch_timeout` of the transition with its name. It is a hold too.
    needs: Amounts = field(default_factory=dict)  # to start, it needs at least these tokens
    below: Amounts = field(default_factory=dict)  # and fewer than these (inhibitors)
    at_start: Amounts = field(default_factory=dict)  # the change to each counter
    at_finish: Amounts = field(default_factory=dict)
    takes: Amounts = field(default_factory=dict)  # from each place, counted when the tokens leave it
    gives: Amounts = field(default_factory=dict)

    def servers_at(self, design: Mapping[str, Any]) -> float:
        if not evaluate(self.exists, design):
            return 0
        return np.inf if self.servers is None else float(evaluate(self.servers, design))

    @property
    def arcs(self) -> dict[str, Amounts]:
        """The six kinds of `Amounts`, by the names of their fields."""
        return {part: getattr(self, part) for part in ActivityAmounts._fields}

    @property
    def label(self) -> str:
        return f"hold({self.name})" if self.is_hold else self.name


class Lack(NamedTuple):
    """A reason for an activity not to start: a counter is below `tokens`, or for an inhibitor at least that."""

    counter: int
    tokens: int
    inhibits: bool

    def holds(self, marking: Sequence[int]) -> bool:
        return (marking[self.counter] >= self.tokens) == self.inhibits


class ActivityAmounts(NamedTuple):
    """An activity's arc weights in one design, by counter. `Activity` explains the fields."""

    needs: dict[int, int]
    below: dict[int, int]
    at_start: dict[int, int]
    at_finish: dict[int, int]
    takes: dict[int, int]
    gives: dict[int, int]

    @property
    def gains(self) -> dict[int, int]:
        """What a whole firing adds to each counter that it changes."""
        changes = {c: self.at_start.get(c, 0) + self.at_finish.get(c, 0) for c in self.at_start | self.at_finish}
        return {counter: change for counter, change in changes.items() if change}

    @property
    def lacks(self) -> list[Lack]:
        """Each way in which the marking can keep the activity from starting."""
        return [Lack(*arc, False) for arc in self.needs.items()] + [Lack(*arc, True) for arc in self.below.items()]


@dataclass(frozen=True, eq=False)
class EventNet:
    """The first counters are the model's places, in its order. Activities are in order of name, which settles ties."""

    counters: tuple[Counter, ...]
    activities: tuple[Activity, ...]
    output: str
    calendars: Mapping[str, Calendar]
    parts: PartGraph | None = None  # with products. The counters and arcs take no notice of them.

    @cached_property
    def places(self) -> dict[str, int]:
        return {counter.name: c for c, counter in enumerate(self.counters) if counter.role == "place"}

    @cached_property
    def formulas(self) -> list[Expr]:
        """All guards and speeds."""
        return [formula for a in self.activities for formula in (a.guard, a.speed) if formula is not None]

    @cached_property
    def read_places(self) -> list[str]:
        """The places whose tokens some guard or speed reads."""
        return list(dict.fromkeys(name for formula in self.formulas for name in reads(formula, "tokens")))

    def read_by(self, formula: Expr | None) -> list[int]:
        """The counters that a guard or a speed reads."""
        return [self.places[name] for name in reads(formula, "tokens")]

    def named(self, transition: str) -> list[int]:
        """The activities of a transition. In an aggregate of alternatives there may be several."""
        return [a for a, activity in enumerate(self.activities) if activity.name == transition and not activity.is_hold]

    def initial(self, values: Mapping[str, Any]) -> list[int]:
        return [round(float(evaluate(counter.tokens, values))) for counter in self.counters]

    def numbers(self, values: Mapping[str, Any]) -> list[ActivityAmounts]:
        """Each activity's arc weights as numbers, in the design with these `values`. Weights of 0 are left out."""
        known = {expr: round(float(evaluate(expr, values))) for expr in self._every_amount}

        def counted(amounts: Amounts) -> dict[int, int]:
            return {counter: count for counter, expr in amounts.items() if (count := known[expr])}

        return [ActivityAmounts(*map(counted, activity.arcs.values())) for activity in self.activities]

    def incidence(self, numbers: Sequence[ActivityAmounts]) -> list[dict[int, int]]:
        """The rows of the state equation: for each counter, the gain from a firing of each activity that changes it."""
        rows: list[dict[int, int]] = [{} for _ in self.counters]
        for a, amounts in enumerate(numbers):
            for counter, gain in amounts.gains.items():
                rows[counter][a] = gain
        return rows

    @cached_property
    def _every_amount(self) -> list[Expr]:
        parts = (amounts for activity in self.activities for amounts in activity.arcs.values())
        return list(dict.fromkeys(expr for amounts in parts for expr in amounts.values()))

    @cached_property
    def amounts(self) -> list[Expr]:
        """The arc weights that depend on the design."""
        return [expr for expr in self._every_amount if not expr.is_number]

    @cached_property
    def wiring_inputs(self) -> list[Expr]:
        """The arc weights, priorities and `exists` flags that depend on the design."""
        ranks = (expr for activity in self.activities for expr in (activity.priority, activity.exists))
        return [expr for expr in dict.fromkeys([*self.amounts, *ranks]) if not expr.is_number]

    @cached_property
    def rivals(self) -> list[list[int]]:
        """The sets of activities for which it can matter which goes first."""
        users, inhibiting = dict[int, set[int]](), set[int]()
        for a, activity in enumerate(self.activities):
            watched = *activity.below, *self.read_by(activity.guard)
            inhibiting.update(watched)
            for counter in (*activity.needs, *watched):
                users.setdefault(counter, set()).add(a)
        for a, activity in enumerate(self.activities):
            for counter in inhibiting.intersection([*activity.at_start, *activity.at_finish]):
                users[counter].add(a)
        return [sorted(group) for group in users.values() if len(group) > 1]

    def stopped(
        self,
        numbers: list[ActivityAmounts],
        marking: np.ndarray,
        idle: np.ndarray,
        spent: np.ndarray,
        zeros: Mapping[tuple[int, str], np.ndarray],
    ) -> np.ndarray:
        """Which activities can never fire again; arrays have a row per counter or activity, and a column per run.

        They are the largest set whose members cannot start, and are `idle` or have a speed that stays 0. An activity
        cannot start if it is `spent` (it has no firings left), or lacks something that only members could give.
        `zeros` says, by activity and "guard" or "speed", where such a formula is 0 until the marking changes.
        """
        givers: list[list[list[int]]] = [[[], []] for _ in self.counters]
        for a, amounts in enumerate(numbers):
            for counter, change in (*amounts.at_start.items(), *amounts.at_finish.items()):
                givers[counter][change < 0].append(a)
        stopped, never = np.ones_like(idle), np.zeros(idle.shape[1], bool)

        def stays_zero(a: int, part: str) -> np.ndarray:
            changers = [b for c in self.read_by(getattr(self.activities[a], part)) for way in givers[c] for b in way]
            return zeros[a, part] & stopped[changers].all(0) if (a, part) in zeros else never

        while True:
            before = stopped.copy()
            for a, amounts in enumerate(numbers):
                reasons = [(marking[c] < count) & stopped[givers[c][0]].all(0) for c, count in amounts.needs.items()]
                reasons += [(marking[c] >= count) & stopped[givers[c][1]].all(0) for c, count in amounts.below.items()]
                cannot_start = np.any([spent[a], stays_zero(a, "guard"), *reasons], 0)
                stopped[a] &= cannot_start & (idle[a] | stays_zero(a, "speed"))
            if (stopped == before).all():
                return stopped

    def limited(self, numbers: list[ActivityAmounts], absent: np.ndarray) -> np.ndarray:
        """Which activities must come to an end, because a trace or a supply that they depend on runs out.

        `absent` flags the activities that the design lacks. They give nothing, and are not flagged in the result.
        """
        limited = np.array([activity.delay.firings is not None for activity in self.activities]) | absent
        net_gain = [amounts.gains for amounts in numbers]
        givers = [[a for a, gain in gains.items() if gain > 0] for gains in self.incidence(numbers)]
        while True:
            drained = [any(change < 0 and limited[givers[c]].all() for c, change in gain.items()) for gain in net_gain]
            if (limited >= drained).all():
                return limited & ~absent
            limited |= drained


def _activity(t: Transition) -> Activity:
    exists = apply(">", t.weight, ZERO)
    rules = t.priority, t.weight, t.races, t.guard, t.speed
    return Activity(t.name, t.delay, t.servers, *rules, exists, t.first_come, t.in_turn, t.counts)


@lru_cache(maxsize=64)
def event_net(model: Model) -> EventNet:
    counters = [Counter(name, "place", place.tokens) for name, place in model.places.items()]
    activities = {key: _activity(transition) for key, transition in model.transitions.items()}

    def added(name: str, role: str, tokens: Expr) -> int:
        counters.append(Counter(name, role, tokens))
        return len(counters) - 1

    def change(amounts: Amounts, counter: int, by: Expr) -> None:
        amounts[counter] = amounts.get(counter, ZERO) + by

    def take(activity: Activity, counter: int, count: Expr, needed: bool = True) -> None:
        if needed:
            activity.needs[counter] = count
        change(activity.at_finish if activity.races else activity.at_start, counter, -count)

    holds, races = [], model.policy == "race"
    for index, (name, place) in enumerate(model.places.items()):
        ready = arrival = index
        if place.delay != ZERO and place.sources and place.targets:
            ready, arrival = added(name, "ready", place.tokens), added(name, "held", ZERO)
            holds.append(Activity(name, Delay(place.delay), None, races=races, is_hold=True, at_finish={ready: ONE}))
            take(holds[-1], arrival, ONE)
        for key, weight in place.sources:
            activities[key].gives[index] = weight
            for counter in {index, arrival}:
                change(activities[key].at_finish, counter, weight)
        for key, weight in place.targets:
            activities[key].takes[index] = weight
            for counter in {index, ready}:
                take(activities[key], counter, weight, needed=counter == ready)
        for key, weight in place.inhibits:
            activities[key].below[index] = weight
        if place.capacity is not None:
            room = added(name, "room", place.capacity - place.tokens)
            added_by, taken_by = dict(place.sources), dict(place.targets)
            for key in added_by | taken_by:
                gain = added_by.get(key, ZERO) - taken_by.get(key, ZERO)
                if key in added_by:
                    activities[key].needs[room] = apply("max", gain, ZERO)
                take(activities[key], room, gain, needed=False)
    graph = part_graph(model) if model.products else None
    holds += _with_products(graph, activities) if graph else ()
    ordered = sorted([*holds, *activities.values()], key=lambda activity: (not activity.is_hold, activity.name))
    return EventNet(tuple(counters), tuple(ordered), model.output, dict(model.calendars), graph)


def _with_products(graph: PartGraph, activities: dict[str, Activity]) -> list[Activity]:
    """Change the activities for queues with an order and for short batches, and give the batches' time-outs."""
    timeouts, counters = [], {name: index for index, name in enumerate(graph.model.places)}
    for name, arcs in graph.arcs.items():
        activity, queue = activities[name], arcs.lead
        can_wait = len(activity.needs) > 1 or (activity.servers is not None and not activity.delay.is_zero)
        if queue in graph.ordered_places and can_wait and not activity.races and not activity.first_come:
            activity.first_come = (queue,)  # so that all who come at one instant have joined before it picks
        if queue and (timeout := graph.model.transitions[name].handling.batch_timeout) is not None:
            activity.needs[counters[queue]] = ONE
            if timeout != ZERO:
                needs = {counters[queue]: ONE}
                timeouts.append(
                    Activity(name, Delay(timeout), None, races=True, is_hold=True, ripens=True, needs=needs)
                )
    return timeouts


def check_sources(model: Model, net: EventNet) -> None:
    """Refuse an immediate source that nothing holds back: in an event-driven run, time would never pass."""
    endless = [a.name for a in net.activities if a.delay.is_zero and not (a.needs or a.below or a.guard)]
    if endless:
        raise InputError(
            f"{listing(endless)} is an immediate transition with no input, so it fires without end and time never "
            "passes. Give it a delay, or a capacity on the place that it feeds.",
            model.transitions[endless[0]].where if endless[0] in model.transitions else model.source,
        )

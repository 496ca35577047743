"""The steps of `step.py` under `reserve`, one lane after another, at a cost that hardly grows with the net.

Firings in progress stand in a calendar, sorted by their finish. Each activity counts the conditions
that it lacks, and a firing updates only those that its own places can change. A ticket is drawn
only once it has a rival.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxteg.engine.events.lane_draws import draw_one, ticket_for
from jaxteg.engine.events.links import APPLIES, CHANGE, COUNTER, FINISH, LEVEL, SIGN, START, WATCHER
from jaxteg.engine.events.lookup import gathered
from jaxteg.engine.events.step import NONE, NONE_BITS, Lanes, Net, Plan, State, instant_of, levels
from jaxteg.engine.maxplus.rings import added, repeat, row, with_row
from jaxteg.engine.runtime.compilation import stored
from jaxteg.engine.runtime.sizes import power_of_two

_UNDRAWN = -1.0
_RANK = 2 * NONE  # a key is an activity less its rank times this, so the least key goes first


def _rank(key: Any) -> Any:
    """Negated."""
    return key >> (NONE_BITS + 1)


class Calendar(NamedTuple):
    """Entry 0 lies at infinity, and entry `size` is the earliest."""

    times: Any
    keys: Any
    size: Any

    def with_firing(self, time: Any, key: Any, real: Any) -> Calendar:
        time = jnp.where(real, time, -1.0)

        def shift(state: Any) -> Any:
            times, keys, at, passed = state
            times, keys = with_row(times, passed, at + 1), with_row(keys, row(keys, at), at + 1)
            return times, keys, at - 1, row(times, at - 1)

        start = self.times, self.keys, self.size, row(self.times, self.size)
        times, keys, at, _ = lax.while_loop(lambda state: state[3] < time, shift, start)
        return Calendar(with_row(times, time, at + 1), with_row(keys, key, at + 1), self.size + real)


class Agenda(NamedTuple):
    """The first `size` entries of `ready` include every activity that can start."""

    lacking: Any  # twice the conditions that an activity lacks, a free server among them; 1 more while in `ready`
    ready: Any
    size: Any

    def changed(self, activity: Any, change: Any) -> Agenda:
        lacks = stored(row(self.lacking, activity) + change)
        lacking = with_row(self.lacking, jnp.maximum(lacks, 1), activity)
        return Agenda(lacking, with_row(self.ready, activity, self.size), self.size + (lacks == 0))


class Lane(NamedTuple):
    marking: Any
    agenda: Agenda
    calendar: Calendar
    busy: Any
    started: Any
    ticket: Any
    now: Any
    cycles: Any
    unsettled: Any
    area: Any
    last_finish: Any
    wear: Any
    steps: Any  # that are left


@dataclass
class _Stepper:
    """For one lane. The activity `spare` stands for none, so a step needs no branches."""

    plan: Plan
    net: Net
    own: Lanes
    amounts: Any
    counters: int
    spare: int
    slots: int

    def padded(self, per_activity: Any, value: int = 0) -> Any:
        return (
            None
            if per_activity is None
            else jnp.pad(per_activity, (0, power_of_two(self.spare + 1) - self.spare), constant_values=value)
        )

    def __post_init__(self) -> None:
        net, own, numbers = self.net, self.own, jnp.arange(self.spare, dtype=jnp.int32)
        self.start_keys, self.finish_keys = (self.padded(numbers - r * _RANK) for r in (net.rank, net.finish_rank))
        self.servers, self.firings = self.padded(own.servers.astype(jnp.int32), -NONE), self.padded(net.firings)
        self.is_output = self.padded(net.is_output)
        # A condition turns when its counter ends up in a range as wide as the change, so a link needs no more.
        links = net.links.links.T
        level, change = (gathered(self.amounts, links[column]) for column in (LEVEL, CHANGE))
        ranges = level + jnp.minimum(change, 0), abs(change), -2 * links[SIGN] * jnp.sign(change)
        self.links = stored(jnp.stack([links[COUNTER], change * links[APPLIES], links[WATCHER], *ranges], 1))

    def affected(self, marking: Any, agenda: Agenda, activity: Any, column: int) -> tuple[Any, Agenda]:
        """After the effects of a START or a FINISH."""

        def follow(index: Any, state: Any) -> Any:
            counter, change, watcher, low, width, lacks = row(self.links, index)
            marking = added(state[0], change, counter)
            turns = (row(marking, counter) - low).astype(jnp.uint32) < width.astype(jnp.uint32)
            return marking, state[1].changed(watcher, jnp.where(turns, lacks, 0))

        span = row(self.net.links.spans, activity)
        return lax.fori_loop(span[column], span[column + 1], follow, (marking, agenda))

    def may_finish(self, s: Lane) -> Any:
        earliest = row(s.calendar.times, s.calendar.size)
        return ~s.unsettled & (s.cycles < self.own.target) & (earliest < jnp.inf) & (earliest <= self.own.until)

    def finish(self, s: Lane) -> Lane:
        (times, keys, size), go = s.calendar, self.may_finish(s)
        earliest = row(times, size)
        now, instant = jnp.where(go, jnp.maximum(earliest, s.now), s.now), jnp.where(go, instant_of(earliest), -1)

        def compare(state: Any) -> Any:
            at, best, key = state
            return at - 1, jnp.where(row(keys, at) < key, at, best), jnp.minimum(row(keys, at), key)

        _, best, key = lax.while_loop(
            lambda state: row(times, state[0]) <= instant, compare, (size - 1, size, row(keys, size))
        )
        winner, area = jnp.where(go, key & (_RANK - 1), self.spare), s.area
        if area is not None:
            area = area + self.levels(s) * (now - s.now)
        busy = added(s.busy, -1, winner)
        freed = row(busy, winner) + 1 == row(self.servers, winner)
        marking, agenda = self.affected(
            s.marking, s.agenda.changed(winner, jnp.where(freed, jnp.int32(-2), 0)), winner, FINISH
        )
        return s._replace(
            marking=marking,
            agenda=agenda,
            calendar=Calendar(times, with_row(keys, row(keys, size), best), size - go),
            busy=busy,
            now=now,
            cycles=s.cycles + row(self.is_output, winner),
            area=area,
            last_finish=with_row(s.last_finish, now, winner) if self.plan.finite else None,
        )

    def levels(self, s: Lane) -> Any:
        lane = State(*[None] * len(State._fields))._replace(
            marking=s.marking[: self.counters], busy=s.busy[: self.spare], started=s.started[: self.spare], now=s.now
        )
        leaving = self.own.leaving and (self.own.leaving[0][:, None], self.own.leaving[1])
        lane = jax.tree.map(lambda leaf: leaf[..., None], lane)
        return levels(self.plan, self.net, self.own._replace(leaving=leaving), lane)[:, 0]

    def hindered(self, busy: Any, servers: Any, started: Any, firings: Any) -> Any:
        """What an activity lacks apart from tokens."""
        return 2 * (busy >= servers).astype(jnp.int32) + 2 * (started >= firings).astype(jnp.int32) * self.plan.traced

    def sifted(self, agenda: Agenda) -> tuple[Agenda, Any]:
        """Only those that can start stay ready. Also their least key."""

        def sift(index: Any, state: Any) -> Any:
            (lacking, ready, size), first = state
            activity = stored(row(ready, index))
            lacks = stored(row(lacking, activity))
            can = stored(lacks == 1)
            kept = Agenda(with_row(lacking, lacks - 1 + can, activity), with_row(ready, activity, size), size + can)
            return kept, jnp.where(can, jnp.minimum(row(self.start_keys, activity), first), first)

        return repeat(agenda.size, sift, (agenda._replace(size=jnp.int32(0)), jnp.int32(_RANK + self.spare)))

    def fresh_ticket(self, activity: Any, wins: Any) -> Any:
        key = row(self.net.draws.ticket_keys[0], activity), row(self.net.draws.ticket_keys[1], activity)
        return ticket_for(key, wins, self.own.replication) / row(self.own.weight, activity)

    def raffle(self, s: Lane, first: Any, count: Any) -> tuple[Any, Any]:
        """The winner among the first `count` ready activities that have the rank of key `first`, and the tickets."""

        def competes(index: Any) -> tuple[Any, Any]:
            activity = row(s.agenda.ready, index)
            return activity, _rank(row(self.start_keys, activity)) == _rank(first)

        def compare(index: Any, state: Any) -> Any:
            (tickets, least, winner), (activity, counts) = state, competes(index)
            held = stored(row(tickets, activity))
            ticket = lax.cond(
                counts & (held < 0), lambda: self.fresh_ticket(activity, row(s.started, activity)), lambda: held
            )
            wins = counts & ((ticket < least) | (ticket == least) & (activity < winner))
            return (
                with_row(tickets, ticket, activity),
                jnp.where(wins, ticket, least),
                jnp.where(wins, activity, winner),
            )

        tickets, least, winner = repeat(count, compare, (s.ticket, jnp.float32(jnp.inf), first & (_RANK - 1)))

        def spend(index: Any, tickets: Any) -> Any:
            activity, counts = competes(index)
            return added(tickets, jnp.where(counts, -least, 0), activity)

        return winner, repeat(count, spend, tickets)

    def start(self, s: Lane) -> Lane:
        agenda, first = self.sifted(s.agenda)
        winner, tickets = first & (_RANK - 1), s.ticket
        if tickets is not None:
            winner, tickets = self.raffle(s._replace(agenda=agenda), first, jnp.where(agenda.size > 1, agenda.size, 0))
        started, busy, real = added(s.started, 1, winner), added(s.busy, 1, winner), winner < self.spare
        own = [row(part, winner) for part in (busy, self.servers, started, self.firings)]
        standard, wear = draw_one(self.net.draws, s.wear, winner, real, own[2] - 1, self.own.replication)
        ends = s.now + standard * row(self.own.scale, winner) + row(self.own.shift, winner)
        agenda = agenda._replace(lacking=added(agenda.lacking, real * self.hindered(*own), winner))
        marking, agenda = self.affected(s.marking, agenda, winner, START)
        full = real & (own[0] >= self.slots) & (own[1] > self.slots)  # then it waits until the host has made room
        return s._replace(
            marking=marking,
            agenda=agenda,
            calendar=s.calendar.with_firing(ends, row(self.finish_keys, winner), real),
            busy=busy,
            started=started,
            ticket=None if tickets is None else with_row(tickets, jnp.float32(_UNDRAWN), winner),
            unsettled=full | (row(agenda.lacking, winner) == 1) | (agenda.size > 1),
            wear=wear,
            steps=jnp.where(full, 0, s.steps - 1),
        )

    def opened(self, s: State, steps: Any) -> Lane:
        """From one lane of the other kernel's state."""
        links, numbers = self.net.links, jnp.arange(self.spare, dtype=jnp.int32)

        def count(index: Any, lacking: Any) -> Any:
            link = row(links.links, index)
            lacks = (row(s.marking, link[COUNTER]) >= row(self.amounts, link[LEVEL])) != (link[SIGN] > 0)
            return added(lacking, 2 * lacks.astype(jnp.int32), link[WATCHER])

        lacking = 1 + self.hindered(s.busy, self.own.servers, s.started, self.net.firings)
        lacking = repeat(links.conditions, count, self.padded(lacking, 2))
        times, owners = s.due, numbers
        if s.pool is not None:
            times = jnp.concatenate([jnp.where(self.net.pool_of < len(s.pool), jnp.inf, times), s.pool.ravel()])
            owners = jnp.concatenate([owners, jnp.repeat(self.net.pooled, self.slots)])
        length = power_of_two(len(times) + 2)

        def enter(index: Any, calendar: Calendar) -> Calendar:
            time = row(times, index)
            return calendar.with_firing(time, row(self.finish_keys, row(owners, index)), time < jnp.inf)

        calendar = repeat(
            jnp.int32(len(times)),
            enter,
            Calendar(jnp.full(length, jnp.inf), jnp.zeros(length, jnp.int32), jnp.int32(0)),
        )
        busy, started, ticket, last_finish = map(
            self.padded, (s.busy.astype(jnp.int32), s.started, s.ticket, s.last_finish)
        )
        agenda = Agenda(lacking, self.padded(numbers), jnp.int32(self.spare))
        marking = jnp.pad(s.marking, (0, power_of_two(self.counters) - self.counters))
        return Lane(
            marking,
            agenda,
            calendar,
            busy,
            started,
            ticket,
            s.now,
            s.cycles,
            s.unsettled,
            s.area,
            last_finish,
            s.wear,
            steps,
        )

    def closed(self, lane: Lane, s: State) -> State:
        def leave(index: Any, state: Any) -> Any:
            (due, pool, count), time = state, row(lane.calendar.times, index + 1)
            activity = row(lane.calendar.keys, index + 1) & (_RANK - 1)
            if pool is not None:
                pool = with_row(pool, time, row(self.net.pool_of, activity) * self.slots + row(count, activity))
            return with_row(due, time, activity), pool, added(count, 1, activity)

        pool = None if s.pool is None else jnp.full(s.pool.size + 1, jnp.inf)
        due, pool, _ = repeat(lane.calendar.size, leave, (jnp.full_like(s.due, jnp.inf), pool, 0 * s.started))
        busy, started, ticket, last_finish = jax.tree.map(
            lambda leaf: leaf[: self.spare], (lane.busy, lane.started, lane.ticket, lane.last_finish)
        )
        if ticket is not None:
            fresh = ticket_for(self.net.draws.ticket_keys, started, self.own.replication) / self.own.weight
            ticket = jnp.where(ticket < 0, fresh, ticket)
        return s._replace(
            marking=lane.marking[: len(s.marking)],
            busy=busy.astype(s.busy.dtype),
            started=started,
            due=due,
            pool=None if pool is None else pool[:-1].reshape(s.pool.shape),
            ticket=ticket,
            now=lane.now,
            cycles=lane.cycles,
            unsettled=lane.unsettled,
            area=lane.area,
            last_finish=last_finish,
            wear=lane.wear,
        )


def advance(plan: Plan, state: State, net: Net, lanes: Lanes, steps: Any) -> State:
    """Each lane takes up to `steps` steps, and no more once it is at rest."""
    totals, takes = lanes.leaving or (None, None)

    def run(lane: Any, state: State) -> State:
        s, own, amounts = jax.tree.map(
            lambda leaf: lax.dynamic_index_in_dim(leaf, lane, -1, False),
            (state, lanes._replace(leaving=totals), net.links.amounts),
        )
        own = own._replace(leaving=lanes.leaving and (own.leaving, takes))
        stepper = _Stepper(
            plan, net, own, amounts, len(s.marking), len(s.due), NONE if s.pool is None else s.pool.shape[1]
        )
        ended = lax.while_loop(
            lambda s: (s.steps > 0) & (s.unsettled | stepper.may_finish(s)),
            lambda s: stepper.start(stepper.finish(s)),
            stepper.opened(s, steps),
        )
        return jax.tree.map(
            lambda whole, own: lax.dynamic_update_index_in_dim(whole, own, lane, -1), state, stepper.closed(ended, s)
        )

    return repeat(jnp.int32(len(state.now)), run, state)

"""One step of Zhang, Alfieri and Matta's Algorithm 1, for every lane at once.

A step finishes the earliest firing, unless some transition may still have to start, and then starts
at most one. So each lane makes one draw per step, whatever the size of the net.

Conflicts are settled by tickets. Each activity holds an exponential ticket with its weight as the rate;
the least wins, the losers keep what is left of theirs, and the winner draws anew. Exponentials have
no memory, so that is a choice in proportion to the weights, on one draw that belongs to the winner.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxteg.engine.events.lane_draws import LaneDraws, draw_for, ticket_for
from jaxteg.engine.events.lookup import fold, gathered, picked, row_numbers
from jaxteg.engine.maxplus.rings import repeat, row, with_row
from jaxteg.engine.runtime.compilation import stored
from jaxteg.model.expressions.tree import Expr, evaluate

NONE_BITS = 15
NONE = 2**NONE_BITS  # in place of an activity
COUNTER_BITS = 14
COUNTERS = 2**COUNTER_BITS


class Plan(NamedTuple):
    """What a compiled kernel is specific to, beside the shapes of its arrays."""

    race: bool
    ranked: bool  # whether priorities differ
    finite: bool
    traced: bool  # whether an activity may start only so often
    wide: bool
    serial: bool  # whether the calendar kernel takes the steps
    conditions: tuple[Expr, ...]  # on the marking, with counters' numbers as names


class Net(NamedTuple):
    """Tables that all lanes share. Spare entries point at the last counter, which stays at zero.

    Where lanes differ in their arcs, `least` is given, and it, `inverse`, the effects and `frees` end in a lane axis.
    """

    size: Any  # the number of activities, without spare ones
    checks: Any  # (activities, conditions, 3): a counter, a sign, and the least that their product may be
    inverse: Any  # (activities, conditions): of the tokens that each further firing needs
    start_effect: Any  # (effects, activities): a change, with its counter in the low COUNTER_BITS
    finish_effect: Any
    rank: Any  # (activities,): priority at a start
    finish_rank: Any
    firings: Any  # how often it may start at most
    is_output: Any
    frees: Any  # whether its start can enable another activity
    pooled: Any  # the activities with several servers
    pool_of: Any  # each activity's row among them, or one past the last
    gauges: Any  # rows of the marking, then of `busy`, whose areas are summed
    draws: LaneDraws
    least: Any = None  # in place of the last entry of `checks`
    links: Any = None  # for the calendar kernel


class Lanes(NamedTuple):
    """What differs between lanes. The last axis is the lane."""

    servers: Any
    scale: Any
    shift: Any
    weight: Any
    replication: Any
    target: Any  # stop after so many firings of the output
    until: Any
    leaving: (
        Any  # None; or per gauge the tokens that will ever leave, whose time alone counts, and what each firing takes
    )


class State(NamedTuple):
    marking: Any
    busy: Any
    opening: Any  # scratch
    started: Any
    due: Any  # each activity's earliest finish
    pool: Any  # (pooled activities, slots, lanes): their finishes, oldest start first
    ticket: Any
    now: Any
    cycles: Any
    unsettled: Any  # whether something may still have to start at this instant
    area: Any
    last_finish: Any
    finished: Any  # under `reserve` None, since it is `started - busy`
    wear: Any

    @property
    def firings(self) -> Any:
        return self.started - self.busy if self.finished is None else self.finished


class Event(NamedTuple):
    finished: Any
    started: Any
    due: Any


def _affected(marking: Any, effect: Any, activity: Any) -> Any:
    for entries in effect:
        entry = jnp.where(activity == NONE, 0, picked(entries, jnp.minimum(activity, len(entries) - 1)))
        marking = marking + jnp.where(row_numbers(marking) == entry & (COUNTERS - 1), entry >> COUNTER_BITS, 0)
    return marking


def _choose(is_candidate: Callable[[Any], Any], rows: Any, rank: Any, ticket: Any) -> tuple[Any, Any]:
    """The winner among the `rows` that are candidates, and the tickets after it has won, its own still to be drawn.

    The highest `rank` wins, then the least ticket, then the first. Either may be None.
    """
    numbers = row_numbers(rows)
    ranks = 0 * numbers if rank is None else rank[:, None]
    # One minimum settles rank and position together.
    first = fold(
        jnp.minimum, rows, numbers - ranks * 2 * NONE, term=lambda r, key: jnp.where(is_candidate(r), key, NONE)
    )
    if ticket is None:
        return first & (2 * NONE - 1), None

    def competes(rows: Any, ranks: Any) -> Any:
        return is_candidate(rows) & (ranks == -(first >> (NONE_BITS + 1)))

    least = fold(jnp.minimum, rows, ranks, ticket, term=lambda r, k, t: jnp.where(competes(r, k), t, jnp.inf))
    winner = fold(
        jnp.minimum,
        rows,
        ranks,
        ticket,
        numbers,
        term=lambda r, k, t, n: jnp.where(competes(r, k) & (t == least), n, NONE),
    )
    return winner, jnp.where(competes(rows, ranks), ticket - least, ticket)


def _redrawn(net: Net, lanes: Lanes, ticket: Any, winner: Any, wins: Any) -> Any:
    safe = jnp.minimum(winner, len(ticket) - 1)
    key = picked(net.draws.ticket_keys[0], safe), picked(net.draws.ticket_keys[1], safe)
    fresh = ticket_for(key, picked(wins, safe), lanes.replication) / picked(lanes.weight, safe)
    return jnp.where(row_numbers(ticket) == winner, stored(fresh), ticket)


def _with_pools(net: Net, due: Any, pool: Any) -> Any:
    earliest = fold(jnp.minimum, pool.swapaxes(0, 1))
    return jnp.where(net.pool_of[:, None] < len(pool), gathered(earliest, jnp.minimum(net.pool_of, len(pool) - 1)), due)


def instant_of(time: Any) -> Any:
    """Times up to this are the same instant, so that 0.1 + 0.2 ties with 0.3."""
    return time * (1 + 4e-15) + 1e-10


def finish(plan: Plan, net: Net, lanes: Lanes, s: State) -> tuple[State, Any]:
    """Lines 14 to 18: move the clock to the earliest finish, and release its tokens."""
    earliest = fold(jnp.minimum, s.due)
    instant = instant_of(earliest)
    waiting = ~s.unsettled & (s.cycles < lanes.target)
    go = waiting & (earliest < jnp.inf) & (earliest <= lanes.until)
    now = stored(jnp.where(go, jnp.maximum(earliest, s.now), s.now))
    area = s.area
    if area is not None:
        area = area + levels(plan, net, lanes, s) * (now - s.now)
    tickets = s.ticket if plan.race else None
    limit = stored(jnp.where(go, instant, -1))
    winner, tickets = _choose(
        lambda due: due <= limit, s.due, net.finish_rank if plan.ranked or plan.race else None, tickets
    )
    won = row_numbers(s.due) == winner
    finished = s.finished + won if plan.race else None
    due, pool = jnp.where(won, jnp.inf, s.due), s.pool
    if pool is not None:
        slots = row_numbers(pool[0])
        slot = fold(jnp.minimum, jnp.where(pool <= instant, slots, NONE).swapaxes(0, 1))
        closing = (net.pooled[:, None] == winner)[:, None] & (slots >= slot[:, None])
        pool = jnp.where(closing, jnp.pad(pool[:, 1:], ((0, 0), (0, 1), (0, 0)), constant_values=jnp.inf), pool)
        due = _with_pools(net, due, pool)
    is_output = jnp.where(go, picked(net.is_output, jnp.minimum(winner, len(due) - 1)), 0)
    return s._replace(
        marking=_affected(s.marking, net.finish_effect, winner),
        busy=s.busy - won,
        due=due,
        pool=pool,
        ticket=s.ticket if tickets is None else _redrawn(net, lanes, tickets, winner, finished),
        now=now,
        cycles=s.cycles + is_output,
        area=area,
        last_finish=jnp.where(won, now, s.last_finish) if plan.finite else None,
        finished=finished,
    ), winner


def levels(plan: Plan, net: Net, lanes: Lanes, s: State) -> Any:
    """What the areas are summed under: tokens, busy servers, and 1 while a condition holds."""
    rows = []
    if net.gauges is not None:
        counters = len(s.marking)
        tokens, busy = (
            gathered(s.marking, jnp.minimum(net.gauges, counters - 1)),
            gathered(s.busy, jnp.maximum(net.gauges - counters, 0)),
        )
        rows.append(jnp.where(net.gauges[:, None] < counters, jnp.maximum(tokens, 0), busy))
        if lanes.leaving is not None:
            total, takes = lanes.leaving
            gone = fold(jnp.add, takes.T[:, :, None] * (s.finished if plan.race else s.started)[:, None])
            rows[0] = jnp.minimum(rows[0], total - gone)
    for condition in plan.conditions:
        values = {name: s.marking[int(name)] for name in condition.leaves("name")}
        rows.append(jnp.broadcast_to(evaluate(condition, values, jnp) != 0, s.now.shape)[None])
    return jnp.concatenate([row.astype(s.now.dtype) for row in rows])


def _openings(plan: Plan, net: Net, lanes: Lanes, s: State) -> Any:
    """How many more firings each activity could start; under `reserve` only whether it is above 0.

    Under `race` it is below 0 by the number of firings that have lost their tokens.
    """

    def opening(checks: Any, own: Any, inverse: Any, tokens: Callable[[Any], Any], busy: Any, servers: Any) -> Any:
        spares = [
            tokens(counter) * sign - (least if own is None else own[i])
            for i, (counter, sign, least) in enumerate(checks)
        ]
        if not plan.race:
            return ((functools.reduce(jnp.minimum, spares) >= 0) & (busy < servers)).astype(s.opening.dtype)
        further = (
            jnp.floor((spare.astype(jnp.float32) + 0.5) * step) for spare, step in zip(spares, inverse, strict=True)
        )
        degree = functools.reduce(jnp.minimum, further).clip(-1, 2**20).astype(jnp.int32) + 1
        return (jnp.minimum(degree, jnp.maximum(servers, busy)) - busy).astype(s.opening.dtype)

    if plan.wide:
        checks, inverse = jnp.moveaxis(net.checks, 0, -1)[..., None], jnp.atleast_3d(net.inverse).swapaxes(0, 1)
        least = None if net.least is None else net.least.swapaxes(0, 1)
        return opening(
            checks, least, inverse, lambda counter: gathered(s.marking, counter[:, 0]), s.busy, lanes.servers
        )

    def one(a: Any, openings: Any) -> Any:
        own = (
            row(net.checks, a),
            None if net.least is None else row(net.least, a),
            row(net.inverse, a),
            functools.partial(row, s.marking),
            row(s.busy, a),
            row(lanes.servers, a),
        )
        return with_row(openings, opening(*own), a)

    return repeat(net.size, one, s.opening)


def _cancelled(net: Net, s: State) -> State:
    """Under `race`, firings that have lost their tokens end without effect, the latest first."""
    busy = s.busy + jnp.minimum(s.opening, 0).astype(s.busy.dtype)
    due, pool = jnp.where(busy > 0, s.due, jnp.inf), s.pool
    if pool is not None:
        pool = jnp.where(row_numbers(pool[0]) < gathered(busy, net.pooled)[:, None], pool, jnp.inf)
        due = _with_pools(net, due, pool)
    return s._replace(busy=busy, due=due, pool=pool)


def start(plan: Plan, net: Net, lanes: Lanes, s: State) -> tuple[State, Any, Any]:
    """Lines 5 to 13, for one firing: the enabled activity of highest priority takes its tokens and draws its delay."""
    s = s._replace(opening=_openings(plan, net, lanes, s))
    if plan.race:
        s = _cancelled(net, s)
    enabled = jnp.where(s.started < net.firings[:, None], s.opening, 0) if plan.traced else s.opening
    # Under `race` a start takes nothing, so the order of starts does not matter.
    rank, tickets = (None, None) if plan.race else (net.rank if plan.ranked else None, s.ticket)
    winner, tickets = _choose(lambda opening: opening > 0, enabled, rank, tickets)
    safe, pool = jnp.minimum(winner, len(enabled) - 1), s.pool
    again = fold(jnp.add, enabled, term=lambda opening: (opening > 0).astype(jnp.int16)) > 1
    if pool is not None:
        # A lane whose pool is full waits, untouched, until the host has made the pool larger.
        full = (picked(s.busy, safe) >= pool.shape[1]) & (winner != NONE)
        again, winner = (
            again | (picked(net.pool_of, safe) < len(pool)) & (winner != NONE),
            jnp.where(full, NONE, winner),
        )
        tickets = tickets if tickets is None else jnp.where(full, s.ticket, tickets)
    if not plan.race:
        again |= (winner != NONE) & (picked(net.frees, safe) != 0)
    standard, wear = draw_for(net.draws, s.wear, safe, winner != NONE, picked(s.started, safe), lanes.replication)
    ends = stored(s.now + standard * picked(lanes.scale, safe) + picked(lanes.shift, safe))
    won = row_numbers(enabled) == winner
    if pool is not None:
        opening = (net.pooled[:, None] == winner)[:, None] & (row_numbers(pool[0]) == picked(s.busy, safe))
        pool = jnp.where(opening, ends, pool)
    started = s.started + won
    return (
        s._replace(
            marking=s.marking if plan.race else _affected(s.marking, net.start_effect, winner),
            busy=s.busy + won,
            started=started,
            due=jnp.where(won, jnp.minimum(ends, s.due), s.due),
            pool=pool,
            ticket=s.ticket if tickets is None else _redrawn(net, lanes, tickets, winner, started),
            unsettled=again,
            wear=wear,
        ),
        winner,
        ends,
    )


def step(plan: Plan, net: Net, lanes: Lanes, state: State) -> tuple[State, Event]:
    state, finished = finish(plan, net, lanes, state)
    state, started, due = start(plan, net, lanes, state)
    return state, Event(finished, started, due)

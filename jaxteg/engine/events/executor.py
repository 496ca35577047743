"""Runs lanes of the event kernel until each has reached its target, or cannot."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxteg.engine.events import calendar
from jaxteg.engine.events.lane_draws import ticket_for
from jaxteg.engine.events.step import Lanes, Net, Plan, State, levels, step
from jaxteg.engine.events.tables import UNLIMITED, Arcs, Layout
from jaxteg.engine.maxplus.rings import repeat
from jaxteg.engine.random.draws import unworn
from jaxteg.engine.runtime.compilation import many_kernels, one_kernel, tuned_jit
from jaxteg.model import limits
from jaxteg.model.errors import InputError, listing

FIRST_SLOTS = 8
_WIDE_STEPS, _WIDE_UNROLL = 256, 4
_SHORTEST_CALL, _LONGEST_CALL = 64, 4096  # steps between looks from the host
_TIMELESS_FIRINGS = 20_000  # at one instant, beside twenty for each token in the net
_SILENT_FIRINGS = 2_000_000  # without one of the output
_LARGEST_MARKING = 2**30
_SLOT_CELLS = 2**24
JUST_AFTER = 1e-6  # of a period, so that rounding cannot move what happens at its end into the next

_lock = threading.Lock()
_levels = tuned_jit(levels, static_argnums=(0,))


@functools.lru_cache(maxsize=64)
def kernel_function(plan: Plan) -> Any:
    def events(state: State, net: Net, lanes: Lanes, steps: Any) -> State:
        if plan.serial:
            return calendar.advance(plan, state, net, lanes, steps)
        return repeat(
            _WIDE_STEPS if plan.wide else steps, lambda _, s: step(plan, net, lanes, s)[0], state, _WIDE_UNROLL
        )

    return (many_kernels if plan.wide else one_kernel)(events, donate_argnums=0)


@tuned_jit
def _first_draws(net: Net, lanes: Lanes, steady: Any) -> tuple[Any, Any]:
    key = net.draws.ticket_keys[0][:, None], net.draws.ticket_keys[1][:, None]
    tickets = ticket_for(key, jnp.zeros(1), lanes.replication) / lanes.weight
    return tickets, unworn(net.draws.stacks, lanes.replication, steady, np.float64)


def first_state(layout: Layout, net: Net, lanes: Lanes, marking: np.ndarray, like: State | None = None) -> State:
    """The initial marking at time 0. With `like`, it goes on drawing where that state has got to."""
    size, per_activity = marking.shape[1], np.zeros(lanes.servers.shape, np.int32)
    tickets, wear = (
        jax.device_get(_first_draws(net, lanes, not layout.finite)) if like is None else (like.ticket, like.wear)
    )
    started = per_activity
    if like is not None:  # but a trace begins again
        started = np.where(np.asarray(net.firings)[:, None] < UNLIMITED, 0, like.started - like.busy)
    return State(
        marking=marking,
        busy=per_activity.astype(np.int16),
        opening=per_activity.astype(np.int32 if layout.net.race else np.int8),
        started=started,
        due=per_activity + np.inf,
        pool=np.full((len(layout.pooled), FIRST_SLOTS, size), np.inf) if layout.pooled else None,
        ticket=tickets if layout.net.rivals else None,
        now=np.zeros(size),
        cycles=np.zeros(size, np.int32),
        unsettled=np.ones(size, bool),
        area=np.zeros((layout.areas, size)) if layout.areas else None,
        last_finish=per_activity + 0.0 if layout.finite else None,
        finished=(per_activity if like is None else like.finished) if layout.net.race else None,
        wear=wear,
    )


def with_slots(state: State, slots: int) -> State:
    if state.pool is None or state.pool.shape[1] >= slots:
        return state
    return state._replace(
        pool=np.pad(state.pool, ((0, 0), (0, slots - state.pool.shape[1]), (0, 0)), constant_values=np.inf)
    )


@dataclass
class Driver:
    """One set of lanes on one device. The state is on the host between calls of `run`."""

    layout: Layout
    net: Net
    lanes: Lanes
    arcs: Arcs
    where: str
    check: Callable[[], None] = lambda: None
    report: Callable[[np.ndarray], None] = lambda firings: None
    used: int | None = None  # the lanes from this one on are spare, and stay at the start
    stuck: np.ndarray = field(init=False)  # lanes whose output can never fire again
    silent: np.ndarray = field(init=False)  # lanes whose output just does not

    def __post_init__(self) -> None:
        self.stuck, self.silent = np.zeros((2, len(self.lanes.replication)), bool)
        self.counted = np.array([not a.is_hold for a in self.layout.net.activities])

    def stopped(self, state: State) -> np.ndarray:
        count = len(self.layout.net.activities)
        spent = (state.started >= np.asarray(self.net.firings)[:, None]) | (np.asarray(self.lanes.servers) == 0)
        stopped = state.busy[:count] == 0
        for lanes, numbers in self.arcs:
            own = state.marking[:, lanes], stopped[:, lanes], spent[:count, lanes]
            stopped[:, lanes] = self.layout.net.stopped(numbers, *own)
        return stopped

    def at_rest(self, state: State, lanes: Lanes) -> np.ndarray:
        earliest = state.due.min(0)
        return ~state.unsettled & ((state.cycles >= lanes.target) | (earliest == np.inf) | (earliest > lanes.until))

    def run(
        self, state: State, target: Any, until: Any = np.inf, ended: Callable[[State], np.ndarray] | None = None
    ) -> State:
        """Until every lane has reached `target` firings of the output or the time `until`, or `ended` says so."""
        shape, kernel = state.now.shape, kernel_function(self.layout.plan)
        target = np.full(shape, target, np.int32)
        target[self.used or len(target) :] = 0
        lanes = self.lanes._replace(target=target, until=np.broadcast_to(until, shape) + 0.0)
        serial = self.layout.is_serial and ended is None  # then a lane at rest costs nothing, so calls can be long
        watch, steps, first = _Watch(self, state), _LONGEST_CALL if serial else _SHORTEST_CALL, state
        over = self.stuck | self.silent
        while not (over | self.at_rest(state, lanes)).all():
            self.check()
            state = self.with_room(state)
            held = lanes._replace(target=np.where(over, 0, lanes.target).astype(np.int32))
            before, state = state, self.advanced(kernel, state, held, steps)
            self.report((state.firings - before.firings)[: len(self.counted)][self.counted].sum(0))
            watch.look(before, state, ~over & ~self.at_rest(state, lanes))
            over |= self.stuck | self.silent | (False if ended is None else ended(state))
            # Aim a little short of the slowest lane's target, so that few steps are spent on lanes at rest.
            pace = (watch.steps + 1) / max(float((state.cycles - first.cycles)[: self.used].mean()), 0.5)
            watch.steps += steps
            wanted = pace * (lanes.target - state.cycles)[~over].max(initial=0)
            steps = steps if serial else int(np.clip(wanted, _SHORTEST_CALL, min(4 * steps, _LONGEST_CALL)))
        if ended is None:
            self.stuck |= ~state.unsettled & (state.cycles < lanes.target) & (state.due.min(0) == np.inf)
        return state

    def to_period_end(self, state: State, periods: np.ndarray) -> State:
        """Go on to just after the next multiple of each lane's period. Lanes with a period of 0 stay as they are."""
        going = (periods > 0) & ~self.stuck & ~self.silent
        if not going.any():
            return state
        ends = (np.ceil(state.now / np.where(going, periods, 1) - 2 * JUST_AFTER) + JUST_AFTER) * periods
        state = self.run(state, np.where(going, UNLIMITED, 0), ends)
        return self.closed(state, np.where(going, np.maximum(ends, state.now), state.now))

    def with_deadlocks_of(self, twin: Driver, state: State, copy: State) -> State:
        """A copy of a run is a replication too: where it alone got stuck, it takes the run's place."""
        taken = twin.stuck & ~self.stuck
        if not taken.any():
            return state
        self.stuck |= taken
        slots = max(0 if one.pool is None else one.pool.shape[1] for one in (state, copy))
        return jax.tree.map(lambda *own: np.where(taken, *own), with_slots(copy, slots), with_slots(state, slots))

    def closed(self, state: State, end: np.ndarray) -> State:
        """The state with its clock moved on to `end`, before which nothing more happens."""
        if state.area is not None:
            rest = np.asarray(_levels(self.layout.plan, self.net, self.lanes, state)) * (end - state.now)
            state = state._replace(area=state.area + rest)
        return state._replace(now=end)

    def advanced(self, kernel: Any, state: State, lanes: Lanes, steps: int) -> State:
        on_device = jax.device_put(state, may_alias=False)
        with _lock:  # only the call, and so any compiling, is under the lock; the kernel runs after it returns
            result = kernel(on_device, self.net, lanes, np.int32(steps))[0]
        for _ in range(steps // _WIDE_STEPS * self.layout.wide):
            result = kernel(result, self.net, lanes, np.int32(steps))[0]
        return jax.device_get(result)

    def with_room(self, state: State) -> State:
        """A pool that is full and may need more is made larger; its lanes have been waiting for that."""
        if state.pool is None:
            return state
        slots, pooled = state.pool.shape[1], self.layout.pooled
        crowded = (state.busy[pooled] >= slots) & (np.asarray(self.lanes.servers)[pooled] > slots) & state.unsettled
        if not crowded.any():
            return state
        if slots >= limits.FIRINGS_AT_ONCE or 4 * state.pool.size > _SLOT_CELLS * (1 + 15 * self.layout.wide):
            names = [self.layout.net.activities[pooled[row]].name for row in np.flatnonzero(crowded.any(1))]
            raise InputError(
                f"more than {slots:,} firings of {listing(names)} are in progress at once, which is the limit. "
                "Limit its servers, or what feeds it.",
                self.where,
            )
        return with_slots(state, 4 * slots)


class _Watch:
    """Notices, between calls of the kernel, the lanes that would run for ever."""

    def __init__(self, driver: Driver, state: State) -> None:
        self.driver, self.steps = driver, 0
        self.timeless, self.silent = np.zeros((2, len(state.now)), np.int64)
        self.allowed = _TIMELESS_FIRINGS + 20 * state.marking.sum(0, dtype=np.int64)

    def look(self, before: State, after: State, running: np.ndarray) -> None:
        driver, net = self.driver, self.driver.layout.net
        fired = after.firings - before.firings
        self.timeless = np.where(after.now > before.now, 0, self.timeless + fired.sum(0))
        self.silent = np.where(after.cycles > before.cycles, 0, self.silent + fired.sum(0))
        if (self.timeless > self.allowed).any():
            names = [
                a.name
                for a, count in zip(net.activities, fired[:, (self.timeless - self.allowed).argmax()], strict=False)
                if count
            ]
            raise InputError(
                f"the transitions {listing(dict.fromkeys(names))} fire in a loop that takes no time, so time "
                "never passes. "
                "Give one of them a delay, or a lower priority than the way out of the loop.",
                driver.where,
            )
        if after.marking.max() > _LARGEST_MARKING:
            name = net.counters[int(after.marking.max(1).argmax())].name
            raise InputError(
                f'place "{name}" has grown past {_LARGEST_MARKING:,} tokens. Give it a capacity.', driver.where
            )
        if not driver.layout.finite and (running & (self.silent > 1000)).any():
            driver.stuck |= running & driver.stopped(after)[net.named(net.output)].all(0)
            driver.silent |= running & (self.silent > _SILENT_FIRINGS)

"""Runs a block of lanes until each has reached its target, or cannot."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from jaxteg.kernels.events import lanes
from jaxteg.kernels.events.arrays import UNLIMITED, LaneState, NetTables, Status
from jaxteg.kernels.events.faults import bad_speed, timeless_loop
from jaxteg.kernels.events.parts.arrays import PartTables
from jaxteg.kernels.events.wiring import Wiring
from jaxteg.kernels.interface import Setup
from jaxteg.model import limits
from jaxteg.model.errors import InputError, listing
from jaxteg.model.expressions.scope import reads
from jaxteg.model.expressions.tree import Expr, evaluate
from jaxteg.model.instants import end_of_instant
from jaxteg.model.measures import Measure, measure_key
from jaxteg.model.space.designs import Designs, describe

JUST_AFTER = 1e-6  # of a period, so that rounding cannot move what happens at its end into the next

_TIMELESS_FIRINGS, _TIMELESS_PER_TOKEN = 20_000, 20  # at one instant, and more for each token in the net
_CALL_EFFORT = 2**23  # of all lanes together, in one call of the kernel
_LEAST_EFFORT, _MOST_EFFORT = 2**8, 2**18  # of one lane in a call
_EFFORT_GROWTH = 4  # from one call to the next, in a run that may end early
_QUIET_FIRINGS, _SILENT_FIRINGS = 1000, 2_000_000  # since the output fired: to test for a deadlock, and to give up
_MOST_DRAWS = 2**32 - 2**24  # a draw's index has 32 bits


@dataclass
class Driver:
    """Lanes of one kind of design. `designs` are those that `net` has rows for."""

    setup: Setup
    wiring: Wiring
    net: NetTables
    designs: Designs
    tokens: np.ndarray  # each design's initial counters
    state: LaneState
    parts: PartTables | None = None
    check: Callable[[], None] = lambda: None  # called before each call of the kernel; it may raise to stop the run
    stuck: np.ndarray = field(init=False)  # lanes whose output can never fire again
    silent: np.ndarray = field(init=False)  # lanes that were given up, since their output has not fired for very long

    def __post_init__(self) -> None:
        self.stuck, self.silent = np.zeros((2, len(self.now)), bool)

    @property
    def now(self) -> np.ndarray:
        return self.state.clock["now"].real

    def end_of_instant(self, time: np.ndarray) -> np.ndarray:
        """For each lane, the latest time that is still at the instant of `time`."""
        return end_of_instant(time, self.net.pace["resolution"][self.rows])

    @property
    def rows(self) -> np.ndarray:
        """Each lane's design."""
        return self.state.clock["design"]

    @property
    def firings(self) -> int:
        counted = [not activity.is_hold for activity in self.wiring.activities]
        return int(self.state.progress["finished"].sum(0) @ counted)

    def begun_again(self) -> Driver:
        return replace(self, state=lanes.begun_again(self.net, self.parts, self.state, self.tokens[self.rows]))

    def adopt_deadlocks(self, copy: Driver) -> None:
        """Take over the lanes in which only the `copy` of this run got stuck, since a copy is a replication too."""
        if (taken := copy.stuck & ~self.stuck).any():
            self.state, self.stuck = lanes.replaced(self.state, taken, copy.state), self.stuck | taken

    def run(self, target: object, until: object = np.inf, ended: Callable[[], np.ndarray] | None = None) -> None:
        """Run until each lane has `target` firings of the output, or the time `until`, or is flagged by `ended()`.

        Without `ended`, a lane whose output has stopped is marked as `stuck` or `silent`.
        """
        clock, watchdog = self.state.clock, _Watchdog(self, gives_up=ended is None)
        self.aim_at(target, until)
        longest = int(np.clip(_CALL_EFFORT // len(self.now), _LEAST_EFFORT, _MOST_EFFORT))
        effort = longest if ended is None else _LEAST_EFFORT
        while (clock["status"] == Status.RUNNING).any():
            self.step(effort)
            if (running := clock["status"] == Status.RUNNING).any():
                over = watchdog.look(running) | (ended() if ended else False)
                clock["status"][running & over] = Status.ARRIVED
            effort = min(_EFFORT_GROWTH * effort, longest)
        if ended is None:
            self.stuck |= (clock["status"] == Status.IDLE) & ~self.silent

    def aim_at(self, target: object, until: object) -> None:
        """Set the count of cycles and the time at which each lane stops. Lanes that were given up stay idle."""
        clock = self.state.clock
        clock["target"], clock["until"] = target, until
        clock["status"] = np.where(self.stuck | self.silent, Status.IDLE, Status.RUNNING)

    def step(self, effort: int) -> None:
        """One call of the kernel."""
        from jaxteg.kernels.events.compiled.kernel import (  # and so Numba, which event graphs never need
            advance,
            advance_parts,
        )

        self.check()
        status, before = self.state.clock["status"], self.firings
        if self.parts is None:
            advance(self.net, self.state, effort)
        else:
            advance_parts(self.net, self.parts, self.state, effort)
        self.setup.meter.add(self.firings - before)
        if (status == Status.BAD_SPEED).any():
            raise self._bad_speed(int(np.argmax(status == Status.BAD_SPEED)))
        if (status == Status.FULL).any():
            if (busy := self.state.progress["busy"]).sum(1).max() >= limits.FIRINGS_AT_ONCE:
                activity = self.wiring.activities[busy.max(0).argmax()]
                raise InputError(
                    f"{limits.FIRINGS_AT_ONCE:,} firings are in progress at once, which is the limit. Most are of "
                    f'"{activity.label}". Limit its servers, or what feeds it.',
                    self.where(activity.name),
                )
            self.state, status[status == Status.FULL] = (
                lanes.with_room(self.net, self.parts, self.state),
                Status.RUNNING,
            )

    def where(self, transition: str) -> str:
        model = self.setup.model
        return model.transitions[transition].where if transition in model.transitions else model.source

    def _state_of(self, formula: Expr) -> dict[str, np.ndarray]:
        """The tokens and calendar values that a formula reads, in each lane."""
        layout, tokens = self.wiring.layout, self.state.counters["tokens"]
        inputs = {measure_key("tokens", name): tokens[:, layout.net.places[name]] for name in reads(formula, "tokens")}
        for name in reads(formula, "calendar"):
            row = layout.values[name] + tokens[:, layout.turning[name]]
            inputs[f"calendar({name})"] = self.net.numbers[self.rows, row]
        return inputs

    def _bad_speed(self, lane: int) -> InputError:
        culprit, design = self.state.clock["culprit"][lane], self.designs[int(self.rows[lane])]
        activity = self.wiring.activities[culprit]
        assert activity.speed is not None
        read = (
            f"{Measure.named(key).subject}={by_lane[lane]:g}" for key, by_lane in self._state_of(activity.speed).items()
        )
        state = f"{listing(read)} and {describe(design)}" if design else listing(read)
        details = f"{self.state.progress['speed'][lane, culprit]:g} at time {self.now[lane]:g}, with {state}"
        return bad_speed(activity.name, details, self.where(activity.name))

    def _is_steady(self, formula: Expr) -> np.ndarray:
        """The lanes in which no calendar that the formula reads ever changes, as when no shift has anybody."""
        is_steady = np.ones(len(self.designs), bool)
        for name in reads(formula, "calendar"):
            first, stretches = self.wiring.layout.values[name], len(self.wiring.net.calendars[name].values)
            is_steady &= np.ptp(self.net.numbers[:, first : first + stretches], axis=1) == 0
        return is_steady[self.rows]

    def stopped(self) -> np.ndarray:
        """Which activities can never fire again, of shape (activities, lanes)."""
        progress, zeros = self.state.progress, {}
        for a, part in ((a, part) for a in range(len(self.wiring.activities)) for part in ("guard", "speed")):
            if (formula := getattr(self.wiring.activities[a], part)) and (is_steady := self._is_steady(formula)).any():
                values = self.designs[self.rows].columns | self._state_of(formula)
                zeros[a, part] = is_steady & (evaluate(formula, values) == 0)
        spent = (progress["started"] >= self.net.activities["most_starts"]) | self.absent()
        marking = self.state.counters["tokens"].T
        return self.wiring.net.stopped(self.wiring.numbers, marking, progress["busy"].T == 0, spent.T, zeros)

    def absent(self) -> np.ndarray:
        """Which activities each lane's design lacks, of shape (lanes, activities)."""
        return self.net.timings["servers"][self.rows] == 0

    def output_has_stopped(self) -> np.ndarray:
        return np.logical_and.reduce(self.stopped()[self.wiring.net.named(self.wiring.net.output)])

    def has_ended(self) -> np.ndarray:
        """Which lanes have ended by themselves, and were not cut short."""
        return (self.state.clock["status"] == Status.IDLE) | self.output_has_stopped()

    def to_period_end(self, periods: np.ndarray, began: np.ndarray) -> None:
        """Go on to just after the next multiple of each lane's period that is at least half a period past `began`.

        Lanes with a period of 0 stay as they are.
        """
        if (going := (periods > 0) & ~self.stuck & ~self.silent).any():
            rounds = np.maximum(self.now, began + periods / 2) / np.where(going, periods, 1)
            ends = (np.ceil(rounds - 2 * JUST_AFTER) + JUST_AFTER) * periods
            self.run(np.where(going, UNLIMITED, 0), ends)
            self.now[going] = np.maximum(ends, self.now)[going]


class _Watchdog:
    """Notices, between calls of the kernel, the lanes that would run for ever."""

    def __init__(self, driver: Driver, gives_up: bool) -> None:
        self.driver, self.gives_up, state = driver, gives_up, driver.state
        self.clock, self.ends = np.copy(state.clock), state.progress["finished"] + state.progress["ended"]
        # By lane: firings since time passed, and since the output fired; turns within one firing; and tokens held.
        self.timeless, self.quiet, self.turns, self.backlog = np.zeros((4, len(driver.now)), np.int64)
        self.last_output = driver.now.copy()
        tokens = abs(state.counters["tokens"] + state.counters["pending"]).sum(1)
        self.allowed = _TIMELESS_FIRINGS + _TIMELESS_PER_TOKEN * (tokens + driver.net.arcs["change"].max(initial=0))

    def look(self, running: np.ndarray) -> np.ndarray:
        """Which lanes to give up. Raises for a loop that takes no time, or a limit that is passed."""
        driver, clock, progress = self.driver, self.driver.state.clock, self.driver.state.progress
        new, has_fired = progress["finished"] + progress["ended"] - self.ends, clock["cycles"] > self.clock["cycles"]
        self.timeless = np.where(clock["now"] != self.clock["now"], 0, self.timeless + new.sum(1))
        self.quiet = np.where(has_fired, 0, self.quiet + new.sum(1))
        is_waiting = ~new.any(1) & progress["busy"].any(1)  # then each iteration is a turn of the calendars
        self.turns = np.where(is_waiting, self.turns + clock["iterations"] - self.clock["iterations"], 0)
        self.last_output[has_fired] = driver.now[has_fired]
        self.clock, self.ends = np.copy(clock), self.ends + new
        # What has piled up in the meantime may all be let through at one instant.
        looping = running & (self.timeless > self.allowed + _TIMELESS_PER_TOKEN * self.backlog)
        self.backlog = np.where(self.timeless, self.backlog, abs(driver.state.counters["tokens"]).sum(1))
        if looping.any():
            names = [a.name for a, count in zip(driver.wiring.activities, new[looping.argmax()], strict=True) if count]
            raise timeless_loop(names, driver.where(names[0]))
        if self.turns.max() > limits.TURNS_IN_FIRING:
            name = driver.wiring.activities[progress["busy"][self.turns.argmax()].argmax()].name
            raise InputError(
                f'the calendars turn more than the limit of {limits.TURNS_IN_FIRING:,} times while "{name}" fires '
                "once. Check the units of their lengths, or give it their mean as a constant speed.",
                driver.where(name),
            )
        if progress["started"].max() > _MOST_DRAWS:
            raise InputError(f"a transition has fired {_MOST_DRAWS:,} times, which is the limit. Add replications.")
        if self.gives_up and (quiet := running & (self.quiet > _QUIET_FIRINGS)).any():
            is_overdue = driver.now - self.last_output >= driver.net.pace["joint_period"][driver.rows]
            driver.stuck |= quiet & driver.output_has_stopped()
            driver.silent |= quiet & (self.quiet > _SILENT_FIRINGS) & is_overdue & ~driver.stuck
        return driver.stuck | driver.silent

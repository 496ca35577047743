"""Runs of the event kernel that end: at a given time, or when a trace or a supply runs out."""

from dataclasses import replace

import numpy as np

from jaxteg.kernels.events.arrays import UNLIMITED, Status
from jaxteg.kernels.events.driver import Driver
from jaxteg.kernels.events.lanes import lanes_of

_GRACE, _GRACE_FACTOR = 10_000, 10  # firings for parts to leave a loop: a number, plus a multiple of those so far
_HELD_UP = 2_000_000  # firings of other activities, after which one that a guard or a speed holds up counts as stopped


def finite_run(driver: Driver, cycles: int | None, until: float | None) -> Driver:
    """A driver at the end of the run. Where that end is known only afterwards, the run is made again up to it."""
    setup, target = driver.setup, UNLIMITED if cycles is None else cycles
    end = np.full(len(driver.now), until or setup.until or np.inf)
    first, clock = lanes_of(driver.state, np.arange(len(end))), driver.state.clock
    none = stuck = np.zeros(len(end), bool)
    if setup.model.runs_out:
        driver.run(target, driver.end_of_instant(end), runs_out := _RunsOut(driver))
        stopped, is_idle = driver.stopped(), clock["status"] == Status.IDLE
        is_cut_off = (end < np.inf) & ~runs_out.ended
        is_over = (stopped | ~runs_out.limited).all(0) & (driver.output_has_stopped() | ~is_cut_off)
        finishes = driver.state.progress["last_finish"].T
        last = np.where(stopped | (runs_out.limited & ~is_over), finishes, 0).max(0)
        last = np.where(is_idle & ~is_over, finishes.max(0), last)
        end = np.where(is_over | is_idle | runs_out.ended, np.minimum(end, last), end)
    else:
        driver.run(target, driver.end_of_instant(end), lambda: none)
        stuck = driver.output_has_stopped()
    end = np.where(clock["cycles"] >= target, np.minimum(end, driver.now), end)
    if (driver.now > driver.end_of_instant(end)).any():
        driver = replace(driver, state=first)
        driver.run(target, driver.end_of_instant(end), lambda: none)
    driver.now[:], driver.stuck = end, stuck
    return driver


class _RunsOut:
    """Called during a run, it flags the lanes that have ended.

    A lane has ended once the `limited` activities, which can fire only so often, have stopped, and the output has
    stopped too or has had its grace. It has also ended if a guard or a speed holds those activities up for long.
    """

    def __init__(self, driver: Driver) -> None:
        self.driver, wiring = driver, driver.wiring
        self.limited = wiring.net.limited(wiring.numbers, driver.absent()[0])[:, None]
        self.deadline, self.last_change = np.full(len(driver.now), np.inf), np.zeros(len(driver.now))
        self.used, self.ended = np.zeros(len(driver.now)), np.zeros(len(driver.now), bool)

    def __call__(self) -> np.ndarray:
        driver, firings = self.driver, self.driver.state.clock["iterations"]
        drained = (driver.stopped() | ~self.limited).all(0)
        self.deadline = np.where(drained, np.minimum(self.deadline, firings + _GRACE_FACTOR * firings + _GRACE), np.inf)
        used = driver.state.progress["finished"] @ self.limited[:, 0]
        self.last_change, self.used = np.where(used > self.used, firings, self.last_change), used
        is_held_up = (firings > self.last_change + _HELD_UP) & bool(driver.wiring.net.formulas)
        is_running = driver.state.clock["status"] == Status.RUNNING
        self.ended |= is_running & (is_held_up | (drained & (driver.output_has_stopped() | (firings > self.deadline))))
        return self.ended

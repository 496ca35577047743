"""Runs of the event kernel that end: at a given time, or when a trace or a supply runs out."""

from typing import Any

import jax
import numpy as np

from jaxteg.engine.events.executor import Driver
from jaxteg.engine.events.readings import Gauges, Reading
from jaxteg.engine.events.step import State
from jaxteg.engine.events.tables import UNLIMITED

_SAME_INSTANT = 1 + 1e-11
_GRACE = 10_000  # firings in which parts may still leave a loop, beside ten times those before


def finite_run(
    driver: Driver, first: State, gauges: Gauges, unit: np.ndarray, until: Any, cycles: int | None, runs_out: bool
) -> tuple[State, Reading, np.ndarray]:
    """The last state, the sums up to the end, and the lanes that deadlocked.

    When the run ends, and how many tokens ever leave a place, are known only afterwards. So it is
    run again, on the same draws, with that knowledge.
    """
    net, target = driver.layout.net, UNLIMITED if cycles is None else cycles
    end, stuck = np.broadcast_to(until, unit.shape) + 0.0, np.zeros(len(unit), bool)
    state = driver.run(first, target, end * _SAME_INSTANT, _RunsOut(driver) if runs_out else lambda _: stuck)
    if runs_out:
        stopped = driver.stopped(state)
        cut_off = driver.at_rest(state, driver.lanes._replace(target=target, until=end)) & (end < np.inf)
        over = (stopped | ~_limited(driver)).all(0) & (stopped[net.named(net.output)].all(0) | ~cut_off)
        last = np.where(stopped, state.last_finish[: len(stopped)], 0).max(0)
        end = np.where(over | (state.due.min(0) == np.inf), np.minimum(end, np.where(over, last, state.now)), end)
    else:
        stuck = np.asarray(driver.stopped(state)[net.named(net.output)].all(0))
    end = np.where(state.cycles >= target, np.minimum(end, state.now), end)
    if (state.now > end * _SAME_INSTANT).any():
        state = driver.run(first, target, end * _SAME_INSTANT, lambda _: np.zeros(len(unit), bool))
    ((_, numbers),) = driver.arcs  # the lanes of a finite run share their arcs
    takes = gauges.takes(numbers)
    if takes.any():
        leaving = np.where(takes.any(1, keepdims=True), gauges.departures(state, driver.arcs), UNLIMITED)
        driver.lanes = driver.lanes._replace(
            leaving=jax.device_put((leaving.clip(max=UNLIMITED).astype(np.int32), takes))
        )
        state = driver.run(first, target, end * _SAME_INSTANT, lambda _: np.zeros(len(unit), bool))
    reading = gauges.read(driver.closed(state, end), driver.arcs, unit)
    return state, reading, stuck


def _limited(driver: Driver) -> np.ndarray:
    """Shape (activities, lanes)."""
    ((_, numbers),) = driver.arcs
    absent = np.asarray(driver.lanes.servers)[: len(numbers)] == 0
    kinds, labels = np.unique(absent, axis=1, return_inverse=True)
    return np.stack([driver.layout.net.limited(numbers, kind) for kind in kinds.T], 1)[:, labels.ravel()]


class _RunsOut:
    """A lane has ended when all that must stop has, and the output has too or goes on regardless."""

    def __init__(self, driver: Driver) -> None:
        self.driver, self.limited = driver, _limited(driver)
        self.deadline = np.full(self.limited.shape[1], np.inf)

    def __call__(self, state: State) -> np.ndarray:
        net, stopped, firings = self.driver.layout.net, self.driver.stopped(state), state.firings.sum(0, dtype=np.int64)
        drained = (stopped | ~self.limited).all(0)
        self.deadline = np.where(drained, np.minimum(self.deadline, 11 * firings + _GRACE), np.inf)
        return drained & (stopped[net.named(net.output)].all(0) | (firings > self.deadline))

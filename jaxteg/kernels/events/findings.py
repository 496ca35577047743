"""What the state of a run shows beside its measures: memory of its start, places that grow, and deadlocks."""

from typing import NamedTuple

import numpy as np

from jaxteg.analysis.event_graphs.event_graph import columns
from jaxteg.analysis.general_nets.deadlock import describe_marking
from jaxteg.analysis.general_nets.event_net import EventNet
from jaxteg.kernels.events.arrays import Status
from jaxteg.kernels.events.driver import Driver
from jaxteg.kernels.interface import Totals
from jaxteg.model.cover import staff_calendars
from jaxteg.model.model import Model
from jaxteg.model.part_flow import part_flow
from jaxteg.model.rounding import TINY
from jaxteg.model.space.designs import Designs
from jaxteg.stats.memory import Memory, compare_with_copy

_SHORTEST_GROWTH, _LEAST_GROWTH = 1024, 64  # cycles and tokens, before a place is seen to grow
_DEVIATIONS, _ENOUGH_REPLICATIONS = 3, 8  # the noise in a gain, and the replications needed to estimate it
_WALK_DEVIATIONS = 8  # the noise with fewer replications: that of a random walk with one step in each cycle
_EVEN_PACE = 0.75  # of the gain that an even growth since the start would give


def marking(driver: Driver) -> np.ndarray:
    """The net's counters without those that `Layout` adds, of shape (lanes, counters)."""
    counters = driver.state.counters[:, : len(driver.wiring.net.counters)]
    return counters["tokens"] + counters["pending"]


def coordinates(driver: Driver) -> np.ndarray:
    """Each lane's state as a vector: tokens gained, firings in progress, and the time left of delays with memory."""
    state, activities, tokens = driver.state, driver.wiring.activities, marking(driver)
    due, left = state.firings["due"].real, np.full(state.progress.shape, np.inf)
    lanes, slots = np.nonzero(due < np.inf)
    np.minimum.at(left, (lanes, state.firings["activity"][lanes, slots]), due[lanes, slots] - driver.now[lanes])
    left = left[:, [activity.delay.has_memory for activity in activities]]
    gained = tokens - driver.tokens[driver.rows, : tokens.shape[1]]
    return np.hstack([gained, state.progress["busy"], np.where(left < np.inf, left, 0)])


def memory(net: EventNet, states: list[np.ndarray], totals: Totals, shadowed: int) -> Memory:
    """How a run differs from a copy that began again at the segment `shadowed`.

    `states` are the `coordinates` of the run before and after that segment, and of the copy after it. Tokens count
    only if something waits for them or reads them.
    """
    time, cycles = (part[:, shadowed].sum(1) for part in totals.ratios["cycle_time"])
    counted, counters = np.ones((len(time), 1, states[0].shape[2])), len(net.counters)
    counted[..., :counters] = 0
    counted[..., counters + len(net.activities) :] = (cycles / np.maximum(time, TINY))[:, None, None]
    read = (c for formula in net.formulas for c in net.read_by(formula) if any(c in a.takes for a in net.activities))
    for c in {*read, *(c for activity in net.activities for c in activity.needs)}:
        counted[:, 0, c] = np.logical_not(totals.growing.get(net.counters[c].name, False))
    return compare_with_copy(*((state * counted).swapaxes(1, 2) for state in states))


def firings_per_period(driver: Driver, periods: np.ndarray) -> np.ndarray:
    """By lane, the most firings of any activity in one period: a bound on what a rush hour can add to a place."""
    rounds = np.maximum(driver.now / np.where(periods > 0, periods, 1), 1)
    return np.where(periods > 0, driver.state.progress["finished"].max(1) / rounds, 0)


def seen_growing(
    model: Model, net: EventNet, designs: Designs, observed: dict[str, np.ndarray], cycles: int, position: int
) -> dict[str, np.ndarray]:
    """By place and design: whether it has gained tokens in the last `cycles`, at an even pace and beyond chance.

    `observed` has the markings before and after those cycles, as "late" and "end", and the "firings_per_period".
    """
    if position < _SHORTEST_GROWTH:
        return {}
    gain, held = observed["end"] - observed["late"], observed["end"].mean(1)
    noise = _DEVIATIONS * gain.std(1) if gain.shape[1] >= _ENOUGH_REPLICATIONS else _WALK_DEVIATIONS * np.sqrt(cycles)
    tokens = columns((counter.tokens for counter in net.counters), designs).sum(1)
    least = np.maximum(np.maximum(tokens, observed["firings_per_period"].max(1)), _LEAST_GROWTH)[:, None]
    grows = gain.mean(1) > np.maximum(np.maximum(noise, _EVEN_PACE * held * cycles / position), least)
    places = (p for p in model.places.values() if p.sources and p.targets and p.capacity is None)
    return {place.name: grows[:, net.places[place.name]] for place in places}


class Halt(NamedTuple):
    """How one lane's output stopped."""

    time: float
    cycles: int
    marking: dict[str, int]
    is_certain: bool  # False if the output has only been silent for long
    going: tuple[str, ...]  # the activities that still run


def strands_orders(driver: Driver) -> np.ndarray:
    """The lanes of a line with `orders` in which nothing can fire any more, though some parts have not left."""
    model, places = driver.setup.model, driver.wiring.net.places
    if not any(structure.line and structure.line.has_orders for structure in model.structures):
        return np.zeros(len(driver.now), bool)
    inside = {places[name] for structure in model.structures for name in part_flow(structure).places}
    has_halted = (driver.state.clock["status"] == Status.IDLE) | driver.stopped().all(0)
    return has_halted & marking(driver)[:, sorted(inside)].any(1)


def halts(driver: Driver) -> np.ndarray:
    """A `Halt` for each lane whose output has stopped, and None for the others."""
    by_lane, state, net = np.full(len(driver.now), None), driver.state, driver.wiring.net
    for lane in np.flatnonzero(driver.stuck | driver.silent).tolist():
        tokens = dict(zip(net.places, state.counters["tokens"][lane], strict=False))
        moving = (state.progress["busy"][lane] > 0) & (state.progress["speed"][lane] > 0)
        going = tuple(net.activities[a].label for a in np.flatnonzero(moving))
        time = driver.now[lane] if going else state.progress["last_finish"][lane].max()
        by_lane[lane] = Halt(time, state.clock["cycles"][lane], tokens, driver.stuck[lane], going)
    return by_lane


def deadlocks(model: Model, by_lane: np.ndarray) -> dict[int, str]:
    """Each design's deadlock in words, from the result of `halts`, of shape (designs, replications)."""
    reasons, replications = {}, by_lane.shape[1]
    for design in np.flatnonzero(by_lane.astype(bool).any(1)).tolist():
        halted = list(filter(None, by_lane[design]))
        first = min(halted, key=lambda halt: halt.time)
        what = f'"{model.output}" can never fire again' if first.going else "nothing can fire"
        what = what if first.is_certain else f'"{model.output}" has not fired in millions of firings of the others'
        going = next((name for name in first.going if name in model.transitions and model.guesses_output), None)
        hint = f'. "{going}" runs on: if that is meant, set `output: {going}`' if going else ""
        if model.line and model.line.has_orders:
            hint = ". If the last batch of the orders cannot fill, give its station a `batch_timeout`"
        for place, wait in model.line.crew_waits().items() if model.line else ():
            if first.marking.get(place):
                hint = f". There {wait}, who may be held by parts or work that cannot go on. Give the cause a crew of "
                hint += "its own, or `finish_part: true`"
        if not first.cycles and staff_calendars(model):
            hint = ". If nobody is on duty, give the counts of the shifts a `default`"
        reasons[design] = (
            f"in {len(halted):,} of {replications:,} replications ({len(halted) / replications:.0%}) {what}; "
            f"the earliest by time {first.time:.6g}, after {first.cycles:,} cycles, with the marking "
            f"{describe_marking(first.marking) or 'empty'}{hint}"
        )
    return reasons

"""Designs and replications as lanes of the event kernel, and its sums as measures."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxteg.analysis.aggregation import net_of
from jaxteg.analysis.bounds import cycle_time_floors, exact_cycle_times
from jaxteg.analysis.event_graph import event_graph, structural_obstacle
from jaxteg.analysis.event_net import check_sources
from jaxteg.analysis.liveness import describe_deadlock, firing_orders
from jaxteg.engine.events.executor import JUST_AFTER, Driver, first_state, with_slots
from jaxteg.engine.events.finite import finite_run
from jaxteg.engine.events.readings import Gauges
from jaxteg.engine.events.step import Lanes, State
from jaxteg.engine.events.tables import UNLIMITED
from jaxteg.engine.interface import RunOptions, Setup, Totals
from jaxteg.engine.maxplus.schedule import parse_schedule
from jaxteg.engine.random.streams import seed_key
from jaxteg.engine.runtime.sizes import power_of_two
from jaxteg.model.errors import listing
from jaxteg.model.space.designs import Designs
from jaxteg.stats.memory import Memory, compare_with_copy

LANES = 128
_SMALLEST_BLOCK = 16
_SHORTEST_GROWTH, _LEAST_GROWTH = 1024, 64  # cycles and tokens, before a place is seen to grow
_WIDE_CELLS = 2**24  # lanes x (counters + activities)


class EventSimulator:
    name, speed = "event", 2e7

    def __init__(self, setup: Setup) -> None:
        self.setup, model = setup, setup.model
        self.wide = parse_schedule(setup.schedule)[1] == "wide" or not setup.hardware.is_cpu
        self.net = net_of(model)
        for structure in model.structures:
            check_sources(structure, self.net if structure is model else net_of(structure))
        self.is_finite = setup.until is not None or model.runs_out
        ties = any(len({self.net.activities[a].priority for a in group}) < len(group) for group in self.net.rivals)
        self.is_random = model.is_random or ties
        self.gauges = Gauges(model, self.net, setup.measures, self.is_finite, self.wide)
        self.layout = self.gauges.layout
        # With parallel servers an event graph still has its circuits, and what they prove.
        self.graph = None if structural_obstacle(model) or model.choices else event_graph(model)

    def screen(self, designs: Designs) -> np.ndarray:
        if self.graph is None:
            return np.zeros(len(designs), bool)
        return ~firing_orders(self.graph, self.graph.lags(designs)).live

    def deadlock(self, design: Designs) -> str:
        assert self.graph is not None
        return describe_deadlock(self.graph, self.graph.lags(design)[0])

    def start(self, designs: Designs, options: RunOptions) -> EventRun:
        return EventRun(self, designs, options)

    def finish(self, designs: Designs, options: RunOptions, cycles: int | None) -> Totals:
        return EventRun(self, designs, options).finish(cycles)

    def floors(self, designs: Designs) -> np.ndarray:
        return (
            np.zeros(len(designs)) if self.graph is None or self.is_finite else cycle_time_floors(self.graph, designs)
        )

    def exact(self, designs: Designs, estimates: np.ndarray) -> np.ndarray:
        if self.graph is None or self.is_finite:
            return np.full(len(designs), np.nan)
        return exact_cycle_times(self.graph, designs, estimates)

    def numbers_per_design(self, designs: Designs, segments: int, keep: bool) -> int:
        state = self.layout.counters + 5 * self.layout.activities + 8 * len(self.layout.pooled)
        return 2 * state + (segments + 3) * (2 + 4 * len(self.setup.measures))


@dataclass
class EventRun:
    """The state has one lane for each design and replication, in that order."""

    simulator: EventSimulator
    designs: Designs
    options: RunOptions
    position: int = 0
    state: State | None = None

    def __getitem__(self, rows: np.ndarray) -> EventRun:
        lanes = (rows[:, None] * self.options.replications + np.arange(self.options.replications)).ravel()
        return replace(self, designs=self.designs[rows], state=self.state and _lanes_of(self.state, lanes))

    def saved(self) -> Any:
        return self.position, self.state

    def restore(self, saved: Any) -> None:
        self.position, self.state = saved

    @cached_property
    def timing(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        return self.simulator.layout.timing(self.designs)

    def _blocks(self) -> Iterator[tuple[np.ndarray, int]]:
        """The lanes of each task, and the width of its kernel."""
        simulator, layout, workers = self.simulator, self.simulator.layout, self.simulator.setup.hardware.workers
        kinds = np.repeat(layout.kinds(self.designs), self.options.replications)
        ranked = np.argsort(kinds, kind="stable")
        for lanes in np.split(ranked, np.flatnonzero(np.diff(kinds[ranked])) + 1):
            size = width = LANES if len(kinds) > LANES else 1 if len(kinds) == 1 else LANES // 2
            if simulator.wide:
                most = power_of_two(max(_WIDE_CELLS // (layout.counters + layout.activities), 64)) // 2
                size = width = min(most, power_of_two(max(len(lanes) // workers, 64), step=2))
            elif layout.is_serial:  # spare lanes are free, so there is one width, and the workers get equal shares
                width = LANES
                size = max(-(-len(lanes) // (-(-len(lanes) // (width * workers)) * workers)), _SMALLEST_BLOCK)
            yield from ((lanes[first : first + size], width) for first in range(0, len(lanes), size))

    def driver(
        self, lanes: np.ndarray, width: int, check: Callable[[], None] = lambda: None
    ) -> tuple[Driver, State, np.ndarray]:
        """For these lanes, with spare ones repeating the first: a driver, their state, and their initial marking."""
        simulator, setup = self.simulator, self.simulator.setup
        filled = np.pad(lanes, (0, width - len(lanes)), mode="edge")
        design, replication = np.divmod(filled, self.options.replications)
        values, layout = self.designs[int(design[0])], simulator.layout
        own = {name: np.ascontiguousarray(part[:, design]) for name, part in self.timing[1].items()}
        table = Lanes(**own, replication=replication.astype(np.uint32), target=None, until=None, leaving=None)
        arcs = layout.arcs(self.designs[design])
        net, table = jax.device_put((layout.tables(values, arcs, seed_key(setup.seed, self.options.fresh)), table))
        driver = Driver(
            layout, net, table, arcs, setup.model.source, check,
            lambda firings: setup.meter.add(int(firings[: len(lanes)].sum())), len(lanes),
        )  # fmt: skip
        marking = layout.marking(self.designs[design])
        return (
            driver,
            first_state(layout, net, table, marking) if self.state is None else _lanes_of(self.state, filled),
            marking,
        )

    def _each_block(self, work: Callable[[Driver, State, np.ndarray, np.ndarray], Any]) -> Any:
        """Run `work` on every block, with each lane's design, and join the arrays that it returns along the lanes."""
        done: list[tuple[np.ndarray, Any]] = []

        def task(block: tuple[np.ndarray, int], device: Any, check: Callable[[], None]) -> None:
            driver, state, marking = self.driver(*block, check)
            rows = np.pad(block[0], (0, block[1] - len(block[0])), mode="edge") // self.options.replications
            done.append((block[0], _lanes_of(work(driver, state, marking, rows), slice(len(block[0])))))

        self.simulator.setup.hardware.run(task, self._blocks())
        slots = max(found[0].pool.shape[1] if found[0].pool is not None else 0 for _, found in done)
        parts = [(with_slots(found[0], slots), *found[1:]) for _, found in done]
        order = np.argsort(np.concatenate([lanes for lanes, _ in done]))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves, -1)[..., order], *parts)

    def advance(self, segments: Sequence[int], shadowed: int | None = None, keep: bool = True) -> Totals:
        gauges, bounds = self.simulator.gauges, self.position + np.cumsum([0, *segments])
        # Growth is judged on the later half of the run, since a queue that will settle also grows at first.
        late = min(int(np.searchsorted(bounds, bounds[-1] / 2)), len(segments) - 1)

        def work(driver: Driver, state: State, marking: np.ndarray, rows: np.ndarray) -> Any:
            unit, periods = self.timing[0][rows], self._clock_periods[rows] / self.timing[0][rows]
            readings, compared, markings = [gauges.read(state, driver.arcs, unit)], [], [state.marking]
            for index, cycles in enumerate(segments):
                before, state = state, driver.to_period_end(driver.run(state, bounds[index + 1]), periods)
                readings.append(gauges.read(state, driver.arcs, unit))
                markings = [state.marking] if index + 1 == late else markings
                if index == shadowed:
                    twin = replace(driver)
                    span = np.where(periods > 0, state.now - before.now + JUST_AFTER * periods, np.inf)
                    copy = first_state(driver.layout, driver.net, driver.lanes, marking, before)
                    copy = twin.run(copy, np.where(periods > 0, UNLIMITED, cycles), span)
                    compared = [self._coordinates(one, marking, unit) for one in (before, state, copy)]
                    state = driver.with_deadlocks_of(twin, state, copy)
            return state, readings, compared, state.marking - markings[0], driver.stuck, driver.silent

        state, readings, compared, grown, stuck, silent = self._each_block(work)
        self.position, self.state = int(bounds[-1]), state if keep else None
        spans = [self._by_design(later - earlier) for earlier, later in itertools.pairwise(readings)]
        ratios = [gauges.ratios(span, self.designs) for span in spans]
        tops, bottoms = ({name: np.stack([r[name][side] for r in ratios], 1) for name in ratios[0]} for side in (0, 1))
        totals = Totals({name: (tops[name], bottoms[name]) for name in tops})
        totals.growing = self._growing(
            self._by_design(grown), self._by_design(state.marking), bounds[-1] - bounds[late]
        )
        gauges.blank_growing(totals)
        totals.deadlocks = self._deadlocks(state, stuck, silent)
        if shadowed is not None:
            time, fired = (part[:, shadowed].sum(1) for part in totals.ratios["cycle_time"])
            totals.memory = self._memory(self._by_design(compared), totals.growing, fired / np.maximum(time, 1e-150))
        return totals

    @cached_property
    def _clock_periods(self) -> np.ndarray:
        theory = self.simulator.setup.theory
        return theory.clock_periods(self.designs) if self.options.whole_periods else np.zeros(len(self.designs))

    def finish(self, cycles: int | None) -> Totals:
        simulator = self.simulator

        def work(driver: Driver, state: State, marking: np.ndarray, rows: np.ndarray) -> Any:
            unit = self.timing[0][rows]
            until = np.inf if simulator.setup.until is None else simulator.setup.until / unit
            state, reading, stuck = finite_run(
                driver, state, simulator.gauges, unit, until, cycles, simulator.setup.model.runs_out
            )
            return state, reading, stuck

        state, reading, stuck = self._each_block(work)
        ratios = simulator.gauges.ratios(self._by_design(reading), self.designs)
        ratios = {name: (top[:, None], bottom[:, None]) for name, (top, bottom) in ratios.items()}
        return Totals(ratios, deadlocks=self._deadlocks(state, stuck, np.zeros_like(stuck)))

    def _by_design(self, tree: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:-1], len(self.designs), -1), tree)

    def _coordinates(self, state: State, initial: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """The tokens gained, the firings in progress, and the time left of those whose delays have a memory."""
        activities = self.simulator.net.activities
        aging = [a for a, own in enumerate(activities) if not own.delay.is_zero and not own.delay.is_exponential]
        left = np.where(state.due[aging] < np.inf, state.due[aging] - state.now, 0)
        return np.vstack([state.marking - initial, state.busy, left * unit])

    def _memory(self, states: list[np.ndarray], growing: dict[str, np.ndarray], throughput: np.ndarray) -> Memory:
        """Of the tokens, only those count that some transition waits for. Times count in cycles."""
        net, layout = self.simulator.net, self.simulator.layout
        counted = np.ones((len(states[0]), len(self.designs), 1))
        counted[: layout.counters], counted[layout.counters + layout.activities :] = 0, throughput[:, None]
        for c in {c for activity in net.activities for c in activity.needs}:
            counted[c, :, 0] = np.logical_not(growing.get(net.counters[c].name, False))
        return compare_with_copy(*((state * counted).swapaxes(0, 1) for state in states))

    def _growing(self, grown: np.ndarray, marking: np.ndarray, cycles: int) -> dict[str, np.ndarray]:
        """By proof, or because a place has gained tokens in every replication, at an even pace and beyond chance."""
        simulator, seen = self.simulator, {}
        tokens = simulator.layout.marking(self.designs).sum(0)
        for gain, held, (name, place) in zip(grown, marking, simulator.setup.model.places.items(), strict=False):
            if place.sources and place.targets and place.capacity is None and self.position >= _SHORTEST_GROWTH:
                noise = 3 * gain.std(1) if gain.shape[1] >= 8 else 8 * np.sqrt(cycles)
                even_pace = 0.75 * held.mean(1) * cycles / self.position
                seen[name] = gain.mean(1) > np.maximum(np.maximum(noise, even_pace), np.maximum(tokens, _LEAST_GROWTH))
        return simulator.setup.theory.overloaded(self.designs, seen)

    def _deadlocks(self, state: State, stuck: np.ndarray, silent: np.ndarray) -> dict[int, str]:
        model, replications, found = self.simulator.setup.model, self.options.replications, {}
        activities = self.simulator.net.activities
        for design in np.unique(np.flatnonzero(stuck | silent) // replications).tolist():
            lanes = design * replications + np.flatnonzero(self._by_design(stuck | silent)[design])
            first = lanes[state.now[lanes].argmin()]
            marking = listing(
                (f"{name}={n}" for name, n in zip(model.places, state.marking[:, first], strict=False) if n), 30
            )
            what = (
                "nothing can fire"
                if (state.due[:, first] == np.inf).all()
                else f'"{model.output}" can never fire again'
            )
            what = what if stuck[first] else f'"{model.output}" has not fired in millions of firings of the others'
            busy = (a.name for a, due in zip(activities, state.due[:, first], strict=False) if due < np.inf)
            going = next((name for name in busy if name in model.transitions), None)
            hint = f'. "{going}" runs on: if that is meant, set `output: {going}`' * bool(
                going and model.guesses_output
            )
            found[design] = (
                f"in {len(lanes):,} of {replications:,} replications ({len(lanes) / replications:.0%}) {what}; "
                f"the earliest by time {state.now[first] * self.timing[0][design]:.6g}, after "
                f"{state.cycles[first]:,} cycles, "
                f"with the marking {marking or 'empty'}{hint}"
            )
        return found


def _lanes_of(tree: Any, lanes: Any) -> Any:
    return jax.tree.map(lambda leaf: np.ascontiguousarray(leaf[..., lanes]), tree)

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
from jaxteg.analysis.bounds import cycle_time_floors
from jaxteg.analysis.event_graph import event_graph, structural_obstacle
from jaxteg.analysis.event_net import check_sources
from jaxteg.analysis.growth import bridges, provably_growing
from jaxteg.analysis.liveness import describe_deadlock, firing_orders
from jaxteg.engine.events.executor import Driver, first_state, with_slots
from jaxteg.engine.events.finite import finite_run
from jaxteg.engine.events.readings import Gauges, Reading
from jaxteg.engine.events.step import Lanes, State
from jaxteg.engine.interface import RunOptions, Setup, Totals
from jaxteg.engine.maxplus.schedule import parse_schedule, power_of_two
from jaxteg.engine.random.streams import seed_key
from jaxteg.model.errors import listing
from jaxteg.model.space.designs import Designs

LANES = 128
_SMALLEST_BLOCK = 16
_WIDE_CELLS = 2**24  # lanes x (counters + activities)


class EventSimulator:
    name = "event"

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

    def least_warmup(self, designs: Designs) -> np.ndarray:
        return np.maximum(2 * self.layout.marking(designs).sum(0, dtype=np.int64), 128)

    def floors(self, designs: Designs) -> np.ndarray:
        return (
            np.zeros(len(designs)) if self.graph is None or self.is_finite else cycle_time_floors(self.graph, designs)
        )

    def exact(self, designs: Designs, estimates: np.ndarray) -> np.ndarray:
        return np.full(len(designs), np.nan)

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
        """Run `work` on every block, and join the arrays that it returns along the lanes."""
        done: list[tuple[np.ndarray, Any]] = []

        def task(block: tuple[np.ndarray, int], device: Any, check: Callable[[], None]) -> None:
            driver, state, marking = self.driver(*block, check)
            unit = self.timing[0][
                np.pad(block[0], (0, block[1] - len(block[0])), mode="edge") // self.options.replications
            ]
            done.append((block[0], _lanes_of(work(driver, state, marking, unit), slice(len(block[0])))))

        self.simulator.setup.hardware.run(task, self._blocks())
        slots = max(found[0].pool.shape[1] if found[0].pool is not None else 0 for _, found in done)
        parts = [(with_slots(found[0], slots), *found[1:]) for _, found in done]
        order = np.argsort(np.concatenate([lanes for lanes, _ in done]))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves, -1)[..., order], *parts)

    def advance(self, segments: Sequence[int], shadowed: int | None = None, keep: bool = True) -> Totals:
        gauges, ends = self.simulator.gauges, self.position + np.cumsum(segments)

        def work(driver: Driver, state: State, marking: np.ndarray, unit: np.ndarray) -> Any:
            readings, halves, first = [gauges.read(state, driver.arcs, unit)], [], state.marking
            for index, (end, cycles) in enumerate(zip(ends, segments, strict=True)):
                if index == shadowed:
                    # The copy's own start is bound to show in its first half, so the second halves are compared.
                    twin = replace(driver)
                    copy = twin.run(first_state(driver.layout, driver.net, driver.lanes, marking, state), cycles // 2)
                    state = driver.run(state, end - cycles + cycles // 2)
                    middle = [gauges.read(one, driver.arcs, unit) for one in (state, copy)]
                    copy, state = twin.run(copy, cycles), driver.run(state, end)
                    halves = [
                        gauges.read(one, driver.arcs, unit) - early
                        for one, early in zip((state, copy), middle, strict=True)
                    ]
                    halves.append(state.marking - copy.marking)
                state = driver.run(state, end)
                readings.append(gauges.read(state, driver.arcs, unit))
            return state, readings, halves, state.marking - first, driver.stuck, driver.silent

        state, readings, halves, grown, stuck, silent = self._each_block(work)
        self.position, self.state = int(ends[-1]), state if keep else None
        spans = [self._by_design(later - earlier) for earlier, later in itertools.pairwise(readings)]
        ratios = [gauges.ratios(span, self.designs) for span in spans]
        tops, bottoms = ({name: np.stack([r[name][side] for r in ratios], 1) for name in ratios[0]} for side in (0, 1))
        totals = Totals({name: (tops[name], bottoms[name]) for name in tops})
        totals.growing = self._growing(self._by_design(grown), sum(segments))
        gauges.blank_growing(totals)
        totals.deadlocks = self._deadlocks(state, stuck, silent)
        if shadowed is not None:
            own, copy, apart = self._by_design(halves)
            totals.bias = self._bias(own, copy, apart, totals.growing, segments[shadowed])
        return totals

    def finish(self, cycles: int | None) -> Totals:
        simulator = self.simulator

        def work(driver: Driver, state: State, marking: np.ndarray, unit: np.ndarray) -> Any:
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

    def _bias(
        self, own: Reading, copy: Reading, apart: np.ndarray, growing: dict[str, np.ndarray], cycles: int
    ) -> dict[str, np.ndarray]:
        """What the paired differences between a run and its fresh copy show beyond their noise."""

        def beyond_noise(differences: np.ndarray) -> np.ndarray:
            count = differences.shape[-1]
            noise = (
                2.5 * differences.std(-1) / np.sqrt(count - 1)
                if count >= 8
                else 0.1 * np.sqrt(cycles) * (abs(differences).max(-1) > 0)
            )
            return np.maximum(abs(differences.mean(-1)) - noise, 0)

        model = self.simulator.setup.model
        settling = [p for p, (name, place) in enumerate(model.places.items()) if place.targets]
        steady = np.array(
            [~growing.get(list(model.places)[p], np.zeros(len(self.designs), bool)) for p in settling], bool
        )
        # Tokens that have yet to settle in a place are parts that the rates have yet to gain or lose.
        share = (beyond_noise(apart[settling]) * steady.reshape(len(settling), len(self.designs))).max(
            0, initial=0
        ) / cycles
        bias, (mine, other) = {}, (self.simulator.gauges.ratios(one, self.designs) for one in (own, copy))
        with np.errstate(all="ignore"):
            for name, (top, bottom) in mine.items():
                value, scale = top.sum(1, keepdims=True) / bottom.sum(1, keepdims=True), bottom.mean(1)
                residual = (top - value * bottom) - (other[name][0] - value * other[name][1])
                spread = (
                    np.sqrt((top - value * bottom).var(1) + 1e-300)[:, None]
                    if top.shape[1] >= 8
                    else value * bottom / cycles
                )
                bias[name] = beyond_noise(residual / spread) * spread[:, 0] / scale + share * abs(value[:, 0])
        return bias

    def _growing(self, grown: np.ndarray, cycles: int) -> dict[str, np.ndarray]:
        """By proof, or because a place gains tokens in every replication, far beyond a random walk."""
        simulator, found = self.simulator, {}
        for gain, (name, place) in zip(grown, simulator.setup.model.places.items(), strict=False):
            if place.sources and place.targets and place.capacity is None and self.position >= 1024:
                steadily = gain.mean(1) > 3 * gain.std(1) if gain.shape[1] >= 8 else gain.mean(1) > 8 * np.sqrt(cycles)
                found[name] = steadily & (gain.mean(1) > simulator.least_warmup(self.designs) / 2 + cycles / 1000)
        if (graph := simulator.graph) is not None:
            proved = provably_growing(graph, graph.means(self.designs), graph.lags(self.designs))
            for arc, flags in zip(bridges(graph), proved.T, strict=True):
                found[graph.arcs[arc].name] = flags | found.get(graph.arcs[arc].name, False)
        return found

    def _deadlocks(self, state: State, stuck: np.ndarray, silent: np.ndarray) -> dict[int, str]:
        model, replications, found = self.simulator.setup.model, self.options.replications, {}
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
            found[design] = (
                f"in {len(lanes):,} of {replications:,} replications ({len(lanes) / replications:.0%}) {what}; "
                f"the earliest by time {state.now[first] * self.timing[0][design]:.6g}, after "
                f"{state.cycles[first]:,} cycles, "
                f"with the marking {marking or 'empty'}"
            )
        return found


def _lanes_of(tree: Any, lanes: Any) -> Any:
    return jax.tree.map(lambda leaf: np.ascontiguousarray(leaf[..., lanes]), tree)

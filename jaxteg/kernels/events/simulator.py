"""Designs and replications as blocks of lanes of the event kernel, and its sums as measures."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxteg.analysis.event_graphs.circuits import Circuits
from jaxteg.analysis.event_graphs.event_graph import columns
from jaxteg.analysis.general_nets.aggregation import net_of
from jaxteg.analysis.general_nets.event_net import check_sources
from jaxteg.analysis.recursion.derivation import Refusal
from jaxteg.kernels.events import lanes
from jaxteg.kernels.events.arrays import UNLIMITED, Bin, LaneState
from jaxteg.kernels.events.driver import JUST_AFTER, Driver
from jaxteg.kernels.events.findings import (
    coordinates,
    deadlocks,
    firings_per_period,
    halts,
    marking,
    memory,
    seen_growing,
    strands_orders,
)
from jaxteg.kernels.events.finite import finite_run
from jaxteg.kernels.events.layout import DesignRows
from jaxteg.kernels.events.readings import EventMeasures
from jaxteg.kernels.events.wiring import Wiring
from jaxteg.kernels.interface import Ratio, RunOptions, Setup, Simulator, Snapshot, Totals
from jaxteg.kernels.maxplus.execution.schedule import asks_for_gpu, parse_schedule
from jaxteg.kernels.random.streams import seed_key
from jaxteg.kernels.random.terms import with_working_space
from jaxteg.model.model import Model
from jaxteg.model.space.aggregate import Aggregate
from jaxteg.model.space.designs import Designs, row_labels
from jaxteg.runtime.devices import cores, in_parallel
from jaxteg.runtime.numba_loops.records import blank

_MOST_LANES, _BLOCK_BINS = 128, 2**21  # of one block
_MOST_FINITE_LANES = 1024  # runs that end are often so short that the host's work on a block outweighs them
_KEPT_KINDS = 256
# For sizing batches: roughly the 8-byte numbers that a lane holds for each counter, activity and bin.
_PER_COUNTER, _PER_ACTIVITY = 3, 18
_BINS_PER_POINT = 32  # a segment keeps its histograms only in a condensed form
_loaded: set[bool] = set()  # whether each kernel that is compiled by now takes products

Made = TypeVar("Made")
Arrays = dict[Any, np.ndarray]  # each with a row for each lane
Work = Callable[[Driver, np.ndarray], tuple[Driver, Arrays]]


@lru_cache(maxsize=32)
def _prepared(
    model: Model, measures: tuple[str, ...], is_finite: bool, logs: bool, ignores_order: bool
) -> tuple[EventMeasures, dict[object, Any]]:
    """What later questions about a model can use again: its measures, and a store for wirings and tables of draws.

    `logs` only keeps apart the stores, since it changes the wirings.
    """
    return EventMeasures(model, net_of(model), measures, is_finite, ignores_order), {}


class EventSimulator(Simulator):
    """The event-driven kernel as a `Simulator`. `reason` is why the max-plus recursion cannot take the model.

    With `logs`, every firing is tracked, so that lanes can be given a log.
    """

    name, speed, budget = "event", 2e7, 1e10
    runs_one_by_one = True

    def __init__(self, setup: Setup, logs: bool = False, reason: str | None = None) -> None:
        self.setup, self.logs, self.reason, model = setup, logs, reason, setup.model
        parse_schedule(setup.schedule)
        self.net = net = net_of(model)
        for structure in model.structures:
            check_sources(structure, net_of(structure))
        self.is_finite = setup.until is not None or model.runs_out
        ties = any(len({net.activities[a].priority for a in group}) < len(group) for group in net.rivals)
        self.is_random = model.is_random or ties
        self.measured, self._kept = _prepared(model, setup.measures, self.is_finite, logs, setup.ignores_order)
        self.layout = self.measured.layout
        self.circuits = Circuits(model, self.is_finite)
        shapes = [expr for activity in net.activities for expr in activity.delay.standard.expressions()]
        shapes += self.layout.parts.shapes() if self.layout.parts else ()
        self._shapes = [expr for expr in dict.fromkeys(shapes) if not expr.is_number]
        self._arcs = net.wiring_inputs + ([model.combination] if isinstance(model, Aggregate) else [])
        self.kind_inputs = self._arcs + self._shapes  # designs that agree in these share their wiring and draws

    def screen(self, designs: Designs) -> np.ndarray:
        return self.circuits.dead(designs)

    def deadlock(self, design: Designs) -> str:
        return self.circuits.deadlock(design)

    def refusals(self, designs: Designs) -> list[Refusal]:
        return [Refusal(np.arange(len(designs)), self.reason)] if self.reason else []

    def start(self, designs: Designs, options: RunOptions) -> EventRun:
        return EventRun(self, designs, options)

    def finish(self, designs: Designs, options: RunOptions, cycles: int | None) -> Totals:
        return EventRun(self, designs, options).finish(cycles)

    def floors(self, designs: Designs) -> np.ndarray:
        return self.circuits.floors(designs)

    def exact(self, designs: Designs, estimates: np.ndarray) -> np.ndarray:
        return self.circuits.exact(designs, estimates)

    def numbers_per_design(self, designs: Designs, segments: int, keep: bool) -> int:
        state = _PER_COUNTER * self.layout.counters + _PER_ACTIVITY * len(self.net.activities)
        per_segment = 2 + 4 * len(self.setup.measures) + self.layout.bins // _BINS_PER_POINT
        return state + (segments + 3) * per_segment  # with the three states of a shadowed segment

    def cautions(self) -> list[str]:
        on_cpu = "this net needs the event-driven kernel, which has no GPU form. So it ran on the CPU."
        return [on_cpu] if asks_for_gpu(self.setup) else []

    def _made_once(self, key: object, make: Callable[[], Made]) -> Made:
        if len(self._kept) > _KEPT_KINDS:
            self._kept.clear()
        return self._kept.get(key) or self._kept.setdefault(key, make())

    def driver(
        self,
        designs: Designs,
        rows: np.ndarray,
        replications: np.ndarray,
        substream: int = 0,
        design_rows: DesignRows | None = None,
        state: LaneState | None = None,
    ) -> Driver:
        """A driver for lanes with these `rows` of `designs`, which are of one kind. Without a `state` it is at time 0.

        `design_rows` saves working out the designs' numbers again.
        """
        layout, first, key = self.layout, designs[:1], seed_key(self.setup.seed, substream)
        draws = self._made_once(
            (key, columns(self._shapes, first).tobytes()), lambda: layout.draws(first[0], key, not self.is_finite)
        )
        wiring = self._made_once(
            columns(self._arcs, first).tobytes(),
            lambda: Wiring(layout, next(self.setup.model.parts(first))[0], first[0], draws.rows, self.logs),
        )
        design_rows = design_rows or layout.design_rows(designs)
        net = wiring.net_tables(design_rows, with_working_space(draws.tables))
        parts = wiring.part_tables(design_rows, draws.by_part)
        tokens = wiring.with_wip(design_rows.tokens)
        state = state or lanes.first_state(net, parts, draws.machines, tokens[rows], rows, replications)
        state.clock["design"] = rows
        return Driver(self.setup, wiring, net, designs, tokens, state, parts)


class LaneBlock(NamedTuple):
    """Some lanes of a run. Lane `design * replications + replication` is that replication of that design."""

    lanes: np.ndarray
    state: LaneState | None = None


@dataclass
class EventRun:
    """A `Run` of the event kernel, with its lanes in `blocks`."""

    simulator: EventSimulator
    designs: Designs
    options: RunOptions
    position: int = 0
    blocks: list[LaneBlock] | None = None

    def __getitem__(self, rows: np.ndarray) -> EventRun:
        renumbered, blocks = np.full(len(self.designs), -1), []
        renumbered[rows] = np.arange(len(rows))
        for block in self.blocks or ():
            design, replication = np.divmod(block.lanes, self.options.replications)
            if len(kept := np.flatnonzero(renumbered[design] >= 0)):
                numbers = renumbered[design[kept]] * self.options.replications + replication[kept]
                blocks.append(LaneBlock(numbers, block.state and lanes.lanes_of(block.state, kept)))
        return replace(self, designs=self.designs[rows], blocks=blocks or None)

    def saved(self) -> Snapshot:
        return self.position, self.blocks

    def restore(self, saved: Snapshot) -> None:
        self.position, self.blocks = saved

    def _by_kind(self) -> list[LaneBlock]:
        """The lanes as one block for each kind of design."""
        labels = row_labels(columns(self.simulator.kind_inputs, self.designs).T, len(self.designs))
        kinds = np.repeat(labels, self.options.replications)
        ranked = np.argsort(kinds, kind="stable")
        return [LaneBlock(of_kind) for of_kind in np.split(ranked, np.flatnonzero(np.diff(kinds[ranked])) + 1)]

    def _tasks(self) -> Iterator[tuple[LaneBlock, np.ndarray]]:
        """Each block with the positions of a share of its lanes, in enough shares that all cores have work."""
        count = len(self.designs) * self.options.replications
        most = _MOST_FINITE_LANES if self.simulator.is_finite else _MOST_LANES
        size = min(count / cores(), most, _BLOCK_BINS / max(self.simulator.layout.bins, 1))
        for block in self.blocks or self._by_kind():
            shares = np.array_split(np.arange(len(block.lanes)), np.ceil(len(block.lanes) / np.ceil(size)))
            yield from ((block, share) for share in shares)

    def _each_block(self, work: Work, keep: bool) -> Arrays:
        """Call `work` with each block's driver and its lanes' designs. Join arrays as (designs, replications, …).

        With `keep`, the states of the drivers that `work` returns become the `blocks`, so that the run can go on.
        """
        simulator, replications = self.simulator, self.options.replications
        every, done = simulator.layout.design_rows(self.designs), list[tuple[LaneBlock, Arrays]]()

        def task(block_share: tuple[LaneBlock, np.ndarray], _worker: int, check: Callable[[], None]) -> None:
            (numbers, state), share = block_share
            design, replication = np.divmod(numbers[share], replications)
            distinct, rows = np.unique(design, return_inverse=True)
            state = state and lanes.lanes_of(state, share)
            driver = simulator.driver(
                self.designs[distinct], rows, replication, self.options.substream, every[distinct], state
            )
            state, driver.check = driver.state, check
            driver.state = state._replace(bins=blank(Bin, (len(share), simulator.layout.bins)))
            driver, observed = work(driver, design)
            done.append((LaneBlock(numbers[share], driver.state._replace(bins=state.bins) if keep else None), observed))

        has_products = bool(simulator.net.parts)
        if has_products not in _loaded:  # in this thread, where Ctrl-C can interrupt a first compilation
            simulator.driver(self.designs[:1], np.zeros(1, int), np.zeros(1, int), self.options.substream).step(0)
            _loaded.add(has_products)
        in_parallel(task, self._tasks(), cores())
        done.sort(key=lambda result: result[0].lanes[0])
        self.blocks = [block for block, _ in done] if keep else None
        order = np.argsort(np.concatenate([block.lanes for block, _ in done])).reshape(-1, replications)
        return {key: np.concatenate([observed[key] for _, observed in done])[order] for key in done[0][1]}

    def _totals(self, observed: Arrays, segments: int) -> Totals:
        def stacked(name: str, side: int) -> np.ndarray:
            return np.stack([observed[index, name, side] for index in range(segments)], 1)

        ratios = {name: (stacked(name, 0), stacked(name, 1)) for name in self.simulator.setup.measures}
        return Totals(ratios, deadlocks=deadlocks(self.simulator.setup.model, observed["halts"]))

    def advance(self, segments: Sequence[int], shadowed: int | None = None, keep: bool = True) -> Totals:
        simulator, bounds = self.simulator, self.position + np.cumsum([0, *segments])
        # Growth is judged on the later half of the run, since a queue that will settle also grows at first.
        late = min(int(np.searchsorted(bounds, bounds[-1] / 2)), len(segments) - 1)

        def work(driver: Driver, rows: np.ndarray) -> tuple[Driver, Arrays]:
            observed: Arrays = {}
            sums = simulator.measured.sums(driver)
            periods = self._periods[rows] if self.options.whole_periods else np.zeros(len(rows))
            for index, cycles in enumerate(segments):
                if index == late:
                    observed["late"] = marking(driver)
                if index == shadowed:
                    copy, observed["before"] = driver.begun_again(), coordinates(driver)
                began = driver.now.copy()
                driver.run(bounds[index + 1])
                driver.to_period_end(periods, began)
                observed |= _by_side(index, simulator.measured.since(driver, sums))
                if index == shadowed:
                    end = np.where(periods > 0, driver.now + JUST_AFTER * periods, np.inf)
                    copy.run(np.where(periods > 0, UNLIMITED, cycles), end)
                    copy.now[:] = np.where(periods > 0, np.maximum(copy.now, driver.now), copy.now)
                    observed |= {"after": coordinates(driver), "copy": coordinates(copy)}
                    driver.adopt_deadlocks(copy)
            observed["firings_per_period"] = firings_per_period(driver, self._periods[rows] - periods)
            return driver, observed | {"end": marking(driver), "halts": halts(driver)}

        observed, self.position = self._each_block(work, keep), int(bounds[-1])
        totals, model = self._totals(observed, len(segments)), simulator.setup.model
        seen = seen_growing(model, simulator.net, self.designs, observed, bounds[-1] - bounds[late], self.position)
        totals.growing = simulator.setup.theory.overloaded(self.designs, seen)
        totals.blank_growing(simulator.setup)
        if shadowed is not None:
            totals.memory = memory(
                simulator.net, [observed[key] for key in ("before", "after", "copy")], totals, shadowed
            )
        return totals

    @cached_property
    def _periods(self) -> np.ndarray:
        is_needed = self.options.whole_periods or self.simulator.layout.turning
        return self.simulator.setup.theory.clock_periods(self.designs) if is_needed else np.zeros(len(self.designs))

    def finish(self, cycles: int | None) -> Totals:
        def work(driver: Driver, _: np.ndarray) -> tuple[Driver, Arrays]:
            sums, driver = self.simulator.measured.sums(driver), finite_run(driver, cycles, self.options.until)
            driver.stuck |= strands_orders(driver)
            return driver, _by_side(0, self.simulator.measured.since(driver, sums)) | {"halts": halts(driver)}

        return self._totals(self._each_block(work, keep=False), 1)


def _by_side(segment: int, ratios: dict[str, Ratio]) -> Arrays:
    """The ratios by (segment, measure, side). Side 0 is the numerator, and 1 the denominator."""
    return {(segment, name, side): ratio[side] for name, ratio in ratios.items() for side in (0, 1)}

"""Turns the inventory kernel's sums into measures."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxteg.analysis.event_graphs.event_graph import columns
from jaxteg.kernels.interface import Ratio, RunOptions, Setup, Simulator, Snapshot, Totals
from jaxteg.kernels.inventory.kernel import PER_DESIGN, Stock, stock_kernel
from jaxteg.kernels.maxplus.execution.schedule import asks_for_gpu
from jaxteg.kernels.random.samplers import Sampler, sampler
from jaxteg.kernels.random.streams import seed_key
from jaxteg.model.errors import InputError
from jaxteg.model.moments import moments
from jaxteg.model.space.designs import Designs, row_labels
from jaxteg.model.templates.inventory import DELAYS, NUMBERS
from jaxteg.runtime.compilation import tuning_cautions
from jaxteg.runtime.deferred import jax
from jaxteg.runtime.devices import cpus
from jaxteg.runtime.shapes import Device
from jaxteg.runtime.sizes import power_of_two
from jaxteg.stats.memory import Memory

_FARTHEST = 30  # standard deviations: no lead time is taken to be longer than that
_DESIGNS = 64  # per task
_PER_STOCK, _PER_SEGMENT = 32, 12  # for sizing batches: roughly the numbers in one lane's state, and in its sums
_MOST_ORDERS = 256  # outstanding at once


class InventorySimulator(Simulator):
    name, speed, budget = "inventory", 5e7, 1e11

    def __init__(self, setup: Setup) -> None:
        self.setup, self.model = setup, setup.model
        self.is_finite, self.is_random = setup.until is not None, setup.model.is_random
        self.delays = [self.model.transitions[name].delay for name in DELAYS]
        if self.delays[-1].terms or not all(d.is_independent and not d.fails for d in self.delays):
            raise InputError(
                "an inventory needs a constant `review`, and no trace or failing in its delays.", self.model.source
            )

    def numbers(self, designs: Designs) -> dict[str, np.ndarray]:
        """The policy, the prices and the initial stock by name, each of shape (designs, 1)."""
        return dict(zip(NUMBERS, columns(self.model.inventory.values(), designs).T[..., None], strict=True))

    def screen(self, designs: Designs) -> np.ndarray:
        if any(np.any(moments(self.delays[i], designs.columns).mean <= 0) for i in (0, -1)):
            raise InputError(
                "`demand_interval` and `review` must be above zero, or time never passes.", self.model.source
            )
        return np.zeros(len(designs), bool)

    def deadlock(self, design: Designs) -> str:
        raise AssertionError("an inventory never deadlocks")

    def cautions(self) -> list[str]:
        on_cpu = ["an inventory has no GPU kernel, so it ran on the CPU."] if asks_for_gpu(self.setup) else []
        return tuning_cautions() + on_cpu

    def start(self, designs: Designs, options: RunOptions) -> InventoryRun:
        return InventoryRun(self, designs, options)

    def finish(self, designs: Designs, options: RunOptions, cycles: int | None) -> Totals:
        period = columns([self.delays[-1].shift], designs)
        until = options.until or self.setup.until or 0
        return self.start(designs, options).advance_to(np.minimum(until, (cycles or np.inf) * period))

    def numbers_per_design(self, designs: Designs, segments: int, keep: bool) -> int:
        return _PER_STOCK + _PER_SEGMENT * segments

    def samplers(self, design: dict[str, Any], substream: int) -> tuple[Sampler, ...]:
        key = seed_key(self.setup.seed, substream)
        return tuple(sampler(delay, design, key, name) for name, delay in zip(DELAYS, self.delays, strict=True))

    def first_stock(self, designs: Designs, initial: np.ndarray) -> Stock:
        """The state at time 0. The `initial` stock has shape (designs, replications)."""
        lead, period = moments(self.delays[2], designs.columns), moments(self.delays[3], designs.columns).mean
        longest = np.max(np.minimum(lead.high, lead.mean + _FARTHEST * np.sqrt(lead.variance)) / period)
        slots, lanes = int(np.clip(np.ceil(longest), 1, _MOST_ORDERS)), np.zeros(initial.shape[1], np.int64)
        per_slot = np.zeros((slots, *initial.shape))
        return Stock(
            lanes + 0.0,
            lanes,
            lanes - 1.0,
            lanes,
            per_slot[:, 0] + np.inf,
            lanes > 0,
            initial,
            initial,
            per_slot,
            np.zeros((4, *initial.shape)),
        )

    def run(
        self,
        stock: Stock,
        samplers: tuple[Sampler, ...],
        low: np.ndarray,
        high: np.ndarray,
        until: np.ndarray,
        check: Callable[[], None],
        replication: np.ndarray | None = None,
    ) -> Stock:
        if replication is None:
            replication = np.arange(len(stock.now))
        kernel = stock_kernel()
        while (np.asarray(stock.now) < until).any():
            check()
            stock = kernel(stock, samplers, replication.astype(np.uint32), low, high, until)[0]
        if np.any(stock.overflow):
            raise InputError(
                f"an order is outstanding for more than {len(stock.due)} reviews, which is the limit. Bound "
                "the `lead_time`.",
                self.model.source,
            )
        return jax.device_get(stock)

    def ratios(
        self, sums: np.ndarray, time: np.ndarray, prices: dict[str, np.ndarray], period: np.ndarray | float
    ) -> dict[str, Ratio]:
        orders, items, stock, backlog = sums
        costs = {
            "ordering_cost": prices["order_price"] * orders + prices["item_price"] * items,
            "holding_cost": prices["holding_price"] * stock,
            "backlog_cost": prices["backlog_price"] * backlog,
        }
        time = np.broadcast_to(time, orders.shape)
        ratios = {name: (cost, time) for name, cost in {"cost": sum(costs.values(), 0 * time), **costs}.items()}
        ratios |= {"cycle_time": (time, time / period), "throughput": (time / period, time)}
        return {name: ratios[name] for name in self.setup.measures}


@dataclass
class InventoryRun:
    simulator: InventorySimulator
    designs: Designs
    options: RunOptions
    position: int = 0
    stocks: list[Stock] | None = None  # one for each design

    def __getitem__(self, rows: np.ndarray) -> InventoryRun:
        return replace(self, designs=self.designs[rows], stocks=self.stocks and [self.stocks[row] for row in rows])

    def saved(self) -> Snapshot:
        return self.position, self.stocks

    def restore(self, saved: Snapshot) -> None:
        self.position, self.stocks = saved

    def advance(self, segments: Sequence[int], shadowed: int | None = None, keep: bool = True) -> Totals:
        ends = self.position + np.cumsum(segments)
        totals = self.advance_to(ends * columns([self.simulator.delays[-1].shift], self.designs))
        self.position = int(ends[-1])
        if shadowed is not None:  # the stock starts afresh with each order, so the floor from theory is enough
            totals.memory = Memory(np.zeros(len(self.designs), bool), np.zeros(len(self.designs)))
        return totals

    def advance_to(self, times: np.ndarray) -> Totals:
        """The totals of the segments that end at `times`, of shape (designs, segments)."""
        simulator, designs, lanes = self.simulator, self.designs, self.options.replications
        numbers, period = simulator.numbers(designs), columns([simulator.delays[-1].shift], designs)
        sums, stocks = np.zeros((4, len(designs), times.shape[1] + 1, lanes)), dict(enumerate(self.stocks or ()))
        kinds = row_labels(
            columns((e for delay in simulator.delays for e in delay.expressions()), designs).T, len(designs)
        )
        groups = [np.flatnonzero(kinds == kind) for kind in range(kinds.max() + 1)]

        def task(rows: np.ndarray, device: Device, check: Callable[[], None]) -> None:
            filled = np.pad(rows, (0, power_of_two(len(rows), step=3) - len(rows)), mode="edge")
            stock = simulator.first_stock(designs[filled], numbers["initial"][filled] + np.zeros(lanes))
            if self.stocks:
                kept = [self.stocks[row] for row in filled]
                stock = Stock(
                    *kept[0][:PER_DESIGN], *(np.stack(part, -2) for part in list(zip(*kept, strict=True))[PER_DESIGN:])
                )
            samplers, sums[:, rows, 0] = (
                simulator.samplers(designs[int(rows[0])], self.options.substream),
                stock.sums[:, : len(rows)],
            )
            for segment, time in enumerate(times[rows[0]], 1):
                before = stock.reviews.sum()
                stock = simulator.run(
                    stock, samplers, numbers["s"][filled], numbers["S"][filled], np.full(lanes, time), check
                )
                sums[:, rows, segment] = stock.sums[:, : len(rows)]
                simulator.setup.meter.add(int(stock.reviews.sum() - before) * len(rows) * len(DELAYS))
            for column, row in enumerate(rows.tolist()):
                stocks[row] = Stock(*stock[:PER_DESIGN], *(part[..., column, :] for part in stock[PER_DESIGN:]))

        cpus().run(task, (rows[i : i + _DESIGNS] for rows in groups for i in range(0, len(rows), _DESIGNS)))
        self.stocks = [stocks[row] for row in range(len(designs))]
        spans = np.diff(times, axis=1, prepend=self.position * period)[..., None]
        return Totals(
            simulator.ratios(
                np.diff(sums, axis=2), spans, {k: v[..., None] for k, v in numbers.items()}, period[..., None]
            )
        )

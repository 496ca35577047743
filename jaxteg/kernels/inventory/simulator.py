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
        self.timing = [expr for delay in self.delays for expr in delay.expressions()]  # all parameters of the delays
        if self.delays[-1].terms or not all(d.is_independent and not d.fails for d in self.delays):
            raise InputError(
                "an inventory needs a constant `review`, and no trace or failing in its delays.", self.model.source
            )

    def numbers(self, designs: Designs) -> dict[str, np.ndarray]:
        """The policy, the prices and the initial stock by name, each of shape (designs, 1)."""
        return dict(zip(NUMBERS, columns(self.model.inventory.values(), designs).T[..., None], strict=True))

    def periods(self, designs: Designs) -> np.ndarray:
        """The time between reviews, of shape (designs, 1)."""
        return columns([self.delays[-1].shift], designs)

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
        until = options.until or self.setup.until or 0
        return self.start(designs, options).advance_to(np.minimum(until, (cycles or np.inf) * self.periods(designs)))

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
            now=lanes + 0.0,
            demands=lanes,
            next_demand=lanes - 1.0,
            reviews=lanes,
            due=per_slot[:, 0] + np.inf,
            overflow=lanes > 0,
            level=initial,
            position=initial,
            orders=per_slot,
            sums=np.zeros((4, *initial.shape)),
        )

    def run(
        self,
        stock: Stock,
        samplers: tuple[Sampler, ...],
        numbers: dict[str, np.ndarray],
        replication: np.ndarray,
        until: np.ndarray,
        check: Callable[[], None] = lambda: None,
    ) -> Stock:
        """The `stock` at the time `until`, under the policy in `numbers`. `check` may raise to stop the run."""
        kernel = stock_kernel()
        while (np.asarray(stock.now) < until).any():
            check()
            stock = kernel(stock, samplers, replication.astype(np.uint32), numbers["s"], numbers["S"], until)[0]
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
        totals = self.advance_to(ends * self.simulator.periods(self.designs))
        self.position = int(ends[-1])
        if shadowed is not None:  # the stock regenerates with each order, so the least warm-up from theory is enough
            totals.memory = Memory(np.zeros(len(self.designs), bool), np.zeros(len(self.designs)))
        return totals

    def advance_to(self, times: np.ndarray) -> Totals:
        """The totals of the segments that end at `times`, of shape (designs, segments)."""
        simulator, designs, lanes = self.simulator, self.designs, self.options.replications
        numbers, period = simulator.numbers(designs), simulator.periods(designs)
        sums, stocks = np.zeros((4, len(designs), times.shape[1] + 1, lanes)), dict(enumerate(self.stocks or ()))
        kinds = row_labels(columns(simulator.timing, designs).T, len(designs))
        groups = [np.flatnonzero(kinds == kind) for kind in range(kinds.max() + 1)]

        def task(rows: np.ndarray, device: Device, check: Callable[[], None]) -> None:
            filled = np.pad(rows, (0, power_of_two(len(rows), step=3) - len(rows)), mode="edge")
            policy = {name: column[filled] for name, column in numbers.items()}
            stock = simulator.first_stock(designs[filled], policy["initial"] + np.zeros(lanes))
            if self.stocks:
                by_field = list(zip(*(self.stocks[row] for row in filled), strict=True))
                stock = Stock(*self.stocks[rows[0]][:PER_DESIGN], *(np.stack(f, -2) for f in by_field[PER_DESIGN:]))
            samplers = simulator.samplers(designs[int(rows[0])], self.options.substream)
            sums[:, rows, 0] = stock.sums[:, : len(rows)]
            for segment, time in enumerate(times[rows[0]], 1):
                before = stock.reviews.sum()
                stock = simulator.run(stock, samplers, policy, np.arange(lanes), np.full(lanes, time), check)
                sums[:, rows, segment] = stock.sums[:, : len(rows)]
                simulator.setup.meter.add(int(stock.reviews.sum() - before) * len(rows) * len(DELAYS))
            for column, row in enumerate(rows.tolist()):
                stocks[row] = Stock(*stock[:PER_DESIGN], *(part[..., column, :] for part in stock[PER_DESIGN:]))

        cpus().run(task, (rows[i : i + _DESIGNS] for rows in groups for i in range(0, len(rows), _DESIGNS)))
        self.stocks = [stocks[row] for row in range(len(designs))]
        spans = np.diff(times, axis=1, prepend=self.position * period)[..., None]
        prices = {name: column[..., None] for name, column in numbers.items()}
        return Totals(simulator.ratios(np.diff(sums, axis=2), spans, prices, period[..., None]))

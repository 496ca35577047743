"""The (s, S) inventory system in JAX.

When demands, reviews and deliveries happen does not depend on the policy; only the quantities do.
So each replication's events are drawn once, and applied to a whole column of designs.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxteg.analysis.event_graph import columns
from jaxteg.engine.compilation import many_kernels, one_kernel
from jaxteg.engine.interface import Ratio, RunOptions, Setup, Totals
from jaxteg.engine.maxplus.schedule import power_of_two
from jaxteg.engine.sampling import draw, sampler
from jaxteg.engine.streams import seed_key
from jaxteg.model.errors import InputError
from jaxteg.model.moments import moments
from jaxteg.model.space.designs import Designs, row_labels
from jaxteg.model.templates.inventory import DELAYS, NUMBERS

_DESIGNS = 64  # per task
_EVENTS = 2048  # per call
_MOST_ORDERS = 256  # outstanding at once


class Stock(NamedTuple):
    """The first arrays have one entry per replication; from `level` on, one per design and replication."""

    now: Any
    demands: Any
    next_demand: Any
    reviews: Any
    due: Any  # (slots, …): review n's order arrives in slot n modulo their number
    overflow: Any
    level: Any
    position: Any  # the level with what is on order
    orders: Any  # (slots, …)
    sums: Any  # (4, …): orders placed, items ordered, and the areas under stock and backlog


_PER_DESIGN = Stock._fields.index("level")


def _advance(stock: Stock, samplers: Any, replication: Any, low: Any, high: Any, until: Any) -> Stock:
    """Up to `until`, or for a fixed number of events. A review at that very time is left to the next call."""
    interval, size, lead, period = samplers

    def drawn(one: Any, index: Any) -> Any:
        return draw(one, (), index.astype(jnp.uint32), replication, jnp.float64)[0]

    def event(carried: tuple[Any, Stock]) -> tuple[Any, Stock]:
        count, s = carried
        review_at, delivery_at = s.reviews * period.shift, s.due.min(0)
        next_demand = jnp.where(s.next_demand < 0, drawn(interval, s.demands) + s.now, s.next_demand)
        earliest = jnp.minimum(jnp.minimum(review_at, delivery_at), next_demand)
        now, go = jnp.clip(earliest, s.now, jnp.maximum(until, s.now)), earliest < until
        delivers = go & (delivery_at == earliest)
        reviews = go & ~delivers & (review_at == earliest)
        demands = go & ~delivers & ~reviews
        slots = jnp.arange(len(s.due))[:, None]
        arriving, opening = delivers & (s.due == delivery_at), reviews & (slots == s.reviews % len(s.due))
        taken = jnp.where(demands, drawn(size, s.demands), 0)
        ordered = jnp.where(reviews & (s.position < low), high - s.position, 0)
        held = (now - s.now) * s.level
        return count + 1, Stock(
            now=now,
            demands=s.demands + demands,
            next_demand=jnp.where(demands, -1.0, next_demand),
            reviews=s.reviews + reviews,
            due=jnp.where(opening, now + drawn(lead, s.reviews), jnp.where(arriving, jnp.inf, s.due)),
            overflow=s.overflow | (opening & (s.due < jnp.inf)).any(0),
            level=s.level - taken + sum(jnp.where(a, order, 0) for a, order in zip(arriving, s.orders, strict=True)),
            position=s.position - taken + ordered,
            orders=jnp.where(opening[:, None], ordered, s.orders),
            sums=s.sums + jnp.stack([1.0 * (ordered > 0), ordered, jnp.maximum(held, 0), jnp.maximum(-held, 0)]),
        )

    return lax.while_loop(lambda carried: (carried[0] < _EVENTS) & (carried[1].now < until).any(), event, (0, stock))[1]


@functools.cache
def _kernel(is_cpu: bool) -> Any:
    return (one_kernel if is_cpu else many_kernels)(_advance)


class InventorySimulator:
    name = "inventory"

    def __init__(self, setup: Setup) -> None:
        self.setup, self.model = setup, setup.model
        self.is_finite, self.is_random = setup.until is not None, setup.model.is_random
        self.delays = [self.model.transitions[name].delay for name in DELAYS]
        if self.delays[-1].terms or not all(
            d.is_independent and all(not v.parts for v in d.variates()) for d in self.delays
        ):
            raise InputError(
                "an inventory needs a constant `review`, and no trace or failing in its delays.", self.model.source
            )

    def numbers(self, designs: Designs) -> dict[str, np.ndarray]:
        """Each of shape (designs, 1)."""
        return dict(zip(NUMBERS, columns(self.model.inventory.values(), designs).T[..., None], strict=True))

    def screen(self, designs: Designs) -> np.ndarray:
        if any(np.any(moments(self.delays[i], designs.columns).mean <= 0) for i in (0, -1)):
            raise InputError(
                "`demand_interval` and `review` must be above zero, or time never passes.", self.model.source
            )
        return np.zeros(len(designs), bool)

    def deadlock(self, design: Designs) -> str:
        raise AssertionError("an inventory never deadlocks")

    def start(self, designs: Designs, options: RunOptions) -> InventoryRun:
        return InventoryRun(self, designs, options)

    def finish(self, designs: Designs, options: RunOptions, cycles: int | None) -> Totals:
        period = columns([self.delays[-1].shift], designs)
        return self.start(designs, options).advance_to(np.minimum(self.setup.until or 0, (cycles or np.inf) * period))

    def least_warmup(self, designs: Designs) -> np.ndarray:
        """The stock starts afresh with each order, so several order cycles and lead times are enough."""
        interval, size, lead, period = (moments(delay, designs.columns).mean for delay in self.delays)
        own = {name: column[:, 0] for name, column in self.numbers(designs).items()}
        span = own["S"] - own["s"] + abs(own["initial"] - own["S"])
        return (
            np.ceil(8 * (span * interval / np.maximum(size, 1e-300) + lead) / period).clip(32, 2**20).astype(np.int64)
        )

    def floors(self, designs: Designs) -> np.ndarray:
        return np.zeros(len(designs))

    def exact(self, designs: Designs, estimates: np.ndarray) -> np.ndarray:
        return np.full(len(designs), np.nan)

    def numbers_per_design(self, designs: Designs, segments: int, keep: bool) -> int:
        return 32 + 12 * segments

    def samplers(self, design: dict[str, Any], fresh: int) -> Any:
        key = seed_key(self.setup.seed, fresh)
        return tuple(sampler(delay, design, key, name) for name, delay in zip(DELAYS, self.delays, strict=True))

    def first_stock(self, designs: Designs, initial: np.ndarray) -> Stock:
        """`initial` has shape (designs, replications)."""
        lead, period = moments(self.delays[2], designs.columns), moments(self.delays[3], designs.columns).mean
        longest = np.max(np.minimum(lead.high, lead.mean + 30 * np.sqrt(lead.variance)) / period)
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
        samplers: Any,
        low: np.ndarray,
        high: np.ndarray,
        until: np.ndarray,
        check: Callable[[], None],
        replication: np.ndarray | None = None,
    ) -> Stock:
        if replication is None:
            replication = np.arange(len(stock.now))
        kernel = _kernel(self.setup.hardware.is_cpu)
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
        self, sums: np.ndarray, time: np.ndarray, prices: dict[str, np.ndarray], period: Any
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

    def saved(self) -> Any:
        return self.position, self.stocks

    def restore(self, saved: Any) -> None:
        self.position, self.stocks = saved

    def advance(self, segments: Sequence[int], shadowed: int | None = None, keep: bool = True) -> Totals:
        ends = self.position + np.cumsum(segments)
        totals = self.advance_to(ends * columns([self.simulator.delays[-1].shift], self.designs))
        totals.bias, self.position = {name: np.zeros(len(self.designs)) for name in totals.ratios}, int(ends[-1])
        return totals

    def advance_to(self, times: np.ndarray) -> Totals:
        """`times` has shape (designs, segments)."""
        simulator, designs, lanes = self.simulator, self.designs, self.options.replications
        numbers, period = simulator.numbers(designs), columns([simulator.delays[-1].shift], designs)
        sums, stocks = np.zeros((4, len(designs), times.shape[1] + 1, lanes)), dict(enumerate(self.stocks or ()))
        kinds = row_labels(
            columns((e for delay in simulator.delays for e in delay.expressions()), designs).T, len(designs)
        )
        groups = [np.flatnonzero(kinds == kind) for kind in range(kinds.max() + 1)]

        def task(rows: np.ndarray, device: Any, check: Callable[[], None]) -> None:
            filled = np.pad(rows, (0, power_of_two(len(rows), step=3) - len(rows)), mode="edge")
            stock = simulator.first_stock(designs[filled], numbers["initial"][filled] + np.zeros(lanes))
            if self.stocks:
                own = [self.stocks[row] for row in filled]
                stock = Stock(
                    *own[0][:_PER_DESIGN], *(np.stack(part, -2) for part in list(zip(*own, strict=True))[_PER_DESIGN:])
                )
            samplers, sums[:, rows, 0] = (
                simulator.samplers(designs[int(rows[0])], self.options.fresh),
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
                stocks[row] = Stock(*stock[:_PER_DESIGN], *(part[..., column, :] for part in stock[_PER_DESIGN:]))

        simulator.setup.hardware.run(
            task, (rows[i : i + _DESIGNS] for rows in groups for i in range(0, len(rows), _DESIGNS))
        )
        self.stocks = [stocks[row] for row in range(len(designs))]
        spans = np.diff(times, axis=1, prepend=self.position * period)[..., None]
        return Totals(
            simulator.ratios(
                np.diff(sums, axis=2), spans, {k: v[..., None] for k, v in numbers.items()}, period[..., None]
            )
        )

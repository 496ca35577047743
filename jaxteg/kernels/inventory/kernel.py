"""The (s, S) inventory system in JAX.

When demands, reviews and deliveries happen does not depend on the policy; only the quantities do.
So each replication's events are drawn once, and applied to a whole column of designs.
"""

from __future__ import annotations

import functools
from typing import Annotated, NamedTuple

from jaxteg.kernels.random.samplers import Firings, Sampler, draw
from jaxteg.runtime.compilation import Jitted, one_kernel
from jaxteg.runtime.deferred import jnp, lax
from jaxteg.runtime.shapes import Array, Operand, Replications

_EVENTS = 2048  # per call


class Stock(NamedTuple):
    """The state of the system. Up to `overflow`, it is the same for all designs."""

    now: Annotated[Operand, "replications"]
    demands: Annotated[Operand, "replications"]  # served so far
    next_demand: Annotated[Operand, "replications"]  # its time; -1 until that is drawn
    reviews: Annotated[Operand, "replications"]  # so far
    due: Annotated[Operand, "slots replications"]  # review n's order arrives in slot n modulo their number
    overflow: Annotated[Operand, "replications"]  # whether a slot was needed again before its order came
    level: Annotated[Operand, "designs replications"]  # on hand; negative for a backlog
    position: Annotated[Operand, "designs replications"]  # the level with what is on order
    orders: Annotated[Operand, "slots designs replications"]  # the quantity in each slot
    sums: Annotated[Operand, "4 designs replications"]  # orders, items, and the areas under stock and backlog


PER_DESIGN = Stock._fields.index("level")  # the first field that has an axis for the designs


def _advance(
    stock: Stock,
    samplers: tuple[Sampler, ...],
    replication: Replications,
    low: Annotated[Array, "designs 1"],
    high: Annotated[Array, "designs 1"],
    until: Annotated[Operand, "replications"],
) -> Stock:
    """Simulate up to `until`, or for `_EVENTS` events. `low` and `high` are the policy's s and S.

    An event just at `until` is left to the next call.
    """
    interval, size, lead, period = samplers

    def drawn(sampler: Sampler, index: Annotated[Operand, "replications"]) -> Annotated[Array, "replications"]:
        return draw(sampler, (), Firings(index.astype(jnp.uint32)), replication, jnp.float64)[0]

    def event(carried: tuple[int, Stock]) -> tuple[int, Stock]:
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
def stock_kernel() -> Jitted:
    return one_kernel(_advance)

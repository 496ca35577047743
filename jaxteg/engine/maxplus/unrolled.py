"""The kernel for small nets: the whole net is written out in the step."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxteg.engine.maxplus.recursion import fire
from jaxteg.engine.maxplus.rings import Call, Lanes, added, kept_in_step, past, recorded, repeat, row, with_row
from jaxteg.engine.maxplus.step_plan import Firing, Input, StepPlan
from jaxteg.engine.runtime.deferred import jax, jnp

WIDE_UNROLL = 8  # steps per turn of the loop on a GPU


class Tables(NamedTuple):
    """The designs of one task. The first axis of each array is the group: the designs in one set of lanes."""

    base: Any  # per node
    base_again: Any  # equal to `base`, but XLA cannot tell, so it reads a written row back
    mask: Any
    lag: Any  # per arc: the least in the group
    further: Any  # per arc and lane: the rest of the lag, if lanes differ
    scale: Any  # per node, and per lane if lanes differ
    shift: Any
    ahead: Any  # per node, if they differ: the steps by which its draws lie further on in the slab
    depth: Any  # per node, with forks: the firings that its ring must keep


def step(plan: StepPlan, lanes: Lanes, design: Tables, k: Any, drawn: Callable[..., Any], state: Any) -> Any:
    """Fire every node once. `state` has the carried values and the rings; the result also each pair's difference."""
    last, rings = state
    rings = dict(rings)
    now: dict[int, Any] = {}
    zero = jnp.zeros_like(last[plan.output])

    def ready(one: Input) -> Any:
        if one.kind != "ring":
            return (now if one.kind == "now" else last)[one.source]
        further = None if design.further is None else design.further[one.arc]
        place = design.base[one.source], design.mask[one.source]
        return past(lanes, rings[one.source], *place, k - design.lag[one.arc], further)

    def delay(firing: Firing) -> Any:
        shift = design.shift[firing.node] if firing.shifted else None
        if firing.draw is None:
            return shift
        scaled = (
            drawn(firing.draw, 0 if design.ahead is None else design.ahead[firing.node]) * design.scale[firing.node]
        )
        return scaled if shift is None else scaled + shift

    for firing in plan.firings:
        node, cap = firing.node, next((ready(one) for one in firing.inputs if one.caps), None)
        fires = None if firing.turn is None or node not in last else drawn(firing.turn)
        inputs = [ready(one) for one in firing.inputs if not one.caps] or [zero]
        now[node] = fire(inputs, delay(firing), cap, fires, last.get(node))
        if node in rings:
            base, mask = design.base[node], design.mask[node]
            rings[node] = with_row(rings[node], now[node], base + (k & mask))
            if fires is not None:
                rings[node] = kept_in_step(rings[node], base, mask, design.depth[node], k, fires)
            if firing.read_back:
                now[node] = row(rings[node], design.base_again[node] + (k & mask))
    stays = [(now[left] - now[came]) * (1 if turn is None else drawn(turn)) for left, came, turn in plan.pairs]
    return {node: now[node] for node in last}, rings, stays


def advance(plan: StepPlan, lanes: Lanes, state: Any, tables: Tables, draws: Any, call: Call) -> Any:
    """`state` is the buffers, the float64 sums and the records."""
    by_step = draws.reshape(-1, plan.draws, draws.shape[-1])

    def advance_group(group: Any, state: Any) -> Any:
        (shared, *buffers), sums, records = state
        design = jax.tree.map(lambda table: row(table, group), tables)
        rings = dict(zip(plan.ringed, buffers, strict=True))
        last = {
            node: row(rings.get(node, shared), design.base[node] + ((call.first - 1) & design.mask[node]))
            for node in plan.carried
        }

        def summed_step(i: Any, state: Any) -> Any:
            def drawn(index: int, ahead: Any = 0) -> Any:
                return row(by_step, i + ahead)[index]

            *carried, totals, records = state
            *carried, stays = step(plan, lanes, design, call.first + i, drawn, carried)
            for index, stay in enumerate(stays[: plan.recorded]):
                records = recorded(records, stay, group, i * plan.recorded + index)
            return *carried, tuple(total + stay for total, stay in zip(totals, stays, strict=True)), records

        totals = tuple(jnp.zeros_like(last[plan.output]) for _ in plan.pairs)
        last, rings, totals, records = repeat(call.steps, summed_step, (last, rings, totals, records), WIDE_UNROLL)
        offset = jnp.zeros_like(last[plan.output])
        if shared.dtype == jnp.float32:
            offset = jnp.where(call.rebases, last[plan.output], 0)
            rings = _rebased(lanes, design, rings, offset, call.rebases)
        for node in plan.carried:
            if node not in rings:
                shared = with_row(shared, last[node] - offset, design.base[node])
        sums = added(sums, jnp.stack([offset, *totals]), group)
        return (shared, *(rings[node] for node in plan.ringed)), sums, records

    return repeat(call.groups, advance_group, state)


def _rebased(lanes: Lanes, design: Tables, rings: dict[int, Any], offset: Any, due: Any) -> dict[int, Any]:
    """Subtract `offset` from the group's rings, so that float32 times stay small and precise."""
    if lanes.wide or not rings:
        return {node: ring - offset for node, ring in rings.items()}

    def lower(slot: Any, rings: dict[int, Any]) -> dict[int, Any]:
        lowered = {}
        for node, ring in rings.items():
            index = design.base[node] + (slot & design.mask[node])
            lowered[node] = with_row(ring, row(ring, index) - jnp.where(slot <= design.mask[node], offset, 0), index)
        return lowered

    return repeat((design.mask.max() + 1) * due, lower, rings)

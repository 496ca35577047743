"""The kernel for small nets: the whole net is written out in the step."""

from typing import Any, NamedTuple

from jaxteg.engine.maxplus.recursion import fire
from jaxteg.engine.maxplus.rings import Lanes, added, past, rebase_due, repeat, row, with_row
from jaxteg.engine.maxplus.step_plan import Firing, Input, StepPlan
from jaxteg.engine.runtime.deferred import jax, jnp

WIDE_UNROLL = 8  # cycles per turn of the loop on a GPU


class Tables(NamedTuple):
    """The designs of one task. The first axis of each array is the group: the designs in one set of lanes."""

    base: Any  # per node
    base_again: Any  # equal to `base`, but XLA cannot tell, so it reads a written row back
    mask: Any
    lag: Any  # per arc: the least in the group
    further: Any  # per arc and lane: the rest of the lag, if lanes differ
    scale: Any  # per node, and per lane if lanes differ
    shift: Any


def cycle(plan: StepPlan, lanes: Lanes, design: Tables, k: Any, draws: Any, state: Any) -> Any:
    """Fire every node once. `state` has the carried values, the rings and the sums of stays."""
    last, rings, stays = state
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
        scaled = draws[firing.draw] * design.scale[firing.node]
        return scaled if shift is None else scaled + shift

    for firing in plan.firings:
        node = firing.node
        now[node] = fire([ready(one) for one in firing.inputs] or [zero], delay(firing))
        if node in rings:
            slot = k & design.mask[node]
            rings[node] = with_row(rings[node], now[node], design.base[node] + slot)
            if firing.read_back:
                now[node] = row(rings[node], design.base_again[node] + slot)
    stays = tuple(total + (now[left] - now[came]) for total, (left, came) in zip(stays, plan.stays, strict=True))
    return {node: now[node] for node in last}, rings, stays


def advance(
    plan: StepPlan, lanes: Lanes, state: Any, tables: Tables, draws: Any, first: Any, steps: Any, groups: Any
) -> Any:
    """Run `steps` cycles of the first `groups` groups. `state` is the buffers and the float64 sums."""
    by_cycle = draws.reshape(-1, plan.draws, draws.shape[-1])

    def advance_group(group: Any, state: Any) -> Any:
        (shared, *buffers), sums = state
        design = jax.tree.map(lambda table: row(table, group), tables)
        rings = dict(zip(plan.ringed, buffers, strict=True))
        last = {
            node: row(rings.get(node, shared), design.base[node] + ((first - 1) & design.mask[node]))
            for node in plan.carried
        }
        stays = tuple(jnp.zeros_like(last[plan.output]) for _ in plan.stays)
        last, rings, stays = repeat(
            steps,
            lambda i, state: cycle(plan, lanes, design, first + i, row(by_cycle, i), state),
            (last, rings, stays),
            WIDE_UNROLL,
        )
        offset = jnp.zeros_like(last[plan.output])
        if shared.dtype == jnp.float32:
            offset = jnp.where(rebase_due(first, steps), last[plan.output], 0)
            rings = _rebased(lanes, design, rings, offset, rebase_due(first, steps))
        for node in plan.carried:
            if node not in rings:
                shared = with_row(shared, last[node] - offset, design.base[node])
        sums = added(sums, jnp.stack([offset, *stays]), group)
        return (shared, *(rings[node] for node in plan.ringed)), sums

    return repeat(groups, advance_group, state)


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

"""One draw per lane, each for that lane's own activity, from the same streams as the max-plus kernel."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxteg.analysis.event_net import EventNet
from jaxteg.engine.draws import DrawPlan, Stacks
from jaxteg.engine.events.lookup import picked
from jaxteg.engine.sampling import Sampler, Table, draw, exponential
from jaxteg.engine.streams import Key, named_key, threefry


class LaneDraws(NamedTuple):
    stacks: Stacks
    rows: Any  # (stacks, activities): an activity's row in each stack, or -1
    ticket_keys: Key


def draw_plan(net: EventNet) -> tuple[DrawPlan, list[int]]:
    """The plan, and the activity in each of its rows."""
    random = [a for a, activity in enumerate(net.activities) if activity.delay.terms]
    plan = DrawPlan([(net.activities[a].name, net.activities[a].delay.standard) for a in random])
    return plan, [random[index] for index in plan.order]


def lane_draws(net: EventNet, values: Mapping[str, Any], key: Key, size: int) -> LaneDraws:
    plan, activities = draw_plan(net)
    stacks, first = plan.samplers(values, key), 0
    rows = np.full((max(len(stacks), 1), size), -1, np.int32)
    for own, stack in zip(rows, stacks, strict=False):
        own[activities[first : first + len(stack.shift)]] = np.arange(len(stack.shift))
        first += len(stack.shift)
    keys = np.zeros((2, size), np.uint32)
    keys[:, : len(net.activities)] = np.transpose(
        [named_key(key, f"{a.name}\0ticket{'s' * a.is_hold}") for a in net.activities]
    )
    return LaneDraws(stacks, rows, (keys[0], keys[1]))


def ticket_for(key: Key, index: Any, replication: Any) -> Any:
    return exponential(threefry(key, index.astype(jnp.uint32), replication)[0])


def draw_for(draws: LaneDraws, wear: Any, activity: Any, real: Any, index: Any, replication: Any) -> tuple[Any, Any]:
    """Standard draws for firing `index` of each lane's `activity`. Wear moves on only where the start is `real`."""
    value, worn = jnp.zeros(activity.shape), []
    for stack, rows, state in zip(draws.stacks, draws.rows, wear, strict=False):
        row = picked(rows, activity)
        own, row = row >= 0, jnp.maximum(row, 0)
        value, state = _from_stack(stack, state, row, own & real, value, index.astype(jnp.uint32), replication)
        worn.append(state)
    return value, tuple(worn)


def _from_stack(stack: Any, wear: Any, row: Any, own: Any, value: Any, index: Any, replication: Any) -> tuple[Any, Any]:
    def per_lane(leaf: Any) -> Any:
        if leaf.ndim > 1:
            return Table(leaf.reshape(-1), row * leaf.shape[1], leaf.shape[1])
        return leaf[0] if len(leaf) == 1 else picked(leaf, row)

    mine = jax.tree.map(lambda leaf: picked(leaf, row), wear)
    sampler = jax.tree.map(per_lane, stack)
    if len(sampler.terms) == 1:  # a standard draw has no shift, and its only term has scale 1
        sampler = Sampler(0.0, (replace(sampler.terms[0], scale=1.0),))
    drawn, mine = draw(sampler, mine, index, replication, value.dtype)
    chosen = own & (jnp.arange(len(stack.shift), dtype=jnp.int32)[:, None] == row)
    return jnp.where(own, drawn, value), jax.tree.map(lambda new, old: jnp.where(chosen, new, old), mine, wear)

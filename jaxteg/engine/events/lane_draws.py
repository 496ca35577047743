"""One draw per lane, each for that lane's own activity, from the same streams as the max-plus kernel."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxteg.analysis.event_net import EventNet
from jaxteg.engine.events.lookup import picked
from jaxteg.engine.maxplus import rings
from jaxteg.engine.random.draws import DrawPlan, Stacks
from jaxteg.engine.random.samplers import Sampler, Table, draw, exponential
from jaxteg.engine.random.streams import Key, named_key, threefry


class LaneDraws(NamedTuple):
    stacks: Stacks
    rows: Any  # (activities, 2): an activity's stack, or -1, and its row there
    ticket_keys: Key


def draw_plan(net: EventNet) -> tuple[DrawPlan, list[int]]:
    """The plan, and the activity in each of its rows."""
    random = [a for a, activity in enumerate(net.activities) if activity.delay.terms]
    plan = DrawPlan([(net.activities[a].name, net.activities[a].delay.standard) for a in random])
    return plan, [random[index] for index in plan.order]


def lane_draws(net: EventNet, values: Mapping[str, Any], key: Key, size: int) -> LaneDraws:
    plan, activities = draw_plan(net)
    stacks = plan.samplers(values, key)
    rows = np.tile(np.array([-1, 0], np.int32), (size, 1))
    places = [(number, row) for number, stack in enumerate(stacks) for row in range(len(stack.shift))]
    rows[activities] = np.reshape(places, (-1, 2))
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
    for number, (stack, state) in enumerate(zip(draws.stacks, wear, strict=True)):
        row = picked(jnp.where(draws.rows[:, 0] == number, draws.rows[:, 1], -1), activity)
        own, row = row >= 0, jnp.maximum(row, 0)
        value, state = _from_stack(stack, state, row, own & real, value, index.astype(jnp.uint32), replication)
        worn.append(state)
    return value, tuple(worn)


def _from_stack(stack: Any, wear: Any, row: Any, own: Any, value: Any, index: Any, replication: Any) -> tuple[Any, Any]:
    mine = jax.tree.map(lambda leaf: picked(leaf, row), wear)
    drawn, mine = draw(_sampler_in(stack, row, picked), mine, index, replication, value.dtype)
    chosen = own & (jnp.arange(len(stack.shift), dtype=jnp.int32)[:, None] == row)
    return jnp.where(own, drawn, value), jax.tree.map(lambda new, old: jnp.where(chosen, new, old), mine, wear)


def _sampler_in(stack: Any, row: Any, look_up: Callable[[Any, Any], Any]) -> Sampler:
    def per_lane(leaf: Any) -> Any:
        if leaf.ndim > 1:
            return Table(leaf.reshape(-1), row * leaf.shape[1], leaf.shape[1])
        return leaf[0] if len(leaf) == 1 else look_up(leaf, row)

    sampler = jax.tree.map(per_lane, stack)
    if len(sampler.terms) == 1:  # a standard draw has no shift, and its only term has scale 1
        return Sampler(0.0, (replace(sampler.terms[0], scale=1.0),))
    return sampler


def draw_one(draws: LaneDraws, wear: Any, activity: Any, real: Any, index: Any, replication: Any) -> tuple[Any, Any]:
    """`draw_for` in a single lane, where only the activity's own stack is computed."""
    if not draws.stacks:
        return 0.0, wear
    stack, row = rings.row(draws.rows, activity)

    def from_stack(number: int, mine: Any) -> Any:
        sampler = _sampler_in(draws.stacks[number], row, rings.row)
        value, own = draw(sampler, mine[number], index.astype(jnp.uint32), replication, jnp.float64)
        return value, (*mine[:number], own, *mine[number + 1 :])

    branches = [functools.partial(from_stack, number) for number in range(len(draws.stacks))]
    mine = jax.tree.map(lambda leaf: rings.row(leaf, row), wear)
    value, mine = jax.lax.switch(jnp.where(real, stack + 1, 0), [lambda mine: (jnp.float64(0), mine), *branches], mine)
    return value, jax.tree.map(lambda old, new: rings.with_row(old, new, row), wear, mine)

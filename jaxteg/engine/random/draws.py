"""Blocks of draws for all of a net's random delays, shared by every design that has their shapes."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxteg.engine.random.samplers import Sampler, draw, new_wear, sampler
from jaxteg.engine.random.streams import Key, seed_key
from jaxteg.engine.runtime.compilation import stored, tuned_jit
from jaxteg.engine.runtime.deferred import jax, jnp, lax
from jaxteg.model.delays import Delay

Stacks = tuple[Sampler, ...]


class DrawPlan:
    """Delays of one form are stacked and drawn together, so compile time does not grow with the net."""

    def __init__(self, delays: Sequence[tuple[str, Delay]]) -> None:
        by_form: dict[Any, list[int]] = {}
        for index, (_, delay) in enumerate(delays):
            by_form.setdefault(_form(delay), []).append(index)
        self._stacks = [[delays[index] for index in members] for _, members in sorted(by_form.items())]
        # The delay in each row of a block.
        self.order = [index for _, members in sorted(by_form.items()) for index in members]
        self.varying = list(dict.fromkeys(e for _, d in delays for e in d.expressions() if not e.is_number))

    def samplers(self, values: Mapping[str, Any], key: Key, xp: Any = np) -> Stacks:
        return tuple(
            jax.tree.map(lambda *leaves: xp.stack(leaves), *(sampler(d, values, key, name, xp) for name, d in stack))
            for stack in self._stacks
        )


def _form(delay: Delay) -> tuple[Any, ...]:
    variates = (term.variate for term in delay.terms)
    return tuple(
        (v.family, len(v.shape), max(len(v.data) - 1, 63).bit_length(), tuple(map(_form, v.parts))) for v in variates
    )


def fails(stacks: Stacks) -> bool:
    return any(term.family == "failing" for stack in stacks for term in stack.terms)


def unworn(stacks: Stacks, replication: Any, steady: Any, dtype: Any) -> tuple[Any, ...]:
    """The wear of new machines. Each leaf has shape (delays in the stack, replications)."""
    return tuple(jax.vmap(lambda one: new_wear(one, replication, dtype, steady))(stack) for stack in stacks)


def draw_block(
    stacks: Stacks, wear: tuple[Any, ...], replication: Any, first: Any, steps: Any, length: int, dtype: Any
) -> tuple[Any, tuple[Any, ...]]:
    """Draws of shape (length, delays, replications) from firing `first` on, and the wear after `steps`."""
    pieces, wear = _pieces(stacks, wear, replication, first, steps, length, dtype)
    return jnp.concatenate([jnp.zeros((length, 0, len(replication)), dtype), *pieces], 1), wear


def _pieces(
    stacks: Stacks, wear: tuple[Any, ...], replication: Any, first: Any, steps: Any, length: int, dtype: Any
) -> tuple[list[Any], tuple[Any, ...]]:
    """A block as one array for each stack."""
    pieces, worn = [], []
    for stack, state in zip(stacks, wear, strict=True):
        at = functools.partial(_draw_stack, stack, replication, dtype)
        if state:

            def step(k: Any, carried: Any, at: Any = at) -> Any:
                row, state = at(carried[1], first + k.astype(jnp.uint32), 0)
                return lax.dynamic_update_index_in_dim(carried[0], row, k, 0), state

            empty = jnp.zeros((length, len(stack.shift), len(replication)), dtype)
            piece, state = lax.fori_loop(0, steps, step, (empty, state))
        else:
            piece, _ = at((), (first + jnp.arange(length, dtype=jnp.uint32))[:, None], 1)
        pieces.append(piece)
        worn.append(state)
    return pieces, tuple(worn)


def _draw_stack(stack: Sampler, replication: Any, dtype: Any, wear: Any, index: Any, axis: int) -> Any:
    return jax.vmap(lambda one, own: draw(one, own, index, replication, dtype), out_axes=(axis, 0))(stack, wear)


def first_draws(
    delays: Sequence[tuple[str, Delay]],
    values: Mapping[str, Any],
    seed: int,
    count: int,
    replications: int,
    steady: bool,
) -> np.ndarray:
    """The named delays of the first `count` firings, on the host: shape (count, delays, replications)."""
    plan, length = DrawPlan(delays), 1 << max(count - 1, 63).bit_length()
    with jax.enable_x64(True):
        stacks, lanes = plan.samplers(values, seed_key(seed)), np.arange(replications, dtype=np.uint32)
        wear = start_wear(stacks, lanes, steady, np.float64)
        block = _draw_block(stacks, wear, lanes, np.uint32(0), np.int32(count), length, np.float64)[0]
    return np.asarray(block)[:count, np.argsort(plan.order)]


def _slab(
    stacks: Stacks, wear: Any, replication: Any, first: Any, steps: Any, shape: tuple[int, int, int], dtype: Any
) -> tuple[Any, Any]:
    length, rows, lanes = shape
    pieces, wear = _pieces(stacks, wear, replication, first, steps, length, dtype)
    spare = rows - sum(piece.shape[1] for piece in pieces)
    if len(pieces) > 1 or spare:  # fused with the joining, the hash would be scalar code
        pieces = [*map(stored, pieces), jnp.zeros((length, spare, len(replication)), dtype)]
    block = jnp.tile(jnp.concatenate(pieces, 1), (1, 1, -(-lanes // len(replication))))
    return block[:, :, :lanes].reshape(-1, lanes), wear


def _add_totals(totals: Any, slab: Any, steps: Any) -> Any:
    block = slab.reshape(-1, *totals.shape)

    def row_by_row() -> Any:
        return lax.fori_loop(0, steps, lambda k, sums: sums + lax.dynamic_index_in_dim(block, k, 0, False), totals)

    def at_once() -> Any:
        return totals + jnp.where(jnp.arange(len(block))[:, None, None] < steps, block, 0).sum(0, dtype=totals.dtype)

    return lax.platform_dependent(cpu=row_by_row, default=at_once)


# A slab is a block with padded rows and repeated lanes, flattened to (length * rows, lanes).
draw_slab = tuned_jit(_slab, static_argnums=(5, 6))
add_totals = tuned_jit(_add_totals, donate_argnums=0)
_draw_block = tuned_jit(draw_block, static_argnums=(5, 6))
start_wear = tuned_jit(unworn, static_argnums=(3,))

"""Blocks of draws for all of a net's random delays, shared by every design that has their shapes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from fractions import Fraction
from types import ModuleType
from typing import Annotated, Any

import numpy as np

from jaxteg.kernels.random.samplers import Firings, Sampler, Wear, draw, new_wear, sampler, table_size
from jaxteg.kernels.random.streams import Key, seed_key
from jaxteg.model.delays import Delay
from jaxteg.runtime.compilation import KeptJit, tuned_jit
from jaxteg.runtime.deferred import jax, jnp
from jaxteg.runtime.devices import on_cpu
from jaxteg.runtime.shapes import Array, DType, Index, Replications

Stacks = tuple[Sampler, ...]
Wears = tuple[Wear, ...]  # of each stack. Each array has the shape (delays in the stack, replications).
Piece = Annotated[Array, "steps rows replications"]
_Form = tuple[tuple[str, int, int, tuple["_Form", ...]], ...]


class DrawPlan:
    """Delays of one form are stacked and drawn together, so compile time does not grow with the net.

    Each delay has so many `firings` in a step, or else one. It may be one in every few steps.
    """

    def __init__(self, delays: Sequence[tuple[str, Delay]], firings: Sequence[Fraction] = ()) -> None:
        self._names, self._firings = [name for name, _ in delays], firings
        by_form: dict[tuple[_Form, Fraction], list[int]] = {}
        for index, (_, delay) in enumerate(delays):
            by_form.setdefault((_form(delay), firings[index] if firings else Fraction(1)), []).append(index)
        self.members = tuple(tuple(members) for _, members in sorted(by_form.items()))  # of each stack
        self.forms = tuple(form for form, _ in sorted(by_form))
        self.repeats = tuple(rate.numerator for _, rate in sorted(by_form))
        self.periods = tuple(rate.denominator for _, rate in sorted(by_form))
        self._stacks = [[delays[index] for index in members] for members in self.members]
        # The delay in each row of a block, and which of its firings in the step that is.
        self.rows = [
            (index, turn)
            for members, count in zip(self.members, self.repeats, strict=True)
            for turn in range(count)
            for index in members
        ]
        self.varying = list(dict.fromkeys(e for _, d in delays for e in d.expressions() if not e.is_number))

    def with_delays(self, delays: Sequence[Delay]) -> DrawPlan:
        """The plan of other delays of the same forms."""
        return DrawPlan(list(zip(self._names, delays, strict=True)), self._firings)

    def samplers(self, values: Mapping[str, Any], key: Key, xp: ModuleType = np) -> Stacks:
        return tuple(
            jax.tree.map(lambda *leaves: xp.stack(leaves), *(sampler(d, values, key, name, xp) for name, d in stack))
            for stack in self._stacks
        )


def _form(delay: Delay) -> _Form:
    """All that the code which draws a delay depends on."""
    variates = (term.variate for term in delay.terms)
    return tuple((v.family, len(v.shape), table_size(len(v.data)), tuple(map(_form, v.parts))) for v in variates)


def in_turn(first: Array, steps: Index, length: int, repeats: int = 1, margin: int | None = None) -> Firings:
    """A block of `length` steps from step `first` on. With a `margin` of further steps, `first` may be below 0."""
    index = first.astype(jnp.uint32) * repeats + jnp.arange(length * repeats, dtype=jnp.uint32)
    happens = None if margin is None else (jnp.arange(length * repeats) // repeats >= -first)[:, None, None]
    return Firings(index[:, None, None], happens, steps * repeats, (steps + (margin or 0)) * repeats)


def in_every(period: int, turns: Firings) -> Firings:
    """The firings of a delay that has one in the first of every so many turns."""
    if period == 1:
        return turns
    number = turns.number // period
    is_first = number * period == turns.number
    return turns._replace(number=number, happens=is_first if turns.happens is None else is_first & turns.happens)


def unworn(dtype: DType, stacks: Stacks, replication: Replications, steady: Array | np.bool_ | bool) -> Wears:
    """The wear of new machines."""
    return tuple(new_wear(stack, replication, dtype, steady) for stack in stacks)


def draw_pieces(
    stacks: Stacks, wear: Wears, replication: Replications, firings: Sequence[Firings], length: int, dtype: DType
) -> tuple[list[Piece], Wears]:
    """A block of `length` steps as an array for each stack, and the wear after it."""
    drawn = [draw(*given, replication, dtype) for given in zip(stacks, wear, firings, strict=True)]
    return [piece.reshape(length, -1, len(replication)) for piece, _ in drawn], tuple(worn for _, worn in drawn)


def draw_block(
    stacks: Stacks, wear: Wears, replication: Replications, first: Array, steps: Index, length: int, dtype: DType
) -> tuple[Piece, Wears]:
    """Draws of shape (length, delays, replications) from firing `first` on, and the wear after `steps`."""
    pieces, wear = draw_pieces(stacks, wear, replication, [in_turn(first, steps, length)] * len(stacks), length, dtype)
    return jnp.concatenate([jnp.zeros((length, 0, len(replication)), dtype), *pieces], 1), wear


def first_draws(
    delays: Sequence[tuple[str, Delay]],
    values: Mapping[str, Any],
    seed: int,
    count: int,
    replications: int,
    steady: bool,
) -> np.ndarray:
    """The named delays of the first `count` firings, on the host: shape (count, delays, replications)."""
    plan, length = DrawPlan(delays), table_size(count)
    with on_cpu():
        stacks, lanes = plan.samplers(values, seed_key(seed)), np.arange(replications, dtype=np.uint32)
        wear = start_wear(np.float64, stacks, lanes, np.bool_(steady))
        block = _draw_block(stacks, wear, lanes, np.uint32(0), np.int32(count), length, np.float64)[0]
    return np.asarray(block)[:count, np.argsort([index for index, _ in plan.rows])]


_draw_block = tuned_jit(draw_block, static_argnums=(5, 6))
start_wear = KeptJit(unworn, static=1)

"""Draws all of a net's random delays for a *block*: some steps of the max-plus recursion, in many replications.

Delays of one *form*, such as all exponentials, need the same code. Their samplers are joined into one *stack*, whose
arrays have an entry for each delay, so compile time does not grow with the net. A delay that fails carries its *wear*
from block to block: the work that is left until its next failure, and its failures so far.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from fractions import Fraction
from types import ModuleType
from typing import Annotated, Any

import numpy as np

from jaxteg.kernels.random.forms import Form, form_of, table_size
from jaxteg.kernels.random.samplers import Firings, Sampler, Wear, draw, new_wear, sampler
from jaxteg.kernels.random.streams import Key, seed_key
from jaxteg.model.delays import Delay
from jaxteg.runtime.compilation import KeptJit, tuned_jit
from jaxteg.runtime.deferred import jax, jnp
from jaxteg.runtime.devices import on_cpu
from jaxteg.runtime.shapes import Array, DType, Index, Replications

Stacks = tuple[Sampler, ...]  # one sampler for each stack
Wears = tuple[Wear, ...]  # of each stack. Each array has the shape (delays in the stack, replications).
Block = Annotated[Array, "steps rows replications"]


class DrawPlan:
    """Sorts named `delays` into stacks, and gives each firing in a step its row of a block.

    `firings` has each delay's firings per step: 1 by default, 3 for three in each step, 1/3 for one in every third.
    The delays of a stack have the same form and the same firings per step. `members`, `forms`, `repeats` and `periods`
    have an entry for each stack. If delays a and b of one stack fire twice a step, the stack's rows are a, b, a, b.
    """

    def __init__(self, delays: Sequence[tuple[str, Delay]], firings: Sequence[Fraction] = ()) -> None:
        self._names, self._firings = [name for name, _ in delays], firings
        by_form: dict[tuple[Form, Fraction], list[int]] = {}
        for index, (_, delay) in enumerate(delays):
            by_form.setdefault((form_of(delay), firings[index] if firings else Fraction(1)), []).append(index)
        keys = sorted(by_form)
        self.members = tuple(tuple(by_form[key]) for key in keys)  # indices into `delays`
        self.forms = tuple(form for form, _ in keys)
        self.repeats = tuple(rate.numerator for _, rate in keys)  # firings in a step
        self.periods = tuple(rate.denominator for _, rate in keys)  # steps from one firing to the next
        self._stacks = [[delays[index] for index in members] for members in self.members]
        # For each row of a block: the index of its delay, and which of that delay's firings in the step it holds.
        self.rows = [
            (index, turn)
            for members, count in zip(self.members, self.repeats, strict=True)
            for turn in range(count)
            for index in members
        ]
        # The parameters that depend on variables. Designs can share their draws only if they agree in these.
        self.varying = list(dict.fromkeys(e for _, d in delays for e in d.expressions() if not e.is_number))

    def with_delays(self, delays: Sequence[Delay]) -> DrawPlan:
        """The plan for other delays with the same names, forms and firings per step."""
        return DrawPlan(list(zip(self._names, delays, strict=True)), self._firings)

    def samplers(self, values: Mapping[str, Any], key: Key, xp: ModuleType = np) -> Stacks:
        """The stacked samplers of the design with these `values`."""
        return tuple(
            jax.tree.map(lambda *leaves: xp.stack(leaves), *(sampler(d, values, key, name, xp) for name, d in stack))
            for stack in self._stacks
        )


def consecutive_firings(first: Array, steps: Index, length: int, repeats: int, margin: int | None) -> Firings:
    """The firings in `length` steps from step `first` on, of a delay that has `repeats` in each step.

    The run advances by only the first `steps` of those steps, and may read `margin` more. With a `margin`, `first` may
    be negative: the firings before step 0 do not happen.
    """
    index = first.astype(jnp.uint32) * repeats + jnp.arange(length * repeats, dtype=jnp.uint32)
    happens = None if margin is None else (jnp.arange(length * repeats) // repeats >= -first)[:, None, None]
    return Firings(index[:, None, None], happens, steps * repeats, (steps + (margin or 0)) * repeats)


def thinned(period: int, consecutive: Firings) -> Firings:
    """The firings of a delay that fires every `period` steps, from the `consecutive` ones of one that fires in each."""
    if period == 1:
        return consecutive
    number = consecutive.number // period
    is_first = number * period == consecutive.number
    happens = is_first if consecutive.happens is None else is_first & consecutive.happens
    return consecutive._replace(number=number, happens=happens)


def unworn(dtype: DType, stacks: Stacks, replication: Replications, steady: Array | np.bool_ | bool) -> Wears:
    """Each stack's wear before its first firing. See `new_wear` for `steady`."""
    return tuple(new_wear(stack, replication, dtype, steady) for stack in stacks)


def draw_stacks(
    stacks: Stacks, wear: Wears, replication: Replications, firings: Sequence[Firings], length: int, dtype: DType
) -> tuple[list[Block], Wears]:
    """For each stack, the delays of its `firings` as a block of `length` steps; and the wear afterwards."""
    drawn = [draw(*of_stack, replication, dtype) for of_stack in zip(stacks, wear, firings, strict=True)]
    return [piece.reshape(length, -1, len(replication)) for piece, _ in drawn], tuple(worn for _, worn in drawn)


def first_draws(
    delays: Sequence[tuple[str, Delay]],
    values: Mapping[str, Any],
    seed: int,
    count: int,
    replications: int,
    steady: bool,
) -> np.ndarray:
    """The first `count` draws of each named delay, in the order given: of shape (count, delays, replications)."""
    plan, length = DrawPlan(delays), table_size(count)
    with on_cpu():
        stacks, lanes = plan.samplers(values, seed_key(seed)), np.arange(replications, dtype=np.uint32)
        wear = start_wear(np.float64, stacks, lanes, np.bool_(steady))
        firings = Firings(np.arange(length, dtype=np.uint32)[:, None, None], None, np.int32(count), np.int32(count))
        pieces = jitted_draw_stacks(stacks, wear, lanes, [firings] * len(stacks), length, np.float64)[0]
    block = np.concatenate([np.zeros((length, 0, replications)), *pieces], 1)
    return block[:count, np.argsort([index for index, _ in plan.rows])]


jitted_draw_stacks = tuned_jit(draw_stacks, static_argnums=(4, 5))
start_wear = KeptJit(unworn, static=1)

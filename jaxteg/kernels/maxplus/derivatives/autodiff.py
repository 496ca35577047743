"""The plain recursion, and its derivatives by JAX: in reverse for all delays at once, forward for a few variables."""

from collections.abc import Callable, Sequence
from typing import Annotated, TypeVar

from jaxteg.kernels.maxplus.derivatives.tables import (
    CAPPED,
    DELAY,
    EARLIER,
    LATER,
    LATEST,
    RESULT,
    BlockDelays,
    PathCall,
    PathFeatures,
    PathTables,
    Turns,
    ring_row,
    turn_of,
)
from jaxteg.kernels.maxplus.recursion import TRACED, fire
from jaxteg.kernels.maxplus.traced.rings import added, repeat, row, with_row
from jaxteg.runtime.compilation import stored
from jaxteg.runtime.deferred import jax, jnp
from jaxteg.runtime.shapes import Array, Buffer, Index, Row

Carried = TypeVar("Carried")
Step = Annotated[Array, "6 3"]  # one of `PathTables.steps`
Tapes = tuple[Annotated[Array, "cycles*steps lanes"], ...]  # for each of the `operands`, its value in every step
Forward = tuple[Buffer, Tapes]  # the rings of the firings' end times, and the tapes
Backward = tuple[Buffer, Annotated[Array, "nodes lanes"]]  # the cotangents of the ends, and each node's share


def operands(features: PathFeatures) -> list[int]:
    """The values that a step reads, each of which has a tape."""
    needed = {EARLIER: True, LATER: True, CAPPED: features.caps, LATEST: features.turns}
    return [part for part, is_needed in needed.items() if is_needed]


def _fired(features: PathFeatures, step: Step, fires: Row | None, values: Sequence[Row], delay: Row) -> Row:
    read = dict(zip(operands(features), values, strict=True))
    cap = jnp.where(step[DELAY, 1] != 0, read[CAPPED], jnp.inf) if features.caps else None
    return fire(TRACED, [read[EARLIER], read[LATER]], delay, cap, fires, read.get(LATEST))


def _over_steps(
    tables: PathTables,
    span: PathCall,
    body: Callable[[Index, Index, Step, Callable[[int], Index], Carried], Carried],
    state: Carried,
    backward: bool = False,
) -> Carried:
    """Calls `body(cycle in the block, position in the block, step, a function for its rows, state)`."""

    def visit(i: Index, s: Index, state: Carried) -> Carried:
        i, s = (span.cycles - 1 - i, span.steps - 1 - s) if backward else (i, s)
        step = row(tables.steps, s)
        return body(i, i * span.steps + s, step, lambda part: ring_row(step[part], span.first + i), state)

    return repeat(span.cycles, lambda i, state: repeat(span.steps, lambda s, state: visit(i, s, state), state), state)


def plain_block(
    features: PathFeatures, state: Forward, tables: PathTables, timing: BlockDelays, span: PathCall
) -> Forward:
    """Run one block forward. `state` has the firings' end times, and any tapes that keep each step's operands."""

    def forward(i: Index, position: Index, step: Step, at: Callable[[int], Index], state: Forward) -> Forward:
        ends, tapes = state
        values = [row(ends, at(part)) for part in operands(features)]
        if tapes:
            values = list(map(stored, values))
            tapes = tuple(with_row(tape, value, position) for tape, value in zip(tapes, values, strict=True))
        delay, fires = row(row(timing.delays, i), step[DELAY, 0]), turn_of(timing.turns, i, step[DELAY, 0])
        return with_row(ends, _fired(features, step, fires, values, delay), at(RESULT)), tapes

    return _over_steps(tables, span, forward, state)


def reverse_block(
    features: PathFeatures, state: Backward, tables: PathTables, taped: tuple[Tapes, Turns], span: PathCall
) -> Backward:
    """Carry the cotangents of the ends back over a taped block, and add those of each node's delays to its share.

    It applies `jax.vjp` to each step. A `vjp` of the whole loop would copy all rings at every firing.
    """
    tapes, turns = taped

    def backward(i: Index, position: Index, step: Step, at: Callable[[int], Index], state: Backward) -> Backward:
        cotangents, shares = state
        values, fires = [row(tape, position) for tape in tapes], turn_of(turns, i, step[DELAY, 0])
        _, pull = jax.vjp(lambda *primals: _fired(features, step, fires, *primals), values, 0 * values[0])
        to_values, to_delay = jax.tree.map(stored, pull(row(cotangents, at(RESULT))))
        # A zero that depends on what was read, or XLA would copy the rings before it clears the row.
        cotangents = with_row(cotangents, 0 * sum(to_values, to_delay), at(RESULT))
        for part, pulled in zip(operands(features), to_values, strict=True):
            cotangents = added(cotangents, pulled, at(part))
        return cotangents, added(shares, to_delay, step[DELAY, 0])

    return _over_steps(tables, span, backward, state, backward=True)


def variable_block(
    features: PathFeatures, state: tuple[Buffer, Buffer], tables: PathTables, timing: BlockDelays, span: PathCall
) -> tuple[Buffer, Buffer]:
    """`state` has the ends and their derivatives, each with an axis of variables before the lanes."""

    def path(ends: Buffer, delays: Array) -> Buffer:
        return plain_block(features, (ends, ()), tables, timing._replace(delays=delays), span)[0]

    return jax.jvp(path, (state[0], timing.delays), (state[1], timing.slopes))

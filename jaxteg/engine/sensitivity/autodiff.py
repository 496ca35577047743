"""The plain recursion, and its derivatives by JAX: in reverse for all delays at once, forward for a few variables.

`counts` has the first cycle of a block and its number of cycles.
"""

from collections.abc import Callable
from typing import Any

from jaxteg.engine.maxplus.rings import added, repeat, row, with_row
from jaxteg.engine.runtime.compilation import stored
from jaxteg.engine.runtime.deferred import jax, jnp
from jaxteg.engine.sensitivity.tables import DELAY, EARLIER, LATER, RESULT, PathTables, ring_row


def fire(earlier: Any, later: Any, delay: Any) -> Any:
    return jnp.where(later > earlier, later, earlier) + delay


def _over_steps(tables: PathTables, counts: Any, body: Callable[..., Any], state: Any, backward: bool = False) -> Any:
    """Calls `body(cycle in the block, position in the block, rows, node, state)`."""
    cycles, steps = counts[1], tables.sizes[1]

    def visit(i: Any, s: Any, state: Any) -> Any:
        i, s = (cycles - 1 - i, steps - 1 - s) if backward else (i, s)
        step = row(tables.steps, s)
        rows = {part: ring_row(step[part], counts[0] + i) for part in (EARLIER, LATER, RESULT)}
        return body(i, i * steps + s, rows, step[DELAY, 0], state)

    return repeat(cycles, lambda i, state: repeat(steps, lambda s, state: visit(i, s, state), state), state)


def plain_block(state: Any, tables: PathTables, delays: Any, counts: Any) -> Any:
    """`state` has the ends, and the tapes on which both inputs of every step are noted, if there are any."""

    def step(i: Any, position: Any, rows: Any, node: Any, state: Any) -> Any:
        ends, tapes = state
        ready = row(ends, rows[EARLIER]), row(ends, rows[LATER])
        if tapes:
            ready = stored(ready[0]), stored(ready[1])
            tapes = tuple(with_row(tape, value, position) for tape, value in zip(tapes, ready, strict=True))
        return with_row(ends, fire(*ready, row(row(delays, i), node)), rows[RESULT]), tapes

    return _over_steps(tables, counts, step, state)


def reverse_block(state: Any, tables: PathTables, tapes: Any, counts: Any) -> Any:
    """Carry the cotangents of the ends back over a taped block, and add those of each node's delays to its share.

    It is `jax.vjp` of each step. That of the whole loop would copy all rings at every firing.
    """

    def step(i: Any, position: Any, rows: Any, node: Any, state: Any) -> Any:
        cotangents, shares = state
        earlier, later = (row(tape, position) for tape in tapes)
        pulled = jax.vjp(fire, earlier, later, jnp.zeros_like(later))[1](row(cotangents, rows[RESULT]))
        to_earlier, to_later, to_delay = map(stored, pulled)
        # A zero that depends on what was read, or XLA would copy the rings before it clears the row.
        cotangents = with_row(cotangents, 0 * (to_earlier + to_later + to_delay), rows[RESULT])
        cotangents = added(added(cotangents, to_earlier, rows[EARLIER]), to_later, rows[LATER])
        return cotangents, added(shares, to_delay, node)

    return _over_steps(tables, counts, step, state, backward=True)


def variable_block(state: Any, tables: PathTables, delays: Any, counts: Any) -> Any:
    """`state` and `delays` are pairs of values and derivatives, each with an axis of variables before the lanes."""

    def path(ends: Any, delays: Any) -> Any:
        return plain_block((ends, ()), tables, delays, counts)[0]

    return jax.jvp(path, (state[0], delays[0]), (state[1], delays[1]))

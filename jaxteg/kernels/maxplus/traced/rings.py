"""Reads and writes rows of JAX's arrays at traced indices, in the forms that XLA compiles to quick loops."""

from collections.abc import Callable
from typing import Annotated, TypeVar

from jaxteg.runtime.deferred import jnp, lax
from jaxteg.runtime.shapes import Array, Index, Operand

Carried = TypeVar("Carried")


def _in_range(rows: Annotated[Operand, "rows ..."], index: Index) -> Index:
    """The index, masked if possible. XLA clamps an index, in five instructions, unless a mask shows it is in range."""
    return index & (len(rows) - 1) if len(rows).bit_count() == 1 else index


def row(rows: Annotated[Operand, "rows ..."], index: Index) -> Annotated[Array, "..."]:
    return lax.dynamic_index_in_dim(rows, _in_range(rows, index), 0, keepdims=False, allow_negative_indices=False)


def with_row(
    rows: Annotated[Operand, "rows ..."], value: Annotated[Array, "..."], index: Index
) -> Annotated[Array, "rows ..."]:
    value = jnp.broadcast_to(value, rows.shape[1:])
    return lax.dynamic_update_index_in_dim(rows, value, _in_range(rows, index), 0, allow_negative_indices=False)


def added(
    rows: Annotated[Operand, "rows ..."], value: Annotated[Array, "..."], index: Index
) -> Annotated[Array, "rows ..."]:
    return with_row(rows, row(rows, index) + value, index)


def repeat(count: Index, body: Callable[[Array, Carried], Carried], state: Carried) -> Carried:
    """`fori_loop` with 32-bit indices; a Python `count` makes it a scan."""
    if isinstance(count, int):
        indices = jnp.arange(count, dtype=jnp.int32)

        def turn(state: Carried, i: Array) -> tuple[Carried, None]:
            # Fusing across iterations would read a ring after its next write, which costs a copy of it.
            return lax.optimization_barrier(body(i, state)), None

        return lax.scan(turn, state, indices)[0]
    return lax.fori_loop(jnp.int32(0), count, body, state)

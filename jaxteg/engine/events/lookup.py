"""Reductions and per-lane look-ups in the forms that XLA:CPU turns into vector code."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxteg.engine.runtime.compilation import stored

_WAYS = 16
_SELECTED = 24  # rows up to which a chain of selects beats a gather, which is done lane by lane


def fold(combine: Callable[[Any, Any], Any], *arrays: Any, term: Callable[..., Any] = lambda rows: rows) -> Any:
    """Reduce `term(*arrays)` over the first axis. Taking the term slice by slice makes it one pass."""
    size = len(arrays[0])
    ways = next((n for n in range(min(_WAYS, size), 1, -1) if size % n == 0), size)
    rows = functools.reduce(combine, map(term, *(jnp.split(array, ways) for array in arrays)))
    return stored(rows[0]) if len(rows) == 1 else fold(combine, rows)


def gathered(rows: Any, index: Any) -> Any:
    return rows.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def picked(rows: Any, index: Any) -> Any:
    """For each lane, its entry in the row that `index` names. `rows` has one entry each, or one per lane."""
    if len(rows) <= _SELECTED:
        first = jnp.broadcast_to(rows[0], index.shape)
        return stored(
            functools.reduce(lambda found, i: jnp.where(index == i, rows[i], found), range(1, len(rows)), first)
        )
    if rows.ndim == 1:
        return gathered(rows, index)
    return gathered(rows.reshape(-1), index * rows.shape[1] + jnp.arange(rows.shape[1], dtype=jnp.int32))


def row_numbers(rows: Any) -> Any:
    return jnp.arange(len(rows), dtype=jnp.int32)[:, None]

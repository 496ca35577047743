"""Two ways to differentiate a sample path, on one table of the net and one rule for ties.

Of inputs that are ready at the same instant, the first in the table counts as the latest: a
transition's own server, then its places in the model's order. `jnp.maximum` would split the
derivative among them instead.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxteg.engine.maxplus.rings import repeat, row, with_row

BASE, MASK, LAG = range(3)  # the columns of `inputs`, and the first two of `nodes`
FIRST_INPUT, END_INPUT, NODE, SLOPE = range(2, 6)


class PathTables(NamedTuple):
    """One design. `nodes` is in firing order; a node's `SLOPE` column names the derivative that its delay adds to."""

    nodes: Any
    inputs: Any
    sizes: Any  # the number of nodes, and the base and mask of the output


def _ring(entry: Any, k: Any) -> Any:
    return entry[BASE] + (k & entry[MASK])


def _input(tables: PathTables, index: Any, k: Any) -> Any:
    entry = row(tables.inputs, index)
    return _ring(entry, k - entry[LAG])


def _over_inputs(node: Any, body: Callable[[Any, Any], Any], state: Any) -> Any:
    """All inputs but the first."""
    return jax.lax.fori_loop(node[FIRST_INPUT] + 1, node[END_INPUT], body, state)


def _over_firings(tables: PathTables, counts: Any, fire: Callable[[Any, Any, Any, Any], Any], state: Any) -> Any:
    def cycle(i: Any, state: Any) -> Any:
        return repeat(tables.sizes[0], lambda n, s: fire(row(tables.nodes, n), counts[0] + i, i, s), state)

    return repeat(counts[1], cycle, state)


def ipa_block(state: Any, tables: PathTables, delays: Any, counts: Any) -> Any:
    """Proth et al., eq. 24: a firing inherits the derivatives of the input that it waited for, and adds its own.

    `state` has the ends (rows, lanes), their derivatives (rows, slopes, lanes), and for each input three
    sums: how often it was the latest (eq. 12), by how much (eq. 14), and how long it kept the server idle.
    """

    def fire(node: Any, k: Any, i: Any, state: Any) -> Any:
        ends, slopes, sums = state
        own = _input(tables, node[FIRST_INPUT], k)
        server = row(ends, own)

        def compare(index: Any, found: Any) -> Any:
            latest, second, trigger, slope = found
            at = _input(tables, index, k)
            ready = row(ends, at)
            later = ready > latest
            second = jnp.where(later, latest, jnp.maximum(second, ready))
            return (
                jnp.where(later, ready, latest),
                second,
                jnp.where(later, index, trigger),
                jnp.where(later, row(slopes, at), slope),
            )

        start = server, jnp.full_like(server, -jnp.inf), jnp.full(server.shape, node[FIRST_INPUT]), row(slopes, own)
        latest, second, trigger, slope = _over_inputs(node, compare, start)

        def count(index: Any, sums: Any) -> Any:
            chosen, idle = trigger == index, jnp.maximum(row(ends, _input(tables, index, k)) - server, 0)
            return with_row(
                sums,
                row(sums, index)
                + jnp.stack([1.0 * chosen, jnp.where(chosen, latest - second, 0), idle], dtype=sums.dtype),
                index,
            )

        sums = _over_inputs(node, count, sums)
        slope = slope + (jnp.arange(len(slope), dtype=jnp.int32) == node[SLOPE])[:, None]
        return (
            with_row(ends, latest + row(row(delays, i), node[NODE]), _ring(node, k)),
            with_row(slopes, slope, _ring(node, k)),
            sums,
        )

    return _over_firings(tables, counts, fire, state)


def _plain_block(ends: Any, delay: Callable[[Any, Any], Any], tables: PathTables, counts: Any) -> Any:
    """The recursion alone, with no thought of derivatives."""

    def fire(node: Any, k: Any, i: Any, ends: Any) -> Any:
        def compare(index: Any, latest: Any) -> Any:
            ready = row(ends, _input(tables, index, k))
            return jnp.where(ready > latest, ready, latest)

        start = _over_inputs(node, compare, row(ends, _input(tables, node[FIRST_INPUT], k)))
        return with_row(ends, start + delay(node, i), _ring(node, k))

    return _over_firings(tables, counts, fire, ends)


def shift_block(state: Any, tables: PathTables, delays: Any, counts: Any) -> Any:
    """Forward-mode autodiff for a constant added to each delay. Each slope has its own copy of the path.

    Forward mode holds nothing but the current state, so memory does not grow with the run.
    """
    ends, tangents = state
    slopes = jnp.arange(ends.shape[1], dtype=jnp.int32)[:, None]

    def path(ends: Any, shift: Any) -> Any:
        def delay(node: Any, i: Any) -> Any:
            return row(row(delays, i), node[NODE]) + jnp.where(slopes == node[SLOPE], shift, 0)

        return _plain_block(ends, delay, tables, counts)

    zero = jnp.zeros((), ends.dtype)
    return jax.jvp(path, (ends, zero), (tangents, zero + 1))


def variable_block(state: Any, tables: PathTables, delays: Any, counts: Any) -> Any:
    """Likewise for variables. `delays` is a pair: the delays and their derivatives, each with an axis of slopes."""

    def path(ends: Any, delays: Any) -> Any:
        return _plain_block(ends, lambda node, i: row(row(delays, i), node[NODE]), tables, counts)

    return jax.jvp(path, (state[0], delays[0]), (state[1], delays[1]))


def rebased(state: Any, totals: Any, output: Any) -> tuple[Any, Any]:
    """Move the output's time and derivatives from the state into float64 totals."""
    offsets = [row(part, output) for part in state[:2]]
    moved = [part - offset for part, offset in zip(state, offsets, strict=False)] + [
        jnp.zeros_like(s) for s in state[2:]
    ]
    return tuple(moved), tuple(total + part for total, part in zip(totals, [*offsets, *state[2:]], strict=True))

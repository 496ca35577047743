"""Perturbation analysis by the recursion of Proth, Sauer, Wardi and Xie, with no autodiff."""

from typing import Any

from jaxteg.engine.maxplus.rings import added, repeat, row, with_row
from jaxteg.engine.runtime.deferred import jax, jnp
from jaxteg.engine.sensitivity.tables import END_INPUT, FIRST_INPUT, NODE, PathTables, ring_row


def ipa_block(state: Any, tables: PathTables, delays: Any, counts: Any) -> Any:
    """Eq. 24: a firing inherits the derivatives of the input that it waited for, and adds its own.

    `state` has the ends (rows, lanes); their derivatives (rows, slopes, lanes), which are counts of firings; and for
    each input three sums: how often it was the latest (eq. 12), by how much (eq. 14), and how long it kept the
    server idle. `counts` has the first cycle, the number of cycles, and the transition of the first slope.
    """

    def fire(node: Any, i: Any, state: Any) -> Any:
        (ends, slopes, (*leads, idle)), k = state, counts[0] + i
        own, places = ring_row(row(tables.inputs, node[FIRST_INPUT]), k), (node[FIRST_INPUT] + 1, node[END_INPUT])
        server = row(ends, own)

        def compare(index: Any, found: Any) -> Any:
            (latest, second, trigger, slope, idle), at = found, ring_row(row(tables.inputs, index), k)
            ready = row(ends, at)
            later = ready > latest
            return (
                jnp.where(later, ready, latest),
                jnp.where(later, latest, jnp.maximum(second, ready)),
                jnp.where(later, index, trigger),
                jnp.where(later, row(slopes, at), slope),
                added(idle, jnp.maximum(ready - server, 0), index),
            )

        start = server, jnp.full_like(server, -jnp.inf), jnp.full(server.shape, node[FIRST_INPUT]), row(slopes, own)
        latest, second, trigger, slope, idle = jax.lax.fori_loop(*places, compare, (*start, idle))

        def count(index: Any, leads: Any) -> Any:
            chosen = trigger == index
            return added(leads[0], chosen, index), added(leads[1], jnp.where(chosen, latest - second, 0), index)

        is_own = counts[2] + jnp.arange(len(slope), dtype=jnp.int32) == node[NODE]
        return (
            with_row(ends, latest + row(row(delays, i), node[NODE]), ring_row(node, k)),
            with_row(slopes, slope + is_own[:, None], ring_row(node, k)),
            (*jax.lax.fori_loop(*places, count, tuple(leads)), idle),
        )

    def cycle(i: Any, state: Any) -> Any:
        return repeat(tables.sizes[0], lambda n, state: fire(row(tables.nodes, n), i, state), state)

    return repeat(counts[1], cycle, state)

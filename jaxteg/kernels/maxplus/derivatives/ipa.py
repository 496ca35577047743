"""Perturbation analysis by the recursion of Proth, Sauer, Wardi and Xie, with no autodiff."""

from typing import Annotated

from jaxteg.kernels.maxplus.derivatives.tables import (
    CAP,
    END_INPUT,
    FIRST_INPUT,
    NODE,
    OWNER,
    BlockDelays,
    PathCall,
    PathFeatures,
    PathTables,
    ring_row,
    turn_of,
)
from jaxteg.kernels.maxplus.recursion import TRACED, fire
from jaxteg.kernels.maxplus.traced.rings import added, repeat, row, with_row
from jaxteg.runtime.deferred import jax, jnp
from jaxteg.runtime.shapes import Array, Buffer, Index, Row

PerInput = Annotated[Array, "inputs lanes"]
Slopes = Annotated[Array, "rows transitions lanes"]  # the derivatives of the ends, which are counts of firings
State = tuple[Buffer, Slopes, tuple[PerInput, PerInput, PerInput]]
# The latest input's time, the next latest's, the latest's index and slopes, and each input's idle time.
_LatestInput = tuple[Row, Row, Row, Array, PerInput]


def ipa_block(features: PathFeatures, state: State, tables: PathTables, timing: BlockDelays, span: PathCall) -> State:
    """Eq. 24: a firing inherits the derivatives of the input that it waited for, and adds its own.

    `state` has the ends, their derivatives, and for each input three sums: how often it was the latest (eq. 12), by how
    much (eq. 14), and how long it kept the server idle.
    """

    def fire_node(node: Annotated[Array, "columns"], i: Index, state: State) -> State:
        (ends, slopes, (*leads, idle)), k = state, span.first + i
        server_row = ring_row(row(tables.inputs, node[FIRST_INPUT]), k)
        places = node[FIRST_INPUT] + 1, node[END_INPUT]  # the range of the inputs after the server
        server, fires = row(ends, server_row), turn_of(timing.turns, i, node[NODE])

        def counted(value: Row) -> Row:
            return value if fires is None else jnp.where(fires != 0, value, 0)

        def compare(index: Array, so_far: _LatestInput) -> _LatestInput:
            (latest, second, trigger, slope, idle), at = so_far, ring_row(row(tables.inputs, index), k)
            ready = row(ends, at)
            later = ready > latest
            return (
                jnp.where(later, ready, latest),
                jnp.where(later, latest, jnp.maximum(second, ready)),
                jnp.where(later, index, trigger),
                jnp.where(later, row(slopes, at), slope),
                added(idle, counted(jnp.maximum(ready - server, 0)), index),
            )

        second, trigger = jnp.full_like(server, -jnp.inf), jnp.full(server.shape, node[FIRST_INPUT])
        start = server, second, trigger, row(slopes, server_row), idle
        latest, second, trigger, slope, idle = jax.lax.fori_loop(*places, compare, start)

        def count(index: Array, leads: tuple[PerInput, PerInput]) -> tuple[PerInput, PerInput]:
            chosen = counted(trigger == index)
            return added(leads[0], chosen, index), added(leads[1], jnp.where(chosen, latest - second, 0), index)

        cap, before = None, ring_row(node, k - 1)
        if features.caps:
            at = ring_row(row(tables.inputs, jnp.maximum(node[CAP], 0)), k)
            cap = jnp.where(node[CAP] >= 0, row(ends, at), jnp.inf)
            slope = jnp.where(cap < latest, row(slopes, at), slope)
        slope += (span.slope + jnp.arange(len(slope), dtype=jnp.int32) == node[OWNER])[:, None]
        slope = slope if fires is None else jnp.where(fires != 0, slope, row(slopes, before))
        end = fire(TRACED, [latest], row(row(timing.delays, i), node[NODE]), cap, fires, row(ends, before))
        sums = *jax.lax.fori_loop(*places, count, tuple(leads)), idle
        return with_row(ends, end, ring_row(node, k)), with_row(slopes, slope, ring_row(node, k)), sums

    def cycle(i: Index, state: State) -> State:
        return repeat(span.nodes, lambda n, state: fire_node(row(tables.nodes, n), i, state), state)

    return repeat(span.cycles, cycle, state)

"""Plans the unrolled step so that XLA can update all history in place.

XLA copies a whole buffer unless every read of its old contents is known to come before the write.
So as many arcs as possible run forward and read after the write; each arc that is left runs backward
against a path of forward arcs, which orders its read before the write. A value that several nodes
need is stored, or XLA would compute it again inside each of them.
"""

from collections.abc import Collection, Sequence
from graphlib import TopologicalSorter
from typing import NamedTuple

from jaxteg.analysis.event_graph import EventGraph
from jaxteg.model.expressions.tree import ONE, ZERO


class Input(NamedTuple):
    """`kind` is `now` for this cycle's value, `last` for the one before, or `ring`."""

    kind: str
    source: int
    arc: int


class Firing(NamedTuple):
    node: int
    inputs: tuple[Input, ...]
    draw: int | None  # the row in a block of draws
    shifted: bool
    read_back: bool  # whether later nodes take the value from the node's ring


class StepPlan(NamedTuple):
    firings: tuple[Firing, ...]
    carried: tuple[int, ...]  # nodes whose latest value is loop state
    ringed: tuple[int, ...]  # nodes with a buffer of their own; the other carried nodes share buffer 0
    stays: tuple[tuple[int, int], ...]
    output: int
    draws: int  # rows per cycle in a slab


def plan_step(
    graph: EventGraph, draw_rows: dict[int, int], watched: Collection[int], empty: Sequence[int]
) -> StepPlan | None:
    """A step for designs in which the `empty` arcs may hold no token, or None if no one order serves them."""
    kinds = ["now" if arc.lag == ZERO else "last" if arc.lag == ONE else "ring" for arc in graph.arcs]
    order = _order(graph, empty, [a for a, kind in enumerate(kinds) if kind == "ring"])
    if order is None:
        return None
    inputs: dict[int, list[Input]] = {node: [] for node in order}
    readers = dict.fromkeys(order, 0)
    for index, (arc, kind) in enumerate(zip(graph.arcs, kinds, strict=True)):
        inputs[arc.target].append(Input(kind, arc.source, index))
        readers[arc.source] += kind == "now"
    every = [one for node in order for one in inputs[node]]
    ringed = {one.source for one in every if one.kind == "ring"}
    carried = {*watched, *graph.timed, *(node for stay in graph.stays.values() for node in stay)}
    carried |= {one.source for one in every if one.kind == "last"}
    carried |= {node for node in order if readers[node] > 1 and node not in ringed}
    copied = set()
    fused: dict[int, set[Input]] = {}  # what each node reads, through the nodes that are computed inside it
    for node in order:
        inner = [one for one in inputs[node] if one.kind == "now" and one.source not in carried | ringed]
        fused[node] = set(inputs[node]).difference(inner).union(*(fused[one.source] for one in inner))
        rings_read = {one.source for one in fused[node] if one.kind == "ring"}
        if node in rings_read:
            carried.add(node)
        elif node in carried and rings_read and len(fused[node]) + (node in draw_rows) == 1:
            copied.add(node)  # XLA would repeat so cheap a read in each reader, unless they read it back
    ringed |= copied
    read_back = (ringed - carried) | copied
    return StepPlan(
        tuple(
            Firing(n, tuple(inputs[n]), draw_rows.get(n), graph.nodes[n].delay.shift != ZERO, n in read_back)
            for n in order
        ),
        tuple(sorted(carried)),
        tuple(sorted(ringed)),
        tuple(graph.stays.values()),
        graph.output,
        max(len(draw_rows), 1),
    )


def _order(graph: EventGraph, required: Sequence[int], wanted: Sequence[int]) -> list[int] | None:
    before: dict[int, set[int]] = {node: set() for node in range(len(graph.nodes))}  # transitively
    for count, arc in enumerate(graph.arcs[a] for a in (*required, *wanted)):
        if arc.target == arc.source or arc.target in before[arc.source]:
            if count < len(required):
                return None
            continue
        for node, earlier in before.items():
            if node == arc.target or arc.target in earlier:
                earlier |= before[arc.source] | {arc.source}
    return list(TopologicalSorter({node: sorted(earlier) for node, earlier in before.items()}).static_order())

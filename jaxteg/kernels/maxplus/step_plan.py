"""Plans the written-out step: the order of the nodes, and which of their values are kept where."""

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np

from jaxteg.analysis.event_graphs.event_graph import EventGraph
from jaxteg.kernels.maxplus.program import Pair, Program
from jaxteg.model.expressions.tree import ONE, ZERO


class Input(NamedTuple):
    """What a node reads. `kind` is `now` for this step's value, `last` for the one before, or `ring`."""

    kind: str
    source: int
    arc: int
    caps: bool  # whether it is an upper bound on the node's value


class PlannedFiring(NamedTuple):
    node: int
    inputs: tuple[Input, ...]
    draw: int | None  # the row among a step's draws
    shifted: bool  # whether the delay has a constant part
    turn: int | None  # with forks, the row that says in which lanes the node fires
    read_back: bool = False  # whether later nodes take the value from the node's ring


class StepPlan(NamedTuple):
    firings: tuple[PlannedFiring, ...]
    carried: tuple[int, ...]  # nodes whose latest value is loop state
    ringed: tuple[int, ...]  # nodes with a buffer of their own; the other carried nodes share buffer 0
    pairs: tuple[Pair, ...]
    recorded: int  # how many of the first pairs have every stay recorded
    output: int
    draws: int  # rows per step in a slab


def step_plan(program: Program, lags: np.ndarray, traced: bool) -> StepPlan | None:
    """The plan for designs with these lags, of shape (designs, arcs). A `traced` step goes to XLA."""
    plan = _plan_step(program, tuple(np.flatnonzero((lags == 0).any(0)).tolist()))
    return _in_place(plan) if plan is not None and traced else plan


@lru_cache(maxsize=256)
def _plan_step(program: Program, empty: Sequence[int]) -> StepPlan | None:
    """A step for designs in which the `empty` arcs may hold no token, or None if no one order serves them."""
    graph, draw_rows = program.graph, program.draw_rows
    kinds = [{ZERO: "now", ONE: "last"}.get(arc.lag, "ring") for arc in graph.arcs]
    order = _order(graph, empty, [a for a, kind in enumerate(kinds) if kind == "ring"])
    if order is None:
        return None
    inputs: dict[int, list[Input]] = {node: [] for node in order}
    for index, (arc, kind) in enumerate(zip(graph.arcs, kinds, strict=True)):
        inputs[arc.target].append(Input(kind, arc.source, index, arc.role == "cap"))
    every = [incoming for node in order for incoming in inputs[node]]
    ringed = {incoming.source for incoming in every if incoming.kind == "ring"}
    carried = {*program.watched, *graph.timed, *(node for pair in program.pairs for node in pair[:2])}
    carried |= ringed if program.forks else set()
    carried |= {incoming.source for incoming in every if incoming.kind == "last"}
    firings = (
        PlannedFiring(n, tuple(inputs[n]), draw_rows.get(n), program.shifts[n] != ZERO, program.turn_row(n))
        for n in order
    )
    return StepPlan(
        tuple(firings),
        tuple(sorted(carried)),
        tuple(sorted(ringed)),
        program.pairs,
        program.recorded,
        graph.output,
        program.rows,
    )


@lru_cache(maxsize=256)
def _in_place(plan: StepPlan) -> StepPlan:
    """The plan, changed so that XLA can update all history in place.

    XLA copies a whole buffer unless every read of its old contents is known to come before the write.
    So as many arcs as possible run forward and read after the write; each arc that is left runs backward
    against a path of forward arcs, which orders its read before the write. A value that several nodes
    need is stored, or XLA would compute it again inside each of them.
    """
    readers = Counter(
        incoming.source for firing in plan.firings for incoming in firing.inputs if incoming.kind == "now"
    )
    ringed, copied = set(plan.ringed), set()
    carried = {*plan.carried, *(node for node, count in readers.items() if count > 1 and node not in ringed)}
    fused: dict[int, set[Input]] = {}  # what each node reads, through the nodes that are computed inside it
    for node, inputs, draw, _, turn, _ in plan.firings:
        inner = [incoming for incoming in inputs if incoming.kind == "now" and incoming.source not in carried | ringed]
        fused[node] = set(inputs).difference(inner).union(*(fused[incoming.source] for incoming in inner))
        rings_read = {incoming.source for incoming in fused[node] if incoming.kind == "ring"}
        if node in rings_read:
            carried.add(node)
        elif node in carried and rings_read and turn is None and len(fused[node]) + (draw is not None) == 1:
            copied.add(node)  # XLA would repeat so cheap a read in each reader, unless they read it back
    read_back = (ringed - carried) | copied
    firings = tuple(firing._replace(read_back=firing.node in read_back) for firing in plan.firings)
    return plan._replace(firings=firings, carried=tuple(sorted(carried)), ringed=tuple(sorted(ringed | copied)))


def _order(graph: EventGraph, required: Sequence[int], wanted: Sequence[int]) -> list[int] | None:
    """An order of the nodes in which the `required` arcs run forward, and as many `wanted` ones as then can."""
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

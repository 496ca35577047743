"""Plans the written-out step: the order of the nodes, and which of their values are kept where."""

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
    turn: int | None  # with forks, the row that says in which lanes the node fires
    conversion: int | None  # the position of its table


class StepPlan(NamedTuple):
    firings: tuple[PlannedFiring, ...]
    drawn: tuple[int, ...]  # nodes whose delay has a draw
    shifted: tuple[int, ...]  # nodes whose delay has a constant part
    lagged: tuple[int, ...]  # arcs that read a ring
    carried: tuple[int, ...]  # nodes whose latest value is loop state
    ringed: tuple[int, ...]  # nodes whose older firings are read, from a ring; the other carried nodes keep one row
    pairs: tuple[Pair, ...]
    recorded: int  # how many of the first pairs have every stay recorded
    origin: int  # as in `Program`
    draws: int  # rows per step in a slab


def step_plan(program: Program, lags: np.ndarray) -> StepPlan | None:
    """The plan for designs with these lags, of shape (designs, arcs). None if no one order serves them all."""
    return _plan_step(program, tuple(np.flatnonzero((lags == 0).any(0)).tolist()))


@lru_cache(maxsize=256)
def _plan_step(program: Program, empty: Sequence[int]) -> StepPlan | None:
    """The plan for designs in which the `empty` arcs may hold no token."""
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
    return StepPlan(
        tuple(
            PlannedFiring(n, tuple(inputs[n]), draw_rows.get(n), program.turn_row(n), program.conversion_of.get(n))
            for n in order
        ),
        tuple(node for node in order if node in draw_rows),
        tuple(node for node in order if program.shifts[node] != ZERO),
        tuple(incoming.arc for incoming in every if incoming.kind == "ring"),
        tuple(sorted(carried)),
        tuple(sorted(ringed)),
        program.pairs,
        program.recorded,
        program.origin,
        program.rows,
    )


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

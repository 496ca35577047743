"""One design as tables for the differentiating kernels, with the one rule for ties that they share.

Of inputs that are ready at the same instant, the first in the table counts as the latest: a
transition's own server, then its places in the model's order. `jnp.maximum` would split the
derivative among them instead.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxteg.analysis.event_graph import Arc, EventGraph
from jaxteg.engine.maxplus.batch import Batch
from jaxteg.engine.runtime.sizes import power_of_two
from jaxteg.model.expressions.tree import ONE

BASE, MASK, LAG = range(3)  # the columns of a reference to a ring
NODE, FIRST_INPUT, END_INPUT = range(3, 6)  # the further columns of `nodes`
EARLIER, LATER, RESULT, DELAY = range(4)  # the rows of one of the `steps`; that of DELAY holds a node


class PathTables(NamedTuple):
    """`nodes` is in firing order. `steps` is the same cycle as maxima of two values, each with a delay added."""

    nodes: Any
    inputs: Any
    steps: Any
    sizes: Any  # the numbers of nodes and of steps, and a reference to the output


def ring_row(reference: Any, k: Any) -> Any:
    """Where the value that `reference` means in cycle `k` is kept."""
    return reference[BASE] + ((k - reference[LAG]) & reference[MASK])


def with_own_past_first(graph: EventGraph) -> EventGraph:
    """Arcs in order of target. An immediate node gets a server loop too, which never holds it up."""
    served = {arc.target for arc in graph.arcs if arc.role == "server"}
    own = [Arc(n, n, ONE, "server") for n, node in enumerate(graph.nodes) if n not in served and node.delay.is_zero]
    arcs = sorted([*graph.arcs, *own], key=lambda arc: (arc.target, arc.role != "server"))
    return EventGraph(graph.nodes, tuple(arcs), graph.output, graph.ends, graph.starts)


def path_tables(batch: Batch) -> tuple[PathTables, int]:
    """For the first design; also the rows that its rings need. The node after the last has no delay."""
    graph, lag, order = batch.program.graph, batch.lags[0], batch.orders.orders[0]
    position, count = np.argsort(order), len(order)
    needed = batch.program.largest_per_source((lag + (position[graph.sources] < position[graph.targets]))[None])[0]
    size = 1 << np.ceil(np.log2(np.maximum(needed, 1))).astype(int)
    rings = np.column_stack([np.cumsum(size) - size, size - 1, 0 * size])
    inputs, scratch = np.column_stack([rings[graph.sources, :LAG], lag]), (size.sum(), 0, 0)
    nodes = np.column_stack([rings[order], order, np.searchsorted(graph.targets, [order, order + 1]).T])

    steps = []
    for node, first, end in nodes[:, NODE:]:
        earlier = inputs[first]
        for later in inputs[first + 1 : end - 1]:
            steps.append((earlier, later, scratch, (count, 0, 0)))
            earlier = scratch
        steps.append((earlier, inputs[end - 1], rings[node], (node, 0, 0)))

    def padded(table: Any) -> np.ndarray:
        """So that nets of like size share their kernels."""
        return np.resize(np.array(table, np.int32), (power_of_two(max(len(table), 32)), *np.shape(table)[1:]))

    sizes = np.array([count, len(steps), *rings[graph.output]], np.int32)
    return PathTables(padded(nodes), padded(inputs), padded(steps), sizes), power_of_two(max(size.sum() + 1, 64))

"""One design's recursion as tables for the differentiating kernels.

Of inputs that are ready at the same instant, the first in the table counts as the latest: a
transition's own server, then its places in the model's order.
"""

from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from jaxteg.kernels.maxplus.batch import Batch
from jaxteg.kernels.maxplus.execution.history import rows_to_hold
from jaxteg.kernels.maxplus.traced.rings import row
from jaxteg.runtime.shapes import Array, Index, Operand, Row
from jaxteg.runtime.sizes import power_of_two

_LEAST_ROWS = 32  # of a table

BASE, MASK, LAG = range(3)  # the columns of a reference to a ring
NODE, FIRST_INPUT, END_INPUT, CAP, OWNER = range(3, 8)  # the further columns of `nodes`; -1 is no cap, or no owner
# The rows of one of the `steps`. The last has the node whose delay is added, and whether it has a cap.
EARLIER, LATER, CAPPED, LATEST, RESULT, DELAY = range(6)


class PathTables(NamedTuple):
    """`nodes` is in firing order. `steps` is the same cycle as maxima of two values, each with a delay added."""

    nodes: Annotated[Operand, "nodes columns"]
    inputs: Annotated[Operand, "inputs 3"]
    steps: Annotated[Operand, "steps 6 3"]


class PathFeatures(NamedTuple):
    """What a net needs of a kernel, which is compiled without the rest."""

    caps: bool
    turns: bool  # whether some firings do not happen


class PathCall(NamedTuple):
    """What one call of a kernel does. It travels as one array."""

    first: Index
    cycles: Index
    nodes: Index
    steps: Index
    slope: Index  # the transition of IPA's first derivative


Turns = Annotated[Array, "cycles nodes lanes"] | None  # whether each firing happens; None if all do


class BlockDelays(NamedTuple):
    """Every node's delays in one block of cycles, and which firings happen."""

    delays: Annotated[Array, "cycles nodes ... lanes"]
    turns: Turns
    slopes: Annotated[Array, "cycles nodes variables lanes"] | None = None  # the derivatives of the delays


def turn_of(turns: Turns, cycle: Index, node: Index) -> Row | None:
    return None if turns is None else row(row(turns, cycle), node)


def ring_row(reference: Annotated[Operand, "3"], k: Index) -> Index:
    """The row that a (base, mask, lag) `reference` reads in step `k`."""
    return reference[BASE] + ((k - reference[LAG]) & reference[MASK])


class PathLayout:
    """The tables and rings of a batch's first design. `like` maps each node to the graph's node whose turns it takes.

    With forks a ring would have to be moved for each replication. So there an arc with several tokens becomes a chain
    of further nodes with one each, which the derivatives pass like any other.
    """

    def __init__(self, batch: Batch, owners: dict[str, int]) -> None:
        graph = batch.program.graph
        self.like, self.order = list(range(len(graph.nodes))), batch.orders.orders[0].tolist()
        ranks = {"server": 0, "cap": 2}
        arcs = [
            (arc.target, ranks.get(arc.role, 1), a, arc.source, batch.lags[0, a]) for a, arc in enumerate(graph.arcs)
        ]
        arcs = sorted(self._chained(arcs) if batch.program.forks else arcs)
        self.targets, self.ranks, self.arcs, self.sources, self.lags = np.array(arcs).T  # `arcs` is -1 for a link
        self.features = PathFeatures(bool((self.ranks == 2).any()), batch.program.recursion.skips_firings)
        finishes = {node.name for node in graph.nodes if node.role == "finish"}
        self.owners = np.full(len(self.like), -1)  # the transition whose delay each node adds
        for index, node in enumerate(graph.nodes):
            if node.role == ("finish" if node.name in finishes else "end"):
                self.owners[index] = owners[node.name]
        position, needed = np.argsort(self.order), np.ones(len(self.like), int)
        np.maximum.at(needed, self.sources, self.lags + (position[self.sources] < position[self.targets]))
        size = rows_to_hold(needed)
        self.rings = np.column_stack([np.cumsum(size) - size, size - 1, 0 * size])
        self.scratch, self.rows = (size.sum(), 0, 0), power_of_two(max(size.sum() + 1, 2 * _LEAST_ROWS))
        self.tables, self.sizes = self._tables()

    def _chained(self, arcs: list[tuple[int, int, int, int, int]]) -> list[tuple[int, int, int, int, int]]:
        chains, chained = dict[int, list[int]](), []
        for target, rank, arc, source, lag in arcs:
            chain = chains.setdefault(source, [source])
            while len(chain) < lag:
                chained.append((len(self.like), 1, -1, chain[-1], 1))
                chain.append(len(self.like))
                self.order.append(len(self.like))
                self.like.append(source)
            chained.append((target, rank, arc, chain[max(lag - 1, 0)], min(lag, 1)))
        return chained

    def _tables(self) -> tuple[PathTables, tuple[int, int]]:
        """The tables, and their numbers of nodes and steps. A spare last node has no delay, and always fires."""
        order, rings, spare = np.array(self.order), self.rings, len(self.order)
        inputs = np.column_stack([rings[self.sources, :LAG], self.lags])
        first, end = np.searchsorted(self.targets, [order, order + 1])
        is_capped = self.ranks[end - 1] == 2
        end -= is_capped
        nodes = np.column_stack([rings[order], order, first, end, np.where(is_capped, end, -1), self.owners[order]])
        steps = []
        for node, start, stop, cap, _ in nodes[:, NODE:]:
            earlier = inputs[start]
            for later in inputs[start + 1 : stop - 1]:
                steps.append((earlier, later, later, later, self.scratch, (spare, 0, 0)))
                earlier = self.scratch
            latest = (*rings[node, :LAG], 1)
            steps.append((earlier, inputs[stop - 1], inputs[cap], latest, rings[node], (node, cap >= 0, 0)))
        return PathTables(_padded(nodes), _padded(inputs), _padded(steps)), (len(nodes), len(steps))


def _padded(table: np.ndarray | Sequence[object]) -> np.ndarray:
    """The table, repeated up to a power of two of rows, so that nets of like size share their kernels."""
    rows = np.array(table, np.int32)
    return np.resize(rows, (power_of_two(max(len(rows), _LEAST_ROWS)), *rows.shape[1:]))

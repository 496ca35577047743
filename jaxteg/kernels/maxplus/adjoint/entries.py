"""The tables that the sweep's forward and backward loops read: each node's entries, and where its ring lies."""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np

from jaxteg.analysis.event_graphs.event_graph import EventGraph
from jaxteg.kernels.maxplus import tabled
from jaxteg.kernels.maxplus.adjoint.lags import LinearLags, RetimedLags
from jaxteg.kernels.maxplus.batch import Batch
from jaxteg.kernels.maxplus.execution.history import rows_to_hold
from jaxteg.kernels.maxplus.execution.tables import conversion_column, entry_order

PerEntry = Annotated[np.ndarray, "entries"]

# Rows after the rings: for the entries that are not their node's last, for no input, for no cap, and for time 0.
SCRATCH, EARLIEST, LATEST, START = range(4)
SPARE_ROWS = 4


class RingLayout(NamedTuple):
    """Firing k of a node is row `base + (k & (size - 1))`. The spare rows count as further nodes."""

    base: Annotated[np.ndarray, "nodes"]
    size: Annotated[np.ndarray, "nodes"]

    @property
    def rows(self) -> int:
        return int(self.size.sum())

    def row(self, node: np.ndarray | int, k: np.ndarray | int) -> np.ndarray:
        return self.base[node] + (k & (self.size[node] - 1))


class SweepTable(NamedTuple):
    """The loops' table for one marking, with the entries in firing order."""

    marking: RetimedLags
    rings: RingLayout
    nodes: PerEntry
    is_last: PerEntry  # whether it is its node's last entry, which adds the delay
    arcs: PerEntry  # the arc of the second input
    entries: Annotated[np.ndarray, "entries columns"]  # as in `tabled`
    arguments: dict[str, np.ndarray | int]  # for the loops


class Entries:
    """The entries of the nodes that the output or a pair waits for. An entry takes the later of two inputs.

    An arc whose tokens vary is always a second input.
    """

    def __init__(self, batch: Batch, lags: LinearLags) -> None:
        self.batch, self.lags, graph = batch, lags, lags.graph
        self.varies = lags.varies
        needed = graph.upstream(graph.output) | graph.upstream(batch.program.origin)
        for node in (node for pair in lags.pairs for node in (pair.left, pair.came) if not needed[node]):
            needed |= graph.upstream(node)
        spare = len(graph.arcs) + np.arange(SPARE_ROWS)  # as if they were arcs
        rows = []
        for node in np.flatnonzero(needed).tolist():
            waiting = sorted(self._binding(graph, node), key=self.varies.__getitem__) or [spare[START]]
            first = spare[EARLIEST] if len(waiting) == 1 or self.varies[waiting[0]] else waiting.pop(0)
            for index, second in enumerate(waiting, 1):
                is_last = index == len(waiting)
                cap = graph.caps.get(node, spare[LATEST]) if is_last else spare[LATEST]
                rows.append((node, is_last, first, second, cap))
                first = spare[SCRATCH]
        self.nodes, self.is_last, *inputs = np.array(rows).T
        self.inputs = np.stack(inputs, 1)
        self.sources = np.append(graph.sources, len(graph.nodes) + np.arange(SPARE_ROWS))[self.inputs]

        program, added = batch.program, len(graph.nodes) - len(batch.program.graph.nodes)
        draw_rows = [program.draw_rows.get(node, 0) for node in range(len(program.graph.nodes))]
        self.draw_rows = np.pad(draw_rows + batch.ahead[0] * program.rows, (0, added))
        self.conversions = np.pad(conversion_column(program), (0, added))
        self.strands = np.array([node.strand for node in graph.nodes])

    def _binding(self, graph: EventGraph, node: int) -> list[int]:
        """The node's arcs, without a server loop that is never the latest, as when a machine also waits to be free."""
        lags = np.where(self.varies, np.inf, self.lags.at_anchor)
        arcs = [arc for arc in graph.feeding[node] if graph.sources[arc] != node]
        soonest = np.inf  # the least lag at which the node waits for one that directly follows it
        for arc in (arc for arc in arcs if graph.sources[arc] not in graph.caps):
            source, inflows = graph.nodes[graph.sources[arc]], graph.feeding[graph.sources[arc]]
            follows = any(graph.sources[inflow] == node and lags[inflow] == 0 for inflow in inflows)
            if follows and source.role != "gate" and source.strand == graph.nodes[node].strand:
                soonest = min(soonest, lags[arc])
        loops = (arc for arc in graph.feeding[node] if graph.sources[arc] == node)
        return arcs + [loop for loop in loops if self.varies[loop] or lags[loop] < soonest]

    def table(self, marking: RetimedLags, scale: np.ndarray, shift: np.ndarray) -> SweepTable:
        """The table for a marking. `scale` and `shift` are by node of the program, in the loops' float type."""
        graph, program = self.lags.graph, self.batch.program
        whole = np.floor(marking.lags).astype(int)
        lags = np.pad(whole * self.lags.periods, (0, SPARE_ROWS))
        older_lags = lags + np.pad(self.varies * self.lags.periods, (0, SPARE_ROWS))
        depth = np.ones(len(graph.nodes) + SPARE_ROWS, int)
        np.maximum.at(depth, self.sources, older_lags[self.inputs])
        size = rows_to_hold(depth + 1)
        size[-SPARE_ROWS:] = 1
        rings = RingLayout(np.cumsum(size) - size, size)

        ranked = entry_order(marking.order, self.nodes)
        nodes, is_last = self.nodes[ranked], self.is_last[ranked]
        inputs, sources = self.inputs[ranked], self.sources[ranked]
        written = np.where(is_last, nodes, len(graph.nodes) + SCRATCH)
        entries = np.zeros((len(nodes), tabled.ENTRY_COLUMNS), np.int32)
        for part, column in enumerate((rings.base[sources], size[sources] - 1, lags[inputs])):
            entries[:, part : tabled.CONTINUES : tabled.PER_INPUT] = column
        entries[:, tabled.BASE], entries[:, tabled.MASK] = rings.base[written], size[written] - 1
        entries[:, tabled.DRAW] = self.draw_rows[nodes]
        entries[:, tabled.CONVERSION] = self.conversions[nodes] * is_last
        entries[:, tabled.TURN] = program.first_turn + self.strands[nodes]
        entries[:, tabled.DEPTH] = np.where(self.strands[nodes], depth[written], 1)  # the first strand has every turn

        pairs = [
            (rings.base[left], size[left] - 1, rings.base[came], size[came] - 1, turn or 0)
            for left, came, turn in self.lags.pairs
        ]
        header = 0, rings.rows - SPARE_ROWS, rings.base[program.origin], size[program.origin] - 1
        timing = {"scale": scale, "shift": shift}
        arguments: dict[str, np.ndarray | int] = {
            "entries": entries,
            "older_lags": older_lags[inputs[:, 1]].astype(np.int32),
            "fractions": np.pad(marking.lags - whole, (0, SPARE_ROWS))[inputs[:, 1]].astype(scale.dtype),
            **{name: np.pad(per_node, (0, len(size) - len(per_node)))[written] for name, per_node in timing.items()},
            "headers": np.array(header, np.int32),
            "pairs": np.array(pairs, np.int32),
            **{"groups": 1, "entry_count": len(nodes), "pair_count": len(pairs), "slab_rows": program.rows},
        }
        return SweepTable(marking, rings, nodes, is_last.astype(bool), inputs[:, 1], entries, arguments)

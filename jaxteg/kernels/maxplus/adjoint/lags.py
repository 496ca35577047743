"""The lags of a recursion for fractional tokens, as linear functions of the variables near one design."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from jaxteg.analysis.event_graphs.event_graph import Arc, EventGraph, Node
from jaxteg.analysis.event_graphs.liveness import firing_orders
from jaxteg.analysis.recursion.retiming import least_offsets, retimed_lags
from jaxteg.kernels.maxplus.batch import Batch
from jaxteg.kernels.maxplus.program import Pair
from jaxteg.model.space.designs import with_each_raised

Counts = Annotated[np.ndarray, "variables"]  # of tokens, which may be fractional

_SPAN = 256  # over which a variable's tokens are counted if `trunc` cuts them to a whole number, as on a belt


class RetimedLags(NamedTuple):
    """The lags and the firing order for some token counts."""

    lags: Annotated[np.ndarray, "arcs"]  # in firings of the source, with their fractions
    offsets: Annotated[np.ndarray, "nodes"]  # the turns by which each has been set back, so that no lag is below 0
    order: Annotated[np.ndarray, "nodes"]  # in which the nodes fire


class LinearLags:
    """The lags near the one design of `batch`, as functions of the variables in `names`. Pools keep that design's size.

    In a closed loop, another slot or pallet shifts the initial marking all along the line. But only the tokens on each
    circuit matter, so the nodes are retimed to leave each variable as few arcs as possible.
    """

    def __init__(self, batch: Batch, names: Sequence[str]) -> None:
        self.graph, self.pairs = batch.program.graph, batch.program.pairs
        self.anchor = np.array([batch.designs.columns[name][0] for name in names], float)
        parts = (part for arc in self.graph.arcs for part in arc.lag.walk() if part.op == "trunc")
        are_cut = {name for part in parts for name in part.leaves("name")}
        spans = {name: _SPAN if name in are_cut else 1 for name in names}
        lags = self.graph.lags(with_each_raised(batch.designs, spans))
        self.retimes = bool((lags < lags[0]).any()) and not batch.program.forks
        if self.retimes:
            self.graph, self.pairs = _with_leaf_nodes(self.graph, self.pairs)
            lags = np.pad(lags, ((0, 0), (0, len(self.graph.arcs) - lags.shape[1])))
        self._read_together = [(pair.left, pair.came) for pair in self.pairs]
        # An arc from a node with a period reads only its firings.
        self.periods = np.array([self.graph.nodes[arc.source].period for arc in self.graph.arcs])
        self.at_anchor, per_token = lags[0], lags[1:] - lags[0]
        if self.retimes:
            offsets, fits = least_offsets(self.graph, per_token, self._read_together)
            per_token[fits] = retimed_lags(self.graph, per_token, offsets)[fits]
        self.varies = per_token.any(0)
        self.per_token = csr_array(per_token / np.array([*spans.values()])[:, None])  # (variables, arcs)
        self._per_arc = self.per_token.T.tocsr()

    def at(self, counts: Counts, earlier: RetimedLags | None) -> RetimedLags | None:
        """The lags for `counts`, retimed as little as possible from `earlier`. None if a circuit has too few tokens."""
        graph, offsets = self.graph, np.zeros(len(self.graph.nodes), int) if earlier is None else earlier.offsets
        moves = np.stack([counts, np.floor(counts)]) - self.anchor
        lags, of_whole = retimed_lags(graph, self.at_anchor + (self._per_arc @ moves.T).T, offsets[None])
        # Fractions on both arcs of a buffer may leave no order to fire in. The whole design still has one.
        for least in (np.floor(lags / self.periods) * self.periods, of_whole):
            further, is_fitting = self._retimed(least.astype(int))
            least, fractional = retimed_lags(graph, np.stack([least, lags]), further[None])
            if is_fitting and (order := self._order(least, earlier)) is not None:
                position = np.argsort(order)
                runs_backward = position[graph.sources] >= position[graph.targets]
                return RetimedLags(np.maximum(fractional / self.periods, runs_backward), offsets + further, order)
        return None

    def _retimed(self, lags: np.ndarray) -> tuple[np.ndarray, bool]:
        """The offsets that leave no lag below 0, and whether such offsets exist."""
        if lags.min(initial=0) == 0 or not self.retimes or self.periods.max() > 1:
            return np.zeros(len(self.graph.nodes), int), lags.min(initial=0) == 0
        offsets, fits = least_offsets(self.graph, lags[None], self._read_together)
        return offsets[0], bool(fits[0])

    def _order(self, lags: np.ndarray, earlier: RetimedLags | None) -> np.ndarray | None:
        if earlier is not None:
            position = np.argsort(earlier.order)
            if (position[self.graph.sources] < position[self.graph.targets])[lags == 0].all():
                return earlier.order
        firing = firing_orders(self.graph, lags[None])
        return firing.orders[0] if firing.live[0] else None


def _with_leaf_nodes(graph: EventGraph, pairs: Sequence[Pair]) -> tuple[EventGraph, tuple[Pair, ...]]:
    """Give each pair two nodes that nothing waits for, so that retiming can keep them in step with each other."""
    read, first = [node for pair in pairs for node in (pair.left, pair.came)], len(graph.nodes)
    nodes = (*graph.nodes, *(Node(graph.nodes[node].name, "arrival") for node in read))
    arcs = (*graph.arcs, *(Arc(node, first + index) for index, node in enumerate(read)))
    leaf_pairs = tuple(Pair(first + 2 * index, first + 2 * index + 1, None) for index in range(len(pairs)))
    return replace(graph, nodes=nodes, arcs=arcs), leaf_pairs

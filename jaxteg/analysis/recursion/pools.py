"""Firings that overtake each other, put back in order by minima and maxima alone.

With c servers, firing n + c cannot start before the n-th end. So that end is the n-th least among the finishes of the
first n + c - 1 starts. A *pool* finds it: its c - 1 *cells* hold the latest finishes so far, sorted, and each new
finish pushes the least of them all out. The end thus looks c - 1 firings ahead, which is an arc with a negative lag.

Designs with fewer servers share the same cells. Their spare ones hold `NEVER`, and so never come out.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

from jaxteg.analysis.event_graphs.event_graph import Arc, EventGraph, Node
from jaxteg.analysis.recursion.forks import Fork, merged_by
from jaxteg.model.delays import Delay
from jaxteg.model.expressions.tree import ONE, ZERO, Expr, apply, number

NEVER = 1e30  # later than any time, and finite in float32


class Gate(NamedTuple):
    """A node that passes its input on if a token comes to one of these `strands`, and else adds `closed` to it.

    The token in question passes the strands' fork `ahead` tokens after the one of this step.
    """

    strands: tuple[int, ...]
    ahead: int
    closed: float


class Pools:
    """Adds pools to a graph. Its nodes keep their numbers."""

    def __init__(self, graph: EventGraph) -> None:
        self._graph, self._nodes, self._arcs = graph, list(graph.nodes), list(graph.arcs)
        self._cells: dict[int, list[int]] = {}  # by the end of a transition
        self.gates: list[Gate] = []

    @property
    def graph(self) -> EventGraph:
        return replace(self._graph, nodes=tuple(self._nodes), arcs=tuple(self._arcs))

    def limit_servers(self, end: int, busy: Expr) -> None:
        """Give a transition no more servers than can be `busy`, which keeps its history short."""
        name = self._nodes[end].name
        self._arcs = [arc for arc in self._arcs if (arc.source, arc.role) != (end, "server")]
        self._arcs.append(Arc(end, self._graph.starts.get(name, end), busy, "server", name))

    def add_servers(self, end: int, busy: Expr, cells: int) -> None:
        """Put the ends of a transition in order. Up to `busy` firings are in progress, and busy <= `cells` + 1."""
        if cells:
            node = self._nodes[end]
            finish = self._added(end, "finish", delay=node.delay)
            self._nodes[finish] = self._nodes[finish]._replace(calendar=node.calendar)
            self._nodes[end] = node._replace(delay=Delay(), calendar=None)
            self._arcs = [arc._replace(target=finish) if arc.target == end else arc for arc in self._arcs]
            least, *self._cells[end] = self._sorted(finish, busy, cells)
            self._arcs.append(Arc(least, end, ONE - busy))

    def add_merge(self, merge: int, fork: Fork, held: Expr, cells: int, busy: int, clearing: Collection[Arc]) -> None:
        """Put the tokens that come to a merge in order.

        At most `held` are between the start before the fork and the merge. `busy` is the number of servers before the
        fork if the merge `looks_past` it, and else 1.

        A part that is scrapped frees its place before an earlier one that is blocked, so a merge needs a pool too.
        The `clearing` arcs take all that are held at once, as a batch frees its machine, and need only the last.
        """
        sources = merged_by(self._graph, merge)
        self._arcs = [arc for arc in self._arcs if arc.target != merge]
        latest = self._added(merge, "token")
        self._arcs.append(Arc(fork.node, latest))
        for source in delayed_sources(self._graph, merge, fork):
            gate = self._gated(merge, Gate((self._nodes[source].strand,), 0, -NEVER))
            self._arcs += [Arc(source, gate, ZERO, "merged"), Arc(gate, latest, ZERO, "merged")]
        if clearing:
            last = self._added(merge, "latest")
            self._arcs = [arc._replace(source=last) if arc in clearing else arc for arc in self._arcs]
            self._arcs += [Arc(latest, last), Arc(last, last, ONE)]
        ranked = self._sorted(latest, held, cells)[:busy]
        at_once = tuple(branch.strand for branch in fork.branches if branch.node in sources)
        for ahead in range(1, busy):
            gate = self._gated(merge, Gate(at_once, ahead, NEVER))
            self._arcs.append(Arc(self._cells[fork.node][ahead - 1], gate, number(1 - busy)))
            ranked[ahead:] = [self._between(merge, gate, *ranked[i - 1 : i + 1]) for i in range(ahead, busy)]
        self._arcs.append(Arc(ranked[-1], merge, number(busy) - held))

    def _added(self, like: int, role: str, delay: Delay | None = None, initial: Expr = ZERO) -> int:
        self._nodes.append(Node(self._nodes[like].name, role, delay or Delay(), self._nodes[like].strand, initial))
        return len(self._nodes) - 1

    def _gated(self, like: int, gate: Gate) -> int:
        node = self._added(like, "gate")
        self._nodes[node] = self._nodes[node]._replace(fork_gate=len(self.gates))
        self.gates.append(gate)
        return node

    def _between(self, like: int, value: int, low: int, high: int) -> int:
        """The `value`, but no less than `low` and no more than `high`."""
        node = self._added(like, "rank")
        self._arcs += [Arc(value, node), Arc(low, node), Arc(high, node, ZERO, "cap")]
        return node

    def _sorted(self, new: int, held: Expr, count: int) -> list[int]:
        """Add a pool of `count` cells, `held` - 1 in use. Return the node that `new` pushes out, then the cells."""
        ranked = [self._added(new, "rank")]
        for cell in range(count):
            is_spare = apply(">=", number(cell + 1), held)
            ranked.append(self._added(new, "cell", initial=is_spare * number(NEVER)))
        for rank, node in enumerate(ranked):
            self._arcs.append(Arc(new, node))
            if rank > 0:  # a cell never falls
                self._arcs.append(Arc(node, node, ONE))
            self._arcs += [Arc(above, node, ONE, "cap") for above in ranked[rank + 1 : rank + 2]]
        return ranked


def delayed_sources(graph: EventGraph, merge: int, fork: Fork) -> list[int]:
    """Those of a merge's sources that a token does not reach at the instant of its fork."""
    return [source for source in merged_by(graph, merge) if all(source != branch.node for branch in fork.branches)]


def looks_past(graph: EventGraph, merge: int, fork: Fork) -> bool:
    """Whether a merge can look into the pool before its fork, where it could not wait for that pool's next ends.

    If all ways but one lead to the merge at once, a finish that is still in the pool can only matter by going such a
    way: on the other it would queue behind the earlier ones. And the finishes that matter are already in their final
    order, because every further start comes after the token that is sought.
    """
    return len(delayed_sources(graph, merge, fork)) == 1

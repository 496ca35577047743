"""Random routing: tokens that take one of several routes, as a part goes on or to scrap.

A *fork* is a place whose tokens each take one of its *branches*. The nodes that fire equally often form a *strand*:
the first strand fires in every step, and each branch begins a strand that fires only in the steps whose token comes
its way. The routes come from draws that are known beforehand, and are the same for all designs.

A *merge* gets one token for each that passes a fork, whichever way it went, as a machine is freed by every part.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from jaxteg.analysis.event_graphs.event_graph import Arc, EventGraph, columns
from jaxteg.model.errors import InputError
from jaxteg.model.expressions.tree import ONE, ZERO, Expr
from jaxteg.model.model import Model
from jaxteg.model.rounding import TINY
from jaxteg.model.space.designs import Designs

CROSSING = ("branch", "merged")  # the roles of the arcs between strands


class Branch(NamedTuple):
    name: str  # of its transition
    weight: Expr
    node: int
    strand: int


class Fork(NamedTuple):
    place: str
    node: int  # the node that fills the place
    strand: int
    branches: tuple[Branch, ...]


class Forks(tuple[Fork, ...]):
    """The forks of a net. Each comes after the one whose branch it lies on."""

    @property
    def strands(self) -> int:
        return 1 + sum(len(fork.branches) for fork in self)

    @property
    def weights(self) -> list[Expr]:
        """The weight of the branch that begins each strand after the first."""
        return [branch.weight for fork in self for branch in fork.branches]

    def on(self, strand: int) -> Fork | None:
        return next((fork for fork in self if fork.strand == strand), None)

    def leading_to(self, strand: int) -> list[Fork]:
        """The forks that a token passes on its way to this strand, in order."""
        before = next((fork for fork in self if any(branch.strand == strand for branch in fork.branches)), None)
        return [] if before is None else [*self.leading_to(before.strand), before]

    def shares(self, designs: Designs) -> np.ndarray:
        """The share of the steps in which each strand fires, of shape (designs, strands)."""
        shares = np.ones((len(designs), self.strands))
        for fork in self:
            weights = columns((branch.weight for branch in fork.branches), designs)
            chances = weights / np.maximum(weights.sum(1, keepdims=True), TINY)
            shares[:, [branch.strand for branch in fork.branches]] = shares[:, [fork.strand]] * chances
        return shares


def find_forks(model: Model, graph: EventGraph) -> tuple[EventGraph, Forks]:
    """The graph with each node's strand, and its forks. Raises if they do not form a tree that its merges fit."""
    ways: dict[str, list[int]] = {}
    for arc in (arc for arc in graph.arcs if arc.role == "branch"):
        ways.setdefault(arc.name, [arc.source]).append(arc.target)
    if not ways:
        return graph, Forks()

    def refusal(place: str, cause: str) -> InputError:
        return InputError(f'place "{place}" {cause}', model.places[place].where)

    for name in (name for name in ways if any(takes != ONE for _, takes in model.places[name].targets)):
        raise refusal(name, "sends several tokens at once to a random choice")
    inside = np.array([arc.role not in CROSSING for arc in graph.arcs])
    first_of_branch = [node for _, *targets in ways.values() for node in targets]
    labels = csgraph.connected_components(graph.adjacency(inside), connection="weak")[1]
    # A source that lies on no branch belongs to the strand of its merge.
    inside |= [arc.role == "merged" for arc in graph.arcs] & ~np.isin(labels[graph.sources], labels[first_of_branch])
    count, labels = csgraph.connected_components(graph.adjacency(inside), connection="weak")
    branching = set(labels[first_of_branch])
    strands = {label: 0 for label in range(count) if label not in branching}
    if len(strands) > 1 or len(branching) < sum(len(ends) - 1 for ends in ways.values()):
        raise refusal(next(iter(ways)), "sends tokens at random on ways that meet again")
    forks: list[Fork] = []
    while ways:
        place = next((name for name, (node, *_) in ways.items() if labels[node] in strands), None)
        if place is None:
            raise refusal(next(iter(ways)), "sends tokens at random on a way that leads back to it")
        node, *targets = ways.pop(place)
        if Forks(forks).on(strands[labels[node]]):
            raise refusal(place, "is the second at which the same firings are routed at random")
        branches = []
        for target in targets:
            strands[labels[target]], transition = len(strands), model.transitions[graph.nodes[target].name]
            branches.append(Branch(transition.name, transition.weight, target, strands[labels[target]]))
        forks.append(Fork(place, node, strands[labels[node]], tuple(branches)))
    nodes = tuple(node._replace(strand=strands[label]) for node, label in zip(graph.nodes, labels, strict=True))
    graph, tree = replace(graph, nodes=nodes), Forks(forks)
    for merge in (merge for merge in merges_of_strands(graph) if not _collects_every_token(graph, tree, merge)):
        cause = "is fed by several transitions, and not just once for each token that is routed at random"
        raise refusal(nodes[merge].name, cause)
    return graph, tree


def merges_of_strands(graph: EventGraph) -> list[int]:
    """The merges that follow a fork. The sources of any other one lie in its own strand, and have to take turns."""
    crossing = (arc for arc in graph.arcs if graph.nodes[arc.source].strand != graph.nodes[arc.target].strand)
    return sorted({arc.target for arc in crossing if arc.role == "merged"})


def past_branches(graph: EventGraph, forks: Forks) -> list[Arc]:
    """An arc from each fork straight to its merges: by any route, a merge's n-th token comes after the fork's."""
    pairs = ((forks.on(graph.nodes[merge].strand), merge) for merge in merges_of_strands(graph))
    return [Arc(fork.node, merge) for fork, merge in pairs if fork]


def merged_by(graph: EventGraph, merge: int) -> list[int]:
    return [arc.source for arc in graph.arcs if arc.target == merge and arc.role == "merged"]


def _collects_every_token(graph: EventGraph, forks: Forks, merge: int) -> bool:
    """Whether each token that passes the fork of the merge's strand goes on to just one of the merge's sources."""
    sources = merged_by(graph, merge)
    strands = [graph.nodes[source].strand for source in sources]

    def reached(strand: int) -> list[int | None]:
        if strand in strands or (fork := forks.on(strand)) is None:
            return [strand if strand in strands else None]
        return [end for branch in fork.branches for end in reached(branch.strand)]

    if any(arc.gives != ONE for arc in graph.arcs if arc.target == merge):
        return False
    fork = forks.on(graph.nodes[merge].strand)
    if fork is None or set(ends := reached(fork.strand)) != set(strands) or len(ends) != len(strands):
        return False
    empty = graph.adjacency(np.array([arc.lag == ZERO and arc.role != "merged" for arc in graph.arcs]))
    return set(sources) <= set(csgraph.breadth_first_order(empty.T, fork.node, return_predecessors=False))

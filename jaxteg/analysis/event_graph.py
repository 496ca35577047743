"""A net as a max-plus graph.

Each node has one value per cycle k: the latest of `value(source, k - lag)` over its arcs, plus its
delay. Servers, capacities and holding times all become nodes and arcs, so the kernels, the cycle
ratio and the bounds need to know nothing else about a net.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph, csr_array

from jaxteg.model.delays import Delay
from jaxteg.model.errors import InputError, listing
from jaxteg.model.expressions.tree import ONE, ZERO, Expr, evaluate_all
from jaxteg.model.model import Model
from jaxteg.model.moments import moments
from jaxteg.model.net import Transition
from jaxteg.model.space.designs import Designs


class Node(NamedTuple):
    """`role` is a transition's `end` or `start`, or a place's `hold` or `arrival`; `name` is theirs."""

    name: str
    role: str
    delay: Delay = Delay()


class Arc(NamedTuple):
    """`role` is a `place`, the free `room` in a place, a transition's `server` loop, or `inner`."""

    source: int
    target: int
    lag: Expr = ZERO
    role: str = "inner"
    name: str = ""


@dataclass(frozen=True, eq=False)
class EventGraph:
    nodes: tuple[Node, ...]
    arcs: tuple[Arc, ...]
    output: int
    ends: Mapping[str, int]
    starts: Mapping[str, int]  # of the transitions whose start is a node
    stays: Mapping[str, tuple[int, int]] = field(default_factory=dict)  # place: (departure, arrival)

    @cached_property
    def sources(self) -> np.ndarray:
        return np.array([arc.source for arc in self.arcs], np.int64)

    @cached_property
    def targets(self) -> np.ndarray:
        return np.array([arc.target for arc in self.arcs], np.int64)

    @cached_property
    def timed(self) -> tuple[int, ...]:
        return tuple(n for n, node in enumerate(self.nodes) if not node.delay.is_zero)

    @cached_property
    def random(self) -> tuple[int, ...]:
        return tuple(n for n, node in enumerate(self.nodes) if node.delay.terms)

    @cached_property
    def components(self) -> np.ndarray:
        """A label for each node's strongly connected component."""
        return csgraph.connected_components(self.adjacency(), connection="strong")[1]

    def adjacency(self, kept: np.ndarray | slice = slice(None)) -> csr_array:
        """Entry (target, source) counts the `kept` arcs between them."""
        sources, targets = self.sources[kept].astype(np.int32), self.targets[kept].astype(np.int32)
        return csr_array((np.ones(len(sources), np.int32), (targets, sources)), (len(self.nodes),) * 2)

    def upstream(self, node: int) -> np.ndarray:
        """Which nodes can hold `node` up, itself included."""
        reached = np.zeros(len(self.nodes), bool)
        reached[csgraph.breadth_first_order(self.adjacency(), node, return_predecessors=False)] = True
        return reached

    def lags(self, designs: Designs) -> np.ndarray:
        """Shape (designs, arcs)."""
        return np.rint(columns((arc.lag for arc in self.arcs), designs)).astype(np.int32)

    def means(self, designs: Designs) -> np.ndarray:
        """Mean delays, shape (designs, nodes)."""
        means = np.zeros((len(designs), len(self.nodes)))
        for n in self.timed:
            means[:, n] = moments(self.nodes[n].delay, designs.columns).mean
        return means

    def variances(self, designs: Designs) -> np.ndarray:
        """Of the delays, shape (designs, nodes)."""
        variances = np.zeros((len(designs), len(self.nodes)))
        for n in self.random:
            variances[:, n] = moments(self.nodes[n].delay, designs.columns).variance
        return variances

    def transitions_on(self, circuit: Iterable[int]) -> list[str]:
        """The transitions along a circuit of arcs, from the first in the model's order."""
        nodes = [self.nodes[self.arcs[arc].source] for arc in circuit]
        names = list(dict.fromkeys(node.name for node in nodes if node.role in ("start", "end")))
        first = names.index(min(names, key=lambda name: self.ends[name]))
        return names[first:] + names[:first]

    def folded(self) -> EventGraph:
        """Without the immediate nodes that only pass one value on in the same cycle."""
        inputs = np.bincount(self.targets, minlength=len(self.nodes))
        same_as = list(range(len(self.nodes)))

        def kept(node: int) -> int:
            while same_as[node] != node:
                same_as[node] = node = same_as[same_as[node]]
            return node

        for arc in self.arcs:
            if inputs[arc.target] == 1 and arc.lag == ZERO and self.nodes[arc.target].delay.is_zero:
                same_as[arc.target] = kept(arc.source)
        remaining = [n for n in range(len(self.nodes)) if same_as[n] == n]
        position = {old: new for new, old in enumerate(remaining)}
        renamed = [position[kept(n)] for n in range(len(self.nodes))]
        return replace(
            self,
            nodes=tuple(self.nodes[n] for n in remaining),
            arcs=tuple(
                arc._replace(source=renamed[arc.source], target=renamed[arc.target])
                for arc in self.arcs
                if arc.target in position
            ),
            output=renamed[self.output],
            ends={name: renamed[n] for name, n in self.ends.items()},
            starts={name: renamed[n] for name, n in self.starts.items()},
            stays={name: (renamed[a], renamed[b]) for name, (a, b) in self.stays.items()},
        )


def columns(expressions: Iterable[Expr], designs: Designs) -> np.ndarray:
    """Shape (designs, expressions)."""
    expressions = list(expressions)
    table = np.tile([expr.value if expr.is_number else 0.0 for expr in expressions], (len(designs), 1))
    varying = [index for index, expr in enumerate(expressions) if not expr.is_number]
    for index, value in zip(varying, evaluate_all((expressions[i] for i in varying), designs.columns), strict=True):
        table[:, index] = value
    return table


def beyond_plain_firing(transition: Transition, policy: str) -> str | None:
    """What it has that only the event-driven kernel can follow."""
    if transition.guard is not None:
        return "a guard"
    if transition.speed is not None:
        return "a speed that changes"
    if transition.first_come:
        return "`first_come`"
    return "a policy of its own" if transition.races != (policy == "race") else None


def structural_obstacle(model: Model) -> InputError | None:
    """Why the net is not an event graph, or None if it is one."""
    if model.inventory:
        return InputError("an inventory is not a net", model.source)
    for place in model.places.values():
        cause = None
        if len(place.targets) > 1:
            cause = f"feeds several transitions ({listing(name for name, _ in place.targets)}), which is a conflict"
        elif len(place.sources) > 1:
            cause = f"is fed by several transitions ({listing(name for name, _ in place.sources)})"
        elif any(weight != ONE for _, weight in place.sources + place.targets):
            cause = "has an arc weight other than 1"
        elif place.inhibits:
            cause = "inhibits a transition"
        elif place.capacity is not None and place.sources and not place.targets:
            cause = "has a capacity but no way out"
        if cause:
            return InputError(f'place "{place.name}" {cause}', place.where)
    for transition in model.transitions.values():
        if cause := beyond_plain_firing(transition, model.policy):
            return InputError(f'transition "{transition.name}" has {cause}', transition.where)
    if not model.runs_out and len(model.lasting) < len(model.transitions):
        first = next(transition for name, transition in model.transitions.items() if name not in model.lasting)
        return InputError(f'transition "{first.name}" comes to an end while the output goes on', first.where)
    return None


def maxplus_obstacle(model: Model) -> InputError | None:
    """Why the max-plus recursion would not be exact for this net, or None if it is."""
    for transition in model.transitions.values():
        if transition.servers != ONE and transition.delay.terms:
            cause = f'transition "{transition.name}" has parallel servers with a random delay, so parts overtake'
            return InputError(cause, transition.where)
    return structural_obstacle(model)


def event_graph(model: Model, places: Collection[str] = (), starts: Collection[str] = ()) -> EventGraph:
    """The graph of an event graph's model, with nodes to time the stay in `places` and these `starts`."""
    nodes = [Node(name, "end", transition.delay) for name, transition in model.transitions.items()]
    ends = {node.name: n for n, node in enumerate(nodes)}
    arcs: list[Arc] = []

    def added(node: Node) -> int:
        nodes.append(node)
        return len(nodes) - 1

    split = set(starts)
    if model.policy == "reserve":
        watched = (p for p in model.places.values() if p.name in places or p.capacity is not None)
        split |= {name for place in watched for name, _ in place.targets}
    entries = dict(ends)  # the node that waits for a transition's inputs
    for name, transition in model.transitions.items():
        if not transition.delay.is_zero:
            if name in split:
                entries[name] = added(Node(name, "start"))
                arcs.append(Arc(entries[name], ends[name]))
            if transition.servers is not None:
                arcs.append(Arc(ends[name], entries[name], transition.servers, "server", name))
    takes = entries if model.policy == "reserve" else ends  # when a token leaves its place

    stays = {}
    for name, place in model.places.items():
        source, target = (ends_of[0][0] if ends_of else None for ends_of in (place.sources, place.targets))
        if source is not None and target is not None:
            ready = ends[source]
            if place.delay != ZERO:
                ready = added(Node(name, "hold", Delay(place.delay)))
                arcs.append(Arc(ends[source], ready))
            arcs.append(Arc(ready, entries[target], place.tokens, "place", name))
            if place.capacity is not None and source != target:
                arcs.append(Arc(takes[target], entries[source], place.capacity - place.tokens, "room", name))
        if name in places and target is not None:
            stays[name] = takes[target], added(Node(name, "arrival"))
            if source is not None:
                arcs.append(Arc(ends[source], stays[name][1], place.tokens))
    return EventGraph(tuple(nodes), tuple(arcs), ends[model.output], ends, {n: entries[n] for n in split}, stays)

"""A net as a max-plus graph.

Each node has one value per cycle k: the latest of `value(source, k - lag)` over its arcs, plus its
delay. Servers, capacities and holding times all become nodes and arcs, so the kernels, the cycle
ratio and the bounds need to know nothing else about a net.

Arc weights, and places with several sources or targets, are only noted here. `unfolding` and `recursion` resolve them.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from scipy.sparse import csgraph, csr_array

from jaxteg.analysis.event_graphs.working_time import ALWAYS, Hours, averaged, may_be_zero
from jaxteg.model.calendars import Calendar
from jaxteg.model.delays import Delay
from jaxteg.model.expressions.tree import ONE, ZERO, Expr, evaluate_all
from jaxteg.model.model import Model
from jaxteg.model.moments import moments
from jaxteg.model.net import Place, Transition
from jaxteg.model.space.designs import Designs, row_labels


class Conversion(NamedTuple):
    """From the working time of one calendar to that of another. Without a `target`: to the latest whole period."""

    source: Calendar
    target: Calendar | None
    at_opening: bool = False  # whether a time in a pause of the `source` stands for the pause's end


class Stay(NamedTuple):
    """A token's time in a place, a firing's in its transition, or the life of a part that leaves by a transition."""

    name: str
    calendar: Calendar = ALWAYS  # in whose working time it counts
    kind: Literal["place", "firing", "life"] = "place"
    product: str | None = None  # if it is 0 for the parts of all others


StayKey = str | Stay  # a place's name stands for its tokens' stay in real time


class Node(NamedTuple):
    """One value for each cycle: the time at which something happens.

    `role` is a transition's `end`, `start`, `work` or `opening`, or a place's `hold`, `merge`, `arrival` or
    `departure`, and `name` is that transition's or place's. The modules of `analysis.recursion` add further roles.
    """

    name: str
    role: str
    delay: Delay = Delay()
    strand: int = 0  # see `recursion.forks`
    initial: Expr = ZERO  # its value before its first firing
    period: int = 1  # see `recursion.periodic`
    calendar: Calendar | None = None  # in whose working time it counts; without a delay, it waits for that to be open
    conversion: Conversion | None = None  # see `recursion.conversions`
    opens: Delay | None = None  # for a gate that is drawn: 1 in the firings that it passes on, and else 0
    fork_gate: int | None = None  # for any other gate: its position among those of `recursion.pools`


class Arc(NamedTuple):
    """`role` is a `place`, the free `room` in a place, a transition's `server` loop, or `inner`.

    A `branch` leads to one of several targets of a place, and a `merged` arc comes from one of several sources.
    A `cap` is the one input that a node does not wait for: the node's value is at most that.
    """

    source: int
    target: int
    lag: Expr = ZERO  # in firings; on an arc with weights, its tokens
    role: str = "inner"
    name: str = ""
    gives: Expr = ONE  # the tokens that a firing of the source adds
    takes: Expr = ONE  # the tokens that a firing of the target removes


@dataclass(frozen=True, eq=False)
class EventGraph:
    """Nodes and arcs are known by their positions. `output` is the node whose firings are counted."""

    nodes: tuple[Node, ...]
    arcs: tuple[Arc, ...]
    output: int
    ends: Mapping[str, int]  # by transition, the node at which a firing ends
    starts: Mapping[str, int]  # the same for its start, where that was asked for or is needed
    stays: Mapping[StayKey, tuple[int, int]] = field(default_factory=dict)  # (departure, arrival)
    copies: tuple[tuple[int, ...], ...] = ()  # of a derived graph: the nodes that stand for each of the original's

    def copies_of(self, original: int) -> tuple[int, ...]:
        return self.copies[original] if self.copies else (original,)

    @cached_property
    def feeding(self) -> list[list[int]]:
        """For each node, the arcs that it waits for."""
        arcs_into: list[list[int]] = [[] for _ in self.nodes]
        for index, arc in enumerate(self.arcs):
            if arc.role != "cap":
                arcs_into[arc.target].append(index)
        return arcs_into

    @cached_property
    def caps(self) -> dict[int, int]:
        """For the nodes that have one, the arc that caps them."""
        return {arc.target: index for index, arc in enumerate(self.arcs) if arc.role == "cap"}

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
    def own_calendars(self) -> dict[int, Calendar]:
        """Of each node that takes time or waits for a calendar."""
        return dict.fromkeys(self.timed, ALWAYS) | {n: c for n, node in enumerate(self.nodes) if (c := node.calendar)}

    @property
    def has_one_calendar(self) -> bool:
        """Whether all is timed by one clock, so that in its working time the net has no calendars."""
        return len(set(self.own_calendars.values())) <= 1

    @cached_property
    def converts(self) -> bool:
        return any(node.conversion for node in self.nodes)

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

    @cached_property
    def holds_up_output(self) -> np.ndarray:
        reached = self.upstream(self.output)
        reached.flags.writeable = False
        return reached

    def lags(self, designs: Designs) -> np.ndarray:
        """The tokens on each arc, of shape (designs, arcs)."""
        return np.rint(columns((arc.lag for arc in self.arcs), designs)).astype(np.int32)

    def moment(self, name: Literal["mean", "variance", "low", "high"], designs: Designs) -> np.ndarray:
        """One of the `moments` of each node's delay, of shape (designs, nodes)."""
        table = np.zeros((len(designs), len(self.nodes)))
        for n in self.random if name == "variance" else self.timed:
            table[:, n] = getattr(moments(self.nodes[n].delay, designs.columns), name)
        return table

    def means(self, designs: Designs) -> np.ndarray:
        return self.moment("mean", designs)

    def transitions_on(self, circuit: Iterable[int]) -> list[str]:
        """The transitions along a circuit of arcs, from the first in the model's order."""
        nodes = [self.nodes[self.arcs[arc].source] for arc in circuit]
        names = list(dict.fromkeys(node.name for node in nodes if node.role in ("start", "end")))
        first = names.index(min(names, key=lambda name: self.ends[name]))
        return names[first:] + names[:first]

    @cached_property
    def _same_as(self) -> list[int]:
        """For each node, itself; or, if it only passes one value on at once, the node where that value arises."""
        inputs = np.bincount(self.targets, minlength=len(self.nodes))
        same_as = list(range(len(self.nodes)))

        def kept(node: int) -> int:
            while same_as[node] != node:
                same_as[node] = node = same_as[same_as[node]]
            return node

        for arc in self.arcs:
            source, target = self.nodes[arc.source], self.nodes[arc.target]
            passes_on = target.delay.is_zero and target.role != "gate" and source.strand == target.strand
            passes_on &= target.conversion is None
            if inputs[arc.target] == 1 and arc.lag == ZERO and passes_on:
                same_as[arc.target] = kept(arc.source)
        return [kept(node) for node in range(len(self.nodes))]

    def essential(self) -> list[int]:
        """The nodes that do more than pass a value on."""
        return [node for node, same in enumerate(self._same_as) if node == same]

    def folded(self) -> EventGraph:
        """The graph without the nodes that only pass a value on."""
        remaining = self.essential()
        position = {old: new for new, old in enumerate(remaining)}
        renamed = [position[same] for same in self._same_as]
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
            copies=tuple(tuple(renamed[n] for n in nodes) for nodes in self.copies) or tuple((n,) for n in renamed),
        )


def columns(expressions: Iterable[Expr], designs: Designs) -> np.ndarray:
    """The values of the expressions, of shape (designs, expressions)."""
    expressions = list(expressions)
    table = np.tile([expr.value if expr.is_number else 0.0 for expr in expressions], (len(designs), 1))
    varying = [index for index, expr in enumerate(expressions) if not expr.is_number]
    for index, value in zip(varying, evaluate_all((expressions[i] for i in varying), designs.columns), strict=True):
        table[:, index] = value
    return table


def rows_alike(expressions: Iterable[Expr], designs: Designs) -> Iterator[tuple[bytes, np.ndarray]]:
    """The rows of the designs, in groups that agree on all these expressions. Each group's values are its key."""
    values = columns((expr for expr in dict.fromkeys(expressions) if not expr.is_number), designs)
    labels = row_labels(values.T, len(designs))
    ranked = np.argsort(labels, kind="stable")
    for rows in np.split(ranked, np.flatnonzero(np.diff(labels[ranked])) + 1) if len(designs) else ():
        yield values[rows[0]].tobytes(), rows


def event_graph(model: Model, stays: Collection[StayKey] = (), starts: Collection[str] = ()) -> EventGraph:
    """The graph of a net, with nodes to time these `stays` and `starts`. Its delays are in working time.

    The net must be free of the `maxplus_obstacle`s that concern a single place or transition.
    """
    model, hours = averaged(model)
    draft, of_places = _GraphBuilder(model), dict[str, list[StayKey]]()
    of_firings = [stay for stay in stays if isinstance(stay, Stay) and stay.kind == "firing"]
    for stay in (stay for stay in stays if not isinstance(stay, Stay) or stay.kind == "place"):
        of_places.setdefault(stay.name if isinstance(stay, Stay) else stay, []).append(stay)
    split = {*starts, *(stay.name for stay in of_firings)}
    if model.policy == "reserve":
        watched = (p for p in model.places.values() if p.name in of_places or p.capacity is not None)
        split |= {name for place in watched for name, _ in place.targets}
    for name, transition in model.transitions.items():
        draft.add_transition(name, transition, name in split, hours.get(name))
    for name, place in model.places.items():
        if place.targets:
            (draft.add_place if len(place.targets) == 1 else draft.add_fork)(place, of_places.get(name, []))
    for stay in of_firings:
        left, came = Node(stay.name, "departure"), Node(stay.name, "arrival")
        draft.stays[stay] = draft.follower(draft.ends[stay.name], left), draft.follower(draft.entries[stay.name], came)
    entries = {name: entry for name, entry in draft.entries.items() if name in split or entry != draft.ends[name]}
    return EventGraph(tuple(draft.nodes), tuple(draft.arcs), draft.ends[model.output], draft.ends, entries, draft.stays)


class _GraphBuilder:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.nodes = [Node(name, "end", transition.delay) for name, transition in model.transitions.items()]
        self.arcs: list[Arc] = []
        self.ends = {node.name: n for n, node in enumerate(self.nodes)}
        self.entries = dict(self.ends)  # the node that waits for a transition's inputs
        self.takers = self.entries if model.policy == "reserve" else self.ends  # when a token leaves its place
        self.stays: dict[StayKey, tuple[int, int]] = {}
        self._merges: dict[frozenset[tuple[str, Expr]], int] = {}

    def added(self, node: Node) -> int:
        self.nodes.append(node)
        return len(self.nodes) - 1

    def follower(self, source: int, node: Node, lag: Expr = ZERO, gives: Expr = ONE) -> int:
        self.arcs.append(Arc(source, self.added(node), lag, gives=gives))
        return len(self.nodes) - 1

    def add_transition(self, name: str, transition: Transition, splits: bool, hours: Hours | None) -> None:
        end, (work, start) = self.ends[name], (None if c == ALWAYS else c for c in hours or (ALWAYS, ALWAYS))
        self.nodes[end] = self.nodes[end]._replace(calendar=start if transition.delay.is_zero else work)
        if transition.delay.is_zero:
            return
        may_skip_work = work is not None and may_be_zero(self.model, transition.delay)
        if splits or may_skip_work or start not in (None, work):
            self.entries[name] = self.added(Node(name, "start", calendar=start))
        if may_skip_work:  # a firing without work ends as the calendar opens, and not as it closed
            for node in (self.nodes[end]._replace(role="work"), Node(name, "opening", calendar=work)):
                self.arcs.append(Arc(self.follower(self.entries[name], node), end))
            self.nodes[end] = Node(name, "end")
        elif self.entries[name] != end:
            self.arcs.append(Arc(self.entries[name], end))
        if transition.servers is not None:
            self.arcs.append(Arc(end, self.entries[name], transition.servers, "server", name))

    def _feeder(self, place: Place) -> tuple[int, Expr]:
        """The node that fills a place, and the tokens it gives. Places with the same sources share one merge."""
        if len(place.sources) == 1:
            return self.ends[place.sources[0][0]], place.sources[0][1]
        if (key := frozenset(place.sources)) not in self._merges:
            merge = self._merges[key] = self.added(Node(place.name, "merge"))
            self.arcs += [Arc(self.ends[name], merge, ZERO, "merged", place.name, n) for name, n in place.sources]
        return self._merges[key], ONE

    def add_place(self, place: Place, stays: list[StayKey]) -> None:
        name, ((target, takes),) = place.name, place.targets
        feeder, gives = self._feeder(place) if place.sources else (None, ONE)
        if feeder is not None:
            ready = feeder if place.delay == ZERO else self.follower(feeder, Node(name, "hold", Delay(place.delay)))
            self.arcs.append(Arc(ready, self.entries[target], place.tokens, "place", name, gives, takes))
            if place.capacity is not None and (source := place.sources[0][0]) != target:
                room = place.capacity - place.tokens
                self.arcs.append(Arc(self.takers[target], self.entries[source], room, "room", name, takes, gives))
        for stay in stays:  # these two nodes fire once for each token
            arrival = Node(name, "arrival")
            self.stays[stay] = (
                self.follower(self.takers[target], Node(name, "departure"), gives=takes),
                self.added(arrival) if feeder is None else self.follower(feeder, arrival, place.tokens, gives),
            )

    def add_fork(self, place: Place, stays: list[StayKey]) -> None:
        """Add a place with several ways out. A token leaves it as soon as it comes."""
        feeder, gives = self._feeder(place)
        if gives != ONE:
            feeder = self.follower(feeder, Node(place.name, "arrival"), gives=gives)
        self.arcs += [Arc(feeder, self.ends[name], ZERO, "branch", place.name) for name, _ in place.targets]
        for stay in stays:
            self.stays[stay] = (self.follower(feeder, Node(place.name, "arrival")),) * 2

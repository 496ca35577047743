"""Lead times, where parts keep their order: the n-th part to leave a place is the n-th that came.

A part's *birth* is the time at which it enters the system.
"""

from collections.abc import Mapping
from dataclasses import replace

from jaxteg.analysis.event_graphs.anonymous import is_of_product
from jaxteg.analysis.event_graphs.event_graph import Arc, EventGraph, Node, Stay, StayKey
from jaxteg.analysis.event_graphs.obstacles import has_forks
from jaxteg.model.expressions.tree import ONE, ZERO, Expr
from jaxteg.model.model import Model
from jaxteg.model.net import Place
from jaxteg.model.part_flow import part_flow
from jaxteg.model.products.in_order import overtakes

LEAD_TIME = "\0lead time"  # its key in `EventGraph.stays`, which no place can have as a name


def _inputs(model: Model) -> dict[str, list[Place]]:
    """For each transition, the places from which it takes parts."""
    inputs: dict[str, list[Place]] = {name: [] for name in model.transitions}
    for place in (model.places[name] for name in model.part_places):
        for name, _ in place.targets:
            inputs[name].append(place)
    return inputs


def _way_of_parts(model: Model) -> list[str] | None:
    """The transitions on a part's way to the exit, in topological order; None if a part can pass one twice."""
    inputs, (last,) = _inputs(model), part_flow(model).exits
    way: dict[str, None] = {}
    open_ends: list[tuple[str, bool]] = [(source, False) for p in inputs[last] for source, _ in p.sources]
    entered = set()
    while open_ends:
        name, is_done = open_ends.pop()
        if is_done:
            way[name] = None
        elif name not in entered:
            entered.add(name)
            before = [] if name in model.releases else [source for p in inputs[name] for source, _ in p.sources]
            open_ends += [(name, True), *((source, False) for source in before)]
        elif name not in way:
            return None
    return list(way)


def order_obstacle(model: Model) -> str | None:
    """Why the recursion cannot follow a part from its birth to its exit, or None if it can."""
    if len(exits := part_flow(model).exits) != 1 or (way := _way_of_parts(model)) is None:
        return "parts do not leave by one way"
    inputs = _inputs(model)
    for name in model.transitions if has_forks(model) else [*way, *exits]:
        if overtakes(model.transitions[name]):
            return f'parts overtake each other at "{name}"'
    for name in [*way, *exits]:
        lots = {dict(place.targets)[name] for place in inputs[name]}
        onward = (place for target in (*way, *exits) for place in inputs[target])
        lots |= {n for place in onward for source, n in place.sources if source == name}
        if len(lots) > 1 or any(len(place.sources) != 1 for place in inputs[name]):
            return f'parts are merged or split at "{name}"'
    return None


def keeps_count(model: Model) -> bool:
    """Whether Little's law holds: parts never join or split, and leave only by one exit or by random routing."""
    flow, inputs = part_flow(model), _inputs(model)
    onward: dict[str, list[Expr]] = {name: [] for name in model.transitions}
    for name, count in (arc for place in flow.places for arc in model.places[place].sources):
        onward[name].append(count)
    taken = {name: [dict(place.targets)[name] for place in places] for name, places in inputs.items() if places}
    return (
        len(flow.exits) == 1
        and (not flow.losses or has_forks(model))
        and all(len(model.places[place].sources) == 1 for place in flow.places)
        and all(len(counts) <= 1 for counts in onward.values())
        and all(len(counts) == 1 and onward[name] in ([], counts) for name, counts in taken.items())
    )


def with_births(model: Model, graph: EventGraph, lives: Mapping[StayKey, str]) -> EventGraph:
    """The graph with these stays, each from birth until a transition. `graph` needs a start node for each release.

    Each transition on the way gets a node for when each of its parts was born.
    """
    nodes, arcs, inputs = list(graph.nodes), list(graph.arcs), _inputs(model)
    births: dict[str, int] = {}

    def follower(name: str, source: int, lag: Expr = ZERO, gives: Expr = ONE) -> int:
        nodes.append(Node(name, "birth", strand=nodes[graph.ends[name]].strand))
        role = "inner" if nodes[source].strand == nodes[-1].strand else "branch"
        arcs.append(Arc(source, len(nodes) - 1, lag, role, gives=gives))
        return len(nodes) - 1

    def oldest(name: str) -> int:
        """A node for the earliest birth among a transition's inputs: an assembly is as old as its oldest piece."""
        earliest, *others = (follower(name, births[place.sources[0][0]], place.tokens) for place in inputs[name])
        for other in others:
            arcs.append(Arc(other, earliest := follower(name, earliest), ZERO, "cap"))
        return earliest

    way, (last,) = _way_of_parts(model) or [], part_flow(model).exits
    lots = {name: n for target in (*way, last) for place in inputs[target] for name, n in place.sources}
    for name in way:
        if inputs[name] and name not in model.releases:
            births[name] = oldest(name)
        else:
            at_start = name in model.releases and not inputs[name] and model.policy == "reserve"
            births[name] = follower(name, (graph.starts if at_start else graph.ends)[name], gives=lots[name])
    stays = dict(graph.stays)
    for stay, name in lives.items():
        leaving = follower(name, graph.ends[name], gives=dict(inputs[name][0].targets)[name])
        stays[stay] = leaving, follower(name, oldest(name))
    return replace(graph, nodes=tuple(nodes), arcs=tuple(arcs), stays=stays)


def with_products(model: Model, graph: EventGraph) -> EventGraph:
    """The graph in which a stay of one product ends as it begins for the parts of any other."""
    nodes, arcs, stays = list(graph.nodes), list(graph.arcs), dict(graph.stays)
    for stay, (left, came) in graph.stays.items():
        if isinstance(stay, Stay) and stay.product is not None:
            taker = model.places[stay.name].targets[0][0] if stay.kind == "place" else stay.name
            gate, opens = len(nodes), is_of_product(model, taker, stay.product)
            nodes += [Node(gate_name(stay), "gate", strand=nodes[left].strand, opens=opens), nodes[left], nodes[came]]
            arcs += [Arc(left, gate), Arc(gate, gate + 1), Arc(came, gate + 1), Arc(came, gate + 2)]
            stays[stay] = gate + 1, gate + 2
    return replace(graph, nodes=tuple(nodes), arcs=tuple(arcs), stays=stays)


def gate_name(stay: Stay) -> str:
    """That of the gate which lets the stay's parts pass, and so counts them."""
    return f"{stay.name}\0{stay.kind}\0{stay.product}"


def follows_losses(model: Model) -> bool:
    """Whether each part that is lost leaves straight from the way to the exit, where its birth is known."""
    way, inputs = _way_of_parts(model) or [], _inputs(model)
    return all(place.sources[0][0] in way for name in part_flow(model).losses for place in inputs[name])

"""Nets whose parts keep their order for as long as their product matters.

There a transition's n-th firing works on a part that is known before the run, so products need no identity: a firing's
product is one more draw, which all transitions read alike. Every kernel draws such a net's delays and routes by firing,
as for a net without products.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import fields
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

from jaxteg.model.delays import Delay
from jaxteg.model.errors import InputError, shorten
from jaxteg.model.expressions.tree import ONE, ZERO, Expr, apply
from jaxteg.model.net import Transition
from jaxteg.model.products.graph import PartGraph, Way, part_graph
from jaxteg.model.products.handling import PLAIN_HANDLING

if TYPE_CHECKING:
    from jaxteg.model.model import Model

_KEEP_THE_ORDER = "cases", "only", "changeovers", "draws_as"  # of the fields of `Handling`


class Visit(NamedTuple):
    """How the parts come to one transition."""

    delays: dict[str, Delay]  # by product
    ahead: Expr = ZERO  # the parts of the initial marking that it takes before the source's first
    passing: Expr = ONE  # the share of all parts that random routing brings here
    setting: str | None = None  # the product that the machine which works here is set for at first
    is_in_order: bool = True


class PartOrder(NamedTuple):
    source: str  # the transition at which all parts begin
    visits: dict[str, Visit]  # by transition; at the source of a closed loop, that of the parts which come back


def overtakes(transition: Transition) -> bool:
    """Whether a firing can end before one that started earlier."""
    return transition.servers != ONE and (len(transition.delays) > 1 or bool(transition.delay.terms))


@lru_cache(maxsize=64)
def part_order(model: Model) -> PartOrder | InputError:
    """The visits of a net with products, or why its parts need an identity."""
    graph = part_graph(model)
    try:
        if cause := next(_causes(graph), None):
            raise InputError(cause, model.source)
        (source,) = graph.births
        return PartOrder(source, dict(_visits(graph, source)))
    except InputError as error:
        return error


def _causes(graph: PartGraph) -> Iterator[str]:
    """What may change the order of parts, or bring them from several sides."""
    model, machines = graph.model, {arcs.machine for arcs in graph.arcs.values()}
    if len(graph.births) != 1 or not machines.issuperset(set(graph.labelled) - graph.parts):
        yield "its products come from several sources, or are asked for by name"
    for name in graph.ordered_places:
        yield f'parts overtake each other in "{shorten(name)}"'
    for name, arcs in graph.arcs.items():
        handling, lots = model.transitions[name].handling, (arcs.inputs, arcs.outputs)
        for key in (field.name for field in fields(handling) if field.name not in _KEEP_THE_ORDER):
            if getattr(handling, key) != getattr(PLAIN_HANDLING, key) and getattr(handling, key) != ("fifo",):
                yield f'transition "{shorten(name)}" follows its parts, for `{key}`'
        if name in graph.births and arcs.lead and not graph.parts.issuperset(arcs.outputs):
            yield f'"{shorten(name)}" sets a machine for the part that it begins'
        counts = [[count for place, count in side.items() if place in graph.parts] for side in lots]
        if max(map(len, counts)) > 1 or len({*counts[0], *counts[1]}) > 1 or model.transitions[name].races:
            yield f'parts are joined, split or lost at "{shorten(name)}"'
    for place in (model.places[name] for name in graph.parts):
        if len(place.sources) != 1 or place.mix:
            yield f'parts come to "{shorten(place.name)}" from several sides'


def _visits(graph: PartGraph, source: str) -> Iterator[tuple[str, Visit]]:
    """Follow all products together from the source. `ways` has each product's way to the next transition."""
    model = graph.model
    first = {graph.nodes[node].step.product: graph.ways[node][0] for node in graph.births[source]}
    waiting = [(first, Visit({}))]
    for ways, visit in waiting:
        takings = {product: way.takings[0] for product, way in ways.items()}
        transition = next(iter(takings.values())).transition
        visit = visit._replace(delays={name: taking.case.delay or transition.delay for name, taking in takings.items()})
        if machine := graph.arcs[transition.name].machine:
            place = model.places[machine]
            settings = [product for product, count in place.mix if count != ZERO]
            visit = visit._replace(setting=settings[0] if place.tokens == ONE and len(settings) == 1 else None)
        _require_known_products(graph, transition, visit)
        yield transition.name, visit
        onward = next((name for name in graph.arcs[transition.name].outputs if name in graph.parts), None)
        if onward is not None and (ways is first or transition.name != source):
            nodes = {product: taking.outputs[0] for product, taking in takings.items()}
            waiting += _next_visits(graph, onward, nodes, visit, overtakes(transition))


def _require_known_products(graph: PartGraph, transition: Transition, visit: Visit) -> None:
    arcs, has_changeovers = graph.arcs[transition.name], bool(transition.handling.changeovers)
    if has_changeovers or len(set(visit.delays.values())) > 1:
        subject, is_source = f'"{shorten(transition.name)}"', transition.name in graph.births
        if not visit.is_in_order:
            raise InputError(f"parts overtake each other before {subject}, whose time depends on their product")
        if has_changeovers and visit.setting is None:
            raise InputError(f"the changeovers of {subject} depend on which machine takes the part")
        if {*arcs.inputs.values(), *arcs.outputs.values()} != {ONE} or (is_source and arcs.lead):
            raise InputError(f"the time of {subject} depends on the products of several parts")


def _next_visits(
    graph: PartGraph, place: str, nodes: dict[str, int], before: Visit, is_mixed_up: bool
) -> Iterator[tuple[dict[str, Way], Visit]]:
    """For each way out of a place that the products reach at these `nodes`."""
    ways, tokens = {product: graph.ways[node] for product, node in nodes.items()}, graph.model.places[place].tokens
    choices = {tuple((way.weight, *(t.transition.name for t in way.takings)) for way in own) for own in ways.values()}
    first = next(iter(ways.values()))
    has_own_weights = len(first) > 1 and any(way.weight != way.takings[0].transition.weight for way in first)
    if len(choices) > 1 or has_own_weights or any(len(way.takings) != 1 for way in first):
        raise InputError(f'the way out of "{shorten(place)}" depends on the product or on the marking')
    if tokens != ZERO and (before.passing != ONE or len(first) > 1):
        raise InputError(f'"{shorten(place)}" holds parts at first, which are routed at random')
    total = apply("+", *(way.weight for way in first))
    for position, way in enumerate(first):
        passing = before.passing * apply("fraction", way.weight, total) if len(first) > 1 else before.passing
        setting = before.setting if tokens == ZERO and len(first) == 1 else None
        visit = Visit({}, before.ahead + tokens, passing, setting, before.is_in_order and not is_mixed_up)
        yield {product: of_product[position] for product, of_product in ways.items()}, visit

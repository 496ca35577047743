"""Where the parts of each product can go in a net, step by step.

A token is *labelled* if it carries a product. Parts are. So are the tokens of a place whose `tokens` are given by
product, such as machines that are set for one, or customers who want one. A *node* is a labelled token in a place, at
a step and with what it holds. The graph has only the nodes that can be reached, so it grows with the routes.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, NamedTuple

from jaxteg.model import limits
from jaxteg.model.errors import InputError, listing, shorten
from jaxteg.model.expressions.tree import ONE, ZERO, Expr
from jaxteg.model.net import Transition
from jaxteg.model.part_flow import part_flow
from jaxteg.model.products.handling import Case, Step

if TYPE_CHECKING:
    from jaxteg.model.model import Model

Held = tuple[tuple[str, Expr], ...]  # (place, tokens), in order of name


class PartNode(NamedTuple):
    place: str | None  # None for a part that its `source` is about to begin
    step: Step
    held: Held = ()
    source: str = ""


class Taking(NamedTuple):
    """A transition that can take the token of a node, and what follows."""

    transition: Transition
    case: Case
    outputs: tuple[int, ...]  # the node in each of the transition's `LabelledArcs.outputs`; none for a mere piece
    refunds: Held  # what the transition frees of all that the part holds


class Way(NamedTuple):
    """The takers among which a token waits. If it has several ways, it draws one as it enters its place."""

    weight: Expr
    takings: tuple[Taking, ...]


class LabelledArcs(NamedTuple):
    """A transition's arcs to and from labelled places, as weights by place."""

    inputs: dict[str, Expr]  # the `lead` comes first; the others' tokens are pieces, or a machine
    outputs: dict[str, Expr]  # those of parts come first
    machine: str | None  # among the inputs: the one whose token says which product a machine is set for

    @property
    def lead(self) -> str | None:
        """The input whose token goes on. A release that takes only its machine has none."""
        return next((place for place in self.inputs if place != self.machine), None)


class PartGraph:
    """The lists are by node."""

    def __init__(self, model: Model) -> None:
        self.model, places = model, model.places
        self.parts = {name for name in model.part_places if places[name].targets}
        self.labelled = [name for name, place in places.items() if name in self.parts or place.mix]
        self.inputs: dict[str, dict[str, Expr]] = {name: {} for name in model.transitions}
        self.outputs: dict[str, dict[str, Expr]] = {name: {} for name in model.transitions}
        for place in places.values():
            for side, ends in ((self.inputs, place.targets), (self.outputs, place.sources)):
                for name, weight in ends:
                    side[name][place.name] = weight
        every = {name: self._labelled_arcs(transition) for name, transition in model.transitions.items()}
        self.arcs = {name: arcs for name, arcs in every.items() if arcs.inputs or arcs.outputs}
        self.nodes: list[PartNode] = []
        self.rows: dict[PartNode, int] = {}
        self.births = {name: self._births(model.transitions[name]) for name in self.arcs if self.begins_parts(name)}
        self.stock = {name: self._stock(name) for name in self.labelled if places[name].tokens != ZERO}
        self.ways: list[list[Way]] = []
        self.timeouts: list[list[Taking]] = []  # by transitions under `race`
        self.resumptions: list[Taking | None] = []  # the one that takes the part if its work was interrupted
        while len(self.ways) < len(self.nodes):
            self._follow(self.nodes[len(self.ways)])

    def _labelled_arcs(self, transition: Transition) -> LabelledArcs:
        def in_order(arcs: dict[str, Expr], lead: str | None) -> dict[str, Expr]:
            names = (name for name in arcs if name in self.parts or self.model.places[name].mix)
            return {n: arcs[n] for n in sorted(names, key=lambda n: (n not in self.parts, n != lead, arcs[n] != ONE))}

        inputs = in_order(self.inputs[transition.name], transition.handling.lead)
        others = [name for name in inputs if name not in self.parts]
        takes_parts = len(others) < len(inputs) or transition.name in self.model.releases
        machine = others[0] if others and takes_parts else None
        return LabelledArcs(inputs, in_order(self.outputs[transition.name], None), machine)

    def matched(self, name: str) -> list[str]:
        """The inputs from which one firing takes several tokens that have to be of one product."""
        arcs, handling = self.arcs[name], self.model.transitions[name].handling
        places = [handling.lead] if handling.lead else [place for place in arcs.inputs if place != arcs.machine]
        return places if handling.unmixed and [arcs.inputs[place] for place in places] != [ONE] else []

    def begins_parts(self, name: str) -> bool:
        """Whether the labelled tokens that the transition gives get their product there, and not from an input."""
        lead = self.arcs[name].lead
        return lead is None or (lead in self.parts and name in self.model.releases)

    def _node(self, node: PartNode) -> int:
        if node not in self.rows:
            if len(self.nodes) == limits.PART_STATES:
                raise InputError(
                    f"the products can be in over {limits.PART_STATES:,} pairs of a place and a step, which is the "
                    "limit. Join some products, or shorten their routes.",
                    self.model.source,
                )
            self.rows[node] = len(self.nodes)
            self.nodes.append(node)
        return self.rows[node]

    def _births(self, source: Transition) -> dict[int, Expr]:
        """The share of each node with which the source begins parts."""
        handling = source.handling
        if handling.orders or handling.makes:
            shares = dict.fromkeys([order.step for order in handling.orders] or [Step(handling.makes or "")], ONE)
        else:
            shares = {Step(name): product.share for name, product in self.model.products.items()}
        shares = {step: share for step, share in shares.items() if share != ZERO}
        return {self._node(PartNode(None, step, source=source.name)): share for step, share in shares.items()}

    def _stock(self, name: str) -> list[tuple[dict[int, Expr], Expr]]:
        """The tokens that a place begins with: for each group, the share of each node and their number."""
        place, products = self.model.places[name], self.model.products
        groups = [({product: ONE}, count) for product, count in place.mix if count != ZERO]
        groups = groups or [({product.name: product.share for product in products.values()}, place.tokens)]
        return [({self._node(PartNode(name, Step(k))): s for k, s in mix.items()}, count) for mix, count in groups]

    def _follow(self, node: PartNode) -> None:
        """Add the node's entries to the lists, and the nodes that it leads to."""
        names = [node.source] if node.place is None else [name for name, _ in self.model.places[node.place].targets]
        takings = list(filter(None, (self._taking(self.model.transitions[name], node) for name in names)))
        timeouts = [taking for taking in takings if taking.transition.races and node.place]
        resumptions = [taking for taking in takings if taking.transition.handling.interrupts]
        takers = [taking for taking in takings if taking not in timeouts and taking not in resumptions]
        if not takers and not timeouts and node.place in self.parts:
            raise InputError(
                f'no transition takes product "{shorten(node.step.product)}" from place "{shorten(node.place)}". Add '
                "it to the `only` of one.",
                self.model.places[node.place].where,
            )
        if len(takers) > 1 and self._is_free_choice([taking.transition for taking in takers]):
            self.ways.append([Way(taking.case.weight or taking.transition.weight, (taking,)) for taking in takers])
        else:
            self.ways.append([Way(ONE, tuple(takers))])
        self.timeouts.append(timeouts)
        self.resumptions.append(next(iter(resumptions), None))

    def _is_free_choice(self, rivals: list[Transition]) -> bool:
        """Whether nothing but their weights decides among these takers of one place."""
        return len({rival.priority for rival in rivals}) == 1 and all(
            rival.delay.is_zero and not rival.guard and list(self.inputs[rival.name].values()) == [ONE]
            for rival in rivals
        ) and not any(rival.name in self.restrained for rival in rivals)  # fmt: skip

    @cached_property
    def restrained(self) -> set[str]:
        """The transitions that an inhibitor arc or a capacity can hold up."""
        places = self.model.places.values()
        return {name for p in places for name, _ in (*p.inhibits, *(() if p.capacity is None else p.sources))}

    def _taking(self, transition: Transition, node: PartNode) -> Taking | None:
        handling, arcs, held = transition.handling, self.arcs[transition.name], dict(node.held)
        if node.place is not None and node.place == arcs.machine:
            return Taking(transition, Case(), (), ())
        is_lead = node.place in (None, arcs.lead)
        case = handling.case(node.step)
        if case is None or (is_lead and (held.keys() & handling.holds or handling.holding - held.keys())):
            return None
        if is_lead and node.place is not None:
            lot = arcs.inputs[node.place]
            held |= {place: self.inputs[transition.name][place] / lot for place in handling.holds}
        elif is_lead:
            held |= {place: self.inputs[transition.name][place] for place in handling.holds}
        refunds = tuple((place, held.pop(place)) for place in handling.frees if is_lead and place in held)
        goes_on = is_lead and (node.place is None or not self.begins_parts(transition.name))
        if held and not (goes_on and self.parts.intersection(arcs.outputs)):
            raise InputError(
                f'a part can end at transition "{shorten(transition.name)}" while it holds {listing(held)}, which '
                "would be lost. Give that back first, with `frees`.",
                transition.where,
            )
        step = node.step if case.becomes is None else node.step._replace(number=case.becomes)
        onward = PartNode(None, step, tuple(sorted(held.items(), key=lambda pair: pair[0])))
        bare = PartNode(None, Step(node.step.product))
        outputs = ((onward if name in self.parts else bare)._replace(place=name) for name in arcs.outputs)
        return Taking(transition, case, tuple(map(self._node, outputs)) if goes_on else (), refunds)

    def takings(self, node: int) -> Iterator[Taking]:
        """All that can happen to a node's token, but an interruption."""
        yield from (taking for way in self.ways[node] for taking in way.takings)
        yield from self.timeouts[node]

    def inputs_of_traffic(self) -> list[Expr]:
        """All that the flows of the products, and their delays, take from a design."""
        delays = {delay: None for transition in self.model.transitions.values() for delay in transition.delays}
        weights = (way.weight for ways in self.ways for way in ways)
        shares = (product.share for product in self.model.products.values())
        return list(dict.fromkeys([*shares, *weights, *(expr for delay in delays for expr in delay.expressions())]))

    def priority(self, node: int) -> Expr:
        step = self.nodes[node].step
        product = self.model.products[step.product]
        return product.step_priorities.get(step.number, product.priority)

    @cached_property
    def ordered_places(self) -> set[str]:
        """The places in which a part can overtake an earlier one, by its priority or by a dispatch rule."""
        priorities: dict[str | None, set[Expr]] = {}
        for row, node in enumerate(self.nodes):
            priorities.setdefault(node.place, set()).add(self.priority(row))
        transitions = self.model.transitions.values()
        by_order = any(order.priority is not None for t in transitions for order in t.handling.orders)
        return {name for name in self.parts if by_order or len(priorities.get(name, ())) > 1 or self.dispatch(name)}

    def dispatch(self, place: str) -> tuple[str, ...]:
        """The rules by which the place's takers pick a token. A last `fifo` is left out, since it always holds."""
        takers = (self.model.transitions[name] for name, _ in self.model.places[place].targets)
        rules = {t.handling.dispatch: t for t in takers if t.handling.dispatch and place != self.arcs[t.name].machine}
        if len(rules) > 1:
            first, second, *_ = rules.values()
            raise InputError(
                f'"{shorten(first.name)}" and "{shorten(second.name)}" take from place "{shorten(place)}" by different '
                "rules of `dispatch`. A queue has one order, so give them the same.",
                second.where,
            )
        return tuple(rule for rule in next(iter(rules), ()) if rule != "fifo")


@lru_cache(maxsize=64)
def part_graph(model: Model) -> PartGraph:
    return PartGraph(model)


def check_products(model: Model) -> None:
    """Refuse a net with products in which some key has no meaning."""
    if not model.part_places:
        raise InputError("`products` needs to know which tokens are parts. List their places in `parts`.", model.source)
    graph = part_graph(model)
    made = {node.step.product for node in graph.nodes}
    for name, product in model.products.items() if model.line is None else ():
        if name not in made and not product.has_share:
            raise InputError(f'nothing makes product "{shorten(name)}". Give it a `share`, or a source.', model.source)
    for place in (model.places[name] for name in graph.labelled):
        graph.dispatch(place.name)
        if place.delay != ZERO:
            cause = f'place "{shorten(place.name)}" has a `delay`, which does not go with `products`.'
            raise InputError(f"{cause} Put a transition with infinite servers before it.", place.where)
    for transition in model.transitions.values():
        for cause in _faults(graph, transition):
            raise InputError(f'transition "{shorten(transition.name)}" {cause}', transition.where)


def uncounted_products(model: Model) -> Iterator[str]:
    """A warning for each product of a hand-written net that never comes to an exit, and so has no throughput."""
    graph, exits = part_graph(model), part_flow(model).exits
    if model.line or not exits:
        return
    nodes = [(row, node) for row, node in enumerate(graph.nodes) if node.place in graph.parts]
    leaving = {node.step.product for row, node in nodes if any(t.transition.name in exits for t in graph.takings(row))}
    for product in dict.fromkeys(node.step.product for _, node in nodes if node.step.product not in leaving):
        yield (
            f'{model.source}: product "{shorten(product)}" never passes the output "{shorten(model.output)}", so its '
            "parts count as lost. Let all routes end in one transition, and make that the `output`."
        )


def _faults(graph: PartGraph, transition: Transition) -> Iterator[str]:
    """The rest of a sentence about the transition, for each of its keys that cannot work."""
    name, handling = transition.name, transition.handling
    arcs = graph.arcs.get(name, LabelledArcs({}, {}, None))
    needing: dict[str, object] = {"delays": handling.cases, "dispatch": handling.dispatch}
    needing |= {"batch_timeout": handling.batch_timeout}
    needing |= {"changeover": handling.changeovers, "holds": handling.holds, "frees": handling.frees}
    if not arcs.inputs and not (arcs.outputs and name in graph.model.releases):
        for key in (key for key, value in needing.items() if value):
            yield f"takes no part, so it has no use for `{key}` or `only`. List its input place, or it, in `parts`."
    if any(variate.family == "trace" for delay in handling.delays for variate in delay.variates()):
        yield "has a `trace` for one product. Give that product a transition of its own, with `only`."
    if handling.makes and name not in graph.births:
        yield "begins no part, so it has no use for `makes`. Put that on a source of parts."
    for key, places, side in (("holds", handling.holds, "input"), ("frees", handling.frees, "output")):
        own_arcs = (graph.inputs if key == "holds" else graph.outputs)[name]
        for place in (place for place in places if place not in own_arcs or place in graph.labelled):
            yield f'has "{shorten(place)}" in `{key}`, which must be an {side} place of plain tokens.'
    is_timeout = list(graph.inputs[name].values()) == [ONE] and transition.servers is None
    is_timeout = is_timeout and not (transition.guard or transition.speed or name in graph.restrained)
    if transition.races and (arcs.inputs or name in graph.model.releases) and not is_timeout:
        yield (
            "takes parts under `race`. With `products` that is only for a time-out: one input, infinite servers, and "
            "no guard, speed or capacity. Give it the policy `reserve`."
        )
    if handling.batch_timeout is not None and len(arcs.inputs) > 1 + bool(arcs.machine):
        yield "joins parts from several places, so it cannot start with some missing. Remove `batch_timeout`."
    if len(arcs.inputs.keys() - graph.parts) > 1 and arcs.machine:
        yield "takes parts, and tokens by product from two other places. Only one of those can stand for its machine."
    if "same_product" in handling.dispatch and not arcs.machine:
        yield "has `dispatch: same_product`, but takes no machine. Give it an input place with `tokens: {PRODUCT: 1}`."
    if handling.interrupts:
        worked_on = graph.arcs.get(handling.interrupts, LabelledArcs({}, {}, None))
        work = graph.model.transitions[handling.interrupts]
        if not (transition.delay.is_zero and list(worked_on.inputs.values())[:1] == [ONE] and arcs.outputs):
            yield "`interrupts` another, so it must be immediate, and take single parts back to a queue."
        elif list(graph.inputs[name]) != list(worked_on.outputs)[:1]:
            yield f'`interrupts` "{shorten(work.name)}", so its one input must be the place where that puts its parts.'
        elif any(delay.fails for delay in work.delays):
            yield f'`interrupts` "{shorten(work.name)}", which fails. A repair cannot be interrupted, so leave one out.'

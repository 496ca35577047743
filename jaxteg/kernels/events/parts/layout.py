"""The rows that follow from a net's `PartGraph` alone: nodes, ways, cases, heaps, delays and random choices."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxteg.analysis.event_graphs.event_graph import columns
from jaxteg.kernels.events.arrays import DelayRow
from jaxteg.kernels.events.parts import arrays
from jaxteg.kernels.events.parts.arrays import SortKey
from jaxteg.kernels.random.mixes import lottery_key, product_stream
from jaxteg.kernels.random.samplers import Sampler, sampler
from jaxteg.kernels.random.streams import Key
from jaxteg.kernels.random.terms import TermTables
from jaxteg.model.connectivity import component_labels
from jaxteg.model.delays import Delay
from jaxteg.model.expressions.tree import ONE, ZERO, Expr
from jaxteg.model.products.graph import Held, PartGraph, Taking, Way
from jaxteg.model.products.handling import Step
from jaxteg.model.products.in_order import PartOrder, part_order
from jaxteg.model.space.designs import Designs
from jaxteg.runtime.numba_loops.records import NONE, TableBuilder, blank

if TYPE_CHECKING:
    from jaxteg.kernels.events.layout import Layout

Fields = dict[str, Any]  # of one row
Edge = tuple[int, int]  # from one node to another


class PartLayout:
    """Numbers everything about parts that no arc weight changes. Lotteries' terms are the first of all draws."""

    def __init__(self, layout: Layout, graph: PartGraph, ignores_order: bool) -> None:
        self.layout, self.graph, activities = layout, graph, layout.net.activities
        order = part_order(graph.model)
        self.order = order if isinstance(order, PartOrder) and not ignores_order else None
        self.activity = {activity.name: a for a, activity in enumerate(activities) if not activity.is_hold}
        self.ripener = {activity.name: a for a, activity in enumerate(activities) if activity.ripens}
        self.product = {name: row for row, name in enumerate(graph.model.products)}
        self.nodes, self.ways, self.cases, self.targets = map(
            TableBuilder, (arrays.NodeRow, arrays.WayRow, arrays.CaseRow, arrays.Target)
        )
        self.refunds: list[tuple[int, Held]] = []  # by case, with its activity
        self.heaps: dict[tuple[str | None, tuple[str, ...], Hashable], int] = {(None, (), None): 0}
        self.tails: dict[Hashable, int] = {}
        self.delays: dict[tuple[str, Hashable, Delay, bool], int] = {}  # see `_delay`
        self.lotteries: list[str] = []  # the name of each one's stream
        self.weights: list[list[Expr]] = []
        self._weights_so_far, self.births, self.changeovers = 0, list[int](), list[int]()
        self._changeover_rows: dict[tuple[str, Step], int] = {}
        self.laps = _closing_edges(graph)
        self.serials = component_labels(list(self._same_token()), len(graph.nodes), "weak")
        for node in range(len(graph.nodes)):
            self.nodes.add(**self._node(node))
        is_matched = any(len(graph.matched(name)) > 1 for name in graph.arcs)
        # Pieces that have to match get their products in the same order in every branch.
        self.sources = {name: self._births("" if is_matched else name, mix) for name, mix in graph.births.items()}
        self.stocks = TableBuilder(arrays.Stock)
        for place, groups in graph.stock.items():
            for mix, count in groups:
                stream, first = f"{place}\0stock", ZERO
                if self.order and place in graph.parts:  # as if the source had made them, before its first part
                    stream, giver = self.order.source, graph.model.places[place].sources[0][0]
                    first = -(count if giver == stream else self.order.visits[giver].ahead + count)
                self.stocks.add(
                    nodes=self._births(stream, mix), count=layout.numbers(count), first=layout.numbers(first)
                )
        self.products = TableBuilder(arrays.ProductRow)
        for name, product in (*graph.model.products.items(), (None, None)):
            tallies = {what: layout.span(what, name) for what in ("wip", "exits", "lead_times", "tardiness")}
            self.products.add(**tallies, due=layout.numbers(product.due) if product and product.due else NONE)
        self.first_intake = layout.counters
        self.intakes = {
            (name, place): layout.new_counter() for name, arcs in graph.arcs.items() for place in arcs.inputs
        }
        self.intakes |= {(name, ""): layout.new_counter() for name in self.ripener}

    def _same_token(self) -> Iterable[Edge]:
        """The edges along which a token keeps its serial number, or a copy of it needs another from the same count."""
        for node in range(len(self.graph.nodes)):
            for taking in (*self.graph.takings(node), *filter(None, [self.graph.resumptions[node]])):
                outputs = taking.outputs if self.graph.nodes[node].place else taking.outputs[:1]
                yield from ((node, output) for output in outputs if self._is_part(output) == self._is_part(node))

    def _is_part(self, node: int) -> bool:
        place, source = self.graph.nodes[node].place, self.graph.nodes[node].source
        return (place or next(iter(self.graph.arcs[source].outputs), None)) in self.graph.parts

    def _lottery(
        self, stream: str, rows: tuple[int, int], weights: list[Expr], is_sequence: bool = False
    ) -> tuple[object, ...]:
        """The fields of a `Lottery`."""
        if len(weights) <= 1:
            return rows, 0, NONE, False
        self.lotteries.append(stream)
        self.weights.append(weights)
        self._weights_so_far += len(weights)
        return rows, self._weights_so_far - len(weights), len(self.lotteries) - 1, is_sequence

    def _births(self, name: str, shares: Mapping[int, Expr]) -> tuple[object, ...]:
        nodes, sequence = {self.graph.nodes[node].step.product: node for node in shares}, self.graph.model.sequence
        is_sequence = len(nodes) > 1 and bool(sequence)
        lots = [(nodes[product], size) for product, size in sequence] if is_sequence else list(shares.items())
        self.births += [node for node, _ in lots]
        rows = len(self.births) - len(lots), len(self.births)
        return self._lottery(product_stream(name), rows, [weight for _, weight in lots], is_sequence)

    def _node(self, node: int) -> Fields:
        graph, (place, step, *_) = self.graph, self.graph.nodes[node]
        ways, resumption = graph.ways[node], graph.resumptions[node]
        if self.order and len(ways) > 1:  # the takers draw for the part, as in a net without products
            ways = [Way(ONE, tuple(taking for way in ways for taking in way.takings))]
        rows = self.ways.span([self._way(node, way.takings) for way in ways])
        takers = [taking.transition for way in ways for taking in way.takings]
        timed = [self._case(node, taking) for taking in graph.timeouts[node]]
        timed += [self._ripening(t.name) for t in takers if t.name in self.ripener and place in graph.parts]
        rules = [rule for rule in graph.dispatch(place) if rule != "same_product"] if place else []
        keys = [SortKey[rule] for rule in rules if rule != "lifo"]
        fields = {
            "ways": self._lottery(f"{place}\0{_stream(step)}", rows, [way.weight for way in ways]),
            "resumption": self.ways.add(**self._way(node, (resumption,))) if resumption else NONE,
            "timeouts": self._cases(timed),
            "product": self.product[step.product],
            "serials": self.serials[node],
            "priority": self.layout.numbers(graph.priority(node)),
            "is_step_priority": step.number in graph.model.products[step.product].step_priorities,
            "is_part": self._is_part(node),
            "is_overdue": any(t.handling.batch_timeout is not None and t.name not in self.ripener for t in takers),
            "is_lifo": "lifo" in rules,
        }
        fields |= dict(zip(("first_key", "second_key"), keys, strict=False))
        return fields | (self._next_work(node) if SortKey.shortest in keys else {})

    def _way(self, node: int, takings: tuple[Taking, ...]) -> Fields:
        graph, (place, step, *_) = self.graph, self.graph.nodes[node]
        takers = tuple(taking.transition.name for taking in takings)
        picking = [name for name in takers if place and place != graph.arcs[name].machine]
        rules, group = graph.dispatch(place) if place and picking else (), None
        if "same_product" in rules or any(place in graph.matched(name) for name in picking):
            is_batch = all(len(graph.matched(name)) <= 1 for name in picking)
            group = step if is_batch else step.product
        heap = self.heaps.setdefault((place, takers, group), len(self.heaps))
        alike = (graph.priority(node), "due" in rules and step.product) if self._is_part(node) else None
        cases = self._cases([self._case(node, taking) for taking in takings])
        return {"heap": heap, "tail": self.tails.setdefault((heap, alike), len(self.tails)), "cases": cases}

    def _cases(self, cases: list[tuple[Fields, Held]]) -> tuple[int, int]:
        self.refunds += [(fields["activity"], refunds) for fields, refunds in cases]
        return self.cases.span(fields for fields, _ in cases)

    def _ripening(self, taker: str) -> tuple[Fields, Held]:
        return {"activity": self.ripener[taker]}, ()

    def _case(self, node: int, taking: Taking) -> tuple[Fields, Held]:
        transition, step = taking.transition, self.graph.nodes[node].step
        a, delay = self.activity[transition.name], taking.case.delay or transition.delay
        targets = ({"node": output, "is_lap": (node, output) in self.laps} for output in taking.outputs)
        fields: Fields = {"activity": a, "targets": self.targets.span(targets)[0] if taking.outputs else NONE}
        if self._is_part(node):
            fields |= {what: self.layout.span(what, (a, step.product)) for what in ("waits", "times_to")}
        if transition.handling.changeovers:
            fields["delay"] = self._changeovers(transition.name, step)
        elif self.draws_by_part(transition.name):
            fields["delay"] = self._delay(transition.name, step, delay)
        return fields, taking.refunds

    def draws_by_part(self, name: str) -> bool:
        """Whether the transition's delays are drawn for its parts. Otherwise they go by its firings."""
        model = self.graph.model
        transition, arcs = model.transitions[name], self.graph.arcs.get(name)
        has_lot = arcs is not None and bool(arcs.inputs or name in model.releases)
        is_random = bool(transition.delay.terms) and transition.delay.firings is None and self.order is None
        return has_lot and (bool(transition.handling.delays) or is_random)

    def _delay(self, name: str, stream: Hashable, delay: Delay, without_failures: bool = False) -> int:
        """The row in `delays` for a transition's delay on this stream. Constant delays share rows."""
        name = name if self.order else self.graph.model.transitions[name].handling.draws_as or name
        key = (name, stream, delay, without_failures) if delay.terms else ("", None, delay, False)
        return self.delays.setdefault(key, len(self.delays))

    def _changeovers(self, name: str, step: Step) -> int:
        """The first of the rows in `changeovers` for a part at this step: one for each product that it may follow."""
        times = self.graph.model.transitions[name].handling.changeovers
        if (name, step) not in self._changeover_rows:
            self._changeover_rows[name, step] = len(self.changeovers)
            usual = self._delay(name, step, times[None]) if None in times else NONE
            for before in self.product:
                delay, row = times.get((before, step.product)), NONE if before == step.product else usual
                self.changeovers.append(row if delay is None else self._delay(name, step, delay))
        return self._changeover_rows[name, step]

    def _next_work(self, node: int) -> Fields:
        """For `shortest`: the first timed work that the node's part comes to, past any changeover."""
        laps, passed = 0, {node}
        while self.graph.ways[node][0].takings:
            transition, case, outputs, _ = self.graph.ways[node][0].takings[0]
            if not transition.delay.is_zero and not transition.handling.changeovers:
                step, delay = self.graph.nodes[node].step, case.delay or transition.delay
                return {"next_work": self._delay(transition.name, step, delay, delay.fails), "laps_to_work": laps}
            if not outputs or outputs[0] in passed:
                break
            laps, node = laps + ((node, outputs[0]) in self.laps), outputs[0]
            passed.add(node)
        return {}

    def shapes(self) -> Iterable[Expr]:
        """What designs must agree in to share their tables of draws."""
        return (expr for delay in {key[2]: None for key in self.delays} for expr in delay.standard.expressions())

    def add_lotteries(self, tables: TermTables, key: Key) -> None:
        for stream in self.lotteries:
            tables.standard("uniform", lottery_key(key, stream))

    def add_delays(self, tables: TermTables, design: Mapping[str, float], key: Key) -> np.ndarray:
        """Add the random parts of the `delays` to the tables, and give their `DrawnDelay` rows."""
        rows = TableBuilder(arrays.DrawnDelay)
        for name, step, delay, without_failures in self.delays:
            if not isinstance(step, Step):
                rows.add()
                continue
            drawn = sampler(delay.standard, design, key, name if self.order else f"{name}\0{_stream(step)}")
            if without_failures:
                drawn = _without_failures(drawn)
            elif delay.fails:  # all products wear the same machine
                drawn = _with_failures_of(drawn, sampler(delay.standard, design, key, name))
            row = tables.sum(drawn)
            is_plain = len(delay.terms) == 1 and not delay.terms[0].variate.parts
            rows.add(**({"term": len(tables.terms) - 1} if is_plain else {"sum": row}))
        return rows.array()

    def design_rows(self, designs: Designs) -> dict[str, np.ndarray]:
        """The fields of `PartTables` that differ by design."""
        distinct = {delay: row for row, delay in enumerate({key[2]: None for key in self.delays})}
        rows = [distinct[key[2]] for key in self.delays]
        scale, shift = (columns([getattr(d, part) for d in distinct], designs)[:, rows] for part in ("scale", "shift"))
        chances = columns([weight for weights in self.weights for weight in weights], designs)
        for span in np.split(chances, np.cumsum([len(weights) for weights in self.weights[:-1]], dtype=int), 1):
            span[:] = span.cumsum(1)
        return {"timings": blank(DelayRow, scale.shape, scale=scale, shift=shift), "chances": chances}


def _stream(step: Step) -> str:
    return f"{step.product}\0{step.number}\0{step.order}"


def _without_failures(delay: Sampler) -> Sampler:
    """The same draws of work, on a machine that never fails."""
    shift, terms = delay.shift, []
    for term in delay.terms:
        if term.family == "failing":
            work = _without_failures(term.parts[0])
            shift = shift + term.scale * work.shift
            terms += [replace(inner, scale=term.scale * inner.scale) for inner in work.terms]
        else:
            terms.append(term)
    return Sampler(shift, tuple(terms))


def _with_failures_of(delay: Sampler, machine: Sampler) -> Sampler:
    """The delay with the streams of uptimes and repairs that `machine`, a sampler of the same delay, has."""
    terms = (
        replace(shared, parts=(term.parts[0], *shared.parts[1:])) if term.family == "failing" else term
        for term, shared in zip(delay.terms, machine.terms, strict=True)
    )
    return Sampler(delay.shift, tuple(terms))


def _closing_edges(graph: PartGraph) -> set[Edge]:
    """Edges that break every circuit of the graph: those that a depth-first search finds to lead back."""
    closing, is_open = set[Edge](), dict[int, bool]()
    for root in range(len(graph.nodes)):
        path = [] if root in is_open else [(root, _onward(graph, root))]
        is_open.setdefault(root, True)
        while path:
            node, onward = path[-1]
            if not onward:
                is_open[path.pop()[0]] = False
            elif (following := onward.pop()) not in is_open:
                is_open[following] = True
                path.append((following, _onward(graph, following)))
            elif is_open[following]:
                closing.add((node, following))
    return closing


def _onward(graph: PartGraph, node: int) -> list[int]:
    return [output for taking in graph.takings(node) for output in taking.outputs]

"""How often each product comes to each transition, from the traffic equations of a net with products."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import cache

import numpy as np
from scipy.sparse import coo_array, eye_array
from scipy.sparse.linalg import splu

from jaxteg.model.delays import Delay
from jaxteg.model.expressions.tree import ONE, ZERO, Expr, evaluate
from jaxteg.model.moments import moments, repair_share, successions
from jaxteg.model.products.graph import PartGraph, PartNode, Taking

_LEAK = 1e-9  # of the flow at each step, so that a closed loop has a solution too


class PartTraffic:
    """One design's flows of labelled tokens, as if none timed out or was interrupted.

    Where a token waits for the first of several takers, each is taken to get an equal share.
    """

    def __init__(self, graph: PartGraph, design: Mapping[str, float]) -> None:
        self.graph, self.design = graph, design
        self._value = cache(lambda expr: float(evaluate(expr, design)))
        self._moments = cache(lambda delay: moments(delay, design))
        shares = [list(self._shares(node)) for node in range(len(graph.nodes))]
        edges = [
            (output, node, share * (1 - _LEAK))
            for node, of_node in enumerate(shares)
            for taking, share in of_node
            for output in self._carried_on(node, taking)
        ]
        targets, sources, weights = np.array(edges).reshape(-1, 3).T
        onward = coo_array((weights, (targets.astype(int), sources.astype(int))), (len(shares),) * 2)
        self._born = self._inflows()
        flows = splu((eye_array(len(shares)) - onward).tocsc()).solve(self._born)
        # By transition: each taking of a lead token, with its node and its flow.
        self.takings: dict[str, list[tuple[PartNode, Taking, float]]] = {name: [] for name in graph.arcs}
        for node, of_node, flow in zip(graph.nodes, shares, flows, strict=True):
            for taking, share in of_node:
                if node.place == graph.arcs[taking.transition.name].lead:
                    self.takings[taking.transition.name].append((node, taking, flow * share))

    def _carried_on(self, node: int, taking: Taking) -> list[int]:
        """The outputs of a taking that are parts, or all for a token that is none. A machine's does not count."""
        nodes, parts = self.graph.nodes, self.graph.parts
        return [output for output in taking.outputs if nodes[output].place in parts or nodes[node].place not in parts]

    def _shares(self, node: int) -> Iterator[tuple[Taking, float]]:
        ways = self.graph.ways[node]
        total = sum(self._value(way.weight) for way in ways)
        for way in ways if total else ():
            yield from ((taking, self._value(way.weight) / total / len(way.takings)) for taking in way.takings)

    def _inflows(self) -> np.ndarray:
        """The births at each node in a unit of time. A source whose pace is not its own counts as making one."""
        graph, inflows = self.graph, np.zeros(len(self.graph.nodes))
        for name, births in graph.births.items():
            source = graph.model.transitions[name]
            for order in source.handling.orders:
                inflows[graph.rows[PartNode(None, order.step, source=name)]] += order.quantity
            if not source.handling.orders:
                mean = self._moments(source.delay).mean if self._is_free(name) else 0
                rate = self._value(source.servers or ONE) / mean if mean else 1.0
                inflows[list(births)] += rate * self._mix(births)
        for groups in graph.stock.values() if not graph.births else ():
            for births, count in groups:
                inflows[list(births)] += self._value(count) * self._mix(births)
        return inflows

    def _mix(self, births: Mapping[int, Expr]) -> np.ndarray:
        shares = np.array([self._value(share) for share in births.values()])
        return shares / (shares.sum() or 1)

    def _is_free(self, name: str) -> bool:
        """Whether only its delay sets the pace of a source, for as long as it has a supply."""
        source, places = self.graph.model.transitions[name], self.graph.model.places
        is_held = any(places[place].sources for place in self.graph.inputs[name]) or name in self.graph.restrained
        return not is_held and source.guard is None

    def flow(self, name: str) -> float:
        """The lead tokens that a transition takes."""
        return sum(flow for *_, flow in self.takings.get(name, ()))

    def mean_and_variance(self, name: str) -> tuple[float, float]:
        """Of a transition's delay over its mix."""
        transition = self.graph.model.transitions[name]
        mixed: dict[Delay, float] = {}
        by_product = dict.fromkeys(self.graph.model.products, 0.0)
        for node, taking, flow in self.takings.get(name, ()):
            delay = taking.case.delay or transition.delay
            mixed[delay] = mixed.get(delay, 0) + flow
            by_product[node.step.product] += flow
        if (total := self.flow(name)) <= 0:
            mixed, total = {transition.delay: 1.0}, 1.0
        elif times := transition.handling.changeovers:
            share_of, mixed = self._succession(by_product), {}
            changes = 1 - sum(share_of(product, product) for product in by_product)
            for pair, delay in times.items():
                mixed[delay] = mixed.get(delay, 0) + total * (changes if pair is None else share_of(*pair))
        shares = [(self._moments(delay), flow / total) for delay, flow in mixed.items()]
        mean = sum(share * float(delay.mean) for delay, share in shares)
        square = sum(share * float(delay.variance + delay.mean**2) for delay, share in shares)
        return mean, max(square - mean**2, 0.0)

    def _succession(self, flows: Mapping[str, float]) -> Callable[[str, str], float]:
        """The share of a machine's parts that are of one product after another: at random, or as a sequence has it."""
        lots, total = [lot for lot in self.graph.model.sequence if flows[lot[0]] > 0], sum(flows.values())
        if not lots:
            return lambda last, new: flows[last] * flows[new] / total**2
        born = self._born[[flows.get(node.step.product, 0) > 0 for node in self.graph.nodes]].sum()
        counts = successions(np.array([self._value(size) for _, size in lots]), max(1 - total / born, 0))
        products = np.array([product for product, _ in lots])
        return lambda last, new: float(counts[np.ix_(products == last, products == new)].sum() / counts.sum())

    def repair_share(self, name: str) -> float:
        """The share of a transition's busy time that goes to repairs, over its mix."""
        busy, down = 0.0, 0.0
        for _, taking, flow in self.takings[name]:
            delay = taking.case.delay or taking.transition.delay
            time = flow * float(self._moments(delay).mean)
            busy, down = busy + time, down + time * float(repair_share(delay, self.design))
        return down / (busy or 1)

    def holding(self, place: str, name: str) -> tuple[float, float]:
        """For a part at a transition: the tokens of a place that it holds, and those times its delay, as means."""
        transition, count, work = self.graph.model.transitions[name], 0.0, 0.0
        for node, taking, flow in self.takings[name]:
            taken = (
                self.graph.inputs[name][place] / next(iter(self.graph.arcs[name].outputs.values()))
                if place in transition.handling.holds
                else ZERO
            )
            held = flow * self._value(dict(node.held).get(place, taken))
            count, work = count + held, work + held * float(self._moments(taking.case.delay or transition.delay).mean)
        return count / (self.flow(name) or 1), work / (self.flow(name) or 1)

    def split_places(self) -> Iterator[list[str]]:
        """The takers of each labelled place whose tokens all have their taker settled as they enter it."""
        graph, unsettled = self.graph, set[str | None]()
        for node, ways, timeouts in zip(graph.nodes, graph.ways, graph.timeouts, strict=True):
            if timeouts or any(len(way.takings) > 1 for way in ways):
                unsettled.add(node.place)
        for place in (graph.model.places[name] for name in graph.labelled if name not in unsettled):
            takers = [name for name, _ in place.targets if graph.arcs[name].lead == place.name]
            if len(takers) > 1:
                yield takers

    @property
    def is_exact(self) -> bool:
        """Whether the mix at each transition is known: no loss, choice by the marking or changeover can change it."""
        graph = self.graph
        if any(t.handling.changeovers or t.handling.batch_timeout for t in graph.model.transitions.values()):
            return False
        sources = [graph.model.transitions[name] for name in graph.births]
        has_known_sources = len(sources) == 1 or all(self._is_free(s.name) and not s.speed for s in sources)
        fates = (
            {tuple(graph.nodes[output].place for output in taking.outputs) for taking in way.takings}
            for ways in graph.ways
            for way in ways
        )
        return has_known_sources and not any(graph.timeouts) and all(len(places) <= 1 for places in fates)

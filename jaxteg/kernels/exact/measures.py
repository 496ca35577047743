"""The long-run value of each measure, from the weights of the states.

Where every part finishes as one part, the lead time follows from Little's law. With scrap, assemblies or parts that
give up, a second chain follows one part from its birth to its end.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np

from jaxteg.kernels.events.readings import MeasureSums
from jaxteg.kernels.exact.chain import Chain
from jaxteg.kernels.exact.compiled.tables import END
from jaxteg.kernels.exact.states import StateGraph
from jaxteg.model.expressions.scope import reads
from jaxteg.model.expressions.tree import Expr, evaluate
from jaxteg.model.measures import OF_FORMULA, OF_MEASURE, OF_OUTPUT, measure_key

_SAME_FLOW = 1e-6


def formula_of(measure_sums: MeasureSums) -> Expr | None:
    """The formula of a `share` or an `average`; None for any other measure."""
    subject = measure_sums.tally_specs[0].subject if measure_sums.base.kind in OF_FORMULA else None
    return subject if isinstance(subject, Expr) else None


def measure_obstacle(name: str, measure_sums: MeasureSums) -> str | None:
    """Why the exact engine cannot give this measure; None if it can."""
    if measure_sums.stretch or reads(formula_of(measure_sums), "calendar"):
        return f"the measure {name} depends on a calendar"
    if measure_sums.base.kind == "makespan":
        return "it gives the long run, which has no makespan"
    return f"it gives means, and {name} is none" if measure_sums.kind in OF_MEASURE else None


def _ratio(top: float, bottom: float) -> float:
    return top / bottom if bottom else math.nan


def flows_by_symbol(graph: StateGraph, flows: np.ndarray) -> np.ndarray:
    """How often each symbol occurs, from the `flows` along each arc."""
    return graph.by_symbol(np.bincount(graph.arc_labels, flows, len(graph.labels)))


class LongRun:
    """The measures of a solved chain. `follow` gives the chain in which a part is followed for a measure."""

    def __init__(self, chain: Chain, measured: Iterable[MeasureSums], follow: Callable[[MeasureSums], Chain]) -> None:
        graph, weights = chain.graph, chain.weights()
        self.wired, self.wiring, self.follow = graph.wired, graph.wired.wiring, follow
        self.rates = flows_by_symbol(graph, graph.by_arc(weights) * graph.rates)[: graph.activities]  # of finishes
        self._graph, self._weights = graph, weights
        self._formulas = {(sums.kind, formula) for sums in measured if (formula := formula_of(sums))}

    @cached_property
    def _means(self) -> dict[object, np.ndarray]:
        """The mean over time of each field of `Levels`, and of each formula with its kind."""
        graph, net, means = self._graph, self.wired.net, dict[object, np.ndarray]()
        for states, levels in graph.levels_in_pieces(np.flatnonzero(graph.takes_time & (self._weights > 0))):
            marking = {measure_key("tokens", name): levels.tokens[:, c] for name, c in net.places.items()}
            by_state = dict[object, np.ndarray](zip(levels._fields, levels, strict=True))
            for kind, formula in self._formulas:
                level = np.broadcast_to(evaluate(formula, self.wired.design[0] | marking), len(states))
                by_state[kind, formula] = level != 0 if kind == "share" else level.clip(min=0)
            means = {key: means.get(key, 0) + self._weights[states] @ column for key, column in by_state.items()}
        return means

    def value(self, measure_sums: MeasureSums) -> float:
        kind, activities = measure_sums.kind, measure_sums.activities
        if kind in OF_OUTPUT:
            rate = self.rates[activities].sum()
            return rate if kind == "throughput" else _ratio(1, rate)
        if kind in ("utilization", "down"):
            servers = [self.wired.net.activities[a].servers_at(self.wired.design[0]) for a in activities]
            busy = self._means["working" if kind == "utilization" else "down"][activities].sum()
            return busy / max(sum(1 if count == math.inf else count for count in servers), 1)
        if kind in OF_FORMULA:
            return float(self._means[kind, formula_of(measure_sums)])
        if kind in ("tokens", "wait"):
            place = self.wired.net.places[measure_sums.base.subject]
            return self._means["tokens"][place] if kind == "tokens" else self._stay(place)
        if kind == "waited":
            return self._waited(measure_sums)
        return self._wip() if kind == "wip" else self._lead_time(measure_sums)

    def _taken(self, place: int, activities: Iterable[int]) -> float:
        """The rate at which these activities take a place's tokens."""
        return sum(self.rates[a] * self.wiring.numbers[a].takes.get(place, 0) for a in activities)

    def _stay(self, place: int) -> float:
        """The mean stay in a place, by Little's law."""
        return _ratio(self._means["tokens"][place], self._taken(place, self._firing))

    @cached_property
    def _firing(self) -> list[int]:
        """The activities that fire in the long run."""
        return np.flatnonzero(self.rates).tolist()

    def _waited(self, measure_sums: MeasureSums) -> float:
        """The mean wait of those served. Where others take from the same places, the parts have to be followed."""
        places = [place for place in self.wiring.parts if self._taken(place, measure_sums.activities)]
        others = set(self._firing) - set(measure_sums.activities)
        rate = sum(self._taken(place, measure_sums.activities) for place in places)
        if any(self._taken(place, others) and self._means["tokens"][place] for place in places):
            return self._followed(measure_sums, rate)
        return _ratio(self._means["tokens"][places].sum(), rate)

    def _wip(self) -> float:
        tokens, servers = self._means["tokens"], self.wired.rules.servers
        carriers = [a for a, activity in enumerate(self.wiring.activities) if not activity.races]
        return tokens[self.wiring.parts].sum() + sum(tokens[servers["busy"][a]] * self.wiring.lot(a) for a in carriers)

    def _lead_time(self, measure_sums: MeasureSums) -> float:
        exits = [a for name in self.wiring.flow.exits for a in self.wired.net.named(name)]
        rate = sum(self.rates[a] * self.wiring.lot(a) for a in exits)
        return _ratio(self._wip(), rate) if not rate or self._all_finish(exits) else self._followed(measure_sums, rate)

    def _all_finish(self, exits: list[int]) -> bool:
        """Whether Little's law gives the lead time.

        It does if each part that spends any time inside goes on as one part until it finishes. One that is turned
        away at the moment of its birth spends none.
        """
        import networkx

        wiring, tokens, ways = self.wiring, self._means["tokens"], networkx.DiGraph()
        ways.add_nodes_from([*wiring.parts, "out"])
        newborn = {place for place in wiring.parts if not tokens[place]}  # those that hold only parts of age 0
        losers = []
        for a in self._firing:
            taken, produced = wiring.part_arcs(a)
            newborn -= produced.keys() if taken or a in wiring.releases else set()
            onward = {} if a in wiring.releases else produced
            is_passed_on = list(onward.values()) == list(taken.values())
            if len(taken) > 1 or (taken and onward and (a in exits or not is_passed_on)):
                return False
            if a in wiring.releases and sum(produced.values()) != wiring.lot(a):
                return False
            ways.add_edges_from((place, target) for place in taken for target in (["out"] if a in exits else onward))
            losers += [(a, place) for place in taken if not onward and a not in exits]
        is_instant = self.wired.rules.servers["is_immediate"]
        if not all(place in newborn and is_instant[a] for a, place in losers):
            return False
        return all(networkx.has_path(ways, place, "out") for place in wiring.parts if tokens[place])

    def _followed(self, measure_sums: MeasureSums, rate: float) -> float:
        """The mean age of followed parts at their end. NaN if they do not end at this `rate`, since some then never do.

        The time that a part spends in each state is fed in again as a flow, which reaches the part's end as its age.
        """
        chain = self.follow(measure_sums)
        graph, births = chain.graph, chain.graph.by_arc(chain.weights()) * chain.graph.rates * chain.is_birth
        lives = chain.stays(graph.has_followed, np.bincount(graph.targets, births, graph.size))
        if np.isinf(lives).any():
            return math.nan
        ages = chain.stays(graph.has_followed, lives * graph.takes_time)
        ends = flows_by_symbol(graph, births + graph.by_arc(lives) * graph.rates)[graph.activities + END]
        total = flows_by_symbol(graph, graph.by_arc(ages) * graph.rates)[graph.activities + END]
        return total / ends if math.isclose(ends, rate, rel_tol=_SAME_FLOW) else math.nan

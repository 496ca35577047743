"""Removes designs before they are simulated, by rules that provably keep a best one.

`candidates` applies the rules in turn, and `RULES` has the words for each in a result. A new rule goes in both.

They remove designs that deadlock; those with the same tokens on every circuit as another that costs no more, or with
fewer; and those that their bound on the cycle time rules out.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy.sparse import csgraph

from jaxteg.analysis.event_graphs.circuits import Circuits
from jaxteg.analysis.event_graphs.event_graph import EventGraph
from jaxteg.kernels.choice import known_deadlocks
from jaxteg.model.expressions.ranges import linear_form, trend, value_range
from jaxteg.model.expressions.tree import Expr, evaluate
from jaxteg.model.measures import OF_OUTPUT, Measure
from jaxteg.model.naming import design_words
from jaxteg.model.products.in_order import overtakes
from jaxteg.model.space.designs import Designs, PerDesign, RowNumbers, row_labels
from optimizers.problem import Problem, parts_without_measures
from optimizers.selection.unreachable import unreachable_target, value_ranges

RULES = {
    "dead": "deadlock",
    "bounds": "cannot be best or feasible by their cycle-time bound",
    "dominated": "have fewer tokens than a design that costs no more",
    "equivalent": "have the same tokens on every circuit as a design that costs no more",
}
LATER_RULES = {"envelopes": "fall short even with as many tokens as any of their neighbours"}  # applied by `sequential`


@dataclass
class Candidates:
    """The rows of `problem.designs` that are left, and the least loss that each could have."""

    rows: RowNumbers
    best_case: PerDesign
    removed: dict[str, int]  # by rule
    failure: str | None = None  # why nothing is left


def candidates(problem: Problem) -> Candidates:
    """The designs that are worth simulating."""
    designs, simulator = problem.designs, problem.simulator
    problem.check_formulas(designs)
    dead = known_deadlocks(simulator, designs)
    rows, removed = np.flatnonzero(~dead), dict.fromkeys(RULES, 0) | {"dead": int(dead.sum())}
    if not len(rows):
        first = design_words(simulator.setup.model, designs[0])
        reason = f"Every design deadlocks. With {first}, {simulator.deadlock(designs[:1])}."
        return Candidates(rows, np.zeros(0), removed, reason)
    if (unreachable := unreachable_target(problem, designs[rows])) is not None:
        return Candidates(rows[:0], np.zeros(0), removed | {"bounds": len(rows)}, unreachable)

    floors = simulator.floors(designs[rows]) if problem.prune else np.zeros(len(rows))
    ranges = value_ranges(problem, designs[rows], floors)
    best_case = np.full(len(rows), -np.inf)
    if not problem.objective.function and (problem.prune or not problem.objective_measures):
        best_case = np.broadcast_to(sum(value_range(part, ranges)[0] for part in problem.loss_terms), len(rows))
    if problem.prune:
        hopeless = np.zeros(len(rows), bool)
        for constraint in problem.constraints:
            hopeless |= value_range(constraint.comparison, ranges)[1] == 0
        removed["bounds"], rows, best_case = int(hopeless.sum()), rows[~hopeless], best_case[~hopeless]
        if not len(rows):
            reason = (
                "No design can meet the constraints: even with no randomness at all, the least cycle time "
                f"is {floors.min():.6g}. Allow more tokens or relax the target."
            )
            return Candidates(rows, best_case, removed, reason)
        by_tokens = {"dominated": _dominated, "equivalent": _equivalent} if token_rules_apply(problem) else {}
        for name, rule in by_tokens.items():
            gone = rule(problem, Circuits(problem.model), designs[rows])
            removed[name], rows, best_case = int(gone.sum()), rows[~gone], best_case[~gone]
    return Candidates(rows, best_case, removed)


def token_rules_apply(problem: Problem) -> bool:
    """Whether designs can be compared by their tokens. That holds for the long-run rates of nets without conflicts."""
    rates_only = not any(Measure.named(name).is_of_queues for name in problem.judged_measures)
    simulator = problem.simulator
    return simulator.is_recursion and not simulator.is_finite and rates_only and not problem.objective.function


def _measured_parts(problem: Problem) -> list[Expr]:
    """The loss without its cost terms, and each constraint's excess."""
    return [problem.loss_terms.measured, *(constraint.excess for constraint in problem.constraints)]


def _cost(problem: Problem, designs: Designs) -> np.ndarray:
    return np.broadcast_to(evaluate(problem.price or problem.loss_terms.cost, designs.columns), len(designs))


def besides_tokens(problem: Problem, graph: EventGraph) -> list[Expr]:
    """All that a design can change, but for its marking and its cost."""
    expressions = [expr for node in graph.nodes for expr in node.delay.expressions()]
    expressions += [count for arc in graph.arcs for count in (arc.gives, arc.takes)]
    expressions += [transition.weight for transition in problem.model.transitions.values()]
    expressions += [part for expr in _measured_parts(problem) for part in parts_without_measures(expr)]
    return list(dict.fromkeys(expr for expr in expressions if not expr.is_number))


def _all_but_tokens(problem: Problem, graph: EventGraph, designs: Designs) -> np.ndarray:
    """Labels that are equal where designs differ in nothing but their markings and their cost."""
    return row_labels((evaluate(expr, designs.columns) for expr in besides_tokens(problem, graph)), len(designs))


def faster_is_better(problem: Problem, designs: Designs) -> bool:
    """Whether a shorter cycle time provably harms neither the objective nor a constraint."""
    ranges = value_ranges(problem, designs, np.zeros(1))
    return all(
        set(expr.leaves("measure")) <= set(OF_OUTPUT)
        and trend(expr, {"cycle_time": 1, "throughput": -1}, ranges) in (0, 1)
        for expr in _measured_parts(problem)
    )


def _dominated(problem: Problem, circuits: Circuits, designs: Designs) -> np.ndarray:
    """More tokens never slow a net (Property 3). So a design goes if its next larger neighbour costs no more."""
    gone, graph = np.zeros(len(designs), bool), circuits.net
    if graph is None or not faster_is_better(problem, designs):
        return gone
    varying = list(dict.fromkeys(arc.lag for arc in graph.arcs if not arc.lag.is_number))
    cost, same = _cost(problem, designs), _all_but_tokens(problem, graph, designs)
    prices = (linear_form(problem.price or problem.loss_terms.cost) or ({}, 0))[0]
    for name in dict.fromkeys(name for lag in varying for name in lag.leaves("name") if prices.get(name, 0) <= 0):
        line = row_labels((column for other, column in designs.columns.items() if other != name), len(designs))
        ranked = np.lexsort((designs[name], line))
        small, large = ranked[:-1], ranked[1:]
        better = (line[small] == line[large]) & (same[small] == same[large]) & (cost[large] <= cost[small])
        for lag in (evaluate(lag, designs.columns) for lag in varying if better.any()):
            better &= lag[large] >= lag[small]
        gone[small[better]] = True
    return gone


def _equivalent(problem: Problem, circuits: Circuits, designs: Designs) -> np.ndarray:
    """Markings with equal tokens on every circuit have equal rates (Property 2). The cheapest stays.

    With arc weights those are the circuits of the unfolded graph, so tokens that never make up a lot count for nothing.
    """
    gone, transitions = np.zeros(len(designs), bool), problem.model.transitions.values()
    if not circuits.is_event_graph and any(map(overtakes, transitions)):  # its copies cannot be retimed apart
        return gone
    for rows, graph, _ in circuits.unweighted(designs):
        group = designs[rows]
        servers = [evaluate(transition.servers, group.columns) for transition in transitions if transition.servers]
        kinds = row_labels(
            chain([_all_but_tokens(problem, graph, group)], servers, circuit_counts(graph, group)), len(group)
        )
        ranked = np.lexsort((_cost(problem, group), kinds))
        gone[rows[ranked[1:]]] = kinds[ranked[1:]] == kinds[ranked[:-1]]
    return gone


def circuit_counts(graph: EventGraph, designs: Designs) -> Iterator[np.ndarray]:
    """The tokens around each cycle of a basis, as far as they vary. Equal on these is equal on all circuits."""
    inside = graph.components[graph.sources] == graph.components[graph.targets]
    lags = {
        a: 0 if arc.lag.is_number else np.rint(evaluate(arc.lag, designs.columns)).astype(np.int32)
        for a, arc in enumerate(graph.arcs)
        if inside[a]
    }
    between = {graph.arcs[a][:2]: a for a in lags}
    height: dict[int, np.ndarray | int] = {}  # the tokens on a tree's path from the component's root
    forward = graph.adjacency(inside).T.tocsr()
    for root in np.unique(graph.components, return_index=True)[1].tolist():
        order, parent = csgraph.breadth_first_order(forward, root)
        height[root] = 0
        for node in order[1:].tolist():
            lag = lags[between[parent[node], node]]
            height[node] = height[parent[node]] + lag if np.ndim(lag) else height[parent[node]]
    for a, lag in lags.items():
        yield np.asarray(height[graph.arcs[a].source] + lag - height[graph.arcs[a].target])

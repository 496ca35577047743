"""Weighted sums of tokens that no firing changes, and sets of firings that restore the marking."""

from collections.abc import Mapping
from math import floor, gcd
from typing import Any

import numpy as np
from scipy.sparse import csgraph

from jaxteg.analysis.event_graphs.event_graph import EventGraph
from jaxteg.analysis.general_nets.event_net import event_net
from jaxteg.analysis.linear_program import LinearProgram
from jaxteg.model.expressions.tree import evaluate
from jaxteg.model.model import Model

_MOST_ROWS = 1000  # during elimination; the number of invariants can grow exponentially
_MOST_NODES = 600
_MOST_CIRCUITS = 200
_MOST_BOUNDED = 2000  # places
_ROUNDING = 1e-6  # of a token

_Row = tuple[dict[str, int], dict[str, int]]  # its entries by column, and the weights of the original rows that it sums


def incidence(model: Model, values: Mapping[str, Any]) -> dict[str, dict[str, int]]:
    """For each place, the tokens that each transition's firing adds to it."""
    matrix: dict[str, dict[str, int]] = {}
    for name, place in model.places.items():
        row = matrix[name] = {}
        for sign, arcs in ((1, place.sources), (-1, place.targets)):
            for transition, weight in arcs:
                row[transition] = row.get(transition, 0) + sign * round(float(evaluate(weight, values)))
    return {name: {t: count for t, count in row.items() if count} for name, row in matrix.items()}


def transposed(model: Model, matrix: dict[str, dict[str, int]]) -> dict[str, dict[str, int]]:
    columns: dict[str, dict[str, int]] = {name: {} for name in model.transitions}
    for place, row in matrix.items():
        for transition, count in row.items():
            columns[transition][place] = count
    return columns


def semiflows(matrix: dict[str, dict[str, int]]) -> list[dict[str, int]] | None:
    """The minimal non-negative combinations of rows that sum to zero, by Farkas's elimination; None if too many."""
    if len(matrix) > _MOST_NODES:
        return None
    rows = [(row, {name: 1}) for name, row in matrix.items()]
    while True:
        signs: dict[str, list[int]] = {}
        for column, value in (item for row, _ in rows for item in row.items()):
            signs.setdefault(column, [0, 0])[value > 0] += 1
        if not signs:
            return [{name: weights[name] for name in matrix if name in weights} for _, weights in rows]
        column = min(signs, key=lambda c: signs[c][0] * signs[c][1] - sum(signs[c]))
        if signs[column][0] * signs[column][1] > _MOST_ROWS or len(rows) > _MOST_ROWS:
            return None
        rising, falling = ([r for r in rows if sign * r[0].get(column, 0) > 0] for sign in (1, -1))
        rows = [row for row in rows if column not in row[0]]
        for new in sorted((_cancelled(a, b, column) for a in rising for b in falling), key=lambda row: len(row[1])):
            if not any(weights.keys() <= new[1].keys() for _, weights in rows):
                rows.append(new)


def _cancelled(a: _Row, b: _Row, column: str) -> _Row:
    """The least sum of multiples of two rows that is 0 in this column."""
    x, y = -b[0][column], a[0][column]
    row, weights = ({key: x * p.get(key, 0) + y * q.get(key, 0) for key in p | q} for p, q in zip(a, b, strict=True))
    divisor = gcd(*weights.values())
    return {k: v // divisor for k, v in row.items() if v}, {k: v // divisor for k, v in weights.items()}


def covering_circuits(graph: EventGraph) -> list[dict[str, int]]:
    """For an event graph with too many circuits to list: a shortest one through each place, up to a limit."""
    on_places = np.array([arc.role in ("place", "inner") for arc in graph.arcs], bool)
    between = {graph.arcs[a][:2]: graph.arcs[a] for a in np.flatnonzero(on_places)}
    forward, circuits = graph.adjacency(on_places).T.tocsr(), []
    covered: set[str] = set()
    for arc in (arc for arc in graph.arcs if arc.role == "place"):
        if arc.name in covered or graph.components[arc.source] != graph.components[arc.target]:
            continue
        parent = csgraph.breadth_first_order(forward, arc.target)[1]
        path, node = [arc], arc.source
        while node != arc.target and parent[node] >= 0:
            path.append(between[parent[node], node])
            node = parent[node]
        if node == arc.target:
            circuits.append({step.name: 1 for step in reversed(path) if step.role == "place"})
            covered |= circuits[-1].keys()
        if len(circuits) == _MOST_CIRCUITS:
            break
    return circuits


def place_bounds(model: Model, values: Mapping[str, Any]) -> dict[str, int | None]:
    """For each place, the most tokens that the state equation allows: the first marking plus any sum of firings.

    None where it sets no bound, and in a very large net. A bound need not be reached.
    """
    net, program = event_net(model), LinearProgram()
    if len(net.counters) > _MOST_BOUNDED:
        return dict.fromkeys(model.places)
    marking, fired = [program.column("") for _ in net.counters], [program.column("") for _ in net.activities]
    for column, gains, tokens in zip(marking, net.incidence(net.numbers(values)), net.initial(values), strict=True):
        program.row("", [(column, 1), *((fired[a], -gain) for a, gain in gains.items())], tokens, tokens)
    solver, bounds = program.highs(), dict[str, int | None]()
    solver.setOptionValue("presolve", "off")  # so that each programme starts from the last one's solution
    for name, counter in net.places.items():
        solver.changeColCost(counter, -1)
        solver.run()
        is_bounded = solver.getModelStatus().name == "kOptimal"
        bounds[name] = floor(_ROUNDING - solver.getObjectiveValue()) if is_bounded else None
        solver.changeColCost(counter, 0)
    return bounds

"""Graphs with arc weights, unfolded into plain ones, which have none.

Such a graph is back at its marking when each node has fired its entry of the *repetition vector*. That is one *step*.
With a copy of each node for each of its firings in a step, it needs no weights.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from jaxteg.analysis.event_graphs.event_graph import Arc, EventGraph, columns, rows_alike
from jaxteg.model.errors import InputError, listing
from jaxteg.model.expressions.ranges import Range, value_range
from jaxteg.model.expressions.tree import ONE, ZERO, Expr, apply, evaluate, number
from jaxteg.model.model import Model
from jaxteg.model.space.designs import Designs

MOST_COPIES = 20_000  # nodes that unfolding may add
MOST_ARCS = 50_000
_FEW_COPIES = 8  # if a source has no more copies, a firing gets an arc from each that it could ever wait for
_MOST_TOKENS = 2**31  # stands in for a range without an end
INDEPENDENT = -(2**40)  # in place of a result of `latest_needed`, for a node that is never waited for


def by_weights(graph: EventGraph, designs: Designs) -> Iterator[np.ndarray]:
    """The rows of the designs, in groups that agree on all arc weights."""
    weights = (weight for arc in graph.arcs for weight in (arc.gives, arc.takes))
    return (rows for _, rows in rows_alike(weights, designs))


def weighted(graph: EventGraph, design: Mapping[str, float], past_branches: Sequence[Arc] = ()) -> EventGraph:
    """The graph with this design's numbers for the weights, and with each merge as plain arcs.

    A merge is plain if its sources fire strictly in turn, as a machine is loaded and unloaded. Each of its tokens then
    waits for the latest turn of each source. Raises if the sources need not take turns. Merges that follow a fork stay
    as they are: `past_branches` has an arc from the fork to each.
    """
    arcs = [
        arc._replace(gives=_whole(arc.gives, design), takes=_whole(arc.takes, design)) if has_weights(arc) else arc
        for arc in graph.arcs
    ]
    arcs = [arc for arc in arcs if arc.role != "merged" or arc.gives != ZERO]
    for arc in (arc for arc in arcs if min(arc.gives.value, arc.takes.value) < 1):
        raise InputError(f'place "{arc.name or graph.nodes[arc.target].name}" has an arc of weight 0')
    merges: dict[int, list[Arc]] = {}
    after_forks = {arc.target for arc in past_branches}
    for arc in (arc for arc in arcs if arc.role == "merged" and arc.target not in after_forks):
        merges.setdefault(arc.target, []).append(arc)
    arcs = [arc for arc in arcs if arc.target not in merges]
    fixed = [arc for arc in arcs if arc.lag.is_number and arc.role != "merged"]
    certain = replace(graph, arcs=(*fixed, *past_branches, *_at_once(graph, fixed)))
    for incoming in merges.values():
        total, earlier = number(sum(arc.gives.value for arc in incoming)), 0.0
        for arc in _in_turn(certain, incoming) if len(incoming) > 1 else incoming:
            arcs.append(arc._replace(lag=number(earlier), role="inner", gives=total))
            earlier += arc.gives.value
    return replace(graph, arcs=tuple(arcs))


def _at_once(graph: EventGraph, arcs: Sequence[Arc]) -> Iterator[Arc]:
    """The reverse of each arc that is an immediate node's only input: its two ends fire at the same instant."""
    for arc in arcs:
        is_only_input = arc.role != "branch" and len(graph.feeding[arc.target]) == 1 and arc.target not in graph.caps
        if is_only_input and arc.lag == ZERO and graph.nodes[arc.target].delay.is_zero:
            yield Arc(arc.target, arc.source, arc.takes - ONE, gives=arc.takes, takes=arc.gives)


def has_weights(arc: Arc) -> bool:
    return arc.gives != ONE or arc.takes != ONE


def _whole(weight: Expr, design: Mapping[str, float]) -> Expr:
    return number(round(float(evaluate(weight, design))))


def _in_turn(graph: EventGraph, arcs: list[Arc]) -> list[Arc]:
    """A merge's arcs in the order in which their sources fire."""
    counts, lags = repetitions(graph), np.array([[round(arc.lag.value) for arc in graph.arcs]])
    # Firing n of source i waits for at least firing n + ahead[i, j] of source j.
    ahead = np.zeros((len(arcs), len(arcs)), np.int64)
    for row, arc in enumerate(arcs):
        firings = np.arange(counts[arc.source])
        needed = latest_needed(graph, lags, arc.source, firings)
        ahead[row] = [np.min(needed.get(other.source, INDEPENDENT) - firings) for other in arcs]
    np.fill_diagonal(ahead, -1)
    order = np.argsort((ahead >= 0).sum(1))
    is_even = len({counts[arc.source] for arc in arcs}) == 1
    if not is_even or (ahead[order[1:], order[:-1]] < 0).any() or ahead[order[0], order[-1]] < -1:
        sources = listing(graph.nodes[arc.source].name for arc in arcs)
        raise InputError(f'place "{arcs[0].name}" is fed by several transitions ({sources}) that need not take turns')
    return [arcs[row] for row in order]


def repetitions(graph: EventGraph) -> list[int]:
    """How often each node fires in a step. The weights must be numbers. Raises if no step restores the marking."""
    counts = [1] * len(graph.nodes)
    if not any(map(has_weights, graph.arcs)):
        return counts
    links: list[list[tuple[int, Fraction, Arc]]] = [[] for _ in graph.nodes]
    for arc in graph.arcs:
        ratio = Fraction(round(arc.gives.value), round(arc.takes.value))
        links[arc.source].append((arc.target, ratio, arc))
        links[arc.target].append((arc.source, 1 / ratio, arc))
    rates: dict[int, Fraction] = {}
    for root in (node for node in range(len(links)) if node not in rates):
        rates[root], reached = Fraction(1), [root]
        for node in reached:  # grows as it is read
            for other, ratio, arc in links[node]:
                if other not in rates:
                    reached.append(other)
                if rates.setdefault(other, rates[node] * ratio) != rates[node] * ratio:
                    name = arc.name or graph.nodes[arc.target].name
                    raise InputError(f'the arc weights around "{name}" do not balance, so tokens pile up or run out')
        scale = math.lcm(*(rates[node].denominator for node in reached))
        for node in reached:
            counts[node] = int(rates[node] * scale)
    if sum(counts) - len(counts) > MOST_COPIES:
        raise InputError(f"with its arc weights the net takes over {MOST_COPIES:,} firings to come back to its marking")
    return counts


def latest_needed(graph: EventGraph, tokens: np.ndarray, node: int, firings: np.ndarray) -> dict[int, np.ndarray]:
    """For each node that can hold `node` up: its latest firing that each of these `firings` waits for.

    `tokens` has shape (designs, arcs), and each result (designs, firings). Initial tokens count as firings below 0.
    """
    needed: dict[int, np.ndarray] = {}
    waiting = {node: firings[None]}
    while waiting:
        target_firings = waiting.pop(target := next(iter(waiting)))
        for index in graph.feeding[target]:
            arc = graph.arcs[index]
            earlier = (round(arc.takes.value) * (target_firings + 1) - tokens[:, [index]] - 1) // round(arc.gives.value)
            if (earlier > (known := needed.get(arc.source, INDEPENDENT))).any():
                waiting[arc.source] = needed[arc.source] = np.maximum(earlier, known)
    return needed


def variable_spans(model: Model, designs: Designs) -> dict[str, Range]:
    """The variables' ranges, widened to these designs. So all batches of a search get the same graph."""
    spans = {name: (column.min(), column.max()) for name, column in designs.columns.items()}
    for name, variable in model.variables.items():
        low, high = spans.get(name, (variable.low, variable.high))
        spans[name] = min(low, variable.low), max(high, variable.high)
    return spans


def unfolded(graph: EventGraph, spans: Mapping[str, Range], designs: Designs | None) -> EventGraph:
    """The graph without weights, for designs within the `spans`.

    The last copy of a node takes its place as the output, an end or a start.

    Which copy of its source a firing waits for depends on the tokens, so it gets an arc from each that it could be.
    The needless arcs lead from earlier firings, which hold nothing up. Where a source has many copies and `designs` are
    given, a firing gets only the arcs that those designs need.
    """
    counts = repetitions(graph)
    if max(counts) == 1 and not any(map(has_weights, graph.arcs)):
        return graph
    firsts = np.cumsum([0, *counts]).tolist()
    arcs: list[Arc] = []
    for arc in graph.arcs:
        gives, takes, sources = round(arc.gives.value), round(arc.takes.value), counts[arc.source]
        least, most = (round(float(np.clip(end, -_MOST_TOKENS, _MOST_TOKENS))) for end in value_range(arc.lag, spans))
        markings = np.arange(least, min(most, least + gives * sources) + 1)
        if designs is not None and sources > _FEW_COPIES and not arc.lag.is_number:
            markings = np.unique(np.rint(columns([arc.lag], designs))).astype(np.int64)
        for copy in range(counts[arc.target]):
            for source in np.unique((takes * (copy + 1) - markings - 1) // gives % sources).tolist():
                spare = arc.lag + number(gives * (source + sources) - takes * (copy + 1) + 0.5)
                lag = apply("floor", spare / number(gives * sources))
                arcs.append(Arc(firsts[arc.source] + source, firsts[arc.target] + copy, lag, arc.role, arc.name))
            if len(arcs) > MOST_ARCS + len(graph.arcs):
                raise InputError(f"with its arc weights the net unfolds to over {MOST_ARCS:,} arcs")
    last = [first - 1 for first in firsts[1:]]
    return EventGraph(
        tuple(node for node, count in zip(graph.nodes, counts, strict=True) for _ in range(count)),
        tuple(arcs),
        last[graph.output],
        {name: last[node] for name, node in graph.ends.items()},
        {name: last[node] for name, node in graph.starts.items()},
        copies=tuple(tuple(range(first, first + count)) for first, count in zip(firsts, counts, strict=False)),
    )

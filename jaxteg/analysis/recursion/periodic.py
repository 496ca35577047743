"""Arc weights without copies of the nodes: a node that fires once for every m parts has a *period* of m turns.

Unfolding needs all nodes to fire a fixed number of times in a step, which forks do not allow. Here each node has a
value in every turn of its strand, but only every m-th one is a firing. The values between them mean nothing, so faster
nodes read a `latest` node instead, which a gate lets only the firings reach.

Each arc has one lag, which grows evenly with its tokens. That also makes this the form for fractional tokens.
"""

from __future__ import annotations

import math
from dataclasses import replace

from jaxteg.analysis.event_graphs.event_graph import Arc, EventGraph, Node
from jaxteg.analysis.event_graphs.unfolding import has_weights, repetitions
from jaxteg.analysis.recursion.forks import CROSSING
from jaxteg.model.delays import Delay
from jaxteg.model.errors import InputError
from jaxteg.model.expressions.tree import ONE, Expr, apply, number

LONGEST_PERIOD = 1024


def periodic(graph: EventGraph) -> EventGraph:
    """The graph with periods in place of its numeric weights. A slow node's one copy is its `latest` node."""
    if not any(map(has_weights, graph.arcs)):
        return graph
    counts = repetitions(graph)
    periods = [math.lcm(*counts) // count for count in counts]
    _require_fitting(graph, periods)
    nodes = [node._replace(period=period) for node, period in zip(graph.nodes, periods, strict=True)]
    arcs, latest = list[Arc](), list(range(len(nodes)))
    for slow in (index for index, period in enumerate(periods) if period > 1):
        name, strand, gate = nodes[slow].name, nodes[slow].strand, len(nodes)
        nodes += [
            Node(name, "gate", strand=strand, period=periods[slow], opens=Delay(ONE)),
            Node(name, "latest", strand=strand),
        ]
        latest[slow] = gate + 1
        arcs += [Arc(slow, gate), Arc(gate, latest[slow]), Arc(latest[slow], latest[slow], ONE)]
    for arc in graph.arcs:
        source_period, target_period = periods[arc.source], periods[arc.target]
        source = latest[arc.source] if target_period % source_period else arc.source
        arcs.append(Arc(source, arc.target, _lag(arc, source_period, target_period), arc.role, arc.name))
    copies = tuple((node,) for node in latest)
    return replace(graph, nodes=tuple(nodes), arcs=tuple(arcs), output=latest[graph.output], copies=copies)


def _require_fitting(graph: EventGraph, periods: list[int]) -> None:
    if max(periods) > LONGEST_PERIOD:
        raise InputError(
            f"with its arc weights the net takes over {LONGEST_PERIOD:,} steps to come back to its marking"
        )
    for arc in graph.arcs:
        if arc.role in CROSSING and periods[arc.source] > 1:
            raise InputError(f'other transitions fire more often than tokens are routed at "{arc.name}"')
    for departure, _ in graph.stays.values():
        if periods[departure] > 1:
            place = graph.nodes[departure].name
            raise InputError(f'a measure times the tokens at "{place}", which pass in batches or by arc weights')


def _lag(arc: Arc, source_period: int, target_period: int) -> Expr:
    """The turns back to the firing that the target waits for, or to the last turn before the next one."""
    if not has_weights(arc):
        return arc.lag * number(source_period)
    # A target fires only in multiples of this many turns, and so does its source.
    grain = math.gcd(source_period, target_period)
    tokens_per_grain = round(arc.gives.value) * grain // source_period
    grains = arc.lag if tokens_per_grain == 1 else apply("floor", (arc.lag + number(0.5)) / number(tokens_per_grain))
    return (grains + ONE) * number(grain) - number(target_period)

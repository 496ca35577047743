"""Firing orders and deadlocks. Both depend only on which arcs hold no token."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from jaxteg.analysis.event_graphs.event_graph import EventGraph
from jaxteg.model.errors import first_few, listing
from jaxteg.model.space.designs import row_labels


class FiringOrders(NamedTuple):
    """Design d can fire its nodes in the order `orders[labels[d]]`, unless it is not `live[d]`."""

    labels: np.ndarray
    orders: np.ndarray
    live: np.ndarray


def firing_orders(graph: EventGraph, lags: np.ndarray) -> FiringOrders:
    """One order for all designs if there is one, else one for each pattern of empty arcs."""
    empty = lags == 0
    levels = _levels(graph, empty.any(0, keepdims=True))
    labels = np.zeros(len(lags), np.int64)
    if (levels < 0).any():
        varying = empty[:, empty.any(0) & ~empty.all(0)]
        labels = row_labels(np.packbits(varying, axis=1).T, len(lags))
        levels = _levels(graph, empty[np.unique(labels, return_index=True)[1]])
    return FiringOrders(labels, np.argsort(levels, axis=1, kind="stable"), levels.min(1)[labels] >= 0)


def _levels(graph: EventGraph, empty: np.ndarray) -> np.ndarray:
    """The round in which each node can first fire, for each pattern of `empty` arcs; -1 if it never can."""
    leaving: list[list[int]] = [[] for _ in graph.nodes]
    waiting = np.zeros((len(graph.nodes), len(empty)), np.int32)
    for arc in np.flatnonzero(empty.any(0)).tolist():
        leaving[graph.arcs[arc].source].append(arc)
        waiting[graph.arcs[arc].target] += empty[:, arc]
    levels = np.full(waiting.shape, -1, np.int32)
    candidates, level = list(range(len(graph.nodes))), 0
    while candidates:
        ready = (waiting[candidates] == 0) & (levels[candidates] < 0)
        levels[candidates] = np.where(ready, level, levels[candidates])
        touched = set()
        for row in np.flatnonzero(ready.any(1)).tolist():
            for arc in leaving[candidates[row]]:
                waiting[graph.arcs[arc].target] -= ready[row] & empty[:, arc]
                touched.add(graph.arcs[arc].target)
        candidates, level = list(touched), level + 1
    return levels.T


def empty_circuit(graph: EventGraph, lag: np.ndarray) -> list[int]:
    """The arcs of one circuit without tokens, or none if the marking is live."""
    labels = csgraph.connected_components(graph.adjacency(lag == 0), connection="strong")[1]
    inside = np.flatnonzero((lag == 0) & (labels[graph.sources] == labels[graph.targets]))
    if not len(inside):
        return []
    onward = {graph.arcs[arc].source: arc for arc in inside[::-1].tolist()}
    path: dict[int, int] = {}
    node = graph.arcs[inside[0]].source
    while node not in path:
        path[node] = onward[node]
        node = graph.arcs[onward[node]].target
    return list(path.values())[list(path).index(node) :]


def describe_deadlock(graph: EventGraph, lag: np.ndarray) -> str:
    circuit = empty_circuit(graph, lag)
    names = graph.transitions_on(circuit)
    arcs = [graph.arcs[arc] for arc in circuit]
    fixes = [
        f"{fix} {listing(places)}"
        for role, fix in (
            ("place", f"put {'more' if graph.copies else 'a token'} in one of"),
            ("room", "raise the capacity of one of"),
        )
        if (places := dict.fromkeys(arc.name for arc in arcs if arc.role == role))
    ]
    route = " -> ".join([*first_few(names), names[0]])
    return f"the circuit {route} holds {'too few tokens' if graph.copies else 'no token'}; {' or '.join(fixes)}"

"""Removes negative lags, by letting some nodes run behind others."""

from collections.abc import Iterable, Sequence

import numpy as np

from jaxteg.analysis.event_graphs.event_graph import EventGraph
from jaxteg.analysis.recursion.forks import CROSSING


def least_offsets(
    graph: EventGraph, lags: np.ndarray, together: Iterable[Sequence[int]]
) -> tuple[np.ndarray, np.ndarray]:
    """By how many firings each node must run behind its strand, of shape (designs, nodes); and whether that is enough.

    No offsets are enough if the lags of a circuit add up to less than zero. The nodes that are read `together` get
    one offset; no arc may leave them.
    """
    offsets, lags = np.zeros((len(graph.nodes), len(lags)), np.int32), np.ascontiguousarray(lags.T)
    most, leaving = -lags.clip(max=0).sum(0), [list[int]() for _ in graph.nodes]
    for index, arc in enumerate(graph.arcs):
        if arc.role not in CROSSING:
            leaving[arc.source].append(index)
    waiting = dict.fromkeys(graph.sources[(lags < 0).any(1)].tolist())
    while waiting:
        del waiting[source := next(iter(waiting))]
        for index in leaving[source]:
            target, least = graph.arcs[index].target, np.minimum(offsets[source] - lags[index], most + 1)
            if (least > offsets[target]).any():
                offsets[target], waiting[target] = np.maximum(offsets[target], least), None
    for nodes in map(list, together):
        offsets[nodes] = offsets[nodes].max(0)
    return offsets.T, (offsets <= most).all(0)


def retimed_lags(graph: EventGraph, lags: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The lags, counted from each source's latest firing. A token passes from strand to strand within its step."""
    inside = np.array([arc.role not in CROSSING for arc in graph.arcs], bool)
    return lags + (offsets[:, graph.targets] - offsets[:, graph.sources]) * inside

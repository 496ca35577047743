"""The open queues of an event graph: their loads, and which of them provably fill without limit."""

from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np

from jaxteg.analysis.event_graphs.cycle_ratio import component_ratios
from jaxteg.analysis.event_graphs.event_graph import EventGraph
from jaxteg.model.rounding import CLOSE, TINY
from jaxteg.model.space.designs import Designs, row_labels


class Loads(NamedTuple):
    """The open queues with every delay at its mean. Each array has shape (designs, bridges)."""

    bridges: list[int]
    pace: np.ndarray  # the time between arrivals
    load: np.ndarray  # the time between departures from a queue that is never empty, divided by `pace`
    growing: np.ndarray  # whether the queue provably grows without limit


def bridges(graph: EventGraph) -> list[int]:
    """The arcs of the places that lie on no circuit. These are the open queues, and no other place can grow."""
    labels = graph.components
    return [a for a, arc in enumerate(graph.arcs) if arc.role == "place" and labels[arc.source] != labels[arc.target]]


def growing_places(graph: EventGraph, designs: Designs) -> dict[str, np.ndarray]:
    """By the place of each open queue, the live designs in which it provably grows without limit."""
    loads = bridge_loads(graph, designs)
    return {graph.arcs[a].name: flags for a, flags in zip(loads.bridges, loads.growing.T, strict=True)}


def runs_at_its_ratio(graph: EventGraph) -> np.ndarray:
    """By component, whether its mean cycle time is its cycle ratio: its delays are constant, or it has only one."""
    labels = graph.components
    random, timed = (np.bincount(labels[list(n)], minlength=labels.max() + 1) for n in (graph.random, graph.timed))
    return (random == 0) | (timed == 1)


def bridge_loads(graph: EventGraph, designs: Designs) -> Loads:
    """The loads of live designs. At a load of 1 a queue grows too, like a random walk, unless nothing is random."""
    crossing, labels = bridges(graph), graph.components
    if not crossing:
        return Loads([], *np.zeros((3, len(designs), 0), bool))
    count, means, lags = labels.max() + 1, graph.means(designs), graph.lags(designs)
    random, exact = np.bincount(labels[list(graph.random)], minlength=count) > 0, runs_at_its_ratio(graph)
    feeders: dict[int, set[int]] = {label: set() for label in range(count)}
    for source, target in zip(labels[graph.sources].tolist(), labels[graph.targets].tolist(), strict=True):
        feeders[target] |= {source} - {target}
    upstream = np.eye(count, dtype=bool)
    for label in TopologicalSorter(feeders).static_order():
        upstream[label] |= upstream[list(feeders[label])].any(0)

    inside = labels[graph.sources] == labels[graph.targets]
    kinds = row_labels((*means.T, *lags.T[inside]), len(lags))
    ratios = np.zeros((kinds.max() + 1, count))
    for kind, design in enumerate(np.unique(kinds, return_index=True)[1]):
        for label, component in component_ratios(graph, means[design], lags[design]).items():
            ratios[kind, label] = component.ratio

    (pace, load), growing = np.zeros((2, len(ratios), len(crossing))), np.zeros((len(ratios), len(crossing)), bool)
    for column, arc in enumerate(graph.arcs[a] for a in crossing):
        before = upstream[labels[arc.source]]
        beyond = upstream[labels[arc.target]] & ~before
        supply = ratios[:, before].max(1, keepdims=True)
        pace[:, column] = supply[:, 0]
        load[:, column] = ratios[:, beyond].max(1) / np.maximum(supply[:, 0], TINY)
        if exact[before].all():
            wanders = (random[before] & (ratios[:, before] >= supply * (1 - CLOSE))).any(1, keepdims=True)
            level = (ratios[:, beyond] >= supply * (1 - CLOSE)) & (wanders | random[beyond])
            growing[:, column] = ((ratios[:, beyond] > supply * (1 + CLOSE)) | level).any(1)
    load[abs(load - 1) < CLOSE] = 1
    return Loads(crossing, pace[kinds], load[kinds], growing[kinds])

"""The largest ratio of delay to tokens over all circuits, by Howard's policy iteration."""

from itertools import islice, pairwise, product
from typing import NamedTuple

import numpy as np

from jaxteg.analysis.event_graphs.event_graph import EventGraph

_TIE = 1e-11  # as a share of the longest delay: a smaller gain is rounding
_TIE_IN_SUMS = 1e-14  # the same, as a share of the largest potential
_TIGHT = 10  # an arc whose slack is within this multiple of the tolerance is critical
_EMPTY = 0.5  # the tokens that an empty arc counts as in the first guess, which makes it the likeliest to be waited for


class CycleRatio(NamedTuple):
    """The maximum cycle ratio of one strongly connected component."""

    ratio: float
    circuit: list[int]  # the arcs of one circuit with that ratio
    tight: np.ndarray  # all arcs without slack at that ratio


def component_ratios(graph: EventGraph, mean: np.ndarray, lag: np.ndarray) -> dict[int, CycleRatio]:
    """The maximum cycle ratio of each component that has a circuit. The marking must be live."""
    labels = graph.components
    inside = np.flatnonzero(labels[graph.sources] == labels[graph.targets])
    inside = inside[np.argsort(labels[graph.sources[inside]], kind="stable")]
    ratios = {}
    for arcs in np.split(inside, np.flatnonzero(np.diff(labels[graph.sources[inside]])) + 1) if len(inside) else ():
        if len(arcs) == 1:
            ratio, circuit, tight = float(mean[graph.sources[arcs[0]]] / lag[arcs[0]]), [0], np.zeros(1, int)
        else:
            nodes, targets = np.unique(graph.targets[arcs], return_inverse=True)
            sources = np.searchsorted(nodes, graph.sources[arcs])
            ratio, circuit, tight = _howard(sources, targets, mean[graph.targets[arcs]], lag[arcs].astype(float))
        ratios[int(labels[graph.sources[arcs[0]]])] = CycleRatio(ratio, arcs[circuit].tolist(), arcs[tight])
    return ratios


def limiting_ratios(graph: EventGraph, mean: np.ndarray, lag: np.ndarray) -> list[CycleRatio]:
    """The components that set the output's deterministic cycle time; several if they tie."""
    upstream = set(graph.components[graph.holds_up_output].tolist())
    ratios = [component for label, component in component_ratios(graph, mean, lag).items() if label in upstream]
    largest = max((component.ratio for component in ratios), default=0.0)
    return [component for component in ratios if component.ratio >= largest * (1 - _TIE)]


def deterministic_cycle_time(graph: EventGraph, mean: np.ndarray, lag: np.ndarray) -> float:
    return max((component.ratio for component in limiting_ratios(graph, mean, lag)), default=0.0)


def critical_circuits(graph: EventGraph, ratios: list[CycleRatio], most: int) -> list[list[int]]:
    """Up to `most` of the tied circuits. Only tight arcs are searched, and all their circuits are critical."""
    import networkx

    between: dict[tuple[int, int], list[int]] = {}
    for arc in (arc for component in ratios for arc in component.tight.tolist()):
        between.setdefault(graph.arcs[arc][:2], []).append(arc)
    circuits = (
        list(arcs)
        for nodes in networkx.simple_cycles(networkx.DiGraph(list(between)))
        for arcs in product(*(between[pair] for pair in pairwise([*nodes, nodes[0]])))
    )
    return list(islice(circuits, most))


def _howard(
    sources: np.ndarray, targets: np.ndarray, weight: np.ndarray, lag: np.ndarray
) -> tuple[float, list[int], np.ndarray]:
    """The largest ratio of a strongly connected graph, a circuit that has it, and the tight arcs.

    The policy names the arc that each node waits for.
    """
    size = int(targets.max()) + 1
    leaving: list[list[int]] = [[] for _ in range(size)]
    source_of, target_of = sources.tolist(), targets.tolist()
    for arc, source in enumerate(source_of):
        leaving[source].append(arc)
    policy = _best_arcs(targets, weight / np.maximum(lag, _EMPTY), size).tolist()
    while True:
        circuit = max(_policy_circuits(policy, source_of), key=lambda arcs: weight[arcs].sum() / lag[arcs].sum())
        ratio = weight[circuit].sum() / lag[circuit].sum()
        gain = weight - ratio * lag
        order, potential = _hang_from(source_of[circuit[0]], policy, leaving, target_of, gain.tolist())
        tolerance = max(_TIE * weight.max(), _TIE_IN_SUMS * abs(np.array(potential)).max())
        if not _improve(order, policy, leaving, target_of, gain.tolist(), potential, tolerance):
            slack = np.array(potential)[targets] - np.array(potential)[sources] - gain
            return float(ratio), circuit, np.flatnonzero(slack <= _TIGHT * tolerance)


def _best_arcs(targets: np.ndarray, score: np.ndarray, size: int) -> np.ndarray:
    """For each node, the arc into it with the highest score."""
    ranked = np.lexsort((-score, targets))
    return ranked[np.searchsorted(targets[ranked], np.arange(size))]


def _policy_circuits(policy: list[int], source_of: list[int]) -> list[list[int]]:
    circuits, visited_from = [], [-1] * len(policy)
    for start in range(len(policy)):
        node, path = start, []
        while visited_from[node] < 0:
            visited_from[node] = start
            path.append(node)
            node = source_of[policy[node]]
        if visited_from[node] == start:
            circuits.append([policy[n] for n in reversed(path[path.index(node) :])])
    return circuits


def _hang_from(
    root: int, policy: list[int], leaving: list[list[int]], target_of: list[int], gain: list[float]
) -> tuple[list[int], list[float]]:
    """The nodes in the order of the policy's tree from `root`, and their potentials.

    The policy is changed so that nodes which hang from another circuit join this tree.
    """
    potential, reached, order = [0.0] * len(policy), [False] * len(policy), [root]
    reached[root] = True
    for any_arc in (False, True):
        for node in order:  # grows as it is read
            for arc in leaving[node]:
                target = target_of[arc]
                if not reached[target] and (any_arc or policy[target] == arc):
                    reached[target], policy[target], potential[target] = True, arc, potential[node] + gain[arc]
                    order.append(target)
        if len(order) == len(policy):
            break
    return order, potential


def _improve(
    order: list[int],
    policy: list[int],
    leaving: list[list[int]],
    target_of: list[int],
    gain: list[float],
    potential: list[float],
    tolerance: float,
) -> bool:
    """Improve the policy in place, and say whether it changed.

    The sweep goes down the tree and back, so that a gain travels the length of a line at once.
    """
    improved, stale = False, [True] * len(order)
    for node in order + order[::-1]:
        if not stale[node]:
            continue
        stale[node] = False
        for arc in leaving[node]:
            target, value = target_of[arc], potential[node] + gain[arc]
            if value > potential[target] + tolerance:
                policy[target], potential[target], improved = arc, value, True
                stale[target] = True
    return improved

"""The closed classes in which a net has stopped, and the ways into them."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph, csr_array

from jaxteg.analysis.general_nets.deadlock import describe_marking
from jaxteg.kernels.exact.chain import Chain

_CERTAIN = 1 - 1e-9
_STEP = 1e-9  # the length of an arc along which nothing finishes


class DeadlockPath(NamedTuple):
    marking: dict[str, int]  # on arrival
    sequence: list[str]  # of the transitions that finish


class Deadlocks:
    """The closed `classes` in which nothing fires, or with `of_output`, those in which the output does not."""

    def __init__(self, chain: Chain, of_output: bool) -> None:
        net, self.chain = chain.graph.wired.net, chain
        watched = chain.fired[:, net.named(net.output)] if of_output else chain.fired
        self.classes = np.flatnonzero(watched.sum(1) == 0)

    def __bool__(self) -> bool:
        return len(self.classes) > 0

    @cached_property
    def _shortest(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By arc, its number of finishes. By state, the fewest finishes that lead to it, and the state before it."""
        graph = self.chain.graph
        lengths = graph.by_label(np.ones(graph.symbols))[graph.arc_labels] + _STEP
        arcs = csr_array((lengths, graph.targets, graph.starts), (graph.size, graph.size))
        return lengths, *csgraph.dijkstra(arcs, indices=0, return_predecessors=True)

    @cached_property
    def entrances(self) -> dict[int, int]:
        """The state by which each class is soonest reached, if possible one that takes time. Nearest class first."""
        chain, (_, distances, _) = self.chain, self._shortest
        states = np.flatnonzero(np.isin(chain.classes, self.classes))
        states = states[np.lexsort((distances[states], ~chain.graph.takes_time[states]))]
        nearest = states[np.sort(np.unique(chain.classes[states], return_index=True)[1])]
        return dict(zip(chain.classes[nearest].tolist(), nearest.tolist(), strict=True))

    def way_to(self, state: int) -> DeadlockPath:
        graph, (lengths, _, before), marking = self.chain.graph, self._shortest, self.chain.graph.marking(state)
        backwards: list[int] = []
        while state:
            arcs = np.arange(*graph.starts[before[state] : before[state] + 2])
            arcs = arcs[graph.targets[arcs] == state]
            backwards += reversed(graph.finishes(graph.arc_labels[arcs[lengths[arcs].argmin()]]))
            state = before[state]
        activities = (graph.wired.net.activities[a] for a in reversed(backwards))
        return DeadlockPath(marking, [activity.name for activity in activities if not activity.is_hold])

    def described(self) -> str:
        """All the deadlocks together, in a clause. The net must be Markovian."""
        chain, (nearest, state) = self.chain, next(iter(self.entrances.items()))
        chances = chain.chances[self.classes]
        time = chances @ chain.mean_times[self.classes] / chances.sum()
        marking = describe_marking(chain.graph.marking(state)) or "with no tokens"
        output, others = chain.graph.wired.net.output, len(self.classes) - 1
        what = f'"{output}" never fires again' if chain.fired[[nearest]].nnz else "nothing can fire"
        more = f", or to {others:,} more such" if others else ""
        how = "for certain" if chances.sum() > _CERTAIN else f"with a chance of {chances.sum():.6g}"
        return f"it comes {how}, after a mean time of {time:,.6g}, to the marking {marking}, from which {what}{more}"

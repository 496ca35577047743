"""Where a graph of states ends up, how soon, and how it shares out its time there.

The chance of ending up in each closed class, and the mean time until then, come from the long-run solver too: what
enters a class is sent back to the first state, which gives the way there a long run of its own.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.sparse import block_array, csgraph, csr_array

from jaxteg.kernels.events.faults import timeless_loop
from jaxteg.kernels.exact.compiled.tables import BIRTH
from jaxteg.kernels.exact.states import StateGraph


class Chain:
    """The long run of a graph of states, leaving out those in which a part is followed.

    A *closed class* is a set of states that is never left, and holds no smaller one.
    """

    def __init__(
        self, graph: StateGraph, tick: Callable[[], None] = lambda: None, residuals: list[float] | None = None
    ) -> None:
        """`tick` is called now and then. Each solve adds to the `residuals`."""
        self.graph, self.tick, self.residuals = graph, tick, [] if residuals is None else residuals
        self.is_birth = np.zeros(len(graph.targets), bool)  # by arc: whether a part is followed from it on
        if graph.wired.detail.tally_specs:
            self.is_birth = graph.by_label(np.arange(graph.symbols) == graph.activities + BIRTH)[graph.arc_labels] > 0
        self.inflows = _inflows_of(graph, ~self.is_birth)
        count, components = csgraph.connected_components(self.inflows, connection="strong")
        is_closed, self._components = np.ones(count, bool), components
        if count > 1:
            sources, targets = (components[states] for states in self.inflows.tocoo().coords[::-1])
            is_closed[sources[sources != targets]] = False
            is_closed[components[graph.has_followed]] = False
        numbers = np.where(is_closed, np.cumsum(is_closed) - 1, -1)
        self.classes, self.count = numbers[components], int(is_closed.sum())  # -1 for a state that is left

    @cached_property
    def fired(self) -> csr_array:
        """Which activities finish in each closed class, of shape (classes, activities)."""
        graph, labels = self.graph, len(self.graph.labels)
        if self.count <= 1:
            used = np.bincount(graph.arc_labels[graph.by_arc(self.classes == 0)], minlength=labels)
            return csr_array(graph.by_symbol(used.astype(float))[None, : graph.activities] > 0)
        classes = graph.by_arc(self.classes)
        pairs = np.unique(classes[classes >= 0] * np.int64(labels) + graph.arc_labels[classes >= 0])
        finished = {(pair // labels, a) for pair in pairs.tolist() for a in graph.finishes(pair % labels)}
        rows, columns = np.array(sorted(finished), int).reshape(-1, 2).T
        by_symbol = csr_array((np.ones(len(rows), bool), (rows, columns)), (self.count, graph.symbols))
        return by_symbol[:, : graph.activities]

    @property
    def on_circuits(self) -> np.ndarray:
        """By arc: whether it can be taken again and again."""
        return self.graph.by_arc(self._components) == self._components[self.graph.targets]

    @cached_property
    def _timed_states(self) -> np.ndarray:
        """How many states of each closed class take time."""
        return np.bincount(self.classes[self.graph.takes_time] + 1, minlength=self.count + 1)[1:]

    @property
    def time_passes(self) -> bool:
        return bool(self._timed_states.all())

    def require_time_to_pass(self) -> None:
        graph, timed = self.graph, self._timed_states
        if not self.time_passes:
            names = [graph.wired.net.activities[a].name for a in self.fired[[int(timed.argmin())]].indices]
            raise timeless_loop(names, graph.wired.structure.transitions[names[0]].where)

    def _stationary(self, inflows: csr_array, takes_time: np.ndarray) -> np.ndarray:
        from jaxteg.kernels.exact.solver import stationary

        weights, residual = stationary(inflows, takes_time, self.tick)
        self.residuals.append(residual)
        return weights

    def stays(self, within: np.ndarray, entering: np.ndarray) -> np.ndarray:
        """By state: the mean time that the flow `entering` the states `within` spends there, until it leaves them.

        A state that takes no time gets a number as in `weights`. The flow that leaves is sent back to enter again, so
        that this too is the long run of a chain.
        """
        times, total = np.zeros(self.graph.size), entering[within].sum()
        if not total:
            return times
        starting = csr_array(entering[within, None] / total)
        leaving = csr_array(((~within).astype(float) @ self.inflows)[None, within])
        inflows = block_array([[None, leaving], [starting, self.inflows[within][:, within]]], format="csr")
        reached = np.sort(csgraph.breadth_first_order(inflows.T, 0, return_predecessors=False))
        states = np.flatnonzero(within)[reached[1:] - 1]
        inflows = inflows if len(reached) == inflows.shape[0] else inflows[reached][:, reached]
        if csgraph.connected_components(inflows, connection="strong", return_labels=False) > 1:
            times[states] = np.inf  # some of it never leaves
            return times
        weights = self._stationary(inflows, np.r_[True, self.graph.takes_time[states]])
        times[states] = weights[1:] * (total / weights[0])
        return times

    def _arrivals(self, stays: np.ndarray) -> np.ndarray:
        """What flows into each closed class from states with these `stays`."""
        return np.bincount(self.classes + 1, self.inflows @ stays, self.count + 1)[1:]

    @cached_property
    def _passing(self) -> np.ndarray:
        """By state: whether it is transient, and has no followed part."""
        return (self.classes < 0) & ~self.graph.has_followed

    @cached_property
    def _first_stays(self) -> np.ndarray:
        return self.stays(self._passing, np.eye(1, self.graph.size)[0])

    @cached_property
    def chances(self) -> np.ndarray:
        """The chance of ending up in each closed class."""
        return np.ones(1) if self.count == 1 else self._arrivals(self._first_stays)

    @cached_property
    def mean_times(self) -> np.ndarray:
        """The mean time until each closed class is entered, given that it is."""
        moments = self._first_stays * self.graph.takes_time
        if self.count == 1:
            return np.array([moments.sum()])
        return self._arrivals(self.stays(self._passing, moments)) / self.chances

    def weights(self) -> np.ndarray:
        """By state: its long-run share of the time. For a state that takes no time, the factor from rates to flows."""
        graph, weights = self.graph, np.zeros(self.graph.size)
        ranked = np.argsort(self.classes, kind="stable")
        members = np.split(ranked, np.searchsorted(self.classes[ranked], np.arange(self.count)))[1:]
        for chance, states in zip(self.chances, members, strict=True):
            inflows = self.inflows if len(states) == graph.size else self.inflows[states][:, states]
            in_class = self._stationary(inflows.copy(), graph.takes_time[states])
            weights[states] = in_class * (chance / in_class[graph.takes_time[states]].sum())
        return weights


def _inflows_of(graph: StateGraph, arcs: np.ndarray) -> csr_array:
    """The rates of these `arcs`: row j has those into state j from other states."""
    from jaxteg.kernels.exact.solver import without_diagonal

    rates = graph.rates if arcs.all() else graph.rates * arcs
    inflows = csr_array((rates, graph.targets, graph.starts), (graph.size, graph.size)).T.tocsr()
    inflows.sum_duplicates()
    return without_diagonal(inflows)

"""What its circuits prove of a net that the recursion can take: deadlocks, floors and exact cycle times."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jaxteg.analysis.bounds import cycle_time_floors, exact_cycle_times
from jaxteg.analysis.event_graph import EventGraph, columns, event_graph
from jaxteg.analysis.liveness import describe_deadlock, firing_orders
from jaxteg.analysis.obstacles import maxplus_obstacle, structural_obstacle
from jaxteg.analysis.recursion.forks import find_forks
from jaxteg.analysis.unfolding import by_weights, unfolded, variable_spans, weighted
from jaxteg.model.errors import InputError
from jaxteg.model.model import Model
from jaxteg.model.moments import mean_delays
from jaxteg.model.rounding import TINY
from jaxteg.model.space.designs import Designs


class Plain(NamedTuple):
    """The graph without weights of some `rows` of a batch, in which a step is so many `cycles`."""

    rows: np.ndarray
    graph: EventGraph
    cycles: int


class Circuits:
    """What the circuits of a model prove. It takes any model, but proves nothing of one with conflicts.

    Parallel servers can only be slower than the circuits say, so the floors hold for them too.
    """

    def __init__(self, model: Model, is_finite: bool = False) -> None:
        self.model, self.is_finite = model, is_finite
        self.net, self.forks = None, None
        self.is_event_graph = not model.choices and structural_obstacle(model) is None
        if self.is_event_graph or not (model.choices or is_finite or maxplus_obstacle(model)):
            self.net, self.forks = find_forks(model, event_graph(model))

    def plain(self, designs: Designs) -> Iterator[Plain]:
        """The graphs without weights that stand for these designs.

        There are none for a net with forks, or for a design whose weights do not balance.
        """
        if self.net is None or self.forks or not len(designs):
            return
        if self.is_event_graph:
            yield Plain(np.arange(len(designs)), self.net, 1)
            return
        for rows in by_weights(self.net, designs):
            graph, own = None, designs[rows]
            with suppress(InputError):
                graph = unfolded(weighted(self.net, own[0]), variable_spans(self.model, own), own)
            if graph is not None:
                yield Plain(rows, graph, len(graph.copies_of(self.net.output)))

    def _lags(self, graph: EventGraph, designs: Designs) -> np.ndarray:
        """The tokens on each arc. With weights, only a circuit that stops the output counts as a deadlock."""
        lags = graph.lags(designs)
        return lags if self.is_event_graph else np.where(graph.holds_up_output[graph.targets], lags, 1)

    def dead(self, designs: Designs) -> np.ndarray:
        """Which designs provably deadlock."""
        dead = np.zeros(len(designs), bool)
        for rows, graph, _ in self.plain(designs):
            dead[rows] = ~firing_orders(graph, self._lags(graph, designs[rows])).live
        return dead

    def deadlock(self, design: Designs) -> str:
        """The deadlock of one design, in words."""
        ((_, graph, _),) = self.plain(design)
        return describe_deadlock(graph, self._lags(graph, design)[0])

    def _timed(self, designs: Designs) -> Iterator[Plain]:
        """The `plain` graphs of the designs that go on for ever, and so have a cycle time."""
        for rows, graph, cycles in () if self.is_finite else self.plain(designs):
            live = self.is_event_graph or firing_orders(graph, graph.lags(designs[rows])).live
            if len(rows := rows[np.broadcast_to(live, len(rows))]):
                yield Plain(rows, graph, cycles)

    def floors(self, designs: Designs) -> np.ndarray:
        """A lower bound on each live design's cycle time; zero where none is known."""
        floors = np.zeros(len(designs))
        if self.net is not None and self.forks and not self.is_finite:
            shares, strands = self.forks.shares(designs), [node.strand for node in self.net.nodes]
            visits = shares[:, strands] / np.maximum(shares[:, [strands[self.net.output]]], TINY)
            # An open queue may let a node fall behind, but the output can only get what has passed those on its way.
            on_way = [fork.strand for fork in self.forks.leading_to(strands[self.net.output])]
            visits *= np.isin(strands, [*on_way, strands[self.net.output]])
            floors = server_paces(self.net, designs, visits).max(1, initial=0)
        for rows, graph, cycles in self._timed(designs):
            paces = self.paces(Plain(rows, graph, cycles), designs).max(1, initial=0)
            floors[rows] = np.maximum(cycle_time_floors(graph, designs[rows]) / cycles, paces)
        return floors

    def paces(self, plain: Plain, designs: Designs) -> np.ndarray:
        """The `server_paces` of the designs that a plain graph stands for."""
        assert self.net is not None
        visits = np.array([len(plain.graph.copies_of(node)) for node in range(len(self.net.nodes))]) / plain.cycles
        return server_paces(self.net, designs[plain.rows], visits)

    def exact(self, designs: Designs, estimates: np.ndarray) -> np.ndarray:
        """The cycle time of the live designs for which theory gives it, else NaN."""
        exact = np.full(len(designs), np.nan)
        for rows, graph, cycles in self._timed(designs):
            exact[rows] = exact_cycle_times(graph, designs[rows], estimates[rows] * cycles) / cycles
        return exact


def server_loops(graph: EventGraph) -> list[int]:
    """The arcs of the servers that can hold the output up."""
    upstream = graph.holds_up_output
    return [a for a, arc in enumerate(graph.arcs) if arc.role == "server" and upstream[arc.source]]


def server_paces(graph: EventGraph, designs: Designs, visits: np.ndarray | None = None) -> np.ndarray:
    """The time that each of the `server_loops` needs for a cycle, in which its node has so many `visits`."""
    loops = server_loops(graph)
    servers, nodes = columns((graph.arcs[a].lag for a in loops), designs), graph.sources[loops]
    means = mean_delays((graph.nodes[node].delay for node in nodes), designs)
    return means * (1 if visits is None else visits[..., nodes]) / servers

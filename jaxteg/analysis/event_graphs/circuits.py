"""Deadlocks, lower bounds (floors) and exact cycle times, from the circuits of a net that has a recursion."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxteg.analysis.event_graphs.bounds import cycle_time_floors, exact_cycle_times, server_paces
from jaxteg.analysis.event_graphs.event_graph import EventGraph, columns, event_graph
from jaxteg.analysis.event_graphs.liveness import describe_deadlock, firing_orders
from jaxteg.analysis.event_graphs.obstacles import maxplus_obstacle, structural_obstacle
from jaxteg.analysis.event_graphs.unfolding import (
    by_weights,
    has_weights,
    repetitions,
    unfolded,
    variable_spans,
    weighted,
)
from jaxteg.analysis.recursion.forks import Forks, find_forks, past_branches
from jaxteg.model.errors import InputError
from jaxteg.model.model import Model
from jaxteg.model.rounding import TINY
from jaxteg.model.space.designs import Designs, row_labels


class Unweighted(NamedTuple):
    """The graph without arc weights that serves some `rows` of a batch."""

    rows: np.ndarray
    graph: EventGraph
    cycles: int  # firings of the output in one step of the graph


class Circuits:
    """What the circuits of a model prove. Of a model with choices, or without a recursion, they prove nothing.

    Parallel servers can only be slower than the circuits say, so the floors hold for them too. `is_finite` says that
    the run ends, and so has no cycle time.
    """

    def __init__(self, model: Model, is_finite: bool = False) -> None:
        self.model, self.is_finite = model, is_finite
        self.net, self.forks = None, Forks()
        self.is_event_graph = not model.choices and structural_obstacle(model) is None
        if self.is_event_graph or not (model.choices or is_finite or maxplus_obstacle(model)):
            self.net, self.forks = find_forks(model, event_graph(model))

    @property
    def _mixes_calendars(self) -> bool:
        """Then a circuit can beat its mean delays, as when one station works by day and the next by night."""
        return self.net is not None and not self.net.has_one_calendar

    def unweighted(self, designs: Designs) -> Iterator[Unweighted]:
        """The graphs without weights that stand for these designs.

        There are none for a net with forks or with several calendars, or for a design whose weights do not balance.
        """
        return iter(()) if self.forks or self._mixes_calendars else self._within_strands(designs)

    def _within_strands(self, designs: Designs) -> Iterator[Unweighted]:
        """The graphs of the circuits that lie within one strand. Without forks, those are all circuits.

        A net with forks has such graphs only if it has batches, as for the circuit of a batch and its buffer.
        """
        if (net := self.net) is None or not len(designs):
            return
        if self.is_event_graph:
            yield Unweighted(np.arange(len(designs)), net, 1)
        elif not self.forks or any(map(has_weights, net.arcs)):
            shortcuts = past_branches(net, self.forks)
            for rows in by_weights(net, designs):
                with suppress(InputError):
                    graph = weighted(net, (group := designs[rows])[0], shortcuts)
                    # An arc to a branch closes no circuit, but shows that the strand before it holds the output up.
                    arcs = (*(arc for arc in graph.arcs if arc.role != "merged"), *shortcuts)
                    graph = unfolded(replace(graph, arcs=arcs), variable_spans(self.model, group), group)
                    yield Unweighted(rows, graph, len(graph.copies_of(net.output)))

    def _lags(self, graph: EventGraph, designs: Designs) -> np.ndarray:
        """The tokens on each arc. With weights, only a circuit that stops the output counts as a deadlock."""
        lags = graph.lags(designs)
        return lags if self.is_event_graph else np.where(graph.holds_up_output[graph.targets], lags, 1)

    def dead(self, designs: Designs) -> np.ndarray:
        """Which designs provably deadlock."""
        dead = np.zeros(len(designs), bool)
        for rows, graph, _ in self._within_strands(designs):
            dead[rows] = ~firing_orders(graph, self._lags(graph, designs[rows])).live
        return dead

    def deadlock(self, design: Designs) -> str:
        """The deadlock of one design, in words."""
        ((_, graph, _),) = self._within_strands(design)
        return describe_deadlock(graph, self._lags(graph, design)[0])

    def _timed(self, designs: Designs) -> Iterator[Unweighted]:
        """The `unweighted` graphs of the designs that go on for ever, and so have a cycle time."""
        for rows, graph, cycles in () if self.is_finite else self.unweighted(designs):
            live = self.is_event_graph or firing_orders(graph, graph.lags(designs[rows])).live
            if len(rows := rows[np.broadcast_to(live, len(rows))]):
                yield Unweighted(rows, graph, cycles)

    def floors(self, designs: Designs) -> np.ndarray:
        """A lower bound on each live design's cycle time; zero where none is known."""
        floors = np.zeros(len(designs))
        if self.net is None:
            return floors
        if (self.forks or self._mixes_calendars) and not self.is_finite:
            floors = self.station_paces(designs).max(1, initial=0)
        for rows, graph, cycles in self._timed(designs):
            visits = np.array([len(graph.copies_of(node)) for node in range(len(self.net.nodes))]) / cycles
            paces = server_paces(self.net, designs[rows], visits).max(1, initial=0)
            floors[rows] = np.maximum(cycle_time_floors(graph, designs[rows]) / cycles, paces)
        return floors

    def station_paces(self, designs: Designs) -> np.ndarray:
        """The `server_paces` of each design, allowing for forks and arc weights; 0 if its weights do not balance."""
        assert self.net is not None
        net, strands = self.net, [node.strand for node in self.net.nodes]
        # Tokens change no pace, and a search has many designs that differ in nothing else.
        used = [e for t in self.model.transitions.values() for e in (t.servers, t.weight) if e]
        used += [e for node in net.nodes for e in node.delay.expressions()]
        used += [count for arc in net.arcs for count in (arc.gives, arc.takes)]
        kinds = row_labels(columns({expr for expr in used if not expr.is_number}, designs).T, len(designs))
        designs = designs[np.unique(kinds, return_index=True)[1]]
        counts = np.zeros((len(designs), len(net.nodes)))
        for rows in by_weights(net, designs):
            with suppress(InputError):
                counts[rows] = repetitions(weighted(net, designs[int(rows[0])], past_branches(net, self.forks)))
        firings = self.forks.shares(designs)[:, strands] * counts
        # An open queue may let a node fall behind, but the output can only get what has passed those on its way.
        on_way = [fork.strand for fork in self.forks.leading_to(strands[net.output])]
        firings *= np.isin(strands, [*on_way, strands[net.output]])
        return server_paces(net, designs, firings / np.maximum(firings[:, [net.output]], TINY))[kinds]

    def exact(self, designs: Designs, estimates: np.ndarray) -> np.ndarray:
        """The `exact_cycle_times` of live designs, with NaN where theory does not give one."""
        exact = np.full(len(designs), np.nan)
        for rows, graph, cycles in self._timed(designs):
            exact[rows] = exact_cycle_times(graph, designs[rows], estimates[rows] * cycles) / cycles
        return exact

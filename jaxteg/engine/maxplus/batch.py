"""A net made ready for the kernels, and a batch of its designs as numbers."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from jaxteg.analysis.event_graph import EventGraph, columns
from jaxteg.analysis.liveness import FiringOrders, firing_orders
from jaxteg.engine.maxplus.step_plan import StepPlan, plan_step
from jaxteg.engine.random.draws import DrawPlan
from jaxteg.model.moments import moments
from jaxteg.model.space.designs import Designs, row_labels

_SCALE_RATIO = 1e3  # between mean delays, above which float32 would blur the short ones
_LONG_LAG = 2048  # above which old history would lose precision in float32


class Program:
    """What all designs of a net share. The clocks of the `watched` nodes can be read after a run."""

    def __init__(self, graph: EventGraph, watched: Iterable[int], one_of_many: bool = False) -> None:
        self.graph, self.one_of_many = graph, one_of_many
        self.watched = tuple(dict.fromkeys((graph.output, *watched)))
        self.draws = DrawPlan([(graph.nodes[n].name, graph.nodes[n].delay.standard) for n in graph.random])
        self.draw_rows = {graph.random[index]: row for row, index in enumerate(self.draws.order)}
        self._plans: dict[bytes, StepPlan | None] = {}

    @cached_property
    def moves_as_one(self) -> bool:
        """Whether all clocks stay near the output's, so that one offset keeps them all small."""
        graph = self.graph
        together = set(graph.components[list(graph.timed)].tolist())
        inside = graph.components[graph.sources] == graph.components[graph.targets]
        on_circuits = set(graph.components[graph.sources[inside]].tolist())
        return len(together) == 1 and on_circuits == together and len(set(graph.targets.tolist())) == len(graph.nodes)

    @cached_property
    def waited_for(self) -> list[int]:
        """The nodes before an arc that may hold several tokens."""
        return sorted({arc.source for arc in self.graph.arcs if not arc.lag.is_number or arc.lag.value > 1})

    def step_plan(self, lags: np.ndarray) -> StepPlan | None:
        empty = np.flatnonzero((lags == 0).any(0))
        if empty.tobytes() not in self._plans:
            self._plans[empty.tobytes()] = plan_step(self.graph, self.draw_rows, self.watched, empty.tolist())
        return self._plans[empty.tobytes()]

    def largest_per_source(self, per_arc: np.ndarray) -> np.ndarray:
        """From shape (designs, arcs) to (designs, nodes); at least 1 for watched nodes."""
        largest = np.zeros((len(self.graph.nodes), len(per_arc)), np.int32)
        largest[list(self.watched)] = 1
        if per_arc.size:
            by_source = np.argsort(self.graph.sources, kind="stable")
            nodes, starts = np.unique(self.graph.sources[by_source], return_index=True)
            largest[nodes] = np.maximum(largest[nodes], np.maximum.reduceat(per_arc.T[by_source], starts))
        return largest.T


@dataclass(frozen=True, eq=False)
class Batch:
    """Live designs. Times are in each design's own `unit`, its largest mean delay."""

    designs: Designs
    lags: np.ndarray  # (designs, arcs)
    scale: np.ndarray  # (designs, nodes): the factor on a node's standard draw
    shift: np.ndarray
    unit: np.ndarray
    shapes: np.ndarray  # equal for designs that can share draws
    depth: np.ndarray  # (designs, nodes): the past firings that are still needed
    delicate: np.ndarray  # whether the design needs float64
    program: Program

    @classmethod
    def of(cls, program: Program, designs: Designs, recorded: int = 0) -> Batch:
        """`recorded` firings of every node are kept as history, even if the recursion needs fewer."""
        graph = program.graph
        lags, means = graph.lags(designs), graph.means(designs)
        unit = np.where(means.any(1), means.max(1), 1.0)
        scale = columns((node.delay.scale for node in graph.nodes), designs) / unit[:, None]
        shift = columns((node.delay.shift for node in graph.nodes), designs) / unit[:, None]
        rarest = np.ones(len(designs))
        for node in graph.random:
            found = moments(graph.nodes[node].delay, designs.columns)
            rarest = np.maximum(rarest, found.variance / unit**2)
        delicate = (
            (np.where(means > 0, means, np.inf).min(1) * _SCALE_RATIO < unit)
            | (lags.max(1, initial=0) > _LONG_LAG)
            | (rarest > _SCALE_RATIO)
            | (unit > 1e20)
            | (unit < 1e-20)
            | ~scale.any(1)
            | (not program.moves_as_one)
        )
        shapes = row_labels(columns(program.draws.varying, designs).T, len(designs))
        depth = np.maximum(program.largest_per_source(lags), recorded)
        return cls(designs, lags, scale, shift, unit, shapes, depth, delicate, program)

    def __len__(self) -> int:
        return len(self.designs)

    def __getitem__(self, rows: np.ndarray) -> Batch:
        parts: list[Any] = [getattr(self, part.name)[rows] for part in fields(self)[:-1]]
        return Batch(*parts, self.program)  # type: ignore[call-arg]

    @cached_property
    def orders(self) -> FiringOrders:
        return firing_orders(self.program.graph, self.lags)

    @cached_property
    def markings(self) -> np.ndarray:
        return row_labels(self.lags.T, len(self))

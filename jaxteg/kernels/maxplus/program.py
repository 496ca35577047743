"""A recursion made ready for the kernels: what they draw, what they sum, and which clocks are read."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxteg.analysis.event_graphs.event_graph import StayKey
from jaxteg.analysis.recursion.derivation import Recursion
from jaxteg.analysis.recursion.pools import NEVER
from jaxteg.kernels.random.draws import DrawPlan
from jaxteg.model.delays import Delay
from jaxteg.model.expressions.tree import ONE, ZERO, number
from jaxteg.model.space.designs import Designs
from jaxteg.runtime.sizes import power_of_two

_REBASE_EVERY = 256  # firings of a transition; rounding in float32 then stays near 1e-5 of its delay


class Pair(NamedTuple):
    """Two nodes whose difference is summed: the stay of one token."""

    left: int  # the departure's node
    came: int  # the arrival's node
    turn: int | None  # with forks, the row that says in which lanes the stay counts


class Program:
    """A recursion, with the rows of its draws and the stays that it sums.

    A run reads the clocks of the net's `watched` nodes, and keeps every duration of the `recorded` stays. `one_of_many`
    marks one of several alternative structures, for which compiling pays less. A step's rows in a slab are the draws,
    then with forks each strand's turn, and then the gates.
    """

    def __init__(
        self,
        recursion: Recursion,
        watched: Iterable[int] = (),
        recorded: Sequence[StayKey] = (),
        one_of_many: bool = False,
    ) -> None:
        self.recursion, self.one_of_many = recursion, one_of_many
        self.net, self.graph, self.forks = recursion.net, recursion.graph, recursion.forks
        self.outputs = self.graph.copies_of(recursion.probe)  # a step has one cycle for each
        converting = {index: node.conversion for index, node in enumerate(self.graph.nodes) if node.conversion}
        self.conversions = list(dict.fromkeys(converting.values()))  # each has a table
        self.conversion_of = {node: self.conversions.index(conversion) for node, conversion in converting.items()}
        # The node whose time is taken off all others at a rebasing. With conversions it counts whole periods.
        self.origin = next((node for node, to in converting.items() if to.target is None), self.graph.output)
        self.watched = tuple(dict.fromkeys((self.graph.output, *self.outputs, *map(self.clock, watched), self.origin)))
        self._plan_draws()
        pairs: list[Pair] = []
        self.stays: dict[StayKey, slice] = {}  # each stay's slice of the pairs
        for name in dict.fromkeys([*recorded, *self.net.stays]):
            departures, arrivals = map(self.graph.copies_of, self.net.stays[name])
            self.stays[name] = slice(len(pairs), len(pairs) + len(departures))
            pairs += [Pair(left, came, self.turn_row(left)) for left, came in zip(departures, arrivals, strict=True)]
        self.pairs, self.recorded = tuple(pairs), max((self.stays[name].stop for name in recorded), default=0)

    def _plan_draws(self) -> None:
        """Give each delay its rows in a slab.

        If firings can be skipped, the slab holds the whole delay with its constant part, and 0 for a skipped firing.
        """
        graph, is_whole = self.graph, self.recursion.skips_firings
        copies: dict[tuple[str, str], list[int]] = {}
        # A fork's gate has a row of its own. Any other is drawn as a delay, which it has only in its firings.
        self.drawn_gates = [index for index, node in enumerate(graph.nodes) if node.opens]
        self.gates = {index: node.fork_gate for index, node in enumerate(graph.nodes) if node.fork_gate is not None}
        for node in graph.timed if is_whole else graph.random:
            copies.setdefault(graph.nodes[node][:2], []).append(node)
        # For each delay in `draws`, the nodes that add it.
        self.counting: dict[str, list[int]] = {}  # the copies of each gate that counts one product
        for gate in (gate for gate in self.drawn_gates if graph.nodes[gate].opens != Delay(ONE)):
            self.counting.setdefault(graph.nodes[gate].name, []).append(gate)
        others = ([gate] for gate in self.drawn_gates if graph.nodes[gate].opens == Delay(ONE))
        self.drawn = [*copies.values(), *self.counting.values(), *others]
        self.scales, self.shifts = [ZERO] * len(graph.nodes), [node.delay.shift for node in graph.nodes]
        self.standards: list[Delay] = []
        for nodes in self.drawn:
            delay = graph.nodes[nodes[0]].opens or graph.nodes[nodes[0]].delay
            scale, standard = delay.as_multiple() if is_whole else (delay.scale, delay.standard)
            self.standards.append(standard)
            for node in nodes:
                self.scales[node], self.shifts[node] = scale, ZERO if is_whole else delay.shift
        names = [graph.nodes[nodes[0]].name for nodes in self.drawn]
        firings = [Fraction(len(nodes), graph.nodes[nodes[0]].period) for nodes in self.drawn]
        self.draws = DrawPlan(list(zip(names, self.standards, strict=True)), firings)
        self.draw_rows = {self.drawn[index][copy]: row for row, (index, copy) in enumerate(self.draws.rows)}
        self.first_turn = len(self.draw_rows)
        first_gate = self.first_turn + (self.forks.strands if self.forks else 0)
        for gate, position in self.gates.items():
            self.draw_rows[gate], self.scales[gate] = first_gate + position, ONE
        for gate in self.drawn_gates:
            self.shifts[gate] = number(-NEVER)
        self.rows = max(first_gate + len(self.recursion.gates), 1)

    def clock(self, original: int) -> int:
        """The last of the graph's copies of the net's node `original`, which has its latest time."""
        return self.graph.copies_of(original)[-1]

    def period(self, original: int) -> int:
        """How many turns of its strand pass for each firing of the net's node `original`."""
        return self.recursion.periods[original] if self.recursion.periods else 1

    @property
    def output_period(self) -> int:
        return self.period(self.recursion.probe)

    @property
    def output_strand(self) -> int:
        return self.net.nodes[self.net.output].strand

    def cycles_per_step(self, design: Designs) -> float:
        """On average, in this one design."""
        return len(self.outputs) * float(self.forks.shares(design)[0, self.output_strand]) / self.output_period

    def output_at(self, cycle: int) -> int:
        """Which of the `outputs` ends this cycle, counted from 1."""
        return self.outputs[(cycle - 1) % len(self.outputs)]

    def turn_row(self, node: int) -> int | None:
        return self.first_turn + self.graph.nodes[node].strand if self.forks else None

    @cached_property
    def stacked(self) -> list[list[int]]:
        """For each stack of `draws`, a node of each of its delays."""
        return [[self.drawn[index][0] for index in members] for members in self.draws.members]

    @cached_property
    def work_rows(self) -> list[int]:
        """The rows of a step that hold the delays of transitions and places."""
        return [row for node, row in self.draw_rows.items() if self.graph.nodes[node].role != "gate"]

    @cached_property
    def watched_columns(self) -> dict[int, int]:
        return {node: column for column, node in enumerate(self.watched)}

    @cached_property
    def working(self) -> dict[str, list[int]]:
        """For each timed transition, the nodes that add its delay."""
        by_transition: dict[str, list[int]] = {}
        for node in (node for node in self.graph.timed if self.graph.nodes[node].role != "hold"):
            by_transition.setdefault(self.graph.nodes[node].name, []).append(node)
        return by_transition

    @cached_property
    def stride(self) -> int:
        """The most firings of a timed node in a step."""
        return max((len(self.graph.copies_of(node)) for node in self.net.timed), default=1)

    @cached_property
    def rebase_every(self) -> int:
        """The steps after which a common offset is taken off all times."""
        return max(_REBASE_EVERY // power_of_two(self.stride), 1)

    @cached_property
    def can_rebase(self) -> bool:
        """Whether every time follows from earlier ones. A node without inputs fires at 0, which no offset may move."""
        return len(set(self.graph.targets.tolist())) == len(self.graph.nodes)

    @cached_property
    def moves_as_one(self) -> bool:
        """Whether all clocks stay near the output's, so that one offset keeps them all small."""
        graph = self.graph
        together = set(graph.components[list(graph.timed)].tolist())
        inside = graph.components[graph.sources] == graph.components[graph.targets]
        inside &= (graph.sources != graph.targets) | np.isin(graph.sources, graph.timed)  # others only keep a maximum
        on_circuits = set(graph.components[graph.sources[inside]].tolist())
        return len(together) == 1 and on_circuits == together and self.can_rebase

    @cached_property
    def waited_for(self) -> list[int]:
        """The sources of the arcs that may hold several tokens."""
        return sorted({arc.source for arc in self.graph.arcs if not arc.lag.is_number or arc.lag.value > 1})

    @cached_property
    def begun(self) -> list[int]:
        """The nodes whose initial value may differ from 0."""
        return [index for index, node in enumerate(self.graph.nodes) if node.initial != ZERO]

    def largest_per_source(self, per_arc: np.ndarray) -> np.ndarray:
        """The largest value over the arcs out of each node, for each design; at least 1 for watched nodes."""
        largest = np.zeros((len(self.graph.nodes), len(per_arc)), np.int32)
        largest[list(self.watched)] = 1
        if per_arc.size:
            by_source = np.argsort(self.graph.sources, kind="stable")
            nodes, starts = np.unique(self.graph.sources[by_source], return_index=True)
            largest[nodes] = np.maximum(largest[nodes], np.maximum.reduceat(per_arc.T[by_source], starts))
        return largest.T

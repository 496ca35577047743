"""The one derivation of the recursion. Every kernel runs its result, and knows nothing else of a net.

1. `event_graph` gives a node for each transition, and `births` adds those that time a part or one product.
2. `pools` put overtaking firings back in order, at parallel servers and after `forks`.
3. `unfolding` copies each node for each of its firings in a step, which removes the arc weights. With forks, and for
   fractional tokens, `periodic` does that instead.
4. `retiming` lets the nodes behind a pool run some firings late, which removes the negative lags.
5. `conversions` take times from the working time of one calendar to that of another.

In the result each node is the latest of its inputs, at most its cap, plus its delay or else converted. Designs for
which no such recursion exists are refused, with the reason.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from jaxteg.analysis.event_graphs.event_graph import (
    Arc,
    EventGraph,
    Node,
    Stay,
    StayKey,
    columns,
    event_graph,
    rows_alike,
)
from jaxteg.analysis.event_graphs.liveness import empty_circuit, firing_orders
from jaxteg.analysis.event_graphs.obstacles import plain_obstacle
from jaxteg.analysis.event_graphs.unfolding import (
    INDEPENDENT,
    by_weights,
    has_weights,
    latest_needed,
    repetitions,
    unfolded,
    variable_spans,
    weighted,
)
from jaxteg.analysis.event_graphs.working_time import ALWAYS
from jaxteg.analysis.recursion.births import LEAD_TIME, with_births, with_products
from jaxteg.analysis.recursion.conversions import with_conversions
from jaxteg.analysis.recursion.forks import CROSSING, Fork, Forks, find_forks, merged_by, past_branches
from jaxteg.analysis.recursion.periodic import periodic
from jaxteg.analysis.recursion.pools import Gate, Pools, delayed_sources, looks_past
from jaxteg.analysis.recursion.retiming import least_offsets, retimed_lags
from jaxteg.model.calendars import repeat_together
from jaxteg.model.errors import InputError, listing
from jaxteg.model.expressions.tree import ONE, ZERO, Expr, number
from jaxteg.model.model import Model
from jaxteg.model.part_flow import part_flow
from jaxteg.model.products.in_order import overtakes
from jaxteg.model.space.designs import Designs, row_labels

Purpose = Literal["runs", "paths", "fractions"]

# Past these limits the event-driven kernel is about as fast.
MOST_BUSY = 64  # firings in progress at one transition, or tokens between a fork and its merge
MOST_BUSY_BEFORE_FORK = 16
MOST_POOLS = 256
MOST_SHIFTED = 2048  # tokens in a net with forks, whose history is moved in every step
MOST_SHIFTED_EACH = 64  # or this many tokens for each transition, if that is more
LEAST_YIELD = 0.02  # the least share of the steps in which the output must fire
_KEPT = 64  # recursions in a derivation's cache
_POOL_SIZES = np.array([0, 1, 2, 3, 5, 7, 11, 15, 23, 31, 47, MOST_BUSY - 1])  # few, so that searches compile seldom


@dataclass(frozen=True, eq=False)
class Recursion:
    """`graph` is what the kernels run. Its `copies` stand for the nodes of `net`, in which measures are defined."""

    net: EventGraph
    graph: EventGraph
    probe: int  # the node of `net` at which the output is read
    forks: Forks = field(default_factory=Forks)
    gates: tuple[Gate, ...] = ()
    is_staggered: bool = False  # whether some nodes run behind others
    periods: tuple[int, ...] = ()  # of the nodes of `net`, if any is above 1

    @property
    def skips_firings(self) -> bool:
        """Whether a step can pass in which a node does not fire. With conversions, replications may start late."""
        return self.is_staggered or bool(self.forks) or bool(self.periods) or self.graph.converts


class Derived(NamedTuple):
    """Some `rows` of a batch, and their recursion. `designs` has further columns that its lags read."""

    rows: np.ndarray
    recursion: Recursion
    designs: Designs
    offsets: np.ndarray  # (designs, nodes of the graph): the firings by which each runs behind its strand
    net_offsets: np.ndarray  # (designs, nodes of the net): the offset of each node's last copy


class Refusal(NamedTuple):
    """Some `rows` of a batch that have no recursion, and why."""

    rows: np.ndarray
    cause: str


class Derivation:
    """Derives the recursions of a net that has no `maxplus_obstacle`.

    The recursions get nodes for these `stays`, which may hold `LEAD_TIME`, and for these `starts`.
    The `purpose` is:

    - `runs` of the kernels.
    - `paths`, along which each input is compared with the others. Every node is kept, and an immediate one gets a
      server loop that never holds it up, so that each has a past of its own.
    - `fractions` of tokens near a design. Lags grow evenly with the tokens, and no server is left out as idle.
    """

    def __init__(
        self, model: Model, stays: Collection[StayKey] = (), starts: Collection[str] = (), purpose: Purpose = "runs"
    ) -> None:
        self.model, self.purpose, self.folds = model, purpose, purpose != "paths"
        lives: dict[StayKey, str] = {s: s.name for s in stays if isinstance(s, Stay) and s.kind == "life"}
        lives |= {LEAD_TIME: part_flow(model).exits[0]} if LEAD_TIME in stays else {}
        releases = model.releases if lives else ()
        net, self.forks = find_forks(model, event_graph(model, stays, [*starts, *releases]))
        net = with_products(model, with_births(model, net, lives) if lives else net)
        net = _with_loops(net) if purpose == "paths" else net
        self.probe = len(net.nodes)
        probe = Node(model.output, "output", strand=net.nodes[net.output].strand)
        self.net = replace(net, nodes=(*net.nodes, probe), arcs=(*net.arcs, Arc(net.output, self.probe)))
        self.is_plain = plain_obstacle(model) is None
        self._known: dict[object, Recursion] = {}

    @cached_property
    def plain(self) -> Recursion:
        """The one recursion that serves all designs of a net that `is_plain`."""
        return Recursion(self.net, self.net.folded() if self.folds else self.net, self.probe)

    @cached_property
    def converts(self) -> bool:
        """Whether its recursions convert times, so that the calendars' phase matters to a run."""
        return with_conversions(self.net, self.net, self.purpose != "runs")[0].converts

    def recursion(
        self, graph: EventGraph, gates: Sequence[Gate], is_staggered: bool, periods: Sequence[int]
    ) -> Recursion:
        """The recursion of a graph. Equal graphs get the same object, so that its compiled code is used again."""
        if len(self._known) > _KEPT:
            self._known.clear()
        slow = tuple(periods) if max(periods) > 1 else ()
        new = Recursion(self.net, graph, self.probe, self.forks, tuple(gates), is_staggered, slow)
        return self._known.setdefault((graph.nodes, graph.arcs, graph.copies, is_staggered), new)

    def refusals(self, designs: Designs) -> list[Refusal]:
        """The live designs that have no recursion."""
        return [] if self.is_plain else [outcome for outcome in self.derive(designs) if isinstance(outcome, Refusal)]

    def derive(self, designs: Designs, for_all: bool = False) -> Iterator[Derived | Refusal]:
        """Split the designs into groups that share a recursion or a refusal. A plain net's designs must all be live.

        `for_all` makes a recursion fit any tokens in the variables' ranges, with a pool cell for every server.
        """
        if self.is_plain:
            no_offsets = (np.zeros((len(designs), len(graph.nodes)), np.int8) for graph in (self.plain.graph, self.net))
            yield Derived(np.arange(len(designs)), self.plain, designs, *no_offsets)
            return
        for rows in by_weights(self.net, designs):
            try:
                graph = weighted(self.net, designs[int(rows[0])], past_branches(self.net, self.forks))
                if self.purpose == "paths" and self.forks and any(map(has_weights, graph.arcs)):
                    raise InputError("the net has arc weights, and tokens are routed at random")
                outcomes = list(_Sizing(self, graph, designs[rows], for_all).results())
            except InputError as error:
                outcomes = [Refusal(np.arange(len(rows)), error.cause)]
            yield from (outcome._replace(rows=rows[outcome.rows]) for outcome in outcomes if len(outcome.rows))


def _busy_column(end: int) -> str:
    """The name, which no variable can have, of the designs' column for the `busy` servers at this node."""
    return f"\0busy {end}"


class _Sizing:
    """Sizes the pools for designs with the same arc weights, and so derives their recursions.

    `merges` has the fork that each merge follows. For each design, `busy` has the most firings in progress at each
    transition that overtakes, and `held` the most tokens between each merge and its fork. All three are keyed by node.
    """

    def __init__(self, derivation: Derivation, graph: EventGraph, designs: Designs, for_all: bool) -> None:
        self.derivation, self.graph, self.designs, self.forks = derivation, graph, designs, derivation.forks
        self.lags, self.counts, self.for_all = graph.lags(designs), repetitions(graph), for_all
        self._ones, transitions = np.ones(len(designs), np.int64), derivation.model.transitions
        ends = [graph.ends[name] for name, transition in transitions.items() if overtakes(transition)]
        self.shortcuts, by_node = past_branches(graph, self.forks), {fork.node: fork for fork in self.forks}
        self.merges = {arc.target: by_node[arc.source] for arc in self.shortcuts}
        if len(ends) + len(self.merges) > MOST_POOLS:
            raise InputError(f"parts can overtake each other at more than {MOST_POOLS} points")
        self.busy = {end: self._servers(end) if for_all else self._most_between(end, end) for end in ends}
        self.held = {
            merge: self._most_between(fork.node, merge) if delayed_sources(graph, merge, fork) else self._ones
            for merge, fork in self.merges.items()
        }

    @cached_property
    def _within_strands(self) -> tuple[EventGraph, np.ndarray]:
        """The graph with the `shortcuts` in place of the arcs between strands, and its tokens."""
        kept = [index for index, arc in enumerate(self.graph.arcs) if arc.role not in CROSSING]
        arcs = *(self.graph.arcs[a] for a in kept), *self.shortcuts
        return replace(self.graph, arcs=arcs), np.pad(self.lags[:, kept], ((0, 0), (0, len(self.merges))))

    def _most_between(self, first: int, last: int, every: int = 1) -> np.ndarray:
        """For each design, how many firings of `first` can have started that `last` has not followed yet.

        The count is taken only at the firings whose number is a multiple of `every`.
        """
        firings = np.arange(0, self.counts[first], every)
        needed = latest_needed(*self._within_strands, first, firings).get(last, INDEPENDENT)
        return np.maximum((firings - needed).max(-1), self._ones)

    def _servers(self, end: int) -> np.ndarray:
        servers = self.derivation.model.transitions[self.graph.nodes[end].name].servers
        return np.rint(columns([servers or number(-INDEPENDENT)], self.designs)[:, 0]).astype(np.int64)

    def _limits(self) -> Iterator[tuple[np.ndarray, str]]:
        """The designs that are past each limit, and the reason."""
        for end, busy in self.busy.items():
            most = MOST_BUSY_BEFORE_FORK if any(fork.node == end for fork in self.merges.values()) else MOST_BUSY
            yield busy > most, f'transition "{self.graph.nodes[end].name}" can have over {most} random firings at once'
        for merge, held in self.held.items():
            name, place = self.graph.nodes[merge].name, self.merges[merge].place
            yield held > MOST_BUSY, f'over {MOST_BUSY} tokens can overtake each other between "{place}" and "{name}"'
        if self.derivation.converts:
            of_stays = (stay.calendar for stay in self.graph.stays if isinstance(stay, Stay))
            calendars = {*self.graph.own_calendars.values(), *of_stays} - {ALWAYS}
            drift_apart = np.zeros(len(self.designs), bool)
            for _, rows in rows_alike((calendar.period for calendar in calendars), self.designs):
                drift_apart[rows] = not repeat_together(calendars, self.designs[int(rows[0])])
            yield drift_apart, "its calendars take too long to repeat together"
        if self.forks:
            is_place = [arc.role in ("place", "room") for arc in self.graph.arcs]
            shares, tokens = self.forks.shares(self.designs), self.lags[:, is_place].sum(1)
            most = max(MOST_SHIFTED, MOST_SHIFTED_EACH * len(self.derivation.model.transitions))
            yield tokens > most, f"tokens are routed at random, and the net holds over {most:,} of them"
            rare = shares[:, self.graph.nodes[self.graph.output].strand] < LEAST_YIELD
            yield rare, f"under {LEAST_YIELD:.0%} of the randomly routed tokens reach the output"
            for fork in self.forks:
                ways = shares[:, [branch.strand for branch in fork.branches]].sum(1)
                yield (ways == 0) & (shares[:, fork.strand] > 0), f'every way out of "{fork.place}" has a weight of 0'

    def _looked_past(self, merge: int, fork: Fork) -> np.ndarray:
        """By design, the busy servers before the fork if the merge looks into their pool (`looks_past`); else 1."""
        return self.busy.get(fork.node, self._ones) if looks_past(self.graph, merge, fork) else self._ones

    def _clearing(self, merge: int, fork: Fork, rows: np.ndarray) -> list[Arc]:
        """The arcs that take a whole batch from the merge, before any token of the next batch can have started."""
        batches = (arc for arc in self.graph.arcs if arc.source == merge and arc.takes != ONE and arc.lag == ZERO)
        return [
            arc for arc in batches if (self._most_between(fork.node, merge, round(arc.takes.value))[rows] == 1).all()
        ]

    def results(self) -> Iterator[Derived | Refusal]:
        left = np.ones(len(self.designs), bool)
        for beyond, cause in self._limits():
            yield Refusal(np.flatnonzero(left & beyond), cause)
            left &= ~beyond
        labels = row_labels((self._looked_past(*merge_and_fork) for merge_and_fork in self.merges.items()), len(left))
        for label in np.unique(labels[left]):
            yield from self._retimed(np.flatnonzero(left & (labels == label)))

    def _pooled(self, rows: np.ndarray) -> tuple[Pools, Designs]:
        """The graph with every kind of pool added, and these designs with a column for each pool's size."""
        pools, values = Pools(self.graph), dict(self.designs[rows].columns)

        def sized(name: str, counts: np.ndarray) -> tuple[Expr, int]:
            values[name] = counts[rows]
            return Expr("name", value=name), int(_POOL_SIZES[np.searchsorted(_POOL_SIZES, counts[rows].max() - 1)])

        for end, busy in self.busy.items():
            most, cells = sized(_busy_column(end), busy)
            if self.derivation.purpose != "fractions":
                pools.limit_servers(end, most)
            pools.add_servers(end, most, cells)
        for merge, fork in self.merges.items():
            held = sized(f"\0held {merge}", self.held[merge])
            looked_past = int(self._looked_past(merge, fork)[rows[0]])
            pools.add_merge(merge, fork, *held, looked_past, self._clearing(merge, fork, rows))
        return pools, Designs(values, len(rows))

    def _retimed(self, rows: np.ndarray) -> Iterator[Derived | Refusal]:
        """Add the pools, remove the arc weights and then the negative lags. A design that this fails for is refused."""
        derivation, net, (pools, designs) = self.derivation, self.derivation.net, self._pooled(rows)
        if self.forks or derivation.purpose == "fractions":
            graph = periodic(pools.graph)
        else:
            graph = unfolded(pools.graph, variable_spans(derivation.model, designs), None if self.for_all else designs)
        lags, probes = graph.lags(designs), [(derivation.probe,), *net.stays.values()]
        together = [[copy for node in nodes for copy in graph.copies_of(node)] for nodes in probes]
        offsets, fits = least_offsets(graph, lags, together)
        lags = retimed_lags(graph, lags, offsets)
        fits &= self._keeps_step(graph, offsets)
        if (is_unknown := fits & ~self._knows_products(graph, offsets)).any():
            yield Refusal(
                rows[is_unknown], "products matter behind both random routing and a batch or parallel servers"
            )
            rows, designs, lags, offsets, fits = (part[~is_unknown] for part in (rows, designs, lags, offsets, fits))
        if fits.any():
            fits[fits] = firing_orders(graph, lags[fits]).live
        if not fits.all():
            yield Refusal(rows[~fits], self._shortage(graph, lags[~fits][0], designs[~fits][0]))
        if not fits.any():
            return
        last_copies = [graph.copies_of(node)[-1] for node in range(len(net.nodes))]
        graph, designs = _with_lags(graph, lags[fits], designs[fits], derivation.model)
        offsets, net_offsets, is_staggered = offsets[fits], offsets[fits][:, last_copies], bool(offsets[fits].any())
        periods = [node.period for node in graph.nodes[: len(net.nodes)]]
        graph, fires_with = with_conversions(net, graph, derivation.purpose != "runs", is_staggered)
        offsets = offsets[:, fires_with]
        if derivation.folds:
            graph, offsets = graph.folded(), offsets[:, graph.essential()]
        recursion = derivation.recursion(graph, pools.gates, is_staggered, periods)
        yield Derived(rows[fits], recursion, designs, offsets, net_offsets)

    def _keeps_step(self, graph: EventGraph, offsets: np.ndarray) -> np.ndarray:
        """Whether each token goes from its fork to its merge within one step."""
        keeps = np.ones(len(offsets), bool)
        for merge in self.merges:
            for source in merged_by(self.graph, merge):
                above = len(self.forks.leading_to(graph.nodes[merge].strand))
                between = self.forks.leading_to(graph.nodes[source].strand)[above + 1 :]
                keeps &= ~offsets[:, [source, *(fork.node for fork in between)]].any(1)
        for arc in (arc for arc in graph.arcs if arc.role == "branch"):
            last_fork = self.forks.leading_to(graph.nodes[arc.target].strand)[-1]
            keeps &= offsets[:, arc.source] == offsets[:, last_fork.node]
        return keeps

    def _knows_products(self, graph: EventGraph, offsets: np.ndarray) -> np.ndarray:
        """Whether each node on a branch that draws by product fires in the step in which its part is routed."""
        in_step = []
        for index, node in enumerate(graph.nodes):
            if node.strand and any(variate.mix for variate in (node.opens or node.delay).variates()):
                in_step += [index, *(fork.node for fork in self.forks.leading_to(node.strand)[1:])]
        return offsets[:, in_step].sum(1) == 0

    def _shortage(self, graph: EventGraph, lag: np.ndarray, design: dict[str, float]) -> str:
        """Why one design has no recursion."""
        crowded = [graph.nodes[graph.copies_of(end)[0]].name for end in self.busy if design[_busy_column(end)] > 1]
        if not crowded:
            circuit = empty_circuit(graph, lag.clip(min=0))
            if not circuit:
                return "the parts of one batch are routed at random, so they cannot all move on in one step"
            return f"the circuit through {listing(graph.transitions_on(circuit))} holds too few tokens"
        if self.forks:
            return f"parts overtake each other both at a random choice and at {listing(crowded)}, on one circuit"
        return f"a circuit holds too few tokens for the parallel servers on it (among {listing(crowded)})"


def _with_lags(graph: EventGraph, lags: np.ndarray, designs: Designs, model: Model) -> tuple[EventGraph, Designs]:
    """The graph with these retimed lags, and the designs with a column for each lag that no expression gives."""
    arcs, values, shifts = [], dict(designs.columns), lags - graph.lags(designs)
    is_even, is_shifted_evenly = ((table == table[0]).all(0) for table in (lags, shifts))
    for index, arc in enumerate(graph.arcs):
        reads_variables = not model.variables.keys().isdisjoint(arc.lag.leaves("name"))
        if is_even[index] and not reads_variables:
            lag = number(lags[0, index])
        elif is_shifted_evenly[index]:
            lag = arc.lag + number(shifts[0, index])
        else:
            values[f"\0lag {index}"], lag = lags[:, index], Expr("name", value=f"\0lag {index}")
        arcs.append(arc._replace(lag=lag))
    return replace(graph, arcs=tuple(arcs)), Designs(values, len(designs))


def _with_loops(net: EventGraph) -> EventGraph:
    served = {arc.target for arc in net.arcs if arc.role == "server"}
    loops = (Arc(n, n, ONE, "server") for n, node in enumerate(net.nodes) if n not in served and node.delay.is_zero)
    return replace(net, arcs=(*net.arcs, *(loop for loop in loops if net.nodes[loop.source].role != "merge")))

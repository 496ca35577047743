"""What the structure of a model says about its runs, for each design: time scales, overloads, clocks and deadlocks."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from typing import Generic, TypeVar

import numpy as np

from jaxteg.analysis.event_graphs.event_graph import EventGraph, columns, event_graph, rows_alike
from jaxteg.analysis.event_graphs.growth import bridge_loads, bridges, growing_places
from jaxteg.analysis.event_graphs.obstacles import structural_obstacle
from jaxteg.analysis.general_nets.deadlock import reachable_deadlock
from jaxteg.analysis.general_nets.event_net import EventNet, event_net
from jaxteg.analysis.general_nets.flow import Flow, OpenQueue
from jaxteg.analysis.general_nets.long_queues import collapsing, doubtful, with_second_steady_state
from jaxteg.analysis.general_nets.rarity import delay_rarity, route_rarity, slowest_delay, switches_rarely
from jaxteg.analysis.general_nets.speeds import design_inputs, thresholds, typical_means
from jaxteg.analysis.periods import circuit_periods, clock_period, clocks, lot_period
from jaxteg.analysis.time_scales import TimeScales
from jaxteg.model import limits
from jaxteg.model.expressions.scope import reads
from jaxteg.model.expressions.tree import ONE, Expr
from jaxteg.model.model import Model
from jaxteg.model.moments import mean_delays, moments
from jaxteg.model.rounding import CLOSE, TINY
from jaxteg.model.space.designs import Designs, spread_rows

_ORDER_CYCLES = 4  # an inventory regenerates with each order, so this many order cycles count as its `stock`
_LARGEST_STOCK = 2**19  # reviews: a run does not wait longer for an inventory that hardly ever orders
_STEADY = 0.3  # the coefficient of variation from which a delay soon puts its servers out of step
_KEPT_DESIGNS = 2**16
_CHECKED_DESIGNS, _CHECKED_FOR_TRAPS = 32, 8

_Answer = TypeVar("_Answer")


class Theory:
    """Time scales, overloads, clocks and deadlocks for a model's designs. Answers are cached, since searches repeat."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._structures: dict[Model, _Structure] = {}

    def _parts(self, designs: Designs) -> Iterator[tuple[_Structure, np.ndarray]]:
        for model, rows in self.model.parts(designs):
            if model not in self._structures:
                self._structures[model] = _structure_of(model)
            yield self._structures[model], rows

    def time_scales(self, designs: Designs, periodic: bool = True) -> TimeScales:
        """The time scales of live designs. Without `periodic`, which takes some work, the period may be left at 1."""
        scales = TimeScales.blank(len(designs))
        for structure, rows in self._parts(designs):
            scales.put(rows, structure.time_scales(designs[rows], periodic))
        return scales

    def overloaded(self, designs: Designs, growing: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """By place, a flag for each design: it provably grows without limit, or a run saw it `growing`."""
        overloads = {place: flags.copy() for place, flags in growing.items()}
        for structure, rows in self._parts(designs):
            seen = {place: flags[rows] for place, flags in growing.items()}
            for place, flags in structure.overloaded(designs[rows], seen).items():
                overloads.setdefault(place, np.zeros(len(designs), bool))[rows] |= flags
        return overloads

    def doubtful_queues(self, designs: Designs) -> list[str]:
        """The places that a guard or a speed might overload once they are long, in any of these designs."""
        places: list[str] = []
        for model, rows in self.model.parts(designs):
            if (net := event_net(model)).formulas:
                places += (place for design in designs[rows] for place in doubtful(Flow(net, design)))
        return list(dict.fromkeys([*places, *self.trapping_queues(designs)]))

    def trapping_queues(self, designs: Designs) -> dict[str, int]:
        """The places with a second steady state, each with a row that shows it. A large batch is only sampled."""
        row_of: dict[str, int] = {}
        checked = spread_rows(len(designs), _CHECKED_FOR_TRAPS)
        for model, rows in self.model.parts(designs[checked]):
            rules = (rule for transition in model.transitions.values() for rule in (transition.guard, transition.speed))
            for row in checked[rows].tolist() if any(reads(rule, "tokens") for rule in rules) else ():
                row_of = dict.fromkeys(with_second_steady_state(model, designs[row]), row) | row_of
        return row_of

    def deadlocks(self, designs: Designs) -> dict[int, dict[str, int]]:
        """By row, a marking that chance can lead to and that stops the output. A large batch is only sampled."""
        markings: dict[int, dict[str, int]] = {}
        checked = spread_rows(len(designs), _CHECKED_DESIGNS)
        for structure, rows in self._parts(designs[checked]):
            for row, marking in structure.deadlocks(designs[checked[rows]]):
                markings[int(checked[rows[row]])] = marking
        return dict(sorted(markings.items()))

    def longest_jobs(self, designs: Designs) -> np.ndarray:
        """By design, the longest mean among delays so steady that their servers can stay in step; 0 without any."""
        longest = np.zeros(len(designs))
        for model, rows in self.model.parts(designs):
            steady = [t.delay for t in model.transitions.values() if not (t.races and t.servers is None)]
            for delay in dict.fromkeys(delay for delay in steady if not delay.is_zero and not delay.is_exponential):
                job = moments(delay, designs[rows].columns)
                longest[rows] = np.maximum(longest[rows], job.mean * (job.variance < (_STEADY * job.mean) ** 2))
        return longest

    def clock_periods(self, designs: Designs) -> np.ndarray:
        """The time after which each design's shifts or timetable repeat; 0 if it has none."""
        periods = np.zeros(len(designs))
        for structure, rows in self._parts(designs):
            periods[rows] = structure.clock_periods(designs[rows])
        return periods


@lru_cache(maxsize=32)
def theory_of(model: Model) -> Theory:
    return Theory(model)


class _Structure:
    """The questions of `Theory`, for one kind of model without choices."""

    def __init__(self, model: Model) -> None:
        self.model = model

    def time_scales(self, designs: Designs, periodic: bool) -> TimeScales:
        raise NotImplementedError

    def overloaded(self, designs: Designs, seen: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {}

    def deadlocks(self, designs: Designs) -> Iterator[tuple[int, dict[str, int]]]:
        return iter(())

    def clock_periods(self, designs: Designs) -> np.ndarray:
        """The joint period of the calendars. Even if only a measure reads them, a run must cover every stretch."""
        if not self.model.calendars:
            return np.zeros(len(designs))
        return np.array([clock_period(event_net(self.model), [], design) for design in designs])


class _Inventory(_Structure):
    def time_scales(self, designs: Designs, periodic: bool) -> TimeScales:
        model, scales = self.model, TimeScales.blank(len(designs))
        delays = [transition.delay for transition in model.transitions.values()]
        interval, size, lead, review = mean_delays(delays, designs).T
        low, high, initial = columns((model.inventory[name] for name in ("s", "S", "initial")), designs).T
        order_cycle = (high - low + abs(initial - high)) * interval / np.maximum(size, TINY) + lead
        scales.stock = (_ORDER_CYCLES * order_cycle / review).clip(max=_LARGEST_STOCK)
        scales.rarity = delay_rarity(delays, designs, np.ones(len(delays)))
        return scales


class _EventGraphTheory(_Structure):
    @cached_property
    def graph(self) -> EventGraph:
        return event_graph(self.model)

    def time_scales(self, designs: Designs, periodic: bool) -> TimeScales:
        graph, scales = self.graph, TimeScales.blank(len(designs))
        lags, means = graph.lags(designs), graph.means(designs)
        scales.stock = lags[:, [arc.role != "server" or arc.lag != ONE for arc in graph.arcs]].sum(1, dtype=float)
        scales.rarity = delay_rarity([node.delay for node in graph.nodes], designs, np.ones(len(graph.nodes)))
        scales.slowest, scales.clock_period = slowest_delay(means), self.clock_periods(designs)
        if periodic:
            scales.period = circuit_periods(graph, designs)
        if crossing := bridges(graph):
            loads, variances = bridge_loads(graph, means, lags), graph.variances(designs)
            for column, a in enumerate(crossing):
                arc, pace = graph.arcs[a], np.maximum(loads.pace[:, column], TINY)
                sides = graph.upstream(arc.source), graph.components == graph.components[arc.target]
                # Parallel servers vary no more than one as fast as all of them.
                spread = variances / np.maximum(means, pace[:, None]) ** 2
                variability = sum(spread[:, side].max(1) for side in sides)
                scales.add_queue(slice(None), loads.load[:, column], np.asarray(variability), lags[:, a])
                scales.rising[arc.name] = lags[:, a] == 0
        return scales

    def overloaded(self, designs: Designs, seen: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return growing_places(self.graph, designs)


@dataclass(frozen=True)
class _Question(Generic[_Answer]):
    """A function of one design that depends only on some `inputs`. Designs that agree on those share one answer."""

    inputs: list[Expr]
    work_out: Callable[[Mapping[str, float]], _Answer]
    known: dict[bytes, _Answer] = field(default_factory=dict)

    def answers(self, designs: Designs) -> Iterator[tuple[np.ndarray, _Answer]]:
        """Each group of rows that agree on the inputs, with its answer."""
        for key, rows in rows_alike(self.inputs, designs):
            if len(self.known) > _KEPT_DESIGNS:
                self.known.clear()
            if key not in self.known:
                self.known[key] = self.work_out(designs[int(rows[0])])
            yield rows, self.known[key]


@dataclass(frozen=True)
class _Routing:
    """What follows from a design's arcs and weights alone."""

    visits: np.ndarray  # each activity's firings per cycle
    period: int  # in cycles
    open_places: frozenset[str]  # the places without a bound
    switches: bool  # see `switches_rarely`


def _routing(net: EventNet, design: Mapping[str, float]) -> _Routing:
    flow = Flow(net, design)
    visits = flow.visits()
    places = frozenset(counter.name for counter, is_open in zip(net.counters, flow.unbounded, strict=True) if is_open)
    return _Routing(visits, lot_period(flow, visits), places, switches_rarely(flow, visits))


def _open_queues(net: EventNet, design: Mapping[str, float]) -> list[OpenQueue]:
    flow = Flow(net, design)
    return [*flow.queues(), *collapsing(flow)]


class _GeneralNetTheory(_Structure):
    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.net = net = event_net(model)
        activities, circuits = net.activities, clocks(net)
        routing_inputs = [*net.amounts, *(e for a in activities for e in (a.weight, a.priority))]
        untimed_inputs = [*routing_inputs, *(c.tokens for c in net.counters), *(a.servers or ONE for a in activities)]
        timed_inputs = [*untimed_inputs, *(e for a in activities for e in a.delay.expressions()), *design_inputs(net)]
        self.keeps_time = bool(circuits or net.calendars)
        self.is_open = any(not activity.needs and not activity.below for activity in activities)
        self._routing = _Question(routing_inputs, partial(_routing, net))
        self._deadlock = _Question(untimed_inputs, partial(reachable_deadlock, net))
        self._queues = _Question(timed_inputs, partial(_open_queues, net))
        self._clock_period = _Question(timed_inputs, partial(clock_period, net, circuits))

    def time_scales(self, designs: Designs, periodic: bool) -> TimeScales:
        net, scales = self.net, TimeScales.blank(len(designs))
        delays = [activity.delay for activity in net.activities]
        means, tokens = typical_means(net, designs), columns((counter.tokens for counter in net.counters), designs)
        scales.stock = tokens.sum(1) + abs(columns(thresholds(net), designs)).clip(max=limits.TOKENS_IN_PLACE).sum(1)
        traces = (means * [delay.firings or 0 for delay in delays]).max(1)
        scales.slowest, scales.clock_period = np.maximum(slowest_delay(means), traces), self.clock_periods(designs)
        for rows, routing in self._routing.answers(designs):
            scales.period[rows] = routing.period
            scales.rarity[rows] = np.maximum(
                route_rarity(routing.visits, routing.switches, means[rows]),
                delay_rarity(delays, designs[rows], routing.visits),
            )
            for column, place in enumerate(self.model.places):
                if place in routing.open_places and not net.formulas:  # a rule could make a full queue drain faster
                    scales.rising.setdefault(place, np.zeros(len(designs), bool))[rows] = tokens[rows, column] == 0
        for rows, queue in self._each_queue(designs):
            waiting = tokens[rows][:, [c.role == "place" and c.name in queue.places for c in net.counters]]
            variability = np.array(queue.variability * queue.cycles_per_arrival)
            scales.add_queue(rows, np.array(queue.load), variability, waiting.sum(1))
        return scales

    def _each_queue(self, designs: Designs) -> Iterator[tuple[np.ndarray, OpenQueue]]:
        for rows, queues in self._queues.answers(designs) if self.is_open else ():
            yield from ((rows, queue) for queue in queues)

    def overloaded(self, designs: Designs, seen: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The overloaded queues, except behind another that grows: a load assumes that all arrivals get through."""
        heavy = [(rows, queue) for rows, queue in self._each_queue(designs) if queue.load > 1 - CLOSE]
        throttled = {place: flags.copy() for place, flags in seen.items()}
        for rows, queue in heavy:
            for place in queue.places:
                throttled.setdefault(place, np.zeros(len(designs), bool))[rows] = True
        overloads: dict[str, np.ndarray] = {}
        for rows, queue in heavy:
            if len(queue.places) == 1 and (queue.load > 1 + CLOSE or queue.is_random):
                behind = np.any([throttled[place][rows] for place in queue.fed_by & throttled.keys()], 0)
                overloads.setdefault(queue.places[0], np.zeros(len(designs), bool))[rows] |= ~behind
        return overloads

    def deadlocks(self, designs: Designs) -> Iterator[tuple[int, dict[str, int]]]:
        for rows, marking in self._deadlock.answers(designs):
            if marking is not None:
                yield from ((row, marking) for row in rows.tolist())

    def clock_periods(self, designs: Designs) -> np.ndarray:
        periods = np.zeros(len(designs))
        for rows, period in self._clock_period.answers(designs) if self.keeps_time else ():
            periods[rows] = period
        return periods


def _structure_of(model: Model) -> _Structure:
    if model.inventory:
        return _Inventory(model)
    return _GeneralNetTheory(model) if structural_obstacle(model) else _EventGraphTheory(model)

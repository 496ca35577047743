"""What the structure of a model says about its runs, for each design: time scales, overloads, clocks and deadlocks."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import chain
from typing import Generic, TypeVar

import numpy as np

from jaxteg.analysis.event_graphs.event_graph import EventGraph, event_graph, rows_alike
from jaxteg.analysis.event_graphs.growth import growing_places
from jaxteg.analysis.event_graphs.obstacles import structural_obstacle
from jaxteg.analysis.general_nets.deadlock import reachable_deadlock
from jaxteg.analysis.general_nets.event_net import EventNet, event_net
from jaxteg.analysis.general_nets.flow import Flow, OpenQueue
from jaxteg.analysis.general_nets.long_queues import doubtful, open_queues, with_second_steady_state
from jaxteg.analysis.general_nets.speeds import design_inputs
from jaxteg.analysis.periods import clock_period, clocks
from jaxteg.analysis.time_scales import Routing, TimeScales, event_graph_scales, general_net_scales, inventory_scales
from jaxteg.model.expressions.scope import reads
from jaxteg.model.expressions.tree import ONE, Expr
from jaxteg.model.model import Model
from jaxteg.model.moments import moments
from jaxteg.model.rounding import CLOSE
from jaxteg.model.space.designs import Designs, spread_rows

_STEADY = 0.3  # the coefficient of variation from which a delay soon puts its servers out of step
_KEPT_DESIGNS = 2**16
_CHECKED_DESIGNS, _CHECKED_FOR_TRAPS = 32, 8

_Answer = TypeVar("_Answer")


class Theory:
    """Time scales, overloads, clocks and deadlocks for a model's designs. Answers are cached, since searches repeat."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._forms: dict[Model, EventGraph | _GeneralNet] = {}

    def _parts(self, designs: Designs) -> Iterator[tuple[Model, EventGraph | _GeneralNet, np.ndarray]]:
        """Each alternative among the designs, the form of its net, and its rows. An inventory has no net."""
        for model, rows in () if self.model.inventory else self.model.parts(designs):
            if model not in self._forms:
                self._forms[model] = _GeneralNet(event_net(model)) if structural_obstacle(model) else event_graph(model)
            yield model, self._forms[model], rows

    def time_scales(self, designs: Designs, periodic: bool = True) -> TimeScales:
        """The time scales of live designs. Without `periodic`, which takes some work, the period may be left at 1."""
        if self.model.inventory:
            return inventory_scales(self.model, designs)
        scales = TimeScales.blank(len(designs))
        for _, form, rows in self._parts(designs):
            part = designs[rows]
            if isinstance(form, EventGraph):
                scales.put(rows, event_graph_scales(form, part, periodic))
            else:
                scales.put(rows, general_net_scales(form.net, part, form.routing.answers(part), form.queues(part)))
        scales.clock_period = self.clock_periods(designs)
        return scales

    def overloaded(self, designs: Designs, growing: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """By place, a flag for each design: the place provably grows without limit, or a run saw it `growing`."""
        overloads = {place: flags.copy() for place, flags in growing.items()}
        for _, form, rows in self._parts(designs):
            part, seen = designs[rows], {place: flags[rows] for place, flags in growing.items()}
            proved = growing_places(form, part) if isinstance(form, EventGraph) else form.overloaded(part, seen)
            for place, flags in proved.items():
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
        for _, form, rows in self._parts(designs[checked]):
            # An event graph's deadlock needs no chance, and `Circuits` finds it. The search knows nothing of products.
            if isinstance(form, _GeneralNet) and not form.net.parts:
                for alike, marking in form.deadlock.answers(designs[checked[rows]]):
                    if marking is not None:
                        markings |= dict.fromkeys(checked[rows[alike]].tolist(), marking)
        return dict(sorted(markings.items()))

    def longest_jobs(self, designs: Designs) -> np.ndarray:
        """By design, the longest mean among delays so steady that their servers can stay in step; 0 without any."""
        longest = np.zeros(len(designs))
        for model, rows in self.model.parts(designs):
            steady = [d for t in model.transitions.values() if not (t.races and t.servers is None) for d in t.delays]
            for delay in dict.fromkeys(delay for delay in steady if not delay.is_zero and not delay.is_exponential):
                job = moments(delay, designs[rows].columns)
                longest[rows] = np.maximum(longest[rows], job.mean * (job.variance < (_STEADY * job.mean) ** 2))
        return longest

    def planned_stops(self, designs: Designs) -> dict[str, np.ndarray]:
        """By transition and design, the mean length of a line's stops that come at steady intervals; else 0."""
        lengths: dict[str, np.ndarray] = {}
        for model, rows in self.model.parts(designs):
            for interval, stops in _stops_by_age(model):
                every = moments(model.transitions[interval].delay, designs[rows].columns)
                for stop in stops:
                    takes = moments(model.transitions[stop].delay, designs[rows].columns).mean
                    is_steady = every.variance < (_STEADY * every.mean) ** 2
                    lengths.setdefault(stop, np.zeros(len(designs)))[rows] = takes * is_steady
        return lengths

    def clock_periods(self, designs: Designs) -> np.ndarray:
        """The time after which each design's shifts or timetable repeat; 0 if it has none.

        A calendar counts even if only a measure reads it, since a run must then cover every stretch.
        """
        periods = np.zeros(len(designs))
        for model, form, rows in self._parts(designs):
            if isinstance(form, _GeneralNet) and form.keeps_time:
                for alike, period in form.clock_period.answers(designs[rows]):
                    periods[rows[alike]] = period
            elif model.calendars:
                periods[rows] = [clock_period(event_net(model), [], design) for design in designs[rows]]
        return periods


def _stops_by_age(model: Model) -> Iterator[tuple[str, list[str]]]:
    """For each cause whose age the net follows: a transition that takes its interval, and those that take its stops."""
    if (line := model.line) is not None and model.transitions.keys() >= line.transitions:
        for station in (station for station in line.stations.values() if station.has_machines_apart):
            for cause in station.causes:
                yield line.age_of(station, cause), list(chain.from_iterable(line.stops_of(station, cause).values()))


@lru_cache(maxsize=32)
def theory_of(model: Model) -> Theory:
    return Theory(model)


@dataclass(frozen=True)
class _SharedAnswers(Generic[_Answer]):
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


class _GeneralNet:
    """A net that is not an event graph, with the questions about it that take a linear programme or a search."""

    def __init__(self, net: EventNet) -> None:
        self.net, activities, circuits = net, net.activities, clocks(net)
        routing_inputs = [*net.amounts, *(e for a in activities for e in (a.weight, a.priority))]
        routing_inputs += net.parts.inputs_of_traffic() if net.parts else ()
        untimed_inputs = [*routing_inputs, *(c.tokens for c in net.counters), *(a.servers or ONE for a in activities)]
        timed_inputs = [*untimed_inputs, *(e for a in activities for e in a.delay.expressions()), *design_inputs(net)]
        self.keeps_time = bool(circuits or net.calendars)
        self.is_open = any(not activity.needs and not activity.below for activity in activities)
        self.routing = _SharedAnswers(routing_inputs, partial(Routing.of, net))
        self.deadlock = _SharedAnswers(untimed_inputs, partial(reachable_deadlock, net))
        self.clock_period = _SharedAnswers(timed_inputs, partial(clock_period, net, circuits))
        self._queues = _SharedAnswers(timed_inputs, partial(open_queues, net))

    def queues(self, designs: Designs) -> Iterator[tuple[np.ndarray, OpenQueue]]:
        """Each open queue, with the rows of the designs that have it."""
        for rows, queues in self._queues.answers(designs) if self.is_open else ():
            yield from ((rows, queue) for queue in queues)

    def overloaded(self, designs: Designs, seen: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """By place, the designs in which the place is provably an overloaded queue.

        The queue must be a single place, with a load above 1, or of exactly 1 if the queue `is_random`.
        A load assumes that all arrivals get through. So a queue is left out if one before it is overloaded too, or
        was `seen` to grow in a run.
        """
        heavy = [(rows, queue) for rows, queue in self.queues(designs) if queue.load > 1 - CLOSE]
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

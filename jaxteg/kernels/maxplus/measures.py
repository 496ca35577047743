"""Which measures the recursion can give, what a kernel must sum for them, and the measures from those sums."""

from __future__ import annotations

from itertools import permutations
from typing import NamedTuple

import numpy as np

from jaxteg.analysis.event_graphs.event_graph import EventGraph, Stay, StayKey, columns
from jaxteg.analysis.event_graphs.growth import bridges
from jaxteg.analysis.event_graphs.working_time import (
    ALWAYS,
    averaged,
    has_working_time,
    mean_value,
    simplified,
    values_of,
    while_open,
)
from jaxteg.analysis.recursion.births import LEAD_TIME, follows_losses, keeps_count, order_obstacle
from jaxteg.analysis.recursion.forks import Forks
from jaxteg.kernels.interface import Ratio
from jaxteg.kernels.maxplus.batch import Batch
from jaxteg.kernels.maxplus.durations import Asked
from jaxteg.kernels.maxplus.readings import Readings
from jaxteg.model.calendars import Calendar
from jaxteg.model.errors import shorten
from jaxteg.model.expressions.scope import parsed, reads
from jaxteg.model.expressions.tree import ONE, ZERO, apply, summands
from jaxteg.model.measures import OF_DUE_DATES, OF_DURATION, OF_FORMULA, OF_PARTS, OF_PLACE, OF_TRANSITION, Measure
from jaxteg.model.model import Model
from jaxteg.model.moments import repair_share
from jaxteg.model.part_flow import part_flow, parts_carried
from jaxteg.model.products.in_order import PartOrder, overtakes, part_order
from jaxteg.model.rounding import TINY

_OF_WORK = ("utilization", "down")


class _Weighted(NamedTuple):
    """A formula that is a calendar's value, times the tokens in some places if there are any."""

    calendar: Calendar
    places: list[str]


def _by_calendar(model: Model, measure: Measure) -> _Weighted | None:
    """The formula of a `share` or an `average` in that form, if it has it."""
    formula = model.scope.formula(parsed(measure.subject), "places")
    formula = apply("!=", formula, ZERO) if measure.kind == "share" else formula
    if calendar := values_of(model, formula):
        return _Weighted(calendar, [])
    for tokens, weight in permutations(formula.args) if formula.op == "*" and len(formula.args) == 2 else ():
        places = [name for term in summands(tokens) if term.op == "measure" for name in reads(term, "tokens")]
        are_passed = len(places) == len(summands(tokens)) and all(model.places[name].targets for name in places)
        if are_passed and (calendar := values_of(model, weight)) and has_working_time(model, calendar):
            return _Weighted(calendar, places)
    return None


def measure_obstacle(model: Model, measure: Measure, is_finite: bool) -> str | None:
    """Why the recursion cannot give this measure of one structure, or None if it can."""
    (base, product), kind, name = measure.base.of_all(model.products, model.transitions), measure.kind, shorten(measure)
    if kind == "during" or (kind in OF_FORMULA and (is_finite or _by_calendar(model, measure) is None)):
        return f"{name} needs the marking at every instant"
    if base.kind in ("answered", "makespan", "time_to", *OF_DUE_DATES):
        return f"{name} is measured only event by event"
    if kind in (*OF_PARTS, "waited", *OF_DURATION) and is_finite:
        return f"{name} needs each part to be followed in a run that ends"
    cause = order_obstacle(model) if base.kind == "lead_time" else None
    cause = _product_obstacle(model, measure) if product else cause
    if cause and (product or kind in OF_DURATION or not keeps_count(model)):
        return f"{name} needs each part to be followed, since {cause}"
    places = [model.places[place] for place in model.places_behind(str(measure)) if base.kind in ("wait", "waited")]
    for place in places:
        taker = model.transitions[place.targets[0][0]] if place.targets else None
        if kind in OF_DURATION and (taker is None or (taker.races and overtakes(taker))):
            return f'{name} needs each token to be followed, since they do not leave "{place.name}" in order'
        if base.kind == "waited" and len(place.targets) > 1:
            return f'{name} needs each token to be followed, since they leave "{place.name}" at random'
    return None


def _product_obstacle(model: Model, measure: Measure) -> str | None:
    """Why the recursion cannot tell the product of each part that a measure of one product counts."""
    order, base = part_order(model), measure.base.of_all(model.products, model.transitions)[0]
    assert isinstance(order, PartOrder)
    if base.kind not in ("wait", "waited"):
        is_followed = base.kind != "wip" or follows_losses(model)
        return order_obstacle(model) or (None if is_followed else "some parts are lost on ways of their own")
    for place in model.places_behind(str(measure)):
        visits = [order.visits.get(taker) for taker, _ in model.places[place].targets]
        if not visits or not all(visit and visit.is_in_order for visit in visits):
            return f'parts do not come to "{shorten(place)}" in order'
    return None


class RecursionMeasures:
    """What the kernels must record for the measures of one structure, and the measures from those readings."""

    def __init__(self, model: Model, names: tuple[str, ...], is_finite: bool) -> None:
        self.model, self.flow, self.measures = model, part_flow(model), [Measure.named(name) for name in names]
        self.products = {m: m.base.of_all(model.products, model.transitions)[1] for m in self.measures}
        self.transitions = averaged(model).model.transitions
        self.carried = parts_carried(model, self.flow)
        self.weighted = {m: _by_calendar(model, m) for m in self.measures if m.kind in OF_FORMULA}
        self.calendars = {name: hours.work for name, hours in averaged(model).hours.items() if hours.work != ALWAYS}
        has_lead_time = any(measure.base.kind == "lead_time" for measure in self.measures)
        self.follows_parts = has_lead_time and not order_obstacle(model)
        self.stays: set[StayKey] = {name for measure in self.measures for name in self._stays_of(measure)}
        self.stays.update(stay for measure in self.measures for stay in self._timed(measure))
        self.recorded = [
            name for measure in self.measures if measure.kind in OF_DURATION for name in self._stays_of(measure)
        ]
        self.starts = [measure.subject for measure in self.measures if measure.kind in _OF_WORK and is_finite]
        kinds = {measure.kind for measure in self.measures} - ({"lead_time"} if self.follows_parts else set())
        self.needs_work = not kinds.isdisjoint((*_OF_WORK, *OF_PARTS)) or any(self.products.values())

    def _stays_of(self, measure: Measure) -> list[StayKey]:
        if product := self.products[measure]:
            if measure.base.kind in ("wait", "waited"):
                return [Stay(place, product=product) for place in self.model.places_behind(str(measure))]
            ways_out = [*self.flow.exits, *(self.flow.losses if measure.kind == "wip" else ())]
            return [Stay(name, kind="life", product=product) for name in ways_out]
        if measure.base.kind == "lead_time" and self.follows_parts:
            return [LEAD_TIME]
        names = self.model.places_behind(str(measure))
        return [name for name in names if measure.base.kind in OF_PLACE or name in self.flow.places]

    def _timed(self, measure: Measure) -> list[Stay]:
        """The stays that a measure needs because of calendars. Under one, a firing lasts longer than its draw."""
        if weighted := self.weighted.get(measure):
            return [Stay(place, simplified(weighted.calendar)) for place in weighted.places]
        if measure.kind in _OF_WORK and measure.subject in self.calendars:
            return [Stay(measure.subject, while_open(self.calendars[measure.subject]), "firing")]
        if measure.kind in OF_PARTS and self._stays_of(measure) != [LEAD_TIME] and not self.products[measure]:
            return [Stay(name, kind="firing") for name in self.flow.carriers if name in self.calendars]
        return []

    def _busy(self, transition: str, measure: Measure, readings: Readings) -> np.ndarray:
        """The time that its firings took: for a utilization, only while their calendar was open."""
        stay = next((stay for stay in self._timed(measure) if stay.name == transition), None)
        if stay is None:
            return readings.busy(transition)
        return readings.spent(stay) * columns([mean_value(stay.calendar)], readings.batch.designs)[..., None]

    def watched(self, net: EventGraph, forks: Forks) -> list[int]:
        """The nodes whose clocks are read, for the measures and for the test of the warm-up."""
        ends = [
            net.ends[m.subject] for m in self.measures if m.subject and m.kind in OF_TRANSITION and not self.products[m]
        ]
        others = range(len(net.nodes)) if bridges(net) else net.timed
        return [*(_timer(forks, end) for end in ends), *(departure for departure, _ in net.stays.values()), *others]

    def asked(self, batch: Batch) -> dict[str, Asked]:
        """The measures of durations, as a kernel needs them."""
        by_name = {}
        for measure in (measure for measure in self.measures if measure.kind in OF_DURATION):
            stays, is_percentile = self._stays_of(measure), measure.kind == "percentile"
            pairs = [pair for name in stays for pair in range(batch.program.recorded)[batch.program.stays[name]]]
            argument = columns([self.model.expression(measure.arguments[1])], batch.designs)[:, 0]
            limit = (batch.resolution + (0 if is_percentile else argument)) / batch.unit
            by_name[str(measure)] = Asked(stays, pairs, is_percentile, argument / 100, limit)
        return by_name

    def ratio(self, measure: Measure, readings: Readings) -> Ratio:
        """The numerator and the denominator of a measure."""
        unit, stays = readings.batch.unit[:, None, None], self._stays_of(measure)
        if measure.kind in OF_DURATION:
            return readings.tops[str(measure)], readings.stayed(stays)
        if self.products[measure]:
            return self._of_product(measure, stays, readings)
        if weighted := self.weighted.get(measure):
            return self._of_formula(measure, weighted, readings)
        if measure.kind in OF_PLACE and measure.subject not in readings.batch.program.stays:
            return self._of_still_place(measure, readings)
        if measure.kind == "tokens":  # Little's law
            departure = readings.batch.program.net.stays[measure.subject][0]
            return readings.spent(measure.subject), self._time_of(departure, readings)
        if measure.kind in ("wait", "waited") or stays == [LEAD_TIME]:
            return sum(map(readings.spent, stays)) * unit, readings.stayed(stays)
        return self._of_parts(measure, readings) if measure.kind in OF_PARTS else self._of_transition(measure, readings)

    def _of_product(self, measure: Measure, stays: list[StayKey], readings: Readings) -> Ratio:
        unit = readings.batch.unit[:, None, None]
        if measure.kind == "throughput":
            return readings.stayed(stays), readings.output_elapsed() * unit
        spent = sum(map(readings.spent, stays)) * unit
        return spent, readings.output_elapsed() * unit if measure.kind == "wip" else readings.stayed(stays)

    def _of_formula(self, measure: Measure, weighted: _Weighted, readings: Readings) -> Ratio:
        if not (stays := self._timed(measure)):
            return readings.integral(weighted.calendar), readings.output_elapsed()
        mean = columns([mean_value(weighted.calendar)], readings.batch.designs)[..., None]
        departure = readings.batch.program.net.stays[stays[0]][0]
        return mean * sum(map(readings.spent, stays)), self._time_of(departure, readings)

    def _of_still_place(self, measure: Measure, readings: Readings) -> Ratio:
        """A measure of a place that nothing ever leaves."""
        place = self.model.places[measure.subject]
        tokens = columns([place.tokens], readings.batch.designs)[..., None]
        return (tokens if measure.kind == "tokens" and not place.sources else np.nan) * readings.cycles, readings.cycles

    def _time_of(self, node: int, readings: Readings) -> np.ndarray:
        """The time in which a node's firings took place. Behind a queue that grows, that is not the output's time."""
        batch, program = readings.batch, readings.batch.program
        elapsed = readings.elapsed(_timer(program.forks, node))
        if not (strand := program.net.nodes[node].strand):
            return elapsed
        has_turns = program.forks.shares(batch.designs)[:, strand, None, None] > 0
        return np.where(has_turns, elapsed, readings.output_elapsed())

    def _of_transition(self, measure: Measure, readings: Readings) -> Ratio:
        batch, name = readings.batch, measure.subject or self.model.output
        transition, node, unit = self.transitions[name], batch.program.net.ends[name], batch.unit[:, None, None]
        if measure.kind not in _OF_WORK and name == self.model.output:
            time = readings.output_elapsed() * unit
            return (time, readings.cycles) if measure.kind == "cycle_time" else (readings.cycles, time)
        if measure.kind == "throughput":
            return readings.fired(node), self._time_of(node, readings) * unit
        if transition.delay.is_zero:
            return 0 * readings.cycles, readings.cycles
        share = repair_share(transition.delay, batch.designs.columns) if measure.kind == "down" else 1
        servers = columns([transition.servers or ONE], batch.designs)[:, :, None]
        busy = self._busy(name, measure, readings)
        return busy * np.reshape(share, (-1, 1, 1)), self._time_of(node, readings) * servers

    def _of_parts(self, measure: Measure, readings: Readings) -> Ratio:
        """The wip or the lead time by Little's law, from the time that parts spend in each place and transition."""
        batch, net = readings.batch, readings.batch.program.net
        times = [(net.stays[name][0], readings.spent(name)) for name in self._stays_of(measure)]
        for name in (name for name in self.flow.carriers if not self.transitions[name].delay.is_zero):
            lot = columns([self.carried[name]], batch.designs)[..., None]
            times.append((net.ends[name], lot * self._busy(name, measure, readings)))
        if measure.kind == "wip":
            return sum(time for _, time in times) + 0 * readings.cycles, readings.elapsed(net.output)
        (last,) = self.flow.exits
        chances = _chances_to_reach(batch, net.nodes[net.ends[last]].strand)
        spent = sum(time * chances[:, net.nodes[node].strand, None, None] for node, time in times)
        lot = columns([self.carried[last]], batch.designs)[..., None]
        return spent * batch.unit[:, None, None], lot * readings.fired(net.ends[last])


def _timer(forks: Forks, node: int) -> int:
    """The node whose clock times the firings of `node`: its fork if it is a branch, which may fire rarely."""
    return next((fork.node for fork in forks if any(branch.node == node for branch in fork.branches)), node)


def _chances_to_reach(batch: Batch, goal: int) -> np.ndarray:
    """The chance that a token gets from each strand to the strand `goal`.

    Routing does not depend on a part's past, so the parts that get there have this share of the time in a strand.
    """
    forks = batch.program.forks
    shares, way = forks.shares(batch.designs), [goal, *(fork.strand for fork in forks.leading_to(goal))]
    return np.isin(np.arange(forks.strands), way) * shares[:, [goal]] / np.maximum(shares, TINY)

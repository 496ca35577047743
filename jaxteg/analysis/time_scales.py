"""How long a run must be before it can have forgotten its start, as far as theory says.

A time scale is a field of `TimeScales`. One function for each kind of model works it out, but `theory.Theory` adds
the `clock_period`. `studies/estimation/warmup.py` says how many times a warm-up has to outlast each.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from jaxteg.analysis.event_graphs.event_graph import EventGraph, columns
from jaxteg.analysis.event_graphs.growth import bridge_loads
from jaxteg.analysis.general_nets.event_net import EventNet
from jaxteg.analysis.general_nets.flow import Flow, OpenQueue
from jaxteg.analysis.general_nets.speeds import thresholds, typical_means
from jaxteg.analysis.periods import circuit_periods, lot_period
from jaxteg.model import limits
from jaxteg.model.connectivity import reachable
from jaxteg.model.delays import Delay
from jaxteg.model.expressions.tree import ONE
from jaxteg.model.model import Model
from jaxteg.model.moments import mean_delays, moments
from jaxteg.model.rounding import TINY
from jaxteg.model.space.designs import Designs

# A queue near its limit behaves like reflected Brownian motion, which forgets at the rate
# (1 - load)² / (2 (ca² + cs²)) for each arrival. This is two such spans.
_RELAXATION = 4.0
_ORDER_CYCLES = 4  # an inventory regenerates with each order, so this many order cycles count as its `stock`
_LARGEST_STOCK = 2**19  # reviews: a run does not wait longer for an inventory that hardly ever orders
_VERY_RARE = 2**16  # cycles between events
_NEGLIGIBLE = 1e-5  # a very rare event that moves the mean by less than this share is not waited for


@dataclass
class TimeScales:
    """The spans that a run has to outlast, with one entry for each design. They are in cycles unless noted."""

    stock: np.ndarray  # until the initial tokens have all been used
    rarity: np.ndarray  # between the rarest events that matter: a run knows nothing of one that it has seldom seen
    slowest: np.ndarray  # the longest mean delay or trace, in the model's time
    clock_period: np.ndarray  # after which the shifts or timetable repeat, in the model's time; 0 without any
    relaxation: np.ndarray  # until the busiest stable queue has forgotten that it began empty
    period: np.ndarray  # after which the net repeats itself; 1 if it does not
    overflow: np.ndarray  # until every overloaded queue has stopped running empty; infinite at a load of 1
    wander: np.ndarray  # the largest `variability` of an overloaded queue; see `add_queue`
    rising: dict[str, np.ndarray]  # by place: whether it is unbounded and starts empty

    @classmethod
    def blank(cls, size: int) -> TimeScales:
        """The time scales of `size` designs that have nothing to outlast."""
        spans = {name: np.ones(size, np.int64) if name == "period" else np.zeros(size) for name in _SPANS}
        return cls(**spans, rising={})

    def __getitem__(self, rows: np.ndarray) -> TimeScales:
        spans = {name: getattr(self, name)[rows] for name in _SPANS}
        return TimeScales(**spans, rising={place: flags[rows] for place, flags in self.rising.items()})

    def put(self, rows: np.ndarray, other: TimeScales) -> None:
        """Overwrite these rows with all of `other`."""
        for name in _SPANS:
            getattr(self, name)[rows] = getattr(other, name)
        for place, flags in other.rising.items():
            self.rising.setdefault(place, np.zeros(len(self.stock), bool))[rows] = flags

    def add_queue(
        self, rows: np.ndarray | slice, load: np.ndarray, variability: np.ndarray, tokens: np.ndarray
    ) -> None:
        """Allow for one more open queue in these rows: in `relaxation` below load 1, else in `overflow` and `wander`.

        `variability` is ca² + cs², the squared coefficients of variation of arrivals and service, times the cycles for
        each arrival. `tokens` is the queue's initial length.
        """
        with np.errstate(all="ignore"):
            relaxation = np.where(variability > 0, _RELAXATION * variability / (1 - load) ** 2, 0)
            draining = np.where(load < 1, tokens / (1 - load), 0)
        filling = np.where(load < 1, np.maximum(relaxation, 2 * draining), 0)
        self.relaxation[rows] = np.maximum(self.relaxation[rows], filling)
        self.overflow[rows] = np.maximum(self.overflow[rows], np.where(load < 1, 0, relaxation))
        self.wander[rows] = np.maximum(self.wander[rows], np.where(load < 1, 0, variability))


_SPANS = [part.name for part in fields(TimeScales) if part.name != "rising"]


def inventory_scales(model: Model, designs: Designs) -> TimeScales:
    scales, delays = TimeScales.blank(len(designs)), [transition.delay for transition in model.transitions.values()]
    interval, size, lead, review = mean_delays(delays, designs).T
    low, high, initial = columns((model.inventory[name] for name in ("s", "S", "initial")), designs).T
    order_cycle = (high - low + abs(initial - high)) * interval / np.maximum(size, TINY) + lead
    scales.stock = (_ORDER_CYCLES * order_cycle / review).clip(max=_LARGEST_STOCK)
    scales.rarity = _delay_rarity(delays, designs, np.ones(len(delays)))
    return scales


def event_graph_scales(graph: EventGraph, designs: Designs, periodic: bool) -> TimeScales:
    """The time scales of live designs. `periodic` asks for the costly `period` too, which otherwise stays at 1."""
    scales, lags, means = TimeScales.blank(len(designs)), graph.lags(designs), graph.means(designs)
    scales.stock = lags[:, [arc.role != "server" or arc.lag != ONE for arc in graph.arcs]].sum(1, dtype=float)
    scales.rarity = _delay_rarity([node.delay for node in graph.nodes], designs, np.ones(len(graph.nodes)))
    scales.slowest = _slowest_delay(means)
    if periodic:
        scales.period = circuit_periods(graph, designs)
    if (loads := bridge_loads(graph, designs)).bridges:
        variances = graph.moment("variance", designs)
        for column, a in enumerate(loads.bridges):
            arc, pace = graph.arcs[a], np.maximum(loads.pace[:, column], TINY)
            sides = graph.upstream(arc.source), graph.components == graph.components[arc.target]
            # Parallel servers vary no more than one as fast as all of them.
            spread = variances / np.maximum(means, pace[:, None]) ** 2
            variability = sum(spread[:, side].max(1) for side in sides)
            scales.add_queue(slice(None), loads.load[:, column], np.asarray(variability), lags[:, a])
            scales.rising[arc.name] = lags[:, a] == 0
    return scales


class Routing(NamedTuple):
    """What follows from a design's arcs and weights alone, in a general net."""

    visits: np.ndarray  # each activity's firings per cycle
    period: int  # in cycles
    open_places: list[str]  # the places without a bound
    switches: bool  # see `_switches_rarely`

    @classmethod
    def of(cls, net: EventNet, design: Mapping[str, float]) -> Routing:
        flow = Flow(net, design)
        visits = flow.visits()
        unbounded = {counter.name for counter, is_open in zip(net.counters, flow.unbounded, strict=True) if is_open}
        places = [place for place in net.places if place in unbounded]
        return cls(visits, lot_period(flow, visits), places, _switches_rarely(flow, visits))


def general_net_scales(
    net: EventNet,
    designs: Designs,
    routings: Iterable[tuple[np.ndarray, Routing]],
    queues: Iterable[tuple[np.ndarray, OpenQueue]],
) -> TimeScales:
    """The time scales of a general net. Each of the `routings` and `queues` comes with the rows that have it."""
    scales, delays = TimeScales.blank(len(designs)), [activity.delay for activity in net.activities]
    means, tokens = typical_means(net, designs), columns((counter.tokens for counter in net.counters), designs)
    scales.stock = tokens.sum(1) + abs(columns(thresholds(net), designs)).clip(max=limits.TOKENS_IN_PLACE).sum(1)
    traces = (means * [delay.firings or 0 for delay in delays]).max(1)
    scales.slowest = np.maximum(_slowest_delay(means), traces)
    for rows, routing in routings:
        scales.period[rows] = routing.period
        rarest_draw = _delay_rarity(delays, designs[rows], routing.visits)
        scales.rarity[rows] = np.maximum(_route_rarity(routing, means[rows]), rarest_draw)
        for place in () if net.formulas else routing.open_places:  # a guard or speed could drain a full queue faster
            scales.rising.setdefault(place, np.zeros(len(designs), bool))[rows] = tokens[rows, net.places[place]] == 0
    counted = mean_delays((activity.delay for activity in net.activities if activity.counts), designs)
    scales.rarity = np.maximum(scales.rarity, counted.max(1, initial=0))
    for rows, queue in queues:
        waiting = tokens[rows][:, [c.role == "place" and c.name in queue.places for c in net.counters]]
        variability = np.array(queue.variability * queue.cycles_per_arrival)
        scales.add_queue(rows, np.array(queue.load), variability, waiting.sum(1))
    return scales


def _slowest_delay(means: np.ndarray) -> np.ndarray:
    """The longest mean delay; or the next, where the longest is so far above it that it stands for "never"."""
    ranked = np.sort(np.pad(means, ((0, 0), (1, 0))), 1)
    return np.where(ranked[:, -2] < _NEGLIGIBLE * ranked[:, -1], ranked[:, -2], ranked[:, -1])


def _switches_rarely(flow: Flow, visits: np.ndarray) -> bool:
    """Whether very rare firings are the only way into a part of the net that is then busy."""
    common = visits * _VERY_RARE >= 1

    def common_takers(activity: int) -> list[int]:
        filled = [counter for counter, gain in flow.numbers[activity].gains.items() if gain > 0]
        return [a for counter in filled for a, gain in flow.gains[counter].items() if gain < 0 and common[a]]

    starts = [*flow.net.named(flow.net.output), *(a for a, amounts in enumerate(flow.numbers) if not amounts.needs)]
    return not reachable(starts, common_takers).issuperset(np.flatnonzero(common).tolist())


def _route_rarity(routing: Routing, means: np.ndarray) -> np.ndarray:
    """The cycles between firings of the rarest transition that matters. `means` has shape (designs, activities).

    Very rare firings matter if they take a noticeable share of the time, or if the net `_switches_rarely`.
    """
    visits = routing.visits
    very_rare = (visits > 0) & (visits * _VERY_RARE < 1)
    matters = routing.switches | (means @ (visits * very_rare) > _NEGLIGIBLE * (means @ visits))
    return 1 / np.where(matters, visits[visits > 0].min(), visits[(visits > 0) & ~very_rare].min())


def _delay_rarity(delays: list[Delay], designs: Designs, visits: np.ndarray) -> np.ndarray:
    """The cycles between the rarest failures, or draws from a long tail, that matter."""
    rarest = np.ones(len(designs))
    for delay, visit in zip(delays, visits, strict=True):
        if delay.terms and visit * _VERY_RARE >= 1:
            draw = moments(delay, designs.columns)
            # An event of chance p and size J adds p J² to the variance, and p J to the mean.
            negligible = (draw.rarity > _VERY_RARE) & (draw.variance < draw.rarity * (_NEGLIGIBLE * draw.mean) ** 2)
            rarest = np.fmax(rarest, np.where(negligible, 1, draw.rarity / min(visit, 1)))
    return rarest

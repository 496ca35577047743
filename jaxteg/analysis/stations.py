"""What each station of a line could do if nothing held it up, from the traffic equations."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.linalg import splu

from jaxteg.analysis.downtime import Pace, Stop, stops_per_lot
from jaxteg.analysis.general_nets.event_net import event_net
from jaxteg.analysis.general_nets.part_traffic import PartTraffic
from jaxteg.analysis.general_nets.speeds import fastest
from jaxteg.model.calendars import Calendar, calendar_levels
from jaxteg.model.expressions.scope import parsed, reads
from jaxteg.model.expressions.tree import ONE, Expr, evaluate, number
from jaxteg.model.limits import TOKENS_IN_PLACE
from jaxteg.model.model import Model
from jaxteg.model.moments import moments
from jaxteg.model.part_flow import part_flow
from jaxteg.model.plant import Conveyor, Plant, Station
from jaxteg.model.products.graph import part_graph
from jaxteg.model.products.handling import Step


@dataclass(frozen=True)
class Load:
    """How busy a station, a resource or the conveyor before a station is.

    `time` is that of one pass of one part, with all stops and changeovers.
    """

    name: str
    kind: str
    servers: float  # a whole number, or the mean of a head count
    passes: float  # visits for each good part
    time: float
    capacity: float  # good parts per unit of time
    load: float  # the arrival rate, or without arrivals the bottleneck's capacity, as a share of its capacity

    @property
    def label(self) -> str:
        return f"the conveyor before {self.name}" if self.kind == "conveyor" else self.name

    def to_dict(self) -> dict[str, Any]:
        figures = {key: figure for key, figure in asdict(self).items() if key not in ("name", "kind")}
        return {key: figure if math.isfinite(figure) else None for key, figure in figures.items()}


def bottleneck(loads: list[Load]) -> Load | None:
    """The station or resource with the least capacity; the first of those that agree to nine figures."""
    return min(
        (load for load in loads if load.capacity < math.inf),
        key=lambda load: float(f"{load.capacity:.9g}"),
        default=None,
    )


def loads_to_dict(loads: list[Load]) -> dict[str, Any]:
    """The JSON keys `stations`, `resources`, `bottleneck` and with belts `conveyors`; none but for a line."""
    if not loads:
        return {}
    tightest = bottleneck(loads)
    by_kind = {
        f"{kind}s": {load.name: load.to_dict() for load in loads if load.kind == kind}
        for kind in dict.fromkeys(["station", "resource", *(load.kind for load in loads)])
    }
    return by_kind | {"bottleneck": tightest and tightest.name}


def station_loads(model: Model, design: Mapping[str, float]) -> list[Load]:
    """The loads of the stations, then of the resources, and then of the conveyors.

    Parts that are turned away or give up count as if they stayed.
    """
    if model.line is None or not model.transitions.keys() >= model.line.transitions:
        return []
    return _TrafficEquations(model, model.line, design).loads()


def route_shares(model: Model, design: Mapping[str, float]) -> dict[tuple[str, str], float]:
    """By the names of two stations: the share of the first one's good parts that go on to the second."""
    assert model.line is not None
    equations, shares = _TrafficEquations(model, model.line, design), dict[tuple[str, str], float]()
    for station in model.line.routes.stations:
        onward = equations.onward(station)
        for target, flow in onward.items():
            if target is not None and flow > 0:
                shares[station.name, target.name] = flow / sum(onward.values())
    return shares


def entry_shares(model: Model, design: Mapping[str, float]) -> dict[str, float]:
    """By the name of a station: the share of all parts whose route begins there. Empty for a line without routes."""
    assert model.line is not None
    if not model.line.routes.routed:
        return {}
    traffic, flows = PartTraffic(part_graph(model), design), defaultdict[str, float](float)
    firsts = {name: choice.stations for choice, names in model.line.routes.entrances.items() for name in names}
    for node, _, flow in (birth for source in traffic.graph.births for birth in traffic.takings[source]):
        for station in firsts[node.step.product]:
            flows[station] += flow / len(firsts[node.step.product])
    return {station: flow / sum(flows.values()) for station, flow in flows.items() if flow}


def _mean_over_time(calendars: Mapping[str, Calendar], formula: Expr, design: Mapping[str, Any]) -> float:
    """Of a formula that reads calendars, but no places."""
    if not (names := reads(formula, "calendar")):
        return float(evaluate(formula, design))
    edges, levels = calendar_levels({name: calendars[name] for name in names}, design)
    return float(np.diff(edges) @ evaluate(formula, {**design, **levels}) / edges[-1])


class _TrafficEquations:
    def __init__(self, model: Model, plant: Plant, design: Mapping[str, float]) -> None:
        self.model, self.design, self.plant, self.routes = model, design, plant, plant.routes
        self.by_product = PartTraffic(part_graph(model), design) if model.products else None
        self._stop_times: dict[Station, dict[str, float]] = {}

    def value(self, text: str) -> float:
        return float(evaluate(self.model.expression(text), self.design))

    def mean_count(self, text: str) -> float:
        """Of a count that may follow a calendar."""
        return _mean_over_time(self.model.calendars, self.model.scope.formula(parsed(text), "constants"), self.design)

    def mean(self, transition: str) -> float:
        if self.by_product and transition in self.by_product.takings:
            return self.by_product.mean_and_variance(transition)[0]
        return float(moments(self.model.transitions[transition].delay, self.design).mean)

    def speed(self, transition: str) -> float:
        """The mean speed of a transition over its calendar."""
        return fastest(event_net(self.model), self.model.transitions[transition].speed, self.design)

    def traffic(self) -> tuple[np.ndarray, float]:
        """The passes through each station, and the parts released at the first, for each good part.

        The unknowns are the passes, and the first passes at each assembly and at each station where parts begin.
        Each feeder of an assembly delivers one part for each of its first passes.
        """
        if self.by_product and self.routes.routed:
            return self._traffic_by_route(self.by_product)
        routes, positions = self.routes, {station: row for row, station in enumerate(self.routes.stations)}
        starters = [*routes.heads, *(station for station in routes.stations if station.assembles)]
        first_passes = {station: len(positions) + index for index, station in enumerate(starters)}
        terms = [(positions[starter], column, -1.0) for starter, column in first_passes.items()]
        matches: dict[tuple[Station, Station | None], int] = {}
        for station, row in positions.items():
            terms.append((row, row, self.last_passes(station)))
            for route in (route for route in routes.incoming[station] if route.kind != "exit"):
                if (queue := routes.queue_of(route)).feeder and queue not in matches:
                    matches[queue] = len(positions) + 1 + len(matches)
                    terms.append((matches[queue], first_passes[station], 1.0))
                terms.append(
                    (matches.get(queue, row), positions[route.source], -self.value(route.share) / route.rivals)
                )
        terms += [(len(positions), positions[route.source], self.value(route.share)) for route in routes.exits]
        rows, columns, values = zip(*terms, strict=True)
        size = len(positions) + len(first_passes)
        equations = coo_array((values, (rows, columns)), (size, size))
        one_good_part = np.eye(1, size, len(positions))[0]
        try:
            solution = splu(equations.tocsc()).solve(one_good_part)
        except RuntimeError:  # in this design no part ever leaves finished
            solution = np.full(size, np.nan)
        return solution[: len(positions)], float(solution[first_passes[routes.line.first]])

    def onward(self, station: Station) -> dict[Station | None, float]:
        """The flows of a station's good parts to each next station, and under None out of the line, in any unit."""
        visits: dict[Step, float] = {}  # of each step of a route, and under the product "" of the parts without one
        takings = (self.by_product.takings[work] for work in self.plant.work_of(station) if self.by_product)
        for node, _, flow in chain.from_iterable(takings) if self.routes.routed else ():
            step = node.step._replace(order="") if self.plant.products[node.step.product].route else Step("")
            visits[step] = visits.get(step, 0) + flow
        flows: dict[Station | None, float] = {}
        for route in (route for route in self.routes.outgoing[station] if route.kind in ("next", "exit")):
            flow = self.value(route.share) * visits.get(Step(""), float(not visits))
            flow += sum(self.value(share) * visits.get(step, 0) for step, (share, _) in route.steps.items())
            target = route.target if route.kind == "next" else None
            flows[target] = flows.get(target, 0) + flow / route.rivals
        return flows

    def _traffic_by_route(self, traffic: PartTraffic) -> tuple[np.ndarray, float]:
        flows = {station: sum(map(traffic.flow, self.plant.work_of(station))) for station in self.routes.stations}
        passes = np.array([flow / self.last_passes(station) for station, flow in flows.items()])
        good, released = (
            sum(map(traffic.flow, names)) for names in (part_flow(self.model).exits, traffic.graph.births)
        )
        with np.errstate(all="ignore"):
            return passes / np.float64(good), float(released / np.float64(good))

    def pace(self, station: Station) -> Pace:
        """Changeovers are counted as if each machine got the products at random, or in their sequence."""
        work, setup = self.plant.work_of(station)[0], sum(map(self.mean, self.plant.setups_of(station)[:1]))
        pace = Pace(self.mean(work), setup, self.value(station.lot), self.speed(work))
        if (calendar := self.model.calendars.get(station.hours or "")) is None:
            return pace
        return pace._replace(pauses=calendar.pauses(self.design), period=float(calendar.edges(self.design)[-1]))

    def stop_times(self, station: Station) -> dict[str, float]:
        """For each cause that is no part of the work's delay: its mean downtime for each lot."""
        if station not in self._stop_times:
            stops = ((cause, self.plant.stops_of(station, cause).values()) for cause in station.causes)
            times = {cause: self.mean(next(iter(names))[0]) for cause, names in stops if names}
            if station.has_machines_apart:
                names, listed = list(station.causes), []
                for name, cause in station.causes.items():
                    every = self.model.transitions[self.plant.age_of(station, name)].delay
                    renews = tuple(map(names.index, cause.renews))
                    listed.append(Stop(cause.clock, every, times[name], renews, cause.finishes_part))
                counts = stops_per_lot(listed, self.pace(station), self.design)
                times = {name: float(count * times[name]) for name, count in zip(names, counts, strict=True)}
            self._stop_times[station] = times
        return self._stop_times[station]

    def per_pass(self, station: Station, lot_time: float) -> float:
        return lot_time * self.last_passes(station) / self.value(station.lot)

    def time(self, station: Station) -> float:
        """The mean time of one pass."""
        pace = self.pace(station)
        return self.per_pass(station, pace.work + pace.setup + sum(self.stop_times(station).values()))

    def last_passes(self, station: Station) -> float:
        """The share of a station's passes that are not followed at once by rework there."""
        return 1 - self.value(station.rework) if station.repeats and station.rework else 1.0

    def _load(self, name: str, kind: str, servers: float, passes: float, time: float, speed: float) -> Load:
        capacity = servers * speed / (passes * time) if passes * time else math.inf
        return Load(
            name,
            kind,
            round(servers) if servers % 1 == 0 else servers,
            float(passes),
            float(time),
            float(capacity),
            math.nan,
        )

    def _of_station(self, station: Station, passes: float) -> Load:
        work = self.model.transitions[self.plant.work_of(station)[0]]
        if station.is_staffed or station.has_machines_apart:
            servers = self.mean_count(station.servers)
        else:  # which the model's own keys may have changed
            servers = float(evaluate(work.servers or number(TOKENS_IN_PLACE), self.design))
        calendar = station.is_staffed and station.calendar
        speed = self._speed_on_duty(station.servers, calendar) if calendar else self.speed(work.name)
        time, speed = (self.time(station) / speed, 1.0) if station.between_stops else (self.time(station), speed)
        return self._load(station.name, "station", servers, passes, time, speed)

    def _of_belt(self, station: Station, belt: Conveyor, passes: float) -> Load:
        """Each part takes up its room for the time of its trip."""
        room, trip = self.value(station.buffer or "0"), self.value(f"{belt.length} / {belt.speed}")
        return self._load(station.name, "conveyor", room, passes, trip, 1.0)

    def _use(self, resource: str, station: Station) -> tuple[float, float]:
        """For one pass through a station: the mean units of a resource in use, and those times the time.

        A resource that parts hold counts only while they are worked on, so its true load is higher.
        """
        pace, stops = self.pace(station), self.stop_times(station)
        if self.by_product and (resource not in station.needs or self.plant.needs_vary(station)):
            count, work = self.by_product.holding(resource, self.plant.work_of(station)[0])
            work *= pace.parts
        else:
            count = self.value(station.needs.get(resource, "0"))
            work = count * pace.work
        held = pace.setup + sum(time for name, time in stops.items() if not station.causes[name].finishes_part)
        for name, time in stops.items():
            crew = self.plant.crew_of(station, name)
            units = self.value(dict(crew.counts).get(resource, "0")) + (resource in crew.any_of) / (
                len(crew.any_of) or 1
            )
            work += units * time if units else 0
        return count, self.per_pass(station, work + (count * held if count else 0))

    def _of_resource(self, name: str, stations: dict[Station, Load]) -> Load:
        """The load of a resource. Users with different calendars may between them keep it at work around the clock."""
        uses = {user: use for user in stations if any(use := self._use(name, user))}
        passes = sum(stations[user].passes * count for user, (count, _) in uses.items()) or float(bool(uses))
        busy = sum(stations[user].passes * time for user, (_, time) in uses.items())
        speeds = {user.hours: self.pace(user).speed for user in uses}
        speed = min(speeds.values()) if len(speeds) == 1 else 1.0
        size = self.mean_count(self.plant.resources[name])
        if name in self.plant.staffed and len(speeds) == 1 and (calendar := next(iter(speeds))):
            speed = self._speed_on_duty(self.plant.resources[name], calendar)
        return self._load(name, "resource", size, passes, busy / (passes or 1), speed)

    def _speed_on_duty(self, heads: str, calendar: str) -> float:
        """The mean speed of a calendar over the hours that these people are on duty."""
        return self.mean_count(f"({heads}) * {calendar}") / (self.mean_count(heads) or 1)

    def _rate(self, source: str) -> np.float64:
        """The firings of a source in a unit of time. A list of orders has no pace, and gives an infinite one."""
        transition = self.model.transitions[source]
        mean = 0.0 if transition.handling.orders else float(moments(transition.delay, self.design).mean)
        return evaluate(transition.servers or ONE, self.design) * self.speed(source) / np.float64(mean)

    def loads(self) -> list[Load]:
        """Each station's and resource's `Load`, against the arrivals or else against the bottleneck's capacity."""
        passes, released = self.traffic()
        stations = {
            station: self._of_station(station, passes[position])
            for position, station in enumerate(self.routes.stations)
        }
        loads = [*stations.values(), *(self._of_resource(name, stations) for name in self.plant.resources)]
        loads += [self._of_belt(s, s.conveyor, load.passes) for s, load in stations.items() if s.conveyor]
        with np.errstate(all="ignore"):
            demand = np.float64(min(load.capacity for load in loads))
            if self.plant.makes_to_stock:
                demand = self._rate("demand")
            elif np.isfinite(rate := sum(map(self._rate, self.plant.sources))) and rate:
                demand = rate / released
            return [replace(load, load=float(demand / load.capacity)) for load in loads]

"""What each station of a line could do if nothing held it up, from the traffic equations."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.linalg import splu

from jaxteg.analysis.general_nets.event_net import event_net
from jaxteg.analysis.general_nets.speeds import fastest
from jaxteg.model.expressions.tree import ONE, evaluate, number
from jaxteg.model.limits import TOKENS_IN_PLACE
from jaxteg.model.model import Model
from jaxteg.model.moments import moments
from jaxteg.model.plant import Plant, Station


@dataclass(frozen=True)
class Load:
    """How busy a station or a resource is. `time` is that of one pass of one part, with repairs and changeovers."""

    name: str
    kind: str
    servers: int
    passes: float  # visits for each good part
    time: float
    capacity: float  # good parts per unit of time
    load: float  # the arrival rate, or without arrivals the bottleneck's capacity, as a share of its capacity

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
    """The JSON keys `stations`, `resources` and `bottleneck`; none for a model that is not a line."""
    if not loads:
        return {}
    tightest = bottleneck(loads)
    by_kind = {
        f"{kind}s": {load.name: load.to_dict() for load in loads if load.kind == kind}
        for kind in ("station", "resource")
    }
    return by_kind | {"bottleneck": tightest and tightest.name}


def station_loads(model: Model, design: Mapping[str, float]) -> list[Load]:
    """The loads of the stations and then the resources.

    Parts that are turned away or give up count as if they stayed.
    """
    if model.line is None or not model.transitions.keys() >= model.line.transitions:
        return []
    return _TrafficEquations(model, model.line, design).loads()


class _TrafficEquations:
    def __init__(self, model: Model, plant: Plant, design: Mapping[str, float]) -> None:
        self.model, self.design, self.plant, self.routes = model, design, plant, plant.routes
        shares = {name: self.value(share) for name, share in self.plant.products.items()}
        self.mix = {None: 1.0} | {name: share / sum(shares.values()) for name, share in shares.items()}

    def value(self, text: str) -> float:
        return float(evaluate(self.model.expression(text), self.design))

    def mean(self, transition: str) -> float:
        return float(moments(self.model.transitions[transition].delay, self.design).mean)

    def speed(self, transition: str) -> float:
        """The mean speed of a transition over its calendar."""
        return fastest(event_net(self.model), self.model.transitions[transition].speed, self.design)

    def traffic(self) -> tuple[np.ndarray, float]:
        """The passes through each station, and the parts released at the first, for each good part.

        The unknowns are the passes, and the first passes at each assembly and at each station where parts begin.
        Each feeder of an assembly delivers one part for each of its first passes.
        """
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
                terms.append((matches.get(queue, row), positions[route.source], -self.value(route.share)))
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

    def time(self, station: Station) -> float:
        """The mean time of one pass. Changeovers are counted as if each machine got the products at random."""
        work, setups = self.plant.transitions_of(station)
        time = sum(self.mix[product] * self.mean(name) for product, name in work.items())
        time += sum(self.mix[product] * (1 - self.mix[product]) * self.mean(name) for product, name in setups.items())
        return time * self.last_passes(station) / self.value(station.lot)

    def any_work(self, station: Station) -> str:
        """One of the station's transitions of work. All have the same servers and calendar."""
        return next(iter(self.plant.transitions_of(station).work.values()))

    def last_passes(self, station: Station) -> float:
        """The share of a station's passes that are not followed at once by rework there."""
        return 1 - self.value(station.rework) if station.repeats and station.rework else 1.0

    def _load(self, name: str, kind: str, servers: float, passes: float, time: float, speed: float) -> Load:
        capacity = servers * speed / (passes * time) if passes * time else math.inf
        return Load(name, kind, round(servers), float(passes), float(time), float(capacity), math.nan)

    def _of_station(self, station: Station, passes: float) -> Load:
        work = self.any_work(station)
        servers = float(evaluate(self.model.transitions[work].servers or number(TOKENS_IN_PLACE), self.design))
        return self._load(station.name, "station", servers, passes, self.time(station), self.speed(work))

    def _of_resource(self, name: str, stations: dict[Station, Load]) -> Load:
        """The load of a resource. Users with different calendars may between them keep it at work around the clock."""
        counts = {user: self.value(user.needs[name]) * stations[user].passes for user in stations if name in user.needs}
        passes, busy = sum(counts.values()), sum(count * stations[user].time for user, count in counts.items())
        speeds = {user.calendar: self.speed(self.any_work(user)) for user in counts}
        speed = min(speeds.values()) if len(speeds) == 1 else 1.0
        return self._load(name, "resource", self.value(self.plant.resources[name]), passes, busy / (passes or 1), speed)

    def loads(self) -> list[Load]:
        """Each station's and resource's `Load`, against the arrivals or else against the bottleneck's capacity."""
        passes, released = self.traffic()
        stations = {
            station: self._of_station(station, passes[position])
            for position, station in enumerate(self.routes.stations)
        }
        loads = [*stations.values(), *(self._of_resource(name, stations) for name in self.plant.resources)]
        with np.errstate(all="ignore"):
            demand = np.float64(min(load.capacity for load in loads))
            if self.plant.has_arrivals:
                sources = evaluate(self.model.transitions["arrive"].servers or ONE, self.design)
                demand = sources * self.speed("arrive") / np.float64(self.mean("arrive") * released)
            return [replace(load, load=float(demand / load.capacity)) for load in loads]

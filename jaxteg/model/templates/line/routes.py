"""Where the parts of a line can go, where they come from, and where their product has to be remembered."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Literal, NamedTuple

from jaxteg.model.templates.line.plant import Line, Station
from jaxteg.model.templates.line.values import multiplied, rest_of


class Exit(NamedTuple):
    """One route that a part can take out of a station. `share` is of all passes through the station."""

    kind: Literal["next", "rework", "exit", "scrap"]
    source: Station
    target: Station | None  # in a closed line an exit has the first station as its target
    share: str


class StationQueue(NamedTuple):
    """One queue of a station. An assembly has one for each `feeder`, and one without for parts that come back."""

    station: Station
    feeder: Station | None = None


class Routes:
    def __init__(self, line: Line) -> None:
        self.line, self.stations = line, list(line.stations.values())
        self.outgoing = {station: self._routes_from(station) for station in self.stations}
        self.all = [route for outgoing in self.outgoing.values() for route in outgoing]
        self.exits = [route for route in self.all if route.kind == "exit"]
        self.incoming: dict[Station, list[Exit]] = {station: [] for station in self.stations}
        for route in self.all:
            if route.target is not None:
                self.incoming[route.target].append(route)

    def _routes_from(self, station: Station) -> list[Exit]:
        line, outgoing = self.line, []
        if good := rest_of(*filter(None, (station.scrap, station.rework))):
            for target, share_of_good in station.next.items():
                share = multiplied(good, share_of_good)
                if target is None:
                    outgoing.append(Exit("exit", station, line.first if line.pallets else None, share))
                else:
                    outgoing.append(Exit("next", station, line.stations[target], share))
        if station.rework and station.rework_to:
            outgoing.append(Exit("rework", station, line.stations[station.rework_to], station.rework))
        return [*outgoing, Exit("scrap", station, None, station.scrap)] if station.scrap else outgoing

    def following(self, station: Station) -> list[Station]:
        """The stations to which the same part can go next."""
        return [route.target for route in self.outgoing[station] if route.target is not None and route.kind != "exit"]

    def preceding(self, station: Station) -> list[Station]:
        return [route.source for route in self.incoming[station] if route.kind != "exit"]

    @cached_property
    def heads(self) -> list[Station]:
        """Where parts begin: the first station, and the first of each further branch of an assembly."""
        feeders = (self.line.stations[name] for station in self.stations for name in station.assembles)
        fed = {route.target for route in self.all if route.kind == "next"}
        branch_heads = closure(feeders, self.preceding) - fed
        return [station for station in self.stations if station is self.line.first or station in branch_heads]

    @cached_property
    def origins(self) -> dict[Station, list[Station]]:
        """The heads whose parts reach each station."""
        reached = {head: closure([head], self.following) for head in self.heads}
        return {station: [head for head in self.heads if station in reached[head]] for station in self.stations}

    def queue_of(self, route: Exit) -> StationQueue:
        assert route.target is not None
        return StationQueue(route.target, route.source if route.source.name in route.target.assembles else None)

    def feeder_queues(self, station: Station) -> list[StationQueue]:
        """The queues from which a new piece of work at the station takes one part each."""
        queues = [StationQueue(station, self.line.stations[name]) for name in station.assembles]
        return queues or [StationQueue(station)]

    def has_returns(self, station: Station) -> bool:
        """Whether parts are sent back to a station that assembles or takes raw parts, and so need a queue apart."""
        is_apart = bool(station.assembles) or self.never_waits(station)
        return is_apart and any(self.queue_of(route).feeder is None for route in self.incoming[station])

    def never_waits(self, station: Station) -> bool:
        """Whether the station takes raw parts from a stock that is never empty."""
        line = self.line
        is_gated = line.arrivals is not None or line.conwip or (line.pallets and station is line.first)
        return station in self.heads and not is_gated and station.kanbans is None

    def keeps_its_room(self, route: Exit) -> bool:
        """Whether a part goes back to the queue of its own station, in the room that it has."""
        station = route.source
        return route.target is station and route.kind != "exit" and not (station.batch and station.buffer is not None)

    def reserves_ahead(self, station: Station) -> bool:
        """Whether the station before this one takes room here ahead of its own work (`blocking: before`)."""
        return self.line.blocks_before and station.buffer is not None and bool(self.incoming[station])

    def waits_for_room(self, route: Exit) -> bool:
        """Whether a finished part may have to wait before it takes this route."""
        target = route.target
        return bool(target and target.capacity and not self.reserves_ahead(target) and not self.keeps_its_room(route))

    def shares_room(self, route: Exit) -> bool:
        """Whether parts from another station want the same room."""
        queue = self.queue_of(route)
        rivals = [self.queue_of(other) for other in self.incoming[queue.station] if other is not route]
        return any(None in (rival.feeder, queue.feeder) or rival == queue for rival in rivals)

    def holds_parts(self, station: Station) -> bool:
        """Whether a finished part stays on its machine while it waits."""
        buffered = (route for route in self.outgoing[station] if route.target and route.target.buffer is not None)
        return not self.line.blocks_before and station.kanbans is None and any(map(self.waits_for_room, buffered))

    @cached_property
    def labelled(self) -> set[Station]:
        """The stations whose parts leave with a product that an earlier station has seen, and a later one will."""
        telling = [station for station in self.stations if station.tells_products_apart]
        before = closure((source for station in telling for source in self.preceding(station)), self.preceding)
        return closure(telling, self.following) & before

    def mixes_batches(self, station: Station) -> bool:
        """Whether its batches hold parts of several products, which must come out in the order that they went in."""
        return bool(station.batch) and station in self.labelled and not station.tells_products_apart

    def sorts_queue(self, queue: StationQueue) -> bool:
        """Whether a queue keeps its parts apart by product."""
        station = queue.station
        if not station.tells_products_apart and station not in self.labelled:
            return False
        sources = [
            route.source for route in self.incoming[station] if route.kind != "exit" and self.queue_of(route) == queue
        ]
        queues = self.feeder_queues(station)
        no_other = not any(other.feeder in self.labelled for other in queues)
        return any(source in self.labelled for source in sources) or bool(
            station.batch and no_other and queue == queues[0]
        )


def closure(stations: Iterable[Station], neighbours: Callable[[Station], list[Station]]) -> set[Station]:
    """These stations, and all that steps to `neighbours` lead to."""
    waiting = list(stations)
    reached = set(waiting)
    while waiting:
        new = set(neighbours(waiting.pop())) - reached
        reached |= new
        waiting += new
    return reached

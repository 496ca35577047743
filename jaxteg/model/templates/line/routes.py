"""Where the parts of a line can go, where they come from, and where their product has to be remembered."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Literal, NamedTuple

from jaxteg.model.templates.line.plant import Line, Station
from jaxteg.model.templates.line.values import product, rest_of


class Exit(NamedTuple):
    """One thing that can become of a part after its work. `share` is of all passes through the station."""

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
        self.ways = {station: self._ways_from(station) for station in self.stations}
        self.ways_in: dict[Station, list[Exit]] = {station: [] for station in self.stations}
        for way in (way for own in self.ways.values() for way in own):
            if way.target is not None:
                self.ways_in[way.target].append(way)

    def _ways_from(self, station: Station) -> list[Exit]:
        line, ways = self.line, []
        good = rest_of(*filter(None, (station.scrap, station.rework)))
        for target, share in station.next.items() if good else ():
            if target is None:
                ways.append(Exit("exit", station, line.first if line.pallets else None, product(good or "0", share)))
            else:
                ways.append(Exit("next", station, line.stations[target], product(good or "0", share)))
        if station.rework and station.rework_to:
            ways.append(Exit("rework", station, line.stations[station.rework_to], station.rework))
        return [*ways, Exit("scrap", station, None, station.scrap)] if station.scrap else ways

    def following(self, station: Station) -> list[Station]:
        """The stations to which the same part can go next."""
        return [way.target for way in self.ways[station] if way.target is not None and way.kind != "exit"]

    def preceding(self, station: Station) -> list[Station]:
        return [way.source for way in self.ways_in[station] if way.kind != "exit"]

    @cached_property
    def heads(self) -> list[Station]:
        """Where parts begin: the first station, and the first of each further branch of an assembly."""
        if not any(station.assembles for station in self.stations):
            return self.stations[:1]
        feeding = closure((self.line.stations[n] for own in self.stations for n in own.assembles), self.preceding)
        fed = {way.target for own in self.ways.values() for way in own if way.kind == "next"}
        return [own for own in self.stations if own is self.line.first or (own in feeding and own not in fed)]

    @cached_property
    def origins(self) -> dict[Station, list[Station]]:
        """The heads whose parts reach each station."""
        reached = {head: closure([head], self.following) for head in self.heads}
        return {station: [head for head in self.heads if station in reached[head]] for station in self.stations}

    @cached_property
    def exits(self) -> list[Exit]:
        return [way for own in self.ways.values() for way in own if way.kind == "exit"]

    def lane_of(self, way: Exit) -> StationQueue:
        assert way.target is not None
        return StationQueue(way.target, way.source if way.source.name in way.target.assembles else None)

    def feeder_lanes(self, station: Station) -> list[StationQueue]:
        """Those from which a new piece of work takes one part each."""
        return [StationQueue(station, self.line.stations[name]) for name in station.assembles] or [
            StationQueue(station)
        ]

    def has_returns(self, station: Station) -> bool:
        """Whether whole parts come to a station that otherwise assembles its own, or never waits for any."""
        is_apart = bool(station.assembles) or self.never_waits(station)
        return is_apart and any(self.lane_of(way).feeder is None for way in self.ways_in[station])

    def never_waits(self, station: Station) -> bool:
        """Whether it takes raw parts from a store that is never empty."""
        line = self.line
        is_gated = line.arrivals is not None or line.conwip or (line.pallets and station is line.first)
        return station in self.heads and not is_gated and station.kanbans is None

    def keeps_its_room(self, way: Exit) -> bool:
        """Whether a part goes back to the queue of its own station, in the room that it has."""
        station = way.source
        return way.target is station and way.kind != "exit" and not (station.batch and station.buffer is not None)

    def reserves_ahead(self, station: Station) -> bool:
        """Whether its room is taken by the station before it, ahead of the work there."""
        return self.line.blocks_before and station.buffer is not None and bool(self.ways_in[station])

    def waits_for_room(self, way: Exit) -> bool:
        """Whether a finished part may have to wait before it goes this way."""
        target = way.target
        return bool(target and target.capacity and not self.reserves_ahead(target) and not self.keeps_its_room(way))

    def shares_room(self, way: Exit) -> bool:
        """Whether parts from another station want the same room."""
        lanes = [self.lane_of(other) for other in self.ways_in[self.lane_of(way).station] if other is not way]
        return any(None in (lane.feeder, self.lane_of(way).feeder) or lane == self.lane_of(way) for lane in lanes)

    def holds_parts(self, station: Station) -> bool:
        """Whether a finished part stays on its machine while it waits."""
        buffered = (way for way in self.ways[station] if way.target and way.target.buffer is not None)
        return not self.line.blocks_before and station.kanbans is None and any(map(self.waits_for_room, buffered))

    @cached_property
    def labelled(self) -> set[Station]:
        """The stations whose parts leave with a product that an earlier station has seen, and a later one will."""
        telling = [station for station in self.stations if station.tells_products_apart]
        before = closure((source for own in telling for source in self.preceding(own)), self.preceding)
        return closure(telling, self.following) & before

    def mixes_batches(self, station: Station) -> bool:
        """Whether its batches hold parts of several products, which must come out in the order that they went in."""
        return bool(station.batch) and station in self.labelled and not station.tells_products_apart

    def sorts_queue(self, lane: StationQueue) -> bool:
        """Whether the parts in a queue have their product."""
        station = lane.station
        if not station.tells_products_apart and station not in self.labelled:
            return False
        sources = [way.source for way in self.ways_in[station] if way.kind != "exit" and self.lane_of(way) == lane]
        lanes = self.feeder_lanes(station)
        no_other = not any(other.feeder in self.labelled for other in lanes)
        return any(source in self.labelled for source in sources) or bool(
            station.batch and no_other and lane == lanes[0]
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

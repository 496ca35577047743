"""Where the parts of a line can go, and where they come from."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

from jaxteg.model.connectivity import reachable
from jaxteg.model.errors import shorten
from jaxteg.model.products.handling import Step
from jaxteg.model.templates.line.plant import Choice, Line, LineProduct, Station
from jaxteg.model.templates.line.values import multiplied, rest_of

ExitKind = Literal["next", "rework", "exit", "scrap"]


@dataclass(eq=False)
class Exit:
    """One way that parts can take out of a station. Shares are of all passes through the station."""

    kind: ExitKind
    source: Station
    target: Station | None  # in a closed line an exit has the first station as its target
    share: str = "0"  # of the parts without a route
    among: Choice | None = None  # the stations that the target is picked from. Their exits each have the whole share.
    steps: dict[Step, tuple[str, int]] = field(default_factory=dict)  # for parts with a route: the share, the next step

    @property
    def rivals(self) -> int:
        """The number of stations that the target is picked from."""
        return len(self.among.stations) if self.among else 1


class StationQueue(NamedTuple):
    """One queue of a station. An assembly has one for each `feeder`, and one without for parts that come back."""

    station: Station
    feeder: Station | None = None


class Routes:
    def __init__(self, line: Line) -> None:
        self.line, self.stations = line, list(line.stations.values())
        self.routed = [product for product in line.products.values() if product.route]
        self.unrouted = [name for name, product in line.products.items() if not product.route]
        self._exits: dict[Station, dict[tuple[object, ...], Exit]] = {station: {} for station in self.stations}
        # By the first stations of some parts: those products. Without routes there is one entry.
        self.entrances: dict[Choice, list[str]] = {}
        if self.unrouted or not self.routed:
            self.entrances[Choice((line.first.name,))] = [*self.unrouted]
            for station in self._without_a_route():
                self._add_exits_by_next(station)
        for product in self.routed:
            self.entrances.setdefault(product.route[0].at, []).append(product.name)
            self._add_route(product)
        self.outgoing = {station: list(exits.values()) for station, exits in self._exits.items()}
        self.all = [route for outgoing in self.outgoing.values() for route in outgoing]
        self.exits = [route for route in self.all if route.kind == "exit"]
        self.incoming: dict[Station, list[Exit]] = {station: [] for station in self.stations}
        for route in self.all:
            if route.target is not None:
                self.incoming[route.target].append(route)

    def _without_a_route(self) -> list[Station]:
        """The stations at which `next` counts: all, unless some products have a route."""

        def onward(station: Station) -> Iterator[Station]:
            names = (name for choice in filter(None, station.next) for name in choice.stations)
            return (self.line.stations[name] for name in filter(None, (*names, station.rework_to)))

        reached = reachable([self.line.first], onward) if self.routed else self.stations
        return [station for station in self.stations if station in reached]

    def _ways(self, kind: ExitKind, station: Station, choice: Choice | None) -> Iterator[Exit]:
        """The station's exits of this kind to each station of the choice, or else out of the line."""
        line, among = self.line, choice if choice and len(choice.stations) > 1 else None
        reloading = line.first if kind == "exit" and line.reloads else None
        for target in [line.stations[name] for name in choice.stations] if choice else [reloading]:
            yield self._exits[station].setdefault((kind, target, among), Exit(kind, station, target, among=among))

    def _add_exits_by_next(self, station: Station) -> None:
        shares: list[tuple[ExitKind, Choice | None, str]] = []
        if good := rest_of(*filter(None, (station.scrap, station.rework))):
            shares += [("next" if to else "exit", to, multiplied(good, share)) for to, share in station.next.items()]
        if station.rework and station.rework_to:
            shares.append(("rework", Choice((station.rework_to,)), station.rework))
        for kind, choice, share in [*shares, ("scrap", None, station.scrap)] if station.scrap else shares:
            for way in self._ways(kind, station, choice):
                way.share = share

    def _add_route(self, product: LineProduct) -> None:
        route = product.route
        for number, step in enumerate(route):
            for station in (self.line.stations[name] for name in step.at.stations):
                scrap, onward = step.scrap or station.scrap, route[number + 1].at if number + 1 < len(route) else None
                shares: list[tuple[ExitKind, Choice | None, str | None, int]] = [
                    ("next" if onward else "exit", onward, rest_of(*filter(None, (scrap, station.rework))), number + 1),
                    ("scrap", None, scrap, number),
                ]
                if station.rework_to:
                    earlier = _latest_step_at(product, number, station)
                    shares.append(("rework", Choice((station.rework_to,)), station.rework, earlier))
                for kind, choice, share, following in shares:
                    for way in self._ways(kind, station, choice) if share else ():
                        way.steps[Step(product.name, number)] = share or "0", following

    def steps_at(self, station: Station) -> list[Step]:
        """The steps of routes that are done at this station."""
        return list(dict.fromkeys(step for route in self.outgoing[station] for step in route.steps))

    def takes_unrouted(self, station: Station) -> bool:
        return any(route.share != "0" for route in self.outgoing[station])

    def following(self, station: Station) -> list[Station]:
        """The stations to which the same part can go next."""
        return [route.target for route in self.outgoing[station] if route.target is not None and route.kind != "exit"]

    def returns_to(self, station: Station) -> bool:
        """Whether a part may come to the station a second time."""
        return station in reachable(self.following(station), self.following)

    def preceding(self, station: Station) -> list[Station]:
        return [route.source for route in self.incoming[station] if route.kind != "exit"]

    @cached_property
    def heads(self) -> list[Station]:
        """Where parts begin: the first station, and the first of each further branch of an assembly."""
        feeders = (self.line.stations[name] for station in self.stations for name in station.assembles)
        fed = {route.target for route in self.all if route.kind == "next"}
        branch_heads = reachable(feeders, self.preceding) - fed
        return [station for station in self.stations if station is self.line.first or station in branch_heads]

    @cached_property
    def entered(self) -> list[Station]:
        """The stations that parts reach from outside: the `heads`, and the first of each route."""
        names = (name for choice in self.entrances for name in choice.stations)
        return list(dict.fromkeys([*self.heads, *(self.line.stations[name] for name in names)]))

    @cached_property
    def origins(self) -> dict[Station, list[Station]]:
        """The heads whose parts reach each station. With routes, all parts count as the first station's."""
        reached = {
            head: set(self.stations) if self.routed else reachable([head], self.following) for head in self.heads
        }
        return {station: [head for head in self.heads if station in reached[head]] for station in self.stations}

    @cached_property
    def chosen_by_load(self) -> set[str]:
        """The names of the stations that a part picks among by their queues."""
        choices = [*self.entrances, *(route.among for route in self.all if route.among)]
        return {name for choice in choices if len(choice.stations) > 1 for name in choice.stations}

    def held_at(self, station: Station) -> list[str]:
        """The resources that a part at this station may hold by some station's `holds`."""
        return list(
            dict.fromkeys(name for holder, reached in self._holders for name in holder.holds if station in reached)
        )

    @cached_property
    def _holders(self) -> list[tuple[Station, set[Station]]]:
        return [(station, reachable([station], self.following)) for station in self.stations if station.holds]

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
        comes_back = any(self.queue_of(route).feeder is None for route in self.incoming[station])
        return is_apart and (comes_back or station.preempts)

    def never_waits(self, station: Station) -> bool:
        """Whether the station takes raw parts from a stock that is never empty."""
        line = self.line
        is_gated = line.is_open or line.conwip or (line.pallets and station is line.first)
        return station in self.heads and not is_gated and station.kanbans is None

    def keeps_its_room(self, route: Exit) -> bool:
        """Whether a part goes back to the queue of its own station, in the room that it has."""
        station = route.source
        leaves_its_room = station.conveyor or (station.batch and station.buffer is not None)
        return route.target is station and route.kind != "exit" and not leaves_its_room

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
        if station.conveyor:  # there is nowhere else for it
            return any(map(self.waits_for_room, self.outgoing[station]))
        buffered = (route for route in self.outgoing[station] if route.target and route.target.buffer is not None)
        return not self.line.blocks_before and station.kanbans is None and any(map(self.waits_for_room, buffered))

    @cached_property
    def told_apart(self) -> set[Station]:
        """The stations whose pieces have been worked on as one product, there or before."""
        return reachable((station for station in self.stations if station.tells_products_apart), self.following)


def _latest_step_at(product: LineProduct, number: int, station: Station) -> int:
    """The step of the route, up to this one, to which the station's `rework` sends a part back."""
    for earlier in reversed(range(number + 1)):
        if station.rework_to in product.route[earlier].at.stations:
            return earlier
    raise station.at("rework").error(
        f'{station} sends its `rework` to "{shorten(station.rework_to)}", where {product} has not been by step '
        f"{number + 1} of its route. Name a station that all its products have passed."
    )

"""The places of a line's net, and which of them each move of a part takes from and gives back."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

from jaxteg.model.templates.line.draft import Arcs, NetDraft, each, joined, named
from jaxteg.model.templates.line.plant import Line, Product, Station
from jaxteg.model.templates.line.routes import Exit, Routes, StationQueue


class Inlet(NamedTuple):
    """One way for a station to get work: a lot from each of the `queues`. Without any it takes raw parts."""

    label: str | None
    product: Product
    queues: list[str]


class Plan:
    """What the constructions share. Each adds its own steps to the `draft`."""

    def __init__(self, line: Line, routes: Routes) -> None:
        self.line, self.routes, self.draft = line, routes, NetDraft()
        self.positions = {station: index for index, station in enumerate(routes.stations)}
        self.takers: dict[Station, list[str]] = {}  # the steps that take parts from its queues
        self.waiting_after: dict[Station, list[str]] = {}  # the places of its finished parts
        self.losses: dict[str, list[tuple[str, Station]]] = {"scrapped": [], "abandoned": []}  # steps, and whose parts
        self.entries: list[str] = []  # the steps by which parts reach the first station from outside
        self._inlets: dict[Station, list[Inlet]] = {}

    def products(self, are_told_apart: bool) -> list[Product]:
        return list(self.line.products) if are_told_apart else [None]

    def work_products(self, station: Station) -> list[Product]:
        is_labelled = station in self.routes.labelled and not self.routes.mixes_batches(station)
        return self.products(station.tells_products_apart or is_labelled)

    def done_products(self, station: Station) -> list[Product]:
        stays_set = station.changeover is not None and self.routes.holds_parts(station)
        return self.products(station in self.routes.labelled or stays_set)

    def queue_products(self, lane: StationQueue) -> list[Product]:
        return self.products(self.routes.sorts_queue(lane) and not self.routes.mixes_batches(lane.station))

    def lanes(self, station: Station) -> list[StationQueue]:
        own = [] if self.routes.never_waits(station) else self.routes.feeder_lanes(station)
        return [*own, StationQueue(station)] if self.routes.has_returns(station) else own

    @staticmethod
    def of_lane(prefix: str, lane: StationQueue, product: Product = None) -> str:
        return named(prefix, lane.station.name, lane.feeder.name if lane.feeder else None, product)

    def queue(self, lane: StationQueue, product: Product) -> str:
        return self.of_lane("queue", lane, product if product in self.queue_products(lane) else None)

    def inlets(self, station: Station) -> list[Inlet]:
        if station not in self._inlets:  # each of a thousand products asks for them
            self._inlets[station] = self._listed_inlets(station)
        return self._inlets[station]

    def _listed_inlets(self, station: Station) -> list[Inlet]:
        if self.routes.never_waits(station):
            found = [Inlet(None, None, [])]
        else:
            lanes = sorted(self.routes.feeder_lanes(station), key=lambda lane: not self.routes.sorts_queue(lane))
            found = [Inlet(k, k, [self.queue(lane, k) for lane in lanes]) for k in self.queue_products(lanes[0])]
        returns = self.queue_products(StationQueue(station)) if self.routes.has_returns(station) else []
        return found + [Inlet(named("again", k), k, [self.queue(StationQueue(station), k)]) for k in returns]

    def rooms(self, lane: StationQueue) -> Arcs:
        """What a part in this queue takes up. One that is already assembled takes the room of all its pieces."""
        station = lane.station
        lanes = [lane] if lane.feeder else self.routes.feeder_lanes(station)
        return each(self.of_lane("cards" if station.kanbans else "room", own) for own in lanes if station.capacity)

    def rooms_ahead(self, station: Station) -> Arcs:
        """Under `blocking: before`: the room in the next station, which a part takes when its work begins."""
        routes = self.routes
        ahead = (way for way in routes.ways[station] if way.target and routes.reserves_ahead(way.target))
        return next((self.rooms(routes.lane_of(way)) for way in ahead), {})

    def starts_apart(self, station: Station) -> bool:
        """Whether loading a machine is a step before the work."""
        draws = None not in self.work_products(station) and any(own.product is None for own in self.inlets(station))
        frees_room = station.batch and station.buffer is not None
        return bool(station.changeover or frees_room or draws or self.routes.has_returns(station))

    def competes(self, station: Station) -> bool:
        """Whether another station needs something that this one does to start."""
        others = (other for other in self.routes.stations if other is not station) if station.needs else ()
        ways = self.routes.ways[station] if self.rooms_ahead(station) else ()
        shares_room = any(self.routes.shares_room(way) for way in ways if way.target)
        return shares_room or any(other.needs.keys() & station.needs.keys() for other in others)

    def fills_up(self, station: Station) -> bool:
        """Whether finished parts that have left their machine can still stop it, by taking up its cards or room."""
        routes = self.routes
        is_limited = station.capacity and not routes.reserves_ahead(station) and not routes.holds_parts(station)
        return bool(is_limited) and any(map(routes.waits_for_room, routes.ways[station]))

    def needs_watcher(self, station: Station) -> bool:
        """Whether the plain net cannot tell this station's blocked time from its starved time."""
        return self.fills_up(station) or bool(self.rooms_ahead(station))

    def free(self, station: Station) -> Arcs:
        """Its idle machines, if the net has to count them."""
        is_counted = self.routes.holds_parts(station) or self.starts_apart(station) or self.competes(station)
        is_counted |= len(self.inlets(station)) > 1 or (self.line.variant.watchers and self.needs_watcher(station))
        return each([f"free_{station.name}"] if is_counted else [])

    def _machine(self, station: Station, product: Product) -> Arcs:
        return self.free(station) | each([named("set", station.name, product)] if station.changeover else [])

    def _slots(self, station: Station) -> Arcs:
        return self.rooms(StationQueue(station)) if station.buffer is not None else {}

    def after_work(self, station: Station, product: Product) -> Arcs:
        """What is given back as soon as the work on a lot is over."""
        machine = {} if self.routes.holds_parts(station) else self._machine(station, product)
        return joined(station.needs, machine, self._slots(station) if self.routes.reserves_ahead(station) else {})

    def after_lot(self, station: Station, product: Product) -> Arcs:
        """What is given back when the last part of a lot has left."""
        machine = self._machine(station, product) if self.routes.holds_parts(station) else {}
        return joined(machine, {} if self.routes.reserves_ahead(station) else self._slots(station))

    def cleared(self, station: Station, product: Product) -> str:
        """Counts the parts of a batch that have left."""
        return named("cleared", station.name, product if station.changeover else None)

    def after_part(self, way: Exit, product: Product) -> Arcs:
        """What is given back when one part leaves its station this way."""
        station, stays = way.source, self.routes.keeps_its_room(way)
        arcs = self.after_lot(station, product)
        if station.batch and arcs:
            arcs = {self.cleared(station, product): "1"}
        if station.kanbans:
            arcs |= self.rooms(StationQueue(station))
        return {
            place: weight
            for place, weight in arcs.items()
            if not (stays and place in self.rooms(StationQueue(station)))
        }

    def card(self, head: Station) -> str:
        return "cards" if head is self.line.first else f"conwip_{head.name}"

    def carriers(self, station: Station) -> Arcs:
        """The CONWIP cards or the pallet of a part that leaves the line here."""
        heads = self.routes.origins[station]
        has_pallet = self.line.pallets and self.line.first in heads
        return each(self.card(head) for head in heads if self.line.conwip) | each(["spare"] if has_pallet else [])

    @cached_property
    def pools_pallets(self) -> bool:
        """Whether pallets wait in `spare` until they are loaded. In a plain loop they start in the stations."""
        stations, ways = self.routes.stations, self.routes.ways
        in_turn = zip(stations, [*stations[1:], stations[0]], strict=True)
        is_plain = all([way.target for way in ways[station]] == [following] for station, following in in_turn)
        is_plain &= not any(own.assembles or own.patience or own.batch or own.tells_products_apart for own in stations)
        return bool(self.line.pallets) and not is_plain

"""The places of a line's net, and which of them each move of a part takes from and gives back."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

from jaxteg.model.templates.line.draft import Arcs, NetDraft, each, joined, named
from jaxteg.model.templates.line.plant import Line, Product, Station
from jaxteg.model.templates.line.routes import Exit, Routes, StationQueue


class Inlet(NamedTuple):
    """One source of work for a station: a lot from each place in `queues`, or raw parts if there are none."""

    label: str | None
    product: Product
    queues: list[str]


class Plan:
    """The names and arcs that `queues.py`, `machines.py` and `departures.py` share as they fill in the `draft`."""

    def __init__(self, line: Line, routes: Routes) -> None:
        self.line, self.routes, self.draft = line, routes, NetDraft()
        self.positions = {station: index for index, station in enumerate(routes.stations)}
        self.takers: dict[Station, list[str]] = {}  # the steps that take parts from each station's queues
        self.waiting_after: dict[Station, list[str]] = {}  # the places of each station's finished parts
        self.losses: dict[str, list[tuple[str, Station]]] = {"scrapped": [], "abandoned": []}  # (step, station)
        self.entries: list[str] = []  # the steps by which parts reach the first station from outside
        self._inlets: dict[Station, list[Inlet]] = {}

    def products(self, are_told_apart: bool) -> list[Product]:
        return list(self.line.products) if are_told_apart else [None]

    def work_products(self, station: Station) -> list[Product]:
        """The products for which the station has separate work transitions; [None] if one serves all."""
        is_labelled = station in self.routes.labelled and not self.routes.mixes_batches(station)
        return self.products(station.tells_products_apart or is_labelled)

    def done_products(self, station: Station) -> list[Product]:
        """The products for which the station has separate places of finished parts; [None] if one serves all."""
        stays_set = station.changeover is not None and self.routes.holds_parts(station)
        return self.products(station in self.routes.labelled or stays_set)

    def queue_products(self, queue: StationQueue) -> list[Product]:
        """The products for which the queue has separate places; [None] if one serves all."""
        return self.products(self.routes.sorts_queue(queue) and not self.routes.mixes_batches(queue.station))

    def station_queues(self, station: Station) -> list[StationQueue]:
        queues = [] if self.routes.never_waits(station) else self.routes.feeder_queues(station)
        return [*queues, StationQueue(station)] if self.routes.has_returns(station) else queues

    @staticmethod
    def name_at(prefix: str, queue: StationQueue, product: Product = None) -> str:
        """The name of a place or a step that belongs to this queue."""
        return named(prefix, queue.station.name, queue.feeder.name if queue.feeder else None, product)

    def queue_place(self, queue: StationQueue, product: Product) -> str:
        return self.name_at("queue", queue, product if product in self.queue_products(queue) else None)

    def inlets(self, station: Station) -> list[Inlet]:
        if station not in self._inlets:  # each of a thousand products asks for them
            self._inlets[station] = self._listed_inlets(station)
        return self._inlets[station]

    def _listed_inlets(self, station: Station) -> list[Inlet]:
        if self.routes.never_waits(station):
            inlets = [Inlet(None, None, [])]
        else:
            queues = sorted(self.routes.feeder_queues(station), key=lambda queue: not self.routes.sorts_queue(queue))
            inlets = [
                Inlet(k, k, [self.queue_place(queue, k) for queue in queues]) for k in self.queue_products(queues[0])
            ]
        returns = self.queue_products(StationQueue(station)) if self.routes.has_returns(station) else []
        return inlets + [Inlet(named("again", k), k, [self.queue_place(StationQueue(station), k)]) for k in returns]

    def rooms(self, queue: StationQueue) -> Arcs:
        """The room or cards that a part in this queue takes up. An assembled part takes those of all its pieces."""
        station = queue.station
        queues = [queue] if queue.feeder else self.routes.feeder_queues(station)
        return each(self.name_at("cards" if station.kanbans else "room", queue) for queue in queues if station.capacity)

    def rooms_ahead(self, station: Station) -> Arcs:
        """Under `blocking: before`: the room in the next station, which a part takes when its work begins."""
        routes = self.routes
        ahead = (route for route in routes.outgoing[station] if route.target and routes.reserves_ahead(route.target))
        return next((self.rooms(routes.queue_of(route)) for route in ahead), {})

    def starts_apart(self, station: Station) -> bool:
        """Whether loading a machine is a step before the work."""
        draws = None not in self.work_products(station) and any(inlet.product is None for inlet in self.inlets(station))
        frees_room = station.batch and station.buffer is not None
        return bool(station.changeover or frees_room or draws or self.routes.has_returns(station))

    def competes(self, station: Station) -> bool:
        """Whether another station competes with this one for a resource, or for room ahead, in order to start."""
        others = (other for other in self.routes.stations if other is not station) if station.needs else ()
        outgoing = self.routes.outgoing[station] if self.rooms_ahead(station) else ()
        shares_room = any(self.routes.shares_room(route) for route in outgoing if route.target)
        return shares_room or any(other.needs.keys() & station.needs.keys() for other in others)

    def fills_up(self, station: Station) -> bool:
        """Whether finished parts that have left their machine can still stop it, by taking up its cards or room."""
        routes = self.routes
        is_limited = station.capacity and not routes.reserves_ahead(station) and not routes.holds_parts(station)
        return bool(is_limited) and any(map(routes.waits_for_room, routes.outgoing[station]))

    def needs_watcher(self, station: Station) -> bool:
        """Whether the plain net cannot tell this station's blocked time from its starved time."""
        return self.fills_up(station) or bool(self.rooms_ahead(station))

    def free(self, station: Station) -> Arcs:
        """The place of the station's idle machines, if the net has to count them."""
        is_counted = self.routes.holds_parts(station) or self.starts_apart(station) or self.competes(station)
        is_counted |= len(self.inlets(station)) > 1 or (self.line.variant.watchers and self.needs_watcher(station))
        return each([f"free_{station.name}"] if is_counted else [])

    def _machine(self, station: Station, product: Product) -> Arcs:
        return self.free(station) | each([named("set", station.name, product)] if station.changeover else [])

    def _slots(self, station: Station) -> Arcs:
        return self.rooms(StationQueue(station)) if station.buffer is not None else {}

    def after_work(self, station: Station, product: Product) -> Arcs:
        """The resources, machine and buffer room that are freed as soon as the work on a lot is over."""
        machine = {} if self.routes.holds_parts(station) else self._machine(station, product)
        return joined(station.needs, machine, self._slots(station) if self.routes.reserves_ahead(station) else {})

    def after_lot(self, station: Station, product: Product) -> Arcs:
        """The machine and buffer room that are freed only when the last part of a lot has left."""
        machine = self._machine(station, product) if self.routes.holds_parts(station) else {}
        return joined(machine, {} if self.routes.reserves_ahead(station) else self._slots(station))

    def cleared(self, station: Station, product: Product) -> str:
        """The place that counts the parts of a batch that have left the station."""
        return named("cleared", station.name, product if station.changeover else None)

    def after_part(self, route: Exit, product: Product) -> Arcs:
        """What is given back when one part leaves its station by this route."""
        station = route.source
        kept = self.rooms(StationQueue(station)) if self.routes.keeps_its_room(route) else {}
        arcs = self.after_lot(station, product)
        if station.batch and arcs:
            arcs = {self.cleared(station, product): "1"}
        if station.kanbans:
            arcs |= self.rooms(StationQueue(station))
        return {place: weight for place, weight in arcs.items() if place not in kept}

    def card(self, head: Station) -> str:
        """The place of the CONWIP cards for the branch that begins at `head`."""
        return "cards" if head is self.line.first else f"conwip_{head.name}"

    def carriers(self, station: Station) -> Arcs:
        """The CONWIP cards or the pallet of a part that leaves the line here."""
        heads = self.routes.origins[station]
        has_pallet = self.line.pallets and self.line.first in heads
        return each(self.card(head) for head in heads if self.line.conwip) | each(["spare"] if has_pallet else [])

    @cached_property
    def pools_pallets(self) -> bool:
        """Whether pallets wait in `spare` until they are loaded. In a plain loop they start in the stations."""
        stations, outgoing = self.routes.stations, self.routes.outgoing
        in_turn = zip(stations, [*stations[1:], stations[0]], strict=True)
        is_plain = all([route.target for route in outgoing[station]] == [following] for station, following in in_turn)
        is_plain &= not any(
            station.assembles or station.patience or station.batch or station.tells_products_apart
            for station in stations
        )
        return bool(self.line.pallets) and not is_plain

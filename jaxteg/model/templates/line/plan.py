"""The places of a line's net, and which of them each move of a part takes from and gives back."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

from jaxteg.model.document import Sections
from jaxteg.model.draft import Arcs, NetDraft, each, joined, named
from jaxteg.model.products.handling import Step
from jaxteg.model.templates.line.plant import Cause, Line, Needs, Station
from jaxteg.model.templates.line.routes import Exit, Routes, StationQueue

REORDERS = "reorders"  # the place of the cards of a stock that are free to order a part


class Inlet(NamedTuple):
    """One source of work for a station: a lot from each place in `queues`, or raw parts if there are none."""

    label: str | None
    queues: list[str]


class Plan:
    """The names and arcs that the other modules here share as they fill in the `draft`."""

    def __init__(self, line: Line, routes: Routes, machines: dict[Station, int]) -> None:
        self.machine_counts = machines  # the most that any design has, for the stations that have theirs apart
        self.unfolded: tuple[Sections, str] | None = None  # the plain net and its output, if the model has that
        self.line, self.routes, self.draft = line, routes, NetDraft()
        self.positions = {station: index for index, station in enumerate(routes.stations)}
        self.takers: dict[Station, dict[str, Inlet]] = {}  # the steps that start on each station's lots
        self.turning_away: dict[Station, list[str]] = {}  # the steps that take the parts which it never serves
        self.waiting_after: dict[Station, list[str]] = {}  # the places of each station's finished parts
        self.departures: dict[Station, list[str]] = {}  # the steps that first take those
        self.losses: dict[str, list[tuple[str, Station]]] = {"scrapped": [], "abandoned": []}  # (step, station)
        self.sources: list[str] = []  # the steps by which parts come to an open line
        self.entries: list[str] = []  # the steps by which parts reach the first station from outside
        self._needs = {station: self._listed_needs(station) for station in routes.stations}

    def _listed_needs(self, station: Station) -> dict[Needs, list[Step | str]]:
        usual, routes = Needs(tuple(station.needs.items()), station.skills), self.routes
        parts: dict[Needs, list[Step | str]] = {usual: [*routes.unrouted]} if routes.takes_unrouted(station) else {}
        for step in routes.steps_at(station):
            needs = self.line.products[step.product].route[step.number].needs
            parts.setdefault(usual if needs is None else needs, []).append(step)
        return parts or {usual: []}

    def needs_at(self, station: Station) -> dict[Needs, list[Step | str]]:
        """Each set of resources that is needed at the station, with the steps and products that need it."""
        return self._needs[station]

    def needs_vary(self, station: Station) -> bool:
        """Whether one lot may have other resources than another, so that each part has to remember its own."""
        return list(self._needs[station]) != [Needs(tuple(station.needs.items()))]

    def resources_of(self, station: Station) -> list[str]:
        """All that some lot may need at the station."""
        return list(dict.fromkeys(name for needs in self._needs[station] for name in needs.names))

    def crew_of(self, station: Station, cause: Cause) -> Needs:
        """What a stop has to wait for. One that always comes during work already has all that the station `needs`."""
        held = (
            station.needs
            if cause.clock == "working" and not cause.finishes_part and not self.needs_vary(station)
            else {}
        )
        counts = ((name, count) for name, count in cause.needs.counts if held.get(name) != count)
        return Needs(tuple(counts), () if held.keys() & cause.needs.any_of else cause.needs.any_of)

    def machines(self, station: Station) -> list[str | None]:
        """The number of each machine that the net tells apart. None stands for all, or for the only one."""
        count = self.machine_counts.get(station, 1)
        return [None] if count == 1 else [str(number) for number in range(1, count + 1)]

    def work_of(self, station: Station) -> list[str]:
        """The transitions that take the time of the station's work."""
        return [named(station.name, number) for number in self.machines(station)]

    def station_queues(self, station: Station) -> list[StationQueue]:
        queues = [] if self.routes.never_waits(station) else self.routes.feeder_queues(station)
        return [*queues, StationQueue(station)] if self.routes.has_returns(station) else queues

    @staticmethod
    def name_at(prefix: str, queue: StationQueue) -> str:
        """The name of a place or a step that belongs to this queue."""
        return named(prefix, queue.station.name, queue.feeder.name if queue.feeder else None)

    def queue_place(self, queue: StationQueue) -> str:
        return self.name_at("queue", queue)

    def entrance(self, queue: StationQueue) -> str:
        """The place in which a part for this queue is put."""
        return self.name_at("onto", queue) if queue.station.conveyor else self.queue_place(queue)

    def inlets(self, station: Station) -> list[Inlet]:
        queues = [] if self.routes.never_waits(station) else self.routes.feeder_queues(station)
        returns = (
            [Inlet("again", [self.queue_place(StationQueue(station))])] if self.routes.has_returns(station) else []
        )
        return [Inlet(None, list(map(self.queue_place, queues))), *returns]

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
        is_uneven_batch = station.batch and (station.buffer is not None or station.batch_timeout is not None)
        holds_again = station.holds and (station.preempts or self.routes.returns_to(station))
        is_varied = self.needs_vary(station) or self.routes.has_returns(station) or holds_again
        is_loaded = station.has_settings or station.conveyor or station.has_machines_apart
        return bool(is_loaded or is_uneven_batch or is_varied)

    def competes(self, station: Station) -> bool:
        """Whether anything competes with this station for a resource, or for room ahead, in order to start."""
        wanted = {*self.resources_of(station), *station.holds}
        others = (other for other in self.routes.stations if other is not station) if wanted else ()
        outgoing = self.routes.outgoing[station] if self.rooms_ahead(station) else ()
        shares_room = any(self.routes.shares_room(route) for route in outgoing if route.target)
        if shares_room or wanted & (self.line.crews | self.line.staffed):
            return True
        return any(wanted.intersection([*self.resources_of(other), *other.holds]) for other in others)

    def fills_up(self, station: Station) -> bool:
        """Whether finished parts that have left their machine can still stop it, by taking up its cards or room."""
        routes = self.routes
        is_limited = (
            station.capacity
            and not station.conveyor
            and not routes.reserves_ahead(station)
            and not routes.holds_parts(station)
        )
        return bool(is_limited) and any(map(routes.waits_for_room, routes.outgoing[station]))

    def needs_watcher(self, station: Station) -> bool:
        """Whether the plain net cannot tell this station's blocked time from its starved time."""
        return self.fills_up(station) or bool(self.rooms_ahead(station))

    def free(self, station: Station) -> Arcs:
        """The place of the station's idle machines, if the net has to count them."""
        is_counted = self.routes.holds_parts(station) or self.starts_apart(station) or self.competes(station)
        is_counted |= station.name in self.routes.chosen_by_load or station.is_staffed
        is_counted |= self.line.variant.watchers and self.needs_watcher(station)
        return each([f"free_{station.name}"] if is_counted else [])

    @staticmethod
    def ready(station: Station) -> str:
        """The place of the free machines that no stop holds up, for a station that `must_be_ready`."""
        return named("ready", station.name)

    @staticmethod
    def freed(station: Station) -> str:
        """The place of the machines that have just become free, for such a station."""
        return named("freed", station.name)

    def taken_to_start(self, station: Station) -> Arcs:
        return self.free(station) | each([self.ready(station)] if station.must_be_ready else [])

    def _machine_back(self, station: Station) -> Arcs:
        return self.free(station) | each([self.freed(station)] if station.must_be_ready else [])

    def add_settings(self, place: str, station: Station, machines: str) -> str:
        """Add a place of machines. Where their settings matter, all begin set for the first product."""
        tokens = {self.line.first_product: machines} if station.has_settings else machines
        return self.draft.store(place, station.entry, tokens)

    def last_setting(self, station: Station) -> Arcs:
        """The place that keeps a machine's setting while the parts of its batch leave one by one, if it needs one."""
        is_kept = station.batch and station.has_settings and self.routes.holds_parts(station)
        return each([f"set_{station.name}"] if is_kept else [])

    def _slots(self, station: Station) -> Arcs:
        return self.rooms(StationQueue(station)) if station.buffer is not None and not station.conveyor else {}

    def after_work(self, station: Station) -> Arcs:
        """The machine and buffer room that are freed as soon as the work on a lot is over."""
        machine = self.last_setting(station) if self.routes.holds_parts(station) else self._machine_back(station)
        return joined(machine, self._slots(station) if self.routes.reserves_ahead(station) else {})

    def after_lot(self, station: Station) -> Arcs:
        """The machine and buffer room that are freed only when the last part of a lot has left."""
        machine = self._machine_back(station) if self.routes.holds_parts(station) else {}
        return joined(machine, {} if self.routes.reserves_ahead(station) else self._slots(station))

    def cleared(self, station: Station) -> str:
        """The place that counts the parts of a batch that have left the station."""
        return named("cleared", station.name)

    def after_part(self, route: Exit) -> Arcs:
        """What is given back when one part leaves its station by this route."""
        station = route.source
        arcs = self.after_lot(station)
        if station.batch and arcs:
            arcs = {self.cleared(station): "1"}
        if station.kanbans:
            arcs |= self.rooms(StationQueue(station))
        kept = self.rooms(StationQueue(station)) if self.routes.keeps_its_room(route) else {}
        return {place: weight for place, weight in arcs.items() if place not in kept}

    def after_loss(self, station: Station) -> Arcs:
        """What a part gives back that is scrapped or gives up. For a stock, another is ordered in its place."""
        return self.carriers(station) | each([REORDERS] if self.line.demand else [])

    def losing_steps(self) -> dict[str, list[str]]:
        """By the name of a loss's measure: the steps that take the parts which are lost so."""
        lost = [name for name, step in self.draft.steps.items() if "waiting" in step.takes and not step.gives]
        return {"lost": lost} | {outcome: [step for step, _ in losses] for outcome, losses in self.losses.items()}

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
        is_plain &= not any(station.assembles or station.patience or station.batch for station in stations)
        return bool(self.line.pallets) and (self.line.follows_parts or not is_plain)

"""What reports and studies may know of a model that was written as a `line`. How its net was made stays hidden."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

from jaxteg.model.draft import named
from jaxteg.model.templates.line.plan import Plan
from jaxteg.model.templates.line.plant import Conveyor, Needs, Purchase, Station, Variant
from jaxteg.model.templates.line.reader import STATION_KEYS, TIME_KEYS, station_names
from jaxteg.model.templates.line.slow_keys import slow_keys
from jaxteg.model.templates.line.staff import on_duty, servers_of
from jaxteg.model.templates.line.stops import Machine, stop_names
from jaxteg.model.templates.line.supply import CUSTOMERS, STORE, waiting_place
from jaxteg.model.templates.line.values import SAVING

__all__ = [
    "SAVING",
    "STATION_KEYS",
    "TIME_KEYS",
    "Conveyor",
    "Needs",
    "Plant",
    "Purchase",
    "Station",
    "Variant",
    "station_names",
]


class Surroundings(NamedTuple):
    """Where in the net a station's parts are while it does not work on them."""

    entrances: list[str]  # the places in which parts for it are put
    belts: list[str]  # the transitions that carry them from there
    queues: list[str]
    finished: list[str]  # the places of those that wait to move on


class Plant:
    """Counts, shares and delays are the text of expressions, for `Model.expression`."""

    def __init__(self, plan: Plan) -> None:
        line, self._plan = plan.line, plan
        self.stations, self.routes = line.stations, plan.routes
        self.resources, self.products = line.resources, line.products  # the size of each resource
        self.has_arrivals, self.conwip, self.pallets = line.is_open, line.conwip, line.pallets
        self.staffed = line.staffed  # the resources whose size follows a calendar
        self.has_routes = line.has_routes
        self.has_orders = "orders" in line.keys
        streams = (line.arrivals, line.demand, *(product.arrivals for product in line.products.values()))
        self.has_pace = any(stream is not None for stream in streams)  # unlike a line that works off its orders
        self.sources, self.makes_to_stock = plan.sources, line.demand is not None  # the transitions that bring parts
        self.machine_counts = [float(count) for count in plan.machine_counts.values()]
        self.declarations = line.declarations
        self.variant, self.purchases, self.unfolded = line.variant, line.purchases, plan.unfolded
        # The names in the net as the line wrote it. A model may add to them, and an option may remove some.
        self.places, self.transitions = frozenset(plan.draft.stores), frozenset(plan.draft.steps)
        # The ways in which a part can fail to leave finished, by the names of their measures; and their transitions.
        self.losing = plan.losing_steps()
        self.losses = {loss for loss, steps in self.losing.items() if steps}

    def work_of(self, station: Station) -> list[str]:
        """The transitions of the station's work: one with its name, or one for each machine."""
        return self._plan.work_of(station)

    def setups_of(self, station: Station) -> list[str]:
        """Those of its changeovers, in the same order."""
        return [named("setup", work) for work in self.work_of(station)] if station.changeover else []

    def stops_of(self, station: Station, cause: str) -> dict[str | None, list[str]]:
        """By machine, the transitions that take the time of a cause's stops. Empty if they are part of the work."""
        return stop_names(self._plan, station, cause)

    def age_of(self, station: Station, cause: str) -> str:
        """For a station with its machines apart: a transition whose delay is the cause's `every`."""
        return Machine(self._plan, station, self._plan.machines(station)[0]).name("age", cause)

    def crew_of(self, station: Station, cause: str) -> Needs:
        return self._plan.crew_of(station, station.causes[cause])

    def machine_states(self, station: Station) -> list[dict[tuple[str, str], str]]:
        """For a station with its machines apart: for each of those, its `Machine.states`."""
        return [Machine(self._plan, station, number).states() for number in self._plan.machines(station)]

    def crew_waits(self) -> dict[str, str]:
        """By the place in which a stop waits for its crew: that wait in words."""
        return {
            Machine(self._plan, station, number).name("stopped", name): f'{station} waits for the crew of its "{name}"'
            for station in self.stations.values()
            for name in station.causes
            for number in self.stops_of(station, name)
        }

    def servers_of(self, station: Station) -> str:
        """Its machines or its people on duty, as an expression of measures."""
        return servers_of(self._plan, station)

    def units_of(self, resource: str) -> str:
        """A resource's size or its people on duty, as an expression of measures."""
        return on_duty(resource) if resource in self.staffed else self.resources[resource]

    def surroundings(self, station: Station) -> Surroundings:
        plan, queues = self._plan, self._plan.station_queues(station)
        belts = [plan.name_at("belt", queue) for queue in queues if station.conveyor]
        return Surroundings(
            list(map(plan.entrance, queues)), belts, list(map(plan.queue_place, queues)), plan.waiting_after[station]
        )

    @cached_property
    def outside_places(self) -> dict[str, str]:
        """By each place of parts or customers that belongs to no station: what it holds, in words."""
        words = {waiting_place(self._plan, head): "waiting to enter" for head in self.routes.heads}
        words |= {STORE: "in stock", CUSTOMERS: "customers waiting"} if self.makes_to_stock else {}
        return {place: text for place, text in words.items() if place in self.places}

    def needs_vary(self, station: Station) -> bool:
        """Whether its parts differ in the resources that they take, by their step or by which skill is free."""
        return self._plan.needs_vary(station)

    def resources_of(self, station: Station) -> list[str]:
        """All the resources that a part may take at the station."""
        return [*self._plan.resources_of(station), *station.holds]

    def has_queue(self, station: Station) -> bool:
        """False for a station that takes raw parts from a stock that is never empty."""
        return any(inlet.queues for inlet in self._plan.inlets(station))

    def needs_watcher(self, station: Station) -> bool:
        """Whether only the variant with watchers can tell the station's blocked time from its starved time."""
        return self._plan.needs_watcher(station)

    @cached_property
    def slow_key(self) -> str | None:
        """The key that most likely takes the line off the max-plus kernel, in words."""
        return next(slow_keys(self._plan), None)

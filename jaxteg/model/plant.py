"""What reports and studies may know of a model that was written as a `line`. How its net was made stays hidden."""

from __future__ import annotations

from functools import cached_property

from jaxteg.model.draft import named
from jaxteg.model.templates.line.plan import Plan
from jaxteg.model.templates.line.plant import Purchase, Station, Variant
from jaxteg.model.templates.line.reader import STATION_KEYS, TIME_KEYS, station_names
from jaxteg.model.templates.line.slow_keys import slow_keys
from jaxteg.model.templates.line.values import SAVING

__all__ = ["SAVING", "STATION_KEYS", "TIME_KEYS", "Plant", "Purchase", "Station", "Variant", "station_names"]


class Plant:
    """Counts, shares and delays are the text of expressions, for `Model.expression`."""

    def __init__(self, plan: Plan) -> None:
        line, self._plan = plan.line, plan
        self.stations, self.routes = line.stations, plan.routes
        self.resources, self.products = line.resources, line.products  # the size of each resource
        self.has_arrivals, self.conwip, self.pallets = line.is_open, line.conwip, line.pallets
        self.has_orders = "orders" in line.keys
        streams = (line.arrivals, line.demand, *(product.arrivals for product in line.products.values()))
        self.has_pace = any(stream is not None for stream in streams)  # unlike a line that works off its orders
        self.sources, self.makes_to_stock = plan.sources, line.demand is not None  # the transitions that bring parts
        self.variant, self.purchases, self.unfolded = line.variant, line.purchases, plan.unfolded
        # The names in the net as the line wrote it. A model may add to them, and an option may remove some.
        self.places, self.transitions = frozenset(plan.draft.stores), frozenset(plan.draft.steps)
        # The ways in which a part can fail to leave finished, by the names of their measures.
        self.losses = {loss for loss, steps in plan.losses.items() if steps} | ({"lost"} if line.loses else set())

    def setup_of(self, station: Station) -> str | None:
        """The transition of the station's changeovers. That of its work has the station's name."""
        return named("setup", station.name) if station.changeover else None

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

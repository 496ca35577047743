"""What reports and studies may know of a model that was written as a `line`. How its net was made stays hidden."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

from jaxteg.model.templates.line.draft import named
from jaxteg.model.templates.line.plan import Plan
from jaxteg.model.templates.line.plant import Product, Purchase, Station, Variant
from jaxteg.model.templates.line.reader import STATION_KEYS, TIME_KEYS
from jaxteg.model.templates.line.slow_keys import slow_keys
from jaxteg.model.templates.line.values import SAVING

__all__ = ["SAVING", "STATION_KEYS", "TIME_KEYS", "Plant", "Purchase", "Station", "StationTransitions", "Variant"]


class StationTransitions(NamedTuple):
    """The names of a station's timed transitions in the net."""

    work: dict[Product, str]  # under None if one transition serves all products
    setups: dict[str, str]  # by the product that the machine is set up for


class Plant:
    """Counts, shares and delays are the text of expressions, for `Model.expression`."""

    def __init__(self, plan: Plan) -> None:
        line, self._plan = plan.line, plan
        self.stations, self.routes = line.stations, plan.routes
        self.resources, self.products = line.resources, line.products  # each one's size, and each one's share
        self.has_arrivals, self.conwip, self.pallets = line.arrivals is not None, line.conwip, line.pallets
        self.variant, self.purchases = line.variant, line.purchases
        # The names in the net as the line wrote it. A model may add to them, and an option may remove some.
        self.places, self.transitions = frozenset(plan.draft.stores), frozenset(plan.draft.steps)
        # The ways in which a part can fail to leave finished, by the names of their measures.
        self.losses = {loss for loss, steps in plan.losses.items() if steps} | ({"lost"} if line.loses else set())

    def transitions_of(self, station: Station) -> StationTransitions:
        work = {product: named(station.name, product) for product in self._plan.work_products(station)}
        products = self.products if station.changeover else ()
        return StationTransitions(work, {product: named("setup", station.name, product) for product in products})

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

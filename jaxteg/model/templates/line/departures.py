"""Where a part goes after its work: on, back, out, or to scrap."""

from jaxteg.model.document import Entry
from jaxteg.model.templates.line.draft import Arcs, each, joined, named
from jaxteg.model.templates.line.plan import Plan
from jaxteg.model.templates.line.plant import Product, Station
from jaxteg.model.templates.line.queues import into_queue
from jaxteg.model.templates.line.routes import Exit

LEAVE = "leave"


def last_work(plan: Plan) -> str | None:
    """The transition that finishes exactly one good part each time, if there is one."""
    station = plan.routes.exits[0].source
    is_direct = len(plan.routes.exits) == len(plan.routes.outgoing[station]) == 1
    return station.name if is_direct and plan.work_products(station) == [None] and not station.batch else None


def _counts_apart(plan: Plan) -> bool:
    """Whether good parts pass a place of their own, because no other single step sees them all."""
    if plan.line.pallets:
        return last_work(plan) is None
    return sum(len(plan.done_products(route.source)) for route in plan.routes.exits) > 1


def add_exit(plan: Plan) -> None:
    if _counts_apart(plan):
        plan.draft.store("finished", plan.line.entry, holds_parts=not plan.line.pallets)
        plan.draft.step(LEAVE, plan.line.entry, {"finished": "1"}, {})


class Departures:
    """Writes the moves out of one station. A part's route is drawn first, and then it waits for room there."""

    def __init__(self, plan: Plan, station: Station) -> None:
        self.plan, self.station, self.draft, self.routes = plan, station, plan.draft, plan.routes
        self.keeps_order = station in self.routes.labelled  # else steps that end together would sort the products

    def add_moves(self) -> None:
        for product in self.plan.done_products(self.station):
            for route in self.routes.outgoing[self.station]:
                self._add_route(route, product)

    def add_places(self) -> None:
        plan, station, draft = self.plan, self.station, self.draft
        if self.routes.mixes_batches(station):
            self._add_sorting()
        for product in plan.done_products(station) if station.batch else ():
            if (gives := plan.after_lot(station, product)) and plan.cleared(station, product) not in draft.stores:
                cleared = draft.store(plan.cleared(station, product), station.at("batch"))
                draft.step(cleared.replace("cleared", "unload", 1), station.at("batch"), {cleared: station.lot}, gives)

    def _add_sorting(self) -> None:
        """Add the steps that give the parts of a mixed batch their products back, in the order in which they came."""
        name, at = self.station.name, self.station.at("batch")
        for product in self.plan.line.products:
            label = self.draft.store(named("order", name, product), at)
            takes, gives = each([label, f"unsorted_{name}"]), {self.draft.parts(named("done", name, product), at): "1"}
            self.draft.step(named("sort", name, product), at, takes, gives, first_come=[label])

    def _add_route(self, route: Exit, product: Product) -> None:
        """Add the step by which a part takes this route.

        If it may have to wait for room, a step before that draws the route.
        """
        plan, station, draft = self.plan, self.station, self.draft
        at = self._owner(route) if route.share == "1" else station.at(route.kind.replace("exit", "next"))
        draft.position = len(plan.positions) if route.kind == "exit" and route.target is None else self._position(route)
        source, is_drawn = named("done", station.name, product), len(self.routes.outgoing[station]) > 1
        rooms = plan.rooms(self.routes.queue_of(route)) if self.routes.waits_for_room(route) else {}
        waits = plan.waiting_after.setdefault(station, [])
        waits += [source] if source not in waits else []
        if is_drawn and rooms and route.target:
            goal = named(station.name, "for" if route.kind == "next" else route.kind, route.target.name, product)
            in_order = [source] if self.keeps_order else None
            draft.choice(
                f"send_{goal}", at, {source: "1"}, {draft.parts(goal, at): "1"}, route.share, first_come=in_order
            )
            source, is_drawn = goal, False
            waits.append(goal)
        takes, gives = {source: "1"} | rooms, self._gives(route, product)
        name = self._name(route, product)
        step = draft.choice(name, at, takes, gives, route.share) if is_drawn else draft.step(name, at, takes, gives)
        if self.keeps_order or (rooms and (self.routes.shares_room(route) or self._meets_entry(route) or product)):
            step.keys["first_come"] = [source]
        if route.kind == "scrap":
            plan.losses["scrapped"].append((name, station))
        elif route.kind == "exit" and route.target:
            draft.releases.append(name)
            plan.entries.append(name)

    def _owner(self, route: Exit) -> Entry:
        """The entry that a message about a route points to, if no key of its station gives the route a share."""
        return route.target.entry if route.target else self.plan.line.entry

    def _position(self, route: Exit) -> int:
        """Where a route's step stands in the net's file: with its target if no other route leads there."""
        return self.plan.positions[route.target if route.target and self._is_only_route_in(route) else route.source]

    def _meets_entry(self, route: Exit) -> bool:
        """Whether the route leads to a station that parts also enter from outside."""
        return route.target in self.routes.heads and (route.kind != "exit" or self.plan.pools_pallets)

    def _is_only_route_in(self, route: Exit) -> bool:
        incoming = self.routes.incoming[self.routes.queue_of(route).station]
        return len(incoming) == len(self.plan.done_products(route.source)) == 1 and not self._meets_entry(route)

    def _name(self, route: Exit, product: Product) -> str:
        source = self.station.name
        if route.kind in ("scrap", "rework"):
            return named(route.kind, source, product)
        if route.target is None:
            return named(source, "leaves", product) if _counts_apart(self.plan) else LEAVE
        if self._is_only_route_in(route):
            return f"to_{route.target.name}"
        return named(source, "reloads" if route.kind == "exit" else "to", route.target.name, product)

    def _gives(self, route: Exit, product: Product) -> Arcs:
        plan, station, target = self.plan, self.station, route.target
        parts = [plan.after_part(route, product)]
        if target is not None:
            parts.append(into_queue(plan, self.routes.queue_of(route), None if route.kind == "exit" else product))
        else:
            parts += [plan.carriers(station), plan.rooms_ahead(station)]
        return joined(*parts, each(["finished"] if route.kind == "exit" and _counts_apart(plan) else []))

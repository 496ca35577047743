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
    is_direct = len(plan.routes.exits) == len(plan.routes.ways[station]) == 1 and plan.work_products(station) == [None]
    return station.name if is_direct and not station.batch else None


def _counts_apart(plan: Plan) -> bool:
    """Whether good parts pass a place of their own, because no other single step sees them all."""
    if plan.line.pallets:
        return last_work(plan) is None
    return sum(len(plan.done_products(way.source)) for way in plan.routes.exits) > 1


def add_exit(plan: Plan) -> None:
    if _counts_apart(plan):
        plan.draft.store("finished", plan.line.entry, holds_parts=not plan.line.pallets)
        plan.draft.step(LEAVE, plan.line.entry, {"finished": "1"}, {})


class Departures:
    """From one station. A part's way is drawn first, and then it waits for room there."""

    def __init__(self, plan: Plan, station: Station) -> None:
        self.plan, self.station, self.draft, self.routes = plan, station, plan.draft, plan.routes
        self.keeps_order = station in self.routes.labelled  # else steps that end together would sort the products

    def add_moves(self) -> None:
        for product in self.plan.done_products(self.station):
            for way in self.routes.ways[self.station]:
                self._add_way(way, product)

    def add_places(self) -> None:
        plan, station, draft = self.plan, self.station, self.draft
        if self.routes.mixes_batches(station):
            self._add_sorting()
        for product in plan.done_products(station) if station.batch else ():
            if (gives := plan.after_lot(station, product)) and plan.cleared(station, product) not in draft.stores:
                cleared = draft.store(plan.cleared(station, product), station.at("batch"))
                draft.step(cleared.replace("cleared", "unload", 1), station.at("batch"), {cleared: station.lot}, gives)

    def _add_sorting(self) -> None:
        """The labels of a mixed batch have waited beside it, and go back on its parts in the same order."""
        name, at = self.station.name, self.station.at("batch")
        for product in self.plan.line.products:
            label = self.draft.store(named("order", name, product), at)
            takes, gives = each([label, f"unsorted_{name}"]), {self.draft.parts(named("done", name, product), at): "1"}
            self.draft.step(named("sort", name, product), at, takes, gives, first_come=[label])

    def _add_way(self, way: Exit, product: Product) -> None:
        """The step by which a part takes this way.

        If it may have to wait for room, a step before that draws the way.
        """
        plan, station, draft = self.plan, self.station, self.draft
        at = self._owner(way) if way.share == "1" else station.at(way.kind.replace("exit", "next"))
        draft.position = len(plan.positions) if way.kind == "exit" and way.target is None else self._position(way)
        source, is_drawn = named("done", station.name, product), len(self.routes.ways[station]) > 1
        rooms = plan.rooms(self.routes.lane_of(way)) if self.routes.waits_for_room(way) else {}
        waits = plan.waiting_after.setdefault(station, [])
        waits += [source] if source not in waits else []
        if is_drawn and rooms and way.target:
            goal = named(station.name, "for" if way.kind == "next" else way.kind, way.target.name, product)
            in_order = [source] if self.keeps_order else None
            draft.choice(
                f"send_{goal}", at, {source: "1"}, {draft.parts(goal, at): "1"}, way.share, first_come=in_order
            )
            source, is_drawn = goal, False
            waits.append(goal)
        takes, gives = {source: "1"} | rooms, self._gives(way, product)
        name = self._name(way, product)
        step = draft.choice(name, at, takes, gives, way.share) if is_drawn else draft.step(name, at, takes, gives)
        if self.keeps_order or (rooms and (self.routes.shares_room(way) or self._meets_entry(way) or product)):
            step.keys["first_come"] = [source]
        if way.kind == "scrap":
            plan.losses["scrapped"].append((name, station))
        elif way.kind == "exit" and way.target:
            draft.releases.append(name)
            plan.entries.append(name)

    def _owner(self, way: Exit) -> Entry:
        """Where a message about a way points, if no key of its station gives it a share."""
        return way.target.entry if way.target else self.plan.line.entry

    def _position(self, way: Exit) -> int:
        """Where a way's step stands in the net's file: with its target if it is the only way there."""
        return self.plan.positions[way.target if way.target and self._is_only_way_in(way) else way.source]

    def _meets_entry(self, way: Exit) -> bool:
        """Whether it leads to a station that parts also enter from outside."""
        return way.target in self.routes.heads and (way.kind != "exit" or self.plan.pools_pallets)

    def _is_only_way_in(self, way: Exit) -> bool:
        ways = self.routes.ways_in[self.routes.lane_of(way).station]
        return len(ways) == len(self.plan.done_products(way.source)) == 1 and not self._meets_entry(way)

    def _name(self, way: Exit, product: Product) -> str:
        source = self.station.name
        if way.kind in ("scrap", "rework"):
            return named(way.kind, source, product)
        if way.target is None:
            return named(source, "leaves", product) if _counts_apart(self.plan) else LEAVE
        if self._is_only_way_in(way):
            return f"to_{way.target.name}"
        return named(source, "reloads" if way.kind == "exit" else "to", way.target.name, product)

    def _gives(self, way: Exit, product: Product) -> Arcs:
        plan, station, target = self.plan, self.station, way.target
        parts = [plan.after_part(way, product)]
        if target is not None:
            parts.append(into_queue(plan, self.routes.lane_of(way), None if way.kind == "exit" else product))
        else:
            parts += [plan.carriers(station), plan.rooms_ahead(station)]
        return joined(*parts, each(["finished"] if way.kind == "exit" and _counts_apart(plan) else []))

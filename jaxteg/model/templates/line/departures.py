"""Where a part goes after its work: on, back, out, or to scrap."""

from dataclasses import replace

from jaxteg.model.document import Entry
from jaxteg.model.draft import Arcs, DraftTransition, each, joined, named
from jaxteg.model.products.reader import WrittenCase
from jaxteg.model.templates.line.choices import add_turn, is_picked
from jaxteg.model.templates.line.plan import Plan
from jaxteg.model.templates.line.plant import Station
from jaxteg.model.templates.line.routes import Exit
from jaxteg.model.templates.line.supply import STORE

LEAVE = "leave"


def last_work(plan: Plan) -> str | None:
    """The transition that finishes exactly one good part each time, if there is one."""
    station = plan.routes.exits[0].source
    is_direct = len(plan.routes.exits) == len(plan.routes.outgoing[station]) == 1
    is_single = not station.batch and plan.work_of(station) == [station.name]
    return station.name if is_direct and is_single and not station.preempts else None


def _counts_apart(plan: Plan) -> bool:
    """Whether good parts pass a place of their own, because no other single step sees them all."""
    return last_work(plan) is None if plan.line.reloads else len(plan.routes.exits) > 1


def _stocked(plan: Plan) -> Arcs:
    return each([STORE] if plan.line.demand else [])


def add_exit(plan: Plan) -> None:
    if _counts_apart(plan):
        plan.draft.store("finished", plan.line.entry, holds_parts=not plan.line.reloads)
        plan.draft.step(LEAVE, plan.line.entry, {"finished": "1"}, _stocked(plan))


class Departures:
    """Writes the moves out of one station. A part's route is drawn first, and then it waits for room there."""

    def __init__(self, plan: Plan, station: Station) -> None:
        self.plan, self.station, self.draft, self.routes = plan, station, plan.draft, plan.routes
        self.done = named("done", station.name)

    def add_moves(self) -> None:
        plan, outgoing = self.plan, self.routes.outgoing[self.station]
        plan.waiting_after[self.station], plan.departures[self.station] = [self.done], []
        is_drawn = len({route.among or route for route in outgoing}) > 1
        for route in outgoing:
            self._add_route(route, is_drawn)

    def add_places(self) -> None:
        """Add what frees a machine once all of its batch has left."""
        plan, station, draft, at = self.plan, self.station, self.draft, self.station.at("batch")
        if station.batch and (gives := plan.after_lot(station)):
            takes = {draft.store(plan.cleared(station), at): station.lot}
            takes |= each(plan.add_settings(place, station, "0") for place in plan.last_setting(station))
            draft.step(named("unload", station.name), at, takes, gives)

    def _add_route(self, route: Exit, is_drawn: bool) -> None:
        """Add the step by which a part takes this route.

        If it may have to wait for room, or picks among stations, a step before that draws the route. So the part
        waits with the priority of the step that it goes to.
        """
        plan, station, draft = self.plan, self.station, self.draft
        at = self._owner(route) if route.share == "1" else station.at(route.kind.replace("exit", "next"))
        draft.position = len(plan.positions) if route.kind == "exit" and route.target is None else self._position(route)
        rooms = plan.rooms(self.routes.queue_of(route)) if self.routes.waits_for_room(route) else {}
        is_apart = route.target and (rooms or route.among) and (is_drawn or plan.line.has_step_priorities)
        source = self._drawn_first(route, at) if is_apart else self.done
        step = draft.step(self._name(route), at, {source: "1"} | rooms, self._gives(route))
        if source == self.done:
            self._take_share(step, route, is_drawn)
        if route.among and route.target:
            step.keys["guard"] = is_picked(plan, route.among, route.target, station)
            add_turn(plan, route.among, step)
        if route.among or (rooms and (self.routes.shares_room(route) or self._meets_entry(route))):
            step.keys["first_come"] = [source]
        if route.kind in ("scrap", "exit"):
            step.frees(self.routes.held_at(station))
        if route.kind == "scrap":
            plan.losses["scrapped"].append((step.name, station))
        elif route.kind == "exit" and route.target:
            release = self._release_after(step, route) if station.has_settings else step
            draft.releases.append(release.name)
            plan.entries.append(release.name)

    def _release_after(self, step: DraftTransition, route: Exit) -> DraftTransition:
        """Let the new part begin in a step of its own, so that the machine stays set for the part that has left it."""
        entrance = self.plan.entrance(self.routes.queue_of(route))
        unloaded = self.draft.parts(named("unloaded", self.station.name), step.at)
        step.gives = {unloaded if place == entrance else place: count for place, count in step.gives.items()}
        return self.draft.step(named("reload", self.station.name), step.at, {unloaded: "1"}, {entrance: "1"})

    def _drawn_first(self, route: Exit, at: Entry) -> str:
        """The place of the parts that have drawn this route. It is added, with the step that draws, if it is new."""
        assert route.target is not None
        targets = route.among.stations if route.among else (route.target.name,)
        idle_first = "first" if route.among and route.among.prefers_idle else None
        goal = named(self.station.name, "for" if route.kind == "next" else route.kind, idle_first, *targets)
        if goal not in self.plan.waiting_after[self.station]:
            step = self.draft.step(f"send_{goal}", at, {self.done: "1"}, {self.draft.parts(goal, at): "1"})
            self._take_share(step, route, is_drawn=True)
            self.plan.waiting_after[self.station].append(goal)
        return goal

    def _take_share(self, step: DraftTransition, route: Exit, is_drawn: bool) -> None:
        """Let a step take the finished parts that go this way. With one server it would leave a second to a rival."""
        self.plan.departures[self.station].append(step.name)
        if is_drawn:
            step.keys |= {"weight": "1" if self.routes.routed else route.share, "servers": "infinite"}
        if self.routes.routed:
            step.take_only([])
            shares = dict.fromkeys(self.routes.unrouted if route.share != "0" else (), (route.share, None))
            for key, (share, following) in (shares | route.steps).items():
                step.written.cases[key] = WrittenCase(weight=replace(step.at, value=share), becomes=following)

    def _owner(self, route: Exit) -> Entry:
        """The entry that a message about a route points to, if no key of its station gives the route a share."""
        return route.target.entry if route.target else self.plan.line.entry

    def _position(self, route: Exit) -> int:
        """Where a route's step stands in the net's file: with its target if no other route leads there."""
        return self.plan.positions[route.target if route.target and self._is_only_route_in(route) else route.source]

    def _meets_entry(self, route: Exit) -> bool:
        """Whether the route leads to a station that parts also enter from outside."""
        return route.target in self.routes.entered and (route.kind != "exit" or self.plan.pools_pallets)

    def _is_only_route_in(self, route: Exit) -> bool:
        return len(self.routes.incoming[self.routes.queue_of(route).station]) == 1 and not self._meets_entry(route)

    def _name(self, route: Exit) -> str:
        source = self.station.name
        if route.kind in ("scrap", "rework"):
            return named(route.kind, source)
        if route.target is None:
            return named(source, "leaves") if _counts_apart(self.plan) else LEAVE
        if self._is_only_route_in(route):
            return f"to_{route.target.name}"
        return named(
            source, "reloads" if route.kind == "exit" else "to", route.target.name, route.among and route.among.label
        )

    def _gives(self, route: Exit) -> Arcs:
        plan, station = self.plan, self.station
        parts = [plan.after_part(route)]
        if route.target is not None:
            parts.append({plan.entrance(self.routes.queue_of(route)): "1"})
        else:
            parts += [
                plan.after_loss(station) if route.kind == "scrap" else plan.carriers(station),
                plan.rooms_ahead(station),
            ]
        if route.kind == "exit":
            parts.append(each(["finished"]) if _counts_apart(plan) else _stocked(plan))
        return joined(*parts)

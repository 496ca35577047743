"""How many of a station's machines are blocked. Where the net does not show that, a *watcher* is added to it.

A watcher is a few places and a step that follow the line and never hold it up. Unlike a formula of the marking, it
leaves an event graph an event graph, and so on the max-plus kernel.
"""

from jaxteg.model.draft import each
from jaxteg.model.measures import spelled
from jaxteg.model.templates.line.plan import Plan
from jaxteg.model.templates.line.plant import Station
from jaxteg.model.templates.line.staff import servers_of
from jaxteg.model.templates.line.stops import Machine


def blocked_machines(plan: Plan, station: Station) -> str | None:
    """An expression of measures for the mean number of blocked machines, or None if the station is never blocked."""
    if plan.routes.holds_parts(station):
        places = [*plan.waiting_after[station], *([plan.cleared(station)] if station.batch else [])]
        machines = mean_while_open(station, places) + (f" / {station.batch}" if station.batch else "")
        return f"max({machines} - {_stopped_with_a_lot(plan, station)}, 0)" if station.has_machines_apart else machines
    if plan.fills_up(station) and station.is_staffed and station.kanbans:
        return _without_cards(plan, station)
    if plan.fills_up(station):
        return mean_while_open(station, [_watch_shelves(plan, station)])
    if not plan.rooms_ahead(station):
        return None
    is_plain = not (station.patience or station.needs or station.hours or station.runs_out or plan.line.has_identity)
    if len(plan.inlets(station)) > 1 or not is_plain or station.is_staffed or station.must_be_ready:
        return _without_room(plan, station)
    return mean_while_open(station, [_watch_claims(plan, station)])


def _while_open(station: Station) -> str:
    """The factor that keeps a formula to the station's hours; empty if it has none."""
    return f" * ({station.hours} > 0)" if station.hours else ""


def mean_while_open(station: Station, places: list[str]) -> str:
    """An expression for the mean tokens in the `places`, counted only while the station is open."""
    tokens = " + ".join(spelled("tokens", place) for place in places)
    return f"average(({tokens}){_while_open(station)})" if station.hours else f"({tokens})"


def _stopped_with_a_lot(plan: Plan, station: Station) -> str:
    """The mean number of machines that hold a finished lot during a stop. They count as down."""
    machines = (Machine(plan, station, number) for number in plan.machines(station))
    count = " + ".join(f"({machine.tokens('holding')} > {machine.tokens('up')})" for machine in machines)
    return f"average(({count}){_while_open(station)})"


def _watch_shelves(plan: Plan, station: Station) -> str:
    """Add a watcher for finished parts that use up cards or room, and return its place of blocked machines.

    The *shelves* count the finished parts that can wait without stopping a machine. Each further lot blocks one.
    """
    draft, name, at, lot = plan.draft, station.name, station.entry, station.lot
    spare = (
        f"{station.kanbans} - {station.servers} * {lot}"
        if station.kanbans
        else f"({station.buffer} + 1 - {lot}) * {lot}"
    )
    held, shelves = (
        plan.add_settings(f"held_{name}", station, "0"),
        draft.store(f"shelves_{name}", at, f"max({spare}, 0)"),
    )
    (free,), waiting = plan.free(station), set(plan.waiting_after[station])
    for step in draft.steps.values():
        if free in step.gives and "interrupts" not in step.keys:
            step.gives = {held if place == free else place: weight for place, weight in step.gives.items()}
        if waiting & step.takes.keys() and not waiting & step.gives.keys():
            step.gives = step.gives | {shelves: "1"}
    draft.step(f"shelve_{name}", at, {held: "1", shelves: lot}, {free: "1"})
    return held


def _without_cards(plan: Plan, station: Station) -> str:
    """What `_watch_shelves` counts, as an expression, for a head count: the shelves come and go with the people."""
    finished = " + ".join(spelled("tokens", place) for place in plan.waiting_after[station])
    shelves = f"max({station.kanbans} - {servers_of(plan, station)} * {station.lot}, 0)"
    lots = f"trunc(max({finished} - {shelves} + {station.lot} - 1, 0) / {station.lot})"
    return f"average(min({spelled('tokens', *plan.free(station))}, {lots}){_while_open(station)})"


def _watch_claims(plan: Plan, station: Station) -> str:
    """Add a watcher for `blocking: before`, and return its place of blocked machines.

    An idle machine claims a copy of each part that it could start on, and then waits only for room.
    """
    draft, name, at = plan.draft, station.name, station.entry
    (inlet,), (free,), (taker,) = plan.inlets(station), plan.free(station), plan.takers[station]
    copies = {queue: draft.store(f"copy_{queue}", at, draft.stores[queue].tokens) for queue in inlet.queues}
    for step in draft.steps.values():
        step.gives = step.gives | {copies[place]: weight for place, weight in step.gives.items() if place in copies}
    claimed, start = draft.store(f"claimed_{name}", at), draft.steps[taker]
    draft.step(f"claim_{name}", at, each(copies.values(), station.lot) | {free: "1"}, {claimed: "1"})
    start.takes = {claimed if place == free else place: weight for place, weight in start.takes.items()}
    if "first_come" in start.keys:
        start.keys["first_come"] = [claimed]
    return claimed


def _without_room(plan: Plan, station: Station) -> str:
    """An expression for the mean number of idle machines that have a lot to start on, but no room ahead."""

    def least(places: list[str]) -> str:
        tokens = ", ".join(spelled("tokens", place) for place in places)
        return f"min({tokens})" if len(places) > 1 else tokens

    idle, inlets = least(list(plan.taken_to_start(station))), plan.inlets(station)
    if all(inlet.queues for inlet in inlets):
        idle = f"min({idle}, {' + '.join(f'trunc({least(inlet.queues)} / {station.lot})' for inlet in inlets)})"
    return f"average({idle} * ({least(list(plan.rooms_ahead(station)))} < {station.lot}){_while_open(station)})"

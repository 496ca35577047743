"""Where parts wait: queues with their belts, room and patience. And the pools of machines, cards and crews."""

from dataclasses import replace

from jaxteg.model.draft import joined
from jaxteg.model.products.reader import WrittenCase
from jaxteg.model.templates.line.plan import Plan
from jaxteg.model.templates.line.plant import Station
from jaxteg.model.templates.line.routes import StationQueue
from jaxteg.model.templates.line.staff import add_head_count


def add_queues(plan: Plan, station: Station, held: str) -> None:
    for queue in plan.station_queues(station):
        plan.draft.parts(plan.queue_place(queue), station.entry, held)
        if belt := station.conveyor:
            at, delay = station.at("conveyor"), f"{belt.length} / {belt.speed}"
            onto = plan.draft.parts(plan.entrance(queue), at)
            end = {plan.queue_place(queue): "1"}
            plan.draft.step(plan.name_at("belt", queue), at, {onto: "1"}, end, delay=delay, servers="infinite")
        if plan.line.has_patience(station):
            _add_patience(plan, queue)


def _add_patience(plan: Plan, queue: StationQueue) -> None:
    """A product's patience goes before the station's."""
    station, whose = queue.station, queue.feeder or queue.station
    step = plan.draft.step(
        plan.name_at("give_up", queue),
        station.at("patience"),
        {plan.queue_place(queue): "1"},
        joined(plan.rooms(queue), plan.after_loss(whose)),
        delay=station.patience or 0,
        servers="infinite",
        policy="race",
    )
    step.written.only = station.patience is None
    for product in (product for product in plan.line.products.values() if product.patience):
        step.written.cases[product.name] = WrittenCase(replace(product.keys["patience"], value=product.patience))
    step.frees(plan.routes.held_at(station))
    plan.losses["abandoned"].append((step.name, whose))
    plan.turning_away.setdefault(station, []).append(step.name)


def add_rooms(plan: Plan, station: Station, held: str) -> None:
    room = station.capacity if held == "0" else f"{station.capacity} - {held}"
    for place in plan.rooms(StationQueue(station)):
        plan.draft.store(place, station.at("kanbans" if station.kanbans else "buffer"), room or "0")
        if station.is_staffed and station.buffer is not None and not station.conveyor:
            add_head_count(plan, place, station.servers, station.at("servers"))


def add_free_machines(plan: Plan, station: Station) -> None:
    for place in plan.free(station):
        plan.add_settings(place, station, "0" if station.is_staffed else station.servers)
        if station.is_staffed:
            come = add_head_count(plan, place, station.servers, station.at("servers"))
            come.keys |= {"makes": plan.line.first_product} if station.has_settings else {}


def add_pools(plan: Plan) -> None:
    """CONWIP cards, of which each branch of an assembly has its own, and shared resources."""
    line = plan.line
    for head in plan.routes.heads if line.conwip else ():
        plan.draft.store(plan.card(head), line.keys["conwip"], line.conwip or "0")
    for name, size in line.resources.items():
        plan.draft.store(name, line.keys["resources"], "0" if name in line.staffed else size)
        if name in line.staffed:
            add_head_count(plan, name, size, line.keys["resources"])

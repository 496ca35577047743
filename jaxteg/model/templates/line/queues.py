"""How parts enter a line and wait in it: arrivals, releases, queues with their room, and patience."""

from collections.abc import Iterator, Mapping

from jaxteg.model.templates.line.draft import Arcs, each, joined, named
from jaxteg.model.templates.line.plan import Plan
from jaxteg.model.templates.line.plant import Product, Station
from jaxteg.model.templates.line.routes import StationQueue


def into_queue(plan: Plan, queue: StationQueue, product: Product) -> Arcs:
    """Where a step puts a part that joins this queue."""
    if product is None and plan.routes.sorts_queue(queue):
        return {_entrance(plan, queue): "1"}
    labels = [named("order", queue.station.name, product)] if plan.routes.mixes_batches(queue.station) else []
    return each([plan.queue_place(queue, product), *labels])


def _entrance(plan: Plan, queue: StationQueue) -> str:
    """The place where parts draw their product, one at a time, so that those that come together stay unsorted."""
    draft, at, entrance = plan.draft, queue.station.entry, plan.name_at("entering", queue)
    if entrance not in draft.stores:
        draft.parts(entrance, at)
        for product, share in plan.line.products.items():
            name, gives = plan.name_at("draw", queue, product), into_queue(plan, queue, product)
            draft.choice(name, at, {entrance: "1"}, gives, share, first_come=[entrance])
    return entrance


def waiting_place(plan: Plan, head: Station) -> str:
    return "waiting" if head is plan.line.first or plan.line.loses else f"waiting_{head.name}"


def add_arrivals(plan: Plan) -> None:
    """Add the arrivals. Each is an order for one part from each branch of an assembly."""
    line, draft, at = plan.line, plan.draft, plan.line.keys["arrivals"]
    places = [draft.parts(name, at) for name in dict.fromkeys(waiting_place(plan, head) for head in plan.routes.heads)]
    arrive = draft.step("arrive", at, {}, each(places), delay=line.arrivals)
    if isinstance(at.value, Mapping) and not line.arrivals:
        arrive.keys = {"delay": None, "servers": 1} | dict(at.value)
    if line.loses:
        draft.step("lose", line.keys["when_full"], {"waiting": "1"}, {}, priority=-1)


def add_entries(plan: Plan) -> None:
    """The steps that let parts in. An order that could be turned away enters all its branches or none."""
    line, routes, draft = plan.line, plan.routes, plan.draft
    for heads in [routes.heads] if line.loses else [[head] for head in routes.heads]:
        head, is_first = heads[0], heads[0] is line.first
        if routes.never_waits(head) or (is_first and line.pallets and not plan.pools_pallets):
            continue
        draft.position = plan.positions[head]
        source = [waiting_place(plan, head)] if line.arrivals is not None else []
        if is_first and line.pallets:
            source = [draft.store("spare", line.keys["pallets"], line.pallets)]
        rooms = joined(*(plan.rooms(StationQueue(station)) for station in heads))
        cards = each(plan.card(station) for station in heads if line.conwip)
        gives = joined(*(into_queue(plan, StationQueue(station), None) for station in heads))
        entry = draft.step(f"to_{head.name}", head.entry, joined(each(source), rooms, cards), gives)
        if rooms and any(routes.incoming[station] for station in heads):  # parts that come back want that room too
            entry.keys["first_come"] = source or [*rooms, *cards]
        plan.entries += [entry.name] if is_first else []


def first_parts(plan: Plan) -> Iterator[str]:
    """The parts that each station holds at time 0. Pallets fill the first station, and spill into the next ones."""
    unplaced = None if plan.pools_pallets else plan.line.pallets
    for index, station in enumerate(plan.routes.stations):
        if unplaced is None:
            yield "0"
            continue
        held = f"max({unplaced}, 0)" if index else unplaced
        yield f"min({held}, {station.capacity})" if station.capacity else held
        unplaced = f"{unplaced} - {station.capacity}" if station.capacity else "0"


def add_queues(plan: Plan, station: Station, held: str) -> None:
    for queue in plan.station_queues(station):
        for product in plan.queue_products(queue):
            plan.draft.parts(plan.queue_place(queue, product), station.entry, held)
            if station.patience is not None:
                _add_patience(plan, queue, product)


def _add_patience(plan: Plan, queue: StationQueue, product: Product) -> None:
    station, whose = queue.station, queue.feeder or queue.station
    step = plan.draft.step(
        plan.name_at("give_up", queue, product),
        station.at("patience"),
        {plan.queue_place(queue, product): "1"},
        joined(plan.rooms(queue), plan.carriers(whose)),
        delay=station.patience,
        servers="infinite",
        policy="race",
    )
    plan.losses["abandoned"].append((step.name, whose))


def add_rooms(plan: Plan, station: Station, held: str) -> None:
    room = station.capacity if held == "0" else f"{station.capacity} - {held}"
    for place in plan.rooms(StationQueue(station)):
        plan.draft.store(place, station.at("kanbans" if station.kanbans else "buffer"), room or "0")


def add_pools(plan: Plan) -> None:
    """CONWIP cards, of which each branch of an assembly has its own, and shared resources."""
    line = plan.line
    for head in plan.routes.heads if line.conwip else ():
        plan.draft.store(plan.card(head), line.keys["conwip"], line.conwip or "0")
    for name, size in line.resources.items():
        plan.draft.store(name, line.keys["resources"], size)

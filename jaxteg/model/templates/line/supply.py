"""How parts come to a line and enter it: arrivals, orders, the demand for a stock, cards and pallets."""

from collections.abc import Iterator

from jaxteg.model.document import Entry
from jaxteg.model.draft import Arcs, DraftTransition, each, joined, named
from jaxteg.model.templates.line.choices import add_turn, is_picked
from jaxteg.model.templates.line.plan import REORDERS, Plan
from jaxteg.model.templates.line.plant import Station
from jaxteg.model.templates.line.products import is_transition
from jaxteg.model.templates.line.routes import StationQueue
from jaxteg.model.templates.line.values import calendar_named, is_random

STORE, CUSTOMERS = "store", "customers"


def waiting_place(plan: Plan, head: Station) -> str:
    """The place of the parts that have come for this first station, and have not yet entered it."""
    is_branch = head in plan.routes.heads and head is not plan.line.first
    return f"waiting_{head.name}" if is_branch and not plan.line.loses else "waiting"


def add_sources(plan: Plan) -> None:
    """Add the steps that bring parts from outside. Each is an order for one part from each branch of an assembly."""
    line, draft, keys = plan.line, plan.draft, plan.line.keys
    at = next((keys[key] for key in ("arrivals", "orders", "demand", "products") if key in keys), line.entry)
    waiting = each(
        draft.parts(name, at) for name in dict.fromkeys(waiting_place(plan, head) for head in plan.routes.heads)
    )
    sources = [_stream(plan, "arrive", keys["arrivals"], line.arrivals, waiting)] if line.arrivals is not None else []
    for product in (product for product in line.products.values() if product.arrivals is not None):
        name, at_product = named("arrive", product.name), product.keys["arrivals"]
        sources.append(_stream(plan, name, at_product, product.arrivals, waiting, makes=product.name))
    if line.demand:
        _add_demand(plan)
        sources.append(draft.step("arrive", at, {REORDERS: "1"}, waiting))
    elif not sources:  # all that is released at one instant comes before a station picks
        sources.append(draft.step("arrive", at, {}, waiting, priority=1))
        sources[0].written.orders = line.orders
    if line.order_count is not None:
        supply = draft.store("orders", keys["orders"], line.order_count)
        for source in sources:
            source.takes = {supply: "1"}
            source.keys |= {"policy": "race"} if len(sources) > 1 else {}  # so that the first to come are those made
    plan.sources = [source.name for source in sources]


def _stream(
    plan: Plan, name: str, at: Entry, gaps: str | None, gives: Arcs, makes: str | None = None
) -> DraftTransition:
    """Add a source. With a `calendar` its clock stands still while that is 0."""
    draft = plan.draft
    step = last = draft.step(name, at, {}, gives, delay=gaps)
    if is_transition(at):
        step.keys = {"delay": None, "servers": 1} | dict(at.value)
    if step.keys.pop("calendar", None) is not None:
        is_open = f"{calendar_named(at.mapping('`arrivals`')['calendar'], plan.line)} != 0"
        step.keys["speed"] = f"({step.keys.get('speed', 1)}) * ({is_open})"
        if not is_random(str(step.keys["delay"])):  # one that is due just at closing time comes at the next opening
            step.gives = {draft.store(named("before", name), at): "1"}
            last = draft.step(named("admit", name), at, step.gives, gives, guard=is_open)
    last.keys |= {"makes": makes} if makes else {}
    return step


def _add_demand(plan: Plan) -> None:
    """Customers take finished parts from the store, and each sale orders another."""
    line, draft, at = plan.line, plan.draft, plan.line.keys["demand"]
    by_product = len(line.stock) > 1
    draft.store(STORE, line.keys["stock"], line.stock if by_product else next(iter(line.stock.values())))
    for place in (CUSTOMERS, REORDERS):  # tokens that are given by product, even none, make a place's tokens carry one
        draft.store(place, at, {next(iter(line.stock)): "0"} if by_product else "0")
    _stream(plan, "demand", at, line.demand, {CUSTOMERS: "1"})
    draft.step("sell", at, each([CUSTOMERS, STORE]), {REORDERS: "1"}, unmixed=by_product or None)
    if line.loses_demand:
        draft.step("miss", line.keys["when_empty"], {CUSTOMERS: "1"}, {}, priority=-1)


def add_entries(plan: Plan) -> None:
    """The steps that let parts in. An order that could be turned away enters all its branches or none."""
    line, routes, draft = plan.line, plan.routes, plan.draft
    if routes.routed and not routes.never_waits(line.first):
        return _add_entries_by_route(plan)
    if line.loses:
        _add_loss(plan, "lose", routes.heads)
    for heads in [routes.heads] if line.loses else [[head] for head in routes.heads]:
        head, is_first = heads[0], heads[0] is line.first
        if routes.never_waits(head) or (is_first and line.pallets and not plan.pools_pallets):
            continue
        draft.position = plan.positions[head]
        source = [waiting_place(plan, head)] if line.is_open else []
        if is_first and line.pallets:
            source = [draft.store("spare", line.keys["pallets"], line.pallets)]
        entry = _entry(plan, f"to_{head.name}", heads, source, [plan.card(head) for head in heads if line.conwip])
        plan.entries += [entry.name] if is_first else []
    return None


def _entry(plan: Plan, name: str, stations: list[Station], source: list[str], cards: list[str]) -> DraftTransition:
    rooms = joined(*(plan.rooms(StationQueue(station)) for station in stations))
    queues = each(plan.entrance(StationQueue(station)) for station in stations)
    entry = plan.draft.step(name, stations[0].entry, joined(each(source), rooms, each(cards)), queues)
    if rooms and any(plan.routes.incoming[station] for station in stations):  # parts that come back want that room too
        entry.keys["first_come"] = source or [*rooms, *cards]
    return entry


def _add_loss(plan: Plan, name: str, stations: list[Station]) -> DraftTransition:
    plan.turning_away |= {station: [*plan.turning_away.get(station, ()), name] for station in stations}
    return plan.draft.step(name, plan.line.keys["when_full"], {"waiting": "1"}, {}, priority=-1)


def _add_entries_by_route(plan: Plan) -> None:
    """A part's first station depends on its product. So in a closed line it begins as soon as it has its card."""
    line, draft = plan.line, plan.draft
    cards = [plan.card(line.first)] if line.conwip else []
    if not line.is_open:
        takes = [draft.store("spare", line.keys["pallets"], line.pallets)] if line.pallets else cards
        draft.step("release", line.entry, each(takes), {draft.parts("waiting", line.entry): "1"})
        plan.entries, cards = ["release"], []
    for choice, products in plan.routes.entrances.items():
        stations = [line.stations[name] for name in choice.stations]
        for station in stations:
            label = choice.label if len(stations) > 1 else None
            entry = _entry(plan, named("to", station.name, label), [station], ["waiting"], cards)
            entry.take_only(products)
            if label:
                entry.keys["guard"] = is_picked(plan, choice, station)
                add_turn(plan, choice, entry)
            if cards or label:
                entry.keys["first_come"] = ["waiting"]
        if line.loses:
            _add_loss(plan, named("lose", choice.label if len(stations) > 1 else stations[0].name), stations).take_only(
                products
            )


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

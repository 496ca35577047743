"""Writes a line out as the sections of a net."""

from dataclasses import replace

from jaxteg.model.document import Sections
from jaxteg.model.products.handling import Step
from jaxteg.model.products.reader import ANY_PRODUCT
from jaxteg.model.templates.line import queues, supply
from jaxteg.model.templates.line.departures import LEAVE, Departures, add_exit, last_work
from jaxteg.model.templates.line.machines import Machines
from jaxteg.model.templates.line.measures import line_measures
from jaxteg.model.templates.line.plan import Plan
from jaxteg.model.templates.line.plant import Line


def line_sections(plan: Plan) -> tuple[Sections, str]:
    """The sections of the line's net, and its output: the transition that fires once for each good part."""
    line, draft, stations = plan.line, plan.draft, plan.routes.stations
    if line.is_open:
        supply.add_sources(plan)
    supply.add_entries(plan)
    for station in stations:
        Departures(plan, station).add_moves()
    for station, held in zip(stations, supply.first_parts(plan), strict=True):
        draft.position = plan.positions[station]
        queues.add_queues(plan, station, held)
        Machines(plan, station).add()
        queues.add_free_machines(plan, station)
        queues.add_rooms(plan, station, held)
        Departures(plan, station).add_places()
    draft.position = len(stations)
    add_exit(plan)
    queues.add_pools(plan)
    measures = {name: replace(line.entry, value=text) for name, text in line_measures(plan).items()}
    sections = line.names | draft.sections() | {"measures": measures}
    sections["calendars"] = {
        station.between_stops: replace(cause.entry, value=[[cause.every, 1], [cause.takes, 0]])
        for station in stations
        if station.between_stops
        for cause in station.causes.values()
    }
    return sections | (_products(line) if line.has_identity else {}), last_work(plan) or LEAVE


def _products(line: Line) -> Sections:
    """The products as a net has them, the priorities of their steps, and their sequence."""
    products, priorities = {}, {}
    is_drawn = any(product.share for product in line.products.values())
    for name, product in line.products.items():
        keys = {"share": (product.share or 0) if is_drawn else None, "priority": product.priority, "due": product.due}
        products[name] = replace(product.entry, value=keys)
        for number, step in (pair for pair in enumerate(product.route) if pair[1].priority):
            priority = replace(step.keys["priority"], value=step.priority)
            priorities[f"{name} {number}"] = replace(step.entry, value=(Step(name, number), priority))
    lots = {str(position): replace(line.keys["sequence"], value=lot) for position, lot in enumerate(line.sequence)}
    products = products or {ANY_PRODUCT: replace(line.entry, value=None)}
    return {"products": products, "step_priorities": priorities, "sequence": lots}

"""Writes a line out as the sections of an ordinary net."""

from dataclasses import replace

from jaxteg.model.document import Sections
from jaxteg.model.templates.line import queues
from jaxteg.model.templates.line.departures import LEAVE, Departures, add_exit, last_work
from jaxteg.model.templates.line.machines import Machines
from jaxteg.model.templates.line.measures import line_measures
from jaxteg.model.templates.line.plan import Plan


def line_sections(plan: Plan) -> tuple[Sections, str]:
    """The sections of the line's net, and its output: the transition that fires once for each good part."""
    line, draft, stations = plan.line, plan.draft, plan.routes.stations
    if line.arrivals is not None:
        queues.add_arrivals(plan)
    queues.add_entries(plan)
    for station in stations:
        Departures(plan, station).add_moves()
    for station, held in zip(stations, queues.first_parts(plan), strict=True):
        draft.position = plan.positions[station]
        queues.add_queues(plan, station, held)
        Machines(plan, station).add()
        for place in plan.free(station):
            draft.store(place, station.entry, station.servers)
        queues.add_rooms(plan, station, held)
        Departures(plan, station).add_places()
    draft.position = len(stations)
    add_exit(plan)
    queues.add_pools(plan)
    measures = {name: replace(line.entry, value=text) for name, text in line_measures(plan).items()}
    return line.names | draft.sections() | {"measures": measures}, last_work(plan) or LEAVE

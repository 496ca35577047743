"""Why a line needs the event-driven kernel, in the words of its file. Whether it does is for its net to show."""

from collections.abc import Iterator

from jaxteg.model.templates.line.plan import Plan


def slow_keys(plan: Plan) -> Iterator[str]:
    """The keys that always bring a conflict come first, and then those that may."""
    line, stations = plan.line, plan.routes.stations
    if line.loses:
        yield "the line has `when_full: lose`"
    yield from (f'the resource "{name}" follows a calendar' for name in sorted(line.staffed))
    for station in stations:
        if station.patience is not None:
            yield f"{station} has `patience`"
        if station.needs and plan.competes(station):
            yield f"{station} shares what it `needs` with another"
        if station.is_staffed:
            yield f"{station} has `servers` that follow a calendar"
        if station.has_machines_apart and any(cause.clock == "calendar" for cause in station.causes.values()):
            yield f"{station} has stops by the clock that are random, or can wait for a repair, shift, crew or part"
        elif station.has_machines_apart:
            yield f"{station} has `downtime` that is no part of a delay"
        yield from (
            f"{station} has `{key}`" for key in ("dispatch", "preempt", "holds", "batch_timeout") if key in station.keys
        )
        if station.rework_to:
            yield f"{station} sends its `rework` back"
    yield from (f"the line has `{key}`" for key in sorted({"orders", "priority"} & {*line.keys, *line.given_keys}))
    if line.loses_demand:
        yield "the line has `when_empty: lose`"
    for station in stations:
        if len(plan.routes.following(station)) > 1 or len(station.next) > 1:
            yield f"{station} has several ways under `next`"
    yield from (f"{s} has a `batch`, and the line has `pallets`" for s in stations if s.batch and line.pallets)
    for scrapping in (station for station in stations if station.scrap):
        if line.pallets:
            yield f"{scrapping} has `scrap`, and the line has `pallets`"
        for station in (station for station in stations if station.assembles):
            yield f"{scrapping} has `scrap`, and {'also' if station is scrapping else f'{station} has'} `assembles`"

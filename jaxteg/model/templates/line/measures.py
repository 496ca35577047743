"""A line's measures, each as an expression of the measures of its net."""

from collections.abc import Iterable

from jaxteg.model.draft import named
from jaxteg.model.measures import measure_key, quoted, spelled
from jaxteg.model.templates.line.blocking import blocked_machines, mean_while_open
from jaxteg.model.templates.line.plan import Plan
from jaxteg.model.templates.line.plant import Line, Needs, Station
from jaxteg.model.templates.line.staff import on_duty, servers_of
from jaxteg.model.templates.line.stops import Machine, stop_names
from jaxteg.model.templates.line.supply import CUSTOMERS, STORE, waiting_place


def line_measures(plan: Plan) -> dict[str, str]:
    measures = _loss_shares(plan) | _of_stock(plan.line)
    for station in plan.routes.stations:
        by_kind = (
            _of_work(plan, station) | _of_queue(plan, station) | _busy_shares(plan, station) | _states(plan, station)
        )
        measures |= {measure_key(kind, station.name): text for kind, text in by_kind.items()}
        measures |= _of_causes(plan, station)
    for name, size in plan.line.resources.items():
        if name not in plan.line.stations:
            heads = on_duty(name) if name in plan.line.staffed else size
            measures[measure_key("utilization", name)] = f"1 - {spelled('tokens', name)} / {heads}"
    return measures


def _total(kind: str, subjects: Iterable[str]) -> str:
    terms = [spelled(kind, subject) for subject in subjects]
    return terms[0] if len(terms) == 1 else f"({' + '.join(terms)})"


def _nothing(station: Station) -> str:
    """Zero, written with a measure, since a named measure has to hold one."""
    return f"0 * {spelled('utilization', station.name)}"


def _of_work(plan: Plan, station: Station) -> dict[str, str]:
    """The station's throughput in passes of one part, unless the transition with its name already gives that."""
    lots, has_copies = _total("throughput", plan.work_of(station)), plan.work_of(station) != [station.name]
    parts = _total("throughput", plan.departures[station]) if station.preempts or station.batch_timeout else None
    passes = (parts or f"{station.lot} * {lots}") + (f" / (1 - {station.rework})" if station.repeats else "")
    return {"throughput": passes} if parts or station.batch or station.repeats or has_copies else {}


def _parts_served(station: Station) -> str:
    """The station's throughput without the passes that are reworked at once."""
    passes = spelled("throughput", station.name)
    return f"({passes} * (1 - {station.rework}))" if station.repeats else passes


def _of_queue(plan: Plan, station: Station) -> dict[str, str]:
    line, inlets = plan.line, plan.inlets(station)
    queues = list(dict.fromkeys(queue for inlet in inlets for queue in inlet.queues))
    measures = {"time_to": spelled("time_to", *plan.takers[station])} if line.has_identity else {}
    if not queues:
        return measures | {"queue": _nothing(station), "wait": _nothing(station)}
    takers = [taker for taker, inlet in plan.takers[station].items() if inlet.queues]
    if unserved := plan.turning_away.get(station):
        measures["answered"] = spelled("answered", *takers, *unserved)
    overflows = line.is_open and station in plan.routes.heads and station.capacity and not line.loses
    if (
        overflows
        and not line.conwip
        and not line.has_patience(station)
        and len(plan.routes.entered) == len(plan.routes.heads)
    ):
        waiting = _total("tokens", [waiting_place(plan, station), *queues])
        is_even = plan.starts_apart(station) and not station.preempts and not station.batch_timeout
        served = f"({station.lot} * {_total('throughput', takers)})" if is_even else _parts_served(station)
        return measures | {"queue": waiting, "wait": f"{waiting} / {served}"}
    is_plain = len(queues) == 1 and not line.has_patience(station) and not station.batch_timeout
    wait = spelled("wait", *queues) if is_plain else spelled("waited", *takers)
    return measures | {"queue": _total("tokens", queues), "wait": wait}


def _of_stock(line: Line) -> dict[str, str]:
    at_once = "throughput(sell) / throughput(demand)" if line.loses_demand else f"within(wait({CUSTOMERS}), 0)"
    return {"fill_rate": at_once, "stock": f"tokens({STORE})", "backlog": f"tokens({CUSTOMERS})"} if line.demand else {}


def _per_server(plan: Plan, station: Station, busy: str) -> str:
    """A sum of the `utilization` or `down` of some of the station's transitions, as a share of its servers."""
    is_counted = station.is_staffed or (station.has_machines_apart and station.servers != "1")
    return f"{busy} / {servers_of(plan, station)}" if is_counted else busy


def _stopped(plan: Plan, station: Station, cause: str) -> dict[str, list[str]]:
    """For a cause that is no part of the work: the terms of the mean machines that are `down`, and in a `crew_wait`."""
    if station.between_stops:
        return {"down": [f"share({station.hours} == 0)"], "crew_wait": []}
    stops = stop_names(plan, station, cause)
    has_crew = plan.crew_of(station, station.causes[cause]) != Needs()
    stopped = [Machine(plan, station, number).name("stopped", cause) for number in stops]
    waiting = [mean_while_open(station, stopped)] if has_crew else []
    under_way = [spelled("utilization", name) for names in stops.values() for name in names]
    return {"down": [*under_way, *waiting], "crew_wait": waiting}


def _share_of(plan: Plan, station: Station, terms: list[str]) -> str:
    return _per_server(plan, station, f"({' + '.join(terms)})") if terms else _nothing(station)


def _busy_shares(plan: Plan, station: Station) -> dict[str, str]:
    """The station's `utilization` and `down`, where those of the transition with its name are not yet these."""
    stops = [_stopped(plan, station, cause) for cause in station.causes if cause not in station.causes_in_work]
    down, waits = ([term for stop in stops for term in stop[kind]] for kind in ("down", "crew_wait"))
    terms = {"crew_wait": waits} if "downtime" in station.keys else {}
    if stops or station.is_staffed:
        terms["utilization"] = [*(spelled("utilization", work) for work in plan.work_of(station)), *down]
        terms["down"] = down if station.has_machines_apart else [spelled("down", station.name), *down]
    return {kind: _share_of(plan, station, listed) for kind, listed in terms.items()}


def _of_causes(plan: Plan, station: Station) -> dict[str, str]:
    terms = {cause: _stopped(plan, station, cause) for cause in station.causes}
    for position, cause in enumerate(station.causes_in_work, 1):
        terms[cause] = {"down": [f"down({quoted(station.name)}, {position})"], "crew_wait": []}
    return {
        spelled(kind, station.name, cause): _share_of(plan, station, listed)
        for cause, by_kind in terms.items()
        for kind, listed in by_kind.items()
    }


def _off(plan: Plan, station: Station) -> str:
    is_closed, heads = f"{station.calendar} == 0", servers_of(plan, station)
    return f"average({heads} * ({is_closed})) / {heads}" if station.is_staffed else f"share({is_closed})"


def _states(plan: Plan, station: Station) -> dict[str, str]:
    """The shares of machine time by state. The rest is starved, or blocked if the station never lacks anything."""
    name, nothing, setups = station.name, _nothing(station), [named("setup", work) for work in plan.work_of(station)]
    shares = {
        "working": f"{spelled('utilization', name)} - {spelled('down', name)}",
        "setup": _per_server(plan, station, _total("utilization", setups)) if station.changeover else nothing,
        "off": _off(plan, station) if station.calendar else nothing,
    }
    rest = " - ".join(
        ["1", spelled("utilization", name), *(shares[k] for k in ("setup", "off") if shares[k] != nothing)]
    )
    if plan.routes.never_waits(station) and not (plan.resources_of(station) or station.holds or station.runs_out):
        return shares | {"blocked": f"max({rest}, 0)", "starved": nothing}
    if plan.needs_watcher(station) and not plan.line.variant.watchers:
        return shares
    if (machines := blocked_machines(plan, station)) is None:
        return shares | {"blocked": nothing, "starved": f"max({rest}, 0)"}
    blocked = machines if station.servers == "1" else f"{machines} / {servers_of(plan, station)}"
    return shares | {"blocked": blocked, "starved": f"max({rest} - {blocked}, 0)"}


def _loss_shares(plan: Plan) -> dict[str, str]:
    """The shares of all released parts that are lost, scrapped or abandoned.

    A piece that is lost in a side branch of an assembly was released too, beside those of the first station.
    """
    first = plan.line.first
    if plan.sources or plan.entries:
        released = [_total("throughput", plan.sources or plan.entries)]
    elif plan.starts_apart(first):
        raw = [taker for taker, inlet in plan.takers[first].items() if not inlet.queues]
        released = [f"{first.lot} * {_total('throughput', raw)}"]
    else:
        released = [_parts_served(first)]
    aside = (
        step for losses in plan.losses.values() for step, whose in losses if first not in plan.routes.origins[whose]
    )
    total = " + ".join([*released, *(spelled("throughput", step) for step in aside)])
    return {
        outcome: f"{_total('throughput', names)} / ({total})" if names else _nothing(first)
        for outcome, names in plan.losing_steps().items()
    }

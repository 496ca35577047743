"""A line's measures, each as an expression of the measures of its net."""

from collections.abc import Iterable

from jaxteg.model.measures import measure_key, spelled
from jaxteg.model.templates.line.blocking import blocked_machines
from jaxteg.model.templates.line.draft import named
from jaxteg.model.templates.line.plan import Plan
from jaxteg.model.templates.line.plant import Station
from jaxteg.model.templates.line.queues import waiting_place


def line_measures(plan: Plan) -> dict[str, str]:
    measures = _loss_shares(plan)
    for station in plan.routes.stations:
        by_kind = _of_work(plan, station) | _of_queue(plan, station) | _states(plan, station)
        measures |= {measure_key(kind, station.name): text for kind, text in by_kind.items()}
    for name, size in plan.line.resources.items():
        if name not in plan.line.stations:
            measures[measure_key("utilization", name)] = f"1 - {spelled('tokens', name)} / {size}"
    return measures


def _total(kind: str, subjects: Iterable[str]) -> str:
    terms = [spelled(kind, subject) for subject in subjects]
    return terms[0] if len(terms) == 1 else f"({' + '.join(terms)})"


def _nothing(station: Station) -> str:
    """Zero, written with a measure, since a named measure has to hold one."""
    return f"0 * {spelled('utilization', station.name)}"


def _of_work(plan: Plan, station: Station) -> dict[str, str]:
    """The measures of a station's work that a transition with the station's name does not already give."""
    work = [named(station.name, product) for product in plan.work_products(station)]
    totals = {kind: _total(kind, work) for kind in ("throughput", "utilization", "down") if work != [station.name]}
    passes = _total("throughput", work) + (f" / (1 - {station.rework})" if station.repeats else "")
    return totals | ({"throughput": f"{station.lot} * {passes}"} if station.batch or station.repeats else {})


def _parts_served(station: Station) -> str:
    """The station's throughput without the passes that are reworked at once."""
    passes = spelled("throughput", station.name)
    return f"({passes} * (1 - {station.rework}))" if station.repeats else passes


def _of_queue(plan: Plan, station: Station) -> dict[str, str]:
    line, inlets = plan.line, plan.inlets(station)
    queues = list(dict.fromkeys(queue for inlet in inlets for queue in inlet.queues))
    if not queues:
        return {"queue": _nothing(station), "wait": _nothing(station)}
    takers = [taker for taker, inlet in zip(plan.takers[station], inlets, strict=True) if inlet.queues]
    overflows = line.arrivals is not None and station in plan.routes.heads and station.capacity and not line.loses
    if overflows and not line.conwip and not station.patience:
        waiting = _total("tokens", [waiting_place(plan, station), *queues])
        served = _parts_served(station)
        served = f"({station.lot} * {_total('throughput', takers)})" if plan.starts_apart(station) else served
        return {"queue": waiting, "wait": f"{waiting} / {served}"}
    is_plain = len(queues) == 1 and not station.patience
    return {
        "queue": _total("tokens", queues),
        "wait": spelled("wait", *queues) if is_plain else spelled("waited", *takers),
    }


def _states(plan: Plan, station: Station) -> dict[str, str]:
    """The shares of machine time by state. The rest is starved, or blocked if the station never lacks anything."""
    name, nothing = station.name, _nothing(station)
    setups = [named("setup", name, product) for product in plan.line.products if station.changeover]
    shares = {
        "working": f"{spelled('utilization', name)} - {spelled('down', name)}",
        "setup": _total("utilization", setups) if setups else nothing,
        "off": f"share({station.calendar} == 0)" if station.calendar else nothing,
    }
    rest = " - ".join(
        ["1", spelled("utilization", name), *(shares[k] for k in ("setup", "off") if shares[k] != nothing)]
    )
    if plan.routes.never_waits(station) and not station.needs and not station.runs_out:
        return shares | {"blocked": f"max({rest}, 0)", "starved": nothing}
    if plan.needs_watcher(station) and not plan.line.variant.watchers:
        return shares
    if (machines := blocked_machines(plan, station)) is None:
        return shares | {"blocked": nothing, "starved": f"max({rest}, 0)"}
    blocked = machines if station.servers == "1" else f"{machines} / {station.servers}"
    return shares | {"blocked": blocked, "starved": f"max({rest} - {blocked}, 0)"}


def _loss_shares(plan: Plan) -> dict[str, str]:
    """The shares of all released parts that are lost, scrapped or abandoned.

    A piece that is lost in a side branch of an assembly was released too, beside those of the first station.
    """
    line, first = plan.line, plan.line.first
    if line.arrivals is not None or plan.entries:
        released = [_total("throughput", ["arrive"] if line.arrivals is not None else plan.entries)]
    elif plan.starts_apart(first):
        released = [f"{first.lot} * {spelled('throughput', plan.takers[first][0])}"]
    else:
        released = [_parts_served(first)]
    aside = (
        step for losses in plan.losses.values() for step, whose in losses if first not in plan.routes.origins[whose]
    )
    total = " + ".join([*released, *(spelled("throughput", step) for step in aside)])
    steps = {"lost": ["lose"] if line.loses else []}
    steps |= {outcome: [step for step, _ in losses] for outcome, losses in plan.losses.items()}
    return {
        outcome: f"{_total('throughput', names)} / ({total})" if names else _nothing(first)
        for outcome, names in steps.items()
    }

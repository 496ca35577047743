"""The causes of a station's downtime, and the delays that stand for those which need no net of their own."""

from collections.abc import Mapping

from jaxteg.model import limits
from jaxteg.model.document import Entry
from jaxteg.model.draft import named
from jaxteg.model.errors import shorten, suggest
from jaxteg.model.expressions.scope import parsed
from jaxteg.model.products.reader import is_true
from jaxteg.model.templates.line.plant import Cause, Line, Needs, Station
from jaxteg.model.templates.line.products import read_needs
from jaxteg.model.templates.line.values import Values, is_random, literal

FAILURE = "failure"  # the cause that `mtbf` and `mttr` stand for

_KEYS = ("every", "takes", "clock", "finish_part", "needs", "renews")
_CLOCKS = ("working", "calendar", "parts")


def read_causes(station: Station, values: Values) -> dict[str, Cause]:
    """The station's failures first, and then the causes under its `downtime`."""
    failure, listed = _failure(station, values), station.keys.get("downtime")
    causes = {FAILURE: failure} if failure else {}
    if (
        listed is not None
        and isinstance(listed.value, Mapping)
        and not isinstance(listed.value.get("every", {}), Mapping)
    ):
        raise listed.error("each cause under `downtime` has a name, as in {jam: {every: 20 min, takes: 30 s}}.")
    entries = listed.mapping("`downtime`") if listed else {}
    if len(entries) > limits.CAUSES:
        raise station.at("downtime").error(f"{station} is past the limit of {limits.CAUSES} causes. Join some.")
    for name, entry in entries.items():
        if name in causes:
            raise entry.error(f'{station} already has a cause "{FAILURE}", by its `mtbf` or `uptime`. Rename this one.')
        causes[name] = _cause(station, name, entry, values, [*causes, *entries])
    return causes


def _failure(station: Station, values: Values) -> Cause | None:
    def time(key: str, mean: str) -> str | None:
        if mean not in station.keys:
            return values.text(station.keys[key], key, "delay") if key in station.keys else None
        text = values.text(station.keys[mean], mean, "time")
        if literal(text) == 0 and mean == "mtbf":
            raise station.keys[mean].error(f"{station} has an `mtbf` of 0. If it never fails, give it none.")
        return "0" if literal(text) == 0 else f"exponential(mean={text})"

    uptime, repair = time("uptime", "mtbf"), time("repair", "mttr")
    if uptime is not None and repair is not None:
        (repair,) = values.shorter([repair], "repair")
        return Cause(station.at("mtbf" if "mtbf" in station.keys else "uptime"), uptime, repair)
    if uptime is not None or repair is not None:
        pair = "`mtbf` and `mttr`" if station.keys.keys() & {"mtbf", "mttr"} else "`uptime` and `repair`"
        raise station.entry.error(f"{station} needs both {pair} to fail, or neither.")
    return None


def _cause(station: Station, name: str, entry: Entry, of_station: Values, names: list[str]) -> Cause:
    values = Values(of_station.line, f'cause "{shorten(name)}" of {station}', station.name)
    keys = entry.fields(values.owner, _KEYS)
    for key in (key for key in ("every", "takes") if key not in keys):
        raise entry.error(f"{values.owner} has no `{key}`. Write it as in {{every: 20 min, takes: 30 s}}.")
    clock = keys["clock"].word("`clock`", _CLOCKS) if "clock" in keys else "working"
    every = values.text(keys["every"], "every", "parts" if clock == "parts" else "interval", name)
    (takes,) = values.shorter([values.text(keys["takes"], "takes", "delay", name)], "takes", name)
    renews = tuple(item.name("a cause in `renews`") for item in (keys["renews"].items() if "renews" in keys else ()))
    for other in (other for other in renews if other not in names):
        hint = suggest(other, names)
        raise keys["renews"].error(f'{values.owner} renews "{shorten(other)}", which is no cause there. {hint}')
    renews = tuple(dict.fromkeys(other for other in renews if other != name))  # each stop renews its own cause
    finishes_part = is_true(keys["finish_part"], "finish_part") if "finish_part" in keys else clock == "parts"
    if clock == "parts" and not finishes_part:
        raise keys["finish_part"].error(f"{values.owner} goes by finished parts. Leave `finish_part` out.")
    is_planned = renews and not is_random(every)
    needs = read_needs(keys["needs"], values, name) if "needs" in keys else Needs()
    return Cause(
        entry, values.retimed(every, name) if is_planned else every, takes, clock, finishes_part, needs, renews
    )


def needs_machines_apart(station: Station) -> bool:
    """Whether the net must follow each machine through its stops. If not, they are all part of some delay."""

    def is_memoryless(cause: Cause) -> bool:
        every = parsed(cause.every)
        return cause.clock != "parts" and (every.op, every.value) == ("call", "exponential")

    def is_in_a_delay(cause: Cause) -> bool:
        by_work = cause.clock == "working" and not cause.finishes_part
        by_lots = cause.clock == "parts" and station.batch_timeout is None
        one_age_will_do = station.servers == "1" or is_memoryless(cause)
        return (by_work or by_lots) and one_age_will_do and cause.needs == Needs() and not cause.renews

    # Parallel machines that only have an `uptime` share one age.
    return "downtime" in station.keys and not all(map(is_in_a_delay, station.causes.values()))


def mark_stops_by_clock(line: Line) -> None:
    """Let calendars stand for stops that come at fixed times, if then the net need not follow any machine.

    A stop that can wait for a repair, a shift, a crew or a part puts off all later ones, so its times are not fixed.
    """

    def is_on_time(station: Station) -> bool:
        cause, *others = station.causes.values()
        is_fixed = cause.clock == "calendar" and not (is_random(cause.every) or is_random(cause.takes))
        may_wait = others or station.calendar or cause.needs != Needs() or cause.finishes_part
        return is_fixed and not (may_wait or station.preempts or station.is_staffed)

    stations, calendars = [s for s in line.stations.values() if s.has_machines_apart], dict[tuple[str, str], str]()
    for station in stations if all(map(is_on_time, stations)) else ():
        (cause,) = station.causes.values()
        station.has_machines_apart = False
        station.between_stops = calendars.setdefault((cause.every, cause.takes), named("between_stops", station.name))


def with_stops(work: str, station: Station) -> str:
    """The delay of some work, with the stops that are part of it."""
    if not (causes := list(station.causes_in_work.values())):
        return work
    uptimes, repairs = (", ".join(times) for times in ([c.every for c in causes], [c.takes for c in causes]))
    if len(causes) > 1:
        uptimes, repairs = f"[{uptimes}]", f"[{repairs}]"
    return f"failing({work}, uptime={uptimes}, repair={repairs})"

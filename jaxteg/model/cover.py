"""Periods that have demand or work, but that no shift covers."""

import math
from collections.abc import Iterator

import numpy as np

from jaxteg.model.calendars import MOST_ROUNDS, Calendar, covered
from jaxteg.model.errors import InputError, listing, shorten
from jaxteg.model.expressions.ranges import value_range
from jaxteg.model.expressions.scope import parsed, reads
from jaxteg.model.expressions.tree import ONE, ZERO
from jaxteg.model.model import Model
from jaxteg.model.plant import Needs
from jaxteg.model.rounding import CLOSE
from jaxteg.model.units import Unit


def staff_calendars(model: Model) -> list[str]:
    """The calendars of shifts that a line's head counts read."""
    if model.line is None:
        return []
    counts = [*model.line.resources.values(), *(station.servers for station in model.line.stations.values())]
    read = {name for count in counts for name in parsed(count).leaves("name")}
    return [name for name, calendar in model.calendars.items() if calendar.shifts and name in read]


def _unmanned(model: Model, staff: list[str], demand: Calendar) -> np.ndarray:
    """By round of `demand` and by its stretch: whether nobody is on duty there in any design."""
    ranges, bounds = {name: (v.low, v.high) for name, v in model.variables.items()}, demand.edges()
    longest = max(model.calendars[name].period.value for name in staff)
    rounds = np.arange(min(np.ceil(longest / bounds[-1] - CLOSE), MOST_ROUNDS))[:, None] * bounds[-1]
    manned = np.zeros((len(rounds), len(demand.lengths)))
    for calendar in (model.calendars[name] for name in staff):
        edges = calendar.edges()
        for begin, end, value in zip(edges, edges[1:], calendar.values, strict=False):
            if value_range(value, ranges)[1] > 0:
                manned += np.diff(covered(rounds + bounds, begin, end, edges[-1]))
    return manned <= CLOSE * np.diff(bounds)


def _never_meet(model: Model, staff: str, hours: str) -> bool:
    """Whether both are calendars, and nobody of the `staff` is ever on duty while `hours` is not 0."""
    calendars = [model.calendars[name] for name in (staff, hours) if name in model.calendars]
    if len(calendars) < 2 or not all(calendar.period.is_number for calendar in calendars):
        return False
    short, long = sorted(calendar.period.value for calendar in calendars)
    stay_in_step = round(long / short) <= MOST_ROUNDS and math.isclose(long / short, round(long / short))
    is_open = [flag != ZERO for flag in calendars[1].in_use]
    return stay_in_step and any(is_open) and bool(_unmanned(model, [staff], calendars[1])[:, is_open].all())


def check_attendance(model: Model) -> None:
    """Refuse a station that needs people, for its work or a stop, who are on duty only while it is closed."""
    if (line := model.line) is None:
        return
    for station in (station for station in line.stations.values() if station.calendar):
        users = {str(station): (station.at("needs"), Needs(tuple(station.needs.items()), station.skills))}
        users |= {f'cause "{shorten(name)}" of {station}': (c.entry, c.needs) for name, c in station.causes.items()}
        for subject, (entry, needs) in users.items():
            for names in filter(None, [needs.any_of, *((name,) for name, _ in needs.counts)]):
                if all(_never_meet(model, line.resources[name], station.calendar or "") for name in names):
                    raise entry.error(
                        f"{subject} needs {listing(names)}, of whom nobody is on duty while the station is open, and "
                        "nothing is done there while it is closed. Let a shift overlap with the station's hours."
                    )


def shift_slips(model: Model) -> Iterator[str]:
    """Warnings for shifts that nothing reads, and for a count of people, a time or a rate as a station's speed."""
    formulas = [formula for t in model.transitions.values() for formula in (t.guard, t.speed)]
    read = {name for formula in formulas for name in reads(formula, "calendar")}
    speeds = {station.calendar for station in model.line.stations.values()} if model.line else set()
    for name in (name for name, calendar in model.calendars.items() if name in speeds and calendar.power):
        yield (
            f'{model.source}: calendar "{shorten(name)}" is a station\'s `calendar`, so its values are speeds. '
            "But they have a unit. Write each stretch as [length, speed], as in [[8 h, 1], [16 h, 0]]."
        )
    for name, calendar in ((name, calendar) for name, calendar in model.calendars.items() if calendar.shifts):
        subject, fix = f'{model.source}: calendar "{shorten(name)}"', f"write `servers: {shorten(name)}`."
        if model.line and name not in read and not any(c.each and c.each.calendar == name for c in model.constraints):
            yield f"{subject} has shifts, but nothing follows it. To staff a station with them, {fix}"
        if name in speeds and any(value not in (ZERO, ONE) for value in calendar.values):
            yield f"{subject} is a station's `calendar`, so its count is the speed of the work. For people, {fix}"


def check_cover(model: Model) -> Iterator[str]:
    """Refuse a period with a target of its own that no shift covers. Where arrivals just have to wait, warn."""
    if not (staff := staff_calendars(model)) or model.line is None:
        return
    targets = {(c.each.calendar, c.each.stretch): c for c in model.constraints if c.each}
    speeds = (model.transitions[name].speed for name in (*model.line.sources, "demand") if name in model.transitions)
    of_arrivals = [name for speed in speeds for name in reads(speed, "calendar")]
    for name in dict.fromkeys([*(calendar for calendar, _ in targets), *of_arrivals]):
        demand = model.calendars[name]
        if not all(length.is_number for length in demand.lengths):
            continue
        bounds, unit = demand.edges(), Unit("h").size(model.time_unit) if model.time_unit else 1
        is_uncovered = _unmanned(model, staff, demand).any(0) & np.array([flag != ZERO for flag in demand.in_use])
        for stretch in (np.flatnonzero(is_uncovered) + 1).tolist():
            begin, end = (
                f"{time / unit:g}{' h' * bool(model.time_unit)}" for time in bounds[stretch - 1 : stretch + 1]
            )
            demanded = f'calendar "{shorten(name)}" has demand from {begin} to {end}'
            always = " every time" * any(model.calendars[pool].period != demand.period for pool in staff)
            cause = f"{demanded}, which no shift of {listing(staff)} covers{always}."
            fix = "Add a shift with those hours and a count above 0, or set the demand there to 0."
            if (name, stretch) in targets:
                raise InputError(f"{cause} {fix}", targets[name, stretch].where)
            yield f"{model.source}: {cause} Whoever comes then has to wait. {fix}"
            break

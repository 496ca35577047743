"""Calendars that are written as shifts. The value of such a calendar is the sum of the counts on duty."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise

from jaxteg.model import limits
from jaxteg.model.document import Entry, Sections, is_range, variable_name
from jaxteg.model.errors import InputError, shorten
from jaxteg.model.expressions.scope import Scope, parsed
from jaxteg.model.expressions.tree import ZERO, Expr, apply, number
from jaxteg.model.rounding import without_rounding_error
from jaxteg.model.units import PLAIN, TIME, Unit

Hours = tuple[float, float]  # from when until when, within a period

_CLOCK_TIME = re.compile(r"\s*([0-9]{1,2}):([0-5][0-9])\s*")
_HOURS_OF_A_DAY = 24
_FORM = "Write its hours as pairs of a start and an end, as in [[7 h, 11 h], [11.5 h, 15 h]]."


@dataclass(frozen=True)
class Shift:
    name: str
    count: Expr
    hours: tuple[Hours, ...]  # as written, so an end before its start is in the next period

    def is_on_duty(self, time: float) -> bool:
        return any(start <= time < end if start < end else not end <= time < start for start, end in self.hours)


def has_shifts(calendar: Entry) -> bool:
    return isinstance(calendar.value, Mapping) and bool(calendar.value.keys() & {"shifts", "period"})


def _listed(name: str, calendar: Entry) -> Iterator[tuple[str, Entry, dict[str, Entry]]]:
    """Each shift's name, entry and keys. Its `count` is 1 by default, and the name of a variable if it is a range."""
    subject = f'calendar "{shorten(name)}"'
    keys = calendar.fields(subject, ("period", "shifts"))
    if not (shifts := keys["shifts"].mapping("`shifts`") if "shifts" in keys else {}):
        raise calendar.error(f"{subject} has no `shifts`. List them, each with its `hours` and its `count`.")
    if len(shifts) > limits.SHIFTS:
        raise calendar.error(f"{subject} has {len(shifts):,} shifts, past the limit of {limits.SHIFTS:,}. Drop some.")
    for shift, entry in shifts.items():
        fields = entry.fields(
            f'shift "{shorten(shift)}"', ("hours", "count"), prices=("cost", "price", "wage"), hours=("days", "breaks")
        )
        yield shift, entry, {"count": replace(entry, value=1)} | fields


def _count(calendar: str, shift: str, count: Entry) -> object:
    return variable_name(calendar, shift) if is_range(count) else count.value


def shift_names(calendars: Mapping[str, Entry]) -> Sections:
    """The variables that ranges of counts declare, as `staff_early`, and the constants such as `total_staff`."""
    names: Sections = {"variables": {}, "constants": {}}
    for name, calendar in (pair for pair in calendars.items() if has_shifts(pair[1])):
        counts = {shift: keys["count"] for shift, _, keys in _listed(name, calendar)}
        for shift, count in counts.items():
            if not is_range(count):
                with count.about(f'count of shift "{shorten(shift)}"'):
                    parsed(count.value)
            elif names["variables"].setdefault(variable := variable_name(name, shift), count) is not count:
                raise count.error(f'two shifts would have the variable "{shorten(variable)}". Rename one.')
        total = " + ".join(f"({_count(name, shift, count)})" for shift, count in counts.items())
        names["constants"][f"total_{name}"] = replace(calendar, value=total)
    return names


def read_shifts(name: str, calendar: Entry, scope: Scope) -> tuple[tuple[Shift, ...], float]:
    """The shifts of a calendar, and its period."""
    listed, keys = list(_listed(name, calendar)), calendar.fields("a calendar", ("period", "shifts"))
    if "period" not in keys:
        raise calendar.error(f'calendar "{shorten(name)}" has no `period`. Add one, as in `period: 24 h`.')
    if (period := _time(keys["period"], "the period", scope)) <= 0:
        raise keys["period"].error(f'the period of calendar "{shorten(name)}" must be above zero.')
    shifts = []
    for shift, entry, fields in listed:
        subject = f'shift "{shorten(shift)}"'
        if "hours" not in fields:
            raise entry.error(f"{subject} has no `hours`. {_FORM}")
        with fields["count"].about(f"count of {subject}"):
            count = scope.quantity(parsed(_count(name, shift, fields["count"])), PLAIN)
        shifts.append(Shift(shift, count, _hours(fields["hours"], subject, keys["period"], period, scope)))
    return tuple(shifts), period


def _time(entry: Entry, subject: str, scope: Scope) -> float:
    clock = _CLOCK_TIME.fullmatch(str(entry.value))
    with entry.about(subject):
        try:
            written = parsed(f"{clock[1]} h {clock[2]} min" if clock else entry.value)
        except InputError:
            raise InputError(
                f'{entry.shown} is no time. Write 8 h or "8:30", and on a later day 1 day + 8 h.'
            ) from None
        time = scope.quantity(written, TIME)
    if not time.is_number:
        raise entry.error(f"{subject} cannot depend on a variable. List a shift for each choice, and vary the counts.")
    return without_rounding_error(time.value)


def _hours(entry: Entry, subject: str, written_period: Entry, period: float, scope: Scope) -> tuple[Hours, ...]:
    is_one_pair = not any(isinstance(item.value, list | tuple) for item in entry.items())
    hours: list[Hours] = []
    pairs = [entry] if is_one_pair else entry.items()
    lacks_its_unit = _lacks_its_unit([end for pair in pairs for end in pair.items()], period, scope)
    for pair in pairs:
        if len(ends := pair.items()) != 2:
            raise pair.error(f"{subject} has hours that are no pair. {_FORM}")
        start, end = (_time(time, f"an hour of {subject}", scope) for time in ends)
        written = f"from {shorten(ends[0].value)} to {shorten(ends[1].value)}"
        if not (0 <= start < period and 0 <= end <= period):
            raise pair.error(
                f"{subject} runs {written}, which lies outside its period of {shorten(written_period.value)}. Lengthen "
                "the period, or check the units. For a shift that runs on into the next one, write its end there, as "
                "in [22 h, 6 h]."
            )
        if lacks_its_unit:
            raise pair.error(f"{subject} runs {written}, counted in {scope.time_unit}. Write each unit, as in 8 h.")
        if start == end:
            raise pair.error(f"{subject} runs {written}, which is no time. Give it a later end.")
        earlier, new = (Shift("", ZERO, tuple(spans)) for spans in (hours, [(start, end)]))
        if earlier.is_on_duty(start) or any(new.is_on_duty(begin) for begin, _ in hours):
            raise pair.error(f"{subject} runs {written}, which overlaps its other hours. List each hour once.")
        hours.append((start, end))
    return tuple(hours)


def _lacks_its_unit(ends: list[Entry], period: float, scope: Scope) -> bool:
    """Whether these bare numbers look like hours of a day, in a model that counts in minutes or less."""
    hour = Unit("h").size(scope.time_unit) if scope.time_unit else 1
    return 1 < hour <= period / _HOURS_OF_A_DAY and all(
        isinstance(end.value, int | float) and end.value <= _HOURS_OF_A_DAY for end in ends
    )


def stretches_of(shifts: tuple[Shift, ...], period: float) -> Iterator[tuple[Expr, Expr]]:
    """The length and the value of each stretch. A new one begins whenever a shift comes or goes."""
    turns = sorted({0.0, period, *(time for shift in shifts for hours in shift.hours for time in hours)})
    for begin, end in pairwise(turns):
        yield number(end - begin), apply("+", ZERO, *(shift.count for shift in shifts if shift.is_on_duty(begin)))

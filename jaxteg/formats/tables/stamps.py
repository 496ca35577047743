"""Whole columns of time stamps, read by pandas: dates with or without zones, or numbers from some start."""

from __future__ import annotations

import warnings
import zoneinfo
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas

from jaxteg.formats.tables.dates import DATE_ORDERS, is_day_first
from jaxteg.formats.tables.frames import Frame
from jaxteg.formats.tables.headings import parse_heading
from jaxteg.formats.tables.quantities import HOUR, marks_that_fit
from jaxteg.model.errors import InputError, shorten, suggest
from jaxteg.model.units import TIME_UNITS, Unit, unit_named

DAY, WEEK = 24 * HOUR, 7 * 24 * HOUR

_MONDAY = "2001-01-01"  # seconds are counted from its midnight
_OFFSET = r"(?<=[0-9M]) ?(Z|UTC|GMT|(?:UTC|GMT)?[+-][0-9]{2}:?(?:[0-9]{2})?)$"
_DATE = r"[0-9]{1,4}[-/. ]\w{1,9}[-/.,] ?[0-9]{2,4}\b|\b20[0-9]{2}\b.*:"
_TIME_OF_DAY = r"[0-9]{1,2}:[0-9]{2}(?::[0-9.]+)?(?: ?[aApP][mM])?"
_NUMBER = r"[-+]?[0-9.,]+(?:[eE][-+]?[0-9]+)?"
_SERIAL_DAYS = 40_000, 50_000  # from 2009 to 2036, as a spreadsheet counts
_YEARS = 1971, 2199  # a date outside them stands for none, as does 9999-12-31
_SLIP = HOUR  # an end that is no further before its start is a mistake, and not on the next day
_LOOKED_AT = 100  # cells, to see what a column holds
_FLOAT_ERROR = 1e-6  # seconds, in a date
_DATE_LETTERS = 10  # that show the order of day and month
_SLOWLY_READ = 20_000  # stamps in another form than the first
_STEPS = (DAY, 3600, 1800, 900, 600, 300, 60, 30, 10, *(10.0**-digits for digits in range(5)))


@dataclass(frozen=True)
class StampForm:
    """What the user says of a table's time stamps."""

    dates: str | None = None  # one of `DATE_ORDERS`
    zone: str | None = None  # of the plant's clocks
    unit: str | None = None  # of stamps that are plain numbers

    def __post_init__(self) -> None:
        if self.dates not in (None, *DATE_ORDERS):
            raise InputError(f'"{shorten(self.dates)}" is no order of dates. Write day_first or month_first.')
        if self.zone is not None and self.zone not in (zones := zoneinfo.available_timezones()):
            raise InputError(f'there is no time zone "{shorten(self.zone)}". {suggest(str(self.zone), sorted(zones))}')
        if self.unit is not None and unit_named(str(self.unit)) is None:
            raise InputError(f'"{shorten(self.unit)}" is no unit of time. {suggest(str(self.unit), TIME_UNITS)}')


class Stamps(NamedTuple):
    """Arrays have a row for each column that was read. A stamp that is missing or unreadable is NaN."""

    instants: np.ndarray  # in seconds if it `has_unit`; for dates with a zone, in universal time
    offsets: np.ndarray  # by which the plant's clocks were ahead of those
    has_unit: bool
    has_zone: bool = False
    is_ambiguous: np.ndarray | bool = (
        False  # by row: whether it has a stamp in an hour that the clocks went through twice
    )
    date_columns: tuple[int, ...] = ()  # the further columns that were read


def resolution_of(times: np.ndarray) -> float:
    """The usual step to which all these stamps or times seem to be rounded; 0 if there is none."""
    for step in _STEPS:
        if np.allclose(times, step * np.rint(times / step), rtol=0, atol=min(_FLOAT_ERROR, step / 10_000)):
            return step
    return 0.0


def holds_dates(texts: pandas.Series) -> bool:
    return bool(texts[texts != ""][:_LOOKED_AT].str.contains(_DATE).mean() > 0.5)


def holds_times_of_day(texts: pandas.Series) -> bool:
    return bool(texts[texts != ""][:_LOOKED_AT].str.fullmatch(_TIME_OF_DAY).mean() > 0.5)


def read_stamps(frame: Frame, positions: list[int], form: StampForm) -> Stamps:
    """Of the columns at these `positions`, all in one way. With a start and an end, the start comes first."""
    texts = pandas.concat([frame.texts(position) for position in positions])
    if texts[texts != ""][:_LOOKED_AT].str.fullmatch(_NUMBER).mean() > 0.5:
        return _of_numbers(texts, frame, positions, form)
    if form.unit is not None:
        raise InputError("the time stamps are dates, which have no use for a unit. Leave it out.", frame.where)
    dated = [_date_column(frame, position) for position in positions] if holds_times_of_day(texts) else []
    if dated:
        days = pandas.concat(
            [frame.texts(position).str.replace(r"[T ]00:00:00$", "", regex=True) for position in dated]
        )
        texts = (days + " " + texts.to_numpy()).where((texts != "") & (days != ""), "")
    stamps = _of_dates(texts, frame.where, form, len(positions))
    for position, seconds in zip(positions, stamps.instants, strict=True):
        if np.isnan(seconds).mean() > 0.5:
            cells, heading = frame.texts(position)[np.isnan(seconds)], shorten(frame.headings[position])
            cause = f'column "{heading}" holds "{shorten(cells.max())}", which is no time stamp'
            fix = "Write 2026-03-31 14:00, with any zone as +02:00, or a number."
            raise InputError(f"{cause}. {fix}", f"{frame.where}:{cells.index[cells.argmax()]}")
    if len(set(dated)) < len(dated):  # the date is that of the start, and work may go on past midnight
        stamps.instants[1, stamps.instants[0] - stamps.instants[1] > _SLIP] += DAY
    return stamps._replace(date_columns=tuple(dated))


def _date_column(frame: Frame, position: int) -> int:
    """The column with the dates for one with times of the day: the nearest on its left, or else on its right."""
    for other in (*reversed(range(position)), *range(position + 1, len(frame.headings))):
        if holds_dates(frame.texts(other)):
            return other
    cause = f'column "{shorten(frame.headings[position])}" has times of the day, but no column has their dates'
    raise InputError(f"{cause}. Add one.", frame.where)


def _of_numbers(texts: pandas.Series, frame: Frame, positions: list[int], form: StampForm) -> Stamps:
    if form.dates or form.zone:
        raise InputError("the time stamps are plain numbers. Leave out --dates and --zone.", frame.where)
    if len(with_commas := texts[texts.str.contains(",", regex=False)]):
        marks = marks_that_fit(texts[texts.str.fullmatch(r"[0-9.,]+")][:_SLOWLY_READ])
        if len(marks) != 1:
            cause = f'the comma in "{shorten(with_commas.iloc[0])}" may mark decimals or thousands'
            fix = "Save the numbers without marks for thousands, and with decimal points."
            raise InputError(f"{cause}. {fix}", f"{frame.where}:{with_commas.index[0]}")
        texts = texts.str.replace("," if marks == ["."] else ".", "").str.replace(",", ".")
    values = pandas.to_numeric(texts, errors="coerce").to_numpy(float)
    sizes = [_seconds_in_unit(frame.headings[position], form) for position in positions]
    values = np.where(np.isfinite(values), values, np.nan).reshape(len(positions), -1)
    known = values[np.isfinite(values)]
    if not any(sizes) and ((_SERIAL_DAYS[0] < known) & (known < _SERIAL_DAYS[1])).all() and (known % 1).any():
        cause = "the time stamps look like a spreadsheet's numbers for dates"
        raise InputError(f"{cause}. Format them as dates with times, or else give their --unit.", frame.where)
    instants = values * np.c_[[size or max(filter(None, sizes), default=1) for size in sizes]]
    return Stamps(instants, np.zeros(instants.shape), any(sizes))


def _seconds_in_unit(heading: str, form: StampForm) -> float | None:
    units = [written.unit for written in parse_heading(heading).units if written.unit and written.power == 1]
    unit = Unit(unit_named(form.unit) or "") if form.unit else next(iter(units), None)
    return unit and unit.size("s")


def _of_dates(texts: pandas.Series, where: str, form: StampForm, columns: int) -> Stamps:
    zones = texts.str.extract(_OFFSET, expand=False).where(texts.str.contains(":", regex=False))
    known = {zone: _seconds_ahead(zone) for zone in zones.dropna().unique()}
    offsets = zones.map(known).to_numpy(float)
    clock = _parsed(
        texts.where(zones.isna(), texts.str.replace(_OFFSET, "", regex=True)) if known else texts, where, form
    )
    on_the_clock = _seconds(clock)
    if form.zone is None:
        if known and len(bare := texts.index[np.isnan(offsets) & ~np.isnan(on_the_clock)]):
            cause = "only some time stamps have a zone"
            raise InputError(f"{cause}. Name that of the others, as in --zone Europe/Berlin.", f"{where}:{bare[0]}")
        offsets = np.nan_to_num(offsets)
        return Stamps((on_the_clock - offsets).reshape(columns, -1), offsets.reshape(columns, -1), True, bool(known))
    local = _seconds(clock.tz_localize(form.zone, ambiguous="NaT", nonexistent="shift_forward").tz_convert(None))
    is_ambiguous = (np.isnan(local) & np.isnan(offsets) & ~np.isnan(on_the_clock)).reshape(columns, -1).any(0)
    instants = np.where(np.isnan(offsets), local, on_the_clock - offsets)
    in_zone = (pandas.Timestamp(_MONDAY, tz="UTC") + pandas.to_timedelta(instants, "s")).tz_convert(form.zone)
    offsets = np.rint(_seconds(in_zone.tz_localize(None)) - instants)
    return Stamps(instants.reshape(columns, -1), offsets.reshape(columns, -1), True, True, is_ambiguous)


def _seconds_ahead(zone: str) -> int:
    digits = "".join(filter(str.isdigit, zone))
    return (-1 if "-" in zone else 1) * (3600 * int(digits[:2] or 0) + 60 * int(digits[2:] or 0))


def _seconds(moments: pandas.DatetimeIndex) -> np.ndarray:
    return np.asarray((moments - pandas.Timestamp(_MONDAY)) / pandas.Timedelta(seconds=1), float)


def _parsed(texts: pandas.Series, where: str, form: StampForm) -> pandas.DatetimeIndex:
    """Stamps without a zone. Those in the form of the first are read at once, and any others one by one."""
    dates = texts.str[:_DATE_LETTERS].drop_duplicates()
    dates = dates[~dates.str.match(r"[0-9]{4}|[0-9]{1,2}:")]  # a year comes before its month
    by_place = {f"{where}:{line}": text.partition(" ")[0] for line, text in dates.items()}
    day_first = is_day_first(by_place, form.dates, "--dates day_first")
    is_year_first, texts = texts.str.match("[0-9]{4}").to_numpy(), texts.reset_index(drop=True)
    moments = pandas.Series(pandas.NaT, texts.index, "datetime64[us]")
    ways = [(is_year_first, "ISO8601", False), (is_year_first, None, False), (~is_year_first, None, day_first)]
    ways += [(is_year_first, "mixed", False), (~is_year_first, "mixed", day_first)]
    with warnings.catch_warnings(action="ignore"):
        for applies, pattern, is_first in ways:
            left = texts[applies & moments.isna()]
            if pattern != "ISO8601":  # pandas would pass over a zone's name, and read "now"
                left = left[left.str.contains(r"[0-9](?: ?[aApP][mM])?$")]
            if len(left) and (pattern != "mixed" or len(left) <= _SLOWLY_READ):
                read = pandas.to_datetime(left, errors="coerce", format=pattern, dayfirst=is_first, utc=True)
                moments[left.index] = read.dt.tz_localize(None).dt.as_unit("us")
    return pandas.DatetimeIndex(moments.where(moments.dt.year.between(*_YEARS)))

"""Dates as people write them. Where the day and the month could be swapped, the user is asked."""

import re
from collections.abc import Mapping
from datetime import datetime, time, timedelta
from typing import NamedTuple

from jaxteg.formats.tables.quantities import parse_cell
from jaxteg.formats.tables.sheet import Cell
from jaxteg.model.errors import InputError, shorten

DATE_ORDERS = ("day_first", "month_first")

_TWO_NUMBERS = re.compile(r"(?<![0-9:./-])([0-9]{1,2})([./ -])([0-9]{1,2})(?![0-9:])")
_EIGHT_DIGITS = re.compile(r"20[0-9]{2}(?:0[1-9]|1[0-2])[0-3][0-9]")
_YEAR_AT_EITHER_END = re.compile(r"[0-9]{2}-[0-9]{2}-[0-9]{2}(?![0-9])")
_WEEKDAY = re.compile(r"\b(?:mon|tue|wed|thu|fri|sat|sun)", re.IGNORECASE)
# What a text leaves out is taken from a default. These are Mondays in leap years, and differ in all else.
_DEFAULT, _OTHER_DEFAULT = datetime(2024, 1, 1), datetime(1996, 7, 8, 1)
_MONTHS, _HALF_A_YEAR = 12, timedelta(days=183)


class WrittenDate(NamedTuple):
    moment: datetime
    has_day: bool  # of a month, and not just of the week
    has_year: bool
    has_time: bool


def is_date(cell: Cell) -> bool:
    """Whether a filled cell of a column of instants is a date, and not a time from the start."""
    return isinstance(cell, datetime) or parse_cell(cell) is None or bool(_EIGHT_DIGITS.fullmatch(str(cell)))


def parsed_dates(cells: Mapping[str, Cell], order: str | None, how_to_settle: str) -> dict[str, WrittenDate]:
    """The date of each cell, by where it stands. All are read in one `order` of day and month."""
    texts = {where: _as_text(cell) for where, cell in cells.items()}
    day_first = is_day_first(texts, order, how_to_settle)
    dates = {where: _parsed(text, day_first, where) for where, text in texts.items()}
    first_text, first = next(iter(texts.values())), next(iter(dates.values()))
    for where, date in dates.items():
        both = f'"{shorten(first_text)}" and "{shorten(texts[where])}"'
        if len({(one.has_day, one.has_year, one.moment.tzinfo is None) for one in (first, date)}) > 1:
            raise InputError(f"only one of {both} has a year, a month or a time zone. Write all dates alike.", where)
        if not date.has_year and abs(date.moment - first.moment) > _HALF_A_YEAR:
            raise InputError(f"{both} could be in different years. Write the years.", where)
    return dates


def _as_text(cell: Cell) -> str:
    """A workbook keeps a day as its midnight."""
    return str(cell.date() if isinstance(cell, datetime) and cell.time() == time() else cell)


def _offset_of_zone(name: str | None, offset: int | None) -> int | None:
    if name and offset is None:
        raise ValueError(name)
    return offset


def _parsed(text: str, day_first: bool, where: str) -> WrittenDate:
    from dateutil import parser

    fix = "Write a date such as 2026-03-31 14:00, or a time from the start such as 90 min."
    refusal = InputError(f'"{shorten(text)}" is no date that can be read in just one way. {fix}', where)
    settings = {"dayfirst": day_first and bool(_TWO_NUMBERS.search(text)), "tzinfos": _offset_of_zone}
    try:
        moment, other = (parser.parse(text, default=default, **settings) for default in (_DEFAULT, _OTHER_DEFAULT))
    except (ValueError, OverflowError):
        raise refusal from None
    has_day = (moment.month, moment.day) == (other.month, other.day)
    is_weekday = _WEEKDAY.search(text) and moment.day != other.day and moment.month != other.month
    if not (has_day or is_weekday) or _YEAR_AT_EITHER_END.match(text):
        raise refusal
    return WrittenDate(moment, has_day, moment.year == other.year, moment.hour == other.hour)


def is_day_first(texts: Mapping[str, str], order: str | None, how_to_settle: str) -> bool:
    """A number past 12 shows which is the day, and so do the dots of 3.4.2026."""
    doubtful = None
    for where, text in texts.items():
        if match := _TWO_NUMBERS.search(text):
            first, second = int(match[1]), int(match[3])
            shown = "month_first" if second > _MONTHS else "day_first" if first > _MONTHS else None
            if shown and order and shown != order:
                raise InputError(f'"{shorten(text)}" is not written {order}, as the other dates are. Mend it.', where)
            order = order or shown
            doubtful = doubtful or (where if first != second and match[2] != "." else None)
    if order is None and doubtful:
        cause = f'in "{shorten(texts[doubtful])}" the day and the month could be swapped'
        raise InputError(f"{cause}. Write {how_to_settle}, or month_first.", doubtful)
    return order != "month_first"

"""Dates as people write them. Where the day and the month could be swapped, the user is asked."""

import re
from collections.abc import Mapping
from datetime import UTC, datetime

from jaxteg.formats.tables.quantities import parse_cell
from jaxteg.formats.tables.sheet import Cell
from jaxteg.model.errors import InputError, shorten

DATE_ORDERS = ("day_first", "month_first")

_TWO_NUMBERS = re.compile(r"(?<![0-9:./-])([0-9]{1,2})([./-])([0-9]{1,2})(?![0-9:])")
_A_MONDAY = datetime(2024, 1, 1)  # for "Tue 14:00", and in a leap year for "29 Feb"
_ANOTHER_YEAR = datetime(1996, 1, 1)  # with the same weekdays
_MONTHS = 12


def is_date(cell: Cell) -> bool:
    """Whether a filled cell of a column of instants is a date, and not a time from the start."""
    return isinstance(cell, datetime) or parse_cell(cell) is None


def parsed_dates(cells: Mapping[str, Cell], order: str | None, how_to_settle: str) -> dict[str, datetime]:
    """The date of each cell, by where it stands. All are read in one `order` of day and month."""
    texts = {where: str(cell) for where, cell in cells.items()}
    is_day_first = _is_day_first(texts, order, how_to_settle)
    dates, kinds = {}, dict[tuple[bool, bool], str]()
    for where, text in texts.items():
        date, in_another_year = (_parsed(text, is_day_first, base, where) for base in (_A_MONDAY, _ANOTHER_YEAR))
        kinds.setdefault((date == in_another_year, date.tzinfo is None), text)
        if len(kinds) > 1:
            first = shorten(next(iter(kinds.values())))
            raise InputError(
                f'only one of "{first}" and "{shorten(text)}" has a year or a time zone. Give both.', where
            )
        dates[where] = date.astimezone(UTC) if date.tzinfo else date
    return dates


def _parsed(text: str, is_day_first: bool, base: datetime, where: str) -> datetime:
    from dateutil import parser

    try:
        return parser.parse(text, default=base, dayfirst=is_day_first and bool(_TWO_NUMBERS.search(text)))
    except (ValueError, OverflowError):
        fix = "Write a date such as 2026-03-31 14:00, or a time from the start such as 8 h."
        raise InputError(f'"{shorten(text)}" is no date. {fix}', where) from None


def _is_day_first(texts: Mapping[str, str], order: str | None, how_to_settle: str) -> bool:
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

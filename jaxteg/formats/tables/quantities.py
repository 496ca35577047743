"""Numbers and units as they are written in cells and headings."""

import datetime
import functools
import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from jaxteg.formats.tables.sheet import Cell, Suffixed, Unreadable
from jaxteg.model.units import PERCENT, Unit, unit_named

PART_WORDS = ("pc", "pcs", "piece", "pieces", "part", "parts", "unit", "units", "item", "items", "job", "jobs", "ea")
_COUNT_WORDS = (*PART_WORDS, "-", "#", "no", "nr", "count", "qty", "slots", "machines")
_PERCENTS = {"%": 1, "percent": 1, "pct": 1, "‰": 0.1, "ppm": 1e-4}
_HOURLY = ("jph", "uph", "pph")  # jobs, units and parts per hour
HOUR = 3600  # seconds
_CLOCKS = dict.fromkeys(("mm:ss", "m:ss", "min:s", "min:sec"), 60)
_CLOCKS |= dict.fromkeys(("h:mm", "hh:mm", "h:min", "h:mm:ss", "hh:mm:ss"), HOUR)
_AMOUNT = re.compile(r"([1-9][0-9]*)? ?((?:[^\W\d]|[-#])*)\.?")  # one side of a ratio: 100 pcs, min, calls

_DIGITS = re.compile(r"[-+]?(?:[0-9][0-9.,]*|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?")
_GROUPED = r"[-+]?[1-9][0-9]{0,2}(?:%s[0-9]{3})+"
_SPACED = re.compile(_GROUPED % "[ \xa0\u202f\u2009'’]" + "(?:[.,][0-9]+)?")
_LEADING = re.compile(r"[-+−']?[0-9.,\s'’]*[0-9](?:[eE][-+]?[0-9]+)?")
_CLOCK = re.compile(r"(?:([0-9]{1,6}):)?([0-9]{1,6}):([0-5][0-9](?:[.,][0-9]+)?)")
_FORMULA = re.compile(
    r"""[a-z]+\((?:\w+\ ?=|[0-9.]+(?:\ ?\w+)?,|["'\[])  # a distribution
    | \([0-9.]+\ ?[-–±+] | [0-9.]+\ ?\.\.                # a span or a range
    | [0-9.]+\ ?[a-z]+\ [0-9.]+\ ?[a-z]+$                 # 1 min 30 s
    | [\w.]+\ ?[*+]\ ?[0-9.]+$ | [0-9.]+\ ?[*+]\ ?\w      # base * 1.1
    """,
    re.VERBOSE,
)
# Such as #N/A, #DIV/0! and #WERT!, the hashes of a column that is too narrow, and LibreOffice's Err:502.
_ERROR = re.compile(r"#[^\W\d_a-z][^\sa-z]*|#{3,}|Err:[0-9]+")
_WITH_MARK = {
    mark: re.compile(rf"(?:{_GROUPED % re.escape(group)}|[-+]?[0-9]*)(?:{re.escape(mark)}[0-9]*)?(?:[eE][-+]?[0-9]+)?")
    for mark, group in (".,", ",.")
}


class WrittenUnit(NamedTuple):
    """A unit as a table gives it. A number times `factor` is in `unit`: min/100 pcs has the factor 0.01."""

    unit: Unit | None  # None for a count
    factor: float = 1
    counted: str = ""  # the thing counted: "pcs" in min/100 pcs, "calls" in calls/h
    clock: int = 0  # for clock times, the seconds in the first field: 60 for mm:ss

    @property
    def power(self) -> int | None:
        """The power of time in the unit: 1 for a time, -1 for a rate, 0 for a share, and None for a count."""
        return self.unit and self.unit.power


@functools.lru_cache(maxsize=4096)
def parse_unit(text: str) -> WrittenUnit | None:
    """Text such as s, in %, s/part, min/100 pcs, calls per 30 min or mm:ss. None unless all of it is understood."""
    text = re.sub(r"\bper\b", "/", text.casefold()).strip().removeprefix("in ").rstrip(".")
    if text in _PERCENTS:
        return WrittenUnit(PERCENT, _PERCENTS[text])
    if text in _HOURLY:
        return WrittenUnit(Unit("h", -1))
    if text in _CLOCKS:
        return WrittenUnit(Unit("s"), clock=_CLOCKS[text])
    top, is_ratio, bottom = text.partition("/")
    over, under = _AMOUNT.fullmatch(top.strip()), _AMOUNT.fullmatch(bottom.strip())
    if not over or not under or (is_ratio and not under[2]):
        return None
    factor, time_over, time_under = int(over[1] or 1) / int(under[1] or 1), unit_named(over[2]), unit_named(under[2])
    if time_over and not time_under:
        return WrittenUnit(Unit(time_over), factor, under[2]) if over[1] in (None, "1") else None  # 8 h is no unit
    if time_under and not time_over:
        return WrittenUnit(Unit(time_under, -1), factor, over[2])
    is_count = under[2] in PART_WORDS and not top if is_ratio else over[2] in _COUNT_WORDS
    return WrittenUnit(None, factor, under[2]) if is_count else None


def digits(cell: str) -> str | None:
    """The cell without spaces between thousands, if it looks like a number."""
    text = cell.replace("−", "-").removeprefix("'")
    if _SPACED.fullmatch(text):
        text = re.sub("[^-+0-9.,]", "", text)
    return text if _DIGITS.fullmatch(text) else None


def marks_that_fit(texts: Iterable[str]) -> list[str]:
    """The decimal marks under which all `texts` are valid numbers. Both marks fit 1,250."""
    distinct = set(texts)
    return [mark for mark, pattern in _WITH_MARK.items() if all(map(pattern.fullmatch, distinct))]


class ParsedCell(NamedTuple):
    """A cell that holds a quantity."""

    number: float | str  # digits, where the decimal mark is yet to be settled
    written: WrittenUnit | None = None
    is_clock_time: bool = False  # such as 1:30, which is 1.5 of a unit that it does not name

    def value(self, decimal_mark: str = ".") -> float:
        """The number, or NaN if its digits do not fit this mark."""
        if not isinstance(self.number, str):
            return float(str(self.number))  # an integer past the range of a float becomes infinite
        if not _WITH_MARK[decimal_mark].fullmatch(self.number):
            return math.nan
        return float(self.number.replace("," if decimal_mark == "." else ".", "").replace(",", "."))

    @property
    def unit(self) -> Unit | None:
        return self.written and self.written.unit


def parse_cell(cell: Cell) -> ParsedCell | None:
    """Text such as 2,5 or 50 s, 2%, 48/h or 0:01:30, or a spreadsheet's own number or time. None for other cells."""
    if isinstance(cell, str):
        return _parse_text(cell)
    if isinstance(cell, Suffixed):
        return ParsedCell(cell.number, written) if (written := parse_unit(cell.suffix)) else None
    if isinstance(cell, datetime.time):
        cell = datetime.datetime.combine(datetime.date.min, cell) - datetime.datetime.min
    if isinstance(cell, datetime.timedelta):
        return ParsedCell(cell.total_seconds(), WrittenUnit(Unit("s")))
    return ParsedCell(cell) if isinstance(cell, int | float) and not isinstance(cell, bool) else None


def _parse_text(text: str) -> ParsedCell | None:
    if (plain := digits(text)) is not None:
        return ParsedCell(plain)
    if clock := _CLOCK.fullmatch(text):
        sixtieths = 60 * int(clock[2]) + float(clock[3].replace(",", "."))
        if clock[1] is None:
            return ParsedCell(sixtieths / 60, is_clock_time=True)
        return ParsedCell(HOUR * int(clock[1]) + sixtieths, WrittenUnit(Unit("s")))
    if (start := _LEADING.match(text)) and (plain := digits(start[0])):
        rest = text[start.end() :].strip()
        is_joined = re.match(r"/? ?[0-9]|[-#]", rest)  # as is 45/55 s
        if (written := parse_unit(rest)) and not written.clock and not is_joined:
            return ParsedCell(plain, written)
    return None


def is_error(cell: Cell) -> bool:
    return isinstance(cell, str) and _ERROR.fullmatch(cell) is not None


def holds_data(cell: Cell) -> bool:
    """Whether a cell is a quantity or a formula for one, or stands where a spreadsheet would have put one."""
    if parse_cell(cell) is not None or is_error(cell) or isinstance(cell, Unreadable | Suffixed):
        return True
    return isinstance(cell, str) and _FORMULA.match(cell) is not None

"""Numbers and units as they are written in cells and headings."""

import datetime
import functools
import re
from typing import NamedTuple

from jaxteg.formats.tables.sheet import Cell, Suffixed, UnsavedFormula
from jaxteg.model.units import PERCENT, Unit, unit_named

PART_WORDS = ("pc", "pcs", "piece", "pieces", "part", "parts", "unit", "units", "item", "items", "job", "jobs", "ea")
_COUNT_WORDS = (*PART_WORDS, "-", "#", "no", "nr", "count", "qty", "slots", "machines")
_PERCENTS = {"%": 1, "percent": 1, "pct": 1, "‰": 0.1, "ppm": 1e-4}
_HOURLY = ("jph", "uph", "pph")  # jobs, units and parts per hour
_CLOCKS = {"mm:ss": 60, "m:ss": 60, "min:s": 60, "min:sec": 60, "h:mm": 3600, "hh:mm": 3600, "h:min": 3600}
_FULL_CLOCKS = ("h:mm:ss", "hh:mm:ss")
_AMOUNT = re.compile(r"([1-9][0-9]*)? ?((?:[^\W\d]|[-#])*)\.?")  # one side of a ratio: 100 pcs, min, calls

_DIGITS = re.compile(r"[-+]?(?:[0-9][0-9.,]*|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?")
_GROUPED = r"[-+]?[1-9][0-9]{0,2}(?:%s[0-9]{3})+"
_SPACED = re.compile(_GROUPED % "[ \xa0\u202f\u2009'’]" + "(?:[.,][0-9]+)?")
_LEADING = re.compile(r"[-+−']?[0-9.,\s'’]*[0-9](?:[eE][-+]?[0-9]+)?")
_CLOCK = re.compile(r"(?:([0-9]{1,6}):)?([0-9]{1,6}):([0-5][0-9](?:[.,][0-9]+)?)")
_DISTRIBUTION_OR_RANGE = re.compile(r"[a-z]+\((?:\w+ ?=|[0-9.]+(?: ?\w+)?,|[\"'\[])|\([0-9.]+ ?[-–±+]|[0-9.]+ ?\.\.")
# Such as #N/A, #DIV/0! and #WERT!, the hashes of a column that is too narrow, and LibreOffice's Err:502.
_ERROR = re.compile(r"#[^\W\d_a-z][^\sa-z]*|#{3,}|Err:[0-9]+")
WITH_MARK = {
    mark: re.compile(rf"(?:{_GROUPED % re.escape(group)}|[-+]?[0-9]*)(?:{re.escape(mark)}[0-9]*)?(?:[eE][-+]?[0-9]+)?")
    for mark, group in (".,", ",.")
}


class Scale(NamedTuple):
    """What a unit's text says: a number times `factor` is in `unit`. For min/100 pcs, 0.01 is in min."""

    unit: Unit | None  # None for a count
    factor: float = 1
    counted: str = ""  # what a time is for, or a rate is of
    clock: int = 0  # the seconds in the first of two fields, as 60 in mm:ss

    @property
    def power(self) -> int | None:
        return self.unit and self.unit.power


@functools.lru_cache(maxsize=4096)
def scale_in(text: str) -> Scale | None:
    """None unless all of the text is understood, as are s, in %, s/part, min/100 pcs, calls per 30 min and mm:ss."""
    text = re.sub(r"\bper\b", "/", text.casefold()).strip().removeprefix("in ").rstrip(".")
    if text in _PERCENTS:
        return Scale(PERCENT, _PERCENTS[text])
    if text in _HOURLY:
        return Scale(Unit("h", -1))
    if text in (*_CLOCKS, *_FULL_CLOCKS):
        return Scale(Unit("s"), clock=_CLOCKS.get(text, 3600))
    top, is_ratio, bottom = text.partition("/")
    over, under = _AMOUNT.fullmatch(top.strip()), _AMOUNT.fullmatch(bottom.strip())
    if not over or not under or (is_ratio and not under[2]):
        return None
    factor, time_over, time_under = int(over[1] or 1) / int(under[1] or 1), unit_named(over[2]), unit_named(under[2])
    if time_over and not time_under:
        return Scale(Unit(time_over), factor, under[2])
    if time_under and not time_over:
        return Scale(Unit(time_under, -1), factor, over[2])
    is_count = under[2] in PART_WORDS and not top if is_ratio else over[2] in _COUNT_WORDS
    return Scale(None, factor, under[2]) if is_count else None


def digits(cell: str) -> str | None:
    """The cell without spaces between thousands, if it looks like a number."""
    text = cell.replace("−", "-").removeprefix("'")
    if _SPACED.fullmatch(text):
        text = re.sub("[^-+0-9.,]", "", text)
    return text if _DIGITS.fullmatch(text) else None


def with_point(text: str, mark: str) -> str:
    """Digits that have this decimal mark, as Python writes a number."""
    return text.replace("," if mark == "." else ".", "").replace(",", ".")


class Figure(NamedTuple):
    """A cell that is a quantity. Its `number` is digits where the decimal mark is yet to be settled."""

    number: float | str
    scale: Scale | None = None
    is_two_fields: bool = False  # as is 1:30, which is 1.5 of a unit that it does not name


def figure_in(cell: Cell) -> Figure | None:
    """Of a cell such as 2,5 or 50 s, 2%, 48/h or 0:01:30, or of a spreadsheet's own number, time or percentage."""
    if isinstance(cell, str):
        return _figure_in_text(cell)
    if isinstance(cell, Suffixed):
        return Figure(cell.number, scale) if (scale := scale_in(cell.suffix)) else None
    if isinstance(cell, datetime.time):
        cell = datetime.datetime.combine(datetime.date.min, cell) - datetime.datetime.min
    if isinstance(cell, datetime.timedelta):
        return Figure(cell.total_seconds(), Scale(Unit("s")))
    return Figure(cell) if isinstance(cell, int | float) and not isinstance(cell, bool) else None


def _figure_in_text(text: str) -> Figure | None:
    if (plain := digits(text)) is not None:
        return Figure(plain)
    if clock := _CLOCK.fullmatch(text):
        sixtieths = 60 * int(clock[2]) + float(clock[3].replace(",", "."))
        if clock[1] is None:
            return Figure(sixtieths / 60, is_two_fields=True)
        return Figure(3600 * int(clock[1]) + sixtieths, Scale(Unit("s")))
    if (start := _LEADING.match(text)) and (plain := digits(start[0])):
        rest = text[start.end() :].strip()
        if (scale := scale_in(rest)) and not scale.clock and not re.match(r"/? ?[0-9]|[-#]", rest):  # 45/55 s is none
            return Figure(plain, scale)
    return None


def is_error(cell: Cell) -> bool:
    return isinstance(cell, str) and _ERROR.fullmatch(cell) is not None


def holds_data(cell: Cell) -> bool:
    """Whether a cell is a quantity, a distribution or a range, or stands where a spreadsheet would have put one."""
    if figure_in(cell) is not None or is_error(cell) or isinstance(cell, UnsavedFormula | Suffixed):
        return True
    return isinstance(cell, str) and _DISTRIBUTION_OR_RANGE.match(cell) is not None

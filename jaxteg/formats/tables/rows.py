"""The rows under a header that hold no data: units and comments."""

import datetime
import re

from jaxteg.formats.tables.cells import Cell, Percentage, UnsavedFormula
from jaxteg.formats.tables.numbers import is_number, split_unit
from jaxteg.model.units import PERCENT, Unit, unit_named

LONGEST_HEADING = 200  # letters. The patterns here would be slow on a longer text.
SUMS = ("total", "totals", "sum", "average", "mean", "summe", "gesamt")  # the names of a row that sums up

_OTHER_UNITS = ("-", "%", "#", "no", "nr", "pc", "pcs", "pieces", "parts", "count", "unit", "units")
_BRACKETED = re.compile(r"\[(.*)\]|\((.*)\)")
_CLOCK = re.compile(r"([0-9]{1,6}):([0-5][0-9]):([0-5][0-9](?:[.,][0-9]+)?)")
_WITH_UNIT = tuple(
    re.compile(pattern, re.DOTALL)
    for pattern in (
        r"(?P<title>.+?)[\[(](?P<unit>[^\[\]()]*)[\])]",
        r"(?P<title>.+?)(?: in)? ?(?P<unit>%)",
        r"(?P<unit>%)(?P<title>.+)",
        r"(?P<title>.+?)(?P<unit>(?: per |/)\w+)",
        r"(?P<title>.+?)(?: in)?[\s,_](?P<unit>[^\W_]+)\.?",
    )
)
# Such as #N/A, #DIV/0! and #WERT!, the hashes of a column that is too narrow, and LibreOffice's Err:502.
_ERROR = re.compile(r"#[^\W\d_a-z][^\sa-z]*|#{3,}|Err:[0-9]+")


def is_error(cell: Cell) -> bool:
    return isinstance(cell, str) and _ERROR.fullmatch(cell) is not None


def holds_data(cell: Cell) -> bool:
    """Whether a cell is a number, or stands where a spreadsheet would have put one."""
    return is_number(cell) or is_number(quantity(cell)[0]) or is_error(cell) or isinstance(cell, UnsavedFormula)


def is_comment(row: list[Cell]) -> bool:
    """A row that starts with # and has a number in it is data: job #103, say."""
    return str(row[0]).startswith("#") and not any(map(holds_data, row))


def _bare(cell: Cell) -> str:
    """Without the brackets, the "in" and the point that a unit may be written with."""
    text = str(cell).strip().casefold()
    inside = _BRACKETED.fullmatch(text)
    return (inside[1] or inside[2] or "" if inside else text).strip().removeprefix("in ").rstrip(".")


def unit_in(cell: Cell) -> Unit | None:
    """The unit that a cell names, as in [min], s/part, 1/h, calls per hour or %."""
    text = _bare(cell).replace(" per ", "/").replace("per ", "/")
    if text in ("%", "percent", "pct"):
        return PERCENT
    top, _, bottom = (part.strip() for part in text.partition("/"))
    name, power = (unit_named(top), 1) if unit_named(top) else (unit_named(bottom), -1)
    return Unit(name, power) if name else None


def title_and_unit(heading: str) -> tuple[str, Unit | None]:
    """A heading such as MTBF [h], Scrap %, time in min, time_s or calls/h, apart from its unit."""
    for pattern in _WITH_UNIT:
        if (found := pattern.fullmatch(heading.strip())) and (unit := unit_in(found["unit"])):
            return found["title"].strip(" ,_"), unit
    return heading, None


def quantity(cell: Cell) -> tuple[Cell, Unit | None]:
    """A cell such as 50 s, 2% or 48/h, or a spreadsheet's own time or percentage, as its number and its unit."""
    if isinstance(cell, Percentage):
        return float(f"{100 * cell:.14g}"), PERCENT
    if isinstance(cell, datetime.time):
        cell = datetime.datetime.combine(datetime.date.min, cell) - datetime.datetime.min
    if isinstance(cell, datetime.timedelta):
        return cell.total_seconds(), Unit("s")
    if isinstance(cell, str) and (clock := _CLOCK.fullmatch(cell)):
        return 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3].replace(",", ".")), Unit("s")
    figures, rest = split_unit(cell) if isinstance(cell, str) else (cell, "")
    return (figures, unit) if rest and (unit := unit_in(rest)) else (cell, None)


def is_unit(cell: Cell) -> bool:
    return bool(unit_in(cell) or _bare(cell) in _OTHER_UNITS or _BRACKETED.fullmatch(str(cell)))


def is_units(row: list[Cell]) -> bool:
    """Whether a row gives units. Half of its cells are enough, since a column of names may have any text there."""
    filled = [cell for cell in row if cell != ""]
    units = [cell for cell in filled if is_unit(cell) and not any(map(str.isdigit, _bare(cell).removeprefix("1/")))]
    return 2 * len(units) >= len(filled) and any(_bare(cell) != "-" for cell in units) and not any(map(holds_data, row))

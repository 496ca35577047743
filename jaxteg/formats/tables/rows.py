"""The rows under a header that hold no data: units and comments."""

import re
from typing import Any

from jaxteg.formats.tables.cells import UnsavedFormula
from jaxteg.formats.tables.numbers import is_number

_TIME_UNITS = {
    "ms": "ms msec millisecond milliseconds",
    "s": "s sec secs sek second seconds",
    "min": "min mins minute minutes",
    "h": "h hr hrs std hour hours",
    "day": "d day days",
}
_OTHER_UNITS = ("-", "%", "#", "no", "nr", "pc", "pcs", "pieces", "parts", "count", "unit", "units")
_BRACKETED = re.compile(r"\[(.*)\]|\((.*)\)")
# Such as #N/A, #DIV/0! and #WERT!, the hashes of a column that is too narrow, and LibreOffice's Err:502.
_ERROR = re.compile(r"#[^\W\d_a-z][^\sa-z]*|#{3,}|Err:[0-9]+")


def is_error(cell: Any) -> bool:
    return isinstance(cell, str) and _ERROR.fullmatch(cell) is not None


def holds_data(cell: Any) -> bool:
    """Whether a cell is a number, or stands where a spreadsheet would have put one."""
    return is_number(cell) or is_error(cell) or isinstance(cell, UnsavedFormula)


def is_comment(row: list[Any]) -> bool:
    """A row that starts with # and has a number in it is data: job #103, say."""
    return str(row[0]).startswith("#") and not any(map(holds_data, row))


def _bare(cell: Any) -> str:
    text = str(cell).strip().casefold()
    inside = _BRACKETED.fullmatch(text)
    return (inside[1] or inside[2] or "" if inside else text).strip().removeprefix("in ").rstrip(".")


def time_unit(cell: Any) -> str | None:
    return next((unit for unit, words in _TIME_UNITS.items() if _bare(cell).partition("/")[0] in words.split()), None)


def is_unit(cell: Any) -> bool:
    return bool(time_unit(cell) or _bare(cell) in _OTHER_UNITS or _BRACKETED.fullmatch(str(cell)))


def is_units(row: list[Any]) -> bool:
    """At least half of its cells are units, since a column of names may have any text there."""
    filled = [cell for cell in row if cell != ""]
    units = [cell for cell in filled if is_unit(cell) and not any(map(str.isdigit, _bare(cell).removeprefix("1/")))]
    return 2 * len(units) >= len(filled) and any(_bare(cell) != "-" for cell in units) and not any(map(holds_data, row))

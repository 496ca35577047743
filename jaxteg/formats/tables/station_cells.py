"""One cell of a table of stations as the value of its key.

A cell is a quantity, a distribution, a range, a list, or an expression of the model's names. It is never taken for
arithmetic where it could be a span, two values or a spread.
"""

import re
from collections.abc import Iterator, Mapping

from jaxteg.formats.tables.headings import Reading
from jaxteg.formats.tables.quantities import WrittenUnit, digits, is_error, parse_cell
from jaxteg.formats.tables.sheet import Cell, Suffixed, Unreadable
from jaxteg.formats.tables.table import InputTable, called
from jaxteg.model.errors import InputError, located, shorten
from jaxteg.model.plant import TIME_KEYS
from jaxteg.model.units import PERCENT, Unit, unit_named

SHARE_KEYS = ("scrap", "rework", "yield", "availability")
COUNT_KEYS = ("servers", "buffer", "kanbans", "batch")
_NAME_KEYS, _LIST_KEYS = ("name", "calendar", "rework_to"), ("next", "assembles", "needs")
_NOTHING = ("", "-", "–", "—", "n/a", "na", "n.a.", "nan", "none")

_NUMBER = r"[0-9]+(?:\.[0-9]+)?"
_RANGE = re.compile(rf"({_NUMBER}) ?(?:\.\.+|…) ?({_NUMBER}) ?(%|[^\W\d]+)?")
_RANGE_OF_COUNTS = re.compile(r"([0-9]+) ?(?:–|-|to) ?([0-9]+)()")
_JOINER = r"\+/?-|±|[-−–—/~]|to\b|\+(?=[0-9., ]+[%/])"  # a plus only as in 50 + 10% or 50 +5/-2
_JOINED = re.compile(rf"([0-9][0-9.,]*) ?(?:%|[^\W\d_e]\w*?)? ?({_JOINER}) ?([0-9][0-9.,]*)")
_BARE_TIME = re.compile(
    r"(?:\b(?:mean|sd)= ?|\+ ?|^(?:uniform|triangular|normal)\((?:[^=]*, ?)?)(?!0\b(?!\.))[0-9.]+ ?(?:[,)]|$)"
)
_WORD_AFTER_NUMBER = re.compile(r"(?:[0-9)/]|per) ?([^\W\d]+)\b(?!\()")


def is_blank(cell: Cell) -> bool:
    return str(cell).casefold() in _NOTHING


def column_values(
    table: InputTable, column: Reading, key: str, written: WrittenUnit | None
) -> Iterator[tuple[int, object]]:
    """Each line whose cell is not blank, with the value of the key as a model file would have it."""
    cells, is_text = _filled_cells(table, column, key), key in (*_NAME_KEYS, *_LIST_KEYS)
    numeric = [
        (line, cell)
        for line, cell in cells
        if not is_text and (isinstance(cell, Suffixed) or parse_cell(cell)) and not _RANGE.fullmatch(str(cell))
    ]
    quantities = {quantity.line: quantity for quantity in table.quantities(column, written, numeric)}
    for line, cell in cells:
        if line in quantities:
            yield line, with_unit(f"{quantities[line].value:.15g}", quantities[line].unit)
        elif isinstance(cell, Unreadable) or is_error(cell):
            raise table.no_quantity(line, column, cell)
        elif isinstance(cell, Mapping | list):  # a DataFrame may hold any value
            yield line, cell
        else:
            with located(table.cell_where(line, column)):
                yield line, _from_text(key, _as_text(cell), written or WrittenUnit(None))


def _filled_cells(table: InputTable, column: Reading, key: str) -> list[tuple[int, Cell]]:
    cells = []
    for index, (line, cell) in enumerate(table.cells(column.position)):
        if key == "buffer" and index and str(cell).casefold() == "none":  # a first station seldom has a buffer
            fix = "Write 0 for no room, or leave it empty for the line's own buffer."
            raise table.error(f'in {called(column)}, "{cell}" could mean no room or no limit. {fix}', line)
        if key in COUNT_KEYS and isinstance(cell, Suffixed) and not parse_cell(cell):
            table.warn(f'"{shorten(cell.suffix)}" in the format of {called(column)} was skipped.')
            cell = cell.number
        if not is_blank(cell) or (key == "name" and str(cell).isalpha()):  # a station may be called NA
            cells.append((line, cell))
    return cells


def with_unit(text: str, unit: Unit | None) -> str:
    if unit is None:
        return text
    value = text if digits(text) else f"({text})"
    return f"{value}{unit}" if unit == PERCENT else f"{value} {unit}"


def _as_text(cell: Cell) -> str:
    if not isinstance(cell, str | int | float | Suffixed):
        raise InputError(f"the cell holds the date {shorten(cell)}. Type it again as text, as in 0..9.")
    if isinstance(cell, Suffixed):  # a name such as 10, shown as OP10
        return f"{cell.number:.15g}"
    return str(cell).removesuffix(".0") if digits(str(cell)) else str(cell)  # station 10 is read as 10.0


def _from_text(key: str, text: str, written: WrittenUnit) -> object:
    """A cell that is no plain quantity: a name, a list, a range, pairs such as `a: 70%; b: 30%`, or an expression."""
    if key in _NAME_KEYS:
        return " ".join(text.split())
    if ":" in text:
        from jaxteg.formats.yaml_file import parse_yaml

        try:
            pairs = parse_yaml(text if text.startswith("{") else "{" + text.replace(";", ",") + "}", "").value
        except InputError as error:
            raise InputError(error.cause) from None
        return {name: value if name == "real" else _in_unit(key, value, written) for name, value in pairs.items()}
    if key in _LIST_KEYS:
        names = [name.strip() for name in re.split("[,;+&]", text)]
        return names if len(names) > 1 else text
    if span := _RANGE.fullmatch(text) or (key in COUNT_KEYS and _RANGE_OF_COUNTS.fullmatch(text)):
        ends = {"min": f"{span[1]} {span[3] or ''}".strip(), "max": f"{span[2]} {span[3] or ''}".strip()}
        is_real = key in SHARE_KEYS or "." in span[1] + span[2]
        return {name: _in_unit(key, end, written) for name, end in ends.items()} | ({"real": True} if is_real else {})
    return _in_unit(key, text, written)


def _in_unit(key: str, value: object, written: WrittenUnit) -> object:
    """The value in the column's unit, unless it has a unit itself. A distribution takes the unit as a whole."""
    if isinstance(value, list):
        return [_in_unit(key, item, written) for item in value]
    if not isinstance(value, str):
        return value
    if key not in _LIST_KEYS:
        _refuse_joined_numbers(key, value)
    has_unit = any(map(unit_named, _WORD_AFTER_NUMBER.findall(value))) if key in TIME_KEYS else "%" in value
    if has_unit and written.unit and key in TIME_KEYS and _BARE_TIME.search(value):
        raise InputError(f'"{shorten(value)}" gives only some of its times a unit. Give all of them one, or none.')
    if written.clock and not has_unit:
        raise InputError(f'"{shorten(value)}" stands among clock times. Give its unit, as in uniform(40 s, 1 min).')
    if written.factor != 1 and (written.counted or not has_unit):
        value = f"({value}) * {written.factor:.15g}"
    return value if has_unit or key not in (*TIME_KEYS, *SHARE_KEYS, "next") else with_unit(value, written.unit)


def _refuse_joined_numbers(key: str, text: str) -> None:
    """Refuse text such as 40-50, 45/55 or 50 ± 5, which would otherwise be read as arithmetic."""
    words = re.findall(r"(?<![0-9])[^\W\d]+|(?<=[0-9])[^\W\de]\w*", text)
    if not (joined := _JOINED.search(text)) or not all(unit_named(word) or word == "to" for word in words):
        return
    is_percent = text.endswith("%") and key not in TIME_KEYS
    unit = "%" if is_percent else "".join(f" {word}" for word in words[-1:] if word != "to")
    low, sign, high = (part.replace(",", ".").rstrip(".") for part in joined.groups())
    first, second = low + unit, high + unit
    span = f"{low}..{second} for a range to search"
    if key not in TIME_KEYS:
        meant = f"one number, or {span}"
    elif "+" in sign or sign == "±":
        meant = f"normal(mean={first}, sd={'SD' if '%' in text else second}), or uniform(LEAST, MOST)"
    elif sign == "/":
        meant = (
            f"one number, discrete([{first}, {second}], [0.5, 0.5]), or a column `delays` with a: {first}; b: {second}"
        )
    else:
        meant = f"uniform({first}, {second}) for a time that varies, or {span}"
    raise InputError(f'"{shorten(text)}" could mean several things. Write {meant}.')

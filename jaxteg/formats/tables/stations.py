"""A line's stations from a table with a row for each, under headings as people write them."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from jaxteg.formats.tables.cells import Cell, Sheet, UnsavedFormula
from jaxteg.formats.tables.numbers import is_number
from jaxteg.formats.tables.rows import LONGEST_HEADING, SUMS, is_error, quantity, title_and_unit
from jaxteg.formats.tables.table import Table, best_table, fault, headings
from jaxteg.formats.yaml_file import parse_yaml
from jaxteg.model import limits
from jaxteg.model.document import Row
from jaxteg.model.errors import InputError, listing, shorten
from jaxteg.model.synonyms import MEANINGS, squeezed
from jaxteg.model.templates.line.reader import STATION_KEYS
from jaxteg.model.units import PERCENT, Unit

# Of several columns that could name the stations, the first in this order does.
_NAMES = (
    "name", "stationname", "machinename", "station", "machine", "workstation", "workcentre", "workcenter", "equipment",
    "operation", "process", "step", "stage", "op", "id",
)  # fmt: skip
_OWN_WORDS = {"yield": "yield", "reworkto": "rework_to", "reworkat": "rework_to"}
# These headings could mean several things, so they are not used.
_DOUBTFUL = ("availability", "failures", "breakdowns", "downtime", "count", "qty", "quantity", "to", "lot", "operators")
_TIMES = ("delay", "delays", "uptime", "repair", "mtbf", "mttr", "patience", "changeover")
_SHARES = ("scrap", "rework", "yield")
# The keys whose cells hold names, and no numbers.
_WORDS = ("name", "next", "assembles", "needs", "calendar", "rework_to")
_NOTHING = ("", "-", "–", "—", "n/a", "na", "n.a.", "nan", "none")
_RANGE = re.compile(r"([0-9]+) ?(?:\.\.+|…|–|-|to) ?([0-9]+)")
_MINUTES_OR_HOURS = re.compile(r"[0-9]+:[0-9]{2}")
_OWN_UNIT = re.compile(r"%|[0-9)/] ?(?:ms|s|sec|min|h|hr|hours?|minutes?|seconds?|days?)\b(?!\()")
_DIVIDED_BY_UNIT = re.compile(r"[^\[(]*/ ?\w+")  # MTTR/min is in minutes, as physicists write it
_FOOTNOTE_WORDS = 4  # from which a lone cell is a sentence


def _key_of(heading: Cell) -> str | None:
    """The station key that a heading stands for, if any."""
    title, unit = title_and_unit(str(heading)[:LONGEST_HEADING])
    word = squeezed(title.replace("#", "number of "))
    if word in _DOUBTFUL or (word == "uptime" and unit == PERCENT):
        return None
    if word in _NAMES or word in _OWN_WORDS:
        return _OWN_WORDS.get(word, "name")
    return next((key for key in (word, *MEANINGS.get(word, ())) if key in STATION_KEYS), None)


def read_stations(sheets: Sequence[Sheet], where: str) -> list[Row]:
    def count(row: list[Cell]) -> int:
        keys = {_key_of(cell) for cell in row} - {None}
        return len(keys) if keys & {"delay", "delays"} else 0

    table = best_table(sheets, count)
    if table is None:
        found = f"Its columns are: {listing(headings(sheets))}. " if headings(sheets) else ""
        raise InputError(f'the table of stations has no column of times. {found}Head one "Cycle time".', where)
    if len(table.rows) > limits.TRANSITIONS:
        raise table.error(table.header_line, f"the table is past the limit of {limits.TRANSITIONS:,} stations.")
    positions = _positions(table)
    notes = [*table.skipped_rows(), *_unused(table, positions)]
    asides = [line for line, row in table.rows if _is_aside(row, positions)]
    notes += table.note(asides, "row that is no station", "rows that are no stations", "Remove sums and footnotes.")
    rows = {line: Row() for line, _ in table.rows if line not in asides}
    for line, row in rows.items():
        row.where, row.cells = f"{table.sheet.name}:{line}", {}
    for key, position in positions.items():
        for line, value in _values(table, key, position, rows.keys()):
            rows[line][key] = value
            rows[line].cells[key] = f'{rows[line].where}, column "{shorten(table.header[position])}"'
    if not rows:
        raise table.error(table.header_line, "the table has no stations. Add a row for each.")
    stations = [_as_keys(row, "name" in positions) for row in rows.values()]
    stations[0].notes = tuple(notes)
    return stations


def _positions(table: Table) -> dict[str, int]:
    """The column of each key."""
    columns: dict[str, list[int]] = {}
    for position, heading in enumerate(table.header):
        if key := _key_of(heading):
            columns.setdefault(key, []).append(position)
    for key, positions in columns.items():
        if key == "name":
            positions.sort(key=lambda own: _NAMES.index(squeezed(title_and_unit(table.header[own])[0])))
        elif len(positions) > 1:
            titles = " and ".join(f'"{shorten(table.header[position])}"' for position in positions[:2])
            raise table.error(table.header_line, f"the columns {titles} could both be `{key}`. Rename or remove one.")
    if "yield" in columns and "scrap" in columns:
        raise table.error(table.header_line, "the table has both a yield and a scrap column. Remove one.")
    return {key: positions[0] for key, positions in columns.items()}


def _unused(table: Table, positions: dict[str, int]) -> Iterator[str]:
    width = max(len(row) for _, row in [(0, table.header), *table.rows])
    filled = (own for own in range(width) if any(cell != "" for _, cell in table.cells(own)))
    titles = [*table.header, *[""] * width]
    if unused := [
        f'"{titles[own]}"' if titles[own] else f"number {own + 1}" for own in filled if own not in positions.values()
    ]:
        yield (
            f"{table.sheet.name}:{table.header_line}: these columns are not used: {listing(unused, 30)}. To use one, "
            f"head it with one of: {listing(STATION_KEYS, 30)}."
        )


def _is_aside(row: list[Cell], positions: dict[str, int]) -> bool:
    """A sum, or a sentence in a row of its own."""
    filled = [str(cell) for cell in row if cell != ""]
    label = str(row[positions["name"]]) if positions.get("name", len(row)) < len(row) else ""
    is_sentence = len(filled) == 1 and (len(filled[0].split()) >= _FOOTNOTE_WORDS or filled[0].startswith("*"))
    return is_sentence or squeezed(label or filled[0]) in SUMS


def _values(table: Table, key: str, position: int, lines: Collection[int]) -> Iterator[tuple[int, Any]]:
    """Each cell that is not blank, as the value of its key."""
    title, shared = f'column "{shorten(table.header[position])}"', table.unit(position)
    if shared and key in _TIMES and _DIVIDED_BY_UNIT.fullmatch(table.header[position]):
        shared = Unit(shared.name)
    cells = [(n, cell) for n, cell in table.cells(position) if n in lines and str(cell).casefold() not in _NOTHING]
    numeric = [(line, cell) for line, cell in cells if is_number(quantity(cell)[0]) and key not in _WORDS]
    numeric = [(line, cell) for line, cell in numeric if not _RANGE.fullmatch(str(cell))]
    numbers = {own.line: own for own in table.quantities(position, numeric)}
    for line, cell in cells:
        if line in numbers:
            yield line, _with_unit(f"{numbers[line].value:.15g}", numbers[line].unit or shared)
        elif isinstance(cell, UnsavedFormula) or is_error(cell):
            raise table.error(line, f"{title} {fault(cell)}")
        elif isinstance(cell, Mapping | list):  # a DataFrame may hold any value
            yield line, cell
        elif not isinstance(cell, str | int | float):
            raise table.error(line, f"{title} holds the date {shorten(cell)}. Type it again as text, as in 0..9.")
        elif key in _TIMES and _MINUTES_OR_HOURS.fullmatch(str(cell)):
            raise table.error(line, f'in {title}, "{cell}" could be minutes or hours. Write it as in 1 min 30 s.')
        else:
            text = str(cell).removesuffix(".0") if is_number(str(cell)) else str(cell)  # station 10 is read as 10.0
            yield line, _from_text(key, text, shared, f"{table.sheet.name}:{line}, {title}")


def _with_unit(text: str, unit: Unit | None) -> str:
    if unit is None:
        return text
    value = text if is_number(text) else f"({text})"
    return f"{value}{unit}" if unit == PERCENT else f"{value} {unit}"


def _from_text(key: str, text: str, unit: Unit | None, where: str) -> Any:
    """A cell that is no plain number: a name, a range such as 0..9, pairs such as `a: 70%; b: 30%`, or a delay."""
    if key in ("name", "calendar", "rework_to"):
        return " ".join(text.split())
    if key not in _WORDS and (span := _RANGE.fullmatch(text)):
        return {"min": _with_unit(span[1], unit), "max": _with_unit(span[2], unit)}
    if ":" in text:
        try:
            keys = parse_yaml(text if text.startswith("{") else "{" + text.replace(";", ",") + "}", where).value
        except InputError as error:
            raise InputError(error.cause, where) from None
        return {name: _in_unit(key, own, unit) if name != "real" else own for name, own in keys.items()}
    if key in _WORDS:
        names = [name.strip() for name in re.split("[,;+&]", text)]
        return names if len(names) > 1 else text
    return _in_unit(key, text, unit)


def _in_unit(key: str, value: Any, unit: Unit | None) -> Any:
    """The column's unit holds for what has none of its own, a whole distribution included."""
    if isinstance(value, list):
        return [_in_unit(key, item, unit) for item in value]
    is_bare = isinstance(value, str) and not _OWN_UNIT.search(value)
    return _with_unit(value, unit) if is_bare and key in (*_TIMES, *_SHARES, "next") else value


def _as_keys(row: Row, has_names: bool) -> Row:
    """With the columns that are no keys of a station turned into those."""
    if has_names and "name" not in row:
        raise InputError("this row has values, but no station's name. Give it one, or remove the row.", row.where)
    if "yield" in row:
        row["scrap"], row.cells["scrap"] = f"1 - {row.pop('yield')}", row.cells["yield"]
    if "rework_to" in row:
        if "rework" not in row:
            raise InputError("this row says where rework goes, but not how much. Give a share.", row.cells["rework_to"])
        row["rework"] = {"share": row["rework"], "to": row.pop("rework_to")}
    return row

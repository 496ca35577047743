"""One column of a table: measured times, or the lengths or values of a calendar's stretches."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from jaxteg.formats.tables.column_units import column_unit
from jaxteg.formats.tables.finding import find_table, likely_headings, sheets_to_read
from jaxteg.formats.tables.headings import Reading
from jaxteg.formats.tables.quantities import WrittenUnit, parse_unit
from jaxteg.formats.tables.sheet import Cell, Sheet, folded
from jaxteg.formats.tables.table import CellQuantity, InputTable, called
from jaxteg.model import limits
from jaxteg.model.errors import InputError, listing, shorten, suggest
from jaxteg.model.table_file import ColumnRequest, NoSuchColumn, TableFile, Times

_UNHEADED = "times"  # stands for the heading of a single column that has none
_YES, _NO = ("1", "yes", "y", "true", "x", "censored"), ("", "0", "no", "n", "false")
_FREQUENCIES = ("count", "frequency", "freq")
_START_OR_END = re.compile(r"start|begin|from|end|until|to\b", re.IGNORECASE)
_TIME_OF_DAY = re.compile(r"[0-9]{1,2}:[0-9]{2}(?::[0-9.]+)?")


class Columns:
    """Reads columns from the sheets of one file. A table is found once, since that looks at each of its cells."""

    def __init__(self, sheets: list[Sheet], where: str) -> None:
        self.sheets, self.where = sheets, where
        self._found: dict[TableFile, InputTable] = {}

    def read(self, request: ColumnRequest) -> Times:
        """The numbers in the requested column, all in one unit, with warnings of what was skipped."""
        table = self._found.get(request.file)
        if table is None or request.heading is None or len(matches := _matches(table.readings, request.heading)) != 1:
            table, *matches = _find_column(self.sheets, self.where, request)
            if sum(bool(sheet.title) for sheet in self.sheets) <= 1:  # among several sheets, each column is sought anew
                self._found[request.file] = table
        return _numbers(replace(table, warnings=[*table.warnings]), matches[0], request)


def _numbers(table: InputTable, column: Reading, request: ColumnRequest) -> Times:
    if request.holds == "flags":
        return _flags(table, column)
    if request.unit is not None:
        column = _with_given_unit(column, request.unit)
    written = _unit_of(table, column, request)
    cells = [(line, cell) for line, cell in table.cells(column.position) if cell != ""]
    if not cells:
        raise table.error(f"{called(column)} has no values. Add some.")
    if request.holds == "lengths" and written is None and all(":" in str(cell) for _, cell in cells):
        written = parse_unit("h:mm")  # no shift lasts seconds
    quantities = table.quantities(column, written, cells)
    unit = written.unit if written and written.unit else quantities[0].unit
    for quantity in quantities:
        if quantity.value < 0:
            raise table.error(f"{called(column)} holds {quantity.value:g}, but must be zero or more.", quantity.line)
        if (quantity.unit and quantity.unit.power) != (unit and unit.power):
            raise table.error(f"{called(column)} mixes kinds of units. Give all cells one, or none.", quantity.line)
    if request.holds != "values":
        if unit and unit.power != 1:
            kind = unit if unit.power else "in percent"
            raise table.error(f"{called(column)} is {kind}, but must hold times.")
        _warn_if_no_durations(table, column, cells, quantities)
    gaps, place = _empty_lines(table, column), called(column)
    if request.holds == "times" and gaps and gaps[0] > cells[-1][0]:  # it was just timed less often than another
        gaps = []
    table.warn_of_skipped(gaps, f"empty cell of {place}", f"empty cells of {place}", "Write 0 where no time was taken.")
    values = [
        q.value * q.unit.size("s") / unit.size("s") if q.unit and unit and q.unit != unit else q.value
        for q in quantities
    ]
    is_named_by_title = request.heading is not None and folded(request.heading) != folded(column.text)
    must_convert = is_named_by_title or request.unit is not None or any(q.is_unit_in_cell for q in quantities)
    lines, heading = tuple(quantity.line for quantity in quantities), "" if column.text == _UNHEADED else column.title
    return Times(values, unit, tuple(table.warnings), tuple(gaps), must_convert, lines, heading)


def _flags(table: InputTable, column: Reading) -> Times:
    """1 for each cell that says yes, and 0 for one that says no or is empty."""
    cells = {line: folded(cell).removesuffix(".0") for line, cell in table.cells(column.position)}
    for line, word in cells.items():
        if word not in (*_YES, *_NO):
            fix = "Write 1 or yes for a time that had not ended, and 0, no or nothing for one that had."
            raise table.error(f'{called(column)} holds "{shorten(word)}". {fix}', line)
    return Times([float(word in _YES) for word in cells.values()], None, (), lines=tuple(cells))


def _matches(readings: Sequence[Reading], name: str) -> list[Reading]:
    """The columns that `name` refers to: by the user's `columns`, or else by exact heading, or else loosely."""
    as_written = [reading for reading in readings if not reading.is_given]
    matches = (
        [reading for reading in readings if reading.is_given and folded(reading.title) == folded(name)]
        or [reading for reading in as_written if reading.text == name]
        or [reading for reading in as_written if folded(reading.text) == folded(name)]
        or [reading for reading in as_written if reading.is_called(name)]
    )
    return list({reading.position: reading for reading in reversed(matches)}.values())


def _find_column(sheets: list[Sheet], where: str, request: ColumnRequest) -> tuple[InputTable, Reading]:
    file = request.file
    chosen = sheets_to_read(sheets, file, where)
    if (
        request.holds in ("lengths", "values")
        and min((len(sheet.rows) for sheet in chosen), default=0) > 2 * limits.STRETCHES
    ):
        raise InputError(f"the calendar is past the limit of {limits.STRETCHES:,} stretches. Join some.", where)
    titles = likely_headings(chosen)
    if request.heading is None and len(titles) > 1 and not file.columns:
        fix = file.how_to_give("column", titles[-1])
        raise InputError(f"the table has several columns ({listing(titles)}). Name one, as in {fix}.", where)
    if request.heading is None and not titles:
        sheets = [sheet._replace(rows=[(0, [_UNHEADED]), *sheet.rows]) if sheet.rows else sheet for sheet in chosen]
        sheets = sheets if sheets and sheets[0].title else sheets[:1]
    name = request.heading or ("value" if file.columns else next(iter(titles), _UNHEADED))
    table = find_table(sheets, file, where, lambda readings: bool(_matches(readings, name)), "value")
    if table is None:
        hint = suggest(name, titles)
        if titles and not file.is_in_call:
            hint += f" To say which heading means that, write {file.how_to_give('columns', {'HEADING': name})}."
        if request.holds == "lengths":
            hint += " It must say how long each stretch lasts: add such a column beside any start or end times."
        raise NoSuchColumn(f'there is no column "{shorten(name)}". {hint}', where)
    if len(matches := _matches(table.readings, name)) > 1:
        raise table.error(f'there are {len(matches)} columns "{name}". Rename all but one.')
    return table, matches[0]


def _with_given_unit(column: Reading, unit: str) -> Reading:
    if (written := parse_unit(unit)) is None:
        raise InputError(f'"{shorten(unit)}" is no unit. Write one such as s, min/100 pcs or mm:ss.')
    return Reading(column.position, column.text, column.title, (written,), is_given=True)


def _unit_of(table: InputTable, column: Reading, request: ColumnRequest) -> WrittenUnit | None:
    """The column's unit. Unknown text in its header is refused only where, as a unit, it would change the numbers."""
    is_named_whole = folded(request.heading or column.text) == folded(column.text)
    refused = []
    for text in column.unknown:
        is_in_heading = text in column.text
        if request.time_unit is None and is_in_heading:  # without a time unit, nothing is converted
            continue
        if request.time_unit is None or (is_named_whole and is_in_heading and not text.startswith("[")):
            fix = f"If it is a unit, write it as in {table.how_to_mean(column, unit='UNIT')}."
            table.warn(f'"{shorten(text)}" at the top of {called(column)} was skipped. {fix}')
        else:
            refused.append(text)
    power = None if request.holds == "values" else 1
    return column_unit(table, column._replace(unknown=tuple(refused)), power, request.time_unit)


def _warn_if_no_durations(
    table: InputTable, column: Reading, cells: Sequence[tuple[int, Cell]], quantities: Sequence[CellQuantity]
) -> None:
    """Warn if the column seems to hold time stamps, or the classes of a histogram, and not durations."""
    only_rises = len(cells) > 2 and all(first.value < second.value for first, second in pairwise(quantities))
    may_be_stamps = only_rises or _START_OR_END.match(column.text)
    if may_be_stamps and all(_TIME_OF_DAY.fullmatch(str(cell)) for _, cell in cells):
        cause = f"{called(column)} looks like times of day, but is read as durations"
        table.warn(f"{cause}. If it holds time stamps, give their differences.")
    for other in (other for other in table.columns if only_rises and folded(other.heading) in _FREQUENCIES):
        cause = f'each row of {called(column)} is read as one time, whatever column "{other.heading}" says'
        table.warn(f"{cause}. For times with weights, write discrete([…], […]).")


def _empty_lines(table: InputTable, column: Reading) -> list[int]:
    """The lines of a column's empty cells. In a table of one column, blank rows between the values count too."""
    empty, blank = [line for line, cell in table.cells(column.position) if cell == ""], table.sheet.blank_lines
    if sum(bool(other.heading) for other in table.columns) == 1:
        gaps = [[n for n in range(first, last) if n in blank] for first, last in pairwise(dict(table.rows))]
        is_spaced = len(gaps) > 1 and all(gaps)  # a blank line after every row is a way of saving
        empty += [] if is_spaced else [line for gap in gaps for line in gap]
    return sorted(empty)

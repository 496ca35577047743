"""Columns of times and of calendars, and tables of designs."""

from collections.abc import Collection, Iterable, Mapping
from itertools import pairwise
from pathlib import Path
from types import MappingProxyType

from jaxteg.formats.tables.files import read_sheets
from jaxteg.formats.tables.finding import IGNORE, find_table, likely_headings, sheets_to_read
from jaxteg.formats.tables.headings import Column, part_of
from jaxteg.formats.tables.quantities import Scale, scale_in
from jaxteg.formats.tables.sheet import folded
from jaxteg.formats.tables.table import Quantity, Table
from jaxteg.model import limits
from jaxteg.model.errors import InputError, listing, located, shorten, suggest
from jaxteg.model.expressions.dimensions import KINDS
from jaxteg.model.table_file import ColumnRequest, TableFile, Times

_UNHEADED = "times"  # stands for the heading of a single column that has none


def _matches(columns: Iterable[Column], name: str) -> list[Column]:
    """The columns with just this heading, or else with it in any letter case, or else with it as their title."""
    written = [column for column in columns if not column.is_given]
    found = (
        [column for column in columns if column.is_given and folded(column.title) == folded(name)]
        or [column for column in written if column.text == name]
        or [column for column in written if folded(column.text) == folded(name)]
        or [column for column in written if folded(column.title) == folded(name)]
    )
    return list({column.position: column for column in reversed(found)}.values())


def _readings(table: Table) -> list[Column]:
    return [way for ways in table.columns for way in ways]


def read_times(path: Path, column: str | None) -> Times:
    """A column of durations. The column need not be named when it is the only one."""
    return read_column(path, ColumnRequest(TableFile(path.name, is_in_call=True), column))


def read_column(path: Path, request: ColumnRequest) -> Times:
    table, column = _find_column(path, request)
    title, scale = f'column "{shorten(column.text)}"', _scale(table, column, request)
    cells = [(line, cell) for line, cell in table.cells(column.position) if cell != ""]
    if not cells:
        raise table.error(table.header_line, f"{title} has no values. Add some.")
    if request.holds == "lengths" and scale is None and all(":" in str(cell) for _, cell in cells):
        scale = scale_in("h:mm")  # no shift lasts seconds
    quantities = table.quantities(column, scale, cells)
    unit = scale.unit if scale and scale.unit else quantities[0].unit
    for line, value, own_unit, _ in quantities:
        if value < 0:
            raise table.error(line, f"{title} holds {value:g}, but a time must be zero or more.")
        if (own_unit and own_unit.power) != (unit and unit.power):
            raise table.error(line, f"{title} mixes kinds of units. Give all cells one, or none.")
    if request.holds != "values" and unit and unit.power != 1:
        raise table.error(table.header_line, f"{title} is {unit if unit.power else 'in percent'}, but must hold times.")
    gaps = _empty_lines(table, column)
    table.warn_of_skipped(gaps, f"empty cell of {title}", f"empty cells of {title}", "Write 0 where no time was taken.")
    values = [
        q.value * q.unit.size("s") / unit.size("s") if q.unit and unit and q.unit != unit else q.value
        for q in quantities
    ]
    is_named_by_title = request.heading is not None and folded(request.heading) != folded(column.text)
    must_convert = is_named_by_title or request.unit is not None or any(q.has_own_unit for q in quantities)
    return Times(values, unit, tuple(table.notes), tuple(gaps), must_convert)


def _find_column(path: Path, request: ColumnRequest) -> tuple[Table, Column]:
    file, sheets = request.file, read_sheets(path)
    chosen = sheets_to_read(sheets, file, str(path))
    if request.holds != "times" and min((len(sheet.rows) for sheet in chosen), default=0) > 2 * limits.STRETCHES:
        raise InputError(f"the calendar is past the limit of {limits.STRETCHES:,} stretches. Join some.", str(path))
    titles = likely_headings(chosen)
    if request.heading is None and len(titles) > 1 and not file.columns:
        fix = file.spelling("column", titles[-1])
        raise InputError(f"the table has several columns ({listing(titles)}). Name one, as in {fix}.", str(path))
    if request.heading is None and not titles:
        sheets = [sheet._replace(rows=[(0, [_UNHEADED]), *sheet.rows]) if sheet.rows else sheet for sheet in chosen]
        sheets = sheets if sheets and sheets[0].title else sheets[:1]
    name = request.heading or ("value" if file.columns else next(iter(titles), _UNHEADED))
    table = find_table(sheets, file, str(path), lambda columns: bool(_matches(columns, name)), "value")
    if table is None:
        hint = suggest(name, titles)
        if titles and not file.is_in_call:
            hint += f" To say what a heading means, write {file.spelling('columns', {titles[-1]: name})}."
        raise InputError(f'there is no column "{shorten(name)}". {hint}', str(path))
    if len(found := _matches(_readings(table), name)) > 1:
        raise table.error(table.header_line, f'there are {len(found)} columns "{name}". Rename all but one.')
    return table, found[0]


def _scale(table: Table, column: Column, request: ColumnRequest) -> Scale | None:
    if request.unit is not None:
        if (scale := scale_in(request.unit)) is None:
            raise InputError(f'"{shorten(request.unit)}" is no unit. Write one such as s, min/100 pcs or mm:ss.')
        return scale
    # Round brackets in a name that the user gave may be only a part of it. Without a time unit, no unit matters.
    is_named_whole = folded(request.heading or column.text) == folded(column.text)
    harmless = [
        t for t in column.unknown if not request.time_unit or (is_named_whole and t[0] == "(" and t in column.text)
    ]
    for text in (text for text in harmless if request.time_unit or text not in column.text):
        fix = f"If it is a unit, write it as in {table.spelling(column, 'UNIT')}."
        table.warn(
            table.header_line, f'"{shorten(text)}" at the top of column "{shorten(column.text)}" was skipped. {fix}'
        )
    column = column._replace(unknown=tuple(text for text in column.unknown if text not in harmless))
    return table.scale(column, None if request.holds == "values" else 1, request.time_unit)


def _empty_lines(table: Table, column: Column) -> list[int]:
    """The lines of a column's empty cells. Where it is the only one, those are the blank rows within it."""
    empty, blank = [line for line, cell in table.cells(column.position) if cell == ""], table.sheet.blank_lines
    if sum(bool(ways[-1].text) for ways in table.columns) == 1:
        gaps = [[n for n in range(first, last) if n in blank] for first, last in pairwise(dict(table.rows))]
        is_spaced = len(gaps) > 1 and all(gaps)  # a blank line after every row is a way of saving
        empty += [] if is_spaced else [line for gap in gaps for line in gap]
    return sorted(empty)


def read_designs(
    path: Path,
    names: Collection[str],
    ignored: Collection[str] = (),
    choices: Collection[str] = (),
    time_unit: str | None = None,
    further: Collection[str] = (),
    powers: Mapping[str, int] = MappingProxyType({}),
    file: TableFile | None = None,
) -> tuple[dict[str, list[float] | list[str]], list[str]]:
    """One column per variable, and any warnings. The cells of `choices` are text.

    A heading is refused unless it is in `names`, `further` or `ignored`, or belongs to a saved estimate.
    `powers` says which names are times (1) and which are rates (-1).
    """
    file, wanted = file or TableFile(path.name), {folded(name) for name in (*names, *further)}

    def score(columns: list[Column]) -> int:
        return len(wanted & {folded(text) for column in columns for text in (column.text, column.title)})

    if (table := find_table(read_sheets(path), file, str(path), score, "design")) is None:
        fix = file.spelling("columns", {"HEADING": next(iter([*names, *further]), "NAME")})
        raise InputError(
            f"no column is named after a variable or a constant. Head the columns with: {listing([*names, *further])}. "
            f"Or say what they mean, as in {fix}.",
            str(path),
        )
    headings = [ways[-1].text for ways in table.columns]
    estimates = {name + end for name in headings if f"{name}_low" in headings for end in ("", "_low", "_high")}
    names = [*(name for name in further if name not in estimates), *names]
    columns: dict[str, list[float] | list[str]] = {}
    for ways in (ways for ways in table.columns if not (ways[0].is_given and ways[0].title == IGNORE)):
        heading, (name, column) = ways[-1].text, _design_name(ways, names)
        if name in columns:
            raise table.error(table.header_line, f'there are two columns "{name}". Remove one.')
        if name in choices:
            columns[name] = [str(cell).removeprefix("'") for _, cell in table.cells(column.position)]
        elif name:
            columns[name] = _design_values(table, column, time_unit, powers.get(name))
        elif heading and heading not in estimates and not folded(heading).startswith(tuple(ignored)):
            raise table.error(
                table.header_line,
                f'column "{shorten(heading)}" is not a variable or a constant. {suggest(column.title, names)} '
                f"To pass it over, write {table.spelling(column, '', IGNORE)}.",
            )
    return columns, table.notes


def _design_name(ways: list[Column], names: list[str]) -> tuple[str, Column]:
    """The name that a column sets, or empty text; and the way in which it is then read."""
    by_folded = {folded(name): name for name in names}
    for column in ways:
        if not column.is_given and (
            name := column.text if column.text in names else by_folded.get(folded(column.text))
        ):
            below = column.scales[len(part_of(column.text).scales) :]  # a variable may be named like time_s
            return name, column._replace(scales=below)
        if name := by_folded.get(folded(column.title)):
            return name, column
    return "", ways[-1]


def _design_values(table: Table, column: Column, time_unit: str | None, power: int | None) -> list[float]:
    """`power` is that of time in the variable's own unit, if it is known."""
    if not table.rows:
        raise table.error(table.header_line, f'column "{shorten(column.text)}" has no values. Add some.')
    is_in_heading = bool(part_of(column.text).scales and column.scales) or column.is_given
    scale = table.scale(column, power if power in KINDS else None, time_unit) if time_unit or is_in_heading else None
    power = power if power in KINDS else scale and scale.power

    def counted(cell: Quantity) -> float:
        if cell.unit and cell.unit.power and power and cell.unit.power != power:
            kinds = KINDS[cell.unit.power], KINDS[power]
            raise InputError(
                'the unit "{}" is that of a {}, but a {} belongs here. Correct it.'.format(cell.unit, *kinds)
            )
        return float(f"{cell.value * cell.unit.size(time_unit):.15g}") if cell.unit else cell.value

    with located(f"{table.sheet.name}:{table.header_line}", f'column "{shorten(column.text)}"'):
        return list(map(counted, table.quantities(column, scale, table.cells(column.position))))

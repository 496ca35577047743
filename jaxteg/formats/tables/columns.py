"""Columns of times, and tables of designs."""

from collections.abc import Collection, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any

from jaxteg.formats.tables.cells import read_sheets
from jaxteg.formats.tables.rows import SUMS, title_and_unit
from jaxteg.formats.tables.table import Quantity, find_table, folded, headings
from jaxteg.model.distributions import Times
from jaxteg.model.errors import InputError, listing, located, shorten, suggest
from jaxteg.model.expressions.dimensions import KINDS
from jaxteg.model.space.batch import NAME
from jaxteg.model.synonyms import squeezed
from jaxteg.model.units import Unit


def read_times(path: Path, column: str | None) -> Times:
    """A column of durations. The column need not be named when it is the only one."""
    sheets = read_sheets(path)
    titles = headings(sheets)
    if column is None and len(titles) > 1:
        raise InputError(f'the table has several columns ({listing(titles)}). Add column="…".', str(path))
    if column is None and not titles:
        sheets = [sheet._replace(rows=[(0, ["times"]), *sheet.rows]) for sheet in sheets[:1]]
    name = column if column is not None else next(iter(titles), "times")
    table = find_table(sheets, [name])
    if table is None:
        raise InputError(f'there is no column "{shorten(name)}". {suggest(name, titles)}', str(path))
    position = table.position(name)
    values, shared = table.numbers(position, ragged=True), table.unit(position)
    unit = shared or values[0].unit
    for line, value, own in values:
        if value < 0:
            raise table.error(line, f'column "{shorten(name)}" holds {value:g}, but a time must be zero or more.')
        if getattr(own or shared, "power", None) != getattr(unit, "power", None):
            raise table.error(line, f'column "{shorten(name)}" mixes kinds of units. Give all cells one, or none.')
    notes = (*table.skipped_rows(), *table.skipped_cells(position))
    numbers = [value * own.size("s") / unit.size("s") if own and unit else value for _, value, own in values]
    is_named = column is not None and folded(column) != folded(table.header[position])
    must_convert = is_named or any(own for *_, own in values)
    return Times(numbers, unit, notes, tuple(table.empty_lines(position)), must_convert)


def _counted(cell: Quantity, shared: Unit | None, time_unit: str | None, power: int | None) -> float:
    """`power` is that of time in the value's own unit, if it is known."""
    unit = cell.unit or shared
    if unit and unit.power and power and unit.power != power:
        raise InputError(
            f'the unit "{unit}" is that of a {KINDS[unit.power]}, but a {KINDS[power]} belongs here. Correct it.'
        )
    return float(f"{cell.value * unit.size(time_unit):.15g}") if unit else cell.value


def read_designs(
    path: Path,
    names: Collection[str],
    ignored: Collection[str] = (),
    choices: Collection[str] = (),
    time_unit: str | None = None,
    further: Collection[str] = (),
    powers: Mapping[str, int] = MappingProxyType({}),
) -> tuple[dict[str, list[Any]], list[str]]:
    """One column per variable, and any warnings. The cells of `choices` are text.

    A heading is refused unless it is in `names`, `further` or `ignored`, or belongs to a saved estimate.
    `powers` says which names are times (1) and which are rates (-1).
    """
    sheets = read_sheets(path)
    table = find_table(sheets, [*names, *further])
    if table is None:
        known = listing([*names, *further])
        raise InputError(
            f"no column is named after a variable or a constant. Head the columns with: {known}.", str(path)
        )
    columns: dict[str, list[Any]] = {}
    estimates = {name + end for name in table.header if f"{name}_low" in table.header for end in ("", "_low", "_high")}
    names = [*(name for name in further if name not in estimates), *names]
    by_folded = {folded(name): name for name in names}
    for heading in filter(None, table.header):
        alike = by_folded.get(folded(heading)) or by_folded.get(folded(title_and_unit(heading)[0]))
        name = heading if heading in names else alike
        if name is not None:
            if name in columns:
                raise table.error(table.header_line, f'there are two columns "{name}". Remove one.')
            position = table.position(heading)
            if name in choices:
                columns[name] = [
                    str(row[position]).removeprefix("'") if position < len(row) else "" for _, row in table.rows
                ]
            else:
                is_plain = folded(heading) == folded(name)  # a variable may be named like time_s
                shared = table.unit(position) if not is_plain or (time_unit and table.units) else None
                with located(f"{table.sheet.name}:{table.header_line}", f'column "{shorten(heading)}"'):
                    power = powers[name] if powers.get(name) in KINDS else shared and shared.power
                    columns[name] = [
                        _counted(own, shared, time_unit, power) for own in table.numbers(position, ragged=False)
                    ]
        elif heading not in estimates and not folded(heading).startswith(tuple(ignored)):
            raise table.error(
                table.header_line,
                f'column "{shorten(heading)}" is not a variable or a constant. {suggest(heading, names)}',
            )
    for last in columns.get(NAME, [])[-1:] if NAME in further else ():
        if squeezed(last) in SUMS:
            raise table.error(
                table.rows[-1][0], f'the row "{last}" seems to sum up the others. Remove it, or rename it.'
            )
    return columns, list(table.skipped_rows())

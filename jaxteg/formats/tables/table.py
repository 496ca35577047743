"""Finds the table in a file as people save it, and reads the numbers in its columns."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

from jaxteg.formats.tables.cells import Cell, Sheet, UnsavedFormula
from jaxteg.formats.tables.numbers import WITH_MARK, digits, is_number
from jaxteg.formats.tables.rows import (
    LONGEST_HEADING,
    holds_data,
    is_comment,
    is_error,
    is_unit,
    is_units,
    quantity,
    title_and_unit,
    unit_in,
)
from jaxteg.model.errors import InputError, listing, shorten
from jaxteg.model.units import Unit

_HEADER_WITHIN = 50  # rows
_MOVE = "Move any data below the header."


def folded(cell: Cell) -> str:
    """For comparing headings, whatever their case and spacing."""
    return " ".join(str(cell).replace("\u200b", "").split()).casefold()


class Quantity(NamedTuple):
    line: int
    value: float
    unit: Unit | None


@dataclass(frozen=True)
class Table:
    """The rows under a header."""

    sheet: Sheet
    header: list[str]
    header_line: int
    rows: list[tuple[int, list[Cell]]]
    units: list[Cell]
    comments: list[int]  # their lines

    def position(self, name: str) -> int:
        matches = (
            [i for i, cell in enumerate(self.header) if cell == name]
            or [i for i, cell in enumerate(self.header) if folded(cell) == folded(name)]
            or [i for i, cell in enumerate(self.header) if folded(title_and_unit(cell)[0]) == folded(name)]
        )
        if len(matches) > 1:
            raise self.error(self.header_line, f'there are {len(matches)} columns "{name}". Rename all but one.')
        return matches[0]

    def error(self, line: int, cause: str) -> InputError:
        return InputError(cause, f"{self.sheet.name}:{line}")

    def note(self, lines: Sequence[int], what: str, plural: str, advice: str) -> Iterator[str]:
        """A warning that these lines were skipped, if there are any."""
        if len(lines) == 1:
            yield f"{self.sheet.name}:{lines[0]}: 1 {what} was skipped. {advice}"
        elif lines:
            yield f"{self.sheet.name}:{lines[0]}: {len(lines):,} {plural} were skipped, the first here. {advice}"

    def skipped_rows(self) -> Iterator[str]:
        """Warnings for the rows that were not read, and could have been meant as data."""
        above = [line for line, row in self.sheet.rows if line < self.header_line and _is_like(row, self.rows)]
        yield from self.note(above, "row of numbers above the header", "rows of numbers above the header", _MOVE)
        yield from self.note(self.comments, "comment row", "comment rows", "Remove the # from any that hold data.")

    def empty_lines(self, position: int) -> list[int]:
        """The lines of a column's empty cells. Where it is the only one, those are the blank rows within it."""
        empty = [line for line, row in self.rows if position >= len(row) or row[position] == ""]
        if sum(map(bool, self.header)) == 1:
            lines = [line for line, _ in self.sheet.rows if line >= self.rows[0][0]]
            gaps = [range(before + 1, after) for before, after in pairwise(lines)]
            spaced = len(gaps) > 1 and all(gaps)  # a blank line after every row is a way of saving
            empty += [] if spaced else [line for gap in gaps for line in gap]
        return sorted(empty)

    def skipped_cells(self, position: int) -> Iterator[str]:
        title = f'of column "{shorten(self.header[position])}"'
        advice = "Write 0 where no time was taken."
        if position < len(self.units) and self.units[position] != "" and not is_unit(self.units[position]):
            yield (
                f'{self.sheet.name}:{self.header_line}: "{shorten(self.units[position])}" at the top {title} was '
                "skipped as part of a row of units. If that row holds data, write a number there."
            )
        yield from self.note(self.empty_lines(position), f"empty cell {title}", f"empty cells {title}", advice)

    def unit(self, position: int) -> Unit | None:
        """The unit of a whole column, from its heading or the row of units."""
        below = unit_in(self.units[position]) if position < len(self.units) else None
        return below or title_and_unit(self.header[position])[1]

    def cells(self, position: int) -> list[tuple[int, Cell]]:
        return [(line, row[position] if position < len(row) else "") for line, row in self.rows]

    def quantities(self, position: int, cells: list[tuple[int, Cell]]) -> list[Quantity]:
        """These cells of one column, each with the unit that it has itself."""
        title = f'column "{shorten(self.header[position])}"'
        split = [(line, *quantity(cell)) for line, cell in cells]
        for line, cell, _ in split:
            if not is_number(cell):
                raise self.error(line, f"{title} {fault(cell)}")
        texts = [(line, digits(cell) or "") for line, cell, _ in split if isinstance(cell, str)]
        mark = self._decimal_mark(texts, title)
        plain = {line: text.replace("," if mark == "." else ".", "").replace(",", ".") for line, text in texts}
        found = [Quantity(line, float(plain.get(line) or str(cell)), unit) for line, cell, unit in split]
        for line, value, _ in found:
            if not math.isfinite(value):
                raise self.error(line, f"{title} holds a number that is too large. Correct it.")
        return found

    def numbers(self, position: int, ragged: bool) -> list[Quantity]:
        """One whole column. A `ragged` one may have empty cells, which are skipped."""
        cells = [(line, cell) for line, cell in self.cells(position) if cell != "" or not ragged]
        if not cells:
            raise self.error(self.header_line, f'column "{shorten(self.header[position])}" has no values. Add some.')
        return self.quantities(position, cells)

    def _decimal_mark(self, texts: list[tuple[int, str]], title: str) -> str:
        """The one that fits all of a column's numbers. Where both do, as in 1,250, the other columns decide."""
        misfits = {
            mark: next(((line, text) for line, text in texts if not pattern.fullmatch(text)), None)
            for mark, pattern in WITH_MARK.items()
        }
        fitting = [mark for mark, misfit in misfits.items() if misfit is None]
        if not fitting:
            line, text = max(misfit for misfit in misfits.values() if misfit)
            raise self.error(line, f'{title} mixes decimal marks at "{text}". Use a point throughout.')
        marked = next(((line, text) for line, text in texts if "," in text or "." in text), None)
        if len(fitting) == 1 or marked is None:
            return fitting[0]
        if "." in marked[1] and self.sheet.separator != ";":
            return "."
        others = {
            digits(quantity(cell)[0]) or ""
            for _, row in self.rows
            for cell in row
            if isinstance(cell, str) and isinstance(quantity(cell)[0], str)
        }
        fitting = [mark for mark in fitting if all(map(WITH_MARK[mark].fullmatch, others))]
        if len(fitting) == 1:
            return fitting[0]
        raise self.error(
            marked[0],
            f'in {title}, "{marked[1]}" could have decimals or thousands. '
            "Save the file with decimal points, commas between columns and no thousands separators.",
        )


def fault(cell: Cell) -> str:
    """Why a cell is no number, as the rest of a sentence about its column."""
    if isinstance(cell, UnsavedFormula):
        return "holds a formula that was saved without its value. Open the workbook in a spreadsheet, and save it."
    if is_error(cell):
        return f'holds the error "{shorten(cell)}". Mend its formula, or remove the row.'
    found = f'holds "{shorten(cell)}"' if cell != "" else "is empty"
    return f"{found}. Write a plain number, or remove the row."


def _is_like(row: list[Cell], data: list[tuple[int, list[Cell]]]) -> bool:
    """Whether a row has numbers in just the columns in which the first row of data has."""
    columns = [[i for i, cell in enumerate(own) if is_number(cell)] for own in (row, *(own for _, own in data[:1]))]
    return bool(columns[0]) and columns[1:] == columns[:1]


def find_table(sheets: Sequence[Sheet], names: Collection[str]) -> Table | None:
    """The table under the row that holds the most of `names`, with or without their units."""
    wanted = {folded(name) for name in names}

    def count(row: list[Cell]) -> int:
        return len(
            wanted & {folded(own) for cell in row for own in (cell, title_and_unit(str(cell)[:LONGEST_HEADING])[0])}
        )

    return best_table(sheets, count)


def best_table(sheets: Sequence[Sheet], count: Callable[[list[Cell]], int]) -> Table | None:
    """The table under the row with the highest `count`, unless that is 0."""
    found = []
    for sheet in sheets:
        heads = sheet.rows[:_HEADER_WITHIN]
        matches = [count(row) for _, row in heads]
        if any(matches):
            # A title may repeat a column's name, so prefer the widest such row.
            index = max(range(len(heads)), key=lambda i: (matches[i], sum(c != "" for c in heads[i][1]), -i))
            found.append((matches[index], _table(sheet, index)))
    best = [table for own, table in found if own == max(most for most, _ in found)]
    if len(best) > 1 and not best[0].sheet.separator:
        where = listing(table.sheet.name for table in best)
        raise InputError(f"several sheets have these columns ({where}). Keep them on one.", best[0].sheet.name)
    return _aligned(best[0]) if best else None


def _table(sheet: Sheet, index: int) -> Table:
    line, header = sheet.rows[index]
    below = [(n, row) for n, row in sheet.rows[index + 1 :] if row != header]
    units = below[0][1] if below and is_units(below[0][1]) else []
    below = [(n, row) for n, row in below if row != units]  # a repeated header repeats its units
    rows, comments = [(n, row) for n, row in below if not is_comment(row)], [n for n, row in below if is_comment(row)]
    return Table(sheet, [str(cell) for cell in header], line, rows, units, comments)


def _aligned(table: Table) -> Table:
    """Refuse rows that spill past the header, unless they are one column with decimal commas."""
    width = len(table.header)
    spilled = next((line for line, row in table.rows if any(cell != "" for cell in row[width:])), None)
    if spilled is None or not table.sheet.separator:
        return table
    if width == 1 and table.sheet.separator == ",":
        rows = [(line, [",".join(row).rstrip(",")]) for line, row in table.rows]
        return replace(table, rows=rows)
    raise table.error(spilled, "this row has more cells than the header. Check for decimal commas without quotes.")


def _is_header(rows: list[list[Cell]], index: int) -> bool:
    """Whether a row is as wide as the data further down, and so no title."""
    return sum(cell != "" for cell in rows[index]) >= sum(cell != "" for cell in rows[min(index + 2, len(rows) - 1)])


def headings(sheets: Sequence[Sheet]) -> list[str]:
    """The likeliest column names: the row above the first numbers, in the split that gives the most."""
    best: list[str] = []
    for sheet in sheets:
        rows = [row for _, row in sheet.rows[:_HEADER_WITHIN]]
        first = next((i for i, row in enumerate(rows) if any(map(holds_data, row))), 1)
        while first > 1 and (is_units(rows[first - 1]) or is_comment(rows[first - 1])) and _is_header(rows, first - 2):
            first -= 1
        names = [str(cell) for cell in rows[first - 1] if cell != ""] if rows and first else []
        best = max(best, names, key=len)
    return best

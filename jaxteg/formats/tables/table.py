"""The rows under a header, and the quantities in their columns."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from jaxteg.formats.tables.headings import IGNORE, Column, Reading
from jaxteg.formats.tables.quantities import HOUR, ParsedCell, WrittenUnit, is_error, marks_that_fit, parse_cell
from jaxteg.formats.tables.sheet import Cell, NumberedRow, Sheet, Suffixed, Unreadable, cell_at
from jaxteg.model.errors import InputError, listing, shorten
from jaxteg.model.table_file import TableFile
from jaxteg.model.units import Unit

SAMPLED_ROWS = 1000  # the first rows, from which a column's kind of content is judged


class CellQuantity(NamedTuple):
    """A cell's number, once its decimal mark and its unit are settled."""

    line: int
    value: float
    unit: Unit | None
    is_unit_in_cell: bool


@dataclass
class InputTable:
    """The columns and the rows of data of one table, and the warnings that reading them has raised so far."""

    file: TableFile
    sheet: Sheet
    header_line: int
    columns: list[Column]
    rows: list[NumberedRow]
    warnings: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)  # the text of its titles and footnotes
    summary_lines: set[int] = field(default_factory=set)  # that were left out as sums or notes

    @property
    def readings(self) -> list[Reading]:
        return [reading for column in self.columns for reading in column.readings]

    def cells(self, position: int) -> list[tuple[int, Cell]]:
        return [(line, cell_at(row, position)) for line, row in self.rows]

    def where(self, line: int | None = None) -> str:
        """A line of the table as a message names it. Here and in `error` and `warn` the default is the header."""
        return f"{self.sheet.name}:{self.header_line if line is None else line}"

    def cell_where(self, line: int, column: Reading) -> str:
        """A cell as a message names it."""
        return f"{self.where(line)}, {called(column)}"

    def error(self, cause: str, line: int | None = None) -> InputError:
        return InputError(cause, self.where(line))

    def warn(self, text: str, line: int | None = None) -> None:
        self.warnings.append(f"{self.where(line)}: {text}")

    def warn_of_skipped(self, lines: Iterable[int], what: str, plural: str, advice: str) -> None:
        if len(lines := sorted(lines)) == 1:
            self.warn(f"1 {what} was skipped. {advice}", lines[0])
        elif lines:
            self.warn(f"{len(lines):,} {plural} were skipped, the first here. {advice}", lines[0])

    def how_to_mean(self, column: Reading, meaning: str = "", unit: str = "") -> str:
        """What the user would write to give a column this meaning, this unit, or both."""
        if self.file.is_in_call:
            return self.file.how_to_give("unit", unit)
        meaning = f"{meaning or column.title} [{unit}]" if unit else meaning
        return self.file.how_to_give("columns", {shorten(column.text): meaning})

    def how_to_skip(self, lines: Iterable[int]) -> str:
        """The `skip` that the user would write to leave out `lines` as well as the `summary_lines`."""
        return self.file.how_to_give("skip", sorted({*self.summary_lines, *lines}))

    def unused_columns(self, used_columns: Iterable[Reading], keys: Sequence[str]) -> Iterator[str]:
        """A warning that lists the filled columns that are not used, if there are any. They could mean the `keys`."""
        used = {reading.position for reading in used_columns}
        used |= {column.position for column in self.columns if not column.readings}
        width = max(len(row) for _, row in self.rows)
        texts = [column.heading for column in self.columns] + [""] * width
        filled = (at for at in range(width) if at not in used and any(cell != "" for _, cell in self.cells(at)))
        if unused := [texts[at] or f"column {at + 1}" for at in filled]:
            titles, fix = (f'"{text}"' for text in unused), self.file.how_to_give("columns", {unused[0]: IGNORE})
            yield (
                f"{self.where()}: these columns are not used: {listing(titles, 30)}. To end this "
                f"warning write {fix}. To use one, put in place of `{IGNORE}` one of: {listing(keys, 30)}."
            )

    def quantities(
        self, column: Reading, column_unit: WrittenUnit | None, cells: Sequence[tuple[int, Cell]]
    ) -> list[CellQuantity]:
        """Parse these cells of one column. A unit in a cell overrides that of the column."""
        parsed = {}
        for line, cell in cells:
            quantity = parse_cell(cell)
            if quantity is None and isinstance(cell, Suffixed) and column.is_given and column.units:
                quantity = ParsedCell(cell.number)  # the user has said what the format's text means
            if quantity is None:
                raise self.no_quantity(line, column, cell)
            parsed[line] = quantity
        mark = self._decimal_mark(column, parsed)
        column_unit = column_unit or WrittenUnit(None)
        return [self._quantity(line, column, cell, column_unit, mark) for line, cell in parsed.items()]

    def _quantity(
        self, line: int, column: Reading, cell: ParsedCell, column_unit: WrittenUnit, mark: str
    ) -> CellQuantity:
        if not math.isfinite(value := cell.value(mark)):
            raise self.error(f"{called(column)} holds a number that is too large. Correct it.", line)
        if cell.written and cell.unit:
            is_for_many = cell.unit.power == 1 and column_unit.counted and not cell.written.counted  # per 100 pcs
            factor = cell.written.factor * (column_unit.factor if is_for_many else 1)
            return CellQuantity(line, value * factor, cell.unit, True)
        if cell.is_clock_time:
            if not (seconds := HOUR if column_unit.unit == Unit("h") else column_unit.clock):
                shown = shorten(dict(self.cells(column.position))[line])
                fix = f"Say which, as in {self.how_to_mean(column, unit='mm:ss')}, or h:mm."
                raise self.error(f'in {called(column)}, "{shown}" could be minutes or hours. {fix}', line)
            return CellQuantity(line, round(value * seconds, 9) * column_unit.factor, Unit("s"), True)
        if column_unit.clock and value:
            fix = "Write it with a colon, as in 1:30, or with its unit."
            raise self.error(f"{called(column)} holds {value:g} among clock times. {fix}", line)
        return CellQuantity(line, value * column_unit.factor, column_unit.unit, False)

    def _decimal_mark(self, column: Reading, cells: dict[int, ParsedCell]) -> str:
        """The mark that fits all of a column's numbers. Where both do, as in 1,250, the other columns decide."""
        marked = {n: c.number for n, c in cells.items() if isinstance(c.number, str) and set(c.number) & {".", ","}}
        if not marked:
            return "."
        first_line, first_text = next(iter(marked.items()))
        allowed = {self.file.decimal} if self.file.decimal else set(marks_that_fit([first_text]))
        if not (fitting := allowed & set(marks_that_fit(marked.values()))):
            line = next((n for n, text in marked.items() if allowed - set(marks_that_fit([text]))), first_line)
            raise self.error(f'{called(column)} mixes decimal marks at "{marked[line]}". Use one throughout.', line)
        if len(fitting) == 1:
            return fitting.pop()
        elsewhere, separator = self.decimal_marks(), self.sheet.separator
        if "." in first_text and separator != ";" and elsewhere != [","]:
            return "."
        if len(elsewhere) == 1 and not ("." in first_text and separator == ","):
            return elsewhere[0]
        fix = f"Give the decimal mark, as in {self.file.how_to_give('decimal', '.')}."
        raise self.error(f'in {called(column)}, "{first_text}" could have decimals or thousands. {fix}', first_line)

    def decimal_marks(self) -> list[str]:
        """The marks that fit all the columns that hold mostly numbers."""
        return [self.file.decimal] if self.file.decimal else marks_that_fit(self._digits())

    def _digits(self) -> Iterator[str]:
        """The number texts in the first rows of each column that holds mostly numbers."""
        for column in self.columns:
            filled = (cell_at(row, column.position) for _, row in self.rows[:SAMPLED_ROWS])
            cells = [parse_cell(cell) for cell in filled if cell not in ("", "-")]
            if 2 * sum(map(bool, cells)) > len(cells):
                yield from (cell.number for cell in cells if cell and isinstance(cell.number, str))

    def no_quantity(self, line: int, column: Reading, cell: Cell) -> InputError:
        """The error for a cell that should hold a quantity and does not."""
        skip = f"leave the row out with {self.how_to_skip([line])}"
        if isinstance(cell, Unreadable):
            cause = cell.cause
        elif is_error(cell):
            cause = f'holds the error "{shorten(cell)}". Mend its formula, or {skip}.'
        elif isinstance(cell, Suffixed):
            fix = f"Clear the format, or write {self.how_to_mean(column, unit='UNIT')}, with - for no unit."
            cause = f'has a format that shows "{shorten(cell.suffix)}", which is not understood. {fix}'
        else:
            content = f'holds "{shorten(cell)}"' if cell != "" else "is empty"
            cause = f"{content}. Write a plain number, or {skip}."
        return self.error(f"{called(column)} {cause}", line)


def called(column: Reading) -> str:
    """A column as a message names it."""
    return f'column "{shorten(column.text)}"'

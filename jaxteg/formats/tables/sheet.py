"""A sheet of cells, whatever file it came from."""

from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

Cell = Any  # text, or a spreadsheet's or a DataFrame's own value: a number, a time, a date or anything else
NumberedRow = tuple[int, list[Cell]]  # a line's number and its cells


class Unreadable(NamedTuple):
    """Stands for a workbook's cell that must not be used. It is refused only if its column is needed."""

    shown: str
    cause: str  # follows the name of the column in a message

    def __str__(self) -> str:
        return self.shown


class Suffixed(NamedTuple):
    """A number that a spreadsheet's format shows with some text, such as a unit or a percent sign."""

    number: float
    suffix: str

    def __str__(self) -> str:
        return f"{self.number:.15g} {self.suffix}"


class Sheet(NamedTuple):
    """A workbook's sheet, a DataFrame, or a text file split at one separator. An empty cell is empty text."""

    name: str  # for messages
    rows: list[NumberedRow]  # that are neither blank nor hidden
    blank_lines: Collection[int]
    separator: str = ""  # of a text file
    title: str = ""  # in a workbook
    is_hidden: bool = False
    hidden_lines: Collection[int] = ()  # the numbers of rows that are hidden or struck out
    hidden_columns: Collection[int] = ()


def filled_rows(rows: Iterable[list[Cell]]) -> list[NumberedRow]:
    """The rows that are not blank, with their line numbers."""

    def clean(cell: Cell) -> Cell:
        return cell.strip() if isinstance(cell, str) else "" if cell is None else cell

    cleaned = (list(map(clean, row)) for row in rows)
    return [(line, row) for line, row in enumerate(cleaned, 1) if any(cell != "" for cell in row)]


def cell_at(row: list[Cell], position: int) -> Cell:
    return row[position] if position < len(row) else ""


def folded(cell: Cell) -> str:
    """A cell's text in lower case and with single spaces, for comparing headings."""
    return " ".join(str(cell).replace("\u200b", "").split()).casefold()

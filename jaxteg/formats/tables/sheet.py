"""A sheet of cells, whatever file it came from."""

from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

Cell = Any  # text, or a spreadsheet's or a DataFrame's own value: a number, a time, a date or anything else
Row = tuple[int, list[Cell]]  # with its line number


class UnsavedFormula(str):
    """In place of the value of a formula that no spreadsheet has worked out, as when a program wrote the file."""


class Suffixed(NamedTuple):
    """A number that a spreadsheet's format shows with some text, such as a unit or a percent sign."""

    number: float
    suffix: str

    def __str__(self) -> str:
        return f"{self.number:.15g} {self.suffix}"


class Sheet(NamedTuple):
    """Its rows that are neither blank nor hidden. An empty cell is empty text."""

    name: str  # for messages
    rows: list[Row]
    blank_lines: Collection[int]
    separator: str = ""  # of a text file
    title: str = ""  # in a workbook
    is_hidden: bool = False
    hidden_lines: Collection[int] = ()  # and those that are struck out
    hidden_columns: Collection[int] = ()


def filled_rows(rows: Iterable[list[Cell]]) -> list[Row]:
    """The rows that are not blank, with their line numbers."""

    def clean(cell: Cell) -> Cell:
        return cell.strip() if type(cell) is str else cell  # a subclass, such as a formula, stays what it is

    cleaned = (["" if cell is None else clean(cell) for cell in row] for row in rows)
    return [(line, row) for line, row in enumerate(cleaned, 1) if any(cell != "" for cell in row)]


def cell_at(row: list[Cell], position: int) -> Cell:
    return row[position] if position < len(row) else ""


def folded(cell: Cell) -> str:
    """For comparing headings, whatever their case and spacing."""
    return " ".join(str(cell).replace("\u200b", "").split()).casefold()

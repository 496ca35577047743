"""How a model refers to a table file and says how to read it, and what it gets from a column."""

from __future__ import annotations

import json
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Literal, NamedTuple, Protocol

from jaxteg.model.document import Entry, mapping_under
from jaxteg.model.errors import InputError
from jaxteg.model.units import Unit

_KEYS = ("file", "sheet", "columns", "skip", "decimal")


class TableFile(NamedTuple):
    name: str
    sheet: str | None = None
    columns: tuple[tuple[str, str], ...] = ()  # headings, each with what it is to be read as
    skip: tuple[int, ...] | None = None  # the lines that hold no data; None leaves those to be recognised
    decimal: str | None = None  # the decimal mark, where the table does not show it
    is_in_call: bool = False  # whether it is named in `empirical(…)`, `fitted(…)` or `trace(…)`, and not by a mapping

    def how_to_give(self, key: str, value: object) -> str:
        """How the user would give this key, for a message."""
        text = json.dumps(value, ensure_ascii=False)
        return f"{key}={text}" if self.is_in_call else f"{{file: {Path(self.name).name}, {key}: {text}}}"


class NoSuchColumn(InputError):
    pass


def checked_decimal_mark(mark: str | None) -> str | None:
    if mark not in (None, ".", ","):
        raise InputError('`decimal` is the decimal mark. Write "." or ",".')
    return mark


def read_table_file(entry: Entry, subject: str, further: Collection[str] = ()) -> tuple[TableFile, dict[str, Entry]]:
    """The table that a file name or a mapping refers to, and the mapping's entries, which may have `further` keys."""
    keys = entry.fields(subject, (*_KEYS, *further)) if isinstance(entry.value, Mapping) else {"file": entry}
    if "file" not in keys:
        raise entry.error(f"{subject} names no `file`. Add one.")
    file = keys["file"].value
    meanings = mapping_under(keys, "columns")
    lines = [str(item.value) for item in keys["skip"].items()] if "skip" in keys else None
    if lines and not all(line.isascii() and line.isdigit() for line in lines):
        raise keys["skip"].error("`skip` takes the numbers of lines, as in [7, 8].")
    with entry.about(subject):
        decimal = checked_decimal_mark(keys["decimal"].value if "decimal" in keys else None)
    table = TableFile(
        os.fspath(file) if isinstance(file, os.PathLike) else keys["file"].name(f"the table of {subject}"),
        keys["sheet"].name("`sheet`") if "sheet" in keys else None,
        tuple((heading, meaning.name("what a column means")) for heading, meaning in meanings.items()),
        None if lines is None else tuple(int(line[:12]) for line in lines),
        decimal,
    )
    return table, keys


class ColumnRequest(NamedTuple):
    """A column of measured times, of flags, or of a calendar's lengths or values. A lone one needs no heading."""

    file: TableFile
    heading: str | None
    holds: Literal["times", "lengths", "values", "flags"] = "times"
    time_unit: str | None = None  # the model's
    unit: str | None = None  # the column's, where the user gives it


class Times(NamedTuple):
    """The numbers in a column."""

    values: list[float]
    unit: Unit | None  # where its header, a row of units or its cells give one
    notes: tuple[str, ...]  # warnings about what was skipped
    gaps: tuple[int, ...] = ()  # the lines of its empty cells
    must_convert: bool = False  # False for a unit in a row of its own, which a model without `time_unit` ignores
    lines: tuple[int, ...] = ()  # of the `values`
    heading: str = ""

    def counted_in(self, time_unit: str | None) -> list[float]:
        if self.unit is None or (time_unit is None and not self.must_convert):
            return self.values
        size = self.unit.size(time_unit)
        return [value * size for value in self.values]


class ColumnReader(Protocol):
    paths: set[Path]  # of all the files that the model has read

    def __call__(self, request: ColumnRequest) -> Times: ...

"""Typed tables for compiled loops. A record class names the fields of a NumPy structured array."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, Generic, TypeVar, cast, get_args, get_type_hints, overload

import numpy as np

Row = TypeVar("Row")

Count = Annotated[int, np.int64]  # a plain `int` has 32 bits
Word = Annotated[int, np.uint32]
Single = Annotated[float, np.float32]

NONE = -1  # in place of a row's number

_PLAIN = {int: np.int32, float: np.float64, complex: np.complex128, bool: np.bool_}


if TYPE_CHECKING:
    _Array = Any  # on the host these are NumPy arrays, whose own types know nothing of fields
else:
    _Array = object


class Rows(Generic[Row], _Array):
    """A NumPy array on the host, and a bare pointer in a compiled loop: there it has no length and no row -1."""

    if TYPE_CHECKING:

        @overload
        def __getitem__(self, index: int) -> Row: ...
        @overload
        def __getitem__(self, index: str | slice | tuple[object, ...] | np.ndarray) -> np.ndarray: ...
        def __getitem__(self, index: object) -> Row | np.ndarray: ...
        def __add__(self, skipped: int) -> Rows[Row]: ...


class Record(_Array):
    """One row in a compiled loop. On the host it is an array of them, whose fields are read by name."""


class RowRange:
    """The rows of another table from `first` up to, but not including, `last`."""

    first: int
    last: int


@functools.cache
def dtype_of(kind: type) -> np.dtype:
    if kind in _PLAIN or get_args(kind):
        return np.dtype(_PLAIN.get(kind) or get_args(kind)[1])
    fields = get_type_hints(kind, include_extras=True)
    layout: Any = {"names": list(fields), "formats": [dtype_of(field_kind) for field_kind in fields.values()]}
    padded = 1 << (np.dtype(layout, align=True).itemsize - 1).bit_length()  # so that a shift finds a row
    return np.dtype(layout | {"itemsize": padded}, align=True)


def blank(kind: type, shape: int | tuple[int, ...], **fields: object) -> Any:
    """Rows with the given fields. The others have the default of the record class, or zero."""
    rows = np.zeros(shape, dtype_of(kind))
    for name in rows.dtype.names or ():
        if (value := fields.pop(name, getattr(kind, name, None))) is not None:
            rows[name] = value
    assert not fields, fields
    return rows


def as_rows(array: np.ndarray) -> Rows[Row]:
    """The same array, as the type that a compiled loop gives it."""
    return cast(Rows[Row], array)


class TableBuilder:
    """Collects the rows of one kind."""

    def __init__(self, kind: type) -> None:
        self.kind = kind
        self.rows: list[dict[str, object]] = []

    def __len__(self) -> int:
        return len(self.rows)

    def add(self, **fields: object) -> int:
        self.rows.append(fields)
        return len(self.rows) - 1

    def span(self, rows: Iterable[Mapping[str, object]]) -> tuple[int, int]:
        """Add the rows, and return the `first` and `last` of their `RowRange`."""
        first = len(self.rows)
        self.rows += map(dict, rows)
        return first, len(self.rows)

    def array(self) -> Any:
        table = blank(self.kind, len(self.rows))
        for name in {name for row in self.rows for name in row}:
            indices = [index for index, row in enumerate(self.rows) if name in row]
            table[name][indices] = np.array([self.rows[index][name] for index in indices], table.dtype[name])
        return table

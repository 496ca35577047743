"""Batches of designs, held as one column per variable."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from jaxteg.model.errors import InputError, listing, shorten
from jaxteg.model.net import Variable

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, eq=False)
class Designs:
    """`designs["k"]` is a column, `designs[3]` one design as a dict, and a slice or mask a smaller batch."""

    columns: dict[str, np.ndarray]
    size: int

    def __len__(self) -> int:
        return self.size

    @overload
    def __getitem__(self, key: str) -> np.ndarray: ...
    @overload
    def __getitem__(self, key: int) -> dict[str, Any]: ...
    @overload
    def __getitem__(self, key: slice | np.ndarray) -> Designs: ...
    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            return self.columns[key]
        if isinstance(key, int | np.integer):
            row = range(self.size)[key]
            return {name: column[row].item() for name, column in self.columns.items()}
        size = len(np.empty((self.size, 0))[key])
        return Designs({name: column[key] for name, column in self.columns.items()}, size)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return (self[row] for row in range(self.size))

    def to_frame(self) -> pandas.DataFrame:
        import pandas

        return pandas.DataFrame(self.columns, index=range(self.size))


def describe(design: Mapping[str, Any]) -> str:
    return listing((f"{name}={value:.10g}" for name, value in design.items()), 24) or "the only design"


def joined(batches: Sequence[Designs]) -> Designs:
    columns = {name: np.concatenate([b[name] for b in batches]) for name in batches[0].columns}
    return Designs(columns, sum(map(len, batches)))


def row_labels(columns: Iterable[np.ndarray], size: int) -> np.ndarray:
    """A label from 0 up for each row, equal where the rows are equal and in their sorted order."""
    labels, span = np.zeros(size, np.int64), 1
    for column in columns:
        if np.ndim(column) and size and column.min() != column.max():
            values, codes = np.unique(column, return_inverse=True)
            if span * len(values) >= 2**62:
                labels, span = np.unique(labels, return_inverse=True)[1], size
            labels, span = labels * len(values) + codes, span * len(values)
    return np.unique(labels, return_inverse=True)[1] if span > 1 else labels


def as_columns(given: Any, defaults: Mapping[str, float]) -> dict[str, Any]:
    """Columns from columns, one design, a list of designs or a DataFrame."""
    if isinstance(given, Designs):
        return dict(given.columns)
    if isinstance(given, Mapping) or hasattr(given, "columns"):
        return {str(name): given[name] for name in given}
    rows = list(given) if isinstance(given, Iterable) else [given]
    if not rows:
        raise InputError("the list of designs is empty. Give at least one.")
    if not all(isinstance(row, Mapping) for row in rows):
        raise InputError('give designs as columns, as in {"k": [1, 2]}, as a list of dicts or as a DataFrame.')
    names = dict.fromkeys(name for row in rows for name in row) or dict.fromkeys(defaults)
    return {name: [row.get(name, defaults.get(name)) for row in rows] for name in names}


def checked_designs(columns: Mapping[str, Any], variables: Mapping[str, Variable]) -> Designs:
    """A batch with every variable present. Single values are repeated; missing ones take their default."""
    arrays = {name: _column(v, columns.get(name, v.default)) for name, v in variables.items()}
    lengths = {name: len(array) for name, array in arrays.items() if array.ndim}
    if len(set(lengths.values())) > 1:
        sizes = listing(f"{name} has {length}" for name, length in lengths.items())
        raise InputError(f"the columns of designs differ in length ({sizes}). Give each one value per design.")
    size = next(iter(lengths.values()), 1)
    if size == 0:
        raise InputError("the list of designs is empty. Give at least one.")
    return Designs({name: np.broadcast_to(array, size) for name, array in arrays.items()}, size)


def _column(variable: Variable, given: Any) -> np.ndarray:
    """The range of a variable bounds the search only: any value of the right kind can be simulated."""
    try:
        column = np.asarray(given, dtype=float)
    except (TypeError, ValueError, OverflowError):
        column = np.empty((0, 0))
    if column.ndim > 1:
        raise InputError(f'variable "{variable.name}" needs a number or a list of numbers, not {shorten(given)}.')
    wrong = ~np.isfinite(column)
    if variable.is_whole:
        wrong |= (column != np.round(column)) | (abs(column) > 2**53)
    if wrong.any():
        row = int(np.argmax(wrong))
        raise InputError(
            f'variable "{variable.name}" is {column.flat[row]:g}{f" in design {row + 1}" if column.ndim else ""}, '
            f"but must be a {'whole' if variable.is_whole else 'finite'} number."
        )
    return column.astype(np.int64) if variable.is_whole else column.copy()

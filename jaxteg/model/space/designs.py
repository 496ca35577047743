"""Batches of designs, held as one column per variable."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, Protocol, overload

import numpy as np

from jaxteg.model.errors import listing
from jaxteg.model.expressions.tree import Expr, evaluate

if TYPE_CHECKING:
    import pandas

_DESCRIBED = 24  # the most variables that `describe` shows
_LARGEST_LABEL = 2**62

PerDesign = Annotated[np.ndarray, "designs"]
RowNumbers = Annotated[np.ndarray, "chosen designs"]  # positions in a batch
Point = Annotated[np.ndarray, "variables"]  # one design as plain numbers, in the order of the model's variables
Points = Annotated[np.ndarray, "designs variables"]


class DataFrame(Protocol):
    """A pandas DataFrame. Importing pandas takes time, so it is known by its columns."""

    columns: Iterable[object]


class Option(str):
    """An option's name, which expressions read as its position `code`."""

    code: int

    def __new__(cls, name: str, code: int = 0) -> Option:
        option = super().__new__(cls, name)
        option.code = code
        return option


class Design(dict[str, Any]):
    """One design. The variables that its structure lacks are not shown, but expressions can still look them up."""

    hidden: Mapping[str, Any] = {}

    def __missing__(self, name: str) -> Any:
        return self.hidden[name]


class Naming(NamedTuple):
    """How to read the designs of a model with choices. The expressions depend only on the chosen options."""

    options: Mapping[str, tuple[str, ...]] = {}  # by choice: their names
    exists: Mapping[str, Expr] = {}  # by variable: 1 where the structure has it. One that all have is left out.
    defaults: Mapping[str, Expr] = {}  # by variable


@dataclass(frozen=True, eq=False)
class Designs:
    """`designs["k"]` is a column, `designs[3]` one design as a dict, and a slice or mask a smaller batch."""

    columns: dict[str, np.ndarray]
    size: int
    naming: Naming = field(default_factory=Naming, repr=False)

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
            options = self.naming.options.get(key)
            return self.columns[key] if options is None else np.array(options)[self.columns[key]]
        if isinstance(key, int | np.integer):
            row = range(self.size)[key]
            values = {name: column[row].item() for name, column in self.columns.items()}
            if not self.naming.options:
                return values
            values |= {
                name: Option(options[values[name]], values[name]) for name, options in self.naming.options.items()
            }
            exists = self.naming.exists
            design = Design({n: value for n, value in values.items() if n not in exists or evaluate(exists[n], values)})
            design.hidden = values
            return design
        size = len(np.empty((self.size, 0))[key])
        return Designs({name: column[key] for name, column in self.columns.items()}, size, self.naming)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return (self[row] for row in range(self.size))

    def named_columns(self) -> dict[str, np.ndarray]:
        return {name: self[name] for name in self.columns}

    def to_frame(self) -> pandas.DataFrame:
        import pandas

        return pandas.DataFrame(self.named_columns(), index=range(self.size))


# The forms in which a user may give designs. None stands for the defaults.
DesignsLike = Designs | Mapping[str, object] | Sequence[Mapping[str, object]] | DataFrame | None


def describe(design: Mapping[str, Any], most: int = _DESCRIBED) -> str:
    """A design as text, such as "k2=6, k3=3", cut off after `most` variables."""
    texts = (f"{name}={value}" if isinstance(value, str) else f"{name}={value:.10g}" for name, value in design.items())
    return listing(texts, most) or "the only design"


def joined(batches: Sequence[Designs]) -> Designs:
    columns = {name: np.concatenate([b.columns[name] for b in batches]) for name in batches[0].columns}
    return Designs(columns, sum(map(len, batches)), batches[0].naming)


def with_each_raised(design: Designs, steps: Mapping[str, float]) -> Designs:
    """The one design, and then for each variable in `steps` that design with the variable raised by its step."""
    rows, raised = np.arange(len(steps) + 1), design[np.zeros(len(steps) + 1, int)]
    for row, (name, step) in enumerate(steps.items(), 1):
        raised.columns[name] = raised.columns[name] + step * (rows == row)
    return raised


def as_points(designs: Designs) -> np.ndarray:
    """A row of numbers for each design."""
    return np.column_stack([np.empty((len(designs), 0)), *designs.columns.values()])


def varying_names(designs: Designs) -> list[str]:
    return [name for name, column in designs.columns.items() if len(column) and np.ptp(column) > 0]


def spread_rows(size: int, most: int) -> np.ndarray:
    """Up to `most` row numbers, evenly spread from 0 to `size - 1`."""
    return np.unique(np.linspace(0, size - 1, most).round().astype(int))[:size]


def new_rows(columns: Iterable[np.ndarray], size: int, known: int) -> np.ndarray:
    """The row numbers at which a row first occurs, leaving out those below `known`."""
    firsts = np.sort(np.unique(row_labels(columns, size), return_index=True)[1])
    return firsts[firsts >= known]


def row_labels(columns: Iterable[np.ndarray], size: int) -> np.ndarray:
    """A label from 0 up for each row, equal where the rows are equal and in their sorted order."""
    labels, span = np.zeros(size, np.int64), 1
    for column in columns:
        if np.ndim(column) and size and column.min() != column.max():
            values, codes = np.unique(column, return_inverse=True)
            if span * len(values) >= _LARGEST_LABEL:
                labels, span = np.unique(labels, return_inverse=True)[1], size
            labels, span = labels * len(values) + codes, span * len(values)
    return np.unique(labels, return_inverse=True)[1] if span > 1 else labels

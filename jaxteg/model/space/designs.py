"""Batches of designs, held as one column per variable."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, Protocol, overload

import numpy as np

from jaxteg.model.errors import InputError, listing, shorten, suggest
from jaxteg.model.expressions.tree import Expr, evaluate
from jaxteg.model.net import Variable

if TYPE_CHECKING:
    import pandas

_DESCRIBED = 24  # the most variables that `describe` shows
_LARGEST_LABEL = 2**62
_LARGEST_WHOLE = 2**53  # that a float holds exactly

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


def as_columns(design_input: Any, variables: Iterable[str]) -> dict[str, Any]:
    """Columns from columns, one design, a list of designs or a DataFrame. `...` stands for a default."""
    if isinstance(design_input, Designs):
        return design_input.named_columns()
    if isinstance(design_input, Mapping) or hasattr(design_input, "columns"):
        return {str(name): design_input[name] for name in design_input}
    rows = list(design_input) if isinstance(design_input, Iterable) else [design_input]
    if not rows:
        raise InputError("the list of designs is empty. Give at least one.")
    if not all(isinstance(row, Mapping) for row in rows):
        raise InputError('give designs as columns, as in {"k": [1, 2]}, as a list of dicts or as a DataFrame.')
    names = dict.fromkeys(name for row in rows for name in row) or dict.fromkeys(variables)
    return {name: [row.get(name, ...) for row in rows] for name in names}


def as_array(column: object) -> np.ndarray:
    """The column as an array. One without a dtype keeps its cells as objects, since they may be text or `...`."""
    return np.asarray(column) if hasattr(column, "dtype") else np.asarray(column, object)


def common_length(shapes: Mapping[str, tuple[int, ...]]) -> int:
    """The length that columns with these shapes share. A single value fits any length."""
    lengths = {name: shape[0] for name, shape in shapes.items() if shape}
    if len(set(lengths.values())) > 1:
        sizes = listing(f"{name} has {length}" for name, length in lengths.items())
        raise InputError(f"the columns of designs differ in length ({sizes}). Give each one value per design.")
    if (size := next(iter(lengths.values()), 1)) == 0:
        raise InputError("the list of designs is empty. Give at least one.")
    return size


def checked_designs(columns: Mapping[str, Any], variables: Mapping[str, Variable], naming: Naming) -> Designs:
    """A batch with every variable present. Single values are repeated; missing ones take their default."""
    inputs = {name: columns.get(name, ...) for name in variables}
    arrays = {name: np.asarray(c, object) if name in naming.options else as_array(c) for name, c in inputs.items()}
    size = common_length({name: array.shape for name, array in arrays.items()})
    checked: dict[str, np.ndarray] = {}
    for name, array in arrays.items():
        variable = variables[name]
        if array.dtype == object and array.ndim <= 1:
            default = evaluate(naming.defaults[name], checked) if name in naming.defaults else variable.default
            missing = np.array([value is ... for value in array.flat]).reshape(array.shape)
            if name in naming.options:
                array = _positions(name, array, naming.options[name])
            array = np.where(missing, default, array)
        checked[name] = np.broadcast_to(_column(variable, array), size)
    return Designs(checked, size, naming)


def option_position(choice: str, option: str, options: tuple[str, ...]) -> int:
    if option not in options:
        raise InputError(f'choice "{choice}" has no option "{shorten(option)}". {suggest(option, options)}')
    return options.index(option)


def _positions(choice: str, cells: np.ndarray, options: tuple[str, ...]) -> np.ndarray:
    names = [options[0] if value is ... else str(value) for value in cells.flat]
    positions = {name: option_position(choice, name, options) for name in set(names)}
    return np.array([positions[name] for name in names]).reshape(cells.shape)


def _column(variable: Variable, cells: Any) -> np.ndarray:
    """A variable's values, checked. Its range bounds only the search, so values outside it are allowed."""
    try:
        column = np.asarray(cells, dtype=float)
    except (TypeError, ValueError, OverflowError):
        column = np.empty((0, 0))
    if column.ndim > 1:
        raise InputError(f'variable "{variable.name}" needs a number or a list of numbers, not {shorten(cells)}.')
    wrong = ~np.isfinite(column)
    if variable.is_whole:
        wrong |= (column != np.round(column)) | (abs(column) > _LARGEST_WHOLE)
    if wrong.any():
        row = int(np.argmax(wrong))
        raise InputError(
            f'variable "{variable.name}" is {column.flat[row]:g}{f" in design {row + 1}" if column.ndim else ""}, '
            f"but must be a {'whole' if variable.is_whole else 'finite'} number."
        )
    return column.astype(variable.dtype)

"""Designs that may have names, and may differ in constants too."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np

from jaxteg.model import limits
from jaxteg.model.errors import InputError, listing, shorten
from jaxteg.model.expressions.tree import evaluate
from jaxteg.model.model import Model, require_model
from jaxteg.model.space.batch import NAME, as_array, as_columns, common_length, has_names, model_and_designs, with_units
from jaxteg.model.space.designs import Designs, DesignsLike, row_labels
from jaxteg.model.space.variables import Varied


class Part(NamedTuple):
    """Some `rows` of the cases, as one batch of one model."""

    model: Model
    designs: Designs
    rows: np.ndarray


@dataclass(frozen=True, eq=False)
class Cases:
    """Designs that may differ in constants. `designs` has a column for each such constant; `model` sets the rest."""

    model: Model
    designs: Designs
    names: tuple[str, ...] | None
    parts: tuple[Part, ...]


def cases_of(model: Model, design_input: DesignsLike, listed: Collection[str] = ()) -> Cases:
    """Cases from any form of designs, or from settings by name. A `listed` constant always gets a column."""
    if (
        isinstance(design_input, Mapping)
        and design_input
        and all(isinstance(settings, Mapping) for settings in design_input.values())
    ):
        return named_cases(require_model(model), cast(Mapping[str, Mapping[str, object]], design_input))
    columns = as_columns({} if design_input is None else design_input, require_model(model).variables)
    names = columns.pop(NAME) if has_names(model, columns) else None
    size = common_length({name: as_array(column).shape for name, column in (columns | {NAME: names}).items()})
    return _cases(model, columns, size, None if names is None else _checked_names(names, size), listed)


def named_cases(model: Model, settings: Mapping[Any, Mapping[str, Any]]) -> Cases:
    """Cases from the settings of named scenarios. An error names the first scenario that causes it."""
    names, rows = _checked_names(list(settings), len(settings)), list(settings.values())
    try:
        return _checked(_cases(model, as_columns(rows, ()), len(rows), names))
    except InputError:
        for name, row in zip(names, rows, strict=True):
            try:
                _checked(_cases(model, dict(row), 1, None))
            except InputError as error:
                where = model.scenarios[name].where if name in model.scenarios else ""
                raise InputError(f'scenario "{shorten(name)}": {error.cause}', where) from None
        raise


def _checked(cases: Cases) -> Cases:
    for part in cases.parts:
        part.model.check(part.designs)
    return cases


def _checked_names(column: object, size: int) -> tuple[str, ...]:
    """The names of the designs. One that is left out is the row's number."""
    cells = np.broadcast_to(np.asarray(column, object), size).tolist()
    blank = (cell is ... or cell is None or cell != cell or not str(cell).strip() for cell in cells)
    names = [f"row {row + 1}" if is_blank else " ".join(str(cells[row]).split()) for row, is_blank in enumerate(blank)]
    seen: set[str] = set()
    for name in names:
        if not name.isprintable():
            raise InputError(f'the name "{shorten(name)}" has a character that cannot be printed. Remove that.')
        if name in seen:
            raise InputError(f'two designs have the name "{shorten(name)}". Rename one.')
        seen.add(name)
    return tuple(names)


def _cases(
    model: Model, columns: dict[str, Any], size: int, names: tuple[str, ...] | None, listed: Collection[str] = ()
) -> Cases:
    """Cases from `size` rows of columns. A constant that has one value throughout is set in the model instead."""
    constants = {
        name: _numbers(model, name, column, size) for name, column in columns.items() if name in model.constants
    }
    varying = {name: column for name, column in constants.items() if name in listed or not (column == column[0]).all()}
    shared = {name: np.ravel(np.asarray(columns[name], object))[0] for name in constants if name not in varying}
    variables = {name: column for name, column in columns.items() if name not in constants}
    model, designs = model_and_designs(model, variables | shared)
    designs = designs[np.zeros(size, int)] if len(designs) < size else designs
    if not varying:
        return Cases(model, designs, names, (Part(model, designs, np.arange(size)),))
    variables = {name: np.broadcast_to(as_array(column), size) for name, column in variables.items()}
    parts = tuple(_parts(model, variables, varying, size))
    order = np.argsort(np.concatenate([part.rows for part in parts]))
    merged = {
        name: np.concatenate([_column(part, name) for part in parts])[order] for name in [*varying, *model.variables]
    }
    return Cases(model, Designs(merged, size, designs.naming), names, parts)


def _numbers(model: Model, name: str, column: object, size: int) -> np.ndarray:
    """A constant's column, with NaN for each design that keeps the model's value."""
    cells = as_array(with_units(model, name, column))
    is_left = np.array([cell is ... for cell in cells.flat] if cells.dtype == object else False).reshape(-1)
    try:
        values = np.where(is_left, 0, cells.reshape(-1)).astype(float)
    except (TypeError, ValueError, OverflowError):
        values = np.array([np.nan])
    if cells.ndim > 1 or not np.isfinite(values).all():
        raise InputError(f'constant "{name}" needs a number or a list of numbers, not {shorten(column)}.')
    return np.broadcast_to(np.where(is_left, np.nan, values), size)


def _parts(
    model: Model, variables: dict[str, np.ndarray], constants: dict[str, np.ndarray], size: int
) -> Iterator[Part]:
    """The cases in batches. Constants become variables where they can, so that designs share a batch and its draws.

    A zero stays a constant, since a transition whose delay is known to be zero settles its conflicts differently.
    """

    def part(rows: np.ndarray) -> Part:
        values = {name: np.unique(column[rows]) for name, column in constants.items() if not np.isnan(column[rows[0]])}
        settings = {
            name: Varied(tuple(levels.tolist())) if len(levels) > 1 else levels.item()
            for name, levels in values.items()
        }
        columns = {name: constants[name][rows] for name, levels in values.items() if len(levels) > 1}
        columns |= {name: column[rows] for name, column in variables.items()}
        changed, designs = model_and_designs(model.rebuild(settings) if settings else model, columns)
        return Part(changed, designs[np.zeros(len(rows), int)] if len(designs) < len(rows) else designs, rows)

    is_left_or_zero = [flags for column in constants.values() for flags in (column == 0, np.isnan(column))]
    for rows in _equal_rows(is_left_or_zero, np.arange(size)):
        try:
            yield part(rows)
        except InputError:  # some constant stands where no variable may
            groups = _equal_rows([np.nan_to_num(column[rows]) for column in constants.values()], rows)
            if len(groups) > limits.ALTERNATIVES:
                raise InputError(
                    f"the model has to be built again for each value of {listing(constants)}, and {len(groups):,} "
                    f"times are past the limit of {limits.ALTERNATIVES:,}. Take fewer values."
                ) from None
            yield from map(part, groups)


def _equal_rows(columns: list[np.ndarray], rows: np.ndarray) -> list[np.ndarray]:
    """The `rows`, grouped by their values in the `columns`."""
    labels = row_labels(columns, len(rows))
    return np.split(rows[np.argsort(labels, kind="stable")], np.cumsum(np.bincount(labels))[:-1])


def _column(part: Part, name: str) -> np.ndarray:
    """The value of a variable or a constant in each of the part's designs."""
    if name in part.designs.columns:
        return part.designs.columns[name]
    return np.broadcast_to(evaluate(part.model.constants[name], part.designs.columns), len(part.rows))

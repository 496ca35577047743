"""Takes designs in whatever form a user has them, and checks them into `Designs`.

All designs of a batch share their constants. `cases.py` splits designs that do not into several batches.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from jaxteg.model.errors import InputError, listing, shorten, suggest
from jaxteg.model.expressions.tree import evaluate
from jaxteg.model.model import Model, require_model
from jaxteg.model.net import Variable
from jaxteg.model.space.designs import Designs, DesignsLike, Naming

NAME = "name"  # the column that names the designs
_LARGEST_WHOLE = 2**53  # that a float holds exactly


def has_names(model: Model, columns: Collection[str]) -> bool:
    return NAME in columns and NAME not in model.variables and NAME not in model.constants


def model_and_design(model: Model, design_input: DesignsLike) -> tuple[Model, Designs]:
    """As `model_and_designs`, where only one design makes sense."""
    model, designs = model_and_designs(model, design_input)
    if len(designs) != 1:
        raise InputError(f"this takes one design, but {len(designs):,} were given. Give each variable one value.")
    return one_structure(model, designs)


def one_structure(model: Model, designs: Designs) -> tuple[Model, Designs]:
    """The model without choices that all these designs share, and the designs."""
    if model.inventory:
        raise InputError("this needs a net, and an inventory is not one. Use simulate or optimize.", model.source)
    model.check(designs)
    (structure, _), *others = model.parts(designs)
    if others:
        raise InputError(
            f"this takes designs of one structure. Fix the choices, as in --set {next(iter(model.choices))}=…."
        )
    return structure, designs


def with_units(model: Model, name: str, column: Any) -> Any:
    """The column, with values such as "5 min" turned into numbers."""
    if isinstance(column, str):
        subject = f'{"constant" if name in model.constants else "variable"} "{name}"'
        return model.number(subject, column, model.powers.get(name))
    is_text_array = getattr(getattr(column, "dtype", None), "kind", "") in ("O", "U")
    if (is_text_array or isinstance(column, list | tuple)) and getattr(column, "ndim", 1) == 1:
        return [with_units(model, name, value) for value in column]
    return column


def model_and_designs(model: Model, design_input: DesignsLike) -> tuple[Model, Designs]:
    """The model with any constants that `design_input` sets, and the batch of designs that it describes."""
    columns = as_columns({} if design_input is None else design_input, require_model(model).variables)
    constants = {}
    if has_names(model, columns):
        del columns[NAME]
    for name in list(columns):
        if name in model.constants:
            values = np.ravel(columns.pop(name))
            if len(set(values.tolist())) != 1:
                raise InputError(
                    f'constant "{name}" takes one value for all designs, except in simulate, compare and sweep. '
                    "Declare it under `variables`."
                )
            constants[name] = values.tolist()[0]
        elif name not in model.variables:
            known = [*model.variables, *model.constants]
            raise InputError(f'"{shorten(name)}" is not a variable or a constant. {suggest(str(name), known)}')
    model = model.with_values(**constants)
    columns = {
        name: column if name in model.choices else with_units(model, name, column) for name, column in columns.items()
    }
    return model, checked_designs(columns, model.variables, model.space.naming)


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

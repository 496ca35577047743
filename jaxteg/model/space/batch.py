"""Takes designs in whatever form a user has them."""

from collections.abc import Collection
from typing import Any

import numpy as np

from jaxteg.model.errors import InputError, shorten, suggest
from jaxteg.model.model import Model, require_model
from jaxteg.model.space.designs import Designs, DesignsLike, as_columns, checked_designs

NAME = "name"  # the column that names the designs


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

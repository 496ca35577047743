"""An objective's measures and values. For a Python function, that takes calling it with care."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from jaxteg.model.errors import InputError, shorten
from jaxteg.model.expressions.tree import Expr, evaluate
from jaxteg.model.measures import key_of
from jaxteg.model.model import Model
from jaxteg.model.net import Objective, ObjectiveFunction
from jaxteg.model.space.designs import Designs, PerDesign

Value = PerDesign | float  # a function is given whole columns, or one design's numbers


class _Measures(dict[str, Value]):
    """Finds a measure however its name is spaced. While `probing`, it notes the names asked for."""

    probing = False
    model: Model
    design: Mapping[str, Value]

    def __missing__(self, name: str) -> Value:
        standard = key_of(name, self)
        if standard not in self and not self.probing:
            expr = self.model.scope.expression(name)
            if self.keys() >= set(expr.leaves("measure")):
                return evaluate(expr, {**self.design, **self})  # a named measure
            raise InputError(f'the objective uses "{shorten(name)}" only for some designs. List it in `measures`.')
        return self.setdefault(standard, np.ones(1))


def objective_measures(model: Model, objective: Objective) -> tuple[str, ...]:
    """The measures that an objective rests on."""
    formula = objective.formula
    return formula.leaves("measure") if isinstance(formula, Expr) else model.measure_names(looked_up(model, formula))


def looked_up(model: Model, function: ObjectiveFunction) -> tuple[str, ...]:
    """The measures that the function asks for when it is called once with made-up values."""
    asked = _Measures()
    asked.probing = True
    defaults = model.space.from_points([v.default for v in model.variables.values()])
    design = {name: column.item() for name, column in _with_constants(model, defaults).items()}
    try:
        with np.errstate(all="ignore"):
            function(design, asked)
    except (ArithmeticError, TypeError, ValueError, AttributeError):
        pass  # the made-up values may not suit it; a real fault shows again with real values
    return tuple(asked)


def _with_constants(model: Model, designs: Designs) -> dict[str, np.ndarray]:
    constants = {name: evaluate(expr, designs.columns) for name, expr in model.constants.items()}
    return {name: np.broadcast_to(value, len(designs)) for name, value in (constants | designs.named_columns()).items()}


def call_objective(
    function: ObjectiveFunction, model: Model, designs: Designs, measures: Mapping[str, PerDesign]
) -> PerDesign:
    """Call the function on whole columns if it can take them, else one design at a time."""
    design, size = _with_constants(model, designs), len(designs)

    def as_mapping(means: Mapping[str, Value], rows: int | slice) -> _Measures:
        values = _Measures(means)
        values.model, values.design = model, {name: column[rows] for name, column in designs.columns.items()}
        return values

    def one(row: int) -> float:
        values = as_mapping({name: float(column[row]) for name, column in measures.items()}, row)
        try:
            return float(function({name: column[row].item() for name, column in design.items()}, values))
        except InputError:
            raise
        except (ArithmeticError, ValueError):
            return np.nan

    with np.errstate(all="ignore"):
        try:
            value = np.asarray(function(design, as_mapping(measures, slice(None))), float) if size > 1 else None
        except (TypeError, ValueError):
            value = None
        return value if value is not None and value.shape == (size,) else np.array([one(row) for row in range(size)])

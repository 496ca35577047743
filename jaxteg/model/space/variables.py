"""Reads a model's `constants` and `variables`, which give every other expression its names."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter
from typing import Any

from jaxteg.model import limits
from jaxteg.model.document import Entry
from jaxteg.model.errors import InputError, listing, shorten, suggest
from jaxteg.model.expressions.scope import Scope, parsed
from jaxteg.model.expressions.tree import ROUNDING, Expr, number
from jaxteg.model.measures import OF_OUTPUT
from jaxteg.model.net import Variable
from jaxteg.model.rounding import without_rounding_error

_LARGEST_WHOLE = 1e12
_MOST_STEPS = 100_000
_STEP_ROUNDING = 1e-9  # of a step, so that 0.1 to 0.3 by 0.1 reaches its end


@dataclass(frozen=True)
class Varied:
    """An override that turns a constant into a variable with these values, which are sorted."""

    values: tuple[float, ...]


def read_names(
    constants: dict[str, Entry], variables: dict[str, Entry], overrides: Mapping[str, Any], scope: Scope
) -> dict[str, Variable]:
    """Fill `scope` with the constants and variables, and return the variables."""
    if len(variables) + len(constants) > limits.VARIABLES:
        last = [*constants.values(), *variables.values()][-1]
        raise last.error(f"the model is past the limit of {limits.VARIABLES:,} variables and constants.")
    for name, entry in (*constants.items(), *variables.items()):
        if not name.isidentifier() or name in OF_OUTPUT:
            raise entry.error(
                f'"{shorten(name)}" cannot be used in expressions. Rename it with letters, digits and '
                "underscores, starting with a letter, and other than cycle_time and throughput."
            )
        if name in constants and name in variables:
            raise variables[name].error(f'"{name}" is both a constant and a variable. Remove one.')
    override_entries = {name: Entry(value, f"{shorten(name)}={shorten(value)}") for name, value in overrides.items()}
    for name, entry in override_entries.items():
        if name not in constants and name not in variables:
            known = [*variables, *constants]
            raise entry.error(f'"{shorten(name)}" is not a variable or a constant. {suggest(name, known)}')
    scope.names.update({name: Expr("name", value=name) for name in variables})
    varied = {
        name: override_entries.pop(name).value.values for name, value in overrides.items() if isinstance(value, Varied)
    }
    _read_constants(constants, override_entries, varied, scope)
    read = {name: _variable(name, entry, scope) for name, entry in variables.items()}
    read |= {
        n: Variable(n, levels[0], levels[0], levels[-1], levels, where=constants[n].where)
        for n, levels in varied.items()
    }
    return {
        name: _fixed(v, override_entries[name], scope) if name in override_entries else v for name, v in read.items()
    }


def _read_constants(
    written: dict[str, Entry], overrides: dict[str, Entry], varied: Collection[str], scope: Scope
) -> None:
    entries = {name: overrides.get(name, entry) for name, entry in written.items()}
    trees = {}
    for name, entry in entries.items():
        with entry.about(f'constant "{name}"'):
            trees[name] = parsed(entry.value)
    needs = {name: [used for used in tree.leaves("name") if used in trees] for name, tree in trees.items()}
    try:
        order = list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        loop = error.args[1]
        raise entries[loop[0]].error(
            f"constants are defined by each other: {listing(loop)}. Give one of them a number."
        ) from None
    scope.names.update({name: Expr("name", value=name) for name in order})  # for suggestions
    for name in order:
        with entries[name].about(f'constant "{name}"'):
            if name not in varied:
                scope.names[name] = scope.arithmetic(trees[name])
            _note_dimension(name, trees[name], scope)


def _note_dimension(name: str, tree: Expr, scope: Scope) -> None:
    if (dimension := scope.dimension(tree)).power is not None:
        scope.dimensions[name] = dimension


def _number(entry: Entry, subject: str, scope: Scope, whole: bool = False) -> float:
    with entry.about(subject):
        value = scope.arithmetic(parsed(entry.value))
        if not value.is_number:
            raise InputError("this cannot depend on a variable. Use a constraint to tie variables together.")
        if whole and abs(value.value - round(value.value)) < ROUNDING * abs(value.value):  # as 3 h is in minutes
            value = number(round(value.value))
        if whole and not (value.value.is_integer() and abs(value.value) <= _LARGEST_WHOLE):
            raise InputError(
                f"{value.value:g} is not a whole number of at most {_LARGEST_WHOLE:g}. "
                "Give a whole number, or declare the variable with `real: true`."
            )
    return float(value.value)


def _variable(name: str, entry: Entry, scope: Scope) -> Variable:
    subject = f'variable "{name}"'
    if not isinstance(entry.value, Mapping):
        raise entry.error(f"{subject} is {entry.shown}. Write {{min: 1, max: 8}} or {{values: [1, 2, 4]}}.")
    fields = entry.fields(subject, ("min", "max", "default", "values", "real", "step"))
    real = "real" in fields and fields["real"].word(f"`real` of {subject}", ("true", "false")) == "true"
    values: list[float] = []
    if "values" in fields:
        values = [_number(item, subject, scope) for item in fields["values"].items()]
        if not values or "min" in fields or "max" in fields:
            raise entry.error(f"{subject} needs either some `values`, or `min` and `max`, but not both.")
        low, high = min(values), max(values)
    elif "min" not in fields:
        raise entry.error(f"{subject} has no `min`. Write {{min: 1, max: 8}} or {{values: [1, 2, 4]}}.")
    else:
        low = _number(fields["min"], subject, scope, not real)
        high = _number(fields["max"], subject, scope, not real) if "max" in fields else math.inf
        if low > high:
            raise entry.error(f"{subject} has min {low:g} above max {high:g}, so it has no values. Swap them.")
        if "step" in fields:
            step = _number(fields["step"], subject, scope, not real)
            if not step > 0 or not (high - low) / step < _MOST_STEPS:
                raise fields["step"].error(
                    f"the `step` of {subject} must be above zero, with a `max` under {_MOST_STEPS:,} steps away."
                )
            values = [
                without_rounding_error(low + i * step) for i in range(int((high - low) / step + _STEP_ROUNDING) + 1)
            ]
            high = values[-1]
    for item in (item for key in ("min", "max", "values") if key in fields for item in fields[key].items()):
        _note_dimension(name, parsed(item.value), scope)
    default = values[0] if values else low
    if "default" in fields:
        default = _number(fields["default"], subject, scope, not (real or values))
        if not low <= default <= high or (values and default not in values):
            raise fields["default"].error(f"{subject} cannot take its default {default:g}. Choose one in its range.")
    return Variable(name, default, low, high, tuple(sorted(set(values))), real and not values, entry.where)


def _fixed(variable: Variable, entry: Entry, scope: Scope) -> Variable:
    """The variable, narrowed to the one value in `entry`."""
    value = _number(entry, f'variable "{variable.name}"', scope, variable.is_whole)
    if dimension := scope.dimensions.get(variable.name):
        with entry.about(f'variable "{variable.name}"'):
            scope.quantity(parsed(entry.value), dimension.power)
    return replace(variable, default=value, low=value, high=value, values=(value,) if variable.values else ())

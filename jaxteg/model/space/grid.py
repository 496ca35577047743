"""The designs of a sweep: every combination of the values of one or two names."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxteg.model import limits
from jaxteg.model.errors import InputError, listing, located, shorten, suggest
from jaxteg.model.measures import split_arguments
from jaxteg.model.model import Model
from jaxteg.model.rounding import without_rounding_error

_DIGITS = 12  # to which even steps are rounded, so that 0.1:0.3:3 has 0.2


class _Steps(NamedTuple):
    first: float
    last: float
    size: int

    def values(self) -> np.ndarray:
        scale = 10.0 ** math.floor(math.log10(max(abs(self.first), abs(self.last), 1e-100)))
        points = np.round(np.linspace(self.first, self.last, self.size) / scale, _DIGITS) * scale
        return np.array(list(map(without_rounding_error, points))) if self.size <= limits.ALTERNATIVES else points


def grid(model: Model, over: Mapping[str, Any] | Sequence[str] | str) -> dict[str, np.ndarray]:
    """A sweep's columns, the last changing fastest. `over` maps names to values, or has texts such as `k=1,2,4`."""
    swept = _by_name(over)
    if not 1 <= len(swept) <= 2:
        raise InputError(
            f"a sweep is over one or two names, but {len(swept)} are given. Write --over NAME=1,2,4 once or twice; "
            "for more, list the designs in a table."
        )
    axes = {}
    for name, values in swept.items():
        if name not in model.variables and name not in model.constants:
            known = [*model.variables, *model.constants]
            raise InputError(
                f'the sweep is over "{shorten(name)}", which is not a variable or a constant. {suggest(name, known)}'
            )
        with located(f"the sweep over {name}"):
            axes[name] = _read(model, name, values)
    if (count := math.prod(axis.size for axis in axes.values())) > limits.DESIGNS:
        raise InputError(
            f"the sweep over {listing(axes)} has {count:,} designs, past the limit of {limits.DESIGNS:,}. "
            "Take fewer steps."
        )
    listed = [_checked_values(model, name, axis) for name, axis in axes.items()]
    return dict(zip(axes, (mesh.ravel() for mesh in np.meshgrid(*listed, indexing="ij")), strict=True))


def _by_name(over: Any) -> dict[str, Any]:
    if isinstance(over, Mapping):
        return {str(name): values for name, values in over.items()}
    swept: dict[str, Any] = {}
    for text in over if isinstance(over, list | tuple) else [over]:
        name, _, values = (part.strip() for part in str(text).partition("="))
        if not name or not values:
            raise InputError(f'the sweep over "{shorten(text)}" needs a name and values, as in k=1,2,4 or k=1:8:8.')
        if name in swept:
            raise InputError(f'the sweep is over "{shorten(name)}" twice. Give all its values at once.')
        swept[name] = values
    return swept


def _read(model: Model, name: str, values: Any) -> np.ndarray | _Steps:
    if isinstance(values, str) and ":" in values and name not in model.choices:
        return _steps(model, name, values)
    if isinstance(values, range) and len(values) > 1:
        return _Steps(values[0], values[-1], len(values))
    cells = split_arguments(values) if isinstance(values, str) else np.ravel(np.asarray(values, object)).tolist()
    if not cells or "" in cells:
        raise InputError("a value is missing. Write them as in 1,2,4.")
    return np.array(
        [str(cell) for cell in cells] if name in model.choices else [_number(model, cell, name) for cell in cells]
    )


def _number(model: Model, cell: Any, name: str = "") -> float:
    """The cell as a number. Its unit, if it has one, must suit that of the variable or constant `name`."""
    try:
        value: Any = model.number("", cell, model.powers.get(name))
        return float(value)
    except (TypeError, OverflowError):
        raise InputError(f"{shorten(cell)} is not a number.") from None


def _steps(model: Model, name: str, text: str) -> _Steps:
    parts = [part.strip() for part in text.split(":")]
    example = f"Write FIRST:LAST:STEPS, as in {name}={shorten(parts[0] or 1)}:{shorten(parts[1] or 2)}:5"
    if len(parts) > 3 or not all(parts[:2]):
        raise InputError(f'"{shorten(text)}" is not a range. {example}.')
    first, last = (_number(model, end, name) for end in parts[:2])
    count = _number(model, parts[2] if parts[2:] and parts[2] else 0)
    if count < 1:
        raise InputError(f'the range "{shorten(text)}" has no steps. {example}, where the last number counts them.')
    if count % 1 or (count == 1 and first != last):
        raise InputError(f'the range "{shorten(text)}" needs a whole number of steps, from 2. {example}.')
    return _Steps(first, last, int(count))


def _checked_values(model: Model, name: str, axis: np.ndarray | _Steps) -> np.ndarray:
    values = axis.values() if isinstance(axis, _Steps) else axis
    unique, counts = np.unique(values, return_counts=True)
    if counts.max() > 1:
        raise InputError(f"the sweep over {name} has the value {shorten(unique[counts.argmax()])} twice. Remove one.")
    is_whole = name in model.variables and name not in model.choices and model.variables[name].is_whole
    if is_whole and (broken := values[values % 1 != 0]).size:
        raise InputError(
            f"the sweep over {name} has the value {broken[0]:g}, but {name} is a whole number. Choose steps that fit."
        )
    return values

"""Checks on the numbers that a caller passes."""

import math
import numbers
from typing import TypeGuard

from jaxteg.model.errors import InputError, located, shorten
from jaxteg.model.expressions.scope import Scope, parsed


def _is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def whole_setting(name: str, value: object, least: int, most: int) -> int:
    if _is_number(value) and least <= value <= most and value % 1 == 0:
        return int(value)
    raise InputError(f"{name} is {shorten(value)}, but must be a whole number from {least:,} to {most:,}.")


def real_setting(name: str, value: object, above: float, below: float = math.inf, example: str = "") -> float:
    if _is_number(value) and above < value < min(below, 1e300):
        return float(value)
    span = f"a finite number above {above:g}" if math.isinf(below) else f"between {above:g} and {below:g}"
    raise InputError(f"{name} is {shorten(value)}, but must be {span}{f', as in {example}' if example else ''}.")


def share_setting(name: str, value: object, above: float, example: str) -> float:
    """A number below 1. It may be text, such as 95%."""
    if isinstance(value, str):
        with located(name):
            value = Scope().arithmetic(parsed(value)).value
    return real_setting(name, value, above, 1, example)

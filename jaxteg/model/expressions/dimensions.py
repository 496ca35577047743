"""Tells a time from a rate by the units that an expression is written with.

A number without a unit may be anything, so only what the units themselves contradict is refused.
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxteg.model.errors import InputError
from jaxteg.model.expressions.tree import FUNCTIONS, Expr
from jaxteg.model.units import PLAIN, POWER_NAMES, RATE, TIME


class Dimension(NamedTuple):
    """What the units in an expression say of its value."""

    power: int | None = None  # of time; None where no unit is written
    is_certain: bool = True  # False where a name without a unit takes part
    unit: str | None = None  # the first one that is written


UNKNOWN = Dimension(None, False)


def dimension(tree: Expr, of_name: Callable[[str], Dimension]) -> Dimension:
    """The dimension of a tree as it was parsed, before its units are folded into numbers."""
    if tree.op in ("unit", "number"):
        return Dimension(TIME, unit=tree.value) if tree.op == "unit" else Dimension()
    if tree.op == "name":
        return of_name(tree.value)
    parts = [dimension(arg, of_name) for arg in tree.args]
    written = [part for part in parts if part.power is not None]
    if tree.op in ("*", "/"):
        left, right = (part.power or 0 for part in parts)
        power = left + right if tree.op == "*" else left - right
        is_certain = all(part.is_certain for part in parts)
        return Dimension(power, is_certain, written[0].unit) if written else Dimension(None, is_certain)
    if tree.op == "call" and tree.value not in FUNCTIONS:  # a distribution, whose own reader checks its parameters
        return Dimension(TIME) if written else Dimension()
    if tree.op in ("+", "neg", "list", "keyword") or (tree.op == "call" and tree.value in ("min", "max", "abs")):
        if {TIME, RATE} <= {part.power for part in written if part.is_certain} and tree.op == "+":
            raise InputError("it adds a time and a rate. Check its units.")
        return written[0] if written else Dimension(None, all(part.is_certain for part in parts))
    return UNKNOWN


def require_power(actual: Dimension, wanted: int, subject: str = "this") -> None:
    """Refuse a dimension that contradicts the `wanted` power of time, which is TIME, RATE or PLAIN."""
    if actual.power is None or actual.power == wanted:
        return
    if wanted == TIME and actual.power < 0:
        raise InputError(
            f"{subject} is a rate, but a time belongs here. For 48 an hour write 1 h / 48, or "
            "exponential(rate=48 / h) if they come at random."
        )
    if wanted == RATE and actual.power > 0:
        raise InputError(f"{subject} is a time, but a rate belongs here. Write one such as 48 / h, or 1 / (5 min).")
    if actual.is_certain and wanted == PLAIN:
        raise InputError(f"{subject} has a unit of time, but a plain number belongs here. Leave the unit out.")
    if actual.is_certain and actual.power:
        raise InputError(
            f"{subject} has a unit of time twice, but a {POWER_NAMES[wanted]} belongs here. Leave one out."
        )

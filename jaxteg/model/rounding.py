"""Allowances for floating-point rounding, and division that rounds up."""

from typing import TypeVar

import numpy as np

TINY = 1e-150  # keeps a denominator from being zero; its square is still above zero
CLOSE = 1e-9  # as a share: two results of a long calculation that are this close count as equal
VERY_CLOSE = 1e-12  # the same, for the results of a few operations

_Whole = TypeVar("_Whole", int, np.ndarray)


def without_rounding_error(value: float) -> float:
    """To the digits that a few operations keep, so that 0.1 + 0.2 equals 0.3."""
    return float(f"{value:.12g}")


def ceil_div(total: _Whole, size: int) -> _Whole:
    """How many pieces of this size it takes to hold the total."""
    return -(-total // size)

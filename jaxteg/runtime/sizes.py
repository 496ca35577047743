"""Sizes of arrays and runs. Few distinct sizes mean few kernels to compile."""

import math

from jaxteg.model.rounding import ceil_div


def power_of_two(size: float, step: int = 1) -> int:
    """The least power of `2**step` that is not below `size`."""
    return 1 << ceil_div(max(math.ceil(size) - 1, 0).bit_length(), step) * step


def rounded_up(size: int) -> int:
    """`size` rounded up to 4, 5, 6 or 7 times a power of two, which adds less than a quarter. Up to 8 it stays."""
    step = max(power_of_two(size + 1) // 8, 1)
    return ceil_div(size, step) * step

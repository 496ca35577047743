"""Sizes of arrays and runs. Few distinct sizes mean few kernels to compile."""

import math

from jaxteg.model.rounding import ceil_div


def power_of_two(size: float, step: int = 1) -> int:
    """The least power of `2**step` that is not below `size`."""
    return 1 << ceil_div(max(math.ceil(size) - 1, 0).bit_length(), step) * step

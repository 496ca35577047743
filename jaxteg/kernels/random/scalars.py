"""The arithmetic of `variates` for compiled loops. It has no jumps and no calls, so a loop of draws runs in vectors."""

import math

import numpy as np
from numpy import float32, floor, int32, sqrt, uint32

from jaxteg.kernels.random.variates import LOG_SERIES, MANTISSA_BITS, ROOT_OF_HALF
from jaxteg.runtime.numba_loops.loops import inlined
from jaxteg.runtime.numba_loops.primitives import select as where

__all__ = ["float32", "floor", "int32", "sqrt", "uint32", "where"]

_DOUBLE_MANTISSA_BITS, _DOUBLE_BIAS = 52, 1023
_LARGEST_EXPONENT = 700.0
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(7, -1, -1))


@inlined
def forever() -> range:
    """In place of `while True`. Code that loops with this and `breaks` can also be written out as C++."""
    return range(2**62)


@inlined
def breaks(condition: bool) -> bool:
    return condition


@inlined
def minimum(a: float, b: float) -> float:
    return where(a < b, a, b)


@inlined
def maximum(a: float, b: float) -> float:
    return where(a > b, a, b)


@inlined
def _polynomial(coefficients: tuple[float, ...], x: float32) -> float32:
    total = float32(coefficients[0])
    for index in range(1, len(coefficients)):
        total = total * x + float32(coefficients[index])
    return total


@inlined
def log(x: float | float32) -> float32:
    """Splits off a power of two, and sums the series of 2 artanh((m - 1) / (m + 1)) for the rest m."""
    bits = float32(x).view(int32)
    octaves = int32(bits - ROOT_OF_HALF) >> MANTISSA_BITS
    rest = int32(bits - (octaves << MANTISSA_BITS)).view(float32)
    ratio = (rest - float32(1)) / (rest + float32(1))
    return ratio * _polynomial(LOG_SERIES, ratio * ratio) + float32(int32(octaves)) * float32(math.log(2))


@inlined
def exp(x: float | float32) -> np.float64:
    """Splits off a power of two, and sums Taylor's series for the rest."""
    power = minimum(maximum(np.float64(x), -_LARGEST_EXPONENT), _LARGEST_EXPONENT)
    octaves = floor(power * (1 / math.log(2)) + 0.5)
    scale = np.int64((int32(octaves) + _DOUBLE_BIAS) << _DOUBLE_MANTISSA_BITS).view(np.float64)
    return _polynomial(_EXP_SERIES, float32(power - octaves * math.log(2))) * scale


@inlined
def power(base: float, exponent: float) -> np.float64:
    return exp(log(base) * exponent)

"""The standard distributions, written once for all kernels. `xp` is the arithmetic: JAX's, `scalars` or `c_code`.

Each inverts 32 random bits and rises with them, so draws stay paired when parameters change.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Annotated, Any, TypeVar

from jaxteg.kernels.random.gamma_table import REACH, STEPS
from jaxteg.runtime.gpu.c_code import Code

Arithmetic = ModuleType | Code
# The same code runs on JAX's arrays, on Numba's scalars and on the stand-ins that write C++. No one type covers those.
Number = Annotated[Any, "..."]
Bits = Annotated[Any, "..."]  # 32 random ones
Table = Annotated[Any, "entries"]
Function = TypeVar("Function", bound=Callable[..., Number])

# Wichura's PPND7 (Algorithm AS 241, 1988): numerators and denominators, highest power first.
_CENTRE, _CENTRE_ORIGIN, _TAIL_ORIGIN = 0.425, 0.180625, 1.6
_CENTRE_TOP = (59.109374720, 159.29113202, 50.434271938, 3.3871327179)
_CENTRE_BOTTOM = (67.187563600, 78.757757664, 17.895169469, 1.0)
_TAIL_TOP = (0.17023821103, 1.3067284816, 2.7568153900, 1.4234372777)
_TAIL_BOTTOM = (0.0, 0.12021132975, 0.73700164250, 1.0)

# For the logarithm of the loops that are compiled here.
MANTISSA_BITS, ROOT_OF_HALF = 23, 0x3F3504F3  # of a float32; the latter is its bits
LOG_SERIES = tuple(2 / power for power in (9, 7, 5, 3, 1))

CLOSED_FORMS: dict[str, Callable[..., Number]] = {}


def closed_form(draw: Function) -> Function:
    """Register `draw` with all kernels, for the family of the same name. It takes up to two shape parameters."""
    CLOSED_FORMS[draw.__name__] = draw
    return draw


@closed_form
def uniform(xp: Arithmetic, bits: Bits) -> Number:
    return (xp.float32(bits) + xp.float32(0.5)) * xp.float32(2.0**-32)


def upper_tail(xp: Arithmetic, bits: Bits) -> Number:
    """One less the uniform, and precise where that is near one."""
    return uniform(xp, xp.uint32(~bits))


@closed_form
def exponential(xp: Arithmetic, bits: Bits) -> Number:
    return -xp.log(upper_tail(xp, bits))


def _cubic(xp: Arithmetic, factors: tuple[float, ...], x: Number) -> Number:
    cubic, square, linear, constant = factors
    return ((xp.float32(cubic) * x + xp.float32(square)) * x + xp.float32(linear)) * x + xp.float32(constant)


def _normal_quantile(xp: Arithmetic, tail: Number) -> Number:
    """The standard normal quantile of a chance from 1e-11 to one half."""
    offset = tail - xp.float32(0.5)
    near, far = xp.float32(_CENTRE_ORIGIN) - offset * offset, xp.sqrt(-xp.log(tail)) - xp.float32(_TAIL_ORIGIN)
    central = offset * _cubic(xp, _CENTRE_TOP, near) / _cubic(xp, _CENTRE_BOTTOM, near)
    return xp.where(offset >= -_CENTRE, central, -_cubic(xp, _TAIL_TOP, far) / _cubic(xp, _TAIL_BOTTOM, far))


def standard_normal(xp: Arithmetic, bits: Bits) -> Number:
    below, above = uniform(xp, bits), upper_tail(xp, bits)
    tail = _normal_quantile(xp, xp.minimum(below, above))
    return xp.where(below < above, tail, -tail)


@closed_form
def normal(xp: Arithmetic, bits: Bits, mean: Number, sd: Number) -> Number:
    return xp.maximum(mean + sd * standard_normal(xp, bits), xp.float32(0))


@closed_form
def lognormal(xp: Arithmetic, bits: Bits, sd_of_log: Number) -> Number:
    return xp.exp(sd_of_log * (standard_normal(xp, bits) - sd_of_log / xp.float32(2)))


@closed_form
def weibull(xp: Arithmetic, bits: Bits, shape: Number) -> Number:
    return xp.power(xp.maximum(exponential(xp, bits), xp.float32(1e-10)), xp.float32(1) / shape)


@closed_form
def triangular(xp: Arithmetic, bits: Bits, mode: Number) -> Number:
    below, one = uniform(xp, bits), xp.float32(1)
    root = xp.sqrt(xp.where(below < mode, below * mode, upper_tail(xp, bits) * (one - mode)))
    return xp.where(below < mode, root, one - root)


@closed_form
def geometric(xp: Arithmetic, bits: Bits, trials_per_unit: Number) -> Number:
    """An exponential time in whole trials, of which -1 / log(1 - p) make one unit."""
    return xp.floor(exponential(xp, bits) * trials_per_unit) + xp.float32(1)


def gamma(xp: Arithmetic, bits: Bits, table: Table) -> Number:
    """`table` is from `gamma_table`."""
    logit = xp.log(uniform(xp, bits) / upper_tail(xp, bits))
    position = (logit + xp.float32(REACH)) * xp.float32(STEPS / (2 * REACH))
    cell = xp.int32(position)
    left, right = table[cell], table[cell + 1]
    return xp.exp(left + (right - left) * (position - xp.float32(cell)))


def discrete(xp: Arithmetic, bits: Bits, points: Table, later: Table, count: int) -> Number:
    """One of the `points`, by bisection. For each of the first `count`, `later` has the chance of a later point."""
    above, index, step = upper_tail(xp, bits), xp.int32(0), 1
    while 2 * step <= count:
        step *= 2
    while step:
        probe = xp.int32(xp.minimum(index + step, count))
        index = xp.where(above < xp.float32(later[probe - 1]), probe, index)
        step //= 2
    return points[index]


def empirical(xp: Arithmetic, bits: Bits, times: Table, count: Number, resample: Number) -> Number:
    """`times` has `count` entries for each resample. Without resamples there is only number 0."""
    return times[xp.int32(resample * count + bits % count)]


def trace(xp: Arithmetic, index: Number, times: Table, count: Number) -> Number:
    return times[xp.int32(xp.minimum(index, count - xp.uint32(1)))]

"""The standard distributions, written once for all kernels. `xp` is JAX's arithmetic, or that of `scalars`.

Each inverts 32 random bits and rises with them, so draws stay paired when parameters change.
"""

from typing import Any

from jaxteg.engine.random.gamma_table import REACH, STEPS


def uniform(xp: Any, bits: Any) -> Any:
    return (xp.float32(bits) + xp.float32(0.5)) * xp.float32(2.0**-32)


def upper_tail(xp: Any, bits: Any) -> Any:
    """One less the uniform, and precise where that is near one."""
    return uniform(xp, xp.uint32(~bits))


def exponential(xp: Any, bits: Any) -> Any:
    return -xp.log(upper_tail(xp, bits))


def standard_normal(xp: Any, bits: Any) -> Any:
    below, above = uniform(xp, bits), upper_tail(xp, bits)
    tail = xp.ndtri(xp.minimum(below, above))
    return xp.where(below < above, tail, -tail)


def normal(xp: Any, bits: Any, mean: Any, sd: Any) -> Any:
    return xp.maximum(mean + sd * standard_normal(xp, bits), xp.float32(0))


def lognormal(xp: Any, bits: Any, sd_of_log: Any) -> Any:
    return xp.exp(sd_of_log * (standard_normal(xp, bits) - sd_of_log / xp.float32(2)))


def weibull(xp: Any, bits: Any, shape: Any) -> Any:
    return xp.power(xp.maximum(exponential(xp, bits), xp.float32(1e-10)), xp.float32(1) / shape)


def triangular(xp: Any, bits: Any, mode: Any) -> Any:
    below, one = uniform(xp, bits), xp.float32(1)
    root = xp.sqrt(xp.where(below < mode, below * mode, upper_tail(xp, bits) * (one - mode)))
    return xp.where(below < mode, root, one - root)


def geometric(xp: Any, bits: Any, trials_per_unit: Any) -> Any:
    """An exponential time in whole trials, of which -1 / log(1 - p) make one unit."""
    return xp.floor(exponential(xp, bits) * trials_per_unit) + xp.float32(1)


def gamma(xp: Any, bits: Any, table: Any) -> Any:
    """`table` is from `gamma_table`."""
    logit = xp.log(uniform(xp, bits) / upper_tail(xp, bits))
    position = (logit + xp.float32(REACH)) * xp.float32(STEPS / (2 * REACH))
    cell = xp.int32(position)
    left, right = table[cell], table[cell + 1]
    return xp.exp(left + (right - left) * (position - xp.float32(cell)))


def discrete(xp: Any, bits: Any, points: Any, later: Any, count: int) -> Any:
    """Bisects `later`, which has the falling chances of a later point for the first `count` points."""
    above, index, step = upper_tail(xp, bits), xp.int32(0), 1
    while 2 * step <= count:
        step *= 2
    while step:
        trial = xp.int32(xp.minimum(index + step, count))
        index = xp.where(above < xp.float32(later[trial - 1]), trial, index)
        step //= 2
    return points[index]


def empirical(xp: Any, bits: Any, times: Any, count: Any) -> Any:
    return times[xp.int32(bits % count)]


def trace(xp: Any, index: Any, times: Any, count: Any) -> Any:
    return times[xp.int32(xp.minimum(index, count - xp.uint32(1)))]

"""Gamma quantiles by table, since rejection sampling in JAX is some 80 times slower than an exponential.

The table holds the log of the quantile at equal steps of logit(u), where it is nearly straight.
The relative error of a draw is below 2e-5 / min(shape, 1), and below 1e-6 on average for shapes from 0.5.
"""

import functools
from collections.abc import Callable
from typing import Annotated

import numpy as np
from scipy import special

from jaxteg.runtime.deferred import jax, jnp
from jaxteg.runtime.shapes import Array, Operand

STEPS = 2048
REACH = 23.0  # 32-bit uniforms have logits within ±22.9

_LEAST_QUANTILE = 1e-200  # below it, SciPy's quantile is about to underflow
_NUDGE = 1e-4  # of the shape, to either side, for the derivative


@functools.lru_cache(maxsize=1024)
def _log_quantiles(shape: float) -> np.ndarray:
    logit = np.linspace(-REACH, REACH, STEPS + 1)
    tail, lower = special.expit(-abs(logit)), logit < 0
    quantile = np.concatenate([special.gammaincinv(shape, tail[lower]), special.gammainccinv(shape, tail[~lower])])
    tiny = (np.log(tail) + special.gammaln(shape + 1)) / shape  # the limit as the quantile goes to zero
    table = np.where(quantile > _LEAST_QUANTILE, np.log(np.maximum(quantile, _LEAST_QUANTILE)), tiny)
    table[1:-1] -= np.diff(table, 2) / 12  # so that interpolation errs equally on both sides
    return table


def _on_host(shape: Operand | float, slope: bool) -> np.ndarray:
    value = float(shape)
    if slope:
        above, below = _log_quantiles(value * (1 + _NUDGE)), _log_quantiles(value * (1 - _NUDGE))
        return ((above - below) / (2 * _NUDGE * value)).astype(np.float32)
    return _log_quantiles(value).astype(np.float32)


def _called_back(shape: Array, slope: bool) -> Annotated[Array, "steps+1"]:
    result = jax.ShapeDtypeStruct((STEPS + 1,), jnp.float32)
    return jax.pure_callback(functools.partial(_on_host, slope=slope), result, shape, vmap_method="sequential")


@functools.cache
def _traced() -> Callable[..., Array]:
    table = jax.custom_jvp(lambda shape: _called_back(shape, slope=False))
    table.defjvps(lambda step, _, shape: (_called_back(shape, slope=True) * step).astype(jnp.float32))
    return table


def gamma_table(shape: Operand | float) -> Annotated[Operand, "steps+1"]:
    """The table for one shape, which may be traced and differentiated."""
    is_traced = not isinstance(shape, float | np.ndarray | np.generic) and isinstance(shape, jax.core.Tracer)
    return _traced()(shape) if is_traced else _on_host(shape, slope=False)

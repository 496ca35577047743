"""Delays from random bits. Every variate inverts one uniform, so draws stay paired when parameters change."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri

from jaxteg.engine.random.gamma_table import gamma_quantile, gamma_table
from jaxteg.engine.random.streams import Key, named_key, threefry
from jaxteg.model.delays import Delay, Variate
from jaxteg.model.expressions.tree import evaluate


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TermSampler:
    family: str = field(metadata={"static": True})
    key: Key
    scale: Any
    shape: tuple[Any, ...]
    parts: tuple[Sampler, ...]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sampler:
    """A delay with numbers for its expressions and a key for each variate."""

    shift: Any
    terms: tuple[TermSampler, ...]


def sampler(delay: Delay, values: Mapping[str, Any], key: Key, name: str, xp: Any = np) -> Sampler:
    """The sampler of the transition `name`, for one design."""
    terms = []
    for index, term in enumerate(delay.terms):
        stream, variate = f"{name}\0{index}", term.variate
        parts = tuple(sampler(part, values, key, f"{stream}\0{i}", xp) for i, part in enumerate(variate.parts))
        scale = xp.asarray(evaluate(term.scale, values, xp), float)
        terms.append(TermSampler(variate.family, named_key(key, stream), scale, _shape(variate, values, xp), parts))
    return Sampler(xp.asarray(evaluate(delay.shift, values, xp), float), tuple(terms))


def _shape(variate: Variate, values: Mapping[str, Any], xp: Any) -> tuple[Any, ...]:
    shape = tuple(xp.asarray(evaluate(e, values, np if e.is_number else xp)) for e in variate.shape)
    if variate.family == "gamma":
        return (gamma_table(variate.shape[0].value if variate.shape[0].is_number else shape[0]),)
    if variate.family == "discrete":
        points, chances = xp.split(xp.stack(shape), 2)
        # Each threshold is the chance of a later value, so that rare last values keep their precision.
        return points, (xp.cumsum(chances[::-1])[::-1] / chances.sum())[1:]
    if variate.data:
        return _padded(variate), np.uint32(len(variate.data))
    return shape


def _padded(variate: Variate) -> np.ndarray:
    """Tables of like length get one shape, and so share compiled code."""
    size = len(variate.data)
    return np.pad(variate.data, (0, (1 << max(size - 1, 63).bit_length()) - size), mode="edge")


@dataclass(frozen=True)
class Table:
    """`length` values from `offset` on. The event-driven kernel gives each lane an offset of its own."""

    values: Any
    offset: Any
    length: int

    def __getitem__(self, index: Any) -> Any:
        return self.values.at[self.offset + index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _as_table(values: Any) -> Table:
    return values if isinstance(values, Table) else Table(jnp.asarray(values), 0, len(values))


def exponential(bits: Any) -> Any:
    return -jnp.log(_uniform(~bits))


def _uniform(bits: Any) -> Any:
    return (bits.astype(jnp.float32) + 0.5) * 2.0**-32


def _normal(bits: Any) -> Any:
    below, above = _uniform(bits), _uniform(~bits)  # each is precise near its own zero
    tail = ndtri(jnp.minimum(below, above))
    return jnp.where(below < above, tail, -tail)


def _variate(term: TermSampler, index: Any, replication: Any) -> Any:
    """Increasing in the random bits. Continuous variates are float32 at any width of the kernel."""
    bits = threefry(term.key, index, replication)[0]
    if term.family in ("empirical", "trace"):
        times, count = term.shape
        row = lax.rem(bits, count) if term.family == "empirical" else jnp.minimum(index, count - 1)
        return jnp.broadcast_to(_as_table(times)[row.astype(jnp.int32)], bits.shape)
    below, above = _uniform(bits), _uniform(~bits)
    if term.family == "gamma":
        return gamma_quantile(_as_table(term.shape[0]), jnp.log(below / above))
    if term.family == "discrete":
        points, later = map(_as_table, term.shape)
        return _discrete(points, later, above)
    shape = [jnp.asarray(value, jnp.float32) for value in term.shape]
    match term.family:
        case "exponential":
            return exponential(bits)
        case "uniform":
            return below
        case "normal":
            return jnp.maximum(shape[0] + shape[1] * _normal(bits), 0)
        case "lognormal":
            variance = jnp.log1p(shape[0] ** 2)
            return jnp.exp(jnp.sqrt(variance) * _normal(bits) - variance / 2)
        case "weibull":
            return jnp.maximum(exponential(bits), 1e-10) ** (1 / shape[0])
    rising = below < shape[0]  # triangular
    root = jnp.sqrt(jnp.where(rising, below * shape[0], above * (1 - shape[0])))
    return jnp.where(rising, root, 1 - root)


def _discrete(points: Table, later: Table, above: Any) -> Any:
    """Bisect the falling chances of a later value."""
    index = jnp.zeros(above.shape, jnp.int32)
    for bit in reversed(range(later.length.bit_length())):
        trial = jnp.minimum(index + (1 << bit), later.length)
        index = jnp.where(above < later[trial - 1].astype(jnp.float32), trial, index)
    return points[index]


def new_wear(delay: Sampler, replication: Any, dtype: Any, steady: Any) -> tuple[Any, ...]:
    """For each `failing` term: the work left until it fails, its failures so far, and its parts' own wear.

    In a `steady` run a machine starts at a random point of its first uptime, so that replications
    with regular uptimes do not all fail together.
    """
    wear = []
    for term in (term for term in delay.terms if term.family == "failing"):
        work, uptime, _ = term.parts
        failures = jnp.zeros(replication.shape, jnp.uint32)
        left = draw(uptime, (), failures, replication, dtype)[0]
        if [part.family for part in uptime.terms] != ["exponential"]:
            left = left * jnp.where(steady, _uniform(threefry(term.key, failures, replication)[0]), 1)
        wear.append((left, failures, new_wear(work, replication, dtype, steady)))
    return tuple(wear)


def draw(delay: Sampler, wear: tuple[Any, ...], index: Any, replication: Any, dtype: Any) -> tuple[Any, tuple]:
    """The delay of firing `index` (from 0), and the wear after it. A delay that fails is drawn in order."""
    total = jnp.full(jnp.broadcast_shapes(index.shape, replication.shape), delay.shift, dtype)
    worn: list[Any] = []
    for term in delay.terms:
        if term.family == "failing":
            value, state = _with_failures(term, wear[len(worn)], index, replication, dtype)
            worn.append(state)
        else:
            value = _variate(term, index, replication)
        total = total + jnp.asarray(term.scale, dtype) * value.astype(dtype)
    return total, tuple(worn)


def _with_failures(term: TermSampler, wear: Any, index: Any, replication: Any, dtype: Any) -> tuple[Any, Any]:
    """The uptime runs only while the machine works, and the work resumes after each repair."""
    (work, uptime, repair), (left, failures, inner) = term.parts, wear
    duration, inner = draw(work, inner, index, replication, dtype)

    def fail(state: Any) -> Any:
        duration, left, failures = state
        failed = left < 0
        duration += jnp.where(failed, draw(repair, (), failures, replication, dtype)[0], 0)
        failures += failed.astype(jnp.uint32)
        return (duration, left + jnp.where(failed, draw(uptime, (), failures, replication, dtype)[0], 0), failures)

    state = duration, left - duration, failures
    duration, left, failures = lax.while_loop(lambda state: (state[1] < 0).any(), fail, state)
    return duration, (left, failures, inner)

"""A measure as a pure JAX function, for a user's own `jit`, `vmap` and `grad`.

Its values come from the batched kernels, through a callback. Its slopes by counts come from paired runs in the same
batch. Those by real variables come from autodiff through a traced run where there is one, and else from paired runs.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxteg.analysis.event_graphs.working_time import averaged
from jaxteg.kernels.choice import known_deadlocks, make_simulator
from jaxteg.kernels.interface import Meter
from jaxteg.kernels.maxplus.simulator import MaxPlusSimulator
from jaxteg.kernels.maxplus.traced.traced_run import Design, RunLength, TracedRun
from jaxteg.kernels.random.streams import Key, threefry
from jaxteg.model import limits
from jaxteg.model.errors import InputError, shorten, suggest
from jaxteg.model.expressions.ranges import value_range
from jaxteg.model.model import Model, require_model
from jaxteg.model.settings import whole_setting
from jaxteg.model.space.designs import Designs
from jaxteg.runtime.callbacks import called_back
from jaxteg.runtime.deferred import jax, jnp, lax
from jaxteg.runtime.devices import Hardware
from jaxteg.runtime.gpu.cuda import Card
from jaxteg.runtime.shapes import Array
from jaxteg.studies.estimation.estimator import Effort, estimate
from jaxteg.studies.jax_function.interpolation import Interpolation, Points

Values = dict[str, Array]  # of the variables that the user gives
Result = tuple[Array, Values]  # the measure, and its slopes by some variables

_IN_DEADLOCK = {"cycle_time": np.inf, "throughput": 0.0}
_DISCRETE = "discrete", "geometric"
_FLOAT64_RTOL = 1e-9  # a precision for which the kernels take float64


def cycle_time_function(
    model: Model,
    *,
    cycles: int = 1000,
    warmup: int = 100,
    replications: int = 64,
    max_tokens: int | None = None,
    measure: str = "cycle_time",
) -> Callable[[Design, Array], Array]:
    """Make a measure of a net without conflicts a pure JAX function, for your own `jit`, `vmap` and `grad`.

    Args:
        model: What `load` returns.
        cycles: The firings of the output in each replication, after the warm-up.
        warmup: The cycles that are discarded first.
        replications: The independent runs that are averaged.
        max_tokens: The most tokens in any place. By default it is the most that the variables' ranges allow in any one.
        measure: What the function gives, such as `throughput`, `wip` or `40 * throughput - wip`.

    Returns:
        A function of `(design, key)`. The design maps variables to scalars, and any of them may be traced. With
        `jax.random.key(seed)` the value is that of `simulate(seed=seed)`. Counts may be fractional: between whole
        numbers the value is interpolated, so the slope at 2.5 tokens is the paired difference between 2 and 3.

        In a deadlock the cycle time is infinite and the throughput is 0. The value is NaN for a design that is not
        possible, such as one with negative tokens, or with more than `max_tokens` in a place.

    Examples:
        >>> import jax
        >>> mill = {"variables": {"speed": {"min": 1, "max": 4, "real": True}}, "transitions": {"mill": "8 / speed"}}
        >>> cycle_time = jaxteg.cycle_time_function(jaxteg.load(mill), cycles=10, warmup=0)
        >>> slopes = jax.grad(cycle_time)({"speed": 2.0}, jax.random.key(0))
        >>> round(float(slopes["speed"]), 3)
        -2.0
    """
    require_model(model).require_timing()
    if len(model.structures) > 1:
        raise InputError("the pure function takes one structure. Fix the choices with model.with_values(…).")
    if not isinstance(measure, str):
        raise InputError(f"measure is {shorten(measure)}, but must be one measure or expression, such as wip.")
    length = RunLength(
        whole_setting("cycles", cycles, 1, limits.CYCLES // 2),
        whole_setting("warmup", warmup, 0, limits.CYCLES // 2),
        whole_setting("replications", replications, 1, limits.REPLICATIONS),
    )
    if max_tokens is not None:
        max_tokens = whole_setting("max_tokens", max_tokens, 1, limits.TOKENS_IN_PLACE)
    runs = _Runs(model.structures[0], measure, length, max_tokens)
    # JAX remembers in which width it first took an array, so each precision gets its own.
    compiled = functools.cache(lambda _precision: jax.jit(_Differentiable(runs).value))

    def function(design: Design, key: Array) -> Array:
        if not isinstance(design, Mapping):
            raise InputError(f"the design is {shorten(design)}, but must be a dict of variables and their values.")
        for name, value in design.items():
            if name in runs.model.constants:
                raise InputError(f'"{name}" is a constant. Set it with model.with_values(…), or make it a variable.')
            if name not in runs.model.variables:
                raise InputError(f'"{name}" is not a variable. {suggest(name, runs.model.variables)}')
            if isinstance(value, str | None) or np.ndim(value):
                raise InputError(f'"{name}" must be one number. For many designs, use jax.vmap.')
        return compiled(jnp.result_type(float))(dict(design), _words(key))

    return function


def _words(key: Array) -> Key:
    """The two 32-bit words of a seed, from a JAX key. A key of four words is hashed down to two."""
    words = jax.random.key_data(key)
    if words.ndim > 1:
        raise InputError("the function takes one key. For many, use jax.vmap.")
    return (words[0], words[1]) if len(words) == 2 else threefry((words[0], words[1]), words[2], words[3])


class _CallbackHeader(NamedTuple):
    """What the host is told with each design, as JAX's arrays or NumPy's."""

    key_high: Any
    key_low: Any
    uses_autodiff: Any  # if so, paired runs skip the slopes that autodiff gives


class _Runs:
    """The measure at batches of designs, on the host."""

    def __init__(self, model: Model, measure: str, length: RunLength, max_tokens: int | None) -> None:
        if model.runs_out:
            raise InputError("the pure function needs a run that goes on, but this model's run ends. Use simulate.")
        simulator = make_simulator(model, [measure])
        if not isinstance(simulator, MaxPlusSimulator):
            cause = getattr(simulator, "reason", "an inventory is not a net")
            raise InputError(f"{cause}. The pure function is for the max-plus recursion only.", model.source)
        self.simulator, self.model, self.length = simulator, simulator.setup.model, length
        self.measure = self.model.measure_key(measure)
        ranges = model.space.ranges
        allowed = max((value_range(arc.lag, ranges)[1] for arc in simulator.derivation.net.arcs), default=1)
        fixed = max((arc.lag.value for arc in simulator.derivation.net.arcs if arc.lag.is_number), default=1)
        self.most_tokens = max(max_tokens or allowed, fixed)  # may be infinite
        needed_whole = {
            name
            for rule in self.model.rules
            for part in rule.holds.walk()
            if part.op == "whole"
            for name in part.leaves("name")
        }
        self.counts = {name for name in needed_whole if self.model.variables[name].is_whole}
        # A path's own derivative misses what changes by jumps: the failures, the passes, or a discrete draw.
        delays = (transition.delay for transition in averaged(self.model).model.transitions.values())
        jumping = (
            delay
            for delay in delays
            if any(variate.parts or variate.family in _DISCRETE for variate in delay.variates())
        )
        read = {name for delay in jumping for expr in delay.expressions() for name in expr.leaves("name")}
        self.always_paired = self.counts | read  # the variables whose slopes never come from autodiff

    def values_and_slopes(
        self, names: Sequence[str], by: Sequence[str], card: Card | None, arrays: Sequence[np.ndarray]
    ) -> np.ndarray:
        """The host's side of the callback: for each design, the value and then the slopes by the variables in `by`.

        `arrays` has the fields of `_CallbackHeader`, and then the values of `names`.
        """
        flat = [array.ravel() for array in np.broadcast_arrays(*arrays)]
        call, columns = _CallbackHeader(*flat[: len(_CallbackHeader._fields)]), flat[len(_CallbackHeader._fields) :]
        seeds = call.key_high.astype(np.uint64) << np.uint64(32) | call.key_low
        points = np.array(columns, float).reshape(len(names), len(seeds)).T
        needed = np.array([name in self.always_paired for name in by], bool) | ~call.uses_autodiff[:, None]
        is_precise = any(array.dtype == np.float64 for array in arrays)
        results = np.empty((len(seeds), 1 + len(by)))
        for seed in np.unique(seeds).tolist():
            rows, whole_values = seeds == seed, functools.partial(self._whole_values, names, seed, card, is_precise)
            interpolation = Interpolation(whole_values, np.array([name in self.counts for name in names], bool))
            results[rows] = interpolation.values_and_slopes(points[rows], list(map(names.index, by)), needed[rows])
        results[~np.isfinite(results[:, 0]), 1:] = np.nan
        return results.reshape(*np.broadcast_shapes(*(array.shape for array in arrays)), 1 + len(by))

    def _whole_values(
        self, names: Sequence[str], seed: int, card: Card | None, is_precise: bool, points: Points
    ) -> np.ndarray:
        simulator = copy.copy(self.simulator)  # a shallow copy shares the derived recursion
        hardware = Hardware("gpu", card) if card else Hardware("cpu")
        simulator.setup = replace(simulator.setup, seed=seed, hardware=hardware, meter=Meter())
        defaults = {
            name: np.full(len(points), variable.default, float) for name, variable in self.model.variables.items()
        }
        designs = Designs(defaults | dict(zip(names, points.T, strict=True)), len(points))
        rows = np.flatnonzero(np.isfinite(points).all(1) & self.model.is_valid(designs))
        rows = rows[simulator.derivation.net.lags(designs[rows]).max(1, initial=0) <= self.most_tokens]
        values = np.full(len(points), np.nan)
        if len(rows):
            is_dead = known_deadlocks(simulator, designs[rows])
            effort = Effort(*self.length, rtol=_FLOAT64_RTOL if is_precise else None)
            means = estimate(simulator, designs[rows], ~is_dead, effort).measures[self.measure].mean
            values[rows] = np.where(is_dead, _IN_DEADLOCK.get(self.measure, np.nan), means)
        return values


class _Differentiable:
    """The runs as a JAX function with a rule for its derivatives.

    `with_slopes` gives the value and the slopes by some variables from one batch. Its rule calls it again, with the
    variables that move, so that the value in a derivative can itself be differentiated.
    """

    def __init__(self, runs: _Runs) -> None:
        self.runs = runs
        self.with_slopes = jax.custom_jvp(self._called_back, nondiff_argnums=(0,))
        self.with_slopes.defjvp(self._tangents, symbolic_zeros=True)

    def value(self, design: Design, key: Key) -> Array:
        return self.with_slopes((), {name: jnp.asarray(value, float) for name, value in design.items()}, key)[0]

    @functools.cached_property
    def _traced(self) -> TracedRun | None:
        runs = self.runs
        if runs.measure not in _IN_DEADLOCK or not np.isfinite(runs.most_tokens):
            return None
        with jax.ensure_compile_time_eval():
            return TracedRun.of(runs.model, runs.length, int(runs.most_tokens))

    def _uses_autodiff(self, by: Sequence[str], values: Values, key: Key) -> Array:
        """Whether autodiff gives this design's slopes by the real variables in `by`."""
        if set(by) <= self.runs.always_paired or self._traced is None:
            return jnp.array(False)
        values = lax.stop_gradient(values)
        are_whole = [values[name] % 1 == 0 for name in values.keys() & self.runs.counts]
        return self._traced.takes(values, key) & jnp.array(are_whole, bool).all()

    def _called_back(self, by: tuple[str, ...], values: Values, key: Key) -> Result:
        """The value, and the slopes that paired runs give. Those that autodiff gives are 0 here."""
        function = functools.partial(self.runs.values_and_slopes, list(values), by)
        result = jax.ShapeDtypeStruct((1 + len(by),), jnp.result_type(float))
        outputs = called_back(
            function, result, *_CallbackHeader(*key, self._uses_autodiff(by, values, key)), *values.values()
        )
        return outputs[0], dict(zip(by, outputs[1:], strict=True))

    def _tangents(
        self, by: tuple[str, ...], primals: tuple[Values, Key], tangents: tuple[Values, object]
    ) -> tuple[Result, Result]:
        """The JVP rule. In a second derivative `by` has the first's variables, and paired slopes are constants."""
        (values, key), zero = primals, jnp.zeros(())
        moved = {
            name: change
            for name, change in tangents[0].items()
            if not isinstance(change, jax.custom_derivatives.SymbolicZero)
        }
        reals = {name: values[name] for name in moved.keys() - self.runs.always_paired}
        if by and moved.keys() - self.runs.counts and (not reals or self._traced is None):
            raise InputError(
                "these slopes come from paired runs, so they have no second derivatives. Take differences."
            )
        value, slopes = self.with_slopes(tuple(dict.fromkeys((*by, *moved))), values, key)
        tangent = sum((slopes[name] * moved[name] for name in moved), zero)
        if reals and (traced := self._traced):

            def measure(reals: Values) -> Array:
                cycle_time = traced.cycle_time(values | reals, key)
                return cycle_time if self.runs.measure == "cycle_time" else 1 / cycle_time

            def by_autodiff(changes: Values) -> Array:
                return jax.jvp(measure, (reals,), (changes,))[1]

            changes = {name: moved[name] for name in reals}
            tangent += lax.cond(self._uses_autodiff(tuple(reals), values, key), by_autodiff, lambda _: zero, changes)
        return (value, {name: slopes[name] for name in by}), (tangent, dict.fromkeys(by, zero))

"""The cycle time as a pure JAX function, for a user's own `jit`, `vmap` and `grad`."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxteg.analysis.event_graph import EventGraph, event_graph, maxplus_obstacle
from jaxteg.engine.maxplus.batch import Program
from jaxteg.engine.maxplus.recursion import fire
from jaxteg.engine.random.draws import draw_block, unworn
from jaxteg.engine.random.streams import threefry
from jaxteg.engine.runtime.deferred import jax, jnp, lax
from jaxteg.engine.settings import whole_setting
from jaxteg.model import limits
from jaxteg.model.errors import InputError, suggest
from jaxteg.model.expressions.ranges import value_range
from jaxteg.model.expressions.tree import evaluate
from jaxteg.model.model import Model, require_model

_BLOCK = 128  # cycles between rebasings; under `grad` only one block's steps are held at a time
_UNROLLED_NODES = 64


def cycle_time_function(
    model: Model, *, cycles: int = 1000, warmup: int = 100, replications: int = 64, max_tokens: int | None = None
) -> Callable[[Mapping[str, Any], Any], Any]:
    """A pure function `(design, key) -> cycle time` of an event graph.

    `design` maps variables to scalars, which may be traced: tokens and timing parameters alike.
    With `jax.random.key(seed)` the draws are those of `simulate(seed=seed)`. The result is infinite for
    a design that deadlocks, and NaN for one with negative tokens or more than `max_tokens` in a place,
    which defaults to the most that the variables' ranges allow.
    """
    if len(require_model(model).structures) > 1:
        raise InputError("the pure function takes one structure. Fix the choices with model.with_values(…).")
    model = model.structures[0]
    if (obstacle := maxplus_obstacle(model)) is not None:
        raise InputError(f"{obstacle.cause}. The pure function is for the max-plus recursion only.", obstacle.where)
    if model.runs_out:
        raise InputError("the pure function needs a run that goes on, but this model's run ends. Use simulate.")
    cycles, warmup = (
        whole_setting("cycles", cycles, 1, limits.CYCLES // 2),
        whole_setting("warmup", warmup, 0, limits.CYCLES // 2),
    )
    lanes = whole_setting("replications", replications, 1, limits.REPLICATIONS)
    program = Program(event_graph(model).folded(), ())
    ranges = {name: (low, high) for name, low, high in zip(model.variables, *model.space.box, strict=True)}
    lags = np.array([value_range(arc.lag, ranges) for arc in program.graph.arcs], float).reshape(-1, 2)
    if max_tokens is None and not (lags[:, 1] <= limits.TOKENS_IN_PLACE).all():
        raise InputError("the tokens have no upper limit, and arrays need a fixed size. Pass max_tokens.")
    fixed = max((arc.lag.value for arc in program.graph.arcs if arc.lag.is_number), default=1)
    most = (
        lags[:, 1].max(initial=1)
        if max_tokens is None
        else whole_setting("max_tokens", max_tokens, 1, limits.TOKENS_IN_PLACE)
    )
    plan = (
        program.step_plan(np.where(lags[:, :1].T <= 0, 0, 1)) if len(program.graph.nodes) <= _UNROLLED_NODES else None
    )
    order = plan and [firing.node for firing in plan.firings]

    def cycle_time(design: Mapping[str, Any], key: Any) -> Any:
        for name in design.keys() - model.variables.keys():
            raise InputError(f'"{name}" is not a variable. {suggest(name, model.variables)}')
        values = {name: design.get(name, variable.default) for name, variable in model.variables.items()}
        path = _Path(program, values, _words(key), lanes, int(max(most, fixed)), order)
        return path.cycle_time(warmup, cycles)

    return cycle_time


def _words(key: Any) -> tuple[Any, Any]:
    words = jax.random.key_data(key)
    return (words[0], words[1]) if len(words) == 2 else threefry((words[0], words[1]), words[2], words[3])


class _Path:
    """History is an array (nodes, ages, lanes) that shifts by one age each cycle."""

    def __init__(
        self, program: Program, values: Mapping[str, Any], key: Any, lanes: int, most: int, order: list[int] | None
    ) -> None:
        graph = self.graph = program.graph
        self.program, self.dtype = program, jnp.result_type(float)

        def column(expressions: Any) -> Any:
            return jnp.array([evaluate(expr, values, jnp) for expr in expressions], self.dtype)

        lag = jnp.round(lax.stop_gradient(column(arc.lag for arc in graph.arcs))).astype(jnp.int32)
        self.valid, self.lag, self.most = ((lag >= 0) & (lag <= most)).all(), lag.clip(0, most), most
        self.scale, self.shift = (
            column(n.delay.scale for n in graph.nodes),
            column(n.delay.shift for n in graph.nodes),
        )
        self.samplers = program.draws.samplers(values, key, jnp)
        self.replication = jnp.arange(lanes, dtype=jnp.uint32)
        levels = _levels(graph, self.lag)
        self.live, self.order, self.sorted = (levels < len(graph.nodes)).all(), order, jnp.argsort(levels)
        if order is not None:  # a fixed order holds within the variables' ranges only
            position = np.argsort(order)
            self.valid &= ~self.live | ((position[graph.sources] < position[graph.targets]) | (self.lag > 0)).all()

    def cycle_time(self, warmup: int, cycles: int) -> Any:
        history = jnp.zeros((len(self.graph.nodes), self.most, len(self.replication)), self.dtype)
        state = history, unworn(self.samplers, self.replication, True, self.dtype)
        state, _ = self.advance(state, 0, warmup)
        _, elapsed = self.advance(state, warmup, cycles)
        return jnp.where(self.valid, jnp.where(self.live, elapsed / cycles, jnp.inf), jnp.nan)

    def advance(self, state: Any, first: int, cycles: int) -> tuple[Any, Any]:
        """Whole blocks are nested two deep, so that a gradient keeps about the square root of their number."""
        blocks, elapsed = cycles // _BLOCK, 0.0
        inner = max(math.isqrt(blocks), 1)
        pieces = (blocks // inner, inner, _BLOCK), (1, blocks % inner, _BLOCK), (1, 1, cycles % _BLOCK)
        for shape in (shape for shape in pieces if all(shape)):
            starts = jnp.uint32(first) + shape[2] * jnp.arange(shape[0] * shape[1], dtype=jnp.uint32).reshape(shape[:2])
            block = jax.checkpoint(lambda state, start, length=shape[2]: self.block(state, start, length))
            state, times = lax.scan(
                jax.checkpoint(lambda state, row, block=block: lax.scan(block, state, row)), state, starts
            )
            first, elapsed = first + math.prod(shape), elapsed + times.sum()
        return state, elapsed

    def block(self, state: Any, first: Any, length: int) -> tuple[Any, Any]:
        draws, wear = draw_block(self.samplers, state[1], self.replication, first, length, length, self.dtype)
        rows = [self.program.draw_rows.get(node, draws.shape[1]) for node in range(len(self.graph.nodes))]
        delays = jnp.pad(draws, ((0, 0), (0, 1), (0, 0)))[:, np.array(rows)] * self.scale[:, None] + self.shift[:, None]
        step = self.cycle_in_fixed_order if self.order is not None else self.cycle_in_own_order
        history = lax.scan(
            lambda history, delay: (self.shifted(history, step(history, delay)), None), state[0], delays
        )[0]
        offset = history[self.graph.output, 0]
        return (history - offset, wear), offset.mean()

    @staticmethod
    def shifted(history: Any, ends: Any) -> Any:
        return jnp.concatenate([ends[:, None], history[:, :-1]], 1)

    def cycle_in_fixed_order(self, history: Any, delay: Any) -> Any:
        ends: dict[int, Any] = {}
        for node in self.order or ():
            ready = []
            for a in np.flatnonzero(self.graph.targets == node):
                arc = self.graph.arcs[a]
                if arc.lag.is_number:
                    ready.append(history[arc.source, round(arc.lag.value) - 1] if arc.lag.value else ends[arc.source])
                else:
                    past = history[arc.source, jnp.maximum(self.lag[a] - 1, 0)]
                    ready.append(jnp.where(self.lag[a] == 0, ends[arc.source], past) if arc.source in ends else past)
            ends[node] = fire(ready or [history[node, 0]], delay[node])
        return jnp.stack([ends[node] for node in range(len(ends))])

    def cycle_in_own_order(self, history: Any, delay: Any) -> Any:
        graph = self.graph
        feeding = [np.flatnonzero(graph.targets == node) for node in range(len(graph.nodes))]
        # A node without inputs keeps its own last value, through an extra arc.
        arcs = np.array(
            [
                np.resize(own if len(own) else len(graph.arcs) + n, max(map(len, feeding)))
                for n, own in enumerate(feeding)
            ]
        )
        source = jnp.asarray(np.append(graph.sources, range(len(feeding)))[arcs])
        lag = jnp.append(self.lag, jnp.ones(len(feeding), jnp.int32))[arcs]
        past = history[source, jnp.maximum(lag - 1, 0)]

        def fire_node(ends: Any, node: Any) -> tuple[Any, None]:
            ready = jnp.where(lag[node, :, None] == 0, ends[source[node]], past[node])
            return ends.at[node].set(fire(list(ready), delay[node])), None

        return lax.scan(fire_node, jnp.zeros_like(delay), self.sorted)[0]


def _levels(graph: EventGraph, lag: Any) -> Any:
    """The longest chain of empty arcs into each node. On an empty circuit it reaches the number of nodes."""

    def relax(_: Any, level: Any) -> Any:
        return level.at[graph.targets].max(jnp.where(lag == 0, level[graph.sources] + 1, 0))

    return lax.fori_loop(0, len(graph.nodes), relax, jnp.zeros(len(graph.nodes), jnp.int32))

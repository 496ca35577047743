"""A whole run of one design as a JAX `scan`, so that autodiff can go through it.

A node's value comes from `recursion.fire`, on two paths that a new term must both reach. A small net takes `step.step`,
which reads `_JaxOperands`. A large one takes `_Path.step_in_traced_order`, which calls `fire` itself.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import numpy as np

from jaxteg.analysis.event_graphs.event_graph import EventGraph
from jaxteg.analysis.event_graphs.obstacles import has_forks
from jaxteg.analysis.recursion.derivation import Derivation, Refusal
from jaxteg.analysis.recursion.pools import NEVER
from jaxteg.kernels.maxplus.batch import Batch
from jaxteg.kernels.maxplus.draws.slabs import SlabForm, SlabKey, node_delays, traced_rows
from jaxteg.kernels.maxplus.program import Program
from jaxteg.kernels.maxplus.recursion import TRACED, Arithmetic, fire
from jaxteg.kernels.maxplus.step import step
from jaxteg.kernels.maxplus.step_plan import Input, PlannedFiring, StepPlan, step_plan
from jaxteg.kernels.maxplus.traced.rings import row, with_row
from jaxteg.kernels.random.draws import Wears, unworn
from jaxteg.kernels.random.streams import Key
from jaxteg.model.expressions.ranges import value_range
from jaxteg.model.expressions.tree import Expr, evaluate
from jaxteg.model.model import Model
from jaxteg.model.products.in_order import overtakes
from jaxteg.runtime.deferred import jax, jnp, lax
from jaxteg.runtime.shapes import Array, Buffer, Index, Operand, Row, Slab
from jaxteg.runtime.sizes import power_of_two

_BLOCK = 128  # steps between rebasings; under `grad` only one block's steps are held at a time
_UNROLLED_NODES = 64  # the most in a written-out step, which runs two to three times as fast but is slower to compile

Design = Mapping[str, Array | float]
Latest = dict[int, Row]  # by node: the values that are carried from one step to the next
Rings = dict[int, Buffer]  # by node. Their sizes are powers of two, so `row` and `with_row` wrap an index around.
# With a plan, the carried values and the rings. Without, all nodes' past firings, which shift by one age in each step.
_History = tuple[Latest, Rings] | Annotated[Array, "nodes ages lanes"]
_State = tuple[_History, Wears]


class RunLength(NamedTuple):
    cycles: int
    warmup: int
    replications: int


class TracedRun:
    """The cycle time of a net whose arrays have the same shapes in every design."""

    def __init__(self, model: Model, batch: Batch, length: RunLength, most_tokens: int) -> None:
        self.model, self.batch, self.length, program = model, batch, length, batch.program
        ranges = model.space.ranges
        lags = np.array([value_range(arc.lag, ranges) for arc in program.graph.arcs], float).reshape(-1, 2)
        self.longest_lag = int(max(most_tokens, lags[np.isfinite(lags)].max(initial=1)))
        is_small = len(program.graph.nodes) <= _UNROLLED_NODES
        self.plan = step_plan(program, np.where(lags[:, :1].T <= 0, 0, 1)) if is_small else None
        # An unfolded graph has arcs only for the tokens that the variables' ranges allow.
        is_unfolded = any(len(copies) > 1 for copies in program.graph.copies)
        self.bounded = {
            name: ranges[name] for arc in program.net.arcs for name in arc.lag.leaves("name") if is_unfolded
        }

    @classmethod
    def of(cls, model: Model, length: RunLength, most_tokens: int) -> TracedRun | None:
        """The run for a model; None if it routes at random, has no recursion, or a variable sets an array's size.

        Nor is there one for several calendars: a path jumps where one of them pauses, and autodiff would miss that.
        """
        sizes = [transition.servers for transition in model.transitions.values() if overtakes(transition)]
        sizes += [count for place in model.places.values() for _, count in place.sources + place.targets]
        if has_forks(model) or any(size.leaves("name") for size in filter(None, sizes)):
            return None
        batch = _roomiest(model, most_tokens)
        return None if batch is None or batch.program.conversions else cls(model, batch, length, most_tokens)

    def takes(self, design: Design, key: Key) -> Array:
        """Whether the run's arrays and firing order suit this design, whose tokens are rounded."""
        path, values = self._path(design, key), self._values(design)
        inside = [(low <= values[name]) & (values[name] <= high) for name, (low, high) in self.bounded.items()]
        return path.valid & path.live & jnp.array(inside, bool).all()

    def cycle_time(self, design: Design, key: Key) -> Array:
        """The mean cycle time of a design for which `takes` is true."""
        return self._path(design, key).cycle_time(self.length.warmup, self.length.cycles)

    def _values(self, design: Design) -> dict[str, Array | float]:
        return {name: design.get(name, variable.default) for name, variable in self.model.variables.items()}

    def _path(self, design: Design, key: Key) -> _Path:
        values = self.batch.designs[0] | self._values(design)
        return _Path(self.batch, values, key, self.length.replications, self.longest_lag, self.plan)


def _roomiest(model: Model, most_tokens: int) -> Batch | None:
    """The design with the most tokens, which is the likeliest to have enough for its parallel servers."""
    derivation, (low, high) = Derivation(model), model.space.box
    defaults = np.array([variable.default for variable in model.variables.values()])
    counted = [any(name in arc.lag.leaves("name") for arc in derivation.net.arcs) for name in model.variables]
    most = np.where(np.isfinite(high), high, np.maximum(low, most_tokens))
    (derived,) = derivation.derive(model.space.from_points(np.where(counted, most, defaults)), for_all=True)
    return None if isinstance(derived, Refusal) else Batch.of(Program(derived.recursion), derived)


@dataclass
class _JaxOperands:
    """The `Operands` of step `k` of one design without forks, as JAX's arrays. `keep` changes the `rings`."""

    lags: Annotated[Array, "arcs"]
    scales: Annotated[Array, "nodes"]
    shifts: Annotated[Array, "nodes"]
    ahead: Annotated[Operand, "nodes"]  # as in `Batch`
    slab: Annotated[Array, "steps rows lanes"]
    step_in_slab: Index
    k: Index
    rings: Rings
    arithmetic: Arithmetic[Row] = TRACED

    def zero(self) -> Row:
        return jnp.zeros(self.slab.shape[-1], self.slab.dtype)

    def past(self, incoming: Input) -> Row:
        return row(self.rings[incoming.source], self.k - self.lags[incoming.arc])

    def drawn(self, row: int, node: int | None = None) -> Row:
        return self.slab[self.step_in_slab + (0 if node is None else self.ahead[node]), row]

    def scale(self, node: int) -> Row:
        return self.scales[node]

    def shift(self, node: int) -> Row:
        return self.shifts[node]

    def converted(self, firing: PlannedFiring, times: Row) -> Row:
        raise AssertionError("`TracedRun.of` takes no conversions")

    def keep(self, node: int, value: Row, fires: Row | None) -> None:
        self.rings[node] = with_row(self.rings[node], value, self.k)


class _Path:
    """The sample path of one traced design.

    With a `plan`, the step is written out. Without, each design fires its nodes in an order of its own.
    """

    def __init__(
        self, batch: Batch, values: Mapping[str, Any], key: Key, lanes: int, most: int, plan: StepPlan | None
    ) -> None:
        self.batch, self.dtype, program, graph = batch, jnp.result_type(float), batch.program, batch.program.graph

        def column(expressions: Iterable[Expr]) -> Array:
            return jnp.array([evaluate(expr, values, jnp) for expr in expressions], self.dtype)

        def counts(arcs: EventGraph) -> Array:
            return jnp.round(lax.stop_gradient(column(arc.lag for arc in arcs.arcs))).astype(jnp.int32)

        lag = counts(graph)
        self.valid = ((lag >= 0) & (lag <= most)).all() & (counts(program.net) >= 0).all()
        self.most, self.lag, self.plan = most, lag.clip(0, most), plan
        self.scale, self.shift = column(program.scales), column(program.shifts)
        self.samplers = program.draws.samplers(values, key, jnp)
        self.replication = jnp.arange(lanes, dtype=jnp.uint32)
        levels = _levels(graph, self.lag)
        self.live, self.order = (levels < len(graph.nodes)).all(), jnp.argsort(levels)
        if plan is not None:  # its order holds within the variables' ranges only
            position = np.argsort([firing.node for firing in plan.firings])
            self.valid &= ((position[graph.sources] < position[graph.targets]) | (lag > 0)).all()

    def cycle_time(self, warmup: int, cycles: int) -> Array:
        batch = self.batch
        first, last = batch.program.output_at(warmup), batch.program.output_at(warmup + cycles)
        state = self.first_history(), unworn(self.dtype, self.samplers, self.replication, True)
        state, _ = self.advance(state, 0, warmed := batch.steps_to(warmup), first)
        state, elapsed = self.advance(state, warmed, batch.steps_to(warmup + cycles) - warmed, last)
        elapsed += self.latest(state[0], last).mean()  # if it took no step
        return elapsed / cycles

    def first_history(self) -> _History:
        program, lanes = self.batch.program, len(self.replication)
        latest = np.zeros((len(program.graph.nodes), lanes), self.dtype)
        latest[program.begun] = self.batch.initial[0, :, None]
        if self.plan is None:
            return jnp.asarray(latest[:, None].repeat(self.most, 1))
        ring = jnp.zeros((power_of_two(self.most + 1), lanes), self.dtype)
        return {node: jnp.asarray(latest[node]) for node in self.plan.carried}, dict.fromkeys(self.plan.ringed, ring)

    def latest(self, history: _History, node: int) -> Row:
        return history[0][node] if isinstance(history, tuple) else history[node, 0]

    def advance(self, state: _State, first: int, steps: int, output: int) -> tuple[_State, Array]:
        """The state after `steps` steps from step `first`, and the mean time that they took.

        Whole blocks are nested two deep, so that a gradient keeps about the square root of their number.
        """
        size = max(_BLOCK // self.batch.program.stride, 1)
        blocks, elapsed = steps // size, jnp.zeros((), self.dtype)
        inner = max(math.isqrt(blocks), 1)
        pieces = (blocks // inner, inner, size), (1, blocks % inner, size), (1, 1, steps % size)
        for shape in (shape for shape in pieces if all(shape)):
            starts = first + shape[2] * jnp.arange(shape[0] * shape[1], dtype=jnp.int32).reshape(shape[:2])
            block = jax.checkpoint(lambda state, start, length=shape[2]: self.block(state, start, length, output))
            state, times = lax.scan(
                jax.checkpoint(lambda state, firsts, block=block: lax.scan(block, state, firsts)), state, starts
            )
            first, elapsed = first + math.prod(shape), elapsed + times.sum()
        return state, elapsed

    def block(self, state: _State, first: Array, length: int, output: int) -> tuple[_State, Array]:
        """The state after `length` steps from step `first`, rebased to the `output`, and the mean time they took."""
        batch, program = self.batch, self.batch.program
        form = SlabForm.of(batch, (length + batch.margin, program.rows, len(self.replication)), self.dtype)
        slab, wear = traced_rows(
            form, self.samplers, state[1], self.replication, SlabKey(first + batch.first_draw, length)
        )
        history = state[0]
        if isinstance(history, tuple):
            history = self.unrolled(history, slab, first, length)
        else:
            rows = np.array([program.draw_rows.get(node, -1) for node in range(len(program.graph.nodes))])
            delays = node_delays(form, slab, rows, batch.ahead[0], self.scale, self.shift)
            history = lax.scan(self.step_in_traced_order, history, delays)[0]
        offset = self.latest(history, output)
        return (jax.tree.map(lambda times: times - offset, history), wear), offset.mean()

    def unrolled(self, history: tuple[Latest, Rings], slab: Slab, first: Array, length: int) -> tuple[Latest, Rings]:
        plan, design = self.plan, (self.lag, self.scale, self.shift, self.batch.ahead[0])
        assert plan is not None

        def advance(history: tuple[Latest, Rings], i: Index) -> tuple[tuple[Latest, Rings], None]:
            operands = _JaxOperands(*design, slab, i, first + i, dict(history[1]))
            return (step(plan, operands, history[0])[0], operands.rings), None

        return lax.scan(advance, history, jnp.arange(length, dtype=jnp.int32))[0]

    def step_in_traced_order(
        self, history: Annotated[Array, "nodes ages lanes"], delay: Annotated[Array, "nodes lanes"]
    ) -> tuple[Array, None]:
        """One step as a loop over the nodes, in this design's own firing order. It is the body of a `scan`."""
        graph, arcs = self.batch.program.graph, _inputs(self.batch.program.graph)
        source = jnp.asarray(np.append(graph.sources, range(len(graph.nodes)))[arcs])
        lag, has_cap = jnp.append(self.lag, jnp.ones(len(graph.nodes), jnp.int32))[arcs], arcs[:, -1] != arcs[:, 0]
        past = history[source, jnp.maximum(lag - 1, 0)]

        def fire_node(ends: Annotated[Array, "nodes lanes"], node: Array) -> tuple[Array, None]:
            *ready, last = jnp.where(lag[node, :, None] == 0, ends[source[node]], past[node])
            cap = jnp.where(jnp.asarray(has_cap)[node], last, NEVER) if has_cap.any() else None
            return ends.at[node].set(fire(TRACED, ready, delay[node], cap)), None

        latest = lax.scan(fire_node, jnp.zeros_like(delay), self.order)[0]
        return jnp.concatenate([latest[:, None], history[:, :-1]], 1), None


def _inputs(graph: EventGraph) -> np.ndarray:
    """For each node: its input arcs, repeated to one length, and then its cap or else its first input again.

    A node without inputs keeps its own last value, through an arc past the graph's.
    """
    feeding = [arcs or [len(graph.arcs) + node] for node, arcs in enumerate(graph.feeding)]
    width = max(map(len, feeding))
    return np.array([[*np.resize(arcs, width), graph.caps.get(node, arcs[0])] for node, arcs in enumerate(feeding)])


def _levels(graph: EventGraph, lag: Annotated[Array, "arcs"]) -> Array:
    """The longest chain of empty arcs into each node. On an empty circuit it reaches the number of nodes."""

    def relax(_: Index, level: Annotated[Array, "nodes"]) -> Array:
        return level.at[graph.targets].max(jnp.where(lag == 0, level[graph.sources] + 1, 0))

    return lax.fori_loop(0, len(graph.nodes), relax, jnp.zeros(len(graph.nodes), jnp.int32))

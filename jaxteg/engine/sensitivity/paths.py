"""Runs the differentiating kernels for one net, a design and a block of replications at a time."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxteg.analysis.event_graph import Arc, EventGraph, event_graph
from jaxteg.engine.compilation import many_kernels, one_kernel, tuned_jit
from jaxteg.engine.draws import draw_block, start_wear
from jaxteg.engine.interface import Setup
from jaxteg.engine.maxplus.batch import Batch, Program
from jaxteg.engine.maxplus.schedule import power_of_two
from jaxteg.engine.sensitivity import kernels
from jaxteg.engine.streams import seed_key
from jaxteg.model.designs import Designs
from jaxteg.model.expression import ONE, evaluate
from jaxteg.stats.intervals import Sample

LANES = 64
_SLOPES = 64  # per pass; a larger net takes several
_BLOCK = 128


class Window(NamedTuple):
    warmup: int
    cycles: int
    replications: int
    fresh: int = 0


@dataclass
class PathSums:
    """Sums over one design's window. The last axis is the replication; times are in the model's unit."""

    cycles: int
    elapsed: np.ndarray
    slopes: dict[str, np.ndarray]  # by pass: (transitions or variables, …)
    arcs: np.ndarray  # (arcs, 3, …): times it was the latest, its lead then, and idle time

    def per_cycle(self, sums: np.ndarray) -> Sample:
        return Sample.of_ratio(sums, self.cycles)


@functools.cache
def _compiled(block: Callable[..., Any], on_cpu: bool) -> Any:
    return (one_kernel if on_cpu else many_kernels)(block, donate_argnums=0)


_rebased = tuned_jit(kernels.rebased, donate_argnums=(0, 1))


class PathEngine:
    """Passes: `ipa` and `autodiff` give a derivative for each transition, and `variables` one for each of those
    named.
    """

    def __init__(self, setup: Setup, variables: Sequence[str] = ()) -> None:
        self.setup, self.variables = setup, tuple(variables)
        # With a start node of its own, a transition with infinite servers has a past to compare its inputs with.
        unlimited = [name for name, transition in setup.model.transitions.items() if transition.servers is None]
        self.graph = _with_own_past_first(event_graph(setup.model, starts=unlimited))
        self.program = Program(self.graph, ())
        self._delays = tuned_jit(self._node_delays, static_argnums=(7,))
        self._varied = tuned_jit(self._varied_delays, static_argnums=(7,))

    def run(self, designs: Designs, windows: Sequence[Window], passes: Sequence[str]) -> list[PathSums]:
        batch, transitions = Batch.of(self.program, designs), len(self.setup.model.transitions)
        sizes = {name: len(self.variables) if name == "variables" else transitions for name in passes}
        found = [
            PathSums(
                w.cycles,
                np.zeros(w.replications),
                {name: np.zeros((size, w.replications)) for name, size in sizes.items()},
                np.zeros((len(self.graph.arcs), 3, w.replications)),
            )
            for w in windows
        ]
        tasks = [
            (d, first, slope)
            for d, window in enumerate(windows)
            for first in range(0, window.replications, LANES)
            for slope in range(0, max(sizes.values()), _SLOPES)
        ]

        def work(task: tuple[int, int, int], device: Any, check: Callable[[], None]) -> None:
            d, first, slope = task
            parts = {name: min(size - slope, _SLOPES) for name, size in sizes.items() if size > slope}
            self._task(batch[np.array([d])], windows[d], first, slope, parts, found[d], check)

        self.setup.hardware.run(work, tasks)
        return found

    def _task(
        self,
        batch: Batch,
        window: Window,
        first: int,
        slope: int,
        parts: dict[str, int],
        out: PathSums,
        check: Callable[[], None],
    ) -> None:
        dtype, unit = np.dtype(np.float64 if batch.delicate[0] else np.float32), float(batch.unit[0])
        tables, rows = self._tables(batch, slope)
        design, key = batch.designs[0], seed_key(self.setup.seed, window.fresh)
        stacks, lanes = jax.device_put(
            (self.program.draws.samplers(design, key), np.arange(first, first + LANES, dtype=np.uint32))
        )
        wear, count = start_wear(stacks, lanes, True, dtype), min(LANES, window.replications - first)
        states = {}
        for name, size in parts.items():
            slopes = (rows, size if name == "variables" else -(-size // 4) * 4, LANES)
            shapes = [(rows, LANES), slopes, (len(tables.inputs), 3, LANES)] if name == "ipa" else [slopes] * 2
            states[name] = tuple(jnp.zeros(shape, dtype) for shape in shapes)
        blocks = {"ipa": kernels.ipa_block, "autodiff": kernels.shift_block, "variables": kernels.variable_block}
        timing, values = (
            np.stack([batch.scale[0], batch.shift[0]]).astype(dtype),
            {n: float(c[0]) for n, c in batch.designs.columns.items()},
        )
        output, tables, done = tables.sizes[1:], jax.device_put(tables), 0
        for end in (window.warmup, window.warmup + window.cycles):
            totals = {
                name: tuple(jnp.zeros(p.shape[i < 2 :], np.float64) for i, p in enumerate(s))
                for name, s in states.items()
            }
            while done < end:
                check()
                steps = min(_BLOCK, end - done)
                at, counts = (wear, lanes, np.uint32(done), np.int32(steps)), np.array([done, steps], np.int32)
                delays = {}
                if "variables" in parts:
                    directions = np.eye(len(self.variables))[slope : slope + parts["variables"]]
                    delays["variables"], wear = self._varied((values, unit), key, directions, *at, dtype)
                if parts.keys() - {"variables"}:
                    plain, wear = self._delays(stacks, *timing, *at, dtype)
                    delays |= {"ipa": plain, "autodiff": plain}
                for name, state in states.items():
                    state = _compiled(blocks[name], self.setup.hardware.is_cpu)(state, tables, delays[name], counts)[0]
                    latest = np.int32(output[0] + ((done + steps - 1) & output[1]))
                    states[name], totals[name] = jax.block_until_ready(_rebased(state, totals[name], latest))
                done += steps
                self.setup.meter.add(steps * count * len(self.setup.model.transitions))
        columns = slice(first, first + count)
        for name, (elapsed, slopes, *arcs) in jax.device_get(totals).items():
            out.elapsed[columns] = elapsed.reshape(-1, LANES)[0, :count] * unit
            out.slopes[name][slope : slope + parts[name], columns] = slopes[: parts[name], :count] * (
                unit if name == "variables" else 1
            )
            if arcs:
                out.arcs[..., columns] = arcs[0][: len(out.arcs), :, :count] * np.array([1, unit, unit])[:, None]

    def _tables(self, batch: Batch, slope: int) -> tuple[kernels.PathTables, int]:
        graph, lag, order = self.graph, batch.lags[0], batch.orders.orders[0]
        position = np.argsort(order)
        needed = self.program.largest_per_source((lag + (position[graph.sources] < position[graph.targets]))[None])[0]
        size = 1 << np.ceil(np.log2(np.maximum(needed, 1))).astype(int)
        ring, nodes = np.column_stack([np.cumsum(size) - size, size - 1]), np.arange(len(size))
        spans = np.searchsorted(graph.targets, [nodes, nodes + 1]).T
        slopes = np.where(nodes < len(self.setup.model.transitions), nodes - slope, -1)
        parts = np.column_stack([ring, spans, nodes, slopes])[order], np.column_stack([ring[graph.sources], lag])
        padded = [np.pad(part, ((0, power_of_two(len(part)) - len(part)), (0, 0))).astype(np.int32) for part in parts]
        sizes = np.array([len(size), *ring[graph.output]], np.int32)
        return kernels.PathTables(padded[0], padded[1], sizes), max(power_of_two(size.sum()), 64)

    def _node_delays(
        self, stacks: Any, scale: Any, shift: Any, wear: Any, lanes: Any, first: Any, steps: Any, dtype: Any
    ) -> Any:
        """Shape (cycles, nodes, lanes)."""
        draws, wear = draw_block(stacks, wear, lanes, first, steps, _BLOCK, dtype)
        rows = np.array([self.program.draw_rows.get(node, draws.shape[1]) for node in range(len(self.graph.nodes))])
        return jnp.pad(draws, ((0, 0), (0, 1), (0, 0)))[:, rows] * scale[:, None] + shift[:, None], wear

    def _varied_delays(
        self, design: Any, key: Any, directions: Any, wear: Any, lanes: Any, first: Any, steps: Any, dtype: Any
    ) -> Any:
        """The delays and their derivatives, each of shape (cycles, nodes, variables, lanes)."""
        values, unit = design

        def delays(point: Any) -> Any:
            at = values | dict(zip(self.variables, point, strict=True))
            scale, shift = (
                (jnp.array([evaluate(getattr(node.delay, part), at, jnp) for node in self.graph.nodes]) / unit).astype(
                    dtype
                )
                for part in ("scale", "shift")
            )
            return self._node_delays(
                self.program.draws.samplers(at, key, jnp), scale, shift, wear, lanes, first, steps, dtype
            )

        point = jnp.array([values[name] for name in self.variables])
        along = jax.vmap(lambda direction: jax.jvp(delays, (point,), (direction,), has_aux=True), out_axes=(2, 2, 0))
        primal, tangent, worn = along(directions)
        return (primal, tangent), jax.tree.map(lambda leaf: leaf[0], worn)


def _with_own_past_first(graph: EventGraph) -> EventGraph:
    """Arcs in order of target. An immediate node gets a server loop too, which never holds it up."""
    served = {arc.target for arc in graph.arcs if arc.role == "server"}
    own = [Arc(n, n, ONE, "server") for n, node in enumerate(graph.nodes) if n not in served and node.delay.is_zero]
    arcs = sorted([*graph.arcs, *own], key=lambda arc: (arc.target, arc.role != "server"))
    return EventGraph(graph.nodes, tuple(arcs), graph.output, graph.ends, graph.starts)

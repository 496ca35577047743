"""Runs the differentiating kernels for one net, a design and a block of replications at a time."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxteg.analysis.event_graph import event_graph
from jaxteg.engine.interface import Setup
from jaxteg.engine.maxplus.batch import Batch, Program
from jaxteg.engine.random.draws import draw_block, draw_slab, start_wear
from jaxteg.engine.random.streams import seed_key
from jaxteg.engine.runtime.compilation import tuned_jit
from jaxteg.engine.runtime.deferred import jax, jnp
from jaxteg.engine.runtime.sizes import power_of_two
from jaxteg.engine.sensitivity.sweeps import LANES, Sweeps, Window
from jaxteg.engine.sensitivity.tables import path_tables, with_own_past_first
from jaxteg.model.expressions.tree import evaluate
from jaxteg.model.space.designs import Designs
from jaxteg.stats.intervals import Sample

_SLOPES = 64  # per forward pass; a larger net takes several
_TAPED_STEPS = 2**14
_SHORTEST_BLOCK, _LONGEST_BLOCK = 8, 128


@dataclass
class PathSums:
    """Sums over one design's window. The last axis is the replication; times are in the model's unit."""

    cycles: int
    elapsed: np.ndarray
    slopes: dict[str, np.ndarray]  # by pass: (transitions or variables, …)
    arcs: np.ndarray  # (arcs, 3, …): times it was the latest, its lead then, and idle time

    def per_cycle(self, sums: np.ndarray) -> Sample:
        return Sample.of_ratio(sums, self.cycles)


def _padded(per_node: Any, xp: Any = np) -> Any:
    """With at least one spare node, which has no delay."""
    return xp.pad(per_node, (0, 8 - len(per_node) % 8))


def _scaled(draws: Any, rows: Any, scale: Any, shift: Any) -> Any:
    """From standard draws (cycles, rows, lanes) to the nodes' delays (cycles, nodes, lanes)."""
    return draws[:, rows] * scale[:, None] + shift[:, None]


@functools.partial(tuned_jit, static_argnums=4)
def _from_slab(slab: Any, rows: Any, scale: Any, shift: Any, length: int) -> Any:
    return _scaled(slab.reshape(length, -1, LANES), rows, scale, shift)


class PathEngine:
    """Passes: `ipa` and `autodiff` give a derivative for each transition, and `variables` one for each of those
    named.
    """

    def __init__(self, setup: Setup, variables: Sequence[str] = ()) -> None:
        self.setup, self.variables = setup, tuple(variables)
        # With a start node of its own, a transition with infinite servers has a past to compare its inputs with.
        unlimited = [name for name, transition in setup.model.transitions.items() if transition.servers is None]
        self.graph = with_own_past_first(event_graph(setup.model, starts=unlimited))
        self.program = Program(self.graph, ())
        self._draw_rows = _padded(np.array([self.program.draw_rows.get(n, 0) for n in range(len(self.graph.nodes))]))
        self._varied = tuned_jit(self._varied_delays, static_argnums=(0, 1))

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
            (d, first, name, slope)
            for d, window in enumerate(windows)
            for name, size in sizes.items()
            for first in range(0, window.replications, LANES)
            for slope in range(0, size, size if name == "autodiff" else _SLOPES)
        ]

        def work(task: tuple[int, int, str, int], device: Any, check: Callable[[], None]) -> None:
            d = task[0]
            self._task(batch[np.array([d])], windows[d], found[d], check, *task[1:])

        self.setup.hardware.run(work, tasks)
        return found

    def _task(
        self, batch: Batch, window: Window, out: PathSums, check: Callable[[], None], first: int, name: str, slope: int
    ) -> None:
        """One pass for the replications from `first` on, and for the derivatives from `slope` on."""
        dtype, unit = np.dtype(np.float64 if batch.delicate[0] else np.float32), float(batch.unit[0])
        (tables, rows), key = path_tables(batch), seed_key(self.setup.seed, window.fresh)
        stacks, lanes = jax.device_put(
            (self.program.draws.samplers(batch.designs[0], key), np.arange(first, first + LANES, dtype=np.uint32))
        )
        timing = jax.device_put([_padded(part[0]).astype(dtype) for part in (batch.scale, batch.shift)])
        length = int(np.clip(_TAPED_STEPS // len(tables.steps), _SHORTEST_BLOCK, _LONGEST_BLOCK))
        count, slopes = min(LANES, window.replications - first), out.slopes[name]
        columns, width = slice(first, first + count), min(len(slopes) - slope, _SLOPES)

        def report(cycles: int) -> None:
            check()
            self.setup.meter.add(cycles * count * len(self.setup.model.transitions))

        def delays(wear: Any, first: Any, cycles: Any) -> tuple[Any, Any]:
            shape = length, power_of_two(len(self.program.draw_rows)), LANES
            slab, wear = draw_slab(stacks, wear, lanes, first, cycles, shape, dtype)
            return _from_slab(slab, self._draw_rows, *timing, length), wear

        wear = start_wear(stacks, lanes, True, dtype)
        sweeps = Sweeps(tables, rows, dtype, window, length, wear, self.setup.hardware.is_cpu, report)
        if name == "autodiff":
            slopes[:, columns] = sweeps.reverse(delays)[: len(slopes), :count]
            return
        if name == "ipa":
            elapsed, found, arcs = sweeps.ipa(delays, slope, width)
            out.arcs[..., columns] = arcs[: len(out.arcs), :, :count] * np.array([1, unit, unit])[:, None]
        else:
            values = {name: float(column[0]) for name, column in batch.designs.columns.items()}
            directions = np.eye(len(slopes))[slope : slope + width]
            varied = functools.partial(self._varied, length, dtype, (values, unit, key, lanes), directions)
            elapsed, found = sweeps.variables(varied, width)
            found *= unit
        out.elapsed[columns], slopes[slope : slope + width, columns] = elapsed[:count] * unit, found[:, :count]

    def _varied_delays(
        self, length: int, dtype: Any, design: Any, directions: Any, wear: Any, first: Any, cycles: Any
    ) -> Any:
        """The delays and their derivatives, each of shape (cycles, nodes, variables, lanes); and the wear."""
        values, unit, key, lanes = design

        def delays(point: Any) -> Any:
            at = values | dict(zip(self.variables, point, strict=True))
            scale, shift = (
                _padded(jnp.array([evaluate(getattr(n.delay, part), at, jnp) for n in self.graph.nodes]), jnp)
                for part in ("scale", "shift")
            )
            stacks = self.program.draws.samplers(at, key, jnp)
            draws, worn = draw_block(stacks, wear, lanes, first, cycles, length, dtype)
            draws = draws if stacks else jnp.zeros((length, 1, LANES), dtype)
            return _scaled(draws, self._draw_rows, (scale / unit).astype(dtype), (shift / unit).astype(dtype)), worn

        point = jnp.array([values[name] for name in self.variables])
        along = jax.vmap(lambda direction: jax.jvp(delays, (point,), (direction,), has_aux=True), out_axes=(2, 2, 0))
        primal, tangent, worn = along(directions)
        return (primal, tangent), jax.tree.map(lambda leaf: leaf[0], worn)

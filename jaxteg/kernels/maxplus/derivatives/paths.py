"""Runs the differentiating kernels for one net, a design and a block of replications at a time."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from jaxteg.analysis.recursion.derivation import Derivation, Refusal
from jaxteg.kernels.interface import Setup
from jaxteg.kernels.maxplus.batch import Batch
from jaxteg.kernels.maxplus.derivatives.passes import LANES, Passes, Window
from jaxteg.kernels.maxplus.derivatives.tables import BlockDelays, PathLayout
from jaxteg.kernels.maxplus.draws.slabs import SlabForm, SlabKey, Slabs, Stream, node_delays, traced_rows
from jaxteg.kernels.maxplus.program import Program
from jaxteg.kernels.random.draws import Wears
from jaxteg.kernels.random.streams import Key, seed_key
from jaxteg.model.errors import InputError
from jaxteg.model.expressions.tree import evaluate
from jaxteg.model.rounding import ceil_div
from jaxteg.model.space.designs import Designs, describe
from jaxteg.runtime.compilation import tuned_jit
from jaxteg.runtime.deferred import jax, jnp
from jaxteg.runtime.devices import cpus
from jaxteg.runtime.shapes import Array, Device, DType, Index, Operand, Replications, Slab
from jaxteg.runtime.sizes import power_of_two
from jaxteg.stats.intervals import Sample

_SLOPES = 64  # per forward pass; a larger net takes several
_NODE_STEP = 8  # the number of nodes is padded to a multiple of it, so that nets of like size share their kernels
_KEPT_PROGRAMS = 64
_TAPED_STEPS = 2**14
_SHORTEST_BLOCK, _LONGEST_BLOCK = 8, 128
_FIRINGS_A_SECOND = 5e7  # nominally, in each pass
_SECONDS, _SECONDS_UNSETTLED = 5, 1  # for all passes over one design
_SHARE_OF_TIME_LEFT = 0.3
_FEWEST_CYCLES = 32


@dataclass
class PathSums:
    """Sums over one design's window. The last axis is the replication; times are in the model's unit."""

    cycles: int
    elapsed: np.ndarray
    slopes: dict[str, np.ndarray]  # by pass: (transitions or variables, …)
    arcs: np.ndarray  # (arcs of the net, 3, …): how often it was the latest input, by how much; idle time

    def per_cycle(self, sums: np.ndarray) -> Sample:
        return Sample.of_ratio(sums, self.cycles)


class _Nodes(NamedTuple):
    """What sets the timing of each node of a layout, and of at least one spare node, which has no delay."""

    rows: Annotated[Operand, "nodes"]
    ahead: Annotated[Operand, "nodes"]
    scale: Annotated[Operand, "nodes"]
    shift: Annotated[Operand, "nodes"]
    strands: Annotated[Operand, "nodes"]
    offsets: Annotated[Operand, "nodes"]

    @classmethod
    def of(cls, batch: Batch, layout: PathLayout, dtype: DType) -> _Nodes:
        program, like = batch.program, layout.like
        in_slab = [program.draw_rows.get(n, 0) for n in range(len(program.graph.nodes))], batch.ahead[0]
        timing = (part[0].astype(dtype) for part in (batch.scale, batch.shift))
        turns = np.array([program.graph.nodes[n].strand for n in like]), batch.offsets[0, like].astype(np.int64)
        size = (len(like) // _NODE_STEP + 1) * _NODE_STEP
        return cls(*(np.pad(part, (0, size - len(part))) for part in (*in_slab, *timing, *turns)))


def _turns(form: SlabForm, nodes: _Nodes, block: SlabKey, done: Index) -> Annotated[Array, "steps nodes lanes"] | None:
    """Whether each node fires, in each step of a block. `done` is the steps before it."""
    if block.routes is not None and block.earlier is not None:
        waits = (nodes.offsets[:, None] - block.earlier[nodes.strands]).clip(0)
        return block.routes.turns[:, nodes.strands] * (block.routes.fired[:, nodes.strands] >= waits)
    if form.margin is None:
        return None
    begun = done + np.arange(form.shape[0] - form.margin)[:, None] >= nodes.offsets
    return jnp.broadcast_to(begun[..., None], (*begun.shape, LANES)).astype(form.dtype)


@functools.partial(tuned_jit, static_argnums=0)
def _timing(form: SlabForm, slab: Slab, nodes: _Nodes, block: SlabKey, done: Index) -> BlockDelays:
    delays = node_delays(form, slab, nodes.rows, nodes.ahead, nodes.scale, nodes.shift)
    return BlockDelays(delays, _turns(form, nodes, block, done))


class PathEngine:
    """Makes passes over sample paths.

    The passes `ipa` and `autodiff` give a derivative for each transition, and `variables` one for each of those named.
    """

    def __init__(self, setup: Setup, variables: Sequence[str] = ()) -> None:
        self.setup, self.variables = setup, tuple(variables)
        # With a start node of its own, a transition with infinite servers has a past to compare its inputs with.
        unlimited = [name for name, transition in setup.model.transitions.items() if transition.servers is None]
        self.derivation = Derivation(setup.model, starts=unlimited, purpose="paths")
        self.graph = self.derivation.net
        self._program = functools.lru_cache(_KEPT_PROGRAMS)(Program)
        self._varied = tuned_jit(self._varied_timing, static_argnums=(0, 1))

    def _batch(self, design: Designs) -> Batch:
        (derived,) = self.derivation.derive(design)
        if isinstance(derived, Refusal):
            cause = f"at {describe(design[0])} there are no derivatives along a path, since {derived.cause}"
            raise InputError(
                f"{cause}. Compare designs with simulate, or use --method greedy.", self.setup.model.source
            )
        return Batch.of(self._program(derived.recursion), derived)

    def affordable(self, window: Window) -> Window:
        """The window, cut if the passes would take long: first in replications and cycles, and then in warm-up."""
        transitions, time_left = len(self.setup.model.transitions), self.setup.meter.deadline.seconds_left
        passes = 1 + ceil_div(transitions, _SLOPES) + ceil_div(len(self.variables), _SLOPES)
        a_second = _FIRINGS_A_SECOND / (LANES * transitions * passes)  # cycles of one block of replications
        most = a_second * min(_SECONDS, _SHARE_OF_TIME_LEFT * time_left)
        if ceil_div(window.replications, LANES) * (window.warmup + window.cycles) <= most:
            return window
        if most >= 2 * window.warmup + _FEWEST_CYCLES:
            return Window(window.warmup, min(window.cycles, int(most) - window.warmup), LANES)
        half = max(int(min(most, a_second * _SECONDS_UNSETTLED)) // 2, _FEWEST_CYCLES)
        return Window(min(half, window.warmup), half, LANES)

    def run(self, designs: Designs, windows: Sequence[Window], passes: Sequence[str]) -> list[PathSums]:
        batches = [self._batch(designs[d : d + 1]) for d in range(len(designs))]
        transitions = self.setup.model.transitions
        owners = {name: index for index, name in enumerate(transitions)}
        layouts = [PathLayout(batch, owners) for batch in batches]
        sizes = {name: len(self.variables if name == "variables" else transitions) for name in passes}
        sums = [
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

        def work(task: tuple[int, int, str, int], device: Device, check: Callable[[], None]) -> None:
            d, first, name, slope = task
            on_path = self._passes(batches[d], layouts[d], windows[d], first, device, check)
            self._pass(on_path, sums[d], slice(first, min(first + LANES, windows[d].replications)), name, slope)

        cpus().run(work, tasks)
        return sums

    def _passes(
        self, batch: Batch, layout: PathLayout, window: Window, first: int, device: Device, check: Callable[[], None]
    ) -> Passes:
        """The `Passes` of one design, for the block of replications that begins at `first`."""
        program, key = batch.program, seed_key(self.setup.seed, window.substream)
        length = int(np.clip(_TAPED_STEPS // len(layout.tables.steps), _SHORTEST_BLOCK, _LONGEST_BLOCK))
        shape = length + batch.margin, power_of_two(program.rows), LANES
        form = SlabForm.of(batch, shape, np.float64 if batch.delicate[0] else np.float32)
        stacks, lanes = program.draws.samplers(batch.designs[0], key), np.arange(first, first + LANES, dtype=np.uint32)
        firings = min(LANES, window.replications - first) * len(program.outputs) * len(self.setup.model.transitions)

        def report(steps: int) -> None:
            check()
            self.setup.meter.add(steps * firings)

        return Passes(layout, Slabs(batch, 0, key, stacks, lanes, form, device), window, length, report)

    def _pass(self, passes: Passes, out: PathSums, columns: slice, name: str, slope: int) -> None:
        """Make the pass `name`, and write the derivatives from number `slope` on into these `columns` of `out`."""
        slabs, layout, batch = passes.slabs, passes.layout, passes.slabs.batch
        nodes, unit = jax.device_put(_Nodes.of(batch, layout, slabs.form.dtype)), float(batch.unit[0])
        count, slopes = columns.stop - columns.start, out.slopes[name]
        width, values = min(len(slopes) - slope, _SLOPES), {n: float(v[0]) for n, v in batch.designs.columns.items()}

        def timings(block: SlabKey, stream: Stream) -> tuple[BlockDelays, Stream]:
            done = np.int32(0) if block.routes else block.first - np.int32(batch.first_draw)
            if name != "variables":
                slab, stream = slabs.drawn(block, stream)
                return _timing(slabs.form, slab, nodes, block, done), stream
            design = values, unit, seed_key(self.setup.seed, passes.window.substream), slabs.replication
            directions = np.eye(len(slopes))[slope : slope + width]
            timing, wear = self._varied(batch.program, slabs.form, design, directions, nodes, stream.wear, block, done)
            return timing, stream._replace(wear=wear)

        if name == "autodiff":
            shares, owned = passes.reverse(timings), np.flatnonzero(layout.owners >= 0)
            np.add.at(slopes[:, columns], layout.owners[owned], shares[owned, :count])
            return
        if name == "ipa":
            elapsed, derivatives, inputs = passes.ipa(timings, slope, width)
            if not slope:
                origins = self._origins(batch, layout)
                arc_sums = inputs[np.flatnonzero(origins >= 0), :, :count] * np.array([1, unit, unit])[:, None]
                np.add.at(out.arcs[..., columns], origins[origins >= 0], arc_sums)
        else:
            elapsed, derivatives = passes.variables(timings, width)
            derivatives *= unit
        out.elapsed[columns], slopes[slope : slope + width, columns] = elapsed[:count] * unit, derivatives[:, :count]

    def _origins(self, batch: Batch, layout: PathLayout) -> np.ndarray:
        """For each input in the layout, the place or room of the net that it stands for; -1 for any other."""
        known = {(arc.role, arc.name): a for a, arc in enumerate(self.graph.arcs) if arc.role in ("place", "room")}
        origins = [known.get((arc.role, arc.name), -1) for arc in batch.program.graph.arcs]
        return np.array([*origins, -1])[layout.arcs]

    def _varied_timing(
        self,
        program: Program,
        form: SlabForm,
        design: tuple[dict[str, float], float, Key, Replications],
        directions: Annotated[Array, "directions variables"],
        nodes: _Nodes,
        wear: Wears,
        block: SlabKey,
        done: Index,
    ) -> tuple[BlockDelays, Wears]:
        """A block's delays with their derivatives in these `directions`, and the work left until each failure."""
        values, unit, key, lanes = design

        def delays(point: Annotated[Array, "variables"]) -> tuple[Array, Wears]:
            at = values | dict(zip(self.variables, point, strict=True))
            scale, shift = (
                (jnp.array([evaluate(expr, at, jnp) for expr in expressions]) / unit).astype(form.dtype)
                for expressions in (program.scales, program.shifts)
            )
            scale, shift = (jnp.pad(per_node, (0, len(nodes.rows) - len(per_node))) for per_node in (scale, shift))
            slab, worn = traced_rows(form, program.draws.samplers(at, key, jnp), wear, lanes, block)
            scale = scale.at[np.array(list(program.gates), int)].set(1)  # a gate's has no unit
            return node_delays(form, slab, nodes.rows, nodes.ahead, scale, shift), worn

        point = jnp.array([values[name] for name in self.variables])
        along = jax.vmap(lambda direction: jax.jvp(delays, (point,), (direction,), has_aux=True), out_axes=(2, 2, 0))
        primal, tangent, worn = along(directions)
        return BlockDelays(primal, _turns(form, nodes, block, done), tangent), jax.tree.map(lambda leaf: leaf[0], worn)

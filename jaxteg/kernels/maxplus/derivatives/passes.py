"""The passes over one design's sample paths, a block of cycles at a time, in memory that a long run does not grow."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Annotated, NamedTuple, TypeVar

import numpy as np

from jaxteg.kernels.maxplus.derivatives.autodiff import operands, plain_block, reverse_block, variable_block
from jaxteg.kernels.maxplus.derivatives.ipa import ipa_block
from jaxteg.kernels.maxplus.derivatives.tables import (
    BlockDelays,
    PathCall,
    PathFeatures,
    PathLayout,
    PathTables,
    ring_row,
)
from jaxteg.kernels.maxplus.draws.slabs import SlabKey, Slabs, Stream
from jaxteg.kernels.maxplus.traced.rings import row
from jaxteg.runtime.compilation import Jitted, one_kernel, tuned_jit
from jaxteg.runtime.deferred import jax, jnp
from jaxteg.runtime.shapes import Array, Buffer, DType, Index, Row

Carried = TypeVar("Carried")

LANES = 64
_SLOPE_STEP = 4  # the derivatives are padded to a multiple of it, so that few kernels are compiled
CHECKPOINT_BYTES = 2**25  # at each level of the reverse pass

Timings = Callable[[SlabKey, Stream], tuple[BlockDelays, Stream]]


class Window(NamedTuple):
    warmup: int
    cycles: int
    replications: int
    substream: int = 0


class _Stretch(NamedTuple):
    """The steps of one block, and the cycles towards which they go."""

    first: int
    steps: int
    goal: int


@functools.cache
def _compiled(block: Callable[..., Carried], features: PathFeatures) -> Jitted:
    def kernel(state: Carried, tables: PathTables, inputs: object, span: Annotated[Array, "5"]) -> Carried:
        return block(features, state, tables, inputs, PathCall(*span))

    return one_kernel(kernel, donate_argnums=0)


@functools.partial(tuned_jit, donate_argnums=0)
def _rebased(times: Buffer, output: Index) -> tuple[Buffer, Row]:
    """The times less the output's time, which keeps them precise; and the output's time."""
    return times - row(times, output), row(times, output)


class Passes:
    """The passes over one block of replications. All cut the run alike and round alike, so they meet the same ties."""

    def __init__(
        self, layout: PathLayout, slabs: Slabs, window: Window, length: int, report: Callable[[int], None]
    ) -> None:
        """`length` is the most steps in a block, and `report` is told of the steps just made."""
        self.layout, self.slabs, self.window, self.length, self.report = layout, slabs, window, length, report
        self._on_device, self._start = jax.device_put(layout.tables), slabs.first(steady=True)
        self._blocks = self._cut_into_blocks()
        self._warming = sum(block.goal == window.warmup for block in self._blocks)  # the blocks of the warm-up

    def _cut_into_blocks(self) -> list[_Stretch]:
        """The run's blocks, one of which ends the warm-up. With forks they depend on routing, which is drawn first."""
        stretches, stream, done = list[_Stretch](), self._start, 0
        for goal in filter(None, (self.window.warmup, self.window.warmup + self.window.cycles)):
            while not stretches or stretches[-1].goal != goal or not self.slabs.has_made(stream, done, goal):
                block, stream = self.slabs.block(stream, done, goal, self.length)
                stretches.append(_Stretch(done, int(block.steps), goal))
                done += int(block.steps)
        return stretches

    def _output(self, block: int) -> np.int32:
        """The row of the output's last firing in the block."""
        first, steps, goal = self._blocks[block]
        return np.int32(ring_row(self.layout.rings[self.slabs.batch.program.output_at(goal)], first + steps - 1))

    def _call(
        self, kernel: Callable[..., Carried], state: Carried, inputs: object, block: int, slope: int = 0
    ) -> Carried:
        span = np.array(PathCall(*self._blocks[block][:2], *self.layout.sizes, slope), np.int32)
        compiled = _compiled(kernel, self.layout.features)
        return jax.block_until_ready(compiled(state, self._on_device, inputs, span)[0])

    def _timing(self, timings: Timings, stream: Stream, block: int) -> tuple[BlockDelays, Stream]:
        first, steps, goal = self._blocks[block]
        self.report(steps)
        return timings(*self.slabs.block(stream, first, goal, self.length))

    def _zeros(self, *shape: int, dtype: DType | None = None) -> Array:
        return jax.device_put(np.zeros((*shape, LANES), dtype or self.slabs.form.dtype), may_alias=False)

    def _first_ends(self, *variables: int) -> Array:
        ends, batch = np.zeros((self.layout.rows, *variables, LANES), self.slabs.form.dtype), self.slabs.batch
        for node, (value,) in zip(batch.program.begun, batch.initial.T, strict=True):
            ends[ring_row(self.layout.rings[node], -1)] = value
        return jax.device_put(ends, may_alias=False)

    def ipa(self, timings: Timings, first: int, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Over the window: the time, its derivatives for `count` transitions from `first` on, and the inputs' sums."""
        most = sum(self._blocks[-1][:2]) * np.bincount(self.layout.owners + 1)[1:].max()  # firings of one transition
        padded = math.ceil(count / _SLOPE_STEP) * _SLOPE_STEP
        slopes = self._zeros(self.layout.rows, padded, dtype=np.uint16 if most < 2**16 else np.uint32)
        ends, stream, inputs = self._first_ends(), self._start, len(self.layout.tables.inputs)
        elapsed, arcs, before = np.zeros(LANES), np.zeros((3, inputs, LANES)), np.zeros(1)
        for block in range(len(self._blocks)):
            timing, stream = self._timing(timings, stream, block)
            state = ends, slopes, tuple(self._zeros(inputs) for _ in arcs)
            ends, slopes, sums = self._call(ipa_block, state, timing, block, first)
            ends, gained = _rebased(ends, self._output(block))
            if block >= self._warming:
                elapsed += gained
                arcs += np.array(sums)
            elif block == self._warming - 1:
                before = np.array(slopes)[self._output(block)] + 0.0
        return elapsed, (np.asarray(slopes)[self._output(-1)] - before)[:count], arcs.swapaxes(0, 1)

    def variables(self, timings: Timings, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Over the window: the time, and its derivatives in the `count` directions that the delays come with."""
        state, stream = (self._first_ends(count), self._zeros(self.layout.rows, count)), self._start
        totals = np.zeros((2, count, LANES))
        for block in range(len(self._blocks)):
            timing, stream = self._timing(timings, stream, block)
            state = self._call(variable_block, state, timing, block)
            state, gained = zip(*(_rebased(part, self._output(block)) for part in state), strict=True)
            totals += np.array(gained) * (block >= self._warming)
        return totals[0, 0], totals[1]

    def reverse(self, timings: Timings) -> np.ndarray:
        """The derivative of the window's time by a constant added to each node's delay.

        The tapes hold only the latest block. The run is first made straight through, saving its state at as many points
        as fit in CHECKPOINT_BYTES, and then each stretch between them is treated alike, the last one first.
        """
        layout, last = self.layout, len(self._blocks) - 1
        tapes = tuple(self._zeros(self.length * len(layout.tables.steps)) for _ in operands(layout.features))
        adjoint = self._zeros(layout.rows), self._zeros(2 * len(layout.tables.nodes), dtype=np.float64)
        most = max(CHECKPOINT_BYTES // adjoint[0].nbytes, 2)
        pending = [(range(last + 1), self._first_ends(), self._start)]
        while pending:
            blocks, ends, stream = pending.pop()
            if len(blocks) > 1:
                stride = math.ceil(len(blocks) / most)
                for start in range(0, len(blocks), stride):
                    pending.append((blocks[start : start + stride], jnp.copy(ends), stream))
                    for block in blocks[start : start + stride] if start + stride < len(blocks) else ():
                        timing, stream = self._timing(timings, stream, block)
                        ends, tapes = self._call(plain_block, (ends, tapes), timing, block)
                        ends = _rebased(ends, self._output(block))[0]
                continue
            (block,) = blocks
            timing = self._timing(timings, stream, block)[0]
            tapes = self._call(plain_block, (ends, tapes), timing, block)[1]
            if seed := {last: 1, self._warming - 1: -1}.get(block):
                cotangents = np.array(adjoint[0])
                cotangents[self._output(block)] += seed
                adjoint = jax.device_put(cotangents, may_alias=False), adjoint[1]
            adjoint = self._call(reverse_block, adjoint, (tapes, timing.turns), block)
        return np.asarray(adjoint[1])

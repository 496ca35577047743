"""The passes over one design's sample paths, a block of cycles at a time, in memory that a long run does not grow."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxteg.engine.maxplus.rings import row
from jaxteg.engine.runtime.compilation import many_kernels, one_kernel, tuned_jit
from jaxteg.engine.runtime.deferred import jax, jnp
from jaxteg.engine.sensitivity.autodiff import plain_block, reverse_block, variable_block
from jaxteg.engine.sensitivity.ipa import ipa_block
from jaxteg.engine.sensitivity.tables import PathTables, ring_row

LANES = 64
CHECKPOINT_BYTES = 2**25  # at each level of the reverse pass

Delays = Callable[[Any, np.uint32, np.int32], tuple[Any, Any]]  # from wear, first cycle and cycles; with the new wear


class Window(NamedTuple):
    warmup: int
    cycles: int
    replications: int
    fresh: int = 0


@functools.cache
def _compiled(block: Callable[..., Any], on_cpu: bool) -> Any:
    return (one_kernel if on_cpu else many_kernels)(block, donate_argnums=0)


@functools.partial(tuned_jit, donate_argnums=0)
def _rebased(times: Any, output: Any) -> tuple[Any, Any]:
    """The times less the output's, which keeps them precise, and the output's."""
    return times - row(times, output), row(times, output)


@dataclass(frozen=True)
class Sweeps:
    """All passes cut the run into the same blocks and round alike, so they meet the same ties."""

    tables: PathTables
    rows: int
    dtype: np.dtype
    window: Window
    length: int  # of a block
    wear: Any  # at the start
    on_cpu: bool
    report: Callable[[int], None]  # takes the cycles just done

    @functools.cached_property
    def _on_device(self) -> PathTables:
        return jax.device_put(self.tables)

    @property
    def _warming(self) -> int:
        return -(-self.window.warmup // self.length)

    @property
    def _blocks(self) -> range:
        return range(self._warming + -(-self.window.cycles // self.length))

    def _span(self, block: int) -> tuple[int, int]:
        """A block's first cycle, and how many it has. The warm-up ends with a block."""
        warmup, cycles = self.window[:2]
        if block < self._warming:
            return block * self.length, min(self.length, warmup - block * self.length)
        done = (block - self._warming) * self.length
        return warmup + done, min(self.length, cycles - done)

    def _output(self, block: int) -> np.int32:
        """The row of the output's last firing in the block."""
        return np.int32(ring_row(self.tables.sizes[2:], sum(self._span(block)) - 1))

    def _call(self, kernel: Callable[..., Any], state: Any, given: Any, block: int, slope: int = 0) -> Any:
        counts = np.array([*self._span(block), slope], np.int32)
        return jax.block_until_ready(_compiled(kernel, self.on_cpu)(state, self._on_device, given, counts)[0])

    def _advance(
        self, kernel: Callable[..., Any], state: Any, wear: Any, delays: Delays, block: int, slope: int = 0
    ) -> tuple[Any, Any]:
        first, cycles = self._span(block)
        drawn, wear = delays(wear, np.uint32(first), np.int32(cycles))
        self.report(cycles)
        return self._call(kernel, state, drawn, block, slope), wear

    def _zeros(self, *shape: int, dtype: Any = None) -> Any:
        return jax.device_put(np.zeros((*shape, LANES), dtype or self.dtype), may_alias=False)

    def ipa(self, delays: Delays, first: int, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Over the window: the time, its derivatives for `count` transitions from `first` on, and the inputs' sums."""
        narrow = self.window.warmup + self.window.cycles < 2**16  # no count can pass the number of cycles
        slopes = self._zeros(self.rows, -(-count // 4) * 4, dtype=np.uint16 if narrow else np.uint32)
        ends, wear, inputs = self._zeros(self.rows), self.wear, len(self.tables.inputs)
        elapsed, arcs, before = np.zeros(LANES), np.zeros((3, inputs, LANES)), np.zeros(1)
        for block in self._blocks:
            state = ends, slopes, tuple(self._zeros(inputs) for _ in arcs)
            (ends, slopes, sums), wear = self._advance(ipa_block, state, wear, delays, block, first)
            ends, gained = _rebased(ends, self._output(block))
            if block >= self._warming:
                elapsed += gained
                arcs += np.array(sums)
            elif block == self._warming - 1:
                before = np.array(slopes)[self._output(block)] + 0.0
        return elapsed, (np.asarray(slopes)[self._output(self._blocks[-1])] - before)[:count], arcs.swapaxes(0, 1)

    def variables(self, delays: Delays, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Over the window: the time, and its derivatives in the `count` directions that the `delays` come with."""
        state, wear = tuple(self._zeros(self.rows, count) for _ in range(2)), self.wear
        totals = np.zeros((2, count, LANES))
        for block in self._blocks:
            state, wear = self._advance(variable_block, state, wear, delays, block)
            state, gained = zip(*(_rebased(part, self._output(block)) for part in state), strict=True)
            totals += np.array(gained) * (block >= self._warming)
        return totals[0, 0], totals[1]

    def reverse(self, delays: Delays) -> np.ndarray:
        """The derivative of the window's time by a constant added to each node's delay.

        The tapes hold only the latest block. The run is first made straight through, saving its state at so many points
        as fit in CHECKPOINT_BYTES, and then each stretch between them is treated alike, the last one first.
        """
        tapes = tuple(self._zeros(self.length * len(self.tables.steps)) for _ in range(2))
        adjoint = self._zeros(self.rows), self._zeros(2 * len(self.tables.nodes), dtype=np.float64)
        most = max(CHECKPOINT_BYTES // adjoint[0].nbytes, 2)
        pending = [(self._blocks, self._zeros(self.rows), self.wear)]
        while pending:
            blocks, ends, wear = pending.pop()
            if len(blocks) > 1:
                stride = -(-len(blocks) // most)
                for start in range(0, len(blocks), stride):
                    pending.append((blocks[start : start + stride], jnp.copy(ends), wear))
                    for block in blocks[start : start + stride] if start + stride < len(blocks) else ():
                        (ends, tapes), wear = self._advance(plain_block, (ends, tapes), wear, delays, block)
                        ends = _rebased(ends, self._output(block))[0]
                continue
            (block,) = blocks
            tapes = self._advance(plain_block, (ends, tapes), wear, delays, block)[0][1]
            if seed := {self._blocks[-1]: 1, self._warming - 1: -1}.get(block):
                cotangents = np.array(adjoint[0])
                cotangents[self._output(block)] += seed
                adjoint = jax.device_put(cotangents, may_alias=False), adjoint[1]
            adjoint = self._call(reverse_block, adjoint, tapes, block)
        return np.asarray(adjoint[1])

"""A *slab* holds all that is random in a block of steps, for a kernel to read. Its shape is (steps * rows, lanes).

A step's rows are the draws of the delays, stack by stack (`random/draws.py`). In a net with forks a row for each strand
follows, which is 1 where the strand has a turn, and then a row with the delay of each gate (`routing_rule.py`).
"""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np

from jaxteg.kernels.maxplus.batch import Batch
from jaxteg.kernels.maxplus.draws.routing import (
    ForkChoices,
    Odds,
    RoutingState,
    first_routing_state,
    next_routes,
    odds_of,
    routing_plan,
)
from jaxteg.kernels.maxplus.traced.rings import repeat, row
from jaxteg.kernels.random.draws import Stacks, Wears, consecutive_firings, draw_stacks, start_wear, thinned
from jaxteg.kernels.random.samplers import Firings
from jaxteg.kernels.random.streams import Key
from jaxteg.model.rounding import ceil_div
from jaxteg.runtime.compilation import KeptJit, one_kernel, stored
from jaxteg.runtime.deferred import jax, jnp
from jaxteg.runtime.shapes import Array, Buffer, Device, DType, Index, Operand, Replications, Slab


class SlabForm(NamedTuple):
    """All that the compiled code which draws a slab depends on."""

    shape: tuple[int, int, int]  # steps, rows per step, lanes
    dtype: np.dtype
    repeats: tuple[int, ...]  # of each stack, as in `DrawPlan`
    periods: tuple[int, ...]
    margin: int | None  # the steps that are drawn only to look ahead; None if no node runs behind the others
    strands: tuple[tuple[int, ...], ...]  # with forks, the strand of each delay of each stack

    @classmethod
    def of(cls, batch: Batch, shape: tuple[int, int, int], dtype: DType) -> SlabForm:
        program, nodes = batch.program, batch.program.graph.nodes
        strands = tuple(tuple(nodes[node].strand for node in stack) for stack in program.stacked if program.forks)
        margin = batch.margin if program.recursion.is_staggered else None
        return cls(shape, np.dtype(dtype), program.draws.repeats, program.draws.periods, margin, strands)


class Stream(NamedTuple):
    """The state that the draws carry from one slab to the next. The last axis of each array is the replication."""

    wear: Wears
    routing: RoutingState | None = None
    counts: Annotated[np.ndarray, "strands replications"] | None = None  # with forks, each strand's turns so far


def first_stream(
    batch: Batch, stacks: Stacks, odds: Odds | None, replication: Replications, dtype: DType, steady: bool
) -> Stream:
    """The stream at the start of a run. A net with forks has `odds`."""
    has_wear = any(variate.fails or variate.mix for delay in batch.program.standards for variate in delay.variates())
    wear = start_wear(dtype, stacks, replication, np.bool_(steady)) if has_wear else ((),) * len(stacks)
    if odds is None:
        return Stream(wear)
    counts = np.zeros((batch.program.forks.strands, len(replication)), np.int64)
    return Stream(wear, first_routing_state(routing_plan(batch), odds, replication), counts)


class SlabKey(NamedTuple):
    """What a slab depends on besides the samplers and the wear."""

    first: Index  # its first step, in a net without forks
    steps: Index  # by which the run moves on; the slab may have room for more
    routes: ForkChoices | None = None  # this and the following fields are for a net with forks
    offsets: tuple[Annotated[Operand, "delays"], ...] = ()  # by stack: the turns by which each delay lags its strand
    earlier: Annotated[Operand, "strands replications"] | None = None  # each strand's turns before the slab
    fork_offset: Index = np.int64(0)  # the turns by which the first fork lags the first strand


def _firings(form: SlabForm, block: SlabKey) -> list[Firings]:
    """Each stack's firings in the block. With forks, a delay fires in its strand's turns, once past its offset."""
    if block.routes is None or block.earlier is None:
        return [
            consecutive_firings(jnp.asarray(block.first), block.steps, form.shape[0], repeats, form.margin)
            for repeats in form.repeats
        ]
    firings = []
    for strands, offsets in zip(map(np.array, form.strands), block.offsets, strict=True):
        next_firing, fired = block.earlier[strands] - offsets[:, None], block.routes.fired[:, strands]
        happens = (block.routes.turns[:, strands] != 0) & (fired >= (-next_firing).clip(0).astype(jnp.int32))
        number = next_firing.astype(jnp.uint32) + fired.astype(jnp.uint32)
        routed = (block.earlier[0] - block.fork_offset + block.routes.fired[:, :1]).astype(jnp.uint32)
        parts = jnp.where(strands[:, None] > 0, routed, number) if strands.any() else None
        firings.append(Firings(number, happens, block.steps, block.steps, parts))
    return firings


def _pieces(
    form: SlabForm, stacks: Stacks, wear: Wears, replication: Replications, block: SlabKey
) -> tuple[list[Array], Wears]:
    """The slab's rows before they are joined: each stack's draws, then any turns and gates; and the new wear."""
    firings = list(map(thinned, form.periods, _firings(form, block)))
    pieces, wear = draw_stacks(stacks, wear, replication, firings, form.shape[0], form.dtype)
    routes = () if block.routes is None else (block.routes.turns, block.routes.gates)
    return [*pieces, *map(jnp.asarray, routes)], wear


def traced_rows(
    form: SlabForm, stacks: Stacks, wear: Wears, replication: Replications, block: SlabKey
) -> tuple[Annotated[Array, "steps rows replications"], Wears]:
    """A slab that can be differentiated, not flattened and with a last row of zeros; and the wear after it."""
    pieces, wear = _pieces(form, stacks, wear, replication, block)
    return jnp.concatenate([*pieces, jnp.zeros((form.shape[0], 1, len(replication)), form.dtype)], 1), wear


def node_delays(
    form: SlabForm,
    slab: Slab,
    rows: Annotated[Operand, "nodes"],
    ahead: Annotated[Operand, "nodes"],
    scale: Annotated[Operand, "nodes"],
    shift: Annotated[Operand, "nodes"],
) -> Annotated[Array, "steps nodes replications"]:
    """The delay of each node in each step, for one design.

    A node reads the slab in its entry of `rows`, `ahead` steps further on, and scales and shifts that draw.
    """
    block = slab.reshape(form.shape[0], -1, slab.shape[-1])
    drawn = block[np.arange(len(block) - form.margin)[:, None] + ahead, rows] if form.margin else block[:, rows]
    return drawn * scale[:, None] + shift[:, None]


def _slab_of(
    form: SlabForm, stacks: Stacks, wear: Wears, replication: Replications, block: SlabKey
) -> tuple[Slab, Wears]:
    """A slab and the wear after it. Spare rows are zero, and spare lanes repeat the replications."""
    length, rows, lanes = form.shape
    pieces, wear = _pieces(form, stacks, wear, replication, block)
    spare = rows - sum(piece.shape[1] for piece in pieces)
    if len(pieces) > 1 or spare:  # fused with the joining, the hash would be scalar code
        pieces = [
            *(stored(piece) for piece in pieces if piece.size),
            jnp.zeros((length, spare, len(replication)), form.dtype),
        ]
    joined = jnp.tile(jnp.concatenate(pieces, 1), (1, 1, ceil_div(lanes, len(replication))))
    return joined[:, :, :lanes].reshape(-1, lanes), wear


def _tangent_of(
    form: SlabForm, stacks: Stacks, tangent: Stacks, wear: Wears, replication: Replications, block: SlabKey
) -> Slab:
    """The derivative of a slab, as the samplers' numbers move along the `tangent`."""

    def slab_at(distance: Array) -> Slab:
        def moved(number: Array, change: Array) -> Array:
            is_real = jnp.issubdtype(number.dtype, jnp.floating)
            return number + (distance * change).astype(number.dtype) if is_real else number

        return _slab_of(form, jax.tree.map(moved, stacks, tangent), wear, replication, block)[0]

    return jax.jvp(slab_at, (jnp.zeros(()),), (jnp.ones(()),))[1]


_slab, _tangent = KeptJit(_slab_of, static=1), KeptJit(_tangent_of, static=1)


class Slabs:
    """Draws the slabs of the designs that share the draws of one `design`, in some replications on one device."""

    def __init__(
        self,
        batch: Batch,
        design: int,
        key: Key,
        stacks: Stacks,
        replication: Replications,
        form: SlabForm,
        device: Device,
    ) -> None:
        program, self.batch, self.form = batch.program, batch, form
        self._slab, self.numbers = _slab.for_shapes(), np.ascontiguousarray(replication)
        self._add = _add.for_shapes()
        self.stacks, self.replication = jax.device_put((stacks, replication), device)
        if program.forks:
            offsets = tuple(batch.offsets[design, nodes].astype(np.int64) for nodes in program.stacked)
            self.plan, self.output_offset = routing_plan(batch), int(batch.output_offsets[design])
            self.odds, self.offsets = odds_of(batch, design, key), jax.device_put(offsets, device)

    def first(self, steady: bool) -> Stream:
        odds = self.odds if self.batch.program.forks else None
        return first_stream(self.batch, self.stacks, odds, self.numbers, self.form.dtype, steady)

    def _turns_to_go(self, stream: Stream, cycles: int) -> np.ndarray:
        """With forks: the turns of the output's strand that each replication still needs to make `cycles`."""
        assert stream.counts is not None
        goal = cycles * self.batch.program.output_period + self.output_offset if cycles else 0
        return goal - stream.counts[self.plan.output]

    def has_made(self, stream: Stream, done: int, cycles: int) -> bool:
        """Whether the run has made its `cycles`, after the steps that are `done`."""
        if self.batch.program.forks:
            return not self._turns_to_go(stream, cycles).any()
        return done >= self.batch.steps_to(cycles)

    def block(self, stream: Stream, done: int, cycles: int, most: int) -> tuple[SlabKey, Stream]:
        """The key of the next slab, of at most `most` steps towards `cycles`, and the stream routed that far."""
        if not self.batch.program.forks:
            steps = min(self.batch.steps_to(cycles) - done, most)
            return SlabKey(np.int32(self.batch.first_draw + done), np.int32(steps)), stream
        wanted, shape = self._turns_to_go(stream, cycles).clip(max=most), (self.form.shape[0], self.form.dtype)
        assert stream.routing is not None and stream.counts is not None
        routing, turns, routes = next_routes(
            self.plan, shape, stream.routing, self.odds, self.numbers, stream.counts, wanted, most
        )
        block = SlabKey(np.int32(0), turns[0].max(), routes, self.offsets, stream.counts, self.odds.offsets[0])
        return block, Stream(stream.wear, routing, stream.counts + turns)

    def drawn(self, block: SlabKey, stream: Stream) -> tuple[Slab, Stream]:
        """The slab with this key, and the stream with the wear after it."""
        slab, wear = self._slab(self.form, self.stacks, stream.wear, self.replication, block)
        return slab, stream._replace(wear=wear)

    def tangent(self, block: SlabKey, stream: Stream, tangent: Stacks) -> Slab:
        return _tangent(self.form, self.stacks, tangent, stream.wear, self.replication, block)

    def added(self, totals: Buffer, slab: Slab, steps: int) -> Buffer:
        """The `totals` of each row, with the slab's first `steps` added."""
        return self._add(totals, slab, np.int32(steps))[0]


def _add_steps(totals: Buffer, slab: Slab, steps: Index) -> Buffer:
    block = slab.reshape(-1, *totals.shape)
    return repeat(steps, lambda k, sums: sums + row(block, k), totals)


_add = KeptJit(_add_steps, jit=one_kernel, donate_argnums=0)

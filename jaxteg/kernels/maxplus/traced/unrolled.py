"""The written-out step on JAX's arrays: for the wide layout, and for the pure function."""

from collections.abc import Callable
from dataclasses import dataclass

from jaxteg.kernels.maxplus.recursion import TRACED, Arithmetic
from jaxteg.kernels.maxplus.step import StepTables, step
from jaxteg.kernels.maxplus.step_plan import Input, PlannedFiring, StepPlan
from jaxteg.kernels.maxplus.traced.rings import (
    KernelCall,
    Lanes,
    TracedState,
    added,
    kept_in_step,
    past,
    recorded,
    repeat,
    row,
    with_row,
)
from jaxteg.runtime.deferred import jax, jnp
from jaxteg.runtime.shapes import Array, Buffer, Index, Row, Slab

_UNROLL = 8  # steps per iteration of the loop

Latest = dict[int, Row]  # by node: the values that are carried from one step to the next
Rings = dict[int, Buffer]  # by node
_Summing = tuple[Latest, Rings, tuple[Row, ...], Array | None]  # with each pair's total, and the records


@dataclass
class _JaxOperands:
    """The `Operands` of a step, as JAX's arrays."""

    lanes: Lanes
    design: StepTables
    k: Index
    slab_row: Callable[[int, Index], Row]
    rings: Rings
    any_row: Row
    arithmetic: Arithmetic[Row] = TRACED

    def zero(self) -> Row:
        return jnp.zeros_like(self.any_row)

    def past(self, incoming: Input) -> Row:
        design = self.design
        further = None if design.further is None else design.further[incoming.arc]
        place = design.base[incoming.source], design.mask[incoming.source]
        return past(self.lanes, self.rings[incoming.source], *place, self.k - design.lag[incoming.arc], further)

    def drawn(self, row: int, node: int | None = None) -> Row:
        return self.slab_row(row, 0 if node is None or self.design.ahead is None else self.design.ahead[node])

    def scale(self, node: int) -> Row:
        return self.design.scale[node]

    def shift(self, node: int) -> Row:
        return self.design.shift[node]

    def keep(self, firing: PlannedFiring, value: Row, fires: Row | None) -> Row:
        design, node, k = self.design, firing.node, self.k
        base, mask = design.base[node], design.mask[node]
        ring = with_row(self.rings[node], value, base + (k & mask))
        if fires is not None and design.depth is not None:
            ring = kept_in_step(ring, base, mask, design.depth[node], k, fires)
        self.rings[node] = ring
        return row(self.rings[node], design.base_again[node] + (k & mask)) if firing.read_back else value


def traced_step(
    plan: StepPlan,
    lanes: Lanes,
    design: StepTables,
    k: Index,
    slab_row: Callable[[int, Index], Row],
    state: tuple[Latest, Rings],
) -> tuple[Latest, Rings, list[Row]]:
    """One step: from the carried values and the rings to their next values, with each pair's difference.

    `slab_row(row, ahead)` gives a row of the draws of the step that lies `ahead` steps further on.
    """
    last, rings = state
    operands = _JaxOperands(lanes, design, k, slab_row, dict(rings), last[plan.output])
    last, stays = step(plan, operands, last)
    return last, operands.rings, stays


def advance(
    plan: StepPlan, lanes: Lanes, state: TracedState, tables: StepTables, draws: Slab, call: KernelCall
) -> TracedState:
    """Take the one group through the steps of a call. `state` is the buffers, the float64 sums and the records."""
    (shared, *buffers), sums, records = state
    by_step, group = draws.reshape(-1, plan.draws, draws.shape[-1]), jnp.int32(0)
    design = jax.tree.map(lambda table: table[0], tables)
    rings = dict(zip(plan.ringed, buffers, strict=True))
    last = {
        node: row(rings.get(node, shared), design.base[node] + ((call.first - 1) & design.mask[node]))
        for node in plan.carried
    }

    def summed_step(i: Index, state: _Summing) -> _Summing:
        def slab_row(index: int, ahead: Index) -> Row:
            return row(by_step, i + ahead)[index]

        last, rings, totals, records = state
        last, rings, stays = traced_step(plan, lanes, design, call.first + i, slab_row, (last, rings))
        for index, stay in enumerate(stays[: plan.recorded]):
            assert records is not None
            records = recorded(records, stay, group, i * plan.recorded + index)
        return last, rings, tuple(total + stay for total, stay in zip(totals, stays, strict=True)), records

    totals = (jnp.zeros_like(last[plan.output]),) * len(plan.pairs)
    last, rings, totals, records = repeat(call.steps, summed_step, (last, rings, totals, records), _UNROLL)
    offset = jnp.where(call.rebases, last[plan.output], 0)  # it keeps the times small, and so precise
    rings = {node: ring - offset for node, ring in rings.items()}
    for node in plan.carried:
        if node not in rings:
            shared = with_row(shared, last[node] - offset, design.base[node])
    return (shared, *(rings[node] for node in plan.ringed)), added(sums, jnp.stack([offset, *totals]), group), records

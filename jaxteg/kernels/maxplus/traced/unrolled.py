"""The written-out step on JAX's arrays, which the pure function differentiates. It takes no net with forks."""

from collections.abc import Callable
from dataclasses import dataclass

from jaxteg.kernels.maxplus.recursion import TRACED, Arithmetic
from jaxteg.kernels.maxplus.step import StepTables, step
from jaxteg.kernels.maxplus.step_plan import Input, PlannedFiring, StepPlan
from jaxteg.kernels.maxplus.traced.rings import (
    past,
    row,
    with_row,
)
from jaxteg.runtime.deferred import jnp
from jaxteg.runtime.shapes import Buffer, Index, Row

Latest = dict[int, Row]  # by node: the values that are carried from one step to the next
Rings = dict[int, Buffer]  # by node


@dataclass
class _JaxOperands:
    """The `Operands` of a step, as JAX's arrays."""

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
        place = design.base[incoming.source], design.mask[incoming.source]
        return past(self.rings[incoming.source], *place, self.k - design.lag[incoming.arc], None)

    def drawn(self, row: int, node: int | None = None) -> Row:
        return self.slab_row(row, 0 if node is None or self.design.ahead is None else self.design.ahead[node])

    def scale(self, node: int) -> Row:
        return self.design.scale[node]

    def shift(self, node: int) -> Row:
        return self.design.shift[node]

    def keep(self, firing: PlannedFiring, value: Row, fires: Row | None) -> Row:
        design, node, k = self.design, firing.node, self.k
        base, mask = design.base[node], design.mask[node]
        self.rings[node] = with_row(self.rings[node], value, base + (k & mask))
        return row(self.rings[node], design.base_again[node] + (k & mask)) if firing.read_back else value


def traced_step(
    plan: StepPlan,
    design: StepTables,
    k: Index,
    slab_row: Callable[[int, Index], Row],
    state: tuple[Latest, Rings],
) -> tuple[Latest, Rings, list[Row]]:
    """One step: from the carried values and the rings to their next values, with each pair's difference.

    `slab_row(row, ahead)` gives a row of the draws of the step that lies `ahead` steps further on.
    """
    last, rings = state
    operands = _JaxOperands(design, k, slab_row, dict(rings), last[plan.output])
    last, stays = step(plan, operands, last)
    return last, operands.rings, stays

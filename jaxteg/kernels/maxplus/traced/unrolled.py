"""The written-out step on JAX's arrays, which the pure function differentiates. It takes no net with forks."""

from collections import Counter
from dataclasses import dataclass
from typing import Annotated

from jaxteg.kernels.maxplus.recursion import TRACED, Arithmetic
from jaxteg.kernels.maxplus.step_plan import Input, StepPlan
from jaxteg.kernels.maxplus.traced.rings import row, with_row
from jaxteg.runtime.deferred import jnp
from jaxteg.runtime.shapes import Array, Buffer, Index, Operand, Row

Latest = dict[int, Row]  # by node: the values that are carried from one step to the next
Rings = dict[int, Buffer]  # by node. Their sizes are powers of two, so `row` and `with_row` wrap an index around.


@dataclass
class JaxOperands:
    """The `Operands` of step `k` of one design, as JAX's arrays. `keep` changes the `rings`."""

    plan: StepPlan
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

    def keep(self, node: int, value: Row, fires: Row | None) -> Row:
        self.rings[node] = with_row(self.rings[node], value, self.k)
        return row(self.rings[node], self.k) if node in self.plan.read_back else value


def updating_in_place(plan: StepPlan) -> StepPlan:
    """The plan, changed so that XLA can update all history in place.

    XLA copies a whole buffer unless every read of its old contents is known to come before the write.
    So as many arcs as possible run forward and read after the write; each arc that is left runs backward
    against a path of forward arcs, which orders its read before the write. A value that several nodes
    need is stored, or XLA would compute it again inside each of them.
    """
    readers = Counter(
        incoming.source for firing in plan.firings for incoming in firing.inputs if incoming.kind == "now"
    )
    ringed, copied = set(plan.ringed), set()
    carried = {*plan.carried, *(node for node, count in readers.items() if count > 1 and node not in ringed)}
    fused: dict[int, set[Input]] = {}  # what each node reads, through the nodes that are computed inside it
    for node, inputs, draw, turn in plan.firings:
        inner = [incoming for incoming in inputs if incoming.kind == "now" and incoming.source not in carried | ringed]
        fused[node] = set(inputs).difference(inner).union(*(fused[incoming.source] for incoming in inner))
        rings_read = {incoming.source for incoming in fused[node] if incoming.kind == "ring"}
        if node in rings_read:
            carried.add(node)
        elif node in carried and rings_read and turn is None and len(fused[node]) + (draw is not None) == 1:
            copied.add(node)  # XLA would repeat so cheap a read in each reader, unless they read it back
    return plan._replace(
        carried=tuple(sorted(carried)), ringed=tuple(sorted(ringed | copied)), read_back=(*(ringed - carried), *copied)
    )

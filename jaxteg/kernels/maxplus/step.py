"""One step of a small net, written out node by node, for any way of keeping its numbers."""

from collections.abc import Mapping
from typing import Annotated, NamedTuple, Protocol

from jaxteg.kernels.maxplus.recursion import Arithmetic, Times, fire
from jaxteg.kernels.maxplus.step_plan import Input, PlannedFiring, StepPlan
from jaxteg.runtime.shapes import Operand


class StepTables(NamedTuple):
    """A written-out step's tables for one chunk. A group is the designs that run side by side in one set of lanes.

    In the shapes, `...` is the lanes if they differ.
    """

    base: Annotated[Operand, "groups nodes"]  # the first row of each ring
    # Equal to `base`. But XLA cannot tell, so it reads a written row back.
    base_again: Annotated[Operand, "groups nodes"]
    mask: Annotated[Operand, "groups nodes"]  # each ring's size less 1
    lag: Annotated[Operand, "groups arcs"]  # the least in the group
    further: Annotated[Operand, "groups arcs lanes"] | None  # the rest of the lag, if lanes differ
    scale: Annotated[Operand, "groups nodes ..."]
    shift: Annotated[Operand, "groups nodes ..."]
    # The steps by which each node's draws lie further on in the slab, if those differ.
    ahead: Annotated[Operand, "groups nodes"] | None
    depth: Annotated[Operand, "groups nodes"] | None  # with forks: the firings that each ring must keep


class Operands(Protocol[Times]):
    """What one step of one group reads and writes."""

    @property
    def arithmetic(self) -> Arithmetic[Times]: ...

    def zero(self) -> Times: ...

    def past(self, incoming: Input) -> Times:
        """The value of an input, from the ring of its source."""

    def drawn(self, row: int, node: int | None = None) -> Times:
        """A row of the slab: in this step, or as far ahead as the draws of the `node` lie."""

    def scale(self, node: int) -> Times: ...

    def shift(self, node: int) -> Times: ...

    def keep(self, firing: PlannedFiring, value: Times, fires: Times | None) -> Times:
        """Put the value in the node's ring, and return it for the later nodes."""


def step(plan: StepPlan, operands: Operands[Times], last: Mapping[int, Times]) -> tuple[dict[int, Times], list[Times]]:
    """Fire every node once. Returns the new values of the nodes in `last`, and each pair's stay."""
    now: dict[int, Times] = {}

    def ready(incoming: Input) -> Times:
        if incoming.kind == "ring":
            return operands.past(incoming)
        return now[incoming.source] if incoming.kind == "now" else last[incoming.source]

    def delay(firing: PlannedFiring) -> Times | None:
        shift = operands.shift(firing.node) if firing.shifted else None
        if firing.draw is None:
            return shift
        scaled = operands.drawn(firing.draw, firing.node) * operands.scale(firing.node)
        return scaled if shift is None else scaled + shift

    def stay(left: int, came: int, turn: int | None) -> Times:
        return now[left] - now[came] if turn is None else (now[left] - now[came]) * operands.drawn(turn)

    for firing in plan.firings:
        node, cap = firing.node, next((ready(incoming) for incoming in firing.inputs if incoming.caps), None)
        fires = None if firing.turn is None or node not in last else operands.drawn(firing.turn)
        inputs = [ready(incoming) for incoming in firing.inputs if not incoming.caps] or [operands.zero()]
        value = fire(operands.arithmetic, inputs, delay(firing), cap, fires, last.get(node))
        now[node] = operands.keep(firing, value, fires) if node in plan.ringed else value
    return {node: now[node] for node in last}, [stay(*pair) for pair in plan.pairs]

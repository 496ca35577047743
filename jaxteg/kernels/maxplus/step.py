"""One step of a small net, written out node by node, for any way of keeping its numbers."""

from collections.abc import Mapping
from functools import partial
from typing import Protocol

from jaxteg.kernels.maxplus.recursion import Arithmetic, Times, fire
from jaxteg.kernels.maxplus.step_plan import Input, PlannedFiring, StepPlan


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

    def converted(self, firing: PlannedFiring, times: Times) -> Times:
        """The times after the firing's conversion."""

    def keep(self, node: int, value: Times, fires: Times | None) -> None:
        """Put the value in the node's ring. With forks, `fires` is 0 in the lanes where the node has no turn."""


def step(plan: StepPlan, operands: Operands[Times], last: Mapping[int, Times]) -> tuple[dict[int, Times], list[Times]]:
    """Fire every node once. Returns the new values of the nodes in `last`, and each pair's stay."""
    now: dict[int, Times] = {}

    def ready(incoming: Input) -> Times:
        if incoming.kind == "ring":
            return operands.past(incoming)
        return now[incoming.source] if incoming.kind == "now" else last[incoming.source]

    def delay(firing: PlannedFiring) -> Times | None:
        shift = operands.shift(firing.node) if firing.node in plan.shifted else None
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
        convert = None if firing.conversion is None else partial(operands.converted, firing)
        now[node] = fire(operands.arithmetic, inputs, delay(firing), cap, fires, last.get(node), convert)
        if node in plan.ringed:
            operands.keep(node, now[node], fires)
    return {node: now[node] for node in last}, [stay(*pair) for pair in plan.pairs]

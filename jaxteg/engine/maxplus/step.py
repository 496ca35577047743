"""One step of a small net, written out node by node, for any way of keeping its numbers."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol, TypeVar

from jaxteg.engine.maxplus.recursion import Arithmetic, fire
from jaxteg.engine.maxplus.step_plan import Firing, Input, StepPlan

Row = TypeVar("Row")  # a number for each lane


class Tables(NamedTuple):
    """The designs of one task. The first axis of each array is the group: the designs in one set of lanes."""

    base: Any  # per node
    base_again: Any  # equal to `base`, but XLA cannot tell, so it reads a written row back
    mask: Any
    lag: Any  # per arc: the least in the group
    further: Any  # per arc and lane: the rest of the lag, if lanes differ
    scale: Any  # per node, and per lane if lanes differ
    shift: Any
    ahead: Any  # per node, if they differ: the steps by which its draws lie further on in the slab
    depth: Any  # per node, with forks: the firings that its ring must keep


class Operands(Protocol[Row]):
    """What one step of one group reads and writes."""

    @property
    def arithmetic(self) -> Arithmetic: ...

    def zero(self) -> Row: ...

    def past(self, one: Input) -> Row:
        """From the ring of its source."""

    def drawn(self, row: int, node: int | None = None) -> Row:
        """A row of the slab: in this step, or as far ahead as the draws of the `node` lie."""

    def scale(self, node: int) -> Row: ...

    def shift(self, node: int) -> Row: ...

    def keep(self, firing: Firing, value: Row, fires: Row | None) -> Row:
        """Put the value in the node's ring, and give it back for the later nodes."""


def step(plan: StepPlan, operands: Operands[Any], last: Mapping[int, Row]) -> tuple[dict[int, Row], list[Row]]:
    """Fire every node once. Gives the carried values that follow the `last`, and each pair's difference."""
    now: dict[int, Any] = {}

    def ready(one: Input) -> Any:
        return operands.past(one) if one.kind == "ring" else (now if one.kind == "now" else last)[one.source]

    def delay(firing: Firing) -> Any:
        shift = operands.shift(firing.node) if firing.shifted else None
        if firing.draw is None:
            return shift
        scaled = operands.drawn(firing.draw, firing.node) * operands.scale(firing.node)
        return scaled if shift is None else scaled + shift

    def stay(left: int, came: int, turn: int | None) -> Any:
        return now[left] - now[came] if turn is None else (now[left] - now[came]) * operands.drawn(turn)

    for firing in plan.firings:
        node, cap = firing.node, next((ready(one) for one in firing.inputs if one.caps), None)
        fires = None if firing.turn is None or node not in last else operands.drawn(firing.turn)
        inputs = [ready(one) for one in firing.inputs if not one.caps] or [operands.zero()]
        value = fire(inputs, delay(firing), cap, fires, last.get(node), operands.arithmetic)
        now[node] = operands.keep(firing, value, fires) if node in plan.ringed else value
    return {node: now[node] for node in last}, [stay(*pair) for pair in plan.pairs]

"""The rule of `routing_rule.py` as machine code for the CPU, with a replication in each lane."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

from jaxteg.kernels.maxplus.draws.routing_rule import RoutingPlan, RoutingRule, SlabArray, StateArray
from jaxteg.kernels.random.streams import threefry
from jaxteg.kernels.random.variates import LOG_SERIES, MANTISSA_BITS, ROOT_OF_HALF
from jaxteg.runtime.assembler import WORD, Function, Value, VectorType

NO_CHANCE = 1e300  # the ticket of a branch of weight 0

_LANES = 16


class RoutingArguments(NamedTuple):
    """Two counts, and then the addresses of arrays: two of `Odds`, and those of `StateArray` and `SlabArray`."""

    begins: Value  # 1 at the start of a run, when the first tickets and choices are drawn
    steps: Value  # how many to route
    keys: Value
    per_weight: Value
    replication: Value  # the number of each replication
    tickets: Value
    wins: Value
    upcoming: Value
    waits: Value
    wanted: Value
    counts: Value
    turns: Value
    fired: Value
    gates: Value


class RoutingLoop(RoutingRule):
    """Writes the routing of a block as a function in LLVM. `element` is the NumPy name of the slab's type."""

    def __init__(self, plan: RoutingPlan, replications: int, element: str) -> None:
        self.replications, self.lanes = replications, math.gcd(replications, _LANES)
        super().__init__(plan, Function(), VectorType("int32", self.lanes), VectorType(element, self.lanes))
        self.arguments = RoutingArguments(*map(self.code.argument, range(len(RoutingArguments._fields))))

    def written(self) -> Function:
        def advance(vector: Value) -> None:
            self.first_lane = vector * self.lanes
            self.code.for_each(self.arguments.begins, lambda _: self._begin())
            self.code.for_each(self.arguments.steps, self.route)

        self.code.for_each(self.code.constant(WORD, self.replications // self.lanes), advance)
        return self.code

    def _begin(self) -> None:
        """Draw each branch's first ticket, and then the choices that each fork makes ahead."""
        code, never = self.code, self.code.constant(self.double, NO_CHANCE)
        for index, fork in enumerate(self.plan.forks):
            for row in self.rows(index, len(fork.branches)):
                key_high, key_low, per_weight = self.odds(row)
                ticket = self.ticket(key_high, key_low, per_weight, self.zero)
                self.store(code.blend(per_weight, ticket, never), "tickets", row)
            code.for_each(code.constant(WORD, self.plan.lookahead), lambda _, fork=index: self.choose(fork, self.one))  # type: ignore[misc]

    def _address(self, kind: VectorType, array: str, row: Value | int) -> Value:
        """Where the current lanes lie in this row of an array whose last axis is the replication."""
        start: Value = getattr(self.arguments, array)
        return start + (self.first_lane + row * self.replications) * (kind.bytes // self.lanes)

    def load(self, kind: VectorType, array: StateArray, row: int) -> Value:
        return self.code.load(kind, self._address(kind, array, row))

    def store(self, value: Value, array: StateArray, row: int) -> None:
        self.code.store(value, self._address(value.kind, array, row))

    def write_to_slab(self, value: Value, array: SlabArray, step: Value, row: int) -> None:
        rows_of_step = len(self.plan.gates) if array == "gates" else self.plan.strands
        self.code.store(value, self._address(value.kind, array, step * rows_of_step + row))

    def odds(self, row: int) -> list[Value]:
        def in_all_lanes(element: str, numbers: Value, index: int) -> Value:
            one = VectorType(element, 1)
            return self.code.repeated(self.code.load(one, numbers + index * one.bytes), self.lanes)

        low_word = row + max(len(fork.branches) for fork in self.plan.forks) * len(self.plan.forks)
        key = [in_all_lanes("int32", self.arguments.keys, index) for index in (row, low_word)]
        return [*key, in_all_lanes("float64", self.arguments.per_weight, row)]

    def ticket(self, key_high: Value, key_low: Value, per_weight: Value, wins: Value) -> Value:
        """`variates.exponential` with the logarithm of `random/scalars.py`: the event kernel's draw, to the bit."""
        code, single = self.code, VectorType("float32", self.lanes)
        number = functools.partial(code.constant, single)
        replication = code.load(self.whole, self._address(self.whole, "replication", 0))
        bits = threefry((key_high, key_low), wins, replication)[0]
        tail = code.viewed((code.converted(bits ^ -1, single, "uitofp") + number(0.5)) * number(2.0**-32), self.whole)
        octaves = code.emit(self.whole, f"ashr {tail - ROOT_OF_HALF}, {code.constant(self.whole, MANTISSA_BITS).name}")
        rest = code.viewed(tail - (octaves << MANTISSA_BITS), single)
        ratio = (rest - number(1)) / (rest + number(1))
        series = functools.reduce(lambda total, factor: total * (ratio * ratio) + factor, map(number, LOG_SERIES))
        log = ratio * series + code.converted(octaves, single, "sitofp") * number(math.log(2))
        return code.widened(number(0) - log) * per_weight

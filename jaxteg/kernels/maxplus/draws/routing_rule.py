"""The random routing of one step of the recursion, written once as code for the CPU and for a GPU.

A *fork* is a place whose tokens each take one of its *branches*, as a part goes on or to scrap. A *strand* is the nodes
that fire for the same tokens: strand 0 sees every token, and each branch begins another. A step sends one token down
strand 0, and a strand has a *turn* in that step if the token comes its way. See `analysis/recursion/forks.py`.

A fork chooses as the event kernel does (`events/compiled/selection.py`), and from the same draws. Each branch holds a
*ticket*, an exponential time with its weight as the rate. The least ticket wins and is subtracted from the others, and
the winner draws anew. Forks choose some tokens ahead, since a `Gate` opens or closes by the route of a later token.

The methods here compute nothing themselves: they emit code. A flag in that code is an integer, 1 or 0.
"""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Literal, NamedTuple

from jaxteg.analysis.recursion.pools import Gate
from jaxteg.runtime.assembler import Function, Value, VectorType

# The arrays that hold the state of one replication, and what their rows are:
StateArray = Literal[
    "tickets",  # by branch, and within that by fork
    "wins",  # in the same order: how often the branch has won, which numbers its next draw
    "upcoming",  # the branches that the next tokens take, the farthest first; within that by fork
    "counts",  # by strand: its turns so far, in the block on the CPU and in the run on a GPU
    "waits",  # by fork: the count that its strand must reach before the fork gets tokens
    "wanted",  # one row: the count of the output's strand at which the replication stops
]
SlabArray = Literal["turns", "fired", "gates"]  # as in `routing.ForkChoices`


class ForkStrands(NamedTuple):
    strand: int  # the strand that leads to the fork
    branches: tuple[int, ...]  # the strand that each branch begins


class RoutingPlan(NamedTuple):
    """All that the code of a net's routing depends on."""

    forks: tuple[ForkStrands, ...]
    gates: tuple[Gate, ...]
    output: int  # the strand of the output transition
    lookahead: int  # how many choices of each fork are drawn ahead, for the gates to read

    @property
    def strands(self) -> int:
        return 1 + sum(len(fork.branches) for fork in self.forks)


class RoutingRule(ABC):
    """Writes the rule to `code`. A subclass says where the numbers lie, and how a ticket is drawn."""

    def __init__(self, plan: RoutingPlan, code: Function, whole: VectorType, real: VectorType) -> None:
        """`whole` is the type of counts and flags, and `real` that of the slab."""
        self.plan, self.code, self.whole, self.real = plan, code, whole, real
        self.double = VectorType("float64", whole.lanes)
        self.zero, self.one = code.constant(whole, 0), code.constant(whole, 1)

    @abstractmethod
    def load(self, kind: VectorType, array: StateArray, row: int) -> Value: ...

    @abstractmethod
    def store(self, value: Value, array: StateArray, row: int) -> None: ...

    @abstractmethod
    def write_to_slab(self, value: Value, array: SlabArray, step: Value, row: int) -> None: ...

    @abstractmethod
    def odds(self, row: int) -> list[Value]:
        """The two words of a branch's key, and the inverse of its weight."""

    @abstractmethod
    def ticket(self, key_high: Value, key_low: Value, per_weight: Value, wins: Value) -> Value:
        """Draw number `wins` of the branch's stream, as an exponential time with the mean `per_weight`."""

    def rows(self, fork: int, count: int) -> range:
        """A fork's rows, in an array that has `count` of them for each fork."""
        return range(fork, count * len(self.plan.forks), len(self.plan.forks))

    def choose(self, fork: int, has_token: Value) -> None:
        """Where `has_token` is 1, drop the fork's nearest upcoming choice, and draw a new farthest one."""
        code, rows = self.code, self.rows(fork, len(self.plan.forks[fork].branches))
        tickets = [self.load(self.double, "tickets", row) for row in rows]
        wins = [self.load(self.whole, "wins", row) for row in rows]
        contenders = [
            [tickets[branch], code.constant(self.whole, branch), *self.odds(row), wins[branch] + 1]
            for branch, row in enumerate(rows)
        ]
        least, winner, *ticket_inputs = functools.reduce(
            lambda best, other: [code.if_less(other[0], best[0], *pair) for pair in zip(other, best, strict=True)],
            contenders,
        )
        new_ticket, used_up = self.ticket(*ticket_inputs), code.blend(has_token, least, code.constant(self.double, 0))
        for branch, row in enumerate(rows):
            has_won = self._if_among(winner, [branch], has_token)
            self.store(code.blend(has_won, new_ticket, tickets[branch] - used_up), "tickets", row)
            self.store(wins[branch] + has_won, "wins", row)
        for row in self.rows(fork, self.plan.lookahead):
            older = self.load(self.whole, "upcoming", row)
            self.store(older + (winner - older) * has_token, "upcoming", row)
            winner = older

    def route(self, step: Value) -> None:
        """Route this step's token through all forks. A replication that has made its cycles has no more turns."""
        code, plan = self.code, self.plan
        counts = [self.load(self.whole, "counts", strand) for strand in range(plan.strands)]
        turns = {0: code.if_less(counts[plan.output], self.load(self.whole, "wanted", 0), self.one, self.zero)}
        for index, fork in enumerate(plan.forks):
            waits = self.load(self.whole, "waits", index)
            has_token = code.if_less(counts[fork.strand], waits, self.zero, turns[fork.strand])
            nearest_first = [self.load(self.whole, "upcoming", row) for row in self.rows(index, plan.lookahead)][::-1]
            for branch, strand in enumerate(fork.branches):
                turns[strand] = self._if_among(nearest_first[0], [branch], has_token)
            for row, gate in enumerate(plan.gates):
                if gate.strands[0] in fork.branches:
                    opened_by = [fork.branches.index(strand) for strand in gate.strands]
                    is_open = self._if_among(nearest_first[gate.ahead], opened_by, has_token)
                    delay = code.blend(is_open, code.constant(self.real, 0), code.constant(self.real, gate.closed))
                    self.write_to_slab(delay, "gates", step, row)
            self.choose(index, has_token)
        for strand, turn in turns.items():
            as_real = code.blend(turn, code.constant(self.real, 1), code.constant(self.real, 0))
            self.write_to_slab(as_real, "turns", step, strand)
            self.write_to_slab(counts[strand], "fired", step, strand)
            self.store(counts[strand] + turn, "counts", strand)

    def _if_among(self, branch: Value, branches: Sequence[int], flag: Value) -> Value:
        """The `flag` where `branch` is one of the `branches`, and else 0."""
        code, zero = self.code, self.zero
        return sum((code.if_less(branch, b, zero, code.if_less(branch, b + 1, flag, zero)) for b in branches), zero)

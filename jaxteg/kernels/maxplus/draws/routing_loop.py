"""The loop of `fates.py` as machine code, with a replication in each lane. A flag is a whole number, 1 or 0."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

from jaxteg.analysis.recursion.pools import Gate
from jaxteg.kernels.random.streams import threefry
from jaxteg.kernels.random.variates import LOG_SERIES, MANTISSA_BITS, ROOT_OF_HALF
from jaxteg.runtime.assembler import WORD, Function, Value, VectorType

NO_CHANCE = 1e300  # the ticket of a branch of weight 0

_LANES = 16


class Split(NamedTuple):
    """A fork, by its strands."""

    strand: int
    branches: tuple[int, ...]


class RoutingPlan(NamedTuple):
    splits: tuple[Split, ...]
    gates: tuple[Gate, ...]
    output: int  # its strand
    known: int  # the lots of each fork that are drawn before they are needed


class RoutingArguments(NamedTuple):
    """Two counts, and the addresses of the arrays of `Odds`, `RoutingState` and `Routes`."""

    begins: Value  # 1 at the start of a run, when the first tickets and lots are drawn
    steps: Value
    keys: Value
    per_weight: Value
    replication: Value
    tickets: Value
    wins: Value
    upcoming: Value
    waits: Value  # for each fork, the turns of its strand before it draws
    wanted: Value  # the turns that the output's strand still needs
    counts: Value  # each strand's turns so far
    turns: Value
    fired: Value
    gates: Value


class RoutingLoop:
    """For so many `replications`. Turns and gates are numbers of the `element` type."""

    def __init__(self, plan: RoutingPlan, replications: int, element: str) -> None:
        self.plan, self.replications, self.lanes, self.code = (
            plan,
            replications,
            math.gcd(replications, _LANES),
            Function(),
        )
        self.whole, self.single, self.double, self.real = (
            VectorType(own, self.lanes) for own in ("int32", "float32", "float64", element)
        )
        self.given = RoutingArguments(*map(self.code.argument, range(len(RoutingArguments._fields))))
        self.strands = 1 + sum(len(split.branches) for split in plan.splits)
        self.zero, self.one = self.code.constant(self.whole, 0), self.code.constant(self.whole, 1)

    def written(self) -> Function:
        def advance(block: Value) -> None:
            self.first_lane = block * self.lanes
            self.code.for_each(self.given.begins, lambda _: self._begin())
            self.code.for_each(self.given.steps, self._step)

        self.code.for_each(self.code.constant(WORD, self.replications // self.lanes), advance)
        return self.code

    def _address(self, kind: VectorType, array: Value, row: Value | int) -> Value:
        return array + (self.first_lane + row * self.replications) * (kind.bytes // self.lanes)

    def _load(self, kind: VectorType, array: Value, row: int) -> Value:
        return self.code.load(kind, self._address(kind, array, row))

    def _store(self, value: Value, array: Value, row: Value | int) -> None:
        self.code.store(value, self._address(value.kind, array, row))

    def _rows(self, fork: int, count: int) -> range:
        """Of a fork, in an array with so many rows for each."""
        return range(fork, count * len(self.plan.splits), len(self.plan.splits))

    def _in_all_lanes(self, element: str, numbers: Value, index: int) -> Value:
        one = VectorType(element, 1)
        return self.code.repeated(self.code.load(one, numbers + index * one.bytes), self.lanes)

    def _odds(self, row: int) -> list[Value]:
        """A branch's key, and what a ticket is for each unit that it draws."""
        second = row + max(len(split.branches) for split in self.plan.splits) * len(self.plan.splits)
        key = [self._in_all_lanes("int32", self.given.keys, own) for own in (row, second)]
        return [*key, self._in_all_lanes("float64", self.given.per_weight, row)]

    def _ticket(self, high: Value, low: Value, per_weight: Value, wins: Value) -> Value:
        """As `variates.exponential`, with the logarithm of `scalars`."""
        code, single = self.code, functools.partial(self.code.constant, self.single)
        bits = threefry((high, low), wins, self._load(self.whole, self.given.replication, 0))[0]
        tail = code.viewed(
            (code.converted(bits ^ -1, self.single, "uitofp") + single(0.5)) * single(2.0**-32), self.whole
        )
        octaves = code.emit(self.whole, f"ashr {tail - ROOT_OF_HALF}, {code.constant(self.whole, MANTISSA_BITS).name}")
        rest = code.viewed(tail - (octaves << MANTISSA_BITS), self.single)
        ratio = (rest - single(1)) / (rest + single(1))
        series = functools.reduce(lambda total, factor: total * (ratio * ratio) + factor, map(single, LOG_SERIES))
        log = ratio * series + code.converted(octaves, self.single, "sitofp") * single(math.log(2))
        return code.widened(single(0) - log) * per_weight

    def _is_among(self, branch: Value, branches: Sequence[int], flag: Value) -> Value:
        """The `flag` where the branch is one of these."""
        code = self.code
        return sum(
            (code.if_less(branch, own, self.zero, code.if_less(branch, own + 1, flag, self.zero)) for own in branches),
            self.zero,
        )

    def _begin(self) -> None:
        code, never = self.code, self.code.constant(self.double, NO_CHANCE)
        for fork, split in enumerate(self.plan.splits):
            for row in self._rows(fork, len(split.branches)):
                high, low, per_weight = self._odds(row)
                ticket = self._ticket(high, low, per_weight, self.zero)
                self._store(code.blend(per_weight, ticket, never), self.given.tickets, row)
            code.for_each(code.constant(WORD, self.plan.known), functools.partial(self._draw, fork, self.one))

    def _draw(self, fork: int, draws: Value, _: Value | None = None) -> None:
        """One more lot, where the fork `draws`. It joins the upcoming ones as the first of them goes."""
        code, given, rows = self.code, self.given, self._rows(fork, len(self.plan.splits[fork].branches))
        tickets, wins = (
            [self._load(*own, row) for row in rows] for own in ((self.double, given.tickets), (self.whole, given.wins))
        )
        of_branches = [
            [code.constant(self.whole, b), tickets[b], *self._odds(row), wins[b] + 1] for b, row in enumerate(rows)
        ]
        winner, least, *drawn_from = functools.reduce(
            lambda best, other: [code.if_less(other[1], best[1], *pair) for pair in zip(other, best, strict=True)],
            of_branches,
        )
        new, passed = self._ticket(*drawn_from), code.blend(draws, least, code.constant(self.double, 0))
        for branch, row in enumerate(rows):
            has_won = self._is_among(winner, [branch], draws)
            self._store(code.blend(has_won, new, tickets[branch] - passed), given.tickets, row)
            self._store(wins[branch] + has_won, given.wins, row)
        for row in self._rows(fork, self.plan.known):
            older = self._load(self.whole, given.upcoming, row)
            self._store(older + (winner - older) * draws, given.upcoming, row)
            winner = older

    def _step(self, step: Value) -> None:
        code, given, plan = self.code, self.given, self.plan
        counts = [self._load(self.whole, given.counts, strand) for strand in range(self.strands)]
        turns = {0: code.if_less(counts[plan.output], self._load(self.whole, given.wanted, 0), self.one, self.zero)}
        for fork, split in enumerate(plan.splits):
            waits = self._load(self.whole, given.waits, fork)
            draws = code.if_less(counts[split.strand], waits, self.zero, turns[split.strand])
            next_first = [self._load(self.whole, given.upcoming, row) for row in self._rows(fork, plan.known)][::-1]
            turns |= {own: self._is_among(next_first[0], [b], draws) for b, own in enumerate(split.branches)}
            for row, gate in (own for own in enumerate(plan.gates) if own[1].strands[0] in split.branches):
                is_open = self._is_among(next_first[gate.ahead], [*map(split.branches.index, gate.strands)], draws)
                added = code.blend(is_open, code.constant(self.real, 0), code.constant(self.real, gate.closed))
                self._store(added, given.gates, step * len(plan.gates) + row)
            self._draw(fork, draws)
        for strand, turn in turns.items():
            self._store(code.converted(turn, self.real, "sitofp"), given.turns, step * self.strands + strand)
            self._store(counts[strand], given.fired, step * self.strands + strand)
            self._store(counts[strand] + turn, given.counts, strand)

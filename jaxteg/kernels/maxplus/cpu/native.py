"""The written-out step as machine code for the CPU, with the nodes' values in registers.

XLA would give each node a loop of its own, and store its value. Here a *block* of lanes, two registers wide, makes all
the steps of a call before the next one begins. So a buffer has the shape (blocks, rows, lanes of a block), and a
block's draws are first copied together, to stay in the cache while every group reads them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from jaxteg.kernels.maxplus.cpu.converting import Converter
from jaxteg.kernels.maxplus.step import step
from jaxteg.kernels.maxplus.step_plan import Input, PlannedFiring, StepPlan
from jaxteg.runtime.assembler import CACHE_LINE, WORD, Function, Value, VectorType, register_bytes

SELECT_BITS = 3  # lanes whose lags differ by less than 2**3 choose their row by a tree of selects

_INT, _SIGN_BIT = VectorType("int32"), 31


class WrittenOutForm(NamedTuple):
    """What a kernel is compiled for."""

    plan: StepPlan
    element: str
    lanes: int  # of a group
    block: int  # the lanes of a block
    width: int  # the lanes of one design
    lags: str  # as in `Schedule`
    has_margin: bool


def lanes_per_block(element: str, lanes: int, converts: bool) -> int:
    """Two registers. With conversions four, which share each jump that the processor cannot foresee."""
    return min(max((4 if converts else 2) * register_bytes(), CACHE_LINE) // VectorType(element).bytes, lanes)


class WrittenOutArguments(NamedTuple):
    """Counts, and the addresses of arrays, as the code reads them. The caller passes them by these names."""

    first: Value  # the first step, modulo a multiple of every ring's size
    steps: Value
    groups: Value
    rebases: Value  # whether a common offset is taken off all times after the steps
    blocks: Value
    margin: Value
    buffer_rows: Value
    arcs: Value
    record_rows: Value
    slab: Value
    scratch: Value  # working space: one block's draws
    buffer: Value
    sums: Value
    records: Value
    base: Value  # (groups, nodes): the first row of each ring
    mask: Value  # (groups, nodes): each ring's size less 1
    lag: Value  # (groups, arcs): the least in the group
    further: Value  # (groups, arcs, lanes): the rest of the lag, if lanes differ
    scale: Value  # (groups, nodes), and then the lanes if they differ
    shift: Value  # as `scale`
    ahead: Value  # (groups, nodes): with a margin, the steps by which each node's draws lie further on in the slab
    depth: Value  # (groups, nodes): with forks, the firings that each ring must keep
    conversions: Value  # this and the next two as in `Converter`
    table_levels: Value
    pieces: Value


class _Ring(NamedTuple):
    """Where a node's history lies, in bytes. A node without history has a ring of one row."""

    start: Value
    mask: Value

    def at(self, k: Value) -> Value:
        return self.start + (k & self.mask)


def keep_in_step(code: Function, address: Callable[[Value], Value], rows: Value, fires: Value, latest: Value) -> None:
    """After a step's row is written: move the older `rows` up by one, in the lanes where the node has not fired.

    So in every lane the row n steps back, at `address(n)`, holds the n-th latest firing. `latest` is that at n = 1.
    """

    def move(age: Value, newer: list[Value]) -> list[Value]:
        older = code.load(latest.kind, address(age + 2))
        code.store(code.blend(fires, newer[0], older), address(age + 1))
        return [older]

    code.repeat(rows, move, [latest])


class _GroupWriter:
    """Writes the code that takes one block of one group through a call. Its constants are read before the steps."""

    def __init__(self, form: WrittenOutForm, code: Function, block: Value, group: Value) -> None:
        self.form, self.arithmetic, self.group, plan = form, code, group, form.plan
        self.args = args = WrittenOutArguments(*map(code.argument, range(len(WrittenOutArguments._fields))))
        self.kind, self.lane = VectorType(form.element, form.block), block * form.block
        buffer = args.buffer + block * args.buffer_rows * self.kind.bytes
        self.rings = {
            node: _Ring(buffer + self._rows(args.base, node), self._rows(args.mask, node))
            for node in {*plan.carried, *plan.ringed}
        }
        self.scales = {node: self._per_lane(args.scale, node) for node in plan.drawn}
        self.shifts = {node: self._per_lane(args.shift, node) for node in plan.shifted}
        self.ahead = {node: self._rows(args.ahead, node) * plan.draws for node in plan.drawn if form.has_margin}
        skipping = (firing.node for firing in plan.firings if firing.turn is not None)
        self.moved = {node: self._count(args.depth, node) - 1 for node in skipping if node in plan.ringed}
        self.lags = {arc: self._lags(arc) for arc in plan.lagged}
        self.converter = Converter(code, self.kind, args.conversions, args.table_levels, args.pieces)
        self.k, self.draws = args.first, args.scratch  # of the step that is being written, in bytes

    def _count(self, table: Value, node: int) -> Value:
        """The group's number for `node`, in a table of shape (groups, nodes)."""
        return self._whole(table, self.group * len(self.form.plan.firings) + node)

    def _whole(self, table: Value, index: Value) -> Value:
        return self.arithmetic.widened(self.arithmetic.load(_INT, table + index * _INT.bytes))

    def _rows(self, table: Value, node: int) -> Value:
        return self._count(table, node) * self.kind.bytes

    def _in_lanes(self, array: Value, row: Value, element: str) -> Value:
        """The address of this block in a `row` of an array whose last axis is the lanes."""
        return array + (row * self.form.lanes + self.lane) * VectorType(element).bytes

    def _per_lane(self, table: Value, node: int) -> Value:
        form, code, row = self.form, self.arithmetic, self.group * len(self.form.plan.firings) + node
        if form.width < form.lanes:
            return code.load(self.kind, self._in_lanes(table, row, form.element))
        return code.repeated(code.load(scalar := VectorType(form.element, 1), table + row * scalar.bytes), form.block)

    def _lags(self, arc: int) -> list[Value]:
        """An arc's lag in bytes for each design in a block. With `select`: the least, and each lane's rest in steps."""
        form, args, row = self.form, self.args, self.group * self.args.arcs + arc
        least = self._whole(args.lag, row)
        if form.lags == "shared":
            return [least * self.kind.bytes]
        further = self._in_lanes(args.further, row, _INT.element)
        if form.lags == "select":
            return [least * self.kind.bytes, self.arithmetic.load(VectorType(_INT.element, form.block), further)]
        lanes = (self.arithmetic.constant(WORD, lane) for lane in range(0, form.block, form.width))
        return [(least + self._whole(further, lane)) * self.kind.bytes for lane in lanes]

    def zero(self) -> Value:
        return self.arithmetic.constant(self.kind, 0)

    def past(self, incoming: Input) -> Value:
        code, ring, lags = self.arithmetic, self.rings[incoming.source], self.lags[incoming.arc]
        if self.form.lags != "select":
            piece = VectorType(self.form.element, self.form.block // len(lags))
            return code.joined(
                [code.load(piece, ring.at(self.k - lag) + i * piece.bytes) for i, lag in enumerate(lags)]
            )
        newest, further = self.k - lags[0], lags[1]
        rows = [code.load(self.kind, ring.at(newest - age * self.kind.bytes)) for age in range(2**SELECT_BITS)]
        for bit in range(SELECT_BITS):
            as_sign = further << (_SIGN_BIT - bit)
            rows = [code.if_less(as_sign, 0, rows[i + 1], rows[i]) for i in range(0, len(rows), 2)]
        return rows[0]

    def drawn(self, row: int, node: int | None = None) -> Value:
        draws = self.draws + self.ahead[node] if node is not None and self.ahead else self.draws
        return self.arithmetic.load(self.kind, draws + row * self.kind.bytes)

    def scale(self, node: int) -> Value:
        return self.scales[node]

    def shift(self, node: int) -> Value:
        return self.shifts[node]

    def converted(self, firing: PlannedFiring, times: Value) -> Value:
        assert firing.conversion is not None
        return self.converter.converted(firing.conversion, firing.node, times)

    def keep(self, node: int, value: Value, fires: Value | None) -> None:
        code, ring, size = self.arithmetic, self.rings[node], self.kind.bytes
        code.store(value, ring.at(self.k))
        if fires is not None:
            latest = code.load(self.kind, ring.at(self.k - size))
            keep_in_step(code, lambda back: ring.at(self.k - back * size), self.moved[node], fires, latest)

    def advance(self) -> None:
        code, args, plan, size = self.arithmetic, self.args, self.form.plan, self.kind.bytes
        for firing in (firing for firing in plan.firings if firing.conversion is not None):
            self.converter.forget(firing.node)
        last = [code.load(self.kind, self.rings[node].at((args.first - 1) * size)) for node in plan.carried]
        state = code.repeat(args.steps, self._step, [*last, *[self.zero()] * len(plan.pairs)])
        latest, totals = dict(zip(plan.carried, state[: len(last)], strict=True)), state[len(last) :]
        for node in set(plan.carried).difference(plan.ringed):
            code.store(latest[node], self.rings[node].start)
        self._add_to_sums(totals, 1)
        code.for_each(args.rebases, lambda _: self._rebase(latest[plan.origin]))

    def _step(self, i: Value, state: list[Value]) -> list[Value]:
        args, plan, size = self.args, self.form.plan, self.kind.bytes
        self.k, self.draws = (args.first + i) * size, args.scratch + i * (plan.draws * size)
        last, stays = step(plan, self, dict(zip(plan.carried, state, strict=False)))
        for index, stay in enumerate(stays[: plan.recorded]):
            row = self.group * args.record_rows + i * plan.recorded + index
            self.arithmetic.store(stay, self._in_lanes(args.records, row, self.form.element))
        return [*last.values(), *(total + stay for total, stay in zip(state[len(last) :], stays, strict=True))]

    def _add_to_sums(self, values: Sequence[Value], first_row: int) -> None:
        code, rows = self.arithmetic, 1 + len(self.form.plan.pairs)
        for row, value in enumerate(map(code.widened, values), first_row):
            address = self._in_lanes(self.args.sums, self.group * rows + row, "float64")
            code.store(code.load(value.kind, address) + value, address)

    def _rebase(self, offset: Value) -> None:
        """Take the `offset` off all times, so that they stay small and precise."""
        code = self.arithmetic

        def lower(ring: _Ring, row: Value) -> None:
            address = ring.start + row * self.kind.bytes
            code.store(code.load(self.kind, address) - offset, address)

        for node, ring in self.rings.items():
            if node in self.form.plan.ringed:
                code.for_each(self._count(self.args.mask, node) + 1, partial(lower, ring))
            else:
                lower(ring, code.constant(WORD, 0))
        self._add_to_sums([offset], 0)


def written(form: WrittenOutForm) -> Function:
    """The whole kernel, which takes each block of each group through the steps of a call."""
    code, kind = Function(), VectorType(form.element, form.block)
    args = WrittenOutArguments(*map(code.argument, range(len(WrittenOutArguments._fields))))

    def advance_block(block: Value) -> None:
        def copy_draws(row: Value) -> None:
            drawn = code.load(kind, args.slab + (row * (form.lanes // form.block) + block) * kind.bytes)
            code.store(drawn, args.scratch + row * kind.bytes)

        code.for_each((args.steps + args.margin) * form.plan.draws, copy_draws)
        code.for_each(args.groups, lambda group: _GroupWriter(form, code, block, group).advance())

    code.for_each(args.blocks, advance_block)
    return code

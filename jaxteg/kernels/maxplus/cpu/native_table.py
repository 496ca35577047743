"""The table kernel as machine code for the CPU. `tabled.py` names the columns that it reads.

A row of lanes is one vector, so reading an entry is paid for once for all of them. One compiled loop serves every net.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from jaxteg.kernels.maxplus import tabled
from jaxteg.kernels.maxplus.cpu.converting import Converter
from jaxteg.kernels.maxplus.cpu.native import keep_in_step
from jaxteg.kernels.maxplus.recursion import fire
from jaxteg.runtime.assembler import WORD, Function, Value, VectorType

_INT = VectorType("int32")


class TableForm(NamedTuple):
    """What a loop is compiled for."""

    features: tabled.TableFeatures
    element: str
    lanes: int
    slab_lanes: int | None = None  # in a row of the slab, if that differs from `lanes`
    slots: int = 1  # the designs side by side in a group
    gathers: bool = False  # whether they differ in their lags


class TableArguments(NamedTuple):
    """Counts, and the addresses of arrays, as in `native.WrittenOutArguments`."""

    first: Value
    steps: Value
    groups: Value
    rebases: Value
    entry_count: Value  # of each group
    pair_count: Value
    slab_rows: Value  # of each step
    record_rows: Value
    slab: Value
    buffer: Value
    sums: Value
    totals: Value  # working space: a row for each pair
    gathered: Value  # working space: one row
    records: Value
    entries: Value  # each group's in firing order, one group after the other
    further: Value  # (entries, inputs and cap, lanes): the lag beyond the group's least
    slots_to_gather: Value  # (entries, inputs and cap): all slots if their lags differ, and else 0
    scale: Value  # by entry, and with several slots by lane
    shift: Value
    headers: Value
    pairs: Value
    conversions: Value  # this and the next two as in `Converter`
    table_levels: Value
    pieces: Value
    # Only for the loops of `adjoint/`:
    fractions: Value
    older_lags: Value
    tape: Value
    seeds: Value
    worth: Value
    shares: Value
    share_rows: Value


class TableCode(ABC):
    """Writes the instructions that read the tables and the rings."""

    def __init__(self, form: TableForm, code: Function | None = None) -> None:
        self.form, self.code, self.kind = form, code or Function(), VectorType(form.element, form.lanes)
        self.args = TableArguments(*map(self.code.argument, range(len(TableArguments._fields))))

    @abstractmethod
    def written(self) -> Function:
        """The whole loop."""

    def cell(self, table: Value, columns: int, row: Value, column: int) -> Value:
        """Load one integer from a table whose rows are `columns` wide."""
        return self.code.widened(self.code.load(_INT, table + (row * columns + column) * _INT.bytes))

    def column(self, entry: Value, column: int) -> Value:
        return self.cell(self.args.entries, tabled.ENTRY_COLUMNS, entry, column)

    def in_all_lanes(self, numbers: Value, index: Value) -> Value:
        scalar = VectorType(self.form.element, 1)
        return self.code.repeated(self.code.load(scalar, numbers + index * scalar.bytes), self.form.lanes)

    def constant(self, number: float) -> Value:
        return self.code.constant(self.kind, number)

    def row(self, rows: Value, index: Value) -> Value:
        """The address of a row of lanes."""
        return rows + index * self.kind.bytes

    def load(self, address: Value) -> Value:
        return self.code.load(self.kind, address)

    def add(self, value: Value, address: Value) -> None:
        self.code.store(self.code.load(value.kind, address) + value, address)

    def ring(self, entry: Value, base_column: int = tabled.BASE) -> Callable[[Value], Value]:
        """The address of each step's row in one of the entry's rings: by default, that of its own node."""
        base, mask = self.column(entry, base_column), self.column(entry, base_column + 1)
        return lambda k: self.row(self.args.buffer, base + (k & mask))

    def input_ring(self, entry: Value, position: int, k: Value) -> Value:
        """The address of what the entry reads in step `k`: of an input, or at position `DEGREE` of its cap."""
        base_column = tabled.PER_INPUT * position
        return self.ring(entry, base_column)(k - self.column(entry, base_column + 2))


class Forward(TableCode):
    """Takes every group through the steps of a call."""

    def written(self) -> Function:
        self.code.for_each(self.args.groups, self._advance_group)
        return self.code

    def drawn(self, step: Value, row: Value) -> Value:
        row_bytes = VectorType(self.form.element, self.form.slab_lanes or self.form.lanes).bytes
        return self.load(self.args.slab + (step * self.args.slab_rows + row) * row_bytes)

    def past(self, entry: Value, position: int, k: Value) -> Value:
        """What the entry reads in step `k`, at a `position` as in `input_ring`. Each slot may have another lag."""
        if not self.form.gathers:
            return self.load(self.input_ring(entry, position, k))
        form, code, args, base_column = self.form, self.code, self.args, tabled.PER_INPUT * position
        ring, newest = self.ring(entry, base_column), k - self.column(entry, base_column + 2)
        width, row = form.lanes // form.slots, entry * (tabled.DEGREE + 1) + position
        piece, further = VectorType(form.element, width), args.further + row * (form.lanes * _INT.bytes)

        def gather(slot: Value) -> None:
            source = ring(newest - self.cell(further, width, slot, 0))
            code.store(code.load(piece, source + slot * piece.bytes), args.gathered + slot * piece.bytes)

        slots = self.cell(args.slots_to_gather, 1, row, 0)
        code.for_each(slots, gather)
        return self.load(code.if_less(slots, 1, ring(newest), args.gathered))

    def timing(self, numbers: Value, entry: Value) -> Value:
        """The entry's scale or shift in each lane."""
        return self.in_all_lanes(numbers, entry) if self.form.slots == 1 else self.load(self.row(numbers, entry))

    def inputs(self, entry: Value, k: Value, before: Value) -> list[Value]:
        """What the entry waits for. `before` is the value of the entry before it."""
        ready = [self.past(entry, position, k) for position in range(tabled.DEGREE)]
        return [*ready, self.code.if_less(self.column(entry, tabled.CONTINUES), 1, ready[0], before)]

    def note(self, entry: Value, step: Value, inputs: list[Value], cap: Value | None, fires: Value | None) -> None:
        """A hook that sees what each entry has read. The sweep fills its tape here."""

    def fire(self, entry: Value, step: Value, before: Value) -> Value:
        code, args, features, k = self.code, self.args, self.form.features, self.args.first + step
        inputs = self.inputs(entry, k, before)
        cap = self.past(entry, tabled.DEGREE, k) if features.caps else None
        scaled = self.drawn(step, self.column(entry, tabled.DRAW)) * self.timing(args.scale, entry)
        fires = self.drawn(step, self.column(entry, tabled.TURN)) if features.forks else None
        latest = self.load(self.ring(entry)(k - 1)) if features.forks else None
        convert = partial(self._converted, entry) if features.converts else None
        value = fire(code, inputs, scaled + self.timing(args.shift, entry), cap, fires, latest, convert)
        self.note(entry, step, inputs, cap, fires)
        code.store(value, self.ring(entry)(k))
        if fires is not None and latest is not None:
            ring = self.ring(entry)
            keep_in_step(code, lambda back: ring(k - back), self.column(entry, tabled.DEPTH) - 1, fires, latest)
        return value

    @property
    def _converter(self) -> Converter:
        return Converter(self.code, self.kind, self.args.conversions, self.args.table_levels, self.args.pieces)

    def _converted(self, entry: Value, times: Value) -> Value:
        """The times after the entry's conversion, if it has one: a loop of one turn or none."""
        table, position = self.column(entry, tabled.CONVERSION), entry % self.args.entry_count
        turns = self.code.minimum(table, self.code.constant(WORD, 1))
        return self.code.repeat(turns, lambda *_: [self._converter.converted(table - 1, position, times)], [times])[0]

    def _stay(self, pair: Value, step: Value) -> Value:
        def column(index: int) -> Value:
            return self.cell(self.args.pairs, tabled.PAIR_COLUMNS, pair, index)

        k = self.args.first + step
        left, came = (
            self.load(self.row(self.args.buffer, column(base) + (k & column(base + 1))))
            for base in (tabled.LEFT, tabled.CAME)
        )
        return (left - came) * self.drawn(step, column(tabled.PAIR_TURN)) if self.form.features.forks else left - came

    def _step(self, group: Value, step: Value) -> None:
        code, args, recorded = self.code, self.args, self.form.features.recorded
        first_entry, first_pair = group * args.entry_count, group * args.pair_count

        def sum_stay(pair: Value) -> None:
            self.add(self._stay(first_pair + pair, step), self.row(args.totals, pair))

        def record_stay(pair: Value) -> None:
            index = group * args.record_rows + step * recorded + pair
            code.store(self._stay(first_pair + pair, step), self.row(args.records, index))

        code.repeat(args.entry_count, lambda at, last: [self.fire(first_entry + at, step, *last)], [self.constant(0)])
        code.for_each(args.pair_count, sum_stay)
        code.for_each(code.constant(WORD, recorded), record_stay)

    def _advance_group(self, group: Value) -> None:
        code, args = self.code, self.args

        def header(column: int) -> Value:
            return self.cell(args.headers, tabled.HEADER_COLUMNS, group, column)

        def add_to_sums(value: Value, row: Value | int) -> None:
            wide = code.widened(value)
            self.add(wide, args.sums + (group * (args.pair_count + 1) + row) * wide.kind.bytes)

        def flush_total(pair: Value) -> None:
            add_to_sums(self.load(self.row(args.totals, pair)), pair + 1)
            code.store(self.constant(0), self.row(args.totals, pair))

        def rebase(_: Value) -> None:
            """Take the origin's time off all times, so that they stay small and precise."""
            last = header(tabled.ORIGIN_BASE) + ((args.first + args.steps - 1) & header(tabled.ORIGIN_MASK))
            offset, rings = self.load(self.row(args.buffer, last)), self.row(args.buffer, header(tabled.FIRST_ROW))
            code.for_each(header(tabled.ROWS), lambda row: self.add(self.constant(0) - offset, self.row(rings, row)))
            add_to_sums(offset, 0)

        if self.form.features.converts:
            code.for_each(args.entry_count, self._converter.forget)
        code.for_each(args.steps, lambda step: self._step(group, step))
        code.for_each(args.pair_count, flush_total)
        code.for_each(args.rebases, rebase)

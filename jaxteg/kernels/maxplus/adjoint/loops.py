"""The two loops of a sweep as machine code: forward, noting which input each entry waited for, and then backward.

An entry has two inputs. The second has a fractional lag: with 3.4 tokens it reads 60% of the firing 3 back and 40% of
the one 4 back. At whole numbers that is the net itself.

Going backward, the rings hold *adjoints*: by how much the result would change for each unit by which that firing came
later. Each entry passes its adjoint on to the input that it waited for. A conversion passes it on whole: what is
lost where a calendar stands still is on average made up where it jumps.
"""

from jaxteg.kernels.maxplus import tabled
from jaxteg.kernels.maxplus.cpu.native_table import Forward, TableCode
from jaxteg.runtime.assembler import Function, Value

# Marks on the tape. Any other number says that the second input was the latest, and is the gap between its two firings.
_FIRST_INPUT, _CAP, _NO_TURN = -1, -2, -3
_SECOND = 1  # the position of that input
_ROUNDED_TO = 2.0**-20  # adding and removing this clears an adjoint before it is denormal, which would be slow


class SweepCode(TableCode):
    """The addresses that both loops need."""

    def on_tape(self, entry: Value, step: Value) -> Value:
        return self.row(self.args.tape, step * self.args.entry_count + entry)

    def older_ring(self, entry: Value, k: Value) -> Value:
        """The address of what the second input would read with one more token."""
        return self.ring(entry, tabled.PER_INPUT * _SECOND)(k - self.cell(self.args.older_lags, 1, entry, 0))


class Taping(Forward, SweepCode):
    """Takes one group through the steps of a call, and fills the tape."""

    def inputs(self, entry: Value, k: Value, before: Value) -> list[Value]:
        first, newer = (self.load(self.input_ring(entry, position, k)) for position in range(tabled.DEGREE))
        self.gap = self.code.maximum(newer - self.load(self.older_ring(entry, k)), self.constant(0))
        return [first, newer - self.gap * self.in_all_lanes(self.args.fractions, entry)]

    def note(self, entry: Value, step: Value, inputs: list[Value], cap: Value | None, fires: Value | None) -> None:
        code, (first, second) = self.code, inputs
        cause = code.if_less(first, second, self.gap, self.constant(_FIRST_INPUT))
        if cap is not None:
            cause = code.if_less(cap, code.maximum(first, second), self.constant(_CAP), cause)
        if fires is not None:
            cause = code.blend(fires, cause, self.constant(_NO_TURN))
        code.store(cause, self.on_tape(entry, step))


class Backward(SweepCode):
    """Takes the adjoints back through the steps on a tape.

    In every step an entry's `seed` is added to its adjoint. Its `worth` sums how far the result falls for each unit
    of its fraction. Its `shares` sum the adjoint itself, which is the derivative by its delay. They move on by
    `share_rows` in each step, so with 0 they are totals.
    """

    def written(self) -> Function:
        code, args = self.code, self.args
        last_step, last_entry = args.steps - 1, args.entry_count - 1

        def take_back(step: Value) -> None:
            code.for_each(args.entry_count, lambda turn: self.pass_on(last_entry - turn, step))

        code.for_each(args.steps, lambda turn: take_back(last_step - turn))
        return code

    def pass_on(self, entry: Value, step: Value) -> None:
        code, args, k, zero = self.code, self.args, self.args.first + step, self.constant(0)
        cause, address = self.load(self.on_tape(entry, step)), self.ring(entry)(k)
        adjoint = self.load(address)
        code.store(zero, address)

        def if_before(mark: int, then: Value, otherwise: Value) -> Value:
            """`then` in the lanes whose cause on the tape is this mark or a lower one, and else `otherwise`."""
            return code.if_less(cause, self.constant(mark + 0.5), then, otherwise)

        if self.form.features.forks:
            self._move_back(entry, k, adjoint, if_before(_NO_TURN, zero, self.constant(1)))
        adjoint = adjoint + self.in_all_lanes(args.seeds, entry)
        if self.form.features.forks:
            adjoint = if_before(_NO_TURN, zero, adjoint)
        self.add(adjoint, self.row(args.shares, step * args.share_rows + entry))
        if self.form.features.caps:
            self.add(if_before(_CAP, adjoint, zero), self.input_ring(entry, tabled.DEGREE, k))
            adjoint = if_before(_CAP, zero, adjoint)
        self.add(if_before(_FIRST_INPUT, adjoint, zero), self.input_ring(entry, 0, k))
        second = if_before(_FIRST_INPUT, zero, adjoint + self.constant(_ROUNDED_TO) - self.constant(_ROUNDED_TO))
        older = second * self.in_all_lanes(args.fractions, entry)
        self.add(second - older, self.input_ring(entry, _SECOND, k))
        self.add(older, self.older_ring(entry, k))
        self.add(second * cause, self.row(args.worth, entry))

    def _move_back(self, entry: Value, k: Value, adjoint: Value, fires: Value) -> None:
        """Move the adjoints back down, in the lanes without a turn, where the forward loop moved the ring's rows up."""
        code, ring = self.code, self.ring(entry)
        depth, waits = self.column(entry, tabled.DEPTH), self.constant(1) - fires

        def move(age: Value, newer: list[Value]) -> list[Value]:
            address = ring(k - age - 1)
            stored = self.load(address)
            code.store(stored * fires + newer[0] * waits, address)  # a blend would be a masked store, slow on AMD's
            return [stored]

        (oldest,) = code.repeat(depth - 1, move, [adjoint])
        self.add(oldest * waits, ring(k - depth))

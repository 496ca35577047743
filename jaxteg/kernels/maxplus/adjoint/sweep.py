"""One block of replications: forward through some steps, and then backward, in memory that a long run does not grow.

A *result* is what a backward pass differentiates: first the time, and then each weighted sum of stays.

What a token is worth near the end of a sweep depends on the steps that would follow. So the adjoints begin as the
last sweep left them, which stands for their steady state, and a *tail* of steps may be left out of the slopes.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Annotated, NamedTuple

import numpy as np

from jaxteg.analysis.recursion.pools import NEVER
from jaxteg.kernels.maxplus import tabled
from jaxteg.kernels.maxplus.adjoint import loops
from jaxteg.kernels.maxplus.adjoint.entries import EARLIEST, LATEST, SPARE_ROWS, Entries, SweepTable
from jaxteg.kernels.maxplus.adjoint.timing import DelaySlopes
from jaxteg.kernels.maxplus.cpu import native_table
from jaxteg.kernels.maxplus.cpu.converting import converter_arguments
from jaxteg.kernels.maxplus.draws.slabs import SlabKey, Slabs, Stream
from jaxteg.kernels.maxplus.execution.history import ragged_range
from jaxteg.kernels.maxplus.execution.kernels import table_loop
from jaxteg.runtime.assembler import aligned_zeros

LANES = 16  # of a run on the CPU
TAPE_BYTES = 2**26  # a longer run is saved at some points, and made again from each

_SAVED_POINTS = 32
ENDLESS = 2**40  # cycles: with forks, every lane takes every step

DrawnFrom = tuple[SlabKey, Stream]  # what one block's slab can be drawn again from


class SweepPosition(NamedTuple):
    """The state of a block of replications: the rings, the random streams and the steps made."""

    buffer: Annotated[np.ndarray, "rows lanes"]
    stream: Stream
    steps: int


class SweepSums(NamedTuple):
    """A sweep's results and their slopes, as means per step."""

    results: Annotated[np.ndarray, "results lanes"]
    by_lag: Annotated[np.ndarray, "results arcs lanes"]  # the slopes by each arc's lag
    by_real: Annotated[np.ndarray, "results variables lanes"]


def loop_form(entries: Entries, element: str, lanes: int) -> native_table.TableForm:
    program = entries.batch.program
    features = tabled.TableFeatures(bool(program.graph.caps), bool(program.forks), 0, bool(program.conversions))
    return native_table.TableForm(features, element, lanes)


class SweptRun:
    """The replications of `slabs`, which go on from one sweep to the next, so that they warm up only once.

    `weights` has a row for each sum of stays, and a column for each pair. `report` is told of the steps just made.
    """

    def __init__(self, entries: Entries, slabs: Slabs, weights: np.ndarray, report: Callable[[int], None]) -> None:
        self.entries, self.slabs, self.weights, self.report = entries, slabs, weights, report
        self.element, self.lanes, self.tape_bytes = slabs.form.dtype.name, len(slabs.numbers), TAPE_BYTES
        self.block_steps = slabs.form.shape[0] - entries.batch.margin
        self.page_bytes = self.block_steps * len(entries.nodes) * self.lanes * slabs.form.dtype.itemsize  # of tape
        self.converting = converter_arguments(entries.batch.conversion_tables(0), len(entries.nodes), self.lanes)
        self.table: SweepTable | None = None
        self.position = SweepPosition(self.zeros(0), slabs.first(steady=True), 0)
        self.adjoints_by_node: np.ndarray | None = None  # as the last sweep left them
        self._tape = self.zeros(0, self.block_steps, len(entries.nodes))  # kept, since new memory is slow to touch

    def sweep(self, table: SweepTable, timing: DelaySlopes) -> BackwardSweep:
        return BackwardSweep(self, table, timing)

    def zeros(self, *shape: int) -> np.ndarray:
        return aligned_zeros((*shape, self.lanes), self.element)

    def tape(self, blocks: int) -> np.ndarray:
        if len(self._tape) < blocks:
            self._tape = self.zeros(blocks, *self._tape.shape[1:-1])
        return self._tape

    def set_to(self, table: SweepTable) -> None:
        """Lay the history out for this table. A node that its marking sets back forgets its latest firings."""
        rings, batch, old = table.rings, self.entries.batch, self.table
        buffer, node = self.zeros(rings.rows), np.repeat(np.arange(len(rings.size)), rings.size)
        if old is None:
            initial = np.zeros(len(rings.size))
            initial[batch.program.begun] = batch.initial[0]
            initial[[EARLIEST - SPARE_ROWS, LATEST - SPARE_ROWS]] = -NEVER, NEVER
            buffer[:] = initial[node, None]
        else:
            latest, age = self.position.steps - 1, ragged_range(rings.size)
            set_back = np.append(table.marking.offsets - old.marking.offsets, [0] * SPARE_ROWS)
            known = np.minimum(age + set_back[node], old.rings.size[node] - 1)
            buffer[rings.row(node, latest - age)] = self.position.buffer[old.rings.row(node, latest - known)]
        self.table, self.position = table, self.position._replace(buffer=buffer)


class BackwardSweep:
    """One sweep of a run, forward and then backward, with one table and one set of delays."""

    def __init__(self, run: SweptRun, table: SweepTable, timing: DelaySlopes) -> None:
        run.set_to(table)
        self.run, self.table, self.timing, self.lags = run, table, timing, run.entries.lags
        results, entries = 1 + len(run.weights), len(table.nodes)
        self.adjoints, self.worth = run.zeros(results, table.rings.rows), np.zeros((results, entries, run.lanes))
        self.by_real, self.tail_begins = np.zeros((results, len(timing.names), run.lanes)), 0
        seeds = np.zeros((results, len(self.lags.graph.nodes)))
        for pair, weights in zip(self.lags.pairs, run.weights.T, strict=True):
            seeds[1:, pair.left] += weights
            seeds[1:, pair.came] -= weights
        self.seeds = np.ascontiguousarray(seeds[:, table.nodes] * table.is_last, run.element)

    def sums(self, warmup: int, counted: int, tail: int) -> SweepSums:
        """Sweep the run. `warmup`, `counted` and `tail` are numbers of blocks; the slopes are of the counted ones."""
        run, rings, graph, totals = self.run, self.table.rings, self.lags.graph, self._blank_totals()
        start = self._advanced(run.position, warmup, self._blank_totals())[0]
        self.tail_begins = start.steps + counted * run.block_steps
        last = self.tail_begins + tail * run.block_steps - 1
        if run.adjoints_by_node is None:
            self.adjoints[0, rings.row(graph.output, last)] = 1
        else:
            self.adjoints[:, rings.row(np.arange(len(rings.size)), last)] = run.adjoints_by_node
        run.position = self._swept(start, counted + tail, totals)
        if run.entries.batch.program.moves_as_one:  # otherwise adjoints that went upstream could never come back
            run.adjoints_by_node = np.add.reduceat(self.adjoints, rings.base, 1)

        by_lag = np.zeros((len(self.worth), len(graph.arcs) + SPARE_ROWS, run.lanes))
        by_lag[:, self.table.arcs] = -self.worth
        by_lag = by_lag[:, : len(graph.arcs)] / self.lags.periods[:, None]
        results = np.vstack([totals[0], run.weights @ totals[1:]]) / ((counted + tail) * run.block_steps)
        return SweepSums(results, by_lag / (counted * run.block_steps), self.by_real / (counted * run.block_steps))

    def _blank_totals(self) -> np.ndarray:
        """Zero totals: a row for the time, and one for each pair's stays."""
        return np.zeros((1 + len(self.lags.pairs), self.run.lanes))

    def _advanced(
        self, position: SweepPosition, blocks: int, totals: np.ndarray, keeps_tape: bool = False
    ) -> tuple[SweepPosition, list[DrawnFrom]]:
        """The position after `blocks` further blocks, and what each was drawn from. It adds to the `totals`."""
        rings, output = self.table.rings, self.lags.graph.output
        totals[0] -= position.buffer[rings.row(output, position.steps - 1)]
        end, drawn_from = self._forward(position, blocks, totals, keeps_tape)
        totals[0] += end.buffer[rings.row(output, end.steps - 1)]
        return end, drawn_from

    def _forward(
        self, position: SweepPosition, blocks: int, totals: np.ndarray, keeps_tape: bool
    ) -> tuple[SweepPosition, list[DrawnFrom]]:
        run, (buffer, stream, done), drawn_from = self.run, position, []
        forward = table_loop(loops.Taping, loop_form(run.entries, run.element, run.lanes))
        tape = run.tape(blocks if keeps_tape else 1)
        arguments = self.table.arguments | {"buffer": buffer, "sums": totals, "totals": run.zeros(len(totals) - 1)}
        arguments |= run.converting
        for index in range(blocks):
            block, stream = run.slabs.block(stream, done, ENDLESS, run.block_steps)
            if keeps_tape and self.timing.names:
                drawn_from.append((block, stream))
            slab, stream = run.slabs.drawn(block, stream)
            page = tape[index if keeps_tape else 0]
            forward(**arguments, slab=np.asarray(slab), tape=page, first=done, steps=run.block_steps, rebases=1)
            done += run.block_steps
            run.report(run.block_steps)
        return SweepPosition(buffer, stream, done), drawn_from

    def _swept(self, start: SweepPosition, blocks: int, totals: np.ndarray) -> SweepPosition:
        """Go forward through `blocks` blocks and take the adjoints back through them. Returns the end position."""
        run, fitting = self.run, max(self.run.tape_bytes // self.run.page_bytes, 1)
        if blocks <= fitting:
            end, drawn_from = self._advanced(start, blocks, totals, keeps_tape=True)
            self._take_back(start.steps, blocks, drawn_from)
            return end
        each, saved = max(fitting, math.ceil(blocks / _SAVED_POINTS)), []
        lengths = np.diff([*range(0, blocks, each), blocks]).tolist()
        for length in lengths[:-1]:
            copy = run.zeros(len(start.buffer))
            copy[:] = start.buffer
            saved.append(start._replace(buffer=copy))
            start = self._advanced(start, length, totals)[0]
        end = self._swept(start, lengths[-1], totals)
        for position in reversed(saved):
            self._swept(position, each, self._blank_totals())
        return end

    def _take_back(self, first: int, blocks: int, drawn_from: list[DrawnFrom]) -> None:
        """Take the adjoints back through the blocks on the tape, which begin at step `first`."""
        run, (results, entries, _) = self.run, self.worth.shape
        backward, tape = table_loop(loops.Backward, loop_form(run.entries, run.element, run.lanes)), run.tape(blocks)
        for index in reversed(range(blocks)):
            step = first + index * run.block_steps
            by_step = step < self.tail_begins and self.timing.needs_draws
            worth, shares = run.zeros(results, entries), run.zeros(results, run.block_steps if by_step else 1, entries)
            arguments = self.table.arguments | {"first": step, "steps": run.block_steps, "tape": tape[index]}
            for result, adjoints in enumerate(self.adjoints):
                of_result = {"seeds": self.seeds[result], "worth": worth[result], "shares": shares[result]}
                backward(**arguments, **of_result, buffer=adjoints, share_rows=entries * by_step)
            if step < self.tail_begins:
                self.worth += worth
                if self.timing.names:
                    self.by_real += self.timing.slopes(self.table, shares, run.slabs, *drawn_from[index])

"""The sweep on a GPU: the loops of `loops.py` with a thread for each replication, on the fused kernel's draws.

It gives the slopes by tokens only. The tape stays on the card; the rings and the adjoints pass through the host at each
point from which a long run is made again.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping

import numpy as np

from jaxteg.engine.maxplus import native_table
from jaxteg.engine.maxplus.adjoint import loops
from jaxteg.engine.maxplus.adjoint.entries import Entries, Table
from jaxteg.engine.maxplus.adjoint.sweep import ENDLESS, DrawnFrom, Position, Sweep, SweptRun, loop_form
from jaxteg.engine.maxplus.adjoint.timing import Timing
from jaxteg.engine.maxplus.fused.processors import Buffer, Processor
from jaxteg.engine.maxplus.fused.programs import TILE, Unit, linked, unit
from jaxteg.engine.maxplus.fused.slabs import FusedSlab, Source, draw_unit
from jaxteg.engine.maxplus.slabs import Slabs
from jaxteg.engine.runtime.c_code import Struct
from jaxteg.engine.runtime.thread_code import ThreadFunction

_FIELDS = native_table.Arguments._fields
_ARGUMENTS = Struct("SweepArguments", {"words": f"i64[{len(_FIELDS)}]", "tile_rows": "i64"})
_TAPE_BYTES = 2**30


@functools.cache
def _loops_unit(form: native_table.Form) -> Unit:
    """The kernels `tape` and `take_back`.

    A thread's draws lie in its own tile of the slab. Each load adds the thread's number, which is one row for each tile
    before, so the slab's address is moved on by the remaining rows.
    """
    parts: list[object] = [_ARGUMENTS]
    for name, writer in (("tape", loops.Taping), ("take_back", loops.Backward)):
        parts += [
            f"DEVICE void {name}_in_thread(const SweepArguments& given, unsigned lane, real*) {{",
            f"if (lane >= {form.lanes}) return;",
            f"i64 words[{len(_FIELDS)}];",
            f"for (int i = 0; i < {len(_FIELDS)}; i++) words[i] = given.words[i];",
            f"words[{_FIELDS.index('slab')}] += i64(lane / TILE) * (given.tile_rows - 1) * TILE * sizeof(real);",
            writer(form, ThreadFunction()).written().source(),
            "}",
        ]
    return unit(parts, dict.fromkeys(("tape", "take_back"), _ARGUMENTS))


class FusedRun(SweptRun):
    """`slabs` says which replications to draw, and where they begin. The draws are made on the `processor`."""

    def __init__(
        self,
        entries: Entries,
        slabs: Slabs,
        weights: np.ndarray,
        report: Callable[[int], None],
        processor: Processor,
    ) -> None:
        super().__init__(entries, slabs, weights, report)
        self.processor, self.odds = processor, slabs.odds if entries.batch.program.forks else None
        self.tape_bytes = _TAPE_BYTES

    def sweep(self, table: Table, timing: Timing) -> FusedSweep:
        return FusedSweep(self, table, timing)


class FusedSweep(Sweep):
    """Its `sums` must be taken within the processor's `in_use()`."""

    def __init__(self, run: FusedRun, table: Table, timing: Timing) -> None:
        super().__init__(run, table, timing)
        self.processor, self.source = run.processor, Source(0, timing.stacks, run.odds, run.position.stream)
        stepping = _loops_unit(loop_form(run.entries, run.element, run.lanes)._replace(slab_lanes=TILE))
        self.program = linked(np.dtype(run.element), draw_unit(run.entries.batch, self.source), stepping)
        self._tape: Buffer | None = None

    @functools.cached_property
    def _tables(self) -> dict[str, Buffer | int]:
        arguments = self.table.arguments.items()
        return {name: self.processor.put(own) if isinstance(own, np.ndarray) else own for name, own in arguments}

    def _page(self, index: int, blocks: int) -> int:
        """The address of one block's part of a tape for so many."""
        if self._tape is None or self._tape.shape[0] < blocks:
            shape = blocks, self.run.block_steps, len(self.table.nodes), self.run.lanes
            self._tape = self.processor.zeros(shape, np.dtype(self.run.element))
        return self._tape.address_of(index)

    def _launch(self, kernel: str, given: Mapping[str, Buffer | int], tile_rows: int = 1) -> None:
        every = {**self._tables, "steps": self.run.block_steps, **given}
        words = [own.address if isinstance(own, Buffer) else own for own in (every.get(name, 0) for name in _FIELDS)]
        arguments = _ARGUMENTS.filled({"words": words, "tile_rows": tile_rows})
        self.processor.launch(self.program, kernel, self.run.lanes, arguments)

    def _forward(
        self, position: Position, blocks: int, totals: np.ndarray, keeps_tape: bool
    ) -> tuple[Position, list[DrawnFrom]]:
        run, put, done = self.run, self.processor.put, position.steps
        sources, first = [self.source._replace(stream=position.stream)], int(run.slabs.numbers[0])
        columns = slice(first, first + run.lanes)
        slab = FusedSlab(self.processor, run.entries.batch, sources, columns, run.block_steps, np.dtype(run.element))
        state = {"buffer": put(position.buffer), "sums": put(totals), "totals": put(run.zeros(len(totals) - 1))}
        for index in range(blocks):
            slab.draw(self.program, done, run.block_steps, ENDLESS, None)
            page = self._page(index, blocks) if keeps_tape else self._page(0, 1)
            self._launch("tape", {**state, "slab": slab.buffer, "tape": page, "first": done, "rebases": 1}, slab.rows)
            self.processor.wait()  # so that progress is true, and Ctrl-C is heeded
            done += run.block_steps
            run.report(run.block_steps)
        position.buffer[:], totals[:] = np.asarray(state["buffer"]), np.asarray(state["sums"])
        return Position(position.buffer, slab.streams_now()[0], done), []

    def _take_back(self, first: int, blocks: int, drawn_from: list[DrawnFrom]) -> None:
        run, put = self.run, self.processor.put
        for result, seeds in enumerate(self.seeds):
            worth, unused = (put(run.zeros(len(self.table.nodes))) for _ in range(2))
            state = {"buffer": put(self.adjoints[result]), "seeds": put(seeds), "shares": unused}
            for index in reversed(range(blocks)):
                step = first + index * run.block_steps
                counted = {"worth": worth if step < self.tail_begins else unused}
                self._launch("take_back", {**state, **counted, "tape": self._page(index, blocks), "first": step})
            self.adjoints[result] = np.asarray(state["buffer"])
            self.worth[result] += np.asarray(worth)

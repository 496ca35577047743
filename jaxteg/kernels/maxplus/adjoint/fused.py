"""The sweep on a GPU: a block of threads for each replication, on the fused kernel's draws.

A thread makes one step of one entry at a time, with the code of `loops.py`, in the order of `wavefront.py`. It gives
the slopes by tokens only. The tape stays on the card; the rings and the adjoints pass through the host at each point
from which a long run is made again.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping

import numpy as np

from jaxteg.kernels.maxplus import tabled
from jaxteg.kernels.maxplus.adjoint import loops
from jaxteg.kernels.maxplus.adjoint.entries import SPARE_ROWS, Entries, SweepTable
from jaxteg.kernels.maxplus.adjoint.sweep import ENDLESS, BackwardSweep, DrawnFrom, SweepPosition, SweptRun, loop_form
from jaxteg.kernels.maxplus.adjoint.timing import DelaySlopes
from jaxteg.kernels.maxplus.adjoint.wavefront import wavefront
from jaxteg.kernels.maxplus.cpu import native_table
from jaxteg.kernels.maxplus.draws.slabs import Slabs
from jaxteg.kernels.maxplus.gpu.processors import Buffer, OnCard
from jaxteg.kernels.maxplus.gpu.programs import TILE, SourceUnit, linked, text_of, unit
from jaxteg.kernels.maxplus.gpu.slabs import DrawSource, FusedSlab, draw_unit
from jaxteg.runtime.assembler import WORD, Function, Value
from jaxteg.runtime.gpu.c_code import Struct, constants
from jaxteg.runtime.gpu.cuda import BLOCK
from jaxteg.runtime.gpu.thread_code import ThreadFunction

_WORDS = native_table.TableArguments._fields
_ARGUMENTS = Struct(
    "SweepArguments",
    {
        "words": f"i64[{len(_WORDS)}]",  # the arguments of `loops.py`, for the first replication
        "saved": "real*",  # (rows, lanes): the rings between two launches
        "workspace": "real*",  # (lanes, working rows), or null if the rings fit in shared memory
        "elapsed": "double*",  # (lanes)
        "by_phase": "const int*",  # the entries, sorted by their start modulo the interval
        "stages": "const int*",  # in that order, each start divided by the interval
        "first_of_phase": "const int*",  # positions in that order, with the number of entries last
        "tile_rows": "i64",  # of the slab, for each tile of replications
        **dict.fromkeys(("lanes", "entry_count", "steps", "interval", "ticks"), "int"),
        "rows": "int",  # of the saved rings
        "timed_rows": "int",  # those of them that are no constants
        "working_rows": "int",  # `rows`, and the schedule's scratch rows
        "output_row": "int",  # of the output's last firing in this launch
    },
)
_TAPE_BYTES = 2**30
_SHARED_ROOM = 1 / 2  # of a multiprocessor's shared memory, which the rings of one replication may take


class _OneEntry(loops.SweepCode):
    """Writes one step of one entry. The C++ around it declares `entry` and `step`."""

    def __init__(self, form: native_table.TableForm) -> None:
        self.thread = ThreadFunction()
        super().__init__(form, self.thread)
        self.entry, self.step = (Value(self.code, WORD, name) for name in ("entry", "step"))

    def on_tape(self, entry: Value, step: Value) -> Value:
        """The entries of a tick are at different steps, so each entry's steps lie side by side."""
        return self.row(self.args.tape, entry * self.args.steps + step)

    def as_function(self, name: str) -> str:
        self.written()
        return f"DEVICE void {name}(const i64* words, i64 entry, i64 step) {{\n{self.thread.source()}\n}}"


class _TapingEntry(_OneEntry, loops.Taping):
    """A forward step that also sums the entry's firing times in `totals`. A pair's stays are a difference of two sums.

    The two nodes of a pair have their turns together.
    To read both in one tick would tie the two ends of a line together, and leave nothing to pipeline.
    """

    def written(self) -> Function:
        time = self.fire(self.entry, self.step, self.constant(0))
        if self.form.features.forks:
            time = time * self.drawn(self.step, self.column(self.entry, tabled.TURN))
        time = self.code.widened(time)
        self.add(time, self.args.totals + self.entry * time.kind.bytes)
        return self.code


class _BackwardEntry(_OneEntry, loops.Backward):
    def written(self) -> Function:
        self.pass_on(self.entry, self.step)
        return self.code


@functools.cache
def _loops_unit(form: native_table.TableForm) -> SourceUnit:
    positions = constants(WORDS=len(_WORDS), **{f"{name.upper()}_WORD": index for index, name in enumerate(_WORDS)})
    steps = _TapingEntry(form).as_function("tape_entry"), _BackwardEntry(form).as_function("take_back_entry")
    return unit([_ARGUMENTS, positions, *steps, text_of("sweep")], dict.fromkeys(("tape", "take_back"), _ARGUMENTS))


class FusedRun(SweptRun):
    """A `SweptRun` on a card, which makes the draws. `slabs` only says which replications, and where they begin."""

    def __init__(
        self, entries: Entries, slabs: Slabs, weights: np.ndarray, report: Callable[[int], None], processor: OnCard
    ) -> None:
        super().__init__(entries, slabs, weights, report)
        self.processor, self.odds = processor, slabs.odds if entries.batch.program.forks else None
        self.tape_bytes = _TAPE_BYTES

    def sweep(self, table: SweepTable, timing: DelaySlopes) -> FusedSweep:
        return FusedSweep(self, table, timing)


class FusedSweep(BackwardSweep):
    """A `BackwardSweep` on a card. It must be made and used within the processor's `in_use()`."""

    def __init__(self, run: FusedRun, table: SweepTable, timing: DelaySlopes) -> None:
        super().__init__(run, table, timing)
        self.processor, self.source = run.processor, DrawSource(0, timing.stacks, run.odds, run.position.stream)
        self.dtype, form = np.dtype(run.element), loop_form(run.entries, run.element, 1)._replace(slab_lanes=TILE)
        self.program = linked(self.dtype, draw_unit(run.entries.batch, self.source), _loops_unit(form))
        self._tape: Buffer | None = None

        schedule = wavefront(table, form.features.forks, run.block_steps)
        stages, phases = np.divmod(schedule.starts, schedule.interval)
        by_phase = np.argsort(phases, kind="stable")
        first_of_phase = np.searchsorted(phases[by_phase], np.arange(schedule.interval + 1))
        order = {"by_phase": by_phase, "stages": stages[by_phase], "first_of_phase": first_of_phase}
        ring_bytes = schedule.rows * self.dtype.itemsize
        self.shared_bytes = ring_bytes if ring_bytes <= _SHARED_ROOM * self.processor.card.shared_memory else 0
        self._fixed_arguments: dict[str, Buffer | int] = {
            **{
                name: self.processor.put(value) if isinstance(value, np.ndarray) else value
                for name, value in (table.arguments | {"entries": schedule.entries}).items()
            },
            **{name: self.processor.put(array.astype(np.int32)) for name, array in order.items()},
            "workspace": 0 if self.shared_bytes else self.processor.zeros((run.lanes, schedule.rows), self.dtype),
            "share_rows": 0,  # the shares, which only slopes by times need, all fall into one row for each entry
            "lanes": run.lanes,
            "steps": run.block_steps,
            "interval": schedule.interval,
            "ticks": (run.block_steps - 1) * schedule.interval + int(schedule.starts.max()) + 1,
            "rows": table.rings.rows,
            "timed_rows": table.rings.rows - SPARE_ROWS,
            "working_rows": schedule.rows,
        }

    def _for_each_entry(self, dtype: np.dtype) -> Buffer:
        return self.processor.zeros((self.run.lanes, len(self.table.nodes)), dtype)

    def _page(self, index: int, blocks: int) -> int:
        """The address of block `index` on the tape, which is first grown to hold `blocks` blocks."""
        if self._tape is None or self._tape.shape[0] < blocks:
            shape = blocks, self.run.lanes, len(self.table.nodes), self.run.block_steps
            self._tape = self.processor.zeros(shape, self.dtype)
        return self._tape.address_of(index)

    def _launch(self, kernel: str, first: int, launch_arguments: Mapping[str, Buffer | int]) -> None:
        """Launch a kernel on the block that begins at step `first`. Arguments that it does not read may be left out."""
        output_row = int(self.table.rings.row(self.lags.graph.output, first + self.run.block_steps - 1))
        every = {**self._fixed_arguments, **launch_arguments, "first": first, "output_row": output_row}
        numbers = {name: value.address if isinstance(value, Buffer) else value for name, value in every.items()}
        fields = {name: numbers.get(name, 0) for name in _ARGUMENTS.dtype.names or ()}
        assert numbers.keys() <= {*fields, *_WORDS}
        arguments = _ARGUMENTS.filled(fields | {"words": [numbers.get(name, 0) for name in _WORDS]})
        self.processor.launch(self.program, kernel, self.run.lanes * BLOCK, arguments, self.shared_bytes)

    def _forward(
        self, position: SweepPosition, blocks: int, totals: np.ndarray, keeps_tape: bool
    ) -> tuple[SweepPosition, list[DrawnFrom]]:
        run, put, done = self.run, self.processor.put, position.steps
        sources, first = [self.source._replace(stream=position.stream)], int(run.slabs.numbers[0])
        columns = slice(first, first + run.lanes)
        slab = FusedSlab(self.processor, run.entries.batch, sources, columns, run.block_steps, self.dtype)
        state = {"saved": put(position.buffer), "elapsed": put(totals[0]), "totals": self._for_each_entry(totals.dtype)}
        for index in range(blocks):
            slab.draw(self.program, done, run.block_steps, ENDLESS, None)
            page = self._page(index, blocks) if keeps_tape else self._page(0, 1)
            self._launch("tape", done, {**state, "slab": slab.buffer, "tape": page, "tile_rows": slab.rows})
            self.processor.wait()  # so that progress is true, and Ctrl-C is heeded
            done += run.block_steps
            run.report(run.block_steps)
        position.buffer[:], totals[0] = np.asarray(state["saved"]), np.asarray(state["elapsed"])
        is_last = self.table.is_last
        times = dict(zip(self.table.nodes[is_last].tolist(), np.asarray(state["totals"]).T[is_last], strict=True))
        for stays, pair in zip(totals[1:], self.lags.pairs, strict=True):
            stays += times[pair.left] - times[pair.came]
        return SweepPosition(position.buffer, slab.streams_now()[0], done), []

    def _take_back(self, first: int, blocks: int, drawn_from: list[DrawnFrom]) -> None:
        run, put = self.run, self.processor.put
        for result, seeds in enumerate(self.seeds):
            worth, discarded = self._for_each_entry(self.dtype), self._for_each_entry(self.dtype)
            state = {"saved": put(self.adjoints[result]), "seeds": put(seeds), "shares": discarded}
            for index in reversed(range(blocks)):
                step = first + index * run.block_steps
                counted = {"worth": worth if step < self.tail_begins else discarded}
                self._launch("take_back", step, {**state, **counted, "tape": self._page(index, blocks)})
            self.adjoints[result] = np.asarray(state["saved"])
            self.worth[result] += np.asarray(worth).T

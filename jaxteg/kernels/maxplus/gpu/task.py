"""A task on the fused kernel. Within a segment the host only queues launches; with forks it also reads the turns."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxteg.kernels.maxplus.draws.routing import odds_of
from jaxteg.kernels.maxplus.draws.slabs import Stream, first_stream
from jaxteg.kernels.maxplus.durations import DurationTally
from jaxteg.kernels.maxplus.execution.job import JobResult
from jaxteg.kernels.maxplus.execution.packing import Chunk
from jaxteg.kernels.maxplus.execution.schedule import Schedule
from jaxteg.kernels.maxplus.execution.task import RING_PERIOD, RingState, Task
from jaxteg.kernels.maxplus.gpu.layout import ring_rows, steps_per_launch
from jaxteg.kernels.maxplus.gpu.processors import Buffer, processor_of
from jaxteg.kernels.maxplus.gpu.programs import SourceUnit, linked, text_of, unit
from jaxteg.kernels.maxplus.gpu.slabs import DrawSource, FusedSlab, draw_unit
from jaxteg.kernels.maxplus.gpu.steps import FusedForm, advance_tables, advance_unit, carried_places, first_bin_rows
from jaxteg.runtime.devices import on_cpu
from jaxteg.runtime.gpu.c_code import Struct
from jaxteg.runtime.gpu.cuda import BLOCK, Card
from jaxteg.runtime.shapes import Device
from jaxteg.stats.quantiles import BINS

_QUEUED_LAUNCHES = 4  # between two waits, so that progress is true and Ctrl-C is heeded
_SPARE_SHARE, _SPARE_STEPS = 1.1, 64  # with forks, beyond the mean need: most segments then need no further launch
_LEAST_SHARE = 1e-6  # a floor on the share of steps in which the output fires
_TALLIED_DESIGNS = 16  # whose bins the host holds at once

_MOMENT_ARGUMENTS = Struct(
    "MomentArguments",
    {
        "latest": "const real*",  # the row of the output's latest firing
        "offsets": "const double*",  # that have been taken off each lane's times
        "clocks": "double*",
        "moments": "double*",  # (designs, 3)
        "designs": "int",
        "width": "int",
    },
)


@functools.cache
def _moments_unit() -> SourceUnit:
    return unit([_MOMENT_ARGUMENTS, text_of("moments")], {"take_moments": _MOMENT_ARGUMENTS})


class FusedTask(Task[Buffer]):
    """A task whose designs may have several shapes, each with its own draws."""

    def __init__(
        self, outcome: JobResult, schedule: Schedule, chunk: Chunk, first_replication: int, device: Device | Card
    ) -> None:
        super().__init__(outcome, schedule, chunk, first_replication)
        self.schedule = replace(schedule, slots=len(self.designs), width=self.count)
        self.processor = processor_of(device)
        shapes, firsts = np.unique(self.job.batch.shapes[self.designs], return_index=True)
        self.shapes: list[int] = shapes.tolist()
        self.sources = [self._source(design) for design in self.designs[firsts].tolist()]
        self.behind = self.job.batch.output_offsets[self.designs[firsts]].astype(int)  # for each source
        stepping, self.arguments = advance_unit(FusedForm.of(self.job.batch, schedule))
        self.program = linked(schedule.dtype, draw_unit(self.job.batch, self.sources[0]), stepping, _moments_unit())
        self.ring_rows = ring_rows(schedule, chunk.size[0])

    def _source(self, design: int) -> DrawSource:
        job, stacks = self.job, self.outcome.samplers(design)
        odds = odds_of(job.batch, design, job.key) if job.batch.program.forks else None
        replication = np.arange(self.columns.start, self.columns.stop, dtype=np.uint32)
        with on_cpu():
            first = first_stream(job.batch, stacks, odds, replication, self.schedule.dtype, job.steady)
        return DrawSource(design, stacks, odds, self.resumed(int(job.batch.shapes[design]), first))

    def run(self, check: Callable[[], None]) -> None:
        job, processor = self.job, self.processor
        longest = self._steps_for(max(job.segments) * job.batch.program.output_period + self.behind.max())
        self.most = min(steps_per_launch(job.batch, self.schedule, len(self.sources) * self.count), longest)
        with processor.in_use():
            self.slab = FusedSlab(processor, job.batch, self.sources, self.columns, self.most, self.schedule.dtype)
            arrays, self.values = advance_tables(job.batch, self.schedule, self.chunk, list(job.asked.values()))
            self.tables = {name: processor.put(array) for name, array in arrays.items()}
            if self.readings.deviations is None:
                super().run(check)
            else:
                self._run_reduced(self.readings.deviations, check)

    def _run_reduced(self, deviations: np.ndarray, check: Callable[[], None]) -> None:
        """As `run`, but only three numbers for each design and segment leave the processor."""
        job, readings, state = self.job, self.readings, self.new_state(self.job.start)
        clocks = self.processor.zeros(self.schedule.shape, np.dtype(float))
        if job.start is not None:
            self._moments_since(clocks, state, job.position)
        for index, cycles in enumerate(readings.bounds[1:]):
            self.run_segment([state], index, check)
            moments = self._moments_since(clocks, state, cycles)
            readings.clocks[self.designs, index + 1] = readings.clocks[self.designs, index] + moments[:, :1, None]
            deviations[self.designs, index] = moments[:, 1:]

    def _moments_since(self, clocks: Buffer, state: RingState[Buffer], cycles: int) -> np.ndarray:
        """For each design: the mean time from `clocks` to cycle `cycles`, and its summed squared and cubed deviations.

        The `state` must have reached that cycle. The `clocks` are moved on to it.
        """
        row = int(self.row_of(0, self.job.batch.program.output_at(cycles), self.done - 1))
        moments = self.processor.zeros((len(self.designs), 3), np.dtype(float))
        arguments = {"latest": state.buffer.address_of(row), "offsets": state.sums.address, "clocks": clocks.address}
        arguments |= {"moments": moments.address, "designs": len(self.designs), "width": self.count}
        self.processor.launch(self.program, "take_moments", len(self.designs), _MOMENT_ARGUMENTS.filled(arguments))
        return np.asarray(moments)

    def state(self, rings: np.ndarray | None) -> RingState[Buffer]:
        processor, lanes, dtype = self.processor, self.schedule.shape, self.schedule.dtype
        buffer = processor.zeros((self.chunk.rows, *lanes), dtype) if rings is None else processor.put(rings)
        sums = processor.zeros((1, 1 + len(self.job.batch.program.pairs), *lanes), np.dtype(float))
        return RingState(buffer, sums, None)

    def rows(self, buffer: Buffer, index: np.ndarray) -> np.ndarray:
        """Some rows of a buffer. Each run of neighbours is read in one copy."""
        wanted, positions = np.unique(index, return_inverse=True)
        runs = np.split(wanted, np.flatnonzero(np.diff(wanted) > 1) + 1)
        return np.concatenate([buffer.rows(int(run[0]), len(run)) for run in runs])[positions.reshape(index.shape)]

    def streams(self) -> dict[int, Stream]:
        return dict(zip(self.shapes, self.slab.streams_now(), strict=True))

    def advance(self, states: list[RingState[Buffer]], segment: int, check: Callable[[], None]) -> None:
        job, zeros, cycles = self.job, self.processor.zeros, self.readings.bounds[segment + 1]
        work_shape = job.batch.program.first_turn, len(self.sources), self.count
        work = zeros(work_shape, np.dtype(float)) if job.sums_work else None
        bins = zeros((len(self.designs), first_bin_rows(list(job.asked.values()))[-1], self.count), np.dtype(np.uint64))
        for launches in itertools.count(1):  # at least one, even if the segment needs no step
            check()
            steps = min(self._steps_left(cycles), self.most)
            self.slab.draw(self.program, self.done, steps, cycles, work)
            for state in states if steps else ():
                self._launch(state, steps, bins if state is states[0] else None)
            if job.sums_work and launches == 1:
                self._note_margin(segment, 0)
            if launches % _QUEUED_LAUNCHES == 0:
                self.processor.wait()
            self.done += steps
            self.report(steps, len(states))
            if not self._steps_left(cycles):
                break
        self.processor.wait()
        if work is not None:
            for shape, sums in zip(self.shapes, np.asarray(work).swapaxes(0, 1), strict=True):
                self.note_work(shape, segment, sums)
            self._note_margin(segment + 1, steps)
        self.note_turns(segment + 1)
        self._note_bins(bins, segment)

    def _steps_left(self, cycles: int) -> int:
        """The steps up to these cycles. With forks it is a guess, but 0 only once every replication is there."""
        batch = self.job.batch
        if not batch.program.forks:
            return batch.steps_to(cycles) - self.done
        made = self.slab.counts()[batch.program.output_strand] - self.behind[:, None]
        lacking = cycles * batch.program.output_period - int(made.min())
        return self._steps_for(lacking) if cycles and lacking > 0 else 0

    def _steps_for(self, turns: int) -> int:
        """The steps for further `turns` of the output, with some to spare. With forks they may still be too few."""
        batch, forks = self.job.batch, self.job.batch.program.forks
        if not forks:
            return batch.steps_to(turns) + 1
        shares = forks.shares(batch.designs[np.array([source.design for source in self.sources])])
        share = max(shares[:, batch.program.output_strand].min(), _LEAST_SHARE)
        return math.ceil(_SPARE_SHARE * turns / share) + _SPARE_STEPS

    def _launch(self, state: RingState[Buffer], steps: int, bins: Buffer | None) -> None:
        """Take a state through `steps` steps. Its durations are counted only if there are `bins`."""
        first, threads, plan = self.done % RING_PERIOD, len(self.designs) * self.count, self.schedule.plan
        arguments = {
            **self.values,
            **({} if plan is None else carried_places(plan, self.chunk, threads, first, steps)),
            **{name: buffer.address for name, buffer in self.tables.items()},
            **{"buffer": state.buffer.address, "sums": state.sums.address, "ring_rows": self.ring_rows},
            **{"slab": self.slab.buffer.address, "slab_rows": self.slab.rows, "width": self.count},
            **{"first": first, "steps": steps, "first_serial": self.done - self.job.batch.head_start},
            **{"bins": bins.address if bins else 0, "tallies": len(self.job.asked) if bins else 0},
        }
        shared_bytes = BLOCK * self.ring_rows * self.schedule.dtype.itemsize if self.schedule.in_shared_memory else 0
        self.processor.launch(self.program, "advance", threads, self.arguments.filled(arguments), shared_bytes)

    def _note_margin(self, bound: int, step: int) -> None:
        if margin := self.job.batch.margin:
            for shape, draws in zip(self.shapes, np.moveaxis(self.slab.read(step, margin), 2, 0), strict=True):
                self.note_overhang(shape, bound, draws)

    def _note_bins(self, bins: Buffer, segment: int) -> None:
        asked = self.job.asked
        for first in range(0, len(self.designs) if asked else 0, _TALLIED_DESIGNS):
            designs = self.designs[first : first + _TALLIED_DESIGNS]
            by_measure = np.split(bins.rows(first, len(designs)), first_bin_rows(list(asked.values()))[1:-1], 1)
            for name, rows in zip(asked, by_measure, strict=True):
                tally = DurationTally(asked[name], designs, self.count)
                tally.counts[:] = rows[:, :BINS].reshape(len(designs), -1)
                if tally.asked.is_percentile:
                    tally.samples[:] = ~rows[:, BINS:].reshape(len(designs), -1)
                self.note_durations(name, segment, tally)

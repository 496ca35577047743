"""A task on the CPU's kernels: JAX draws a slab, and then a kernel takes its steps."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable

import numpy as np

from jaxteg.kernels.maxplus.draws.slabs import SlabForm, Slabs, Stream
from jaxteg.kernels.maxplus.durations import DurationTally
from jaxteg.kernels.maxplus.execution.job import JobResult
from jaxteg.kernels.maxplus.execution.kernels import kernel_for
from jaxteg.kernels.maxplus.execution.packing import Chunk, steps_per_call
from jaxteg.kernels.maxplus.execution.schedule import Schedule
from jaxteg.kernels.maxplus.execution.task import RING_PERIOD, Task
from jaxteg.kernels.maxplus.traced.rings import KernelCall, RingState
from jaxteg.runtime.deferred import jax
from jaxteg.runtime.shapes import Device, Slab


class SlabTask(Task[np.ndarray]):
    """A task whose designs all have one shape, and so share their draws."""

    def __init__(
        self, outcome: JobResult, schedule: Schedule, chunk: Chunk, first_replication: int, device: Device
    ) -> None:
        super().__init__(outcome, schedule, chunk, first_replication)
        batch, first = self.job.batch, int(self.designs[0])
        self.shape, self.most = int(batch.shapes[first]), steps_per_call(batch, schedule, chunk.capacity)
        replication = np.arange(schedule.width, dtype=np.uint32) + np.uint32(first_replication)
        form = SlabForm.of(batch, chunk.capacity.slab, schedule.dtype)
        self.slabs = Slabs(batch, first, self.job.key, outcome.samplers(first), replication, form, device)
        self.kernel = kernel_for(batch, schedule, chunk, self.count)
        self.stream = self.resumed(self.shape, self.slabs.first(self.job.steady))

    def state(self, buffers: list[np.ndarray] | None) -> RingState[np.ndarray]:
        program, groups, shape = self.job.batch.program, self.chunk.capacity.groups, self.schedule.shape
        records = (groups, self.most * program.recorded, *shape)
        return RingState(
            self.kernel.laid_out(buffers),
            np.zeros((groups, 1 + len(program.pairs), *shape)),
            np.zeros(records, self.schedule.dtype) if program.recorded else None,
        )

    def rows(self, buffer: np.ndarray, index: np.ndarray) -> np.ndarray:
        return self.kernel.rows(buffer, index)

    def streams(self) -> dict[int, Stream]:
        return {self.shape: self.stream}

    def advance(
        self, states: list[RingState[np.ndarray]], segment: int, check: Callable[[], None]
    ) -> list[RingState[np.ndarray]]:
        job, period, cycles = self.job, self.job.batch.program.rebase_every, self.readings.bounds[segment + 1]
        work = jax.device_put(np.zeros(self.chunk.capacity.slab[1:]), may_alias=False) if job.sums_work else None
        tallies = {name: DurationTally(asked, self.designs, self.count) for name, asked in job.asked.items()}
        for slabs in itertools.count(1):  # at least one, even if the segment needs no step
            check()
            block, self.stream = self.slabs.block(self.stream, self.done, cycles, self.most)
            slab, self.stream = self.slabs.drawn(block, self.stream)
            steps = int(block.steps)
            if work is not None:
                work = self.slabs.added(work, slab, steps)
                if slabs == 1:
                    self._note_margin(slab, segment, 0)
            if steps:
                rebases = job.batch.rebases and self.done % period + steps >= period
                call = KernelCall(self.done % RING_PERIOD, steps, len(self.chunk.members), rebases)
                for state in states:
                    self.kernel.advance(state, slab, call)
            self.done += steps
            if tallies and steps:
                self._tally(tallies.values(), states[0], steps)
            self.report(steps, len(states))
            if self.slabs.has_made(self.stream, self.done, cycles):
                break
        if job.sums_work:
            self.note_work(self.shape, segment, np.asarray(work))
            self._note_margin(slab, segment + 1, steps)
        self.note_turns(segment + 1)
        for name, tally in tallies.items():
            self.note_durations(name, segment, tally)
        return states

    def _tally(self, tallies: Iterable[DurationTally], state: RingState[np.ndarray], steps: int) -> None:
        pairs = self.job.batch.program.recorded
        records = self.by_slot(np.asarray(state.records))[self.group, : steps * pairs, self.slot]
        for tally in tallies:
            tally.add(records.reshape(-1, steps, pairs, self.count), self.done - steps - self.job.batch.head_start)

    def _note_margin(self, slab: Slab, bound: int, step: int) -> None:
        if margin := self.job.batch.margin:
            draws = np.asarray(slab).reshape(self.chunk.capacity.slab)[step : step + margin]
            self.note_overhang(self.shape, bound, draws)

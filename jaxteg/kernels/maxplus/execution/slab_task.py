"""A task on the CPU's kernels: JAX draws a slab, and then a kernel takes its steps."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable

import numpy as np

from jaxteg.kernels.maxplus.draws.slabs import SlabForm, Slabs, Stream
from jaxteg.kernels.maxplus.durations import DurationTally
from jaxteg.kernels.maxplus.execution.job import JobResult
from jaxteg.kernels.maxplus.execution.kernels import kernel_for
from jaxteg.kernels.maxplus.execution.packing import Chunk, slab_steps
from jaxteg.kernels.maxplus.execution.schedule import Schedule
from jaxteg.kernels.maxplus.execution.task import RING_PERIOD, RingState, Task
from jaxteg.runtime.assembler import aligned_zeros
from jaxteg.runtime.deferred import jax
from jaxteg.runtime.shapes import Device, Slab


class SlabTask(Task[np.ndarray]):
    """A task whose designs all have one shape, and so share their draws."""

    def __init__(
        self, outcome: JobResult, schedule: Schedule, chunk: Chunk, first_replication: int, device: Device
    ) -> None:
        super().__init__(outcome, schedule, chunk, first_replication)
        batch, first = self.job.batch, int(self.designs[0])
        self.shape, (steps, self.most) = int(batch.shapes[first]), slab_steps(batch, schedule)
        replication = np.arange(schedule.width, dtype=np.uint32) + np.uint32(first_replication)
        form = SlabForm.of(batch, (steps + batch.margin, batch.program.rows, schedule.shape[0]), schedule.dtype)
        self.slabs = Slabs(batch, first, self.job.key, outcome.samplers(first), replication, form, device)
        self.kernel = kernel_for(batch, schedule, chunk, self.count, form.shape[0])
        self.stream = self.resumed(self.shape, self.slabs.first(self.job.steady))

    def state(self, rings: np.ndarray | None) -> RingState[np.ndarray]:
        program, groups, (lanes,) = self.job.batch.program, len(self.chunk.members), self.schedule.shape
        block, dtype = self.kernel.block, self.schedule.dtype
        buffer = aligned_zeros((lanes // block, self.chunk.rows, block), dtype.name)
        if rings is not None:
            buffer[:] = rings.reshape(len(rings), -1, block).swapaxes(0, 1)
        records = np.zeros((groups, self.most * program.recorded, lanes), dtype)
        return RingState(buffer, np.zeros((groups, 1 + len(program.pairs), lanes)), records)

    def rows(self, buffer: np.ndarray, index: np.ndarray) -> np.ndarray:
        return np.moveaxis(buffer.take(index, 1), 0, -2).reshape(*index.shape, -1)

    def streams(self) -> dict[int, Stream]:
        return {self.shape: self.stream}

    def advance(self, states: list[RingState[np.ndarray]], segment: int, check: Callable[[], None]) -> None:
        job, cycles = self.job, self.readings.bounds[segment + 1]
        work = jax.device_put(np.zeros(self.slabs.form.shape[1:]), may_alias=False) if job.sums_work else None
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
            for state in states if steps else ():
                self._call(state, self._started_late(slab), steps)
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

    def _started_late(self, slab: Slab) -> np.ndarray:
        """The slab, without delays before each replication's late start if the job has those."""
        if self.job.late_starts is None:
            return np.ascontiguousarray(slab)
        batch, block = self.job.batch, np.array(slab).reshape(self.slabs.form.shape)
        steps = self.job.late_starts[self.columns] / batch.program.cycles_per_step(batch.designs[self.designs[:1]])
        steps = np.resize(np.resize(steps, self.schedule.width), block.shape[-1])
        block[:, batch.program.work_rows] *= (self.done + np.arange(len(block))[:, None] >= steps)[:, None]
        return block.reshape(-1, block.shape[-1])

    def _call(self, state: RingState[np.ndarray], slab: np.ndarray, steps: int) -> None:
        """Take a state through the first `steps` steps of a slab. The kernel checks no index."""
        batch, period = self.job.batch, self.job.batch.rebase_every
        assert steps <= self.most and slab.dtype == self.schedule.dtype and slab.shape[1:] == self.schedule.shape
        rebases = batch.rebases and self.done % period + steps >= period
        call = {"first": self.done % RING_PERIOD, "steps": steps, "record_rows": self.most * batch.program.recorded}
        self.kernel.code(**self.kernel.arguments, **state._asdict(), **call, slab=slab, rebases=rebases)

    def _tally(self, tallies: Iterable[DurationTally], state: RingState[np.ndarray], steps: int) -> None:
        pairs = self.job.batch.program.recorded
        records = self.by_slot(np.asarray(state.records))[self.group, : steps * pairs, self.slot]
        for tally in tallies:
            tally.add(records.reshape(-1, steps, pairs, self.count), self.done - steps - self.job.batch.head_start)

    def _note_margin(self, slab: Slab, bound: int, step: int) -> None:
        if margin := self.job.batch.margin:
            draws = np.asarray(slab).reshape(self.slabs.form.shape)[step : step + margin]
            self.note_overhang(self.shape, bound, draws)

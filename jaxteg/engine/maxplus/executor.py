"""Runs a batch through some segments of cycles: one task per chunk of designs and block of replications."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from jaxteg.engine.maxplus.batch import Batch
from jaxteg.engine.maxplus.history import History, ragged_range
from jaxteg.engine.maxplus.kernels import compiled_kernel, steps_to_take
from jaxteg.engine.maxplus.packing import GROUPS, Chunk, cycles_per_call, pack
from jaxteg.engine.maxplus.rings import REBASE_EVERY
from jaxteg.engine.maxplus.schedule import Schedule
from jaxteg.engine.maxplus.tables import chunk_tables
from jaxteg.engine.random.draws import add_totals, draw_slab, fails, start_wear
from jaxteg.engine.random.streams import Key
from jaxteg.engine.runtime.deferred import jax, jnp
from jaxteg.engine.runtime.devices import Hardware

_WORTH_SPLITTING = 2e4  # cycles x groups, for each worker


class Readings(NamedTuple):
    """What the segments showed, in each design's unit. The last axis is the replication."""

    clocks: np.ndarray  # (designs, segments + 1, watched nodes, …): at the start and after each segment
    stays: np.ndarray  # (designs, segments, places, …): the time that tokens spent there
    work: dict[int, np.ndarray]  # by shape, (segments, draw rows, …): the sums of the standard draws
    shadow_clocks: np.ndarray  # (designs, watched nodes, …), after the shadowed segment
    spans: np.ndarray  # (3, designs, nodes, …): before that segment, after it and in its copy; see `_Task.spans`


@dataclass
class Job:
    """One call's settings and results.

    During the segment `shadowed`, a second copy of each design starts from the initial marking and
    runs on the same draws. How far it stays from the first shows how much the start still matters.
    """

    batch: Batch
    schedule: Schedule
    key: Key
    replications: int
    position: int
    segments: Sequence[int]
    start: History | None
    keep: bool = True
    shadowed: int | None = None
    reads_spans: bool = False
    sums_work: bool = False
    steady: bool = True
    report: Callable[[int], None] = lambda cycles: None
    readings: Readings = field(init=False)
    end: History | None = field(init=False)

    def run(self, hardware: Hardware) -> None:
        program, designs, lanes = self.batch.program, len(self.batch), self.replications
        watched, places, count = len(program.watched), len(program.graph.stays), len(self.segments)
        shadows = designs * (self.shadowed is not None)
        shapes = np.unique(self.batch.shapes).tolist() if self.sums_work else []
        self.readings = Readings(
            np.zeros((designs, count + 1, watched, lanes)),
            np.zeros((designs, count, places, lanes)),
            {shape: np.zeros((count, len(program.draw_rows), lanes)) for shape in shapes},
            np.zeros((shadows, watched, lanes)),
            np.zeros((3, shadows, len(program.waited_for) * self.reads_spans, lanes)),
        )
        self.end = History.zeros(self.batch.depth, lanes, self.schedule.dtype) if self.keep else None
        self._samplers: dict[int, Any] = {}
        self._lock = threading.Lock()
        hardware.run(lambda task, device, check: _Task(self, *task, device).run(check), self._tasks(hardware))

    def _tasks(self, hardware: Hardware) -> Iterator[tuple[Chunk, int]]:
        blocks = range(0, self.replications, self.schedule.width)
        work = sum(self.segments) * len(self.batch) / self.schedule.slots
        pieces = hardware.workers // np.gcd(hardware.workers, len(blocks))
        for chunk in pack(self.batch, self.schedule, max(1, min(pieces, int(work / _WORTH_SPLITTING)))):
            yield from ((chunk, first) for first in blocks)

    def samplers(self, design: int) -> Any:
        shape = int(self.batch.shapes[design])
        with self._lock:
            if shape not in self._samplers:  # chunks come in order of shape, so the last one is enough
                self._samplers = {shape: self.batch.program.draws.samplers(self.batch.designs[design], self.key)}
            return self._samplers[shape]


class _Task:
    def __init__(self, job: Job, chunk: Chunk, first_replication: int, device: Any) -> None:
        self.job, self.chunk, self.device, self.schedule = job, chunk, device, job.schedule
        self.group, self.slot = np.nonzero(chunk.used)
        self.designs = chunk.members[chunk.used]
        self.columns = slice(first_replication, min(first_replication + job.schedule.width, job.replications))
        self.count = self.columns.stop - first_replication
        self.origin = job.position % REBASE_EVERY  # where the kernel's own count of cycles starts
        self.shape = int(job.batch.shapes[self.designs[0]])
        self.replication = self.put(np.arange(job.schedule.width, dtype=np.uint32) + np.uint32(first_replication))
        self.samplers = self.put(job.samplers(int(self.designs[0])))
        self.tables = self.put(chunk_tables(job.batch, job.schedule, chunk))

    def put(self, tree: Any) -> Any:
        return jax.device_put(tree, self.device)

    def run(self, check: Callable[[], None]) -> None:
        job, out = self.job, self.job.readings
        here = (self.designs, ..., self.columns)
        state, self.wear = self.new_state(job.start), self.first_wear()
        offset = 0.0 if job.start is None else job.start.offset[here][:, None]
        done, stayed = self.origin, np.zeros(1)
        if job.start is not None:
            out.clocks[:, 0][here] = offset + self.read(state, done)[0]
        for index, cycles in enumerate(job.segments):
            states = [state, self.new_state(None)] if index == job.shadowed else [state]
            if index == job.shadowed and job.reads_spans:
                out.spans[0][here] = self.spans(state, done)
            state, *shadow = self.advance(states, index, done, check)
            done += cycles
            clocks, stays = self.read(state, done)
            out.clocks[:, index + 1][here], out.stays[:, index][here] = offset + clocks, stays - stayed
            stayed = stays
            if shadow:
                out.shadow_clocks[here] = self.read(shadow[0], done)[0]
            if shadow and job.reads_spans:
                out.spans[1][here], out.spans[2][here] = self.spans(state, done), self.spans(shadow[0], done)
        if job.end is not None:
            job.end.offset[here] = (offset + self.per_design(state[1])[:, :1])[:, 0]
            for rows, buffer, index in self.addresses(job.end, done):
                job.end.values[rows, self.columns] = self.by_slot(np.asarray(state[0][buffer]))[index]
            self.save_wear(job.end)

    def advance(self, states: list[Any], segment: int, done: int, check: Callable[[], None]) -> list[Any]:
        job, schedule, capacity = self.job, self.schedule, self.chunk.capacity
        most, end = cycles_per_call(schedule, capacity), done + job.segments[segment]
        work = jnp.zeros(capacity.slab[1:], np.float64) if job.sums_work else None
        kernel = None
        while done < end:
            check()
            steps = steps_to_take(schedule, end - done, most)
            first = np.uint32(job.position - self.origin + done)
            slab, self.wear = draw_slab(
                self.samplers, self.wear, self.replication, first, np.int32(steps), capacity.slab, schedule.dtype
            )
            if kernel is None or schedule.lanes.wide:
                kernel = compiled_kernel(schedule, steps, self.device, states[0], self.tables, slab)
            counts = np.array([done, steps, len(self.chunk.members)], np.int32)
            states = [kernel(state, self.tables, slab, counts)[0] for state in states]
            if job.sums_work:
                work = add_totals(work, slab, np.int32(steps))
            if not schedule.lanes.wide or done % 4096 < steps:
                states[-1][1].block_until_ready()  # or the queue of slabs would grow without limit
            done += steps
            job.report(steps * len(states) * len(self.designs) * self.count)
        if job.sums_work:
            totals = job.readings.work[self.shape]
            totals[segment, :, self.columns] = np.asarray(work)[: totals.shape[1], : self.count]
        return states

    def new_state(self, history: History | None) -> Any:
        shape, capacity = self.schedule.shape, self.chunk.capacity
        sums = (1 if self.schedule.lanes.wide else GROUPS, 1 + len(self.job.batch.program.graph.stays), *shape)
        buffers = [np.zeros((rows, *shape), self.schedule.dtype) for rows in capacity.rows]
        if history is not None:
            for rows, buffer, index in self.addresses(history, self.origin):
                self.by_slot(buffers[buffer])[index] = history.values[rows, self.columns]
        # The kernel consumes its state, so the device must own the memory.
        return jax.device_put((tuple(buffers), np.zeros(sums)), self.device, may_alias=False)

    def by_slot(self, rows: np.ndarray) -> np.ndarray:
        """A view with the lanes as (slots, replications)."""
        leading = rows.shape[: rows.ndim - len(self.schedule.shape)]
        return rows.reshape(*leading, self.schedule.slots, -1)[..., : self.count]

    def per_design(self, sums: Any) -> np.ndarray:
        return self.by_slot(np.asarray(sums))[self.group, :, self.slot]

    def addresses(self, history: History, done: int) -> Iterator[tuple[np.ndarray, int, Any]]:
        """For each buffer: rows of the history, and the (row, slot) that holds each after `done` cycles."""
        depth = history.depth[self.designs]
        design, node = np.divmod(np.repeat(np.arange(depth.size), depth.ravel()), depth.shape[1])
        rows = self.row_of(self.group[design], node, done - 1 - ragged_range(depth.ravel()))
        stored = history.rows_of(self.designs)
        for buffer in range(len(self.chunk.capacity.rows)):
            own = self.chunk.buffer[node] == buffer
            yield stored[own], buffer, (rows[own], self.slot[design[own]])

    def row_of(self, group: np.ndarray, node: np.ndarray, firing: Any) -> np.ndarray:
        return self.chunk.base[group, node] + (firing & (self.chunk.size[group, node] - 1))

    def read(self, state: Any, done: int) -> tuple[np.ndarray, np.ndarray]:
        """The watched clocks and the sums of stays, counted from this task's start."""
        sums, watched = self.per_design(state[1]), np.array(self.job.batch.program.watched)
        clocks = np.empty((len(self.designs), len(watched), self.count))
        for buffer in np.unique(self.chunk.buffer[watched]).tolist():
            own = self.chunk.buffer[watched] == buffer
            rows, held = self.row_of(self.group[:, None], watched[own], done - 1), state[0][buffer]
            if self.schedule.lanes.wide:  # one group: bring over only its rows
                held, rows = jnp.take(held, rows[0], 0), np.arange(own.sum())
            clocks[:, own] = self.by_slot(np.asarray(held))[rows, self.slot[:, None]]
        return clocks + sums[:, :1], sums[:, 1:]

    def spans(self, state: Any, done: int) -> np.ndarray:
        """For the nodes before several tokens: the time from the oldest firing still waited for to the latest."""
        nodes = self.job.batch.program.waited_for
        spans = np.empty((len(self.designs), len(nodes), self.count))
        for column, node in enumerate(nodes):
            held = self.by_slot(np.asarray(state[0][self.chunk.buffer[node]]))
            depth = np.maximum(self.job.batch.depth[self.designs, node], 1)
            latest, oldest = (
                held[self.row_of(self.group, np.array(node), done - back), self.slot] for back in (1, depth)
            )
            spans[:, column] = np.where(depth[:, None] > 1, latest - oldest, 0)
        return spans

    def first_wear(self) -> Any:
        if not fails(self.samplers):
            return ((),) * len(self.samplers)
        wear = start_wear(self.samplers, self.replication, self.job.steady, self.schedule.dtype)
        if self.job.start is None:
            return wear
        saved = [self.job.start.wear[self.shape, r] for r in range(self.columns.start, self.columns.stop)]

        def restored(new: Any, *columns: np.ndarray) -> np.ndarray:
            return np.hstack([np.stack(columns, 1).astype(new.dtype), np.asarray(new)[:, self.count :]])

        return self.put(jax.tree.map(restored, wear, *saved))

    def save_wear(self, history: History) -> None:
        if fails(self.samplers):
            wear = jax.device_get(self.wear)
            for column in range(self.count):
                history.wear[self.shape, self.columns.start + column] = jax.tree.map(itemgetter((..., column)), wear)

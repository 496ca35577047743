"""Runs a batch through some segments of cycles: one task per chunk of designs and block of replications."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any

import numpy as np

from jaxteg.analysis.recursion.pools import NEVER
from jaxteg.engine.maxplus.batch import Batch
from jaxteg.engine.maxplus.durations import Asked, Tally
from jaxteg.engine.maxplus.history import History, ragged_range
from jaxteg.engine.maxplus.kernels import kernel_for, steps_to_take
from jaxteg.engine.maxplus.packing import Chunk, pack, steps_per_call
from jaxteg.engine.maxplus.readings import Readings
from jaxteg.engine.maxplus.rings import Call, State
from jaxteg.engine.maxplus.schedule import Schedule
from jaxteg.engine.maxplus.slabs import Form, Slabs, Stream
from jaxteg.engine.random.streams import Key
from jaxteg.engine.runtime.deferred import jax
from jaxteg.engine.runtime.devices import Hardware

_WORTH_SPLITTING = 2e4  # cycles x groups, for each worker
_WORTH_DRAWING = 8  # groups, for each worker: each makes the same draws again
_RING_PERIOD = 2**30  # steps: a multiple of every ring's size
_ROUNDING = 1e-12  # of the time, within which two instants are one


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
    asked: Mapping[str, Asked] = field(default_factory=dict)
    report: Callable[[int], None] = lambda cycles: None
    readings: Readings = field(init=False)
    end: History | None = field(init=False)

    def run(self, hardware: Hardware) -> None:
        bounds = (self.position + np.cumsum([0, *self.segments])).tolist()
        shadows, spans = self.shadowed is not None, self.reads_spans
        self.readings = Readings.blank(self.batch, bounds, self.replications, shadows, spans, self.sums_work)
        self.end = History.zeros(self.batch.depth, self.replications, self.schedule.dtype) if self.keep else None
        self._samplers: dict[int, Any] = {}
        self._lock = threading.Lock()
        hardware.run(lambda task, device, check: _Task(self, *task, device).run(check), self._tasks(hardware))

    def _tasks(self, hardware: Hardware) -> Iterator[tuple[Chunk, int]]:
        blocks = range(0, self.replications, self.schedule.width)
        work = sum(self.segments) * len(self.batch) / self.schedule.slots
        pieces = hardware.workers // np.gcd(hardware.workers, len(blocks))
        worthwhile = min(work / _WORTH_SPLITTING, len(self.batch) / self.schedule.slots / _WORTH_DRAWING)
        for chunk in pack(self.batch, self.schedule, max(1, min(pieces, int(worthwhile)))):
            yield from ((chunk, first) for first in blocks)

    def keep_top(self, name: str, index: Any, top: np.ndarray) -> None:
        with self._lock:
            shape = len(self.batch), len(self.segments), self.replications
            self.readings.tops.setdefault(name, np.zeros(shape, top.dtype))[index] = top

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
        batch, first = job.batch, int(self.designs[0])
        self.shape, self.most = int(batch.shapes[first]), steps_per_call(batch, job.schedule, chunk.capacity)
        replication = np.arange(job.schedule.width, dtype=np.uint32) + np.uint32(first_replication)
        form = Form.of(batch, chunk.capacity.slab, job.schedule.dtype)
        self.slabs = Slabs(batch, first, job.key, job.samplers(first), replication, form, device)
        self.kernel = kernel_for(batch, job.schedule, chunk, self.count, device)
        self.stream = self.first_stream()
        self.done = batch.steps_to(job.position)  # with forks, only where the kernel's own count of steps starts

    def run(self, check: Callable[[], None]) -> None:
        job, out = self.job, self.job.readings
        here = (self.designs, ..., self.columns)
        state, stayed = self.new_state(job.start), np.zeros(1)
        self.offset = 0.0 if job.start is None else job.start.offset[here][:, None]
        if job.start is not None:
            out.clocks[:, 0][here] = self.offset + self.read(state)[0]
        self.note_turns(0)
        for index in range(len(job.segments)):
            states = [state, self.new_state(None)] if index == job.shadowed else [state]
            if index == job.shadowed and job.reads_spans:
                out.spans[0][here] = self.spans(state)
            state, *shadow = self.advance(states, index, check)
            clocks, stays = self.read(state)
            out.clocks[:, index + 1][here], out.stays[:, index][here] = self.offset + clocks, stays - stayed
            stayed = stays
            if shadow:
                out.shadow_clocks[here] = self.read(shadow[0])[0]
            if shadow and job.reads_spans:
                out.spans[1][here], out.spans[2][here] = self.spans(state), self.spans(shadow[0])
        if job.end is not None:
            job.end.offset[here] = (self.offset + self.per_design(state.sums)[:, :1])[:, 0]
            for rows, buffer, index in self.addresses(job.end):
                job.end.values[rows, self.columns] = self.held(state, buffer)[index]
            self.save_stream(job.end)

    def slabs_of(self, segment: int) -> Iterator[tuple[Any, int]]:
        """Each slab with its steps. There is one even if the segment needs no step."""
        batch, cycles, goes_on = self.job.batch, self.job.readings.bounds[segment + 1], True
        while goes_on:
            remaining = self.most if batch.program.forks else batch.steps_to(cycles) - self.done
            most = steps_to_take(self.schedule, remaining, self.most)
            block, self.stream = self.slabs.block(self.stream, self.done, cycles, most)
            slab, self.stream = self.slabs.drawn(block, self.stream)
            steps = most if self.schedule.lanes.wide else int(block.steps)  # in spare steps nothing has its turn
            goes_on = not self.slabs.has_made(self.stream, self.done + steps, cycles)
            yield slab, steps

    def advance(self, states: list[State], segment: int, check: Callable[[], None]) -> list[State]:
        job, period = self.job, self.job.batch.program.rebase_every
        work = jax.device_put(np.zeros(self.chunk.capacity.slab[1:]), may_alias=False) if job.sums_work else None
        tallies = {name: Tally(asked, self.designs, self.count) for name, asked in job.asked.items()}
        reported = 0
        for turn, (slab, steps) in enumerate(self.slabs_of(segment)):
            check()
            if job.sums_work:
                work = self.slabs.added(work, slab, steps)
                if turn == 0:
                    self.note_overhang(slab, segment, 0)
            if steps:
                rebases = self.done % period + steps >= period
                call = Call(self.done % _RING_PERIOD, steps, len(self.chunk.members), rebases)
                states = self.kernel.advance(states, slab, call)
            self.done += steps
            if tallies and steps:
                self.tally(tallies.values(), states[0], steps)
            cycles = min(steps * len(job.batch.program.outputs), job.segments[segment] - reported)
            reported += cycles
            job.report(cycles * len(states) * len(self.designs) * self.count)
        job.report((job.segments[segment] - reported) * len(states) * len(self.designs) * self.count)
        self.note_turns(segment + 1)
        if job.sums_work:
            totals = job.readings.work[self.shape]
            totals[segment, :, self.columns] = np.asarray(work)[: totals.shape[1], : self.count]
            self.note_overhang(slab, segment + 1, steps)
        for name, tally in tallies.items():
            fired = job.readings.stayed(job.asked[name].stays, self.designs, self.columns)[:, segment]
            job.keep_top(name, (self.designs, segment, self.columns), tally.top(fired, job.batch.unit[self.designs]))
        return states

    def tally(self, tallies: Iterable[Tally], state: State, steps: int) -> None:
        pairs = self.job.batch.program.recorded
        records = self.by_slot(np.asarray(state.records))[self.group, : steps * pairs, self.slot]
        rounding = _ROUNDING * (self.offset + self.read(state)[0]).max((1, 2))
        for tally in tallies:
            tally.add(
                records.reshape(-1, steps, pairs, self.count), self.done - steps - self.job.batch.head_start, rounding
            )

    def note_turns(self, bound: int) -> None:
        if self.job.batch.program.forks:
            self.job.readings.turns[self.shape][bound, :, self.columns] = self.stream.counts[:, : self.count]

    def note_overhang(self, slab: Any, bound: int, step: int) -> None:
        """The sums of the draws from this `step` of the slab on, for the nodes that are ahead."""
        if margin := self.job.batch.margin:
            sums = self.job.readings.overhang[self.shape][bound, 1:]
            block = np.asarray(slab).reshape(self.chunk.capacity.slab)[step : step + margin]
            sums[..., self.columns] = block[:, : sums.shape[1], : self.count].cumsum(0, float)

    def new_state(self, history: History | None) -> State:
        program, groups, shape = self.job.batch.program, self.chunk.capacity.groups, self.schedule.shape
        is_blank = history is None and not program.begun and self.schedule.plan is not None
        records = (groups, self.most * program.recorded, *shape)
        return self.kernel.state(
            None if is_blank else self.first_buffers(history),
            np.zeros((groups, 1 + len(program.pairs), *shape)),
            np.zeros(records, self.schedule.dtype) if program.recorded else None,
        )

    def first_buffers(self, history: History | None) -> list[np.ndarray]:
        batch, chunk = self.job.batch, self.chunk
        buffers = [np.zeros((rows, *self.schedule.shape), self.schedule.dtype) for rows in chunk.capacity.rows]
        if self.schedule.plan is None:
            buffers[0][chunk.base[:, 0] + chunk.size.sum(1) + 2] = NEVER
        if history is not None:
            for rows, buffer, index in self.addresses(history):
                self.by_slot(buffers[buffer])[index] = history.values[rows, self.columns]
        else:
            for node, values in zip(batch.program.begun, batch.initial[self.designs].T, strict=True):
                rows = self.row_of(self.group, np.array(node), self.done - 1)
                self.by_slot(buffers[chunk.buffer[node]])[rows, self.slot] = values[:, None]
        return buffers

    def held(self, state: State, buffer: int) -> np.ndarray:
        """A whole buffer, by slot."""
        return self.by_slot(self.kernel.rows(state.buffers[buffer], np.arange(self.chunk.capacity.rows[buffer])))

    def by_slot(self, rows: np.ndarray) -> np.ndarray:
        """A view with the lanes as (slots, replications)."""
        leading = rows.shape[: rows.ndim - len(self.schedule.shape)]
        return rows.reshape(*leading, self.schedule.slots, -1)[..., : self.count]

    def per_design(self, sums: Any) -> np.ndarray:
        return self.by_slot(np.asarray(sums))[self.group, :, self.slot]

    def addresses(self, history: History) -> Iterator[tuple[np.ndarray, int, Any]]:
        """For each buffer: rows of the history, and the (row, slot) that holds each now."""
        depth = history.depth[self.designs]
        design, node = np.divmod(np.repeat(np.arange(depth.size), depth.ravel()), depth.shape[1])
        rows = self.row_of(self.group[design], node, self.done - 1 - ragged_range(depth.ravel()))
        stored = history.rows_of(self.designs)
        for buffer in range(len(self.chunk.capacity.rows)):
            own = self.chunk.buffer[node] == buffer
            yield stored[own], buffer, (rows[own], self.slot[design[own]])

    def row_of(self, group: np.ndarray, node: np.ndarray, firing: Any) -> np.ndarray:
        return self.chunk.base[group, node] + (firing & (self.chunk.size[group, node] - 1))

    def read(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """The watched clocks and the sums of stays, counted from this task's start."""
        sums, watched = self.per_design(state.sums), np.array(self.job.batch.program.watched)
        clocks = np.empty((len(self.designs), len(watched), self.count))
        for buffer in np.unique(self.chunk.buffer[watched]).tolist():
            own = self.chunk.buffer[watched] == buffer
            rows = self.row_of(np.arange(len(self.chunk.members))[:, None], watched[own], self.done - 1)
            clocks[:, own] = self.per_design(self.kernel.rows(state.buffers[buffer], rows))
        return clocks + sums[:, :1], sums[:, 1:]

    def spans(self, state: State) -> np.ndarray:
        """For the nodes before several tokens: the time from the oldest firing still waited for to the latest."""
        nodes = self.job.batch.program.waited_for
        spans = np.empty((len(self.designs), len(nodes), self.count))
        for column, node in enumerate(nodes):
            held = self.held(state, self.chunk.buffer[node])
            depth = np.maximum(self.job.batch.depth[self.designs, node], 1)
            latest, oldest = (
                held[self.row_of(self.group, np.array(node), self.done - back), self.slot] for back in (1, depth)
            )
            spans[:, column] = np.where(depth[:, None] > 1, latest - oldest, 0)
        return spans

    def first_stream(self) -> Stream:
        stream = self.slabs.first(self.job.steady)
        if self.job.start is None or not jax.tree.leaves(stream):
            return stream
        saved = [self.job.start.streams[self.shape, r] for r in range(self.columns.start, self.columns.stop)]

        def restored(new: Any, *columns: np.ndarray) -> np.ndarray:
            """Spare lanes repeat the first, so that they need no more steps than it does."""
            return np.stack([*columns, *[columns[0]] * (new.shape[-1] - self.count)], -1).astype(new.dtype)

        return jax.tree.map(restored, stream, *saved)

    def save_stream(self, history: History) -> None:
        if jax.tree.leaves(stream := jax.device_get(self.stream)):
            for column in range(self.count):
                history.streams[self.shape, self.columns.start + column] = jax.tree.map(
                    itemgetter((..., column)), stream
                )

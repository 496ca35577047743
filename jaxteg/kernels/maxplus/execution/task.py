"""What every kernel's task does: load a chunk's history into rings, and read the rings after each segment."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from operator import itemgetter
from typing import Annotated, Generic, NamedTuple, TypeVar

import numpy as np

from jaxteg.analysis.event_graphs.event_graph import Conversion
from jaxteg.analysis.event_graphs.working_time import ALWAYS
from jaxteg.analysis.recursion.pools import NEVER
from jaxteg.kernels.maxplus.conversion_tables import converted
from jaxteg.kernels.maxplus.draws.slabs import Stream
from jaxteg.kernels.maxplus.durations import DurationTally
from jaxteg.kernels.maxplus.execution.history import FiringHistory, ragged_range
from jaxteg.kernels.maxplus.execution.job import JobResult
from jaxteg.kernels.maxplus.execution.packing import Chunk
from jaxteg.kernels.maxplus.execution.schedule import Schedule
from jaxteg.runtime.deferred import jax
from jaxteg.runtime.shapes import Operand

Memory = TypeVar("Memory")  # where a kernel keeps its arrays: with NumPy, or in a buffer on a card

RING_PERIOD = 2**30  # steps: a multiple of every ring's size


class RingState(NamedTuple, Generic[Memory]):
    """What a kernel advances, in place."""

    buffer: Memory  # all rings, in the kernel's own layout, which `Task.rows` reads
    # In float64: the offsets that were taken off a group's times, and then each pair's total.
    sums: Annotated[Memory, "groups 1+pairs lanes"]
    records: Annotated[Memory, "groups steps*recorded lanes"] | None  # on the CPU, each stay of the recorded pairs


class Task(ABC, Generic[Memory]):
    """One chunk in one block of replications. `done` counts the steps so far."""

    def __init__(self, outcome: JobResult, schedule: Schedule, chunk: Chunk, first_replication: int) -> None:
        self.outcome, self.job, self.readings, self.chunk = outcome, outcome.job, outcome.readings, chunk
        self.schedule = schedule
        self.group, self.slot = np.nonzero(chunk.used)
        self.designs = chunk.members[chunk.used]
        self.columns = slice(first_replication, min(first_replication + schedule.width, self.job.replications))
        self.count = self.columns.stop - first_replication
        # With forks, this is only where the kernel's own count of steps starts.
        self.done = self.job.batch.steps_to(self.job.position)

    @abstractmethod
    def state(self, rings: np.ndarray | None) -> RingState[Memory]:
        """A state with sums of zero, whose buffer holds `rings`, of shape (rows, lanes…), or else zeros."""

    @abstractmethod
    def rows(self, buffer: Memory, index: np.ndarray) -> np.ndarray:
        """Some rows of a state's buffer, with the lanes last."""

    @abstractmethod
    def advance(self, states: list[RingState[Memory]], segment: int, check: Callable[[], None]) -> None:
        """Take the `states` through one segment, and note its turns, its sums of draws and its durations."""

    @abstractmethod
    def streams(self) -> dict[int, Stream]:
        """The current state of the random streams, by `shape`: the label of the designs that share their draws."""

    def run(self, check: Callable[[], None]) -> None:
        """Take the chunk, and any shadow, through the job, and fill its part of `outcome`. `check` raises to stop."""
        job, out, end = self.job, self.readings, self.outcome.end
        here = (self.designs, ..., self.columns)
        state, stayed = self.new_state(job.start), np.zeros(1)
        self.offset = 0.0 if job.start is None else job.start.offset[here][:, None]
        if job.start is not None:
            out.clocks[:, 0][here] = self.offset + self.read(state)[0]
        self.note_turns(0)
        for index in range(len(job.segments)):
            shadow = [self.new_shadow(state)] if index == job.shadowed else []
            if shadow and job.reads_spans:
                out.spans[0][here] = self.spans(state)
            self.run_segment([state, *shadow], index, check)
            clocks, stays = self.read(state)
            out.clocks[:, index + 1][here], out.stays[:, index][here] = self.offset + clocks, stays - stayed
            stayed = stays
            if shadow:
                out.shadow_clocks[here] = self.read(shadow[0])[0]
            if shadow and job.reads_spans:
                out.spans[1][here], out.spans[2][here] = self.spans(state), self.spans(shadow[0])
        if end is not None:
            end.offset[here] = (self.offset + self.per_design(state.sums)[:, :1])[:, 0]
            in_history, in_buffer = self.addresses(end)
            end.values[in_history, self.columns] = self.held(state)[in_buffer]
            self.save_streams(end)

    def run_segment(self, states: list[RingState[Memory]], segment: int, check: Callable[[], None]) -> None:
        """`advance`, with just the segment's cycles reported as progress, however many steps they take."""
        self.unreported = self.job.segments[segment]
        self.advance(states, segment, check)
        self.report(self.unreported, len(states))

    def report(self, steps: int, copies: int) -> None:
        """Report progress, by at most what is left of the segment."""
        cycles = min(steps * len(self.job.batch.program.outputs), self.unreported)
        self.unreported -= cycles
        self.job.report(cycles * copies * len(self.designs) * self.count)

    def note_turns(self, bound: int) -> None:
        """With forks, keep each strand's turns so far. A `bound` is the job's start (0) or the end of a segment."""
        for shape, stream in self.streams().items() if self.job.batch.program.forks else ():
            if stream.counts is not None:
                self.readings.turns[shape][bound, :, self.columns] = stream.counts[:, : self.count]

    def note_work(self, shape: int, segment: int, sums: np.ndarray) -> None:
        """Keep the `sums` of each row of a step's draws over a segment."""
        totals = self.readings.work[shape]
        totals[segment, :, self.columns] = sums[: totals.shape[1], : self.count]

    def note_overhang(self, shape: int, bound: int, draws: np.ndarray) -> None:
        """Keep the sums of the `draws` of the margin's steps past this bound, for the nodes that are ahead."""
        sums = self.readings.overhang[shape][bound, 1:]
        sums[..., self.columns] = draws[:, : sums.shape[1], : self.count].cumsum(0, float)

    def note_durations(self, name: str, segment: int, tally: DurationTally) -> None:
        designs = tally.designs
        fired = self.readings.stayed(tally.asked.stays, designs, self.columns)[:, segment]
        self.outcome.keep_top(name, (designs, segment, self.columns), tally.top(fired, self.job.batch.unit[designs]))

    def new_state(self, history: FiringHistory | None) -> RingState[Memory]:
        is_blank = history is None and not self.job.batch.program.begun and not self.schedule.has_spare_rows
        return self.state(None if is_blank else self.first_rings(history))

    def new_shadow(self, state: RingState[Memory]) -> RingState[Memory]:
        """A state with the initial marking. If the calendars' phase matters, it starts at the time of this `state`."""
        batch, graph = self.job.batch, self.job.batch.program.graph
        if not batch.program.conversions:
            return self.new_state(None)
        rings, designs, unit = self.first_rings(None), batch.designs[self.designs], batch.unit[self.designs, None]
        latest = self.row_of(np.arange(len(self.chunk.members))[:, None], graph.output, self.done - 1)
        now, calendars = (
            self.per_design(self.rows(state.buffer, latest))[:, 0],
            [n.calendar or ALWAYS for n in graph.nodes],
        )
        for calendar in set(calendars):
            times = converted(Conversion(calendars[graph.output], calendar), designs, now * unit) / unit
            base, size = (
                part[self.group][:, [of == calendar for of in calendars]] for part in (self.chunk.base, self.chunk.size)
            )
            rows, design = (
                np.repeat(base, size.ravel()) + ragged_range(size.ravel()),
                np.repeat(np.arange(len(now)), size.sum(1)),
            )
            self.by_slot(rings)[rows, self.slot[design]] += times[design]
        return self.state(rings)

    def first_rings(self, history: FiringHistory | None) -> np.ndarray:
        """The rows of a buffer that holds the `history`, or without one the nodes' initial values."""
        batch, chunk = self.job.batch, self.chunk
        rings = np.zeros((chunk.rows, *self.schedule.shape), self.schedule.dtype)
        if self.schedule.has_spare_rows:
            rings[chunk.base[:, 0] + chunk.size.sum(1) + 2] = NEVER  # the last spare row
        if history is not None:
            in_history, in_buffer = self.addresses(history)
            self.by_slot(rings)[in_buffer] = history.values[in_history, self.columns]
        else:
            for node, values in zip(batch.program.begun, batch.initial[self.designs].T, strict=True):
                has_past = chunk.size[:, node].all()  # a node that is only read in the same step has no rows
                for back in range(1, batch.program.graph.nodes[node].period + 1) if has_past else ():
                    rows = self.row_of(self.group, node, self.done - back)
                    self.by_slot(rings)[rows, self.slot] = values[:, None]
        return rings

    def held(self, state: RingState[Memory]) -> np.ndarray:
        """All rows of a state's buffer, with the lanes as (slots, replications)."""
        return self.by_slot(self.rows(state.buffer, np.arange(self.chunk.rows)))

    def by_slot(self, rows: np.ndarray) -> np.ndarray:
        """A view with the lanes as (slots, replications)."""
        leading = rows.shape[: rows.ndim - len(self.schedule.shape)]
        return rows.reshape(*leading, self.schedule.slots, -1)[..., : self.count]

    def per_design(self, per_group: Memory | np.ndarray) -> np.ndarray:
        """From (groups, items, lanes…) to (designs, items, replications)."""
        return self.by_slot(np.asarray(per_group))[self.group, :, self.slot]

    def addresses(self, history: FiringHistory) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
        """The rows of the `history` that belong to this task's designs, and the (row, slot) of each in the buffer."""
        depth = history.depth[self.designs]
        design, node = np.divmod(np.repeat(np.arange(depth.size), depth.ravel()), depth.shape[1])
        rows = self.row_of(self.group[design], node, self.done - 1 - ragged_range(depth.ravel()))
        return history.rows_of(self.designs), (rows, self.slot[design])

    def row_of(self, group: np.ndarray | int, node: np.ndarray | int, firing: np.ndarray | int) -> np.ndarray:
        return self.chunk.base[group, node] + (firing & (self.chunk.size[group, node] - 1))

    def read(self, state: RingState[Memory]) -> tuple[np.ndarray, np.ndarray]:
        """The watched clocks and the sums of stays, counted from this task's start."""
        sums, watched = self.per_design(state.sums), np.array(self.job.batch.program.watched)
        rows = self.row_of(np.arange(len(self.chunk.members))[:, None], watched, self.done - 1)
        return self.per_design(self.rows(state.buffer, rows)) + sums[:, :1], sums[:, 1:]

    def spans(self, state: RingState[Memory]) -> np.ndarray:
        """For each `Program.waited_for` node, the time from its oldest firing that is still needed to its latest."""
        nodes, rings = np.array(self.job.batch.program.waited_for, int), self.held(state)
        group, slot, depth = self.group[:, None], self.slot[:, None], self.job.batch.depth[self.designs][:, nodes]
        # A node that keeps no history has no rows, and its base may lie past the buffer's end.
        latest, oldest = (np.where(depth > 1, self.row_of(group, nodes, self.done - back), 0) for back in (1, depth))
        return rings[latest, slot] - rings[oldest, slot]

    def resumed(self, shape: int, first: Stream) -> Stream:
        """The stream at the job's start, for the designs with this label in `Batch.shapes`. `first` begins a run."""
        if self.job.start is None or not jax.tree.leaves(first):
            return first
        saved = [self.job.start.streams[shape, r] for r in range(self.columns.start, self.columns.stop)]

        def restored(new: Operand, *columns: np.ndarray) -> np.ndarray:
            """Stack the saved replications. Spare lanes repeat the first, so that they need no more steps than it."""
            return np.stack([*columns, *[columns[0]] * (new.shape[-1] - self.count)], -1).astype(new.dtype)

        return jax.tree.map(restored, first, *saved)

    def save_streams(self, history: FiringHistory) -> None:
        for shape, stream in jax.device_get(self.streams()).items():
            for column in range(self.count if jax.tree.leaves(stream) else 0):
                of_replication = jax.tree.map(itemgetter((..., column)), stream)
                history.streams[shape, self.columns.start + column] = of_replication

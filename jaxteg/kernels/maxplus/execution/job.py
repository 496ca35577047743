"""One request to the max-plus kernels, and what comes of it."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxteg.kernels.maxplus.batch import Batch
from jaxteg.kernels.maxplus.durations import Asked
from jaxteg.kernels.maxplus.execution.history import FiringHistory
from jaxteg.kernels.maxplus.execution.schedule import Schedule
from jaxteg.kernels.maxplus.readings import Readings
from jaxteg.kernels.random.draws import Stacks
from jaxteg.kernels.random.streams import Key

_MOST_REDUCED = 4096  # replications, which one thread goes through


@dataclass(frozen=True)
class Job:
    """Take a batch from `position` through some `segments` of cycles.

    During the segment `shadowed`, a second copy of each design starts from the initial marking and
    runs on the same draws. How far it stays from the first shows how much the start still matters.
    """

    batch: Batch
    key: Key
    replications: int
    position: int
    segments: Sequence[int]
    start: FiringHistory | None
    keep: bool = True  # whether the run may go on afterwards
    shadowed: int | None = None
    reads_spans: bool = False  # see `Task.spans`
    sums_work: bool = False  # whether the draws are summed
    steady: bool = True  # whether machines begin at a random point of their uptime
    may_reduce: bool = False  # whether the moments of the output's time are all that is needed
    late_starts: np.ndarray | None = None  # by replication: its first cycles, which take no time. Only on the CPU.
    asked: Mapping[str, Asked] = field(default_factory=dict)
    report: Callable[[int], None] = lambda cycles: None  # progress, summed over the lanes

    @property
    def lanes(self) -> int:
        return len(self.batch) * self.replications


class JobResult:
    """The readings and the final history that a job's tasks fill in, and the samplers that they share."""

    def __init__(self, job: Job, schedule: Schedule) -> None:
        self.job, bounds = job, (job.position + np.cumsum([0, *job.segments])).tolist()
        shadows = job.shadowed is not None
        self.readings = Readings.blank(job.batch, bounds, job.replications, shadows, job.reads_spans, job.sums_work)
        if job.may_reduce and schedule.is_fused and job.replications <= min(schedule.width, _MOST_REDUCED):
            self.readings = self.readings.reduced()
        self.end = FiringHistory.zeros(job.batch.depth, job.replications, schedule.dtype) if job.keep else None
        self._samplers: dict[int, Stacks] = {}
        self._lock = threading.Lock()

    def keep_top(self, name: str, index: tuple[np.ndarray, int, slice], top: np.ndarray) -> None:
        """Store some designs' numerators of a measure of durations."""
        with self._lock:
            shape = len(self.job.batch), len(self.job.segments), self.job.replications
            self.readings.tops.setdefault(name, np.zeros(shape, top.dtype))[index] = top

    def samplers(self, design: int) -> Stacks:
        batch = self.job.batch
        shape = int(batch.shapes[design])
        with self._lock:
            if shape not in self._samplers:  # chunks come in order of shape, so the last one is enough
                self._samplers = {shape: batch.program.draws.samplers(batch.designs[design], self.job.key)}
            return self._samplers[shape]

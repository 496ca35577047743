"""Runs a job on one schedule: a task for each chunk of designs and block of replications."""

from collections.abc import Callable, Iterator

import numpy as np

from jaxteg.kernels.maxplus.execution.job import Job, JobResult
from jaxteg.kernels.maxplus.execution.packing import Chunk, pack
from jaxteg.kernels.maxplus.execution.schedule import Schedule
from jaxteg.kernels.maxplus.execution.slab_task import SlabTask
from jaxteg.kernels.maxplus.execution.task import Task
from jaxteg.kernels.maxplus.gpu.layout import pack_fused
from jaxteg.runtime.devices import Devices
from jaxteg.runtime.gpu.cuda import Card
from jaxteg.runtime.shapes import Device

_WORTH_SPLITTING = 2e4  # cycles x groups, for each worker
_WORTH_DRAWING = 8  # groups, for each worker: each makes the same draws again


def execute(job: Job, schedule: Schedule, devices: Devices) -> JobResult:
    """Run all the job's tasks in parallel on the `devices`. Each writes its designs' and replications' results."""
    outcome = JobResult(job, schedule)
    kind: Callable[..., Task] = SlabTask
    if schedule.is_fused:
        from jaxteg.kernels.maxplus.gpu.task import FusedTask

        kind = FusedTask

    def work(task: tuple[Chunk, int], device: Device | Card, check: Callable[[], None]) -> None:
        kind(outcome, schedule, *task, device).run(check)

    devices.run(work, _tasks(job, schedule, devices.workers))
    return outcome


def _tasks(job: Job, schedule: Schedule, workers: int) -> Iterator[tuple[Chunk, int]]:
    blocks = range(0, job.replications, schedule.width)
    pieces = workers // int(np.gcd(workers, len(blocks)))
    if schedule.is_fused:
        chunks = pack_fused(job.batch, schedule, pieces)
    else:
        groups = len(job.batch) / schedule.slots
        worthwhile = min(sum(job.segments) * groups / _WORTH_SPLITTING, groups / _WORTH_DRAWING)
        chunks = pack(job.batch, schedule, max(1, min(pieces, int(worthwhile))))
    return ((chunk, first) for chunk in chunks for first in blocks)

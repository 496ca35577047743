"""Decides where a job runs: on the fused kernel, on XLA's wide one, or on the CPU. A GPU has to prove itself first."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from jaxteg.engine.interface import Setup
from jaxteg.engine.maxplus.executor import execute
from jaxteg.engine.maxplus.job import Job, Outcome
from jaxteg.engine.maxplus.schedule import GPU_LAYOUTS, Schedule, Wishes, cpu_schedule, parse_schedule
from jaxteg.engine.maxplus.wide import Room, wide_schedule
from jaxteg.engine.runtime import first_run
from jaxteg.engine.runtime.compilation import tuning_cautions
from jaxteg.engine.runtime.cuda import cards
from jaxteg.engine.runtime.devices import Devices, Hardware, cpus, gpus, missing_gpu
from jaxteg.stats.quantiles import POINTS, is_distribution

NAMES = {"fused": "the fused kernel", "wide": "XLA's wide kernel"}

# For `auto`. They are estimates, which docs/background/performance.md explains.
_LEAST_LANES, _LEAST_CYCLES = 1024, 256
_CORE_SPEED = 1e10  # updates of a node per second
_START_SECONDS = 2.0

_HOST_SHARED_MEMORY = 163 * 2**10  # an A100's, so that the host build takes the same forms
_CHECKED_SEGMENTS = 16, 256  # the second has times rebased
_CHECKED_REPLICATIONS = 48  # which leave the last block of threads partly empty
_BIN_ALLOWANCE = 20  # times the usual tolerance: a percentile is any duration of its bin


def run_job(job: Job, wishes: Wishes, hardware: Hardware) -> Outcome:
    layout = parse_schedule(wishes.schedule)[1]
    if not _wants_gpu(job, layout, hardware):
        return run_on_cpu(job, wishes)
    if (devices := gpus()) is None:
        if hardware.kind == "gpu":
            raise missing_gpu()
        return run_on_cpu(job, wishes)
    layouts = _layouts_to_try(layout, hardware)
    for own, following in zip(layouts, [*layouts[1:], None], strict=True):
        path = first_run.Path(NAMES[own], NAMES[following] if following else "the CPU")
        if path.name not in first_run.failures:
            schedule = wide_schedule(job, wishes, own, room_on(devices))
            outcome, kernel = Outcome(job, schedule.dtype), _kernel_of(job, schedule)
            check, work = partial(check_on, job, schedule, devices), partial(execute, outcome, schedule, devices)
            if first_run.ran_safely(path, kernel, check, work):
                return outcome
    return run_on_cpu(job, wishes._replace(schedule="auto"))


def _layouts_to_try(forced: str | None, hardware: Hardware) -> list[str]:
    """By estimate XLA's kernel is no faster than a few cores, so `auto` does not fall back to it."""
    if forced == "wide":
        return ["wide"]
    return ["fused", "wide"] if hardware.kind == "gpu" else ["fused"]


def _wants_gpu(job: Job, layout: str | None, hardware: Hardware) -> bool:
    if layout is not None:
        return layout in GPU_LAYOUTS and hardware.kind != "cpu"
    steps = sum(job.segments) / len(job.batch.program.outputs)
    seconds = job.lanes * steps * len(job.batch.program.graph.nodes) / _CORE_SPEED
    lanes = job.lanes if sum(job.segments) >= _LEAST_CYCLES else 0  # or moving the state would take longer
    return hardware.wants_gpu(lanes, _LEAST_LANES, seconds, _START_SECONDS)


def run_on_cpu(job: Job, wishes: Wishes) -> Outcome:
    """Run a job on the CPU. A GPU's layout runs there too, if it is forced."""
    layout, devices = parse_schedule(wishes.schedule)[1], cpus()
    if layout in GPU_LAYOUTS:
        schedule = wide_schedule(job, wishes, layout, Room(devices.workers, devices.memory, _HOST_SHARED_MEMORY))
    else:
        schedule = cpu_schedule(job.batch, job.replications, wishes)
    execute(outcome := Outcome(job, schedule.dtype), schedule, devices)
    return outcome


def room_on(devices: Devices) -> Room:
    return Room(len(devices.members), devices.memory, min((card.shared_memory for card in cards()), default=0))


def _kernel_of(job: Job, schedule: Schedule) -> Hashable:
    """A key that is equal for jobs that run the same code."""
    program = job.batch.program
    code = schedule.layout, schedule.plan or schedule.features, schedule.dtype, schedule.in_shared_memory
    return code, program.draws.forms, job.batch.margin > 0, job.sums_work, tuple(job.asked)


def check_on(job: Job, schedule: Schedule, devices: Devices) -> None:
    """Raise unless each device agrees with the CPU on a few of the designs, among them the one with most history."""
    rows = np.unique([0, job.batch.depth.sum(1).argmax(), len(job.batch) - 1])
    asked = {name: own.of(rows) for name, own in job.asked.items()}
    replications, segments = _CHECKED_REPLICATIONS, _CHECKED_SEGMENTS
    small = Job(job.batch[rows], job.key, replications, 0, segments, None, False, sums_work=job.sums_work, asked=asked)
    expected = run_on_cpu(small, Wishes(sum(segments), schedule.dtype == np.float64, "table"))
    for device in devices.members:
        found = Outcome(small, schedule.dtype)
        execute(found, replace(schedule, slots=len(rows), width=replications), Devices((device,), 1))
        first_run.require_agreement(_compared(found, expected))


def _compared(found: Outcome, expected: Outcome) -> Iterator[tuple[str, np.ndarray, np.ndarray, float]]:
    """What must agree: its name, both values, and their scale. Times are in each design's unit."""
    ours, theirs = found.readings, expected.readings
    yield "clocks", ours.clocks, theirs.clocks, 1
    yield "waits", ours.stays, theirs.stays, sum(_CHECKED_SEGMENTS)
    for shape in theirs.work:
        yield "sums of draws", ours.work[shape], theirs.work[shape], 1
    for name, top in theirs.tops.items():
        if is_distribution(top):
            found_there, there = (own["times"][..., POINTS // 2] for own in (ours.tops[name], top))  # at the level
            yield "percentiles", found_there, there, _BIN_ALLOWANCE * there.max()
        else:
            yield "service levels", ours.tops[name], top, 1


def placement_cautions(setup: Setup) -> list[str]:
    layout = parse_schedule(setup.schedule)[1]
    if setup.hardware.kind == "gpu" and layout not in (None, *GPU_LAYOUTS):
        return [*tuning_cautions(), f'the schedule "{layout}" is for the CPU, so it ran there and not on a GPU.']
    return tuning_cautions()

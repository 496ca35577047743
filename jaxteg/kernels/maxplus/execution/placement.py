"""Decides where a job runs: on the CPU, or on a GPU's fused kernel, which is checked against the CPU at first use."""

import itertools
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from jaxteg.kernels.interface import Setup
from jaxteg.kernels.maxplus.execution.executor import execute
from jaxteg.kernels.maxplus.execution.job import Job, JobResult
from jaxteg.kernels.maxplus.execution.schedule import GPU_LAYOUTS, Schedule, Wishes, cpu_schedule, parse_schedule
from jaxteg.kernels.maxplus.gpu.layout import Room, fused_schedule
from jaxteg.kernels.maxplus.readings import Readings
from jaxteg.runtime.compilation import tuning_cautions
from jaxteg.runtime.devices import Devices, Hardware, cores, cpus, jax_gpus, missing_gpu
from jaxteg.runtime.gpu import first_run
from jaxteg.runtime.gpu.cuda import Card, why_no_cards
from jaxteg.stats.quantiles import POINTS, is_distribution

FUSED = "the fused kernel"  # as `first_run` knows it

# Guesses for the device `auto`. Work stays on the CPU until the cards would have saved the time that they need to
# start, so a wrong guess of the work to come costs at most about that time again.
_CORE_SPEED = 1e10  # updates of a node per second
_CARD_SPEED, _THREAD_SPEED = 1e6, 2e7  # the same, for each thread that a card can hold; and of one thread alone
_LAUNCH_SECONDS, _MOVE_SECONDS = 5e-3, 4e-9  # for each segment; and for each number that passes through the host

_HOST_SHARED_MEMORY = 163 * 2**10  # an A100's, so that the host build takes the same forms
_CHECKED_SEGMENTS = 16, 256  # the second has times rebased
_CHECKED_REPLICATIONS = 48  # which leave the last block of threads partly empty
_STRAY_ALLOWANCE = 0.2 / first_run.RTOL  # of the spread
_BIN_ALLOWANCE = 20  # times the usual tolerance: a percentile is any duration of its bin


def run_job(job: Job, wishes: Wishes, hardware: Hardware) -> JobResult:
    """Run a job on a GPU if one is asked for or should save time. Otherwise, or if that fails, run it on the CPU.

    A forced CPU layout keeps it on the CPU. Otherwise the device "gpu" raises an error on a machine that has none.
    """
    kernel, layout = parse_schedule(wishes.schedule)
    if layout == "wide" and not hardware.cards:
        wishes = wishes._replace(schedule=kernel or "auto")
    if not _wants_gpu(job, layout, hardware):
        return run_on_cpu(job, wishes)
    if not hardware.cards:
        if hardware.kind == "gpu" and not jax_gpus():
            raise missing_gpu()
        return run_on_cpu(job, wishes)
    devices = Devices(hardware.cards, len(hardware.cards))
    if FUSED not in first_run.failures:
        with first_run.given_up_on_failure(FUSED):
            shared = min(card.shared_memory for card in hardware.cards)
            schedule = fused_schedule(job, wishes, Room(len(hardware.cards), devices.memory, shared))
            first_run.check_once(_kernel_of(job, schedule), partial(check_on, job, schedule, devices))
            return execute(job, schedule, devices)
    return run_on_cpu(job, wishes._replace(schedule="auto"))


def _wants_gpu(job: Job, layout: str | None, hardware: Hardware) -> bool:
    if layout is not None:
        return layout in GPU_LAYOUTS and hardware.kind != "cpu"
    if hardware.kind != "auto":
        return hardware.kind == "gpu"
    on_cores = _updates(job) * job.lanes / (_CORE_SPEED * cores())
    if on_cores <= _LAUNCH_SECONDS or not hardware.cards:  # so small work never starts the driver
        return False
    return hardware.is_worth_starting(on_cores - _seconds_on(hardware.cards, job))


def _updates(job: Job) -> float:
    """The number of node updates in one lane of the job."""
    return sum(job.segments) / len(job.batch.program.outputs) * len(job.batch.program.graph.nodes)


def _seconds_on(cards: Sequence[Card], job: Job) -> float:
    """The job's estimated time on these cards, with the host's share, which runs on a single thread."""
    speed = min(_CARD_SPEED * sum(card.threads for card in cards), _THREAD_SPEED * job.lanes)
    program, kept = job.batch.program, job.keep + (job.start is not None)
    moved = len(job.segments) * (len(program.watched) + len(program.pairs)) + kept * job.batch.depth.sum(1).mean()
    return job.lanes * (_updates(job) / speed + moved * _MOVE_SECONDS) + len(job.segments) * _LAUNCH_SECONDS


def run_on_cpu(job: Job, wishes: Wishes) -> JobResult:
    """Run a job on the CPU. The fused kernel is built for it, if that is forced."""
    layout, devices = parse_schedule(wishes.schedule)[1], cpus()
    if layout == "fused":
        schedule = fused_schedule(job, wishes, Room(devices.workers, devices.memory, _HOST_SHARED_MEMORY))
    else:
        schedule = cpu_schedule(job.batch, job.replications, wishes)
    return execute(job, schedule, devices)


def _kernel_of(job: Job, schedule: Schedule) -> Hashable:
    """A key that is equal for jobs that run the same code."""
    program = job.batch.program
    code = schedule.plan or schedule.features, schedule.dtype, schedule.in_shared_memory
    return code, program.draws.forms, job.batch.margin > 0, job.sums_work, tuple(job.asked), job.may_reduce


def check_on(job: Job, schedule: Schedule, devices: Devices) -> None:
    """Raise unless each device agrees with the CPU on a short run of the first, last and longest-history designs."""
    rows = np.unique([0, job.batch.depth.sum(1).argmax(), len(job.batch) - 1])
    asked = {name: measure.of(rows) for name, measure in job.asked.items()}
    replications, segments = _CHECKED_REPLICATIONS, _CHECKED_SEGMENTS
    small = Job(job.batch[rows], job.key, replications, 0, segments, None, False, sums_work=job.sums_work, asked=asked)
    expected = run_on_cpu(small, Wishes(sum(segments), schedule.dtype == np.float64, "table")).readings
    schedule = replace(schedule, slots=len(rows), width=replications)
    for device, may_reduce in itertools.product(devices.members, {False, job.may_reduce}):
        actual = execute(replace(small, may_reduce=may_reduce), schedule, Devices((device,), 1)).readings
        compared = _compared if actual.deviations is None else _compared_moments
        first_run.require_agreement(compared(actual, expected))


def _compared_moments(actual: Readings, expected: Readings) -> Iterator[tuple[str, np.ndarray, np.ndarray, np.ndarray]]:
    """As `_compared`, for reduced readings. The scale allows for one lane that strays, by a share of the spread."""
    times, deviations = expected.output_elapsed(), actual.deviations
    assert deviations is not None
    allowed = _STRAY_ALLOWANCE * times.std(2, keepdims=True) + times.mean(2, keepdims=True)
    yield "mean times", actual.output_elapsed(), times.mean(2, keepdims=True), allowed
    yield "spreads", np.sqrt(deviations[..., :1] / times.shape[2]), times.std(2, keepdims=True), allowed


def _compared(actual: Readings, expected: Readings) -> Iterator[tuple[str, np.ndarray, np.ndarray, float]]:
    """What must agree: its name, both values, and their scale. Times are in each design's unit."""
    yield "clocks", actual.clocks, expected.clocks, 1
    yield "waits", actual.stays, expected.stays, sum(_CHECKED_SEGMENTS)
    for shape in expected.work:
        yield "sums of draws", actual.work[shape], expected.work[shape], 1
    for name, top in expected.tops.items():
        if is_distribution(top):
            at_level, expected_at_level = actual.tops[name]["times"][..., POINTS // 2], top["times"][..., POINTS // 2]
            yield "percentiles", at_level, expected_at_level, _BIN_ALLOWANCE * expected_at_level.max()
        else:
            yield "service levels", actual.tops[name], top, 1


def placement_cautions(setup: Setup) -> list[str]:
    layout = parse_schedule(setup.schedule)[1]
    if setup.hardware.kind == "gpu" and layout not in (None, *GPU_LAYOUTS):
        return [*tuning_cautions(), f'the schedule "{layout}" is for the CPU, so it ran there and not on a GPU.']
    if setup.hardware.kind == "gpu" and not setup.hardware.cards:
        return [*tuning_cautions(), f"only JAX can reach the GPU, so it ran on the CPU: {why_no_cards()}."]
    return tuning_cautions()

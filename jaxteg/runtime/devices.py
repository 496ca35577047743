"""Chooses devices, and spreads tasks over them and over the cores."""

import contextvars
import functools
import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from jaxteg.model.errors import InputError, shorten, suggest
from jaxteg.runtime.deferred import jax
from jaxteg.runtime.gpu import first_run
from jaxteg.runtime.gpu.cuda import Card, cards, why_no_cards
from jaxteg.runtime.shapes import Device

Task = TypeVar("Task")
Result = TypeVar("Result")

DEVICES = ("auto", "cpu", "gpu")

_WAKE_SECONDS = 0.1  # between checks for Ctrl-C
_START_SECONDS = 2.0  # the estimated time to set up a card
_WAVES = 4  # of threads in a full batch, so that a card stays busy while the first ones finish
_MEMORY_SHARE = 0.25  # of a card's memory, for the state of one task
_MEMORY_WITHOUT_CARD = 2**26  # for a GPU's schedule on the CPU

cpus_in_use = contextvars.ContextVar[tuple[Device, ...]]("in place of JAX's own CPU devices", default=())


class CancelledError(Exception):
    """Raised inside a task when the caller has been interrupted or another task has failed."""


@dataclass
class Hardware:
    """Where the work of one question may run. `kind` is one of `DEVICES`."""

    kind: str
    card: Card | None = None  # the one to use, with its stream, in place of all
    missed_seconds: float = 0  # that the cards would have saved so far, by estimate

    @property
    def cards(self) -> tuple[Card, ...]:
        return () if self.kind == "cpu" else (self.card,) if self.card else cards()

    def is_worth_starting(self, saved_seconds: float) -> bool:
        """Whether `auto` should give the cards a piece of work on which they would save `saved_seconds`.

        A card takes some seconds to set up, compile and check. How much work is to come is not known, so the CPU does
        it until the savings missed equal that set-up time. This never loses more than twice what the better choice
        would.
        """
        self.missed_seconds += max(saved_seconds, 0)
        return saved_seconds > 0 and self.missed_seconds >= _START_SECONDS

    @property
    def gpu_lanes(self) -> int:
        """The designs times replications that keep all cards busy; 0 until they are in use."""
        is_in_use = (self.kind == "gpu" or self.missed_seconds >= _START_SECONDS) and not first_run.failures
        return _WAVES * sum(card.threads for card in self.cards) if is_in_use else 0

    @property
    def kind_for_side_runs(self) -> str:
        """The device for small runs beside the main one. The GPUs that were asked for may be a cluster's."""
        return "cpu" if self.kind == "cpu" else "auto"


@dataclass(frozen=True)
class Devices:
    """Some cards or some of JAX's CPU devices, and the threads that feed them."""

    members: tuple[Device | Card, ...]
    workers: int

    @property
    def memory(self) -> int:
        """The bytes that one task's state may take on a device, under a GPU's schedule."""
        free = (int(_MEMORY_SHARE * member.free_memory()) for member in self.members if isinstance(member, Card))
        return min(free, default=_MEMORY_WITHOUT_CARD)

    def run(self, work: Callable[[Task, Device | Card, Callable[[], None]], None], tasks: Iterable[Task]) -> None:
        """Call `work(task, device, check)` for each task, as `in_parallel` does."""

        def serve(task: Task, worker: int, check: Callable[[], None]) -> None:
            member = self.members[worker % len(self.members)]
            with on_cpu() if isinstance(member, Card) else on_device(member):
                work(task, member, check)

        in_parallel(serve, tasks, self.workers)


@functools.cache
def _process_that_started_jax() -> int:
    return os.getpid()


def _local_devices(backend: str) -> tuple[Device, ...]:
    """JAX's devices of one backend. A fork is refused: it copies JAX's locks but not its threads, and would hang."""
    if _process_that_started_jax() != os.getpid():
        raise InputError(
            "this process is a fork of one that has run JAX, which cannot go on in it. Start the pool with "
            '`mp_context=multiprocessing.get_context("spawn")`.'
        )
    return (backend == "cpu" and cpus_in_use.get()) or tuple(jax.local_devices(backend=backend))


def cpus() -> Devices:
    members = _local_devices("cpu")
    return Devices(members, max(cores(), len(members)))


def jax_gpus() -> tuple[Device, ...]:
    """The GPUs that JAX's own plug-in finds. The kernels reach a card without that plug-in."""
    try:
        return _local_devices("gpu")
    except RuntimeError:
        return ()


def missing_gpu() -> InputError:
    return InputError(
        f"there is no GPU to use: {why_no_cards()}. With an NVIDIA card and its driver, install "
        'the extra as in `pip install ".[cuda13]"`, or `cuda12` for a driver before 580. Or leave the device out.'
    )


@contextmanager
def on_device(device: Device) -> Iterator[None]:
    """Make `device` JAX's default, with the settings that the kernels need, whatever the user's program has set."""
    with jax.enable_x64(True), jax.default_device(device), jax.numpy_rank_promotion("allow"):
        yield


@contextmanager
def on_cpu() -> Iterator[None]:
    """Keep small work on the CPU. On a machine with a GPU, JAX would take that by default."""
    with on_device(_local_devices("cpu")[0]):
        yield


def result_of(future: Future[Result]) -> Result:
    """Wait for a future so that Ctrl-C can end the wait. A plain wait ignores it on Windows, and after NVRTC ran."""
    while not future.done():
        wait([future], _WAKE_SECONDS)
    return future.result()


def in_parallel(work: Callable[[Task, int, Callable[[], None]], None], tasks: Iterable[Task], workers: int) -> None:
    """Call `work(task, worker, check)` for each task. `check()` raises once the work should stop.

    A kernel uses one core and releases Python's lock, so threads are enough, and they work
    whatever the program has already done with JAX.
    """
    queue, lock, stopped = iter(tasks), threading.Lock(), threading.Event()

    def check() -> None:
        if stopped.is_set():
            raise CancelledError

    def serve(worker: int) -> None:
        try:
            while True:
                with lock:
                    task = next(queue, None)
                if task is None:
                    return
                work(task, worker, check)
        except CancelledError:
            pass
        except BaseException:
            stopped.set()
            raise

    with ThreadPoolExecutor(workers, "jaxteg") as pool:
        try:
            for future in [pool.submit(contextvars.copy_context().run, serve, worker) for worker in range(workers)]:
                result_of(future)
        finally:
            stopped.set()


def cores() -> int:
    """The cores that this process may use, or `JAXTEG_THREADS`."""
    if chosen := os.environ.get("JAXTEG_THREADS"):
        if not (chosen.isdecimal() and 0 < int(chosen) <= 1024):
            raise InputError(f'JAXTEG_THREADS is "{shorten(chosen)}", but must be a whole number from 1 to 1024.')
        return int(chosen)
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return min(count, math.ceil(int(quota) / int(period)))
    except (OSError, ValueError):
        return count


def find_hardware(device: str = "auto") -> Hardware:
    if device not in DEVICES:
        raise InputError(f'there is no device "{shorten(device)}". {suggest(str(device), DEVICES)}')
    cores()  # a bad setting is refused at once
    return Hardware(device)

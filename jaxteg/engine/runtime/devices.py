"""Chooses devices, and spreads tasks over them and over the cores."""

import math
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from jaxteg.engine.runtime.deferred import jax
from jaxteg.model.errors import InputError, shorten, suggest

Task = TypeVar("Task")


class CancelledError(Exception):
    """Raised inside a task when the caller has been interrupted or another task has failed."""


@dataclass(frozen=True)
class Hardware:
    """The devices of one `kind`: cpu, gpu, or auto. JAX is not asked until they are needed."""

    kind: str

    @cached_property
    def devices(self) -> tuple[Any, ...]:
        if self.kind != "cpu":
            try:
                return tuple(jax.local_devices(backend="gpu"))
            except RuntimeError:
                if self.kind == "gpu":
                    raise InputError(
                        "JAX finds no GPU. With an NVIDIA card and its driver, install the CUDA build with `pip "
                        'install "jax[cuda12]!=0.10.2"` (the extra `cuda`). Or leave the device out to use the CPU.'
                    ) from None
        return tuple(jax.local_devices(backend="cpu"))

    @cached_property
    def workers(self) -> int:
        return max(cores(), len(self.devices)) if self.is_cpu else len(self.devices)

    @property
    def is_cpu(self) -> bool:
        return bool(self.devices[0].platform == "cpu")

    @property
    def memory(self) -> int:
        """The bytes that one task's state may take on a device under the wide schedule."""
        return int((self.devices[0].memory_stats() or {}).get("bytes_limit", 2**28)) // 4

    def run(self, work: Callable[[Task, Any, Callable[[], None]], None], tasks: Iterable[Task]) -> None:
        """Call `work(task, device, check)` for each task, as `in_parallel` does."""

        def on_device(task: Task, worker: int, check: Callable[[], None]) -> None:
            device = self.devices[worker % len(self.devices)]
            with jax.enable_x64(True), jax.default_device(device), jax.numpy_rank_promotion("allow"):
                work(task, device, check)

        in_parallel(on_device, tasks, self.workers)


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
            for future in [pool.submit(serve, worker) for worker in range(workers)]:
                future.result()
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
    if device not in ("auto", "cpu", "gpu"):
        raise InputError(f'there is no device "{shorten(device)}". {suggest(str(device), ("auto", "cpu", "gpu"))}')
    hardware = Hardware(device)
    _ = hardware.workers if device == "gpu" else cores()  # a missing GPU or a bad setting is refused at once
    return hardware

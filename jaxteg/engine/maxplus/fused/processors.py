"""What runs the fused kernel's programs: a card, or without one the host."""

from __future__ import annotations

import ctypes
import functools
import os
import shlex
import shutil
import subprocess
import tempfile
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jaxteg.engine.maxplus.fused.programs import Program
from jaxteg.engine.runtime import cuda_compilers, executables
from jaxteg.engine.runtime.cuda import BLOCK, Card, CudaError, cards, why_no_cards
from jaxteg.engine.runtime.deferred import jax, jnp
from jaxteg.engine.runtime.shapes import Array, Device
from jaxteg.engine.runtime.sizes import rounded_up
from jaxteg.model.errors import InputError, shorten
from jaxteg.model.rounding import ceil_div

_FILLED_ON_CARD = 2**24  # bytes, from which zeros are made by a launch and not sent: XLA compiles one for each size
_HOST_OPTIONS = "-std=c++17", "-O1", "-shared", "-fPIC", "-fno-math-errno"

_lock = threading.Lock()  # two threads would otherwise build the same program at once


@dataclass(frozen=True, eq=False)
class Buffer:
    """An array in a processor's memory, which lasts as long as the `owner`."""

    processor: Processor
    owner: object
    address: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def rows(self, first: int, count: int) -> np.ndarray:
        """A copy on the host, after all launches so far."""
        found = np.empty((count, *self.shape[1:]), self.dtype)
        assert first >= 0 and first + count <= self.shape[0]
        self.processor.read(self.address + first * found[:1].nbytes, found)
        return found

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return self.rows(0, self.shape[0])


class Processor(ABC):
    """Memory and launches on one device. Its methods work within `in_use()`."""

    @abstractmethod
    def in_use(self) -> AbstractContextManager[None]: ...

    @abstractmethod
    def put(self, array: np.ndarray) -> Buffer: ...

    @abstractmethod
    def zeros(self, shape: tuple[int, ...], dtype: np.dtype) -> Buffer: ...

    @abstractmethod
    def read(self, address: int, into: np.ndarray) -> None: ...

    @abstractmethod
    def launch(self, program: Program, kernel: str, threads: int, arguments: np.ndarray, shared_bytes: int = 0) -> None:
        """Start a kernel. This may return before it has run."""

    @abstractmethod
    def wait(self) -> None: ...


def processor_of(device: Device) -> Processor:
    """The processor behind one of JAX's devices."""
    if device.platform == "cpu":
        return Host()
    if device.local_hardware_id not in range(len(cards())):
        raise CudaError(why_no_cards() or f"the NVIDIA driver does not know {device}")
    return OnCard(cards()[device.local_hardware_id], device)


class OnCard(Processor):
    """The memory is JAX's, which holds most of a card. JAX takes its arrays to be constant, so it never reads these."""

    def __init__(self, card: Card, device: Device) -> None:
        self.card, self.device = card, device

    def in_use(self) -> AbstractContextManager[None]:
        return self.card.current()

    def put(self, array: np.ndarray) -> Buffer:
        content = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
        return self._buffer(jax.device_put(content, self.device, may_alias=False), array.shape, array.dtype)

    def zeros(self, shape: tuple[int, ...], dtype: np.dtype) -> Buffer:
        if (size := int(np.prod(shape)) * dtype.itemsize) < _FILLED_ON_CARD:
            return self.put(np.zeros(shape, dtype))
        return self._buffer(jnp.zeros(rounded_up(size), np.uint8, device=self.device), shape, dtype)

    def _buffer(self, owner: Array, shape: tuple[int, ...], dtype: np.dtype) -> Buffer:
        """JAX fills it on a stream of its own, which the launches here would not wait for."""
        return Buffer(self, owner, owner.block_until_ready().unsafe_buffer_pointer() if owner.size else 0, shape, dtype)

    def read(self, address: int, into: np.ndarray) -> None:
        self.card.read(address, into)

    def launch(self, program: Program, kernel: str, threads: int, arguments: np.ndarray, shared_bytes: int = 0) -> None:
        assert threads <= 2**32
        with _lock:
            kernels = _loaded(self.card, program)
        self.card.launch(kernels[kernel], threads, shared_bytes, [arguments])

    def wait(self) -> None:
        self.card.wait()


@functools.cache
def _loaded(card: Card, program: Program) -> dict[str, object]:
    return card.load(_image(program.source, card.architecture), program.kernels)


@functools.lru_cache(maxsize=16)  # for the further cards
def _image(source: str, architecture: int) -> bytes:
    key = source, architecture, cuda_compilers.nvrtc_version()
    return executables.remembered(key, lambda: cuda_compilers.from_source(source, architecture).code, bytes, bytes)


class Host(Processor):
    """The very same source, built by the machine's C++ compiler. It is there to be tested, and is not fast."""

    def in_use(self) -> AbstractContextManager[None]:
        return nullcontext()

    def put(self, array: np.ndarray) -> Buffer:
        own = np.array(array, order="C")
        return Buffer(self, own, own.ctypes.data, own.shape, own.dtype)

    def zeros(self, shape: tuple[int, ...], dtype: np.dtype) -> Buffer:
        return self.put(np.zeros(shape, dtype))

    def read(self, address: int, into: np.ndarray) -> None:
        ctypes.memmove(into.ctypes.data, address, into.nbytes)

    def launch(self, program: Program, kernel: str, threads: int, arguments: np.ndarray, shared_bytes: int = 0) -> None:
        host_kernel(program.source, kernel)(arguments.ctypes.data, ceil_div(threads, BLOCK), shared_bytes)

    def wait(self) -> None:
        """A launch has ended when it returns."""


def host_compiler() -> tuple[str, ...]:
    """The command in `CXX`, which may have options, or else the usual one."""
    command = shlex.split(os.environ.get("CXX", "")) or [next(filter(shutil.which, ("g++", "clang++")), "c++")]
    if shutil.which(command[0]) is None:
        raise InputError(
            f'without a GPU the schedule "fused" needs a C++ compiler, and "{shorten(command[0])}" was not found. '
            "Install g++ or clang++, name one in CXX, or leave the schedule out."
        )
    return tuple(command)


def host_kernel(source: str, name: str) -> Callable[[int, int, int], None]:
    """A kernel built for the host. It takes the address of its arguments, the blocks, and each one's shared bytes."""
    with _lock:
        library = _host_library(source, os.environ.get("CXX"))
    return ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)((name, library))


@functools.cache
def _host_library(source: str, _compiler: str | None) -> ctypes.CDLL:
    with tempfile.TemporaryDirectory(prefix="jaxteg-", ignore_cleanup_errors=True) as folder:
        command = [*host_compiler(), *_HOST_OPTIONS, "-x", "c++", "-", "-o", library := str(Path(folder, "fused.so"))]
        built = subprocess.run(command, input=source, capture_output=True, text=True, errors="replace")
        try:
            if built.returncode:
                raise OSError(next((line for line in built.stderr.splitlines() if "error" in line), built.stderr))
            return ctypes.CDLL(library)
        except OSError as error:
            raise InputError(
                f'{command[0]} could not build the schedule "fused" for the host ({str(error).strip()[:300]}). It '
                "needs g++ or clang++ with C++17. Name one in CXX, or leave the schedule out."
            ) from None

"""What runs the fused kernel's programs: a card, or without one the host."""

from __future__ import annotations

import ctypes
import functools
import math
import os
import shlex
import shutil
import subprocess
import tempfile
import threading
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from jaxteg.kernels.maxplus.gpu.programs import CudaProgram
from jaxteg.model.errors import InputError, shorten
from jaxteg.model.rounding import ceil_div
from jaxteg.runtime import disk_cache
from jaxteg.runtime.gpu import cuda_compilers
from jaxteg.runtime.gpu.cuda import BLOCK, Card, CudaError
from jaxteg.runtime.shapes import Device

_HOST_OPTIONS = "-std=c++17", "-O1", "-shared", "-fPIC", "-fno-math-errno"

_lock = threading.Lock()  # two threads would otherwise build the same program at once


@dataclass(frozen=True, eq=False)
class Buffer:
    """An array in a processor's memory, which lasts as long as the `owner`, and at most until `in_use()` ends."""

    processor: Processor
    owner: object
    address: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def address_of(self, row: int) -> int:
        return self.address + row * math.prod(self.shape[1:]) * self.dtype.itemsize

    def rows(self, first: int, count: int) -> np.ndarray:
        """A copy on the host, after all launches so far."""
        on_host = np.empty((count, *self.shape[1:]), self.dtype)
        assert first >= 0 and first + count <= self.shape[0]
        self.processor.read(self.address_of(first), on_host)
        return on_host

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
    def launch(
        self, program: CudaProgram, kernel: str, threads: int, arguments: np.ndarray, shared_bytes: int = 0
    ) -> None:
        """Start a kernel. This may return before it has run."""

    @abstractmethod
    def wait(self) -> None: ...


def processor_of(device: Device | Card) -> Processor:
    return OnCard(device) if isinstance(device, Card) else Host()


class _Allocation:
    """The owner of some memory on a card, which may be freed once this object is gone."""


class OnCard(Processor):
    def __init__(self, card: Card) -> None:
        self.card, self._allocations = card, dict[int, weakref.ref[_Allocation]]()  # by their addresses

    @contextmanager
    def in_use(self) -> Iterator[None]:
        try:
            yield
            self.wait()
        finally:
            with suppress(CudaError):  # after a fault the driver frees nothing
                self._free(list(self._allocations))

    def put(self, array: np.ndarray) -> Buffer:
        buffer = self._allocated(array.shape, array.dtype)
        self.card.write(buffer.address, array)
        return buffer

    def zeros(self, shape: tuple[int, ...], dtype: np.dtype) -> Buffer:
        buffer = self._allocated(shape, dtype)
        if buffer.address:
            self.card.clear(buffer.address, math.prod(shape) * dtype.itemsize)
        return buffer

    def _allocated(self, shape: tuple[int, ...], dtype: np.dtype) -> Buffer:
        self._free([address for address, owner in self._allocations.items() if owner() is None])
        owner, address = _Allocation(), 0
        if size := math.prod(shape) * dtype.itemsize:
            address = self.card.allocate(size)
            self._allocations[address] = weakref.ref(owner)
        return Buffer(self, owner, address, shape, dtype)

    def _free(self, addresses: list[int]) -> None:
        if addresses:
            self.wait()  # a launch may still use them
        for address in addresses:
            del self._allocations[address]
            self.card.free(address)

    def read(self, address: int, into: np.ndarray) -> None:
        self.card.read(address, into)

    def launch(
        self, program: CudaProgram, kernel: str, threads: int, arguments: np.ndarray, shared_bytes: int = 0
    ) -> None:
        assert threads <= 2**32
        with _lock:
            kernels = _loaded(replace(self.card, stream=0), program)
        self.card.launch(kernels[kernel], threads, shared_bytes, arguments)

    def wait(self) -> None:
        self.card.wait()


@functools.cache
def _loaded(card: Card, program: CudaProgram) -> dict[str, object]:
    return card.load(_image(program.source, card.architecture), program.kernels)


@functools.lru_cache(maxsize=16)  # so that several cards compile only once
def _image(source: str, architecture: int) -> bytes:
    key = source, architecture, cuda_compilers.nvrtc_version()
    return disk_cache.remembered(key, lambda: cuda_compilers.from_source(source, architecture).code, bytes, bytes)


class Host(Processor):
    """Runs a card's source on the CPU, built by the machine's C++ compiler. It is for tests, and is not fast."""

    def in_use(self) -> AbstractContextManager[None]:
        return nullcontext()

    def put(self, array: np.ndarray) -> Buffer:
        copy = np.array(array, order="C")
        return Buffer(self, copy, copy.ctypes.data, copy.shape, copy.dtype)

    def zeros(self, shape: tuple[int, ...], dtype: np.dtype) -> Buffer:
        return self.put(np.zeros(shape, dtype))

    def read(self, address: int, into: np.ndarray) -> None:
        ctypes.memmove(into.ctypes.data, address, into.nbytes)

    def launch(
        self, program: CudaProgram, kernel: str, threads: int, arguments: np.ndarray, shared_bytes: int = 0
    ) -> None:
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

"""NVIDIA cards through their driver: memory, compiled code and launches. It needs cuda-bindings, but not JAX.

All work on a card goes to one stream. So launches queue up without a wait, and a copy waits for the launches before it.
"""

from __future__ import annotations

import ctypes
import functools
import importlib
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from jaxteg.model.rounding import ceil_div

BLOCK = 64  # threads. Small blocks waste little of a processor's shared memory, and 32 of them still fill it.

_DRIVER_LIBRARY = "nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"


class CudaError(RuntimeError):
    """A failure of the driver or of a compiler."""


@functools.cache
def bindings(name: str) -> ModuleType:
    """A module of NVIDIA's package `cuda-bindings`."""
    try:
        return importlib.import_module(f"cuda.bindings.{name}")
    except ImportError:
        raise CudaError("the package cuda-bindings is missing") from None


def call(function: str, *arguments: object) -> Any:
    """Call a function of the driver or of NVRTC, and raise if it fails. Gives its one result, or else a list."""
    status, *results = getattr(bindings("nvrtc" if function.startswith("nvrtc") else "driver"), function)(*arguments)
    if status:
        raise CudaError(f"{function} gave {status.name}")
    return results[0] if len(results) == 1 else results


@dataclass(frozen=True)
class Card:
    """One GPU, and the stream that its work goes to."""

    ordinal: int
    name: str
    memory: int  # bytes
    architecture: int  # as in sm_80
    threads: int  # that it can hold at once
    shared_memory: int  # bytes that a block may take, which is nearly all that a processor has
    stream: int = 0

    @classmethod
    def at(cls, ordinal: int) -> Card:
        device = call("cuDeviceGet", ordinal)

        def attribute(name: str) -> int:
            key = getattr(bindings("driver").CUdevice_attribute, f"CU_DEVICE_ATTRIBUTE_{name}")
            return int(call("cuDeviceGetAttribute", key, device))

        return cls(
            ordinal,
            call("cuDeviceGetName", 256, device).partition(b"\0")[0].decode(errors="replace"),
            call("cuDeviceTotalMem", device),
            10 * attribute("COMPUTE_CAPABILITY_MAJOR") + attribute("COMPUTE_CAPABILITY_MINOR"),
            attribute("MULTIPROCESSOR_COUNT") * attribute("MAX_THREADS_PER_MULTIPROCESSOR"),
            attribute("MAX_SHARED_MEMORY_PER_BLOCK_OPTIN"),
        )

    def _call(self, function: str, *arguments: object) -> Any:
        """Call the driver in this card's context. It is set each time, since XLA leaves its own set in a thread."""
        call("cuCtxPushCurrent", _context(self.ordinal))
        try:
            return call(function, *arguments)
        finally:
            bindings("driver").cuCtxPopCurrent()  # after a fault this reports the fault again

    def load(self, image: bytes, names: Sequence[str]) -> dict[str, object]:
        """The named kernels of some compiled code. Each may take all the shared memory."""
        module = self._call("cuModuleLoadData", image)
        kernels = {name: self._call("cuModuleGetFunction", module, name.encode()) for name in names}
        limit = bindings("driver").CUfunction_attribute.CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES
        for kernel in kernels.values():
            self._call("cuFuncSetAttribute", kernel, limit, self.shared_memory)
        return kernels

    def launch(self, kernel: object, threads: int, shared_bytes: int, arguments: np.ndarray) -> None:
        """Start at least so many `threads`, with `shared_bytes` for each block. The kernel takes one struct."""
        addresses = np.array([arguments.ctypes.data], np.uint64)
        grid, block = (ceil_div(threads, BLOCK), 1, 1), (BLOCK, 1, 1)
        self._call("cuLaunchKernel", kernel, *grid, *block, shared_bytes, self.stream, addresses.ctypes.data, 0)

    def wait(self) -> None:
        self._call("cuStreamSynchronize", self.stream)

    def has_faulted(self) -> bool:
        """Whether a kernel has crashed on this card. The driver then refuses all work of this process, JAX's too."""
        try:
            self.wait()
        except CudaError:
            return True
        return False

    def free_memory(self) -> int:
        return int(self._call("cuMemGetInfo")[0])

    def allocate(self, size: int) -> int:
        return int(self._call("cuMemAlloc", size))

    def free(self, address: int) -> None:
        self._call("cuMemFree", address)

    def clear(self, address: int, size: int) -> None:
        self._call("cuMemsetD8Async", address, 0, size, self.stream)

    def write(self, address: int, array: np.ndarray) -> None:
        if (array := np.ascontiguousarray(array)).size:
            self._call("cuMemcpyHtoDAsync", address, array.ctypes.data, array.nbytes, self.stream)
            self.wait()  # so that the array may be freed

    def read(self, address: int, into: np.ndarray) -> None:
        assert into.flags.c_contiguous
        if into.size:
            self._call("cuMemcpyDtoHAsync", into.ctypes.data, address, into.nbytes, self.stream)
            self.wait()


@functools.cache
def _context(ordinal: int) -> object:
    """A card's primary context, which JAX also uses. It is made at first use, since it takes time and card memory."""
    return call("cuDevicePrimaryCtxRetain", call("cuDeviceGet", ordinal))


def has_driver() -> bool:
    """Whether NVIDIA's driver is installed. It is quick on a machine that has none."""
    try:
        ctypes.CDLL(_DRIVER_LIBRARY)
    except OSError:
        return False
    return True


def _require_compiler() -> None:
    try:
        bindings("nvrtc").nvrtcVersion()
    except RuntimeError:  # the bindings look for the library at its first use
        raise CudaError("the compiler NVRTC is missing") from None


@functools.cache
def _cards_or_error() -> tuple[Card, ...] | CudaError:
    """The cards of this machine, or the error that says why none can be used."""
    try:
        if not has_driver():
            raise CudaError("no NVIDIA driver is installed")
        call("cuInit", 0)
        _require_compiler()
        return tuple(map(Card.at, range(call("cuDeviceGetCount")))) or CudaError("the driver finds no card")
    except RuntimeError as error:  # also what the bindings raise for a driver that lacks a function
        return CudaError(str(error))


def cards() -> tuple[Card, ...]:
    """The cards that this process may use, if it has all that it needs to run the fused kernel on them."""
    return () if isinstance(outcome := _cards_or_error(), CudaError) else outcome


def why_no_cards() -> str:
    return str(outcome) if isinstance(outcome := _cards_or_error(), CudaError) else ""


def driver_version() -> str:
    """The latest CUDA that the driver serves."""
    major, rest = divmod(call("cuDriverGetVersion"), 1000)
    return f"{major}.{rest // 10}"

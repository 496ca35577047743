"""NVIDIA cards through their driver: memory, compiled code and launches. It needs the extra `cuda`, but not JAX.

All work goes to a card's default stream, in the context that JAX also uses. So launches queue up without a wait, and a
copy waits for the launches before it.
"""

from __future__ import annotations

import ctypes
import functools
import importlib
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import numpy as np

from jaxteg.model.rounding import ceil_div

BLOCK = 64  # threads. Small blocks waste little of a processor's shared memory, and 32 of them still fill it.

_DRIVER_LIBRARY = "nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"
_DEFAULT_STREAM = 0


class CudaError(RuntimeError):
    """A failure of the driver or of a compiler."""


def bindings(name: str) -> ModuleType:
    """A module of NVIDIA's package `cuda-bindings`."""
    try:
        return importlib.import_module(f"cuda.bindings.{name}")
    except ImportError:
        raise CudaError("the package cuda-bindings is missing. Install jaxteg's extra `cuda`") from None


def _call(function: str, *arguments: object) -> Any:
    """The result of a function of the driver, if it has one."""
    status, *results = getattr(bindings("driver"), function)(*arguments)
    if status:
        raise CudaError(f"{function} gave {status.name}")
    return results[0] if results else None


class Card:
    """One GPU. Its methods work within `current()`."""

    def __init__(self, ordinal: int) -> None:
        self.ordinal, self._device = ordinal, _call("cuDeviceGet", ordinal)
        self.name: str = _call("cuDeviceGetName", 256, self._device).partition(b"\0")[0].decode(errors="replace")
        self.memory: int = _call("cuDeviceTotalMem", self._device)
        major, minor = (self._attribute(f"COMPUTE_CAPABILITY_{part}") for part in ("MAJOR", "MINOR"))
        self.architecture = 10 * major + minor  # as in sm_80
        self.threads = self._attribute("MULTIPROCESSOR_COUNT") * self._attribute("MAX_THREADS_PER_MULTIPROCESSOR")
        self.shared_memory = self._attribute("MAX_SHARED_MEMORY_PER_BLOCK_OPTIN")  # nearly all that a processor has

    def _attribute(self, name: str) -> int:
        attribute = getattr(bindings("driver").CUdevice_attribute, f"CU_DEVICE_ATTRIBUTE_{name}")
        return int(_call("cuDeviceGetAttribute", attribute, self._device))

    @functools.cached_property
    def _context(self) -> object:
        return _call("cuDevicePrimaryCtxRetain", self._device)

    @contextmanager
    def current(self) -> Iterator[None]:
        """Make it this thread's card. At the end no launch is left running, so its memory can be given back."""
        _call("cuCtxPushCurrent", self._context)
        try:
            yield
        finally:
            try:
                self.wait()
            finally:
                _call("cuCtxPopCurrent")

    def load(self, image: bytes, names: Sequence[str]) -> dict[str, object]:
        """The named kernels of some compiled code. Each may take all the shared memory."""
        module = _call("cuModuleLoadData", image)
        kernels = {name: _call("cuModuleGetFunction", module, name.encode()) for name in names}
        limit = bindings("driver").CUfunction_attribute.CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES
        for kernel in kernels.values():
            _call("cuFuncSetAttribute", kernel, limit, self.shared_memory)
        return kernels

    def launch(self, kernel: object, threads: int, shared_bytes: int, parameters: Sequence[np.ndarray]) -> None:
        """Start at least so many `threads`, with `shared_bytes` for each block. Each parameter is passed by value."""
        addresses = np.array([own.ctypes.data for own in parameters], np.uint64)
        grid, block = (ceil_div(threads, BLOCK), 1, 1), (BLOCK, 1, 1)
        _call("cuLaunchKernel", kernel, *grid, *block, shared_bytes, _DEFAULT_STREAM, addresses.ctypes.data, 0)

    def wait(self) -> None:
        _call("cuStreamSynchronize", _DEFAULT_STREAM)

    def allocate(self, size: int) -> int:
        return int(_call("cuMemAlloc", size))

    def free(self, address: int) -> None:
        _call("cuMemFree", address)

    def write(self, address: int, array: np.ndarray) -> None:
        if (array := np.ascontiguousarray(array)).size:
            _call("cuMemcpyHtoD", address, array.ctypes.data, array.nbytes)

    def read(self, address: int, into: np.ndarray) -> None:
        assert into.flags.c_contiguous
        if into.size:
            _call("cuMemcpyDtoH", into.ctypes.data, address, into.nbytes)


def has_driver() -> bool:
    """Whether NVIDIA's driver is installed. It is quick on a machine that has none."""
    try:
        ctypes.CDLL(_DRIVER_LIBRARY)
    except OSError:
        return False
    return True


@functools.cache
def _found() -> tuple[Card, ...] | CudaError:
    try:
        if not has_driver():
            raise CudaError("no NVIDIA driver is installed")
        _call("cuInit", 0)
        return tuple(map(Card, range(_call("cuDeviceGetCount")))) or CudaError("the driver finds no card")
    except RuntimeError as error:  # also what the bindings raise for a driver that lacks a function
        return CudaError(str(error))


def cards() -> tuple[Card, ...]:
    """The cards that this process may use."""
    return () if isinstance(found := _found(), CudaError) else found


def why_no_cards() -> str:
    return str(found) if isinstance(found := _found(), CudaError) else ""


def driver_version() -> str:
    """The latest CUDA that the driver serves."""
    major, rest = divmod(_call("cuDriverGetVersion"), 1000)
    return f"{major}.{rest // 10}"

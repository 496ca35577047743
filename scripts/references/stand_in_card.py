"""A stand-in for NVIDIA's driver, so that all of jaxteg's GPU code runs on a machine without a card.

It is a real `libcuda.so.1`, which the real `cuda-bindings` call, and the real compilers make the code that it is given.
It cannot run that code, and runs the host build of the same source instead. As on a card, launches run only when the
host waits for their stream, and after a crash every call fails.
"""

import contextlib
import ctypes
import functools
import re
import subprocess
import tempfile
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from ctypes import POINTER, c_char_p, c_int, c_size_t, c_uint, c_uint8, c_uint64, c_void_p
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from jaxteg.kernels.maxplus.gpu import processors
from jaxteg.runtime import executables
from jaxteg.runtime.gpu import cuda, cuda_compilers, first_run

SUCCESS, INVALID_VALUE, OUT_OF_MEMORY, NO_DEVICE, LAUNCH_FAILED = 0, 1, 2, 100, 719

_LIBRARY = """
void* (*resolve)(const char*);
int cuGetProcAddress_v2(const char* name, void** found, int version, unsigned long flags, int* status) {
  *found = resolve(name);
  return 0;
}
"""
_SHARED_WITHOUT_ASKING = 48 * 2**10
_MEMORY = 80 * 2**30


class Model(NamedTuple):
    """A model of card, with figures from NVIDIA's data sheets and the CUDA programming guide."""

    name: str
    architecture: int
    processors: int
    shared_memory: int  # bytes of a processor; each block takes 1 KiB of them for itself
    threads: int = 2048  # on a processor
    registers: int = 65536
    blocks: int = 32


A100, H100 = Model("A100", 80, 108, 164 * 2**10), Model("H100", 90, 132, 228 * 2**10)


class Built(NamedTuple):
    """What a compiler was given and made."""

    source: str
    image: cuda_compilers.Image
    seconds: float


class Call(NamedTuple):
    """A call to the driver. `what` is the name of a kernel, or `clear`, `read`, `write` or `wait`."""

    what: str
    card: int
    stream: int = 0
    threads: int = 0
    shared_bytes: int = 0
    built: Built | None = None
    arguments: np.ndarray | None = None


@dataclass
class _Kernel:
    name: str
    built: Built
    shared_limit: int = _SHARED_WITHOUT_ASKING


@dataclass
class StandIn:
    """The stand-in driver. Its methods that begin with `cu` are CUDA's, and their annotations give the types in C."""

    model: Model
    count: int
    calls: list[Call] = field(default_factory=list)
    built: dict[bytes, Built] = field(default_factory=dict)
    launch_status: Callable[[Call], int] = lambda call: SUCCESS
    runs: Callable[[Call], bool] = lambda call: True  # whether a launch or a clearing is carried out
    spoil: Callable[[np.ndarray], None] = lambda content: None  # may change the bytes of each read

    def __post_init__(self) -> None:
        self.handles: list[Any] = [None]
        self.allocated: dict[int, np.ndarray] = {}
        self.queues = defaultdict[tuple[int, int], list[Callable[[], object]]](list)  # by card and stream
        self.faults: dict[int, int] = {}  # by card
        self.contexts, self.errors = threading.local(), list[Exception]()

    @property
    def launches(self) -> list[Call]:
        return [call for call in self.calls if call.built]

    @property
    def card(self) -> int:
        return self.contexts.stack[-1] - 1

    def _handle(self, thing: object) -> int:
        self.handles.append(thing)
        return len(self.handles) - 1

    def _finish(self, what: str, stream: int | None) -> None:
        self.calls.append(Call(what, self.card, stream or 0))
        queue = self.queues[self.card, stream or 0]
        while queue:
            queue.pop(0)()

    def _enqueue(self, call: Call, work: Callable[[], object]) -> None:
        self.calls.append(call)
        if self.runs(call):
            self.queues[call.card, call.stream].append(work)

    def _require_allocated(self, address: int, size: int) -> None:
        assert any(start <= address <= start + len(memory) - size for start, memory in list(self.allocated.items()))

    def cuInit(self, flags: c_uint):
        pass

    def cuDriverGetVersion(self, version: POINTER(c_int)):
        version[0] = 12090

    def cuDeviceGetCount(self, count: POINTER(c_int)):
        count[0] = self.count

    def cuDeviceGet(self, device: POINTER(c_int), ordinal: c_int):
        device[0] = ordinal

    def cuDeviceGetName(self, name: c_void_p, size: c_int, device: c_int):
        text = f"Stand-in {self.model.name}\0".encode()
        ctypes.memmove(name, text, len(text))

    def cuDeviceTotalMem(self, size: POINTER(c_size_t), device: c_int):
        size[0] = _MEMORY

    def cuDeviceGetAttribute(self, value: POINTER(c_int), attribute: c_int, device: c_int):
        model, (major, minor) = self.model, divmod(self.model.architecture, 10)
        by_number = {16: model.processors, 39: model.threads, 75: major, 76: minor, 97: model.shared_memory - 1024}
        value[0] = by_number[attribute]  # the numbers are those in cuda.h

    def cuDevicePrimaryCtxRetain(self, context: POINTER(c_void_p), device: c_int):
        context[0] = 1 + device

    def cuCtxPushCurrent(self, context: c_void_p):
        self.contexts.stack = [*getattr(self.contexts, "stack", ()), context]

    def cuCtxPopCurrent(self, context: POINTER(c_void_p)):
        context[0] = self.contexts.stack.pop()

    def cuModuleLoadData(self, module: POINTER(c_void_p), image: c_void_p):
        assert self.card >= 0
        (code,) = (known for known in self.built if _begins_with(image, known))
        module[0] = self._handle((self.card, self.built[code]))

    def cuModuleGetFunction(self, kernel: POINTER(c_void_p), module: c_void_p, name: c_char_p):
        card, built = self.handles[module]
        assert name + b"\0" in built.image.code or name + b"(" in built.image.code
        kernel[0] = self._handle((card, _Kernel(name.decode(), built)))

    def cuFuncSetAttribute(self, kernel: c_void_p, attribute: c_int, value: c_int):
        assert attribute == 8 and value <= self.model.shared_memory - 1024
        self.handles[kernel][1].shared_limit = value

    def cuLaunchKernel(
        self, handle: c_void_p, blocks: c_uint, grid_y: c_uint, grid_z: c_uint, block: c_uint, block_y: c_uint,
        block_z: c_uint, shared: c_uint, stream: c_void_p, parameters: POINTER(c_void_p), extra: c_void_p,
    ):  # fmt: skip
        card, kernel = self.handles[handle]
        assert card == self.card and blocks and shared <= kernel.shared_limit and not extra
        assert (block, grid_y, grid_z, block_y, block_z) == (cuda.BLOCK, 1, 1, 1, 1)
        arguments = np.frombuffer(
            ctypes.string_at(parameters[0], _size_of_arguments(kernel.built.source, kernel.name)), np.uint8
        )
        call = Call(kernel.name, card, stream or 0, blocks * block, shared, kernel.built, arguments)
        if (status := self.launch_status(call)) == LAUNCH_FAILED:  # a crash, which only a later call reports
            self._enqueue(call, lambda: self.faults.update({card: status}))
        elif status == SUCCESS:
            host_kernel = functools.partial(processors.host_kernel, kernel.built.source, kernel.name)
            self._enqueue(call, lambda: host_kernel()(arguments.ctypes.data, blocks, shared))
        return SUCCESS if status == LAUNCH_FAILED else status

    def cuStreamSynchronize(self, stream: c_void_p):
        self._finish("wait", stream)

    def cuMemGetInfo(self, free: POINTER(c_size_t), total: POINTER(c_size_t)):
        free[0], total[0] = _MEMORY - sum(map(len, list(self.allocated.values()))), _MEMORY

    def cuMemAlloc(self, address: POINTER(c_uint64), size: c_size_t):
        memory = np.empty(size, np.uint8)
        if self.runs(Call("clear", self.card)):
            memory[:] = 0xA5  # a card's is not cleared either
        address[0], self.allocated[memory.ctypes.data] = memory.ctypes.data, memory

    def cuMemFree(self, address: c_uint64):
        assert not any(queue for (card, _), queue in list(self.queues.items()) if card == self.card)
        del self.allocated[address]

    def cuMemsetD8Async(self, address: c_uint64, value: c_uint8, size: c_size_t, stream: c_void_p):
        self._require_allocated(address, size)
        self._enqueue(Call("clear", self.card, stream or 0), lambda: ctypes.memset(address, value, size))

    def cuMemcpyHtoDAsync(self, target: c_uint64, source: c_void_p, size: c_size_t, stream: c_void_p):
        self._require_allocated(target, size)
        content = ctypes.string_at(source, size)
        self.calls.append(Call("write", self.card, stream or 0))
        self.queues[self.card, stream or 0].append(lambda: ctypes.memmove(target, content, size))

    def cuMemcpyDtoHAsync(self, target: c_void_p, source: c_uint64, size: c_size_t, stream: c_void_p):
        self._require_allocated(source, size)
        self._finish("read", stream)
        ctypes.memmove(target, source, size)
        self.spoil(np.ctypeslib.as_array(ctypes.cast(target, POINTER(c_uint8)), (size,)))

    def fault(self) -> int:
        """What every call in the current context gives, once a kernel has crashed in it."""
        return self.faults.get(self.card, SUCCESS) if getattr(self.contexts, "stack", ()) else SUCCESS


def _begins_with(address: int, code: bytes) -> bool:
    """Whether the image at `address` begins with `code`. Its length is unknown, so reading stops at a difference."""
    pieces = ((start, code[start : start + 64]) for start in range(0, len(code), 64))
    return all(ctypes.string_at(address + start, len(piece)) == piece for start, piece in pieces)


@functools.cache
def _size_of_arguments(source: str, kernel: str) -> int:
    """The bytes of the kernel's struct of arguments, as the source asserts them."""
    struct = re.search(rf"^KERNEL\({kernel}, (\w+)\)", source, re.MULTILINE)[1]
    return int(re.search(rf"sizeof\({struct}\) == (\d+)", source)[1])


_plugged: list[StandIn] = []
_callbacks: list[object] = []


def _answer(name: str, *arguments: object) -> int:
    if not _plugged:
        return NO_DEVICE
    try:
        if name.startswith("cuCtx"):
            return getattr(_plugged[0], name)(*arguments) or SUCCESS
        return _plugged[0].fault() or getattr(_plugged[0], name)(*arguments) or _plugged[0].fault()
    except Exception as error:  # it cannot pass through C
        _plugged[0].errors.append(error)
        return INVALID_VALUE


def _resolve(name: bytes) -> int | None:
    if (method := getattr(StandIn, name.decode(), None)) is None:
        return None
    kind = ctypes.CFUNCTYPE(c_int, *method.__annotations__.values())
    _callbacks.append(callback := kind(functools.partial(_answer, name.decode())))
    return ctypes.cast(callback, c_void_p).value


@functools.cache
def can_stand_in() -> bool:
    """False where there is a real driver. Otherwise this loads the stand-in library for good, with no card in it."""
    if cuda.has_driver():
        return False
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "libcuda.so.1")
        command = ["gcc", "-shared", "-fPIC", f"-Wl,-soname,{file.name}", "-x", "c", "-", "-o", file]
        subprocess.run(command, input=_LIBRARY, text=True, check=True)
        library = ctypes.CDLL(str(file))
    _callbacks.append(resolve := ctypes.CFUNCTYPE(c_void_p, c_char_p)(_resolve))
    c_void_p.in_dll(library, "resolve").value = ctypes.cast(resolve, c_void_p).value
    return True


_from_source = cuda_compilers.from_source


@functools.cache
def _built(source: str, architecture: int) -> Built:
    began = time.perf_counter()
    return Built(source, _from_source(source, architecture), time.perf_counter() - began)


def _forget_cards() -> None:
    for cached in (cuda._cards_or_error, cuda._context, processors._loaded, processors._image):
        cached.cache_clear()
    for known in (first_run.failures, first_run._passed, first_run._announced):
        known.clear()


@contextlib.contextmanager
def plugged_in(model: Model = A100, count: int = 1) -> Iterator[StandIn]:
    """Provides `count` stand-in cards. No compiled code goes to disk."""
    assert can_stand_in()
    stand_in = StandIn(model, count)

    def compiled(source: str, architecture: int) -> cuda_compilers.Image:
        built = _built(source, architecture)
        stand_in.built[built.image.code] = built
        return built.image

    patches = [
        mock.patch.object(cuda_compilers, "from_source", compiled),
        mock.patch.object(processors, "executables", mock.Mock(executables, remembered=lambda _, make, *__: make())),
    ]
    with contextlib.ExitStack() as stack:
        for patch in patches:
            stack.enter_context(patch)
        stack.callback(_forget_cards)
        stack.callback(_plugged.clear)
        _forget_cards()
        _plugged.append(stand_in)
        yield stand_in
    if stand_in.errors:
        raise stand_in.errors[0]

"""A stand-in for NVIDIA's driver, so that all of jaxteg's GPU code runs on a machine without a card.

It is a real `libcuda.so.1`, which the real `cuda-bindings` call, and the real compilers make the code that it is given.
It cannot run that code. For the fused kernel it runs the host build of the same source. For the event kernel it runs
the LLVM code that numba-cuda handed to NVIDIA's compiler. Launches run only when the host waits for them, as on a card.
"""

import contextlib
import ctypes
import functools
import itertools
import re
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from ctypes import POINTER, c_char_p, c_int, c_size_t, c_uint, c_uint64, c_void_p
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

from jaxteg.engine.events import seats
from jaxteg.engine.maxplus.fused import processors, task
from jaxteg.engine.runtime import cuda, cuda_compilers, executables, first_run, loops

SUCCESS, INVALID_VALUE, OUT_OF_MEMORY, NO_DEVICE, INVALID_CONTEXT, LAUNCH_FAILED = 0, 1, 2, 100, 201, 719

_LIBRARY = """
void* (*resolve)(const char*);
int cuGetProcAddress_v2(const char* name, void** found, int version, unsigned long flags, int* status) {
  *found = resolve(name);
  return 0;
}
"""
_SHARED_WITHOUT_ASKING = 48 * 2**10
_WORD = 8  # bytes


class Model(NamedTuple):
    """From NVIDIA's data sheets and the CUDA programming guide."""

    name: str
    architecture: int
    processors: int
    shared_memory: int  # bytes of a processor; each block takes 1 KiB of them for itself
    threads: int = 2048  # on a processor
    registers: int = 65536
    blocks: int = 32


A100, H100 = Model("A100", 80, 108, 164 * 2**10), Model("H100", 90, 132, 228 * 2**10)


class Built(NamedTuple):
    """What a compiler was given and made. `source` is CUDA C++, or PTX."""

    source: str
    image: cuda_compilers.Image
    seconds: float


class Call(NamedTuple):
    """`what` is the name of a kernel, or `read`, `write` or `wait`."""

    what: str
    card: int
    threads: int = 0
    shared_bytes: int = 0
    built: Built | None = None
    parameters: tuple[np.ndarray, ...] = ()


@dataclass
class _Kernel:
    name: str
    built: Built
    shared_limit: int = _SHARED_WITHOUT_ASKING


@dataclass
class StandIn:
    """Its methods that begin with `cu` are the driver's. Their annotations give the types in C."""

    model: Model
    count: int
    calls: list[Call] = field(default_factory=list)
    built: dict[bytes, Built] = field(default_factory=dict)
    launch_status: Callable[[Call], int] = lambda call: SUCCESS
    runs: Callable[[Call], bool] = lambda call: True
    spoil: Callable[[np.ndarray], None] = lambda content: None  # may change the bytes of each read

    def __post_init__(self) -> None:
        self.handles: list[Any] = [None]
        self.allocated: dict[int, np.ndarray] = {}
        self.queues: list[list[Call]] = [[] for _ in range(self.count)]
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

    def _finish(self, what: str) -> None:
        self.calls.append(Call(what, self.card))
        while self.queues[self.card]:
            call = self.queues[self.card].pop(0)
            if call.what == "events":
                _run_nvvm_code(call)
            elif self.runs(call):
                kernel = processors.host_kernel(call.built.source, call.what)
                kernel(call.parameters[0].ctypes.data, call.threads // cuda.BLOCK, call.shared_bytes)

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
        size[0] = 80 * 2**30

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
        (code,) = (own for own in self.built if _begins_with(image, own))
        module[0] = self._handle((self.card, self.built[code]))

    def cuModuleGetFunction(self, kernel: POINTER(c_void_p), module: c_void_p, name: c_char_p):
        card, built = self.handles[module]
        assert name + b"\0" in built.image.code or name + b"(" in built.image.code
        kernel[0] = self._handle((card, _Kernel("events" if b"events" in name else name.decode(), built)))

    def cuFuncSetAttribute(self, kernel: c_void_p, attribute: c_int, value: c_int):
        assert attribute == 8 and value <= self.model.shared_memory - 1024
        self.handles[kernel][1].shared_limit = value

    def cuLaunchKernel(
        self, handle: c_void_p, blocks: c_uint, grid_y: c_uint, grid_z: c_uint, block: c_uint, block_y: c_uint,
        block_z: c_uint, shared: c_uint, stream: c_void_p, parameters: POINTER(c_void_p), extra: c_void_p,
    ):  # fmt: skip
        card, kernel = self.handles[handle]
        assert card == self.card and blocks and shared <= kernel.shared_limit and not stream and not extra
        assert (block, grid_y, grid_z, block_y, block_z) == (cuda.BLOCK, 1, 1, 1, 1)
        copies = (np.frombuffer(ctypes.string_at(parameters[i], size), np.int64) for i, size in _sizes(kernel))
        self.calls.append(call := Call(kernel.name, card, blocks * block, shared, kernel.built, tuple(copies)))
        if status := self.launch_status(call):
            return status
        self.queues[card].append(call)
        return SUCCESS

    def cuStreamSynchronize(self, stream: c_void_p):
        self._finish("wait")

    def cuMemAlloc(self, address: POINTER(c_uint64), size: c_size_t):
        assert self.card >= 0
        memory = np.full(size, 0xA5, np.uint8)  # a card's is not cleared either
        address[0], self.allocated[memory.ctypes.data] = memory.ctypes.data, memory

    def cuMemFree(self, address: c_uint64):
        self._finish("wait")
        del self.allocated[address]

    def cuMemcpyHtoD(self, target: c_uint64, source: c_void_p, size: c_size_t):
        self._finish("write")
        assert any(start <= target <= start + len(own) - size for start, own in list(self.allocated.items()))
        ctypes.memmove(target, source, size)

    def cuMemcpyDtoH(self, target: c_void_p, source: c_uint64, size: c_size_t):
        self._finish("read")
        ctypes.memmove(target, source, size)
        self.spoil(np.ctypeslib.as_array(ctypes.cast(target, POINTER(ctypes.c_uint8)), (size,)))


def _begins_with(address: int, code: bytes) -> bool:
    """It reads no further than the first difference, since the image's length is not known."""
    pieces = ((start, code[start : start + 64]) for start in range(0, len(code), 64))
    return all(ctypes.string_at(address + start, len(piece)) == piece for start, piece in pieces)


def _sizes(kernel: _Kernel) -> Iterator[tuple[int, int]]:
    """Of its parameters, as the compiled code declares them."""
    if kernel.name == "events":
        declared = re.search(r"\.entry[^(]*\(([^)]*)\)", kernel.built.source)[1].split(",")
        assert all(".u64" in own for own in declared)
        return enumerate([_WORD] * len(declared))
    struct = re.search(rf"^KERNEL\({kernel.name}, (\w+)\)", kernel.built.source, re.MULTILINE)[1]
    return enumerate([int(re.search(rf"sizeof\({struct}\) == (\d+)", kernel.built.source)[1])])


_plugged: list[StandIn] = []
_callbacks: list[object] = []


def _answer(name: str, *arguments: object) -> int:
    if not _plugged:
        return NO_DEVICE
    try:
        return getattr(_plugged[0], name)(*arguments) or SUCCESS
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
    """Not where there is a real driver. Otherwise this loads the library, which then stays, with no card in it."""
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


_real_compilers = {name: getattr(cuda_compilers, name) for name in ("from_source", "from_ptx")}
_nvvm_code: list[str] = []


@functools.cache
def _built(compiler: str, source: str, architecture: int) -> Built:
    began = time.perf_counter()
    return Built(source, _real_compilers[compiler](source, architecture), time.perf_counter() - began)


@functools.cache
def event_ptx(architecture: int) -> tuple[str, str]:
    """As `cuda_kernel.ptx_for`, once for each process. It notes the code that NVVM is given."""
    from numba.cuda.cudadrv import nvvm

    from jaxteg.engine.events.cuda_kernel import ptx_for

    with mock.patch.object(nvvm, "compile_ir", wraps=nvvm.compile_ir) as spy:
        found = ptx_for(architecture)
    _nvvm_code[:] = dict.fromkeys(spy.call_args.args[0])
    return found


@functools.cache
def _nvvm_code_for_host() -> tuple[object, Callable[..., None], np.ndarray]:
    """What keeps it alive, the kernel, and the thread's number, which it reads."""
    from llvmlite import binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine, thread = llvm.Target.from_default_triple().create_target_machine(opt=0, jit=True), np.zeros(1, np.int32)
    modules = []
    for text in _nvvm_code:
        # libdevice's functions are named as the C library's.
        text = re.sub(r"^target .*$|^!nvvm.*$| addrspace\(\d\)", "", text, flags=re.MULTILINE)
        text = text.replace("addrspacecast", "bitcast").replace("llvm.nvvm.read.ptx.sreg.", "special.")
        modules.append(llvm.parse_assembly(text.replace("__nv_", "")))
    place = f"load i32, i32* inttoptr (i64 {thread.ctypes.data} to i32*)"
    specials = (f"define i32 @special.{name}.x() {{ ret i32 0 }}\n" for name in ("ctaid", "ntid"))
    whole = llvm.parse_assembly(f"define i32 @special.tid.x() {{ %n = {place}\n ret i32 %n }}\n{''.join(specials)}")
    for module in modules:
        whole.link_in(module, preserve=True)
    (name,) = (own.name for own in whole.functions if "advance_in_thread" in own.name)
    kinds = [str(own.type) for own in whole.get_function(name).arguments]
    loads = "".join(f"%v{i} = load {kind}, ptr %p{i}\n" for i, kind in enumerate(kinds))
    given = ", ".join(f"ptr %p{i}" for i in range(len(kinds)))
    passed = ", ".join(f"{kind} %v{i}" for i, kind in enumerate(kinds))
    entry = f"define void @entry({given}) {{ {loads} call void @{name}({passed})\n ret void }}"
    whole.link_in(llvm.parse_assembly(f"declare void @{name}({', '.join(kinds)})\n{entry}"))
    engine = llvm.create_mcjit_compiler(whole, machine)
    engine.finalize_object()
    return engine, ctypes.CFUNCTYPE(None, *[c_void_p] * len(kinds))(engine.get_function_address("entry")), thread


_one_launch = threading.Lock()


def _run_nvvm_code(call: Call) -> None:
    with _one_launch:
        _, kernel, thread = _nvvm_code_for_host()
        for thread[0] in range(call.threads):
            kernel(*(own.ctypes.data for own in call.parameters))


def _forget_cards() -> None:
    for cached in (cuda._found, processors._loaded, processors._image, seats._loaded, seats._image):
        cached.cache_clear()
    for known in (first_run.failures, first_run._passed, first_run._announced):
        known.clear()


@contextlib.contextmanager
def plugged_in(model: Model = A100, count: int = 1) -> Iterator[StandIn]:
    """So many cards. JAX's CPU device stands for each, and holds its memory. No compiled code is kept on disk."""
    assert can_stand_in()
    stand_in, turns, local_devices = StandIn(model, count), itertools.cycle(range(count)), jax.local_devices
    cpu = jax.local_devices(backend="cpu")[0]

    def compiled(compiler: str, source: str, architecture: int) -> cuda_compilers.Image:
        built = _built(compiler, source, architecture)
        stand_in.built[built.image.code] = built
        return built.image

    def event_image(name: str, machine: object, make: object) -> tuple[bytes, str]:
        ptx, kernel = event_ptx(model.architecture)
        return compiled("from_ptx", ptx, model.architecture).code, kernel

    patches = [
        mock.patch.object(cuda_compilers, "from_source", functools.partial(compiled, "from_source")),
        mock.patch.object(processors, "executables", mock.Mock(executables, remembered=lambda _, make, *__: make())),
        mock.patch.object(loops, "kept_on_disk", event_image),
        mock.patch.object(task, "processor_of", lambda device: processors.OnCard(cuda.cards()[next(turns)], device)),
        mock.patch(
            "jaxteg.engine.runtime.devices.jax.local_devices",
            lambda backend=None: [cpu] * count if backend == "gpu" else local_devices(backend=backend),
        ),
        mock.patch("jaxteg.engine.runtime.devices._MEMORY_WITHOUT_CARD", 15 * 2**30),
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

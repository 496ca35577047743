"""Writes one function over explicit vectors in LLVM's language, and compiles it for this processor.

The function takes an array of 64-bit words. Whole numbers and addresses are such words. Only in the checked mode
(`bounds.py`) is each access tested: it must lie within one of the arrays that the call was given.
"""

from __future__ import annotations

import ctypes
import functools
import itertools
import math
import struct
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from jaxteg.runtime.bounds import CHECKS_BOUNDS
from jaxteg.runtime.disk_cache import remembered

if TYPE_CHECKING:
    from llvmlite.binding import TargetMachine

CACHE_LINE = 64  # bytes

_ELEMENTS = {"int32": "i32", "int64": "i64", "int128": "i128", "float32": "float", "float64": "double"}
_USUAL_REGISTER, _REGISTERS = 16, {"+avx": 32, "+avx512f": 64}  # bytes, and with these features of a processor
_lock = threading.Lock()
_LARGEST_ACCESS = 2**12  # bytes


@dataclass(frozen=True)
class VectorType:
    """The type of a vector with `lanes` elements, or of a single number if `lanes` is None."""

    element: str  # as NumPy names it
    lanes: int | None = None

    def __str__(self) -> str:
        return self.around(_ELEMENTS[self.element])

    def around(self, element: str) -> str:
        return element if self.lanes is None else f"<{self.lanes} x {element}>"

    @property
    def is_real(self) -> bool:
        return self.element.startswith("float")

    @property
    def bytes(self) -> int:
        return np.dtype(self.element).itemsize * (self.lanes or 1)


WORD = VectorType("int64")


def _operator(whole: str, real: str = "") -> Callable[[Value, Value | int], Value]:
    """A binary operator of `Value`, whose instruction is `whole` for integers and `real` for floats."""

    def apply(first: Value, second: Value | int) -> Value:
        second = second if isinstance(second, Value) else first.function.constant(first.kind, second)
        return first.function.operation(first, second, whole, real)

    return apply


@dataclass(frozen=True)
class Value:
    """A value in the function that is being written. Its operators add instructions to that function."""

    function: Function
    kind: VectorType
    name: str

    def __str__(self) -> str:
        return f"{self.kind} {self.name}"

    __add__ = _operator("add", "fadd contract")
    __sub__ = _operator("sub", "fsub")
    __mul__ = _operator("mul", "fmul contract")
    __truediv__ = _operator("sdiv", "fdiv")
    __mod__ = _operator("urem")
    __and__ = _operator("and")
    __or__ = _operator("or")
    __xor__ = _operator("xor")
    __lshift__ = _operator("shl")
    __rshift__ = _operator("lshr")  # which takes the number as unsigned


class Function:
    """The function that is being written. Each method adds instructions to it."""

    def __init__(self, checks_bounds: bool = CHECKS_BOUNDS) -> None:
        self._checks_bounds = checks_bounds
        self._lines, self._block, self._numbers = ["start:"], "start", itertools.count()
        self._declarations: dict[str, None] = {}

    def emit(self, kind: VectorType, instruction: str) -> Value:
        self._lines.append(f"{(name := f'%v{next(self._numbers)}')} = {instruction}")
        return Value(self, kind, name)

    def operation(self, first: Value, second: Value, whole: str, real: str) -> Value:
        """A binary operation, whose instruction is `whole` for integers and `real` for floats."""
        return self.emit(first.kind, f"{real if first.kind.is_real else whole} {first}, {second.name}")

    def constant(self, kind: VectorType, number: float) -> Value:
        text = f"0x{struct.pack('>d', np.array(number, kind.element)).hex()}" if kind.is_real else str(number)
        return Value(self, kind, text if kind.lanes is None else f"splat ({VectorType(kind.element)} {text})")

    def argument(self, index: int) -> Value:
        return self.load(WORD, Value(self, WORD, "%arguments") + WORD.bytes * index)

    def _pointer(self, kind: VectorType, address: Value) -> str:
        if self._checks_bounds:
            address = self.emit(WORD, f"call i64 @checked(i64 %bounds, {address}, i64 {kind.bytes})")
        return f"ptr {self.emit(WORD, f'inttoptr {address} to ptr').name}, align 1"

    def load(self, kind: VectorType, address: Value) -> Value:
        return self.emit(kind, f"load {kind}, {self._pointer(kind, address)}")

    def store(self, value: Value, address: Value) -> None:
        self._lines.append(f"store {value}, {self._pointer(value.kind, address)}")

    def widened(self, value: Value) -> Value:
        """The value with elements of 64 bits."""
        kind = VectorType("float64" if value.kind.is_real else "int64", value.kind.lanes)
        if kind == value.kind:
            return value
        return self.converted(value, kind, "fpext" if kind.is_real else "sext")

    def converted(self, value: Value, kind: VectorType, instruction: str) -> Value:
        return self.emit(kind, f"{instruction} {value} to {kind}")

    def viewed(self, value: Value, kind: VectorType) -> Value:
        return self.converted(value, kind, "bitcast")

    def _intrinsic(self, name: str, value: Value, *flags: str) -> Value:
        """Call one of LLVM's functions, whose result has the type of its argument. A flag is `true` or `false`."""
        self._declarations[f"declare {value.kind} @llvm.{name}({value.kind}{', i1' * len(flags)})"] = None
        return self.emit(value.kind, f"call {value.kind} @llvm.{name}({', i1 '.join([str(value), *flags])})")

    def floor(self, number: Value) -> Value:
        return self._intrinsic(f"floor.f{8 * number.kind.bytes}", number)

    def _shuffled(self, first: Value, second: Value, lanes: Sequence[int]) -> Value:
        mask = f"<{len(lanes)} x i32> <{', '.join(f'i32 {lane}' for lane in lanes)}>"
        return self.emit(VectorType(first.kind.element, len(lanes)), f"shufflevector {first}, {second}, {mask}")

    def repeated(self, value: Value, lanes: int) -> Value:
        """Broadcast a vector of one lane to `lanes` lanes."""
        return self._shuffled(value, value, [0] * lanes)

    def joined(self, pieces: Sequence[Value]) -> Value:
        """Concatenate vectors of one type. Their number must be a power of two."""
        if len(pieces) == 1:
            return pieces[0]
        first, second = self.joined(pieces[: len(pieces) // 2]), self.joined(pieces[len(pieces) // 2 :])
        return self._shuffled(first, second, range(2 * (first.kind.lanes or 1)))

    def _less(self, first: Value, second: Value) -> str:
        test = self.emit(first.kind, f"{'fcmp olt' if first.kind.is_real else 'icmp slt'} {first}, {second.name}")
        return f"{first.kind.around('i1')} {test.name}"

    def if_less(self, first: Value, second: Value | int, then: Value, otherwise: Value) -> Value:
        """`then if first < second else otherwise`, lane by lane."""
        second = second if isinstance(second, Value) else self.constant(first.kind, second)
        return self.emit(then.kind, f"select {self._less(first, second)}, {then}, {otherwise}")

    def maximum(self, first: Value, second: Value) -> Value:
        return self.if_less(second, first, first, second)

    def minimum(self, first: Value, second: Value) -> Value:
        return self.if_less(first, second, first, second)

    def blend(self, choice: Value, if_one: Value, if_zero: Value) -> Value:
        return self.if_less(self.constant(choice.kind, 0), choice, if_one, if_zero)

    def repeat(
        self, count: Value, body: Callable[[Value, list[Value]], Sequence[Value]], state: Sequence[Value]
    ) -> list[Value]:
        """Write a loop of `count` turns, perhaps 0, and return its last state. `body(turn, state)` gives the next."""
        number, first = next(self._numbers), [self.constant(WORD, 0), *state]
        before, inside, after = self._block, f"loop{number}", f"after{number}"
        self._branch(self._less(first[0], count), inside, after, then_write=inside)
        head, carried = len(self._lines), [Value(self, start.kind, f"%s{number}.{i}") for i, start in enumerate(first)]
        following = [carried[0] + 1, *body(carried[0], carried[1:])]
        merges = [
            f"phi {old.kind} [{old.name}, %{before}], [{new.name}, %{self._block}]"
            for old, new in zip(first, following, strict=True)
        ]
        self._lines[head:head] = [f"{variable.name} = {merge}" for variable, merge in zip(carried, merges, strict=True)]
        self._branch(self._less(following[0], count), inside, after, then_write=after)
        return [self.emit(start.kind, merge) for start, merge in zip(state, merges[1:], strict=True)]

    def for_each(self, count: Value, body: Callable[[Value], None]) -> None:
        def stateless(turn: Value, _: list[Value]) -> list[Value]:
            body(turn)
            return []

        self.repeat(count, stateless, [])

    def mended(self, result: Value, ordered: tuple[Value, Value, Value], redo: Callable[[Value], Value]) -> Value:
        """The `result`, but with the number `redo(lane)` in each lane in which the three values are not `ordered`."""
        (low, value, high), lanes, flags = ordered, result.kind.lanes or 1, result.kind.around("i1")
        kind = VectorType("int64" if lanes <= 64 else "int128")

        def resized(bits: str, instruction: str, width: str) -> Value:
            """A cast to another width, of which LLVM has none if it is the same."""
            return self.emit(kind, f"{'bitcast' if bits.split()[0] == width else instruction} {bits} to {width}")

        def next_lane(_: Value, state: list[Value]) -> list[Value]:
            left, number = state[0] & (state[0] - 1), redo(self._counted("cttz", state[0], "true"))
            bit = resized(str(state[0] ^ left), "trunc", f"i{lanes}")
            is_lane = self.emit(kind, f"bitcast i{lanes} {bit.name} to {flags}")
            in_all = self.repeated(self.viewed(number, VectorType(number.kind.element, 1)), lanes)
            return [left, self.emit(result.kind, f"select {flags} {is_lane.name}, {in_all}, {state[1]}")]

        above = self._less(high, value).split()[-1]
        outside = self.emit(kind, f"or {self._less(value, low)}, {above}")
        bits = resized(
            f"i{lanes} {self.emit(kind, f'bitcast {flags} {outside.name} to i{lanes}').name}", "zext", str(kind)
        )
        return self.repeat(self._counted("ctpop", bits), next_lane, [bits, result])[1]

    def _counted(self, intrinsic: str, bits: Value, *flags: str) -> Value:
        count = self._intrinsic(f"{intrinsic}.{bits.kind}", bits, *flags)
        return count if bits.kind == WORD else self.converted(count, WORD, "trunc")

    def _branch(self, test: str, if_so: str, if_not: str, then_write: str) -> None:
        self._lines += [f"br {test}, label %{if_so}, label %{if_not}", f"{then_write}:"]
        self._block = then_write

    def source(self) -> str:
        head = "define void @run(i64 %arguments, i64 %bounds) nounwind {"
        helpers = *self._declarations, *(_bounds_check() if self._checks_bounds else ())
        return "\n".join([head, *self._lines, "ret void", "}", *helpers])


def _bounds_check() -> list[str]:
    """The lines of `checked`, which gives an address back if its bytes lie in an array, and else a harmless address.

    Its `arguments` are the harmless address, a word that a fault makes nonzero, the number of arrays, and their ends.
    """
    code = Function(checks_bounds=False)
    words, address, size = (Value(code, WORD, name) for name in ("%arguments", "%address", "%size"))

    def try_array(index: Value, chosen: list[Value]) -> list[Value]:
        start, end = (code.load(WORD, words + (index * 2 + word) * WORD.bytes) for word in (3, 4))
        return [code.if_less(address, start, chosen[0], code.if_less(end, address + size, chosen[0], address))]

    (safe,) = code.repeat(code.argument(2), try_array, [code.argument(0)])
    code.store(code.argument(1) | (safe ^ address), words + WORD.bytes)
    return [f"define internal i64 @checked({words}, {address}, {size}) noinline {{", *code._lines, f"ret {safe}", "}"]


@functools.cache
def _llvm() -> ModuleType:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding


@functools.cache
def _features() -> str:
    try:
        return str(_llvm().get_host_cpu_features().flatten())
    except RuntimeError:  # LLVM cannot ask every system
        return ""


def register_bytes() -> int:
    """The bytes of the processor's widest vector register."""
    features = _features().split(",")
    return max([_USUAL_REGISTER, *(size for feature, size in _REGISTERS.items() if feature in features)])


def aligned_zeros(shape: tuple[int, ...], element: str) -> np.ndarray:
    """An array that begins with a line of the cache, so that no vector in it lies across two."""
    size = math.prod(shape) * np.dtype(element).itemsize
    memory = np.zeros(size + CACHE_LINE, np.uint8)
    return memory[-memory.ctypes.data % CACHE_LINE :][:size].view(element).reshape(shape)


def _machine() -> TargetMachine:
    llvm = _llvm()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=llvm.get_host_cpu_name(), features=_features(), opt=2, jit=True)


def _object_code(function: Function) -> bytes:
    module = _llvm().parse_assembly(function.source())
    module.triple = _llvm().get_process_triple()
    module.verify()
    return bytes(_machine().emit_object(module))


class Compiled:
    """Machine code that lives as long as this object. It runs without Python's lock.

    The function that `write` returns may depend only on `repr(key)`, under which the command caches it on disk.
    """

    def __init__(self, key: object, write: Callable[[], Function]) -> None:
        with _lock:
            llvm = _llvm()
            whole_key = key, CHECKS_BOUNDS, llvm.llvm_version_info, llvm.get_host_cpu_name(), _features()
            code = remembered(whole_key, lambda: _object_code(write()), bytes, bytes)
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            self._engine.finalize_object()
            prototype = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)
            self._run = prototype(self._engine.get_function_address("run"))

    def __call__(self, arguments: Sequence[np.ndarray | int]) -> None:
        """Run the code. An array among the `arguments` must be contiguous, and is passed as its address."""
        words = np.array([part.ctypes.data if isinstance(part, np.ndarray) else part for part in arguments], np.int64)
        if not CHECKS_BOUNDS:
            return self._run(words.ctypes.data, None)
        arrays = [words, *(part for part in arguments if isinstance(part, np.ndarray))]
        harmless = np.zeros(_LARGEST_ACCESS, np.uint8)
        ends = ((array.ctypes.data, array.ctypes.data + array.nbytes) for array in arrays)
        bounds = np.array([harmless.ctypes.data, 0, len(arrays), *itertools.chain(*ends)], np.int64)
        self._run(words.ctypes.data, bounds.ctypes.data)
        if bounds[1]:
            raise IndexError("generated code read or wrote outside its arrays")
        return None

    def by_name(self, names: Sequence[str]) -> Callable[..., None]:
        """A function that takes the arguments by these names. A missing one is 0."""
        return lambda **named: self([named.get(name, 0) for name in names])

"""Runs the event kernel's launches in Numba's CUDA simulator: its source as plain Python, a thread for each lane.

The process must have begun with NUMBA_ENABLE_CUDASIM=1. What the kernel has as a few lines of LLVM is here as Python.
"""

import contextlib
import ctypes
import itertools
import sys
from collections.abc import Iterator, Sequence
from typing import Any, get_args, get_origin, get_type_hints
from unittest import mock

import numpy as np
from numba import cuda

from jaxteg.engine.events import cuda_kernel, placement, seats
from jaxteg.engine.events.arrays import Net
from jaxteg.engine.random import scalars
from jaxteg.engine.runtime import primitives
from jaxteg.engine.runtime.cuda import BLOCK
from jaxteg.engine.runtime.cuda_loops import PLACE_WORDS, leaf_count
from jaxteg.engine.runtime.records import Record, Rows, dtype_of

_NET_WORDS = PLACE_WORDS * leaf_count(Net)


def _cell(address: int, dtype: np.dtype) -> np.ndarray:
    return np.frombuffer((ctypes.c_char * dtype.itemsize).from_address(address), dtype)


def _read(address: int, dtype: np.dtype) -> Any:
    """Compiled loops take every signed integer as 64 bits wide, and add truth values as numbers."""
    if dtype.names:
        return _Row(address, dtype)
    value = _cell(address, dtype)[0]
    return value.item() if dtype.kind in "ib" else value


class _Row:
    def __init__(self, address: int, dtype: np.dtype) -> None:
        vars(self)["_fields"] = {name: (address + offset, kind) for name, (kind, offset) in dtype.fields.items()}

    def __getattr__(self, name: str) -> Any:
        return _read(*self._fields[name])

    def __setattr__(self, name: str, value: object) -> None:
        _cell(*self._fields[name])[0] = value


class _Pointer:
    def __init__(self, address: int, dtype: np.dtype) -> None:
        self.address, self.dtype = address, dtype

    def __add__(self, skipped: int) -> "_Pointer":
        return _Pointer(self.address + int(skipped) * self.dtype.itemsize, self.dtype)

    def __getitem__(self, index: int) -> Any:
        return _read((self + index).address, self.dtype)

    def __setitem__(self, index: int, value: object) -> None:
        _cell((self + index).address, self.dtype)[0] = value


def _placed(kind: type, places: tuple[int, ...], lane: int, design: int) -> Any:
    addresses = iter((np.reshape(places, (-1, PLACE_WORDS)) @ (1, lane, design)).tolist())

    def member(annotation: Any) -> Any:
        if annotation is bool:
            return bool(next(addresses))
        if get_origin(annotation) is Rows:
            return _Pointer(next(addresses), dtype_of(get_args(annotation)[0]))
        if issubclass(annotation, Record):
            return _Row(next(addresses), dtype_of(annotation))
        return annotation(*map(member, get_type_hints(annotation, include_extras=True).values()))

    return member(kind)


_IN_PYTHON = {
    primitives.select: lambda condition, chosen, otherwise: chosen if condition else otherwise,
    primitives.rarely: bool,
    primitives.on_gpu: lambda: True,
    primitives.bits_of: lambda number: int(np.float64(number).view(np.int64)),
    primitives.each: lambda rows: range(rows.first, rows.last) if isinstance(rows, _Row) else range(rows),
    cuda_kernel.placed: _placed,
}


class SimulatedCard:
    """As `runtime.cuda.Card`, with the host's memory."""

    threads = BLOCK
    current = staticmethod(contextlib.nullcontext)

    def __init__(self) -> None:
        self.launches, self._memory = 0, dict[int, np.ndarray]()

    def allocate(self, size: int) -> int:
        memory = np.full(size, 0xA5, np.uint8)  # a card's is not cleared either
        self._memory[memory.ctypes.data] = memory
        return memory.ctypes.data

    def free(self, address: int) -> None:
        del self._memory[address]

    def write(self, address: int, array: np.ndarray) -> None:
        ctypes.memmove(address, array.tobytes(), array.nbytes)

    def read(self, address: int, into: np.ndarray) -> None:
        ctypes.memmove(into.ctypes.data, address, into.nbytes)

    def launch(self, kernel: Any, threads: int, shared_bytes: int, parameters: Sequence[np.ndarray]) -> None:
        *places, lanes, effort = (int(own[0]) for own in parameters)
        kernel[-(-threads // BLOCK), BLOCK](tuple(places[:_NET_WORDS]), tuple(places[_NET_WORDS:]), lanes, effort)
        self.launches += 1


@contextlib.contextmanager
def simulated_card() -> Iterator[SimulatedCard]:
    """The CPU's kernel must have been loaded, since its source cannot be compiled meanwhile."""
    card, modules = SimulatedCard(), [own for name, own in sys.modules.items() if name.startswith("jaxteg.engine")]
    patches = [
        mock.patch.object(placement, "cards", lambda: (card,)),
        mock.patch.object(placement, "check_cards"),  # which would take the simulator half a minute
        mock.patch.object(seats, "kernel_on", lambda _: cuda.jit(cuda_kernel.advance_in_thread)),
        # These two count on Numba's widening of integers, where NumPy would overflow.
        mock.patch.object(scalars, "exp", lambda power: np.exp(np.float64(power))),
        mock.patch.object(scalars, "uint32", lambda number: np.uint32(int(number) % 2**32)),
    ]
    for module, known in itertools.product(modules, _IN_PYTHON):
        names = [name for name, own in vars(module).items() if own is known]
        patches += [mock.patch.object(module, name, _IN_PYTHON[known]) for name in names]
    with contextlib.ExitStack() as stack:
        for patch in patches:
            stack.enter_context(patch)
        yield card

"""One interface to the two kernels for the CPU, and the cache of their compiled code."""

import math
import threading
from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar, cast

import numpy as np

from jaxteg.kernels.maxplus.batch import Batch
from jaxteg.kernels.maxplus.cpu import native, native_table
from jaxteg.kernels.maxplus.execution.packing import Chunk, entries_per_node
from jaxteg.kernels.maxplus.execution.schedule import Schedule
from jaxteg.kernels.maxplus.execution.tables import entry_tables, step_tables
from jaxteg.kernels.maxplus.traced.rings import KernelCall, RingState
from jaxteg.runtime.assembler import Compiled, aligned_zeros
from jaxteg.runtime.shapes import Slab

Code = TypeVar("Code")

_KEPT = 256  # compiled kernels

_compiled: OrderedDict[object, object] = OrderedDict()
_lock = threading.Lock()


class Kernel(ABC):
    """Machine code with the tables of one chunk. The code checks no index, so its arrays are all laid out here."""

    def __init__(self, schedule: Schedule, chunk: Chunk, tables: Mapping[str, np.ndarray | None]) -> None:
        self.capacity, self.element, (self.lanes,) = chunk.capacity, schedule.dtype.name, schedule.shape
        self.args: dict[str, np.ndarray | int] = {
            name: np.ascontiguousarray(table, self.element if table.dtype.kind == "f" else np.int32)
            for name, table in tables.items()
            if table is not None
        }

    def advance(self, state: RingState[np.ndarray], slab: Slab, call: KernelCall) -> None:
        """Take the `state` through the steps of one call, in place."""
        draws, args = np.ascontiguousarray(slab), self.args | call._asdict()
        assert draws.dtype == self.element and draws.shape[1] == self.lanes
        args |= {} if state.records is None else {"records": state.records, "record_rows": state.records.shape[1]}
        self._call(args | {"slab": draws, "sums": state.sums}, state.buffers, call.steps)

    @abstractmethod
    def _call(self, args: dict[str, np.ndarray | int], buffers: Sequence[np.ndarray], steps: int) -> None: ...

    @abstractmethod
    def laid_out(self, buffers: Sequence[np.ndarray] | None) -> tuple[np.ndarray, ...]:
        """A state's buffers, from arrays whose last axis is the lanes. If those are None, the rings are zeros."""

    @abstractmethod
    def rows(self, buffer: np.ndarray, index: np.ndarray) -> np.ndarray:
        """Some rows of one of a state's buffers, with the lanes last."""


def kernel_for(batch: Batch, schedule: Schedule, chunk: Chunk, replications: int) -> Kernel:
    if schedule.plan is None:
        return _TableKernel(batch, schedule, chunk)
    return _WrittenOutKernel(batch, schedule, chunk, replications)


def _once(key: object, compile_it: Callable[[], Code]) -> Code:
    """The code cached under `key`, which is compiled first if it is missing."""
    with _lock:  # two threads would otherwise compile the same kernel at once
        if key not in _compiled:
            _compiled[key] = compile_it()
            if len(_compiled) > _KEPT:
                _compiled.popitem(last=False)
        _compiled.move_to_end(key)
        return cast(Code, _compiled[key])


class _WrittenOutKernel(Kernel):
    def __init__(self, batch: Batch, schedule: Schedule, chunk: Chunk, replications: int) -> None:
        assert schedule.plan is not None
        super().__init__(schedule, chunk, step_tables(batch, schedule, chunk))
        self.margin = batch.margin
        self.form = form = native.WrittenOutForm(
            schedule.plan, self.element, self.lanes, schedule.width, schedule.lags, bool(batch.margin)
        )
        self.code = _once(form, lambda: native.compile_kernel(form))
        self.args["scratch"] = self._zeros(self.capacity.slab[0], self.capacity.slab[1])
        used = replications if schedule.slots == 1 else self.lanes
        self.args |= {"blocks": math.ceil(used / form.block), "arcs": batch.lags.shape[1]}

    def _zeros(self, *shape: int) -> np.ndarray:
        """An array of blocks of lanes."""
        return aligned_zeros((*shape, self.form.block), self.element)

    def _call(self, args: dict[str, np.ndarray | int], buffers: Sequence[np.ndarray], steps: int) -> None:
        assert steps + self.margin <= self.capacity.slab[0]
        args["slab_rows"] = int(steps + self.margin) * self.form.plan.draws
        named = (args.get(name, 0) for name in native.WrittenOutArguments._fields)
        self.code([*named, *(part for buffer in buffers for part in (buffer, buffer.strides[0]))])

    def laid_out(self, buffers: Sequence[np.ndarray] | None) -> tuple[np.ndarray, ...]:
        in_blocks = tuple(self._zeros(self.lanes // self.form.block, rows) for rows in self.capacity.rows)
        for blocked, buffer in zip(in_blocks, buffers or (), strict=False):
            blocked[:] = buffer.reshape(len(buffer), len(blocked), -1).swapaxes(0, 1)
        return in_blocks

    def rows(self, buffer: np.ndarray, index: np.ndarray) -> np.ndarray:
        return np.moveaxis(buffer.take(index, 1), 0, -2).reshape(*index.shape, -1)


class _TableKernel(Kernel):
    def __init__(self, batch: Batch, schedule: Schedule, chunk: Chunk) -> None:
        super().__init__(schedule, chunk, entry_tables(batch, schedule, chunk))
        form = native_table.TableForm(
            schedule.features, self.element, self.lanes, slots=schedule.slots, gathers=schedule.lags != "shared"
        )
        self.code, pairs = table_loop(native_table.Forward, form), len(batch.program.pairs)
        self.args |= {"entry_count": entries_per_node(batch).sum(), "slab_rows": batch.program.rows}
        self.args |= {"pair_count": pairs, "totals": self._zeros(pairs), "gathered": self._zeros(1)}

    def _zeros(self, rows: int) -> np.ndarray:
        return aligned_zeros((rows, self.lanes), self.element)

    def _call(self, args: dict[str, np.ndarray | int], buffers: Sequence[np.ndarray], steps: int) -> None:
        self.code(**args, buffer=buffers[0])

    def laid_out(self, buffers: Sequence[np.ndarray] | None) -> tuple[np.ndarray, ...]:
        buffer = self._zeros(self.capacity.rows[0])
        buffer[:] = buffers[0] if buffers else 0
        return (buffer,)

    def rows(self, buffer: np.ndarray, index: np.ndarray) -> np.ndarray:
        return buffer[index]


def table_loop(writer: type[native_table.TableCode], form: native_table.TableForm) -> Callable[..., None]:
    """The compiled loop that `writer` writes. It takes the fields of `TableArguments` as keywords."""
    key = writer.__name__, form
    return _once(
        key, lambda: Compiled(key, lambda: writer(form).written()).by_name(native_table.TableArguments._fields)
    )

"""One interface to the native and the XLA kernels, and the cache of their compiled code."""

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Annotated, Protocol, TypeVar, cast

import numpy as np

from jaxteg.kernels.maxplus.batch import Batch
from jaxteg.kernels.maxplus.cpu import native, native_table
from jaxteg.kernels.maxplus.execution.packing import Chunk
from jaxteg.kernels.maxplus.execution.schedule import Schedule
from jaxteg.kernels.maxplus.execution.tables import entry_tables, step_tables
from jaxteg.kernels.maxplus.traced import tabled
from jaxteg.kernels.maxplus.traced.rings import KernelCall, Memory, RingState, TracedState
from jaxteg.runtime.assembler import Compiled, aligned_zeros
from jaxteg.runtime.compilation import kept, one_kernel
from jaxteg.runtime.deferred import jax
from jaxteg.runtime.executables import signature
from jaxteg.runtime.shapes import Array, Device, Slab

Code = TypeVar("Code")

_KEPT = 256  # compiled kernels

_compiled: OrderedDict[object, object] = OrderedDict()
_lock = threading.Lock()


class Kernel(Protocol[Memory]):
    """A compiled kernel with the tables of one chunk."""

    def state(
        self, buffers: Sequence[np.ndarray] | None, sums: np.ndarray, records: np.ndarray | None
    ) -> RingState[Memory]:
        """A state from arrays whose last axes are the lanes. If `buffers` is None, the rings are zeros."""

    def advance(self, states: Sequence[RingState[Memory]], slab: Slab, call: KernelCall) -> list[RingState[Memory]]:
        """The states after the steps of one call. The old states may not be used again."""

    def rows(self, buffer: Memory, index: np.ndarray) -> np.ndarray:
        """Some rows of one of a state's buffers, with the lanes last."""


def kernel_for(
    batch: Batch, schedule: Schedule, chunk: Chunk, replications: int, device: Device
) -> Kernel[np.ndarray] | Kernel[Array]:
    if schedule.plan is not None:
        return _Native(batch, schedule, chunk, replications)
    tables = entry_tables(batch, schedule, chunk)
    if schedule.is_compiled_by_xla:
        return _XlaKernel(schedule, chunk, jax.device_put(tables, device), device)
    return _NativeTable(schedule, chunk, tables)


def _once(key: object, compile_it: Callable[[], Code]) -> Code:
    """The code cached under `key`, which is compiled first if it is missing."""
    with _lock:  # two threads would otherwise compile the same kernel at once
        if key not in _compiled:
            _compiled[key] = compile_it()
            if len(_compiled) > _KEPT:
                _compiled.popitem(last=False)
        _compiled.move_to_end(key)
        return cast(Code, _compiled[key])


class _Native:
    """A `Kernel` of written-out machine code. The code checks no index, so its arrays are all laid out here."""

    def __init__(self, batch: Batch, schedule: Schedule, chunk: Chunk, replications: int) -> None:
        assert schedule.plan is not None
        self.capacity, self.margin, (lanes,) = chunk.capacity, batch.margin, schedule.shape
        self.form = form = native.WrittenOutForm(
            schedule.plan, schedule.dtype.name, lanes, schedule.width, schedule.lags, bool(batch.margin)
        )
        self.code = _once(form, lambda: native.compile_kernel(form))
        self.args: dict[str, np.ndarray | int] = {
            name: np.ascontiguousarray(table, schedule.dtype if table.dtype.kind == "f" else np.int32)
            for name, table in step_tables(batch, schedule, chunk).items()
            if table is not None
        }
        self.args["scratch"] = self._zeros(self.capacity.slab[0], self.capacity.slab[1])
        used = replications if schedule.slots == 1 else lanes
        self.args |= {"blocks": math.ceil(used / form.block), "arcs": batch.lags.shape[1]}

    def _zeros(self, *shape: int) -> np.ndarray:
        """An array of blocks of lanes."""
        return aligned_zeros((*shape, self.form.block), self.form.element)

    def state(
        self, buffers: Sequence[np.ndarray] | None, sums: np.ndarray, records: np.ndarray | None
    ) -> RingState[np.ndarray]:
        laid_out = tuple(self._zeros(self.form.lanes // self.form.block, rows) for rows in self.capacity.rows)
        for blocked, buffer in zip(laid_out, buffers or (), strict=False):
            blocked[:] = buffer.reshape(len(buffer), len(blocked), -1).swapaxes(0, 1)
        return RingState(laid_out, sums, records)

    def advance(
        self, states: Sequence[RingState[np.ndarray]], slab: Slab, call: KernelCall
    ) -> list[RingState[np.ndarray]]:
        draws, rows = np.ascontiguousarray(slab), (call.steps + self.margin) * self.form.plan.draws
        assert draws.dtype == self.form.element and draws.shape[1] == self.form.lanes and rows <= len(draws)
        for buffers, sums, records in states:
            args = self.args | call._asdict()
            args |= {"slab": draws, "slab_rows": int(rows), "sums": sums}
            args |= {} if records is None else {"records": records, "record_rows": records.shape[1]}
            named = (args.get(name, 0) for name in native.WrittenOutArguments._fields)
            self.code([*named, *(part for buffer in buffers for part in (buffer, buffer.strides[0]))])
        return list(states)

    def rows(self, buffer: np.ndarray, index: np.ndarray) -> np.ndarray:
        return np.moveaxis(buffer.take(index, 1), 0, -2).reshape(*index.shape, -1)


class _NativeTable:
    """A `Kernel` of machine code that reads its net from the tables, and checks no index."""

    def __init__(self, schedule: Schedule, chunk: Chunk, tables: tabled.EntryTables) -> None:
        (lanes,), (self.ring_rows,) = schedule.shape, chunk.capacity.rows
        self.form = form = native_table.TableForm(schedule.features, schedule.dtype.name, lanes)
        self.code = table_loop(native_table.Forward, form)
        pair_count = 0 if tables.pairs is None else tables.pairs.shape[1]
        self.args = {name: table for name, table in tables._asdict().items() if table is not None}
        self.args |= {"entry_count": tables.sizes[0], "slab_rows": tables.sizes[1], "pair_count": pair_count}
        self.args["totals"] = aligned_zeros((pair_count, lanes), form.element)

    def state(
        self, buffers: Sequence[np.ndarray] | None, sums: np.ndarray, records: np.ndarray | None
    ) -> RingState[np.ndarray]:
        buffer = aligned_zeros((self.ring_rows, self.form.lanes), self.form.element)
        buffer[:] = buffers[0] if buffers else 0
        return RingState((buffer,), sums, records)

    def advance(
        self, states: Sequence[RingState[np.ndarray]], slab: Slab, call: KernelCall
    ) -> list[RingState[np.ndarray]]:
        draws = np.ascontiguousarray(slab)
        assert draws.dtype == self.form.element and draws.shape[1] == self.form.lanes
        for (buffer,), sums, records in states:
            recording = {} if records is None else {"records": records, "record_rows": records.shape[1]}
            self.code(**self.args, **call._asdict(), **recording, slab=draws, buffer=buffer, sums=sums)
        return list(states)

    def rows(self, buffer: np.ndarray, index: np.ndarray) -> np.ndarray:
        return buffer[index]


def table_loop(writer: type[native_table.TableCode], form: native_table.TableForm) -> Callable[..., None]:
    """The compiled loop that `writer` writes. It takes the fields of `TableArguments` as keywords."""
    key = writer.__name__, form
    return _once(
        key, lambda: Compiled(key, lambda: writer(form).written()).by_name(native_table.TableArguments._fields)
    )


class _XlaKernel:
    """The table kernel for groups of several designs, which XLA compiles."""

    def __init__(self, schedule: Schedule, chunk: Chunk, tables: tabled.EntryTables, device: Device) -> None:
        self.schedule, self.sizes, self.tables, self.device = schedule, chunk.capacity.rows, tables, device
        self.code: Callable[..., tuple[TracedState, object]] | None = None

    def state(
        self, buffers: Sequence[np.ndarray] | None, sums: np.ndarray, records: np.ndarray | None
    ) -> RingState[Array]:
        buffers = buffers or [np.zeros((rows, *self.schedule.shape), self.schedule.dtype) for rows in self.sizes]
        # The kernel overwrites its state, so the memory may not be shared with NumPy.
        return RingState(*jax.device_put((tuple(buffers), sums, records), self.device, may_alias=False))

    def advance(self, states: Sequence[RingState[Array]], slab: Slab, call: KernelCall) -> list[RingState[Array]]:
        # The queue of slabs must not grow without limit. Waiting only now lets drawing overlap the last kernel.
        states[-1].sums.block_until_ready()
        if self.code is None:
            self.code = traced_kernel(self.schedule.features, self.device, tuple(states[0]), self.tables, slab)
        return [
            RingState[Array](*self.code(tuple(state), self.tables, slab, np.array(call, np.int32))[0])
            for state in states
        ]

    def rows(self, buffer: Array, index: np.ndarray) -> np.ndarray:
        return np.asarray(buffer)[index]


def traced_kernel(
    features: tabled.TableFeatures, device: Device, *args: object
) -> Callable[..., tuple[TracedState, object]]:
    """The compiled function of (state, tables, draws, a `KernelCall` as an array). It consumes the state."""
    key = features, device, signature(args)

    def maxplus(
        state: TracedState, tables: tabled.EntryTables, draws: Slab, call: Annotated[Array, "4"]
    ) -> TracedState:
        return tabled.advance(features, state, tables, draws, KernelCall(*call))

    def compile_as(name: str | None) -> jax.stages.Compiled:
        any_call = np.zeros(len(KernelCall._fields), np.int32)
        return one_kernel(maxplus, name=name, donate_argnums=0).lower(*args, any_call).compile()

    return _once(key, lambda: kept(key, compile_as))

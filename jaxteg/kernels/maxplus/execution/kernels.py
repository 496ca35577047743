"""The two kernels for the CPU: their compiled code, and the arguments that are the same in every call of a task."""

import math
import threading
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxteg.kernels.maxplus.batch import Batch
from jaxteg.kernels.maxplus.cpu import native, native_table
from jaxteg.kernels.maxplus.cpu.converting import converter_arguments
from jaxteg.kernels.maxplus.execution.packing import Chunk, entries_per_node
from jaxteg.kernels.maxplus.execution.schedule import Schedule
from jaxteg.kernels.maxplus.execution.tables import entry_tables, step_tables
from jaxteg.runtime.assembler import Compiled, aligned_zeros

_KEPT = 256  # compiled kernels of each kind

_lock = threading.Lock()  # two threads would otherwise compile the same kernel at once


class Kernel(NamedTuple):
    """Machine code with the tables of one chunk. Its buffer has the shape (blocks, rows, lanes of a block)."""

    code: Callable[..., None]  # takes its arguments by name
    arguments: Mapping[str, np.ndarray | int]
    block: int  # lanes


def kernel_for(batch: Batch, schedule: Schedule, chunk: Chunk, replications: int, slab_steps: int) -> Kernel:
    """The `schedule`'s kernel, with its tables cast to its float type or int32. `slab_steps` includes the margin."""
    program, element, (lanes,) = batch.program, schedule.dtype.name, schedule.shape
    arguments: dict[str, np.ndarray | int] = {"groups": len(chunk.members)}
    if schedule.plan is None:
        block, tables, pairs = lanes, entry_tables(batch, schedule, chunk), len(program.pairs)
        gathers = schedule.lags != "shared"
        form = native_table.TableForm(schedule.features, element, lanes, slots=schedule.slots, gathers=gathers)
        code = table_loop(native_table.Forward, form)
        arguments |= {"entry_count": entries_per_node(batch).sum(), "slab_rows": program.rows, "pair_count": pairs}
        arguments |= {"totals": aligned_zeros((pairs, lanes), element), "gathered": aligned_zeros((lanes,), element)}
    else:
        block, tables = (
            native.lanes_per_block(element, lanes, bool(program.conversions)),
            step_tables(batch, schedule, chunk),
        )
        with _lock:
            code = _written_out_loop(
                native.WrittenOutForm(
                    schedule.plan, element, lanes, block, schedule.width, schedule.lags, bool(batch.margin)
                )
            )
        used = replications if schedule.slots == 1 else lanes
        arguments |= {"blocks": math.ceil(used / block), "buffer_rows": chunk.rows, "arcs": batch.lags.shape[1]}
        arguments |= {"margin": batch.margin, "scratch": aligned_zeros((slab_steps, program.rows, block), element)}
    if program.conversions:
        conversions = batch.conversion_tables(int(chunk.members[0, 0]))
        arguments |= converter_arguments(conversions, entries_per_node(batch).sum(), block)
    for name, table in tables.items():
        if table is not None:
            arguments[name] = np.ascontiguousarray(table, element if table.dtype.kind == "f" else np.int32)
    return Kernel(code, arguments, block)


def table_loop(writer: type[native_table.TableCode], form: native_table.TableForm) -> Callable[..., None]:
    """The compiled loop that `writer` writes. It takes the fields of `TableArguments` as keywords."""
    with _lock:
        return _table_loop(writer, form)


@lru_cache(_KEPT)
def _table_loop(writer: type[native_table.TableCode], form: native_table.TableForm) -> Callable[..., None]:
    compiled = Compiled((writer.__name__, form), lambda: writer(form).written())
    return compiled.by_name(native_table.TableArguments._fields)


@lru_cache(_KEPT)
def _written_out_loop(form: native.WrittenOutForm) -> Callable[..., None]:
    return Compiled(form, lambda: native.written(form)).by_name(native.WrittenOutArguments._fields)

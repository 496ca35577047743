"""How a batch is laid out for a GPU: each row of history has a column for every design and replication of a chunk."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxteg.kernels.maxplus.batch import Batch
from jaxteg.kernels.maxplus.execution.job import Job
from jaxteg.kernels.maxplus.execution.packing import Capacity, Chunk, entries_per_node, forward_arcs, ring_sizes
from jaxteg.kernels.maxplus.execution.schedule import Schedule, Wishes, unlaid_schedule
from jaxteg.kernels.maxplus.traced.rings import Lanes
from jaxteg.kernels.maxplus.traced.tabled import SPARE_ROWS
from jaxteg.model.rounding import ceil_div
from jaxteg.model.space.designs import row_labels
from jaxteg.runtime.gpu.cuda import BLOCK
from jaxteg.runtime.sizes import power_of_two, rounded_up
from jaxteg.stats.quantiles import BINS

_USUAL_BLOCKS = 1024, 8192  # steps of the fused kernel in one launch
_CACHED_SLAB, _LARGEST_SLAB = 2**24, 2**30  # bytes: a part of a card's L2 cache, and the most for many shapes
_SUM_BYTES, _BIN_BYTES = 8, 16  # a float64; a count and a sample
_XLA_BLOCK = 256  # steps
_MOST_BYTES = 2**31  # of a task's state, which also passes through the host
# Node updates in one launch: about a second, as a card that drives a screen demands. It also keeps a task's lanes
# times its nodes, arcs or draws within 2**27, and so the fused kernel's threads and table entries within 32 bits.
_MOST_UPDATES = 2**37
_LEAST_RESIDENT = 2  # blocks on a multiprocessor. With fewer, rings in global memory should be quicker.


class Room(NamedTuple):
    """What the devices offer."""

    devices: int
    memory: int  # bytes, for one task
    shared_memory: int  # bytes, of one multiprocessor


def wide_schedule(job: Job, wishes: Wishes, layout: str, room: Room) -> Schedule:
    """A schedule whose `slots` are the most designs in a chunk. `layout` is `fused`, or `wide` for XLA."""
    batch, program = job.batch, job.batch.program
    schedule = replace(unlaid_schedule(batch, job.replications, wishes, layout), lanes=Lanes("gather", wide=True))
    size, itemsize = _ring_sizes(batch, schedule), schedule.dtype.itemsize
    per_lane = 2 * (itemsize * int(size.sum()) + _SUM_BYTES * (1 + len(program.pairs)))  # with a shadow
    per_lane += _BIN_BYTES * BINS * sum(asked.is_percentile for asked in job.asked.values())
    if schedule.is_fused:
        per_lane += itemsize * program.rows * _USUAL_BLOCKS[0] * len(np.unique(batch.shapes)) // len(batch)
    else:
        per_lane = 2 * per_lane + itemsize * program.recorded * _XLA_BLOCK  # its buffers are padded
    updates = max(len(size), len(program.graph.arcs), program.rows) * _USUAL_BLOCKS[0]  # of a lane in one launch
    lanes = max(min(min(room.memory, _MOST_BYTES) // per_lane, _MOST_UPDATES // updates), 1)
    # With fewer designs than devices, the replications are shared out.
    blocks = max(ceil_div(job.replications, lanes), min(room.devices // len(batch), job.replications // BLOCK))
    width = ceil_div(job.replications, blocks)
    fits = _LEAST_RESIDENT * BLOCK * itemsize * ring_rows(schedule, size) <= room.shared_memory
    return replace(schedule, slots=lanes // width, width=width, in_shared_memory=schedule.is_fused and fits)


def fused_block(batch: Batch, schedule: Schedule, streams: int) -> int:
    """The most steps in one launch of the fused kernel. `streams` is the shapes times the replications."""
    step_bytes = streams * batch.program.rows * schedule.dtype.itemsize
    updates = schedule.slots * schedule.width * len(batch.program.graph.nodes)
    usual = np.clip(min(_CACHED_SLAB // step_bytes, _MOST_UPDATES // updates), *_USUAL_BLOCKS)
    return max(min(int(usual), _LARGEST_SLAB // step_bytes), 1)


def ring_rows(schedule: Schedule, size: np.ndarray) -> int:
    """The rows that a kernel reads and writes in each step, from each node's `size`. The others are in registers."""
    return int(size.sum() if schedule.plan is None else size[list(schedule.plan.ringed)].sum())


def _ring_sizes(batch: Batch, schedule: Schedule) -> np.ndarray:
    """For each node, a ring size that serves every design."""
    plan = schedule.plan
    orders = batch.orders.orders if plan is None else np.array([[firing.node for firing in plan.firings]])
    forward = forward_arcs(batch, orders).max(0)
    return ring_sizes(batch, schedule, np.arange(len(batch))[None], forward)[0]


def pack_wide(batch: Batch, schedule: Schedule, pieces: int) -> Iterator[Chunk]:
    """Chunks of one group each, and of even sizes. Where there are enough designs, a multiple of `pieces` of them."""
    size, plan = _ring_sizes(batch, schedule), schedule.plan
    buffer, base, capacity = (_fused_rings if schedule.is_fused else _xla_rings)(batch, schedule, size)
    # Each thread of the fused kernel has its own draws and its own firing order.
    together = [] if schedule.is_fused else [batch.shapes, batch.staggers]
    together += [batch.orders.labels] if together and plan is None else []
    kinds = row_labels(together, len(batch))
    ranked = np.lexsort((batch.shapes, kinds))
    for rows in np.split(ranked, np.flatnonzero(np.diff(kinds[ranked])) + 1):
        shares = ceil_div(pieces * len(rows), len(batch))
        for designs in np.array_split(rows, min(ceil_div(len(rows), schedule.slots * shares) * shares, len(rows))):
            # XLA compiles for each size, so sizes are rounded.
            used = np.arange(len(designs) if schedule.is_fused else rounded_up(len(designs))) < len(designs)
            members = np.pad(designs, (0, len(used) - len(designs)), constant_values=designs[0])
            order = batch.orders.orders[batch.orders.labels[designs[:1]]] if plan is None else np.zeros((1, 0), int)
            yield Chunk(members[None], used[None], order, buffer, base[None], size[None], capacity)


def _fused_rings(batch: Batch, schedule: Schedule, size: np.ndarray) -> tuple[np.ndarray, np.ndarray, Capacity]:
    """Each node's buffer and first row. There is one buffer, which begins with the `ring_rows`."""
    ringed = () if schedule.plan is None else schedule.plan.ringed
    order, base = np.argsort(~np.isin(np.arange(len(size)), ringed), kind="stable"), np.zeros_like(size)
    base[order] = np.cumsum(size[order]) - size[order]
    return np.zeros_like(size), base, Capacity(1, (int(size.sum()),), 0, (0, batch.program.rows, schedule.width))


def _xla_rings(batch: Batch, schedule: Schedule, size: np.ndarray) -> tuple[np.ndarray, np.ndarray, Capacity]:
    plan, buffer, base = schedule.plan, np.zeros_like(size), np.zeros_like(size)
    if plan is not None:
        buffer[list(plan.ringed)] = 1 + np.arange(len(plan.ringed))
    base[buffer == 0] = np.cumsum(size[buffer == 0]) - size[buffer == 0]
    rows = np.bincount(buffer, size) + (SPARE_ROWS if schedule.has_spare_rows else 0)
    draws = power_of_two(batch.program.rows) if plan is None else batch.program.rows
    slab = _XLA_BLOCK + batch.margin, draws, schedule.width
    return buffer, base, Capacity(1, tuple(map(power_of_two, rows)), int(entries_per_node(batch).sum()), slab)

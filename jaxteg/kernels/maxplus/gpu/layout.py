"""How a batch is laid out for a GPU: each row of history has a column for every design and replication of a chunk."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxteg.kernels.maxplus.batch import Batch
from jaxteg.kernels.maxplus.execution.job import Job
from jaxteg.kernels.maxplus.execution.packing import Chunk, forward_arcs, ring_sizes
from jaxteg.kernels.maxplus.execution.schedule import Schedule, Wishes, unlaid_schedule
from jaxteg.model.rounding import ceil_div
from jaxteg.runtime.gpu.cuda import BLOCK
from jaxteg.stats.quantiles import BINS

_USUAL_STEPS = 1024, 8192  # the fewest and the most in one launch; `cuda.BLOCK` sets the threads of a block
_CACHED_SLAB, _LARGEST_SLAB = 2**24, 2**30  # bytes: a part of a card's L2 cache, and the most for many shapes
_SUM_BYTES, _BIN_BYTES = 8, 16  # a float64; a count and a sample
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


def fused_schedule(job: Job, wishes: Wishes, room: Room) -> Schedule:
    """A schedule whose `slots` are the most designs in a chunk."""
    batch, program = job.batch, job.batch.program
    schedule = replace(unlaid_schedule(batch, job.replications, wishes, "fused"), lags="gather")
    size, itemsize = _ring_sizes(batch, schedule), schedule.dtype.itemsize
    per_lane = 2 * (itemsize * int(size.sum()) + _SUM_BYTES * (1 + len(program.pairs)))  # with a shadow
    per_lane += _BIN_BYTES * BINS * sum(asked.is_percentile for asked in job.asked.values())
    per_lane += itemsize * program.rows * _USUAL_STEPS[0] * len(np.unique(batch.shapes)) // len(batch)
    updates = max(len(size), len(program.graph.arcs), program.rows) * _USUAL_STEPS[0]  # of a lane in one launch
    lanes = max(min(min(room.memory, _MOST_BYTES) // per_lane, _MOST_UPDATES // updates), 1)
    # With fewer designs than devices, the replications are shared out.
    blocks = max(ceil_div(job.replications, lanes), min(room.devices // len(batch), job.replications // BLOCK))
    width = ceil_div(job.replications, blocks)
    fits = _LEAST_RESIDENT * BLOCK * itemsize * ring_rows(schedule, size) <= room.shared_memory
    return replace(schedule, slots=lanes // width, width=width, in_shared_memory=fits)


def steps_per_launch(batch: Batch, schedule: Schedule, streams: int) -> int:
    """The most steps in one launch of the fused kernel. `streams` is the shapes times the replications."""
    step_bytes = streams * batch.program.rows * schedule.dtype.itemsize
    updates = schedule.slots * schedule.width * len(batch.program.graph.nodes)
    usual = np.clip(min(_CACHED_SLAB // step_bytes, _MOST_UPDATES // updates), *_USUAL_STEPS)
    return max(min(int(usual), _LARGEST_SLAB // step_bytes), 1)


def ring_rows(schedule: Schedule, size: np.ndarray) -> int:
    """The rows that a kernel reads and writes in each step, from each node's `size`. The others are in registers."""
    return int(size.sum() if schedule.plan is None else size[list(schedule.plan.ringed)].sum())


def _ring_sizes(batch: Batch, schedule: Schedule) -> np.ndarray:
    """For each node, a ring size that serves every design."""
    return ring_sizes(batch, schedule, np.arange(len(batch))[None], forward_arcs(batch, schedule).max(0))[0]


def pack_fused(batch: Batch, schedule: Schedule, pieces: int) -> Iterator[Chunk]:
    """Chunks of one group each, and of even sizes. Where there are enough designs, a multiple of `pieces` of them."""
    size, ringed = _ring_sizes(batch, schedule), () if schedule.plan is None else schedule.plan.ringed
    # The buffer begins with the `ring_rows`.
    by_row = np.argsort(~np.isin(np.arange(len(size)), ringed), kind="stable")
    base = np.zeros(len(size), int)
    base[by_row] = np.cumsum(size[by_row]) - size[by_row]
    chunks = min(ceil_div(len(batch), schedule.slots * pieces) * pieces, len(batch))
    for designs in np.array_split(np.argsort(batch.shapes, kind="stable"), chunks):
        yield Chunk(designs[None], np.ones((1, len(designs)), bool), base[None], size[None], int(size.sum()))

"""Packs designs into groups and chunks, and lays their rings out in one buffer for each chunk.

Ring sizes and addresses are data, so a kernel is not compiled again when the markings, the number
of designs or the number of cycles change.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jaxteg.kernels.maxplus.batch import Batch
from jaxteg.kernels.maxplus.execution.history import rows_to_hold
from jaxteg.kernels.maxplus.execution.schedule import LANES, Schedule, few_share_draws
from jaxteg.kernels.maxplus.tabled import DEGREE, SPARE_ROWS
from jaxteg.model.rounding import ceil_div
from jaxteg.model.space.designs import row_labels

_GROUPS, _TABLE_GROUPS = 1024, 256  # per chunk: enough to make the shared draws a small cost
_BUFFER_BYTES = 2**22  # for each ring of a written-out step, unless one group needs more
_TABLE_BYTES = 2**25  # so that even a net of thousands of nodes has dozens of designs to share each draw
_MIXED_TABLE_BYTES = 2**23  # with several slots, whose tables have a column for each lane too
_LEAST_GROUPS, _MOST_BYTES = 16, 2**27  # so many share their draws, however long their rings, up to so large a buffer
_RECORDING_GROUPS = 16  # per chunk, since each has its records and histograms
_SLAB_BYTES = 2**19  # half of a typical L2 cache
_LEAST_STEPS = 16  # in a slab
_LEAST_WRITTEN_OUT_STEPS = 128  # since each call fetches all rings anew, while the cache holds just one block's draws
_LEAST_CONVERTING_STEPS = 512  # since each call looks up the pieces of all conversions anew
_NARROW_STEPS, _NARROW_SLAB_BYTES = 256, 2**23


@dataclass(frozen=True, eq=False)
class Chunk:
    """Groups that share their draws and one buffer. Firing k of a node is in row `base + (k & (size - 1))`."""

    members: np.ndarray  # (groups, slots): rows of the batch; spare slots repeat the first
    used: np.ndarray  # (groups, slots): false for the spare slots
    base: np.ndarray  # (groups, nodes): each ring's first row
    size: np.ndarray  # (groups, nodes): each ring's rows; 0 for a node that keeps no history
    rows: int  # of the buffer


def entries_per_node(batch: Batch) -> np.ndarray:
    """How many entries of the table kernel each node takes."""
    inputs = np.array([len(arcs) for arcs in batch.program.graph.feeding])
    return np.maximum(ceil_div(inputs, DEGREE), 1)


def pack(batch: Batch, schedule: Schedule, pieces: int) -> Iterator[Chunk]:
    """The chunks of a batch for the CPU: at least `pieces` of them, if there are that many groups."""
    members, used = _groups(batch, schedule)
    forward = forward_arcs(batch, schedule)[batch.orders.labels[members[:, 0]] if schedule.plan is None else 0]
    size = ring_sizes(batch, schedule, members, forward)
    rows = size.sum(1) + SPARE_ROWS * schedule.has_spare_rows
    most_groups, most_bytes = _chunk_limits(batch, schedule)
    row_bytes = schedule.shape[-1] * schedule.dtype.itemsize
    most_rows = max(most_bytes, min(_LEAST_GROUPS * rows.max() * row_bytes, _MOST_BYTES)) // row_bytes
    most_rows = max(most_rows, rows.max())
    chunks = ceil_div(ceil_div(len(members), most_groups), pieces) * pieces  # so that the workers finish together
    most_groups, shapes, start = ceil_div(len(members), chunks), batch.shapes[members[:, 0]], 0
    while start < len(members):
        ends = np.cumsum(rows[start : start + most_groups])
        count = int(((ends <= most_rows) & (shapes[start : start + most_groups] == shapes[start])).sum())
        part = slice(start, start + count)
        base = (ends[:count] - rows[part])[:, None] + np.cumsum(size[part], 1) - size[part]
        if schedule.plan is not None:  # with a node's rings side by side, the processor fetches the next group's early
            base = np.cumsum(size[part].T).reshape(-1, count).T - size[part]
        yield Chunk(members[part], used[part], base, size[part], int(ends[count - 1]))
        start += count


def _groups(batch: Batch, schedule: Schedule) -> tuple[np.ndarray, np.ndarray]:
    """The designs in each slot of each group, and which slots are used."""
    together = [batch.shapes, batch.staggers]
    if schedule.layout == "timings":
        together.append(batch.markings)
    elif schedule.plan is None and schedule.slots > 1:
        together.append(batch.orders.labels)
    kinds = row_labels(together, len(batch))
    ranked, counts = np.argsort(kinds, kind="stable"), np.bincount(kinds)
    padded = ceil_div(counts, schedule.slots) * schedule.slots
    members: np.ndarray = np.full(padded.sum(), -1)
    members[np.arange(len(batch)) + np.repeat(np.cumsum(padded - counts) - (padded - counts), counts)] = ranked
    members = members.reshape(-1, schedule.slots)
    return np.where(members >= 0, members, members[:, :1]), members >= 0


def forward_arcs(batch: Batch, schedule: Schedule) -> np.ndarray:
    """Whether each arc's source fires before its target: a row for each of the batch's orders, or for the plan's."""
    orders = batch.orders.orders if schedule.plan is None else [[firing.node for firing in schedule.plan.firings]]
    position, graph = np.argsort(orders, 1), batch.program.graph
    return position[:, graph.sources] < position[:, graph.targets]


def ring_sizes(batch: Batch, schedule: Schedule, members: np.ndarray, forward: np.ndarray) -> np.ndarray:
    """The rows of each node's ring, of shape (groups, nodes)."""
    program, plan = batch.program, schedule.plan
    # A forward arc reads after this cycle's write, which takes one more row.
    needed = program.largest_per_source(batch.lags[members].max(1) + forward)
    depth = batch.depth[members].max(1)
    if program.forks:  # `keep_in_step` moves the older rows, which takes one more
        depth = np.where(depth > 1, depth + 1, depth)
    size = rows_to_hold(np.maximum(np.maximum(needed, depth), 1))
    if plan is not None:
        nodes = np.arange(size.shape[1])
        size = np.where(np.isin(nodes, plan.ringed), size, np.isin(nodes, plan.carried))
    return size


def _chunk_limits(batch: Batch, schedule: Schedule) -> tuple[int, int]:
    """The most groups in a chunk, and the usual most bytes in its buffer."""
    if schedule.plan is None:
        groups, room = _TABLE_GROUPS, _TABLE_BYTES if schedule.slots == 1 else _MIXED_TABLE_BYTES
    else:
        groups, room = _GROUPS, _BUFFER_BYTES * max(len(schedule.plan.ringed), 1)
    return _RECORDING_GROUPS if batch.program.recorded else groups, room


def slab_steps(batch: Batch, schedule: Schedule) -> tuple[int, int]:
    """The steps that a slab holds besides its margin, and the most of them that one call of a kernel takes."""
    program, lanes = batch.program, schedule.shape[-1]
    step_bytes = program.rows * lanes * schedule.dtype.itemsize
    least = _LEAST_STEPS if schedule.plan is None else _LEAST_WRITTEN_OUT_STEPS
    least = _LEAST_CONVERTING_STEPS if program.conversions and schedule.plan else least
    steps = max(_SLAB_BYTES // step_bytes, least, 2 * batch.margin)
    if few_share_draws(batch) and lanes < LANES:  # drawing then takes most of the time, and is quicker in long slabs
        steps = max(steps, min(_NARROW_STEPS, _NARROW_SLAB_BYTES // step_bytes))
    per_call = steps if schedule.dtype == np.float64 else min(steps, batch.rebase_every)
    return steps if schedule.plan is None else per_call, per_call

"""Packs designs into groups and chunks, and lays their rings out in buffers.

Ring sizes and addresses are data, so a kernel is not compiled again when the markings, the number
of designs or the number of cycles change.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxteg.kernels.maxplus.batch import Batch
from jaxteg.kernels.maxplus.execution.schedule import LANES, Schedule, few_share_draws
from jaxteg.kernels.maxplus.tabled import DEGREE, SPARE_ROWS
from jaxteg.kernels.maxplus.traced.rings import rows_to_hold
from jaxteg.model.rounding import ceil_div
from jaxteg.model.space.designs import row_labels

_GROUPS, _TABLE_GROUPS = 1024, 256  # per chunk: enough to make the shared draws a small cost
_BUFFER_BYTES = 2**22  # unless one group needs more
_TABLE_BYTES = 2**25  # so that even a net of thousands of nodes has dozens of designs to share each draw
_MIXED_TABLE_BYTES = 2**23  # with several slots, whose tables have a column for each lane too
_RECORDING_GROUPS = 16  # per chunk, since each has its records and histograms
_SLAB_BYTES = 2**19  # half of a typical L2 cache
_LEAST_STEPS = 16  # in a slab
_NARROW_STEPS, _NARROW_SLAB_BYTES = 256, 2**23


class Capacity(NamedTuple):
    """The sizes of a chunk's arrays."""

    groups: int
    rows: tuple[int, ...]  # per buffer
    slab: tuple[int, int, int]  # steps with the margin, rows per step, lanes


@dataclass(frozen=True, eq=False)
class Chunk:
    """Groups that share their draws and their buffers."""

    members: np.ndarray  # (groups, slots): rows of the batch; spare slots repeat the first
    used: np.ndarray  # (groups, slots): false for the spare slots
    buffer: np.ndarray  # (nodes,): the buffer that holds each ring
    base: np.ndarray  # (groups, nodes): each ring's first row
    size: np.ndarray  # (groups, nodes): each ring's rows; 0 for a node that keeps no history
    capacity: Capacity


def entries_per_node(batch: Batch) -> np.ndarray:
    """How many entries of the table kernel each node takes."""
    inputs = np.array([len(arcs) for arcs in batch.program.graph.feeding])
    return np.maximum(ceil_div(inputs, DEGREE), 1)


def pack(batch: Batch, schedule: Schedule, pieces: int) -> Iterator[Chunk]:
    """The chunks of a batch for the CPU: at least `pieces` of them, if there are that many groups."""
    members, used = _groups(batch, schedule)
    graph, plan = batch.program.graph, schedule.plan
    forward = forward_arcs(batch, schedule)[batch.orders.labels[members[:, 0]] if plan is None else 0]
    size = ring_sizes(batch, schedule, members, forward)
    buffer = np.zeros(len(graph.nodes), np.int64)
    if plan is not None:
        buffer[list(plan.ringed)] = 1 + np.arange(len(plan.ringed))
    rows = np.stack([size[:, buffer == b].sum(1) for b in range(buffer.max() + 1)], 1)
    if plan is None:
        rows += SPARE_ROWS
    capacity = _capacity(batch, schedule, rows.max(0))

    shapes, totals = batch.shapes[members[:, 0]], np.cumsum(rows, 0)
    chunks = ceil_div(len(members), capacity.groups)
    most = ceil_div(len(members), ceil_div(chunks, pieces) * pieces)  # so that the workers finish together
    start = 0
    while start < len(members):
        before = totals[start] - rows[start]
        fits = ((totals[start : start + most] - before) <= capacity.rows).all(1)
        stop = start + int((fits & (shapes[start : start + most] == shapes[start])).sum())
        base = np.zeros((stop - start, len(buffer)), np.int64)
        for b in range(rows.shape[1]):
            sizes = size[start:stop, buffer == b]
            base[:, buffer == b] = (totals - rows)[start:stop, b, None] - before[b] + np.cumsum(sizes, 1) - sizes
        part, needed = slice(start, stop), tuple(np.maximum(totals[stop - 1] - before, 1).tolist())
        yield Chunk(members[part], used[part], buffer, base, size[part], Capacity(stop - start, needed, capacity.slab))
        start = stop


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


def _capacity(batch: Batch, schedule: Schedule, rows: np.ndarray) -> Capacity:
    """The largest sizes of a chunk's arrays, given the most `rows` that one group needs in each buffer."""
    program, lanes = batch.program, schedule.shape[-1]
    row_bytes = lanes * schedule.dtype.itemsize
    steps = max(_SLAB_BYTES // (program.rows * row_bytes), _LEAST_STEPS, 2 * batch.margin)
    if few_share_draws(batch) and lanes < LANES:  # drawing then takes most of the time, and is quicker in long slabs
        steps = max(steps, min(_NARROW_STEPS, _NARROW_SLAB_BYTES // (program.rows * row_bytes)))
    if schedule.plan is None:
        groups, room = _TABLE_GROUPS, _TABLE_BYTES if schedule.slots == 1 else _MIXED_TABLE_BYTES
    else:
        groups, room = _GROUPS, _BUFFER_BYTES
        steps = min(steps, program.rebase_every) if schedule.dtype == np.float32 else steps
    slab, most_rows = (steps + batch.margin, program.rows, lanes), np.maximum(rows, room // row_bytes)
    return Capacity(_RECORDING_GROUPS if program.recorded else groups, tuple(most_rows.tolist()), slab)


def steps_per_call(batch: Batch, schedule: Schedule, capacity: Capacity) -> int:
    steps = capacity.slab[0] - batch.margin
    return steps if schedule.dtype == np.float64 else min(steps, batch.program.rebase_every)

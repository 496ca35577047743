"""Fills the CPU kernels' tables for one chunk. `kernels.kernel_for` passes each as the argument of its name."""

import numpy as np

from jaxteg.kernels.maxplus import tabled
from jaxteg.kernels.maxplus.batch import Batch
from jaxteg.kernels.maxplus.execution.packing import Chunk, entries_per_node
from jaxteg.kernels.maxplus.execution.schedule import Schedule
from jaxteg.kernels.maxplus.program import Program


def step_tables(batch: Batch, schedule: Schedule, chunk: Chunk) -> dict[str, np.ndarray | None]:
    """The tables of the written-out step, as `native.WrittenOutArguments` names and explains them."""
    tables = dict(zip(("lag", "further", "scale", "shift"), _design_tables(batch, schedule, chunk), strict=True))
    ahead = batch.ahead[chunk.members[:, 0]] if batch.margin else None
    depth = batch.depth[chunk.members].max(1) if batch.program.forks else None
    return tables | {"base": chunk.base, "mask": np.maximum(chunk.size - 1, 0), "ahead": ahead, "depth": depth}


def _design_tables(
    batch: Batch, schedule: Schedule, chunk: Chunk
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray, np.ndarray]:
    """For each group: the least lags, the rest of each lane's lags if those differ, the scales and the shifts."""
    lags = batch.lags[chunk.members]
    least = lags.min(1)
    further = None if schedule.lags == "shared" else _in_lanes(schedule, lags - least[:, None])
    scale, shift = (_in_lanes(schedule, t[chunk.members].astype(schedule.dtype)) for t in (batch.scale, batch.shift))
    return least, further, scale, shift


def _in_lanes(schedule: Schedule, values: np.ndarray) -> np.ndarray:
    """From (groups, slots, items) to (groups, items, …), to broadcast against a row of history."""
    values = values.swapaxes(1, 2)
    return values[..., 0] if schedule.slots == 1 else np.repeat(values, schedule.width, 2)


def table_entries(batch: Batch) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each entry of the table kernel: its node, its input arcs and then its cap, and whether it ends the node.

    The arc number `len(arcs)` stands for no input, and the next for no cap.
    """
    graph = batch.program.graph
    zeros, never = len(graph.arcs), len(graph.arcs) + 1
    inputs = []
    for target, arcs in enumerate(graph.feeding):
        waiting = arcs or [zeros]
        for start in range(0, len(waiting), tabled.DEGREE):
            inputs.append([*(waiting[start:] * tabled.DEGREE)[: tabled.DEGREE], graph.caps.get(target, never)])
    node = np.repeat(np.arange(len(graph.nodes)), entries_per_node(batch))
    return node, np.array(inputs), np.append(np.diff(node) > 0, True)


def entry_order(node_orders: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """For each firing order of the nodes, that of the entries. `nodes` has the node of each entry."""
    return np.argsort(np.argsort(node_orders)[..., nodes], kind="stable")


def conversion_column(program: Program) -> np.ndarray:
    """For each node, the table of its conversion, counted from 1; or else 0."""
    return np.array([program.conversion_of.get(node, -1) + 1 for node in range(len(program.graph.nodes))])


def entry_tables(batch: Batch, schedule: Schedule, chunk: Chunk) -> dict[str, np.ndarray | None]:
    """The table kernel's tables. Each key is a field of `TableArguments` in `cpu/native_table.py`."""
    program, graph = batch.program, batch.program.graph
    lag, further, scale, shift = _design_tables(batch, schedule, chunk)
    groups, nodes = chunk.base.shape
    group = np.arange(groups)[:, None]
    node, inputs, final = table_entries(batch)
    ranked = entry_order(batch.orders.orders[batch.orders.labels[chunk.members[:, 0]]], node)
    node, inputs, final = node[ranked], inputs[ranked], final[ranked]

    end = chunk.base[:, :1] + chunk.size.sum(1, keepdims=True)  # where the `SPARE_ROWS` begin
    # The (base, mask) of each node's ring, and then of the three spare rows, which count as further nodes.
    ring = np.stack([np.hstack([chunk.base, end, end + 1, end + 2]), np.pad(chunk.size - 1, ((0, 0), (0, 3)))], -1)
    source = np.append(graph.sources, [nodes + 1, nodes + 2])[inputs]
    lag = np.pad(lag, ((0, 0), (0, 2)))[group[..., None], inputs]
    draw_row = [program.draw_rows.get(n, 0) for n in range(nodes)] + batch.ahead[chunk.members[:, 0]] * program.rows
    turn_row = np.array([program.turn_row(n) or 0 for n in range(nodes)])
    depth, table = batch.depth[chunk.members].max(1), conversion_column(program)
    entries = np.concatenate(  # the columns that `tabled` names, in their order
        [
            np.concatenate([ring[group[..., None], source], lag[..., None]], -1).reshape(*node.shape, -1),
            ~np.roll(final, 1, 1)[..., None],
            ring[group, np.where(final, node, nodes)],
            np.stack([draw_row[group, node], turn_row[node], depth[group, node] * final, table[node] * final], -1),
        ],
        -1,
    )
    if further is not None:
        further = np.concatenate([further, np.zeros((groups, 2, *further.shape[2:]), further.dtype)], 1)
        further = further[group[..., None], inputs]
    timed = final.reshape(*final.shape, *[1] * (scale.ndim - 2))
    headers = np.hstack([chunk.base[:, :1], end - chunk.base[:, :1], ring[:, program.origin]])
    pairs = np.array([(left, came, turn or 0) for left, came, turn in program.pairs], int).reshape(-1, 3)
    rings = ring[:, pairs[:, :2]].reshape(groups, len(pairs), 4)
    pairs = np.concatenate([rings, np.broadcast_to(pairs[:, 2:], (groups, len(pairs), 1))], -1)
    tables = {"scale": scale[group, node] * timed, "shift": shift[group, node] * timed}
    tables["slots_to_gather"] = None if further is None else further.any(-1) * schedule.slots
    return tables | {"entries": entries, "further": further, "headers": headers, "pairs": pairs}

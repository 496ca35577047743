"""Chooses how a batch is laid out in vector lanes, and which kernel runs it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxteg.engine.maxplus.batch import Batch
from jaxteg.engine.maxplus.rings import SELECT_BITS, Lanes
from jaxteg.engine.maxplus.step_plan import StepPlan, step_plan
from jaxteg.engine.maxplus.tabled import Features
from jaxteg.engine.runtime.devices import Hardware
from jaxteg.engine.runtime.sizes import power_of_two
from jaxteg.model.errors import InputError, shorten, suggest
from jaxteg.model.space.designs import row_labels

KERNELS = ("unrolled", "table")
LAYOUTS = ("replications", "timings", "markings", "wide")

LANES = 128  # enough to hide the loop's overhead, few enough for a group's history to stay in the L1 cache
_NATIVE_NODES, _TRACED_NODES = 160, 96  # the most in a written-out step; compile time grows with each
_QUICKLY_TRACED_NODES = 16
_CELL_SHARE = 0.25  # of a node's compile time, for a pool's cell
_WORTH_COMPILING = 3e7  # cycles x replications x designs
_CACHED_HISTORY = 2**19  # bytes per group that stay in a typical L2 cache beside the draws
_WIDE_LANES = 2**20
_SELECTING_WIDTH = 2  # the most lanes of a design at which selects are quicker than loading each design's own


@dataclass(frozen=True)
class Schedule:
    """A group is `slots` designs side by side, each `width` replications wide."""

    plan: StepPlan | None  # None for the table kernel
    features: Features
    layout: str
    lanes: Lanes
    slots: int
    width: int
    dtype: Any

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one row of history."""
        if self.lanes.wide:
            return self.slots, self.width
        used = self.slots * self.width
        return (1 if used == 1 else LANES // 2 if used <= LANES // 2 else LANES,)

    @property
    def is_native(self) -> bool:
        return self.plan is not None and not self.lanes.wide

    def __str__(self) -> str:
        return f"{KERNELS[self.plan is None]}+{self.layout}"


def parse_schedule(text: str) -> tuple[str | None, str | None]:
    """The kernel and the layout that a name such as `table`, `wide` or `unrolled+markings` forces."""
    words = [] if text == "auto" else str(text).replace("gpu", "wide").split("+")
    for word in words:
        if word not in KERNELS + LAYOUTS:
            raise InputError(f'there is no schedule "{shorten(word)}". {suggest(word, ("auto", *KERNELS, *LAYOUTS))}')
    return next((w for w in words if w in KERNELS), None), next((w for w in words if w in LAYOUTS), None)


def choose_schedule(
    batch: Batch, replications: int, cycles: float, precise: bool, hardware: Hardware, forced: str
) -> Schedule:
    """`cycles` is the expected length of the whole run, which decides how much compiling is worth."""
    kernel, layout = parse_schedule(forced)
    program, nodes = batch.program, len(batch.program.graph.nodes)
    is_wide = layout == "wide" or (layout is None and not hardware.is_cpu)
    work = len(batch) * max(replications, 16) * cycles
    unroll = _is_worth_writing_out(batch, work, is_wide) if kernel is None else kernel == "unrolled"
    recorded = (batch.depth > program.largest_per_source(batch.lags)).any()
    plan = step_plan(program, batch.lags, is_wide) if unroll and not recorded else None
    features = Features(any(arc.role == "cap" for arc in program.graph.arcs), bool(program.forks), program.recorded)
    dtype = np.dtype(np.float64 if precise or batch.delicate.any() else np.float32)

    if is_wide:
        width = min(power_of_two(replications), 4096)
        per_design = 4 * dtype.itemsize * width * int(batch.depth.max(0).sum() + nodes)
        most = power_of_two(max(min(_WIDE_LANES // width, hardware.memory // per_design), 1) + 1) // 2
        slots = min(most, power_of_two(-(-len(batch) // hardware.workers), step=2))
        return Schedule(plan, features, "wide", Lanes("gather", wide=True), slots, width, dtype)

    if layout is None and replications == 1 and len(batch) <= 2 and cycles >= 1e5:
        return Schedule(plan, features, "replications", Lanes("shared"), 1, 1, np.dtype(np.float64))
    if layout == "replications" or (layout is None and replications > LANES // 4):
        crowded = plan is None and batch.depth.sum(1).mean() * LANES * dtype.itemsize > _CACHED_HISTORY
        width = LANES // 2 if crowded or replications <= LANES // 2 else LANES
        return Schedule(plan, features, "replications", Lanes("shared"), 1, width, dtype)

    width = min(power_of_two(replications), LANES // 2)
    slots = LANES // width
    near = np.ptp(batch.lags, axis=0).max(initial=0) < 2**SELECT_BITS
    mixed = "select" if near and plan is not None and width <= _SELECTING_WIDTH else "gather"
    if layout is None:
        orders = batch.staggers if plan is not None else row_labels([batch.staggers, batch.orders.labels], len(batch))
        slower = 4 if plan is None else 1 + 2 / width  # a group whose lanes have lags of their own
        shared, own = (np.ceil(np.bincount(labels) / slots).sum() for labels in (batch.markings, orders))
        # Once a batch fits in a group or two, a cheaper layout would not repay its compiling.
        varied = any(not arc.lag.is_number for arc in program.graph.arcs)
        layout = "timings" if not varied or shared + 2 < slower * own else "markings"
    return Schedule(plan, features, layout, Lanes("shared" if layout == "timings" else mixed), slots, width, dtype)


def _is_worth_writing_out(batch: Batch, work: float, is_traced: bool) -> bool:
    """The table kernel is compiled once for all nets, and a written-out step once for each."""
    program, nodes = batch.program, batch.program.graph.nodes
    if work >= _WORTH_COMPILING or not (is_traced or program.one_of_many):
        return len(nodes) <= (_TRACED_NODES if is_traced else _NATIVE_NODES)
    to_compile = sum(_CELL_SHARE if node.role == "cell" else 1 for node in nodes)
    return to_compile <= _QUICKLY_TRACED_NODES and not program.one_of_many

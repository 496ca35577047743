"""Chooses how a batch is laid out in vector lanes, and which kernel runs it.

A kernel or a layout is kept only if it wins some workload of `scripts.benchmarks.schedules` by a fifth.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxteg.kernels.interface import Setup
from jaxteg.kernels.maxplus.batch import Batch
from jaxteg.kernels.maxplus.cpu.native import SELECT_BITS
from jaxteg.kernels.maxplus.step_plan import StepPlan, step_plan
from jaxteg.kernels.maxplus.tabled import TableFeatures
from jaxteg.model.errors import InputError, shorten, suggest
from jaxteg.model.space.designs import row_labels
from jaxteg.runtime.sizes import power_of_two

KERNELS = ("unrolled", "table")
GPU_LAYOUTS = ("wide", "fused")  # `wide` stands for `fused` where there is a card, and else forces no layout
LAYOUTS = ("replications", "timings", "markings", *GPU_LAYOUTS)

LANES = 128  # enough to hide the loop's overhead, few enough for a group's history to stay in the L1 cache
_NATIVE_NODES, _GPU_NODES = 160, 96  # the most in a written-out step; compile time grows with each
_WORTH_COMPILING = 3e7  # cycles x replications x designs
_LEAST_WIDTH = 16  # replications: fewer take about as long
_LONG_SINGLE_RUN = 1e5  # cycles, from which one or two lone replications get a kernel of one lane
_FEW_DESIGNS, _MANY_DRAWS = 8, 12  # for each shape; in each step
_TABLE_SLOWDOWN = 2  # of the table kernel, where the lanes of a group have lags of their own
_FEW_GROUPS = 2  # a layout that saves no more would not repay its compiling
_CACHED_HISTORY = 2**19  # bytes per group that stay in a typical L2 cache beside the draws
_SELECTING_WIDTH = 2  # the most lanes of a design at which selects are quicker than loading each design's own


class Wishes(NamedTuple):
    """What a run asks of its schedules."""

    cycles: float  # its expected length, which decides how much compiling is worth
    precise: bool  # forces float64. Delicate batches, and long single runs on the CPU, can get it without this.
    schedule: str  # as the user names it. `unrolled` yields to `table` for a finite run's history or a large fused net.


@dataclass(frozen=True)
class Schedule:
    """A kernel, a layout and a precision. A group is `slots` designs side by side, each `width` replications wide."""

    plan: StepPlan | None  # None for the table kernel
    features: TableFeatures
    layout: str
    # How a lane finds its past firing: all have one `shared` marking, or each has to `gather`, or to `select`, its own.
    lags: str
    slots: int
    width: int
    dtype: np.dtype
    in_shared_memory: bool = False  # where the fused kernel keeps its rings

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one row of history."""
        if self.is_fused:
            return self.slots, self.width
        used = self.slots * self.width
        return (next(lanes for lanes in (1, _LEAST_WIDTH, LANES // 2, LANES) if used <= lanes),)

    @property
    def is_fused(self) -> bool:
        return self.layout == "fused"

    @property
    def has_spare_rows(self) -> bool:
        """Whether its buffer has the `SPARE_ROWS` of the CPU's table kernels."""
        return self.plan is None and not self.is_fused

    def __str__(self) -> str:
        return f"{'table' if self.plan is None else 'unrolled'}+{self.layout}"


def parse_schedule(text: str) -> tuple[str | None, str | None]:
    """The kernel and the layout that a name such as `table`, `wide` or `unrolled+markings` forces."""
    words = [] if text == "auto" else str(text).replace("gpu", "wide").split("+")
    for word in words:
        if word not in KERNELS + LAYOUTS:
            raise InputError(f'there is no schedule "{shorten(word)}". {suggest(word, ("auto", *KERNELS, *LAYOUTS))}')
    return next((w for w in words if w in KERNELS), None), next((w for w in words if w in LAYOUTS), None)


def asks_for_gpu(setup: Setup) -> bool:
    return setup.hardware.kind == "gpu" or parse_schedule(setup.schedule)[1] in GPU_LAYOUTS


def unlaid_schedule(batch: Batch, replications: int, wishes: Wishes, layout: str) -> Schedule:
    """A schedule with its kernel and its precision chosen. It has one lane, and the caller lays out more."""
    program, kernel = batch.program, parse_schedule(wishes.schedule)[0]
    work = len(batch) * max(replications, _LEAST_WIDTH) * wishes.cycles
    unroll = _is_worth_writing_out(batch, work, layout) if kernel is None else kernel == "unrolled"
    unroll &= layout != "fused" or len(program.graph.nodes) <= _NATIVE_NODES  # a launch has 4 KiB for its parameters
    keeps_more = (batch.depth > program.largest_per_source(batch.lags)).any()  # history, as a finite run does
    plan = step_plan(program, batch.lags) if unroll and not keeps_more else None
    features = TableFeatures(bool(program.graph.caps), bool(program.forks), program.recorded, bool(program.conversions))
    dtype = np.dtype(np.float64 if wishes.precise or batch.delicate.any() else np.float32)
    return Schedule(plan, features, layout, "shared", 1, 1, dtype)


def cpu_schedule(batch: Batch, replications: int, wishes: Wishes) -> Schedule:
    """The kernel, layout and precision that should be fastest on the CPU. `Wishes` says what can be forced."""
    layout = parse_schedule(wishes.schedule)[1]
    single = unlaid_schedule(batch, replications, wishes, "replications")
    plan, dtype = single.plan, single.dtype
    if layout is None and replications == 1 and len(batch) <= 2 and wishes.cycles >= _LONG_SINGLE_RUN:
        return replace(single, dtype=np.dtype(np.float64))
    if layout is None and replications >= _LEAST_WIDTH and batch.has_long_history:
        return replace(single, width=_LEAST_WIDTH)
    if layout is None and (_LEAST_WIDTH <= replications <= LANES // 4 or _is_bound_by_draws(batch, replications)):
        return replace(single, width=_LEAST_WIDTH if replications < LANES else LANES // 2)
    if layout == "replications" or (layout is None and replications > LANES // 4):
        crowded = plan is None and batch.depth.sum(1).mean() * LANES * dtype.itemsize > _CACHED_HISTORY
        return replace(single, width=LANES // 2 if crowded or replications <= LANES // 2 else LANES)

    width = min(power_of_two(replications), LANES // 2)
    slots = LANES // width
    near = np.ptp(batch.lags, axis=0).max(initial=0) < 2**SELECT_BITS
    mixed = "select" if near and plan is not None and width <= _SELECTING_WIDTH else "gather"
    layout = layout or _cheaper_layout(batch, plan, width)
    return replace(single, layout=layout, lags="shared" if layout == "timings" else mixed, slots=slots, width=width)


def few_share_draws(batch: Batch) -> bool:
    return len(batch) <= _FEW_DESIGNS * len(np.unique(batch.shapes))


def _is_bound_by_draws(batch: Batch, replications: int) -> bool:
    """Whether few designs of a large net share their draws. Narrow blocks of replications keep all cores at work."""
    return few_share_draws(batch) and batch.program.rows >= _MANY_DRAWS and replications >= _LEAST_WIDTH


def _cheaper_layout(batch: Batch, plan: StepPlan | None, width: int) -> str:
    """The faster of `timings`, whose groups have one marking each, and `markings`, whose are fuller but slower."""
    if all(arc.lag.is_number for arc in batch.program.graph.arcs):
        return "timings"
    if plan is None:
        alike, slowdown = row_labels([batch.staggers, batch.orders.labels], len(batch)), float(_TABLE_SLOWDOWN)
    else:
        alike, slowdown = batch.staggers, 1 + 2 / width  # as measured
    shared, mixed = (np.ceil(np.bincount(labels) / (LANES // width)).sum() for labels in (batch.markings, alike))
    return "timings" if shared + _FEW_GROUPS < slowdown * mixed else "markings"


def _is_worth_writing_out(batch: Batch, work: float, layout: str) -> bool:
    """Whether to compile a step for this net. Many alternatives with little `work` share the table kernel instead."""
    is_small = len(batch.program.graph.nodes) <= (_GPU_NODES if layout == "fused" else _NATIVE_NODES)
    return is_small and (work >= _WORTH_COMPILING or not batch.program.one_of_many)

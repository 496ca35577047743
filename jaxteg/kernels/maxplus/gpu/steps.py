"""The kernel `advance`, which takes each lane through a slab: its source, and the tables that it reads."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from jaxteg.analysis.recursion.pools import NEVER
from jaxteg.kernels.maxplus.batch import Batch
from jaxteg.kernels.maxplus.conversion_tables import BEGIN, COLUMNS, INTERCEPT, SLOPE
from jaxteg.kernels.maxplus.durations import MIXER, Asked
from jaxteg.kernels.maxplus.execution.packing import Chunk
from jaxteg.kernels.maxplus.execution.schedule import Schedule
from jaxteg.kernels.maxplus.execution.tables import conversion_column, entry_order, table_entries
from jaxteg.kernels.maxplus.gpu.programs import SourceUnit, text_of, unit
from jaxteg.kernels.maxplus.recursion import fire
from jaxteg.kernels.maxplus.step import step
from jaxteg.kernels.maxplus.step_plan import Input, PlannedFiring, StepPlan
from jaxteg.kernels.maxplus.tabled import DEGREE
from jaxteg.runtime.gpu.c_code import Code, CppValue, Struct, constants
from jaxteg.stats.quantiles import BIN_WIDTH, BINS, FIRST_BIN

# For one measure of durations and one recorded pair. `position` is the pair's among the measure's `pairs`, or -1.
_ASKED = Struct("Asked", dict.fromkeys(("position", "pairs", "is_percentile", "first_row"), "int"))
# As the entries of `tabled`. An `arc` of -1 is none.
_ENTRY = Struct(
    "Entry",
    dict.fromkeys(("arc", "arc_base", "arc_mask"), f"int[{DEGREE + 1}]")
    | dict.fromkeys(("continues", "is_final", "node", "base", "mask", "depth", "draw", "turn", "conversion"), "int"),
)
_STAY = Struct("Stay", {"base": "int[2]", "mask": "int[2]", "turn": "int"})  # the departure's ring and the arrival's

_ARGUMENTS = {
    "buffer": "real*",  # (rows, designs, replications)
    "sums": "double*",
    "slab": "const real*",
    "slab_rows": "i64",
    "designs": "int",
    "width": "int",
    "ring_rows": "int",
    "first": "int",  # the first step, modulo `RING_PERIOD`
    "steps": "int",
    "period": "int",  # the steps between two rebasings
    "rebases": "int",  # whether times are rebased at all
    # Tables of shape (items, designs):
    "shape": "const int*",
    "scale": "const real*",
    "shift": "const real*",
    "lag": "const int*",
    "ahead": "const int*",  # the rows by which a node's draws lie further on
    "limits": "const double*",
    "conversions": "const double*",  # (shapes, conversions, columns, table rows)
    "conversion_count": "int",
    "table_rows": "int",
    # For the measures of durations:
    "tallies": "int",
    "recorded": "int",
    "asked": "const Asked*",
    "bins": "u64*",  # (designs, rows, replications)
    "bin_rows": "int",
    "first_serial": "i64",  # the step, counted from the first cycle
}
_TABLE_ARGUMENTS = {
    "entries": "const Entry*",
    "entry_count": "int",
    "orders": "const int*",  # the distinct firing orders of the entries
    "order": "const int*",  # which of them each design has
    "stays": "const Stay*",
    "pairs": "int",
    "rows": "int",  # of a step in the slab
    "origin_base": "int",
    "origin_mask": "int",
}


class FusedForm(NamedTuple):
    """What the kernel is compiled for."""

    plan: StepPlan | None
    in_shared_memory: bool
    has_margin: bool
    has_forks: bool
    converts: bool

    @classmethod
    def of(cls, batch: Batch, schedule: Schedule) -> FusedForm:
        program, has_margin = batch.program, bool(batch.margin) and schedule.plan is not None
        return cls(schedule.plan, schedule.in_shared_memory, has_margin, bool(program.forks), bool(program.conversions))


@lru_cache(maxsize=256)
def advance_unit(form: FusedForm) -> tuple[SourceUnit, Struct]:
    """The kernel `advance` for one form, and the struct of its arguments."""
    declared, form_arguments, body = _table(form) if form.plan is None else _written_out(form, form.plan)
    arguments = Struct("AdvanceArguments", _ARGUMENTS | form_arguments)
    numbers = constants(IN_SHARED_MEMORY=form.in_shared_memory, BINS=BINS, BIN_WIDTH=BIN_WIDTH, FIRST_BIN=FIRST_BIN)
    numbers += constants(BEGIN=BEGIN, SLOPE=SLOPE, INTERCEPT=INTERCEPT, COLUMNS=COLUMNS)
    parts = [numbers, f"constexpr u64 MIXER = {MIXER}u;", _ASKED, *declared, arguments, text_of("lane"), *body]
    return unit(parts, {"advance": arguments}), arguments


def _table(form: FusedForm) -> tuple[list[object], dict[str, str], list[object]]:
    """The declarations, the further arguments and the code of the table-driven form."""
    code = Code()
    with code.block("DEVICE real fire(const real* ready, real delay, real cap, real fires, real latest, Table table)"):
        ready = [code.named(f"ready[{position}]") for position in range(DEGREE + 1)]
        delay, cap, fires, latest = map(code.named, ("delay", "cap", "fires", "latest"))
        convert = partial(code.let, "converted(table, {})") if form.converts else None
        code.line(f"return {fire(code, ready, delay, cap, fires, latest, convert)};")
    declared = [constants(DEGREE=DEGREE, HAS_FORKS=form.has_forks, NEVER=NEVER), _ENTRY, _STAY]
    return declared, _TABLE_ARGUMENTS, [text_of("table"), code]


def _written_out(form: FusedForm, plan: StepPlan) -> tuple[list[object], dict[str, str], list[object]]:
    """The declarations, the further arguments and the code of a written-out step.

    The rings' places are passed as arguments, which take no registers.
    """
    code = Code()
    with code.block("DEVICE void step(const AdvanceArguments& given, const Lane& lane, Registers& registers, int k)"):
        last = {node: code.let(f"registers.last[{index}]") for index, node in enumerate(plan.carried)}
        last, stays = step(plan, _CudaOperands(code, plan, form.has_margin), last)
        for index, value in enumerate(last.values()):
            code.line(f"registers.last[{index}] = {value};")
        for index, stay in enumerate(stays):
            code.line(f"registers.total[{index}] += {stay};")
        for index, stay in enumerate(stays[: plan.recorded]):
            code.line(f"tally(given, lane, {index}, k, {stay});")
    sizes = constants(
        CARRIED=len(plan.carried),
        PAIRS=len(plan.pairs),
        DRAWN=len(plan.drawn),
        SHIFTED=len(plan.shifted),
        LAGGED=len(plan.lagged),
        STAGGERED=len(plan.drawn) if form.has_margin else 0,
        ORIGIN=plan.carried.index(plan.origin),
        ROWS=plan.draws,
    )
    arguments = dict.fromkeys(("carried_before", "carried_after"), f"int[{len(plan.carried)}]")
    if plan.ringed:  # C++ has no empty arrays
        arguments |= dict.fromkeys(("ring_base", "ring_mask", "ring_depth"), f"int[{len(plan.ringed)}]")
    return [sizes], arguments, [text_of("written_out"), code]


class _CudaOperands:
    """The `Operands` of a step, as C++."""

    def __init__(self, code: Code, plan: StepPlan, has_margin: bool) -> None:
        self.arithmetic, self.plan, self.has_margin = code, plan, has_margin

    def _ring(self, node: int) -> str:
        index = self.plan.ringed.index(node)
        return f"lane, given.ring_base[{index}], given.ring_mask[{index}]"

    def zero(self) -> CppValue:
        return self.arithmetic.named("real(0)")

    def past(self, incoming: Input) -> CppValue:
        lag = f"registers.lag[{self.plan.lagged.index(incoming.arc)}]"
        return self.arithmetic.let(f"firing({self._ring(incoming.source)}, k - {lag})")

    def drawn(self, row: int, node: int | None = None) -> CppValue:
        ahead = f" + registers.ahead[{self.plan.drawn.index(node)}]" if node is not None and self.has_margin else ""
        return self.arithmetic.let(f"drawn(lane, {row}{ahead})")

    def scale(self, node: int) -> CppValue:
        return self.arithmetic.named(f"registers.scale[{self.plan.drawn.index(node)}]")

    def shift(self, node: int) -> CppValue:
        return self.arithmetic.named(f"registers.shift[{self.plan.shifted.index(node)}]")

    def converted(self, firing: PlannedFiring, times: CppValue) -> CppValue:
        return self.arithmetic.let(f"converted(table_of(given, lane, {firing.conversion}), {{}})", times)

    def keep(self, node: int, value: CppValue, fires: CppValue | None) -> None:
        ring = self._ring(node)
        self.arithmetic.line(f"firing({ring}, k) = {value};")
        if fires is not None:
            depth = f"given.ring_depth[{self.plan.ringed.index(node)}]"
            self.arithmetic.line(f"if ({fires} == 0) keep_in_step({ring}, {depth}, k);")


class NamedArguments(NamedTuple):
    """Some of a kernel's arguments, by name."""

    arrays: dict[str, np.ndarray]  # for the processor's memory
    values: dict[str, object]


def advance_tables(batch: Batch, schedule: Schedule, chunk: Chunk, asked: Sequence[Asked]) -> NamedArguments:
    """The arguments that are the same in every launch of a task."""
    designs, plan, program = chunk.members[0], schedule.plan, batch.program
    rings = _RingPlaces(chunk.base[0], chunk.size[0] - 1, batch.depth[designs].max(0))
    # A written-out step gets only the rows that it keeps in registers.
    drawn, shifted, lagged = [slice(None)] * 3 if plan is None else map(list, (plan.drawn, plan.shifted, plan.lagged))
    _, firsts, shapes = np.unique(batch.shapes[designs], return_index=True, return_inverse=True)
    by_shape = [batch.conversion_tables(design) for design in designs[firsts].tolist()]
    rows = max(tables.shape[2] for tables in by_shape)
    arrays = {
        "shape": shapes.astype(np.int32),
        "conversions": np.array([tables[..., np.arange(rows).clip(max=tables.shape[2] - 1)] for tables in by_shape]),
        "scale": batch.scale[designs].T[drawn].astype(schedule.dtype),
        "shift": batch.shift[designs].T[shifted].astype(schedule.dtype),
        "lag": batch.lags[designs].T[lagged].astype(np.int32),
        "ahead": (batch.ahead[designs].T[drawn] * program.rows).astype(np.int32),
        "limits": np.array([measure.limit[designs] for measure in asked], float),
        "asked": _asked_table(asked, program.recorded),
    }
    values = {"designs": len(designs), "recorded": program.recorded}
    values |= {"conversion_count": len(program.conversions), "table_rows": rows}
    values |= {"period": program.rebase_every, "rebases": int(batch.rebases)}
    of_form = _entry_tables(batch, designs, rings) if plan is None else _ring_arguments(plan, rings)
    return NamedArguments(arrays | of_form.arrays, values | of_form.values | {"bin_rows": first_bin_rows(asked)[-1]})


class _RingPlaces(NamedTuple):
    """Where each node's ring lies, and how many firings it keeps."""

    base: np.ndarray
    mask: np.ndarray
    depth: np.ndarray


def _ring_arguments(plan: StepPlan, rings: _RingPlaces) -> NamedArguments:
    return NamedArguments(
        {}, {f"ring_{name}": per_node[list(plan.ringed)] for name, per_node in rings._asdict().items() if plan.ringed}
    )


def carried_places(plan: StepPlan, chunk: Chunk, lanes: int, first: int, steps: int) -> dict[str, np.ndarray]:
    """Where the first lane's carried values lie in the buffer, before step `first` and `steps` steps later.

    The kernel could work them out, but would take a tenth longer to compile.
    """
    base, size = chunk.base[0, list(plan.carried)], chunk.size[0, list(plan.carried)]
    before, after = ((base + (k - 1) % size) * lanes for k in (first, first + steps))
    return {"carried_before": before, "carried_after": after}


def _entry_tables(batch: Batch, designs: np.ndarray, rings: _RingPlaces) -> NamedArguments:
    program, graph = batch.program, batch.program.graph
    node, arcs, is_final = table_entries(batch)
    source = np.append(graph.sources, [0, 0]).astype(int)[arcs]
    entries = {
        "arc": np.where(arcs < len(graph.arcs), arcs, -1),
        "arc_base": rings.base[source],
        "arc_mask": rings.mask[source],
        "continues": ~np.roll(is_final, 1),
        "is_final": is_final,
        "node": node,
        "draw": [program.draw_rows.get(n, 0) for n in node.tolist()],
        "turn": [program.turn_row(n) or 0 for n in node.tolist()],
        "conversion": conversion_column(program)[node] - 1,
        **{name: per_node[node] for name, per_node in rings._asdict().items()},
    }
    labels, order = np.unique(batch.orders.labels[designs], return_inverse=True)
    ends = np.array([pair[:2] for pair in program.pairs], int).reshape(-1, 2)
    stays = {"base": rings.base[ends], "mask": rings.mask[ends], "turn": [pair.turn or 0 for pair in program.pairs]}
    arrays = {
        "entries": _ENTRY.filled(entries, node.shape),
        "orders": entry_order(batch.orders.orders[labels], node).astype(np.int32),
        "order": order.astype(np.int32),
        "stays": _STAY.filled(stays, (len(ends),)),
    }
    origin = {"origin_base": rings.base[program.origin], "origin_mask": rings.mask[program.origin]}
    return NamedArguments(arrays, {"entry_count": len(node), "pairs": len(ends), "rows": program.rows, **origin})


def first_bin_rows(asked: Sequence[Asked]) -> list[int]:
    """The first row of each measure's bins, and then their end.

    A percentile has counts and samples, and a service level one count.
    """
    return np.cumsum([0, *(2 * BINS if measure.is_percentile else 1 for measure in asked)]).tolist()


def _asked_table(asked: Sequence[Asked], recorded: int) -> np.ndarray:
    table = np.zeros((len(asked), recorded), _ASKED.dtype)
    for row, measure, first_row in zip(table, asked, first_bin_rows(asked), strict=False):
        row[:] = -1, len(measure.pairs), measure.is_percentile, first_row
        row["position"][measure.pairs] = range(len(measure.pairs))
    return table

"""The entry to the backward sweep: measures and their slopes, at designs with fractional tokens."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Annotated, NamedTuple

import numpy as np

from jaxteg.analysis.event_graphs.working_time import averaged
from jaxteg.analysis.recursion.derivation import Derivation, Derived
from jaxteg.kernels.interface import Setup
from jaxteg.kernels.maxplus.adjoint.entries import Entries
from jaxteg.kernels.maxplus.adjoint.fused import FusedRun
from jaxteg.kernels.maxplus.adjoint.lags import LinearLags
from jaxteg.kernels.maxplus.adjoint.measures import LongRunMeasures
from jaxteg.kernels.maxplus.adjoint.sweep import LANES, SweptRun, loop_form
from jaxteg.kernels.maxplus.adjoint.timing import DelaySlopes
from jaxteg.kernels.maxplus.batch import Batch
from jaxteg.kernels.maxplus.draws.slabs import SlabForm, Slabs
from jaxteg.kernels.maxplus.gpu.processors import OnCard, processor_of
from jaxteg.kernels.maxplus.measures import RecursionMeasures
from jaxteg.kernels.maxplus.program import Program
from jaxteg.kernels.random.streams import Key, seed_key
from jaxteg.model.expressions.tree import ZERO, Expr
from jaxteg.model.measures import OF_OUTPUT
from jaxteg.model.model import Model
from jaxteg.model.rounding import ceil_div
from jaxteg.model.space.designs import Designs
from jaxteg.runtime.devices import Devices, cpus
from jaxteg.runtime.gpu import first_run
from jaxteg.runtime.gpu.cuda import Card
from jaxteg.runtime.shapes import Device
from jaxteg.runtime.sizes import power_of_two

_BLOCK_ENTRIES = 2**15  # over all its steps: enough to hide Python's share of a block
_BLOCK_STEPS = 128, 1024  # more would leave float32 too coarse
_GPU_SWEEP = "the sweep"  # as `first_run` knows it
_TIE_ALLOWANCE = 0.02  # of the largest slope: at a near tie, rounding decides which input gets it
_BLOCK_ALLOWANCE = 0.3  # other measures' slopes also rest on the means of a block, which is wider on a card
_MOST_GPU_LANES, _LEAST_GPU_CYCLES = 1024, 1024
_MOST_PAGE_NUMBERS = 2**26  # in one block's part of the tape


class Lengths(NamedTuple):
    """A sweep's lengths in cycles, rounded up to whole blocks when it runs. The `tail` is left out of the slopes."""

    warmup: int
    cycles: int
    tail: int = 0


class Slopes(NamedTuple):
    """Each measure's value and slopes. The variables are the token counts, and then the reals."""

    values: dict[str, float]
    slopes: dict[str, Annotated[np.ndarray, "variables lanes"]]


def token_variables(model: Model) -> list[str]:
    """The variables with a range of whole numbers that set tokens and capacities, and nothing else in the net.

    Those that set tokens may also set a fixed time, as the length of a belt does.
    """
    transitions, places = averaged(model).model.transitions.values(), model.places.values()
    times = _names_in([*(t.delay.shift for t in transitions), *(p.delay for p in places)])
    others = _names_in(e for t in transitions for e in (t.servers, t.weight, t.priority))
    others |= _names_in(e for t in model.transitions.values() for e in (t.speed, t.guard))
    others |= _names_in(e for calendar in model.calendars.values() for e in calendar.expressions())
    others |= _names_in(e for t in transitions for e in replace(t.delay, shift=ZERO).expressions())
    others |= _names_in(count for p in places for _, count in p.sources + p.targets)
    others |= times - _names_in(e for p in places for e in (p.tokens, p.capacity))
    return [
        name for name, variable in model.variables.items() if not (variable.real or variable.values or name in others)
    ]


def _names_in(expressions: Iterable[Expr | None]) -> set[str]:
    return {name for expr in expressions if expr is not None for name in expr.leaves("name")}


class Relaxation:
    """A net whose tokens may be fractional. The `measures` may be any of the recursion's but those of distributions."""

    def __init__(self, setup: Setup, measures: Iterable[str] = ()) -> None:
        names = tuple(dict.fromkeys((*OF_OUTPUT, *measures)))
        self.setup, self.measured = setup, RecursionMeasures(setup.model, names, is_finite=False)
        self.derivation = Derivation(setup.model, self.measured.stays, purpose="fractions")

    def in_lots(self, design: Designs) -> list[str]:
        """The variables whose tokens count only by whole lots, and so have no slope. The design needs a recursion."""
        lags = (arc.lag for arc in self._derived(design).recursion.graph.arcs)
        return [name for lag in lags for part in lag.walk() if part.op == "floor" for name in part.leaves("name")]

    def near(self, design: Designs, counts: Sequence[str], reals: Sequence[str] = ()) -> Sweeper:
        """A sweeper for the designs that differ from `design` in these variables. `design` must have a recursion."""
        return Sweeper(self, self._derived(design), counts, reals)

    def _derived(self, design: Designs) -> Derived:
        (derived,) = self.derivation.derive(design)
        assert isinstance(derived, Derived)
        return derived


class Sweeper:
    """The recursion of one design, for sweeps at others near it. Several threads may share it.

    `in_lags` and `in_delays` are the positions among the `names` of the variables that set those. A belt's length sets
    both.
    """

    def __init__(self, relaxation: Relaxation, derived: Derived, counts: Sequence[str], reals: Sequence[str]) -> None:
        self.setup, self.reals, program = relaxation.setup, reals, Program(derived.recursion)
        self.batch = batch = Batch.of(program, derived)
        self.names = np.array([*counts, *reals], object)
        is_real, graph = np.isin(self.names, reals), program.graph
        sets_lags, sets_times = _names_in(arc.lag for arc in graph.arcs), _names_in(n.delay.shift for n in graph.nodes)
        self.in_lags = np.flatnonzero(~is_real | np.isin(self.names, list(sets_lags)))
        self.in_delays = np.flatnonzero(is_real | np.isin(self.names, list(sets_times)))
        self.entries = Entries(batch, LinearLags(batch, self.names[self.in_lags].tolist()))
        self.measures = LongRunMeasures(relaxation.measured, batch)
        self.block_steps = int(np.clip(power_of_two(_BLOCK_ENTRIES // len(self.entries.nodes)), *_BLOCK_STEPS))
        shape = self.block_steps + batch.margin, program.rows, LANES
        self.form = SlabForm.of(batch, shape, np.float64 if batch.delicate[0] else np.float32)
        self.cycles_per_step = program.cycles_per_step(batch.designs)
        self._timings: dict[Key, DelaySlopes] = {}

    def timing(self, key: Key) -> DelaySlopes:
        """The delays of the sweeper's base design, without slopes."""
        if key not in self._timings:
            self._timings[key] = DelaySlopes(self.batch, (), self.batch.designs, key)
        return self._timings[key]

    def design_with(self, names: Sequence[str], values: np.ndarray) -> Designs:
        return Designs(self.batch.designs.columns | dict(zip(names, values[:, None], strict=True)), 1)

    def blocks(self, cycles: int) -> int:
        return ceil_div(round(cycles / self.cycles_per_step), self.block_steps)


class SlopeRun:
    """Sweeps of `lanes` replications from `first` on, in one `substream`. `check` raises if the work should stop.

    On a card none of the sweeper's variables may set a delay.
    """

    def __init__(
        self,
        sweeper: Sweeper,
        substream: int,
        first: int,
        device: Device | Card,
        check: Callable[[], None],
        lanes: int = LANES,
    ) -> None:
        self.sweeper, self.key, batch = sweeper, seed_key(sweeper.setup.seed, substream), sweeper.batch
        self.timing, self.processor = sweeper.timing(self.key), processor_of(device)
        replications = np.arange(first, first + lanes, dtype=np.uint32)
        form = sweeper.form._replace(shape=(*sweeper.form.shape[:2], lanes))
        host = cpus().members[0] if isinstance(device, Card) else device
        slabs = Slabs(batch, 0, self.key, self.timing.stacks, replications, form, host)
        firings = sweeper.cycles_per_step * lanes * len(sweeper.setup.model.transitions)

        def report(steps: int) -> None:
            check()
            sweeper.setup.meter.add(round(steps * firings))

        parts = sweeper.entries, slabs, sweeper.measures.weights, report
        self.run = FusedRun(*parts, self.processor) if isinstance(self.processor, OnCard) else SweptRun(*parts)

    @property
    def has_begun(self) -> bool:
        return self.run.table is not None

    def sweep(self, counts: np.ndarray, reals: np.ndarray, lengths: Lengths) -> Slopes | None:
        """Continue the run at these values, and return its slopes. None if the counts are too few for the recursion."""
        sweeper, run, lags = self.sweeper, self.run, self.sweeper.entries.lags
        point, timing_names = np.r_[counts, reals], sweeper.names[sweeper.in_delays].tolist()
        if (marking := lags.at(point[sweeper.in_lags], run.table and run.table.marking)) is None:
            return None
        if sweeper.reals:
            sweeper.setup.model.check(sweeper.design_with(sweeper.reals, reals))
        design = sweeper.design_with(timing_names, point[sweeper.in_delays])
        if timing_names:
            self.timing = DelaySlopes(sweeper.batch, timing_names, design, self.key)
            run.slabs.stacks = self.timing.stacks
        scale, shift = (per_node.astype(run.element) for per_node in (self.timing.scale, self.timing.shift))
        with self.processor.in_use():
            sweep = run.sweep(sweeper.entries.table(marking, scale, shift), self.timing)
            sums = sweep.sums(*map(sweeper.blocks, lengths))
        slopes = np.zeros((len(sums.results), len(point), run.lanes))
        slopes[:, sweeper.in_lags] = [lags.per_token @ by_lag for by_lag in sums.by_lag]
        slopes[:, sweeper.in_delays] += sums.by_real
        rows = dict(zip(timing_names, sweeper.in_delays.tolist(), strict=True))
        return Slopes(*sweeper.measures.with_slopes(design, rows, sums.results.mean(1), slopes))


def sweep_once(
    sweeper: Sweeper, substream: int, counts: np.ndarray, lengths: Lengths, lanes: int
) -> dict[str, np.ndarray] | None:
    """Each measure's slopes in `lanes` new replications, with the reals at 0. None if the counts are too few.

    With the device `gpu` the cycles are shared among more replications, which fill the card. Slopes by delays, and
    conversions between calendars, are for the CPU alone.
    """
    hardware, suits_a_card = sweeper.setup.hardware, not (len(sweeper.in_delays) or sweeper.batch.program.conversions)
    if hardware.kind == "gpu" and hardware.cards and suits_a_card and _GPU_SWEEP not in first_run.failures:
        card, width = Devices(hardware.cards[:1], 1), _gpu_lanes(sweeper, lengths, lanes)
        with first_run.given_up_on_failure(_GPU_SWEEP):
            program = sweeper.batch.program
            kernel = _GPU_SWEEP, loop_form(sweeper.entries, sweeper.form.dtype.name, 1), program.draws.forms
            first_run.check_once(kernel, lambda: _check_on(card, sweeper, counts, width))
            shorter = lengths._replace(cycles=lengths.cycles * lanes // width)
            return _in_blocks(card, sweeper, substream, counts, shorter, width, width)
    return _in_blocks(cpus(), sweeper, substream, counts, lengths, lanes, LANES)


def _gpu_lanes(sweeper: Sweeper, lengths: Lengths, lanes: int) -> int:
    """The `lanes`, doubled for as long as each still counts more cycles than it warms up for, and the tape fits."""
    most = min(_MOST_GPU_LANES, _MOST_PAGE_NUMBERS // (sweeper.block_steps * len(sweeper.entries.nodes)))
    most = min(most, lanes * lengths.cycles // max(lengths.warmup, _LEAST_GPU_CYCLES))
    while 2 * lanes <= most:
        lanes *= 2
    return lanes


def _in_blocks(
    devices: Devices, sweeper: Sweeper, substream: int, counts: np.ndarray, lengths: Lengths, lanes: int, width: int
) -> dict[str, np.ndarray] | None:
    by_first: dict[int, Slopes | None] = {}

    def work(first: int, device: Device | Card, check: Callable[[], None]) -> None:
        run = SlopeRun(sweeper, substream, first, device, check, width)
        by_first[first] = run.sweep(counts, np.zeros(len(sweeper.reals)), lengths)

    devices.run(work, range(0, lanes, width))
    blocks = [block.slopes for _, block in sorted(by_first.items()) if block is not None]
    return {measure: np.hstack([slopes[measure] for slopes in blocks]) for measure in blocks[0]} if blocks else None


def _check_on(card: Devices, sweeper: Sweeper, counts: np.ndarray, width: int) -> None:
    """Raise unless the first replications of a short sweep agree with the CPU's."""
    lengths = Lengths(warmup=1, cycles=1)
    on_card = _in_blocks(card, sweeper, 0, counts, lengths, width, width) or {}
    expected = _in_blocks(cpus(), sweeper, 0, counts, lengths, min(width, 2 * LANES), LANES) or {}
    for name, on_cpu in expected.items():
        size = abs(on_cpu).max(initial=0) * (_TIE_ALLOWANCE if name == "cycle_time" else _BLOCK_ALLOWANCE)
        same_lanes = on_card[name][:, : on_cpu.shape[1]]
        first_run.require_agreement([(f"slopes of {name}", same_lanes, on_cpu, size / first_run.RTOL)])

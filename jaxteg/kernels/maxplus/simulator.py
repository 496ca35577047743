"""The max-plus recursion as a `Simulator`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from jaxteg.analysis.event_graphs.circuits import Circuits
from jaxteg.analysis.event_graphs.growth import bridges
from jaxteg.analysis.event_graphs.obstacles import has_chance
from jaxteg.analysis.event_graphs.working_time import averaged
from jaxteg.analysis.recursion.derivation import Derivation, Derived, Recursion, Refusal
from jaxteg.analysis.theory import Theory, theory_of
from jaxteg.kernels.interface import Run, RunOptions, Setup, Simulator, Snapshot, Totals
from jaxteg.kernels.maxplus.batch import Batch
from jaxteg.kernels.maxplus.execution.history import FiringHistory
from jaxteg.kernels.maxplus.execution.job import Job
from jaxteg.kernels.maxplus.execution.placement import placement_cautions, run_job, run_on_cpu
from jaxteg.kernels.maxplus.execution.schedule import Wishes, parse_schedule
from jaxteg.kernels.maxplus.finite import Blocks, finite_totals
from jaxteg.kernels.maxplus.measures import RecursionMeasures
from jaxteg.kernels.maxplus.program import Program
from jaxteg.kernels.maxplus.readings import Readings
from jaxteg.kernels.random.streams import seed_key
from jaxteg.kernels.split import SplitRun
from jaxteg.model import limits
from jaxteg.model.errors import InputError
from jaxteg.model.instants import shortest_of
from jaxteg.model.measures import OF_OUTPUT
from jaxteg.model.moments import moments
from jaxteg.model.rounding import TINY
from jaxteg.model.space.designs import Designs, describe, spread_rows
from jaxteg.stats.intervals import Moments
from jaxteg.stats.memory import Memory, compare_with_copy
from jaxteg.stats.quantiles import POINTS

_BLOCK = 255  # firings per call of a finite run; with the one in progress they fill a ring exactly
_CONTROLS = 12  # each costs a degree of freedom
_REPLICATIONS_PER_CONTROL = 5
_RECORDED_NUMBERS = 300  # per node in a finite run: a block of its firings, and their sums
# A queue counts as growing if its consumer falls behind by these standard deviations, plus two rounds of all tokens,
# plus these spare delays.
_GROWTH_DEVIATIONS, _SPARE_DELAYS = 3, 10
_GROWTH_REPLICATIONS, _GROWTH_CYCLES = 8, 1024  # the least for that test
_CONVERTING_COST = 4  # how much conversions slow a run: see one calendar against two in `scripts.benchmarks.lines`
_LATE_PERIODS = 3  # so that starts also spread evenly over the period of a design with 1.5 times the throughput
_SIZED_DESIGNS = 64  # sampled to estimate a batch's memory

# Questions about one model often follow each other, and these take milliseconds to make.
_derivation, _program = lru_cache(8)(Derivation), lru_cache(64)(Program)


class MaxPlusSimulator(Simulator):
    """Runs the recursion. Designs that it refuses go to the simulator that `fallback` makes, within the same batch."""

    name, speed, budget = "maxplus", 3e8, 1e12
    is_recursion, cheap_replications = True, 32

    def __init__(self, setup: Setup, fallback: Callable[[Setup], Simulator], one_of_many: bool = False) -> None:
        parse_schedule(setup.schedule)
        self.setup, self._fallback, self._one_of_many, model = setup, fallback, one_of_many, setup.model
        self.is_finite = setup.until is not None or model.runs_out
        self.measured = RecursionMeasures(model, setup.measures, self.is_finite)
        self.derivation = _derivation(model, frozenset(self.measured.stays), tuple(self.measured.starts))
        self.circuits = Circuits(model, self.is_finite)
        self.converts = self.derivation.converts
        self.is_random = has_chance(model) or self.converts
        self.speed = self.speed / _CONVERTING_COST if self.converts else self.speed

    @property
    def theory(self) -> Theory:
        """Without conversions, a run is that of the net in working time, in which nothing repeats with the calendar."""
        return self.setup.theory if self.converts else theory_of(averaged(self.setup.model).model)

    @cached_property
    def latest_start(self) -> int:
        """The most cycles by which a replication starts late: `_LATE_PERIODS` at the most that the stations can make.

        It follows from the model alone, so that a design has the same result in any batch.
        """
        model = self.setup.model
        designs = model.space.from_points(model.space.corners)
        designs = designs[model.is_valid(designs)]
        paces = self.circuits.station_paces(designs).max(1, initial=0)
        paces = np.where(paces > 0, paces, shortest_of(self.derivation.net.means(designs)))
        cycles = (self.setup.theory.clock_periods(designs) / paces).max(initial=1)
        return int(min(np.ceil(_LATE_PERIODS * cycles), limits.CYCLES // 4))

    @cached_property
    def fallback(self) -> Simulator:
        return self._fallback(self.setup)

    def _program(self, recursion: Recursion) -> Program:
        watched = self.measured.watched(recursion.net, recursion.forks)
        return _program(recursion, tuple(watched), tuple(self.measured.recorded), self._one_of_many)

    def _batch(self, derived: Derived, recorded: int = 0) -> Batch:
        return Batch.of(self._program(derived.recursion), derived, recorded)

    def screen(self, designs: Designs) -> np.ndarray:
        graph, model, dead = self.derivation.net, self.setup.model, self.circuits.dead(designs)
        paced = [n for n in graph.timed if graph.holds_up_output[n]]
        idle = ~dead & ~(graph.means(designs)[:, paced] > 0).any(1)
        if idle.any() and not model.runs_out:
            at = f" at {describe(designs[int(idle.argmax())])}" if paced else ""
            raise InputError(
                f'every delay that leads to the output "{model.output}" is zero{at}, so it fires without '
                "time passing. Give one of them a delay, or choose another `output`.",
                model.transitions[model.output].where,
            )
        return dead

    def deadlock(self, design: Designs) -> str:
        return self.circuits.deadlock(design)

    def refusals(self, designs: Designs) -> list[Refusal]:
        return self.derivation.refusals(designs)

    def start(self, designs: Designs, options: RunOptions) -> Run:
        groups = list(self.derivation.derive(designs))
        parts: list[tuple[np.ndarray, Run]] = [
            (group.rows, MaxPlusRun(self, self._batch(group), options))
            for group in groups
            if isinstance(group, Derived)
        ]
        if refused := [group.rows for group in groups if isinstance(group, Refusal)]:
            rows = np.sort(np.concatenate(refused))
            parts.append((rows, self.fallback.start(designs[rows], options)))
        return parts[0][1] if self.derivation.is_plain else SplitRun(parts)

    def finish(self, designs: Designs, options: RunOptions, cycles: int | None) -> Totals:
        """The totals of a whole finite run. This kernel makes those only for a net whose derivation `is_plain`."""
        (derived,) = self.derivation.derive(designs)
        assert isinstance(derived, Derived)

        def recording() -> Blocks:
            run = MaxPlusRun(self, self._batch(derived, _BLOCK), replace(options, precise=True))
            while run.position < limits.CYCLES:
                run.read([_BLOCK])
                assert run.history is not None
                times = run.history.latest(_BLOCK) * run.batch.unit[:, None, None, None]
                yield np.arange(run.position - _BLOCK, run.position)[:, None], times

        setup = replace(self.setup, until=options.until or self.setup.until)
        return finite_totals(setup, derived.recursion.graph, designs, recording, options.replications, cycles)

    def floors(self, designs: Designs) -> np.ndarray:
        return self.circuits.floors(designs)

    def exact(self, designs: Designs, estimates: np.ndarray) -> np.ndarray:
        return self.circuits.exact(designs, estimates)

    def numbers_per_design(self, designs: Designs, segments: int, keep: bool) -> int:
        spread, most = designs[spread_rows(len(designs), _SIZED_DESIGNS)], 0
        for group in self.derivation.derive(spread):
            if isinstance(group, Refusal):
                most = max(most, self.fallback.numbers_per_design(spread[group.rows], segments, keep))
                continue
            program = self._program(group.recursion)
            graph, tops = program.graph, 2 * POINTS * sum(m.kind == "percentile" for m in self.measured.measures)
            per_segment = len(program.watched) + len(program.pairs) + 2 * len(self.setup.measures) + tops
            history = int(graph.lags(group.designs).max(0).sum()) + len(graph.nodes) if keep else 0
            recorded = _RECORDED_NUMBERS * len(graph.nodes) if self.is_finite else 0
            most = max(most, (segments + 2) * per_segment + 2 * history + recorded)
        return most

    def gpu_lanes(self) -> int:
        return self.setup.hardware.gpu_lanes

    def cautions(self) -> list[str]:
        return placement_cautions(self.setup)


@dataclass
class MaxPlusRun:
    """A `Run` of designs that share one recursion."""

    simulator: MaxPlusSimulator
    batch: Batch
    options: RunOptions
    position: int = 0
    history: FiringHistory | None = None

    def __getitem__(self, rows: np.ndarray) -> MaxPlusRun:
        return replace(self, batch=self.batch[rows], history=self.history and self.history[rows])

    def saved(self) -> Snapshot:
        """The run's position and history, and its batch, since fewer designs may get a smaller recursion."""
        return self.position, self.history, self.batch

    def restore(self, saved: Snapshot) -> None:
        self.position, self.history, self.batch = saved

    def read(
        self, segments: Sequence[int], shadowed: int | None = None, keep: bool = True, may_reduce: bool = False
    ) -> Readings:
        """Advance through the segments, and return the kernel's raw readings in place of totals."""
        options, measured, lead = self.options, self.simulator.measured, self._lead
        if lead and self.history is None:
            self._start_late(lead)
        job = replace(
            self._job(lead + self.position, segments),
            keep=keep,
            shadowed=shadowed,
            reads_spans=options.spacing,
            sums_work=options.controls or measured.needs_work,
            may_reduce=may_reduce and not self._reads_real_time,
            asked=measured.asked(self.batch),
        )
        outcome = run_job(job, self._wishes, self.simulator.setup.hardware)
        self.position, self.history = self.position + sum(segments), outcome.end
        return replace(outcome.readings, is_in_real_time=self._reads_real_time)

    def _job(self, position: int, segments: Sequence[int]) -> Job:
        setup, transitions = self.simulator.setup, len(self.simulator.setup.model.transitions)
        key, steady = seed_key(setup.seed, self.options.substream), not self.simulator.is_finite
        job = Job(self.batch, key, self.options.replications, position, segments, self.history, steady=steady)
        return replace(job, report=lambda cycles: setup.meter.add(cycles * transitions))

    @property
    def _wishes(self) -> Wishes:
        return Wishes(self.options.expected_cycles, self.options.precise, self.simulator.setup.schedule)

    @property
    def _reads_real_time(self) -> bool:
        """For the long run, working time is better: it has the same pace, and no segment gains or loses a night."""
        return bool(self.simulator.setup.model.calendars) and not self.options.whole_periods

    @property
    def _lead(self) -> int:
        """The cycles that pass before the run's first."""
        return self.simulator.latest_start if self.simulator.converts and self.options.whole_periods else 0

    def _start_late(self, lead: int) -> None:
        """Let each replication begin at a cycle of its own, so that at any later one they are at all times of day.

        A segment ends at a cycle, and not with a period. In step, all replications would gain or lose the same night.
        The triangle's smooth shape evens the phases out, whatever the cycles in a period are exactly.
        """
        rng = np.random.default_rng([self.simulator.setup.seed, self.options.substream])
        job = replace(self._job(0, [lead]), late_starts=rng.triangular(0, lead / 2, lead, self.options.replications))
        kernel = parse_schedule(self.simulator.setup.schedule)[0]
        self.history = run_on_cpu(job, self._wishes._replace(schedule=kernel or "auto")).end

    def advance(self, segments: Sequence[int], shadowed: int | None = None, keep: bool = True) -> Totals:
        return self._totals(self.read(segments, shadowed, keep), shadowed)

    def advance_reduced(self, segments: Sequence[int]) -> Totals:
        setup = self.simulator.setup
        needs_more = set(setup.measures) - set(OF_OUTPUT) or setup.compounds or bridges(self.batch.program.net)
        readings = self.read(segments, keep=False, may_reduce=not (needs_more or self.options.controls))
        totals, count = self._totals(readings, None), self.options.replications
        if readings.deviations is not None:
            time, cycles = (side[:, -1, 0] for side in totals.ratios["cycle_time"])
            per_error = self.batch.unit / (cycles * np.sqrt(count * max(count - 1, 1)))  # as in `Sample.of_ratio`
            squares, cubes = readings.deviations[:, -1].T
            totals.moments = Moments(time / cycles, squares * per_error**2, cubes * per_error**3, count, count - 1)
        return totals

    def _totals(self, readings: Readings, shadowed: int | None) -> Totals:
        measured = self.simulator.measured
        shape, totals = readings.clocks[:, 1:, 0].shape, Totals({}, growing=self._growing(readings))
        for measure in measured.measures:
            top, bottom = measured.ratio(measure, readings)
            totals.ratios[str(measure)] = np.broadcast_to(top, shape), np.broadcast_to(bottom, shape)
        totals.blank_growing(self.simulator.setup)
        if shadowed is not None:
            totals.memory = self._memory(readings, totals.growing, shadowed)
        if self.options.controls:
            totals.controls = self._controls(readings)
        return totals

    def _growing(self, readings: Readings) -> dict[str, np.ndarray]:
        """For each unbounded place, the designs in which it grows: by proof, or as its consumer falls far behind."""
        batch, net = self.batch, self.batch.program.net
        arcs = [net.arcs[a] for a in bridges(net)]
        if not arcs:
            return {}
        seen = {arc.name: np.zeros(len(batch), bool) for arc in arcs}
        is_long = self.options.replications >= _GROWTH_REPLICATIONS and self.position >= _GROWTH_CYCLES
        if is_long and self.simulator.is_random:
            elapsed = readings.clocks[:, -1] - readings.clocks[:, 0]
            longest = net.means(batch.designs).max(1) / batch.unit
            least = (2 * batch.lags.sum(1) + _SPARE_DELAYS) * batch.program.stride * longest
            least += self.simulator.theory.clock_periods(batch.designs) / batch.unit if self.simulator.converts else 0
            for arc in arcs:
                behind = elapsed[:, readings.column(arc.target)] - elapsed[:, readings.column(arc.source)]
                seen[arc.name] = behind.mean(1) > _GROWTH_DEVIATIONS * behind.std(1) + least
        return self.simulator.theory.overloaded(batch.designs, seen)

    def _memory(self, readings: Readings, growing: dict[str, np.ndarray], segment: int) -> Memory:
        """How far the run differs from its shadow, a copy restarted on the same draws.

        The state that is compared is each clock's lead over another, and the `Task.spans`, all in cycle times.
        """
        graph, net, watched = self.batch.program.graph, self.batch.program.net, self.batch.program.watched
        labels, crossing = graph.components[list(watched)].tolist(), [net.arcs[a] for a in bridges(net)]
        ahead = [*range(len(watched)), *(readings.column(arc.target) for arc in crossing)]
        behind = [*map(labels.index, labels), *(readings.column(arc.source) for arc in crossing)]
        counted = np.ones((len(self.batch), len(ahead)))
        for column, arc in enumerate(crossing, len(watched)):
            counted[:, column] = ~growing[arc.name]
        pace = np.maximum((readings.output_elapsed() / readings.cycles.clip(min=1))[:, segment].mean(1), TINY)
        times = readings.clocks[:, segment], readings.clocks[:, segment + 1], readings.shadow_clocks
        leads = [(clocks[:, ahead] - clocks[:, behind]) * counted[..., None] for clocks in times]
        states = (np.hstack(parts) / pace[:, None, None] for parts in zip(leads, readings.spans, strict=True))
        return compare_with_copy(*(state.astype(np.float32) for state in states))

    def _controls(self, readings: Readings) -> np.ndarray:
        """Control variates: the first design's longest random delays, summed less their means, and standardised."""
        program, design, first = self.batch.program, self.batch.designs[0], slice(1)
        random = [
            (nodes, moments(standard, design))
            for nodes, standard in zip(program.drawn, program.standards, strict=True)
            if standard.terms and standard.is_independent
        ]
        random.sort(key=lambda delay: -len(delay[0]) * moments(program.graph.nodes[delay[0][0]].delay, design).mean)
        controls = [np.empty((0, *readings.clocks[0, 1:, 0].shape))]
        for nodes, standard in random[: min(_CONTROLS, self.options.replications // _REPLICATIONS_PER_CONTROL)]:
            per_node = [readings.drawn(node, first) for node in nodes]
            counts, work = (np.sum(column, 0) for column in zip(*per_node, strict=True))
            if spread := np.sqrt(standard.variance * counts.mean(2).sum()):
                controls.append((work - standard.mean * counts) / spread)
        return np.concatenate(controls)

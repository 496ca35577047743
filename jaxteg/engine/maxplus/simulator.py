"""Turns the kernels' clocks into measures."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxteg.analysis.bounds import cycle_time_floors, exact_cycle_times
from jaxteg.analysis.event_graph import columns, event_graph
from jaxteg.analysis.growth import bridge_loads, bridges
from jaxteg.analysis.liveness import describe_deadlock, firing_orders
from jaxteg.analysis.parts import part_flow
from jaxteg.engine.interface import Ratio, RunOptions, Setup, Totals
from jaxteg.engine.maxplus.batch import Batch, Program
from jaxteg.engine.maxplus.executor import Job, Readings
from jaxteg.engine.maxplus.finite import Blocks, finite_totals
from jaxteg.engine.maxplus.history import History
from jaxteg.engine.maxplus.kernels import SlowPlanError
from jaxteg.engine.maxplus.schedule import choose_schedule, parse_schedule
from jaxteg.engine.random.streams import seed_key
from jaxteg.model import limits
from jaxteg.model.errors import InputError
from jaxteg.model.expressions.tree import ONE, evaluate
from jaxteg.model.measures import OF_PARTS, OF_PLACE, OF_TRANSITION, Measure
from jaxteg.model.moments import moments, repair_share
from jaxteg.model.space.designs import Designs, describe
from jaxteg.stats.memory import Memory, compare_with_copy

_BLOCK = 255  # firings per call of a finite run; with the one in progress they fill a ring exactly
_OF_WORK = ("utilization", "down")
_CONTROLS = 12  # each costs a degree of freedom


class MaxPlusSimulator:
    name, speed, uses_devices = "maxplus", 3e8, True

    def __init__(self, setup: Setup, one_of_many: bool = False) -> None:
        parse_schedule(setup.schedule)
        self.setup, model = setup, setup.model
        self.is_finite = setup.until is not None or model.runs_out
        self.is_random = model.is_random
        self.measures = [Measure.named(name) for name in setup.measures]
        self.flow = part_flow(model)
        places = {name for measure in self.measures for name in self.places_behind(measure)}
        starts = [m.subject for m in self.measures if m.kind in _OF_WORK and self.is_finite]
        self.net = event_graph(model)
        graph = event_graph(model, places, starts).folded()
        watched = [graph.ends[m.subject] for m in self.measures if m.subject and m.kind in OF_TRANSITION]
        watched += [departure for departure, _ in graph.stays.values()]
        self.program = Program(
            graph, [*watched, *(range(len(graph.nodes)) if bridges(graph) else graph.timed)], one_of_many
        )

    def places_behind(self, measure: Measure) -> list[str]:
        names = self.setup.model.places_behind(str(measure))
        return [name for name in names if measure.kind in OF_PLACE or name in self.flow.places]

    def screen(self, designs: Designs) -> np.ndarray:
        graph, model = self.net, self.setup.model
        dead = ~firing_orders(graph, graph.lags(designs)).live
        paced = [n for n in graph.timed if self._upstream[n]]
        idle = ~dead & ~(graph.means(designs)[:, paced] > 0).any(1)
        if idle.any() and not model.runs_out:
            at = f" at {describe(designs[int(idle.argmax())])}" if paced else ""
            raise InputError(
                f'every delay that leads to the output "{model.output}" is zero{at}, so it fires without '
                "time passing. Give one of them a delay, or choose another `output`.",
                model.transitions[model.output].where,
            )
        return dead

    @cached_property
    def _upstream(self) -> np.ndarray:
        return self.net.upstream(self.net.output)

    def deadlock(self, design: Designs) -> str:
        return describe_deadlock(self.net, self.net.lags(design)[0])

    def start(self, designs: Designs, options: RunOptions) -> MaxPlusRun:
        return MaxPlusRun(self, Batch.of(self.program, designs), options)

    def finish(self, designs: Designs, options: RunOptions, cycles: int | None) -> Totals:
        def recording() -> Blocks:
            run = MaxPlusRun(self, Batch.of(self.program, designs, _BLOCK), replace(options, precise=True))
            while run.position < limits.CYCLES:
                run.read([_BLOCK])
                assert run.history is not None
                times = run.history.latest(_BLOCK) * run.batch.unit[:, None, None, None]
                yield np.arange(run.position - _BLOCK, run.position)[:, None], times

        return finite_totals(self.setup, self.program.graph, designs, recording, options.replications, cycles)

    def floors(self, designs: Designs) -> np.ndarray:
        return np.zeros(len(designs)) if self.is_finite else cycle_time_floors(self.net, designs)

    def exact(self, designs: Designs, estimates: np.ndarray) -> np.ndarray:
        return exact_cycle_times(self.net, designs, estimates)

    def numbers_per_design(self, designs: Designs, segments: int, keep: bool) -> int:
        graph = self.program.graph
        readings = (segments + 2) * (len(self.program.watched) + len(graph.stays) + 2 * len(self.measures))
        history = int(graph.lags(designs[:: max(len(designs) // 64, 1)]).max(0).sum()) + len(graph.nodes)
        return readings + 2 * history * keep + 300 * len(graph.nodes) * self.is_finite


@dataclass
class MaxPlusRun:
    simulator: MaxPlusSimulator
    batch: Batch
    options: RunOptions
    position: int = 0
    history: History | None = None

    def __getitem__(self, rows: np.ndarray) -> MaxPlusRun:
        return replace(self, batch=self.batch[rows], history=self.history and self.history[rows])

    def saved(self) -> Any:
        return self.position, self.history

    def restore(self, saved: Any) -> None:
        self.position, self.history = saved

    def read(self, segments: Sequence[int], shadowed: int | None = None, keep: bool = True) -> Readings:
        setup, options = self.simulator.setup, self.options
        transitions = len(setup.model.transitions)
        job = Job(
            self.batch,
            choose_schedule(
                self.batch,
                options.replications,
                options.expected_cycles,
                options.precise,
                setup.hardware,
                setup.schedule,
            ),
            seed_key(setup.seed, options.fresh),
            options.replications,
            self.position,
            segments,
            self.history,
            keep,
            shadowed,
            reads_spans=options.spacing,
            sums_work=options.controls or any(m.kind in (*_OF_WORK, *OF_PARTS) for m in self.simulator.measures),
            steady=not self.simulator.is_finite,
            report=lambda cycles: setup.meter.add(cycles * transitions),
        )
        try:
            job.run(setup.hardware)
        except SlowPlanError:
            return self.read(segments, shadowed, keep)
        self.position, self.history = self.position + sum(segments), job.end
        return job.readings

    def advance(self, segments: Sequence[int], shadowed: int | None = None, keep: bool = True) -> Totals:
        readings = self.read(segments, shadowed, keep)
        cycles = np.array(segments, float)[None, :, None]
        totals = Totals({}, growing=self._growing(readings))
        for measure in self.simulator.measures:
            top, bottom = self._ratio(measure, readings, cycles)
            for place in totals.growing.keys() & self.simulator.places_behind(measure):
                top = np.where(totals.growing[place][:, None, None], np.nan, top)
            top, bottom = np.broadcast_arrays(top, bottom, readings.clocks[:, 1:, 0])[:2]
            totals.ratios[str(measure)] = top, bottom
        if shadowed is not None:
            totals.memory = self._memory(readings, totals.growing, shadowed, segments[shadowed])
        if self.options.controls:
            totals.controls = self._controls(readings, cycles)
        return totals

    def _elapsed(self, readings: Readings, node: int) -> np.ndarray:
        return np.diff(readings.clocks[:, :, self.batch.program.watched.index(node)], axis=1)

    def _ratio(self, measure: Measure, readings: Readings, cycles: np.ndarray) -> Ratio:
        model, batch, graph = self.simulator.setup.model, self.batch, self.batch.program.graph
        unit = batch.unit[:, None, None]
        if measure.kind in (*OF_PARTS, "waited"):
            return self._of_parts(measure, readings, cycles)
        if measure.kind in OF_PLACE:
            if measure.subject not in graph.stays:  # nothing ever leaves
                place = model.places[measure.subject]
                fixed = measure.kind == "tokens" and not place.sources
                return np.reshape(
                    evaluate(place.tokens, batch.designs.columns) if fixed else np.nan, (-1, 1, 1)
                ) * cycles, cycles
            stayed = readings.stays[:, :, list(graph.stays).index(measure.subject)]
            if measure.kind == "wait":
                return stayed * unit, cycles
            return stayed, self._elapsed(readings, graph.stays[measure.subject][0])  # Little's law
        transition = model.transitions[measure.subject or model.output]
        node = graph.ends[transition.name]
        elapsed = self._elapsed(readings, node)
        if measure.kind not in _OF_WORK:
            return (elapsed * unit, cycles) if measure.kind == "cycle_time" else (cycles, elapsed * unit)
        if transition.delay.is_zero:
            return 0 * cycles, cycles
        share = repair_share(transition.delay, batch.designs.columns) if measure.kind == "down" else 1
        busy = self._busy(transition.name, readings, cycles) * np.reshape(share, (-1, 1, 1))
        return busy, elapsed * columns([transition.servers or ONE], batch.designs)[:, :, None]

    def _busy(self, transition: str, readings: Readings, cycles: np.ndarray) -> np.ndarray:
        """The sum of its delays."""
        batch, node = self.batch, self.batch.program.graph.ends[transition]
        busy = batch.shift[:, node, None, None] * cycles
        if node in batch.program.draw_rows:
            work = np.stack([readings.work[shape][:, batch.program.draw_rows[node]] for shape in batch.shapes.tolist()])
            busy = busy + batch.scale[:, node, None, None] * work
        return busy

    def _of_parts(self, measure: Measure, readings: Readings, cycles: np.ndarray) -> Ratio:
        """In each cycle one part passes every place and transition, so the times that it takes there add up."""
        simulator, graph, unit = self.simulator, self.batch.program.graph, self.batch.unit[:, None, None]
        places = set(simulator.places_behind(measure))
        spent = readings.stays[:, :, [name in places for name in graph.stays]].sum(2)
        if measure.kind == "waited":
            return spent * unit, cycles * len(places)
        timed = (name for name in simulator.flow.carriers if not simulator.setup.model.transitions[name].delay.is_zero)
        spent = spent + sum(self._busy(name, readings, cycles) for name in timed)
        return (spent * unit, cycles) if measure.kind == "lead_time" else (spent, self._elapsed(readings, graph.output))

    def _growing(self, readings: Readings) -> dict[str, np.ndarray]:
        """By proof, or because the consumer falls behind in every replication, far beyond chance."""
        graph, watched = self.batch.program.graph, self.batch.program.watched
        arcs = [graph.arcs[a] for a in bridges(graph)]
        if not arcs:
            return {}
        growing = bridge_loads(graph, graph.means(self.batch.designs), self.batch.lags).growing
        elapsed = readings.clocks[:, -1] - readings.clocks[:, 0]
        if self.options.replications >= 8 and self.simulator.is_random and self.position >= 1024:
            for column, arc in enumerate(arcs):
                behind = elapsed[:, watched.index(arc.target)] - elapsed[:, watched.index(arc.source)]
                growing[:, column] |= behind.mean(1) > 3 * behind.std(1) + 2 * self.batch.lags.sum(1) + 10
        return {arc.name: growing[:, column] for column, arc in enumerate(arcs)}

    def _memory(self, readings: Readings, growing: dict[str, np.ndarray], segment: int, cycles: int) -> Memory:
        """The state is how far each watched clock is ahead of another that it is tied to, in cycles."""
        graph, watched = self.batch.program.graph, self.batch.program.watched
        labels, crossing = graph.components[list(watched)].tolist(), [graph.arcs[a] for a in bridges(graph)]
        ahead = [*range(len(watched)), *(watched.index(arc.target) for arc in crossing)]
        behind = [*map(labels.index, labels), *(watched.index(arc.source) for arc in crossing)]
        counted = np.ones((len(self.batch), len(ahead)))
        for column, arc in enumerate(crossing, len(watched)):
            counted[:, column] = ~growing[arc.name]
        pace = np.maximum(self._elapsed(readings, graph.output)[:, segment].mean(1) / cycles, 1e-150)
        states = readings.clocks[:, segment], readings.clocks[:, segment + 1], readings.shadow_clocks
        leads = [(clocks[:, ahead] - clocks[:, behind]) * counted[..., None] for clocks in states]
        return compare_with_copy(
            *(np.hstack(own) / pace[:, None, None] for own in zip(leads, readings.spans, strict=True))
        )

    def _controls(self, readings: Readings, cycles: np.ndarray) -> np.ndarray:
        """By how much the first design's longest random delays exceeded their known means."""
        program, design = self.batch.program, self.batch.designs[0]
        means = program.graph.means(self.batch.designs[:1])[0]
        nodes = [n for n in program.graph.random if program.graph.nodes[n].delay.is_independent]
        work = readings.work[int(self.batch.shapes[0])]
        controls = [np.empty((0, *work[:, :1].sum(1).shape))]
        for node in sorted(nodes, key=lambda n: -means[n])[: min(_CONTROLS, self.options.replications // 5)]:
            standard = moments(program.graph.nodes[node].delay.standard, design)
            if standard.variance > 0:
                excess = work[:, program.draw_rows[node]] - standard.mean * cycles[0]
                controls.append(excess[None] / np.sqrt(standard.variance * cycles.sum()))
        return np.concatenate(controls)

"""Pictures of one design, for which a little more is simulated."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxteg.analysis.event_graphs.obstacles import structural_obstacle
from jaxteg.kernels.choice import make_simulator
from jaxteg.kernels.interface import RunOptions
from jaxteg.model.measures import measure_key
from jaxteg.model.model import Model
from jaxteg.model.space.batch import model_and_design, model_and_designs
from jaxteg.report.pages.allowance import REPLICATIONS, Allowance, fits
from jaxteg.report.pages.durations import Durations, durations_of
from jaxteg.report.pages.line_view import LineView, plot_purchases, purchases_blocks
from jaxteg.report.pages.page import Section, TooCostlyError
from jaxteg.report.pages.period_view import PeriodView
from jaxteg.report.pages.replay import Run, most_drawn_events, replay_section
from jaxteg.report.pictures.canvas import NothingToDrawError
from jaxteg.report.pictures.curves import warm_up
from jaxteg.report.pictures.gantt import gantt_chart
from jaxteg.report.pictures.net import net_picture
from jaxteg.report.text.quantities import scale_of
from jaxteg.report.text.stations import RankedPurchases
from jaxteg.stats.intervals import Estimate, Sample
from jaxteg.studies.estimation.estimator import Effort
from jaxteg.studies.sample_path.log import event_log
from jaxteg.studies.sample_path.timeline import OF_BLOCKING, Timeline
from jaxteg.studies.sensitivity.increments import BaseRun, CycleCounts
from jaxteg.studies.sensitivity.purchases import LinePurchases
from jaxteg.studies.sensitivity.study import Wanted, sensitivity
from jaxteg.studies.simulate.batches import Running, run_simulation
from jaxteg.studies.simulate.result import Simulation
from jaxteg.studies.simulate.simulation import simulate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CRITICAL_SHARE = "Colour: the share of cycles on the critical path"
NET_KEY = "A box is an activity, grey if it takes no time. An oval is a place, with its tokens at the start."

_SEGMENTS = 48  # in the picture of the warm-up
_HEAT_CYCLES, _HEAT_REPLICATIONS = 500, 64  # of the run that colours a net
_LOGGED_CYCLES = 600
_LARGEST = 150  # transitions in a net for which further runs are made
_CYCLES, _PURCHASE_CYCLES = 4000, 16_000  # in a replication: for a distribution, and for a purchase
_LEAST_CYCLES, _LEAST_REPLICATIONS, _SETTLING_REPLICATIONS, _FINITE_REPLICATIONS = 1000, 4, 16, 32
_PURCHASE_RUNS = 6  # their share of the allowance

Settling = tuple[np.ndarray, Estimate, int, float, str]  # the arguments of `curves.warm_up`


@dataclass(frozen=True)
class Focus:
    """The design that a report looks at closely, with its estimates. The runs that its pictures need are cached."""

    whole: Model  # with all its alternatives
    design: Mapping[str, Any]
    seed: int
    until: float | None
    allowance: Allowance
    measures: Mapping[str, Estimate]
    verdicts: Mapping[str, str] = field(default_factory=dict)  # by the key of a measure, if it was judged

    @cached_property
    def structure(self) -> tuple[Model, dict[str, Any]]:
        """The one structure that the design chooses, and the values of that structure's variables."""
        if self.whole.inventory:
            raise NothingToDrawError("an inventory has no net.")
        structure, designs = model_and_design(self.whole, self.design)
        return structure, {name: designs[0][name] for name in structure.variables}

    @property
    def small_structure(self) -> tuple[Model, dict[str, Any]]:
        """The structure and its values, unless the net is so large that further runs would take too long."""
        if len(self.structure[0].transitions) > _LARGEST:
            raise NothingToDrawError(f"this picture needs a net of up to {_LARGEST} transitions.")
        return self.structure

    @property
    def warmup(self) -> int:
        return self.allowance.warmup

    @property
    def is_finite(self) -> bool:
        return self.until is not None or self.whole.runs_out

    @cached_property
    def line(self) -> LineView:
        return LineView(*self.structure, self.measures)

    @cached_property
    def periods(self) -> PeriodView:
        model, design = (self.whole, self.design) if self.whole.inventory else self.structure
        return PeriodView(model, design, self.measures, self.verdicts)

    def _measured(self, measures: Sequence[str]) -> Simulation:
        model, designs = model_and_designs(*self.small_structure)
        least = CycleCounts(self.warmup, max(self.warmup // 2, _LEAST_CYCLES), _LEAST_REPLICATIONS)
        warmup, cycles, replications = length = self.allowance.shortened(model, least, max(_CYCLES, self.warmup))
        effort = Effort(None, warmup, _FINITE_REPLICATIONS) if self.is_finite else Effort(cycles, warmup, replications)
        engine = "event" if self.allowance.covers(model, length) else "auto"
        simulator = make_simulator(model, measures, seed=self.seed, until=self.until, engine=engine)
        return run_simulation(simulator, designs, effort)

    @cached_property
    def durations(self) -> list[Durations]:
        model, design = self.structure
        return [Durations(model, design, measure, self._measured, self.measures) for measure in durations_of(model)]

    def _offers(self, engine: str) -> LinePurchases:
        whole, designs = model_and_designs(self.whole, self.design)
        if self.is_finite or not self.line.loads or whole.varied is None:
            raise NothingToDrawError("purchases are tried on a `line` that runs for ever.")
        setup = make_simulator(whole, seed=self.seed, engine=engine).setup
        base = BaseRun(setup, designs[0], CycleCounts(self.warmup, _PURCHASE_CYCLES, REPLICATIONS), Effort(), engine)
        return LinePurchases(whole, base, self.measures["throughput"].mean, self.line.loads)

    def _ranked(self, offers: LinePurchases) -> RankedPurchases:
        return RankedPurchases(self.whole, offers.gains(), self.measures["throughput"].mean)

    @cached_property
    def purchases(self) -> RankedPurchases:
        return self._ranked(self._offers("auto"))

    @cached_property
    def brief_purchases(self) -> RankedPurchases:
        """The same within the allowance, for a report."""
        seconds = _PURCHASE_RUNS * self.allowance.seconds
        least = CycleCounts(self.warmup, max(self.warmup, _LEAST_CYCLES), _LEAST_REPLICATIONS)
        is_large = self.line.loads and not self.is_finite and len(self.structure[0].transitions) > _LARGEST
        if is_large or not fits((offers := self._offers("event")).shorten_to(seconds, least), seconds):
            raise TooCostlyError("The command jaxteg sensitivity ranks what could be bought.")
        return self._ranked(offers)

    @cached_property
    def heat(self) -> tuple[dict[str, float], str]:
        """Each transition's share of the critical path, or else its utilization; and a caption that says which."""
        model, design = self.small_structure
        running = Running(self.until, self.seed, asked=Effort(_HEAT_CYCLES, self.warmup, _HEAT_REPLICATIONS))
        fixed = model.with_values(**design)
        if structural_obstacle(fixed) is None and make_simulator(fixed).is_recursion and not self.is_finite:
            by_transition = sensitivity(fixed, None, running, Wanted(token_values=False)).transitions
            return {name: figures["ipa"].mean[0] for name, figures in by_transition.items()}, CRITICAL_SHARE
        keys = {
            name: measure_key("utilization", name)
            for name, transition in model.transitions.items()
            if not transition.delay.is_zero
        }
        busy = simulate(fixed, None, running, list(keys.values()))
        counted = (name for name in keys if model.transitions[name].servers is not None)
        return {name: busy[keys[name]].mean[0] for name in counted}, "Colour: the share of time at work"

    @cached_property
    def brief_settling(self) -> Settling:
        """As `settling` within the allowance, for a report."""
        model, least = self.small_structure[0], CycleCounts(self.warmup, self.warmup, _SETTLING_REPLICATIONS)
        if not self.allowance.covers(model, length := self.allowance.shortened(model, least, self.warmup)):
            raise TooCostlyError("In Python, the result's plot_warmup() draws it.")
        return self.settling("event", length.replications)

    def settling(self, engine: str = "auto", replications: int = REPLICATIONS) -> Settling:
        """The cycle time by segment in a run of about twice the warm-up."""
        model, designs = model_and_designs(*self.small_structure)
        if self.is_finite:
            raise NothingToDrawError("a finite run has no warm-up.")
        length, final = max(2 * self.warmup // _SEGMENTS, 1), float(self.measures["cycle_time"].mean)
        simulator = make_simulator(model, seed=self.seed, engine=engine)
        run = simulator.start(designs, RunOptions(replications, 0, whole_periods=True))
        totals, scale = run.advance([length] * _SEGMENTS, keep=False), scale_of(model, 1, final)
        series = scale.of(Sample.of_ratio(*(part[0] for part in totals.ratios["cycle_time"])).estimate(0.95))
        ends = totals.ratios["cycle_time"][1][0].mean(1).cumsum()
        return ends, series, self.warmup, final / scale.size, scale.label("cycle time")

    @cached_property
    def run(self) -> Run:
        """The start of one replication, on a net that has the places which show blocking."""
        _, design = self.structure
        whole = model_and_designs(self.whole, self.design)[0].measuring(OF_BLOCKING)
        model = model_and_design(whole, {n: value for n, value in self.design.items() if n in whole.variables})[0]
        cycles = max(_LOGGED_CYCLES, 2 * self.warmup) if model.line else _LOGGED_CYCLES
        events = min(cycles * len(model.transitions), most_drawn_events(model))
        log = event_log(model, design, events=events, seed=self.seed, until=self.until)
        return Run(self.line, Timeline(log), log.iterations < events)


class DesignView:
    """A mixin with the pictures of one design, which the result chooses in `focus`.

    A picture is drawn in `pictures/`, takes its data from `Focus`, and reaches the report as a `Section` below.
    """

    def focus(self) -> Focus | None:
        """The design that the pictures of one design show. It is None if no design runs."""
        raise NotImplementedError

    @cached_property
    def _focus(self) -> Focus:
        if (focus := self.focus()) is None:
            raise NothingToDrawError("this picture needs a design that runs.")
        return focus

    def plot_line(self) -> Figure:
        """A line's stations and buffers, with the bottleneck marked."""
        return self._focus.line.plot_line()

    def plot_states(self) -> Figure:
        """How each of a line's stations spends its time."""
        return self._focus.line.plot_states()

    def plot_staff(self) -> Figure:
        """The people on duty through the day, against the work that comes for them."""
        return self._focus.periods.plot_staff()

    def plot_periods(self) -> Figure:
        """Each measure that was taken by period, against its limit."""
        return self._focus.periods.plot_periods()

    def plot_lead_time(self) -> Figure:
        """The distribution of the lead time, against its limit if it has one."""
        for lead_time in (durations for durations in self._focus.durations if durations.measure == "lead_time"):
            return lead_time.plot()
        raise NothingToDrawError("a lead time needs a `line`, or `parts`.")

    def plot_purchases(self) -> Figure:
        """What one more slot, machine or card would do for a line."""
        return plot_purchases(self._focus.purchases)

    def plot_net(self) -> Figure:
        """The net, with its bottlenecks coloured."""
        return net_picture(*self._focus.structure, *self._focus.heat)

    def plot_warmup(self) -> Figure:
        """The cycle time against the cycle, with the warm-up that was used."""
        return warm_up(*self._focus.settling())

    def plot_gantt(self) -> Figure:
        """A stretch of one replication: its start, or the first repair."""
        return gantt_chart(self._focus.run.timeline, seeks_repair=True)

    def _period_sections(self, of: str = "") -> list[Section]:
        return self._focus.periods.sections(of) if self.focus() else []

    def _compared_runs(self) -> dict[str, Focus]:
        """The designs that the replay shows, by their titles."""
        return {"": self._focus}

    def _replay_sections(self, of: str = "") -> list[Section]:
        if self.focus() is None or not any(model.line for model in self._focus.whole.structures):
            return []
        compared = self._compared_runs()
        return [replay_section(lambda: {title: one.run for title, one in compared.items()}, of * (len(compared) == 1))]

    def _plant_sections(self, of: str = "") -> list[Section]:
        """The sections on periods, the line, its replay, states, times and purchases. `of` ends each title."""
        if self.focus() is None or (focus := self._focus).whole.inventory:
            return []
        purchases = Section(
            f"What to buy next{of}",
            lambda: plot_purchases(focus.brief_purchases),
            lambda: purchases_blocks(focus.brief_purchases),
        )
        times = [durations.section(of) for durations in focus.durations]
        line = [focus.line.line_section(of), *self._replay_sections(of), focus.line.states_section(of)]
        return [*focus.periods.sections(of), *line, *times, purchases]

    def _model_sections(self, of: str = "") -> tuple[str, list[Section]]:
        """The title and the sections of the folded part on the net and its run. `of` is appended to the title."""
        net = Section("The Petri net", self.plot_net, lambda: [f"{NET_KEY} {self._focus.heat[1]}."], reflows=False)
        is_hidden = self.focus() is None or any(model.line for model in self._focus.whole.structures)
        return f"Inside the simulation{of}", [
            Section("A stretch of one run", self.plot_gantt),
            *([] if is_hidden else [net]),
            Section("The warm-up: the cycle time as the run goes on", lambda: warm_up(*self._focus.brief_settling)),
        ]

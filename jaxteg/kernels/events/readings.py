"""What the event kernel sums for each measure, and the measures from those sums."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import permutations

import numpy as np

from jaxteg.analysis.event_graphs.event_graph import columns
from jaxteg.analysis.general_nets.event_net import EventNet
from jaxteg.analysis.general_nets.part_traffic import PartTraffic
from jaxteg.kernels.events.driver import Driver
from jaxteg.kernels.events.layout import Layout, Subject, TallySpec
from jaxteg.kernels.interface import Ratio
from jaxteg.model.calendars import covered
from jaxteg.model.errors import InputError
from jaxteg.model.expressions.scope import parsed, reads
from jaxteg.model.expressions.tree import ONE, Expr
from jaxteg.model.measures import DURATIONS, OF_FORMULA, OF_OUTPUT, OF_TAKERS, Measure, quoted
from jaxteg.model.model import Model
from jaxteg.model.moments import repair_share
from jaxteg.model.part_flow import part_flow
from jaxteg.stats import quantiles

_OF_ACTIVITY = {"utilization": "working", "down": "working", "waited": "waits", "answered": "waits"}
_OF_ACTIVITY |= {"time_to": "times_to"} | dict.fromkeys(OF_OUTPUT, "finishes")


class MeasureSums:
    """The tallies of one measure, and its ratio from them.

    In a finite run a wait is that of the tokens that have left. In the long run it comes from Little's law.
    """

    def __init__(self, name: str, model: Model, net: EventNet, is_finite: bool) -> None:
        measure, self.model, self.net = Measure.named(name), model, net
        self.base, self.product = measure.base.of_all(model.products, model.transitions)
        self.kind = self.base.kind if measure.overall == measure.base else measure.overall.kind
        self.stretch = (measure.arguments[1], int(measure.arguments[2]) - 1) if measure.kind == "during" else None
        self.argument = model.expression(measure.overall.arguments[1]) if self.kind != self.base.kind else None
        if self.product and self.base.kind == "wait":  # the takers of a place know the products of its parts
            self.base = Measure(
                "waited", ", ".join(quoted(name) for name, _ in model.places[self.base.subject].targets)
            )
        subjects = (
            self.base.takers(model.transitions) if self.base.kind in OF_TAKERS else [self.base.subject or net.output]
        )
        self.activities = [a for subject in subjects for a in net.named(subject)]
        self.by_little = self.kind == "wait" and not (
            is_finite or self.stretch or self.product or _is_interrupted(model)
        )
        limit = self.argument if self.kind == "within" else None
        histogram = str((measure.base, self.stretch)) if self.kind == "percentile" else None
        first_of = tuple(self.activities) if self.base.kind == "time_to" else ()
        self.tally_specs = [
            TallySpec(*watched, self.stretch, limit, histogram, first_of) for watched in self._watched()
        ]
        if self.base.kind == "average" and not self.stretch:
            self._split_off_calendars()
        if self.base.kind == "answered":
            self._leave_unanswered(subjects)
        if self.base.kind == "makespan" and (self.stretch or not is_finite):
            raise InputError("makespan is the length of a whole run that ends. Give the model `orders`, or a trace.")
        if self.base.kind == "lead_time" and not any(part_flow(structure).exits for structure in model.structures):
            raise InputError(
                "no part ever leaves the places in `parts`, so there is no lead time. In a closed loop, leave out "
                "the place in which empty pallets wait, or add the transition at which a lap begins.",
                model.source,
            )

    def _split_off_calendars(self) -> None:
        """Tally a place's tokens times a formula of calendars in two parts, so that only a turn has it worked out."""
        formula = self.tally_specs[0].subject
        assert isinstance(formula, Expr)
        for tokens, factor in permutations(formula.args) if formula.op == "*" and len(formula.args) == 2 else ():
            is_of_calendars = reads(factor, "calendar") and not self.net.read_by(factor)
            if is_of_calendars and tokens.op == "measure" and (places := self.net.read_by(tokens)):
                level = TallySpec("tokens", places[0])
                self.tally_specs = [TallySpec("amount", factor, multiplied_by=level), level]

    def _leave_unanswered(self, takers: list[str]) -> None:
        """Count the waits that end at a transition which passes no part on, but never as within the limit."""
        if self.kind != "within":
            raise InputError("answered(…) has no mean and no percentile. Write service_level(STATION, TIME).")
        lost = {a for name in takers if name in part_flow(self.model).losses for a in self.net.named(name)}
        specs = zip(self.activities, self.tally_specs, strict=True)
        self.tally_specs = [spec._replace(limit=None) if a in lost else spec for a, spec in specs]

    def _watched(self) -> Iterator[tuple[str, Subject]]:
        """The `what` and the `subject` of each `TallySpec` that the measure needs."""
        kind, subject = self.base
        if self.product and kind in OF_OUTPUT:
            yield "exits", self.product
        elif kind in _OF_ACTIVITY and (self.stretch or kind not in OF_OUTPUT):
            yield from ((_OF_ACTIVITY[kind], (a, self.product) if self.product else a) for a in self.activities)
        elif kind in ("tokens", "wait"):
            yield "tokens" if kind == "tokens" or self.by_little else "stays", self.net.places[subject]
        elif kind in OF_FORMULA:
            yield "holds" if kind == "share" else "amount", self.model.scope.formula(parsed(subject), "places")
        elif kind not in (*OF_OUTPUT, "makespan"):
            yield "lead_times" if kind == "lead_time" else kind, self.product

    def _time(self, driver: Driver) -> np.ndarray:
        """Each lane's time so far; with a stretch, only the time within it."""
        if self.stretch is None:
            return driver.now.copy()
        layout, (name, index) = driver.wiring.layout, self.stretch
        bounds = [layout.bounds[name] + index, layout.bounds[name] + index + 1, layout.period_of(name)]
        return covered(driver.now, *driver.net.numbers[:, bounds][driver.rows].T)

    def sums(self, driver: Driver) -> Ratio:
        """The numerator and the denominator so far, for each lane."""
        progress, time = driver.state.progress, self._time(driver)
        totals = driver.state.totals[:, [driver.wiring.layout.rows[spec] for spec in self.tally_specs]]
        if self.base.kind == "makespan":  # one observation, once the run has begun
            limit = time if self.argument is None else columns([self.argument], driver.designs)[driver.rows, 0]
            has_run, is_in_time = driver.state.clock["iterations"] > 0, time <= driver.end_of_instant(limit)
            is_unknown = has_run & is_in_time & ~driver.has_ended()  # a run that was cut short has no makespan
            return np.where(is_unknown, np.nan, has_run & is_in_time if self.kind == "within" else time), 1.0 * has_run
        if self.kind in OF_OUTPUT:
            whole = totals["level"] if self.product else progress["finished"][:, self.activities]
            count = (totals["count"] if self.stretch else whole).sum(1, float)
            return (time, count) if self.kind == "cycle_time" else (count, time)
        if self.base.kind in DURATIONS and not self.by_little:
            return totals["within" if self.kind == "within" else "sum"].sum(1, float), totals["count"].sum(1, float)
        areas = _areas(totals, time[:, None])
        if self.tally_specs[0].multiplied_by:
            areas = _areas(totals[:, :1], areas[:, 1:])
        for column, a in enumerate(self.activities if self.kind == "down" else ()):
            areas[:, column] *= _repair_shares(driver, a)[driver.rows]
        area = areas.sum(1)
        if self.by_little:
            takes = [amounts.takes.get(self.net.places[self.base.subject], 0.0) for amounts in driver.wiring.numbers]
            taken = np.where(driver.net.activities["races"], progress["finished"], progress["started"])
            return area, taken @ np.array(takes, float)
        if self.kind in ("utilization", "down"):
            activities = (self.net.activities[a] for a in self.activities)
            servers = columns((a.exists * (a.servers or ONE) for a in activities), driver.designs).sum(1)
            time = time * servers.clip(min=1)[driver.rows]
        return area, time

    def distribution(self, driver: Driver) -> np.ndarray:
        """The durations in the histogram of a percentile."""
        assert self.argument is not None
        if self.base.kind == "makespan":
            levels = columns([self.argument], driver.designs)[driver.rows, 0] / 100
            lengths = np.where(driver.has_ended(), driver.now, np.nan)
            return quantiles.condensed(lengths[:, None], np.ones((len(levels), 1)), levels)
        first = driver.net.tallies["bins"][driver.wiring.layout.rows[self.tally_specs[0]]]
        bins, levels = driver.state.bins[:, first : first + quantiles.BINS], columns([self.argument], driver.designs)
        return quantiles.condensed(bins["sample"], bins["count"], levels[driver.rows, 0] / 100)


def _areas(totals: np.ndarray, time: np.ndarray) -> np.ndarray:
    return totals["sum"] + totals["level"] * (time - totals["since"])


def _is_interrupted(model: Model) -> bool:
    """Whether a part may wait twice for the same work."""
    return any(transition.handling.interrupts for transition in model.transitions.values())


class EventMeasures:
    """The `MeasureSums` of all measures by name, and the layout that has their tallies."""

    def __init__(
        self, model: Model, net: EventNet, measures: tuple[str, ...], is_finite: bool, ignores_order: bool
    ) -> None:
        self.measured = {name: MeasureSums(name, model, net, is_finite) for name in measures}
        tally_specs = [spec for sums in self.measured.values() for spec in sums.tally_specs]
        self.layout = Layout(net, tally_specs, ignores_order)

    def sums(self, driver: Driver) -> dict[str, Ratio]:
        return {name: measure_sums.sums(driver) for name, measure_sums in self.measured.items()}

    def since(self, driver: Driver, earlier: dict[str, Ratio]) -> dict[str, Ratio]:
        """Each measure's ratio since the sums `earlier`. Brings `earlier` up to date, and empties the histograms."""
        ratios = {}
        for name, (top, bottom) in self.sums(driver).items():
            measure_sums = self.measured[name]
            gained = measure_sums.distribution(driver) if measure_sums.kind == "percentile" else top - earlier[name][0]
            ratios[name], earlier[name] = (gained, bottom - earlier[name][1]), (top, bottom)
        driver.state.bins["count"] = 0
        return ratios


def _repair_shares(driver: Driver, a: int) -> np.ndarray:
    """For each design, the share of an activity's busy time that goes to repairs."""
    activity, graph, designs = driver.wiring.net.activities[a], driver.wiring.net.parts, driver.designs
    cases = graph.model.transitions[activity.name].handling.delays if graph else []
    shares = [np.broadcast_to(repair_share(d, designs.columns), len(designs)) for d in {activity.delay, *cases}]
    if graph is None or np.allclose(shares, shares[0]):
        return shares[0]
    return np.array([PartTraffic(graph, designs[row]).repair_share(activity.name) for row in range(len(designs))])

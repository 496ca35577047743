"""The people on duty and the work that comes for them, through the calendars' joint period."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxteg.analysis.stations import station_loads
from jaxteg.model.aims import limits_on, question_measures
from jaxteg.model.calendars import calendar_levels
from jaxteg.model.expressions.scope import parsed, reads
from jaxteg.model.expressions.tree import ONE, Expr, evaluate
from jaxteg.model.measures import Measure
from jaxteg.model.model import Model
from jaxteg.model.moments import moments


class ServiceLevel(NamedTuple):
    share: float
    time: float


class Work(NamedTuple):
    """What comes for one pool of people."""

    offered_load: np.ndarray  # by interval: the people whom the arrivals would keep busy, if none waited or left
    handling_time: float


_USUAL_TARGET = ServiceLevel(0.8, 0.0)  # where the model has none: 80% do not wait at all


def erlang_c_staff(offered_load: float, handling_time: float, target: ServiceLevel) -> int:
    """The fewest servers with which a steady M/M/c queue meets the target."""
    servers, blocking = 0, 1.0  # Erlang's loss formula, by its recursion
    while offered_load > 0:
        servers += 1
        blocking = offered_load * blocking / (servers + offered_load * blocking)
        if (spare := servers - offered_load) > 0:
            waits = servers * blocking / (spare + offered_load * blocking)
            if 1 - waits * np.exp(-spare * target.time / handling_time) >= target.share:
                break
    return servers


def head_counts(model: Model) -> dict[str, Expr]:
    """The formulas of a line's staffed stations and resources. In a net, those of the calendars of staff.

    Such a calendar has `shifts`, or it has variable values and a guard reads it.
    """
    if model.line is None:
        guarding = {name for transition in model.transitions.values() for name in reads(transition.guard, "calendar")}
        varying = {name for name in guarding if any(value.leaves("name") for value in model.calendars[name].values)}
        texts = {name: name for name, calendar in model.calendars.items() if calendar.shifts or name in varying}
    else:
        texts = {name: station.servers for name, station in model.line.stations.items() if station.is_staffed}
        texts |= {name: size for name, size in model.line.resources.items() if name in model.line.staffed}
    return {name: model.scope.formula(parsed(text), "constants") for name, text in texts.items()}


class Staffing:
    """The *intervals* lie between the `edges`, and no calendar changes within one. A *pool* has one head count.

    The `design` sets the calendars' lengths and the work.
    """

    def __init__(self, model: Model, design: Mapping[str, float]) -> None:
        self.model, self.design, self.pools = model, design, head_counts(model)
        self.calendars = {name for pool in self.pools.values() for name in reads(pool, "calendar")}  # of the staff
        self.edges, self._levels = calendar_levels(model.calendars, design)

    def on_duty(self, design: Mapping[str, float]) -> np.ndarray:
        """The head counts, by pool and interval."""
        values = {**design, **calendar_levels(self.model.calendars, design)[1]}
        return np.array([evaluate(formula, values) for formula in self.pools.values()], float)

    def in_stretch(self, calendar: str, stretch: int) -> np.ndarray:
        """Which intervals lie in this stretch of a calendar, counted from 1."""
        return self.model.calendars[calendar].stretches_between(self.edges, self.design) == stretch - 1

    @cached_property
    def work(self) -> dict[str, Work]:
        """By pool, for a line with arrivals. The mix of the work is taken to be the same at all hours."""
        if self.model.line is None or not (arrivals := self._arrival_rates()).any():
            return {}
        profile = arrivals / np.average(arrivals, weights=np.diff(self.edges))
        values = (value for name in self.calendars for value in self.model.calendars[name].values)
        manned = {name: max(self.design[name], 1) for value in values for name in value.leaves("name")}
        loads = station_loads(self.model, {**self.design, **manned})  # a pool without people has no load to tell
        pools = (load for load in loads if load.name in self.pools and load.kind != "conveyor")
        return {load.name: Work(np.nan_to_num(load.load * load.servers) * profile, load.time) for load in pools}

    def _arrival_rates(self) -> np.ndarray:
        assert self.model.line is not None
        rates = np.zeros(len(self.edges) - 1)
        for name in ("demand",) if self.model.line.makes_to_stock else self.model.line.sources:
            source = self.model.transitions[name]
            if not source.handling.orders and (mean := float(moments(source.delay, self.design).mean)):
                rates += (
                    evaluate((source.servers or ONE) * (source.speed or ONE), {**self.design, **self._levels}) / mean
                )
        return rates

    def erlang_staff(self) -> np.ndarray:
        """By pool and interval: the staff that Erlang C asks for, as if each interval went on for ever."""
        staff, target = np.zeros((len(self.pools), len(self.edges) - 1)), self._service_level or _USUAL_TARGET
        for row, pool in enumerate(self.pools):
            if (work := self.work.get(pool)) and work.handling_time:
                staff[row] = [erlang_c_staff(load, work.handling_time, target) for load in work.offered_load]
        return staff

    @property
    def suits_erlang(self) -> bool:
        """Whether Erlang C staffing is what a planner would compare with: one station, one pool, a service level."""
        is_one_desk = self.model.line is not None and len(self.model.line.stations) == len(self.pools) == 1
        return is_one_desk and bool(self.work) and self._service_level is not None

    @cached_property
    def _service_level(self) -> ServiceLevel | None:
        """The first one that the model asks for."""
        for text in question_measures(self.model):
            shares = [float(evaluate(limit, self.design)) for side, limit in limits_on(self.model, text) if side > 0]
            leaves = [Measure.named(name).overall for name in self.model.expression(text).leaves("measure")]
            if shares and 0 < shares[0] < 1 and leaves[0].kind == "within" and leaves[0].base.kind != "lead_time":
                time = evaluate(self.model.expression(leaves[0].arguments[1]), self.design)
                return ServiceLevel(shares[0], float(time))
        return None

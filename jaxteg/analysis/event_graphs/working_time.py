"""Speeds and guards that follow calendars, as changes of clock.

A calendar's *working time* is the integral of its value, divided by its mean value. So it stands still while the
calendar is 0, and on average keeps pace with real time. In the working time of its speed, a firing just takes its delay
over the mean speed. Working time never runs backwards, so it keeps the order of events, and the recursion stays exact.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

import numpy as np

from jaxteg.analysis.event_graphs.anonymous import without_products
from jaxteg.model.calendars import Calendar, joint_edges, repeat_together
from jaxteg.model.delays import NO_TIME, Delay
from jaxteg.model.errors import InputError
from jaxteg.model.expressions.ranges import value_range
from jaxteg.model.expressions.scope import reads
from jaxteg.model.expressions.tree import ONE, ZERO, Expr, apply, number, substituted
from jaxteg.model.measures import measure_key
from jaxteg.model.model import Model
from jaxteg.model.net import Transition

ALWAYS = Calendar((ONE,), (ONE,))  # its working time is real time

_NEVER_ZERO = "exponential", "gamma", "lognormal", "weibull", "uniform", "triangular"
_NEXT_TO_NOTHING = NO_TIME.value**0.5
_NORMAL_REACH = 6  # standard deviations, past which no draw lies


class Hours(NamedTuple):
    """The calendars in whose working time a transition's delay passes, and while which it may start."""

    work: Calendar
    start: Calendar


class Averaged(NamedTuple):
    """A model without products, whose transitions work at their mean speeds; and the hours of those with calendars."""

    model: Model
    hours: Mapping[str, Hours]


@lru_cache(maxsize=256)
def averaged(model: Model) -> Averaged:
    """A speed or a guard that is no change of clock stays in the model, and so do products that need an identity."""
    model = model if isinstance(plain := without_products(model), InputError) else plain
    transitions, hours = dict(model.transitions), {}
    for name, transition in model.transitions.items() if model.calendars else ():
        with suppress(InputError):  # the mean of many variable stretches can be too long an expression
            if (calendars := _calendars_of(model, transition)) is not None:
                delay = transition.delay.times(ONE / mean_value(calendars.work))
                transitions[name] = replace(transition, delay=delay, speed=None, guard=None)
                hours[name] = Hours(*map(simplified, calendars))
    return Averaged(replace(model, transitions=transitions, calendars={}) if hours else model, hours)


def _calendars_of(model: Model, transition: Transition) -> Hours | None:
    """Its speed and its guard as calendars. None if it has neither, or if either is no change of clock."""
    speed, guard = transition.speed, transition.guard
    if not (speed or guard) or (guard and transition.races):  # there a guard drops the work that is done
        return None
    start = values_of(model, guard.args[0]) if guard and guard.op == ">" and guard.args[1] == ZERO else None
    if start is None or not has_working_time(model, start):
        start = values_of(model, apply("!=", guard, ZERO)) if guard else ALWAYS
    work = values_of(model, speed) if speed else ALWAYS
    return (
        Hours(work, start)
        if work and start and has_working_time(model, work) and has_working_time(model, start)
        else None
    )


def values_of(model: Model, formula: Expr) -> Calendar | None:
    """A formula of calendars as one calendar. None if it reads the marking, or its calendars have no joint period."""
    calendars = {name: model.calendars[name] for name in reads(formula, "calendar")}
    if not calendars or reads(formula, "tokens"):
        return None
    first, *others = calendars.values()
    lengths, stretches = first.lengths, [np.arange(len(first.lengths))]
    if others:
        if not all(c.period.is_number for c in calendars.values()) or not repeat_together(calendars.values(), {}):
            return None
        edges = joint_edges(calendars.values(), {})
        lengths = tuple(map(number, np.diff(edges)))
        stretches = [calendar.stretches_between(edges, {}) for calendar in calendars.values()]
    keys = [measure_key("calendar", name) for name in calendars]
    levels = [[c.values[k] for k in positions] for c, positions in zip(calendars.values(), stretches, strict=True)]
    values = (substituted(formula, dict(zip(keys, at, strict=True))) for at in zip(*levels, strict=True))
    return Calendar(lengths, tuple(values))


def has_working_time(model: Model, calendar: Calendar) -> bool:
    """Whether in every design its working time never runs backwards, and never stops for good."""
    lows = [value_range(value, model.space.ranges)[0] for value in dict.fromkeys(calendar.values)]
    return bool(min(lows) >= 0 and value_range(_total(calendar), model.space.ranges)[0] > 0)


def _total(calendar: Calendar) -> Expr:
    terms = [length * value for length, value in zip(calendar.lengths, calendar.values, strict=True) if value != ZERO]
    return apply("+", number(sum(t.value for t in terms if t.is_number)), *(t for t in terms if not t.is_number))


def mean_value(calendar: Calendar) -> Expr:
    return _total(calendar) / calendar.period


def simplified(calendar: Calendar) -> Calendar:
    """A calendar with the same working time, in a form in which equal working times are likely to be equal."""
    values = calendar.values
    if all(value.is_number for value in values) and (most := max(value.value for value in values)):
        values = tuple(number(value.value / most) for value in values)
    runs = groupby(zip(values, calendar.lengths, strict=True), lambda stretch: stretch[0])
    stretches = [(apply("+", *(length for _, length in run)), value) for value, run in runs]
    return Calendar(*zip(*stretches, strict=True)) if len(stretches) > 1 else ALWAYS


def while_open(calendar: Calendar) -> Calendar:
    """The calendar that is 1 where this one is above 0."""
    return simplified(Calendar(calendar.lengths, tuple(apply(">", value, ZERO) for value in calendar.values)))


def may_be_zero(model: Model, delay: Delay) -> bool:
    """Whether a draw may be exactly 0, as far as its form shows."""

    def is_positive(expr: Expr) -> bool:
        return bool(value_range(expr, model.space.ranges)[0] > _NEXT_TO_NOTHING)

    for term in (term for term in delay.terms if is_positive(term.scale)):
        variate = term.variate
        if variate.family in _NEVER_ZERO or (variate.data and min(variate.data) > 0):
            return False
        if variate.family == "normal" and is_positive(variate.shape[0] - number(_NORMAL_REACH)):
            return False
        work = variate.parts if variate.mix else variate.parts[:1]
        if work and not any(may_be_zero(model, part) for part in work):
            return False
    return not is_positive(delay.shift)

"""How often a machine stops for each cause, if it never lacks a part, room or a crew.

Causes that leave each other alone have closed forms. Where one renews another, a lone machine is followed from stop
to stop on fixed random numbers, which is right to a few parts in a thousand.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxteg.model.delays import Delay, Variate
from jaxteg.model.expressions.tree import evaluate
from jaxteg.model.families import FAMILIES
from jaxteg.model.moments import moments

_MACHINES, _STOPS, _FIRST_STOPS = 512, 600, 100  # the first stops are left out, since all machines begin new


class Stop(NamedTuple):
    """One cause, in one design."""

    clock: str
    every: Delay
    takes: float  # on average
    renews: tuple[int, ...]  # the positions of other causes


class Pace(NamedTuple):
    """One lot on a machine. Times are amounts of work, of which a calendar lets it do `speed` in a unit of time."""

    work: float
    setup: float
    parts: float
    speed: float


def stops_per_lot(stops: list[Stop], pace: Pace, design: Mapping[str, float]) -> np.ndarray:
    """For each cause; infinite if the stops by the calendar leave no time for work."""
    by_calendar, takes = np.array([s.clock == "calendar" for s in stops]), np.array([s.takes for s in stops])
    lot_time = pace.work + pace.setup
    # How far one lot ages each cause, apart from any stops.
    ageing = {"working": pace.work, "parts": pace.parts, "calendar": lot_time / pace.speed}
    ages = np.array([ageing[stop.clock] for stop in stops])
    if any(stop.renews for stop in stops):
        return _followed(stops, ages, by_calendar / pace.speed, design)
    intervals = np.array([moments(stop.every, design).mean for stop in stops], float)
    by_use = np.where(by_calendar, 0, ages / intervals)
    by_time = np.where(by_calendar, 1 / (intervals * pace.speed + takes), 0)  # for each unit of work that could be done
    if (available := 1 - by_time @ takes) <= 0:
        return np.where(by_calendar, np.inf, by_use)
    return by_use + by_time * (lot_time + by_use @ takes) / available


def _followed(stops: list[Stop], ages: np.ndarray, in_stops: np.ndarray, design: Mapping[str, float]) -> np.ndarray:
    """`ages` and `in_stops` say how each cause ages in a lot, and in a unit of another's stop."""
    rng, machines = np.random.default_rng(0), np.arange(_MACHINES)
    intervals = np.stack([_sample(stop.every, design, rng, (_STOPS + 1, _MACHINES)) for stop in stops], -1)
    renewed = np.array(
        [[other in (own, *stop.renews) for other in range(len(stops))] for own, stop in enumerate(stops)]
    )
    left, takes, counts, lots = intervals[0], np.array([stop.takes for stop in stops]), np.zeros(len(stops)), 0.0
    for number, fresh in enumerate(intervals[1:]):
        with np.errstate(divide="ignore", invalid="ignore"):
            lots_left = np.where(left > 0, left / ages, left)  # of those that are overdue, the first is the least
        cause = lots_left.argmin(1)
        made = lots_left[machines, cause].clip(min=0)[:, None]
        left = np.where(renewed[cause], fresh, left - made * ages - takes[cause, None] * in_stops)
        if number >= _FIRST_STOPS:
            counts, lots = counts + np.bincount(cause, minlength=len(stops)), lots + made.sum()
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(counts > 0, counts / lots, 0)


def _sample(delay: Delay, design: Mapping[str, float], rng: np.random.Generator, size: tuple[int, int]) -> np.ndarray:
    terms = (evaluate(term.scale, design) * _standard(term.variate, design, rng, size) for term in delay.terms)
    return sum(terms, np.full(size, evaluate(delay.shift, design)))


def _standard(
    variate: Variate, design: Mapping[str, float], rng: np.random.Generator, size: tuple[int, int]
) -> np.ndarray:
    shape = [float(evaluate(expr, design)) for expr in variate.shape]
    if variate.family in FAMILIES and (sample := FAMILIES[variate.family].sample(shape, rng, size)) is not None:
        return sample
    if variate.data or variate.family == "discrete":
        points, chances = (variate.data, None) if variate.data else np.split(np.array(shape), 2)
        return rng.choice(points, size, p=None if chances is None else chances / chances.sum())
    mean, variance, *_ = moments(variate.alone(), design)
    return rng.gamma(mean**2 / variance, variance / mean, size) if variance else np.full(size, mean)

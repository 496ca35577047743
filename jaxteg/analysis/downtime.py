"""How often a machine stops for each cause, if it never lacks a part, room or a crew.

Causes that leave each other alone have closed forms. For those that renew or are renewed, a lone machine is followed
from stop to stop on fixed random numbers, which is right to within a percent.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxteg.model.delays import Delay, Variate
from jaxteg.model.expressions.tree import evaluate
from jaxteg.model.families import FAMILIES
from jaxteg.model.moments import moments
from jaxteg.model.rounding import TINY

_SAMPLED_STOPS = 300_000  # over all machines
_ROUNDS, _LEAST_STOPS, _MOST_STOPS = 100, 600, 30_000  # of one machine: intervals of its rarest cause, and stops
_FIRST_SHARE = 1 / 6  # of the stops, which are left out since all machines begin new


class Stop(NamedTuple):
    """One cause, in one design."""

    clock: str
    every: Delay
    takes: float  # on average
    renews: tuple[int, ...]  # the positions of other causes
    finishes_part: bool


class Pace(NamedTuple):
    """One lot on a machine. Times are amounts of work, of which a calendar lets it do `speed` in a unit of time."""

    work: float
    setup: float
    parts: float
    speed: float
    pauses: tuple[float, ...] = ()  # the spells in a `period` in which that calendar is 0
    period: float = 1


def stops_per_lot(stops: list[Stop], pace: Pace, design: Mapping[str, float]) -> np.ndarray:
    """For each cause; infinite if the stops by the calendar leave no time for work.

    A stop that lets the part finish is taken to come a whole lot late, so that the capacity is not set too low.
    """
    by_calendar, takes = np.array([s.clock == "calendar" for s in stops]), np.array([s.takes for s in stops])
    intervals = np.array([moments(stop.every, design).mean for stop in stops], float)
    # However long a pause is, only one stop of a cause falls due in it.
    unseen = np.maximum(np.array(pace.pauses)[:, None] - intervals, 0).sum(0) / pace.period
    per_work = np.where(by_calendar, (1 - unseen) / pace.speed, 0)  # the ageing in a unit of work or of a stop
    by_use = np.array([{"working": pace.work, "parts": pace.parts, "calendar": 0}[stop.clock] for stop in stops])
    late = np.array([stop.finishes_part and stop.clock != "parts" for stop in stops]) * (by_use + per_work * pace.work)
    renewed = {other for stop in stops for other in stop.renews}
    is_tied = np.array([bool(stop.renews) or position in renewed for position, stop in enumerate(stops)])

    counts = np.where(is_tied, 0, by_use / (intervals + late))
    rates = np.where(is_tied, 0, per_work / (intervals + late + per_work * takes))  # in a unit of work or of a stop
    if (available := 1 - rates @ takes) <= 0:
        return np.where(rates > 0, np.inf, counts)
    if is_tied.any():
        per_lot = by_use + per_work * (pace.work + pace.setup + counts @ takes) / available
        tied = _Tied(np.flatnonzero(is_tied), per_lot[is_tied], per_work[is_tied] / available, late[is_tied])
        counts[is_tied] = _simulated_counts(stops, tied, design)
    return counts + rates * (pace.work + pace.setup + counts @ takes) / available


class _Tied(NamedTuple):
    """The causes that renew or are renewed."""

    positions: np.ndarray
    ageing_per_lot: np.ndarray
    ageing_in_stops: np.ndarray  # in a unit of another one's stop
    late: np.ndarray  # what each interval is longer by


def _simulated_counts(stops: list[Stop], tied: _Tied, design: Mapping[str, float]) -> np.ndarray:
    """The stops per lot of the `tied` causes."""
    causes, rng = [stops[position] for position in tied.positions], np.random.default_rng(0)
    rates = tied.ageing_per_lot / [moments(cause.every, design).mean for cause in causes]
    steps = int(np.clip(_ROUNDS * rates.sum() / max(rates.min(), TINY), _LEAST_STOPS, _MOST_STOPS))
    machines = np.arange(_SAMPLED_STOPS // steps)
    intervals = np.stack([_sample(c.every, design, rng, (steps + 1, len(machines))) for c in causes], -1) + tied.late
    renewed = np.array([np.isin(tied.positions, (own, *stops[own].renews)) for own in tied.positions])
    left, takes, counts, lots = intervals[0], np.array([cause.takes for cause in causes]), np.zeros(len(causes)), 0.0
    with np.errstate(divide="ignore", invalid="ignore"):
        for number, fresh in enumerate(intervals[1:]):
            lots_left = np.where(left > 0, left / tied.ageing_per_lot, left)  # the most overdue goes first
            cause = lots_left.argmin(1)
            made = lots_left[machines, cause].clip(min=0)[:, None]
            ageing = made * tied.ageing_per_lot + takes[cause, None] * tied.ageing_in_stops
            left = np.where(renewed[cause], fresh, left - ageing)
            if number >= _FIRST_SHARE * steps:
                counts, lots = counts + np.bincount(cause, minlength=len(causes)), lots + made.sum()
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

"""`validate`: holds a log against runs of a model that are as long.

Each run is written as a log too, and all logs are measured by the same code. So what a log cannot see, such as the
wait before a part's first station, is left out of both.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas

from jaxteg.analysis.stations import station_loads
from jaxteg.data.hours import Hours, hours_of, idle_days
from jaxteg.data.visits import Visits
from jaxteg.formats.results import status_of
from jaxteg.formats.tables.logs import Log, numbered_alike
from jaxteg.kernels.deadline import OutOfTimeError
from jaxteg.kernels.interface import ProgressCallback
from jaxteg.model.errors import InputError, counted, listing
from jaxteg.model.expressions.tree import evaluate, evaluate_all
from jaxteg.model.model import Model
from jaxteg.model.rounding import CLOSE
from jaxteg.model.units import Unit
from jaxteg.runtime.devices import cores, in_parallel
from jaxteg.stats.intervals import finite_or_none
from jaxteg.studies.sample_path.parts import PartLogger

_RUNS, _FEWEST_RUNS, _AT_ONCE = 200, 20, 4
_ROWS, _ROWS_OF_A_RUN = 12_000_000, 50_000  # of all runs; and that one needs at most, since its spread can be scaled
_LONGEST_MARGIN = 0.15  # of the log, at each end
_FEWEST_PARTS, _FEWEST_VISITS = 10, 5
_TAIL, _LEAST_TAIL = 0.1, 5  # the share and the number of the runs from which a tail is extrapolated
_HARMLESS = 0.005  # a difference of this share agrees, however long the log is
_OTHER_HOURS = 0.1  # a difference in the open share of the time
_LINE = -1  # in place of a station
_PHASES = 2016  # at which a calendar may begin: every five minutes of a week


class Check(NamedTuple):
    """One figure of the log, and the range that runs of the model give. `station` is empty for the whole line's."""

    kind: str
    station: str
    observed: float
    simulated: float
    low: float
    high: float

    @property
    def measure(self) -> str:
        return f"{self.kind}({self.station})" if self.station else self.kind

    @property
    def numbers(self) -> tuple[float, float, float, float]:
        return self.observed, self.simulated, self.low, self.high

    @property
    def agrees(self) -> bool:
        return bool(self.low <= self.observed <= self.high)

    def to_dict(self) -> dict[str, Any]:
        numbers = {key: finite_or_none(getattr(self, key)) for key in ("observed", "simulated", "low", "high")}
        return {"measure": self.measure, **numbers, "agrees": self.agrees}


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """A log beside a model.

    Attributes:
        model: The model that was run.
        design: The values of its variables.
        log: The log's name.
        figures: What `checks` is made from.
        span: The length of the part of the log that was measured, in the model's time unit.
        parts: How many parts left in that time.
        runs: How many runs there were.
        run_span: How much of each was measured. If that is less than `span`, their spread was scaled to it.
        confidence: The chance that the true model agrees in all checks together.
        seed: The seed of the random numbers.
        warnings: Cautions about the log or the model.
        timed_out: Whether the time limit left fewer runs.
    """

    model: Model
    design: dict[str, Any]
    log: str
    figures: tuple[Check, ...]
    span: float
    parts: int
    runs: int
    run_span: float
    confidence: float
    seed: int
    warnings: tuple[str, ...]
    timed_out: bool = False

    @property
    def agrees(self) -> bool:
        """Whether all checks do."""
        return all(check.agrees for check in self.figures)

    @property
    def checks(self) -> list[dict[str, Any]]:
        """For each `measure`: the `observed` value, the `simulated` mean, `low` and `high`, and whether it `agrees`."""
        return [check.to_dict() for check in self.figures]

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        keys = "agrees", "checks", "design", "span", "parts", "runs", "confidence"
        return {key: getattr(self, key) for key in keys} | {
            "status": status_of(self.timed_out),
            "warnings": list(self.warnings),
        }

    def to_frame(self) -> pandas.DataFrame:
        """A row for each check."""
        return pandas.DataFrame(self.checks)


class _Figure(NamedTuple):
    value: float
    cases: float = math.inf  # the visits or parts, if it is a mean of some


_Figures = dict[tuple[str, int], _Figure]  # by kind and station


@dataclass(frozen=True)
class _Plant:
    """What must be known of a plant to measure its log. Arrays and lists are by station."""

    hours: list[Hours]
    machines: np.ndarray
    is_scrap: np.ndarray  # whether a part that goes no further is
    margin: float  # before and after the measured time

    def figures(self, log: Log, begin: float, end: float) -> _Figures:
        size, work, busy = len(self.hours), np.zeros(len(log.start)), np.zeros(len(log.start))
        for hours in set(self.hours):
            rows = np.isin(log.station.codes, [station for station in range(size) if self.hours[station] == hours])
            start, stop = hours.worked(log.start[rows]), hours.worked(log.end[rows])
            window = hours.worked(np.array([begin, end]))
            work[rows], busy[rows] = stop - start, (stop.clip(*window) - start.clip(*window)) / (np.ptp(window) or 1)
        visits = Visits.of(log, work)
        is_good = (begin < visits.left) & (visits.left <= end) & ~self.is_scrap[visits.station[visits.is_last]]
        within, parts = (begin < visits.end) & (visits.end <= end), is_good.sum()
        with np.errstate(invalid="ignore"):
            inside = visits.left.clip(begin, end) - visits.entered.clip(begin, end)
            figures = {
                ("throughput", _LINE): _Figure(parts / (end - begin)),
                ("lead_time", _LINE): _Figure((visits.left - visits.entered)[is_good].sum() / parts, parts),
                ("wip", _LINE): _Figure(inside.sum() / (end - begin)),
            }
            loads = np.bincount(log.station.codes, busy, size) / self.machines
            figures |= {("load", station): _Figure(load) for station, load in enumerate(loads)}
            by_kind = {"time": (within, visits.work), "wait": (within & ~visits.is_first, visits.start - visits.ready)}
            for kind, (chosen, times) in by_kind.items():
                counts, sums = (np.bincount(visits.station[chosen], weights, size) for weights in (None, times[chosen]))
                figures |= {(kind, at): _Figure(sums[at] / counts[at], counts[at]) for at in range(size)}
        return figures


def _in_terms_of(model: Model, log: Log) -> Log:
    """The log with the model's stations and time unit."""
    assert model.line is not None
    if log.has_unit and model.time_unit is None:
        raise InputError(
            "the log has real times, but the model does not say which unit it counts in. Add `time_unit: min`, or "
            "the like.",
            model.source,
        )
    log = numbered_alike(log.on_the_clock() if model.calendars else log, tuple(model.line.stations), "the model")
    size = Unit("s").size(model.time_unit) if log.has_unit else 1
    return replace(log, start=size * log.start, end=size * log.end, resolution=size * log.resolution)


def _hours(model: Model, design: Mapping[str, float], calendar: str | None) -> Hours:
    if calendar is None:
        return Hours()
    edges, values = model.calendars[calendar].edges(design), evaluate_all(model.calendars[calendar].values, design)
    spans = ((begin, end) for begin, end, value in zip(edges[:-1], edges[1:], values, strict=True) if value > 0)
    return Hours(float(edges[-1]), tuple(spans))


def _origin(log: Log, hours: list[Hours], period: float) -> float:
    """The log's time that is the model's time 0: the last before the log at which its work falls in the model's hours.

    Among equals, that is a whole number of periods after the log's own time 0, which for dates is a Monday's midnight.
    """
    if not period:
        return float(log.start.min())
    step, misses = period / _PHASES, np.zeros(_PHASES)
    for own in (own for own in set(hours) if own.share < 1):
        starts = log.start[np.isin(log.station.codes, [station for station, its in enumerate(hours) if its == own])]
        counts = np.bincount((starts / step + 1e-6).astype(int) % _PHASES, minlength=_PHASES)
        is_closed = np.diff(own.worked(step * np.arange(_PHASES + 1))) < 1e-6 * step
        misses += np.correlate(np.tile(counts, 2)[:-1], 1.0 * is_closed)
    fits = misses <= misses.min() + 0.01 * np.ptp(misses)
    phase = 0.0 if fits[0] else step * int(misses.argmin())
    return phase + period * math.floor((log.start.min() - phase) / period + 1e-9)


def _range(values: np.ndarray, tail: float, shrink: float) -> tuple[float, float, float]:
    """The mean of some runs' values, and the range that a further one leaves with the chance `tail` on each side.

    The tails are taken as exponential. The further run is longer, so that its spread is `shrink` times theirs.
    """
    ranked = np.sort(values[np.isfinite(values)])
    if len(ranked) < 2 * _LEAST_TAIL:
        return math.nan, math.nan, math.nan
    count, mean = max(round(_TAIL * len(ranked)), _LEAST_TAIL), float(ranked.mean())
    reach, scale = math.log(count / len(ranked) / tail), math.hypot(shrink, len(ranked) ** -0.5)
    low, high = (side[count] + reach * (side[:count].mean() - side[count]) for side in (ranked, ranked[::-1]))
    return mean, mean + scale * min(low - mean, 0), mean + scale * max(high - mean, 0)


def validate(
    model: Model,
    log: Log,
    design: Mapping[str, Any] | None,
    confidence: float,
    seed: int,
    progress: ProgressCallback | None,
) -> Validation:
    """The work of `jaxteg.validate`."""
    logger = PartLogger(model, design, seed, progress)
    model, log = logger.model, _in_terms_of(logger.model, log)
    plant = _plant(logger, log)
    period = float(logger.simulator.setup.theory.clock_periods(logger.design)[0]) if model.calendars else 0.0
    origin = _origin(log, plant.hours, period)
    log = replace(log, start=log.start - origin, end=log.end - origin)
    begin = log.start.min() + plant.margin
    span = _whole_periods(log.end.max() - plant.margin - begin, period)
    observed = plant.figures(log, begin, begin + span) if span > 0 else {}
    parts = int(observed["lead_time", _LINE].cases) if observed else 0
    if parts < _FEWEST_PARTS:
        cause = f"only {counted(parts, 'part')} left in the middle of the log, and a check needs {_FEWEST_PARTS}"
        raise InputError(f"{cause}. Give a longer log.", log.where)
    runs, run_span = _simulated(logger, plant, log, begin, span, period)
    checks = tuple(_checks(log, observed, runs, span, run_span, confidence))
    notes = *log.notes, *model.cautions(logger.design), *_about_gaps(logger, log, plant)
    return Validation(
        model, logger.design[0], log.where, checks, span, parts, len(runs), run_span, confidence, seed, notes
    )


def _checks(
    log: Log, observed: _Figures, runs: list[_Figures], span: float, run_span: float, confidence: float
) -> Iterator[Check]:
    logged = {_LINE, *np.unique(log.station.codes)}
    keys = [key for key, figure in observed.items() if figure.cases >= _FEWEST_VISITS and key[1] in logged]
    for kind, station in sorted(keys, key=lambda key: key[1]):
        of_runs = np.array([run[kind, station].value for run in runs if (kind, station) in run])
        mean, low, high = _range(of_runs, (1 - confidence) / 2 / len(keys), math.sqrt(run_span / span))
        visits = observed["lead_time" if station == _LINE else "time", station].cases
        stamp = log.resolution
        rounding = {"throughput": 1 / span, "wip": stamp * visits / span, "load": stamp * visits**0.5 / span}
        slack = _HARMLESS * abs(mean) + rounding.get(kind, stamp) / 2 + CLOSE
        name = "" if station == _LINE else log.station.names[station]
        value = float(observed[kind, station].value)
        most = 1 + CLOSE if kind == "load" and value <= 1 else math.inf
        yield Check(kind, name, value, mean, max(low - slack, 0), min(high + slack, most))


def _whole_periods(time: float, period: float) -> float:
    """The time, cut to whole periods if there are two or more."""
    return float(period * (time // period) if period and time >= 2 * period else time)


def _plant(logger: PartLogger, log: Log) -> _Plant:
    model, design, line = logger.model, logger.design[0], logger.line
    stations, visits = list(line.stations.values()), Visits.of(log, log.end - log.start)
    servers = {load.name: load.servers for load in station_loads(model, design) if load.kind == "station"}
    machines = [servers.get(s.name, 1) * float(evaluate(model.expression(s.lot), design)) for s in stations]
    counts, last = (
        np.bincount(codes, minlength=len(stations)) for codes in (visits.station, visits.station[visits.is_last])
    )
    may_scrap = np.array([bool(s.scrap) or ("scrap" in line.losses and line.has_routes) for s in stations])
    hours = [_hours(model, design, station.calendar) for station in stations]
    return _Plant(hours, np.maximum(machines, CLOSE), may_scrap & (2 * last < counts), visits.margin(_LONGEST_MARGIN))


def _about_gaps(logger: PartLogger, log: Log, plant: _Plant) -> Iterator[str]:
    """Of the stations, the hours and the days that the log lacks."""
    model, line, logged = logger.model, logger.line, np.unique(log.station.codes)
    missing = (station for number, station in enumerate(line.stations.values()) if number not in logged)
    if timed := [station.name for station in missing if not model.transitions[line.work_of(station)[0]].delay.is_zero]:
        yield f"the log has no rows of {listing(timed)}. In the runs too, the time there counts as waiting."
    if log.has_unit and model.time_unit is not None:
        size, most = Unit(model.time_unit).size("s"), max(plant.hours, key=lambda hours: hours.share)
        hours = Hours(size * most.period, tuple((size * begin, size * end) for begin, end in most.spans))
        if (
            abs((seen := hours_of(size * log.start, size * log.end, size * log.resolution).share) - most.share)
            > _OTHER_HOURS
        ):
            shares = f"{seen:.0%} of the time, and the model works in {most.share:.0%}"
            yield f"the log shows work in {shares}. Check the calendar first, since all times are net of its hours."
        if days := len(idle_days(size * np.append(log.start, log.end), hours)):
            yield f"nothing happened on {counted(days, 'day')} on which the model works. Check a stretch without them."


def _simulated(
    logger: PartLogger, plant: _Plant, observed: Log, begin: float, span: float, period: float
) -> tuple[list[_Figures], float]:
    """Each run's figures, and the time that they cover, which is less than the `span` of a very long log.

    The log may have begun with an empty plant or with a busy one, so half of the runs do each. They lose as many rows.
    """
    density, warmup = len(observed.start) / (observed.end.max() - observed.start.min()), 0.0
    if not logger.model.runs_out:
        span = min(span, max(_whole_periods(_ROWS_OF_A_RUN / density, period), period, 10 * plant.margin))
        warmup = max(span / 2, 3 * plant.margin)
        warmup = period * math.ceil(warmup / period) if period else warmup
    runs = int(np.clip(_ROWS / (density * (begin + warmup + span)), _FEWEST_RUNS, _RUNS))
    logged = np.unique(observed.station.codes)
    figures = {}

    def task(first: int, _worker: int, check: Callable[[], None]) -> None:
        start = begin + warmup * (first // _AT_ONCE % 2)
        logs = logger.logs(first + np.arange(_AT_ONCE), start + span + plant.margin, check)
        for number, log in enumerate(logs, first):
            kept = (log.start >= start - plant.margin * (1 + CLOSE)) & np.isin(log.station.codes, logged)
            kept &= np.random.default_rng(number).random(len(kept)) >= observed.lost_share
            idle = {("throughput", _LINE): _Figure(0)}
            figures[number] = plant.figures(log.only(kept), start, start + span) if kept.any() else idle

    logger.logs(np.zeros(1, int), 0)  # in this thread, where Ctrl-C can interrupt a first compilation
    with suppress(OutOfTimeError):
        in_parallel(task, range(0, runs, _AT_ONCE), cores())
    if len(figures) < _FEWEST_RUNS:
        raise OutOfTimeError
    return [figures[number] for number in sorted(figures)], span

"""How parts come into a logged line. A log has no arrivals, only first starts, which may have had to wait."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jaxteg.data.arrivals import ArrivalRates, arrival_rates
from jaxteg.data.stations import LoggedStation
from jaxteg.data.visits import Visits, follows, levels

_NEVER = 0.02  # of the first starts: a share that may be slips
# If no more than these shares had to wait, the first starts show the gaps of the arrivals, or at least their calendar.
_SELDOM, _MOSTLY = 0.1, 0.5
_STANDARD_ERRORS = 3  # within which arrivals are taken as Poisson


@dataclass(frozen=True, eq=False)
class Supply:
    """With none of these, the first station always has a part to work on. Times are open times."""

    conwip: int | None = None
    rates: ArrivalRates | None = None
    gaps: np.ndarray | None = None
    mean_gap: float | None = None
    squared_cv: float = 1.0  # of the gaps, where only that and their mean are known
    count: int = 0  # of the arrivals


def supply_of(visits: Visits, entrances: dict[LoggedStation, np.ndarray], missing: float) -> Supply:
    """`entrances` has each station at which parts begin, with the times at which it got room after being blocked.

    The share `missing` of the parts lack a row, and so may leave a gap that looks like a wait for parts.
    """
    starts, is_prompt, is_at_an_exit = [], [], []
    for station, unblocked in entrances.items():
        starts.append(np.sort(visits.start[visits.is_first & (visits.station == station.index)]))
        times, causes = station.open_time(starts[-1]), np.append(station.freed(), station.open_time(unblocked))
        takes_time = bool(station.work.any())
        is_prompt.append(follows(times, causes, station.tolerance) & takes_time)
        is_at_an_exit.append(follows(times, station.open_time(visits.left), station.log.resolution))
    waited, at_an_exit, entered = (np.concatenate(parts) for parts in (is_prompt, is_at_an_exit, starts))
    unexplained = ~(waited | at_an_exit) & (entered > entered.min())
    if (~waited & (entered > entered.min())).mean() <= _NEVER + 2 * missing or len(entered) < 3:
        return Supply()
    if unexplained.mean() <= _NEVER + 2 * missing:
        return Supply(conwip=int(levels(visits.entered, visits.left, visits.entered).max()))
    main = max(entrances, key=lambda station: len(station.rows))
    if main.log.has_unit and waited.mean() <= _MOSTLY and (rates := arrival_rates(entered)).varies(main.hours):
        return Supply(rates=rates, count=len(entered))
    gaps = np.diff(np.sort(main.open_time(entered)))
    if waited.mean() <= _SELDOM:
        return Supply(gaps=gaps, count=len(entered))
    # A stream that is split at random keeps, in all its branches together, its distance from a squared cv of 1.
    estimates = [_squared_cv(main.open_time(times), ~flags) for times, flags in zip(starts, is_prompt, strict=True)]
    excess, variance = np.sum([(value - 1, variance) for value, variance in estimates], 0)
    is_poisson = excess**2 <= _STANDARD_ERRORS**2 * variance
    return Supply(mean_gap=float(gaps.mean()), squared_cv=1.0 if is_poisson else max(1 + excess, 0), count=len(entered))


def _squared_cv(starts: np.ndarray, is_arrival: np.ndarray) -> tuple[float, float]:
    """Of the gaps between the arrivals at one station, and that estimate's variance.

    A part that did not wait began as it arrived. The time between two such parts is a sum of gaps, and by Wald's second
    identity its mean squared error is their number times their variance.
    """
    numbers = np.flatnonzero(is_arrival)
    if len(numbers) < 10 or not np.ptp(starts[numbers]):
        return 1.0, 0.0
    counts, spans = np.diff(numbers), np.diff(starts[numbers])
    squares = (spans * counts.sum() / spans.sum() - counts) ** 2
    estimate = squares.sum() / counts.sum()
    return float(estimate), float(((squares - estimate * counts) ** 2).sum() / counts.sum() ** 2)

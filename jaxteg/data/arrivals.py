"""A calendar of arrival rates, from time stamps or from counts. Times are seconds from a Monday's midnight."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import groupby

import numpy as np
from scipy import stats

from jaxteg.data.hours import Hours
from jaxteg.formats.tables.quantities import HOUR
from jaxteg.formats.tables.stamps import DAY
from jaxteg.model.errors import InputError

_STEPS = (HOUR // 2, HOUR, 2 * HOUR, 4 * HOUR, 8 * HOUR, DAY)  # the lengths that a stretch may have
_ARRIVALS_IN_A_STRETCH = 100  # over all days, which gives its rate to a tenth
_MISSED = 20  # arrivals that a day would have had: if it has none, it was closed or not recorded
_LEAST_VARIATION = 0.08  # of the rate, against its mean
_RISK = 0.005
_DAYS = 7


@dataclass(frozen=True, eq=False)
class ArrivalRates:
    """Poisson arrivals whose rate repeats each day or each week.

    `counts` has a row for each day and a column for each stretch of it, and is NaN where nothing was recorded.
    """

    counts: np.ndarray
    phases: np.ndarray  # each of those days' position in the period: its weekday from Monday, or always 0
    means: np.ndarray  # the count in each stretch, for each day of the period

    @property
    def step(self) -> float:
        return DAY / self.means.shape[1]

    @property
    def rates(self) -> np.ndarray:
        """Per hour, in each stretch of the period."""
        return self.means.ravel() * HOUR / self.step

    def stretches(self) -> list[tuple[float, float]]:
        """The calendar: each length in hours, and its rate per hour."""
        runs = groupby(float(f"{rate:.4g}") for rate in self.rates)
        return [(len(list(run)) * self.step / HOUR, rate) for rate, run in runs]

    def pairs(self) -> list[list[str | int]]:
        """The calendar as a model has it."""
        return [[f"{length:g} h", f"{rate:g} per h" if rate else 0] for length, rate in self.stretches()]

    @property
    def _expected(self) -> np.ndarray:
        return np.where(np.isnan(self.counts), np.nan, self.means[self.phases])

    @property
    def aic(self) -> float:
        is_seen = ~np.isnan(self.counts)
        likelihood = stats.poisson.logpmf(self.counts[is_seen].round(), self._expected[is_seen]).sum()
        return float(2 * (np.count_nonzero(self.means) - likelihood))

    def varies(self, hours: Hours) -> bool:
        """Whether the rate differs within these `hours`: enough to matter, and by more than the counts' own spread."""
        open_time = np.diff(hours.worked(self.step * np.arange(_DAYS * self.means.shape[1] + 1)))
        is_open = open_time.reshape(-1, *self.means.shape).max(0) >= self.step
        is_seen = ~np.isnan(self.counts) & is_open[self.phases]
        counts, expected, stretches = self.counts[is_seen], self._expected[is_seen], int(is_open.sum())
        if stretches < 2 or len(counts) < 2 * stretches:
            return False
        if expected.std() < _LEAST_VARIATION * expected.mean():
            return False
        within = max(((counts - expected) ** 2).sum() / (len(counts) - stretches), 1e-9)
        between = ((expected - counts.mean()) ** 2).sum() / (stretches - 1)
        return bool(stats.f.sf(between / within, stretches - 1, len(counts) - stretches) < _RISK)

    def spread_of_days(self) -> tuple[float, float] | None:
        """By what share the days' totals differ, and by what share Poisson arrivals would; None if those agree."""
        totals, expected = np.nansum(self.counts, 1), np.nansum(self._expected, 1)
        totals, expected = totals[expected > 0], expected[expected > 0]
        freedom = len(totals) - np.count_nonzero(self.means.sum(1))
        if freedom < 1 or stats.chi2.sf(statistic := ((totals - expected) ** 2 / expected).sum(), freedom) > _RISK:
            return None
        return float(np.sqrt(statistic / freedom / expected.mean())), float(expected.mean() ** -0.5)


def arrival_rates(times: np.ndarray, counts: np.ndarray | None = None, step: float | None = None) -> ArrivalRates:
    """From each arrival's time, or from the `counts` of intervals that begin at those times.

    Without a `step`, the stretches are the shortest that the arrivals can fill.
    """
    interval = float(np.median(np.diff(np.unique(times)))) if counts is not None else 0.0
    steps = [length for length in ([step] if step else _STEPS) if not interval or length % interval == 0]
    if not steps:
        cause = (
            f"the counts are {interval / 60:g} min apart, so they do not add up to {'that step' if step else 'a day'}"
        )
        raise InputError(f"{cause}. Give a step that is a multiple of that and at most a day, or finer counts.")
    is_weekly = _has_weekdays(*_counted(times, counts, DAY))
    for length in (length for length in steps if length >= HOUR or not is_weekly or step):
        table, days = _counted(times, counts, length)
        phases, means = days % _DAYS * is_weekly, np.zeros((_DAYS if is_weekly else 1, table.shape[1]))
        for phase in np.unique(phases):
            of_phase = table[phases == phase]
            means[phase] = np.nansum(of_phase, 0) / (~np.isnan(of_phase)).sum(0).clip(min=1)
        if np.nansum(table) >= _ARRIVALS_IN_A_STRETCH * np.count_nonzero(means):
            break
    return ArrivalRates(table, phases, means)


def _counted(times: np.ndarray, counts: np.ndarray | None, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The `ArrivalRates.counts`, and their days."""
    first_day, per_day = int(times.min() // DAY), round(DAY / step)
    cells = (times // step).astype(int) - first_day * per_day
    size = (cells.max() // per_day + 1) * per_day
    table = np.bincount(cells, counts, size).astype(float)
    if counts is not None:
        table[np.bincount(cells, minlength=size) == 0] = np.nan
    elif per_day > 1:  # the first and the last stretch may have been recorded only in part
        table[: cells.min() + 1] = table[cells.max() :] = np.nan
    table = table.reshape(-1, per_day)
    totals = np.nansum(table, 1)
    is_kept = (totals > 0) | (counts is None and totals.sum() < _MISSED * np.count_nonzero(totals))
    return table[is_kept], first_day + np.flatnonzero(is_kept)


def _has_weekdays(totals: np.ndarray, days: np.ndarray) -> bool:
    """Whether some weekday is always closed, or the weekdays differ by more than chance."""
    if np.ptp(days) < _DAYS - 1:
        return False
    groups = [totals[1:-1, 0][days[1:-1] % _DAYS == weekday] for weekday in range(_DAYS)]
    if len(np.unique(days % _DAYS)) < _DAYS:
        return True
    return min(map(len, groups)) > 1 and np.ptp(totals[1:-1]) > 0 and bool(stats.f_oneway(*groups).pvalue < _RISK)

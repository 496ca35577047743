"""The measured times that an `empirical` or a `fitted` delay rests on."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import compress

import numpy as np

from jaxteg.model.errors import InputError
from jaxteg.model.fitting import Fit, SplitTimes, ranked_fits
from jaxteg.model.table_file import TableFile, Times


@dataclass(frozen=True)
class Observations:
    """One column of a table, or one list. Two are equal if they hold the same, wherever the model uses them."""

    title: str  # the column's heading, if it has one
    table: str  # the file and the sheet; for a list, its `digest`
    digest: str
    lines: np.ndarray = field(compare=False, repr=False)  # where each time stands in the table
    times: np.ndarray = field(compare=False, repr=False)
    is_censored: np.ndarray = field(compare=False, repr=False)

    @property
    def by_ending(self) -> SplitTimes:
        return SplitTimes(self.times[~self.is_censored], self.times[self.is_censored])


def _digest(times: np.ndarray, is_censored: np.ndarray) -> str:
    return hashlib.sha256(times.tobytes() + is_censored.tobytes()).hexdigest()


def observed_in(file: TableFile, column: Times, time_unit: str | None, flags: Times | None = None) -> Observations:
    """The times of a table's `column`. The column of `flags` marks those that are censored."""
    times, lines = np.array(column.counted_in(time_unit), float), np.array(column.lines)
    is_censored = np.isin(lines, list(compress(flags.lines, flags.values)) if flags else [])
    table = ", ".join(filter(None, (file.name, file.sheet)))
    return Observations(column.heading, table, _digest(times, is_censored), lines, times, is_censored)


def listed_observations(listed: Sequence[float] | np.ndarray) -> Observations:
    if not len(times := np.array(listed, float)):
        raise InputError("there are no times in it. Give at least one.")
    if len(faulty := np.flatnonzero(~(np.isfinite(times) & (times >= 0)))):
        raise InputError(f"time number {faulty[0] + 1} is {times[faulty[0]]:g}, but must be zero or more.")
    digest = _digest(times, is_censored := np.zeros(len(times), bool))
    return Observations("", digest, digest, np.arange(len(times)), times, is_censored)


@lru_cache(maxsize=1024)  # a model is read again for each value that is set
def best_fit(observations: Observations, family: str | None) -> Fit:
    return ranked_fits(observations.by_ending, family)[0][0]


@dataclass(frozen=True)
class MeasuredSource:
    """Where a variate comes from. Without a `fit` it is one of the times at random."""

    observations: Observations
    fit: Fit | None = field(default=None, compare=False, repr=False)
    fit_text: str | None = None  # tells apart the fits of one sample

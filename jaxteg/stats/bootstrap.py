"""Resamples of measured times: distributions that could as well have been the true one.

A resample gives each row of a table a random weight, as in Rubin's Bayesian bootstrap. For small samples that alone is
too sure of itself, since those that mislead are the ones that lack the long tail. So the weights vary a little more, as
Student's t does against the normal, and each resample also has some weight on a time beyond either end of the sample.

A distribution is handed to the kernels as a *table* of equally likely times in rising order. One draw then picks the
same rank in each table, so that runs on different tables stay paired.
"""

from __future__ import annotations

import hashlib
from functools import lru_cache
from typing import Annotated

import numpy as np
from scipy import sparse, special

from jaxteg.model.fitting import Fit
from jaxteg.model.observations import MeasuredSource, Observations

RESAMPLES = 256  # a power of two, so that a replication's low bits number its resample
TABLE_LENGTH = 128

_BLOCKS = 1024  # in a longer table, rows share their weights and times share a bin
_LOST_ROWS, _LEAST_SHAPE = 3, 0.25  # the weights vary as those of a sample with so many rows fewer
# The mean weight of an unseen time, in rows; and how far above the longest time it lies, in mean excesses of the tail.
# `scripts.studies.calibrate data` counts how often the intervals then cover, and how wide they are.
_UNSEEN_WEIGHT, _UNSEEN_REACH = 0.3, 2.5
_LOGITS = np.linspace(-16, 16, 1025)  # of the chances that cut a fitted distribution into slices

Tables = Annotated[np.ndarray, "distributions TABLE_LENGTH"]


def _tables(weights: np.ndarray, sums: np.ndarray, squares: np.ndarray) -> Tables:
    """From each distribution's bins in rising order: their weights, and their weighted sums of times and squares.

    Each pair of entries stands for an equal slice of its distribution, and has that slice's mean and variance.
    """
    total, slices = weights.sum(1, keepdims=True), TABLE_LENGTH // 2
    apart = 2 * np.arange(len(weights))[:, None]  # so that one interpolation serves all distributions
    below, *moments = (np.pad(part.cumsum(1) / total, ((0, 0), (1, 0))) for part in (weights, sums, squares))
    cuts = np.linspace(0, 1, slices + 1) * below[:, -1:] + apart
    mean, square = (slices * np.diff(np.interp(cuts, (below + apart).ravel(), part.ravel())) for part in moments)
    sd = np.minimum(np.sqrt((square - mean**2).clip(min=0)), mean.clip(min=0))
    return np.stack([mean - sd, mean + sd], -1).reshape(len(weights), -1).clip(min=0)


def _tables_of_points(weights: np.ndarray, times: np.ndarray) -> Tables:
    weights, times = np.broadcast_arrays(*np.atleast_2d(weights, times))
    return _tables(weights, weights * times, weights * times**2)


def _tables_of_fit(fit: Fit, factor: np.ndarray | float = 1.0, power: np.ndarray | float = 1.0) -> Tables:
    """Of the distributions whose cumulative hazard is `factor` times that of the fit to this `power`."""
    hazards = -special.log_expit(-(_LOGITS[1:] + _LOGITS[:-1]) / 2)
    times = (fit.shift + fit.distribution.isf(np.exp(-hazards))).clip(min=0)
    edges = -special.log_expit(-_LOGITS[1:-1])
    surviving = np.atleast_2d(np.exp(-factor * edges**power))
    return _tables_of_points(-np.diff(surviving, prepend=1, append=0), times)


def _generator(seed: int, name: str) -> np.random.Generator:
    return np.random.default_rng([seed, *hashlib.sha256(name.encode()).digest()[:8]])


@lru_cache(maxsize=64)
def _gamma_quantiles(shape: float) -> np.ndarray:
    return special.gammaincinv(shape, special.expit(_LOGITS))


def _row_weights(observed: Observations, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Each resample's weights for some blocks of rows, and each time's block. A row's weights follow from its table."""
    lines, blocks = np.unique(observed.lines % _BLOCKS, return_inverse=True)
    chances = _generator(seed, observed.table).random((lines[-1] + 1, RESAMPLES))[lines].T
    shape = max(1 - _LOST_ROWS / (~observed.is_censored).sum(), _LEAST_SHAPE)
    return np.interp(special.logit(chances), _LOGITS, _gamma_quantiles(shape)), blocks


def _unseen_times(times: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each resample, a time below the sorted `times` and one above them. Each tail is taken as exponential."""
    tail = min(int(np.ceil(len(times) ** 0.5)), len(times) - 1)
    below, above = times[tail] - times[:tail].mean(), _UNSEEN_REACH * (times[-tail:].mean() - times[-tail - 1])
    return (times[[0, -1], None] + np.c_[[-below, above]] * rng.standard_exponential((2, RESAMPLES))).clip(min=0)


def _of_ended_times(observed: Observations, seed: int) -> Tables:
    (weights, blocks), order = _row_weights(observed, seed), observed.times.argsort()
    times, count, rng = observed.times[order], len(order), _generator(seed, observed.digest)
    bin_and_block = np.arange(count) * min(count, _BLOCKS) // count, blocks[order]
    unseen_weights, unseen = rng.standard_gamma(_UNSEEN_WEIGHT, (2, RESAMPLES)), _unseen_times(times, rng)

    def moment(power: int) -> np.ndarray:
        """For each resample and bin, the weighted sum of the times to this power."""
        shortest, longest = unseen_weights * unseen**power
        return np.column_stack([shortest, (sparse.csr_array((times**power, bin_and_block)) @ weights.T).T, longest])

    tables = _tables(moment(0), moment(1), moment(2))
    # The unseen times are to widen the resamples, and not to shift them: over many inputs, shifts would add up.
    return tables * times.mean() / tables.mean()


def _of_censored_times(observed: Observations, fit: Fit, seed: int) -> Tables:
    """Only the fit says how long censored times may be. So its hazard is fitted anew, by a factor and a power.

    Under the fit, the times' cumulative hazards are exponential. A Weibull is fitted to those: its shape is the power,
    by one step of Newton's method from 1, and its rate gives the factor.
    """
    (weights, blocks), has_ended = _row_weights(observed, seed), ~observed.is_censored
    hazards = -fit.distribution.logsf(observed.times - fit.shift)
    log_hazards = np.log(hazards.clip(min=np.finfo(float).tiny))
    centre = hazards @ log_hazards / hazards.sum()  # about which the factor and the power are uncorrelated
    centred = log_hazards - centre

    def weighted_sum(values: np.ndarray) -> np.ndarray:
        return (weights / weights.mean()) @ np.bincount(blocks, values)[:, None]

    score, information = has_ended * (1 + centred) - hazards * centred, has_ended.sum() + hazards @ centred**2
    power = np.exp((weighted_sum(score) - score.sum()) / information)
    rate = weighted_sum(1.0 * has_ended) / weighted_sum(hazards) * hazards.sum() / has_ended.sum()
    return _tables_of_fit(fit, rate * np.exp(centre * (1 - power)), power)


def resampled_tables(source: MeasuredSource, seed: int) -> tuple[Tables, Tables]:
    """The table of the sample itself, and those of its resamples."""
    observed = source.observations
    if source.fit and observed.is_censored.any():
        return _tables_of_fit(source.fit), _of_censored_times(observed, source.fit, seed)
    return _tables_of_points(np.ones(1), np.sort(observed.times)), _of_ended_times(observed, seed)

"""What is amiss in a column of times, if they are to be drawn independently from one smooth distribution."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from scipy import stats

from jaxteg.model.errors import counted, listing
from jaxteg.model.observations import Observations

Words = Callable[[float], str]  # a time with its unit

_RISK = 0.005  # of each test's false alarm
_FEWEST = 12  # times that can show a pattern
_LEAST_DRIFT, _LEAST_CORRELATION = 0.02, 0.1  # below which they are not worth a word, however sure
_VALLEY_DEPTH, _VALLEY_ERRORS = 0.6, 3  # a valley's height against the lower peak's, and its standard errors below it
_COARSE = 1 / 3  # of the standard deviation: a step of rounding that shows in the results
_FENCE = 3  # interquartile ranges


def rounding_step(times: np.ndarray) -> float:
    """The least step between the times, if they all lie on its grid and many are equal; else 0."""
    distinct = np.unique(times)
    if len(distinct) < 2 or len(distinct) > 0.7 * len(times):
        return 0.0
    steps = np.diff(distinct) / np.diff(distinct).min()
    return float(np.diff(distinct).min()) if np.allclose(steps, np.rint(steps), rtol=0, atol=0.05) else 0.0


def oddities(observed: Observations, words: Words) -> Iterator[str]:
    """A sentence for each: drift, correlation, two modes, rounding and outliers. The times are in the table's order."""
    times, lines = observed.by_ending.ended, observed.lines[~observed.is_censored]
    step = rounding_step(times)
    if len(times) >= _FEWEST:
        yield from _in_order(times, words)
        yield from _two_modes(times, step, words)
    if step > _COARSE * times.std():
        yield (
            f"the times are rounded to steps of {words(step)}, which is coarse against their spread. Measure more "
            "finely, or use discrete(…)."
        )
    yield from _outliers(times, lines, words)


def _in_order(times: np.ndarray, words: Words) -> Iterator[str]:
    if (np.diff(times) >= 0).all() or (np.diff(times) <= 0).all():
        yield (
            "the times are sorted, so drift and correlation cannot be seen. If they are time stamps, give their "
            "differences."
        )
        return
    ranks, third = stats.rankdata(times), len(times) // 3
    trend, first, last = stats.linregress(np.arange(len(times)), ranks), times[:third].mean(), times[-third:].mean()
    if trend.pvalue < _RISK and abs(last - first) > _LEAST_DRIFT * times.mean():
        yield (
            f"the times drift, from a mean of {words(first)} in the first third to {words(last)} in the last. Use only "
            "the rows that are like the future."
        )
    residuals = ranks - trend.slope * np.arange(len(times))
    serial = stats.pearsonr(residuals[:-1], residuals[1:])
    if serial.pvalue < _RISK and abs(serial.statistic) > _LEAST_CORRELATION:
        effect = "longer" if serial.statistic > 0 else "shorter"
        yield (
            f"each time has a correlation of {serial.statistic:.2f} with the one before. A model draws them "
            f"independently, so real queues may be {effect}. Look for products or shifts that differ."
        )


def _two_modes(times: np.ndarray, step: float, words: Words) -> Iterator[str]:
    """Looks for a clear valley in a histogram of cube roots, in which a skewed distribution has just one hump."""
    roots = np.cbrt(times + step * np.random.default_rng(0).random(len(times)))
    counts, edges = np.histogram(
        roots, min(round(2 * len(times) ** (1 / 3)), 40), tuple(np.quantile(roots, [0.002, 0.998]))
    )
    peaks = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
    depth = np.where(counts < _VALLEY_DEPTH * peaks, (peaks - counts) / np.sqrt(peaks + counts + 0.25), 0)
    if depth.max() > _VALLEY_ERRORS:
        is_long = roots > edges[depth.argmax() : depth.argmax() + 2].mean()
        short, long = (words(float(np.median(times[side]))) for side in (~is_long, is_long))
        yield (
            f"the times have two modes: {1 - is_long.mean():.0%} lie about {short}, and the rest about {long}. They "
            "may be of two products, or hold set-ups or stops. Split them, or use empirical."
        )


def _outliers(times: np.ndarray, lines: np.ndarray, words: Words) -> Iterator[str]:
    """Times far out even among cube roots, that a wide gap also parts from the rest."""
    order = times.argsort()
    ranked, roots = times[order], np.cbrt(times[order])
    lower, middle, upper = np.quantile(roots, [0.25, 0.5, 0.75])
    reach, distance = _FENCE * (upper - lower), abs(ranked - middle**3)
    above = np.flatnonzero((roots[1:] > upper + reach) & (distance[1:] > 2 * distance[:-1]))
    below = np.flatnonzero((roots[:-1] < lower - reach) & (distance[:-1] > 2 * distance[1:]))
    is_odd = (np.arange(len(times)) > above.min(initial=len(times))) | (np.arange(len(times)) <= below.max(initial=-1))
    if reach and is_odd.any():
        named = listing(
            (
                f"{words(time)} in line {line}"
                for time, line in zip(ranked[is_odd][::-1], lines[order][is_odd][::-1], strict=True)
            ),
            4,
        )
        yield (
            f"the times have {counted(int(is_odd.sum()), 'outlier')}: {named}. The others have a mean of "
            f"{words(ranked[~is_odd].mean())}. Mend any slips, and keep what really happens."
        )

"""Percentiles of long series, in bounded memory and with honest errors.

Each replication's durations are condensed to a *distribution* of a few weighted points, dense near the percentile's
level. Each point is drawn at random from the durations that it stands for, so the share below any time is unbiased.
That share is a ratio of counts like any other measure, and Woodruff (1952) turns its error into that of the percentile.

`top` and `bottom` are a measure's numerator and denominator. For a percentile they hold distributions and counts.
"""

import numpy as np

from jaxteg.model.rounding import VERY_CLOSE

POINTS = 64  # of a distribution
FINEST = 0.001  # the relative precision past which a longer run gains little

# A kernel first counts durations in bins: 64 to an octave, from 2**-8 of the net's unit of time on, and one for zero.
# The leading bits of a float32 rise with its logarithm, so they number the bins.
BINS, BIN_WIDTH = 2048, 2**23 // 64
FIRST_BIN = int(np.float32(2.0**-8).view(np.int32)) // BIN_WIDTH

_NEAREST = 1e-4  # the width of the two strata next to the level, as a share of the probability on their side
_REACHES = (2.0, 4.0)  # standard errors, within which a jump or a long tail widens the interval
_FEWEST_BEYOND = 10  # durations on the far side of a percentile, before anything is claimed of that side
_OFFSETS = np.geomspace(_NEAREST, 1, POINTS // 2)


def _distribution_dtype(points: int) -> np.dtype:
    return np.dtype([("level", float), ("times", np.float32, points), ("weights", float, points)])


def is_distribution(top: np.ndarray) -> bool:
    return top.dtype.names is not None


def condensed(times: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """A distribution for each row of `times`, dense near that row's level. The times with weight must be sorted."""
    used = np.flatnonzero(weights.any(0)) if weights.any() else [0]
    times, below = times[:, used], weights[:, used].cumsum(1)
    summary, level = np.zeros(len(times), _distribution_dtype(POINTS)), np.nan_to_num(levels)[:, None]
    edges = np.hstack([level * (1 - _OFFSETS[::-1]), level, level + (1 - level) * _OFFSETS]) * below[:, -1:]
    summary["level"], summary["weights"] = levels, np.diff(edges)
    if len(used) == 1:  # as for a makespan, of which each replication has one
        summary["times"] = np.where(below > 0, times, 0)
        return summary
    for row in np.flatnonzero(below[:, -1]):
        # The low digits of the durations are as good as a random number, and the same in any batch.
        present = times[row][np.diff(below[row], prepend=0) > 0].astype(np.float32)
        chance = np.random.default_rng(int(present.view(np.uint32).sum()) + int(below[row, -1])).random(POINTS)
        ranks = edges[row, :-1] + chance * summary["weights"][row]
        summary["times"][row] = times[row, np.searchsorted(below[row], ranks, "right").clip(max=below[row].argmax())]
    return summary


def combined(first: np.ndarray, second: np.ndarray, sign: int = 1) -> np.ndarray:
    """The sum or the difference of two numerators, whether or not they are distributions."""
    if not is_distribution(first):
        return first + sign * second
    joined = np.zeros(first.shape, _distribution_dtype(first["times"].shape[-1] + second["times"].shape[-1]))
    joined["level"] = first["level"] + 0 * second["level"]  # NaN if either is
    joined["times"] = np.append(first["times"], second["times"], -1)
    joined["weights"] = np.append(first["weights"], sign * second["weights"], -1)
    if sign < 0:
        return joined
    rows = joined.ravel()
    order = np.argsort(rows["times"], 1)
    times, weights = (np.take_along_axis(rows[part], order, 1) for part in ("times", "weights"))
    return condensed(times, weights, rows["level"]).reshape(first.shape)


def as_ratio(top: np.ndarray, bottom: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Plain numerators for distributions: their ratio of totals is the percentile, and has its error."""
    if not is_distribution(top):
        return top, bottom
    return np.stack([_linearised(*design) for design in zip(top, bottom, strict=True)]), bottom


def _linearised(top: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """One design's numerators: the percentile times each count, plus that observation's share of the error."""
    level, total = top["level"].mean(), counts.sum()
    if np.isnan(level) or total <= 0:
        return np.full(counts.shape, np.nan)
    order = np.argsort(top["times"], None)
    times, shares = top["times"].ravel()[order], top["weights"].ravel()[order].cumsum() / total
    is_last = np.append(times[1:] > times[:-1], True)  # of equal times, where weights of both signs have cancelled
    times, shares = times[is_last].astype(float), np.maximum.accumulate(shares[is_last])

    def quantile(share: np.ndarray) -> np.ndarray:
        return times[np.searchsorted(shares, np.clip(share, VERY_CLOSE, 1) - VERY_CLOSE / 10).clip(max=len(times) - 1)]

    value = quantile(level)
    # Durations equal to the percentile count on the side that varies more, so that an atom does not hide the spread.
    sides = [(top["weights"] * below).sum(-1) for below in (top["times"] <= value, top["times"] < value)]
    errors = max((below - counts * below.sum() / total for below in sides), key=np.linalg.norm)
    if not (spread := np.linalg.norm(errors) / total):
        return value * counts
    reaches = np.outer([-1, 1], _REACHES) * spread
    return value * counts - errors * abs((quantile(level + reaches) - value) / reaches).max()


def unseen_tails(top: np.ndarray, bottom: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each design, whether too few durations have been seen below its percentile, and above it."""
    level, total = top["level"].mean((1, 2)), bottom.sum((1, 2))
    return level * total < _FEWEST_BEYOND, (1 - level) * total < _FEWEST_BEYOND

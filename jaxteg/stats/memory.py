"""Tests of whether a run still depends on its earlier state. Arrays end in an axis of replications."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxteg.model.rounding import CLOSE

_TRACE = 0.1  # the share of a difference, or of a standard deviation, that may be left
_FALSE_ALARM = 0.02  # the chance that noise alone is taken for memory, in each design
_FROZEN, _LEAST_TO_CORRELATE = 0.7, 32  # a correlation, and the replications among which chance does not give it
_SAME = 1e-3  # cycles or tokens: states this close differ by rounding alone


class Memory(NamedTuple):
    """How much a run still depends on its start, with one entry for each design."""

    remains: np.ndarray  # whether the start still shows, beyond noise
    gap: np.ndarray  # the mean distance between a run and its restarted copy, in cycles or tokens


def compare_with_copy(before: np.ndarray, after: np.ndarray, copy: np.ndarray) -> Memory:
    """Compare a run with a copy that was restarted when the run was at `before`, and has had the same draws since.

    Each state has shape (designs, coordinates, replications), and is counted from the initial one. The start is
    forgotten when the copy ends where the run does on average, and when how far ahead a replication was no longer
    says how far ahead of its copy it ends. The first catches a slow drift, and the second a slow random walk.
    """
    # A long line fills in all its buffers at once, too slowly to show in any one of them.
    direction = np.sign(before.mean(2, keepdims=True))
    before, after, copy = (
        np.hstack([state, (state * direction).sum(1, keepdims=True)]) for state in (before, after, copy)
    )
    gaps = after - copy
    apart = abs(gaps).mean(2) > _SAME
    critical = _critical_value(2 * apart.sum(1, keepdims=True))
    remains = _is_shifted(gaps, after.std(2), critical) | _follows(gaps, before, critical)
    return Memory((apart & remains).any(1), abs(gaps).max(1).mean(1))


def is_steady(earlier: np.ndarray, later: np.ndarray, precision: float, may_freeze: np.ndarray) -> np.ndarray:
    """Whether a measure, of shape (designs, replications) in two spans, has no trend and no memory between them.

    In designs that `may_freeze`, a replication can keep its lead for ever. There it is enough that the
    replications are not drawing apart.
    """
    change, scale = later - earlier, np.maximum(later.std(1), precision * abs(later.mean(1)))
    varies, critical = later.std(1) > CLOSE * abs(later.mean(1)), _critical_value(np.array(2))
    before, after = ((span - span.mean(1, keepdims=True)) ** 2 for span in (earlier, later))
    is_spreading = _is_shifted(after - before, scale**2, critical)
    remembers = np.where(may_freeze, is_spreading, varies & _follows(later, earlier, critical))
    return ~(_is_shifted(change, scale, critical) | remembers)


def is_frozen(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Whether the replications' errors, in two spans, are so alike that a longer run would hardly shrink them."""
    sizes = np.linalg.norm(earlier, axis=1) * np.linalg.norm(later, axis=1)
    return ((earlier * later).sum(1) > _FROZEN * sizes) & (earlier.shape[1] >= _LEAST_TO_CORRELATE)


def _critical_value(tests: np.ndarray) -> np.ndarray:
    """The critical value, in standard errors, for this number of two-sided tests at once (Bonferroni)."""
    return -special.ndtri(_FALSE_ALARM / 2 / np.maximum(tests, 1))


def _is_shifted(differences: np.ndarray, scale: np.ndarray, critical: np.ndarray) -> np.ndarray:
    """Whether the mean difference exceeds a trace of `scale`, by more than `critical` standard errors."""
    error = differences.std(-1) / np.sqrt(max(differences.shape[-1] - 1, 1))
    return abs(differences.mean(-1)) - critical * error > _TRACE * scale


def _follows(effect: np.ndarray, cause: np.ndarray, critical: np.ndarray) -> np.ndarray:
    """Whether the upper replications of `cause` keep more than a trace of their lead in `effect`.

    Two groups are compared instead of fitting a line, so that one rare state cannot pass for a slope.
    """
    upper = cause > cause.mean(-1, keepdims=True)
    weights = upper - upper.mean(-1, keepdims=True)
    terms = weights * (effect - effect.mean(-1, keepdims=True))
    return abs(terms.sum(-1)) - critical * np.sqrt((terms**2).sum(-1)) > _TRACE * (weights * cause).sum(-1)

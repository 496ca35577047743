"""The delta method: the error of a function of several measures, from the errors that the measures share.

The slopes are secants over the range in which each measure may lie, one above its estimate and one below. They differ
at a kink such as `max(wait(p) - 2, 0)`, and bounds take the worse.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from jaxteg.stats.intervals import Sample
from jaxteg.stats.quantity import Quantity

FunctionOfMeans = Callable[[Mapping[str, np.ndarray]], np.ndarray]

_FAR = (2.0, 16.0, 1e6)  # multiples of a measure without an upper bound, at which a function of it is tried


class Evidence(NamedTuple):
    """What a run says of one measure, for each design."""

    sample: Sample
    # How far the truth may lie below the estimate, noise apart: because of the start, or of unseen events.
    below: np.ndarray
    above: np.ndarray  # and how far above it
    settled: np.ndarray  # whether the run has forgotten its start

    @classmethod
    def of(cls, sample: Sample) -> Evidence:
        """A sample that is taken at face value, with no allowance for the start."""
        size = len(sample.mean)
        return cls(cleaned(sample), np.zeros(size), np.zeros(size), np.ones(size, bool))

    def widened(self, share: float) -> Evidence:
        """With a further allowance of this share of the measure, on each side."""
        allowance = share * _finite(abs(self.sample.mean))
        return self._replace(below=self.below + allowance, above=self.above + allowance)


class Secants(NamedTuple):
    """The range over which slopes are taken."""

    standard_errors: float  # on each side of the estimate, beyond its allowances
    deepest_fall: float  # as a share of a positive estimate


def cleaned(sample: Sample) -> Sample:
    """The sample with NaN means made infinite, as for a queue without a steady state, and non-finite errors made 0."""
    mean = np.where(np.isnan(sample.mean), np.inf, sample.mean)
    return Sample(mean, np.nan_to_num(sample.errors, posinf=0, neginf=0), sample.freedom)


def delta_method(
    function: FunctionOfMeans,
    value: np.ndarray,
    evidence: Mapping[str, Evidence],
    used: Iterable[str],
    secants: Secants,
) -> tuple[Quantity, dict[str, np.ndarray]]:
    """The function's `value` at the estimates with its error, and its two slopes by each measure that is `used`."""
    means = {name: measure.sample.mean for name, measure in evidence.items()}
    any_sample = next(iter(evidence.values())).sample
    errors, (below, above) = np.zeros((2, *any_sample.errors.shape)), np.zeros((2, len(value)))
    settled, slopes = np.ones(len(value), bool), {}
    for name in used:
        measure = evidence[name]

        def at(mean: np.ndarray, name: str = name) -> np.ndarray:
            with np.errstate(all="ignore"):
                return function(means | {name: mean})

        up, down = slopes[name] = _slopes(at, value, measure, secants)
        errors += slopes[name][..., None] * measure.sample.errors
        # The function's change if the measure is as high, or as low, as it may be.
        changes = np.stack([up * _finite(measure.above), -down * _finite(measure.below)])
        below, above = below + (-changes).max(0).clip(min=0), above + changes.max(0).clip(min=0)
        if (is_unbounded := np.isinf(measure.above + measure.below)).any():
            can_fall = np.any([~(at(means[name] * factor) >= value) for factor in _FAR], 0)
            below[is_unbounded & ((measure.below == np.inf) | can_fall)] = np.inf
            above[is_unbounded] = np.inf
        settled &= measure.settled
    return Quantity(value, errors, any_sample.freedom, below, above, settled), slopes


def _slopes(
    function: Callable[[np.ndarray], np.ndarray], value: np.ndarray, measure: Evidence, secants: Secants
) -> np.ndarray:
    """The slope above the measure's estimate, and the one below it."""
    mean, reach = measure.sample.mean, secants.standard_errors * measure.sample.standard_error
    with np.errstate(all="ignore"):
        fall = reach + _finite(measure.below)
        fall = np.where(mean >= 0, np.minimum(fall, secants.deepest_fall * mean), fall)
        steps = np.stack([reach + _finite(measure.above), -fall])
        slopes = np.stack([function(mean + step) - value for step in steps]) / steps
    # Where the function is undefined on one side, the other has to do.
    return np.nan_to_num(np.where(np.isfinite(slopes), slopes, slopes[::-1]), posinf=0, neginf=0)


def _finite(allowance: np.ndarray) -> np.ndarray:
    return np.where(allowance == np.inf, 0, allowance)

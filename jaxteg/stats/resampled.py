"""From a measure's values over the resamples of `bootstrap.py`: its interval, and each input's share of that.

The quantiles are corrected for the bias of their median. That matters for a line: errors unbalance it, so a sample
tends to understate its throughput. The shares come from regressing a measure's ranks on those of each resample's mean
and spread.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np
from scipy import special

from jaxteg.model.rounding import CLOSE
from jaxteg.stats.intervals import Estimate

ByResample = Annotated[np.ndarray, "resamples designs"]

_EXTRAPOLATED_FROM = 1.0, 2.3  # normal scores. Too few resamples lie past the second, so the line through both is used.
# Efron's bias-corrected percentile interval moves both ends by twice the median's bias. But that is only estimated, so
# the end that it moves towards the estimate, the near one, moves by less.
_FAR_CORRECTION, _NEAR_CORRECTION = 2.0, 1.5
_LEAST_EXPLAINED = 0.3  # of a measure's variance, below which it is not split among the inputs


def normal_scores(values: np.ndarray) -> np.ndarray:
    """Each value's rank along the first axis, as a quantile of the standard normal distribution."""
    return special.ndtri((values.argsort(0, kind="stable").argsort(0) + 0.5) / len(values))


def _quantiles(values: ByResample, scores: np.ndarray) -> np.ndarray:
    """The quantiles of the `values` at these normal `scores`, which have a column for each design."""
    ranked, (near, far) = np.sort(values, 0), _EXTRAPOLATED_FROM

    def at(scores: np.ndarray) -> np.ndarray:
        return np.take_along_axis(ranked, (special.ndtr(scores) * len(ranked)).astype(int), 0)

    inner, outer = at(np.sign(scores) * near), at(np.sign(scores) * far)
    with np.errstate(invalid="ignore"):
        beyond = outer + np.where(np.isfinite(outer), outer - inner, 0) * (abs(scores) - far) / (far - near)
    return np.where(abs(scores) > far, beyond, at(scores.clip(-far, far)))


@dataclass(frozen=True, eq=False)
class Resampled:
    """A quantity for each design: its `value` in the model as it stands, and its `values` on resampled data.

    Infinity stands for a queue without a steady state.
    """

    value: np.ndarray
    values: ByResample
    misfit: np.ndarray  # how much higher the value is with the measured times themselves than with their fits

    def less(self, other: int) -> Resampled:
        """The differences from the design `other`. Two queues that both grow without limit do not differ."""
        with np.errstate(invalid="ignore"):
            value, values, misfit = (part - part[..., other, None] for part in (self.value, self.values, self.misfit))
        return Resampled(value, np.where(np.isnan(values) & np.isinf(self.values), 0, values), misfit)

    @cached_property
    def corrected(self) -> ByResample:
        """The `values`, each moved so as to allow for bias. Half of them also allow for the `misfit`.

        Sampling errors unbalance a line, so its throughput is estimated too low, and is lower still on resamples.
        Without this, intervals for twenty like stations would miss more often than not.
        """
        is_finite, slack = np.isfinite(self.value), CLOSE * abs(np.nan_to_num(self.value, posinf=0, neginf=0))
        below = ((self.values < self.value - slack).sum(0) + (self.values <= self.value + slack).sum(0)) / 2
        bias = np.where(is_finite, special.ndtri((below + 0.5) / (len(self.values) + 1)), 0)
        scores = normal_scores(self.values)
        moved = _quantiles(self.values, scores + bias * np.where(scores * bias > 0, _FAR_CORRECTION, _NEAR_CORRECTION))
        moved[1::2] += np.nan_to_num(self.misfit, posinf=0, neginf=0)
        return moved

    def bound(self, level: float) -> np.ndarray:
        """The value below which the truth lies with this chance, as far as the data go."""
        scores = np.full((1, len(self.value)), special.ndtri(level))
        return _quantiles(self.corrected, scores)[0]

    def estimate(self, simulated: Estimate, tail: float) -> Estimate:
        """The interval with the risk `tail` on each side, which also takes in the errors of the `simulated` one."""
        mean, low, high = simulated.mean, self.bound(tail), self.bound(1 - tail)
        with np.errstate(invalid="ignore"):
            below = np.hypot((mean - low).clip(min=0), mean - simulated.low)
            above = np.hypot((high - mean).clip(min=0), simulated.high - mean)
        is_known = np.isfinite(mean)
        return Estimate(mean, np.where(is_known, mean - below, low), np.where(is_known, mean + above, np.inf))

    def shares(self, features: Annotated[np.ndarray, "resamples inputs features"]) -> np.ndarray:
        """For each design, each input's share of the variance of the `values`; NaN if those do not follow the inputs.

        The ranks of the values are regressed on those of the inputs' `features`. An input's share is its coefficient
        times its correlation (Pratt, 1987), which also shares out what the columns of one table have in common.
        """
        count, inputs, _ = features.shape
        scores, regressors = normal_scores(self.values), normal_scores(features).reshape(count, -1)
        ridge = regressors.shape[1] * np.eye(regressors.shape[1])  # there may be more regressors than resamples
        slopes = np.linalg.solve(regressors.T @ regressors + ridge, regressors.T @ scores)
        parts = (slopes * (regressors.T @ scores) / count).reshape(inputs, -1, scores.shape[1]).sum(1).clip(min=0)
        return (parts / np.where(parts.sum(0) > _LEAST_EXPLAINED, parts.sum(0), np.nan)).T


def paired(values: ByResample, reference: ByResample) -> ByResample:
    """The `values` without the noise that they share with a `reference` run of the same draws on the sample itself.

    The reference is a control variate. A positive measure is taken in logarithms, since its noise grows with it.
    """
    is_positive = (values > 0).all(0) & (reference > 0).all(0)
    with np.errstate(all="ignore"):
        noisy, control, centre = (
            np.where(is_positive, np.log(part), part) for part in (values, reference, reference.mean(0))
        )
        deviation = control - control.mean(0)
        slope = np.nan_to_num((deviation * noisy).sum(0) / (deviation**2).sum(0)).clip(0, 1)
        sharp = noisy - slope * (control - centre)
        return np.where(is_positive, np.exp(sharp), sharp)

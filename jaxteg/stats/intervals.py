"""Ratio estimates and their confidence intervals."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from scipy import special

# A float for one design, or an array with an entry for each. The function that returns it says which.
Values = Annotated[Any, "designs"]

_CLEAR_SKEW = 2.5  # standard errors of the skewness, below which it is taken for noise
# The samples that miss are those that lack the tail, and so show least of its skew. With Johnson's correction alone,
# 95% intervals of the wait behind a lognormal service with a cv of 3 cover in 92%.
_HIDDEN_SKEW = 3  # times Johnson's correction
_LEAST_SPREAD, _NO_SPREAD = 1e-6, 1e-9  # the least spread of a useful control variate: relative, and absolute


@dataclass(frozen=True, eq=False)
class Estimate:
    """A mean and its confidence interval: numbers for one design, or arrays with one entry for each design.

    `estimate[2]` is the third design's, and `float(estimate)` is the mean of a single one.

    Attributes:
        mean: The best guess. It is NaN where there is no value, as in a deadlock.
        low: The lower end of the interval.
        high: The upper end of the interval.

    Examples:
        >>> model = jaxteg.load({"line": {"stations": {"saw": 2, "mill": 4}, "buffer": 1}})
        >>> first = jaxteg.simulate(model)["cycle_time"][0]
        >>> first.mean, first.low <= first.mean <= first.high
        (4.0, True)
    """

    mean: Values
    low: Values
    high: Values

    def __getitem__(self, design: int | slice | np.ndarray | tuple[object, ...]) -> Estimate:
        parts = (self.mean[design], self.low[design], self.high[design])
        return Estimate(*(part if np.ndim(part) else float(part) for part in parts))

    def __float__(self) -> float:
        return float(np.asarray(self.mean).item())

    def columns(self, name: str) -> dict[str, Any]:
        """For a table: the mean under this name, and the ends under `name_low` and `name_high`."""
        return {name: self.mean, f"{name}_low": self.low, f"{name}_high": self.high}

    def to_dict(self) -> dict[str, float | None]:
        """Strict JSON for one design: what is undefined or infinite is None."""
        return {key: finite_or_none(getattr(self, key)) for key in ("mean", "low", "high")}


def finite_or_none(value: float | None) -> float | None:
    return float(value) if value is not None and np.isfinite(value) else None


def student(tail: Values, freedom: Values) -> Values:
    """The value that Student's t exceeds with probability `tail`; NaN without degrees of freedom."""
    return -special.stdtrit(np.where(freedom > 0, freedom, np.nan), tail)


@dataclass(frozen=True, eq=False)
class Moments:
    """All that an interval needs of a sample: each estimate, and the sums of its errors' squares and cubes."""

    mean: np.ndarray
    squares: np.ndarray
    cubes: np.ndarray
    count: int  # of observations
    freedom: int  # degrees of freedom

    @classmethod
    def of(cls, mean: np.ndarray, errors: np.ndarray, freedom: int) -> Moments:
        """The moments of `errors`, whose last axis has the observations."""
        squares = errors * errors
        return cls(mean, squares.sum(-1), np.einsum("...n,...n->...", squares, errors), errors.shape[-1], freedom)

    @property
    def standard_error(self) -> np.ndarray:
        return np.sqrt(self.squares)

    def skew_shift(self, quantile: Values) -> np.ndarray:
        """How much further the truth may lie on the side of a long tail: Johnson's correction of Student's t.

        The shift has the sign of the tail, and is 0 unless the skewness is beyond noise. `quantile` is that of t.
        """
        with np.errstate(all="ignore"):
            # Among n normal observations the skewness has a variance of 6 / n.
            is_skewed = abs(self.cubes) * self.count > _CLEAR_SKEW * np.sqrt(6) * self.squares**1.5
            return np.where(is_skewed, _HIDDEN_SKEW * (2 * quantile**2 + 1) / 6 * self.cubes / self.squares, 0)

    def estimate(self, confidence: float, signed: bool = False) -> Estimate:
        """The confidence interval. Unless `signed` it is cut off at zero, as suits a count or a time."""
        quantile = student((1 - confidence) / 2, self.freedom)
        half_width, skew = quantile * self.standard_error, self.skew_shift(quantile)
        low, high = self.mean - half_width + np.minimum(skew, 0), self.mean + half_width + np.maximum(skew, 0)
        return Estimate(self.mean, np.maximum(low, -np.inf if signed else 0), high)


@dataclass(frozen=True, eq=False)
class Sample:
    """An estimate for each design, with each observation's share of its error.

    `errors` has shape (designs, observations), and its root sum of squares is the standard error.
    Observations line up across designs, so a difference of rows gives the error of a paired difference.
    """

    mean: np.ndarray
    errors: np.ndarray
    freedom: int

    @classmethod
    def of_ratio(cls, numerator: np.ndarray, denominator: np.ndarray | float) -> Sample:
        """The ratio of totals, with errors by the delta method. A mean of ratios would be biased."""
        numerator, denominator = (part.reshape(len(part), -1) for part in np.broadcast_arrays(numerator, denominator))
        count, total = numerator.shape[1], denominator.sum(1, keepdims=True)
        with np.errstate(all="ignore"):
            mean = numerator.sum(1, keepdims=True) / total
            errors = (numerator - mean * denominator) * (np.sqrt(count / max(count - 1, 1)) / total)
        return cls(mean[:, 0], errors, count - 1)

    @property
    def standard_error(self) -> np.ndarray:
        return np.sqrt(np.einsum("dn,dn->d", self.errors, self.errors))

    @property
    def count(self) -> int:
        return self.errors.shape[1]

    def controlled(self, controls: np.ndarray) -> Sample:
        """The sample adjusted by control variates, which have shape (controls, observations) and expectation zero."""
        centre = controls.mean(1)
        basis, spread, rotation = np.linalg.svd((controls - centre[:, None]).T, full_matrices=False)
        useful = spread > _LEAST_SPREAD * spread.max(initial=0) + _NO_SPREAD
        if not useful.any():
            return self
        basis, offset = basis[:, useful], rotation[useful] @ centre / spread[useful]
        explained, freedom = self.errors @ basis, self.freedom - int(useful.sum())
        # Least squares with an intercept: the fitted slopes cost degrees of freedom and widen the interval.
        widening = np.sqrt(self.freedom / freedom * (1 + self.count * offset @ offset))
        mean = self.mean - np.sqrt(self.count * self.freedom) * explained @ offset
        return Sample(mean, (self.errors - explained @ basis.T) * widening, freedom)

    def estimate(self, confidence: float, signed: bool = False) -> Estimate:
        return Moments.of(self.mean, self.errors, self.freedom).estimate(confidence, signed)

"""Confidence bounds on a function of the measures, alone or as a difference between two designs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxteg.stats.intervals import Estimate, Moments, Sample, student

Tail = np.ndarray | float  # the chance that the truth lies beyond a one-sided bound

_BEYOND_NOISE = 4  # standard errors


@dataclass(frozen=True, eq=False)
class Quantity:
    """A function of the measures for each design.

    `errors` has shape (sides, designs, observations). One side uses the function's slopes above the estimate, and the
    other those below. They differ at a kink such as `max(cycle_time - target, 0)`, and bounds take the worse.
    """

    value: np.ndarray
    errors: np.ndarray
    freedom: int  # degrees of freedom
    below: np.ndarray  # how far the truth may lie below the value, beside the noise; infinite if there is no saying
    above: np.ndarray
    settled: np.ndarray  # whether all of its measures have forgotten the run's start

    @classmethod
    def joined(cls, parts: Sequence[Quantity]) -> Quantity:
        """The designs of all `parts`, on common draws. A part with fewer observations than another is `unpaired`."""
        fullest = max(parts, key=lambda part: part.errors.shape[-1])
        count, freedom = fullest.errors.shape[-1], fullest.freedom
        aligned = [part if part.errors.shape[-1] == count else part.unpaired(count) for part in parts]
        value, below, above, settled = (
            np.concatenate([getattr(part, name) for part in aligned]) for name in ("value", "below", "above", "settled")
        )
        return cls(value, np.concatenate([part.errors for part in aligned], 1), freedom, below, above, settled)

    def unpaired(self, observations: int) -> Quantity:
        """The same values, for comparison with a run of this many `observations` that do not line up with these.

        The errors become 0, and four standard errors are added to `below` and `above` instead.
        """
        errors, noise = np.zeros((2, len(self.value), observations)), _BEYOND_NOISE * self.standard_error
        return Quantity(self.value, errors, self.freedom, self.below + noise, self.above + noise, self.settled)

    def __getitem__(self, rows: np.ndarray) -> Quantity:
        below, above = self.below[rows], self.above[rows]
        return Quantity(self.value[rows], self.errors[:, rows], self.freedom, below, above, self.settled[rows])

    @cached_property
    def standard_error(self) -> np.ndarray:
        return np.sqrt(np.einsum("sdn,sdn->sd", self.errors, self.errors).max(0))

    def noise(self, tail: Tail) -> np.ndarray:
        """The half-width of Student's interval, without the allowances `below` and `above`."""
        return student(tail, self.freedom) * self.standard_error

    def high(self, tail: Tail) -> np.ndarray:
        """An upper bound, which the truth exceeds with probability at most `tail`."""
        return self._bound(1, tail, self.above)

    def low(self, tail: Tail) -> np.ndarray:
        return self._bound(-1, tail, self.below)

    def _bound(self, side: int, tail: Tail, allowance: np.ndarray) -> np.ndarray:
        shift = Moments.of(self.value, self.errors, self.freedom).skew_shift(student(tail, self.freedom))
        skew = (side * shift).max(0).clip(min=0)
        with np.errstate(invalid="ignore"):
            bound = self.value + side * (self.noise(tail) + skew + allowance)
        return np.where(allowance == np.inf, side * np.inf, bound)

    def estimate(self, confidence: float) -> Estimate:
        """The two-sided confidence interval, widened by the allowances `below` and `above`."""
        sides = [Sample(self.value, errors, self.freedom).estimate(confidence, signed=True) for errors in self.errors]
        low, high = np.min([side.low for side in sides], 0), np.max([side.high for side in sides], 0)
        return Estimate(self.value, low - self.below, high + self.above)

    def lead_over(self, other: int) -> Quantity:
        """By how much each design's value is below that of design `other`, from paired differences."""
        errors = np.concatenate([self.errors[side, other] - self.errors for side in (0, 1)])
        with np.errstate(invalid="ignore"):
            value = np.where(self.value == np.inf, -np.inf, self.value[other] - self.value)
        below, above = self.below[other] + self.above, self.above[other] + self.below
        return Quantity(value, errors, self.freedom, below, above, self.settled & self.settled[other])

    def change_from(self, other: int, tail: float) -> Estimate:
        """Each design's value less that of design `other`, at risk `tail` on each side. NaN unless both are finite."""
        lead, is_known = self.lead_over(other), np.isfinite(self.value) & np.isfinite(self.value[other])
        parts = np.where(is_known, 0.0 - np.stack([lead.value, lead.high(tail), lead.low(tail)]), np.nan)
        parts[:, other] = 0 if is_known[other] else np.nan
        return Estimate(*parts)

"""A measure between whole numbers of tokens, and its slopes, from runs of whole designs on common draws.

A fractional design lies in a simplex of whole ones (Freudenthal's triangulation): round all counts down, and then raise
them one by one, the largest fraction first. The measure is linear within that simplex. So n fractional counts take
n + 1 designs, and the slope of each is the paired difference that raising it makes.
"""

from collections.abc import Callable, Sequence
from typing import Annotated

import numpy as np

Points = Annotated[np.ndarray, "points variables"]
WholeValues = Callable[[Points], np.ndarray]  # NaN for a design that is not possible

_REAL_STEP = 0.01  # of a real variable's value, on either side. A much smaller one would seldom move a failure.
_MOST_NUMBERS = 2**22  # in the corners of the points that are taken at once


class Interpolation:
    """Extends `whole_values` to fractional counts. `is_count` flags the variables that it needs whole."""

    def __init__(self, whole_values: WholeValues, is_count: np.ndarray) -> None:
        self.whole_values, self.is_count = whole_values, is_count

    def values_and_slopes(self, points: Points, by: Sequence[int], needed: np.ndarray) -> np.ndarray:
        """A row for each point: its value, and its slope by each variable in `by`, or 0 where that is not `needed`."""
        corners = (1 + self.is_count.sum() * (self._fractions(points) > 0).any()) * (1 + 4 * len(by))
        size = max(_MOST_NUMBERS // (corners * max(points.shape[1], 1)), 1)
        pieces = (slice(first, first + size) for first in range(0, len(points), size))
        return np.concatenate([self._in_one_batch(points[piece], by, needed[piece]) for piece in pieces])

    def _in_one_batch(self, points: Points, by: Sequence[int], needed: np.ndarray) -> np.ndarray:
        """As `values_and_slopes`, from one call of `values`.

        A slope is the mean of the differences to the left and to the right, or the one of them that is finite. For a
        count, the two differ at a whole number, and where another count has the same fraction.
        """
        sides = [self._sides(points[needed[:, column]], variable) for column, variable in enumerate(by)]
        asked = [points, *(ends.reshape(-1, points.shape[1]) for ends, _ in sides)]
        values, *at_ends = np.split(self.values(np.concatenate(asked)), np.cumsum(list(map(len, asked)))[:-1])
        slopes = np.zeros(needed.shape)
        for column, (end_values, (_, step)) in enumerate(zip(at_ends, sides, strict=True)):
            with np.errstate(invalid="ignore"):
                left, right = np.diff(end_values.reshape(2, 2, -1), axis=1)[:, 0] / step
                mean = (left + right) / 2
            slopes[needed[:, column], column] = np.select(list(map(np.isfinite, (mean, left))), (mean, left), right)
        return np.c_[values, slopes]

    def _sides(
        self, points: Points, variable: int
    ) -> tuple[Annotated[np.ndarray, "sides ends points variables"], np.ndarray]:
        """The lower and the upper end of a step just below each point, and of one just above it; and their length."""
        unit = np.arange(points.shape[1]) == variable
        if not self.is_count[variable]:
            step = _REAL_STEP * np.where(points[:, variable] == 0, 1, abs(points[:, variable]))
            change = step[:, None] * unit
            return np.array([[points - change, points], [points, points + change]]), step
        fractions = self._fractions(points)
        floor, fraction = points - fractions, fractions[:, [variable]]
        raised_last = floor + ((fractions >= fraction) & (fraction > 0))
        raised_first = floor + (fractions > fraction)
        return np.array([[raised_last - unit, raised_last], [raised_first, raised_first + unit]]), np.ones(len(points))

    def _fractions(self, points: Points) -> Points:
        return np.where(self.is_count & np.isfinite(points), np.nan_to_num(points) % 1, 0)

    def values(self, points: Points) -> np.ndarray:
        fractions = self._fractions(points)
        # Corner j has raised the counts whose fraction is at least the j-th largest. Corner 0 has raised none.
        levels = np.c_[np.ones(len(points)), -np.sort(-fractions), np.zeros(len(points))]
        weights = -np.diff(levels)
        point, corner = np.nonzero(weights)
        corners = (points - fractions)[point] + (fractions[point] >= levels[point, corner, None])
        distinct, which = np.unique(corners, axis=0, return_inverse=True)
        return np.bincount(point, weights[point, corner] * self.whole_values(distinct)[which.ravel()], len(points))

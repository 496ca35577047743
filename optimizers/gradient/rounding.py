"""From a point with fractional counts to whole designs: the nearest, and its neighbours.

Near an optimum the loss rises with the square of the distance from it, most steeply where there are few tokens.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxteg.analysis.linear_program import LinearProgram
from jaxteg.model.rounding import CLOSE, TINY
from jaxteg.model.space.designs import Point, Points, new_rows
from optimizers.gradient.space import Space, Vector

_PIECES = 3  # of a count's parabola, on each side; the last goes on for ever
_MOVED = 12  # counts that may give a token, and as many that may take one
_EXPANDED = 6  # neighbours whose own neighbours count too


class QuadraticLoss(NamedTuple):
    """The loss near a point, for whole designs that keep to the constraints."""

    space: Space
    point: Point
    worth: Vector  # the size of each variable's slope
    slope: Vector  # what is left of the loss's own, where the linear constraints hold it back

    @property
    def curvature(self) -> Vector:
        scale = self.space.scale(self.point)
        return (self.worth + (self.worth * scale).mean() / scale / 10 + TINY) / scale

    def increase(self, points: Points) -> np.ndarray:
        apart = (points - self.point)[:, self.space.moving]
        return apart**2 @ self.curvature / 2 + apart @ self.slope

    def rounded(self) -> Point | None:
        """The whole design near the point that loses least; None if the constraints allow none."""
        space, counts, point = self.space, self.space.counts, self.point.copy()
        point[counts] = np.floor(self.point[counts] + CLOSE)
        fractions = (self.point - point)[counts]
        cheapest = np.argsort((1 - 2 * fractions) * self.curvature[: len(counts)] + (fractions <= 0) / TINY)
        point[counts[cheapest[: round(fractions.sum())]]] += 1
        was_tight = space.matrix @ self.point > space.limit - np.sqrt(CLOSE)
        is_tight = space.matrix @ point > space.limit - np.sqrt(CLOSE)
        return point if space.allows(point[None])[0] and is_tight[was_tight].all() else self._programmed(point)

    def _programmed(self, near: Point) -> Point | None:
        """Round by an integer programme, for when the tokens rounded up must fit a constraint such as a budget."""
        space, program = self.space, LinearProgram()
        sizes = np.r_[np.ones(len(space.counts)), space.scale(self.point)[len(space.counts) :] / 100]
        unit = (self.curvature * sizes**2).mean()  # so that the solver's tolerances do not depend on the objective's
        for at, size, curvature, slope in zip(space.moving, sizes, self.curvature, self.slope, strict=True):
            terms = [(program.column("", space.low[at], space.high[at], bool(space.is_whole[at])), -1.0)]
            for side, piece in ((side, piece) for side in (1, -1) for piece in range(_PIECES)):
                column = program.column("", high=size if piece < _PIECES - 1 else np.inf)
                middle = near[at] + side * (piece + 0.5) * size
                program.cost[column] = side * (curvature * (middle - self.point[at]) + slope) / unit
                terms.append((column, side))
            program.row("", terms, -near[at], -near[at])
        columns = np.arange(len(space.moving)) * (1 + 2 * _PIECES)
        others = np.delete(space.matrix, space.moving, 1) @ np.delete(near, space.moving)
        for row, limit in zip(space.matrix[:, space.moving], space.limit - others, strict=True):
            program.row("", zip(columns.tolist(), row, strict=True), high=limit)
        values = space.solved(program, mip_rel_gap=1e-3)
        if values is None:
            return None
        point = near.copy()
        point[space.moving] = np.where(space.is_whole[space.moving], np.rint(values[columns]), values[columns])
        return self._with_reals_fitted(point.clip(space.low, space.high))

    def _with_reals_fitted(self, point: Point) -> Point | None:
        """The reals take up what the counts have changed in a constraint that has both."""
        space, is_real = self.space, ~self.space.is_whole[self.space.moving]
        if is_real.any() and not space.allows(point[None])[0]:
            projected = space.projected(point, 0.0 * is_real, space.scale(point) * is_real)
            return projected and projected.point
        return point

    def neighbours(self, centre: Point, most: int) -> Points:
        """The most promising designs with a token more, fewer or moved; and then those of the best of them."""
        nearby = self._one_move_from(centre)
        nearby = np.vstack([centre, nearby, *map(self._one_move_from, nearby[:_EXPANDED])])
        nearby = nearby[new_rows(nearby.T, len(nearby), 1)]
        return nearby[np.argsort(self.increase(nearby), kind="stable")[:most]]

    def _one_move_from(self, centre: Point) -> Points:
        space, units = self.space, np.eye(len(centre))[self.space.counts]
        sides = []
        for steps in (units, -units):
            steps = steps[((space.low <= centre + steps) & (centre + steps <= space.high)).all(1)]
            best = np.argsort(self.increase(centre + steps), kind="stable")[:_MOVED]
            sides.append(np.vstack([0 * centre, steps[best]]))
        moves = (sides[0][:, None] + sides[1]).reshape(-1, len(centre))
        fitted = (self._with_reals_fitted(point) for point in centre + moves[moves.any(1)])
        points = np.reshape([point for point in fitted if point is not None], (-1, len(centre)))
        points = points[space.allows(points)]
        return points[np.argsort(self.increase(points), kind="stable")]

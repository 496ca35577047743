"""The set of allowed designs, walked one variable at a time and never built as a grid.

Linear constraints give each partial design the exact range of its next variable. Other
constraints remove a partial design as soon as interval arithmetic shows that they cannot hold.
`batches` does the listing. For a model with choices, `ChoiceSpace` in `aggregate.py` overrides it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from jaxteg.model import limits
from jaxteg.model.errors import InputError
from jaxteg.model.expressions.ranges import linear_form, value_range
from jaxteg.model.expressions.tree import Expr, evaluate, number
from jaxteg.model.net import Constraint, Variable
from jaxteg.model.rounding import TINY
from jaxteg.model.space.designs import Designs, Naming, joined, row_labels

_CELLS = 2**21  # values held per level of the walk
_DEAD_ENDS = 3 * 10**7  # partial designs that may be tried in a row without finding a design
_SLACK = 1e-9  # by which rounding may miss a constraint
_LARGEST_SLACK = 1e-3  # it grows with the numbers, but must stay well under one step
_NARROWINGS = 8  # rounds in which the constraints narrow the variables' ranges
_WALKERS_EACH, _LEAST_WALKERS = 4, 4096  # random walks: per design of a sample, and the least in all
_LEAST_BATCH, _LEAST_WIDTH = 1024, 8  # designs in a batch, and the variables that it is sized for
_NOTHING_CHOSEN = Designs({}, 1)


class TooManyDesignsError(InputError):
    """The space cannot be listed; a method that searches it may still apply."""


@dataclass(frozen=True)
class DesignSpace:
    """The designs that meet the constraints. A *partial* design has values for only the first few variables."""

    variables: tuple[Variable, ...]
    constraints: tuple[Constraint, ...]
    source: str = ""
    naming: Naming = field(default_factory=Naming, compare=False, repr=False)

    def from_points(self, points: ArrayLike) -> Designs:
        """Designs from rows of numbers, with a column per variable."""
        shape = (-1, len(self.variables)) if self.variables else (len(np.atleast_2d(points)), 0)
        rows = np.reshape(points, shape)
        columns = {v.name: c.astype(v.dtype) for v, c in zip(self.variables, rows.T, strict=True)}
        return Designs(columns, len(rows), self.naming)

    @property
    def corners(self) -> np.ndarray:
        """Three points: the defaults, all low and all high. The default stands in for the end of an open range."""
        points = np.array([[getattr(v, end) for v in self.variables] for end in ("default", "low", "high")])
        return np.where(np.isfinite(points), points, points[0])

    def costing_at_most(self, cost: Expr, limit: float) -> DesignSpace:
        return replace(self, constraints=(*self.constraints, Constraint(Expr("<=", (cost, number(limit))))))

    def all(self) -> Designs:
        if (reason := self.unlistable()) is not None:
            raise TooManyDesignsError(reason, self.source)
        batches = list(self.batches())
        if not batches:
            raise self.empty_error()
        return joined(batches)

    def unlistable(self) -> str | None:
        """Why the designs cannot be listed, or None if they can."""
        return self._endless() or self.too_many()

    def _endless(self) -> str | None:
        """Why there is no end to the designs, or None if there is one."""
        for variable, low, high in zip(self.variables, *self.box, strict=True):
            if variable.real and low < high:
                return f'variable "{variable.name}" is real, so the designs cannot be listed. Give it `values`.'
            if math.isinf(high):
                return (
                    f'variable "{variable.name}" has no upper limit, so the designs cannot be listed. Give it a `max`.'
                )
        return None

    def too_many(self) -> str | None:
        if (count := self.count(stop_past=limits.DESIGNS)) > limits.DESIGNS:
            return (
                f"there are at least {count:.3g} designs, past the limit of {limits.DESIGNS:,} "
                "that can be listed. Narrow the ranges or add constraints."
            )
        return None

    def batches(self) -> Iterator[Designs]:
        """The allowed designs in lexical order, a bounded number at a time."""
        stack, dead_ends = [iter([self._viable(_NOTHING_CHOSEN)])], 0
        while stack:
            partial = next(stack[-1], None)
            if partial is None:
                stack.pop()
            elif len(partial) and len(partial.columns) == len(self.variables):
                dead_ends = 0
                yield partial
            else:
                dead_ends += self._batch_size
                if dead_ends > _DEAD_ENDS + len(self.variables) * self._batch_size:
                    raise TooManyDesignsError(
                        "the constraints reject too many combinations to list the designs. "
                        "Narrow the ranges, or write the constraints as sums.",
                        self.source,
                    )
                if len(partial):
                    stack.append(self._viable(longer) for longer, _ in self._extensions(partial))

    def count(self, stop_past: float = math.inf) -> float:
        """The number of designs. If that is above `stop_past`, any lower bound above `stop_past` may be returned."""
        if self._endless():
            return math.inf
        if (merged := self._count_by_merging(stop_past)) is not None:
            # A count that is not past `stop_past` may still be of a part of the designs, so it is made again in full.
            return merged if merged > stop_past or stop_past == math.inf else self._count_by_merging() or 0
        total = 0
        for batch in self.batches():
            if (total := total + len(batch)) > stop_past:
                break
        return total

    def sample(self, count: int, rng: np.random.Generator) -> Designs:
        """Random walks through the variables, resampled by their weights to be close to uniform."""
        for variable, high in zip(self.variables, self.box[1], strict=True):
            if math.isinf(high):
                raise InputError(f'variable "{variable.name}" needs a `max` to be sampled.', variable.where)
        walkers = max(_WALKERS_EACH * count, _LEAST_WALKERS)
        partial = Designs({}, walkers)
        for variable in self.variables:
            first, options = self._options(partial)
            if variable.real:
                # A range of no width still has its one value, and so keeps a weight above zero.
                weight = np.where(options > 0, options, (options > -_SLACK) * TINY)
            else:
                weight = options.astype(float)
            if not weight.any():
                raise self.empty_error()
            parents = rng.choice(len(partial), walkers, p=weight / weight.sum())
            offset = rng.random(walkers) * np.maximum(options[parents], 0)
            position = first[parents] + (offset if variable.real else offset.astype(np.int64))
            partial = self._viable(self._with_next(partial[parents], position))
        if not len(partial):
            raise self.empty_error()
        return partial[rng.choice(len(partial), count, replace=len(partial) < count)]

    def allows(self, designs: Designs) -> np.ndarray:
        allowed = np.ones(len(designs), bool)
        for constraint in self.constraints:
            allowed &= evaluate(constraint.comparison, designs.columns) == 1
        return allowed

    @cached_property
    def linear(self) -> tuple[np.ndarray, np.ndarray]:
        """The linear constraints as `matrix @ design <= limit`."""
        rows, limit = [], []
        for constraint in self.constraints:
            form = linear_form(constraint.excess)
            if form is not None and constraint.comparison.op != "!=":
                for sign in (1, -1) if constraint.comparison.op == "==" else (1,):
                    rows.append([sign * form[0].get(v.name, 0.0) for v in self.variables])
                    limit.append(-sign * form[1])
        return np.array(rows, float).reshape(len(rows), len(self.variables)), np.array(limit, float)

    @cached_property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The variables' ranges, narrowed by the linear constraints."""
        low, high = (np.array([getattr(v, end) for v in self.variables], float) for end in ("low", "high"))
        for _ in range(_NARROWINGS):
            for row, limit in zip(*self.linear, strict=True):
                least = _least_terms(row, low, high)
                endless = np.isinf(least)
                finite = np.where(endless, 0.0, least)
                room = np.where(endless.sum() > endless, np.inf, limit - (finite.sum() - finite))
                bound = np.divide(room, row, out=np.zeros_like(room), where=row != 0)
                high = np.where(row > 0, np.minimum(high, bound), high)
                low = np.where(row < 0, np.maximum(low, bound), low)
        return low, high

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The ends of `box` by the variables' names."""
        return {v.name: (low, high) for v, low, high in zip(self.variables, *self.box, strict=True)}

    @property
    def _batch_size(self) -> int:
        return max(_LEAST_BATCH, _CELLS // max(len(self.variables), _LEAST_WIDTH))

    def _options(self, partial: Designs) -> tuple[np.ndarray, np.ndarray]:
        """For each partial design, the first value that its next variable may take, and the number of such values.

        For a variable with `values` the first is given by its position. For a real one the number is a width.
        """
        level = len(partial.columns)
        variable, (low, high) = self.variables[level], self.box
        bottom, top = np.full(len(partial), low[level]), np.full(len(partial), high[level])
        for row, limit in zip(*self.linear, strict=True):
            if row[level]:
                room = limit - _least_terms(row, low, high)[level + 1 :].sum() - _partial_sum(row, partial)
                if row[level] > 0:
                    top = np.minimum(top, room / row[level])
                else:
                    bottom = np.maximum(bottom, room / row[level])
        if variable.real:
            return bottom, top - bottom
        bottom, top = bottom - _slack(bottom), top + _slack(top)
        if variable.values:
            first, end = (np.searchsorted(variable.values, bottom), np.searchsorted(variable.values, top, "right"))
        else:
            first, end = np.ceil(bottom).astype(np.int64), np.floor(top).astype(np.int64) + 1
        return first, np.maximum(end - first, 0)

    def _with_next(self, partial: Designs, position: np.ndarray) -> Designs:
        variable = self.variables[len(partial.columns)]
        column = np.array(variable.values)[position] if variable.values else position
        return Designs({**partial.columns, variable.name: column.astype(variable.dtype)}, len(partial))

    def _extensions(self, partial: Designs) -> Iterator[tuple[Designs, np.ndarray]]:
        """Batches of designs that are one variable longer, each with the row of its parent."""
        first, options = self._options(partial)
        if self.variables[len(partial.columns)].real:  # listed only when it is fixed to one value
            options = (options > -_SLACK).astype(np.int64)
        ends = np.cumsum(options)
        for start in range(0, int(ends[-1]), self._batch_size):
            index = np.arange(start, min(start + self._batch_size, ends[-1]))
            parents = np.searchsorted(ends, index, "right")
            position = first[parents] + (index - (ends - options)[parents])
            yield self._with_next(partial[parents], position), parents

    def _viable(self, partial: Designs) -> Designs:
        """The partial designs that may still meet the constraints."""
        if len(partial.columns) == len(self.variables):
            return partial[self.allows(partial)]
        ranges = self.ranges | {name: (column, column) for name, column in partial.columns.items()}
        latest = list(partial.columns)[-1:]
        viable = np.ones(len(partial), bool)
        for constraint in self.constraints:
            if not latest or latest[0] in constraint.comparison.leaves("name"):
                viable &= value_range(constraint.comparison, ranges)[1] > 0
        return partial[viable]

    def _count_by_merging(self, enough: float = math.inf) -> float | None:
        """Count the designs by merging the partial designs that leave the same slack in the constraints.

        None if a constraint is strict or not linear, or the partial designs are too many. Once a merged design stands
        for more than `enough`, the others are dropped, and the count is a lower bound.
        """
        forms = [(c.comparison.op, linear_form(c.excess)) for c in self.constraints]
        if any(form is None or op not in ("<=", ">=", "==") for op, form in forms):
            return None
        partial = self._viable(_NOTHING_CHOSEN)
        weight: np.ndarray = np.ones(1)
        for level, variable in enumerate(self.variables):
            if not len(partial):
                return 0
            options = np.ones(len(partial)) if variable.real else self._options(partial)[1]
            open_rows = [row for row in self.linear[0] if row[level + 1 :].any()]
            if not any(row[: level + 1].any() for row in open_rows):
                # No later constraint looks back, so one partial design can stand for them all.
                longer = next(self._extensions(partial), None)
                if longer is None:
                    return 0
                partial, weight = longer[0][:1], np.array([weight @ options])
                continue
            if options.sum() > 4 * _CELLS:
                return None
            if not (pieces := list(self._extensions(partial))):
                return 0
            partial, parents = joined([p[0] for p in pieces]), np.concatenate([p[1] for p in pieces])
            labels = row_labels((_partial_sum(row, partial) for row in open_rows), len(partial))
            partial, weight = (partial[np.unique(labels, return_index=True)[1]], np.bincount(labels, weight[parents]))
            if weight.max() > enough:
                partial, weight = partial[np.array([weight.argmax()])], np.array([weight.max()])
        total = weight.sum() * len(partial)
        return int(total) if math.isfinite(total) else math.inf

    def empty_error(self) -> InputError:
        """Name the first constraint that leaves nothing, given those before it."""
        for count, constraint in enumerate(self.constraints, 1):
            space = DesignSpace(self.variables, self.constraints[:count])
            low, high = space.box
            if np.any(low > high + _SLACK) or count == len(self.constraints) or space.count(stop_past=0) == 0:
                others = " and the constraints before it" if count > 1 else ""
                return InputError(
                    f'no design meets the constraint "{constraint.text}" within the variables\' ranges{others}. '
                    f"{self._shortfall(constraint)}Relax it or widen the ranges.",
                    constraint.where,
                )
        return InputError("no design is allowed. Widen the variables' ranges.", self.source)

    def _shortfall(self, constraint: Constraint) -> str:
        """A sentence on how far apart the sides of the constraint stay, if the ranges alone keep them apart."""
        ranges = {variable.name: (variable.low, variable.high) for variable in self.variables}
        left, right = (value_range(side, ranges) for side in constraint.comparison.args)
        if left[0] > right[1]:
            return f"Its left side is at least {left[0]:,.10g}, and its right side at most {right[1]:,.10g}. "
        if left[1] < right[0]:
            return f"Its left side is at most {left[1]:,.10g}, and its right side at least {right[0]:,.10g}. "
        return ""


def _slack(values: np.ndarray) -> np.ndarray:
    return np.minimum(_SLACK * (1 + abs(values)), _LARGEST_SLACK)


def _least_terms(row: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The least that each variable can add to a linear constraint."""
    return row * np.where(row > 0, low, np.where(row < 0, high, 0.0))


def _partial_sum(row: np.ndarray, partial: Designs) -> np.ndarray:
    terms = (weight * column for weight, column in zip(row, partial.columns.values(), strict=False) if weight)
    return sum(terms, np.zeros(len(partial)))

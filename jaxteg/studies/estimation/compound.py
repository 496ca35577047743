"""Estimates of functions of measures, such as the share of callers who hang up."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from jaxteg.model.expressions.ranges import value_range
from jaxteg.model.expressions.tree import Expr, evaluate
from jaxteg.model.measures import OF_OUTPUT
from jaxteg.model.space.designs import Designs
from jaxteg.stats.intervals import Estimate, Sample
from jaxteg.stats.quantity import Quantity
from jaxteg.studies.estimation.scarcity import Allowance

_REACH = 2.0  # standard errors over which slopes are taken


class Formula(NamedTuple):
    """A function of the designs and of the means of some `measures`."""

    measures: tuple[str, ...]
    value: Callable[[Designs, Mapping[str, np.ndarray]], np.ndarray]

    @classmethod
    def of(cls, expr: Expr) -> Formula:
        return cls(
            expr.leaves("measure"), lambda designs, means: evaluate(expr, ChainMap(dict(means), designs.columns))
        )


def compound_quantity(
    formula: Formula, designs: Designs, samples: Mapping[str, Sample], allowances: Mapping[str, Allowance]
) -> tuple[Quantity, np.ndarray]:
    """The formula's value with its errors, and the size of its largest term.

    The delta method lets errors that the measures share cancel.
    The slopes above the estimate and below it differ at a kink such as `max(wait(p) - 2, 0)`, and the worse count.
    """
    names = dict.fromkeys((*formula.measures, *OF_OUTPUT))
    means, first = {name: samples[name].mean for name in names}, samples[next(iter(names))]
    value = np.broadcast_to(formula.value(designs, means), len(designs))
    errors, spare, size = np.zeros((2, *first.errors.shape)), np.zeros((2, len(value))), abs(value)
    for name in formula.measures:
        mean, (below, above), reach = samples[name].mean, allowances[name], _REACH * samples[name].standard_error
        with np.errstate(all="ignore"):
            steps = np.stack([reach + above, -np.minimum(reach + below, mean)])
            slopes = np.stack([formula.value(designs, means | {name: mean + step}) - value for step in steps]) / steps
            slopes = np.nan_to_num(np.where(np.isfinite(slopes), slopes, slopes[::-1]), posinf=0, neginf=0)
            changes = np.where(np.isinf(below + above), [[-np.inf], [np.inf]], slopes * np.stack([above, -below]))
        errors += slopes[..., None] * samples[name].errors
        spare += np.stack([changes.min(0).clip(max=0), changes.max(0).clip(min=0)])
        size = np.fmax(size, abs(slopes).min(0) * mean)
    return Quantity(value, errors, first.freedom, -spare[0], spare[1], np.ones(len(value), bool)), size


def within_range(expr: Expr, designs: Designs, found: Estimate) -> Estimate:
    """The interval without the values that the expression cannot take."""
    ranges = {name: (designs.columns[name],) * 2 for name in expr.leaves("name")}
    least, most = value_range(expr, ranges | dict.fromkeys(expr.leaves("measure"), (0, np.inf)))
    return Estimate(found.mean, np.maximum(found.low, least), np.minimum(found.high, most))

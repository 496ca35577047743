"""Estimates of expressions of measures, such as the share of callers who hang up."""

from collections.abc import Mapping

import numpy as np

from jaxteg.engine.scarcity import Allowance
from jaxteg.model.expressions.ranges import value_range
from jaxteg.model.expressions.tree import Expr, evaluate
from jaxteg.model.space.designs import Designs
from jaxteg.stats.intervals import Estimate, Sample

_REACH = 2.0  # standard errors over which slopes are taken


def compound_estimate(
    expr: Expr, designs: Designs, samples: Mapping[str, Sample], allowances: Mapping[str, Allowance], confidence: float
) -> tuple[Estimate, np.ndarray]:
    """By the delta method, so that errors which the measures share cancel. Also gives the size of its largest term.

    The slopes above the estimate and below it differ at a kink such as `max(wait(p) - 2, 0)`, and the worse count.
    """
    names = expr.leaves("measure")
    means = {**designs.columns, **{name: samples[name].mean for name in names}}
    value, first = evaluate(expr, means), samples[names[0]]
    errors, spare, size = np.zeros((2, *first.errors.shape)), np.zeros((2, len(value))), abs(value)
    for name in names:
        mean, (below, above), reach = samples[name].mean, allowances[name], _REACH * samples[name].standard_error
        with np.errstate(all="ignore"):
            steps = np.stack([reach + above, -np.minimum(reach + below, mean)])
            slopes = np.stack([evaluate(expr, means | {name: mean + step}) - value for step in steps]) / steps
            slopes = np.nan_to_num(np.where(np.isfinite(slopes), slopes, slopes[::-1]), posinf=0, neginf=0)
            changes = np.where(np.isinf(below + above), [[-np.inf], [np.inf]], slopes * np.stack([above, -below]))
        errors += slopes[..., None] * samples[name].errors
        spare += np.stack([changes.min(0).clip(max=0), changes.max(0).clip(min=0)])
        size = np.fmax(size, abs(slopes).min(0) * mean)
    sides = [Sample(value, own, first.freedom).estimate(confidence, signed=True) for own in errors]
    low, high = np.minimum(sides[0].low, sides[1].low) + spare[0], np.maximum(sides[0].high, sides[1].high) + spare[1]
    least, most = value_range(
        expr, {n: (own, own) for n, own in designs.columns.items()} | dict.fromkeys(names, (0, np.inf))
    )
    return Estimate(value, np.maximum(low, least), np.minimum(high, most)), size

"""Estimates of functions of measures, such as the share of callers who hang up."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from jaxteg.model.expressions.ranges import value_range
from jaxteg.model.expressions.tree import Expr, evaluate, summands
from jaxteg.model.measures import OF_OUTPUT
from jaxteg.model.space.designs import Designs
from jaxteg.stats.delta_method import Evidence, Secants, delta_method
from jaxteg.stats.intervals import Estimate, Sample
from jaxteg.stats.quantity import Quantity
from jaxteg.studies.estimation.scarcity import Allowance

_SECANTS = Secants(standard_errors=2, deepest_fall=1)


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
    """The formula's value with its errors, and the size of its largest term, against which precision counts."""
    settled = np.ones(len(designs), bool)
    evidence = {name: Evidence(samples[name], *allowances[name], settled) for name in (*formula.measures, *OF_OUTPUT)}
    function = partial(formula.value, designs)
    value = np.broadcast_to(function({name: samples[name].mean for name in evidence}), len(designs))
    quantity, slopes = delta_method(function, value, evidence, formula.measures, _SECANTS)
    with np.errstate(invalid="ignore"):  # a design that deadlocks may have an infinite slope at a mean of 0
        terms = [abs(slopes[name]).min(0) * samples[name].mean for name in slopes]
    return quantity, reduce(np.fmax, terms, abs(value))


def added_measures(expr: Expr) -> tuple[str, ...]:
    """The measures of a plain sum, or of one that is divided by something; none for any other expression."""
    total = expr.args[0] if expr.op == "/" else expr
    return total.leaves("measure") if total.op == "+" and all(t.op == "measure" for t in summands(total)) else ()


def within_range(expr: Expr, designs: Designs, estimate: Estimate) -> Estimate:
    """The interval without the values that the expression cannot take."""
    ranges = {name: (designs.columns[name],) * 2 for name in expr.leaves("name")}
    least, most = value_range(expr, ranges | dict.fromkeys(expr.leaves("measure"), (0, np.inf)))
    return Estimate(estimate.mean, np.maximum(estimate.low, least), np.minimum(estimate.high, most))

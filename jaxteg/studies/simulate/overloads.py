"""The shares that an overloaded design has no value for.

The kernels count no time as within its limit once a queue that it covers grows without limit. A search needs that, to
rank such a design last. But some parts may never come to that queue, or go ahead in it, so it is no figure to report.
"""

from collections.abc import Mapping

import numpy as np

from jaxteg.model.measures import OF_DUE_DATES, OF_PARTS, Measure
from jaxteg.model.model import Model
from jaxteg.stats.intervals import Estimate


def unknown_shares(model: Model, measures: Mapping[str, Estimate], overloaded: np.ndarray) -> dict[str, np.ndarray]:
    """By measure, the designs whose 0 only stands for an overload."""
    if not overloaded.any():
        return {}
    has_ranks = any(transition.handling.dispatch for transition in model.transitions.values())
    has_ranks |= len({product.priority for product in model.products.values()}) > 1

    def is_at_risk(key: str) -> bool:
        parts = map(Measure.named, model.scope.expression(key).leaves("measure"))
        shares = (part for part in parts if part.overall.kind == "within")
        return any(has_ranks or share.base.kind in (*OF_PARTS, *OF_DUE_DATES) for share in shares)

    return {key: overloaded & (estimate.mean == 0) for key, estimate in measures.items() if is_at_risk(key)}


def blanked(estimates: Mapping[str, Estimate], unknown: Mapping[str, np.ndarray]) -> dict[str, Estimate]:
    """The estimates, with NaN for the designs that are `unknown` in each."""
    return {
        key: Estimate(*np.where(unknown[key], np.nan, list(vars(estimate).values()))) if key in unknown else estimate
        for key, estimate in estimates.items()
    }

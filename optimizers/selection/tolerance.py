"""The tolerance of a selection for which the user gives none."""

from collections.abc import Collection

import numpy as np

from jaxteg.model.rounding import CLOSE
from jaxteg.stats.quantity import Quantity
from optimizers.problem import DesignFunction, Problem
from optimizers.shared.observation import Observation

_SHARE = 1e-3  # of the objective
_NUDGE = 0.01  # of a measure, to see what it is worth
_ROUND_STEPS = 1, 2, 5  # times a power of ten


def needs_tolerance(problem: Problem) -> bool:
    """Whether the losses are noisy. Only noise can keep two designs from being told apart."""
    return bool(problem.objective_measures) and not problem.simulator.is_exact


def small_loss(seen: Observation, loss: Quantity, function: DesignFunction, measures: Collection[str]) -> float:
    """What 0.1% of the `loss`, or of one of its `measures`, is worth at the best design so far."""
    best = np.array([loss.value.argmin()])
    design, means = seen.designs[best], {name: mean[best] for name, mean in seen.means.items()}
    worth = [abs(loss.value[best][0])]
    for name in measures:
        for factor in (1 - _NUDGE, 1 + _NUDGE):
            with np.errstate(invalid="ignore"):
                nudged = function(design, {**means, name: means[name] * factor})
                worth.append(abs(nudged - loss.value[best])[0] / _NUDGE)
    scale = max((amount for amount in worth if np.isfinite(amount)), default=0.0)
    return float(_SHARE * (scale or abs(loss.value[np.isfinite(loss.value)]).max(initial=0) or 1.0))


def rounded_down(wanted: float) -> float:
    """The largest number up to `wanted` that is 1, 2 or 5 times a power of ten."""
    power = 10.0 ** np.floor(np.log10(wanted))
    return float(f"{max(step * power for step in _ROUND_STEPS if step * power <= wanted * (1 + CLOSE)):.1g}")

"""The tolerance of a selection for which the user gives none."""

import numpy as np

from jaxteg.model.rounding import CLOSE
from jaxteg.stats.quantity import Quantity
from optimizers.evidence.observation import Observation
from optimizers.problem import Problem

_SHARE = 1e-3  # of the objective
_NUDGE = 0.01  # of a measure, to see what it is worth
_ROUND_STEPS = 1, 2, 5  # times a power of ten


def needs_tolerance(problem: Problem) -> bool:
    """Only noise can keep two designs from being told apart."""
    return bool(problem.objective_measures) and not problem.simulator.is_exact


def default_tolerance(problem: Problem, seen: Observation, loss: Quantity) -> float:
    """What 0.1% of the objective, or of one of its measures, is worth at the best design so far; as a round number."""
    best = np.array([loss.value.argmin()])
    design, means = seen.designs[best], {name: mean[best] for name, mean in seen.means.items()}
    worth = [abs(loss.value[best][0])]
    for name in problem.objective_measures:
        for factor in (1 - _NUDGE, 1 + _NUDGE):
            with np.errstate(invalid="ignore"):
                nudged = problem.loss(design, {**means, name: means[name] * factor})
                worth.append(abs(nudged - loss.value[best])[0] / _NUDGE)
    scale = max((own for own in worth if np.isfinite(own)), default=0.0)
    wanted = _SHARE * (scale or abs(loss.value[np.isfinite(loss.value)]).max(initial=0) or 1.0)
    power = 10.0 ** np.floor(np.log10(wanted))
    return float(f"{max(step * power for step in _ROUND_STEPS if step * power <= wanted * (1 + CLOSE)):.1g}")

"""What theory proves that no design can beat, for a method that cannot promise the best."""

import numpy as np

from jaxteg.analysis.event_graphs.cheapest_marking import cheapest_marking
from jaxteg.analysis.event_graphs.circuits import Circuits
from jaxteg.model.expressions.ranges import value_range
from optimizers.gradient.space import Space
from optimizers.method import Proved
from optimizers.problem import Problem
from optimizers.selection.unreachable import bottlenecks, value_ranges

_LARGEST_PROGRAMME = 100  # nodes


def lower_bound(problem: Problem, space: Space) -> Proved | None:
    """A bound from theory on the loss of any design; None if there is no useful one."""
    if problem.objective.function:
        return None
    if problem.objective_measures:
        return _at_capacity(problem)
    circuits, longest = Circuits(problem.model), problem.longest_cycle_time
    is_of_tokens = len(space.moving) == len(space.counts) and not len(space.stepped) and not problem.simulator.is_finite
    if not (circuits.net and circuits.is_event_graph and longest and is_of_tokens):
        return None
    if len(circuits.net.nodes) > _LARGEST_PROGRAMME:
        return None
    cheapest = cheapest_marking(
        problem.model, circuits.net, space.designs(space.defaults), problem.loss_terms.cost, longest
    )
    is_news = cheapest is not None and problem.loss(space.designs(space.low), {})[0] < cheapest.bound < np.inf
    return Proved(cheapest.bound, "even with every delay at its mean") if cheapest and is_news else None


def _at_capacity(problem: Problem) -> Proved | None:
    """The objective with the throughput at the bottleneck's capacity, and all else as good as it could be."""
    if (slowest := bottlenecks(problem)) is None:
        return None
    ranges = value_ranges(problem, slowest.designs, slowest.pace.min()) | problem.model.space.ranges
    least = float(sum(value_range(part, ranges)[0] for part in problem.loss_terms))
    return Proved(least, f"since {slowest.words(problem)}") if np.isfinite(least) and least else None

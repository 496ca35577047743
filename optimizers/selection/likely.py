"""The designs that a selection runs first. A good leader rules most others out, and is an answer in hand."""

import numpy as np

from jaxteg.model.space.designs import RowNumbers, as_points, spread_rows
from optimizers.gradient.search import likely_designs
from optimizers.gradient.space import suits_a_descent
from optimizers.problem import Problem
from optimizers.selection.contest import Contest

_WORTH_A_DESCENT, _WORTH_IT_WITH_TARGETS = 2**16, 2**12  # designs. With targets, a first leader is harder to find.
_FEW = 32  # designs, which are all in the first round anyway
_BALANCED, _TRIED = 12, 4  # designs whose loads are worked out, and those of them that are run


def likely_leaders(problem: Problem, state: Contest) -> list[int]:
    """The positions, among the candidates, of the designs to run first."""
    if problem.likely is not None:
        return _positions(problem, state, as_points(problem.likely)).tolist()
    if problem.listed is not None or problem.price is not None or state.rounds or len(state.rows) <= _FEW:
        return []
    are_many = len(state.rows) >= (_WORTH_IT_WITH_TARGETS if problem.constraints else _WORTH_A_DESCENT)
    if are_many and suits_a_descent(problem):
        return _positions(problem, state, as_points(likely_designs(problem)[:_FEW])).tolist()
    return _by_flow_balance(problem, state).tolist() if problem.constraints and not problem.objective_measures else []


def _positions(problem: Problem, state: Contest, points: np.ndarray) -> RowNumbers:
    """The positions of these points among the candidates. A point that was pruned has none."""
    rows = np.arange(len(state.rows))
    for column, values in zip(problem.designs.columns.values(), points.T, strict=True):
        rows = rows[np.isin(column[state.rows[rows]], values)]
    return rows[(as_points(problem.designs[state.rows[rows]])[:, None] == points).all(2).any(1)]


def _by_flow_balance(problem: Problem, state: Contest) -> RowNumbers:
    """Some designs from the cheapest to the dearest, whose queues all keep up and are not close to their limits."""
    rows = spread_rows(len(state.rows), _BALANCED)[1:]
    designs = problem.designs[state.rows[rows]]
    time_scales = problem.simulator.setup.theory.time_scales(designs, periodic=False)
    relaxation = np.where(time_scales.overflow > 0, np.inf, time_scales.relaxation)
    rows = rows[relaxation <= np.median(relaxation)]
    return rows[spread_rows(len(rows), _TRIED)]

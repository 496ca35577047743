"""After a search that cannot list its designs: a selection among all that cost less than its pick."""

from dataclasses import replace

import numpy as np

from jaxteg.model.space.design_space import TooManyDesignsError
from jaxteg.model.space.designs import Designs, joined
from optimizers.method import Outcome
from optimizers.problem import Problem
from optimizers.selection.sequential import Sequential

_LISTED = 2_000_000  # designs
_RUN_ONE_BY_ONE, _RUN_TOGETHER = 30_000, 8e6  # limits after pruning: on designs, and on designs x transitions
_CHEAPER_BY, _LEAST_COST = 1e-7, 1e-3  # the share by which they must be cheaper, of a cost that is at least this


def among_cheaper(problem: Problem, pick: Designs, substream: int) -> Outcome | None:
    """Select among the pick and all cheaper designs, where the objective is a cost. None if there are too many."""
    cost, space, simulator = problem.loss(pick, {})[0], problem.model.space, problem.simulator
    cheaper = space.costing_at_most(problem.loss_terms.cost, cost - _CHEAPER_BY * max(abs(cost), _LEAST_COST))
    try:
        if cheaper.count(stop_past=_LISTED) > _LISTED:
            return None
        designs = joined([pick, *(batch[problem.model.is_valid(batch)] for batch in cheaper.batches())])
    except TooManyDesignsError:
        return None
    inner = replace(problem, listed=designs, likely=pick, first_round=substream, tolerance=None, scratch={})
    state = Sequential().start(inner)
    most = _RUN_ONE_BY_ONE if simulator.runs_one_by_one else _RUN_TOGETHER / len(problem.model.transitions)
    if not np.any(state.best_case < cost):
        statement = f"{problem.assurance} it meets the constraints. No cheaper design does."
        return Outcome(pick, statement, verified=True, guaranteed=True)
    return Sequential().run_to_end(inner, state) if len(state.rows) <= most else None

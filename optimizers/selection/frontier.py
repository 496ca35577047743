"""The best throughput at each cost: one sequential selection that admits the designs cost by cost."""

from dataclasses import dataclass

import numpy as np

from jaxteg.model.expressions.tree import evaluate
from jaxteg.model.rounding import without_rounding_error
from optimizers.method import Outcome
from optimizers.problem import Problem
from optimizers.selection.contest import PER_CANDIDATE, Contest
from optimizers.selection.sequential import Sequential
from optimizers.shared.margin import passed_over_words


@dataclass(kw_only=True)
class FrontierState(Contest):
    cost: np.ndarray
    points: list[int]  # the leader at each cost at which it changed


@dataclass(frozen=True)
class Frontier(Sequential):
    """The leader and all regrets carry over from one cost to the next, so cheaper designs are not run again."""

    name = "frontier"

    def start(self, problem: Problem) -> FrontierState:
        assert problem.price is not None
        first = super().start(problem)
        cost = np.broadcast_to(evaluate(problem.price, problem.designs[first.rows].columns), len(first.rows))
        costs, which = np.unique(cost, return_inverse=True)
        cost = np.array(list(map(without_rounding_error, costs)))[which]
        ranked = np.argsort(cost, kind="stable")
        parts = vars(first) | {name: getattr(first, name)[ranked] for name in PER_CANDIDATE}
        parts["admitted"] = 0
        return FrontierState(**parts, cost=cost[ranked], points=[])

    def step(self, problem: Problem, state: FrontierState) -> None:  # type: ignore[override]
        super().step(problem, state)
        if state.done:
            if state.leader >= 0 and state.leader not in state.points:
                state.points = [p for p in state.points if state.cost[p] < state.cost[state.leader]] + [state.leader]
            later = np.flatnonzero(state.regret[state.admitted :] > (state.tolerance or 0))
            if len(later):
                state.admitted = int(np.searchsorted(state.cost, state.cost[state.admitted + later[0]], "right"))
                state.done = False
        problem.meter.share = state.admitted / len(state.rows)

    def outcome(self, problem: Problem, state: FrontierState) -> Outcome:  # type: ignore[override]
        outcome = super().outcome(problem, state)
        outcome.picks = problem.designs[state.rows[state.points]]
        outcome.ceiling = None  # it is the last point's alone
        outcome.guaranteed &= state.done
        margin = f"more than {problem.amount(state.tolerance)} " if state.tolerance else ""
        outcome.statement = (
            f"At any one cost, {problem.assurance.lower()}, no design that costs as much or less has a throughput "
            f"{margin}above the last one listed up to that cost."
        )
        if state.passed_over:
            outcome.statement += f" {passed_over_words(state.passed_over)}"
        if not state.done and state.admitted:
            outcome.statement += f" Costs from {state.cost[state.admitted - 1]:g} up are not settled."
        return outcome

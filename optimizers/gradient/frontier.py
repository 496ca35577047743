"""The throughput against the cost where designs are too many to list: a descent for each of some rising budgets."""

from __future__ import annotations

from dataclasses import dataclass, field, fields

import numpy as np

from jaxteg.model.expressions.ranges import linear_form
from jaxteg.model.rounding import CLOSE, TINY
from jaxteg.model.space.designs import Point
from optimizers.gradient.polish import PolishState, polish
from optimizers.gradient.search import STEPS, Descent, first_state
from optimizers.gradient.space import Space
from optimizers.gradient.stepped import least_point
from optimizers.method import Method, Outcome, State
from optimizers.problem import Problem
from optimizers.shared.margin import passed_over_words

_BUDGETS = 11  # from the least cost to the most. They are closer at the cheap end, where the curve bends.
_DEAREST_TOKENS = 64  # above its least value, that the dearest budget buys for a count without a maximum


@dataclass(kw_only=True)
class FrontierDescents(PolishState):
    """The inherited fields are those of the descent for the current budget."""

    budgets: list[float] = field(default_factory=list)
    finished: int = 0  # how many budgets are done
    points: list[list[float]] = field(default_factory=list)  # the picks that did better than the cheaper ones


@dataclass(frozen=True)
class GradientFrontier(Method[FrontierDescents]):
    """A descent for each budget. It starts from the pick of the budget before, so a single stage is enough."""

    name = "gradient frontier"
    is_local = True

    def start(self, problem: Problem) -> FrontierDescents:
        space = Space.of(problem)
        if space.failure is not None:
            return FrontierDescents(failure=space.failure, done=True)
        state = FrontierDescents(budgets=_budgets(space))
        _begin(space, state)
        return state

    def step(self, problem: Problem, state: FrontierDescents) -> None:
        space = Space.of(problem)
        descent = Descent(_within_budget(space, state), state, STEPS)
        problem.meter.share = state.finished / len(state.budgets)
        if state.phase == "polish":
            polish(descent, state)
        else:
            descent.advance()
        if state.done:
            _keep_if_better(descent, state)
            state.finished += 1
            _begin(space, state)

    def outcome(self, problem: Problem, state: FrontierDescents) -> Outcome:
        picks = Space.of(problem).designs(np.reshape(state.points, (-1, len(problem.model.variables))))
        picks = picks[~problem.is_refuted(picks)]
        sentences = [f"Each design is where a descent for one of {len(state.budgets)} budgets ended."]
        if problem.constraints:
            sentences.append(f"Each, {problem.assurance.lower()}, meets the constraints.")
        if state.passed_over:
            sentences.append(passed_over_words(state.passed_over))
        sentences.append("A better one may exist.")
        if not state.done:
            sentences.append(f"Costs from {state.budgets[state.finished]:g} up were not reached.")
        return Outcome(picks, " ".join(sentences), verified=True, tolerance=state.tolerance, margin=state.passed_over)


def _prices(space: Space) -> tuple[np.ndarray, float]:
    """The price of each variable, and the part of the cost that is fixed."""
    assert space.problem.price is not None
    form = linear_form(space.problem.price)
    assert form is not None
    return np.array([form[0].get(name, 0.0) for name in space.names]), form[1]


def _budgets(space: Space) -> list[float]:
    prices, fixed = _prices(space)
    is_endless = np.isinf(space.model.space.box[1])
    high = np.where(is_endless, np.maximum(space.low + _DEAREST_TOKENS, space.defaults), space.high)
    least, most = (prices @ least_point(space, sign * prices, high) + fixed for sign in (1, -1))
    budgets = least + (most - least) * np.linspace(0, 1, _BUDGETS) ** 2
    if space.is_whole[prices != 0].all() and (prices == np.rint(prices)).all():
        budgets = least + np.rint(budgets - least)
    return np.unique(budgets).tolist()


def _within_budget(space: Space, state: FrontierDescents) -> Space:
    assert space.problem.price is not None
    return space.costing_at_most(space.problem.price, state.budgets[state.finished])


def _begin(space: Space, state: FrontierDescents) -> None:
    """Set up the descent for the next budget with which the net can run."""
    while state.finished < len(state.budgets):
        last = np.array(state.points[-1]) if state.points else space.defaults
        first = first_state(PolishState, _within_budget(space, state), _spending(space, last, state))
        if first.failure is None:
            of_all_budgets = {part.name for part in fields(State)} | {"runs", "passed_over"}
            vars(state).update({name: value for name, value in vars(first).items() if name not in of_all_budgets})
            state.done, state.failure = False, None
            return
        state.finished, state.failure = state.finished + 1, first.failure
    state.done, state.failure = True, None if state.points else state.failure


def _spending(space: Space, point: Point, state: FrontierDescents) -> Point:
    """The point with what is left of the budget spent, on each variable in proportion to its scale."""
    prices, fixed = _prices(space)
    direction, spent = np.sign(prices[space.moving]) * space.scale(point), point.copy()
    left = state.budgets[state.finished] - prices @ point - fixed
    spent[space.moving] += direction * max(left, 0) / (prices[space.moving] @ direction + TINY)
    return spent


def _keep_if_better(descent: Descent, state: FrontierDescents) -> None:
    """Keep the pick if it beats the last point in a paired run. A point that costs no less than it then goes."""
    if not len(state.picks):
        return
    pick, prices = state.picks[0], _prices(descent.space)[0]
    if state.points and len(descent.space.moving):
        merit = descent.compared(np.array([state.points[-1], pick]), np.zeros(len(state.multipliers)))[1]
        if merit.lead_over(0).value[1] <= (descent.space.problem.tolerance or 0):
            return
    state.points = [point for point in state.points if prices @ point < prices @ pick - CLOSE] + [pick.tolist()]

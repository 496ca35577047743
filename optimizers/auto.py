"""Which method `auto` takes."""

from collections.abc import Mapping
from typing import NamedTuple

from jaxteg.engine.sensitivity.variables import obstacles
from optimizers.genetic.search import Genetic
from optimizers.gradient import Gradient, not_a_gradient_problem
from optimizers.marking.greedy import Greedy
from optimizers.marking.moves import not_a_marking_problem
from optimizers.problem import Problem
from optimizers.selection.sequential import Sequential
from optimizers.single_run.method import SingleRun

_MANY = 10**6  # designs; past this, climbing to a target is far quicker than ruling out all that cost less
_FIRST_LOOK = 2**14  # cycles of one design, over all its replications
_PATIENCE = 2e9  # firings: some minutes on the event-driven kernel


class Choice(NamedTuple):
    name: str
    why: str | None = None  # it suits the problem; None if the user chose it
    settings: Mapping[str, object] = {}


def _too_slow_to_list(problem: Problem) -> bool:
    """Whether even a first look at each design would take minutes."""
    simulator = problem.simulator
    if problem.listed is not None or not simulator.runs_one_by_one or simulator.is_finite:
        return False
    return len(problem.designs) * _FIRST_LOOK * len(problem.model.transitions) > _PATIENCE


def _has_derivatives(problem: Problem) -> bool:
    model = problem.model
    if not problem.simulator.is_recursion or not_a_gradient_problem(problem) is not None:
        return False
    return not any(model.variables[name].low < model.variables[name].high for name in obstacles(model))


def choose_method(problem: Problem, has_only_targets: bool) -> Choice:
    """The method that `auto` takes."""
    if has_only_targets:
        return Choice(SingleRun.name, "there are targets, but nothing to minimize or maximize")
    space = problem.model.space
    can_be_listed = problem.listed is not None or space.unlistable() is None
    is_marking = not problem.model.choices and not_a_marking_problem(problem) is None
    if is_marking and (not can_be_listed or space.count(_MANY) > _MANY or _too_slow_to_list(problem)):
        why = "there is a target and a price on tokens, and too many designs to list"
        return Choice(Greedy.name, why, {"confirm": True})
    if can_be_listed:
        designs = f"the {len(problem.designs):,} designs"
        if _too_slow_to_list(problem):
            return Choice(Genetic.name, f"a first look at each of {designs} would take too long")
        return Choice(Sequential.name, f"{designs} can be listed, so the pick can be guaranteed")
    if _has_derivatives(problem):
        return Choice(Gradient.name, "the variables are real, and the recursion gives their derivatives")
    return Choice(Genetic.name, "the designs cannot be listed")

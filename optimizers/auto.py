"""The methods by name, and which of them `auto` takes."""

from typing import Any

from jaxteg.engine.sensitivity.variables import obstacles
from optimizers.genetic.search import Genetic
from optimizers.gradient import Gradient, not_a_gradient_problem
from optimizers.marking.greedy import Greedy
from optimizers.marking.idle import Idle
from optimizers.marking.ipa import Ipa
from optimizers.marking.moves import not_a_marking_problem
from optimizers.milp import Milp
from optimizers.problem import Problem
from optimizers.selection.exhaustive import Exhaustive
from optimizers.selection.ordinal import Ordinal
from optimizers.selection.sequential import Sequential
from optimizers.single_run.method import SingleRun

METHODS: dict[str, Any] = {
    kind.name: kind for kind in (Sequential, Exhaustive, Ordinal, Greedy, Ipa, Idle, Gradient, Genetic, SingleRun, Milp)
}
ONE_STRUCTURE = ("greedy", "ipa", "idle", "gradient", "milp")  # with `choices`, they take each alternative in turn

_MANY = 10**6  # designs; past this, climbing to a target is far quicker than ruling out all that cost less
_FIRST_LOOK = 2**14  # cycles of one design, over all its replications
_PATIENCE = 2e9  # firings: some minutes on the event-driven kernel


def _too_slow_to_list(problem: Problem) -> bool:
    """On the event-driven kernel, where few designs can be pruned."""
    simulator = problem.simulator
    if problem.listed is not None or simulator.name != "event" or simulator.is_finite:
        return False
    return len(problem.designs) * _FIRST_LOOK * len(problem.model.transitions) > _PATIENCE


def _has_derivatives(problem: Problem) -> bool:
    model = problem.model
    if problem.simulator.name != "maxplus" or model.choices or not_a_gradient_problem(problem) is not None:
        return False
    return not any(model.variables[name].low < model.variables[name].high for name in obstacles(model))


def choose_method(problem: Problem, aimless: bool) -> tuple[str, str, dict[str, Any]]:
    """A method's name, why it suits the problem, and its settings."""
    if aimless:
        return "single-run", "there are targets, but nothing to minimize or maximize", {}
    space = problem.model.space
    reason = None if problem.listed is not None else space.unlistable()
    is_marking = not problem.model.choices and not_a_marking_problem(problem) is None
    if is_marking and (reason or space.count(_MANY) > _MANY or _too_slow_to_list(problem)):
        return "greedy", "there is a target and a price on tokens, and too many designs to list", {"confirm": True}
    if reason is None and _too_slow_to_list(problem):
        return "genetic", f"a first look at each of the {len(problem.designs):,} designs would take too long", {}
    if reason is None:
        return "sequential", f"the {len(problem.designs):,} designs can be listed, so the pick can be guaranteed", {}
    if _has_derivatives(problem):
        return "gradient", "the variables are real, and the recursion gives their derivatives", {}
    return "genetic", "the designs cannot be listed", {}

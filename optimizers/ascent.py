"""What the token heuristics share: add tokens from the deterministic optimum until the target is met."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from optimizers.feasibility import meets_constraints, spend
from optimizers.markings import Markings
from optimizers.method import Outcome, State
from optimizers.problem import FIRST_ROUND, Problem
from optimizers.targets import unreachable_target

MOST_TOKENS_ADDED = 5000
_DRAWS_PER_STEP = 2**16


@dataclass(kw_only=True)
class AscentState(State):
    point: np.ndarray
    best: np.ndarray  # the cheapest design shown to meet the target; empty until there is one
    lower_bound: float | None
    steps: int = 0
    tests: int = 0

    @property
    def fresh(self) -> int:
        """The first of the independent draws that this step may use."""
        return FIRST_ROUND + self.steps * _DRAWS_PER_STEP


def first_state(problem: Problem, method: str) -> dict[str, Any]:
    space = Markings.of(problem, method)
    counts = [t.servers for t in problem.model.transitions.values() if t.servers]
    counts += [expr for t in problem.model.transitions.values() for expr in t.delay.expressions()]
    counts += [constraint.comparison for constraint in problem.constraints]
    paced = {name for expr in counts for name in expr.leaves("name")} & {space.variables[c].name for c in space.free}
    failure = None if paced else unreachable_target(problem, space.designs(space.low))
    point, bound = (None, None) if failure else space.first_point()
    if point is None and failure is None:
        failure = (
            "No design within the variables' ranges runs and meets the target, even with every delay at its mean. "
            "Widen the ranges or relax the target."
        )
    nothing = np.zeros(0)
    return {
        "point": nothing if point is None else point,
        "best": nothing,
        "lower_bound": bound,
        "failure": failure,
        "done": failure is not None,
    }


def is_feasible(problem: Problem, state: AscentState, point: np.ndarray) -> bool:
    """A sequential test. Its risk shrinks with each use, so that all of them together keep the confidence."""
    design, risk = Markings.of(problem, "").designs(point), spend(1 - problem.confidence, state.tests)
    state.tests += 1
    return bool(
        meets_constraints(problem, design, risk, state.fresh + _DRAWS_PER_STEP // 2 + 32 * (state.tests % 1000))
    )


def note_step(problem: Problem, state: AscentState, **notes: Any) -> None:
    space = Markings.of(problem, "")
    cost = problem.sign * float(space.cost(state.point)[0])
    state.history.append({"design": space.designs(state.point)[0], "objective": cost, **notes})


def ascent_outcome(problem: Problem, state: AscentState, method: str, claim: str) -> Outcome:
    space, bound = Markings.of(problem, method), state.lower_bound
    statement = f"With {100 * problem.confidence:g}% confidence it meets the constraints. {claim}"
    if bound is not None:
        statement += f" With every delay at its mean the best is {problem.sign * bound:.6g}, which no design can beat."
    return Outcome(
        space.designs(state.best),
        statement,
        verified=True,
        details={"lower_bound": None if bound is None else problem.sign * bound},
        warnings=space.cautions(),
    )

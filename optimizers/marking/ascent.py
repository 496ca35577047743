"""What the token heuristics share: add tokens from the deterministic optimum until the target is met."""

from dataclasses import dataclass, field

import numpy as np

from jaxteg.model.space.designs import Point, Points
from optimizers.marking.moves import Markings, not_a_marking_problem
from optimizers.method import Outcome, State
from optimizers.problem import Problem
from optimizers.selection.unreachable import unreachable_target
from optimizers.shared.draws import FIRST_ROUND
from optimizers.shared.feasibility import DRAWS_PER_TEST, LEVELS, MET, MISSED, TOO_CLOSE, sequential_test, spend
from optimizers.shared.margin import passed_over_words

MOST_TOKENS_ADDED = 5000
_DRAWS_PER_STEP = 2**16  # substreams: the first half for a step's own runs, and the second for its tests
_TESTS_PER_STEP = 1000  # at most, so that they fit in that half
TESTS_RISK = 0.5  # the share of the risk that goes to tests of single designs; the rest is for confirming the last


@dataclass(kw_only=True)
class AscentState(State):
    point: Point  # the design that the search is at
    best: Point  # the cheapest design shown to meet the target; empty until there is one
    lower_bound: float | None  # on the cost, from the deterministic optimum
    steps: int = 0
    tests: int = 0
    missing: list[list[float]] = field(default_factory=list)  # the designs shown to miss the target
    undecided: list[list[float]] = field(default_factory=list)  # and those too close to it to call
    passed_over: float = 0.0  # the largest margin within which a design counts as missing

    @property
    def substream(self) -> int:
        """The first of the substreams that this step may use."""
        return FIRST_ROUND + self.steps * _DRAWS_PER_STEP


def first_state(problem: Problem, method: str) -> AscentState:
    """The state at the deterministic optimum, or one that has failed because there is none."""
    if (missing := not_a_marking_problem(problem)) is not None:
        raise problem.refusal(method, missing)
    failure = unreachable_target(problem)
    point, bound = (None, None) if failure else Markings.of(problem).first_point()
    if point is None and failure is None:
        failure = (
            "No design within the variables' ranges runs and meets the target, even with every delay at its mean. "
            "Widen the ranges or relax the target."
        )
    point = np.zeros(0) if point is None else point
    return AscentState(point=point, best=np.zeros(0), lower_bound=bound, failure=failure, done=failure is not None)


def untested(space: Markings, state: AscentState, points: Points) -> Points:
    """The distinct points, without the designs that have failed a test."""
    return space.distinct(points, known=np.reshape(state.missing + state.undecided, (-1, points.shape[1])))


def first_feasible(problem: Problem, state: AscentState, points: Points, longest: int = LEVELS[-1]) -> Point | None:
    """Test the designs together, on runs up to the level `longest`. Returns the first to pass, or None.

    Each test gets a smaller share of the risk, so that all tests together keep the confidence.
    """
    space, risk = Markings.of(problem), spend(problem.risk * TESTS_RISK, state.tests)
    if not len(points := untested(space, state, np.atleast_2d(points))):
        return None
    state.tests += 1
    substream = state.substream + _DRAWS_PER_STEP // 2 + DRAWS_PER_TEST * (state.tests % _TESTS_PER_STEP)
    levels, has_fallback = range(LEVELS.start, longest + 1), len(state.best) > 0
    tested = sequential_test(problem, space.designs(points), float(risk), substream, levels, has_fallback)
    verdicts, state.passed_over = tested.verdicts, max(state.passed_over, tested.margin)
    state.missing += points[verdicts == MISSED].tolist()
    state.undecided += points[verdicts == TOO_CLOSE].tolist()
    return next(iter(points[verdicts == MET]), None)


def note_step(problem: Problem, state: AscentState, **notes: object) -> None:
    space = Markings.of(problem)
    cost = problem.sign * float(space.cost(state.point)[0])
    state.history.append({"design": space.designs(state.point)[0], "objective": cost, **notes})


def ascent_outcome(problem: Problem, state: AscentState, claim: str, optimal: bool = False) -> Outcome:
    """The best marking so far. `claim` is a sentence on cheaper designs; `optimal` says that none meets the target."""
    space, bound = Markings.of(problem), state.lower_bound
    statement = f"{problem.assurance} it meets the constraints. {claim}"
    close = np.reshape(state.undecided, (-1, len(space.variables)))
    if len(close) and len(state.best):
        close = close[space.cost(close) < space.cost(state.best)]
    if len(close):
        designs = f"{len(close):,} cheaper designs" if len(close) > 1 else "one cheaper design"
        statement += f" That leaves aside {designs}, too close to the target to call."
    if state.passed_over:
        statement += f" {passed_over_words(state.passed_over)}"
    if bound is not None:
        statement += f" With every delay at its mean the best is {problem.sign * bound:.6g}, which no design can beat."
    return Outcome(
        space.designs(state.best),
        statement,
        verified=True,
        margin=state.passed_over,
        guaranteed=optimal and not len(close),
        contenders=space.designs(close) if len(close) else None,
        details={"lower_bound": None if bound is None else problem.sign * bound},
        warnings=space.cautions(),
    )

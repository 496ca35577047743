"""The method `gradient`: a descent, a pick among the whole designs near its end, and what can be said of that."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxteg.analysis.event_graphs.cheapest_marking import cheapest_marking
from jaxteg.analysis.event_graphs.circuits import Circuits
from jaxteg.model import limits
from jaxteg.model.errors import listing
from jaxteg.model.expressions.ranges import value_range
from jaxteg.model.space.designs import Points, as_points
from optimizers.gradient.polish import PolishState, polish
from optimizers.gradient.search import STARTS, Descent, first_state
from optimizers.gradient.space import Space
from optimizers.method import Method, Outcome, Proved, State, check_whole, interval
from optimizers.problem import Problem
from optimizers.selection.cheaper import among_cheaper
from optimizers.selection.unreachable import bottlenecks, value_ranges
from optimizers.shared.draws import FIRST_ROUND
from optimizers.shared.margin import passed_over_words

_SAFEST = 5  # candidates that a search which was stopped offers, since they are quick to test
_LARGEST_PROGRAMME = 100  # nodes, up to which a linear programme bounds the cost


@dataclass(kw_only=True)
class GradientState(PolishState):
    guarantee: str | None = None  # the statement of a selection among all cheaper designs
    guess: list[float] | None = None  # from a checkpoint before format 4: the reals, in units of their ranges

    @classmethod
    def from_saved(cls, saved: dict[str, Any]) -> tuple[State, bool]:
        if "point" not in saved:
            return cls(**saved), False
        point = saved["total"] / saved["averaged"] if saved["averaged"] else saved["point"]
        return cls(history=saved["history"], overruled=saved.get("overruled", []), guess=point.tolist()), True


@dataclass(frozen=True)
class Gradient(Method[GradientState]):
    """Shares out slots, cards, speeds and times in a net of any size, by the slopes from one backward sweep.

    Attributes:
        steps: The steps of the descent. By default it goes on until its starts agree.
        cycles: The length of each step's 64 replications. By default it grows as the descent goes on.
        confirm: Whether sequential selection then goes through all cheaper designs, if they are few enough.
    """

    steps: int | None = None
    cycles: int | None = None
    confirm: bool = False

    name = "gradient"
    takes_tolerance = True
    takes_margin = True
    fixed_engine = "maxplus"
    needs_long_run = True
    one_structure = True
    is_local = True

    def __post_init__(self) -> None:
        check_whole(self, steps=(4, 10**6), cycles=(1, limits.CYCLES // 2))

    def start(self, problem: Problem) -> GradientState:
        return first_state(GradientState, Space.of(problem))

    def reopen(self, problem: Problem, state: GradientState) -> GradientState:
        """The descent makes no verdicts, so only the polish is done again."""
        if state.guess is None:
            state = replace(state, picks=np.zeros(0), losses=[], length=None, looks=0, guarantee=None)
            return replace(state, phase="polish", done=False)
        space = Space.of(problem)
        guess = space.defaults.copy()
        guess[space.reals] = state.guess * space.width[space.reals]
        return replace(first_state(GradientState, space, guess), history=state.history, overruled=state.overruled)

    def step(self, problem: Problem, state: GradientState) -> None:
        descent = Descent(Space.of(problem), state, self.steps, self.cycles)
        if state.phase == "confirm":
            _confirm(descent.space, state)
        elif state.phase == "polish":
            polish(descent, state)
            has_price = problem.is_known_cost and not len(descent.space.reals)
            if state.done and state.failure is None and self.confirm and has_price:
                state.phase, state.done = "confirm", False
        else:
            descent.advance()

    def outcome(self, problem: Problem, state: GradientState) -> Outcome:
        space = Space.of(problem)
        if state.failure is not None:
            return Outcome(space.designs(np.zeros((0, len(space.low)))), state.failure)
        if not len(state.picks):
            statement = "It is where the descent had got to, and a better design is likely to exist."
            return Outcome(space.designs(_so_far(Descent(space, state))), statement)
        outcome = Outcome(
            space.designs(state.picks[:1]),
            state.guarantee or _statement(problem, space, state),
            verified=True,
            guaranteed=state.guarantee is not None,
            tolerance=state.tolerance if problem.objective_measures else problem.tolerance,
            margin=state.passed_over,
            proved=_lower_bound(problem, space) if state.done and state.guarantee is None else None,
            details={"starts": STARTS, "starts_apart": state.apart},
        )
        if not state.losses:
            return outcome
        return replace(outcome, seen=space.designs(state.picks), losses=interval(*np.array(state.losses).T))


def _confirm(space: Space, state: GradientState) -> None:
    """Select among the pick and all cheaper designs. That may replace the pick, guarantee it, or refute it."""
    selection = among_cheaper(space.problem, space.designs(state.picks[:1]), FIRST_ROUND)
    if selection is not None and not len(selection.picks) and not selection.contenders:
        state.failure = "Longer runs showed that the pick misses the constraints after all. Try another seed."
    elif selection is not None and len(selection.picks):
        if (as_points(selection.picks[:1]) != state.picks[0]).any():
            state.picks, state.losses = as_points(selection.picks[:1]), []
        if selection.guaranteed:
            state.guarantee, state.passed_over = selection.statement, selection.margin
    state.done = True


def _so_far(descent: Descent) -> Points:
    """The picks of an unfinished descent, in the order in which they are to be tested."""
    state, space = descent.state, descent.space
    if not state.stages and len(space.moving):
        if not space.problem.meter.firings:
            return np.zeros((0, len(state.best)))
        return descent.rounded(np.array([state.best if space.reached is None else space.reached]))
    points = descent.candidates()
    return descent.safest_first(points)[:_SAFEST][::-1] if space.problem.constraints else points[:1]


def _statement(problem: Problem, space: Space, state: GradientState) -> str:
    sentences = [f"{problem.assurance} it meets the constraints."] if problem.constraints else []
    if state.apart is not None:
        apart = problem.amount(float(f"{state.apart:.2g}"))
        tokens = np.ptp(np.rint(state.ends[:, space.counts]), axis=0).max(initial=0)
        descents = f"Descents from {STARTS} starts"
        if len(space.stepped):  # after a move they all go on from one point
            descents = f"With the same {listing(space.names[space.stepped].tolist())}, {STARTS} descents"
        in_objective = "the objective, allowing for the targets" if problem.constraints else "the objective"
        in_counts = f", and within {tokens:g} in every count" if len(space.counts) else ""
        sentences.append(f"{descents} ended within {apart} of each other in {in_objective}{in_counts}.")
    if problem.tolerance:
        sentences.append(f"It aimed at a tolerance of {problem.amount(problem.tolerance)}.")
    if state.passed_over:
        sentences.append(passed_over_words(state.passed_over))
    return " ".join([*sentences, "A better design may exist."])


def _lower_bound(problem: Problem, space: Space) -> Proved | None:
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

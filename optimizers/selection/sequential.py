"""Sequential selection with a guarantee, against a leader that is fixed before each round.

Each design carries an upper bound on the *regret* of picking the leader instead of it. A *round* runs
the leader and some open designs with common random numbers from a new substream, and tightens their bounds
from the paired differences. The search ends when every bound is within the tolerance.

Only the bound of the truly best design has to hold. The leader and the run's length are fixed before
the draws are seen, so each round puts that bound at risk once, however many designs there are.
The risk is spread over each design's *looks*, the rounds that it takes part in, and over the *duels*
that change the leader.

With a margin, the bound that has to hold is that of the best design that beats the targets by that margin. Which of the
two claims is made is only known at the end, so they share the risk.
"""

from dataclasses import dataclass, replace

import numpy as np

from jaxteg.kernels.interface import OutOfBudgetError
from jaxteg.model.space.designs import RowNumbers, as_points, spread_rows
from optimizers.gradient.search import likely_designs
from optimizers.gradient.space import suits_a_descent
from optimizers.method import Method, Outcome, interval
from optimizers.problem import Problem
from optimizers.selection.contest import LIKELY_LEVEL, NO_LEADER, Contest
from optimizers.selection.pruning import candidates
from optimizers.selection.round import Round
from optimizers.selection.tolerance import needs_tolerance
from optimizers.shared.observe import LONGEST_LEVEL

_CHEAPEST = 12  # designs that go first, with any of equal cost, where each runs alone
_WORTH_A_DESCENT, _WORTH_IT_WITH_TARGETS = 2**16, 2**12  # designs. With targets, a first leader is harder to find.
_FEW = 32  # designs, which are all in the first round anyway
_BALANCED, _TRIED = 12, 4  # designs whose loads are worked out, and those of them that are run


@dataclass(frozen=True)
class Sequential(Method[Contest]):
    """Gives an answer that you can defend: with the stated confidence, the pick meets the constraints and is within the
    tolerance of the best design that does.
    """

    name = "sequential"
    takes_tolerance = True
    takes_margin = True
    lists_designs = True

    def start(self, problem: Problem) -> Contest:
        pruned = candidates(problem)
        size = len(pruned.rows)
        # Equal bounds are shuffled, so that the first group is a spread of them.
        shuffled = np.random.default_rng(0).permutation(size)
        ranked = shuffled[np.argsort(pruned.best_case[shuffled], kind="stable")]
        return Contest(
            rows=pruned.rows[ranked],
            best_case=pruned.best_case[ranked],
            regret=np.full(size, np.inf),
            level=np.zeros(size, np.int8),
            warm=np.zeros(size, np.int8),
            looks=np.zeros(size, np.int16),
            loss=np.full(size, np.nan),
            margin=np.zeros(size, np.float32),
            admitted=size,
            tolerance=problem.tolerance if needs_tolerance(problem) else problem.tolerance or 0.0,
            removed=pruned.removed,
            failure=pruned.failure,
            done=pruned.failure is not None,
        )

    def step(self, problem: Problem, state: Contest) -> None:
        waiting = state.open_designs()
        waiting = waiting[state.level[waiting] <= LONGEST_LEVEL]
        if not len(waiting):
            state.done = True
            return
        if state.likely is None:
            state.likely = _likely_leaders(problem, state)
        likely = waiting[np.isin(waiting, state.likely)]
        likely = likely[state.level[likely] <= LIKELY_LEVEL] if state.leaders else likely
        if problem.simulator.runs_one_by_one and not problem.objective_measures and problem.price is None:
            # The first of the cheapest that meets the targets rules out all the dearer ones, which then need no run.
            waiting = waiting[state.best_case[waiting] <= state.best_case[waiting[:_CHEAPEST]].max()]
        Round(problem, state).play(likely if len(likely) else waiting)

    def run_to_end(self, problem: Problem, state: Contest) -> Outcome:
        """A whole selection, as one step of another method."""
        while not state.done:
            self.step(problem, state)
            if state.out_of_budget:
                raise OutOfBudgetError
        return self.outcome(problem, state)

    def outcome(self, problem: Problem, state: Contest) -> Outcome:
        waiting, led = state.open_designs(), state.leader != NO_LEADER
        # Feasible designs first, the leader before the others, and then by their loss.
        ranked = np.lexsort((state.loss, np.arange(len(state.rows)) != state.leader, state.regret == -np.inf))
        ranked = ranked[~np.isnan(state.loss[ranked])]
        unsimulated = np.isnan(state.loss) & (state.regret <= state.slack)
        by_bound = (state.looks == 0) | (led and (state.ceiling or 0) - state.best_case <= state.slack)
        spared = {"bounds": int((unsimulated & by_bound).sum()), "envelopes": int((unsimulated & ~by_bound).sum())}
        outcome = Outcome(
            problem.designs[state.rows[state.leaders]],
            _statement(problem, state, waiting),
            verified=True,
            guaranteed=led and not len(waiting),
            tolerance=state.tolerance,
            margin=state.passed_over,
            ceiling=state.ceiling,
            contenders=problem.designs[state.rows[waiting[np.argsort(state.loss[waiting], kind="stable")]]],
            seen=problem.designs[state.rows[ranked]],
            losses=interval(state.loss[ranked], state.margin[ranked]),
            spared=spared,
        )
        if not led and (guess := _guess(problem, state, ranked, waiting)) is not None:
            picks, statement = guess
            return replace(outcome, picks=problem.designs[state.rows[picks]], statement=statement, verified=False)
        if not led and state.done and len(waiting):
            state.failure = (
                f"No design was shown to meet the constraints, leaving aside {_set_aside(state, waiting)}. "
                "Relax the constraints, or widen the variables' ranges."
            )
        return outcome


def _guess(problem: Problem, state: Contest, ranked: np.ndarray, waiting: np.ndarray) -> tuple[np.ndarray, str] | None:
    """The picks and the statement of a search with no leader. With targets the dearest go first, as the safest."""
    hopeful = ranked[state.regret[ranked] > -np.inf]
    if len(hopeful) and not problem.constraints:
        return hopeful, "It looked best, but it has not been run until it settled, so there is no guarantee."
    if len(hopeful) and not state.done:
        return hopeful[::-1], "It had not been ruled out, and there is no guarantee."
    if state.done or state.out_of_budget or not problem.meter.firings:
        return None
    untried = waiting[np.isin(waiting, state.likely)] if state.likely else waiting
    return untried[-1:] if problem.constraints else untried[:1], "It is a first guess, and there is no guarantee."


def _statement(problem: Problem, state: Contest, waiting: np.ndarray) -> str:
    among = "the best design that meets the constraints" if problem.constraints else "the best"
    claim = f"is within {problem.amount(state.tolerance)} of {among}" if state.tolerance else f"is {among}"
    if state.passed_over:
        better = f"better by more than {problem.amount(state.tolerance)}" if state.tolerance else "better"
        margin = f"{100 * state.passed_over:g}%"
        claim = f"meets the constraints, and no design that beats them by a margin of {margin} is {better}"
    if not len(waiting):
        return f"{problem.assurance} it {claim}."
    if state.done:
        return f"{problem.assurance} it {claim}, leaving aside {_set_aside(state, waiting)}."
    designs = f"{len(waiting):,} designs are" if len(waiting) > 1 else "another design is"
    return f"There is no guarantee yet: {designs} still in the running."


def _set_aside(state: Contest, waiting: np.ndarray) -> str:
    slow = int((state.warm[waiting] > LONGEST_LEVEL).sum())
    counts = (len(waiting) - slow, "too close to call"), (slow, "too slow to settle")
    return " and ".join(f"{count:,} that {'was' if count == 1 else 'were'} {why}" for count, why in counts if count)


def _likely_leaders(problem: Problem, state: Contest) -> list[int]:
    """The positions, among the candidates, of the designs to run first, since a good leader rules most others out."""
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
    time_scales = problem.simulator.theory.time_scales(designs, periodic=False)
    relaxation = np.where(time_scales.overflow > 0, np.inf, time_scales.relaxation)
    rows = rows[relaxation <= np.median(relaxation)]
    return rows[spread_rows(len(rows), _TRIED)]

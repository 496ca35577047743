"""Sequential selection with a guarantee, against a leader that is fixed before each round.

Each design carries an upper bound on the *regret* of picking the leader instead of it. A *round* runs
the leader and some open designs on fresh common draws, and tightens their bounds from the paired
differences. The search ends when every bound is within the tolerance.

Only the bound of the truly best design has to hold. The leader and the run's length are fixed before
the draws are seen, so each round puts that bound at risk once, however many designs there are.
The risk is spread over each design's *looks*, the rounds that it takes part in, and over the *duels*
that change the leader.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from optimizers.evidence.observe import LONGEST_LEVEL
from optimizers.method import Method, Outcome, State, interval
from optimizers.problem import OutOfBudgetError, Problem
from optimizers.selection.contest import NO_LEADER, Contest
from optimizers.selection.pruning import candidates
from optimizers.selection.round import Round
from optimizers.selection.tolerance import needs_tolerance


@dataclass(frozen=True)
class Sequential(Method[Contest]):
    """Gives an answer that you can defend: with the stated confidence, the pick meets the constraints and is within the
    tolerance of the best design that does.
    """

    name: ClassVar[str] = "sequential"
    state_type: ClassVar[type[State]] = Contest
    takes_tolerance: ClassVar[bool] = True

    def start(self, problem: Problem) -> Contest:
        found = candidates(problem)
        size = len(found.rows)
        # Equal bounds are shuffled, so that the first group is a spread of them.
        shuffled = np.random.default_rng(0).permutation(size)
        ranked = shuffled[np.argsort(found.best_case[shuffled], kind="stable")]
        return Contest(
            rows=found.rows[ranked],
            best_case=found.best_case[ranked],
            regret=np.full(size, np.inf),
            level=np.zeros(size, np.int8),
            warm=np.zeros(size, np.int8),
            looks=np.zeros(size, np.int16),
            loss=np.full(size, np.nan),
            margin=np.zeros(size, np.float32),
            admitted=size,
            tolerance=problem.tolerance if needs_tolerance(problem) else problem.tolerance or 0.0,
            removed=found.removed,
            failure=found.failure,
            done=found.failure is not None,
        )

    def step(self, problem: Problem, state: Contest) -> None:
        waiting = state.open_designs()
        waiting = waiting[state.level[waiting] <= LONGEST_LEVEL]
        if len(waiting):
            Round(problem, state).play(waiting)
        else:
            state.done = True

    def run_to_end(self, problem: Problem) -> Outcome:
        """A whole selection, as one step of another method."""
        state = self.start(problem)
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
            ceiling=state.ceiling,
            contenders=problem.designs[state.rows[waiting[np.argsort(state.loss[waiting], kind="stable")]]],
            seen=problem.designs[state.rows[ranked]],
            losses=interval(state.loss[ranked], state.margin[ranked]),
            spared=spared,
        )
        if not led and not problem.constraints and len(ranked) and state.regret[ranked[0]] > -np.inf:
            statement = "It looked best, but it has not been run until it settled, so there is no guarantee."
            return replace(outcome, picks=problem.designs[state.rows[ranked[:1]]], statement=statement)
        if not led and state.done and len(waiting):
            state.failure = (
                f"No design was shown to meet the constraints, leaving aside {_set_aside(state, waiting)}. "
                "Relax the constraints, or widen the variables' ranges."
            )
        return outcome


def _statement(problem: Problem, state: Contest, waiting: np.ndarray) -> str:
    among = "the best design that meets the constraints" if problem.constraints else "the best"
    claim = f"within {problem.amount(state.tolerance)} of {among}" if state.tolerance else among
    if not len(waiting):
        return f"{problem.assurance} it is {claim}."
    if state.done:
        return f"{problem.assurance} it is {claim}, leaving aside {_set_aside(state, waiting)}."
    return f"There is no guarantee yet: {len(waiting):,} designs are still in the running."


def _set_aside(state: Contest, waiting: np.ndarray) -> str:
    slow = int((state.warm[waiting] > LONGEST_LEVEL).sum())
    counts = (len(waiting) - slow, "too close to call"), (slow, "too slow to settle")
    return " and ".join(f"{count:,} that {'was' if count == 1 else 'were'} {why}" for count, why in counts if count)

"""Sequential selection with a guarantee, against a leader that is fixed before each round.

Each design carries an upper bound on the *regret* of picking the leader instead of it. A round runs
the leader and some open designs on fresh common draws, and tightens their bounds from the paired
differences. The search ends when every bound is within the tolerance.

Only the bound of the truly best design has to hold. The leader and the run's length are fixed before
the draws are seen, so each round puts that bound at risk once, however many designs there are.
The risk is spread over each design's looks, and over the duels that change the leader.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from jaxteg.model.space.designs import Designs
from optimizers.evidence.feasibility import LONGEST_LEVEL, first_levels, judge, levels_to_add, looseness, spend
from optimizers.evidence.observation import Observation, Quantity
from optimizers.evidence.observe import cost_of, observe
from optimizers.method import Outcome, State, interval
from optimizers.problem import OutOfBudgetError, Problem
from optimizers.selection.pruning import candidates

_DUEL_RISK = 0.2  # the share of the risk that goes to duels; the rest goes to looks
_FIRST_GROUP, _LARGEST_GROUP = 32, 4096
_ROUND_CYCLES = 2**32  # over all designs and replications: some seconds, so that checkpoints stay frequent
_LONGEST_ANCHOR = 17
_PATIENT_LEVEL = 20  # before it no design is set aside, since that costs the guarantee
_DEFAULT_SHARE = 1e-3
_NO_LEADER = -1


@dataclass(kw_only=True)
class SequentialState(State):
    """Arrays have one entry per candidate, the most promising first."""

    rows: np.ndarray
    best_case: np.ndarray
    regret: np.ndarray  # minus infinity for a design that is shown to be infeasible
    level: np.ndarray  # the next run has 2**level cycles
    warm: np.ndarray  # and a warm-up of 2**warm
    looks: np.ndarray
    loss: np.ndarray  # the latest estimate
    margin: np.ndarray
    admitted: int  # how many of the candidates take part so far
    tolerance: float | None
    leader: int = _NO_LEADER
    ceiling: float | None = None  # an upper bound on the leader's loss
    rounds: int = 0
    duels: int = 0
    group: int = _FIRST_GROUP


@dataclass(frozen=True)
class Sequential:
    """With the problem's confidence, the pick is feasible and within the tolerance of the best feasible design."""

    name: ClassVar[str] = "sequential"
    state_type: ClassVar[type[State]] = SequentialState

    def start(self, problem: Problem) -> SequentialState:
        found = candidates(problem)
        size = len(found.rows)
        # Equal bounds are shuffled, so that the first group is a spread of them.
        shuffled = np.random.default_rng(0).permutation(size)
        ranked = shuffled[np.argsort(found.best_case[shuffled], kind="stable")]
        return SequentialState(
            rows=found.rows[ranked], best_case=found.best_case[ranked], regret=np.full(size, np.inf),
            level=np.zeros(size, np.int8), warm=np.zeros(size, np.int8), looks=np.zeros(size, np.int16),
            loss=np.full(size, np.nan), margin=np.zeros(size, np.float32), admitted=size,
            tolerance=problem.tolerance if problem.objective_measures else problem.tolerance or 0.0,
            removed=found.removed, failure=found.failure, done=found.failure is not None,
        )  # fmt: skip

    def step(self, problem: Problem, state: SequentialState) -> None:
        waiting = self.open_designs(state)
        waiting = waiting[state.level[waiting] <= LONGEST_LEVEL]
        if len(waiting):
            _Round(problem, state).play(waiting)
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

    @staticmethod
    def open_designs(state: SequentialState) -> np.ndarray:
        """Those that may still be better than the leader by more than the tolerance."""
        slack = (state.tolerance or 0) + 1e-12 * abs(state.ceiling or 0)
        return np.flatnonzero(state.regret[: state.admitted] > slack)

    def outcome(self, problem: Problem, state: SequentialState) -> Outcome:
        waiting, led = self.open_designs(state), state.leader != _NO_LEADER
        ranked = np.lexsort((state.loss, np.arange(len(state.rows)) != state.leader, state.regret == -np.inf))
        ranked = ranked[~np.isnan(state.loss[ranked])]
        unsimulated = (state.looks == 0) & (state.regret <= (state.tolerance or 0) + 1e-12 * abs(state.ceiling or 0))
        among = "the best design that meets the constraints" if problem.constraints else "the best"
        claim = f"within {state.tolerance:g} of {among}" if state.tolerance else among
        if not len(waiting):
            statement = f"With {100 * problem.confidence:g}% confidence it is {claim}."
        elif state.done:
            statement = (
                f"With {100 * problem.confidence:g}% confidence it is {claim}, leaving aside {len(waiting):,} "
                "that were too close to call."
            )
        else:
            statement = f"There is no guarantee yet: {len(waiting):,} designs are still in the running."
        return Outcome(
            problem.designs[state.rows[[state.leader] * led]],
            statement,
            verified=True,
            guaranteed=led and not len(waiting),
            tolerance=state.tolerance,
            contenders=problem.designs[state.rows[waiting[np.argsort(state.loss[waiting], kind="stable")]]],
            seen=problem.designs[state.rows[ranked]],
            losses=interval(state.loss[ranked], state.margin[ranked]),
            details={"bounded": int(unsimulated.sum())},
        )


@dataclass
class _Round:
    problem: Problem
    state: SequentialState

    @property
    def leaders(self) -> list[int]:
        return [] if self.state.leader == _NO_LEADER else [self.state.leader]

    def designs(self, members: np.ndarray | list[int]) -> Designs:
        return self.problem.designs[self.state.rows[members]]

    def observe(self, members: np.ndarray, level: int, warm: int) -> tuple[Observation, Quantity]:
        problem, state = self.problem, self.state
        seen = observe(problem, self.designs(members), 2**level, 2**warm, problem.first_round + state.rounds)
        loss = seen.quantity(problem.loss, problem.objective_measures)
        problem.require_defined(loss.value, seen.designs, problem.objective)
        state.rounds += 1
        margin = loss.margin((1 - problem.confidence) / 2)
        sharper = np.isnan(state.loss[members]) | (margin <= 2 * state.margin[members]) | (members != state.leader)
        state.loss[members[sharper]], state.margin[members[sharper]] = loss.value[sharper], margin[sharper]
        return seen, loss

    def play(self, waiting: np.ndarray) -> None:
        problem, state = self.problem, self.state
        group = waiting[state.level[waiting] <= max(state.level[waiting].min(), 0)][: state.group]
        members = np.array([*group, *self.leaders])
        level, warm = first_levels(problem, self.designs(members))
        level, warm = max(level, int(state.level[group[0]])), max(warm, int(state.warm[group].max()))
        cost = cost_of(problem, 2**level, 2**warm)
        affordable = int(min(problem.remaining // cost - len(self.leaders), max(_ROUND_CYCLES // cost, 4)))
        if affordable < 1:
            state.out_of_budget = True
            return
        group = group[:affordable]
        members, own = np.array([*group, *self.leaders]), slice(len(group))
        seen, loss = self.observe(members, level, warm)
        if problem.tolerance is None and problem.objective_measures and (not state.tolerance or problem.price):
            state.tolerance = max(state.tolerance or 0, _default_tolerance(problem, seen, loss))
        tolerance = state.tolerance or 0.0

        risk = (1 - problem.confidence) * (1 - _DUEL_RISK) / (1 + len(problem.constraints))
        tail = spend(risk, state.looks[members])
        verdicts = judge(problem, seen, tail)
        shortfall, biased = verdicts.shortfall * ~verdicts.met, verdicts.biased & ~verdicts.met
        promise, doubt = -loss.value, np.zeros(len(members))
        if self.leaders:
            lead = loss.lead_over(-1)
            margin, promise, doubt = lead.margin(tail), lead.value - lead.bias, lead.standard_error
            state.regret[group] = np.minimum(state.regret[group], (lead.value + margin)[own])
            room = np.maximum(tolerance - np.minimum(lead.value, tolerance / 2), 1e-150)
            shortfall = np.maximum(shortfall, margin / room)
            biased |= lead.bias > 0.25 * np.maximum(margin - lead.bias, room)
        else:
            biased |= loss.bias > 0.25 * np.maximum(loss.margin(tail), tolerance)
        state.regret[group[(verdicts.missed | (loss.value == np.inf))[own]]] = -np.inf
        state.looks[group] += 1
        state.level[group] = level + levels_to_add(shortfall[own] if self.leaders or problem.constraints else 2)
        if level >= _PATIENT_LEVEL:
            state.level[group[(~verdicts.met & (looseness(problem, seen, tail, level) <= 1))[own]]] = LONGEST_LEVEL + 1
        state.warm[members] = np.minimum(
            warm + biased + (loss.bias > 2 * np.maximum(loss.standard_error, tolerance)), max(level + 1, warm)
        )
        state.group = min(2 * state.group, _LARGEST_GROUP)

        eligible = (verdicts.met & np.isfinite(loss.value))[own]
        if eligible.any():
            best = int(np.where(eligible, promise[own], -np.inf).argmax())
            still_open = state.regret[group[best]] > tolerance
            # A duel costs as much as two designs, so a small group needs a good reason for one.
            worth_it = promise[best] > (0 if len(group) >= 16 else max(tolerance / 4, doubt[best]))
            if (
                not self.leaders
                or (still_open and worth_it)
                or promise[best] > 3 * doubt[best] + 1e-12 * abs(loss.value[best])
            ):
                self.duel(int(group[best]), level + int(np.log2(max(len(group) // 4, 1))), warm + int(biased[best]))
        remaining = len(Sequential.open_designs(state))
        state.history.append(
            {"firings": problem.simulator.setup.meter.firings, "remaining": remaining + len(self.leaders)}
        )
        problem.simulator.setup.meter.share = 1 - np.log1p(remaining) / np.log1p(len(state.rows))

    def duel(self, challenger: int, level: int, warm: int) -> None:
        """Run a challenger against the leader on draws of their own. If it wins, all regrets pass to it."""
        problem, state = self.problem, self.state
        members = np.array([challenger, *self.leaders])
        # A sharp bound on the leader rules designs out unsimulated, so it is worth more when there are many.
        unseen = ((state.looks == 0) & (state.regret > 0) & np.isfinite(state.best_case))[: state.admitted].sum()
        level = min(max(level, min(int(np.log2(unseen + 1)), _LONGEST_ANCHOR)), LONGEST_LEVEL)
        warm = max(warm, int(state.warm[members].max()), level - 2 if unseen else 0)
        least_level, least_warm = first_levels(problem, self.designs(members))
        while len(members) * cost_of(problem, 2**level, 2**warm) > problem.remaining:
            if level <= least_level:
                if not self.leaders and not problem.constraints:  # any design may lead; only its bound is missing
                    state.leader, state.regret[challenger] = challenger, 0.0
                return
            level, warm = level - 1, max(warm - 1, least_warm)
        seen, loss = self.observe(members, level, warm)
        # Three statements are made: on the challenger's feasibility, its lead and its own loss.
        tail = spend((1 - problem.confidence) * _DUEL_RISK / 3, state.duels)
        state.duels += 1
        lead = loss.lead_over(-1)
        if (
            not judge(problem, seen, tail).met[0]
            or loss.value[0] == np.inf
            or (self.leaders and lead.value[0] <= lead.bias[0])
        ):
            return
        ceiling = float(loss.value[0] + loss.margin(tail)[0])
        if self.leaders:
            loss_of_ground = float(lead.margin(tail)[0] - lead.value[0])
            state.regret += loss_of_ground
            ceiling = ceiling if state.ceiling is None else min(ceiling, state.ceiling + loss_of_ground)
        state.regret = np.minimum(state.regret, ceiling - state.best_case)
        state.leader, state.ceiling, state.regret[challenger] = challenger, ceiling, 0.0


def _default_tolerance(problem: Problem, seen: Observation, loss: Quantity) -> float:
    """What 0.1% of the objective or of its measures is worth at the best design so far: 1, 2 or 5 times a power of
    ten.
    """
    best = np.array([loss.value.argmin()])
    design, means = seen.designs[best], {name: mean[best] for name, mean in seen.means.items()}
    worth = [abs(loss.value[best][0])]
    for name in problem.objective_measures:
        with np.errstate(invalid="ignore"):
            worth += [
                abs(problem.loss(design, {**means, name: means[name] * f}) - loss.value[best])[0] / 0.01
                for f in (0.99, 1.01)
            ]
    scale = max((w for w in worth if np.isfinite(w)), default=0.0) or abs(loss.value[np.isfinite(loss.value)]).max(
        initial=0
    )
    power = 10.0 ** np.floor(np.log10(wanted := _DEFAULT_SHARE * (scale or 1.0)))
    return float(f"{max(step * power for step in (1, 2, 5) if step * power <= wanted * (1 + 1e-9)):.1g}")

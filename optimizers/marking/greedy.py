"""The cheapest marking by exact one-token differences: climb to the target, then give tokens back.

While climbing, all designs with one more token run in one batch. Once the target is met, the search
holds the cost below the best so far, and trades tokens to get back to the target.
"""

from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from jaxteg.model.expressions.tree import Expr, number
from jaxteg.model.net import Constraint
from jaxteg.model.space.design_space import TooManyDesignsError
from jaxteg.model.space.designs import as_points
from jaxteg.stats.quantity import Quantity
from optimizers.evidence.feasibility import Verdicts, judged
from optimizers.evidence.observation import Observation
from optimizers.evidence.observe import LONGEST_LEVEL, Length, first_length, glance
from optimizers.marking.ascent import (
    MOST_TOKENS_ADDED,
    TESTS_RISK,
    AscentState,
    ascent_outcome,
    first_feasible,
    first_state,
    note_step,
    untested,
)
from optimizers.marking.moves import Markings
from optimizers.method import Outcome, State, started_again
from optimizers.problem import Problem
from optimizers.selection.sequential import Sequential

_LONGEST_COMPARISON = 17  # levels: a run of 2**level cycles
_RACE_CYCLES = 2**16  # per replication, over all the designs in one heat
_FEW_VARIABLES = 30  # up to which every saving is pursued
_DEFAULT_SHARE = 2e-3  # of what the added tokens cost, as the tolerance beyond that
_BEAM = 3
_QUICK_TEST = 14
_TESTED = 4  # at once
_PATIENCE = 2  # trades in a row that bring the target no closer
_SWAPPED_TRANSITIONS = 20_000  # in one race: designs x their transitions
_SCREENING_LEVEL = 9
_LISTED_CHEAPER, _SIMULATED_CHEAPER = 2_000_000, 30_000


@dataclass(kw_only=True)
class GreedyState(AscentState):
    beam: np.ndarray  # cheaper designs that come closest to the target
    visited: np.ndarray
    marginal: list[list[float]] = field(default_factory=list)  # cheaper designs that a quick test left open
    phase: str = "climb"  # then "trade" and "settle" in turn, "tidy" and "confirm"
    level: int = 0
    closest: float | None = None
    stalled: int = 0
    optimal: bool = False


@dataclass(frozen=True)
class Greedy:
    """With `confirm`, sequential selection then goes through all cheaper designs, if they are few enough."""

    confirm: bool = False

    name: ClassVar[str] = "greedy"
    state_type: ClassVar[type[State]] = GreedyState

    def start(self, problem: Problem) -> GreedyState:
        nothing = np.zeros((0, len(problem.model.variables)))
        return GreedyState(**first_state(problem, self.name), beam=nothing, visited=nothing)

    def reopen(self, problem: Problem, state: GreedyState) -> State:
        return started_again(self.start(problem), state)

    def step(self, problem: Problem, state: GreedyState) -> None:
        search = _Search(problem, Markings.of(problem, self.name), state)
        if state.phase == "confirm" and not self.confirm:
            state.done = True
        else:
            phases = search.climb, search.trade, search.settle, search.tidy, search.confirm
            {phase.__name__: phase for phase in phases}[state.phase]()
        state.steps += 1

    def outcome(self, problem: Problem, state: GreedyState) -> Outcome:
        claim = "No cheaper design does." if state.optimal else "A cheaper design may exist."
        if state.done and not state.optimal and len(state.best):
            tolerance = _Search(problem, Markings.of(problem, self.name), state).tolerance
            saving = f"saves more than {tolerance:g}" if tolerance else "is cheaper"
            claim = f"The search found no design one or two tokens away that does and {saving}."
        return ascent_outcome(problem, state, self.name, claim, state.optimal)


@dataclass
class _Search:
    problem: Problem
    space: Markings
    state: GreedyState
    runs: int = 0

    def observe(self, points: np.ndarray, level: int) -> tuple[Observation, Quantity]:
        """Also how far each design is from its targets: the largest miss, as a share of its limit."""
        problem, designs = self.problem, self.space.designs(points)
        least, warm = first_length(problem, designs)
        level = max(level, least)
        seen = glance(problem, designs, Length(level, max(warm, level - 3)), self.state.fresh + self.runs)
        self.runs += 1
        return seen, seen.quantity(problem.shortfall, {name for c in problem.constraints for name in c.measures})

    def accept(self, point: np.ndarray) -> None:
        state = self.state
        state.best = state.point = point
        note_step(self.problem, state, feasible=True, phase=state.phase)
        state.beam = state.visited = point[None]
        state.closest, state.stalled, state.phase = None, 0, "trade"
        if state.lower_bound is not None and self.space.cost(point)[0] <= state.lower_bound + 1e-9:
            state.done = state.optimal = True

    def climb(self) -> None:
        problem, space, state = self.problem, self.space, self.state
        larger, rows = space.usable(space.shifted(state.point, space.free, 1))
        seen, miss = self.observe(np.vstack([larger, state.point]), state.level)
        if not judged(problem, seen, 0.01).missed[-1]:
            # One more token is a quicker way past the target than a long test.
            can_wait = len(larger) and state.level < _LONGEST_COMPARISON
            longest = max(_QUICK_TEST, state.level + 2) if can_wait else LONGEST_LEVEL
            if first_feasible(problem, state, state.point, longest) is not None:
                self.accept(state.point)
                return
        if not len(larger) or (state.point - space.low).sum() > MOST_TOKENS_ADDED + 50 * len(space.free):
            state.done = True
            state.failure = (
                "The target is not met with as many tokens as can be added. Widen the ranges or relax the target."
            )
            return
        lead, gap = miss.lead_over(-1), miss.value[-1]
        gain, error = np.nan_to_num(lead.value[:-1], posinf=1e30, neginf=-1e30), lead.standard_error[:-1]
        merit = gain / np.maximum(space.cost(larger) - space.cost(state.point), 1e-12)
        ranked = np.argsort(-merit, kind="stable")
        level = max(state.level, first_length(problem, seen.designs).level)
        if (
            gain[ranked[0]] <= 3 * error[ranked[0]]
            and error.any()
            and level < min(_LONGEST_COMPARISON, 12 + 2 * (gap < 0.01))
        ):
            state.level = level + 2
            return
        note_step(problem, state, cycle_time=float(seen.means["cycle_time"][-1]))
        # The runs grow as the target comes near, to keep their noise well below the distance that is left.
        state.level = min(level + int(miss.standard_error[-1] > abs(gap) / 4), _LONGEST_COMPARISON)
        if gain.max() <= max(1e-9, 1e-3 * gap if np.isfinite(gap) else 0):
            # Several circuits bind at once, and no single token helps. Trading takes back what is not needed.
            chosen = ranked
        else:
            good = ranked[merit[ranked] >= merit[ranked[0]] / 2]
            chosen = good[: max(int((np.cumsum(gain[good]) <= gap / 2).sum()), 1)]
        repeats = int(np.clip(gap / 4 / max(gain[chosen].sum(), 1e-12), 1, 1 + (state.point - space.low).mean() / 4))
        for column in np.tile(space.free[rows[chosen]], repeats):
            moved = space.usable(space.shifted(state.point, np.array([column]), 1))[0]
            state.point = moved[0] if len(moved) else state.point

    def trade(self) -> None:
        """Race the cheaper neighbours of the beam. Take one that meets the target, or make the closest the beam."""
        state = self.state
        for swaps in (False, True) if state.closest is None else (True,):
            if (finalists := self.contest(self.neighbours(swaps, self.tolerance))) is None:
                return
            points, miss = finalists
        if len(points):
            closer = state.closest is None or miss.min() < state.closest - 0.02 * abs(state.closest)
            state.closest, state.stalled = (float(miss.min()), 0) if closer else (state.closest, state.stalled + 1)
            state.beam = points[np.argsort(miss, kind="stable")[:_BEAM]]
            state.visited = np.vstack([state.visited, state.beam])
        if not len(points) or state.stalled >= _PATIENCE or not np.isfinite(state.closest or 0):
            state.phase, state.closest = "settle", None

    def contest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The finalists of a race and their misses; or None, if one has been accepted."""
        if not len(points):
            return points, np.zeros(0)
        points, miss, verdicts, level = self.race(points)
        hopeful = verdicts.met if verdicts.met.any() else ~verdicts.missed
        ranked = points[hopeful][np.lexsort((miss[hopeful], self.space.cost(points)[hopeful]))][:_TESTED]
        self.state.marginal += ranked.tolist()
        if verdicts.met.any() and (passed := first_feasible(self.problem, self.state, ranked, level + 4)) is not None:
            self.accept(passed)
            return None
        return points, miss

    def settle(self) -> None:
        """Once trading finds nothing better: one long test of the likeliest designs that lie close to the target."""
        space, state = self.space, self.state
        points = np.reshape(state.marginal, (-1, len(space.variables)))
        points = untested(space, state, self.cheaper(points, self.tolerance)) if len(points) else points
        state.marginal = points.tolist()
        if len(points) > _TESTED:
            miss = self.observe(points, _QUICK_TEST)[1].value
            points = points[np.argsort(miss, kind="stable")[:_TESTED]]
        points = points[np.argsort(space.cost(points), kind="stable")] if len(points) else points
        if len(points) and (passed := first_feasible(self.problem, state, points)) is not None:
            self.accept(passed)
        else:
            state.phase = "tidy"

    def tidy(self) -> None:
        """Give back the tokens that are worth less than the tolerance, and are clearly not needed."""
        state = self.state
        state.beam = state.visited = state.best[None]
        small = self.space.distinct(self.neighbours(False, 0), known=self.neighbours(False, self.tolerance))
        state.phase = "tidy" if self.contest(small) is None else "confirm"

    def cheaper(self, points: np.ndarray, by: float) -> np.ndarray:
        limit = self.space.cost(self.state.best)[0]
        return points[self.space.cost(points) < limit - by - 1e-9 * abs(limit)]

    @property
    def tolerance(self) -> float:
        """A saving as small as this is not worth a swap or a long test."""
        space = self.space
        if self.problem.tolerance is not None or len(space.free) <= _FEW_VARIABLES:
            return self.problem.tolerance or 0.0
        added = np.nan_to_num(space.cost(self.state.best)[0] - space.cost(space.low)[0], posinf=0, neginf=0)
        return float(f"{_DEFAULT_SHARE * abs(added):.1g}")

    def neighbours(self, swaps: bool, saving: float) -> np.ndarray:
        """Designs that save more than that, with one token fewer than the beam's; or one more or one moved as well."""
        space, state, free = self.space, self.state, self.space.free
        found = [space.shifted(point, free, step) for point in state.beam for step in (-1, 1)[: 1 + swaps]]
        if swaps:
            found.append(self.swaps())
        points = np.vstack(found)
        points = space.usable(self.cheaper(points[np.isfinite(points).all(1)], saving))[0]
        return untested(space, state, space.distinct(points, known=state.visited))

    def swaps(self) -> np.ndarray:
        """The beam with one token moved. Of too many, those that promise most by the worth of single tokens.

        That worth does not add up for places that meet, so half the room is kept for them.
        """
        space, state, free = self.space, self.state, self.space.free
        taken, given = (part.ravel() for part in np.meshgrid(free, free))
        taken, given = taken[taken != given], given[taken != given]
        room = max(_SWAPPED_TRANSITIONS // len(self.problem.model.transitions), 2 * len(free)) // len(state.beam)

        def moved(point: np.ndarray, pairs: np.ndarray) -> np.ndarray:
            return space.shifted(space.shifted(point, taken[pairs], -1), given[pairs], 1)

        pairs = np.arange(len(taken))
        if len(pairs) > 2 * room:  # about half of them are cheaper
            misses, costs = self.one_token_effects(state.beam[0])
            saving = space.cost(state.best)[0] - space.cost(state.beam[0])[0] - costs[0, taken] - costs[1, given]
            pairs = np.flatnonzero(saving > self.tolerance)
            pairs = pairs[np.argsort(misses[0, taken[pairs]] + misses[1, given[pairs]], kind="stable")]
            near = pairs[space.meeting[taken[pairs], given[pairs]]][: room // 2]
            pairs = np.concatenate([near, pairs[~np.isin(pairs, near)][: room - len(near)]])
        return np.vstack([moved(point, pairs) for point in state.beam])

    def one_token_effects(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The miss, and the change of cost, with a token fewer and with one more: each of shape (2, variables)."""
        space, free = self.space, self.space.free
        misses, costs = np.full((2, 2, len(point)), np.inf)
        side, column = np.repeat([0, 1], len(free)), np.tile(free, 2)
        shifted = space.shifted(point, column, 2 * side - 1)
        inside = np.isfinite(shifted).all(1)
        costs[side[inside], column[inside]] = space.cost(shifted[inside]) - space.cost(point)
        points, rows = space.usable(shifted)
        if len(points):
            misses[side[rows], column[rows]] = self.observe(points, _SCREENING_LEVEL)[1].value
        return misses, np.where(np.isnan(costs), np.inf, costs)

    def race(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, Verdicts, int]:
        """Heats of growing length. Gives the finalists, their misses, the verdicts on them, and the last level."""
        space = self.space
        if space.target is not None:
            floors = self.problem.simulator.floors(space.designs(points))
            points = points[
                np.argsort(floors, kind="stable")[: max((floors <= space.target * (1 + 1e-9)).sum(), _BEAM)]
            ]
        level = first_length(self.problem, space.designs(points)).level
        while True:
            seen, miss = self.observe(points, level)
            verdicts, best = judged(self.problem, seen, 0.01), int(miss.value.argmin())
            lead = miss.lead_over(best)
            close = lead.value + 2.5 * lead.standard_error > 0
            hopeless = verdicts.missed.all() and (close.sum() <= _BEAM or len(points) <= 2 * _BEAM)
            if verdicts.met.any() or hopeless or level >= _QUICK_TEST:
                return points, miss.value, verdicts, level
            level += 2
            room = max(int((close | ~verdicts.missed).sum()), _BEAM)
            room = min(room, max(len(points) // 4, _RACE_CYCLES >> level, _TESTED))
            points = points[np.argsort(miss.value, kind="stable")[:room]]

    def confirm(self) -> None:
        """If any cheaper design meets the target, sequential selection finds the cheapest."""
        problem, space, state = self.problem, self.space, self.state
        state.done = True
        assert problem.cost_and_rest is not None
        limit = space.cost(state.best)[0]
        below = Constraint(Expr("<=", (problem.cost_and_rest[0], number(limit - 1e-7 * max(abs(limit), 1e-3)))))
        cheaper = replace(problem.model.space, constraints=(*problem.model.space.constraints, below))
        try:
            if cheaper.count(stop_past=_LISTED_CHEAPER) > _LISTED_CHEAPER:
                return
            batches = [as_points(batch) for batch in cheaper.batches()]
        except TooManyDesignsError:
            return
        points = np.vstack([state.beam[:0], *(space.distinct(space.usable(batch)[0]) for batch in batches)])
        points = untested(space, state, points)
        if space.target is not None and len(points):
            points = points[problem.simulator.floors(space.designs(points)) <= space.target * (1 + 1e-9)]
        if len(points) > _SIMULATED_CHEAPER:
            return
        state.optimal = True
        if len(points):
            inner = replace(problem, listed=space.designs(points), first_round=state.fresh, tolerance=None)
            outcome = Sequential().run_to_end(
                replace(inner, confidence=1 - (1 - problem.confidence) * (1 - TESTS_RISK))
            )
            assert outcome.contenders is not None
            state.undecided += as_points(outcome.contenders).tolist()
            if len(outcome.picks):
                self.accept(as_points(outcome.picks)[0])

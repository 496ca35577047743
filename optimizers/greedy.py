"""The cheapest marking by exact one-token differences: climb to the target, then give tokens back.

While climbing, all designs with one more token run in one batch. Once the target is met, the search
holds the cost below the best so far, and trades tokens to get back to the target.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from jaxteg.model.expression import Expr, number
from jaxteg.model.net import Constraint
from jaxteg.model.space import TooManyDesignsError
from optimizers.ascent import MOST_TOKENS_ADDED, AscentState, ascent_outcome, first_state, is_feasible, note_step
from optimizers.feasibility import first_levels, judge
from optimizers.markings import Markings
from optimizers.method import Outcome, State
from optimizers.observation import Observation, Quantity
from optimizers.problem import Problem
from optimizers.sequential import Sequential

_LONGEST_COMPARISON = 17  # levels: a run of 2**level cycles
_RACE_CYCLES = 2**16  # per replication, over all the designs in one heat
_BEAM = 3
_PATIENCE = 2  # trades in a row that bring the target no closer
_MOST_PAIRS = 20_000
_LISTED_CHEAPER, _SIMULATED_CHEAPER = 2_000_000, 30_000


@dataclass(kw_only=True)
class GreedyState(AscentState):
    beam: np.ndarray  # cheaper designs that come closest to the target
    visited: np.ndarray
    phase: str = "climb"  # then "trade", then "confirm"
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

    def step(self, problem: Problem, state: GreedyState) -> None:
        search = _Search(problem, Markings.of(problem, self.name), state)
        if state.phase == "confirm" and not self.confirm:
            state.done = True
        else:
            {"climb": search.climb, "trade": search.trade, "confirm": search.confirm}[state.phase]()
        state.steps += 1

    def outcome(self, problem: Problem, state: GreedyState) -> Outcome:
        claim = "No cheaper design does." if state.optimal else "No design one or two tokens away is cheaper and does."
        outcome = ascent_outcome(problem, state, self.name, claim if state.done else "A cheaper design may exist.")
        outcome.guaranteed = state.optimal
        return outcome


@dataclass
class _Search:
    problem: Problem
    space: Markings
    state: GreedyState
    runs: int = 0

    def observe(self, points: np.ndarray, level: int) -> tuple[Observation, Quantity]:
        """Also how far each design is from its targets: the largest miss, as a share of its limit."""
        problem, designs = self.problem, self.space.designs(points)
        least, warm = first_levels(problem, designs)
        level = max(level, least)
        seen = problem.observe(designs, 2**level, 2 ** max(warm, level - 3), self.state.fresh + self.runs)
        self.runs += 1
        return seen, seen.quantity(problem.shortfall, {name for c in problem.constraints for name in c.measures})

    def accept(self, point: np.ndarray) -> None:
        state = self.state
        state.best = state.point = point
        state.beam, state.visited, state.closest, state.stalled, state.phase = (
            point[None],
            point[None],
            None,
            0,
            "trade",
        )
        note_step(self.problem, state, feasible=True)
        if state.lower_bound is not None and self.space.cost(point)[0] <= state.lower_bound + 1e-9:
            state.done = state.optimal = True

    def climb(self) -> None:
        problem, space, state = self.problem, self.space, self.state
        larger, rows = space.usable(space.shifted(state.point, space.free, 1))
        seen, miss = self.observe(np.vstack([larger, state.point]), state.level)
        if not judge(problem, seen, 0.01).missed[-1] and is_feasible(problem, state, state.point):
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
        level = max(state.level, first_levels(problem, seen.designs)[0])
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
        problem, space, state = self.problem, self.space, self.state
        at_best = state.closest is None
        for pairs in (False, True) if at_best else (True,):
            points = self.neighbours(pairs)
            if not len(points):
                continue
            points, miss, hopeful = self.race(points)
            for row in np.flatnonzero(hopeful)[np.lexsort((miss[hopeful], space.cost(points[hopeful])))][:4]:
                if is_feasible(problem, state, points[row]):
                    self.accept(points[row])
                    return
        if len(points):
            closer = state.closest is None or miss.min() < state.closest - 0.02 * abs(state.closest)
            state.closest, state.stalled = (float(miss.min()), 0) if closer else (state.closest, state.stalled + 1)
            state.beam = points[np.argsort(miss, kind="stable")[:_BEAM]]
            state.visited = np.vstack([state.visited, state.beam])
        if not len(points) or state.stalled >= _PATIENCE or not np.isfinite(state.closest or 0):
            state.phase, state.closest = "confirm", None

    def neighbours(self, pairs: bool) -> np.ndarray:
        """Designs cheaper than the best, with one token fewer, or with one more or one moved as well."""
        space, state, free = self.space, self.state, self.space.free
        found = [space.shifted(point, free, step) for point in state.beam for step in (-1, 1)[: 1 + pairs]]
        if pairs:
            taken, given = (part.ravel() for part in np.meshgrid(free, free))
            kept = np.random.default_rng(state.steps).permutation(len(taken))[: _MOST_PAIRS // len(state.beam)]
            found += [space.shifted(space.shifted(point, taken[kept], -1), given[kept], 1) for point in state.beam]
        points = np.vstack(found)
        points = points[np.isfinite(points).all(1)]
        limit = space.cost(state.best)[0]
        points = space.usable(points[space.cost(points) < limit - 1e-9 * abs(limit)])[0]
        known = space.distinct(state.visited)
        return space.distinct(np.vstack([known, points]))[len(known) :]

    def race(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Heats of growing length. Gives the finalists, their misses, and which of them may meet the target."""
        space, level = self.space, 0
        if space.target is not None:
            floors = self.problem.simulator.floors(space.designs(points))
            points = points[
                np.argsort(floors, kind="stable")[: max((floors <= space.target * (1 + 1e-9)).sum(), _BEAM)]
            ]
        while True:
            seen, miss = self.observe(points, level)
            level = max(level, first_levels(self.problem, seen.designs)[0])
            verdicts, best = judge(self.problem, seen, 0.01), int(miss.value.argmin())
            lead = miss.lead_over(best)
            close = lead.value + 2.5 * lead.standard_error > 0
            if (
                verdicts.met.any()
                or level >= _LONGEST_COMPARISON - 2
                or (verdicts.missed.all() and close.sum() <= _BEAM)
            ):
                return points, miss.value, ~verdicts.missed if not verdicts.met.any() else verdicts.met
            level += 2
            room = max(int((close | ~verdicts.missed).sum()), _BEAM)
            room = min(room, max(len(points) // 3, _RACE_CYCLES >> level, _BEAM))
            if verdicts.missed.all() and len(points) <= 2 * _BEAM:
                return points, miss.value, ~verdicts.missed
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
            batches = [np.column_stack(list(batch.columns.values())).astype(float) for batch in cheaper.batches()]
        except TooManyDesignsError:
            return
        points = np.vstack([state.beam[:0], *(space.distinct(space.usable(batch)[0]) for batch in batches)])
        if space.target is not None and len(points):
            points = space.distinct(points)
            points = points[problem.simulator.floors(space.designs(points)) <= space.target * (1 + 1e-9)]
        if len(points) > _SIMULATED_CHEAPER:
            return
        state.optimal = True
        if len(points):
            inner = replace(problem, listed=space.designs(points), first_round=state.fresh, tolerance=None)
            outcome = Sequential().run_to_end(inner)
            state.optimal = not outcome.contenders
            if len(outcome.picks):
                self.accept(np.array(list(outcome.picks[0].values()), float))

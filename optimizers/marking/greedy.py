"""The cheapest marking by exact one-token differences: climb to the target, then give tokens back.

While climbing, all designs with one more token run in one batch. Once the target is met, the search
holds the cost below the best so far, and trades tokens to get back to the target. It goes through these phases:

- `climb` adds the tokens that help most for their price, until a design passes the test.
- `trade` races the cheaper neighbours of the *beam*: the few cheaper designs that come closest to the target.
- `settle` gives the close calls of those races one long test. If one passes, trading begins again.
- `tidy` takes out tokens that are too cheap to have been traded.
- `confirm` goes through all cheaper designs by sequential selection, if that is asked for.

A design's *miss* is by how much it misses its worst target, as a share. The *gap* is the miss of the present design.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from jaxteg.model.rounding import CLOSE
from jaxteg.model.space.designs import PerDesign, Point, Points, as_points
from jaxteg.stats.quantity import Quantity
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
from optimizers.method import Method, Outcome
from optimizers.problem import Problem
from optimizers.selection.cheaper import among_cheaper
from optimizers.shared.feasibility import LIKELY_MISS, Verdicts, judged
from optimizers.shared.observation import Observation
from optimizers.shared.observe import LONGEST_LEVEL, RunLevels, first_length, glance

# Levels: a run of level n has 2**n cycles.
_QUICK_TEST = 14  # the longest test while another token, or a later long test, can settle the matter
_LONGEST_COMPARISON = 17  # of the designs with one more token
_FAR_COMPARISON, _NEAR_COMPARISON = 12, 14  # to which those are lengthened to find a gain, far from the target and near
_LEVEL_STEP = 2  # four times the cycles, which halves the noise
_WARMUP_BELOW = 3  # a warm-up is at least an eighth of its run
_TEST_BEYOND_RACE = 4

# Climbing. Gains are falls in the miss.
_NEAR = 0.01  # a gap below which the target is near
_CLEAR_GAIN = 3  # standard errors
_NOISE_SHARE = 1 / 4  # of the gap, above which the noise calls for longer runs
_NO_HELP = 1e-3  # of the gap: a gain that is as good as none
_GOOD_MERIT = 1 / 2  # of the best gain for the price, from which a token is added along with the best
_CHOSEN_SHARE, _REPEATED_SHARE = 1 / 2, 1 / 4  # of the gap, that one step may close with different and repeated tokens
_MOST_GROWTH = 1 / 4  # of the tokens added so far, by which a step may repeat itself
_TOKENS_PER_VARIABLE = 50  # that may be added beyond the usual limit
_HUGE, _SMALL = 1e30, 1e-12  # in place of an infinite gain, and of a zero price or gain

# Trading.
_BEAM = 3  # designs
_TESTED = 4  # designs at once
_PATIENCE = 2  # trades in a row that bring the target no closer
_CLOSER = 0.02  # the share by which the miss must fall to count as closer
_CLOSE_BEHIND = 2.5  # standard errors behind the best, within which a design stays in a race
_SURVIVING_SHARE = 4  # one design in this many may always go on to the next heat
_RACE_CYCLES = 2**16  # per replication, over all the designs in one heat
_SWAPPED_TRANSITIONS = 40_000  # in one race: designs x their transitions


@dataclass(kw_only=True)
class GreedyState(AscentState):
    beam: Points
    visited: Points  # the designs that have been in the beam since the last one was accepted
    marginal: list[list[float]] = field(default_factory=list)  # cheaper designs that a quick test left open
    phase: str = "climb"
    level: int = 0  # of the climb's runs
    closest: float | None = None  # the least miss of a cheaper design so far
    stalled: int = 0  # the trades since that last fell
    optimal: bool = False  # whether no cheaper design meets the target


@dataclass(frozen=True)
class Greedy(Method[GreedyState]):
    """Finds a cheap marking that meets a target, by adding and trading tokens. It needs no list of the designs.

    Attributes:
        confirm: Whether sequential selection then goes through all cheaper designs, if they are few enough.
    """

    confirm: bool = False

    name = "greedy"
    takes_tolerance = True
    takes_margin = True
    one_structure = True

    def start(self, problem: Problem) -> GreedyState:
        nothing = np.zeros((0, len(problem.model.variables)))
        return GreedyState(**vars(first_state(problem, self.name)), beam=nothing, visited=nothing)

    def step(self, problem: Problem, state: GreedyState) -> None:
        search = _GreedyStep(problem, Markings.of(problem), state)
        if state.phase == "confirm" and not self.confirm:
            state.done = True
        else:
            phases = search.climb, search.trade, search.settle, search.tidy, search.confirm
            {phase.__name__: phase for phase in phases}[state.phase]()
        state.steps += 1

    def outcome(self, problem: Problem, state: GreedyState) -> Outcome:
        claim = "No cheaper design does." if state.optimal else "A cheaper design may exist."
        if state.done and not state.optimal and len(state.best):
            saving = f"saves more than {problem.tolerance:g}" if problem.tolerance else "is cheaper"
            claim = f"The search found no design one or two tokens away that does and {saving}."
        return ascent_outcome(problem, state, claim, state.optimal)


@dataclass
class _GreedyStep:
    """One step of the search. `runs` counts its runs, so that each gets a new substream."""

    problem: Problem
    space: Markings
    state: GreedyState
    runs: int = 0

    def glance(self, points: Points, level: int) -> tuple[Observation, Quantity]:
        """Run the designs with no check of the warm-up. Returns the estimates, and each design's miss."""
        problem, designs = self.problem, self.space.designs(points)
        least, warm, _ = first_length(problem, designs)
        level = max(level, least)
        length = RunLevels(level, max(warm, level - _WARMUP_BELOW))
        seen = glance(problem, designs, length, self.state.substream + self.runs)
        self.runs += 1
        return seen, seen.quantity(problem.miss, {name for c in problem.constraints for name in c.measures})

    def accept(self, point: Point) -> None:
        """Take a design that has passed the test as the best so far, and trade on from it."""
        state = self.state
        state.best = state.point = point
        note_step(self.problem, state, feasible=True, phase=state.phase)
        state.beam = state.visited = point[None]
        state.closest, state.stalled, state.phase = None, 0, "trade"
        if state.lower_bound is not None and self.space.cost(point)[0] <= state.lower_bound + CLOSE:
            state.done = state.optimal = True

    def climb(self) -> None:
        """Run the design beside all those with one more token. Accept it, run them for longer, or add tokens."""
        problem, space, state = self.problem, self.space, self.state
        larger, rows = space.usable(space.shifted(state.point, space.free, 1))
        seen, miss = self.glance(np.vstack([larger, state.point]), state.level)
        if not judged(problem, seen, LIKELY_MISS).missed[-1] and self.passes_test(can_add=len(larger) > 0):
            self.accept(state.point)
            return
        most_added = MOST_TOKENS_ADDED + _TOKENS_PER_VARIABLE * len(space.free)
        if not len(larger) or (state.point - space.low).sum() > most_added:
            state.done = True
            state.failure = (
                "The target is not met with as many tokens as can be added. Widen the ranges or relax the target."
            )
            return
        lead, gap = miss.lead_over(-1), miss.value[-1]
        gain, error = np.nan_to_num(lead.value[:-1], posinf=_HUGE, neginf=-_HUGE), lead.standard_error[:-1]
        merit = gain / np.maximum(space.cost(larger) - space.cost(state.point), _SMALL)
        best, level = int(merit.argmax()), max(state.level, first_length(problem, seen.designs).level)
        is_lost_in_noise = gain[best] <= _CLEAR_GAIN * error[best] and error.any()
        if is_lost_in_noise and level < (_NEAR_COMPARISON if gap < _NEAR else _FAR_COMPARISON):
            state.level = level + _LEVEL_STEP
            return
        note_step(problem, state, cycle_time=float(seen.means["cycle_time"][-1]))
        # The runs grow as the target comes near, to keep their noise well below the distance that is left.
        is_noisy = miss.standard_error[-1] > _NOISE_SHARE * abs(gap)
        state.level = min(level + int(is_noisy), _LONGEST_COMPARISON)
        self.add_tokens(space.free[rows], gain, merit, gap)

    def passes_test(self, can_add: bool) -> bool:
        """Whether the present design passes. The test is short if it `can_add` a token, which is the quicker way on."""
        state, longest = self.state, LONGEST_LEVEL
        if can_add and state.level < _LONGEST_COMPARISON:
            longest = max(_QUICK_TEST, state.level + _LEVEL_STEP)
        return first_feasible(self.problem, state, state.point, longest) is not None

    def add_tokens(self, columns: np.ndarray, gain: PerDesign, merit: PerDesign, gap: float) -> None:
        """Add tokens to the best of these variables: many at once far from the target, but too few to overshoot."""
        space, state, ranked = self.space, self.state, np.argsort(-merit, kind="stable")
        if gain.max() <= max(CLOSE, _NO_HELP * gap if np.isfinite(gap) else 0):
            # Several circuits bind at once, and no single token helps. Trading takes back what is not needed.
            chosen = ranked
        else:
            good = ranked[merit[ranked] >= _GOOD_MERIT * merit[ranked[0]]]
            chosen = good[: max(int((np.cumsum(gain[good]) <= _CHOSEN_SHARE * gap).sum()), 1)]
        wanted = _REPEATED_SHARE * gap / max(gain[chosen].sum(), _SMALL)
        repeats = int(np.clip(wanted, 1, 1 + _MOST_GROWTH * (state.point - space.low).mean()))
        for column in np.tile(columns[chosen], repeats):
            moved = space.usable(space.shifted(state.point, np.array([column]), 1))[0]
            state.point = moved[0] if len(moved) else state.point

    def trade(self) -> None:
        """Race the cheaper neighbours of the beam. Take one that meets the target, or make the closest the beam."""
        state = self.state
        is_first = state.closest is None  # then plain removals are tried before swaps
        for swaps in (False, True) if is_first else (True,):
            if (finalists := self.race_and_test(self.neighbours(swaps, self.tolerance))) is None:
                return
            points, miss = finalists
        if len(points):
            closer = state.closest is None or miss.min() < state.closest - _CLOSER * abs(state.closest)
            state.closest, state.stalled = (float(miss.min()), 0) if closer else (state.closest, state.stalled + 1)
            state.beam = points[np.argsort(miss, kind="stable")[:_BEAM]]
            state.visited = np.vstack([state.visited, state.beam])
        if not len(points) or state.stalled >= _PATIENCE or not np.isfinite(state.closest or 0):
            state.phase, state.closest = "settle", None

    def race_and_test(self, points: Points) -> tuple[np.ndarray, np.ndarray] | None:
        """Race the points, and test the best. Returns the finalists and their misses, or None if one is accepted."""
        if not len(points):
            return points, np.zeros(0)
        points, miss, verdicts, level = self.race(points)
        hopeful = verdicts.met if verdicts.met.any() else ~verdicts.missed
        ranked = points[hopeful][np.lexsort((miss[hopeful], self.space.cost(points)[hopeful]))][:_TESTED]
        self.state.marginal += ranked.tolist()
        longest = level + _TEST_BEYOND_RACE
        if verdicts.met.any() and (passed := first_feasible(self.problem, self.state, ranked, longest)) is not None:
            self.accept(passed)
            return None
        return points, miss

    def settle(self) -> None:
        """Once trading finds nothing better: one long test of the likeliest designs that lie close to the target."""
        space, state = self.space, self.state
        points = np.reshape(state.marginal, (-1, len(space.variables)))
        points = untested(space, state, self.cheaper(points, self.tolerance))
        state.marginal = points.tolist()
        if len(points) > _TESTED:
            miss = self.glance(points, _QUICK_TEST)[1].value
            points = points[np.argsort(miss, kind="stable")[:_TESTED]]
        points = points[np.argsort(space.cost(points), kind="stable")]
        if (passed := first_feasible(self.problem, state, points)) is not None:
            self.accept(passed)
        else:
            state.phase = "tidy"

    def tidy(self) -> None:
        """Give back the tokens that are worth less than the tolerance, and are clearly not needed."""
        state = self.state
        state.beam = state.visited = state.best[None]
        small = self.space.distinct(self.neighbours(False, 0), known=self.neighbours(False, self.tolerance))
        state.phase = "tidy" if self.race_and_test(small) is None else "confirm"

    def cheaper(self, points: Points, by: float) -> Points:
        """The points that save more than `by` on the cost of the best design so far."""
        limit = self.space.cost(self.state.best)[0]
        return points[self.space.cost(points) < limit - by - CLOSE * abs(limit)]

    @property
    def tolerance(self) -> float:
        """A saving as small as this is not worth a swap or a long test."""
        return self.problem.tolerance or 0.0

    def neighbours(self, swaps: bool, saving: float) -> np.ndarray:
        """Designs that save over `saving`: a token fewer than the beam's, or with `swaps` one more or one moved."""
        space, state, free = self.space, self.state, self.space.free
        steps = (-1, 1) if swaps else (-1,)
        moved = [space.shifted(point, free, step) for point in state.beam for step in steps]
        if swaps:
            moved.append(self.swaps())
        points = np.vstack(moved)
        points = space.usable(self.cheaper(points[np.isfinite(points).all(1)], saving))[0]
        return untested(space, state, space.distinct(points, known=state.visited))

    def swaps(self) -> np.ndarray:
        """The beam with one token moved. Where those are many, it moves only between places that meet."""
        space, state, free = self.space, self.state, self.space.free
        donor, receiver = (part.ravel() for part in np.meshgrid(free, free))
        is_few = len(donor) * len(state.beam) * len(self.problem.model.transitions) <= _SWAPPED_TRANSITIONS
        pairs = (donor != receiver) & (is_few | space.meeting[donor, receiver])
        return np.vstack(
            [space.shifted(space.shifted(point, donor[pairs], -1), receiver[pairs], 1) for point in state.beam]
        )

    def race(self, points: Points) -> tuple[np.ndarray, np.ndarray, Verdicts, int]:
        """Heats of growing length. Gives the finalists, their misses, the verdicts on them, and the last level."""
        space = self.space
        if self.problem.longest_cycle_time is not None:
            floors = self.problem.simulator.floors(space.designs(points))
            possible = (floors <= self.problem.longest_cycle_time * (1 + CLOSE)).sum()
            points = points[np.argsort(floors, kind="stable")[: max(possible, _BEAM)]]
        level = first_length(self.problem, space.designs(points)).level
        while True:
            seen, miss = self.glance(points, level)
            verdicts, best = judged(self.problem, seen, LIKELY_MISS), int(miss.value.argmin())
            lead = miss.lead_over(best)
            close = lead.value + _CLOSE_BEHIND * lead.standard_error > 0
            hopeless = verdicts.missed.all() and (close.sum() <= _BEAM or len(points) <= 2 * _BEAM)
            if verdicts.met.any() or hopeless or level >= _QUICK_TEST:
                return points, miss.value, verdicts, level
            level += _LEVEL_STEP
            room = max(int((close | ~verdicts.missed).sum()), _BEAM)
            room = min(room, max(len(points) // _SURVIVING_SHARE, _RACE_CYCLES >> level, _TESTED))
            points = points[np.argsort(miss.value, kind="stable")[:room]]

    def confirm(self) -> None:
        """If any cheaper design meets the target, sequential selection finds the cheapest."""
        problem, space, state = self.problem, self.space, self.state
        inner = replace(problem, confidence=1 - (1 - problem.confidence) * (1 - TESTS_RISK))
        if (outcome := among_cheaper(inner, space.designs(state.best), state.substream)) is not None:
            state.optimal, state.passed_over = True, outcome.margin
            state.undecided = as_points(outcome.contenders).tolist() if outcome.contenders else []
            if len(outcome.picks) and space.cost(as_points(outcome.picks))[0] < space.cost(state.best)[0]:
                self.accept(as_points(outcome.picks)[0])
        state.done = True

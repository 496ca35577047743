"""The search for the cheapest roster.

It starts from the cheapest cover of each interval's Erlang C staffing. That knows nothing of hang-ups, of skills or of
queues that spill into the next period, so simulation corrects it. Each step measures the gaps of one roster, tests it
if it seems to meet the targets, and lets an integer programme choose the next. A roster that misses leaves a cut: its
worst period has to get better. When no cheaper roster is in sight, those with one shift less are tested.
"""

from dataclasses import dataclass, field

import numpy as np

from jaxteg.model.rounding import CLOSE
from jaxteg.model.space.designs import Point, Points
from optimizers.marking.ascent import AscentState, ascent_outcome, first_feasible, note_step
from optimizers.method import Method, Outcome
from optimizers.problem import Problem
from optimizers.roster.gaps import WIDEST_GAP, gaps_of, probes, slopes_of
from optimizers.roster.programs import Cut, Rosters, not_a_roster_problem
from optimizers.shared.observation import Observation
from optimizers.shared.observe import FEWEST_REPLICATIONS, RunLevels, first_length, glance, level_made

_NOISE = 0.025  # the standard error that is aimed at for a gap near 0: 0.4 points of a service level of 80%
_NEAR = 0.5  # a gap within which the noise matters
_LONGEST_RUN = 20  # as a level: 2**level cycles
_SLOPES_BELOW = 3  # levels by which the runs for the slopes are shorter than those for the gaps
_HOPEFUL = 0.1  # the largest predicted gap of a cheaper roster that is still worth a run
_PATIENCE = 5  # runs in a row that bring no cheaper roster, or before the first, none that is nearer the targets
_MOST_STEPS = 200
_CUT_SHARE, _LEAST_CUT = 1 / 2, 0.02  # by how much a missed roster's worst gap has to fall: of that gap, and at least


@dataclass(kw_only=True)
class RosterState(AscentState):
    erlang_cost: float | None  # of the cover from which it started
    slopes: np.ndarray  # by constraint and variable
    slopes_at: Point  # the roster at which those were measured; empty if they have to be measured again
    level: int = 0  # of the runs that measure the gaps
    missed: list[list[float]] = field(default_factory=list)  # rosters, each followed by its worst constraint and gap
    stalled: int = 0
    is_trimming: bool = False


@dataclass(frozen=True)
class Roster(Method[RosterState]):
    """Finds a cheap roster that meets the targets in every period, and from which no shift can be taken."""

    name = "roster"
    takes_tolerance = True
    takes_margin = True
    one_structure = True
    is_local = True

    def start(self, problem: Problem) -> RosterState:
        if (missing := not_a_roster_problem(problem)) is not None:
            raise problem.refusal(self.name, missing)
        rosters, nothing = Rosters.of(problem), np.zeros(0)
        staffing, space = rosters.staffing, rosters.space
        defaults = np.array([variable.default for variable in space.variables])
        staff = staffing.erlang_staff() if staffing.work else rosters.on_duty(defaults).clip(min=1)
        if (cover := rosters.cover(staff)) is None:
            raise problem.model.space.empty_error()
        cost = problem.sign * float(space.cost(cover)[0]) if staffing.suits_erlang else None
        return RosterState(
            point=cover, best=nothing, lower_bound=None, erlang_cost=cost, slopes=nothing, slopes_at=nothing
        )

    def step(self, problem: Problem, state: RosterState) -> None:
        step = _RosterStep(problem, Rosters.of(problem), state)
        if state.is_trimming:
            step.trim()
        else:
            step.correct()
        state.steps += 1

    def outcome(self, problem: Problem, state: RosterState) -> Outcome:
        claim = "A cheaper roster may exist."
        if state.done:
            claim = "No shift can be taken from it, and the search found no other roster that is cheaper."
        if state.erlang_cost is not None:
            claim += f" Erlang C staffing, covered by the same shifts, comes to {state.erlang_cost:.6g}."
        outcome = ascent_outcome(problem, state, claim)
        outcome.details = {"erlang_cost": state.erlang_cost}
        return outcome


@dataclass
class _RosterStep:
    problem: Problem
    rosters: Rosters
    state: RosterState

    def correct(self) -> None:
        """Run the present roster, test it if it may meet the targets, and choose the next."""
        problem, state = self.problem, self.state
        gaps, noise = self._gaps()
        is_new_best = self._is_cheaper(state.point)[0] and (gaps < -noise).all() and self._accepts(state.point)
        note_step(problem, state, feasible=bool(is_new_best))
        if not np.array_equal(state.point, state.best):
            is_nearer = not len(state.best) and all(gaps.max() <= gap for *_, gap in state.missed)
            state.missed.append([*state.point.tolist(), int(gaps.argmax()), float(gaps.max())])
            state.stalled = 0 if is_nearer else state.stalled + 1
        following = None
        if state.stalled < _PATIENCE and state.steps < _MOST_STEPS:
            self._refresh_slopes()
            following = self.rosters.next_roster(state.point, gaps, state.slopes, self._cuts(), state.best)
        if following is not None and self._is_worth_a_run(*following):
            state.point = following[0]
        elif len(state.best):
            state.is_trimming = True
        else:
            state.done, worst = True, problem.constraints[gaps.argmax()]
            state.failure = (
                f'No roster was found that meets "{worst.text}". Raise the `max` of the shifts that are on duty then, '
                "add a shift, or relax the target."
            )

    def trim(self) -> None:
        """Test the rosters with one shift less. If one passes, the search goes on from it."""
        state, space = self.state, self.rosters.space
        others = np.vstack([space.shifted(state.best, space.free, step) for step in (-1, 1)])
        others = space.usable(others)[0]
        state.is_trimming, state.done = False, not self._accepts(others[self._is_cheaper(others)])

    def _is_cheaper(self, points: Points) -> np.ndarray:
        costs, best = self.rosters.space.cost(points), self.state.best
        limit = self.rosters.space.cost(best)[0] if len(best) else np.inf
        return costs < limit * (1 - np.sign(limit) * CLOSE)

    def _accepts(self, points: Points) -> bool:
        if (passed := first_feasible(self.problem, self.state, points)) is not None:
            self.state.best = self.state.point = passed
            self.state.stalled = 0
        return passed is not None

    def _is_worth_a_run(self, roster: Point, gap: float) -> bool:
        is_new = all(roster.tolist() != missed[:-2] for missed in self.state.missed)
        return is_new and (gap < _HOPEFUL or not len(self.state.best))

    def _glance(self, points: Points, level: int, substream: int) -> Observation:
        designs = self.rosters.space.designs(points)
        least, warm, _ = first_length(self.problem, designs[:1])
        length = RunLevels(max(level, least), warm, FEWEST_REPLICATIONS)
        return glance(self.problem, designs, length, self.state.substream + substream)

    def _gaps(self) -> tuple[np.ndarray, np.ndarray]:
        """The present roster's, and their standard errors. The runs are lengthened until those near 0 are sharp."""
        problem, state = self.problem, self.state
        while True:
            seen = self._glance(state.point, state.level, 1 + state.level)
            gaps, noise = np.array([(gap.value[0], gap.standard_error[0]) for gap in gaps_of(problem, seen)]).T
            least = first_length(problem, seen.designs).level
            state.level = max(state.level, least, level_made(problem, seen, FEWEST_REPLICATIONS))
            shortfall = noise[abs(gaps) < _NEAR + 2 * noise].max(initial=0) / _NOISE
            if shortfall < np.sqrt(2) or state.level >= _LONGEST_RUN:
                return np.nan_to_num(gaps, posinf=WIDEST_GAP), noise
            state.level = min(state.level + min(round(2 * np.log2(shortfall)), 5), _LONGEST_RUN)

    def _refresh_slopes(self) -> None:
        """Measure them anew once a head count is further than its square root from where they were measured."""
        state, on_duty = self.state, self.rosters.on_duty
        if len(state.slopes_at):
            then, others = on_duty(state.slopes_at), ~self.rosters.heads.any((0, 1))
            is_near = (abs(on_duty(state.point) - then) <= np.sqrt(then.clip(min=1))).all()
            if is_near and np.array_equal(state.point[others], state.slopes_at[others]):
                return
        points = probes(self.rosters, state.point)
        seen = self._glance(points, state.level - _SLOPES_BELOW, 0)
        state.slopes, state.slopes_at = slopes_of(self.problem, points, seen), state.point

    def _cuts(self) -> list[Cut]:
        cuts = []
        for *roster, worst, gap in self.state.missed if len(self.state.best) else self.state.missed[-1:]:
            slopes = self.state.slopes[int(worst)]
            cuts.append(Cut(slopes, slopes @ roster - max(_CUT_SHARE * min(gap, _NEAR), _LEAST_CUT)))
        return cuts

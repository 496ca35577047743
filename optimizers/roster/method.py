"""The search for the cheapest roster.

It starts from the cheapest cover of each interval's Erlang C staffing. That knows nothing of hang-ups, of skills or of
queues that spill into the next period, so simulation corrects it. Each step measures the gaps of one roster, tests it
if it seems to meet the targets, and lets an integer programme choose the next. A roster that misses leaves a cut: its
worst period has to get better. When no cheaper roster is in sight, those with one shift less are tested.
"""

from dataclasses import dataclass, field
from typing import TypedDict

import numpy as np

from jaxteg.model.rounding import CLOSE
from jaxteg.model.space.designs import Point, Points
from jaxteg.report.text.wording import measure_title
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
_PATIENCE = 5  # steps in a row without progress: a cheaper roster, or while there is none, one nearer the targets
_MOST_STEPS = 200
_CUT_SHARE = 1 / 2  # a cut asks for a roster's worst gap to fall by this share of itself
_LEAST_CUT = 0.02  # and by at least this


class Rejected(TypedDict):
    """A roster that was run and not adopted."""

    roster: list[float]
    worst: int  # the constraint with the largest gap
    gap: float


@dataclass(kw_only=True)
class RosterState(AscentState):
    erlang_cost: float | None  # of the cover from which it started
    slopes: np.ndarray  # by constraint and variable
    slopes_at: Point  # the roster at which those were measured; empty until they are
    level: int = 0  # of the runs that measure the gaps
    rejected: list[Rejected] = field(default_factory=list)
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
        staff = staffing.erlang_staff() if staffing.work else rosters.on_duty(rosters.defaults).clip(min=1)
        if (cover := rosters.cover(staff)) is None:
            raise problem.model.space.empty_error()
        is_erlang_cover = staffing.suits_erlang and (rosters.on_duty(cover) >= staff).all()
        cost = problem.sign * float(space.cost(cover)[0]) if is_erlang_cover else None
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
            saving = f"saves more than {problem.tolerance:g}" if problem.tolerance else "is cheaper"
            claim = f"No shift can be taken from it, and the search found no other roster that {saving}."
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
        is_new_best = False
        if self._is_cheaper(state.point) and (gaps < -noise).all():
            is_new_best = self._adopt_first_feasible(state.point)
        note_step(problem, state, feasible=is_new_best)
        if not np.array_equal(state.point, state.best):
            is_nearer = not len(state.best) and all(gaps.max() <= other["gap"] for other in state.rejected)
            state.rejected.append(
                Rejected(roster=state.point.tolist(), worst=int(gaps.argmax()), gap=float(gaps.max()))
            )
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
            period = f", in the {measure_title(problem.model, worst.spoken[0])}" if worst.each else ""
            state.failure = (
                f'The search found no roster that meets all targets. Its last one misses "{(worst.each or worst).text}"'
                f"{period}. See that a shift covers all of that time. Then widen the ranges and the limits on the "
                "counts, or relax this target or one that pulls against it."
            )

    def trim(self) -> None:
        """Test the rosters with one shift less, and any that one step of another variable makes cheaper."""
        state, rosters, space = self.state, self.rosters, self.rosters.space
        fewer, more = (space.shifted(state.best, space.free, step) for step in (-1, 1))
        is_worth_less = (rosters.prices > 0) | (rosters.is_shift & (rosters.prices == 0))
        others = np.vstack([fewer[is_worth_less[space.free]], more[rosters.prices[space.free] < 0]])
        state.is_trimming, state.done = False, not self._adopt_first_feasible(space.usable(others)[0])

    def _is_cheaper(self, roster: Point) -> bool:
        cost, best = self.rosters.space.cost(roster)[0], self.state.best
        limit = self.rosters.space.cost(best)[0] if len(best) else np.inf
        return bool(cost < limit * (1 - np.sign(limit) * CLOSE))

    def _adopt_first_feasible(self, points: Points) -> bool:
        if (passed := first_feasible(self.problem, self.state, points)) is not None:
            self.state.best = self.state.point = passed
            self.state.stalled = 0
        return passed is not None

    def _is_worth_a_run(self, roster: Point, gap: float) -> bool:
        is_new = all(roster.tolist() != other["roster"] for other in self.state.rejected)
        return is_new and self._is_cheaper(roster) and (gap < _HOPEFUL or not len(self.state.best))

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
            then, others = on_duty(state.slopes_at), ~self.rosters.is_shift
            is_near = (abs(on_duty(state.point) - then) <= np.sqrt(then.clip(min=1))).all()
            if is_near and np.array_equal(state.point[others], state.slopes_at[others]):
                return
        points = probes(self.rosters, state.point)
        seen = self._glance(points, state.level - _SLOPES_BELOW, 0)
        state.slopes, state.slopes_at = slopes_of(self.problem, points, seen), state.point

    def _cuts(self) -> list[Cut]:
        """The worst period of each rejected roster has to get better. Until one is adopted, the gaps see to that."""
        state, cuts = self.state, []
        if not len(state.best):
            return self._more_of_the_rest() if state.rejected[-1]["gap"] == WIDEST_GAP else []
        for rejected in state.rejected:
            slopes, fall = state.slopes[rejected["worst"]], max(_CUT_SHARE * min(rejected["gap"], _NEAR), _LEAST_CUT)
            if slopes.any():
                cuts.append(Cut(slopes, slopes @ rejected["roster"] - fall))
        return cuts

    def _more_of_the_rest(self) -> list[Cut]:
        """Far from a target no run tells what is lacking, so the variables that are no shifts have to rise too."""
        point, most = self.state.point, np.floor(self.rosters.space.model.space.box[1])
        raised = np.minimum(point + np.ceil(np.sqrt(1 + point.clip(min=0))), most)
        return [Cut(-unit, -unit @ raised) for unit in np.eye(len(point))[~self.rosters.is_shift]]

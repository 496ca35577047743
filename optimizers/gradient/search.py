"""From the first guess to some whole designs near the optimum: stages of descent, and paired runs between them.

The starts end apart by as much as their slopes were noisy. A paired run shows how much each of the n ends loses against
their mean. With a quadratic loss, the mean itself loses 1 / (n - 1) of that against the optimum. Stages go on until
this loss of the mean is well within the tolerance.

Designs are compared by their *merit*: the loss, plus a *penalty*: each target's excess times its multiplier.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated, TypeVar

import numpy as np

from jaxteg.kernels.maxplus.adjoint.slopes import Lengths
from jaxteg.kernels.maxplus.adjoint.sweep import LANES
from jaxteg.model.errors import InputError
from jaxteg.model.rounding import TINY, ceil_div
from jaxteg.model.space.designs import Designs, PerDesign, Point, Points, new_rows
from jaxteg.runtime.sizes import power_of_two
from jaxteg.stats.quantity import Quantity
from jaxteg.studies.estimation import warmup
from optimizers.gradient.descent import DescentStage, Means, descend
from optimizers.gradient.rounding import QuadraticLoss
from optimizers.gradient.space import Space, Vector
from optimizers.gradient.stepped import first_point, longer_moves, stepped_neighbours
from optimizers.method import State
from optimizers.problem import Problem, excess_of
from optimizers.selection.tolerance import rounded_down, small_loss
from optimizers.shared.draws import FIRST_DESCENT
from optimizers.shared.observation import Observation
from optimizers.shared.observe import RunLevels, glance, level_of

STARTS, STEPS = 4, 30  # the steps are those of one stage

_SPREAD = 0.6  # of a variable's scale: how far the further starts lie from the first
_FIRST_CYCLES, _LONGEST_CYCLES = 1024, 2**16  # of a step
_GROWTH = 1, 4  # the least and the most by which the steps of a stage are longer than those of the last
_MOST_STAGES, _MOST_FIRINGS = 8, 2e10  # after which no further stage begins
NOISE_GOAL = 1 / 3  # of the tolerance
_AGREEMENT = 0.3  # tokens: where the mean of the starts is this sure, the rest is for rounding to settle
_COMPARED_SHARE, _COMPARED_REPLICATIONS = 1 / 8, 32  # of a stage's cycles, for each design in a paired run
_WITH_COMPARING = 2  # firings for each of the descent's own
CLEAR_LEAD = 2.5  # standard errors
_MOVES_TRIED = 3  # in a row without success, beside a longer one
_MOVED_FIRST_STEP = 5  # the rate with which the descent follows a move
# Where candidates lie along the way to the targets. A unit is a token, or a quarter of the tolerance if that is more.
_OFFSETS = -20, -14, -10, *range(-7, 8), 10, 14, 20, 40, 100
_NEIGHBOURS, _NEIGHBOUR_WORK = 96, 20_000  # the most, and the most times the square of the transitions


def _nothing() -> np.ndarray:
    return np.zeros(0)


@dataclass(kw_only=True)
class DescentState(State):
    """`phase` is `descend`, `move` (of a stepped variable) or `polish`, and then any that a method adds."""

    ends: Points = field(default_factory=_nothing)  # where each start has got to
    multipliers: np.ndarray = field(default_factory=_nothing)  # these three as in `Means`
    worth: Vector = field(default_factory=_nothing)
    target_slopes: Annotated[np.ndarray, "targets moving"] = field(default_factory=_nothing)
    best: Point = field(default_factory=_nothing)  # the mean of the ends, or one of them that did clearly better
    phase: str = "descend"
    stages: int = 0
    steps: int = 0
    runs: int = 0  # so far, which selects the random numbers of the next
    cycles: int = 0  # of the next stage's steps
    weight: float = 0  # the cycles that each end is averaged over, with earlier stages discounted
    tolerance: float | None = None
    apart: float | None = None  # the range of the ends' merits
    penalty: float = 0  # the merit of the best design, less its loss
    moves: list[list[float]] | None = None  # that are still to be tried; None until they are chosen
    visited: list[list[float]] = field(default_factory=list)  # values of the stepped variables


Kind = TypeVar("Kind", bound=DescentState)


def first_state(kind: type[Kind], space: Space, guess: Point | None = None) -> Kind:
    """The state before any descent, with the first start at the `guess`, or else near the defaults."""
    if isinstance(point := space.failure or first_point(space, guess), str):
        return kind(failure=point, done=True)
    if not len(space.moving):  # the constraints leave one design
        return kind(best=point, phase="polish")
    rng, ends = np.random.default_rng([space.problem.seed, 1]), [point]
    for shares in rng.uniform(-_SPREAD, _SPREAD, (STARTS - 1, len(space.moving))):
        other = space.nearest(point, shares * space.scale(point))
        ends.append(other if other is not None and space.can_sweep(other[None])[0] else point)
    multipliers = np.zeros(len(space.limit) + len(space.problem.constraints))
    return kind(ends=np.array(ends), best=point, multipliers=multipliers, worth=1 / space.scale(point))


def likely_designs(problem: Problem) -> Designs:
    """A short descent, as one step of another method: the designs that it would then polish, the likeliest first."""
    space = Space.of(problem)
    search = Descent(space, first_state(DescentState, space), STEPS)
    while not search.state.done and search.state.phase != "polish":
        search.advance()
    return space.designs(search.candidates() if search.state.failure is None else np.zeros((0, len(space.low))))


@dataclass
class Descent:
    """The stages of a descent and the moves between them, which update `state` in place."""

    space: Space
    state: DescentState
    total_steps: int | None = None  # None goes on until the starts agree
    fixed_cycles: int | None = None  # of each step; None lets them grow

    def advance(self) -> None:
        if self.state.phase == "move":
            self._move()
            return
        meter = self.space.problem.meter
        meter.expected = self._expected_firings() if self.space.problem.price is None else None
        try:
            self._descend()
        finally:
            meter.expected = None

    def _expected_firings(self) -> float:
        """The whole search's firings, if the next stage is its last. After the first, a longer one always follows."""
        state = self.state
        steps = STEPS * (1 if state.stages else 3) if self.total_steps is None else self.total_steps - state.steps
        cycles = STARTS * LANES * steps * (self.fixed_cycles or state.cycles or _FIRST_CYCLES)
        return self.space.problem.meter.firings + _WITH_COMPARING * cycles * len(self.space.model.transitions)

    def quadratic(self, point: Point) -> QuadraticLoss:
        space, state = self.space, self.state
        slope = -state.multipliers[: len(space.limit)] @ space.matrix[:, space.moving]
        return QuadraticLoss(space, point, state.worth, slope)

    def rounded(self, points: Points) -> Points:
        """The nearest allowed whole design to each point. One that has none stays, for `Space.designs` to round."""
        roundings = (self.quadratic(point).rounded() for point in points)
        return np.array([point if whole is None else whole for point, whole in zip(points, roundings, strict=True)])

    def substream(self) -> int:
        self.state.runs += 1
        return FIRST_DESCENT + self.state.runs

    def _warmup(self, point: Point) -> int:
        simulator = self.space.problem.simulator
        if simulator.is_finite:  # the descent steers by the long run all the same
            return _FIRST_CYCLES
        time_scales = warmup.time_scales_of(simulator, self.space.designs(point), periodic=False)
        return int(warmup.floor(simulator, time_scales)[0])

    def _stage(self, starts: Points, first_step: int, steps: int, averaged: int) -> tuple[Points, Means]:
        """Descend one stage. Returns where each start ended, and the means over all starts."""
        space, state, warm = self.space, self.state, self._warmup(starts.max(0))
        state.cycles = self.fixed_cycles or state.cycles or _FIRST_CYCLES
        space.problem.afford(STARTS * LANES * (warm + steps * state.cycles))
        lengths, substream = Lengths(warm, state.cycles), space.problem.draws(self.substream())
        stage = DescentStage(first_step, steps, averaged, lengths, substream)
        start_means, history = descend(space, starts, state.multipliers, stage)
        state.history += history
        return np.array([means.point for means in start_means]), Means.of(start_means)

    def _take(self, ends: Points, means: Means, share: float = 1) -> None:
        """Blend a stage's results into the state, with `share` as their weight."""
        state, is_first = self.state, share == 1
        state.ends = ends if is_first else state.ends + share * (ends - state.ends)
        state.best = state.ends.mean(0)
        state.best[self.space.stepped] = ends[0, self.space.stepped]
        for name in ("multipliers", "worth", "target_slopes"):
            old, new = getattr(state, name), getattr(means, name)
            setattr(state, name, new if is_first else old + share * (new - old))

    def _descend(self) -> None:
        """Run one stage and plan the next. The first only gets near; later ones are averaged whole, and together."""
        space, state, most, before = self.space, self.state, self.total_steps, self.state.best
        steps = STEPS if most is None else ceil_div(most - state.steps, ceil_div(most - state.steps, STEPS))
        averaged = steps if state.stages else ceil_div(steps, 2)
        ends, means = self._stage(state.ends, state.steps, steps, averaged)
        state.weight = state.weight / 2 + averaged * state.cycles  # earlier stages were further off
        self._take(ends, means, averaged * state.cycles / state.weight)
        state.stages, state.steps = state.stages + 1, state.steps + steps
        if state.stages == 1 and most != state.steps:
            state.phase, state.cycles = "move" if len(space.stepped) else "descend", 2 * state.cycles
            return
        need = self._compare_ends(before) if most in (None, state.steps) else 1
        spent = space.problem.meter.firings
        has_ended = need <= 0 or state.stages >= _MOST_STAGES or spent > _MOST_FIRINGS
        if state.steps == most or (most is None and has_ended):
            state.phase = "move" if state.stages == 1 and len(space.stepped) else "polish"
        growth = np.clip(need * state.weight / (steps * state.cycles), *_GROWTH)
        state.cycles = min(power_of_two(state.cycles * growth / np.sqrt(2)), _LONGEST_CYCLES)

    def _compare_ends(self, before: Point) -> float:
        """Run the ends against their mean and against the best design `before` this stage, and note what that shows.

        Returns the share by which `state.weight` should grow: above 0 while the ends are noisy or still moving.
        """
        space, state = self.space, self.state
        mean_row, before_row, end_rows = 0, 1, np.arange(2, 2 + STARTS)
        seen, merit = self.compared(self.rounded(np.vstack([state.best, before, state.ends])), state.multipliers)
        merit_of = partial(_merit, space.problem, state.multipliers)
        small = space.problem.tolerance or small_loss(seen, merit, merit_of, space.problem.judged_measures)
        state.tolerance = space.problem.tolerance or rounded_down(small)
        state.apart = float(np.ptp(merit.value[end_rows])) if np.isfinite(merit.value[end_rows]).all() else None
        lead, best_row = merit.lead_over(mean_row), mean_row
        clear_lead = np.nan_to_num(lead.value - CLEAR_LEAD * lead.standard_error, nan=-np.inf)[end_rows]
        # An end that is close to the others has only been luckier in its rounding, and is not at another optimum.
        are_far_apart = np.ptp(state.ends[:, space.moving] / space.scale(state.best), axis=0).max() > 1
        if are_far_apart and clear_lead.max() > state.tolerance:
            best_row, state.best = end_rows[clear_lead.argmax()], state.ends[clear_lead.argmax()].copy()
        loss = seen.quantity(space.problem.loss, space.problem.objective_measures)
        with np.errstate(invalid="ignore"):  # a design that deadlocks once it is rounded has an infinite loss
            state.penalty = float(np.nan_to_num(merit.value[best_row] - loss.value[best_row], posinf=0, neginf=0))
            noise_loss = float(np.nan_to_num(-lead.value[end_rows].mean(), posinf=0)) / (STARTS - 1)

        gain = -lead.value[before_row] - CLEAR_LEAD * lead.standard_error[before_row]
        errors = state.ends.std(0, ddof=1)[space.counts] / np.sqrt(STARTS)
        is_sure = not len(space.reals) and errors.max() < _AGREEMENT
        has_moved = not is_sure or abs(state.best - before)[space.counts].max() > 1
        need = 0 if is_sure else noise_loss / (NOISE_GOAL * small) - 1
        return max(need, 1) if has_moved and gain > 2 * small else need

    def compared(self, points: Points, multipliers: np.ndarray) -> tuple[Observation, Quantity]:
        """A paired run of whole designs, and their merits."""
        problem, cycles = self.space.problem, _COMPARED_SHARE * STARTS * LANES * STEPS * self.state.cycles
        warm = int(level_of(self._warmup(points[0])))
        length = RunLevels(int(np.log2(cycles / _COMPARED_REPLICATIONS).round()), warm, _COMPARED_REPLICATIONS)
        if not (is_live := self.space.can_sweep(points)).any():
            cause = "the method gradient ended where whole numbers of tokens deadlock"
            raise InputError(f"{cause}. Allow more tokens, or use --method genetic.", self.space.model.source)
        designs = self.space.designs(np.where(is_live[:, None], points, points[is_live][:1]))
        seen = glance(problem, designs, length, self.substream())
        seen.stuck[~is_live] = True
        return seen, seen.quantity(partial(_merit, problem, multipliers), problem.judged_measures)

    def _move(self) -> None:
        """Step one of the stepped variables, let the descent follow, and keep that if it does better."""
        space, state = self.space, self.state
        if state.moves is None:
            state.visited.append(state.best[space.stepped].tolist())
            state.moves = self._promising_moves()
        if not state.moves:
            state.phase = "polish" if state.steps == self.total_steps else "descend"
            return
        point = np.array(state.moves.pop(0))
        state.visited.append(point[space.stepped].tolist())
        ends, means = self._stage(np.tile(point, (STARTS, 1)), _MOVED_FIRST_STEP, STEPS, STEPS // 2)
        means.point[space.stepped] = point[space.stepped]
        # A design that cannot reach its target has a large multiplier, which must count against it alone.
        seen = self.compared(self.rounded(np.vstack([state.best, means.point])), state.multipliers)[0]
        old = _merit(space.problem, state.multipliers, seen.designs, seen.means)[0]
        new = _merit(space.problem, means.multipliers, seen.designs, seen.means)[1]
        if not seen.stuck[1] and (seen.stuck[0] or new < old):
            self._take(ends, means)
            state.moves = state.apart = None

    def _promising_moves(self) -> list[list[float]]:
        """The best neighbours. Before them comes a longer move in the best one's direction, if that gains more."""
        space, point = self.space, self.state.best
        steps = self._best_untried(stepped_neighbours(space, point), _MOVES_TRIED)
        if not len(steps):
            return []
        (first,) = self._best_untried(np.vstack([steps[0], longer_moves(space, point, steps[0])]), 1).tolist()
        return [first, *(step for step in steps.tolist() if step != first)]

    def _best_untried(self, points: Points, most: int) -> Points:
        points = points[[stepped not in self.state.visited for stepped in points[:, self.space.stepped].tolist()]]
        if len(points) > 1:
            merits = self.compared(self.rounded(points), self.state.multipliers)[1].value
            points = points[np.argsort(merits, kind="stable")]
        return points[:most]

    def candidates(self) -> Points:
        """Whole designs, the likeliest first. With targets they range from short of those to well past them."""
        space, state = self.space, self.state
        if not len(space.moving):
            return state.best[None]
        centres = self._towards_targets() if space.problem.constraints else state.best[None]
        roundings = [
            (quadratic, point)
            for quadratic in map(self.quadratic, centres)
            if (point := quadratic.rounded()) is not None
        ]
        most = min(_NEIGHBOURS, _NEIGHBOUR_WORK // len(space.model.transitions) ** 2)
        # In a long line, a token that is moved gains far less than it takes to see that.
        gains = (state.worth / np.sqrt(space.scale(state.best)))[: len(space.counts)]
        if not len(gains) or (space.problem.is_large and gains.max() < (state.tolerance or 0)):
            most = 0
        near = [quadratic.neighbours(point, most // len(roundings[:3])) for quadratic, point in roundings[:3] if most]
        points = np.vstack([np.zeros((0, len(state.best))), *(point for _, point in roundings), *near])
        points = points[new_rows(points.T, len(points), 0)]
        return points[space.model.is_valid(space.designs(points))]

    def safest_first(self, points: Points) -> Points:
        """The points by how well the slopes say that they meet the targets. Without targets, in reverse order."""
        if not self.space.problem.constraints or len(points) <= 1:
            return points[::-1]
        return points[np.argsort(points[:, self.space.moving] @ self._slope_of_targets(), kind="stable")]

    def _slope_of_targets(self) -> Vector:
        """The slope of the targets' part in the merit. If no target has a multiplier, each counts alike."""
        state, multipliers = self.state, self.state.multipliers[len(self.space.limit) :]
        sizes = np.maximum(abs(state.target_slopes) @ self.space.scale(state.best), TINY)
        return (multipliers if multipliers.any() else (state.tolerance or 1) * 1000 / sizes) @ state.target_slopes

    def _towards_targets(self) -> Points:
        """Points along the cheapest direction towards the targets, by their distance from just meeting the targets."""
        space, state = self.space, self.state
        slope, scale = self._slope_of_targets(), space.scale(state.best)
        probe = space.nearest(state.best, -np.sign(slope) * scale / 100)
        direction = 0 * scale if probe is None else (probe - state.best)[space.moving]
        if (relief := -slope @ direction) <= 0:  # the bounds leave no way on, so they only lead back
            direction = -np.sign(slope) * scale / 100
            relief = max(-slope @ direction, TINY)
        tokens = abs(direction[: len(space.counts)]).sum()
        unit = max(1 / tokens if tokens and not len(space.reals) else 0, (state.tolerance or 0) / 4 / relief)
        distances = state.penalty / relief + unit * np.array(sorted(_OFFSETS, key=abs))
        points = (space.nearest(state.best, distance * direction) for distance in distances)
        return np.array([point for point in points if point is not None])


def _merit(problem: Problem, multipliers: np.ndarray, designs: Designs, measures: Mapping[str, PerDesign]) -> PerDesign:
    of_targets = multipliers[len(multipliers) - len(problem.constraints) :]
    misses = (
        weight * excess_of(constraint)(designs, measures)
        for weight, constraint in zip(of_targets, problem.constraints, strict=True)
        if weight
    )
    return problem.loss(designs, measures) + sum(misses)

"""Where a descent may go: its three kinds of variable, their bounds, and the linear constraints.

*Counts* are tokens, which the descent lets be fractional. *Reals* are speeds and times. The others, such as servers,
have no slope, and are *stepped* from one value to the next.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from jaxteg.analysis.event_graphs.obstacles import maxplus_obstacle
from jaxteg.analysis.linear_program import LinearProgram
from jaxteg.kernels.maxplus.adjoint.slopes import Relaxation, token_variables
from jaxteg.kernels.maxplus.derivatives.variables import obstacles
from jaxteg.model import limits
from jaxteg.model.errors import InputError
from jaxteg.model.expressions.ranges import linear_form
from jaxteg.model.expressions.tree import ZERO, Expr
from jaxteg.model.measures import OF_DURATION, OF_OUTPUT, Measure
from jaxteg.model.rounding import CLOSE, VERY_CLOSE
from jaxteg.model.space.designs import Designs, PerDesign, Point, Points
from jaxteg.studies.sensitivity.study import require_paths
from optimizers.problem import Problem

Vector = Annotated[np.ndarray, "moving variables"]  # the counts, and then the reals

_MOST_TOKENS = 10_000  # above its least value, for a count without a maximum
_SOLVER_SECONDS, _SOLVER_NODES = (0.1, 30), 500  # unlike its time, a solver's nodes are the same on any machine
_ROOMY = 8, 2, 32, 128, 1024  # tokens above each count's least value, which are tried for a design that runs
_REAL_SHARE, _LEAST_REAL_SHARE = 1 / 3, 0.02  # of its range: the scale of a real, and that at zero


class HalfSpace(NamedTuple):
    """The moves with `normal @ move <= limit`."""

    normal: Vector
    limit: float


class Projected(NamedTuple):
    point: Point
    multipliers: np.ndarray  # of the linear constraints, and then of the further half-spaces


def not_a_gradient_problem(problem: Problem) -> str | None:
    """What the gradient method would need in a net without conflicts, or None if it applies."""
    model, counts = problem.model, token_variables(problem.model)
    if problem.listed is not None:
        return "the freedom to choose designs, not a list of them"
    if not any(v.low < v.high and (v.real or v.name in counts) for v in model.variables.values()):
        return "a variable with a range, of tokens or with `real: true`"
    if any(Measure.named(name).kind in OF_DURATION for name in problem.judged_measures):
        return "an objective and constraints on means, not on percentiles or service levels"
    if any(linear_form(c.excess) is None or c.comparison.op == "!=" for c in model.space.constraints):
        return "constraints on variables that are linear"
    return None


def suits_a_descent(problem: Problem) -> bool:
    """Whether the gradient method can take this problem, and is worth it."""
    model = problem.model
    if model.choices or problem.simulator.is_finite or maxplus_obstacle(model) or not_a_gradient_problem(problem):
        return False
    try:
        space = Space.of(problem)
    except InputError:
        return False
    return space.failure is None and not _is_left_to_bounds(space)


def _is_left_to_bounds(space: Space) -> bool:
    """Whether the designs can be listed, and bounds on the throughput will rule most of them out.

    That is so if the throughput is all that is judged, and the stepped variables, which set the stations' capacities,
    have more combinations than the others. A frontier has a best design at every cost, so it rules out far fewer.
    """
    if space.problem.price is not None or not set(space.problem.judged_measures) <= set(OF_OUTPUT):
        return False
    variables = (space.variables[at] for at in space.stepped)
    combinations = math.prod(len(variable.values) or variable.high - variable.low + 1 for variable in variables)
    most = min(combinations**2, limits.DESIGNS)
    return space.model.space.count(stop_past=most) <= most


class Space:
    """Arrays have an entry for each of the model's variables. `counts`, `reals` and `stepped` are positions in them.

    `moving` is the counts and then the reals. The linear constraints are `matrix @ point <= limit`.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.model = problem, problem.model
        self.reached: Point | None = None  # the furthest start's point, for a search that is stopped mid-stage
        self._require_slopes()
        self.variables, self.names = list(self.model.variables.values()), np.array(list(self.model.variables), object)
        self.is_whole = np.array([variable.is_whole for variable in self.variables])
        low, high = self.model.space.box
        self.low = np.where(self.is_whole, np.ceil(low - CLOSE), low)
        self.high = np.where(self.is_whole, np.floor(high + CLOSE), high)
        if (self.low > self.high + CLOSE).any():
            raise self.model.space.empty_error()
        self.region = self.model.space
        self.matrix, self.limit = self.region.linear
        self.defaults = np.clip([variable.default for variable in self.variables], self.low, self.high)
        self.width = np.where(np.isfinite(self.high), self.high - self.low, np.maximum(2 * abs(self.defaults), 1.0))
        formulas = [problem.objective.expression or ZERO, *(constraint.excess for constraint in problem.constraints)]
        named = [name for formula in formulas for name in formula.leaves("name")]
        self.is_named = np.isin(self.names, named) | bool(problem.objective.function)  # by the objective or a target
        self.relaxation = Relaxation(problem.simulator.setup, sorted(problem.judged_measures))

        is_free, is_real = self.low < self.high, np.array([variable.real for variable in self.variables])
        is_count = is_free & np.isin(self.names, token_variables(self.model))
        self.high = np.where(is_count & np.isinf(self.high), self.low + _MOST_TOKENS, self.high)
        running = self._running_designs(is_count, is_free & ~is_count & ~is_real)
        self.failure = None if running else self._why_none_runs(self._with_room(self.defaults, is_count, max(_ROOMY)))
        if running:
            is_count &= ~np.isin(self.names, self.relaxation.in_lots(self.designs(running[0])))
        self.counts, self.reals = np.flatnonzero(is_count), np.flatnonzero(is_free & is_real)
        self.stepped, self.moving = np.flatnonzero(is_free & ~is_count & ~is_real), np.r_[self.counts, self.reals]
        if len(self.stepped) and not len(self.moving):
            raise self._no_slopes("the variables that are free change only in steps")
        if running:
            self.low[self.counts] = np.min([self._least_running(point) for point in running], 0)
            self.defaults[self.stepped] = running[0][self.stepped]
        self.defaults = np.maximum(self.defaults, self.low)

    @classmethod
    def of(cls, problem: Problem) -> Space:
        return problem.kept("space", lambda: cls(problem))

    def costing_at_most(self, cost: Expr, limit: float) -> Space:
        """A copy of the space with the further constraint that the linear `cost` is at most `limit`."""
        part = copy.copy(self)
        part.region = self.region.costing_at_most(cost, limit)
        part.matrix, part.limit = part.region.linear
        return part

    def _require_slopes(self) -> None:
        require_paths(self.model, "the method gradient", maxplus_obstacle)
        if (missing := not_a_gradient_problem(self.problem)) is not None:
            raise self.problem.refusal("gradient", missing)
        for name, error in obstacles(self.model, for_sweep=True).items():
            if self.model.variables[name].real and self.model.variables[name].low < self.model.variables[name].high:
                raise error

    def _with_room(self, point: Point, is_count: np.ndarray, tokens: int) -> Point:
        return np.where(is_count, np.minimum(self.low + tokens, self.high), point)

    def _running_designs(self, is_count: np.ndarray, is_stepped: np.ndarray) -> list[Point]:
        """Live designs with spare tokens: with the stepped variables at their defaults, their least and their most."""
        most = np.where(np.isinf(self.high), self.defaults + _ROOMY[0], self.high)
        live_points = []
        for values in (self.defaults, self.low, most) if is_stepped.any() else (self.defaults,):
            roomy = (self._with_room(np.where(is_stepped, values, self.defaults), is_count, more) for more in _ROOMY)
            if (running := next((point for point in roomy if self.can_sweep(point[None])[0]), None)) is not None:
                live_points.append(running)
        return live_points

    def solved(self, program: LinearProgram, **options: float) -> np.ndarray | None:
        """The values of a programme's columns, if it has a solution."""
        seconds = np.clip(self.problem.meter.deadline.seconds_left, *_SOLVER_SECONDS)
        return program.solve(seconds, None, mip_max_nodes=_SOLVER_NODES, **options).values

    def _why_none_runs(self, point: Point) -> str:
        design, simulator = self.designs(point), self.problem.simulator
        self.model.check(design)
        if simulator.screen(design)[0]:
            return f"Every design that was tried deadlocks, even with its most tokens: {simulator.deadlock(design)}."
        raise self._no_slopes(self.relaxation.derivation.refusals(design)[0].cause)

    def _no_slopes(self, why: str) -> InputError:
        cause = f"the method gradient has no slopes here, since {why}"
        return InputError(f"{cause}. Use --method auto.", self.model.source)

    def _least_running(self, roomy: Point) -> np.ndarray:
        """For each count, the least with which the net runs while the others have room: a batch must fit its buffer."""
        least, enough = self.low[self.counts], roomy[self.counts]
        tried = least.copy()
        while len(rows := np.flatnonzero(least < enough)):
            points = np.tile(roomy, (len(rows), 1))
            points[np.arange(len(rows)), self.counts[rows]] = tried[rows]
            runs = self.can_sweep(points)
            enough[rows[runs]], least[rows[~runs]] = tried[rows[runs]], tried[rows[~runs]] + 1
            tried = (least + enough) // 2
        return least

    def designs(self, points: Points) -> Designs:
        return self.model.space.from_points(np.where(self.is_whole, np.rint(points), points))

    def can_sweep(self, points: Points) -> PerDesign:
        """Which of these designs are valid and live, and have a recursion with slopes."""
        rows = np.flatnonzero(self.model.is_valid(self.designs(points)))
        rows = rows[~self.problem.simulator.screen(self.designs(points[rows]))] if len(rows) else rows
        refusals = self.relaxation.derivation.refusals(self.designs(points[rows]))
        return np.isin(np.arange(len(points)), np.delete(rows, [row for refusal in refusals for row in refusal.rows]))

    def in_range(self, points: Points) -> Points:
        """For each variable of each point, whether it lies within its bounds."""
        return (self.low - CLOSE <= points) & (points <= self.high + CLOSE)

    def allows(self, points: Points) -> PerDesign:
        return self.in_range(points).all(1) & self.region.allows(self.designs(points))

    def scale(self, point: Point) -> Vector:
        """How far each variable must move to make much difference. A token matters less where there are many."""
        width = self.width[self.reals]
        of_reals = np.minimum(_REAL_SHARE * width, abs(point[self.reals]) + _LEAST_REAL_SHARE * width)
        return np.r_[(point - self.low)[self.counts] + 1, of_reals]

    def projected(
        self,
        point: Point,
        move: Vector,
        step_sizes: Vector,
        cuts: Sequence[HalfSpace] = (),
        reach: Vector | float = np.inf,
    ) -> Projected | None:
        """The nearest to this `move` that the constraints and the `cuts` allow, within `reach`; None if none is.

        A variable gives way in proportion to its `step_sizes`. Bounds are added only as they are found to bind.
        """
        here, root = point[self.moving], np.sqrt(step_sizes)
        least, most = np.maximum(self.low[self.moving] - here, -reach), np.minimum(self.high[self.moving] - here, reach)
        normals = np.vstack([self.matrix[:, self.moving], *(cut.normal for cut in cuts)])
        limits = np.r_[self.limit - self.matrix @ point, [cut.limit for cut in cuts]]
        shared, units = len(limits), np.arange(len(here))
        while (solution := _least_distance(normals * root, normals @ move - limits)) is not None:
            moved = move + root * solution[0]
            below, above = least - moved > CLOSE * root, moved - most > CLOSE * root
            if not (below | above).any() or len(limits) > shared + 2 * len(here):
                new = point.copy()
                new[self.moving] = here + moved
                return Projected(new.clip(self.low, self.high), solution[1][:shared])
            normals = np.vstack([normals, -1.0 * (units[below, None] == units), units[above, None] == units])
            limits = np.r_[limits, -least[below], most[above]]
        return None

    def nearest(self, point: Point, move: Vector | None = None) -> Point | None:
        """The allowed point nearest to `point` plus `move`, with distances weighted by each variable's scale."""
        projected = self.projected(point, np.zeros(len(self.moving)) if move is None else move, self.scale(point))
        return projected and projected.point


def _least_distance(normals: np.ndarray, excess: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The shortest step with `normals @ step <= -excess`, and its multipliers; None if there is none.

    This is Lawson and Hanson's least-distance programming. The small numbers in it allow for rounding.
    """
    from scipy.optimize import nnls

    norms, multipliers = np.linalg.norm(normals, axis=1), np.zeros(len(excess))
    if (excess[norms == 0] > VERY_CLOSE).any():
        return None
    rows = np.flatnonzero(norms)
    normals, excess = normals[rows] / norms[rows, None], excess[rows] / norms[rows]
    if (scale := excess.max(initial=0)) <= 1e-15:
        return np.zeros(normals.shape[1]), multipliers
    system = np.vstack([-normals.T, excess / scale - 1e-13])
    wanted = np.eye(1, len(system), len(system) - 1)[0]
    weights = nnls(system, wanted, maxiter=100 * len(excess))[0]
    residual = system @ weights - wanted
    if abs(residual[-1]) < CLOSE:
        return None
    multipliers[rows] = -scale * weights / residual[-1] / norms[rows]
    return -scale * residual[:-1] / residual[-1], multipliers

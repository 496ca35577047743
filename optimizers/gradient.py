"""Real variables by stochastic gradient descent on the pathwise derivative, within bounds and linear constraints."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, ClassVar, NamedTuple

import numpy as np

from jaxteg.engine.sensitivity.paths import PathEngine
from jaxteg.engine.sensitivity.study import require_paths
from jaxteg.engine.sensitivity.sweeps import Window
from jaxteg.engine.sensitivity.variables import obstacles
from jaxteg.model import limits
from jaxteg.model.errors import InputError
from jaxteg.model.expressions.ranges import linear_form
from jaxteg.model.measures import OF_OUTPUT
from jaxteg.model.rounding import CLOSE, TINY, VERY_CLOSE
from jaxteg.model.space.designs import Designs, joined
from optimizers.evidence.draws import FIRST_ROUND
from optimizers.evidence.observe import REPLICATIONS, first_length
from optimizers.method import Method, Outcome, State, check_whole
from optimizers.problem import DesignFunction, Problem, excess_of, require_defined

_FIRST_STEP, _LAST_STEP = 0.08, 0.001  # as shares of the variables' ranges
_MOMENTUM = 0.5
_AVERAGED = 0.3  # the last share of the steps
_DIFFERENCE = 1e-6  # of a range: the step by which a function is differentiated
_PROBE = 1e-4  # of a range: the step that shows how much of the gradient the constraints allow
_MEMORY = 0.9  # of the gradient's running length, from one step to the next
_RETREATS = np.geomspace(5e-4, 0.25, 10)  # shares of the ranges, by which the picks lie inside the constraints

Vector = Annotated[np.ndarray, "free variables"]  # each in units of its range


class _Tangent(NamedTuple):
    """A function near the present point."""

    value: float
    slope: Vector


class _HalfSpace(NamedTuple):
    """The points with `normal @ point <= limit`."""

    normal: Vector
    limit: float


def _direction(vector: Vector) -> Vector:
    return vector / (np.linalg.norm(vector) or 1)


def not_a_gradient_problem(problem: Problem) -> str | None:
    """Why the gradient method does not apply, or None if it does."""
    free = [v for v in problem.model.variables.values() if v.low < v.high]
    if problem.listed is not None:
        return "the freedom to choose designs, not a list of them"
    if not free or not all(v.real for v in free):
        return "variables that are all `real: true`; fix any others with --set"
    if not problem.judged_measures <= set(OF_OUTPUT):
        return "an objective and constraints that use no measures but cycle_time and throughput"
    if any(linear_form(c.excess) is None or c.comparison.op == "!=" for c in problem.model.space.constraints):
        return "constraints on variables that are linear"
    return None


@dataclass(kw_only=True)
class GradientState(State):
    point: Vector
    velocity: Vector
    total: Vector  # of the points that are averaged
    normal: Vector  # the direction in which the constraints on measures are missed more
    size: float = 0.0  # the running length of the gradient
    averaged: int = 0
    steps: int = 0


@dataclass(frozen=True)
class Gradient(Method[GradientState]):
    """Shares out work or speed under linear constraints, by the derivatives of the cycle time.

    Attributes:
        steps: The steps of the descent.
        cycles: The length of each step's 64 replications.
    """

    steps: int = 150
    cycles: int = 1024

    name: ClassVar[str] = "gradient"
    state_type: ClassVar[type[State]] = GradientState
    own_engine: ClassVar[str] = "maxplus"
    needs_long_run: ClassVar[bool] = True
    one_structure: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_whole(self, steps=(4, 10**6), cycles=(1, limits.CYCLES // 2))

    def start(self, problem: Problem) -> GradientState:
        space = _Space(problem)
        point = space.projected(np.array([v.default for v in space.free]) / space.width)
        if point is None:
            raise problem.model.space.empty_error()
        design, failure = space.design(point), None
        problem.model.check(design)
        if problem.simulator.screen(design)[0]:
            failure = f"Every design deadlocks: {problem.simulator.deadlock(design)}."
        return GradientState(
            point=point,
            velocity=0 * point,
            total=0 * point,
            normal=0 * point,
            failure=failure,
            done=failure is not None,
        )

    def reopen(self, problem: Problem, state: GradientState) -> State:
        return state  # it makes no verdicts: its picks are tested afterwards

    def step(self, problem: Problem, state: GradientState) -> None:
        space = problem.scratch.get("space") or problem.scratch.setdefault("space", _Space(problem))
        design = space.design(state.point)
        cycle_time = self._cycle_time(problem, space, design, state.steps)
        loss = space.linearised(problem.loss, state.point, cycle_time)
        require_defined(np.append(loss.slope * 0, loss.value).sum(keepdims=True), design, problem.objective)
        misses = [space.linearised(excess_of(own), state.point, cycle_time) for own in problem.constraints]
        notes = {"objective": problem.sign * loss.value, "cycle_time": cycle_time.value}
        state.history.append({"design": design[0], **notes})
        state.point = self._moved(space, state, _feasible_part(space, state.point, loss.slope, misses), misses)
        state.steps += 1
        if state.steps > (1 - _AVERAGED) * self.steps:
            state.total, state.averaged = state.total + state.point, state.averaged + 1
            state.normal = state.normal + sum((_direction(miss.slope) for miss in misses), 0 * state.point)
        state.done = state.steps == self.steps
        problem.simulator.setup.meter.share = state.steps / self.steps

    def _cycle_time(self, problem: Problem, space: "_Space", design: Designs, step: int) -> _Tangent:
        """From one run on this step's own draws."""
        problem.model.check(design)
        level, warm = first_length(problem, design)
        window = Window(2 ** (warm + 1), max(self.cycles, 2**level), REPLICATIONS, FIRST_ROUND + step)
        problem.afford((window.warmup + window.cycles) * REPLICATIONS)
        (sums,) = space.engine.run(design, [window], ["variables"])
        slope = sums.slopes["variables"].mean(1) / sums.cycles * space.width
        return _Tangent(float(sums.elapsed.mean() / sums.cycles), slope)

    def _moved(self, space: "_Space", state: GradientState, gradient: Vector, misses: list[_Tangent]) -> Vector:
        """The next point: down the gradient with momentum, and then back within the constraints."""
        import optax

        length = float(np.linalg.norm(gradient))
        state.size = max(_MEMORY * state.size + (1 - _MEMORY) * length, length / 2, TINY)
        rate = float(optax.cosine_decay_schedule(_FIRST_STEP, self.steps, _LAST_STEP / _FIRST_STEP)(state.steps))
        update, trace = optax.trace(_MOMENTUM).update(gradient / state.size, optax.TraceState(state.velocity))
        state.velocity = np.asarray(trace.trace, float)
        moved = state.point - rate * (1 - _MOMENTUM) * np.asarray(update, float)
        # A miss is mended at most a first step at a time, since its tangent holds only nearby.
        mended = [min(miss, _FIRST_STEP * float(np.linalg.norm(slope))) for miss, slope in misses]
        cuts = [_HalfSpace(own.slope, own.slope @ state.point - by) for own, by in zip(misses, mended, strict=True)]
        if (point := space.projected(moved, cuts)) is not None:
            return point
        # No point nearby meets them, so go where they are missed least.
        return space.within(state.point - rate * sum(_direction(slope) for miss, slope in misses if miss > 0))

    def outcome(self, problem: Problem, state: GradientState) -> Outcome:
        space = _Space(problem)
        point = state.total / state.averaged if state.averaged else state.point
        # The optimum lies on a constraint, where no test could confirm it, so offer points further and further inside.
        retreats = _RETREATS if state.normal.any() else np.zeros(1)
        inward = -_direction(state.normal)
        picks = joined([space.design(space.within(point + retreat * inward)) for retreat in retreats])
        return Outcome(
            picks if state.failure is None else picks[:0],
            f"It is where {state.steps:,} steps of gradient descent settled, which is the best design if the objective "
            "is convex. That carries no guarantee.",
        )


def _feasible_part(space: "_Space", point: Vector, gradient: Vector, misses: list[_Tangent]) -> Vector:
    """What is left of the gradient if a step down it may not break a constraint, or miss one by more."""
    length = np.linalg.norm(gradient) or 1.0
    cuts = [_HalfSpace(slope, slope @ point + max(-miss, 0)) for miss, slope in misses]
    probe = space.projected(point - _PROBE * gradient / length, cuts)
    return gradient if probe is None else (point - probe) * length / _PROBE


class _Space:
    """The free variables, each in units of its range, with their bounds and constraints as `matrix @ x <= limit`."""

    def __init__(self, problem: Problem) -> None:
        model = problem.model
        require_paths(model, "the method gradient")
        if (missing := not_a_gradient_problem(problem)) is not None:
            raise InputError(
                f"the method gradient needs {missing}. Change the model, or use --method auto.", model.source
            )
        self.model, self.free = model, [v for v in model.variables.values() if v.low < v.high]
        for name in obstacles(model).keys() & {v.name for v in self.free}:
            raise obstacles(model)[name]
        moving = np.array([v.low < v.high for v in model.variables.values()])
        low, high = (end[moving] for end in model.space.box)
        defaults = np.array([v.default for v in model.variables.values()])
        self.width = np.where(np.isfinite(high) & (high > low), high - low, np.maximum(2 * abs(defaults[moving]), 1.0))
        self.low, self.high = (np.array([getattr(v, end) for v in self.free]) for end in ("low", "high"))
        matrix, limit = model.space.linear
        bounded, units = np.isfinite(self.high), np.diag(self.width)
        self.matrix = np.vstack([matrix[:, moving] * self.width, -units, units[bounded]])
        self.limit = np.concatenate([limit - matrix[:, ~moving] @ defaults[~moving], -self.low, self.high[bounded]])
        self.engine = PathEngine(problem.simulator.setup, [v.name for v in self.free])

    def design(self, point: Vector) -> Designs:
        values = dict(zip((v.name for v in self.free), np.clip(point * self.width, self.low, self.high), strict=True))
        return Designs(
            {
                n: np.array([values.get(n, v.default)], np.int64 if v.is_whole else float)
                for n, v in self.model.variables.items()
            },
            1,
        )

    def linearised(self, function: DesignFunction, point: Vector, cycle_time: _Tangent) -> _Tangent:
        """A function of the design and the cycle time. It may be a user's, so its slope is taken by differences."""
        steps = np.vstack([0 * point, np.eye(len(point)), -np.eye(len(point))]) * _DIFFERENCE
        steps = np.clip((point + steps) * self.width, self.low, self.high) / self.width - point
        times = cycle_time.value + steps @ cycle_time.slope
        values = function(
            joined([self.design(point + step) for step in steps]), {"cycle_time": times, "throughput": 1 / times}
        )
        (up, down), spans = np.split(values[1:], 2), np.diag(np.subtract(*np.split(steps[1:], 2)))
        return _Tangent(float(values[0]), (up - down) / spans)

    def within(self, point: Vector) -> Vector:
        """The nearest point that the constraints on variables allow. `start` has shown that there is one."""
        found = self.projected(point)
        assert found is not None
        return found

    def projected(self, point: Vector, cuts: Sequence[_HalfSpace] = ()) -> Vector | None:
        """The nearest point within those constraints and the `cuts`, or None if there is none.

        This is Lawson and Hanson's least-distance programming. The small numbers in it allow for rounding.
        """
        from scipy.optimize import nnls

        matrix = np.vstack([self.matrix, *(normal for normal, _ in cuts)])
        excess = matrix @ point - np.append(self.limit, [limit for _, limit in cuts])
        norms = np.linalg.norm(matrix, axis=1)
        if (excess[norms == 0] > VERY_CLOSE).any():
            return None
        matrix, excess = matrix[norms > 0] / norms[norms > 0, None], excess[norms > 0] / norms[norms > 0]
        if (scale := excess.max()) <= 1e-15:
            return point
        system, wanted = np.vstack([-matrix.T, (excess - 1e-14) / scale]), np.eye(1, len(point) + 1, len(point))[0]
        residual = system @ nnls(system, wanted, maxiter=100 * len(excess))[0] - wanted
        return None if abs(residual[-1]) < CLOSE else point - scale * residual[:-1] / residual[-1]

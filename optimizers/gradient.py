"""Real variables by stochastic gradient descent on the pathwise derivative, within bounds and linear constraints."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from jaxteg.engine.sensitivity.paths import PathEngine
from jaxteg.engine.sensitivity.study import require_paths
from jaxteg.engine.sensitivity.sweeps import Window
from jaxteg.engine.sensitivity.variables import obstacles
from jaxteg.model import limits
from jaxteg.model.errors import InputError
from jaxteg.model.expressions.ranges import linear_form
from jaxteg.model.measures import OF_OUTPUT
from jaxteg.model.space.designs import Designs, joined
from optimizers.evidence.draws import FIRST_ROUND
from optimizers.evidence.observe import REPLICATIONS, first_length
from optimizers.method import Outcome, State, check_whole
from optimizers.problem import Problem, excess_of, require_defined

_FIRST_STEP, _LAST_STEP = 0.08, 0.001  # as shares of the variables' ranges
_MOMENTUM = 0.5
_AVERAGED = 0.3  # the last share of the steps
_DIFFERENCE = 1e-6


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
    point: np.ndarray  # the free variables, each in units of its range
    velocity: np.ndarray
    total: np.ndarray  # of the points that are averaged
    normal: np.ndarray  # the direction in which the constraints on measures are missed more
    size: float = 0.0  # the running length of the gradient
    averaged: int = 0
    steps: int = 0


@dataclass(frozen=True)
class Gradient:
    """Each of `steps` runs 64 replications of `cycles`."""

    steps: int = 150
    cycles: int = 1024

    name: ClassVar[str] = "gradient"
    state_type: ClassVar[type[State]] = GradientState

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
        import optax

        space = problem.scratch.get("space") or problem.scratch.setdefault("space", _Space(problem))
        design = space.design(state.point)
        problem.model.check(design)
        level, warm = first_length(problem, design)
        window = Window(2 ** (warm + 1), max(self.cycles, 2**level), REPLICATIONS, FIRST_ROUND + state.steps)
        problem.afford((window.warmup + window.cycles) * REPLICATIONS)
        (sums,) = space.engine.run(design, [window], ["variables"])
        cycle_time, slope = (
            sums.elapsed.mean() / sums.cycles,
            sums.slopes["variables"].mean(1) / sums.cycles * space.width,
        )
        loss, gradient = space.linearised(problem.loss, state.point, cycle_time, slope)
        require_defined(np.append(gradient * 0, loss).sum(keepdims=True), design, problem.objective)

        # The constraints on measures enter as half-spaces, from their own derivatives.
        cuts = [space.linearised(excess_of(c), state.point, cycle_time, slope) for c in problem.constraints]
        length = np.linalg.norm(gradient) or 1.0
        probe = space.projected(
            state.point - 1e-4 * gradient / length,
            [(normal, normal @ state.point + max(-miss, 0)) for miss, normal in cuts],
        )
        feasible_gradient = (state.point - probe) * length / 1e-4 if probe is not None else gradient
        state.size = max(
            0.9 * state.size + 0.1 * float(np.linalg.norm(feasible_gradient)),
            float(np.linalg.norm(feasible_gradient)) / 2,
            1e-300,
        )
        rate = optax.cosine_decay_schedule(_FIRST_STEP, self.steps, _LAST_STEP / _FIRST_STEP)(state.steps)
        update, trace = optax.trace(_MOMENTUM).update(feasible_gradient / state.size, optax.TraceState(state.velocity))
        state.velocity = np.asarray(trace.trace, float)
        moved = state.point - float(rate) * (1 - _MOMENTUM) * np.asarray(update, float)
        # A miss is mended at most a first step at a time, since the half-spaces hold only nearby.
        cuts = [(min(miss, _FIRST_STEP * np.linalg.norm(normal)), normal) for miss, normal in cuts]
        point = space.projected(moved, [(normal, normal @ state.point - miss) for miss, normal in cuts])
        if point is None:  # no point nearby meets them: go where they are missed least
            point = space.projected(
                state.point - float(rate) * sum(n / (np.linalg.norm(n) or 1) for miss, n in cuts if miss > 0)
            )
        state.history.append({"design": design[0], "objective": problem.sign * loss, "cycle_time": float(cycle_time)})
        state.point, state.steps = point, state.steps + 1
        if state.steps > (1 - _AVERAGED) * self.steps:
            state.total, state.averaged = state.total + point, state.averaged + 1
            state.normal = state.normal + sum((n / (np.linalg.norm(n) or 1) for _, n in cuts), 0 * point)
        state.done = state.steps == self.steps
        problem.simulator.setup.meter.share = state.steps / self.steps

    def outcome(self, problem: Problem, state: GradientState) -> Outcome:
        space = _Space(problem)
        point = state.total / state.averaged if state.averaged else state.point
        # The optimum lies on a constraint, where no test could confirm it, so offer points further and further inside.
        retreats = np.geomspace(5e-4, 0.25, 10) if state.normal.any() else np.zeros(1)
        inward = -state.normal / (np.linalg.norm(state.normal) or 1)
        picks = joined([space.design(space.projected(point + retreat * inward)) for retreat in retreats])
        return Outcome(
            picks[: len(picks) * (state.failure is None)],
            f"It is where {state.steps:,} steps of gradient descent settled, which is the best design if the objective "
            "is convex. That carries no guarantee.",
        )


class _Space:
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

    def design(self, point: Any) -> Designs:
        values = dict(zip((v.name for v in self.free), np.clip(point * self.width, self.low, self.high), strict=True))
        return Designs(
            {
                n: np.array([values.get(n, v.default)], np.int64 if v.is_whole else float)
                for n, v in self.model.variables.items()
            },
            1,
        )

    def linearised(
        self, function: Any, point: np.ndarray, cycle_time: float, slope: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """A function of the design and the cycle time, and its total derivative. It may be a user's, so by
        differences.
        """
        steps = np.vstack([0 * point, np.eye(len(point)), -np.eye(len(point))]) * _DIFFERENCE
        steps = np.clip((point + steps) * self.width, self.low, self.high) / self.width - point
        times = cycle_time + steps @ slope
        values = function(
            joined([self.design(point + step) for step in steps]), {"cycle_time": times, "throughput": 1 / times}
        )
        (up, down), spans = np.split(values[1:], 2), np.diag(np.subtract(*np.split(steps[1:], 2)))
        return float(values[0]), (up - down) / spans

    def projected(self, point: np.ndarray, cuts: Any = ()) -> Any:
        """The nearest point within all constraints, or None: least-distance programming (Lawson and Hanson)."""
        from scipy.optimize import nnls

        matrix = np.vstack([self.matrix, *(normal for normal, _ in cuts)])
        excess, norms = (
            matrix @ point - np.append(self.limit, [limit for _, limit in cuts]),
            np.linalg.norm(matrix, axis=1),
        )
        if (excess[norms == 0] > 1e-12).any():
            return None
        matrix, excess = matrix[norms > 0] / norms[norms > 0, None], excess[norms > 0] / norms[norms > 0]
        if (scale := excess.max()) <= 1e-15:
            return point
        system, wanted = np.vstack([-matrix.T, (excess - 1e-14) / scale]), np.eye(1, len(point) + 1, len(point))[0]
        residual = system @ nnls(system, wanted, maxiter=100 * len(excess))[0] - wanted
        return None if abs(residual[-1]) < 1e-9 else point - scale * residual[:-1] / residual[-1]

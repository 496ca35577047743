"""One stage of stochastic gradient descent, from several starts at once.

Each step is one sweep. RMSprop sets how far each variable may go, and the move is then projected onto the linear
constraints and onto the tangents of the targets. The answer of a stage is the mean of its later points, which is far
closer to the optimum than any one of them (Polyak and Juditsky 1992).
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import numpy as np

from jaxteg.kernels.maxplus.adjoint.slopes import Lengths, SlopeRun, Slopes, Sweeper
from jaxteg.kernels.maxplus.adjoint.sweep import LANES
from jaxteg.model.net import Constraint, Objective
from jaxteg.model.rounding import TINY
from jaxteg.model.space.designs import Designs, Point, Points
from jaxteg.runtime.compilation import KeptJit
from jaxteg.runtime.devices import cpus
from jaxteg.runtime.shapes import Array, Device
from optimizers.gradient.space import HalfSpace, Space, Vector
from optimizers.problem import excess_of, require_defined

_FIRST_RATE = 0.25  # of a variable's scale
_COUNT_DECAY, _REAL_DECAY = (10, 0.5), (15, 2)  # (steps, power): a rate falls as (1 + step / steps) ** -power
_RMS_DECAY, _FIRST_RMS_DECAY = 0.95, 0.75  # far from the optimum the slopes shrink fast
_LEAST_SIZE = 0.1  # of the mean over all variables: the least that RMSprop takes a slope to be
_FORGETTING = 0.2  # in each step, of the running means of the multipliers and of the targets' slopes
_ON_ITS_WAY = 4  # the age of a variable that has turned back once: its first step and each turn add 2
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly
_NUDGE = 1e-6  # of a real's scale, or of a measure


class DescentStage(NamedTuple):
    first_step: int  # which sets the rates
    steps: int
    averaged: int  # how many of the last steps are averaged
    lengths: Lengths  # of each step; only the first warms up
    substream: int


class Means(NamedTuple):
    """The means over the averaged steps of one start."""

    point: Point
    multipliers: np.ndarray  # of the linear constraints, and then of the targets
    worth: Vector  # the size of the loss's slope through the measures, the targets' included
    target_slopes: Annotated[np.ndarray, "targets moving"]

    @classmethod
    def of(cls, parts: list[Means]) -> Means:
        return cls(*(np.mean(values, 0) for values in zip(*parts, strict=True)))


class Tangents(NamedTuple):
    """The values and slopes at one point: of the loss, and then of each target's excess."""

    values: np.ndarray
    direct: Annotated[np.ndarray, "functions moving"]  # their slopes with the measures held still
    measured: Annotated[np.ndarray, "functions moving"]  # and through the measures


def descend(
    space: Space, starts: Points, multipliers: np.ndarray, stage: DescentStage
) -> tuple[list[Means], list[Any]]:
    """The means of each start, and the history of the first."""
    walks = [_Trajectory(space, stage, index, point, multipliers) for index, point in enumerate(starts)]
    shared = _sweeper_below(space, starts.min(0), 1)
    try:
        cpus().run(lambda walk, device, check: walk.run(shared, device, check), walks)
    finally:
        if (furthest := max(walks, key=lambda walk: walk.ages.sum())).last_move.any():
            space.reached = furthest.point
    return [walk.means() for walk in walks], walks[0].history


def _sweeper_below(space: Space, point: Point, tokens: int) -> Sweeper | None:
    """A sweeper derived for up to `tokens` fewer than the point has, since it serves more but not always fewer."""
    for fewer in (tokens, 0):
        anchor = point.copy()
        anchor[space.counts] = np.maximum(np.floor(point) - fewer, space.low)[space.counts]
        if space.can_sweep(anchor[None])[0]:
            names = space.names[space.counts].tolist(), space.names[space.reals].tolist()
            return space.relaxation.near(space.designs(anchor), *names)
    return None


@functools.partial(KeptJit, static=1)
def _root_mean_square(decay: float, slope: Array, mean_square: Array, step: Array) -> tuple[Array, Array]:
    """RMSprop's running size of the slopes so far, and the mean square to go on from."""
    import optax

    state = optax.scale_by_rms(decay).update(slope, optax.ScaleByRmsState(mean_square))[1]
    return (state.nu / (1 - decay ** (step + 1))) ** 0.5, state.nu


@dataclass
class _Trajectory:
    """The steps from one start."""

    space: Space
    stage: DescentStage
    index: int
    point: Point
    multipliers: np.ndarray

    def __post_init__(self) -> None:
        self.path: list[Means] = []
        self.history: list[dict[str, Any]] = []
        self.mean_square, self.target_slopes = np.zeros(len(self.space.moving)), np.zeros(0)
        # A variable's rate falls only as it turns back (Kesten 1958), which in the noise it does every other step.
        self.ages, self.last_move = np.full(len(self.space.moving), self.stage.first_step), 0 * self.mean_square
        self.decay = _RMS_DECAY if self.stage.averaged == self.stage.steps else _FIRST_RMS_DECAY
        self.derivations, self.root_mean_square = 0, _root_mean_square.for_shapes()

    def run(self, sweeper: Sweeper | None, device: Device, check: Callable[[], None]) -> None:
        space, stage, counts = self.space, self.stage, self.space.counts
        phases = np.random.default_rng([space.problem.seed, stage.substream, self.index]).random(len(counts))
        run = None if sweeper is None else SlopeRun(sweeper, stage.substream, LANES * self.index, device, check)
        last_running = self.point
        for step in range(stage.steps):
            # A run has kinks at whole numbers. Over half a token on each side, the mean slope is a token's true worth.
            tried = self.point.copy()
            tried[counts] += (phases + step * _GOLDEN) % 1 - 0.5
            tried = tried.clip(space.low, space.high)
            slopes = self._swept(run, tried)
            if slopes is None and (sweeper := _sweeper_below(space, tried, 2 ** min(self.derivations + 1, 4))):
                self.derivations += 1
                first = LANES * self.index + self.derivations * 2**10
                slopes = self._swept(run := SlopeRun(sweeper, stage.substream, first, device, check), tried)
            if slopes is None:  # it deadlocks, or has no recursion
                self.point = (self.point + last_running) / 2
            else:
                last_running = self.point
                self._step(step, tried, slopes)
        if not self.path:
            flat = np.zeros((len(space.problem.constraints), len(space.moving)))
            self.path.append(Means(last_running, self.multipliers, 0 * self.mean_square, flat))

    def means(self) -> Means:
        """The means of the path. A variable that turned back at most once is still moving, so keeps its last value."""
        space, means = self.space, Means.of(self.path)
        ahead = np.where(self.ages <= self.stage.first_step + _ON_ITS_WAY, (self.point - means.point)[space.moving], 0)
        point = space.nearest(means.point, ahead) if ahead.any() else None
        return means if point is None else means._replace(point=point)

    def _swept(self, run: SlopeRun | None, point: Point) -> Slopes | None:
        if run is None:
            return None
        lengths = self.stage.lengths._replace(warmup=0) if run.has_begun else self.stage.lengths
        return run.sweep(point[self.space.counts], point[self.space.reals], lengths)

    def _step(self, step: int, tried: Point, slopes: Slopes) -> None:
        space, rows = self.space, len(self.space.limit)
        values, direct, measured = tangents(space, tried, slopes)
        if not self.index:
            notes = {"objective": space.problem.sign * float(values[0]), "cycle_time": slopes.values["cycle_time"]}
            self.history.append({"design": space.designs(self.point)[0], **notes})
        total, is_first = direct + measured, not self.target_slopes.size
        # The targets' noise belongs in the step. In the projection it would bias their multipliers.
        smoothed = total[1:] if is_first else self.target_slopes
        self.target_slopes = smoothed + _FORGETTING * (total[1:] - smoothed)
        weights = np.r_[1, self.multipliers[rows:]]
        lagrangian_slope = weights @ total + self.multipliers[:rows] @ space.matrix[:, space.moving]
        rates, scale = self._rates(), space.scale(self.point)
        size, self.mean_square = map(
            np.asarray, self.root_mean_square(self.decay, lagrangian_slope, self.mean_square, np.int32(step))
        )
        step_sizes = rates * scale / np.hypot(size, _LEAST_SIZE * (size * scale).mean() / scale + TINY)
        move = -step_sizes * (weights @ total - weights[1:] @ smoothed)

        excess = values[1:] + smoothed @ (self.point - tried)[space.moving]
        # A tangent holds only nearby.
        correction = np.minimum(rates.max() * excess, abs(smoothed) @ (rates * scale) / 2)
        for share in (1, 1 / 4, 0):  # the bounds may allow less
            limits = -np.minimum(correction, share * correction)
            cuts = [HalfSpace(smoothed[row], float(limit)) for row, limit in enumerate(limits)]
            if (projected := space.projected(self.point, move, step_sizes, cuts, scale)) is not None:
                forgetting = max(_FORGETTING, 1 / (self.stage.first_step + step + 1))
                moved = (projected.point - self.point)[space.moving]
                self.ages += 2 * (moved * self.last_move <= 0)
                self.point, self.last_move = projected.point, moved
                self.multipliers = self.multipliers + forgetting * (projected.multipliers - self.multipliers)
                break
        if step >= self.stage.steps - self.stage.averaged:
            self.path.append(Means(self.point, self.multipliers, abs(weights @ measured), total[1:]))

    def _rates(self) -> Vector:
        steps, power = np.repeat([_COUNT_DECAY, _REAL_DECAY], [len(self.space.counts), len(self.space.reals)], 0).T
        return _FIRST_RATE * (1 + self.ages / steps) ** -power


def tangents(space: Space, point: Point, slopes: Slopes) -> Tangents:
    """Linearise the loss and targets by differences between whole counts, as the objective may be a user's function."""
    problem, names = space.problem, sorted(space.problem.judged_measures)
    base = np.where(space.is_whole, np.floor(point), point)
    steps = np.r_[np.ones(len(space.counts)), _NUDGE * space.scale(point)[len(space.counts) :]]
    steps = np.where(base[space.moving] + steps > space.high[space.moving], -steps, steps)
    named = np.flatnonzero(space.is_named[space.moving])
    # Rows: the design; with a little more of each measure; and with more of each variable.
    points = np.tile(base, (1 + len(names) + len(named), 1))
    points[1 + len(names) + np.arange(len(named)), space.moving[named]] += steps[named]
    measures = {name: np.full(len(points), value) for name, value in slopes.values.items()}
    nudges = _NUDGE * np.array([abs(slopes.values[name]) or 1.0 for name in names])
    for row, (name, nudge) in enumerate(zip(names, nudges, strict=True), 1):
        measures[name][row] += nudge
    designs = Designs(dict(zip(space.names[space.is_named], points.T[space.is_named], strict=True)), len(points))
    designs = space.designs(points) if problem.objective.function else designs
    functions = problem.loss, *map(excess_of, problem.constraints)
    evaluated = np.array([function(designs, measures) for function in functions])
    formulas: list[Objective | Constraint] = [problem.objective, *problem.constraints]
    for function_values, what in zip(evaluated, formulas, strict=True):
        if not np.isfinite(function_values).all():
            require_defined(np.array([np.nan]), space.designs(base), what)
    changes, direct = evaluated[:, 1:] - evaluated[:, :1], np.zeros((len(evaluated), len(space.moving)))
    direct[:, named] = changes[:, len(names) :] / steps[named]
    by_variable = np.reshape([slopes.slopes[name].mean(1) for name in names], (len(names), len(space.moving)))
    values = evaluated[:, 0] + direct @ (point - base)[space.moving]
    return Tangents(values, direct, (changes[:, : len(names)] / nudges) @ by_variable)

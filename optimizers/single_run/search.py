"""Adjusts designs while their systems keep running (Lee, Park and Kim 1999, Algorithms 3.1 to 3.3).

An *interval* here is the stretch of time between two moves. A search has *settled* when its design has stopped moving.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np

from jaxteg.kernels.systems import Systems
from jaxteg.model.expressions.tree import evaluate
from jaxteg.model.net import Constraint, Variable
from jaxteg.model.rounding import VERY_CLOSE
from jaxteg.model.space.design_space import DesignSpace
from jaxteg.model.space.designs import Designs, Point
from jaxteg.stats.intervals import Estimate
from optimizers.problem import excess_of
from optimizers.shared.feasibility import spend
from optimizers.shared.observation import Observation
from optimizers.single_run.verification import Attempt, Verifier, series_estimates

_LONGEST = 64  # times the first interval
_SHORTEST_TRAIL, _TRAIL = 4, 30  # intervals to which slopes are fitted
_TAIL = 0.025  # of each interval's estimates
_AIM = 1 / 6  # of their margin, which is a third of a standard error
_REAL_STEPS = 40  # across the range of a real variable
_WANDERING = 10  # windows without settling, after which the intervals are made longer
_COMPANY = 3  # settled searches wait until they are one in this many of those that still run
_NUDGE, _LEAST_NUDGE = 1.0001, 1e-12  # of a measure, to see which way it moves a target's excess
_RIDGE = 0.1  # keeps the fit of slopes defined for a variable that has not moved

PerTarget = Annotated[np.ndarray, "targets"]


@dataclass(frozen=True)
class AdjustmentRules:
    """`effects[variable][measure]` is 1 or -1 where a larger value is known to raise or lower the measure."""

    space: DesignSpace
    targets: tuple[Constraint, ...]
    effects: Mapping[str, Mapping[str, int]]
    usable: Callable[[Designs], np.ndarray]
    interval: float  # these five are the method's settings
    window: int
    spread: int
    verify: bool
    autoregressive: bool
    risk: float
    verifier: Verifier


@dataclass(eq=False)
class SearchPath:
    """One search. `status` is `searching`, `verified`, `unverified` (without verification) or `not found`."""

    point: Point
    interval: float  # its present length
    spread: int  # the steps within which it must stay to count as settled
    status: str = "searching"
    path: list[dict[str, Any]] = field(default_factory=list)
    recent: list[np.ndarray] = field(default_factory=list)  # positions since the last verification
    trail: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)  # positions, with their excess
    last_excess: PerTarget | None = None
    last_move: Point | int = 0  # the sign of each variable's last change
    attempts: int = 0  # at verifying
    simulated: float = 0.0  # time, verification included


class Searches:
    """Independent searches that advance together, one lane each."""

    def __init__(
        self,
        rules: AdjustmentRules,
        start: np.ndarray,
        count: int,
        systems: Callable[[Designs, int], Systems],
        seed: int,
    ) -> None:
        self.rules, self.rngs = rules, [np.random.default_rng([seed, lane]) for lane in range(count)]
        self.walks = [SearchPath(start.copy(), rules.interval, rules.spread) for _ in range(count)]
        self.systems = systems(self.designs(self.walks), 0)
        self.candidates: dict[SearchPath, None] = {}  # those that have settled, in that order

    def designs(self, walks: list[SearchPath]) -> Designs:
        return self.rules.space.from_points([walk.point for walk in walks])

    def excess(self, design: Mapping[str, float], measures: Mapping[str, float]) -> PerTarget:
        """By how much each target is missed."""
        excess = np.array([evaluate(target.excess, {**design, **measures}) for target in self.rules.targets], float)
        return np.where(np.isnan(excess), np.inf, excess)

    def margins(self, design: Designs, estimates: Mapping[str, Estimate]) -> np.ndarray:
        """How far above its estimate each target's excess may be."""
        seen = Observation.of_intervals(design, estimates, np.ones(1, bool))
        return np.array([seen.quantity(excess_of(target), target.measures).above[0] for target in self.rules.targets])

    def advance(self, most: float = np.inf) -> None:
        """One interval of every search that is still going, and has had fewer than `most`."""
        rules, designs = self.rules, self.designs(self.walks)
        live = {walk for walk in self.walks if walk.status == "searching" and len(walk.path) < most}
        durations = np.array([walk.interval * (walk in live and walk not in self.candidates) for walk in self.walks])
        going = np.flatnonzero(durations).tolist()
        series = self.systems.advance(designs, durations)
        estimates = {
            name: series_estimates([ratios[lane] for lane in going], rules.autoregressive, _TAIL)
            for name, ratios in series.items()
        }
        for row, lane in enumerate(going):
            lane_estimates = {name: estimate[row : row + 1] for name, estimate in estimates.items()}
            self.take_interval(self.walks[lane], designs[lane : lane + 1], lane_estimates, self.rngs[lane])
        # A verification takes as long for one search as for many, so settled ones wait for company.
        if self.candidates and (_COMPANY * len(self.candidates) >= len(live) or any(len(w.path) >= most for w in live)):
            settled, self.candidates = list(self.candidates), {}
            self.verify(settled)

    def take_interval(
        self, walk: SearchPath, designs: Designs, estimates: dict[str, Estimate], rng: np.random.Generator
    ) -> None:
        """Record one search's `estimates` from its last interval, and move it unless it has come to rest."""
        rules, design = self.rules, designs[0]
        means = {name: float(estimate) for name, estimate in estimates.items()}
        excess = self.excess(design, means)
        walk.simulated += walk.interval
        shown = {name: value if np.isfinite(value) else None for name, value in means.items()}
        walk.path.append({"design": design, "interval": walk.interval, "measures": shown})
        walk.recent.append(self.positions(walk.point))
        walk.trail = [*walk.trail, (walk.recent[-1], excess)][-max(_TRAIL, rules.window) :]
        if self.has_settled(walk):
            if self.comes_to_rest(walk, excess):
                return
        elif rules.verify and len(walk.recent) >= _WANDERING * rules.window:
            self.lengthen(walk)
        # A design that only just meets a target would take very long to verify, so aim a little inside.
        margin = _AIM * self.margins(designs, estimates) if rules.verify else 0
        aimed = excess + np.where(np.isfinite(margin), margin, 0)
        self.move(walk, self.votes(walk, design, means, excess, aimed > 0, rng))

    def comes_to_rest(self, walk: SearchPath, excess: PerTarget) -> bool:
        """Whether a settled search stops moving: to end, or to wait for verification if it meets the targets.

        A search that goes on has to settle within one step fewer.
        """
        rules = self.rules
        lately = np.mean([past_excess for _, past_excess in walk.trail[-rules.window :]], 0) if rules.verify else excess
        is_met = (lately <= 0).all()
        if is_met and rules.verify:
            self.candidates[walk] = None
            return True
        if not rules.verify and (is_met or not walk.spread):
            walk.status = "unverified" if is_met else "not found"
            return True
        walk.spread -= 1
        if walk.spread < 0:  # one noisy interval shows nothing, so look more closely
            self.lengthen(walk)
        return False

    def lengthen(self, walk: SearchPath) -> None:
        """Double a search's interval, and let it settle again."""
        walk.interval, walk.recent = min(2 * walk.interval, _LONGEST * self.rules.interval), []
        walk.spread = self.rules.spread

    def positions(self, point: Point) -> Point:
        """The design with each variable counted in its own steps, so that neighbouring values differ by 1."""
        variables = zip(self.rules.space.variables, point, strict=True)
        return np.array([v.values.index(x) if v.values else round(x / _step(v)) for v, x in variables])

    def has_settled(self, walk: SearchPath) -> bool:
        """Algorithm 3.3: for K intervals, each variable has stayed within η steps of its most frequent value."""
        if len(walk.recent) < self.rules.window:
            return False
        for column in np.transpose(walk.recent[-self.rules.window :]):
            values, counts = np.unique(column, return_counts=True)
            if abs(column - values[counts.argmax()]).max() > walk.spread:
                return False
        return True

    def votes(
        self,
        walk: SearchPath,
        design: Mapping[str, float],
        means: dict[str, float],
        excess: PerTarget,
        missed: PerTarget,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Algorithm 3.2: each variable's move of -1, 0 or 1, as the targets vote. Ties are broken at random.

        A target that is met votes to stay. A missed one goes by the known effect, else by the fitted slope, else by
        whether the last move helped, and else at random.
        """
        variables = self.rules.space.variables
        counts, last_move = np.zeros((len(variables), 3)), np.broadcast_to(walk.last_move, len(variables))
        for index, target in enumerate(self.rules.targets):
            slopes = {
                m: np.sign(self.excess(design, means | {m: means[m] * _NUDGE + _LEAST_NUDGE})[index] - excess[index])
                if np.isfinite(excess[index])
                else 1
                for m in target.measures
            }
            fitted = _sampled_slopes(walk.trail[-_TRAIL:], index, rng) if self.rules.verify and missed[index] else None
            for column, variable in enumerate(variables):
                known = {self.rules.effects.get(variable.name, {}).get(m, 0) * slope for m, slope in slopes.items()}
                if not missed[index]:
                    vote = 0
                elif known in ({1}, {-1}):
                    vote = -known.pop()
                elif fitted is not None:
                    vote = -np.sign(fitted[column])
                elif last_move[column] and walk.last_excess is not None:
                    vote = last_move[column] * (1 if excess[index] < walk.last_excess[index] else -1)
                else:
                    vote = int(rng.choice([-1, 1]))
                counts[column, int(vote) + 1] += 1
        walk.last_excess = excess
        return (counts + rng.random(counts.shape) / 2).argmax(1) - 1

    def move(self, walk: SearchPath, moves: np.ndarray) -> None:
        """A move is clipped to the bounds, and left out if it would break a constraint or deadlock."""
        before, space = walk.point, self.rules.space
        stepped = np.array(
            [
                np.take(v.values, v.values.index(x) + move, mode="clip")
                if v.values
                else np.clip(x + move * _step(v), v.low, v.high)
                for v, x, move in zip(space.variables, before, moves, strict=True)
            ]
        )
        if (stepped != before).any():
            one_at_a_time = np.where(np.eye(len(before), dtype=bool), stepped, before)[stepped != before]
            proposals = np.vstack([stepped, one_at_a_time])
            usable = self.rules.usable(space.from_points(proposals))
            walk.point = proposals[usable.argmax()] if usable.any() else before
        walk.last_move = np.sign(walk.point - before)

    def verify(self, walks: list[SearchPath]) -> None:
        """Step 4: test the designs on fresh runs. If one is not shown to meet the targets, its search goes on."""
        earlier, intervals = np.array([w.attempts for w in walks]), np.array([w.interval for w in walks])
        attempt = Attempt(spend(self.rules.risk, earlier), earlier, intervals)
        met, spent = self.rules.verifier(self.designs(walks), attempt)
        for walk, verified, time in zip(walks, met, spent, strict=True):
            walk.simulated, walk.attempts = walk.simulated + float(time), walk.attempts + 1
            walk.path[-1]["verified"] = bool(verified)
            if verified:
                walk.status = "verified"
            else:
                self.lengthen(walk)
                # The fresh run has the last word on this interval: move as if the targets had been missed.
                means = {name: np.inf if value is None else value for name, value in walk.path[-1]["measures"].items()}
                excess, rng = np.full(len(self.rules.targets), np.inf), self.rngs[self.walks.index(walk)]
                self.move(walk, self.votes(walk, walk.path[-1]["design"], means, excess, excess > 0, rng))


def _sampled_slopes(
    trail: list[tuple[np.ndarray, np.ndarray]], target: int, rng: np.random.Generator
) -> np.ndarray | None:
    """The excess per step of each variable, drawn from the uncertainty of a linear fit to the last intervals.

    One step often changes less than one interval's noise, so comparing only the last two would wander at random.
    """
    known = [(position, excess[target]) for position, excess in trail if np.isfinite(excess[target])]
    if len(known) < _SHORTEST_TRAIL:
        return None
    x, y = (part - part.mean(0) for part in (np.array(column, float) for column in zip(*known, strict=True)))
    covariance = np.linalg.inv(x.T @ x + _RIDGE * np.eye(x.shape[1]))
    slopes = covariance @ x.T @ y
    noise = np.sqrt(((y - x @ slopes) ** 2).sum() / max(len(y) - x.shape[1] - 1, 1)) + VERY_CLOSE
    return slopes + noise * np.linalg.cholesky(covariance) @ rng.normal(size=len(slopes))


def _step(variable: Variable) -> float:
    """By how much one move changes the variable."""
    if not variable.real:
        return 1.0
    span = variable.high - variable.low if np.isfinite(variable.high) else abs(variable.default)
    return (span or 1.0) / _REAL_STEPS

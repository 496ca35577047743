"""Adjusts designs while their systems keep running (Lee, Park and Kim 1999, Algorithms 3.1 to 3.3)."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxteg.engine.interface import Ratio
from jaxteg.engine.running import Systems
from jaxteg.model.designs import Designs
from jaxteg.model.expression import evaluate
from jaxteg.model.net import Constraint
from jaxteg.model.space import DesignSpace
from jaxteg.stats.autoregressive import ar_estimate
from optimizers.feasibility import spend

_LONGEST = 64  # times the first interval
_FIRST_CHECK, _CHECKS = 16, 4  # a verification's first run in intervals, and how many times it may grow fourfold
_REAL_STEPS = 40  # across the range of a real variable


@dataclass(frozen=True)
class Rules:
    """`effects[variable][measure]` is 1 or -1 where a larger value is known to raise or lower the measure."""

    space: DesignSpace
    targets: tuple[Constraint, ...]
    effects: Mapping[str, Mapping[str, int]]
    usable: Callable[[Designs], np.ndarray]
    interval: float
    window: int
    spread: int
    verify: bool
    autoregressive: bool
    confidence: float


@dataclass(eq=False)
class Walk:
    """One search. `status` is `searching`, `verified`, `unverified` (without verification) or `not found`."""

    point: np.ndarray
    interval: float
    spread: int
    status: str = "searching"
    path: list[dict[str, Any]] = field(default_factory=list)
    recent: list[np.ndarray] = field(default_factory=list)  # positions since the last verification
    last_excess: np.ndarray | None = None
    last_move: Any = 0
    attempts: int = 0
    simulated: float = 0.0  # time, verification included


def estimates(
    series: dict[str, list[Ratio]], lane: int, autoregressive: bool, tail: float
) -> dict[str, tuple[float, float, float]]:
    """Each measure's mean and bounds. A ratio is linearised, so that its one series can be fitted."""
    found = {}
    for name, lanes in series.items():
        top, bottom = lanes[lane]
        with np.errstate(all="ignore"):
            mean = float(top.sum() / bottom.sum())
        if len(top) < 2 or not np.isfinite(mean):
            found[name] = np.inf if np.isnan(mean) else mean, -np.inf, np.inf
            continue
        fit = ar_estimate(
            mean + (top - mean * bottom) / bottom.mean(), max_order=20 * autoregressive, confidence=1 - 2 * tail
        )
        found[name] = float(fit.mean), float(fit.low), float(fit.high)
    return found


class Searches:
    """Independent searches that advance together, one lane each."""

    def __init__(
        self, rules: Rules, start: np.ndarray, count: int, systems: Callable[[Designs, int], Systems], seed: int
    ) -> None:
        self.rules, self.make, self.rngs = (
            rules,
            systems,
            [np.random.default_rng([seed, lane]) for lane in range(count)],
        )
        self.walks = [Walk(start.copy(), rules.interval, rules.spread) for _ in range(count)]
        self.systems, self.fresh = systems(self.designs(self.walks), 0), itertools.count(2)

    def designs(self, walks: list[Walk]) -> Designs:
        return self.rules.space.from_points([walk.point for walk in walks])

    def excess(self, design: Mapping[str, Any], measures: Mapping[str, Any]) -> np.ndarray:
        found = np.array([evaluate(target.excess, {**design, **measures}) for target in self.rules.targets], float)
        return np.where(np.isnan(found), np.inf, found)

    def advance(self) -> None:
        """One interval of every search that is still going."""
        rules, designs = self.rules, self.designs(self.walks)
        durations = np.array([walk.interval * (walk.status == "searching") for walk in self.walks])
        series, candidates = self.systems.advance(designs, durations), []
        for lane in np.flatnonzero(durations).tolist():
            walk, design = self.walks[lane], designs[lane]
            means = {name: value[0] for name, value in estimates(series, lane, rules.autoregressive, 0.025).items()}
            excess = self.excess(design, means)
            walk.simulated += walk.interval
            walk.path.append(
                {
                    "design": design,
                    "interval": walk.interval,
                    "measures": {n: v if np.isfinite(v) else None for n, v in means.items()},
                }
            )
            walk.recent.append(self.positions(walk.point))
            if self.has_settled(walk):
                if (excess <= 0).all():
                    candidates.append(walk)
                    continue
                if not walk.spread and not rules.verify:
                    walk.status = "not found"
                    continue
                if not walk.spread:  # one noisy interval shows nothing, so look more closely
                    self.lengthen(walk)
                walk.spread = max(walk.spread - 1, 0)
            elif rules.verify and len(walk.recent) >= 10 * rules.window:
                self.lengthen(walk)
            self.move(walk, self.votes(walk, design, means, excess, self.rngs[lane]))
        if candidates and rules.verify:
            self.verify(candidates)
        for walk in candidates if not rules.verify else ():
            walk.status = "unverified"

    def lengthen(self, walk: Walk) -> None:
        walk.interval, walk.recent = min(2 * walk.interval, _LONGEST * self.rules.interval), []

    def positions(self, point: np.ndarray) -> np.ndarray:
        """In steps."""
        variables = zip(self.rules.space.variables, point, strict=True)
        return np.array([v.values.index(x) if v.values else round(x / _step(v)) for v, x in variables])

    def has_settled(self, walk: Walk) -> bool:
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
        walk: Walk,
        design: Mapping[str, Any],
        means: dict[str, float],
        excess: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Algorithm 3.2: each variable's move, as the targets vote."""
        variables = self.rules.space.variables
        counts, last_move = np.zeros((len(variables), 3)), np.broadcast_to(walk.last_move, len(variables))
        for index, target in enumerate(self.rules.targets):
            slopes = {
                m: np.sign(self.excess(design, means | {m: means[m] * 1.0001 + 1e-12})[index] - excess[index])
                if np.isfinite(excess[index])
                else 1
                for m in target.measures
            }
            for column, variable in enumerate(variables):
                known = {self.rules.effects.get(variable.name, {}).get(m, 0) * slope for m, slope in slopes.items()}
                if excess[index] <= 0:
                    vote = 0
                elif known in ({1}, {-1}):
                    vote = -known.pop()
                elif last_move[column] and walk.last_excess is not None:
                    vote = last_move[column] * (1 if excess[index] < walk.last_excess[index] else -1)
                else:
                    vote = rng.choice([-1, 1])
                counts[column, int(vote) + 1] += 1
        walk.last_excess = excess
        return (counts + rng.random(counts.shape) / 2).argmax(1) - 1

    def move(self, walk: Walk, moves: np.ndarray) -> None:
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
            trials = np.array([stepped, *np.where(np.eye(len(before), dtype=bool), stepped, before)[stepped != before]])
            usable = self.rules.usable(space.from_points(trials))
            walk.point = trials[usable.argmax()] if usable.any() else before
        walk.last_move = np.sign(walk.point - before)

    def verify(self, walks: list[Walk]) -> None:
        """Step 4: a fresh run, made longer until the targets clearly hold. If they do not, the search goes on."""
        designs = self.designs(walks)
        systems, lengths = self.make(designs, next(self.fresh)), np.array([walk.interval for walk in walks])
        systems.advance(designs, 2 * lengths)
        spent, open_ = 2 * lengths, np.ones(len(walks), bool)
        for look in range(_CHECKS):
            durations = lengths * _FIRST_CHECK * 4**look * open_
            series, spent = systems.advance(designs, durations), spent + durations
            for lane in np.flatnonzero(open_).tolist():
                tail = float(spend(1 - self.rules.confidence, walks[lane].attempts)) / _CHECKS
                bounds = estimates(series, lane, True, tail)
                corners = np.array(
                    [
                        self.excess(designs[lane], dict(zip(bounds, c, strict=True)))
                        for c in itertools.product(*bounds.values())
                    ]
                )
                if (corners <= 0).all():
                    walks[lane].status = "verified"
                # A design that does not even look feasible is not worth a longer run.
                open_[lane] = walks[lane].status != "verified" and (corners[0] <= 0).all()
        for walk, time in zip(walks, spent, strict=True):
            walk.simulated, walk.attempts = walk.simulated + float(time), walk.attempts + 1
            walk.path[-1]["verified"] = walk.status == "verified"
            if walk.status != "verified":
                self.lengthen(walk)
                # The fresh run has the last word on this interval: move as if the targets had been missed.
                means = {name: np.inf if value is None else value for name, value in walk.path[-1]["measures"].items()}
                self.move(
                    walk,
                    self.votes(
                        walk,
                        walk.path[-1]["design"],
                        means,
                        np.full(len(self.rules.targets), np.inf),
                        self.rngs[self.walks.index(walk)],
                    ),
                )


def _step(variable: Any) -> float:
    if not variable.real:
        return 1.0
    return (
        float(((variable.high - variable.low) if np.isfinite(variable.high) else abs(variable.default)) or 1.0)
        / _REAL_STEPS
    )

"""The single-run search as a method of `optimize`."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxteg.analysis.event_graphs.event_graph import event_graph
from jaxteg.analysis.event_graphs.obstacles import structural_obstacle
from jaxteg.kernels.interface import OutOfBudgetError, Simulator
from jaxteg.kernels.systems import Systems, running_kind
from jaxteg.model.errors import InputError, shorten, suggest
from jaxteg.model.expressions.ranges import linear_form
from jaxteg.model.expressions.tree import evaluate
from jaxteg.model.model import Model
from jaxteg.model.naming import design_words
from jaxteg.model.net import Constraint
from jaxteg.model.settings import real_setting
from jaxteg.model.space.batch import checked_designs
from jaxteg.model.space.design_space import DesignSpace
from jaxteg.model.space.designs import Designs, describe
from optimizers.method import Method, Outcome, State, check_whole
from optimizers.problem import Problem
from optimizers.single_run.search import AdjustmentRules, Searches
from optimizers.single_run.verification import ModelVerifier, Verifier

_LONG_VISIT = 1 / 4  # of the longest time spent at any design, from which a design can count as the nearest


@dataclass(kw_only=True)
class SingleRunState(State):
    """The running system cannot be saved, so after a restart the search is replayed up to `intervals`."""

    intervals: int = 0
    design: list[float] = field(default_factory=list)
    simulated: float = 0.0
    earlier: int = 0  # the entries of the history that come from before the search was started again


@dataclass(frozen=True)
class SingleRun(Method[SingleRunState]):
    """Finds any design that meets the targets, by adjusting it while the system keeps running.

    The names in brackets are those of Lee, Park and Kim (1999).

    Attributes:
        interval: The time for which the system runs between two moves (Δt). By default it is chosen.
        window: The search stops when so many designs in a row lie close together (K).
        spread: How many steps apart those may be (η).
        intervals: The most intervals.
        start_at: The first design. By default it is the variables' defaults.
        effects: For each variable and measure, 1 if more of the variable raises the measure, and -1 if it lowers it.
            By default they are learned.
        verify: Whether the design that it stops at is tested on a fresh run.
        autoregressive: Whether an interval's mean is corrected for the transient.
    """

    interval: float | None = None
    window: int = 10
    spread: int = 1
    intervals: int = 1000
    start_at: Mapping[str, float] | None = None
    effects: Mapping[str, Mapping[str, int]] | None = None
    verify: bool = True
    autoregressive: bool = True

    name = "single-run"
    optimizes = False
    time_settings = ("interval",)
    fixed_engine = "event"

    def __post_init__(self) -> None:
        check_whole(self, window=(1, 10**7), spread=(0, 10**7), intervals=(1, 10**7))
        if self.interval is not None:
            real_setting("interval", self.interval, 0)

    def has_use_for_tolerance(self, problem: Problem) -> bool:
        """The tolerance is how closely a target with == must be met."""
        return any(constraint.measures and constraint.comparison.op == "==" for constraint in problem.model.constraints)

    def searches(
        self,
        space: DesignSpace,
        targets: tuple[Constraint, ...],
        systems: Callable[[Designs, int], Systems],
        count: int,
        seed: int,
        risk: float,
        verifier: Verifier,
        simulator: Simulator | None,
    ) -> Searches:
        """Check the settings, and start `count` searches. `simulator` is None for a system of the user's own."""
        if not targets:
            raise InputError("single-run needs a target on a measure, as in `constraints: [cycle_time <= 12]`.")
        variables, model = {v.name: v for v in space.variables}, simulator and simulator.setup.model
        measures = {name for target in targets for name in target.measures}
        for name in {*(self.start_at or {}), *(self.effects or {})} - variables.keys():
            raise InputError(f'"{shorten(name)}" is not a variable. {suggest(name, variables)}')
        for name in {m for signs in (self.effects or {}).values() for m in signs} - measures:
            raise InputError(f'no target uses "{shorten(name)}". {suggest(name, measures)}')

        def usable(designs: Designs) -> np.ndarray:
            allowed = space.allows(designs) & (model.is_valid(designs) if model else True)
            if simulator and allowed.any():
                allowed[allowed] = ~simulator.screen(designs[allowed])
            return allowed

        start = checked_designs(self.start_at or {}, variables, space.naming)
        for v, value in zip(space.variables, start[0].values(), strict=True):
            if not v.low <= value <= v.high or (v.values and value not in v.values):
                raise InputError(
                    f'the start {v.name}={value:g} is not among the values of "{v.name}" ({v.low:g} to '
                    f"{v.high:g}). Choose one that is."
                )
        if not usable(start)[0]:
            raise InputError(
                f"the start ({describe(start[0])}) breaks a constraint or deadlocks. Change the variables' `default`."
            )
        if (interval := self.interval) is None:
            if simulator is None:
                raise InputError("give `interval`: the time for which your system runs between two moves.")
            interval = _default_interval(simulator, start)
        effects = (_token_effects(model) if model else {}) | dict(self.effects or {})
        rules = AdjustmentRules(
            space=space,
            targets=targets,
            effects=effects,
            usable=usable,
            interval=interval or 1.0,
            window=self.window,
            spread=self.spread,
            verify=self.verify,
            autoregressive=self.autoregressive,
            risk=risk,
            verifier=verifier,
        )
        return Searches(rules, np.array(list(start[0].values()), float), count, systems, seed)

    def on_model(self, problem: Problem, count: int = 1) -> Searches:
        simulator, setup = problem.simulator, problem.simulator.setup
        if problem.listed is not None:
            raise InputError("the method single-run makes its own designs. For a list of them use sequential.")
        if simulator.is_finite or setup.model.choices:
            raise InputError(
                "single-run needs one structure and a run that goes on. Use sequential.", setup.model.source
            )
        return self.searches(
            setup.model.space,
            problem.constraints,
            lambda designs, substream: running_kind(setup.model)(setup, designs, problem.draws(substream)),
            count,
            setup.seed,
            problem.risk,
            ModelVerifier(problem),
            simulator,
        )

    def start(self, problem: Problem) -> SingleRunState:
        problem.scratch["searches"] = self.on_model(problem)
        return SingleRunState()

    def reopen(self, problem: Problem, state: SingleRunState) -> SingleRunState:
        return replace(super().reopen(problem, state), earlier=len(state.history))

    def step(self, problem: Problem, state: SingleRunState) -> None:
        meter = problem.meter
        searches, counted = problem.scratch.pop("searches", None), meter.firings
        if searches is None:
            searches = self.on_model(problem)
            for _ in range(state.intervals):
                searches.advance()
            meter.firings = counted
        searches.advance()
        if problem.remaining < 0:  # how many firings an interval takes is known only afterwards
            raise OutOfBudgetError
        (walk,), problem.scratch["searches"] = searches.walks, searches
        state.history = state.history[: state.earlier] + walk.path
        state.intervals, state.simulated = state.intervals + 1, walk.simulated
        state.done = walk.status != "searching" or state.intervals >= self.intervals
        state.design = walk.point.tolist() if walk.status in ("verified", "unverified") else []

    def outcome(self, problem: Problem, state: SingleRunState) -> Outcome:
        details: dict[str, Any] = {"simulated_time": state.simulated}
        if not state.design and (nearest := nearest_design(state.history, problem.constraints)):
            details["nearest"] = nearest
            state.failure = (
                f"No design was shown to meet the targets in {state.intervals:,} intervals. The nearest was "
                f"{design_words(problem.model, nearest['design'])}, with {describe(nearest['measures'])}."
            )
        claim = (
            f"Fresh runs show with {100 * problem.confidence:g}% confidence" if self.verify else "One interval suggests"
        )
        statement = f"{claim} that it meets the targets. It is the first such design found, not the best."
        points = [state.design] if state.design else np.zeros((0, len(problem.model.variables)))
        picks = problem.model.space.from_points(points)
        return Outcome(picks, statement, verified=True, for_one_sample=not self.verify, details=details)


def nearest_design(path: list[dict[str, Any]], targets: Sequence[Constraint]) -> dict[str, Any] | None:
    """The design that came nearest to the targets, by its measures over all its visits. A short visit may be luck."""
    visits: dict[str, list[dict[str, Any]]] = {}
    for entry in (entry for entry in path if None not in entry["measures"].values()):
        visits.setdefault(str(entry["design"]), []).append(entry)
    times = {key: sum(entry["interval"] for entry in intervals) for key, intervals in visits.items()}
    pooled = []
    for key, intervals in visits.items():
        if times[key] >= _LONG_VISIT * max(times.values()):
            totals = {m: sum(e["measures"][m] * e["interval"] for e in intervals) for m in intervals[0]["measures"]}
            pooled.append({"design": intervals[0]["design"], "measures": {m: totals[m] / times[key] for m in totals}})
    return min(
        pooled, key=lambda one: max(evaluate(t.excess, one["design"] | one["measures"]) for t in targets), default=None
    )


def _default_interval(simulator: Simulator, start: Designs) -> float:
    """Long against the model's delays, and in a net with calendars a whole number of their periods."""
    model = simulator.setup.model
    interval = running_kind(model).usual_interval(model, start)
    period = float(simulator.setup.theory.clock_periods(start).max()) if model.calendars else 0.0
    return math.ceil(interval / period) * period if period else interval


def _token_effects(model: Model) -> dict[str, dict[str, int]]:
    """In an event graph, a variable that only adds tokens or servers never lengthens the cycle time."""
    if structural_obstacle(model) is not None:
        return {}
    graph = event_graph(model)
    forms = [linear_form(arc.lag) or (dict.fromkeys(arc.lag.leaves("name"), -1.0), 0.0) for arc in graph.arcs]
    timing = {name for node in graph.nodes for expr in node.delay.expressions() for name in expr.leaves("name")}
    used = {name for weights, _ in forms for name in weights}
    removing = {name for weights, _ in forms for name, weight in weights.items() if weight < 0}
    return {name: {"cycle_time": -1, "throughput": 1} for name in used - removing - timing}

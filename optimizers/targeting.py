"""The single-run search, as a method of `optimize` and as a function of its own."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from jaxteg.analysis.event_graph import event_graph, maxplus_obstacle
from jaxteg.engine.interface import Simulator
from jaxteg.engine.kernels import make_simulator
from jaxteg.engine.settings import real_setting, whole_setting
from jaxteg.engine.systems import OwnSystems, running
from jaxteg.model.build import read_constraints
from jaxteg.model.document import Entry
from jaxteg.model.errors import InputError, shorten, suggest
from jaxteg.model.expressions.ranges import linear_form
from jaxteg.model.expressions.scope import Scope, parsed
from jaxteg.model.expressions.tree import evaluate
from jaxteg.model.model import Model
from jaxteg.model.moments import moments
from jaxteg.model.net import Constraint
from jaxteg.model.space.design_space import DesignSpace
from jaxteg.model.space.designs import Designs, checked_designs, describe
from jaxteg.model.space.variables import read_names
from jaxteg.report.single_run import SingleRunResult
from optimizers.adjusting import Rules, Searches
from optimizers.method import Outcome, State, check_whole
from optimizers.problem import OutOfBudgetError, Problem, as_inequalities

_INTERVAL_CYCLES = {"inventory": 50, "maxplus": 500, "event": 500}


@dataclass(kw_only=True)
class SingleRunState(State):
    """The running system cannot be saved, so after a restart the search is replayed up to `intervals`."""

    intervals: int = 0
    design: list[float] = field(default_factory=list)
    simulated: float = 0.0


@dataclass(frozen=True)
class SingleRun:
    """`interval` is Δt in the model's time, `window` is K, `spread` is η, and `intervals` the most to run."""

    interval: float | None = None
    window: int = 10
    spread: int = 1
    intervals: int = 1000
    start_at: Mapping[str, float] | None = None
    effects: Mapping[str, Mapping[str, int]] | None = None
    verify: bool = True
    autoregressive: bool = True

    name: ClassVar[str] = "single-run"
    state_type: ClassVar[type[State]] = SingleRunState

    def __post_init__(self) -> None:
        check_whole(self, window=(1, 10**7), spread=(0, 10**7), intervals=(1, 10**7))
        if self.interval is not None:
            real_setting("interval", self.interval, 0)

    def searches(
        self,
        space: DesignSpace,
        targets: tuple[Constraint, ...],
        systems: Any,
        count: int,
        seed: int,
        confidence: float,
        simulator: Simulator | None,
    ) -> Searches:
        if not targets:
            raise InputError("single-run needs a target on a measure, as in `constraints: [cycle_time <= 12]`.")
        variables, model = {v.name: v for v in space.variables}, simulator and simulator.setup.model
        measures = {name for target in targets for name in target.measures}
        for name in {*(self.start_at or {}), *(self.effects or {})} - variables.keys():
            raise InputError(f'"{shorten(name)}" is not a variable. {suggest(name, variables)}')
        for name in {m for own in (self.effects or {}).values() for m in own} - measures:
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
        interval = self.interval
        if interval is None and simulator is None:
            raise InputError("give `interval`: the time for which your system runs between two moves.")
        if interval is None and simulator and model:
            paced = [model.transitions["review"]] if model.inventory else model.transitions.values()
            pace = max(float(np.max(moments(t.delay, start.columns).mean)) for t in paced)
            interval = _INTERVAL_CYCLES[simulator.name] * (pace or 1.0)
        effects = (_token_effects(model) if model else {}) | dict(self.effects or {})
        rules = Rules(
            space,
            targets,
            effects,
            usable,
            interval or 1.0,
            self.window,
            self.spread,
            self.verify,
            self.autoregressive,
            confidence,
        )
        return Searches(rules, np.array(list(start[0].values()), float), count, systems, seed)

    def _of(self, simulator: Simulator, targets: tuple[Constraint, ...], count: int, confidence: float) -> Searches:
        setup = simulator.setup
        if simulator.is_finite or setup.model.choices:
            raise InputError(
                "single-run needs one structure and a run that goes on. Use sequential.", setup.model.source
            )
        return self.searches(
            setup.model.space,
            targets,
            lambda designs, fresh: running(setup, designs, fresh),
            count,
            setup.seed,
            confidence,
            simulator,
        )

    def start(self, problem: Problem) -> SingleRunState:
        problem.scratch["searches"] = self._of(problem.simulator, problem.constraints, 1, problem.confidence)
        return SingleRunState()

    def step(self, problem: Problem, state: SingleRunState) -> None:
        meter = problem.simulator.setup.meter
        searches, counted = problem.scratch.pop("searches", None), meter.firings
        if searches is None:
            searches = self._of(problem.simulator, problem.constraints, 1, problem.confidence)
            for _ in range(state.intervals):
                searches.advance()
            meter.firings = counted
        searches.advance()
        if problem.remaining < 0:  # how many firings an interval takes is known only afterwards
            raise OutOfBudgetError
        (walk,), problem.scratch["searches"] = searches.walks, searches
        state.intervals, state.history, state.simulated = state.intervals + 1, list(walk.path), walk.simulated
        state.done = walk.status != "searching" or state.intervals >= self.intervals
        state.design = walk.point.tolist() if walk.status in ("verified", "unverified") else []

    def outcome(self, problem: Problem, state: SingleRunState) -> Outcome:
        details: dict[str, Any] = {"simulated_time": state.simulated}
        if not state.design and (nearest := nearest_design(state.history, problem.constraints)):
            details["nearest"] = nearest
            state.failure = (
                f"No design was shown to meet the targets in {state.intervals:,} intervals. The nearest was "
                f"{describe(nearest['design'])}, with {describe(nearest['measures'])}."
            )
        claim = (
            f"A fresh run shows with {100 * problem.confidence:g}% confidence"
            if self.verify
            else "One interval suggests"
        )
        statement = f"{claim} that it meets the targets. It is the first such design found, not the best."
        return Outcome(
            problem.model.space.from_points(
                [state.design] if state.design else np.zeros((0, len(problem.model.variables)))
            ),
            statement,
            verified=True,
            details=details,
        )


def nearest_design(path: list[dict[str, Any]], targets: Sequence[Constraint]) -> dict[str, Any] | None:
    """By its measures over all its visits; among the designs with most time, since a short visit may be luck."""
    visits: dict[str, list[dict[str, Any]]] = {}
    for entry in (entry for entry in path if None not in entry["measures"].values()):
        visits.setdefault(str(entry["design"]), []).append(entry)
    times = {key: sum(entry["interval"] for entry in own) for key, own in visits.items()}
    pooled = [
        {
            "design": own[0]["design"],
            "measures": {
                m: sum(e["measures"][m] * e["interval"] for e in own) / times[key] for m in own[0]["measures"]
            },
        }
        for key, own in visits.items()
        if times[key] >= max(times.values()) / 4
    ]
    return min(
        pooled, key=lambda one: max(evaluate(t.excess, one["design"] | one["measures"]) for t in targets), default=None
    )


def _token_effects(model: Model) -> dict[str, dict[str, int]]:
    """In an event graph, a variable that only adds tokens or servers never lengthens the cycle time."""
    if model.inventory or maxplus_obstacle(model) is not None:
        return {}
    graph = event_graph(model)
    forms = [linear_form(arc.lag) or (dict.fromkeys(arc.lag.leaves("name"), -1.0), 0.0) for arc in graph.arcs]
    timing = {name for node in graph.nodes for expr in node.delay.expressions() for name in expr.leaves("name")}
    adding = {name for weights, _ in forms for name in weights} - {
        n for weights, _ in forms for n, w in weights.items() if w < 0
    }
    return {name: {"cycle_time": -1, "throughput": 1} for name in adding - timing}


def single_run(
    system: Model | Callable[[int], Any],
    *,
    variables: Mapping[str, Any] | None = None,
    targets: Sequence[str] | None = None,
    searches: int = 1,
    tolerance: float | None = None,
    confidence: float = 0.95,
    seed: int = 0,
    **settings: Any,
) -> SingleRunResult:
    """Run independent single-run searches as one batch, on a model or on a simulator of your own.

    Your own is a function of a seed, which gives an object with `advance(design, duration)`. That runs on
    under the design, and returns a dict of each measure's observations. `variables` and `targets` are then
    written as in a model file. A target with == is met within `tolerance`. Other keywords are the method's settings.
    """
    method, count = SingleRun(**settings), whole_setting("searches", searches, 1, 2**16)
    confidence, seed = real_setting("confidence", confidence, 0.5, 1), whole_setting("seed", seed, 0, 2**63 - 1)
    if isinstance(system, Model):
        if variables is not None or targets is not None:
            raise InputError("a model brings its own variables and constraints. Leave `variables` and `targets` out.")
        wanted = as_inequalities([c for c in system.constraints if c.measures], tolerance)
        batch = method._of(
            make_simulator(system, [m for c in wanted for m in c.measures], seed=seed), wanted, count, confidence
        )
    else:
        texts = Entry(targets or [], "targets")
        measures = tuple(
            dict.fromkeys(
                n for text in texts.items() for n in parsed(text.value).leaves("name") if n not in (variables or {})
            )
        )
        scope = Scope(plain_measures=measures)
        read = read_names({}, Entry(variables, "variables").mapping("`variables`"), {}, scope)
        constraints = read_constraints(texts, scope)
        space = DesignSpace(tuple(read.values()), tuple(c for c in constraints if not c.measures))

        def systems(designs: Designs, fresh: int) -> OwnSystems:
            return OwnSystems(
                system, np.random.SeedSequence([seed, fresh]).generate_state(len(designs)).tolist(), measures
            )

        batch = method.searches(
            space,
            as_inequalities([c for c in constraints if c.measures], tolerance),
            systems,
            count,
            seed,
            confidence,
            None,
        )
    while any(w.status == "searching" and len(w.path) < method.intervals for w in batch.walks):
        batch.advance(method.intervals)
    return _result(batch)


def _result(batch: Searches) -> SingleRunResult:
    walks = batch.walks
    status = ["not found" if walk.status == "searching" else walk.status for walk in walks]
    nearest = [nearest_design(w.path, batch.rules.targets) if w.status == "searching" else None for w in walks]
    designs = [near["design"] if near else batch.designs([walk])[0] for walk, near in zip(walks, nearest, strict=True)]
    return SingleRunResult(designs, status, [walk.simulated for walk in walks], [walk.path for walk in walks])

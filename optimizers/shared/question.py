"""Turns the arguments of `optimize` and `frontier` into a `Problem`, and warns of those that do nothing."""

import os
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from jaxteg.kernels.choice import MOST_SOLVED_DESIGNS, exact_if_cheaper
from jaxteg.kernels.remote import on_cluster
from jaxteg.model.errors import InputError, located
from jaxteg.model.model import Model, require_model
from jaxteg.model.net import Objective, ObjectiveFunction
from jaxteg.model.settings import real_setting, share_setting
from jaxteg.model.space.batch import model_and_designs
from jaxteg.model.space.designs import Designs, DesignsLike
from jaxteg.studies.simulate.batches import Running
from optimizers.method import Method
from optimizers.problem import Problem
from optimizers.shared.feasibility import as_inequalities
from optimizers.shared.objective import looked_up, objective_measures

_OF_A_RUN = "cycles", "warmup", "replications"  # settings


@dataclass(frozen=True)
class Question:
    """The arguments that every search takes, as the user gave them."""

    designs: DesignsLike
    measures: list[str]
    confidence: float | str
    tolerance: float | str | None
    margin: float | str | None
    budget: float | None
    checkpoint: str | os.PathLike[str] | None
    prune: bool
    running: Running

    @property
    def checkpoint_path(self) -> Path | None:
        return None if self.checkpoint is None else Path(self.checkpoint)

    def problem(self, model: Model, objective: Objective, targets_within_tolerance: bool = False) -> Problem:
        """With `targets_within_tolerance`, a target with == is met within the tolerance. Otherwise it is refused."""
        listed, tolerance = self._candidates(model), None
        if self.tolerance is not None:
            tolerance = real_setting("tolerance", model.number("tolerance", self.tolerance), 0)
        targets = [constraint for constraint in model.constraints if constraint.measures]
        constraints = as_inequalities(targets, tolerance if targets_within_tolerance else None)
        needed = [*objective_measures(model, objective), *(name for c in constraints for name in c.measures)]
        named = self._named_measures(model, objective)
        simulator = self.running.simulator(model, [*needed, *named])
        budget = simulator.budget
        if self.budget is not None:
            budget = real_setting("budget", self.budget, 0, example="1e9 firings")
        return Problem(
            on_cluster(simulator, self.running.client),
            objective,
            constraints,
            listed,
            share_setting("confidence", self.confidence, 0.5, "0.95"),
            tolerance,
            budget,
            bool(self.prune),
            margin=self._margin(),
            engine=self.running.engine,
            client=self.running.client,
            reported=tuple(named),
        )

    def _candidates(self, model: Model) -> Designs | None:
        if self.designs is None:
            return None
        changed, listed = model_and_designs(model, self.designs)
        if changed is not model:
            raise InputError("the list of designs sets a constant. Use model.with_values(…) or --set for that.")
        listed = listed[model.space.allows(listed)]
        if not len(listed):
            raise InputError("none of the listed designs meets the constraints on variables.", model.source)
        return listed

    def _margin(self) -> float | None:
        if self.margin is None:
            return None
        is_zero = self.margin is not False and self.margin in (0, "0", "0%")
        return 0.0 if is_zero else share_setting("margin", self.margin, 0, "0.2%, or 0 for none")

    def _named_measures(self, model: Model, objective: Objective) -> list[str]:
        """The measures of the objective, of the constraints and of `measures`, in the user's words."""
        named = [*(looked_up(model, objective.function) if objective.function else objective.spoken)]
        named += [name for constraint in model.constraints for name in constraint.spoken]
        return named + [name for text in self.measures for name in (*model.scope.spoken(text), text)]


def with_measures(model: Model, measures: Sequence[str] | str, *objectives: str | ObjectiveFunction | None) -> Model:
    """The model, with any places that a line needs for these measures and objectives."""
    model = require_model(model)
    functions = filter(callable, (*objectives, model.objective and model.objective.function))
    texts = [objective for objective in objectives if isinstance(objective, str)]
    return model.measuring([measures, *texts, *(looked_up(model, function) for function in functions if model.line)])


def objective_of(
    model: Model, minimize: str | ObjectiveFunction | None, maximize: str | ObjectiveFunction | None
) -> Objective:
    """The objective from `minimize` or `maximize`, or else the model's."""
    if minimize is not None and maximize is not None:
        raise InputError("both `minimize` and `maximize` are given. Keep one.")
    formula, name = (minimize, "minimize") if maximize is None else (maximize, "maximize")
    if callable(formula):
        return Objective(formula, name == "maximize", getattr(formula, "__name__", "function"), name)
    if formula is not None:
        with located(name):
            expression, spoken = model.expression(formula), tuple(model.scope.spoken(formula))
            return Objective(expression, name == "maximize", formula, name, spoken)
    if model.objective is None:
        raise InputError(
            "the model has no objective. Add `minimize:` or `maximize:`, as in `maximize: throughput`.", model.source
        )
    return model.objective


def solved_if_cheaper(problem: Problem, question: Question) -> Problem:
    """The problem on the exact engine, if that solves every candidate quickly and no particular run was asked for."""
    setup, space = problem.simulator.setup, problem.model.space
    if problem.engine != "auto" or setup.seed or setup.hardware.kind == "gpu":
        return problem
    if any(argument is not None for argument in (question.budget, question.checkpoint, problem.client)):
        return problem
    most = MOST_SOLVED_DESIGNS
    if problem.listed is None and (space.unlistable() or space.count(most) > most):
        return problem
    exact = exact_if_cheaper([(problem.simulator, problem.designs)], takes_deadlocks=True)
    return problem if exact is None else replace(problem, simulator=exact[0], budget=exact[0].budget)


def unused_arguments(
    problem: Problem, method: Method, settings: Collection[str], gives_objective: bool
) -> Iterator[str]:
    """A warning for each argument that the method has no use for, so that none is ignored in silence.

    `settings` are the names of those that the user set. `gives_objective` says if `minimize` or `maximize` was set.
    """
    simulator, subject = problem.simulator, f"the method {method.name}"
    if problem.tolerance is not None and not method.has_use_for_tolerance(problem):
        yield f"{subject} has no use for a tolerance. Leave it out, or use sequential."
    if problem.margin is not None and not problem.constraints:
        yield "there is no target on a measure, so there is no use for a margin. Leave it out."
    elif problem.margin is not None and not method.takes_margin:
        yield f"{subject} has no use for a margin. Leave it out, or use sequential."
    if gives_objective and not method.optimizes:
        yield f"{subject} only looks for a design that meets the targets. To minimize or maximize, use sequential."
    if method.fixed_engine and problem.client is not None:
        yield f"{subject} searches on this machine; the client's workers only check and estimate its picks."
    if method.fixed_engine and problem.engine not in ("auto", method.fixed_engine):
        yield f"{subject} searches on the engine {method.fixed_engine}; {problem.engine} only checks its picks."
    if method.needs_long_run and simulator.setup.until is not None:
        yield f"{subject} steers by the long run; `until` only holds for its tests and estimates. Use sequential."
    if simulator.is_exact and not method.fixed_engine:
        for name in (name for name in _OF_A_RUN if name in settings):
            yield f"the exact engine makes no run, so it has no use for {name}. Leave that out."
    if simulator.is_finite and "cycles" in settings and "replications" in method.settings():
        yield f"{subject} has no use for `cycles` where the run ends by itself. Set `replications` instead."
    for words in method.unused_settings(problem, settings):
        yield f"{subject} has no use for {words}."

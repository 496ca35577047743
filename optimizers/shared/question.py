"""Turns the arguments of `optimize` and `frontier` into a `Problem`."""

import os
from collections.abc import Sequence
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
from optimizers.problem import Problem
from optimizers.shared.feasibility import as_inequalities
from optimizers.shared.objective import looked_up, objective_measures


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

"""`optimize` and `frontier`: from a user's arguments to a result."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from jaxteg.kernels.deadline import seconds_of, time_limited
from jaxteg.kernels.interface import ProgressCallback
from jaxteg.model import limits
from jaxteg.model.aims import price_of, total_of_shifts
from jaxteg.model.errors import InputError
from jaxteg.model.expressions.tree import Expr, evaluate
from jaxteg.model.measures import OF_OUTPUT
from jaxteg.model.model import Model, measure_texts
from jaxteg.model.net import Objective, ObjectiveFunction
from jaxteg.model.settings import whole_setting
from jaxteg.model.space.designs import DesignsLike
from jaxteg.model.units import TIME
from jaxteg.report.results.frontier import FrontierResult
from jaxteg.report.results.help_text import documented
from jaxteg.report.results.optimization import OptimizationResult
from jaxteg.report.text.notices import announce
from jaxteg.runtime.cluster import Client
from jaxteg.studies.simulate.batches import Running
from jaxteg.studies.simulate.simulation import checked_effort, with_warmup
from optimizers.method import Method
from optimizers.methods import (
    Choice,
    choose_for_frontier,
    choose_method,
    make_method,
    method_help,
    method_named,
    takes_setting,
)
from optimizers.problem import Problem, require_defined
from optimizers.results import frontier_result, optimization_result
from optimizers.robust import Searched, robust_search
from optimizers.shared.conclusion import best_alternative, conclude
from optimizers.shared.question import Question, objective_of, solved_if_cheaper, unused_arguments, with_measures

_SEARCH_ARGUMENTS = {
    "designs": "The only candidates, in any form that `simulate` takes. By default all allowed designs are.",
    "margin": 'A design that beats a target by less than this share, such as "0.5%", may be passed over. By default '
    "one is chosen and reported where the search would otherwise be long. With 0, none is.",
    "measures": "Further measures to estimate for the answer. They are listed below.",
    "rtol": "The half-width of the final estimate, as a share of the mean. Without it, that estimate stops after some "
    "seconds' work.",
}


@documented(_SEARCH_ARGUMENTS, Search_methods=method_help())
def optimize(
    model: Model,
    method: str = "auto",
    *,
    designs: DesignsLike = None,
    minimize: str | ObjectiveFunction | None = None,
    maximize: str | ObjectiveFunction | None = None,
    measures: Sequence[str] | str = (),
    confidence: float | str = 0.95,
    with_data: bool = True,
    tolerance: float | str | None = None,
    margin: float | str | None = None,
    robust: bool = False,
    budget: float | None = None,
    time_limit: float | str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    prune: bool = True,
    rtol: float | str | None = None,
    until: float | str | None = None,
    seed: int = 0,
    device: str = "auto",
    engine: str = "auto",
    client: Client | None = None,
    progress: ProgressCallback | None = None,
    **settings: object,
) -> OptimizationResult:
    """Find the best design that meets the model's constraints, and estimate it again on fresh random numbers.

    Ctrl-C, the `time_limit` and the `budget` each return the best design so far, and the status says which it was.

    Args:
        method: One of the search methods below. "auto" takes the one that suits the problem, and says why.
        minimize: Replaces the model's objective. It is an expression of variables and measures, or a function of two
            mappings: the design and the measures.
        maximize: The same, for an objective of which more is better.
        tolerance: A loss that would not matter, in the objective's units. By default one is chosen and reported.
        robust: Whether the pick must meet the targets with the stated confidence given the data, and not just for the
            times as they were measured. That takes up to eight searches.
        **settings: The method's own, which are listed with it below.

    Returns:
        The pick, its estimates, and a statement of how sure it is.

    Examples:
        >>> result = jaxteg.optimize(jaxteg.load(jaxteg.example("kanban")), rtol=0.01)
        >>> result.design, result.guaranteed
        ({'k2': 6, 'k3': 3}, True)
    """
    if takes_setting(method, "time_limit") and time_limit is not None:  # it then limits that method's solver alone
        settings["time_limit"], time_limit = seconds_of(time_limit), None
    with time_limited(time_limit):
        model = with_measures(model, measures, minimize, maximize)
        effort = checked_effort(None, None, rtol, confidence, with_data)
        running = Running(until, seed, device, engine, client=client, progress=progress, asked=effort)
        texts = measure_texts(measures)
        if isinstance(warmup := settings.get("warmup"), str):
            timed = with_warmup(running, warmup, model, designs).asked
            running = running._replace(asked=replace(effort, warmup_time=timed.warmup_time))
            settings["warmup"] = timed.warmup
        question = Question(designs, texts, confidence, tolerance, margin, budget, checkpoint, prune, running)
        if robust and (checkpoint is not None or not with_data):
            raise InputError(
                "`robust` makes several searches, and needs the intervals with the data. Leave out `checkpoint` "
                "and `--no-data`."
            )
        search = partial(
            _searched, question=question, method=method, settings=settings, minimize=minimize, maximize=maximize
        )
        result = optimization_result(model, robust_search(model, search) if robust else search(model), bool(robust))
    announce(result.warnings)
    return result


def _searched(
    model: Model,
    question: Question,
    method: str,
    settings: dict[str, object],
    minimize: str | ObjectiveFunction | None,
    maximize: str | ObjectiveFunction | None,
) -> Searched:
    gives_objective = minimize is not None or maximize is not None
    targets = [name for constraint in model.constraints for name in constraint.measures]
    has_only_targets = bool(targets) and model.objective is None and not gives_objective
    asked = None if method == "auto" else method_named(method)
    if has_only_targets and method in ("auto", "roster") and (shifts := total_of_shifts(model)):
        minimize, has_only_targets = shifts, False
    only_meets_targets = not asked.optimizes if asked else has_only_targets
    # A search needs an objective to report. Where there is none, the first target's measure stands in.
    objective = objective_of(model, targets[0] if has_only_targets and only_meets_targets else minimize, maximize)
    problem = question.problem(model, objective, targets_within_tolerance=only_meets_targets)
    if (asked is None or asked.lists_designs) and not settings and not only_meets_targets:
        problem = solved_if_cheaper(problem, question)

    choice = Choice(method) if asked else choose_method(problem, only_meets_targets, question.checkpoint_path)
    problem, settings = _with_model_settings(problem, method_named(choice.name), settings)
    chosen = make_method(choice.name, {**choice.settings, **settings})
    solve = best_alternative if model.alternatives and chosen.one_structure else conclude
    ended = solve(problem, chosen, question.checkpoint_path, question.running.asked)
    notes = [*unused_arguments(problem, chosen, settings, gives_objective)]
    return Searched(problem, chosen, choice, ended, notes)


@documented(_SEARCH_ARGUMENTS)
def frontier(
    model: Model,
    *,
    cost: str | None = None,
    designs: DesignsLike = None,
    measures: Sequence[str] | str = (),
    confidence: float | str = 0.95,
    with_data: bool = True,
    tolerance: float | str | None = None,
    margin: float | str | None = None,
    budget: float | None = None,
    time_limit: float | str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    prune: bool = True,
    rtol: float | str | None = None,
    until: float | str | None = None,
    seed: int = 0,
    device: str = "auto",
    engine: str = "auto",
    client: Client | None = None,
    progress: ProgressCallback | None = None,
) -> FrontierResult:
    """Find the design with the most throughput at each cost.

    The model's targets on the cycle time or the throughput are left out. Its other constraints hold. Where the
    designs are too many to list, it takes the method gradient for each of 11 budgets.

    Args:
        cost: An expression of the variables. By default it is the terms of the model's objective that use no measure,
            or else the number of tokens.
        tolerance: A loss of throughput that would not matter. By default one is chosen and reported.

    Returns:
        One design for each cost at which more throughput can be had, cheapest first.

    Examples:
        >>> result = jaxteg.frontier(jaxteg.load(jaxteg.example("kanban")), cost="k2 + k3", rtol=0.01)
        >>> print(result.costs[:3], result.designs[2])
        [2. 3. 4.] {'k2': 2, 'k3': 2}
    """
    with time_limited(time_limit):
        model = with_measures(model, measures)
        effort = checked_effort(None, None, rtol, confidence, with_data)
        running = Running(until, seed, device, engine, client=client, progress=progress, asked=effort)
        texts = measure_texts(measures)
        question = Question(designs, texts, confidence, tolerance, margin, budget, checkpoint, prune, running)
        result = _frontier(model, question, cost)
    announce(result.warnings)
    return result


def _frontier(model: Model, question: Question, cost: str | None) -> FrontierResult:
    throughput = Expr("measure", value="throughput")
    problem = question.problem(model, Objective(throughput, True, f"throughput at each {cost or 'cost'}", model.source))
    price, price_text = price_of(problem.model, cost)
    others = tuple(c for c in problem.constraints if not set(c.measures) <= set(OF_OUTPUT))
    problem = replace(problem, price=price, constraints=others)
    choice, method = choose_for_frontier(problem, question.checkpoint_path)
    if method.lists_designs:
        require_defined(evaluate(price, problem.designs.columns), problem.designs, Objective(price, text=price_text))
        problem = solved_if_cheaper(problem, question)

    ended = conclude(problem, method, question.checkpoint_path, question.running.asked)
    return frontier_result(problem, method, choice, ended, price_text)


def _with_model_settings(
    problem: Problem, method: type[Method], settings: dict[str, object]
) -> tuple[Problem, dict[str, object]]:
    """Read the settings that depend on the model. Gives the problem, and the settings that are left for the method."""
    times = settings.keys() & set(method.time_settings)
    settings = settings | {name: problem.model.number(name, settings[name], TIME) for name in times}
    if problem.simulator.is_finite and settings.get("warmup") is not None and method.takes_finite_warmup:
        # In a run that ends, the warm-up is part of what is measured, and so it belongs to the problem.
        problem = replace(problem, finite_warmup=whole_setting("warmup", settings["warmup"], 0, limits.CYCLES // 2))
        if "warmup" not in method.settings():
            del settings["warmup"]
    return problem, settings

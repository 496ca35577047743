"""`optimize` and `frontier`: from a user's arguments to a result."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxteg.engine.exact import choice
from jaxteg.engine.interface import ProgressCallback
from jaxteg.engine.kernels import engine_used, make_simulator
from jaxteg.engine.overview import overview
from jaxteg.engine.result import Simulation
from jaxteg.engine.runtime.cluster import on_cluster
from jaxteg.engine.settings import real_setting, share_setting, whole_setting
from jaxteg.engine.simulation import checked_effort
from jaxteg.model import limits
from jaxteg.model.errors import InputError, listing, located, shorten, suggest
from jaxteg.model.expressions.tree import Expr, evaluate
from jaxteg.model.measures import OF_OUTPUT
from jaxteg.model.model import Model, require_model
from jaxteg.model.net import Objective, ObjectiveFunction
from jaxteg.model.price import price_of
from jaxteg.model.space.batch import model_and_designs
from jaxteg.report.frontier import FrontierResult
from jaxteg.report.notices import announce
from jaxteg.report.optimization import OptimizationResult
from jaxteg.stats.intervals import Estimate
from optimizers.alternatives import best_alternative
from optimizers.arguments import unused_arguments
from optimizers.auto import METHODS, ONE_STRUCTURE, choose_method
from optimizers.conclusion import conclude, objective_estimate
from optimizers.driver import Search
from optimizers.evidence.feasibility import as_inequalities
from optimizers.method import Method, Outcome
from optimizers.objective import looked_up, objective_measures
from optimizers.problem import Problem, require_defined
from optimizers.selection.frontier import Frontier
from optimizers.selection.pruning import LATER_RULES, RULES
from optimizers.standing import Standing, reranked, standing_of

_CHECKED_DESIGNS = 4096


def optimize(
    model: Model,
    method: str = "auto",
    *,
    designs: Any = None,
    minimize: str | ObjectiveFunction | None = None,
    maximize: str | ObjectiveFunction | None = None,
    measures: Sequence[str] | str = (),
    confidence: float | str = 0.95,
    tolerance: float | str | None = None,
    budget: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    prune: bool = True,
    rtol: float | str | None = None,
    until: float | str | None = None,
    seed: int = 0,
    device: str = "auto",
    engine: str = "auto",
    client: Any = None,
    progress: ProgressCallback | None = None,
    **settings: Any,
) -> OptimizationResult:
    """Find the best design, and estimate it again on fresh random numbers.

    `method` is `auto`, `sequential`, `exhaustive`, `ordinal`, `greedy`, `ipa`, `idle`, `gradient`, `genetic`,
    `single-run` or `milp`. Only `sequential` guarantees its pick. Other keywords are the method's own settings.

    The question:
        designs: the only candidates, in any form that `simulate` takes.
        minimize, maximize: replaces the model's objective with an expression, or with a function of two
            mappings: the design and the measures.
        measures: further ones to estimate for the pick.
        until: ends each run at this time.
    The answer:
        confidence: of the intervals and of any guarantee.
        tolerance: a loss that would not matter, in the objective's units.
        rtol: the precision of the final estimate.
    The work:
        budget: the most firings for the search.
        checkpoint: a file in which the search is saved as it goes, and from which it goes on when called again.
        prune: whether to remove designs that provably cannot be best.
        seed, device, engine, client, progress: as in `simulate`.

    Ctrl-C returns the best so far, with status `interrupted`.
    """
    model = _measuring(require_model(model), measures, minimize, maximize)
    targets = [name for constraint in model.constraints for name in constraint.measures]
    aimless = model.objective is None and minimize is None and maximize is None and bool(targets)
    aimless &= method in ("auto", "single-run")
    objective = _objective(model, targets[0] if aimless else minimize, maximize)
    exact_targets = aimless or method == "single-run"
    problem = _problem(
        model, designs, objective, measures, confidence, tolerance, budget, prune, client, exact_targets,
        until=until, seed=seed, device=device, engine=engine, progress=progress,
    )  # fmt: skip
    if method in ("auto", "sequential") and not (settings or aimless) and (budget, checkpoint, client) == (None,) * 3:
        problem = _solved_if_cheaper(problem)
    if "interval" in settings:
        settings["interval"] = model.number("interval", settings["interval"], "time")
    name, why, preset = choose_method(problem, aimless) if method == "auto" else (method, None, {})
    if problem.simulator.is_finite and settings.get("warmup") is not None and name != "milp":
        # In a finite run it is part of what is measured, and so holds for any method.
        problem = replace(problem, finite_warmup=whole_setting("warmup", settings["warmup"], 0, limits.CYCLES // 2))
        settings = {key: value for key, value in settings.items() if key != "warmup" or _takes(name, key)}
    effort = checked_effort(None, None, None, rtol, confidence)
    solve = best_alternative if model.alternatives and name in ONE_STRUCTURE else conclude
    end = solve(problem, _method(name, preset | settings), None if checkpoint is None else Path(checkpoint), effort)
    found, final = end.search, end.final
    unused = unused_arguments(problem, name, settings, has_objective=minimize is not None or maximize is not None)
    value = objective_estimate(problem, final) if final else None
    standing = standing_of(problem, found, final) if final else Standing()
    found.outcome = reranked(problem, found.outcome, standing.rivals, value)
    result = OptimizationResult(
        design=final.designs[0] if final else None,
        objective=value,
        baseline=standing.baseline,
        rivals=standing.rivals,
        final_warmup=int(final.warmup[0]) if final else 0,
        measures={name: value[0] for name, value in _reported(problem, final).items()} if final else {},
        asked=tuple(model.asked_measures(problem.reported)),
        method=name,
        why=why,
        warnings=(*unused, *found.outcome.warnings, *end.warnings, *standing.warnings),
        **_shared(problem, found, answered=final is not None),
    )
    if name == "single-run":
        result = replace(result, goal="meet " + "; ".join(constraint.text for constraint in problem.constraints))
    announce(result.warnings)
    return result


def frontier(
    model: Model,
    *,
    cost: str | None = None,
    designs: Any = None,
    measures: Sequence[str] | str = (),
    confidence: float | str = 0.95,
    tolerance: float | str | None = None,
    budget: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    prune: bool = True,
    rtol: float | str | None = None,
    until: float | str | None = None,
    seed: int = 0,
    device: str = "auto",
    engine: str = "auto",
    client: Any = None,
    progress: ProgressCallback | None = None,
) -> FrontierResult:
    """The design with the most throughput at each cost. `tolerance` is in units of throughput.

    `cost` is an expression of the variables. It defaults to the terms of the model's objective that use
    no measure, or else to the number of tokens. Targets on the cycle time or throughput are ignored.
    """
    model = _measuring(require_model(model), measures)
    objective = Objective(
        Expr("measure", value="throughput"), True, f"throughput at each {cost or 'cost'}", model.source
    )
    problem = _problem(
        model, designs, objective, measures, confidence, tolerance, budget, prune, client,
        until=until, seed=seed, device=device, engine=engine, progress=progress,
    )  # fmt: skip
    price, price_text = price_of(problem.model, cost)
    others = tuple(c for c in problem.constraints if not set(c.measures) <= set(OF_OUTPUT))
    problem = replace(problem, price=price, constraints=others)
    require_defined(evaluate(price, problem.designs.columns), problem.designs, Objective(price, text=price_text))
    if (budget, checkpoint, client) == (None,) * 3:
        problem = _solved_if_cheaper(problem)
    effort = checked_effort(None, None, None, rtol, confidence)
    end = conclude(problem, Frontier(), None if checkpoint is None else Path(checkpoint), effort)
    found, final = end.search, end.final
    costs = found.outcome.details.pop("costs")
    result = FrontierResult(
        designs=final.designs if final else found.outcome.picks[:0],
        costs=np.array(costs if final else []),
        cost_text=price_text,
        measures=_reported(problem, final) if final else {},
        method="sequential",
        why=None,
        warnings=end.warnings,
        **_shared(problem, found, answered=final is not None),
    )
    announce(result.warnings)
    return result


def _measuring(model: Model, measures: Sequence[str] | str, *objectives: object) -> Model:
    """The model with all that these need."""
    given = [own for own in (*objectives, model.objective and model.objective.formula) if callable(own)]
    texts = [own for own in objectives if isinstance(own, str)]
    return model.measuring([measures, *texts, *(looked_up(model, function) for function in given if model.line)])


def _reported(problem: Problem, final: Simulation) -> dict[str, Estimate]:
    """Without the measures that only serve the named ones."""
    keys = (*problem.model.asked_measures(problem.reported), *overview(problem.model))
    return {key: final.measures[key] for key in keys if key in final.measures}


def _objective(model: Model, minimize: Any, maximize: Any) -> Objective:
    if minimize is not None and maximize is not None:
        raise InputError("both `minimize` and `maximize` are given. Keep one.")
    given, name = (minimize, "minimize") if maximize is None else (maximize, "maximize")
    if callable(given):
        return Objective(given, name == "maximize", getattr(given, "__name__", "function"), name)
    if given is not None:
        with located(name):
            return Objective(model.expression(given), name == "maximize", given, name, tuple(model.scope.spoken(given)))
    if model.objective is None:
        raise InputError(
            "the model has no objective. Add `minimize:` or `maximize:`, as in `maximize: throughput`.", model.source
        )
    return model.objective


def _problem(
    model: Model,
    designs: Any,
    objective: Objective,
    measures: Sequence[str] | str,
    confidence: float | str,
    tolerance: float | str | None,
    budget: float | None,
    prune: bool,
    client: Any,
    exact_targets: bool = False,
    **running: Any,
) -> Problem:
    listed = None
    if designs is not None:
        changed, listed = model_and_designs(model, designs)
        if changed is not model:
            raise InputError("the list of designs sets a constant. Use model.with_values(…) or --set for that.")
        listed = listed[model.space.allows(listed)]
        if not len(listed):
            raise InputError("none of the listed designs meets the constraints on variables.", model.source)
    if tolerance is not None:
        tolerance = real_setting("tolerance", model.number("tolerance", tolerance), 0)
    constraints = as_inequalities([c for c in model.constraints if c.measures], tolerance if exact_targets else None)
    needed = [*objective_measures(model, objective), *(name for c in constraints for name in c.measures)]
    further = [measures] if isinstance(measures, str) else [str(text) for text in measures]
    spoken = [*(looked_up(model, objective.formula) if callable(objective.formula) else objective.spoken)]
    spoken += [own for constraint in model.constraints for own in constraint.spoken]
    spoken += [own for text in further for own in (*model.scope.spoken(text), text)]
    simulator = make_simulator(model, [*needed, *spoken], **running)
    return Problem(
        on_cluster(simulator, client),
        objective,
        constraints,
        listed,
        share_setting("confidence", confidence, 0.5, "0.95"),
        tolerance,
        simulator.budget if budget is None else real_setting("budget", budget, 0, example="1e9 firings"),
        bool(prune),
        engine=running["engine"],
        reported=tuple(spoken),
    )


def _solved_if_cheaper(problem: Problem) -> Problem:
    """With the exact engine, if `auto` is free to take it and that can solve every candidate quickly."""
    setup, space = problem.simulator.setup, problem.model.space
    if problem.engine != "auto" or setup.seed or setup.hardware.kind == "gpu":
        return problem
    if problem.listed is None and (space.unlistable() or space.count(choice.MOST_DESIGNS) > choice.MOST_DESIGNS):
        return problem
    found = choice.exact_if_cheaper([(problem.simulator, problem.designs)], takes_deadlocks=True)
    return problem if found is None else replace(problem, simulator=found[0], budget=found[0].budget)


def _takes(method: str, setting: str) -> bool:
    return method in METHODS and setting in [part.name for part in fields(METHODS[method])]


def _method(name: str, settings: dict[str, Any]) -> Method:
    if name not in METHODS:
        raise InputError(f'there is no method "{shorten(name)}". {suggest(str(name), ("auto", *METHODS))}')
    known = [part.name for part in fields(METHODS[name])]
    for setting in settings.keys() - known:
        takers = [other for other in METHODS if _takes(other, setting)]
        hint = f"It belongs to {listing(takers)}." if takers else suggest(setting, known) if known else "It has none."
        raise InputError(f'the method {name} has no setting "{shorten(setting)}". {hint}')
    return METHODS[name](**settings)


def _engine_used(problem: Problem, outcome: Outcome) -> tuple[str, str | None]:
    """Of a large search, judged by the best designs. One that took each structure in turn lists only its pick whole."""
    if problem.simulator.is_exact:
        return problem.simulator.name, choice.WHY if problem.engine == "auto" else None
    is_whole = outcome.seen and outcome.seen.columns.keys() >= problem.model.variables.keys()
    best = (outcome.seen if outcome.seen and is_whole else outcome.picks)[:_CHECKED_DESIGNS]
    is_listed = len(best) and best.columns.keys() >= problem.model.variables.keys()
    return engine_used(problem.simulator, best[~problem.simulator.screen(best)] if is_listed else best[:0])


def _shared(problem: Problem, found: Search, answered: bool) -> dict[str, Any]:
    """The fields that both kinds of result have."""
    outcome, state, setup = found.outcome, found.state, problem.simulator.setup
    removed = dict(state.removed)
    if problem.prune and "bounds" in removed:
        removed |= {rule: removed.get(rule, 0) + count for rule, count in outcome.spared.items() if count}
    statement = outcome.statement
    if not answered:
        statement = (
            state.failure
            or {
                "done": "No design could be shown to run and meet the constraints. Relax them, or widen the "
                "variables' ranges.",
                "budget": "The budget ended before any design could be picked. Give a larger one.",
                "interrupted": "The search was interrupted before any design could be picked.",
            }[found.status]
        )
    engine, reason = _engine_used(problem, outcome)
    losses, sign = outcome.losses, problem.sign
    return {
        "model": problem.model,
        "goal": f"{'maximize' if problem.objective.maximize else 'minimize'} {problem.objective.text}",
        "status": "infeasible" if not answered and found.status == "done" else found.status,
        "statement": statement,
        "guaranteed": answered and outcome.guaranteed,
        "confidence": problem.confidence,
        "tolerance": outcome.tolerance,
        "candidates": len(problem.designs) if "designs" in vars(problem) or problem.listed else None,
        "pruned": removed,
        "pruned_text": {rule: (RULES | LATER_RULES)[rule] for rule in removed},
        "contenders": outcome.contenders,
        "seen": outcome.seen,
        "seen_objective": losses
        and Estimate(sign * losses.mean, *(sign * e for e in (losses.low, losses.high)[::sign])),
        "history": state.history,
        "details": outcome.details,
        "engine": engine,
        "engine_reason": reason,
        "firings": found.firings,
        "final_firings": max(setup.meter.firings - found.firings, 0),
        "seed": setup.seed,
        "settings": found.settings,
    }

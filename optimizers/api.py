"""`optimize` and `frontier`: from a user's arguments to a result."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxteg.engine.interface import ProgressCallback
from jaxteg.engine.settings import real_setting
from jaxteg.engine.setup import make_simulator
from jaxteg.engine.simulation import checked_effort
from jaxteg.model.batch import model_and_designs
from jaxteg.model.errors import InputError, listing, located, shorten, suggest
from jaxteg.model.expression import ZERO, Expr, apply, evaluate, summands
from jaxteg.model.measures import OF_OUTPUT
from jaxteg.model.model import Model, require_model
from jaxteg.model.net import Constraint, Objective, ObjectiveFunction
from jaxteg.report.notices import announce
from jaxteg.report.optimization import FrontierResult, OptimizationResult
from jaxteg.stats.intervals import Estimate
from optimizers.choice import METHODS, choose_method
from optimizers.cost_frontier import Frontier
from optimizers.driver import Search, feasible_pick, final_estimate, objective_estimate, search
from optimizers.method import Method
from optimizers.problem import Problem, objective_measures
from optimizers.pruning import RULES

_DEFAULT_BUDGET = {"maxplus": 1e12, "event": 1e10}


def optimize(
    model: Model,
    method: str = "auto",
    *,
    designs: Any = None,
    minimize: str | ObjectiveFunction | None = None,
    maximize: str | ObjectiveFunction | None = None,
    measures: Sequence[str] | str = (),
    confidence: float = 0.95,
    tolerance: float | None = None,
    budget: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    prune: bool = True,
    rtol: float | None = None,
    until: float | None = None,
    seed: int = 0,
    device: str = "auto",
    engine: str = "auto",
    progress: ProgressCallback | None = None,
    **settings: Any,
) -> OptimizationResult:
    """Find the best design, and estimate it again on fresh random numbers.

    `designs` limits the search to a list of candidates. `minimize` or `maximize` replaces the model's
    objective with an expression, or with a function of two mappings: the design and the measures.
    `tolerance` is in the objective's units and `budget` in firings; `rtol` is the final estimate's. With a `checkpoint` file the search
    is saved as it goes, and goes on from there when called again. Other keywords are the method's own
    settings. Ctrl-C returns the best so far, with status `interrupted`.
    """
    objective = _objective(require_model(model), minimize, maximize)
    problem = _problem(
        model, designs, objective, measures, confidence, tolerance, budget, prune,
        until=until, seed=seed, device=device, engine=engine, progress=progress,
    )  # fmt: skip
    name, why, preset = choose_method(problem) if method == "auto" else (method, None, {})
    effort = checked_effort(None, None, None, rtol, confidence)
    found = search(problem, _method(name, preset | settings), None if checkpoint is None else Path(checkpoint))
    pick = found.outcome.picks[:0]
    final = None
    try:
        pick = feasible_pick(problem, found)
        final = final_estimate(problem, pick, effort, found.status == "interrupted") if len(pick) else None
    except KeyboardInterrupt:
        found.status = "interrupted"
        final = final_estimate(problem, pick, effort, interrupted=True) if len(pick) else None
    result = OptimizationResult(
        design=pick[0] if final else None,
        objective=objective_estimate(problem, final) if final else None,
        measures={name: value[0] for name, value in final.measures.items()} if final else {},
        method=name,
        why=why,
        warnings=(*found.outcome.warnings, *(final.warnings if final else ())),
        **_shared(problem, found, answered=final is not None),
    )
    announce(result.warnings)
    return result


def frontier(
    model: Model,
    *,
    cost: str | None = None,
    designs: Any = None,
    measures: Sequence[str] | str = (),
    confidence: float = 0.95,
    tolerance: float | None = None,
    budget: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    prune: bool = True,
    rtol: float | None = None,
    until: float | None = None,
    seed: int = 0,
    device: str = "auto",
    engine: str = "auto",
    progress: ProgressCallback | None = None,
) -> FrontierResult:
    """The design with the most throughput at each cost. `tolerance` is in units of throughput.

    `cost` is an expression of the variables. It defaults to the terms of the model's objective that use
    no measure, or else to the number of tokens. Targets on the cycle time or throughput are ignored.
    """
    objective = Objective(
        Expr("measure", value="throughput"), True, f"throughput at each {cost or 'cost'}", require_model(model).source
    )
    problem = _problem(
        model, designs, objective, measures, confidence, tolerance, budget, prune,
        until=until, seed=seed, device=device, engine=engine, progress=progress,
    )  # fmt: skip
    price, price_text = _price(problem.model, cost)
    others = tuple(c for c in problem.constraints if not set(c.measures) <= set(OF_OUTPUT))
    problem = replace(problem, price=price, constraints=others)
    problem.require_defined(
        evaluate(price, problem.designs.columns), problem.designs, Objective(price, text=price_text)
    )
    effort = checked_effort(None, None, None, rtol, confidence)
    found = search(problem, Frontier(), None if checkpoint is None else Path(checkpoint))
    picks = found.outcome.picks
    final = final_estimate(problem, picks, effort, found.status == "interrupted") if len(picks) else None
    result = FrontierResult(
        designs=picks,
        costs=np.array(found.outcome.details.pop("costs")),
        cost_text=price_text,
        measures=final.measures if final else {},
        method="sequential",
        why=None,
        warnings=final.warnings if final else (),
        **_shared(problem, found, answered=final is not None),
    )
    announce(result.warnings)
    return result


def _objective(model: Model, minimize: Any, maximize: Any) -> Objective:
    if minimize is not None and maximize is not None:
        raise InputError("both `minimize` and `maximize` are given. Keep one.")
    given, name = (minimize, "minimize") if maximize is None else (maximize, "maximize")
    if callable(given):
        return Objective(given, name == "maximize", getattr(given, "__name__", "function"), name)
    if given is not None:
        with located(name):
            return Objective(model.expression(given), name == "maximize", shorten(given, 120), name)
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
    confidence: float,
    tolerance: float | None,
    budget: float | None,
    prune: bool,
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
    constraints: tuple[Constraint, ...] = tuple(c for c in model.constraints if c.measures)
    needed = [*objective_measures(model, objective), *(name for c in constraints for name in c.measures)]
    simulator = make_simulator(model, [*needed, *([measures] if isinstance(measures, str) else measures)], **running)
    return Problem(
        simulator,
        objective,
        constraints,
        listed,
        real_setting("confidence", confidence, 0.5, 1, "0.95"),
        None if tolerance is None else real_setting("tolerance", tolerance, 0),
        _DEFAULT_BUDGET[simulator.name] if budget is None else real_setting("budget", budget, 0, example="1e9 firings"),
        bool(prune),
    )


def _method(name: str, settings: dict[str, Any]) -> Method:
    if name not in METHODS:
        raise InputError(f'there is no method "{shorten(name)}". {suggest(str(name), ("auto", *METHODS))}')
    known = [part.name for part in fields(METHODS[name])]
    for setting in settings.keys() - known:
        takers = [other for other, kind in METHODS.items() if setting in [part.name for part in fields(kind)]]
        hint = f"It belongs to {listing(takers)}." if takers else suggest(setting, known) if known else "It has none."
        raise InputError(f'the method {name} has no setting "{shorten(setting)}". {hint}')
    return METHODS[name](**settings)


def _price(model: Model, cost: str | None) -> tuple[Expr, str]:
    if cost is not None:
        with located("cost"):
            price = model.expression(cost)
            if price.leaves("measure"):
                raise InputError("a cost must be known without simulating. Use variables and constants only.")
        return price, cost
    if model.objective is not None and isinstance(model.objective.formula, Expr):
        terms = [term for term in summands(model.objective.formula) if not term.leaves("measure")]
        price = apply("+", ZERO, *terms)
        if not price.is_number:
            return -price if model.objective.maximize else price, "the objective's terms without measures"
    sizes = (place.tokens if place.capacity is None else place.capacity for place in model.places.values())
    price = apply("+", ZERO, *(size for size in sizes if not size.is_number))
    if price.is_number:
        raise InputError(
            "the model gives designs no cost. Give one, as in --cost '2 * pallets + buffer'.", model.source
        )
    return price, "the tokens and capacities that vary"


def _shared(problem: Problem, found: Search, answered: bool) -> dict[str, Any]:
    """The fields that both kinds of result have."""
    outcome, state, setup = found.outcome, found.state, problem.simulator.setup
    removed = dict(state.removed)
    if problem.prune and "bounds" in removed:
        removed["bounds"] += outcome.details.get("bounded", 0)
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
        "pruned_text": {rule: RULES[rule] for rule in removed},
        "contenders": outcome.contenders,
        "seen": outcome.seen,
        "seen_objective": losses
        and Estimate(sign * losses.mean, *(sign * e for e in (losses.low, losses.high)[::sign])),
        "history": state.history,
        "details": {key: value for key, value in outcome.details.items() if key != "bounded"},
        "engine": problem.simulator.name,
        "firings": found.firings,
        "final_firings": max(setup.meter.firings - found.firings, 0),
        "seed": setup.seed,
    }

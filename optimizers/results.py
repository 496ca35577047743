"""Turns a finished search into the result that a user gets."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from jaxteg.kernels.choice import WHY_EXACT, engine_used
from jaxteg.kernels.deadline import OutOfTimeError
from jaxteg.model.aims import question_measures
from jaxteg.model.expressions.tree import evaluate
from jaxteg.model.model import Model
from jaxteg.model.rounding import without_rounding_error
from jaxteg.report.results.frontier import FrontierResult
from jaxteg.report.results.optimization import OptimizationResult
from jaxteg.report.text.quantities import scale_for
from jaxteg.stats.intervals import Estimate
from jaxteg.studies.simulate.overloads import blanked, unknown_shares
from jaxteg.studies.simulate.overview import overview
from jaxteg.studies.simulate.result import Simulation
from optimizers.method import Method, Outcome, Proved
from optimizers.methods import Choice
from optimizers.problem import Problem
from optimizers.robust import Searched, chance_of_targets
from optimizers.selection.pruning import LATER_RULES, RULES
from optimizers.shared.comparisons import against_baseline, against_rivals, has_all_variables, reranked
from optimizers.shared.conclusion import objective_estimate
from optimizers.shared.driver import EndedSearch

_CHECKED_DESIGNS = 4096  # of a large search, this many of the best designs say which engine ran it
_WHY_NO_PICK = {
    "done": "No design could be shown to run and meet the constraints. Relax them, or widen the variables' ranges.",
    "budget": "The budget ended before any design could be picked. Give a larger one.",
    "time_limit": "The time limit ended before any design could be picked. Give a longer one.",
    "interrupted": "The search was interrupted before any design could be picked.",
}


def optimization_result(model: Model, searched: Searched, is_robust: bool) -> OptimizationResult:
    """Run the pick against the baseline and its rivals, and build the result. `model` has the user's own targets."""
    problem, method, choice, ended, notes, as_asked = searched
    final = ended.final
    value = objective_estimate(problem, final) if final else None
    baseline, rivals, baseline_warnings = None, None, tuple[str, ...]()
    if final and not ended.is_hurried:
        with suppress(KeyboardInterrupt, OutOfTimeError):  # a comparison that is not done by then is left out
            baseline, baseline_warnings = against_baseline(as_asked or problem, final)
            rivals = against_rivals(problem, ended.outcome, final)
    if value is not None and ended.outcome.proved is not None:
        ended.outcome = _with_gap(problem, ended.outcome, ended.outcome.proved, value.mean)
    ended.outcome = reranked(problem, ended.outcome, rivals, value)
    reported = _reported_measures(problem, final)
    shares = final.data_shares if final else {}
    shared_fields: dict[str, Any] = _shared_fields(problem, method, choice, ended) | {"model": model}
    return OptimizationResult(
        with_data={key: estimate[0] for key, estimate in _with_data(reported, final).items()},
        data_shares={
            key: {name: float(share[0]) for name, share in shares[key].items()} for key in reported if key in shares
        },
        is_robust=is_robust,
        chance=chance_of_targets(model, final),
        design=final.designs[0] if final else None,
        objective=value,
        baseline=baseline,
        rivals=rivals,
        overloaded=bool(final and final.overloaded[0]),
        final_warmup=int(final.warmup[0]) if final else 0,
        measures={name: estimate[0] for name, estimate in reported.items()},
        asked=tuple(problem.model.asked_measures(problem.reported)),
        warnings=(*notes, *ended.outcome.warnings, *ended.warnings, *baseline_warnings),
        **shared_fields,
    )


def frontier_result(
    problem: Problem, method: Method, choice: Choice, ended: EndedSearch, cost_text: str
) -> FrontierResult:
    assert problem.price is not None
    designs = ended.final.designs if ended.final else ended.outcome.picks[:0]
    costs = np.broadcast_to(evaluate(problem.price, designs.columns), len(designs))
    return FrontierResult(
        designs=designs,
        costs=np.array([without_rounding_error(cost) for cost in costs]),
        cost_text=cost_text,
        measures=(reported := _reported_measures(problem, ended.final)),
        with_data=_with_data(reported, ended.final),
        warnings=ended.warnings,
        **_shared_fields(problem, method, choice, ended),
    )


def _with_gap(problem: Problem, outcome: Outcome, proved: Proved, objective: float) -> Outcome:
    """Say how far the pick's objective is from what no design can beat."""
    bound = problem.sign * proved.loss
    gap = max(problem.sign * objective - proved.loss, 0) / abs(bound)
    amount = scale_for(problem.model, problem.objective.text, bound).number(bound, 6)
    words = f"None can do better than {amount}, {proved.why}. This one is {float(f'{100 * gap:.2g}'):g}% from that."
    details = outcome.details | {"bound": bound, "gap": gap}
    return replace(outcome, statement=f"{outcome.statement} {words}", details=details)


def _reported_measures(problem: Problem, final: Simulation | None) -> dict[str, Estimate]:
    """The measures that the user named and a line's overview, without the ones that only serve them."""
    frontier_targets = problem.model.targets if problem.price is not None else ()
    keys = (
        *problem.model.asked_measures([*problem.reported, *question_measures(problem.model), *frontier_targets]),
        *overview(problem.model),
    )
    if final is None:
        return {}
    measures = {key: final.measures[key] for key in keys if key in final.measures}
    return blanked(measures, unknown_shares(problem.model, measures, final.overloaded))


def _with_data(keys: Iterable[str], final: Simulation | None) -> dict[str, Estimate]:
    return {key: final.with_data[key] for key in keys if key in final.with_data} if final else {}


def _shared_fields(problem: Problem, method: Method, choice: Choice, ended: EndedSearch) -> dict[str, Any]:
    """The fields of a `SearchResult`, but for the warnings."""
    has_pick, setup = ended.final is not None, problem.simulator.setup
    outcome, removed = ended.outcome, _removed(problem, ended)
    engine, reason = _engine_used(problem, outcome)
    was_listed = "designs" in vars(problem) or problem.listed  # `problem.designs` is only worked out on request
    verb, aim = "maximize" if problem.objective.maximize else "minimize", problem.objective.text
    if not method.optimizes:
        verb, aim = "meet", "; ".join(constraint.text for constraint in problem.constraints)
    return {
        "model": problem.model,
        "_verb": verb,
        "_objective_text": aim,
        "_is_local": method.is_local,
        "method": choice.name,
        "why": choice.why,
        "status": "infeasible" if not has_pick and ended.status == "done" else ended.status,
        "statement": outcome.statement if has_pick else ended.state.failure or _WHY_NO_PICK[ended.status],
        "guaranteed": has_pick and outcome.guaranteed,
        "confidence": problem.confidence,
        "tolerance": outcome.tolerance,
        "margin": (problem.margin or outcome.margin) if problem.constraints else None,
        "candidates": len(problem.designs) if was_listed else None,
        "pruned": removed,
        "pruned_text": {rule: (RULES | LATER_RULES)[rule] for rule in removed},
        "contenders": outcome.contenders,
        "seen": outcome.seen,
        "seen_objective": outcome.losses and _as_objective(problem, outcome.losses),
        "history": ended.state.history,
        "details": outcome.details,
        "engine": engine,
        "engine_reason": reason,
        "firings": ended.firings,
        "final_firings": max(setup.meter.firings - ended.firings, 0),
        "seed": setup.seed,
        "settings": ended.settings,
    }


def _as_objective(problem: Problem, loss: Estimate) -> Estimate:
    return Estimate(-loss.mean, -loss.high, -loss.low) if problem.objective.maximize else loss


def _removed(problem: Problem, ended: EndedSearch) -> dict[str, int]:
    """By pruning rule: the designs that were never simulated, whether it removed them at the start or later."""
    removed = dict(ended.state.removed)
    if problem.prune and "bounds" in removed:
        removed |= {rule: removed.get(rule, 0) + count for rule, count in ended.outcome.spared.items() if count}
    return removed


def _engine_used(problem: Problem, outcome: Outcome) -> tuple[str, str | None]:
    """The engine that ran the best designs, and why, if it is not the max-plus one."""
    simulator = problem.simulator
    if simulator.is_exact:
        return simulator.name, WHY_EXACT if problem.engine == "auto" else None
    best = outcome.seen if outcome.seen and has_all_variables(problem, outcome.seen) else outcome.picks
    best = best[:_CHECKED_DESIGNS]
    return engine_used(simulator, best[~simulator.screen(best)] if has_all_variables(problem, best) else best[:0])

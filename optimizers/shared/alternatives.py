"""For a method that works on one structure: a search of each alternative in turn, and the best of their answers."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxteg.model.model import Alternative
from jaxteg.model.space.batch import model_and_designs
from jaxteg.studies.estimation.estimator import Effort
from optimizers.method import Method
from optimizers.problem import Problem
from optimizers.shared.conclusion import conclude, final_estimate, last_word, objective_estimate, unanswered
from optimizers.shared.draws import WINNER_DRAWS
from optimizers.shared.driver import EndedSearch


def best_alternative(problem: Problem, method: Method, path: Path | None, effort: Effort) -> EndedSearch:
    """Search each alternative alone, and take the best answer.

    The winner is the one most likely to have been lucky. So each search takes only its share of the risk, and the
    winner is estimated once more.
    """
    alternatives, meter = problem.model.alternatives, problem.meter
    results: list[tuple[Alternative, Problem, EndedSearch]] = []
    for index, alternative in enumerate(alternatives):
        subproblem, saved = _problem_of(problem, alternative), path and path.with_name(f"{path.name}.{index + 1}")
        with meter.deadline.share(1 / (len(alternatives) + 1 - index)):  # the last share is for the winner
            results.append((alternative, subproblem, conclude(subproblem, method, saved, effort)))
        meter.firings += subproblem.meter.firings
        if results[-1][2].status == "interrupted":
            break
    alternative, _, best = min(results, key=lambda result: _loss(*result[1:]))
    statuses = [searched.status for _, _, searched in results]
    ended = replace(
        best,
        status=next((status for status in ("interrupted", "time_limit", "budget") if status in statuses), "done"),
        is_hurried="interrupted" in statuses,
        firings=sum(searched.firings for _, _, searched in results),
        settings=best.settings | {"budget": problem.budget},
    )
    if best.final is None:
        return unanswered(problem, ended)
    statement = f"Each of {len(results)} structures was searched alone, and this one came out best. "
    ended.outcome = replace(ended.outcome, guaranteed=False, statement=statement + ended.outcome.statement)
    options = zip(problem.model.choices.items(), alternative.options, strict=True)
    chosen = {name: names[option] for (name, names), option in options}
    pick = model_and_designs(problem.model, chosen | best.final.designs[0])[1]
    return last_word(problem, ended, final_estimate(problem, ended, pick, effort, WINNER_DRAWS))


def _problem_of(problem: Problem, alternative: Alternative) -> Problem:
    whole, model, count = problem.simulator, alternative.model, len(problem.model.alternatives)
    objective = problem.objective
    if objective is problem.model.objective:
        objective = model.objective or objective
    elif objective.expression is not None:  # its constants may differ between the alternatives
        objective = replace(objective, formula=model.expression(objective.text))
    constraints = tuple(constraint for constraint in model.constraints if constraint.measures)
    measures = model.own_measures(whole.setup.measures)
    meter = replace(whole.setup.meter, firings=0)
    setup = replace(whole.setup, model=model, measures=measures, meter=meter, compounds={}, shown=())
    simulator = problem.simulator_for(setup, problem.engine)
    # A list of designs is passed on only for the method to refuse it.
    subproblem = replace(problem, simulator=simulator, objective=objective, constraints=constraints)
    return replace(subproblem, scratch={}, overruled=[], budget=problem.budget / count, searches=count)


def _loss(problem: Problem, ended: EndedSearch) -> float:
    return np.inf if ended.final is None else problem.sign * objective_estimate(problem, ended.final).mean

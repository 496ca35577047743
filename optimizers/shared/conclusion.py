"""From a search to its answer: the check of its picks, and the final estimate, which has the last word.

A check of that estimate goes in `_objection` if it may reopen the search, or in `_with_doubts` if it adds a caveat.
"""

from __future__ import annotations

import itertools
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from jaxteg.kernels.choice import make_simulator
from jaxteg.kernels.deadline import OutOfTimeError
from jaxteg.kernels.interface import OutOfBudgetError
from jaxteg.model.aims import question_measures
from jaxteg.model.errors import listing
from jaxteg.model.model import Alternative
from jaxteg.model.naming import design_words
from jaxteg.model.rounding import CLOSE
from jaxteg.model.space.batch import model_and_designs
from jaxteg.model.space.designs import Designs, as_points
from jaxteg.stats.intervals import Estimate
from jaxteg.studies.estimation.estimator import Effort
from jaxteg.studies.estimation.warmup import FEW_REPLICATIONS
from jaxteg.studies.simulate.batches import run_simulation
from jaxteg.studies.simulate.overview import overview
from jaxteg.studies.simulate.result import Simulation
from optimizers.method import Method
from optimizers.problem import Overruling, Problem
from optimizers.shared.draws import FINAL_DRAWS, FIRST_CHECK, WINNER_DRAWS
from optimizers.shared.driver import EndedSearch, search
from optimizers.shared.feasibility import DRAWS_PER_TEST, MET, judge, sequential_test, spend
from optimizers.shared.observation import Observation

_CHECKED_PICKS = 200  # the most picks that are tested in turn, until one meets the constraints
_UNCHECKED = "It has not been shown to meet the constraints."
_AFTER_BUDGET = 0.25  # of a budget that has ended: for that test, and again for the final estimate
_CHECKING_SHARE = 0.5  # of the time that is left, for that test
_ESTIMATING_SHARE = 0.8  # of what is left then, for the final estimate
_MOST_OVERRULINGS = 4
_SIDE_RTOL = 0.01  # of the measures other than the cycle time and the throughput, unless `rtol` is given
_BRIEF = Effort(replications=FEW_REPLICATIONS, seconds=0.1)
_BRIEF_SECONDS, _NEEDED, _NEEDED_IF_LARGE = 1.5, 2, 5  # on the clock: for a brief estimate, and to begin a full one
_HURRIED = "the time limit left only enough for a brief estimate of the answer."
_FINAL_SECONDS, _FINAL_SECONDS_IF_LARGE = 3, 0.7  # at the kernel's nominal speed, unless `rtol` is given
_BEYOND_DOUBT = 2.0  # times the width of the intervals: a contradiction that large is not chance
# An objective's range is taken over a grid across its measures' intervals, or with many measures over random corners.
_GRID, _GRID_MEASURES, _CORNERS = 5, 5, 4096


@dataclass
class _Objection:
    """How a final estimate contradicts its search."""

    reason: str
    overruling: Overruling
    is_infeasible: bool


def conclude(problem: Problem, method: Method, path: Path | None, effort: Effort) -> EndedSearch:
    """Search, and estimate the pick anew. A search that the estimate contradicts goes on, or loses its claim."""
    ended = search(problem, method, path)
    while True:
        try:
            if (final := _estimated_picks(problem, ended, effort)) is None:
                return _unanswered(problem, ended)
            objection = _objection(problem, ended, final)
            can_go_on = ended.status == "done" and len(problem.overruled) < _MOST_OVERRULINGS
            if objection is None or ended.outcome.for_one_sample or not can_go_on:
                return _reconciled(problem, ended, final, objection)
        except KeyboardInterrupt:  # the first Ctrl-C must not lose the pick
            if ended.status == "interrupted":
                raise
            ended.status, ended.is_hurried = "interrupted", True
        else:
            ended = search(problem, method, path, reopened=(ended.state, objection.overruling))


def _unanswered(problem: Problem, ended: EndedSearch) -> EndedSearch:
    """The search, left with no pick. It has the model's own warnings, since a slip may be the cause."""
    defaults = model_and_designs(problem.model, None)[1]
    return replace(ended, final=None, warnings=tuple(problem.model.cautions(defaults)))


def _reconciled(problem: Problem, ended: EndedSearch, final: Simulation, objection: _Objection | None) -> EndedSearch:
    """The search with its `final` estimate, and with the claim or the pick withdrawn if the `objection` demands it."""
    ended = replace(ended, final=final, warnings=final.warnings)
    if objection is None:
        return _with_doubts(problem, ended, final)
    if ended.outcome.for_one_sample:
        return replace(ended, warnings=(*final.warnings, f"in the long run {objection.reason}."))
    reason = f"The final estimate contradicts the search: {objection.reason}."
    if objection.is_infeasible:
        if ended.status in ("done", "budget"):  # otherwise the pick was no more than a guess
            ended.state.failure = f"{reason} No other design was shown to meet the constraints."
        return _unanswered(problem, ended)
    ended.outcome = replace(ended.outcome, guaranteed=False, statement=f"{reason} So there is no guarantee.")
    return ended


def _final_estimate(
    problem: Problem, ended: EndedSearch, designs: Designs, effort: Effort, substream: int = FINAL_DRAWS
) -> Simulation:
    """Estimate the picks on draws that the search never saw, since the winner's own are likely to be lucky.

    After Ctrl-C, or where the time limit leaves no estimate, a brief one is made so that the picks are not lost.
    """
    deadline = problem.meter.deadline
    needed = _NEEDED_IF_LARGE if problem.is_large else _NEEDED if ended.status == "time_limit" else 0
    try:
        if not ended.is_hurried and deadline.seconds_left > needed:
            with suppress(OutOfTimeError), deadline.share(_ESTIMATING_SHARE):
                return _estimated(problem, designs, effort, substream, with_overview=True)
    except KeyboardInterrupt:
        ended.status = "interrupted"
    ended.is_hurried, seconds = True, _BRIEF_SECONDS
    while True:
        with suppress(OutOfTimeError), deadline.moved_to(np.inf), deadline.within(seconds):
            final = _estimated(problem, designs, _BRIEF, substream, with_overview=False)
            return replace(final, warnings=(*final.warnings, _HURRIED)) if ended.status == "done" else final
        seconds *= 4


def _estimated(problem: Problem, designs: Designs, effort: Effort, substream: int, with_overview: bool) -> Simulation:
    if effort.rtol is None:
        seconds = min(effort.seconds or np.inf, _FINAL_SECONDS_IF_LARGE if problem.is_large else _FINAL_SECONDS)
        effort = replace(effort, side_rtol=_SIDE_RTOL, seconds=seconds)
    if problem.simulator.is_finite:
        effort = replace(effort, warmup=problem.finite_warmup or None)
    meter = problem.meter
    meter.share, meter.deadline.was_reached = None, False  # its warnings speak of this estimate alone
    effort = replace(effort, confidence=problem.confidence, substream=problem.draws(substream))
    setup, unasked = problem.simulator.setup, overview(problem.model)
    if problem.price is not None:  # a frontier has put the model's own objective aside, but shows its measures
        unasked = {
            key: np.inf
            for key in problem.model.asked_measures([*question_measures(problem.model), *problem.model.targets])
            if key not in setup.shown
        }
    if not (unasked and with_overview) or problem.searches > 1:
        return run_simulation(problem.simulator, designs, effort)
    simulator = make_simulator(
        setup.model,
        setup.shown,
        seed=setup.seed,
        warmup_time=setup.warmup_time,
        device=setup.hardware.kind_for_side_runs,
        engine=problem.side_engine,
        until=setup.until,
        unasked=unasked,
    )
    final = run_simulation(simulator, designs, effort)
    setup.meter.add(final.firings)
    return final


def _estimated_picks(problem: Problem, ended: EndedSearch, effort: Effort) -> Simulation | None:
    if ended.status == "budget" and effort.rtol is None:
        effort = replace(effort, seconds=_AFTER_BUDGET * problem.budget / problem.simulator.speed)
    picks = _checked_picks(problem, ended)
    return _final_estimate(problem, ended, picks, effort) if len(picks) else None


def _checked_picks(problem: Problem, ended: EndedSearch) -> Designs:
    """The most preferred pick that meets the constraints with the stated confidence, if any; for a frontier, all.

    The first `_CHECKED_PICKS` are tested in turn on fresh draws, unless they are `verified` or form a frontier.
    A search that has to stop soon takes the first that has not failed its test, and says so.
    """
    picks, meter = ended.outcome.picks, problem.meter
    if problem.price is not None:
        return picks
    picks, row = picks[~problem.is_refuted(picks)], 0
    if ended.outcome.verified or not problem.constraints:
        return picks[:1]
    allowance = _AFTER_BUDGET * problem.budget if ended.status == "budget" else np.inf
    unlimited = replace(problem, budget=np.inf)
    try:
        with suppress(OutOfBudgetError), meter.deadline.share(_CHECKING_SHARE), meter.within(meter.firings + allowance):
            while not ended.is_hurried:
                if row == min(len(picks), _CHECKED_PICKS):
                    return picks[:0]
                risk, draws = float(spend(problem.risk, row)), FIRST_CHECK + DRAWS_PER_TEST * row
                if MET in sequential_test(unlimited, picks[row : row + 1], risk, draws).verdicts:
                    return picks[row : row + 1]
                row += 1
    except OutOfTimeError:
        ended.status = "time_limit"
    except KeyboardInterrupt:
        ended.status, ended.is_hurried = "interrupted", True
    ended.outcome = replace(ended.outcome, statement=f"{ended.outcome.statement} {_UNCHECKED}")
    return picks[row : row + 1]


def _observed(final: Simulation, widening: float = 1.0) -> Observation:
    """A final estimate as evidence, with its intervals `widening` times as wide."""
    estimates = {}
    for name, estimate in final.measures.items():
        with np.errstate(invalid="ignore"):
            low, high = (estimate.mean + widening * (end - estimate.mean) for end in (estimate.low, estimate.high))
        estimates[name] = Estimate(estimate.mean, np.maximum(low, 0), high)
    return Observation.of_intervals(final.designs, estimates, ~final.unsettled)


def _objection(problem: Problem, ended: EndedSearch, final: Simulation) -> _Objection | None:
    """How the final estimate contradicts the search, or None: a deadlock, missed target, infinite or worse loss."""
    if ended.is_hurried and final.unsettled.any():  # there was no time for it to forget its start
        return None
    tail, seen, widened = 1 - problem.confidence, _observed(final), _observed(final, _BEYOND_DOUBT)

    def objection(flags: np.ndarray, what: str, infeasible: bool, certain: bool) -> _Objection:
        row = int(flags.argmax())
        point = as_points(final.designs[row : row + 1])[0].tolist()
        # A near miss may be chance, so the design is tested once more before it is ruled out.
        refuted = infeasible and (certain or any(earlier["design"] == point for earlier in problem.overruled))
        overruling = Overruling(design=point, refuted=bool(refuted), warmup=int(final.warmup[row]))
        return _Objection(f"{design_words(problem.model, final.designs[row])} {what}", overruling, infeasible)

    if (stuck := final.status == "deadlock").any():
        return objection(stuck, f"deadlocks: {final.reason(int(stuck.argmax()))}", infeasible=True, certain=True)
    for constraint in problem.constraints:
        if (missed := judge([constraint], seen, tail).missed).any():
            certain = judge([constraint], widened, tail).missed[missed.argmax()]
            return objection(missed, f'misses "{constraint.text}"', infeasible=True, certain=certain)
    least = widened.quantity(problem.loss, problem.objective_measures).low(tail)
    if (least == np.inf).any():
        return objection(least == np.inf, "has no steady state for its objective", infeasible=True, certain=True)
    ceiling = ended.outcome.ceiling
    if ceiling is not None and (worse := least > ceiling + (ended.outcome.tolerance or 0) + CLOSE * abs(ceiling)).any():
        return objection(worse, "does worse than the search had found", infeasible=False, certain=False)
    return None


def _with_doubts(problem: Problem, ended: EndedSearch, final: Simulation) -> EndedSearch:
    """Add a caveat, or withdraw the guarantee, where the final estimate may not hold in the long run."""
    doubt = None
    if final.may_deadlock.any():
        doubt = "That holds only until it deadlocks, which its structure allows, so there is no guarantee."
    elif final.unsettled.any() and ended.outcome.guaranteed and not _is_judged_exactly(problem, final):
        doubt = "But its final estimate had not settled, so there is no guarantee."
    guaranteed = ended.outcome.guaranteed and doubt is None
    is_of_long_run = guaranteed and not problem.simulator.is_finite
    if is_of_long_run and (places := problem.simulator.setup.theory.doubtful_queues(final.designs)):
        doubt = (
            f"That assumes that {listing(places)} never gets much longer than in the runs: the net's rules may "
            "overload it from there, and theory cannot tell."
        )
    # The best of several searches comes here twice: with its own estimate, and then with that of the winner.
    if doubt is not None and doubt not in ended.outcome.statement:
        ended.outcome = replace(ended.outcome, guaranteed=guaranteed, statement=f"{ended.outcome.statement} {doubt}")
    return ended


def _is_judged_exactly(problem: Problem, final: Simulation) -> bool:
    return all(np.allclose(final[name].low, final[name].high, rtol=CLOSE, atol=0) for name in problem.judged_measures)


def objective_estimate(problem: Problem, final: Simulation) -> Estimate:
    """The objective of the one design in `final`, and its range over the intervals of its measures."""
    # The throughput is the inverse of the cycle time, so it is not varied by itself.
    names = [name for name in dict.fromkeys(("cycle_time", *problem.objective_measures)) if name != "throughput"]
    if len(names) <= _GRID_MEASURES:
        positions = np.array(list(itertools.product(np.linspace(-1, 1, _GRID), repeat=len(names))))
    else:
        positions = np.random.default_rng(0).choice([-1.0, 1.0], (_CORNERS, len(names)))
    positions = np.vstack([np.zeros(len(names)), positions])
    values = {name: np.full(len(positions), estimate.mean[0]) for name, estimate in final.measures.items()}
    for name, position in zip(names, positions.T, strict=True):
        estimate = final[name][0]
        values[name] = np.interp(position, [-1, 0, 1], [estimate.low, estimate.mean, estimate.high])
    with np.errstate(divide="ignore"):
        values["throughput"] = 1 / values["cycle_time"]
    objective = problem.sign * problem.loss(final.designs[np.zeros(len(positions), int)], values)
    return Estimate(float(objective[0]), float(np.fmin.reduce(objective)), float(np.fmax.reduce(objective)))


def best_alternative(problem: Problem, method: Method, path: Path | None, effort: Effort) -> EndedSearch:
    """`conclude` for a method that works on one structure: search each alternative alone, and take the best answer.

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
        return _unanswered(problem, ended)
    statement = f"Each of {len(results)} structures was searched alone, and this one came out best. "
    ended.outcome = replace(ended.outcome, guaranteed=False, statement=statement + ended.outcome.statement)
    options = zip(problem.model.choices.items(), alternative.options, strict=True)
    chosen = {name: names[option] for (name, names), option in options}
    pick = model_and_designs(problem.model, chosen | best.final.designs[0])[1]
    final = _final_estimate(problem, ended, pick, effort, WINNER_DRAWS)
    return _reconciled(problem, ended, final, _objection(problem, ended, final))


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

"""Compares a pick with the baseline and with its nearest rivals, by paired runs on a new substream."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from jaxteg.analysis.theory import theory_of
from jaxteg.model.aims import OBJECTIVE
from jaxteg.model.errors import InputError
from jaxteg.model.expressions.tree import evaluate_all
from jaxteg.model.model import Model
from jaxteg.model.space.cases import Cases, Part, named_cases
from jaxteg.model.space.designs import Designs, as_points, joined
from jaxteg.report.results.rivals import Baseline, Rivals
from jaxteg.stats.intervals import Estimate
from jaxteg.studies.compare.comparison import PAIRED_REPLICATIONS, Aim, Comparison, ComparisonGoal, compare_cases
from jaxteg.studies.estimation.compound import Formula
from jaxteg.studies.estimation.estimator import Effort
from jaxteg.studies.estimation.warmup import FEW_REPLICATIONS
from jaxteg.studies.simulate.batches import Running
from jaxteg.studies.simulate.overview import summary_measures
from jaxteg.studies.simulate.result import Simulation
from optimizers.method import Outcome
from optimizers.problem import Problem
from optimizers.shared.draws import COMPARISON_DRAWS
from optimizers.shared.objective import call_objective

_RIVALS = 14  # with the pick, they fill a picture
_SECONDS, _CLOSE_SECONDS = 0.3, 1  # at the kernel's nominal speed: for each run, and for a further one of close calls
_WARMING_SECONDS = 2  # for all rivals together
_PRECISION = 0.05  # of the gain
_FINITE_RUNS = 256  # replications of a run that ends
_CYCLES = 256, 2**11  # the least and the most of a first run


def _compared(problem: Problem, cases: Cases, measures: list[str], effort: Effort) -> Comparison:
    setup = problem.simulator.setup
    replications = effort.replications or PAIRED_REPLICATIONS
    effort = replace(effort, replications=replications, substream=COMPARISON_DRAWS + effort.substream)
    if problem.simulator.is_finite:
        effort = replace(effort, cycles=None, warmup=problem.finite_warmup or None, replications=_FINITE_RUNS)
        effort = replace(effort, warmup_time=setup.warmup_time)
    shortest = int(np.clip(_affordable(problem, len(cases.designs), _SECONDS / 4), *_CYCLES))
    question = ComparisonGoal(
        measures, _aim(problem), _PRECISION, adds_replications=False, with_overview=False, shortest=shortest
    )
    # The baseline or a rival may be a design that the max-plus kernel cannot take, so that one is never forced.
    engine = "auto" if problem.engine == "maxplus" else problem.side_engine
    running = Running(setup.until, setup.seed, setup.hardware.kind_for_side_runs, engine, asked=effort)
    comparison = compare_cases(cases, question, effort, running)
    setup.meter.add(comparison.firings)
    return comparison


def _aim(problem: Problem) -> Aim:
    objective = problem.objective

    def formula(model: Model) -> Formula:
        """A scenario may have other constants, so an expression is read again in its `model`."""
        if function := objective.function:
            return Formula(problem.objective_measures, partial(call_objective, function, model))
        expression = (model.objective or objective).expression if objective is problem.model.objective else None
        return Formula.of(expression or model.expression(objective.text))

    spoken = (*problem.objective_measures, *problem.reported) if objective.function else objective.spoken
    return Aim(formula, objective.maximize, tuple(dict.fromkeys(spoken)))


def against_baseline(problem: Problem, final: Simulation) -> tuple[Baseline | None, tuple[str, ...]]:
    """The pick against the first scenario, or else against the defaults; and any warnings."""
    model = problem.model
    name, scenario = next(iter(model.scenarios.items()), (None, None))
    title = name or "the defaults"
    settings = {f"the pick against {title}": final.designs[0], title: scenario.settings if scenario else {}}
    shown = [key for key in (*summary_measures(model), *problem.reported) if key in final.measures]
    try:
        cases = named_cases(model, settings)
        if not scenario and _has_nobody(model, cases.designs[1]):
            return None, ()
        if np.ptp(as_points(cases.designs), axis=0).max(initial=0) == 0:
            return Baseline(name, cases.designs[1], cases.designs[0], "pick"), ()
        effort = Effort(confidence=problem.confidence, seconds=_SECONDS / 2)
        longest = _affordable(problem, 2, _WARMING_SECONDS)
        is_too_slow = not problem.simulator.is_finite and _relaxation(problem, cases) > max(longest, final.warmup[0])
        if is_too_slow:  # as today's plant may well be, close to its limit
            effort = replace(effort, warmup=int(max(longest, final.warmup[0])))
        elif problem.is_large:  # the pick's own check has shown that it forgets its start in a quarter of its warm-up
            effort = replace(effort, warmup=int(final.warmup[0]) // 2, replications=FEW_REPLICATIONS)
        comparison = _compared(problem, cases, shown, effort)
    except InputError as error:  # the defaults need not make a valid design
        return None, (f"the pick is not compared with the baseline: {error}",) if scenario else ()
    doubt = "the baseline still depends on its start after the longest warm-up, so the gain over it may be biased."
    baseline = Baseline.of(name, comparison) if comparison.baseline == 0 else None
    return baseline, (doubt,) if (comparison.unsettled[1] or is_too_slow) and not final.unsettled[0] else ()


def _has_nobody(model: Model, design: Mapping[str, float]) -> bool:
    """Whether there are shifts and all are empty, as they are by default. Then there is no roster to compare with."""
    counts = [shift.count for calendar in model.calendars.values() for shift in calendar.shifts]
    return bool(counts) and not model.choices and not any(evaluate_all(counts, design))


def _relaxation(problem: Problem, cases: Cases) -> float:
    """The cycles that theory says the slowest queue of the cases needs, to forget that it began empty."""
    if problem.simulator.is_exact or not problem.simulator.runs_one_by_one:
        return 0
    return max(theory_of(part.model).time_scales(part.designs, periodic=False).relaxation.max() for part in cases.parts)


def has_all_variables(problem: Problem, seen: Designs | None) -> bool:
    """Whether the designs have every variable. A search that took each structure in turn leaves the choices out."""
    return bool(seen and seen.columns.keys() >= problem.model.variables.keys())


def against_rivals(problem: Problem, outcome: Outcome, final: Simulation) -> Rivals | None:
    """Run the search's best designs against the pick, with twice the pick's warm-up and no check of that."""
    if outcome.seen is None or not has_all_variables(problem, outcome.seen):
        return None
    best, pick, warmup = outcome.seen[: _RIVALS + 1], final.designs, 2 * int(final.warmup[0])
    most = _affordable(problem, 1, _WARMING_SECONDS) // max(warmup, 1) - 1  # fewer, if the net settles slowly
    others = best[(as_points(best) != as_points(pick)).any(1)][: int(np.clip(most, 0, _RIVALS))]
    if not len(others):
        return None
    designs, tolerance = joined([pick, others]), outcome.tolerance or 0.0
    cycles = max(int(np.clip(_affordable(problem, len(designs), _SECONDS), *_CYCLES)), warmup // 2)
    if (rivals := _run_rivals(problem, designs, tolerance, Effort(cycles, warmup))) is None:
        return None
    # The search has told these apart more sharply, so a rough run would seem to contradict it.
    widths = (rivals.change.high - rivals.change.low) / 2
    rows = np.flatnonzero((rivals.is_tie & (widths > tolerance)) | (np.arange(len(designs)) == 0))
    if tolerance and len(rows) > 1 and not problem.simulator.is_finite:
        longer = min(cycles * (widths[rows].max() / tolerance) ** 2, _affordable(problem, len(rows), _CLOSE_SECONDS))
        if longer >= 2 * cycles:
            again = _run_rivals(problem, designs[rows], tolerance, Effort(int(longer), warmup, substream=1))
            rivals = rivals.sharpened(rows, again)
    return rivals.ranked()


def _affordable(problem: Problem, designs: int, seconds: float) -> float:
    """How many cycles each replication can make, if this many `designs` share the `seconds`."""
    return seconds * problem.simulator.speed / (designs * PAIRED_REPLICATIONS * len(problem.model.transitions))


def _run_rivals(problem: Problem, designs: Designs, tolerance: float, effort: Effort) -> Rivals | None:
    """Run each design against the first, at half the risk, since there may be two such runs."""
    rows = np.arange(len(designs))
    cases = Cases(problem.model, designs, tuple(map(str, rows)), (Part(problem.model, designs, rows),))
    effort = replace(
        effort, confidence=(1 + problem.confidence) / 2, seconds=_SECONDS / len(designs), whole_periods=True
    )
    comparison = _compared(problem, cases, [], effort)
    if comparison.baseline != 0 or OBJECTIVE not in comparison.differences:
        return None
    return Rivals(designs, comparison.differences[OBJECTIVE], comparison.targets, problem.objective.maximize, tolerance)


def reranked(problem: Problem, outcome: Outcome, rivals: Rivals | None, value: Estimate | None) -> Outcome:
    """The designs seen, with the pick first, and their losses counted from its final estimate."""
    if rivals is None or value is None or outcome.seen is None or outcome.losses is None:
        return outcome
    seen, first = as_points(outcome.seen[: _RIVALS + 1]), as_points(rivals.designs)
    is_rest, anchor = np.ones(len(outcome.seen), bool), problem.sign * value.mean
    is_rest[: len(seen)] = ~(seen[:, None] == first).all(2).any(1)
    pick_loss = outcome.losses.mean[: len(seen)][(seen == first[0]).all(1)]
    shift = anchor - pick_loss[0] if len(pick_loss) and problem.objective_measures and np.isfinite(pick_loss[0]) else 0
    ends = np.sort([problem.sign * rivals.change.low, problem.sign * rivals.change.high], 0)
    ends[:, 0] = np.sort([problem.sign * value.low, problem.sign * value.high]) - anchor
    parts = zip((problem.sign * rivals.change.mean, *ends), vars(outcome.losses[is_rest]).values(), strict=True)
    losses = Estimate(*(np.concatenate([anchor + near, rest + shift]) for near, rest in parts))
    return replace(outcome, seen=joined([rivals.designs, outcome.seen[is_rest]]), losses=losses)

"""`compare`: each scenario against a baseline, by paired differences on common draws."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxteg.model import limits
from jaxteg.model.aims import OBJECTIVE, question_measures, sense
from jaxteg.model.errors import InputError, listing, shorten
from jaxteg.model.expressions.tree import Expr
from jaxteg.model.measures import key_of
from jaxteg.model.model import Model, measure_texts, require_model
from jaxteg.model.settings import share_setting
from jaxteg.model.space.cases import Cases, cases_of, named_cases
from jaxteg.model.space.designs import Designs, DesignsLike, describe, varying_names
from jaxteg.stats.intervals import Estimate, finite_or_none
from jaxteg.stats.quantity import Quantity
from jaxteg.studies.compare.lockstep import Lockstep
from jaxteg.studies.compare.verdicts import Difference, deciding_measure, difference
from jaxteg.studies.estimation.compound import Formula
from jaxteg.studies.estimation.estimator import Effort
from jaxteg.studies.estimation.lengthening import lengthen
from jaxteg.studies.estimation.with_data import data_columns, given_the_data
from jaxteg.studies.simulate.batches import Running, batch_runs_of, gathered
from jaxteg.studies.simulate.overloads import blanked
from jaxteg.studies.simulate.overview import summary_measures
from jaxteg.studies.simulate.result import Simulation

if TYPE_CHECKING:
    import pandas

_PRECISION = 0.05  # the half-width wanted, as a share of each difference
PAIRED_REPLICATIONS = 64  # half those of `simulate`: differences are sharp, so that the warm-up is much of the cost
_SECONDS = 20  # for all designs, at the kernel's nominal speed


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Simulation):
    """Scenarios beside a baseline.

    The intervals of the differences in `verdicts` hold all together with the stated confidence. Any other holds
    alone.

    Attributes:
        names: The scenarios' names.
        baseline: The row that the others are compared with: the first one that does not deadlock.
        differences: For each measure, each scenario's value less the baseline's.
        differences_with_data: The same for a model with `empirical` or `fitted` times, with intervals that also allow
            for the size of those samples. The verdicts and the `targets` then rest on these.
        verdicts: For each measure, the most important first: each scenario's verdict on it.
        negligible: For each of those measures, the size of change that "no difference" rules out.
        deciding: For each scenario, the measure that gives its overall `verdict`.
        unknown: The measures whose differences did not reach the precision.
    """

    names: tuple[str, ...]
    baseline: int
    differences: dict[str, Estimate]
    differences_with_data: dict[str, Estimate]
    verdicts: dict[str, list[str]]
    negligible: dict[str, np.ndarray]
    deciding: tuple[str, ...]
    unknown: tuple[str, ...]

    @property
    def verdict(self) -> list[str]:
        """For each design: baseline, better, worse, higher, lower, no difference, undecided or deadlock."""
        return [self.verdicts[measure][row] for row, measure in enumerate(self.deciding)]

    @property
    def gain_per_cost(self) -> dict[str, Estimate]:
        """For each measure with a verdict: its difference for each unit spent; NaN where no more is spent."""
        if self.costs is None:
            return {}
        spent = self.costs - self.costs[self.baseline]
        spent = np.where(spent > 0, spent, np.nan)
        changes = given_the_data(self.differences_with_data, self.differences)
        return {
            key: Estimate(changes[key].mean / spent, changes[key].low / spent, changes[key].high / spent)
            for key in self.verdicts
            if key != OBJECTIVE
        }

    def rows(self) -> Iterator[dict[str, Any]]:
        """Each scenario's entry under `results` in `to_dict()`."""
        gains = self.gain_per_cost
        for row, simulated in enumerate(super().rows()):
            with_data = {name: change[row].to_dict() for name, change in self.differences_with_data.items()}
            yield simulated | {
                "differences": {name: change[row].to_dict() for name, change in self.differences.items()},
                **({"differences_with_data": with_data} if with_data else {}),
                "verdict": self.verdicts[self.deciding[row]][row],
                "verdicts": {name: verdicts[row] for name, verdicts in self.verdicts.items()},
                "negligible": {name: finite_or_none(sizes[row]) for name, sizes in self.negligible.items()},
                **({"gain_per_cost": {name: gain[row].to_dict() for name, gain in gains.items()}} if gains else {}),
            }

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        cheapest = None if self.cheapest is None else self.names[self.cheapest]
        return {"baseline": self.names[self.baseline], "cheapest": cheapest, **super().to_dict()}

    def to_frame(self) -> pandas.DataFrame:
        """As that of `simulate`, with the verdict, and `change in …` for each measure that has one."""
        import pandas

        added: dict[str, Any] = {"verdict": self.verdict}
        for name in self.verdicts:
            added |= self.differences[name].columns(f"change in {name}")
            added |= data_columns(
                {f"change in {name}": self.differences_with_data[name]} if self.differences_with_data else {}
            )
        return pandas.concat([super().to_frame(), pandas.DataFrame(added)], axis=1)


def compare(
    model: Model,
    designs: DesignsLike,
    running: Running,
    measures: Sequence[str] | str = (),
    negligible: float | str | None = None,
) -> Comparison:
    """The work of `jaxteg.compare`."""
    cases, asked = _cases(require_model(model), designs), running.asked
    share = None if negligible is None else share_setting("negligible", negligible, 0, "0.01 for 1%")
    seconds = _SECONDS / len(cases.designs) if asked.rtol is None else None
    # The precision is asked of the differences, and so not of the designs' own estimates.
    replications = asked.replications or PAIRED_REPLICATIONS
    effort = replace(asked, replications=replications, rtol=None, seconds=seconds, judges_targets=True)
    precision = asked.rtol or _PRECISION
    goal = ComparisonGoal(
        measure_texts(measures),
        objective_aim(cases.model),
        precision,
        share,
        not asked.replications,
        is_asked=asked.rtol is not None,
    )
    result = compare_cases(cases, goal, effort, running)
    notes = [*_unused_values(cases.model, designs), *_too_short(result, asked, precision)]
    settings = result.settings | {"replications": asked.replications, "rtol": asked.rtol, "negligible": share}
    return replace(result, warnings=(*result.warnings, *notes), settings=settings)


def _too_short(result: Comparison, asked: Effort, precision: float) -> Iterator[str]:
    """A warning if the precision was not reached, unless the user set the run's length and no precision."""
    has_set_length = asked.cycles is not None or ("finished" in result.status and asked.replications)
    if result.unknown and (asked.rtol is not None or not has_set_length):
        yield (
            f"the run ended before the differences in {listing(result.unknown, 4)} were known to {100 * precision:g}% "
            "or shown to be negligible. The intervals shown hold; set more cycles or replications to narrow them."
        )


class Aim(NamedTuple):
    """An objective. `formula` builds its function from each scenario's model, whose constants may differ."""

    formula: Callable[[Model], Formula]
    maximize: bool
    spoken: tuple[str, ...]  # the objective's measures, as the user wrote them


def objective_aim(model: Model) -> Aim | None:
    """The model's objective. None if there is none, or it is a Python function or a lone measure."""

    def formula(changed: Model) -> Formula:
        assert changed.objective is not None and isinstance(changed.objective.formula, Expr)
        return Formula.of(changed.objective.formula)

    objective = model.objective
    if objective is None or not isinstance(objective.formula, Expr) or objective.spoken == (objective.text,):
        return None
    return Aim(formula, objective.maximize, objective.spoken)


class ComparisonGoal(NamedTuple):
    """What a comparison is to find out."""

    measures: Sequence[str]
    objective: Aim | None
    precision: float  # as a share of each difference
    negligible: float | None = None  # as a share of the baseline's value
    adds_replications: bool = True  # whether a finite run may get more replications
    with_overview: bool = True  # whether a line's overview is estimated too
    shortest: int = 128  # the fewest cycles of the first run
    is_asked: bool = False  # whether the user set the precision


def compare_cases(cases: Cases, goal: ComparisonGoal, effort: Effort, running: Running) -> Comparison:
    """Run named cases side by side, longer and longer, until their differences are known or the run cannot grow."""
    spoken = goal.objective.spoken if goal.objective else ()
    texts = [*goal.measures, *question_measures(cases.model), *spoken]
    batch_runs = batch_runs_of(cases, texts, effort, running, goal.with_overview)
    runs = Lockstep(batch_runs, [part.rows for part in cases.parts], effort, goal.adds_replications, goal.shortest)
    study = _Study(runs, goal, effort.confidence)
    lengthen(runs, study.is_enough, Lockstep.grown)
    runs.record_with_data()
    simulations = [
        batch_run.result(estimator.results) for batch_run, estimator in zip(batch_runs, runs.estimators, strict=True)
    ]
    return study.result(gathered(cases, simulations))


def _cases(model: Model, designs: DesignsLike) -> Cases:
    if designs is None and len(model.scenarios) < 2:
        raise InputError(
            "a comparison needs two or more scenarios. Add `scenarios: {today: {}, proposal: {NAME: VALUE}}`, or give "
            "a table with --designs.",
            next((scenario.where for scenario in model.scenarios.values()), model.source),
        )
    if designs is None:
        return named_cases(model, {name: scenario.settings for name, scenario in model.scenarios.items()})
    cases = cases_of(model, designs)
    if not 2 <= len(cases.designs) <= limits.SCENARIOS:
        raise InputError(
            f"a comparison takes 2 to {limits.SCENARIOS:,} designs, but {len(cases.designs):,} were given. For "
            "other numbers use simulate."
        )
    return cases if cases.names else replace(cases, names=described(cases.designs))


def described(designs: Designs) -> tuple[str, ...]:
    """Names for designs that were given none: what differs between them, or else their rows."""
    varying = varying_names(designs)
    names = tuple(describe({n: value for n, value in design.items() if n in varying}) for design in designs)
    return names if len(set(names)) == len(names) else tuple(f"row {row + 1}" for row in range(len(names)))


def _unused_values(model: Model, designs: DesignsLike) -> Iterator[str]:
    for name in model.said.overrides if designs is None else ():
        if all(name in scenario.settings for scenario in model.scenarios.values()):
            yield f'every scenario sets "{shorten(name)}", so the value that was set beside them has no effect.'


class _Study:
    """The differences that a lockstep run has shown so far."""

    def __init__(self, runs: Lockstep, goal: ComparisonGoal, confidence: float) -> None:
        setup = runs.estimators[0].simulator.setup
        self.runs, self.goal, self.confidence, self.model = runs, goal, confidence, setup.model
        self.objective = None if OBJECTIVE in setup.shown else goal.objective
        plain = self.model.plain_measures or [*summary_measures(self.model), "cycle_time"]
        first, later = (
            [key for text in texts if (key := key_of(text, setup.shown)) in setup.shown]
            for texts in (goal.measures, [*question_measures(self.model), *plain])
        )
        # The most important come first. An objective without measures is a mere price, and so comes last.
        if self.objective:
            (first if self.objective.spoken else later).append(OBJECTIVE)
        self.judged = list(dict.fromkeys([*first, *later]))
        self.tail = (1 - confidence) / 2 / (len(self.judged) * (runs.size - 1))  # by Bonferroni's inequality

    def _formula(self, key: str) -> Callable[[Model], Formula]:
        if key == OBJECTIVE and self.objective:
            return self.objective.formula
        return lambda model: Formula.of(model.scope.expression(key))

    def _quantity(self, key: str) -> Quantity:
        return self.runs.quantity(self._formula(key))

    def _difference(self, key: str, tail: float) -> Difference:
        spoken = self.objective.spoken if key == OBJECTIVE and self.objective else self.model.scope.spoken(key)
        resampled = self.runs.resampled(self._formula(key))
        return difference(self._quantity(key), resampled, self.baseline, tail, spoken, self.goal.negligible)

    def is_enough(self, runs: Lockstep) -> bool:
        """The stopping rule. It also sets the `baseline`, `differences` and `unknown` that `result` reads."""
        self.baseline = int(np.isnan(self._quantity("cycle_time").value).argmin())
        self.differences = {key: self._difference(key, self.tail) for key in self.judged}
        self.unknown = [
            key
            for key, gap in self.differences.items()
            if not gap.is_known(self.goal.precision, self.goal.is_asked).all()
        ]
        return not ((self.unknown or runs.has_close_call()) and runs.can_grow()) and not runs.needs_rare_events()

    def _sense(self, key: str) -> int:
        if key == OBJECTIVE and self.objective:
            return 1 if self.objective.maximize else -1
        return sense(self.model, key)

    def result(self, run: Simulation) -> Comparison:
        """The finished `run`, with each scenario's differences from the baseline and the verdicts on them."""
        assert run.names is not None
        differences, dead, single_tail = self.differences, run.status == "deadlock", (1 - self.confidence) / 2
        added = {OBJECTIVE: self._quantity(OBJECTIVE).estimate(self.confidence)} if self.objective else {}
        measures, is_price = run.measures | added, self.objective is not None and not self.objective.spoken
        verdicts = {key: gap.verdicts(self._sense(key), dead, run.overloaded) for key, gap in differences.items()}
        telling = {key: words for key, words in verdicts.items() if not (is_price and key == OBJECTIVE)}
        warnings = run.warnings
        if self.baseline > 0:
            warnings += (f'"{run.names[0]}" deadlocks, so the others are compared with "{run.names[self.baseline]}".',)
        gaps = {key: differences.get(key) or self._difference(key, single_tail) for key in measures}
        with_data = run.with_data
        if added and (resampled := self.runs.resampled(self._formula(OBJECTIVE))):
            with_data = with_data | {OBJECTIVE: resampled.estimate(added[OBJECTIVE], single_tail)}
        is_blank = {key: np.isnan(estimate.mean) for key, estimate in measures.items()}
        without_value = {key: flags | flags[self.baseline] for key, flags in is_blank.items()}
        return Comparison(
            **vars(replace(run, measures=measures, with_data=with_data, warnings=warnings)),
            baseline=self.baseline,
            differences=blanked({key: gap.change for key, gap in gaps.items()}, without_value),
            differences_with_data={key: gap.with_data for key, gap in gaps.items() if gap.with_data},
            verdicts=verdicts,
            negligible={key: gap.negligible for key, gap in differences.items()},
            deciding=tuple(deciding_measure(telling, row) for row in range(len(run))),
            unknown=tuple(self.unknown),
        )

"""`compare`: each scenario against a baseline, by paired differences on common draws."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxteg.engine.compound import Formula
from jaxteg.engine.estimation import Effort
from jaxteg.engine.interface import ProgressCallback
from jaxteg.engine.lockstep import Lockstep
from jaxteg.engine.overview import summary_measures
from jaxteg.engine.result import Simulation
from jaxteg.engine.settings import share_setting
from jaxteg.engine.simulation import checked_effort
from jaxteg.engine.trials import Running, gathered, trials_of
from jaxteg.engine.verdicts import Difference, deciding_measure, difference, target_verdicts
from jaxteg.model import limits
from jaxteg.model.aims import OBJECTIVE, question_measures, sense
from jaxteg.model.errors import InputError, listing, shorten
from jaxteg.model.expressions.tree import Expr
from jaxteg.model.measures import key_of
from jaxteg.model.model import Model, require_model
from jaxteg.model.space.cases import Cases, cases_of, named_cases
from jaxteg.model.space.designs import describe
from jaxteg.stats.intervals import Estimate, finite_or_none
from jaxteg.stats.quantity import Quantity

if TYPE_CHECKING:
    import pandas

_PRECISION = 0.05  # of each difference
PAIRED_REPLICATIONS = 64  # half those of `simulate`: differences are sharp, so that the warm-up is much of the cost
_SECONDS = 20  # for all designs, at the kernel's nominal speed


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Simulation):
    """`differences` has each design's value less the baseline's, by measure.

    The intervals of the measures in `verdicts` hold all together with the stated confidence, and the others each alone.
    """

    names: tuple[str, ...]
    baseline: int  # the first row that runs
    differences: dict[str, Estimate]
    verdicts: dict[str, list[str]]  # by measure, the most important first
    negligible: dict[str, np.ndarray]  # the size that "no difference" rules out
    deciding: tuple[str, ...]  # for each row, the measure that gives its overall verdict
    targets: tuple[str, ...] | None  # for each row, whether the constraints are met, missed or undecided
    unknown: tuple[str, ...]  # the measures whose differences did not reach the precision

    @property
    def verdict(self) -> list[str]:
        """For each design: baseline, better, worse, higher, lower, no difference, undecided or deadlock."""
        return [self.verdicts[measure][row] for row, measure in enumerate(self.deciding)]

    def rows(self) -> Iterator[dict[str, Any]]:
        for row, found in enumerate(super().rows()):
            yield found | {
                "differences": {name: own[row].to_dict() for name, own in self.differences.items()},
                "verdict": self.verdicts[self.deciding[row]][row],
                "verdicts": {name: own[row] for name, own in self.verdicts.items()},
                "negligible": {name: finite_or_none(own[row]) for name, own in self.negligible.items()},
                **({"targets": self.targets[row]} if self.targets else {}),
            }

    def to_dict(self) -> dict[str, Any]:
        return {"baseline": self.names[self.baseline], **super().to_dict()}

    def to_frame(self) -> pandas.DataFrame:
        """As that of `simulate`, with the verdict, and `change in …` for each measure that has one."""
        import pandas

        added: dict[str, Any] = {"verdict": self.verdict}
        for name in self.verdicts:
            own, key = self.differences[name], f"change in {name}"
            added |= {key: own.mean, f"{key}_low": own.low, f"{key}_high": own.high}
        return pandas.concat([super().to_frame(), pandas.DataFrame(added)], axis=1)


def compare(
    model: Model,
    designs: Any = None,
    *,
    measures: Sequence[str] | str = (),
    cycles: int | None = None,
    warmup: int | None = None,
    replications: int | None = None,
    rtol: float | str | None = None,
    negligible: float | str | None = None,
    until: float | str | None = None,
    confidence: float | str = 0.95,
    seed: int = 0,
    device: str = "auto",
    engine: str = "auto",
    schedule: str = "auto",
    client: Any = None,
    progress: ProgressCallback | None = None,
) -> Comparison:
    """Say of each scenario whether it is better than the first, and by how much.

    `designs` replaces the model's `scenarios`: a mapping from names to settings, or any form that `simulate` takes.
    The differences that get a verdict are those of the `measures`, of the model's objective and constraints, of the
    cycle time and the throughput, and of a line's lead time, wip and losses. Their intervals hold all together.

    Without `cycles`, the run goes on until each of them is known to `rtol` of itself (5%), or is shown to be below the
    share `negligible` of the baseline's value (0.5%; 2% for queues and their times). The other arguments are those of
    `simulate`.
    """
    cases = _cases(require_model(model), designs)
    asked = checked_effort(cycles, warmup, replications, rtol, confidence)
    share = None if negligible is None else share_setting("negligible", negligible, 0, "0.01 for 1%")
    seconds = _SECONDS / len(cases.designs) if rtol is None else None
    effort = replace(asked, replications=asked.replications or PAIRED_REPLICATIONS, rtol=None, seconds=seconds)
    given = [measures] if isinstance(measures, str) else [str(text) for text in measures]
    running = Running(until, seed, device, engine, schedule, client, progress, asked)
    question = Question(given, own_objective(cases.model), asked.rtol or _PRECISION, share, replications is None)
    result = compare_cases(cases, question, effort, running)
    unknown, precision = listing(result.unknown, 4), f"{100 * question.precision:g}%"
    is_short = unknown and (rtol is not None or (cycles is None and not ("finished" in result.status and replications)))
    notes = [*_unused_values(cases.model, designs)] + [
        f"the run ended before the differences in {unknown} were known to {precision} or shown to be negligible. The "
        "intervals shown hold; set more cycles or replications to narrow them."
    ] * bool(is_short)
    settings = result.settings | {"replications": replications, "rtol": asked.rtol, "negligible": share}
    return replace(result, warnings=(*result.warnings, *notes), settings=settings)


class Aim(NamedTuple):
    """An objective. `formula` gives it for the model with any constants."""

    formula: Callable[[Model], Formula]
    maximize: bool
    spoken: tuple[str, ...]  # its measures


def own_objective(model: Model) -> Aim | None:
    """Unless it is a Python function, or a lone measure, which needs no second name."""

    def formula(changed: Model) -> Formula:
        assert changed.objective is not None and isinstance(changed.objective.formula, Expr)
        return Formula.of(changed.objective.formula)

    objective = model.objective
    if objective is None or not isinstance(objective.formula, Expr) or objective.spoken == (objective.text,):
        return None
    return Aim(formula, objective.maximize, objective.spoken)


class Question(NamedTuple):
    measures: Sequence[str]
    objective: Aim | None
    precision: float
    negligible: float | None = None
    adds_replications: bool = True  # to a finite run
    has_riders: bool = True
    shortest: int = 128  # cycles


def compare_cases(cases: Cases, question: Question, effort: Effort, running: Running) -> Comparison:
    """Of cases with names."""
    spoken = question.objective.spoken if question.objective else ()
    texts = [*question.measures, *question_measures(cases.model), *spoken]
    trials = trials_of(cases, texts, effort, running, question.has_riders)
    runs = Lockstep(trials, [part.rows for part in cases.parts], effort, question.adds_replications, question.shortest)
    study = _Study(runs, question, effort.confidence)
    while (study.look() and runs.can_grow()) or runs.needs_rare_events():
        runs.grow()
    found = [trial.result(own.found) for trial, own in zip(trials, runs.estimators, strict=True)]
    return study.result(gathered(cases, found))


def _cases(model: Model, designs: Any) -> Cases:
    if designs is None and len(model.scenarios) < 2:
        raise InputError(
            "a comparison needs two or more scenarios. Add `scenarios: {today: {}, proposal: {NAME: VALUE}}`, or give "
            "a table with --designs.",
            next((own.where for own in model.scenarios.values()), model.source),
        )
    if designs is None:
        return named_cases(model, {name: own.settings for name, own in model.scenarios.items()})
    cases = cases_of(model, designs)
    if not 2 <= len(cases.designs) <= limits.SCENARIOS:
        raise InputError(
            f"a comparison takes 2 to {limits.SCENARIOS:,} designs, but {len(cases.designs):,} were given. For "
            "other numbers use simulate."
        )
    return cases if cases.names else replace(cases, names=_described(cases))


def _described(cases: Cases) -> tuple[str, ...]:
    """By what differs between them, or else by their rows."""
    varying = {name for name, column in cases.designs.columns.items() if np.ptp(column) > 0}
    names = tuple(describe({n: value for n, value in design.items() if n in varying}) for design in cases.designs)
    return names if len(set(names)) == len(names) else tuple(f"row {row + 1}" for row in range(len(names)))


def _unused_values(model: Model, designs: Any) -> Iterator[str]:
    for name in model.said[1] if designs is None else ():
        if all(name in own.settings for own in model.scenarios.values()):
            yield f'every scenario sets "{shorten(name)}", so the value that was set beside them has no effect.'


class _Study:
    """The differences that a lockstep run has shown so far."""

    def __init__(self, runs: Lockstep, question: Question, confidence: float) -> None:
        setup = runs.estimators[0].simulator.setup
        self.runs, self.question, self.confidence, self.model = runs, question, confidence, setup.model
        self.objective = None if OBJECTIVE in setup.shown else question.objective
        plain = self.model.plain_measures or [*summary_measures(self.model), "cycle_time"]
        first, later = (
            [key for text in texts if (key := key_of(text, setup.shown)) in setup.shown]
            for texts in (question.measures, [*question_measures(self.model), *plain])
        )
        aim, price = (
            [OBJECTIVE] if self.objective and bool(self.objective.spoken) == own else [] for own in (True, False)
        )
        self.judged = list(dict.fromkeys([*first, *aim, *later, *price]))
        self.tail = (1 - confidence) / 2 / (len(self.judged) * (runs.size - 1))

    def _quantity(self, key: str) -> Quantity:
        if key == OBJECTIVE and self.objective:
            return self.runs.quantity(self.objective.formula)
        return self.runs.quantity(lambda model: Formula.of(model.scope.expression(key)))

    def _difference(self, key: str, tail: float) -> Difference:
        spoken = self.objective.spoken if key == OBJECTIVE and self.objective else self.model.scope.spoken(key)
        return difference(self._quantity(key), self.baseline, tail, spoken, self.question.negligible)

    def look(self) -> list[str]:
        """Work the differences out again, and give the measures whose are not known yet."""
        self.baseline = int(np.isnan(self._quantity("cycle_time").value).argmin())
        self.found = {key: self._difference(key, self.tail) for key in self.judged}
        self.unknown = [key for key, own in self.found.items() if not own.is_known(self.question.precision).all()]
        return self.unknown

    def _sense(self, key: str) -> int:
        if key == OBJECTIVE and self.objective:
            return 1 if self.objective.maximize else -1
        return sense(self.model, key)

    def _targets(self) -> tuple[str, ...] | None:
        def excess(index: int) -> Callable[[Model], Formula]:
            return lambda model: Formula.of([own.excess for own in model.constraints if own.measures][index])

        count = sum(bool(own.measures) for own in self.model.constraints)
        excesses = [self.runs.quantity(excess(index)) for index in range(count)]
        return target_verdicts(excesses, (1 - self.confidence) / 2) if excesses else None

    def result(self, run: Simulation) -> Comparison:
        assert run.names is not None
        found, dead, alone = self.found, run.status == "deadlock", (1 - self.confidence) / 2
        added = {OBJECTIVE: self._quantity(OBJECTIVE).estimate(self.confidence)} if self.objective else {}
        measures, is_price = run.measures | added, self.objective is not None and not self.objective.spoken
        verdicts = {key: own.verdicts(self._sense(key), dead, run.overloaded) for key, own in found.items()}
        telling = {key: own for key, own in verdicts.items() if not (is_price and key == OBJECTIVE)}
        moved = f'"{run.names[0]}" deadlocks, so the others are compared with "{run.names[self.baseline]}".'
        return Comparison(
            **vars(replace(run, measures=measures, warnings=(*run.warnings, *[moved] * (self.baseline > 0)))),
            baseline=self.baseline,
            differences={key: (found.get(key) or self._difference(key, alone)).change for key in measures},
            verdicts=verdicts,
            negligible={key: own.negligible for key, own in found.items()},
            deciding=tuple(deciding_measure(telling, row) for row in range(len(run))),
            targets=self._targets(),
            unknown=tuple(self.unknown),
        )

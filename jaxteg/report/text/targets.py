"""How designs stand against the model's constraints, in tables and sentences."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from functools import cached_property

import numpy as np

from jaxteg.model.constraints import SHOWN_LETTERS
from jaxteg.model.errors import counted, first_few, joined_with_and, shorten
from jaxteg.model.model import Model
from jaxteg.report.text.layout import Block, Table
from jaxteg.report.text.quantities import Scale, readable_scale
from jaxteg.report.text.wording import capitalised, measure_title, stretch_words
from jaxteg.stats.intervals import Estimate
from jaxteg.studies.simulate.targets import MET, MISSED, UNDECIDED, Judgement, overall_verdicts

VERDICT_WORDS = {MET: "met", MISSED: "missed", UNDECIDED: "too close to call", "": "-"}

_NAMED = 3  # targets in a sentence
WORST_FIRST = MISSED, UNDECIDED, MET, ""


@dataclass(frozen=True, eq=False)
class Standing:
    """One constraint as its user wrote it. An `each(…)` has several `judgements`, and stands as the worst of them."""

    model: Model
    text: str
    judgements: Sequence[Judgement]
    estimates: Mapping[str, Estimate]

    @property
    def key(self) -> str:
        """That of its measure over all periods; empty for a constraint on the variables."""
        return self.judgements[0].overall_key

    @property
    def _is_one_side(self) -> bool:
        """Whether its measure is one side of the comparison, and not the difference of both."""
        return "".join(self.key.split()) in "".join(self.text.split())

    @property
    def is_by_period(self) -> bool:
        return self.judgements[0].each is not None

    @cached_property
    def _worst(self) -> np.ndarray:
        """For each design, the position of its worst judgement."""
        ranks = [np.select([one.verdicts == word for word in WORST_FIRST], range(4)) for one in self.judgements]
        return np.lexsort(([one.spare for one in self.judgements], ranks), axis=0)[0]

    def _of_worst(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        return np.array(arrays)[self._worst, np.arange(len(self._worst))]

    @cached_property
    def verdicts(self) -> np.ndarray:
        return self._of_worst([one.verdicts for one in self.judgements])

    @cached_property
    def limits(self) -> np.ndarray:
        return self._of_worst([one.limits for one in self.judgements])

    @cached_property
    def shortfall(self) -> np.ndarray:
        """How far each design is beyond the limit, as a share of that; infinite if it has no value."""
        return (-self._of_worst([one.relative_spare for one in self.judgements])).clip(min=0)

    @cached_property
    def value(self) -> Estimate:
        """NaN for a constraint on the variables, and where the engine gave no estimate."""
        none = Estimate(*np.full((3, len(self._worst)), np.nan))
        ends = zip(*(astuple(self.estimates.get(one.key, none)) for one in self.judgements), strict=True)
        return Estimate(*map(self._of_worst, ends))

    @cached_property
    def scale(self) -> Scale:
        return readable_scale(self.model, self.key, self.value.mean) if self.key else Scale()

    @property
    def label(self) -> str:
        """Its measure in words, with the unit."""
        title = measure_title(self.model, self.key) + " in the worst period" * self.is_by_period
        return capitalised(self.scale.label(title))

    def _when(self, row: int) -> str:
        each = self.judgements[self._worst[row]].each
        return " " + stretch_words(self.model, each.calendar, str(each.stretch)) if each else ""

    def is_unknown(self, row: int) -> bool:
        """Whether the design has no verdict for want of an estimate, as opposed to a close call."""
        return self.verdicts[row] == UNDECIDED and np.isnan(self.value.mean[row])

    def verdict_words(self, row: int) -> str:
        """Such as "met", or "missed in 3 of 12 periods"."""
        if self.is_unknown(row):
            return "not known"
        verdict, each = self.verdicts[row], [one.verdicts[row] for one in self.judgements if one.verdicts[row]]
        periods = f" in {each.count(verdict)} of {counted(len(each), 'period')}"
        return VERDICT_WORDS[verdict] + periods * (self.is_by_period and verdict in (MISSED, UNDECIDED))

    def estimate_words(self, row: int) -> str:
        if not np.isfinite(self.value.mean[row]):
            return "-"
        return "at worst " * self.is_by_period + self.scale.interval(self.value[row]) + self._when(row)

    def clause(self, row: int) -> str:
        """The constraint with what was found, as in "fill_rate >= 98% (it is 92.8%)"."""
        text, mean = shorten(self.text, SHOWN_LETTERS), self.value.mean[row]
        if not np.isfinite(mean):
            return text
        digits = next((n for n in (3, 4, 5) if self.scale.number(mean, n) != self.scale.number(self.limits[row], n)), 3)
        is_close = self.verdicts[row] == UNDECIDED
        found = self.scale.interval(self.value[row]) if is_close else self.scale.number(mean, digits)
        if self.is_by_period:
            return f"{text} ({self.verdict_words(row)}, at worst {found}{self._when(row)})"
        return f"{text} ({'it' if self._is_one_side else self.key} is {found})"


class Standings(list[Standing]):
    """All constraints of a batch of designs. One on the variables alone is left out while every design keeps it."""

    def __init__(self, model: Model, judgements: Sequence[Judgement], estimates: Mapping[str, Estimate]) -> None:
        grouped: dict[str, list[Judgement]] = {}
        for one in judgements:
            if one.key or len(one.verdicts) == 1 or MISSED in one.verdicts:
                grouped.setdefault(one.whole_text, []).append(one)
        super().__init__(Standing(model, text, group, estimates) for text, group in grouped.items())
        self.verdicts = overall_verdicts([one for group in grouped.values() for one in group]) or ()

    @property
    def period_keys(self) -> set[str]:
        """The measures that are judged period by period."""
        return {one.key for standing in self if standing.is_by_period for one in standing.judgements}

    def closest(self) -> int:
        """The design whose worst shortfall is the least."""
        return int(np.max([standing.shortfall for standing in self], 0).argmin())

    def noun(self, count: int | None = None) -> str:
        """All of so many constraints, such as "the target" or "both targets"."""
        word, count = "target" if any(standing.key for standing in self) else "constraint", count or len(self)
        return {1: f"the {word}", 2: f"both {word}s"}.get(count, f"all {count} {word}s")

    def predicate(self, row: int) -> str:
        """What follows a design's name, such as "meets both targets"."""
        verdict, own = self.verdicts[row], [standing for standing in self if standing.verdicts[row]]
        if verdict == MET:
            return f"meets {self.noun(len(own))}"
        worst = [standing for standing in own if standing.verdicts[row] == verdict]
        verb = "misses" if verdict == MISSED else "is too close to call on"
        verb = "could not be judged on" if all(standing.is_unknown(row) for standing in worst) else verb
        some = self.noun(len(own)) if len(worst) == len(own) else f"{len(worst)} of its {len(own)} targets"
        clauses = first_few([standing.clause(row) for standing in worst], _NAMED)
        return f"{verb} {some}{':' * (len(own) > 1)} {joined_with_and(clauses)}"

    def table(self, row: int = 0) -> list[Block]:
        """A row for each constraint of one design."""
        rows = [
            [one.text, one.estimate_words(row), one.scale.number(one.limits[row], 6), one.verdict_words(row)]
            for one in self
            if one.verdicts[row]
        ]
        header = ["target", "estimate", "limit", "verdict"]
        return [Table(header, rows, 1, is_ordered=True, ends_in_words=True)] if rows else []

    def columns(self, rows: Sequence[int]) -> list[tuple[str, list[str]]]:
        """For a table of designs: each constraint, with its verdicts."""
        return [(standing.text, [standing.verdict_words(row) for row in rows]) for standing in self]

    def summary(self) -> str:
        """How many designs meet the constraints, and which constraints the others miss."""
        met, close, size = self.verdicts.count(MET), self.verdicts.count(UNDECIDED), len(self.verdicts)
        if met == size:
            return f"Every design meets {self.noun()}."
        some = f"{met:,} of the {size:,} designs meet{'s' * (met == 1)}"
        if not met:
            some = "No design was shown to meet" if close else "No design meets"
        counts = {standing.text: int((standing.verdicts == MISSED).sum()) for standing in self}
        missing = [f"{count:,} miss{'es' * (count == 1)} {text}" for text, count in counts.items() if count]
        undecided = [f"{close:,} {'is' if close == 1 else 'are'} too close to call"] if close else []
        return f"{some} {self.noun()}; {joined_with_and([*first_few(missing, _NAMED), *undecided])}."

"""How designs stand against the model's constraints, in tables and sentences."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from functools import cached_property

import numpy as np

from jaxteg.model.constraints import SHOWN_LETTERS
from jaxteg.model.errors import counted, first_few, joined_with_and, shorten
from jaxteg.model.measures import Measure
from jaxteg.model.model import Model
from jaxteg.report.text.layout import Block, Table
from jaxteg.report.text.quantities import Scale, readable_scale
from jaxteg.report.text.wording import capitalised, measure_title, stretch_words
from jaxteg.stats.intervals import Estimate
from jaxteg.studies.simulate.targets import MET, MISSED, UNDECIDED, Judgement, overall_verdicts

VERDICT_WORDS = {MET: "met", MISSED: "missed", UNDECIDED: "too close to call", "": "-"}

_NAMED = 3  # targets in a sentence
_WORST_FIRST = MISSED, UNDECIDED, MET, ""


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
        key = self.judgements[0].key
        return str(Measure.named(key).overall) if self.is_by_period else key

    @property
    def is_by_period(self) -> bool:
        return self.text != self.judgements[0].text

    @cached_property
    def _worst(self) -> np.ndarray:
        """For each design, the position of its worst judgement."""
        ranks = [np.select([one.verdicts == word for word in _WORST_FIRST], range(4)) for one in self.judgements]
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
        beyond = -self._of_worst([one.spare for one in self.judgements]) / np.where(self.limits, abs(self.limits), 1)
        return np.where(self.verdicts == "", 0, np.nan_to_num(beyond.clip(min=0), nan=np.inf, posinf=np.inf))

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
        if not self.is_by_period:
            return ""
        return " " + stretch_words(self.model, *Measure.named(self.judgements[self._worst[row]].key).arguments[1:])

    def verdict_words(self, row: int) -> str:
        """Such as "met", or "missed in 3 of 12 periods"."""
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
        found = self.scale.number(mean, digits)
        if self.is_by_period:
            return f"{text} ({self.verdict_words(row)}, at worst {found}{self._when(row)})"
        return f"{text} (it is {found})"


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

    def clauses(self, row: int, verdict: str) -> str:
        """The constraints with this verdict, each with what was found."""
        clauses = [standing.clause(row) for standing in self if standing.verdicts[row] == verdict]
        return joined_with_and(first_few(clauses, _NAMED))

    def predicate(self, row: int) -> str:
        """What follows a design's name, such as "meets the targets"."""
        if (verdict := self.verdicts[row]) == MET:
            return "meets the target" + "s" * (len(self) > 1)
        count = sum(standing.verdicts[row] == verdict for standing in self)
        some = f"{count} of the {len(self)} targets:"
        if count == len(self):
            some = {1: "the target", 2: "both targets:"}.get(count, f"all {count} targets:")
        verb = "misses" if verdict == MISSED else "is too close to call on"
        return f"{verb} {some} {self.clauses(row, verdict)}"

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
        targets = "the target" if len(self) == 1 else f"all {len(self)} targets"
        if met == size:
            return f"Every design meets {targets}."
        some = f"{met:,} of the {size:,} designs meet{'s' * (met == 1)}" if met else "No design meets"
        some = some if met or not close else "No design was shown to meet"
        counts = {standing.text: int((standing.verdicts == MISSED).sum()) for standing in self}
        others = [f"{count:,} miss{'es' * (count == 1)} {text}" for text, count in counts.items() if count]
        others = first_few(others, _NAMED) + [f"{close:,} {'is' if close == 1 else 'are'} too close to call"] * bool(
            close
        )
        return f"{some} {targets}; {joined_with_and(others)}."

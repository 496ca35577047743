"""The result of `compare` as people read it."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from jaxteg.model.aims import OBJECTIVE, sense
from jaxteg.model.errors import listing
from jaxteg.report.pages.page import Page, Section
from jaxteg.report.pictures.canvas import NothingToDrawError
from jaxteg.report.pictures.intervals import BAD, GOOD, NEUTRAL, OUT, PLAIN, Panel, rows_of_intervals
from jaxteg.report.results.help_text import with_inherited_attributes
from jaxteg.report.results.simulation import SimulationResult
from jaxteg.report.text.changes import Change, setting_rows
from jaxteg.report.text.data import ALLOW_FOR_DATA, given_the_data
from jaxteg.report.text.layout import Block, Table
from jaxteg.report.text.quantities import readable_scale
from jaxteg.report.text.wording import capitalised, joined_with_and, measure_title
from jaxteg.stats.intervals import Estimate
from jaxteg.studies.compare.comparison import Comparison
from jaxteg.studies.compare.verdicts import BETTER, DEADLOCK, MET, MISSED, NO_DIFFERENCE, UNDECIDED, WORSE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TOLD = 8  # scenarios that get a table each
_PLOTTED, _PANELS = 30, 6  # the most scenarios and measures in the picture
_MARKS = {BETTER: GOOD, WORSE: BAD, "higher": PLAIN, "lower": PLAIN, NO_DIFFERENCE: NEUTRAL, UNDECIDED: OUT}
_TARGETS = {MET: "meets the targets", MISSED: "misses a target", UNDECIDED: "is too close to a target to call"}


@with_inherited_attributes
class ComparisonResult(SimulationResult, Comparison):
    """The answer of `compare`. Arrays have one entry for each scenario.

    The intervals of the differences in `verdicts` hold all together with the stated confidence. Any other holds
    alone.

    Examples:
        >>> model = jaxteg.load(jaxteg.example("kanban"))
        >>> result = jaxteg.compare(model, {"today": {"k2": 1}, "more cards": {"k2": 3}})
        >>> bool(result.differences["throughput"].low[1] > 0)
        True
    """

    @property
    def _others(self) -> list[int]:
        return [row for row in range(len(self)) if row != self.baseline]

    @property
    def _keys(self) -> list[str]:
        """The measures with a verdict. The cycle time says no more than the throughput, unless it comes first."""
        keys = list(self.verdicts)
        return [key for key in keys if key != "cycle_time" or "throughput" not in keys[: keys.index(key)]]

    @cached_property
    def _led_differences(self) -> dict[str, Estimate]:
        return given_the_data(self.differences_with_data, self.differences)

    def _change(self, key: str, row: int) -> Change:
        before, after = (float(self.measures[key].mean[scenario]) for scenario in (self.baseline, row))
        objective = self.model.objective.text if self.model.objective else ""
        return Change.of(self.model, key, before, after, self._led_differences[key][row], objective)

    def _verdict_words(self, key: str, row: int) -> str:
        verdict, size = self.verdicts[key][row], self.negligible[key][row]
        if verdict != NO_DIFFERENCE or not size:
            return verdict
        return f"no difference beyond {self._change(key, row).scale.amount(size)}"

    def _quoted(self, row: int) -> str:
        return f'"{self.names[row]}"'

    def _sentence(self, row: int) -> str:
        name, base, key, verdict = self._quoted(row), self._quoted(self.baseline), self.deciding[row], self.verdict[row]
        change = self._change(key, row)
        if verdict == DEADLOCK:
            return f"{name} deadlocks: {self.reason(row)}."
        if verdict == NO_DIFFERENCE:
            sentence = f"Between {name} and {base} there is {self._verdict_words(key, row)} in the {change.title}."
        elif verdict == UNDECIDED:
            by = change.scale.interval(change.by, signed=True)
            known = f"changes by {by}" if np.isfinite(change.by.mean) else "has no steady state"
            sentence = f"{name} cannot be told from {base}: the {change.title} {known}."
        else:
            how = f"is {verdict} than" if verdict in (BETTER, WORSE) else "differs from"
            sentence = f"{name} {how} {base}: {change.words()}."
        opposite = {BETTER: WORSE, WORSE: BETTER}.get(verdict)
        against = [
            f"the {measure_title(self.model, other)}" for other in self._keys if self.verdicts[other][row] == opposite
        ]
        if self.overloaded[row]:
            sentence += " It is overloaded: a queue grows without limit."
        elif against and not self.overloaded[self.baseline]:
            sentence += f" But {joined_with_and(against)} {'is' if len(against) == 1 else 'are'} {opposite}."
        return sentence + (f" {name} {_TARGETS[self.targets[row]]}." if self.targets else "")

    @property
    def _focused(self) -> int:
        """The row of the best scenario that beats the baseline; or else of the first other scenario that runs."""
        running = [row for row in self._others if self.verdict[row] != DEADLOCK] or [self.baseline]
        if not (better := [row for row in running if self.verdict[row] == BETTER]):
            return running[0]
        key = min((self.deciding[row] for row in better), key=list(self.verdicts).index)
        objective = self.model.objective
        sign = objective.sense if key == OBJECTIVE and objective else sense(self.model, key)
        values = np.nan_to_num(sign * self.measures[key].mean, nan=-np.inf)
        return max(better, key=lambda row: (not self.targets or self.targets[row] != MISSED, values[row]))

    def headline(self) -> str:
        if self.status[self.baseline] == "deadlock":
            return f"No scenario runs: {self.reason(0)}."
        if len(self) == 2:
            return self._sentence(self._others[0])
        count, base = self.verdict.count(BETTER), self._quoted(self.baseline)
        if not count:
            return f"None of the {len(self) - 1} scenarios was shown to be better than {base}."
        some = f"{count} of the {len(self) - 1} scenarios {'is' if count == 1 else 'are'} better than {base}."
        return f"{self._sentence(self._focused)} {some}"

    def _table_of(self, row: int) -> Table:
        """One scenario against the baseline, with a row for each setting that differs and for each measure."""
        rows = [[*cells, ""] for cells in setting_rows(self.model, self.designs[self.baseline], self.designs[row])]
        rows += [[*self._change(key, row).row(), self._verdict_words(key, row)] for key in self._keys]
        return Table(
            ["", self.names[self.baseline], self.names[row], "change", "verdict"],
            rows,
            1,
            is_ordered=True,
            ends_in_words=True,
        )

    def _table_of_all(self) -> Table:
        """A row for each scenario, in the most important measure that decides any verdict."""
        key = min(self.deciding, key=list(self.verdicts).index)
        base, changes = self._change(key, self.baseline), [self._change(key, row) for row in range(len(self))]
        digits = max(change.digits for change in changes)
        # `Change.values` pads only if the change has an interval, so all rows borrow one, and their digits line up.
        noisy = next((change.by for change in changes if change.by.low < change.by.high), base.by)
        rows = []
        for row, name in enumerate(self.names):
            change = changes[row]._replace(scale=base.scale)
            value, by = change._replace(by=noisy).values(digits)[1], change.amount
            notes = ["overloaded"] if self.overloaded[row] else []
            if self.targets and self.targets[row] == MISSED and self.verdict[row] != DEADLOCK:
                notes.append(_TARGETS[MISSED])
            verdict = self._verdict_words(self.deciding[row], row)
            if self.deciding[row] != key:
                verdict += f" in {measure_title(self.model, self.deciding[row])}"
            rows.append([name, value, "" if row == self.baseline else by, "; ".join([verdict, *notes])])
        return Table(
            ["scenario", capitalised(base.scale.label(base.title)), "change", "verdict"], rows, 1, ends_in_words=True
        )

    def _scenario_blocks(self) -> list[Block]:
        blocks: list[Block] = []
        for row in self._others[:_TOLD]:
            blocks.append(self._sentence(row))
            if self.verdict[row] != DEADLOCK:
                blocks.append(self._table_of(row))
        return blocks

    def _confidence_sentence(self) -> str:
        if self.engine == "exact" and not self.with_data:
            return "The changes are exact."
        together = f"With {100 * self.confidence:g}% confidence, all the changes lie within their intervals together."
        return f"{together} {ALLOW_FOR_DATA}" if self.with_data else together

    def blocks(self) -> list[Block]:
        if self.status[self.baseline] == "deadlock":
            return [self.model.name, self.headline()]
        blocks: list[Block] = [self.model.name]
        if len(self) > 2:
            blocks.append(self._table_of_all())
        blocks += self._scenario_blocks()
        if rest := self._others[_TOLD:]:
            blocks.append(f"{listing(self.names[row] for row in rest)}: --json and --output give every measure.")
        return [*blocks, f"{self._confidence_sentence()}\n{self._footer()}"]

    def plot(self) -> Figure:
        """Each scenario's change from the baseline, with a panel for each measure."""
        if self.status[self.baseline] == "deadlock":
            raise NothingToDrawError("no scenario runs.")
        rows, panels = np.array(self._others[:_PLOTTED]), []
        notes = ["deadlocks" if self.status[row] == "deadlock" else "no steady state" for row in rows]
        for key in self._keys[:_PANELS]:
            text = self.model.objective.text if key == OBJECTIVE and self.model.objective else key
            scale = readable_scale(self.model, text, self.measures[key].mean)
            size, kinds = self.negligible[key][0] / scale.size, [self.verdicts[key][row] for row in rows]
            label = capitalised(scale.change_label(measure_title(self.model, key)))
            panels.append(Panel(label, scale.of(self._led_differences[key][rows]), kinds, (-size, size), True, notes))
        title = f"The change from {self.names[self.baseline]}"
        return rows_of_intervals(title, [self.names[row] for row in rows], panels, _MARKS, "negligible")

    def page(self) -> Page:
        row, base = self._focused, self.baseline
        if self.status[base] == "deadlock":
            return Page()
        is_pair, of = len(self) == 2 and self.verdict[self._others[0]] != DEADLOCK, f": {self.names[row]}"
        some = f" These are the first {_PLOTTED} scenarios." if len(self) - 1 > _PLOTTED else ""
        plant, before = self._plant_sections(of), self._focus_on(base)
        if plant and before and row != base:
            plant.insert(1, before.line.states_section(f": {self.names[base]}"))
        sections = [
            Section(f"The change from {self.names[base]}", self.plot, lambda: [self._confidence_sentence() + some])
        ]
        if len(self) > 2:
            sections.append(Section("Each scenario", blocks=self._scenario_blocks))
        summary = self._table_of(row) if is_pair else self._table_of_all()
        return Page([summary], [*sections, *plant], [self._model_sections(of)])

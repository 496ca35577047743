"""The result of `compare` as people read it."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from jaxteg.model.aims import OBJECTIVE, sense
from jaxteg.model.errors import joined_with_and, listing
from jaxteg.model.naming import MOST_NAMED
from jaxteg.report.pages.design_view import Focus
from jaxteg.report.pages.long_design import design_sections
from jaxteg.report.pages.page import Page, Section
from jaxteg.report.pictures.canvas import NothingToDrawError
from jaxteg.report.pictures.intervals import BAD, GOOD, NEUTRAL, OUT, PLAIN, Panel, rows_of_intervals
from jaxteg.report.results.help_text import with_inherited_attributes
from jaxteg.report.results.simulation import OVERLOADED, SimulationResult
from jaxteg.report.text.changes import Change
from jaxteg.report.text.data import ALLOW_FOR_DATA
from jaxteg.report.text.designs import design_labels, setting_rows
from jaxteg.report.text.layout import Block, Table, number
from jaxteg.report.text.quantities import Scale, readable_scale
from jaxteg.report.text.targets import VERDICT_WORDS
from jaxteg.report.text.wording import capitalised, measure_title
from jaxteg.stats.intervals import Estimate
from jaxteg.studies.compare.comparison import Comparison, described
from jaxteg.studies.compare.verdicts import BETTER, DEADLOCK, NO_DIFFERENCE, WORSE
from jaxteg.studies.estimation.with_data import given_the_data
from jaxteg.studies.simulate.targets import MET, MISSED, UNDECIDED

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TOLD = 8  # scenarios that get a table each
_PLOTTED, _PANELS = 30, 6  # the most scenarios and measures in the picture
_MARKS = {BETTER: GOOD, WORSE: BAD, "higher": PLAIN, "lower": PLAIN, NO_DIFFERENCE: NEUTRAL, UNDECIDED: OUT}
_DEARER = {BETTER: "costs less", WORSE: "costs more"}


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
    def _titles(self) -> list[str]:
        """The scenarios' names, with words in place of any that were made up from their variables."""
        labels, key = design_labels(self.model, self.designs)
        is_made_up = self.names == described(self.designs) and len(set(labels)) == len(labels) and not key
        return labels if is_made_up else list(self.names)

    def _name_of(self, row: int) -> str:
        return self._titles[row]

    def _is_cost(self, key: str) -> bool:
        return key == OBJECTIVE and self.costs is not None

    @cached_property
    def _leading_key(self) -> str:
        """The most important measure that decides any verdict; one with a target if they cost more or less."""
        targeted = (
            standing.key for standing in self._standings if self._costs_differ and standing.key in self.verdicts
        )
        return next(targeted, min(self.deciding, key=list(self.verdicts).index))

    @cached_property
    def _gains_for_money(self) -> tuple[str, Estimate] | None:
        """A round sum in words, and the change in the leading measure for each such sum; if any scenario costs more."""
        gain = self.gain_per_cost.get(self._leading_key)
        if self.costs is None or gain is None or not np.isfinite(gain.mean).any():
            return None
        spent = self.costs - self.costs[self.baseline]
        amount = 10.0 ** np.floor(np.log10(spent[spent > 0].min()))
        return f"for each {number(float(amount))} spent", Scale(size=1 / amount).of(gain)

    def _gain_cell(self, row: int) -> str:
        assert self._gains_for_money is not None
        gain = self._change(self._leading_key, self.baseline).scale.of(self._gains_for_money[1][row])
        return Scale().interval(gain, signed=True) if np.isfinite(gain.mean) else ""

    @property
    def _best_buy(self) -> int | None:
        """The scenario that gains the most for its money, if it surely gains."""
        if self._gains_for_money is None:
            return None
        gains = sense(self.model, self._leading_key) * self._gains_for_money[1].mean
        row = int(np.nan_to_num(gains, nan=-np.inf).argmax())
        return row if self.verdicts[self._leading_key][row] == BETTER else None

    def _best_buy_sentences(self) -> list[str]:
        if self._gains_for_money is None or (row := self._best_buy) is None:
            return []
        (per_sum, gain), key = self._gains_for_money, self._leading_key
        change = self._change(key, row)
        amount = (
            f"{'+' * bool(gain.mean[row] > 0)}{change.scale.amount(gain.mean[row])} in the {change.title} {per_sum}"
        )
        if np.isfinite(gain.mean).sum() == 1:
            return [f"{self._quoted(row)} gives {amount}."]
        return [f"{self._quoted(row)} gives the most for its money: {amount}."]

    @cached_property
    def _shown_differences(self) -> dict[str, Estimate]:
        return given_the_data(self.differences_with_data, self.differences)

    def _change(self, key: str, row: int) -> Change:
        before, after = (float(self.measures[key].mean[scenario]) for scenario in (self.baseline, row))
        objective = self.model.objective.text if self.model.objective else ""
        return Change.of(self.model, key, before, after, self._shown_differences[key][row], objective)

    def _verdict_words(self, key: str, row: int) -> str:
        verdict, size = self.verdicts[key][row], self.negligible[key][row]
        if self._is_cost(key):
            return _DEARER.get(verdict, verdict)
        if verdict != NO_DIFFERENCE or not size:
            return verdict
        return f"no difference beyond {self._change(key, row).scale.amount(size)}"

    def _quoted(self, row: int) -> str:
        return f'"{self._titles[row]}"'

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
        others = (other for other in self._keys if self.verdicts[other][row] == opposite and not self._is_cost(other))
        against = [f"the {measure_title(self.model, other)}" for other in others]
        if self.overloaded[row]:
            sentence += f" {OVERLOADED}"
        elif against and not self.overloaded[self.baseline]:
            sentence += f" But {joined_with_and(against)} {'is' if len(against) == 1 else 'are'} {opposite}."
        if self.costs is not None and (spent := float(self.costs[row] - self.costs[self.baseline])):
            sentence += f" It costs {number(abs(spent), 7)} {'more' if spent > 0 else 'less'}."
        return sentence + (f" {self._standing_sentence(row)}" if self._standings else "")

    def _standing_sentence(self, row: int) -> str:
        return f"{self._quoted(row)} {self._standings.predicate(row)}."

    @property
    def _choice_for_targets(self) -> int | None:
        """The cheapest scenario that meets the targets. If none does: one that may, the best buy, or the closest."""
        standings = self._standings
        if not standings or MET in standings.verdicts:
            return self.cheapest if self._costs_differ else None
        may_meet = standings.verdicts[standings.closest()] == UNDECIDED
        return standings.closest() if may_meet or self._best_buy is None else self._best_buy

    @property
    def _focused(self) -> int:
        """The proposal: the choice for the targets, the best scenario that beats the baseline, or any that runs."""
        running = [row for row in self._others if self.verdict[row] != DEADLOCK] or [self.baseline]
        if (choice := self._choice_for_targets) in running:
            return choice
        if not (better := [row for row in running if self.verdict[row] == BETTER]):
            return running[0]
        key = min((self.deciding[row] for row in better), key=list(self.verdicts).index)
        objective = self.model.objective
        sign = objective.sense if key == OBJECTIVE and objective else sense(self.model, key)
        values = np.nan_to_num(sign * self.measures[key].mean, nan=-np.inf)
        verdicts = self._standings.verdicts or [MET] * len(self)
        return max(better, key=lambda row: (verdicts[row] == MET, verdicts[row] != MISSED, values[row]))

    def _decision(self) -> list[str]:
        """Sentences on which scenario to take for the targets. Empty without targets, or if money does not decide."""
        standings, base, row = self._standings, self.baseline, self.cheapest
        targets = standings.noun()
        if standings and MET not in standings.verdicts:
            row, verb = standings.closest(), "was shown to meet" if UNDECIDED in standings.verdicts else "meets"
            closest = f"The closest, {self._quoted(row)}, {standings.predicate(row)}."
            return [f"No scenario {verb} {targets}.", *self._best_buy_sentences(), closest]
        if row is None or self.costs is None or not self._costs_differ:
            return []
        change = self._change(self._leading_key, row)
        sentence = (
            f"{self._quoted(row)} is the cheapest scenario that meets {targets}, at a cost of {self._cost_words(row)}"
        )
        sentences = [f"{sentence}: {change.words()}." if row != base and change.is_clear else f"{sentence}."]
        sentences += [OVERLOADED] * int(self.overloaded[row])
        doubtful = np.flatnonzero((np.array(standings.verdicts) == UNDECIDED) & (self.costs < self.costs[row]))
        for other in doubtful[self.costs[doubtful].argsort()][:1]:
            sentences.append(
                f"{self._quoted(other)} costs {self._cost_words(other)}, but {standings.predicate(other)}."
            )
        return sentences + [self._standing_sentence(base)] * (standings.verdicts[base] == MISSED)

    def headline(self) -> str:
        if self.status[self.baseline] == "deadlock":
            return f"No scenario runs: {self.reason(0)}."
        if decision := self._decision():
            return " ".join(decision)
        count, base = self.verdict.count(BETTER), self._quoted(self.baseline)
        sentences = [self._sentence(self._others[0] if len(self) == 2 else self._focused)]
        if len(self) > 2 and count:
            sentences.append(
                f"{count} of the {len(self) - 1} scenarios {'is' if count == 1 else 'are'} better than {base}."
            )
        elif len(self) > 2:
            sentences = [f"None of the {len(self) - 1} scenarios was shown to be better than {base}."]
        if self._standings and self._standings.verdicts[self.baseline] != MET:
            sentences.append(self._standing_sentence(self.baseline))
        return " ".join([*sentences, *self._best_buy_sentences()])

    def _table_of(self, row: int) -> Table:
        """One scenario against the baseline, with a row for each setting that differs, each measure and each target."""
        base = self.baseline
        rows = [[*cells, "", ""] for cells in setting_rows(self.model, self.designs[base], self.designs[row])]
        keys = [key for key in self._keys if key not in self._standings.period_keys]
        rows += [[*self._change(key, row).row(), self._verdict_words(key, row)] for key in keys]
        if self._gains_for_money and (gain := self._gain_cell(row)):
            rows.append(
                [f"{self._change(self._leading_key, row).row()[0]} {self._gains_for_money[0]}", "", "", gain, ""]
            )
        rows += [[text, *verdicts, "", ""] for text, verdicts in self._standings.columns([base, row])]
        header = ["", self._titles[base], self._titles[row], "change", "verdict"]
        return Table(header, rows, 1, is_ordered=True, ends_in_words=True)

    def _verdict_cell(self, row: int) -> str:
        verdict = self._verdict_words(self.deciding[row], row)
        if self.deciding[row] != self._leading_key and row != self.baseline:
            verdict += f" in {measure_title(self.model, self.deciding[row])}"
        return verdict + "; overloaded" * int(self.overloaded[row])

    def _table_of_all(self) -> Table:
        """A row for each scenario: its cost, the leading measure, and the verdicts."""
        key, rows = self._leading_key, range(len(self))
        base = self._change(key, self.baseline)
        changes = [self._change(key, row)._replace(scale=base.scale) for row in rows]
        digits = max(change.digits for change in changes)
        # `Change.values` pads only if the change has an interval, so all rows borrow one, and their digits line up.
        noisy = next((change.by for change in changes if change.by.low < change.by.high), base.by)
        columns = [("scenario", self._titles)]
        columns += [("cost", list(map(self._cost_words, rows)))] if self._costs_differ else []
        columns += [("targets", [VERDICT_WORDS[word] for word in self._standings.verdicts])] if self._standings else []
        columns += [
            (
                capitalised(base.scale.label(base.title)),
                [change._replace(by=noisy).values(digits)[1] for change in changes],
            ),
            ("change", ["" if row == self.baseline else changes[row].amount for row in rows]),
        ]
        columns += [(self._gains_for_money[0], list(map(self._gain_cell, rows)))] if self._gains_for_money else []
        columns.append(("verdict", list(map(self._verdict_cell, rows))))
        return replace(Table.of_columns(columns, 1), ends_in_words=True)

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
        if decision := self._decision():
            blocks.append(" ".join(decision))
        if len(self) > 2:
            blocks.append(self._table_of_all())
        blocks += self._scenario_blocks()
        if rest := self._others[_TOLD:]:
            blocks.append(f"{listing(self._titles[row] for row in rest)}: --json and --output give every measure.")
        return [*blocks, f"{self._confidence_sentence()}\n{self._footer()}"]

    def plot(self) -> Figure:
        """Each scenario's change from the baseline, with a panel for each measure."""
        if self.status[self.baseline] == "deadlock":
            raise NothingToDrawError("no scenario runs.")
        rows, panels = np.array(self._others[:_PLOTTED]), []
        notes = ["deadlocks" if self.status[row] == "deadlock" else "no steady state" for row in rows]
        for key in [key for key in self._keys if not self._is_cost(key)][:_PANELS]:
            text = self.model.objective.text if key == OBJECTIVE and self.model.objective else key
            scale = readable_scale(self.model, text, self.measures[key].mean)
            size, kinds = self.negligible[key][0] / scale.size, [self.verdicts[key][row] for row in rows]
            label = capitalised(scale.change_label(measure_title(self.model, key)))
            panels.append(Panel(label, scale.of(self._shown_differences[key][rows]), kinds, (-size, size), True, notes))
        title = f"The change from {self._titles[self.baseline]}"
        return rows_of_intervals(title, [self._titles[row] for row in rows], panels, _MARKS, "negligible")

    def _compared_runs(self) -> dict[str, Focus]:
        before = self._focus_on(self.baseline) or self._focus
        return {self._titles[self.baseline]: before, self._titles[self._focused]: self._focus}

    def page(self) -> Page:
        row, base = self._focused, self.baseline
        if self.status[base] == "deadlock":
            return Page()
        is_pair, of = len(self) == 2 and self.verdict[self._others[0]] != DEADLOCK, f": {self._titles[row]}"
        some = f" These are the first {_PLOTTED} scenarios." if len(self) - 1 > _PLOTTED else ""
        plant, before = self._plant_sections(of), self._focus_on(base)
        if plant and before and row != base:
            states = self._focus.line.states_section(of).title
            position = [section.title for section in plant].index(states)
            plant.insert(position, before.line.states_section(f": {self._titles[base]}"))
        sections = [
            Section("Against the targets", self.plot_targets),
            Section(f"The change from {self._titles[base]}", self.plot, lambda: [self._confidence_sentence() + some]),
        ]
        if len(self.designs[row].items() - self.designs[base].items()) > MOST_NAMED:
            sections += design_sections(self.model, {self._titles[one]: self.designs[one] for one in (base, row)})
        if len(self) > 2:
            sections.append(Section("Each scenario", blocks=self._scenario_blocks))
        summary = self._table_of(row) if is_pair else self._table_of_all()
        return Page([summary], [*sections, *plant], [self._model_sections(of)], self._is_all_missed)

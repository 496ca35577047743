"""The result of `optimize`."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxteg.kernels.choice import make_simulator
from jaxteg.model.aims import OBJECTIVE, price_of, question_measures
from jaxteg.model.measures import OF_OUTPUT, key_of
from jaxteg.model.naming import change_words, design_words, variable_title
from jaxteg.model.space.batch import model_and_designs
from jaxteg.model.space.designs import Designs, as_points, joined
from jaxteg.report.pages import batches
from jaxteg.report.pages.allowance import Allowance, fits
from jaxteg.report.pages.design_view import DesignView, Focus
from jaxteg.report.pages.long_design import design_sections
from jaxteg.report.pages.page import Page, Section, TooCostlyError, first_that_applies
from jaxteg.report.pictures import search as pictures
from jaxteg.report.pictures.canvas import NothingToDrawError
from jaxteg.report.pictures.intervals import BAD, CHOSEN, GOOD, OUT, PLAIN, Panel, rows_of_intervals
from jaxteg.report.results.help_text import with_inherited_attributes
from jaxteg.report.results.rivals import Baseline, Rivals
from jaxteg.report.results.search import SearchResult
from jaxteg.report.results.simulation import OVERLOADED
from jaxteg.report.text.changes import Change
from jaxteg.report.text.data import data_paragraph, estimates_table
from jaxteg.report.text.designs import design_labels, design_tables, is_long, setting_rows
from jaxteg.report.text.layout import Block, Table, number
from jaxteg.report.text.quantities import readable_scale
from jaxteg.report.text.stations import states_table, station_keys
from jaxteg.report.text.targets import VERDICT_WORDS
from jaxteg.report.text.wording import capitalised, measure_title
from jaxteg.stats.intervals import Estimate
from jaxteg.studies.estimation.estimator import Effort
from jaxteg.studies.estimation.with_data import data_columns, data_keys, given_the_data
from jaxteg.studies.simulate.batches import run_simulation
from jaxteg.studies.simulate.overview import summary_measures
from jaxteg.studies.simulate.targets import MET

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_TIES, _NAMED_CHANGES = 5, 3  # in text, and for each of them
_ALMOST_SURE = 0.99
_PLOTTED = 16, 300  # designs in the frontier: the fewest and the most
_PLOTTED_CYCLES, _PLOTTED_REPLICATIONS, _PLOTTED_RUNS = 2000, 8, 3  # the last is its share of the allowance
_PLOTTED_STRUCTURES = 4  # on a page, since each is set up by itself
_MARKS = {"recommended": CHOSEN, "near-tie": GOOD, "did better": BAD, "worse": PLAIN, "misses a target": OUT}


@with_inherited_attributes
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OptimizationResult(SearchResult, DesignView):
    """The answer of `optimize`. Its estimates come from fresh random numbers, so the search has not flattered them.

    Attributes:
        design: The pick as a dict, or None if there is none.
        objective: The `Estimate` of its objective.
        measures: The `Estimate` of each of its measures.
        with_data: For a model with `empirical` or `fitted` times, the same with intervals that also allow for the size
            of those samples.
        data_shares: For the main measures, by the name of each such sample: its share of that interval's variance.
        chance: The chance that the pick meets all targets, given those data; None without targets or data.
        is_robust: Whether that chance was asked to reach the confidence.
        asked: The keys of `measures` that the question named.
        baseline: The first scenario or else the defaults, run beside the pick. `gain` has the differences.
        rivals: The next best designs, run beside the pick. `near_ties` has the close ones.
        final_warmup: The cycles that the final estimate discarded.
        overloaded: Whether some queue of the pick grows without limit.

    Examples:
        >>> model = jaxteg.load(jaxteg.example("kanban"))
        >>> result = jaxteg.optimize(model, rtol=0.01)
        >>> result.status, result.design
        ('done', {'k2': 6, 'k3': 3})
    """

    design: dict[str, Any] | None
    objective: Estimate | None
    measures: dict[str, Estimate]
    with_data: dict[str, Estimate] = field(default_factory=dict)
    data_shares: dict[str, dict[str, float]] = field(default_factory=dict)
    chance: float | None = None
    is_robust: bool = False
    asked: tuple[str, ...] = ()
    baseline: Baseline | None = None
    rivals: Rivals | None = None
    final_warmup: int = 0
    overloaded: bool = False

    @property
    def gain(self) -> dict[str, Estimate]:
        """The pick's value less the baseline's, for the `objective` and the main measures."""
        return self.baseline.gain if self.baseline else {}

    @property
    def near_ties(self) -> list[dict[str, Any]]:
        """The designs within the tolerance of the pick, each with the `difference` of its objective from the pick's."""
        return self.rivals.near_ties() if self.rivals else []

    @cached_property
    def _main_keys(self) -> list[str]:
        """The measures that the question is about, and then those of the whole system.

        One by period is given for the pick's tightest period, after that in which the baseline misses most.
        """
        plain = self.model.plain_measures[:1] or summary_measures(self.model)
        named = [key for key in self.asked if key not in (*OF_OUTPUT, *self.model.plain_measures)]
        texts = [*[self._objective_text] * (not self._is_price), *question_measures(self.model), *named, *plain]
        keys = [key for key in dict.fromkeys(key_of(text, self.measures) for text in texts) if key in self.measures]
        periods, worst_before = self._focus.periods, set[str]()
        if self.baseline and self.baseline.missed and periods.shown_keys <= self.baseline.measures.keys():
            worst_before = replace(periods, measures=self.baseline.measures).tightest_keys
        keys = [key for key in keys if key not in periods.shown_keys or key in periods.tightest_keys | worst_before]
        return sorted(keys, key=lambda key: key not in worst_before)

    def _change(self, key: str, after: Estimate) -> Change:
        """The change in one measure from the baseline to the pick, whose estimate is `after`.

        If the paired difference is sharper than the baseline's estimate, the baseline is shown as `after` less that
        difference, so that the three figures add up.
        """
        assert self.baseline is not None
        base, by = self.baseline.measures[key], self.gain[key]
        is_derived = base.high - base.low > by.high - by.low and (after.mean - by.mean) * base.mean > 0
        before = after.mean - by.mean if is_derived else base.mean
        change = Change.of(self.model, key, before, after.mean, by, self._objective_text)
        title = self._objective_title if key == OBJECTIVE else change.title
        return change._replace(title=title, half_width=(after.high - after.low) / 2)

    def _changes(self) -> dict[str, Change]:
        """The changes from the baseline, with the objective last, unless it is one of the measures."""
        if self.objective is None:
            return {}
        after = {key: self.measures[key] for key in self._main_keys}
        if self._is_price or (self._objective_text not in after and self._verb != "meet"):
            after[OBJECTIVE] = self.objective
        return {key: self._change(key, estimate) for key, estimate in after.items() if key in self.gain}

    def headline(self) -> str:
        if self.design is None or self.objective is None:
            return self.statement
        key, baseline = self._main_keys[0], self.baseline
        clear = {
            name: change for name, change in self._changes().items() if name in (key, OBJECTIVE) and change.is_clear
        }
        listed = ", as listed below" * is_long(self.design)
        sentences = [f"{self._early_end}Choose {design_words(self.model, self.design)}{listed}."]
        if key not in clear or (baseline and baseline.status == "deadlock"):
            value = readable_scale(self.model, key, self.measures[key].mean).number(self.measures[key].mean, 3)
            sentences.append(f"The {measure_title(self.model, key)} is then {value}.")
        sentences += [OVERLOADED] * self.overloaded
        if baseline and baseline.status == "pick":
            sentences.append(f"That is the same as {baseline.title}.")
        elif baseline and baseline.status != "deadlock" and clear:
            sentences.append(f"Against {baseline.title}, {', and '.join(change.words() for change in clear.values())}.")
        return " ".join([*sentences, *self._chance_sentences, *(baseline.faults if baseline else ())])

    @property
    def _chance_sentences(self) -> list[str]:
        if self.chance is None:
            return []
        chance = "over 99%" if self.chance > _ALMOST_SURE else f"{math.floor(100 * self.chance)}%"
        return [f"Given the data, the chance that it meets the targets is {chance}."]

    def _chance_with_advice(self) -> list[str]:
        is_unsure = self.chance is not None and self.chance < self.confidence and not self.is_robust
        return [
            text + " --robust looks for a design that is sure enough." * is_unsure for text in self._chance_sentences
        ]

    def _data_blocks(self) -> list[Block]:
        return data_paragraph(self.model, self._main_keys, self.with_data, self.data_shares)

    def _against_baseline(self, pick: str) -> Table | None:
        if self.baseline is None or self.baseline.status in ("pick", "deadlock"):
            return None
        rows = [[*cells, ""] for cells in setting_rows(self.model, self.baseline.design, self.baseline.pick)]
        rows += [change.row() for change in self._changes().values()]
        return Table(["", self.baseline.name or "defaults", pick, "change"], rows, 1, is_ordered=True)

    def _gain_blocks(self) -> list[Block]:
        if self.baseline is None:
            return []
        if self.baseline.status == "pick":
            return [f"The pick is the same as {self.baseline.title}."]
        table = self._against_baseline("pick")
        caveat = ["These changes are for the times as measured. compare gives them with the data's error."]
        return [table, *caveat * bool(self.with_data), *self.baseline.faults] if table else [*self.baseline.faults]

    def _ties(self, most: int | None = None) -> list[Block]:
        if self.rivals is None or self.objective is None or not (rows := self.rivals.near_rows):
            return []
        rivals, scale, shown = self.rivals, self._objective_scale(self.objective), rows[:most]
        columns = {
            "near-ties, as they differ from the pick": [
                change_words(self.model, rivals.designs[0], rivals.designs[row], _NAMED_CHANGES) for row in shown
            ],
            f"change in {self._objective_title}": [scale.interval(rivals.change[row], signed=True) for row in shown],
        }
        if rivals.targets:
            columns["targets"] = [VERDICT_WORDS[rivals.targets[row]] for row in shown]
        blocks: list[Block] = [Table.of_columns(columns.items(), 1)]
        if len(rows) > len(shown):
            blocks.append(f"… and {len(rows) - len(shown)} more near-ties.")
        if ahead := rivals.is_ahead.sum():
            if rivals.targets and MET not in np.array(rivals.targets)[rivals.is_ahead]:
                blocks.append(f"{ahead} of these would be better, but could not be shown to meet the targets.")
            else:
                blocks.append(f"{ahead} of these did better than the pick in a last run.")
        return blocks

    @property
    def _allowance(self) -> Allowance:
        return Allowance.after(self.firings + self.final_firings, self.engine, self.final_warmup)

    def focus(self) -> Focus | None:
        if self.design is None:
            return None
        return Focus(self.model, self.design, self.seed, self.settings["until"], self._allowance, self.measures)

    def _compared_runs(self) -> dict[str, Focus]:
        if self.baseline is None or self.baseline.status in ("pick", "deadlock"):
            return super()._compared_runs()
        before = replace(self._focus, design=self.baseline.design, measures={})
        return {capitalised(self.baseline.name or "defaults"): before, "Recommended": self._focus}

    def _pick_row(self) -> int | None:
        if self.design is None or not self.seen or self.seen.columns.keys() != self.model.variables.keys():
            return None
        is_pick = (as_points(self.seen) == as_points(model_and_designs(self.model, self.design)[1])).all(1)
        return int(is_pick.argmax()) if is_pick.any() else None

    def plot_ranking(self) -> Figure:
        """The pick and the best others, by their paired differences from it."""
        if self.rivals is None or self.objective is None:
            return super().plot_ranking()
        rivals, scale = self.rivals, self._objective_scale(self.objective)
        flags = [np.arange(len(rivals.designs)) == 0, rivals.is_tie, rivals.is_ahead, ~rivals.is_out, rivals.is_out]
        (labels, key), size = design_labels(self.model, rivals.designs), rivals.tolerance / scale.size
        panel = Panel(
            scale.label(f"{self._objective_title} against the recommended design"), scale.of(rivals.change),
            np.select(flags, list(_MARKS), "").tolist(), (-size, size), True, ["no steady state"] * len(labels),
        )  # fmt: skip
        return rows_of_intervals(
            f"The pick and its nearest rivals. {key}", labels, [panel], _MARKS, "tolerance" if size else ""
        )

    def plot_eliminations(self) -> Figure:
        """How many designs were still in the running after each round."""
        return pictures.eliminations(self.history, self.candidates or 0)

    def plot_path(self) -> Figure:
        """The course of a search that goes step by step."""
        return pictures.search_path(
            self.history, lambda name: self._objective_title if name == OBJECTIVE else variable_title(self.model, name)
        )

    @cached_property
    def _brief_throughputs(self) -> tuple[Designs, Estimate]:
        """As `_throughputs` within the allowance, for a report."""
        seen, for_each = self._simulated()[0], _PLOTTED_REPLICATIONS * (self.final_warmup + _PLOTTED_CYCLES)
        price_of(self.model)  # which refuses a model without costs
        affordable = _PLOTTED_RUNS * self._allowance.cycles(self._focus.structure[0]) / for_each
        if not fits(min(_PLOTTED[0], len(seen)), affordable) or len(self.model.structures) > _PLOTTED_STRUCTURES:
            raise TooCostlyError("In Python, the result's plot_frontier() draws it.")
        return self._throughputs("event", int(np.clip(affordable, *_PLOTTED)))

    def _throughputs(self, engine: str, most: int) -> tuple[Designs, Estimate]:
        """The pick and some other designs, with throughputs from a short run, shifted to match the pick's estimate."""
        seen, star = self._simulated()[0], self._pick_row()
        if star is None or self.model.inventory:
            raise NothingToDrawError("this picture needs the designs that the search simulated, with its pick.")
        simulator = make_simulator(self.model, seed=self.seed, until=self.settings["until"], engine=engine)
        effort = Effort(None if simulator.is_finite else _PLOTTED_CYCLES, self.final_warmup, _PLOTTED_REPLICATIONS)
        rows = np.arange(len(seen))
        if len(seen) > most:  # all of the best, and ever fewer of the rest
            rows = np.unique(np.geomspace(1, len(seen), most).round().astype(int) - 1)
        designs = joined([seen[star : star + 1], seen[rows[rows != star]]])
        rates = run_simulation(simulator, designs, effort)["throughput"]
        shift = self.measures["throughput"].mean - rates.mean[0]
        return designs, Estimate(rates.mean + shift, rates.low + shift, rates.high + shift)

    def plot_frontier(self, cost: str | None = None) -> Figure:
        """Throughput against `cost`, from short runs of some designs seen. `frontier` finds the true frontier."""
        return batches.plot_frontier(self.model, *self._throughputs("auto", _PLOTTED[1]), cost, stars_first=True)

    def _plot_brief_frontier(self) -> Figure:
        return batches.plot_frontier(self.model, *self._brief_throughputs, None, stars_first=True)

    def plot(self) -> Figure:
        """The pick against its rivals; or the path of the search; or what it picked."""
        return first_that_applies(self.plot_ranking, self.plot_path, self.plot_states, self.plot_net)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        best: dict[str, Any] | None = None
        if self.objective is not None:
            measures = {name: value.to_dict() for name, value in self.measures.items()}
            best = {"design": self.design, "objective": self.objective.to_dict(), "measures": measures}
            best |= data_keys(self.with_data, self.data_shares) | ({"chance": self.chance} if self.with_data else {})
        return {
            "best": best,
            "baseline": self.baseline and self.baseline.to_dict(),
            "gain": {key: gain.to_dict() for key, gain in self.gain.items()},
            "near_ties": self.near_ties,
            **self._common_keys(),
        }

    def to_frame(self) -> pandas.DataFrame:
        """The answer with its final estimates, then the other designs simulated with the search's own."""
        import pandas

        frames = [pandas.DataFrame(columns=[*self.model.variables, "objective"])]
        if self.design is not None and self.objective is not None:
            row = self.design | self.objective.columns("objective")
            for name, value in self.measures.items():
                row |= value.columns(name)
            row |= data_columns(self.with_data) | ({} if self.chance is None else {"chance": self.chance})
            frames = [pandas.DataFrame([row])]
        if self.seen and self.seen_objective:
            others = self.seen.to_frame().assign(**self.seen_objective.columns("objective"))
            is_pick = np.full(len(others), self.design is not None)
            for name, value in (self.design or {}).items():
                is_pick &= self.seen[name] == value
            frames.append(others[~is_pick])
        return pandas.concat([frame for frame in frames if len(frame)] or frames, ignore_index=True)

    def blocks(self) -> list[Block]:
        head = f"{self.model.name}\n{self.goal}"
        if self.design is None or self.objective is None:
            return [head, self.statement, *self._closing()]
        hidden = set(OF_OUTPUT) if self.model.inventory else station_keys(self.model, self.measures) - set(self.asked)
        hidden |= self._focus.periods.shown_keys
        best = "Design found" if self._is_local and not self.guaranteed else "Best design"
        best += " so far" if self._early_end else ""
        header = (
            ["measure", "value"]
            if self.engine == "exact"
            else ["on fresh draws", f"{100 * self.confidence:g}% interval"]
        )
        shown = {name: estimate for name, estimate in self.measures.items() if name not in hidden}
        table, objective = (
            estimates_table(self.model, header, shown, self.with_data),
            self._objective_scale(self.objective).interval(self.objective),
        )
        return [
            head,
            f"{best}: {design_words(self.model, self.design)}\n{self._early_end}{self.statement}",
            *design_tables(self.model, self.design),
            *self._chance_with_advice(),
            *self._data_blocks(),
            replace(
                table,
                rows=[
                    ["cost" if self._is_price else "objective", *[""] * bool(self.with_data), objective],
                    *table.rows,
                ],
            ),
            *states_table(self.model, given_the_data(self.with_data, self.measures)),
            *self._focus.periods.tables(),
            *self._gain_blocks(),
            *self._ties(_TIES),
            *self._closing(),
        ]

    def _summary(self) -> list[Block]:
        assert self.design is not None
        if (table := self._against_baseline("recommended")) is None:
            rows = [[cells[0], cells[2]] for cells in setting_rows(self.model, {}, self.design)]
            estimates = given_the_data(self.with_data, self.measures)
            for key in self._main_keys:
                scale = readable_scale(self.model, key, self.measures[key].mean)
                rows.append([capitalised(measure_title(self.model, key)), scale.interval(estimates[key])])
            rows += [["Cost", number(self.objective.mean)]] if self._is_price and self.objective else []
            table = Table(["", "recommended"], rows, 1, is_ordered=True)
        targets = "; ".join(
            dict.fromkeys((constraint.each or constraint).text for constraint in self.model.constraints)
        )
        aim = f"The aim was to {self.goal}"
        if targets and self._verb != "meet":
            aim += f", with {targets}"
        return [table, *self._data_blocks(), f"{aim}. {self.statement}"]

    def page(self) -> Page:
        def rivals() -> list[Block]:
            key = design_labels(self.model, self.rivals.designs)[1] if self.rivals else ""
            return [key, *self._ties()] if key else self._ties()

        asked = {*question_measures(self.model), self._objective_text}
        ranking = Section("The recommended design and its nearest rivals", self.plot_ranking, rivals)
        frontier = Section("The most throughput at each cost, from short runs", self._plot_brief_frontier)
        # A net has no pictures of stations to lead with, so it takes those that bear on its question.
        leading = []
        if self.model.line is None and not self._is_price:
            leading.append(ranking)
        if self.model.line is None and asked & set(OF_OUTPUT):
            leading.append(frontier)
        search = [Section("", blocks=self._closing)]
        search += [section for section in (ranking, frontier) if section not in leading or self.design is None]
        if not any(constraint.measures for constraint in self.model.constraints):
            search.append(Section("The designs that were simulated", self.plot_heatmap))
        search.append(Section("Designs still in the running", self.plot_eliminations))
        search.append(Section("The path of the search", self.plot_path))
        if self.design is None:
            return Page(folded=[("How the search went", search)])
        folded = [("How the search went", search), self._model_sections()]
        before = {self.baseline.name or "defaults": self.baseline.design} if self.baseline else {}
        values = design_sections(self.model, before | {"recommended": self.design})
        return Page(self._summary(), [*values, *self._plant_sections(), *leading], folded, self.overloaded)

"""The result of `validate` as people read it."""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxteg.formats.results import provenance
from jaxteg.model.errors import joined_with_and
from jaxteg.model.units import PERCENT, RATE, TIME
from jaxteg.report.pages.page import Page, Saved, Section
from jaxteg.report.pictures.checks import checks_picture
from jaxteg.report.results.help_text import with_inherited_attributes
from jaxteg.report.text.layout import Block, Table
from jaxteg.report.text.quantities import Scale, scale_of
from jaxteg.report.text.wording import capitalised, titled
from jaxteg.studies.validation import Check, Validation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TITLES = {
    "throughput": "throughput",
    "lead_time": "lead time",
    "wip": "work in progress",
    "load": "load of {}",
    "time": "time of work at {}",
    "wait": "wait before {}",
}
_TOLD = 3  # of each kind


@with_inherited_attributes
class ValidationResult(Saved, Validation):
    """The answer of `validate`. Its `checks` lists each measure, and `agrees` says whether they all do.

    Examples:
        >>> model = jaxteg.load({"line": {"stations": ["exponential(mean=2)", "uniform(1, 3)"], "buffer": 2}})
        >>> jaxteg.validate(model, jaxteg.part_log(model, until=2000, seed=1)).agrees
        True
    """

    def about(self) -> dict[str, Any]:
        return provenance(self.model, self.seed, {"log": self.log, "confidence": self.confidence})

    def input_files(self) -> Collection[Path]:
        return [*self.model.said.files, Path(self.log)]

    def _scale(self, check: Check) -> Scale:
        if check.kind == "load":
            return Scale(PERCENT, PERCENT.size(None))
        return scale_of(self.model, {"throughput": RATE, "wip": 0}.get(check.kind, TIME), check.observed)

    def _words(self, check: Check) -> str:
        scale, title = self._scale(check), _TITLES[check.kind].format(check.station)
        in_runs = scale.number(check.simulated, 3) if np.isfinite(check.simulated) else "none"
        return f"the {title} is {scale.number(check.observed, 3)} in the log and {in_runs} in the model"

    def _differing(self, *kinds: str) -> list[Check]:
        """The checks of these kinds that do not agree. Stations come by how much time or load is at stake."""
        differing = [check for check in self.figures if check.kind in kinds and not check.agrees]
        return sorted(
            differing, key=lambda check: -np.nan_to_num(abs(check.observed - check.simulated)) * bool(check.station)
        )

    def headline(self) -> str:
        if self.agrees:
            return f"The model agrees with the log in all {len(self.figures)} checks."
        differing = self._differing(*_TITLES)
        first = (self._differing("throughput", "lead_time") or self._differing("time") or differing)[0]
        return (
            f"The model differs from the log in {len(differing)} of {len(self.figures)} checks: {self._words(first)}."
        )

    def _findings(self) -> list[Block]:
        """Where they part, from the causes to their effects."""
        times = self._differing("time")
        loads = [check for check in self._differing("load") if not times]
        waits, whole = self._differing("wait"), self._differing("throughput", "lead_time", "wip")
        if sum(check.observed - check.simulated for check in waits) > 0:
            causes = "set-ups, transport, shared people or larger buffers"
        else:
            causes = "smaller buffers, more machines or steadier arrivals"
        hints = [
            (times, "Mend such times first, since all else follows from them. They include any stops during work."),
            (loads, "The times of work agree, so check the arrivals, the routes, the machines and the hours."),
            (waits, "" if times else f"Look for {causes} in the plant."),
            (whole, ""),
        ]
        return [
            f"{capitalised('; '.join(map(self._words, checks[:_TOLD])))}"
            + f"; and so on at {joined_with_and([check.station for check in checks[_TOLD:]])}" * (len(checks) > _TOLD)
            + f". {hint}".rstrip()
            for checks, hint in hints
            if checks
        ]

    def _table(self) -> Table:
        rows = []
        for check in self.figures:
            scale = self._scale(check)
            observed, mean, low, high = (Scale().number(value / scale.size, 4) for value in check.numbers)
            rows.append(
                [scale.label(check.measure), observed, mean, f"{low} to {high}", "" if check.agrees else "differs"]
            )
        return Table(["measure", "log", "model", "range of its runs", ""], rows, 1, is_ordered=True, ends_in_words=True)

    def _footer(self) -> str:
        scale = scale_of(self.model, TIME, self.span)
        runs = (
            "as long"
            if self.run_span == self.span
            else f"of {scale.number(self.run_span, 3)}, with their spread scaled to that"
        )
        return (
            f"The log was measured over {scale.number(self.span, 3)}, in which {self.parts:,} parts left, against "
            f"{self.runs} runs {runs}. The true model lies within all ranges together in at least "
            f"{100 * self.confidence:g}% of its logs. Seed {self.seed}."
        )

    def blocks(self) -> list[Block]:
        return [
            f"{titled(self.model, self.design)}, against {self.log}",
            self.headline(),
            *self._findings(),
            self._table(),
            self._footer(),
        ]

    def plot(self) -> Figure:
        """Each figure of the log against the range of the model's runs."""
        labels = [_TITLES[check.kind].format(check.station) for check in self.figures]
        return checks_picture(f"{self.model.name} against {self.log}", labels, self.figures)

    def page(self) -> Page:
        return Page(
            self._findings(),
            [Section("The log against the model's runs", self.plot, lambda: [self._footer(), self._table()])],
        )

"""What the results of `optimize` and `frontier` share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from jaxteg.formats.results import provenance
from jaxteg.model.aims import is_lone
from jaxteg.model.errors import InputError
from jaxteg.model.model import Model
from jaxteg.model.naming import change_words, design_words
from jaxteg.model.space.designs import Designs
from jaxteg.report.pages.batches import first_rows, heat_sides
from jaxteg.report.pages.page import Saved
from jaxteg.report.pictures.canvas import NothingToDrawError
from jaxteg.report.pictures.heat import Heat, heat_maps
from jaxteg.report.pictures.intervals import PLAIN, Panel, rows_of_intervals
from jaxteg.report.text.designs import design_labels, is_long
from jaxteg.report.text.layout import Block
from jaxteg.report.text.notices import engine_note
from jaxteg.report.text.quantities import Scale, scale_for
from jaxteg.report.text.wording import capitalised, measure_title
from jaxteg.stats.intervals import Estimate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN = 20  # contenders in text
_LISTED = 1000  # contenders in JSON


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SearchResult(Saved):
    """What a search did, and how sure it is.

    Attributes:
        model: The model that was searched.
        status: "done", "budget" or "time_limit" if that ended first, "interrupted", or "infeasible" if no design
            meets the constraints.
        statement: What can be claimed of the answer, in a sentence.
        guaranteed: Whether that claim holds with the stated confidence.
        confidence: The level of the claim and of the intervals.
        tolerance: The loss that the claim allows, in the objective's units.
        margin: The share by which a design that was passed over may beat a target; None without targets.
        method: The method that was used.
        why: Why "auto" took that method.
        candidates: How many designs there were, if they were listed.
        pruned: How many designs each rule removed without simulating them.
        pruned_text: What each of those rules says.
        contenders: The designs that are still in the running, or too close to call.
        seen: The designs that the search simulated, the best first.
        seen_objective: The search's own estimates of their objective.
        history: An entry for each step, with the method's own keys.
        details: Further findings of the method.
        engine: The engine that ran the designs.
        engine_reason: Why they left the max-plus recursion, or why the exact engine was taken.
        firings: The work of the search, in firings of transitions.
        final_firings: The further work of the estimates after it.
        seed: The seed of the random numbers.
        settings: The arguments that shaped the search.
        warnings: Cautions about the model or the answer.
    """

    model: Model
    _verb: Literal["minimize", "maximize", "meet"]  # "meet" if the search only looks at the targets
    _objective_text: str  # for "meet", the text of the targets
    _is_local: bool  # whether the method only ever looks near one design
    method: str
    why: str | None
    status: str
    statement: str
    guaranteed: bool
    confidence: float
    tolerance: float | None
    margin: float | None = None
    candidates: int | None
    pruned: dict[str, int]
    pruned_text: dict[str, str]
    contenders: Designs | None
    seen: Designs | None
    seen_objective: Estimate | None
    history: list[dict[str, Any]]
    details: dict[str, Any]
    engine: str
    engine_reason: str | None
    firings: int
    final_firings: int
    seed: int
    warnings: tuple[str, ...]
    settings: dict[str, Any]

    def about(self) -> dict[str, Any]:
        return provenance(self.model, self.seed, self.settings)

    def _simulated(self) -> tuple[Designs, Estimate]:
        if not self.seen or self.seen_objective is None:
            raise NothingToDrawError("this method keeps no list of the designs that it simulated.")
        return self.seen, self.seen_objective

    @property
    def goal(self) -> str:
        """What was asked for, such as "minimize cost"."""
        return f"{self._verb} {self._objective_text}"

    def _objective_scale(self, value: Estimate) -> Scale:
        return scale_for(self.model, self._objective_text, value.mean)

    @property
    def _is_price(self) -> bool:
        """Whether the objective is to be minimised, and is known without simulating."""
        try:
            measures = self.model.expression(self._objective_text).leaves("measure")
        except InputError:  # the name of a Python function
            return False
        return self._verb == "minimize" and not measures

    @property
    def _objective_title(self) -> str:
        """The measure's title if the objective is one measure, and else `cost` or `objective`."""
        if is_lone(self.model, self._objective_text):
            return measure_title(self.model, self._objective_text)
        return "cost" if self._is_price else "objective"

    def _pick_row(self) -> int | None:
        """The row of the pick in `seen`, if it is there."""
        return None

    def plot_ranking(self) -> Figure:
        """The best designs by the search's own estimates. A design that was dropped early has a wide interval."""
        designs, value = self._simulated()
        rows, scale = first_rows(np.isfinite(value.mean)), self._objective_scale(value)
        labels, key = design_labels(self.model, designs[rows])
        label = f"{scale.label(self._objective_title)}, as the search estimated it"
        title = f"The best {len(rows)} of {len(designs):,} designs simulated. {key}"
        return rows_of_intervals(title, labels, [Panel(label, scale.of(value[rows]), [""] * len(rows))], {"": PLAIN})

    def plot_heatmap(self, x: str | None = None, y: str | None = None) -> Figure:
        """The objective of the designs that were simulated, over the variables `x` and `y`.

        By default two are chosen.
        """
        designs, value = self._simulated()
        scale, (across, up, others) = self._objective_scale(value), heat_sides(self.model, designs, x, y)
        label = capitalised(scale.label(self._objective_title)) + others
        panel = Heat(label, value.mean / scale.size, 1 if self._verb == "maximize" else -1)
        return heat_maps("The designs that were simulated", across, up, [panel], {}, self._pick_row())

    def _common_keys(self) -> dict[str, Any]:
        keys = (
            "method", "why", "status", "statement", "guaranteed", "confidence", "tolerance", "margin",
            "candidates", "pruned", "history", "engine", "engine_reason", "firings", "final_firings", "seed",
        )  # fmt: skip
        contenders = list(self.contenders[:_LISTED]) if self.contenders else []
        return {
            **{key: getattr(self, key) for key in keys},
            "contenders": contenders,
            "contender_count": len(self.contenders or ()),
            **self.details,
            "warnings": list(self.warnings),
        }

    def _closing(self) -> list[Block]:
        """The last paragraphs of the text: the contenders, the method, what was pruned, and the engine."""
        blocks: list[Block] = []
        if self.contenders:
            more = f"\n… and {len(self.contenders) - _SHOWN:,} more" if len(self.contenders) > _SHOWN else ""
            shown = self.contenders[:_SHOWN]
            labels = [design_words(self.model, design) for design in shown]
            if is_long(shown[0]):
                labels[1:] = (f"that, with {change_words(self.model, shown[0], design)}" for design in shown[1:])
            blocks.append("Still in the running:\n" + "\n".join(labels) + more)
        lines = [f"Method: {self.method}" + (f", because {self.why}." if self.why else ".")]
        if removed := [f"{count:,} that {self.pruned_text[rule]}" for rule, count in self.pruned.items() if count]:
            lines.append(f"Of {self.candidates or 0:,} designs, removed without simulating: {'; '.join(removed)}.")
        work = f", {self.firings:,} firings and {self.final_firings:,} more for the final estimate, seed {self.seed}"
        lines.append("Engine exact." if self.engine == "exact" else f"Engine {self.engine}{work}.")
        return [*blocks, "\n".join([*lines, *engine_note(self.engine, self.engine_reason)])]

    @property
    def _early_end(self) -> str:
        if self.status in ("budget", "time_limit"):
            return f"The {self.status.replace('_', ' ')} ended first. "
        return "Interrupted. " if self.status == "interrupted" else ""

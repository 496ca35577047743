"""The result of `sensitivity` as people read it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxteg.formats.results import provenance
from jaxteg.model.model import Model
from jaxteg.model.naming import design_words
from jaxteg.report.pages.allowance import Allowance
from jaxteg.report.pages.design_view import CRITICAL_SHARE, NET_KEY, Focus
from jaxteg.report.pages.line_view import LineView, plot_purchases, purchases_blocks
from jaxteg.report.pages.page import Page, Saved, Section, first_that_applies
from jaxteg.report.pages.replay import replay_section
from jaxteg.report.pictures.net import net_picture
from jaxteg.report.results.help_text import with_inherited_attributes
from jaxteg.report.text.layout import Block, Table, with_interval
from jaxteg.report.text.quantities import measured
from jaxteg.report.text.stations import RankedPurchases, bottleneck_sentence, loads_table
from jaxteg.report.text.wording import cut_short, titled
from jaxteg.studies.estimation.with_data import given_the_data
from jaxteg.studies.sensitivity.study import Figures, Sensitivity

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DESIGNS = 10
_KEY = (
    "ipa and autodiff: how far the cycle time falls per unit taken off the delay, which is the share of cycles in "
    "which the transition is on the critical path. critical: the share of firings that wait for the place. gain: by "
    "how long, when they do. estimate: IPA's guess at token_value, the fall in cycle time from one more token."
)


def _table(title: str, figures: Figures, columns: tuple[str, ...], row: int) -> list[Block]:
    rows = [
        [name, *(with_interval(estimates[column][row]) for column in columns)] for name, estimates in figures.items()
    ]
    return [Table([title, *columns], rows, text_columns=1)] if rows else []


@with_inherited_attributes
class SensitivityResult(Saved, Sensitivity):
    """The answer of `sensitivity`. Each figure is an `Estimate` with one entry for each design.

    Examples:
        >>> model = jaxteg.load({"line": {"stations": {"saw": 2, "mill": 4}, "buffer": 1}})
        >>> [(station.name, station.load) for station in jaxteg.sensitivity(model).loads[0]]
        [('saw', 0.5), ('mill', 1.0)]
    """

    def headline(self, row: int = 0) -> str:
        run = self.simulation
        if run.status[row] == "deadlock":
            return f"Deadlock: {run.reason(row)}."
        shown = given_the_data(run.with_data, run.measures)
        if self.loads[row]:
            sentences = [
                f"The throughput is {measured(run.model, 'throughput', shown['throughput'][row])}.",
                bottleneck_sentence(run.model, self.loads[row]),
                self._ranked(row).sentence(),
            ]
            return " ".join(filter(None, sentences))
        timed = {
            n: f["ipa"].mean[row] for n, f in self.transitions.items() if not run.model.transitions[n].delay.is_zero
        }
        sentence = f"The cycle time is {measured(run.model, 'cycle_time', shown['cycle_time'][row])}."
        if timed:
            slowest = max(timed, key=timed.__getitem__)
            sentence += f" The bottleneck is {slowest}, on the critical path in {timed[slowest]:.0%} of cycles."
        worth = {
            n: f["token_value"].mean[row]
            for n, f in self.places.items()
            if np.nan_to_num(f["token_value"].low[row]) > 0
        }
        if worth:
            best = max(worth, key=lambda name: float(f"{worth[name]:.3g}"))
            sentence += f" One more token helps most in {best}, where it saves {worth[best]:.3g}."
        return sentence

    @property
    def model(self) -> Model:
        """The model that was asked about."""
        return self.simulation.model

    def _ranked(self, row: int) -> RankedPurchases:
        return RankedPurchases(self.model, self.purchases[row], self.simulation["throughput"].mean[row])

    def about(self) -> dict[str, Any]:
        return provenance(self.model, self.simulation.seed, self.simulation.settings)

    def plot_net(self, row: int = 0) -> Figure:
        """The net of the design in this `row`, coloured by each transition's share of the critical path."""
        heat = {name: figures["ipa"].mean[row] for name, figures in self.transitions.items()}
        return net_picture(self.model, self.simulation.designs[row], heat, CRITICAL_SHARE if heat else "")

    def plot_purchases(self, row: int = 0) -> Figure:
        """What each purchase would do for the line in this `row`."""
        return plot_purchases(self._ranked(row))

    def plot(self) -> Figure:
        """What a line could buy, or else the net with its bottlenecks."""
        return first_that_applies(self.plot_purchases, self.plot_net)

    def page(self) -> Page:
        run = self.simulation
        key = NET_KEY + (f" {CRITICAL_SHARE}." if self.transitions else "")
        net, at = (
            Section("The Petri net", self.plot_net, lambda: [key], reflows=False),
            design_words(run.model, run.designs[0]),
        )
        summary = [f"This is the first of {len(run):,} designs, with {at}."] if len(run) > 1 else []
        if not self.loads[0]:
            return Page(summary, [net, Section("The figures", blocks=lambda: self.blocks()[2:])])
        focus = Focus(
            run.model, run.designs[0], run.seed, None, Allowance.after(self.firings, run.engine, int(run.warmup[0])), {}
        )
        sections = [
            LineView(run.model, run.designs[0]).line_section(),
            replay_section(lambda: {"": focus.run}),
            Section("What to buy next", self.plot_purchases, lambda: purchases_blocks(self._ranked(0))),
            Section("The load on each station", blocks=lambda: loads_table(run.model, self.loads[0])),
        ]
        return Page(summary, sections)

    def blocks(self) -> list[Block]:
        run = self.simulation
        blocks: list[Block] = []
        shows_net = bool(self.transitions) and (self.details or not self.loads[0])
        for row in range(min(len(run), _DESIGNS)):
            blocks.append(titled(run.model, run.designs[row]))
            blocks.append(self.headline(row))
            if self.loads[row]:
                blocks += loads_table(run.model, self.loads[row])
                blocks += self._ranked(row).table()
            if run.status[row] != "deadlock" and shows_net:
                blocks += _table("transition", self.transitions, ("ipa", "autodiff", "difference"), row)
                blocks += _table("place", self.places, ("critical", "gain", "estimate", "token_value"), row)
                blocks += _table("variable", self.variables, ("autodiff",), row)
        blocks += cut_short(_DESIGNS, len(run), "designs; --json and --output give all")
        key = f"{_KEY} " if shows_net else ""
        key += "Only the first interval allows for the size of the samples of measured times. " * bool(run.with_data)
        return [*blocks, f"{key}Intervals are {100 * run.confidence:g}%; {self.firings:,} firings, seed {run.seed}."]

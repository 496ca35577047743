"""The result of `analyze` as people read it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from itertools import groupby
from typing import TYPE_CHECKING, Any

from jaxteg.analysis.general_nets.deadlock import describe_marking
from jaxteg.analysis.structure import Analysis
from jaxteg.formats.results import provenance
from jaxteg.model.errors import counted, first_few, listing
from jaxteg.model.naming import place_words
from jaxteg.model.rounding import CLOSE
from jaxteg.report.pages.design_view import NET_KEY
from jaxteg.report.pages.line_view import LineView
from jaxteg.report.pages.page import Page, Saved, Section, first_that_applies
from jaxteg.report.pictures.net import net_picture
from jaxteg.report.results.help_text import with_inherited_attributes
from jaxteg.report.text.layout import Block, Table
from jaxteg.report.text.quantities import scale_for, scale_of
from jaxteg.report.text.stations import as_read_table, bottleneck_sentence, loads_table
from jaxteg.report.text.wording import titled

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_LISTED, _LONGEST_LIST = 12, 40  # lines under a title, and names in a line
_ALTERNATIVES = 48  # in their table


def _some(title: str, lines: list[str], complete: bool = True) -> list[Block]:
    """The first of the lines under their title, or nothing if there are none."""
    shown = lines[:_LISTED]
    if len(lines) > _LISTED:
        shown.append("… and more; --json lists more")
    elif not complete:
        shown.append("… and more")
    return ["\n  ".join([f"{title}:", *shown])] if lines else []


def _in_a_row(names: list[str]) -> Iterator[tuple[str, int]]:
    """Each run of equal names, with its length."""
    return ((name, len(list(same))) for name, same in groupby(names))


def _weighted(weights: dict[str, int]) -> str:
    terms = [name if weight == 1 else f"{weight} {name}" for name, weight in weights.items()]
    return " + ".join(first_few(terms))


@with_inherited_attributes
class AnalysisResult(Saved, Analysis):
    """The answer of `analyze`. None means that theory does not say.

    Examples:
        >>> model = jaxteg.load({"line": {"stations": {"saw": 2, "mill": 4}, "buffer": 1}})
        >>> jaxteg.analyze(model).stations["saw"]["load"]
        0.5
    """

    def headline(self) -> str:
        if self.loads and not self.deadlock:
            return bottleneck_sentence(self.model, self.loads)
        low, high = self.bounds["low"], self.bounds["high"]
        if low is None and self.deadlock:
            return f"The net is not live: {self.deadlock}."
        if low is None:
            return f"This is a {self.net_class}; its structure alone does not give its cycle time."
        time = partial(scale_of(self.model, 1, low).number, digits=6)
        return f"The cycle time is at least {time(low)}" + ("." if high is None else f" and at most {time(high)}.")

    def about(self) -> dict[str, Any]:
        return provenance(self.model, None, {"design": self.design})

    def to_frame(self) -> pandas.DataFrame:
        """A row for each key of `to_dict()`."""
        import pandas

        return pandas.DataFrame(
            [(key, str(value)) for key, value in self.to_dict().items()], columns=["property", "value"]
        )

    def plot_net(self) -> Figure:
        """The net, with its critical circuits coloured."""
        critical = {name: 1.0 for circuit in self.critical_circuits for name in circuit}
        return net_picture(
            self.model, self.design, critical, "Colour: on a critical circuit" if critical else "", has_numbers=False
        )

    def plot_line(self) -> Figure:
        """A line's stations and buffers, with the bottleneck marked."""
        return LineView(self.model, self.design).plot_line()

    def plot(self) -> Figure:
        """A line's stations, or else the net."""
        return first_that_applies(self.plot_line, self.plot_net)

    def page(self) -> Page:
        key = NET_KEY
        if self.critical_circuits:
            key += " Coloured activities lie on a critical circuit, which sets the pace."
        net = Section("The Petri net", self.plot_net, lambda: [key], reflows=False)
        if not self.loads:
            return Page([*self._cycle_time(), "\n".join(self._states()), *self._deadlocks()], [net])
        loads = Section("The load on each station", blocks=lambda: loads_table(self.model, self.loads))
        sections = [LineView(self.model, self.design).line_section(), loads]
        return Page(list(self._flow())[1:], sections)

    def blocks(self) -> list[Block]:
        title = titled(self.model, self.design)
        if not self.loads:
            return [title, *self._net()]
        hint = "--details shows the net's circuits and invariants, and `sensitivity` ranks what could be bought."
        rest = self._net() if self.details else [hint]
        return [title, "\n".join(self._flow()), *loads_table(self.model, self.loads), *as_read_table(self.model), *rest]

    def _flow(self) -> Iterator[str]:
        """Sentences on what limits a line's throughput."""
        yield bottleneck_sentence(self.model, self.loads)
        if self.deadlock:
            yield f"The line can stop for good: {self.deadlock}."
        elif (low := self.bounds["low"]) and low * min(station.capacity for station in self.loads) > 1 + CLOSE:
            most = scale_for(self.model, "throughput", 1 / low).number(1 / low)
            has_arrivals = self.model.line and self.model.line.has_arrivals
            cause = "arrivals, cards and buffers" if has_arrivals else "cards and buffers"
            yield f"With its present {cause}, it cannot pass {most}."
        if self.growing_places:
            growing = dict.fromkeys(place_words(self.model, place) for place in self.growing_places)
            yield f"These grow without limit: {listing(growing)}."

    def _net(self) -> list[Block]:
        model, parts = self.model, len(self.components)
        lines = [
            f"Class: {self.net_class}, {len(model.transitions):,} transitions and {len(model.places):,} places, "
            + ("strongly connected." if parts == 1 else f"in {parts:,} strongly connected components."),
            self._engine(),
            {
                True: "Live: yes.",
                False: f"Live: no; {self.deadlock or 'it never stops, but some transitions fire only so often'}.",
                None: "Live: not known from the structure alone.",
            }[self.live],
            *self._states(),
        ]
        if self.growing_places:
            lines.append(f"These places grow without limit: {listing(self.growing_places)}.")
        circuits = [
            " -> ".join([*first_few(names), names[0]])
            + (f"  (through {listing(places)})" if places else "  (its own server)")
            for names, places in zip(self.critical_circuits, self.critical_places, strict=True)
        ]
        invariants = [
            f"{_weighted(invariant['weights'])} = {invariant['tokens']}" for invariant in self.place_invariants
        ]
        return [
            "\n".join(lines),
            *self._cycle_time(),
            *self._aggregate(),
            *self._deadlocks(),
            *_some("Most tokens in a place" if self.states else "Bounds on the tokens in a place", self._bounds()),
            *_some("Critical circuits", circuits, self.critical_circuits_complete),
            *_some("Place invariants", invariants, self.invariants_complete),
            *_some("Firings that restore the marking", [_weighted(firings) for firings in self.transition_invariants]),
            *_some("Components", [listing(names) for names in self.components] if parts > 1 else []),
        ]

    def _engine(self) -> str:
        if self.engine is None:
            return "Timing: none that can be read. Any enabled transition may fire next."
        return f"Engine: {self.engine}" + (f", because {self.engine_reason}." if self.engine_reason else ".")

    def _states(self) -> Iterator[str]:
        if self.states is None:
            yield f"States: not listed, because {self.states_unknown}."
        elif self.states_are_timed or self.engine is None:
            yield f"States: {self.states:,}."
        else:
            yield f"States: {self.states:,}, if each delay can last any time."
        if self.dead_transitions:
            yield f"These transitions can never fire: {listing(self.dead_transitions, _LONGEST_LIST)}."

    def _deadlocks(self) -> list[Block]:
        lines = []
        for deadlock in self.deadlocks or ():
            steps = [f"{name} x {count}" if count > 1 else name for name, count in _in_a_row(deadlock["sequence"])]
            way = f"{counted(len(deadlock['sequence']), 'firing')}: {listing(steps, _LONGEST_LIST)}"
            lines.append(f"{describe_marking(deadlock['marking']) or 'no tokens'}")
            lines[-1] += f"\n    after {way}" if steps else "\n    from the start"
            if deadlock["running"]:
                lines[-1] += f"\n    only these go on: {listing(deadlock['running'])}"
            if deadlock["mean_time"] is not None:
                time = scale_of(self.model, 1, deadlock["mean_time"]).number(deadlock["mean_time"], digits=6)
                lines[-1] += (
                    f"\n    with a chance of {deadlock['probability']:.6g}, and then after a mean time of {time}"
                )
        return _some(f"Deadlocks ({self.deadlock_count or 0:,})", lines)

    def _bounds(self) -> list[str]:
        places: dict[float, list[str]] = {}
        for name, most in self.place_bounds.items():
            places.setdefault(math.inf if most is None else most, []).append(name)
        without = "no bound" if self.states else "none found"
        return [f"{without if most == math.inf else f'{most:,}'}: {listing(places[most])}" for most in sorted(places)]

    def _aggregate(self) -> list[Block]:
        if self.aggregate is None:
            return []
        nets = self.aggregate["alternatives"]
        rows = [[net["options"], str(net["places"]), str(net["transitions"])] for net in nets[:_ALTERNATIVES]]
        rows.append(
            [f"all {len(nets)} apart", *(str(sum(net[key] for net in nets)) for key in ("places", "transitions"))]
        )
        rows.append(["aggregated", str(self.aggregate["places"]), str(self.aggregate["transitions"])])
        return [Table(["alternative", "places", "transitions"], rows, text_columns=1)]

    def _cycle_time(self) -> list[Block]:
        low, high = self.bounds["low"], self.bounds["high"]
        if low is None:
            return []
        time = partial(scale_of(self.model, 1, low).number, digits=6)
        span = f"at least {time(low)}" if high is None else f"from {time(low)} to {time(high)}"
        lines = [f"Cycle time with every delay at its mean: {time(low)}.", f"True cycle time: {span}."]
        if self.period:
            count, name = self.period["firings"][self.model.output], self.model.output
            lines.insert(1, f'Period: {time(self.period["time"])}, in which "{name}" fires {counted(count, "time")}.')
        if self.limit:
            reach = (
                "Enough tokens reach that"
                if self.limit["reachable"]
                else "More tokens come close to that, but never reach it"
            )
            lines.append(
                f"No marking beats {time(self.limit['cycle_time'])}, the pace of "
                f"{listing(self.limit['transitions'])}. {reach}."
            )
        return ["\n".join(lines)]

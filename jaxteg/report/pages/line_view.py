"""One design of a line as a report shows it: its drawing, its stations' states, and what to buy next."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import astuple, dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxteg.analysis.stations import Load, bottleneck, entry_shares, route_shares, station_loads
from jaxteg.model.expressions.tree import evaluate
from jaxteg.model.measures import OF_CAUSE, STATES, measure_key, spelled
from jaxteg.model.model import Model
from jaxteg.model.plant import Plant, Station
from jaxteg.report.pages.page import Section
from jaxteg.report.pictures import line as pictures
from jaxteg.report.pictures.canvas import NothingToDrawError
from jaxteg.report.pictures.intervals import GOOD, NEUTRAL, Panel, rows_of_intervals
from jaxteg.report.text.layout import Block
from jaxteg.report.text.stations import RankedPurchases, as_read_table, bottleneck_sentence, station_keys
from jaxteg.report.text.wording import measure_title
from jaxteg.stats.intervals import Estimate
from jaxteg.studies.simulate.overview import named_causes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PURCHASES = 10
_PURCHASE_MARKS = {"helps": GOOD, "not shown to help": NEUTRAL}


@dataclass(frozen=True)
class LineView:
    """One design of a line. `model` has one structure. Without `measures`, the stations show their loads."""

    model: Model
    design: Mapping[str, Any]
    measures: Mapping[str, Estimate] = field(default_factory=dict)

    @cached_property
    def loads(self) -> list[Load]:
        return station_loads(self.model, self.design)

    @cached_property
    def _route_shares(self) -> dict[tuple[str, str], float]:
        return route_shares(self.model, self.design)

    @cached_property
    def _entry_shares(self) -> dict[str, float]:
        return entry_shares(self.model, self.design)

    def _ends_of_routes(self, name: str) -> list[str]:
        """Notes on the routes that begin and end at a station, which its place in the picture does not show."""
        entering = self._entry_shares.get(name, 0)
        leaving = 1 - sum(share for (source, _), share in self._route_shares.items() if source == name)
        shares = {"start here": entering, "then leave": leaving} if self._entry_shares else {}
        return [f"{share:.0%} {words}" for words, share in shares.items() if round(share, 6)]

    @property
    def _plant(self) -> Plant:
        if self.model.line is None or not self.loads:
            raise NothingToDrawError("this picture needs a `line`.")
        return self.model.line

    def _value(self, text: str) -> float:
        return float(evaluate(self.model.expression(text), self.design))

    def _drawn(self, station: Station, load: Load) -> pictures.DrawnStation:
        name, value, tightest = station.name, self._value, bottleneck(self.loads)
        is_bottleneck = tightest is not None and (
            tightest.name in self._plant.resources_of(station) if tightest.kind == "resource" else tightest.name == name
        )
        notes = [f"{load.servers:,} servers"] if load.servers != 1 else []
        notes = [f"{load.servers:.3g} on duty on average"] if station.is_staffed else notes
        notes += [f"belt of {value(station.conveyor.length):g}"] if station.conveyor else []
        notes += [f"batches of {value(station.batch):g}"] if station.batch else []
        if measure_key("working", name) in self.measures:
            working, off = (
                self.measures.get(measure_key(kind, name), Estimate(0, 0, 0)).mean for kind in ("working", "off")
            )
            notes += (
                [f"{working / (1 - off):.0%} working", "of its open hours"]
                if 0 < off < 1
                else [f"{working:.0%} working"]
            )
        elif np.isfinite(load.load):
            notes.append(f"{load.load:.0%} load")
        notes += [f"{100 * value(station.scrap):.2g}% scrap"] if station.scrap else []
        rework_route = f"back to {station.rework_to}" if station.rework_to else "redone"
        notes += [f"{100 * value(station.rework):.2g}% {rework_route}"] if station.rework else []
        notes += [f"needs {resource}" for resource in self._plant.resources_of(station)]
        notes += self._ends_of_routes(name)
        notes += ["BOTTLENECK"] if is_bottleneck else []
        size = station.kanbans if station.buffer is None else station.buffer
        has_queue = self._plant.has_queue(station)
        room = f"{value(size):g}" if size else "∞"
        return pictures.DrawnStation(name, room if has_queue else None, notes, is_bottleneck, bool(station.conveyor))

    @cached_property
    def stations(self) -> list[pictures.DrawnStation]:
        return list(map(self._drawn, self._plant.stations.values(), self.loads))

    @cached_property
    def routes(self) -> list[pictures.Route]:
        positions, routes = {name: position for position, name in enumerate(self._plant.stations)}, []
        for (source, target), share in self._route_shares.items():
            # Without a label of its own, a way back would be drawn on top of the way there.
            label = f"{share:.0%}" if round(share, 9) != 1 or positions[target] < positions[source] else ""
            routes += [(positions[source], positions[target], label)] if source != target else []
        return routes

    def plot_line(self) -> Figure:
        return pictures.flow(self.stations, self.routes)

    def _line_blocks(self) -> list[Block]:
        line = self._plant
        kanbans = any(station.kanbans for station in line.stations.values())
        key = f"A triangle is a queue, with its {'kanbans or slots' if kanbans else 'slots'} above it."
        key += " A strip with rollers is a conveyor." * any(station.conveyor for station in line.stations.values())
        limits = [(line.conwip, "CONWIP cards limit the work in progress"), (line.pallets, "pallets go round the line")]
        cards = [f"{self._value(count):g} {words}." for count, words in limits if count]
        return [bottleneck_sentence(self.model, self.loads), " ".join([key, *cards]), *as_read_table(self.model)]

    def plot_states(self) -> Figure:
        names = list(self._plant.stations)
        if not station_keys(self.model, self.measures):
            raise NothingToDrawError("the stations' states were not estimated.")
        shares = {(kind, ""): np.array([self.measures[measure_key(kind, n)].mean for n in names]) for kind in STATES}
        for station, cause in named_causes(self.model):
            down, waiting = (self.measures[spelled(kind, station, cause)].mean for kind in OF_CAUSE)
            for key, share in ((("down", ""), -down), (("down", cause), down - waiting), (("crew_wait", ""), waiting)):
                shares.setdefault(key, np.zeros(len(names)))[names.index(station)] += share
        return pictures.states(names, shares)

    def line_section(self, of: str = "") -> Section:
        return Section(f"The line{of}", self.plot_line, self._line_blocks)

    def states_section(self, of: str = "") -> Section:
        key = "A blocked station has no room to pass its work on. A starved one waits for work."
        return Section(f"How each station spends its time{of}", self.plot_states, lambda: [key])


def plot_purchases(purchases: RankedPurchases) -> Figure:
    if not (shown := [gain for gain in purchases.gains if np.isfinite(gain.changes[gain.aim].mean)][:_PURCHASES]):
        raise NothingToDrawError("no purchase was tried.")
    aim, scale = shown[0].aim, purchases.scale(shown[0].aim)
    change = scale.of(Estimate(*np.array([astuple(gain.changes[aim]) for gain in shown]).T))
    kinds = np.where([gain.helps for gain in shown], *_PURCHASE_MARKS).tolist()
    panel = Panel(scale.label(f"change in {measure_title(purchases.model, aim)}"), change, kinds, has_zero=True)
    return rows_of_intervals("What to buy next", [gain.text for gain in shown], [panel], _PURCHASE_MARKS)


def purchases_blocks(purchases: RankedPurchases) -> list[Block]:
    some = f"These are the best {_PURCHASES} of {count}. " if (count := len(purchases.gains)) > _PURCHASES else ""
    return [purchases.sentence(), f"{some}Each was tried alone, and their prices are not counted."]

"""What the event kernel sums for each measure, and the measures from those sums."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxteg.analysis.event_graph import columns
from jaxteg.analysis.event_net import EventNet, Numbers
from jaxteg.engine.events.step import State
from jaxteg.engine.events.tables import Arcs, Layout
from jaxteg.engine.interface import Ratio, Totals
from jaxteg.model.expressions.scope import marking_condition
from jaxteg.model.expressions.tree import ONE, ZERO, apply
from jaxteg.model.measures import OF_PLACE, Measure
from jaxteg.model.model import Model
from jaxteg.model.space.designs import Designs


class Reading(NamedTuple):
    """Sums so far, in the model's unit of time. `areas` and `counts` have a row per measure."""

    time: np.ndarray
    areas: np.ndarray
    counts: np.ndarray

    def __sub__(self, earlier: Reading) -> Reading:
        return Reading(*(now - then for now, then in zip(self, earlier, strict=True)))


class Gauges:
    def __init__(self, model: Model, net: EventNet, measures: tuple[str, ...], finite: bool, wide: bool) -> None:
        self.model, self.net, self.measures = model, net, [Measure.named(name) for name in measures]
        places = list(model.places)
        on_places = [m for m in self.measures if m.kind in OF_PLACE]
        on_servers = [(m, a) for m in self.measures if m.kind == "utilization" for a in net.named(m.subject)]
        on_conditions = [m for m in self.measures if m.kind == "share"]
        self.layout = Layout(
            net,
            finite,
            wide,
            tuple(places.index(m.subject) for m in on_places),
            tuple(a for _, a in on_servers),
            tuple(marking_condition(m.subject, {name: str(p) for p, name in enumerate(places)}) for m in on_conditions),
        )
        self.owners = [*on_places, *(m for m, _ in on_servers), *on_conditions]  # of each area

    def takes(self, numbers: list[Numbers]) -> np.ndarray:
        """Shape (gauges, activities): the tokens that a firing takes from the place of each `wait`."""
        takes = np.zeros((len(self.layout.tokens_of) + len(self.layout.busy_of), self.layout.activities), np.int32)
        for row, (measure, counter) in enumerate(zip(self.owners, self.layout.tokens_of, strict=False)):
            if measure.kind == "wait":
                takes[row, : len(numbers)] = [own.takes.get(counter, 0) for own in numbers]
        return takes

    def departures(self, state: State, arcs: Arcs) -> np.ndarray:
        firings = state.finished if self.net.race else state.started
        parts = [self.takes(numbers).astype(np.int64) @ firings[:, lanes] for lanes, numbers in arcs]
        return np.concatenate(parts, 1)[:, np.argsort(np.concatenate([lanes for lanes, _ in arcs]))]

    def read(self, state: State, arcs: Arcs, unit: np.ndarray) -> Reading:
        areas, counts = np.zeros((2, len(self.measures), len(unit)))
        for row, owner in enumerate(self.owners):
            areas[self.measures.index(owner)] += state.area[row] * unit
            if owner.kind == "wait":
                counts[self.measures.index(owner)] = self.departures(state, arcs)[row]
        for row, measure in enumerate(self.measures):
            if measure.kind in ("cycle_time", "throughput"):
                counts[row] = state.firings[self.net.named(measure.subject or self.net.output)].sum(0)
        return Reading(state.now * unit, areas, counts)

    def ratios(self, reading: Reading, designs: Designs) -> dict[str, Ratio]:
        """From a reading whose arrays end in (designs, replications)."""
        ratios = {}
        for measure, area, count in zip(self.measures, reading.areas, reading.counts, strict=True):
            ratio = {"cycle_time": (reading.time, count), "throughput": (count, reading.time), "wait": (area, count)}
            time = reading.time
            if measure.kind == "utilization":
                own = [self.net.activities[a] for a in self.net.named(measure.subject)]
                time = time * columns([apply("+", ZERO, *(a.guard * (a.servers or ONE) for a in own))], designs)
            ratios[str(measure)] = ratio.get(measure.kind, (area, time))
        return ratios

    def blank_growing(self, totals: Totals) -> None:
        """A place that grows has no long-run average."""
        for measure in (m for m in self.measures if m.kind in OF_PLACE):
            place = self.model.places[measure.subject]
            growing = totals.growing.get(measure.subject, np.array([False])) | bool(place.sources and not place.targets)
            top, bottom = totals.ratios[str(measure)]
            totals.ratios[str(measure)] = np.where(growing[:, None, None], np.nan, top), bottom

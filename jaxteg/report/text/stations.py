"""A line's stations as people read of them: their states, their loads, and what could be bought."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxteg.analysis.stations import Load, bottleneck
from jaxteg.model.document import Row
from jaxteg.model.errors import listing
from jaxteg.model.measures import OF_CAUSE, STATES, measure_key, spelled
from jaxteg.model.model import Model
from jaxteg.model.plant import STATION_KEYS, TIME_KEYS
from jaxteg.model.rounding import CLOSE
from jaxteg.model.units import unit_named
from jaxteg.report.text.layout import Block, Table, with_interval
from jaxteg.report.text.quantities import Scale, scale_for, scale_of
from jaxteg.stats.intervals import Estimate
from jaxteg.studies.sensitivity.purchases import Gain
from jaxteg.studies.simulate.overview import named_causes, station_measures

_ALWAYS_SHOWN = ("working", "blocked", "starved")  # other states get a column only if they occur
_HALF_DIGIT = 0.0005  # of a share, which is shown to a tenth of a percent
_PURCHASES = 4  # of each kind


def station_keys(model: Model, measures: Mapping[str, Estimate]) -> set[str]:
    """The measures that make up the table of stations; none unless all are there."""
    keys = set(station_measures(model))
    return keys if keys <= measures.keys() else set()


def states_table(model: Model, measures: Mapping[str, Estimate]) -> list[Block]:
    """A table of each station's states, queue and wait in one design."""
    if model.line is None or not station_keys(model, measures):
        return []
    names = list(model.line.stations)

    def column(kind: str) -> list[Estimate]:
        return [measures[measure_key(kind, name)] for name in names]

    states = [kind for kind in STATES if kind in _ALWAYS_SHOWN or any(share.mean > 0 for share in column(kind))]
    waits = scale_of(model, 1, np.array([wait.mean for wait in column("wait")]))
    cells = [[f"{share.mean:z.1%}" if np.isfinite(share.mean) else "-" for share in column(kind)] for kind in states]
    for kind, scale in (("queue", Scale()), ("wait", waits)):
        cells.append([with_interval(scale.of(estimate)) if estimate.mean else "0" for estimate in column(kind)])
    table = Table(["station", *states, "queue", waits.label("wait")], list(zip(names, *cells, strict=True)), 1)
    widths = [share.high - share.low for kind in states for share in column(kind)]
    widest = np.nan_to_num(widths, posinf=np.inf).max() / 2
    doubt = f"The shares are known to ±{100 * widest:.1f} points or better."
    tables = [table, *_causes_table(model, measures)]
    return [*tables, doubt] if _HALF_DIGIT < widest < 1 else tables


def _causes_table(model: Model, measures: Mapping[str, Estimate]) -> list[Block]:
    shares = {pair: [measures[spelled(kind, *pair)].mean for kind in OF_CAUSE] for pair in named_causes(model)}
    width = 2 if any(waiting > 0 for _, waiting in shares.values()) else 1
    rows = [[*pair, *(f"{share:.2%}" for share in listed[:width])] for pair, listed in shares.items()]
    return [Table(["station", "cause", "down", "of that, waiting for a crew"][: 2 + width], rows, 2)] if rows else []


def bottleneck_sentence(model: Model, loads: list[Load]) -> str:
    if (tightest := bottleneck(loads)) is None:
        return "No station limits the flow."
    rate = scale_for(model, "throughput", tightest.capacity).number(tightest.capacity)
    others = [
        station.label
        for station in loads
        if station is not tightest and station.capacity <= tightest.capacity * (1 + CLOSE)
    ]
    level = f", level with {listing(others, 5)}" if others else ""
    sentence = f"The bottleneck is {tightest.label}{level}: it allows a throughput of at most {rate}."
    if model.line and (model.line.staffed or any(station.is_staffed for station in model.line.stations.values())):
        sentence += " That is a mean over all hours, without the work that people finish after their shifts."
    if model.line is None or not model.line.has_pace:
        return sentence
    ending = ", so it cannot keep up" if tightest.load >= 1 else ""
    return f"{sentence} The arrivals load it to {tightest.load:.0%}{ending}."


def loads_table(model: Model, loads: list[Load]) -> list[Block]:
    times = scale_of(model, 1, np.array([station.time for station in loads]))
    rates = scale_for(model, "throughput", min(station.capacity for station in loads))
    rows = [
        [
            station.name + ("" if station.kind == "station" else f" ({station.kind})"),
            str(round(station.servers, 2)),
            *(
                Scale().number(value)
                for value in (station.passes, station.time / times.size, station.capacity / rates.size)
            ),
            f"{station.load:.1%}" if np.isfinite(station.load) else "-",
        ]
        for station in loads
    ]
    header = ["station", "servers", "passes", times.label("time"), rates.label("capacity"), "load"]
    basis = "the arrivals" if model.line and model.line.has_pace else "the bottleneck's capacity"
    key = (
        "passes: for each good part. time: of one pass, with repairs and changeovers. capacity: in good parts, if "
        f"nothing held it up. load: the share of that needed for {basis}."
    )
    return [Table(header, rows, text_columns=1), key]


def as_read_table(model: Model) -> list[Block]:
    """The stations that came from a table, with each value as it was understood, so that a misreading is seen."""
    stations = model.line.stations.values() if model.line else ()
    rows = {station.name: station.entry.value for station in stations if isinstance(station.entry.value, Row)}
    if not rows:
        return []
    keys = [key for key in STATION_KEYS if key != "name" and any(key in row for row in rows.values())]
    cells = [
        [name, *(_as_read(row.get(key, "-"), model.time_unit if key in TIME_KEYS else None) for key in keys)]
        for name, row in rows.items()
    ]
    return ["The stations, as they were read from their table:", Table(["station", *keys], cells, text_columns=1)]


def _as_read(value: object, time_unit: str | None) -> str:
    """A cell of the stations' table as text. A time without a unit is shown with the model's."""
    if isinstance(value, Mapping):
        return ", ".join(f"{key}: {_as_read(item, time_unit)}" for key, item in value.items())
    if isinstance(value, list):
        return ", ".join(map(str, value))
    text = re.sub(r"\d+\.\d{6,}", lambda digits: f"{float(digits[0]):.6g}", str(value))
    has_unit = any(map(unit_named, re.findall(r"[^\W\d]+", text))) or not re.search(r"\d", text)
    return text if has_unit or time_unit is None else f"{text} {time_unit}"


class RankedPurchases(NamedTuple):
    """What one design of a line could buy, the best first, and its `throughput` without any purchase."""

    model: Model
    gains: list[Gain]
    throughput: float

    def scale(self, measure: str) -> Scale:
        """The scale for the gains in a measure. Gains in throughput take the unit of the throughput itself."""
        largest = np.nan_to_num([abs(gain.changes[measure].mean) for gain in self.gains]).max()
        return scale_for(self.model, measure, self.throughput if measure == "throughput" else largest)

    def sentence(self) -> str:
        if not self.gains:
            return ""
        if not (best := self.gains[0]).helps:
            return "No single purchase was shown to help."
        shown = self.scale(best.aim).interval(best.changes[best.aim], signed=True)
        return f"The best single purchase is {best.text}: {shown} in {best.aim.replace('_', ' ')}."

    def table(self) -> list[Block]:
        if not (gains := self.gains):
            return []
        known = [name for name in gains[0].changes if any(np.isfinite(gain.changes[name].mean) for gain in gains)]
        scales = {name: self.scale(name) for name in (known if gains[0].aim == "throughput" else [gains[0].aim])}
        kinds = [gain.purchase.key for gain in gains]
        shown = [gain for row, gain in enumerate(gains) if kinds[:row].count(kinds[row]) < _PURCHASES]
        rows = [[gain.text, *(scales[n].interval(gain.changes[n], signed=True) for n in scales)] for gain in shown]
        table, notes = Table(["what to buy", *(f"change in {name}" for name in scales)], rows, text_columns=1), []
        if len(shown) < len(gains):
            notes.append(f"These are the best {_PURCHASES} of each kind; --json gives all {len(gains)}.")
        if unrun := sum(not gain.was_run for gain in gains):
            which = "Only the most promising were run, and the others'"
            notes.append(f"{which if unrun < len(gains) else 'None was run, so the'} gains come from their slopes.")
        return [table, " ".join(notes)] if notes else [table]

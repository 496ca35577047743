"""Logs: a row for each part at each station, or for each stop of a station."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas

from jaxteg.formats.tables.frames import Frame, TableSource, read_frame
from jaxteg.formats.tables.headings import IGNORE
from jaxteg.formats.tables.stamps import StampForm, read_stamps, resolution_of
from jaxteg.model.errors import InputError, listing, shorten, suggest

_NAMED = "(?:id|no|nr|num|number|name|code)?"
_STAMPED = "(?:ed)?(?:at|time|date|datetime|ts|timestamp|stamp)?"
_STATIONS = "(?:work)?station workcent(?:er|re) activity|concept machine|equipment operation|step|process resource"
_PARTS = "serial part case(?:concept)? job|(?:work)?order piece|item|unit|lot patient|customer|ticket id"
_END = "end|finish|complete?"
# For each meaning, the patterns of its usual headings, the likeliest first. Headings lose all but letters and digits.
_USUAL = {
    "start": [f"(?:start|begin){_STAMPED}", f"(?:from|in){_STAMPED}", ".*(?:start|begin)(?!hour).*"],
    "end": [f"(?:{_END}|stop){_STAMPED}", f"(?:to|until|out){_STAMPED}|timetimestamp", f".*(?:{_END}){_STAMPED}"],
    "station": [f"(?:{words}){_NAMED}" for words in _STATIONS.split()],
    "part": [f"(?:{words}){_NAMED}" for words in _PARTS.split()],
    "product": [f"(?:{words}){_NAMED}" for words in ("product(?:type)?", "(?:part|job)?type|family|sku|article")],
    "cause": [f"(?:stop|downtime)?(?:cause|reason){_NAMED}"],
}
_OF_PARTS, _OF_STOPS = ("part", "station", "start", "end"), ("station", "start", "end")


@dataclass(frozen=True)
class Labels:
    """A column of names: each row's number among the distinct `names`."""

    codes: np.ndarray
    names: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class Log:
    """Each row's time at a station, in seconds if the log `has_unit`. Only sound rows are kept."""

    where: str
    station: Labels
    start: np.ndarray
    end: np.ndarray
    kind: Labels | None = None  # the part's product, or the stop's cause
    part: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # a number for each part
    damaged: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # the parts of which a row was left out
    offsets: np.ndarray | float = 0.0  # by which the plant's clocks were ahead at each start and each end
    has_unit: bool = True
    has_zone: bool = False
    resolution: float = 0.0
    notes: tuple[str, ...] = ()

    def on_the_clock(self) -> Self:
        """With the times that the plant's clocks showed. Shifts follow those, also into summer time."""
        start, end = np.array([self.start, self.end]) + self.offsets
        return replace(self, start=start, end=np.maximum(start, end), offsets=0.0)


def read_logs(
    parts: TableSource, stops: TableSource | None, columns: Mapping[str, str] | None, sheet: str | None, form: StampForm
) -> tuple[Log, Log | None]:
    """A log of parts, and perhaps one of stops. `columns` gives the meanings of headings in either."""
    columns = dict(columns or {})
    for heading, meaning in columns.items():
        if meaning not in (*_USUAL, IGNORE):
            raise InputError(
                f'column "{shorten(heading)}" cannot mean "{shorten(meaning)}". '
                f"{suggest(str(meaning), [*_USUAL, IGNORE])}"
            )
    frame, of_stops = read_frame(parts, sheet), None if stops is None else read_frame(stops)
    for_stops = {heading: meaning for heading, meaning in columns.items() if of_stops and heading in of_stops.headings}
    for_parts = {h: meaning for h, meaning in columns.items() if h not in for_stops or h in frame.headings}
    log = _read_log(frame, _OF_PARTS, "product", for_parts, form)
    if of_stops is None:
        return log, None
    stop_log = _read_log(of_stops, _OF_STOPS, "cause", for_stops, form)
    if (log.has_unit, log.has_zone) != (stop_log.has_unit, stop_log.has_zone):
        fix = "Name it with --unit or --zone, or write the stamps of both alike."
        raise InputError(f"of this log and {log.where}, only one has a unit or a time zone. {fix}", stop_log.where)
    return log, stop_log


def _read_log(frame: Frame, needed: tuple[str, ...], kind: str, given: Mapping[str, str], form: StampForm) -> Log:
    at = frame.positions({meaning: _USUAL[meaning] for meaning in _USUAL if meaning in (*needed, kind)}, given)
    for meaning in (meaning for meaning in needed if meaning not in at):
        fix = (
            f"The columns are {listing(filter(None, frame.headings))}. Say which it is, as in --columns "
            f'"HEADING={meaning}".'
        )
        raise InputError(f"there is no column for the {meaning}. {fix}", frame.where)
    stamps = read_stamps(frame, [at["start"], at["end"]], form)
    (start, end), names = stamps.instants, {m: frame.texts(at[m]) for m in ("part", "station", kind) if m in at}
    keys = pandas.DataFrame({meaning: texts.factorize()[0] for meaning, texts in names.items()}).assign(
        start=start, end=end
    )
    faults = {f"without a {meaning}": (names[meaning] == "").to_numpy() for meaning in needed if meaning in names}
    faults |= {"without a readable start or end": np.isnan(start + end), "with an end before the start": end < start}
    is_faulty = np.zeros(len(start), bool)
    for fault, flags in faults.items():
        frame.note_rows(flags & ~is_faulty, fault)
        is_faulty |= flags
    is_repeat = keys.duplicated().to_numpy() & ~is_faulty
    frame.note_rows(is_repeat, "repeating an earlier one")
    if not (kept := ~(is_faulty | is_repeat)).any():
        raise InputError(
            f"no row can be used. {' '.join(note.partition(': ')[2] for note in frame.notes)}", frame.where
        )
    used = {*at.values(), *map(frame.position_of, given)}
    if unused := [heading for position, heading in enumerate(frame.headings) if heading and position not in used]:
        taken = ", ".join(f'the {meaning} is "{shorten(frame.headings[at[meaning]])}"' for meaning in names)
        frame.notes.append(f"{frame.where}: {taken}. Not used: {listing(unused)}. --columns can change that.")

    def labels(meaning: str) -> Labels:
        codes, distinct = names[meaning][kept].factorize()
        return Labels(codes, tuple(" ".join(name.split()) for name in distinct))

    part = keys["part"].to_numpy() if "part" in names else np.zeros(len(start), int)
    return Log(
        where=frame.where,
        station=labels("station"),
        start=start[kept],
        end=end[kept],
        kind=labels(kind) if kind in names else None,
        part=part[kept],
        damaged=np.unique(part[is_faulty]),
        offsets=stamps.offsets[:, kept],
        has_unit=stamps.has_unit,
        has_zone=stamps.has_zone,
        resolution=resolution_of(stamps.instants[:, kept]),
        notes=tuple(frame.notes),
    )

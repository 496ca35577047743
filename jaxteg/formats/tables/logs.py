"""Logs: a row for each part at each station, or for each stop of a station."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Self
from unicodedata import normalize

import numpy as np
import pandas

from jaxteg.formats.tables.frames import Frame, TableSource, left_out, read_frame
from jaxteg.formats.tables.headings import IGNORE
from jaxteg.formats.tables.sheet import folded
from jaxteg.formats.tables.stamps import StampForm, read_stamps, resolution_of
from jaxteg.model.errors import InputError, listing, shorten, suggest

_NAMED = "(?:id|no|nr|num|number|name|code)?"
_STAMPED = "(?:ed)?(?:at|time|date|datetime|ts|timestamp|stamp)?"
_OPERATION = "operation|step|process"
_STATIONS = f"(?:work)?station workcent(?:er|re) activity|concept machine|equipment {_OPERATION} resource"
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
_FAR_OFF = 20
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
    lost_share: float = 0.0  # of the rows: those that were left out, but for repeats
    lines: np.ndarray | None = None  # of each row in its table
    offsets: np.ndarray | float = 0.0  # by which the plant's clocks were ahead at each start and each end
    has_unit: bool = True
    has_zone: bool = False
    resolution: float = 0.0
    notes: tuple[str, ...] = ()

    def only(self, kept: np.ndarray) -> Self:
        arrays = {name: getattr(self, name) for name in ("start", "end", "part", "lines", "offsets")}
        labels = {"station": self.station, "kind": self.kind}
        changed: dict[str, Any] = {name: array[..., kept] for name, array in arrays.items() if np.ndim(array)}
        changed |= {name: Labels(one.codes[kept], one.names) for name, one in labels.items() if one}
        return replace(self, **changed)

    def without(self, is_faulty: np.ndarray, fault: str) -> Self:
        """With a note of the rows that are left out."""
        notes = left_out(self.where, [] if self.lines is None else self.lines[is_faulty].tolist(), fault)
        damaged = np.union1d(self.damaged, self.part[is_faulty])
        return replace(self.only(~is_faulty), damaged=damaged, notes=(*self.notes, *notes))

    def on_the_clock(self) -> Self:
        """With the times that the plant's clocks showed. Shifts follow those, also into summer time."""
        start, end = np.array([self.start, self.end]) + self.offsets
        return replace(self, start=start, end=np.maximum(start, end), offsets=0.0)


def numbered_alike(log: Log, names: tuple[str, ...], whose: str) -> Log:
    """The log with its stations numbered as these `names` are. Case and spacing do not count."""
    numbers = {folded(name): number for number, name in enumerate(names)} | {name: n for n, name in enumerate(names)}
    if unknown := [name for name in log.station.names if name not in numbers and folded(name) not in numbers]:
        raise InputError(f'station "{shorten(unknown[0])}" is not in {whose}. {suggest(unknown[0], names)}', log.where)
    renumbered = np.array([numbers[name if name in numbers else folded(name)] for name in log.station.names])
    return replace(log, station=Labels(renumbered[log.station.codes], names))


def read_logs(
    parts: TableSource, stops: TableSource | None, columns: Mapping[str, str] | None, sheet: str | None, form: StampForm
) -> tuple[Log, Log | None]:
    """A log of parts, and perhaps one of stops. `columns` gives the meanings of headings in either."""
    columns = dict(columns or {})
    frame, of_stops = read_frame(parts, sheet), None if stops is None else read_frame(stops)
    for_stops = {heading: meaning for heading, meaning in columns.items() if of_stops and of_stops.has(heading)}
    for_parts = {h: meaning for h, meaning in columns.items() if h not in for_stops or frame.has(h)}
    log = _read_log(frame, _OF_PARTS, "product", for_parts, form)
    if of_stops is None:
        return log, None
    stop_log = _read_log(of_stops, _OF_STOPS, "cause", for_stops, form)
    if (log.has_unit, log.has_zone) != (stop_log.has_unit, stop_log.has_zone):
        fix = "Name it with --unit or --zone, or write the stamps of both alike."
        raise InputError(f"of this log and {log.where}, only one has a unit or a time zone. {fix}", stop_log.where)
    return log, stop_log


def _columns(frame: Frame, needed: tuple[str, ...], kind: str, given: Mapping[str, str]) -> dict[str, int]:
    """By meaning, each column's position."""
    meanings = *needed, kind, IGNORE
    for heading, meaning in given.items():
        if meaning not in meanings:
            cause = f'column "{shorten(heading)}" cannot mean "{shorten(meaning)}" here'
            raise InputError(f"{cause}. {suggest(str(meaning), meanings)}", frame.where)
    at = frame.positions({meaning: _USUAL[meaning] for meaning in _USUAL if meaning in meanings}, given)
    if missing := [meaning for meaning in needed if meaning not in at]:
        there = f"The columns are {listing(filter(None, frame.headings))}."
        fix = f'Say which it is, as in --columns "HEADING={missing[0]}".'
        raise InputError(f"there is no column for the {missing[0]}. {there} {fix}", frame.where)
    if "station" not in given.values():
        with suppress(InputError):  # machines that each do just one operation are the parallel ones of its station
            operation = frame.positions({"station": [f"(?:{_OPERATION}){_NAMED}"]}, given).get("station", at["station"])
            pairs = frame.cells[list({at["station"], operation})].drop_duplicates()
            at["station"] = operation if pairs[at["station"]].is_unique else at["station"]
    return at


def _labels(texts: pandas.Series) -> Labels:
    """Names that differ only in case or spacing are one, in its most frequent spelling."""
    codes, spellings = texts.factorize()
    # A leading quote is how a CSV file keeps a spreadsheet from reading a formula.
    names = [re.sub(r"^'(?=[-=+@])", "", " ".join(text.split())) for text in spellings]
    keys = [folded(normalize("NFKC", name)) for name in names]
    usual = {keys[code]: names[code] for code in np.bincount(codes).argsort(kind="stable")}
    merged, distinct = pandas.Series([usual[key] for key in keys]).factorize()
    return Labels(merged[codes], tuple(distinct))


def _is_far_off(stamps: np.ndarray) -> np.ndarray:
    """For each row, whether it lies many times as far from nearly all the others as those span."""
    if np.isnan(stamps).all():
        return np.zeros(stamps.shape[1], bool)
    first, last = np.nanquantile(stamps, [0.02, 0.98])
    return (abs(stamps - (first + last) / 2) > _FAR_OFF * (last - first)).any(0) & (last > first)


def _read_log(frame: Frame, needed: tuple[str, ...], kind: str, given: Mapping[str, str], form: StampForm) -> Log:
    at = _columns(frame, needed, kind, given)
    stamps = read_stamps(frame, [at["start"], at["end"]], form)
    (start, end), names = stamps.instants, {m: frame.texts(at[m]) for m in ("part", "station", kind) if m in at}
    codes = {meaning: texts.factorize()[0] for meaning, texts in names.items()}
    faults = {f"without a {meaning}": (names[meaning] == "").to_numpy() for meaning in needed if meaning in names}
    faults |= {
        "in the hour that came twice as summer time ended": np.broadcast_to(stamps.is_ambiguous, len(start)),
        "without a readable start or end": np.isnan(start + end),
        "with an end before the start": end < start,
        "with a time far from all others": _is_far_off(stamps.instants),
    }
    is_faulty = np.zeros(len(start), bool)
    for fault, flags in faults.items():
        frame.note_rows(flags & ~is_faulty, fault)
        is_faulty |= flags
    is_repeat = pandas.DataFrame(codes | {"start": start, "end": end}).duplicated().to_numpy() & ~is_faulty
    frame.note_rows(is_repeat, "repeating an earlier one")
    if not (kept := ~(is_faulty | is_repeat)).any():
        why = " ".join(note.removeprefix(f"{frame.where}: ") for note in frame.notes)
        raise InputError(f"no row can be used. {why}", frame.where)
    used = {*at.values(), *map(frame.position_of, given), *stamps.date_columns}
    if unused := [heading for position, heading in enumerate(frame.headings) if heading and position not in used]:
        taken = ", ".join(f'the {meaning} is "{shorten(frame.headings[at[meaning]])}"' for meaning in names)
        frame.notes.append(f"{frame.where}: {taken}. Not used: {listing(unused)}. --columns can change that.")
    part = codes.get("part", np.zeros(len(start), int))
    return Log(
        where=frame.where,
        station=_labels(names["station"][kept]),
        start=start[kept],
        end=end[kept],
        kind=_labels(names[kind][kept]) if kind in names else None,
        part=part[kept],
        lines=frame.cells.index.to_numpy()[kept],
        damaged=np.unique(part[is_faulty]),
        lost_share=float(is_faulty.sum() / (~is_repeat).sum()),
        offsets=stamps.offsets[:, kept],
        has_unit=stamps.has_unit,
        has_zone=stamps.has_zone,
        resolution=resolution_of(stamps.instants[:, kept]),
        notes=tuple(frame.notes),
    )

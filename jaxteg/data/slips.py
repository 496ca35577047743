"""Faults of a log that no single row shows, and that would give its model another structure."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

import numpy as np

from jaxteg.data.visits import Visits, levels
from jaxteg.formats.tables.logs import Log
from jaxteg.model.errors import counted, listing

_SLIPS = 0.002  # of the starts: the share that may find more machines busy than there are
_OVERTAKEN = 10  # times as often as nearly all other rows, and by at least so many
_MAIN_WAY, _RARE_WAY = 0.5, 0.05  # shares of the parts
_RETURNS = 4  # visits of a part to one station, on average, past which its number may not be its own


def most_at_once(starts: np.ndarray, ends: np.ndarray) -> int:
    """Of these operations, but for rare slips."""
    return int(np.quantile(levels(starts, ends, starts), 1 - _SLIPS, method="higher"))


def without_slips(log: Log) -> Log:
    log = log.without(_booked_out_late(log), "with so late an end that it would add a machine")
    visits, notes = Visits.of(log, log.end - log.start), list(log.notes)
    parts, skipped = _with_missed_scans(visits)
    if len(parts):
        stations = listing(log.station.names[station] for station in skipped)
        notes.append(
            f"{log.where}: a row of {stations} is lacking for {counted(len(parts), 'part')}. Those are taken as missed "
            "scans, and not as routes. Missed scans at the last station look like scrap before it."
        )
    returns = len(visits.part) / len(np.unique(visits.part * len(log.station.names) + visits.station))
    if returns > _RETURNS:
        notes.append(
            f"{log.where}: a part comes to the same station {returns:.0f} times on average. If its number is that of "
            "an order or a carrier, the model is wrong: name a column of single parts with --columns."
        )
    return replace(log, damaged=np.union1d(log.damaged, parts), notes=tuple(notes))


def _booked_out_late(log: Log) -> np.ndarray:
    """For each row, whether it is one of a few that so many others overtook that they alone suggest a machine."""
    is_late = np.zeros(len(log.start), bool)
    for station in range(len(log.station.names)):
        rows = np.flatnonzero(log.station.codes == station)
        starts, ends = log.start[rows], log.end[rows]
        overtaken = np.searchsorted(np.sort(starts), ends) - np.searchsorted(np.sort(starts), starts, "right")
        is_odd = overtaken > _OVERTAKEN * max(np.quantile(overtaken, 0.98), 1)
        if is_odd.any() and most_at_once(starts[~is_odd], ends[~is_odd]) < most_at_once(starts, ends):
            is_late[rows[is_odd]] = True
    return is_late


def _with_missed_scans(visits: Visits) -> tuple[np.ndarray, list[int]]:
    """The parts that lack a station of the main way, and those stations, if that is rare and no real bypass.

    Scans are missed anywhere, and so also at the first station.
    """
    firsts, stations = np.flatnonzero(visits.is_first), visits.station.tolist()
    ways = [tuple(stations[begin:end]) for begin, end in zip(firsts, [*firsts[1:], None], strict=True)]
    main, most = (counts := Counter(ways)).most_common(1)[0]
    margin = visits.margin(_RARE_WAY)
    is_inside = visits.entered > visits.start.min() + margin  # earlier ones were on their way when the log began

    def skips(way: tuple[int, ...]) -> list[int]:
        if counts[way] > _RARE_WAY * len(ways) or way != tuple(station for station in main if station in way):
            return []
        return [station for station in main[: main.index(way[-1])] if station not in way]

    skipping = {way: skipped for way in counts if (skipped := skips(way))}
    lacks_a_row = np.array([way in skipping for way in ways]) & is_inside
    skipped = sorted({station for part in np.flatnonzero(lacks_a_row) for station in skipping[ways[part]]})
    first_was_missed = main[0] in skipped and len(skipped) >= min(2, len(main) - 1)
    are_slips = most >= _MAIN_WAY * len(ways) and first_was_missed
    return visits.part[firsts[lacks_a_row & are_slips]], skipped

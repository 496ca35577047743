"""Conversions between working times as numbers.

A conversion is linear in pieces, and repeats: one period later its result is one period more. Its table has a row for
each piece of a period. The rows after the last piece begin at the period, and pad the table to a power of two.
"""

from collections.abc import Mapping, Sequence
from typing import Annotated

import numpy as np

from jaxteg.analysis.event_graphs.event_graph import Conversion, rows_alike
from jaxteg.analysis.event_graphs.working_time import ALWAYS
from jaxteg.model.calendars import Calendar, joint_edges
from jaxteg.model.expressions.tree import evaluate_all
from jaxteg.model.space.designs import Designs
from jaxteg.runtime.sizes import power_of_two

BEGIN, SLOPE, INTERCEPT, COLUMNS = range(4)

Pieces = Annotated[np.ndarray, "pieces columns"]

_TIE = 2e-10  # of a period: work that ends this soon after a pause ended before it, but for rounding


def conversion_tables(
    conversions: Sequence[Conversion], design: Mapping[str, float], unit: float
) -> Annotated[np.ndarray, "conversions columns rows"]:
    """The tables for one design, with times in its `unit`."""
    calendars = list({c for conversion in conversions for c in (conversion.source, conversion.target) if c} - {ALWAYS})
    pieces = [_pieces(conversion, calendars, design) for conversion in conversions]
    rows = max((power_of_two(len(table)) for table in pieces), default=1)
    padded = [np.pad(table, ((0, rows - len(table)), (0, 0)), mode="edge") for table in pieces]
    return np.ascontiguousarray((np.reshape(padded, (-1, rows, COLUMNS)) / [unit, 1, unit]).swapaxes(1, 2))


def _pieces(conversion: Conversion, every: Sequence[Calendar], design: Mapping[str, float]) -> Pieces:
    """The pieces, and one row for the period. Without a target that is the joint period of `every` calendar."""
    if conversion.target is None:
        return np.array([[0, 0, 0], [joint_edges(every, design)[-1], 0, 0]])
    edges = joint_edges({conversion.source, conversion.target} - {ALWAYS}, design)
    times, results = (_working_times(calendar, edges, design) for calendar in conversion[:2])
    period, runs = edges[-1], np.diff(times) > 0
    slopes = np.tile(np.diff(results)[runs] / np.diff(times)[runs], 3)
    # With the periods before and after, since the pieces' limits are moved a little.
    begins, firsts = ((ends[:-1][runs] + period * np.arange(-1, 2)[:, None]).ravel() for ends in (times, results))
    limits = begins + (-_TIE if conversion.at_opening else _TIE) * period
    kept = slice(np.searchsorted(limits, 0, "right") - 1, np.searchsorted(limits, period))
    return np.vstack([np.stack([limits.clip(min=0), slopes, firsts - slopes * begins], 1)[kept], [period, 0, 0]])


def _working_times(calendar: Calendar | None, edges: np.ndarray, design: Mapping[str, float]) -> np.ndarray:
    """The working time at each of the `edges`, which end with a whole period."""
    if calendar is None or calendar == ALWAYS:
        return edges
    values = np.array(evaluate_all(calendar.values, design))[calendar.stretches_between(edges, design)]
    done = np.cumsum(np.r_[0, values * np.diff(edges)])
    return done / done[-1] * edges[-1]


def converted(conversion: Conversion, designs: Designs, times: np.ndarray) -> np.ndarray:
    """The conversion of `times`, whose first axis is the design, on the host."""
    if conversion.source == conversion.target:
        return times
    results = np.empty_like(times)
    for _, rows in rows_alike((e for c in conversion[:2] if c for e in c.expressions()), designs):
        pieces = _pieces(conversion, (), designs[int(rows[0])])
        rounds, phase = np.divmod(times[rows], period := pieces[-1, BEGIN])
        piece = pieces[np.searchsorted(pieces[1:-1, BEGIN], phase)]
        results[rows] = rounds * period + piece[..., INTERCEPT] + piece[..., SLOPE] * phase
    return results

"""Schedules the entries of a sweep so that the threads of a block can work on one replication together.

Within a step a station waits for the one before it, but that one can already make its next step. So the steps are
pipelined, by modulo scheduling: an entry makes step k in tick `start + k * interval`. Any two entries that touch the
same row of a ring keep the order that they have in the serial loop, and never share a tick. So forward and backward the
numbers are those of the serial loop, whatever order the threads of a tick run in.
"""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np
from scipy.sparse import coo_array

from jaxteg.engine.maxplus import tabled
from jaxteg.engine.maxplus.adjoint.entries import SCRATCH, SPARE_ROWS, PerEntry, Table

_SECOND_BASE = tabled.PER_INPUT


class Wavefront(NamedTuple):
    entries: Annotated[np.ndarray, "entries columns"]  # the table's, where no two share a scratch row
    rows: int  # of the rings, with those scratch rows after them
    interval: int  # ticks from one step of an entry to its next
    starts: PerEntry  # the tick of the first step


def wavefront(table: Table, has_forks: bool, steps: int) -> Wavefront:
    """The schedule that takes about the fewest ticks for so many `steps`."""
    entries, first_spare = table.entries.copy(), table.rings.rows - SPARE_ROWS
    # A node with many inputs takes several entries, each of which hands its value to the next through a scratch row.
    (handing_on,) = np.nonzero(entries[:, tabled.BASE] == first_spare + SCRATCH)
    scratch_rows = table.rings.rows + np.arange(len(handing_on))
    entries[handing_on, tabled.BASE] = entries[handing_on + 1, 0] = scratch_rows

    accesses = _accesses(entries, np.asarray(table.arguments["older_lags"]), has_forks)
    # The other spare rows hold constants. Going backward they collect adjoints that nothing reads.
    is_constant = (accesses["ring"] >= first_spare) & (accesses["ring"] < table.rings.rows)
    interval, starts = _modulo_schedule(len(entries), *_dependences(accesses[~is_constant]), steps)
    return Wavefront(entries, table.rings.rows + len(handing_on), interval, starts)


def _accesses(entries: np.ndarray, older_lags: np.ndarray, has_forks: bool) -> np.ndarray:
    """In step k, each `entry` touches firing `k - lag` in the `ring` with that base and `size`.

    They are sorted by ring, and then in the order in which the serial loop comes to any one firing.
    """
    written = entries[:, tabled.BASE], entries[:, tabled.MASK]
    touched = [
        entries[:, column : column + tabled.PER_INPUT].T for column in range(0, tabled.CONTINUES, tabled.PER_INPUT)
    ]
    touched += [(entries[:, _SECOND_BASE], entries[:, _SECOND_BASE + 1], older_lags), (*written, 0)]
    touched += [(*written, 1)] if has_forks else []
    ring, mask, lag = np.hstack([np.broadcast_arrays(*columns) for columns in touched])
    # In a step without a turn all rows of a ring move, so such a ring counts as one row.
    mask[np.isin(ring, entries[entries[:, tabled.DEPTH] > 1, tabled.BASE])] = 0
    entry = np.tile(np.arange(len(entries)), len(touched))
    return np.unique(np.rec.fromarrays([ring, lag & mask, entry, mask + 1], names="ring,lag,entry,size"))


def _dependences(accesses: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Step k of each earlier entry must come before step `k + distance` of the later one: (earlier, later, distance).

    Each access to a firing is followed by the next, and the last by the write that uses its row again.
    """
    rings = accesses["ring"]
    is_last = np.append(rings[1:] != rings[:-1], True)
    following = accesses[np.where(is_last, np.searchsorted(rings, rings), np.arange(len(rings)) + 1)]
    distance = following["lag"] - accesses["lag"] + is_last * accesses["size"]
    differ = following["entry"] != accesses["entry"]
    return accesses["entry"][differ], following["entry"][differ], distance[differ]


def _modulo_schedule(
    count: int, earlier: np.ndarray, later: np.ndarray, distance: np.ndarray, steps: int
) -> tuple[int, np.ndarray]:
    """The interval and the starts, with `start[later] + distance * interval > start[earlier]` for each dependence."""
    from scipy.optimize import LinearConstraint, milp  # slow to import

    ones, dependence = np.ones(len(earlier)), np.tile(np.arange(len(earlier)), 3)
    unknown = np.concatenate([later, earlier, np.full(len(earlier), count)])
    gaps = coo_array((np.concatenate([ones, -ones, distance]), (dependence, unknown)), (len(earlier), count + 1))
    is_interval = np.arange(count + 1) == count
    ticks = np.where(is_interval, steps, 1 / count)
    solved = milp(
        ticks, constraints=LinearConstraint(gaps, lb=1), integrality=is_interval, bounds=(is_interval, np.inf)
    )
    *starts, interval = np.floor(solved.x + 1e-6).astype(int)  # rounding all starts down keeps their whole gaps
    return int(interval), np.array(starts)

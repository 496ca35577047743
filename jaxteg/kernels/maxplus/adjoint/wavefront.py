"""Schedules the entries of a sweep so that the threads of a block can work on one replication together.

Within a step a station waits for the one before it, but that one can already make its next step. So the steps are
pipelined, by modulo scheduling: an entry makes step k in tick `start + k * interval`. Any two entries that touch the
same row of a ring keep the order that they have in the serial loop, and never share a tick. So forward and backward
each entry reads what it would read in the serial loop, whatever order the threads of a tick run in.

The rows that hold constants are exempt. Going backward, threads race to add adjoints to them, which nothing reads.

A tick waits for memory, so by estimate one replication is about as fast as on a core. A card gains only by running more
of them, and the device `auto` never takes it for a sweep.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array

from jaxteg.kernels.maxplus import tabled
from jaxteg.kernels.maxplus.adjoint.entries import SCRATCH, SPARE_ROWS, PerEntry, SweepTable

_FIRST_BASE, _SECOND_BASE = 0, tabled.PER_INPUT  # the columns at which an entry's two inputs begin
_ACCESS = np.dtype([(name, int) for name in ("ring", "lag", "entry", "size")])


class Wavefront(NamedTuple):
    entries: Annotated[np.ndarray, "entries columns"]  # the table's, where no two share a scratch row
    rows: int  # of the rings, with those scratch rows after them
    interval: int  # ticks from one step of an entry to its next
    starts: PerEntry  # the tick of the first step


def wavefront(table: SweepTable, has_forks: bool, steps: int) -> Wavefront:
    """The schedule that takes about the fewest ticks for a block of `steps` steps."""
    entries, first_spare = table.entries.copy(), table.rings.rows - SPARE_ROWS
    # A node with many inputs takes several entries, each of which hands its value to the next through a scratch row.
    (handing_on,) = np.nonzero(entries[:, tabled.BASE] == first_spare + SCRATCH)
    scratch_rows = table.rings.rows + np.arange(len(handing_on))
    entries[handing_on, tabled.BASE] = entries[handing_on + 1, _FIRST_BASE] = scratch_rows

    accesses = _accesses(entries, np.asarray(table.arguments["older_lags"]), has_forks)
    is_constant = (accesses["ring"] >= first_spare) & (accesses["ring"] < table.rings.rows)
    interval, starts = _modulo_schedule(len(entries), *_dependences(accesses[~is_constant]), steps)
    return Wavefront(entries, table.rings.rows + len(handing_on), interval, starts)


def _accesses(entries: np.ndarray, older_lags: np.ndarray, has_forks: bool) -> np.ndarray:
    """In step k, each `entry` touches firing `k - lag` in the `ring` with that base and `size`.

    They are sorted by ring, and then in the order in which the serial loop comes to any one firing.
    """
    node_ring = entries[:, tabled.BASE], entries[:, tabled.MASK]
    # Each kind of access is a (base, mask, lag) for every entry.
    inputs_and_cap = np.split(entries[:, : tabled.CONTINUES].T, tabled.DEGREE + 1)
    with_one_more_token = entries[:, _SECOND_BASE], entries[:, _SECOND_BASE + 1], older_lags
    write, read_of_latest = (*node_ring, 0), (*node_ring, 1)
    kinds: list[Iterable[ArrayLike]] = [*inputs_and_cap, with_one_more_token, write, *[read_of_latest] * has_forks]
    ring, mask, lag = np.hstack([np.broadcast_arrays(*kind) for kind in kinds])
    # In a step without a turn all rows of a ring move, so such a ring counts as one row, and all its lags as 0.
    mask[np.isin(ring, entries[entries[:, tabled.DEPTH] > 1, tabled.BASE])] = 0
    entry = np.tile(np.arange(len(entries)), len(kinds))
    return np.unique(np.rec.fromarrays([ring, lag & mask, entry, mask + 1], _ACCESS))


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

    # The unknowns are the starts and then the interval. Each dependence is a row.
    ones, rows = np.ones(len(earlier)), np.tile(np.arange(len(earlier)), 3)
    columns = np.concatenate([later, earlier, np.full(len(earlier), count)])
    gaps = coo_array((np.concatenate([ones, -ones, distance]), (rows, columns)), (len(earlier), count + 1))
    is_interval = np.append(np.zeros(count), 1)
    mean_last_tick = np.where(is_interval, steps, 1 / count)
    least = is_interval  # an interval of 1, and starts of 0
    solved = milp(
        mean_last_tick, constraints=LinearConstraint(gaps, 1), integrality=is_interval, bounds=(least, np.inf)
    )
    whole = np.floor(solved.x + 1e-3).astype(int)  # rounding all starts down keeps their whole gaps
    assert (gaps @ whole >= 1).all()  # a gap of 0 would be a race
    return int(whole[-1]), whole[:-1]

"""What the finished tables of parts allow the kernel to skip."""

import numpy as np

from jaxteg.kernels.events.parts.layout import Fields
from jaxteg.runtime.numba_loops.records import NONE


def _is_any(rows: np.ndarray) -> np.ndarray:
    """Which of these `RowRange`s are not empty."""
    return rows["first"] < rows["last"]


def add_short_cuts(tables: Fields, exits: np.ndarray) -> None:
    """Fill in the fields of `CaseRow` that only save look-ups. `exits` flags the activities at which parts leave."""
    cases, intakes, carriers = tables["cases"], tables["intakes"], tables["carriers"][tables["cases"]["activity"]]
    tallying = intakes["activity"][_is_any(intakes["stays"]) | _is_any(intakes["waits"])]
    cases["times_wait"] = _is_any(cases["waits"]) | np.isin(cases["activity"], tallying)

    # A plain move takes one part to one known node, and does nothing else.
    moves = carriers["moves_one"] & (cases["targets"] != NONE) & ~carriers["begins_at_finish"]
    plain = np.flatnonzero(moves & ~_is_any(cases["refunds"]) & ~exits[cases["activity"]])
    plain = plain[~tables["targets"]["is_lap"][cases["targets"][plain]]]
    cases["plain_target"][plain] = tables["targets"]["node"][cases["targets"][plain]]

    # Where that node is passed and has no route to draw, the activity that takes the part on is known too.
    nodes = tables["nodes"][cases["plain_target"][plain]]
    is_fixed = nodes["is_passed"] & (nodes["ways"]["term"] == NONE)
    onward = tables["ways"]["cases"]["first"][nodes["ways"]["rows"]["first"][is_fixed]]
    cases["passer"][plain[is_fixed]], cases["passer_case"][plain[is_fixed]] = cases["activity"][onward], onward


def needs_extras(tables: Fields) -> bool:
    """False if all that happens to parts is that they move one by one, and each queue has one taker for all of them."""
    carriers = tables["carriers"]
    moves_lots = (carriers["lot"] > 0) & ~carriers["moves_one"]
    has_more = carriers["changes_over"] | carriers["is_interruptible"] | (carriers["visit"] > 0)
    return bool((moves_lots | has_more).any() or _is_any(tables["heaps"]).any() or tables["nodes"]["is_overdue"].any())

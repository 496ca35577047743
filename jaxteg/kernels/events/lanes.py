"""The state of some lanes on the host: how it begins, and how its pools grow."""

import numpy as np

from jaxteg.kernels.events import arrays
from jaxteg.kernels.events.arrays import UNLIMITED, LaneState, NetTables
from jaxteg.kernels.events.parts.arrays import PartOutline, PartTables
from jaxteg.kernels.random.terms import WearRow
from jaxteg.runtime.numba_loops.records import NONE, Count, Row, Rows, Word, as_rows, blank
from jaxteg.runtime.sizes import power_of_two

_FIRST_SLOTS, _GROWTH = 4, 2


def first_state(
    net: NetTables,
    parts: PartTables | None,
    machines: int,
    tokens: np.ndarray,
    design: np.ndarray,
    replication: np.ndarray,
) -> LaneState:
    """The lanes at time 0. `tokens` has shape (lanes, counters)."""
    outline, count, of_parts = net.outline, len(tokens), parts.outline if parts else blank(PartOutline, ())
    sizes = {
        "progress": (arrays.ActivityState, outline["activities"]),
        "awake": (int, outline["activities"]),
        "contenders": (int, outline["activities"]),
        "finishing": (int, outline["activities"] + 1),
        "queues": (arrays.QueueState, outline["stamped"]),
        "totals": (arrays.Total, np.size(net.tallies)),
        "turns": (arrays.Turn, outline["calendars"]),
        "wear": (WearRow, machines),
        **{"heaps": (arrays.HeapState, of_parts["heaps"]), "tails": (int, of_parts["tails"])},
        **{"serials": (Word, of_parts["serials"]), "parts": (arrays.Part, 0)},
        **{"firings": (arrays.FiringState, 0), "tree": (Count, 0), "cohorts": (arrays.Cohort, 0)},
        **{"bins": (arrays.Bin, 0), "log": (arrays.LogRow, 0), "visits": (arrays.VisitRow, 0)},
    }
    state = LaneState(
        clock=blank(arrays.Clock, count, design=design, replication=replication),
        counters=blank(arrays.CounterState, tokens.shape, pending=tokens),
        **{name: blank(kind, (count, int(size))) for name, (kind, size) in sizes.items()},
    )
    stock = int(net.numbers[:, parts.stocks["count"]].sum(1).max()) if parts else 0
    slots = power_of_two(_FIRST_SLOTS + (stock + 1) * int(of_parts["slots_per_step"]))
    return with_pools(
        state, slots, *(_GROWTH * int(n) for n in (outline["cohorts_per_step"], stock + of_parts["parts_per_step"]))
    )


def begun_again(net: NetTables, parts: PartTables | None, state: LaneState, tokens: np.ndarray) -> LaneState:
    """The initial marking at the time of `state`, with the random streams where `state` has them. Traces restart."""
    initial = first_state(net, parts, state.wear.shape[1], tokens, state.clock["design"], state.clock["replication"])
    initial.clock["now"], progress, earlier = state.clock["now"], initial.progress, state.progress
    progress["started"] = np.where(net.activities["most_starts"] < UNLIMITED, 0, earlier["started"] - earlier["busy"])
    for name in ("finished", "ticket", "has_ticket"):
        progress[name] = earlier[name]
    kept = {name: getattr(state, name).copy() for name in ("totals", "bins", "turns", "wear", "serials")}
    return initial._replace(**kept)


def lanes_of(state: LaneState, lanes: np.ndarray) -> LaneState:
    """A copy of some lanes."""
    return LaneState._make(np.take(array, lanes, 0) for array in state)


def replaced(state: LaneState, chosen: np.ndarray, other: LaneState) -> LaneState:
    """The state with the `chosen` lanes taken from another."""
    sizes = [max(getattr(one, pool).shape[1] for one in (state, other)) for pool in ("firings", "cohorts", "parts")]
    state, other = with_pools(state, *sizes), with_pools(other, *sizes)
    for name in LaneState._fields:
        getattr(state, name)[chosen] = getattr(other, name)[chosen]
    return state


def with_room(net: NetTables, parts: PartTables | None, state: LaneState) -> LaneState:
    """The state with each pool made larger that some lane has used up."""
    clock = state.clock
    slots, cohorts, rows = (pool.shape[1] for pool in (state.firings, state.cohorts, state.log))
    of_parts, records = parts.outline if parts else blank(PartOutline, ()), state.parts.shape[1]
    if rows and (clock["logged"] + of_parts["slots_per_step"] >= rows).any():
        state = with_log(state, _GROWTH * rows)
    slots *= _GROWTH if ((clock["free_slot"] == NONE) | clock["lacks_slots"]).any() else 1
    records *= _GROWTH if (clock["spare_parts"] < of_parts["parts_per_step"]).any() else 1
    cohorts *= _GROWTH if (clock["spare_cohorts"] < net.outline["cohorts_per_step"]).any() else 1
    return with_pools(state, slots, cohorts, records)


def with_log(state: LaneState, rows: int) -> LaneState:
    state.clock["log_rows"] = rows
    return state._replace(log=_extended(arrays.LogRow, state.log, rows))


def with_visits(state: LaneState, rows: int, largest_lot: int) -> LaneState:
    state.clock["visit_rows"] = rows
    return state._replace(visits=_extended(arrays.VisitRow, state.visits, rows + largest_lot))


def with_pools(state: LaneState, slots: int, cohorts: int, parts: int) -> LaneState:
    """The state with at least this many slots for firings, and this many cohorts and parts."""
    clock = state.clock
    if cohorts > (held := state.cohorts.shape[1]):
        state = state._replace(cohorts=_extended(arrays.Cohort, state.cohorts, cohorts, clock["free_cohort"]))
        clock["spare_cohorts"] += cohorts - held
    if parts > (held := state.parts.shape[1]):
        state = state._replace(parts=_extended(arrays.Part, state.parts, parts, clock["free_part"]))
        clock["spare_parts"] += parts - held
    if slots > state.firings.shape[1]:
        firings, clock["slots"] = _extended(arrays.FiringState, state.firings, slots, clock["free_slot"]), slots
        state = state._replace(firings=firings, tree=_tree(firings["due"].real))
    return state


def _tree(due: np.ndarray) -> Rows[int]:
    """The tournament tree of `agenda`, for due times of shape (lanes, slots)."""
    levels = [np.ascontiguousarray(due).view(np.int64) & -due.shape[1] | np.arange(due.shape[1])]
    while levels[0].shape[1] > 1:
        levels.insert(0, np.minimum(levels[0][:, ::2], levels[0][:, 1::2]))
    return as_rows(np.hstack([levels[0], *levels]))


def _extended(kind: type[Row], pool: Rows[Row], size: int, first_free: np.ndarray | None = None) -> Rows[Row]:
    """A pool of this size. The new rows go to the front of the chain of free ones."""
    lanes, held = pool.shape
    larger = blank(kind, (lanes, size))
    larger[:, :held] = pool
    if first_free is not None:
        larger["next"][:, held:] = range(held + 1, size + 1)
        larger["next"][:, -1], first_free[:] = first_free, held
    return larger

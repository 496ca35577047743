"""Changes to the counters by arcs."""

from jaxteg.kernels.events.arrays import ArcRow, LaneState, NetTables
from jaxteg.kernels.events.compiled import agenda
from jaxteg.kernels.events.compiled.tallies import set_level
from jaxteg.runtime.numba_loops.loops import each, inlined
from jaxteg.runtime.numba_loops.records import NONE, RowRange


@inlined
def change_counters(net: NetTables, lane: LaneState, arcs: RowRange, arc: ArcRow) -> None:
    """Apply some arcs, and wake what they enable. `arc` is the first of them."""
    for row in each(arcs):
        held = changed(lane, arc)
        if arc.owner != NONE:
            agenda.change_lack(net, lane, arc.owner, (held < arc.least) - (held - arc.change < arc.least))
        elif arc.change > 0:
            agenda.wake_sleepers(net, lane, arc.counter)
        arc = net.arcs[row + 1]


@inlined
def changed(lane: LaneState, arc: ArcRow) -> int:
    """Apply an arc, and give the new value of its counter."""
    counter = lane.counters[arc.counter]
    counter.tokens = held = counter.tokens + arc.change
    if arc.tally != NONE:
        set_level(lane.totals[arc.tally], held, lane.clock.now.real)
    return held

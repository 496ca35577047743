"""Draws that belong to a part. They depend on its product, step and serial number, and not on when it is served."""

from jaxteg.kernels.events.arrays import LaneState, NetTables
from jaxteg.kernels.events.parts.arrays import Lottery, PartTables
from jaxteg.kernels.random.single_draws import SCATTERED, summed, variate, variate_in_any_order
from jaxteg.runtime.numba_loops.loops import inlined
from jaxteg.runtime.numba_loops.primitives import rarely, select
from jaxteg.runtime.numba_loops.records import NONE, Rows

_ALL_BITS = 2**32 - 1  # of a draw's index
_MULTIPLIER, _INCREMENT = 1103515245, 12345  # of a congruential sequence that runs through all numbers of 31 bits


@inlined
def after_lap(serial: int) -> int:
    """The serial number for a part that comes round again. It lies apart from those of new parts."""
    return (serial * _MULTIPLIER + _INCREMENT) & (SCATTERED - 1) | SCATTERED


@inlined
def delay(net: NetTables, parts: PartTables, lane: LaneState, row: int, serial: int) -> float:
    """Row `row` of `delays`, for the part with this serial number, or where parts keep their order for this firing."""
    drawn, timing, replication = parts.delays[row], parts.timings[row], lane.clock.replication
    if drawn.term != NONE:
        return timing.shift + timing.scale * variate_in_any_order(net.draws, drawn.term, serial, replication)
    if drawn.sum != NONE:
        return timing.shift + timing.scale * summed(net.draws, lane.wear, drawn.sum, serial, replication)
    return timing.shift


@inlined
def outcome(net: NetTables, parts: PartTables, lane: LaneState, lottery: Lottery, index: int) -> int:
    """The row that draw number `index` of a lottery picks. One with a weight of 0 is never picked."""
    if lottery.term == NONE:
        return lottery.rows.first
    sums, count = parts.chances + lottery.chances, lottery.rows.last - lottery.rows.first
    point = sums[count - 1] * variate_in_any_order(net.draws, lottery.term, index, lane.clock.replication)
    return lottery.rows.first + _position(sums, count, point)


@inlined
def birth(net: NetTables, parts: PartTables, lane: LaneState, lottery: Lottery, index: int) -> int:
    """The node at which the part with this index begins. One from before its source's first has an index below 0."""
    if not rarely(lottery.is_sequence):
        return parts.births[outcome(net, parts, lane, lottery, index & _ALL_BITS)]
    sums, count = parts.chances + lottery.chances, lottery.rows.last - lottery.rows.first
    if net.draws.terms[lottery.term].starts_at_random:
        position = int(sums[count - 1] * variate(net.draws, lottery.term, 0, lane.clock.replication)) + index
    else:  # the parts of the initial marking and of all sources take their turns
        position, lane.clock.sequenced = lane.clock.sequenced, lane.clock.sequenced + 1
    point = position % round(sums[count - 1]) + 0.5
    return parts.births[lottery.rows.first + _position(sums, count, point)]


@inlined
def _position(sums: Rows[float], count: int, point: float) -> int:
    """That of the first of `count` running sums which is not below the point."""
    low = 0
    while count > 1:
        half = count // 2
        low, count = select(sums[low + half - 1] < point, low + half, low), count - half
    return low

"""The sums that the event kernel keeps for the measures."""

import numpy as np

from jaxteg.kernels.events.arrays import LaneState, Moment, NetTables, TallyRow, Total
from jaxteg.kernels.events.compiled.exact_time import between
from jaxteg.kernels.random.single_draws import threefry
from jaxteg.model.calendars import covered
from jaxteg.model.instants import end_of_instant
from jaxteg.runtime.numba_loops.loops import compiled, each, inlined
from jaxteg.runtime.numba_loops.primitives import select
from jaxteg.runtime.numba_loops.records import NONE, RowRange
from jaxteg.stats.quantiles import BIN_WIDTH, BINS, FIRST_BIN

inlined(covered)


@inlined
def note_level(net: NetTables, lane: LaneState, tallies: RowRange, level: float) -> None:
    """Set the level of these tallies from now on. A negative level, such as a debt of tokens, counts as 0."""
    for row in each(tallies):
        tally, total, time = net.tallies[row], lane.totals[row], lane.clock.now.real
        if net.has_extras and tally.stretch != NONE:
            time = covered(time, net.numbers[tally.stretch], net.numbers[tally.stretch + 1], net.numbers[tally.period])
            instant_start = 2 * lane.clock.now.real - lane.clock.instant_end
            moment = instant_start if tally.counts_work else lane.clock.instant_end
            is_inside = _is_inside(net, tally, _phase(net, tally, moment))
            total.count += int(max(level - total.level, 0)) * is_inside
        elif net.has_extras and tally.multiplied_by != NONE:
            factor = lane.totals[tally.multiplied_by]
            time = factor.sum + factor.level * (time - factor.since)
        set_level(total, level, time)


@inlined
def note_change(net: NetTables, lane: LaneState, tallies: RowRange, change: int) -> None:
    """Raise or lower a level that nothing but these tallies keeps."""
    if tallies.first != tallies.last:
        note_level(net, lane, tallies, lane.totals[tallies.first].level + change)


@inlined
def set_level(total: Total, level: float, time: float) -> None:
    total.sum += total.level * (time - total.since)
    total.level, total.since = max(level, 0), time


@inlined
def note_duration(net: NetTables, lane: LaneState, tallies: RowRange, began: Moment, count: int) -> None:
    """Tally `count` waits or lead times that end now. They belong to the stretch in which they `began`."""
    note_time(net, lane, tallies, began, between(began, lane.clock.now), count, count)


@inlined
def note_time(
    net: NetTables, lane: LaneState, tallies: RowRange, began: Moment, duration: float, tokens: int, count: int
) -> None:
    """Add this `duration` for each of the `tokens`, of which `count` are new observations."""
    resolution = net.pace.resolution
    following, phase = tallies.first + 0, 0.0
    while following < tallies.last:
        row, following = following, following + net.tallies[following].series
        if net.has_extras and net.tallies[row].stretch != NONE:
            phase = _phase(net, net.tallies[row], end_of_instant(began.real, resolution))
            row = _last_begun(net, row, following - row, phase)
        tally, total = net.tallies[row], lane.totals[row]
        if not net.has_extras or tally.stretch == NONE or _is_inside(net, tally, phase):
            total.sum += tokens * duration
            total.count += count
            if tally.limit != NONE:
                total.within += count * (duration <= net.numbers[tally.limit] + resolution)
            if tally.bins != NONE:
                _add_to_bin(net, lane, tally.bins, duration if duration > resolution else 0.0, count, total.count)


@inlined
def _phase(net: NetTables, tally: TallyRow, time: float) -> float:
    """How far this time lies into a period of the tally's calendar."""
    period = net.numbers[tally.period]
    return time - np.floor(time / period) * period


@inlined
def _last_begun(net: NetTables, row: int, count: int, phase: float) -> int:
    """Of a series of tallies, the last whose stretch has begun by this phase, or else the first."""
    while count > 1:
        half = count // 2
        row, count = select(net.numbers[net.tallies[row + half].stretch] <= phase, row + half, row), count - half
    return row


@inlined
def _is_inside(net: NetTables, tally: TallyRow, phase: float) -> bool:
    return (net.numbers[tally.stretch] <= phase) & (phase < net.numbers[tally.stretch + 1])


@compiled
def _add_to_bin(net: NetTables, lane: LaneState, first: int, duration: float, count: int, serial: int) -> None:
    """A bin stands for one of its durations, picked at random. So the width of the bins adds noise, but no bias."""
    position = int(np.float32(duration / net.pace.unit).view(np.int32)) // BIN_WIDTH - FIRST_BIN
    cell = lane.bins[first + (min(max(position, 1), BINS - 1) if duration else 0)]
    cell.count += count
    bits = threefry((np.uint32(0), np.uint32(first)), np.uint32(serial), np.uint32(lane.clock.replication), np.uint32)
    if bits[0] * 2.0**-32 * cell.count < count:
        cell.sample = duration

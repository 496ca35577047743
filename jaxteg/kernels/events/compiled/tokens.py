"""The ages of tokens. A place that needs them keeps a queue of cohorts, oldest first.

The parts of a firing are its *lot*. Each input gives every part of the lot an equal share of its tokens, and the part
keeps the oldest birth among them. Each output shares the lot out among its tokens in the same way.
"""

import numpy as np

from jaxteg.kernels.events.arrays import Cohort, LaneState, Moment, Move, NetTables, QueueState
from jaxteg.kernels.events.compiled.exact_time import earlier
from jaxteg.kernels.events.compiled.tallies import note_duration
from jaxteg.kernels.random.single_draws import threefry
from jaxteg.runtime.numba_loops.loops import compiled, each, inlined
from jaxteg.runtime.numba_loops.records import NONE, RowRange

_MOST_COHORTS = 2048  # in one place. Past that, neighbours are merged into cohorts of at most 1/512 of its tokens.


@inlined
def take(net: NetTables, lane: LaneState, activity: int, older: int) -> None:
    """Remove a firing's tokens, after those of `older` earlier firings, and put their births in `net.birth_times`."""
    spec = net.activities[activity]
    for part in range(spec.lot):
        net.birth_times[part] = lane.clock.now
    for row in each(spec.takes):
        move = net.moves[row]
        skipped = max(min(older * move.count, lane.queues[move.queue].tokens - move.count), 0)
        _remove(net, lane, move.queue, skipped, move.count, spec.lot if move.is_part else 0, move.waits, True)


@inlined
def give(net: NetTables, lane: LaneState, activity: int) -> None:
    """Add a firing's tokens. A part that comes from no part is born now."""
    spec, now = net.activities[activity], lane.clock.now
    for row in each(spec.gives):
        move = net.moves[row]
        lot = spec.lot if move.is_part and not spec.renews else 0
        if lot <= 1:  # without the divisions below, which take long
            _append(net, lane, move.queue, move.count, net.birth_times[0] if lot else now)
            continue
        pieces = max(min(lot, move.count), 1)
        for piece in range(pieces):
            born = now
            for part in range(piece * lot // pieces, (piece + 1) * lot // pieces):
                born = earlier(born, net.birth_times[part])
            _append(net, lane, move.queue, (piece + 1) * move.count // pieces - piece * move.count // pieces, born)
    for part in range(spec.lot if spec.is_exit else 0):
        note_duration(net, lane, net.outline.lead_times, net.birth_times[part], 1)


@inlined
def pack(net: NetTables, lane: LaneState, lot: int) -> int:
    """Store `net.birth_times` as a chain of cohorts for a firing to keep, and give the chain's first row."""
    chain = NONE
    for part in range(lot - 1, -1, -1):
        chain = _new_cohort(net, lane, 1, net.birth_times[part], chain)
    return chain


@inlined
def unpack(net: NetTables, lane: LaneState, chain: int) -> None:
    """Free a `chain` that `pack` made, and put its births back in `net.birth_times`."""
    part = 0
    while chain != NONE:
        net.birth_times[part], part = lane.cohorts[chain].born, part + 1
        chain = _freed(lane, chain)


@inlined
def match_counter(net: NetTables, lane: LaneState, row: int) -> None:
    """Make queue `row` agree with its counter after the host changed that. Tokens join or leave at the tail."""
    held, tokens = lane.queues[row].tokens, max(lane.counters[net.stamped[row].counter].tokens, 0)
    _append(net, lane, row, tokens - held, lane.clock.now)
    _remove(net, lane, row, tokens, held - tokens, 0, net.stamped[row].stays, False)


@inlined
def _new_cohort(net: NetTables, lane: LaneState, count: int, born: Moment, following: int) -> int:
    clock, row = lane.clock, lane.clock.free_cohort
    cohort = lane.cohorts[row]
    clock.free_cohort, clock.spare_cohorts = cohort.next, clock.spare_cohorts - 1
    cohort.count, cohort.entered, cohort.born, cohort.next = count, clock.now, born, following
    cohort.first_entered, cohort.iteration, cohort.is_merged = clock.now.real, clock.iterations, False
    if clock.spare_cohorts < net.outline.cohorts_per_step:
        clock.allowance = 0
    return row


@inlined
def _freed(lane: LaneState, row: int) -> int:
    """Free a cohort, and give the one that came after it."""
    clock, following = lane.clock, lane.cohorts[row].next
    lane.cohorts[row].next, clock.free_cohort, clock.spare_cohorts = clock.free_cohort, row, clock.spare_cohorts + 1
    return following


@inlined
def _append(net: NetTables, lane: LaneState, row: int, count: int, born: Moment) -> None:
    queue = lane.queues[row]
    count = min(count, lane.counters[net.stamped[row].counter].tokens - queue.tokens)  # the others pay off a debt
    if count > 0:
        new = _new_cohort(net, lane, count, born, NONE)
        if queue.newest == NONE:
            queue.oldest = new
        else:
            lane.cohorts[queue.newest].next = new
        queue.newest, queue.tokens, queue.cohorts = new, queue.tokens + count, queue.cohorts + 1
        most = _MOST_COHORTS * net.stamped[row].places
        if queue.cohorts > most:
            _merge(lane, queue, most)


@inlined
def _remove(
    net: NetTables, lane: LaneState, row: int, skipped: int, count: int, lot: int, waits: RowRange, is_tallied: bool
) -> None:
    """Remove `count` tokens after the oldest `skipped` from queue `row`, and share their births among `lot` parts."""
    queue, previous, taken = lane.queues[row], NONE, 0
    current = queue.oldest
    while current != NONE and taken < count:
        cohort = lane.cohorts[current]
        leaving = min(cohort.count - skipped, count - taken)
        skipped = max(skipped - cohort.count, 0)
        if leaving > 0:
            if is_tallied:
                note_duration(net, lane, net.stamped[row].stays, cohort.entered, leaving)
                note_duration(net, lane, waits, cohort.entered, leaving)
            first, last = (0, lot) if lot <= 1 else (taken * lot // count, (taken + leaving - 1) * lot // count + 1)
            for part in range(first, last):
                net.birth_times[part] = earlier(net.birth_times[part], cohort.born)
            cohort.count, queue.tokens, taken = cohort.count - leaving, queue.tokens - leaving, taken + leaving
        if cohort.count:
            if cohort.is_merged and leaving > 0:
                _guess_entry(lane, row, cohort, leaving)
            previous, current = current, cohort.next
        else:
            current = _unlinked(lane, queue, previous, current)


@compiled
def _guess_entry(lane: LaneState, row: int, cohort: Cohort, passed: int) -> None:
    """Draw when the next token of a merged cohort came, so that long queues still interleave at random."""
    end = lane.clock.now.real if cohort.next == NONE else lane.cohorts[cohort.next].first_entered
    for left in range(cohort.count + passed - 1, cohort.count - 1, -1):
        key = np.uint32(left), np.uint32(row)
        bits = threefry(key, np.uint32(lane.clock.iterations), np.uint32(lane.clock.replication), np.uint32)[0]
        cohort.first_entered += (end - cohort.first_entered) * (1 - (bits * 2.0**-32) ** (1 / left))


@inlined
def last_taken(lane: LaneState, move: Move) -> Cohort:
    """The cohort of the newest token that this move would take."""
    row, missing = lane.queues[move.queue].oldest, move.count
    while missing > lane.cohorts[row].count:
        row, missing = lane.cohorts[row].next, missing - lane.cohorts[row].count
    return lane.cohorts[row]


@inlined
def _unlinked(lane: LaneState, queue: QueueState, previous: int, row: int) -> int:
    following = _freed(lane, row)
    if previous == NONE:
        queue.oldest = following
    else:
        lane.cohorts[previous].next = following
    if following == NONE:
        queue.newest = previous
    queue.cohorts -= 1
    return following


@compiled
def _merge(lane: LaneState, queue: QueueState, most_cohorts: int) -> None:
    """At least halves the cohorts, and keeps their mean ages. So a queue of any length takes bounded memory."""
    # Afterwards any two neighbours together hold over `most`, so at most half of `most_cohorts` are left.
    most, row = 4 * queue.tokens / most_cohorts, queue.oldest
    while lane.cohorts[row].next != NONE:
        following = lane.cohorts[row].next
        older, newer = lane.cohorts[row], lane.cohorts[following]
        if older.count + newer.count > most:
            row = following
        else:
            older.count, older.is_merged = older.count + newer.count, True
            older.entered += (newer.entered - older.entered) * (newer.count / older.count)
            older.born += (newer.born - older.born) * (newer.count / older.count)
            _unlinked(lane, queue, row, following)

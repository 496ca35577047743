"""The event kernel's lists: the firings in progress, by due time and by activity, and the activities that are awake."""

import math

from jaxteg.engine.events.arrays import AWAKE, NO_SERVER, Lane, Net
from jaxteg.engine.runtime.loops import inlined, select
from jaxteg.engine.runtime.records import NONE


@inlined
def set_due(lane: Lane, slot: int, due: float) -> None:
    """Replay the matches from the slot's leaf to the root of the tree."""
    node = lane.clock.slots + slot
    lane.agenda[node].due, lane.agenda[node].slot = due, slot
    while node > 1:
        rival = lane.agenda[node ^ 1]
        slot, due, node = select(rival.due < due, rival.slot, slot), select(rival.due < due, rival.due, due), node >> 1
        lane.agenda[node].due, lane.agenda[node].slot = due, slot


@inlined
def due_of(lane: Lane, slot: int) -> float:
    return lane.agenda[lane.clock.slots + slot].due


@inlined
def claim(lane: Lane, activity: int) -> int:
    slot = lane.clock.free_slot
    lane.clock.free_slot, lane.firings[slot].activity = lane.firings[slot].next, activity
    return slot


@inlined
def _free(lane: Lane, slot: int) -> None:
    lane.firings[slot].next, lane.clock.free_slot = lane.clock.free_slot, slot


@inlined
def track(lane: Lane, activity: int, work: float) -> int:
    """A slot for a new firing, at the end of its activity's list."""
    own, clock, slot = lane.progress[activity], lane.clock, claim(lane, activity)
    firing = lane.firings[slot]
    firing.previous, firing.next, firing.has_ended, firing.work_left = own.newest, NONE, False, work
    if own.newest == NONE:
        own.oldest = slot
    else:
        lane.firings[own.newest].next = slot
    own.newest = slot
    if clock.log_rows:
        firing.row = add_to_log(lane, activity, clock.now + work)
    return slot


@inlined
def add_to_log(lane: Lane, activity: int, due: float) -> int:
    clock, entry = lane.clock, lane.log[lane.clock.logged]
    entry.activity, entry.start, entry.due, entry.started_in = activity, clock.now, due, clock.iterations
    clock.logged += 1
    return clock.logged - 1


@inlined
def release(lane: Lane, slot: int, has_finished: bool) -> None:
    """Take a tracked firing, which is no longer due, off its activity's list."""
    firing = lane.firings[slot]
    own = lane.progress[firing.activity]
    if firing.previous == NONE:
        own.oldest = firing.next
    else:
        lane.firings[firing.previous].next = firing.next
    if firing.next == NONE:
        own.newest = firing.previous
    else:
        lane.firings[firing.next].previous = firing.previous
    own.last_ended = NONE
    if lane.clock.log_rows:
        entry = lane.log[firing.row]
        entry.due, entry.finished_in = lane.clock.now, lane.clock.iterations - 1 if has_finished else NONE
    _free(lane, slot)


@inlined
def end(lane: Lane, activity: int, slot: int) -> None:
    """A firing has had its time. One that is not tracked has no slot any more."""
    own, clock = lane.progress[activity], lane.clock
    lane.finishing[clock.finishing] = activity
    clock.finishing += own.ended == 0
    own.ended += 1
    if slot != NONE:
        lane.firings[slot].has_ended, own.last_ended = True, slot


@inlined
def end_earliest(net: Net, lane: Lane) -> None:
    slot = lane.agenda[1].slot
    activity = lane.firings[slot].activity
    set_due(lane, slot, math.inf)
    if net.activities[activity].is_tracked:
        end(lane, activity, slot)
    else:
        end(lane, activity, NONE)
        _free(lane, slot)


@inlined
def count_off(lane: Lane, activity: int, position: int) -> None:
    """The activity at this position of `lane.finishing` has one ended firing less."""
    lane.progress[activity].ended -= 1
    if lane.progress[activity].ended == 0:
        lane.clock.finishing -= 1
        lane.finishing[position] = lane.finishing[lane.clock.finishing]


@inlined
def oldest_ended(lane: Lane, activity: int) -> int:
    """The firing that has just been counted off."""
    own = lane.progress[activity]
    slot = own.last_ended if own.ended == 0 and own.last_ended != NONE else own.oldest
    while not lane.firings[slot].has_ended:
        slot = lane.firings[slot].next
    return slot


@inlined
def older_than(lane: Lane, slot: int) -> int:
    """How many firings of its activity began before this one."""
    count = 0
    while lane.firings[slot].previous != NONE:
        slot, count = lane.firings[slot].previous, count + 1
    lane.clock.effort += count
    return count


@inlined
def wake(net: Net, lane: Lane, activity: int) -> None:
    """The activity has a firing less, which frees a server, and under `race` also the tokens that it counted on."""
    own = lane.progress[activity]
    if own.waits_for == NO_SERVER:
        own.waits_for, own.next, lane.clock.awake = AWAKE, lane.clock.awake, activity
    elif net.activities[activity].races and own.waits_for != AWAKE:
        wake_sleepers(lane, own.waits_for)


@inlined
def wake_sleepers(lane: Lane, counter: int) -> None:
    activity, lane.counters[counter].sleeper = lane.counters[counter].sleeper, NONE
    while activity != NONE:
        own = lane.progress[activity]
        following = own.next
        own.waits_for, own.next, lane.clock.awake = AWAKE, lane.clock.awake, activity
        activity = following

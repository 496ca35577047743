"""The event kernel's lists: the firings in progress, by due time and by activity, and the activities that are awake.

The earliest firing is found by a tournament tree. Slot s is leaf `slots + s`, and node n holds the lesser of nodes 2n
and 2n + 1. A node is the bits of a time, which sort as the time does, with the slot's number in place of the last few.
"""

from jaxteg.kernels.events.arrays import AWAKE, NEVER, PRIVATE, LaneState, Moment, NetTables
from jaxteg.kernels.events.compiled.exact_time import between, earlier
from jaxteg.model.instants import end_of_instant
from jaxteg.runtime.numba_loops.loops import inlined
from jaxteg.runtime.numba_loops.primitives import bits_of, rarely, select
from jaxteg.runtime.numba_loops.records import NONE


@inlined
def set_time(net: NetTables, lane: LaneState, time: Moment) -> None:
    lane.clock.now, lane.clock.instant_end = time, end_of_instant(time.real, net.pace.resolution)


@inlined
def has_come(net: NetTables, lane: LaneState, time: Moment) -> bool:
    """Whether this time is at the present instant, or before it."""
    return between(lane.clock.now, time) <= net.pace.resolution


@inlined
def set_due(lane: LaneState, slot: int, due: Moment) -> None:
    lane.firings[slot].due, node = due, lane.clock.slots + slot
    lane.tree[node] = key = bits_of(due.real) & -lane.clock.slots | slot
    while node > 1:
        key, node = select(lane.tree[node ^ 1] < key, lane.tree[node ^ 1], key), node >> 1
        lane.tree[node] = key


@inlined
def add(lane: LaneState, slot: int, due: Moment) -> None:
    """As `set_due`, for a slot that had no due time. Faster, since each node is updated independently of the rest."""
    lane.firings[slot].due, node = due, lane.clock.slots + slot
    key = bits_of(due.real) & -lane.clock.slots | slot
    lane.tree[node] = key
    while node > 1:
        node >>= 1
        lane.tree[node] = select(lane.tree[node] < key, lane.tree[node], key)


@inlined
def _first_slot(lane: LaneState) -> int:
    return lane.tree[1] & lane.clock.slots - 1


@inlined
def earliest(lane: LaneState) -> Moment:
    """The due time of the first firing in the tree. Another may be earlier in the last few bits."""
    return lane.firings[_first_slot(lane)].due


@inlined
def _may_be_due(lane: LaneState) -> bool:
    return lane.tree[1] <= bits_of(lane.clock.instant_end) | lane.clock.slots - 1


@inlined
def move_on(net: NetTables, lane: LaneState, time: Moment) -> tuple[int, int]:
    """Move the clock to `time`, which is the earliest event but for a few bits, and end every firing that is due.

    If just one is due, it skips `lane.finishing`, and its activity and its slot are returned. Otherwise both are NONE.
    """
    set_time(net, lane, time)
    if net.has_extras and lane.clock.next_turn.real <= lane.clock.instant_end:
        _end_close_ones(net, lane)
        return NONE, NONE
    slot = _first_slot(lane)
    activity = lane.firings[slot].activity
    set_due(lane, slot, NEVER)
    if rarely(_may_be_due(lane)):
        set_due(lane, slot, time)
        _end_close_ones(net, lane)
        return NONE, NONE
    if not (net.tracks_firings and net.activities[activity].is_tracked):
        _free(lane, slot)
    return activity, slot


@inlined
def _end_close_ones(net: NetTables, lane: LaneState) -> None:
    """End the firings that are due, by their exact times, where the tree cannot tell them apart.

    An instant at which a calendar turns takes the calendar's time, so that work keeps in step with its shifts.
    """
    close, time = NONE, lane.clock.now
    while _may_be_due(lane):
        slot, due = _first_slot(lane), earliest(lane)
        set_due(lane, slot, NEVER)
        lane.firings[slot].due, lane.firings[slot].next_close, close, time = due, close, slot, earlier(time, due)
    is_turn = net.has_extras and between(time, lane.clock.next_turn) <= net.pace.resolution
    set_time(net, lane, lane.clock.next_turn if is_turn else time)
    while close != NONE:
        firing = lane.firings[close]
        if has_come(net, lane, firing.due):
            firing.due = NEVER
            _end_slot(net, lane, close)
        else:
            set_due(lane, close, firing.due)
        close = firing.next_close


@inlined
def _end_slot(net: NetTables, lane: LaneState, slot: int) -> None:
    activity = lane.firings[slot].activity
    if net.tracks_firings and net.activities[activity].is_tracked:
        end(lane, activity, slot)
    else:
        end(lane, activity, NONE)
        _free(lane, slot)


@inlined
def claim(lane: LaneState, activity: int) -> int:
    """A free slot for a firing of this activity."""
    slot = lane.clock.free_slot
    lane.clock.free_slot, lane.firings[slot].activity = lane.firings[slot].next, activity
    if rarely(lane.clock.free_slot == NONE):
        lane.clock.allowance = 0
    return slot


@inlined
def _free(lane: LaneState, slot: int) -> None:
    lane.firings[slot].next, lane.clock.free_slot = lane.clock.free_slot, slot


@inlined
def track(net: NetTables, lane: LaneState, activity: int, work: float) -> int:
    """A slot for a new firing, at the end of its activity's list."""
    progress, clock, slot = lane.progress[activity], lane.clock, claim(lane, activity)
    firing = lane.firings[slot]
    is_alone = progress.newest == NONE  # then the firing stands in for its neighbour, which saves a jump
    lane.firings[select(is_alone, slot, progress.newest)].next = slot
    firing.previous, firing.next, firing.has_ended, firing.work_left = progress.newest, NONE, False, work
    progress.oldest, progress.newest = select(is_alone, slot, progress.oldest), slot
    if net.has_extras and clock.log_rows:
        firing.row = add_to_log(lane, activity, clock.now.real + work)
    return slot


@inlined
def add_to_log(lane: LaneState, activity: int, due: float) -> int:
    clock, entry = lane.clock, lane.log[lane.clock.logged]
    entry.activity, entry.start, entry.due, entry.started_in = activity, clock.now.real, due, clock.iterations
    clock.logged += 1
    if clock.logged == clock.log_rows:
        clock.allowance = 0
    return clock.logged - 1


@inlined
def release(net: NetTables, lane: LaneState, slot: int, has_finished: bool) -> None:
    """Take a tracked firing, which is no longer due, off its activity's list."""
    firing = lane.firings[slot]
    progress = lane.progress[firing.activity]
    older, newer = firing.previous, firing.next
    lane.firings[select(older == NONE, slot, older)].next = newer
    lane.firings[select(newer == NONE, slot, newer)].previous = older
    progress.oldest = select(older == NONE, newer, progress.oldest)
    progress.newest = select(newer == NONE, older, progress.newest)
    progress.last_ended = NONE
    if net.has_extras and lane.clock.log_rows:
        entry = lane.log[firing.row]
        entry.due, entry.finished_in = lane.clock.now.real, lane.clock.iterations - 1 if has_finished else NONE
    _free(lane, slot)


@inlined
def end(lane: LaneState, activity: int, slot: int) -> None:
    """Queue a firing whose time is up for its finish. `slot` is NONE if the activity is not tracked."""
    progress, clock = lane.progress[activity], lane.clock
    lane.finishing[clock.finishing] = activity
    clock.finishing += progress.ended == 0
    progress.ended += 1
    if slot != NONE:
        lane.firings[slot].has_ended, progress.last_ended = True, slot


@inlined
def count_off(lane: LaneState, activity: int, position: int) -> None:
    """Lower the activity's count of ended firings. At 0, remove the activity from `lane.finishing[position]`."""
    lane.progress[activity].ended -= 1
    if lane.progress[activity].ended == 0:
        lane.clock.finishing -= 1
        lane.finishing[position] = lane.finishing[lane.clock.finishing]


@inlined
def oldest_ended(lane: LaneState, activity: int) -> int:
    """The slot of the activity's oldest firing that has ended. Call it after `count_off`."""
    progress = lane.progress[activity]
    slot = progress.last_ended if progress.ended == 0 and progress.last_ended != NONE else progress.oldest
    while not lane.firings[slot].has_ended:
        slot = lane.firings[slot].next
    return slot


@inlined
def older_than(lane: LaneState, slot: int) -> int:
    """How many firings of its activity began before this one."""
    count = 0
    while lane.firings[slot].previous != NONE:
        slot, count = lane.firings[slot].previous, count + 1
    lane.clock.allowance -= count
    return count


@inlined
def free_server(net: NetTables, lane: LaneState, activity: int) -> None:
    """Take one firing off the activity. Under `race` that also frees the tokens that the firing counted on."""
    progress = lane.progress[activity]
    progress.busy -= 1
    change_lack(net, lane, activity, -int(progress.busy + 1 == net.timings[activity].servers))
    if rarely(net.activities[activity].races) and progress.waits_for >= 0:
        wake_sleepers(net, lane, progress.waits_for)


@inlined
def change_lack(net: NetTables, lane: LaneState, activity: int, change: int) -> None:
    """Add `change` to the activity's `lacking`. It wakes if that leaves none, unless it sleeps on a shared counter."""
    progress = lane.progress[activity]
    progress.lacking += change
    if progress.lacking == 0 and progress.waits_for == PRIVATE:
        _wake(net, lane, activity)


@inlined
def wake_sleepers(net: NetTables, lane: LaneState, counter: int) -> None:
    activity, lane.counters[counter].sleeper = lane.counters[counter].sleeper, NONE
    while activity != NONE:
        _wake(net, lane, activity)
        activity = lane.progress[activity].next


@inlined
def _wake(net: NetTables, lane: LaneState, activity: int) -> None:
    clock, lane.progress[activity].waits_for = lane.clock, AWAKE
    if net.activities[activity].is_contested:
        lane.contenders[clock.contenders] = activity
        clock.contenders += 1
    else:
        lane.awake[clock.awake] = activity
        clock.awake += 1

"""Algorithm 1 of Zhang, Alfieri and Matta: start all that can start, then finish the earliest firing.

An activity that cannot start is *asleep*, and is not tested again until it is woken. It counts its unmet private needs:
a free server, and tokens that no other activity needs. Once those are met, it sleeps on one shared counter that is too
low, until that counter rises. So a firing wakes only the activities that it may have enabled.
The line numbers in the docstrings are those of the algorithm.
"""

import math
from functools import partial

from jaxteg.kernels.events.arrays import PRIVATE, ArcRow, LaneState, NetTables, Status
from jaxteg.kernels.events.compiled import agenda, conditions, selection, tokens
from jaxteg.kernels.events.compiled.exact_time import after
from jaxteg.kernels.events.compiled.tallies import note_level, set_level
from jaxteg.kernels.random.single_draws import summed, variate
from jaxteg.runtime.numba_loops.loops import compiled, each, entry_point, inlined, view
from jaxteg.runtime.numba_loops.primitives import rarely
from jaxteg.runtime.numba_loops.records import NONE, RowRange


@entry_point
def advance(nets: NetTables, lanes: LaneState, effort: int) -> None:
    """Run each lane until its target or its time, or until it has spent `effort`, as `Clock.allowance` counts it."""
    for index in range(len(lanes.clock)):
        lane = view(lanes, index)
        if lane.clock.status == Status.RUNNING:
            net = view(nets, lane.clock.design)
            lane.clock.status = (_run_any(net, lane, effort) if net.has_extras else _run_plain(net, lane, effort)).value


@partial(compiled, disjoint=True)
def _run_any(net: NetTables, lane: LaneState, effort: int) -> Status:
    return run(net, lane, effort)


@partial(compiled, disjoint=True)
def _run_plain(net: NetTables, lane: LaneState, effort: int) -> Status:
    """With the last field a constant, the compiler makes a copy of the loop that has no tests for extras."""
    return run(NetTables(*(*net[:-1], False)), lane, effort)


@inlined
def run(net: NetTables, lane: LaneState, effort: int) -> Status:
    """Run one lane until its target or its time, or until it has spent `effort`.

    A firing that ends while nothing else waits goes straight to its finish. The others queue in `lane.finishing`.
    """
    clock = lane.clock
    if _is_full(net, lane):
        return Status.FULL
    clock.allowance = effort  # whatever uses up a pool cuts this short
    agenda.set_time(net, lane, clock.now)
    if clock.is_disturbed:
        conditions.reconsider(net, lane)
    while not rarely(clock.allowance <= 0):
        clock.allowance -= 1
        activity = _next_to_start(net, lane)
        if activity != NONE:
            if not _start(net, lane, activity):
                continue
            if clock.awake | clock.contenders | clock.finishing or clock.cycles >= clock.target:
                agenda.end(lane, activity, NONE)
                continue
        elif rarely(clock.cycles >= clock.target):
            return Status.ARRIVED
        elif not clock.finishing:
            status, activity = _pass_time(net, lane)
            if rarely(status != Status.RUNNING):
                return status
            if net.has_extras and agenda.has_come(net, lane, clock.next_turn):
                conditions.turn_calendars(net, lane)
                continue
        _finish(net, lane, _next_to_finish(net, lane) if activity == NONE else activity)
    return Status.FULL if _is_full(net, lane) else Status.RUNNING


@inlined
def _is_full(net: NetTables, lane: LaneState) -> bool:
    clock = lane.clock
    log_is_full = 0 < clock.log_rows == clock.logged
    return clock.free_slot == NONE or clock.spare_cohorts < net.outline.cohorts_per_step or log_is_full


@inlined
def _next_to_start(net: NetTables, lane: LaneState) -> int:
    """Lines 5 and 6. An activity that nothing competes with starts at once, and the others by rank and tie-break."""
    clock = lane.clock
    while clock.awake:
        clock.awake -= 1
        if _can_start(net, lane, lane.awake[clock.awake]):
            return lane.awake[clock.awake]
    if not clock.contenders:
        return NONE
    able = 0
    for position in each(clock.contenders):
        lane.contenders[able] = activity = lane.contenders[position]
        able += _can_start(net, lane, activity)
    tied = selection.first_comers(net, lane, able) if net.has_extras and net.outline.has_first_come else able
    clock.contenders = able - (tied > 0)
    return selection.take_winner(net, lane, lane.contenders + (able - tied), tied, False) if tied else NONE


@inlined
def _can_start(net: NetTables, lane: LaneState, activity: int) -> bool:
    """Whether an activity can start. If not, it falls asleep on the first thing that it lacks."""
    progress, needs = lane.progress[activity], net.activities[activity].shared_needs
    if rarely(progress.lacking):
        progress.waits_for = PRIVATE
        return False
    need, row = net.activities[activity].first_need, needs.first
    while row != needs.last:
        counter = lane.counters[need.counter]
        if counter.tokens < need.least + need.each * progress.busy:
            progress.waits_for, progress.next, counter.sleeper = need.counter, counter.sleeper, activity
            return False
        row += 1
        need = net.needs[row]
    return True


@inlined
def _start(net: NetTables, lane: LaneState, activity: int) -> bool:
    """Lines 7 to 13: take the tokens, draw the delay, and put the firing on the agenda.

    True if the firing takes no time and has been put on no list, so that the caller has to end it.
    """
    spec, progress, timing, clock = net.activities[activity], lane.progress[activity], net.timings[activity], lane.clock
    work = timing.shift
    if spec.term != NONE:
        work += timing.scale * progress.draw
        progress.draw = variate(net.draws, spec.term, progress.started + 1, clock.replication)
    elif rarely(spec.sum != NONE):
        work += timing.scale * summed(net.draws, lane.wear, spec.sum, progress.started, clock.replication)
    progress.started += 1
    progress.busy += 1
    if spec.start_ticket != NONE:
        selection.draw_ticket(net, lane, activity, spec.start_ticket, progress.started)
    is_tracked = net.has_extras and spec.is_tracked
    slot = agenda.track(lane, activity, work) if is_tracked else NONE
    is_over = work <= net.pace.resolution
    if is_tracked and spec.speed != NONE:
        conditions.retime_later(lane, activity)
    elif is_tracked and is_over:
        agenda.end(lane, activity, slot)
    elif not is_over:
        agenda.add(lane, slot if is_tracked else agenda.claim(lane, activity), after(clock.now, work))
    _take(net, lane, activity)
    if net.has_extras and spec.is_watched:
        _after_start(net, lane, activity, slot)
    return is_over and not is_tracked


@inlined
def _take(net: NetTables, lane: LaneState, activity: int) -> None:
    """Take a firing's tokens. The activity falls asleep, and wakes at once if it still lacks nothing."""
    spec, progress = net.activities[activity], lane.progress[activity]
    lacking = (progress.busy == net.timings[activity].servers) + (progress.started == spec.most_starts)
    for row in each(spec.taken):
        lacking += _changed(lane, net.arcs[row]) < net.arcs[row].least
    if rarely(spec.side_effects.first != spec.side_effects.last):
        _change_counters(net, lane, spec.side_effects, net.arcs[spec.side_effects.first])
    progress.waits_for = PRIVATE
    agenda.change_lack(net, lane, activity, lacking)


@inlined
def _pass_time(net: NetTables, lane: LaneState) -> tuple[Status, int]:
    """Lines 14 and 15: move the clock to the earliest event. Gives a status, and the result of `agenda.move_on`."""
    clock = lane.clock
    if net.has_extras and clock.retimed != NONE and not conditions.apply_speeds(net, lane):
        return Status.BAD_SPEED, NONE
    earliest = agenda.earliest(lane)
    if rarely(earliest.real == math.inf) and conditions.is_idle(net, lane):
        return Status.IDLE, NONE
    if net.has_extras and clock.next_turn.real < earliest.real:
        earliest = clock.next_turn
    if rarely(earliest.real > clock.until):
        return Status.ARRIVED, NONE
    return Status.RUNNING, agenda.move_on(net, lane, earliest)


@inlined
def _next_to_finish(net: NetTables, lane: LaneState) -> int:
    activity = selection.take_winner(net, lane, lane.finishing, lane.clock.finishing, True)
    agenda.count_off(lane, activity, lane.clock.finishing - 1)
    return activity


@inlined
def _finish(net: NetTables, lane: LaneState, activity: int) -> None:
    """Lines 16 to 18: free the server, and release the tokens."""
    spec, progress, clock = net.activities[activity], lane.progress[activity], lane.clock
    agenda.free_server(net, lane, activity)
    progress.finished += 1
    if rarely(spec.finish_ticket != NONE):
        selection.draw_ticket(net, lane, activity, spec.finish_ticket, progress.finished)
    progress.last_finish = clock.now.real
    clock.cycles += spec.is_output
    clock.iterations += 1
    _change_counters(net, lane, spec.at_finish, spec.first_at_finish)
    if net.has_extras and spec.is_watched:
        _after_finish(net, lane, activity)
    elif net.has_extras and spec.is_tracked:
        agenda.release(lane, agenda.oldest_ended(lane, activity), True)


@inlined
def _change_counters(net: NetTables, lane: LaneState, arcs: RowRange, arc: ArcRow) -> None:
    """Apply some arcs, and wake what they enable. `arc` is the first of them."""
    for row in each(arcs):
        held = _changed(lane, arc)
        if arc.owner != NONE:
            agenda.change_lack(net, lane, arc.owner, (held < arc.least) - (held - arc.change < arc.least))
        elif arc.change > 0:
            agenda.wake_sleepers(net, lane, arc.counter)
        arc = net.arcs[row + 1]


@inlined
def _changed(lane: LaneState, arc: ArcRow) -> int:
    """Apply an arc, and give the new value of its counter."""
    counter = lane.counters[arc.counter]
    counter.tokens = held = counter.tokens + arc.change
    if arc.tally != NONE:
        set_level(lane.totals[arc.tally], held, lane.clock.now.real)
    return held


@inlined
def _after_start(net: NetTables, lane: LaneState, activity: int, slot: int) -> None:
    """The rest of a watched activity's start: the ages of its tokens, and the tallies, clocks and formulas."""
    spec = net.activities[activity]
    if not spec.races and (spec.takes.first < spec.takes.last or spec.lot):
        tokens.take(net, lane, activity, 0)
        if spec.lot:
            lane.firings[slot].parts = tokens.pack(net, lane, spec.lot)
    conditions.note_work(net, lane, activity)
    conditions.follow(net, lane, activity, spec.at_start, 0)


@inlined
def _after_finish(net: NetTables, lane: LaneState, activity: int) -> None:
    """The rest of a watched activity's finish: its slot, the ages of its tokens, and tallies, clocks and formulas."""
    spec, older = net.activities[activity], 0
    if spec.is_tracked:
        slot = agenda.oldest_ended(lane, activity)
        if spec.races:
            older = agenda.older_than(lane, slot) if conditions.order_matters(net, activity) else 0
        elif spec.lot:
            tokens.unpack(net, lane, lane.firings[slot].parts)
        agenda.release(lane, slot, True)
    if spec.takes.first < spec.gives.last:
        if spec.races:
            tokens.take(net, lane, activity, older)
        tokens.give(net, lane, activity)
    conditions.note_work(net, lane, activity)
    note_level(net, lane, spec.finishes, lane.progress[activity].finished)
    conditions.follow(net, lane, activity, spec.at_finish, older)

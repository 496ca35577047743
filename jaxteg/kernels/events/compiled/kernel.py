"""Algorithm 1 of Zhang, Alfieri and Matta: start all that can start, then finish the earliest firing.

An activity that cannot start is *asleep*, and is not tested again until it is woken. It counts its unmet private needs:
a free server, and tokens that no other activity needs. Once those are met, it sleeps on one shared counter that is too
low, until that counter rises. So a firing wakes only the activities that it may have enabled.
The line numbers in the docstrings are those of the algorithm. `parts` is None unless parts have an identity. Numba then
leaves out each branch under `parts is not None` before it compiles it.

The loop is near the limit of instructions that a processor can issue. A tree of eight or sixteen branches is slower,
and so is waking without jumps.
"""

import math
from functools import partial

from jaxteg.kernels.events.arrays import PRIVATE, LaneState, Need, NetTables, Status
from jaxteg.kernels.events.compiled import agenda, conditions, selection, tokens
from jaxteg.kernels.events.compiled.counters import change_counters, changed
from jaxteg.kernels.events.compiled.exact_time import after
from jaxteg.kernels.events.compiled.parts import firings, preemption, queues
from jaxteg.kernels.events.compiled.tallies import note_level, set_level
from jaxteg.kernels.events.parts.arrays import PartTables
from jaxteg.kernels.random.single_draws import summed, variate
from jaxteg.runtime.numba_loops.loops import compiled, each, entry_point, inlined, view
from jaxteg.runtime.numba_loops.primitives import rarely
from jaxteg.runtime.numba_loops.records import NONE


@entry_point
def advance(nets: NetTables, lanes: LaneState, effort: int) -> None:
    """Run each lane until its target or its time, or until it has spent `effort`, as `Clock.allowance` counts it."""
    for index in range(len(lanes.clock)):
        lane = view(lanes, index)
        if lane.clock.status == Status.RUNNING:
            net = view(nets, lane.clock.design)
            lane.clock.status = (_run_any(net, lane, effort) if net.has_extras else _run_plain(net, lane, effort)).value


@entry_point
def advance_parts(nets: NetTables, parts: PartTables, lanes: LaneState, effort: int) -> None:
    """As `advance`, for a net with products."""
    for index in range(len(lanes.clock)):
        lane = view(lanes, index)
        if lane.clock.status == Status.RUNNING:
            net, tables = view(nets, lane.clock.design), view(parts, lane.clock.design)
            if net.has_extras:
                lane.clock.status = _run_any_parts(net, tables, lane, effort).value
            else:
                lane.clock.status = _run_plain_parts(net, tables, lane, effort).value


# With the last two fields of the net as constants, the compiler makes copies of the loop that have no tests for them.


@partial(compiled, disjoint=True)
def _run_any(net: NetTables, lane: LaneState, effort: int) -> Status:
    return run(NetTables(*(*net[:-2], True, True)), None, lane, effort)


@partial(compiled, disjoint=True)
def _run_plain(net: NetTables, lane: LaneState, effort: int) -> Status:
    return run(NetTables(*(*net[:-2], False, False)), None, lane, effort)


@partial(compiled, disjoint=True)
def _run_any_parts(net: NetTables, parts: PartTables, lane: LaneState, effort: int) -> Status:
    return run(NetTables(*(*net[:-2], True, True)), parts, lane, effort)


@partial(compiled, disjoint=True)
def _run_plain_parts(net: NetTables, parts: PartTables, lane: LaneState, effort: int) -> Status:
    return run(NetTables(*(*net[:-2], False, True)), parts, lane, effort)


@inlined
def run(net: NetTables, parts: PartTables | None, lane: LaneState, effort: int) -> Status:
    """Run one lane until its target or its time, or until it has spent `effort`.

    A firing that ends while nothing else waits goes straight to its finish. The others queue in `lane.finishing`.
    """
    clock = lane.clock
    if _is_full(net, parts, lane):
        return Status.FULL
    clock.allowance = effort  # whatever uses up a pool cuts this short
    agenda.set_time(net, lane, clock.now)
    if clock.is_disturbed:
        conditions.reconsider(net, lane)
    if parts is not None and not clock.is_stocked:
        firings.add_stock(net, parts, lane)
    while not rarely(clock.allowance <= 0):
        clock.allowance -= 1
        activity, slot = _next_to_start(net, parts, lane), NONE
        if activity != NONE:
            is_over, slot = _start(net, parts, lane, activity)
            if not is_over:
                continue
            if clock.awake | clock.contenders | clock.finishing or clock.cycles >= clock.target:
                agenda.end(lane, activity, slot)
                continue
        elif rarely(clock.cycles >= clock.target):
            return Status.ARRIVED
        elif not clock.finishing:
            if (
                parts is not None
                and net.has_extras
                and rarely(parts.outline.interruptions)
                and preemption.interrupt(net, parts, lane)
            ):
                continue
            status, activity, slot = _pass_time(net, lane)
            if rarely(status != Status.RUNNING):
                return status
            if net.has_extras and agenda.has_come(net, lane, clock.next_turn):
                conditions.turn_calendars(net, lane)
                continue
        if activity == NONE:
            activity, slot = _next_to_finish(net, lane)
        _finish(net, parts, lane, activity, slot)
    return Status.FULL if _is_full(net, parts, lane) else Status.RUNNING


@inlined
def _is_full(net: NetTables, parts: PartTables | None, lane: LaneState) -> bool:
    clock = lane.clock
    if parts is not None:
        clock.lacks_slots = queues.lacks_slots(parts, lane)
        if clock.lacks_slots or clock.spare_parts < parts.outline.parts_per_step:
            return True
    log_is_full = 0 < clock.log_rows == clock.logged
    return clock.free_slot == NONE or clock.spare_cohorts < net.outline.cohorts_per_step or log_is_full


@inlined
def _next_to_start(net: NetTables, parts: PartTables | None, lane: LaneState) -> int:
    """Lines 5 and 6. An activity that nothing competes with starts at once, and the others by rank and tie-break."""
    clock = lane.clock
    while clock.awake:
        clock.awake -= 1
        if _can_start(net, lane, lane.awake[clock.awake]):
            return lane.awake[clock.awake]
    while net.tracks_firings and clock.contenders and not (clock.finishing or net.outline.has_rivals):  # in any order
        clock.contenders -= 1
        if _can_start(net, lane, lane.contenders[clock.contenders]):
            return lane.contenders[clock.contenders]
    if not clock.contenders:
        return NONE
    able = 0
    for position in each(clock.contenders):
        lane.contenders[able] = activity = lane.contenders[position]
        able += _can_start(net, lane, activity)
    has_claims = net.tracks_firings and net.outline.has_first_come and able > 0
    if has_claims and able == 1 and not clock.finishing:  # a lone contender needs no claim
        rivals = net.activities[lane.contenders[0]].turn_rivals
        has_claims = rivals.first != rivals.last
    tied = selection.first_comers(net, parts, lane, able) if has_claims else able
    clock.contenders = able - (tied > 0)
    return selection.take_winner(net, lane, lane.contenders + (able - tied), tied, False) if tied else NONE


@inlined
def _can_start(net: NetTables, lane: LaneState, activity: int) -> bool:
    """Whether an activity can start. If not, it falls asleep on the first thing that it lacks."""
    progress, spec = lane.progress[activity], net.activities[activity]
    if rarely(progress.lacking):
        progress.waits_for = PRIVATE
        return False
    if spec.shared_needs.first == spec.shared_needs.last:
        return True
    if not _is_met(lane, activity, spec.first_need):
        return False
    if rarely(spec.shared_needs.first + 1 != spec.shared_needs.last):
        for row in range(spec.shared_needs.first + 1, spec.shared_needs.last):
            if not _is_met(lane, activity, net.needs[row]):
                return False
    return True


@inlined
def _is_met(lane: LaneState, activity: int, need: Need) -> bool:
    """Whether a shared need is met. If not, the activity falls asleep on its counter."""
    progress, counter = lane.progress[activity], lane.counters[need.counter]
    if counter.tokens < need.least + need.each * progress.busy:
        progress.waits_for, progress.next, counter.sleeper = need.counter, counter.sleeper, activity
        return False
    return True


@inlined
def _start(net: NetTables, parts: PartTables | None, lane: LaneState, activity: int) -> tuple[bool, int]:
    """Lines 7 to 13: take the tokens, draw the delay, and put the firing on the agenda.

    Gives whether the firing takes no time, so that the caller has to end it, and its slot if it is tracked.
    """
    spec, progress, timing, clock = net.activities[activity], lane.progress[activity], net.timings[activity], lane.clock
    work = progress.next_work
    if spec.term != NONE:
        drawn = variate(net.draws, spec.term, progress.started + 1, clock.replication)
        progress.next_work = timing.shift + timing.scale * drawn
    elif rarely(spec.sum != NONE):
        work += timing.scale * summed(net.draws, lane.wear, spec.sum, progress.started, clock.replication)
    lot = NONE
    if parts is not None and spec.is_carrier:
        lot = firings.start(net, parts, lane, activity)
        work = work if lot == NONE else firings.work(net, parts, lane, activity, lot, work)
        if net.has_extras and rarely(clock.visit_rows):
            firings.note_start(lane, lot)
    progress.started += 1
    progress.busy += 1
    if spec.start_ticket != NONE:
        conditions.draw_ticket(net, lane, activity, spec.start_ticket, progress.started)
    is_tracked = net.tracks_firings and spec.is_tracked
    slot = agenda.track(net, lane, activity, work) if is_tracked else NONE
    if parts is not None and is_tracked:
        lane.firings[slot].parts = lot
        if net.has_extras and rarely(parts.outline.slots_per_step) and queues.lacks_slots(parts, lane):
            clock.allowance = 0
    is_over = work <= net.pace.resolution
    if net.has_extras and spec.speed != NONE:
        conditions.await_speed(net, lane, activity, slot, work)
        is_over = False
    elif not is_over:
        agenda.add(lane, slot if is_tracked else agenda.claim(lane, activity), after(clock.now, work))
    _take(net, lane, activity)
    if net.has_extras and spec.is_watched:
        _after_start(net, lane, activity, slot)
    _note_busy(net, lane, activity)
    return is_over, slot


@inlined
def _note_busy(net: NetTables, lane: LaneState, activity: int) -> None:
    if net.tracks_firings and net.activities[activity].busy_tally != NONE:
        progress = lane.progress[activity]
        working = 0 if net.has_extras and progress.speed == 0 else progress.busy
        set_level(lane.totals[net.activities[activity].busy_tally], working, lane.clock.now.real)


@inlined
def _take(net: NetTables, lane: LaneState, activity: int) -> None:
    """Take a firing's tokens. The activity falls asleep, and wakes at once if it still lacks nothing."""
    spec, progress = net.activities[activity], lane.progress[activity]
    lacking = (progress.busy == net.timings[activity].servers) + (progress.started == spec.most_starts)
    for row in each(spec.taken):
        lacking += changed(lane, net.arcs[row]) < net.arcs[row].least
    if rarely(spec.side_effects.first != spec.side_effects.last):
        change_counters(net, lane, spec.side_effects, net.arcs[spec.side_effects.first])
    progress.waits_for = PRIVATE
    agenda.change_lack(net, lane, activity, lacking)


@inlined
def _pass_time(net: NetTables, lane: LaneState) -> tuple[Status, int, int]:
    """Lines 14 and 15: move the clock to the earliest event. Gives a status, and the result of `agenda.move_on`."""
    clock = lane.clock
    if net.has_extras and clock.retimed != NONE and not conditions.apply_speeds(net, lane):
        return Status.BAD_SPEED, NONE, NONE
    earliest = agenda.earliest(lane)
    if rarely(earliest.real == math.inf) and conditions.is_idle(net, lane):
        return Status.IDLE, NONE, NONE
    if net.has_extras and clock.next_turn.real < earliest.real:
        earliest = clock.next_turn
    if rarely(earliest.real > clock.until):
        return Status.ARRIVED, NONE, NONE
    activity, slot = agenda.move_on(net, lane, earliest)
    return Status.RUNNING, activity, slot


@inlined
def _next_to_finish(net: NetTables, lane: LaneState) -> tuple[int, int]:
    """An activity, and the slot of its firing if it is tracked."""
    activity = selection.take_winner(net, lane, lane.finishing, lane.clock.finishing, True)
    agenda.count_off(lane, activity, lane.clock.finishing - 1)
    is_tracked = net.tracks_firings and net.activities[activity].is_tracked
    return activity, agenda.oldest_ended(lane, activity) if is_tracked else NONE


@inlined
def _finish(net: NetTables, parts: PartTables | None, lane: LaneState, activity: int, slot: int) -> None:
    """Lines 16 to 18: free the server, and release the tokens."""
    spec = net.activities[activity]
    agenda.free_server(net, lane, activity)
    _note_busy(net, lane, activity)
    _give(net, lane, activity)
    if (
        parts is not None
        and net.has_extras
        and rarely(lane.clock.visit_rows)
        and spec.is_carrier
        and not parts.carriers[activity].is_timeout
    ):
        firings.log_visits(lane, activity, lane.firings[slot].parts)
    if parts is not None and net.has_extras and spec.is_carrier and not parts.carriers[activity].moves_one:
        firings.finish_lot(net, parts, lane, activity, slot)
    if net.has_extras and spec.is_watched:
        _after_finish(net, lane, activity, slot)
    elif net.tracks_firings and spec.is_tracked:
        agenda.release(net, lane, slot, True)
    if parts is not None and (parts.carriers[activity].moves_one if net.has_extras else spec.is_carrier):
        _take_on(net, parts, lane, activity, lane.firings[slot].parts)


@inlined
def _give(net: NetTables, lane: LaneState, activity: int) -> None:
    """Count a finish, and apply its arcs."""
    spec, progress, clock = net.activities[activity], lane.progress[activity], lane.clock
    progress.finished += 1
    if rarely(spec.finish_ticket != NONE):
        conditions.draw_ticket(net, lane, activity, spec.finish_ticket, progress.finished)
    progress.last_finish = clock.now.real
    clock.cycles += spec.is_output
    clock.iterations += 1
    change_counters(net, lane, spec.at_finish, spec.first_at_finish)


@inlined
def _take_on(net: NetTables, parts: PartTables, lane: LaneState, activity: int, row: int) -> None:
    """Take the one token of a finished firing to its next queue. From a passed place, a second firing takes it on."""
    row, node, passer = firings.go_on(net, parts, lane, activity, row)
    if passer != NONE:
        lane.progress[passer].started += 1
        _give(net, lane, passer)
        if net.has_extras and rarely(net.activities[passer].is_watched):
            _after_finish(net, lane, passer, NONE)
        row, node = firings.finish_one(net, parts, lane, passer, row)
    if node != NONE:
        queues.enter(net, parts, lane, row, node)


@inlined
def _after_start(net: NetTables, lane: LaneState, activity: int, slot: int) -> None:
    """The rest of a watched activity's start: the ages of its tokens, and the tallies, clocks and formulas."""
    spec = net.activities[activity]
    if not spec.races and (spec.takes.first < spec.takes.last or spec.lot):
        tokens.take(net, lane, activity, 0)
        if spec.lot:
            lane.firings[slot].parts = tokens.pack(net, lane, spec.lot)
    conditions.note_work(net, lane, activity)
    if spec.is_followed:
        conditions.follow(net, lane, activity, spec.at_start, 0)


@inlined
def _after_finish(net: NetTables, lane: LaneState, activity: int, slot: int) -> None:
    """The rest of a watched activity's finish: its slot, the ages of its tokens, and tallies, clocks and formulas."""
    spec, older = net.activities[activity], 0
    if spec.is_tracked and slot != NONE:
        if spec.races:
            older = agenda.older_than(lane, slot) if conditions.order_matters(net, activity) else 0
        elif spec.lot:
            tokens.unpack(net, lane, lane.firings[slot].parts)
        agenda.release(net, lane, slot, True)
    if spec.takes.first < spec.gives.last:
        if spec.races:
            tokens.take(net, lane, activity, older)
        tokens.give(net, lane, activity)
    conditions.note_work(net, lane, activity)
    note_level(net, lane, spec.finishes, lane.progress[activity].finished)
    if spec.is_followed:
        conditions.follow(net, lane, activity, spec.at_finish, older)

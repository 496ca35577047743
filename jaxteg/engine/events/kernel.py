"""Algorithm 1 of Zhang, Alfieri and Matta: start all that can start, then finish the earliest firing.

An activity counts what it lacks of its own: a server, or tokens that no other needs. Once it has all that, it sleeps on
one shared counter that it lacks, until that one rises. So a firing touches only the neighbours that it may concern.
"""

import math
from functools import partial

from jaxteg.engine.events import agenda, conditions, tokens
from jaxteg.engine.events.arrays import ITS_OWN, Lane, Net, Status
from jaxteg.engine.events.tallies import note_level, set_level
from jaxteg.engine.random.single_draws import summed, variate
from jaxteg.engine.runtime.loops import compiled, entry_point, inlined, view
from jaxteg.engine.runtime.primitives import each, select
from jaxteg.engine.runtime.records import NONE, Rows, Span


@entry_point
def advance(nets: Net, lanes: Lane, effort: int) -> None:
    """Take each running lane on, until it arrives or has spent so much effort."""
    for index in range(len(lanes.clock)):
        lane = view(lanes, index)
        if lane.clock.status == Status.RUNNING:
            net = view(nets, lane.clock.design)
            lane.clock.status = (_run_any(net, lane, effort) if net.has_extras else _run_plain(net, lane, effort)).value


@partial(compiled, disjoint=True)
def _run_any(net: Net, lane: Lane, effort: int) -> Status:
    return run(net, lane, effort)


@partial(compiled, disjoint=True)
def _run_plain(net: Net, lane: Lane, effort: int) -> Status:
    """With the last field a constant, the compiler makes a copy of the loop that has no tests for extras."""
    return run(Net(*(*net[:-1], False)), lane, effort)


@inlined
def run(net: Net, lane: Lane, effort: int) -> Status:
    clock = lane.clock
    if _is_full(net, lane):
        return Status.FULL
    clock.allowance = clock.effort + effort  # whatever uses up a pool cuts this short
    agenda.set_time(net, lane, clock.now)
    if clock.is_disturbed:
        conditions.reconsider(net, lane)
    while clock.effort < clock.allowance:
        clock.effort += 1
        activity = _next_to_start(net, lane)
        if activity != NONE:
            _start(net, lane, activity)
            continue
        if clock.cycles >= clock.target:
            return Status.ARRIVED
        if not clock.finishing:
            status = _pass_time(net, lane)
            if status != Status.RUNNING:
                return status
            if net.has_extras and clock.next_turn <= clock.instant:
                conditions.turn_calendars(net, lane)
                continue
        _finish(net, lane, _next_to_finish(net, lane))
    return Status.FULL if _is_full(net, lane) else Status.RUNNING


@inlined
def _is_full(net: Net, lane: Lane) -> bool:
    clock = lane.clock
    log_is_full = 0 < clock.log_rows == clock.logged
    return clock.free_slot == NONE or clock.spare_cohorts < net.outline.cohorts_per_step or log_is_full


@inlined
def _next_to_start(net: Net, lane: Lane) -> int:
    """Lines 5 and 6. An activity that nothing competes with starts at once, and the others by rank and by lot."""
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
    clock.contenders = max(able - 1, 0)
    if able == 0:
        return NONE
    position = 0 if able == 1 else _choose(net, lane, lane.contenders, able, False)
    winner, lane.contenders[position] = lane.contenders[position], lane.contenders[able - 1]
    return winner


@inlined
def _can_start(net: Net, lane: Lane, activity: int) -> bool:
    """If not, the activity falls asleep on the first thing that it lacks."""
    own, needs = lane.progress[activity], net.activities[activity].shared_needs
    if own.lacking:
        own.waits_for = ITS_OWN
        return False
    row = needs.first  # as a `for` loop, this takes ten more instructions to enter
    while row != needs.last:
        need = net.needs[row]
        counter = lane.counters[need.counter]
        if counter.tokens < need.least + need.each * own.busy:
            own.waits_for, own.next, counter.sleeper = need.counter, counter.sleeper, activity
            return False
        row += 1
    return True


@inlined
def _start(net: Net, lane: Lane, activity: int) -> None:
    """Lines 7 to 13: take the tokens, draw the delay, and put the firing on the agenda."""
    given, own, timing, clock = net.activities[activity], lane.progress[activity], net.timings[activity], lane.clock
    work = timing.shift
    if given.term != NONE:
        work += timing.scale * variate(net.draws, given.term, own.started, clock.replication)
    elif given.sum != NONE:
        work += timing.scale * summed(net.draws, lane.wear, given.sum, own.started, clock.replication)
    own.started += 1
    own.busy += 1
    is_tracked = net.has_extras and given.is_tracked
    slot = agenda.track(lane, activity, work) if is_tracked else NONE
    if is_tracked and given.speed != NONE:
        conditions.retime_later(lane, activity)
    elif clock.now + work <= clock.instant:
        agenda.end(lane, activity, slot)
    else:
        agenda.set_due(lane, slot if is_tracked else agenda.claim(lane, activity), clock.now + work)
    _change_counters(net, lane, given.at_start)
    own.waits_for = ITS_OWN  # and it wakes at once if it still lacks nothing
    agenda.change_lack(net, lane, activity, (own.busy == timing.servers) + (own.started == given.most_starts))
    if net.has_extras and given.is_watched:
        _after_start(net, lane, activity, slot)


@inlined
def _pass_time(net: Net, lane: Lane) -> Status:
    """Lines 14 and 15: move the clock to the earliest event, and end every firing that is due then."""
    clock = lane.clock
    if net.has_extras and clock.retimed != NONE and not conditions.apply_speeds(net, lane):
        return Status.BAD_SPEED
    earliest = agenda.earliest(lane)
    if earliest == math.inf and conditions.is_idle(net, lane):
        return Status.IDLE
    earliest = min(earliest, clock.next_turn) if net.has_extras else earliest
    if earliest > clock.until:
        return Status.ARRIVED
    agenda.move_on(net, lane, earliest)
    return Status.RUNNING


@inlined
def _next_to_finish(net: Net, lane: Lane) -> int:
    count = lane.clock.finishing
    position = 0 if count == 1 else _choose(net, lane, lane.finishing, count, True)
    activity = lane.finishing[position]
    agenda.count_off(lane, activity, position)
    return activity


@inlined
def _finish(net: Net, lane: Lane, activity: int) -> None:
    """Lines 16 to 18: free the server, and release the tokens."""
    given, own, clock = net.activities[activity], lane.progress[activity], lane.clock
    agenda.free_server(net, lane, activity)
    own.finished += 1
    own.last_finish = clock.now
    clock.cycles += given.is_output
    clock.iterations += 1
    _change_counters(net, lane, given.at_finish)
    if net.has_extras and given.is_watched:
        _after_finish(net, lane, activity)
    elif net.has_extras and given.is_tracked:
        agenda.release(lane, agenda.oldest_ended(lane, activity), True)


@inlined
def _change_counters(net: Net, lane: Lane, arcs: Span) -> None:
    for row in each(arcs):
        arc = net.arcs[row]
        counter = lane.counters[arc.counter]
        before = counter.tokens
        counter.tokens = after = before + arc.change
        if arc.tally != NONE:
            set_level(lane.totals[arc.tally], after, lane.clock.now)
        if arc.owner != NONE:
            agenda.change_lack(net, lane, arc.owner, (after < arc.least) - (before < arc.least))
        elif arc.change > 0:
            agenda.wake_sleepers(net, lane, arc.counter)


@inlined
def _after_start(net: Net, lane: Lane, activity: int, slot: int) -> None:
    given = net.activities[activity]
    if not given.races and given.takes.first < given.takes.last:
        tokens.take(net, lane, activity, 0)
        if given.lot:
            lane.firings[slot].parts = tokens.pack(net, lane, given.lot)
    conditions.note_work(net, lane, activity)
    conditions.follow(net, lane, activity, given.at_start, 0)


@inlined
def _after_finish(net: Net, lane: Lane, activity: int) -> None:
    given, older = net.activities[activity], 0
    if given.is_tracked:
        slot = agenda.oldest_ended(lane, activity)
        if given.races:
            older = agenda.older_than(lane, slot) if conditions.order_matters(net, activity) else 0
        elif given.lot:
            tokens.unpack(net, lane, lane.firings[slot].parts)
        agenda.release(lane, slot, True)
    if given.takes.first < given.gives.last:
        if given.races:
            tokens.take(net, lane, activity, older)
        tokens.give(net, lane, activity)
    conditions.note_work(net, lane, activity)
    note_level(net, lane, given.finishes, lane.progress[activity].finished)
    conditions.follow(net, lane, activity, given.at_finish, older)


@inlined
def _choose(net: Net, lane: Lane, candidates: Rows[int], count: int, to_finish: bool) -> int:
    """The position of the candidate of the highest rank; of several, that of the one with the least ticket.

    A ticket is exponential, with the weight as its rate. The losers keep what is left of theirs, and the winner
    draws anew. Exponentials have no memory, so this chooses by weight, on one draw that belongs to the winner.
    """
    best, highest, least = 0, NONE, 0.0
    for position in each(count):
        rank, ticket = _rank(net, candidates[position], to_finish), _ticket(net, lane, candidates[position], to_finish)
        leads = (rank > highest) | (rank == highest) & (ticket < least)
        best, highest, least = select(leads, position, best), max(rank, highest), select(leads, ticket, least)
    for position in each(count if least else 0):
        if _rank(net, candidates[position], to_finish) == highest:
            lane.progress[candidates[position]].ticket -= least
    return best


@inlined
def _rank(net: Net, activity: int, to_finish: bool) -> int:
    return net.activities[activity].finish_rank if to_finish else net.activities[activity].start_rank


@inlined
def _ticket(net: Net, lane: Lane, activity: int, to_finish: bool) -> float:
    """Lots are drawn for the tokens: at the start under `reserve`, and at the finish under `race`."""
    given, own = net.activities[activity], lane.progress[activity]
    if given.races != to_finish or given.ticket == NONE:
        return 0.0
    wins = own.finished if to_finish else own.started
    if own.ticket_number != wins:
        drawn = variate(net.draws, given.ticket, wins, lane.clock.replication)
        own.ticket_number, own.ticket = wins, drawn * net.timings[activity].per_weight
    return own.ticket

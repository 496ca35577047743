"""Algorithm 1 of Zhang, Alfieri and Matta (2020): start all that can start, then finish the earliest firing.

An activity that cannot start sleeps on one counter that it lacks, and is looked at again only when that one rises.
So the cost of a firing depends on its neighbours, and not on the size of the net.
"""

import math

from jaxteg.engine.events import agenda, conditions, tokens
from jaxteg.engine.events.arrays import NO_SERVER, Lane, Net, Status
from jaxteg.engine.events.tallies import note_level
from jaxteg.engine.random.single_draws import summed, variate
from jaxteg.engine.runtime.loops import compiled, each, entry_point, inlined, view
from jaxteg.engine.runtime.records import NONE, Rows, Span

_SAME_TIME, _SAME_IN_UNITS = 4e-15, 1e-10  # the relative and the absolute difference between times that tie


@entry_point
def advance(nets: Net, lanes: Lane, effort: int) -> None:
    """Take each running lane on, until it arrives or has spent so much effort."""
    for index in range(len(lanes.clock)):  # type: ignore[arg-type]
        lane = view(lanes, index)
        if lane.clock.status == Status.RUNNING:
            lane.clock.status = run(view(nets, lane.clock.design), lane, lane.clock.effort + effort).value


@inlined
def run(net: Net, lane: Lane, effort: int) -> Status:
    clock = lane.clock
    _set_time(net, lane, clock.now)
    if clock.is_disturbed and not _is_full(net, lane):
        conditions.reconsider(net, lane)
    while clock.effort < effort:
        if _is_full(net, lane):
            return Status.FULL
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
            if clock.next_turn <= clock.instant:
                conditions.turn_calendars(net, lane)
                continue
        _finish(net, lane, _next_to_finish(net, lane))
    return Status.RUNNING


@inlined
def _is_full(net: Net, lane: Lane) -> bool:
    clock = lane.clock
    log_is_full = (clock.logged == clock.log_rows) & (clock.logged > 0)
    return (clock.free_slot == NONE) | (clock.spare_cohorts < net.outline.cohorts_per_step) | log_is_full


@inlined
def _next_to_start(net: Net, lane: Lane) -> int:
    """Lines 5 and 6. An activity that nothing competes with starts at once, and the others by rank and by lot."""
    clock = lane.clock
    while clock.awake != NONE:
        activity, following = clock.awake, lane.progress[clock.awake].next
        if net.activities[activity].is_contested:
            lane.contenders[clock.contenders] = activity
            clock.contenders += 1
        elif _stays_awake(net, lane, activity):
            return activity
        clock.awake = following
    able = 0
    for position in range(clock.contenders):
        if _stays_awake(net, lane, lane.contenders[position]):
            lane.contenders[able] = lane.contenders[position]
            able += 1
    clock.contenders = able
    if able == 0:
        return NONE
    return lane.contenders[0 if able == 1 else _choose(net, lane, lane.contenders, able, False)]


@inlined
def _stays_awake(net: Net, lane: Lane, activity: int) -> bool:
    """Whether the activity can start. If not, it falls asleep on the first thing that it lacks."""
    own = lane.progress[activity]
    if own.busy >= net.timings[activity].servers or own.started >= net.activities[activity].most_starts:
        own.waits_for = NO_SERVER
        return False
    for row in each(net.activities[activity].needs):
        need = net.needs[row]
        counter = lane.counters[need.counter]
        if counter.tokens < need.least + need.each * own.busy:
            own.waits_for, own.next, counter.sleeper = need.counter, counter.sleeper, activity
            return False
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
    slot = agenda.track(lane, activity, work) if given.is_tracked else NONE
    if given.speed != NONE:
        conditions.retime_later(lane, activity)
    elif clock.now + work <= clock.instant:
        agenda.end(lane, activity, slot)
    else:
        agenda.set_due(lane, slot if given.is_tracked else agenda.claim(lane, activity), clock.now + work)
    _change_counters(net, lane, given.at_start)
    if given.is_watched:
        _after_start(net, lane, activity, slot)


@inlined
def _pass_time(net: Net, lane: Lane) -> Status:
    """Lines 14 and 15: move the clock to the earliest event, and end every firing that is due then."""
    clock = lane.clock
    if clock.retimed != NONE and not conditions.apply_speeds(net, lane):
        return Status.BAD_SPEED
    earliest = lane.agenda[1].due
    if earliest == math.inf and conditions.is_idle(net, lane):
        return Status.IDLE
    earliest = min(earliest, clock.next_turn)
    if earliest > clock.until:
        return Status.ARRIVED
    _set_time(net, lane, max(earliest, clock.now))
    while lane.agenda[1].due <= clock.instant:
        agenda.end_earliest(net, lane)
    return Status.RUNNING


@inlined
def _set_time(net: Net, lane: Lane, time: float) -> None:
    lane.clock.now, lane.clock.instant = time, time * (1 + _SAME_TIME) + _SAME_IN_UNITS * net.pace.unit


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
    own.busy -= 1
    own.finished += 1
    own.last_finish = clock.now
    clock.cycles += given.is_output
    clock.iterations += 1
    agenda.wake(net, lane, activity)
    _change_counters(net, lane, given.at_finish)
    if given.is_watched:
        _after_finish(net, lane, activity)
    elif given.is_tracked:
        agenda.release(lane, agenda.oldest_ended(lane, activity), True)


@inlined
def _change_counters(net: Net, lane: Lane, arcs: Span) -> None:
    for row in each(arcs):
        arc = net.arcs[row]
        counter = lane.counters[arc.counter]
        counter.tokens += arc.change
        if (arc.change > 0) & (counter.sleeper != NONE):
            agenda.wake_sleepers(lane, arc.counter)


@compiled
def _after_start(net: Net, lane: Lane, activity: int, slot: int) -> None:
    given = net.activities[activity]
    if not given.races and given.takes.first < given.takes.last:
        tokens.take(net, lane, activity, 0)
        if given.lot:
            lane.firings[slot].parts = tokens.pack(net, lane, given.lot)
    conditions.note_work(net, lane, activity)
    conditions.follow(net, lane, activity, given.at_start, 0)


@compiled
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
    best, highest, is_tied = 0, NONE, False
    for position in range(count):
        rank = _rank(net, candidates[position], to_finish)
        if rank >= highest:
            best, highest, is_tied = position, rank, rank == highest
    if not is_tied:
        return best
    least = math.inf
    for position in range(count):
        if _rank(net, candidates[position], to_finish) == highest:
            ticket = _ticket(net, lane, candidates[position], to_finish)
            if ticket < least or (ticket == least and candidates[position] < candidates[best]):
                best, least = position, ticket
    for position in range(count):
        if _rank(net, candidates[position], to_finish) == highest:
            lane.progress[candidates[position]].ticket -= least
    return best


@inlined
def _rank(net: Net, activity: int, to_finish: bool) -> int:
    return net.activities[activity].finish_rank if to_finish else net.activities[activity].start_rank


@inlined
def _ticket(net: Net, lane: Lane, activity: int, to_finish: bool) -> float:
    own = lane.progress[activity]
    wins = own.finished if to_finish else own.started
    if own.ticket_number != wins:
        drawn = variate(net.draws, net.activities[activity].ticket, wins, lane.clock.replication)
        own.ticket_number, own.ticket = wins, drawn / net.timings[activity].weight
    return own.ticket

"""What depends on the marking and the calendars: clocks under `race`, guards, speeds and tallied conditions."""

import math

from jaxteg.kernels.events.arrays import NEVER, LaneState, Need, NetTables
from jaxteg.kernels.events.compiled import agenda, tokens
from jaxteg.kernels.events.compiled.exact_time import after, between, earlier
from jaxteg.kernels.events.compiled.formulas import value_of
from jaxteg.kernels.events.compiled.tallies import note_level
from jaxteg.kernels.random.single_draws import variate
from jaxteg.runtime.numba_loops.loops import compiled, each, inlined
from jaxteg.runtime.numba_loops.primitives import rarely
from jaxteg.runtime.numba_loops.records import NONE, RowRange


@inlined
def follow(net: NetTables, lane: LaneState, activity: int, arcs: RowRange, older: int) -> None:
    """Update the tallies, clocks and formulas that depend on these arcs, which have just changed their counters.

    `older` is the number of the activity's firings that began before this one, and so have the older tokens.
    """
    lane.clock.steps += 1
    for row in each(arcs):
        arc = net.arcs[row]
        dependants = net.dependants[arc.counter]
        note_level(net, lane, dependants.tallies, lane.counters[arc.counter].tokens)
        if arc.change < 0:
            for racer in each(dependants.racers):
                need = net.needs[racer]
                if lane.progress[need.activity].busy:
                    if arc.ousts and need.has_memory and need.activity != activity:
                        _oust(net, lane, need, older * -arc.change, -arc.change)
                    _trim(net, lane, need, False)
        for reader in each(dependants.readers):
            _refresh(net, lane, net.readers[reader], False)


@inlined
def order_matters(net: NetTables, activity: int) -> bool:
    """Whether anything depends on which tokens a firing under `race` takes. Arcs that oust come first."""
    spec = net.activities[activity]
    ousts = spec.at_finish.first < spec.at_finish.last and net.arcs[spec.at_finish.first].ousts
    return ousts or spec.takes.first < spec.takes.last


@inlined
def _oust(net: NetTables, lane: LaneState, need: Need, first: int, count: int) -> None:
    """Drop the clocks of `count` tokens from number `first` on. The k-th oldest clock has the k-th oldest tokens."""
    progress, clock = lane.progress[need.activity], lane.clock
    if progress.ousted_at == clock.steps:  # of several shared places, the first decides
        return
    slot, token = progress.oldest, 0
    while slot != NONE and token < first + count:
        following = lane.firings[slot].next
        token += need.each
        if token > first:
            drop(net, lane, slot)
        slot = following
    progress.ousted_at = clock.steps


@inlined
def _trim(net: NetTables, lane: LaneState, need: Need, spares_ended: bool) -> None:
    """Drop the newest clocks until the counter has enough for the others."""
    progress = lane.progress[need.activity]
    slot = progress.newest
    while slot != NONE and lane.counters[need.counter].tokens < need.least + need.each * (progress.busy - 1):
        older = lane.firings[slot].previous
        if not (spares_ended and lane.firings[slot].has_ended):
            drop(net, lane, slot)
        slot = older


@compiled
def drop(net: NetTables, lane: LaneState, slot: int) -> None:
    activity = lane.firings[slot].activity
    if lane.firings[slot].has_ended:
        position = 0
        while lane.finishing[position] != activity:
            position += 1
        agenda.count_off(lane, activity, position)
    else:
        agenda.set_due(lane, slot, NEVER)
    agenda.release(net, lane, slot, False)
    agenda.free_server(net, lane, activity)
    note_work(net, lane, activity)


@inlined
def note_work(net: NetTables, lane: LaneState, activity: int) -> None:
    progress = lane.progress[activity]
    note_level(net, lane, net.activities[activity].working, progress.busy if progress.speed > 0 else 0)


@compiled
def _refresh(net: NetTables, lane: LaneState, row: int, at_turn: bool) -> None:
    """Update formula `row` after a change to what it reads. `at_turn` of a calendar, ended firings still finish."""
    formula = net.formulas[row]
    if formula.is_count:
        _end_if_counted(net, lane, formula.activity)
        return
    if formula.activity != NONE and formula.counter == NONE:
        _retime_later(lane, formula.activity)
        return
    value = value_of(net, lane.counters, formula.program)
    holds = value != 0
    note_level(net, lane, formula.tallies, value if formula.is_amount else 1.0 * holds)
    if formula.counter != NONE and holds != lane.counters[formula.counter].tokens:
        lane.counters[formula.counter].tokens = holds
        agenda.change_lack(net, lane, formula.activity, -1 if holds else 1)
        for racer in each(net.dependants[formula.counter].racers):
            _trim(net, lane, net.needs[racer], at_turn)


@inlined
def await_speed(net: NetTables, lane: LaneState, activity: int, slot: int, work: float) -> None:
    """For a firing that has just started, and whose end depends on a formula."""
    progress, clock = lane.progress[activity], lane.clock
    if net.activities[activity].follows_calendars and progress.knows_speed and not clock.log_rows:
        agenda.add(lane, slot, after(clock.now, work / progress.speed))
    elif rarely(net.formulas[net.activities[activity].speed].is_count):
        _begin_count(net, lane, activity, work)
    else:
        _retime_later(lane, activity)


@compiled
def _begin_count(net: NetTables, lane: LaneState, activity: int, amount: float) -> None:
    """What the last firing has counted past its end goes to this one, unless that firing was dropped."""
    progress, formula = lane.progress[activity], net.formulas[net.activities[activity].speed]
    progress.counted_to = min(progress.counted_to, value_of(net, lane.counters, formula.program)) + amount
    _end_if_counted(net, lane, activity)


@compiled
def _end_if_counted(net: NetTables, lane: LaneState, activity: int) -> None:
    progress, formula = lane.progress[activity], net.formulas[net.activities[activity].speed]
    if progress.busy > progress.ended and value_of(net, lane.counters, formula.program) >= progress.counted_to:
        agenda.end(lane, activity, progress.oldest)


@inlined
def _retime_later(lane: LaneState, activity: int) -> None:
    """Have an activity's speed applied just before time passes, so that a marking which lasts no time sets none."""
    progress = lane.progress[activity]
    progress.knows_speed = False
    if not progress.is_retimed:
        progress.is_retimed, progress.next_retimed, lane.clock.retimed = True, lane.clock.retimed, activity


@compiled
def apply_speeds(net: NetTables, lane: LaneState) -> bool:
    """Give the firings of the retimed activities their new due times. False if a speed is negative or not finite."""
    clock = lane.clock
    while clock.retimed != NONE:
        activity, progress = clock.retimed, lane.progress[clock.retimed]
        progress.is_retimed, clock.retimed = False, progress.next_retimed
        if progress.busy:
            before, formula = progress.speed, net.formulas[net.activities[activity].speed]
            progress.speed = value_of(net, lane.counters, formula.program)
            if not 0 <= progress.speed < math.inf:
                clock.culprit = activity
                return False
            progress.knows_speed = progress.speed > 0
            _reschedule(lane, progress.newest, before, progress.speed)
            note_work(net, lane, activity)
    return True


@inlined
def _reschedule(lane: LaneState, slot: int, before: float, speed: float) -> None:
    """Set due times at the new speed, from firing `slot` back to the oldest. New and halted firings are due NEVER."""
    clock = lane.clock
    while slot != NONE:
        firing, due = lane.firings[slot], lane.firings[slot].due
        if speed == before and (due != NEVER or speed == 0):
            return
        if due != NEVER:
            firing.work_left = between(clock.now, due) * before
        due = after(clock.now, firing.work_left / speed) if speed > 0 else NEVER
        agenda.set_due(lane, slot, due)
        if clock.log_rows:
            lane.log[firing.row].due = due.real
        clock.allowance -= 1
        slot = firing.previous


@compiled
def turn_calendars(net: NetTables, lane: LaneState) -> None:
    """Move the calendars on, in an iteration of its own before the firings that end at the same instant."""
    clock = lane.clock
    if agenda.earliest(lane) != NEVER or clock.finishing or clock.iterations > clock.iterations_at_turn:
        clock.last_active = clock.now.real
    if clock.log_rows:
        lane.log[agenda.add_to_log(lane, NONE, clock.now.real)].finished_in = clock.iterations
    clock.iterations += 1
    clock.iterations_at_turn = clock.iterations
    _set_stretches(net, lane)
    for row in range(net.outline.calendars):
        for reader in each(net.dependants[net.calendars[row].counter].readers):
            _refresh(net, lane, net.readers[reader], True)


@inlined
def _set_stretches(net: NetTables, lane: LaneState) -> None:
    """Bring each calendar's counter to the present stretch, and find when the next stretch begins."""
    clock = lane.clock
    clock.next_turn = NEVER
    for row in range(net.outline.calendars):
        turn, bounds = lane.turns[row], net.calendars[row].bounds
        count = bounds.last - bounds.first
        while agenda.has_come(net, lane, turn.due):
            turn.stretches += 1
            stretch = bounds.first + turn.stretches % count
            turn.due = after(turn.due, net.numbers[stretch + 1] - net.numbers[stretch])
        lane.counters[net.calendars[row].counter].tokens = turn.stretches % count
        clock.next_turn = earlier(clock.next_turn, turn.due)


@inlined
def is_idle(net: NetTables, lane: LaneState) -> bool:
    """With nothing due: whether the calendars have also been through all their stretches, and enabled nothing."""
    clock = lane.clock
    waited = clock.now.real - clock.last_active
    in_vain = clock.iterations == clock.iterations_at_turn and waited > net.pace.joint_period
    return clock.next_turn == NEVER or (in_vain and clock.until == math.inf)


@compiled
def reconsider(net: NetTables, lane: LaneState) -> None:
    """Take in the tokens and the numbers that the host has set, as at the start of a run."""
    for row in range(net.outline.counters):
        counter = lane.counters[row]
        counter.tokens += counter.pending
        counter.pending = 0
        note_level(net, lane, net.dependants[row].tallies, counter.tokens)
        agenda.wake_sleepers(net, lane, row)
        for racer in each(net.dependants[row].racers):
            _trim(net, lane, net.needs[racer], False)
    for queue in range(net.outline.stamped):
        tokens.match_counter(net, lane, queue)
    _set_stretches(net, lane)
    for formula in range(net.outline.formulas):
        _refresh(net, lane, formula, False)
    for activity in range(net.outline.activities - 1, -1, -1):
        spec, progress = net.activities[activity], lane.progress[activity]
        _draw_ahead(net, lane, activity)
        lacking = (progress.busy >= net.timings[activity].servers) + (progress.started >= spec.most_starts)
        for row in each(spec.private_needs):
            lacking += lane.counters[net.needs[row].counter].tokens < net.needs[row].least
        agenda.change_lack(net, lane, activity, lacking - progress.lacking)
        note_work(net, lane, activity)
    lane.clock.is_disturbed, lane.clock.last_active = False, lane.clock.now.real


@inlined
def _draw_ahead(net: NetTables, lane: LaneState, activity: int) -> None:
    spec, progress, timing = net.activities[activity], lane.progress[activity], net.timings[activity]
    progress.next_work = timing.shift
    if spec.term != NONE:
        progress.next_work += timing.scale * variate(net.draws, spec.term, progress.started, lane.clock.replication)
    ticket = max(spec.start_ticket, spec.finish_ticket)
    if ticket != NONE and not progress.has_ticket:
        draw_ticket(net, lane, activity, ticket, 0)
        progress.has_ticket = True


@inlined
def draw_ticket(net: NetTables, lane: LaneState, activity: int, term: int, wins: int) -> None:
    drawn = variate(net.draws, term, wins, lane.clock.replication)
    lane.progress[activity].ticket = drawn * net.timings[activity].per_weight

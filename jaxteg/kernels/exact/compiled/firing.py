"""Starts and finishes in `Workspace.work`, by the event kernel's tables of needs, arcs and ranks.

`allowed` alone says whether an activity is enabled, by its servers and needs. `_trim` drops clocks that lose a need.
Both test `Need` rows by `_allowed_by`; `events/wiring.py` fills them. A guard is a need too, on a counter of its own.
Where the event kernel breaks a tie at random, `next_steps` gives all the activities that could win.
"""

from jaxteg.kernels.events.arrays import UNLIMITED, Need, NetTables
from jaxteg.kernels.events.compiled.formulas import value_of
from jaxteg.kernels.exact.compiled import parts, streaks
from jaxteg.kernels.exact.compiled.tables import Status, UnpackedState, Workspace
from jaxteg.runtime.numba_loops.loops import compiled, each, inlined
from jaxteg.runtime.numba_loops.primitives import rarely
from jaxteg.runtime.numba_loops.records import NONE, RowRange, Rows


@inlined
def _allowed_by(need: Need, state: UnpackedState) -> int:
    """The firings at once that one need allows."""
    spare = state.counters[need.counter].tokens - need.least
    if spare < 0:
        return 0
    if need.each > 1:
        return spare // need.each + 1
    return spare + 1 if need.each else UNLIMITED


@inlined
def allowed(net: NetTables, state: UnpackedState, activity: int) -> int:
    """How many firings at once the activity's servers and needs allow. Its private and shared needs are adjacent."""
    spec, count = net.activities[activity], net.timings[activity].servers
    row = spec.private_needs.first
    while count and row < spec.shared_needs.last:
        count, row = min(count, _allowed_by(net.needs[row], state)), row + 1
    return count


@inlined
def in_progress(walk: Workspace, state: UnpackedState, activity: int) -> int:
    busy = walk.rules.servers[activity].busy
    return allowed(walk.rules.net, state, activity) if busy == NONE else state.counters[busy].tokens


@inlined
def _can_start(walk: Workspace, state: UnpackedState, activity: int) -> bool:
    return allowed(walk.rules.net, state, activity) > state.counters[walk.rules.servers[activity].busy].tokens


@inlined
def _change(walk: Workspace, counter: int, change: int) -> None:
    walk.work.counters[counter].tokens = after = walk.work.counters[counter].tokens + change
    if rarely(after > walk.graph.highest[counter]):
        walk.graph.highest[counter] = after
        if after > walk.rules.sizes.most_tokens:
            walk.graph.progress.status, walk.graph.progress.culprit = Status.CROWDED.value, counter


@inlined
def _apply(walk: Workspace, arcs: RowRange) -> None:
    for row in each(arcs):
        _change(walk, walk.rules.net.arcs[row].counter, walk.rules.net.arcs[row].change)


@compiled
def start(walk: Workspace, activity: int) -> None:
    """Start one firing in `walk.work`: take its tokens and parts, list its first phase, and drop rivals' clocks."""
    spec, server, state = walk.rules.net.activities[activity], walk.rules.servers[activity], walk.work
    _change(walk, server.busy, 1)
    _apply(walk, spec.at_start)
    state.head.colours, wear = 0, 0
    if not spec.races and (spec.takes.first < spec.takes.last or spec.lot):
        parts.take(walk, activity, 0)
    if server.wear != NONE:  # until the finish, the phase says how worn it is
        wear, state.counters[server.wear].tokens = state.counters[server.wear].tokens, 0
    if server.is_listed:
        streaks.append(walk, activity, walk.rules.entries[server.entries + wear], state.head.colours, 1)
    if spec.is_watched:
        _follow(walk, activity, spec.at_start, 0)


@inlined
def finish(walk: Workspace, activity: int, older: int, wear: int) -> None:
    """Finish the activity's firing that has `older` others before it, and leave the activity with this `wear`."""
    spec, server, state = walk.rules.net.activities[activity], walk.rules.servers[activity], walk.work
    parts.note(walk, activity)
    if server.is_listed:
        row = isolated(walk, activity, older)
        state.head.colours = state.streaks[row].colour
        streaks.delete(state, row, row + 1)
    if server.busy != NONE:
        state.counters[server.busy].tokens -= 1
    if server.wear != NONE:
        state.counters[server.wear].tokens = wear
    _apply(walk, spec.at_finish)
    if spec.takes.first < spec.gives.last:
        if spec.races:
            parts.take(walk, activity, older)
        parts.give(walk, activity)
    if spec.is_watched:
        _follow(walk, activity, spec.at_finish, older if spec.races else 0)


@inlined
def isolated(walk: Workspace, activity: int, position: int) -> int:
    """Split off the activity's firing number `position` as a streak of one, and give its row."""
    row = streaks.cut(walk, activity, position)
    streaks.cut(walk, activity, position + 1)
    return row


@compiled
def _follow(walk: Workspace, activity: int, arcs: RowRange, older: int) -> None:
    """As `conditions.follow`: drop the clocks whose tokens these arcs took, and work out the guards again."""
    net = walk.rules.net
    for row in each(arcs):
        arc, dependants = net.arcs[row], net.dependants[net.arcs[row].counter]
        if arc.change < 0:
            for racer in each(dependants.racers):
                need = net.needs[racer]
                is_rival = arc.ousts and need.activity != activity and walk.rules.servers[need.activity].is_listed
                if is_rival and not _has_ousted(net, arcs.first, row, need.activity):
                    first = older * -arc.change
                    last = first - arc.change
                    _drop(walk, need.activity, first // need.each, (last + need.each - 1) // need.each)
                _trim(walk, need)
        for reader in each(dependants.readers):
            guard = refresh_guard(net, walk.work, net.readers[reader])
            if guard != NONE:
                for racer in each(net.dependants[guard].racers):
                    _trim(walk, net.needs[racer])


@inlined
def _has_ousted(net: NetTables, first: int, last: int, victim: int) -> bool:
    """Whether an arc from `first` up to `last` has ousted the activity `victim`. Only the first to do so counts."""
    has_ousted = False
    for row in range(first, last):
        for racer in each(net.dependants[net.arcs[row].counter].racers):
            has_ousted |= net.arcs[row].ousts and net.needs[racer].activity == victim
    return has_ousted


@inlined
def refresh_guard(net: NetTables, state: UnpackedState, formula: int) -> int:
    """Work a guard out again, and give its counter; NONE if the formula is no guard."""
    counter = net.formulas[formula].counter
    if counter != NONE:
        state.counters[counter].tokens = value_of(net, state.counters, net.formulas[formula].program) != 0
    return counter


@inlined
def _trim(walk: Workspace, need: Need) -> None:
    """Drop the newest clocks until the counter has enough for the others."""
    if walk.rules.servers[need.activity].busy != NONE:
        _drop(walk, need.activity, _allowed_by(need, walk.work), UNLIMITED)


@compiled
def _drop(walk: Workspace, activity: int, first: int, last: int) -> None:
    """Drop the activity's clocks from number `first` up to `last`."""
    server = walk.rules.servers[activity]
    busy = walk.work.counters[server.busy]
    last = min(last, busy.tokens)
    if first < last:
        busy.tokens -= last - first
        if server.is_listed:
            row = streaks.cut(walk, activity, first)
            streaks.delete(walk.work, row, streaks.cut(walk, activity, last))


@compiled
def start_uncontested(walk: Workspace) -> None:
    rules, has_started = walk.rules, True
    while has_started:
        has_started = False
        for index in each(rules.sizes.starters):
            activity = rules.starters[index]
            while not rules.net.activities[activity].is_contested and _can_start(walk, walk.work, activity):
                if walk.graph.progress.status != Status.GOING:
                    return
                start(walk, activity)
                has_started = True


@compiled
def next_steps(walk: Workspace, state: UnpackedState, chosen: Rows[int]) -> tuple[int, bool]:
    """Put in `chosen` the activities that tie for the best claim to go next without time passing. It fires nothing.

    Starts go before finishes, unless the start is first come, first served and a finish may still bring it rivals.
    The `state` must have been through `start_uncontested`. `chosen` needs two rows for each of the `starters`.
    Gives how many they are, and True if the winner is to start, or False if it is to finish.
    """
    rules, ended, highest = walk.rules, 0, NONE
    contenders = chosen + rules.sizes.starters
    best, tied = (-NONE, 0, False, 0, 0), 0
    for index in each(rules.sizes.starters):
        activity = rules.starters[index]
        spec, server = rules.net.activities[activity], rules.servers[activity]
        if server.is_immediate and state.counters[server.busy].tokens and spec.finish_rank >= highest:
            ended, highest = ended + 1 if spec.finish_rank == highest else 1, spec.finish_rank
            chosen[ended - 1] = activity
        if spec.is_contested and _can_start(walk, state, activity):
            key = _claim(rules.net, state, activity)
            if key <= best:
                best, tied = key, tied + 1 if key == best else 1
                contenders[tied - 1] = activity
    if not tied:
        return ended, False
    first_come = rules.net.activities[contenders[0]].first_come
    has_work_left = ended > 0 and not rules.net.activities[chosen[0]].finishes_late
    if has_work_left and first_come.first < first_come.last:  # its finish may bring further rivals
        return ended, False
    for index in each(tied):
        chosen[index] = contenders[index]
    return tied, True


@inlined
def _claim(net: NetTables, state: UnpackedState, activity: int) -> tuple[int, int, bool, int, int]:
    """An activity's claim to start next, as in `selection._claim`. The least wins."""
    spec, waited, instant, serial = net.activities[activity], UNLIMITED, 0, 0
    for move in range(spec.first_come.last - 1, spec.first_come.first - 1, -1):
        row = streaks.first_streak(state, net.outline.activities + net.moves[move].queue)
        missing = net.moves[move].count
        while missing > state.streaks[row].count:
            row, missing = row + 1, missing - state.streaks[row].count
        instant, serial = state.streaks[row].instant, state.streaks[row].serial
        waited = min(waited, instant)
    return -spec.start_rank, -waited, spec.gives_way, -instant, -serial

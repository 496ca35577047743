"""A state's list of streaks, which is run-length encoded, and the canonical form that makes equal states match."""

from jaxteg.kernels.exact.compiled.tables import MOST_STREAKS, Status, Streak, UnpackedState, Workspace
from jaxteg.runtime.numba_loops.loops import compiled, each, inlined

_ANY_FOLLOWED = 0x1555555555555555  # the lower bit of each colour


@inlined
def copy_streak(streak: Streak, original: Streak) -> None:
    streak.owner, streak.count, streak.phase = original.owner, original.count, original.phase
    streak.instant, streak.serial, streak.colour = original.instant, original.serial, original.colour


@compiled
def first_streak(state: UnpackedState, owner: int) -> int:
    """The row of an owner's first streak, or the row that it would have."""
    row = 0
    while row < state.head.streaks and state.streaks[row].owner < owner:
        row += 1
    return row


@compiled
def _duplicate_row(walk: Workspace, row: int) -> None:
    """Open a row by moving the streaks from `row` on up by one. Past the limit the last is lost, and the walk stops."""
    state = walk.work
    if state.head.streaks == MOST_STREAKS:
        walk.graph.progress.status = Status.TANGLED.value
    else:
        state.head.streaks += 1
    for later in range(state.head.streaks - 1, row, -1):
        copy_streak(state.streaks[later], state.streaks[later - 1])


@compiled
def cut(walk: Workspace, owner: int, position: int) -> int:
    """The row of the streak that begins at the owner's firing or token number `position`, after a split if need be."""
    state = walk.work
    row = first_streak(state, owner)
    while position and row < state.head.streaks:
        count = state.streaks[row].count
        if position < count:
            _duplicate_row(walk, row)
            state.streaks[row].count, state.streaks[row + 1].count = position, count - position
        row, position = row + 1, max(position - count, 0)
    return row


@compiled
def delete(state: UnpackedState, first: int, last: int) -> None:
    for row in range(last, state.head.streaks):
        copy_streak(state.streaks[row - (last - first)], state.streaks[row])
    state.head.streaks -= last - first


@compiled
def append(walk: Workspace, owner: int, phase: int, colour: int, count: int) -> None:
    state = walk.work
    row = first_streak(state, owner + 1)
    _duplicate_row(walk, row)
    streak = state.streaks[row]
    streak.owner, streak.count, streak.phase = owner, count, phase
    streak.instant, streak.serial, streak.colour = 0, 0, colour
    if row and _are_alike(state.streaks[row - 1], streak):
        state.streaks[row - 1].count += count
        delete(state, row, row + 1)


@inlined
def _are_alike(one: Streak, other: Streak) -> bool:
    if one.owner != other.owner or one.phase != other.phase or one.colour != other.colour:
        return False
    return one.instant == other.instant and one.serial == other.serial


@inlined
def is_ordered(walk: Workspace, streak: Streak) -> bool:
    queue = streak.owner - walk.rules.net.outline.activities
    return queue >= 0 and walk.rules.queues[queue].is_ordered


@compiled
def tidy(walk: Workspace, takes_time: bool) -> bool:
    """Put the streaks of `work` in canonical form, and say whether a part is followed. If not, clear all colours."""
    state, colours = walk.work, 0
    for row in each(state.head.streaks):
        colours |= state.streaks[row].colour
    has_followed = colours & _ANY_FOLLOWED != 0
    for row in each(state.head.streaks):
        state.streaks[row].colour *= has_followed
    if walk.rules.net.outline.has_first_come:
        _renumber(walk, takes_time)
    _sort_firings(walk)
    kept = 0
    for row in range(1, state.head.streaks):
        if _are_alike(state.streaks[kept], state.streaks[row]):
            state.streaks[kept].count += state.streaks[row].count
        else:
            kept += 1
            copy_streak(state.streaks[kept], state.streaks[row])
    state.head.streaks = kept + 1
    return has_followed


@inlined
def _sort_firings(walk: Workspace) -> None:
    """Sort the firings of the activities whose order does not matter."""
    streaks, spare = walk.work.streaks, walk.work.streaks[MOST_STREAKS + 1]
    for last in range(1, walk.work.head.streaks):
        owner, row = streaks[last].owner, last
        if owner >= walk.rules.net.outline.activities or walk.rules.servers[owner].keeps_order:
            continue
        copy_streak(spare, streaks[row])
        while row and streaks[row - 1].owner == owner and _goes_before(spare, streaks[row - 1]):
            copy_streak(streaks[row], streaks[row - 1])
            row -= 1
        copy_streak(streaks[row], spare)


@inlined
def _goes_before(one: Streak, other: Streak) -> bool:
    return one.phase < other.phase or (one.phase == other.phase and one.colour < other.colour)


@inlined
def _renumber(walk: Workspace, takes_time: bool) -> None:
    """Close the gaps in the ranks `instant` and `serial`. In a state that `takes_time`, no token keeps instant 0."""
    state, span = walk.work, 1
    for row in each(state.head.streaks):
        span = max(span, state.streaks[row].instant + 1, state.streaks[row].serial + 1)
    instants, serials = walk.ranks, walk.ranks + span
    for value in each(2 * span):
        walk.ranks[value] = 0
    for row in each(state.head.streaks):
        if is_ordered(walk, state.streaks[row]):
            instants[state.streaks[row].instant] = serials[state.streaks[row].serial] = 1
    instants[0] *= takes_time
    for value in range(1, span):
        instants[value] += instants[value - 1]
        serials[value] += serials[value - 1]
    for row in each(state.head.streaks):
        streak = state.streaks[row]
        if is_ordered(walk, streak):
            streak.instant, streak.serial = instants[streak.instant], serials[streak.serial] - 1

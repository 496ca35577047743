"""A state's list of runs, and the one form in which equal states have it."""

from jaxteg.kernels.exact.compiled.tables import MOST_RUNS, Repeat, Status, UnpackedState, Workspace
from jaxteg.runtime.numba_loops.loops import compiled, each, inlined

_ANY_FOLLOWED = 0x1555555555555555  # the lower bit of each colour


@inlined
def copy_run(run: Repeat, original: Repeat) -> None:
    run.owner, run.count, run.phase = original.owner, original.count, original.phase
    run.instant, run.serial, run.colour = original.instant, original.serial, original.colour


@compiled
def first_run(state: UnpackedState, owner: int) -> int:
    """The row of an owner's first run, or the row that it would have."""
    row = 0
    while row < state.head.runs and state.runs[row].owner < owner:
        row += 1
    return row


@compiled
def _repeat_row(walk: Workspace, row: int) -> None:
    """Move the runs from this row on up by one. Past the limit the last is lost, but the walk then stops."""
    state = walk.work
    if state.head.runs == MOST_RUNS:
        walk.graph.position.status = Status.TANGLED.value
    else:
        state.head.runs += 1
    for later in range(state.head.runs - 1, row, -1):
        copy_run(state.runs[later], state.runs[later - 1])


@compiled
def cut(walk: Workspace, owner: int, position: int) -> int:
    """The row of the run that begins with the owner's item in this position. A run that it lies within is split."""
    state = walk.work
    row = first_run(state, owner)
    while position and row < state.head.runs:
        count = state.runs[row].count
        if position < count:
            _repeat_row(walk, row)
            state.runs[row].count, state.runs[row + 1].count = position, count - position
        row, position = row + 1, max(position - count, 0)
    return row


@compiled
def delete(state: UnpackedState, first: int, last: int) -> None:
    for row in range(last, state.head.runs):
        copy_run(state.runs[row - (last - first)], state.runs[row])
    state.head.runs -= last - first


@compiled
def append(walk: Workspace, owner: int, phase: int, colour: int, count: int) -> None:
    state = walk.work
    row = first_run(state, owner + 1)
    _repeat_row(walk, row)
    run = state.runs[row]
    run.owner, run.count, run.phase, run.instant, run.serial, run.colour = owner, count, phase, 0, 0, colour
    if row and _are_alike(state.runs[row - 1], run):
        state.runs[row - 1].count += count
        delete(state, row, row + 1)


@inlined
def _are_alike(one: Repeat, other: Repeat) -> bool:
    if one.owner != other.owner or one.phase != other.phase or one.colour != other.colour:
        return False
    return one.instant == other.instant and one.serial == other.serial


@inlined
def is_ordered(walk: Workspace, run: Repeat) -> bool:
    line = run.owner - walk.rules.net.outline.activities
    return line >= 0 and walk.rules.lines[line].is_ordered


@compiled
def tidy(walk: Workspace, takes_time: bool) -> bool:
    """Bring the runs into their one form, and say whether a part is still followed. If none is, colours go."""
    state, colours = walk.work, 0
    for row in each(state.head.runs):
        colours |= state.runs[row].colour
    has_followed = colours & _ANY_FOLLOWED != 0
    for row in each(state.head.runs):
        state.runs[row].colour *= has_followed
    if walk.rules.net.outline.has_first_come:
        _renumber(walk, takes_time)
    _sort_firings(walk)
    kept = 0
    for row in range(1, state.head.runs):
        if _are_alike(state.runs[kept], state.runs[row]):
            state.runs[kept].count += state.runs[row].count
        else:
            kept += 1
            copy_run(state.runs[kept], state.runs[row])
    state.head.runs = kept + 1
    return has_followed


@inlined
def _sort_firings(walk: Workspace) -> None:
    """Sort the firings of the activities whose order does not matter."""
    runs, spare = walk.work.runs, walk.work.runs[MOST_RUNS + 1]
    for last in range(1, walk.work.head.runs):
        owner, row = runs[last].owner, last
        if owner >= walk.rules.net.outline.activities or walk.rules.servers[owner].keeps_order:
            continue
        copy_run(spare, runs[row])
        while row and runs[row - 1].owner == owner and _goes_before(spare, runs[row - 1]):
            copy_run(runs[row], runs[row - 1])
            row -= 1
        copy_run(runs[row], spare)


@inlined
def _goes_before(one: Repeat, other: Repeat) -> bool:
    return one.phase < other.phase or (one.phase == other.phase and one.colour < other.colour)


@inlined
def _renumber(walk: Workspace, takes_time: bool) -> None:
    """Close the gaps between the instants, and between the serials. Once time passes, no token is of the present."""
    state, span = walk.work, 1
    for row in each(state.head.runs):
        span = max(span, state.runs[row].instant + 1, state.runs[row].serial + 1)
    instants, serials = walk.ranks, walk.ranks + span
    for value in each(2 * span):
        walk.ranks[value] = 0
    for row in each(state.head.runs):
        if is_ordered(walk, state.runs[row]):
            instants[state.runs[row].instant] = serials[state.runs[row].serial] = 1
    instants[0] *= takes_time
    for value in range(1, span):
        instants[value] += instants[value - 1]
        serials[value] += serials[value - 1]
    for row in each(state.head.runs):
        run = state.runs[row]
        if is_ordered(walk, run):
            run.instant, run.serial = instants[run.instant], serials[run.serial] - 1

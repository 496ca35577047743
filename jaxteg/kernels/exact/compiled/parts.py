"""Moves the tokens that have runs, as `events.tokens` does, with a colour in place of each part's time of birth.

That is enough for a mean lead time. One part is followed from its birth. At a join the oldest birth is kept, so the
joined part is still the followed one unless an older one went into it. A wait is followed likewise, within one place.
"""

from jaxteg.kernels.events.arrays import Move
from jaxteg.kernels.exact.compiled import runs
from jaxteg.kernels.exact.compiled.tables import BIRTH, COLOUR_BITS, END, FOLLOWED, OLDER, YOUNGER, Status, Workspace
from jaxteg.runtime.numba_loops.loops import compiled, each, inlined
from jaxteg.runtime.numba_loops.records import NONE

_COLOUR_MASK = 2**COLOUR_BITS - 1


@inlined
def note(walk: Workspace, symbol: int) -> None:
    """Add to the label of the arc at hand."""
    head = walk.work.head
    head.label = _longer_label(walk, head.label, symbol) if head.label else 1 + symbol


@compiled
def _longer_label(walk: Workspace, parent: int, symbol: int) -> int:
    labels, position = walk.graph.labels, walk.graph.position
    label = labels[parent].child
    while label != NONE and labels[label].symbol != symbol:
        label = labels[label].sibling
    if label != NONE:
        return label
    if position.labels == position.room_for_labels:
        position.status = Status.NO_LABELS.value
        return parent
    label, new = position.labels, labels[position.labels]
    new.parent, new.symbol, new.child, new.sibling = parent, symbol, NONE, labels[parent].child
    labels[parent].child, position.labels = label, label + 1
    return label


@inlined
def _colour_of(lot: int, part: int) -> int:
    return lot >> COLOUR_BITS * part & _COLOUR_MASK


@inlined
def _with_colour(lot: int, part: int, colour: int) -> int:
    return lot & ~(_COLOUR_MASK << COLOUR_BITS * part) | colour << COLOUR_BITS * part


@inlined
def _all_older(parts: int) -> int:
    return OLDER * ((1 << COLOUR_BITS * parts) // _COLOUR_MASK)


@compiled
def _newborn(walk: Workspace, activity: int) -> int:
    """The colour of a new part. If it is the one to be followed, all parts so far become older ones."""
    state, net = walk.work, walk.rules.net
    state.head.births += 1
    if state.head.births - 1 != state.head.followed_birth:
        return YOUNGER
    note(walk, net.outline.activities + BIRTH)
    if walk.rules.sizes.has_joins:
        state.head.lot = _all_older(net.activities[activity].lot)
        for row in each(state.head.runs):
            run, line = state.runs[row], state.runs[row].owner - net.outline.activities
            run.colour = _all_older(net.activities[run.owner].lot if line < 0 else walk.rules.lines[line].holds_parts)
    return FOLLOWED


@compiled
def take(walk: Workspace, activity: int, older: int) -> None:
    """Remove a firing's tokens, passing over those of so many older firings, and leave their colours in the `lot`."""
    net, head = walk.rules.net, walk.work.head
    given, takes_parts = net.activities[activity], False
    head.lot = 0
    for row in each(given.takes):
        _remove(walk, net.moves[row], older, given.lot if net.moves[row].is_part else 0)
        takes_parts |= net.moves[row].is_part
    for part in each(0 if takes_parts else given.lot):
        colour = _newborn(walk, activity)
        head.lot = _with_colour(head.lot, part, colour)


@inlined
def _remove(walk: Workspace, move: Move, older: int, lot: int) -> None:
    state, activities = walk.work, walk.rules.net.outline.activities
    left = state.counters[walk.rules.net.stamped[move.queue].counter].tokens  # the arcs have already been applied
    skipped = min(older * move.count, left)
    first = runs.cut(walk, activities + move.queue, skipped)
    last, taken = runs.cut(walk, activities + move.queue, skipped + move.count), 0
    for row in range(first, last):
        run = state.runs[row]
        if run.colour == FOLLOWED and move.waits.first < move.waits.last:
            note(walk, activities + END)
        if lot:
            for part in range(taken * lot // move.count, (taken + run.count - 1) * lot // move.count + 1):
                state.head.lot = _with_colour(state.head.lot, part, max(_colour_of(state.head.lot, part), run.colour))
        taken += run.count
    runs.delete(state, first, last)


@compiled
def give(walk: Workspace, activity: int) -> None:
    """Add a firing's tokens, with the colours of its `lot`."""
    net, state = walk.rules.net, walk.work
    given = net.activities[activity]
    for row in each(state.head.runs):
        state.runs[row].serial += runs.is_ordered(walk, state.runs[row])
    for row in each(given.gives):
        _add(walk, activity, net.moves[row])
    for part in each(given.lot if given.is_exit else 0):
        if _colour_of(state.head.lot, part) == FOLLOWED:
            note(walk, net.outline.activities + END)


@inlined
def _add(walk: Workspace, activity: int, move: Move) -> None:
    given, owner = walk.rules.net.activities[activity], walk.rules.net.outline.activities + move.queue
    lot = given.lot if move.is_part and not given.renews else 0
    if lot:
        pieces = min(lot, move.count)
        for piece in each(pieces):
            colour = YOUNGER
            for part in range(piece * lot // pieces, (piece + 1) * lot // pieces):
                colour = max(colour, _colour_of(walk.work.head.lot, part))
            runs.append(walk, owner, 0, colour, (piece + 1) * move.count // pieces - piece * move.count // pieces)
    elif move.is_part or walk.rules.lines[move.queue].is_watched:
        for _ in each(move.count):
            runs.append(walk, owner, 0, _newborn(walk, activity), 1)
    else:
        runs.append(walk, owner, 0, YOUNGER, move.count)

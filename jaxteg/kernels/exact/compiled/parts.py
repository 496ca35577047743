"""Takes and gives the tokens that are kept as streaks, as the event kernel's `tokens` does with cohorts.

A part has a colour in place of its time of birth, which is enough for a mean lead time. One part is followed from its
birth. At a join the oldest birth is kept, so the joined part is still the followed one unless an older one went into
it. A wait is followed likewise, within one place.
"""

from jaxteg.kernels.events.arrays import Move
from jaxteg.kernels.exact.compiled import streaks
from jaxteg.kernels.exact.compiled.tables import BIRTH, COLOUR_BITS, END, FOLLOWED, OLDER, YOUNGER, Status, Workspace
from jaxteg.runtime.numba_loops.loops import compiled, each, inlined
from jaxteg.runtime.numba_loops.records import NONE

_COLOUR_MASK = 2**COLOUR_BITS - 1


@inlined
def note(walk: Workspace, symbol: int) -> None:
    """Add a symbol to the label of the arc that is being made."""
    head = walk.work.head
    head.label = _longer_label(walk, head.label, symbol) if head.label else 1 + symbol


@compiled
def _longer_label(walk: Workspace, parent: int, symbol: int) -> int:
    """The label that is `parent` and then `symbol`, which is added if it is new."""
    labels, progress = walk.graph.labels, walk.graph.progress
    label = labels[parent].child
    while label != NONE and labels[label].symbol != symbol:
        label = labels[label].sibling
    if label != NONE:
        return label
    if progress.labels == progress.room_for_labels:
        progress.status = Status.NO_LABELS.value
        return parent
    label, new = progress.labels, labels[progress.labels]
    new.parent, new.symbol, new.child, new.sibling = parent, symbol, NONE, labels[parent].child
    labels[parent].child, progress.labels = label, label + 1
    return label


@inlined
def _colour_of(colours: int, part: int) -> int:
    return colours >> COLOUR_BITS * part & _COLOUR_MASK


@inlined
def _with_colour(colours: int, part: int, colour: int) -> int:
    return colours & ~(_COLOUR_MASK << COLOUR_BITS * part) | colour << COLOUR_BITS * part


@inlined
def _all_older(parts: int) -> int:
    """The colours of a lot of `parts` parts that are all OLDER."""
    return OLDER * ((1 << COLOUR_BITS * parts) // _COLOUR_MASK)


@compiled
def _newborn(walk: Workspace, activity: int) -> int:
    """The colour of a new part. If the new part is to be followed, all parts so far get the colour OLDER."""
    state, net = walk.work, walk.rules.net
    state.head.births += 1
    if state.head.births - 1 != state.head.followed_birth:
        return YOUNGER
    note(walk, net.outline.activities + BIRTH)
    if walk.rules.sizes.has_joins:
        state.head.colours = _all_older(net.activities[activity].lot)
        for row in each(state.head.streaks):
            streak, queue = state.streaks[row], state.streaks[row].owner - net.outline.activities
            parts = net.activities[streak.owner].lot if queue < 0 else walk.rules.queues[queue].holds_parts
            streak.colour = _all_older(parts)
    return FOLLOWED


@compiled
def take(walk: Workspace, activity: int, older: int) -> None:
    """Remove a firing's tokens, after those of `older` earlier firings, and put their colours in `head.colours`."""
    net, head = walk.rules.net, walk.work.head
    spec, takes_parts = net.activities[activity], False
    head.colours = 0
    for row in each(spec.takes):
        _remove(walk, net.moves[row], older, spec.lot if net.moves[row].is_part else 0)
        takes_parts |= net.moves[row].is_part
    for part in each(0 if takes_parts else spec.lot):
        colour = _newborn(walk, activity)
        head.colours = _with_colour(head.colours, part, colour)


@inlined
def _remove(walk: Workspace, move: Move, older: int, lot: int) -> None:
    """Take a move's tokens, after those of `older` firings. Each of the `lot` parts gets its oldest piece's colour."""
    state, activities = walk.work, walk.rules.net.outline.activities
    left = state.counters[walk.rules.net.stamped[move.queue].counter].tokens  # the arcs have already been applied
    skipped = min(older * move.count, left)
    first = streaks.cut(walk, activities + move.queue, skipped)
    last, taken = streaks.cut(walk, activities + move.queue, skipped + move.count), 0
    for row in range(first, last):
        streak = state.streaks[row]
        if streak.colour == FOLLOWED and move.waits.first < move.waits.last:
            note(walk, activities + END)
        if lot:
            for part in range(taken * lot // move.count, (taken + streak.count - 1) * lot // move.count + 1):
                oldest = max(_colour_of(state.head.colours, part), streak.colour)
                state.head.colours = _with_colour(state.head.colours, part, oldest)
        taken += streak.count
    streaks.delete(state, first, last)


@compiled
def give(walk: Workspace, activity: int) -> None:
    """Add a firing's tokens, with the colours in `head.colours`."""
    net, state = walk.rules.net, walk.work
    spec = net.activities[activity]
    for row in each(state.head.streaks):
        state.streaks[row].serial += streaks.is_ordered(walk, state.streaks[row])
    for row in each(spec.gives):
        _add(walk, activity, net.moves[row])
    for part in each(spec.lot if spec.is_exit else 0):
        if _colour_of(state.head.colours, part) == FOLLOWED:
            note(walk, net.outline.activities + END)


@inlined
def _add(walk: Workspace, activity: int, move: Move) -> None:
    """Append a move's tokens to their place, with the colours of the firing's parts, or as newborn without any."""
    spec, owner = walk.rules.net.activities[activity], walk.rules.net.outline.activities + move.queue
    lot = spec.lot if move.is_part and not spec.renews else 0
    if lot:
        pieces = min(lot, move.count)
        for piece in each(pieces):
            colour = YOUNGER
            for part in range(piece * lot // pieces, (piece + 1) * lot // pieces):
                colour = max(colour, _colour_of(walk.work.head.colours, part))
            streaks.append(walk, owner, 0, colour, (piece + 1) * move.count // pieces - piece * move.count // pieces)
    elif move.is_part or walk.rules.queues[move.queue].is_watched:
        for _ in each(move.count):
            streaks.append(walk, owner, 0, _newborn(walk, activity), 1)
    else:
        streaks.append(walk, owner, 0, YOUNGER, move.count)

"""Queues of parts, as pairing heaps (Fredman, Sedgewick, Sleator and Tarjan, 1986).

A part that joins is hung below the last one of its priority, if it goes after that. So a queue in order of arrival is
a plain chain, and joining and leaving it take the same time however long it is.
`LaneState.tails` has one more than the row of each such last part, and 0 for none.
"""

from jaxteg.kernels.events.arrays import HeapState, LaneState
from jaxteg.kernels.events.compiled.parts.dispatch import goes_before
from jaxteg.kernels.events.parts.arrays import PartTables
from jaxteg.runtime.numba_loops.loops import compiled, inlined
from jaxteg.runtime.numba_loops.primitives import select
from jaxteg.runtime.numba_loops.records import NONE


@inlined
def push(lane: LaneState, heap: HeapState, tail: int, row: int) -> None:
    part = lane.parts[row]
    part.child, part.next, part.previous, last = NONE, NONE, NONE, lane.tails[tail] - 1
    if heap.root == NONE:
        heap.root = row
    elif last != NONE and not goes_before(part, lane.parts[last]):
        _hang(lane, row, last)
    else:
        heap.root = _joined(lane, heap.root, row)
    lane.tails[tail] = row + 1


@inlined
def remove(parts: PartTables, lane: LaneState, heap: HeapState, row: int) -> None:
    """Take any part out. The best of those below it takes its place."""
    part = lane.parts[row]
    previous, following, heir = part.previous + 0, part.next + 0, part.child + 0
    tail = parts.ways[part.way].tail
    if previous == NONE:
        lane.tails[tail] = select(lane.tails[tail] == row + 1, 0, lane.tails[tail])
    elif lane.tails[tail] == row + 1:
        is_alike = parts.ways[lane.parts[previous].way].tail == tail
        lane.tails[tail] = previous + 1 if is_alike else 0
    part.next = NONE  # the part stands in for an heir that it lacks, which saves two jumps
    if lane.parts[select(heir == NONE, row, heir)].next != NONE:
        heir = _paired_up(lane, heir)
    moved = lane.parts[select(heir == NONE, row, heir)]
    moved.previous, moved.next = previous, following
    if following != NONE:
        lane.parts[following].previous = previous if heir == NONE else heir
    if previous == NONE:
        heap.root = heir
    elif lane.parts[previous].child == row:
        lane.parts[previous].child = following if heir == NONE else heir
    else:
        lane.parts[previous].next = following if heir == NONE else heir


@inlined
def _hang(lane: LaneState, row: int, parent: int) -> None:
    """Make a part the first child of another."""
    part, sibling = lane.parts[row], lane.parts[parent].child
    part.previous, part.next, lane.parts[parent].child = parent, sibling, row
    if sibling != NONE:
        lane.parts[sibling].previous = row


@inlined
def _joined(lane: LaneState, first: int, second: int) -> int:
    """The root of one heap made of two."""
    root, other = (second, first) if goes_before(lane.parts[second], lane.parts[first]) else (first, second)
    _hang(lane, other, root)
    lane.parts[root].previous, lane.parts[root].next = NONE, NONE
    return root


@compiled
def _paired_up(lane: LaneState, row: int) -> int:
    """The root of one heap made of a chain of siblings: joined in pairs from the left, and then from the right."""
    pairs = NONE
    while row != NONE:
        second = lane.parts[row].next + 0
        rest = NONE if second == NONE else lane.parts[second].next + 0
        pair = row if second == NONE else _joined(lane, row, second)
        lane.parts[pair].next, pairs, row = pairs, pair, rest
    root, row = pairs, lane.parts[pairs].next + 0
    while row != NONE:
        rest = lane.parts[row].next + 0
        root, row = _joined(lane, root, row), rest
    return root

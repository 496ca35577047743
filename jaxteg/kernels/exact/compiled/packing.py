"""A state as a few bytes, and the table that finds the number of a state from those.

Most places of a large net are empty. So each eight numbers begin with a byte whose bits say which of them are not zero,
and only those follow. A number takes seven bits to a byte, and the eighth says that more follow.
"""

import numpy as np

from jaxteg.kernels.exact.compiled.firing import refresh_guard
from jaxteg.kernels.exact.compiled.tables import GROUP, STREAK_NUMBERS, PackedGraph, Status, Workspace
from jaxteg.runtime.numba_loops.loops import compiled, each, inlined
from jaxteg.runtime.numba_loops.primitives import rarely
from jaxteg.runtime.numba_loops.records import NONE, Rows

_BYTES_PER_NUMBER = 10  # at most
_DIGIT_BITS, _MORE = 7, 128
_MIXER = np.uint64(0x2545F4914F6CDD1D)  # odd, and with no pattern in its bits
_NUMBER_MASK = 2**32 - 1


@inlined
def _wide(byte: int) -> int:
    """A byte as a signed number. Numba would make a float of a sum of numbers with and without a sign."""
    return int(np.int64(byte))


@inlined
def _flatten(walk: Workspace) -> int:
    """Put the numbers of `work` in `walk.numbers`, fill up their last group with zeros, and count the groups."""
    state, numbers, count = walk.work, walk.numbers, walk.rules.sizes.stored
    for index in each(count):
        numbers[index] = state.counters[walk.rules.stored[index]].tokens
    for row in each(state.head.streaks):
        streak, fields = state.streaks[row], numbers + count
        fields[0], fields[1], fields[2] = streak.owner, streak.count, streak.phase
        fields[3], fields[4], fields[5] = streak.instant, streak.serial, streak.colour
        count += STREAK_NUMBERS
    for index in range(GROUP):
        numbers[count + index] = 0
    return (count + GROUP - 1) // GROUP


@inlined
def _pack(numbers: Rows[int], groups: int, packed: Rows[int]) -> int:
    """Pack the numbers, and give the length in bytes. A zero is written and then overwritten, which saves a branch."""
    length = 0
    for group in each(groups):
        head, present, length = length, 0, length + 1
        for bit in range(GROUP):
            value = numbers[GROUP * group + bit]
            present |= (value != 0) << bit
            while rarely(value >= _MORE):
                packed[length], value, length = value | _MORE, value >> _DIGIT_BITS, length + 1
            packed[length], length = value, length + (value != 0)
        packed[head] = present
    return length


@inlined
def _unpack(packed: Rows[int], length: int, numbers: Rows[int]) -> int:
    """Unpack the numbers, and count them with the zeros that fill up their last group."""
    at = count = 0
    while at < length:
        present, at = _wide(packed[at]), at + 1
        for bit in range(GROUP):
            is_there, value, shift = present >> bit & 1, 0, 0
            while rarely(_wide(packed[at]) * is_there >= _MORE):
                value, shift, at = value | (_wide(packed[at]) - _MORE) << shift, shift + _DIGIT_BITS, at + 1
            numbers[count + bit], at = value | _wide(packed[at]) * is_there << shift, at + is_there
        count += GROUP
    return count


@compiled
def load(walk: Workspace, number: int) -> None:
    """Unpack a state into `base`."""
    graph, rules, state, numbers = walk.graph, walk.rules, walk.base, walk.numbers
    count = _unpack(graph.packed + graph.offsets[number], graph.offsets[number + 1] - graph.offsets[number], numbers)
    for index in each(rules.sizes.stored):
        state.counters[rules.stored[index]].tokens = numbers[index]
    while count > rules.sizes.stored and numbers[count - 1] == 0:
        count -= 1  # No streak is all zeros, so this strips only the padding and the end of the last one.
    state.head.streaks = (count - rules.sizes.stored + STREAK_NUMBERS - 1) // STREAK_NUMBERS
    for row in each(state.head.streaks):
        streak, fields = state.streaks[row], numbers + (rules.sizes.stored + STREAK_NUMBERS * row)
        streak.owner, streak.count, streak.phase = fields[0], fields[1], fields[2]
        streak.instant, streak.serial, streak.colour = fields[3], fields[4], fields[5]
    for row in each(rules.sizes.mirrors):
        state.counters[rules.mirrors[row].counter].tokens = -state.counters[rules.mirrors[row].original].tokens
    for formula in each(rules.net.outline.formulas):
        refresh_guard(rules.net, state, formula)


@inlined
def _hash_of(packed: Rows[int], length: int) -> int:
    """A hash of 31 bits. The numbers have no sign, since LLVM takes it that those with a sign never overflow."""
    mixed, half = np.uint64(1), np.uint64(32)
    for index in each(length):
        mixed = (mixed + np.uint64(packed[index])) * _MIXER
    return int(np.int64((mixed ^ (mixed >> half)) * _MIXER >> half) >> 1)


@inlined
def _is_state(graph: PackedGraph, number: int, packed: Rows[int], length: int) -> bool:
    if graph.offsets[number + 1] - graph.offsets[number] != length:
        return False
    known, differences = graph.packed + graph.offsets[number], 0
    for index in each(length):
        differences |= _wide(known[index] ^ packed[index])
    return differences == 0


@inlined
def number_of(walk: Workspace, kind: int) -> int:
    """The number of the state in `work`, which is added if it is new. NONE if there is no room."""
    graph, progress, groups = walk.graph, walk.graph.progress, _flatten(walk)
    end, progress.groups = graph.offsets[progress.states], progress.groups + groups
    if rarely(end + _BYTES_PER_NUMBER * GROUP * groups >= progress.room_for_bytes):
        progress.status = Status.NO_BYTES.value
        return NONE
    packed = graph.packed + end
    length = _pack(walk.numbers, groups, packed)
    digest = _hash_of(packed, length)
    slot = digest & progress.slot_mask
    while graph.slots[slot]:
        number = (graph.slots[slot] & _NUMBER_MASK) - 1
        if graph.slots[slot] >> 32 == digest and _is_state(graph, number, packed, length):
            return number
        slot = slot + 1 & progress.slot_mask
    if rarely(progress.states == progress.room_for_states):
        progress.status = Status.NO_STATES.value
        return NONE
    number = progress.states
    graph.slots[slot], graph.kinds[number], graph.offsets[number + 1] = digest << 32 | number + 1, kind, end + length
    progress.states = progress.indexed = number + 1
    return number


@compiled
def fill_slots(graph: PackedGraph) -> None:
    """Enter the known states, after the host has put a larger, empty table in place."""
    progress = graph.progress
    for number in range(progress.indexed, progress.states):
        digest = _hash_of(graph.packed + graph.offsets[number], graph.offsets[number + 1] - graph.offsets[number])
        slot = digest & progress.slot_mask
        while graph.slots[slot]:
            slot = slot + 1 & progress.slot_mask
        graph.slots[slot] = digest << 32 | number + 1
    progress.indexed = progress.states

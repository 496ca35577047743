"""The dispatch rules. Each numbers a part as it joins a queue. Among equal priorities the least goes first."""

from jaxteg.kernels.events.arrays import LaneState, NetTables, Part
from jaxteg.kernels.events.compiled.parts import draws
from jaxteg.kernels.events.parts.arrays import PartTables, SortKey
from jaxteg.runtime.numba_loops.loops import compiled, each, inlined
from jaxteg.runtime.numba_loops.records import NONE


@compiled
def sort_key(net: NetTables, parts: PartTables, lane: LaneState, rule: int, part: Part) -> float:
    if rule == SortKey.shortest:
        return _shortest(net, parts, lane, part)
    return part.due if rule == SortKey.due else 0.0


@inlined
def _shortest(net: NetTables, parts: PartTables, lane: LaneState, part: Part) -> float:
    """The time that the part's work will take, or what an interruption has left of it."""
    node, serial = parts.nodes[part.node], part.serial + 0
    if part.is_interrupted or node.next_work == NONE:
        return part.work_left if part.is_interrupted else 0.0
    for _ in each(node.laps_to_work):
        serial = draws.after_lap(serial)
    return draws.delay(net, parts, lane, node.next_work, serial)


@inlined
def goes_before(part: Part, other: Part) -> bool:
    """By priority, then by the rules' numbers, and last by `entry_number`, which is first come or last come."""
    if part.priority != other.priority:
        return part.priority > other.priority
    if part.first_key != other.first_key:
        return part.first_key < other.first_key
    return (
        part.second_key < other.second_key
        if part.second_key != other.second_key
        else part.entry_number < other.entry_number
    )


@inlined
def same_product_first(part: Part, other: Part, is_set: bool, is_other_set: bool, rank: int) -> bool:
    """As `goes_before`, where a part that a machine `is_set` for wins whatever the first `rank` rules leave tied."""
    is_tied = part.priority == other.priority and (rank < 1 or part.first_key == other.first_key)
    is_tied = is_tied and (rank < 2 or part.second_key == other.second_key)
    return is_set if is_tied and is_set != is_other_set else goes_before(part, other)

"""How labelled tokens begin and end, enter and leave places, and which of them an activity would take."""

import math

from jaxteg.kernels.events.arrays import LaneState, NetTables, Part
from jaxteg.kernels.events.compiled import agenda, conditions
from jaxteg.kernels.events.compiled.exact_time import after
from jaxteg.kernels.events.compiled.parts import dispatch, draws, heaps
from jaxteg.kernels.events.compiled.tallies import note_change
from jaxteg.kernels.events.parts.arrays import Intake, PartTables
from jaxteg.runtime.numba_loops.loops import compiled, each, inlined
from jaxteg.runtime.numba_loops.primitives import rarely
from jaxteg.runtime.numba_loops.records import NONE

ENTRY_BITS = 18  # the low bits of `Part.entry_number`, which count within one iteration


@inlined
def begin(net: NetTables, parts: PartTables, lane: LaneState, node_row: int) -> int:
    """A new token for this node, born now. It is in no place yet."""
    clock, node, row = lane.clock, parts.nodes[node_row], lane.clock.free_part + 0
    part, product = lane.parts[row], parts.products[node.product]
    clock.free_part, clock.spare_parts = part.next, clock.spare_parts - 1
    if rarely(clock.spare_parts < parts.outline.parts_per_step):
        clock.allowance = 0
    part.node, part.product, part.serial, part.born = node_row, node.product, lane.serials[node.serials], clock.now
    lane.serials[node.serials] += 1
    part.due = math.inf if product.due == NONE else clock.now.real + net.numbers[product.due]
    part.order_priority, part.visited, part.timer, part.setting = math.nan, 0, NONE, node.product
    part.is_interrupted, part.is_overdue, part.is_part = False, False, node.is_part
    part.is_logged = False
    _note_wip(net, parts, lane, part, 1)
    return row


@inlined
def end(net: NetTables, parts: PartTables, lane: LaneState, row: int) -> None:
    clock = lane.clock
    _note_wip(net, parts, lane, lane.parts[row], -1)
    lane.parts[row].next, clock.free_part, clock.spare_parts = clock.free_part, row, clock.spare_parts + 1


@inlined
def _note_wip(net: NetTables, parts: PartTables, lane: LaneState, part: Part, change: int) -> None:
    if part.is_part:
        note_change(net, lane, parts.products[part.product].wip, change)
        note_change(net, lane, parts.products[parts.outline.products].wip, change)


@inlined
def way_of(net: NetTables, parts: PartTables, lane: LaneState, part: Part, node_row: int) -> int:
    node = parts.nodes[node_row]
    if net.has_extras and rarely(part.is_interrupted) and node.resumption != NONE:
        return node.resumption + 0
    return draws.outcome(net, parts, lane, node.ways, part.serial)


@inlined
def enter(net: NetTables, parts: PartTables, lane: LaneState, row: int, node_row: int) -> None:
    """Put a token in the node's place: draw its way, queue it by its priority and rules, and start its time-outs."""
    clock, part, node = lane.clock, lane.parts[row], parts.nodes[node_row]
    part.node, part.entered, part.way = node_row, clock.now, way_of(net, parts, lane, part, node_row)
    is_by_order = not (math.isnan(part.order_priority) or node.is_step_priority)
    part.priority = round(part.order_priority if is_by_order else net.numbers[node.priority]) * node.is_part
    part.first_key = dispatch.sort_key(net, parts, lane, node.first_key, part) if node.first_key else 0.0
    part.second_key = dispatch.sort_key(net, parts, lane, node.second_key, part) if node.second_key else 0.0
    clock.last_entry = max(clock.last_entry + 1, clock.iterations << ENTRY_BITS)
    # An interrupted part came before all that wait.
    part.entry_number = (
        -clock.last_entry if node.is_lifo != (net.has_extras and part.is_interrupted) else clock.last_entry
    )
    way = parts.ways[part.way]
    heaps.push(lane, lane.heaps[way.heap], way.tail, row)
    if net.has_extras:
        part.is_overdue = node.is_overdue
        recount(net, parts, lane, way.heap, 1, node.is_overdue)
        if rarely(node.timeouts.first != node.timeouts.last) and not part.is_interrupted:
            _start_timeouts(net, parts, lane, row)
    else:
        part.case = way.cases.first  # of its only taker


@inlined
def leave(net: NetTables, parts: PartTables, lane: LaneState, row: int, heap: int) -> None:
    """Take a token out of its place, and stop its time-outs."""
    part = lane.parts[row]
    heaps.remove(parts, lane, lane.heaps[heap], row)
    if net.has_extras:
        recount(net, parts, lane, heap, -1, -int(part.is_overdue))
    while net.has_extras and rarely(part.timer != NONE):
        slot, part.timer = part.timer + 0, lane.firings[part.timer].next_timer
        conditions.drop(net, lane, slot)


@inlined
def recount(net: NetTables, parts: PartTables, lane: LaneState, heap: int, change: int, overdue: int) -> None:
    """Add to a heap's counts of tokens and of overdue ones, and tell the activities that take from it."""
    lane.heaps[heap].count += change
    lane.heaps[heap].overdue += overdue
    for member in each(parts.heaps[heap]):
        intake = parts.intakes[parts.members[member]]
        counter = lane.counters[intake.counter]
        before = counter.tokens
        counter.tokens = int(_has_lot(parts, lane, intake.activity)) if rarely(intake.scans) else before + change
        agenda.change_lack(net, lane, intake.activity, (counter.tokens < intake.least) - (before < intake.least))


@compiled
def _start_timeouts(net: NetTables, parts: PartTables, lane: LaneState, row: int) -> None:
    part = lane.parts[row]
    for case_row in each(parts.nodes[part.node].timeouts):
        case = parts.cases[case_row]
        progress, time = lane.progress[case.activity], net.timings[case.activity].shift
        if case.delay != NONE:
            time = draws.delay(net, parts, lane, case.delay, part.serial)
        slot = agenda.track(net, lane, case.activity, time)
        lane.firings[slot].parts, lane.firings[slot].next_timer, part.timer = row, part.timer, slot
        progress.started, progress.busy = progress.started + 1, progress.busy + 1
        if time <= net.pace.resolution:
            agenda.end(lane, case.activity, slot)
        else:
            agenda.add(lane, slot, after(lane.clock.now, time))
        conditions.note_work(net, lane, case.activity)
    if lacks_slots(parts, lane):
        lane.clock.allowance = 0


@inlined
def lacks_slots(parts: PartTables, lane: LaneState) -> bool:
    """Whether the time-outs of one more step might find no slot, or no row in the log."""
    clock, slot = lane.clock, lane.clock.free_slot + 0
    for _ in each(parts.outline.slots_per_step):
        slot = slot if slot == NONE else lane.firings[slot].next + 0
    return slot == NONE or 0 < clock.log_rows <= clock.logged + parts.outline.slots_per_step


@inlined
def _is_complete(parts: PartTables, lane: LaneState, activity: int, group: int) -> bool:
    """Whether the heaps at this position of an unmixed carrier's intakes have a lot."""
    is_complete = True
    for row in each(parts.carriers[activity].intakes):
        intake = parts.intakes[row]
        if intake.scans:
            heap = lane.heaps[parts.members[intake.heaps.first + group]]
            is_complete &= heap.count >= intake.count or heap.overdue > 0
    return is_complete


@compiled
def _has_lot(parts: PartTables, lane: LaneState, activity: int) -> bool:
    carrier = parts.carriers[activity]
    lead, waiting = parts.intakes[carrier.intakes.first], 0
    for member in each(lead.heaps):
        heap = lane.heaps[parts.members[member]]
        waiting += heap.count
        if carrier.is_unmixed and heap.count and _is_complete(parts, lane, activity, member - lead.heaps.first):
            return True
        if not carrier.is_unmixed and (heap.overdue or waiting >= lead.count):
            return True
    return False


@inlined
def best_heap(parts: PartTables, lane: LaneState, intake: Intake) -> int:
    """The position among an intake's heaps of the one that it would take from next; NONE if that is none."""
    if intake.heaps.last - intake.heaps.first == 1:
        return 0 if lane.heaps[parts.members[intake.heaps.first]].root != NONE else NONE
    return _best_of_several(parts, lane, intake)


@compiled
def _best_of_several(parts: PartTables, lane: LaneState, intake: Intake) -> int:
    carrier, best, best_row, is_best_set = parts.carriers[intake.activity], NONE, NONE, False
    by_lots, rank = intake.scans and carrier.is_unmixed, NONE if intake.is_machine else carrier.setting_rank + 0
    for position in each(intake.heaps.last - intake.heaps.first):
        row = lane.heaps[parts.members[intake.heaps.first + position]].root + 0
        if row != NONE and (not by_lots or _is_complete(parts, lane, intake.activity, position)):
            row = last_of_lot(lane, intake, row) if by_lots else row
            part = lane.parts[row]
            is_set = rank != NONE and machine_for(parts, lane, parts.intakes[carrier.machine], part.product) != NONE
            if best == NONE or dispatch.same_product_first(part, lane.parts[best_row], is_set, is_best_set, rank):
                best, best_row, is_best_set = position, row, is_set
    return best


@inlined
def last_of_lot(lane: LaneState, intake: Intake, root: int) -> int:
    """The part that completed the lot at the head of a queue. In an ordered queue the head stands for its lot."""
    for _ in each(0 if intake.is_ordered else intake.count - 1):
        root = root if lane.parts[root].child == NONE else lane.parts[root].child + 0
    return root


@inlined
def next_part(parts: PartTables, lane: LaneState, intake: Intake) -> int:
    """The token that an intake would take first; NONE if there is none."""
    position = best_heap(parts, lane, intake)
    return NONE if position == NONE else lane.heaps[parts.members[intake.heaps.first + position]].root + 0


@inlined
def machine_for(parts: PartTables, lane: LaneState, machines: Intake, product: int) -> int:
    """The longest idle of the machines that are set for this product; NONE if there is none. Their heap is a chain."""
    row = lane.heaps[parts.members[machines.heaps.first]].root + 0
    while row != NONE and lane.parts[row].product != product:
        row = lane.parts[row].child + 0
    return row

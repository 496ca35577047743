"""What the start and the finish of a carrier do to labelled tokens. A firing keeps its lot as a chain of parts."""

import math

from jaxteg.kernels.events.arrays import LaneState, NetTables, Part
from jaxteg.kernels.events.compiled import conditions
from jaxteg.kernels.events.compiled.counters import change_counters
from jaxteg.kernels.events.compiled.exact_time import between, earlier
from jaxteg.kernels.events.compiled.parts import draws, queues
from jaxteg.kernels.events.compiled.tallies import note_change, note_duration, note_time
from jaxteg.kernels.events.parts.arrays import Carrier, Intake, PartTables
from jaxteg.runtime.numba_loops.loops import compiled, each, inlined
from jaxteg.runtime.numba_loops.primitives import rarely
from jaxteg.runtime.numba_loops.records import NONE, RowRange


@compiled
def add_stock(net: NetTables, parts: PartTables, lane: LaneState) -> None:
    """Give the places the labelled tokens of the initial marking."""
    for row in each(parts.outline.stocks):
        stock = parts.stocks[row]
        for index in each(round(net.numbers[stock.count])):
            node = parts.births[draws.outcome(net, parts, lane, stock.nodes, index)]
            queues.enter(net, parts, lane, queues.begin(net, parts, lane, node), node)
    lane.clock.is_stocked = True


@inlined
def start(net: NetTables, parts: PartTables, lane: LaneState, activity: int) -> int:
    """Take or begin a firing's lot, and give its first part; NONE for a source, whose parts begin at its finish."""
    carrier = parts.carriers[activity]
    inputs = carrier.intakes.last - carrier.intakes.first
    size = _begin_lot(net, parts, lane, activity, lane.progress[activity].started) if carrier.begins_at_start else 0
    if size == 0 and carrier.lot == 1 == inputs:
        intake = parts.intakes[carrier.intakes.first]
        heap = parts.members[intake.heaps.first + queues.best_heap(parts, lane, intake)]
        parts.lot[0], size = _taken(net, parts, lane, intake, heap, lane.heaps[heap].root), 1
    elif inputs:
        size = _take_several(net, parts, lane, carrier, size)
    chain = NONE
    for position in range(size - 1, -1, -1):
        part = lane.parts[parts.lot[position]]
        part.next, chain = chain, parts.lot[position] + 0
        if rarely(carrier.visit & ~part.visited):
            part.visited |= carrier.visit
            note_duration(net, lane, carrier.times_to, part.born, 1)
            note_duration(net, lane, parts.cases[part.case].times_to, part.born, 1)
    return chain


@inlined
def work(net: NetTables, parts: PartTables, lane: LaneState, activity: int, row: int, usual: float) -> float:
    """The time that a firing takes on the lot whose first part is `row`. `usual` is the activity's own delay."""
    part, carrier = lane.parts[row], parts.carriers[activity]
    delay = parts.cases[part.case].delay
    if rarely(part.is_interrupted) and carrier.is_interruptible:
        part.is_interrupted = False
        return part.work_left
    if rarely(carrier.changes_over):
        delay, usual = parts.changeovers[delay + part.setting], 0.0
    return usual if delay == NONE else draws.delay(net, parts, lane, delay, part.serial)


@inlined
def _case_of(parts: PartTables, cases: RowRange, activity: int) -> int:
    row = cases.first + 0
    while parts.cases[row].activity != activity:
        row += 1
    return row


@inlined
def _taken(net: NetTables, parts: PartTables, lane: LaneState, intake: Intake, heap: int, row: int) -> int:
    """Take this token from its heap, tally its wait, and give its row back."""
    part = lane.parts[row]
    part.case = _case_of(parts, parts.ways[part.way].cases, intake.activity)
    queues.leave(net, parts, lane, row, heap)
    _note_wait(net, parts, lane, intake, part)
    return row


@inlined
def _note_wait(net: NetTables, parts: PartTables, lane: LaneState, intake: Intake, part: Part) -> None:
    """The wait after an interruption adds to the time waited, but is no further wait."""
    count, case = 1 - part.is_interrupted, parts.cases[part.case]
    for tallies in (intake.stays, intake.waits, case.waits):
        if tallies.first != tallies.last:
            note_time(net, lane, tallies, part.entered, between(part.entered, lane.clock.now), 1, count)


@compiled
def _take_several(net: NetTables, parts: PartTables, lane: LaneState, carrier: Carrier, size: int) -> int:
    """Take a batch, an assembly's pieces or a machine for `parts.lot`, which has `size` parts. Gives its new size."""
    lead = parts.intakes[carrier.intakes.first]
    group = queues.best_heap(parts, lane, lead) if lead.scans and carrier.is_unmixed else NONE
    for intake_row in each(carrier.intakes):
        intake = parts.intakes[intake_row]
        for index in each(intake.count):
            position = group if group != NONE and intake.scans else queues.best_heap(parts, lane, intake)
            heap = 0 if position == NONE else parts.members[intake.heaps.first + position] + 0
            row = lane.heaps[heap].root + 0
            if row == NONE:
                break  # a short batch
            if intake_row == carrier.intakes.first and not intake.is_machine:
                parts.lot[size], size = _taken(net, parts, lane, intake, heap, row), size + 1
                continue
            whole = lane.parts[parts.lot[index * size // intake.count]]
            if intake.is_machine:
                alike = queues.machine_for(parts, lane, intake, whole.product)
                row = row if alike == NONE else alike
                whole.setting = lane.parts[row].product
            piece = lane.parts[_taken(net, parts, lane, intake, heap, row)]
            if piece.is_part:
                whole.born, whole.due = earlier(whole.born, piece.born), min(whole.due, piece.due)
            queues.end(net, parts, lane, row)
    for _ in each(carrier.lot - size):
        _apply(net, lane, lead.activity, carrier.missing_at_start)
    return size


@inlined
def _begin_lot(net: NetTables, parts: PartTables, lane: LaneState, activity: int, firing: int) -> int:
    """Put the new tokens of a source's firing with this index in `parts.lot`, and give their number."""
    carrier = parts.carriers[activity]
    for position in each(carrier.lot):
        index = firing if carrier.is_unmixed else firing * carrier.lot + position
        if rarely(carrier.orders.first != carrier.orders.last):
            order = parts.orders[carrier.orders.first + index % (carrier.orders.last - carrier.orders.first)]
            part = lane.parts[lane.clock.free_part]
            parts.lot[position] = queues.begin(net, parts, lane, order.node)
            part.order_priority, part.due = order.priority, part.due if math.isnan(order.due) else order.due
        else:
            node = parts.births[draws.outcome(net, parts, lane, carrier.source, index)]
            parts.lot[position] = queues.begin(net, parts, lane, node)
        part = lane.parts[parts.lot[position]]
        part.case = parts.ways[parts.nodes[part.node].ways.rows.first].cases.first
    return carrier.lot


@compiled
def _apply(net: NetTables, lane: LaneState, activity: int, arcs: RowRange) -> None:
    """Apply arcs that not every firing of the activity has."""
    change_counters(net, lane, arcs, net.arcs[arcs.first])
    conditions.follow(net, lane, activity, arcs, 0)


@inlined
def finish(net: NetTables, parts: PartTables, lane: LaneState, activity: int, slot: int) -> None:
    """Pass the firing's lot on to its outputs. A token that goes to none ends here."""
    carrier, row, size = parts.carriers[activity], lane.firings[slot].parts + 0, 0
    if rarely(carrier.is_timeout):
        _time_out(net, parts, lane, activity, slot)
        if carrier.ripens:
            return
    while row != NONE:
        part = lane.parts[row]
        parts.lot[size], size, row = row, size + 1, part.next + 0
        refunds = parts.cases[part.case].refunds
        if rarely(refunds.first != refunds.last):
            _apply(net, lane, activity, refunds)
        if net.activities[activity].is_exit and part.is_part:
            _note_exit(net, parts, lane, part)
    if carrier.begins_at_finish:
        for position in each(size):
            queues.end(net, parts, lane, parts.lot[position])
        size = _begin_lot(net, parts, lane, activity, lane.progress[activity].finished - 1)
    outputs = carrier.outputs
    if outputs.last - outputs.first == 1 == carrier.lot == parts.outputs[outputs.first].count:
        part = lane.parts[parts.lot[0]]
        if part.is_part == parts.outputs[outputs.first].is_part:
            _move(net, parts, lane, parts.lot[0], parts.cases[part.case].targets)
            return
    _give_several(net, parts, lane, activity, size)


@inlined
def _move(net: NetTables, parts: PartTables, lane: LaneState, row: int, target_row: int) -> None:
    part, target = lane.parts[row], parts.targets[target_row]
    if rarely(target.is_lap) and not part.is_interrupted:
        part.serial = draws.after_lap(part.serial)
    queues.enter(net, parts, lane, row, target.node)


@compiled
def _give_several(net: NetTables, parts: PartTables, lane: LaneState, activity: int, size: int) -> None:
    """Share a lot of this size out over each output's tokens. Each part moves on once, and further tokens are new."""
    carrier = parts.carriers[activity]
    for position in each(size):
        lane.parts[parts.lot[position]].way = NONE  # until it has moved
    for index in each(carrier.outputs.last - carrier.outputs.first):
        output = parts.outputs[carrier.outputs.first + index]
        count = output.count - (carrier.lot - size) * output.is_part
        for token in each(count):
            row = parts.lot[token * size // count] + 0
            part = lane.parts[row]
            target = parts.cases[part.case].targets + index
            if part.way == NONE and part.is_part == output.is_part:
                _move(net, parts, lane, row, target)
                continue
            row = queues.begin(net, parts, lane, parts.targets[target].node)
            if part.is_part and output.is_part:
                copy = lane.parts[row]
                copy.born, copy.due, copy.visited = part.born, part.due, part.visited
                copy.order_priority = part.order_priority
            queues.enter(net, parts, lane, row, parts.targets[target].node)
    for position in each(size):
        if lane.parts[parts.lot[position]].way == NONE:
            queues.end(net, parts, lane, parts.lot[position])
    for _ in each(carrier.lot - size):
        _apply(net, lane, activity, carrier.missing_at_finish)


@compiled
def _time_out(net: NetTables, parts: PartTables, lane: LaneState, activity: int, slot: int) -> None:
    """Take the part whose time is up out of its queue, or mark it as overdue there."""
    row, carrier = lane.firings[slot].parts + 0, parts.carriers[activity]
    part, earlier_timer = lane.parts[row], lane.firings[slot].next_timer
    if part.timer == slot:
        part.timer = earlier_timer
    else:
        timer = lane.firings[part.timer]
        while timer.next_timer != slot:
            timer = lane.firings[timer.next_timer]
        timer.next_timer = earlier_timer
    heap = parts.ways[part.way].heap
    if carrier.ripens:
        was_overdue, part.is_overdue = part.is_overdue, True
        queues.recount(net, parts, lane, heap, 0, 1 - was_overdue)
        return
    part.case = _case_of(parts, parts.nodes[part.node].timeouts, activity)
    queues.leave(net, parts, lane, row, heap)
    _note_wait(net, parts, lane, parts.intakes[carrier.intakes.first], part)
    part.next = NONE


@inlined
def _note_exit(net: NetTables, parts: PartTables, lane: LaneState, part: Part) -> None:
    lateness = max(lane.clock.now.real - part.due, 0.0)
    for product in (parts.products[part.product], parts.products[parts.outline.products]):
        note_change(net, lane, product.exits, 1)
        note_duration(net, lane, product.lead_times, part.born, 1)
        note_time(net, lane, product.tardiness, part.born, lateness, 1, 1)

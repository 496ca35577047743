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
from jaxteg.runtime.numba_loops.primitives import rarely, select
from jaxteg.runtime.numba_loops.records import NONE, RowRange


@compiled
def add_stock(net: NetTables, parts: PartTables, lane: LaneState) -> None:
    """Give the places the labelled tokens of the initial marking."""
    for row in each(parts.outline.stocks):
        stock = parts.stocks[row]
        for index in each(round(net.numbers[stock.count])):
            node = draws.birth(net, parts, lane, stock.nodes, round(net.numbers[stock.first]) + index)
            queues.enter(net, parts, lane, queues.begin(net, parts, lane, node), node)
    lane.clock.is_stocked = True


@inlined
def start(net: NetTables, parts: PartTables, lane: LaneState, activity: int) -> int:
    """Take or begin a firing's lot, and give its first part; NONE for a source, whose parts begin at its finish."""
    carrier = parts.carriers[activity]
    if carrier.only_heap == NONE:
        has_lot = carrier.begins_at_start or carrier.intakes.first != carrier.intakes.last
        return _start_lot(net, parts, lane, activity) if has_lot else NONE
    heap = carrier.only_heap + 0
    row = _taken(net, parts, lane, parts.intakes[carrier.intakes.first], heap, lane.heaps[heap].root)
    lane.parts[row].next = NONE
    _note_visit(net, parts, lane, carrier, lane.parts[row])
    return row


@compiled
def _start_lot(net: NetTables, parts: PartTables, lane: LaneState, activity: int) -> int:
    carrier, chain = parts.carriers[activity], NONE
    size = _begin_lot(net, parts, lane, activity, lane.progress[activity].started) if carrier.begins_at_start else 0
    if carrier.intakes.first != carrier.intakes.last:
        size = _take_several(net, parts, lane, carrier, size)
    for position in range(size - 1, -1, -1):
        part = lane.parts[parts.lot[position]]
        part.next, chain = chain, parts.lot[position] + 0
        _note_visit(net, parts, lane, carrier, part)
    return chain


@inlined
def _note_visit(net: NetTables, parts: PartTables, lane: LaneState, carrier: Carrier, part: Part) -> None:
    if net.has_extras and rarely(carrier.visit & ~part.visited):
        part.visited |= carrier.visit
        note_duration(net, lane, carrier.times_to, part.born, 1)
        note_duration(net, lane, parts.cases[part.case].times_to, part.born, 1)


@compiled
def note_start(lane: LaneState, row: int) -> None:
    """For `log_visits`. A part in work is in no queue, so its time of entry is free to hold its start."""
    while row != NONE:
        lane.parts[row].entered, row = lane.clock.now, lane.parts[row].next + 0


@compiled
def log_visits(lane: LaneState, activity: int, row: int) -> None:
    """Add a row to `visits` for each part in the lot of a firing that finishes now."""
    clock = lane.clock
    while row != NONE:
        part, visit = lane.parts[row], lane.visits[clock.visited]
        visit.activity, visit.part, visit.product, visit.is_first = activity, row, part.product, not part.is_logged
        visit.start, visit.end, part.is_logged = part.entered.real, clock.now.real, True
        clock.visited, row = clock.visited + 1, part.next + 0
    if clock.visited >= clock.visit_rows:
        clock.allowance = 0


@inlined
def work(net: NetTables, parts: PartTables, lane: LaneState, activity: int, row: int, usual: float) -> float:
    """The time that a firing takes on the lot whose first part is `row`. `usual` is the activity's own delay."""
    part, carrier = lane.parts[row], parts.carriers[activity]
    delay = parts.cases[part.case].delay
    if net.has_extras and rarely(part.is_interrupted) and carrier.is_interruptible:
        part.is_interrupted = False
        return part.work_left
    if net.has_extras and rarely(carrier.changes_over):
        delay, usual = parts.changeovers[delay + part.setting], 0.0
    index = select(parts.outline.is_in_order, lane.progress[activity].started + 0, part.serial + 0)
    return usual if delay == NONE else draws.delay(net, parts, lane, delay, index)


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
    if net.has_extras:
        part.case = _case_of(parts, parts.ways[part.way].cases, intake.activity)
    queues.leave(net, parts, lane, row, heap)
    _note_wait(net, parts, lane, intake, part)
    return row


@inlined
def _note_wait(net: NetTables, parts: PartTables, lane: LaneState, intake: Intake, part: Part) -> None:
    """The wait after an interruption adds to the time waited, but is no further wait."""
    count, case = 1 - part.is_interrupted, parts.cases[part.case]
    if case.times_wait:
        waited = between(part.entered, lane.clock.now)
        note_time(net, lane, intake.stays, part.entered, waited, 1, count)
        note_time(net, lane, intake.waits, part.entered, waited, 1, count)
        note_time(net, lane, case.waits, part.entered, waited, 1, count)


@inlined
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
        parts.lot[position] = _begin(net, parts, lane, carrier, index)
    return carrier.lot


@inlined
def _begin(net: NetTables, parts: PartTables, lane: LaneState, carrier: Carrier, index: int) -> int:
    """A new token, with the product of a source's order or draw with this index."""
    has_orders = rarely(carrier.orders.first != carrier.orders.last)
    order = carrier.orders.first + index % (carrier.orders.last - carrier.orders.first) if has_orders else NONE
    node = parts.orders[order].node if has_orders else draws.birth(net, parts, lane, carrier.source, index)
    row = queues.begin(net, parts, lane, node)
    part = lane.parts[row]
    part.case = parts.ways[parts.nodes[node].ways.rows.first].cases.first
    if has_orders:
        due = parts.orders[order].due
        part.order_priority, part.due = parts.orders[order].priority, part.due if math.isnan(due) else due
    return row


@compiled
def _apply(net: NetTables, lane: LaneState, activity: int, arcs: RowRange) -> None:
    """Apply arcs that not every firing of the activity has."""
    change_counters(net, lane, arcs, net.arcs[arcs.first])
    conditions.follow(net, lane, activity, arcs, 0)


@inlined
def finish_one(net: NetTables, parts: PartTables, lane: LaneState, activity: int, row: int) -> tuple[int, int]:
    """For a carrier that `moves_one`: the token that goes on and its next node, which is NONE if it has ended."""
    carrier = parts.carriers[activity]
    if row != NONE:
        node = parts.cases[lane.parts[row].case].plain_target + 0
        if node != NONE:
            return row, node
        _note_finish(net, parts, lane, activity, lane.parts[row])
        if carrier.begins_at_finish or carrier.outputs.first == carrier.outputs.last:
            queues.end(net, parts, lane, row)
    if carrier.outputs.first == carrier.outputs.last:
        return NONE, NONE
    if carrier.begins_at_finish:
        row = _begin(net, parts, lane, carrier, lane.progress[activity].finished - 1)
    return row, _next_node(parts, lane.parts[row], 0)


@inlined
def go_on(net: NetTables, parts: PartTables, lane: LaneState, activity: int, row: int) -> tuple[int, int, int]:
    """As `finish_one`, and also the activity that takes the token on at once if its next place is passed, or NONE."""
    if row != NONE and parts.cases[lane.parts[row].case].passer != NONE:
        case = parts.cases[lane.parts[row].case]
        lane.parts[row].case = case.passer_case
        return row, case.plain_target + 0, case.passer + 0
    row, node = finish_one(net, parts, lane, activity, row)
    if node == NONE or not parts.nodes[node].is_passed:
        return row, node, NONE
    part = lane.parts[row]
    part.case = parts.ways[queues.way_of(net, parts, lane, part, node)].cases.first
    return row, node, parts.cases[part.case].activity + 0


@compiled
def finish_lot(net: NetTables, parts: PartTables, lane: LaneState, activity: int, slot: int) -> None:
    """Pass the firing's lot on to its outputs. A token that goes to none ends here."""
    carrier, row, size = parts.carriers[activity], lane.firings[slot].parts + 0, 0
    if carrier.is_timeout:
        _time_out(net, parts, lane, activity, slot)
        if carrier.ripens:
            return
    while row != NONE:
        part = lane.parts[row]
        parts.lot[size], size, row = row, size + 1, part.next + 0
        _note_finish(net, parts, lane, activity, part)
    if carrier.begins_at_finish:
        for position in each(size):
            queues.end(net, parts, lane, parts.lot[position])
        size = _begin_lot(net, parts, lane, activity, lane.progress[activity].finished - 1)
    _give_several(net, parts, lane, activity, size)


@inlined
def _note_finish(net: NetTables, parts: PartTables, lane: LaneState, activity: int, part: Part) -> None:
    """Give back what the activity frees of all that the part holds, and tally the part if it leaves."""
    refunds = parts.cases[part.case].refunds
    if rarely(refunds.first != refunds.last):
        _apply(net, lane, activity, refunds)
    if net.activities[activity].is_exit and part.is_part:
        _note_exit(net, parts, lane, part)


@inlined
def _next_node(parts: PartTables, part: Part, output: int) -> int:
    """The node at which the part itself goes on in the output with this position."""
    target = parts.targets[parts.cases[part.case].targets + output]
    if rarely(target.is_lap) and not part.is_interrupted:
        part.serial = draws.after_lap(part.serial)
    return target.node + 0


@inlined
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
            if part.way == NONE and part.is_part == output.is_part:
                node = _next_node(parts, part, index)
            else:
                node = parts.targets[parts.cases[part.case].targets + index].node + 0
                row = queues.begin(net, parts, lane, node)
                if part.is_part and output.is_part:
                    copy = lane.parts[row]
                    copy.born, copy.due, copy.visited = part.born, part.due, part.visited
                    copy.order_priority = part.order_priority
            queues.enter(net, parts, lane, row, node)
    for position in each(size):
        if lane.parts[parts.lot[position]].way == NONE:
            queues.end(net, parts, lane, parts.lot[position])
    for _ in each(carrier.lot - size):
        _apply(net, lane, activity, carrier.missing_at_finish)


@inlined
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

"""Pre-emption. An interrupted firing finishes at once, and its part goes back to its queue with the work left."""

from jaxteg.kernels.events.arrays import NEVER, LaneState, NetTables
from jaxteg.kernels.events.compiled import agenda
from jaxteg.kernels.events.compiled.exact_time import between
from jaxteg.kernels.events.compiled.parts import queues
from jaxteg.kernels.events.parts.arrays import Interruption, PartTables
from jaxteg.runtime.numba_loops.loops import compiled, each, inlined
from jaxteg.runtime.numba_loops.records import NONE, RowRange


@compiled
def interrupt(net: NetTables, parts: PartTables, lane: LaneState) -> bool:
    """Interrupt one firing whose machine a waiting part of a higher priority could then take. False if there is none.

    It is called only when nothing else is left to do at an instant. Of the lowest priority, the latest start gives way.
    """
    for row in each(parts.outline.interruptions):
        interruption = parts.interruptions[row]
        for member in each(interruption.claimants):
            intake = parts.intakes[parts.members[member]]
            if lane.counters[intake.counter].tokens >= intake.least:
                waiting = lane.parts[queues.next_part(parts, lane, intake)]
                slot = _gives_way(net, parts, lane, interruption, intake.activity, waiting.priority)
                if slot != NONE:
                    _cut_short(lane, slot)
                    return True
    return False


@inlined
def _gives_way(
    net: NetTables, parts: PartTables, lane: LaneState, interruption: Interruption, claimant: int, priority: int
) -> int:
    """The slot of the firing with the lowest priority below this one that holds what the claimant lacks, or NONE."""
    lowest, slot = NONE, lane.progress[interruption.work].newest + 0
    while slot != NONE:
        part = lane.parts[lane.firings[slot].parts]
        if part.priority < priority:
            _add_returns(net, lane, interruption, parts.cases[part.case].refunds, 1)
            if _has_all_else(net, parts, lane, claimant, interruption.work):
                lowest, priority = slot, part.priority + 0
            _add_returns(net, lane, interruption, parts.cases[part.case].refunds, -1)
        slot = lane.firings[slot].previous + 0
    return lowest


@inlined
def _add_returns(net: NetTables, lane: LaneState, interruption: Interruption, refunds: RowRange, sign: int) -> None:
    """Add what an interruption would give back to the counters, or take it off again. Nothing else is told."""
    for arcs in (net.activities[interruption.work].at_finish, net.activities[interruption.resumer].at_finish, refunds):
        for row in each(arcs):
            lane.counters[net.arcs[row].counter].tokens += sign * net.arcs[row].change


@inlined
def _has_all_else(net: NetTables, parts: PartTables, lane: LaneState, claimant: int, work: int) -> bool:
    """Whether the claimant has a server and its plain tokens."""
    spec = net.activities[claimant]
    has_all = claimant == work or lane.progress[claimant].busy < net.timings[claimant].servers
    for row in range(spec.private_needs.first, spec.shared_needs.last):
        need = net.needs[row]
        has_all &= need.counter >= parts.outline.first_intake or lane.counters[need.counter].tokens >= need.least
    return has_all


@inlined
def _cut_short(lane: LaneState, slot: int) -> None:
    firing = lane.firings[slot]
    part, speed = lane.parts[firing.parts], lane.progress[firing.activity].speed
    part.work_left = firing.work_left if firing.due == NEVER else between(lane.clock.now, firing.due) * speed
    part.is_interrupted = True
    agenda.set_due(lane, slot, NEVER)
    agenda.end(lane, firing.activity, slot)

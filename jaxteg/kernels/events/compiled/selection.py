"""Which of several activities starts or finishes first: by rank, by who came first, and among equals at random.

Each activity holds a *ticket*: an exponential draw with its weight as the rate. The least ticket wins, is subtracted
from the losers' tickets, and is drawn anew. Exponentials have no memory, so this chooses by weight, with one new draw.
"""

import math

from jaxteg.kernels.events.arrays import LaneState, NetTables
from jaxteg.kernels.events.compiled.parts import queues
from jaxteg.kernels.events.compiled.parts.dispatch import goes_before
from jaxteg.kernels.events.compiled.tokens import last_taken
from jaxteg.kernels.events.parts.arrays import PartTables
from jaxteg.runtime.numba_loops.loops import compiled, each, inlined
from jaxteg.runtime.numba_loops.primitives import bits_of, select
from jaxteg.runtime.numba_loops.records import NONE, Rows

Claim = tuple[int, int, float, bool, float, int]


@compiled
def first_comers(net: NetTables, parts: PartTables | None, lane: LaneState, count: int) -> int:
    """Move to the end of the contenders those with the best claim to start, and say how many they are.

    An activity with `first_come` places may not start while work is left to finish at this instant, since that may
    bring further rivals.
    """
    best, tied = (-NONE, 0, math.inf, False, math.inf, 0), 0
    for position in range(count - 1, -1, -1):
        activity = lane.contenders[position]
        if parts is not None and parts.outline.shares_queues and _has_a_worse_part(parts, lane, activity, count):
            continue
        claim = _claim(net, parts, lane, activity)
        if claim <= best and not _would_overtake(net, parts, lane, activity, claim):
            best, tied = claim, tied + 1 if claim == best else 1
            lane.contenders[position], lane.contenders[count - tied] = lane.contenders[count - tied], activity
    for position in each(lane.clock.finishing if best[2] >= 0 else 0):
        if not net.activities[lane.finishing[position]].finishes_late:
            return 0
    return tied


@inlined
def _claim(net: NetTables, parts: PartTables | None, lane: LaneState, activity: int) -> Claim:
    """A sort key, least first: by rank, the part's priority, and the wait since all `first_come` places had tokens.

    Of those that have waited equally long, one that takes a part goes first, and then the first place's token decides.
    """
    spec, ready, entered, iteration = net.activities[activity], -1.0, 0.0, 0
    for row in range(spec.first_come.last - 1, spec.first_come.first - 1, -1):
        cohort = last_taken(lane, net.moves[row])
        ready, entered, iteration = max(ready, cohort.first_entered), cohort.first_entered, cohort.iteration
    priority = 0
    if parts is not None:
        intakes = parts.carriers[activity].intakes
        for row in range(intakes.last - 1, intakes.first - 1, -1):
            if parts.intakes[row].is_first_come:
                head = queues.next_part(parts, lane, parts.intakes[row])
                part = lane.parts[queues.last_of_lot(lane, parts.intakes[row], head)]
                ready, entered = max(ready, part.entered.real), part.entered.real
                priority, iteration = part.priority + 0, abs(part.entry_number) >> queues.ENTRY_BITS
    return -spec.start_rank, -priority, ready, spec.gives_way, entered, iteration


@inlined
def _has_a_worse_part(parts: PartTables, lane: LaneState, activity: int, count: int) -> bool:
    """Whether another of the first `count` contenders would take a part that goes first in the same queue."""
    intakes, is_worse = parts.carriers[activity].intakes, False
    for position in each(count if intakes.first != intakes.last else 0):
        intake, others = parts.intakes[intakes.first], parts.carriers[lane.contenders[position]].intakes
        if others.first != others.last and parts.intakes[others.first].place == intake.place:
            other = lane.parts[queues.next_part(parts, lane, parts.intakes[others.first])]
            is_worse |= goes_before(other, lane.parts[queues.next_part(parts, lane, intake)])
    return is_worse


@inlined
def _would_overtake(net: NetTables, parts: PartTables | None, lane: LaneState, activity: int, claim: Claim) -> bool:
    """Whether a rival with a better claim lacks nothing but the tokens that are taken in turn."""
    for row in each(net.activities[activity].turn_rivals):
        rival = net.needs[row].activity
        is_in_line = lane.progress[rival].lacking == 0
        for other in each(net.activities[rival].shared_needs):
            need = net.needs[other]
            is_in_line &= need.in_turn or lane.counters[need.counter].tokens >= need.least
        if is_in_line and _claim(net, parts, lane, rival) < claim:
            return True
    return False


@inlined
def take_winner(net: NetTables, lane: LaneState, candidates: Rows[int], count: int, to_finish: bool) -> int:
    """The activity with the highest rank and then the least ticket. It is moved to the end of the `candidates`."""
    if count == 1:
        return candidates[0]
    best, highest, least = 0, NONE, 0
    for position in each(count):
        activity = candidates[position]
        rank, ticket = _rank(net, activity, to_finish), bits_of(lane.progress[activity].ticket)
        leads = (rank > highest) | (rank == highest) & (ticket < least)
        best, highest, least = select(leads, position, best), max(rank, highest), select(leads, ticket, least)
    winner = candidates[best]
    candidates[best], candidates[count - 1] = candidates[count - 1], winner
    for position in each(count - 1):
        if _rank(net, candidates[position], to_finish) == highest:
            lane.progress[candidates[position]].ticket -= lane.progress[winner].ticket
    return winner


@inlined
def _rank(net: NetTables, activity: int, to_finish: bool) -> int:
    return net.activities[activity].finish_rank if to_finish else net.activities[activity].start_rank

"""Which of several activities starts or finishes first: by rank, by who came first, and among equals by lot.

A ticket is exponential, with the weight as its rate, and the least wins. The losers keep what is left of theirs, and
the winner draws anew. Exponentials have no memory, so this chooses by weight, on one draw that belongs to the winner.
"""

import math

from jaxteg.engine.events.arrays import Lane, Net
from jaxteg.engine.events.tokens import last_taken
from jaxteg.engine.random.single_draws import variate
from jaxteg.engine.runtime.loops import compiled, inlined
from jaxteg.engine.runtime.primitives import bits_of, each, select
from jaxteg.engine.runtime.records import NONE, Rows


@compiled
def first_comers(net: Net, lane: Lane, count: int) -> int:
    """Move to the end of the contenders those of the highest rank that have waited longest, and say how many they are.

    An activity has waited since the last of its `first_come` places had its tokens. Of those that have waited equally
    long, one that takes a part goes first, and then the token of the first place decides. None may start while firings
    are left to finish at this instant, since those may bring further rivals.
    """
    best, tied = (-NONE, math.inf, False, math.inf, 0), 0
    for position in range(count - 1, -1, -1):
        activity = lane.contenders[position]
        given, ready, entered, iteration = net.activities[activity], -1.0, 0.0, 0
        for row in range(given.first_come.last - 1, given.first_come.first - 1, -1):
            cohort = last_taken(lane, net.moves[row])
            ready, entered, iteration = max(ready, cohort.first_entered), cohort.first_entered, cohort.iteration
        key = -given.start_rank, ready, given.gives_way, entered, iteration
        if key <= best:
            best, tied = key, tied + 1 if key == best else 1
            lane.contenders[position], lane.contenders[count - tied] = lane.contenders[count - tied], activity
    return 0 if best[1] >= 0 and lane.clock.finishing else tied


@inlined
def take_winner(net: Net, lane: Lane, candidates: Rows[int], count: int, to_finish: bool) -> int:
    """Move the winner to the end of the candidates."""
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
def _rank(net: Net, activity: int, to_finish: bool) -> int:
    return net.activities[activity].finish_rank if to_finish else net.activities[activity].start_rank


@inlined
def draw_ticket(net: Net, lane: Lane, activity: int, term: int, wins: int) -> None:
    drawn = variate(net.draws, term, wins, lane.clock.replication)
    lane.progress[activity].ticket = drawn * net.timings[activity].per_weight

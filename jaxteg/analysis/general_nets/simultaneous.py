"""The order in which firings finish at one instant: work first, then time-outs, and arrivals last.

So room and machines are free before a caller gives up or an arrival is turned away. A priority above 0 makes any
transition count as work.
"""

from collections.abc import Sequence
from enum import IntEnum

from jaxteg.analysis.general_nets.event_net import ActivityAmounts, EventNet


class FinishOrder(IntEnum):
    """The higher one finishes first."""

    ARRIVAL = 0
    TIME_OUT = 1
    WORK = 2


def finishing_stages(
    net: EventNet, numbers: Sequence[ActivityAmounts], priorities: Sequence[float]
) -> list[FinishOrder]:
    """The `FinishOrder` of each activity, in a design with these arc weights and priorities."""
    activities, takers = net.activities, dict[int, list[int]]()
    for a, arcs in enumerate(numbers):
        for place in arcs.takes:
            takers.setdefault(place, []).append(a)

    def turns_away(place: int) -> bool:
        """Whether a rule, and not chance, has an immediate transition take the place's tokens out of the net."""
        ways = [a for a in takers.get(place, ()) if activities[a].delay.is_zero]
        has_rule = any(activities[a].guard or numbers[a].below for a in ways)
        has_rule |= len({priorities[a] for a in takers.get(place, ())}) > 1
        has_exit = any(not takers.keys() & numbers[a].gives for a in ways)
        return len(takers.get(place, ())) > 1 and has_rule and has_exit

    def stage(a: int) -> FinishOrder:
        activity, arcs = activities[a], numbers[a]
        if priorities[a] > 0 or activity.is_hold:
            return FinishOrder.WORK
        is_timed = not activity.delay.is_zero
        rivals = (activities[b] for place in arcs.takes for b in takers[place] if b != a)
        if activity.races and any(not rival.races or (is_timed and rival.delay.is_zero) for rival in rivals):
            return FinishOrder.TIME_OUT
        is_source = all(takers[place] == [a] and place in arcs.gives for place in arcs.takes)
        return FinishOrder.ARRIVAL if is_timed and (is_source or any(map(turns_away, arcs.gives))) else FinishOrder.WORK

    return list(map(stage, range(len(activities))))

"""How a net acts once one of its queues is very long.

A rule can slow the service or hasten the arrivals when a queue is long. If the queue is then overloaded, it grows for
ever once chance has taken it that far, though a run may never see that. So each open queue's load is also worked out
with the rules as they act on a very long queue. What else they read is taken at its best, or at its worst.
"""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from jaxteg.analysis.event_net import Activity, EventNet
from jaxteg.analysis.flow import Flow, Queue
from jaxteg.analysis.speeds import mean_range
from jaxteg.model.delays import Delay
from jaxteg.model.expressions.scope import reads
from jaxteg.model.expressions.tree import ONE, ZERO, apply, number
from jaxteg.model.moments import moments
from jaxteg.model.rounding import CLOSE

_VERY_LONG = 2.0**30  # tokens


def collapsing(flow: Flow) -> Iterator[Queue]:
    """The queues that chance can make long, and that are overloaded from then on."""
    for queues in _when_long(flow, at_best=True):
        lightest = min(queues, key=lambda queue: queue.load)
        if lightest.load > 1 + CLOSE and _can_get_long(flow, lightest):
            yield lightest


def doubtful(flow: Flow) -> Iterator[str]:
    """The places that a rule might overload once they are long."""
    for queues in _when_long(flow, at_best=False):
        if max(queue.load for queue in queues) > 1 - CLOSE:
            yield from queues[0].places


def _when_long(flow: Flow, at_best: bool) -> Iterator[list[Queue]]:
    """For each station, its queue with each of its places very long in turn."""
    net, stations = flow.net, dict[tuple[str, ...], list[Queue]]()
    if not any(map(net.read_by, net.formulas)):
        return

    @functools.cache
    def queues_with_long(place: str | None) -> list[Queue]:
        activities = tuple(_acting(net, activity, flow.design, place, at_best) for activity in net.activities)
        return list(Flow(replace(net, activities=activities), flow.design).queues())

    # The length of a place that no rule reads changes nothing, so all such places share one case.
    read = {counter for formula in net.formulas for counter in net.read_by(formula)}
    read |= {counter for activity in net.activities for counter in activity.below}
    for place in (name for name, counter in net.places.items() if flow.unbounded[counter]):
        for queue in queues_with_long(place if net.places[place] in read else None):
            if place in queue.places:
                stations.setdefault(queue.places, []).append(queue)
    # A queue that is missing from a case is so lightly loaded there that it was left out.
    yield from (queues for places, queues in stations.items() if len(queues) == len(places) or not at_best)


def _acting(
    net: EventNet, activity: Activity, design: Mapping[str, float], place: str | None, at_best: bool
) -> Activity:
    """The activity while this place is very long, with a constant speed in place of the rules that read the marking."""
    is_fast = at_best == bool(activity.needs)  # it is best for a server to be fast, and for a source to be slow
    end, tokens = 1 if is_fast else 0, {place: _VERY_LONG} if place else {}  # `end` is that of a (least, most) range
    if activity.speed is not None and reads(activity.speed, "tokens"):
        speed = np.clip(mean_range(net, activity.speed, design, tokens)[end], 0, _VERY_LONG)
        activity = replace(activity, speed=number(float(speed)))
    may_start = place is None or net.places[place] not in activity.below
    if activity.guard is not None and reads(activity.guard, "tokens"):
        share_open = mean_range(net, apply("!=", activity.guard, ZERO), design, tokens)[end]
        may_start &= share_open > 0
        activity = replace(activity, guard=None) if share_open > 1 - CLOSE else activity
    return activity if may_start else replace(activity, delay=Delay(ONE), speed=ZERO, guard=None, races=False)


def _can_get_long(flow: Flow, queue: Queue) -> bool:
    """Whether arrivals surely go on, and they can come at any pace or every service can take any time."""
    net, inputs = flow.net, {flow.net.places[place] for place in queue.places}
    sources = [a for a, activity in enumerate(net.activities) if not activity.needs]
    for source in (net.activities[a] for a in sources):
        if source.guard or source.below or (source.speed and mean_range(net, source.speed, flow.design)[0] <= 0):
            return False
    delays = [moments(activity.delay, flow.design) for activity in net.activities]
    comes_in_bursts = any(delays[a].low == 0 and inputs & flow.numbers[a].gives.keys() for a in sources)
    station = next(station for station in flow.stations if any(inputs & flow.numbers[a].needs.keys() for a in station))
    return comes_in_bursts or all(delays[a].high == np.inf for a in station if delays[a].mean > 0)

"""How a net acts once one of its queues is very long.

A rule can slow the service or hasten the arrivals when a queue is long. If the queue is then overloaded, it grows for
ever once chance has taken it that far, though a run may never see that. So each open queue's load is also worked out
with the rules as they act on a very long queue. The other places that they read are taken `at_best` for the queue, or
at their worst. A *rule* here is a guard, a speed or an inhibitor.

A capacity, or a rule that lets up again, ends that growth. But the queue may then stay long for ages: it has a second
steady state, which a run that starts empty may never find.
"""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from jaxteg.analysis.general_nets.event_net import Activity, EventNet, event_net
from jaxteg.analysis.general_nets.flow import Flow, OpenQueue
from jaxteg.analysis.general_nets.speeds import mean_range, thresholds
from jaxteg.model.delays import Delay
from jaxteg.model.expressions.scope import reads
from jaxteg.model.expressions.tree import ONE, ZERO, apply, evaluate, number
from jaxteg.model.model import Model
from jaxteg.model.moments import moments
from jaxteg.model.rounding import CLOSE

_VERY_LONG = 2.0**30  # tokens
_RARE, _LASTING = np.log(1e3), np.log(10)  # log odds: against reaching a length, and then for growing beyond it
_LOADS = 0.1, 1e6  # the loads assumed for a queue that is too light to be listed, and for one whose service stops


def open_queues(net: EventNet, design: Mapping[str, float]) -> list[OpenQueue]:
    """The open queues by flow balance, and then those that chance can make long and that are then overloaded."""
    flow = Flow(net, design)
    lightest = (min(cases, key=lambda queue: queue.load) for cases in _when_long(flow, at_best=True))
    return [*flow.queues(), *(queue for queue in lightest if queue.load > 1 + CLOSE and _can_get_long(flow, queue))]


def doubtful(flow: Flow) -> Iterator[str]:
    """The places that a rule might overload once they are long."""
    for queues in _when_long(flow, at_best=False):
        if max(queue.load for queue in queues) > 1 - CLOSE:
            yield from queues[0].places


def with_second_steady_state(model: Model, design: Mapping[str, float]) -> Iterator[str]:
    """The places that seldom get long, but that rules then keep long."""
    net = event_net(_without_capacities_that_are_read(model))
    unbounded, levels = Flow(net, design).unbounded, [float(evaluate(level, design)) for level in thresholds(net)]
    for place in net.read_places:
        capacity = model.places[place].capacity
        most = _VERY_LONG if capacity is None else float(evaluate(capacity, design))
        lengths = np.unique(np.clip([*2.0 ** np.arange(31), *levels, *np.add(levels, 1)], 1, most))
        if unbounded[net.places[place]] and _has_second_peak(lengths, _loads_at(lengths, net, design, place)):
            yield place


def _loads_at(lengths: np.ndarray, net: EventNet, design: Mapping[str, float], place: str) -> np.ndarray:
    """The place's load at each of these lengths. All are 1 if the rules only ever relieve it as it grows."""
    cases = [
        tuple(_acting(net, activity, design, {place: length}, True) for activity in net.activities)
        for length in lengths
    ]
    speeds = [tuple(a.speed.value if a.speed and a.speed.is_number else 1 for a in case) for case in cases]
    relief = [1 if net.places[place] in activity.needs else -1 for activity in net.activities]
    if (np.diff(speeds, axis=0) * relief >= 0).all():
        return np.ones(len(lengths))
    distinct = dict(zip(speeds, cases, strict=True))
    loads = {key: _load(Flow(replace(net, activities=case), design), place) for key, case in distinct.items()}
    return np.array([loads[key] for key in speeds])


def _has_second_peak(lengths: np.ndarray, loads: np.ndarray) -> bool:
    """Whether the distribution of a queue's length rises again beyond a length that is rare.

    As in a birth-death chain, the odds of a length against the one before it are taken to be the load there.
    """
    log_odds = np.cumsum([0, *np.log(loads[:-1]) * np.diff(lengths)])
    is_rare = log_odds < np.maximum.accumulate(log_odds) - _RARE
    log_weights = log_odds + np.log(np.diff(lengths, prepend=0))  # each length stands for all since the last
    greatest_ahead = np.maximum.accumulate(log_weights[::-1])[::-1]
    return bool((is_rare & (greatest_ahead > log_odds + np.log(lengths) + _LASTING)).any())


def _load(flow: Flow, place: str) -> float:
    return float(np.clip(max((queue.load for queue in flow.queues() if place in queue.places), default=0), *_LOADS))


@functools.lru_cache(maxsize=16)
def _without_capacities_that_are_read(model: Model) -> Model:
    lifted = {name: replace(model.places[name], capacity=None) for name in event_net(model).read_places}
    return replace(model, places={**model.places, **lifted})


def _when_long(flow: Flow, at_best: bool) -> Iterator[list[OpenQueue]]:
    """For each station, a list of cases: its `OpenQueue` when one or another of its input places is very long."""
    net, stations = flow.net, dict[tuple[str, ...], list[OpenQueue]]()
    if not net.read_places:
        return

    @functools.cache
    def queues_with_long(place: str | None) -> list[OpenQueue]:
        activities = tuple(
            _acting(net, activity, flow.design, {place: _VERY_LONG} if place else {}, at_best)
            for activity in net.activities
        )
        return list(Flow(replace(net, activities=activities), flow.design).queues())

    # The length of a place that no rule reads changes nothing, so all such places share one case.
    read = {net.places[name] for name in net.read_places}
    read |= {counter for activity in net.activities for counter in activity.below}
    for place in (name for name, counter in net.places.items() if flow.unbounded[counter]):
        for queue in queues_with_long(place if net.places[place] in read else None):
            if place in queue.places:
                stations.setdefault(queue.places, []).append(queue)
    # A queue that is missing from a case is so lightly loaded there that it was left out.
    yield from (queues for places, queues in stations.items() if len(queues) == len(places) or not at_best)


def _acting(
    net: EventNet, activity: Activity, design: Mapping[str, float], tokens: Mapping[str, float], at_best: bool
) -> Activity:
    """The activity while some places hold these tokens: a constant speed replaces the rules that read the marking."""
    is_fast = at_best == bool(activity.needs)  # it is best for a server to be fast, and for a source to be slow
    end = 1 if is_fast else 0  # of a (least, most) range
    if activity.speed is not None and reads(activity.speed, "tokens"):
        speed = np.clip(mean_range(net, activity.speed, design, tokens)[end], 0, _VERY_LONG)
        activity = replace(activity, speed=number(float(speed)))
    limits = [(count, activity.below.get(net.places[place])) for place, count in tokens.items()]
    may_start = all(limit is None or count < evaluate(limit, design) for count, limit in limits)
    if activity.guard is not None and reads(activity.guard, "tokens"):
        share_open = mean_range(net, apply("!=", activity.guard, ZERO), design, tokens)[end]
        may_start &= share_open > 0
        activity = replace(activity, guard=None) if share_open > 1 - CLOSE else activity
    return activity if may_start else replace(activity, delay=Delay(ONE), speed=ZERO, guard=None, races=False)


def _can_get_long(flow: Flow, queue: OpenQueue) -> bool:
    """Whether chance can make the queue long: arrivals never stop, and come in bursts or meet unbounded services."""
    net, inputs = flow.net, {flow.net.places[place] for place in queue.places}
    sources = [a for a, activity in enumerate(net.activities) if not activity.needs]
    for source in (net.activities[a] for a in sources):
        if source.guard or source.below or (source.speed and mean_range(net, source.speed, flow.design)[0] <= 0):
            return False
    delays = [moments(activity.delay, flow.design) for activity in net.activities]
    comes_in_bursts = any(delays[a].low == 0 and inputs & flow.numbers[a].gives.keys() for a in sources)
    station = next(station for station in flow.stations if any(inputs & flow.numbers[a].needs.keys() for a in station))
    return comes_in_bursts or all(delays[a].high == np.inf for a in station if delays[a].mean > 0)

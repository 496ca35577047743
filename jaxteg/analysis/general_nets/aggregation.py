"""Alternative nets: shared among processors, and merged into one (Latorre and Jiménez 2013, Algorithms 1 to 3).

In the merged net, places with one name are one place. Transitions are shared as far as these reductions allow:

1. Copies with the same name, arcs and delay are one transition, guarded by the alternatives that have it.
2. So are copies that differ only in servers, weight, or the delay's shift and scale: each design selects its own.
3. So are copies that differ in their arcs: each design selects its own weights, with 0 for an arc that it lacks.
4. A transition that every alternative has needs no guard.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from typing import Any

from jaxteg.analysis.general_nets.event_net import Activity, ActivityAmounts, Counter, EventNet, event_net
from jaxteg.model.delays import Delay, Term
from jaxteg.model.expressions.tree import ONE, ZERO, Expr
from jaxteg.model.model import Model
from jaxteg.model.space.aggregate import Aggregate


def _identity(activity: Activity) -> tuple[Hashable, ...]:
    """What two copies of a transition must have in common to be one."""
    delay = activity.delay
    rules = (
        activity.priority,
        activity.servers is None,
        activity.races,
        activity.guard,
        activity.speed,
        activity.first_come,
        activity.in_turn,
        activity.counts,
    )
    return activity.name, activity.is_hold, delay.is_zero, delay.standard, *rules


def _signature(net: EventNet, activity: Activity) -> Hashable:
    """A key that is equal for copies of a transition with the same rules and arcs, as in a shared subnet."""
    arcs = (frozenset((net.counters[c][:2], n) for c, n in amounts.items()) for amounts in activity.arcs.values())
    return *_identity(activity), *arcs


@lru_cache(maxsize=64)
def net_of(model: Model) -> EventNet:
    """The tables of a model's net. With choices, that is one net for all its alternatives."""
    if not isinstance(model, Aggregate):
        return event_net(model)
    nets, select = [event_net(alternative.model) for alternative in model.alternatives], model.select
    keys = list(
        dict.fromkeys([*((name, "place") for name in model.places), *(c[:2] for net in nets for c in net.counters)])
    )
    tokens = [{counter[:2]: counter.tokens for counter in net.counters} for net in nets]
    counters = tuple(
        Counter(name, role, select([marking.get((name, role), ZERO) for marking in tokens])) for name, role in keys
    )
    position = {key: index for index, key in enumerate(keys)}

    copies: dict[Hashable, dict[int, Activity]] = {}
    for index, net in enumerate(nets):
        for activity in net.activities:
            moved: dict[str, Any] = {
                part: {position[net.counters[c][:2]]: n for c, n in amounts.items()}
                for part, amounts in activity.arcs.items()
            }
            copies.setdefault(_identity(activity), {})[index] = replace(activity, **moved)
    activities = [_merged(by_alternative, len(nets), select) for by_alternative in copies.values()]
    activities.sort(key=lambda activity: (not activity.is_hold, activity.name))
    return EventNet(counters, tuple(activities), model.output, dict(model.calendars))


def _merged(copies: dict[int, Activity], alternatives: int, select: Callable[[Sequence[Expr]], Expr]) -> Activity:
    """One activity that acts as the copy of the chosen alternative, and does not exist where that has none."""
    first = next(iter(copies.values()))
    variants = [copies.get(index, first) for index in range(alternatives)]
    terms = tuple(
        Term(select([a.delay.terms[i].scale for a in variants]), term.variate)
        for i, term in enumerate(first.delay.terms)
    )
    arcs: dict[str, Any] = {
        part: {
            counter: select([getattr(a, part).get(counter, ZERO) for a in variants])
            for counter in dict.fromkeys(c for a in variants for c in getattr(a, part))
        }
        for part in ActivityAmounts._fields
    }
    return replace(
        first,
        **arcs,
        delay=Delay(select([a.delay.shift for a in variants]), terms),
        servers=first.servers and select([a.servers or ONE for a in variants]),
        weight=select([a.weight for a in variants]),
        exists=select([copies[index].exists if index in copies else ZERO for index in range(alternatives)]),
    )


def sizes(model: Model) -> dict[str, Any]:
    """The numbers of places and transitions in the aggregate net, and in each of its alternatives."""
    shared = [activity for activity in net_of(model).activities if not activity.is_hold]
    return {
        "places": len(model.places),
        "transitions": len(shared),
        "guarded_transitions": sum(activity.exists != ONE for activity in shared),
        "alternatives": [
            {"options": one.label, "places": len(one.model.places), "transitions": len(one.model.transitions)}
            for one in model.alternatives
        ],
    }


def partition_counts(count: int) -> list[int]:
    """Entry k is the number of ways to split `count` alternatives into k blocks: a row of Stirling's triangle."""
    row = [1]
    for _ in range(count):
        row = [fewer + blocks * same for blocks, (fewer, same) in enumerate(pairwise([0, *row, 0]))]
    return row


def _block_sizes(count: int, blocks: int) -> list[int]:
    """Sizes that are as even as they can be, the smaller first."""
    blocks = min(blocks, count)
    return [count // blocks + (block >= blocks - count % blocks) for block in range(blocks)]


def _largest_first(models: Sequence[Model]) -> list[int]:
    return sorted(range(len(models)), key=lambda i: -len(models[i].places) * len(models[i].transitions))


def by_size(models: Sequence[Model], blocks: int) -> list[list[int]]:
    """Algorithm 1: the nets with the larger incidence matrices go to the smaller blocks."""
    waiting = iter(_largest_first(models))
    return [[next(waiting) for _ in range(size)] for size in _block_sizes(len(models), blocks)]


def by_shared_subnets(models: Sequence[Model], blocks: int) -> list[list[int]]:
    """Algorithm 2: each block starts with the largest net left, and takes the one that shares most with the last."""
    subnets = [{_signature(net, activity) for activity in net.activities} for net in map(event_net, models)]
    waiting, partition = _largest_first(models), []
    for size in _block_sizes(len(models), blocks):
        block = [waiting.pop(0)]
        while len(block) < size:
            block.append(max(waiting, key=lambda other: len(subnets[other] & subnets[block[-1]])))
            waiting.remove(block[-1])
        partition.append(block)
    return partition

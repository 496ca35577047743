"""For the calendar kernel: which conditions each start and each finish can change."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxteg.analysis.event_net import EventNet, Numbers
from jaxteg.engine.runtime.sizes import power_of_two

# The columns of a link. LEVEL and CHANGE name rows of `amounts`; the first link of a counter APPLIES the change.
COUNTER, WATCHER, SIGN, LEVEL, CHANGE, APPLIES = range(6)
START, FINISH, END = range(3)  # the columns of `spans`

_FAR = 2**30  # the level of a condition that a design lacks


class Links(NamedTuple):
    """A WATCHER needs its COUNTER at a LEVEL or above if the SIGN is 1, and below that if it is -1."""

    links: Any  # first one for each condition, then each activity's own
    spans: Any  # per activity, where its links begin and end; a spare activity has none
    conditions: Any  # how many there are
    amounts: Any = None  # per lane: 0, then the conditions' levels, then the effects' changes


def _conditions(net: EventNet) -> Iterator[tuple[int, int, int]]:
    for a, activity in enumerate(net.activities):
        yield from ((counter, a, 1) for counter in activity.needs)
        yield from ((counter, a, -1) for counter in activity.below)


def _effects(net: EventNet) -> Iterator[tuple[int, str, int]]:
    for a, activity in enumerate(net.activities):
        yield from ((a, part, counter) for part in ("at_start", "at_finish") for counter in getattr(activity, part))


def link_count(net: EventNet) -> int:
    watchers = np.bincount([counter for counter, _, _ in _conditions(net)], minlength=len(net.counters))
    return int(sum(max(watchers[counter], 1) for _, _, counter in _effects(net)))


def links_of(net: EventNet, activities: int) -> Links:
    """For a kernel with so many `activities`. The one after them is spare."""
    links: list[tuple[int, ...]] = [(*condition, 1 + row, 0, 0) for row, condition in enumerate(_conditions(net))]
    conditions, watching = len(links), dict[int, list[Any]]()
    for link in links:
        watching.setdefault(link[COUNTER], []).append(link[:CHANGE])
    change = {effect: 1 + conditions + row for row, effect in enumerate(_effects(net))}
    spans = np.zeros((power_of_two(activities + 1), 3), np.int32)
    for a, activity in enumerate(net.activities):
        for column, part in ((START, "at_start"), (FINISH, "at_finish")):
            spans[a, column] = len(links)
            for counter in getattr(activity, part):
                watchers = watching.get(counter, [(counter, activities, 0, 0)])
                links += [(*link, change[a, part, counter], link is watchers[0]) for link in watchers]
        spans[a, END] = len(links)
    table = np.zeros((power_of_two(max(len(links), 256)), APPLIES + 1), np.int32)
    table[: len(links)] = np.reshape(links, (-1, APPLIES + 1))
    return Links(table, spans, np.int32(conditions))


def amounts_of(net: EventNet, numbers: list[Numbers]) -> np.ndarray:
    """One design's column of `Links.amounts`."""
    levels = [
        (numbers[a].needs if sign > 0 else numbers[a].below).get(counter, -sign * _FAR)
        for counter, a, sign in _conditions(net)
    ]
    amounts = [0, *levels, *(getattr(numbers[a], part).get(counter, 0) for a, part, counter in _effects(net))]
    return np.resize(np.array(amounts, np.int32), power_of_two(max(len(amounts), 256)))

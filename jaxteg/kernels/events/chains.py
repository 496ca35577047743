"""The places through which parts pass in single file, such as those of a serial line.

Parts leave such a *chain* in the order in which they came. So one queue holds the births of all parts in it, and the
activities within it need not carry any.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection
from typing import TYPE_CHECKING

from jaxteg.model.connectivity import component_labels
from jaxteg.model.expressions.tree import ONE

if TYPE_CHECKING:
    from jaxteg.kernels.events.wiring import Wiring


def links_of(wiring: Wiring, timed: Collection[int]) -> dict[int, tuple[int, int]]:
    """By activity within a chain: the place that it takes parts from, and the one that it gives them to.

    In a `timed` place it matters when each token came, so it keeps a queue of its own.
    """
    arcs = [wiring.part_arcs(a) for a in range(len(wiring.activities))]
    takers, givers = (Counter(place for sides in arcs for place in sides[side]) for side in (0, 1))
    links = {}
    for a, (activity, (taken, produced)) in enumerate(zip(wiring.activities, arcs, strict=True)):
        keeps_order = (activity.servers == ONE or activity.delay.is_zero) and not activity.races
        passes_on = len(taken) == 1 and [*taken.values()] == [*produced.values()]
        if keeps_order and passes_on and not (wiring.exits[a] or a in wiring.releases):
            (source,), (target,) = taken, produced
            if takers[source] == givers[target] == 1 and source not in timed and target not in timed:
                links[a] = source, target
    return links


def chains_of(links: Collection[tuple[int, int]], places: int) -> list[list[int]]:
    """The places of each chain."""
    labels, chains = component_labels(list(links), places, "weak"), dict[int, list[int]]()
    for place in sorted({place for link in links for place in link}):
        chains.setdefault(labels[place], []).append(place)
    return list(chains.values())

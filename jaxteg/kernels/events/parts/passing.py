"""The places that parts can pass without being queued, such as the one in which a finished part draws its route.

The algorithm would start all that can start between a part's arrival in such a place and its departure. Passing skips
that, so it is allowed only where those starts cannot tell the difference.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from jaxteg.model.expressions.tree import ZERO

if TYPE_CHECKING:
    from jaxteg.kernels.events.wiring import Wiring


def passable_places(wiring: Wiring) -> dict[int, list[int]]:
    """The activities that take from each such place, by its counter. No part passes two of them in a row."""
    if not (carriers := wiring.carriers):
        return {}
    net, graph, numbered = wiring.net, carriers.graph, carriers.parts.activity
    # Rivals with `first_come` wait for all finishes in any case. Others would see the part sooner than they should.
    hasty = set() if all(net.activities[a].first_come for a in wiring.rivals) else wiring.rivals
    watched = {*wiring.layout.mirrors, *(net.places[name] for name in net.read_places)}
    watched |= {counter for a in hasty for counter in wiring.numbers[a].needs}

    def only_passes_on(name: str, place: int) -> bool:
        activity, amounts = net.activities[numbered[name]], wiring.numbers[numbered[name]]
        handling, freed = graph.model.transitions[name].handling, carriers.freed(numbered[name])
        is_free = activity.delay.is_zero and not (activity.guard or activity.speed or amounts.below)
        is_plain = not (handling.delays or handling.interrupts or handling.batch_timeout or graph.begins_parts(name))
        is_unseen = watched.isdisjoint([place, *amounts.at_finish, *freed]) and numbered[name] not in wiring.rivals
        has_server = activity.servers is None or (activity.servers.is_number and activity.servers != ZERO)
        return is_free and is_plain and is_unseen and has_server and amounts.at_start == {place: -1}

    passable, neighbours = dict[int, list[int]](), set[str]()
    for place in (place for place in graph.model.places.values() if place.name in graph.parts):
        counter, (givers, takers) = (
            net.places[place.name],
            ([t for t, _ in ends] for ends in (place.sources, place.targets)),
        )
        ends = {*givers, *takers}
        if place.tokens != ZERO or ends & neighbours or len(ends) < len(givers) + len(takers):
            continue
        if all(map(carriers.moves_one, ends)) and all(only_passes_on(name, counter) for name in takers):
            passable[counter] = [numbered[name] for name in takers]
            neighbours |= ends
    return passable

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
    net, graph, index = wiring.net, carriers.graph, carriers.parts.activity
    # Rivals with `first_come` wait for all finishes in any case. Others would see the part sooner than they should.
    unordered_rivals = set() if all(net.activities[a].first_come for a in wiring.rivals) else wiring.rivals
    observed = {*wiring.layout.mirrors, *(net.places[name] for name in net.read_places)}
    observed |= {counter for a in unordered_rivals for counter in wiring.numbers[a].needs}

    def only_passes_on(name: str, place: int) -> bool:
        activity, amounts = net.activities[index[name]], wiring.numbers[index[name]]
        handling, freed = graph.model.transitions[name].handling, carriers.freed(index[name])
        is_free = activity.delay.is_zero and not (activity.guard or activity.speed or amounts.below)
        is_plain = not (handling.delays or handling.interrupts or handling.batch_timeout or graph.begins_parts(name))
        is_unseen = observed.isdisjoint([place, *amounts.at_finish, *freed]) and index[name] not in wiring.rivals
        has_server = activity.servers is None or (activity.servers.is_number and activity.servers != ZERO)
        return is_free and is_plain and is_unseen and has_server and amounts.at_start == {place: -1}

    passable, neighbours = dict[int, list[int]](), set[str]()
    for place in (place for place in graph.model.places.values() if place.name in graph.parts):
        counter, (givers, takers) = (
            net.places[place.name],
            ([t for t, _ in ends] for ends in (place.sources, place.targets)),
        )
        ends = {*givers, *takers}
        adjoins_another, has_self_loop = bool(ends & neighbours), len(ends) < len(givers) + len(takers)
        if place.tokens != ZERO or adjoins_another or has_self_loop:
            continue
        if all(map(carriers.moves_one, ends)) and all(only_passes_on(name, counter) for name in takers):
            passable[counter] = [index[name] for name in takers]
            neighbours |= ends
    return passable

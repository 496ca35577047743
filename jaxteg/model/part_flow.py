"""How parts flow through a net whose model lists the places that hold them."""

from collections.abc import Collection
from typing import NamedTuple

from jaxteg.model.connectivity import reachable
from jaxteg.model.expressions.tree import ZERO, Expr, apply
from jaxteg.model.model import Model


class PartFlow(NamedTuple):
    places: frozenset[str]  # those in which a part is still in the system
    exits: tuple[str, ...]  # the transitions through which parts leave finished
    losses: tuple[str, ...]  # those through which they leave otherwise
    carriers: tuple[str, ...]  # those that hold a part while they fire


def part_flow(model: Model) -> PartFlow:
    """Where parts are, and how they leave.

    A listed place with no way out holds finished parts. Without one, a finished part has passed the output. A part
    that comes to a release has finished too, as at the end of a lap.
    """
    listed = [model.places[name] for name in model.part_places]
    inside = [place for place in listed if place.targets]
    takers = dict.fromkeys(name for place in inside for name, _ in place.targets)
    givers = {name for place in inside for name, _ in place.sources}
    leaving = [name for name in takers if name not in givers]
    finishing = {name for place in listed if not place.targets for name, _ in place.sources} & takers.keys()
    finishing |= takers.keys() & model.releases
    if not finishing:
        finishing = _downstream(model, [place.name for place in inside]).intersection(leaving) or set(leaving)
    return PartFlow(
        frozenset(place.name for place in inside),
        tuple(name for name in takers if name in finishing),
        tuple(name for name in leaving if name not in finishing),
        tuple(name for name in dict.fromkeys([*takers, *model.releases]) if not model.transitions[name].races),
    )


def parts_carried(model: Model, flow: PartFlow) -> dict[str, Expr]:
    """For each transition, the parts that one firing holds. It matters only for the `carriers`."""
    taken, produced = (dict[str, list[Expr]]() for _ in range(2))
    for place in (model.places[name] for name in flow.places):
        for counts, arcs in ((taken, place.targets), (produced, place.sources)):
            for name, count in arcs:
                counts.setdefault(name, []).append(count)
    return {name: apply("min", *(taken.get(name) or produced.get(name) or [ZERO])) for name in model.transitions}


def _downstream(model: Model, places: Collection[str]) -> set[str]:
    """The output, and the transitions that its parts can go on to."""
    onward: dict[str, list[str]] = {}
    for place in (model.places[name] for name in places):
        for source, _ in place.sources:
            onward.setdefault(source, []).extend(name for name, _ in place.targets)
    return reachable([model.output], lambda name: onward.get(name, ()))

"""A net under construction, to be written as the keys of a model file. Its transitions are called steps."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import cast

from jaxteg.model import limits
from jaxteg.model.document import Entry, Sections
from jaxteg.model.errors import shorten
from jaxteg.model.products.handling import Step
from jaxteg.model.products.reader import Written, WrittenCase

Arcs = dict[str, str]  # by place: the weight

_SIDES = {"gives": "from", "takes": "to", "unless": "inhibits"}


def joined(*arcs: Mapping[str, str]) -> Arcs:
    total: Arcs = {}
    for place, weight in (arc for group in arcs for arc in group.items()):
        total[place] = f"{total[place]} + {weight}" if place in total else weight
    return total


def each(places: Iterable[str], weight: str = "1") -> Arcs:
    return dict.fromkeys(places, weight)


def named(*words: str | None) -> str:
    return "_".join(filter(None, words))


@dataclass
class DraftTransition:
    """A transition. `position` orders it in the file."""

    name: str
    at: Entry
    position: int
    takes: Arcs
    gives: Arcs
    keys: dict[str, object] = field(default_factory=dict)
    unless: Arcs = field(default_factory=dict)
    written: Written = field(default_factory=Written)

    def take_only(self, parts: Iterable[Step | str]) -> None:
        """Let it take no parts but those at these steps, or of these products."""
        self.written.only = True
        for key in parts:
            self.written.cases.setdefault(key, WrittenCase())

    def frees(self, resources: Iterable[str]) -> None:
        """Let it give back what its part holds of these."""
        for name in resources:
            self.gives = self.gives | {name: "1"}
            self.keys["frees"] = [*cast(list[str], self.keys.get("frees", [])), name]


@dataclass
class DraftPlace:
    """A place. `position` orders it in the file."""

    at: Entry
    position: int
    tokens: str | dict[str, str] = "0"  # a number, or one for each product
    holds_parts: bool = False


@dataclass
class NetDraft:
    steps: dict[str, DraftTransition] = field(default_factory=dict)
    stores: dict[str, DraftPlace] = field(default_factory=dict)
    releases: list[str] = field(default_factory=list)  # the steps at whose start a part begins
    position: int = 0  # of what is added next

    def step(self, name: str, at: Entry, takes: Arcs, gives: Arcs, **keys: object) -> DraftTransition:
        """Add a transition, which is immediate unless it has a `delay`. Keys that are None are left out."""
        if name in self.steps:
            raise at.error(f'the line would have two transitions "{shorten(name)}". Rename a station.')
        if len(self.steps) >= limits.TRANSITIONS:
            raise at.error(
                f"the line's net is past the limit of {limits.TRANSITIONS:,} transitions. Join some stations."
            )
        settings = {key: value for key, value in keys.items() if value is not None}
        return self.steps.setdefault(
            name, DraftTransition(name, at, self.position, takes, gives, {"delay": 0} | settings)
        )

    def store(self, name: str, at: Entry, tokens: str | dict[str, str] = "0", holds_parts: bool = False) -> str:
        if name in self.stores:
            raise at.error(f'the line would have two places "{shorten(name)}". Rename a station or a resource.')
        self.stores[name] = DraftPlace(at, self.position, tokens, holds_parts)
        return name

    def parts(self, name: str, at: Entry, tokens: str = "0") -> str:
        """Add a place whose tokens are parts."""
        return self.store(name, at, tokens, holds_parts=True)

    def sections(self) -> Sections:
        steps = sorted(self.steps.values(), key=lambda step: step.position)
        stores = dict(sorted(self.stores.items(), key=lambda pair: pair[1].position))
        arcs: dict[str, dict[str, Arcs]] = {name: {key: {} for key in _SIDES.values()} for name in stores}
        for step in steps:
            for side, key in _SIDES.items():
                for place, weight in getattr(step, side).items():
                    arcs[place][key][step.name] = weight
        places = {
            name: replace(
                place.at, value=_written(arcs[name]) | ({} if place.tokens == "0" else {"tokens": place.tokens})
            )
            for name, place in stores.items()
        }
        parts = {name: place.at for name, place in stores.items() if place.holds_parts}
        return {
            "transitions": {s.name: replace(s.at, value=s.keys if len(s.keys) > 1 else s.keys["delay"]) for s in steps},
            "written": {step.name: replace(step.at, value=step.written) for step in steps if step.written != Written()},
            "places": places,
            "parts": parts,
            "releases": {name: self.steps[name].at for name in self.releases},
        }


def _written(sides: dict[str, Arcs]) -> dict[str, object]:
    """A place's arcs as a person would write them: a name, a list of names, or weights."""

    def shortest(arcs: Arcs) -> object:
        if set(arcs.values()) != {"1"}:
            return arcs
        return list(arcs) if len(arcs) > 1 else next(iter(arcs))

    return {key: shortest(arcs) for key, arcs in sides.items() if arcs}

"""Designs and places in the user's own words. The names that a line makes up stay hidden."""

import math
import re
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

from jaxteg.model.document import variable_name
from jaxteg.model.errors import joined_with_and
from jaxteg.model.model import Model
from jaxteg.model.units import RATE, TIME, readable_unit

Design = Mapping[str, float | str]

MOST_NAMED = 8  # the values that a sentence holds
_FIRST_NAMED = 4  # of many values that have no sum
_SINGULAR_IN_S = r"(?:ss|bus|gas)"  # the endings of words such as "press", whose last s makes no plural
# By the key that had a range: what the variable is, and one value of it. {0} is the station, and {1} the cause of
# downtime or the product. Any other key is named as it stands.
_OF_KEY = {
    "length": ("belt length before {0}", "a belt of {value} before {0}"),
    "every": ("interval of {1} at {0}", "{1} at {0} every {value}"),
    "takes": ("time for {1} at {0}", "{value} for {1} at {0}"),
    "lot": ("lot size of {1}", "lots of {value} for {1}"),
}


class Meaning(NamedTuple):
    """What a variable stands for."""

    title: str  # such as "slots before mill"
    phrase: tuple[str, str]  # the words before and after a value, unless it is a count
    noun: str = ""  # of a count, in the singular
    place: str = ""  # of a count, such as "before mill"
    kind: str = ""  # what it has in common with others, such as "slots"
    label: str = ""  # what tells it from those


def _plural(noun: str) -> str:
    return noun if noun in ("staff", "people", "personnel") else noun + ("es" if noun.endswith("s") else "s")


def _singular(name: str) -> str:
    """A resource's name in the singular, such as "operator" for "operators", and "press" for "press" or "presses"."""
    stem = re.fullmatch(rf"(.*{_SINGULAR_IN_S})(?:es)?", name)
    return stem[1] if stem else name.removesuffix("s")


def _count(noun: str, place: str = "", label: str = "", kind: str = "") -> Meaning:
    return Meaning(f"{_plural(noun)} {place}".strip(), ("", ""), noun, place, kind or _plural(noun), label or place)


@lru_cache(maxsize=8)
def _meanings(model: Model) -> dict[str, Meaning]:
    """Of the variables that a line or a shift declares, and of the user's own that count just one thing in a line."""
    staff, uses = [name for name, calendar in model.calendars.items() if calendar.shifts], []
    for pool, shift in ((name, shift) for name in staff for shift in model.calendars[name].shifts):
        of_pool = f"of {pool}" if len(staff) > 1 else ""
        meaning = _count(f"{shift.name} shift", of_pool, f"{shift.name} {of_pool}".strip(), "shifts")
        uses += [(shift.count.value, meaning)] if shift.count.op == "name" else []
    meanings: dict[str, Meaning] = {}
    if line := model.line:
        meanings = {name: _declared(*declaration) for name, declaration in line.declarations.items()}
        uses += [(line.conwip, _count("CONWIP card")), (line.pallets, _count("pallet"))]
        uses += [(size, _count(_singular(name))) for name, size in line.resources.items()]
        for name, station in line.stations.items():
            uses += [(station.buffer, _count("slot", f"before {name}", name))]
            uses += [(station.kanbans, _count("kanban", f"for {name}", name))]
            uses += [(station.batch, _count("part", f"in a batch at {name}", name, "parts in batches"))]
            if station.servers != line.pallets:  # `servers: pallets` only says that no pallet waits for a conveyor
                uses.append((station.servers, _count("server", f"at {name}", name)))
            if (choice := variable_name("dispatch", name)) in model.choices:
                meanings[choice] = _declared("dispatch", name, ())
    texts = [text and text.strip("()") for text, _ in uses]
    once = {text: meaning for text, (_, meaning) in zip(texts, uses, strict=True) if text and texts.count(text) == 1}
    return meanings | once


def _declared(key: str, station: str, details: tuple[str, ...]) -> Meaning:
    if key == "stock":
        return _count("card", " for ".join(["of stock", *details]))
    title = key.replace("_", " ") + f" at {station}" * bool(station) + f" for {', '.join(details)}" * bool(details)
    before, after = f"{title}: ", ""
    if key in _OF_KEY:
        names = station, ", ".join(details)
        title, before, after = (text.format(*names) for text in (_OF_KEY[key][0], *_OF_KEY[key][1].split("{value}")))
    kind = "belt lengths" if key == "length" else f"values of {key}"
    return Meaning(title, (before, after), kind=kind, label=", ".join(filter(None, (station, *details))))


def meaning_of(model: Model, name: str) -> Meaning:
    return _meanings(model).get(name) or Meaning(name, (f"{name}=", ""), kind="values", label=name)


def variable_title(model: Model, name: str) -> str:
    return meaning_of(model, name).title


def value_text(model: Model, name: str, value: float | str) -> str:
    """The value of a variable or a constant, with a unit if it was given one."""
    if isinstance(value, str):
        return value
    if model.time_unit and (power := model.powers.get(name)) in (TIME, RATE):
        unit = readable_unit(value, power, model.time_unit)
        return f"{float(f'{value / unit.size(model.time_unit):.4g}'):.12g} {unit}"
    return f"{value:.4g}" if abs(value) < 1e4 and value % 1 else f"{value:.10g}"


def by_kind(model: Model, names: Design) -> dict[str, list[str]]:
    kinds: dict[str, list[str]] = {}
    for name in names:
        kinds.setdefault(meaning_of(model, name).kind, []).append(name)
    return kinds


def _phrases(model: Model, values: Design, signed: bool = False) -> list[str]:
    """One for each value. A count leaves its noun out if the one before has the same."""
    phrases, last_noun = [], ""
    for name, value in values.items():
        meaning, text = meaning_of(model, name), value_text(model, name, value)
        if meaning.noun:
            noun = "" if meaning.noun == last_noun else meaning.noun if value in (1, -1) else _plural(meaning.noun)
            phrases.append(" ".join(filter(None, (f"{value:+g}" if signed else text, noun, meaning.place))))
        else:
            phrases.append(text.join(meaning.phrase))
        last_noun = meaning.noun
    return phrases


def design_words(model: Model, design: Design) -> str:
    """A design in words, such as "2 slots before mill and 5 before drill", or "k=3".

    In a long design, the kinds with the most variables are summed up, as in "600 slots in all", or cut short.
    """
    in_use = {name: value for name, value in design.items() if value or meaning_of(model, name).kind != "shifts"}
    named, sums, rests = dict(in_use or design), list[str](), list[str]()
    for kind, names in sorted(by_kind(model, named).items(), key=lambda pair: -len(pair[1])):
        if len(named) + len(sums) <= MOST_NAMED:
            break
        if meaning_of(model, names[0]).noun and len(names) > 1:
            sums.append(f"{sum(float(named.pop(name)) for name in names):,g} {kind} in all")
        elif len(others := names[_FIRST_NAMED:]) > 1:
            named = {name: value for name, value in named.items() if name not in others}
            rests.append(f"{len(others):,} more {kind}")
    phrases = [*sums, *_phrases(model, named), *rests]
    is_prose = sums or rests or _meanings(model).keys() & design.keys()
    return (joined_with_and(phrases) if is_prose else ", ".join(phrases)) or "the only design"


def change_words(model: Model, before: Design, after: Design, most: int = MOST_NAMED) -> str:
    """How one design differs from another, such as "+1 slot before mill, -1 before drill". Empty if it does not."""
    changes = {name: value for name, value in after.items() if before.get(name) != value}
    counts = [name for name in changes if meaning_of(model, name).noun]
    changes |= {name: float(after[name]) - float(before.get(name, 0)) for name in counts}
    if len(changes) <= most + 1:
        return ", ".join(_phrases(model, changes, signed=True))
    largest = sorted(changes, key=lambda name: -abs(float(changes[name])) if name in counts else -math.inf)[:most]
    named = ", ".join(_phrases(model, {name: changes[name] for name in largest}, signed=True))
    (kind, names), *other_kinds = by_kind(model, changes).items()
    if counts and not other_kinds:
        return f"{sum(float(changes[name]) for name in names):+,g} {kind} in all; the most: {named}"
    return f"{named}, and {len(changes) - most:,} more changes"


def place_words(model: Model, place: str) -> str:
    """A place as its user knows it, such as "the queue before mill"."""
    if line := model.line:
        for name, station in line.stations.items():
            if place in (around := line.surroundings(station)).queues:
                return f"the queue before {name}"
            if place in around.finished:
                return f"the pile of finished parts at {name}"
        if place in line.outside_places:
            return f'the number "{line.outside_places[place]}"'
    return f'place "{place}"'

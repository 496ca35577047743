"""Measures and designs in the words of a reader who has not seen the model's file."""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jaxteg.model.aims import is_lone
from jaxteg.model.measures import Measure
from jaxteg.model.model import Model
from jaxteg.model.space.designs import describe
from jaxteg.model.units import Unit
from jaxteg.report.text.layout import number
from jaxteg.report.text.quantities import Scale, scale_of

_DAY = 24  # hours
_MOST_NAMED = 12  # variables that are put in words
_SINGULAR_IN_S = r"(?:ss|bus|gas)"  # the endings of words such as "press", whose last s makes no plural


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def joined_with_and(texts: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))


def titled(model: Model, design: Mapping[str, Any]) -> str:
    """The first line of a result for one design."""
    return f"{model.name}, at {describe(design)}" if design else model.name


def cut_short(shown: int, total: int, things: str) -> list[str]:
    """A sentence that a table shows only the first of its rows, or nothing if it shows all."""
    return [f"These are the first {shown} of {total:,} {things}."] if total > shown else []


def measure_title(model: Model, text: str) -> str:
    """A measure in words. An expression of measures stays as it was written."""
    if not is_lone(model, text):
        return text
    kind, subject = measure = Measure.named(text)
    if kind == "percentile":
        level = measure.arguments[1].removesuffix("%")
        ending = {"1": "st", "2": "nd", "3": "rd"}.get(level[-1], "th") if level[-2:-1] != "1" else "th"
        return f"{level}{ending} percentile of the {measure_title(model, measure.arguments[0])}"
    if kind == "within":
        return f"share with a {measure_title(model, measure.arguments[0])} within {measure.arguments[1]}"
    if kind == "service_level":
        station, *others = measure.arguments
        return f"service level of {station} ({', '.join(others)})"
    if kind == "during":
        return f"{measure_title(model, measure.arguments[0])} {_stretch_words(model, *measure.arguments[1:])}"
    if subject:
        return measure.about.title.format(subject) if measure.about.title else text
    return measure.about.title.removesuffix(" of {}") or kind.replace("_", " ")


def _stretch_words(model: Model, calendar: str, stretch: str) -> str:
    lengths = model.calendars[calendar].lengths if calendar in model.calendars else ()
    if not (stretch.isdecimal() and lengths and all(length.is_number for length in lengths)):
        return f"in stretch {stretch} of {calendar}"
    scale, spans = stretch_spans(model, model.calendars[calendar].edges())
    span = scale.with_unit(spans[int(stretch) - 1])
    return f"on {span}" if span.startswith("day") else f"from {span}"


def stretch_spans(model: Model, edges: np.ndarray) -> tuple[Scale, list[str]]:
    """A unit, and the stretches between the `edges` in it, as "8 to 10". Over several days, as "day 2, 8 to 10"."""
    time, hours = scale_of(model, 1, edges[-1]), Unit("h")
    if time.unit != Unit("day"):
        return time, [f"{begin:g} to {end:g}" for begin, end in pairwise(edges / time.size)]
    time, spans = Scale(hours, hours.size(model.time_unit)), []
    for begin, end in pairwise(np.round(edges / time.size, 6)):
        day, last_day = int(begin // _DAY), int(np.ceil(end / _DAY)) - 1
        until = f"day {last_day + 1}, " * (last_day > day) + f"{end - _DAY * max(last_day, day):g}"
        spans.append(f"day {day + 1}, {begin - _DAY * day:g} to {until}")
    return time, spans


class CountedThing(NamedTuple):
    """What a variable of a line counts, such as slots before a station."""

    noun: str  # in the singular
    place: str = ""

    @property
    def plural(self) -> str:
        return self.noun + ("es" if self.noun.endswith("s") else "s")


def _singular(name: str) -> str:
    """A resource's name in the singular, such as "operator" for "operators", and "press" for "press" or "presses"."""
    stem = re.fullmatch(rf"(.*{_SINGULAR_IN_S})(?:es)?", name)
    return stem[1] if stem else name.removesuffix("s")


def _counts(model: Model) -> dict[str, CountedThing]:
    """What each variable of a line counts, for the variables that are used in just one place."""
    if model.line is None:
        return {}
    line, staff = model.line, [name for name, calendar in model.calendars.items() if calendar.shifts]
    uses = [(line.conwip, CountedThing("CONWIP card")), (line.pallets, CountedThing("pallet"))]
    for pool, shift in ((name, shift) for name in staff for shift in model.calendars[name].shifts):
        count = CountedThing(f"{shift.name} shift", f"of {pool}" if len(staff) > 1 else "")
        uses += [(shift.count.value, count)] if shift.count.op == "name" else []
    uses += [(size, CountedThing(_singular(name))) for name, size in line.resources.items()]
    for name, station in line.stations.items():
        uses += [
            (station.buffer, CountedThing("slot", f"before {name}")),
            (station.kanbans, CountedThing("kanban", f"for {name}")),
        ]
        if station.servers != line.pallets:  # a conveyor with `servers: pallets` only says that no pallet waits for it
            uses.append((station.servers, CountedThing("server", f"at {name}")))
        uses.append((station.batch, CountedThing("part", f"in a batch at {name}")))
    texts = [text and text.strip("()") for text, _ in uses]
    return {text: count for text, (_, count) in zip(texts, uses, strict=True) if text and texts.count(text) == 1}


def variable_title(model: Model, name: str) -> str:
    count = _counts(model).get(name)
    return f"{count.plural} {count.place}".strip() if count else name


def variable_scale(model: Model, name: str, values: np.ndarray | float) -> Scale:
    power = model.powers.get(name)
    return scale_of(model, power, np.asarray(values, float)) if power in (1, -1) else Scale()


def value_text(model: Model, name: str, value: float | str) -> str:
    if isinstance(value, str) or not (scale := variable_scale(model, name, value)).unit:
        return number(float(f"{value:.4g}") if isinstance(value, float) and abs(value) < 1e4 else value)
    return scale.number(value)


def design_words(model: Model, design: Mapping[str, Any]) -> str:
    """A design in words, such as "2 slots before mill and 5 before drill", or "k=3"."""
    if not 0 < len(design) <= _MOST_NAMED:
        return describe(design)
    counts, words, noun = _counts(model), [], None
    shifts = {shift.count.value for calendar in model.calendars.values() for shift in calendar.shifts}
    in_use = {name: value for name, value in design.items() if value or name not in shifts}
    for name, value in (in_use or design).items():
        if (count := counts.get(name)) is None:
            words.append(f"{name}={value_text(model, name, value)}")
        else:
            inflected = count.noun if value == 1 else count.plural
            words.append(" ".join(filter(None, (number(value), "" if count.noun == noun else inflected, count.place))))
        noun = count and count.noun
    return joined_with_and(words) if counts.keys() & design.keys() else ", ".join(words)

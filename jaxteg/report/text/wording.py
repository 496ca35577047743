"""Measures and designs in the words of a reader who has not seen the model's file."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from jaxteg.model.aims import OBJECTIVE, cost_of, is_lone
from jaxteg.model.measures import Measure
from jaxteg.model.model import Model
from jaxteg.model.naming import design_words
from jaxteg.model.units import Unit
from jaxteg.report.text.quantities import Scale, scale_of

_DAY = 24  # hours


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def titled(model: Model, design: Mapping[str, Any]) -> str:
    """The first line of a result for one design."""
    return f"{model.name}, with {design_words(model, design)}" if design else model.name


def cut_short(shown: int, total: int, things: str) -> list[str]:
    """A sentence that a table shows only the first of its rows, or nothing if it shows all."""
    return [f"These are the first {shown} of {total:,} {things}."] if total > shown else []


def measure_title(model: Model, text: str) -> str:
    """A measure in words. An expression of measures stays as it was written."""
    if text == OBJECTIVE and cost_of(model) is not None:
        return "cost"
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
        return f"{measure_title(model, measure.arguments[0])} {stretch_words(model, *measure.arguments[1:])}"
    if subject:
        return measure.about.title.format(subject) if measure.about.title else text
    return measure.about.title.removesuffix(" of {}") or kind.replace("_", " ")


def stretch_words(model: Model, calendar: str, stretch: str) -> str:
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


def variable_scale(model: Model, name: str, values: np.ndarray | float) -> Scale:
    power = model.powers.get(name)
    return scale_of(model, power, np.asarray(values, float)) if power in (1, -1) else Scale()

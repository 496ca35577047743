"""Reads `scenarios`: named settings of a model's variables, constants and choices."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxteg.model import limits
from jaxteg.model.document import Entry
from jaxteg.model.errors import shorten, suggest
from jaxteg.model.expressions.scope import parsed
from jaxteg.model.space.designs import option_position


class Scenario(NamedTuple):
    settings: Mapping[str, Any]  # as they were written
    where: str


def read_scenarios(
    section: Entry, names: list[str] | None, choices: Mapping[str, tuple[str, ...]]
) -> dict[str, Scenario]:
    """The scenarios by name. `names` are the model's variables and constants; None if a fixed choice hides some."""
    entries = section.mapping("`scenarios`")
    if len(entries) > limits.SCENARIOS:
        raise section.error(f"{len(entries):,} scenarios are past the limit of {limits.SCENARIOS:,}. Use a sweep.")
    scenarios = {}
    for title, entry in entries.items():
        subject = f'scenario "{shorten(title)}"'
        settings = entry.mapping(subject)
        for name, value in settings.items():
            if name in choices:
                with value.about(subject):
                    option_position(name, value.name(f'choice "{name}" in {subject}'), choices[name])
            elif names is not None and name not in names:
                hint = suggest(name, names) if names else "Declare it under `constants`, and use it in the model."
                raise value.error(
                    f'{subject} sets "{shorten(name)}", which is not a variable, a constant or a choice. {hint}'
                )
            else:
                with value.about(f'"{name}" in {subject}'):
                    parsed(value.value)
        scenarios[title] = Scenario({name: value.value for name, value in settings.items()}, entry.where)
    return scenarios

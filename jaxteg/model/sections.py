"""Gathers a model's named parts from its template and its own keys."""

from jaxteg.model import limits
from jaxteg.model.document import Entry, Sections
from jaxteg.model.line import line_sections

_MOST = {
    "constants": limits.VARIABLES,
    "variables": limits.VARIABLES,
    "transitions": limits.TRANSITIONS,
    "places": limits.PLACES,
}


def gather_sections(root: Entry, top: dict[str, Entry]) -> tuple[Sections, str | None]:
    """The parts by section and name, and the template's output. The model's own keys override the template's.

    The section `counts` holds a template's numbers that must be whole and not negative.
    """
    sections, output = line_sections(top["line"]) if "line" in top else ({}, None)
    for key, most in _MOST.items():
        sections[key] = sections.get(key, {}) | (top[key].mapping(f"`{key}`") if key in top else {})
        if len(sections[key]) > most:
            raise top.get(key, root).error(f"{len(sections[key]):,} {key} are past the limit of {most:,}. Simplify the model.")
    if not sections["transitions"]:
        raise root.error("the model has no `transitions`. Run `jaxteg example kanban` for a file to start from.")
    return sections, output

"""Gathers a model's named parts from its template and its own keys."""

from collections.abc import Mapping
from dataclasses import replace

from jaxteg.model import limits
from jaxteg.model.document import Entry, Sections
from jaxteg.model.errors import shorten, suggest
from jaxteg.model.templates.inventory import inventory_sections
from jaxteg.model.templates.line import line_sections

SECTIONS = {
    "constants": limits.VARIABLES,
    "variables": limits.VARIABLES,
    "transitions": limits.TRANSITIONS,
    "places": limits.PLACES,
}


def gather_sections(root: Entry, top: dict[str, Entry], options: list[dict[str, Entry]]) -> tuple[Sections, str | None]:
    """The parts by section and name, and the template's output. The model's own keys override the template's,
    and each option overrides both. An option that gives a part no value removes it.

    The section `counts` holds a template's numbers that must be whole and not negative, and `notes` its warnings.
    """
    sections, output = line_sections(top["line"]) if "line" in top else ({}, None)
    if "inventory" in top:
        for key in top.keys() & {"line", "import", "transitions", "places", "output", "choices", "calendars", "parts"}:
            raise top[key].error(f"an `inventory` is not a net, so the model cannot have `{key}` too. Remove one.")
        sections, output = inventory_sections(top["inventory"])
    if "import" in top:
        for key in top.keys() & {"line"}:
            raise top[key].error("the model has both `line` and `import`. Keep one.")
        imported = top["import"].mapping("the imported net")
        sections = {key: imported[key].mapping(f"`{key}`") for key in SECTIONS if key in imported}
    for key, most in SECTIONS.items():
        given, own = sections.get(key, {}), top[key].mapping(f"`{key}`") if key in top else {}
        if key == "transitions" and "import" in top:
            _check_added(own, given, top.get("places"))
        sections[key] = given | {name: _overlaid(key, given.get(name), entry) for name, entry in own.items()}
        if key == "transitions" and options:  # so that all alternatives count cycles at one transition
            output = output or next(reversed(sections[key]), None)
        for option in (option[key].mapping(f"`{key}`") for option in options if key in option):
            sections[key] = {
                n: e for n, e in (sections[key] | option).items() if n not in option or e.value is not None
            }
        if len(sections[key]) > most:
            raise top.get(key, root).error(
                f"{len(sections[key]):,} {key} are past the limit of {most:,}. Simplify the model."
            )
    for name in top["variables"].mapping("`variables`") if "variables" in top and "import" in top else ():
        if "constants" not in top or name not in top["constants"].mapping("`constants`"):
            sections["constants"].pop(name, None)  # an imported constant becomes a variable
    for option in options:  # an option may turn a constant into a variable, or the reverse
        for key, other in (("constants", "variables"), ("variables", "constants")):
            for name in option[key].mapping(f"`{key}`") if key in option else ():
                sections[other].pop(name, None)
    if not sections["transitions"]:
        raise root.error("the model has no `transitions`. Run `jaxteg example kanban` for a file to start from.")
    return sections, output if output in sections["transitions"] else None


def _overlaid(section: str, given: Entry | None, own: Entry) -> Entry:
    """A transition or place of the model's own changes only the keys that it gives."""
    if given is None or section not in ("transitions", "places"):
        return own
    under, over = (
        e.value if isinstance(e.value, Mapping) else {"delay": e.value} if section == "transitions" else None
        for e in (given, own)
    )
    return own if over is None else replace(own, value={**(under or {}), **over})


def _check_added(own: dict[str, Entry], imported: dict[str, Entry], places: Entry | None) -> None:
    """A new transition that no place of the model's own mentions is a slip in an imported one's name."""
    for name in own.keys() - imported.keys():
        if places is None or repr(name) not in repr(places.value):
            raise own[name].error(f'the imported net has no transition "{shorten(name)}". {suggest(name, imported)}')

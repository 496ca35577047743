"""The keys of the plain net that a line, an imported net or a net with products stands for."""

from typing import Any

from jaxteg.model.build import top_level
from jaxteg.model.document import Entry
from jaxteg.model.errors import shorten
from jaxteg.model.model import Model
from jaxteg.model.net import Constraint, Objective
from jaxteg.model.products.unfolding import NoPlainNetError, unfolded
from jaxteg.model.templates.sections import SECTIONS, gather_sections


def flat_keys(model: Model, unfolds: bool = True) -> dict[str, Any]:
    """The model's keys, with a line or an import replaced by its net. Products stay unless it `unfolds` them."""
    if model.products and unfolds:
        aims: list[Constraint | Objective] = [*model.constraints, *filter(None, [model.objective])]
        for aim in (aim for aim in aims if any(model.follows_parts(name) for name in aim.spoken)):
            raise NoPlainNetError(f"{shorten(aim.text)} needs each part's identity", aim.where)
        if model.choices and not model.line:
            raise NoPlainNetError("it has both `products` and `choices`. Fix each choice with --set", model.source)
        model = model.unfolded() if model.choices else model
    root, plain_line = Entry(dict(model.said.given)), model.line and model.line.unfolded
    top = top_level(root)
    unfold = (lambda _: (dict(plain_line[0]), plain_line[1])) if plain_line else None
    counts = model.structures[0].line.machine_counts if model.structures[0].line else []
    sections, output, _ = gather_sections(root, top, [], lambda *_: counts, unfold)
    rest = {key: entry.value for key, entry in top.items() if key not in ("import", "line")}
    if model.products and unfolds:
        sections, output = unfolded(model, sections)
        rest = {key: value for key, value in rest.items() if key not in ("products", "parts", "output")}
    written = rest | {key: {n: e.value for n, e in sections[key].items()} for key in SECTIONS if sections[key]}
    if calendars := {name: entry.value for name, entry in sections.get("calendars", {}).items()}:
        written["calendars"] = calendars | dict(rest.get("calendars") or {})
    if parts := list(dict.fromkeys([*sections.get("parts", ()), *sections.get("releases", ())])):
        written.setdefault("parts", parts)
    if measures := {name: entry.value for name, entry in sections.get("measures", {}).items()}:
        written["measures"] = measures | dict(rest.get("measures") or {})
    return written | ({"output": output} if output and "output" not in rest else {})

"""Writes a model as YAML, JSON or PNML, with nothing lost."""

import io
import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from ruamel.yaml import YAML
from ruamel.yaml.comments import CommentedMap

from jaxteg.formats.atomic import write_atomically
from jaxteg.formats.model_file import read_document
from jaxteg.formats.nets.imported import Request
from jaxteg.model.build import FORMAT, top_level
from jaxteg.model.document import Entry
from jaxteg.model.errors import InputError
from jaxteg.model.expressions.scope import parsed
from jaxteg.model.expressions.tree import evaluate
from jaxteg.model.model import Model, require_model
from jaxteg.model.templates.sections import gather_sections

SUFFIXES = (".yaml", ".yml", ".json", ".pnml")
_DATA_FILE = re.compile(r"""((?:empirical|trace)\(\s*(?:data\s*=\s*)?)(["'])(.*?)\2""")
_SECTIONS = ("constants", "variables", "transitions", "places")


def save(model: Model, file: str | os.PathLike[str], *, flat: bool = False) -> None:
    """Write a model to a file.

    Tables of times stay where they are, and are referred to. A table of stations becomes their list.

    Args:
        model: What `load` returns.
        file: Its suffix names the format: `.yaml`, `.json` or `.pnml`.
        flat: Whether a line is written as the net that it stands for.

    Examples:
        >>> model = jaxteg.load(jaxteg.example("kanban"))
        >>> jaxteg.save(model.with_values(k2=3), "three_cards.yaml")
        >>> jaxteg.load("three_cards.yaml").variables["k2"].high
        3.0
    """
    file, keys = Path(file), dict(require_model(model).said[0])
    if not keys.keys() & {"transitions", "line", "inventory", "import", "choices"}:
        raise InputError("a combined model has no file of its own. Save each of its models.")
    is_pnml = file.suffix.lower() == ".pnml"
    if flat and model.inventory:
        raise InputError("an inventory is not a net, so it has no flat form. Leave that out.", model.source)
    if "import" in keys or ((flat or is_pnml) and "line" in keys):
        keys = _written_out(keys)
    keys = _with_values(_plain(keys, Path(model.source).parent, file.parent), model.said[1])
    for name, table in (keys.get("calendars") or {}).items():
        if isinstance(table, str | dict):
            own = table if isinstance(table, dict) else {"file": table}
            keys["calendars"][name] = own | {"file": _moved(own["file"], Path(model.source).parent, file.parent)}
    if is_pnml and (model.inventory or not keys.get("transitions")):
        raise InputError(
            "PNML holds a net, and this model has none outside its options or template. Save it as YAML.", str(file)
        )
    save_keys({"format": FORMAT, **keys} | ({"output": model.output} if is_pnml else {}), file, model)


def save_keys(keys: dict[str, Any], file: Path, model: Model | None = None) -> None:
    suffix = file.suffix.lower()
    if suffix not in SUFFIXES or (suffix == ".pnml" and model is None):
        raise InputError(f"a model is saved as {', '.join(SUFFIXES)}.", str(file))
    if model is not None and suffix == ".pnml":
        write_atomically(file, _pnml(keys, model))
    else:
        write_atomically(
            file, (json.dumps(keys, indent=2, ensure_ascii=False) + "\n" if suffix == ".json" else _yaml(keys)).encode()
        )


def unread_delays(file: Path, request: Request) -> tuple[dict[str, Any], InputError] | None:
    """If another tool's file has a delay that cannot be read, and no other fault: its keys, and why."""
    keys = read_document(file, request).value
    transitions = keys.get("transitions") if isinstance(keys, dict) else None
    delays = (
        [t.get("delay") if isinstance(t, dict) else t for t in transitions.values()]
        if isinstance(transitions, dict)
        else []
    )
    unread = [delay for delay in delays if isinstance(delay, InputError)]
    return (keys, unread[0]) if unread and repr(keys).count("InputError(") == len(unread) else None


def skeleton(imported: Mapping[str, Any], file: Path) -> None:
    """An imported net whose delays are left blank where they could not be read."""
    save_keys({"format": FORMAT, **_plain(imported, file.parent, file.parent)}, file)


def _written_out(keys: dict[str, Any]) -> dict[str, Any]:
    root = Entry(keys)
    top = top_level(root)
    sections, output, _ = gather_sections(root, top, [])
    rest = {key: entry.value for key, entry in top.items() if key not in ("import", "line")}
    written = rest | {key: {n: e.value for n, e in sections[key].items()} for key in _SECTIONS if sections[key]}
    if parts := [*sections.get("parts", ()), *sections.get("releases", ())]:
        written.setdefault("parts", parts)
    if measures := {name: entry.value for name, entry in sections.get("measures", {}).items()}:
        written["measures"] = measures | dict(rest.get("measures") or {})
    return written | ({"output": output} if output and "output" not in rest else {})


def _plain(value: Any, origin: Path, folder: Path) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item, origin, folder) for key, item in value.items()}
    if isinstance(value, list | tuple | range | np.ndarray):
        return [_plain(item, origin, folder) for item in value]
    if callable(value):
        raise InputError("an objective that is a Python function cannot be saved. Write it as an expression.")
    if isinstance(value, str):
        if re.fullmatch(r"-?(0|[1-9]\d{0,14})(\.\d*[1-9])?", value) and str(number := json.loads(value)) == value:
            return number
        return _DATA_FILE.sub(lambda m: f"{m[1]}{m[2]}{_moved(m[3], origin, folder)}{m[2]}", value)
    return None if isinstance(value, InputError) else value.item() if isinstance(value, np.generic) else value


def _moved(path: str, origin: Path, folder: Path) -> str:
    return Path(os.path.relpath(origin / path, folder)).as_posix()


def _with_values(keys: dict[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """What `--set` changed becomes part of the file."""
    values, choices = _plain(values, Path(), Path()), keys.get("choices") or {}
    for name in choices.keys() & values.keys():
        choices[name] = {str(values[name]): choices[name][str(values[name])]}
    layers = [keys, *(option for options in choices.values() for option in options.values() if option)]
    for name, value in values.items():
        owners = [
            (layer, key) for layer in layers for key in ("constants", "variables") if name in (layer.get(key) or {})
        ]
        for layer, key in owners or ([] if name in choices else [(keys, "variables")]):
            layer.setdefault(key, {})[name] = value if key == "constants" else {"values": [value]}
    return keys


def _yaml(keys: dict[str, Any]) -> str:
    def styled(value: Any, path: tuple[str, ...]) -> Any:
        if not isinstance(value, dict):
            return value
        mapping = CommentedMap((key, styled(item, (*path, key))) for key, item in value.items())
        if len(path) > 1 and path[-2] in (*_SECTIONS, "scenarios"):
            mapping.fa.set_flow_style()
        return mapping

    writer, text = YAML(), io.StringIO()
    writer.width, writer.representer.ignore_aliases = 2**20, lambda _: True
    writer.dump(styled(keys, ()), text)
    return text.getvalue()


def _pnml(keys: dict[str, Any], model: Model) -> bytes:
    """A standard place/transition net at the default design. The rest is in `toolspecific`, which other tools pass
    over.
    """
    root = ElementTree.Element("pnml", xmlns="http://www.pnml.org/version-2009/grammar/pnml")
    net = ElementTree.SubElement(root, "net", id="net", type="http://www.pnml.org/version-2009/grammar/ptnet")
    structure = model.structures[0]
    defaults = {name: variable.default for name, variable in structure.variables.items()}

    def label(element: ElementTree.Element, tag: str, text: object) -> None:
        ElementTree.SubElement(ElementTree.SubElement(element, tag), "text").text = str(text)

    def own(element: ElementTree.Element, values: dict[str, Any]) -> None:
        if values:
            tool = ElementTree.SubElement(element, "toolspecific", tool="jaxteg", version=str(FORMAT))
            ElementTree.SubElement(tool, "keys").text = json.dumps(values, ensure_ascii=False)

    def counted(element: ElementTree.Element, tag: str, value: Any, others: dict[str, Any]) -> None:
        shown = (
            round(float(evaluate(structure.expression(str(value)), defaults)))
            if not parsed(value).is_number
            else round(parsed(value).value)
        )
        label(element, tag, shown)
        own(element, others | ({} if value == shown else {"shown": shown, "exact": value}))

    label(net, "name", keys.get("name", "model"))
    own(net, {key: value for key, value in keys.items() if key not in ("transitions", "places")})
    page, ids = (
        ElementTree.SubElement(net, "page", id="page"),
        {name: f"_t{i}" for i, name in enumerate(keys["transitions"])},
    )
    for name, value in keys["transitions"].items():
        label(node := ElementTree.SubElement(page, "transition", id=ids[name]), "name", name)
        own(node, value if isinstance(value, dict) else {"delay": value})
    for index, (name, place) in enumerate((keys.get("places") or {}).items()):
        place = {key: value for key, value in (place or {}).items() if value is not None}
        label(node := ElementTree.SubElement(page, "place", id=f"_p{index}"), "name", name)
        counted(
            node,
            "initialMarking",
            place.get("tokens", 0),
            {key: place[key] for key in ("capacity", "delay") if key in place},
        )
        for key in ("from", "to", "inhibits"):
            arcs = place.get(key, {})
            for end, weight in (
                arcs if isinstance(arcs, dict) else dict.fromkeys(arcs if isinstance(arcs, list) else [arcs], 1)
            ).items():
                if str(end) not in ids:
                    raise InputError(
                        f'place "{name}" has an arc to a transition that only an option adds, which PNML '
                        "cannot hold. Save as YAML."
                    )
                source, target = (ids[str(end)], f"_p{index}") if key == "from" else (f"_p{index}", ids[str(end)])
                counted(
                    arc := ElementTree.SubElement(page, "arc", id=f"_a{len(page)}", source=source, target=target),
                    "inscription",
                    weight,
                    {},
                )
                if key == "inhibits":
                    ElementTree.SubElement(arc, "type", value="inhibitor")
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, "utf-8", xml_declaration=True)) + b"\n"

"""Writes a model as a standard place/transition net in PNML, at its default design.

All else goes into `toolspecific`, which other tools pass over and `pnml.py` reads back.
"""

import json
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from jaxteg.model.build import FORMAT
from jaxteg.model.errors import InputError
from jaxteg.model.expressions.scope import parsed
from jaxteg.model.expressions.tree import evaluate
from jaxteg.model.model import Model

_GRAMMAR = "http://www.pnml.org/version-2009/grammar"


def as_pnml(keys: dict[str, Any], model: Model) -> bytes:
    """The content of a PNML file. `keys` are those of the model's file, with any line written out as its net."""
    root = Element("pnml", xmlns=f"{_GRAMMAR}/pnml")
    net = SubElement(root, "net", id="net", type=f"{_GRAMMAR}/ptnet")
    _add_label(net, "name", keys.get("name", "model"))
    _add_jaxteg_keys(net, {key: value for key, value in keys.items() if key not in ("transitions", "places")})
    page, structure = SubElement(net, "page", id="page"), model.structures[0]

    ids = {name: f"_t{index}" for index, name in enumerate(keys["transitions"])}
    for name, value in keys["transitions"].items():
        node = SubElement(page, "transition", id=ids[name])
        _add_label(node, "name", name)
        _add_jaxteg_keys(node, value if isinstance(value, dict) else {"delay": value})

    for index, (name, place_keys) in enumerate((keys.get("places") or {}).items()):
        place, place_id = {key: value for key, value in (place_keys or {}).items() if value is not None}, f"_p{index}"
        node = SubElement(page, "place", id=place_id)
        _add_label(node, "name", name)
        others = {key: place[key] for key in ("capacity", "delay") if key in place}
        _add_count(node, "initialMarking", place.get("tokens", 0), structure, others)
        for key in ("from", "to", "inhibits"):
            for end, weight in _weights(place.get(key, {})).items():
                if str(end) not in ids:
                    raise InputError(
                        f'place "{name}" has an arc to a transition that only an option adds, which PNML '
                        "cannot hold. Save as YAML."
                    )
                source, target = (ids[str(end)], place_id) if key == "from" else (place_id, ids[str(end)])
                arc = SubElement(page, "arc", id=f"_a{len(page)}", source=source, target=target)
                _add_count(arc, "inscription", weight, structure, {})
                if key == "inhibits":
                    SubElement(arc, "type", value="inhibitor")
    indent(root)
    return bytes(tostring(root, "utf-8", xml_declaration=True)) + b"\n"


def _weights(arcs: object) -> dict[object, object]:
    """The arc weights by transition. A file may give one name, a list of names, or the weights."""
    if isinstance(arcs, dict):
        return arcs
    return dict.fromkeys(arcs if isinstance(arcs, list) else [arcs], 1)


def _add_label(element: Element, tag: str, text: object) -> None:
    SubElement(SubElement(element, tag), "text").text = str(text)


def _add_jaxteg_keys(element: Element, values: dict[str, Any]) -> None:
    if values:
        tool = SubElement(element, "toolspecific", tool="jaxteg", version=str(FORMAT))
        SubElement(tool, "keys").text = json.dumps(values, ensure_ascii=False)


def _add_count(element: Element, tag: str, value: object, model: Model, others: dict[str, Any]) -> None:
    """Add a label with `value` at the default design. An expression goes to `toolspecific`, with the keys `others`."""
    defaults = {name: variable.default for name, variable in model.variables.items()}
    count = parsed(value) if parsed(value).is_number else model.expression(str(value))
    shown = round(float(evaluate(count, defaults)))
    _add_label(element, tag, shown)
    _add_jaxteg_keys(element, others if value == shown else others | {"shown": shown, "exact": value})

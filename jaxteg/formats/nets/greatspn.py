"""Reads the nets of a GreatSPN project."""

import re
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

from jaxteg.formats.nets.greatspn_expressions import translated
from jaxteg.formats.nets.imported import ImportedNet
from jaxteg.model.errors import InputError, shorten

_GENERAL = re.compile(r"\s*(\w+)\s*\[([^\[\]]*)\]\s*")
_DISTRIBUTIONS = {("I", 1): "{}", ("Uniform", 2): "uniform({}, {})", ("Erlang", 2): "erlang(k={1}, mean=({1}) / ({0}))"}
_ARCS = {"INPUT": "to", "OUTPUT": "from", "INHIBITOR": "inhibits"}


class _Project(NamedTuple):
    out: ImportedNet
    integers: set[str]  # the names of the constants and templates of type INTEGER


def read_greatspn(root: Element, out: ImportedNet) -> None:
    net = out.chosen_net({net: [net.get("name", str(number))] for number, net in enumerate(root.findall("gspn"), 1)})
    integers = {n.get("name", "") for n in net.findall("nodes/*") if "INTEGER" in (n.get("consttype"), n.get("type"))}
    project = _Project(out, integers)
    out.keys |= {"name": net.get("name"), "policy": "race", "constants": {}}
    fed = {arc.get("head") for arc in net.findall("edges/arc") if _kind(arc) == "INPUT"}
    for node in net.findall("nodes/*"):
        name = node.get("name", "")
        subject = f'{node.tag} "{shorten(name)}"'
        if node.tag.startswith("color") or node.get("domain"):
            raise out.refused(subject, "has colours, which jaxteg cannot represent. Unfold the net in GreatSPN.")
        if node.get("type") in ("CONT", "CONTINUOUS"):
            raise out.refused(subject, "is continuous, which jaxteg cannot represent.")
        if node.tag == "constant" or (node.tag == "template" and node.get("type") in ("INTEGER", "REAL")):
            value = node.get("value") or node.get("last-binding")
            missing = out.refused(
                subject,
                f"has no value. Give it one with --set {name}=…, or under `constants` in a model that imports it.",
            )
            out.keys["constants"][name] = _expression(project, value, subject) if value else missing
        elif node.tag == "place":
            marking = node.get("marking")
            out.add("place", name, {"tokens": _expression(project, marking, subject)} if marking else {})
        elif node.tag == "transition":
            keys, guard = _timing(project, node, subject, name in fed), translated(node.get("guard", ""), integers)
            out.add("transition", name, keys | ({} if guard in ("", "1") else {"guard": guard}))
    for arc in net.findall("edges/arc"):
        head, tail, key = arc.get("head", ""), arc.get("tail", ""), _ARCS.get(_kind(arc))
        place, transition = (head, tail) if key == "from" else (tail, head)
        subject = f'the arc from "{shorten(tail)}" to "{shorten(head)}"'
        if key is None or place not in out.places or transition not in out.transitions:
            raise out.refused(
                subject, "is not an input, output or inhibitor between a place and a transition. Mend it."
            )
        weight = _expression(project, arc.get("mult") or arc.get("multiplicity") or "1", subject)
        out.arc(place, key, transition, weight)
    out.untime_if_all_immediate()


def _kind(arc: Element) -> str:
    """An arc's `kind`, which version 100 calls `type`. Likewise `mult` is `multiplicity` before version 120."""
    return arc.get("kind") or arc.get("type") or ""


def _expression(project: _Project, text: str, subject: str) -> str | InputError:
    """A number's expression in jaxteg's syntax, or the error for one that reads the marking."""
    if "#" in text:
        return project.out.depends_on_marking(subject, text, "a rate or a guard")
    return translated(text, project.integers)


def _timing(project: _Project, node: Element, subject: str, has_inputs: bool) -> dict[str, Any]:
    kind = node.get("type")
    if kind == "EXP":
        keys: dict[str, Any] = {"delay": f"exponential(rate={translated(node.get('delay') or '1', project.integers)})"}
        servers = node.get("nservers") or "Infinite"
        if servers.strip().lower() != "infinite":
            return keys | {"servers": _expression(project, servers, subject)}
        return keys | ({"servers": "infinite"} if has_inputs else {})
    keys = {
        key: _expression(project, node.get(key) or "1", f"the {key} of {subject}") for key in ("priority", "weight")
    }
    if kind == "IMM":
        return {"delay": "0", **keys}
    call = _GENERAL.fullmatch(text := node.get("delay") or "I[1.0]")
    arguments = call[2].split(",") if call else []
    if kind != "GEN" or call is None or "#" in text or (call[1], len(arguments)) not in _DISTRIBUTIONS:
        cause = (
            f'has the delay "{shorten(text)}" of type {shorten(kind)}; jaxteg reads I, Uniform and Erlang. '
            "Give it a delay in a model file that imports this one."
        )
        return {"delay": project.out.refused(subject, cause), **keys}
    numbers = [translated(argument, project.integers) for argument in arguments]
    return {"delay": _DISTRIBUTIONS[call[1], len(numbers)].format(*numbers), **keys}

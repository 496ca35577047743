"""XML to a tree, within limits, and the net that the importers fill from it."""

import codecs
import io
import re
from dataclasses import dataclass, field
from typing import Any
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from jaxteg.formats.text import decode
from jaxteg.model import limits
from jaxteg.model.errors import InputError, listing, shorten, suggest

_DECLARATION = re.compile(r"\A\s*<\?xml[^>]*\?>")
_ENCODING = re.compile(rb"""\A\s*<\?xml[^>]*encoding=["']([\w-]+)["']""")


def parse_xml(data: bytes, where: str) -> Element:
    """Tags lose their namespaces."""
    text = decode(data, where)
    if declared := _ENCODING.match(data):
        try:
            data.decode("utf-8")  # editors save as UTF-8 and leave the declaration as it was
        except UnicodeDecodeError:
            try:
                text = data.decode(codecs.lookup(declared[1].decode()).name)
            except (LookupError, UnicodeError):
                text = decode(data, where)
    depth, root = 0, None
    try:
        for event, element in iterparse(io.StringIO(_DECLARATION.sub("", text, 1).lstrip(" ")), ("start", "end")):
            depth += 1 if event == "start" else -1
            if depth > 2 * limits.NESTING:
                raise InputError(
                    f"the file is nested past the limit of {2 * limits.NESTING} levels. Flatten its pages.", where
                )
            element.tag, root = element.tag.rpartition("}")[2], element
    except DefusedXmlException:
        raise InputError("the file declares XML entities, which are refused. Save it without them.", where) from None
    except ParseError as error:
        cause = str(error).partition(":")[0]
        raise InputError(
            f"this is not valid XML: {cause}. Save it again from the tool that made it.", f"{where}:{error.position[0]}"
        ) from None
    assert root is not None
    return root


def chosen_net(nets: list[tuple[list[str], Element]], wanted: str | None, where: str) -> Element:
    """`nets` pairs each net's names with it."""
    shown = listing(f'"{names[0]}"' for names, _ in nets)
    if not nets:
        raise InputError("the file holds no net. jaxteg reads ISO PNML, PIPE and GreatSPN files.", where)
    if wanted is None and len(nets) > 1:
        raise InputError(
            f"the file holds {len(nets)} nets: {shown}. Pick one with --net NAME, or `import: {{file: …, net: NAME}}`.",
            where,
        )
    for names, net in nets:
        if wanted is None or wanted in names:
            return net
    raise InputError(
        f'there is no net "{shorten(wanted)}". {suggest(str(wanted), [n for names, _ in nets for n in names])}', where
    )


@dataclass
class ImportedNet:
    """The keys of a model file. A value that cannot be read is the error that says why, so a model file can replace
    it.
    """

    where: str
    keys: dict[str, Any] = field(default_factory=dict)
    places: dict[str, dict[str, Any]] = field(default_factory=dict)
    transitions: dict[str, dict[str, Any]] = field(default_factory=dict)

    def refused(self, subject: str, cause: str) -> InputError:
        return InputError(f"{subject} {cause}", self.where)

    def add(self, kind: str, name: str, keys: dict[str, Any]) -> None:
        if name in (parts := getattr(self, f"{kind}s")):
            raise self.refused(f'{kind} "{shorten(name)}"', "appears twice. Rename one.")
        parts[name] = keys

    def arc(self, place: str, key: str, transition: str, weight: Any) -> None:
        """`key` is `from`, `to` or `inhibits`. Parallel arcs add up; of parallel inhibitors the stricter holds."""
        arcs = self.places[place].setdefault(key, {})
        if transition in arcs:
            weight = f"min({arcs[transition]}, {weight})" if key == "inhibits" else f"{arcs[transition]} + {weight}"
        arcs[transition] = weight

    def finished(self) -> dict[str, Any]:
        """In the shortest form that a model file allows."""
        for place in self.places.values():
            for key in place.keys() & {"from", "to", "inhibits"}:
                if all(weight == "1" for weight in place[key].values()):
                    place[key] = next(iter(place[key])) if len(place[key]) == 1 else list(place[key])
        transitions = {
            name: keys["delay"] if list(keys) == ["delay"] else keys for name, keys in self.transitions.items()
        }
        return {**self.keys, "transitions": transitions, "places": self.places}

"""Reads ISO PNML, with jaxteg's own additions, and PIPE's dialect of it."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element

from jaxteg.formats.nets.xml_tree import ImportedNet, chosen_net
from jaxteg.model.errors import InputError, shorten

_COLOURED = ("hlinitialMarking", "hlinscription", "condition", "type/structure", "type/text")
_UNTIMED = ("graphics", "name", "toolspecific", "orientation")
_OF_PLACE = re.compile(r"(#|\bcap)\(\s*([^(),]*?)\s*(?:,[^()]*)?\)")  # PIPE's tokens, perhaps of a colour, or capacity
_HARMLESS_TOOLS = ("jaxteg", "WoPeD", "PIPE", "org.pnml.tool", "ProM", "nupn")


def _text(element: Element, label: str) -> str | None:
    found = element.find(label)
    if found is None:
        return None
    return next(
        (
            text.strip()
            for text in (found.findtext("text"), found.findtext("value"), found.text)
            if text and text.strip()
        ),
        None,
    )


def _parts(net: Element) -> Iterator[Element]:
    """The nodes and arcs on all pages, and in the nets that WoPeD nests there."""
    for element in net:
        yield from _parts(element) if element.tag in ("page", "net") else [element]


def _own(element: Element, where: str) -> dict[str, Any]:
    """What jaxteg wrote beside the standard labels."""
    for tool in element.findall("toolspecific[@tool='jaxteg']"):
        try:
            if isinstance(keys := json.loads(tool.findtext("keys") or ""), dict):
                return keys
        except (ValueError, RecursionError):
            pass
        raise InputError(
            f'what jaxteg saved in "{shorten(element.get("id"))}" is damaged. Export the file again.', where
        )
    return {}


def read_pnml(root: Element, wanted: str | None, where: str) -> dict[str, Any]:
    nets = [*root.findall("net"), *root.findall("module/net")]
    net = chosen_net(
        [([n for n in (net.get("id"), _text(net, "name")) if n] or [str(i + 1)], net) for i, net in enumerate(nets)],
        wanted,
        where,
    )
    return _Reader(net, where).read()


class _Reader:
    def __init__(self, net: Element, where: str) -> None:
        self.net, self.out, self.parts = net, ImportedNet(where, _own(net, where)), list(_parts(net))
        self.is_pipe = any(part.find("rate") is not None and part.find("timed") is not None for part in self.parts)
        self.nodes: dict[str, Element] = {}

    def read(self) -> dict[str, Any]:
        out, subprocesses = self.out, {page.get("id") for page in self.net.iter("page") if page.find("net") is not None}
        for part in (
            part for part in self.parts if part.tag in ("place", "transition", "referencePlace", "referenceTransition")
        ):
            first = self.nodes.setdefault(part.get("id", ""), part)
            if first is not part and not (
                subprocesses and part.tag == first.tag == "place"
            ):  # WoPeD repeats a boundary
                raise out.refused(f'the id "{shorten(part.get("id"))}"', "is used twice. Give each node its own.")
        # A subprocess stands for the net on its page, so it is left out with its arcs.
        nodes = {
            key: n
            for key, n in self.nodes.items()
            if n.tag == "place" or (n.tag == "transition" and key not in subprocesses)
        }
        labels = Counter((node.tag, _text(node, "name")) for node in nodes.values())
        names = {}
        for key, node in nodes.items():
            label = _text(node, "name")
            names[key] = " ".join(
                (label if label and labels[node.tag, label] == 1 and label not in nodes.keys() - {key} else key).split()
            )
        self.refuse_colours(names)
        if self.is_pipe:
            out.keys["policy"] = "race"
            definitions = {d.get("id", ""): d.get("expression", "") for d in self.net.iter("definition")}
        for key, node in nodes.items():
            subject = f'{node.tag} "{shorten(names[key])}"'
            keys = (
                self.place(node, subject)
                if node.tag == "place"
                else self.pipe_transition(node, subject, definitions, names)
                if self.is_pipe
                else self.transition(node, subject)
            )
            out.add(node.tag, names[key], keys)
        for arc in (part for part in self.parts if part.tag == "arc"):
            ends = [self.resolved(arc, end) for end in ("source", "target")]
            if not subprocesses.intersection(ends):
                self.arc(arc, [nodes[end].tag for end in ends], [names[end] for end in ends])
        if title := _text(self.net, "name"):
            out.keys.setdefault("name", " ".join(title.split()))
        return out.finished()

    def refuse_colours(self, names: dict[str, str]) -> None:
        advice = "which jaxteg cannot represent. Unfold it into a place/transition net."
        for part in self.parts:
            if label := next((label for label in _COLOURED if part.find(label) is not None), None):
                what = "a guard" if label == "condition" else "colours"
                raise self.out.refused(
                    f'{part.tag} "{shorten(names.get(part.get("id", ""), part.get("id")))}"',
                    f"has {what} (a coloured net), {advice}",
                )
            if (
                part.tag in ("place", "arc")
                and len(self.colours(part))
                and len({c for p in self.parts for c in self.colours(p)}) > 1
            ):
                raise self.out.refused(
                    f'{part.tag} "{shorten(part.get("id"))}"',
                    f"has tokens of one of several colours (a coloured net), {advice}",
                )

    @staticmethod
    def colours(part: Element) -> dict[str, str]:
        """PIPE writes `Default,1,Other,0`."""
        pieces = [
            piece.strip() for piece in (_text(part, "initialMarking") or _text(part, "inscription") or "").split(",")
        ]
        return {
            colour: count
            for colour, count in zip(pieces[::2], pieces[1::2], strict=False)
            if count != "0" and not colour.isdigit()
        }

    def pipe_number(self, text: str, subject: str) -> Any:
        if "#" in text or "cap(" in text:
            return self.out.refused(
                subject,
                f'depends on the marking ("{shorten(text)}"), as only a timed rate can. Give it a fixed value.',
            )
        return text.strip()

    def count(self, part: Element, label: str, default: str, subject: str) -> Any:
        text = _text(part, label) or default
        if "," in text and not text.partition(",")[0].strip().isdigit():
            text = next(iter(self.colours(part).values()), "0")
        return self.pipe_number(text, subject)

    def exact(self, part: Element, shown: Any) -> Any:
        """jaxteg's own expression, unless another tool has changed the number since."""
        own = _own(part, self.out.where)
        return own["exact"] if "exact" in own and str(own.get("shown")) == shown else shown

    def place(self, node: Element, subject: str) -> dict[str, Any]:
        keys = {key: value for key, value in _own(node, self.out.where).items() if key in ("capacity", "delay")}
        if (tokens := self.exact(node, self.count(node, "initialMarking", "0", subject))) != "0":
            keys["tokens"] = tokens
        if (capacity := _text(node, "capacity")) not in (None, "0"):
            keys["capacity"] = capacity
        if (tool := self.foreign(node)) is not None:
            keys["delay"] = self.out.refused(
                subject,
                f"has {tool}, which jaxteg does not read. Give it a `delay` (0 for none) in a model file that "
                "imports this one.",
            )
        return keys

    @staticmethod
    def foreign(node: Element) -> str | None:
        """Another tool's timing, if the node may have any."""
        for tool in node.findall("toolspecific"):
            if tool.get("tool") not in _HARMLESS_TOOLS or (tool.findtext("time") or "0").strip() not in ("0", "0.0"):
                return f"timing or other data of the tool {shorten(tool.get('tool'))}"
        known = (*_UNTIMED, "initialMarking", "capacity", "text")
        return next((f"a <{shorten(child.tag)}> label" for child in node if child.tag not in known), None)

    def transition(self, node: Element, subject: str) -> dict[str, Any]:
        file = self.out.where.replace("\\", "/").rpartition("/")[2]
        advice = (
            f"Add delays in a model file with `import: {file}` and `transitions: {{NAME: exponential(mean=5), …}}`; "
            f"`jaxteg convert {file} model.yaml` writes one to fill in."
        )
        if (tool := self.foreign(node)) is not None:
            return {"delay": self.out.refused(subject, f"has {tool}, which jaxteg does not read. {advice}")}
        return {"delay": self.out.refused(subject, f"has no delay: the net is untimed. {advice}")} | _own(
            node, self.out.where
        )

    def pipe_rate(self, text: str, names: dict[str, str]) -> str:
        """PIPE names a place by its id. One that it lacks is refused later, with the transition."""

        def replaced(found: re.Match[str]) -> str:
            if found[1] == "cap" and found[2] in self.nodes:
                return _text(self.nodes[found[2]], "capacity") or "0"
            name = names.get(found[2], found[2])
            return f"tokens({name if name.isidentifier() else repr(name)})"

        return _OF_PLACE.sub(replaced, text).strip()

    def pipe_transition(
        self, node: Element, subject: str, definitions: dict[str, str], names: dict[str, str]
    ) -> dict[str, Any]:
        rate = _text(node, "rate") or "1"
        for named in filter(None, (tool.get("rateDefinition", "") for tool in node.findall("toolspecific"))):
            if named not in definitions:
                undefined = f'uses the rate "{shorten(named)}", which is not defined. Define it.'
                return {"delay": self.out.refused(subject, undefined)}
            rate = definitions[named]
        if (_text(node, "timed") or "").lower() != "true":
            weight = self.pipe_number(rate, f"the weight of {subject}")
            return {"delay": "0", "weight": weight, "priority": _text(node, "priority") or "1"}
        keys = {"delay": f"exponential(rate={self.pipe_rate(rate, names)})"}
        return keys | ({"servers": "infinite"} if (_text(node, "infiniteServer") or "").lower() == "true" else {})

    def resolved(self, arc: Element, end: str) -> str:
        key = arc.get(end, "")
        for _ in self.nodes:
            if key in self.nodes and not self.nodes[key].tag.startswith("reference"):
                return key
            key = self.nodes[key].get("ref", "") if key in self.nodes else key
            if key not in self.nodes:
                break
        raise self.out.refused(
            f'arc "{shorten(arc.get("id"))}"',
            f'has the {end} "{shorten(arc.get(end))}", which leads to no place or transition. Mend the arc.',
        )

    def arc(self, arc: Element, kinds: list[str], names: list[str]) -> None:
        subject = f'the arc from "{shorten(names[0])}" to "{shorten(names[1])}"'
        label = arc.find("type")
        kind = (
            (None if label is None else label.get("value"))
            or _text(arc, "type")
            or _text(arc, "arctype")
            or arc.get("type")
            or "normal"
        )
        if (
            kinds[0] == kinds[1]
            or kind not in ("normal", "inhibitor", "inhibition")
            or (kind != "normal" and kinds[0] != "place")
        ):
            what = f"joins two {kinds[0]}s" if kinds[0] == kinds[1] else f'is of the kind "{shorten(kind)}"'
            raise self.out.refused(
                subject, f"{what}, which jaxteg cannot represent. Redraw it with plain or inhibitor arcs."
            )
        weight = (
            "1" if self.is_pipe and kind != "normal" else self.exact(arc, self.count(arc, "inscription", "1", subject))
        )
        if isinstance(weight, InputError):
            raise weight
        if kinds[0] == "place":
            self.out.arc(names[0], "to" if kind == "normal" else "inhibits", names[1], weight)
        else:
            self.out.arc(names[1], "from", names[0], weight)

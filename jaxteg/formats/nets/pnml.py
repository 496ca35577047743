"""Reads ISO PNML, with the additions of jaxteg, ProM and pm4py, and PIPE's dialect of it."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element

from jaxteg.formats.nets import pnml_labels as labels
from jaxteg.formats.nets.imported import ImportedNet
from jaxteg.formats.nets.mined_timing import MinedTiming
from jaxteg.formats.nets.pnml_labels import text_of
from jaxteg.model import limits
from jaxteg.model.errors import InputError, shorten
from jaxteg.model.measures import spelled

_COLOURED = ("hlinitialMarking", "hlinscription", "condition", "type/structure", "type/text")
_UNTIMED = ("graphics", "name", "toolspecific", "orientation", "initialMarking", "text", "description", "comment")
_NODES = ("place", "transition", "referencePlace", "referenceTransition")
_ARCS = ("arc", "inhibitorArc", "inputArc", "outputArc", "transportArc")
_AGES = re.compile(r"[\[(][^,]*,[^,]*[\])]")  # TAPAAL's interval of the ages at which a token may be taken
_ANY_AGE = ("[0,inf)", "<inf")
_OF_PLACE = re.compile(r"(#|\bcap)\(\s*([^(),]*?)\s*(?:,[^()]*)?\)")  # PIPE's tokens, perhaps of a colour, or capacity
_HARMLESS_IF_FALSE = ("tagged", "timed", "infiniteServer")
_HARMLESS_TOOLS = ("jaxteg", "WoPeD", "PIPE", "org.pnml.tool", "ProM", "nupn")


def _parts(net: Element) -> Iterator[Element]:
    """The nodes and arcs on all pages, and in the nets that WoPeD nests there."""
    for element in net:
        yield from _parts(element) if element.tag in ("page", "net") else [element]


def _jaxteg_keys(element: Element, where: str) -> dict[str, Any]:
    """The model keys that jaxteg saved in an element's `toolspecific`, beside the standard labels."""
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


def read_pnml(root: Element, out: ImportedNet) -> None:
    nets = [*root.findall("net"), *root.findall("module/net")]
    names = [[n for n in (net.get("id"), text_of(net, "name")) if n] or [str(i + 1)] for i, net in enumerate(nets)]
    _Reader(out.chosen_net(dict(zip(nets, names, strict=True))), out).read()


def _names(nodes: dict[str, Element]) -> dict[str, str]:
    """The name of each node, by id: its label if unique among its kind and not another node's id, or else its id."""
    titles, names = Counter((node.tag, text_of(node, "name")) for node in nodes.values()), {}
    for key, node in nodes.items():
        label = text_of(node, "name") or key
        is_unique = titles[node.tag, label] == 1 and (label == key or label not in nodes)
        names[key] = " ".join((label if is_unique else key).split())
    return names


class _Reader:
    def __init__(self, net: Element, out: ImportedNet) -> None:
        self.net, self.out, self.parts = net, out, list(_parts(net))
        out.keys |= _jaxteg_keys(net, out.where)
        out.is_from_jaxteg = bool(out.keys)
        self.is_pipe = any(part.find("rate") is not None and part.find("timed") is not None for part in self.parts)
        self.rates = {rate.get("id", ""): rate.get("expression", "") for rate in net.iter("definition")}  # of PIPE
        self.nodes: dict[str, Element] = {}

    def read(self) -> None:
        out = self.out
        # A subprocess of WoPeD stands for the net on its page, so it is left out with its arcs.
        subprocesses = {page.get("id") for page in self.net.iter("page") if page.find("net") is not None}
        self.collect_nodes(repeats_places=bool(subprocesses))
        self.check_size()
        nodes = {
            key: node
            for key, node in self.nodes.items()
            if node.tag == "place" or (node.tag == "transition" and key not in subprocesses)
        }
        names = _names(nodes)
        self.refuse_colours(names)
        if self.is_pipe:
            out.keys["policy"] = "race"
        arcs = [
            (arc, self.resolved(arc, "source"), self.resolved(arc, "target")) for arc in self.parts if arc.tag in _ARCS
        ]
        self.mined = self.mined_timing([ends for _, *ends in arcs])
        for key, node in nodes.items():
            subject = f'{node.tag} "{shorten(names[key])}"'
            if node.tag == "place":
                keys = self.place(node, subject)
            elif self.is_pipe:
                keys = self.pipe_transition(node, subject, names)
            else:
                keys = self.transition(node, subject)
            out.add(node.tag, names[key], keys)
        for arc, *ends in arcs:
            if not subprocesses.intersection(ends):
                self.arc(arc, [nodes[end].tag for end in ends], [names[end] for end in ends])
        if title := text_of(self.net, "name"):
            out.keys.setdefault("name", " ".join(title.split()))
        if self.is_pipe:
            out.untime_if_all_immediate()

    def collect_nodes(self, repeats_places: bool) -> None:
        """Fill `nodes`, by id. Only WoPeD may repeat an id, for a place on the boundary of a subprocess."""
        for part in (part for part in self.parts if part.tag in _NODES):
            first = self.nodes.setdefault(part.get("id", ""), part)
            if first is not part and not (repeats_places and part.tag == first.tag == "place"):
                raise self.out.refused(f'the id "{shorten(part.get("id"))}"', "is used twice. Give each node its own.")

    def check_size(self) -> None:
        counts = Counter(node.tag for node in self.nodes.values())
        for kind, most in (("transition", limits.TRANSITIONS), ("place", limits.PLACES)):
            if counts[kind] > most:
                raise self.out.refused(
                    f"{counts[kind]:,} {kind}s", f"are past the limit of {most:,}. Simplify the net."
                )

    def refuse_ages(self, rule: str, subject: str) -> None:
        """Refuse a limit on the age of tokens, which is how TAPAAL times a net."""
        if "".join(rule.split()) not in _ANY_AGE:
            raise self.out.refused(
                subject,
                f'limits the age of its tokens to "{shorten(rule)}", as in a timed-arc net, which jaxteg cannot '
                "represent. Remove the limit, and give the transitions delays.",
            )

    def mined_timing(self, arcs: list[list[str]]) -> MinedTiming:
        """The timing that ProM or pm4py added to the net, if any. Each arc is the ids of its source and target."""
        takers = Counter(source for source, _ in arcs)
        rivals = {self.nodes[target] for source, target in arcs if takers[source] > 1}
        mined = MinedTiming(self.net, rivals, self.out)
        if mined.tagged:
            self.out.keys |= mined.net_keys()
        elif self.out.request.tool:
            self.out.note("`tool` says whose timing the net has, but it has none from ProM or pm4py. Leave that out.")
        return mined

    def refuse_colours(self, names: dict[str, str]) -> None:
        advice = "(a coloured net), which jaxteg cannot represent. Unfold it into a place/transition net."
        has_several = len({colour for part in self.parts for colour in self.colours(part)}) > 1
        for part in self.parts:
            key = part.get("id")
            if label := next((label for label in _COLOURED if part.find(label) is not None), None):
                what = "a guard" if label == "condition" else "colours"
                raise self.out.refused(f'{part.tag} "{shorten(names.get(key or "", key))}"', f"has {what} {advice}")
            if has_several and part.tag in ("place", "arc") and self.colours(part):
                raise self.out.refused(f'{part.tag} "{shorten(key)}"', f"has tokens of one of several colours {advice}")

    @staticmethod
    def colours(part: Element) -> dict[str, str]:
        """The count of each colour that a place or an arc has. PIPE writes `Default,1,Other,0`."""
        text = text_of(part, "initialMarking") or text_of(part, "inscription") or ""
        pieces = [] if _AGES.match(text) else [piece.strip() for piece in text.split(",")]
        return {
            colour: count
            for colour, count in zip(pieces[::2], pieces[1::2], strict=False)
            if count != "0" and not colour.isdigit()
        }

    def fixed_number(self, text: str, subject: str) -> str | InputError:
        if "#" in text or "cap(" in text:
            return self.out.depends_on_marking(subject, text, "a timed rate")
        return text.strip()

    def count(self, part: Element, label: str, default: str, subject: str) -> str | InputError:
        """The tokens or the arc weight under a `label`, without PIPE's name of a colour."""
        text = text_of(part, label) or part.get(label) or default
        if ages := _AGES.match(text):
            self.refuse_ages(ages[0], subject)
            return default
        if "," in text and not text.partition(",")[0].strip().isdigit():
            text = next(iter(self.colours(part).values()), "0")
        return self.fixed_number(text, subject)

    def exact(self, part: Element, shown: Any) -> Any:
        """The expression that jaxteg saved behind the number `shown`, or that number if another tool changed it."""
        saved = _jaxteg_keys(part, self.out.where)
        return saved["exact"] if "exact" in saved and str(saved.get("shown")) == shown else shown

    def place(self, node: Element, subject: str) -> dict[str, Any]:
        if invariant := node.get("invariant"):
            self.refuse_ages(invariant, subject)
        keys = {key: value for key, value in _jaxteg_keys(node, self.out.where).items() if key in ("capacity", "delay")}
        if (tokens := self.exact(node, self.count(node, "initialMarking", "0", subject))) != "0":
            keys["tokens"] = tokens
        if capacity := labels.capacity_of(node):
            keys["capacity"] = capacity
        if (tool := self.foreign_data(node)) is not None and self.out.request.delay is not None:
            self.note_unread(node, tool)
        elif tool is not None:
            keys["delay"] = self.out.refused(
                subject,
                f"has {tool}, which jaxteg does not read. Give it a `delay` (0 for none) in a model file that "
                "imports this one.",
            )
        return keys

    @staticmethod
    def foreign_data(node: Element) -> str | None:
        """A phrase that names another tool's data in the node, which may be timing; None if there is no such data."""
        for tool in (tool for tool in node.findall("toolspecific") if not labels.is_capacity(tool)):
            if tool.get("tool") not in _HARMLESS_TOOLS or (tool.findtext("time") or "0").strip() not in ("0", "0.0"):
                return f"timing or other data of the tool {shorten(tool.get('tool'))}"
        unknown = (label for label in node if label.tag not in _UNTIMED and not labels.is_capacity(label))
        meant = (label for label in unknown if label.tag not in _HARMLESS_IF_FALSE or not labels.is_unset(label))
        return next((f"a <{shorten(label.tag)}> label" for label in meant), None)

    def note_unread(self, node: Element, what: str) -> None:
        self.out.note(f"a {node.tag} has {what}, which is not read. Only the delays that you give count.")

    def transition(self, node: Element, subject: str) -> dict[str, Any]:
        if node in self.mined.tagged:
            return self.mined.transition(node, subject)
        if "delay" in (saved := _jaxteg_keys(node, self.out.where)):
            return saved
        if (tool := self.foreign_data(node)) is None:
            return {"delay": self.out.untimed(subject, "has no delay: the net is untimed.")} | saved
        self.note_unread(node, tool)
        return {"delay": self.out.untimed(subject, f"has {tool}, which jaxteg does not read.")}

    def pipe_rate(self, text: str, names: dict[str, str]) -> str:
        """A rate of PIPE, which names places by id, as an expression. An unknown place is refused later."""

        def replaced(match: re.Match[str]) -> str:
            if match[1] == "cap" and match[2] in self.nodes:
                return labels.capacity_of(self.nodes[match[2]]) or "0"
            return spelled("tokens", names.get(match[2], match[2]))

        return _OF_PLACE.sub(replaced, text).strip()

    def pipe_transition(self, node: Element, subject: str, names: dict[str, str]) -> dict[str, Any]:
        rate = text_of(node, "rate") or "1"
        for named in filter(None, (tool.get("rateDefinition", "") for tool in node.findall("toolspecific"))):
            if named not in self.rates:
                undefined = f'uses the rate "{shorten(named)}", which is not defined. Define it.'
                return {"delay": self.out.refused(subject, undefined)}
            rate = self.rates[named]
        if (text_of(node, "timed") or "").lower() != "true":
            weight = self.fixed_number(rate, f"the weight of {subject}")
            return {"delay": "0", "weight": weight, "priority": text_of(node, "priority") or "1"}
        keys = {"delay": f"exponential(rate={self.pipe_rate(rate, names)})"}
        return keys | ({"servers": "infinite"} if (text_of(node, "infiniteServer") or "").lower() == "true" else {})

    def resolved(self, arc: Element, end: str) -> str:
        """The id of the node at this end of an arc, following reference nodes. A cycle of references is refused."""
        key = arc.get(end, "")
        for _ in self.nodes:
            if key not in self.nodes:
                break
            if not self.nodes[key].tag.startswith("reference"):
                return key
            key = self.nodes[key].get("ref", "")
        raise self.out.refused(
            f'arc "{shorten(arc.get("id"))}"',
            f'has the {end} "{shorten(arc.get(end))}", which leads to no place or transition. Mend the arc.',
        )

    def arc(self, arc: Element, kinds: list[str], names: list[str]) -> None:
        subject = f'the arc from "{shorten(names[0])}" to "{shorten(names[1])}"'
        kind, place = labels.kind_of(arc), kinds.index("place") if "place" in kinds else 0
        if kinds[0] == kinds[1] or kind not in ("normal", "inhibitor", "read"):
            what = f"joins two {kinds[0]}s" if kinds[0] == kinds[1] else f'is of the kind "{shorten(kind)}"'
            raise self.out.refused(
                subject, f"{what}, which jaxteg cannot represent. Redraw it with plain or inhibitor arcs."
            )
        if any(not labels.is_unset(label) for label in arc.findall("tagged")):
            self.out.note("some arcs are tagged. jaxteg follows no tagged token, and takes them as plain arcs.")
        plain = arc.get("weight") or text_of(arc, "weight") or "1"
        weight = self.exact(arc, self.count(arc, "inscription", plain, subject))
        if self.is_pipe and kind == "inhibitor":
            weight = "1"
        keys = {"normal": ["from" if place else "to"], "inhibitor": ["inhibits"], "read": ["to", "from"]}[kind]
        for key in keys:
            self.out.arc(names[place], key, names[1 - place], weight)

"""The labels of PNML's places and arcs, in the spellings that tools have for them."""

from collections.abc import Iterator
from xml.etree.ElementTree import Element

_CAPACITIES = ("capacity", "placecapacity", "tokencapacity", "maxcapacity", "maxtokens")
_NO_LIMIT = ("0", "-1", "inf", "infinity", "infinite", "unlimited", "unbounded", "none", "∞", "ω", "2147483647")
_KIND_LABELS = ("type", "arctype", "kind", "arckind")
_PLAIN_KINDS = ("normal", "regular", "standard", "ordinary", "default", "input", "output", "timed")
_READING_KINDS = ("read", "test")
_FALSE = ("false", "0", "no")


def text_of(element: Element, label: str) -> str | None:
    found = element.find(label)
    return None if found is None else _content(found)


def _content(label: Element) -> str | None:
    texts = label.findtext("text"), label.findtext("value"), label.text
    return next((text.strip() for text in texts if text and text.strip()), None)


def _labelled(element: Element, names: tuple[str, ...]) -> Iterator[str]:
    """What it says under these names in any letter case: as attributes, as labels, or in a tool's own part."""
    for owner in (element, *(own for tool in element.findall("toolspecific") for own in tool.iter())):
        yield from (text.strip() for name, text in owner.attrib.items() if name.lower() in names)
        for label in (label for label in owner if label.tag.lower() in names):
            yield from filter(None, [label.get("value") or _content(label)])


def is_capacity(label: Element) -> bool:
    """Whether a label, or a tool's own part, gives a capacity and nothing else."""
    if label.tag == "toolspecific":
        return all(map(is_capacity, label)) and (len(label) > 0 or any(_labelled(label, _CAPACITIES)))
    return label.tag.lower() in _CAPACITIES


def capacity_of(place: Element) -> str | None:
    """None if it has no limit. PIPE may put a colour before the number."""
    text = next(_labelled(place, _CAPACITIES), "0").rpartition(",")[2].strip()
    return None if text.lower() in _NO_LIMIT or not text else text


def is_false(label: Element) -> bool:
    return (label.get("value") or _content(label) or "").lower() in _FALSE


def is_unset(label: Element) -> bool:
    """False, or empty as PIPE leaves some."""
    return is_false(label) or not (label.get("value") or _content(label))


def kind_of(arc: Element) -> str:
    """`normal`, `inhibitor`, `read`, or the file's word for another kind."""
    flags = [own for own in arc.iter() if "inhibit" in own.tag.lower() and (own is arc or not is_false(own))]
    flagged = [text for name, text in arc.attrib.items() if "inhibit" in name.lower() and text.lower() not in _FALSE]
    words = [word.lower() for word in _labelled(arc, _KIND_LABELS) if word.lower() not in _PLAIN_KINDS]
    if flags or flagged or any("inhibit" in word for word in words):
        return "inhibitor"
    words += ["transport"] * (arc.tag == "transportArc")
    return "read" if words and words[0] in _READING_KINDS else next(iter(words), "normal")

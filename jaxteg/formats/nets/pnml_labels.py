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
    child = element.find(label)
    return None if child is None else _content(child)


def _content(label: Element) -> str | None:
    texts = label.findtext("text"), label.findtext("value"), label.text
    return next((text.strip() for text in texts if text and text.strip()), None)


def _value(label: Element) -> str:
    return label.get("value") or _content(label) or ""


def _labelled(element: Element, names: tuple[str, ...]) -> Iterator[str]:
    """An element's values under these names, in any letter case: as attributes, as labels, or in `toolspecific`."""
    for owner in (element, *(nested for tool in element.findall("toolspecific") for nested in tool.iter())):
        yield from (text.strip() for name, text in owner.attrib.items() if name.lower() in names)
        yield from filter(None, (_value(label) for label in owner if label.tag.lower() in names))


def is_capacity(label: Element) -> bool:
    """Whether a label or a `toolspecific` gives a capacity and nothing else."""
    if label.tag == "toolspecific":
        return all(map(is_capacity, label)) and (len(label) > 0 or any(_labelled(label, _CAPACITIES)))
    return label.tag.lower() in _CAPACITIES


def capacity_of(place: Element) -> str | None:
    """A place's capacity, or None if it has no limit. PIPE may put a colour before the number."""
    text = next(_labelled(place, _CAPACITIES), "0").rpartition(",")[2].strip()
    return None if text.lower() in _NO_LIMIT or not text else text


def is_unset(label: Element) -> bool:
    """Whether a label is false or empty. PIPE leaves some empty."""
    return _value(label).lower() in ("", *_FALSE)


def kind_of(arc: Element) -> str:
    """`normal`, `inhibitor`, `read`, or the file's word for another kind."""
    labels = (label for label in arc.iter() if label is not arc and "inhibit" in label.tag.lower())
    flags = [*map(_value, labels), *(text for name, text in arc.attrib.items() if "inhibit" in name.lower())]
    words = [word.lower() for word in _labelled(arc, _KIND_LABELS) if word.lower() not in _PLAIN_KINDS]
    is_flagged = any(flag.lower() not in _FALSE for flag in flags)
    if is_flagged or any("inhibit" in word for word in (arc.tag.lower(), *words)):
        return "inhibitor"
    words += ["transport"] * (arc.tag == "transportArc")
    return "read" if words and words[0] in _READING_KINDS else next(iter(words), "normal")

"""The timing that the process-mining tools ProM and pm4py add to PNML.

Both write the tag `StochasticPetriNet`, and mean different things by it. An exponential's number is the mean in ProM
and the rate in pm4py. A uniform's second number is its upper end in ProM and its width in pm4py. Transitions in
conflict race in ProM unless the file says otherwise, and in pm4py they are chosen by weight.
"""

import math
from collections.abc import Collection
from typing import Any
from xml.etree.ElementTree import Element

from jaxteg.formats.nets.imported import ImportedNet
from jaxteg.model.errors import InputError, shorten

TAG = "toolspecific[@tool='StochasticPetriNet']"
TOOLS = ("prom", "pm4py")

_IN_BOTH = {("DETERMINISTIC", 1): "{0}", ("NORMAL", 2): "normal(mean={0}, sd={1})"}
_LOGNORMAL = "lognormal(mean={median} * exp({s} ** 2 / 2), sd={median} * exp({s} ** 2 / 2) * sqrt(exp({s} ** 2) - 1))"
_DELAYS = {
    "prom": _IN_BOTH
    | {
        ("EXPONENTIAL", 1): "exponential(mean={0})",
        ("UNIFORM", 2): "uniform({0}, {1})",
        ("GAMMA", 2): "gamma(shape={0}, scale={1})",
        ("WEIBULL", 2): "weibull(shape={0}, scale={1})",
        ("LOGNORMAL", 2): _LOGNORMAL.format(median="exp({0})", s="{1}"),
    },
    "pm4py": _IN_BOTH
    | {
        ("EXPONENTIAL", 1): "exponential(rate={0})",
        ("UNIFORM", 2): "uniform({0}, {0} + {1})",
        ("GAMMA", 3): "{1} + gamma(shape={0}, scale={2})",
        ("LOGNORMAL", 3): "{1} + " + _LOGNORMAL.format(median="{2}", s="{0}"),
    },
}
_PM4PY_ORDER = ["distributionType", "distributionParameters", "priority", "invisible", "weight"]
_TIME_UNITS = {"seconds": "s", "minutes": "min", "hours": "h", "days": "day"}


def _properties(element: Element) -> dict[str, str]:
    return {tag.get("key", ""): (tag.text or "").strip() for tag in element.findall(f"{TAG}/property")}


def _distribution(properties: dict[str, str]) -> tuple[str, list[str]]:
    numbers = [number.strip() for number in properties.get("distributionParameters", "").split(";") if number.strip()]
    return properties.get("distributionType", "").upper(), numbers


def _is_number(text: str) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False


class MinedTiming:
    """The timing of one net. `rivals` are the transitions that share an input place with another."""

    def __init__(self, net: Element, rivals: Collection[Element], out: ImportedNet) -> None:
        self.net, self.out = net, out
        self.of_net = {key: text for element in (net, *net.iter("page")) for key, text in _properties(element).items()}
        self.tagged = {node: _properties(node) for node in net.iter("transition") if node.find(TAG) is not None}
        self.tool = out.request.tool or self._told_apart()
        timed = {node: _distribution(self.tagged[node])[0] for node in self.tagged if not self._is_immediate(node)}
        would_differ = any(kind in ("EXPONENTIAL", "UNIFORM") or node in rivals for node, kind in timed.items())
        if self.tool is None and not would_differ:
            self.tool = "prom"  # both read it alike
        policy = self.of_net.get("executionPolicy", "race (enabling memory)").lower()
        self.races = self.tool != "pm4py" and "preselection" not in policy
        # A race with another memory than "enabling" is refused, unless delays are exponential and so have none.
        self.odd_policy = policy if self.races and "enabling" not in policy else None

    def _is_immediate(self, node: Element) -> bool:
        return _distribution(self.tagged[node])[0] == "IMMEDIATE"

    def _told_apart(self) -> str | None:
        """The tool that wrote the file, by what only one of them writes. It is None if nothing shows that."""
        forms = {(kind, len(numbers)) for kind, numbers in map(_distribution, self.tagged.values())}
        shared = _DELAYS["prom"].keys() & _DELAYS["pm4py"].keys()
        by_form = [tool for tool in TOOLS if (forms - shared) & _DELAYS[tool].keys()]
        if by_form:
            return by_form[0] if len(by_form) == 1 else None
        versions = {tag.get("version") for node in self.tagged for tag in node.findall(TAG)}
        has_data = any("trainingData" in properties for properties in self.tagged.values())
        has_prom_ids = self.net.find(".//place/toolspecific[@localNodeID]") is not None
        if self.of_net or has_data or has_prom_ids or "0.1" in versions:
            return "prom"
        in_order = all(
            list(properties) in (_PM4PY_ORDER, [_PM4PY_ORDER[0], *_PM4PY_ORDER[2:]])
            for properties in self.tagged.values()
        )
        if self.tagged and in_order and versions == {"0.2"} and self.net.find("page[@id='n0']") is not None:
            self.out.note(
                "the timing is laid out as pm4py writes it, and is read so. If it is ProM's, say `tool: prom`."
            )
            return "pm4py"
        return None

    def net_keys(self) -> dict[str, str]:
        unit = _TIME_UNITS.get(self.of_net.get("timeUnit", "").lower())
        return {"policy": "race" if self.races else "reserve"} | ({"time_unit": unit} if unit else {})

    def transition(self, node: Element, subject: str) -> dict[str, Any]:
        """A transition's keys. A timed one keeps its weight and priority only if no race settles conflicts."""
        properties, keys = self.tagged[node], dict[str, Any]()
        if self._is_immediate(node) or not self.races:
            keys = {key: properties[key] for key in ("weight", "priority") if properties.get(key)}
        if self.tool == "pm4py":  # which writes a priority, but plays a net without it
            keys.pop("priority", None)
        return {"delay": "0" if self._is_immediate(node) else self._delay(properties, subject), **keys}

    def _delay(self, properties: dict[str, str], subject: str) -> str | InputError:
        (kind, numbers), out = _distribution(properties), self.out
        if kind in ("", "UNDEFINED"):
            return out.untimed(subject, "has no distribution.")
        if self.tool is None:
            return out.refused(
                subject,
                "has timing from ProM or from pm4py, and the file does not show which. An exponential's number is a "
                "mean in ProM and a rate in pm4py, and they differ in uniforms and in rivals too. Say which in a model "
                f"file, as in `import: {{file: {out.file}, tool: prom}}` or `tool: pm4py`.",
            )
        advice = "Give it a delay in a model file that imports this one."
        if (kind, len(numbers)) not in _DELAYS[self.tool] or not all(map(_is_number, numbers)):
            shown = f"{shorten(kind)}({shorten('; '.join(numbers))})"
            return out.refused(subject, f"has the distribution {shown}, which jaxteg does not read. {advice}")
        if self.odd_policy and kind != "EXPONENTIAL":
            return out.refused(
                subject, f'runs under "{shorten(self.odd_policy)}", which jaxteg does not have. {advice}'
            )
        return _DELAYS[self.tool][kind, len(numbers)].format(*(f"({n})" if n[0] == "-" else n for n in numbers))

"""Gathers a model's constants, variables, transitions and places from its template, its keys and its options."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace

from jaxteg.model import limits
from jaxteg.model.document import Entry, Sections, mapping_under
from jaxteg.model.errors import shorten, suggest
from jaxteg.model.net_reader import POLICIES
from jaxteg.model.products.reader import listed_shares
from jaxteg.model.shifts import shift_names
from jaxteg.model.templates.inventory import inventory_sections
from jaxteg.model.templates.line.checks import check_routes
from jaxteg.model.templates.line.net import line_sections
from jaxteg.model.templates.line.plan import Plan
from jaxteg.model.templates.line.plant import Line, Station, names_a_copy
from jaxteg.model.templates.line.reader import read_line
from jaxteg.model.templates.line.routes import Routes

Unfold = Callable[[Sections], tuple[Sections, str]]
Largest = Callable[[Sections, list[Entry]], list[float]]  # with these constants and variables, the most of each count

MODEL_KEYS = (
    "format", "name", "constants", "variables", "transitions", "places",
    "output", "policy", "constraints", "minimize", "maximize", "line", "choices", "inventory", "import",
    "calendars", "parts", "time_unit", "measures", "scenarios", "products",
)  # fmt: skip
SECTIONS = {
    "constants": limits.VARIABLES,
    "variables": limits.VARIABLES,
    "transitions": limits.TRANSITIONS,
    "places": limits.PLACES,
}
_NAMES = ("constants", "variables")
_OF_NETS = {"line", "import", "transitions", "places", "output", "choices", "calendars", "parts", "products"}
_SERIAL_KEYS = ("name", "delay", "buffer", "kanbans", "servers", "uptime", "repair", "mtbf", "mttr")


def gather_sections(
    root: Entry, top: dict[str, Entry], options: list[dict[str, Entry]], largest: Largest, unfold: Unfold | None
) -> tuple[Sections, str | None, Plan | None]:
    """The entries by section and name, the default output, and the plan if the model is a line.

    The model's own keys override the template's, and each option overrides both. An option removes an entry by giving
    it no value. A line also has the sections `parts`, `releases` and `measures`. `unfold` gives the plain net for a
    line's own, where the model needs that.
    """
    plan = _plan(top, options, largest) if "line" in top else None
    sections, output = line_sections(plan) if plan else ({}, None)
    if plan and unfold and _needs_a_plain_net(plan, sections, [top, *options]):
        folded, (sections, output) = sections, unfold(sections)
        plan.unfolded = dict(sections), output
        for key, keys in itertools.product(("transitions", "places"), (top, *options)):
            for name in (mapping_under(keys, key).keys() & folded[key]) - sections[key].keys():
                raise keys[key].error(f'this net has a copy of "{shorten(name)}" for each product. Name those.')
    if plan and "policy" in top and top["policy"].word("`policy`", POLICIES) == "race":
        _check_plain(plan, top["policy"])
        sections |= {"measures": {}, "parts": {}, "releases": {}}
    if "inventory" in top:
        for key in top.keys() & _OF_NETS:
            raise top[key].error(f"an `inventory` is not a net, so the model cannot have `{key}` too. Remove one.")
        sections, output = inventory_sections(top["inventory"])
    if "import" in top:
        for key in top.keys() & {"line"}:
            raise top[key].error("the model has both `line` and `import`. Keep one.")
        imported = top["import"].mapping("the imported net")
        sections = {key: mapping_under(imported, key) for key in SECTIONS if key in imported}
    if "products" in top:
        if plan:
            raise top["products"].error("the `products` of a line belong under `line:`. Indent them.")
        sections["products"] = listed_shares(top["products"], "`products`")
    sections |= _with_shifts(sections, [top, *options])
    for key, most in SECTIONS.items():
        inherited, written = sections.get(key, {}), mapping_under(top, key)
        if key == "transitions" and ("import" in top or (plan and plan.line.has_identity)):
            _check_added(written, inherited, top.get("places"), "line's" if plan else "imported")
        sections[key] = inherited | {
            name: _overlaid(key, inherited.get(name), entry) for name, entry in written.items()
        }
        if key == "transitions" and options:  # so that all alternatives count cycles at one transition
            output = output or next(reversed(sections[key]), None)
        for option in (mapping_under(keys, key) for keys in options):
            sections[key] = {
                n: e for n, e in (sections[key] | option).items() if n not in option or e.value is not None
            }
        if len(sections[key]) > most:
            raise top.get(key, root).error(
                f"{len(sections[key]):,} {key} are past the limit of {most:,}. Simplify the model."
            )
    if "import" in top:
        for name in mapping_under(top, "variables").keys() - mapping_under(top, "constants").keys():
            sections["constants"].pop(name, None)  # an imported constant becomes a variable
    for option in options:  # an option may turn a constant into a variable, or the reverse
        for key, other in (("constants", "variables"), ("variables", "constants")):
            for name in mapping_under(option, key):
                sections[other].pop(name, None)
    if not sections["transitions"]:
        raise root.error("the model has no `transitions`. Run `jaxteg example kanban` for a file to start from.")
    return sections, output if output in sections["transitions"] else None, plan


def _with_shifts(sections: Sections, layers: list[dict[str, Entry]]) -> Sections:
    """A template's constants and variables, with those that shifts declare. The model's own names win over those."""
    own = {name for keys in layers for key in _NAMES for name in mapping_under(keys, key)}
    own |= {name for key in _NAMES for name in sections.get(key, {})}
    of_shifts = shift_names(mapping_under(layers[0], "calendars"))
    return {key: {n: e for n, e in of_shifts[key].items() if n not in own} | sections.get(key, {}) for key in _NAMES}


def _machine_counts(line: Line, layers: list[dict[str, Entry]], largest: Largest) -> dict[Station, int]:
    """For each station whose machines the net tells apart: the most that any design has."""
    if not (stations := [station for station in line.stations.values() if station.has_machines_apart]):
        return {}
    names = _with_shifts(line.names, layers)
    for keys, (key, other) in itertools.product(layers, (_NAMES, _NAMES[::-1])):
        for name, entry in mapping_under(keys, key).items():
            names[other].pop(name, None)
            names[key][name] = entry
    names = {key: {name: entry for name, entry in names[key].items() if entry.value is not None} for key in _NAMES}
    counts = largest(names, [replace(station.at("servers"), value=station.servers) for station in stations])
    for station, count in zip(stations, counts, strict=True):
        if count > limits.MACHINES_APART:
            raise station.at("servers").error(
                f"each machine of {station} has its own `downtime`, which is limited to {limits.MACHINES_APART} "
                "machines. Give `servers` a `max` of no more."
            )
    return {station: max(round(count), 1) for station, count in zip(stations, counts, strict=True)}


def _plan(top: dict[str, Entry], options: list[dict[str, Entry]], largest: Largest) -> Plan:
    rules = {name: entry.value for keys in options for name, entry in mapping_under(keys, "dispatch").items()}
    line = read_line(top["line"], MODEL_KEYS, mapping_under(top, "calendars"), rules)
    routes = Routes(line)
    check_routes(routes)
    return Plan(line, routes, _machine_counts(line, [top, *options], largest))


def _needs_a_plain_net(plan: Plan, sections: Sections, layers: list[dict[str, Entry]]) -> bool:
    """Whether a study asks for it, each product has a trace of its own, or the model's keys name a product's copy."""
    line, net_names = plan.line, {*sections["transitions"], *sections["places"]}
    has_traces = any(station.delays and station.runs_out for station in line.stations.values())
    texts = (entry.value for keys in layers for key, entry in keys.items() if key not in ("line", "choices", "name"))
    return line.has_identity and (line.variant.unfolded or has_traces or names_a_copy(texts, line.products, net_names))


def _check_plain(plan: Plan, policy: Entry) -> None:
    """Refuse `race` for all but a plain serial line, which has no conflicts and so runs alike under both policies."""
    keys = [key for station in plan.routes.stations for key in station.keys if key not in _SERIAL_KEYS]
    keys += ["servers: CALENDAR" for station in plan.routes.stations if station.is_staffed]
    keys += plan.line.keys.keys() & {"orders", "demand", *(("products", "routes") if plan.line.has_identity else ())}
    for key in keys:
        raise policy.error(f"a line with `{key}` needs the policy `reserve`. Leave `policy` out.")


def _overlaid(section: str, inherited: Entry | None, written: Entry) -> Entry:
    """The `written` entry in place of the `inherited` one. A transition or place inherits each key that it omits."""
    if inherited is None or section not in ("transitions", "places"):
        return written

    def keys(entry: Entry) -> Mapping[str, object] | None:
        if isinstance(entry.value, Mapping):
            return entry.value
        return {"delay": entry.value} if section == "transitions" else None

    under, over = keys(inherited), keys(written)
    return written if over is None else replace(written, value={**(under or {}), **over})


def _check_added(written: dict[str, Entry], inherited: dict[str, Entry], places: Entry | None, whose: str) -> None:
    """Refuse a new transition that none of the written `places` mentions: it is a misspelt inherited one."""
    for name in written.keys() - inherited.keys():
        if places is None or repr(name) not in repr(places.value):
            raise written[name].error(
                f'the {whose} net has no transition "{shorten(name)}". {suggest(name, inherited)}'
            )

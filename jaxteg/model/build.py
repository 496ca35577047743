"""From the keys of a model file to a checked `Model`."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from jaxteg.model import rules
from jaxteg.model.calendars import Calendar
from jaxteg.model.constraints import SHOWN_LETTERS, read_constraints, shares_past_one
from jaxteg.model.cover import check_attendance, check_cover, shift_slips
from jaxteg.model.document import Entry, Imported, Sections, mapping_under
from jaxteg.model.errors import InputError, shorten, suggest
from jaxteg.model.expressions.dimensions import Dimension
from jaxteg.model.expressions.scope import Scope, parsed, reads
from jaxteg.model.expressions.tree import ZERO, Expr
from jaxteg.model.measures import OF_OUTPUT, OF_PARTS, WITH_SUBJECT, Measure, measure_key
from jaxteg.model.model import Model, Said
from jaxteg.model.moments import cause_shares
from jaxteg.model.net import Constraint, Objective, Place, Transition
from jaxteg.model.net_reader import POLICIES, NetReader
from jaxteg.model.plant import Plant
from jaxteg.model.products.graph import check_products, uncounted_products
from jaxteg.model.products.reader import read_products, read_sequence
from jaxteg.model.products.unfolding import NoPlainNetError, unfolded
from jaxteg.model.space.variables import read_names
from jaxteg.model.table_file import ColumnReader
from jaxteg.model.templates.inventory import MEASURES as INVENTORY_MEASURES
from jaxteg.model.templates.line.checks import NumberCheck
from jaxteg.model.templates.line.reader import LINE_KEYS
from jaxteg.model.templates.sections import MODEL_KEYS, SECTIONS, gather_sections
from jaxteg.model.units import TIME_UNITS, unit_named

FORMAT = 1  # of model files
OPTION_KEYS = ("constants", "variables", "transitions", "places", "constraints", "parts")


_OF_A_BARE_LINE = {"line", "time_unit", "constants", "variables", "calendars", "policy", "dispatch"}


def top_level(root: Entry) -> dict[str, Entry]:
    """The top-level keys of the model, checked, with those that it inherits from an imported net."""
    _check_format(root)
    top = root.fields("the model", MODEL_KEYS, line=LINE_KEYS)
    if "import" in top:  # the imported file's name, policy and question hold unless this one has its own
        for key, entry in top["import"].fields("the imported net", MODEL_KEYS).items():
            asked = key in ("minimize", "maximize") and top.keys() & {"minimize", "maximize"}
            if key not in SECTIONS and not asked:
                top.setdefault(key, entry)
    return top


def build_alternative(
    root: Entry,
    top: dict[str, Entry],
    options: list[dict[str, Entry]],
    read_column: ColumnReader,
    earlier: Mapping[str, Any],
    overrides: Mapping[str, Any],
    may_unfold: bool = True,
) -> Model:
    """The model with these `options` laid over its keys, and with `earlier` and then `overrides` applied to its names.

    An unknown name is refused in `overrides`. In `earlier` it is ignored, since another alternative may have it.
    """

    def largest(sections: Sections, counts: list[Entry]) -> list[float]:
        """The most that each count can be. The net is not yet written, so this reads the names for itself."""
        names, values = sections["constants"] | sections["variables"], {**earlier, **overrides}
        scope = Scope(time_unit=_time_unit(top))
        known = {name: value for name, value in values.items() if name in names}
        variables = read_names(sections["constants"], sections["variables"], known, scope)
        reader = NetReader(scope, read_column)
        _read_calendars(top, sections, reader)
        return [reader.range_of(count, variables)[1] for count in counts]

    def unfold(line_sections: Sections) -> tuple[Sections, str]:
        bare_top, *bare_options = (
            {key: keys[key] for key in keys.keys() & _OF_A_BARE_LINE} for keys in (top, *options)
        )
        bare_line = build_alternative(root, bare_top, bare_options, read_column, {**earlier, **overrides}, {}, False)
        try:
            return unfolded(bare_line, line_sections)
        except NoPlainNetError as error:
            if bare_line.line and bare_line.line.variant.unfolded:
                raise
            why = "A trace for each product, or a name such as mill_a, needs a plain net. Leave out one or the other."
            raise InputError(f"{error.cause}. {why}", error.where) from None

    sections, output, plan = gather_sections(root, top, options, largest, unfold if may_unfold else None)
    declared = sections["constants"] | sections["variables"]
    overrides = {name: value for name, value in earlier.items() if name in declared} | dict(overrides)
    transitions, places = sections["transitions"], sections["places"]
    scope = Scope({}, transitions, places, INVENTORY_MEASURES if "inventory" in sections else ())
    scope.time_unit = _time_unit(top)
    variables = read_names(sections["constants"], sections["variables"], overrides, scope)
    reader = NetReader(scope, read_column, is_of_a_line=plan is not None)
    stock, ordering = _inventory(top, sections, reader)
    calendars = _read_calendars(top, sections, reader)
    if plan is not None:
        NumberCheck(plan, reader, variables).run()
    # A line says more than the keys of a net can: the entries of these two sections, and of `sequence`, hold objects.
    written = {name: entry.value for name, entry in sections.get("written", {}).items()}
    step_priorities = {entry.value[0]: entry.value[1] for entry in sections.get("step_priorities", {}).values()}
    products = read_products(reader, sections.get("products", {}), step_priorities)
    scope.products = tuple(products)
    part_places, releases = _parts(top, options, sections)
    scope.has_parts, scope.named = bool(part_places), _named_measures(top, sections, scope)
    policy = top["policy"].word("`policy`", POLICIES) if "policy" in top else "reserve"
    read_transitions = {
        name: reader.transition(name, entry, policy, written.get(name)) for name, entry in transitions.items()
    }
    scope.causes = cause_shares(read_transitions.values())
    for name, entry in mapping_under(top, "measures").items():
        with entry.about(f'measure "{shorten(name)}"'):
            if not scope.measure(name).leaves("measure"):
                raise InputError("it holds no measure. Move it to `constants`.")
    read_places = {name: reader.place(name, entry) for name, entry in places.items()}
    reader.check_rivals(read_transitions, read_places)
    output = output or list(transitions)[-1]
    if "output" in top:
        output = reader.transition_name(top["output"], "`output` is")
    constraints = [
        constraint
        for keys in (top, *options)
        if "constraints" in keys
        for constraint in read_constraints(keys["constraints"], scope)
    ]
    said = dict(root.value)
    if options:  # keep only the options of this alternative
        said["choices"] = [{key: entry.value for key, entry in keys.items()} for keys in options]
    model = Model(
        name=top["name"].name("`name`") if "name" in top else root.source,
        transitions=_with_fair_rivals(read_transitions, read_places, reader.explicit_policies),
        places=read_places,
        calendars=calendars,
        part_places=part_places,
        releases=releases,
        products=products,
        sequence=read_sequence(reader, sections.get("sequence", {})),
        measures=scope.named,
        time_unit=scope.time_unit,
        powers={name: dimension.power for name, dimension in scope.dimensions.items() if dimension.power},
        line=None if plan is None else Plant(plan),
        untimed=next(iter(reader.unread), None),
        variables=variables,
        constants={n: value for n, value in scope.names.items() if n not in variables},
        output=output,
        policy=policy,
        constraints=(*constraints, *ordering),
        inventory=stock,
        objective=_objective(top, scope),
        rules=tuple(reader.rules),
        notes=(
            *_import_notes(root),
            *(plan.line.notes if plan else ()),
            *reader.notes,
            *_hidden_units(top, declared if scope.time_unit else {}),
        ),
        source=root.source,
        said=Said(said, overrides, read_column.paths),
        rebuild=partial(build_alternative, root, top, options, read_column, overrides),
    )
    check_attendance(model)
    slips = *check_cover(model), *shift_slips(model), *shares_past_one(model.constraints)
    model = replace(model, notes=(*model.notes, *slips))
    _check_time_passes(model, top.get("transitions", root))
    if products and may_unfold:  # else it is about to be unfolded
        check_products(model)
        model = replace(model, notes=(*model.notes, *uncounted_products(model)))
    return model


def _read_calendars(top: dict[str, Entry], sections: Sections, reader: NetReader) -> dict[str, Calendar]:
    entries = sections.get("calendars", {}) | mapping_under(top, "calendars")
    calendars, scope = reader.read_calendars(entries), reader.scope
    scope.calendars = {name: calendar.in_use for name, calendar in calendars.items()}
    scope.dimensions |= {
        name: Dimension(calendar.power) for name, calendar in calendars.items() if calendar.power and scope.time_unit
    }
    return calendars


def _inventory(
    top: dict[str, Entry], sections: Sections, reader: NetReader
) -> tuple[dict[str, Expr], list[Constraint]]:
    """The numbers of the `inventory` template, and its constraint s <= S. Both are empty for any other model."""
    if "inventory" not in sections:
        return {}, []
    stock = {
        name: reader.number(entry, "the inventory", rules.finite, name, power=None)
        for name, entry in sections["inventory"].items()
    }
    reader.require(top["inventory"], "the inventory", rules.ordered(stock["s"], stock["S"], "s", "S"))
    return stock, [Constraint(Expr("<=", (stock["s"], stock["S"])), "s <= S", top["inventory"].where)]


def _import_notes(root: Entry) -> list[str]:
    return [
        note for keys in (root.value, root.value.get("import")) if isinstance(keys, Imported) for note in keys.notes
    ]


def _time_unit(top: dict[str, Entry]) -> str | None:
    if "time_unit" not in top:
        return None
    entry = top["time_unit"]
    return replace(entry, value=unit_named(str(entry.value).strip()) or entry.value).word("`time_unit`", TIME_UNITS)


def _hidden_units(top: dict[str, Entry], declared: dict[str, Entry]) -> list[str]:
    """Warnings where a `declared` constant or variable hides a unit, so that `48 / h` is no rate."""
    return [
        f'{entry.where}: "{name}" is a name of the model, so in a rate such as 48 / {name} it is not the unit. '
        f"Rename it, or write 48 / (1 {name})."
        for name, entry in declared.items()
        if name in TIME_UNITS and re.search(rf"/\s*{name}\b", repr([entry.value for entry in top.values()]))
    ]


def _parts(
    top: dict[str, Entry], options: list[dict[str, Entry]], sections: Sections
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The places that hold parts, and the transitions that release them. An option may have removed some."""
    places, transitions = sections["places"], sections["transitions"]
    listed = {
        entry.name("a name in `parts`"): entry
        for keys in (top, *options)
        for entry in (keys["parts"].items() if "parts" in keys else ())
    }
    removed = mapping_under(top, "places") if options else {}
    for name, entry in listed.items():
        if name not in places and name not in transitions and name not in removed:
            raise entry.error(f'`parts` names "{shorten(name)}", which is not a place. {suggest(name, places)}')
    held, released = (sections.get(key, {}) if "parts" not in top else {} for key in ("parts", "releases"))
    return (
        tuple(name for name in held | listed if name in places),
        tuple(name for name in [*released, *(name for name in listed if name not in places)] if name in transitions),
    )


def _named_measures(top: dict[str, Entry], sections: Sections, scope: Scope) -> dict[str, str]:
    """The template's measures and the model's own. Where a station has the name of a place, `wait` means the place."""
    measures = {name: entry.value for name, entry in sections.get("measures", {}).items()}
    for place in scope.places:
        measures.pop(measure_key("wait", place), None)
    for name, entry in mapping_under(top, "measures").items():
        kind, subject = measure = Measure.named(name)
        if (kind not in WITH_SUBJECT if subject else not name.isidentifier()) or name in (*OF_OUTPUT, *OF_PARTS):
            raise entry.error(f'a measure cannot be named "{shorten(name)}". Use a new word, such as loss_share.')
        measures[str(measure)] = str(entry.value)
    return measures


def _with_fair_rivals(
    transitions: dict[str, Transition], places: dict[str, Place], explicit_policies: set[str]
) -> dict[str, Transition]:
    """The transitions, with `reserve` for each immediate one that names no policy and has a rival that reserves.

    Under `race` such a transition would always lose to its rival. One change can call for another, so this repeats.
    """
    while True:
        contested = (p for p in places.values() if not all(transitions[name].races for name, _ in p.targets))
        losers = {name for place in contested for name, _ in place.targets if transitions[name].races}
        changed = [transitions[name] for name in losers - explicit_policies if transitions[name].delay.is_zero]
        if not changed:
            return transitions
        transitions |= {transition.name: replace(transition, races=False) for transition in changed}


def _check_time_passes(model: Model, transitions: Entry) -> None:
    """Refuse a net whose clock could never leave 0: by a source with infinite servers, or for want of any delay."""
    fed = {name for place in model.places.values() for name, _ in place.targets + place.inhibits}
    fed |= {name for place in model.places.values() if place.capacity is not None for name, _ in place.sources}
    for name, transition in model.transitions.items():
        if transition.servers is None and name not in fed:
            raise InputError(
                f'transition "{name}" is a source with infinite servers, so it would start without end at once. '
                "Give it one server, or an input place.",
                transition.where,
            )
    takes_time = any(not t.delay.is_zero or reads(t.guard, "calendar") for t in model.transitions.values())
    if not takes_time and all(place.delay == ZERO for place in model.places.values()):
        raise transitions.error("every delay is zero, so time never passes. Give a transition a delay.")


def _check_format(root: Entry) -> None:
    entries = root.mapping("a model")
    if "format" in entries:
        entry = entries["format"]
        text = shorten(entry.value).strip().removesuffix(".0")
        if not (text.isascii() and text.isdigit()) or int(text) < 1:
            raise entry.error(f"`format` is {entry.shown}, but must be a whole number. Write `format: {FORMAT}`.")
        if int(text) > FORMAT:
            raise entry.error(
                f"the file has format {text}, newer than format {FORMAT} that this jaxteg reads. Upgrade jaxteg."
            )


def _objective(top: dict[str, Entry], scope: Scope) -> Objective | None:
    if "minimize" in top and "maximize" in top:
        raise top["maximize"].error("the model has both `minimize` and `maximize`. Keep one.")
    key = "maximize" if "maximize" in top else "minimize"
    if key not in top:
        return None
    entry = top[key]
    if callable(entry.value):
        return Objective(entry.value, key == "maximize", getattr(entry.value, "__name__", "function"), entry.where)
    with entry.about(f"`{key}`"):
        formula = scope.arithmetic(parsed(entry.value), measures=True)
    spoken = tuple(scope.spoken(str(entry.value)))
    return Objective(formula, key == "maximize", shorten(entry.value, SHOWN_LETTERS), entry.where, spoken)

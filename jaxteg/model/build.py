"""From the keys of a model file to a checked `Model`."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from types import MappingProxyType
from typing import Any

from jaxteg.model import rules
from jaxteg.model.calendars import Calendar, read_calendar
from jaxteg.model.distributions import ColumnReader, DelayReader
from jaxteg.model.document import Entry
from jaxteg.model.errors import InputError, shorten, suggest
from jaxteg.model.expressions.scope import Scope, parsed, reads
from jaxteg.model.expressions.tree import COMPARISONS, ONE, ZERO, Expr
from jaxteg.model.model import Model
from jaxteg.model.net import Arcs, Constraint, Objective, Place, Transition
from jaxteg.model.rules import Rule
from jaxteg.model.space.variables import read_names
from jaxteg.model.templates.inventory import MEASURES as INVENTORY_MEASURES
from jaxteg.model.templates.sections import SECTIONS, gather_sections

FORMAT = 1
_KEYS = (
    "format", "name", "constants", "variables", "transitions", "places",
    "output", "policy", "constraints", "minimize", "maximize", "line", "choices", "inventory", "import",
    "calendars", "parts",
)  # fmt: skip
OPTION_KEYS = ("constants", "variables", "transitions", "places", "constraints", "parts")
_POLICIES = ("reserve", "race")


def top_level(root: Entry) -> dict[str, Entry]:
    _check_format(root)
    top = root.fields("the model", _KEYS)
    if "import" in top:  # the imported file's name, policy and question hold unless this one has its own
        for key, entry in top["import"].fields("the imported net", _KEYS).items():
            asked = key in ("minimize", "maximize") and top.keys() & {"minimize", "maximize"}
            if key not in SECTIONS and not asked:
                top.setdefault(key, entry)
    return top


def build_alternative(
    root: Entry,
    top: dict[str, Entry],
    options: list[dict[str, Entry]],
    read_column: ColumnReader,
    overrides: Mapping[str, Any],
    strict: bool,
) -> Model:
    """The model with these `options` laid over it. Unless `strict`, overrides of names that it lacks are ignored."""
    sections, output = gather_sections(root, top, options)
    overrides = {
        n: value for n, value in overrides.items() if strict or n in sections["constants"] | sections["variables"]
    }
    transitions, places = sections["transitions"], sections["places"]
    scope = Scope({}, transitions, places, INVENTORY_MEASURES if "inventory" in sections else ())
    variables = read_names(sections["constants"], sections["variables"], overrides, scope)
    reader = _NetReader(scope, read_column)
    for name, entry in sections.get("counts", {}).items():
        reader.number(entry, "the line", rules.whole, name, 0)
    stock = {
        name: reader.number(e, "the inventory", rules.finite, name) for name, e in sections.get("inventory", {}).items()
    }
    ordering = [Constraint(Expr("<=", (stock["s"], stock["S"])), "s <= S", top["inventory"].where)] if stock else []
    if stock:
        reader.require(top["inventory"], "the inventory", rules.ordered(stock["s"], stock["S"], "s", "S"))
    calendars = reader.calendars(top["calendars"]) if "calendars" in top else {}
    part_places = _part_places(top, options, places)
    scope.calendars = {name: len(calendar.lengths) for name, calendar in calendars.items()}
    scope.has_parts = bool(part_places)
    policy = top["policy"].word("`policy`", _POLICIES) if "policy" in top else "reserve"
    read_transitions = {name: reader.transition(name, entry, policy) for name, entry in transitions.items()}
    read_places = {name: reader.place(name, entry) for name, entry in places.items()}
    model = Model(
        name=top["name"].name("`name`") if "name" in top else root.source,
        transitions=MappingProxyType(_with_fair_rivals(read_transitions, read_places, reader.own_policies)),
        places=MappingProxyType(read_places),
        calendars=MappingProxyType(calendars),
        part_places=part_places,
        variables=MappingProxyType(variables),
        constants=MappingProxyType({n: value for n, value in scope.names.items() if n not in variables}),
        output=reader.transition_name(top["output"], "`output` is")
        if "output" in top
        else output or list(transitions)[-1],
        policy=policy,
        constraints=(
            *(
                c
                for keys in (top, *options)
                if "constraints" in keys
                for c in read_constraints(keys["constraints"], scope)
            ),
            *ordering,
        ),
        inventory=MappingProxyType(stock),
        objective=_objective(top, scope),
        rules=tuple(reader.rules),
        notes=(*(f"{entry.where}: {entry.value}" for entry in sections.get("notes", {}).values()), *reader.notes),
        source=root.source,
        said=(
            {
                **root.value,
                **({"choices": [{k: e.value for k, e in keys.items()} for keys in options]} if options else {}),
            },
            overrides,
        ),
        rebuild=partial(_rebuilt, root, top, options, read_column, overrides),
    )
    _check_time_passes(model, top.get("transitions", root))
    return model


def _rebuilt(root: Entry, top: Any, options: Any, read_column: ColumnReader, earlier: Any, overrides: Any) -> Model:
    return build_alternative(root, top, options, read_column, {**earlier, **overrides}, strict=True)


def _part_places(top: dict[str, Entry], options: list[dict[str, Entry]], places: dict[str, Entry]) -> tuple[str, ...]:
    """The model's own list may name a place that an option has removed."""
    listed = {
        entry.name("a name in `parts`"): entry
        for keys in (top, *options)
        for entry in (keys["parts"].items() if "parts" in keys else ())
    }
    removed = top["places"].mapping("`places`") if options and "places" in top else {}
    for name, entry in listed.items():
        if name not in places and name not in removed:
            raise entry.error(f'`parts` names "{shorten(name)}", which is not a place. {suggest(name, places)}')
    return tuple(name for name in listed if name in places)


def _with_fair_rivals(
    transitions: dict[str, Transition], places: dict[str, Place], own_policies: set[str]
) -> dict[str, Transition]:
    """An immediate transition without a policy of its own reserves if a rival does, or that rival would always win."""
    while True:
        contested = (p for p in places.values() if not all(transitions[name].races for name, _ in p.targets))
        losers = {name for place in contested for name, _ in place.targets if transitions[name].races} - own_policies
        if not (changed := [transitions[name] for name in losers if transitions[name].delay.is_zero]):
            return transitions
        transitions |= {transition.name: replace(transition, races=False) for transition in changed}


def _check_time_passes(model: Model, transitions: Entry) -> None:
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


@dataclass
class _NetReader:
    scope: Scope
    read_column: ColumnReader
    rules: list[Rule] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    units: set[str] = field(default_factory=set)  # of the tables read so far
    own_policies: set[str] = field(default_factory=set)  # the transitions that name one

    def require(self, entry: Entry, subject: str, *required: Rule) -> None:
        """Check what can be checked now, and keep the rest for when the designs are known."""
        for rule in required:
            if rule.holds != ONE:
                rule = replace(rule, subject=subject, where=entry.where)
                if rule.holds.is_number:
                    raise rule.broken(rule.shown.value)
                self.rules.append(rule)

    def number(self, entry: Entry, subject: str, rule: Any, name: str, *bounds: int) -> Expr:
        with entry.about(f"{name} of {subject}"):
            value = self.scope.arithmetic(parsed(entry.value))
            required = rule(value, name, *bounds)
        self.require(entry, subject, required)
        return value

    def calendars(self, section: Entry) -> dict[str, Calendar]:
        found = {}
        for name, entry in section.mapping("`calendars`").items():
            subject = f'calendar "{shorten(name)}"'
            if not name.isidentifier():
                raise entry.error(f"{subject} needs a name of letters, digits and underscores. Rename it.")
            if name in self.scope.names or name in self.scope.places:
                raise entry.error(f"{subject} has the name of a place, a variable or a constant. Rename one.")
            found[name] = read_calendar(entry, subject, self.scope, self.read_column)
            self.require(entry, subject, *found[name].rules())
            self.notes += found[name].notes
        return found

    def transition(self, name: str, entry: Entry, policy: str) -> Transition:
        subject = f'transition "{shorten(name)}"'
        fields = {"delay": entry}
        if isinstance(entry.value, Mapping):
            fields = entry.fields(subject, ("delay", "servers", "priority", "weight", "guard", "speed", "policy"))
        if "delay" not in fields or fields["delay"].value is None:
            raise entry.error(f"{subject} has no delay. Give it one; 0 makes it immediate.")
        delays = DelayReader(self.scope, self.read_column)
        with fields["delay"].about(f"delay of {subject}"):
            transition = Transition(name, delays.read(parsed(fields["delay"].value)), where=entry.where)
        self.require(fields["delay"], f"delay of {subject}", *delays.rules)
        self.take_notes(delays, entry, subject)
        settings: dict[str, Any] = {}
        if "servers" in fields:
            infinite = str(fields["servers"].value).strip().lower() == "infinite"
            settings["servers"] = (
                None if infinite else self.number(fields["servers"], subject, rules.whole, "servers", 1)
            )
        if "priority" in fields:
            settings["priority"] = self.number(fields["priority"], subject, rules.whole, "priority", -(10**6), 10**6)
        if "weight" in fields:
            settings["weight"] = self.number(fields["weight"], subject, rules.positive, "weight")
        if "policy" in fields:
            policy = fields["policy"].word(f"the policy of {subject}", _POLICIES)
            self.own_policies.add(name)
        if "guard" in fields:
            guard = self.formula(fields["guard"], f"guard of {subject}")
            settings["guard"] = None if guard.is_number and guard.value else guard
        transition = replace(transition, **settings, races=policy == "race", speed=delays.speed)
        return self.with_speed(transition, fields["speed"], subject) if "speed" in fields else transition

    def formula(self, entry: Entry, subject: str) -> Expr:
        with entry.about(subject):
            return self.scope.formula(parsed(entry.value))

    def with_speed(self, transition: Transition, entry: Entry, subject: str) -> Transition:
        """A speed that never changes only scales the delay."""
        speed = self.formula(entry, f"speed of {subject}")
        if transition.delay.is_zero:
            raise entry.error(f"{subject} is immediate, so it has no work for a speed to slow. Give it a `guard`.")
        if speed.leaves("measure"):
            return replace(transition, speed=speed * (transition.speed or ONE))
        self.require(entry, subject, rules.positive(speed, "its speed"))
        return replace(transition, delay=transition.delay.times(ONE / speed))

    def take_notes(self, delays: DelayReader, entry: Entry, subject: str) -> None:
        if delays.uses_exp:
            self.notes.append(
                f"{entry.where}: in the delay of {subject}, exp(x) is the constant e to the power x. For an "
                "exponential delay write exponential(mean=x) or exponential(rate=x)."
            )
        for column in delays.columns:
            self.notes += column.notes
            if column.unit and self.units - {column.unit}:
                self.notes.append(
                    f"{entry.where}: the table of {subject} is in {column.unit}, but an earlier one is in "
                    f"{min(self.units - {column.unit})}. Units are not converted, so multiply one of the delays."
                )
            self.units |= {column.unit} if column.unit else set()

    def place(self, name: str, entry: Entry) -> Place:
        subject = f'place "{shorten(name)}"'
        fields = entry.fields(subject, ("from", "to", "tokens", "capacity", "inhibits", "delay"))
        settings: dict[str, Any] = {}
        for key, setting, verb in (("from", "sources", "is fed by"), ("to", "targets", "feeds"), ("inhibits",) * 3):
            if key in fields:
                settings[setting] = self.arcs(fields[key], subject, verb)
        for key in ("tokens", "capacity"):
            if key in fields:
                settings[key] = self.number(fields[key], subject, rules.whole, key, 0)
        if "delay" in fields:
            settings["delay"] = self.number(fields["delay"], subject, rules.not_negative, "holding time")
        place = Place(name, where=entry.where, **settings)
        if place.capacity is not None:
            self.require(entry, subject, rules.ordered(place.tokens, place.capacity, "tokens", "its capacity"))
        return place

    def arcs(self, entry: Entry, subject: str, verb: str) -> Arcs:
        if isinstance(entry.value, Mapping):
            return tuple(
                (
                    self.transition_name(replace(weight, value=name), f"{subject} {verb}"),
                    self.number(weight, subject, rules.whole, "an arc weight", 1),
                )
                for name, weight in entry.mapping(subject).items()
            )
        names = [self.transition_name(item, f"{subject} {verb}") for item in entry.items()]
        if len(set(names)) < len(names):
            raise entry.error(f"{subject} {verb} one transition twice. For an arc weight write {{name: 2}}.")
        return tuple((name, ONE) for name in names)

    def transition_name(self, entry: Entry, lead: str) -> str:
        name = entry.name("a transition's name")
        if name not in self.scope.transitions:
            raise entry.error(
                f'{lead} "{shorten(name)}", which is not a transition. {suggest(name, self.scope.transitions)}'
            )
        return name


def read_constraints(section: Entry, scope: Scope) -> tuple[Constraint, ...]:
    constraints = []
    for entry in section.items():
        with entry.about("constraint"):
            tree = parsed(entry.value)
            for link in _conjuncts(tree):
                if link.op == "or":
                    link = Expr("==", (link, ONE))
                if link.op not in COMPARISONS:
                    raise InputError(f"{entry.shown} compares nothing. Write it with <=, >= or ==.")
                sides = tuple(scope.arithmetic(side, measures=True) for side in link.args)
                constraint = Constraint(Expr(link.op, sides), shorten(entry.value, 120), entry.where)
                if constraint.measures and (link.op == "!=" or sides[0].op == "or"):
                    raise InputError("an estimate can never show != or `or`. Give a range with <= and >=.")
                constraints.append(constraint)
    return tuple(constraints)


def _conjuncts(tree: Expr) -> list[Expr]:
    return [link for arg in tree.args for link in _conjuncts(arg)] if tree.op == "and" else [tree]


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
    return Objective(formula, key == "maximize", shorten(entry.value, 120), entry.where)

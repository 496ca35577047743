"""Reads the transitions, places and calendars of a model, and collects the rules that their numbers must obey."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from jaxteg.model import rules
from jaxteg.model.calendars import Calendar, read_calendar
from jaxteg.model.delays import Delay
from jaxteg.model.distributions import DelayReader
from jaxteg.model.document import Entry
from jaxteg.model.errors import InputError, shorten, suggest
from jaxteg.model.expressions.ranges import value_range
from jaxteg.model.expressions.scope import Scope, parsed
from jaxteg.model.expressions.tree import ONE, ZERO, Expr, apply
from jaxteg.model.measures import measure_key
from jaxteg.model.net import Arcs, Place, Transition, Variable
from jaxteg.model.products.handling import Case, Handling, Step
from jaxteg.model.products.reader import HANDLING_KEYS, PRIORITIES, Written, product_named, read_handling, release_gaps
from jaxteg.model.rules import Rule
from jaxteg.model.table_file import ColumnReader
from jaxteg.model.units import PLAIN, TIME

POLICIES = ("reserve", "race")

_ORDER_KEYS = ("first_come", "in_turn")  # each names input places
_TRANSITION_KEYS = ("delay", "servers", "priority", "weight", "guard", "speed", "counts", "policy", *_ORDER_KEYS)
_ANY_TIME = "exponential(mean=1)"  # stands in for a delay that an importer could not read
# For each key of a place: the field of `Place`, and the words for a message.
_ARCS = {"from": ("sources", "is fed by"), "to": ("targets", "feeds"), "inhibits": ("inhibits", "inhibits")}


@dataclass
class NetReader:
    scope: Scope
    read_column: ColumnReader
    is_of_a_line: bool = False  # which gives its steps a speed, before it is known whether they take any time
    rules: list[Rule] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    units: set[str] = field(default_factory=set)  # of the tables read so far
    explicit_policies: set[str] = field(default_factory=set)  # the transitions that name a policy
    calendars: dict[str, Calendar] = field(default_factory=dict)
    unread: list[InputError] = field(default_factory=list)  # why an importer could not give some delays

    def require(self, entry: Entry, subject: str, *required: Rule) -> None:
        """Check what can be checked now, and keep the rest for when the designs are known."""
        for rule in required:
            if rule.holds != ONE:
                rule = replace(rule, subject=subject, where=entry.where)
                if rule.holds.is_number:
                    raise rule.broken(rule.shown.value)
                self.rules.append(rule)

    def number(
        self, entry: Entry, subject: str, rule: Callable[..., Rule], name: str, *bounds: int, power: int | None = PLAIN
    ) -> Expr:
        """The entry as an expression that has this `power` of time, and obeys `rule(value, name, *bounds)`."""
        with entry.about(f"{name} of {subject}"):
            value = self.scope.quantity(parsed(entry.value), power)
            required = rule(value, name, *bounds)
        self.require(entry, subject, required)
        return value

    def check_rivals(self, transitions: Mapping[str, Transition], places: Mapping[str, Place]) -> None:
        """Refuse a weight of 0 without a rival, and a `first_come` or `in_turn` that does not fit its transition."""
        rivals = {name for place in places.values() if len(place.targets) > 1 for name, _ in place.targets}
        for name, transition in transitions.items():
            at, subject = Entry.at(transition.where), f'transition "{shorten(name)}"'
            if name not in rivals and transition.weight != ONE:
                self.require(at, subject, rules.positive(transition.weight, "weight"))
            if transition.first_come and transition.races:
                raise at.error(f"{subject} has `first_come`, which needs the policy `reserve`. Give it that.")
            if transition.in_turn and (not transition.first_come or {*transition.in_turn} & {*transition.first_come}):
                raise at.error(f"{subject} has `in_turn`, so `first_come` must name the other places where it waits.")
            for key, place in [(k, place) for k in _ORDER_KEYS for place in getattr(transition, k)]:
                if place not in places or name not in dict(places[place].targets):
                    hint = suggest(place, (key for key, other in places.items() if name in dict(other.targets)))
                    raise at.error(f'`{key}` names "{shorten(place)}", which is no input of {subject}. {hint}')

    def range_of(self, count: Entry, variables: Mapping[str, Variable]) -> tuple[float, float]:
        """Bounds on a number over all designs, and over the stretches of any calendars that it reads."""
        ranges = {name: (variable.low, variable.high) for name, variable in variables.items()}
        for name, calendar in self.calendars.items():
            lows, highs = zip(*(value_range(value, ranges) for value in dict.fromkeys(calendar.values)), strict=True)
            ranges[f"calendar({name})"] = min(lows), max(highs)
        with count.about("a count"):
            low, high = value_range(self.scope.formula(parsed(count.value), "constants"), ranges)
        return float(low), float(high)

    def read_calendars(self, entries: dict[str, Entry]) -> dict[str, Calendar]:
        calendars = self.calendars
        for name, entry in entries.items():
            subject = f'calendar "{shorten(name)}"'
            if not name.isidentifier():
                raise entry.error(f"{subject} needs a name of letters, digits and underscores. Rename it.")
            if name in self.scope.names or name in self.scope.places:
                raise entry.error(f"{subject} has the name of a place, a variable or a constant. Rename one.")
            calendars[name] = read_calendar(name, entry, self.scope, self.read_column)
            self.require(entry, subject, *calendars[name].rules())
            self.notes += calendars[name].notes
        return calendars

    def _read_delay(self, entry: Entry, subject: str) -> tuple[Delay, DelayReader]:
        delays = DelayReader(self.scope, self.read_column)
        with entry.about(subject):
            delay = delays.read(parsed(entry.value))
        self.require(entry, subject, *delays.rules)
        return delay, delays

    def delay(self, entry: Entry, subject: str) -> Delay:
        return self._read_delay(entry, subject)[0]

    def plain_delay(self, entry: Entry, subject: str) -> Delay:
        """A delay for some of a transition's parts. It cannot set the speed, which is the whole transition's."""
        delay, delays = self._read_delay(entry, f"delay of {subject}")
        self.take_notes(delays, entry, subject)
        if delays.speed is not None:
            raise entry.error(f"a product's delay at {subject} reads the marking or a calendar. Use `speed` for that.")
        return delay

    def transition(self, name: str, entry: Entry, policy: str, written: Written | None = None) -> Transition:
        subject = f'transition "{shorten(name)}"'
        fields = {"delay": entry}
        if isinstance(entry.value, Mapping):
            fields = entry.fields(subject, (*_TRANSITION_KEYS, *HANDLING_KEYS))
        settings: dict[str, Any] = {}
        if written or fields.keys() & HANDLING_KEYS:
            settings["handling"] = self._handling(fields, written or Written(), subject)
            fields = {"delay": replace(entry, value=0)} | fields if settings["handling"].delays else fields
        if "delay" not in fields or fields["delay"].value is None:
            raise entry.error(f"{subject} has no delay. Give it one; 0 makes it immediate.")
        if isinstance(fields["delay"].value, InputError):  # so that the net can still be analysed, by its markings
            self.unread.append(fields["delay"].value)
            fields, policy = fields | {"delay": replace(fields["delay"], value=_ANY_TIME)}, "race"
        delay, delays = self._read_delay(fields["delay"], f"delay of {subject}")
        self.take_notes(delays, entry, subject)
        if handling := settings.get("handling"):
            delay, settings["handling"] = _with_a_delay_for_all(delay, handling, self.scope.products)
        if "servers" in fields:
            infinite = str(fields["servers"].value).strip().lower() == "infinite"
            settings["servers"] = (
                None if infinite else self.number(fields["servers"], subject, rules.whole, "servers", 1)
            )
        if "priority" in fields:
            settings["priority"] = self.number(
                fields["priority"], subject, rules.whole, "priority", -PRIORITIES, PRIORITIES
            )
        if "weight" in fields:
            settings["weight"] = self.number(fields["weight"], subject, rules.not_negative, "weight", power=None)
        if "policy" in fields:
            policy = fields["policy"].word(f"the policy of {subject}", POLICIES)
            self.explicit_policies.add(name)
        for key in (key for key in _ORDER_KEYS if key in fields):
            settings[key] = tuple(item.name(f"a place in `{key}`") for item in fields[key].items())
        if "guard" in fields:
            guard = self.formula(fields["guard"], f"guard of {subject}")
            settings["guard"] = None if guard.is_number and guard.value else guard
        transition = Transition(name, delay, **settings, races=policy == "race", speed=delays.speed, where=entry.where)
        if "counts" in fields:
            return self._counting(transition, fields, subject)
        return self.with_speed(transition, fields["speed"], subject) if "speed" in fields else transition

    def _counting(self, transition: Transition, fields: dict[str, Entry], subject: str) -> Transition:
        place = fields["counts"].name("the place under `counts`")
        if place not in self.scope.places:
            hint = suggest(place, self.scope.places)
            raise fields["counts"].error(f'{subject} counts "{shorten(place)}", which is not a place. {hint}')
        if transition.speed or "speed" in fields or transition.servers != ONE or transition.delay.is_zero:
            raise fields["counts"].error(f"{subject} has `counts`, so it needs a delay, one server and no speed.")
        return replace(transition, speed=Expr("measure", value=measure_key("tokens", place)), counts=True)

    def _handling(self, fields: dict[str, Entry], written: Written, subject: str) -> Handling:
        if not self.scope.products:
            key = next(key for key in fields if key in HANDLING_KEYS)
            raise fields[key].error(f"{subject} has `{key}`, so the model must list its `products`. One is enough.")
        handling = read_handling(self, fields, written, subject)
        for key in fields.keys() & {"delay", "delays"} if "changeover" in fields else ():
            raise fields[key].error(
                f"{subject} has both `changeover` and `{key}`. Give the work a transition after it."
            )
        if "delays" in fields and "delay" not in fields:
            for name in self.scope.products:
                if (case := handling.case(Step(name))) is not None and case.delay is None:
                    raise fields["delays"].error(f'{subject} has no delay for "{shorten(name)}". Give one, or 0.')
        return handling

    def formula(self, entry: Entry, subject: str) -> Expr:
        with entry.about(subject):
            return self.scope.formula(parsed(entry.value))

    def with_speed(self, transition: Transition, entry: Entry, subject: str) -> Transition:
        """The transition with the speed in `entry`. A constant speed only scales the delay."""
        speed = self.formula(entry, f"speed of {subject}")
        if transition.delay.is_zero and self.is_of_a_line:
            return transition
        if transition.delay.is_zero:
            raise entry.error(f"{subject} is immediate, so it has no work for a speed to slow. Give it a `guard`.")
        if speed.leaves("measure"):
            return replace(transition, speed=speed * (transition.speed or ONE))
        if transition.handling.delays:
            return replace(transition, speed=speed)
        self.require(entry, subject, rules.positive(speed, "its speed"))
        return replace(transition, delay=transition.delay.times(ONE / speed))

    def take_notes(self, delays: DelayReader, entry: Entry, subject: str) -> None:
        """Collect the warnings about a delay that has just been read."""
        if delays.uses_exp:
            self.notes.append(
                f"{entry.where}: in the delay of {subject}, exp(x) is the constant e to the power x. For an "
                "exponential delay write exponential(mean=x) or exponential(rate=x)."
            )
        for column in delays.columns:
            self.notes += column.notes
            if column.unit is None or self.scope.time_unit:
                continue
            if self.units - {column.unit.name}:
                self.notes.append(
                    f"{entry.where}: the table of {subject} is in {column.unit}, but an earlier one is in "
                    f"{min(self.units - {column.unit.name})}. To convert them, give the model a `time_unit`."
                )
            self.units.add(column.unit.name)

    def place(self, name: str, entry: Entry) -> Place:
        subject = f'place "{shorten(name)}"'
        fields = entry.fields(subject, ("from", "to", "tokens", "capacity", "inhibits", "delay"))
        settings: dict[str, Any] = {}
        for key, (setting, verb) in _ARCS.items():
            if key in fields:
                settings[setting] = self.arcs(fields[key], subject, verb)
        if "tokens" in fields and isinstance(fields["tokens"].value, Mapping) and self.scope.products:
            counts, products = fields.pop("tokens").mapping("`tokens`").items(), self.scope.products
            settings["mix"] = tuple(
                (product_named(count, product, products), self.number(count, subject, rules.whole, "tokens", 0))
                for product, count in counts
            )
            settings["tokens"] = apply("+", ZERO, *(count for _, count in settings["mix"]))
        for key in ("tokens", "capacity"):
            if key in fields:
                settings[key] = self.number(fields[key], subject, rules.whole, key, 0)
        if "delay" in fields and isinstance(fields["delay"].value, InputError):
            self.unread.append(fields["delay"].value)
        elif "delay" in fields:
            settings["delay"] = self.number(fields["delay"], subject, rules.not_negative, "holding time", power=TIME)
        place = Place(name, where=entry.where, **settings)
        if place.capacity is not None:
            self.require(entry, subject, rules.ordered(place.tokens, place.capacity, "tokens", "its capacity"))
        return place

    def arcs(self, entry: Entry, subject: str, verb: str) -> Arcs:
        """The arcs of a place, from transitions' names or a mapping to weights. `verb` is the side's, in `_ARCS`."""
        if isinstance(entry.value, Mapping):
            return tuple(
                (
                    self.transition_name(replace(weight, value=name), f"{subject} {verb}"),
                    self.number(weight, subject, rules.whole, "an arc weight", self._least_weight(weight, verb)),
                )
                for name, weight in entry.mapping(subject).items()
            )
        names = [self.transition_name(item, f"{subject} {verb}") for item in entry.items()]
        if len(set(names)) < len(names):
            raise entry.error(f"{subject} {verb} one transition twice. For an arc weight write {{name: 2}}.")
        return tuple((name, ONE) for name in names)

    def _least_weight(self, weight: Entry, verb: str) -> int:
        """The least weight allowed: 0 for an output arc whose weight has a name in it, and else 1."""
        with weight.about("an arc weight"):
            return 0 if verb == "is fed by" and parsed(weight.value).leaves("name") else 1

    def transition_name(self, entry: Entry, lead: str) -> str:
        name = entry.name("a transition's name")
        if name not in self.scope.transitions:
            raise entry.error(
                f'{lead} "{shorten(name)}", which is not a transition. {suggest(name, self.scope.transitions)}'
            )
        return name


def _with_a_delay_for_all(delay: Delay, handling: Handling, products: tuple[str, ...]) -> tuple[Delay, Handling]:
    """A delay that stands for the transition wherever products are not told apart, and the handling that goes with it.

    It is zero only if all are. Where it replaces the delay that was written, that moves into the cases.
    """
    if handling.orders:
        return release_gaps(handling.orders), handling
    timed = [other for other in (delay, *handling.delays) if not other.is_zero]
    typical = next(
        (other for other in timed if not any(v.fails and v.parts[0].is_zero for v in other.variates())), delay
    )
    if typical is delay or handling.changeovers:
        return typical, handling
    cases = ({} if handling.only else dict.fromkeys(products, Case())) | dict(handling.cases)
    return typical, replace(handling, cases={key: c._replace(delay=c.delay or delay) for key, c in cases.items()})

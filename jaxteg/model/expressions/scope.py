"""Checks a parsed expression against the names of one model."""

import math
import numbers
import sys
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

from jaxteg.model import limits
from jaxteg.model.errors import InputError, shorten, suggest
from jaxteg.model.expressions.dimensions import UNKNOWN, Dimension, dimension, require_power
from jaxteg.model.expressions.parser import parse
from jaxteg.model.expressions.tree import FUNCTIONS, Expr, apply, number
from jaxteg.model.measures import (
    BY_PRODUCT,
    DURATIONS,
    EACH,
    OF_CAUSE,
    OF_DUE_DATES,
    OF_DURATION,
    OF_FORMULA,
    OF_MEASURE,
    OF_NET,
    OF_OUTPUT,
    OF_PARTS,
    OF_PLACE,
    OF_TAKERS,
    OF_WHOLE_LINE,
    WITH_SUBJECT,
    Measure,
    measure_key,
    quoted,
    spelled,
)
from jaxteg.model.units import PLAIN, POWER_NAMES, TIME, Unit, no_time_unit, unit_named

_NOT_FINITE = {"nan", "inf", "infinity", "infinite"}
_ADDED = (*OF_PARTS, *OF_DUE_DATES, "makespan")  # the measures without brackets that a name of the model can hide
_USAGE = {
    "percentile": "percentile(wait(PLACE), 95) or percentile(lead_time, 95)",
    "within": "within(wait(PLACE), TIME) or within(lead_time, TIME)",
    "during": "during(MEASURE, CALENDAR, STRETCH), with stretches counted from 1",
}


def parsed(raw: object) -> Expr:
    """The tree of a number or a text found in a model."""
    if isinstance(raw, InputError):  # what an importer could not read, and no model file has replaced
        raise raw
    if isinstance(raw, str):
        if raw.strip().lower().lstrip("+-.") in _NOT_FINITE:
            raise InputError(f"{raw} is not a finite number. Give a number or an expression.")
        return parse(raw)
    if isinstance(raw, numbers.Real) and not isinstance(raw, bool):
        return number(math.inf if isinstance(raw, int) and abs(raw) > sys.float_info.max else float(raw))
    description = "nothing" if raw is None else raw
    if isinstance(raw, Collection):
        description = f"a {type(raw).__name__}"
    raise InputError(f"expected a number or an expression, but found {shorten(description)}.")


def reads(formula: Expr | None, kind: str) -> list[str]:
    """The places (`kind="tokens"`) or the calendars (`kind="calendar"`) in a formula from `Scope.formula`."""
    leaves = formula.leaves("measure") if formula else ()
    return [Measure.named(leaf).subject for leaf in leaves if leaf.startswith(kind)]


@dataclass
class Scope:
    """What names mean. Constants are written out, so that only variables and measures remain."""

    names: dict[str, Expr] = field(default_factory=dict)
    transitions: Collection[str] = ()
    places: Collection[str] = ()
    plain_measures: tuple[str, ...] = ()  # the measures that a template adds, such as an inventory's `cost`
    calendars: Mapping[str, tuple[Expr, ...]] = field(default_factory=dict)  # each as its `Calendar.in_use`
    has_parts: bool = False
    time_unit: str | None = None
    dimensions: dict[str, Dimension] = field(default_factory=dict)  # of the names that were given with units
    named: Mapping[str, str] = field(default_factory=dict)  # measures that stand for expressions of others
    products: tuple[str, ...] = ()
    causes: Mapping[str, tuple[Expr, ...]] = field(default_factory=dict)  # by transition: their shares of its `down`
    expanding: tuple[str, ...] = ()  # named measures being written out; in its own definition each means the net's

    def _is_named(self, measure: str) -> bool:
        return measure in self.named and measure not in self.expanding

    def _is_lone_measure(self, name: str) -> bool:
        """Whether the name is a measure without brackets. A variable or constant hides `wip` or a named measure."""
        is_added = (name in _ADDED or self._is_named(name)) and "(" not in name
        return name in (*OF_OUTPUT, *self.plain_measures) or (is_added and name not in self.names)

    def dimension(self, tree: Expr) -> Dimension:
        def of_name(name: str) -> Dimension:
            return Dimension(TIME, unit=unit_named(name)) if self._is_unit(name) else self.dimensions.get(name, UNKNOWN)

        return dimension(tree, of_name)

    def _is_unit(self, name: str) -> bool:
        is_declared = name in self.names or name in self.calendars or self._is_named(name)
        return bool(self.time_unit and unit_named(name) and not is_declared)

    def quantity(self, tree: Expr, power: int | None) -> Expr:
        """As `arithmetic`, for a value whose unit must have this power of time. With None, any unit will do."""
        value = self.arithmetic(tree)
        if power in POWER_NAMES:
            require_power(self.dimension(tree), power)
        return value

    def arithmetic(self, tree: Expr, measures: bool = False) -> Expr:
        """`tree` with its names resolved and its constant parts folded."""
        if tree.op == "measure" or (tree.op == "name" and self._is_lone_measure(tree.value)):
            if not measures:
                raise InputError(
                    f"{shorten(tree.value)} is a measure, which only constraints and the objective may use."
                )
            return self.measure(tree.value)
        if tree.op == "unit" or (tree.op == "name" and self._is_unit(tree.value)):
            return number(Unit(unit_named(tree.value) or "").size(self.time_unit))
        if tree.op == "name":
            if tree.value not in self.names:
                raise self._unknown(tree.value, measures)
            return self.names[tree.value]
        if tree.op in ("text", "list", "keyword"):
            raise InputError(f"a {tree.op} is not arithmetic. Use numbers, names and + - * / **.")
        if not tree.is_number:
            op = _function(tree, measures) if tree.op == "call" else tree.op
            tree = apply(op, *(self.arithmetic(arg, measures) for arg in tree.args))
        if tree.is_number and math.isnan(tree.value):
            raise InputError("the value is not a number (NaN). Look for 0/0, or a root or log of a negative.")
        if tree.is_number and abs(tree.value) > limits.MAGNITUDE:
            raise InputError(
                f"the value is infinite or past the limit of {limits.MAGNITUDE:g}. "
                "Look for a division by zero or a huge power."
            )
        return tree

    def _unknown(self, name: str, measures: bool) -> InputError:
        hint = suggest(name, [*self.names, *(self._kinds if measures else self.calendars)])
        if unit := unit_named(name):
            hint = f"If it is a unit: {no_time_unit(unit)}"
        elif measures and name in WITH_SUBJECT:
            hint = f"As a measure it needs a name in brackets, as in {name}(mill)."
        elif measures and name in OF_WHOLE_LINE:
            hint = "Only a `line` has that measure."
        if name in self.calendars or (name in self.places and not measures):
            hint = "Only a guard, a speed, the rate of an exponential and share(…) can read places and calendars."
        elif name in self.places:
            hint = f"For its mean tokens write tokens({shorten(name)})."
        return InputError(f'"{shorten(name)}" is not a variable or a constant. {hint}')

    @property
    def _kinds(self) -> list[str]:
        lone = filter(self._is_lone_measure, (*OF_OUTPUT, *self.plain_measures, *_ADDED, *self.named))
        return [*lone, *OF_NET, *(Measure.named(name).kind for name in self.named), *OF_MEASURE]

    def formula(self, tree: Expr, prefers: Literal["places", "constants"] | None = None) -> Expr:
        """As `arithmetic`, but a place p or a calendar c may be named, and becomes `tokens(p)` or `calendar(c)`.

        A name that is both a place and a constant or a variable is refused, unless one of them is preferred.
        """
        leaves: dict[str, Expr] = {}

        def renamed(node: Expr) -> Expr:
            if node.op in ("name", "measure") and (state := self._state(node, prefers)):
                leaves[state] = Expr("measure", value=state)
                return Expr("name", value=state)
            return Expr(node.op, tuple(map(renamed, node.args)), node.value)

        tree = renamed(tree)
        return replace(self, names=self.names | leaves).arithmetic(tree)

    def _state(self, leaf: Expr, prefers: str | None) -> str | None:
        """The measure `tokens(p)` or `calendar(c)` that a leaf of a formula reads; None if it reads no state."""
        kind, name = Measure.named(leaf.value) if leaf.op == "measure" else ("", leaf.value)
        is_number = not kind and name in self.names
        if kind not in ("", "tokens") or (is_number and (name not in self.places or prefers == "constants")):
            return None
        if is_number and prefers is None:
            raise InputError(
                f'"{shorten(name)}" is both a place and a constant or variable. For the place write '
                f"tokens({shorten(name)}); else rename one."
            )
        if name in self.places:
            return measure_key("tokens", name)
        if not kind and name in self.calendars:
            return f"calendar({name})"
        if not kind and self._is_unit(name):
            return None
        if not kind and unit_named(name):
            raise self._unknown(name, False)
        what = "a place" if kind else "a place, a calendar, a variable or a constant"
        known = [*self.places, *(() if kind else (*self.calendars, *self.names))]
        raise InputError(f'"{shorten(name)}" is not {what}. {suggest(name, known)}')

    def measure(self, name: str) -> Expr:
        """The node of a measure, or the expression behind a named measure. An unknown kind or subject is refused."""
        kind, subject = measure = Measure.named(name)
        if self._is_named(key := str(measure)):
            return replace(self, expanding=(*self.expanding, key)).expression(self.named[key])
        if kind == "during":
            return self._during(measure)
        if kind == EACH:
            raise InputError("each(…) is only for a constraint. To see a measure by stretch, use --by CALENDAR.")
        if kind in OF_CAUSE and subject not in self.transitions and len(measure.arguments) == 2:
            return self._of_cause(measure)
        if kind in OF_DURATION:
            return self._of_duration(measure)
        if kind == "service_level":
            return self._service_level(measure)
        whole, product = measure.of_all(self.products, self.transitions)
        if product is not None and not (kind == "wait" and subject in self.places):
            return self._of_product(whole, product)
        if kind in (*OF_DUE_DATES, "time_to") and not self.products:
            raise InputError(f"{kind} needs parts with an identity. Give the model a product with a `due`.")
        if kind == "on_time" and not subject:
            return Expr("measure", value="within(tardiness, 0)")
        plain = OF_OUTPUT + self.plain_measures + _ADDED
        if kind not in plain + OF_NET:
            raise self._not_a_measure(measure)
        if kind in (*OF_PARTS, *OF_TAKERS) and not self.has_parts:
            raise InputError(f"{kind} needs to know which tokens are parts. List their places, as in `parts: [queue]`.")
        if kind in OF_FORMULA:
            self.formula(parse(subject), "places")
        elif subject and kind not in OF_NET:
            raise self._not_a_product(measure) if kind in BY_PRODUCT else _no_subject(kind, subject)
        elif kind in OF_TAKERS:
            for taker in measure.takers(self.transitions):
                self._check_subject(Measure(kind, taker))
        elif subject or kind not in plain:
            self._check_subject(measure)
        return Expr("measure", value=str(measure))

    def _of_cause(self, measure: Measure) -> Expr:
        """A station's causes have names, and those of a `failing` are counted from 1."""
        owner, cause = (Measure.named(f"down({name})").subject for name in measure.arguments)
        if self._is_named(key := spelled(measure.kind, owner, cause)):
            return self.measure(key)
        shares = self.causes.get(owner, ()) if measure.kind == "down" else ()
        if cause.isdecimal() and 0 < int(cause) <= len(shares):
            return Expr("measure", value=measure_key("down", owner)) * shares[int(cause) - 1]
        pairs = (Measure("down", subject).arguments for subject in self._subjects_named(measure.kind))
        causes = [pair[1] for pair in pairs if len(pair) == 2 and pair[0] == quoted(owner)]
        if not causes:
            self.measure(measure_key(measure.kind, owner))  # it refuses an unknown station
        hint = suggest(cause, causes) if causes else "Give the station `downtime`."
        raise InputError(f'{shorten(measure)} names "{shorten(cause)}", which is no cause of downtime there. {hint}')

    def _of_product(self, whole: Measure, product: str) -> Expr:
        """The node of a measure of one product, given the measure over all."""
        if whole.kind == "on_time":
            return Expr("measure", value=f"within({Measure('tardiness', product).as_argument}, 0)")
        if (inner := self.measure(str(whole))).op != "measure":
            raise InputError(f"{shorten(whole)} cannot be split by product. That needs a station with one queue.")
        return Expr("measure", value=str(Measure.named(inner.value).of_product(product, self.transitions)))

    def _not_a_product(self, measure: Measure) -> InputError:
        if not self.products:
            return _no_subject(*measure)
        hint = suggest(measure.subject, self.products)
        return InputError(f'{shorten(measure)} names "{shorten(measure.subject)}", which is not a product. {hint}')

    def _service_level(self, measure: Measure) -> Expr:
        """A `within` of the waits of all who come. A product may stand before the time or after it."""
        names = measure.arguments
        if len(names) > 2 and Measure.named(f"wip({names[-1]})").subject in self.products:
            names[-2:] = names[:-3:-1]
        if len(names) < 2:
            raise InputError(f"{shorten(measure)} needs a station and a time, as in service_level(desk, 20 s).")
        station = Measure.named(f"wait({names[0]})").subject
        is_plain = self._is_named(measure_key("wait", station)) and not self._is_named(f"answered({station})")
        names[0] = quoted(station)
        return self.measure(f"within({'wait' if is_plain else 'answered'}({', '.join(names[:-1])}), {names[-1]})")

    def _subjects_named(self, kind: str) -> list[str]:
        return [
            measure.subject for measure in map(Measure.named, self.named) if measure.kind == kind and measure.subject
        ]

    def _not_a_measure(self, measure: Measure) -> InputError:
        kind, subject = measure
        if stations := self._subjects_named(kind):
            if not subject:
                return InputError(f"{kind} needs a station in brackets, as in {kind}({stations[0]}).")
            hint = suggest(subject, stations)
            return InputError(f'{shorten(measure)} names "{shorten(subject)}", which is not a station. {hint}')
        if self._is_named(kind):
            return _no_subject(kind, subject)
        if kind in (*WITH_SUBJECT, *OF_WHOLE_LINE):
            return InputError(
                f"{kind} is a measure of a `line` under the policy `reserve`. For a net write it with throughput(…), "
                "tokens(…) and utilization(…)."
            )
        return InputError(f'"{shorten(kind)}" is not a measure. {suggest(kind, self._kinds)}')

    def _check_subject(self, measure: Measure) -> None:
        kind, subject = measure
        noun, known = ("place", self.places) if kind in OF_PLACE else ("transition", self.transitions)
        if subject in known:
            return
        if kind not in ("tokens", "waited", "answered") and (stations := self._subjects_named("queue")):
            noun, known = f"station or a {noun}", [*stations, *known]
        if not subject:
            raise InputError(f"{kind} needs a {noun} in brackets, as in {kind}({next(iter(known), 'name')}).")
        if subject not in known:
            known = [*known, *(self.products if kind in BY_PRODUCT else ())]
            raise InputError(
                f'{shorten(measure)} names "{shorten(subject)}", which is not a {noun}. {suggest(subject, known)}'
            )

    def _of_duration(self, measure: Measure) -> Expr:
        """The node of a `percentile(…)` or a `within(…)`, checked."""
        first, *rest = measure.arguments
        if len(rest) != 1 or Measure.named(first).kind not in DURATIONS:
            raise InputError(f"{shorten(measure)} is not a measure. Write {_USAGE[measure.kind]}.")
        value = self.quantity(parsed(rest[0]), TIME if measure.kind == "within" else PLAIN)
        most = 1 if rest[0].endswith("%") else 100
        if measure.kind == "percentile" and not (value.is_number and 0 < value.value < most):
            raise InputError(f"in {shorten(measure)}, the level must be a number between 0 and 100, such as 95.")
        if value.is_number and value.value < 0:
            raise InputError(f"in {shorten(measure)}, the time must be zero or more.")
        if (inner := self.measure(first)).op != "measure":
            raise InputError(
                f"{shorten(measure)} needs a station with one queue. A first station has none without `arrivals`, and "
                "two if they wait before its full buffer: then leave that out, or set `when_full: lose`."
            )
        if measure.kind == "percentile" and rest[0].endswith("%"):
            rest = [f"{100 * value.value:.12g}"]
        elif inner.value == str(Measure.named(first)):
            return Expr("measure", value=str(measure))
        return Expr("measure", value=f"{measure.kind}({Measure.named(inner.value).as_argument}, {rest[0]})")

    def _during(self, measure: Measure) -> Expr:
        """The node of a `during(…)`. If it holds an expression, each measure in that is taken during the stretch."""
        if len(arguments := measure.arguments) != 3:
            raise InputError(f"{shorten(measure)} is not a measure. Write {_USAGE['during']}.")
        inner, calendar, stretch = self.expression(arguments[0]), arguments[1], self.arithmetic(parsed(arguments[2]))
        count = len(self.stretches_of(calendar))
        if not stretch.is_number or stretch.value not in range(1, count + 1):
            raise InputError(f"in {shorten(measure)}, the stretch must be from 1 to {count}.")
        if any(Measure.named(name).kind == "during" for name in inner.leaves("measure")):
            raise InputError(f"{shorten(measure)} takes one stretch within another. Make one calendar of both.")
        if inner.op == "measure" and inner.value == arguments[0] and arguments[2].isdecimal():
            return Expr("measure", value=str(measure))
        names, when = inner.leaves("measure"), f"{calendar}, {stretch.value:.0f}"
        return with_measures(inner, {name: f"during({Measure.named(name).as_argument}, {when})" for name in names})

    def stretches_of(self, calendar: str) -> tuple[Expr, ...]:
        if calendar not in self.calendars:
            hint = suggest(calendar, self.calendars) if self.calendars else "Add it under `calendars`."
            raise InputError(f'"{shorten(calendar)}" is not a calendar. {hint}')
        return self.calendars[calendar]

    def expression(self, text: str) -> Expr:
        """Parse an expression of measures. A lone measure bypasses the parser, so its subject may have any name."""
        if self._is_one_measure(text):
            return self.measure(text)
        tree = parsed(text)
        is_lone_name = tree.op == "name" or (tree.op == "call" and tree.value not in FUNCTIONS)
        return self.measure(text) if is_lone_name else self.arithmetic(tree, measures=True)

    def _is_one_measure(self, text: str) -> bool:
        kind, subject = measure = Measure.named(text)
        is_known = subject in self.places or subject in self.transitions or self._is_named(str(measure))
        is_known |= kind in OF_TAKERS and all(name in self.transitions for name in measure.takers(self.transitions))
        return (kind in WITH_SUBJECT and is_known) or measure.of_all(self.products)[1] is not None

    def spoken(self, text: str) -> list[str]:
        """The measures in an expression as they were written, without expanding the named ones."""
        return [str(Measure.named(text))] if self._is_one_measure(text) else self.spoken_in(parsed(text))

    def spoken_in(self, tree: Expr) -> list[str]:
        nodes = tree.walk()
        return [n.value for n in nodes if n.op == "measure" or (n.op == "name" and self._is_lone_measure(n.value))]


def with_measures(tree: Expr, renamed: Mapping[str, str]) -> Expr:
    if tree.op == "measure":
        return Expr("measure", value=renamed.get(tree.value, tree.value))
    return Expr(tree.op, tuple(with_measures(arg, renamed) for arg in tree.args), tree.value)


def _no_subject(kind: str, subject: str) -> InputError:
    if kind == "cycle_time":
        return InputError(f"cycle_time belongs to the output. For another transition use throughput({subject}).")
    return InputError(f"{kind} belongs to the whole model. Write it without brackets.")


def _function(call: Expr, measures: bool) -> str:
    name = call.value
    if name in OF_OUTPUT + OF_PARTS:
        raise _no_subject(name, "t")
    if name not in FUNCTIONS:
        known = FUNCTIONS + (WITH_SUBJECT + OF_MEASURE + OF_PARTS if measures else ())
        raise InputError(f'"{shorten(name)}" is not a function that can be used here. {suggest(name, known)}')
    several = name in ("min", "max")
    if len(call.args) < 2 if several else len(call.args) != 1:
        raise InputError(f"{name} takes {'two or more values' if several else 'one value'}.")
    return str(name)

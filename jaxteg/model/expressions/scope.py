"""Checks a parsed expression against the names of one model."""

import math
import numbers
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

from jaxteg.model import limits
from jaxteg.model.errors import InputError, shorten, suggest
from jaxteg.model.expressions.parser import parse
from jaxteg.model.expressions.tree import FUNCTIONS, Expr, apply, number
from jaxteg.model.measures import OF_DURATION, OF_MEASURE, OF_OUTPUT, OF_PARTS, OF_PLACE, WITH_SUBJECT, Measure

_NOT_FINITE = {"nan", "inf", "infinity", "infinite"}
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
        return number(math.inf if isinstance(raw, int) and raw.bit_length() > 1000 else float(raw))
    found = "nothing" if raw is None else f"a {type(raw).__name__}" if isinstance(raw, Collection) else raw
    raise InputError(f"expected a number or an expression, but found {shorten(found)}.")


def reads(formula: Expr | None, kind: str) -> list[str]:
    """The places (`kind="tokens"`) or the calendars (`kind="calendar"`) in a formula from `Scope.formula`."""
    leaves = formula.leaves("measure") if formula else ()
    return [leaf[len(kind) + 1 : -1] for leaf in leaves if leaf.startswith(kind)]


@dataclass
class Scope:
    """What names mean. Constants are written out, so that only variables and measures remain."""

    names: dict[str, Expr] = field(default_factory=dict)
    transitions: Collection[str] = ()
    places: Collection[str] = ()
    plain_measures: tuple[str, ...] = ()
    calendars: Mapping[str, int] = field(default_factory=dict)  # with their numbers of stretches
    has_parts: bool = False

    def arithmetic(self, tree: Expr, measures: bool = False) -> Expr:
        """`tree` with its names resolved and its constant parts folded."""
        plain = OF_OUTPUT + self.plain_measures + tuple(name for name in OF_PARTS if name not in self.names)
        if tree.op == "measure" or (tree.op == "name" and tree.value in plain):
            if not measures:
                raise InputError(
                    f"{shorten(tree.value)} is a measure, which only constraints and the objective may use."
                )
            return self.measure(tree.value)
        if tree.op == "name":
            if tree.value not in self.names:
                raise self._unknown(tree.value, plain if measures else ())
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

    def _unknown(self, name: str, measures: tuple[str, ...]) -> InputError:
        hint = suggest(name, [*self.names, *measures])
        if name in self.calendars or (name in self.places and not measures):
            hint = "Only a guard, a speed, the rate of an exponential and share(…) can read places and calendars."
        elif name in self.places:
            hint = f"For its mean tokens write tokens({shorten(name)})."
        return InputError(f'"{shorten(name)}" is not a variable or a constant. {hint}')

    def formula(self, tree: Expr, prefers: Literal["places", "constants"] | None = None) -> Expr:
        """An expression that may read the state, with the measures `tokens(p)` and `calendar(c)` for what it reads.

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
            return f"tokens({name})"
        if not kind and name in self.calendars:
            return f"calendar({name})"
        what = "a place" if kind else "a place, a calendar, a variable or a constant"
        known = [*self.places, *(() if kind else (*self.calendars, *self.names))]
        raise InputError(f'"{shorten(name)}" is not {what}. {suggest(name, known)}')

    def measure(self, name: str) -> Expr:
        """A measure in its standard spelling, once all that it names is known to exist."""
        kind, subject = measure = Measure.named(name)
        if kind == "during":
            return self._during(measure)
        if kind in OF_DURATION:
            self._check_duration(measure)
            return Expr("measure", value=str(measure))
        plain = OF_OUTPUT + self.plain_measures + OF_PARTS
        if kind not in plain + WITH_SUBJECT:
            raise InputError(f'"{shorten(kind)}" is not a measure. {suggest(kind, plain + WITH_SUBJECT + OF_MEASURE)}')
        if kind in OF_PARTS and not self.has_parts:
            raise InputError(f"{kind} needs to know which tokens are parts. List their places, as in `parts: [queue]`.")
        if kind == "share":
            self.formula(parse(subject), "places")
        elif subject and kind not in WITH_SUBJECT:
            raise _no_subject(kind, subject)
        elif subject or kind not in plain:
            self._check_subject(measure)
        return Expr("measure", value=str(measure))

    def _check_subject(self, measure: Measure) -> None:
        kind, subject = measure
        noun, known = ("place", self.places) if kind in OF_PLACE else ("transition", self.transitions)
        if not subject:
            raise InputError(f"{kind} needs a {noun} in brackets, as in {kind}({next(iter(known), 'name')}).")
        if subject not in known:
            raise InputError(
                f'{shorten(measure)} names "{shorten(subject)}", which is not a {noun}. {suggest(subject, known)}'
            )

    def _check_duration(self, measure: Measure) -> None:
        first, *rest = measure.arguments
        if len(rest) != 1 or Measure.named(first).kind not in ("wait", "lead_time"):
            raise InputError(f"{shorten(measure)} is not a measure. Write {_USAGE[measure.kind]}.")
        value = self.arithmetic(parsed(rest[0]))
        if measure.kind == "percentile" and not (value.is_number and 0 < value.value < 100):
            raise InputError(f"in {shorten(measure)}, the level must be a number between 0 and 100, such as 95.")
        if value.is_number and value.value < 0:
            raise InputError(f"in {shorten(measure)}, the time must be zero or more.")
        self.measure(first)

    def _during(self, measure: Measure) -> Expr:
        """Of an expression, each measure in it is taken during the stretch."""
        if len(arguments := measure.arguments) != 3:
            raise InputError(f"{shorten(measure)} is not a measure. Write {_USAGE['during']}.")
        inner, calendar, stretch = self.expression(arguments[0]), arguments[1], self.arithmetic(parsed(arguments[2]))
        if calendar not in self.calendars:
            hint = suggest(calendar, self.calendars) if self.calendars else "Add it under `calendars`."
            raise InputError(f'"{shorten(calendar)}" is not a calendar. {hint}')
        if not stretch.is_number or stretch.value not in range(1, self.calendars[calendar] + 1):
            raise InputError(f"in {shorten(measure)}, the stretch must be from 1 to {self.calendars[calendar]}.")
        if any(Measure.named(name).kind == "during" for name in inner.leaves("measure")):
            raise InputError(f"{shorten(measure)} takes one stretch within another. Make one calendar of both.")
        if inner.op == "measure" and inner.value == arguments[0] and arguments[2].isdecimal():
            return Expr("measure", value=str(measure))
        return _with_measures(inner, lambda name: f"during({name}, {calendar}, {stretch.value:.0f})")

    def expression(self, text: str) -> Expr:
        """Of measures. A place or transition may have any name, so a measure of one is tried first."""
        kind, subject = Measure.named(text)
        if kind in WITH_SUBJECT and (subject in self.places or subject in self.transitions):
            return self.measure(text)
        tree = parsed(text)
        is_lone_name = tree.op == "name" or (tree.op == "call" and tree.value not in FUNCTIONS)
        return self.measure(text) if is_lone_name else self.arithmetic(tree, measures=True)


def _with_measures(tree: Expr, renamed: Callable[[str], str]) -> Expr:
    if tree.op == "measure":
        return Expr("measure", value=renamed(tree.value))
    return Expr(tree.op, tuple(_with_measures(arg, renamed) for arg in tree.args), tree.value)


def _no_subject(kind: str, subject: str) -> InputError:
    if kind == "cycle_time":
        return InputError(f"cycle_time belongs to the output. For another transition use throughput({subject}).")
    return InputError(f"{kind} belongs to the whole model. Write it without brackets.")


def _function(call: Expr, measures: bool) -> str:
    name = call.value
    if name in OF_OUTPUT + OF_PARTS:
        raise _no_subject(name, "t")
    if name not in FUNCTIONS:
        known = FUNCTIONS + (WITH_SUBJECT + OF_MEASURE if measures else ())
        raise InputError(f'"{shorten(name)}" is not a function that can be used here. {suggest(name, known)}')
    several = name in ("min", "max")
    if len(call.args) < 2 if several else len(call.args) != 1:
        raise InputError(f"{name} takes {'two or more values' if several else 'one value'}.")
    return str(name)

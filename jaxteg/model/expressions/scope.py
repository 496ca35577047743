"""Checks a parsed expression against the names of one model."""

import math
import numbers
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from jaxteg.model import limits
from jaxteg.model.errors import InputError, shorten, suggest
from jaxteg.model.expressions.parser import parse
from jaxteg.model.expressions.tree import FUNCTIONS, Expr, apply, number
from jaxteg.model.measures import OF_OUTPUT, OF_PLACE, WITH_SUBJECT, Measure

_NOT_FINITE = {"nan", "inf", "infinity", "infinite"}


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


@dataclass
class Scope:
    """What names mean. Constants are written out, so that only variables and measures remain."""

    names: dict[str, Expr] = field(default_factory=dict)
    transitions: Collection[str] = ()
    places: Collection[str] = ()
    plain_measures: tuple[str, ...] = ()

    def arithmetic(self, tree: Expr, measures: bool = False) -> Expr:
        """`tree` with its names resolved and its constant parts folded."""
        if tree.op == "measure" or (tree.op == "name" and tree.value in OF_OUTPUT + self.plain_measures):
            if not measures:
                raise InputError(
                    f"{shorten(tree.value)} is a measure, which only constraints and the objective may use."
                )
            return Expr(
                "measure", value=checked_measure(tree.value, self.transitions, self.places, self.plain_measures)
            )
        if tree.op == "name":
            if tree.value not in self.names:
                known = [*self.names, *(OF_OUTPUT + self.plain_measures if measures else ())]
                raise InputError(
                    f'"{shorten(tree.value)}" is not a variable or a constant. {suggest(tree.value, known)}'
                )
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


def _function(call: Expr, measures: bool) -> str:
    name = call.value
    if name in OF_OUTPUT:
        checked_measure(f"{name}(t)", ["t"], [])
    if name not in FUNCTIONS:
        known = FUNCTIONS + (WITH_SUBJECT if measures else ())
        raise InputError(f'"{shorten(name)}" is not a function that can be used here. {suggest(name, known)}')
    several = name in ("min", "max")
    if len(call.args) < 2 if several else len(call.args) != 1:
        raise InputError(f"{name} takes {'two or more values' if several else 'one value'}.")
    return str(name)


def checked_measure(
    name: str, transitions: Collection[str], places: Collection[str], plain: tuple[str, ...] = ()
) -> str:
    """The standard spelling of a measure, once its kind and subject are known to exist."""
    kind, subject = measure = Measure.named(name)
    if kind in plain and not subject:
        return kind
    if kind not in OF_OUTPUT + WITH_SUBJECT:
        raise InputError(f'"{shorten(kind)}" is not a measure. {suggest(kind, OF_OUTPUT + plain + WITH_SUBJECT)}')
    if not subject and kind in OF_OUTPUT:
        return kind
    if kind not in WITH_SUBJECT:
        raise InputError(f"cycle_time belongs to the output. For another transition use throughput({subject}).")
    if kind == "share":
        marking_condition(subject, {place: place for place in places})
        return str(measure)
    noun, known = ("place", places) if kind in OF_PLACE else ("transition", transitions)
    if not subject:
        raise InputError(f"{kind} needs a {noun} in brackets, as in {kind}({next(iter(known), 'name')}).")
    if subject not in known:
        raise InputError(
            f'{shorten(measure)} names "{shorten(subject)}", which is not a {noun}. {suggest(subject, known)}'
        )
    return str(measure)


def marking_condition(text: str, places: Mapping[str, str]) -> Expr:
    """The condition of `share(…)`, in which a place's name, or `tokens(name)`, stands for its tokens.

    `places` gives the name that each place gets in the result.
    """

    def renamed(tree: Expr) -> Expr:
        name = Measure.named(tree.value).subject if tree.op == "measure" else tree.value
        if tree.op == "name" or (tree.op == "measure" and tree.value.startswith("tokens(")):
            if name not in places:
                raise InputError(f'"{shorten(name)}" in share(…) is not a place. {suggest(name, places)}')
            return Expr("name", value=places[name])
        return Expr(tree.op, tuple(map(renamed, tree.args)), tree.value)

    return Scope({name: Expr("name", value=name) for name in places.values()}).arithmetic(renamed(parse(text)))

"""Reads a model's `constraints`. One with `each(…)` becomes a constraint for each stretch of its calendar."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

from jaxteg.model import limits
from jaxteg.model.document import Entry
from jaxteg.model.errors import InputError, shorten
from jaxteg.model.expressions.dimensions import require_power
from jaxteg.model.expressions.scope import Scope, parsed, with_measures
from jaxteg.model.expressions.tree import COMPARISONS, ONE, ZERO, Expr
from jaxteg.model.measures import EACH, WITHOUT_SUBJECT, Measure
from jaxteg.model.net import Constraint, InStretch
from jaxteg.model.written_targets import target_of

SHOWN_LETTERS = 120  # of a constraint or an objective


def read_constraints(section: Entry, scope: Scope) -> tuple[Constraint, ...]:
    constraints: list[Constraint] = []
    for entry in section.items():
        with entry.about("constraint"):
            for link in _conjuncts(parsed(entry.value)):
                if link.op == "or":
                    link = Expr("==", (link, ONE))
                if link.op not in COMPARISONS:
                    raise InputError(f"{entry.shown} compares nothing. Write it with <=, >= or ==.")
                constraints += _by_stretch(link, entry, scope)
    return tuple(constraints)


def shares_past_one(constraints: Iterable[Constraint]) -> Iterator[str]:
    """Warnings for the limits on a share that look like a percentage without its sign."""
    for constraint in {(constraint.each or constraint).text: constraint for constraint in constraints}.values():
        limits_written = [side.value for side in (constraint.each or constraint).sides if side.is_number]
        spoken = [Measure.named(text) for text in constraint.spoken or constraint.measures]
        is_lone_share = len(spoken) == 1 and spoken[0].is_share and not re.search("[-+*/]", constraint.text)
        for limit in (limit for limit in limits_written if is_lone_share and 1 < limit <= 100):
            yield f"{constraint.where}: a share is at most 1, but this limit is {limit:g}. Did you mean {limit:g}%?"


def _conjuncts(tree: Expr) -> list[Expr]:
    return [link for arg in tree.args for link in _conjuncts(arg)] if tree.op == "and" else [tree]


def _by_stretch(link: Expr, entry: Entry, scope: Scope) -> Iterator[Constraint]:
    """The comparison itself, or if it has `each` one for every stretch in which the calendar may be other than 0."""
    text = str(entry.value)
    repeated = {name: Measure.named(name).arguments for name in link.leaves("measure") if name.startswith(f"{EACH}(")}
    if not repeated:
        yield _constraint(link, text, entry, scope)
        return
    calendars = {arguments[-1] for arguments in repeated.values()}
    if len(calendars) > 1 or any(len(arguments) != 2 for arguments in repeated.values()):
        raise InputError("write each(MEASURE, CALENDAR), with one calendar in a constraint.")
    (calendar,) = calendars
    in_use = {stretch: flag for stretch, flag in enumerate(scope.stretches_of(calendar), 1) if flag != ZERO}
    if not 0 < len(in_use) <= limits.SPLIT_STRETCHES:
        count = f"{len(in_use):,} stretches that are not 0"
        raise InputError(f'calendar "{calendar}" has {count}, but `each` takes 1 to {limits.SPLIT_STRETCHES:,}.')
    overall = {name: inner for name, (inner, _) in repeated.items()}
    whole = target_of(_reworded(with_measures(link, overall), overall), text, scope)
    for stretch, flag in in_use.items():
        during = {name: f"during({inner}, {calendar}, {stretch})" for name, (inner, _) in repeated.items()}
        comparison = _reworded(with_measures(link, during), during)
        constraint = _constraint(comparison, _with_names(text, during), entry, scope)
        sides = tuple(side * flag for side in constraint.comparison.args)  # it holds in designs without the stretch
        yield Constraint(
            Expr(link.op, sides),
            constraint.text,
            entry.where,
            tuple(scope.spoken_in(comparison)),
            InStretch(shorten(text, SHOWN_LETTERS), calendar, stretch, constraint.sides),
            constraint.target
            and whole
            and constraint.target._replace(units=whole.units, applies=flag, overall=whole.measure),
        )


def _reworded(tree: Expr, renamed: dict[str, str]) -> Expr:
    """The tree with other measures in the texts of its comparisons."""
    is_comparison = tree.op in COMPARISONS and tree.value is not None
    texts = tuple(_with_names(side, renamed) for side in tree.value) if is_comparison else tree.value
    return Expr(tree.op, tuple(_reworded(arg, renamed) for arg in tree.args), texts)


def _with_names(text: str, renamed: dict[str, str]) -> str:
    """The text with other measures in it, however the old ones are spaced."""
    for old, new in renamed.items():
        text = new.join(re.split(r"\s*".join(map(re.escape, "".join(old.split()))), text))
    return text


def _constraint(link: Expr, text: str, entry: Entry, scope: Scope) -> Constraint:
    sides = tuple(scope.arithmetic(side, measures=True) for side in link.args)
    _check_units(link, scope)
    constraint = Constraint(Expr(link.op, sides), shorten(text, SHOWN_LETTERS), entry.where, tuple(scope.spoken(text)))
    if constraint.measures and (link.op == "!=" or sides[0].op == "or"):
        raise InputError("an estimate can never show != or `or`. Give a range with <= and >=.")
    return replace(constraint, target=target_of(link, constraint.text, scope))


def _check_units(comparison: Expr, scope: Scope) -> None:
    """Refuse a limit on one measure whose unit does not suit it."""
    for side, limit in (comparison.args, comparison.args[::-1]):
        is_known = side.op == "measure" or (side.value in WITHOUT_SUBJECT and side.value not in scope.names)
        if is_known and not scope.arithmetic(limit, measures=True).leaves("measure"):
            require_power(scope.dimension(limit), Measure.named(side.value).power, f"the limit on {side.value}")

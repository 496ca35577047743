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
from jaxteg.model.measures import EACH, OF_DURATION, WITHOUT_SUBJECT, Measure
from jaxteg.model.net import Constraint, InStretch, Target
from jaxteg.model.units import PERCENT, RATE, TIME, Unit

SHOWN_LETTERS = 120  # of a constraint or an objective
_MIRRORED = str.maketrans("<>", "><")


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
    for stretch, flag in in_use.items():
        during = {name: f"during({inner}, {calendar}, {stretch})" for name, (inner, _) in repeated.items()}
        written = link.value and tuple(_with_names(side, during) for side in link.value)
        comparison = replace(with_measures(link, during), value=written)
        constraint = _constraint(comparison, _with_names(text, during), entry, scope)
        sides = tuple(side * flag for side in constraint.comparison.args)  # it holds in designs without the stretch
        yield Constraint(
            Expr(link.op, sides),
            constraint.text,
            entry.where,
            tuple(scope.spoken_in(comparison)),
            InStretch(shorten(text, SHOWN_LETTERS), calendar, stretch, constraint.sides),
            constraint.target and constraint.target._replace(applies=flag),
        )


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
    if link.value is None:  # an `or` or a `not`, which has no two sides
        measure = text if constraint.measures else ""
        holds = constraint.comparison
        return replace(constraint, target=Target(constraint.text, holds, "==", ONE, measure, {}))
    return replace(constraint, target=_target(link, sides, scope))


def _target(link: Expr, sides: tuple[Expr, ...], scope: Scope) -> Target:
    """`link` is the comparison as it was parsed, and `sides` are its sides with their names resolved."""
    text, are_measured = f" {link.op} ".join(link.value), [bool(side.leaves("measure")) for side in sides]
    if all(are_measured):
        return Target(text, sides[0] - sides[1], link.op, ZERO, "{} - ({})".format(*link.value), {})
    subject, limit = (1, 0) if are_measured[1] else (0, 1)
    op, measure = link.op.translate(_MIRRORED) if subject else link.op, link.value[subject] if any(are_measured) else ""
    units = dict(_units(link.args[subject], measure, link.value[limit], scope)) if measure else {}
    return Target(text, sides[subject], op, sides[limit], measure, units)


def _units(subject: Expr, text: str, limit_text: str, scope: Scope) -> Iterator[tuple[str, Unit | None]]:
    """The unit of the limit, for the `subject`; and for the time that a percentile or a `within` is of."""
    is_lone, limit = subject.op in ("name", "measure"), parsed(limit_text)
    measure, written = Measure.named(text).overall if is_lone else Measure(text), scope.dimension(limit)
    power = (measure.power if is_lone else 0) or written.power
    if scope.time_unit and power in (TIME, RATE):
        yield str(measure), Unit(written.unit or scope.time_unit, power)
    elif "%" in limit_text or limit.is_number:
        yield str(measure), PERCENT if "%" in limit_text else None
    if scope.time_unit and measure.kind in OF_DURATION:
        time = scope.dimension(parsed(measure.arguments[1])) if measure.kind == "within" else written
        yield str(measure.base), Unit(time.unit or scope.time_unit)


def _check_units(comparison: Expr, scope: Scope) -> None:
    """Refuse a limit on one measure whose unit does not suit it."""
    for side, limit in (comparison.args, comparison.args[::-1]):
        is_known = side.op == "measure" or (side.value in WITHOUT_SUBJECT and side.value not in scope.names)
        if is_known and not scope.arithmetic(limit, measures=True).leaves("measure"):
            require_power(scope.dimension(limit), Measure.named(side.value).power, f"the limit on {side.value}")

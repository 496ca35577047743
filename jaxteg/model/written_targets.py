"""From a comparison as its user wrote it to the `Target` that results are judged by, with the units that it uses."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxteg.model.expressions.scope import Scope, parsed
from jaxteg.model.expressions.tree import ZERO, Expr
from jaxteg.model.measures import OF_DURATION, Measure
from jaxteg.model.net import Target
from jaxteg.model.units import PERCENT, RATE, TIME, Unit

_MIRRORED = str.maketrans("<>", "><")
_NEGATED = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "==": "!=", "!=": "=="}


class _Side(NamedTuple):
    text: str
    resolved: Expr
    measure: Measure | None  # if it is just one

    @classmethod
    def of(cls, tree: Expr, text: str, scope: Scope) -> "_Side":
        resolved = scope.arithmetic(tree, measures=True)
        if tree.op not in ("name", "measure") or not resolved.leaves("measure"):
            return cls(text, resolved, None)
        while text.startswith("("):
            text = text[1:-1].strip()
        return cls(text, resolved, Measure.named(text))

    @property
    def is_measured(self) -> bool:
        return bool(self.resolved.leaves("measure"))


def target_of(link: Expr, text: str, scope: Scope) -> Target | None:
    """`link` is a parsed comparison, or an `or` or a `not` in the constraint `text`. None if it cannot be judged."""
    inner, outer = link.args
    is_negated = link.value is None and outer == ZERO and inner.op in _NEGATED and inner.value is not None
    comparison = inner if is_negated else link
    if comparison.value is None:  # it has no two sides, so it can only be evaluated
        holds = scope.arithmetic(inner, measures=True)
        return None if holds.leaves("measure") else Target(text, holds, "==", outer, "", {})
    text = "not " * is_negated + f" {comparison.op} ".join(comparison.value)
    op = _NEGATED[comparison.op] if is_negated else comparison.op
    subject, limit = (
        _Side.of(tree, written, scope) for tree, written in zip(comparison.args, comparison.value, strict=True)
    )
    if subject.is_measured and limit.is_measured:
        difference = f"{subject.text} - " + (limit.text if limit.measure else f"({limit.text})")
        power = subject.measure.power if subject.measure else 0
        units = {difference: Unit(scope.time_unit, power)} if scope.time_unit and power else {}
        return Target(text, subject.resolved - limit.resolved, op, ZERO, difference, units)
    if limit.is_measured:
        subject, op, limit = limit, op.translate(_MIRRORED), subject
    if not subject.is_measured:
        return Target(text, subject.resolved, op, limit.resolved, "", {})
    return Target(text, subject.resolved, op, limit.resolved, subject.text, dict(_units(subject, limit.text, scope)))


def _units(subject: _Side, limit_text: str, scope: Scope) -> Iterator[tuple[str, Unit | None]]:
    """The unit of the limit, for the `subject`; and for the time that a percentile or a `within` is of."""
    measure, limit = subject.measure and subject.measure.overall, parsed(limit_text)
    name, written = str(measure or subject.text), scope.dimension(limit)
    power = (measure and measure.power) or written.power
    if scope.time_unit and power in (TIME, RATE):
        yield name, Unit(written.unit or scope.time_unit, power)
    elif re.fullmatch(r"[\d.]+\s*%", limit_text):
        yield name, PERCENT
    elif limit.is_number:
        yield name, None
    if scope.time_unit and measure and measure.kind in OF_DURATION:
        time = scope.dimension(parsed(measure.arguments[1])) if measure.kind == "within" else written
        yield str(measure.base), Unit(time.unit or scope.time_unit)

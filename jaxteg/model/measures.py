"""The names of what a simulation can estimate."""

from collections.abc import Collection
from typing import NamedTuple

from jaxteg.model.errors import InputError, shorten, suggest

OF_OUTPUT = ("cycle_time", "throughput")
OF_TRANSITION = ("throughput", "utilization")
OF_PLACE = ("tokens", "wait")
WITH_SUBJECT = OF_TRANSITION + OF_PLACE


class Measure(NamedTuple):
    """`kind(subject)`, or `kind` alone for a measure of the output."""

    kind: str
    subject: str = ""

    @classmethod
    def named(cls, name: str) -> "Measure":
        kind, _, rest = name.strip().partition("(")
        subject = rest.removesuffix(")").strip()
        quoted = len(subject) > 1 and subject[0] == subject[-1] and subject[0] in "'\""
        return cls(kind.strip(), subject[1:-1] if quoted else subject)

    def __str__(self) -> str:
        return f"{self.kind}({self.subject})" if self.subject else self.kind


def checked_measure(name: str, transitions: Collection[str], places: Collection[str]) -> str:
    """The standard spelling of a measure, once its kind and subject are known to exist."""
    kind, subject = measure = Measure.named(name)
    if kind not in OF_OUTPUT + WITH_SUBJECT:
        raise InputError(f'"{shorten(kind)}" is not a measure. {suggest(kind, OF_OUTPUT + WITH_SUBJECT)}')
    if not subject and kind in OF_OUTPUT:
        return kind
    if kind not in WITH_SUBJECT:
        raise InputError(f"cycle_time belongs to the output. For another transition use throughput({subject}).")
    noun, known = ("place", places) if kind in OF_PLACE else ("transition", transitions)
    if not subject:
        raise InputError(f"{kind} needs a {noun} in brackets, as in {kind}({next(iter(known), 'name')}).")
    if subject not in known:
        raise InputError(
            f'{shorten(measure)} names "{shorten(subject)}", which is not a {noun}. {suggest(subject, known)}'
        )
    return str(measure)

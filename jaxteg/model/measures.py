"""The names of what a simulation can estimate."""

from typing import NamedTuple

OF_OUTPUT = ("cycle_time", "throughput")
OF_TRANSITION = ("throughput", "utilization")
OF_PLACE = ("tokens", "wait")
WITH_SUBJECT = (*OF_TRANSITION, *OF_PLACE, "share")


class Measure(NamedTuple):
    """`kind(subject)`, or `kind` alone for a measure of the output."""

    kind: str
    subject: str = ""

    @classmethod
    def named(cls, name: str) -> "Measure":
        kind, _, rest = name.strip().partition("(")
        subject = rest.removesuffix(")").strip()
        quoted = len(subject) > 1 and subject[0] == subject[-1] and subject[0] in "'\"" and kind != "share"
        return cls(kind.strip(), subject[1:-1] if quoted else subject)

    def __str__(self) -> str:
        return f"{self.kind}({self.subject})" if self.subject else self.kind

"""The names of what a simulation can estimate."""

import re
from collections.abc import Collection
from typing import NamedTuple

OF_OUTPUT = ("cycle_time", "throughput")
OF_TRANSITION = ("throughput", "utilization", "down")
OF_PLACE = ("tokens", "wait")
OF_FORMULA = ("share", "average")
OF_PARTS = ("wip", "lead_time")
OF_DURATION = ("percentile", "within")
OF_MEASURE = (*OF_DURATION, "during")  # their first argument is a measure
DURATIONS = ("wait", "waited", "lead_time")
STATES = ("working", "blocked", "starved", "down", "setup", "off")  # of a station
FATES = ("lost", "abandoned", "scrapped")  # of a line's parts
OF_NET = (*OF_TRANSITION, *OF_PLACE, *OF_FORMULA, "waited")  # those with a subject that a kernel measures
WITH_SUBJECT = tuple(dict.fromkeys((*OF_NET, "queue", *STATES)))

# For `help()`. There s is a station of a line, t a transition and p a place.
MEANINGS = {
    "throughput, cycle_time": "The output per unit of time, and its inverse. They are always given.",
    "wip, lead_time": "The mean number of parts in the system, and the mean time that one spends there.",
    "queue(s), wait(s)": "The mean number of parts before a line's station, and their mean wait.",
    "working(s), blocked(s), starved(s), down(s), setup(s), off(s)": "The shares of a station's time.",
    "lost, abandoned, scrapped": "The shares of a line's parts that are turned away, give up, or are scrapped.",
    "throughput(t), utilization(t), down(t)": "Of a transition or a station: its firings per unit of time, the share "
    "of time in which it is busy, and the part of that which goes to repairs.",
    "tokens(p), wait(p)": "The mean number of tokens in a place, and their mean stay.",
    "waited(t)": "The mean wait of the parts that a transition takes.",
    "share(p > 0), average(min(p, q))": "The share of time in which a condition on the marking holds, and the mean "
    "over time of a formula.",
    "within(lead_time, 2 h), percentile(wait(p), 90)": "The share that takes no longer than this, and the time that so "
    "many percent do not exceed.",
    "during(wip, shift, 2)": "A measure in one stretch of a calendar.",
}

_PIECE = re.compile(r""" "[^"]*" | (?<!\w)'[^']*' | . """, re.VERBOSE | re.DOTALL)


class Measure(NamedTuple):
    """`kind(subject)`, or `kind` alone for a measure of the output or of the parts."""

    kind: str
    subject: str = ""

    @classmethod
    def named(cls, name: str) -> "Measure":
        kind, _, rest = name.strip().partition("(")
        subject = rest.removesuffix(")").strip()
        quoted = len(subject) > 1 and subject[0] == subject[-1] and subject[0] in "'\"" and kind not in OF_FORMULA
        return cls(kind.strip(), subject[1:-1] if quoted and subject.count(subject[0]) == 2 else subject)

    def __str__(self) -> str:
        return f"{self.kind}({self.subject})" if self.subject else self.kind

    @property
    def arguments(self) -> list[str]:
        return split_arguments(self.subject)

    def takers(self, transitions: Collection[str]) -> list[str]:
        """Of `waited`, which may name several."""
        names = [self.subject] if self.subject in transitions else self.arguments
        return [Measure.named(f"waited({name})").subject for name in names]

    @property
    def overall(self) -> "Measure":
        """This measure over all time, where it is taken during one stretch of a calendar."""
        return Measure.named(self.arguments[0]) if self.kind == "during" else self

    @property
    def base(self) -> "Measure":
        """The innermost measure, as `wait(p)` in `percentile(wait(p), 90)`."""
        return Measure.named(self.arguments[0]).base if self.kind in OF_MEASURE else self

    @property
    def is_of_queues(self) -> bool:
        """Whether it counts tokens or times their stay. Such measures vary far more than rates do."""
        return self.base.kind in (*OF_PLACE, *OF_PARTS, "waited", "average", "queue")

    @property
    def is_share(self) -> bool:
        """Whether it lies from 0 to 1, or for a transition with several servers, is such a share of each."""
        return self.overall.kind in ("within", "share", "utilization", *STATES, *FATES)

    @property
    def power(self) -> int:
        """Of time: 1 for a time, -1 for a rate, and 0 for a count or a share."""
        kind = self.overall.kind
        return -1 if kind == "throughput" else int(kind in (*DURATIONS, "cycle_time", "percentile"))


def split_arguments(text: str) -> list[str]:
    """The text, cut at the commas that stand outside brackets and quotes."""
    found, depth = [""], 0
    for piece in _PIECE.findall(text):
        depth += (piece == "(") - (piece == ")")
        if piece == "," and not depth:
            found.append("")
        else:
            found[-1] += piece
    return [argument.strip() for argument in found]


def spelled(kind: str, *subjects: str) -> str:
    """A measure of these places or transitions, in a form that an expression can hold whatever their names."""
    marks = ("" if subject.isidentifier() else "'" if '"' in subject else '"' for subject in subjects)
    return f"{kind}({', '.join(mark + subject + mark for mark, subject in zip(marks, subjects, strict=True))})"


def key_of(text: str, keys: Collection[str]) -> str:
    """The key that spells this measure, however it is spaced; or its standard spelling if there is none."""
    standard = str(Measure.named(text))
    alike = (key for key in keys if "".join(key.split()) == "".join(text.split()))
    return text if text in keys else standard if standard in keys else next(alike, standard)

"""The names of what a simulation can estimate."""

import re
from collections.abc import Collection
from typing import Literal, NamedTuple

OF_OUTPUT = ("cycle_time", "throughput")
OF_TRANSITION = ("throughput", "utilization", "down")
OF_PLACE = ("tokens", "wait")
OF_FORMULA = ("share", "average")
OF_PARTS = ("wip", "lead_time")
OF_DUE_DATES = ("tardiness", "on_time")
OF_TAKERS = ("waited", "answered", "time_to")  # their subject lists transitions
OF_DURATION = ("percentile", "within")
EACH = "each"  # in a constraint, it stands for a `during` of every stretch
OF_CAUSE = ("down", "crew_wait")  # their last argument may be a cause of downtime
OF_MEASURE = (*OF_DURATION, "during")  # their first argument is a measure
DURATIONS = ("wait", *OF_TAKERS, "lead_time", "tardiness", "makespan")
STATES = ("working", "blocked", "starved", "down", "setup", "off")  # of a station
LOSSES = ("lost", "abandoned", "scrapped")  # the ways in which a line loses parts
OF_NET = (*OF_TRANSITION, *OF_PLACE, *OF_FORMULA, *OF_TAKERS)  # the measures with a subject that a kernel takes
BY_PRODUCT = ("throughput", *OF_PARTS, *OF_DUE_DATES, "wait", *OF_TAKERS)  # their last argument may be a product


class Kind(NamedTuple):
    """What all of jaxteg needs to know of a kind of measure, apart from how it is measured."""

    usage: str  # how it is written: s stands for a station of a line, t for a transition and p for a place
    meaning: str  # for `help()`
    quantity: Literal["time", "rate", "count", "share"]
    title: str = ""  # in a report, with {} for its subject. Without one, the measure stands as it was written.
    better: Literal["lower", "higher"] | None = None  # unless the model's objective or constraints say otherwise


def _state(name: str, meaning: str, better: Literal["lower"] | None = None, words: str = "") -> Kind:
    title = f"share of time that {{}} is {words or name}"
    return Kind(f"{name}(s)", f"The share of time in which a station {meaning}.", "share", title, better)


_KINDS = (
    Kind("throughput(t)", "Firings of a transition, or passes through a station, per unit of time. Without brackets "
         "it is the output's, which is always given.", "rate", "throughput of {}"),
    Kind("cycle_time", "The time per firing of the output. It is always given.", "time", "cycle time", "lower"),
    Kind("wip", "The mean number of parts in the system.", "count", "work in progress", "lower"),
    Kind("lead_time", "The mean time that a part spends in the system.", "time", "lead time", "lower"),
    Kind("utilization(t)", "The share of time in which its servers are busy.", "share", "utilization of {}"),
    Kind("tokens(p)", "The mean number of tokens in a place.", "count", "mean number in {}"),
    Kind("wait(p)", "The mean stay of a token in a place, or of a part before a station.", "time", "wait at {}",
         "lower"),
    Kind("waited(t)", "The mean wait of the parts that a transition takes.", "time", "wait for {}", "lower"),
    Kind("time_to(s)", "The mean time from a part's arrival until work on it first starts at a station.", "time",
         "time to {}", "lower"),
    Kind("service_level(s, 20 s)", "Those whose service starts in this time, as a share of all who come, also those "
         "who give up or are turned away.", "share", better="higher"),
    Kind("answered(t)", "Only for `within`: as `waited`, but a part that is lost there has waited for ever.", "time"),
    Kind("on_time", "The share of the parts that leave by their due date.", "share", "share on time", "higher"),
    Kind("tardiness", "The mean time past the due date, over all parts.", "time", "tardiness", "lower"),
    Kind("makespan", "The length of a run that ends.", "time", "makespan", "lower"),
    Kind("fill_rate", "The share of the demand that is met at once.", "share", "fill rate", "higher"),
    Kind("stock", "The mean number of finished parts in stock.", "count", "finished stock", "lower"),
    Kind("backlog", "The mean number of customers who wait for a part.", "count", "backlog", "lower"),
    Kind("queue(s)", "The mean number of parts before a station.", "count", "queue at {}", "lower"),
    _state("working", "works"),
    _state("blocked", "cannot pass a part on", "lower"),
    _state("starved", "waits for a part or a resource", "lower"),
    _state("down", "or a transition is under repair", "lower"),
    Kind("crew_wait(s)", "The part of `down` in which a stop waits for its crew. Both take a cause, as in "
         "down(press, jam).", "share", "share of time that {} waits for a crew", "lower"),
    _state("setup", "changes over", "lower", words="being set up"),
    _state("off", "is off shift"),
    Kind("lost", "The share of a line's arrivals that are turned away.", "share", "share turned away", "lower"),
    Kind("abandoned", "The share of a line's parts that give up waiting.", "share", "share who give up", "lower"),
    Kind("scrapped", "The share of a line's parts that are scrapped.", "share", "share scrapped", "lower"),
    Kind("share(p > 0)", "The share of time in which a condition on the marking holds.", "share"),
    Kind("average(min(p, q))", "The mean over time of a formula of the marking.", "count"),
    Kind("within(lead_time, 2 h)", "The share that takes no longer than this.", "share", better="higher"),
    Kind("percentile(wait(p), 90)", "The time that so many percent do not exceed.", "time", better="lower"),
    Kind("during(wip, shift, 2)", "Any measure in one stretch of a calendar, counted from 1.", "count"),
)  # fmt: skip
KINDS = {kind.usage.partition("(")[0]: kind for kind in _KINDS}
_UNKNOWN = Kind("", "", "count")  # such as a measure of a user's own simulator

WITH_SUBJECT = tuple(name for name, kind in KINDS.items() if kind.usage != name and name not in OF_MEASURE)
WITHOUT_SUBJECT = ("throughput", *(name for name, kind in KINDS.items() if kind.usage == name))
OF_WHOLE_LINE = tuple(
    name for name in WITHOUT_SUBJECT if name not in (*OF_OUTPUT, *OF_PARTS, *OF_DUE_DATES, "makespan")
)

QUOTED = r"""(?:"[^"]*")+|(?:'[^']*')+"""  # a name in quotes, within which that quote is written twice
_PIECE = re.compile(rf"(?<!\w)(?:{QUOTED})|.", re.DOTALL)


class Measure(NamedTuple):
    """`kind(subject)`, or `kind` alone for a measure of the output or of the parts."""

    kind: str
    subject: str = ""

    @classmethod
    def named(cls, name: str) -> "Measure":
        kind, _, rest = name.strip().partition("(")
        subject = rest.removesuffix(")").strip()
        if kind not in OF_FORMULA and re.fullmatch(QUOTED, subject):
            subject = subject[1:-1].replace(2 * subject[0], subject[0])
        return cls(kind.strip(), subject)

    def __str__(self) -> str:
        if self.kind not in OF_FORMULA and re.fullmatch(QUOTED, self.subject):  # the quotes are a part of the name
            return spelled(self.kind, self.subject)
        return f"{self.kind}({self.subject})" if self.subject else self.kind

    @property
    def as_argument(self) -> str:
        """The spelling for use inside another measure: quoted if a bracket or quote in the name would be misread."""
        is_misread = split_arguments(f"{self}, '\"") != [str(self), "'\""]
        return (
            spelled(self.kind, self.subject) if is_misread and self.kind in (*WITH_SUBJECT, *BY_PRODUCT) else str(self)
        )

    @property
    def arguments(self) -> list[str]:
        return split_arguments(self.subject)

    def takers(self, transitions: Collection[str]) -> list[str]:
        """The transitions that a `waited` names."""
        if self.subject in transitions:
            return [self.subject]
        return [Measure.named(f"waited({name})").subject for name in self.arguments]

    def of_all(self, products: Collection[str], transitions: Collection[str] = ()) -> tuple["Measure", str | None]:
        """The measure over all products, and the one product that this is of, if any. A transition's name wins."""
        if self.kind not in BY_PRODUCT or not products or self.subject in transitions:
            return self, None
        if self.subject in products and self.kind not in ("wait", *OF_TAKERS):
            return Measure(self.kind), self.subject
        *others, last = self.arguments
        if others and (product := Measure.named(f"wip({last})").subject) in products:
            return Measure.named(f"{self.kind}({', '.join(others)})"), product
        return self, None

    def of_product(self, product: str, transitions: Collection[str]) -> "Measure":
        """The reverse of `of_all`."""
        if not self.subject:
            return Measure(self.kind, product)
        subjects = self.takers(transitions) if self.kind in OF_TAKERS else [self.subject]
        return Measure(self.kind, ", ".join(map(quoted, (*subjects, product))))

    @property
    def overall(self) -> "Measure":
        """The measure inside a `during(…)`, or else this measure itself."""
        return Measure.named(self.arguments[0]) if self.kind == "during" else self

    @property
    def base(self) -> "Measure":
        """The innermost measure, as `wait(p)` in `percentile(wait(p), 90)`."""
        return Measure.named(self.arguments[0]).base if self.kind in OF_MEASURE else self

    @property
    def about(self) -> Kind:
        return KINDS.get(self.overall.kind, _UNKNOWN)

    @property
    def is_of_queues(self) -> bool:
        """Whether it counts tokens or times their stay. Such measures vary far more than rates do."""
        base = self.base
        return base.kind in KINDS and base.kind != "cycle_time" and base.about.quantity in ("time", "count")

    @property
    def is_share(self) -> bool:
        """Whether it lies from 0 to 1, or for a transition with several servers, is such a share of each."""
        return self.about.quantity == "share"

    @property
    def power(self) -> int:
        """The power of time in its unit: 1 for a time, -1 for a rate, and 0 for a count or a share."""
        return {"time": 1, "rate": -1}.get(self.about.quantity, 0)


def split_arguments(text: str) -> list[str]:
    """The text, cut at the commas that stand outside brackets and quotes."""
    arguments, depth = [""], 0
    for piece in _PIECE.findall(text):
        depth += (piece == "(") - (piece == ")")
        if piece == "," and not depth:
            arguments.append("")
        else:
            arguments[-1] += piece
    return [argument.strip() for argument in arguments]


def measure_key(kind: str, subject: str) -> str:
    """The standard spelling, under which a result has this measure."""
    return str(Measure(kind, subject))


def spelled(kind: str, *subjects: str) -> str:
    """A measure of these places or transitions, in a form that an expression can hold whatever their names."""
    return f"{kind}({', '.join(map(quoted, subjects))})"


def quoted(name: str) -> str:
    """The name as it is written in an expression: in quotes, unless it is an identifier."""
    quote = "'" if '"' in name and "'" not in name else '"'
    return name if name.isidentifier() else quote + name.replace(quote, 2 * quote) + quote


def key_of(text: str, keys: Collection[str]) -> str:
    """The key that spells this measure, however it is spaced; or its standard spelling if there is none."""
    standard = str(Measure.named(text))
    alike = (key for key in keys if "".join(key.split()) == "".join(text.split()))
    return next((spelling for spelling in (text, standard) if spelling in keys), None) or next(alike, standard)

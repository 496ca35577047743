"""A line as its author describes it. Numbers and delays are kept as the text of expressions."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Literal, NamedTuple

from jaxteg.model.document import Entry, Sections
from jaxteg.model.errors import shorten
from jaxteg.model.products.handling import Step
from jaxteg.model.products.reader import WrittenOrder

# A size counts from 1, and a rank is a priority. An interval is a delay that is not 0, and `parts` one without a unit.
# `heads` is a count that reads a calendar.
ValueKind = Literal["count", "size", "rank", "share", "time", "delay", "interval", "parts", "heads", "length", "speed"]


class Choice(NamedTuple):
    """The station that a part goes to, or several of which it picks the one with the fewest parts."""

    stations: tuple[str, ...]
    prefers_idle: bool = False  # whether the first with an idle machine goes before that

    @property
    def label(self) -> str:
        """For the names of transitions."""
        return "_".join(("first_of" if self.prefers_idle else "of", *self.stations))


class Needs(NamedTuple):
    """The resources that a lot takes when it starts."""

    counts: tuple[tuple[str, str], ...] = ()  # the units of each
    any_of: tuple[str, ...] = ()  # and one of the first of these that is free

    @property
    def names(self) -> tuple[str, ...]:
        return *dict(self.counts), *self.any_of


class Cause(NamedTuple):
    """One cause of downtime. docs/reference/downtime.md explains its keys."""

    entry: Entry
    every: str
    takes: str
    clock: str = "working"
    finishes_part: bool = False
    needs: Needs = Needs()
    renews: tuple[str, ...] = ()


class Conveyor(NamedTuple):
    length: str
    speed: str
    pitch: str


def plain_key(kind: ValueKind, neutral: float | None = None) -> str | None:
    """Declare a station's key that holds one value. A key that is written with the `neutral` value counts as absent.

    It can then be given for one station or for all, as a range, and as a column of a table.
    """
    return field(default=None, metadata={"kind": kind, "neutral": neutral})


@dataclass(eq=False)
class Station:
    """A station of a line. A key that is absent, or is written with its default value, is None or empty here."""

    name: str
    entry: Entry
    keys: dict[str, Entry]  # where each was written, for messages
    delay: str | None = None  # with its `causes_in_work`, as are the next
    delays: dict[Step | str, str] = field(default_factory=dict)  # for the steps and products that have another
    servers: str = "1"
    is_staffed: bool = False  # whether `servers` reads a calendar
    buffer: str | None = None  # for a `conveyor`, the parts that it holds
    conveyor: Conveyor | None = None
    kanbans: str | None = None
    batch: str | None = plain_key("size", neutral=1)
    scrap: str | None = plain_key("share", neutral=0)
    rework: str | None = None
    rework_to: str | None = None  # None: at once
    next: dict[Choice | None, str] = field(default_factory=dict)  # shares of its good parts; None is the exit
    named_shares: tuple[str, ...] = ()  # the shares that `next` lists, as written
    assembles: tuple[str, ...] = ()
    needs: dict[str, str] = field(default_factory=dict)  # by resource: the units that a lot needs
    skills: tuple[str, ...] = ()  # the resources of which a lot needs any one
    holds: dict[str, str] = field(default_factory=dict)  # by resource: the station after which a part gives it back
    calendar: str | None = None
    patience: str | None = plain_key("delay")
    changeover: str | dict[str, dict[str, str]] | None = None  # one time, or the times from and to each product
    batch_timeout: str | None = plain_key("time")
    dispatch: tuple[str, ...] = ()
    preempts: bool = False
    causes: dict[str, Cause] = field(default_factory=dict)
    has_machines_apart: bool = False  # whether the net follows each machine through its stops
    between_stops: str | None = None  # a calendar, if its only stops are the pauses of that

    def __str__(self) -> str:
        return f'station "{shorten(self.name)}"'

    @property
    def capacity(self) -> str | None:
        """The parts that it can hold, waiting and on its machines. A belt's room is for the waiting ones alone."""
        if self.buffer is None:
            return self.kanbans
        return self.buffer if self.conveyor or self.is_staffed else f"({self.buffer} + {self.servers})"

    @property
    def hours(self) -> str | None:
        """The calendar that its work follows."""
        return self.between_stops or self.calendar

    @property
    def causes_in_work(self) -> dict[str, Cause]:
        """Those whose stops are part of the delay of its work."""
        return {} if self.has_machines_apart else {n: c for n, c in self.causes.items() if c.clock == "working"}

    @property
    def causes_by_parts(self) -> dict[str, Cause]:
        """Those whose stops are a delay between two lots."""
        return {} if self.has_machines_apart else {n: c for n, c in self.causes.items() if c.clock == "parts"}

    @property
    def must_be_ready(self) -> bool:
        """Whether a free machine may still be unable to start, because of a stop."""
        return self.has_machines_apart or bool(self.causes_by_parts)

    @property
    def lot(self) -> str:
        """The number of parts that are worked on together: the batch size, or 1."""
        return self.batch or "1"

    @property
    def repeats(self) -> bool:
        """Whether it reworks parts at once, on the same machine."""
        return self.rework is not None and self.rework_to is None

    @property
    def runs_out(self) -> bool:
        """Whether its times come from a trace, at whose end it has no more work."""
        return any(re.search(r"\btrace\s*\(", delay) for delay in (self.delay or "", *self.delays.values()))

    @property
    def tells_products_apart(self) -> bool:
        return bool(self.delays) or self.changeover is not None

    @property
    def has_settings(self) -> bool:
        """Whether it matters which product each machine had last."""
        return self.changeover is not None or "same_product" in self.dispatch

    def at(self, key: str) -> Entry:
        return self.keys.get(key, self.entry)


PLAIN_KEYS = {key.name: key.metadata for key in fields(Station) if key.metadata}


@dataclass
class RouteStep:
    """One step of a product's route. What it leaves out is as its station says."""

    entry: Entry
    keys: dict[str, Entry]
    at: Choice
    delay: str | None = None
    priority: str | None = None
    scrap: str | None = None
    needs: Needs | None = None


@dataclass
class LineProduct:
    name: str
    entry: Entry
    keys: dict[str, Entry]
    share: str | None = None
    arrivals: str | None = None  # as in `Line`
    priority: str | None = None
    due: str | None = None
    patience: str | None = None
    route: list[RouteStep] = field(default_factory=list)

    def __str__(self) -> str:
        return f'product "{shorten(self.name)}"'


class Purchase(NamedTuple):
    """One step that an engineer could pay for. `subject` is a station or a resource, or empty for the whole line."""

    key: str
    subject: str
    cause: str = ""  # of downtime


class Variant(NamedTuple):
    """What a study adds to a line's net. With `watchers` the net has places that only serve to measure blocking.

    With `purchases` the net has a variable for each of `Line.purchases`, which is 1 where that is bought. Buying
    machines is a variant of its own, since a second machine may take a line off the max-plus kernel.
    """

    watchers: bool = False
    identity: bool = False  # whether parts get one even if no key needs it, since a measure does
    purchases: Literal["machines", "others"] | None = None
    unfolded: bool = False  # whether the net is the plain one, with copies for the products


def asks_of_blocking(texts: Iterable[object]) -> bool:
    """Whether any of these expressions has a measure that may need watchers."""
    return any(re.search(r"\b(blocked|starved)\s*\(", str(text)) for text in texts)


def asks_of_identity(texts: Iterable[object], products: Iterable[str]) -> bool:
    """Whether any of these expressions has a measure that follows single parts, or is of one of the products."""
    by_product = (rf"[(,]\s*\\?['\"]?{re.escape(name)}\\?['\"]?\s*[,)]" for name in products)
    pattern = "|".join([r"\btime_to\s*\(", *by_product])
    return any(re.search(pattern, str(text)) for text in texts)


def names_a_copy(texts: Iterable[object], products: Collection[str], net_names: Collection[str]) -> bool:
    """Whether a text names a place or transition of the unfolded net, such as mill_a for product a at the mill."""
    words = {word for text in texts for word in re.findall(r"\w+", str(text))}.difference(net_names)
    return any(word.removesuffix(f"_{product}") in net_names for word in words if "_" in word for product in products)


class VariedKeys(dict[str, object]):
    """The keys of a `line`, to be written out as this variant."""

    variant: Variant


class Declaration(NamedTuple):
    """Where the range stood that declared a variable."""

    key: str
    station: str  # empty for a key of the line or of a product
    details: tuple[str, ...]  # such as a product, or a cause of downtime


class Number(NamedTuple):
    """A value to be checked once the model's names are known."""

    entry: Entry
    owner: str
    key: str
    text: str
    kind: ValueKind


@dataclass(eq=False)
class Line:
    entry: Entry
    keys: dict[str, Entry]
    variant: Variant
    calendars: frozenset[str] = frozenset()  # the names of the model's
    stations: dict[str, Station] = field(default_factory=dict)
    blocks_before: bool = False
    arrivals: str | None = None  # the time between arrivals; empty if it is written as the keys of a transition
    loses: bool = False  # whether an arrival that finds the line full is lost
    conwip: str | None = None
    pallets: str | None = None
    resources: dict[str, str] = field(default_factory=dict)
    staffed: set[str] = field(default_factory=set)  # the resources whose size reads a calendar
    has_strict_order: bool = False  # whether a call for resources holds up all later ones
    products: dict[str, LineProduct] = field(default_factory=dict)
    sequence: tuple[tuple[str, str], ...] = ()  # each lot's product and size
    orders: tuple[WrittenOrder, ...] = ()
    order_count: str | None = None  # of parts, after which no more come
    demand: str | None = None  # the time between customers, as `arrivals`
    stock: dict[str, str] = field(default_factory=dict)  # the cards of each product
    loses_demand: bool = False  # whether a customer who finds no part is lost
    first_name: str = ""  # of the first station, or with routes of the first that some product begins at
    names: Sections = field(default_factory=lambda: {"variables": {}, "constants": {}})  # its declarations
    declarations: dict[str, Declaration] = field(default_factory=dict)  # by variable
    numbers: list[Number] = field(default_factory=list)
    purchases: dict[str, Purchase] = field(default_factory=dict)  # by variable
    notes: list[str] = field(default_factory=list)

    @property
    def first_product(self) -> str:
        """The one that machines are set for at the start."""
        return self.sequence[0][0] if self.sequence else next(iter(self.products))

    @property
    def first(self) -> Station:
        return self.stations[self.first_name]

    @cached_property
    def is_open(self) -> bool:
        """Whether parts come from outside, whatever the line holds."""
        has_streams = any(product.arrivals is not None for product in self.products.values())
        return has_streams or not self.keys.keys().isdisjoint(("arrivals", "orders", "demand"))

    @cached_property
    def has_routes(self) -> bool:
        return any(product.route for product in self.products.values())

    @property
    def reloads(self) -> bool:
        """Whether a finished part's pallet goes straight back to the first station, with a new part."""
        return self.pallets is not None and not self.has_routes

    @cached_property
    def has_identity(self) -> bool:
        """Whether any key tells one part from another. If none does, the net is a plain one."""
        has_mix = bool(self.sequence) or any(station.tells_products_apart for station in self.stations.values())
        return has_mix or self.variant.identity or self.follows_parts

    @cached_property
    def follows_parts(self) -> bool:
        """Whether a key needs more of a part than the times of its product."""
        if self.orders or len(self.stock) > 1:
            return True
        return any(product.keys.keys() - {"share"} for product in self.products.values()) or any(
            station.keys.keys() & {"dispatch", "holds", "batch_timeout"} or station.skills or station.preempts
            for station in self.stations.values()
        )

    @cached_property
    def given_keys(self) -> set[str]:
        """All the keys that some product, step or order has."""
        steps = (step for product in self.products.values() for step in product.route)
        owners: list[LineProduct | RouteStep | WrittenOrder] = [*self.products.values(), *steps, *self.orders]
        return {key for owner in owners for key in owner.keys}

    @cached_property
    def has_step_priorities(self) -> bool:
        return any(step.priority for product in self.products.values() for step in product.route)

    def has_patience(self, station: Station) -> bool:
        return station.patience is not None or any(product.patience for product in self.products.values())

    @cached_property
    def crews(self) -> set[str]:
        """The resources that some stop may need."""
        causes = (cause for station in self.stations.values() for cause in station.causes.values())
        return {name for cause in causes for name in cause.needs.names}

    def held_until(self, resource: str) -> set[str]:
        """The names of the stations after which a part gives this resource back."""
        return {station.holds[resource] for station in self.stations.values() if resource in station.holds}

"""A line as its author describes it. Numbers and delays are kept as the text of expressions."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from typing import Literal, NamedTuple

from jaxteg.model.document import Entry, Sections
from jaxteg.model.errors import shorten

Product = str | None  # None for a part whose product does not matter where it is


ValueKind = Literal["count", "size", "share", "time", "delay"]  # a size is a count from 1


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
    delays: dict[Product, str] = field(default_factory=dict)  # with any failures
    servers: str = "1"
    buffer: str | None = None
    kanbans: str | None = None
    batch: str | None = plain_key("size", neutral=1)
    scrap: str | None = plain_key("share", neutral=0)
    rework: str | None = None
    rework_to: str | None = None  # None: at once
    next: dict[str | None, str] = field(default_factory=dict)  # shares of its good parts, by station; None is the exit
    named_shares: tuple[str, ...] = ()  # the shares that `next` lists, as written
    assembles: tuple[str, ...] = ()
    needs: dict[str, str] = field(default_factory=dict)  # by resource: the units that a lot needs
    calendar: str | None = None
    patience: str | None = plain_key("delay")
    changeover: str | None = None

    def __str__(self) -> str:
        return f'station "{shorten(self.name)}"'

    @property
    def capacity(self) -> str | None:
        """The parts that it can hold, waiting and on its machines."""
        return self.kanbans if self.buffer is None else f"({self.buffer} + {self.servers})"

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
        return any(re.search(r"\btrace\s*\(", delay) for delay in self.delays.values())

    @property
    def tells_products_apart(self) -> bool:
        return None not in self.delays or self.changeover is not None

    def at(self, key: str) -> Entry:
        return self.keys.get(key, self.entry)


PLAIN_KEYS = {key.name: key.metadata for key in fields(Station) if key.metadata}


class Purchase(NamedTuple):
    """One step that an engineer could pay for. `subject` is a station or a resource, or empty for the whole line."""

    key: str
    subject: str


class Variant(NamedTuple):
    """What a study adds to a line's net. With `watchers` the net has places that only serve to measure blocking.

    With `purchases` the net has a variable for each of `Line.purchases`, which is 1 where that is bought. Buying
    machines is a variant of its own, since a second machine may take a line off the max-plus kernel.
    """

    watchers: bool = False
    purchases: Literal["machines", "others"] | None = None


def asks_of_blocking(texts: Iterable[object]) -> bool:
    """Whether any of these expressions has a measure that may need watchers."""
    return any(re.search(r"\b(blocked|starved)\s*\(", str(text)) for text in texts)


class VariedKeys(dict[str, object]):
    """The keys of a `line`, to be written out as this variant."""

    variant: Variant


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
    stations: dict[str, Station] = field(default_factory=dict)
    blocks_before: bool = False
    arrivals: str | None = None  # the time between arrivals; empty if it is written as the keys of a transition
    loses: bool = False  # whether an arrival that finds the line full is lost
    conwip: str | None = None
    pallets: str | None = None
    resources: dict[str, str] = field(default_factory=dict)
    has_strict_order: bool = False  # whether a call for resources holds up all later ones
    products: dict[str, str] = field(default_factory=dict)  # each product's share of the mix
    names: Sections = field(default_factory=lambda: {"variables": {}, "constants": {}})  # its declarations
    numbers: list[Number] = field(default_factory=list)
    purchases: dict[str, Purchase] = field(default_factory=dict)  # by variable
    notes: list[str] = field(default_factory=list)

    @property
    def first(self) -> Station:
        return next(iter(self.stations.values()))

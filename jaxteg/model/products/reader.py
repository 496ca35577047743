"""Reads a net's `products`, and the keys of its transitions that concern them."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

from jaxteg.model import limits, rules
from jaxteg.model.delays import Delay, Variate
from jaxteg.model.document import Entry
from jaxteg.model.errors import shorten, suggest
from jaxteg.model.expressions.tree import ZERO, Expr, apply, number
from jaxteg.model.products.handling import DISPATCH_RULES, Case, Handling, Order, Product, Step
from jaxteg.model.units import TIME

if TYPE_CHECKING:
    from jaxteg.model.net_reader import NetReader

HANDLING_KEYS = (
    "delays", "only", "makes", "dispatch", "unmixed", "batch_timeout", "changeover", "interrupts", "holds", "frees",
)  # fmt: skip
PRODUCT_KEYS = ("share", "priority", "due")
ANY_PRODUCT = "part"  # the one product of a net that tells its parts apart in other ways
PRIORITIES = 10**6  # either side of 0


@dataclass
class WrittenCase:
    """A `Case` as a template writes it."""

    delay: Entry | None = None
    weight: Entry | None = None
    becomes: int | None = None


@dataclass
class WrittenOrder:
    """An `Order` as a template writes it. `keys` may have its `release`, its `due` and its `priority`."""

    keys: dict[str, Entry]
    step: Step
    quantity: int
    times: dict[str, str]  # by station, for the template's use


@dataclass
class Written:
    """What a template says of a transition beyond the keys of a model file. The fields are those of `Handling`."""

    cases: dict[Step | str, WrittenCase] = field(default_factory=dict)
    only: bool = False
    orders: tuple[WrittenOrder, ...] = ()
    holding: tuple[str, ...] = ()
    lead: str | None = None
    draws_as: str | None = None
    per_missing_part: dict[str, int] = field(default_factory=dict)


def listed_shares(entry: Entry, subject: str) -> dict[str, Entry]:
    """The entry of each name in a mapping. The names of a list get equal shares."""
    if isinstance(entry.value, Mapping):
        return entry.mapping(subject)
    items = entry.items()
    shares = {item.name(f"a name in {subject}"): replace(item, value=f"1/{len(items)}") for item in items}
    if len(shares) < len(items):
        raise entry.error(f"{subject} has a name twice. Give shares, as in {{a: 70%, b: 30%}}.")
    return shares


def read_products(
    reader: NetReader, entries: Mapping[str, Entry], step_priorities: Mapping[Step, Entry]
) -> dict[str, Product]:
    """The products by name. If none has a share they get equal ones."""
    products, shared = dict[str, Product](), []
    by_step: dict[str, dict[int, Expr]] = {}
    for step, entry in step_priorities.items():
        by_step.setdefault(step.product, {})[step.number] = _priority(reader, entry, step.product)
    for name, entry in entries.items():
        subject = f'product "{shorten(name)}"'
        if len(products) == limits.PRODUCTS:
            raise entry.error(f"{len(entries):,} products are past the limit of {limits.PRODUCTS:,}. Join some.")
        is_plain = entry.value is not None and not isinstance(entry.value, Mapping)
        keys = {"share": entry} if is_plain else entry.fields(subject, PRODUCT_KEYS)
        shared += [keys["share"]] if "share" in keys else []
        products[name] = Product(
            name,
            reader.number(keys["share"], subject, rules.share, "share") if "share" in keys else ZERO,
            "share" in keys,
            _priority(reader, keys["priority"], name) if "priority" in keys else ZERO,
            reader.number(keys["due"], subject, rules.not_negative, "due", power=TIME) if "due" in keys else None,
            by_step.get(name, {}),
        )
    if not shared:
        return {
            name: replace(product, share=number(1 / len(products)), has_share=True)
            for name, product in products.items()
        }
    total = apply("+", ZERO, *(product.share for product in products.values()))
    reader.require(shared[0], "", rules.whole_mix(total))
    return products


def read_sequence(reader: NetReader, entries: Mapping[str, Entry]) -> tuple[tuple[str, Expr], ...]:
    """Each lot's product and size, from entries whose value is that pair."""
    lots = ((entry.value[0], replace(entry, value=entry.value[1])) for entry in entries.values())
    return tuple((product, reader.number(size, "`sequence`", rules.whole, "a lot", 1)) for product, size in lots)


def _priority(reader: NetReader, entry: Entry, product: str) -> Expr:
    return reader.number(entry, f'product "{shorten(product)}"', rules.whole, "priority", -PRIORITIES, PRIORITIES)


def product_named(entry: Entry, name: str, products: Mapping[str, object] | tuple[str, ...]) -> str:
    if name not in products:
        hint = suggest(name, products) if products else "List them, as in `products: {a: 60%, b: 40%}`."
        raise entry.error(f'"{shorten(name)}" is not one of the `products`. {hint}')
    return name


def dispatch_rules(entry: Entry) -> tuple[str, ...]:
    """The rules of a `dispatch`, in which each later one breaks the ties of those before it."""
    words = tuple(item.word("`dispatch`", DISPATCH_RULES) for item in entry.items())
    if len(set(words)) < len(words):
        raise entry.error("`dispatch` has a rule twice. List each once.")
    for word in {"fifo", "lifo"}.intersection(words[:-1]):
        raise entry.error(f"`{word}` leaves no ties for the next rule of `dispatch` to break. Put it last.")
    return words


def is_true(entry: Entry, key: str) -> bool:
    return entry.word(f"`{key}`", ("true", "false", "yes", "no")) in ("true", "yes")


def read_handling(reader: NetReader, keys: Mapping[str, Entry], written: Written, subject: str) -> Handling:
    """A transition's `Handling`, from its `keys` in the file and from what a template has `written`."""
    products, cases = reader.scope.products, dict(written.cases)
    for name, entry in keys["delays"].mapping("`delays`").items() if "delays" in keys else ():
        cases[product_named(entry, name, products)] = WrittenCase(entry)
    if "only" in keys:
        taken = [product_named(item, item.name("a product"), products) for item in keys["only"].items()]
        for untaken in cases.keys() - taken:
            raise keys["only"].error(f'{subject} has a delay for "{shorten(untaken)}", which `only` leaves out.')
        cases = {product: cases.get(product, WrittenCase()) for product in taken}
    delays: dict[str, Delay] = {}  # many steps have the same

    def delay_of(entry: Entry) -> Delay:
        if (text := repr(entry.value)) not in delays:
            delays[text] = reader.plain_delay(entry, subject)
        return delays[text]

    def read_case(case: WrittenCase) -> Case:
        weight = reader.number(case.weight, subject, rules.not_negative, "weight", power=None) if case.weight else None
        texts = (str(entry.value) if entry else None for entry in (case.delay, case.weight))
        return Case(delay_of(case.delay) if case.delay else None, weight, case.becomes, *texts)

    settings: dict[str, Any] = vars(written) | {"cases": {key: read_case(case) for key, case in cases.items()}}
    orders = (_order(reader, order) for order in written.orders)
    settings["orders"] = tuple(sorted(orders, key=lambda order: order.release))
    settings["only"] |= "only" in keys
    if "makes" in keys:
        settings["makes"] = product_named(keys["makes"], keys["makes"].name("`makes`"), products)
    if "dispatch" in keys:
        settings["dispatch"] = dispatch_rules(keys["dispatch"])
    if "unmixed" in keys:
        settings["unmixed"] = is_true(keys["unmixed"], "unmixed")
    if timeout := keys.get("batch_timeout"):
        settings["batch_timeout"] = reader.number(timeout, subject, rules.not_negative, "batch_timeout", power=TIME)
    if "changeover" in keys:
        times = changeover_entries(keys["changeover"], products)
        settings["changeovers"] = {pair: delay_of(entry) for pair, entry in times.items()}
    if "interrupts" in keys:
        settings["interrupts"] = reader.transition_name(keys["interrupts"], f"{subject} interrupts")
    for key in keys.keys() & {"holds", "frees"}:
        settings[key] = tuple(item.name(f"a place in `{key}`") for item in keys[key].items())
    return Handling(**settings)


def _order(reader: NetReader, written: WrittenOrder) -> Order:
    values: dict[str, float] = {}
    for key in written.keys.keys() & {"release", "due", "priority"}:
        entry = written.keys[key]
        if re.match(r"[0-9]{4}-[0-9]{2}-[0-9]{2}", str(entry.value)):
            raise entry.error("dates are only for a table of orders. Give a time from the start, such as 8 h.")
        if key == "priority":
            value = reader.number(entry, "an order", rules.whole, key, -PRIORITIES, PRIORITIES)
        else:  # an order may be overdue from the start
            value = reader.number(
                entry, "an order", rules.finite if key == "due" else rules.not_negative, key, power=TIME
            )
        if not value.is_number:
            raise entry.error(f"an order's `{key}` cannot depend on a variable. Give a number.")
        values[key] = value.value
    if values.get("due", math.inf) < values.get("release", 0.0) != 0:
        where = written.keys["due"].where
        reader.notes.append(f"{where}: this order is due before its release. Both count from the start of the run.")
    return Order(written.step, written.quantity, values.get("release", 0.0), values.get("due"), values.get("priority"))


def changeover_entries(
    entry: Entry, products: Mapping[str, object] | tuple[str, ...]
) -> dict[tuple[str, str] | None, Entry]:
    """The times of a `changeover` by (from, to), or under None the one time for any change."""
    if not isinstance(entry.value, Mapping):
        return {None: entry}
    times: dict[tuple[str, str] | None, Entry] = {}
    for before, row in entry.mapping("`changeover`").items():
        if not isinstance(row.value, Mapping | None):
            raise row.error("a `changeover` is one time, or the times from and to, as in {a: {b: 10}, b: {a: 25}}.")
        for after, time in row.mapping(f'the changeovers from "{shorten(before)}"').items():
            times[product_named(row, before, products), product_named(time, after, products)] = time
    return times


def release_gaps(orders: tuple[Order, ...]) -> Delay:
    """The trace of the times from one part's release to the next."""
    releases = (order.release for order in orders for _ in range(order.quantity))
    return Variate("trace", data=tuple(later - earlier for earlier, later in pairwise([0.0, *releases]))).alone()

"""The `products` of a line with their routes, and its `orders`."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

from jaxteg.model import limits
from jaxteg.model.document import Entry, Row, is_range
from jaxteg.model.errors import shorten, suggest
from jaxteg.model.products.handling import Step
from jaxteg.model.products.reader import ANY_PRODUCT, WrittenOrder, listed_shares, product_named
from jaxteg.model.templates.line.plant import Choice, Line, LineProduct, Needs, RouteStep, ValueKind
from jaxteg.model.templates.line.values import Values, literal

_PRODUCT_KEYS = ("share", "arrivals", "route", "priority", "due", "patience")
STEP_KEYS = ("at", "delay", "priority", "needs", "scrap")
ORDER_KEYS = ("order", "product", "quantity", "release", "due", "priority")

_PRODUCT_VALUES: dict[str, ValueKind] = {"arrivals": "delay", "priority": "rank", "due": "time", "patience": "delay"}
_STEP_VALUES: dict[str, ValueKind] = {"delay": "delay", "priority": "rank", "scrap": "share"}


def station_named(entry: Entry, name: str, key: str, stations: Collection[str]) -> str:
    if name not in stations:
        raise entry.error(f'`{key}` names "{shorten(name)}", which is not a station. {suggest(name, stations)}')
    return name


def read_choice(entry: Entry, key: str, stations: Collection[str], prefers_idle: bool) -> Choice:
    names = [station_named(item, item.name(f"a station in `{key}`"), key, stations) for item in entry.items()]
    if len(set(names)) < len(names) or not names:
        raise entry.error(f"`{key}` must name one or more stations, each once.")
    return Choice(tuple(names), prefers_idle and len(names) > 1)


def read_needs(entry: Entry, values: Values, *suffixes: str) -> Needs:
    """The resources under a key `needs`. Where no resource is called `any`, that lists skills."""
    resources, counts, skills = values.line.resources, {}, list[Entry]()
    wanted = listed_shares(entry, "`needs`")
    if "any" in wanted and "any" not in resources and isinstance(entry.value, Mapping):
        skills = wanted.pop("any").items()
        if not skills:
            raise entry.error(f"`any` in the `needs` of {values.owner} is empty. List some resources.")
    for name, at in [*wanted.items(), *((skill.name("a resource in `any`"), skill) for skill in skills)]:
        if name not in resources:
            hint = suggest(name, resources) if resources else f"Give the line `resources: {{{shorten(name)}: 1}}`."
            raise at.error(f'{values.owner} needs "{shorten(name)}", which is not a resource. {hint}')
    is_counted = isinstance(entry.value, Mapping)
    for name, count in wanted.items():
        counts[name] = values.text(count, "needs", "size", *suffixes, name) if is_counted else "1"
    any_of = tuple(skill.name("a resource") for skill in skills)
    if len({*any_of, *counts}) < len(any_of) + len(counts):
        raise entry.error(f"{values.owner} names a resource twice in `needs`. Name each once.")
    return Needs(tuple(counts.items()), any_of)


def read_line_products(line: Line, stations: Collection[str]) -> None:
    """Fill in the line's products: those that it lists, and those that only its table of `routes` names."""
    keys = line.keys
    listed = listed_shares(keys["products"], "`products`") if "products" in keys else {}
    routes = keys["routes"].mapping("`routes`") if "routes" in keys else {}
    lots = _lots(keys["sequence"]) if "sequence" in keys else []
    listed = listed or ({} if routes else {name: replace(size, value=None) for name, size in lots})
    for name, route in routes.items():
        line.notes += (note for step in route.items() if isinstance(step.value, Row) for note in step.value.notes)
        product_named(next(iter(route.items()), route), name, listed or routes)
    for name, entry in (listed or {name: replace(route, value=None) for name, route in routes.items()}).items():
        subject = f'product "{shorten(name)}"'
        is_plain = entry.value is not None and (is_range(entry) or not isinstance(entry.value, Mapping))
        fields = {"share": entry} if is_plain else entry.fields(subject, _PRODUCT_KEYS)
        if name in routes and "route" in fields:
            raise fields["route"].error(f"{subject} has a `route`, and one in the table of `routes`. Keep one.")
        if {"share", "arrivals"} <= fields.keys():
            raise entry.error(f"{subject} has both `share` and `arrivals`. Keep one.")
        if routes and name not in routes and "route" not in fields:
            line.notes.append(
                f"{entry.where}: {subject} is not in `routes`, so its parts follow the stations' `next`. Add its steps."
            )
        fields |= {"route": routes[name]} if name in routes else {}
        line.products[name] = _product(line, name, entry, fields, stations)
    if lots:
        _read_sequence(line, lots)
    _share_the_rest(line)


def _lots(sequence: Entry) -> list[tuple[str, Entry]]:
    """Each lot's product and size. A product's name alone is a lot of one."""
    lots: list[tuple[str, Entry]] = []
    example = "as in [{a: 20}, {b: 10}, c]"
    for item in [sequence] if isinstance(sequence.value, Mapping) else sequence.items():
        is_sized = isinstance(item.value, Mapping)
        is_misspelt = "product" in item.value if is_sized else isinstance(item.value, list | tuple)
        if is_misspelt or isinstance(sequence.value, str):
            raise item.error(f"`sequence` is a list of lots, each a product with its size or alone, {example}.")
        lots += item.mapping("a lot").items() if is_sized else [(item.name("a lot"), replace(item, value=1))]
    if not 0 < len(lots) <= limits.LOTS:
        raise sequence.error(f"`sequence` has {len(lots):,} lots, but takes 1 to {limits.LOTS:,}, {example}.")
    return lots


def _read_sequence(line: Line, lots: list[tuple[str, Entry]]) -> None:
    """The lots, and the products' shares that follow from them."""
    at, names = line.keys["sequence"], [product_named(size, name, line.products) for name, size in lots]
    if "demand" in line.keys or isinstance(getattr(line.keys.get("orders"), "value", None), list | tuple):
        raise at.error("with `demand` or a list of `orders`, those say which product comes next. Remove `sequence`.")
    for position, (name, size) in enumerate(lots):
        suffixes = [name, str(names[: position + 1].count(name))] if names.count(name) > 1 else [name]
        line.sequence += ((name, Values(line, f'product "{shorten(name)}"').text(size, "lot", "size", *suffixes)),)
    total = _sum_of(size for _, size in line.sequence)
    for name, product in line.products.items():
        if name not in names:
            raise at.error(f"{product} has no lot in `sequence`. Give it one, or remove the product.")
        has_a_mix = "share" in product.keys and isinstance(line.keys["products"].value, Mapping)
        if has_a_mix or "arrivals" in product.keys:
            raise product.entry.error(f"`sequence` says how often {product} comes. Remove its `share` or `arrivals`.")
        product.share = f"({_sum_of(size for of, size in line.sequence if of == name)}) / ({total})"


def _sum_of(sizes: Iterable[str]) -> str:
    """A sum with its numbers added up, so that it stays short."""
    values = [(size, literal(size)) for size in sizes]
    return " + ".join([f"{sum(value or 0 for _, value in values):.0f}", *(s for s, value in values if value is None)])


def _product(line: Line, name: str, entry: Entry, keys: dict[str, Entry], stations: Collection[str]) -> LineProduct:
    product, values = LineProduct(name, entry, keys), Values(line, f'product "{shorten(name)}"')
    if "share" in keys:
        product.share = Values(line).text(keys["share"], "share", "share", name)
    for key, kind in _PRODUCT_VALUES.items():
        if key in keys and not (key == "arrivals" and is_transition(keys[key])):
            setattr(product, key, values.text(keys[key], key, kind, name))
    if "arrivals" in keys and is_transition(keys["arrivals"]):
        product.arrivals = ""  # it has a stream, but no delay that the line writes
    steps = keys["route"].items() if "route" in keys else []
    if "route" in keys and not steps:
        raise keys["route"].error(f"the `route` of {values.owner} is empty. List its stations.")
    product.route = [_step(line, name, number, step, stations) for number, step in enumerate(steps, 1)]
    return product


def is_transition(arrivals: Entry) -> bool:
    """Whether `arrivals` are written as the keys of a transition, and not as a delay."""
    return isinstance(arrivals.value, Mapping) and not is_range(arrivals)


def _step(line: Line, product: str, number: int, entry: Entry, stations: Collection[str]) -> RouteStep:
    values = Values(line, f'step {number} of product "{shorten(product)}"')
    keys = entry.fields(values.owner, STEP_KEYS) if isinstance(entry.value, Mapping) else {"at": entry}
    if "at" not in keys:
        raise entry.error(f"{values.owner} names no station. Write it as in {{at: mill, delay: 5}}.")
    step = RouteStep(entry, keys, read_choice(keys["at"], "route", stations, prefers_idle=True))
    for key, kind in _STEP_VALUES.items():
        if key in keys:
            setattr(step, key, values.text(keys[key], key, kind, product, str(number)))
    step.needs = read_needs(keys["needs"], values, product, str(number)) if "needs" in keys else None
    return step


def _share_the_rest(line: Line) -> None:
    """Products that have neither a share nor arrivals get equal shares, unless another has a share."""
    drawn = [product for product in line.products.values() if product.arrivals is None]
    if unshared := [product for product in drawn if product.share is None]:
        if len(unshared) < len(drawn):
            raise unshared[0].entry.error(f"{unshared[0]} has no `share`, but others do. Give it one, or `arrivals`.")
        for product in unshared:
            product.share = f"1/{len(unshared)}"


def read_line_orders(line: Line, stations: Collection[str]) -> None:
    """A number of orders, or their list."""
    if (entry := line.keys.get("orders")) is None:
        return
    if not isinstance(entry.value, list | tuple):
        line.order_count = Values(line).text(entry, "orders", "size")
        return
    if line.arrivals is not None or any(product.arrivals is not None for product in line.products.values()):
        raise entry.error("a list of `orders` says when parts come, so the line takes no `arrivals`. Remove those.")
    if not entry.value:
        raise entry.error("the list of `orders` is empty. Add some.")
    line.orders = tuple(_order(line, number, item, stations) for number, item in enumerate(entry.items(), 1))
    if (count := sum(order.quantity for order in line.orders)) > limits.ORDERED_PARTS:
        raise entry.error(f"{count:,} parts are ordered, past the limit of {limits.ORDERED_PARTS:,}. Count in lots.")


def _order(line: Line, number: int, entry: Entry, stations: Collection[str]) -> WrittenOrder:
    keys = entry.fields("an order", (*ORDER_KEYS, *stations))
    line.notes += entry.value.notes if isinstance(entry.value, Row) else ()
    for key in keys.keys() & ORDER_KEYS & set(stations):
        raise keys[key].error(f'"{key}" is both a station and a key of an order. Rename the station.')
    name = keys["order"].name("`order`") if "order" in keys else str(number)
    if "product" in keys:
        product = product_named(keys["product"], keys["product"].name("`product`"), line.products)
    elif len(line.products) > 1:
        raise entry.error(f'order "{shorten(name)}" has no `product`. Give it one of the line\'s.')
    else:
        product = next(iter(line.products), ANY_PRODUCT)
    values = Values(line, f'order "{shorten(name)}"')
    times = {key: values.text(keys[key], "delay", "delay", key, name) for key in keys if key not in ORDER_KEYS}
    quantity = literal(str(keys["quantity"].value)) if "quantity" in keys else 1.0
    if quantity is None or quantity < 1 or not quantity.is_integer():
        raise keys["quantity"].error(f"`quantity` is {keys['quantity'].shown}, but must be a whole number from 1.")
    route = line.products[product].route if line.products else []
    visited = {name for step in route for name in step.at.stations} or set(stations)
    for station in times.keys() - visited:
        raise keys[station].error(f'{values.owner} has a time at "{shorten(station)}", which is not on its route.')
    return WrittenOrder(keys, Step(product, 0, f"{number} {name}" if times else ""), int(quantity), times)

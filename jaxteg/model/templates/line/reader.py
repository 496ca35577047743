"""From the keys of a `line` to its description."""

from collections.abc import Collection, Mapping
from dataclasses import replace

from jaxteg.model import limits
from jaxteg.model.document import Entry, Row, is_range, mapping_under, variable_name
from jaxteg.model.errors import shorten, suggest
from jaxteg.model.products.handling import Step
from jaxteg.model.products.reader import changeover_entries, dispatch_rules, is_true, listed_shares, product_named
from jaxteg.model.templates.line.causes import mark_stops_by_clock, needs_machines_apart, read_causes, with_stops
from jaxteg.model.templates.line.plant import PLAIN_KEYS, Choice, Conveyor, Line, Station, Variant, VariedKeys
from jaxteg.model.templates.line.products import (
    is_transition,
    read_choice,
    read_line_orders,
    read_line_products,
    read_needs,
    station_named,
)
from jaxteg.model.templates.line.values import Values, calendar_named, literal, rest_of

# These may be given once for all stations.
SHARED_KEYS = (
    "buffer", "kanbans", "servers", "uptime", "repair", "mtbf", "mttr", *PLAIN_KEYS, "rework", "needs", "calendar",
    "changeover", "dispatch", "preempt", "downtime", "conveyor",
)  # fmt: skip
_STATION_ONLY = ("name", "delay", "delays", "next", "assembles", "holds")
_LINE_ONLY = (
    "stations", "blocking", "conwip", "pallets", "arrivals", "when_full", "resources", "resource_order", "products",
    "sequence", "routes", "orders", "demand", "stock", "when_empty",
)  # fmt: skip
STATION_KEYS, LINE_KEYS = (*_STATION_ONLY, *SHARED_KEYS), (*_LINE_ONLY, *SHARED_KEYS)
TIME_KEYS = ("delay", "delays", "uptime", "repair", "mtbf", "mttr", "patience", "changeover", "batch_timeout")

# A station that gives one key of a group takes none of them from the line.
_ALTERNATIVES = (("buffer", "kanbans", "conveyor"), ("uptime", "mtbf"), ("repair", "mttr"))
_UNLIMITED = ("infinite", "unlimited", "inf", "∞")
_ROUNDING = 1e-9  # of a part, so that a belt of 0.3 holds three of 0.1
_SHORTEST = "shortest_queue"
_EXITS = ("exit", "leave", "out", "end", "done", "finished", "sink")


def read_line(entry: Entry, model_keys: Collection[str], calendars: Collection[str], rules: Mapping[str, str]) -> Line:
    """`rules` has the option of each `dispatch` that is a choice, by the name of that choice."""
    keys = entry.fields("`line`", LINE_KEYS, station=_STATION_ONLY[1:], model=model_keys)
    line = Line(
        entry, keys, entry.value.variant if isinstance(entry.value, VariedKeys) else Variant(), frozenset(calendars)
    )
    _read_supply(line)
    values = Values(line)
    if "blocking" in keys:
        line.blocks_before = keys["blocking"].word("`blocking`", ("after", "before")) == "before"
    for name, size in mapping_under(keys, "resources").items():
        line.staffed |= {name} if (heads := values.head_count(size, name)) else set()
        line.resources[name] = values.one_more(heads or values.text(size, name, "size"), "resources", name)
    if "resource_order" in keys:
        if not line.resources:
            raise keys["resource_order"].error("`resource_order` says who gets the `resources`, but the line has none.")
        line.has_strict_order = keys["resource_order"].word("`resource_order`", ("first_fit", "strict")) == "strict"
    listed = _listed_stations(line)
    read_line_products(line, listed)
    read_line_orders(line, listed)
    _read_stock(line)
    routes = {name: _next(station_keys.get("next"), listed) for name, (_, station_keys) in listed.items()}
    _follow_the_list(listed, routes)
    firsts = [product.route[0].at.stations[0] if product.route else None for product in line.products.values()]
    line.first_name = (None not in firsts and next(iter(firsts), None)) or next(iter(listed))
    reached = {name for targets in routes.values() for choice in filter(None, targets) for name in choice.stations}
    delays = _delays_by_step(line)
    for name, (at, station_keys) in listed.items():
        is_first = name == line.first_name
        is_head = is_first or (name not in reached and not line.has_routes)
        is_gated = line.is_open or (is_first and line.pallets is not None) or (line.has_routes and "conwip" in keys)
        station = line.stations[name] = Station(name, at, _with_shared(line, station_keys, is_head and not is_gated))
        _StationReader(line, station, listed).read(routes[name], delays.get(name, {}), rules)
    if "conwip" in keys:
        line.conwip = values.one_more(values.text(keys["conwip"], "conwip", "count"), "conwip")
    mark_stops_by_clock(line)
    _add_totals(line)
    _share_patience(line, reached)
    _note_unused(line)
    return line


def _read_supply(line: Line) -> None:
    keys, values = line.keys, Values(line)
    if "pallets" in keys:
        if keys.keys() & {"arrivals", "conwip"}:
            raise keys["pallets"].error("a line with `pallets` is closed, so it takes no `conwip` or `arrivals`.")
        line.pallets = values.one_more(values.text(keys["pallets"], "pallets", "count"), "pallets")
    for key in keys.keys() & {"arrivals", "demand"}:
        if isinstance(name := keys[key].value, str) and name in line.calendars:
            raise keys[key].error(f"`{key}` is the time between two. For this rate, write exponential(rate={name}).")
        setattr(line, key, "" if is_transition(keys[key]) else values.text(keys[key], key, "delay"))
    if "when_full" in keys:
        line.loses = keys["when_full"].word("`when_full`", ("wait", "lose")) == "lose"


def _read_stock(line: Line) -> None:
    """Check what brings parts to the line, now that its products are known, and read the keys of a stock."""
    keys, values = line.keys, Values(line)
    streams = [product for product in line.products.values() if product.arrivals is not None]
    if "when_full" in keys and (not line.is_open or "demand" in keys):
        raise keys["when_full"].error("`when_full` says what an arrival does, but the line has no `arrivals`.")
    if line.pallets and line.is_open:
        raise keys["pallets"].error("a line with `pallets` is closed, so it takes no `arrivals`, `orders` or `demand`.")
    if streams and (len(streams) < len(line.products)) != (line.arrivals is not None):
        own_arrivals = streams[0].keys["arrivals"]
        raise own_arrivals.error(
            "the line's `arrivals` are for the products that have none of their own. So give each product `arrivals` "
            "and the line none, or give the line `arrivals` and some product a `share`."
        )
    for key in keys.keys() & {"stock", "when_empty"} if "demand" not in keys else ():
        raise keys[key].error(f"`{key}` is for a line that makes to stock. Add `demand`, the time between customers.")
    if "demand" not in keys:
        return
    if streams or "stock" not in keys or keys.keys() & {"arrivals", "orders"}:
        raise keys["demand"].error(
            "with `demand`, sales release the parts. Give a `stock`, and no `arrivals` or `orders`."
        )
    if isinstance(keys["stock"].value, Mapping) and not is_range(keys["stock"]):
        if not (cards := keys["stock"].mapping("`stock`")):
            raise keys["stock"].error("`stock` is empty. Give the number of cards.")
        line.stock = {
            product_named(at, k, line.products): values.text(at, "stock", "count", k) for k, at in cards.items()
        }
        for name in line.products.keys() - cards.keys():
            raise keys["stock"].error(f'`stock` has no cards for "{shorten(name)}". Give it some.')
    else:
        line.stock = dict.fromkeys(line.products or [""], values.text(keys["stock"], "stock", "count"))
    line.stock = {
        name: values.one_more(count, "stock", name if len(line.stock) > 1 else "") for name, count in line.stock.items()
    }
    line.loses_demand = "when_empty" in keys and keys["when_empty"].word("`when_empty`", ("wait", "lose")) == "lose"


def _delays_by_step(line: Line) -> dict[str, dict[Step, str | None]]:
    """By station: each step of a route or an order that is done there, with its own delay if it has one."""
    delays: dict[str, dict[Step, str | None]] = {}
    for product in line.products.values():
        for number, step in enumerate(product.route):
            for name in step.at.stations:
                delays.setdefault(name, {})[Step(product.name, number)] = step.delay
    for order in line.orders:
        route = line.products[order.step.product].route if line.products else []
        for name, time in order.times.items():
            numbers = [number for number, step in enumerate(route) if name in step.at.stations] or [0]
            delays.setdefault(name, {}).update({order.step._replace(number=number): time for number in numbers})
    return delays


ListedStations = dict[str, tuple[Entry, dict[str, Entry]]]  # each station's entry and own keys


def _listed_stations(line: Line) -> ListedStations:
    section, stations = line.keys.get("stations", replace(line.entry, value=[])), ListedStations()
    named = (
        section.mapping("`stations`").items() if isinstance(section.value, Mapping) else enumerate(section.items(), 1)
    )
    for key, entry in named:
        keys = {"delay": entry} if entry.value is not None else {}
        if isinstance(entry.value, Mapping):
            keys = entry.fields("a station", STATION_KEYS, line=_LINE_ONLY)
        unnamed = key if isinstance(key, str) else f"m{key}"
        name = keys["name"].name("a station's name") if "name" in keys else unnamed
        if name in stations:
            raise entry.error(f'the line would have two transitions "{shorten(name)}". Rename a station.')
        stations[name] = entry, keys
        line.notes += entry.value.notes if isinstance(entry.value, Row) else ()
    if not stations:
        raise line.entry.error("the line has no `stations`. List them, each with its delay.")
    if 2 * len(stations) > limits.TRANSITIONS:  # each has its work, and a move to it
        raise section.error(f"{len(stations):,} stations are past the limit of {limits.TRANSITIONS // 2:,}. Join some.")
    return stations


def station_names(entry: Entry) -> list[str]:
    """Those of the `line` in this entry."""
    return list(_listed_stations(Line(entry, entry.mapping("`line`"), Variant())))


def _next(entry: Entry | None, listed: ListedStations) -> dict[Choice | None, Entry]:
    shares: dict[Choice | None, Entry] = {}
    for name, share in listed_shares(entry, "`next`").items() if entry is not None else ():
        if name == _SHORTEST and name not in listed:
            if len(share.items()) < 2 or len(entry.value if entry else ()) > 1:
                raise share.error(f"write `next: {{{_SHORTEST}: [a, b]}}`, with two or more stations and nothing else.")
            return {read_choice(share, _SHORTEST, listed, prefers_idle=False): replace(share, value=1)}
        is_exit = name not in listed and name.lower() in _EXITS
        shares[None if is_exit else Choice((station_named(share, name, "next", listed),))] = share
    return shares


def _feeders(keys: dict[str, Entry], listed: ListedStations) -> tuple[str, ...]:
    items = keys["assembles"].items() if "assembles" in keys else []
    return tuple(station_named(item, item.name("a name in `assembles`"), "assembles", listed) for item in items)


def _follow_the_list(listed: ListedStations, routes: dict[str, dict[Choice | None, Entry]]) -> None:
    """Without `next`, parts go to the station that assembles them, and else to the next in the list."""
    assemblers: dict[str, list[str]] = {}
    for name, (_, keys) in listed.items():
        for feeder in _feeders(keys, listed):
            assemblers.setdefault(feeder, []).append(name)
    for (name, (entry, _)), following in zip(listed.items(), [*list(listed)[1:], None], strict=True):
        targets = assemblers.get(name, [])
        if len(targets) > 1:
            raise listed[targets[1]][1]["assembles"].error(
                f'the parts of station "{shorten(name)}" are assembled twice. Name it in one `assembles`, once.'
            )
        target = targets[0] if targets else following
        routes[name] = routes[name] or {Choice((target,)) if target else None: replace(entry, value=1)}


def _with_shared(line: Line, keys: dict[str, Entry], never_waits: bool) -> dict[str, Entry]:
    """A station's keys, with those that it inherits from the line."""
    if never_waits and "buffer" in keys:
        if literal(str(keys["buffer"].value)) != 0:
            raise keys["buffer"].error(
                "a buffer lies before its station, and the first station never waits for parts. "
                "Move each buffer to the next station, or give the line `arrivals`."
            )
        keys = {key: entry for key, entry in keys.items() if key != "buffer"}
    if never_waits and "conveyor" in keys:
        raise keys["conveyor"].error(
            "a conveyor lies before its station, and the first station never waits for parts. "
            "Move each conveyor to the next station, or give the line `arrivals`."
        )
    if never_waits and "patience" in keys:
        raise keys["patience"].error("no part queues at the first station, since the line has no `arrivals`. Add them.")
    skipped = {key for pair in _ALTERNATIVES if keys.keys() & set(pair) for key in pair}
    skipped |= {"buffer", "conveyor", "patience"} if never_waits else set()
    return {key: line.keys[key] for key in SHARED_KEYS if key in line.keys and key not in skipped} | keys


class _StationReader:
    def __init__(self, line: Line, station: Station, listed: ListedStations) -> None:
        self.line, self.station, self.keys, self.listed = line, station, station.keys, listed
        self.values = Values(line, str(station), station.name)

    def read(
        self, targets: dict[Choice | None, Entry], steps: dict[Step, str | None], rules: Mapping[str, str]
    ) -> None:
        station = self.station
        for group in (*_ALTERNATIVES, ("delay", "delays")):
            if len(given := [key for key in group if key in self.keys]) > 1:
                raise station.entry.error("{} has both `{}` and `{}`. Keep one.".format(station, *given))
        work = self._work(steps)
        work = dict(zip(work, self.values.shorter(list(work.values()), "delay"), strict=True))
        station.causes = read_causes(station, self.values)
        self._read_changeover()
        self._read_order(rules)
        self._read_sizes()
        self._read_plain_keys()
        station.has_machines_apart = needs_machines_apart(station)
        station.delay = with_stops(work[None], station) if None in work else None
        station.delays = {key: with_stops(delay, station) for key, delay in work.items() if key is not None}
        self._read_routing(targets)
        self._read_needs()
        station.assembles = _feeders(self.keys, self.listed)
        if len(station.assembles) == 1:
            raise self.keys["assembles"].error(f"{station} assembles the parts of one station. Name two or more.")
        if "calendar" in self.keys:
            station.calendar = calendar_named(self.keys["calendar"], self.line)

    def _delay(self, key: str) -> str | None:
        return self.values.text(self.keys[key], key, "delay") if key in self.keys else None

    def _work(self, steps: dict[Step, str | None]) -> dict[Step | str | None, str]:
        """The delay of a pass: the station's under None, and that of each product or step that has another."""
        line, work = self.line, dict[Step | str | None, str]()
        if (delay := self._delay("delay")) is not None:
            work[None] = delay
        elif "delays" in self.keys:
            self._require_products("delays")
            for name, entry in self.keys["delays"].mapping("`delays`").items():
                work[product_named(entry, name, line.products)] = self.values.text(entry, "delay", "delay", name)
            for name in (name for name, product in line.products.items() if name not in work and not line.has_routes):
                raise self.keys["delays"].error(f'{self.station} has no delay for "{shorten(name)}". Give one, or 0.')
        elif not steps and not line.has_routes:
            raise self.station.entry.error(f"{self.station} has no `delay`. Give it one.")
        return work | {step: delay for step, delay in steps.items() if delay is not None}

    def _require_products(self, key: str) -> None:
        if not self.line.products:
            raise self.keys[key].error(f"`{key}` needs a mix. Give the line one, as in `products: {{a: 60%, b: 40%}}`.")

    def _read_changeover(self) -> None:
        if (entry := self.keys.get("changeover")) is None:
            return
        if isinstance(entry.value, Mapping) and not is_range(entry):
            self._require_products("changeover")
            self.line.notes += entry.value.notes if isinstance(entry.value, Row) else ()
            pairs = changeover_entries(entry, self.line.products)
            times = [self.values.text(time, "changeover", "delay", *pair or ()) for pair, time in pairs.items()]
            table: dict[str, dict[str, str]] = {}
            for (before, after), time in zip(
                filter(None, pairs), self.values.shorter(times, "changeover"), strict=True
            ):
                table.setdefault(before, {})[after] = time
            self.station.changeover = table if any(literal(time) != 0 for time in times) else None
        elif literal(changeover := self.values.text(entry, "changeover", "delay")) != 0:
            self._require_products("changeover")
            (self.station.changeover,) = self.values.shorter([changeover], "changeover")

    def _read_order(self, rules: Mapping[str, str]) -> None:
        """Which part goes first."""
        station, keys = self.station, self.keys
        if entry := keys.get("dispatch"):
            choice = "dispatch" if entry is self.line.keys.get("dispatch") else variable_name("dispatch", station.name)
            station.dispatch = dispatch_rules(
                replace(entry, value=rules[choice].split(", ")) if choice in rules else entry
            )
            if "same_product" in station.dispatch:
                self._require_products("dispatch")
        station.preempts = "preempt" in keys and is_true(keys["preempt"], "preempt")

    def _is_unlimited(self, key: str) -> bool:
        return key in self.keys and str(self.keys[key].value).strip().lower() in _UNLIMITED

    def _read_sizes(self) -> None:
        station, keys, values = self.station, self.keys, self.values
        if self._is_unlimited("servers"):
            raise keys["servers"].error(
                "a station of a line needs a number of servers. Give the most parts that can be in it at once, or in "
                "a loop write `servers: pallets`."
            )
        heads = values.head_count(keys["servers"], "servers") if "servers" in keys else None
        servers = heads or (values.text(keys["servers"], "servers", "size") if "servers" in keys else "1")
        station.servers, station.is_staffed = values.one_more(servers, "servers"), heads is not None
        for key in ("buffer", "kanbans"):
            if key in keys and not self._is_unlimited(key):
                setattr(station, key, values.one_more(values.text(keys[key], key, "count"), key))

        if "conveyor" in keys:
            self._read_conveyor(keys["conveyor"])

    def _read_conveyor(self, entry: Entry) -> None:
        station, values = self.station, self.values
        keys = entry.fields(f"the conveyor of {station}", Conveyor._fields)
        for key in (key for key in Conveyor._fields if key not in keys):
            example = "{length: 10, speed: 0.4 / s, pitch: 0.25}"
            raise entry.error(f"the conveyor of {station} has no `{key}`. Write it as in {example}.")
        length, pitch = (values.text(keys[key], key, "length") for key in ("length", "pitch"))
        station.conveyor = Conveyor(values.longer(length), values.text(keys["speed"], "speed", "speed"), pitch)
        station.buffer = f"trunc({station.conveyor.length} / {pitch} + {_ROUNDING})"

    def _read_plain_keys(self) -> None:
        for key in (key for key in PLAIN_KEYS if key in self.keys):
            text, neutral = self.values.text(self.keys[key], key, PLAIN_KEYS[key]["kind"]), PLAIN_KEYS[key]["neutral"]
            if neutral is None or literal(text) != neutral:
                setattr(self.station, key, text)
        if not self.station.batch and self.keys.get("batch_timeout") is self.line.keys.get("batch_timeout"):
            self.station.batch_timeout = None  # the line's key is for the stations that have batches

    def _share(self, entry: Entry, key: str, *suffixes: str) -> str | None:
        text = self.values.text(entry, key, "share", *suffixes)
        return None if literal(text) == 0 else text

    def _read_routing(self, targets: dict[Choice | None, Entry]) -> None:
        station, keys = self.station, self.keys
        if "rework" in keys:
            is_plain = is_range(keys["rework"]) or not isinstance(keys["rework"].value, Mapping)
            rework = {"share": keys["rework"]} if is_plain else keys["rework"].fields("`rework`", ("share", "to"))
            if "share" not in rework:
                raise keys["rework"].error("`rework` has no `share`. Write `rework: {share: 8%, to: mill}`.")
            station.rework = self._share(rework["share"], "rework")
            if "to" in rework:
                station.rework_to = station_named(rework["to"], rework["to"].name("`to`"), "rework", self.listed)
        shares = {
            target: self._share(entry, "next", *(target.stations if target else ["exit"]))
            for target, entry in targets.items()
        }
        station.next = {target: share for target, share in shares.items() if target is not None and share}
        if rest := rest_of(*station.next.values()):
            station.next[None] = rest
        station.named_shares = tuple(filter(None, shares.values()))

    def _read_needs(self) -> None:
        station, resources = self.station, self.line.resources
        if "needs" in self.keys:
            counts, station.skills = read_needs(self.keys["needs"], self.values)
            station.needs = dict(counts)
        for name, until in mapping_under(self.keys, "holds").items():
            if name not in resources:
                hint = suggest(name, resources) if resources else f"Give the line `resources: {{{shorten(name)}: 1}}`."
                raise until.error(f'{station} holds "{shorten(name)}", which is not a resource. {hint}')
            last = until.name("a station in `holds`")
            is_exit = last not in self.listed and last.lower() in _EXITS
            station.holds[name] = "" if is_exit else station_named(until, last, "holds", self.listed)


def _add_totals(line: Line) -> None:
    """Declare `total_buffer`, `total_kanbans` and `total_length`. An assembly has its own for each feeder."""
    for key in ("buffer", "kanbans"):
        sizes = [
            size
            for station in line.stations.values()
            if not station.conveyor
            for size in [getattr(station, key)] * (len(station.assembles) or 1)
        ]
        line.names["constants"][f"total_{key}"] = replace(line.entry, value=" + ".join(filter(None, sizes)) or 0)
    belts = (s.conveyor.length for s in line.stations.values() for _ in s.assembles or [s] if s.conveyor)
    if total := " + ".join(belts):
        line.names["constants"]["total_length"] = replace(line.entry, value=total)


def _share_patience(line: Line, reached: Collection[str | None]) -> None:
    """Drop the first station's buffer if arrivals wait before it too, so that all lose patience in one queue."""
    first = line.first
    is_only_route = first.name not in {*reached, *(station.rework_to for station in line.stations.values())}
    is_only_route &= not line.has_routes and not first.conveyor
    if first.patience and first.buffer is not None and line.arrivals is not None and not line.loses and is_only_route:
        line.notes.append(
            f'{first.at("buffer").where}: arrivals that find "{shorten(first.name)}" full wait all the same, so its '
            "buffer has no effect. Add `when_full: lose` to turn them away."
        )
        first.buffer = None


def _note_unused(line: Line) -> None:
    stations, first = line.stations.values(), line.first
    steps = [step.needs for product in line.products.values() for step in product.route if step.needs]
    used = {name for station in stations for name in (*station.needs, *station.skills, *station.holds)}
    used |= {name for needs in steps for name in needs.names} | line.crews
    for name in (name for name in line.resources if name not in used):
        line.notes.append(
            f'{line.keys["resources"].where}: no station needs "{shorten(name)}", so it has no effect. Add '
            f"`needs: {shorten(name)}` to those that do."
        )
    for station in stations:
        for key, is_used, needed in (
            ("dispatch", "due" in station.dispatch, "due"),
            ("preempt", station.preempts, "priority"),
        ):
            if is_used and needed not in line.given_keys:
                line.notes.append(
                    f"{station.at(key).where}: no part has a `{needed}`, which this `{key}` goes by. Add some."
                )
    if line.products and not line.has_identity:
        line.notes.append(
            f"{line.keys['products'].where}: no station has `delays` or a `changeover`, so the products are all alike."
        )
    if line.arrivals is not None and "when_full" not in line.keys and first.buffer is not None and not first.conveyor:
        line.notes.append(
            f'{first.at("buffer").where}: arrivals that find "{shorten(first.name)}" full wait without limit in the '
            'place "waiting", whatever its buffer. Add `when_full: lose` to turn them away, or `when_full: wait` if '
            "that is meant."
        )


def dispatch_choices(entry: Entry) -> dict[str, Entry]:
    """Each `dispatch` that lists its `values`, as a choice of the model. An option says only which rules it is."""
    line = Line(entry, entry.mapping("`line`"), Variant())
    entries = {"dispatch": line.keys.get("dispatch")}
    if "dispatch" in repr(entry.value):
        entries |= {
            variable_name("dispatch", name): keys.get("dispatch") for name, (_, keys) in _listed_stations(line).items()
        }
    choices = {}
    for name, rules in entries.items():
        if rules is not None and isinstance(rules.value, Mapping):
            keys = rules.fields("a `dispatch` that is a variable", ("values", "default"))
            if "values" not in keys:
                raise rules.error("a `dispatch` that is a variable lists its rules, as in {values: [fifo, due]}.")
            options = [
                ", ".join(dispatch_rules(item))
                for key in ("default", "values")
                if key in keys
                for item in ([keys[key]] if key == "default" else keys[key].items())
            ]
            choices[name] = replace(rules, value={option: {"dispatch": {name: option}} for option in options})
    return choices

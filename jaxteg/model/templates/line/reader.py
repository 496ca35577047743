"""From the keys of a `line` to its description."""

from collections.abc import Collection, Mapping
from dataclasses import replace

from jaxteg.model import limits
from jaxteg.model.document import Entry, Row, mapping_under
from jaxteg.model.errors import shorten, suggest
from jaxteg.model.templates.line.plant import PLAIN_KEYS, Line, Product, Station, Variant, VariedKeys
from jaxteg.model.templates.line.values import Values, is_range, literal, rest_of

# These may be given once for all stations.
SHARED_KEYS = (
    "buffer", "kanbans", "servers", "uptime", "repair", "mtbf", "mttr", *PLAIN_KEYS, "rework", "needs", "calendar",
    "changeover",
)  # fmt: skip
_STATION_ONLY = ("name", "delay", "delays", "next", "assembles")
_LINE_ONLY = (
    "stations", "blocking", "conwip", "pallets", "arrivals", "when_full", "resources", "resource_order", "products",
)  # fmt: skip
STATION_KEYS, LINE_KEYS = (*_STATION_ONLY, *SHARED_KEYS), (*_LINE_ONLY, *SHARED_KEYS)
TIME_KEYS = ("delay", "delays", "uptime", "repair", "mtbf", "mttr", "patience", "changeover")

# A station that gives one key of a pair takes neither from the line.
_ALTERNATIVES = (("buffer", "kanbans"), ("uptime", "mtbf"), ("repair", "mttr"))
_UNLIMITED = ("infinite", "unlimited", "inf", "∞")
_EXITS = ("exit", "leave", "out", "end", "done", "finished", "sink")


def read_line(entry: Entry, model_keys: Collection[str], calendars: Collection[str]) -> Line:
    keys = entry.fields("`line`", LINE_KEYS, station=_STATION_ONLY[1:], model=model_keys)
    line = Line(entry, keys, entry.value.variant if isinstance(entry.value, VariedKeys) else Variant())
    _read_supply(line)
    values = Values(line)
    if "blocking" in keys:
        line.blocks_before = keys["blocking"].word("`blocking`", ("after", "before")) == "before"
    for name, size in mapping_under(keys, "resources").items():
        line.resources[name] = values.one_more(values.text(size, name, "size"), "resources", name)
    if "resource_order" in keys:
        if not line.resources:
            raise keys["resource_order"].error("`resource_order` says who gets the `resources`, but the line has none.")
        line.has_strict_order = keys["resource_order"].word("`resource_order`", ("first_fit", "strict")) == "strict"
    for name, share in _shares(keys["products"], "`products`").items() if "products" in keys else ():
        line.products[name] = values.text(share, "share", "share", name)
    listed = _listed_stations(line)
    routes = {name: _next(station_keys.get("next"), listed) for name, (_, station_keys) in listed.items()}
    _follow_the_list(listed, routes)
    reached = {target for targets in routes.values() for target in targets}
    for index, (name, (at, station_keys)) in enumerate(listed.items()):
        is_head = not index or name not in reached
        never_waits = is_head and line.arrivals is None and (index > 0 or line.pallets is None)
        station = line.stations[name] = Station(name, at, _with_shared(line, station_keys, never_waits))
        _StationReader(line, station, listed, calendars).read(routes[name])
    if "conwip" in keys:
        line.conwip = values.one_more(values.text(keys["conwip"], "conwip", "count"), "conwip")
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
    if "arrivals" in keys:
        at = keys["arrivals"]
        line.arrivals = (
            "" if isinstance(at.value, Mapping) and not is_range(at) else values.text(at, "arrivals", "delay")
        )
    if "when_full" in keys:
        if line.arrivals is None:
            raise keys["when_full"].error("`when_full` says what an arrival does, but the line has no `arrivals`.")
        line.loses = keys["when_full"].word("`when_full`", ("wait", "lose")) == "lose"


def _shares(entry: Entry, subject: str) -> dict[str, Entry]:
    """The share of each name in a mapping or a list. The names of a list get equal shares."""
    if isinstance(entry.value, Mapping):
        return entry.mapping(subject)
    items = entry.items()
    shares = {item.name(f"a name in {subject}"): replace(item, value=f"1/{len(items)}") for item in items}
    if len(shares) < len(items):
        raise entry.error(f"{subject} has a name twice. Give shares, as in {{a: 70%, b: 30%}}.")
    return shares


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


def _station_named(entry: Entry, name: str, key: str, listed: ListedStations) -> str:
    if name not in listed:
        raise entry.error(f'`{key}` names "{shorten(name)}", which is not a station. {suggest(name, listed)}')
    return name


def _next(entry: Entry | None, listed: ListedStations) -> dict[str | None, Entry]:
    shares: dict[str | None, Entry] = {}
    for name, share in _shares(entry, "`next`").items() if entry is not None else ():
        is_exit = name not in listed and name.lower() in _EXITS
        shares[None if is_exit else _station_named(share, name, "next", listed)] = share
    return shares


def _feeders(keys: dict[str, Entry], listed: ListedStations) -> tuple[str, ...]:
    items = keys["assembles"].items() if "assembles" in keys else []
    return tuple(_station_named(item, item.name("a name in `assembles`"), "assembles", listed) for item in items)


def _follow_the_list(listed: ListedStations, routes: dict[str, dict[str | None, Entry]]) -> None:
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
        routes[name] = routes[name] or {targets[0] if targets else following: replace(entry, value=1)}


def _with_shared(line: Line, keys: dict[str, Entry], never_waits: bool) -> dict[str, Entry]:
    """A station's keys, with those that it inherits from the line."""
    if never_waits and "buffer" in keys:
        if literal(str(keys["buffer"].value)) != 0:
            raise keys["buffer"].error(
                "a buffer lies before its station, and the first station never waits for parts. "
                "Move each buffer to the next station, or give the line `arrivals`."
            )
        keys = {key: entry for key, entry in keys.items() if key != "buffer"}
    if never_waits and "patience" in keys:
        raise keys["patience"].error("no part queues at the first station, since the line has no `arrivals`. Add them.")
    skipped = {key for pair in _ALTERNATIVES if keys.keys() & set(pair) for key in pair}
    skipped |= {"buffer", "patience"} if never_waits else set()
    return {key: line.keys[key] for key in SHARED_KEYS if key in line.keys and key not in skipped} | keys


class _StationReader:
    def __init__(self, line: Line, station: Station, listed: ListedStations, calendars: Collection[str]) -> None:
        self.line, self.station, self.keys, self.listed, self.calendars = line, station, station.keys, listed, calendars
        self.values = Values(line, str(station), station.name)

    def read(self, targets: dict[str | None, Entry]) -> None:
        station = self.station
        for pair in (*_ALTERNATIVES, ("delay", "delays")):
            if set(pair) <= self.keys.keys():
                raise station.entry.error("{} has both `{}` and `{}`. Keep one.".format(station, *pair))
        self._read_times()
        self._read_sizes()
        self._read_plain_keys()
        self._read_routing(targets)
        self._read_needs()
        station.assembles = _feeders(self.keys, self.listed)
        if len(station.assembles) == 1:
            raise self.keys["assembles"].error(f"{station} assembles the parts of one station. Name two or more.")
        if "calendar" in self.keys:
            station.calendar = self.keys["calendar"].name("`calendar`")
            if station.calendar not in self.calendars:
                hint = suggest(station.calendar, self.calendars) if self.calendars else "Add it under `calendars`."
                raise self.keys["calendar"].error(f'"{shorten(station.calendar)}" is not a calendar. {hint}')

    def _delay(self, key: str) -> str | None:
        return self.values.text(self.keys[key], key, "delay") if key in self.keys else None

    def _work(self) -> dict[Product, str]:
        if (delay := self._delay("delay")) is not None:
            return {None: delay}
        if "delays" not in self.keys:
            raise self.station.entry.error(f"{self.station} has no `delay`. Give it one.")
        self._require_products("delays")
        products, entries = self.line.products, self.keys["delays"].mapping("`delays`")
        for name in (name for name in entries if name not in products):
            raise entries[name].error(f'"{shorten(name)}" is not one of the `products`. {suggest(name, products)}')
        for name in (name for name in products if name not in entries):
            raise self.keys["delays"].error(f'{self.station} has no delay for "{shorten(name)}". Give one, or 0.')
        return {name: self.values.text(entries[name], "delay", "delay", name) for name in products}

    def _require_products(self, key: str) -> None:
        if not self.line.products:
            raise self.keys[key].error(f"`{key}` needs a mix. Give the line one, as in `products: {{a: 60%, b: 40%}}`.")

    def _failure_time(self, key: str, mean: str) -> str | None:
        if mean not in self.keys:
            return self._delay(key)
        text = self.values.text(self.keys[mean], mean, "time")
        if literal(text) == 0 and mean == "mtbf":
            raise self.keys[mean].error(f"{self.station} has an `mtbf` of 0. If it never fails, give it none.")
        return "0" if literal(text) == 0 else f"exponential(mean={text})"

    def _read_times(self) -> None:
        station, work = self.station, self._work()
        station.delays = dict(zip(work, self.values.shorter(list(work.values()), "delay"), strict=True))
        uptime, repair = self._failure_time("uptime", "mtbf"), self._failure_time("repair", "mttr")
        if (uptime is None) != (repair is None):
            pair = "`mtbf` and `mttr`" if self.keys.keys() & {"mtbf", "mttr"} else "`uptime` and `repair`"
            raise station.entry.error(f"{station} needs both {pair} to fail, or neither.")
        if repair is not None:
            (repair,) = self.values.shorter([repair], "repair")
            station.delays = {
                name: f"failing({delay}, uptime={uptime}, repair={repair})" for name, delay in station.delays.items()
            }
        if (changeover := self._delay("changeover")) is not None and literal(changeover) != 0:
            self._require_products("changeover")
            (station.changeover,) = self.values.shorter([changeover], "changeover")

    def _is_unlimited(self, key: str) -> bool:
        return key in self.keys and str(self.keys[key].value).strip().lower() in _UNLIMITED

    def _read_sizes(self) -> None:
        station, keys, values = self.station, self.keys, self.values
        if self._is_unlimited("servers"):
            raise keys["servers"].error(
                "a station of a line needs a number of servers. Give the most parts that can be in it at once, or in "
                "a loop write `servers: pallets`."
            )
        servers = values.text(keys["servers"], "servers", "size") if "servers" in keys else "1"
        may_mix_batches = "batch" in keys and self.line.products  # which takes a single machine
        station.servers = servers if may_mix_batches else values.one_more(servers, "servers")
        for key in ("buffer", "kanbans"):
            if key in keys and not self._is_unlimited(key):
                setattr(station, key, values.one_more(values.text(keys[key], key, "count"), key))

    def _read_plain_keys(self) -> None:
        for key in (key for key in PLAIN_KEYS if key in self.keys):
            text, neutral = self.values.text(self.keys[key], key, PLAIN_KEYS[key]["kind"]), PLAIN_KEYS[key]["neutral"]
            if neutral is None or literal(text) != neutral:
                setattr(self.station, key, text)

    def _share(self, entry: Entry, key: str, *suffixes: str) -> str | None:
        text = self.values.text(entry, key, "share", *suffixes)
        return None if literal(text) == 0 else text

    def _read_routing(self, targets: dict[str | None, Entry]) -> None:
        station, keys = self.station, self.keys
        if "rework" in keys:
            is_plain = is_range(keys["rework"]) or not isinstance(keys["rework"].value, Mapping)
            rework = {"share": keys["rework"]} if is_plain else keys["rework"].fields("`rework`", ("share", "to"))
            if "share" not in rework:
                raise keys["rework"].error("`rework` has no `share`. Write `rework: {share: 8%, to: mill}`.")
            station.rework = self._share(rework["share"], "rework")
            if "to" in rework:
                station.rework_to = _station_named(rework["to"], rework["to"].name("`to`"), "rework", self.listed)
        shares = {target: self._share(entry, "next", target or "exit") for target, entry in targets.items()}
        station.next = {target: share for target, share in shares.items() if target is not None and share}
        if rest := rest_of(*station.next.values()):
            station.next[None] = rest
        station.named_shares = tuple(filter(None, shares.values()))

    def _read_needs(self) -> None:
        if (entry := self.keys.get("needs")) is None:
            return
        wanted = entry.mapping("`needs`") if isinstance(entry.value, Mapping) else _shares(entry, "`needs`")
        for name, count in wanted.items():
            if name not in self.line.resources:
                known = self.line.resources
                hint = suggest(name, known) if known else f"Give the line `resources: {{{shorten(name)}: 1}}`."
                raise count.error(f'{self.station} needs "{shorten(name)}", which is not a resource. {hint}')
            is_counted = isinstance(entry.value, Mapping)
            self.station.needs[name] = self.values.text(count, "needs", "size", name) if is_counted else "1"


def _add_totals(line: Line) -> None:
    """Declare `total_buffer` and `total_kanbans`. An assembly has its buffer, or its cards, for each feeder."""
    for key in ("buffer", "kanbans"):
        sizes = [
            size
            for station in line.stations.values()
            for size in [getattr(station, key)] * (len(station.assembles) or 1)
        ]
        line.names["constants"][f"total_{key}"] = replace(line.entry, value=" + ".join(filter(None, sizes)) or 0)


def _share_patience(line: Line, reached: Collection[str | None]) -> None:
    """Drop the first station's buffer if arrivals wait before it too, so that all lose patience in one queue."""
    first = line.first
    is_only_route = first.name not in {*reached, *(station.rework_to for station in line.stations.values())}
    if first.patience and first.buffer is not None and line.arrivals is not None and not line.loses and is_only_route:
        line.notes.append(
            f'{first.at("buffer").where}: arrivals that find "{shorten(first.name)}" full wait all the same, so its '
            "buffer has no effect. Add `when_full: lose` to turn them away."
        )
        first.buffer = None


def _note_unused(line: Line) -> None:
    stations, first = line.stations.values(), line.first
    for name in (name for name in line.resources if not any(name in station.needs for station in stations)):
        line.notes.append(
            f'{line.keys["resources"].where}: no station needs "{shorten(name)}", so it has no effect. Add '
            f"`needs: {shorten(name)}` to those that do."
        )
    if line.products and not any(station.tells_products_apart for station in stations):
        line.notes.append(
            f"{line.keys['products'].where}: no station has `delays` or a `changeover`, so the products are all alike."
        )
    if line.arrivals is not None and "when_full" not in line.keys and first.buffer is not None:
        line.notes.append(
            f'{first.at("buffer").where}: arrivals that find "{shorten(first.name)}" full wait without limit in the '
            'place "waiting", whatever its buffer. Add `when_full: lose` to turn them away, or `when_full: wait` if '
            "that is meant."
        )

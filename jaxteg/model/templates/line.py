"""The `line:` template: a serial line from a list of stations."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from jaxteg.model.document import Entry, Sections
from jaxteg.model.errors import shorten

_SHARED = ("buffer", "kanbans", "servers", "uptime", "repair")  # may be given once for all stations
_LINE_KEYS = ("stations", "blocking", "conwip", "pallets", "arrivals", "when_full", *_SHARED)


@dataclass
class _Station:
    name: str
    entry: Entry
    fields: dict[str, Entry]
    servers: str = "1"
    capacity: str | None = None  # parts in the buffer and on the machines


@dataclass
class _Line:
    sections: Sections = field(default_factory=dict)
    sizes: dict[str, list[str]] = field(default_factory=lambda: {"buffer": [], "kanbans": []})

    def add(self, section: str, name: str, at: Entry, value: Any) -> str:
        entries = self.sections.setdefault(section, {})
        if name in entries:
            raise at.error(f'the line would have two {section} "{shorten(name)}". Rename a station.')
        entries[name] = replace(at, value=value)
        return name

    def number(self, entry: Entry, name: str) -> str:
        """A number as an expression. A mapping such as {min: 0, max: 9} declares a variable."""
        if isinstance(entry.value, Mapping):
            return self.add("variables", "".join(c if c.isalnum() else "_" for c in name), entry, entry.value)
        if isinstance(entry.value, list | tuple):
            raise entry.error(f"`{name}` is a list. Give it in each station, or write {{values: […]}} for a variable.")
        return f"({entry.value})"

    def place(self, name: str, at: Entry, source: str, target: str, tokens: str = "0") -> None:
        self.add("places", name, at, {"from": source, "to": target, "tokens": tokens})


def line_sections(entry: Entry) -> tuple[Sections, str]:
    """The transitions, places, variables and constants of a line, and its output."""
    line, fields = _Line(), entry.fields("`line`", _LINE_KEYS)
    blocking = fields["blocking"].word("`blocking`", ("after", "before")) if "blocking" in fields else "after"
    closed, fed = "pallets" in fields, "arrivals" in fields
    if closed and (fed or "conwip" in fields):
        raise fields["pallets"].error("a line with `pallets` is closed, so it takes no `conwip` or `arrivals`.")
    stations = _stations(entry, fields, first_has_buffer=closed or fed)
    names = [station.name for station in stations]
    entries = [f"to_{name}" for name in names] + [f"to_{names[0]}" if closed else "leave"]
    gated = closed or fed or "conwip" in fields or "kanbans" in stations[0].fields
    if fed:
        _add_arrivals(line, fields, stations[0], entries[0])
    elif "when_full" in fields:
        raise fields["when_full"].error("`when_full` says what an arrival does, but the line has no `arrivals`.")
    unplaced = line.number(fields["pallets"], "pallets") if closed else "0"
    for index, station in enumerate(stations):
        _add_machine(line, station, entries[index] if index or gated else None)
    if not closed:
        line.add("transitions", "leave", entry, 0)

    for index, station in enumerate(stations):
        name, at, into, onward = station.name, station.entry, entries[index], entries[index + 1]
        # Pallets start in the first station, and spill into the next ones when it is full.
        held = "0" if not closed else f"max({unplaced}, 0)" if index else unplaced
        if closed and station.capacity:
            held = f"min({held}, {station.capacity})"
        unplaced = f"{unplaced} - {station.capacity}" if station.capacity else "0"
        if index or gated:
            line.place(f"queue_{name}", at, into, name, held)
        line.place(f"done_{name}", at, name, onward)
        following = stations[(index + 1) % len(stations)] if closed or index + 1 < len(stations) else None
        blocked = following is not None and following.capacity and "buffer" in following.fields and blocking == "after"
        if blocked and "kanbans" not in station.fields:
            line.place(f"free_{name}", at, onward, name, station.servers)
        room = f"{station.capacity} - {held}" if closed else station.capacity or ""
        if "kanbans" in station.fields:
            line.place(f"cards_{name}", station.fields["kanbans"], onward, into, room)
        elif station.capacity and blocking == "before" and (index or closed):
            line.place(f"room_{name}", station.fields["buffer"], name, names[index - 1], room)
        elif station.capacity:
            line.place(f"room_{name}", station.fields["buffer"], onward, into, room)
    if "conwip" in fields:
        line.place("cards", fields["conwip"], "leave", entries[0], line.number(fields["conwip"], "conwip"))
    for key, sizes in line.sizes.items():
        line.add("constants", f"total_{key}", entry, " + ".join(sizes) or 0)
    return line.sections, names[-1]


def _stations(line: Entry, shared: dict[str, Entry], first_has_buffer: bool) -> list[_Station]:
    listed = shared.get("stations", replace(line, value=[]))
    named = listed.mapping("`stations`").items() if isinstance(listed.value, Mapping) else enumerate(listed.items(), 1)
    stations = []
    for index, (key, entry) in enumerate(named):
        own = (
            entry.fields("a station", ("name", "delay", *_SHARED))
            if isinstance(entry.value, Mapping)
            else {"delay": entry}
        )
        name = own["name"].name("a station's name") if "name" in own else key if isinstance(key, str) else f"m{key}"
        if "delay" not in own or own["delay"].value is None:
            raise entry.error(f'station "{shorten(name)}" has no `delay`. Give it one.')
        if "buffer" in own and not (index or first_has_buffer):
            raise own["buffer"].error(
                "a buffer lies before its station, and the first station never waits for parts. "
                "Move each buffer to the next station, or give the line `arrivals`."
            )
        skipped = (
            {"buffer", "kanbans"}
            if own.keys() & {"buffer", "kanbans"}
            else set()
            if index or first_has_buffer
            else {"buffer"}
        )
        fields = {key: shared[key] for key in _SHARED if key in shared and key not in skipped} | own
        if "buffer" in fields and "kanbans" in fields:
            raise entry.error(f'station "{shorten(name)}" has both `buffer` and `kanbans`. Keep one.')
        if ("uptime" in fields) != ("repair" in fields):
            raise entry.error(f'station "{shorten(name)}" needs both `uptime` and `repair` to fail, or neither.')
        stations.append(_Station(name, entry, fields))
    if not stations:
        raise line.error("the line has no `stations`. List them, each with its delay.")
    return stations


def _add_arrivals(line: _Line, fields: dict[str, Entry], first: _Station, entry: str) -> None:
    at, exits = fields["arrivals"], [entry]
    line.add("transitions", "arrive", at, at.value)
    if "when_full" in fields and fields["when_full"].word("`when_full`", ("wait", "lose")) == "lose":
        exits.append(line.add("transitions", "lose", fields["when_full"], {"delay": 0, "priority": -1}))
    elif "when_full" not in fields and "buffer" in first.fields:
        note = (
            f'arrivals that find "{shorten(first.name)}" full wait without limit in the place "waiting", whatever its '
            "buffer. Add `when_full: lose` to turn them away, or `when_full: wait` if that is meant."
        )
        line.add("notes", "when_full", first.fields["buffer"], note)
    line.add("places", "waiting", at, {"from": "arrive", "to": exits if len(exits) > 1 else entry, "tokens": "0"})


def _add_machine(line: _Line, station: _Station, entry: str | None) -> None:
    name, fields = station.name, station.fields
    if entry is not None:
        line.add("transitions", entry, station.entry, 0)
    times = {
        key: line.number(fields[key], f"{key}_{name}") if isinstance(fields[key].value, Mapping) else fields[key].value
        for key in ("delay", "uptime", "repair")
        if key in fields
    }
    delay = "failing({delay}, uptime={uptime}, repair={repair})".format(**times) if len(times) > 1 else times["delay"]
    if "servers" in fields:
        if str(fields["servers"].value).strip().lower() == "infinite":
            raise fields["servers"].error("a station of a line needs a number of servers. Give a large one.")
        station.servers = line.number(fields["servers"], f"servers_{name}")
    line.add("transitions", name, station.entry, {"delay": delay, "servers": station.servers})
    for key in ("buffer", "kanbans"):
        if key in fields:
            line.sizes[key].append(size := line.number(fields[key], f"{key}_{name}"))
            station.capacity = f"({size} + {station.servers})" if key == "buffer" else size
            line.sections.setdefault("counts", {})[f"{key} of {name}"] = replace(fields[key], value=size)

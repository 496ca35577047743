"""A line in SimPy, with a part, a machine and a queue as objects. It shares nothing with jaxteg's nets.

It takes the keys of a `line` with plain numbers, and each delay as ("exponential", mean) or ("uniform", low, high).
"""

import random
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import simpy

Keys = dict[str, Any]


@dataclass(eq=False)
class Part:
    product: str | None
    born: float
    since: tuple[float, int] = (0.0, 0)  # when it began its present wait
    goal: str | None = None  # a station, "exit" or "scrap"


@dataclass(eq=False)
class Machine:
    setting: str | None  # the product that it is set up for
    state: str = "idle"  # or working, down, setup, blocked
    since: tuple[float, int] = (0.0, 0)


@dataclass(eq=False)
class Lot:
    """Finished parts that have not left their station."""

    parts: list[Part]
    machine: Machine | None  # the one that they block


@dataclass(eq=False)
class Station:
    name: str
    keys: Keys
    machines: list[Machine]
    queues: dict[str | None, list[Part]]  # by the feeder of an assembly; under None, the parts that need no assembling
    lots: list[Lot] = field(default_factory=list)
    in_work: int = 0  # lots
    promised: Counter[str | None] = field(default_factory=Counter)  # room kept under `blocking: before`, by feeder

    def has_room(self, feeder: str | None, count: int = 1) -> bool:
        lanes = [feeder] if feeder else self.keys.get("assembles") or [None]
        waiting = max(sum(len(self.queues[queue]) + self.promised[queue] for queue in {lane, None}) for lane in lanes)
        if "kanbans" in self.keys:
            inside = self.in_work * self.keys.get("batch", 1) + sum(len(lot.parts) for lot in self.lots)
            return waiting + inside + count <= self.keys["kanbans"]
        return waiting + self.in_work + len(self.lots) + count <= self.keys.get("buffer", np.inf) + len(self.machines)


class Plant:
    def __init__(self, line: Keys, shift: list[tuple[float, float]], seed: int) -> None:
        self.line, self.shift, self.env, self.rng = line, shift, simpy.Environment(), random.Random(seed)
        first_product = next(iter(line.get("products", [None])))
        self.stations = {
            name: Station(
                name, keys, [Machine(first_product) for _ in range(keys.get("servers", 1))], defaultdict(list)
            )
            for name, keys in line["stations"].items()
        }
        self.first = next(iter(self.stations.values()))
        fed = {goal for station in self.stations.values() for goal in self.route(station)}
        self.heads = [station for station in self.stations.values() if station is self.first or station.name not in fed]
        self.cards = {head.name: line.get("conwip", np.inf) for head in self.heads}
        self.outside = {head.name: list[Part]() for head in self.heads}
        self.outside[self.first.name] = [Part(None, 0.0) for _ in range(line.get("pallets", 0))]
        self.pool, self.order = dict(line.get("resources", {})), 0
        self.sums, self.counted_to, self.wip = defaultdict[str, float](float), 0.0, 0
        self.lead_times: list[float] = []
        for process in [self.arrive()] * ("arrivals" in line) + [self.turn_shifts()] * bool(shift):
            self.env.process(process)
        self.level = shift[0][1] if shift else 1.0
        self.dispatch()

    def route(self, station: Station) -> dict[str, float]:
        names = list(self.stations)
        assembler = [other.name for other in self.stations.values() if station.name in other.keys.get("assembles", ())]
        following = [*assembler, *names[names.index(station.name) + 1 :], "exit"][0]
        return station.keys.get("next", {following: 1.0})

    def draw(self, delay: tuple[Any, ...]) -> float:
        return self.rng.expovariate(1 / delay[1]) if delay[0] == "exponential" else self.rng.uniform(*delay[1:])

    def stamp(self) -> tuple[float, int]:
        """The time now, with a serial number that breaks ties."""
        self.order += 1
        return self.env.now, self.order

    def new_part(self) -> Part:
        mix = self.line.get("products", {None: 1})
        self.wip += 1
        return Part(self.rng.choices(list(mix), list(mix.values()))[0], self.env.now, self.stamp())

    def is_open(self, station: Station) -> bool:
        return "calendar" not in station.keys or self.level > 0

    def count(self) -> None:
        """Add the time since the last change to the sums. Every process calls this before it changes anything."""
        span, self.counted_to = self.env.now - self.counted_to, self.env.now
        if span:
            self.sums["wip"] += span * self.wip
            for name, station in self.stations.items():
                self.sums[f"queue({name})"] += span * sum(map(len, station.queues.values()))
                for machine in station.machines:
                    state = machine.state if self.is_open(station) else "off"
                    self.sums[f"{state}({name})"] += span / len(station.machines)

    def turn_shifts(self) -> Iterator[Any]:
        while True:
            for length, level in self.shift:
                self.count()
                self.level = level
                self.dispatch()
                yield self.env.timeout(length)

    def arrive(self) -> Iterator[Any]:
        while True:
            yield self.env.timeout(self.draw(self.line["arrivals"]))
            self.count()
            self.sums["released"] += 1
            fits = all(head.has_room(None) and self.cards[head.name] for head in self.heads)
            if self.line.get("when_full") == "lose" and not fits:
                self.sums["lost"] += 1
                continue
            for head in self.heads:
                self.outside[head.name].append(self.new_part())
            self.dispatch()

    def never_waits(self, station: Station) -> bool:
        """Whether the station has an endless supply of raw parts, and so no queue."""
        is_gated = self.line.keys() & {"arrivals", "conwip"} or ("pallets" in self.line and station is self.first)
        return station in self.heads and not is_gated and "kanbans" not in station.keys

    def dispatch(self) -> None:
        """Make every move and start that can be made, the longest-waiting first."""
        while chances := [*self.moves(), *self.entries(), *self.starts()]:
            min(chances, key=lambda chance: chance[0])[1]()

    def entries(self) -> Iterator[tuple[Any, Callable[[], None]]]:
        for head in self.heads:
            is_supplied = "arrivals" in self.line or ("pallets" in self.line and head is self.first)
            waiting = self.outside[head.name]
            if (
                not self.never_waits(head)
                and (waiting or not is_supplied)
                and self.cards[head.name]
                and head.has_room(None)
            ):
                yield (0, waiting[0].since if waiting else (np.inf, 0)), lambda head=head: self.enter(head)

    def enter(self, head: Station) -> None:
        part = self.outside[head.name].pop(0) if self.outside[head.name] else None
        if part is None or "pallets" in self.line:
            part = self.new_part()
            self.sums["released"] += head is self.first
        self.cards[head.name] -= 1
        self.join(head, None, part)

    def join(self, station: Station, feeder: str | None, part: Part) -> None:
        part.since = self.stamp()
        station.queues[feeder].append(part)
        if "patience" in station.keys:
            self.env.process(self.give_up(station, feeder, part, part.since))

    def give_up(self, station: Station, feeder: str | None, part: Part, since: tuple[float, int]) -> Iterator[Any]:
        yield self.env.timeout(self.draw(station.keys["patience"]))
        if part.since == since and part in station.queues[feeder]:
            self.count()
            station.queues[feeder].remove(part)
            self.lose("abandoned", self.stations[feeder] if feeder else station)
            self.dispatch()

    def origins(self, station: Station) -> set[str]:
        """The names of the head stations, where parts enter the line, from which a route leads to `station`."""
        reached = {station.name}
        while new := {other.name for other in self.stations.values() if reached & self.route(other).keys()} - reached:
            reached |= new
        return reached & self.cards.keys()

    def lose(self, outcome: str, station: Station) -> None:
        """A part leaves the line, and gives back its cards or its pallet."""
        self.wip -= 1
        self.sums[outcome] += 1
        for head in (heads := self.origins(station)):
            self.cards[head] += 1
        if self.first.name not in heads:
            self.sums["released"] += 1
        elif "pallets" in self.line and outcome != "finished":
            self.outside[self.first.name].append(Part(None, 0.0, self.stamp()))

    def target(self, goal: str | None) -> Station | None:
        return self.first if goal == "exit" and "pallets" in self.line else self.stations.get(goal or "")

    def lane(self, source: Station, target: Station) -> str | None:
        """The key in `target.queues` for the parts that come from `source`."""
        return source.name if source.name in target.keys.get("assembles", ()) else None

    def ahead(self, station: Station) -> Station | None:
        """Under `blocking: before`, the next station, in which `station` must reserve room before it starts work."""
        targets = filter(None, map(self.target, self.route(station))) if self.line.get("blocking") == "before" else ()
        return next((target for target in targets if "buffer" in target.keys), None)

    def moves(self) -> Iterator[tuple[Any, Callable[[], None]]]:
        for station in self.stations.values():
            for lot, part in ((done, part) for done in station.lots for part in done.parts):
                target = self.target(part.goal)
                is_free = target is None or target is self.ahead(station) or (target is station and part.goal != "exit")
                if is_free or target.has_room(self.lane(station, target)):
                    yield (0, part.since), lambda arguments=(station, lot, part): self.move(*arguments)

    def move(self, station: Station, lot: Lot, part: Part) -> None:
        lot.parts.remove(part)
        if not lot.parts:
            station.lots.remove(lot)
            if lot.machine:
                lot.machine.state, lot.machine.since = "idle", self.stamp()
        if ahead := self.ahead(station):
            ahead.promised[self.lane(station, ahead)] -= 1
        if part.goal == "scrap":
            self.lose("scrapped", station)
        elif part.goal == "exit":
            self.lose("finished", station)
            self.lead_times.append(self.env.now - part.born)
            if "pallets" in self.line:
                self.sums["released"] += 1
                self.join(self.first, None, self.new_part())
        else:
            target = self.stations[part.goal or ""]
            self.join(target, self.lane(station, target), part)

    def candidates(self, station: Station) -> Iterator[list[tuple[str | None, list[Part]]]]:
        """Each lot that could be started, as its parts in each queue."""
        size, keys = station.keys.get("batch", 1), station.keys
        is_sorted = size > 1 and keys.keys() & {"delays", "changeover"}
        for lanes in [keys["assembles"], [None]] if "assembles" in keys else [[None]]:
            for product in self.line["products"] if is_sorted else [None]:
                chosen = [
                    (lane, [p for p in station.queues[lane] if product in (None, p.product)][:size]) for lane in lanes
                ]
                if all(len(parts) == size for _, parts in chosen):
                    yield chosen

    def starts(self) -> Iterator[tuple[Any, Callable[[], None]]]:
        for station in filter(self.is_open, self.stations.values()):
            idle, ahead = [machine for machine in station.machines if machine.state == "idle"], self.ahead(station)
            if not idle or any(self.pool[name] < count for name, count in station.keys.get("needs", {}).items()):
                continue
            if ahead and not ahead.has_room(self.lane(station, ahead), station.keys.get("batch", 1)):
                continue
            free = min(machine.since for machine in idle)
            for chosen in list(self.candidates(station)) or [[]] * self.never_waits(station):
                ready = max((parts[-1].since for _, parts in chosen), default=free)
                yield (
                    (1, max(ready, free)[0], not chosen, ready),
                    lambda arguments=(station, chosen, idle): self.start(*arguments),
                )

    def start(self, station: Station, chosen: list[tuple[str | None, list[Part]]], idle: list[Machine]) -> None:
        parts = list(chosen[0][1]) if chosen else [self.new_part() for _ in range(station.keys.get("batch", 1))]
        self.sums["released"] += len(parts) * (not chosen and station is self.first)
        for lane, pieces in chosen:
            for part, piece in zip(parts, pieces, strict=True):
                station.queues[lane].remove(piece)
                self.sums[f"waited({station.name})"] += self.env.now - piece.since[0]
                self.sums[f"served({station.name})"] += 1
                part.born, self.wip = min(part.born, piece.born), self.wip - (piece is not part)
        if not chosen and station.keys.keys() & {"delays", "changeover"}:  # a raw batch is of one product
            for part in parts:
                part.product = parts[0].product
        machine = min(idle, key=lambda candidate: candidate.since)
        alike = next((candidate for candidate in idle if candidate.setting == parts[0].product), machine)
        machine.setting, alike.setting, machine.state = alike.setting, machine.setting, "working"
        for name, count in station.keys.get("needs", {}).items():
            self.pool[name] -= count
        if ahead := self.ahead(station):
            ahead.promised[self.lane(station, ahead)] += len(parts)
        station.in_work += 1
        self.env.process(self.work(station, machine, parts))

    def spend(self, station: Station, machine: Machine, state: str, work: float) -> Iterator[Any]:
        self.count()
        machine.state, end = state, self.env.now
        if "calendar" in station.keys:
            period = sum(length for length, _ in self.shift)
            edge = end - end % period
            while work > 0:
                for length, level in self.shift:
                    edge += length
                    if edge > end and work > 0:
                        end, work = min(edge, end + work / level) if level else edge, work - (edge - end) * level
        yield self.env.timeout(end + max(work, 0) - self.env.now)

    def work(self, station: Station, machine: Machine, parts: list[Part]) -> Iterator[Any]:
        keys, product = station.keys, parts[0].product
        if "changeover" in keys and machine.setting != product:
            machine.setting = product
            yield from self.spend(station, machine, "setup", self.draw(keys["changeover"]))
        rework = keys.get("rework", 0)
        again, back = (0, rework["share"]) if isinstance(rework, dict) else (rework, 0)
        while True:
            left = self.draw(keys["delays"][product] if "delays" in keys else keys["delay"])
            while "mtbf" in keys and (uptime := self.rng.expovariate(1 / keys["mtbf"])) < left:
                yield from self.spend(station, machine, "working", uptime)
                yield from self.spend(station, machine, "down", self.rng.expovariate(1 / keys["mttr"]))
                left -= uptime
            yield from self.spend(station, machine, "working", left)
            if self.rng.random() >= again:
                break
        self.count()
        route, good = self.route(station), 1 - again - back - keys.get("scrap", 0)
        goals = [(goal, good * share) for goal, share in [*route.items(), ("exit", 1 - sum(route.values()))]]
        goals += [("scrap", keys.get("scrap", 0)), (rework["to"] if back else "", back)]
        for part in parts:
            part.goal, part.since = self.rng.choices(*zip(*goals, strict=True))[0], self.stamp()
        for name, count in keys.get("needs", {}).items():
            self.pool[name] += count
        targets = [self.target(goal) for goal, share in goals if share > 1e-12]
        stays = "kanbans" not in keys and not self.ahead(station)
        stays &= any(target and target is not station and "buffer" in target.keys for target in targets)
        machine.state, machine.since = "blocked" if stays else "idle", self.stamp()
        station.in_work -= 1
        station.lots.append(Lot(parts, machine if stays else None))
        self.dispatch()

    def measured(self, duration: float) -> dict[str, tuple[float, float]]:
        """Runs for a further `duration`, and gives each measure's numerator and denominator over that time."""
        self.sums.clear()
        self.lead_times = []
        self.env.run(self.env.now + duration)
        self.count()
        sums = self.sums
        ratios = {"throughput": (sums["finished"], duration), "wip": (sums["wip"], duration)}
        ratios["lead_time"] = sum(self.lead_times), len(self.lead_times)
        ratios |= {outcome: (sums[outcome], sums["released"]) for outcome in ("lost", "abandoned", "scrapped")}
        for name in self.stations:
            for kind in ("working", "down", "setup", "off", "blocked", "queue"):
                ratios[f"{kind}({name})"] = sums[f"{kind}({name})"], duration
            ratios[f"wait({name})"] = sums[f"waited({name})"], sums[f"served({name})"]
        return ratios

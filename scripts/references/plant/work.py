"""Which part a machine takes, the work on it, and the measures of the plant."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import simpy

from scripts.references.plant.flow import Flow
from scripts.references.plant.things import Chance, Lot, Machine, Part, Station

Pieces = list[tuple[str | None, list[Part]]]  # a lot, as its parts in each queue; empty for raw parts


class Plant(Flow):
    def needs(self, station: Station, parts: list[Part], pool: dict[str, int]) -> dict[str, int] | None:
        """The resources that these parts would take to start here; None if the `pool` lacks some."""
        needs = dict((station.keys | (self.step(parts[0]) if parts else {})).get("needs", {}))
        if skills := needs.pop("any", ()):
            needs[next((skill for skill in skills if pool[skill]), skills[0])] = 1
        held = {name: sum(name not in part.held for part in parts) for name in station.keys.get("holds", ())}
        return needs if all(pool[name] >= count for name, count in (needs | held).items()) else None

    def in_order(self, station: Station, lane: str | None) -> list[Part]:
        settings = [machine.setting for machine in station.machines if machine.state == "idle"]

        def rank(part: Part) -> tuple[float, ...]:
            by_rule = {"lifo": -part.since[1], "shortest": part.work, "due": part.due}
            by_rule["same_product"] = part.product not in settings
            rules = (by_rule[rule] for rule in station.keys.get("dispatch", ()))
            return -self.priority(part), *rules, -part.since[1] if part.is_interrupted else part.since[1]

        return sorted(station.queues[lane], key=rank)

    def candidates(self, station: Station) -> Iterator[Pieces]:
        """Each lot that could be started, if the resources are there."""
        size, keys = station.batch, station.keys
        is_sorted = size > 1 and keys.keys() & {"delays", "changeover"}
        for lanes in [keys["assembles"], [None]] if "assembles" in keys else [[None]]:
            for product in self.products if is_sorted else [None]:
                queues = [[p for p in self.in_order(station, lane) if product in (None, p.product)] for lane in lanes]
                queues[0] = [part for part in queues[0] if self.needs(station, [part], self.pool) is not None]
                oldest = min((part.since[0] for part in queues[0]), default=float("inf"))
                is_overdue = oldest + keys.get("batch_timeout", float("inf")) <= self.env.now
                if is_overdue or all(len(queue) >= size for queue in queues):
                    yield [(lane, queue[:size]) for lane, queue in zip(lanes, queues, strict=True)]

    def starts(self) -> Iterator[Chance]:
        for station in filter(self.is_open, self.stations.values()):
            idle, ahead = [machine for machine in station.machines if machine.state == "idle"], self.ahead(station)
            if not idle or (ahead and not ahead.has_room(self.lane(station, ahead), station.batch)):
                continue
            free = min(machine.since for machine in idle)
            for chosen in list(self.candidates(station)) or [[]] * self.never_waits(station):
                if (needs := self.needs(station, chosen[0][1] if chosen else [], self.pool)) is not None:
                    ready = max((parts[-1].since for _, parts in chosen), default=free)
                    priority = self.priority(chosen[0][1][0]) if chosen else 0
                    rank = -priority, max(ready, free)[0], not chosen, ready
                    yield rank, partial(self.start, station, chosen, idle, needs)

    def interruptions(self) -> Iterator[Chance]:
        for station in self.stations.values():
            for machine in station.machines if station.keys.get("preempt") and self.is_open(station) else ():
                pool = {name: count + machine.resources.get(name, 0) for name, count in self.pool.items()}
                waiting = [part for part in station.queues[None] if self.needs(station, [part], pool) is not None]
                if machine.state == "working" and waiting:
                    priority = self.priority(machine.parts[0])
                    if priority < max(map(self.priority, waiting)):
                        yield (priority, -machine.since[1]), partial(self.interrupt, station, machine)

    def start(self, station: Station, chosen: Pieces, idle: list[Machine], needs: dict[str, int]) -> None:
        parts = list(chosen[0][1]) if chosen else self.raw_parts(station)
        for lane, pieces in chosen:
            for part, piece in zip(parts, pieces, strict=True):
                station.queues[lane].remove(piece)
                self.note(f"waited({station.name})", piece.product, self.env.now - piece.since[0])
                self.note(f"served({station.name})", piece.product, not piece.is_interrupted)
                part.born, piece.is_interrupted = min(part.born, piece.born), False
                self.wip[piece.product] -= piece is not part
        machine = min(idle, key=lambda candidate: candidate.since)
        alike = next((candidate for candidate in idle if candidate.setting == parts[0].product), machine)
        machine.setting, alike.setting = alike.setting, machine.setting
        machine.state, machine.parts, machine.resources = "starting", parts, needs
        for name, count in needs.items():
            self.pool[name] -= count
        for part, name in ((part, name) for part in parts for name in station.keys.get("holds", ())):
            self.pool[name] -= name not in part.held
            part.held.add(name)
        if ahead := self.ahead(station):
            ahead.promised[self.lane(station, ahead)] += len(parts)
        machine.process = self.env.process(self.work(station, machine))

    def raw_parts(self, station: Station) -> list[Part]:
        """A batch is of one product where that matters."""
        product = self.any_product() if station.keys.keys() & {"delays", "changeover"} else None
        parts = [self.new_part(product) for _ in range(station.batch)]
        parts[0].work = self.work_of(station, parts[0])
        self.sums["released"] += len(parts) * (station is self.first)
        return parts

    def unload(self, machine: Machine, state: str) -> list[Part]:
        for name, count in machine.resources.items():
            self.pool[name] += count
        parts, machine.parts, machine.resources, machine.state = machine.parts, [], {}, state
        machine.since = self.stamp()
        return parts

    def interrupt(self, station: Station, machine: Machine) -> None:
        began, (part,) = machine.since[0], self.unload(machine, "idle")
        part.work -= self.capacity(station, self.env.now) - self.capacity(station, began)
        part.is_interrupted, part.since = True, self.stamp()
        station.queues[None].append(part)
        machine.process.interrupt()

    def capacity(self, station: Station, time: float) -> float:
        """The work that one machine could have done by this time."""
        if "calendar" not in station.keys:
            return time
        rounds, left = divmod(time, sum(length for length, _ in self.shift))
        total = 0.0
        for length, level in self.shift:
            total, left = total + level * (rounds * length + min(max(left, 0), length)), left - length
        return total

    def spend(self, station: Station, machine: Machine, state: str, work: float) -> Iterator[Any]:
        self.count()
        machine.state, machine.since, end = state, self.stamp(), self.env.now
        if "calendar" in station.keys:
            period = sum(length for length, _ in self.shift)
            edge = end - end % period
            while work > 0:
                for length, level in self.shift:
                    edge += length
                    if edge > end and work > 0:
                        end, work = min(edge, end + work / level) if level else edge, work - (edge - end) * level
        if station.keys.get("preempt"):  # a part that came during the set-up may now interrupt
            self.env.process(self.look_again(0))
        yield self.env.timeout(end + max(work, 0) - self.env.now)

    def work(self, station: Station, machine: Machine) -> Iterator[Any]:
        keys, lead, changeover = station.keys, machine.parts[0], station.keys.get("changeover")
        if isinstance(changeover, dict):
            changeover = changeover.get(machine.setting, {}).get(lead.product)
        if changeover and machine.setting != lead.product:
            yield from self.spend(station, machine, "setup", self.draw(changeover))
        machine.setting, left = lead.product, lead.work
        while "mtbf" in keys and (uptime := self.rng.expovariate(1 / keys["mtbf"])) < left:
            yield from self.spend(station, machine, "working", uptime)
            yield from self.spend(station, machine, "down", self.rng.expovariate(1 / keys["mttr"]))
            left -= uptime
        try:
            yield from self.spend(station, machine, "working", left)
        except simpy.Interrupt:
            return
        self.count()
        self.finish(station, machine)
        self.dispatch()

    def finish(self, station: Station, machine: Machine) -> None:
        stays = "kanbans" not in station.keys and not self.ahead(station)
        stays &= any(target is not station for target in self.buffered_targets(station))
        parts = self.unload(machine, "blocked" if stays else "idle")
        holds = (pair for other in self.stations.values() for pair in other.keys.get("holds", {}).items())
        released = {name for name, until in holds if until == station.name}
        for part in parts:
            self.give_back(part, released)
            part.goal, part.since = self.next_goal(station, part), self.stamp()
        station.lots.append(Lot(parts, machine if stays else None))

    def measured(self, duration: float) -> dict[str, tuple[float, float]]:
        """Runs for a further `duration`, and gives each measure's numerator and denominator over that time."""
        self.sums.clear()
        self.env.run(self.env.now + duration)
        self.count()
        sums = self.sums
        ratios = {outcome: (sums[outcome], sums["released"]) for outcome in ("lost", "abandoned", "scrapped")}
        ratios |= {"stock": (sums["stock"], duration), "backlog": (sums["backlog"], duration)}
        ratios["fill_rate"] = sums["filled"], sums["customers"]
        for product in {None, *self.products}:
            of, called = (f" of {product}", f"({product})") if product else ("", "")
            ratios |= {f"throughput{called}": (sums[f"finished{of}"], duration)}
            ratios |= {f"wip{called}": (sums[f"wip{of}"], duration)}
            for name in ("lead_time", "on_time", "tardiness"):
                ratios[name + called] = sums[name + of], sums[f"finished{of}"]
            for name in self.stations:
                waited = sums[f"waited({name}){of}"], sums[f"served({name}){of}"]
                ratios[f"wait({name}, {product})" if product else f"wait({name})"] = waited
        for name in self.stations:
            for kind in ("working", "down", "setup", "off", "blocked", "queue"):
                ratios[f"{kind}({name})"] = sums[f"{kind}({name})"], duration
        return ratios

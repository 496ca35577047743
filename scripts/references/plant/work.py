"""Which part a machine takes, the work on it, and the measures of the plant."""

import math
from collections.abc import Iterator
from functools import partial

from scripts.references.plant.stops import OVER, Stops
from scripts.references.plant.things import Chance, Lot, Machine, Part, Station

Pieces = list[tuple[str | None, list[Part]]]  # a lot, as its parts in each queue; empty for raw parts


class Plant(Stops):
    alarm = math.inf  # the time of the next look that has been asked for

    def dispatch(self) -> None:
        """Do all that can be done now, each kind in order of rank. Then wait for the next time to run out."""
        while True:
            for station in self.stations.values():
                for machine in station.machines:
                    self.go_on(station, machine)
                    self.look_after(station, machine)
            self.change_staff()
            chances = [*self.moves(), *self.entries()] or [*self.starts(), *self.crew_calls()]
            if not (chances := chances or list(self.interruptions())):
                break
            min(chances, key=lambda chance: chance[0])[1]()
        due = self.env.now + (delay := self.time_to_next())
        if due < math.inf and not self.env.now < self.alarm <= due:
            self.alarm = due
            self.env.process(self.look_again(delay))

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
            idle, ahead = [machine for machine in station.machines if machine.is_ready], self.ahead(station)
            if (
                not idle
                or (station.is_staffed and not station.idle_people)
                or (ahead and not ahead.has_room(self.lane(station, ahead), station.batch))
            ):
                continue
            free = station.idle_people[0] if station.is_staffed else min(machine.since for machine in idle)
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
        machine.parts, machine.resources, station.idle_people = parts, needs, station.idle_people[1:]
        for name, count in needs.items():
            self.pool[name] -= count
        for part, name in ((part, name) for part in parts for name in station.keys.get("holds", ())):
            self.pool[name] -= name not in part.held
            part.held.add(name)
        if ahead := self.ahead(station):
            ahead.promised[self.lane(station, ahead)] += len(parts)
        changeover, product = station.keys.get("changeover"), parts[0].product
        if isinstance(changeover, dict):
            changeover = changeover.get(machine.setting, {}).get(product)
        machine.state, machine.left = "setup", self.draw(changeover) if changeover and machine.setting != product else 0
        machine.setting = product

    def raw_parts(self, station: Station) -> list[Part]:
        """A batch is of one product where that matters."""
        product = self.any_product() if station.keys.keys() & {"delays", "changeover"} else None
        parts = [self.new_part(product) for _ in range(station.batch)]
        parts[0].work = self.work_of(station, parts[0])
        self.sums["released"] += len(parts) * (station is self.first)
        return parts

    def go_on(self, station: Station, machine: Machine) -> None:
        if machine.state == "setup" and machine.left < OVER:
            machine.state, machine.left, machine.since = "working", machine.parts[0].work, self.stamp()
        if machine.state == "working" and machine.left < OVER:
            self.finish(station, machine)

    def unload(self, machine: Machine) -> list[Part]:
        for name, count in machine.resources.items():
            self.pool[name] += count
        parts, machine.parts, machine.resources = machine.parts, [], {}
        return parts

    def interrupt(self, station: Station, machine: Machine) -> None:
        (part,) = self.unload(machine)
        part.work, part.is_interrupted, part.since = machine.left, True, self.stamp()
        station.queues[None].append(part)
        self.free(station, machine)

    def finish(self, station: Station, machine: Machine) -> None:
        limiting = {"buffer", "conveyor", "kanbans"} if "conveyor" in station.keys else {"buffer", "conveyor"}
        full = (t for t in self.targets(station) if t.keys.keys() & limiting and not self.keeps_room(station, t))
        stays = "kanbans" not in station.keys and not self.ahead(station) and any(full)
        parts, machine.state, machine.since = self.unload(machine), "blocked", self.stamp()
        if not stays:
            self.free(station, machine)
        for name in (name for name, cause in station.causes.items() if cause.get("clock") == "parts"):
            machine.ages[name] -= len(parts)
        holds = (pair for other in self.stations.values() for pair in other.keys.get("holds", {}).items())
        released = {name for name, until in holds if until == station.name}
        for part in parts:
            self.give_back(part, released)
            part.goal, part.since = self.next_goal(station, part), self.stamp()
        station.lots.append(Lot(parts, stays))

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
        for name, station in self.stations.items():
            ratios[f"queue({name})"] = sums[f"queue({name})"], duration
            states = [f"{state}({name})" for state in ("working", "down", "crew_wait", "setup", "off", "blocked")]
            states += [f"{state}({name}, {cause})" for state in ("down", "crew_wait") for cause in station.causes]
            ratios |= {state: (sums[state], sums[f"on duty {name}"]) for state in states}
        return ratios | {f"utilization({n})": (sums[f"utilization({n})"], sums[f"on duty {n}"]) for n in self.pool}

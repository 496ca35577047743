"""How parts come to a plant, move between its stations, and leave."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Any

import simpy

from scripts.references.plant.layout import Layout, goal_of, names_in
from scripts.references.plant.things import Chance, Goal, Keys, Lot, Machine, Part, Stamp, Station


class Flow(Layout):
    def __init__(self, line: Keys, shift: list[tuple[float, float]], seed: int) -> None:
        super().__init__(line, seed)
        self.env, self.shift, self.level, self.stamps = simpy.Environment(), shift, shift[0][1] if shift else 1.0, 0
        self.cards = {head.name: line.get("conwip", math.inf) for head in self.heads}
        self.outside = {head.name: list[Part]() for head in self.heads}
        self.pool = {name: 0 if size == "staff" else size for name, size in line.get("resources", {}).items()}
        self.on_duty = dict(self.pool)
        self.spare_pallets = [(0.0, 0)] * line.get("pallets", 0)
        self.store = Counter(dict.fromkeys(self.products, line.get("stock", 0)))  # below 0, customers wait
        self.sums, self.counted_to, self.wip = defaultdict[str, float](float), 0.0, Counter[str | None]()
        self.last_exit = 0.0
        processes = [self.arrive()] * ("arrivals" in line) + [self.turn_shifts()] * bool(shift)
        processes += [self.sell()] * ("demand" in line)
        for process in processes + [self.release(order) for order in line.get("orders", ())]:
            self.env.process(process)
        self.dispatch()

    def stamp(self) -> Stamp:
        self.stamps += 1
        return self.env.now, self.stamps

    def is_open(self, station: Station) -> bool:
        return "calendar" not in station.keys or self.level > 0

    def count(self) -> None:
        """Add the time since the last change to the sums. Every process calls this before it changes anything."""
        span, self.counted_to = self.env.now - self.counted_to, self.env.now
        if not span:
            return
        for product, parts in self.wip.items():
            self.note("wip", product, span * parts)
        for held in self.store.values() if "demand" in self.line else ():
            self.sums["stock" if held > 0 else "backlog"] += span * abs(held)
        for name, station in self.stations.items():
            self.sums[f"queue({name})"] += span * sum(map(len, station.queues.values()))
            self.pass_time(station, span)
        for name, heads in self.on_duty.items():
            self.sums[f"on duty {name}"] += span * heads
            self.sums[f"utilization({name})"] += span * (heads - self.pool[name])

    def pass_time(self, station: Station, span: float) -> None:
        raise NotImplementedError

    def change_staff(self) -> None:
        """People come when they are due, and go as soon as they are due to and free."""
        heads = int(self.level) + 1
        for name in (name for name, size in self.line.get("resources", {}).items() if size == "staff"):
            change = max(heads - self.on_duty[name], -self.pool[name])
            self.pool[name], self.on_duty[name] = self.pool[name] + change, self.on_duty[name] + change
        for station in (station for station in self.stations.values() if station.is_staffed):
            station.heads, spare = heads, station.on_duty - heads
            station.idle_people = station.idle_people[max(spare, 0) :] + [self.stamp() for _ in range(-spare)]

    def note(self, name: str, product: str | None, value: float) -> None:
        self.sums[name] += value
        self.sums[f"{name} of {product}"] += value

    def turn_shifts(self) -> Iterator[Any]:
        while True:
            for length, level in self.shift:
                self.count()
                self.level = level
                self.dispatch()
                yield self.env.timeout(length)

    def any_product(self) -> str | None:
        return self.rng.choices(list(self.products), [keys["share"] for keys in self.products.values()])[0]

    def new_part(self, product: str | None = None) -> Part:
        product = product or self.any_product()
        self.wip[product] += 1
        return Part(product, self.env.now, self.stamp(), due=self.env.now + self.products[product].get("due", math.inf))

    def arrive(self) -> Iterator[Any]:
        keys = self.line["arrivals"]
        while True:
            yield self.env.timeout(self.draw(keys["delay"] if isinstance(keys, dict) else keys))
            if isinstance(keys, dict) and self.level == 0:  # for Poisson arrivals that is as good as a pause
                continue
            self.count()
            self.sums["released"] += 1
            pieces = {head: self.new_part() for head in self.heads}
            if self.line.get("when_full") == "lose" and not all(self.entrance(*piece) for piece in pieces.items()):
                self.sums["lost"] += 1
                self.wip.subtract(piece.product for piece in pieces.values())
                continue
            for head, piece in pieces.items():
                self.outside[head.name].append(piece)
            self.dispatch()

    def release(self, order: Keys) -> Iterator[Any]:
        yield self.env.timeout(order["release"])
        self.count()
        for _ in range(order["quantity"]):
            part = self.order_part(order["product"])
            part.order, part.due = order, order.get("due", part.due)
        self.dispatch()

    def order_part(self, product: str | None) -> Part:
        self.sums["released"] += 1
        self.outside[self.first.name].append(part := self.new_part(product))
        return part

    def sell(self) -> Iterator[Any]:
        while True:
            yield self.env.timeout(self.draw(self.line["demand"]))
            self.count()
            product = self.any_product()
            self.sums["customers"] += 1
            if self.store[product] > 0:
                self.sums["filled"] += 1
                self.order_part(product)
            if self.store[product] > 0 or self.line.get("when_empty") != "lose":
                self.store[product] -= 1
            self.dispatch()

    def dispatch(self) -> None:
        raise NotImplementedError

    def keeps_room(self, source: Station | None, target: Station) -> bool:
        return source is target and "conveyor" not in target.keys

    def pick(self, goal: Goal, source: Station | None = None) -> Station | None:
        """The station among these that a part would go to now; None if it has to wait."""
        stations = [self.stations[name] for name in names_in(goal)]
        fitting = [station for station in stations if self.keeps_room(source, station) or station.has_room(None)]
        idle = [s for s in stations if self.routes and s.load < s.on_duty * s.batch and self.is_open(s)]
        idle = [station for station in idle if any(machine.is_ready for machine in station.machines)]
        if idle:
            return idle[0] if idle[0] in fitting else None
        least = min((station.load for station in fitting), default=0)
        return self.rng.choice([station for station in fitting if station.load == least]) if fitting else None

    def entrance(self, head: Station, part: Part) -> Station | None:
        """The station that a part from outside can enter now, if any."""
        has_card = self.cards[head.name] or (self.routes and self.is_closed)
        return self.pick(goal_of(self.step(part)) if self.routes else head.name) if has_card else None

    @property
    def is_closed(self) -> bool:
        return self.line.keys().isdisjoint({"arrivals", "orders", "demand"})

    def entries(self) -> Iterator[Chance]:
        for head in self.heads:
            for part in self.outside[head.name]:
                if target := self.entrance(head, part):
                    yield (-self.priority(part), part.since), partial(self.enter, head, part, target)
            has_pallets = "pallets" in self.line and head is self.first
            is_free = bool(self.spare_pallets) if has_pallets else self.cards[head.name]
            if self.is_closed and is_free and not self.never_waits(head) and (self.routes or head.has_room(None)):
                since = self.spare_pallets[0] if has_pallets else (math.inf, 0)
                yield (-math.inf if self.routes else 0, since), partial(self.begin, head)

    def begin(self, head: Station) -> None:
        """In a closed line, a card or a pallet gets a new part."""
        self.cards[head.name] -= 1
        self.spare_pallets = self.spare_pallets[head is self.first :]
        if self.routes:
            self.order_part(None)
        else:
            self.sums["released"] += head is self.first
            self.join(head, None, self.new_part())

    def enter(self, head: Station, part: Part, target: Station) -> None:
        self.outside[head.name].remove(part)
        self.cards[head.name] -= not self.is_closed
        self.join(target, None, part)

    def join(self, station: Station, feeder: str | None, part: Part) -> None:
        if belt := station.keys.get("conveyor"):
            station.on_belt[feeder] += 1
            self.env.process(self.travel(station, feeder, part, belt["length"] / belt["speed"]))
        else:
            self.queue_up(station, feeder, part)

    def travel(self, station: Station, feeder: str | None, part: Part, time: float) -> Iterator[Any]:
        yield self.env.timeout(time)
        self.count()
        station.on_belt[feeder] -= 1
        self.queue_up(station, feeder, part)
        if self.env.peek() > self.env.now:  # all that arrive together are there before a machine picks
            self.dispatch()
        else:
            self.env.process(self.look_again(0))

    def queue_up(self, station: Station, feeder: str | None, part: Part) -> None:
        part.since, part.work = self.stamp(), self.work_of(station, part)
        station.queues[feeder].append(part)
        if patience := (station.keys | self.products[part.product]).get("patience"):
            self.env.process(self.give_up(station, feeder, part, part.since, self.draw(patience)))
        if "batch_timeout" in station.keys:
            self.env.process(self.look_again(station.keys["batch_timeout"]))

    def look_again(self, delay: float) -> Iterator[Any]:
        yield self.env.timeout(delay)
        self.count()
        self.dispatch()

    def give_up(self, station: Station, feeder: str | None, part: Part, since: Stamp, patience: float) -> Iterator[Any]:
        yield self.env.timeout(patience)
        if part.since == since and part in station.queues[feeder]:
            self.count()
            station.queues[feeder].remove(part)
            self.leave(part, "abandoned", self.stations[feeder] if feeder else station)
            self.dispatch()

    def give_back(self, part: Part, resources: set[str]) -> None:
        for name in part.held & resources:
            self.pool[name] += 1
        part.held = part.held - resources

    def leave(self, part: Part, outcome: str, station: Station) -> None:
        """A part leaves the line, and gives back what it holds, and its cards or its pallet."""
        self.wip[part.product] -= 1
        self.note(outcome, part.product, 1)
        self.give_back(part, part.held)
        self.last_exit = self.env.now
        for head in (heads := self.origins(station)):
            self.cards[head] += 1
        if outcome == "finished":
            lateness = self.env.now - part.due
            times = {"lead_time": self.env.now - part.born, "on_time": lateness <= 0, "tardiness": max(lateness, 0)}
            for name, value in times.items():
                self.note(name, part.product, value)
        if "demand" in self.line:
            if outcome != "finished" or self.store[part.product] < 0:
                self.order_part(part.product)
            self.store[part.product] += outcome == "finished"
        if self.first.name not in heads:
            self.sums["released"] += 1
        elif "pallets" in self.line and (outcome != "finished" or self.routes):
            self.spare_pallets.append(self.stamp())

    def moves(self) -> Iterator[Chance]:
        for station in self.stations.values():
            for lot, part in ((done, part) for done in station.lots for part in done.parts):
                if isinstance(part.goal, tuple):
                    is_free = (target := self.pick(part.goal, station)) is not None
                else:
                    target = self.target(part.goal)
                    is_free = target in (None, self.ahead(station)) or (
                        self.keeps_room(station, target) and part.goal != "exit"
                    )
                    is_free = is_free or target.has_room(self.lane(station, target))
                if is_free:
                    competes = target and (
                        target.keys.keys() & {"buffer", "kanbans", "conveyor"} or isinstance(part.goal, tuple)
                    )
                    rank = -self.priority(part) if competes else -math.inf
                    yield (rank, part.since), partial(self.move, station, lot, part, target)

    def free(self, station: Station, machine: Machine) -> None:
        machine.state, machine.since = "idle", self.stamp()
        station.idle_people += [machine.since] * station.is_staffed

    def move(self, station: Station, lot: Lot, part: Part, target: Station | None) -> None:
        lot.parts.remove(part)
        if not lot.parts:
            station.lots.remove(lot)
            if lot.blocks:  # whichever lot leaves, the machine that has been blocked longest is freed
                self.free(station, min((m for m in station.machines if m.state == "blocked"), key=lambda m: m.since))
        if ahead := self.ahead(station):
            ahead.promised[self.lane(station, ahead)] -= 1
        if part.goal in ("scrap", "exit"):
            self.leave(part, "scrapped" if part.goal == "scrap" else "finished", station)
            if target:  # its pallet is loaded again
                self.sums["released"] += 1
                self.join(target, None, self.new_part())
        elif target:
            self.join(target, self.lane(station, target), part)

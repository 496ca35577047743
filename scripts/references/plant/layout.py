"""The stations of a plant, where its parts can go, and what they take there."""

import random
from collections import defaultdict
from typing import Any

from scripts.references.plant.things import Goal, Keys, Machine, Part, Station

_MOST_STAFF = 3


class Layout:
    def __init__(self, line: Keys, seed: int) -> None:
        self.line, self.rng = line, random.Random(seed)
        listed = line.get("products", {None: 1})
        self.products = {name: keys if isinstance(keys, dict) else {"share": keys} for name, keys in listed.items()}
        self.routes = [keys["route"] for keys in self.products.values() if "route" in keys]
        self.stations = {name: Station(name, keys, [], defaultdict(list)) for name, keys in line["stations"].items()}
        for station in self.stations.values():
            station.heads = _MOST_STAFF if station.is_staffed else station.keys.get("servers", 1)
            for _ in range(station.heads):
                ages = {name: self.draw(cause["every"]) for name, cause in station.causes.items()}
                station.machines.append(Machine(next(iter(listed)), ages=ages))
        self.first = next(iter(self.stations.values()))
        self.onward = {name: self._onward(station) for name, station in self.stations.items()}
        fed = set(self.stations) if self.routes else {name for names in self.onward.values() for name in names}
        self.heads = [station for station in self.stations.values() if station is self.first or station.name not in fed]

    def draw(self, delay: float | tuple[Any, ...]) -> float:
        if not isinstance(delay, tuple):
            return delay
        return self.rng.expovariate(1 / delay[1]) if delay[0] == "exponential" else self.rng.uniform(*delay[1:])

    def shares(self, station: Station) -> dict[Goal, float]:
        """Where the good parts without a route go."""
        names = list(self.stations)
        assembler = [other.name for other in self.stations.values() if station.name in other.keys.get("assembles", ())]
        shares = station.keys.get("next", {[*assembler, *names[names.index(station.name) + 1 :], "exit"][0]: 1.0})
        shares = {tuple(shares["shortest_queue"]): 1.0} if "shortest_queue" in shares else shares
        return shares | ({"exit": rest} if (rest := 1 - sum(shares.values())) > 1e-12 else {})

    def _onward(self, station: Station) -> set[str]:
        goals = [] if self.routes else list(self.shares(station))
        for route in self.routes:
            steps = [*map(goal_of, route), "exit"]
            goals += [steps[number + 1] for number in range(len(route)) if station.name in names_in(steps[number])]
        return {name for goal in goals for name in names_in(goal)}

    def step(self, part: Part) -> Keys:
        route = self.products[part.product].get("route", [])
        return route[part.step] if part.step < len(route) else {}

    def priority(self, part: Part) -> int:
        return (self.products[part.product] | part.order | self.step(part)).get("priority", 0)

    def next_goal(self, station: Station, part: Part) -> Goal:
        """Draw where a finished part goes, and take it to that step of its route."""
        rework, route = station.keys.get("rework", 0), self.products[part.product].get("route")
        again, back = (0, rework["share"]) if isinstance(rework, dict) else (rework, 0)
        scrap, drawn = (station.keys | self.step(part)).get("scrap", 0), self.rng.random() * (1 - again)
        if drawn < scrap:
            return "scrap"
        if drawn < scrap + back:
            while route and rework["to"] not in names_in(goal_of(route[part.step])):
                part.step -= 1
            return rework["to"]
        if route:
            part.step += 1
            return goal_of(route[part.step]) if part.step < len(route) else "exit"
        return self.rng.choices(*zip(*self.shares(station).items(), strict=True))[0]

    def work_of(self, station: Station, part: Part) -> float:
        """The time of all its passes in a row."""
        keys, rework = station.keys, station.keys.get("rework", 0)
        delay = self.step(part).get("delay") or (keys["delays"][part.product] if "delays" in keys else keys["delay"])
        work = self.draw(delay)
        while not isinstance(rework, dict) and self.rng.random() < rework:
            work += self.draw(delay)
        return work

    def never_waits(self, station: Station) -> bool:
        """Whether the station has an endless supply of raw parts, and so no queue."""
        is_gated = self.line.keys() & {"arrivals", "conwip", "orders", "demand"}
        has_pallets = "pallets" in self.line and station is self.first
        return station in self.heads and not (is_gated or has_pallets) and "kanbans" not in station.keys

    def origins(self, station: Station) -> set[str]:
        """The names of the head stations from which parts come to `station`."""
        reached = set(self.stations) if self.routes else {station.name}
        while new := {name for name, onward in self.onward.items() if reached & onward} - reached:
            reached |= new
        return reached & {head.name for head in self.heads}

    def target(self, goal: str) -> Station | None:
        reloads = goal == "exit" and "pallets" in self.line and not self.routes
        return self.first if reloads else self.stations.get(goal)

    def lane(self, source: Station, target: Station) -> str | None:
        """The key in `target.queues` for the parts that come from `source`."""
        return source.name if source.name in target.keys.get("assembles", ()) else None

    def targets(self, station: Station) -> list[Station]:
        rework = station.keys.get("rework")
        names = self.onward[station.name] | ({rework["to"]} if isinstance(rework, dict) else set())
        return list(filter(None, map(self.target, sorted(names))))

    def buffered_targets(self, station: Station) -> list[Station]:
        return [target for target in self.targets(station) if target.keys.keys() & {"buffer", "conveyor"}]

    def ahead(self, station: Station) -> Station | None:
        """Under `blocking: before`, the next station, in which `station` must reserve room before it starts work."""
        return next(iter(self.buffered_targets(station)), None) if self.line.get("blocking") == "before" else None


def goal_of(step: Keys) -> Goal:
    return step["at"] if isinstance(step["at"], str) else tuple(step["at"])


def names_in(goal: Goal) -> tuple[str, ...]:
    return (goal,) if isinstance(goal, str) else goal

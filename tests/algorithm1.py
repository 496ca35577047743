"""Algorithm 1 of Zhang, Alfieri and Matta in plain Python, and random nets for it."""

import itertools
import math
from dataclasses import dataclass, field

from scripts.references.exact import stationary


def random_net(rng, size=4, policy="reserve", extras=True, delays=(1, 2, 0.5, 0)):
    """Distinct priorities, so that nothing is left to chance but the delays. Whole-number delays make ties."""
    names = [f"t{i}" for i in range(size)]
    servers = [[1, 1, 2, "infinite"][rng.integers(4)] for _ in names]
    kinds = ["exponential(mean=1)", *(delays[rng.integers(len(delays))] for _ in names[1:])]
    transitions = {
        t: {"delay": d, "servers": c, "priority": int(p)}
        for t, d, c, p in zip(names, kinds, servers, rng.permutation(size), strict=True)
    }
    places = {
        f"ring{i}": {"from": {t: 1}, "to": {names[(i + 1) % size]: 1}, "tokens": int(rng.integers(i == 0, 3))}
        for i, t in enumerate(names)
    }
    for i in range(2):
        users = {str(t): int(rng.integers(1, 3)) for t in rng.choice(names, 2, replace=False)}
        returns = dict(zip(map(str, rng.choice(names, 2, replace=False)), users.values(), strict=True))
        places[f"shared{i}"] = {"from": returns if i else users, "to": users, "tokens": int(rng.integers(2, 5))}
    if extras and rng.random() < 0.5:
        places["ring1"]["capacity"] = 2
    if extras and rng.random() < 0.5:
        places["ring2"]["inhibits"] = {names[0]: 2}
    return {"transitions": transitions, "places": places, "policy": policy}


def with_rules(spec, rng):
    """The net with some guards, speeds, policies, a calendar and parts. Their formulas are also Python."""
    guards = ["shift > 0", "shared0 >= 2", "ring0 + ring1 < 3 or shift == 2", "not ring2 > 1"]
    speeds = ["shift", "1 + ring1 / 2", "min(shared1, 2) * 0.5 + (shift == 0)"]
    for transition in spec["transitions"].values():
        transition["policy"] = str(rng.choice(["reserve", "race", spec["policy"]]))
        if rng.random() < 0.3:
            transition["guard"] = str(rng.choice(guards))
        if rng.random() < 0.4 and transition["delay"] != 0:
            transition["speed"] = str(rng.choice(speeds))
    parts = [f"ring{i}" for i in range(len(spec["transitions"]) - 1)]
    return spec | {"calendars": {"shift": [[3, 1], [1.5, 0], [2, 2]]}, "parts": parts}


def degree(spec, name, marking, reserved):
    """How many firings of `name` the tokens and the room allow."""
    limits = [math.inf]
    for p, place in spec["places"].items():
        gain = place["from"].get(name, 0) - place["to"].get(name, 0)
        if name in place["to"]:
            limits.append(marking[p] // place["to"][name])
        if marking[p] >= place.get("inhibits", {}).get(name, math.inf):
            limits.append(0)
        if "capacity" in place and gain > 0:
            limits.append((place["capacity"] - marking[p] - reserved(place)) // gain)
    return min(limits)


def servers(spec, name):
    return (
        math.inf
        if spec["transitions"][name].get("servers", 1) == "infinite"
        else spec["transitions"][name].get("servers", 1)
    )


def moved(spec, marking, name, sides):
    return {p: n + sum(sign * spec["places"][p][side].get(name, 0) for side, sign in sides) for p, n in marking.items()}


@dataclass(eq=False)
class Firing:
    name: str
    work: float  # still to do
    born: float = math.inf
    has_ended: bool = False


@dataclass
class Run:
    """Every step looks at the whole net. A token is the time at which it entered its place, and that of its birth."""

    spec: dict
    draws: dict
    clock: float = 0.0
    turns: int = 0
    firings: list = field(default_factory=list)
    rows: list = field(default_factory=list)  # (clock, marking, starts, finish)
    waits: dict = field(default_factory=dict)
    lead_times: list = field(default_factory=list)

    def __post_init__(self):
        self.transitions, self.places = self.spec["transitions"], self.spec["places"]
        self.tokens = {p: [(0.0, 0.0)] * place["tokens"] for p, place in self.places.items()}
        self.started = dict.fromkeys(self.transitions, 0)
        formulas = " ".join(t.get("guard", "") + t.get("speed", "") for t in self.transitions.values())
        self.stretches = self.spec["calendars"]["shift"] if "shift" in formulas else [[math.inf, 0]]

    @property
    def marking(self):
        return {p: len(tokens) for p, tokens in self.tokens.items()}

    def races(self, name):
        return self.transitions[name].get("policy", self.spec["policy"]) == "race"

    def value(self, name, key):
        shift = self.stretches[self.turns % len(self.stretches)][1]
        return eval(self.transitions[name].get(key, "1"), self.marking | {"shift": shift})

    def busy(self, name):
        return [firing for firing in self.firings if firing.name == name]

    def degree(self, name):
        def reserved(place):
            return sum(place["from"].get(f.name, 0) for f in self.firings if not self.races(f.name))

        return degree(self.spec, name, self.marking, reserved)

    def can_start(self, name):
        busy = len(self.busy(name))
        return (
            busy < servers(self.spec, name)
            and self.degree(name) > busy * self.races(name)
            and self.value(name, "guard")
        )

    def take(self, name, older):
        """The birth of the oldest part taken. Clocks that ran for those tokens stop, unless they have no memory."""
        born, ousted = math.inf, {name}
        for p, place in self.places.items():
            count = place["to"].get(name, 0)
            first, last = older * count, (older + 1) * count
            for entered, birth in self.tokens[p][first:last]:
                self.waits.setdefault(p, []).append(self.clock - entered)
                born = min(born, birth) if p in self.spec.get("parts", ()) else born
            del self.tokens[p][first:last]
            if count and not (self.races(name) and name in place["from"]):
                for rival, needs in place["to"].items():
                    delay = self.transitions[rival]["delay"]
                    if self.races(rival) and rival not in ousted and delay != 0 and "exponential" not in str(delay):
                        ousted.add(rival)
                        for k, firing in enumerate(self.busy(rival)):
                            if k * needs < last and (k + 1) * needs > first:
                                self.firings.remove(firing)
        return born

    def drop_disabled(self, guards_before, spare_ended=False):
        for name in filter(self.races, self.transitions):
            for firing in self.busy(name)[int(min(self.degree(name), len(self.firings))) :]:
                self.firings.remove(firing)
            if guards_before[name] and not self.value(name, "guard"):
                self.firings = [f for f in self.firings if f.name != name or (spare_ended and f.has_ended)]

    def guards(self):
        return {name: self.value(name, "guard") for name in self.transitions}

    def start_all(self):
        starts = []
        while enabled := [name for name in self.transitions if self.can_start(name)]:
            name, guards = (
                max(enabled, key=lambda t: (not self.races(t), self.transitions[t]["priority"])),
                self.guards(),
            )
            firing = Firing(name, self.draws[name][self.started[name]])
            firing.has_ended = firing.work == 0
            firing.born = math.inf if self.races(name) else self.take(name, 0)
            self.firings.append(firing)
            self.started[name] += 1
            self.drop_disabled(guards)
            starts.append(name)
        return sorted(starts)

    def pass_time(self):
        """To the next end of a firing or a stretch. Says which: a firing, the calendar, or nothing."""
        speeds = {name: self.value(name, "speed") for name in self.transitions}
        ends = [self.clock + f.work / speeds[f.name] if speeds[f.name] else math.inf for f in self.firings]
        turn = sum(length for length, _ in itertools.islice(itertools.cycle(self.stretches), self.turns + 1))
        if (time := min([*ends, turn])) == math.inf:
            return None
        for firing, end in zip(self.firings, ends, strict=True):
            firing.work -= speeds[firing.name] * (time - self.clock)
            firing.has_ended = end <= time + 1e-9
        self.clock = time
        return "(calendar)" if turn <= time + 1e-9 else "firing"

    def is_time_out(self, name):
        rivals = {t for place in self.places.values() if name in place["to"] for t in place["to"]} - {name}
        return self.races(name) and not all(map(self.races, rivals))

    def finish_one(self):
        def rank(firing):
            transition = self.transitions[firing.name]
            is_work = transition["priority"] > 0 or not self.is_time_out(firing.name)
            return is_work, self.races(firing.name) and transition["delay"] == 0, transition["priority"]

        firing, guards = max((f for f in self.firings if f.has_ended), key=rank), self.guards()
        name, parts, older = firing.name, self.spec.get("parts", ()), self.busy(firing.name).index(firing)
        self.firings.remove(firing)
        born = self.take(name, older) if self.races(name) else firing.born
        for p, place in self.places.items():
            self.tokens[p] += [(self.clock, min(born, self.clock))] * place["from"].get(name, 0)
        if born < math.inf and not any(name in self.places[p]["from"] for p in parts):
            self.lead_times.append(self.clock - born)
        self.drop_disabled(guards)
        return name

    def iterate(self):
        clock, marking, starts = self.clock, self.marking, self.start_all()
        event = "firing" if any(firing.has_ended for firing in self.firings) else self.pass_time()
        if event == "(calendar)":
            guards, self.turns = self.guards(), self.turns + 1
            self.drop_disabled(guards, spare_ended=True)
        if event:
            self.rows.append((clock, marking, starts, self.finish_one() if event == "firing" else event))
        return event


def algorithm_1(spec, draws, events):
    run = Run(spec, draws)
    while len(run.rows) < events and run.iterate():
        pass
    return run


def markov_chain(spec, rates):
    """The long-run share of each marking of an exponential net under `race`, and each transition's throughput."""

    def speeds(state):
        marking = dict(zip(spec["places"], state, strict=True))
        return marking, {
            t: rate * min(servers(spec, t), degree(spec, t, marking, lambda _: 0)) for t, rate in rates.items()
        }

    def moves(state):
        marking, speed = speeds(state)
        return [(tuple(moved(spec, marking, t, [("from", 1), ("to", -1)]).values()), s) for t, s in speed.items() if s]

    shares = stationary(tuple(place["tokens"] for place in spec["places"].values()), moves)
    return shares, {t: sum(share * speeds(state)[1][t] for state, share in shares.items()) for t in rates}

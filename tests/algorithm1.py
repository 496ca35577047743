"""Algorithm 1 of Zhang, Alfieri and Matta in plain Python, and random nets for it."""

import math

from scripts.yardsticks.exact import stationary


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


def algorithm_1(spec, draws, events):
    """Rows of (clock, marking, starts, finish)."""
    race, transitions = spec["policy"] == "race", spec["transitions"]
    marking = {p: place["tokens"] for p, place in spec["places"].items()}
    clock, pending, started, rows = 0.0, [], dict.fromkeys(transitions, 0), []

    def busy(name):
        return [firing for firing in pending if firing[1] == name]

    def can_start(name):
        room = degree(
            spec, name, marking, lambda place: 0 if race else sum(place["from"].get(t, 0) for _, t in pending)
        )
        return len(busy(name)) < min(servers(spec, name), room if race else math.inf) and room > 0

    while len(rows) < events:
        before, starts = dict(marking), []
        for name in transitions if race else ():
            for firing in busy(name)[int(min(degree(spec, name, marking, lambda _: 0), len(pending))) :]:
                pending.remove(firing)
        while enabled := [name for name in transitions if can_start(name)]:
            name = max(enabled, key=lambda t: transitions[t]["priority"])
            marking = marking if race else moved(spec, marking, name, [("to", -1)])
            pending.append((clock + draws[name][started[name]], name))
            started[name] += 1
            starts.append(name)
        if not pending:
            break
        tied = [firing for firing in pending if firing[0] <= min(pending)[0] + 1e-9]
        due, name = max(
            tied, key=lambda firing: (race and transitions[firing[1]]["delay"] == 0, transitions[firing[1]]["priority"])
        )
        pending.remove((due, name))
        rows.append((clock, before, sorted(starts), name))
        clock, marking = due, moved(spec, marking, name, [("from", 1), ("to", -1)][: 1 + race])
    return rows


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

"""Random lines whose parts have an identity, with the keys of plain lines among them."""

import random
from typing import Any

from scripts.references.plant import Keys
from scripts.references.random_lines import random_line

_SHARES = {"a": 0.5, "b": 0.3, "c": 0.2}


class _Dice(random.Random):
    def chance(self, share: float) -> bool:
        return self.random() < share

    def delay(self, mean: float) -> tuple[Any, ...]:
        mean = round(mean * self.uniform(0.6, 1.3), 2)
        return ("exponential", mean) if self.chance(0.5) else ("uniform", mean / 2, 1.5 * mean)

    def some(self, options: dict[str, tuple[float, Any]]) -> Keys:
        """Each key with its own chance."""
        return {key: value for key, (share, value) in options.items() if self.chance(share)}


def _station(dice: _Dice, name: str, kind: str) -> Keys:
    keys = {
        "plain": dice.some({"servers": (0.5, 2), "patience": (0.5, dice.delay(3))}),
        "skills": {"needs": {"any": ["expert", "helper"]}, "servers": 2},
        "expert": {"needs": {"expert": 1}},
        "preempt": {"preempt": True} | dice.some({"servers": (0.3, 2), "needs": (0.3, {"helper": 1})}),
        "oven": {"batch": 3, "batch_timeout": 1.5},
        "ward": {"holds": {"bed": dice.choice(["exit", name])}, "servers": 2},
        "changeover": {"changeover": {"a": {"b": dice.delay(0.6), "c": dice.delay(0.2)}, "b": {"a": dice.delay(0.3)}}},
    }[kind] | {"delay": dice.delay(0.6)}
    if kind not in ("preempt", "oven") and dice.chance(0.6):
        rules = ["same_product"] if kind == "changeover" and dice.chance(0.6) else []
        keys["dispatch"] = [*rules, dice.choice(["lifo", "shortest", "due"])]
    if kind != "preempt" and dice.chance(0.25):
        keys |= {"mtbf": 6, "mttr": 0.7}
    if kind != "oven" and dice.chance(0.3):
        keys |= {"buffer": dice.randrange(3)} if dice.chance(0.7) else {"kanbans": dice.randint(2, 4)}
    rework = dice.choice([0.15, {"share": 0.15, "to": name}])
    return keys | dice.some({"calendar": (0.15, "shift"), "rework": (0.2, rework), "scrap": (0.15, 0.1)})


def _route(dice: _Dice, kinds: dict[str, str], visits_all: bool) -> list[Keys]:
    names = list(kinds)
    route: list[Keys] = [{"at": at} for at in (dice.sample(names, 4) if visits_all else dice.choices(names, k=3))]
    for step in route:
        if kinds[step["at"]] != "oven" and dice.chance(0.5):
            step["delay"] = dice.delay(0.6)
        elif not visits_all and dice.chance(0.3):
            step["at"] = dice.sample(names, 2)
        step |= dice.some({"scrap": (0.15, 0.1), "priority": (0.1, 3)})
    return route


def random_shop(seed: int) -> Keys:
    """The keys of a line, as `Plant` takes them. jaxteg may refuse the line, and it may have no steady state."""
    dice = _Dice(seed)
    kinds = ["plain", "skills", "expert", "preempt", "oven", "ward", "changeover"]
    chosen = dict(zip("pqrs", dice.sample(kinds, 4), strict=True))
    stations = {name: _station(dice, name, kind) for name, kind in chosen.items()}
    products: Keys = {
        name: {"share": share, "priority": dice.randrange(3), "due": dice.randint(4, 9)}
        for name, share in _SHARES.items()
    }
    products["c"] |= dice.some({"patience": (0.15, dice.delay(4))})
    if dice.chance(0.7):
        for name, product in products.items():
            product["route"] = _route(dice, chosen, visits_all=name == "a")
    elif dice.chance(0.6):
        stations["p"]["next"], stations["q"]["next"] = {"shortest_queue": ["q", "r"]}, {"s": 1.0}
    arrivals, demand = {"arrivals": ("exponential", 1.6)}, {"demand": ("exponential", 1.8), "stock": 4}
    supply = dice.choice(
        [
            *(arrivals, arrivals, arrivals | {"conwip": 6, "when_full": "lose"}),
            *({"conwip": 6}, {"pallets": 5}, demand, demand | {"when_empty": "lose"}),
        ]
    )
    if "route" not in products["a"]:  # before the first station, a buffer may be without effect
        stations["p"].pop("buffer", None)
    # No rule says whether a part that an exit lets in goes before one that moves on at the same instant.
    may_tie = [keys for keys in stations.values() if "needs" in keys or "oven" in chosen.values()]
    for keys in may_tie if supply != arrivals else ():
        keys.pop("buffer", None)
        keys.pop("kanbans", None)
    return supply | {"resources": {"expert": 1, "helper": 1, "bed": 4}, "stations": stations, "products": products}


def with_orders(line: Keys, seed: int) -> Keys:
    """The line with a list of orders in place of its supply."""
    dice = _Dice(seed)
    orders = [
        {"product": product, "quantity": dice.randint(1, 4), "release": round(dice.uniform(0, 15), 3)}
        | dice.some({"priority": (0.3, dice.randrange(4)), "due": (0.5, dice.randint(10, 25))})
        for product in list(_SHARES) * 3
    ]
    return {key: line[key] for key in ("resources", "stations", "products")} | {"orders": orders}


def _downtime(dice: _Dice, has_crew: bool) -> Keys:
    causes = {
        "jam": {"every": dice.delay(8), "takes": dice.delay(0.5)},
        "wear": {"every": ("uniform", 6, 12), "takes": dice.delay(1)} | dice.some({"finish_part": (0.3, True)}),
        "tool": {"every": dice.choice([7, ("uniform", 4, 9)]), "clock": "parts", "takes": dice.delay(0.7)},
        "service": {
            "every": dice.delay(15),
            "clock": "calendar",
            "takes": dice.delay(1),
            "finish_part": dice.chance(0.5),
        },
    }
    causes = dice.some({name: (0.5, keys) for name, keys in causes.items()}) or {"jam": causes["jam"]}
    for name, keys in causes.items():
        others = [other for other in causes if other != name]
        keys |= dice.some({"needs": (0.5 * has_crew, {"fitter": 1}), "renews": (0.3 * bool(others), others[:1])})
    return causes


def random_plant(seed: int) -> Keys:
    """A random line or shop, with causes of downtime, head counts and conveyors too."""
    dice, line = _Dice(seed), random_shop(seed) if seed % 2 else random_line(seed)
    has_crew, resources = dice.chance(0.6), line.get("resources", {})
    line["resources"] = {name: "staff" if name != "bed" and dice.chance(0.3) else n for name, n in resources.items()}
    line["resources"]["fitter"] = dice.choice([1, 1, "staff"])
    if "arrivals" in line and dice.chance(0.3):
        line["arrivals"] = {"delay": line["arrivals"], "calendar": "shift"}
    for keys in line["stations"].values():
        is_pooled = "changeover" in keys or "same_product" in keys.get("dispatch", ())  # the machines' set-ups
        if "preempt" not in keys and not (is_pooled and "servers" in keys) and dice.chance(0.5):
            keys["downtime"] = _downtime(dice, has_crew)
        elif not is_pooled and dice.chance(0.4):
            keys["servers"] = "staff"
        if "buffer" in keys and "preempt" not in keys and dice.chance(0.5):
            keys["conveyor"] = {"length": keys.pop("buffer") + 1.5, "speed": dice.choice([1.7, 4.3]), "pitch": 1}
    return line

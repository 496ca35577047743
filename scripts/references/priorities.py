"""Lines whose parts have an identity, with their closed forms. Each has a number `x`."""

import math
from typing import Any

from scipy import integrate, stats

Keys = dict[str, Any]

# By falling priority: the rate of arrivals, and the mean and the second moment of the work at a speed of 1.
_CLASSES = {"rush": (0.2, 1.0, 2.0), "normal": (0.3, 1.0, 13 / 12), "filler": (0.15, 2.0, 4.0)}


def _three_classes(**desk: Any) -> Keys:
    products = {name: {"arrivals": f"exponential(rate={rate})"} for name, (rate, *_) in _CLASSES.items()}
    products["rush"]["priority"], products["normal"]["priority"] = "2", "1"
    delays = {"rush": "exponential(mean=1) / x", "normal": "uniform(0.5, 1.5) / x", "filler": "2 / x"}
    return {"line": {"products": products, "stations": {"desk": {"delays": delays, **desk}}}}


PRIORITY_DESK, PREEMPTING_DESK = _three_classes(), _three_classes(preempt=True)


def _loads(speed: float, product: str) -> tuple[float, float, list[float]]:
    """The load of the classes that go before this one, that with its own, and each class's mean residual work."""
    loads = [rate * mean / speed for rate, mean, _ in _CLASSES.values()]
    rank = list(_CLASSES).index(product)
    residuals = [rate * square / speed**2 / 2 for rate, _, square in _CLASSES.values()]
    return sum(loads[:rank]), sum(loads[: rank + 1]), residuals


def cobham_wait(speed: float, product: str) -> float:
    before, through, residuals = _loads(speed, product)
    return sum(residuals) / (1 - before) / (1 - through)


def preemptive_lead_time(speed: float, product: str) -> float:
    """Pre-emptive resume: a class sees only itself and those before it."""
    before, through, residuals = _loads(speed, product)
    residual = sum(residuals[: list(_CLASSES).index(product) + 1])
    return (_CLASSES[product][1] / speed + residual / (1 - through)) / (1 - before)


SHORTEST_FIRST = {
    "line": {
        "arrivals": "exponential(rate=0.8)",
        "stations": {"desk": {"delay": "exponential(rate=x)", "dispatch": "shortest"}},
    }
}


def shortest_first_wait(rate: float) -> float:
    """Phipps's limit of Cobham's formula, with a class for each length of work."""

    def weighted_wait(work: float) -> float:
        load = 0.8 * (1 - math.exp(-rate * work) * (1 + rate * work)) / rate  # of all shorter work
        return rate * math.exp(-rate * work) * 0.8 / rate**2 / (1 - load) ** 2

    return integrate.quad(weighted_wait, 0, math.inf)[0]


_ROUTES = {"gear": (0.2, ["mill", "saw", "mill", "drill"]), "pin": (0.3, ["saw", "drill", "saw"])}
KELLY_NETWORK = {
    "line": {
        "stations": {"saw": "exponential(rate=x)", "mill": "exponential(rate=0.6)", "drill": "exponential(rate=0.8)"},
        "products": {
            name: {"arrivals": f"exponential(rate={rate})", "route": route} for name, (rate, route) in _ROUTES.items()
        },
    }
}


def kelly_lead_time(saw_rate: float, product: str) -> float:
    """At each visit a part stays as long as in an M/M/1 queue with all of that station's flow."""
    rates = {"saw": saw_rate, "mill": 0.6, "drill": 0.8}
    flows = {name: sum(rate * route.count(name) for rate, route in _ROUTES.values()) for name in rates}
    return sum(1 / (rates[name] - flows[name]) for name in _ROUTES[product][1])


BASE_STOCK = {"line": {"demand": "exponential(rate=0.75)", "stock": "x", "stations": {"press": "exponential(rate=1)"}}}


def base_stock(cards: float) -> dict[str, float]:
    """The open orders form an M/M/1 queue, and the store is empty while it has as many as there are cards."""
    load = 0.75
    backlog = load ** (cards + 1) / (1 - load)
    return {"fill_rate": 1 - load**cards, "backlog": backlog, "stock": cards - load / (1 - load) + backlog}


DUE_DATES = {
    "line": {"arrivals": "exponential(rate=0.7)", "products": {"a": {"due": 6}}, "stations": ["exponential(rate=x)"]}
}


def lateness(rate: float) -> dict[str, float]:
    """The lead time of an M/M/1 queue is exponential."""
    late = math.exp(-(rate - 0.7) * 6)
    return {"on_time": 1 - late, "tardiness": late / (rate - 0.7)}


ORDER_BOOK = {
    "line": {"orders": [{"quantity": 5}, {"quantity": 3, "priority": 1}], "stations": ["exponential(rate=x)"]}
}


def makespans(rate: float) -> dict[str, float]:
    """In whatever order the eight parts go, the makespan is the sum of their times."""
    total = stats.gamma(8, scale=1 / rate)
    return {"makespan": total.mean(), "within(makespan, 10)": total.cdf(10), "percentile(makespan, 90)": total.ppf(0.9)}


# The share, the tests (station, mean, sd) and the repair's triangle of each plan, in minutes.
REPAIR_PLANS = [
    (0.25, [(2, 20, 4.1), (3, 12, 4.2), (2, 18, 4.3), (1, 16, 4.0)], (30, 60, 80)),
    (0.125, [(3, 12, 4), (1, 15, 4)], (45, 55, 70)),
    (0.375, [(1, 18, 4.2), (3, 14, 4.4), (1, 12, 4.3)], (30, 40, 60)),
    (0.25, [(2, 24, 4), (3, 30, 4)], (35, 65, 75)),
]


def repair_shop(priorities: bool = False) -> Keys:
    """Rossetti, Simulation Modeling using the Kotlin Simulation Library, section 7.1.3. The priorities are not his."""
    products = {}
    for number, (share, tests, repair) in enumerate(REPAIR_PLANS, 1):
        route: list[object] = ["diagnosis"]
        for station, mean, sd in tests:
            route += [{"at": f"test{station}", "delay": f"lognormal(mean={mean}, sd={sd})"}, "move"]
        route.append({"at": "repair", "delay": f"triangular{repair}"})
        products[f"plan{number}"] = {"share": share, "route": route, "priority": number * priorities}
    stations: Keys = {
        "diagnosis": {"delay": "exponential(mean=30)", "servers": 2},
        "test1": {},
        "test2": {},
        "test3": {},
    }
    stations |= {"repair": {"servers": 3}, "move": {"delay": "uniform(2, 4)", "servers": 4}}
    return {
        "time_unit": "min",
        "line": {"arrivals": "exponential(mean=20)", "stations": stations, "products": products},
    }

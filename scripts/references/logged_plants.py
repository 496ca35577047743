"""Random lines and job shops, whose logs `discover` is to turn back into models. Times are in minutes."""

from typing import Any

import numpy as np

Keys = dict[str, Any]

_SHIFTS = (
    {"period": "24 h", "shifts": {"day": {"hours": [["6:00", "10:00"], ["10:30", "14:00"]]}}},
    {"period": "1 week", "shifts": {"day": {"hours": [[f"{day} day + 6 h", f"{day} day + 22 h"] for day in range(5)]}}},
)


def _delay(rng: np.random.Generator, mean: float) -> str:
    forms = "{0:.4g}", "exponential(mean={0:.4g})", "uniform({1:.4g}, {2:.4g})", "lognormal(mean={0:.4g}, sd={1:.4g})"
    return str(rng.choice(forms, p=[0.1, 0.3, 0.3, 0.3])).format(mean, mean / 2, 1.5 * mean)


def _in_shifts(rng: np.random.Generator, line: Keys) -> Keys:
    """A third of the plants work in shifts."""
    if rng.random() > 1 / 3:
        return {"time_unit": "min", "line": line}
    arrivals = {"arrivals": {"delay": line["arrivals"], "calendar": "open"}} if "arrivals" in line else {}
    return {
        "time_unit": "min",
        "calendars": {"open": _SHIFTS[rng.integers(2)]},
        "line": line | arrivals | {"calendar": "open"},
    }


def random_line(rng: np.random.Generator) -> Keys:
    """Three to eight stations, some with parallel machines, failures or scrap. Saturated, open or under CONWIP."""
    count, stations, supply = (
        int(rng.integers(3, 9)),
        {},
        rng.choice(["saturated", "open", "conwip"], p=[0.5, 0.35, 0.15]),
    )
    for position in range(count):
        servers = int(rng.choice([1, 2, 3], p=[0.7, 0.2, 0.1]))
        station: Keys = {"delay": _delay(rng, servers * rng.uniform(1.4, 2)), "servers": servers}
        station |= (
            {"buffer": int(rng.integers(0 if supply == "saturated" else 3, 9))}
            if position and supply != "conwip"
            else {}
        )
        station |= (
            {"mtbf": round(rng.uniform(100, 300)), "mttr": round(rng.uniform(4, 12))} if rng.random() < 0.4 else {}
        )
        station |= {"scrap": round(rng.uniform(0.01, 0.1), 3)} if position < count - 1 and rng.random() < 0.2 else {}
        stations[f"op{10 * (position + 1)}"] = station
    supplies: Keys = {
        "saturated": {},
        "open": {"arrivals": _delay(rng, rng.uniform(2.8, 3.5))},
        "conwip": {"conwip": 2 * count},
    }
    return _in_shifts(rng, {"stations": stations} | supplies[supply])


def random_shop(rng: np.random.Generator) -> Keys:
    """Three to six groups of machines, and two to five products with routes. The busiest group has a load of 75%."""
    servers = {f"group {letter}": int(rng.integers(1, 4)) for letter in "ABCDEF"[: rng.integers(3, 7)]}
    shares, products, work = rng.dirichlet(np.full(rng.integers(2, 6), 5)), {}, dict.fromkeys(servers, 0.0)
    for number, share in enumerate(shares):
        route = []
        for station in rng.choice(list(servers), rng.integers(2, len(servers) + 1), replace=False).tolist():
            mean = servers[station] * rng.uniform(2, 8)
            work[station] += share * mean / servers[station]
            route.append({"at": station, "delay": _delay(rng, mean)})
        products[f"p{number}"] = {"route": route, "share": float(share)}
    stations = {name: {"servers": count} for name, count in servers.items() if work[name]}
    arrivals = _delay(rng, max(work.values()) / 0.75)
    return _in_shifts(rng, {"arrivals": arrivals, "stations": stations, "products": products})


def with_slower_bottleneck(keys: Keys, bottleneck: str, factor: float) -> Keys:
    def slowed(step: Keys) -> Keys:
        return step | {"delay": f"{factor} * ({step['delay']})"}

    line = keys["line"]
    if "products" not in line:
        return keys | {
            "line": line | {"stations": line["stations"] | {bottleneck: slowed(line["stations"][bottleneck])}}
        }
    products = {
        name: product | {"route": [slowed(step) if step["at"] == bottleneck else step for step in product["route"]]}
        for name, product in line["products"].items()
    }
    return keys | {"line": line | {"products": products}}

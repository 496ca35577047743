"""Lines with random combinations of keys, and how far jaxteg is from the SimPy model on one."""

import random
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxteg
from scripts.references.plant import Keys, Plant

SHIFT = [(5.0, 1.0), (2.0, 0.0), (3.0, 0.5), (4.0, 2.0)]
SUSPECT = 4.0  # standard errors

_BATCHES = 20


def _delay(rng: random.Random, mean: float) -> tuple[Any, ...]:
    mean = round(mean * rng.uniform(0.6, 1.2), 2)
    return ("exponential", mean) if rng.random() < 0.5 else ("uniform", mean / 2, 1.5 * mean)


def _station(rng: random.Random, line: Keys, earlier: list[str], has_queue: bool) -> Keys:
    def chance(share: float) -> bool:
        return rng.random() < share

    keys: Keys = {"batch": rng.choice([2, 3])} if chance(0.2) else {"servers": 2} if chance(0.3) else {}
    size = keys.get("batch", 1) * keys.get("servers", 1)
    if "products" in line and chance(0.6):
        keys["delays"] = {"a": _delay(rng, 0.5 * size), "b": _delay(rng, 1.6 * size)}
    else:
        keys["delay"] = _delay(rng, size)
    if chance(0.2):
        keys["kanbans"] = 2 * size + rng.randrange(3)
    elif has_queue and chance(0.9 if line.keys().isdisjoint({"conwip", "pallets"}) else 0.5):
        keys["buffer"] = 2 * keys.get("batch", 1) - 2 + rng.randrange(3)
    options = {
        "scrap": (0.25, 0.15),
        "rework": (0.3, {"share": 0.2, "to": rng.choice(earlier)} if chance(0.6) else 0.2),
        "needs": (0.6 * ("resources" in line), {"crew": 1}),
        "calendar": (0.15, "shift"),
        "patience": (0.2 * has_queue, _delay(rng, 3)),
        "changeover": (0.4 * ("products" in line), _delay(rng, 0.8)),
    }
    keys |= {key: value for key, (share, value) in options.items() if chance(share)}
    return keys | ({"mtbf": 6, "mttr": 1} if chance(0.25) else {})


def random_line(seed: int) -> Keys:
    """The keys of a line, as `Plant` takes them. jaxteg may refuse the line, and it may have no steady state."""
    rng, line = random.Random(seed), Keys()
    supply = rng.choice(["none", "conwip", "pallets", "lose", "wait", "both"])
    line |= {"conwip": rng.randint(4, 7)} if supply in ("conwip", "both") else {}
    line |= {"pallets": rng.randint(4, 6)} if supply == "pallets" else {}
    if supply in ("lose", "wait", "both"):
        line |= {
            "arrivals": ("exponential", 5 if supply == "wait" else 1.6),
            "when_full": supply.replace("both", "lose"),
        }
    line |= {"products": {"a": 0.6, "b": 0.4}} if rng.random() < 0.4 else {}
    line |= {"resources": {"crew": rng.randint(1, 2)}} if rng.random() < 0.35 else {}
    line |= {"blocking": "before"} if rng.random() < 0.15 else {}
    names, shape = list("pqrs")[: rng.randint(2, 4)], rng.choice(["serial", "serial", "fork", "assembly"])
    assembles = shape == "assembly" and len(names) > 2
    stations = {}
    for index, name in enumerate(names):
        is_head = index == 0 or (assembles and index == 1)
        has_queue = not is_head or "arrivals" in line or (index == 0 and "pallets" in line)
        stations[name] = _station(rng, line, names[2 * (assembles and index > 1) : index + 1], has_queue)
    if assembles:
        stations["r"]["assembles"] = ["p", "q"]
        stations["q"].pop("needs", None)  # which of two pieces that are released together goes first is not defined
    elif shape == "fork" and len(names) > 2:
        stations["p"]["next"] = {"q": 0.5, "r": 0.4}
    return line | {"stations": stations}


def as_model(line: Keys) -> Keys:
    def written(value: Any) -> Any:
        if isinstance(value, tuple):
            return "exponential(mean={1})".format(*value) if len(value) == 2 else "{}({}, {})".format(*value)
        if isinstance(value, list):
            return list(map(written, value))
        return {key: written(nested) for key, nested in value.items()} if isinstance(value, dict) else value

    staff = {"staff": [(length, int(level) + 1) for length, level in SHIFT]} if "'staff'" in repr(line) else {}
    return {"calendars": {"shift": SHIFT} | staff, "line": written(line)}


def in_simpy(line: Keys, duration: float, seed: int) -> dict[str, tuple[float, float]]:
    """Each measure's mean and standard error, by batch means."""
    plant = Plant(line, SHIFT if "'shift'" in repr(line) or "'staff'" in repr(line) else [], seed)
    length = sum(length for length, _ in SHIFT) * np.ceil(duration / _BATCHES / sum(length for length, _ in SHIFT))
    return batch_means(plant.measured, length)


def batch_means(
    measured: Callable[[float], dict[str, tuple[float, float]]], length: float
) -> dict[str, tuple[float, float]]:
    """The mean and standard error of each ratio that is `measured` over batches of this length, after a first one."""
    batches, estimates = [measured(length) for _ in range(_BATCHES + 1)][1:], {}
    for name in batches[0]:
        top, bottom = np.transpose([batch[name] for batch in batches])
        mean = top.sum() / (bottom.sum() or 1)
        estimates[name] = mean, (top - mean * bottom).std(ddof=1) * np.sqrt(_BATCHES) / (bottom.sum() or 1)
    return estimates


def distances(line: Keys, result: Any, duration: float, seed: int = 0) -> dict[str, float]:
    """jaxteg's `result` less SimPy's, in standard errors, for each measure that both define alike."""
    plant, scores = result.model.line, {}
    skipped = {f"blocked({station.name})" for station in plant.routes.stations if plant.needs_watcher(station)}
    skipped |= {f"blocked({station.name})" for station in plant.routes.stations if plant.routes.never_waits(station)}
    is_open = line.keys() & {"arrivals", "demand"}
    if is_open and line.get("when_full") != "lose":  # jaxteg counts those who wait outside as part of the queue
        skipped |= {
            f"{kind}({head.name})" for head in plant.routes.heads if head.capacity for kind in ("queue", "wait")
        }
    if any("assembles" in station for station in line["stations"].values()):  # there its pieces need not match
        skipped |= {name for name in result.measures if name.endswith(("(a)", "(b)", ", a)", ", b)"))}
    for name, (mean, error) in in_simpy(line, duration, seed).items():
        if name in result.measures and name not in skipped:
            estimate = result[name][0]
            scores[name] = (estimate.mean - mean) / np.hypot(
                np.hypot(error, (estimate.high - estimate.low) / 4), 2 / duration
            )
    return scores


def lasting_differences(
    line: Keys, result: Any, first_distances: dict[str, float], duration: float
) -> dict[str, float]:
    """The distances past `SUSPECT` in a run of ten times `duration`, made only if one of `first_distances` is past it.

    A short run that has seen few of a rare event understates its own error, so one such distance proves nothing.
    """
    if all(abs(distance) <= SUSPECT for distance in first_distances.values()):
        return {}
    again = distances(line, result, 10 * duration, seed=1)
    return {name: round(distance, 1) for name, distance in again.items() if not abs(distance) <= SUSPECT}


def steady_result(line: Keys, **settings: Any) -> Any:
    """jaxteg's simulation of the line. None if the line is refused, can deadlock, or has a queue that grows."""
    try:
        model = jaxteg.load(as_model(line))
    except jaxteg.InputError:
        return None
    result = jaxteg.simulate(model, engine="event", **settings)
    is_steady = result.status[0] == "ok" and not result.may_deadlock[0] and result["wip"].mean[0] < 40
    return result if is_steady else None


def markovian(line: Keys) -> Keys:
    """The line as a model's keys, without shifts, and with an Erlang delay in place of each uniform one."""

    def changed(value: Any) -> Any:
        if isinstance(value, tuple) and value[0] == "uniform":
            return f"erlang(k=2, mean={(value[1] + value[2]) / 2})"
        return (
            {key: changed(nested) for key, nested in value.items() if key != "calendar"}
            if isinstance(value, dict)
            else value
        )

    return {"line": as_model(changed(line))["line"]}

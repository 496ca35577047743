"""Random nets and lines for the max-plus recursion, each with a batch of designs, and their paths on both kernels."""

import copy
import math
from typing import Any

import numpy as np

import jaxteg
from jaxteg.kernels.choice import known_deadlocks, make_simulator
from jaxteg.kernels.interface import RunOptions
from jaxteg.model.model import Model
from jaxteg.model.space.batch import model_and_designs
from jaxteg.model.space.designs import Designs

Spec = dict[str, Any]
Case = tuple[Spec, dict[str, list[int]]]  # a model's keys, and each variable's value in each design

DESIGNS = 6
PLAIN_DELAYS = ("exponential(mean={})",)
ALL_DELAYS = (
    *PLAIN_DELAYS,
    "uniform(0.3, {} + 0.4)",
    "{}",
    "repeated(exponential(mean={}), again=20%)",
    "failing({}, uptime=exponential(mean=9), repair=exponential(mean=2))",
)
TYING_DELAYS = ("1", "2", "0.5", "discrete([0, 1, 3], [0.3, 0.5, 0.2])", "normal({}, 1)")  # with each other, and with 0

_LINE_KEYS = "none", "scrap", "batch", "both"


class _Draft:
    def __init__(self, rng: np.random.Generator, delays: tuple[str, ...]) -> None:
        self.rng, self.delays, self.columns = rng, delays, dict[str, list[int]]()

    def delay(self, scale: float = 1) -> str:
        return str(self.rng.choice(self.delays)).format(round(scale * self.rng.uniform(0.5, 1.5), 3))

    def count(self, low: int, high: int) -> str | int:
        """A number, or a variable that differs between the designs."""
        if self.rng.random() < 0.5:
            return int(self.rng.integers(low, high + 1))
        self.columns[name := f"x{len(self.columns)}"] = self.rng.integers(low, high + 1, DESIGNS).tolist()
        return name

    def case(self, spec: Spec) -> Case:
        variables = {name: {"min": min(column), "max": max(column)} for name, column in self.columns.items()}
        return spec | {"variables": variables}, self.columns


def random_net(rng: np.random.Generator, weights: bool, delays: tuple[str, ...] = ALL_DELAYS) -> Case:
    """A ring with chords, with parallel servers, capacities and holding times, and perhaps with balanced weights."""
    draft, size = _Draft(rng, delays), int(rng.integers(2, 6))
    repetitions = rng.integers(1, 5, size) if weights else np.ones(size, int)
    transitions: Spec = {}
    for index in range(size):
        servers = rng.choice(["one", "some", "infinite"], p=[0.45, 0.45, 0.1])
        server_keys = {"servers": draft.count(1, 4) if servers == "some" else "infinite"} if servers != "one" else {}
        transitions[f"t{index}"] = {"delay": draft.delay(), **server_keys} if not index or rng.random() < 0.85 else 0
    pairs = [(index, (index + 1) % size) for index in range(size)]
    pairs += [tuple(rng.choice(size, 2, replace=False)) for _ in range(rng.integers(3))]
    places = {}
    for index, (source, target) in enumerate(pairs):
        step = math.lcm(repetitions[source], repetitions[target])
        gives, takes = (int(step // repetitions[end]) for end in (source, target))
        tokens = draft.count(0, 2) if source < target else draft.count(step, 9 * step)
        place = {"from": {f"t{source}": gives}, "to": {f"t{target}": takes}, "tokens": tokens}
        if rng.random() < 0.25:
            place["capacity"] = f"{tokens} + {draft.count(gives + takes - 1, 5 * step)}"
        places[f"p{index}"] = place | ({"delay": 0.37} if rng.random() < 0.15 else {})
    policy, output = str(rng.choice(["reserve", "race"], p=[0.8, 0.2])), f"t{rng.integers(size)}"
    return draft.case({"transitions": transitions, "places": places, "policy": policy, "output": output})


def random_line(rng: np.random.Generator, key: str, delays: tuple[str, ...] = ALL_DELAYS) -> Case:
    """A line with parallel machines at some stations, and at some what `key` names: `scrap`, `batch` or `both`."""
    draft, stations = _Draft(rng, delays), {}
    control = str(rng.choice(["buffer", "kanbans", "conwip", "arrivals"], p=[0.5, 0.25, 0.1, 0.15]))
    for index in range(rng.integers(2, 6)):
        keys = [name for name in ("scrap", "batch") if key in (name, "both") and (not index or rng.random() < 0.6)]
        is_parallel = rng.random() < 0.35 and not (key == "both" and "batch" in keys)
        station: Spec = {"delay": draft.delay(1 + is_parallel)}
        station |= {"servers": draft.count(1, 3)} if is_parallel else {}
        for name in keys:
            station[name] = round(rng.uniform(0.02, 0.3), 2) if name == "scrap" else int(rng.integers(2, 4))
        if control == "kanbans" or (control == "buffer" and index):
            station[control] = draft.count(0, 4) if (control, key) == ("buffer", "scrap") else draft.count(3, 6)
        stations[f"s{index}"] = station
    top = {"conwip": {"conwip": draft.count(6, 12)}, "arrivals": {"arrivals": "exponential(mean=3)"}}.get(control, {})
    return draft.case({"line": {"stations": stations, **top}})


def random_shifts(rng: np.random.Generator) -> Case:
    """A net or a line of any kind, with one to three calendars."""
    delays, kind = (ALL_DELAYS, TYING_DELAYS)[rng.integers(2)], rng.integers(2 + len(_LINE_KEYS))
    case = random_net(rng, kind == 1, delays) if kind < 2 else random_line(rng, _LINE_KEYS[kind - 2], delays)
    return _with_calendars(rng, _with_belts_or_pallets(rng, case) if kind >= 4 else case, int(rng.integers(1, 4)))


def random_mix(rng: np.random.Generator) -> Case:
    """A line of any kind with products, and perhaps with calendars."""
    delays = (ALL_DELAYS, TYING_DELAYS)[rng.integers(2)]
    case = random_line(rng, str(rng.choice(_LINE_KEYS, p=[0.4, 0.35, 0.15, 0.1])), delays)
    case = _with_products(rng, _with_belts_or_pallets(rng, case) if rng.random() < 0.5 else case, delays)
    return _with_calendars(rng, case, int(rng.integers(1, 4))) if rng.random() < 0.4 else case


def _with_calendars(rng: np.random.Generator, case: Case, count: int) -> Case:
    """The case with so many calendars, which most stations or transitions follow; with one calendar, all do.

    Their stretches have whole lengths, so that fixed delays often end just as one does.
    """
    spec, names = copy.deepcopy(case[0]), [f"c{index}" for index in range(count)]
    spec["calendars"] = {name: _calendar(rng) for name in names}
    for station in spec["line"]["stations"].values() if "line" in spec else ():
        station |= {"calendar": str(rng.choice(names))} if count == 1 or rng.random() < 0.8 else {}
    if "arrivals" in spec.get("line", ()) and rng.random() < 0.7:
        spec["line"]["arrivals"] = f"exponential(rate=0.3 * {rng.choice(names)})"
    for name, keys in spec.get("transitions", {}).items():
        spec["transitions"][name] = keys = keys or {"delay": 0}
        keys |= {"speed": str(rng.choice(names))} if keys["delay"] and rng.random() < 0.7 else {}
        keys |= {"guard": f"{rng.choice(names)} > 0"} if spec["policy"] == "reserve" and rng.random() < 0.5 else {}
    return spec, case[1]


def _with_products(rng: np.random.Generator, case: Case, delays: tuple[str, ...]) -> Case:
    """The case of a line with some products, at random or in lots, and with their own times and changeovers."""
    spec, draft = copy.deepcopy(case[0]), _Draft(rng, tuple(delay for delay in delays if "failing" not in delay))
    line, names = spec["line"], list("abcde"[: rng.integers(2, 6)])
    if rng.random() < 0.5:
        line["products"] = dict(zip(names, rng.dirichlet(np.ones(len(names))).tolist(), strict=True))
    else:
        line["sequence"] = [{str(name): int(rng.integers(1, 5))} for name in [*names, *rng.choice(names, 2)]]
    for station in line["stations"].values():
        if "batch" not in station and rng.random() < 0.8:
            station["delays"] = {name: draft.delay() for name in names}
            station |= {"delay": None} | ({"mtbf": 15, "mttr": 2} if rng.random() < 0.3 else {})
            pairs = {last: {new: draft.delay() for new in names if rng.random() < 0.6} for last in names}
            changeover = [None, draft.delay(), {last: times for last, times in pairs.items() if times}][rng.integers(3)]
            station |= {"changeover": changeover} if changeover and "servers" not in station else {}
        if "servers" in station:  # parts overtake each other there, so no later station may tell them apart
            break
    return spec, case[1]


def _with_belts_or_pallets(rng: np.random.Generator, case: Case) -> Case:
    """The case of a line with conveyors in place of some buffers, or else closed by pallets if it has no scrap."""
    spec = copy.deepcopy(case[0])
    line, stations = spec["line"], list(spec["line"]["stations"].values())
    if rng.random() < 0.5 or line.keys() & {"arrivals", "conwip"} or any("scrap" in station for station in stations):
        for station in (station for station in stations if "buffer" in station and rng.random() < 0.6):
            station["conveyor"] = {"length": f"{station.pop('buffer')} + 1", "speed": 2, "pitch": 1}
    else:
        line["pallets"], stations[0]["kanbans" if "kanbans" in stations[0] else "buffer"] = int(rng.integers(4, 9)), 3
    return spec, case[1]


def _calendar(rng: np.random.Generator) -> list[list[float]]:
    period = int(rng.choice([12, 24, 48]))
    lengths = np.diff([0, *np.sort(rng.choice(np.arange(1, period), rng.integers(1, 5), replace=False)), period])
    first, speeds = rng.integers(2), [1] if rng.random() < 0.7 else [0.5, 1, 2]
    return [[int(length), float((index + first) % 2 * rng.choice(speeds))] for index, length in enumerate(lengths)]


def taken_designs(case: Case) -> tuple[Model, Designs]:
    """The case's model, and those of its designs that are live and that the recursion can run."""
    model, designs = model_and_designs(jaxteg.load(case[0]), case[1] or None)
    simulator = make_simulator(model)
    if simulator.name != "maxplus":
        return model, designs[:0]
    designs = designs[~known_deadlocks(simulator, designs)]
    refused = [row for refusal in simulator.refusals(designs) for row in refusal.rows]
    return model, designs[np.delete(np.arange(len(designs)), refused)]


def paths_on_both(
    case: Case, segments: tuple[int, ...] = (37, 1, 150, 113), replications: int = 8, schedule: str = "table"
) -> tuple[np.ndarray, np.ndarray]:
    """For the designs that the recursion takes: the time of each segment in each replication, on it and by events.

    The run stops after each of the first two segments, and goes on.
    """
    model, designs = taken_designs(case)
    if not len(designs):
        return np.zeros(0), np.zeros(0)
    times = []
    for simulator in (make_simulator(model, schedule=schedule), make_simulator(model, engine="event")):
        run = simulator.start(designs, RunOptions(replications, sum(segments), precise=True))
        parts = (segments[:1], segments[1:2], segments[2:])
        times.append(np.hstack([run.advance(call_segments).ratios["cycle_time"][0] for call_segments in parts]))
    return times[0], times[1]

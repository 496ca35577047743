"""Scenarios whose differences are known exactly. The first value of `x` is the baseline."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jaxteg
from scripts.references import lines, services
from scripts.references.exact import inventory_costs
from scripts.references.families import FAMILIES, erlang_wait, pollaczek


@dataclass(frozen=True)
class Contrast:
    name: str
    keys: dict[str, Any]  # of a model in which `x` is a constant
    values: tuple[float, ...]  # of `x`, one for each scenario
    exact: dict[str, Callable[[float], float]]  # by measure
    settings: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def model(self) -> jaxteg.Model:
        scenarios = {f"x is {x}": {"x": x} for x in self.values}
        return jaxteg.load(self.keys | {"constants": {"x": self.values[0]}, "scenarios": scenarios})

    def compared(self, seed: int) -> Any:
        return jaxteg.compare(self.model, measures=list(self.exact), seed=seed, **self.settings)


def ring(first: Any, second: Any = 0) -> dict[str, Any]:
    """Three equal exponential machines, with `first` pallets before the first and `second` before the second."""
    ends = zip("cab", "abc", (first, second, 0), strict=True)
    places = {f"before_{to}": {"from": source, "to": to, "tokens": tokens} for source, to, tokens in ends}
    return {"transitions": dict.fromkeys("abc", "exponential(mean=1)"), "places": places}


def _loss(room: float) -> float:
    """The share of arrivals that M/M/1 loses at a load of 0.5, with `room` waiting places."""
    return 0.5 ** (room + 2) / (1 - 0.5 ** (room + 2))


_NETS = {family.name: family for family in FAMILIES}
_FAILING, _ENDING = _NETS["Rare failures"], _NETS["A run that ends"]
_OF_RING = {"cycle_time": lambda x: (x + 2) / x, "throughput": lambda x: x / (x + 2)}
_DESKS = {
    "transitions": {"arrive": "exponential(rate=1)", "serve": {"delay": "exponential(rate=0.32)", "servers": "x"}},
    "places": {"queue": {"from": "arrive", "to": "serve"}},
}
_LOSING = {
    "line": {
        "arrivals": "exponential(rate=0.5)",
        "when_full": "lose",
        "stations": {"a": {"delay": "exponential(rate=1)", "buffer": "x"}},
    }
}

ONE_MORE_PALLET = Contrast("One more pallet", ring("x"), (4, 5), _OF_RING)
CONTRASTS = (
    ONE_MORE_PALLET,
    Contrast("Eight numbers of pallets", ring("x"), tuple(range(3, 11)), _OF_RING),
    Contrast("The same pallets, placed otherwise", ring("x", "6 - x"), (6, 3, 0), {"throughput": lambda x: 0.75}),
    Contrast("Just past the negligible size", ring("x"), (18, 19), _OF_RING),
    Contrast("A quicker server", _NETS["M/M/1 at 0.9"].net, (1.25, 1.3), {"wait(queue)": pollaczek}),
    Contrast(
        "One more desk", _DESKS, (4, 5),
        {
            "wait(queue)": lambda x: erlang_wait(int(x), 0.32),
            "within(wait(queue), 0)": lambda x: 1 - services.erlang_c(int(x), 1 / 0.32),
        },
        {"engine": "event"},
    ),
    Contrast(
        "A percentile", services.CALL_CENTRE, (0.32, 0.4),
        {"percentile(wait(queue), 90)": lambda x: services.wait_percentile(x, 90)},
    ),
    Contrast(
        "Slots between two stations", lines.PAIR, (2, 3, 5),
        {"throughput": lambda x: 1 - lines.pair_blocked(x), "wip": lines.pair_wip, "blocked(a)": lines.pair_blocked},
    ),
    Contrast("Room that is seldom needed", _LOSING, (12, 13), {"lost": _loss}, {"cycles": 1000}),
    Contrast("Rare failures", _FAILING.net, (0, 1), {"cycle_time": _FAILING.exact}, {"rtol": 0.9}),
    Contrast("A run that ends", _ENDING.net, (0.98, 1), {"cycle_time": _ENDING.exact}, {"until": 50, "rtol": 0.2}),
    Contrast("Inventory", _NETS["Inventory"].net, (10, 26), {"cost": lambda x: inventory_costs()[int(x), 62]}),
)  # fmt: skip

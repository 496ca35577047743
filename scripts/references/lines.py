"""Lines with exact answers. Most have a number `x`, for a family of the calibration to vary."""

from functools import cache

import numpy as np
from scipy.linalg import expm

from scripts.references.exact import flow_line_throughput, stationary
from scripts.references.services import Keys

PAIR: Keys = {
    "line": {"stations": {"a": "exponential(mean=1)", "b": {"delay": "exponential(mean=1)", "buffer": "x"}}},
}
PAIR_IN_SHIFTS: Keys = {"calendars": {"day": [[30, 1], [10, 0]]}, "line": PAIR["line"] | {"calendar": "day"}}


def pair_blocked(buffer: float) -> float:
    """The share of time that the first machine of `PAIR` is blocked.

    The parts past it make an M/M/1/K queue at a load of 1, whose K + 1 states are equally likely.
    """
    return 1 / (buffer + 3)


def pair_wip(buffer: float) -> float:
    return 1 + float(np.minimum(np.arange(buffer + 3), buffer + 1).mean())


FAILING_DESK: Keys = {
    "line": {"arrivals": "exponential(rate=0.5)", "stations": {"a": {"delay": 1, "mtbf": 10, "mttr": "x"}}},
}


def failing_desk_lead_time(mttr: float) -> float:
    """By Pollaczek and Khinchine. A job meets a Poisson number of repairs."""
    mean, variance = 1 + mttr / 10, 2 * mttr**2 / 10
    return mean + 0.5 * (variance + mean**2) / (2 * (1 - 0.5 * mean))


HELP_LINE: Keys = {
    "line": {
        "arrivals": "exponential(rate=4)",
        "stations": {"agents": {"delay": "exponential(mean=1)", "servers": "x", "patience": "exponential(mean=2)"}},
    },
}


def _callers_ahead(servers: float, arrivals: float, quitting: float) -> np.ndarray:
    """The chances that a caller has to wait, with 0, 1, … others ahead in the queue. Service takes a mean of 1."""
    count = np.arange(1, 400)
    shares = np.cumprod([1, *(arrivals / (np.minimum(count, servers) + quitting * np.maximum(count - servers, 0)))])
    return shares[int(servers) :] / shares.sum()


def served_in_time(places: int, service: float, quitting: float, time: float) -> np.ndarray:
    """By the number ahead in the queue: the chance to be served within `time`, if all servers have this rate in all."""
    moving_up = service + quitting * np.arange(places)
    rates = np.diag(moving_up, -1) - np.diag([0, *(moving_up + quitting)])  # state 0 is to be served
    return expm(rates * time)[1:, 0]


def served_within(servers: float, time: float) -> float:
    """Of all callers to the help line."""
    waiting = _callers_ahead(servers, 4, 0.5)[:60]
    return float(1 - waiting.sum() + waiting @ served_in_time(len(waiting), servers, 0.5, time))


def erlang_a(servers: float, arrivals: float = 4, quitting: float = 0.5) -> tuple[float, float]:
    """The share who hang up, and the mean wait of those who do not."""
    waiting = _callers_ahead(servers, arrivals, quitting)
    leaving = servers + quitting * np.arange(1, len(waiting) + 1)
    answered = waiting * servers / leaving
    served = 1 - waiting.sum() + answered.sum()
    return float(1 - served), float(answered @ np.cumsum(1 / leaving) / served)


MIXED_MILL: Keys = {
    "line": {
        "products": {"p": "60%", "q": "40%"},
        "conwip": 6,
        "stations": {
            "saw": {"delays": {"p": 0, "q": 0}},
            "mill": {"delays": {"p": "uniform(0, 2)", "q": 3}, "changeover": "x", "scrap": "10%", "rework": "20%"},
        },
    },
}


def mixed_mill_cycle_time(changeover: float) -> float:
    """Each part takes 1.25 passes and 0.48 changeovers, and 7 in 8 are good."""
    return (1.25 * 1.8 + 0.48 * changeover) * 8 / 7


SCRAPPING_PAIR: Keys = {
    "line": {
        "stations": {
            "a": {"delay": "exponential(mean=1.5)", "servers": 2, "scrap": "20%", "rework": "10%"},
            "b": {"delay": "exponential(mean=1)", "buffer": "x"},
        },
    },
}


def scrapping_pair(buffer: float) -> dict[str, float]:
    """Measures of `SCRAPPING_PAIR`. A state counts the good parts past `a`; those with no room at `b` block `a`."""
    room = int(buffer) + 1

    def moves(parts: int) -> list[tuple[int, float]]:
        working = 2 - max(parts - room, 0)
        return [(parts + 1, working * 0.7 / 1.5)] * (working > 0) + [(parts - 1, 1.0)] * (parts > 0)

    shares = stationary(0, moves)
    throughput, held = 1 - shares[0], sum(parts * share for parts, share in shares.items())
    blocked = sum(max(parts - room, 0) * share for parts, share in shares.items()) / 2
    return {"cycle_time": 1 / throughput, "lead_time": 1.5 / 0.9 + held / throughput, "blocked(a)": blocked}


OVEN: Keys = {
    "line": {"arrivals": "exponential(rate=1)", "stations": {"oven": {"delay": "exponential(rate=x)", "batch": 3}}},
}


def oven_wait(rate: float) -> float:
    """The mean wait in `OVEN`, at one arrival in each unit of time. A state is the queue, and whether it bakes."""

    def settled(parts: int, is_on: bool) -> tuple[int, bool]:
        return (parts - 3, True) if parts >= 3 and not is_on else (parts, is_on)

    def moves(state: tuple[int, bool]) -> list[tuple[tuple[int, bool], float]]:
        parts, is_on = state
        return [(settled(parts + 1, is_on), 1.0)] * (parts < 600) + [(settled(parts, False), rate)] * is_on

    return sum(parts * share for (parts, _), share in stationary((0, False), moves).items())


_PRICE = 0.002
PRICED_BUFFERS: Keys = {
    "variables": {name: {"min": 0, "max": 49} for name in ("second", "third")},
    "line": {
        "stations": {"a": "exponential(mean=1)"}
        | {name: {"delay": "exponential(mean=1)", "buffer": size} for name, size in (("b", "second"), ("c", "third"))},
    },
    "minimize": f"cycle_time + {_PRICE} * (second + third)",
}


@cache
def priced_buffers(second: int, third: int) -> float:
    return 1 / flow_line_throughput(1, 1, 1, second + 1, third + 1) + _PRICE * (second + third)


def least_priced_buffers() -> float:
    """The line is the same backwards and its loss is convex, so the best buffers differ by one at most."""
    return min(priced_buffers(size, size + more) for size in range(30) for more in (0, 1))

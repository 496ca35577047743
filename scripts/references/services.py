"""Service systems that use guards, speeds, calendars and parts, with their closed forms. Each has a number `x`."""

import math
from typing import Any

import numpy as np
from scipy import optimize

from scripts.references.exact import stationary

Keys = dict[str, Any]


def _queue(arrive: Any, serve: Any, **keys: Any) -> Keys:
    places = {"queue": {"from": "arrive", "to": "serve"}}
    return {"transitions": {"arrive": arrive, "serve": serve}, "places": places, "parts": ["queue"], **keys}


def erlang_b(servers: float, load: float) -> float:
    blocked = 1.0
    for count in range(1, round(servers) + 1):
        blocked = load * blocked / (count + load * blocked)
    return blocked


def erlang_c(servers: int, load: float) -> float:
    """The chance of having to wait, for a load below the number of servers."""
    blocked = erlang_b(servers, load)
    return blocked / (1 - (1 - blocked) * load / servers)


# `x` lines, and calls whose length is far from exponential, on which Erlang B does not depend.
LOSS_SYSTEM = {
    "transitions": {
        "arrive": "exponential(rate=5)",
        "lose": {"delay": 0, "guard": "busy >= x"},
        "admit": {"delay": 0, "guard": "busy < x"},
        "talk": {"delay": "lognormal(mean=1, sd=1)", "servers": "infinite", "policy": "race"},
    },
    "places": {"door": {"from": "arrive", "to": ["admit", "lose"]}, "busy": {"from": "admit", "to": "talk"}},
}

# Four servers of rate `x`, and one arrival in each unit of time.
CALL_CENTRE = _queue("exponential(rate=1)", {"delay": "exponential(rate=x)", "servers": 4})


def answered_within(rate: float, time: float) -> float:
    return 1 - erlang_c(4, 1 / rate) * math.exp(-(4 * rate - 1) * time) if 4 * rate > 1 else 0.0


def wait_percentile(rate: float, level: float) -> float:
    return max(math.log(erlang_c(4, 1 / rate) / (1 - level / 100)) / (4 * rate - 1), 0) if 4 * rate > 1 else math.inf


# Two single servers in a row, of rates `x` and 2. A part's two stays are independent exponentials.
TWO_STEPS = {
    "transitions": {"arrive": "exponential(rate=1)", "first": "exponential(rate=x)", "second": "exponential(rate=2)"},
    "places": {"a": {"from": "arrive", "to": "first"}, "b": {"from": "first", "to": "second"}},
    "parts": ["a", "b"],
}


def lead_time_percentile(rate: float, level: float) -> float:
    def longer(time: float) -> float:
        return (math.exp(-(rate - 1) * time) - (rate - 1) * math.exp(-time)) / (2 - rate)

    return float(optimize.brentq(lambda time: longer(time) - (1 - level / 100), 0, 1e4))


# One server of rate `x`, and callers who leave after waiting for 2.
FIXED_PATIENCE = {
    "policy": "race",
    "transitions": {
        "arrive": "exponential(rate=1)",
        "start": 0,
        "quit": {"delay": 2, "servers": "infinite", "policy": "race"},
        "serve": "exponential(rate=x)",
    },
    "places": {
        "queue": {"from": "arrive", "to": ["start", "quit"]},
        "busy": {"from": "start", "to": "serve"},
        "idle": {"from": "serve", "to": "start", "tokens": 1},
    },
}


def served_share(rate: float, patience: float) -> float:
    """Barrer (1957), for one arrival in each unit of time."""
    if rate == 1:
        return 1 - 1 / (2 + patience)
    load, tail = 1 / rate, math.exp(-(rate - 1) * patience)
    return 1 - (1 - load) * load * tail / (1 - load**2 * tail)


# A long queue puts arrivals off, and hurries the server.
BALKING = _queue("exponential(rate=4 / (1 + queue))", "exponential(rate=x * (0.5 + 0.1 * queue))", policy="race")


def balking_queue(pace: float) -> float:
    def moves(n: int) -> list[tuple[int, float]]:
        return [(n + 1, 4 / (1 + n))] * (n < 100) + [(n - 1, pace * (0.5 + 0.1 * n))] * (n > 0)

    return sum(n * share for n, share in stationary(0, moves).items())


# Work of rate `x` that stands still while the machine is down, which it is for a fifth of all time.
BREAKDOWNS = {
    "transitions": {
        "fail": {"delay": "exponential(mean=8)", "policy": "race"},
        "mend": "exponential(mean=2)",
        "work": {"delay": "uniform(0.5, 1.5) / x", "speed": "up"},
    },
    "places": {"up": {"from": "mend", "to": "fail", "tokens": 1}, "down": {"from": "fail", "to": "mend"}},
}

DEMAND = [[2, 1], [1, 12], [3, 4], [2, 0]]
RUSH_HOURS = _queue(
    "exponential(rate=demand)", {"delay": "exponential(rate=x)", "servers": "infinite"}, calendars={"demand": DEMAND}
)


def rush_hour_load(rate: float, stretch: int) -> float:
    """The mean number in service during one stretch, from m' = demand - rate * m."""
    lengths, levels = np.array(DEMAND, float).T / [[1], [rate]]
    load, means = 0.0, np.zeros(len(DEMAND))
    for k in list(range(len(DEMAND))) * 50:
        fading = math.exp(-rate * lengths[k])
        means[k] = levels[k] + (load - levels[k]) * (1 - fading) / (rate * lengths[k])
        load = levels[k] + (load - levels[k]) * fading
    return float(means[stretch - 1])

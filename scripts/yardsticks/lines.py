"""Lines with exact answers. Each has the name `x` for a family of the calibration to vary."""

import numpy as np

from scripts.yardsticks.services import Keys

PAIR: Keys = {
    "line": {"stations": {"a": "exponential(mean=1)", "b": {"delay": "exponential(mean=1)", "buffer": "x"}}},
}
PAIR_IN_SHIFTS: Keys = {"calendars": {"day": [[30, 1], [10, 0]]}, "line": PAIR["line"] | {"calendar": "day"}}


def pair_blocked(buffer: float) -> float:
    """The parts past the first machine make an M/M/1/K queue at a load of 1, whose K + 1 states are equally likely."""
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


def erlang_a(servers: float, arrivals: float = 4, quitting: float = 0.5) -> tuple[float, float]:
    """The share who hang up, and the mean wait of those who do not. Service takes a mean of 1."""
    count = np.arange(1, 400)
    shares = np.cumprod([1, *(arrivals / (np.minimum(count, servers) + quitting * np.maximum(count - servers, 0)))])
    shares /= shares.sum()
    waiting = shares[int(servers) :]  # by the number of callers ahead in the queue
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

"""Lines in shifts and in lots, with exact answers. Each has a number `x`."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import expm

from scripts.references.services import Keys

# Each stretch's length, and its value in the first calendar and in the second. Replications drift apart only over
# dozens of periods, so a run that favoured a part of the period would be biased.
_STRETCHES = (60, 1, 1), (25, 0, 1), (40, 1, 1), (25, 1, 0), (50, 2, 1), (100, 0, 0)
_CALENDARS = {name: [[row[0], row[column]] for row in _STRETCHES] for column, name in enumerate(("early", "late"), 1)}
_LONGEST_QUEUE, _ARRIVALS = 120, 0.3

TWO_CALENDARS: Keys = {
    "calendars": _CALENDARS,
    "line": {
        "stations": {
            "a": {"delay": "exponential(mean=1)", "calendar": "early"},
            "b": {"delay": "exponential(mean=0.8)", "calendar": "late", "buffer": "x"},
        }
    },
}
DESK_IN_SHIFTS: Keys = {
    "calendars": _CALENDARS,
    "line": {
        "arrivals": f"exponential(rate={_ARRIVALS} * early)",
        "stations": {"desk": {"delay": "exponential(rate=x)", "calendar": "late"}},
    },
}


def _shares_of_time(states: int, rates: Callable[[float, float], tuple[float, float]]) -> np.ndarray:
    """By stretch and state, for a birth and death chain with these `rates` for the two calendars' values."""
    steps, integrals = [], []
    for length, *values in _STRETCHES:
        up, down = rates(*values)
        generator = np.diag([up] * (states - 1), 1) + np.diag([down] * (states - 1), -1)
        generator = generator - np.diag(generator.sum(1))
        both = expm(length * np.block([[generator, np.eye(states)], [np.zeros((states, 2 * states))]]))
        steps.append(both[:states, :states])
        integrals.append(both[:states, states:])
    chances, times = np.linalg.matrix_power(np.linalg.multi_dot(steps), 1024)[0], []
    for step, integral in zip(steps, integrals, strict=True):
        times.append(chances @ integral)
        chances = chances @ step
    return np.array(times) / np.sum(times)


def two_calendars(slots: float) -> dict[str, float]:
    """The chain counts the parts that the first station has finished, and the second has not."""
    shares = _shares_of_time(round(slots) + 3, lambda early, late: (early, late / 0.8))
    early, late = (np.array(_STRETCHES)[:, column] > 0 for column in (1, 2))
    working = shares[late, 1:].sum()
    return {"cycle_time": 0.8 / working, "working(b)": working, "blocked(a)": shares[early, -1].sum()}


def desk_in_shifts(rate: float) -> dict[str, float]:
    shares = _shares_of_time(_LONGEST_QUEUE, lambda early, late: (_ARRIVALS * early, rate * late))
    wip, arrivals = shares.sum(0) @ np.arange(_LONGEST_QUEUE), _ARRIVALS * shares.sum(1) @ np.array(_STRETCHES)[:, 1]
    return {"lead_time": wip / arrivals, "wip": wip}


_OTHER_LOT, _MEANS, _TO_B, _TO_A = 150, (1.0, 2.0), 30.0, 50.0
LOTS: Keys = {
    "line": {
        "sequence": [{"a": "x"}, {"b": _OTHER_LOT}],
        "stations": {
            "press": {
                "delays": {name: f"exponential(mean={mean})" for name, mean in zip("ab", _MEANS, strict=True)},
                "changeover": {"a": {"b": _TO_B}, "b": {"a": _TO_A}},
            }
        },
    }
}


def lots(size: float) -> dict[str, float]:
    sizes: Sequence[float] = size, _OTHER_LOT
    round_time = float(np.dot(sizes, _MEANS)) + _TO_A + _TO_B
    return {
        "cycle_time": round_time / sum(sizes),
        "throughput(a)": size / round_time,
        "lead_time(b)": _MEANS[1] + _TO_B / _OTHER_LOT,
    }

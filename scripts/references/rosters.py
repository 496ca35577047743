"""A call centre whose calls and staff change through the day, with hang-ups, solved by its forward equations.

Times are in minutes. A state is the number of agents who talk and the number of callers who wait. A call is answered
when fewer talk than are on duty, so an agent whose shift has ended finishes the call in hand.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, milp
from scipy.sparse.linalg import expm_multiply

from scripts.references.services import erlang_c

HALF_HOURS = (40, 56, 76, 100, 120, 132, 140, 136, 124, 112, 108, 112)  # calls an hour, from 8 h on
HALF_HOURS += (120, 128, 124, 116, 104, 92, 80, 68, 60, 52, 44, 36)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


@dataclass(frozen=True)
class CallCentre:
    """It is open for one period of `length` for each of the `rates`, and then closed until all have left."""

    rates: tuple[float, ...]  # an hour
    shifts: tuple[tuple[int, ...], ...]  # for each, the periods in which it is on duty
    length: float = 30
    talk: float = 5
    patience: float = 3
    within: float = 1 / 3
    target: float = 0.8
    most: int = 20  # of one shift
    longest_queue: int = 30

    def model(self) -> dict[str, Any]:
        count, closed = {"min": 0, "max": self.most}, 24 * 60 - self.length * len(self.rates)
        hours = ([[f"{self.length * end} min" for end in (k, k + 1)] for k in periods] for periods in self.shifts)
        shifts = {f"s{number}": {"hours": pairs, "count": count} for number, pairs in enumerate(hours)}
        desk = {"delay": f"exponential(mean={self.talk})", "patience": f"exponential(mean={self.patience})"}
        return {
            "time_unit": "min",
            "calendars": {
                "calls": [*([self.length, rate / 60] for rate in self.rates), [closed, 0]],
                "staff": {"period": "24 h", "shifts": shifts},
            },
            "line": {"arrivals": "exponential(rate=calls)", "stations": {"desk": desk | {"servers": "staff"}}},
            "constraints": [f"each(service_level(desk, {self.within!r}), calls) >= {self.target}"],
            "minimize": "total_staff",
        }

    @property
    def cover(self) -> np.ndarray:
        """By period and shift: whether it is on duty."""
        return np.array([[period in shift for shift in self.shifts] for period in range(len(self.rates))], int)

    def erlang_c_staff(self) -> list[int]:
        def meets(agents: int, load: float) -> bool:
            return 1 - erlang_c(agents, load) * np.exp((load - agents) * self.within / self.talk) >= self.target

        loads = (rate / 60 * self.talk for rate in self.rates)
        return [next(n for n in range(int(load) + 1, 10**4) if meets(n, load)) for load in loads]

    def cheapest_cover(self, staff: Sequence[int]) -> list[int]:
        ones = np.ones(len(self.shifts))
        return (
            milp(ones, constraints=LinearConstraint(self.cover, staff), integrality=ones).x.round().astype(int).tolist()
        )

    def least_staff(self) -> list[int]:
        """A bound for each period: the staff that would do if it began empty."""

        def meets(rate: float, agents: int) -> bool:
            most = 2 * agents + self.longest_queue  # come on duty after it
            return (
                self.period(np.eye(1, (most + 1) * (self.longest_queue + 1))[0], rate, agents, most)[0] >= self.target
            )

        return [next(n for n in range(1, 10**4) if meets(rate, n)) for rate in self.rates]

    def service_levels(self, counts: Sequence[int]) -> np.ndarray:
        """Of each period, with these counts of the shifts."""
        staff = [*(self.cover @ counts).tolist(), 0]
        chances = np.eye(1, (max(staff) + 1) * (self.longest_queue + 1))[0]
        levels = []
        for rate, agents, following in zip(self.rates, staff, staff[1:], strict=False):
            level, chances = self.period(chances, rate, agents, following)
            levels.append(level)
        return np.array(levels)

    def period(self, chances: np.ndarray, rate: float, agents: int, following: int) -> tuple[float, np.ndarray]:
        """From the chances of the states at a period's start: its service level, and the chances at its end."""
        size, steady = len(chances), self.length - self.within
        answering, forward = _answering(self, size, agents), _forward(self, size, agents, rate)
        integrating = sparse.block_array([[forward, None], [sparse.eye_array(size), sparse.csr_array((size, size))]])
        start = np.r_[answering.T @ chances, np.zeros(size)]
        chances, time_in_state = np.split(expm_multiply(integrating.tocsr() * steady, start), 2)
        served = time_in_state @ _served(self, size, agents, self.within, agents)
        for node, weight in zip(self.within * (_NODES + 1) / 2, self.within * _WEIGHTS / 2, strict=True):
            late = _served(self, size, agents, self.within - node, following)  # the staff changes while they wait
            served += weight * expm_multiply(forward * node, chances) @ late
        return served / self.length, expm_multiply(forward * self.within, chances)


def _states(centre: CallCentre, size: int) -> tuple[np.ndarray, np.ndarray]:
    return np.divmod(np.arange(size), centre.longest_queue + 1)


def _moves(centre: CallCentre, talking: np.ndarray, waiting: np.ndarray, rates: np.ndarray) -> sparse.csr_array:
    """From each state to the one with these numbers."""
    size = len(rates)
    targets = talking.clip(min=0) * (centre.longest_queue + 1) + waiting.clip(0, centre.longest_queue)
    return sparse.csr_array((rates, (np.arange(size), targets)), (size, size))


def _answering(centre: CallCentre, size: int, agents: int) -> sparse.csr_array:
    """Free agents take waiting calls at once."""
    talking, waiting = _states(centre, size)
    taken = np.minimum(waiting, (agents - talking).clip(min=0))
    return _moves(centre, talking + taken, waiting - taken, np.ones(size))


def _flows(centre: CallCentre, size: int, rate: float) -> sparse.csr_array:
    talking, waiting = _states(centre, size)
    return (
        _moves(centre, talking, waiting + 1, np.full(size, rate / 60))
        + _moves(centre, talking - 1, waiting, talking / centre.talk)
        + _moves(centre, talking, waiting - 1, waiting / centre.patience)
    )


@cache
def _forward(centre: CallCentre, size: int, agents: int, rate: float) -> sparse.csr_array:
    flows = _flows(centre, size, rate) @ _answering(centre, size, agents)
    return (flows - sparse.diags_array(flows.sum(1))).T.tocsr()


@cache
def _served(centre: CallCentre, size: int, agents: int, time: float, following: int) -> np.ndarray:
    """By the state that a caller finds: the chance to be answered in time, if the staff changes after `time`."""
    talking, ahead = _states(centre, size)
    flows, chances = _flows(centre, size, 0), np.zeros(size)
    for staff, span in ((following, centre.within - time), (agents, time)):
        is_open = talking + ahead >= staff
        leaving = sparse.diags_array(flows.sum(1) + 1 / centre.patience)
        backward = sparse.diags_array(is_open * 1.0) @ (flows @ _answering(centre, size, staff) - leaving)
        chances = _answering(centre, size, staff) @ expm_multiply(backward * span, np.where(is_open, chances, 1))
    return chances


def nine_shifts(size: int = 1) -> CallCentre:
    """Shifts of 8 hours begin on each half-hour, with a break after 3 to 4 hours. `size` multiplies the calls."""
    shifts = tuple(tuple(k for k in range(first, first + 16) if k != first + 6 + first % 3) for first in range(9))
    return CallCentre(tuple(size * rate for rate in HALF_HOURS), shifts, most=20 * size)


# Two hours of a small desk, whose second hour has to clear what the first has left.
SHORT_DAY = CallCentre((30, 70, 50, 20), ((0, 1, 2), (1, 3), (2, 3), (0, 1)), longest_queue=24)


def relief_shift() -> dict[str, Any]:
    """`SHORT_DAY` with a fixed roster, in which the second shift has `x` people."""
    keys = SHORT_DAY.model()
    for shift, count in zip(keys["calendars"]["staff"]["shifts"].values(), (3, "x", 1, 0), strict=True):
        shift["count"] = count
    return {key: keys[key] for key in ("time_unit", "calendars", "line")}


def late_with_relief(count: float, period: int) -> float:
    """The share of the calls of a period, counted from 1, that are not answered in time."""
    return float(1 - SHORT_DAY.service_levels([3, int(count), 1, 0])[period - 1])

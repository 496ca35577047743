"""How long a run must be before it can have forgotten its start, as far as theory says."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace

import numpy as np

# A queue near its limit behaves like reflected Brownian motion, which forgets at the rate
# (1 - load)² / (2 (ca² + cs²)) for each arrival. This is two such spans.
_RELAXATION = 4.0


@dataclass
class TimeScales:
    """The spans that a run has to outlast, with one entry for each design. They are in cycles unless noted."""

    stock: np.ndarray  # until the initial tokens have all been used
    rarity: np.ndarray  # between the rarest events that matter
    slowest: np.ndarray  # the longest mean delay or trace, in the model's time
    clock_period: np.ndarray  # after which its shifts or timetable repeat, in the model's time; 0 without any
    relaxation: np.ndarray  # until the busiest stable queue has forgotten that it began empty
    period: np.ndarray  # after which the net repeats itself; 1 if it does not
    overflow: np.ndarray  # until every overloaded queue has stopped running empty; infinite at a load of 1
    wander: np.ndarray  # the largest `variability` of an overloaded queue; see `add_queue`
    rising: dict[str, np.ndarray] = field(default_factory=dict)  # by place: whether it is unbounded and starts empty

    @classmethod
    def blank(cls, size: int) -> TimeScales:
        stock, rarity, slowest, clock_period, relaxation, overflow, wander = np.zeros((7, size))
        return cls(stock, rarity, slowest, clock_period, relaxation, np.ones(size, np.int64), overflow, wander)

    def __getitem__(self, rows: np.ndarray) -> TimeScales:
        spans = {part.name: getattr(self, part.name)[rows] for part in fields(self) if part.name != "rising"}
        return replace(self, **spans, rising={place: flags[rows] for place, flags in self.rising.items()})

    def put(self, rows: np.ndarray, other: TimeScales) -> None:
        for name in (part.name for part in fields(self) if part.name != "rising"):
            getattr(self, name)[rows] = getattr(other, name)
        for place, flags in other.rising.items():
            self.rising.setdefault(place, np.zeros(len(self.stock), bool))[rows] = flags

    def add_queue(
        self, rows: np.ndarray | slice, load: np.ndarray, variability: np.ndarray, tokens: np.ndarray
    ) -> None:
        """Allow for one more open queue.

        `variability` is ca² + cs², the squared coefficients of variation of arrivals and service, times the cycles for
        each arrival. `tokens` is the queue's initial length.
        """
        with np.errstate(all="ignore"):
            relaxation = np.where(variability > 0, _RELAXATION * variability / (1 - load) ** 2, 0)
            draining = np.where(load < 1, tokens / (1 - load), 0)
        filling = np.where(load < 1, np.maximum(relaxation, 2 * draining), 0)
        self.relaxation[rows] = np.maximum(self.relaxation[rows], filling)
        self.overflow[rows] = np.maximum(self.overflow[rows], np.where(load < 1, 0, relaxation))
        self.wander[rows] = np.maximum(self.wander[rows], np.where(load < 1, 0, variability))

"""How much a report may simulate beyond its answer.

Its runs are short, so they take the event-driven kernel, which needs no compiling for a model. Seconds are counted at
the kernels' nominal speeds, and not on the clock, so that a seed always gives the same page.
"""

from __future__ import annotations

from typing import NamedTuple

from jaxteg.kernels.events.simulator import EventSimulator
from jaxteg.kernels.maxplus.simulator import MaxPlusSimulator
from jaxteg.model.model import Model
from jaxteg.studies.sensitivity.increments import CycleCounts

REPLICATIONS = 64

_SECONDS, _SHARE_OF_ANSWER = 0.15, 0.02  # for one run: always, and besides of what the answer took
_LEEWAY = 1.5  # times its seconds: the most that the shortest useful run may take


class Allowance(NamedTuple):
    seconds: float  # for one run
    warmup: int  # the answer's, which no run has to find again

    @classmethod
    def after(cls, firings: int, engine: str, warmup: int) -> Allowance:
        """That of an answer which took so many firings."""
        speed = EventSimulator.speed if engine == EventSimulator.name else MaxPlusSimulator.speed
        return cls(_SECONDS + _SHARE_OF_ANSWER * firings / speed, warmup)

    def cycles(self, model: Model) -> float:
        """Those of one run, over all its designs and replications."""
        return self.seconds * EventSimulator.speed / len(model.transitions)

    def shortened(self, model: Model, least: CycleCounts, cycles: int) -> CycleCounts:
        """A run of up to so many cycles, cut to the allowance, but not below the `least`."""
        return CycleCounts(self.warmup, cycles, REPLICATIONS).shortened(self.cycles(model), least)

    def covers(self, model: Model, length: CycleCounts) -> bool:
        return fits(length.total, self.cycles(model))


def fits(needed: float, allowed: float) -> bool:
    return needed <= _LEEWAY * allowed

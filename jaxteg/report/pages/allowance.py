"""How much a report may simulate beyond its answer.

Seconds are counted at the kernels' nominal speeds, and not on the clock, so that a seed always gives the same page.
"""

from typing import NamedTuple

from jaxteg.kernels.interface import Simulator
from jaxteg.report.pages.page import TooCostlyError
from jaxteg.report.pictures.canvas import is_on_page
from jaxteg.studies.estimation.estimator import Effort
from jaxteg.studies.sensitivity.increments import CycleCounts

REPLICATIONS = 64

_SECONDS, _SHARE_OF_ANSWER = 0.1, 0.04  # for one run: always, and besides of what the answer took
_LEEWAY = 2  # times its seconds: the most that the shortest useful run may take
_FINITE_REPLICATIONS = 16


class Allowance(NamedTuple):
    """`firings` and `warmup` are the answer's."""

    firings: int
    warmup: int

    def seconds(self, simulator: Simulator, runs: float = 1) -> float:
        return runs * (_SECONDS + _SHARE_OF_ANSWER * self.firings / simulator.speed)

    def cycles(self, simulator: Simulator, runs: float = 1) -> float:
        """Those that fit, over all designs and replications."""
        return self.seconds(simulator, runs) * simulator.speed / len(simulator.setup.model.transitions)

    def length(self, simulator: Simulator, cycles: int) -> CycleCounts:
        """A run of up to so many cycles. Even the shortest is a small share of what the answer took."""
        return CycleCounts(self.warmup, cycles, REPLICATIONS).shortened(self.cycles(simulator))

    def effort(self, simulator: Simulator, cycles: int) -> Effort:
        if simulator.is_finite:
            return Effort(None, self.warmup, _FINITE_REPLICATIONS)
        length = self.length(simulator, cycles)
        return Effort(length.cycles, length.warmup, length.replications)


def require_room(needed: float, allowed: float, way: str) -> None:
    """On a page, leave out a picture that needs far more than is allowed. `way` says how else to get it."""
    if is_on_page() and needed > _LEEWAY * allowed:
        raise TooCostlyError(f"This is left out, since its runs would hold up the report. {way}")

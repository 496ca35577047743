"""The state of a sequential selection."""

from dataclasses import dataclass

import numpy as np

from jaxteg.model.space.designs import PerDesign
from optimizers.method import State

NO_LEADER = -1
LIKELY_LEVEL = 15  # past this level, the designs in `Contest.likely` wait their turn with the others
PER_CANDIDATE = "rows", "best_case", "regret", "level", "warm", "looks", "loss", "margin"  # the arrays of a `Contest`

_FIRST_GROUP = 32
_ROUNDING = 1e-12  # of the leader's loss


@dataclass(kw_only=True)
class Contest(State):
    """Arrays have one entry per candidate, the most promising first. Designs are named by their position in them."""

    rows: PerDesign  # the candidate's row in the problem's designs
    best_case: PerDesign  # a lower bound on the loss, from theory
    regret: PerDesign  # the most by which it may beat the leader; minus infinity once it is ruled out for good
    level: PerDesign  # of the next run; 0 before the first, and past the longest for a design that is set aside
    warm: PerDesign  # the level of the next warm-up; past the longest for a design that would not settle
    looks: PerDesign  # how many looks it has had, those through an envelope included
    loss: PerDesign  # the latest estimate
    margin: PerDesign  # its half-width, which has nothing to do with the margin of a target
    admitted: int  # how many of the candidates take part so far: all, except along a frontier
    tolerance: float | None
    leader: int = NO_LEADER
    ceiling: float | None = None  # an upper bound on the leader's loss
    rounds: int = 0  # the count of runs so far, which selects the substream of the next
    duels: int = 0  # the count of duels and anchor runs so far, which sets the risk of the next
    group: int = _FIRST_GROUP  # the most designs in the next round
    # For targets on the output: the leader's own values from a long run, each as low, mean and high.
    anchor: dict[str, list[float]] | None = None
    likely: list[int] | None = None  # the designs that go first, for a good leader early; None until they are chosen
    passed_over: float = 0.0  # the largest margin by which a design was passed over

    @property
    def leaders(self) -> list[int]:
        """The leader, or nothing before there is one."""
        return [] if self.leader == NO_LEADER else [self.leader]

    @property
    def slack(self) -> float:
        """The regret up to which a design is closed: the tolerance, plus rounding error."""
        return (self.tolerance or 0) + _ROUNDING * abs(self.ceiling or 0)

    def open_designs(self) -> np.ndarray:
        """The admitted designs that may still be better than the leader by more than the tolerance."""
        return np.flatnonzero(self.regret[: self.admitted] > self.slack)

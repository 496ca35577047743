"""How the pick of a search stands against the baseline and against its nearest rivals."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxteg.model.errors import first_few, joined_with_and
from jaxteg.model.rounding import CLOSE
from jaxteg.model.space.designs import Designs
from jaxteg.stats.intervals import Estimate
from jaxteg.studies.compare.comparison import Comparison
from jaxteg.studies.simulate.targets import MISSED


@dataclass(frozen=True)
class Baseline:
    """The design that the pick of a search is compared with: the first scenario, or the defaults.

    `gain` has the pick's value less the baseline's, by measure and for `objective`.
    `status` is `ok`, `overloaded`, `deadlock`, or `pick` if it is the pick itself.
    """

    name: str | None  # None for the defaults
    design: dict[str, Any]
    pick: dict[str, Any]  # with the pick's value of each constant that the baseline sets
    status: str
    targets: str | None = None  # the verdict on the constraints: met, missed or undecided
    measures: dict[str, Estimate] = field(default_factory=dict)
    gain: dict[str, Estimate] = field(default_factory=dict)
    missed: tuple[str, ...] = ()  # the targets that it misses

    @classmethod
    def of(cls, name: str | None, comparison: Comparison) -> Baseline:
        """Read the baseline from a comparison whose row 0 is the pick, and whose row 1 is the baseline."""
        status = "overloaded" if comparison.overloaded[1] else "ok"
        if comparison.status[1] == "deadlock":
            status = "deadlock"
        # Subtracting from 0 gives no negative zero, as a minus sign would.
        gain = {
            key: Estimate(0 - change[1].mean, 0 - change[1].high, 0 - change[1].low)
            for key, change in comparison.differences.items()
        }
        measures = {key: estimate[1] for key, estimate in comparison.measures.items()}
        targets = comparison.targets[1] if comparison.targets else None
        missed = dict.fromkeys(one.whole_text for one in comparison.judgements if one.key and one.verdicts[1] == MISSED)
        return cls(name, comparison.designs[1], comparison.designs[0], status, targets, measures, gain, tuple(missed))

    @property
    def title(self) -> str:
        return f'"{self.name}"' if self.name else "the defaults"

    @property
    def faults(self) -> list[str]:
        """A sentence on what is wrong with the baseline, if anything is."""
        if self.status == "deadlock":
            return [f"With {self.title} it deadlocks."]
        if self.status == "overloaded":
            return [f"With {self.title} a queue grows without limit."]
        return (
            [f"With {self.title} it misses {joined_with_and(first_few(list(self.missed), 3))}."] if self.missed else []
        )

    def to_dict(self) -> dict[str, Any]:
        measures = {key: estimate.to_dict() for key, estimate in self.measures.items()}
        return {
            "name": self.name,
            "design": self.design,
            "status": self.status,
            "targets": self.targets,
            "measures": measures,
        }


@dataclass(frozen=True, eq=False)
class Rivals:
    """The pick, and then the best others. `change` is each one's objective less the pick's, from a paired run."""

    designs: Designs
    change: Estimate
    targets: tuple[str, ...] | None  # each design's verdict on the constraints, if there are any
    maximize: bool
    tolerance: float

    @property
    def is_out(self) -> np.ndarray:
        """Which rivals were shown to miss a constraint, or have no objective."""
        missed = np.array([verdict == MISSED for verdict in self.targets or [""] * len(self.designs)])
        return (missed | ~np.isfinite(self.change.mean)) & (np.arange(len(missed)) > 0)

    @property
    def _leads(self) -> Estimate:
        """By how much each design is better than the pick."""
        change = self.change
        return change if self.maximize else Estimate(-change.mean, -change.high, -change.low)

    @property
    def is_ahead(self) -> np.ndarray:
        """Which rivals were shown to beat the pick by more than the tolerance."""
        return ~self.is_out & (self._leads.low > self.tolerance + CLOSE)

    @property
    def is_tie(self) -> np.ndarray:
        """Which rivals lie within the tolerance of the pick, or cannot be told from it."""
        is_near = (self._leads.mean >= -self.tolerance - CLOSE) | (self._leads.high >= 0)
        return is_near & ~self.is_out & ~self.is_ahead & (np.arange(len(is_near)) > 0)

    def sharpened(self, rows: np.ndarray, rerun: Rivals | None) -> Rivals:
        """A copy whose `rows` have the estimates and verdicts of `rerun`, if there is one."""
        if rerun is None:
            return self
        change, targets = np.array(list(vars(self.change).values())), np.array(self.targets or (), object)
        change[:, rows] = list(vars(rerun.change).values())
        if rerun.targets:
            targets[rows] = rerun.targets
        return replace(self, change=Estimate(*change), targets=tuple(targets) or None)

    def ranked(self) -> Rivals:
        """A copy with the pick first, then the rivals from best to worst, and those that are out last."""
        order = np.lexsort((-self._leads.mean, self.is_out, np.arange(len(self.designs)) > 0))
        targets = self.targets and tuple(self.targets[row] for row in order)
        return replace(self, designs=self.designs[order], change=self.change[order], targets=targets)

    @property
    def near_rows(self) -> list[int]:
        """The rivals that tie with the pick or beat it."""
        return np.flatnonzero(self.is_tie | self.is_ahead).tolist()

    def near_ties(self) -> list[dict[str, Any]]:
        return [
            {
                "design": self.designs[row],
                "difference": self.change[row].to_dict(),
                "targets": self.targets and self.targets[row],
            }
            for row in self.near_rows
        ]

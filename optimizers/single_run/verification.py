"""Step 4 of the single-run search: fresh runs that show whether a design meets its targets."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from jaxteg.kernels.interface import Ratio
from jaxteg.kernels.systems import Systems
from jaxteg.model.net import Constraint
from jaxteg.model.space.designs import Designs, PerDesign
from jaxteg.stats.autoregressive import ar_estimate
from jaxteg.stats.intervals import Estimate
from optimizers.problem import Problem
from optimizers.shared.draws import FIRST_CHECK
from optimizers.shared.feasibility import DRAWS_PER_TEST, MET, judge, sequential_test
from optimizers.shared.observation import Observation

_MOST_ORDER = 20  # of an autoregressive model
_LONGEST_LEVEL = 10  # of a first test. Moving on is quicker than a long one, but each attempt may go a level further.
# A user's own simulator is verified on one run. Its warm-up and first look are given in intervals, and each
# further look is `_GROWTH` times as long as the last.
_WARMUP, _FIRST_RUN = 2, 16
_LOOKS, _GROWTH = 4, 4
_BATCHES = 32  # into which that run is cut, to see whether it has settled
_CONSTANT = 1e-18  # of the squared means: batches that vary by less are all the same
_FORGETS = 0.5  # the correlation between successive batches, below which a run is long against its memory


class Attempt(NamedTuple):
    """One try at verifying some designs."""

    risk: PerDesign
    earlier: PerDesign  # the attempts that its search has made before
    interval: PerDesign  # the length that its search's intervals have reached


class Verifier(Protocol):
    def __call__(self, designs: Designs, attempt: Attempt) -> tuple[PerDesign, PerDesign]:
        """Which designs are shown to meet the targets, and the time simulated for each."""


def series_estimates(ratios: Sequence[Ratio], autoregressive: bool, tail: float) -> Estimate:
    """The long-run value of each series. A ratio is linearised, so that its one series can be fitted."""
    estimates = np.empty((3, len(ratios)))  # means, lower ends and upper ends
    by_length: dict[int, dict[int, np.ndarray]] = {}  # series of one length are fitted together
    for row, (top, bottom) in enumerate(ratios):
        with np.errstate(all="ignore"):
            mean = float(top.sum() / bottom.sum())
        estimates[:, row] = np.inf if np.isnan(mean) else mean, -np.inf, np.inf
        if len(top) >= 2 and np.isfinite(mean):
            by_length.setdefault(len(top), {})[row] = mean + (top - mean * bottom) / bottom.mean()
    for rows in by_length.values():
        fit = ar_estimate(list(rows.values()), max_order=_MOST_ORDER if autoregressive else 0, confidence=1 - 2 * tail)
        estimates[:, list(rows)] = fit.mean, fit.low, fit.high
    return Estimate(*estimates)


class ModelVerifier:
    """The test that every method uses, on replications of the model."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.draws = replace(problem, budget=np.inf), itertools.count(FIRST_CHECK, DRAWS_PER_TEST)

    def __call__(self, designs: Designs, attempt: Attempt) -> tuple[PerDesign, PerDesign]:
        met, time = np.zeros(len(designs), bool), np.zeros(len(designs))
        for row, (risk, earlier) in enumerate(zip(attempt.risk, attempt.earlier, strict=True)):
            levels = range(_LONGEST_LEVEL + earlier + 1)
            test = sequential_test(self.problem, designs[row : row + 1], risk, next(self.draws), levels)
            met[row], time[row] = MET in test.verdicts, test.time
        return met, time


class UserVerifier:
    """For a user's simulator, which gives one run and no more: that run is made longer until the targets hold."""

    def __init__(self, targets: Sequence[Constraint], systems: Callable[[Designs, int], Systems]) -> None:
        self.targets, self.make, self.draws = targets, systems, itertools.count(2)

    def __call__(self, designs: Designs, attempt: Attempt) -> tuple[PerDesign, PerDesign]:
        systems, time = self.make(designs, next(self.draws)), _WARMUP * attempt.interval
        systems.advance(designs, time)
        met, going = np.zeros(len(designs), bool), np.ones(len(designs), bool)
        for look in (look for look in range(_LOOKS) if going.any()):
            durations = attempt.interval * _FIRST_RUN * _GROWTH**look * going
            series, time = systems.advance(designs, durations), time + durations
            for row in np.flatnonzero(going).tolist():
                design_series = {name: ratios[row] for name, ratios in series.items()}
                met[row], going[row] = self.verdict(designs[row : row + 1], design_series, attempt.risk[row] / _LOOKS)
        return met, time

    def verdict(self, design: Designs, series: dict[str, Ratio], tail: float) -> tuple[bool, bool]:
        """Whether the targets are met; and if not, whether they look as if a longer run would show that."""
        estimates = {name: series_estimates([ratio], True, tail) for name, ratio in series.items()}
        settled = np.array([all(_has_forgotten(top) for top, _ in series.values())])
        met = judge(self.targets, Observation.of_intervals(design, estimates, settled), tail).met[0]
        means = {name: Estimate(estimate.mean, estimate.mean, estimate.mean) for name, estimate in estimates.items()}
        looks_missed = judge(self.targets, Observation.of_intervals(design, means, settled), tail).missed[0]
        return met, not met and not looks_missed


def _has_forgotten(series: np.ndarray) -> bool:
    """With no copy to compare, a run counts as settled when its successive batches are nearly unrelated."""
    if len(series) < 2:
        return False
    means = np.array([batch.mean() for batch in np.array_split(series, min(_BATCHES, len(series)))])
    apart = means - means.mean()
    return bool(apart[1:] @ apart[:-1] <= _FORGETS * apart @ apart + _CONSTANT * means @ means)

"""From a paired difference to a verdict in words. `report/results/comparison.py` puts each one in a sentence."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from jaxteg.model.aims import OBJECTIVE
from jaxteg.model.measures import Measure
from jaxteg.stats.intervals import Estimate
from jaxteg.stats.quantity import Quantity
from jaxteg.stats.resampled import Resampled
from jaxteg.studies.estimation.with_data import OF_DATA_ERROR
from jaxteg.studies.simulate.targets import UNDECIDED

BASELINE, NO_DIFFERENCE, DEADLOCK = "baseline", "no difference", "deadlock"
BETTER, WORSE = "better", "worse"

_NEGLIGIBLE, _NEGLIGIBLE_IN_QUEUES = 0.005, 0.02  # of the baseline's value
_NEGLIGIBLE_SHARE = 0.01  # a smaller share counts as this, or no change in a rare event would ever be negligible
_LOOKS = 8  # about how often a growing run is tested for a negligible difference; the tests share the risk
_ROUNDING = 1e-6  # of a value, in float32
_UNSEEN = 3  # replications that might have differed: a count with this mean is zero once in twenty


@dataclass(frozen=True, eq=False)
class Difference:
    """Each design's value of one measure, less the baseline's."""

    values: np.ndarray  # of the measure itself
    baseline: int  # the baseline's row
    change: Estimate
    negligible: np.ndarray  # the largest change that counts as no difference
    is_surely_negligible: np.ndarray  # at a stricter level, since the run may stop at any look that shows this
    with_data: Estimate | None = None  # the change, with an interval that allows for the size of the samples

    def is_known(self, precision: float, is_asked: bool) -> np.ndarray:
        """Whether a longer run is needless or no help. A precision that `is_asked` holds despite the data."""
        mean, half_width = self.change.mean, (self.change.high - self.change.low) / 2
        allowed = precision * abs(mean)
        if self.with_data and not is_asked:
            allowed = np.fmax(
                allowed, OF_DATA_ERROR * np.minimum(mean - self.with_data.low, self.with_data.high - mean)
            )
        return np.isnan(mean) | self.is_surely_negligible | (half_width <= allowed)

    def verdicts(self, sense: int, dead: np.ndarray, overloaded: np.ndarray) -> list[str]:
        """A word for each design. `sense` is 1 if more is better, -1 if less is, and 0 if neither.

        The first that holds gives the word: deadlock, baseline, no difference, a sure rise or fall, or else undecided.
        A queue without a steady state counts as longer than any that has one.
        """
        change = self.with_data or self.change
        low, high, size = change.low, change.high, self.negligible
        endless = overloaded & ~np.isfinite(self.values)
        is_endless, is_finite = endless[self.baseline], np.isfinite(self.values)
        higher = (low > 0) | (endless & is_finite[self.baseline])
        lower = (high < 0) | (is_finite & is_endless)
        words = {1: (BETTER, WORSE), -1: (WORSE, BETTER), 0: ("higher", "lower")}[sense]
        is_baseline, is_small = np.arange(len(low)) == self.baseline, (low >= -size) & (high <= size)
        cases = [dead, is_baseline, is_small, higher, lower]
        return np.select(cases, [DEADLOCK, BASELINE, NO_DIFFERENCE, *words], UNDECIDED).tolist()


def difference(
    quantity: Quantity,
    resampled: Resampled | None,
    baseline: int,
    tail: float,
    measures: Sequence[str],
    share: float | None,
) -> Difference:
    """The differences in a `quantity`, which is a function of these `measures`. Each bound has the risk `tail`.

    A change within `share` of the baseline's value is negligible. The default share depends on the measures.
    A measure that is itself a share counts as at least 1% for this. With no `measures`, any change counts.
    """
    kinds, base = [Measure.named(name) for name in measures], abs(quantity.value[baseline])
    share = share or (_NEGLIGIBLE_IN_QUEUES if any(measure.is_of_queues for measure in kinds) else _NEGLIGIBLE)
    if len(kinds) == 1 and kinds[0].is_share:
        base = np.fmax(base, _NEGLIGIBLE_SHARE)
    # What depends on no measure is known exactly, so no difference in it is too small to tell.
    size = np.full(len(quantity.value), share * np.nan_to_num(base, posinf=np.inf) if kinds else 0.0)
    change, strict = (_with_unseen(quantity, baseline, risk) for risk in (tail, tail / _LOOKS))
    # Where nothing was seen in either, there is no size to measure a difference by.
    is_small = ((strict.low >= -size) & (strict.high <= size)) | ((size == 0) & (change.mean == 0))
    with_data = resampled.less(baseline).estimate(change, tail) if resampled else None
    if with_data:  # a change that is not known even for the times as measured stays unknown
        with_data.low[np.isnan(change.mean)] = with_data.high[np.isnan(change.mean)] = np.nan
    return Difference(quantity.value, baseline, change, size, is_small, with_data)


def _with_unseen(quantity: Quantity, baseline: int, tail: float) -> Estimate:
    """The changes from the baseline, widened where no replication showed one.

    Two designs that ran alike in every replication may still differ, by what a few replications could show.
    """
    change, error = quantity.change_from(baseline, tail), quantity.standard_error[baseline]
    is_alike = (change.high - change.low <= _ROUNDING * abs(quantity.value[baseline])) & (abs(change.mean) < error)
    is_alike[baseline] = False
    spare = np.where(is_alike, _UNSEEN * error / np.sqrt(quantity.errors.shape[-1]), 0)
    return Estimate(change.mean, change.low - spare, change.high + spare)


def deciding_measure(verdicts: Mapping[str, Sequence[str]], row: int) -> str:
    """The first measure whose verdict for this row is not "no difference", or the objective if that comes first."""
    telling = (key for key, words in verdicts.items() if words[row] != NO_DIFFERENCE or key == OBJECTIVE)
    return next(telling, next(iter(verdicts)))

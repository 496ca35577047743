"""Confidence bounds on any function of the measures, alone or as a difference between two designs."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxteg.model.space.designs import Designs, PerDesign
from jaxteg.stats.intervals import Estimate, Sample
from jaxteg.stats.quantity import Quantity
from optimizers.problem import DesignFunction

_REACH = 3.0  # standard errors over which a function's slopes are taken
_FAR = (2.0, 16.0, 1e6)  # multiples of a measure that is still rising, at which a function of it is tried


class Evidence(NamedTuple):
    """What a run says of one measure, for each design."""

    sample: Sample
    # How far the truth may lie below the estimate, noise apart: because of the start, or of unseen events.
    below: PerDesign
    above: PerDesign  # and how far above it
    settled: PerDesign  # whether the run has forgotten its start

    @classmethod
    def of(cls, sample: Sample) -> Evidence:
        """A sample that is taken at face value, with no allowance for the start."""
        size = len(sample.mean)
        return cls(cleaned(sample), np.zeros(size), np.zeros(size), np.ones(size, bool))

    def widened(self, share: float) -> Evidence:
        """With a further allowance of this share of the measure, on each side."""
        allowance = share * _finite(abs(self.sample.mean))
        return self._replace(below=self.below + allowance, above=self.above + allowance)


def cleaned(sample: Sample) -> Sample:
    """A measure with no steady state is infinite, and has no error."""
    mean = np.where(np.isnan(sample.mean), np.inf, sample.mean)
    return Sample(mean, np.nan_to_num(sample.errors, posinf=0, neginf=0), sample.freedom)


@dataclass(frozen=True, eq=False)
class Observation:
    """Estimates of all measures for some designs, on common draws."""

    designs: Designs
    measures: dict[str, Evidence]
    stuck: PerDesign  # which designs deadlocked as they ran
    next_warmup: PerDesign  # the one to try where a measure has not settled; infinite if none would do
    cycles: float = 0  # over all replications of one design
    time: float = 0  # simulated for all the designs, warm-up included

    @classmethod
    def of_samples(cls, designs: Designs, samples: Mapping[str, Sample], stuck: PerDesign) -> Observation:
        """Taken at face value, for methods that only rank designs, on runs whose length the user sets."""
        measures = {name: Evidence.of(sample) for name, sample in samples.items()}
        return cls(designs, measures, stuck, np.zeros(len(designs)))

    @classmethod
    def of_intervals(cls, designs: Designs, estimates: Mapping[str, Estimate], settled: np.ndarray) -> Observation:
        """From finished intervals. Its bounds hold wherever all of those do, whatever tail is asked for."""
        measures = {}
        for name, own in estimates.items():
            with np.errstate(invalid="ignore"):
                below, above = (np.nan_to_num(gap, posinf=np.inf) for gap in (own.mean - own.low, own.high - own.mean))
            sample = cleaned(Sample(own.mean, np.zeros((len(designs), 1)), 1))
            measures[name] = Evidence(sample, below, above, settled)
        return cls(designs, measures, np.zeros(len(designs), bool), np.zeros(len(designs)))

    @classmethod
    def joined(cls, designs: Designs, parts: Sequence[tuple[np.ndarray, Observation]]) -> Observation:
        """`parts` pairs rows of `designs` with what was seen of them."""
        order, seen = np.argsort(np.concatenate([rows for rows, _ in parts])), [own for _, own in parts]

        def gathered(arrays: Sequence[np.ndarray]) -> np.ndarray:
            return np.concatenate(arrays)[order]

        measures = {}
        for name in seen[0].measures:
            samples, *others = zip(*(own.measures[name] for own in seen), strict=True)
            means, errors = gathered([s.mean for s in samples]), gathered([s.errors for s in samples])
            measures[name] = Evidence(Sample(means, errors, min(s.freedom for s in samples)), *map(gathered, others))
        stuck, wanted = gathered([own.stuck for own in seen]), gathered([own.next_warmup for own in seen])
        return cls(designs, measures, stuck, wanted, seen[0].cycles, sum(own.time for own in seen))

    def counted_from(self, row: int, known: Mapping[str, Sequence[float]]) -> Observation:
        """With these measures as paired differences from one design, for which each is `known`: low, mean and high.

        In a short run the noise is nearly all common to the designs, so this is far sharper.
        """
        measures = dict(self.measures)
        for name, (low, mean, high) in known.items():
            sample, below, above, settled = measures[name]
            if np.isfinite(sample.mean[row] + below[row] + above[row]):
                paired = Sample(
                    sample.mean - sample.mean[row] + mean, sample.errors - sample.errors[row], sample.freedom
                )
                measures[name] = Evidence(
                    paired, below + above[row] + mean - low, above + below[row] + high - mean, settled
                )
        return replace(self, measures=measures)

    @property
    def means(self) -> dict[str, np.ndarray]:
        return {name: evidence.sample.mean for name, evidence in self.measures.items()}

    def quantity(self, function: DesignFunction, measures: Collection[str]) -> Quantity:
        """The value of a `function` of these `measures`, with its error.

        It is infinite for a design that deadlocked.
        """
        any_sample = next(iter(self.measures.values())).sample
        value = np.where(self.stuck, np.inf, function(self.designs, self.means))
        errors, (below, above) = np.zeros((2, *any_sample.errors.shape)), np.zeros((2, len(value)))
        settled = np.ones(len(value), bool)
        for name in measures:
            own = self.measures[name]
            up, down = self._slopes(function, name, value)
            errors += np.stack([up, down])[..., None] * own.sample.errors
            # The function's change if the measure is as high, or as low, as it may be.
            changes = np.stack([up * _finite(own.above), -down * _finite(own.below)])
            below, above = below + (-changes).max(0).clip(min=0), above + changes.max(0).clip(min=0)
            if (rising := own.above == np.inf).any():
                below[rising & ((own.below == np.inf) | self._can_fall(function, name, value))] = np.inf
                above[rising] = np.inf
            settled &= own.settled
        return Quantity(value, errors, any_sample.freedom, below, above, settled)

    def _changed(self, function: DesignFunction, name: str, measure: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return function(self.designs, {**self.means, name: measure})

    def _slopes(self, function: DesignFunction, name: str, value: np.ndarray) -> np.ndarray:
        """The slope by one measure, above its estimate and below it, over the range in which it may lie."""
        own = self.measures[name]
        mean, reach = own.sample.mean, _REACH * own.sample.standard_error
        with np.errstate(all="ignore"):
            down = reach + _finite(own.below)
            steps = np.stack([reach + _finite(own.above), -np.where(mean >= 0, np.minimum(down, mean / 2), down)])
            slopes = np.stack([self._changed(function, name, mean + step) - value for step in steps]) / steps
        # Where the function is undefined on one side, the other has to do.
        return np.nan_to_num(np.where(np.isfinite(slopes), slopes, slopes[::-1]), posinf=0, neginf=0)

    def _can_fall(self, function: DesignFunction, name: str, value: np.ndarray) -> np.ndarray:
        """Whether the function may come out lower if a measure that is still rising ends up far higher."""
        mean = self.measures[name].sample.mean
        return np.any([~(self._changed(function, name, mean * factor) >= value) for factor in _FAR], 0)


def _finite(allowance: np.ndarray) -> np.ndarray:
    return np.where(allowance == np.inf, 0, allowance)

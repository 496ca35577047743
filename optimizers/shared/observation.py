"""Confidence bounds on any function of the measures, alone or as a difference between two designs."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jaxteg.model.space.designs import Designs, PerDesign
from jaxteg.stats.delta_method import Evidence, Secants, cleaned, delta_method
from jaxteg.stats.intervals import Estimate, Sample
from jaxteg.stats.quantity import Quantity
from optimizers.problem import DesignFunction, Problem, require_defined

_SECANTS = Secants(standard_errors=3, deepest_fall=1 / 2)  # wide, since a search asks for bounds at small tails


@dataclass(frozen=True, eq=False)
class Observation:
    """Estimates of all measures for some designs, on common draws."""

    designs: Designs
    measures: dict[str, Evidence]
    stuck: PerDesign  # which designs deadlocked as they ran
    next_warmup: PerDesign  # the cycles to try where a measure has not settled; infinite if none would do
    cycles: float = 0  # over all replications of one design
    time: float = 0  # simulated for all the designs, warm-up included

    @classmethod
    def of_samples(cls, designs: Designs, samples: Mapping[str, Sample], stuck: PerDesign) -> Observation:
        """Samples with no allowance for bias, for methods that only rank designs, on runs as long as the user sets."""
        measures = {name: Evidence.of(sample) for name, sample in samples.items()}
        return cls(designs, measures, stuck, np.zeros(len(designs)))

    @classmethod
    def of_intervals(cls, designs: Designs, estimates: Mapping[str, Estimate], settled: np.ndarray) -> Observation:
        """An observation from finished intervals. Its bounds hold if they all do, whatever tail is asked for."""
        measures = {}
        for name, estimate in estimates.items():
            with np.errstate(invalid="ignore"):
                below = np.nan_to_num(estimate.mean - estimate.low, posinf=np.inf)
                above = np.nan_to_num(estimate.high - estimate.mean, posinf=np.inf)
            sample = cleaned(Sample(estimate.mean, np.zeros((len(designs), 1)), 1))
            measures[name] = Evidence(sample, below, above, settled)
        return cls(designs, measures, np.zeros(len(designs), bool), np.zeros(len(designs)))

    @classmethod
    def joined(cls, designs: Designs, parts: Sequence[tuple[np.ndarray, Observation]]) -> Observation:
        """`parts` pairs rows of `designs` with what was seen of them."""
        order, seen = np.argsort(np.concatenate([rows for rows, _ in parts])), [part for _, part in parts]

        def gathered(arrays: Sequence[np.ndarray]) -> np.ndarray:
            return np.concatenate(arrays)[order]

        measures = {}
        for name in seen[0].measures:
            samples, *others = zip(*(part.measures[name] for part in seen), strict=True)
            means, errors = gathered([s.mean for s in samples]), gathered([s.errors for s in samples])
            measures[name] = Evidence(Sample(means, errors, min(s.freedom for s in samples)), *map(gathered, others))
        stuck, wanted = gathered([part.stuck for part in seen]), gathered([part.next_warmup for part in seen])
        return cls(designs, measures, stuck, wanted, seen[0].cycles, sum(part.time for part in seen))

    def counted_from(self, row: int, known: Mapping[str, Sequence[float]]) -> Observation:
        """Re-estimate the `known` measures as their low, mean and high at design `row`, plus paired differences.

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
        value = np.where(self.stuck, np.inf, function(self.designs, self.means))
        return delta_method(partial(function, self.designs), value, self.measures, measures, _SECANTS)[0]

    def loss(self, problem: Problem) -> Quantity:
        """Each design's loss, with its error. Raises `InputError` where the objective is not a number."""
        loss = self.quantity(problem.loss, problem.objective_measures)
        require_defined(loss.value, self.designs, problem.objective)
        return loss

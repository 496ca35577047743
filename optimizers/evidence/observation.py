"""Confidence bounds on any function of the measures, alone or as a difference between two designs."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxteg.model.space.designs import Designs
from jaxteg.stats.intervals import Sample, student

Function = Callable[[Designs, Mapping[str, np.ndarray]], np.ndarray]

_REACH = 3.0  # standard errors over which a function's slopes are taken


@dataclass(frozen=True, eq=False)
class Quantity:
    """A function of the measures for each design.

    `errors` has shape (2, designs, observations): by its slopes above the estimate, and by those
    below. They differ at a kink such as `max(cycle_time - target, 0)`, and bounds take the worse.
    """

    value: np.ndarray
    errors: np.ndarray
    bias: np.ndarray
    freedom: int

    @property
    def standard_error(self) -> np.ndarray:
        return np.sqrt(np.einsum("sdn,sdn->sd", self.errors, self.errors).max(0))

    def margin(self, tail: Any) -> np.ndarray:
        """The truth lies above `value + margin` with probability at most `tail`, and likewise below."""
        return student(tail, self.freedom) * self.standard_error + self.bias

    def lead_over(self, other: int) -> Quantity:
        """By how much each design's value is below that of design `other`, from paired differences."""
        errors = np.concatenate([self.errors[side, other] - self.errors for side in (0, 1)])
        with np.errstate(invalid="ignore"):
            value = np.where(self.value == np.inf, -np.inf, self.value[other] - self.value)
        return Quantity(value, errors, self.bias[other] + self.bias, self.freedom)


@dataclass(frozen=True, eq=False)
class Observation:
    """Estimates of all measures for some designs, on common draws. A measure with no steady state is infinite."""

    designs: Designs
    samples: dict[str, Sample]
    bias: dict[str, np.ndarray]
    stuck: np.ndarray  # which designs deadlocked as they ran

    @classmethod
    def of(
        cls, designs: Designs, samples: dict[str, Sample], bias: dict[str, np.ndarray], stuck: list[int]
    ) -> Observation:
        cleaned = {
            name: Sample(
                np.where(np.isnan(s.mean), np.inf, s.mean), np.nan_to_num(s.errors, posinf=0, neginf=0), s.freedom
            )
            for name, s in samples.items()
        }
        return cls(designs, cleaned, bias, np.isin(np.arange(len(designs)), stuck))

    @classmethod
    def joined(cls, designs: Designs, parts: Sequence[Observation]) -> Observation:
        samples = {
            name: Sample(
                np.concatenate([part.samples[name].mean for part in parts]),
                np.concatenate([part.samples[name].errors for part in parts]),
                sample.freedom,
            )
            for name, sample in parts[0].samples.items()
        }
        bias = {name: np.concatenate([part.bias[name] for part in parts]) for name in samples}
        return cls(designs, samples, bias, np.concatenate([part.stuck for part in parts]))

    @property
    def means(self) -> dict[str, np.ndarray]:
        return {name: sample.mean for name, sample in self.samples.items()}

    def quantity(self, function: Function, measures: Collection[str]) -> Quantity:
        """`function`, which uses these `measures`. It is infinite for a design that deadlocked."""
        means, any_sample = self.means, self.samples["cycle_time"]
        value = np.where(self.stuck, np.inf, function(self.designs, means))
        errors, bias = np.zeros((2, *any_sample.errors.shape)), np.zeros(len(value))
        for name in measures:
            sample = self.samples[name]
            reach = _REACH * sample.standard_error + self.bias[name]
            with np.errstate(all="ignore"):
                steps = np.stack([reach, -np.minimum(reach, sample.mean / 2)])
                slopes = (
                    np.stack([function(self.designs, {**means, name: sample.mean + s}) - value for s in steps]) / steps
                )
            # Where the function is undefined on one side, the other has to do.
            slopes = np.nan_to_num(np.where(np.isfinite(slopes), slopes, slopes[::-1]), posinf=0, neginf=0)
            errors += slopes[..., None] * sample.errors
            bias += abs(slopes).max(0) * self.bias[name]
        return Quantity(value, errors, bias, any_sample.freedom)

"""Differences between designs on common random numbers, replication by replication."""

from typing import NamedTuple

import numpy as np

from jaxteg.kernels.interface import RunOptions, Simulator, lead_in, samples_of
from jaxteg.model.rounding import CLOSE
from jaxteg.model.space.designs import Designs
from jaxteg.stats.intervals import Sample
from jaxteg.studies.estimation.estimator import batch_count, batch_size
from jaxteg.studies.estimation.runs import batch_lengths


class CycleCounts(NamedTuple):
    warmup: int
    cycles: int
    replications: int

    @property
    def total(self) -> int:
        return self.replications * (self.warmup + self.cycles)


def differences(simulator: Simulator, designs: Designs, length: CycleCounts) -> dict[str, Sample]:
    """For each measure, every later design's value less the first's. It is NaN where either deadlocks."""
    names, count = simulator.setup.measures, length.replications
    batches = batch_lengths(length.cycles, batch_count(count, length.cycles))
    observations, lead = count * len(batches), lead_in(length.warmup)
    means = {name: np.full(len(designs), np.nan) for name in names}
    errors = {name: np.zeros((len(designs), observations)) for name in names}
    live, options = np.flatnonzero(~simulator.screen(designs)), RunOptions(count, length.cycles, whole_periods=True)
    size = batch_size(simulator, designs, count, 1 + len(batches), False)
    for rows in (live[first : first + size] for first in range(0, len(live), size)):
        totals = simulator.start(designs[rows], options).advance([*lead, *batches], keep=False)
        for name, sample in samples_of(totals.window(len(lead))).items():
            means[name][rows], errors[name][rows] = np.where(totals.stuck, np.nan, sample.mean), sample.errors
    freedom = observations - 1 if simulator.is_random else 1
    return {name: _from_the_first(means[name], errors[name], freedom) for name in names}


def _from_the_first(means: np.ndarray, errors: np.ndarray, freedom: int) -> Sample:
    changes, noise = (by_design[1:] - by_design[0] for by_design in (means, errors))
    floor = CLOSE * abs(means[0])
    return Sample(np.where(abs(changes) < floor, 0, changes), np.where(abs(noise) < floor, 0, noise), freedom)

"""Differences between designs on common random numbers, replication by replication."""

from typing import NamedTuple

import numpy as np

from jaxteg.engine.estimation import batch_size
from jaxteg.engine.interface import RunOptions, Simulator, samples_of
from jaxteg.model.space.designs import Designs
from jaxteg.stats.intervals import Sample


class Length(NamedTuple):
    warmup: int
    cycles: int
    replications: int


def differences(simulator: Simulator, designs: Designs, length: Length) -> dict[str, Sample]:
    """For each measure, every later design's value less the first's. It is NaN where either deadlocks."""
    names, count = simulator.setup.measures, length.replications
    means = {name: np.full(len(designs), np.nan) for name in names}
    errors = {name: np.zeros((len(designs), count)) for name in names}
    live, options = np.flatnonzero(~simulator.screen(designs)), RunOptions(count, length.cycles, whole_periods=True)
    size, lead = batch_size(simulator, designs, count, 2, False), [length.warmup] * (length.warmup > 0)
    for rows in (live[first : first + size] for first in range(0, len(live), size)):
        totals = simulator.start(designs[rows], options).advance([*lead, length.cycles], keep=False)
        for name, sample in samples_of(totals.window(len(lead))).items():
            means[name][rows], errors[name][rows] = np.where(totals.stuck, np.nan, sample.mean), sample.errors
    freedom = count - 1 if simulator.is_random else 1
    return {n: Sample(means[n][1:] - means[n][0], errors[n][1:] - errors[n][0], freedom) for n in names}

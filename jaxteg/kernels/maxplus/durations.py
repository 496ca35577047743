"""Service levels and percentiles, from the durations that a kernel records.

A firing that does not happen is recorded as 0. So only durations above 0 are counted here, and the others follow from
the number of firings.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxteg.analysis.event_graphs.event_graph import StayKey
from jaxteg.stats.quantiles import BIN_WIDTH, BINS, FIRST_BIN, condensed

MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio: its multiples spread evenly

_EMPTY = np.iinfo(np.uint64).max


class Asked(NamedTuple):
    """One measure of the durations of some recorded `stays`. Its arrays have an entry for each design."""

    stays: list[StayKey]
    pairs: list[int]  # those of the program that time these stays
    is_percentile: bool
    level: np.ndarray  # of a percentile, from 0 to 1
    limit: np.ndarray  # in the design's unit: only durations above it are counted

    def of(self, designs: np.ndarray) -> Asked:
        return self._replace(level=self.level[designs], limit=self.limit[designs])


class DurationTally:
    """The counts for one measure of durations in one segment, for some designs and replications."""

    def __init__(self, asked: Asked, designs: np.ndarray, lanes: int) -> None:
        self.asked, self.designs = asked.of(designs), designs
        bins = BINS if asked.is_percentile else 1
        self.counts = np.zeros((len(designs), bins * lanes), np.int64)  # by bin and lane
        self.samples = np.full(self.counts.shape, _EMPTY)  # a random rank, and then the bits of a duration

    def add(self, durations: np.ndarray, first: int) -> None:
        """Count `durations` of shape (designs, steps, pairs, lanes), which begin with step `first` of the run."""
        durations = durations if len(self.asked.pairs) == durations.shape[2] else durations[:, :, self.asked.pairs]
        if not self.asked.is_percentile:
            self.counts += (durations > self.asked.limit[:, None, None, None]).sum((1, 2))
            return
        # A bin stands for one of its durations, picked at random. So the width of the bins adds noise, but no bias.
        _, steps, pairs, lanes = durations.shape
        serials = np.arange(first * pairs, (first + steps) * pairs).astype(np.uint64) * MIXER
        ranks = ((serials ^ (serials >> 29)) * MIXER >> 32) << 32  # a hash, in the upper half of a word
        for of_design, least, counts, samples in zip(
            durations, self.asked.limit, self.counts, self.samples, strict=True
        ):
            above_zero = np.flatnonzero(of_design > least)
            rows, bits = above_zero // lanes, of_design.take(above_zero).astype(np.float32).view(np.int32)
            bins = (bits // BIN_WIDTH - FIRST_BIN).clip(1, BINS - 1) * lanes + (above_zero - rows * lanes)
            np.add.at(counts, bins, 1)
            ranked = ranks.take(rows) | bits.view(np.uint32)
            ahead = np.flatnonzero(ranked < samples.take(bins))
            np.minimum.at(samples, bins[ahead], ranked[ahead])

    def top(self, fired: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """The measure's numerator, of shape (designs, lanes). `fired` counts all durations, with those of 0."""
        if not self.asked.is_percentile:
            return np.where(self.asked.limit[:, None] >= 0, fired - self.counts, 0)
        counts, samples = (
            by_bin.reshape(len(by_bin), BINS, -1).swapaxes(1, 2).reshape(-1, BINS)
            for by_bin in (self.counts, self.samples)
        )
        times = (
            np.where(counts > 0, samples.astype(np.uint32).view(np.float32), 0) * unit.repeat(fired.shape[1])[:, None]
        )
        counts[:, 0] = fired.ravel() - counts[:, 1:].sum(1)
        return condensed(times, counts, self.asked.level.repeat(fired.shape[1])).reshape(fired.shape)

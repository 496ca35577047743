"""A net's measures in the long run, from the time that a step takes and the stays in it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated

import numpy as np

from jaxteg.kernels.maxplus.adjoint.timing import NUDGE, nudged
from jaxteg.kernels.maxplus.batch import Batch
from jaxteg.kernels.maxplus.measures import RecursionMeasures
from jaxteg.kernels.maxplus.readings import Readings, Rows
from jaxteg.model.moments import mean_delays
from jaxteg.model.space.designs import Designs


class _MeanStep(Readings):
    """Readings of one step for each of some designs, in which every node fires as often as it does on average."""

    def __init__(self, batch: Batch, designs: Designs, time: np.ndarray, stays: np.ndarray) -> None:
        self.batch = replace(batch, designs=designs, unit=np.repeat(batch.unit, len(designs)))
        self.clocks = np.zeros((len(designs), 2, 1, 1))
        self.stays, self.time = stays[:, None, :, None], time[:, None, None]
        self.shares = batch.program.forks.shares(designs)

    @property
    def cycles(self) -> np.ndarray:
        return self.fired(self.batch.program.recursion.probe)

    def elapsed(self, original: int) -> np.ndarray:
        return self.time

    def output_elapsed(self) -> np.ndarray:
        return self.time

    def fired(self, original: int, rows: Rows = slice(None), lanes: slice = slice(None)) -> np.ndarray:
        program = self.batch.program
        return self.shares[:, program.net.nodes[original].strand, None, None] / program.period(original)

    def drawn(self, node: int, rows: Rows = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """Only for a gate that counts one product."""
        gate = self.batch.program.graph.nodes[node]
        assert gate.opens is not None
        count = self.shares[:, gate.strand, None, None]
        return count, count * mean_delays([gate.opens], self.batch.designs)[..., None]

    def busy(self, transition: str) -> np.ndarray:
        net, batch = self.batch.program.net, self.batch
        mean = mean_delays([net.nodes[net.ends[transition]].delay], batch.designs) / batch.unit[:, None]
        return self.fired(net.ends[transition]) * mean[..., None]


class LongRunMeasures:
    """Each measure as a function of the design, the time of a step, and at most one weighted sum of the stays."""

    def __init__(self, measured: RecursionMeasures, batch: Batch) -> None:
        self.measured, self.batch, pairs = measured, batch, len(batch.program.pairs)
        designs, stays = batch.designs[np.zeros(pairs + 1, int)], np.eye(pairs + 1, pairs, -1)
        one_stay_each = _MeanStep(batch, designs, np.ones(pairs + 1), stays)
        by_measure = {}
        for measure in measured.measures:
            top = np.broadcast_to(measured.ratio(measure, one_stay_each)[0], (pairs + 1, 1, 1)).ravel()
            if (weights := np.nan_to_num(top[1:] - top[0])).any():
                by_measure[measure] = weights / abs(weights).max()
        self.weights = np.reshape(list(by_measure.values()), (len(by_measure), pairs))
        self.result_of = {measure: row for row, measure in enumerate(by_measure, 1)}

    def with_slopes(
        self,
        design: Designs,
        rows: Mapping[str, int],
        results: Annotated[np.ndarray, "results"],
        slopes: Annotated[np.ndarray, "results variables lanes"],
    ) -> tuple[dict[str, float], dict[str, np.ndarray]]:
        """The measures and their slopes, by the chain rule. `rows` has those of the variables that set delays."""
        # Rows: the design itself; with a longer step; with longer stays; and with more of each of those.
        designs, steps = nudged(design, list(rows))
        designs = designs[np.append([0, 0], np.arange(len(designs)))]
        values, by_measure, (longer_step, longer_stays) = {}, {}, np.eye(2, len(designs), 1)
        for measure in self.measured.measures:
            row = self.result_of.get(measure, 0)
            nudges = NUDGE * results[0], NUDGE * (results[0] + abs(results[row]))
            weights = self.weights[row - 1] if row else np.zeros(self.weights.shape[1])
            stays = np.outer(results[row] + nudges[1] * longer_stays, weights / (weights @ weights or 1))
            step = _MeanStep(self.batch, designs, results[0] + nudges[0] * longer_step, stays)
            top, bottom = self.measured.ratio(measure, step)
            value, *others = np.broadcast_to(top / bottom, (len(designs), 1, 1)).ravel()
            by_step, by_stays, *direct = (np.array(others) - value) / np.append(nudges, steps)
            measure_slopes = by_step * slopes[0] + by_stays * slopes[row]
            measure_slopes[list(rows.values())] += np.reshape(direct, (-1, 1))
            values[str(measure)], by_measure[str(measure)] = float(value), measure_slopes
        return values, by_measure

"""Runs designs side by side over the same cycles of the same replications, so that their errors pair up."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from jaxteg.model.errors import InputError
from jaxteg.model.measures import OF_OUTPUT
from jaxteg.model.model import Model
from jaxteg.stats.intervals import Sample
from jaxteg.stats.quantity import Quantity
from jaxteg.stats.resampled import Resampled
from jaxteg.studies.estimation import warmup
from jaxteg.studies.estimation.compound import Formula, compound_quantity
from jaxteg.studies.estimation.estimator import FINITE_GROWTH, MOST_FINITE_RUNS, Effort, Estimator, first_cycles
from jaxteg.studies.estimation.resampler import Resamples
from jaxteg.studies.estimation.runs import MeasuredRun, Measurement, Warm
from jaxteg.studies.estimation.scarcity import Allowance
from jaxteg.studies.estimation.with_data import joined_rows
from jaxteg.studies.simulate.batches import BatchRun

_EXACT = 1e-12  # of a value: the width of an interval that theory gave


class _SharedRun:
    """Designs of one batch that share a run, with the samples and allowances from that run."""

    def __init__(self, estimator: Estimator, positions: np.ndarray, run: Measurement) -> None:
        """Record the run's estimates. `positions` says where each design of the batch stands among all designs."""
        self.estimator, self.positions, self.run = estimator, positions, run
        estimator.record(run)
        self.samples, self.allowances = estimator.evidence(run)
        for name in OF_OUTPUT:
            estimate, sample = estimator.results.measures[name][run.rows], self.samples[name]
            is_exact = estimate.high - estimate.low <= _EXACT * estimate.mean
            self.samples[name] = Sample(estimate.mean, sample.errors * ~is_exact[:, None], sample.freedom)
            self.allowances[name] = Allowance(*(np.where(is_exact, 0, side) for side in self.allowances[name]))

    def longer(self, replications: int) -> _SharedRun:
        """The run at twice its length. A finite run is made anew instead, in this many `replications`."""
        estimator, run = self.estimator, self.run
        if isinstance(run, MeasuredRun):
            return _SharedRun(estimator, self.positions, run.doubled())
        count = replications if estimator.simulator.is_random else 1
        return _SharedRun(estimator, self.positions, estimator.run_to_end(run.rows, count))

    def quantity(self, formula: Formula) -> Quantity:
        quantity = compound_quantity(formula, self.estimator.designs[self.run.rows], self.samples, self.allowances)[0]
        quantity = replace(
            quantity,
            value=np.where(self.run.totals.stuck, np.nan, quantity.value),
            errors=np.nan_to_num(quantity.errors, posinf=0, neginf=0),
        )
        return quantity if self.estimator.simulator.is_random else quantity.unpaired(1)


class Lockstep:
    """Runs the live designs of some batches. `positions` says where each batch's designs stand among all."""

    def __init__(
        self,
        batch_runs: Sequence[BatchRun],
        positions: Sequence[np.ndarray],
        effort: Effort,
        grows: bool,
        shortest: int,
    ) -> None:
        """Make the first run. If it has no end, all designs take the longest warm-up that any of them needs.

        It then measures the `effort`'s cycles if those are set, or else `shortest` cycles, or more after a long
        warm-up. With `grows`, a finite run may later take more replications than the `effort` has.
        """
        self.effort, self.grows, self.size = effort, grows, sum(map(len, positions))
        self.replications, self.is_finite = effort.replications or 1, batch_runs[0].simulator.is_finite
        self.estimators = [
            Estimator(batch_run.simulator, batch_run.designs, effort, self.replications) for batch_run in batch_runs
        ]
        if any(batch_run.simulator.is_finite != self.is_finite for batch_run in batch_runs):
            raise InputError(
                "some of the designs come to an end, and others run for ever. Set `until` to compare them."
            )
        live = [
            (estimator, among_all, np.flatnonzero(batch_run.live))
            for estimator, among_all, batch_run in zip(self.estimators, positions, batch_runs, strict=True)
            if batch_run.live.any()
        ]
        if self.is_finite:
            self.groups = [
                _SharedRun(estimator, among_all, estimator.run_to_end(rows, estimator.replications))
                for estimator, among_all, rows in live
            ]
            return
        warmed = [
            (estimator, among_all, warm) for estimator, among_all, rows in live for warm in estimator.warmed(rows)
        ]
        longest = max((warm.warmup for *_, warm in warmed), default=0)
        cycles = first_cycles(shortest, longest, min(estimator.batches for estimator in self.estimators))
        self.groups = [
            _SharedRun(estimator, among_all, self._first_run(estimator, warm, longest, cycles))
            for estimator, among_all, warm in warmed
        ]

    def _first_run(self, estimator: Estimator, warm: Warm, shared_warmup: int, cycles: int) -> MeasuredRun:
        """Go on to the warm-up that all groups share. Then measure the effort's cycles, or else about `cycles`."""
        period, fixed = int(warm.time_scales.period[0]), self.effort.cycles
        if warm.warmup != shared_warmup:
            warm.warmup = warmup.whole_periods(shared_warmup, period)
        estimator.results.warmup[warm.rows] = estimator.results.warmup[warm.rows].clip(min=warm.warmup)
        cycles = fixed or warmup.whole_periods(cycles, period * estimator.batches)
        return MeasuredRun.first(warm, cycles, estimator.batches, keep=fixed is None)

    @property
    def _steady_runs(self) -> list[tuple[Estimator, MeasuredRun]]:
        return [(group.estimator, group.run) for group in self.groups if isinstance(group.run, MeasuredRun)]

    def needs_rare_events(self) -> bool:
        runs = self._steady_runs if self.effort.cycles is None else ()
        return any(estimator.needs_rare_events(run).any() for estimator, run in runs)

    def has_close_call(self) -> bool:
        return any(group.estimator.is_close_call(group.run.rows).any() for group in self.groups)

    def can_grow(self) -> bool:
        if self.is_finite:
            simulators = [estimator.simulator for estimator in self.estimators]
            seconds = sum(simulator.setup.meter.firings / simulator.speed for simulator in simulators)
            has_time = self.effort.seconds is None or FINITE_GROWTH * seconds <= self.effort.seconds * self.size
            return self.grows and FINITE_GROWTH * self.replications <= MOST_FINITE_RUNS and has_time
        return self.effort.cycles is None and all(
            run.cycles < estimator.most_cycles(run.warm.warmup) for estimator, run in self._steady_runs
        )

    def grown(self) -> Lockstep:
        """Run twice the cycles, or for a finite run four times the replications."""
        if self.is_finite:
            self.replications *= FINITE_GROWTH
        self.groups = [group.longer(self.replications) for group in self.groups]
        return self

    @cached_property
    def _resamples(self) -> list[tuple[_SharedRun, Resamples]]:
        """Of each group. They are run once, at their first use; and there are none unless all groups have them."""
        pairs = [(group, group.estimator.resampled(group.run.rows)) for group in self.groups]
        complete = [(group, resamples) for group, resamples in pairs if resamples]
        return complete if len(complete) == len(pairs) else []

    def record_with_data(self) -> None:
        for group, resamples in self._resamples:
            group.estimator.record_with_data(group.run.rows, resamples)

    def resampled(self, formula: Callable[[Model], Formula]) -> Resampled | None:
        """As `quantity`, on the resamples of the measured times; None if there are none."""
        parts = []
        for group, resamples in self._resamples:
            of_model, rows = formula(group.estimator.simulator.setup.model), group.run.rows
            means = {name: group.estimator.results.measures[name].mean[rows] for name in of_model.measures}
            parts.append((group.positions[rows], resamples.of(of_model, means)))
        return joined_rows(parts, self.size) if parts else None

    def quantity(self, formula: Callable[[Model], Formula]) -> Quantity:
        """Each design's value of the formula that `formula` builds from its model; NaN if the design deadlocks."""
        parts = [group.quantity(formula(group.estimator.simulator.setup.model)) for group in self.groups]
        dead = Quantity(np.array([np.nan]), np.zeros((2, 1, 1)), 1, np.zeros(1), np.zeros(1), np.ones(1, bool))
        rows = np.full(self.size, -1)
        live = np.concatenate([np.zeros(0, int), *(group.positions[group.run.rows] for group in self.groups)])
        rows[live] = np.arange(len(live))
        return Quantity.joined([*parts, dead])[rows]

"""Runs designs side by side over the same cycles of the same replications, so that their errors pair up."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxteg.kernels.interface import Ratio, Totals
from jaxteg.model.errors import InputError
from jaxteg.model.measures import OF_OUTPUT
from jaxteg.model.model import Model
from jaxteg.stats.intervals import Sample
from jaxteg.stats.quantity import Quantity
from jaxteg.studies.estimation import warmup
from jaxteg.studies.estimation.compound import Formula, compound_quantity
from jaxteg.studies.estimation.estimator import FINITE_GROWTH, MOST_FINITE_RUNS, Effort, Estimator, first_cycles
from jaxteg.studies.estimation.runs import MeasuredRun, Warm
from jaxteg.studies.estimation.scarcity import Allowance
from jaxteg.studies.simulate.batches import BatchRun

_EXACT = 1e-12  # of a value: the width of an interval that theory gave


@dataclass
class _SharedRun:
    """Designs of one `BatchRun` that share a run, and what it has shown so far. `warm` is None if the run is finite."""

    estimator: Estimator
    rows: np.ndarray  # in the `BatchRun`
    positions: np.ndarray  # among the designs of all batches
    warm: Warm | None = None
    run: MeasuredRun | None = None  # once it has started, unless it is finite

    def record(self, totals: Totals, ratios: dict[str, Ratio]) -> None:
        """Keep the estimates and the errors that these totals give."""
        estimator, results = self.estimator, self.estimator.results
        drift = self.run.drift if self.run else np.zeros(len(self.rows))
        estimator.record(self.rows, totals, ratios, drift)
        self.stuck = totals.stuck
        self.samples, self.allowances = estimator.evidence(self.rows, ratios, drift)
        for name in OF_OUTPUT:
            estimate, sample = results.measures[name][self.rows], self.samples[name]
            is_exact = estimate.high - estimate.low <= _EXACT * estimate.mean
            self.samples[name] = Sample(estimate.mean, sample.errors * ~is_exact[:, None], sample.freedom)
            self.allowances[name] = Allowance(*(np.where(is_exact, 0, side) for side in self.allowances[name]))

    def start(self, warm_up: int, cycles: int, is_fixed: bool) -> None:
        """Go on to the warm-up that all groups share, and then measure `cycles`."""
        assert self.warm is not None
        warm, batches, period = self.warm, self.estimator.batches, int(self.warm.time_scales.period[0])
        warm.warmup = warm_up if warm_up == warm.warmup else warmup.whole_periods(warm_up, period)
        self.estimator.results.warmup[self.rows] = self.estimator.results.warmup[self.rows].clip(min=warm.warmup)
        cycles = cycles if is_fixed else warmup.whole_periods(cycles, period * batches)
        self.run = MeasuredRun.first(warm, cycles, batches, keep=not is_fixed)
        self.record(self.run.totals, self.run.ratios)

    def double(self) -> None:
        assert self.run is not None
        self.run = self.run.doubled()
        self.record(self.run.totals, self.run.ratios)

    def finish(self, replications: int) -> None:
        """Make whole finite runs in this many `replications`, from the start."""
        totals = self.estimator.run_to_end(self.rows, replications if self.estimator.simulator.is_random else 1)
        self.record(totals, totals.ratios)

    def quantity(self, formula: Formula) -> Quantity:
        quantity = compound_quantity(formula, self.estimator.designs[self.rows], self.samples, self.allowances)[0]
        quantity = replace(
            quantity,
            value=np.where(self.stuck, np.nan, quantity.value),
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
        """Make the first run.

        With `grows`, a finite run may later take more replications than the `effort` has. A run without an end
        begins with the `shortest` number of cycles, unless its warm-up asks for more.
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
        self.groups: list[_SharedRun] = []
        for estimator, batch_run, among_all in zip(self.estimators, batch_runs, positions, strict=True):
            if len(rows := np.flatnonzero(batch_run.live)) and self.is_finite:
                self.groups.append(_SharedRun(estimator, rows, among_all[rows]))
            elif len(rows):
                self.groups += [
                    _SharedRun(estimator, warm.rows, among_all[warm.rows], warm) for warm in estimator.warmed(rows)
                ]
        longest = max((group.warm.warmup for group in self.groups if group.warm), default=0)
        first = first_cycles(shortest, longest, min(estimator.batches for estimator in self.estimators))
        for group in self.groups:
            if self.is_finite:
                group.finish(self.replications)
            else:
                group.start(longest, effort.cycles or first, effort.cycles is not None)

    def needs_rare_events(self) -> bool:
        groups = self.groups if self.effort.cycles is None else ()
        return any(group.run and group.estimator.needs_rare_events(group.run).any() for group in groups)

    def can_grow(self) -> bool:
        if self.is_finite:
            simulators = [estimator.simulator for estimator in self.estimators]
            seconds = sum(simulator.setup.meter.firings / simulator.speed for simulator in simulators)
            has_time = self.effort.seconds is None or FINITE_GROWTH * seconds <= self.effort.seconds * self.size
            return self.grows and FINITE_GROWTH * self.replications <= MOST_FINITE_RUNS and has_time
        return self.effort.cycles is None and all(
            group.run and group.run.cycles < group.estimator.most_cycles(group.run.warm.warmup) for group in self.groups
        )

    def grown(self) -> Lockstep:
        """Run twice the cycles, or for a finite run four times the replications."""
        if self.is_finite:
            self.replications *= FINITE_GROWTH
        for group in self.groups:
            if self.is_finite:
                group.finish(self.replications)
            else:
                group.double()
        return self

    def quantity(self, formula: Callable[[Model], Formula]) -> Quantity:
        """Each design's value of the formula that `formula` builds from its model; NaN if the design deadlocks."""
        parts = [group.quantity(formula(group.estimator.simulator.setup.model)) for group in self.groups]
        dead = Quantity(np.array([np.nan]), np.zeros((2, 1, 1)), 1, np.zeros(1), np.zeros(1), np.ones(1, bool))
        rows = np.full(self.size, -1)
        live = np.concatenate([np.zeros(0, int), *(group.positions for group in self.groups)])
        rows[live] = np.arange(len(live))
        return Quantity.joined([*parts, dead])[rows]

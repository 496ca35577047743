"""Takes batches of designs through their simulators, and gathers one result."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from jaxteg.kernels.choice import WHY_EXACT, engine_used, exact_if_cheaper, known_deadlocks, make_simulator, not_exact
from jaxteg.kernels.deadline import OutOfTimeError
from jaxteg.kernels.interface import REPLICATIONS, Meter, ProgressCallback, Simulator
from jaxteg.kernels.remote import on_cluster
from jaxteg.model.errors import listing
from jaxteg.model.inputs import inputs_of
from jaxteg.model.model import Model
from jaxteg.model.naming import design_words
from jaxteg.model.space.cases import Cases
from jaxteg.model.space.designs import Designs
from jaxteg.runtime.cluster import Client
from jaxteg.stats.intervals import Estimate
from jaxteg.studies.estimation.estimator import Effort, Estimates, estimate
from jaxteg.studies.estimation.with_data import given_the_data, unknown
from jaxteg.studies.reachability import latent_deadlocks, with_exact_deadlock
from jaxteg.studies.simulate.cautions import cautions
from jaxteg.studies.simulate.overloads import blanked, unknown_shares
from jaxteg.studies.simulate.overview import overview
from jaxteg.studies.simulate.result import NOT_RUN, Simulation
from jaxteg.studies.simulate.targets import MISSED, costs_of, judged, overall_verdicts

_RUN = "cycles", "warmup", "replications"
_PER_DESIGN = "status", *_RUN, "unsettled", "may_deadlock", "overloaded", "states", "residual"


class Running(NamedTuple):
    """The arguments of `simulate` that say how to run."""

    until: float | str | None = None
    seed: int = 0
    device: str = "auto"
    engine: str = "auto"
    schedule: str = "auto"
    client: Client | None = None
    progress: ProgressCallback | None = None
    asked: Effort = Effort()  # as the user gave it

    @property
    def run_settings(self) -> list[str]:
        """The arguments that ask for a particular run, and so mean nothing to the exact engine."""
        flags = {name: getattr(self.asked, name) is not None for name in _RUN}
        flags |= {"seed": self.seed != 0, "schedule": self.schedule != "auto", "device": self.device == "gpu"}
        return [name for name, is_given in flags.items() if is_given]

    def simulator(
        self, model: Model, measures: Sequence[str] | str = (), unasked: Mapping[str, float] = MappingProxyType({})
    ) -> Simulator:
        """A simulator that runs on this machine. See `make_simulator` for `unasked`."""
        return make_simulator(
            model,
            measures,
            seed=self.seed,
            device=self.device,
            schedule=self.schedule,
            engine=self.engine,
            until=self.until,
            progress=self.progress,
            unasked=unasked,
            warmup_time=self.asked.warmup_time,
        )


def simulate_cases(cases: Cases, measures: Sequence[str] | str, running: Running) -> Simulation:
    batch_runs = batch_runs_of(cases, measures, replace(running.asked, judges_targets=True), running)
    results = [batch_run.run(sharing=len(batch_runs) - index) for index, batch_run in enumerate(batch_runs)]
    return _answered(gathered(cases, results))


def batch_runs_of(
    cases: Cases, measures: Sequence[str] | str, effort: Effort, running: Running, with_overview: bool = True
) -> list[BatchRun]:
    """A `BatchRun` for each of the cases' parts. Making them checks all parts before any is simulated."""
    meters: list[Meter] = []

    def progress(_: int, share: float | None) -> None:
        assert running.progress is not None
        running.progress(sum(meter.firings for meter in meters), share if len(meters) == 1 else None)

    reporting = running._replace(progress=progress) if running.progress else running
    simulators = []
    for part in cases.parts:
        unasked = overview(part.model, len(cases.designs)) if with_overview else {}
        simulators.append(
            reporting.simulator(part.model, measures, dict.fromkeys(part.model.targets, np.inf) | unasked)
        )
    meters += [simulator.setup.meter for simulator in simulators]
    if running.engine == "auto" and running.client is None and not running.run_settings:
        batches = [(simulator, part.designs) for simulator, part in zip(simulators, cases.parts, strict=True)]
        simulators = exact_if_cheaper(batches) or simulators
    return [
        BatchRun(on_cluster(simulator, running.client), part.designs, effort, running.engine, running.run_settings)
        for simulator, part in zip(simulators, cases.parts, strict=True)
    ]


def gathered(cases: Cases, results: Sequence[Simulation]) -> Simulation:
    """One result from those of the parts, with the designs in the order that the user gave."""
    first, order = results[0], np.argsort(np.concatenate([part.rows for part in cases.parts]))

    def joined(arrays: Iterable[np.ndarray]) -> np.ndarray:
        return np.concatenate(list(arrays))[order] if len(results) > 1 else next(iter(arrays))

    def joined_estimates(parts: Sequence[Estimate]) -> Estimate:
        return Estimate(*(joined(getattr(part, end) for part in parts) for end in ("mean", "low", "high")))

    def deadlock(row: int) -> str:
        result, rows = next(
            (result, part.rows) for result, part in zip(results, cases.parts, strict=True) if row in part.rows
        )
        return result._deadlock(int(np.flatnonzero(rows == row)[0]))

    asked = tuple(key for key in first.asked if all(key in result.asked for result in results))
    arrays: dict[str, Any] = {name: joined(getattr(result, name) for result in results) for name in _PER_DESIGN}
    slowest = next((result for result in results if result.engine_reason), first)
    result = replace(
        first,
        model=cases.model,
        designs=cases.designs,
        names=cases.names,
        measures={key: joined_estimates([result.measures[key] for result in results]) for key in asked},
        with_data={
            key: joined_estimates([result.with_data.get(key, unknown(len(result))) for result in results])
            for key in (asked if any(result.with_data for result in results) else ())
        },
        data_shares={
            key: {name: joined(result.data_shares[key][name] for result in results) for name in shares}
            for key, shares in first.data_shares.items()
            if key in asked and all(result.data_shares.get(key, {}).keys() == shares.keys() for result in results)
        },
        _data_intervals=None,
        asked=asked,
        engine=slowest.engine,
        engine_reason=slowest.engine_reason,
        firings=sum(result.firings for result in results),
        warnings=tuple(dict.fromkeys(_warnings(cases, results))),
        _deadlock=deadlock,
        **arrays,
    )
    unknown_in = unknown_shares(cases.model, result.measures, result.overloaded)
    return _judged(cases, replace(result, measures=blanked(result.measures, unknown_in)))


def _judged(cases: Cases, result: Simulation) -> Simulation:
    """The result with its designs' costs, and the verdicts on their constraints."""
    is_dead = result.status == "deadlock"
    judgements = judged(cases.parts, given_the_data(result.with_data, result.measures), is_dead | result.overloaded)
    for judgement in (judgement for judgement in judgements if judgement.key):
        judgement.verdicts[is_dead] = MISSED  # also where its own structure has no such target
    left_out = [one.text for one in judgements if one.key and one.key not in result.measures]
    notes = [f"the engine {result.engine} cannot judge {listing(left_out, 3)}. Use --engine event."] if left_out else []
    return replace(
        result,
        judgements=judgements,
        targets=overall_verdicts([one for one in judgements if one.key]),
        costs=costs_of(cases.parts),
        warnings=(*result.warnings, *notes),
    )


def _warnings(cases: Cases, results: Sequence[Simulation]) -> Iterator[str]:
    """The parts' warnings. A warning from a part with one design names that design, unless all parts gave it."""
    for part, result in zip(cases.parts, results, strict=True):
        row = int(part.rows[0])
        which = f'in "{cases.names[row]}"' if cases.names else f"with {design_words(cases.model, cases.designs[row])}"
        for warning in result.warnings:
            is_plain = len(part.rows) > 1 or all(warning in other.warnings for other in results)
            yield warning if is_plain else f"{which}: {warning}"


def run_simulation(simulator: Simulator, designs: Designs, effort: Effort) -> Simulation:
    return _answered(BatchRun(simulator, designs, effort, "auto").run())


def _answered(result: Simulation) -> Simulation:
    """Pass the result on, or raise `OutOfTimeError` if the time limit has left no estimate at all."""
    if NOT_RUN in result.status and not result.replications.any():
        raise OutOfTimeError
    return result


class BatchRun:
    """One batch on one simulator: the checks before it runs, and the result afterwards."""

    def __init__(
        self, simulator: Simulator, designs: Designs, effort: Effort, engine: str, run_settings: Sequence[str] = ()
    ) -> None:
        """`run_settings` are those of `Running`, which the result warns of if the engine is exact."""
        self.unused = run_settings if simulator.is_exact else ()
        self.simulator, self.designs, self.effort, setup = simulator, designs, effort, simulator.setup
        self.live, self.before = ~known_deadlocks(simulator, designs), setup.meter.firings
        self.engine, self.reason = engine_used(simulator, designs[self.live])
        if self.reason is not None and engine not in ("auto", self.engine):
            raise not_exact(self.reason, setup.model.source)
        if simulator.is_exact and engine == "auto":
            self.reason = WHY_EXACT
        is_counted = self.engine == "maxplus" and self.reason is None and not simulator.is_finite
        is_counted &= not (effort.with_data and inputs_of(setup.model))
        if effort.cycles is not None and effort.warmup is not None and is_counted:
            lanes = self.live.sum() * ((effort.replications or REPLICATIONS) if simulator.is_random else 1)
            setup.meter.expected = self.before + lanes * (effort.cycles + effort.warmup) * len(setup.model.transitions)

    def run(self, sharing: int = 1) -> Simulation:
        """Simulate the batch. The time that is left is split among `sharing` batches: this one and later ones."""
        return self.result(estimate(self.simulator, self.designs, self.live, self.effort, sharing))

    def result(self, estimates: Estimates) -> Simulation:
        simulator, designs, effort, setup = self.simulator, self.designs, self.effort, self.simulator.setup
        dead = ~self.live
        dead[list(estimates.deadlocks)] = True
        has_recursion = self.engine == "maxplus" and self.reason is None  # then no draws can cause a deadlock
        live = np.flatnonzero(~dead & (simulator.is_random and not setup.model.runs_out and not has_recursion))
        latent = {int(live[row]): how for row, how in latent_deadlocks(setup.theory, designs[live]).items()}
        states, residual = np.zeros(len(designs), np.int64), np.zeros(len(designs))
        for row, solved in estimates.solved.items():
            states[row], residual[row] = solved.states, solved.residual
        lengths = {name: getattr(estimates, name) for name in _RUN}
        if simulator.is_exact:  # it makes no run
            lengths = {name: np.zeros_like(length) for name, length in lengths.items()}
        unused = [f"the exact engine makes no run, so it has no use for {listing(self.unused)}. Leave that out."]
        ran = "finished" if simulator.is_finite else "ok"
        settings = {key: getattr(effort, key) for key in (*_RUN, "rtol")}
        data, inputs = estimates.with_data, [found.name for found in inputs_of(setup.model)]
        for interval in data.measures.values() if data else ():
            interval.low[dead] = interval.high[dead] = np.nan
        shares = {key: dict(zip(inputs, parts.T, strict=True)) for key, parts in data.shares.items()} if data else {}
        notes = [*(unused if self.unused else ()), *cautions(simulator, designs, effort, estimates, latent)]
        if data and data.was_cut_short:
            notes.append("the time limit left no time for resamples, so intervals may not allow for the data's error.")
        return Simulation(
            with_data=data.measures if data else {},
            data_shares=shares,
            _data_intervals=data,
            model=setup.model,
            designs=designs,
            measures=estimates.measures,
            status=np.select([dead, estimates.replications == 0], ["deadlock", NOT_RUN], ran).astype(object),
            **lengths,
            states=states,
            residual=residual,
            confidence=effort.confidence,
            engine=self.engine,
            engine_reason=self.reason,
            firings=setup.meter.firings - self.before,
            seed=setup.seed,
            warnings=tuple(notes),
            settings=settings | {"until": setup.until} | ({"warmup_time": time} if (time := setup.warmup_time) else {}),
            unsettled=estimates.unsettled,
            may_deadlock=np.isin(np.arange(len(designs)), list(latent)),
            asked=setup.shown or tuple(estimates.measures),
            riders=frozenset(setup.unasked),
            overloaded=np.any([np.zeros(len(designs), bool), *estimates.growing.values()], 0) & ~dead,
            names=None,
            _deadlock=partial(self._deadlock, estimates.deadlocks),
        )

    def _deadlock(self, seen: dict[int, str], row: int) -> str:
        """Why a design deadlocks. The first of the deadlocks `seen` in a run also gets its exact mean time."""
        simulator, design = self.simulator, self.designs[row : row + 1]
        if row not in seen:
            return simulator.deadlock(design)
        if simulator.is_exact or simulator.is_finite or row != min(seen):
            return seen[row]
        return with_exact_deadlock(seen[row], simulator.setup.model, design)

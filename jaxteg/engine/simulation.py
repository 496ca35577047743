"""`simulate`, and what it returns."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxteg.engine.cautions import cautions
from jaxteg.engine.estimation import Effort, Estimates, estimate
from jaxteg.engine.interface import REPLICATIONS, ProgressCallback, Simulator
from jaxteg.engine.kernels import engine_used, known_deadlocks, make_simulator, not_exact
from jaxteg.engine.overview import overview
from jaxteg.engine.runtime.cluster import on_cluster
from jaxteg.engine.settings import share_setting, whole_setting
from jaxteg.model import limits
from jaxteg.model.errors import InputError, shorten, suggest
from jaxteg.model.measures import key_of
from jaxteg.model.model import Model
from jaxteg.model.space.batch import NAME
from jaxteg.model.space.cases import Cases, cases_of
from jaxteg.model.space.designs import Designs, describe
from jaxteg.stats.intervals import Estimate

if TYPE_CHECKING:
    import pandas

_STATUSES = np.array(["ok", "finished", "deadlock"], object)
_PER_DESIGN = "status", "cycles", "warmup", "replications", "unsettled", "may_deadlock", "overloaded"


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """Estimates for a batch of designs. Arrays have one entry per design, in the order given."""

    model: Model
    designs: Designs
    measures: dict[str, Estimate]
    status: np.ndarray
    cycles: np.ndarray
    warmup: np.ndarray
    replications: np.ndarray
    confidence: float
    engine: str
    engine_reason: str | None  # why the net, or some of its designs, left the max-plus recursion
    firings: int
    seed: int
    warnings: tuple[str, ...]
    settings: dict[str, Any]
    unsettled: np.ndarray  # whether the run still depended on its start
    may_deadlock: np.ndarray  # whether the structure allows a deadlock that no replication met
    asked: tuple[str, ...]  # the measures, without those that only serve them
    riders: frozenset[str]  # those that came along unasked
    overloaded: np.ndarray  # whether some queue grows without limit
    names: tuple[str, ...] | None  # of the designs, if they were given any
    _deadlock: Callable[[int], str] = field(repr=False)

    def __len__(self) -> int:
        return len(self.designs)

    def __getitem__(self, measure: str) -> Estimate:
        name = key_of(measure, self.measures)
        if name not in self.measures:
            raise KeyError(f'"{measure}" was not estimated; pass it in `measures`. {suggest(name, self.measures)}')
        return self.measures[name]

    def reason(self, design: int) -> str | None:
        """Why the design in this row deadlocks, or None if it does not."""
        return self._deadlock(range(len(self))[design]) if self.status[design] == "deadlock" else None

    def to_frame(self) -> pandas.DataFrame:
        """A row per design: its variables, its status, and each measure with `_low` and `_high`."""
        import pandas

        status = "status" if "status" not in self.designs.columns else "run status"
        table = {**({NAME: self.names} if self.names else {}), **self.designs.named_columns(), status: self.status}
        table |= {"overloaded": self.overloaded} if self.overloaded.any() and "overloaded" not in table else {}
        for name, value in self.measures.items():
            table |= {name: value.mean, f"{name}_low": value.low, f"{name}_high": value.high}
        return pandas.DataFrame(table)

    def rows(self) -> Iterator[dict[str, Any]]:
        for row, design in enumerate(self.designs):
            yield {
                **({NAME: self.names[row]} if self.names else {}),
                "design": design,
                "status": self.status[row],
                "overloaded": bool(self.overloaded[row]),
                **({"reason": self.reason(row)} if self.status[row] == "deadlock" else {}),
                "measures": {name: value[row].to_dict() for name, value in self.measures.items()},
                **{key: int(getattr(self, key)[row]) for key in ("cycles", "warmup", "replications")},
            }

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        keys = ("engine", "engine_reason", "firings", "seed", "confidence")
        return {"results": list(self.rows()), **{k: getattr(self, k) for k in keys}, "warnings": list(self.warnings)}


def checked_effort(
    cycles: int | None, warmup: int | None, replications: int | None, rtol: float | str | None, confidence: float | str
) -> Effort:
    effort = Effort(
        None if cycles is None else whole_setting("cycles", cycles, 1, limits.CYCLES),
        None if warmup is None else whole_setting("warmup", warmup, 0, limits.CYCLES // 2),
        None if replications is None else whole_setting("replications", replications, 1, limits.REPLICATIONS),
        None if rtol is None else share_setting("rtol", rtol, 0, "0.01 for 1%"),
        share_setting("confidence", confidence, 0, "0.95"),
    )
    if (effort.cycles or 0) + (effort.warmup or 0) > limits.CYCLES:
        raise InputError(
            f"cycles and warmup together are past the limit of {limits.CYCLES:,}. Add replications instead."
        )
    return effort


def simulate(
    model: Model,
    designs: Any = None,
    *,
    measures: Sequence[str] | str = (),
    by: str | None = None,
    cycles: int | None = None,
    warmup: int | None = None,
    replications: int | None = None,
    rtol: float | str | None = None,
    until: float | str | None = None,
    confidence: float | str = 0.95,
    seed: int = 0,
    device: str = "auto",
    engine: str = "auto",
    schedule: str = "auto",
    client: Any = None,
    progress: ProgressCallback | None = None,
) -> Simulation:
    """Estimate `cycle_time`, `throughput` and any other `measures` of each design, on common random numbers.

    A measure may be any expression of measures. With the name of a calendar, `by` also gives the throughput and each
    of the `measures` during each of its stretches.

    `designs` may be columns, one design, a list of them, a DataFrame or `model.designs()`; variables
    left out take their defaults. Columns may also set constants, and one called `name` names the designs.
    `cycles` counts output firings per replication after the `warmup`.
    Without `cycles` each design runs until its intervals are within `rtol` of their means, and without
    `warmup` it is detected. `until` ends the run at that time instead, and may have a unit, as in "8 h". A Dask
    `client` spreads the designs over its workers. `progress` is called with the firings so far and the share of the
    work done, or None where that is not known.

    For up to 200 designs, a line also gives its `wip`, its `lead_time`, and each station's states and queue.
    """
    cases, effort = cases_of(model, designs), checked_effort(cycles, warmup, replications, rtol, confidence)
    measures = measures if by is None else _by_stretch(cases.model.measuring([measures]), measures, by)
    return simulate_cases(cases, measures, effort, Running(until, seed, device, engine, schedule, client, progress))


class Running(NamedTuple):
    """The arguments of `simulate` that say how to run."""

    until: float | str | None
    seed: int
    device: str
    engine: str
    schedule: str
    client: Any
    progress: ProgressCallback | None


def simulate_cases(cases: Cases, measures: Sequence[str] | str, effort: Effort, running: Running) -> Simulation:
    trials = trials_of(cases, measures, effort, running)
    return gathered(
        cases, [trial.result(estimate(trial.simulator, trial.designs, trial.live, effort)) for trial in trials]
    )


def trials_of(
    cases: Cases, measures: Sequence[str] | str, effort: Effort, running: Running, riders: bool = True
) -> list[Trial]:
    """One for each part, so that all are checked before any is simulated."""
    trials: list[Trial] = []

    def progress(_: int, share: float | None) -> None:
        assert running.progress is not None
        running.progress(
            sum(trial.simulator.setup.meter.firings for trial in trials), share if len(trials) == 1 else None
        )

    settings: dict[str, Any] = running._asdict() | {"progress": running.progress and progress}
    del settings["client"]
    for model, designs, _ in cases.parts:
        simulator = make_simulator(
            model, measures, riders=overview(model, len(cases.designs)) if riders else {}, **settings
        )
        trials.append(Trial(on_cluster(simulator, running.client, running.device), designs, effort, running.engine))
    return trials


def gathered(cases: Cases, results: Sequence[Simulation]) -> Simulation:
    """From the result of each part."""
    first, order = results[0], np.argsort(np.concatenate([part.rows for part in cases.parts]))

    def joined(arrays: Iterable[np.ndarray]) -> np.ndarray:
        return np.concatenate(list(arrays))[order] if len(results) > 1 else next(iter(arrays))

    def deadlock(row: int) -> str:
        own, rows = next((own, part.rows) for own, part in zip(results, cases.parts, strict=True) if row in part.rows)
        return own._deadlock(int(np.flatnonzero(rows == row)[0]))

    asked = tuple(key for key in first.asked if all(key in own.asked for own in results))
    arrays: dict[str, Any] = {name: joined(getattr(own, name) for own in results) for name in _PER_DESIGN}
    slowest = next((own for own in results if own.engine_reason), first)
    return replace(
        first,
        model=cases.model,
        designs=cases.designs,
        names=cases.names,
        measures={
            key: Estimate(
                *(joined(getattr(own.measures[key], end) for own in results) for end in ("mean", "low", "high"))
            )
            for key in asked
        },
        asked=asked,
        engine=slowest.engine,
        engine_reason=slowest.engine_reason,
        firings=sum(own.firings for own in results),
        warnings=tuple(dict.fromkeys(_warnings(cases, results))),
        _deadlock=deadlock,
        **arrays,
    )


def _warnings(cases: Cases, results: Sequence[Simulation]) -> Iterator[str]:
    """A part names the design that a warning is about only if it has several."""
    for part, own in zip(cases.parts, results, strict=True):
        row = int(part.rows[0])
        which = f'in "{cases.names[row]}"' if cases.names else f"at {describe(cases.designs[row])}"
        for warning in own.warnings:
            is_plain = len(part.rows) > 1 or all(warning in other.warnings for other in results)
            yield warning if is_plain else f"{which}: {warning}"


def _by_stretch(model: Model, measures: Sequence[str] | str, calendar: str) -> list[str]:
    if calendar not in model.calendars:
        hint = suggest(str(calendar), model.calendars) if model.calendars else "Add it under `calendars`."
        raise InputError(f'results are split by "{shorten(calendar)}", which is not a calendar. {hint}')
    asked, count = list(model.asked_measures(measures)), len(model.calendars[calendar].lengths)
    if count > limits.SPLIT_STRETCHES:
        raise InputError(
            f'calendar "{calendar}" has {count:,} stretches, and results can be split by at most '
            f"{limits.SPLIT_STRETCHES:,}. Add a coarser calendar, and split by that."
        )
    split = [text for text in asked if text != "cycle_time" and "during(" not in text]
    return asked + [f"during({text}, {calendar}, {stretch + 1})" for text in split for stretch in range(count)]


def run_simulation(simulator: Simulator, designs: Designs, effort: Effort, engine: str = "auto") -> Simulation:
    trial = Trial(simulator, designs, effort, engine)
    return trial.result(estimate(simulator, designs, trial.live, effort))


class Trial:
    """One batch on one simulator: the checks before it runs, and the result afterwards."""

    def __init__(self, simulator: Simulator, designs: Designs, effort: Effort, engine: str) -> None:
        self.simulator, self.designs, self.effort, setup = simulator, designs, effort, simulator.setup
        self.live, self.before = ~known_deadlocks(simulator, designs), setup.meter.firings
        self.engine, self.reason = engine_used(simulator, designs[self.live])
        if self.reason is not None and engine not in ("auto", self.engine):
            raise not_exact(self.reason, setup.model.source)
        is_counted = self.engine == "maxplus" and self.reason is None and not simulator.is_finite
        if effort.cycles is not None and effort.warmup is not None and is_counted:
            lanes = self.live.sum() * ((effort.replications or REPLICATIONS) if simulator.is_random else 1)
            setup.meter.expected = self.before + lanes * (effort.cycles + effort.warmup) * len(setup.model.transitions)

    def result(self, found: Estimates) -> Simulation:
        simulator, designs, effort, setup = self.simulator, self.designs, self.effort, self.simulator.setup
        dead = ~self.live
        dead[list(found.deadlocks)] = True
        live = np.flatnonzero(~dead & (simulator.is_random and not setup.model.runs_out))
        latent = {int(live[row]): marking for row, marking in setup.theory.deadlocks(designs[live]).items()}
        settings = {key: getattr(effort, key) for key in ("cycles", "warmup", "replications", "rtol")}
        return Simulation(
            model=setup.model,
            designs=designs,
            measures=found.measures,
            status=_STATUSES[np.where(dead, 2, simulator.is_finite)],
            cycles=found.cycles,
            warmup=found.warmup,
            replications=found.replications,
            confidence=effort.confidence,
            engine=self.engine,
            engine_reason=self.reason,
            firings=setup.meter.firings - self.before,
            seed=setup.seed,
            warnings=tuple(cautions(simulator, designs, effort, found, latent)),
            settings=settings | {"until": setup.until},
            unsettled=found.unsettled,
            may_deadlock=np.isin(np.arange(len(designs)), list(latent)),
            asked=setup.shown or tuple(found.measures),
            riders=frozenset(setup.riders),
            overloaded=np.any([np.zeros(len(designs), bool), *found.growing.values()], 0) & ~dead,
            names=None,
            _deadlock=lambda row: found.deadlocks.get(row) or simulator.deadlock(designs[row : row + 1]),
        )

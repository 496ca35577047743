"""`simulate`, and what it returns."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxteg.engine.cautions import cautions
from jaxteg.engine.estimation import Effort, estimate
from jaxteg.engine.interface import REPLICATIONS, ProgressCallback, Simulator
from jaxteg.engine.kernels import engine_used, known_deadlocks, make_simulator, not_exact
from jaxteg.engine.overview import overview
from jaxteg.engine.runtime.cluster import on_cluster
from jaxteg.engine.settings import share_setting, whole_setting
from jaxteg.model import limits
from jaxteg.model.errors import InputError, shorten, suggest
from jaxteg.model.measures import key_of
from jaxteg.model.model import Model
from jaxteg.model.space.batch import model_and_designs
from jaxteg.model.space.designs import Designs
from jaxteg.stats.intervals import Estimate

if TYPE_CHECKING:
    import pandas

_STATUSES = np.array(["ok", "finished", "deadlock"], object)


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
    _deadlock: Callable[[int], str] = field(repr=False)

    def __len__(self) -> int:
        return len(self.designs)

    def __getitem__(self, measure: str) -> Estimate:
        name = key_of(measure, self.measures)
        if name not in self.measures:
            raise KeyError(f'"{measure}" was not estimated; pass it in `measures`. {suggest(name, self.measures)}')
        return self.measures[name]

    @property
    def shown(self) -> dict[str, Estimate]:
        return {key: self.measures[key] for key in self.asked}

    def reason(self, design: int) -> str | None:
        """Why the design in this row deadlocks, or None if it does not."""
        return self._deadlock(range(len(self))[design]) if self.status[design] == "deadlock" else None

    def to_frame(self) -> pandas.DataFrame:
        """A row per design: its variables, its status, and each measure with `_low` and `_high`."""
        import pandas

        status = "status" if "status" not in self.designs.columns else "run status"
        table = {**self.designs.named_columns(), status: self.status}
        for name, value in self.measures.items():
            table |= {name: value.mean, f"{name}_low": value.low, f"{name}_high": value.high}
        return pandas.DataFrame(table)

    def rows(self) -> Iterator[dict[str, Any]]:
        for row, design in enumerate(self.designs):
            yield {
                "design": design,
                "status": self.status[row],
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
    left out take their defaults. `cycles` counts output firings per replication after the `warmup`.
    Without `cycles` each design runs until its intervals are within `rtol` of their means, and without
    `warmup` it is detected. `until` ends the run at that time instead, and may have a unit, as in "8 h". A Dask
    `client` spreads the designs over its workers. `progress` is called with the firings so far and the share of the
    work done, or None where that is not known.

    For up to 200 designs, a line also gives its `wip`, its `lead_time`, and each station's states and queue.
    """
    model, batch = model_and_designs(model, designs)
    effort = checked_effort(cycles, warmup, replications, rtol, confidence)
    measures = measures if by is None else _by_stretch(model.measuring([measures]), measures, by)
    simulator = make_simulator(
        model,
        measures,
        seed=seed,
        device=device,
        engine=engine,
        schedule=schedule,
        until=until,
        progress=progress,
        riders=overview(model, len(batch)),
    )
    result = run_simulation(on_cluster(simulator, client, device), batch, effort, engine)
    return replace(result, model=model, measures=result.shown)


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
    setup, dead = simulator.setup, known_deadlocks(simulator, designs)
    before = setup.meter.firings
    used, reason = engine_used(simulator, designs[~dead])
    if reason is not None and engine not in ("auto", used):
        raise not_exact(reason, setup.model.source)
    is_counted = used == "maxplus" and reason is None and not simulator.is_finite
    if effort.cycles is not None and effort.warmup is not None and is_counted:
        lanes = (effort.replications or REPLICATIONS) if simulator.is_random else 1
        setup.meter.expected = before + (~dead).sum() * lanes * (effort.cycles + effort.warmup) * len(
            setup.model.transitions
        )
    found = estimate(simulator, designs, ~dead, effort)
    dead[list(found.deadlocks)] = True
    live = np.flatnonzero(~dead & (simulator.is_random and not setup.model.runs_out))
    latent = {int(live[row]): marking for row, marking in setup.theory.deadlocks(designs[live]).items()}
    return Simulation(
        setup.model,
        designs,
        found.measures,
        _STATUSES[np.where(dead, 2, simulator.is_finite)],
        found.cycles,
        found.warmup,
        found.replications,
        effort.confidence,
        used,
        reason,
        setup.meter.firings - before,
        setup.seed,
        tuple(cautions(simulator, designs, effort, found, latent)),
        {key: getattr(effort, key) for key in ("cycles", "warmup", "replications", "rtol")} | {"until": setup.until},
        found.unsettled,
        np.isin(np.arange(len(designs)), list(latent)),
        setup.shown or tuple(found.measures),
        frozenset(setup.riders),
        lambda row: found.deadlocks.get(row) or simulator.deadlock(designs[row : row + 1]),
    )

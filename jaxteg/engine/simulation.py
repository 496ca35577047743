"""`simulate`: from a user's arguments to estimates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from jaxteg.engine.estimation import Effort
from jaxteg.engine.interface import ProgressCallback
from jaxteg.engine.result import Simulation
from jaxteg.engine.settings import share_setting, whole_setting
from jaxteg.engine.trials import Running, simulate_cases
from jaxteg.model import limits
from jaxteg.model.errors import InputError, shorten, suggest
from jaxteg.model.model import Model
from jaxteg.model.space.cases import cases_of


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
    running = Running(until, seed, device, engine, schedule, client, progress, effort)
    return simulate_cases(cases, measures, effort, running)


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

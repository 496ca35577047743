"""`simulate` and `sweep`: from a user's arguments to estimates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from jaxteg.model import limits
from jaxteg.model.aims import question_measures
from jaxteg.model.errors import InputError, located, shorten, suggest
from jaxteg.model.expressions.scope import parsed
from jaxteg.model.model import Model, measure_texts
from jaxteg.model.settings import real_setting, share_setting, whole_setting
from jaxteg.model.space.cases import Cases, cases_of
from jaxteg.model.space.designs import DesignsLike, spread_rows
from jaxteg.model.units import TIME
from jaxteg.studies.estimation.estimator import Effort
from jaxteg.studies.simulate.batches import Running, run_simulation, simulate_cases
from jaxteg.studies.simulate.result import Simulation

_PILOT_DESIGNS, _PILOT_REPLICATIONS = 32, 8  # of the pilot run that turns a warm-up's time into cycles
_SWEEP_SECONDS = 1  # for each design, at the kernel's nominal speed


def checked_effort(
    cycles: int | None, replications: int | None, rtol: float | str | None, confidence: float | str, with_data: bool
) -> Effort:
    return Effort(
        None if cycles is None else whole_setting("cycles", cycles, 1, limits.CYCLES),
        None,
        None if replications is None else whole_setting("replications", replications, 1, limits.REPLICATIONS),
        None if rtol is None else share_setting("rtol", rtol, 0, "0.01 for 1%"),
        share_setting("confidence", confidence, 0, "0.95"),
        with_data=bool(with_data),
    )


def with_warmup(running: Running, warmup: int | str | None, model: Model, designs: DesignsLike = None) -> Running:
    """`running` with the user's warm-up, which is a time if it is text with a unit.

    A run that ends is cut at just that time, unless its cycles are given. Any other run discards whole cycles:
    as many as the fastest of the designs makes in that time, in a short pilot run.
    """
    if warmup is None:
        return running
    time = None
    if isinstance(warmup, str):
        with located("warmup"):
            if model.scope.dimension(parsed(warmup)).power != 1:
                raise InputError(f'"{shorten(warmup)}" is no time. Write a number of cycles, or a time such as "2 h".')
        if not (duration := model.number("warmup", warmup, TIME)):
            return with_warmup(running, 0, model)
        time = real_setting("warmup", duration, 0)
        if running.until is not None and time >= real_setting("until", model.number("until", running.until, TIME), 0):
            raise InputError("the warm-up takes up the whole run. Give a later `until`, which counts from time 0.")
        warmup = _cycles_by(time, cases_of(model, designs), running)
    effort = replace(running.asked, warmup=whole_setting("warmup", warmup, 0, limits.CYCLES // 2), warmup_time=time)
    if (effort.cycles or 0) + (effort.warmup or 0) > limits.CYCLES:
        raise InputError(
            f"cycles and warmup together are past the limit of {limits.CYCLES:,}. Add replications instead."
        )
    return running._replace(asked=effort)


def _cycles_by(time: float, cases: Cases, running: Running) -> int:
    pilot, most = Running(time, running.seed, "cpu", "auto" if cases.model.inventory else "event"), 1
    for part in cases.parts:
        designs = part.designs[spread_rows(len(part.designs), _PILOT_DESIGNS)]
        made = run_simulation(pilot.simulator(part.model), designs, Effort(replications=_PILOT_REPLICATIONS)).cycles
        most = max(most, int(made.max()))
    return most


def simulate(
    model: Model, designs: DesignsLike, running: Running, measures: Sequence[str] | str = (), by: str | None = None
) -> Simulation:
    """The work of `jaxteg.simulate`."""
    cases = cases_of(model, designs)
    if by is not None:
        measures = _by_stretch(cases.model.measuring([measures]), measures, by)
    return simulate_cases(cases, measures, running)


def sweep(model: Model, grid: Mapping[str, Any], running: Running, measures: Sequence[str] | str) -> Simulation:
    """The work of `jaxteg.sweep`. `grid` has a column for each name that is swept."""
    if running.asked.rtol is None:
        running = running._replace(asked=replace(running.asked, seconds=_SWEEP_SECONDS))
    return simulate_cases(cases_of(model, grid, listed=grid), measures or question_measures(model), running)


def _by_stretch(model: Model, measures: Sequence[str] | str, calendar: str) -> list[str]:
    """The measures, and each of them during each stretch of the calendar."""
    if calendar not in model.calendars:
        hint = suggest(str(calendar), model.calendars) if model.calendars else "Add it under `calendars`."
        raise InputError(f'results are split by "{shorten(calendar)}", which is not a calendar. {hint}')
    targets = [text for text in model.targets if "makespan" not in text]  # which belongs to a whole run
    asked = list(model.asked_measures([*measure_texts(measures), *targets]))
    count = len(model.calendars[calendar].lengths)
    if count > limits.SPLIT_STRETCHES:
        raise InputError(
            f'calendar "{calendar}" has {count:,} stretches, and results can be split by at most '
            f"{limits.SPLIT_STRETCHES:,}. Add a coarser calendar, and split by that."
        )
    split = [text for text in asked if text != "cycle_time" and "during(" not in text]
    return measure_texts(measures) + [
        f"during({text}, {calendar}, {stretch + 1})" for text in split for stretch in range(count)
    ]

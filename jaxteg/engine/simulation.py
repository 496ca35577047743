"""`simulate`: from a user's arguments to estimates."""

from __future__ import annotations

from collections.abc import Sequence

from jaxteg.engine.estimation import Effort
from jaxteg.engine.result import Simulation
from jaxteg.engine.settings import share_setting, whole_setting
from jaxteg.engine.trials import Running, simulate_cases
from jaxteg.model import limits
from jaxteg.model.errors import InputError, shorten, suggest
from jaxteg.model.model import Model
from jaxteg.model.space.cases import cases_of
from jaxteg.model.space.designs import DesignsLike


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
    model: Model, designs: DesignsLike, running: Running, measures: Sequence[str] | str = (), by: str | None = None
) -> Simulation:
    """The work of `jaxteg.simulate`."""
    cases = cases_of(model, designs)
    if by is not None:
        measures = _by_stretch(cases.model.measuring([measures]), measures, by)
    return simulate_cases(cases, measures, running.asked, running)


def _by_stretch(model: Model, measures: Sequence[str] | str, calendar: str) -> list[str]:
    """The measures, and each of them during each stretch of the calendar."""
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

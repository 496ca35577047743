"""`fit`: the distributions that suit a column of times, or the calendar that suits arrivals."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas
from scipy import stats

from jaxteg.data.arrivals import ArrivalRates, arrival_rates
from jaxteg.data.hours import Hours
from jaxteg.data.oddities import oddities, rounding_step
from jaxteg.formats.tables.columns import Columns
from jaxteg.formats.tables.files import frame_sheet, read_sheets
from jaxteg.formats.tables.frames import Frame, TableSource, read_frame
from jaxteg.formats.tables.headings import parse_heading
from jaxteg.formats.tables.quantities import HOUR
from jaxteg.formats.tables.stamps import DAY, StampForm, holds_dates, holds_times_of_day, read_stamps
from jaxteg.model.errors import InputError, located, shorten
from jaxteg.model.expressions.scope import Scope, parsed
from jaxteg.model.fitting import FEWEST_TIMES, Fit, SplitTimes, ranked_fits
from jaxteg.model.observations import Observations, listed_observations, observed_in
from jaxteg.model.table_file import ColumnRequest, TableFile, checked_decimal_mark
from jaxteg.model.units import TIME, readable_unit

HOLDS = ("times", "stamps", "counts")
CALENDAR = "arrival_rate"  # the name under which a fitted calendar is to be pasted

# The distance of Kolmogorov and Smirnov, times the root of the count, that a fit of the right family passes about once
# in a hundred times; and a distance that is too small to matter.
_CRITICAL_DISTANCE, _HARMLESS_DISTANCE = 1.2, 0.02
_FAR_WORSE = 10  # than the best, in AIC
_EARLIEST_MEAN = 5  # o'clock: beside dates, cells such as 0:12:30 with a lower mean are durations
_AT_RISK = 0.2  # of censored times: the share that must be left for the distance to be taken there
_REGULAR = 0.8  # of the gaps between the stamps of counts: the share that must be alike


class Candidate(NamedTuple):
    fit: Fit
    aic: float
    distance: float  # the most by which its share of times below some value differs from the sample's
    is_close: bool


class FitOptions(NamedTuple):
    """The arguments of `jaxteg.fit`, which explains them."""

    column: str | None = None
    family: str | None = None
    censored: str | None = None
    holds: str | None = None
    step: str | None = None
    sheet: str | None = None
    unit: str | None = None
    decimal: str | None = None
    dates: str | None = None
    zone: str | None = None
    skip: tuple[int, ...] | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Fits:
    """What suits one column.

    Attributes:
        title: The table and the column.
        file: The table's file, if it has one.
        options: The arguments, as they were given.
        unit: The unit of all times here, if the column has one.
        observations: The times; for time stamps, the gaps between them. None with a calendar.
        are_gaps: Whether they are such gaps.
        candidates: The best fit of each family, the best first.
        arrivals: The rates of a calendar, if the column has arrivals that follow one.
        warnings: What is odd about the data.
    """

    title: str
    file: Path | None
    options: FitOptions
    unit: str | None = None
    observations: Observations | None = None
    are_gaps: bool = False
    candidates: tuple[Candidate, ...] = ()
    arrivals: ArrivalRates | None = None
    warnings: tuple[str, ...] = ()

    @property
    def fits(self) -> list[dict[str, Any]]:
        """Each distribution's `delay` as text, its `mean`, `sd` and `aic`, and its `distance` from the sample."""
        if self.arrivals:
            mean = 1 / self.arrivals.rates.mean()
            return [{"delay": f"exponential(rate={CALENDAR})", "mean": mean, "aic": self.arrivals.aic}]
        return [
            {"delay": fit.text(self.unit), "mean": fit.mean, "sd": fit.sd, "aic": aic, "distance": distance}
            for fit, aic, distance, _ in self.candidates
        ]

    @property
    def none_fits(self) -> bool:
        """Whether even the best distribution is further from the sample than chance explains."""
        return bool(self.candidates) and not self.candidates[0].is_close

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        content = {"fits": self.fits, "none_fits": self.none_fits, "unit": self.unit}
        if self.observations:
            content |= {"count": len(self.observations.times), "censored": int(self.observations.is_censored.sum())}
        if self.arrivals:
            spreads = self.arrivals.spread_of_days()
            content |= {"calendar": self.arrivals.stretches(), "spread_of_days": spreads and spreads[0]}
        return content | {"warnings": list(self.warnings)}

    def to_frame(self) -> pandas.DataFrame:
        """A row for each distribution; or for each stretch of a calendar, as a model can read it."""
        if self.arrivals:
            return pandas.DataFrame(self.arrivals.stretches(), columns=["length [h]", "value [per h]"])
        return pandas.DataFrame(self.fits)


def surviving(times: SplitTimes) -> tuple[np.ndarray, np.ndarray]:
    """The distinct times that have ended, and the share of all that are longer, by Kaplan and Meier."""
    curve = stats.ecdf(stats.CensoredData(times.ended, right=times.censored)).sf
    return (distinct := np.unique(times.ended)), curve.evaluate(distinct)


def _candidates(times: SplitTimes, family: str | None) -> tuple[Candidate, ...]:
    ranked, (distinct, longer), half_step = ranked_fits(times, family), surviving(times), rounding_step(times.ended) / 2
    is_judged = distinct <= np.quantile(np.concatenate(times), 1 - _AT_RISK * bool(len(times.censored)))
    allowed = max(_CRITICAL_DISTANCE / len(times.ended) ** 0.5, _HARMLESS_DISTANCE)

    def distance(fit: Fit) -> float:
        after, before = (fit.distribution.sf(distinct + side * half_step - fit.shift) for side in (1, -1))
        return float(np.maximum(abs(after - longer), abs(before - [1, *longer[:-1]]))[is_judged].max(initial=0))

    most_aic = ranked[0][1] + _FAR_WORSE
    return tuple(Candidate(fit, aic, gap := distance(fit), gap <= allowed and aic <= most_aic) for fit, aic in ranked)


def _of_times(blank: Fits, observed: Observations, unit: str | None) -> Fits:
    with located(blank.title):
        candidates = _candidates(observed.by_ending, blank.options.family)
    notes = (f"{blank.title}: {note}" for note in oddities(observed, lambda time: f"{time:.4g} {unit or ''}".strip()))
    return replace(blank, unit=unit, observations=observed, candidates=candidates, warnings=(*blank.warnings, *notes))


def _refuse_unused(options: FitOptions, names: Iterable[str], holds: str) -> None:
    for name in (name for name in names if getattr(options, name) is not None):
        raise InputError(
            f"there is no use for `{name}` in a fit of {holds}. Leave it out, or say what the column `holds`."
        )


def fit(table: TableSource | Iterable[float], options: FitOptions) -> Fits:
    """The work of `jaxteg.fit`."""
    for key in ("column", "censored", "family"):
        if not isinstance(getattr(options, key), str | None):
            raise InputError(f"`{key}` takes a name. For several columns, give a DataFrame as the table.")
    if options.holds not in (None, *HOLDS):
        raise InputError(f'a column cannot hold "{shorten(options.holds)}". Write times, stamps or counts.')
    if not isinstance(table, str | os.PathLike | pandas.DataFrame):
        if not isinstance(table, Iterable) or np.ndim(cells := np.array(list(table), object)) != 1:
            raise InputError(
                f"a table is a file's path, a DataFrame or a list of times, not this {type(table).__name__}."
            )
        table = pandas.DataFrame({options.column or "times": cells})
    file = None if isinstance(table, pandas.DataFrame) else Path(table)
    name = str(file or "the table")
    blank = Fits(f'{name}, column "{shorten(options.column)}"' if options.column else name, file, options)
    if options.holds != "times" and (arrivals := _of_arrivals(blank, table)):
        return arrivals
    _refuse_unused(options, ("step", "dates", "zone"), "times")
    named = TableFile(
        name, options.sheet, skip=options.skip, decimal=checked_decimal_mark(options.decimal), is_in_call=True
    )
    columns = Columns(read_sheets(file) if file else [frame_sheet(table, name)], name)
    times = columns.read(ColumnRequest(named, options.column, unit=options.unit))
    flags = columns.read(ColumnRequest(named, options.censored, "flags")) if options.censored else None
    unit = times.unit and times.unit.name
    observed = observed_in(named, times._replace(unit=None), None, flags)
    return _of_times(replace(blank, warnings=times.notes), observed, unit)


def _of_arrivals(blank: Fits, table: TableSource) -> Fits | None:
    """The fit of a column of time stamps, or of counts beside evenly spaced stamps; None for any other column."""
    options = blank.options
    try:
        frame = read_frame(table, options.sheet)
        position = frame.position_of(options.column or "") if options.column or len(frame.headings) > 1 else 0
    except InputError:
        if options.holds is None:  # the reader of times takes more kinds of table, and has its own messages
            return None
        raise
    dated = [other for other in range(len(frame.headings)) if holds_dates(frame.texts(other))]
    is_clock = bool(dated) and holds_times_of_day(texts := frame.texts(position))
    is_clock = is_clock and pandas.to_timedelta(texts, errors="coerce").dt.seconds.mean() > _EARLIEST_MEAN * HOUR
    if options.holds == "stamps" or (options.holds is None and (position in dated or (is_clock and not options.unit))):
        return _of_stamps(blank, frame, position, None)
    counts = pandas.to_numeric(frame.texts(position), errors="coerce").to_numpy(float)
    is_whole = np.isfinite(counts).any() and (counts[np.isfinite(counts)] % 1 == 0).all() and not (counts < 0).any()
    if options.holds == "counts" and not (dated and is_whole):
        raise InputError(
            "counts are whole numbers, beside a column with the date and time at which each interval begins. "
            "Check both.",
            frame.where,
        )
    if options.holds == "counts":
        return _of_stamps(blank, frame, dated[0], counts)
    has_unit = options.unit or parse_heading(frame.headings[position]).units
    if not (dated and is_whole) or has_unit or options.family or options.censored:
        return None
    try:
        gaps = np.diff(np.sort(read_stamps(frame, dated[:1], StampForm(options.dates, options.zone)).instants[0]))
    except InputError:
        return None
    if not (len(gaps) and 0 < np.median(gaps) < DAY and (gaps == np.median(gaps)).mean() >= _REGULAR):
        return None
    frame.notes.append(
        f'{blank.title}: these were taken as counts of arrivals, since "{shorten(frame.headings[dated[0]])}" is '
        "evenly spaced. If they are times, say --holds times."
    )
    return _of_stamps(blank, frame, dated[0], counts)


def _of_stamps(blank: Fits, frame: Frame, position: int, counts: np.ndarray | None) -> Fits:
    options = blank.options
    _refuse_unused(options, ("censored", "decimal", "skip", *["family"] * (counts is not None)), "arrivals")
    stamps = read_stamps(frame, [position], StampForm(options.dates, options.zone, options.unit))
    instants, on_the_clock = stamps.instants[0], stamps.instants[0] + stamps.offsets[0]
    is_missing = np.isnan(instants if counts is None else instants + counts)
    frame.note_rows(is_missing, "without a readable time stamp" + " or count" * (counts is not None))
    instants, on_the_clock = instants[~is_missing], on_the_clock[~is_missing]
    counts = None if counts is None else counts[~is_missing]
    if len(instants) <= FEWEST_TIMES or np.ptp(instants) == 0 or (counts is not None and not counts.any()):
        cause = f"a fit of arrivals needs more than {FEWEST_TIMES} of them, at different times"
        raise InputError(f"{cause}. Give a longer record.", frame.where)
    blank = replace(blank, warnings=tuple(frame.notes))
    if stamps.has_unit and options.family is None:
        with located(blank.title):
            rates = arrival_rates(on_the_clock, counts, _step(options))
        if options.step and not rates.rates.any():
            raise InputError("the record has no whole step. Give a longer record, or a shorter step.", blank.title)
        if spreads := rates.spread_of_days():
            note = (
                f"{blank.title}: the days' totals differ by about {spreads[0]:.1%}, where Poisson arrivals would "
                f"differ by {spreads[1]:.1%}. So also try a busy day, with the rates times {1 + 2 * spreads[0]:.2f}."
            )
            blank = replace(blank, warnings=(*blank.warnings, note))
        if counts is not None or options.step or rates.varies(Hours()):
            return replace(blank, unit="h", arrivals=rates)
    _refuse_unused(options, ["step"], "the gaps between arrivals")
    gaps = np.diff(np.sort(instants))
    unit = readable_unit(float(gaps.mean()), TIME, "s") if stamps.has_unit else None
    observed = listed_observations(gaps / (unit.size("s") if unit else 1))
    return _of_times(replace(blank, are_gaps=True), observed, unit.name if unit else None)


def _step(options: FitOptions) -> float | None:
    if options.step is None:
        return None
    with located("step"):
        step = Scope(time_unit="s").quantity(parsed(options.step), TIME).value
        if not HOUR / 60 <= step <= DAY or DAY % step:
            raise InputError('a day must be a whole number of steps, of a minute or more. Write one such as "30 min".')
    return float(step)

"""The public functions that start from data. They import pandas and scipy's statistics, which `api.py` does without."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

import pandas

from jaxteg.api import shown
from jaxteg.data import fits
from jaxteg.data.discovery import Discovery
from jaxteg.formats.tables.frames import TableSource
from jaxteg.formats.tables.logs import read_logs
from jaxteg.formats.tables.stamps import StampForm
from jaxteg.kernels.deadline import time_limited
from jaxteg.kernels.interface import ProgressCallback
from jaxteg.model.model import Model, require_model
from jaxteg.model.settings import share_setting
from jaxteg.report.results.discovery import DiscoveryResult, check_model_file
from jaxteg.report.results.fit import FitResult
from jaxteg.report.results.help_text import documented
from jaxteg.report.results.validation import ValidationResult
from jaxteg.report.text.notices import announce
from jaxteg.studies import validation
from jaxteg.studies.sample_path import parts

_OF_TABLES = {
    "log": "A CSV or xlsx file, or a DataFrame, with each visit's part, station, start and end.",
    "columns": 'The meanings of unusual headings, as in {"Serial": "part"}. They are part, station, '
    "start, end, product, cause and ignore.",
    "sheet": "The sheet of a workbook.",
    "unit": 'The unit of times that are plain numbers, such as "min". It overrules that in their heading.',
    "dates": '"day_first" or "month_first", where a date such as 03/04/2026 leaves that open.',
    "zone": 'The plant\'s time zone, such as "Europe/Berlin". It tells when the clocks changed.',
}


@documented(_OF_TABLES)
def fit(
    table: TableSource | Iterable[float],
    column: str | None = None,
    *,
    family: str | None = None,
    censored: str | None = None,
    holds: str | None = None,
    step: str | None = None,
    sheet: str | None = None,
    unit: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    zone: str | None = None,
    skip: Iterable[int] | None = None,
) -> FitResult:
    """Rank distributions for a column of times, and warn of what is odd in it. For arrivals, fit a calendar of rates.

    Args:
        table: A CSV or xlsx file, a DataFrame, or just the times.
        column: Its heading, if the table has several.
        family: Fits only this one, such as "weibull", and without a shift.
        censored: A column that has 1 or yes for each time that had not ended.
        holds: "times", "stamps" of arrivals, or "counts" of arrivals beside time stamps. By default it is inferred.
        step: The length of a calendar's stretches, such as "30 min". By default it suits the number of arrivals.
        skip: The lines of a table of times that are to be left out. A DataFrame's first row is line 2.
        decimal: The decimal mark, where the table leaves that open.

    Returns:
        The fits, the best first.

    Examples:
        >>> result = jaxteg.fit([4.1, 5.2, 4.8, 6.0, 5.5, 4.4], family="exponential")
        >>> result.fits[0]["delay"], result.none_fits
        ('exponential(mean=5)', True)
    """
    lines = None if skip is None else tuple(skip)
    options = fits.FitOptions(column, family, censored, holds, step, sheet, unit, decimal, dates, zone, lines)
    return shown(fits.fit(table, options), FitResult)


@documented(_OF_TABLES)
def discover(
    log: TableSource,
    downtime: TableSource | None = None,
    output: str | os.PathLike[str] | None = None,
    *,
    columns: Mapping[str, str] | None = None,
    sheet: str | None = None,
    unit: str | None = None,
    dates: str | None = None,
    zone: str | None = None,
) -> DiscoveryResult:
    """Make a line from a log: its stations, routes, machines, buffers, hours, arrivals, scrap and times.

    Args:
        downtime: A table of stops, with station, start, end and perhaps cause. They are taken out of the times.
        output: A .yaml file to write the model to. Its times go into a table beside it.

    Returns:
        The model, its text, and what it assumes.

    Examples:
        >>> plant = jaxteg.load({"line": {"stations": {"saw": 2, "mill": 3}, "buffer": 1}})
        >>> found = jaxteg.discover(jaxteg.part_log(plant, until=600))
        >>> round(float(jaxteg.simulate(found.model)["cycle_time"]), 3)
        3.0
    """
    inputs = [Path(table) for table in (log, downtime) if isinstance(table, str | os.PathLike)]
    if output is not None:
        check_model_file(Path(output), inputs)
    result = DiscoveryResult(Discovery(*read_logs(log, downtime, columns, sheet, StampForm(dates, zone, unit))), inputs)
    if output is not None:
        result.save(output)
    announce(result.warnings)
    return result


@documented(_OF_TABLES)
def validate(
    model: Model,
    log: TableSource,
    design: Mapping[str, object] | None = None,
    *,
    columns: Mapping[str, str] | None = None,
    sheet: str | None = None,
    unit: str | None = None,
    dates: str | None = None,
    zone: str | None = None,
    confidence: float | str = 0.95,
    seed: int = 0,
    progress: ProgressCallback | None = None,
    time_limit: float | str | None = None,
) -> ValidationResult:
    """Hold a line against a log: its throughput, lead time and wip, and each station's load, time and wait.

    Each is set against the spread of runs that are as long as the log.

    Args:
        confidence: The chance that the true model agrees in all checks together.

    Returns:
        The checks, and in words where the two part.

    Examples:
        >>> model = jaxteg.load({"line": {"stations": {"saw": 2, "mill": 4}, "buffer": 1}})
        >>> plant = jaxteg.load({"line": {"stations": {"saw": 2, "mill": 3}, "buffer": 1}})
        >>> jaxteg.validate(model, jaxteg.part_log(plant, until=600)).agrees
        False
    """
    with time_limited(time_limit):
        level, model = share_setting("confidence", confidence, 0.5, "0.95"), require_model(model)
        read, _ = read_logs(log, None, columns, sheet, StampForm(dates, zone, unit))
        return shown(validation.validate(model, read, design, level, seed, progress), ValidationResult)


@documented()
def part_log(
    model: Model,
    design: Mapping[str, object] | None = None,
    *,
    until: float | str | None = None,
    replication: int = 0,
    seed: int = 0,
) -> pandas.DataFrame:
    """Write one run of a line as its plant would log it, which is how `discover` and `validate` take it.

    Args:
        until: Ends the log at this time, such as 480 or "20 day". A run that ends by itself needs none.
        replication: Which replication to follow, counted from 0.

    Returns:
        A row for each part at each station, with its number, any product, the station, and the start and end of work.

    Examples:
        >>> model = jaxteg.load({"line": {"stations": {"saw": 2, "mill": 3}, "buffer": 1}})
        >>> jaxteg.part_log(model, until=5).iloc[-1].to_dict()
        {'part': 1, 'station': 'mill', 'start': 2.0, 'end': 5.0}
    """
    return parts.part_log(require_model(model), design, until, replication, seed)

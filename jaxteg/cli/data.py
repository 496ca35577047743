"""The commands that start from data: `fit`, `discover` and `validate`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

import jaxteg
from jaxteg.cli import options as flag
from jaxteg.cli.console import FAILED_CHECK, complain, json_text
from jaxteg.cli.groups import Keywords, ModelOptions, Output, RunFlags
from jaxteg.model.errors import InputError, shorten

LogFile = Annotated[Path, Argument(metavar="LOG", help="A CSV or xlsx table of part, station, start and end.")]


@dataclass(frozen=True)
class TableOptions:
    """What a table may leave in doubt."""

    sheet: Annotated[str | None, Option(metavar="NAME", help="The sheet of a workbook.")] = None
    unit: Annotated[str | None, Option(metavar="NAME", help="The unit of times that are plain numbers.")] = None
    dates: Annotated[str | None, Option(metavar="day_first|month_first", help="For dates such as 03/04/2026.")] = None
    zone: Annotated[str | None, Option(metavar="NAME", help="The plant's time zone, such as Europe/Berlin.")] = None


Columns = Annotated[
    list[str] | None,
    Option(metavar="HEADING=MEANING", help="A column's meaning: part, station, start, end, product, cause or ignore."),
]


def _meanings(columns: list[str] | None) -> Keywords:
    pairs = [text.rpartition("=") for text in columns or ()]
    for heading, _, meaning in (pair for pair in pairs if not pair[0].strip()):
        raise InputError(
            "write --columns HEADING=MEANING, once for each column.", f"--columns {shorten(heading + meaning)}"
        )
    return {"columns": {heading.strip(): meaning.strip() for heading, _, meaning in pairs}}


def fit(
    *,
    table: Annotated[Path, Argument(metavar="TABLE", help="A CSV or xlsx file.")],
    column: Annotated[str | None, Option(metavar="NAME", help="Its times, time stamps or counts of arrivals.")] = None,
    family: Annotated[str | None, Option(metavar="NAME", help="Fit only this one, such as weibull.")] = None,
    censored: Annotated[str | None, Option(metavar="NAME", help="A column that marks unfinished times.")] = None,
    holds: Annotated[
        str | None, Option(metavar="times|stamps|counts", help="Where the column does not show it.")
    ] = None,
    step: Annotated[str | None, Option(metavar="TIME", help="The stretches of a calendar, such as 30min.")] = None,
    decimal: Annotated[str | None, Option(metavar=".|,", help="The decimal mark, where it is in doubt.")] = None,
    skip: Annotated[list[int] | None, Option(metavar="LINE", help="Leave out this line of times.")] = None,
    form: TableOptions,
    out: Output,
) -> None:
    """Rank distributions for measured times, or fit a calendar of rates to arrivals."""
    out.check(table)
    given: Keywords = {"family": family, "censored": censored, "holds": holds, "step": step, "decimal": decimal}
    out.show(jaxteg.fit(table, column, skip=skip or None, **given, **vars(form)))


def discover(
    *,
    log: LogFile,
    downtime: Annotated[Path | None, Option(metavar="FILE", help="A table of stops: station, start and end.")] = None,
    output: Annotated[
        Path | None, Option(metavar="MODEL.yaml", help="Write the model, and its times beside it.")
    ] = None,
    columns: Columns = None,
    form: TableOptions,
    as_json: flag.Json = False,
) -> None:
    """Write a model from a log of parts, and say what it assumes."""
    result = jaxteg.discover(log, downtime, output, **_meanings(columns), **vars(form))
    for warning in result.warnings:
        complain("warning", warning)
    print(json_text(result.to_dict()) if as_json else result)
    if output is None and not as_json:
        print("\nNothing was written. Add --output MODEL.yaml for that.")


def validate(
    *,
    source: ModelOptions,
    log: LogFile,
    columns: Columns = None,
    form: TableOptions,
    confidence: flag.Confidence = "95%",
    strict: Annotated[bool, Option("--strict", help="Exit with 1 if a check does not agree.")] = False,
    seed: flag.Seed = 0,
    time_limit: flag.TimeLimit = None,
    out: Output,
) -> None:
    """Hold a model against a log, and say where they part."""
    out.check(source.path, log)
    model = source.load()
    out.check(*model.said.files)
    with RunFlags(confidence=confidence, seed=seed, time_limit=time_limit, device="cpu").started(
        "simulating"
    ) as running:
        taken = {name: running[name] for name in ("confidence", "seed", "progress", "time_limit")}
        result = jaxteg.validate(model, log, **_meanings(columns), **vars(form), **taken)
    out.show(result)
    if strict and not result.agrees:
        raise Exit(FAILED_CHECK)

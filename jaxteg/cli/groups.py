"""Flags that go together. A command takes a whole group as one parameter, and passes it on as one."""

import functools
import inspect
import math
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxteg.cli import options as flag
from jaxteg.cli.console import ProgressBar, complain, json_text
from jaxteg.formats.nets.imported import Request
from jaxteg.model.errors import InputError

if TYPE_CHECKING:
    from jaxteg.model.model import Model

Keywords = dict[str, Any]  # for one of the public functions


@dataclass(frozen=True)
class ModelOptions:
    """The model's file, and the flags that change how it is read."""

    path: flag.ModelFile
    assignments: flag.Assignments = None
    net: flag.Net = None
    delay: flag.Delay = None

    @property
    def request(self) -> Request:
        return Request(self.net, self.delay)

    def load(self) -> "Model":
        from jaxteg.cli.inputs import assigned
        from jaxteg.formats.model_file import load_with_values

        return load_with_values(self.path, self.request, assigned(self.assignments))


@dataclass(frozen=True)
class LengthOptions:
    """How long to run. The counts are read as floats, so that 1e6 can be typed."""

    cycles: flag.Cycles = None
    warmup: flag.Warmup = None
    replications: flag.Replications = None

    def keywords(self) -> Keywords:
        """The flags that were given, as keyword arguments. Whole floats become integers."""
        lengths = {name: value for name, value in vars(self).items() if value is not None}
        if self.warmup is not None:
            with suppress(ValueError):  # with a unit it is a time
                lengths["warmup"] = float(self.warmup)
        return {
            name: int(value) if isinstance(value, float) and value % 1 == 0 else value
            for name, value in lengths.items()
        }


@dataclass
class RunFlags:
    """The flags of every command that simulates."""

    measures: flag.Measures = None
    confidence: flag.Confidence = "95%"
    with_data: flag.DataIntervals = True
    until: flag.Until = None
    time_limit: flag.TimeLimit = None
    seed: flag.Seed = 0
    device: flag.Device = "auto"
    engine: flag.Engine = "auto"
    workers: flag.Workers = None
    scheduler: flag.Scheduler = None

    def __post_init__(self) -> None:
        self.began = time.monotonic()  # the flags are read before the model is

    @contextmanager
    def started(self, title: str) -> Iterator[Keywords]:
        """Start the engine, any cluster and the progress bar, and yield the keyword arguments for the run."""
        from jaxteg.cli.inputs import start_engine

        is_local = self.workers is None and self.scheduler is None
        start_engine(self.device if is_local else "cpu")
        from jaxteg.kernels.deadline import counting_from, seconds_of
        from jaxteg.runtime.cluster import connect

        end = self.began + (math.inf if self.time_limit is None else seconds_of(self.time_limit))
        plain = {name: value for name, value in vars(self).items() if name not in ("workers", "scheduler", "began")}
        with (
            counting_from(self.began),
            connect(self.workers, self.scheduler, self.device) as client,
            closing(ProgressBar(title, end)) as progress,
        ):
            yield plain | {"measures": self.measures or (), "client": client, "progress": progress}


@dataclass(frozen=True)
class SearchOptions:
    """The flags that `optimize` and `frontier` share. Each field is a keyword argument of both functions."""

    tolerance: flag.Tolerance = None
    margin: flag.Margin = None
    budget: flag.Budget = None
    checkpoint: flag.CheckpointFile = None
    prune: flag.Prune = True
    rtol: flag.Rtol = None


@dataclass(frozen=True)
class Output:
    """The flags that say where a result goes."""

    as_json: flag.Json = False
    output: flag.Output = None
    report: flag.Report = None

    def check(self, *inputs: Path) -> None:
        """Refuse a bad path for the result or the report before the work starts, so that no work is lost."""
        from jaxteg.formats.atomic import check_not_input, check_writable
        from jaxteg.formats.results import check_result_file

        if self.output is not None:
            check_result_file(self.output)
        if self.report is not None:
            if self.report.suffix.lower() not in (".html", ".htm"):
                raise InputError("a report is saved as .html.", str(self.report))
            check_writable(self.report)
        for written in filter(None, (self.output, self.report)):
            check_not_input(written, inputs)

    def show(self, result: Any) -> None:
        """Print a result and then save it, so that a file that cannot be written loses nothing."""
        for warning in result.warnings:
            complain("warning", warning)
        try:
            print(json_text(result.to_dict() | result.about()) if self.as_json else result, flush=True)
        finally:  # a reader such as `head` may have closed the pipe
            if self.output is not None:
                result.save(self.output)
            if self.report is not None:
                with closing(ProgressBar("drawing the report", math.inf)) as progress:
                    result.report(self.report, progress)


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command for Typer: each parameter that is a dataclass becomes one flag for each of its fields."""
    parameters = inspect.signature(command).parameters
    groups: dict[str, Any] = {
        name: parameter.annotation for name, parameter in parameters.items() if is_dataclass(parameter.annotation)
    }
    flags = [
        member.replace(kind=member.KEYWORD_ONLY)
        for name, parameter in parameters.items()
        for member in (inspect.signature(groups[name]).parameters.values() if name in groups else [parameter])
    ]

    @functools.wraps(command)
    def flat(**arguments: object) -> None:
        for name, group in groups.items():
            arguments[name] = group(**{part.name: arguments.pop(part.name) for part in fields(group)})
        command(**arguments)

    flat.__signature__ = inspect.Signature(flags)  # type: ignore[attr-defined]
    flat.__annotations__ = {parameter.name: parameter.annotation for parameter in flags}
    return flat

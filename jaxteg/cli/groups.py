"""Flags that go together. A command takes a whole group as one parameter, and passes it on as one."""

import functools
import inspect
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxteg.cli import options as flag
from jaxteg.cli.console import progress_bar, show
from jaxteg.formats.nets.imported import Request

if TYPE_CHECKING:
    from jaxteg.model.model import Model
    from jaxteg.report.pages.page import Saved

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
        from jaxteg.cli.inputs import load_model

        return load_model(self.path, self.assignments, self.request)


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
            progress_bar(title, end) as progress,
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
    as_json: flag.Json = False
    output: flag.Output = None
    report: flag.Report = None

    def check(self, *inputs: Path) -> None:
        from jaxteg.cli.inputs import check_outputs

        check_outputs(inputs, self.output, self.report)

    def show(self, result: "Saved") -> None:
        show(result, self.as_json, self.output, self.report)


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """The command as Typer needs it: with a parameter for each flag of its groups."""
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

"""The commands that answer a question. Each imports what it needs when it runs, so that `--help` answers at once."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import jaxteg
from jaxteg.cli import options as flag
from jaxteg.cli.console import INTERRUPTED, NO_DESIGN, complain
from jaxteg.cli.groups import LengthOptions, ModelOptions, Output, RunFlags, SearchOptions
from jaxteg.model.errors import InputError

if TYPE_CHECKING:
    from jaxteg.model.model import Model
    from jaxteg.model.space.designs import DesignsLike
    from jaxteg.report.results.search import SearchResult
    from jaxteg.studies.simulate.result import Simulation

_LOGGED_EVENTS, _LOGGED_UNTIL = 50, 100_000  # by default: without --until, and with it
_METHOD_HELP = "Such as sequential, greedy, gradient or genetic. auto takes the one that suits the problem."

Method = Annotated[str, typer.Option(metavar="NAME", help=_METHOD_HELP)]
Cost = Annotated[
    str | None, typer.Option(metavar="EXPRESSION", help="What a design costs. Default: from the objective.")
]


def simulate(
    *,
    source: ModelOptions,
    everything: flag.AllDesigns = False,
    designs: flag.DesignsFile = None,
    by: flag.By = None,
    length: LengthOptions,
    rtol: flag.Rtol = None,
    run: RunFlags,
    schedule: flag.Schedule = "auto",
    out: Output,
) -> None:
    """Estimate the cycle time, the throughput and other measures of one design or many."""
    model, batch = _inputs(source, out, designs, everything)
    with run.started("simulating") as running:
        result = jaxteg.simulate(model, batch, by=by, rtol=rtol, schedule=schedule, **length.keywords(), **running)
    out.show(result)
    _end_simulation(result)


def compare(
    *,
    source: ModelOptions,
    designs: flag.DesignsFile = None,
    negligible: flag.Negligible = None,
    length: LengthOptions,
    rtol: flag.DifferenceRtol = None,
    run: RunFlags,
    schedule: flag.Schedule = "auto",
    out: Output,
) -> None:
    """Say of each scenario whether it is better than the first, and by how much."""
    model, batch = _inputs(source, out, designs)
    with run.started("comparing") as running:
        running |= length.keywords()
        result = jaxteg.compare(model, batch, negligible=negligible, rtol=rtol, schedule=schedule, **running)
    out.show(result)
    _end_simulation(result)


def sweep(
    *,
    source: ModelOptions,
    over: flag.Over = None,
    length: LengthOptions,
    rtol: flag.Rtol = None,
    run: RunFlags,
    schedule: flag.Schedule = "auto",
    out: Output,
) -> None:
    """Show how the measures change along one or two variables or constants."""
    from jaxteg.model.space.grid import grid

    model, _ = _inputs(source, out)
    for name in grid(model, over or []).keys() & model.said.overrides.keys():
        raise InputError(f'"{name}" is both swept and given by --set. Remove one.')
    with run.started("simulating") as running:
        result = jaxteg.sweep(model, over or [], rtol=rtol, schedule=schedule, **length.keywords(), **running)
    out.show(result)
    _end_simulation(result)


def optimize(
    *,
    source: ModelOptions,
    method: Method = "auto",
    settings: flag.Settings = None,
    designs: flag.DesignsFile = None,
    robust: flag.Robust = False,
    length: LengthOptions,
    search: SearchOptions,
    run: RunFlags,
    out: Output,
) -> None:
    """Find the best design, and say how sure that is."""
    from jaxteg.cli.inputs import method_settings
    from optimizers.methods import takes_setting

    model, batch = _inputs(source, out, designs)
    with run.started("searching") as running:
        keywords = {"designs": batch, "robust": robust, **vars(search), **running}
        method_keywords = length.keywords() | method_settings(settings)
        # Where a method has a setting `time_limit`, `--option time_limit=…` means the same as `--time-limit`.
        if takes_setting(method, "time_limit") and run.time_limit is None:
            keywords["time_limit"] = method_keywords.pop("time_limit", None)
        for name in method_keywords.keys() & {*keywords, "model", "method"}:
            raise InputError(f'"{name}" is not a setting of a method. See `jaxteg optimize --help` for its flag.')
        result = jaxteg.optimize(model, method, **keywords, **method_keywords)
    out.show(result)
    _end_search(result, answered=result.design is not None)


def frontier(
    *,
    source: ModelOptions,
    cost: Cost = None,
    method: Annotated[str, typer.Option(hidden=True)] = "auto",
    designs: flag.DesignsFile = None,
    search: SearchOptions,
    run: RunFlags,
    out: Output,
) -> None:
    """Find the best throughput at each cost."""
    if method not in ("auto", "sequential"):
        raise InputError("a frontier is always found by sequential. Leave --method out.")
    model, batch = _inputs(source, out, designs)
    with run.started("searching") as running:
        result = jaxteg.frontier(model, cost=cost, designs=batch, **vars(search), **running)
    out.show(result)
    _end_search(result, answered=len(result.designs) > 0)


def analyze(
    *, source: ModelOptions, details: flag.Details = False, time_limit: flag.TimeLimit = None, out: Output
) -> None:
    """Show a line's loads and bottleneck, or a net's states, deadlocks, bounds and circuits, without simulating."""
    from jaxteg.cli.inputs import assigned
    from jaxteg.formats.model_file import load_with_values

    model, _ = _inputs(source, out)
    values = assigned(source.assignments)
    options = {name: values.pop(name) for name in model.choices if name in values}
    if options:  # load again with the choices left open, so that the size of every alternative is shown
        model = load_with_values(source.path, source.request, values)
    out.show(jaxteg.analyze(model, options, details=details, time_limit=time_limit))


def sensitivity(
    *,
    source: ModelOptions,
    everything: flag.AllDesigns = False,
    designs: flag.DesignsFile = None,
    confidence: flag.Confidence = "95%",
    with_data: flag.DataIntervals = True,
    length: LengthOptions,
    rtol: flag.Rtol = None,
    seed: flag.Seed = 0,
    device: flag.Device = "auto",
    details: flag.Details = False,
    time_limit: flag.TimeLimit = None,
    out: Output,
) -> None:
    """Find the bottlenecks, and what one more slot, machine or token is worth."""
    run = RunFlags(confidence=confidence, seed=seed, device=device, time_limit=time_limit)
    model, batch = _inputs(source, out, designs, everything)
    with run.started("simulating") as running:
        taken = {name: running[name] for name in ("confidence", "seed", "device", "progress", "time_limit")}
        result = jaxteg.sensitivity(
            model, batch, rtol=rtol, details=details, with_data=with_data, **length.keywords(), **taken
        )
    out.show(result)
    _end_simulation(result.simulation)


def events(
    *,
    source: ModelOptions,
    events: flag.Events = None,
    expand: flag.Expand = False,
    until: flag.Until = None,
    seed: flag.Seed = 0,
    time_limit: flag.TimeLimit = None,
    out: Output,
) -> None:
    """Log one run, event by event: the clock, the marking, and what starts and finishes."""
    model, _ = _inputs(source, out)
    if events is None:
        events = _LOGGED_EVENTS if until is None else _LOGGED_UNTIL
    with RunFlags(device="cpu").started("simulating"):
        out.show(jaxteg.event_log(model, events=events, until=until, expand=expand, seed=seed, time_limit=time_limit))


def _inputs(
    source: ModelOptions, out: Output, table: Path | None = None, everything: bool = False
) -> tuple["Model", "DesignsLike"]:
    """Read the model and the designs. The outputs are checked at once, so that no work is lost to a bad name."""
    from jaxteg.cli.inputs import chosen_designs, designs_file

    out.check(source.path)
    model, file = source.load(), designs_file(table) if table else None
    out.check(*model.said.files, *([Path(file.name)] if file else []))
    return model, chosen_designs(model, source.assignments, file, everything)


def _end_simulation(result: "Simulation") -> None:
    """Exit with an error if every design deadlocks."""
    if (result.status == "deadlock").all():
        complain("error", f"no design runs: {result.reason(0)}.")
        raise typer.Exit(NO_DESIGN)


def _end_search(result: "SearchResult", answered: bool) -> None:
    """Exit with an error if the search was interrupted or has no answer, and warn if it was cut short."""
    if result.status == "interrupted":
        raise typer.Exit(INTERRUPTED)
    if not answered:
        complain("error", result.statement)
        raise typer.Exit(NO_DESIGN)
    if result.status in ("budget", "time_limit"):
        complain("warning", f"the {result.status.replace('_', ' ')} ended before the search did.")

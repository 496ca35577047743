"""The commands that answer a question. Each imports what it needs when it runs, so that `--help` answers at once."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, cast

import typer

import jaxteg
from jaxteg.cli import options as flag
from jaxteg.cli.console import INTERRUPTED, NO_DESIGN, complain, progress_bar, show
from jaxteg.formats.nets.imported import Request
from jaxteg.model.errors import InputError

_METHODS = "auto, sequential, exhaustive, ordinal, greedy, ipa, idle, gradient, genetic, single-run or milp."


def simulate(
    path: flag.ModelFile,
    assignments: flag.Assignments = None,
    everything: flag.AllDesigns = False,
    designs: flag.DesignsFile = None,
    measures: flag.Measures = None,
    by: flag.By = None,
    net: flag.Net = None,
    delay: flag.Delay = None,
    confidence: flag.Confidence = "95%",
    cycles: flag.Cycles = None,
    warmup: flag.Warmup = None,
    replications: flag.Replications = None,
    rtol: flag.Rtol = None,
    until: flag.Until = None,
    seed: flag.Seed = 0,
    device: flag.Device = "auto",
    engine: flag.Engine = "auto",
    schedule: flag.Schedule = "auto",
    workers: flag.Workers = None,
    scheduler: flag.Scheduler = None,
    as_json: flag.Json = False,
    output: flag.Output = None,
    report: flag.Report = None,
) -> None:
    """Estimate the cycle time, the throughput and other measures of one design or many."""
    model, batch = _inputs(path, assignments, Request(net, delay), output, report, designs, everything)
    with _running("simulating", device, workers, scheduler) as running:
        result = jaxteg.simulate(
            model, batch, measures=measures or (), by=by, until=until, rtol=rtol, confidence=confidence, seed=seed,
            device=device, engine=engine, schedule=schedule, **running,
            **_given(cycles=cycles, warmup=warmup, replications=replications),
        )  # fmt: skip
    show(result, as_json, output, report)
    _end_simulation(result)


def compare(
    path: flag.ModelFile,
    assignments: flag.Assignments = None,
    designs: flag.DesignsFile = None,
    negligible: flag.Negligible = None,
    measures: flag.Measures = None,
    net: flag.Net = None,
    delay: flag.Delay = None,
    confidence: flag.Confidence = "95%",
    cycles: flag.Cycles = None,
    warmup: flag.Warmup = None,
    replications: flag.Replications = None,
    rtol: flag.DifferenceRtol = None,
    until: flag.Until = None,
    seed: flag.Seed = 0,
    device: flag.Device = "auto",
    engine: flag.Engine = "auto",
    schedule: flag.Schedule = "auto",
    workers: flag.Workers = None,
    scheduler: flag.Scheduler = None,
    as_json: flag.Json = False,
    output: flag.Output = None,
    report: flag.Report = None,
) -> None:
    """Say of each scenario whether it is better than the first, and by how much."""
    model, batch = _inputs(path, assignments, Request(net, delay), output, report, designs)
    with _running("comparing", device, workers, scheduler) as running:
        result = jaxteg.compare(
            model, batch, measures=measures or (), negligible=negligible, until=until, rtol=rtol, confidence=confidence,
            seed=seed, device=device, engine=engine, schedule=schedule, **running,
            **_given(cycles=cycles, warmup=warmup, replications=replications),
        )  # fmt: skip
    show(result, as_json, output, report)
    _end_simulation(result)


def sweep(
    path: flag.ModelFile,
    over: flag.Over = None,
    assignments: flag.Assignments = None,
    measures: flag.Measures = None,
    net: flag.Net = None,
    delay: flag.Delay = None,
    confidence: flag.Confidence = "95%",
    cycles: flag.Cycles = None,
    warmup: flag.Warmup = None,
    replications: flag.Replications = None,
    rtol: flag.Rtol = None,
    until: flag.Until = None,
    seed: flag.Seed = 0,
    device: flag.Device = "auto",
    engine: flag.Engine = "auto",
    schedule: flag.Schedule = "auto",
    workers: flag.Workers = None,
    scheduler: flag.Scheduler = None,
    as_json: flag.Json = False,
    output: flag.Output = None,
    report: flag.Report = None,
) -> None:
    """Show how the measures change along one or two variables or constants."""
    from jaxteg.cli.inputs import check_sweep

    model, _ = _inputs(path, assignments, Request(net, delay), output, report)
    check_sweep(model, over or [])
    with _running("simulating", device, workers, scheduler) as running:
        result = jaxteg.sweep(
            model, over or [], measures=measures or (), until=until, rtol=rtol, confidence=confidence, seed=seed,
            device=device, engine=engine, schedule=schedule, **running,
            **_given(cycles=cycles, warmup=warmup, replications=replications),
        )  # fmt: skip
    show(result, as_json, output, report)
    _end_simulation(result)


def optimize(
    path: flag.ModelFile,
    method: Annotated[str, typer.Option(metavar="NAME", help=_METHODS)] = "auto",
    assignments: flag.Assignments = None,
    designs: flag.DesignsFile = None,
    measures: flag.Measures = None,
    net: flag.Net = None,
    delay: flag.Delay = None,
    confidence: flag.Confidence = "95%",
    tolerance: flag.Tolerance = None,
    budget: flag.Budget = None,
    checkpoint: flag.CheckpointFile = None,
    prune: flag.Prune = True,
    settings: flag.Settings = None,
    cycles: flag.Cycles = None,
    warmup: flag.Warmup = None,
    replications: flag.Replications = None,
    rtol: flag.Rtol = None,
    until: flag.Until = None,
    seed: flag.Seed = 0,
    device: flag.Device = "auto",
    engine: flag.Engine = "auto",
    workers: flag.Workers = None,
    scheduler: flag.Scheduler = None,
    as_json: flag.Json = False,
    output: flag.Output = None,
    report: flag.Report = None,
) -> None:
    """Find the best design, and say how sure that is."""
    from jaxteg.cli.inputs import method_settings

    model, batch = _inputs(path, assignments, Request(net, delay), output, report, designs)
    with _running("searching", device, workers, scheduler) as running:
        import optimizers

        keywords = {
            "designs": batch, "measures": measures or (), "confidence": confidence, "tolerance": tolerance,
            "budget": budget, "checkpoint": checkpoint, "prune": prune, "rtol": rtol, "until": until, "seed": seed,
            "device": device, "engine": engine, **running,
        }  # fmt: skip
        own = _given(cycles=cycles, warmup=warmup, replications=replications) | method_settings(settings)
        for name in own.keys() & {*keywords, "model", "method"}:
            raise InputError(f'"{name}" is not a setting of a method. See `jaxteg optimize --help` for its flag.')
        result = optimizers.optimize(model, method, **keywords | own)
    show(result, as_json, output, report)
    _end_search(result, answered=result.design is not None)


def frontier(
    path: flag.ModelFile,
    cost: Annotated[
        str | None, typer.Option(metavar="EXPRESSION", help="What a design costs. Default: from the objective.")
    ] = None,
    method: Annotated[str, typer.Option(hidden=True)] = "auto",
    assignments: flag.Assignments = None,
    designs: flag.DesignsFile = None,
    measures: flag.Measures = None,
    net: flag.Net = None,
    delay: flag.Delay = None,
    confidence: flag.Confidence = "95%",
    tolerance: flag.Tolerance = None,
    budget: flag.Budget = None,
    checkpoint: flag.CheckpointFile = None,
    prune: flag.Prune = True,
    rtol: flag.Rtol = None,
    until: flag.Until = None,
    seed: flag.Seed = 0,
    device: flag.Device = "auto",
    engine: flag.Engine = "auto",
    workers: flag.Workers = None,
    scheduler: flag.Scheduler = None,
    as_json: flag.Json = False,
    output: flag.Output = None,
    report: flag.Report = None,
) -> None:
    """Find the best throughput at each cost."""
    if method not in ("auto", "sequential"):
        raise InputError("a frontier is always found by sequential. Leave --method out.")
    model, batch = _inputs(path, assignments, Request(net, delay), output, report, designs)
    with _running("searching", device, workers, scheduler) as running:
        import optimizers

        result = optimizers.frontier(
            model, cost=cost, designs=batch, measures=measures or (), confidence=confidence, tolerance=tolerance,
            budget=budget, checkpoint=checkpoint, prune=prune, rtol=rtol, until=until, seed=seed, device=device,
            engine=engine, **running,
        )  # fmt: skip
    show(result, as_json, output, report)
    _end_search(result, answered=len(result.designs) > 0)


def analyze(
    path: flag.ModelFile,
    assignments: flag.Assignments = None,
    net: flag.Net = None,
    delay: flag.Delay = None,
    details: flag.Details = False,
    as_json: flag.Json = False,
    output: flag.Output = None,
    report: flag.Report = None,
) -> None:
    """Show a line's loads and bottleneck, or a net's states, deadlocks, bounds and circuits, without simulating."""
    from jaxteg.cli.inputs import assigned, check_outputs
    from jaxteg.formats.model_file import load_with_values

    check_outputs([path], output, report)
    values = assigned(assignments)
    model = load_with_values(path, Request(net, delay), dict(values))
    options = {name: values.pop(name) for name in model.choices if name in values}
    if options:  # the aggregate keeps them all
        model = load_with_values(path, Request(net, delay), values)
    show(jaxteg.analyze(model, cast(Any, options), details=details), as_json, output, report)


def sensitivity(
    path: flag.ModelFile,
    assignments: flag.Assignments = None,
    everything: flag.AllDesigns = False,
    designs: flag.DesignsFile = None,
    net: flag.Net = None,
    delay: flag.Delay = None,
    confidence: flag.Confidence = "95%",
    cycles: flag.Cycles = None,
    warmup: flag.Warmup = None,
    replications: flag.Replications = None,
    rtol: flag.Rtol = None,
    seed: flag.Seed = 0,
    device: flag.Device = "auto",
    details: flag.Details = False,
    as_json: flag.Json = False,
    output: flag.Output = None,
    report: flag.Report = None,
) -> None:
    """Find the bottlenecks, and what one more slot, machine or token is worth."""
    model, batch = _inputs(path, assignments, Request(net, delay), output, report, designs, everything)
    with _running("simulating", device) as running:
        result = jaxteg.sensitivity(
            model, batch, rtol=rtol, confidence=confidence, seed=seed, device=device, progress=running["progress"],
            details=details, **_given(cycles=cycles, warmup=warmup, replications=replications),
        )  # fmt: skip
    show(result, as_json, output, report)
    _end_simulation(result.simulation)


def events(
    path: flag.ModelFile,
    assignments: flag.Assignments = None,
    net: flag.Net = None,
    delay: flag.Delay = None,
    events: flag.Events = None,
    expand: flag.Expand = False,
    until: flag.Until = None,
    seed: flag.Seed = 0,
    as_json: flag.Json = False,
    output: flag.Output = None,
    report: flag.Report = None,
) -> None:
    """Log one run, event by event: the clock, the marking, and what starts and finishes."""
    model, _ = _inputs(path, assignments, Request(net, delay), output, report)
    count = (50 if until is None else 100_000) if events is None else events
    with _running("simulating", "cpu"):
        show(jaxteg.event_log(model, events=count, until=until, expand=expand, seed=seed), as_json, output, report)


def _inputs(
    path: Path, assignments: list[str] | None, request: Request, output: Path | None, report: Path | None,
    table: Path | None = None, everything: bool = False,
) -> tuple[Any, Any]:  # fmt: skip
    from jaxteg.cli.inputs import check_outputs, chosen_designs, load_model

    check_outputs([path, table], output, report)
    model = load_model(path, assignments, request)
    return model, chosen_designs(model, assignments, table, everything)


@contextmanager
def _running(
    title: str, device: str, workers: int | None = None, scheduler: str | None = None
) -> Iterator[dict[str, Any]]:
    from jaxteg.cli.inputs import start_engine

    start_engine(needs_gpus=device != "cpu" and workers is None and scheduler is None)
    from jaxteg.engine.runtime.cluster import connect

    with connect(workers, scheduler, device) as client, progress_bar(title) as progress:
        yield {"client": client, "progress": progress}


def _given(**counts: float | None) -> dict[str, Any]:
    """Counts are read as floats, so that 1e6 can be typed."""
    return {name: int(value) if value % 1 == 0 else value for name, value in counts.items() if value is not None}


def _end_simulation(result: Any) -> None:
    if (result.status == "deadlock").all():
        complain("error", f"no design runs: {result.reason(0)}.")
        raise typer.Exit(NO_DESIGN)


def _end_search(result: Any, answered: bool) -> None:
    if result.status == "interrupted":
        raise typer.Exit(INTERRUPTED)
    if not answered:
        complain("error", result.statement)
        raise typer.Exit(NO_DESIGN)
    if result.status == "budget":
        complain("warning", "the budget ended before the search did.")

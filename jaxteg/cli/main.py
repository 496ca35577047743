"""The commands. Each imports what it needs when it runs, so that `--help` answers at once."""

import io
import os
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxteg
from jaxteg.cli import options as flag
from jaxteg.cli.console import complain, progress_bar, show
from jaxteg.model.errors import InputError, JaxtegWarning

NO_DESIGN, BAD_INPUT, INTERRUPTED = 1, 2, 130

_METHODS = "auto, sequential, exhaustive, ordinal, greedy, ipa, idle or gradient."

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxteg {jaxteg.__version__}")
        raise typer.Exit


@app.callback()
def _jaxteg(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Size a stochastic line or network: which design reaches the throughput you need at the least cost?

    To start: jaxteg example kanban, then jaxteg optimize kanban.yaml
    """


@app.command()
def simulate(
    path: flag.ModelFile,
    assignments: flag.Assignments = None,
    everything: flag.AllDesigns = False,
    designs: flag.DesignsFile = None,
    measures: flag.Measures = None,
    cycles: flag.Cycles = None,
    warmup: flag.Warmup = None,
    replications: flag.Replications = None,
    rtol: flag.Rtol = None,
    until: flag.Until = None,
    confidence: flag.Confidence = 0.95,
    seed: flag.Seed = 0,
    device: flag.Device = "auto",
    schedule: flag.Schedule = "auto",
    as_json: flag.Json = False,
) -> None:
    """Estimate the cycle time, the throughput and other measures of one design or many."""
    from jaxteg.cli.inputs import chosen_designs, load_model, start_engine

    model = load_model(path, assignments)
    batch = chosen_designs(model, assignments, designs, everything)
    start_engine()
    with progress_bar("simulating") as progress:
        result = jaxteg.simulate(
            model, batch, measures=measures or (), until=until, rtol=rtol, confidence=confidence,
            seed=seed, device=device, schedule=schedule, progress=progress,
            **_given(cycles=cycles, warmup=warmup, replications=replications),
        )  # fmt: skip
    show(result, as_json)
    _end_simulation(result)


@app.command()
def optimize(
    path: flag.ModelFile,
    method: Annotated[str, typer.Option(metavar="NAME", help=_METHODS)] = "auto",
    assignments: flag.Assignments = None,
    designs: flag.DesignsFile = None,
    measures: flag.Measures = None,
    confidence: flag.Confidence = 0.95,
    tolerance: flag.Tolerance = None,
    budget: flag.Budget = None,
    checkpoint: flag.CheckpointFile = None,
    prune: flag.Prune = True,
    cycles: flag.Cycles = None,
    warmup: flag.Warmup = None,
    replications: flag.Replications = None,
    rtol: flag.Rtol = None,
    until: flag.Until = None,
    seed: flag.Seed = 0,
    device: flag.Device = "auto",
    as_json: flag.Json = False,
) -> None:
    """Find the best design, and say how sure that is."""
    from jaxteg.cli.inputs import chosen_designs, load_model, start_engine

    model = load_model(path, assignments)
    batch = chosen_designs(model, assignments, designs)
    start_engine()
    import optimizers

    with progress_bar("searching") as progress:
        result = optimizers.optimize(
            model, method, designs=batch, measures=measures or (), confidence=confidence, tolerance=tolerance,
            budget=budget, checkpoint=checkpoint, prune=prune, rtol=rtol, until=until, seed=seed, device=device,
            progress=progress, **_given(cycles=cycles, warmup=warmup, replications=replications),
        )  # fmt: skip
    _end_search(result, as_json, answered=result.design is not None)


@app.command()
def frontier(
    path: flag.ModelFile,
    cost: Annotated[
        str | None, typer.Option(metavar="EXPRESSION", help="What a design costs. Default: from the objective.")
    ] = None,
    method: Annotated[str, typer.Option(hidden=True)] = "auto",
    assignments: flag.Assignments = None,
    designs: flag.DesignsFile = None,
    measures: flag.Measures = None,
    confidence: flag.Confidence = 0.95,
    tolerance: flag.Tolerance = None,
    budget: flag.Budget = None,
    checkpoint: flag.CheckpointFile = None,
    prune: flag.Prune = True,
    rtol: flag.Rtol = None,
    until: flag.Until = None,
    seed: flag.Seed = 0,
    device: flag.Device = "auto",
    as_json: flag.Json = False,
) -> None:
    """Find the best throughput at each cost."""
    from jaxteg.cli.inputs import chosen_designs, load_model, start_engine

    if method not in ("auto", "sequential"):
        raise InputError("a frontier is always found by sequential. Leave --method out.")
    model = load_model(path, assignments)
    batch = chosen_designs(model, assignments, designs)
    start_engine()
    import optimizers

    with progress_bar("searching") as progress:
        result = optimizers.frontier(
            model, cost=cost, designs=batch, measures=measures or (), confidence=confidence, tolerance=tolerance,
            budget=budget, checkpoint=checkpoint, prune=prune, rtol=rtol, until=until, seed=seed, device=device,
            progress=progress,
        )  # fmt: skip
    _end_search(result, as_json, answered=len(result.designs) > 0)


@app.command()
def sensitivity(
    path: flag.ModelFile,
    assignments: flag.Assignments = None,
    everything: flag.AllDesigns = False,
    designs: flag.DesignsFile = None,
    cycles: flag.Cycles = None,
    warmup: flag.Warmup = None,
    replications: flag.Replications = None,
    rtol: flag.Rtol = None,
    confidence: flag.Confidence = 0.95,
    seed: flag.Seed = 0,
    device: flag.Device = "auto",
    as_json: flag.Json = False,
) -> None:
    """Find the bottlenecks, and the worth of one more token in each place."""
    from jaxteg.cli.inputs import chosen_designs, load_model, start_engine

    model = load_model(path, assignments)
    batch = chosen_designs(model, assignments, designs, everything)
    start_engine()
    with progress_bar("simulating") as progress:
        result = jaxteg.sensitivity(
            model, batch, rtol=rtol, confidence=confidence, seed=seed, device=device, progress=progress,
            **_given(cycles=cycles, warmup=warmup, replications=replications),
        )  # fmt: skip
    show(result, as_json)
    _end_simulation(result.simulation)


@app.command()
def analyze(path: flag.ModelFile, assignments: flag.Assignments = None, as_json: flag.Json = False) -> None:
    """Show a design's structure, liveness, cycle-time bounds and critical circuits, without simulating."""
    from jaxteg.cli.inputs import load_model

    show(jaxteg.analyze(load_model(path, assignments)), as_json)


@app.command()
def example(
    name: Annotated[str | None, typer.Argument(help="The example to write into this folder.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace a file that differs from the example.")] = False,
) -> None:
    """List the shipped models, or write one out."""
    from jaxteg.formats.atomic import write_atomically
    from jaxteg.formats.examples import example_files

    if name is None:
        files = example_files()
        for stem, file in files.items():
            title = next(line for line in file.read_text("utf-8").splitlines() if line.startswith("name:"))
            print(f"{stem:{max(map(len, files))}}  {title.removeprefix('name:').strip()}")
        return
    source = jaxteg.example(name)
    target = Path(source.name)
    if target.exists() and not force and not (target.is_file() and target.read_bytes() == source.read_bytes()):
        raise InputError("this file exists and differs from the example. Move it away, or add --force.", str(target))
    write_atomically(target, source.read_bytes())
    print(f"Wrote {target}.")


def _given(**counts: float | None) -> dict[str, Any]:
    """Counts are read as floats, so that 1e6 can be typed."""
    return {name: int(value) if value % 1 == 0 else value for name, value in counts.items() if value is not None}


def _end_simulation(result: Any) -> None:
    if (result.status == "deadlock").all():
        complain("error", f"no design runs: {result.reason(0)}.")
        raise typer.Exit(NO_DESIGN)


def _end_search(result: Any, as_json: bool, answered: bool) -> None:
    show(result, as_json)
    if result.status == "interrupted":
        raise typer.Exit(INTERRUPTED)
    if not answered:
        complain("error", result.statement)
        raise typer.Exit(NO_DESIGN)
    if result.status == "budget":
        complain("warning", "the budget ended before the search did.")


def main(arguments: list[str] | None = None) -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(action="ignore", category=JaxtegWarning):  # results carry them
            app(arguments, prog_name="jaxteg")
    except InputError as error:
        complain("error", error)
        sys.exit(BAD_INPUT)
    except MemoryError:
        complain("error", "there is not enough memory. Ask for fewer designs, replications or measures.")
        sys.exit(BAD_INPUT)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

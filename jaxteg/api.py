"""The public questions about a model. Each runs a study, and adds tables and pictures to the study's plain result."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import TypeVar

from jaxteg.kernels.deadline import current_deadline, time_limited
from jaxteg.kernels.interface import ProgressCallback
from jaxteg.model.model import Model, require_model
from jaxteg.model.space.designs import DesignsLike
from jaxteg.model.space.grid import grid
from jaxteg.report.results.analysis import AnalysisResult
from jaxteg.report.results.comparison import ComparisonResult
from jaxteg.report.results.event_log import EventLogResult, MilpResult
from jaxteg.report.results.help_text import documented
from jaxteg.report.results.sensitivity import SensitivityResult
from jaxteg.report.results.simulation import SimulationResult
from jaxteg.report.results.sweep import SweepResult
from jaxteg.report.text.notices import announce
from jaxteg.runtime.cluster import Client
from jaxteg.studies import reachability
from jaxteg.studies.compare import comparison
from jaxteg.studies.sample_path import log
from jaxteg.studies.sample_path import milp as path_milp
from jaxteg.studies.sensitivity import study
from jaxteg.studies.simulate import simulation
from jaxteg.studies.simulate.batches import Running
from jaxteg.studies.simulate.simulation import checked_effort, with_warmup

Result = TypeVar("Result")

_CUT_SHORT = "the time limit came before the work was done. This is what had been reached by then."


@documented()
def simulate(
    model: Model,
    designs: DesignsLike = None,
    *,
    measures: Sequence[str] | str = (),
    by: str | None = None,
    cycles: int | None = None,
    warmup: int | str | None = None,
    replications: int | None = None,
    rtol: float | str | None = None,
    until: float | str | None = None,
    confidence: float | str = 0.95,
    with_data: bool = True,
    seed: int = 0,
    device: str = "auto",
    engine: str = "auto",
    schedule: str = "auto",
    client: Client | None = None,
    progress: ProgressCallback | None = None,
    time_limit: float | str | None = None,
) -> SimulationResult:
    """Estimate the throughput, the cycle time and any further measures of each design.

    All designs run on the same random numbers. For up to 200 designs, a line also gives its `wip`, its `lead_time`,
    and each station's states and queue.

    Args:
        by: The name of a calendar. The throughput and the `measures` are then also given for each of its stretches.

    Returns:
        The estimates. `result["throughput"].mean` has one entry for each design.

    Examples:
        >>> model = jaxteg.load(jaxteg.example("kanban"))
        >>> result = jaxteg.simulate(model, {"k2": [1, 2, 3], "k3": [2, 2, 4]}, cycles=2000, warmup=200)
        >>> print(result["cycle_time"].mean.round(1))
        [13.9 12.5 11.6]
    """
    effort = checked_effort(cycles, replications, rtol, confidence, with_data)
    running = Running(until, seed, device, engine, schedule, client, progress, effort)
    with time_limited(time_limit):
        running = with_warmup(running, warmup, model, designs)
        return shown(simulation.simulate(model, designs, running, measures, by), SimulationResult)


@documented()
def compare(
    model: Model,
    designs: DesignsLike = None,
    *,
    measures: Sequence[str] | str = (),
    cycles: int | None = None,
    warmup: int | str | None = None,
    replications: int | None = None,
    rtol: float | str | None = None,
    negligible: float | str | None = None,
    until: float | str | None = None,
    confidence: float | str = 0.95,
    with_data: bool = True,
    seed: int = 0,
    device: str = "auto",
    engine: str = "auto",
    schedule: str = "auto",
    client: Client | None = None,
    progress: ProgressCallback | None = None,
    time_limit: float | str | None = None,
) -> ComparisonResult:
    """Say of each scenario whether it is better than the first, and by how much.

    A verdict is given on the `measures`, on those of the model's objective and constraints, on the cycle time and the
    throughput, and on a line's lead time, wip and losses. The intervals of these differences hold all together.

    Args:
        designs: Replaces the model's `scenarios`. It maps names to settings, or has any form that `simulate` takes.
        replications: The independent runs of each scenario, by default 64.
        rtol: The half-width to reach, as a share of each difference. The default is 5%.
        negligible: The share of the baseline's value below which a change is no difference. The default is 0.5%, and
            2% for queues and their times.

    Returns:
        The estimates, with each scenario's differences from the first and the verdicts on them.

    Examples:
        >>> model = jaxteg.load(jaxteg.example("kanban"))
        >>> result = jaxteg.compare(model, {"today": {"k2": 1}, "more cards": {"k2": 3}})
        >>> result.verdict
        ['baseline', 'better']
    """
    effort = checked_effort(cycles, replications, rtol, confidence, with_data)
    running = Running(until, seed, device, engine, schedule, client, progress, effort)
    with time_limited(time_limit):
        running = with_warmup(running, warmup, model, designs)
        return shown(comparison.compare(model, designs, running, measures, negligible), ComparisonResult)


@documented()
def sweep(
    model: Model,
    over: Mapping[str, object] | Sequence[str] | str,
    *,
    measures: Sequence[str] | str = (),
    cycles: int | None = None,
    warmup: int | str | None = None,
    replications: int | None = None,
    rtol: float | str | None = None,
    until: float | str | None = None,
    confidence: float | str = 0.95,
    with_data: bool = True,
    seed: int = 0,
    device: str = "auto",
    engine: str = "auto",
    schedule: str = "auto",
    client: Client | None = None,
    progress: ProgressCallback | None = None,
    time_limit: float | str | None = None,
) -> SweepResult:
    """Simulate every combination of the values of one or two variables, constants or choices.

    The other variables keep their defaults. Without `rtol`, a design that converges slowly stops after some seconds'
    work, with the interval that it has reached.

    Args:
        over: Maps each name to a list of values, or to a text such as "1,2,4" or "0.1:0.3:5", which is five even
            steps. A variable's name alone stands for its whole range.
        measures: The measures to estimate, which are listed below. By default they are those of the model's objective
            and constraints.

    Returns:
        The estimates, with one entry for each combination.

    Examples:
        >>> model = jaxteg.load(jaxteg.example("kanban"))
        >>> result = jaxteg.sweep(model, {"k2": [1, 2]}, cycles=2000, warmup=200)
        >>> print(result["cycle_time"].mean.round(1))
        [15.  13.4]
    """
    effort = checked_effort(cycles, replications, rtol, confidence, with_data)
    running = Running(until, seed, device, engine, schedule, client, progress, effort)
    with time_limited(time_limit):
        columns = grid(require_model(model), over)
        running = with_warmup(running, warmup, model, columns)
        return shown(simulation.sweep(model, columns, running, measures), SweepResult, over=tuple(columns))


@documented()
def sensitivity(
    model: Model,
    designs: DesignsLike = None,
    *,
    cycles: int | None = None,
    warmup: int | str | None = None,
    replications: int | None = None,
    rtol: float | str | None = None,
    token_values: bool = True,
    duals: bool = False,
    details: bool = False,
    confidence: float | str = 0.95,
    with_data: bool = True,
    seed: int = 0,
    device: str = "auto",
    progress: ProgressCallback | None = None,
    time_limit: float | str | None = None,
) -> SensitivityResult:
    """Find each design's bottlenecks, the derivatives of its cycle time, and the worth of one more token.

    A net must be free of conflicts. Any line will do: it gets each station's load, and a ranking of what could be
    bought.

    Args:
        rtol: The half-width to reach on the cycle time, as a share of it. The default is 0.3%.
        token_values: Whether to simulate the designs with one more token, and a line's possible purchases.
        duals: Whether to find a short run's shares of the critical path by linear programming too, as the figure
            `dual`.
        details: Whether a line's printed result also shows the figures of its net.

    Returns:
        The figures of each transition, place and variable, and a line's loads and purchases.

    Examples:
        >>> model = jaxteg.load({"line": {"stations": {"saw": 2, "mill": 3}, "buffer": 1}})
        >>> print(jaxteg.sensitivity(model).transitions["mill"]["ipa"].mean)
        [1.]
    """
    effort = checked_effort(cycles, replications, rtol, confidence, with_data)
    running = Running(seed=seed, device=device, progress=progress, asked=effort)
    wanted = study.Wanted(token_values, duals, details)
    with time_limited(time_limit):
        running = with_warmup(running, warmup, model, designs)
        return shown(study.sensitivity(model, designs, running, wanted), SensitivityResult)


@documented()
def analyze(
    model: Model,
    design: Mapping[str, object] | None = None,
    *,
    details: bool = False,
    time_limit: float | str | None = None,
) -> AnalysisResult:
    """Work out what one design's structure shows, without simulating. The net may be untimed.

    That is its invariants, its bounds and its critical circuits, and for a line each station's load. If its states can
    be listed, it is also their number, the transitions that never fire, and each deadlock with the shortest way to it.

    Args:
        details: Whether a line's printed result also shows its net.

    Returns:
        The findings, as attributes.

    Examples:
        >>> model = jaxteg.load({"line": {"stations": {"saw": 2, "mill": 3}, "buffer": 1}})
        >>> result = jaxteg.analyze(model)
        >>> result.bottleneck, result.deterministic_cycle_time
        ('mill', 3.0)
    """
    with time_limited(time_limit):
        return shown(reachability.analyze(model, design, details=details), AnalysisResult)


@documented()
def event_log(
    model: Model,
    design: Mapping[str, object] | None = None,
    *,
    events: int = 100,
    until: float | str | None = None,
    expand: bool = False,
    replication: int = 0,
    seed: int = 0,
    time_limit: float | str | None = None,
) -> EventLogResult:
    """Follow one replication event by event, on the random numbers that `simulate` uses.

    Args:
        events: The most iterations to log. In each, all that can start does so, and then one firing ends.
        until: Ends the log at this time, such as 480 or "8 h", if that comes first.
        replication: Which replication to follow, counted from 0.

    Returns:
        The log. Its `to_frame()` has a row for each iteration, and its `plot()` is a Gantt chart.

    Examples:
        >>> model = jaxteg.load({"line": {"stations": {"saw": 2, "mill": 3}, "buffer": 1}})
        >>> first = jaxteg.event_log(model).rows()[0]
        >>> first["finishes"], first["finish_time"]
        ('saw', 2.0)
    """
    with time_limited(time_limit):
        logged = log.event_log(
            model, design, events=events, until=until, expand=expand, replication=replication, seed=seed
        )
        return shown(logged, EventLogResult)


@documented()
def milp(
    model: Model, design: Mapping[str, object] | None = None, *, events: int = 20, expand: bool = False, seed: int = 0
) -> MilpResult:
    """State the first events of one replication as a mixed-integer linear programme.

    Args:
        events: How many iterations of `event_log` it holds. Its size grows with their square.

    Returns:
        The programme, which can be solved or written to a file.

    Examples:
        >>> model = jaxteg.load(jaxteg.example("ggm_queue"))
        >>> solution = jaxteg.milp(model, events=6).solve()
        >>> solution.status, solution.verified
        ('optimal', True)
    """
    return shown(path_milp.milp(model, design, events=events, expand=expand, seed=seed), MilpResult)


def shown(plain: object, result_type: type[Result], **further_fields: object) -> Result:
    """Copy a study's dataclass into its subclass from `jaxteg.report`, and issue its warnings to the user's code."""
    contents = {part.name: getattr(plain, part.name) for part in fields(plain)}  # type: ignore[arg-type]
    if current_deadline().was_reached:
        contents |= {"timed_out": True, "warnings": (_CUT_SHORT, *contents["warnings"])}
    announce(contents["warnings"], depth=2)
    return result_type(**contents, **further_fields)

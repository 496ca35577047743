"""`sensitivity`, and what it returns."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxteg.analysis.event_graphs.event_graph import EventGraph
from jaxteg.analysis.event_graphs.obstacles import paths_obstacle, plain_obstacle, structural_obstacle
from jaxteg.analysis.event_graphs.path_duals import MOST_FIRINGS, critical_firings
from jaxteg.analysis.stations import Load, loads_to_dict, station_loads
from jaxteg.formats.results import status_of
from jaxteg.kernels.deadline import OutOfTimeError
from jaxteg.kernels.interface import Setup, Simulator
from jaxteg.kernels.maxplus.derivatives.passes import Window
from jaxteg.kernels.maxplus.derivatives.paths import PathEngine, PathSums
from jaxteg.kernels.maxplus.derivatives.variables import obstacles, timing_variables
from jaxteg.kernels.random.draws import first_draws
from jaxteg.model.errors import InputError
from jaxteg.model.model import Model
from jaxteg.model.space.batch import model_and_designs, one_structure
from jaxteg.model.space.designs import Designs, DesignsLike, describe
from jaxteg.stats.intervals import Estimate, Sample
from jaxteg.studies.estimation.estimator import Effort
from jaxteg.studies.sensitivity.increments import BaseRun
from jaxteg.studies.sensitivity.net_changes import critical_shares, token_values
from jaxteg.studies.sensitivity.purchases import Gain, LinePurchases
from jaxteg.studies.simulate.batches import Running, run_simulation
from jaxteg.studies.simulate.result import Simulation

if TYPE_CHECKING:
    import pandas

Figures = dict[str, dict[str, Estimate]]  # by name and figure; each estimate has one entry per design

_FIGURES = {
    "transitions": ("ipa", "autodiff", "difference"),
    "places": ("critical", "gain", "estimate", "idle", "token_value"),
    "variables": ("autodiff",),
}
_OF_LINES = ("stations", "resources", "bottleneck", "purchases")
_RTOL = 0.003  # of the cycle time, whose run sets the length of all others
_SECONDS = 3  # at the kernel's nominal speed, past which that run is not lengthened
_SIMULATING_SHARE, _BUYING_SHARE = 0.4, 0.7  # of the time that is left
_AT_ONCE = 64  # designs whose paths are followed together
_MOST_LINES = 10  # designs whose purchases are tried


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """What each design's cycle time depends on. Each figure is an `Estimate` with one entry for each design.

    Attributes:
        simulation: The designs, with their cycle times and throughputs.
        transitions: By name and figure. `ipa` is how far the cycle time falls for each unit taken off the delay,
            which is also the transition's share of the critical path. `autodiff` is the same, found in another way,
            and `difference` is the gap between the two.
        places: By name and figure. `critical` is the share of firings that had to wait for the place, and `gain` how
            long they then waited. `token_value` is how far the cycle time falls with one more token, and `estimate`
            is a guess at that. `idle` is the share of time in which the place keeps its transition idle.
        variables: By name, for those in delays. `autodiff` is the derivative of the cycle time.
        loads: For each design of a line, its stations and resources. Each has a `name`, `servers`, the `passes` for
            each good part, the `time` of a pass, a `capacity` and a `load`.
        purchases: For each design of a line, what could be bought, the best first. Each has a `text`, and its
            `changes` by measure.
        details: Whether a line's printed result also shows the figures of its net.
        firings: The work that was done, in firings of transitions.
        warnings: Cautions about the model or the estimates.
        timed_out: Whether the time limit cut the work short.
    """

    simulation: Simulation
    transitions: Figures
    places: Figures
    variables: Figures
    firings: int
    warnings: tuple[str, ...]
    loads: list[list[Load]]
    purchases: list[list[Gain]]
    details: bool
    timed_out: bool = False

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints: the first design's figures, and every design's under `results`."""
        content: dict[str, Any] = self.simulation.to_dict()
        content |= {"status": status_of(self.timed_out), "firings": self.firings, "warnings": list(self.warnings)}
        for row, result in enumerate(content["results"]):
            for part in _FIGURES:
                result[part] = {
                    n: {k: e[row].to_dict() for k, e in figures.items()} for n, figures in getattr(self, part).items()
                }
            if self.loads[row]:
                result |= loads_to_dict(self.loads[row]) | {
                    "purchases": [gain.to_dict() for gain in self.purchases[row]]
                }
        first = content["results"][0]
        return {part: first[part] for part in (*_FIGURES, *_OF_LINES) if part in first} | content

    def to_frame(self) -> pandas.DataFrame:
        """A row for each design and figure."""
        import pandas

        designs = self.simulation.designs.to_frame()
        frames = [
            pandas.concat(
                [designs, pandas.DataFrame({"kind": part[:-1], "name": name, "figure": figure, **vars(value)})], axis=1
            )
            for part in _FIGURES
            for name, figures in getattr(self, part).items()
            for figure, value in figures.items()
        ]
        frames += [
            designs.iloc[[row]].assign(kind="purchase", name=gain.text, figure=figure, **vars(change))
            for row, gains in enumerate(self.purchases)
            for gain in gains
            for figure, change in gain.changes.items()
        ]
        return pandas.concat(frames or [designs]).sort_index(kind="stable").reset_index(drop=True)


def require_paths(model: Model, what: str, obstacle_of: Callable[[Model], InputError | None] = paths_obstacle) -> None:
    """Refuse a model whose sample paths the recursion does not give, or that has some other obstacle."""
    if model.line and model.line.has_orders:
        raise InputError(f"{what} needs a run that goes on, but this one ends with its `orders`. Use compare.")
    if (obstacle := obstacle_of(model)) is not None:
        raise InputError(
            f"{what} cannot take this net, since {obstacle.cause}. Compare designs with simulate.",
            obstacle.where,
        )
    if model.runs_out:
        raise InputError(
            f"{what} needs a run that goes on, but this one ends. Use empirical in place of trace.", model.source
        )


class Wanted(NamedTuple):
    """The optional parts of a study. `jaxteg.sensitivity` explains them."""

    token_values: bool = True
    duals: bool = False
    details: bool = False


def sensitivity(model: Model, designs: DesignsLike, running: Running, wanted: Wanted) -> Sensitivity:
    """The work of `jaxteg.sensitivity`.

    A net must have derivatives along its sample paths. A line has its loads and purchases to show in any case, so what
    stands in the way of its derivatives is no error, and is only mentioned with `details`.
    """
    whole, batch = model_and_designs(model, designs)
    model, batch = one_structure(whole, batch)
    is_line = whole.line is not None and not model.runs_out
    has_paths = not is_line or paths_obstacle(model) is None
    if has_paths:
        require_paths(model, "sensitivity")
    if wanted.duals and (obstacle := plain_obstacle(model)):
        raise InputError(f"duals need a plain event graph, but {obstacle.cause}. Leave them out.", obstacle.where)
    variables, left_out = _smooth_variables(model, is_line) if has_paths else ([], [])

    effort = running.asked
    if effort.rtol is None and effort.cycles is None:
        effort = replace(effort, rtol=_RTOL, seconds=_SECONDS)
    simulator = running.simulator(model)
    meter = simulator.setup.meter
    try:
        with meter.deadline.share(_SIMULATING_SHARE):
            simulation = run_simulation(simulator, batch, effort)
    except OutOfTimeError:  # an estimate and the loads are worth more than the later parts
        meter.deadline.was_reached = False
        simulation = run_simulation(simulator, batch, effort)
    meter.expected, effort = None, replace(effort, with_data=False)

    shows_net, notes = wanted.details or not is_line, []
    loads = [station_loads(model, design) if is_line else [] for design in batch]
    purchases: list[list[Gain]] = [[] for _ in loads]
    if is_line and wanted.token_values:
        with meter.deadline.share(_BUYING_SHARE):
            for row in range(min(len(batch), _MOST_LINES)):
                if loads[row] and simulation.status[row] != "deadlock":
                    base = BaseRun.of(simulator.setup, simulation, row, effort)
                    rate = simulation["throughput"].mean[row]
                    purchases[row] = LinePurchases(whole, base, rate, loads[row]).gains()
        if meter.deadline.was_reached and not all(purchases[:_MOST_LINES]):
            notes.append("the time limit left no time to rank what to buy.")
        if len(batch) > _MOST_LINES:
            notes.append(f"purchases were tried only for the first {_MOST_LINES} of {len(batch):,} designs.")

    figures: dict[str, Figures] = {part: {} for part in _FIGURES}
    if has_paths:
        engine = PathEngine(simulator.setup, variables)
        rows, without = _rows_with_paths(engine, simulation, is_line)
        # One more token in each of a line's many places would take the event-driven kernel, and nobody could buy it.
        values_tokens = wanted.token_values and (shows_net or structural_obstacle(model) is None)
        net = _NetFigures(simulator, simulation, engine, effort, Wanted(values_tokens, wanted.duals, shows_net))
        with suppress(OutOfTimeError):
            net.fill(rows)
        figures, notes = net.figures, notes + (left_out + without + net.notes if shows_net else [])
        if simulator.setup.hardware.kind == "gpu":
            notes.append("derivatives by times have no GPU kernel, so they ran on the CPU.")
    return Sensitivity(
        simulation,
        transitions=figures["transitions"],
        places=figures["places"],
        variables=figures["variables"],
        firings=simulator.setup.meter.firings,
        warnings=(*simulation.warnings, *notes),
        loads=loads,
        purchases=purchases,
        details=wanted.details,
    )


def _smooth_variables(model: Model, is_line: bool) -> tuple[list[str], list[str]]:
    """The variables in delays that have a derivative, and a note on each that has none.

    Unless the model is a line, a variable without a derivative must be fixed.
    """
    refused, names = obstacles(model), timing_variables(model)
    for name in names:
        if name in refused and not is_line and model.variables[name].low < model.variables[name].high:
            raise refused[name]
    return [name for name in names if name not in refused], [str(refused[name]) for name in names if name in refused]


def _rows_with_paths(engine: PathEngine, simulation: Simulation, is_line: bool) -> tuple[np.ndarray, list[str]]:
    """The live designs that the recursion can follow, and notes on the others."""
    batch, live = simulation.designs, np.flatnonzero(simulation.status != "deadlock")
    refusals, notes = engine.derivation.refusals(batch[live]), []
    for rows, cause in refusals:
        notes.append(f"at {describe(batch[int(live[rows[0]])])} there are no derivatives along a path, since {cause}.")
        if not is_line and len(rows) == len(batch):
            raise InputError(f"{notes[-1]} Compare designs with simulate.", simulation.model.source)
    return np.delete(live, [row for refusal in refusals for row in refusal.rows]), notes


class _NetFigures:
    """Collects the figures of the transitions, places and variables. A figure is NaN until it is estimated."""

    def __init__(
        self, simulator: Simulator, run: Simulation, engine: PathEngine, effort: Effort, wanted: Wanted
    ) -> None:
        self.simulator, self.run, self.engine, self.effort, self.wanted = simulator, run, engine, effort, wanted
        names = {"transitions": run.model.transitions, "places": run.model.places, "variables": engine.variables}
        figures = _FIGURES | {"transitions": (*_FIGURES["transitions"], "dual")} if wanted.duals else _FIGURES
        self.figures: dict[str, Figures] = {
            part: {
                name: {figure: Estimate(*np.full((3, len(run)), np.nan)) for figure in figures[part]}
                for name in names[part]
            }
            for part in _FIGURES
        }
        self.notes: list[str] = []

    def fill(self, live: np.ndarray) -> None:
        engine, setup, run = self.engine, self.simulator.setup, self.run
        passes = ["ipa", "autodiff", "variables"] if engine.variables else ["ipa", "autodiff"]
        for rows in (live[first : first + _AT_ONCE] for first in range(0, len(live), _AT_ONCE)):
            setup.meter.share = rows[0] / len(run)
            bases = [BaseRun.of(setup, run, row, self.effort) for row in rows]
            windows = [Window(*base.length) for base in bases]
            windows = windows if self.effort.cycles else [engine.affordable(window) for window in windows]
            paths = engine.run(run.designs[rows], windows, passes)
            for row, base, window, sums in zip(rows, bases, windows, paths, strict=True):
                self._fill_row(row, base, window, sums)

    def _fill_row(self, row: int, base: BaseRun, window: Window, sums: PathSums) -> None:
        samples, has_settled = _samples(base.setup, self.engine.graph, sums), window.warmup == base.length.warmup
        if self.wanted.duals:
            design = self.run.designs[row : row + 1]
            samples["transitions", "dual"] = _duals(base.setup, self.engine.graph, design, window)
        for (part, figure), sample in samples.items():
            sample = sample if self.simulator.is_random else replace(sample, freedom=1)
            estimate = sample.estimate(self.run.confidence, signed=True)
            if not has_settled:
                estimate = Estimate(sample.mean, *np.full((2, len(sample.mean)), np.nan))
            self._put(row, part, figure, estimate)
        if not has_settled:
            self.notes[:] = [
                "the net is so large that only ipa and token_value come from a run that has settled. Its other figures "
                "have no intervals. Give --cycles and --warmup for a longer run."
            ]
            if (shares := critical_shares(base)) is not None:
                self._put(row, "transitions", "ipa", shares)
        if self.wanted.token_values:
            self._put(row, "places", "token_value", token_values(base, self.wanted.details))

    def _put(self, row: int, part: str, figure: str, estimate: Estimate) -> None:
        """Store one design's `figure`. The `estimate` has an entry for each transition, place or variable of `part`."""
        for index, figures in enumerate(self.figures[part].values()):
            for end, values in vars(estimate).items():
                getattr(figures[figure], end)[row] = values[index]


def arc_figures(graph: EventGraph, sums: PathSums) -> dict[str, Sample]:
    """For each arc: `critical` (Π), `gain` (W), `estimate` (eq. 17) and `idle`, as `Sensitivity.places` defines."""
    (latest, lead, idle), ipa = sums.arcs.swapaxes(0, 1), sums.per_cycle(sums.slopes["ipa"])
    downstream = [graph.ends.get(graph.nodes[arc.target].name, 0) for arc in graph.arcs]
    share, saved = Sample(ipa.mean[downstream], ipa.errors[downstream], ipa.freedom), sums.per_cycle(lead)
    errors = share.errors * saved.mean[:, None] + saved.errors * share.mean[:, None]
    return {
        "critical": sums.per_cycle(latest),
        "gain": Sample.of_ratio(lead, latest),
        "estimate": Sample(share.mean * saved.mean, errors, ipa.freedom),
        "idle": Sample.of_ratio(idle, sums.elapsed),
    }


def _duals(setup: Setup, graph: EventGraph, design: Designs, window: Window) -> Sample:
    cycles = window.warmup + window.cycles
    if (firings := cycles * len(graph.nodes) * window.replications) > MOST_FIRINGS:
        raise InputError(
            f"the linear programmes would hold {firings:,} firings, past the limit of {MOST_FIRINGS:,}. Set "
            "fewer cycles and replications."
        )
    delays = first_draws(
        [(n.name, n.delay) for n in graph.nodes], design[0], setup.seed, cycles, window.replications, True
    )
    critical = partial(critical_firings, graph, graph.lags(design)[0])
    paths = np.moveaxis(delays, 2, 0)
    sums = [critical(path) - (critical(path[: window.warmup]) if window.warmup else 0) for path in paths]
    return Sample.of_ratio(np.transpose(sums)[: len(setup.model.transitions)], window.cycles)


def _samples(setup: Setup, graph: EventGraph, sums: PathSums) -> dict[tuple[str, str], Sample]:
    slopes = sums.slopes | {"difference": sums.slopes["ipa"] - sums.slopes["autodiff"]}
    samples = {("transitions", figure): sums.per_cycle(slopes[figure]) for figure in _FIGURES["transitions"]}
    if "variables" in slopes:
        samples["variables", "autodiff"] = sums.per_cycle(slopes["variables"])
    arcs = {arc.name: a for a, arc in enumerate(graph.arcs) if arc.role == "place"}
    rows = np.array([arcs.get(name, -1) for name in setup.model.places], int)
    for figure, sample in arc_figures(graph, sums).items():
        samples["places", figure] = Sample(
            np.where(rows >= 0, sample.mean[rows], np.nan), sample.errors[rows], sample.freedom
        )
    return samples

"""Gives the MILP form its sample, and checks what the solver returns by simulating that sample."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from jaxteg.analysis.event_graphs.obstacles import beyond_plain_firing
from jaxteg.analysis.general_nets.event_net import EventNet
from jaxteg.analysis.general_nets.expansion import expanded, without_chance
from jaxteg.analysis.general_nets.path_program import (
    LinearCount,
    Order,
    PathFiring,
    PathProgram,
    most_firings,
    starts_enable,
    time_unit,
)
from jaxteg.analysis.general_nets.simultaneous import finishing_stages
from jaxteg.analysis.linear_program import LinearProgram
from jaxteg.formats.atomic import write_atomically
from jaxteg.kernels.choice import make_simulator
from jaxteg.kernels.events.simulator import EventSimulator
from jaxteg.kernels.random.draws import first_draws
from jaxteg.model import limits
from jaxteg.model.errors import InputError
from jaxteg.model.expressions.tree import evaluate
from jaxteg.model.model import Model
from jaxteg.model.rounding import CLOSE
from jaxteg.model.settings import real_setting, whole_setting
from jaxteg.model.space.batch import model_and_design
from jaxteg.studies.sample_path.log import EventLog, record_firings

# With looser tolerances, a binary that is almost 1 can hide a tie under a large M.
TOLERANCES = {"mip_feasibility_tolerance": 1e-9, "primal_feasibility_tolerance": 1e-9}
_WIDEST_GAP = 0.02  # of the longest delay: no margin for ties is taken from a wider gap
_SAME_TIME = 1e-6  # as a share


def require_reserve(model: Model) -> None:
    if model.policy != "reserve":
        raise InputError("the MILP form is for the policy `reserve`, in which a firing keeps its tokens.", model.source)
    for transition in model.transitions.values():
        if cause := beyond_plain_firing(transition, model.policy):
            raise InputError(
                f'transition "{transition.name}" has {cause}, which the MILP form cannot state. Use a simulation.',
                transition.where,
            )


def priority_order(net: EventNet, design: Mapping[str, Any]) -> Order:
    priorities = [float(evaluate(activity.priority, design)) for activity in net.activities]
    stages = finishing_stages(net, net.numbers(design), priorities)
    starts = sorted(range(len(priorities)), key=lambda a: -priorities[a])
    return Order(starts, sorted(starts, key=lambda a: -stages[a]))


def sampled_delays(
    net: EventNet, design: Mapping[str, Any], counts: np.ndarray, seed: int, steady: bool
) -> list[np.ndarray]:
    """For each activity, the delays of its first `counts` firings in replication 0."""
    drawn = first_draws(
        [(a.name, a.delay) for a in net.activities], design, seed, int(counts.max(initial=1)), 1, steady
    )
    return [drawn[: int(count), a, 0] for a, count in enumerate(counts)]


def tie_margin(firings: list[PathFiring], longest: float) -> float:
    """A time below the gap between any two events that are not at one instant."""
    gaps = np.diff(np.unique([0, *(firing.due for firing in firings)]))
    return float(gaps[gaps > CLOSE * longest].min(initial=_WIDEST_GAP * longest) / 2)


@dataclass(frozen=True, eq=False)
class MilpSolution:
    """What the solver found.

    Attributes:
        log: The path, as an event log. It is None if none was found.
        status: "optimal", "time_limit", or "error" if the solver failed.
        objective: The sum of the clock values.
        gap: How far that may be from the optimum, as a share.
        seconds: How long the solver ran.
        verified: Whether `log` equals a simulation of the same sample.
    """

    log: EventLog | None
    status: str
    objective: float | None
    gap: float | None
    seconds: float
    verified: bool


@dataclass(frozen=True, eq=False, repr=False)
class PathMilp:
    """One sample path as a MILP. Its objective is the sum of the clock values, though any gives the same path.

    Attributes:
        path: The programme's variables and constraints.
        simulated: The same path, as the event-driven kernel gives it.
        warnings: What had to be changed in the model to state it.
    """

    path: PathProgram
    simulated: EventLog
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        program = self.path.program
        return (
            f"<MILP: {len(program.low):,} variables ({sum(program.whole):,} binary), {len(program.rows):,} constraints>"
        )

    def write(self, file: str | os.PathLike[str]) -> None:
        """Save the programme in `file`, whose suffix is `.lp` or `.mps`."""
        file = Path(file)
        if file.suffix.lower() not in (".lp", ".mps"):
            raise InputError("a MILP is saved as .lp or .mps.", str(file))
        with TemporaryDirectory() as folder:
            self.path.program.highs().writeModel(str(scratch := Path(folder, "model" + file.suffix.lower())))
            write_atomically(file, scratch.read_bytes())

    def solve(self, *, maximize: bool = False, start: bool = True, time_limit: float = 60) -> MilpSolution:
        """Solve the programme with HiGHS, and check the path against the simulated one.

        Args:
            maximize: Whether to maximise the objective, which must give the same path.
            start: Whether the solver begins from the simulated path.
            time_limit: The most seconds for the solver.
        """
        path, sign, unit = self.path, -1 if maximize else 1, time_unit(self.path.delays)
        scaled = replace(path, program=LinearProgram(), delays=[d / unit for d in path.delays], tie=path.tie / unit)
        program = replace(scaled.program, cost=dict.fromkeys(scaled.clock, sign))
        first = self.path.binaries(self.simulated.firings) if start else None
        solution = program.solve(real_setting("time_limit", time_limit, 0), first, **TOLERANCES)
        if solution.values is None or solution.objective is None:
            return MilpSolution(None, solution.status, None, None, solution.seconds, False)
        firings = tuple(self.path.firings(solution.values))
        log = replace(self.simulated, firings=firings, iterations=sum(f.finished_in is not None for f in firings))
        solved, simulated = (
            sorted(source.firings, key=lambda f: (f.activity, f.started_in, f.due)) for source in (log, self.simulated)
        )
        orders = [[(f.activity, f.started_in, f.finished_in) for f in sample] for sample in (solved, simulated)]
        times = [[(f.start, f.due) for f in sample] for sample in (solved, simulated)]
        same = orders[0] == orders[1] and np.allclose(times[0], times[1], rtol=_SAME_TIME, atol=0)
        return MilpSolution(
            log, solution.status, sign * unit * solution.objective, solution.gap, solution.seconds, bool(same)
        )


def milp(
    model: Model, design: Mapping[str, Any] | None = None, *, events: int = 20, expand: bool = False, seed: int = 0
) -> PathMilp:
    """The work of `jaxteg.milp`."""
    model, batch = model_and_design(model, design)
    require_reserve(model)
    model, warnings = without_chance(expanded(model) if expand else model)
    model.check(batch)
    simulator = make_simulator(model, seed=seed, engine="event", device="cpu")
    assert isinstance(simulator, EventSimulator)
    net, values, events = simulator.net, batch[0], whole_setting("events", events, 1, limits.LOGGED_EVENTS)
    numbers = net.numbers(values)
    tokens = [LinearCount([], count, count) for count in net.initial(values)]
    staff = [float(evaluate(a.servers, values)) if a.servers else np.inf for a in net.activities]
    servers = [LinearCount([], count, count) for count in staff]
    counts = most_firings(net, numbers, tokens, servers, events)
    PathProgram.check_size(net, counts, min(events, counts.sum()))
    firings, done, _ = record_firings(simulator.setup, batch, events)
    steps = max(done + len(firings) if starts_enable(numbers) else done, 1)
    PathProgram.check_size(net, counts, steps)
    delays = sampled_delays(net, values, counts, seed, not simulator.is_finite)
    tie = tie_margin(firings, time_unit(delays))
    path = PathProgram(
        LinearProgram(),
        net,
        numbers,
        tokens,
        servers,
        delays,
        priority_order(net, values),
        steps,
        tie,
    )
    path.program.cost = dict.fromkeys(path.clock, 1.0)
    return PathMilp(path, EventLog(model, values, net, tuple(firings), done, seed), warnings)

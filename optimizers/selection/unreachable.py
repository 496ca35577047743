"""The bottleneck's capacity, and targets that no number of tokens can reach (Proth et al., Properties 9 and 11)."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxteg.analysis.event_graphs.bounds import server_loops, slowest_is_reachable
from jaxteg.analysis.event_graphs.circuits import Circuits
from jaxteg.analysis.stations import bottleneck, station_loads
from jaxteg.model.expressions.ranges import Range, value_range
from jaxteg.model.measures import OF_OUTPUT
from jaxteg.model.rounding import CLOSE
from jaxteg.model.space.designs import Designs, PerDesign, row_labels
from jaxteg.report.text.quantities import scale_for
from optimizers.problem import Problem

_MOST_DESIGNS = 4096  # that differ in their capacity
_MOST_LINES = 64  # likewise, where that takes the traffic equations


class Bottlenecks(NamedTuple):
    """The bottleneck of each design: its name, and its `pace`, the cycle time that no number of tokens can beat."""

    designs: Designs
    pace: PerDesign
    names: list[str]

    def words(self, problem: Problem) -> str:
        """A phrase on the bottleneck and capacity of the fastest design."""
        row, model = int(self.pace.argmin()), problem.model
        capacity = scale_for(model, "throughput", 1 / self.pace[row]).number(1 / self.pace[row], 6)
        if model.line is not None:
            return f'the bottleneck "{self.names[row]}" has a capacity of {capacity}'
        needs = f"needs {scale_for(model, 'cycle_time', self.pace[row]).number(self.pace[row], 6)}"
        return f'transition "{self.names[row]}" alone {needs} per firing of the output, a capacity of {capacity}'


def bottlenecks(problem: Problem, designs: Designs | None = None) -> Bottlenecks | None:
    """The bottlenecks of these designs, or by default of enough to stand for all. None where theory says nothing."""
    model = problem.model
    if problem.simulator.is_finite or model.choices or model.inventory:
        return None
    names = _names_that_matter(problem)
    if designs is not None:
        designs = designs[np.unique(row_labels((designs[name] for name in names), len(designs)), return_index=True)[1]]
    elif (designs := _fastest_designs(problem, names)) is None:
        return None
    if (circuits := Circuits(model)).net is not None:
        loops = [circuits.net.arcs[arc].name for arc in server_loops(circuits.net)]
        paces = circuits.station_paces(designs)
        slowest = Bottlenecks(designs, paces.max(1), [loops[loop] for loop in paces.argmax(1)]) if loops else None
        return slowest if slowest and slowest.pace.all() else None
    if model.line is None or len(designs) > _MOST_LINES:
        return None
    if any(station.changeover for station in model.line.routes.stations):  # they may be fewer than its loads assume
        return None
    loads = [load for design in designs if (load := bottleneck(station_loads(model, design))) and load.capacity]
    pace = np.array([1 / load.capacity for load in loads])
    return Bottlenecks(designs, pace, [load.name for load in loads]) if len(loads) == len(designs) else None


def _names_that_matter(problem: Problem) -> list[str]:
    """The variables on which a capacity or a target on the output may depend."""
    model = problem.model
    used = [e for t in model.transitions.values() for e in (*t.delay.expressions(), t.servers, t.weight) if e]
    used += [count for place in model.places.values() for _, count in place.sources + place.targets]
    used += [target.comparison for target in problem.constraints if set(target.measures) <= set(OF_OUTPUT)]
    if model.line is not None:
        staffed = model.line.staffed  # their head counts are among the calendars' values
        used += [model.expression(size) for name, size in model.line.resources.items() if name not in staffed]
    used += [e for calendar in model.calendars.values() for e in calendar.expressions()]
    used += [e for t in model.transitions.values() for e in (t.speed, t.guard) if e]
    names = {name for expr in used for name in expr.leaves("name")}
    return [name for name in model.variables if name in names]


def _fastest_designs(problem: Problem, names: list[str]) -> Designs | None:
    """Every mix of these variables' values, with the most servers; None if those are too many."""
    model, options = problem.model, list[range | tuple[float, ...]]()
    others = [e for t in model.transitions.values() for e in (*t.delay.expressions(), t.weight)]
    others += [constraint.comparison for constraint in problem.constraints]
    servers = {t.servers.value for t in model.transitions.values() if t.servers and t.servers.op == "name"}
    servers -= {name for expr in others for name in expr.leaves("name")}
    for variable in model.variables.values():
        if variable.name not in names or variable.low == variable.high:
            options.append((variable.default,))
        elif variable.real or math.isinf(variable.high):
            return None
        elif variable.name in servers:
            options.append((variable.high,))
        else:
            options.append(variable.values or range(int(variable.low), int(variable.high) + 1))
    if math.prod(map(len, options)) > _MOST_DESIGNS:
        return None
    return model.space.from_points(list(itertools.product(*options)))


def value_ranges(problem: Problem, designs: Designs, floors: PerDesign) -> dict[str, Range]:
    """What each variable and measure of these designs can be, if their cycle times are at least the `floors`."""
    ranges: dict[str, Range] = {name: (column, column) for name, column in designs.columns.items()}
    ranges |= dict.fromkeys(problem.simulator.setup.measures, (0.0, np.inf))
    with np.errstate(divide="ignore"):
        return ranges | {"cycle_time": (floors, np.inf), "throughput": (0.0, 1 / floors)}


def unreachable_target(problem: Problem, designs: Designs | None = None) -> str | None:
    """Why none of these designs, or of all, can meet a constraint however many tokens it has; None if one might."""
    targets = [c for c in problem.constraints if set(c.measures) <= set(OF_OUTPUT)]
    if not targets or (slowest := bottlenecks(problem, designs)) is None:
        return None
    circuits = Circuits(problem.model)

    def is_possible(floor: PerDesign) -> bool:
        return bool(value_range(target.comparison, value_ranges(problem, slowest.designs, floor))[1].any())

    for target in targets:
        lead, fix = f'{target.where}: no design can meet "{target.text}"', "Relax the target, or make it faster."
        if not is_possible(slowest.pace * (1 - CLOSE)):
            return f"{lead}: {slowest.words(problem)}. {fix}"
        # A target that lies just on that pace is out of reach too, unless the delays are such that it can be held.
        is_on_pace = circuits.is_event_graph and not is_possible(slowest.pace * (1 + CLOSE))
        if circuits.net and is_on_pace and not slowest_is_reachable(circuits.net, slowest.designs).any():
            return f"{lead}: {slowest.words(problem)}, and randomness in the delays always takes from that. {fix}"
    return None

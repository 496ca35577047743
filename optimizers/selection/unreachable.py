"""Targets on the cycle time that no marking can reach (Proth et al., Properties 9 and 11)."""

import numpy as np

from jaxteg.analysis.bounds import slowest_is_reachable
from jaxteg.analysis.circuits import server_loops, server_paces
from jaxteg.analysis.event_graph import event_graph
from jaxteg.analysis.obstacles import structural_obstacle
from jaxteg.model.expressions.ranges import value_range
from jaxteg.model.measures import OF_OUTPUT
from jaxteg.model.rounding import CLOSE
from jaxteg.model.space.designs import Designs, row_labels
from optimizers.problem import Problem


def unreachable_target(problem: Problem, designs: Designs) -> str | None:
    """Why no design can meet a constraint however many tokens it has, or None if one might."""
    targets = [c for c in problem.constraints if set(c.measures) <= set(OF_OUTPUT)]
    if not targets or problem.simulator.is_finite or problem.model.choices or structural_obstacle(problem.model):
        return None
    graph = event_graph(problem.model)
    loops = [graph.arcs[arc] for arc in server_loops(graph)]
    if not loops:
        return None
    used = [expr for arc in loops for expr in (arc.lag, *graph.nodes[arc.source].delay.expressions())]
    names = {name for expr in (*used, *(c.comparison for c in targets)) for name in expr.leaves("name")}
    designs = designs[np.unique(row_labels((designs[name] for name in names), len(designs)), return_index=True)[1]]
    paces = server_paces(graph, designs)
    limit = paces.max(1)
    nearest = int(limit.argmin())
    slowest = loops[paces[nearest].argmax()].name
    pace = f'transition "{slowest}" alone needs {limit[nearest]:.6g} per firing on average'
    ranges = {name: (column, column) for name, column in designs.columns.items()}
    for target in targets:
        lead = f'{target.where}: no design can meet "{target.text}": {pace}'
        # A target that lies just on that pace is out of reach too, unless the delays are such that it can be held.
        just_above = limit * (1 + CLOSE), ", and randomness in the delays always adds to that"
        for floor, reason in ((limit, ""), just_above):
            with np.errstate(divide="ignore"):
                possible = value_range(
                    target.comparison, ranges | {"cycle_time": (floor, np.inf), "throughput": (0, 1 / floor)}
                )[1]
            if not possible.any() and not (reason and slowest_is_reachable(graph, designs).any()):
                return f"{lead}{reason}. Relax the target, or make that transition faster."
    return None

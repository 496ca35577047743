"""The cheapest marking that reaches a cycle time when every delay is at its mean.

With a start time s for each node, the cycle time is at most C just when
s(target) - s(source) >= mean(target) - C * tokens on every arc. So no circuit is ever listed.
Randomness only slows a net, so this cost bounds the true one from below (Proth et al., Corollary 1).
"""

from typing import NamedTuple

import numpy as np

from jaxteg.analysis.event_graphs.event_graph import EventGraph
from jaxteg.analysis.linear_program import LinearProgram
from jaxteg.model.expressions.ranges import linear_form
from jaxteg.model.expressions.tree import Expr
from jaxteg.model.model import Model
from jaxteg.model.space.design_space import DesignSpace
from jaxteg.model.space.designs import Designs

_NODES = 5000  # of branch and bound; unlike a time limit, this gives the same answer on any machine
_SECONDS = 120
_TIMELESS = 1e-4  # of the cycle time: a delay so short may be lost in the solver's tolerances


class CheapestMarking(NamedTuple):
    """The cheapest design that reaches the target, and a lower bound on its cost.

    `design` is None if no design reaches it (`bound` is then infinite), or if none was found in time.
    """

    design: dict[str, float] | None
    bound: float


def cheapest_marking(
    model: Model, graph: EventGraph, base: Designs, cost: Expr, target: float, retimable: bool = False
) -> CheapestMarking | None:
    """The cheapest design that reaches `target` at the delays of `base`. None unless cost and tokens are linear.

    `retimable` says that any firing leads to a marking that is also a design, at the same cost. All start times may
    then be taken within one cycle, which removes the endless copies of each solution.
    """
    forms, price = [linear_form(arc.lag) for arc in graph.arcs], linear_form(cost)
    if price is None or any(form is None for form in forms):
        return None
    program, mean = LinearProgram(), graph.means(base)[0] / target
    columns = variable_columns(program, model.space)
    program.cost = {columns[name]: weight for name, weight in price[0].items()}
    count, upstream = len(graph.nodes), graph.holds_up_output
    start = [program.column(f"s{n}", *((0, 1) if retimable else (-np.inf, np.inf))) for n in range(count)]
    rank = [program.column(f"r{n}", 0, count) for n in range(count)]
    for index, (arc, form) in enumerate(zip(graph.arcs, forms, strict=True)):
        assert form is not None
        tokens = [(columns[name], weight) for name, weight in form[0].items()]
        if tokens:
            program.row(f"tokens{index}", tokens, low=(arc.role == "server") - form[1])
        if upstream[arc.target]:
            terms = [(start[arc.target], 1.0), (start[arc.source], -1.0), *tokens]
            program.row(f"pace{index}", terms, low=mean[arc.target] - form[1])
        # The rows above put a token on every circuit that takes time. These do it for the others.
        if not upstream[arc.target] or max(mean[arc.source], mean[arc.target]) < _TIMELESS:
            terms = [(rank[arc.target], 1.0), (rank[arc.source], -1.0), *((c, w * (count + 1)) for c, w in tokens)]
            program.row(f"live{index}", terms, low=1 - form[1] * (count + 1))
    solution = program.solve(_SECONDS, mip_max_nodes=_NODES)
    if solution.values is None:
        return CheapestMarking(None, np.inf if solution.status == "infeasible" else solution.bound + price[1])
    return CheapestMarking(design_from(solution.values, columns, model), round(solution.bound + price[1], 9))


def variable_columns(program: LinearProgram, space: DesignSpace, names: dict[str, str] | None = None) -> dict[str, int]:
    """A column for each variable, under its range or values and the linear constraints."""
    columns = {}
    for index, variable in enumerate(space.variables):
        name = variable.name
        label = (names or {}).get(name, f"v{index}")
        columns[name] = program.column(label, variable.low, variable.high, variable.is_whole)
        if len(variable.values) > 1:
            chosen = [program.column(f"{label}_is_{i}", 0, 1, whole=True) for i in range(len(variable.values))]
            program.row(f"{label}_one", [(column, 1.0) for column in chosen], 1, 1)
            program.row(f"{label}_value", [(columns[name], -1.0), *zip(chosen, variable.values, strict=True)], 0, 0)
    for index, (row, limit) in enumerate(zip(*space.linear, strict=True)):
        program.row(f"constraint{index}", zip(columns.values(), row, strict=True), high=limit)
    return columns


def design_from(values: np.ndarray, columns: dict[str, int], model: Model) -> dict[str, float]:
    design = {}
    for name, column in columns.items():
        variable, value = model.variables[name], float(values[column])
        design[name] = min(variable.values, key=lambda v: abs(v - value)) if variable.values else value
        if variable.is_whole:
            design[name] = round(design[name])
    return design

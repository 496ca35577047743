"""Rules out many designs with one run.

More tokens never slow a net without conflicts. So no design of a *cell* of neighbours is faster than their *envelope*,
which has the most that any of them has of each kind. If even that falls short, they all do.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxteg.analysis.event_graphs.event_graph import event_graph
from jaxteg.model.expressions.ranges import trend
from jaxteg.model.space.designs import Designs, row_labels
from optimizers.problem import Problem
from optimizers.selection.pruning import besides_tokens, faster_is_better, token_rules_apply

LOOKS = 3  # at ever smaller cells, before a design is run itself
FEWEST_DESIGNS = 1024  # with fewer designs, cells save too little

_SMALLEST_CELL, _SHRINKING = 4, 8  # designs on average: in the last look, and its factor for each look before
_FEWEST_CELLS = 64
_WORTH_TOPS = 2  # the fewest designs for each of `_tops`, for those to serve as the envelopes


class Cells(NamedTuple):
    labels: np.ndarray  # for each design, the row of its envelope
    envelopes: Designs


def cells_of(problem: Problem, designs: Designs, looks: int) -> Cells | None:
    """Group designs into cells, smaller after more `looks`. None where envelopes prove nothing or save no runs."""
    if not (names := _token_variables(problem, designs)):
        return None
    size = min(_SMALLEST_CELL * _SHRINKING ** (LOOKS - 1 - looks), len(designs) / _FEWEST_CELLS)
    others = row_labels((column for name, column in designs.columns.items() if name not in names), len(designs))
    ranks = [np.unique(designs.columns[name], return_inverse=True)[1] for name in names]
    if looks == LOOKS - 1 and not problem.objective_measures and (tops := _tops([others, *ranks])) is not None:
        rows, labels = np.unique(tops, return_inverse=True)
        if len(rows) * _WORTH_TOPS <= len(designs):
            return Cells(labels, designs[rows])

    def labelled(sides: list[int]) -> np.ndarray:
        return row_labels([others, *(rank // side for rank, side in zip(ranks, sides, strict=True))], len(designs))

    narrower, side, widest = 1, 2, max(rank.max() for rank in ranks)
    while (labels := labelled([side] * len(names))).max() >= len(designs) / size:
        if side > widest:
            return None
        narrower, side = side, side + max(side // 2, 1)
    for count in range(1, len(names)):  # with many variables, one step in all of them is a long one
        if (finer := labelled([narrower] * count + [side] * (len(names) - count))).max() >= len(designs) / size:
            break
        labels = finer
    order = np.argsort(labels, kind="stable")
    starts = np.flatnonzero(np.diff(labels[order], prepend=-1))
    columns = {name: np.maximum.reduceat(column[order], starts) for name, column in designs.columns.items()}
    return Cells(labels, Designs(columns, len(starts), designs.naming))


def _tops(columns: list[np.ndarray]) -> np.ndarray | None:
    """For each design, the row of the design that it ends at by adding single tokens while it stays in this batch.

    `columns` has a label that may not change, and then each token variable's rank. Under a limit on the cost the tops
    are the dearest designs, and no envelope could be tighter.
    """
    sizes = [int(column.max()) + 2 for column in columns]
    if math.prod(sizes) > np.iinfo(np.int64).max:
        return None
    codes = np.ravel_multi_index(columns, sizes)
    order, above = np.argsort(codes), np.arange(len(codes))
    for axis in range(1, len(sizes)):
        wanted = codes + math.prod(sizes[axis + 1 :])
        neighbour = order[np.searchsorted(codes, wanted, sorter=order).clip(max=len(codes) - 1)]
        above = np.where(codes[neighbour] == wanted, neighbour, above)
    while (above[above] != above).any():
        above = above[above]
    return above


def _token_variables(problem: Problem, designs: Designs) -> list[str]:
    """The variables that only add tokens, room or servers, and that the rest of the problem sees only in the cost."""
    if not (problem.prune and token_rules_apply(problem) and faster_is_better(problem, designs)):
        return []
    graph = event_graph(problem.model)
    ranges = {name: (column.min(), column.max()) for name, column in designs.columns.items()}
    lags = [lag for lag in dict.fromkeys(arc.lag for arc in graph.arcs) if not lag.is_number]
    elsewhere = {name for expr in besides_tokens(problem, graph) for name in expr.leaves("name")}
    return [
        name
        for name in dict.fromkeys(name for lag in lags for name in lag.leaves("name"))
        if name not in elsewhere and all(trend(lag, {name: 1}, ranges) in (0, 1) for lag in lags)
    ]

"""An event graph's sample path as a linear programme, whose duals mark the critical path."""

import numpy as np

from jaxteg.analysis.event_graphs.event_graph import EventGraph
from jaxteg.analysis.linear_program import LinearProgram

MOST_FIRINGS = 300_000  # over all replications


def critical_firings(graph: EventGraph, lag: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """By node: the derivative of the output's last end by a constant added to its `delays` (cycles, nodes).

    The programme minimises that end, with each firing after its inputs. Where paths tie, it may take any of them.
    """
    program, (cycles, nodes) = LinearProgram(), delays.shape
    for k in range(cycles):
        for node in range(nodes):
            program.column(f"end_{node}_{k}", -np.inf)
    owners, delays = [], delays / (delays.max() or 1.0)  # the solver's tolerances are absolute
    for k in range(cycles):
        for a, arc in enumerate(graph.arcs):
            earlier = [((k - lag[a]) * nodes + arc.source, -1.0)] if k >= lag[a] else []
            program.row(f"after_{a}_{k}", [(k * nodes + arc.target, 1.0), *earlier], low=delays[k, arc.target])
            owners.append(arc.target)
    program.cost = {(cycles - 1) * nodes + graph.output: 1.0}
    duals = program.solve(np.inf).duals
    assert duals is not None
    return np.bincount(owners, duals, nodes)

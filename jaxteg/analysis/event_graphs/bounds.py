"""Bounds on the cycle time of a stochastic event graph (Proth, Sauer, Wardi and Xie 1993, section 4)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from jaxteg.analysis.event_graphs.cycle_ratio import deterministic_cycle_time, limiting_ratios
from jaxteg.analysis.event_graphs.event_graph import EventGraph, columns
from jaxteg.analysis.event_graphs.growth import bridge_loads, runs_at_its_ratio
from jaxteg.analysis.event_graphs.liveness import firing_orders
from jaxteg.analysis.linear_program import LinearProgram
from jaxteg.model.delays import Delay, Variate
from jaxteg.model.expressions.tree import ONE, evaluate
from jaxteg.model.families import FAMILIES, Levels
from jaxteg.model.moments import mean_delays, moments
from jaxteg.model.rounding import CLOSE, VERY_CLOSE
from jaxteg.model.space.designs import Designs, row_labels

_PROBED_DESIGNS = 32
_NEARLY_FULL = 0.995  # a load from which a queue takes millions of cycles to settle
_CELLS = 2**21  # designs times arcs that are worked on at once
_ESTIMATE_MARGIN = 1.05  # a delay that can exceed this multiple of the estimated cycle time surely raises it
_LOT_SIZES = 12  # how many lot sizes are tried for the "lots" bound
_FINELY_CUT = 100  # random delays; with a multiple of it, each gets that many times fewer chords
_SECONDS = 5
_KNOTS = np.array([0, *np.geomspace(0.02, 40, 64)])  # standard deviations above the mean


def cycle_time_floors(graph: EventGraph, designs: Designs) -> np.ndarray:
    """A lower bound on each live design's cycle time, for batches of any size.

    Every circuit's mean delay per token is such a bound (Property 5). This takes the largest over the circuits
    that are critical in a sample of the designs.
    """
    circuits: set[tuple[int, ...]] = set()
    spread = np.random.default_rng(0).permutation(len(designs))[:_PROBED_DESIGNS]
    probed = designs[np.unique([0, len(designs) - 1, *spread])]
    for mean, lag in zip(graph.means(probed), graph.lags(probed), strict=True):
        circuits |= {tuple(sorted(critical.circuit)) for critical in limiting_ratios(graph, mean, lag)}
    rows = [row for row, circuit in enumerate(circuits) for _ in circuit]
    arcs = [arc for circuit in circuits for arc in circuit]
    on_circuit = coo_array((np.ones(len(arcs)), (rows, arcs)), (len(circuits), len(graph.arcs))).tocsr()
    floors, size = np.zeros(len(designs)), max(_CELLS // max(len(graph.arcs), 1), 1)
    for start in range(0, len(designs), size):
        part = designs[start : start + size]
        ratios = (on_circuit @ graph.means(part).T[graph.targets]) / (on_circuit @ graph.lags(part).T)
        floors[start : start + size] = ratios.max(0, initial=0)
    return floors


def exact_cycle_times(graph: EventGraph, designs: Designs, estimates: np.ndarray) -> np.ndarray:
    """The deterministic cycle time where it is provably the true one and a run would be slow to show it, else NaN.

    It is the true one where even the longest delays cannot raise it, and where independent machines feed a
    place that grows without limit, or nearly does. `estimates` of the cycle times rule most designs out cheaply.
    """
    exact, longest = np.full(len(designs), np.nan), np.where(graph.holds_up_output, graph.moment("high", designs), 0)
    bounded = longest[:, list(graph.random)].max(1, initial=0) <= _ESTIMATE_MARGIN * estimates
    free = np.zeros(len(designs), bool)
    if graph.random and runs_at_its_ratio(graph)[graph.components[graph.holds_up_output]].all():
        free |= (bridge_loads(graph, designs).load > _NEARLY_FULL).any(1)
    rows = np.flatnonzero(free | (bounded & (len(graph.random) < len(graph.timed))))
    means, lags = graph.means(designs[rows]), graph.lags(designs[rows])
    kinds = row_labels((*means.T, *longest[rows].T, *lags.T), len(rows))
    values = np.full(len(rows), np.nan)
    for kind, i in enumerate(np.unique(kinds, return_index=True)[1]):
        low = deterministic_cycle_time(graph, means[i], lags[i])
        certain = free[rows[i]] or not graph.random
        if certain or deterministic_cycle_time(graph, longest[rows[i]], lags[i]) <= low * (1 + VERY_CLOSE):
            values[kind] = low
    exact[rows] = values[kinds]
    return exact


def cycle_time_ceilings(graph: EventGraph, design: Designs, floor: float) -> dict[str, float]:
    """Upper bounds on one live design's cycle time, by the name of their method.

    `floor` is the design's cycle time with every delay at its mean.
    """
    mean, lag, values = graph.means(design)[0], graph.lags(design)[0], design[0]
    upstream = graph.holds_up_output
    random = {n: graph.nodes[n].delay for n in graph.random if upstream[n]}
    ceilings = {"slack": floor + _least_excess(graph, mean, lag, floor, random, values)}
    longest = np.where(upstream, graph.moment("high", design)[0], 0)
    if np.isfinite(longest).all():
        ceilings["longest_delays"] = deterministic_cycle_time(graph, longest, lag)
    if all(delay.is_independent for delay in random.values()):
        spread = float(sum(np.sqrt(moments(delay, values).variance) for delay in random.values()))
        ceilings["spread"] = floor + spread
        # Firing in lots of n averages the delays (Property 8 and Corollary 4; Property 10 is a special case).
        loops = np.array([arc.role == "server" for arc in graph.arcs], bool)
        lots = np.unique(np.geomspace(2, max(lag[~loops].max(initial=2), 2), _LOT_SIZES).astype(int))
        for lot in () if graph.copies else lots:
            coarse = np.where(loops, np.maximum(lag // lot, 1), lag // lot)
            if firing_orders(graph, coarse[None]).live[0]:
                bound = deterministic_cycle_time(graph, mean, coarse) + spread / np.sqrt(lot)
                ceilings["lots"] = min(ceilings.get("lots", np.inf), bound)
    return {name: float(bound) for name, bound in ceilings.items()}


def _least_excess(
    graph: EventGraph,
    mean: np.ndarray,
    lag: np.ndarray,
    floor: float,
    random: dict[int, Delay],
    values: Mapping[str, Any],
) -> float:
    """The most that the `random` delays can add to the cycle time `floor` (Properties 6 and 7).

    Each delay gets an allowance z above its mean, such that no circuit then takes longer than `floor`. The bound is the
    least sum of the delays' mean excesses over mean + z. It is a linear programme, in which start times stand in for
    the circuits, and chords for the convex excesses.
    """
    if not random:
        return 0.0
    program = LinearProgram()
    starts = [program.column("", -np.inf) for _ in graph.nodes]
    allowances, excesses = ({node: program.column("") for node in random} for _ in range(2))
    program.cost = dict.fromkeys(excesses.values(), 1.0)
    for arc in np.flatnonzero(graph.holds_up_output[graph.targets]).tolist():
        source, target = graph.arcs[arc][:2]
        allowance = [(allowances[target], 1.0)] if target in random else []
        limit = lag[arc] * (1 + CLOSE) - mean[target] / floor
        program.row("", [(starts[source], 1.0), (starts[target], -1.0), *allowance], high=limit)
    for node, delay in random.items():
        above = _KNOTS * max(np.sqrt(moments(delay, values).variance), CLOSE * floor)
        above = above[: np.searchsorted(above, floor) + 1][:: max(len(random) // _FINELY_CUT, 1)]
        above, excess = above / floor, mean_excess(delay, values, mean[node] + above) / floor
        program.high[allowances[node]] = above[-1]
        slopes = np.diff(excess) / np.diff(above) if len(above) > 1 else np.zeros(1)
        for knot, value, slope in zip(above, excess, slopes, strict=False):
            program.row("", [(allowances[node], slope), (excesses[node], -1.0)], high=slope * knot - value)
    solution = program.solve(_SECONDS).values
    allowed = np.zeros(len(random)) if solution is None else solution[list(allowances.values())] * floor
    return float(sum(mean_excess(d, values, mean[n] + z) for (n, d), z in zip(random.items(), allowed, strict=True)))


def mean_excess(delay: Delay, values: Mapping[str, Any], level: Levels) -> Levels:
    """E max(X - level, 0) for levels from the mean up: exact for one distribution, else an upper bound."""
    delay_moments = moments(delay, values)
    if not delay.is_independent:
        return np.full(np.shape(level), delay_moments.mean - delay_moments.low)
    if len(delay.terms) == 1 and delay_moments.variance != 0:
        scale, variate = evaluate(delay.terms[0].scale, values), delay.terms[0].variate
        excess = _standard_excess(variate, values, (level - evaluate(delay.shift, values)) / scale)
        if excess is not None:
            return scale * np.maximum(excess, 0)
    gap = level - delay_moments.mean
    return (np.sqrt(delay_moments.variance + gap**2) - gap) / 2  # the most that this variance allows (Scarf)


def _standard_excess(variate: Variate, values: Mapping[str, Any], level: Levels) -> Levels | None:
    """The mean excess of an unscaled variate over a level, or None where that has no closed form."""
    shape = [float(evaluate(expr, values)) for expr in variate.shape]
    if variate.family in FAMILIES:
        return FAMILIES[variate.family].excess(shape, level)
    if variate.parts:
        return None
    points, chances = (np.array(variate.data), None) if variate.data else np.split(np.array(shape), 2)
    return np.vectorize(lambda threshold: np.average(np.maximum(points - threshold, 0), weights=chances))(level)


def server_loops(graph: EventGraph) -> list[int]:
    """The arcs of the servers that can hold the output up."""
    return [a for a, arc in enumerate(graph.arcs) if arc.role == "server" and graph.holds_up_output[arc.source]]


def server_paces(graph: EventGraph, designs: Designs, visits: np.ndarray | None = None) -> np.ndarray:
    """The time per cycle that each of the `server_loops` needs. `visits` are each node's firings per cycle."""
    loops = server_loops(graph)
    servers, nodes = columns((graph.arcs[a].lag for a in loops), designs), graph.sources[loops]
    work = {node.name: node for node in graph.nodes if node.role == "work"}  # where the end itself takes no time
    means = mean_delays((work.get(graph.nodes[node].name, graph.nodes[node]).delay for node in nodes), designs)
    return means * (1 if visits is None else visits[..., nodes]) / servers


def slowest_is_reachable(graph: EventGraph, designs: Designs) -> np.ndarray:
    """Whether finitely many tokens can bring the cycle time down to the slowest transition's mean.

    By Property 11 they can if and only if some slowest transition never takes less than any other that
    shares a circuit with it.
    """
    loops, size = server_loops(graph), len(designs)
    if not loops or any(graph.arcs[a].lag != ONE for a in loops):
        return np.ones(size, bool)  # the property is stated for single servers
    nodes = graph.sources[loops]
    mean, low, high = (graph.moment(name, designs).T[nodes] for name in ("mean", "low", "high"))
    labels = graph.components[nodes]
    reachable = np.ones(size, bool)
    for label in np.unique(labels):
        members = labels == label
        highs = np.sort(np.vstack([np.zeros(size), high[members]]), 0)
        others = np.where(high[members] == highs[-1], highs[-2], highs[-1])
        reachable &= (mean[members].max(0) < mean.max(0) * (1 - VERY_CLOSE)) | (low[members] >= others).any(0)
    return reachable

"""Runs that end: at a given time, or when a trace or a supply of tokens runs out.

The kernel records every firing, a block at a time. Firings past the end never affect earlier ones,
so they are simply left out of the sums.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxteg.analysis.event_graphs.event_graph import EventGraph, columns
from jaxteg.kernels.interface import Ratio, Setup, Totals
from jaxteg.model import limits
from jaxteg.model.errors import InputError
from jaxteg.model.expressions.tree import ONE
from jaxteg.model.instants import end_of_instant, resolution_of
from jaxteg.model.measures import OF_PLACE, Measure
from jaxteg.model.model import Model
from jaxteg.model.moments import repair_share
from jaxteg.model.space.designs import Designs

# Successive blocks of firings from the start: their indices, and their times with shape
# (designs, nodes, firings, replications).
Blocks = Iterator[tuple[np.ndarray, np.ndarray]]


class _FiniteSums(NamedTuple):
    """Sums over the firings up to the end. Shapes are (designs, nodes or places, replications)."""

    fired: np.ndarray
    remaining: np.ndarray  # time from each firing to the end
    waited: np.ndarray  # by the tokens that have left each place


def firing_limits(model: Model, graph: EventGraph, designs: Designs) -> np.ndarray:
    """How often each node can fire before something runs out: shape (designs, nodes), infinite if never."""
    limit = np.full((len(graph.nodes), len(designs)), np.inf)

    def restrict(transition: str, firings: np.ndarray | int) -> None:
        node = graph.starts.get(transition, graph.ends[transition])
        limit[node] = np.minimum(limit[node], firings)

    for name, transition in model.transitions.items():
        if transition.delay.firings is not None:
            restrict(name, transition.delay.firings)
    for name, place in model.places.items():
        if place.targets and not place.sources:
            tokens = np.rint(columns([place.tokens], designs)[:, 0])
            restrict(place.targets[0][0], tokens)
            if name in graph.stays:
                limit[graph.stays[name][1]] = tokens
    _spread(graph, limit, np.minimum, graph.lags(designs).T)
    return limit.T


def _spread(graph: EventGraph, values: np.ndarray, combine: np.ufunc, gain: np.ndarray | int) -> None:
    """Pass `values`, of shape (nodes, designs), along the arcs until they stop changing."""
    while True:
        before = values.copy()
        combine.at(values, graph.targets, values[graph.sources] + gain)
        if (values == before).all():
            return


def _end_time(blocks: Blocks, last: np.ndarray, until: float, shape: tuple[int, int]) -> np.ndarray:
    """The time by which each node has made its `last` firings (0 if it does not count), or `until` if earlier."""
    end = np.zeros(shape)
    for index, times in blocks:
        end = np.maximum(end, np.where(index < last[..., None, None], times, 0).max((1, 2)))
        if ((last.max(1)[:, None] <= index[-1] + 1) | (end > until)).all():
            break
    return np.minimum(end, until)


def _sums(
    blocks: Blocks, graph: EventGraph, limit: np.ndarray, end: np.ndarray, timeless: np.ndarray, resolution: np.ndarray
) -> _FiniteSums:
    """Sum the firings up to the `end`. A `timeless` node fires endlessly without time passing, and gets NaN."""
    departures, arrivals = np.array(list(graph.stays.values()), int).reshape(-1, 2).T
    sums, latest = [0, 0, 0], end_of_instant(end, resolution[:, None])
    for index, times in blocks:
        left = end[:, None, None] - times
        counted = (index < limit[..., None, None]) & (times <= latest[:, None, None])
        waits = np.where(counted[:, departures], times[:, departures] - times[:, arrivals], 0)
        block = counted.sum(2), np.where(counted, left, 0).sum(2), waits.sum(2)
        sums = [total + part for total, part in zip(sums, block, strict=True)]
        if not counted[:, :, -1][~timeless].any():
            break
    count, remaining, waited = map(np.asarray, sums)
    unknown = np.where(timeless[..., None], np.nan, 0)
    return _FiniteSums(count + unknown, remaining + unknown, waited)


def finite_totals(
    setup: Setup,
    graph: EventGraph,
    designs: Designs,
    recording: Callable[[], Blocks],
    replications: int,
    cycles: int | None,
) -> Totals:
    """The totals of whole runs. Each call of `recording` makes the same runs again, from the start."""
    limit, means = firing_limits(setup.model, graph, designs), graph.means(designs)
    ends = sorted(set(graph.ends.values()))
    end = np.full((len(designs), replications), np.inf if setup.until is None else setup.until)
    if setup.model.runs_out:
        last = np.zeros_like(limit)
        last[:, ends] = np.where(np.isfinite(limit[:, ends]), limit[:, ends], 0)
        end = _end_time(recording(), last, end.max(), end.shape)
    if cycles is not None and (limit[:, graph.output] >= cycles).any():
        last = np.zeros_like(limit)
        last[:, graph.output] = np.where(limit[:, graph.output] >= cycles, cycles, 0)
        reached = _end_time(recording(), last, end.max(), end.shape)
        end = np.where(last.any(1, keepdims=True), np.minimum(end, reached), end)

    pace = np.where(np.isfinite(limit), np.inf, means).T  # the longest mean delay upstream of each node
    _spread(graph, pace, np.maximum, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        if (np.where(pace.T > 0, end.max(1)[:, None] / pace.T, 0) > limits.CYCLES).any():
            raise InputError(f"the run would take more than the limit of {limits.CYCLES:,} cycles. End it earlier.")
    sums = _sums(recording(), graph, limit, end, pace.T == 0, resolution_of(means))
    ratios = {name: _ratio(Measure.named(name), setup.model, graph, designs, sums, end) for name in setup.measures}
    return Totals({name: (top[:, None], bottom[:, None]) for name, (top, bottom) in ratios.items()})


def _ratio(
    measure: Measure, model: Model, graph: EventGraph, designs: Designs, sums: _FiniteSums, end: np.ndarray
) -> Ratio:
    if measure.kind in OF_PLACE and measure.subject in graph.stays:
        departure, arrival = graph.stays[measure.subject]
        if measure.kind == "wait":
            return sums.waited[:, list(graph.stays).index(measure.subject)], sums.fired[:, departure]
        return sums.remaining[:, arrival] - sums.remaining[:, departure], end
    if measure.kind in OF_PLACE:  # nothing ever leaves
        place = model.places[measure.subject]
        arrived = sum(sums.remaining[:, graph.ends[name]] for name, _ in place.sources)
        if measure.kind == "tokens":
            return columns([place.tokens], designs) * end + arrived, end
        return 0 * end, 0 * end
    transition = model.transitions[measure.subject or model.output]
    node = graph.ends[transition.name]
    if measure.kind in ("utilization", "down"):
        busy = sums.remaining[:, graph.starts[transition.name]] - sums.remaining[:, node]
        share = repair_share(transition.delay, designs.columns) if measure.kind == "down" else 1
        return busy * np.reshape(share, (-1, 1)), end * columns([transition.servers or ONE], designs)
    return (end, sums.fired[:, node]) if measure.kind == "cycle_time" else (sums.fired[:, node], end)

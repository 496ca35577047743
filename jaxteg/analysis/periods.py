"""The periods of nets that repeat themselves. A window that cuts a period short is biased by its phase."""

import math
from collections.abc import Mapping
from fractions import Fraction

import numpy as np

from jaxteg.analysis.event_graphs.cycle_ratio import limiting_ratios
from jaxteg.analysis.event_graphs.event_graph import EventGraph
from jaxteg.analysis.general_nets.event_net import EventNet
from jaxteg.analysis.general_nets.flow import Flow
from jaxteg.model.calendars import joint_period
from jaxteg.model.connectivity import component_labels
from jaxteg.model.expressions.tree import ONE, evaluate
from jaxteg.model.moments import moments
from jaxteg.model.space.designs import Designs, row_labels

LONGEST_PERIOD = 4096  # cycles; past it a window is not made to fit, and the warm-up has to outlast the phase
_STEADY = 0.1  # the squared coefficient of variation below which a delay can keep time
_LONG_ENOUGH = 0.25  # of the longest mean delay: a shorter one sets no beat
_IS_FRACTION = 1e-7  # as a share: how near a solver's rate must be to a fraction
_FADES_WITHIN = 64  # cycles: a phase that is lost this soon does not outlast the shortest warm-up


def circuit_periods(graph: EventGraph, designs: Designs) -> np.ndarray:
    """The period, in cycles, of each live design of an event graph.

    The tokens on a critical circuit keep their spacing for as long as its delays vary little, so the output
    repeats after that many firings.
    """
    means, variances = graph.means(designs), graph.moment("variance", designs)
    keeps_time = (variances < _STEADY * means**2) & (means >= _LONG_ENOUGH * means.max(1, keepdims=True))
    rows, periods = np.flatnonzero(keeps_time.any(1)), np.ones(len(designs), np.int64)
    lags = graph.lags(designs[rows])
    kinds = row_labels((*means[rows].T, *variances[rows].T, *lags.T), len(rows))
    kind_periods = []
    for row in np.unique(kinds, return_index=True)[1]:
        period = 1
        for ratio, circuit, _ in limiting_ratios(graph, means[rows[row]], lags[row]):
            tokens, variance = int(lags[row, circuit].sum()), variances[rows[row], graph.targets[circuit]].sum()
            if tokens * ratio**2 > _FADES_WITHIN * variance:
                period = math.lcm(period, tokens)
        kind_periods.append(period if period <= LONGEST_PERIOD else 1)
    periods[rows] = np.array(kind_periods, np.int64)[kinds]
    return periods


def lot_period(flow: Flow, visits: np.ndarray) -> int:
    """The period, in cycles, that batches and strict rotation give a general net; 1 if it is very long.

    With random routing it is the least common multiple of the batch sizes. Otherwise it is the fewest cycles in which
    every activity, at its `visits` for each cycle, fires a whole number of times.
    """
    if flow.splits:
        sizes = {abs(gain) for gains in flow.gains for gain in gains.values()}
    else:
        fractions = ((Fraction(visit).limit_denominator(LONGEST_PERIOD), visit) for visit in visits.tolist())
        sizes = {near.denominator for near, visit in fractions if math.isclose(near, visit, rel_tol=_IS_FRACTION)}
    period = math.lcm(*sizes)
    return period if period <= LONGEST_PERIOD else 1


def clocks(net: EventNet) -> list[list[int]]:
    """The activities of each *clock*: a source or a circuit, with constant delays, that nothing else can hold up."""
    activities = net.activities
    changers: dict[int, set[int]] = {}
    for a, activity in enumerate(activities):
        for counter in (*activity.at_start, *activity.at_finish):
            changers.setdefault(counter, set()).add(a)
    links = [
        (b, a)
        for a, activity in enumerate(activities)
        for c in (*activity.needs, *activity.below)
        for b in changers.get(c, ())
    ]
    labels = component_labels(links, len(activities), "strong")
    disturbed = {int(labels[a]) for b, a in links if labels[b] != labels[a]}
    circuits = []
    for label in set(labels.tolist()) - disturbed:
        members = np.flatnonzero(labels == label).tolist()
        circuit = [activities[a] for a in members]
        inputs = [counter for activity in circuit for counter in activity.needs]
        simple = all(list(a.needs.values()) in ([], [ONE]) and not a.below and not a.delay.terms for a in circuit)
        simple &= all(activity.guard is None and activity.speed is None for activity in circuit)
        if simple and len(set(inputs)) == len(inputs):
            circuits.append(members)
    return circuits


def clock_period(net: EventNet, circuits: list[list[int]], design: Mapping[str, float]) -> float:
    """The time after which the calendars and these `circuits` from `clocks` repeat; 0 without any."""
    initial = net.initial(design)
    rounds = [float(evaluate(calendar.period, design)) for calendar in net.calendars.values()]
    for members in circuits:
        circuit = [net.activities[a] for a in members]
        inputs = [counter for activity in circuit for counter in activity.needs]
        staffed = all(a.servers is None or evaluate(a.servers, design) > 0 for a in circuit)
        if staffed and (not inputs or sum(initial[counter] for counter in inputs) == 1):
            rounds.append(float(sum(moments(activity.delay, design).mean for activity in circuit)))
    return joint_period(rounds)

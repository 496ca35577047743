"""What guards and speeds do on average or at most, as far as is known without simulating."""

import itertools
import math
from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from jaxteg.analysis.event_graphs.event_graph import columns
from jaxteg.analysis.general_nets.event_net import EventNet
from jaxteg.model.expressions.ranges import value_range
from jaxteg.model.expressions.scope import reads
from jaxteg.model.expressions.tree import COMPARISONS, Expr, evaluate
from jaxteg.model.measures import measure_key
from jaxteg.model.moments import mean_delays
from jaxteg.model.space.designs import Designs


def _stretches(net: EventNet, name: str, design: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """The share of the time that each stretch of a calendar takes, and its value."""
    calendar = net.calendars[name]
    lengths, values = (
        np.array([evaluate(e, design) for e in exprs], float) for exprs in (calendar.lengths, calendar.values)
    )
    return lengths[lengths > 0] / lengths.sum(), values[lengths > 0]


def mean_range(
    net: EventNet, formula: Expr, design: Mapping[str, Any], tokens: Mapping[str, float] = MappingProxyType({})
) -> tuple[float, float]:
    """Bounds on a formula's mean over time, while some places hold these `tokens` and the others hold any number.

    The bounds are equal if the formula reads none of the others, and at most one calendar.
    """
    ranges: dict[str, Any] = {n: (evaluate(Expr("name", value=n), design),) * 2 for n in formula.leaves("name")}
    for name in reads(formula, "tokens"):
        ranges[measure_key("tokens", name)] = tokens.get(name, 0.0), tokens.get(name, np.inf)
    shares = np.ones(1)
    for index, name in enumerate(reads(formula, "calendar")):
        stretch_shares, values = _stretches(net, name, design)
        if index == 0:  # the first calendar is taken stretch by stretch, and the others at their extremes
            shares, ranges[f"calendar({name})"] = stretch_shares, (values, values)
        else:
            ranges[f"calendar({name})"] = values.min(), values.max()
    least, most = (float(np.sum(shares * bound)) for bound in value_range(formula, ranges))
    return least, most


def fastest(net: EventNet, speed: Expr | None, design: Mapping[str, Any]) -> float:
    """The mean over time of a speed that reads only one calendar. For any other, a bound on that mean."""
    return 1.0 if speed is None else mean_range(net, speed, design)[1]


def is_known_exactly(speed: Expr | None) -> bool:
    """Whether `fastest` gives the mean of this speed, and not just a bound."""
    return not reads(speed, "tokens") and len(reads(speed, "calendar")) <= 1


def typical_means(net: EventNet, designs: Designs) -> np.ndarray:
    """The mean delays, of shape (designs, activities), at the speeds of the initial marking and of average calendars.

    An empty place counts as holding one token, and a speed that is then 0 counts as 1.
    """
    means = mean_delays((activity.delay for activity in net.activities), designs)
    if not net.formulas:
        return means
    values = dict(designs.columns)
    for name, calendar in net.calendars.items():
        lengths = columns(calendar.lengths, designs)
        values[f"calendar({name})"] = (lengths * columns(calendar.values, designs)).sum(1) / lengths.sum(1)
    for name, counter in net.places.items():
        values[measure_key("tokens", name)] = np.maximum(evaluate(net.counters[counter].tokens, designs.columns), 1)
    for a, activity in enumerate(net.activities):
        if activity.counts:  # its delay is no time
            means[:, a] = 0
        elif activity.speed is not None:
            speed = evaluate(activity.speed, values)
            means[:, a] /= np.where((speed > 0) & (speed < math.inf), speed, 1)
    return means


def thresholds(net: EventNet) -> Iterator[Expr]:
    """The levels that a place must reach before an inhibitor, a guard or a speed behaves otherwise."""
    yield from (count for activity in net.activities for count in activity.below.values())
    for node in itertools.chain.from_iterable(formula.walk() for formula in net.formulas):
        if node.op in (*COMPARISONS, "min", "max") and reads(node, "tokens"):
            yield from (arg for arg in node.args if not arg.leaves("measure"))


def design_inputs(net: EventNet) -> list[Expr]:
    """The expressions through which a design can change the guards, speeds and calendars."""
    names = [Expr("name", value=name) for formula in net.formulas for name in formula.leaves("name")]
    stretches = (e for calendar in net.calendars.values() for e in calendar.expressions())
    return [*names, *stretches]

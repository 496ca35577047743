"""Means, spreads and ranges of delays, for columns of designs."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from jaxteg.model.delays import NO_TIME, Delay, Mix, Variate
from jaxteg.model.expressions.tree import ONE, Expr, apply, evaluate, number
from jaxteg.model.families import FAMILIES, DelayMoments, Numbers, geometric_sum
from jaxteg.model.net import Transition
from jaxteg.model.space.designs import Designs


def moments(delay: Delay, values: Mapping[str, Numbers]) -> DelayMoments:
    """The moments of `delay`; each is a number or has one entry per design."""
    mean = low = high = evaluate(delay.shift, values)
    variance: Numbers = 0.0
    rarity: Numbers = 1.0
    with np.errstate(all="ignore"):
        for term in delay.terms:
            scale, standard = evaluate(term.scale, values), _standard(term.variate, values)
            mean = mean + scale * standard.mean
            variance = variance + scale**2 * standard.variance
            low = low + scale * standard.low
            high = high + np.where(scale > 0, scale * standard.high, 0.0)
            rarity = np.fmax(rarity, np.fmax(standard.rarity, standard.variance / standard.mean**2))
    return DelayMoments(mean, variance, low, high, rarity)


def repair_share(delay: Delay, values: Mapping[str, Numbers]) -> Numbers:
    """The share of the delay's mean that is spent on repairs."""

    def work(part: Delay) -> Numbers:
        means = (work(t.variate.parts[0]) if t.variate.fails else _standard(t.variate, values).mean for t in part.terms)
        return evaluate(part.shift, values) + sum(
            evaluate(t.scale, values) * m for t, m in zip(part.terms, means, strict=True)
        )

    if not delay.fails:
        return 0.0
    mean = moments(delay, values).mean
    return (mean - work(delay)) / np.where(mean > 0, mean, 1)


def cause_shares(transitions: Iterable[Transition]) -> dict[str, tuple[Expr, ...]]:
    """For each transition whose delay is one `failing`: each cause's share of its repair time."""
    shares = {}
    for transition in transitions:
        causes = [term.variate for term in transition.delay.terms if term.variate.fails]
        if causes and all(cause.is_further_cause for cause in causes[1:]):
            rates = [_mean(c.parts[2]) / _mean(c.parts[1]) * (NO_TIME if c.is_further_cause else ONE) for c in causes]
            total = apply("+", *rates)
            shares[transition.name] = tuple(apply("fraction", rate, total) for rate in rates) if causes[1:] else (ONE,)
    return shares


@dataclass(frozen=True)
class _StandardMean:
    """The mean of a variate without parts, as a function of its shape."""

    variate: Variate

    def __call__(self, *shape: Numbers) -> Numbers:
        names = {str(index): value for index, value in enumerate(shape)}
        return _standard(replace(self.variate, shape=tuple(Expr("name", value=name) for name in names)), names).mean


def _mean(delay: Delay) -> Expr:
    """Of an uptime or a repair."""
    means = (Expr("function", term.variate.shape, _StandardMean(term.variate)) for term in delay.terms)
    folded = (mean if mean.leaves("name") else number(evaluate(mean, {})) for mean in means)
    return apply("+", delay.shift, *(term.scale * mean for term, mean in zip(delay.terms, folded, strict=True)))


def mean_delays(delays: Iterable[Delay], designs: Designs) -> np.ndarray:
    """The mean of each delay at each design, with shape (designs, delays)."""
    delays = list(delays)
    means = np.zeros((len(designs), len(delays)))
    for column, delay in enumerate(delays):
        means[:, column] = 0 if delay.is_zero else moments(delay, designs.columns).mean
    return means


def _standard(variate: Variate, values: Mapping[str, Numbers]) -> DelayMoments:
    """The moments of a standard variate."""
    shape = [evaluate(expr, values) for expr in variate.shape]
    if variate.family in FAMILIES:
        return FAMILIES[variate.family].moments(shape)
    match variate.family:
        case "repeated":
            return geometric_sum(moments(variate.parts[0], values), shape[0])
        case "discrete":
            return _discrete(*np.split(np.array(np.broadcast_arrays(*shape)), 2))
        case "failing":
            return _failing(*(moments(part, values) for part in variate.parts))
    if variate.mix is not None:
        cases = [moments(part, values) for part in variate.parts]
        return _of_mix(variate.mix, variate.family == "sequence", shape, cases)
    data = np.array(variate.data)
    scaled = data / (data.max() or 1.0)
    return DelayMoments(
        data.mean(), data.var(), data.min(), data.max(), (scaled**3).mean() ** 2 / (scaled**2).mean() ** 3
    )


def _discrete(points: np.ndarray, chances: np.ndarray) -> DelayMoments:
    chances = chances / chances.sum(0)
    mean, possible = (points * chances).sum(0), chances > 0
    return DelayMoments(
        mean,
        (chances * (points - mean) ** 2).sum(0),
        np.where(possible, points, np.inf).min(0),
        np.where(possible, points, 0.0).max(0),
        1 / np.where(possible, chances, 1.0).min(0),
    )


def _of_mix(mix: Mix, is_sequence: bool, shape: list[Numbers], cases: list[DelayMoments]) -> DelayMoments:
    _, passing, *weights = shape
    shares = np.array(np.broadcast_arrays(*weights, passing, *(case.mean for case in cases))[: len(weights)])
    if mix.setting is None:
        picks, chances = np.take(mix.cases, mix.products), shares
    else:
        cells = np.add.outer(np.multiply(mix.products, math.isqrt(len(mix.cases))), mix.products)
        pairs = successions(shares, 1 - passing) if is_sequence else shares[:, None] * shares
        picks, chances = np.take(mix.cases, cells.ravel()), pairs.reshape(cells.size, *shares.shape[1:])
    np.add.at(by_case := np.zeros((len(cases), *shares.shape[1:])), picks, chances / chances.sum(0))
    mean, variance, low, high, rarity = (
        np.array([np.broadcast_to(value, shares.shape[1:]) for value in values]) for values in zip(*cases, strict=True)
    )
    between, is_possible = _discrete(mean, by_case), by_case > 0
    return DelayMoments(
        between.mean,
        between.variance + (by_case * variance).sum(0),
        np.where(is_possible, low, np.inf).min(0),
        np.where(is_possible, high, 0.0).max(0),
        np.where(is_possible, rarity, 1.0).max(0),
    )


def successions(lots: np.ndarray, lost: Numbers = 0.0) -> np.ndarray:
    """For a repeating sequence of `lots`: how often in a round a part of one lot is followed by a part of another.

    The first two axes are those lots. Each part is `lost` on the way with this chance, and so now and then a whole lot.
    """
    rows, all_lost = np.arange(len(lots)), lost**lots
    counts, skipped = np.zeros((len(lots), *lots.shape)), np.ones(lots.shape)
    for distance in range(1, len(lots) + 1):
        later = np.roll(rows, -distance)
        counts[rows, later] = (1 - all_lost) * skipped * (1 - all_lost[later]) / (1 - all_lost.prod(0))
        skipped = skipped * all_lost[later]
    counts[rows, rows] += lots * (1 - lost) - (1 - all_lost)
    return counts


def _failing(work: DelayMoments, uptime: DelayMoments, repair: DelayMoments) -> DelayMoments:
    """The moments of work with failures. The mean holds for any uptime; the variance assumes Poisson failures."""
    failures, stretch = work.mean / uptime.mean, 1 + repair.mean / uptime.mean
    variance = work.variance * stretch**2 + failures * (repair.variance + repair.mean**2)
    rarity = np.maximum(work.rarity, np.where(failures > 0, repair.rarity / failures, 1.0))
    return DelayMoments(work.mean * stretch, variance, work.low, np.inf, rarity)

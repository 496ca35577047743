"""Means, spreads and ranges of delays, for columns of designs."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxteg.model.delays import Delay, Variate
from jaxteg.model.expressions.tree import evaluate
from jaxteg.model.space.designs import Designs

_LONGEST_TAIL = 2**15


class Moments(NamedTuple):
    """`rarity` is the number of firings between the rarest events that shape the delay.

    For a long tail that is E[X³]² / E[X²]³, which for an event of chance p gives 1 / p.
    """

    mean: Any
    variance: Any
    low: Any = 0.0
    high: Any = np.inf
    rarity: Any = 1.0


def moments(delay: Delay, values: Mapping[str, Any]) -> Moments:
    """The moments of `delay`; each is a number or has one entry per design."""
    mean = low = high = evaluate(delay.shift, values)
    variance, rarity = 0.0, 1.0
    with np.errstate(all="ignore"):
        for term in delay.terms:
            scale, standard = evaluate(term.scale, values), _standard(term.variate, values)
            mean = mean + scale * standard.mean
            variance = variance + scale**2 * standard.variance
            low = low + scale * standard.low
            high = high + np.where(scale > 0, scale * standard.high, 0.0)
            rarity = np.fmax(rarity, np.fmax(standard.rarity, standard.variance / standard.mean**2))
    return Moments(mean, variance, low, high, rarity)


def repair_share(delay: Delay, values: Mapping[str, Any]) -> Any:
    """The share of its mean that is spent on repairs."""

    def work(own: Delay) -> Any:
        means = (work(t.variate.parts[0]) if t.variate.fails else _standard(t.variate, values).mean for t in own.terms)
        return evaluate(own.shift, values) + sum(
            evaluate(t.scale, values) * m for t, m in zip(own.terms, means, strict=True)
        )

    if not delay.fails:
        return 0.0
    mean = moments(delay, values).mean
    return (mean - work(delay)) / np.where(mean > 0, mean, 1)


def mean_delays(delays: Iterable[Delay], designs: Designs) -> np.ndarray:
    """Shape (designs, delays)."""
    delays = list(delays)
    means = np.zeros((len(designs), len(delays)))
    for column, delay in enumerate(delays):
        means[:, column] = 0 if delay.is_zero else moments(delay, designs.columns).mean
    return means


def _standard(variate: Variate, values: Mapping[str, Any]) -> Moments:
    shape = [evaluate(expr, values) for expr in variate.shape]
    match variate.family:
        case "exponential":
            return Moments(1.0, 1.0)
        case "uniform":
            return Moments(0.5, 1 / 12, high=1.0)
        case "gamma":
            return Moments(shape[0], shape[0], rarity=(shape[0] + 2) ** 2 / (shape[0] * (shape[0] + 1)))
        case "normal":
            return _cut_normal(*shape)
        case "lognormal":
            fixed = shape[0] == 0
            return Moments(
                1.0, shape[0] ** 2, 1.0 * fixed, np.where(fixed, 1.0, np.inf), _capped((1 + shape[0] ** 2) ** 3)
            )
        case "weibull":
            mean, square, cube = (special.gamma(1 + power / shape[0]) for power in (1, 2, 3))
            return Moments(mean, square - mean**2, rarity=_capped(cube**2 / square**3))
        case "triangular":
            return Moments((1 + shape[0]) / 3, (1 - shape[0] + shape[0] ** 2) / 18, high=1.0)
        case "geometric":
            return _repeated(Moments(1.0, 0.0, 1.0, 1.0), shape[0])
        case "repeated":
            return _repeated(moments(variate.parts[0], values), shape[0])
        case "discrete":
            return _discrete(*np.split(np.array(np.broadcast_arrays(*shape)), 2))
        case "failing":
            return _failing(*(moments(part, values) for part in variate.parts))
    data = np.array(variate.data)
    scaled = data / (data.max() or 1.0)
    return Moments(data.mean(), data.var(), data.min(), data.max(), (scaled**3).mean() ** 2 / (scaled**2).mean() ** 3)


def _capped(rarity: Any) -> Any:
    """The far end of a smooth tail matters ever less, so it is followed only so far."""
    return np.fmin(rarity, _LONGEST_TAIL)


def _cut_normal(mean: Any, sd: Any) -> Moments:
    z = np.where(sd > 0, mean / sd, 40.0).clip(max=40.0)
    below, density = special.ndtr(-z), np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    lift = density - z * below  # what the cut adds to the mean, in standard deviations
    variance = sd**2 * (1 - below - z * lift - lift**2)
    return Moments(mean + sd * lift, variance, np.where(sd > 0, 0.0, mean), np.where(sd > 0, np.inf, mean))


def _discrete(points: Any, chances: Any) -> Moments:
    chances = chances / chances.sum(0)
    mean, possible = (points * chances).sum(0), chances > 0
    return Moments(
        mean,
        (chances * (points - mean) ** 2).sum(0),
        np.where(possible, points, np.inf).min(0),
        np.where(possible, points, 0.0).max(0),
        1 / np.where(possible, chances, 1.0).min(0),
    )


def _repeated(work: Moments, p: Any) -> Moments:
    """Of passes that are each the last with chance `p`."""
    variance = work.variance / p + work.mean**2 * (1 - p) / p**2
    rarity = np.maximum(work.rarity, np.where(p < 1, 1 / (1 - p), 1.0))
    return Moments(work.mean / p, variance, work.low, np.where(p < 1, np.inf, work.high), rarity)


def _failing(work: Moments, uptime: Moments, repair: Moments) -> Moments:
    """The mean holds for any uptime; the variance is that of Poisson failures."""
    failures, stretch = work.mean / uptime.mean, 1 + repair.mean / uptime.mean
    variance = work.variance * stretch**2 + failures * (repair.variance + repair.mean**2)
    rarity = np.maximum(work.rarity, np.where(failures > 0, repair.rarity / failures, 1.0))
    return Moments(work.mean * stretch, variance, work.low, np.inf, rarity)

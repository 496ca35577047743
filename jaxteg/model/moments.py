"""Means, spreads and ranges of delays, for columns of designs."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxteg.model.delays import Delay, Variate
from jaxteg.model.expressions.tree import evaluate


class Moments(NamedTuple):
    """`rarity` is the number of firings between the rarest events that shape the delay."""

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


def _standard(variate: Variate, values: Mapping[str, Any]) -> Moments:
    shape = [evaluate(expr, values) for expr in variate.shape]
    match variate.family:
        case "exponential":
            return Moments(1.0, 1.0)
        case "uniform":
            return Moments(0.5, 1 / 12, high=1.0)
        case "gamma":
            return Moments(shape[0], shape[0])
        case "normal":
            return _cut_normal(*shape)
        case "lognormal":
            fixed = shape[0] == 0
            return Moments(1.0, shape[0] ** 2, 1.0 * fixed, np.where(fixed, 1.0, np.inf))
        case "weibull":
            mean = special.gamma(1 + 1 / shape[0])
            return Moments(mean, special.gamma(1 + 2 / shape[0]) - mean**2)
        case "triangular":
            return Moments((1 + shape[0]) / 3, (1 - shape[0] + shape[0] ** 2) / 18, high=1.0)
        case "discrete":
            return _discrete(*np.split(np.array(np.broadcast_arrays(*shape)), 2))
        case "failing":
            return _failing(*(moments(part, values) for part in variate.parts))
    data = np.array(variate.data)
    return Moments(data.mean(), data.var(), data.min(), data.max())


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


def _failing(work: Moments, uptime: Moments, repair: Moments) -> Moments:
    """The mean holds for any uptime; the variance is that of Poisson failures."""
    failures, stretch = work.mean / uptime.mean, 1 + repair.mean / uptime.mean
    variance = work.variance * stretch**2 + failures * (repair.variance + repair.mean**2)
    rarity = np.maximum(work.rarity, np.where(failures > 0, repair.rarity / failures, 1.0))
    return Moments(work.mean * stretch, variance, work.low, np.inf, rarity)

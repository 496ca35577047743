"""Fits the families of `families.py` to measured times by maximum likelihood, with scipy.

A time is *censored* if it had not ended when the watch was stopped, so that it is only known to be at least so long.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxteg.model.delays import Delay
from jaxteg.model.errors import InputError, counted, shorten, suggest
from jaxteg.model.expressions.tree import number
from jaxteg.model.families import FAMILIES, PARAMETER_POWERS

if TYPE_CHECKING:
    from scipy.stats.distributions import rv_frozen

FEWEST_TIMES = 5  # that have ended

_MOST_TIMES = 4000  # of a larger sample, so many evenly spaced ones are fitted
_SHIFT_PRECISION = 0.01  # of the longest possible shift
_SPACINGS = 5  # between the shortest times, which show how far below them the distribution may begin


class SplitTimes(NamedTuple):
    ended: np.ndarray
    censored: np.ndarray

    def less(self, shift: float) -> SplitTimes:
        return SplitTimes(self.ended - shift, self.censored[self.censored > shift] - shift)


@dataclass(frozen=True, eq=False)
class Fit:
    """One of jaxteg's families, with `parameters` by their names there, and a constant `shift` before it."""

    family: str
    parameters: Mapping[str, float]
    distribution: rv_frozen  # without the shift
    shift: float = 0.0

    def delay(self) -> Delay:
        values = {name: number(value) for name, value in self.parameters.items()}
        return Delay(number(self.shift)) + FAMILIES[self.family].delay(values)

    @property
    def mean(self) -> float:
        return float(self.shift + self.distribution.mean())

    @property
    def sd(self) -> float:
        return float(self.distribution.std())

    def aic(self, times: SplitTimes) -> float:
        """Akaike's information criterion: the less, the better the fit. Infinite if some time is impossible."""
        ended, censored = times.less(self.shift)
        likelihood = self.distribution.logpdf(ended).sum() + self.distribution.logsf(censored).sum()
        count = len(self.parameters) + (self.shift > 0)
        return float(2 * (count - likelihood)) if math.isfinite(likelihood) else math.inf

    def text(self, unit: str | None = None) -> str:
        """As a delay is written in a model, with times in this `unit`."""
        digits = 4 + max(int(math.log10(self.mean / self.sd)), 0)

        def written(name: str, value: float) -> str:
            return f"{value:.{digits}g}" + (f" {unit}" if unit and name not in PARAMETER_POWERS else "")

        arguments = ", ".join(f"{name}={written(name, value)}" for name, value in self.parameters.items())
        return f"{written('shift', self.shift)} + " * (self.shift > 0) + f"{self.family}({arguments})"


def _estimates(name: str, times: SplitTimes, **fixed: float) -> tuple[tuple[float, ...], rv_frozen]:
    """The parameters of the distribution that scipy calls `name`, in its order, and that distribution."""
    from scipy import stats

    family = getattr(stats, name)
    data = stats.CensoredData(times.ended, right=times.censored) if len(times.censored) else times.ended
    estimates = tuple(map(float, family.fit(data, **fixed)))
    return estimates, family(*estimates)


def _exponential(times: SplitTimes) -> Fit:
    from scipy import stats

    mean = float((times.ended.sum() + times.censored.sum()) / len(times.ended))
    return Fit("exponential", {"mean": mean}, stats.expon(scale=mean))


def _gamma(times: SplitTimes) -> Fit:
    (shape, _, scale), distribution = _estimates("gamma", times, floc=0)
    return Fit("gamma", {"shape": shape, "scale": scale}, distribution)


def _erlang(times: SplitTimes) -> Fit:
    stages = max(round(_gamma(times).parameters["shape"]), 1)
    (_, _, scale), distribution = _estimates("gamma", times, fa=stages, floc=0)
    return Fit("erlang", {"k": stages, "mean": stages * scale}, distribution)


def _weibull(times: SplitTimes) -> Fit:
    (shape, _, scale), distribution = _estimates("weibull_min", times, floc=0)
    return Fit("weibull", {"shape": shape, "scale": scale}, distribution)


def _lognormal(times: SplitTimes) -> Fit:
    distribution = _estimates("lognorm", times, floc=0)[1]
    return Fit("lognormal", {"mean": float(distribution.mean()), "sd": float(distribution.std())}, distribution)


def _normal(times: SplitTimes) -> Fit:
    (mean, sd), distribution = _estimates("norm", times)
    return Fit("normal", {"mean": mean, "sd": sd}, distribution)


def _uniform(times: SplitTimes) -> Fit:
    """The ends lie one mean spacing outside the sample. At the sample's own ends, the fit would be flattered."""
    from scipy import stats

    spacing = np.ptp(times.ended) / (len(times.ended) - 1)
    low, high = max(float(times.ended.min() - spacing), 0.0), float(times.ended.max() + spacing)
    return Fit("uniform", {"low": low, "high": high}, stats.uniform(low, high - low))


def _triangular(times: SplitTimes) -> Fit:
    """The ends lie as far outside the sample as is usual for a triangle, and the mode then gives the sample's mean."""
    from scipy import stats

    reach = np.ptp(times.ended) / (1.6 * len(times.ended) ** 0.5 - 2)
    low, high = max(float(times.ended.min() - reach), 0.0), float(times.ended.max() + reach)
    mode = float(np.clip(3 * times.ended.mean() - low - high, low, high))
    distribution = stats.triang((mode - low) / (high - low), low, high - low)
    return Fit("triangular", {"low": low, "mode": mode, "high": high}, distribution)


Fitter = Callable[[SplitTimes], Fit]

_FROM_ZERO = _exponential, _gamma, _lognormal, _weibull  # these may also have a shift
_BOUNDED = _uniform, _triangular  # a censored time says nothing of their upper end
_FITTERS = {fitter.__name__[1:]: fitter for fitter in (*_FROM_ZERO, _erlang, _normal, *_BOUNDED)}


def _shifted(fitter: Fitter, times: SplitTimes, longest_shift: float) -> Fit:
    from scipy import optimize

    def fit(shift: float) -> Fit:
        plain = fitter(times.less(shift))
        return Fit(plain.family, plain.parameters, plain.distribution, shift)

    if fitter is _exponential:  # its likelihood rises all the way
        return fit(longest_shift)
    options = {"xatol": _SHIFT_PRECISION * longest_shift}
    best = optimize.minimize_scalar(lambda shift: fit(shift).aic(times), bounds=(0, longest_shift), options=options)
    return fit(float(best.x))


def _thinned(times: SplitTimes) -> SplitTimes:
    share = min(_MOST_TIMES / sum(map(len, times)), 1)
    counts = (math.ceil(share * len(part)) for part in times)
    ranks = ((np.arange(count) + 0.5) * len(part) / max(count, 1) for part, count in zip(times, counts, strict=True))
    return SplitTimes(*(np.sort(part)[rank.astype(int)] for part, rank in zip(times, ranks, strict=True)))


def _fits_of(fitter: Fitter, times: SplitTimes, may_shift: bool) -> Iterator[Fit]:
    """The fit without a shift, and the one with. There is none of a family that cannot take the times."""
    from scipy import stats

    if fitter in _BOUNDED:
        yield from () if len(times.censored) else [fitter(times)]
        return
    # The likelihood can grow without end as the shift nears the shortest time, so the shift keeps its distance.
    shortest = np.unique(times.ended)[: _SPACINGS + 1]
    spacing = (shortest[-1] - shortest[0]) / ((times.ended <= shortest[-1]).sum() - 1)
    longest_shift, sample = float(shortest[0] - spacing), times if fitter is _exponential else _thinned(times)
    with suppress(ValueError, stats.FitError):
        yield fitter(sample)
        if may_shift and fitter in _FROM_ZERO and longest_shift > 0:
            yield _shifted(fitter, sample, longest_shift)


def _is_allowed(fit: Fit) -> bool:
    """Whether a model could have these parameters."""
    values = {name: number(value) for name, value in fit.parameters.items()}
    return all(rule.holds.value for rule in FAMILIES[fit.family].rules(values))


def ranked_fits(times: SplitTimes, family: str | None = None) -> list[tuple[Fit, float]]:
    """Each family's better fit, with a shift or without, and its AIC; the best first.

    With a `family` it is just that one, and has no shift.
    """
    if family is not None and family not in _FITTERS:
        raise InputError(f'"{shorten(family)}" is no family that can be fitted. {suggest(family, _FITTERS)}')
    if len(times.ended) < FEWEST_TIMES:
        which = " that have ended" if len(times.censored) else ""
        raise InputError(
            f"a fit needs at least {FEWEST_TIMES} times{which}, but found {len(times.ended)}. Measure more, or write "
            "a guess such as triangular(low, mode, high)."
        )
    if np.ptp(times.ended) == 0:
        raise InputError(f"all {counted(len(times.ended), 'time')} are {times.ended[0]:g}. Write that as a constant.")
    ranked = []
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        for name in [family] if family else _FITTERS:
            fits = filter(_is_allowed, _fits_of(_FITTERS[name], times, may_shift=family is None))
            scored = [(fit, aic) for fit in fits if math.isfinite(aic := fit.aic(times))]
            scored = [pair for pair in scored if family or pair[0].parameters.get("k") != 1]  # that is an exponential
            ranked += sorted(scored, key=lambda pair: pair[1])[:1]
    if not ranked:
        cause = "some are censored" if family in ("uniform", "triangular") else "some are 0, or they vary too much"
        raise InputError(
            f"{family or 'no family'} cannot take these times, since {cause}. Try "
            f"{'another, or ' * bool(family)}empirical."
        )
    return sorted(ranked, key=lambda pair: pair[1])

"""The families of distributions that are given by a few numbers.

Each says here what its parameters are and what is known of it in closed form. Its draws are the function of the same
name in `kernels/random/variates.py`. A delay is held as a shift plus scaled *standard* variates, so a family also says
what its standard variate is, and which of its numbers remain as that variate's *shape*.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Annotated, ClassVar, NamedTuple

import numpy as np
from scipy import special

from jaxteg.model import rules
from jaxteg.model.delays import Delay, Variate
from jaxteg.model.expressions.tree import ONE, ZERO, Expr, apply
from jaxteg.model.rounding import TINY
from jaxteg.model.rules import Rule
from jaxteg.model.units import PLAIN, RATE

Numbers = float | Annotated[np.ndarray, "designs"]  # one for all designs, or one for each
Levels = Annotated[np.ndarray, "levels"]
Parameters = Mapping[str, Expr]

# The power of time in a parameter's unit, by its name in any distribution. One that is not listed is a time.
PARAMETER_POWERS = {"rate": RATE, "k": PLAIN, "shape": PLAIN, "p": PLAIN, "probabilities": PLAIN}
_LONGEST_TAIL = 2**15  # firings. The far end of a smooth tail matters ever less, so it is followed only so far.
_LARGEST_SHAPE = 10**6


class DelayMoments(NamedTuple):
    """The mean, variance and range of a delay. `rarity` is the number of firings between its rarest events.

    For a long tail that is E[X³]² / E[X²]³, which for an event of chance p gives 1 / p.
    """

    mean: Numbers
    variance: Numbers
    low: Numbers = 0.0
    high: Numbers = np.inf
    rarity: Numbers = 1.0


FAMILIES: dict[str, Family] = {}


class Family:
    """A family of distributions. A subclass can be used in a delay under its name in lower case."""

    # The sets of parameter names that it takes. The first set may also be given by position, unless `by_name_only`.
    forms: ClassVar[tuple[tuple[str, ...], ...]]
    by_name_only: ClassVar[bool] = False  # for where textbooks disagree on the order or the meaning of the parameters
    may_be_zero: ClassVar[tuple[str, ...]] = ()  # all other parameters must be positive

    def __init_subclass__(cls) -> None:
        FAMILIES[cls.__name__.lower()] = cls()

    @property
    def name(self) -> str:
        return type(self).__name__.lower()

    def rules(self, parameters: Parameters) -> Iterator[Rule]:
        """What the parameters must satisfy, beyond their signs."""
        return iter(())

    def delay(self, parameters: Parameters) -> Delay:
        """The distribution in normal form. `scaled` makes its random part."""
        raise NotImplementedError

    def moments(self, shape: list[Numbers]) -> DelayMoments:
        """The moments of the standard variate with this shape."""
        raise NotImplementedError

    def excess(self, shape: list[float], level: Levels) -> Levels | None:
        """E max(X - level, 0) of the standard variate, for levels from its mean up.

        Without it, `analyze` bounds the cycle time from the variance alone, which is looser.
        """
        return None

    def sample(self, shape: list[float], rng: np.random.Generator, size: tuple[int, int]) -> np.ndarray | None:
        """Draws of the standard variate. Without them, `analyze` takes a gamma with its mean and variance."""
        return None

    def scaled(self, scale: Expr, *shape: Expr) -> Delay:
        """`scale` times the standard variate with this shape."""
        return Variate(self.name, shape).scaled(scale)


class Exponential(Family):
    """The standard variate has mean 1."""

    forms = ("mean",), ("rate",)
    by_name_only = True

    def delay(self, parameters: Parameters) -> Delay:
        return self.scaled(parameters["mean"] if "mean" in parameters else ONE / parameters["rate"])

    def moments(self, shape: list[Numbers]) -> DelayMoments:
        return DelayMoments(1.0, 1.0)

    def excess(self, shape: list[float], level: Levels) -> Levels:
        return np.exp(-level)


class Uniform(Family):
    """The standard variate lies between 0 and 1."""

    forms = (("low", "high"),)
    may_be_zero = "low", "high"

    def rules(self, parameters: Parameters) -> Iterator[Rule]:
        return _rising(self, parameters)

    def delay(self, parameters: Parameters) -> Delay:
        return Delay(parameters["low"]) + self.scaled(parameters["high"] - parameters["low"])

    def moments(self, shape: list[Numbers]) -> DelayMoments:
        return DelayMoments(0.5, 1 / 12, high=1.0)

    def excess(self, shape: list[float], level: Levels) -> Levels:
        return np.maximum(1 - level, 0) ** 2 / 2

    def sample(self, shape: list[float], rng: np.random.Generator, size: tuple[int, int]) -> np.ndarray:
        return rng.random(size)


class Erlang(Family):
    """It is held as a gamma distribution, and so has no standard variate of its own."""

    forms = (("k", "mean"),)
    by_name_only = True

    def rules(self, parameters: Parameters) -> Iterator[Rule]:
        yield rules.whole(parameters["k"], "erlang's k", 1, _LARGEST_SHAPE)

    def delay(self, parameters: Parameters) -> Delay:
        return FAMILIES["gamma"].scaled(parameters["mean"] / parameters["k"], parameters["k"])


class Gamma(Family):
    """The standard variate has scale 1."""

    forms = (("shape", "scale"),)
    by_name_only = True

    def rules(self, parameters: Parameters) -> Iterator[Rule]:
        # Below this shape, 32-bit uniforms cut off real mass.
        yield rules.between(parameters["shape"], "gamma's shape", 0.01, _LARGEST_SHAPE)

    def delay(self, parameters: Parameters) -> Delay:
        return self.scaled(parameters["scale"], parameters["shape"])

    def moments(self, shape: list[Numbers]) -> DelayMoments:
        (k,) = shape
        return DelayMoments(k, k, rarity=(k + 2) ** 2 / (k * (k + 1)))

    def excess(self, shape: list[float], level: Levels) -> Levels:
        (k,) = shape
        return k * special.gammaincc(k + 1, level) - level * special.gammaincc(k, level)


class Normal(Family):
    """A normal cut at zero. The standard variate has a mean and a standard deviation that add up to 1."""

    forms = (("mean", "sd"),)
    may_be_zero = "mean", "sd"

    def delay(self, parameters: Parameters) -> Delay:
        mean, sd = parameters["mean"], parameters["sd"]
        if sd == ZERO:
            return Delay(mean)
        total = mean + sd
        return self.scaled(total, apply("fraction", mean, total), apply("fraction", sd, total))

    def moments(self, shape: list[Numbers]) -> DelayMoments:
        mean, sd = shape
        farthest = 40.0  # standard deviations, past which a double holds nothing of the tail
        z = np.where(sd > 0, np.divide(mean, sd), farthest).clip(max=farthest)
        below = special.ndtr(-z)
        lift = _normal_density(z) - z * below  # what the cut adds to the mean, in standard deviations
        variance = sd**2 * (1 - below - z * lift - lift**2)
        return DelayMoments(mean + sd * lift, variance, np.where(sd > 0, 0.0, mean), np.where(sd > 0, np.inf, mean))

    def excess(self, shape: list[float], level: Levels) -> Levels:
        mean, sd = shape
        z = (mean - level) / sd
        return sd * (z * special.ndtr(z) + _normal_density(z))

    def sample(self, shape: list[float], rng: np.random.Generator, size: tuple[int, int]) -> np.ndarray:
        return rng.normal(shape[0], shape[1], size).clip(min=0)


class Lognormal(Family):
    """The standard variate has mean 1. Its shape is its standard deviation."""

    forms = (("mean", "sd"),)
    by_name_only = True
    may_be_zero = ("sd",)

    def rules(self, parameters: Parameters) -> Iterator[Rule]:
        if parameters["sd"] != ZERO:
            yield rules.between(parameters["sd"] / parameters["mean"], "lognormal's sd / mean", 0, 100)

    def delay(self, parameters: Parameters) -> Delay:
        mean, sd = parameters["mean"], parameters["sd"]
        return Delay(mean) if sd == ZERO else self.scaled(mean, sd / mean)

    def moments(self, shape: list[Numbers]) -> DelayMoments:
        (sd,) = shape
        low, high = np.where(sd == 0, 1.0, 0.0), np.where(sd == 0, 1.0, np.inf)
        return DelayMoments(1.0, sd**2, low, high, np.fmin((1 + sd**2) ** 3, _LONGEST_TAIL))

    def excess(self, shape: list[float], level: Levels) -> Levels:
        sigma = np.sqrt(np.log1p(shape[0] ** 2))
        z = np.log(level) / sigma
        return special.ndtr(sigma / 2 - z) - level * special.ndtr(-sigma / 2 - z)

    def sample(self, shape: list[float], rng: np.random.Generator, size: tuple[int, int]) -> np.ndarray:
        sigma = np.sqrt(np.log1p(shape[0] ** 2))
        return rng.lognormal(-(sigma**2) / 2, sigma, size)


class Weibull(Family):
    """The standard variate has scale 1."""

    forms = (("shape", "scale"),)
    by_name_only = True

    def rules(self, parameters: Parameters) -> Iterator[Rule]:
        # Below this shape, 32-bit uniforms cut off real mass.
        yield rules.between(parameters["shape"], "weibull's shape", 0.2, _LARGEST_SHAPE)

    def delay(self, parameters: Parameters) -> Delay:
        return self.scaled(parameters["scale"], parameters["shape"])

    def moments(self, shape: list[Numbers]) -> DelayMoments:
        mean, square, cube = (special.gamma(1 + power / shape[0]) for power in (1, 2, 3))
        return DelayMoments(mean, square - mean**2, rarity=np.fmin(cube**2 / square**3, _LONGEST_TAIL))

    def excess(self, shape: list[float], level: Levels) -> Levels:
        (k,) = shape
        power = np.exp(np.minimum(k * np.log(level), 50))  # level ** k, kept from overflowing
        return special.gamma(1 + 1 / k) * special.gammaincc(1 / k, power)

    def sample(self, shape: list[float], rng: np.random.Generator, size: tuple[int, int]) -> np.ndarray:
        return rng.weibull(shape[0], size)


class Triangular(Family):
    """The standard variate lies between 0 and 1. Its shape is its mode."""

    forms = (("low", "mode", "high"),)
    may_be_zero = "low", "mode", "high"

    def rules(self, parameters: Parameters) -> Iterator[Rule]:
        return _rising(self, parameters)

    def delay(self, parameters: Parameters) -> Delay:
        low, width = parameters["low"], parameters["high"] - parameters["low"]
        return Delay(low) + self.scaled(width, apply("fraction", parameters["mode"] - low, width))

    def moments(self, shape: list[Numbers]) -> DelayMoments:
        (mode,) = shape
        return DelayMoments((1 + mode) / 3, (1 - mode + mode**2) / 18, high=1.0)

    def excess(self, shape: list[float], level: Levels) -> Levels:
        (mode,) = shape
        below = (1 + mode) / 3 - level + level**3 / (3 * max(mode, TINY))
        return np.where(level < mode, below, np.maximum(1 - level, 0) ** 3 / (3 * max(1 - mode, TINY)))

    def sample(self, shape: list[float], rng: np.random.Generator, size: tuple[int, int]) -> np.ndarray:
        return rng.triangular(0, shape[0], 1, size)


class Geometric(Family):
    """The number of Bernoulli trials up to the first success. Its shape is the chance `p` of a success."""

    forms = (("p",),)

    def rules(self, parameters: Parameters) -> Iterator[Rule]:
        yield rules.between(parameters["p"], "geometric's p", 1e-6, 1)  # float32 counts to 1.6e7

    def delay(self, parameters: Parameters) -> Delay:
        return Delay(ONE) if parameters["p"] == ONE else self.scaled(ONE, parameters["p"])

    def moments(self, shape: list[Numbers]) -> DelayMoments:
        return geometric_sum(DelayMoments(1.0, 0.0, 1.0, 1.0), shape[0])


def geometric_sum(work: DelayMoments, p: Numbers) -> DelayMoments:
    """The moments of a sum of passes of `work`, each of which is the last with chance `p`."""
    variance = work.variance / p + work.mean**2 * (1 - p) / p**2
    rarity = np.maximum(work.rarity, np.where(p < 1, np.divide(1, 1 - p), 1.0))
    return DelayMoments(work.mean / p, variance, work.low, np.where(p < 1, np.inf, work.high), rarity)


def _rising(family: Family, parameters: Parameters) -> Iterator[Rule]:
    """Rules that the family's parameters do not fall from one to the next, as in low <= mode <= high."""
    for small, large in pairwise(family.forms[0]):
        yield rules.ordered(parameters[small], parameters[large], f"{family.name}'s {small}", f"its {large}")


def _normal_density(z: np.ndarray) -> np.ndarray:
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)

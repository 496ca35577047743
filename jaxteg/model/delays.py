"""Delays in one normal form: a shift plus scaled standard variates.

Designs that differ only in shift and scale can share their standard variates, which is what
lets thousands of them run on one block of draws.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

from jaxteg.model.expressions.tree import ONE, ZERO, Expr, apply, number

if TYPE_CHECKING:
    import numpy as np

    from jaxteg.model.observations import MeasuredSource

NO_TIME = number(2.0**-50)  # a factor that rounds nothing, and leaves a time far below any resolution


class Mix(NamedTuple):
    """Which of its `parts` a variate takes for a part, by the part's product. Products are numbered from 0."""

    source: str  # the transition whose stream of draws gives the products
    products: tuple[int, ...]  # for each share, or for each lot of a sequence
    cases: tuple[int, ...]  # by product; with a `setting`, by the product before and then by the product
    setting: int | None = None  # for a changeover: the product before the first part


@dataclass(frozen=True, eq=False)
class ResampledTimes:
    """For an `empirical` variate: a row of times for each replication in turn. The rows number a power of two."""

    times: np.ndarray = field(repr=False)


@dataclass(frozen=True)
class Variate:
    """A standard random variable. Its `family` is one of those in `families.py`, or else one of these:

    - `discrete`, whose `shape` has n values and then their n probabilities;
    - `empirical`, which is one of the `data` at random, and `trace`, which is the `data` in order;
    - `repeated`, a geometric number of draws of its one part, whose `shape` is the chance that a draw is the last;
    - `failing`, whose `parts` are the work, the uptime and the repair. One that is only to add repairs has its work
      and its uptime scaled by `NO_TIME`;
    - `mix` and `sequence`, which have a `mix`. Their `shape` is the parts that come before the source's first, the
      share of the source's parts that come at all, and then the products' shares or the sizes of the lots.
    """

    family: str
    shape: tuple[Expr, ...] = ()
    data: tuple[float, ...] = ()
    parts: tuple[Delay, ...] = ()
    is_further_cause: bool = False  # for `failing`: whether its work is the same draw as that of the term before
    mix: Mix | None = None
    source: MeasuredSource | None = field(default=None, repr=False)  # the measured times that it rests on
    resamples: ResampledTimes | None = field(default=None, repr=False)  # drawn from in place of the `data`

    @property
    def fails(self) -> bool:
        return self.family == "failing"

    def alone(self) -> Delay:
        """The delay that is just this variate."""
        return self.scaled(ONE)

    def scaled(self, scale: Expr) -> Delay:
        if scale == ZERO or (self.family == "empirical" and not any(self.data)):
            return Delay()
        return Delay(ZERO, (Term(scale, self),))


@dataclass(frozen=True)
class Term:
    scale: Expr
    variate: Variate


@dataclass(frozen=True)
class Delay:
    """`shift + sum(term.scale * term.variate)`, with independent variates."""

    shift: Expr = ZERO
    terms: tuple[Term, ...] = ()

    def __add__(self, other: Delay) -> Delay:
        return Delay(self.shift + other.shift, self.terms + other.terms)

    def times(self, factor: Expr) -> Delay:
        terms = tuple(replace(term, scale=term.scale * factor) for term in self.terms)
        return Delay(ZERO if self.shift == ZERO else self.shift * factor, terms)

    @property
    def is_zero(self) -> bool:
        return self.shift == ZERO and not self.terms

    @property
    def scale(self) -> Expr:
        """The factor that turns `standard` into this delay's random part."""
        return apply("+", ZERO, *(term.scale for term in self.terms))

    @property
    def standard(self) -> Delay:
        """The random part, with scales that add up to one."""
        if len(self.terms) == 1:
            return self.terms[0].variate.alone()
        total = self.scale
        return Delay(ZERO, tuple(replace(t, scale=apply("fraction", t.scale, total)) for t in self.terms))

    def as_multiple(self) -> tuple[Expr, Delay]:
        """The delay as a factor times a delay whose shift and scales add up to one."""
        if self.shift == ZERO or not self.terms:
            return (self.scale, self.standard) if self.terms else (self.shift, Delay(ONE))
        total = self.shift + self.scale
        terms = tuple(replace(term, scale=apply("fraction", term.scale, total)) for term in self.terms)
        return total, Delay(apply("fraction", self.shift, total), terms)

    def variates(self) -> Iterator[Variate]:
        """Every variate, those inside `failing` and `repeated` included."""
        for term in self.terms:
            yield term.variate
            for part in term.variate.parts:
                yield from part.variates()

    def expressions(self) -> Iterator[Expr]:
        yield self.shift
        for term in self.terms:
            yield term.scale
            yield from term.variate.shape
            for part in term.variate.parts:
                yield from part.expressions()

    @property
    def firings(self) -> int | None:
        """How many firings the shortest trace allows; None without a trace."""
        return min((len(v.data) for v in self.variates() if v.family == "trace"), default=None)

    @property
    def fails(self) -> bool:
        return any(variate.fails for variate in self.variates())

    @property
    def is_exponential(self) -> bool:
        return self.shift == ZERO and [term.variate.family for term in self.terms] == ["exponential"]

    @property
    def has_memory(self) -> bool:
        """Whether the time that a firing has left depends on how long it has run."""
        return not self.is_zero and not self.is_exponential

    @property
    def is_independent(self) -> bool:
        """Whether successive firings take independent, identically distributed times."""
        if any(variate.family == "trace" or variate.mix for variate in self.variates()):
            return False
        return all(not variate.fails or variate.parts[1].is_exponential for variate in self.variates())

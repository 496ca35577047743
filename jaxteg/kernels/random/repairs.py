"""Where the repairs lie within the firings of a delay that fails, from the same draws as the kernels'."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from types import SimpleNamespace
from typing import NamedTuple, cast

import numpy as np

from jaxteg.kernels.random.draws import jitted_draw_stacks, start_wear
from jaxteg.kernels.random.failures import failure_rule
from jaxteg.kernels.random.samplers import Firings, Sampler, TermSampler
from jaxteg.kernels.random.variates import Arithmetic
from jaxteg.model.delays import NO_TIME, Delay
from jaxteg.runtime.devices import on_cpu

_BLOCK = 1024  # draws
_PLAIN_PYTHON = cast(Arithmetic, SimpleNamespace(forever=count, breaks=bool, maximum=max))


class Piece(NamedTuple):
    """An unbroken stretch of work or of repair."""

    length: float
    cause: int = 0  # of a repair, from 1; 0 for work


def pieces(delay: Delay, drawn: Sampler, replication: int, steady: bool) -> Iterator[list[Piece]]:
    """For each firing in turn, its work and its repairs in their order. `drawn` is the sampler of the `delay`."""
    terms: list[tuple[float, Iterator[list[Piece]]]] = []
    cause = 0
    for term, sampler in zip(delay.terms, drawn.terms, strict=True):
        cause = cause + 1 if term.variate.is_further_cause else 1
        if term.variate.is_further_cause:
            terms[-1] = terms[-1][0], _with_repairs(terms[-1][1], sampler, cause, replication, steady)
        elif term.variate.fails:
            work = pieces(term.variate.parts[0], sampler.parts[0], replication, steady)
            terms.append((float(sampler.scale), _with_repairs(work, sampler, cause, replication, steady)))
        else:
            terms.append((float(sampler.scale), ([Piece(value)] for value in _draws(_alone(sampler), replication))))
    while True:
        firing = [Piece(scale * length, cause) for scale, firings in terms for length, cause in next(firings)]
        yield firing + ([Piece(float(drawn.shift))] if drawn.shift else [])


def _alone(term: TermSampler) -> Sampler:
    """A delay that is just this term, unscaled."""
    return Sampler(np.zeros(()), (replace(term, scale=np.ones(())),))


def _with_repairs(
    firings: Iterator[list[Piece]], term: TermSampler, cause: int, replication: int, steady: bool
) -> Iterator[list[Piece]]:
    """The firings, interrupted by a `failing` term. A further cause ages by work alone, and in units of `NO_TIME`."""
    uptimes, repairs = _draws(term.parts[1], replication), _draws(term.parts[2], replication)
    unit = NO_TIME.value if cause > 1 else 1.0
    next(uptimes)  # the first uptime comes from `start_wear`, since a steady run begins within it
    with on_cpu():
        (first,) = start_wear(np.float64, (_alone(term),), np.array([replication], np.uint32), np.bool_(steady))[0]
    wear = SimpleNamespace(work_left=np.asarray(first.left).item(), failures=0, repair_time=0.0)
    # For each failure in the current piece of work: how much of that work is left, and the repair time.
    stops: list[tuple[float, float]] = []

    def repair(_machine: None, _number: int) -> float:
        stops.append((-wear.work_left / unit, next(repairs)))
        return stops[-1][1]

    with_repairs = failure_rule(_PLAIN_PYTHON, lambda _machine, _number: next(uptimes), repair)
    for firing in firings:
        interrupted = []
        for length, kind in firing:
            with_repairs(None, wear, 0.0 if kind and cause > 1 else length * unit)
            for left, repair_time in stops:
                interrupted += [Piece(length - left, kind), Piece(repair_time, cause)]
                length = left
            interrupted.append(Piece(length, kind))
            stops.clear()
        yield interrupted


def _draws(delay: Sampler, replication: int) -> Iterator[float]:
    """The draws, without end, of a delay that does not fail."""
    lanes = np.array([replication], np.uint32)
    for first in count(0, _BLOCK):
        with on_cpu():
            firings = Firings(np.arange(first, first + _BLOCK, dtype=np.uint32)[:, None])
            (block,), _ = jitted_draw_stacks((delay,), ((),), lanes, [firings], _BLOCK, np.float64)
        yield from np.asarray(block).ravel().tolist()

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
from jaxteg.runtime.devices import on_cpu

_BLOCK = 1024  # draws
_PLAIN_PYTHON = cast(Arithmetic, SimpleNamespace(forever=count, breaks=bool, maximum=max))


class Piece(NamedTuple):
    """An unbroken stretch of work or of repair."""

    length: float
    is_repair: bool


def pieces(delay: Sampler, replication: int, steady: bool) -> Iterator[list[Piece]]:
    """For each firing in turn, its work and its repairs in their order."""
    terms = [_of_term(term, replication, steady) for term in delay.terms]
    while True:
        firing = [
            Piece(float(term.scale) * piece.length, piece.is_repair)
            for term, firings in zip(delay.terms, terms, strict=True)
            for piece in next(firings)
        ]
        yield firing + ([Piece(float(delay.shift), False)] if delay.shift else [])


def _alone(term: TermSampler) -> Sampler:
    """A delay that is just this term, unscaled."""
    return Sampler(np.zeros(()), (replace(term, scale=np.ones(())),))


def _of_term(term: TermSampler, replication: int, steady: bool) -> Iterator[list[Piece]]:
    if term.family != "failing":
        yield from ([Piece(value, False)] for value in _draws(_alone(term), replication))
    work, uptimes, repairs = term.parts[0], _draws(term.parts[1], replication), _draws(term.parts[2], replication)
    next(uptimes)  # the first uptime comes from `start_wear`, since a steady run begins within it
    with on_cpu():
        (first,) = start_wear(np.float64, (_alone(term),), np.array([replication], np.uint32), np.bool_(steady))[0]
    wear = SimpleNamespace(work_left=np.asarray(first.left).item(), failures=0, repair_time=0.0)
    # For each failure in the current piece of work: how much of that work is left, and the repair time.
    stops: list[tuple[float, float]] = []

    def repair(_machine: None, _number: int) -> float:
        stops.append((-wear.work_left, next(repairs)))
        return stops[-1][1]

    with_repairs = failure_rule(_PLAIN_PYTHON, lambda _machine, _number: next(uptimes), repair)
    for firing in pieces(work, replication, steady):
        interrupted = []
        for length, is_repair in firing:
            with_repairs(None, wear, length)
            for left, repair_time in stops:
                interrupted += [Piece(length - left, is_repair), Piece(repair_time, True)]
                length = left
            interrupted.append(Piece(length, is_repair))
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

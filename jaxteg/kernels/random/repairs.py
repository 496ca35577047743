"""Where the repairs lie within the firings of a delay that fails, from the same draws as the kernels'."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from types import SimpleNamespace
from typing import Annotated, NamedTuple, cast

import numpy as np

from jaxteg.kernels.random.failures import failure_rule
from jaxteg.kernels.random.samplers import Firings, Sampler, TermSampler, Wear, draw, new_wear
from jaxteg.kernels.random.variates import Arithmetic
from jaxteg.runtime.compilation import tuned_jit
from jaxteg.runtime.devices import on_cpu
from jaxteg.runtime.shapes import Array, Replications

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
    return Sampler(np.zeros(()), (replace(term, scale=np.ones(())),))


def _of_term(term: TermSampler, replication: int, steady: bool) -> Iterator[list[Piece]]:
    if term.family != "failing":
        yield from ([Piece(value, False)] for value in _draws(_alone(term), replication))
    work, uptimes, repairs = term.parts[0], _draws(term.parts[1], replication), _draws(term.parts[2], replication)
    next(uptimes)  # the first uptime comes from `_first_wear`, since a steady run begins within it
    with on_cpu():
        first = _first_wear(_alone(term), np.array([replication], np.uint32), np.bool_(steady))[0].left
    wear = SimpleNamespace(work_left=np.asarray(first).item(), failures=0, repair_time=0.0)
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
    for first in count(0, _BLOCK):
        with on_cpu():
            index = np.arange(first, first + _BLOCK, dtype=np.uint32)[:, None]
            block = np.asarray(_block(delay, index, np.array([replication], np.uint32)))
        yield from block.ravel().tolist()


@tuned_jit
def _block(
    delay: Sampler, index: Annotated[Array, "draws 1"], replication: Replications
) -> Annotated[Array, "draws 1"]:
    return draw(delay, (), Firings(index), replication, np.float64)[0]


@tuned_jit
def _first_wear(delay: Sampler, replication: Replications, steady: Array) -> Wear:
    return new_wear(delay, replication, np.float64, steady)

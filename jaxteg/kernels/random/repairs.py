"""Where the repairs lie within the firings of a delay that fails, from the same draws as the kernels'."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from typing import Annotated, NamedTuple

import numpy as np

from jaxteg.kernels.random.samplers import Firings, Sampler, TermSampler, Wear, draw, new_wear
from jaxteg.kernels.random.streams import WEAR_ROUNDING
from jaxteg.runtime.compilation import tuned_jit
from jaxteg.runtime.devices import on_cpu
from jaxteg.runtime.shapes import Array, Replications

_BLOCK = 1024  # draws


class Piece(NamedTuple):
    length: float
    is_repair: bool


def pieces(delay: Sampler, replication: int, steady: bool) -> Iterator[list[Piece]]:
    """For each firing in turn, its work and its repairs in their order."""
    terms = [_of_term(term, replication, steady) for term in delay.terms]
    while True:
        own = [
            Piece(float(t.scale) * p.length, p.is_repair)
            for t, each in zip(delay.terms, terms, strict=True)
            for p in next(each)
        ]
        yield own + ([Piece(float(delay.shift), False)] if delay.shift else [])


def _alone(term: TermSampler) -> Sampler:
    return Sampler(np.zeros(()), (replace(term, scale=np.ones(())),))


def _of_term(term: TermSampler, replication: int, steady: bool) -> Iterator[list[Piece]]:
    if term.family != "failing":
        yield from ([Piece(value, False)] for value in _draws(_alone(term), replication))
    work, uptimes, repairs = term.parts[0], _draws(term.parts[1], replication), _draws(term.parts[2], replication)
    next(uptimes)  # a steady run begins within the first
    with on_cpu():
        left = np.asarray(_first_wear(_alone(term), np.array([replication], np.uint32), np.bool_(steady))[0][0]).item()
    for firing in pieces(work, replication, steady):
        found = []
        for length, is_repair in firing:
            while left < length * (1 - WEAR_ROUNDING):
                found += [Piece(left, is_repair), Piece(next(repairs), True)]
                length, left = length - left, next(uptimes)
            found.append(Piece(length, is_repair))
            left = max(left - length, 0)
        yield found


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

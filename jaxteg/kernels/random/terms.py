"""Samplers as flat tables, for loops that draw one delay at a time.

A new family with a closed form needs only its function in `variates`. One that reads a table also needs a `TermKind`,
and a branch in `single_draws._fill`, in `samplers._shape` and `_variate`, and in `maxplus/gpu/delays.py`.
"""

from __future__ import annotations

from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from jaxteg.kernels.random.samplers import Sampler, TermSampler
from jaxteg.kernels.random.streams import Key
from jaxteg.kernels.random.variates import CLOSED_FORMS
from jaxteg.runtime.numba_loops.records import NONE, Count, RowRange, Rows, Single, TableBuilder, Word, as_rows, blank

BLOCK = 32  # draws of one term that are made at once, so that the hash runs in vector lanes


class TermKind(IntEnum):
    """The families without a closed form, which are drawn from a table or from other delays."""

    gamma = 0
    discrete = 1
    empirical = 2
    trace = 3
    repeated = 4
    failing = 5


# The number of each family in `TermRow.family`. Those of `TermKind` come first.
FAMILY_NUMBERS = {name: number for number, name in enumerate([*TermKind.__members__, *CLOSED_FORMS])}


class TermRow:
    """One standard variate. The fields from `work` on are those of `failing`; `repeated` has only `work`."""

    family: int
    key_high: Word
    key_low: Word
    scale: float
    into: int  # the row in `Draws.sums` of the delay that it is a term of
    shape: Single
    second_shape: Single
    table: RowRange  # in `Draws.tables`
    work: int  # a row of `Draws.sums`, as are the next two
    uptime: int
    repair: int
    wear: int  # the row of its `Wear`
    starts_worn: bool  # whether it begins at a random point of its first uptime


class DelayTerms:
    """A delay. Its `terms` include those of any work that fails, each before the `failing` term that uses it."""

    shift: float
    terms: RowRange


class Wear:
    """The state of one machine that fails."""

    work_left: float
    failures: Count = NONE  # so far; NONE before its first firing
    repair_time: float


class Draws(NamedTuple):
    """A net's delays as tables. The fields from `blocks` on are working space, which each thread needs for itself."""

    terms: Rows[TermRow]
    sums: Rows[DelayTerms]
    tables: Rows[float]
    blocks: Rows[float]  # the latest BLOCK draws of each term
    held: Rows[Count]  # for each term, the replication and the first index of the draws in its block
    bits: Rows[Word]
    totals: Rows[float]  # of each sum, while it is drawn


class TermTables:
    """Builds the tables of `Draws`. In a `steady` run, machines start at a random point of their first uptime."""

    def __init__(self, steady: bool) -> None:
        self.steady, self.machines = steady, 0
        self.terms, self.sums = TableBuilder(TermRow), TableBuilder(DelayTerms)
        self.tables: list[np.ndarray] = [np.zeros(0)]

    def exponential(self, key: Key) -> int:
        return self.terms.add(family=FAMILY_NUMBERS["exponential"], key_high=key[0], key_low=key[1])

    def sum(self, delay: Sampler) -> int:
        """Add a delay, and return its row in `sums`."""
        rows_apart = {id(part): self.sum(part) for part in _drawn_apart(delay)}
        return self._sum(delay, rows_apart)

    def _sum(self, delay: Sampler, rows_apart: dict[int, int]) -> int:
        row, first = self.sums.add(shift=delay.shift), len(self.terms)
        for term in delay.terms:
            fields = self._machine(term, rows_apart) if term.family == "failing" else self._shape(term)
            fields |= {"work": rows_apart[id(term.parts[0])]} if term.family == "repeated" else {}
            key = {"key_high": term.key[0], "key_low": term.key[1]}
            self.terms.add(family=FAMILY_NUMBERS[term.family], scale=term.scale, into=row, **key, **fields)
        self.sums.rows[row]["terms"] = first, len(self.terms)
        return row

    def _machine(self, term: TermSampler, rows_apart: dict[int, int]) -> dict[str, object]:
        work, (uptime, repair) = self._sum(term.parts[0], rows_apart), (rows_apart[id(part)] for part in term.parts[1:])
        self.machines += 1
        worn = self.steady and term.has_memory
        return {"work": work, "uptime": uptime, "repair": repair, "wear": self.machines - 1, "starts_worn": worn}

    def _shape(self, term: TermSampler) -> dict[str, object]:
        if not term.shape or not np.ndim(term.shape[0]):
            return dict(zip(("shape", "second_shape"), term.shape, strict=False))
        is_data = term.family in ("empirical", "trace")
        table = term.shape[0][: term.shape[1]] if is_data else np.concatenate(term.shape)
        first = sum(map(len, self.tables))
        self.tables.append(np.asarray(table))
        return {"table": (first, first + len(table))}

    def draws(self) -> Draws:
        """The finished tables, with empty working space."""
        none = blank(float, 0)
        return Draws(self.terms.array(), self.sums.array(), as_rows(np.concatenate(self.tables)), *[none] * 4)


def _drawn_apart(delay: Sampler) -> Iterator[Sampler]:
    """The delays within `delay` that are not drawn once for each firing: uptimes, repairs, and repeated work."""
    for term in delay.terms:
        if term.family == "failing":
            yield from (*term.parts[1:], *_drawn_apart(term.parts[0]))
        else:
            yield from term.parts


def with_working_space(draws: Draws) -> Draws:
    """The same draws with new working space, for one thread."""
    terms, sums = np.size(draws.terms), np.size(draws.sums)
    return draws._replace(
        blocks=blank(float, terms * BLOCK),
        held=blank(Count, terms) + NONE,
        bits=blank(Word, BLOCK),
        totals=blank(float, sums),
    )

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
    into: int  # the row in `DrawTables.sums` of the delay that it is a term of
    shape: Single
    second_shape: Single
    table: RowRange  # in `DrawTables.tables`
    last_resample: int  # so many further tables follow that one, and the replications take them in turn
    work: int  # a row of `DrawTables.sums`, as are the next two
    uptime: int
    repair: int
    wear: int  # the row of its `WearRow`
    starts_at_random: bool  # whether it begins at a random point: of its first uptime, or of a sequence of lots


class DelayTerms:
    """A delay. Its `terms` include those of any work that fails, each before the `failing` term that uses it."""

    shift: float
    terms: RowRange


class WearRow:
    """The state of one machine that fails."""

    work_left: float
    failures: Count = NONE  # so far; NONE before its first firing
    repair_time: float


class DrawTables(NamedTuple):
    """A net's delays as tables. The fields from `blocks` on are working space, which each thread needs for itself."""

    terms: Rows[TermRow]
    sums: Rows[DelayTerms]
    tables: Rows[float]
    blocks: Rows[float]  # the latest BLOCK draws of each term
    held: Rows[Count]  # for each term, the replication and the first index of the draws in its block
    alone: Rows[float]  # one draw that is made apart from its block
    bits: Rows[Word]
    totals: Rows[float]  # of each sum, while it is drawn


class TermTables:
    """Builds the tables of `DrawTables`. In a `steady` run, machines start at a random point of their first uptime."""

    def __init__(self, steady: bool) -> None:
        self.steady, self._wears = steady, dict[Key, int]()
        self.terms, self.sums = TableBuilder(TermRow), TableBuilder(DelayTerms)
        self.tables: list[np.ndarray] = [np.zeros(0)]

    @property
    def machines(self) -> int:
        """How many fail."""
        return len(self._wears)

    def standard(self, family: str, key: Key) -> int:
        """Add a standard variate that belongs to no delay, as for a tie-break, and return its row in `terms`."""
        return self.terms.add(
            family=FAMILY_NUMBERS[family], key_high=key[0], key_low=key[1], starts_at_random=self.steady
        )

    def sum(self, delay: Sampler) -> int:
        """Add a delay, and return its row in `sums`."""
        row = self.sums.add(shift=delay.shift)
        # A list, so that the delays which `_terms` adds on the way do not come between this delay's terms.
        self.sums.rows[row]["terms"] = self.terms.span(list(self._terms(delay, row)))
        return row

    def _terms(self, delay: Sampler, into: int) -> Iterator[dict[str, object]]:
        """The `TermRow`s of the delay in row `into`. Uptimes, repairs and repeated work become delays of their own."""
        for term in delay.terms:
            fields = self._shape(term)
            if term.family == "repeated":
                fields["work"] = self.sum(term.parts[0])
            elif term.family == "failing":
                work, uptime, repair = term.parts
                fields["work"] = work_row = self.sums.add(shift=work.shift)
                yield from self._terms(work, work_row)
                fields |= {"uptime": self.sum(uptime), "repair": self.sum(repair)}
                wear = self._wears.setdefault(term.key, len(self._wears))  # delays on one stream share a machine
                fields |= {"wear": wear, "starts_at_random": self.steady and term.has_memory}
            key = {"key_high": term.key[0], "key_low": term.key[1]}
            yield {"family": FAMILY_NUMBERS[term.family], "scale": term.scale, "into": into, **key, **fields}

    def _shape(self, term: TermSampler) -> dict[str, object]:
        """The fields with a term's shape parameters, or with the rows of its table, which is added."""
        if not term.shape or not np.ndim(term.shape[0]):
            return dict(zip(("shape", "second_shape"), term.shape, strict=False))
        is_data = term.family in ("empirical", "trace")
        table, first = term.shape[0] if is_data else np.concatenate(term.shape), sum(map(len, self.tables))
        self.tables.append(np.asarray(table))
        count, last_resample = map(int, term.shape[1:]) if is_data else (len(table), 0)
        return {"table": (first, first + count), "last_resample": last_resample}

    def draws(self) -> DrawTables:
        """The finished tables, with empty working space."""
        none = blank(float, 0)
        return DrawTables(self.terms.array(), self.sums.array(), as_rows(np.concatenate(self.tables)), *[none] * 5)


def with_working_space(draws: DrawTables) -> DrawTables:
    """The same draws with new working space, for one thread."""
    terms, sums = np.size(draws.terms), np.size(draws.sums)
    return draws._replace(
        blocks=blank(float, terms * BLOCK),
        held=blank(Count, terms) + NONE,
        alone=blank(float, 1),
        bits=blank(Word, BLOCK),
        totals=blank(float, sums),
    )

"""A run made of several runs, each with some of the designs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxteg.kernels.interface import Ratio, Reduces, Run, Snapshot, Totals, absent_ratio
from jaxteg.stats.memory import Memory

Part = tuple[np.ndarray, Run]  # the rows of some designs in the whole batch, and their run
Map = Callable[[Callable[[Part], Totals], Sequence[Part]], Iterable[Totals]]


def joined_totals(parts: Sequence[tuple[np.ndarray, Totals]]) -> Totals:
    """The totals of the whole batch, from the rows of each part and its totals."""
    order = np.argsort(np.concatenate([rows for rows, _ in parts]))

    def gathered(arrays: Iterable[np.ndarray]) -> np.ndarray:
        return np.concatenate(list(arrays))[order]

    def ratio(name: str) -> Ratio:
        by_part = (totals.ratios.get(name) or absent_ratio(name, totals.ratios["cycle_time"][0]) for _, totals in parts)
        tops, bottoms = zip(*by_part, strict=True)
        return gathered(tops), gathered(bottoms)

    memories = [totals.memory for _, totals in parts if totals.memory is not None]
    places = dict.fromkeys(place for _, totals in parts for place in totals.growing)
    names = dict.fromkeys(name for _, totals in parts for name in totals.ratios)
    return Totals(
        ratios={name: ratio(name) for name in names},
        memory=Memory(*map(gathered, zip(*memories, strict=True))) if memories else None,
        growing={p: gathered(t.growing.get(p, np.zeros(len(rows), bool)) for rows, t in parts) for p in places},
        controls=parts[0][1].controls,
        deadlocks={int(rows[row]): reason for rows, totals in parts for row, reason in totals.deadlocks.items()},
        solved={int(rows[row]): solved for rows, totals in parts for row, solved in totals.solved.items()},
    )


@dataclass
class SplitRun:
    """A `Run` made of parts.

    `complete` may add to the joined totals, and `apply` may advance the parts side by side.
    """

    parts: list[Part]
    complete: Callable[[Totals], Totals] = lambda totals: totals
    apply: Map = map

    @property
    def position(self) -> int:
        return self.parts[0][1].position

    def advance_reduced(self, segments: Sequence[int]) -> Totals:
        (rows, run), *others = self.parts
        if others or not isinstance(run, Reduces) or (np.diff(rows) < 0).any():
            return self.advance(segments, keep=False)
        return self.complete(run.advance_reduced(segments))

    def advance(self, segments: Sequence[int], shadowed: int | None = None, keep: bool = True) -> Totals:
        totals = self.apply(lambda part: part[1].advance(segments, shadowed, keep), self.parts)
        return self.complete(joined_totals([(rows, sums) for (rows, _), sums in zip(self.parts, totals, strict=True)]))

    def __getitem__(self, rows: np.ndarray) -> SplitRun:
        renumbered = np.full(sum(len(part_rows) for part_rows, _ in self.parts), -1)
        renumbered[rows] = np.arange(len(rows))
        kept = [
            (renumbered[part_rows], np.flatnonzero(renumbered[part_rows] >= 0), run) for part_rows, run in self.parts
        ]
        ranked = [(new, inside[np.argsort(new[inside])], run) for new, inside, run in kept if len(inside)]
        return replace(self, parts=[(new[inside], run[inside]) for new, inside, run in ranked])

    def saved(self) -> Snapshot:
        return [run.saved() for _, run in self.parts]

    def restore(self, saved: Snapshot) -> None:
        for (_, run), snapshot in zip(self.parts, saved, strict=True):
            run.restore(snapshot)

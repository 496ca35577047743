"""A run made of several runs, each with some of the designs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxteg.engine.interface import Run, Totals
from jaxteg.stats.memory import Memory

Map = Callable[[Callable[[Any], Totals], Sequence[Any]], Iterable[Totals]]


def joined_totals(parts: Sequence[tuple[np.ndarray, Totals]]) -> Totals:
    """`parts` pairs rows with their totals. A measure of something that a part lacks is zero there, or has no value."""
    order = np.argsort(np.concatenate([rows for rows, _ in parts]))

    def gathered(arrays: Iterable[np.ndarray]) -> np.ndarray:
        return np.concatenate(list(arrays))[order]

    def ratio(name: str, totals: Totals) -> tuple[np.ndarray, np.ndarray]:
        time = totals.ratios["cycle_time"][0]
        return totals.ratios.get(name, (0 * time, time * (not name.startswith("wait"))))

    memories: list[Any] = [totals.memory for _, totals in parts]
    places = dict.fromkeys(place for _, totals in parts for place in totals.growing)
    names = dict.fromkeys(name for _, totals in parts for name in totals.ratios)
    return Totals(
        {n: (gathered(ratio(n, t)[0] for _, t in parts), gathered(ratio(n, t)[1] for _, t in parts)) for n in names},
        None if memories[0] is None else Memory(*map(gathered, zip(*memories, strict=True))),
        {p: gathered(t.growing.get(p, np.zeros(len(rows), bool)) for rows, t in parts) for p in places},
        parts[0][1].controls,
        {int(rows[row]): reason for rows, totals in parts for row, reason in totals.deadlocks.items()},
        {int(rows[row]): solved for rows, totals in parts for row, solved in totals.solved.items()},
    )


@dataclass
class SplitRun:
    parts: list[tuple[np.ndarray, Run]]
    complete: Callable[[Totals], Totals] = lambda totals: totals
    apply: Map = map

    @property
    def position(self) -> int:
        return self.parts[0][1].position

    def advance(self, segments: Sequence[int], shadowed: int | None = None, keep: bool = True) -> Totals:
        totals = self.apply(lambda part: part[1].advance(segments, shadowed, keep), self.parts)
        return self.complete(joined_totals([(rows, own) for (rows, _), own in zip(self.parts, totals, strict=True)]))

    def __getitem__(self, rows: np.ndarray) -> SplitRun:
        renumbered = np.full(sum(len(own) for own, _ in self.parts), -1)
        renumbered[rows] = np.arange(len(rows))
        kept = [(renumbered[own], np.flatnonzero(renumbered[own] >= 0), run) for own, run in self.parts]
        ranked = [(new, inside[np.argsort(new[inside])], run) for new, inside, run in kept if len(inside)]
        return replace(self, parts=[(new[inside], run[inside]) for new, inside, run in ranked])

    def saved(self) -> Any:
        return [run.saved() for _, run in self.parts]

    def restore(self, saved: Any) -> None:
        for (_, run), own in zip(self.parts, saved, strict=True):
            run.restore(own)

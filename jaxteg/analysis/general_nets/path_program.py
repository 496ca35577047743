"""A sample path of a `reserve` net as a MILP (Zhang, Alfieri and Matta), whose event times have one solution.

The binaries are cumulative: `started[i, k]` says that firing i has started by iteration k. That makes
the paper's A3, B7 and C1 to C4 plain orderings, and lets a transition start several times in one iteration.
Where a start can enable another (inhibitors, capacities), a step holds one start or one finish instead.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxteg.analysis.general_nets.event_net import ActivityAmounts, EventNet
from jaxteg.analysis.linear_program import LinearProgram
from jaxteg.model import limits
from jaxteg.model.errors import InputError, listing

Terms = list[tuple[int, float]]
_LONGEST_NAME = 60  # leaves room for prefixes and indices in the readers with the shortest names
_SPARE_PASSES = 8  # each pass can only tighten the bounds, and around a circuit they may do so for long


class LinearCount(NamedTuple):
    """A whole number that may depend on decisions: `terms + constant`, at most `most`."""

    terms: Terms
    constant: float
    most: float


class PathFiring(NamedTuple):
    """One firing of a run. Iterations count from 0, and `finished_in` is None if it was cancelled or is in progress."""

    activity: int
    start: float
    due: float  # its start plus its delay
    started_in: int
    finished_in: int | None = None


def plain_names(names: Sequence[str]) -> list[str]:
    """Names that every LP reader takes, still readable and still distinct."""
    cleaned = [re.sub(r"[^A-Za-z0-9_]", "_", name)[:_LONGEST_NAME] for name in names]
    return [name if cleaned.count(name) == 1 else f"{name}.{index}" for index, name in enumerate(cleaned)]


def time_unit(delays: Sequence[np.ndarray]) -> float:
    """The solver's tolerances are absolute, so it is given times in units of the longest delay."""
    return float(np.concatenate(delays).max(initial=0)) or 1.0


def starts_enable(numbers: Sequence[ActivityAmounts]) -> bool:
    """Whether the start of one firing may enable another: the net has inhibitors, or a start adds to a counter."""
    return any(amounts.below or any(change > 0 for change in amounts.at_start.values()) for amounts in numbers)


def most_firings(
    net: EventNet,
    numbers: Sequence[ActivityAmounts],
    tokens: Sequence[LinearCount],
    servers: Sequence[LinearCount],
    finishes: float,
) -> np.ndarray:
    """A bound, which may be infinite, on each activity's starts in a run where at most `finishes` firings finish."""
    traces = [np.inf if a.delay.firings is None else a.delay.firings for a in net.activities]
    most = np.minimum(traces, [finishes - 1 + count.most if count.most else 0 for count in servers])
    for _ in range(len(numbers) + _SPARE_PASSES):
        for a, amounts in enumerate(numbers):
            for c in amounts.needs:
                finished = np.minimum(most, finishes)
                inflows = [n.at_finish[c] * finished[b] for b, n in enumerate(numbers) if n.at_finish.get(c, 0) > 0]
                inflows += [n.at_start[c] * most[b] for b, n in enumerate(numbers) if n.at_start.get(c, 0) > 0]
                if (supply := tokens[c].most + sum(inflows)) < np.inf:
                    most[a] = min(most[a], supply // amounts.needs[c])
    return most


class Order(NamedTuple):
    """Which activity goes first where several could start, or could finish, at one instant."""

    starts: Sequence[int]
    finishes: Sequence[int]


@dataclass
class PathProgram:
    """The rows and columns of one sample path, added to `program`.

    `tie` is a time below the gap between any two events that are not at one instant, or 0 to leave ties open.
    """

    program: LinearProgram
    net: EventNet
    numbers: Sequence[ActivityAmounts]
    tokens: Sequence[LinearCount]
    servers: Sequence[LinearCount]
    delays: Sequence[np.ndarray]
    order: Order
    steps: int
    tie: float
    clock: list[int] = field(init=False)  # per iteration: the column of its time
    started: list[np.ndarray] = field(init=False)  # per activity: columns of shape (firings, steps)
    finished: list[np.ndarray] = field(init=False)
    start: list[list[int]] = field(init=False)  # per activity and firing: the column of its start time

    def __post_init__(self) -> None:
        self.names = plain_names([activity.label for activity in self.net.activities])
        self.counters = plain_names([c.name if c.role == "place" else f"{c.role}_{c.name}" for c in self.net.counters])
        self.serial = starts_enable(self.numbers)
        every = np.sort(np.concatenate(self.delays))[::-1]
        self.latest_time, self.longest = float(every[: self.steps].sum()), float(every.max(initial=0))
        self.clock = [self.program.column(f"clock_{k}", 0, float(every[:k].sum())) for k in range(self.steps + 1)]
        self.started, self.finished, self.start = [], [], []
        for a in range(len(self.numbers)):
            self._add_firings(a)
        for k in range(self.steps):
            self._add_finish(k)
            self._add_starts(k)

    @staticmethod
    def check_size(net: EventNet, firings: np.ndarray, steps: float) -> None:
        if endless := [a.label for a, count in zip(net.activities, firings, strict=True) if count == np.inf]:
            raise InputError(
                f"nothing limits how often {listing(endless)} can fire, so the MILP has no size. Limit what feeds it."
            )
        if (binaries := 2 * firings.sum() * steps) > limits.MILP_BINARIES:
            raise InputError(
                f"the MILP would have {binaries:,.0f} binary variables, past the limit of {limits.MILP_BINARIES:,}. "
                "Take fewer events or cycles."
            )

    def _earliest(self, a: int, i: int) -> int:
        """How many firings must have finished before firing i can start."""
        waits = [i + 1 - self.servers[a].most]
        for c, count in self.numbers[a].needs.items():
            if not any(amounts.at_start.get(c, 0) > 0 for amounts in self.numbers):
                gain = max(amounts.at_finish.get(c, 0) for amounts in self.numbers)
                waits.append(np.ceil((count * (i + 1) - self.tokens[c].most) / max(gain, 1)))
        return int(max(*waits, 0))

    def _add_firings(self, a: int) -> None:
        """Groups A and B tie times to the clock; group C orders the firings."""
        lp, name, steps, clock = self.program, self.names[a], self.steps, self.clock
        started, finished = np.zeros((2, len(self.delays[a]), steps), int)
        starts = [lp.column(f"start_{name}_{i + 1}", 0, self.latest_time) for i in range(len(started))]
        for i, (s, delay) in enumerate(zip(starts, self.delays[a], strict=True)):
            first = self._earliest(a, i)
            for k in range(steps):
                at, big = f"{name}_{i + 1}_{k}", lp.high[clock[k + 1]] + self.tie
                x = started[i, k] = lp.column(f"started_{at}", 0, int(k >= first), whole=True)
                w = finished[i, k] = lp.column(f"finished_{at}", 0, int(k >= first + self.serial), whole=True)
                was_started, was_finished = self._total(started[i], k - 1, big), self._total(finished[i], k - 1, big)
                lp.row(f"B1_{at}", [(s, 1), (clock[k], -1), *was_started], low=0)
                lp.row(f"B2_{at}", [(s, 1), (clock[k], -1), (x, self.latest_time)], high=self.latest_time)
                lp.row(f"A1_{at}", [(s, 1), (clock[k + 1], -1), (x, -big), *was_finished], low=-delay - big)
                lp.row(f"A2_{at}", [(s, 1), (clock[k + 1], -1), (w, self.latest_time + delay)], high=self.latest_time)
                lp.row(f"C3_{at}", [(w, 1), (x, -1)], high=0)
                if k:
                    lp.row(f"B7_{at}", [(started[i, k - 1], 1), (x, -1)], high=0)
                    lp.row(f"A3_{at}", [(finished[i, k - 1], 1), (w, -1)], high=0)
                if i:
                    lp.row(f"C4_{at}", [(x, 1), (started[i - 1, k], -1)], high=0)
            # A firing that never starts is put at the end of the run.
            lp.row(f"B8_{name}_{i + 1}", [(s, 1), (clock[steps], -1), (started[i, -1], self.latest_time)], low=0)
            lp.row(f"B9_{name}_{i + 1}", [(s, 1), (clock[steps], -1)], high=0)
        self.started.append(started)
        self.finished.append(finished)
        self.start.append(starts)

    def _total(self, columns: np.ndarray, k: int, weight: float = 1) -> Terms:
        """The terms that count how many of these firings have started, or finished, by iteration k."""
        return [(column, weight) for column in columns[..., k].ravel()] if k >= 0 else []

    def _new(self, columns: np.ndarray, k: int, weight: float = 1) -> Terms:
        """The terms that count how many of these firings start, or finish, in iteration k."""
        return self._total(columns, k, weight) + self._total(columns, k - 1, -weight)

    def _counted(self, name: str, terms: Terms, low: float = 0, high: float = np.inf, constant: float = 0) -> int:
        """A new column that equals these terms plus the constant."""
        column = self.program.column(name, low, high)
        self.program.row(f"D_{name}", [(column, -1), *terms], -constant, -constant)
        return column

    def _add_finish(self, k: int) -> None:
        """One firing finishes if any is in progress: the earliest, and of those that tie, the first in order."""
        lp = self.program
        starts = [term for columns in self.started for term in self._new(columns, k)] if self.serial else []
        finishes = [term for columns in self.finished for term in self._new(columns, k)]
        acted = self._counted(f"acted_{k}", starts + finishes, 0, 1)
        lp.row(f"A6_{k}", [(self.clock[k + 1], 1), (self.clock[k], -1)], low=0)
        moved = [(acted, -self.longest), *((column, weight * self.longest) for column, weight in starts)]
        lp.row(f"A8_{k}", [(self.clock[k + 1], 1), (self.clock[k], -1), *moved], high=0)
        later: Terms = []  # whether a firing that comes later in the order finishes now
        for a in reversed(self.order.finishes):
            for i in reversed(range(len(self.delays[a]))):
                at, x, w = f"{self.names[a]}_{i + 1}_{k}", self.started[a][i, k], self.finished[a][i, k]
                if lp.high[x]:
                    lp.row(f"A4_{at}", [(x, 1), (w, -1), (acted, -1)], high=0)
                if self.tie and lp.high[x]:
                    big = lp.high[self.clock[k + 1]] + self.tie
                    terms = [(self.start[a][i], 1), (self.clock[k + 1], -1), (x, -big), (w, big)]
                    terms += [(column, -self.tie) for column, _ in later]
                    lp.row(f"A9_{at}", terms, low=-self.delays[a][i] - big)
                    later = [(self._counted(f"later_{at}", later + self._new(self.finished[a][i], k), 0, 1), 1)]

    def _marking(self, c: int, k: int, starters: Sequence[int], name: str) -> int:
        """Group D: the counter when iteration k begins, after the starts of `starters` in it."""
        terms = list(self.tokens[c].terms)
        for a, amounts in enumerate(self.numbers):
            if c in amounts.at_start:
                terms += self._total(self.started[a], k - (a not in starters), amounts.at_start[c])
            if c in amounts.at_finish:
                terms += self._total(self.finished[a], k - 1, amounts.at_finish[c])
        gains = (
            max(amounts.at_finish.get(c, 0), 0) * min(len(d), k) + max(amounts.at_start.get(c, 0), 0) * len(d)
            for amounts, d in zip(self.numbers, self.delays, strict=True)
        )
        return self._counted(name, terms, 0, self.tokens[c].most + sum(gains), self.tokens[c].constant)

    def _add_starts(self, k: int) -> None:
        """B3 to B6 with priorities: after its own starts and those of higher priority, each activity is disabled."""
        lp = self.program
        for position, a in enumerate(self.order.starts):
            so_far = self.order.starts[: position + 1]
            at, amounts, before = f"{self.names[a]}_{k}", self.numbers[a], () if self.serial else so_far
            reasons: Terms = []
            for c, count, inhibits in amounts.lacks:
                label = f"{self.counters[c]}_{'against' if inhibits else 'for'}_{at}"
                tokens = self._marking(c, k, before, f"tokens_{label}")
                blocks = lp.column(f"blocks_{label}", 0, 1, whole=True)
                most = max(lp.high[tokens], count)
                if inhibits:
                    lp.row(f"B4_{label}", [(tokens, 1), (blocks, -count)], low=0)
                    lp.row(f"B3_{label}", [(tokens, 1), *self._new(self.started[a], k, most - count + 1)], high=most)
                else:
                    lp.row(f"B4_{label}", [(tokens, 1), (blocks, most - count + 1)], high=most)
                    if self.serial:
                        lp.row(f"B3_{label}", [(tokens, 1), *self._new(self.started[a], k, -count)], low=0)
                reasons.append((blocks, 1))
            if (servers := self.servers[a]).most < np.inf:
                busy = self._total(self.started[a], k, -1) + self._total(self.finished[a], k - 1)
                idle = self._counted(f"idle_{at}", servers.terms + busy, 0, servers.most, servers.constant)
                reasons.append((lp.column(f"full_{at}", 0, 1, whole=True), 1))
                lp.row(f"B4_servers_{at}", [(idle, 1), (reasons[-1][0], servers.most)], high=servers.most)
            if self.net.activities[a].delay.firings == len(self.delays[a]):
                reasons.append((self.started[a][-1, k], 1))
            if self.serial:
                reasons += [term for b in so_far for term in self._new(self.started[b], k)]
            lp.row(f"B5_{at}", reasons, low=1)

    def run_to_the_end(self) -> None:
        """Require every firing that starts to finish."""
        for name, started, finished in zip(self.names, self.started, self.finished, strict=True):
            in_progress = self._total(started, self.steps - 1) + self._total(finished, self.steps - 1, -1)
            self.program.row(f"ended_{name}", in_progress, 0, 0)

    def binaries(self, firings: Sequence[PathFiring]) -> dict[int, float]:
        """The values that a simulated run gives, as a start for the solver."""
        actions = sorted(
            (k, kind, n)
            for n, f in enumerate(firings)
            for kind, k in enumerate((f.started_in, f.finished_in))
            if k is not None
        )
        steps = {(n, kind): position if self.serial else k for position, (k, kind, n) in enumerate(actions)}
        values = {int(column): 0.0 for part in (*self.started, *self.finished) for column in part.ravel()}
        seen = [0] * len(self.numbers)
        for n, firing in enumerate(firings):
            for kind, part in enumerate((self.started, self.finished)):
                from_step = steps.get((n, kind), self.steps)
                values |= dict.fromkeys(part[firing.activity][seen[firing.activity], from_step:].tolist(), 1.0)
            seen[firing.activity] += 1
        return values

    def firings(self, values: np.ndarray) -> Iterator[PathFiring]:
        """A solution read back. Times come from the order of events and the delays, free of the solver's rounding."""
        begun = [
            (int(self.steps - x.sum()), int(self.steps - w.sum()), a, float(delay))
            for a in range(len(self.numbers))
            for x, w, delay in zip(
                values[self.started[a]].round(), values[self.finished[a]].round(), self.delays[a], strict=True
            )
            if x.any()
        ]
        ends = sorted(end for _, end, _, _ in begun if end < self.steps)
        clock = {0: 0.0}
        for begin, end, a, delay in sorted(begun):
            first, last = int(np.searchsorted(ends, begin)), ends.index(end) if end < self.steps else None
            clock[-1 if last is None else last + 1] = clock[first] + delay
            yield PathFiring(a, clock[first], clock[first] + delay, first, last)

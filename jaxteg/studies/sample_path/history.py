"""The state of a net through one logged run."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from jaxteg.analysis.general_nets.path_program import PathFiring
from jaxteg.model.expressions.scope import parsed
from jaxteg.model.expressions.tree import ONE, Expr, evaluate
from jaxteg.model.measures import OF_FORMULA, Measure
from jaxteg.studies.sample_path.log import EventLog

SAME = 1e-9  # of the log's length: instants this close are one


class History:
    """Arrays have an entry for each iteration of the log, which holds from its starts until its finish."""

    def __init__(self, log: EventLog) -> None:
        self.log, self.model, self.design = log, log.model, log.design
        self.indices = {
            activity.name: index for index, activity in enumerate(log.net.activities) if not activity.is_hold
        }
        self.firings: list[list[PathFiring]] = [[] for _ in log.net.activities]  # by activity
        times = np.zeros(log.iterations + 1)
        for firing in log.firings:
            self.firings[firing.activity].append(firing)
            if firing.finished_in is not None:
                times[firing.finished_in + 1] = firing.due
        times[np.array(list(log.turns), int) + 1] = list(log.turns.values())
        self.times = np.maximum.accumulate(times)  # at which each iteration begins, and the last one ends
        self.end = float(self.times[-1])

    @cached_property
    def _iterations(self) -> list[np.ndarray]:
        """By activity, two rows: the iterations in which its firings started, and those after they had finished."""
        never = self.log.iterations
        pairs = (
            [(one.started_in, never if one.finished_in is None else one.finished_in + 1) for one in firings]
            for firings in self.firings
        )
        return [np.array(listed, int).reshape(-1, 2).T for listed in pairs]

    def _running_total(self, effects: dict[int, tuple[float, float]]) -> np.ndarray:
        """The sum so far of what these activities add when they start, and when they finish."""
        changes = np.zeros(self.log.iterations + 1)
        for activity, amounts in effects.items():
            for iterations, amount in zip(self._iterations[activity], amounts, strict=True):
                np.add.at(changes, iterations, amount)
        return changes.cumsum()[:-1]

    def busy(self, transition: str) -> np.ndarray:
        """Its firings that are under way."""
        return self._running_total({self.indices[transition]: (1, -1)})

    def done(self, transition: str) -> np.ndarray:
        """Its firings that have finished."""
        return self._running_total({self.indices[transition]: (0, 1)})

    @cached_property
    def _effects(self) -> dict[int, dict[int, tuple[float, float]]]:
        """By place and activity: the tokens that a start adds, and those that a finish does."""
        effects: dict[int, dict[int, tuple[float, float]]] = {}
        for activity, amounts in enumerate(self.log.net.numbers(self.design)):
            for place in amounts.at_start.keys() | amounts.at_finish.keys():
                effects.setdefault(place, {})[activity] = (
                    amounts.at_start.get(place, 0),
                    amounts.at_finish.get(place, 0),
                )
        return effects

    @cached_property
    def _places(self) -> dict[str, tuple[int, int]]:
        """The position of each place, and its tokens at the start."""
        initial = self.log.net.initial(self.design)
        return {name: (position, initial[position]) for position, name in enumerate(self.model.places)}

    @cached_property
    def _markings(self) -> np.ndarray:
        return np.array([self.log.markings[k] for k in range(self.log.iterations)]).T

    def tokens(self, place: str) -> np.ndarray:
        position, initial = self._places[place]
        if not self.log.markings:
            return initial + self._running_total(self._effects.get(position, {}))
        # Some arcs vary. The next marking is this iteration's, but for what its finish has added.
        tokens = np.append(self._markings[position], self._markings[position, -1])[1:].astype(float)
        for activity, (_, added) in self._effects.get(position, {}).items():
            finishes = self._iterations[activity][1] - 1
            tokens[finishes[finishes < len(tokens) - 1]] -= added
        return tokens.clip(min=0)

    def now(self, expr: Expr) -> np.ndarray:
        """The value of an expression. Its measures stand for their instantaneous values."""
        leaves = {name: self._leaf(Measure.named(name)) for name in expr.leaves("measure")}
        return np.broadcast_to(evaluate(expr, {**self._values, **leaves}), self.log.iterations)

    @cached_property
    def _values(self) -> dict[str, float]:
        return {name: self.design[name] for name in self.model.variables}

    def _leaf(self, measure: Measure) -> np.ndarray:
        kind, subject = measure
        if kind in OF_FORMULA:
            return self.now(self.model.scope.formula(parsed(subject), "places"))
        if kind == "calendar":
            return self.calendar(subject)
        if kind == "utilization":
            index = self.indices[subject]
            servers = self.now(self.log.net.activities[index].servers or ONE)
            return np.where(self.speed(index) > 0, self.busy(subject), 0) / servers
        return self.tokens(subject)

    def calendar(self, name: str) -> np.ndarray:
        calendar = self.model.calendars[name]
        lengths, values = (
            np.array([evaluate(e, self._values) for e in exprs]) for exprs in (calendar.lengths, calendar.values)
        )
        middles = (self.times[:-1] + self.times[1:]) / 2 % lengths.sum()
        return values[np.searchsorted(lengths.cumsum(), middles, "right").clip(max=len(values) - 1)]

    def speed(self, activity: int) -> np.ndarray:
        return self.now(self.log.net.activities[activity].speed or ONE)

    @cached_property
    def lasting(self) -> np.ndarray:
        """The iterations that take time."""
        return np.flatnonzero(np.diff(self.times) > SAME * self.end)

    def stretches(self, flags: np.ndarray) -> Iterator[tuple[float, float]]:
        """The start and end of each stretch in which `flags` hold. Iterations that take no time are ignored."""
        first, last = np.flatnonzero(np.diff(flags[self.lasting], prepend=False, append=False)).reshape(-1, 2).T
        return zip(
            self.times[self.lasting[first]].tolist(), self.times[self.lasting[last - 1] + 1].tolist(), strict=True
        )

"""A delay as a small Markov chain of its own: it is in one *phase* at a time, and leaves each at a fixed rate.

An Erlang delay is a row of phases, a sum is one chain after another, and rework goes back to the start. A machine that
fails is in a phase of its work and in one of its uptime or repair.

The chain runs on from firing to firing: a move that ends one firing leads to the first phase of the next. Those first
phases differ only in how far the uptimes have got, so each is called a *wear*.
A new family goes in `_of_variate`, and in the words of `rules._MARKOVIAN`. Its first phase cannot be a random choice.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from jaxteg.kernels.exact.refusal import NoExactAnswerError
from jaxteg.model.delays import NO_TIME, Delay, Term, Variate
from jaxteg.model.expressions.tree import evaluate

MOST_PHASES = 10_000

# The ways out of a phase. Each is a rate, the next phase, and whether the move ends the firing.
_Moves = Iterator[tuple[float, "_Phase", bool]]


class _InErlang(NamedTuple):
    stages: int
    rate: float
    stage: int = 0

    @property
    def is_down(self) -> bool:
        return False

    def moves(self) -> _Moves:
        yield (
            self.rate,
            _InErlang(self.stages, self.rate, (self.stage + 1) % self.stages),
            self.stage + 1 == self.stages,
        )


class _InSum(NamedTuple):
    terms: tuple[_Phase, ...]  # all but the current one wait in their first phase
    current: int = 0

    @property
    def is_down(self) -> bool:
        return self.terms[self.current].is_down

    def moves(self) -> _Moves:
        for rate, after, ends in self.terms[self.current].moves():
            terms, ended = (*self.terms[: self.current], after, *self.terms[self.current + 1 :]), self.current + ends
            yield rate, _InSum(terms, ended % len(terms)), ended == len(terms)


class _InRepeated(NamedTuple):
    work: _Phase
    passing: float  # the chance that a pass is the last

    @property
    def is_down(self) -> bool:
        return self.work.is_down

    def moves(self) -> _Moves:
        for rate, after, ends in self.work.moves():
            phase = _InRepeated(after, self.passing)
            if ends:
                yield rate * self.passing, phase, True
            yield rate * (1 - self.passing) if ends else rate, phase, False


class _InFailing(NamedTuple):
    work: _Phase
    causes: tuple[_InSum, ...]  # each is an uptime and then a repair, over and over

    @property
    def is_down(self) -> bool:
        return any(cause.current for cause in self.causes) or self.work.is_down

    def moves(self) -> _Moves:
        repairs = [index for index, cause in enumerate(self.causes) if cause.current]  # all else waits during one
        for index in repairs or range(len(self.causes)):
            for rate, cause, _ in self.causes[index].moves():
                assert isinstance(cause, _InSum)
                yield rate, _InFailing(self.work, (*self.causes[:index], cause, *self.causes[index + 1 :])), False
        if not repairs:
            yield from ((rate, _InFailing(work, self.causes), ends) for rate, work, ends in self.work.moves())


_Phase = _InErlang | _InSum | _InRepeated | _InFailing


def _first_phase(delay: Delay, design: Mapping[str, float], scale: float = 1) -> _Phase | None:
    """The phase in which a delay's first firing begins, or None if the delay takes no time."""
    groups: list[list[Term]] = []  # each term with its further causes
    for term in delay.terms:
        groups += [] if term.variate.is_further_cause else [[]]
        groups[-1].append(term)
    scales = [scale * float(evaluate(first.scale, design)) for first, *_ in groups]
    firsts = (
        _of_variate([term.variate for term in group], design, factor)
        for group, factor in zip(groups, scales, strict=True)
        if factor
    )
    terms = tuple(filter(None, firsts))
    if scale and evaluate(delay.shift, design):
        raise NoExactAnswerError("a constant part" if terms else "a constant time")
    return _InSum(terms) if len(terms) > 1 else next(iter(terms), None)


def _of_variate(variates: list[Variate], design: Mapping[str, float], scale: float) -> _Phase | None:
    """Of the first variate. The others are its further causes."""
    variate = variates[0]
    family, shape = variate.family, [float(evaluate(parameter, design)) for parameter in variate.shape]
    if family == "exponential" or (family, shape) == ("weibull", [1]):
        return _InErlang(1, 1 / scale)
    if family == "gamma" and shape[0].is_integer():
        return _InErlang(int(shape[0]), 1 / scale)
    if family not in ("repeated", "failing"):
        raise NoExactAnswerError({"gamma": "a gamma time whose shape is not whole"}.get(family, f"a {family} time"))
    if (work := _first_phase(variate.parts[0], design, scale)) is None:
        return None
    if family == "repeated":
        return _InRepeated(work, shape[0])
    causes = []
    for cause in variates:
        uptime = _first_phase(cause.parts[1], design, scale / NO_TIME.value if cause.is_further_cause else scale)
        repair = _first_phase(cause.parts[2], design, scale)
        causes += [_InSum((uptime, repair))] if uptime and repair else []
    return _InFailing(work, tuple(causes)) if causes else work


class Phases(NamedTuple):
    """A delay's chain as tables. Phases and wears are numbered from 0, and an immediate delay has none."""

    entries: list[int]  # by wear: the phase in which a firing begins
    steps: list[list[dict[str, float]]]  # by phase: the ways out of it, as the fields of a `tables.PhaseStep`
    down: list[bool]  # by phase: whether it is part of a repair


IMMEDIATE = Phases([], [], [])
ANY_TIME = Phases([0], [[{"rate": 1.0}]], [False])  # an exponential delay can take any time


def phases_of(delay: Delay, design: Mapping[str, float]) -> Phases:
    """The phases of a delay. If it is not Markovian, the error's `reason` says what it has, as in "a uniform time"."""
    if (first := _first_phase(delay, design)) is None:
        return IMMEDIATE
    phases, numbers, wears = [first], {first: 0}, {first: 0}
    steps: list[list[dict[str, float]]] = []
    for number, phase in enumerate(phases):  # grows as it is read
        if len(phases) > MOST_PHASES:
            raise NoExactAnswerError(f"over {MOST_PHASES:,} phases")
        steps.append([])
        for rate, after, ends in (move for move in phase.moves() if move[0]):
            if (target := numbers.setdefault(after, len(phases))) == len(phases):
                phases.append(after)
            if ends:
                steps[number].append({"rate": rate, "wear": wears.setdefault(after, len(wears))})
            elif target != number:
                steps[number].append({"rate": rate, "phase": target})
    return Phases([numbers[wear] for wear in wears], steps, [phase.is_down for phase in phases])

"""A delay as a small Markov chain of its own: it is in one *phase* at a time, and leaves each at a fixed rate.

An Erlang delay is a row of phases, a sum is one chain after another, and rework goes back to the start. A machine that
fails is in a phase of its work and in one of its uptime or repair. The phase of the uptime is its *wear*, which the
next firing takes over.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from jaxteg.kernels.exact.refusal import NoExactAnswerError
from jaxteg.model.delays import Delay, Variate
from jaxteg.model.expressions.tree import evaluate

MOST_PHASES = 10_000


class _End(NamedTuple):
    wear: Hashable


Moves = Iterator[tuple[float, Hashable]]  # each a rate, and the next phase or an `_End`


class _PhaseType(Protocol):
    """A phase-type distribution. `_variate_chain` picks one for each family of delays."""

    @property
    def initial_wear(self) -> Hashable:
        """The wear before the first firing."""

    def first_phase(self, wear: Hashable) -> Hashable:
        """The phase in which a firing begins."""

    def moves(self, phase: Hashable) -> Moves: ...

    def is_down(self, phase: Hashable) -> bool: ...


@dataclass(frozen=True)
class _ErlangPhases:
    count: int
    rate: float
    initial_wear = None

    def first_phase(self, wear: Hashable) -> int:
        return 0

    def moves(self, phase: Hashable) -> Moves:
        assert isinstance(phase, int)
        yield self.rate, phase + 1 if phase + 1 < self.count else _End(None)

    def is_down(self, phase: Hashable) -> bool:
        return False


class _InSum(NamedTuple):
    term: int
    phase: Hashable
    wears: tuple[Hashable, ...]  # None for the term under way


@dataclass(frozen=True)
class _PhasesInSeries:
    terms: tuple[_PhaseType, ...]

    @property
    def initial_wear(self) -> Hashable:
        return tuple(term.initial_wear for term in self.terms)

    def first_phase(self, wear: Hashable) -> Hashable:
        assert isinstance(wear, tuple)
        return self._begun(0, wear)

    def _begun(self, term: int, wears: tuple[Hashable, ...]) -> Hashable:
        if term == len(self.terms):
            return _End(wears)
        return _InSum(term, self.terms[term].first_phase(wears[term]), (*wears[:term], None, *wears[term + 1 :]))

    def moves(self, phase: Hashable) -> Moves:
        assert isinstance(phase, _InSum)
        term, inner, wears = phase
        for rate, after in self.terms[term].moves(inner):
            if isinstance(after, _End):
                yield rate, self._begun(term + 1, (*wears[:term], after.wear, *wears[term + 1 :]))
            else:
                yield rate, phase._replace(phase=after)

    def is_down(self, phase: Hashable) -> bool:
        assert isinstance(phase, _InSum)
        return self.terms[phase.term].is_down(phase.phase)


@dataclass(frozen=True)
class _Repeated:
    work: _PhaseType
    passing: float  # the chance that a pass is the last

    @property
    def initial_wear(self) -> Hashable:
        return self.work.initial_wear

    def first_phase(self, wear: Hashable) -> Hashable:
        return self.work.first_phase(wear)

    def moves(self, phase: Hashable) -> Moves:
        for rate, after in self.work.moves(phase):
            if isinstance(after, _End):
                yield rate * self.passing, after
                yield rate * (1 - self.passing), self.work.first_phase(after.wear)
            else:
                yield rate, after

    def is_down(self, phase: Hashable) -> bool:
        return self.work.is_down(phase)


class _InFailing(NamedTuple):
    work: Hashable
    is_down: bool
    machine: Hashable  # the phase of the repair, or else of the uptime


@dataclass(frozen=True)
class _Failing:
    work: _PhaseType
    uptime: _PhaseType
    repair: _PhaseType

    @property
    def initial_wear(self) -> Hashable:
        return self.work.initial_wear, _start_of(self.uptime)

    def first_phase(self, wear: Hashable) -> Hashable:
        assert isinstance(wear, tuple)
        return _InFailing(self.work.first_phase(wear[0]), False, wear[1])

    def moves(self, phase: Hashable) -> Moves:
        assert isinstance(phase, _InFailing)
        now, then = (self.repair, self.uptime) if phase.is_down else (self.uptime, self.repair)
        for rate, after in now.moves(phase.machine):
            if isinstance(after, _End):
                yield rate, _InFailing(phase.work, not phase.is_down, _start_of(then))
            else:
                yield rate, phase._replace(machine=after)
        for rate, after in () if phase.is_down else self.work.moves(phase.work):
            yield rate, _End((after.wear, phase.machine)) if isinstance(after, _End) else phase._replace(work=after)

    def is_down(self, phase: Hashable) -> bool:
        assert isinstance(phase, _InFailing)
        return phase.is_down or self.work.is_down(phase.work)


def _start_of(chain: _PhaseType) -> Hashable:
    return chain.first_phase(chain.initial_wear)


def _chain_of(delay: Delay, design: Mapping[str, float], scale: float = 1) -> _PhaseType | None:
    """The chain of a delay, or None if it takes no time."""
    scales = [scale * float(evaluate(term.scale, design)) for term in delay.terms]
    chains = (
        _variate_chain(term.variate, design, factor) for term, factor in zip(delay.terms, scales, strict=True) if factor
    )
    terms = tuple(filter(None, chains))
    if scale and evaluate(delay.shift, design):
        raise NoExactAnswerError("a constant part" if terms else "a constant time")
    return _PhasesInSeries(terms) if len(terms) > 1 else next(iter(terms), None)


def _variate_chain(variate: Variate, design: Mapping[str, float], scale: float) -> _PhaseType | None:
    family, shape = variate.family, [float(evaluate(parameter, design)) for parameter in variate.shape]
    if family == "exponential" or (family, shape) == ("weibull", [1]):
        return _ErlangPhases(1, 1 / scale)
    if family == "gamma" and shape[0].is_integer():
        return _ErlangPhases(int(shape[0]), 1 / scale)
    if family not in ("repeated", "failing"):
        raise NoExactAnswerError({"gamma": "a gamma time whose shape is not whole"}.get(family, f"a {family} time"))
    if (work := _chain_of(variate.parts[0], design, scale)) is None:
        return None
    if family == "repeated":
        return _Repeated(work, shape[0])
    uptime, repair = (_chain_of(part, design, scale) for part in variate.parts[1:])
    return _Failing(work, uptime, repair) if uptime and repair else work


class Phases(NamedTuple):
    """A delay's chain as tables. Phases and wears are numbered from 0, and an immediate delay has none."""

    entries: list[int]  # by wear: the phase in which a firing begins
    steps: list[list[dict[str, float]]]  # by phase: the ways out of it, as the fields of a `tables.PhaseStep`
    down: list[bool]  # by phase: whether it is part of a repair


IMMEDIATE = Phases([], [], [])
ANY_TIME = Phases([0], [[{"rate": 1.0}]], [False])  # an exponential delay can take any time


def phases_of(delay: Delay, design: Mapping[str, float]) -> Phases:
    """The phases of a delay. If it is not Markovian, the error's `reason` says what it has, as in "a uniform time"."""
    if (chain := _chain_of(delay, design)) is None:
        return IMMEDIATE
    table, phases, numbers, wears = Phases([], [], []), list[Hashable](), dict[Hashable, int](), dict[Hashable, int]()

    def phase_number(phase: Hashable) -> int:
        if phase not in numbers:
            numbers[phase] = len(phases)
            phases.append(phase)
        return numbers[phase]

    def wear_number(wear: Hashable) -> int:
        if wear not in wears:
            wears[wear] = len(wears)
            table.entries.append(phase_number(chain.first_phase(wear)))
        return wears[wear]

    wear_number(chain.initial_wear)
    for phase in phases:  # grows as it is read
        if len(phases) > MOST_PHASES:
            raise NoExactAnswerError(f"over {MOST_PHASES:,} phases")
        table.steps.append(steps := [])
        for rate, after in chain.moves(phase):
            if rate and isinstance(after, _End):
                steps.append({"rate": rate, "wear": wear_number(after.wear)})
            elif rate and phase_number(after) != numbers[phase]:
                steps.append({"rate": rate, "phase": numbers[after]})
        table.down.append(chain.is_down(phase))
    return table

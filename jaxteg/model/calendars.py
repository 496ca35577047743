"""Calendars: a value for each stretch of time, from time 0, repeating."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from types import MappingProxyType
from typing import TypeVar

import numpy as np

from jaxteg.model import limits, rules
from jaxteg.model.document import Entry
from jaxteg.model.errors import InputError, shorten
from jaxteg.model.expressions.scope import Scope, parsed
from jaxteg.model.expressions.tree import ZERO, Expr, apply, evaluate, evaluate_all, number
from jaxteg.model.rounding import VERY_CLOSE
from jaxteg.model.rules import Rule
from jaxteg.model.shifts import Shift, has_shifts, read_shifts, stretches_of
from jaxteg.model.table_file import ColumnReader, ColumnRequest, NoSuchColumn, read_table_file
from jaxteg.model.units import ORDINARY_WORDS, TIME, unit_named

Time = TypeVar("Time", float, np.ndarray)

MOST_ROUNDS = 64  # a joint period is at most this multiple of the longest

_MOST_JOINT_STRETCHES = 2**16
_FORM = "Write a list of [length, value] pairs, as in [[8, 1], [16, 0]], or name a table."


@dataclass(frozen=True)
class Calendar:
    lengths: tuple[Expr, ...]
    values: tuple[Expr, ...]
    notes: tuple[str, ...] = field(default=(), compare=False, repr=False)  # warnings from reading its table
    power: int = field(default=0, compare=False)  # of time, in the unit of its values
    shifts: tuple[Shift, ...] = field(default=(), compare=False)  # if it was written as such

    def expressions(self) -> tuple[Expr, ...]:
        """All that its stretches depend on."""
        return *self.lengths, *self.values

    @property
    def period(self) -> Expr:
        fixed = number(sum(length.value for length in self.lengths if length.is_number))
        return apply("+", fixed, *(length for length in self.lengths if not length.is_number))

    @property
    def in_use(self) -> tuple[Expr, ...]:
        """For each stretch, whether it has a length and a value other than 0."""
        pairs = zip(self.lengths, self.values, strict=True)
        return tuple(ZERO if ZERO in pair else apply("!=", pair[0] * pair[1], ZERO) for pair in pairs)

    def edges(self, design: Mapping[str, float] = MappingProxyType({})) -> np.ndarray:
        """The time at which each stretch begins, and then the period. Fixed lengths need no `design`."""
        return np.cumsum([0, *evaluate_all(self.lengths, design)])

    def stretches_between(self, times: np.ndarray, design: Mapping[str, float]) -> np.ndarray:
        """The stretch, counted from 0, that lies halfway between each two neighbouring `times`."""
        ends, middles = self.edges(design)[1:], (times[:-1] + times[1:]) / 2
        return np.searchsorted(ends, middles % ends[-1], "right")

    def pauses(self, design: Mapping[str, float]) -> tuple[float, ...]:
        """The length of each spell in which it is 0. One that runs on into the next period counts as one."""
        spells = [0.0]
        for length, value in zip(np.diff(self.edges(design)), evaluate_all(self.values, design), strict=True):
            spells[-1:] = [spells[-1], 0.0] if value else [spells[-1] + length]
        return tuple(filter(None, [spells[0] + sum(spells[1:][-1:]), *spells[1:-1]]))

    def rules(self) -> Iterator[Rule]:
        yield from (rules.not_negative(length, "the length of a stretch") for length in dict.fromkeys(self.lengths))
        yield from (rules.finite(value, "a value") for value in dict.fromkeys(self.values))
        yield from (rules.whole(s.count, f'the count of shift "{shorten(s.name)}"', 0) for s in self.shifts)
        message = "its stretches add up to a length of {}, so it would repeat without end at once. Lengthen one."
        yield Rule(apply(">", self.period, ZERO), self.period, message)


def covered(time: Time, begin: Time, end: Time, period: Time) -> Time:
    """How much of the time from 0 to `time` lies from `begin` to `end` of a period."""
    rounds = np.floor(time / period)
    return rounds * (end - begin) + np.minimum(np.maximum(time - rounds * period, begin), end) - begin


def joint_period(rounds: list[float], most: int = MOST_ROUNDS) -> float:
    """The least common multiple of as many of these periods as keep it within `most` times the longest."""
    longest = max(rounds, default=0.0)
    if not longest:
        return 0.0
    count = 1
    for other in filter(None, rounds):
        near = Fraction(longest / other).limit_denominator(most)
        if math.isclose(near, longest / other, rel_tol=VERY_CLOSE) and math.lcm(count, near.denominator) <= most:
            count = math.lcm(count, near.denominator)
    return count * longest


def repeat_together(calendars: Collection[Calendar], design: Mapping[str, float]) -> bool:
    """Whether their `joint_period` is a whole number of each one's periods, and has few enough stretches."""
    periods = np.array([float(evaluate(calendar.period, design)) for calendar in calendars])
    rounds = joint_period(periods.tolist()) / periods
    stretches = rounds @ [len(calendar.lengths) for calendar in calendars]
    return np.allclose(rounds, rounds.round(), rtol=VERY_CLOSE, atol=0) and stretches <= _MOST_JOINT_STRETCHES


def joint_edges(calendars: Iterable[Calendar], design: Mapping[str, float]) -> np.ndarray:
    """The times in their joint period at which one of the calendars turns, from 0 to that period."""
    ends = [calendar.edges(design)[1:] for calendar in calendars]
    span = joint_period([float(times[-1]) for times in ends])
    turns = [(np.arange(0, span, times[-1])[:, None] + times).ravel() for times in ends]
    edges = np.unique(np.concatenate([[0], *turns]).clip(max=span))
    return edges[np.diff(edges, append=np.inf) > VERY_CLOSE * span]  # apart from rounding


def calendar_levels(
    calendars: Mapping[str, Calendar], design: Mapping[str, float]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The `joint_edges`, and by `calendar(NAME)` each calendar's values between them."""
    edges, levels = joint_edges(calendars.values(), design), {}
    for name, calendar in calendars.items():
        values = np.array(evaluate_all(calendar.values, design))
        levels[f"calendar({name})"] = values[calendar.stretches_between(edges, design)]
    return edges, levels


def read_calendar(name: str, entry: Entry, scope: Scope, read_column: ColumnReader) -> Calendar:
    subject = f'calendar "{shorten(name)}"'
    if has_shifts(entry):
        shifts, period = read_shifts(name, entry, scope)
        lengths, values = zip(*stretches_of(shifts, period), strict=True)
        _check_count(entry, subject, len(lengths))
        calendar = Calendar(lengths, values, shifts=shifts)
    elif isinstance(entry.value, str | Mapping):
        calendar = _from_table(entry, subject, scope, read_column)
    else:
        pairs = [] if entry.value is None else entry.items()
        _check_count(entry, subject, len(pairs))
        stretches = [_stretch(pair, subject, scope) for pair in pairs]
        powers = (scope.dimension(parsed(pair.items()[1].value)).power for pair in pairs)
        lengths, values = (tuple(stretch[side] for stretch in stretches) for side in (0, 1))
        calendar = Calendar(lengths, values, power=next(filter(None, powers), 0))
    if not calendar.lengths:
        raise entry.error(f"{subject} has no stretches, so its length is zero. {_FORM}")
    return calendar


def _check_count(entry: Entry, subject: str, stretches: int) -> None:
    if stretches > limits.STRETCHES:
        raise entry.error(f"{subject} is past the limit of {limits.STRETCHES:,} stretches. Join some.")


def _stretch(entry: Entry, subject: str, scope: Scope) -> tuple[Expr, Expr]:
    if len(pair := entry.items()) != 2:
        raise entry.error(f"a stretch of {subject} is {entry.shown}, but must be a length and a value. {_FORM}")
    with entry.about(subject):
        return scope.quantity(parsed(pair[0].value), TIME), scope.arithmetic(parsed(pair[1].value))


def _from_table(entry: Entry, subject: str, scope: Scope, read_column: ColumnReader) -> Calendar:
    """A calendar from a table. Its key `length` is one length for all stretches, or else the name of a column."""
    file, keys = read_table_file(entry, subject, further=("column", "length"))
    length = keys["length"].value if "length" in keys else "length"
    column = keys["column"].name("`column`") if "column" in keys else None
    try:
        common_length = scope.arithmetic(parsed(length))
    except InputError as error:
        if "time_unit" in error.cause and str(length)[0].isdigit():
            raise keys["length"].error(f"{subject}: {error.cause}") from None
        common_length = None
    with entry.about(subject):
        times = None
        # "minutes" is one minute only if no column is called that.
        if common_length is None or (unit_named(str(length)) and length not in ORDINARY_WORDS):
            try:
                times = read_column(ColumnRequest(file, str(length), "lengths", scope.time_unit))
            except NoSuchColumn:
                if common_length is None:
                    raise
        if times is None:
            assert common_length is not None
            values = read_column(ColumnRequest(file, column, "values", scope.time_unit))
            lengths, notes = (common_length,) * len(values.values), values.notes
            if values.gaps:
                raise InputError(f"line {values.gaps[0]} of {shorten(file.name)} has no value. Write 0 for none.")
        else:
            values = read_column(ColumnRequest(file, column or "value", "values", scope.time_unit))
            lengths, notes = tuple(map(number, times.counted_in(scope.time_unit))), (*times.notes, *values.notes)
            if uneven := set(times.gaps) ^ set(values.gaps):
                raise InputError(f"line {min(uneven)} of {shorten(file.name)} needs both a length and a value.")
        _check_count(entry, subject, len(values.values))
        levels = tuple(map(number, values.counted_in(scope.time_unit)))
    return Calendar(lengths, levels, tuple(dict.fromkeys(notes)), values.unit.power if values.unit else 0)

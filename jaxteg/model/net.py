"""The parts of a model: a timed Petri net, what may be chosen, and what is wanted."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxteg.model.delays import Delay
from jaxteg.model.expressions.tree import ONE, ZERO, Expr
from jaxteg.model.products.handling import PLAIN_HANDLING, Handling
from jaxteg.model.units import Unit

Arcs = tuple[tuple[str, Expr], ...]  # (transition, arc weight)
# A user's function of the design and the measures. It is given numbers, or whole columns of them.
ObjectiveFunction = Callable[[Mapping[str, Any], Mapping[str, Any]], Any]


@dataclass(frozen=True)
class Transition:
    name: str
    delay: Delay
    servers: Expr | None = ONE  # None: infinite
    priority: Expr = ZERO
    weight: Expr = ONE
    races: bool = False  # whether it follows the policy `race`
    guard: Expr | None = None  # the guard and the speed are formulas of the marking, from `Scope.formula`
    speed: Expr | None = None
    counts: bool = False  # whether its delay is no time, but the amount by which its `speed` has to rise
    first_come: tuple[str, ...] = ()  # input places: of rival transitions, the one with the oldest tokens there starts
    in_turn: tuple[str, ...] = ()  # the input places at which it neither overtakes a rival nor is overtaken
    handling: Handling = PLAIN_HANDLING  # with `delays` by product, `delay` is one of them
    where: str = field(default="", compare=False, repr=False)

    @property
    def delays(self) -> list[Delay]:
        """Every delay that a firing may take, whatever its product."""
        return list(dict.fromkeys([self.delay, *self.handling.delays]))


@dataclass(frozen=True)
class Place:
    name: str
    sources: Arcs = ()  # the transitions that put tokens in
    targets: Arcs = ()  # the transitions that take tokens out
    tokens: Expr = ZERO
    capacity: Expr | None = None
    inhibits: Arcs = ()  # inhibitor arcs
    delay: Expr = ZERO  # the holding time of a token
    mix: tuple[tuple[str, Expr], ...] = ()  # the `tokens` by product, where they are given so
    where: str = field(default="", compare=False, repr=False)


@dataclass(frozen=True)
class Variable:
    """One of `values` if there are any; else a whole or real number from `low` to `high`."""

    name: str
    default: float
    low: float
    high: float = math.inf
    values: tuple[float, ...] = ()
    real: bool = False
    where: str = field(default="", compare=False, repr=False)

    @property
    def is_whole(self) -> bool:
        return not self.real and all(value.is_integer() for value in self.values)

    @property
    def dtype(self) -> type[np.number]:
        return np.int64 if self.is_whole else np.float64


class InStretch(NamedTuple):
    """Where one of the constraints that an `each(…)` stands for has to hold."""

    text: str  # of the whole constraint
    calendar: str
    stretch: int  # from 1
    sides: tuple[Expr, Expr]  # as `Constraint.sides`, for a design that has the stretch


class Target(NamedTuple):
    """A constraint as it is judged: `subject`, `op` and `limit`, in that order. Only the subject has measures."""

    text: str  # of this one comparison, which may be a link of a chain or one stretch of an `each`
    subject: Expr
    op: str
    limit: Expr
    measure: str  # the subject as it was written; empty if it has no measure
    units: Mapping[str, Unit | None]  # by measure, as they were written here; None for a plain number
    applies: Expr = ONE  # 0 for a design that lacks the stretch
    overall: str = ""  # for one stretch of an `each`: the `measure` over all stretches

    @property
    def sense(self) -> int:
        """1 for a lower limit, -1 for an upper one, and 0 for any other comparison."""
        return {">": 1, "<": -1}.get(self.op[0], 0)


@dataclass(frozen=True)
class Constraint:
    """One comparison. With a measure in it, it must hold with confidence; without, it limits the designs."""

    comparison: Expr
    text: str = field(default="", compare=False, repr=False)
    where: str = field(default="", compare=False, repr=False)
    spoken: tuple[str, ...] = field(default=(), compare=False, repr=False)  # its measures, as they were written
    each: InStretch | None = field(default=None, compare=False, repr=False)
    target: Target | None = field(default=None, compare=False, repr=False)  # None unless a user wrote it

    @property
    def measures(self) -> tuple[str, ...]:
        return self.comparison.leaves("measure")

    @property
    def sides(self) -> tuple[Expr, Expr]:
        """The side that must be smaller, and the side that must be larger."""
        left, right = self.comparison.args
        return (right, left) if self.comparison.op in (">=", ">") else (left, right)

    @property
    def excess(self) -> Expr:
        """By how much the comparison is missed: not above zero where it holds."""
        return self.sides[0] - self.sides[1]


@dataclass(frozen=True)
class Objective:
    formula: Expr | ObjectiveFunction
    maximize: bool = False
    text: str = field(default="", compare=False, repr=False)
    where: str = field(default="", compare=False, repr=False)
    spoken: tuple[str, ...] = field(default=(), compare=False, repr=False)  # its measures, as they were written

    @property
    def sense(self) -> int:
        """1 if more is better, and -1 if less is."""
        return 1 if self.maximize else -1

    @property
    def expression(self) -> Expr | None:
        """The formula, unless it is a Python function."""
        return self.formula if isinstance(self.formula, Expr) else None

    @property
    def function(self) -> ObjectiveFunction | None:
        """The formula, if it is a Python function."""
        return None if isinstance(self.formula, Expr) else self.formula


class Scenario(NamedTuple):
    settings: Mapping[str, Any]  # of variables, constants and choices, as they were written
    where: str

"""Expression trees, evaluated on whole columns of designs at once."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np

from jaxteg.model import limits
from jaxteg.model.errors import InputError

# The functions that a user may call. Each also has an entry in `operations`, an `Operation` in the event kernel, and
# if its bounds are known a case in `ranges.py`. `scope._function` checks its number of arguments.
FUNCTIONS = ("min", "max", "abs", "sqrt", "exp", "log", "trunc")
COMPARISONS = ("<=", ">=", "==", "!=", "<", ">")

# Comparisons forgive rounding, so that 0.1 + 0.2 <= 0.3 holds as it does on paper.
ROUNDING = 1e-12
_WHOLE = 1e-9  # how far a count may be from a whole number


@dataclass(frozen=True)
class Expr:
    """A node: a `number`, `name`, `measure`, operator or function applied to `args`.

    The parser also makes `text`, `list`, `call` and `keyword` nodes, which only delays may hold, and `unit` nodes.
    A model with choices has `select` nodes: the first argument is an index into the table in `value`, and the entry
    there says which of the other arguments to take. A `function` node calls its `value`.
    """

    op: str
    args: tuple[Expr, ...] = ()
    value: Any = None
    size: int = field(init=False, compare=False, repr=False)
    depth: int = field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", 1 + sum(arg.size for arg in self.args))
        object.__setattr__(self, "depth", 1 + max((arg.depth for arg in self.args), default=0))
        if self.size > limits.EXPRESSION_TERMS or self.depth > limits.EXPRESSION_DEPTH:
            raise InputError(
                f"the expression is past the limit of {limits.EXPRESSION_TERMS:,} terms and "
                f"{limits.EXPRESSION_DEPTH} levels, with its constants written out. Simplify it."
            )

    @property
    def is_number(self) -> bool:
        return self.op == "number"

    def walk(self) -> Iterator[Expr]:
        yield self
        for arg in self.args:
            yield from arg.walk()

    def leaves(self, op: str) -> tuple[str, ...]:
        """The distinct names (`op="name"`) or measures (`op="measure"`) used, in order."""
        return tuple(dict.fromkeys(node.value for node in self.walk() if node.op == op))

    def __add__(self, other: Expr) -> Expr:
        return apply("+", self, other)

    def __neg__(self) -> Expr:
        return apply("neg", self)

    def __sub__(self, other: Expr) -> Expr:
        return self + -other

    def __mul__(self, other: Expr) -> Expr:
        return apply("*", self, other)

    def __truediv__(self, other: Expr) -> Expr:
        return apply("/", self, other)


def number(value: float) -> Expr:
    return Expr("number", value=float(value))


ZERO, ONE = number(0), number(1)
_NEUTRAL = {"+": 0, "*": 1}


def apply(op: str, *args: Expr) -> Expr:
    """An operator node, folded to a number when its arguments are numbers."""
    if op in _NEUTRAL:
        args = tuple(arg for arg in args if not arg.is_number or arg.value != _NEUTRAL[op]) or args[:1]
        if len(args) == 1:
            return args[0]
    if op == "neg" and args[0].is_number:
        return number(-args[0].value)
    return number(evaluate(Expr(op, args), {})) if all(arg.is_number for arg in args) else Expr(op, args)


def with_zeros(expr: Expr, names: Collection[str]) -> Expr:
    """The expression with 0 in place of these names, and folded."""
    if not expr.args:
        return ZERO if expr.op == "name" and expr.value in names else expr
    args = tuple(with_zeros(arg, names) for arg in expr.args)
    return expr if args == expr.args else apply(expr.op, *args)


def substituted(expr: Expr, measures: Mapping[str, Expr]) -> Expr:
    """The expression with others in place of these measures, and folded."""
    if not expr.args:
        return measures.get(expr.value, expr) if expr.op == "measure" else expr
    return apply(expr.op, *(substituted(arg, measures) for arg in expr.args))


def measures_in(expressions: Iterable[Expr]) -> tuple[str, ...]:
    """The measures that the expressions use, in order and without repeats."""
    return tuple(dict.fromkeys(name for expr in expressions for name in expr.leaves("measure")))


def summands(expr: Expr) -> list[Expr]:
    """The terms whose sum is `expr`."""
    if expr.op == "+":
        return [term for arg in expr.args for term in summands(arg)]
    if expr.op == "neg":
        return [-term for term in summands(expr.args[0])]
    return [expr]


def at_most(xp: ModuleType, left: Any, right: Any) -> Any:
    """Whether `left` <= `right`, but for rounding."""
    return (left <= right) | (left - right <= ROUNDING * xp.minimum(abs(left), abs(right)))


@functools.cache
def operations(xp: ModuleType) -> dict[str, Callable[..., Any]]:
    """The function of each operator, for the arrays of `xp`."""
    below = functools.partial(at_most, xp)
    return {
        "+": lambda *terms: functools.reduce(operator.add, terms),
        "neg": operator.neg,
        "*": xp.multiply,
        "/": xp.divide,
        "**": xp.power,
        "min": lambda *terms: functools.reduce(xp.minimum, terms),
        "max": lambda *terms: functools.reduce(xp.maximum, terms),
        "abs": xp.abs,
        "sqrt": xp.sqrt,
        "exp": xp.exp,
        "log": xp.log,
        "trunc": xp.trunc,
        "<=": lambda a, b: 1.0 * below(a, b),
        ">=": lambda a, b: 1.0 * below(b, a),
        "<": lambda a, b: 1.0 * ((a < b) & ~below(b, a)),
        ">": lambda a, b: 1.0 * ((a > b) & ~below(a, b)),
        "==": lambda a, b: 1.0 * (below(a, b) & below(b, a)),
        "!=": lambda a, b: 1.0 - (below(a, b) & below(b, a)),
        "and": lambda *terms: 1.0 * functools.reduce(operator.and_, (xp.not_equal(term, 0) for term in terms)),
        "or": lambda *terms: 1.0 * functools.reduce(operator.or_, (xp.not_equal(term, 0) for term in terms)),
        # Used by the model's own rules and formulas; the parser does not know them.
        "floor": xp.floor,
        "whole": lambda a: 1.0 * (abs(a - xp.round(a)) <= _WHOLE),
        "fraction": lambda part, total: part / xp.where(total == 0, 1.0, total),
    }


def evaluate(expr: Expr, values: Mapping[str, Any], xp: ModuleType = np) -> Any:
    """The value of `expr` in floating point; `values` maps names and measures to arrays.

    `xp` is `numpy` or `jax.numpy`. True is 1 and false is 0. Undefined results are NaN.
    """
    if expr.is_number and xp is np:
        return np.float64(expr.value)
    return evaluate_all([expr], values, xp)[0]


def evaluate_all(expressions: Iterable[Expr], values: Mapping[str, Any], xp: ModuleType = np) -> list[Any]:
    """As `evaluate`. A node that several share, such as a constant that was written out, is computed once."""
    with np.errstate(all="ignore"):
        known: dict[int, Any] = {}
        return [_value(expr, values, xp, known) for expr in list(expressions)]  # the list keeps each node's id in use


def _value(node: Expr, values: Mapping[str, Any], xp: ModuleType, known: dict[int, Any]) -> Any:
    """The value of one node. `known` has the values of the nodes that were computed before, by their `id`."""
    if node.op == "number":
        return np.float64(node.value) if xp is np else node.value
    if id(node) in known:
        return known[id(node)]
    args = [_value(arg, values, xp, known) for arg in node.args]
    if node.op in ("name", "measure"):
        value = values[node.value]
        value = xp.asarray(getattr(value, "code", value)) * 1.0  # an option counts as its position
    elif node.op == "function":
        value = node.value(*args)
    elif node.op == "select":
        which, value = xp.asarray(node.value)[xp.asarray(args[0]).astype(int)], args[1]
        for position, option in enumerate(args[2:], 1):
            value = xp.where(which == position, option, value)
    else:
        value = operations(xp)[node.op](*args)
    known[id(node)] = value
    return value

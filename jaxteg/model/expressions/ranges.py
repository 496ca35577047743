"""What an expression can be when its inputs are only known to lie in ranges."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxteg.model.expressions.tree import COMPARISONS, Expr, operations

Range = tuple[Any, Any]  # the least and the most: numbers, or arrays with one entry for each design

_OPERATIONS = operations(np)
_NEVER_FALLING = ("+", "min", "max", "exp", "sqrt", "log", "trunc")  # as any argument rises


def value_range(expr: Expr, ranges: Mapping[str, Range]) -> Range:
    """Bounds on `expr` by interval arithmetic: never too narrow, and infinite where nothing is known."""
    if expr.is_number:
        return np.float64(expr.value), np.float64(expr.value)
    if expr.op in ("name", "measure"):
        low, high = ranges[expr.value]
        return np.asarray(low, float), np.asarray(high, float)
    if expr.op == "select":
        (first, last), *options = (value_range(arg, ranges) for arg in expr.args)
        which = np.array(expr.value)[first.astype(int)]
        possible = [(first != last) | (which == index) for index in range(len(options))]
        lows, highs = (
            [np.where(p, option[end], other) for p, option in zip(possible, options, strict=True)]
            for end, other in ((0, np.inf), (1, -np.inf))
        )
        return _hull(lows)[0], _hull(highs)[1]
    with np.errstate(all="ignore"):
        low, high = _combine(expr.op, [value_range(arg, ranges) for arg in expr.args])
    return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)


def _hull(corners: list[Any]) -> Range:
    """The least and the greatest of the `corners`."""
    return functools.reduce(np.minimum, corners), functools.reduce(np.maximum, corners)


def _combine(op: str, args: list[Range]) -> Range:
    """The range of one operator, from those of its arguments."""
    low, high = args[0]
    if op in ("and", "or"):
        truths = [(1.0 * ((a > 0) | (b < 0)), 1.0 * ((a != 0) | (b != 0))) for a, b in args]
        return _OPERATIONS[op](*(t[0] for t in truths)), _OPERATIONS[op](*(t[1] for t in truths))
    if op in (*_NEVER_FALLING, "floor"):
        return _OPERATIONS[op](*(a[0] for a in args)), _OPERATIONS[op](*(a[1] for a in args))
    if op == "neg":
        return -high, -low
    if op == "abs":
        return np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)
    if op in COMPARISONS:
        return _compare(op, args[0], args[1])
    if op == "*":
        return _hull([np.where((a == 0) | (b == 0), 0.0, a * b) for a in args[0] for b in args[1]])
    if op == "/":
        bottom, top = args[1]
        one_sign = (bottom >= 0) | (top < 0)
        inverse = np.where(one_sign, 1 / top, -np.inf), np.where(one_sign, 1 / (bottom + 0.0), np.inf)
        return _combine("*", [args[0], inverse])
    if op == "**":
        least, most = _hull([np.power(a, b) for a in args[0] for b in args[1]])
        power = args[1][0]
        whole = (power == args[1][1]) & (power == np.round(power)) & (power >= 0)
        known = (low >= 0) | whole | ((low == high) & (power == args[1][1]))
        least = np.where((low < 0) & (high > 0), np.minimum(least, 0), least)
        return np.where(known, least, -np.inf), np.where(known, most, np.inf)
    return -np.inf, np.inf


def _compare(op: str, left: Range, right: Range) -> Range:
    """Whether a comparison surely holds, and whether it may, each as 0 or 1."""
    if op in ("==", "!="):
        (sure_le, may_le), (sure_ge, may_ge) = _compare("<=", left, right), _compare(">=", left, right)
        sure, may = sure_le * sure_ge, may_le * may_ge
        return (sure, may) if op == "==" else (1 - may, 1 - sure)
    return _hull([_OPERATIONS[op](left[1], right[0]), _OPERATIONS[op](left[0], right[1])])


def trend(expr: Expr, rising: Mapping[str, int], ranges: Mapping[str, Range]) -> int | None:
    """Whether `expr` provably never falls (1), never rises (-1) or stays (0) while inputs move.

    `rising` gives the direction of each input that moves. None means that nothing is proved.
    """
    if not expr.args:
        return 0 if expr.is_number else rising.get(expr.value, 0)
    trends = [trend(arg, rising, ranges) for arg in expr.args]
    if all(t == 0 for t in trends):
        return 0
    signs = _partial_signs(expr, ranges)
    moves = {None if t is None or s is None else t * s for t, s in zip(trends, signs, strict=True) if t != 0}
    return moves.pop() if len(moves) == 1 else None


def _partial_signs(expr: Expr, ranges: Mapping[str, Range]) -> list[int | None]:
    """For each argument, whether the node rises (1) or falls (-1) with it. None means that this is not known."""

    def sign(arg: Expr, turned: int = 1) -> int | None:
        low, high = value_range(arg, ranges)
        if np.all(low >= 0):
            return turned
        return -turned if np.all(high <= 0) else None

    first, last = expr.args[0], expr.args[-1]
    match expr.op:
        case op if op in _NEVER_FALLING:
            return [1] * len(expr.args)
        case "neg":
            return [-1]
        case "abs":
            return [sign(first)]
        case "*":
            return [sign(last), sign(first)]
        case "/" if sign(last) is not None:
            return [sign(last), sign(first, -1)]
        case "**" if sign(first) == 1:
            return [sign(last), None]
        case "<=" | "<":
            return [-1, 1]
        case ">=" | ">":
            return [1, -1]
    return [None] * len(expr.args)


def linear_form(expr: Expr) -> tuple[dict[str, float], float] | None:
    """The coefficients and the constant of `expr`, if it is linear in its names and measures."""
    if not expr.args:
        return ({}, expr.value) if expr.is_number else ({expr.value: 1.0}, 0.0)
    if expr.op == "+":
        weighted = [(1.0, arg) for arg in expr.args]
    elif expr.op == "neg":
        weighted = [(-1.0, expr.args[0])]
    elif expr.op == "*" and expr.args[0].is_number:
        weighted = [(expr.args[0].value, expr.args[1])]
    elif expr.op in ("*", "/") and expr.args[1].is_number and expr.args[1].value != 0:
        weighted = [(expr.args[1].value ** (1 if expr.op == "*" else -1), expr.args[0])]
    else:
        return None
    coefficients: dict[str, float] = {}
    constant = 0.0
    for weight, arg in weighted:
        if (form := linear_form(arg)) is None:
            return None
        constant += weight * form[1]
        for name, value in form[0].items():
            coefficients[name] = coefficients.get(name, 0.0) + weight * value
    return {name: value for name, value in coefficients.items() if value}, constant

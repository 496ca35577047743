"""The distributions that a delay may name, with their parameters and what makes them valid."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxteg.model import limits, rules
from jaxteg.model.delays import Delay, Term, Variate
from jaxteg.model.errors import InputError, shorten, suggest
from jaxteg.model.expressions.dimensions import Kind, require_kind
from jaxteg.model.expressions.scope import Scope
from jaxteg.model.expressions.tree import FUNCTIONS, ONE, ZERO, Expr, apply, number, summands
from jaxteg.model.moments import moments
from jaxteg.model.rules import Rule
from jaxteg.model.units import Unit

# The first set of names may also be given by position, unless the family is in _BY_NAME_ONLY.
PARAMETERS: dict[str, tuple[tuple[str, ...], ...]] = {
    "exponential": (("mean",), ("rate",)),
    "uniform": (("low", "high"),),
    "erlang": (("k", "mean"),),
    "gamma": (("shape", "scale"),),
    "normal": (("mean", "sd"),),
    "lognormal": (("mean", "sd"),),
    "weibull": (("shape", "scale"),),
    "triangular": (("low", "mode", "high"),),
    "geometric": (("p",),),
    "discrete": (("values", "probabilities"),),
    "empirical": (("data", "column"), ("data",)),
    "trace": (("data", "column"), ("data",)),
    "repeated": (("delay", "again"),),
    "failing": (("delay", "uptime", "repair"),),
}
# Textbooks and libraries disagree on the order or the meaning of these families' parameters.
_BY_NAME_ONLY = ("exponential", "erlang", "gamma", "lognormal", "weibull")
_KINDS: dict[str, Kind] = {"rate": "rate", "k": "number", "shape": "number", "p": "number", "probabilities": "number"}


class Times(NamedTuple):
    """A column of a table."""

    values: list[float]
    unit: Unit | None  # where its header, a row of units or its cells give one
    notes: tuple[str, ...]  # warnings about what was skipped
    gaps: tuple[int, ...] = ()  # the lines of its empty cells
    must_convert: bool = False  # False for a unit in a row of its own, which a model without `time_unit` passes over

    def counted_in(self, time_unit: str | None) -> list[float]:
        if self.unit is None or (time_unit is None and not self.must_convert):
            return self.values
        size = self.unit.size(time_unit)
        return [value * size for value in self.values]


ColumnReader = Callable[[str, str | None], Times]


@dataclass
class DelayReader:
    """Turns a parsed delay into its normal form, and collects the rules that its numbers must obey."""

    scope: Scope
    read_column: ColumnReader
    rules: list[Rule] = field(default_factory=list)
    columns: list[Times] = field(default_factory=list)  # that it has read
    uses_exp: bool = False  # whether the function exp stands where a distribution could
    speed: Expr | None = None  # a rate that reads the marking or a calendar, which then has no part in the delay

    def read(self, tree: Expr) -> Delay:
        delay = self._combine(tree)
        require_kind(self.scope.dimension(tree), "time")
        if self.speed is not None and not delay.is_exponential:
            raise InputError(
                "an exponential that reads the marking or a calendar must be the whole delay. Give the transition "
                "a `speed` instead, or split it in two."
            )
        if sum(1 for _ in delay.variates()) > limits.DELAY_TERMS:
            raise InputError(
                f"the delay is past the limit of {limits.DELAY_TERMS} distributions. "
                "Write a sum of equal exponentials as erlang(k=, mean=)."
            )
        self.rules.append(rules.not_negative(delay.shift, "its shortest value" if delay.terms else "the value"))
        return delay

    def _combine(self, tree: Expr) -> Delay:
        random = [_is_random(arg) for arg in tree.args]
        if tree.op == "call" and tree.value not in FUNCTIONS:
            return self._distribution(tree)
        if tree.op == "name" and tree.value in PARAMETERS and tree.value not in self.scope.names:
            raise InputError(f"{tree.value} needs its parameters. Write {_usage(tree.value)}.")
        if not any(random):
            self.uses_exp |= _uses_exp(tree)
            return Delay(self.scope.arithmetic(tree))
        if tree.op == "+":
            return sum(map(self._combine, tree.args), Delay())
        if (tree.op == "*" and not all(random)) or (tree.op == "/" and not random[1]):
            inner, factor = tree.args if random[0] else tree.args[::-1]
            factor = self.scope.arithmetic(factor)
            factor = factor if tree.op == "*" else ONE / factor
            self.rules.append(rules.not_negative(factor, "the factor"))
            return Delay() if factor == ZERO else self._combine(inner).times(factor)
        raise InputError(
            "distributions can be added, and multiplied or divided by a number, but nothing else. "
            "For another shape use empirical(…) or discrete(…)."
        )

    def _distribution(self, call: Expr) -> Delay:
        family, given = call.value, _arguments(call)
        if family == "failing":
            return self._failing(**given)
        if family == "repeated":
            return self._repeated(**given)
        for name, tree in given.items():
            require_kind(self.scope.dimension(tree), _KINDS.get(name, "time"), f"{family}'s {name}")
        if family == "discrete":
            return self._discrete(**given)
        if family in ("empirical", "trace"):
            return _scaled(ONE, Variate(family, data=self._data(**given)))
        if family == "exponential":
            ((name, tree),) = given.items()
            if (formula := self.scope.formula(tree, "constants")).leaves("measure"):
                self.speed = formula if name == "rate" else ONE / formula
                return Variate(family).alone()
        values = {name: self.scope.arithmetic(tree) for name, tree in given.items()}
        for name, value in values.items():
            may_be_zero = name in ("low", "mode", "high", "sd") or family == "normal"
            self.rules.append((rules.not_negative if may_be_zero else rules.positive)(value, f"{family}'s {name}"))
        return self._continuous(family, values)

    def _continuous(self, family: str, p: dict[str, Expr]) -> Delay:
        if family == "exponential":
            return _scaled(p["mean"] if "mean" in p else ONE / p["rate"], Variate(family))
        if family == "geometric":
            self.rules.append(rules.between(p["p"], "geometric's p", 1e-6, 1))  # float32 counts to 1.6e7
            return Delay(ONE) if p["p"] == ONE else Variate(family, (p["p"],)).alone()
        if family == "erlang":
            self.rules.append(rules.whole(p["k"], "erlang's k", 1, 10**6))
            return _scaled(p["mean"] / p["k"], Variate("gamma", (p["k"],)))
        if family in ("gamma", "weibull"):
            least = 0.01 if family == "gamma" else 0.2  # below, the 32-bit uniforms cut off real mass
            self.rules.append(rules.between(p["shape"], f"{family}'s shape", least, 1e6))
            return _scaled(p["scale"], Variate(family, (p["shape"],)))
        if family in ("normal", "lognormal") and p["sd"] == ZERO:
            return Delay(p["mean"])
        if family == "normal":
            total = p["mean"] + p["sd"]
            return _scaled(total, Variate(family, tuple(apply("fraction", p[n], total) for n in ("mean", "sd"))))
        if family == "lognormal":
            self.rules.append(rules.between(p["sd"] / p["mean"], "lognormal's sd / mean", 0, 100))
            return _scaled(p["mean"], Variate(family, (p["sd"] / p["mean"],)))
        names = PARAMETERS[family][0]
        for small, large in pairwise(names):
            self.rules.append(rules.ordered(p[small], p[large], f"{family}'s {small}", f"its {large}"))
        width = p["high"] - p["low"]
        shape = (apply("fraction", p["mode"] - p["low"], width),) if family == "triangular" else ()
        return Delay(p["low"]) + _scaled(width, Variate(family, shape))

    def _discrete(self, values: Expr, probabilities: Expr) -> Delay:
        if values.op != "list" or probabilities.op != "list" or len(values.args) != len(probabilities.args):
            raise InputError("discrete needs two lists of one length, as in discrete([1, 3], [0.5, 0.5]).")
        points, chances = ([self.scope.arithmetic(a) for a in tree.args] for tree in (values, probabilities))
        self.rules += [rules.not_negative(point, "a value of discrete") for point in points]
        self.rules += [rules.not_negative(chance, "a probability of discrete") for chance in chances]
        total = apply("+", ZERO, *chances)
        adds_up = apply("<=", apply("abs", total - ONE), number(1e-6))
        message = "discrete's probabilities add up to {}, but must add up to 1. Fractions such as 1/3 are allowed."
        self.rules.append(rules.Rule(adds_up, total, message))
        if len(set(points)) == 1:
            return Delay(points[0])
        return _scaled(ONE, Variate("discrete", (*points, *chances)))

    def _data(self, data: Expr, column: Expr | None = None) -> tuple[float, ...]:
        if data.op == "text" and (column is None or column.op in ("text", "name")):
            self.columns.append(self.read_column(data.value, column.value if column else None))
            if (unit := self.columns[-1].unit) and unit.power != 1:
                raise InputError(f"its column is {unit if unit.power else 'in percent'}, but must hold times.")
            times = self.columns[-1].counted_in(self.scope.time_unit)
        elif data.op == "list" and column is None:
            entries = [self.scope.arithmetic(arg) for arg in data.args]
            if not all(entry.is_number for entry in entries):
                raise InputError("listed times cannot use variables. Multiply the whole delay by one instead.")
            times = [entry.value for entry in entries]
        else:
            raise InputError('give a list, as in [2.3, 8.8], or a file, as in "times.csv", column="mill".')
        if not len(times):
            raise InputError("there are no times in it. Give at least one.")
        if min(times) < 0:
            raise InputError(f"time number {np.argmin(times) + 1} is {min(times):g}, but must be zero or more.")
        return tuple(map(float, times))

    def _repeated(self, delay: Expr, again: Expr) -> Delay:
        require_kind(self.scope.dimension(again), "number", "repeated's again")
        work, share = self.read(delay), self.scope.arithmetic(again)
        if self.speed is not None:
            raise InputError("a rate in repeated cannot read the marking or a calendar. Use the transition's `speed`.")
        if any(variate.family == "repeated" for variate in work.variates()):
            raise InputError("repeated cannot hold another repeated. Give one share for all that is done again.")
        self.rules.append(rules.between(share, "the share that is done again", 0, limits.REPEATED_SHARE))
        return work if share == ZERO else _repeated(work, ONE - share)

    def _failing(self, delay: Expr, uptime: Expr, repair: Expr) -> Delay:
        work, up, down = parts = tuple(map(self.read, (delay, uptime, repair)))
        if any(v.family == "trace" or v.parts for v in (*up.variates(), *down.variates())):
            raise InputError(
                "uptime and repair cannot hold trace, failing or repeated. Use empirical for recorded times."
            )
        if all(expr.is_number for part in parts for expr in part.expressions()):
            check_failure_rate(work, up, {})
        return _scaled(ONE, Variate("failing", parts=parts))


def _repeated(work: Delay, passing: Expr) -> Delay:
    """A lone scale is taken outside, so that designs which differ in it share their draws."""
    if not work.terms:
        return _scaled(work.shift, Variate("geometric", (passing,)))
    if work.shift != ZERO or len(work.terms) > 1:
        if work.fails:
            raise InputError(
                "work that is done again cannot be a sum with failing in it. Put the whole sum inside failing(…)."
            )
        return Variate("repeated", (passing,), parts=(work,)).alone()
    (term,) = work.terms
    if term.variate.fails:  # the machine wears on from one pass to the next
        inner, *others = term.variate.parts
        return _scaled(term.scale, Variate("failing", parts=(_repeated(inner, passing), *others)))
    return _scaled(term.scale, Variate("repeated", (passing,), parts=(term.variate.alone(),)))


def check_failure_rate(work: Delay, uptime: Delay, values: dict[str, np.ndarray]) -> None:
    up = moments(uptime, values).mean
    if np.any((up <= 0) | (moments(work, values).mean > limits.FAILURES_PER_FIRING * up)):
        raise InputError(
            f"the uptime is so short that a firing would fail more than {limits.FAILURES_PER_FIRING:,} "
            "times, which is the limit. Check that the delay and the uptime have the same unit."
        )


def _scaled(scale: Expr, variate: Variate) -> Delay:
    if scale == ZERO or (variate.family == "empirical" and not any(variate.data)):
        return Delay()
    return Delay(ZERO, (Term(scale, variate),))


def _is_random(tree: Expr) -> bool:
    return any(node.op == "call" and node.value not in FUNCTIONS for node in tree.walk())


def _usage(family: str) -> str:
    return " or ".join(f"{family}({', '.join(f'{n}=…' for n in names)})" for names in PARAMETERS[family])


def _arguments(call: Expr) -> dict[str, Expr]:
    family = call.value
    if family not in PARAMETERS:
        hint = suggest(family, PARAMETERS)
        usages = [f"Write {_usage(meant)}." for meant in PARAMETERS if f'"{meant}"' in hint]
        raise InputError(" ".join([f'"{shorten(family)}" is not a distribution.', hint, *usages]))
    forms = PARAMETERS[family]
    positional = [arg for arg in call.args if arg.op != "keyword"]
    if positional and family in _BY_NAME_ONLY:
        raise InputError(f"{family} with unnamed parameters is ambiguous. Write {_usage(family)}.")
    given = dict(zip(forms[0], positional, strict=False))
    known = [name for form in forms for name in form]
    for keyword in (arg for arg in call.args if arg.op == "keyword"):
        if keyword.value not in known:
            raise InputError(
                f'{family} has no parameter "{shorten(keyword.value)}". '
                f"{suggest(keyword.value, known)} Write {_usage(family)}."
            )
        given[keyword.value] = keyword.args[0]
    if len(given) != len(call.args) or set(given) not in map(set, forms):
        raise InputError(f"{family} has too few or too many parameters. Write {_usage(family)}.")
    return given


def _uses_exp(tree: Expr) -> bool:
    """As a term of the delay, or of a plain number anywhere in it. A curve such as 5 * exp(-n / 9) is meant."""
    calls = [node for node in tree.walk() if (node.op, node.value) == ("call", "exp")]
    return any(call in summands(tree) or all(arg.is_number for arg in call.args) for call in calls)

"""Reads a delay: sums and multiples of the families of `families.py`, of data, and of work that fails or repeats."""

from dataclasses import dataclass, field, replace

import numpy as np

from jaxteg.model import limits, rules
from jaxteg.model.delays import NO_TIME, Delay, Term, Variate
from jaxteg.model.errors import InputError, shorten, suggest
from jaxteg.model.expressions.dimensions import require_power
from jaxteg.model.expressions.scope import Scope
from jaxteg.model.expressions.tree import FUNCTIONS, ONE, ZERO, Expr, apply, number, summands
from jaxteg.model.families import FAMILIES, PARAMETER_POWERS, Family
from jaxteg.model.moments import moments
from jaxteg.model.observations import MeasuredSource, Observations, best_fit, listed_observations, observed_in
from jaxteg.model.rules import Rule
from jaxteg.model.table_file import ColumnReader, ColumnRequest, TableFile, Times, checked_decimal_mark
from jaxteg.model.units import PLAIN, TIME

# The sets of names that each distribution takes, as in `Family.forms`.
PARAMETERS: dict[str, tuple[tuple[str, ...], ...]] = {
    **{name: family.forms for name, family in FAMILIES.items()},
    "discrete": (("values", "probabilities"),),
    "empirical": (("data", "column"), ("data",)),
    "fitted": (("data", "column"), ("data",)),
    "trace": (("data", "column"), ("data",)),
    "repeated": (("delay", "again"),),
    "failing": (("delay", "uptime", "repair"),),
    "every": (("firings", "delay"),),
}
_TABLE_OPTIONS = ("sheet", "unit", "skip", "decimal")  # that a distribution of data may take beside a file
_FITTING_OPTIONS = ("family", "censored")
_SUM_ROUNDING = 1e-6  # by which probabilities may miss 1


@dataclass
class DelayReader:
    """Turns a parsed delay into its normal form, and collects the rules that its numbers must obey."""

    scope: Scope
    read_column: ColumnReader
    rules: list[Rule] = field(default_factory=list)
    columns: list[Times] = field(default_factory=list)  # the columns of tables read so far
    uses_exp: bool = False  # whether the function exp stands where a distribution could
    speed: Expr | None = None  # the rate of an exponential that reads the marking or a calendar; its work has mean 1

    def read(self, tree: Expr) -> Delay:
        delay = self._combine(tree)
        require_power(self.scope.dimension(tree), TIME)
        if self.speed is not None and not delay.is_exponential:
            raise InputError(
                "an exponential that reads the marking or a calendar must be the whole delay. Give the transition "
                "a `speed` instead, or split it in two."
            )
        if len(list(delay.variates())) > limits.DELAY_TERMS * (
            1 + sum(t.variate.is_further_cause for t in delay.terms)
        ):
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
        family, arguments = call.value, _arguments(call)
        if family == "failing":
            return self._failing(**arguments)
        if family == "every":
            return self._every(**arguments)
        if family == "repeated":
            return self._repeated(**arguments)
        if "data" in arguments:
            require_power(self.scope.dimension(arguments["data"]), TIME, f"{family}'s data")
            return self._of_data(family, arguments.pop("data"), arguments)
        for name, tree in arguments.items():
            require_power(self.scope.dimension(tree), PARAMETER_POWERS.get(name, TIME), f"{family}'s {name}")
        if family == "discrete":
            return self._discrete(**arguments)
        if family == "exponential":
            ((name, tree),) = arguments.items()
            if (formula := self.scope.formula(tree, "constants")).leaves("measure"):
                self.speed = formula if name == "rate" else ONE / formula
                return Variate(family).alone()
        return self._of_family(FAMILIES[family], arguments)

    def _of_family(self, family: Family, arguments: dict[str, Expr]) -> Delay:
        values = {name: self.scope.arithmetic(tree) for name, tree in arguments.items()}
        for name, value in values.items():
            has_sign = rules.not_negative if name in family.may_be_zero else rules.positive
            self.rules.append(has_sign(value, f"{family.name}'s {name}"))
        self.rules += family.rules(values)
        return family.delay(values)

    def _discrete(self, values: Expr, probabilities: Expr) -> Delay:
        if values.op != "list" or probabilities.op != "list" or len(values.args) != len(probabilities.args):
            raise InputError("discrete needs two lists of one length, as in discrete([1, 3], [0.5, 0.5]).")
        points, chances = ([self.scope.arithmetic(a) for a in tree.args] for tree in (values, probabilities))
        self.rules += [rules.not_negative(point, "a value of discrete") for point in points]
        self.rules += [rules.not_negative(chance, "a probability of discrete") for chance in chances]
        total = apply("+", ZERO, *chances)
        adds_up = apply("<=", apply("abs", total - ONE), number(_SUM_ROUNDING))
        message = "discrete's probabilities add up to {}, but must add up to 1. Fractions such as 1/3 are allowed."
        self.rules.append(Rule(adds_up, total, message))
        if len(set(points)) == 1:
            return Delay(points[0])
        return Variate("discrete", (*points, *chances)).alone()

    def _of_data(self, family: str, data: Expr, options: dict[str, Expr]) -> Delay:
        if (chosen := options.pop("family", None)) and chosen.op not in ("text", "name"):
            raise InputError('family takes the name of one, as in family="weibull".')
        observations = self._observations(data, options)
        if family != "fitted":
            source = MeasuredSource(observations) if family == "empirical" else None
            return Variate(family, data=tuple(observations.times.tolist()), source=source).alone()
        fit = best_fit(observations, chosen and chosen.value)
        (term,) = (fitted := fit.delay()).terms
        source = MeasuredSource(observations, fit, fit.text())
        return Delay(fitted.shift) + replace(term.variate, source=source).scaled(term.scale)

    def _observations(self, data: Expr, options: dict[str, Expr]) -> Observations:
        """The times from a list, or from a column of a table."""
        skip = options.pop("skip", None)
        if skip and (skip.op != "list" or not all(line.is_number and line.value % 1 == 0 for line in skip.args)):
            raise InputError("skip takes the numbers of lines, as in skip=[7, 8].")
        if data.op == "text" and all(option.op in ("text", "name") for option in options.values()):
            column, sheet, unit, decimal, censored = (
                options[key].value if key in options else None
                for key in ("column", "sheet", "unit", "decimal", "censored")
            )
            lines = None if skip is None else tuple(int(line.value) for line in skip.args)
            file = TableFile(data.value, sheet, skip=lines, decimal=checked_decimal_mark(decimal), is_in_call=True)
            self.columns.append(self.read_column(ColumnRequest(file, column, "times", self.scope.time_unit, unit)))
            flags = self.read_column(ColumnRequest(file, censored, "flags")) if censored else None
            return observed_in(file, self.columns[-1], self.scope.time_unit, flags)
        if data.op != "list" or options or skip is not None:
            raise InputError('give a list, as in [2.3, 8.8], or a file, as in "times.csv", column="mill".')
        entries = [self.scope.arithmetic(arg) for arg in data.args]
        if not all(entry.is_number for entry in entries):
            raise InputError("listed times cannot use variables. Multiply the whole delay by one instead.")
        return listed_observations([entry.value for entry in entries])

    def _repeated(self, delay: Expr, again: Expr) -> Delay:
        require_power(self.scope.dimension(again), PLAIN, "repeated's again")
        work, share = self.read(delay), self.scope.arithmetic(again)
        if self.speed is not None:
            raise InputError("a rate in repeated cannot read the marking or a calendar. Use the transition's `speed`.")
        if any(variate.family == "repeated" for variate in work.variates()):
            raise InputError("repeated cannot hold another repeated. Give one share for all that is done again.")
        self.rules.append(rules.between(share, "the share that is done again", 0, limits.REPEATED_SHARE))
        return work if share == ZERO else _repeated(work, ONE - share)

    def _failing(self, delay: Expr, uptime: Expr, repair: Expr) -> Delay:
        """With lists of uptimes and repairs, each cause ages by the work alone."""
        uptimes, repairs = (tree.args if tree.op == "list" else (tree,) for tree in (uptime, repair))
        if len(uptimes) != len(repairs) or not uptimes:
            raise InputError("failing needs as many repairs as uptimes: one of each for every cause.")
        work = self.read(delay)
        if len(uptimes) > 1 and work.fails:
            raise InputError("failing with several causes cannot hold another failing. List all causes in one.")
        first, *further = (self._cause(work, *times) for times in zip(uptimes, repairs, strict=True))
        return sum((replace(_only_repairs(cause), is_further_cause=True).alone() for cause in further), first.alone())

    def _every(self, firings: Expr, delay: Expr) -> Delay:
        """No time, but for this delay after each so many firings."""
        require_power(self.scope.dimension(firings), PLAIN, "the number of firings")
        return _only_repairs(self._cause(Delay(ONE), firings, delay)).alone()

    def _cause(self, work: Delay, uptime: Expr, repair: Expr) -> Variate:
        up, down = self.read(uptime), self.read(repair)
        if any(v.family == "trace" or v.parts for v in (*up.variates(), *down.variates())):
            raise InputError(
                "uptime and repair cannot hold trace, failing or repeated. Use empirical for recorded times."
            )
        if all(expr.is_number for part in (work, up, down) for expr in part.expressions()):
            check_failure_rate(work, up, {})
        return Variate("failing", parts=(work, up, down))


def _only_repairs(failing: Variate) -> Variate:
    work, uptime, repair = failing.parts
    return replace(failing, parts=(work.times(NO_TIME), uptime.times(NO_TIME), repair))


def _repeated(work: Delay, passing: Expr) -> Delay:
    """The delay of `work` that is repeated until it passes, which it does with chance `passing` each time.

    A lone scale is taken outside, so that designs which differ in it share their draws.
    """
    if not work.terms:
        return Variate("geometric", (passing,)).scaled(work.shift)
    first, *others = work.terms
    if work.shift == ZERO and first.variate.fails and all(term.variate.is_further_cause for term in others):
        return Delay(ZERO, tuple(_wearing_on(term, passing) for term in work.terms))
    if work.fails:
        raise InputError(
            "work that is done again cannot be a sum with failing in it. Put the whole sum inside failing(…)."
        )
    if work.shift != ZERO or others:
        return Variate("repeated", (passing,), parts=(work,)).alone()
    return Variate("repeated", (passing,), parts=(first.variate.alone(),)).scaled(first.scale)


def _wearing_on(failing: Term, passing: Expr) -> Term:
    """The term with its work repeated. The machine wears on from one pass to the next."""
    work, *others = failing.variate.parts
    return replace(failing, variate=replace(failing.variate, parts=(_repeated(work, passing), *others)))


def check_failure_rate(work: Delay, uptime: Delay, values: dict[str, np.ndarray]) -> None:
    """Refuse an uptime so short that one firing would fail more often than the limit allows."""
    up = moments(uptime, values).mean
    if np.any((up <= 0) | (moments(work, values).mean > limits.FAILURES_PER_FIRING * up)):
        raise InputError(
            f"the uptime is so short that a firing would fail more than {limits.FAILURES_PER_FIRING:,} "
            "times, which is the limit. Check that the delay and the uptime have the same unit."
        )


def _is_random(tree: Expr) -> bool:
    return any(node.op == "call" and node.value not in FUNCTIONS for node in tree.walk())


def _usage(family: str) -> str:
    return " or ".join(f"{family}({', '.join(f'{n}=…' for n in names)})" for names in PARAMETERS[family])


def _arguments(call: Expr) -> dict[str, Expr]:
    """The arguments of a call to a distribution, by name, checked against the forms that it takes."""
    family = call.value
    if family not in PARAMETERS:
        hint = suggest(family, PARAMETERS)
        usages = [f"Write {_usage(meant)}." for meant in PARAMETERS if f'"{meant}"' in hint]
        raise InputError(" ".join([f'"{shorten(family)}" is not a distribution.', hint, *usages]))
    forms = PARAMETERS[family]
    positional = [arg for arg in call.args if arg.op != "keyword"]
    if positional and family in FAMILIES and FAMILIES[family].by_name_only:
        raise InputError(f"{family} with unnamed parameters is ambiguous. Write {_usage(family)}.")
    arguments = dict(zip(forms[0], positional, strict=False))
    options = (*_TABLE_OPTIONS, *(_FITTING_OPTIONS if family == "fitted" else ())) if "data" in forms[0] else ()
    known = [*(name for form in forms for name in form), *options]
    for keyword in (arg for arg in call.args if arg.op == "keyword"):
        if keyword.value not in known:
            raise InputError(
                f'{family} has no parameter "{shorten(keyword.value)}". '
                f"{suggest(keyword.value, known)} Write {_usage(family)}."
            )
        arguments[keyword.value] = keyword.args[0]
    if len(arguments) != len(call.args) or arguments.keys() - options not in map(set, forms):
        raise InputError(f"{family} has too few or too many parameters. Write {_usage(family)}.")
    return arguments


def _uses_exp(tree: Expr) -> bool:
    """Whether the function exp may be a slip for an exponential delay.

    That is so where it is a term of the delay, or has a plain number in it. A curve such as 5 * exp(-n / 9) is meant.
    """
    calls = [node for node in tree.walk() if (node.op, node.value) == ("call", "exp")]
    return any(call in summands(tree) or all(arg.is_number for arg in call.args) for call in calls)

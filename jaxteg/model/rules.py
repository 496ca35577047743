"""Conditions on a model's numbers: checked on loading, or per design where variables are involved."""

from dataclasses import dataclass

from jaxteg.model import limits
from jaxteg.model.errors import InputError
from jaxteg.model.expressions.tree import ZERO, Expr, apply, number

_MIX_ROUNDING = 0.002  # so that three times 33.3% is a mix


@dataclass(frozen=True)
class Rule:
    """`holds` must be true. `message` has `{}` where the value of `shown` goes."""

    holds: Expr
    shown: Expr
    message: str
    subject: str = ""
    where: str = ""

    def broken(self, value: float, design: str = "") -> InputError:
        cause = self.message.replace("{}", f"{value:.10g}")
        if design:
            cause += f" This happens at {design}; change the variables' ranges or add a constraint."
        return InputError(f"{self.subject}: {cause}" if self.subject else cause, self.where)


def _finite(value: Expr) -> Expr:
    return apply("<=", value, number(limits.MAGNITUDE))


def finite(value: Expr, name: str) -> Rule:
    return Rule(_finite(apply("abs", value)), value, f"{name} is {{}}, but must be a finite number.")


def not_negative(value: Expr, name: str) -> Rule:
    holds = apply("and", apply(">=", value, ZERO), _finite(value))
    return Rule(holds, value, f"{name} is {{}}, but must be a finite number, zero or more.")


def positive(value: Expr, name: str) -> Rule:
    holds = apply("and", apply(">", value, ZERO), _finite(value))
    return Rule(holds, value, f"{name} is {{}}, but must be a finite number above zero.")


def between(value: Expr, name: str, least: float, most: float) -> Rule:
    holds = apply("and", apply(">=", value, number(least)), apply("<=", value, number(most)))
    return Rule(holds, value, f"{name} is {{}}, but must be from {least:g} to the limit of {most:g}.")


def whole(value: Expr, name: str, least: int, most: int = limits.TOKENS_IN_PLACE) -> Rule:
    holds = apply("and", apply("whole", value), between(value, name, least - 0.5, most + 0.5).holds)
    return Rule(holds, value, f"{name} is {{}}, but must be a whole number from {least} to the limit of {most:,}.")


def share(value: Expr, name: str) -> Rule:
    message = f"{name} is {{}}%, but must be from 0 to 100%. For two percent write 2%, or 0.02."
    return Rule(between(value, name, 0, 1).holds, value * number(100), message)


def ordered(small: Expr, large: Expr, small_name: str, large_name: str) -> Rule:
    return Rule(apply("<=", small, large), small, f"{small_name} is {{}}, but must not exceed {large_name}.")


def whole_mix(total: Expr) -> Rule:
    """That the `total` of the products' shares is 100%."""
    holds = apply("<=", apply("abs", total - number(1)), number(_MIX_ROUNDING))
    return Rule(holds, total * number(100), "the shares of the `products` add up to {}%, but must add up to 100%.")

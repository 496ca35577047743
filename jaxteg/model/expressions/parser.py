"""Text to expression trees. The grammar is the allow-list: nothing else can be written."""

import re
from collections.abc import Callable
from typing import NoReturn

from jaxteg.model import limits
from jaxteg.model.errors import InputError, shorten
from jaxteg.model.expressions.tree import COMPARISONS, FUNCTIONS, ZERO, Expr, number
from jaxteg.model.measures import BY_PRODUCT, EACH, OF_FORMULA, OF_MEASURE, QUOTED, WITH_SUBJECT, Measure
from jaxteg.model.units import unit_named

_TOKEN = re.compile(
    r"""\s*(?:
      (?P<number>(?:[0-9]+(?:_[0-9]{3})*\.?[0-9]*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?)
    | (?P<name>[^\W\d]\w*)
    | (?P<text>"[^"]*"|'[^']*')
    | (?P<sign>\*\*|<=|>=|==|!=|[-+*/()\[\],<>=%≤≥−×])
    | (?P<end>\Z)
    | (?P<other>\S))""",
    re.VERBOSE,
)
_SUBJECT = re.compile(rf"\s*((?:(?:{QUOTED})\s*,\s*|\w+\s*,\s*)*(?:{QUOTED})(?:\s*,\s*\w+)*\s*|[^()]*)\)")
_OPERAND = re.compile(r"\s*(?!and\b|or\b)[\w(]")
_TYPOGRAPHY = str.maketrans({"≤": "<=", "≥": ">=", "−": "-", "×": "*"})
_HINTS = {
    "m": "The units are s, min, h and day. A length has none, so write 6 for 6 m, and 0.2 / s for 0.2 m/s.",
    "parts": "A count has no unit. For a stop after so many parts, write `clock: parts`.",
    "^": "Write powers with **.",
    "=": "Write == to compare.",
    ",": "Write decimals with a point, and large numbers without separators.",
    ":": "Write a time with its units, as in 1 min 30 s.",
    "&": "Write `and`.",
    "|": "Write `or`.",
    "!": "Write `not`.",
}


def parse(text: str) -> Expr:
    """The tree of `text`, with names and calls not yet checked against a model."""
    if len(text) > limits.EXPRESSION_CHARACTERS:
        raise InputError(
            f"the expression is past the limit of {limits.EXPRESSION_CHARACTERS:,} characters. Shorten it."
        )
    parser = _Parser(text)
    tree = parser.either()
    if parser.kind != "end":
        parser.fail()
    return tree


class _Parser:
    """Recursive descent with one token of look-ahead, from loosest binding to tightest."""

    def __init__(self, text: str) -> None:
        self.text, self.start, self.position, self.nesting = text, 0, 0, 0
        self.kind = self.token = ""
        self.advance()

    def advance(self) -> str:
        match = _TOKEN.match(self.text, self.position)
        assert match is not None and match.lastgroup is not None
        passed, self.start, self.position = self.token, match.start(), match.end()
        self.kind, self.token = match.lastgroup, match[match.lastgroup]
        self.token = self.token if self.kind == "text" else self.token.translate(_TYPOGRAPHY)
        return passed

    def fail(self) -> NoReturn:
        fault = "it ends too early" if self.kind == "end" else f'"{shorten(self.token)}" is out of place'
        hint = f"Use numbers, names, + - * / **, comparisons, {', '.join(FUNCTIONS[:-1])} and {FUNCTIONS[-1]}."
        if self.kind == "end" and self.text.count("(") > self.text.count(")"):
            hint = "Close the bracket. Inside {…} or […], put quotes around text that holds a comma."
        elif re.search(r"\w\([^()]*$", self.text[: self.start]) and not self.token.isascii():
            hint = 'Put quotes around a name with such signs, as in wait("oven (old)").'
        elif self.kind == "name" and self.text[: self.start].rstrip()[-1:].isdigit():
            hint = "The units are s, min, h and day, as in 5 min or 48 / h. Write a product with *."
        raise InputError(f'"{shorten(self.text)}" is not arithmetic: {fault}. {_HINTS.get(self.token, hint)}')

    def expect(self, sign: str) -> None:
        if self.token != sign:
            self.fail()
        self.advance()

    def either(self) -> Expr:
        return self.joined("or", lambda: self.joined("and", self.negation))

    def joined(self, word: str, part: Callable[[], Expr]) -> Expr:
        parts = [part()]
        while self.token == word:
            self.advance()
            parts.append(part())
        return Expr(word, tuple(parts)) if len(parts) > 1 else parts[0]

    def negation(self) -> Expr:
        if self.token != "not" or not _OPERAND.match(self.text, self.position):  # a variable may have that name
            return self.comparison()
        self.advance()
        return Expr("==", (self.comparison(), ZERO))

    def comparison(self) -> Expr:
        """A comparison's `value` is the text of its two sides."""

        def side() -> tuple[Expr, str]:
            start = self.start
            return self.sum(), self.text[start : self.start].strip()

        (left, left_text), links = side(), []
        while self.token in COMPARISONS:
            sign, (right, right_text) = self.advance(), side()
            links.append(Expr(sign, (left, right), (left_text, right_text)))
            left, left_text = right, right_text
        if len(links) > 1:  # a chain, such as 1 <= n <= 8
            return Expr("and", tuple(links))
        return links[0] if links else left

    def sum(self) -> Expr:
        terms = [self.product()]
        while self.token in ("+", "-"):
            sign, term = self.advance(), self.product()
            terms.append(term if sign == "+" else Expr("neg", (term,)))
        return Expr("+", tuple(terms)) if len(terms) > 1 else terms[0]

    def product(self) -> Expr:
        tree = self.factor()
        while self.token in ("*", "/", "per"):
            tree = Expr(self.advance().replace("per", "/"), (tree, self.factor()))
        return tree

    def factor(self) -> Expr:
        self.nesting += 1
        if self.nesting > limits.EXPRESSION_DEPTH:
            raise InputError(
                f"the expression is nested past the limit of {limits.EXPRESSION_DEPTH} levels. Simplify it."
            )
        if self.token in ("+", "-"):
            sign, tree = self.advance(), self.factor()
            tree = tree if sign == "+" else Expr("neg", (tree,))
        else:
            tree = self.quantity()
            if self.token == "**":
                tree = Expr(self.advance(), (tree, self.factor()))
        self.nesting -= 1
        return tree

    def quantity(self) -> Expr:
        """An atom with its unit, if it has one. 1 h 30 min is a sum."""
        tree = self.atom()
        if self.token == "%":
            self.advance()
            return number(tree.value / 100) if tree.is_number else Expr("/", (tree, number(100)))
        if self.kind != "name" or not (unit := unit_named(self.token)):
            return tree
        self.advance()
        tree = Expr("*", (tree, Expr("unit", value=unit)))
        if self.kind != "number":
            return tree
        if (rest := self.factor()).op not in ("*", "+"):
            raise InputError(f'"{shorten(self.text)}" has a number without its unit. Write it as in 1 h 30 min.')
        return Expr("+", (tree, rest))

    def atom(self) -> Expr:
        if self.kind == "number":
            return number(float(self.advance()))
        if self.kind == "text":
            return Expr("text", value=self.advance()[1:-1])
        if self.kind == "name":
            return self.named(self.advance())
        if self.token == "[":
            return Expr("list", self.items(self.comparison, "]"))
        self.expect("(")
        tree = self.either()
        self.expect(")")
        return tree

    def named(self, name: str) -> Expr:
        if self.token != "(":
            return Expr("name", value=name)
        if name in (*OF_FORMULA, *OF_MEASURE, EACH):
            start = self.position
            self.items(self.either, ")")
            return Expr("measure", value=f"{name}({self.text[start : self.text.rindex(')', 0, self.start)].strip()})")
        # A place or transition may have any name, so a measure's brackets hold raw text.
        if name in (*WITH_SUBJECT, *BY_PRODUCT) and (subject := _SUBJECT.match(self.text, self.position)):
            self.position = subject.end()
            self.advance()
            return Expr("measure", value=str(Measure.named(f"{name}({subject[1]})")))
        return Expr("call", self.items(self.argument, ")"), name)

    def argument(self) -> Expr:
        tree = self.comparison()
        if tree.op == "name" and self.token == "=":
            self.advance()
            return Expr("keyword", (self.comparison(),), tree.value)
        return tree

    def items(self, parse_item: Callable[[], Expr], closing: str) -> tuple[Expr, ...]:
        self.advance()
        trees = []
        while self.token != closing:
            trees.append(parse_item())
            if self.token != closing:
                self.expect(",")
        self.advance()
        return tuple(trees)

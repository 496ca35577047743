"""Writes C++ by running Python on stand-ins for numbers, as JAX traces a function.

Only numbers and names from jaxteg's own source become text here. A model's names and data never do.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

_FIELD_TYPES = {"int": np.int32, "i64": np.int64, "double": np.float64}


def _text(operand: Operand) -> str:
    if isinstance(operand, CppValue):
        return operand.text
    return str(int(operand)) if isinstance(operand, numbers.Integral) else repr(float(operand))


def _operator(symbol: str, is_reflected: bool = False) -> Callable[[CppValue, Operand], CppValue]:
    def apply(operand: CppValue, other: Operand) -> CppValue:
        return operand.code.let(f"{{}} {symbol} {{}}", *((other, operand) if is_reflected else (operand, other)))

    return apply


@dataclass(frozen=True, eq=False)
class CppValue:
    """Stands for a C++ expression. Arithmetic on it writes a line to its `code`."""

    code: Code
    text: str

    __add__, __sub__, __mul__, __truediv__, __mod__ = map(_operator, "+-*/%")
    __and__, __xor__, __or__, __lshift__, __rshift__, __lt__, __ge__ = map(
        _operator, ("&", "^", "|", "<<", ">>", "<", ">=")
    )
    __radd__, __rsub__, __rmul__ = (_operator(symbol, is_reflected=True) for symbol in "+-*")

    def __neg__(self) -> CppValue:
        return self.code.let("-{}", self)

    def __invert__(self) -> CppValue:
        return self.code.let("~{}", self)

    def __str__(self) -> str:
        return self.text


Operand = CppValue | float


def _function(name: str) -> Callable[..., CppValue]:
    def call(code: Code, *arguments: Operand) -> CppValue:
        return code.let(f"{name}({', '.join(['{}'] * len(arguments))})", *arguments)

    return call


class Code:
    """Some lines of C++. It also serves as the arithmetic of `variates` and of `recursion.fire`."""

    def __init__(self) -> None:
        self._lines: list[str] = []
        self._depth = 0

    def __str__(self) -> str:
        return "".join(self._lines)

    def line(self, text: str) -> None:
        self._lines.append(f"{'  ' * self._depth}{text}\n")

    @contextmanager
    def block(self, head: str) -> Iterator[None]:
        self.line(f"{head} {{")
        self._depth += 1
        yield
        self._depth -= 1
        self.line("}")

    def forever(self) -> Iterator[None]:
        """`for _ in code.forever():` writes its body once, in a loop that only `breaks` ends."""
        with self.block("for (;;)"):
            yield

    def breaks(self, condition: CppValue) -> bool:
        """`if code.breaks(…): break` writes that statement. Python itself goes on, to write the rest of the body."""
        self.line(f"if ({condition}) break;")
        return False

    def named(self, text: str) -> CppValue:
        """A value for a name or an expression that the surrounding C++ declares."""
        return CppValue(self, text)

    def let(self, expression: str, *operands: Operand, kind: str = "const auto") -> CppValue:
        """A new variable. The `operands` go to the braces in the `expression`."""
        name = f"v{len(self._lines)}"
        self.line(f"{kind} {name} = {expression.format(*map(_text, operands))};")
        return CppValue(self, name)

    float32, int32, uint32 = map(_function, ("float", "int", "unsigned"))
    log, exp, sqrt, floor, power = map(_function, ("logf", "expf", "sqrtf", "floorf", "powf"))
    minimum, maximum = map(_function, ("least", "greatest"))

    def where(self, condition: CppValue, chosen: Operand, otherwise: Operand) -> CppValue:
        return self.let("{} ? {} : {}", condition, chosen, otherwise)

    def blend(self, choice: CppValue, if_one: CppValue, if_zero: CppValue) -> CppValue:
        return self.let("{} != 0 ? {} : {}", choice, if_one, if_zero)


def constants(**values: float) -> str:
    """Declarations of numbers that are known when a kernel is compiled."""
    return "".join(f"constexpr auto {name} = {_text(value)};\n" for name, value in values.items())


class Struct:
    """A C++ struct that the host fills. Each field is a pointer, `int`, `i64`, `double`, or an array as in `int[3]`."""

    def __init__(self, name: str, fields: Mapping[str, str]) -> None:
        self.name, self._fields = name, {field: kind.partition("[") for field, kind in fields.items()}
        layout = [
            (field, np.uint64 if kind.endswith("*") else _FIELD_TYPES[kind], (int(rest[:-1]),) if rest else ())
            for field, (kind, _, rest) in self._fields.items()
        ]
        self.dtype = np.dtype(layout, align=True)

    def __str__(self) -> str:
        fields = (f"  {kind} {field}{bracket}{rest};\n" for field, (kind, bracket, rest) in self._fields.items())
        size = f'static_assert(sizeof({self.name}) == {self.dtype.itemsize}, "the host lays it out otherwise");'
        return f"struct {self.name} {{\n{''.join(fields)}}};\n{size}\n"

    def filled(self, values: Mapping[str, object], shape: tuple[int, ...] = ()) -> np.ndarray:
        assert values.keys() == self._fields.keys(), values.keys() ^ self._fields.keys()
        structs = np.zeros(shape, self.dtype)
        for field, value in values.items():
            structs[field] = value
        return structs

"""Writes the loops of `assembler.py` as C++ for one thread of a GPU. Its vectors have one lane.

The C++ around it declares `words`, the function's arguments.
"""

from collections.abc import Callable, Sequence

import numpy as np

from jaxteg.runtime.assembler import WORD, Function, Value, VectorType

_TYPES = {"int32": "int", "int64": "i64", "float32": "float", "float64": "double"}
_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "and": "&"}


class ThreadFunction(Function):
    """A `Function` that writes C++. It supports only the operations that the table loops use."""

    def __init__(self) -> None:
        super().__init__()
        self._lines = []

    def emit(self, kind: VectorType, instruction: str) -> Value:
        name = f"v{next(self._numbers)}"
        self._lines.append(f"{_TYPES[kind.element]} {name} = {instruction};")
        return Value(self, kind, name)

    def operation(self, first: Value, second: Value, whole: str, real: str) -> Value:
        return self.emit(first.kind, f"{first.name} {_OPERATORS[whole]} {second.name}")

    def constant(self, kind: VectorType, number: float) -> Value:
        return Value(self, kind, f"{_TYPES[kind.element]}({np.array(number, kind.element).item()!r})")

    def argument(self, index: int) -> Value:
        return Value(self, WORD, f"words[{index}]")

    def _element(self, kind: VectorType, address: Value) -> str:
        return f"*({_TYPES[kind.element]}*){address.name}"

    def load(self, kind: VectorType, address: Value) -> Value:
        return self.emit(kind, self._element(kind, address))

    def store(self, value: Value, address: Value) -> None:
        self.assign(self._element(value.kind, address), value)

    def assign(self, target: str, value: Value) -> None:
        """Write an assignment to `target`, which is a C++ expression."""
        self._lines.append(f"{target} = {value.name};")

    def widened(self, value: Value) -> Value:
        return self.emit(VectorType("float64" if value.kind.is_real else "int64", value.kind.lanes), value.name)

    def repeated(self, value: Value, lanes: int) -> Value:
        return Value(self, VectorType(value.kind.element, lanes), value.name)

    def if_less(self, first: Value, second: Value | int, then: Value, otherwise: Value) -> Value:
        second = second if isinstance(second, Value) else self.constant(first.kind, second)
        return self.emit(then.kind, f"{first.name} < {second.name} ? {then.name} : {otherwise.name}")

    def repeat(
        self, count: Value, body: Callable[[Value, list[Value]], Sequence[Value]], state: Sequence[Value]
    ) -> list[Value]:
        turn, *carried = (self.emit(start.kind, start.name) for start in (self.constant(WORD, 0), *state))
        self._lines += ["#pragma unroll 1", f"for (; {turn.name} < {count.name}; {turn.name}++) {{"]
        # The next state is copied first, since one of its values may be another's old value.
        following = [self.emit(value.kind, value.name) for value in body(turn, carried)]
        self._lines += [*(f"{old.name} = {new.name};" for old, new in zip(carried, following, strict=True)), "}"]
        return carried

    def source(self) -> str:
        """The C++ statements, without a function around them."""
        return "\n".join(self._lines)

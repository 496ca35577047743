"""The max-plus rule for one firing. Every form of the kernel calls `fire`."""

import functools
from collections.abc import Callable, Sequence
from typing import Literal, Protocol, Self, TypeVar

from jaxteg.runtime.deferred import jax, jnp
from jaxteg.runtime.shapes import Row


class Lanewise(Protocol):
    """A number for each lane: one of JAX's arrays, a vector of LLVM, or a variable of C++."""

    def __add__(self, other: Self, /) -> Self: ...
    def __sub__(self, other: Self, /) -> Self: ...
    def __mul__(self, other: Self, /) -> Self: ...


Times = TypeVar("Times", bound=Lanewise)


class Arithmetic(Protocol[Times]):
    """The further operations that the recursion needs, lane by lane."""

    def maximum(self, first: Times, second: Times) -> Times: ...

    def minimum(self, first: Times, second: Times) -> Times: ...

    def blend(self, choice: Times, if_one: Times, if_zero: Times) -> Times:
        """`if_one` where `choice` is 1, and `if_zero` where it is 0. Both must be finite."""


class _JaxArithmetic:
    """The `Arithmetic` of JAX's arrays."""

    def maximum(self, first: Row, second: Row) -> Row:
        return _first_if_tied("maximum")(first, second)

    def minimum(self, first: Row, second: Row) -> Row:
        return _first_if_tied("minimum")(first, second)

    def blend(self, choice: Row, if_one: Row, if_zero: Row) -> Row:
        """Blend by multiplying: a `where` would become a masked store, which is slow on AMD's processors."""
        return if_one * choice + if_zero * (1 - choice)


TRACED: Arithmetic[Row] = _JaxArithmetic()


def fire(
    arithmetic: Arithmetic[Times],
    ready: Sequence[Times],
    delay: Times | None = None,
    cap: Times | None = None,
    fires: Times | None = None,
    latest: Times | None = None,
    convert: Callable[[Times], Times] | None = None,
) -> Times:
    """When firing k of a transition ends (Xie 1994, eq. 1), and so the value of any node.

    `ready` has, for each input place p with M(p) tokens, the end of firing k - M(p) of its source.
    The transition's own server is one such place. Firings before the first end at time 0.

    A `cap` is the latest that the value can be, which is how a pool sorts. In the lanes in which `fires` is 0,
    the node keeps its `latest` value. `convert` takes a time to the working time of another calendar.
    `analysis.recursion` derives all of these.
    """
    value = functools.reduce(arithmetic.maximum, ready)
    value = value if cap is None else arithmetic.minimum(value, cap)
    value = value if convert is None else convert(value)
    value = value if delay is None else value + delay
    return value if fires is None or latest is None else arithmetic.blend(fires, value, latest)


@functools.cache
def _first_if_tied(name: Literal["maximum", "minimum"]) -> Callable[[Row, Row], Row]:
    """The maximum or the minimum. At a tie it has its first argument's derivative, and not half of each."""
    extreme = getattr(jnp, name)

    def derivative(values: tuple[Row, Row], slopes: tuple[Row, Row]) -> tuple[Row, Row]:
        return (result := extreme(*values)), jnp.where(result == values[0], *slopes)

    chosen = jax.custom_jvp(extreme)
    chosen.defjvp(derivative)
    return chosen

"""The recursion itself. Every schedule is a way to feed this function."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from jaxteg.engine.runtime.deferred import jax, jnp


class Arithmetic(Protocol):
    """Lane by lane, on values that also have `+`, `-` and `*`."""

    def maximum(self, first: Any, second: Any) -> Any: ...

    def minimum(self, first: Any, second: Any) -> Any: ...

    def blend(self, choice: Any, if_one: Any, if_zero: Any) -> Any:
        """Exactly one of two finite values."""


class _Traced:
    """On JAX's arrays."""

    def maximum(self, first: Any, second: Any) -> Any:
        return _first_if_tied(jnp.maximum)(first, second)

    def minimum(self, first: Any, second: Any) -> Any:
        return _first_if_tied(jnp.minimum)(first, second)

    def blend(self, choice: Any, if_one: Any, if_zero: Any) -> Any:
        """A `where` would become a masked store, which is slow on AMD's processors."""
        return if_one * choice + if_zero * (1 - choice)


TRACED: Arithmetic = _Traced()


def fire(
    ready: Sequence[Any],
    delay: Any = None,
    cap: Any = None,
    fires: Any = None,
    latest: Any = None,
    arithmetic: Arithmetic = TRACED,
) -> Any:
    """When firing k of a transition ends (Xie 1994, eq. 1), and so the value of any node.

    `ready` has, for each input place p with M(p) tokens, the end of firing k - M(p) of its source.
    The transition's own server is one such place. Firings before the first end at time 0.

    A `cap` is the latest that the value can be, which is how a pool sorts. In the lanes in which the node `fires` not,
    it keeps its `latest` value. `analysis.recursion` derives all of these.
    """
    value = functools.reduce(arithmetic.maximum, ready)
    value = value if cap is None else arithmetic.minimum(value, cap)
    value = value if delay is None else value + delay
    return value if fires is None else arithmetic.blend(fires, value, latest)


@functools.cache
def _first_if_tied(extreme: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """The maximum or the minimum. At a tie it has its first argument's derivative, and not half of each."""

    def derivative(values: tuple[Any, Any], slopes: tuple[Any, Any]) -> tuple[Any, Any]:
        return (found := extreme(*values)), jnp.where(found == values[0], *slopes)

    chosen = jax.custom_jvp(extreme)
    chosen.defjvp(derivative)
    return chosen

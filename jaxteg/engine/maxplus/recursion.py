"""The recursion itself. Every schedule is a way to feed this function."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from jaxteg.engine.runtime.deferred import jax, jnp


def fire(ready: Sequence[Any], delay: Any = None, cap: Any = None, fires: Any = None, latest: Any = None) -> Any:
    """When firing k of a transition ends (Xie 1994, eq. 1), and so the value of any node.

    `ready` has, for each input place p with M(p) tokens, the end of firing k - M(p) of its source.
    The transition's own server is one such place. Firings before the first end at time 0.

    A `cap` is the latest that the value can be, which is how a pool sorts. In the lanes in which the node `fires` not,
    it keeps its `latest` value. `analysis.recursion` derives all of these.
    """
    value = functools.reduce(_first_if_tied(jnp.maximum), ready)
    value = value if cap is None else _first_if_tied(jnp.minimum)(value, cap)
    value = value if delay is None else value + delay
    return value if fires is None else blend(fires, value, latest)


def blend(choice: Any, if_one: Any, if_zero: Any) -> Any:
    """Exactly one of two finite values. A `where` would become a masked store, which is slow on AMD's processors."""
    return if_one * choice + if_zero * (1 - choice)


@functools.cache
def _first_if_tied(extreme: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """The maximum or the minimum. At a tie it has its first argument's derivative, and not half of each."""

    def derivative(values: tuple[Any, Any], slopes: tuple[Any, Any]) -> tuple[Any, Any]:
        return (found := extreme(*values)), jnp.where(found == values[0], *slopes)

    chosen = jax.custom_jvp(extreme)
    chosen.defjvp(derivative)
    return chosen

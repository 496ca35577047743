"""The recursion itself. Every schedule is a way to feed this function."""

import functools
from collections.abc import Sequence
from typing import Any

from jaxteg.engine.runtime.deferred import jnp


def fire(ready: Sequence[Any], delay: Any) -> Any:
    """When firing k of a transition ends (Xie 1994, eq. 1).

    `ready` has, for each input place p with M(p) tokens, the end of firing k - M(p) of its source.
    The transition's own server is one such place. Firings before the first end at time 0.
    """
    start = functools.reduce(jnp.maximum, ready)
    return start if delay is None else start + delay

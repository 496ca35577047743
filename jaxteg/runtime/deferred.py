"""`jax`, `jnp` and `lax`, imported at their first use. The import takes a second, and the event kernel needs none."""

import importlib
import sys
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

__all__ = ["Deferred", "jax", "jnp", "lax", "when_jax_starts"]

_preparations: list[Callable[[], object]] = []
_lock = threading.RLock()


class Deferred:
    """A proxy for what `make` returns. `make` is not called until an attribute is read."""

    def __init__(self, make: Callable[[], object]) -> None:
        self._make = make

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") and name != "__version__":  # a mere look by `inspect` or `copy`
            raise AttributeError(name)
        setattr(self, name, attribute := getattr(self._make(), name))
        return attribute


def when_jax_starts(prepare: Callable[[], object]) -> None:
    """Call `prepare` before jaxteg first uses JAX, or at once if JAX is imported already."""
    _preparations.append(prepare)
    if "jax" in sys.modules:
        _imported("jax")


def _imported(name: str) -> object:
    with _lock:
        module = importlib.import_module(name)
        while _preparations:
            _preparations.pop()()
    return module


if TYPE_CHECKING:
    import jax
    import jax.numpy as jnp
    from jax import lax
else:
    jax, jnp, lax = (Deferred(lambda name=name: _imported(name)) for name in ("jax", "jax.numpy", "jax.lax"))

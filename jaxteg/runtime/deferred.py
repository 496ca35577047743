"""`jax`, `jnp` and `lax`, imported at their first use. The import takes a second, and the event kernel needs none."""

import importlib
import sys
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

__all__ = ["jax", "jnp", "lax", "when_jax_starts"]

_preparations: list[Callable[[], object]] = []
_lock = threading.RLock()


class _Deferred:
    """A proxy for a module of JAX, which is not imported until an attribute is read."""

    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") and name != "__version__":  # a mere look by `inspect` or `copy`
            raise AttributeError(name)
        setattr(self, name, attribute := getattr(_imported(self._module), name))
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
    jax, jnp, lax = map(_Deferred, ("jax", "jax.numpy", "jax.lax"))

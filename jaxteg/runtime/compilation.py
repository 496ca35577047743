"""Compiles with JAX. All that rests on XLA's own options and attributes is here, each with a fallback."""

from __future__ import annotations

import copyreg
import functools
import logging
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar
from uuid import uuid4

from jaxteg.runtime import disk_cache
from jaxteg.runtime.deferred import jax, jnp, when_jax_starts
from jaxteg.runtime.devices import cpus_in_use
from jaxteg.runtime.gpu.cuda import has_driver
from jaxteg.runtime.shapes import Array

Result = TypeVar("Result")
Traceable = Callable[..., object]  # of arrays, and of tuples and dicts of them
if TYPE_CHECKING:
    from jax.stages import Compiled
    from jax.stages import Wrapped as Jitted
else:
    Jitted = Callable

_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # Times are never NaN, and a maximum that need not pass NaN on is one instruction, not three.
    "xla_cpu_enable_fast_min_max": True,
    # At level 3 LLVM unrolls a loop of up to 64 lanes before vectorising it, and leaves it scalar.
    "xla_backend_optimization_level": 2,
    # Without it, each cell of a pool is copied in every step.
    "xla_cpu_copy_insertion_use_region_analysis": True,
}
_ONE_FUNCTION = "xla_cpu_small_call"
_TUNED_FOR = "0.10.1"


def _marked(function: Traceable) -> Traceable:
    """`function` as a call that is marked for XLA:CPU to compile as one function. It also returns a dummy number."""
    from jax.experimental.xla_metadata import set_xla_metadata

    def reading_everything(*args: object) -> tuple[object, object]:
        # XLA aborts the whole process if a marked call has an argument that nothing reads.
        firsts = [leaf[(0,) * leaf.ndim].astype(jnp.float32) for leaf in jax.tree.leaves(args[1:])]
        return function(*args), sum(firsts)

    def marked(*args: object) -> object:
        result = jax.jit(reading_everything)(*args)
        return set_xla_metadata(result, **{_ONE_FUNCTION: "true"}, inlineable="false")

    return marked


@functools.cache
def tuning_works() -> bool:
    """Whether this JAX takes `_CPU_OPTIONS` and the mark `_ONE_FUNCTION`. Without them the kernels are only slower."""
    return disk_cache.remembered("tuning", _probe_tuning, bool, bool)


def _probe_tuning() -> bool:
    try:
        probe = jax.jit(_marked(jnp.negative), compiler_options=_CPU_OPTIONS)
        compiled = probe.lower(jax.device_put(0, jax.devices("cpu")[0])).compile().as_text()
    except (ImportError, RuntimeError, TypeError, ValueError):
        return False
    return _ONE_FUNCTION in (compiled or "")  # a mark that is no longer known is dropped with its call


def tuning_cautions() -> list[str]:
    if tuning_works():
        return []
    return [
        f"JAX {jax.__version__} lacks a compiler option that some CPU kernels rest on. The answers are the same, but "
        f"take up to 16 times as long. Upgrade jaxteg, or install jax=={_TUNED_FOR} and jaxlib=={_TUNED_FOR}."
    ]


def _jit(function: Traceable, name: str | None = None, **settings: Any) -> Jitted:
    """`jax.jit`, with the program under another `name`."""
    if name is not None:
        function = functools.partial(function)
        function.__name__ = name  # type: ignore[attr-defined]
    return jax.jit(function, **settings)


def _wide_jit(function: Traceable, **settings: Any) -> Jitted:
    return _jit(function, compiler_options=_CPU_OPTIONS if tuning_works() else None, **settings)


def tuned_jit(function: Callable[..., Result], **settings: Any) -> Callable[..., Result]:
    """`jax.jit` with wide vectors on CPU. JAX is not started until the first call."""
    jitted = functools.cache(lambda: _wide_jit(function, **settings))
    return lambda *args: jitted()(*args)


class KeptJit:
    """A jitted function whose executables are cached on disk between runs of the command.

    JAX's own cache must trace and lower a function to find it, which takes a short command longer than its simulation.

    `function` must be defined at module level, and read nothing but its arguments. The first `static` arguments are
    fixed at compile time, and their `repr` must tell them apart. The others must be arrays.
    """

    def __init__(
        self, function: Traceable, static: int = 0, jit: Callable[..., Jitted] = _wide_jit, **settings: Any
    ) -> None:
        self._name, self._static = (function.__module__, function.__name__, function.__code__.co_code), static
        self._executables: dict[object, Compiled] = {}
        self._jitted: Callable[[tuple[object, ...], str | None], Jitted] = functools.cache(
            lambda fixed, name: jit(functools.partial(function, *fixed), name=name, **settings)
        )

    def __call__(self, *args: object) -> Any:
        return self.for_shapes()(*args)

    def for_shapes(self) -> Callable[..., Any]:
        """A function that looks its executable up once. All calls must have the first's shapes and static arguments."""
        looked_up: list[Callable[..., Any]] = []

        def call(*args: object) -> object:
            if not looked_up:
                looked_up.append(self._executable(args[: self._static], args[self._static :]))
            return looked_up[0](*args[self._static :])

        return call

    def _executable(self, fixed: tuple[object, ...], arrays: tuple[object, ...]) -> Callable[..., Any]:
        # An executable is tied to its device, so only those for the one usual CPU are kept.
        is_usual = not cpus_in_use.get() and _target_platform() == "cpu"
        if not (disk_cache.folders and is_usual and len(jax.local_devices(backend="cpu")) == 1):
            return self._jitted(fixed, None)
        from jax.experimental.serialize_executable import deserialize_and_load

        leaves, structure = jax.tree.flatten(arrays)
        key = self._name, fixed, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        if key not in self._executables:
            self._executables[key] = disk_cache.remembered(
                (key, tuning_works()),
                # An executable from JAX's own cache would be saved without its code. A new name misses that cache.
                lambda: self._jitted(fixed, f"kept_{uuid4().hex}").lower(*arrays).compile(),
                _serialized,
                lambda saved: deserialize_and_load(saved[0], saved[1], saved[2], backend="cpu"),
            )
        return self._executables[key]


def _serialized(compiled: Compiled) -> object:
    from jax.experimental.layout import Layout
    from jax.experimental.serialize_executable import serialize

    # JAX 0.12 knows this layout by identity, and yet pickles it as a copy. What the loaded executable gives would then
    # differ in type from all other arrays, and no loop could carry it.
    copyreg.pickle(type(Layout.AUTO), lambda _: (getattr, (Layout, "AUTO")))
    return serialize(compiled)


def _target_platform() -> str:
    """The platform that a kernel is being traced for, which on a machine with a GPU may still be the CPU."""
    device_or_platform = jax.config.jax_default_device or jax.default_backend()  # type: ignore[attr-defined]
    return str(getattr(device_or_platform, "platform", device_or_platform))


def stored(value: Array) -> Array:
    """Have XLA:CPU compute `value` once. It would otherwise repeat the work inside every loop that reads it."""
    if not tuning_works() or _target_platform() != "cpu":
        return value
    from jax.experimental.xla_metadata import set_xla_metadata

    return set_xla_metadata(jax.jit(jnp.copy)(value), inlineable="false")


def one_kernel(function: Traceable, **settings: Any) -> Jitted:
    """Have XLA:CPU compile a whole loop nest as one function, instead of dispatching each operation.

    `function` maps a state and other arguments, none empty, to a new state. The result is that
    state and a number without meaning. A scatter, a sort or a custom call in `function` defeats this.
    """
    if not tuning_works():
        return _jit(lambda *args: (function(*args), None), **settings)
    return _jit(_marked(function), compiler_options=_CPU_OPTIONS, **settings)


def use_private_cache() -> Path | None:
    """Turn on `disk_cache.remembered` and JAX's own cache. Only the command does this, and never the library."""
    if folder := disk_cache.private_folder():
        disk_cache.folders[:] = [folder]
        when_jax_starts(functools.partial(_cache_in, folder))
    return folder


def leave_gpus_alone() -> None:
    """Keep the command's JAX to the CPU. It would otherwise open every GPU when it starts, which takes seconds."""
    when_jax_starts(lambda: jax.config.update("jax_platforms", "cpu"))


def hush_missing_driver() -> None:
    """Suppress the traceback that JAX logs if it has its CUDA plug-in but no driver."""
    when_jax_starts(lambda: logging.getLogger(jax.devices.__module__).addFilter(_is_worth_logging))


def _is_worth_logging(record: logging.LogRecord) -> bool:
    return "jax_plugins.xla_cuda" not in record.getMessage() or has_driver()


def _cache_in(folder: Path) -> None:
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    # JAX compiles again where an entry is damaged, as after a kill or a full disk.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")

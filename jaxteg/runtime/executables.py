"""Keeps JAX's executables between runs of the command, by what they are made from.

JAX's own cache is keyed by the lowered program, so it must trace and lower a function to find it. For a short command
that takes longer than all its simulation.
"""

from __future__ import annotations

import contextlib
import copyreg
import functools
import hashlib
import os
import pickle
import platform
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar
from uuid import uuid4

import numpy as np

from jaxteg.formats.atomic import write_atomically
from jaxteg.model.errors import InputError
from jaxteg.runtime.deferred import jax
from jaxteg.runtime.devices import cpus_in_use

if TYPE_CHECKING:
    from jax.stages import Compiled

Kept = TypeVar("Kept")

_PACKAGE = Path(__file__).parents[1]
_SOURCES = "kernels/maxplus/**/*.py", "kernels/random/*.py", "runtime/*.py"
_DIGEST_BYTES = 32

folders: list[Path] = []  # the user's private one, once the command has chosen it


def target_platform() -> str:
    """The platform that a kernel is being traced for, which on a machine with a GPU may still be the CPU."""
    # It is a device, or a platform's name.
    chosen = jax.config.jax_default_device or jax.default_backend()  # type: ignore[attr-defined]
    return str(getattr(chosen, "platform", chosen))


def is_keeping() -> bool:
    """Whether executables are cached on disk. Each is tied to its device, so only those for the one usual CPU are."""
    is_usual = not cpus_in_use.get() and target_platform() == "cpu"
    return bool(folders) and is_usual and len(jax.local_devices(backend="cpu")) == 1


def sealed(content: bytes) -> bytes:
    """The content behind its checksum, by which `unsealed` detects damage."""
    return hashlib.sha256(content).digest() + content


def unsealed(file: Path) -> bytes | None:
    """The content of a file that was written `sealed`; None if it is missing or damaged."""
    with contextlib.suppress(OSError):
        saved = file.read_bytes()
        if saved == sealed(saved[_DIGEST_BYTES:]):
            return saved[_DIGEST_BYTES:]
    return None


@functools.cache
def _circumstances() -> bytes:
    """A hash of what any executable depends on: the versions, the processor, the settings and jaxteg's source."""
    processor = platform.machine(), np.show_config(mode="dicts").get("SIMD Extensions")
    settings = sorted((name, value) for name, value in os.environ.items() if name.startswith(("XLA_", "JAX_")))
    digest = hashlib.sha256(repr((jax.__version__, jax.lib.__version__, sys.version, processor, settings)).encode())
    for file in sorted(file for pattern in _SOURCES for file in _PACKAGE.glob(pattern)):
        digest.update(file.read_bytes())
    return digest.digest()


def remembered(
    key: object, make: Callable[[], Kept], pack: Callable[[Kept], object], unpack: Callable[[Any], Kept]
) -> Kept:
    """The result of `make`, which may depend only on `repr(key)`. It is cached on disk if `folders` has a folder.

    `pack` turns the result into something that can be pickled, and `unpack` turns that back.
    """
    if not folders:
        return make()
    file = folders[0] / f"{hashlib.sha256(_circumstances() + repr(key).encode()).hexdigest()[:40]}.executable"
    if (saved := unsealed(file)) is not None:
        with contextlib.suppress(RuntimeError, ValueError):  # XLA refuses one that was made for another processor
            return unpack(pickle.loads(saved))
    made = make()
    with contextlib.suppress(OSError, InputError, RuntimeError, ValueError, ImportError, AttributeError):
        write_atomically(file, sealed(pickle.dumps(pack(made))))
    return made


def signature(args: object) -> tuple[object, ...]:
    leaves, structure = jax.tree.flatten(args)
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def _serialized(compiled: Compiled) -> object:
    from jax.experimental.layout import Layout
    from jax.experimental.serialize_executable import serialize

    # JAX 0.12 knows this layout by identity, and yet pickles it as a copy. What the loaded executable gives would then
    # differ in type from all other arrays, and no loop could carry it.
    copyreg.pickle(type(Layout.AUTO), lambda _: (getattr, (Layout, "AUTO")))
    return serialize(compiled)


def executable(key: object, compile_as: Callable[[str | None], Compiled]) -> Compiled:
    """The executable for `key`, from the disk or else from `compile_as`, which takes a name for the program or None.

    An executable from JAX's cache would be saved without its code, so a new name is used, which misses that cache.
    """
    from jax.experimental.serialize_executable import deserialize_and_load

    if not is_keeping():
        return compile_as(None)
    return remembered(
        key,
        lambda: compile_as(f"kept_{uuid4().hex}"),
        _serialized,
        lambda saved: deserialize_and_load(saved[0], saved[1], saved[2], backend="cpu"),
    )

"""Keeps compiled code on disk, in files that carry a checksum and are named by a hash of what the code is made from.

`remembered` serves JAX's executables and the machine code of LLVM and NVRTC. Numba's loops use the parts below it.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import stat
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from jaxteg.formats.atomic import write_atomically
from jaxteg.model.errors import InputError
from jaxteg.runtime.deferred import jax

Kept = TypeVar("Kept")

_PACKAGE = Path(__file__).parents[1]
_SOURCES = "kernels/maxplus/**/*.py", "kernels/random/*.py", "runtime/*.py"
_DIGEST_BYTES = 32

folders: list[Path] = []  # the `private_folder`, once the command has turned the cache on


def remembered(
    key: object, make: Callable[[], Kept], pack: Callable[[Kept], object], unpack: Callable[[Any], Kept]
) -> Kept:
    """The result of `make`, which may depend only on `repr(key)`. It is cached on disk if `folders` has a folder.

    `pack` turns the result into something that can be pickled, and `unpack` turns that back.
    An edit to the files in `_SOURCES` makes entries stale. A result that other source shapes needs that in its `key`.
    """
    if not folders:
        return make()
    file = folders[0] / f"{hash_of((key, _installation()))[:40]}.executable"
    if (saved := read_entry(file)) is not None:
        with contextlib.suppress(RuntimeError, ValueError):  # XLA refuses one that was made for another processor
            return unpack(pickle.loads(saved))
    made = make()
    with contextlib.suppress(OSError, InputError, RuntimeError, ValueError, ImportError, AttributeError):
        write_entry(file, pickle.dumps(pack(made)))
    return made


@functools.cache
def _installation() -> str:
    """A hash of what any executable depends on: the versions, the processor, the settings and jaxteg's source."""
    processor = platform.machine(), np.show_config(mode="dicts").get("SIMD Extensions")
    settings = sorted((name, value) for name, value in os.environ.items() if name.startswith(("XLA_", "JAX_")))
    return hash_of((jax.__version__, jax.lib.__version__, sys.version, processor, settings), _SOURCES)


def hash_of(key: object, sources: Iterable[str] = ()) -> str:
    """A hash of `repr(key)`, and of the files in the package that match the glob patterns `sources`."""
    digest = hashlib.sha256(repr(key).encode())
    for file in sorted({file for pattern in sources for file in _PACKAGE.glob(pattern)}):
        digest.update(file.read_bytes())
    return digest.hexdigest()


def write_entry(file: Path, content: bytes) -> None:
    write_atomically(file, hashlib.sha256(content).digest() + content)


def read_entry(file: Path) -> bytes | None:
    """The content that `write_entry` put in a file; None if the file is missing or fails its checksum."""
    with contextlib.suppress(OSError):
        saved = file.read_bytes()
        if saved[:_DIGEST_BYTES] == hashlib.sha256(content := saved[_DIGEST_BYTES:]).digest():
            return content
    return None


def private_folder() -> Path | None:
    """The user's folder for compiled kernels, or None. One that others can write to would let them run code."""
    chosen = os.environ.get("JAXTEG_CACHE")
    if chosen in ("", "off"):
        return None
    try:
        folder = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxteg"))
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)):
        return None
    return folder

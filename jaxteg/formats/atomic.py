"""Writes a file whole or not at all."""

import os
import secrets
from collections.abc import Iterable
from pathlib import Path

from jaxteg.model.errors import InputError

_KEPT_LETTERS = 100  # of the target's name, in the scratch file's name, whose length the system limits


def check_writable(path: Path) -> None:
    """Refuse a path before long work is spent on what should go there."""
    if path.is_dir():
        raise InputError("this is a folder. Give a file's name.", str(path))
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError("its folder does not exist or cannot be written to. Choose another.", str(path))


def check_not_input(path: Path, inputs: Iterable[Path]) -> None:
    if path.exists() and any(read.exists() and path.samefile(read) for read in inputs):
        raise InputError("this file is one of the inputs, and would be overwritten. Choose another name.", str(path))


def write_atomically(path: Path, data: bytes) -> None:
    target = path.resolve()
    scratch = target.with_name(f".{target.name[:_KEPT_LETTERS]}.{secrets.token_hex(4)}.part")
    try:
        with scratch.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(target)
    except OSError as error:
        raise InputError(f"the file cannot be written ({error.strerror}). Choose another path.", str(path)) from None
    finally:
        if target.parent.is_dir():
            scratch.unlink(missing_ok=True)

"""Joins the C++ files of this folder with the parts that Python writes."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxteg.engine.runtime.c_code import Struct, constants
from jaxteg.engine.runtime.cuda import BLOCK

TILE = 32  # streams side by side in a slab: those of a warp


class Program(NamedTuple):
    source: str
    kernels: tuple[str, ...]


@functools.cache
def text_of(name: str) -> str:
    return Path(__file__).with_name(f"{name}.cu").read_text(encoding="utf-8")


def program(dtype: np.dtype, parts: list[object], kernels: Mapping[str, Struct]) -> Program:
    """The `parts` follow the prelude. Each of the `kernels` takes one struct, and calls NAME_in_thread."""
    head = f"typedef {'float' if dtype == np.float32 else 'double'} real;\n{constants(BLOCK=BLOCK, TILE=TILE)}"
    entries = (f"KERNEL({name}, {arguments.name})" for name, arguments in kernels.items())
    return Program("\n".join(map(str, [head, text_of("prelude"), *parts, *entries, ""])), tuple(kernels))

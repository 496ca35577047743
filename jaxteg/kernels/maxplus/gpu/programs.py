"""Joins the C++ files in `source/` with the parts that Python writes."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxteg.runtime.gpu.c_code import Struct, constants
from jaxteg.runtime.gpu.cuda import BLOCK

TILE = 32  # streams side by side in a slab: those of a warp


class SourceUnit(NamedTuple):
    """Some kernels, with all that they need beside the prelude."""

    text: str
    kernels: tuple[str, ...]


class CudaProgram(NamedTuple):
    source: str
    kernels: tuple[str, ...]


@functools.cache
def text_of(name: str) -> str:
    return (Path(__file__).with_name("source") / f"{name}.cu").read_text(encoding="utf-8")


def unit(parts: list[object], kernels: Mapping[str, Struct]) -> SourceUnit:
    """A unit of these parts. Each of the `kernels` takes one struct, and calls NAME_in_thread."""
    entries = (f"KERNEL({name}, {arguments.name})" for name, arguments in kernels.items())
    return SourceUnit("\n".join(map(str, [*parts, *entries])), tuple(kernels))


@functools.lru_cache(maxsize=256)
def linked(dtype: np.dtype, *units: SourceUnit) -> CudaProgram:
    """One program of all the units, since NVRTC takes as long to start as to compile a small unit."""
    head = f"typedef {'float' if dtype == np.float32 else 'double'} real;\n{constants(BLOCK=BLOCK, TILE=TILE)}"
    spaces = (f"namespace unit{index} {{\n{part.text}\n}}" for index, part in enumerate(units))
    kernels = tuple(kernel for part in units for kernel in part.kernels)
    return CudaProgram("\n".join([head, text_of("prelude"), *spaces, ""]), kernels)

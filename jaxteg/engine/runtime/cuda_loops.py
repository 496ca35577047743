"""Compiles the loops of `loops` for a GPU, with numba-cuda. Importing this module imports it."""

import re
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any, get_args, get_origin, get_type_hints
from unittest import mock

import numba
import numpy as np
from llvmlite import ir
from numba import cuda
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.cuda.ufuncs import ufunc_db
from numba.extending import intrinsic

from jaxteg.engine.runtime.cuda import BLOCK
from jaxteg.engine.runtime.loops import Pointer
from jaxteg.engine.runtime.primitives import Intrinsic
from jaxteg.engine.runtime.records import Record, Rows, dtype_of

PLACE_WORDS = 3  # for each array: its address, and the bytes from one lane's part to the next, and one design's


def _from_libdevice(name: str) -> Callable[..., ir.Value]:
    def call(_: BaseContext, builder: ir.IRBuilder, __: Signature, args: Sequence[ir.Value]) -> ir.Value:
        kind = ir.FunctionType(args[0].type, [args[0].type])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"__nv_{name}"), args)

    return call


# The loops use these functions of NumPy, which numba-cuda knows by type but cannot lower.
for _name in ("floor", "trunc", "sqrt", "exp"):
    ufunc_db().setdefault(getattr(np, _name), {"f->f": _from_libdevice(f"{_name}f"), "d->d": _from_libdevice(_name)})


def _type_of(annotation: Any) -> types.Type:
    """As `loops.view` gives it."""
    if get_origin(annotation) is Rows:
        return Pointer(numba.from_dtype(dtype_of(get_args(annotation)[0])))
    if annotation is bool or issubclass(annotation, Record):
        return numba.from_dtype(dtype_of(annotation))
    members = get_type_hints(annotation, include_extras=True).values()  # which say how wide an integer is
    return types.BaseTuple.from_types(list(map(_type_of, members)), annotation)


def leaf_count(annotation: type) -> int:
    """The arrays and the flags in a named tuple and in those within it."""
    is_tuple = isinstance(annotation, type) and issubclass(annotation, tuple)
    return sum(map(leaf_count, get_type_hints(annotation).values())) if is_tuple else 1


@intrinsic
def placed(_: Context, kind: types.Type, places: types.Type, lane: types.Type, design: types.Type) -> Intrinsic:
    """A named tuple of this `kind` as one thread sees it. A flag stands in the place of an address."""
    viewed = _type_of(kind.instance_class)

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        words = (builder.extract_value(args[1], index) for index in range(len(places)))

        def member(own: types.Type) -> ir.Value:
            if isinstance(own, types.BaseTuple):
                return context.make_tuple(builder, own, list(map(member, own)))
            address = next(words)
            for index in args[2:]:
                address = builder.add(address, builder.mul(next(words), index))
            if own == types.boolean:
                return builder.trunc(address, ir.IntType(1))
            # Address space 1 is global memory. Without it each access would first have to find that out.
            pointer = builder.inttoptr(address, ir.IntType(8).as_pointer(1))
            return builder.bitcast(
                builder.addrspacecast(pointer, ir.IntType(8).as_pointer()), context.get_value_type(own)
            )

        return member(viewed)

    return viewed(kind, places, types.int64, types.int64), generate


def kernel_ptx(kernel: Callable[..., None], words: tuple[int | None, ...], architecture: int) -> tuple[str, str]:
    """Its PTX and its name there. Each of its parameters is a tuple of so many `words`, or for None a single one."""
    signature = tuple(types.int64 if count is None else types.UniTuple(types.int64, count) for count in words)
    card = SimpleNamespace(compute_capability=divmod(architecture, 10))
    # For its own functions, such as `min`, numba-cuda would open the first card to ask what it is.
    with mock.patch("numba.cuda.dispatcher.get_current_device", lambda: card):
        ptx, _ = cuda.compile_ptx(kernel, signature, cc=card.compute_capability, launch_bounds=BLOCK)
    (name,) = re.findall(r"\.entry\s+(\w+)", ptx)
    return ptx, name

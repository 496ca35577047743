"""Operations of compiled loops for which Numba makes slow code. Each is a few lines of LLVM."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.typing import Context, Signature

# What an intrinsic gives for its arguments' types: its signature, and the function that writes its code.
Intrinsic = tuple["Signature", Callable[..., ir.Value]]

_INDEX, _BIT = ir.IntType(64), ir.IntType(1)


@intrinsic
def select(context: Context, condition: types.Type, chosen: types.Type, otherwise: types.Type) -> Intrinsic:
    """`chosen if condition else otherwise`, without a jump that the processor would have to guess."""
    kind = context.unify_types(chosen, otherwise)

    def generate(_: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        result = builder.select(*args)
        result.set_metadata("unpredictable", builder.module.add_metadata([]))
        return result

    return kind(types.boolean, kind, kind), generate


@intrinsic
def rarely(_: Context, condition: types.Type) -> Intrinsic:
    """The condition, hinted to be seldom true, so that the usual path runs straight and keeps its registers."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        truth = context.is_true(builder, signature.args[0], args[0])
        expect = builder.module.declare_intrinsic("llvm.expect", [_BIT], ir.FunctionType(_BIT, [_BIT, _BIT]))
        return builder.call(expect, [truth, _BIT(0)])

    return types.boolean(condition), generate


@intrinsic
def bits_of(_: Context, number: types.Type) -> Intrinsic:
    """A float's bits as an integer. For floats that are not negative, these integers sort as the floats do."""
    return types.int64(types.float64), lambda _, builder, __, args: builder.bitcast(args[0], _INDEX)

"""Operations of compiled loops for which Numba makes slow code. Each is a few lines of LLVM."""

from collections.abc import Callable, Sequence

from llvmlite import ir
from numba.core import cgutils, imputils, types
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, lower_builtin, models, register_model

# What an intrinsic gives for its arguments' types: its signature, and the function that writes its code.
Intrinsic = tuple[Signature, Callable[..., ir.Value]]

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
    """The condition. What depends on it is laid aside, so that the usual path runs straight and keeps its registers."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        truth = context.is_true(builder, signature.args[0], args[0])
        expect = cgutils.get_or_insert_function(builder.module, ir.FunctionType(_BIT, [_BIT, _BIT]), "llvm.expect.i1")
        return builder.call(expect, [truth, _BIT(0)])

    return types.boolean(condition), generate


def is_for_gpu(context: Context | BaseContext) -> bool:
    """Of a context of typing or of lowering."""
    return type(context).__module__.startswith("numba.cuda")


@intrinsic
def on_gpu(_: Context) -> Intrinsic:
    """A constant: whether the loop is being compiled for one."""
    return types.boolean(), lambda context, *_: _BIT(is_for_gpu(context))


@intrinsic
def bits_of(_: Context, number: types.Type) -> Intrinsic:
    """A float's bits as an integer. Those of floats from zero up sort as the floats do."""
    return types.int64(types.float64), lambda _, builder, __, args: builder.bitcast(args[0], _INDEX)


class _Counting(types.SimpleIteratorType):
    def __init__(self) -> None:
        super().__init__("counting", types.int64)


@register_model(_Counting)
class _CountingModel(models.StructModel):
    def __init__(self, manager: DataModelManager, kind: types.Type) -> None:
        super().__init__(manager, kind, [("next", types.EphemeralPointer(types.int64)), ("last", types.int64)])


@intrinsic
def each(_: Context, rows: types.Type) -> Intrinsic:
    """The numbers in a `Span`, or below a count. In a loop with jumps, a step of `range` takes ten instructions."""
    is_span = isinstance(rows, types.Record)

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        first, last = _INDEX(0), args[0]
        if is_span:
            ends = builder.bitcast(args[0], ir.IntType(32).as_pointer())
            first, last = (builder.sext(builder.load(builder.gep(ends, [_INDEX(end)])), _INDEX) for end in (0, 1))
        counting = context.make_helper(builder, signature.return_type)
        counting.next, counting.last = cgutils.alloca_once_value(builder, first), last
        return counting._getvalue()

    return _Counting()(rows if is_span else types.int64), generate


@imputils.iternext_impl(imputils.RefType.UNTRACKED)
def _count_on(
    context: BaseContext,
    builder: ir.IRBuilder,
    signature: Signature,
    args: Sequence[ir.Value],
    result: imputils._IternextResult,
) -> None:
    counting = context.make_helper(builder, signature.args[0], args[0])
    index = builder.load(counting.next)
    builder.store(builder.add(index, _INDEX(1), flags=["nsw"]), counting.next)
    result.set_valid(builder.icmp_signed("<", index, counting.last))
    result.yield_(index)


@lower_builtin("iternext", _Counting)
def _next(*given: object) -> None:
    """numba-cuda takes over only what is defined outside Numba, and `_count_on` is now Numba's wrapper."""
    return _count_on(*given)

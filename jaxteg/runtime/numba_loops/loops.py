"""Compiles plain loops over `Rows` with Numba, and keeps them on disk. Importing this module imports Numba.

The loops allocate nothing, raise nothing and do not count references. A table is one machine word, so a named tuple
of many tables is cheap to hand from function to function.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, TypeVar, cast, get_origin, get_type_hints

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, overload, register_jitable, register_model, type_callable

from jaxteg.runtime.bounds import CHECKS_BOUNDS
from jaxteg.runtime.numba_loops.primitives import Intrinsic
from jaxteg.runtime.numba_loops.records import RowRange, Rows

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.datamodel import DataModelManager
    from numba.core.typing import Context, Signature

Function = TypeVar("Function", bound=Callable[..., object])

_TRIED_ON = (0, 68)  # the release of Numba on which `loop_tuning` is known to work
IS_TUNED = numba.version_info.short == _TRIED_ON


def compiled(function: Function, inline: bool = False, disjoint: bool = False, width: int = 1) -> Function:
    """Let compiled loops call this function.

    With `disjoint` no two of its tables overlap, so what it reads from one can stay in a register.
    Its loops are vectorised `width` iterations wide. `inline`, `disjoint` and `width` are only hints.
    """
    if IS_TUNED:
        loop_tuning.register(function, inline, disjoint, width)
    else:
        register_jitable(error_model="numpy", forceinline=inline)(function)
    return function


def entry_point(function: Function) -> Function:
    """Make a loop callable from Python. It runs without Python's lock, and is compiled on first use."""
    if IS_TUNED:
        return cast(Function, loop_tuning.entry_point(function))
    return cast(Function, numba.njit(error_model="numpy", nogil=True, cache=not CHECKS_BOUNDS)(function))


if IS_TUNED:
    from jaxteg.runtime.numba_loops import loop_tuning
    from jaxteg.runtime.numba_loops.loop_tuning import each
else:

    def each(rows: RowRange | int) -> Iterable[int]:
        """The numbers in a `RowRange`, or below a count."""
        raise NotImplementedError("only compiled loops call this")

    @overload(each)
    def _each(rows):  # type: ignore[no-untyped-def]  # Numba wants just the signature of what it returns
        is_span = isinstance(rows, types.Record)
        return (lambda rows: range(rows.first, rows.last)) if is_span else (lambda rows: range(rows))


def inlined(function: Function) -> Function:
    """As `compiled`, for a function on the path of every firing."""
    return compiled(function, inline=True)


class Pointer(types.Type):
    def __init__(self, row: types.Type) -> None:
        self.row = row
        super().__init__(f"Rows[{row}]")


_BYTES = ir.IntType(8).as_pointer()


class _BoundedModel(models.StructModel):
    """In the checked mode a pointer carries the ends of its array."""

    def __init__(self, manager: DataModelManager, kind: types.Type) -> None:
        super().__init__(manager, kind, [(name, types.voidptr) for name in ("address", "start", "end")])


register_model(Pointer)(_BoundedModel if CHECKS_BOUNDS else models.OpaqueModel)


def _address(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
    """The address of a row, for an operation whose first two arguments are a `Pointer` and an index."""
    first = builder.extract_value(args[0], 0) if CHECKS_BOUNDS else args[0]
    rows = builder.bitcast(first, context.get_data_type(signature.args[0].row).as_pointer())
    return builder.gep(rows, [context.cast(builder, args[1], signature.args[1], types.intp)], inbounds=True)


def _checked(context: BaseContext, builder: ir.IRBuilder, pointer: ir.Value, address: ir.Value) -> ir.Value:
    """The `address` of a row. In the checked mode, one outside the pointer's array ends the process."""
    if CHECKS_BOUNDS:
        row, start, end = builder.bitcast(address, _BYTES), *(builder.extract_value(pointer, i) for i in (1, 2))
        is_outside = builder.or_(builder.icmp_unsigned("<", row, start), builder.icmp_unsigned(">=", row, end))
        with builder.if_then(is_outside, likely=False):
            context.get_python_api(builder).fatal_error(f"index out of bounds in {builder.function.name}")
    return address


def _on_rows(result: Callable[[Pointer], types.Type]) -> Callable[[types.Type, types.Type], types.Type | None]:
    return lambda rows, index: result(rows) if isinstance(rows, Pointer) and isinstance(index, types.Integer) else None


type_callable(operator.getitem)(lambda _: _on_rows(lambda rows: rows.row))
type_callable(operator.add)(lambda _: _on_rows(lambda rows: rows))
type_callable(operator.setitem)(lambda _: lambda rows, index, value: _on_rows(lambda _: types.none)(rows, index))


@lower_builtin(operator.getitem, Pointer, types.Integer)
def _get(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
    address = _checked(context, builder, args[0], _address(context, builder, signature, args))
    return context.unpack_value(builder, signature.args[0].row, address)


@lower_builtin(operator.add, Pointer, types.Integer)
def _skip(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
    address = builder.bitcast(_address(context, builder, signature, args), _BYTES)
    return builder.insert_value(args[0], address, 0) if CHECKS_BOUNDS else address


@lower_builtin(operator.setitem, Pointer, types.Integer, types.Any)
def _set(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
    (kind, _, value_kind), (pointer, _, value) = signature.args, args
    address = _checked(context, builder, pointer, _address(context, builder, signature, args))
    context.pack_value(builder, kind.row, context.cast(builder, value, value_kind, kind.row), address)
    return context.get_dummy_value()


def _viewed(kind: types.Type, annotation: object = None) -> types.Type:
    """The type that `view` gives for `kind`: an array becomes a `Pointer` if annotated `Rows`, or else a record."""
    if isinstance(kind, types.Array):
        return Pointer(kind.dtype) if get_origin(annotation) is Rows else kind.dtype
    if not isinstance(kind, types.BaseNamedTuple):
        return kind
    hints = get_type_hints(kind.instance_class).values()
    return types.BaseTuple.from_types(list(map(_viewed, kind, hints)), kind.instance_class)


def _view(
    context: BaseContext, builder: ir.IRBuilder, kind: types.Type, viewed: types.Type, value: ir.Value, index: ir.Value
) -> ir.Value:
    if kind == viewed:
        return value
    if not isinstance(kind, types.Array):
        members = (
            _view(context, builder, member_kind, viewed[i], builder.extract_value(value, i), index)
            for i, member_kind in enumerate(kind)
        )
        return context.make_tuple(builder, viewed, list(members))
    array = context.make_array(kind)(context, builder, value)
    start, size = builder.bitcast(array.data, _BYTES), builder.mul(array.nitems, array.itemsize)
    if kind.ndim > isinstance(viewed, Pointer):
        size = builder.extract_value(array.strides, 0)
        start = builder.gep(start, [builder.mul(size, index)])
    if CHECKS_BOUNDS and isinstance(viewed, Pointer):
        bounded = context.make_helper(builder, viewed)
        bounded.address, bounded.start, bounded.end = start, start, builder.gep(start, [size])
        return bounded._getvalue()
    return builder.bitcast(start, context.get_value_type(viewed))


@intrinsic
def view(_: Context, arrays: types.Type, index: types.Type) -> Intrinsic:
    """A named tuple of contiguous arrays as its annotations describe it: `Rows`, single records, and such tuples.

    An array that has one axis more than its annotation says is taken at `index` along its first axis.
    """
    viewed = _viewed(arrays)
    return viewed(arrays, types.intp), lambda context, builder, _, args: _view(context, builder, arrays, viewed, *args)

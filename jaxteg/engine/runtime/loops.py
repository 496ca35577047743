"""Compiles plain loops over `Rows` with Numba, and keeps them on disk. Importing this module imports Numba.

The loops allocate nothing, raise nothing and do not count references. A table is one machine word, so a named tuple
of many tables is cheap to hand from function to function.
"""

import contextlib
import functools
import hashlib
import operator
import pickle
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar, cast, get_origin, get_type_hints

import numba
from llvmlite import ir
from llvmlite.binding import ModuleRef
from numba.core import caching, codegen, compiler, registry, serialize, types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature, templates
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from jaxteg.engine.runtime.compilation import private_folder
from jaxteg.engine.runtime.executables import sealed, unsealed
from jaxteg.engine.runtime.primitives import Intrinsic, is_for_gpu
from jaxteg.engine.runtime.records import Rows
from jaxteg.formats.atomic import write_atomically
from jaxteg.model.errors import InputError

Function = TypeVar("Function", bound=Callable[..., object])
Kept = TypeVar("Kept")

_ENGINE = Path(__file__).parent.parent
_BESIDE_BYTECODE = Path(__file__).with_name("__pycache__")
_ANY_CARD = 7, 5  # what a function is lowered for; only its kernel is compiled for a particular one
_SOURCES = (
    *("events/*.py", "random/*.py", "runtime/*.py"),
    *("../model/calendars.py", "../model/expressions/tree.py", "../model/rounding.py", "../stats/quantiles.py"),
    "../model/instants.py",
)


class _Unfinished(codegen.JITCodeLibrary):
    """Code that is only linked into an entry point, and optimised there. Numba would also optimise each function by
    itself and make machine code for it, with all that it calls, which takes over twice as long in all.
    """

    def __init__(self, name: str, width: int) -> None:
        super().__init__(registry.cpu_target.target_context.codegen(), name)
        self.width = width

    def add_ir_module(self, module: ir.Module) -> None:
        """Mark each loop to take `width` rounds at a time. Left alone, LLVM unrolls loops that go round but once."""
        hints = [["llvm.loop.unroll.runtime.disable"], ["llvm.loop.vectorize.width", ir.IntType(32)(self.width)]]
        for function in module.functions:
            for position, block in enumerate(function.blocks):
                if block.terminator and any(own in function.blocks[:position] for own in block.terminator.operands):
                    loop = ir.MDValue(module, [], name=str(len(module.metadata)))
                    loop.operands = (loop, *map(module.add_metadata, hints))
                    block.terminator.set_metadata("llvm.loop", loop)
        super().add_ir_module(module)

    def _optimize_functions(self, module: ModuleRef) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def compiled(function: Function, inline: bool = False, disjoint: bool = False, width: int = 1) -> Function:
    """Let compiled loops call this function. It takes every signed integer as 64 bits wide.

    With `disjoint` no two of its tables overlap, so what it reads from one can stay in a register.
    Its loops run in vectors of `width` rounds.
    """

    @functools.cache
    def build(arguments: tuple[types.Type, ...], for_gpu: bool) -> compiler.CompileResult:
        if for_gpu:
            from numba.cuda.compiler import compile_cuda

            return compile_cuda(function, None, arguments, forceinline=inline, cc=_ANY_CARD)
        flags, target = compiler.Flags(), registry.cpu_target
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.nrt, flags.error_model, flags.forceinline, flags.noalias = False, "numpy", inline, disjoint
        library = _Unfinished(function.__name__, width)
        contexts = target.typing_context, target.target_context
        return compiler.compile_extra(*contexts, function, arguments, None, flags, {}, library)

    class Call(templates.AbstractTemplate):
        key = function

        def generic(self, arguments: tuple[types.Type, ...], _: object) -> Signature:
            plain = (types.int64 if own in types.signed_domain else own for own in map(types.unliteral, arguments))
            return build(tuple(plain), is_for_gpu(self.context)).signature

    templates.infer_global(function, types.Function(Call))

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        built = build(signature.args, is_for_gpu(context))
        context.add_linking_libs([built.library])
        if is_for_gpu(context):
            return context.call_internal(builder, built.fndesc, signature, args)
        # Numba's own call clears two variables and tests for an exception, on every path through the caller.
        convention = context.call_conv
        callee = context.declare_function(builder.module, built.fndesc)
        with builder.goto_entry_block():
            result = builder.alloca(convention.get_return_type(signature.return_type).pointee)
        packed = context.get_arg_packer(signature.args).as_arguments(builder, args)
        builder.call(callee, [result, callee.args[1].type(None), *packed])
        return context.get_returned_value(builder, signature.return_type, builder.load(result))

    return function


def inlined(function: Function) -> Function:
    """As `compiled`, for a function on the path of every firing."""
    return compiled(function, inline=True)


class Pointer(types.Type):
    def __init__(self, row: types.Type) -> None:
        self.row = row
        super().__init__(f"Rows[{row}]")


register_model(Pointer)(models.OpaqueModel)


def _address(
    context: BaseContext,
    builder: ir.IRBuilder,
    kind: Pointer,
    pointer: ir.Value,
    index: ir.Value,
    index_kind: types.Type,
) -> ir.Value:
    rows = builder.bitcast(pointer, context.get_data_type(kind.row).as_pointer())
    return builder.gep(rows, [context.cast(builder, index, index_kind, types.intp)], inbounds=True)


def _on_rows(result: Callable[[Pointer], types.Type]) -> Callable[[types.Type, types.Type], types.Type | None]:
    return lambda rows, index: result(rows) if isinstance(rows, Pointer) and isinstance(index, types.Integer) else None


type_callable(operator.getitem)(lambda _: _on_rows(lambda rows: rows.row))
type_callable(operator.add)(lambda _: _on_rows(lambda rows: rows))
type_callable(operator.setitem)(lambda _: lambda rows, index, value: _on_rows(lambda _: types.none)(rows, index))


@lower_builtin(operator.getitem, Pointer, types.Integer)
def _get(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
    kind, index_kind = signature.args
    return context.unpack_value(builder, kind.row, _address(context, builder, kind, args[0], args[1], index_kind))


@lower_builtin(operator.add, Pointer, types.Integer)
def _skip(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
    kind, index_kind = signature.args
    return builder.bitcast(_address(context, builder, kind, args[0], args[1], index_kind), args[0].type)


@lower_builtin(operator.setitem, Pointer, types.Integer, types.Any)
def _set(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
    (kind, index_kind, given), (pointer, index, value) = signature.args, args
    address = _address(context, builder, kind, pointer, index, index_kind)
    context.pack_value(builder, kind.row, context.cast(builder, value, given, kind.row), address)
    return context.get_dummy_value()


def _viewed(kind: types.Type, annotation: object = None) -> types.Type:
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
            _view(context, builder, own, viewed[i], builder.extract_value(value, i), index)
            for i, own in enumerate(kind)
        )
        return context.make_tuple(builder, viewed, list(members))
    array = context.make_array(kind)(context, builder, value)
    start = builder.bitcast(array.data, ir.IntType(8).as_pointer())
    if kind.ndim > isinstance(viewed, Pointer):
        start = builder.gep(start, [builder.mul(builder.extract_value(array.strides, 0), index)])
    return builder.bitcast(start, context.get_value_type(viewed))


@intrinsic
def view(_: Context, arrays: types.Type, index: types.Type) -> Intrinsic:
    """A named tuple of contiguous arrays as its annotations describe it: `Rows`, single records, and such tuples.

    An array with one axis more than that is taken at `index` along its first.
    """
    viewed = _viewed(arrays)
    return viewed(arrays, types.intp), lambda context, builder, _, args: _view(context, builder, arrays, viewed, *args)


def _files(name: str, machine: object, signature: object, folder: str = "events") -> Iterator[Path]:
    """Where code compiled from a `folder` is kept: beside Python's own bytecode, or in the user's private folder."""
    tools = hashlib.sha256(repr((machine, numba.__version__, sys.version)).encode())
    source = hashlib.sha256(str(signature).encode())
    for file in sorted({file for pattern in (*_SOURCES, f"{folder}/*.py") for file in _ENGINE.glob(pattern)}):
        source.update(file.read_bytes())
    name = f"{name}-{tools.hexdigest()[:12]}-{source.hexdigest()[:24]}.kernel"
    yield _BESIDE_BYTECODE / name
    if private := private_folder():
        yield private / name


def _load(files: Iterable[Path]) -> bytes | None:
    return next((saved for saved in map(unsealed, files) if saved is not None), None)


def _save(files: Iterable[Path], code: bytes) -> None:
    """In the first that can be written, since an install may be read-only."""
    for file in files:
        with contextlib.suppress(OSError, InputError):
            file.parent.mkdir(exist_ok=True)
            for outdated in file.parent.glob(f"{file.name.rpartition('-')[0]}-*.kernel"):
                outdated.unlink()
            write_atomically(file, sealed(code))
            return


def kept_on_disk(name: str, machine: object, make: Callable[[], Kept]) -> Kept:
    """What `make` compiles from the loops, for a `machine` and its tools."""
    if (saved := _load(_files(name, machine, None))) is not None:
        return cast(Kept, pickle.loads(saved))
    _save(_files(name, machine, None), pickle.dumps(made := make()))
    return made


class _DiskCache(caching.NullCache):
    """Numba's own cache watches one source file, fails on a damaged entry, and needs a folder that it can write to."""

    def __init__(self, function: Callable[..., object]) -> None:
        self.name, self.folder = function.__name__, "/".join(function.__module__.split(".")[2:-1])

    def load_overload(self, signature: Signature, context: BaseContext) -> compiler.CompileResult | None:
        if (saved := _load(_files(self.name, context.codegen().magic_tuple(), signature, self.folder))) is not None:
            return compiler.CompileResult._rebuild(context, *pickle.loads(saved))
        announce("the event kernel" if self.folder == "events" else "the exact engine")
        context.refresh()
        return None

    def save_overload(self, signature: Signature, result: compiler.CompileResult) -> None:
        files = _files(self.name, result.codegen.magic_tuple(), signature, self.folder)
        _save(files, serialize.dumps(result._reduce()))


@functools.cache
def announce(what: str) -> None:
    """Once for each."""
    if sys.stderr and sys.stderr.isatty():
        print(f"jaxteg: compiling {what}. This is done once for each installation.", file=sys.stderr)


def entry_point(function: Function) -> Function:
    """The function that Python calls. It runs without Python's lock, and is compiled on first use."""
    dispatcher = numba.njit(_nrt=False, error_model="numpy", no_cfunc_wrapper=True, nogil=True)(function)
    dispatcher._cache = _DiskCache(function)
    return dispatcher

"""What makes compiled loops fast to compile, to load and to run, through parts of Numba that are not public.

`loops.py` uses this only with the releases of Numba that it has been tried on, and has a fallback for each part.
"""

import contextlib
import functools
import pickle
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numba
from llvmlite import ir
from llvmlite.binding import ModuleRef
from numba.core import caching, cgutils, codegen, compiler, imputils, registry, serialize, types
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context, Signature, templates
from numba.extending import intrinsic, lower_builtin, models, register_model

from jaxteg.model.errors import InputError
from jaxteg.runtime.bounds import CHECKS_BOUNDS
from jaxteg.runtime.disk_cache import hash_of, private_folder, read_entry, write_entry
from jaxteg.runtime.numba_loops.primitives import Intrinsic

_INDEX = ir.IntType(64)
_BESIDE_BYTECODE = Path(__file__).with_name("__pycache__")
_SOURCES = (
    *("kernels/events/**/*.py", "kernels/random/*.py", "runtime/numba_loops/*.py", "stats/quantiles.py"),
    *("model/calendars.py", "model/expressions/tree.py", "model/rounding.py", "model/instants.py"),
)


class _Unfinished(codegen.JITCodeLibrary):
    """Code that is only linked into an entry point, and optimised there. Numba would also optimise each function by
    itself and make machine code for it, with all that it calls, which takes over twice as long in all.
    """

    def __init__(self, name: str, width: int) -> None:
        super().__init__(registry.cpu_target.target_context.codegen(), name)
        self.width = width

    def add_ir_module(self, module: ir.Module) -> None:
        """Mark each loop to be vectorised `width` wide, and not unrolled. LLVM would unroll loops that run once.

        In scalar code, call each jump an even chance. LLVM would give its registers to the innermost loops.
        """
        hints = [["llvm.loop.unroll.runtime.disable"], ["llvm.loop.vectorize.width", ir.IntType(32)(self.width)]]
        for function in module.functions:
            for position, block in enumerate(function.blocks):
                earlier = function.blocks[:position]
                if self.width == 1 and isinstance(block.terminator, ir.ConditionalBranch):
                    block.terminator.set_weights([1, 1])
                if block.terminator and any(target in earlier for target in block.terminator.operands):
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


def register(function: Callable[..., object], inline: bool, disjoint: bool, width: int) -> None:
    """Let compiled loops call `function`, with the hints of `loops.compiled`. Signed integers are passed as 64 bits."""

    @functools.cache
    def build(arguments: tuple[types.Type, ...]) -> compiler.CompileResult:
        flags, target = compiler.Flags(), registry.cpu_target
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.nrt, flags.error_model, flags.forceinline, flags.noalias = False, "numpy", inline, disjoint
        library = _Unfinished(function.__name__, width)
        contexts = target.typing_context, target.target_context
        return compiler.compile_extra(*contexts, function, arguments, None, flags, {}, library)

    class CallTemplate(templates.AbstractTemplate):
        key = function

        def generic(self, arguments: tuple[types.Type, ...], _: object) -> Signature:
            # With one width for all integers, the function is compiled only once.
            plain = (types.int64 if kind in types.signed_domain else kind for kind in map(types.unliteral, arguments))
            return build(tuple(plain)).signature

    templates.infer_global(function, types.Function(CallTemplate))

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        built = build(signature.args)
        context.add_linking_libs([built.library])
        # Numba's own call clears two variables and tests for an exception, on every path through the caller.
        convention = context.call_conv
        callee = context.declare_function(builder.module, built.fndesc)
        with builder.goto_entry_block():
            result = builder.alloca(convention.get_return_type(signature.return_type).pointee)
        packed = context.get_arg_packer(signature.args).as_arguments(builder, args)
        builder.call(callee, [result, callee.args[1].type(None), *packed])
        return context.get_returned_value(builder, signature.return_type, builder.load(result))


class _Counting(types.SimpleIteratorType):
    def __init__(self) -> None:
        super().__init__("counting", types.int64)


@register_model(_Counting)
class _CountingModel(models.StructModel):
    def __init__(self, manager: DataModelManager, kind: types.Type) -> None:
        super().__init__(manager, kind, [("next", types.EphemeralPointer(types.int64)), ("last", types.int64)])


@intrinsic
def each(_: Context, rows: types.Type) -> Intrinsic:
    """The numbers in a `RowRange`, or below a count. In a loop with jumps, a step of `range` takes ten instructions."""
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


@lower_builtin("iternext", _Counting)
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


class _DiskCache(caching.NullCache):
    """Replaces Numba's cache, which watches one source file, fails on a damaged entry, and needs a writable folder."""

    def __init__(self, function: Callable[..., object]) -> None:
        self.name, self.folder = function.__name__, "/".join(function.__module__.split(".")[1:-1])

    def _files(self, machine: object, signature: Signature) -> Iterator[Path]:
        """The cache files to try: beside Python's bytecode, then in the user's private folder."""
        tools = hash_of((machine, numba.__version__, sys.version, CHECKS_BOUNDS))
        source = hash_of(str(signature), (*_SOURCES, f"{self.folder}/*.py"))
        name = f"{self.name}-{tools[:12]}-{source[:24]}.kernel"
        yield _BESIDE_BYTECODE / name
        if private := private_folder():
            yield private / name

    def load_overload(self, signature: Signature, context: BaseContext) -> compiler.CompileResult | None:
        for file in self._files(context.codegen().magic_tuple(), signature):
            if (saved := read_entry(file)) is not None:
                return compiler.CompileResult._rebuild(context, *pickle.loads(saved))
        announce("the event kernel" if "events" in self.folder else "the exact engine")
        context.refresh()
        return None

    def save_overload(self, signature: Signature, result: compiler.CompileResult) -> None:
        """Write the code to the first file that can be written, since an installation may be read-only."""
        code = serialize.dumps(result._reduce())
        for file in self._files(result.codegen.magic_tuple(), signature):
            with contextlib.suppress(OSError, InputError):
                file.parent.mkdir(exist_ok=True)
                for outdated in file.parent.glob(f"{file.name.rpartition('-')[0]}-*.kernel"):
                    outdated.unlink()
                write_entry(file, code)
                return


@functools.cache
def announce(what: str) -> None:
    """Tell a user at a terminal that `what` is being compiled, at most once in a process."""
    if sys.stderr and sys.stderr.isatty():
        print(f"jaxteg: compiling {what}. This is done once for each installation.", file=sys.stderr)


def entry_point(function: Callable[..., object]) -> Callable[..., object]:
    dispatcher = numba.njit(_nrt=False, error_model="numpy", no_cfunc_wrapper=True, nogil=True)(function)
    dispatcher._cache = _DiskCache(function)
    return dispatcher

"""Writes the C++ that draws one firing's delay, from the same `variates` and hash as the other kernels."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import Any, cast

import numpy as np

from jaxteg.kernels.random import variates
from jaxteg.kernels.random.draws import Stacks
from jaxteg.kernels.random.failures import Draw, WearState, failure_rule
from jaxteg.kernels.random.mixes import MixTables, product_at, with_numbers
from jaxteg.kernels.random.samplers import Sampler, TermSampler
from jaxteg.kernels.random.streams import NEXT_PASS, threefry
from jaxteg.runtime.deferred import jax
from jaxteg.runtime.gpu.c_code import Code, CppValue, Operand

_KINDS = {
    "float32": "float",
    "uint32": "unsigned",
    "int32": "int",
}  # the C++ types of a sampler's numbers, where not double


def numbers_of(stack: Sampler) -> np.ndarray:
    """All of a stack's numbers, with a row for each delay. Doubles hold each of their types exactly."""
    return np.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(stack)], dtype=float)


@dataclass(frozen=True)
class _SamplerLeaf:
    """Stands for one leaf of a sampler: a table within a delay's row of `numbers_of`, or a single number."""

    code: Code
    first: int | CppValue
    size: int
    kind: str

    def of_case(self, case: CppValue, cases: int) -> _SamplerLeaf:
        """The part for one of so many cases of a mix."""
        return replace(self, first=case * (self.size // cases) + self.first, size=self.size // cases)

    def __getitem__(self, index: Operand) -> CppValue:
        return self.code.let(f"{self.kind}(fetch(numbers + {self.first} + {{}}))", index)


def _stand_in(code: Code, stack: Sampler) -> Sampler:
    """The sampler with each array replaced by a `_SamplerLeaf`, so that reading a number writes C++."""
    leaves, structure = jax.tree.flatten(stack)
    sizes = [leaf[0].size for leaf in leaves]
    kinds = [_KINDS.get(leaf.dtype.name, "double") for leaf in leaves]
    firsts = np.cumsum([0, *sizes[:-1]]).tolist()
    return jax.tree.unflatten(structure, [_SamplerLeaf(code, *leaf) for leaf in zip(firsts, sizes, kinds, strict=True)])


def _first(leaf: object) -> CppValue:
    """The one number of a leaf of a `_stand_in`."""
    assert isinstance(leaf, _SamplerLeaf)
    return leaf[0]


def hash_source() -> Code:
    code = Code()
    with code.block("DEVICE unsigned threefry(unsigned high, unsigned low, unsigned index, unsigned replication)"):
        high, low, index, replication = map(code.named, ("high", "low", "index", "replication"))
        code.line(f"return {threefry((high, low), index, replication)[0]};")
    return code


def draw_source(stacks: Stacks) -> Code:
    """The function that draws a delay of any of these stacks. Its `form` is the number of the stack."""
    code = Code()
    indices = "unsigned index, unsigned part, unsigned replication"
    with code.block(f"DEVICE double draw(int form, const double* numbers, double* wear, {indices})"):
        for form, stack in enumerate(stacks):
            with code.block(f"if (form == {form})"):
                writer = _Writer(code, (f"wear[{position}]" for position in count()))
                total = writer.summed(_stand_in(code, stack), code.named("index"), code.named("replication"))
                code.line(f"return {total};")
        code.line("return 0;")
    return code


@dataclass(frozen=True)
class _Writer:
    """Writes `samplers.draw` as C++ for one firing. `wear` yields variables in the order of `samplers.new_wear`."""

    code: Code
    wear: Iterator[str]

    def summed(self, delay: Sampler, index: CppValue, replication: CppValue) -> CppValue:
        total = _first(delay.shift)
        for term in delay.terms:
            draw = self._with_failures if term.family == "failing" else self._variate
            draw = self._of_mix if isinstance(term.shape, MixTables) else draw
            total = total + _first(term.scale) * draw(term, index, replication)
        return total

    def _variate(self, term: TermSampler, index: CppValue, replication: CppValue) -> CppValue:
        code = self.code
        shape: Sequence[Any] = term.shape
        if term.family == "trace":
            return variates.trace(code, index, shape[0], shape[1][0])
        bits = code.let("threefry({}, {}, {}, {})", *map(_first, term.key), index, replication)
        match term.family:
            case "empirical":
                return variates.empirical(code, bits, shape[0], shape[1][0], replication & shape[2][0])
            case "gamma":
                return variates.gamma(code, bits, shape[0])
            case "discrete":
                return variates.discrete(code, bits, shape[0], shape[1], shape[1].size)
        numbers = [code.float32(leaf[0]) for leaf in shape]
        if term.family == "repeated":
            return self._passes(term.parts[0], variates.geometric(code, bits, *numbers), index, replication)
        return variates.CLOSED_FORMS[term.family](code, bits, *numbers)

    def _of_mix(self, term: TermSampler, index: CppValue, replication: CppValue) -> CppValue:
        code, tables, is_sequence = self.code, MixTables(*term.shape), term.family == "sequence"

        def bits_at(number: CppValue) -> CppValue:
            return code.let("threefry({}, {}, {}, {})", *map(_first, term.key), number, replication)

        part, floor = code.int32(code.named("part")) - _first(tables.ahead), partial(code.let, "floor({})")
        cell = product = product_at(code, floor, bits_at, tables, tables.sums.size, part, is_sequence)
        if tables.setting:
            cell = code.int32(code.named(setting := next(self.wear))) * _first(tables.count) + product
            code.line(f"{setting} = {product};")
        case, value = tables.cases[cell], code.let("0", kind="double")
        for group in term.parts:
            with code.block(f"if (0 <= {case} && {case} < {group.shift.size})"):
                picked = with_numbers(partial(_SamplerLeaf.of_case, case=case, cases=group.shift.size), group)
                code.line(f"{value} = {self.summed(picked, index, replication)};")
            case = case - group.shift.size
        return value

    def _passes(self, work: Sampler, passes: CppValue, index: CppValue, replication: CppValue) -> CppValue:
        code = self.code
        total, done = code.let("0", kind="double"), code.let("0", kind="unsigned")
        with code.block(f"for (; {done} < {passes}; {done}++)"):
            code.line(f"{total} += {self.summed(work, index, replication + done * NEXT_PASS)};")
        return total

    def _with_failures(self, term: TermSampler, index: CppValue, replication: CppValue) -> CppValue:
        code, (work, uptime, repair) = self.code, term.parts
        repair_time = code.let("0", kind="double").text
        wear = _Variables(code, {"work_left": next(self.wear), "failures": next(self.wear), "repair_time": repair_time})

        def drawing(delay: Sampler) -> Draw[None]:
            return lambda _, number: self.summed(delay, code.uint32(number), replication)

        with_repairs = failure_rule(code, drawing(uptime), drawing(repair))
        return with_repairs(
            None, cast(WearState, wear), code.let("{}", self.summed(work, index, replication), kind="double")
        )


class _Variables:
    """C++ variables as attributes. To read one copies it, and to set one writes an assignment."""

    def __init__(self, code: Code, texts: dict[str, str]) -> None:
        vars(self).update(_code=code, _texts=texts)

    def __getattr__(self, name: str) -> Any:
        return self._code.let(self._texts[name])

    def __setattr__(self, name: str, value: Operand) -> None:
        self._code.line(f"{self._texts[name]} = {value};")

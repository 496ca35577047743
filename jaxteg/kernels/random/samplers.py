"""Delays with numbers for their parameters, and their draws in JAX.

A sampler is one delay, or a *stack* of like delays (see `draws.py`), whose arrays have a leading axis for the delays.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from types import ModuleType
from typing import Annotated, Any, NamedTuple

import numpy as np

from jaxteg.kernels.random import variates
from jaxteg.kernels.random.forms import case_groups, table_size
from jaxteg.kernels.random.gamma_table import gamma_table
from jaxteg.kernels.random.mixes import MixTables, lottery_key, product_at, product_stream, with_numbers
from jaxteg.kernels.random.streams import NEXT_PASS, WEAR_ROUNDING, Key, named_key, threefry
from jaxteg.model.delays import Delay, Variate
from jaxteg.model.expressions.tree import evaluate
from jaxteg.runtime.compilation import stored
from jaxteg.runtime.deferred import jax, jnp, lax, when_jax_starts
from jaxteg.runtime.shapes import Array, DType, Index, Operand, Replications

_FAILURES_AT_ONCE = 4
_SUMMED_AT_ONCE = 8  # rows
_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}  # of an index

PerDelay = Annotated[Operand, "..."]  # one number, or in a stack of delays one for each
Counts = Annotated[Operand, "... replications"]  # which firing, failure or pass is drawn
Draws = Annotated[Array, "... replications"]
_Failure = tuple[Draws, Draws]  # the work from the block's start until a failure, and that failure's number


class MachineWear(NamedTuple):
    """The state of one `failing` term."""

    left: Draws  # the work until it fails
    failures: Draws  # so far
    inner: Wear  # the wear of the delay that it interrupts, which may fail too


class Setting(NamedTuple):
    """The state of a changeover."""

    product: Draws  # of the machine's latest part


Wear = tuple[MachineWear | Setting, ...]  # one for each term of a delay that fails or changes over


@dataclass(frozen=True)
class TermSampler:
    family: str = field(metadata={"static": True})
    key: Key
    scale: PerDelay
    shape: tuple[Any, ...]  # from `_shape`, or else `MixTables`
    parts: tuple[Sampler, ...]  # as in `Variate`

    @property
    def has_memory(self) -> bool:
        """Of a term that fails: whether its uptime is other than exponential."""
        return [part.family for part in self.parts[1].terms] != ["exponential"]


@dataclass(frozen=True)
class Sampler:
    """A delay with numbers for its expressions and a key for each variate."""

    shift: PerDelay
    terms: tuple[TermSampler, ...]


when_jax_starts(lambda: [jax.tree_util.register_dataclass(kind) for kind in (TermSampler, Sampler)])


def sampler(delay: Delay, values: Mapping[str, Any], key: Key, name: str, xp: ModuleType = np) -> Sampler:
    """The sampler of the transition `name`, for one design."""
    terms, of_work = [], name
    for index, term in enumerate(delay.terms):
        stream, variate = f"{name}\0{index}", term.variate
        scale = xp.asarray(evaluate(term.scale, values, xp), float)
        if variate.mix is not None:
            terms.append(_mix_sampler(variate, scale, values, key, name, xp))
            continue
        of_work = of_work if variate.is_further_cause else stream
        streams = (f"{stream if i else of_work}\0{i}" for i in range(len(variate.parts)))
        parts = tuple(sampler(part, values, key, own, xp) for part, own in zip(variate.parts, streams, strict=True))
        terms.append(TermSampler(variate.family, named_key(key, stream), scale, _shape(variate, values, xp), parts))
    return Sampler(xp.asarray(evaluate(delay.shift, values, xp), float), tuple(terms))


def _mix_sampler(
    variate: Variate, scale: PerDelay, values: Mapping[str, Any], key: Key, name: str, xp: ModuleType
) -> TermSampler:
    """Its parts are the groups of cases, whose numbers have an axis for the case. All cases draw from one stream."""
    mix = variate.mix
    assert mix is not None
    cases, groups = [sampler(case, values, key, name, xp) for case in variate.parts], case_groups(variate)
    parts = tuple(with_numbers(lambda *alike: xp.stack(alike), *(cases[c] for c in group)) for group in groups)
    ahead, _, *weights = (xp.asarray(evaluate(expr, values, xp), float) for expr in variate.shape)
    positions = np.unique(np.concatenate(groups), return_index=True)[1].astype(np.int32)
    tables = MixTables(
        xp.cumsum(xp.stack(weights)),
        np.array(mix.products, np.int32),
        positions[list(mix.cases)],
        xp.round(ahead).astype(np.int32),
        np.array(math.isqrt(len(mix.cases)), np.int32),
        () if mix.setting is None else (np.array(mix.setting, np.int32),),
    )
    return TermSampler(variate.family, lottery_key(key, product_stream(mix.source)), scale, tables, parts)


def _shape(variate: Variate, values: Mapping[str, Any], xp: ModuleType) -> tuple[Operand, ...]:
    """The parameters or tables that the family's function in `variates` takes, worked out once for all draws."""
    shape = tuple(xp.asarray(evaluate(e, values, np if e.is_number else xp)) for e in variate.shape)
    if variate.family == "gamma":
        return (gamma_table(variate.shape[0].value if variate.shape[0].is_number else shape[0]),)
    if variate.family == "discrete":
        points, chances = xp.split(xp.stack(shape), 2)
        # Each threshold is the chance of a later value, so that rare last values keep their precision.
        return points, (xp.cumsum(chances[::-1])[::-1] / chances.sum())[1:]
    if variate.family == "lognormal":
        return (xp.sqrt(xp.log1p(shape[0] ** 2)),)
    if variate.family in ("geometric", "repeated"):
        return (xp.where(shape[0] < 1, -1 / xp.log1p(-xp.where(shape[0] < 1, shape[0], 0.5)), 0.0),)
    if variate.data:
        rows = variate.resamples.times if variate.resamples else np.array([variate.data])
        count, last_row = (np.array(size, np.uint32) for size in (rows.shape[1], len(rows) - 1))
        return np.pad(rows.ravel(), (0, table_size(rows.size) - rows.size), mode="edge"), count, last_row
    return shape


@dataclass(frozen=True)
class _OfCase:
    """A number or a table of a sampler that differs from draw to draw, with the case of its mix."""

    numbers: Annotated[Operand, "delays cases ..."]
    case: Counts

    @property
    def shape(self) -> tuple[int, ...]:
        return self.numbers.shape


@dataclass(frozen=True)
class _UncheckedArray:
    """An array that is read without a check of the index. In a stack, each delay reads its own row."""

    values: Annotated[Operand, "... entries"] | _OfCase

    def __getitem__(self, index: Counts | int) -> Draws:
        if isinstance(self.values, _OfCase):
            tables, case = self.values.numbers, self.values.case
            return _UncheckedArray(tables.reshape(len(tables), -1))[case * tables.shape[-1] + index]
        values = jnp.asarray(self.values)
        index = index + np.arange(0, values.size, values.shape[-1], dtype=np.int32).reshape(*values.shape[:-1], 1)
        return values.ravel().at[index].get(**_UNCHECKED)


def _in_lanes(number: PerDelay | _OfCase, dtype: DType | None = None) -> Annotated[Array, "... 1"]:
    """The number of each delay of a stack, with a last axis that broadcasts against the replications."""
    if isinstance(number, _OfCase):
        return _UncheckedArray(jnp.asarray(number.numbers, dtype))[number.case]
    return jnp.asarray(number, dtype)[..., None]


def _bits(term: TermSampler, index: Counts, replication: Replications) -> Draws:
    return threefry((_in_lanes(term.key[0]), _in_lanes(term.key[1])), index, replication)[0]


def _variate(term: TermSampler, index: Counts, replication: Replications) -> Draws:
    """Draws of a term that does not fail, before scaling. Continuous ones are float32 even in a float64 kernel."""
    bits, shape = _bits(term, index, replication), term.shape
    match term.family:
        case "trace":
            return variates.trace(jnp, index, _UncheckedArray(shape[0]), _in_lanes(shape[1]))
        case "empirical":
            resample = replication & _in_lanes(shape[2])
            return variates.empirical(jnp, bits, _UncheckedArray(shape[0]), _in_lanes(shape[1]), resample)
        case "gamma":
            return variates.gamma(jnp, bits, _UncheckedArray(shape[0]))
        case "discrete":
            points, later = map(_UncheckedArray, shape)
            return variates.discrete(jnp, bits, points, later, shape[1].shape[-1])
    numbers = [_in_lanes(value, jnp.float32) for value in shape]
    if term.family == "repeated":
        return _passes(term.parts[0], variates.geometric(jnp, bits, *numbers), index, replication)
    return variates.CLOSED_FORMS[term.family](jnp, bits, *numbers)


def _passes(work: Sampler, passes: Draws, index: Counts, replication: Replications) -> Draws:
    """The sum of `passes` independent draws of `work`."""

    def one_more(state: tuple[Array, Draws]) -> tuple[Array, Draws]:
        done, total = state
        again = draw(work, (), Firings(index), replication + done * NEXT_PASS, total.dtype)[0]
        return done + 1, total + jnp.where(done < passes, again, 0)

    most = passes.max()
    return lax.while_loop(lambda state: state[0] < most, one_more, (jnp.uint32(0), jnp.zeros(passes.shape, float)))[1]


def new_wear(delay: Sampler, replication: Replications, dtype: DType, steady: Array | np.bool_ | bool) -> Wear:
    """The wear before a delay's first firing.

    In a `steady` run a machine starts at a random point of its first uptime, so that replications
    with regular uptimes do not all fail together.
    """
    wear: list[MachineWear | Setting] = []
    for term in delay.terms:
        for product in term.shape.setting if isinstance(term.shape, MixTables) else ():
            wear.append(Setting(jnp.broadcast_to(_in_lanes(product), (*product.shape, len(replication)))))
        if term.family != "failing":
            continue
        work, uptime, _ = term.parts
        failures = jnp.zeros((*np.shape(delay.shift), len(replication)), jnp.uint32)
        left = draw(uptime, (), Firings(failures), replication, dtype)[0]
        if term.has_memory:
            left = left * jnp.where(steady, variates.uniform(jnp, _bits(term, failures, replication)), 1)
        wear.append(MachineWear(left, failures, new_wear(work, replication, dtype, steady)))
    return tuple(wear)


class Firings(NamedTuple):
    """The firings that are drawn together. The arrays broadcast to (firings, delays, replications)."""

    number: Counts  # each firing's index in its delay's stream of draws
    happens: Counts | None = None  # whether each firing happens, or None if all do. A skipped one takes no time.
    # A delay that fails needs its firings in order along the first axis, and these two counts of them.
    kept: Index = 0  # the firings after which the wear is returned
    needed: Index = 0  # the firings that get their repairs: more than `kept` if the block looks ahead
    parts: Counts | None = None  # the number of each firing's part, if some parts have gone another way


def draw(delay: Sampler, wear: Wear, firings: Firings, replication: Replications, dtype: DType) -> tuple[Draws, Wear]:
    """The delay of each firing, and the wear afterwards.

    The last axis is the replication. For a stack, the axis before it is the delay.
    """
    value, wear = _summed(delay, wear, firings, replication, dtype)
    return jnp.broadcast_to(value, jnp.broadcast_shapes(value.shape, firings.number.shape, replication.shape)), wear


def _summed(
    delay: Sampler, wear: Wear, firings: Firings, replication: Replications, dtype: DType
) -> tuple[Draws, Wear]:
    """As `draw`, but not broadcast, so that a constant delay has no axis for the firings."""
    total = _in_lanes(delay.shift, dtype)
    worn: list[MachineWear | Setting] = []
    for term in delay.terms:
        before = wear[len(worn)] if len(worn) < len(wear) else None
        if isinstance(term.shape, MixTables):
            value, settings = _of_mix(term, term.shape, before, firings, replication, dtype)
            worn += settings
        elif term.family == "failing":
            assert isinstance(before, MachineWear)
            value, state = _with_failures(term, before, firings, replication, dtype)
            worn.append(state)
        else:
            value = _variate(term, firings.number, replication)
        total = total + _in_lanes(term.scale, dtype) * value.astype(dtype)
    return total if firings.happens is None else jnp.where(firings.happens, total, 0), tuple(worn)


def _of_mix(
    term: TermSampler, tables: MixTables, wear: object, firings: Firings, replication: Replications, dtype: DType
) -> tuple[Draws, list[Setting]]:
    """Each firing's draw of its case; and for a changeover, the setting after the kept firings."""
    part = (firings.number if firings.parts is None else firings.parts).astype(jnp.int32) - _in_lanes(tables.ahead)
    readable = tables._replace(sums=_UncheckedArray(tables.sums), products=_UncheckedArray(tables.products))
    bits_at, is_sequence = partial(_bits, term, replication=replication), term.family == "sequence"
    cell = product_at(jnp, jnp.floor, bits_at, readable, tables.sums.shape[-1], part, is_sequence)
    cell, settings = stored(jnp.broadcast_to(cell, (len(part), len(tables.ahead), len(replication)))), []
    if tables.setting:
        assert isinstance(wear, Setting)
        latest = _latest(wear.product, cell, firings.happens)
        cell, settings = latest[:-1] * _in_lanes(tables.count) + cell, [Setting(latest[firings.kept])]
    case, value = stored(_UncheckedArray(tables.cases)[cell]), jnp.zeros((), dtype)
    for group in term.parts:
        size = group.shift.shape[-1]
        picked = with_numbers(partial(_OfCase, case=case.clip(0, size - 1)), group)
        value = jnp.where(case >= 0, _summed(picked, (), Firings(firings.number), replication, dtype)[0], value)
        case = case - size
    return value, settings


def _latest(first: Draws, products: Draws, happens: Counts | None) -> Draws:
    """The product of the latest firing that happened: before each of these firings, and after the last."""
    latest = jnp.concatenate([first[None], products if happens is None else jnp.where(happens, products, -1)])
    for distance in () if happens is None else 2 ** np.arange(len(products).bit_length()):
        latest = stored(jnp.where(latest < 0, jnp.concatenate([latest[:distance], latest[:-distance]]), latest))
    return latest


def _running_sums(rows: Draws) -> Draws:
    """`cumsum` along the first axis, in groups of rows. XLA's is scalar code, and a loop pays for each iteration."""
    groups = -(-len(rows) // _SUMMED_AT_ONCE)
    padded = jnp.pad(rows, ((0, groups * _SUMMED_AT_ONCE - len(rows)), *[(0, 0)] * (rows.ndim - 1)))
    grouped = stored(padded).reshape(groups, _SUMMED_AT_ONCE, *rows.shape[1:])
    within = stored(jnp.stack(list(itertools.accumulate(grouped[:, row] for row in range(_SUMMED_AT_ONCE))), 1))
    if groups > 1:
        before = _running_sums(within[:-1, -1])
        within += stored(jnp.concatenate([0 * before[:1], before]))[:, None]
    return within.reshape(padded.shape)[: len(rows)]


class _Workload:
    """The work that some machines have in a block of firings, summed from the block's start."""

    def __init__(self, durations: Draws, shape: tuple[int, int, int]) -> None:
        self.durations, self.length = durations, shape[0]
        self.machines = np.arange(math.prod(shape[1:]), dtype=np.int32).reshape(shape[1:])
        self.is_constant = durations.ndim < len(shape)
        if not self.is_constant:
            self.sums = stored(_running_sums(jnp.broadcast_to(durations, shape)))

    def after(self, firings: Index) -> Draws:
        if self.is_constant:
            return jnp.asarray(firings, self.durations.dtype) * self.durations
        return jnp.where(firings > 0, self.sums[firings - 1], 0)

    def cell_at(self, work: Draws) -> Counts:
        """The firing in progress when this much `work` is done, as an index into the flattened block."""
        if self.is_constant:
            firing = jnp.clip((work / self.durations).astype(jnp.int32), 0, self.length - 1)
            return firing * self.machines.size + self.machines
        firing = jnp.zeros(work.shape, jnp.int32)
        for bit in reversed(range((self.length - 1).bit_length())):
            probe = jnp.minimum(firing + 2**bit, self.length - 1)
            before = self.sums.ravel().at[(probe - 1) * self.machines.size + self.machines].get(**_UNCHECKED)
            firing = stored(jnp.where(before <= work, probe, firing))
        return firing * self.machines.size + self.machines


def _with_failures(
    term: TermSampler, wear: MachineWear, firings: Firings, replication: Replications, dtype: DType
) -> tuple[Draws, MachineWear]:
    """The rule of `failures.py`, for a block of firings.

    Failures are far rarer than firings. So the next few are drawn together, and each repair is added to the one firing
    that it interrupts.
    """
    (work, uptime, repair), shape = term.parts, (len(firings.number), wear.left.shape[0], wear.left.shape[1])
    durations, inner = _summed(work, wear.inner, firings, replication, dtype)
    durations = stored(durations) if durations.ndim == len(shape) else durations
    workload = _Workload(durations, shape)
    kept, needed = workload.after(firings.kept), workload.after(firings.needed)
    rounding = WEAR_ROUNDING * needed / math.sqrt(workload.length)  # the error of a sum grows with its root

    def past(limit: Draws, next_failure: _Failure, uptime: Draws) -> _Failure:
        """If `next_failure` comes before `limit`, the failure that follows it by `uptime`. Else `next_failure`."""
        at, number = next_failure
        happens = at + rounding < limit
        return at + jnp.where(happens, uptime, 0), number + happens

    def fail(state: tuple[Draws, _Failure, _Failure]) -> tuple[Draws, _Failure, _Failure]:
        cells, upcoming, after_kept = state
        numbers = jnp.stack([upcoming[1] + np.uint32(later) for later in range(_FAILURES_AT_ONCE)])
        repairs = stored(draw(repair, (), Firings(numbers), replication, dtype)[0])
        instants = []
        for working in stored(draw(uptime, (), Firings(numbers + 1), replication, dtype)[0]):
            instants.append(upcoming[0] + rounding)
            upcoming, after_kept = past(needed, upcoming, working), past(kept, after_kept, working)
        due = stored(jnp.stack(instants))
        repairs = jnp.where(due < needed, repairs, 0)
        return cells.at[workload.cell_at(due)].add(repairs, **_UNCHECKED), upcoming, after_kept

    first = wear.left, wear.failures
    state = jnp.broadcast_to(durations, shape).ravel(), first, first
    cells, _, (at, failures) = lax.while_loop(lambda state: (state[1][0] + rounding < needed).any(), fail, state)
    return cells.reshape(shape), MachineWear(jnp.maximum(at - kept, 0), failures, inner)

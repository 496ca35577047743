"""One delay at a time, for compiled loops, from the same streams as the blocks of `draws`."""

import inspect
from collections.abc import Callable
from functools import partial

from jaxteg.kernels.random import scalars as xp
from jaxteg.kernels.random import variates
from jaxteg.kernels.random.failures import failure_rule
from jaxteg.kernels.random.streams import NEXT_PASS, threefry
from jaxteg.kernels.random.terms import BLOCK, FAMILY_NUMBERS, DrawTables, TermKind, TermRow, WearRow
from jaxteg.runtime.numba_loops.loops import compiled, each, inlined
from jaxteg.runtime.numba_loops.primitives import rarely
from jaxteg.runtime.numba_loops.records import NONE, Rows

SCATTERED = 2**31  # indices from here on follow no order

inlined(threefry)
for _, _variate in inspect.getmembers(variates, inspect.isfunction):
    if _variate is not variates.closed_form:
        inlined(_variate)


@inlined
def variate(draws: DrawTables, term: int, index: int, replication: int) -> float:
    """Draw number `index` of a term that does not fail. Draws are made BLOCK at a time, and the last block is kept."""
    offset, block = index & (BLOCK - 1), draws.blocks + term * BLOCK
    label = replication << 32 | index - offset
    if rarely(draws.held[term] != label):
        draws.held[term] = label
        _fill(block, draws.terms[term], draws.tables, draws.bits, index - offset, replication, BLOCK)
    return block[offset]


@inlined
def variate_in_any_order(draws: DrawTables, term: int, index: int, replication: int) -> float:
    """As `variate`. A draw before the kept block, or from `SCATTERED` on, is made alone, and leaves the block."""
    offset, block, held = index & (BLOCK - 1), draws.blocks + term * BLOCK, draws.held[term]
    label = replication << 32 | index - offset
    if rarely(held != label):
        if index >= SCATTERED or (held >> 32 == replication and held > label):
            _fill(draws.alone, draws.terms[term], draws.tables, draws.bits, index, replication, 1)
            return draws.alone[0]
        draws.held[term] = label
        _fill(block, draws.terms[term], draws.tables, draws.bits, index - offset, replication, BLOCK)
    return block[offset]


@inlined
def _bits(term: TermRow, index: int, replication: int) -> int:
    return threefry((term.key_high, term.key_low), xp.uint32(index), xp.uint32(replication), xp.uint32)[0]


def _with_two_numbers(draw: Callable[..., float]) -> Callable[[int, float, float], float]:
    """Wraps a closed form so that it takes two shape parameters, and ignores those that it does not need."""
    ways = (
        lambda bits, shape, second_shape: draw(xp, bits),
        lambda bits, shape, second_shape: draw(xp, bits, shape),
        lambda bits, shape, second_shape: draw(xp, bits, shape, second_shape),
    )
    return inlined(ways[len(inspect.signature(draw).parameters) - 2])


def _closed_forms_filler(names: list[str]) -> Callable[[Rows[float], Rows[int], int, float, float, int], None]:
    """An if-elif chain with a loop for each of these families. Numba cannot look a function up as it runs."""
    if not names:
        return inlined(lambda block, bits, family, shape, second_shape, size: None)
    number, draw = FAMILY_NUMBERS[names[0]], _with_two_numbers(variates.CLOSED_FORMS[names[0]])
    otherwise = _closed_forms_filler(names[1:])

    def fill(block: Rows[float], bits: Rows[int], family: int, shape: float, second_shape: float, size: int) -> None:
        if family == number:
            for i in range(size):
                block[i] = draw(bits[i], shape, second_shape)
        else:
            otherwise(block, bits, family, shape, second_shape, size)

    return compiled(fill, inline=True, width=BLOCK)


_GEOMETRIC = FAMILY_NUMBERS["geometric"]  # the number of passes of repeated work
_fill_closed_form = _closed_forms_filler(list(variates.CLOSED_FORMS))


@partial(compiled, width=BLOCK)
def _fill(
    block: Rows[float], term: TermRow, tables: Rows[float], bits: Rows[int], first: int, replication: int, size: int
) -> None:
    key, family, shape, second_shape = (term.key_high, term.key_low), term.family, term.shape, term.second_shape
    table, count = tables + term.table.first, term.table.last - term.table.first
    for i in range(size):
        bits[i] = threefry(key, xp.uint32(first + i), xp.uint32(replication), xp.uint32)[0]
    # Each family has a loop of its own, which the compiler turns into vector code.
    if family > TermKind.failing or family == TermKind.repeated:
        _fill_closed_form(block, bits, _GEOMETRIC if family == TermKind.repeated else family, shape, second_shape, size)
    elif family == TermKind.gamma:
        for i in range(size):
            block[i] = variates.gamma(xp, bits[i], table)
    elif family == TermKind.discrete:
        for i in range(size):
            block[i] = variates.discrete(xp, bits[i], table, table + (count + 1) // 2, count // 2)
    elif family == TermKind.empirical:
        for i in range(size):
            block[i] = variates.empirical(
                xp, bits[i], table, xp.uint32(count), xp.uint32(replication & term.last_resample)
            )
    else:
        for i in range(size):
            block[i] = variates.trace(xp, xp.uint32(first + i), table, xp.uint32(count))


@inlined
def summed(draws: DrawTables, wear: Rows[WearRow], delay: int, index: int, replication: int) -> float:
    """Draw number `index` of any delay. The draws of a delay that fails must be made in order."""
    terms = draws.sums[delay].terms
    if terms.last - terms.first == 1 and draws.terms[terms.first].family == TermKind.failing:
        term = draws.terms[terms.first]  # fixed work, which mostly ends before the next failure
        work, machine = draws.sums[term.work].shift, wear[term.wear]
        if machine.work_left > work:
            machine.work_left -= work
            return draws.sums[delay].shift + term.scale * work
    return _summed(draws, wear, delay, index, replication)


@compiled
def _summed(draws: DrawTables, wear: Rows[WearRow], delay: int, index: int, replication: int) -> float:
    for row in each(draws.sums[delay].terms):
        term = draws.terms[row]
        if term.family == TermKind.failing:
            value = _with_failures(draws, term, wear[term.wear], _collected(draws, term.work), replication)
        else:
            value = variate(draws, row, index, replication)
            if term.family == TermKind.repeated:
                value = _passes(draws, term.work, int(value), index, replication)
        draws.totals[term.into] += term.scale * value
    return _collected(draws, delay)


@inlined
def _collected(draws: DrawTables, delay: int) -> float:
    """The value of a delay from the terms summed so far, whose running total is reset."""
    total, draws.totals[delay] = draws.totals[delay], 0.0
    return draws.sums[delay].shift + total


@inlined
def _unfailing(draws: DrawTables, delay: int, index: int, replication: int) -> float:
    total = draws.sums[delay].shift
    for row in each(draws.sums[delay].terms):
        total += draws.terms[row].scale * variate(draws, row, index, replication)
    return total


@inlined
def _passes(draws: DrawTables, work: int, passes: int, index: int, replication: int) -> float:
    total = 0.0
    for done in each(passes):
        total += _unfailing(draws, work, index, replication + done * NEXT_PASS)
    return total


_Machine = tuple[DrawTables, TermRow, int]  # the draws, the machine's `failing` term, and the replication


@inlined
def _uptime(machine: _Machine, number: int) -> float:
    return _unfailing(machine[0], machine[1].uptime, number, machine[2])


@inlined
def _repair(machine: _Machine, number: int) -> float:
    return _unfailing(machine[0], machine[1].repair, number, machine[2])


_with_repairs = inlined(failure_rule(xp, _uptime, _repair))


@inlined
def _with_failures(draws: DrawTables, term: TermRow, wear: WearRow, work: float, replication: int) -> float:
    machine = draws, term, replication
    if wear.failures == NONE:
        share = variates.uniform(xp, _bits(term, 0, replication)) if term.starts_at_random else 1.0
        wear.failures, wear.work_left = 0, share * _uptime(machine, 0)
    return _with_repairs(machine, wear, work)

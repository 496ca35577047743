"""The kernel for large nets and mixed firing orders: the net is data, and one loop serves any net."""

from typing import Annotated, NamedTuple

from jaxteg.kernels.maxplus.recursion import TRACED, fire
from jaxteg.kernels.maxplus.traced.rings import (
    KernelCall,
    TracedState,
    added,
    kept_in_step,
    past,
    recorded,
    repeat,
    row,
    with_row,
)
from jaxteg.runtime.deferred import jnp
from jaxteg.runtime.shapes import Array, Buffer, Index, Operand, Row, Slab

DEGREE = 2  # inputs per entry; a node with more takes several entries
SPARE_ROWS = 3  # after a group's rings: one for entries that are not final, one of zeros, and one of NEVER

# The columns of an entry: (base, mask, lag) of each input and of the cap; whether the entry before is an input too;
# (base, mask) of the node; its row of draws; and with forks, the row of its turns and the firings that it keeps.
PER_INPUT = 3
CONTINUES, BASE, MASK, DRAW, TURN, DEPTH = (PER_INPUT * (DEGREE + 1) + column for column in range(6))
# The columns of a group's header.
FIRST_ROW, ROWS, OUTPUT_BASE, OUTPUT_MASK = range(4)
# The columns of a pair: the base of the departure's ring and of the arrival's, each before its mask; the row of turns.
LEFT, CAME, PAIR_TURN = 0, 2, 4
ENTRY_COLUMNS, HEADER_COLUMNS, PAIR_COLUMNS = DEPTH + 1, OUTPUT_MASK + 1, PAIR_TURN + 1


_Summing = tuple[Buffer, Array, Array | None, Row]  # the buffer, each pair's total, the records and the latest value


class TableFeatures(NamedTuple):
    """What a net needs of the kernel, which is compiled without the rest."""

    caps: bool
    forks: bool
    recorded: int  # how many of the first pairs have every stay recorded


class EntryTables(NamedTuple):
    """The designs of one task: each group's entries in firing order, one group after the other."""

    entries: Annotated[Operand, "entries columns"]
    further: Annotated[Operand, "entries inputs lanes"] | None  # the lag beyond the group's least, if lanes differ
    scale: Annotated[Operand, "entries ..."]  # with the lanes last, if they differ
    shift: Annotated[Operand, "entries ..."]
    headers: Annotated[Operand, "groups columns"]
    pairs: Annotated[Operand, "groups pairs columns"] | None
    sizes: Annotated[Operand, "2"]  # entries per group, and rows per step in a slab


def advance(
    features: TableFeatures, state: TracedState, tables: EntryTables, draws: Slab, call: KernelCall
) -> TracedState:
    """Take every group through the steps of a call. `state` is the one buffer, the float64 sums and the records."""
    entries = tables.sizes[0]
    pairs = 0 if tables.pairs is None else tables.pairs.shape[1]

    def fire_entry(at: Index, i: Index, buffer: Buffer, value: Row) -> tuple[Buffer, Row]:
        entry, k = row(tables.entries, at), call.first + i
        further = [None] * (DEGREE + 1) if tables.further is None else row(tables.further, at)

        def ready(j: int) -> Row:
            base, mask, lag = (entry[PER_INPUT * j + column] for column in range(PER_INPUT))
            return past(buffer, base, mask, k - lag, further[j])

        inputs = [ready(j) for j in range(DEGREE)]
        delay = row(draws, i * tables.sizes[1] + entry[DRAW]) * row(tables.scale, at) + row(tables.shift, at)
        fires = row(draws, i * tables.sizes[1] + entry[TURN]) if features.forks else None
        # As loop state the value is computed in one pass, before the buffer is written.
        value = fire(
            TRACED,
            [*inputs, jnp.where(entry[CONTINUES] != 0, value, inputs[0])],
            delay,
            ready(DEGREE) if features.caps else None,
            fires,
            row(buffer, entry[BASE] + ((k - 1) & entry[MASK])),
        )
        buffer = with_row(buffer, value, entry[BASE] + (k & entry[MASK]))
        if fires is not None:
            buffer = kept_in_step(buffer, entry[BASE], entry[MASK], entry[DEPTH], k, fires)
        return buffer, value

    def advance_group(group: Array, state: TracedState) -> TracedState:
        (buffer,), sums, records = state
        header = row(tables.headers, group)

        def step(i: Index, state: _Summing) -> _Summing:
            (buffer, totals, records, value), k = state, call.first + i
            buffer, _ = repeat(entries, lambda at, state: fire_entry(group * entries + at, i, *state), (buffer, value))

            def stay(index: Array) -> Row:
                assert tables.pairs is not None
                pair = row(row(tables.pairs, group), index)
                left, came = (row(buffer, pair[j] + (k & pair[j + 1])) for j in (LEFT, CAME))
                return (left - came) * (row(draws, i * tables.sizes[1] + pair[PAIR_TURN]) if features.forks else 1)

            def record(index: Array, records: Array) -> Array:
                return recorded(records, stay(index), group, i * features.recorded + index)

            totals = repeat(pairs, lambda index, totals: added(totals, stay(index), index), totals) if pairs else totals
            if features.recorded and records is not None:
                records = repeat(features.recorded, record, records)
            return buffer, totals, records, row(buffer, header[OUTPUT_BASE] + (k & header[OUTPUT_MASK]))

        output = jnp.zeros(buffer.shape[1:], buffer.dtype)
        totals = jnp.zeros((pairs, *output.shape), output.dtype)
        buffer, totals, records, output = repeat(call.steps, step, (buffer, totals, records, output))
        offset = jnp.where(call.rebases, output, 0)  # it keeps the times small, and so precise

        def lower(slot: Array, buffer: Buffer) -> Buffer:
            index = header[FIRST_ROW] + slot
            return with_row(buffer, row(buffer, index) - offset, index)

        buffer = repeat(header[ROWS] * call.rebases, lower, buffer)
        return (buffer,), added(sums, jnp.concatenate([offset[None], totals]), group), records

    return repeat(call.groups, advance_group, state)

"""The kernel for large nets and mixed firing orders: the net is data, and one loop serves any net."""

from typing import Any, NamedTuple

from jaxteg.engine.maxplus.recursion import fire
from jaxteg.engine.maxplus.rings import Lanes, added, past, rebase_due, repeat, row, with_row
from jaxteg.engine.runtime.deferred import jnp

DEGREE = 2  # inputs per entry; a node with more takes several entries
WIDE_UNROLL = 16  # entries per turn of the loop on a GPU

# The columns of an entry: (base, mask, lag) of each input; whether the entry before is an input too;
# (base, mask) of the node; its row of draws.
CONTINUES, BASE, MASK, DRAW = range(3 * DEGREE, 3 * DEGREE + 4)
# The columns of a group's header.
FIRST_ROW, ROWS, OUTPUT_BASE, OUTPUT_MASK = range(4)


class Tables(NamedTuple):
    """The designs of one task: each group's entries in firing order, one group after the other."""

    entries: Any
    further: Any  # per entry, input and lane: the lag beyond the group's least, if lanes differ
    scale: Any  # per entry, and per lane if lanes differ
    shift: Any
    headers: Any  # per group
    stays: Any  # per group and place: (base, mask) of the departure, then of the arrival; or None
    sizes: Any  # entries per group, and rows per cycle in a slab


def advance(lanes: Lanes, state: Any, tables: Tables, draws: Any, first: Any, steps: Any, groups: Any) -> Any:
    """Run `steps` cycles of the first `groups` groups. `state` is the one buffer and the float64 sums."""
    entries = len(tables.entries) if lanes.wide else tables.sizes[0]
    places = 0 if tables.stays is None else tables.stays.shape[1]

    def advance_group(group: Any, state: Any) -> Any:
        (buffer,), sums = state
        header = row(tables.headers, group)

        def cycle(i: Any, state: Any) -> Any:
            (buffer, stays, value), k = state, first + i

            def fire_entry(position: Any, state: Any) -> Any:
                (buffer, value), at = state, group * entries + position
                entry = row(tables.entries, at)
                further = [None] * DEGREE if tables.further is None else row(tables.further, at)
                ready = [
                    past(lanes, buffer, entry[3 * j], entry[3 * j + 1], k - entry[3 * j + 2], further[j])
                    for j in range(DEGREE)
                ]
                delay = row(draws, i * tables.sizes[1] + entry[DRAW]) * row(tables.scale, at) + row(tables.shift, at)
                # As loop state the value is computed in one pass, before the buffer is written.
                value = fire([*ready, jnp.where(entry[CONTINUES] != 0, value, ready[0])], delay)
                return with_row(buffer, value, entry[BASE] + (k & entry[MASK])), value

            buffer, _ = repeat(entries, fire_entry, (buffer, value), WIDE_UNROLL)

            def add_stay(place: Any, stays: Any) -> Any:
                ring = row(row(tables.stays, group), place)
                left, came = (row(buffer, ring[j] + (k & ring[j + 1])) for j in (0, 2))
                return added(stays, left - came, place)

            output = row(buffer, header[OUTPUT_BASE] + (k & header[OUTPUT_MASK]))
            return buffer, repeat(places, add_stay, stays) if places else stays, output

        offset = jnp.zeros(buffer.shape[1:], buffer.dtype)
        buffer, stays, output = repeat(steps, cycle, (buffer, jnp.zeros((places, *offset.shape), offset.dtype), offset))
        if buffer.dtype == jnp.float32:  # keep the times small, and so precise
            offset = jnp.where(rebase_due(first, steps), output, 0)

            def lower(slot: Any, buffer: Any) -> Any:
                index = header[FIRST_ROW] + slot
                return with_row(buffer, row(buffer, index) - offset, index)

            buffer = buffer - offset if lanes.wide else repeat(header[ROWS] * rebase_due(first, steps), lower, buffer)
        return (buffer,), added(sums, jnp.concatenate([offset[None], stays]), group)

    return repeat(groups, advance_group, state)

"""What the walk through a net's states reads and writes, beside the event kernel's own tables.

A *state* has the event kernel's counters, each activity's firings in progress, and a list of *runs*. A run stands for
some equal neighbours among the firings of an activity, or among the tokens of a place. Runs are kept only where more
than a count matters: the phase of a delay, who came first, or which part is being followed.
"""

from enum import IntEnum
from typing import NamedTuple

from jaxteg.kernels.events.arrays import CounterState, NetTables
from jaxteg.runtime.numba_loops.records import NONE, Count, Record, RowRange, Rows

# NO_…: that table is full. CROWDED: the `culprit`, a counter, is past its limit. TANGLED: so are the runs.
Status = IntEnum("Status", "GOING DONE NO_STATES NO_ARCS NO_BYTES NO_LABELS CROWDED TANGLED BAD_SPEED")

# The colours of parts, by their birth against that of the one part that is followed. A join keeps the greatest.
YOUNGER, FOLLOWED, OLDER = 0, 1, 2
COLOUR_BITS = 2  # for each part of a firing's lot
LARGEST_LOT = 31

TAKES_TIME, HAS_FOLLOWED = 1, 2  # the bits of a state's kind

BIRTH, END = PART_SYMBOLS = 0, 1  # of the followed part: the symbols of a `Label` after those of the activities
MOST_RUNS = 1024
RUN_NUMBERS = 6  # the fields of one
GROUP = 8  # numbers of a state that are packed together
LONGEST_STRETCH = 64  # steps without a choice in one arc


class Server:
    """How one activity's firings are kept. An exponential one under `race` has none: its tokens say how many run."""

    busy: int = NONE  # the counter of its firings in progress
    wear: int = NONE  # a counter: how worn it is while idle, where that is more than one phase
    entries: int  # the row in `WalkTables.entries` of a firing's first phase; add the wear
    is_immediate: bool
    is_listed: bool  # whether its firings have runs
    keeps_order: bool  # whether those stay in the order of their starts
    has_choice: bool  # whether it matters which of several equal firings moves on


class Phase:
    steps: RowRange
    is_down: bool


class PhaseStep:
    rate: float
    phase: int  # NONE ends the firing
    wear: int  # that it then leaves


class PartQueue:
    """A place whose tokens have runs. It has the row of its queue in the event kernel."""

    is_ordered: bool  # whether a `first_come` reads it
    holds_parts: bool
    is_watched: bool  # whether the waits in it are followed


class Mirror:
    counter: int
    original: int


class Sizes(Record):
    counters: int  # with those of the servers
    stored: int
    mirrors: int
    starters: int
    most_tokens: Count
    has_joins: bool  # without them, older parts need no colour of their own


class WalkTables(NamedTuple):
    net: NetTables
    sizes: Sizes
    servers: Rows[Server]
    starters: Rows[int]  # the activities that have a `busy`
    entries: Rows[int]
    phases: Rows[Phase]
    steps: Rows[PhaseStep]
    lines: Rows[PartQueue]
    stored: Rows[int]  # the counters that tell states apart. The others follow from these, or nothing reads them.
    mirrors: Rows[Mirror]


class Repeat:
    """Equal neighbours. The `owner` is an activity, or the number of activities plus a line; runs are in its order."""

    owner: int
    count: int
    phase: int
    instant: int  # of a token's entry: 0 is the present one, and each earlier one that any token has counts 1
    serial: int  # likewise, for the finish that brought it
    colour: Count


class Head(Record):
    runs: int
    lot: Count  # the colours of the firing at hand
    births: int  # so far in this arc
    followed_birth: int  # the one from which a part is followed, or NONE
    label: int


class UnpackedState(NamedTuple):
    head: Head
    counters: Rows[CounterState]
    runs: Rows[Repeat]


class Label:
    """What happens along an arc, as a tree: each label adds a `symbol` to its `parent`. Label 0 is nothing.

    A symbol below the number of activities is that activity's finish. The next two are the birth and the end of the
    followed part. Label 1 + s has the symbol s alone.
    """

    parent: int
    symbol: int
    child: int = NONE
    sibling: int = NONE


class WalkStatus(Record):
    status: int
    culprit: int
    next: Count  # the state to be expanded
    states: Count
    indexed: Count  # the states that `PackedGraph.slots` has
    arcs: Count
    labels: Count
    groups: Count  # packed so far, for each arc's target: a measure of the work
    room_for_states: Count
    room_for_arcs: Count
    room_for_labels: Count
    room_for_bytes: Count
    slot_mask: Count
    climbs: bool  # whether it goes on only from the new state with most tokens
    height: Count
    level_steps: int  # since the height last rose


class PackedGraph(NamedTuple):
    """The states so far, packed into bytes, and the arcs of those that have been expanded."""

    position: WalkStatus
    packed: Rows[int]
    offsets: Rows[int]  # in `packed`
    kinds: Rows[int]
    slots: Rows[int]  # a hash table: 32 bits of a state's hash, and then 1 + its number
    starts: Rows[int]  # of each state's arcs
    targets: Rows[int]
    rates: Rows[float]  # from a state that takes no time, these are weights
    arc_labels: Rows[int]
    labels: Rows[Label]
    highest: Rows[int]  # by counter


class Workspace(NamedTuple):
    """`base` is the state that is being expanded, and `work` the one that an arc leads to."""

    rules: WalkTables
    graph: PackedGraph
    base: UnpackedState
    work: UnpackedState
    choices: Rows[int]  # activities: those of `base`, and then those of `work`
    ranks: Rows[int]  # working space
    numbers: Rows[int]  # working space: a state as a plain list

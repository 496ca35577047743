"""The records of the *walk*, the search through a net's states. It also reads the event kernel's `arrays`.

A *state* has the event kernel's counters, each activity's number of firings in progress, and a list of *streaks*.
A streak is an entry of a run-length encoding: consecutive firings of an activity, or tokens of a place, that are alike.
Streaks are kept only where more than a count matters: the phase of a delay, who came first, or which part is followed.

`walk` has the main loop. It unpacks a state (`packing`), applies each possible step to a copy (`firing`, with `parts`
and `streaks`), and packs the result to find its number. `sweeps` belongs to the solver, and not to the walk.
"""

from enum import IntEnum
from typing import NamedTuple

from jaxteg.kernels.events.arrays import CounterState, NetTables
from jaxteg.runtime.numba_loops.records import NONE, Count, Record, RowRange, Rows

# NO_…: that table is full. CROWDED: a counter is past its limit. TANGLED: a state has over MOST_STREAKS streaks.
Status = IntEnum("Status", "GOING DONE NO_STATES NO_ARCS NO_BYTES NO_LABELS CROWDED TANGLED BAD_SPEED")

# One part is *followed* from its birth, to find a mean lead time or wait. A part's *colour* says whether it is that
# part, or was born after it or before. Where parts are joined, the greatest colour is kept.
YOUNGER, FOLLOWED, OLDER = 0, 1, 2
COLOUR_BITS = 2  # for each part of a firing's lot
LARGEST_LOT = 31  # parts, whose colours must fit in a `Count`

TAKES_TIME, HAS_FOLLOWED = 1, 2  # the bits of a state's kind

BIRTH, END = PART_SYMBOLS = 0, 1  # of the followed part: the symbols of a `Label` after those of the activities
MOST_STREAKS = 1024  # in one state
STREAK_NUMBERS = 6  # the fields of a `Streak`
GROUP = 8  # numbers of a state that are packed together
MOST_FORCED_STEPS = 64  # starts and finishes that involve no choice, in one arc


class Server:
    """How one activity's firings are kept. Exponential ones under `race` are not: the tokens give their number."""

    busy: int = NONE  # the counter of its firings in progress
    wear: int = NONE  # the counter that keeps the phase of its uptime while it is idle, if there are several
    entries: int  # in `entries`: the first of its rows, one for each wear
    is_immediate: bool  # whether its delay is zero
    is_listed: bool  # whether its firings are kept as streaks
    keeps_order: bool  # whether those stay in the order of their starts, and are not sorted
    has_choice: bool  # whether each firing of a streak needs an arc of its own, since its position matters


class Phase:
    """One phase of a delay, as `exact.phases` defines it."""

    steps: RowRange  # in `steps`: the ways out of it
    is_down: bool  # whether it is part of a repair


class PhaseStep:
    rate: float  # at speed 1
    phase: int = NONE  # in `phases`: the next one. NONE ends the firing.
    wear: int  # what the activity is left with, if the firing ends


class PartQueue:
    """A place whose tokens are kept as streaks. It has the same row as in `NetTables.stamped`."""

    is_ordered: bool  # whether it is a `first_come` place, so that the order of arrival matters
    holds_parts: bool  # whether its tokens are parts, followed for the lead time
    is_watched: bool  # whether its tokens are followed for their wait in it


class Mirror:
    """A counter that is always minus the tokens of a place that inhibits."""

    counter: int  # the mirror
    original: int  # the counter of the place


class Sizes(Record):
    counters: int  # their number, with each `Server.busy` and `Server.wear`
    stored: int  # the length of `stored`
    mirrors: int  # of `mirrors`
    starters: int  # of `starters`
    most_tokens: Count  # the limit on any counter
    has_joins: bool  # whether several parts can become one. If not, no part needs the colour OLDER.


class WalkTables(NamedTuple):
    """What is fixed about one design."""

    net: NetTables  # the event kernel's tables
    sizes: Sizes  # the lengths of the tables, and limits
    servers: Rows[Server]  # by activity
    starters: Rows[int]  # the activities that have a `Server.busy`
    entries: Rows[int]  # in `phases`: where a firing begins, by activity and wear
    phases: Rows[Phase]  # of all delays
    steps: Rows[PhaseStep]  # in ranges, for `phases`
    queues: Rows[PartQueue]  # by stamped place
    stored: Rows[int]  # the counters that tell states apart. The others follow from these, or nothing reads them.
    mirrors: Rows[Mirror]  # not stored, and so set again when a state is unpacked


class Streak:
    """Consecutive firings or tokens that are alike. A state lists them by `owner`, and a queue's oldest first."""

    owner: int  # an activity, or the number of activities plus a row of `queues`
    count: int  # of firings or tokens
    phase: int  # of firings: in `phases`
    instant: int  # of tokens in an ordered queue: ranks the instants of arrival. 0 is now, and more is earlier.
    serial: int  # ranks the finishes that brought such tokens in the same way, also within an instant
    colour: Count  # of a token, or COLOUR_BITS for each part of a firing's lot


class Head(Record):
    """The number of a state's streaks, and notes on the arc that is being made."""

    streaks: int  # the rows of `UnpackedState.streaks` in use
    colours: Count  # of the parts in the firing at hand, COLOUR_BITS for each
    births: int  # of parts, so far along the arc
    followed_birth: int  # which of those births, from 0, starts the followed part; or NONE
    label: int  # in `labels`: what has happened along the arc so far


class UnpackedState(NamedTuple):
    head: Head  # the number of streaks, and notes
    counters: Rows[CounterState]  # only their `tokens` are used
    streaks: Rows[Streak]  # the last row is working space


class Label:
    """What happens along an arc, as a tree: each label adds a `symbol` to its `parent`. Label 0 is nothing.

    A symbol below the number of activities is that activity's finish. The next two are the birth and the end of the
    followed part. Label 1 + s has the symbol s alone.
    """

    parent: int  # the label without its last symbol
    symbol: int  # the last one
    child: int = NONE  # the first label that has this one as its parent
    sibling: int = NONE  # the next label with the same parent


class WalkStatus(Record):
    """How far the walk has got. A *climb* is a walk that looks only for a way past the limit on tokens."""

    status: int  # a `Status`
    culprit: int  # the counter for CROWDED, or the activity for BAD_SPEED
    next: Count  # the state to be expanded
    states: Count  # found so far
    indexed: Count  # the states that are in `PackedGraph.slots`
    arcs: Count  # made so far
    labels: Count  # made so far
    groups: Count  # of GROUP numbers, packed so far: a measure of the work
    room_for_states: Count  # that the tables can hold before the host must grow them
    room_for_arcs: Count  # likewise, arcs
    room_for_labels: Count  # likewise, labels
    room_for_bytes: Count  # likewise, bytes of `packed`
    slot_mask: Count  # the length of `slots`, a power of two, less 1
    climbs: bool  # whether it is a climb, which goes on only from the new state with most tokens
    height: Count  # the most tokens in any state of the climb
    level_steps: int  # states of the climb since `height` last rose


class PackedGraph(NamedTuple):
    """The states so far, packed into bytes, and the arcs of those that have been expanded."""

    progress: WalkStatus  # the status, and the lengths of the tables
    packed: Rows[int]  # the bytes of all states, as `packing` writes them
    offsets: Rows[int]  # by state: where it begins in `packed`
    kinds: Rows[int]  # by state: the bits TAKES_TIME and HAS_FOLLOWED
    slots: Rows[int]  # a hash table: a state's hash in the upper 32 bits, and 1 + its number below; 0 if empty
    starts: Rows[int]  # by state: its first arc
    targets: Rows[int]  # by arc: the state that it leads to
    rates: Rows[float]  # by arc. From a state that takes no time, these are the weights of a random choice.
    arc_labels: Rows[int]  # by arc: its row in `labels`
    labels: Rows[Label]  # the tree of labels
    highest: Rows[int]  # by counter: the most that it has had


class Workspace(NamedTuple):
    """All that the walk reads and writes."""

    rules: WalkTables  # the design
    graph: PackedGraph  # the result so far
    base: UnpackedState  # the state that is being expanded
    work: UnpackedState  # the state that an arc from `base` leads to, while it is made
    choices: Rows[int]  # working space: the activities that can go next in `base`, and then in `work`
    ranks: Rows[int]  # working space: for renumbering instants and serials
    numbers: Rows[int]  # working space: a state as a plain list

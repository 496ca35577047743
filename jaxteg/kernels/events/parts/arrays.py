"""The records that say what happens to a labelled token. `model/products/graph.py` explains nodes and ways.

A place keeps its labelled tokens in *heaps*: one for each set of takers, and for each product if that matters to them.
A *carrier* is an activity that takes or gives such tokens. Each of its labelled inputs is an *intake*, with a counter
of the tokens that it could take there. Unless it could take them all, that counter replaces the place's among the
activity's needs.

A place is *passed* if its tokens always go on at once, by immediate transitions that need nothing else. The kernel
fires such a transition as the token arrives, and never queues the token. `passing.py` says when that changes nothing.
"""

from enum import IntEnum
from typing import NamedTuple

from jaxteg.kernels.events.arrays import DelayRow
from jaxteg.runtime.numba_loops.records import NONE, Record, RowRange, Rows, Single, Word

SortKey = IntEnum("SortKey", "none shortest due", start=0)  # the dispatch rules that give each part a number


class Lottery:
    """A random choice of one of some rows."""

    rows: RowRange  # in `ways` for a node, and in `births` for a source
    chances: int  # in `chances`: the first of their running sums
    term: int = NONE  # in `draws.terms`: a uniform variate; NONE if there is just one row
    is_sequence: bool  # whether the rows come in turn, each as often as its weight says


class NodeRow:
    ways: Lottery
    is_passed: bool
    resumption: int = NONE  # in `ways`: that of a part whose work was interrupted
    timeouts: RowRange  # in `cases`: those whose clocks start as a token enters
    product: int  # in `products`
    serials: int  # in `LaneState.serials`: the count from which a token that begins here gets its number
    priority: int  # in `numbers`
    is_step_priority: bool  # whether that goes before an order's
    is_part: bool
    is_overdue: bool  # whether a token may at once start in a short batch
    is_lifo: bool
    first_key: int  # a `SortKey`
    second_key: int  # another, for ties in the first
    next_work: int = NONE  # in `delays`: the work that the part waits for, without failures
    laps_to_work: int  # how many `Target.is_lap` lie before that work


class WayRow:
    heap: int  # in `heaps`
    tail: int  # in `LaneState.tails`, which it shares with the ways whose tokens keep their order with its own
    cases: RowRange  # in `cases`: one for each taker


class CaseRow:
    """What one activity does with the token of one node."""

    activity: int  # in `activities`
    delay: int = NONE  # in `delays`; NONE for the activity's. For a changeover in `changeovers`: the first of a row.
    targets: int  # in `targets`: the first of those for the carrier's `outputs`; NONE if the token ends
    plain_target: int = NONE  # in `nodes`, if a finish does nothing but move the token there
    passer: int = NONE  # in `activities`: the one that then takes it on, if that node is passed and has one way
    passer_case: int  # in `cases`
    times_wait: bool  # whether its `waits`, or its intake's `stays` or `waits`, have any rows
    refunds: RowRange  # in `arcs`: what it frees of all that the part holds
    waits: RowRange  # in `tallies`, for this product alone
    times_to: RowRange  # the same


class Target:
    node: int  # in `nodes`
    is_lap: bool  # whether the part may have been there before, and so needs new draws


class DrawnDelay:
    """The random part of a delay, as in `ActivityRow`. Its scale and shift are in the same row of `timings`."""

    term: int = NONE
    sum: int = NONE


class Intake:
    activity: int  # in `activities`
    place: int  # the counter of its place
    heaps: RowRange  # in `members`. For an `unmixed` carrier, the n-th heaps of its intakes are of one product.
    count: int  # the tokens of one firing
    counter: int  # in `counters`
    least: int  # of that counter, for a start
    scans: bool  # whether the counter is 1 if a lot can be made up, and else 0
    is_machine: bool  # whether its tokens say which product a machine is set for
    is_first_come: bool
    is_ordered: bool  # whether its parts can overtake each other
    stays: RowRange  # in `tallies`: of how long tokens stay in its place
    waits: RowRange  # in `tallies`: of how long the parts that it takes have waited


class Output:
    count: int  # the tokens of one firing
    is_part: bool


class Carrier:
    """By activity. One that is no carrier has a `lot` of 0."""

    lot: int  # the tokens of a firing that go on: those from its first intake, or those that it begins
    intakes: RowRange  # in `intakes`
    only_heap: int = NONE  # in `heaps`, if a start takes just one token, and always from there
    moves_one: bool  # whether a finish just moves one token on, or ends it
    machine: int = NONE  # in `intakes`
    outputs: RowRange  # in `outputs`
    source: Lottery  # if it begins its tokens
    orders: RowRange  # in `orders`, if those say what it begins
    begins_at_start: bool
    begins_at_finish: bool
    is_timeout: bool  # whether a token's entry starts it
    ripens: bool  # for a time-out: whether its finish only lets the part start in a short batch
    is_unmixed: bool
    changes_over: bool
    is_interruptible: bool
    setting_rank: int = NONE  # for `same_product`: the number of sort keys that go before it
    missing_at_start: RowRange  # in `arcs`, applied once for each part that a batch lacks
    missing_at_finish: RowRange
    times_to: RowRange  # in `tallies`
    visit: Word  # the bit of `Part.visited` for those tallies


class Interruption:
    work: int  # in `activities`: the one that is interrupted
    resumer: int  # the one that takes the part back to its queue
    claimants: RowRange  # in `members`: the intakes that take from that queue


class ProductRow:
    """The last row has the tallies of all products together."""

    due: int = NONE  # in `numbers`
    wip: RowRange  # in `tallies`, as are the rest
    exits: RowRange
    lead_times: RowRange
    tardiness: RowRange


class OrderedPart:
    node: int  # in `nodes`
    priority: Single  # NaN for that of its product
    due: float  # the same


class Stock:
    """Tokens that a place has at time 0."""

    nodes: Lottery
    count: int  # in `numbers`, as is the next
    first: int  # the index of its first token's draw


class PartOutline(Record):
    products: int  # the length of `products`, without its last row
    stocks: int  # of `stocks`
    interruptions: int  # of `interruptions`
    heaps: int  # of `heaps`
    tails: int  # of `LaneState.tails`
    serials: int  # of `LaneState.serials`
    first_intake: int  # in `counters`; the intakes' are the last
    parts_per_step: int  # the most free rows of `LaneState.parts` that one start or finish can use up
    slots_per_step: int  # the same of `LaneState.firings`
    shares_queues: bool  # whether two activities take different parts from one ordered place
    is_in_order: bool  # see `products.in_order`


class PartTables(NamedTuple):
    """On the host `timings` and `chances` have a row for each design."""

    outline: PartOutline
    carriers: Rows[Carrier]  # by activity
    intakes: Rows[Intake]
    outputs: Rows[Output]
    nodes: Rows[NodeRow]
    ways: Rows[WayRow]
    cases: Rows[CaseRow]
    targets: Rows[Target]
    heaps: Rows[RowRange]  # in `members`: the intakes with a counter of its tokens. Heap 0 is always empty.
    members: Rows[int]
    births: Rows[int]  # rows of `nodes`
    changeovers: Rows[int]  # rows of `delays` or NONE, by the product that the machine was set for
    products: Rows[ProductRow]
    orders: Rows[OrderedPart]
    stocks: Rows[Stock]
    interruptions: Rows[Interruption]
    delays: Rows[DrawnDelay]
    timings: Rows[DelayRow]
    chances: Rows[float]
    lot: Rows[int]  # working space: the rows in `LaneState.parts` of the firing at hand

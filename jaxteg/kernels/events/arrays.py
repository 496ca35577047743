"""The records that the event kernel reads and writes. A *lane* is one replication of one design.

A *counter* is a whole number that firings change: the tokens in a place, its free room, minus the tokens of a place
that inhibits, the truth of a guard, or the number of a calendar's present *stretch*, such as a shift or a break.

An *activity* is a transition, or the holding of a place's tokens. It can start while it has a free server and its
counters are high enough. A need is *private* if no other activity needs its counter, and the counter alone decides
whether it is met. Other needs are *shared*.

A firing *ends* when its time is up, and *finishes* when its turn comes at that instant to give its tokens. Under
`race` a firing in progress is also called a clock, and is dropped if a rival takes its tokens. A firing's *lot* is the
batch of parts that it works on. A *ticket* is the random draw that breaks a tie: see `compiled/selection.py`.

A *tally* is a running sum for a measure. `readings.py` asks for it as a `TallySpec`, `wiring.py` gives its rows to the
activity or counter concerned, and the kernel adds to it through `compiled/tallies.py`.

Read `NetTables` and `LaneState` first: the other classes are their rows. In a comment, "in `arcs`" means rows of that
table. NONE stands for no row.
"""

import math
from enum import IntEnum
from typing import NamedTuple

from jaxteg.kernels.random.terms import DrawTables, WearRow
from jaxteg.runtime.numba_loops.records import NONE, Count, Record, RowRange, Rows, Single, Word

# A time as two floats: the real part is the rounded time, and the imaginary part is what the rounding took off.
Moment = complex

NEVER = Moment(math.inf)
UNLIMITED = 2**62
AWAKE, PRIVATE = -2, -3  # for `ActivityState.waits_for`: it is not asleep, or sleeps until its `lacking` is 0

# ARRIVED: at its target or its time. IDLE: nothing will ever happen again. FULL: a pool must be made larger.
Status = IntEnum("Status", "RUNNING ARRIVED IDLE FULL BAD_SPEED")
Operation = IntEnum(
    "Operation",
    "number tokens look_up neg abs sqrt exp log trunc add times divide power min max le lt ge gt eq ne both either",
)


class Need:
    """An activity with `busy` firings in progress can start another while the counter has `least + each * busy`."""

    activity: int  # in `activities`
    counter: int  # in `counters`
    least: int  # the tokens for its first firing
    each: int  # more for each further one: above 0 under `race`, where a firing leaves its tokens in place
    has_memory: bool  # whether the delay has memory, so that it matters which clock is dropped
    in_turn: bool  # whether the activity keeps its place in line while it lacks this need


class ArcRow:
    """A change to one counter, at the start or the finish of a firing."""

    counter: int  # in `counters`
    change: int  # negative if it takes tokens
    owner: int = NONE  # the activity that has a private need of the counter
    least: int = -(2**31)  # `Need.least` of that private need
    tally: int = NONE  # in `tallies`: that of the counter's level over all time
    ousts: bool  # whether it takes the very tokens that rivals' clocks run on, so that those clocks are dropped


class Move:
    """Tokens that leave or enter a place whose tokens have ages."""

    queue: int  # in `stamped` and `queues`
    count: int  # of tokens
    is_part: bool  # whether they carry a part's time of birth, for the lead time
    waits: RowRange  # in `tallies`: of how long the tokens taken have waited


class ActivityRow:
    """What is fixed about one activity."""

    private_needs: RowRange  # in `needs`
    shared_needs: RowRange  # in `needs`, straight after the private ones
    first_need: Need  # a copy of the first shared need, which saves a look-up
    first_at_finish: ArcRow  # a copy of the first arc of `at_finish`, for the same reason
    at_start: RowRange  # in `arcs`: `taken` and then `side_effects`
    taken: RowRange  # the arcs that lower a counter which is no other activity's private need
    side_effects: RowRange  # the other arcs at the start
    at_finish: RowRange  # in `arcs`, with those that oust first
    term: int = NONE  # in `draws.terms`: the delay's random part, if that is one variate
    sum: int = NONE  # in `draws.sums`: the random part, if it is more than one variate
    most_starts: Count = UNLIMITED  # the length of its trace
    is_output: bool  # whether each of its finishes counts as a cycle
    is_contested: bool  # whether it can matter if it starts before another activity or after
    is_tracked: bool  # whether its firings are listed one by one, for a log, a speed, a race or the births of parts
    is_watched: bool  # whether its firings also affect further tallies, formulas, the ages of tokens or rivals' clocks
    is_followed: bool  # whether it changes a counter that `conditions.follow` has to look at
    busy_tally: int = NONE  # in `tallies`: that of its firings in progress over all time, unless it is watched
    races: bool  # whether it is under `race`, and takes its tokens only at the finish
    is_carrier: bool  # whether it takes or gives labelled tokens: see `parts/arrays.py`
    is_exit: bool  # whether finished parts leave through it
    renews: bool  # whether the parts that it gives are new ones, though it takes parts too
    first_come: RowRange  # in `moves`: from the places at which the longest wait is served first
    gives_way: bool  # whether it has `first_come` places, but none with parts. It then loses ties in waiting.
    turn_rivals: RowRange  # in `needs`: one for each activity that it may not overtake
    finishes_late: bool  # whether it is a time-out or an arrival, which wait for all else at their instant
    start_rank: int  # the higher starts first
    finish_rank: int  # the higher finishes first
    start_ticket: int = NONE  # in `draws.terms`: for the tie-break among equal `start_rank`s
    finish_ticket: int = NONE  # the same for equal `finish_rank`s
    speed: int = NONE  # in `formulas`
    follows_calendars: bool  # whether it has a speed that changes only when a calendar turns
    takes: RowRange  # in `moves`
    gives: RowRange  # in `moves`, straight after `takes`
    lot: int  # the parts in one firing; 0 unless lead times are measured
    working: RowRange  # in `tallies`: of its firings in progress at a speed above 0
    finishes: RowRange  # in `tallies`: of its number of finishes


class Dependants:
    """What follows from a change of one counter."""

    racers: RowRange  # in `needs`: of the activities whose clocks can be dropped when the counter falls
    readers: RowRange  # in `readers`: the formulas that read the counter
    tallies: RowRange  # in `tallies`: of its level


class Instruction:
    """One step of a formula in postfix form."""

    operation: int  # an `Operation`
    operand: int  # in `counters` for `tokens`, and in `numbers` for `number` and `look_up`


class FormulaRow:
    """A guard, which sets a counter; an activity's speed; or a condition that is tallied."""

    program: RowRange  # in `program`
    counter: int = NONE  # for a guard: the counter that holds its truth
    activity: int = NONE  # for a guard or a speed: whose it is
    is_count: bool  # whether that activity's firing ends once the formula has risen by its delay
    tallies: RowRange  # for a tallied condition: in `tallies`
    is_amount: bool  # whether its value is tallied, and not just its truth


class CalendarRow:
    counter: int  # holds the number of the present stretch
    bounds: RowRange  # in `numbers`: where each stretch begins. The row after them has the period.


class TallyRow:
    """Sums of a level over time, or of durations. With a `stretch`, only within that stretch of a calendar."""

    stretch: int = NONE  # in `numbers`: where the stretch begins. The next row has its end.
    period: int = NONE  # in `numbers`: the period of the calendar
    series: int = 1  # the rows from this one on that are for ever later stretches of one calendar
    limit: int = NONE  # in `numbers`: durations up to it count in `Total.within`
    bins: int = NONE  # in `bins`: the first of its histogram
    multiplied_by: int = NONE  # in `tallies`: that of another level, whose area then stands in for the time
    counts_work: bool = False  # whether a finish just at the end of a stretch belongs to that stretch


class Stamped:
    """A place whose tokens have ages, or a chain of them: see `chains.py`."""

    counter: int  # of the place's tokens
    places: int  # more than 1 for a chain
    stays: RowRange  # in `tallies`: of how long tokens stay in the place


class Outline(Record):
    """Facts about the whole net. A table has no length in a compiled loop, so the lengths are here."""

    activities: int  # the length of `activities`
    counters: int  # of `counters`
    formulas: int  # of `formulas`
    calendars: int  # of `calendars`
    stamped: int  # of `stamped`
    cohorts_per_step: int  # the most free cohorts that one start or finish can use up
    lead_times: RowRange  # in `tallies`
    has_first_come: bool  # whether any activity has `first_come` places
    has_rivals: bool  # whether the order of two starts can matter, once nothing is left to finish at their instant


class DelayRow:
    """One design's numbers for an activity. Its delay is `shift + scale * draw`."""

    servers: Count  # 0 if the design lacks the activity
    scale: float  # of the delay's random part
    shift: float  # the delay's constant part
    per_weight: float  # one over its weight in a tie-break


class Pace(Record):
    """One design's time scales."""

    unit: float  # the shortest mean delay or calendar period, in which histograms count time
    resolution: float  # times that differ by no more are one instant
    joint_period: float  # after which all calendars repeat together


class Bin:
    """One bin of a histogram of durations."""

    count: Count  # of the durations in it
    sample: Single  # one of them, each with the same chance


class NetTables(NamedTuple):
    """The tables that lanes share. On the host `timings`, `numbers` and `pace` have a row for each design."""

    outline: Outline  # the lengths of the tables
    activities: Rows[ActivityRow]  # in order of name
    needs: Rows[Need]  # in ranges, for activities and `dependants`
    arcs: Rows[ArcRow]  # in ranges, for activities
    dependants: Rows[Dependants]  # by counter
    readers: Rows[int]  # rows of `formulas`, in ranges for `dependants`
    formulas: Rows[FormulaRow]  # guards, speeds and tallied conditions
    program: Rows[Instruction]  # in ranges, for `formulas`
    calendars: Rows[CalendarRow]  # only those that a formula reads
    tallies: Rows[TallyRow]  # their sums are in `LaneState.totals`
    stamped: Rows[Stamped]  # their tokens are in `LaneState.queues`
    moves: Rows[Move]  # in ranges, for activities
    timings: Rows[DelayRow]  # by activity
    numbers: Rows[float]  # the constants of formulas, calendars and tallies
    pace: Pace  # the design's time scales
    draws: DrawTables  # the distributions of delays and tie-breaks
    stack: Rows[float]  # working space for a formula
    birth_times: Rows[Moment]  # working space: when each part of the firing at hand was born
    # Each copy of the kernel's loop has its own constants for the last two, and so lacks the code that it never needs.
    has_extras: bool  # whether anything is watched or on a calendar, or is tracked for more than moving one part
    tracks_firings: bool = True  # whether anything may be tracked, or have a `busy_tally`


class Clock(Record):
    """A lane's time, its status, and its other single numbers. It is unrelated to the clocks of a race."""

    now: Moment  # the simulated time
    instant_end: float  # a rounded time past this cannot be at the same instant as `now`
    cycles: Count  # finishes of the output so far
    iterations: Count  # all finishes and calendar turns so far
    steps: Count  # starts and finishes that `conditions.follow` has handled
    allowance: Count  # the effort left before a return to the host: passes of the main loop, and rows of long lists
    target: Count  # cycles at which to stop
    until: float  # the time at which to stop
    status: int  # a `Status`
    culprit: int  # for BAD_SPEED: the activity
    design: int  # its row in the tables that differ by design
    replication: int  # its number, which picks the draws
    is_disturbed: bool = True  # whether the host has changed tokens or numbers
    retimed: int = NONE  # the first of a chain of activities whose speed must be read again before time passes
    awake: int  # the length of `LaneState.awake`
    contenders: int  # of `LaneState.contenders`
    finishing: int  # of `LaneState.finishing`
    slots: Count  # the rows of `firings`: a power of two
    free_slot: int = NONE  # the first of the chain of unused `firings`
    free_cohort: int = NONE  # the first of the chain of unused `cohorts`
    spare_cohorts: int  # how many are unused
    free_part: int = NONE  # the first of the chain of unused `parts`
    spare_parts: int  # how many are unused
    last_entry: Count  # the latest `Part.entry_number`, without its sign
    sequenced: Count  # in a run that ends: the parts that a sequence of lots has given their product
    is_stocked: bool  # whether the labelled tokens of the initial marking have been made
    lacks_slots: bool  # whether the host must add slots and rows of the log for time-outs
    logged: int  # the rows of `log` in use
    log_rows: int  # all its rows; 0 without a log
    visited: int  # the rows of `visits` in use
    visit_rows: int  # so many make the kernel return; 0 unless they are logged
    next_turn: Moment  # when any calendar next *turns* to another stretch
    last_active: float  # the time of the last turn before which anything was under way
    iterations_at_turn: Count  # `iterations` just after the last turn


class CounterState:
    tokens: Count  # negative for a debt, when the host has withdrawn tokens that were in use
    sleeper: int = NONE  # the first of a chain of activities that wait for the counter to rise
    pending: int  # a change by the host, not yet applied


class ActivityState:
    """The state of one activity. The fields from `oldest` to `last_ended` are kept only if it is tracked."""

    busy: int  # firings that have started and not finished
    ended: int  # those of them whose time is up
    lacking: int  # counts its unmet private needs, plus 1 if no server is free and 1 if its trace has run out
    waits_for: int = PRIVATE  # the shared counter on which it sleeps, or AWAKE or PRIVATE
    next: int  # the next activity that sleeps on that counter
    started: Count  # firings so far, which is also the index of the next draw
    next_work: float  # the delay of its next firing, drawn ahead; without the random part of a `sum`
    finished: Count  # firings so far
    last_finish: float  # a time
    oldest: int = NONE  # in `firings`: the head of its list
    newest: int = NONE  # the tail of that list
    last_ended: int = NONE  # the firing that ended last, as a short cut; NONE if not known
    is_retimed: bool  # whether it is in the chain of `Clock.retimed`
    next_retimed: int  # the next activity in that chain
    ousted_at: Count  # `Clock.steps` when an arc last ousted its clocks
    speed: float = 1.0  # as last applied
    knows_speed: bool  # whether that is above 0, and nothing that it reads has changed since
    counted_to: float  # with `FormulaRow.is_count`: the value at which its latest firing ends
    ticket: float  # the least wins a tie-break: see `selection`
    has_ticket: bool  # whether its first ticket has been drawn


class FiringState:
    """A firing in progress. Its row in `firings` is its *slot*."""

    activity: int  # in `activities`
    next: int  # the next newer firing of a tracked activity, or the next free slot
    previous: int  # the next older one
    next_close: int  # the next in a chain of firings that are due at nearly the same time
    has_ended: bool  # whether its time is up
    due: Moment = NEVER  # when it ends; NEVER while it is off the agenda
    work_left: float  # at speed 1, as of its start or its last change of speed
    parts: int  # in `cohorts`: the first of a chain with the births of its lot. For a carrier, in `parts`.
    row: int  # in `log`
    next_timer: int  # for a part's time-out: the slot of its next


class Cohort:
    """Tokens that entered a place together."""

    count: Count  # of tokens
    entered: Moment  # when they entered; a mean if it is merged
    born: Moment  # when their part was born; a mean if it is merged
    first_entered: float  # when the oldest entered. If it is merged, the others came before the next cohort's.
    iteration: Count  # `Clock.iterations` when they entered
    next: int  # the next newer cohort, or the next free one
    is_merged: bool  # whether it was made of several, to save memory


class QueueState:
    """The tokens of a `Stamped` place, as a chain of cohorts."""

    tokens: Count  # in all its cohorts
    cohorts: int  # the length of the chain
    oldest: int = NONE  # in `cohorts`: its head
    newest: int = NONE  # its tail


class Part:
    """A labelled token: a part with an identity, or a token that only carries a product. See `parts/arrays.py`."""

    born: Moment
    entered: Moment  # when it entered its place
    due: float  # infinite without a due date
    work_left: float  # while it is interrupted
    first_key: float  # from the dispatch rules of its place
    second_key: float
    entry_number: Count  # rises with each entry into a place; negated where the last goes first
    serial: Word  # which picks its draws
    priority: int  # at its present step
    order_priority: Single  # that of its order; NaN if that has none
    product: int  # in `products`
    setting: int  # the product that its machine was set for
    node: int  # in `nodes`
    way: int  # in `ways`
    case: int  # in `cases`, from the start of a firing
    child: int  # the first part below it in its heap
    next: int  # the next with the same parent, in its lot, or among the unused
    previous: int  # the one before it with the same parent, or else that parent
    timer: int  # in `firings`: the first of its time-outs
    visited: Word  # a bit for each `time_to` that has been tallied
    is_part: bool
    is_interrupted: bool
    is_overdue: bool  # whether it may start in a short batch
    is_logged: bool  # whether it has a row in `visits`


class HeapState:
    root: int = NONE  # in `parts`: the one that goes first
    count: int
    overdue: int


class Total:
    """The sums of one tally."""

    sum: float  # the area under a level up to `since`, or the sum of the durations
    count: Count  # how far a level has risen within the tally's stretch, or the number of durations
    within: Count  # the number of durations up to the tally's limit
    level: float  # at present
    since: float  # when the level was set. With a stretch, only the time within it counts.


class Turn:
    """The state of one calendar."""

    stretches: Count = NONE  # the number of the present stretch, counted over all periods
    due: Moment  # when the present one ends


class LogRow:
    """A firing in the log, or with the activity NONE a turn of the calendars."""

    activity: int  # in `activities`
    start: float  # a time
    due: float  # when it will end, or when it finished or was dropped
    started_in: int  # an iteration
    finished_in: int = NONE  # an iteration; NONE if it has not finished


class VisitRow:
    """One part's share in a firing that has finished."""

    activity: int  # in `activities`
    part: int  # in `parts`
    product: int
    is_first: bool  # whether the part has no earlier row
    start: float
    end: float


class LaneState(NamedTuple):
    """The state of one lane. On the host each array has a row for each lane."""

    clock: Clock  # the time, the status and the lengths of the lists
    counters: Rows[CounterState]  # in the order of `Layout`
    progress: Rows[ActivityState]  # by activity
    awake: Rows[int]  # uncontested activities that may be able to start
    contenders: Rows[int]  # contested ones that may be able to start
    finishing: Rows[int]  # activities with a firing that has ended
    firings: Rows[FiringState]  # a pool, which the host grows
    tree: Rows[Count]  # the firings by due time, as `agenda` describes it
    queues: Rows[QueueState]  # by stamped place
    cohorts: Rows[Cohort]  # a pool, which the host grows
    totals: Rows[Total]  # by tally
    bins: Rows[Bin]  # of all histograms
    turns: Rows[Turn]  # by calendar
    wear: Rows[WearRow]  # by machine that fails
    parts: Rows[Part]  # a pool, which the host grows
    heaps: Rows[HeapState]
    tails: Rows[int]  # for each `WayRow.tail`, 1 more than the row of a part that joined late; 0 for none
    serials: Rows[Word]  # how many tokens have begun, for each `NodeRow.serials`
    log: Rows[LogRow]  # empty unless a log is asked for
    visits: Rows[VisitRow]  # empty unless they are logged

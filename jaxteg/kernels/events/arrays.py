"""What the event kernel reads and writes. A *lane* is one replication of one design.

A *counter* is a whole number that firings change: the tokens in a place, its free room, minus the tokens of a place
that inhibits, the truth of a guard, or the stretch that a calendar is in. An *activity* is a transition, or the
holding of a place's tokens. It can start while it has a free server and its counters are high enough.
"""

import math
from enum import IntEnum
from typing import NamedTuple

from jaxteg.kernels.random.terms import Draws, Wear
from jaxteg.runtime.numba_loops.records import NONE, Count, Record, RowRange, Rows, Single

# A time as two floats: the real part is the rounded time, and the imaginary part is what the rounding took off.
Moment = complex

NEVER = Moment(math.inf)
UNLIMITED = 2**62
AWAKE, ITS_OWN = -2, -3  # what an activity waits for, where that is not a shared counter

# IDLE: nothing will ever happen again. FULL: a pool must be made larger.
Status = IntEnum("Status", "RUNNING ARRIVED IDLE FULL BAD_SPEED")
Operation = IntEnum(
    "Operation",
    "number tokens look_up neg abs sqrt exp log trunc add times divide power min max le lt ge gt eq ne both either",
)


class Need:
    """An activity with `busy` firings in progress can start another while the counter has `least + each * busy`."""

    activity: int
    counter: int
    least: int
    each: int  # above 0 under `race`, where a firing leaves its tokens in their places
    has_memory: bool  # whether it matters which of its clocks is dropped
    in_turn: bool  # whether it keeps its place in line while it lacks this


class ArcRow:
    counter: int
    change: int
    owner: int = NONE  # the activity that has the counter among its own needs
    least: int = -(2**31)  # of that need
    tally: int = NONE  # of the counter over all time
    ousts: bool  # whether it takes particular tokens away from the clocks of other activities


class Move:
    """Tokens that leave or enter a place whose tokens have ages."""

    queue: int
    count: int
    is_part: bool
    waits: RowRange  # tallies


class ActivityRow:
    own_needs: RowRange  # on counters that no other activity needs
    shared_needs: RowRange
    first_need: Need  # copies of the first shared need and the first arc at the finish, which save a look-up
    first_at_finish: ArcRow
    at_start: RowRange  # arcs
    taken: RowRange  # the first of those, which only lower its own or shared counters
    side_effects: RowRange  # the rest
    at_finish: RowRange
    term: int = NONE  # the delay's random part, if that is one variate
    sum: int = NONE  # if it is more
    most_starts: Count = UNLIMITED
    is_output: bool
    is_contested: bool  # whether it can matter what starts first
    is_tracked: bool  # whether it keeps a list of its firings
    is_watched: bool  # whether its firings do more than change counters
    races: bool
    is_exit: bool  # whether parts leave finished through it
    renews: bool  # whether the parts that it gives are new ones
    first_come: RowRange  # moves
    gives_way: bool  # whether none of those is of a part
    turn_rivals: RowRange  # needs of the activities that it may not overtake
    finishes_late: bool  # whether it is a time-out or an arrival, which wait for all else at their instant
    start_rank: int
    finish_rank: int
    start_ticket: int = NONE  # terms. Lots are drawn for tokens: at the start under `reserve`, the finish under `race`
    finish_ticket: int = NONE
    speed: int = NONE  # a formula
    takes: RowRange  # moves
    gives: RowRange
    lot: int  # the parts in one firing
    working: RowRange  # tallies of the firings that make progress
    finishes: RowRange  # tallies


class Dependants:
    """What follows from a change of one counter."""

    racers: RowRange  # needs of the activities whose clocks it can stop
    readers: RowRange  # formulas, through `NetTables.readers`
    tallies: RowRange


class Instruction:
    operation: int
    operand: int


class FormulaRow:
    """A guard, which sets a counter; an activity's speed; or a condition that is tallied."""

    program: RowRange
    counter: int = NONE
    activity: int = NONE
    tallies: RowRange
    is_amount: bool  # whether its value is tallied, and not just its truth


class CalendarRow:
    counter: int
    bounds: RowRange  # numbers: where each stretch begins. The next number is the period.


class TallyRow:
    """Sums of a level over time, or of durations. With a `stretch`, only within that stretch of a calendar."""

    stretch: int = NONE  # a number: where it begins. The next one is where it ends.
    period: int = NONE
    limit: int = NONE  # a number: durations up to it are counted apart
    bins: int = NONE  # the first of its histogram
    counts_work: bool = False  # so what ends just as a stretch does belongs to that stretch


class Stamped:
    """A place whose tokens have ages."""

    counter: int
    stays: RowRange  # tallies


class Outline(Record):
    activities: int
    counters: int
    formulas: int
    calendars: int
    stamped: int
    cohorts_per_step: int  # the most that one step can use up
    lead_times: RowRange  # tallies
    has_first_come: bool


class DelayRow:
    """One design's numbers for an activity. Its delay is `shift + scale * draw`."""

    servers: Count
    scale: float
    shift: float
    per_weight: float  # one over the weight


class Pace(Record):
    unit: float  # the shortest mean delay
    resolution: float  # times that differ by no more are one instant
    joint_period: float  # of the calendars


class Bin:
    count: Count
    sample: Single  # one of its durations, each with the same chance


class NetTables(NamedTuple):
    """The tables that lanes share. `timings`, `numbers` and `pace` have a row for each design.

    `stack` and `lot` are working space.
    """

    outline: Outline
    activities: Rows[ActivityRow]
    needs: Rows[Need]
    arcs: Rows[ArcRow]
    dependants: Rows[Dependants]
    readers: Rows[int]
    formulas: Rows[FormulaRow]
    program: Rows[Instruction]
    calendars: Rows[CalendarRow]
    tallies: Rows[TallyRow]
    stamped: Rows[Stamped]
    moves: Rows[Move]
    timings: Rows[DelayRow]
    numbers: Rows[float]
    pace: Pace
    draws: Draws
    stack: Rows[float]
    lot: Rows[Moment]  # when each part of the firing at hand was born
    has_extras: bool  # whether anything is tracked, watched or on a calendar


class Clock(Record):
    now: Moment
    instant_end: float  # a rounded time past this cannot be at the same instant as `now`
    cycles: Count
    iterations: Count
    steps: Count  # starts and finishes that were followed up
    allowance: Count  # the effort left before a return to the host: steps, and the rows passed in long walks
    target: Count  # cycles at which to stop
    until: float
    status: int
    culprit: int  # the activity whose speed is bad
    design: int
    replication: int
    is_disturbed: bool = True  # whether the host has changed tokens or numbers
    retimed: int = NONE  # the first of those whose speed has to be applied
    awake: int  # these three are the lengths of the lane's lists
    contenders: int
    finishing: int
    slots: Count  # for firings in progress: a power of two
    free_slot: int = NONE
    free_cohort: int = NONE
    spare_cohorts: int
    logged: int
    log_rows: int  # 0 without a log
    next_turn: Moment  # of any calendar
    last_active: float  # the last turn before which anything was under way
    iterations_at_turn: Count


class CounterState:
    tokens: Count
    sleeper: int = NONE  # the first of the activities that wait for it to rise
    pending: int  # a change from outside


class ActivityState:
    """The state of one activity. A firing that has *ended* has had its time, and waits for its turn to finish."""

    busy: int
    ended: int
    lacking: int  # of a server, a trace's next time, and its own needs
    waits_for: int = ITS_OWN
    next: int  # of those that sleep on one counter
    started: Count
    draw: float  # for its next firing
    finished: Count
    last_finish: float
    oldest: int = NONE  # firings
    newest: int = NONE
    last_ended: int = NONE
    is_retimed: bool
    next_retimed: int
    ousted_at: Count  # the step at which it last lost a token
    speed: float = 1.0
    ticket: float
    has_ticket: bool


class FiringState:
    activity: int
    next: int  # a newer one of the same activity, or the next free slot
    previous: int
    next_close: int  # of those that are due at nearly the same time
    has_ended: bool
    due: Moment = NEVER
    work_left: float  # while it stands still
    parts: int  # the first of a chain of cohorts
    row: int  # in the log


class Cohort:
    """Tokens that entered a place together."""

    count: Count
    entered: Moment
    born: Moment
    first_entered: float  # in a merged cohort `entered` is a mean, and the others came between this and the next's
    iteration: Count  # in which they entered
    next: int
    is_merged: bool


class QueueState:
    tokens: Count
    cohorts: int
    oldest: int = NONE
    newest: int = NONE


class Total:
    """For a level: its area, and how far it has risen. For durations: their sum, number, and number within limit."""

    sum: float
    count: Count
    within: Count
    level: float
    since: float  # as `covered` counts time


class Turn:
    stretches: Count = NONE  # passed so far
    due: Moment


class LogRow:
    """A firing in the log, or with the activity NONE a turn of the calendars."""

    activity: int
    start: float
    due: float
    started_in: int
    finished_in: int = NONE


class LaneState(NamedTuple):
    """The state of one lane. On the host each array has a row for each lane."""

    clock: Clock
    counters: Rows[CounterState]
    progress: Rows[ActivityState]
    awake: Rows[int]  # uncontested activities that may be able to start
    contenders: Rows[int]  # contested ones
    finishing: Rows[int]  # activities with a firing that has ended
    firings: Rows[FiringState]
    tree: Rows[Count]  # of due times, as `agenda` describes it
    queues: Rows[QueueState]
    cohorts: Rows[Cohort]
    totals: Rows[Total]
    bins: Rows[Bin]
    turns: Rows[Turn]
    wear: Rows[Wear]
    log: Rows[LogRow]

"""The one test of a constraint on measures, and the longer and longer runs that apply it.

A constraint's *excess* is by how much it is missed, so it is met where that is not above zero. A *look* is one run of a
design, with a verdict from it. Each look may be wrong, so it spends a part of the risk: its *tail*. A run's length is
given as a *level*: it has 2**level cycles. A design is *cold* while its start, and not the noise, is what prevents a
verdict.

A design can be dropped before it has settled, but only if nothing that its start can still do would save it: a rate can
move by no more than its drift, and an open queue that began empty can only rise further.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxteg.model.errors import InputError
from jaxteg.model.expressions.tree import Expr, apply, number
from jaxteg.model.measures import Measure
from jaxteg.model.net import Constraint
from jaxteg.model.rounding import TINY
from jaxteg.model.space.designs import Designs, PerDesign
from jaxteg.stats.quantity import Quantity, Tail
from jaxteg.studies.estimation.lengthening import lengthen
from jaxteg.studies.estimation.warmup import PLACE_RTOL, RTOL
from optimizers.problem import Problem, excess_of, require_defined
from optimizers.shared.margin import Margin, can_afford_no_margin, finer_near_capacity, margin_of, worth_of
from optimizers.shared.observation import Observation
from optimizers.shared.observe import (
    LONGEST_LEVEL,
    MOST_FINITE_CYCLES,
    RunLevels,
    cost_of,
    first_length,
    level_made,
    level_of,
    observe,
)

MET, MISSED, TOO_CLOSE, OPEN = range(4)
DRAWS_PER_TEST = 32  # substreams, and so the most looks in one test
CLEAR_MISS = 0.001  # the tail at which a method that only ranks designs spares one its test
LIKELY_MISS = 0.01  # the tail at which a heuristic moves on from a design without testing it
LEVELS = range(10, LONGEST_LEVEL + 1)  # of a test; a shorter run would take about as much time

_EVEN_LOOKS, _EVEN_SHARE = 6, 0.14  # the first looks share most of a risk equally
# A test gives up at this share of the precision that `simulate` aims at. Past the cheap firings the share grows, to 1.
_FINEST, _CHEAP_FIRINGS = 0.1, 1e8
_START_SHARE = 0.25  # of a half-width, past which the start and not the noise is what stands in the way
_NEVER_SEEN = 2**22  # cycles without an event, which is as near as a run can come to showing a limit of zero
_TWO_LEVELS, _THREE_LEVELS = 1.3, 6  # shortfalls from which a run is made four and eight times as long
_LONG_RUNS = 3, 6  # levels above its warm-up, at each of which a run can afford to double it
_LEVELS_PER_HALVING, _SPARE = 1.5, 1.1  # by which a run is lengthened to reach the finest precision that is worth it
_NO_MARGIN = Margin(np.zeros(1), np.zeros(1))


class Verdicts(NamedTuple):
    """What one look says of the constraints. A design that is neither `met` nor `missed` is still open."""

    met: PerDesign
    missed: PerDesign
    shortfall: PerDesign  # the factor by which the noise is too large to decide
    cold: PerDesign  # whether a longer warm-up is needed to decide
    clearance: PerDesign  # by how many times its noise it seems to meet the closest constraint
    within_margin: PerDesign  # a margin by which an open design is shown not to beat some target; else 0


def as_inequalities(constraints: Sequence[Constraint], tolerance: float | None) -> tuple[Constraint, ...]:
    """A target with == is met within the `tolerance`, which only single-run takes in that sense."""
    inequalities = []
    for constraint in constraints:
        if constraint.comparison.op == "==":
            if tolerance is None:
                raise InputError(
                    "an estimate can never show ==. Give a range with <= and >=, or use --method single-run "
                    "with a --tolerance.",
                    constraint.where,
                )
            is_close = Expr("<=", (apply("abs", constraint.excess), number(tolerance)))
            constraint = replace(constraint, comparison=is_close)
        inequalities.append(constraint)
    return tuple(inequalities)


def spend(risk: float, look: np.ndarray | int) -> np.ndarray:
    """The share of `risk` for look 0, 1, 2, …: even over the first few, and adding up to `risk` over all."""
    late = np.maximum(np.asarray(look, float) - _EVEN_LOOKS + 1, 1)
    return risk * np.where(look < _EVEN_LOOKS, _EVEN_SHARE, (1 - _EVEN_LOOKS * _EVEN_SHARE) / (late * (late + 1)))


def judge(constraints: Sequence[Constraint], seen: Observation, tail: Tail, margins: Sequence[Margin] = ()) -> Verdicts:
    """Test the constraints on one run. For each of them, a verdict is wrong with probability at most `tail`.

    A constraint is met only once its measures have settled. It can be missed sooner, if no bias from the initial state
    could explain the miss. `margins` is empty, or has the margin of each constraint.
    """
    met, missed, within_margin = ~seen.stuck, seen.stuck.copy(), np.full(len(seen.designs), np.inf)
    outlook = _Outlook(len(seen.designs))
    for constraint, margin in zip(constraints, margins or [_NO_MARGIN] * len(constraints), strict=True):
        excess = seen.quantity(excess_of(constraint), constraint.measures)
        require_defined(np.where(excess.value == -np.inf, 0, excess.value), seen.designs, constraint)
        never_seen = (excess.value == 0) & (excess.standard_error == 0)
        never_seen &= (seen.cycles >= _NEVER_SEEN) & (constraint.comparison.op not in ("<", ">"))
        holds, least = (excess.high(tail) <= 0) | never_seen, excess.low(tail)
        met &= holds & excess.settled
        missed |= least > 0
        within_margin = np.where(least + margin.excess > 0, np.minimum(within_margin, margin.share), within_margin)
        outlook.add(excess, tail, holds, margin)
    within_margin[met | missed | (within_margin == np.inf)] = 0
    shortfall = np.fmin(outlook.to_meet, outlook.to_miss)  # the next run is planned for the nearer verdict
    cold = np.where(outlook.to_meet < outlook.to_miss, outlook.cold_to_meet, outlook.cold_to_miss)
    return Verdicts(met, missed, shortfall, cold & ~missed, outlook.clearance, within_margin)


class _Outlook:
    """How far each design is from a verdict, for planning the next run. A shortfall is the noise over the distance."""

    def __init__(self, size: int) -> None:
        self.to_meet = np.zeros(size)  # the largest shortfall, since a design has to meet all constraints
        self.to_miss = np.full(size, np.inf)  # the least, since it has to miss only one
        self.cold_to_meet, self.cold_to_miss = np.zeros((2, size), bool)  # whether that takes a longer warm-up
        self.clearance = np.full(size, np.inf)  # as in `Verdicts`

    def add(self, excess: Quantity, tail: Tail, holds: PerDesign, margin: Margin) -> None:
        """Take in one constraint, which `holds` where the upper bound on its `excess` shows that."""
        # A settled design's allowance is for events that it has not seen, so it counts as noise.
        noise = excess.noise(tail) + np.where(excess.settled, np.maximum(excess.above, excess.below), 0)
        inside, outside = np.maximum(-excess.value, TINY), np.maximum(excess.value + margin.excess, TINY)
        with np.errstate(invalid="ignore"):
            to_meet = np.select([holds, excess.value > 0], [0, np.inf], noise / inside)
            self.to_meet = np.fmax(self.to_meet, to_meet)
            self.clearance = np.fmin(self.clearance, -excess.value / np.maximum(noise, TINY))
            is_nearest_miss = (excess.value + margin.excess > 0) & ~(noise / outside >= self.to_miss)
            self.to_miss = np.where(is_nearest_miss, noise / outside, self.to_miss)
        is_unsettled = ~excess.settled
        self.cold_to_meet |= is_unsettled & (holds | is_cold(excess, tail, inside))
        self.cold_to_miss = np.where(is_nearest_miss, is_unsettled & is_cold(excess, tail, outside), self.cold_to_miss)


def judged(problem: Problem, seen: Observation, tail: Tail, next_cycles: float | None = None) -> Verdicts:
    """`judge` on the problem's constraints. A design whose final estimate has missed them stays out.

    A caller with a design to fall back on gives `next_cycles`, the cost of another look. If it is high, margins apply.
    """
    verdicts, refuted = judge(problem.constraints, seen, tail), problem.is_refuted(seen.designs)
    if next_cycles is not None and not can_afford_no_margin(problem, next_cycles):
        margins = [margin_of(problem, seen, constraint) for constraint in problem.constraints]
        with np.errstate(over="ignore"):
            to_meet = seen.cycles / np.maximum(verdicts.clearance, TINY) ** 2
        stays_sharp = can_afford_no_margin(problem, np.maximum(to_meet, seen.cycles), seems_met=True)
        with_margins = judge(problem.constraints, seen, tail, margins)
        verdicts = Verdicts(*(np.where(stays_sharp, *both) for both in zip(verdicts, with_margins, strict=True)))
    return verdicts._replace(met=verdicts.met & ~refuted, missed=verdicts.missed | refuted)


def is_cold(quantity: Quantity, tail: Tail, room: np.ndarray | float) -> np.ndarray:
    """Whether the bound on the initial bias is large, against both the noise and the `room` for a half-width."""
    allowance = np.maximum(quantity.above, quantity.below)
    return (allowance == np.inf) | (allowance > _START_SHARE * np.maximum(quantity.noise(tail), room))


def looseness(problem: Problem, seen: Observation, tail: Tail) -> np.ndarray:
    """The factor by which each design's intervals are wider than the finest that is worth reaching.

    A test of a design that lies on its target would never end. So one that is undecided at a looseness
    of 1 is set aside as too close to call. One that seems to miss is given up sooner, one that seems to pass later.
    It is the largest over the constraints: infinite for one that has not settled, else 0 for one that is shown to hold.
    """
    factor = np.zeros(len(seen.designs))
    if problem.simulator.is_finite and seen.cycles >= MOST_FINITE_CYCLES:  # no later look would be any sharper
        return factor
    for constraint in problem.constraints:
        excess = seen.quantity(excess_of(constraint), constraint.measures)
        finest, high = _resolution(problem, seen, constraint), excess.high(tail)
        enough = np.where(excess.value < -finest / 2, finest / 2, finest + np.clip(excess.value, 0, finest))
        with np.errstate(invalid="ignore", over="ignore"):
            ratio = np.where(high > 0, (high - excess.value) / np.maximum(enough, TINY), 0)
        factor = np.fmax(factor, np.where(excess.settled, ratio, np.inf))
    return factor


def _resolution(problem: Problem, seen: Observation, constraint: Constraint) -> PerDesign:
    """The least excess that is worth telling from zero: what a small share of each of its measures would change."""
    firings = seen.cycles * len(problem.model.transitions)
    fineness = np.clip(_FINEST * np.sqrt(firings / _CHEAP_FIRINGS), _FINEST, 1)
    total = np.zeros(len(seen.designs))
    for name in constraint.measures:
        share = fineness * (PLACE_RTOL if Measure.named(name).is_of_queues else RTOL)
        total += worth_of(seen, constraint, name, finer_near_capacity(problem, seen, name, share))
    return np.nan_to_num(total, posinf=0)


def levels_to_add(shortfall: np.ndarray) -> np.ndarray:
    """The levels by which to lengthen the next run, if its noise is `shortfall` times too large.

    Halving a half-width takes four times the cycles. The shortfall is itself noisy, so go at most eightfold.
    """
    return np.select([shortfall > _THREE_LEVELS, shortfall > _TWO_LEVELS], [3, 2], 1)


def with_spare_warmup(length: RunLevels) -> RunLevels:
    """`length`, with extra warm-up for a long run, which would be a great waste if it had not settled."""
    level = max(length.level, length.warm)
    return length._replace(level=level, warm=length.warm + sum(level - length.warm >= gap for gap in _LONG_RUNS))


def sequential_test(
    problem: Problem, designs: Designs, risk: float, substream: int, levels: range = LEVELS, with_margins: bool = False
) -> SequentialTest:
    """Longer and longer runs of some designs together, until one is shown to meet the constraints or none is left.

    It keeps to the `levels`, unless the warm-up needs more, and uses `DRAWS_PER_TEST` substreams from `substream`.
    `with_margins` is for a caller that has another design to fall back on.
    """
    level, warm, _ = first_length(problem, designs)
    test = SequentialTest(problem, designs, risk, substream, levels, with_margins, max(level, levels.start), warm)
    return lengthen(test, lambda test: test.is_over, SequentialTest.after_a_look, settles_for_last=False)


@dataclass
class SequentialTest:
    """The state of `sequential_test` between two looks, and at its end.

    Each of the `verdicts` is MET, MISSED or TOO_CLOSE; or OPEN, where another was met first or the levels ran out.
    """

    problem: Problem
    designs: Designs
    risk: float
    first_substream: int
    levels: range
    with_margins: bool
    level: int  # of the next run
    warm: int  # the level of its warm-up
    runs: int = 0
    time: float = 0.0  # simulated
    margin: float = 0.0  # the largest margin within which a design counts as MISSED
    is_over: bool = False

    def __post_init__(self) -> None:
        self.verdicts, self.looks = np.full(len(self.designs), OPEN), np.zeros(len(self.designs), int)

    def after_a_look(self) -> SequentialTest:
        """Run the open designs, judge them, and plan the next run."""
        problem, rows = self.problem, np.flatnonzero(self.verdicts == OPEN)
        length = with_spare_warmup(RunLevels(self.level, self.warm))
        seen = observe(problem, self.designs[rows], length, self.first_substream + self.runs)
        tail = spend(self.risk / len(self.designs), self.looks[rows])
        next_cycles = len(rows) * cost_of(problem, RunLevels(max(self.level, self.warm) + 1, self.warm))
        look = judged(problem, seen, tail, next_cycles if self.with_margins else None)
        loose = looseness(problem, seen, tail)
        self.runs, self.time = self.runs + 1, self.time + seen.time
        self.margin = max(self.margin, float(look.within_margin.max()))
        too_close = (loose <= 1) | (look.cold & (seen.next_warmup == np.inf))
        is_out = look.missed | (look.within_margin > 0)
        self.verdicts[rows] = np.select([look.met, is_out, too_close], [MET, MISSED, TOO_CLOSE], OPEN)
        is_open = self.verdicts[rows] == OPEN
        self.is_over = MET in self.verdicts or not is_open.any()
        if not self.is_over:
            self.looks[rows] += ~look.cold  # a run that could not have passed has spent no risk
            self._plan(seen, look, loose, is_open)
        return self

    def _plan(self, seen: Observation, look: Verdicts, loose: np.ndarray, is_open: np.ndarray) -> None:
        """A longer warm-up for the designs that are cold, and a longer run for those that are noisy."""
        self.level = max(self.level, self.warm, level_made(self.problem, seen))
        if (cold := look.cold & is_open).any():
            self.warm = int(level_of(seen.next_warmup[cold].min()))
        if (noisy := ~look.cold & is_open).any():
            enough = np.ceil(_LEVELS_PER_HALVING * np.log2(_SPARE * loose[noisy]))
            self.level += int(np.minimum(levels_to_add(look.shortfall[noisy]), enough).min())
        is_too_long = max(self.level, self.warm) > LONGEST_LEVEL
        is_past_levels = self.level >= self.levels.stop and bool(noisy.any())  # the designs then stay open
        if is_too_long or (self.runs == DRAWS_PER_TEST and not is_past_levels):
            self.verdicts[self.verdicts == OPEN] = TOO_CLOSE
        self.is_over = is_too_long or is_past_levels or self.runs == DRAWS_PER_TEST

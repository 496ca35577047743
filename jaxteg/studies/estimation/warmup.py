"""The one warm-up rule: when a measure has settled, and how far off it can be until then.

Theory gives a floor: the initial tokens must have been used, the rarest events and the slowest delays must have
come round, and the busiest queue must have had time to relax. Past that, a new copy of the run is started three
quarters of the way through the warm-up, on the same draws. The start is forgotten when the two end alike.

Some nets never forget, as when tokens keep their spacing for ever. But a rate can be off by no more than the pace at
which run and copy have drawn apart, so it has also settled once that *drift* is a tenth of the precision wanted.

Servers that never idle and take a constant time keep their first offsets, so each replication keeps its own level of
the queues around them. It is then enough that the replications do not draw apart. Only more of them would narrow the
interval, so the run is not made longer for it.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxteg.analysis.time_scales import TimeScales
from jaxteg.kernels.interface import REPLICATIONS, Ratio, Run, Simulator, Totals
from jaxteg.model.measures import OF_OUTPUT, OF_TRANSITION, Measure
from jaxteg.model.rounding import TINY
from jaxteg.model.space.designs import Designs
from jaxteg.runtime.sizes import power_of_two
from jaxteg.stats.intervals import Sample
from jaxteg.stats.memory import is_steady
from jaxteg.stats.quantiles import as_ratio
from jaxteg.studies.estimation.edges import spread_in_cycles

SHORTEST = 64  # cycles
QUARTERS = 4  # a warm-up is a multiple of this, so that its last two quarters can be compared
SHADOWED = 2  # the index, among the three `segments`, of the one in which the restarted copy (the shadow) runs
RTOL = 0.001  # the precision wanted of a rate, unless a finer one is asked for
PLACE_RTOL = 0.01  # queues vary far more than rates do
FEW_REPLICATIONS = 32  # the fewest that can tell an effect of the start from noise

_DRIFT_SHARE = 0.1  # the share of the precision that the drift may take up
_ROUNDS_OF_STOCK, _ROUNDS_OF_RARITY, _ROUNDS_OF_SLOWEST = 2, 2, 4  # multiples of these `TimeScales` in a warm-up
_ROUNDS_OF_CLOCK = 1.5  # more than one, so that the run has been through all its shifts before the copy starts
_LONGEST_SECONDS = 15  # at the kernel's nominal speed, for the replications that `simulate` runs
_LONGEST_RANGE = 2**17, 2**23
_REACH = 4  # a rare event is waited for up to this multiple of the longest warm-up
_PATIENCE = 2**15  # cycles after which theory takes over: an exact cycle time, or a bound on starvation
_LARGE_NET, _LONG_CLOCK = 50, 4096  # in transitions; and the calendars' period, in multiples of the slowest delay
_WARMING_SHARE = 0.25  # of a time limit. The last doubling may take as long again.
_CLOCKWORK = 0.01  # the variance of the output's count over its mean, below which the net runs like a clock
_LARGEST_STEP = 8  # the most that a warm-up grows by at once, so that a hopeless design shows itself on the way


@dataclass(frozen=True)
class Settling:
    """What a warm-up showed. Arrays have one entry for each design."""

    settled: dict[str, np.ndarray]  # by measure
    drift: np.ndarray  # the share by which a rate can still be off; 0 once the start is forgotten
    past_floor: np.ndarray  # whether the warm-up is as long as theory asks; until then even the drift says nothing
    next_warmup: np.ndarray  # the length to try if a measure has not settled; infinite if none would do

    @property
    def all_settled(self) -> np.ndarray:
        return np.all(list(self.settled.values()), 0)


class Warmed(NamedTuple):
    """Some designs at the end of their warm-up."""

    rows: np.ndarray
    run: Run
    cycles: np.ndarray
    unsettled: np.ndarray
    drift: np.ndarray


def is_rate(measure: str) -> bool:
    return Measure.named(measure).kind in (*OF_OUTPUT, *OF_TRANSITION)


def drift_allowance(measure: str, drift: np.ndarray, value: np.ndarray, throughput: np.ndarray) -> np.ndarray:
    """How far a rate can be off. The parts that the output gains or loses may all pass through a rare transition."""
    scale = {"throughput": np.fmax(value, throughput), "utilization": 1.0}.get(Measure.named(measure).kind, value)
    with np.errstate(invalid="ignore"):
        return np.where(drift > 0, drift * scale, 0)


def starvation(time_scales: TimeScales, warmup: int, cycles: int) -> np.ndarray:
    """The share of a run for which an overloaded station may still starve, as a random walk lingers at zero."""
    return np.where(warmup < time_scales.overflow, np.sqrt(2 / np.pi * time_scales.wander / (warmup + cycles)), 0)


def usual_replications(simulator: Simulator, designs: Designs) -> np.ndarray:
    """The default replications of each live design. Each has to warm up, so where that takes long there are fewer."""
    model = simulator.setup.model
    is_slow = np.full(len(designs), len(model.transitions) > _LARGE_NET)
    if model.calendars:
        time_scales = time_scales_of(simulator, designs, periodic=False)
        is_slow |= time_scales.clock_period > _LONG_CLOCK * time_scales.slowest
    return np.where(is_slow, FEW_REPLICATIONS, REPLICATIONS)


def longest(simulator: Simulator) -> int:
    """The warm-up at which the rule gives up, unless the floor is higher."""
    cycles = _LONGEST_SECONDS * simulator.speed / REPLICATIONS / len(simulator.setup.model.transitions)
    return int(np.clip(2 ** np.floor(np.log2(cycles)), *_LONGEST_RANGE))


def time_scales_of(simulator: Simulator, designs: Designs, periodic: bool = True) -> TimeScales:
    """What theory says of these designs' runs. Without `periodic`, the costly period may be left at 1."""
    if simulator.is_exact:
        return TimeScales.blank(len(designs))
    # Without randomness the cycle time is known exactly, so only other measures need whole periods.
    periodic &= simulator.is_random or len(simulator.setup.measures) > len(OF_OUTPUT)
    return simulator.theory.time_scales(designs, periodic)


def reachable_rarity(simulator: Simulator, time_scales: TimeScales) -> np.ndarray:
    """The cycles between the rarest events; 0 where they are too rare to wait for, so that nothing will settle."""
    return np.where(_ROUNDS_OF_RARITY * time_scales.rarity > _REACH * longest(simulator), 0, time_scales.rarity)


def floor(simulator: Simulator, time_scales: TimeScales) -> np.ndarray:
    """The shortest warm-up that can settle anything, as far as is known before a run."""
    rare = _ROUNDS_OF_RARITY * reachable_rarity(simulator, time_scales)
    return np.maximum(np.maximum(_ROUNDS_OF_STOCK * time_scales.stock, rare), SHORTEST)


def segments(warmup: int) -> list[int]:
    """A warm-up, which must be a multiple of `QUARTERS`, as the segments that `settling` needs."""
    return [warmup // 2, warmup // QUARTERS, warmup // QUARTERS]


def whole_periods(cycles: float, period: int) -> int:
    return int(np.ceil(cycles / period)) * period


def cycles_made(ratios: dict[str, Ratio], segments: int | None = None) -> np.ndarray:
    """The mean cycles of a replication in the first `segments`, or in all.

    They are more than were asked for where each segment goes on to the end of a shift cycle.
    """
    return np.rint(np.nan_to_num(ratios["cycle_time"][1][:, :segments].sum(1).mean(1)))


def settling(
    simulator: Simulator, time_scales: TimeScales, totals: Totals, shadowed: int, warmup: int, rtol: float = RTOL
) -> Settling:
    """The verdict on a `warmup` whose last quarter is the `shadowed` segment of these `totals`."""
    assert totals.memory is not None
    elapsed, cycles = (part[:, shadowed - 1 : shadowed + 1].sum((1, 2)) for part in totals.ratios["cycle_time"])
    slow_time = np.maximum(_ROUNDS_OF_SLOWEST * time_scales.slowest, _ROUNDS_OF_CLOCK * time_scales.clock_period)
    slow = slow_time * cycles / np.maximum(elapsed, TINY)
    rare, most = np.maximum(_ROUNDS_OF_RARITY * time_scales.rarity, slow), longest(simulator)
    least = np.maximum(floor(simulator, time_scales), rare)
    made = np.maximum(warmup, cycles_made(totals.ratios, shadowed + 1))
    past_floor, relaxed = made >= least, made >= time_scales.relaxation
    forgotten = past_floor & relaxed & ~totals.memory.remains
    drift = np.where(forgotten, 0, totals.memory.gap / (warmup - warmup // QUARTERS))
    overflow = np.minimum(time_scales.overflow, _PATIENCE)
    rates_settled = past_floor & (made >= overflow) & (drift <= _DRIFT_SHARE * min(rtol, RTOL))

    settled = dict.fromkeys(totals.ratios, rates_settled | totals.stuck)
    # Servers that never idle and take a constant time keep their first offsets, and those shape the queues around them.
    last = [part[:, shadowed : shadowed + 1] for part in totals.ratios["cycle_time"]]
    is_clockwork = spread_in_cycles(Sample.of_ratio(*last), last[1]) ** 2 < _CLOCKWORK * last[1].mean((1, 2))
    for name in (name for name in totals.ratios if not is_rate(name)):
        steady = relaxed & _is_level(totals.ratios[name], shadowed, is_clockwork)
        behind = simulator.setup.model.places_behind(name)
        grows = np.any([totals.growing[place] for place in behind if place in totals.growing], 0)
        settled[name] = (rates_settled & (forgotten | steady)) | (past_floor & grows) | totals.stuck
    expected = np.maximum(least, np.minimum(np.maximum(time_scales.relaxation, overflow), most))
    wanted = np.clip(expected, 2 * warmup, _LARGEST_STEP * warmup)
    # A run that has not reached its floor may have a false cycle time, so it is not given up at once.
    out_of_reach = np.where(slow < rare, rare > _REACH * most, (rare > _REACH * most) & (warmup >= _PATIENCE))
    hopeless = out_of_reach | (warmup >= np.maximum(most, 2 * least))
    return Settling(settled, drift, past_floor, np.where(hopeless, np.inf, wanted))


def _is_level(ratio: Ratio, segment: int, may_freeze: np.ndarray) -> np.ndarray:
    """Whether a measure is the same in this segment as in the one before."""
    top, bottom = as_ratio(*(part[:, segment - 1 : segment + 1] for part in ratio))
    with np.errstate(all="ignore"):
        earlier, later = (top[:, s] / bottom[:, s].mean(1, keepdims=True) for s in (0, 1))
        return is_steady(earlier, later, PLACE_RTOL, may_freeze)


def warmed(
    simulator: Simulator,
    designs: Designs,
    time_scales: TimeScales,
    run: Run,
    rtol: float,
    trusts_theory: bool,
    time_share: float,
) -> Iterator[Warmed]:
    """Double the warm-up of designs with one period until each has settled, or is given up.

    Yields groups as they finish. With `trusts_theory`, a cycle time that is known exactly does not have to settle.
    Under a time limit the designs have a `time_share` of the time left, and the warm-up takes only a part of that.
    """
    first = whole_periods(SHORTEST, QUARTERS * int(time_scales.period[0]))
    if simulator.is_random and not time_scales.clock_period.any():  # then no shorter warm-up could settle anything
        first *= power_of_two(floor(simulator, time_scales).min() / first)
    rows, lengths = np.arange(len(designs)), segments(first)
    made, deadline, give_up_at = np.zeros(len(designs)), simulator.setup.meter.deadline, None
    while len(rows):
        totals = run.advance(lengths, shadowed=len(lengths) - 1)
        made[rows] += cycles_made(totals.ratios)
        verdict = settling(simulator, time_scales[rows], totals, len(lengths) - 1, run.position, rtol)
        if trusts_theory and (run.position >= _PATIENCE or not simulator.is_random):
            elapsed, cycles = (part.sum((1, 2)) for part in totals.ratios["cycle_time"])
            known = ~np.isnan(simulator.exact(designs[rows], elapsed / np.maximum(cycles, 1)))
            verdict.settled.update({name: verdict.settled[name] | known for name in OF_OUTPUT})
        done = verdict.all_settled | (
            (verdict.next_warmup == np.inf) & (run.position >= floor(simulator, time_scales[rows]))
        )
        # The time counts from the end of the first run, which may have waited for a compiler.
        give_up_at = give_up_at or time.monotonic() + _WARMING_SHARE * time_share * deadline.seconds_left
        if time.monotonic() > give_up_at and not done.all():
            done[:] = deadline.was_reached = True
        if done.any():
            ready = run[np.flatnonzero(done)]
            yield Warmed(rows[done], ready, made[rows[done]], ~verdict.all_settled[done], verdict.drift[done])
        rows, run, lengths = rows[~done], run[np.flatnonzero(~done)], [run.position // 2] * 2

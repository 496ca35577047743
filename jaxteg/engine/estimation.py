"""From runs to estimates: finds each design's warm-up, and runs it to the precision asked for.

Every decision is made design by design, so a design's result does not depend on its batch.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from jaxteg.engine.interface import Ratio, Run, RunOptions, Simulator, Totals, samples_of
from jaxteg.model import limits
from jaxteg.model.measures import OF_PLACE, Measure
from jaxteg.model.space.designs import Designs
from jaxteg.stats.intervals import Estimate

REPLICATIONS = 128
RTOL = 0.001
PLACE_RTOL = 0.01  # queues vary far more than rates do

_BATCH_NUMBERS = 2**22  # held at once for a batch of designs
_BATCH_DESIGNS = 4096
_OBSERVATIONS = 32  # with fewer than 8 replications, each is cut into batches to get this many
_SHORTEST_WARMUP, _LONGEST_WARMUP = 64, 2**17
_SHORTEST_RUN = 512
_RARE_EVENTS = 200  # seen in all before an interval is believed
_MOST_CYCLES, _MOST_CYCLES_IF_ASKED = 2**28, 2**34  # over all replications of one design
_BIAS_SHARE = 0.1  # of the precision, that the start may still take


@dataclass(frozen=True)
class Effort:
    """None leaves a setting to be chosen for each design."""

    cycles: int | None = None
    warmup: int | None = None
    replications: int | None = None
    rtol: float | None = None
    confidence: float = 0.95
    fresh: int = 0


@dataclass
class Estimates:
    """One entry per design. The flags mark where an estimate deserves a warning."""

    measures: dict[str, Estimate]
    cycles: np.ndarray
    warmup: np.ndarray
    replications: np.ndarray
    imprecise: np.ndarray
    unsettled: np.ndarray
    growing: dict[str, np.ndarray] = field(default_factory=dict)
    deadlocks: dict[int, str] = field(default_factory=dict)

    @classmethod
    def blank(cls, names: tuple[str, ...], size: int) -> Estimates:
        measures = {name: Estimate(*np.full((3, size), np.nan)) for name in names}
        counts = [np.zeros(size, np.int32) for _ in range(3)]
        return cls(measures, counts[0], counts[1], counts[2], np.zeros(size, bool), np.zeros(size, bool))


def batch_size(simulator: Simulator, designs: Designs, replications: int, segments: int, keep: bool) -> int:
    """How many designs to take at once for memory to stay bounded."""
    numbers = simulator.numbers_per_design(designs, segments, keep) * replications
    numbers += 8 * (len(simulator.setup.model.places) + len(simulator.setup.model.transitions))
    return int(
        np.clip(_BATCH_NUMBERS * (1 + 3 * keep) // numbers, 1 if numbers > _BATCH_NUMBERS else 16, _BATCH_DESIGNS)
    )


def estimate(simulator: Simulator, designs: Designs, live: np.ndarray, effort: Effort) -> Estimates:
    """Estimates for the designs flagged `live`; the others get NaN."""
    estimator = _Estimator(simulator, designs, effort)
    rows, meter = np.flatnonzero(live), simulator.setup.meter
    keeps = not simulator.is_finite and None in (effort.cycles, effort.warmup)
    size = batch_size(simulator, designs, estimator.replications, estimator.batches + 1, keeps)
    size = -(-len(rows) // max(-(-len(rows) // size), 1))  # so that no last batch is tiny
    for start in range(0, len(rows), max(size, 1)):
        meter.share = start / len(rows) if size < len(rows) else None
        (estimator.finite if simulator.is_finite else estimator.steady)(rows[start : start + size])
    return estimator.found


def _power_of_two(values: np.ndarray) -> np.ndarray:
    return 2 ** np.ceil(np.log2(values)).astype(np.int64)


class _Estimator:
    def __init__(self, simulator: Simulator, designs: Designs, effort: Effort) -> None:
        self.simulator, self.designs, self.effort = simulator, designs, effort
        self.found = Estimates.blank(simulator.setup.measures, len(designs))
        self.replications = (effort.replications or REPLICATIONS) if simulator.is_random else 1
        self.batches = 1 if self.replications >= 8 else int(_power_of_two(np.array(_OBSERVATIONS / self.replications)))
        self.batches = min(self.batches, effort.cycles or self.batches)

    def options(self, replications: int) -> RunOptions:
        effort = self.effort
        cycles = (effort.cycles or 10_000) + (effort.warmup or 0)
        precise = (effort.rtol or 1) < 5e-5 or cycles * replications > 2**30
        return RunOptions(replications, cycles, effort.fresh, precise)

    def finite(self, rows: np.ndarray) -> None:
        """A finite run cannot be made longer, so precision that is asked for comes from more replications."""
        replications = self.replications
        while len(rows):
            size, rough = batch_size(self.simulator, self.designs[rows], replications, 1, False), []
            for part in np.split(rows, range(size, len(rows), size)):
                totals = self.simulator.finish(self.designs[part], self.options(replications), self.effort.cycles)
                rough.append(self.record(part, totals, totals.ratios))
                self.found.cycles[part] = np.rint(np.nan_to_num(totals.ratios["cycle_time"][1].mean((1, 2))))
                self.found.replications[part] = replications
            rows = rows[np.concatenate(rough) & (self.effort.rtol is not None)]
            replications *= 4
            if self.effort.replications is not None or replications > 2**15:
                self.found.imprecise[rows] = True
                return

    def steady(self, rows: np.ndarray) -> None:
        run = self.simulator.start(self.designs[rows], self.options(self.replications))
        self.found.replications[rows] = self.replications
        if self.effort.warmup is not None:
            self.measure(rows, run, self.effort.warmup)
            return
        for warm_rows, warm_run in self.warmed(rows, run):
            self.measure(warm_rows, warm_run, warm_run.position)

    def warmed(self, rows: np.ndarray, run: Run) -> Iterator[tuple[np.ndarray, Run]]:
        """Double the warm-up until a copy started half way through it has come to agree with the run."""
        designs = self.designs[rows]
        least = np.maximum(self.simulator.least_warmup(designs), _SHORTEST_WARMUP)
        rarity = self.simulator.setup.model.rarity(designs)
        least = np.maximum(least, rarity.clip(max=_LONGEST_WARMUP))
        segments = [_SHORTEST_WARMUP // 2] * 2
        while len(rows):
            totals = run.advance(segments, shadowed=len(segments) - 1)
            top, bottom = (part[:, -1].sum(1) for part in totals.ratios["cycle_time"])
            settled = ~(totals.bias["cycle_time"] * bottom > _BIAS_SHARE * min(self.effort.rtol or 1, RTOL) * top)
            settled |= np.isin(np.arange(len(rows)), list(totals.deadlocks))
            given_up = run.position >= np.maximum(_LONGEST_WARMUP, 2 * least)
            done = (settled & (run.position >= least)) | given_up
            self.found.unsettled[rows] = given_up & (totals.bias["cycle_time"] * bottom > RTOL * top)
            if done.any():
                yield rows[done], run[np.flatnonzero(done)]
            rows, least, run, segments = rows[~done], least[~done], run[np.flatnonzero(~done)], [run.position]

    def measure(self, rows: np.ndarray, run: Run, warmup: int) -> None:
        self.found.warmup[rows] = warmup
        lead, cycles = [warmup - run.position] * (warmup > run.position), self.effort.cycles
        if cycles is not None:
            lengths = np.diff(np.linspace(0, cycles, self.batches + 1).round().astype(int)).tolist()
            totals = run.advance(lead + lengths, keep=False)
            self.found.imprecise[rows] = self.record(rows, totals, totals.window(len(lead))) & bool(self.effort.rtol)
            self.found.cycles[rows] = cycles
            return

        rarity = self.simulator.setup.model.rarity(self.designs[rows])
        most = _MOST_CYCLES if self.effort.rtol is None else _MOST_CYCLES_IF_ASKED
        most = min(most // max(self.replications, 16), (limits.CYCLES - warmup) // 2)
        # A batch must be long against the time that it takes to forget, for which the warm-up is the measure.
        cycles = int(_power_of_two(np.array(max(_SHORTEST_RUN, warmup // 2) * self.batches)).clip(max=2**22))
        totals = run.advance(lead + [cycles // self.batches] * self.batches)
        ratios = totals.window(len(lead))
        while True:
            rough = self.record(rows, totals, ratios) | (cycles * self.replications < _RARE_EVENTS * rarity)
            self.found.cycles[rows] = cycles
            if cycles >= most or not rough.any():
                self.found.imprecise[rows] = rough
                return
            rows, rarity, run = rows[rough], rarity[rough], run[np.flatnonzero(rough)]
            added = max(self.batches // 2, 1)
            totals = run.advance([cycles // added] * added)
            ratios = {
                name: (
                    _merged(ratio[0][rough], totals.ratios[name][0]),
                    _merged(ratio[1][rough], totals.ratios[name][1]),
                )
                for name, ratio in ratios.items()
            }
            cycles *= 2

    def record(self, rows: np.ndarray, totals: Totals, ratios: dict[str, Ratio]) -> np.ndarray:
        """Store the estimates, and flag the designs that are not yet precise enough."""
        samples, found = samples_of(ratios), self.found
        estimates = {name: sample.estimate(self.effort.confidence) for name, sample in samples.items()}
        if self.simulator.is_finite and not self.simulator.is_random:
            estimates = {name: Estimate(e.mean, e.mean, e.mean) for name, e in estimates.items()}
        cycle = estimates["cycle_time"]
        if self.effort.cycles is None and not self.simulator.is_finite:
            exact = self.simulator.exact(self.designs[rows], cycle.mean)
            parts = (cycle.mean, 1), (cycle.low, 1 - 1e-13), (cycle.high, 1 + 1e-13)  # for rounding
            cycle = Estimate(*(np.where(np.isnan(exact), part, exact * factor) for part, factor in parts))
        with np.errstate(divide="ignore"):
            estimates |= {"cycle_time": cycle, "throughput": Estimate(1 / cycle.mean, 1 / cycle.high, 1 / cycle.low)}

        stuck = np.isin(np.arange(len(rows)), list(totals.deadlocks))
        found.deadlocks |= {int(rows[row]): reason for row, reason in totals.deadlocks.items()}
        rough = np.zeros(len(rows), bool)
        for name, value in estimates.items():
            for part in ("mean", "low", "high"):
                getattr(found.measures[name], part)[rows] = np.where(stuck, np.nan, getattr(value, part))
            rtol = self.effort.rtol or (PLACE_RTOL if Measure.named(name).kind in OF_PLACE else RTOL)
            whole = estimates.get("cost", value) if name.endswith("_cost") else value  # a part may be next to nothing
            with np.errstate(invalid="ignore"):
                rough |= (value.high - value.low) / 2 > rtol * whole.mean
        for place, growing in totals.growing.items():
            if growing.any():
                found.growing.setdefault(place, np.zeros(len(self.designs), bool))[rows] |= growing
        return rough & ~stuck


def _merged(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Twice the run in as many batches: the earlier ones are joined in pairs."""
    if earlier.shape[1] == 1:
        return earlier + later
    return np.concatenate([earlier[:, ::2] + earlier[:, 1::2], later], 1)

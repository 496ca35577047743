"""What every kernel offers. Estimation and the search methods are written against this alone.

A `Simulator` starts a `Run` of some designs. The run is advanced by *segments*, each a number of cycles, and gives
`Totals` for each: a numerator and a denominator of every measure. Estimates are ratios of those sums.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from jaxteg.analysis.recursion.derivation import Refusal
from jaxteg.analysis.theory import Theory, theory_of
from jaxteg.kernels.deadline import Deadline, current_deadline
from jaxteg.model.expressions.tree import Expr
from jaxteg.model.measures import OF_PARTS, Measure
from jaxteg.model.model import Model
from jaxteg.model.space.designs import Designs
from jaxteg.runtime.devices import Hardware
from jaxteg.stats.intervals import Moments, Sample
from jaxteg.stats.memory import Memory
from jaxteg.stats.quantiles import as_ratio

REPLICATIONS = 128  # of an estimate, unless the user sets them

Sums = Annotated[np.ndarray, "designs segments replications"]
Ratio = tuple[Sums, Sums]  # a measure's numerator and denominator
ProgressCallback = Callable[[int, float | None], None]  # the firings so far, and the share that is done if known
Snapshot = Any  # plain data, in a form that only the run that made it knows


class OutOfBudgetError(Exception):
    """The work in progress, or the next piece, would overspend. A search ends at its last whole step."""


@runtime_checkable
class ShowsBest(Protocol):
    """A `ProgressCallback` that also wants to hear of a search's best design so far."""

    def show_best(self, words: str) -> None: ...


@dataclass
class Meter:
    """Counts firings, and passes them on with the share of the work that is done, if that is known.

    Kernels report to it several times a second, so it is also where work is stopped.
    """

    callback: ProgressCallback | None = None
    firings: int = 0
    share: float | None = None
    expected: float | None = None  # the firings in all, if they are known beforehand
    budget: float = math.inf  # in firings
    deadline: Deadline = field(default_factory=current_deadline)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def add(self, firings: int) -> None:
        """Count more firings and report the progress. Raises once the deadline or the budget is passed."""
        with self._lock:
            self.firings += firings
            if self.callback is not None:
                self.callback(self.firings, min(self.firings / self.expected, 1) if self.expected else self.share)
        self.deadline.check()
        if self.firings > self.budget:
            raise OutOfBudgetError

    @contextmanager
    def within(self, budget: float) -> Iterator[None]:
        """Within this block, work stops once the firings in all exceed `budget`."""
        outer_budget, self.budget = self.budget, min(budget, self.budget)
        try:
            yield
        finally:
            self.budget = outer_budget


@dataclass(frozen=True)
class Setup:
    """What stays the same for all runs of one question."""

    model: Model
    measures: tuple[str, ...]  # that the kernel must give
    seed: int
    hardware: Hardware
    schedule: str = "auto"
    until: float | None = None
    meter: Meter = field(default_factory=Meter)
    compounds: Mapping[str, Expr] = field(default_factory=dict)  # expressions of the measures, by their text
    shown: tuple[str, ...] = ()  # the keys of a result. The other measures only serve those.
    unasked: Mapping[str, float] = field(default_factory=dict)  # the finest precision of each measure not asked for
    warmup_time: float | None = None  # the time that is discarded at the start of a finite run
    ignores_order: bool = False  # draw by part even where parts keep their order, as another structure must
    is_resampled: bool = False  # each replication has its own inputs, so a queue may grow in some and not in others

    def __post_init__(self) -> None:
        self.model.require_timing()

    @cached_property
    def theory(self) -> Theory:
        return theory_of(self.model)


@dataclass(frozen=True)
class RunOptions:
    replications: int
    expected_cycles: float  # the likely length of the run, which decides how much compiling pays
    substream: int = 0  # each value gives independent draws; 0 is the seed's main stream
    precise: bool = False  # float64 throughout
    controls: bool = False  # also return control variates: sums of draws with a known mean
    spacing: bool = False  # whether tokens keep their spacing, which is then part of the state that a copy must match
    whole_periods: bool = False  # in a net with shifts or a timetable, no segment may favour a part of their period
    until: float | None = None  # ends a finite run before the setup's own end


class Solved(NamedTuple):
    """How the exact engine came to one design's values."""

    states: int  # that take time
    residual: float  # to which the chain was solved
    classes: int  # how many closed classes of states the net can end up in
    left_out: tuple[str, ...]  # measures that nobody asked for, and that would have taken too many states


@dataclass
class Totals:
    """Each measure's numerator and denominator, of shape (designs, segments, replications).

    The numerator of a percentile is a distribution, as in `stats.quantiles`.
    `memory` compares the run with a copy restarted from the initial marking: see `shadowed` in `Run.advance`.
    `growing` flags, by place, the designs in which it has no steady state. `controls` has shape
    (controls, segments, replications) and mean zero. `deadlocks` describes, by row, the designs
    that got stuck while they ran.
    """

    ratios: dict[str, Ratio]
    memory: Memory | None = None
    growing: dict[str, np.ndarray] = field(default_factory=dict)
    controls: np.ndarray | None = None
    deadlocks: dict[int, str] = field(default_factory=dict)
    solved: dict[int, Solved] = field(default_factory=dict)  # by row
    moments: Moments | None = None  # of the last segment's cycle time, if the ratios hold only the replications' mean

    @property
    def stuck(self) -> np.ndarray:
        """Which designs deadlocked."""
        return np.isin(np.arange(len(self.ratios["cycle_time"][0])), list(self.deadlocks))

    def blank_growing(self, setup: Setup) -> None:
        """Blank, in place, the measures of places that grow without limit.

        Such a place has no long-run average, and in the long run no stay in it is within any limit.
        """
        model = setup.model
        for name, (top, bottom) in () if setup.is_resampled else self.ratios.items():
            measure = Measure.named(name)
            for place in (model.places[place_name] for place_name in model.places_behind(name)):
                is_sink = bool(place.sources and not place.targets and measure.base.kind not in OF_PARTS)
                if not (rows := np.broadcast_to(self.growing.get(place.name, False) | is_sink, len(top))).any():
                    continue
                top, bottom = self.ratios[name] = top.copy(), bottom.copy()
                if measure.overall.kind == "percentile":
                    top["level"][rows] = np.nan
                elif measure.overall.kind == "within":
                    top[rows], bottom[rows] = 0, np.maximum(bottom[rows], 1)
                else:
                    top[rows] = np.nan

    def window(self, first: int) -> dict[str, Ratio]:
        """The ratios from segment `first` on."""
        return {name: (top[:, first:], bottom[:, first:]) for name, (top, bottom) in self.ratios.items()}


def absent_ratio(measure: str, time: Sums) -> Ratio:
    """The ratio for a measure of something that a structure lacks: 0, or 0/0 for a wait, since nobody waits."""
    none = 0 * time
    return none, none if measure.startswith("wait") else time


def lead_in(cycles: int) -> list[int]:
    """The segments to run before the measured ones: one of length `cycles`, or none if that is not positive."""
    return [cycles] if cycles > 0 else []


def samples_of(ratios: dict[str, Ratio]) -> dict[str, Sample]:
    """Each measure's estimate, with the error of each replication."""
    samples = {name: Sample.of_ratio(*as_ratio(*ratio)) for name, ratio in ratios.items()}
    for sample in (samples[name] for name in samples if Measure.named(name).kind == "within"):
        # If nobody was served, that must not pass for a service level that is met.
        none_served = np.isnan(sample.mean)
        sample.mean[none_served], sample.errors[none_served] = 0, 0
    return samples


class Run(Protocol):
    """Some designs in the middle of their replications."""

    @property
    def position(self) -> int:
        """Cycles so far."""

    def advance(self, segments: Sequence[int], shadowed: int | None = None, keep: bool = True) -> Totals:
        """Go on for each number of cycles in turn. Without `keep`, the run ends there and takes less memory.

        Beside the segment `shadowed`, a copy of the run starts from the initial marking, on the same draws.
        """

    def __getitem__(self, rows: np.ndarray) -> Run:
        """The same run for fewer designs."""

    def saved(self) -> Snapshot:
        """Plain data from which `restore` brings a new run of the same designs to this point."""

    def restore(self, saved: Snapshot) -> None:
        """Go to the point at which a run of the same designs was `saved`."""


@runtime_checkable
class Reduces(Protocol):
    """A `Run` that can reduce its replications where they ran, so that they need not pass through the host."""

    def advance_reduced(self, segments: Sequence[int]) -> Totals:
        """As `advance` without `keep`, for a caller who pairs no designs. The totals may come with `moments`."""


class Simulator(Protocol):
    """One engine, set up for one model. Callers ask it what it can do, and never go by its `name`.

    A trait or method with a default here is overridden only by the engines that differ.
    """

    name: str
    setup: Setup
    is_finite: bool  # whether each run ends by itself, or at the time `until`
    is_random: bool  # whether two replications can differ
    speed: float  # nominal firings per second: limits on effort follow from it, so that they are the same anywhere
    budget: float  # the firings that a search may take by default

    # Whether every segment of a run has the long-run values, so that no warm-up is needed.
    is_exact: bool = False
    # Whether it runs one structure by the max-plus recursion. More tokens then never slow it, and runs have
    # derivatives.
    is_recursion: bool = False
    # Whether each design costs a whole run of its own, so that even a first look at very many is out of reach.
    runs_one_by_one: bool = False
    # The number of replications that cost little more than one.
    cheap_replications: int = 4

    @property
    def theory(self) -> Theory:
        """Of the net that it runs."""
        return self.setup.theory

    def screen(self, designs: Designs) -> np.ndarray:
        """Refuse designs that cannot be simulated, and flag those known to deadlock."""

    def deadlock(self, design: Designs) -> str:
        """Why one flagged design deadlocks."""

    def refusals(self, designs: Designs) -> list[Refusal]:
        """The live designs that the max-plus recursion cannot take, and that the event-driven kernel therefore runs."""
        return []

    def start(self, designs: Designs, options: RunOptions) -> Run:
        """A run of these designs at time 0."""

    def finish(self, designs: Designs, options: RunOptions, cycles: int | None) -> Totals:
        """A whole finite run, as one segment."""

    def floors(self, designs: Designs) -> np.ndarray:
        """A lower bound on each design's cycle time; zero where none is known."""
        return np.zeros(len(designs))

    def exact(self, designs: Designs, estimates: np.ndarray) -> np.ndarray:
        """The cycle time of the designs for which theory gives it, else NaN."""
        return np.full(len(designs), np.nan)

    def numbers_per_design(self, designs: Designs, segments: int, keep: bool) -> int:
        """The numbers held for each design and replication, to size batches by."""

    def gpu_lanes(self) -> int:
        """The designs times replications that keep its GPUs busy; 0 if it has none."""
        return 0

    def cautions(self) -> list[str]:
        """Warnings about how it runs, as opposed to what it found."""
        return []

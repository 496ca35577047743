"""Xie's algorithm A2: every design, for the same number of cycles, on the same draws."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from jaxteg.engine.estimation import batch_size
from jaxteg.engine.interface import RunOptions, samples_of
from jaxteg.model import limits
from optimizers.evidence.feasibility import judge
from optimizers.evidence.observe import REPLICATIONS, sample_observation
from optimizers.method import Outcome, State, check_whole, interval
from optimizers.problem import Problem
from optimizers.selection.pruning import candidates

_BATCHES = 20  # per run, for intervals, when there are few replications


@dataclass(kw_only=True)
class ExhaustiveState(State):
    rows: np.ndarray
    cycles: int
    loss: np.ndarray  # of the designs simulated so far
    margin: np.ndarray
    missed: np.ndarray


@dataclass(frozen=True)
class Exhaustive:
    """The defaults are the paper's: one run of 20,000 cycles. A budget shortens the runs equally."""

    cycles: int = 20_000
    warmup: int = 0
    replications: int | None = None

    name: ClassVar[str] = "exhaustive"
    state_type: ClassVar[type[State]] = ExhaustiveState

    def __post_init__(self) -> None:
        longest = limits.CYCLES // 2
        check_whole(self, cycles=(2, longest), warmup=(0, longest), replications=(1, limits.REPLICATIONS))

    def _replications(self, problem: Problem) -> int:
        return max(self.replications or 16 * REPLICATIONS, 2) if problem.simulator.is_finite else self.replications or 1

    def start(self, problem: Problem) -> ExhaustiveState:
        found = candidates(problem)
        share = problem.remaining / (max(len(found.rows), 1) * self._replications(problem)) - self.warmup
        cycles = int(np.clip(share, 2, self.cycles))
        empty = np.zeros(0)
        return ExhaustiveState(
            rows=found.rows, cycles=cycles, loss=empty, margin=empty, missed=empty > 0,
            removed=found.removed, failure=found.failure, done=found.failure is not None,
        )  # fmt: skip

    def step(self, problem: Problem, state: ExhaustiveState) -> None:
        simulator, replications, first = problem.simulator, self._replications(problem), len(state.loss)
        batches = min(_BATCHES, state.cycles) if replications < 8 else 1
        size = batch_size(simulator, problem.designs, replications, batches + 1, False)
        size = int(
            min(size, problem.remaining // (replications * (1 if simulator.is_finite else state.cycles + self.warmup)))
        )
        if size < 1:
            state.out_of_budget = True
            return
        designs, options = (problem.designs[state.rows[first : first + size]], RunOptions(replications, state.cycles))
        if simulator.is_finite:
            totals, lead = simulator.finish(designs, options, None), []
        else:
            lengths = np.diff(np.linspace(0, state.cycles, batches + 1).round().astype(int)).tolist()
            lead = [self.warmup] * (self.warmup > 0)
            totals = simulator.start(designs, options).advance(lead + lengths, keep=False)
        seen = sample_observation(designs, samples_of(totals.window(len(lead))), list(totals.deadlocks))
        loss = seen.quantity(problem.loss, problem.objective_measures)
        problem.require_defined(loss.value, designs, problem.objective)
        state.loss = np.append(state.loss, loss.value)
        state.margin = np.append(state.margin, loss.margin((1 - problem.confidence) / 2))
        state.missed = np.append(state.missed, judge(problem, seen, 0.001).missed)
        state.done = len(state.loss) == len(state.rows)
        simulator.setup.meter.share = len(state.loss) / len(state.rows)

    def outcome(self, problem: Problem, state: ExhaustiveState) -> Outcome:
        ranked = np.argsort(state.loss, kind="stable")
        picks = ranked[~state.missed[ranked] & np.isfinite(state.loss[ranked])]
        runs = self._replications(problem)
        length = "" if problem.simulator.is_finite else f" of {state.cycles:,} cycles"
        return Outcome(
            problem.designs[state.rows[picks]],
            f"It was the best of {len(state.loss):,} designs in {'one run' if runs == 1 else f'{runs:,} runs'}{length} "
            "each. That carries no guarantee; the method sequential gives one.",
            contenders=problem.designs[state.rows[len(state.loss) :]],
            seen=problem.designs[state.rows[ranked]],
            losses=interval(state.loss[ranked], state.margin[ranked]),
        )

"""Xie's algorithm A2: every design, for the same number of cycles, on the same draws."""

from dataclasses import dataclass, replace

import numpy as np

from jaxteg.kernels.interface import RunOptions, samples_of
from jaxteg.model import limits
from jaxteg.model.space.designs import PerDesign, RowNumbers
from jaxteg.studies.estimation.estimator import batch_size, plain_totals
from jaxteg.studies.estimation.runs import batch_lengths
from optimizers.method import Method, Outcome, State, check_whole, interval
from optimizers.problem import Problem
from optimizers.selection.pruning import candidates
from optimizers.shared.feasibility import CLEAR_MISS, judged
from optimizers.shared.observation import Observation
from optimizers.shared.observe import REPLICATIONS, TOO_SHORT, ranking_warmup

_BATCHES, _FEW_REPLICATIONS = 20, 8  # with fewer replications, each run is cut into batches to give its interval
_FINITE_RUNS = 16 * REPLICATIONS  # by default, where the run ends by itself


@dataclass(kw_only=True)
class Ranking(State):
    """The state of a method that ranks the candidates on runs of a set length, with no guarantee."""

    rows: RowNumbers  # the candidates, among the problem's designs
    loss: PerDesign  # the latest estimate
    margin: PerDesign  # its half-width
    missed: PerDesign  # whether the design clearly misses a constraint
    warmup: int = 0  # from theory, for when none is set
    settles: bool = True  # whether theory finds the warm-up long enough

    def outcome(self, problem: Problem, ranked: RowNumbers, left: RowNumbers, statement: str) -> Outcome:
        """`ranked` are the simulated designs, the best first, and `left` the contenders, as positions in `rows`."""
        picks = ranked[~self.missed[ranked] & np.isfinite(self.loss[ranked])]
        return Outcome(
            problem.designs[self.rows[picks]],
            statement,
            contenders=problem.designs[self.rows[left]],
            seen=problem.designs[self.rows[ranked]],
            losses=interval(self.loss[ranked], self.margin[ranked]),
            warnings=[] if self.settles else [TOO_SHORT],
        )


@dataclass(kw_only=True)
class ExhaustiveState(Ranking):
    """The arrays of estimates grow as the candidates are simulated."""

    cycles: int


@dataclass(frozen=True)
class Exhaustive(Method[ExhaustiveState]):
    """Runs every design once, for equally long.

    The defaults are the paper's: one run of 20,000 cycles. A budget shortens all runs equally.

    Attributes:
        cycles: The length of each run.
        warmup: The cycles that are discarded first. There are none unless theory says that the start would matter.
        replications: The runs of each design. There is one, unless the run ends by itself.
    """

    cycles: int = 20_000
    warmup: int | None = None
    replications: int | None = None

    name = "exhaustive"

    def __post_init__(self) -> None:
        longest = limits.CYCLES // 2
        check_whole(self, cycles=(2, longest), warmup=(0, longest), replications=(1, limits.REPLICATIONS))

    def _replications(self, problem: Problem) -> int:
        return max(self.replications or _FINITE_RUNS, 2) if problem.simulator.is_finite else self.replications or 1

    def start(self, problem: Problem) -> ExhaustiveState:
        pruned = candidates(problem)
        # The cycles that the budget allows for each run. At most half of them go to a warm-up.
        share = problem.remaining / (max(len(pruned.rows), 1) * self._replications(problem))
        warmup, settles = ranking_warmup(problem, problem.designs[pruned.rows], int(np.clip(share / 2, 2, self.cycles)))
        warmup = int(min(warmup, share / 2)) if self.warmup is None else self.warmup
        cycles = int(np.clip(share - warmup, 2, self.cycles))
        empty = np.zeros(0)
        return ExhaustiveState(
            rows=pruned.rows,
            cycles=cycles,
            loss=empty,
            margin=empty,
            missed=empty > 0,
            warmup=warmup,
            settles=settles or self.warmup is not None,
            removed=pruned.removed,
            failure=pruned.failure,
            done=pruned.failure is not None,
        )

    def reopen(self, problem: Problem, state: ExhaustiveState) -> ExhaustiveState:
        return replace(state, missed=np.zeros_like(state.missed))

    def step(self, problem: Problem, state: ExhaustiveState) -> None:
        simulator, replications, first = problem.simulator, self._replications(problem), len(state.loss)
        warmup = self.warmup or state.warmup
        batches = min(_BATCHES, state.cycles) if replications < _FEW_REPLICATIONS else 1
        size = batch_size(simulator, problem.designs, replications, batches + 1, False)
        cycles_per_design = replications * (1 if simulator.is_finite else state.cycles + warmup)
        size = int(min(size, problem.remaining // cycles_per_design))
        if size < 1:
            state.out_of_budget = True
            return
        designs, options = problem.designs[state.rows[first : first + size]], RunOptions(replications, state.cycles)
        ratios, stuck = plain_totals(simulator, designs, options, warmup, batch_lengths(state.cycles, batches))
        seen = Observation.of_samples(designs, samples_of(ratios), stuck)
        loss = seen.loss(problem)
        state.loss = np.append(state.loss, loss.value)
        state.margin = np.append(state.margin, loss.noise((1 - problem.confidence) / 2))
        state.missed = np.append(state.missed, judged(problem, seen, CLEAR_MISS).missed)
        state.done = len(state.loss) == len(state.rows)
        problem.meter.share = len(state.loss) / len(state.rows)

    def outcome(self, problem: Problem, state: ExhaustiveState) -> Outcome:
        ranked, left = np.argsort(state.loss, kind="stable"), np.arange(len(state.loss), len(state.rows))
        runs = self._replications(problem)
        length = "" if problem.simulator.is_finite else f" of {state.cycles:,} cycles"
        how = (
            f"in {'one run' if runs == 1 else f'{runs:,} runs'}{length} each. That carries no guarantee; the method "
            "sequential gives one"
        )
        if problem.simulator.is_exact:
            how = "by exact values"
        return state.outcome(problem, ranked, left, f"It was the best of {len(state.loss):,} designs {how}.")

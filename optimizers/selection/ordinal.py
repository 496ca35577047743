"""Xie's algorithm A3: one run of all designs, dropping those whose posterior chance of being best is small."""

import math
from dataclasses import dataclass, replace

import numpy as np

from jaxteg.kernels.interface import Run, RunOptions, lead_in
from jaxteg.model import limits
from jaxteg.model.errors import InputError
from jaxteg.model.rounding import TINY, VERY_CLOSE
from jaxteg.model.settings import real_setting
from jaxteg.model.space.designs import Designs, RowNumbers
from jaxteg.stats.intervals import Sample
from jaxteg.stats.quantiles import as_ratio
from optimizers.method import Method, Outcome, check_whole
from optimizers.problem import Problem, excess_of
from optimizers.selection.exhaustive import Ranking
from optimizers.selection.pruning import candidates
from optimizers.shared.feasibility import CLEAR_MISS, judged
from optimizers.shared.observation import Observation
from optimizers.shared.observe import ranking_warmup

_CELLS = 2**20  # posterior draws held at once
_LISTED = 100  # designs named in one entry of the history
_BATCHES_PER_STEP = 100  # once nothing more is dropped


@dataclass(kw_only=True)
class OrdinalState(Ranking):
    alive: RowNumbers  # the candidates that are still in, as positions in `rows`
    batches: int  # run so far
    sums: np.ndarray  # (measures, 5, alive): of each batch's numerator x and denominator y: x, y, xx, xy, yy
    p_star: float  # the posterior chance that the best design is still in


@dataclass(frozen=True)
class Ordinal(Method[OrdinalState]):
    """Screens the designs quickly, with no guarantee, by dropping those that are unlikely to be best.

    All designs run in batches, on common random numbers. The defaults are the paper's, whose names are in brackets.

    Attributes:
        cycles: The most cycles for a design (K).
        batch: The cycles in one batch (L).
        keep: No more are dropped once so few designs are left (r).
        first_batches: The batches before any design is dropped (J0).
        every: The batches between two rounds of dropping (L1).
        probability: The chance with which the designs that stay should hold the best one (P0).
        posterior_draws: The draws from which that chance is worked out.
        replications: The runs of each design.
        warmup: The cycles that are discarded first. There are none unless theory says that the start would matter.
    """

    cycles: int = 20_000
    batch: int = 100
    keep: int = 5
    first_batches: int = 9
    every: int = 5
    probability: float = 0.98
    posterior_draws: int = 1000
    replications: int = 1
    warmup: int | None = None

    name = "ordinal"

    def __post_init__(self) -> None:
        check_whole(self, cycles=(2, limits.CYCLES // 2), warmup=(0, limits.CYCLES // 2), first_batches=(2, 2**20))
        check_whole(self, **dict.fromkeys(("batch", "keep", "every", "posterior_draws", "replications"), (1, 2**20)))
        real_setting("probability", self.probability, 0, 1, "0.98")
        if self.cycles < 2 * self.batch:
            raise InputError(f"cycles is {self.cycles}, but ordinal needs two batches of {self.batch}. Give more.")

    def start(self, problem: Problem) -> OrdinalState:
        if problem.simulator.is_finite:
            raise InputError(
                "ordinal needs a run that goes on, but this model's run ends. Use sequential or exhaustive."
            )
        pruned = candidates(problem)
        size = len(pruned.rows)
        warmup, settles = ranking_warmup(problem, problem.designs[pruned.rows], self.cycles)
        return OrdinalState(
            warmup=warmup if self.warmup is None else self.warmup,
            settles=settles or self.warmup is not None,
            rows=pruned.rows,
            alive=np.arange(size),
            batches=0,
            p_star=1.0,
            sums=np.zeros((len(problem.simulator.setup.measures), 5, size)),
            loss=np.full(size, np.nan),
            margin=np.zeros(size),
            missed=np.zeros(size, bool),
            removed=pruned.removed,
            failure=pruned.failure,
            done=pruned.failure is not None,
        )

    def reopen(self, problem: Problem, state: OrdinalState) -> OrdinalState:
        return replace(state, missed=np.zeros_like(state.missed))

    def _lead(self, state: OrdinalState, batches: int) -> list[int]:
        """The warm-up, if no `batches` have been run yet."""
        return [] if batches else lead_in(self.warmup or state.warmup)

    def step(self, problem: Problem, state: OrdinalState) -> None:
        total, designs = self.cycles // self.batch, problem.designs[state.rows[state.alive]]
        next_look = math.ceil(max(state.batches + 1, self.first_batches) / self.every) * self.every
        count = min(next_look - state.batches if len(designs) > self.keep else _BATCHES_PER_STEP, total - state.batches)
        lead = self._lead(state, state.batches)
        affordable = (problem.remaining / (len(designs) * self.replications) - sum(lead)) // self.batch
        if affordable < count:
            count, state.out_of_budget = int(affordable), True
            if state.batches + count < 2 or count < 1:
                return
        run = self._run(problem, state, designs)
        totals = run.advance(lead + [self.batch] * count)
        for sums, ratio in zip(state.sums, totals.window(len(lead)).values(), strict=True):
            x, y = (part.sum(2) for part in as_ratio(*ratio))
            sums += np.stack([x, y, x * x, x * y, y * y]).sum(2)
        state.batches += count
        seen = Observation.of_samples(designs, self._posterior(problem, state), totals.stuck)
        loss = seen.loss(problem)
        state.loss[state.alive], state.margin[state.alive] = loss.value, loss.noise((1 - problem.confidence) / 2)
        state.missed[state.alive] = judged(problem, seen, CLEAR_MISS).missed
        kept = np.flatnonzero(~seen.stuck)
        if len(designs) > self.keep and state.batches == next_look:
            kept = self._select(problem, state, seen)
        state.alive, state.sums = state.alive[kept], state.sums[..., kept]
        problem.scratch["run"] = run if len(kept) == len(designs) or not len(kept) else run[kept]
        state.done = state.batches == total or not len(kept)
        problem.meter.share = state.batches / total

    def _run(self, problem: Problem, state: OrdinalState, designs: Designs) -> Run:
        """The run so far. After a restart the survivors run again up to where they were; that is not counted twice."""
        if "run" in problem.scratch:
            return problem.scratch.pop("run")
        counted = problem.meter.firings
        run = problem.simulator.start(designs, RunOptions(self.replications, self.cycles))
        for done in range(0, state.batches, self.every):
            run.advance(self._lead(state, done) + [self.batch] * min(self.every, state.batches - done))
        problem.meter.firings = counted
        return run

    def _posterior(self, problem: Problem, state: OrdinalState) -> dict[str, Sample]:
        """Equations 7 and 8: the mean of the batch means, and its standard error."""
        posterior, count = {}, state.batches
        for name, (x, y, xx, xy, yy) in zip(problem.simulator.setup.measures, state.sums, strict=True):
            with np.errstate(all="ignore"):
                mean = x / y
                error = np.sqrt(np.maximum(xx - 2 * mean * xy + mean**2 * yy, 0) * count / (count - 1)) / y
            posterior[name] = Sample(mean, error[:, None], count - 1)
        return posterior

    def _select(self, problem: Problem, state: OrdinalState, seen: Observation) -> RowNumbers:
        """Step 4.4: the fewest designs that together are best with the given probability."""
        designs, wins = seen.designs, self._wins(problem, seen, np.random.default_rng([problem.seed, state.batches]))
        if not wins.any():  # nothing looks feasible yet
            return np.flatnonzero(~seen.stuck)
        ranked, chance = np.argsort(-wins, kind="stable"), wins / wins.sum()
        count = int(np.searchsorted(np.cumsum(chance[ranked]), self.probability - VERY_CLOSE)) + 1
        if count < len(designs):
            state.p_star *= min(float(chance[ranked[:count]].sum()), 1.0)
            state.history.append(
                {
                    "cycle": state.batches * self.batch,
                    "remaining": count,
                    "dropped_count": len(designs) - count,
                    "dropped": list(designs[ranked[count : count + _LISTED]]),
                    "elimination_confidence": state.p_star,
                }
            )
        return np.sort(ranked[:count])

    def _wins(self, problem: Problem, seen: Observation, rng: np.random.Generator) -> np.ndarray:
        """How often each design is best over independent draws from the posteriors (eq. 9). Ties go to the first."""
        designs, draws = seen.designs, self.posterior_draws
        best, winner = np.full(draws, np.inf), np.full(draws, -1)
        rows = np.flatnonzero(~seen.stuck)
        at_once = max(_CELLS // draws, 1)
        for part in (rows[first : first + at_once] for first in range(0, len(rows), at_once)):
            repeated = np.repeat(part, draws)
            drawn = {
                name: np.maximum(s.mean[repeated] + s.errors[repeated, 0] * rng.standard_normal(len(repeated)), TINY)
                for name, (s, *_) in seen.measures.items()
                if name != "throughput"
            }
            drawn["throughput"] = 1 / drawn["cycle_time"]
            loss = problem.loss(designs[repeated], drawn)
            for constraint in problem.constraints:
                loss = np.where(excess_of(constraint)(designs[repeated], drawn) <= 0, loss, np.inf)
            loss = np.where(np.isnan(loss), np.inf, loss).reshape(len(part), draws)
            winner = np.where(loss.min(0) < best, part[loss.argmin(0)], winner)
            best = np.minimum(best, loss.min(0))
        return np.bincount(winner[winner >= 0], minlength=len(designs))

    def outcome(self, problem: Problem, state: OrdinalState) -> Outcome:
        dropped = ~np.isin(np.arange(len(state.rows)), state.alive)
        ranked = np.lexsort((state.loss, dropped))
        ranked = ranked[~np.isnan(state.loss[ranked])]
        statement = (
            f"It was the best of the {len(state.alive):,} designs left after {state.batches * self.batch:,} cycles. "
            f"The eliminations kept the best design with posterior probability {state.p_star:.1%}; that does not "
            "cover the final pick, for which the method sequential gives a guarantee."
        )
        outcome = state.outcome(problem, ranked, state.alive[: 0 if state.done else None], statement)
        return replace(outcome, details={"elimination_confidence": state.p_star})

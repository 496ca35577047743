"""A genetic search over blocks of alternatives (Latorre and Jiménez 2013, Algorithms 4 and 4b)."""

import time
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from jaxteg.analysis.partition import bell, by_shared_subnets, by_size, stirling
from jaxteg.engine.estimation import finite_totals
from jaxteg.engine.interface import RunOptions, Simulator, samples_of
from jaxteg.engine.kernels import known_deadlocks, simulator_for
from jaxteg.engine.runtime.cluster import ClusterSimulator, in_threads
from jaxteg.model import limits
from jaxteg.model.errors import InputError
from jaxteg.model.space.aggregate import Aggregate
from jaxteg.model.space.designs import as_points
from optimizers.evidence.draws import FIRST_ROUND
from optimizers.evidence.observation import Observation
from optimizers.evidence.observe import ranking_warmup
from optimizers.genetic.operators import Breeder
from optimizers.method import Outcome, State, check_whole, interval
from optimizers.problem import Problem, require_defined
from optimizers.selection.sequential import Sequential

_SEARCH_SHARE = 0.7  # of a budget; the rest is for the final selection
_FINAL_TOLERANCE = 3e-3  # of the best fitness, when none is given


@dataclass(kw_only=True)
class GeneticState(State):
    """The arrays hold every design simulated so far."""

    searches: list[list[int]]  # the alternatives of each search
    blocks: list[int]  # the block of each search
    points: np.ndarray
    search: np.ndarray
    loss: np.ndarray
    miss: np.ndarray  # of the constraints; 0 if they are met, infinite for a deadlock
    seconds: list[float]  # spent on each search
    generation: int = 0
    picks: list[list[float]] = field(default_factory=list)
    tolerance: float | None = None


@dataclass(frozen=True)
class Genetic:
    """With `aggregate`, each of `blocks` is one search over its aggregated net; without, each alternative is one.

    Every design runs once, on the same draws: `replications` (32, or 4 on the event-driven kernel) of
    `cycles` after `warmup`. Sequential selection then chooses among the `finalists`.
    """

    population: int = 50
    generations: int = 15
    blocks: int = 1
    aggregate: bool = True
    finalists: int = 10
    cycles: int = 500
    warmup: int | None = None
    replications: int | None = None

    name: ClassVar[str] = "genetic"
    state_type: ClassVar[type[State]] = GeneticState

    def __post_init__(self) -> None:
        least = {"population": 2, "warmup": 0}
        names = "population", "generations", "blocks", "finalists", "cycles", "warmup", "replications"
        check_whole(self, **{name: (least.get(name, 1), limits.REPLICATIONS) for name in names})

    def start(self, problem: Problem) -> GeneticState:
        if problem.listed is not None:
            raise InputError("the method genetic makes its own designs. For a list of them use sequential.")
        models = [one.model for one in problem.model.alternatives]
        partition = (by_shared_subnets if self.aggregate else by_size)(models, self.blocks) if models else [[]]
        searches = [
            (b, own)
            for b, block in enumerate(partition)
            for own in ([sorted(block)] if self.aggregate or not block else [[a] for a in block])
        ]
        nothing = np.zeros(0)
        return GeneticState(
            searches=[own for _, own in searches], blocks=[b for b, _ in searches], seconds=[0.0] * len(searches),
            points=np.zeros((0, len(problem.model.variables))), search=nothing.astype(int), loss=nothing, miss=nothing,
        )  # fmt: skip

    def reopen(self, problem: Problem, state: GeneticState) -> State:
        return replace(state, picks=[], done=False, failure=None)

    def step(self, problem: Problem, state: GeneticState) -> None:
        if state.generation >= self.generations:
            self._select(problem, state)
            return
        broods = [self._brood(problem, state, search) for search in range(len(state.searches))]
        if self._cost(problem, broods) > problem.remaining - (1 - _SEARCH_SHARE) * problem.budget / len(
            problem.model.transitions
        ):
            state.generation, state.out_of_budget = self.generations, not len(state.points)
            return
        apply: Any = in_threads if isinstance(problem.simulator, ClusterSimulator) else map
        for search, (loss, miss, seconds) in enumerate(
            apply(lambda s: self._fitness(problem, state, s, broods[s]), range(len(broods)))
        ):
            state.points, state.search = (
                np.vstack([state.points, broods[search]]),
                np.append(state.search, [search] * len(loss)).astype(int),
            )
            state.loss, state.miss = np.append(state.loss, loss), np.append(state.miss, miss)
            state.seconds[search] += seconds
        state.generation += 1
        best = _ranked(state)[0]
        if np.isfinite(state.loss[best]):
            state.history.append(
                {
                    "design": problem.model.space.from_points(state.points[best])[0],
                    "objective": problem.sign * state.loss[best],
                }
            )
        problem.simulator.setup.meter.share = state.generation / (self.generations + 1)

    def _part(self, problem: Problem, state: GeneticState, search: int) -> tuple[Breeder, Simulator]:
        """Each search has its own aggregate, and so its own kernel."""
        if ("search", search) not in problem.scratch:
            model, simulator = problem.model, problem.simulator
            if isinstance(model, Aggregate) and len(state.searches) > 1:
                model = model.restricted(state.searches[search])
                own = simulator_for(replace(simulator.setup, model=model), simulator.name)
                simulator = (
                    ClusterSimulator(own, simulator.client, whole=True)
                    if isinstance(simulator, ClusterSimulator)
                    else own
                )
            problem.scratch["search", search] = Breeder(model), simulator
        return problem.scratch["search", search]

    def _brood(self, problem: Problem, state: GeneticState, search: int) -> np.ndarray:
        breeder, rng = (
            self._part(problem, state, search)[0],
            np.random.default_rng([problem.seed, search, state.generation]),
        )
        ranked = _ranked(state)
        known = state.points[ranked[state.search[ranked] == search]]
        if not len(known):
            return breeder.first_generation(self.population, rng)
        return breeder.children(
            known[: self.population], known, self.population, 1 - state.generation / self.generations, rng
        )

    def _replications(self, problem: Problem) -> int:
        return self.replications or (32 if problem.simulator.name == "maxplus" else 4)

    def _warmup(self, problem: Problem) -> int:
        """One warm-up serves all generations, so that their designs share their draws."""
        if self.warmup is not None or problem.simulator.is_finite:
            return self.warmup or 0
        if "warmup" not in problem.scratch:
            breeder = Breeder(problem.model)
            designs = breeder.designs(breeder.first_generation(self.population, np.random.default_rng(0)))
            live = designs[~known_deadlocks(problem.simulator, designs)] if len(designs) else designs
            problem.scratch["warmup"] = ranking_warmup(problem, live, self.cycles)[0]
        return max(problem.scratch["warmup"], self.cycles // 4)

    def _cost(self, problem: Problem, broods: list[np.ndarray]) -> float:
        return sum(map(len, broods)) * self._replications(problem) * (self.cycles + self._warmup(problem))

    def _fitness(
        self, problem: Problem, state: GeneticState, search: int, points: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """One batch for the whole brood."""
        (breeder, simulator), began = self._part(problem, state, search), time.perf_counter()
        loss, miss = np.full((2, len(points)), np.inf)
        rows = np.flatnonzero(~known_deadlocks(simulator, breeder.designs(points))) if len(points) else np.arange(0)
        if len(rows):
            designs, options = (
                breeder.designs(points[rows]),
                RunOptions(self._replications(problem), self.cycles * self.generations),
            )
            warmup = self._warmup(problem)
            lead = [warmup] * (warmup > 0 and not simulator.is_finite)
            totals = (
                finite_totals(simulator, designs, options, None, warmup)
                if simulator.is_finite
                else simulator.start(designs, options).advance([*lead, self.cycles], keep=False)
            )
            seen = Observation.of_samples(designs, samples_of(totals.window(len(lead))), totals.stuck)
            loss[rows] = np.where(seen.stuck, np.inf, problem.loss(designs, seen.means))
            require_defined(loss[rows], designs, problem.objective)
            miss[rows] = np.where(
                seen.stuck, np.inf, np.maximum(problem.shortfall(designs, seen.means), 0) if problem.constraints else 0
            )
        return loss, miss, time.perf_counter() - began

    def _select(self, problem: Problem, state: GeneticState) -> None:
        """The search's own estimates are its luckiest draws, so the best are compared again on fresh ones."""
        ranked = _ranked(state)
        ranked, state.done = ranked[np.isfinite(state.loss[ranked])], True
        # Under a constraint the fittest may only look feasible, so safer designs and near misses take part too.
        spread = [
            *ranked[self.finalists * 2 ** np.arange(20)[self.finalists * 2 ** np.arange(20) < len(ranked)]]
        ] * bool(problem.constraints)
        near = ranked[state.miss[ranked] > 0][: self.finalists // 2]
        safest = ranked[state.miss[ranked] == 0][-1:] if problem.constraints else []
        finalists = list(dict.fromkeys([*ranked[: self.finalists], *near, *spread, *safest]))
        if not finalists:
            state.failure = "Every design that was tried deadlocks. Check them with `jaxteg simulate`."
            return
        tolerance = problem.tolerance or (
            float(f"{_FINAL_TOLERANCE * abs(state.loss[ranked[0]]):.1g}") or None
            if problem.objective_measures
            else None
        )
        inner = replace(
            problem,
            listed=problem.model.space.from_points(state.points[finalists]),
            tolerance=tolerance,
            first_round=FIRST_ROUND,
        )
        outcome = Sequential().run_to_end(inner)
        state.picks, state.tolerance = as_points(outcome.picks).tolist(), outcome.tolerance

    def outcome(self, problem: Problem, state: GeneticState) -> Outcome:
        model, ranked = problem.model, _ranked(state)
        usable = ranked[np.isfinite(state.loss[ranked])]
        points = np.array(state.picks) if state.done else state.points[usable[state.miss[usable] == 0][:1]]
        details: dict[str, Any] = {"simulated_designs": len(state.points)}
        statement = f"It is the best of {len(state.points):,} designs tried in {len(state.history)} generations"
        statement += (
            f"; {problem.assurance.lower()} it is within {problem.amount(state.tolerance or 0)} of the best finalist."
            if state.done
            else "."
        )
        warnings = []
        if isinstance(model, Aggregate):
            labels = np.empty(len(state.points), object)
            for alternative, rows in model.selector.rows(model.space.from_points(state.points)):
                labels[rows] = alternative.label
            dead = sorted(set(labels) - set(labels[usable]))
            warnings = [
                f"every design tried with these options deadlocks, so they were skipped: {'; '.join(dead[:12])}."
            ] * bool(dead)
            blocks, count = sorted(set(state.blocks)), len(model.alternatives)
            details |= {
                "blocks": [
                    [
                        model.alternatives[a].label
                        for own, at in zip(state.searches, state.blocks, strict=True)
                        if at == b
                        for a in own
                    ]
                    for b in blocks
                ],
                "block_seconds": np.bincount(state.blocks, state.seconds).round(3).tolist(),
                "possible_partitions": {
                    "into_these_blocks": str(stirling(count, len(blocks))),
                    "in_all": str(bell(count)),
                },
                "deadlocked_structures": dead,
            }
            if len(points):
                row = int((state.points == points[0]).all(1).argmax())
                details |= {"structure": labels[row], "block": state.blocks[state.search[row]] + 1}
                statement = (
                    f"Its structure is {labels[row]}, from block {details['block']} of {len(blocks)}. {statement}"
                )
        return Outcome(
            model.space.from_points(points),
            statement + " A better design may exist.",
            verified=state.done,
            tolerance=state.tolerance,
            seen=model.space.from_points(state.points[usable]),
            losses=interval(state.loss[usable], np.full(len(usable), np.nan)),
            details=details,
            warnings=warnings,
        )


def _ranked(state: GeneticState) -> np.ndarray:
    """Feasible designs by their loss, then the others by their miss."""
    return np.lexsort((state.loss, state.miss))

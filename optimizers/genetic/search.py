"""A genetic search over blocks of alternatives (Latorre and Jiménez 2013, Algorithms 4 and 4b)."""

import time
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from jaxteg.analysis.general_nets.aggregation import by_shared_subnets, by_size, partition_counts
from jaxteg.kernels.choice import known_deadlocks
from jaxteg.kernels.interface import RunOptions, Simulator, samples_of
from jaxteg.model import limits
from jaxteg.model.errors import InputError
from jaxteg.model.model import Model
from jaxteg.model.space.designs import PerDesign, Points, RowNumbers, as_points
from jaxteg.runtime.cluster import in_threads
from jaxteg.studies.estimation.estimator import plain_totals
from optimizers.genetic.operators import Breeder
from optimizers.method import Method, Outcome, State, check_whole, interval
from optimizers.problem import Problem, require_defined
from optimizers.selection.sequential import Sequential
from optimizers.shared.observation import Observation
from optimizers.shared.observe import ranking_warmup

_SEARCH_SHARE = 0.7  # of a budget; the rest is for the final selection
_FINAL_TOLERANCE = 3e-3  # of the best fitness, when none is given
_LEAST_WARMUP = 4  # a warm-up is at least the cycles divided by this
_NAMED_STRUCTURES = 12  # in a warning


class _Fitness(NamedTuple):
    """Of one brood: the new designs of one search in one generation."""

    loss: PerDesign
    miss: PerDesign
    seconds: float


@dataclass(kw_only=True)
class GeneticState(State):
    """The arrays hold every design simulated so far."""

    searches: list[list[int]]  # the alternatives of each search
    blocks: list[int]  # the block of each search
    points: Points
    search: PerDesign  # the search that made the design
    loss: PerDesign
    miss: PerDesign  # of the constraints; 0 if they are met, infinite for a deadlock
    seconds: list[float]  # spent on each search
    generation: int = 0
    picks: list[list[float]] = field(default_factory=list)
    tolerance: float | None = None


@dataclass(frozen=True)
class Genetic(Method[GeneticState]):
    """Searches structures, mixed variables and huge spaces by evolution, with no guarantee.

    Every design runs once, and all on the same draws.

    Attributes:
        population: The designs in each generation.
        generations: How many generations there are.
        blocks: The separate searches among which the alternative structures are shared out.
        aggregate: Whether the alternatives of a block are merged into one net. If not, each has its own search.
        finalists: The best designs, among which a sequential selection makes the pick.
        cycles: The length of each design's run.
        warmup: The cycles that are discarded first. By default they are chosen.
        replications: The runs of each design: 32, or 4 on the event-driven kernel.
    """

    population: int = 50
    generations: int = 15
    blocks: int = 1
    aggregate: bool = True
    finalists: int = 10
    cycles: int = 500
    warmup: int | None = None
    replications: int | None = None

    name = "genetic"
    takes_tolerance = True

    def __post_init__(self) -> None:
        least = {"population": 2, "warmup": 0}
        names = "population", "generations", "blocks", "finalists", "cycles", "warmup", "replications"
        check_whole(self, **{name: (least.get(name, 1), limits.REPLICATIONS) for name in names})

    def start(self, problem: Problem) -> GeneticState:
        if problem.listed is not None:
            raise InputError("the method genetic makes its own designs. For a list of them use sequential.")
        models = [one.model for one in problem.model.alternatives]
        share_out = by_shared_subnets if self.aggregate else by_size
        partition = share_out(models, self.blocks) if models else [[]]
        searches, blocks = [], []
        for number, block in enumerate(partition):
            is_one_search = self.aggregate or not block
            block_searches = [sorted(block)] if is_one_search else [[alternative] for alternative in block]
            searches += block_searches
            blocks += [number] * len(block_searches)
        return GeneticState(
            searches=searches,
            blocks=blocks,
            seconds=[0.0] * len(searches),
            points=np.zeros((0, len(problem.model.variables))),
            search=np.zeros(0, int),
            loss=np.zeros(0),
            miss=np.zeros(0),
        )

    def unused_settings(self, problem: Problem, user_settings: Collection[str]) -> Iterator[str]:
        for name in ("blocks", "aggregate"):
            if name in user_settings and not problem.model.choices:
                yield f"`{name}` in a model without `choices`. Leave it out"

    def reopen(self, problem: Problem, state: GeneticState) -> GeneticState:
        return replace(state, picks=[], done=False, failure=None)

    def step(self, problem: Problem, state: GeneticState) -> None:
        """One generation of every search; or, after the last, the selection."""
        if state.generation >= self.generations:
            self._select(problem, state)
            return
        searches = range(len(state.searches))
        broods = [self._brood(problem, state, search) for search in searches]
        kept_back = (1 - _SEARCH_SHARE) * problem.budget / len(problem.model.transitions)
        cycles = sum(map(len, broods)) * self._replications(problem) * (self.cycles + self._warmup(problem))
        if cycles > problem.remaining - kept_back:
            state.generation, state.out_of_budget = self.generations, not len(state.points)
            return

        def fitness(search: int) -> _Fitness:
            return self._fitness(problem, state, search, broods[search])

        fitnesses = map(fitness, searches) if problem.client is None else in_threads(fitness, searches)
        for search, (loss, miss, seconds) in enumerate(fitnesses):
            state.points = np.vstack([state.points, broods[search]])
            state.search = np.append(state.search, np.full(len(loss), search))
            state.loss, state.miss = np.append(state.loss, loss), np.append(state.miss, miss)
            state.seconds[search] += seconds
        state.generation += 1
        best = _ranked(state)[0]
        if np.isfinite(state.loss[best]):
            design = problem.model.space.from_points(state.points[best])[0]
            state.history.append({"design": design, "objective": problem.sign * state.loss[best]})
        problem.meter.share = state.generation / (self.generations + 1)

    def _breeder_and_simulator(self, problem: Problem, state: GeneticState, search: int) -> tuple[Breeder, Simulator]:
        """Where there are several searches, each merges its alternatives into a net of its own."""
        if ("search", search) not in problem.scratch:
            model, simulator = problem.model, problem.simulator
            if len(state.searches) > 1:
                model = model.restricted(state.searches[search])
                simulator = problem.simulator_for(replace(simulator.setup, model=model), simulator.name, whole=True)
            problem.scratch["search", search] = Breeder(model), simulator
        return problem.scratch["search", search]

    def _brood(self, problem: Problem, state: GeneticState, search: int) -> Points:
        """The new designs of one search."""
        breeder, _ = self._breeder_and_simulator(problem, state, search)
        rng, ranked = np.random.default_rng([problem.seed, search, state.generation]), _ranked(state)
        known = state.points[ranked[state.search[ranked] == search]]
        if not len(known):
            return breeder.first_generation(self.population, rng)
        heat = 1 - state.generation / self.generations
        return breeder.children(known[: self.population], known, self.population, heat, rng)

    def _replications(self, problem: Problem) -> int:
        return self.replications or problem.simulator.cheap_replications

    def _warmup(self, problem: Problem) -> int:
        """The cycles of warm-up. All generations have the same, so that their designs share their draws."""
        if self.warmup is not None or problem.simulator.is_finite:
            return self.warmup or 0
        if "warmup" not in problem.scratch:
            breeder = Breeder(problem.model)
            designs = breeder.designs(breeder.first_generation(self.population, np.random.default_rng(0)))
            live = designs[~known_deadlocks(problem.simulator, designs)] if len(designs) else designs
            problem.scratch["warmup"] = ranking_warmup(problem, live, self.cycles)[0]
        return max(problem.scratch["warmup"], self.cycles // _LEAST_WARMUP)

    def _fitness(self, problem: Problem, state: GeneticState, search: int, points: Points) -> _Fitness:
        """The whole brood runs as one batch. A design that deadlocks has an infinite loss and miss."""
        (breeder, simulator), began = self._breeder_and_simulator(problem, state, search), time.perf_counter()
        loss, miss = np.full((2, len(points)), np.inf)
        rows = np.flatnonzero(~known_deadlocks(simulator, breeder.designs(points))) if len(points) else np.arange(0)
        if len(rows):
            designs = breeder.designs(points[rows])
            options = RunOptions(self._replications(problem), self.cycles * self.generations)
            ratios, stuck = plain_totals(simulator, designs, options, self._warmup(problem), [self.cycles])
            means = Observation.of_samples(designs, samples_of(ratios), stuck).means
            loss[rows] = np.where(stuck, np.inf, problem.loss(designs, means))
            require_defined(loss[rows], designs, problem.objective)
            shortfall = np.maximum(problem.miss(designs, means), 0) if problem.constraints else 0
            miss[rows] = np.where(stuck, np.inf, shortfall)
        return _Fitness(loss, miss, time.perf_counter() - began)

    def _finalists(self, problem: Problem, state: GeneticState, ranked: RowNumbers) -> list[int]:
        """The rows of the fittest designs, near misses and safer ones, since the fittest may only look feasible."""
        finalists = [*ranked[: self.finalists], *ranked[state.miss[ranked] > 0][: self.finalists // 2]]
        if problem.constraints:
            place = self.finalists
            while place < len(ranked):
                finalists.append(ranked[place])
                place *= 2
            finalists += ranked[state.miss[ranked] == 0][-1:].tolist()
        return list(dict.fromkeys(finalists))

    def _select(self, problem: Problem, state: GeneticState) -> None:
        """Pick among the finalists by sequential selection on new substreams, since their fitness was partly luck."""
        ranked, state.done = _usable(state), True
        if not len(ranked):
            state.failure = "Every design that was tried deadlocks. Check them with `jaxteg simulate`."
            return
        tolerance = problem.tolerance
        if not tolerance and problem.objective_measures:
            tolerance = float(f"{_FINAL_TOLERANCE * abs(state.loss[ranked[0]]):.1g}") or None
        finalists = problem.model.space.from_points(state.points[self._finalists(problem, state, ranked)])
        inner = replace(problem, listed=finalists, tolerance=tolerance)
        outcome = Sequential().run_to_end(inner, Sequential().start(inner))
        state.picks, state.tolerance = as_points(outcome.picks).tolist(), outcome.tolerance

    def outcome(self, problem: Problem, state: GeneticState) -> Outcome:
        model, usable = problem.model, _usable(state)
        points = np.array(state.picks) if state.done else state.points[usable[state.miss[usable] == 0][:1]]
        details: dict[str, Any] = {"simulated_designs": len(state.points)}
        statement = f"It is the best of {len(state.points):,} designs tried in {len(state.history)} generations"
        if state.done:
            within = problem.amount(state.tolerance or 0)
            statement += f"; {problem.assurance.lower()} it is within {within} of the best finalist"
        if model.alternatives:
            details |= _of_structures(model, state, points)
        if "structure" in details:
            block = f"block {details['block']} of {len(details['blocks'])}"
            statement = f"Its structure is {details['structure']}, from {block}. {statement}"
        warnings = []
        if dead := details.get("deadlocked_structures"):
            named = "; ".join(dead[:_NAMED_STRUCTURES])
            warnings.append(f"every design tried with these options deadlocks, so they were skipped: {named}.")
        return Outcome(
            model.space.from_points(points),
            f"{statement}. A better design may exist.",
            verified=state.done,
            tolerance=state.tolerance,
            seen=model.space.from_points(state.points[usable]),
            losses=interval(state.loss[usable], np.full(len(usable), np.nan)),
            details=details,
            warnings=warnings,
        )


def _of_structures(model: Model, state: GeneticState, picks: Points) -> dict[str, Any]:
    """The details of a search over alternatives: its blocks, the structures that deadlock, and that of the pick."""
    label_of = {one.model: one.label for one in model.alternatives}
    labels = np.empty(len(state.points), object)
    for structure, rows in model.parts(model.space.from_points(state.points)):
        labels[rows] = label_of[structure]
    blocks: dict[int, list[str]] = {block: [] for block in sorted(state.blocks)}
    for block, alternatives in zip(state.blocks, state.searches, strict=True):
        blocks[block] += [model.alternatives[position].label for position in alternatives]
    partitions = partition_counts(len(model.alternatives))
    details: dict[str, Any] = {
        "blocks": list(blocks.values()),
        "block_seconds": np.bincount(state.blocks, state.seconds).round(3).tolist(),
        "possible_partitions": {"into_these_blocks": str(partitions[len(blocks)]), "in_all": str(sum(partitions))},
        "deadlocked_structures": sorted(set(labels) - set(labels[_usable(state)])),
    }
    if len(picks):
        row = int((state.points == picks[0]).all(1).argmax())
        details |= {"structure": labels[row], "block": state.blocks[state.search[row]] + 1}
    return details


def _ranked(state: GeneticState) -> RowNumbers:
    """Feasible designs by their loss, then the others by their miss."""
    return np.lexsort((state.loss, state.miss))


def _usable(state: GeneticState) -> RowNumbers:
    """The rows as `_ranked` orders them, without the designs that deadlock."""
    ranked = _ranked(state)
    return ranked[np.isfinite(state.loss[ranked])]

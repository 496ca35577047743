"""The heuristic of Proth, Sauer, Wardi and Xie: add one token at a time, judged from one run. And its rival."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from jaxteg.kernels.maxplus.derivatives.passes import Window
from jaxteg.kernels.maxplus.derivatives.paths import PathEngine
from jaxteg.model import limits
from jaxteg.model.rounding import TINY
from jaxteg.studies.sensitivity.study import arc_figures, require_paths
from optimizers.marking.ascent import (
    MOST_TOKENS_ADDED,
    AscentState,
    ascent_outcome,
    first_feasible,
    first_state,
    note_step,
)
from optimizers.marking.moves import Markings
from optimizers.method import Method, Outcome, check_whole
from optimizers.problem import Problem
from optimizers.shared.feasibility import LIKELY_MISS, judged
from optimizers.shared.observe import REPLICATIONS, RunLevels, first_length, glance

_QUICK_LOOK = RunLevels(4, 2)  # levels above the shortest run and warm-up
_DAMPING, _MOST_DAMPINGS = 4.0, 99  # the factor by which a place counts for less; more of them would overflow
_PAPER_STEPS = 30  # after which the paper gives up on `Idle`


def _may_be_feasible(problem: Problem, space: Markings, state: AscentState) -> bool:
    """A quick look, which saves the tests' risk for the designs that have a chance."""
    design = space.designs(state.point)
    level, warm, _ = first_length(problem, design)
    seen = glance(problem, design, RunLevels(level + _QUICK_LOOK.level, warm + _QUICK_LOOK.warm), state.substream + 1)
    return not judged(problem, seen, LIKELY_MISS).missed[0]


@dataclass(frozen=True)
class Ipa(Method[AscentState]):
    """Adds tokens until a target is met, each time the one with the most estimated worth for its price.

    This is Algorithm 1 of the paper on marking heuristics, and the worth is its eq. 17.

    Attributes:
        cycles: The length of each step's 64 replications.
        steps: The most tokens to add.
    """

    cycles: int = 2000
    steps: int = MOST_TOKENS_ADDED

    name = "ipa"
    fixed_engine = "maxplus"
    needs_long_run = True
    one_structure = True
    figure: ClassVar[str] = "estimate"  # of `arc_figures`: the one that gives a token's worth
    undamped: ClassVar[int] = MOST_TOKENS_ADDED  # the steps after which a place counts for less each time it is tried

    def __post_init__(self) -> None:
        check_whole(self, cycles=(1, limits.CYCLES // 2), steps=(0, limits.TOKENS_IN_PLACE))

    def start(self, problem: Problem) -> AscentState:
        require_paths(problem.model, f"the method {self.name}")
        return first_state(problem, self.name)

    def step(self, problem: Problem, state: AscentState) -> None:
        space = Markings.of(problem)
        if _may_be_feasible(problem, space, state) and first_feasible(problem, state, state.point) is not None:
            state.best, state.done = state.point, True
            note_step(problem, state)
            return
        larger, rows = space.usable(space.shifted(state.point, space.free, 1))
        if not len(larger) or state.steps >= self.steps:
            state.done = True
            state.failure = f"The method {self.name} had not met the target after adding {state.steps:,} tokens, and "
            state.failure += "stopped. Try greedy." if len(larger) else "can add no more. Widen the variables' ranges."
            note_step(problem, state)
            return
        engine, design = problem.kept("paths", lambda: PathEngine(problem.simulator.setup)), space.designs(state.point)
        window = Window(2 ** (first_length(problem, design).warm + 1), self.cycles, REPLICATIONS, state.substream)
        problem.afford((window.warmup + window.cycles) * REPLICATIONS)
        (sums,) = engine.run(design, [window], ["ipa"])
        worth = arc_figures(engine.graph, sums)[self.figure].mean
        added = engine.graph.lags(space.designs(larger)) - engine.graph.lags(design)
        price = np.maximum(space.cost(larger) - space.cost(state.point), TINY)
        names = [space.variables[column].name for column in space.free[rows]]
        late = [entry.get("added") for entry in state.history[len(state.history) - state.steps + self.undamped :]]
        # Where the paper gives up, damping each place that is tried from then on gives the others their turn.
        damping = [_DAMPING ** min(late.count(name), _MOST_DAMPINGS) for name in names]
        choice = int((added.clip(min=0) @ worth / price / damping).argmax())
        note_step(problem, state, cycle_time=sums.elapsed.mean() / sums.cycles, added=names[choice])
        state.point, state.steps = larger[choice], state.steps + 1

    def outcome(self, problem: Problem, state: AscentState) -> Outcome:
        return ascent_outcome(problem, state, "A cheaper design may exist; greedy looks further.")


@dataclass(frozen=True)
class Idle(Ipa):
    """Adds tokens until a target is met, each time where a place is most often empty before an idle transition.

    This is Algorithm 2 of the paper on marking heuristics, which it gives as a naive rival.
    """

    name = "idle"
    figure = "idle"
    undamped = _PAPER_STEPS

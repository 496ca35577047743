"""The one loop that runs every method: budget, checkpoints, interruption and the final estimate."""

from __future__ import annotations

import copy
import hashlib
import itertools
import time
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxteg.engine.estimation import Effort
from jaxteg.engine.simulation import Simulation, run_simulation
from jaxteg.formats.atomic import check_writable
from jaxteg.model.expressions.tree import Expr
from jaxteg.model.space.designs import Designs
from jaxteg.stats.intervals import Estimate
from optimizers.checkpoint import Checkpoint
from optimizers.evidence.draws import FINAL_DRAWS, FIRST_CHECK
from optimizers.evidence.feasibility import MET, sequential_test, spend
from optimizers.method import Method, Outcome, State
from optimizers.problem import OutOfBudgetError, Problem

_SAVE_EVERY = 1.0  # seconds
_SAVING_SHARE = 0.05  # of the time, at most
_CHECKED_PICKS = 200
_BRIEF = Effort(cycles=2048, warmup=512)  # after an interruption


@dataclass
class Search:
    """How a search ended. `status` is `done`, `budget` or `interrupted`."""

    state: State
    outcome: Outcome
    status: str
    firings: int
    settings: dict[str, Any]


def search(problem: Problem, method: Method, path: Path | None = None) -> Search:
    meter, checkpoint, saved = problem.simulator.setup.meter, None, None
    if path is not None:
        check_writable(path)
        checkpoint = Checkpoint(path, _question(problem, method))
        saved = checkpoint.load(method.state_type)
    # A state and its firings are replaced together, so an interruption always finds a matching pair.
    current = saved or (method.start(problem), meter.firings)
    meter.firings, status, save_at = current[1], "done", 0.0
    try:
        while not (current[0].done or current[0].out_of_budget):
            if checkpoint is not None and (began := time.monotonic()) >= save_at:
                checkpoint.save(*current)
                save_at = time.monotonic() + max(_SAVE_EVERY, (time.monotonic() - began) / _SAVING_SHARE)
            state = _copied(current[0])
            method.step(problem, state)
            current = state, meter.firings
    except KeyboardInterrupt:
        status = "interrupted"
    except OutOfBudgetError:
        current = replace(current[0], out_of_budget=True), current[1]
    if checkpoint is not None:
        checkpoint.save(*current)
    state, firings = current
    status = "budget" if state.out_of_budget and not state.done else status
    settings = _settings(problem, method) | {"budget": problem.budget}
    return Search(state, method.outcome(problem, state), status, firings, settings)


def _copied(state: State) -> State:
    """Entries of the history are never changed, so they are not copied."""
    duplicate = copy.deepcopy(replace(state, history=[]))
    duplicate.history = list(state.history)
    return duplicate


def _question(problem: Problem, method: Any) -> dict[str, Any]:
    listed, formula = problem.listed, problem.objective.formula
    objective: Any = [problem.objective.text, problem.objective.maximize]
    if not isinstance(formula, Expr):  # a function is known by its values
        design = problem.model.space.from_points([[v.default for v in problem.model.variables.values()]] * 3)
        objective = str(
            problem.loss(design, dict.fromkeys(problem.simulator.setup.measures, np.array([0.1, 3.0, 1e3]))).tolist()
        )
    columns = [] if listed is None else [np.asarray(column, "<f8").tobytes() for column in listed.columns.values()]
    return {
        "model": problem.model.fingerprint,
        "objective": objective,
        "designs": hashlib.sha256(b"".join(columns)).hexdigest(),
        **_settings(problem, method),
    }


def _settings(problem: Problem, method: Any) -> dict[str, Any]:
    shared = {name: getattr(problem, name) for name in ("seed", "confidence", "tolerance", "prune")}
    return {"method": method.name, **asdict(method), **shared, "until": problem.simulator.setup.until}


def feasible_pick(problem: Problem, found: Search) -> Designs:
    """The most preferred pick that meets the constraints with the stated confidence; empty if none does."""
    picks, problem = found.outcome.picks, replace(problem, budget=np.inf)
    if found.outcome.verified or not problem.constraints or found.status == "interrupted":
        return picks[:1]
    for row in range(min(len(picks), _CHECKED_PICKS)):
        if MET in sequential_test(
            problem, picks[row : row + 1], spend(1 - problem.confidence, row), FIRST_CHECK + 32 * row
        ):
            return picks[row : row + 1]
    return picks[:0]


def final_estimate(problem: Problem, designs: Designs, effort: Effort, interrupted: bool) -> Simulation:
    """On draws that the search never saw, since the winner's own are likely to be lucky."""
    effort = _BRIEF if interrupted and not problem.simulator.is_finite else effort
    problem.simulator.setup.meter.share = None
    return run_simulation(problem.simulator, designs, replace(effort, confidence=problem.confidence, fresh=FINAL_DRAWS))


def objective_estimate(problem: Problem, final: Simulation) -> Estimate:
    """The objective of the one design in `final`, and its range over the intervals of its measures."""
    names = list(
        dict.fromkeys("cycle_time" if n == "throughput" else n for n in ("cycle_time", *problem.objective_measures))
    )
    if len(names) <= 5:
        positions = np.array(list(itertools.product(np.linspace(-1, 1, 5), repeat=len(names))))
    else:
        positions = np.random.default_rng(0).choice([-1.0, 1.0], (4096, len(names)))
    positions = np.vstack([np.zeros(len(names)), positions])
    values = {name: np.full(len(positions), estimate.mean[0]) for name, estimate in final.measures.items()}
    for name, position in zip(names, positions.T, strict=True):
        estimate = final[name][0]
        values[name] = np.interp(position, [-1, 0, 1], [estimate.low, estimate.mean, estimate.high])
    with np.errstate(divide="ignore"):
        values["throughput"] = 1 / values["cycle_time"]
    objective = problem.sign * problem.loss(final.designs[np.zeros(len(positions), int)], values)
    return Estimate(float(objective[0]), float(np.fmin.reduce(objective)), float(np.fmax.reduce(objective)))

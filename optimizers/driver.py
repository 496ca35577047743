"""The one loop that runs every method: budget, checkpoints and interruption."""

from __future__ import annotations

import copy
import hashlib
import time
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxteg.formats.atomic import check_writable
from jaxteg.model.expressions.tree import Expr
from optimizers.checkpoint import Checkpoint
from optimizers.method import Method, Outcome, State
from optimizers.problem import OutOfBudgetError, Overruling, Problem

_SAVE_EVERY = 1.0  # seconds
_SAVING_SHARE = 0.05  # of the time, at most


@dataclass
class Search:
    """How a search ended. `status` is `done`, `budget` or `interrupted`."""

    state: State
    outcome: Outcome
    status: str
    firings: int
    settings: dict[str, Any]


def search(
    problem: Problem, method: Method, path: Path | None = None, reopened: tuple[State, Overruling] | None = None
) -> Search:
    """From the start or from the checkpoint at `path`; or from a state whose pick has just been overruled."""
    meter, checkpoint = problem.simulator.setup.meter, None
    if path is not None:
        check_writable(path)
        checkpoint = Checkpoint(path, _question(problem, method))
    # A state and its firings are replaced together, so an interruption always finds a matching pair.
    if reopened is not None:
        problem.overruled.append(reopened[1])
        current = method.reopen(problem, replace(reopened[0], overruled=list(problem.overruled))), meter.firings
    elif checkpoint is not None and (saved := checkpoint.load(method.state_type)) is not None:
        problem.overruled[:] = saved.state.overruled
        current = saved.state if saved.verdicts_hold else method.reopen(problem, saved.state), saved.firings
    else:
        current = method.start(problem), meter.firings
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
    shared |= {"warmup": problem.finite_warmup} if problem.finite_warmup else {}
    return {"method": method.name, **asdict(method), **shared, "until": problem.simulator.setup.until}

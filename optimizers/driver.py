"""The one loop that runs every method: budget, checkpoints and interruption."""

from __future__ import annotations

import copy
import hashlib
import time
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxteg.formats.atomic import check_writable
from optimizers.checkpoint import Checkpoint
from optimizers.method import Method, Outcome, State
from optimizers.problem import OutOfBudgetError, Overruling, Problem

_SAVE_EVERY = 1.0  # seconds
_SAVING_SHARE = 0.05  # of the time, at most
_PROBES = 0.1, 3.0, 1e3  # values of the measures, by which a checkpoint recognises a Python objective


class _Progress(NamedTuple):
    """These two are replaced together, so that an interruption always finds a matching pair."""

    state: State
    firings: int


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
    current = _first_progress(problem, method, checkpoint, reopened)
    meter.firings, status, save_at = current.firings, "done", 0.0
    try:
        while not (current.state.done or current.state.out_of_budget):
            if checkpoint is not None and (began := time.monotonic()) >= save_at:
                checkpoint.save(*current)
                save_at = time.monotonic() + max(_SAVE_EVERY, (time.monotonic() - began) / _SAVING_SHARE)
            state = _copied(current.state)
            method.step(problem, state)
            current = _Progress(state, meter.firings)
    except KeyboardInterrupt:
        status = "interrupted"
    except OutOfBudgetError:
        current = current._replace(state=replace(current.state, out_of_budget=True))
    if checkpoint is not None:
        checkpoint.save(*current)
    state, firings = current
    status = "budget" if state.out_of_budget and not state.done else status
    settings = _settings(problem, method) | {"budget": problem.budget}
    return Search(state, method.outcome(problem, state), status, firings, settings)


def _first_progress(
    problem: Problem, method: Method, checkpoint: Checkpoint | None, reopened: tuple[State, Overruling] | None
) -> _Progress:
    meter = problem.simulator.setup.meter
    if reopened is not None:
        state, overruling = reopened
        problem.overruled.append(overruling)
        return _Progress(method.reopen(problem, replace(state, overruled=list(problem.overruled))), meter.firings)
    if checkpoint is not None and (saved := checkpoint.load(method.state_type)) is not None:
        problem.overruled[:] = saved.state.overruled
        return _Progress(saved.state if saved.verdicts_hold else method.reopen(problem, saved.state), saved.firings)
    return _Progress(method.start(problem), meter.firings)


def _copied(state: State) -> State:
    """Entries of the history are never changed, so they are not copied."""
    duplicate = copy.deepcopy(replace(state, history=[]))
    duplicate.history = list(state.history)
    return duplicate


def _question(problem: Problem, method: Method) -> dict[str, Any]:
    """All that must be the same for a saved search to go on."""
    listed = problem.listed
    objective: object = [problem.objective.text, problem.objective.maximize]
    if problem.objective.function:
        defaults = [variable.default for variable in problem.model.variables.values()]
        designs = problem.model.space.from_points([defaults] * len(_PROBES))
        measures = dict.fromkeys(problem.simulator.setup.measures, np.array(_PROBES))
        objective = str(problem.loss(designs, measures).tolist())
    columns = [] if listed is None else [np.asarray(column, "<f8").tobytes() for column in listed.columns.values()]
    return {
        "model": problem.model.fingerprint,
        "objective": objective,
        "designs": hashlib.sha256(b"".join(columns)).hexdigest(),
        **_settings(problem, method),
    }


def _settings(problem: Problem, method: Method) -> dict[str, Any]:
    shared = {name: getattr(problem, name) for name in ("seed", "confidence", "tolerance", "prune")}
    shared |= {"warmup": problem.finite_warmup} if problem.finite_warmup else {}
    return {"method": method.name, **asdict(method), **shared, "until": problem.simulator.setup.until}

"""The one loop that runs every method: budget, time limit, checkpoints, progress and interruption."""

from __future__ import annotations

import copy
import hashlib
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVarTuple

import numpy as np

from jaxteg.formats.atomic import check_writable
from jaxteg.kernels.deadline import OutOfTimeError
from jaxteg.kernels.interface import OutOfBudgetError, ShowsBest
from jaxteg.model.naming import design_words
from jaxteg.studies.simulate.result import Simulation
from optimizers.method import Method, Outcome, State
from optimizers.problem import Overruling, Problem
from optimizers.shared.checkpoint import Checkpoint

Arguments = TypeVarTuple("Arguments")

_CHORES_EVERY = 1.0  # seconds
_CHORE_SHARE = 0.05  # of the time, at most
_SEARCHING_SHARE = 0.7  # of a time limit; the rest is for checking and estimating the pick
_PROBES = 0.1, 3.0, 1e3  # values of the measures, by which a checkpoint recognises a Python objective


class _StateAndFirings(NamedTuple):
    """A state and its firings are replaced together, so that an interruption always finds a matching pair."""

    state: State
    firings: int


@dataclass
class _Chore:
    """Work between the steps, which is done now and then but never takes much of the time."""

    due: float = 0.0

    def do_if_due(self, work: Callable[[*Arguments], None], *arguments: *Arguments) -> None:
        if (began := time.monotonic()) >= self.due:
            work(*arguments)
            self.due = time.monotonic() + max(_CHORES_EVERY, (time.monotonic() - began) / _CHORE_SHARE)


@dataclass
class EndedSearch:
    """How a search ended. `status` is `done`, `budget`, `time_limit` or `interrupted`.

    `conclude` then adds the `final` estimate and the `warnings`, and may weaken the claim in the `outcome`.
    """

    state: State
    outcome: Outcome
    status: str
    firings: int
    settings: dict[str, Any]
    is_hurried: bool = False  # whether its pick gets only a brief estimate
    final: Simulation | None = None  # of the picks that stand; None if there are none
    warnings: tuple[str, ...] = ()


def search(
    problem: Problem, method: Method, path: Path | None = None, reopened: tuple[State, Overruling] | None = None
) -> EndedSearch:
    """Run a method from its start, from the checkpoint at `path`, or from a state whose pick was just overruled."""
    meter, checkpoint = problem.meter, None
    if path is not None:
        check_writable(path)
        checkpoint = Checkpoint(path, _question(problem, method))
    current = _StateAndFirings(_first_state(problem, method, checkpoint, reopened), meter.firings)
    status, saving, showing = "done", _Chore(), _Chore()
    try:
        with meter.deadline.share(_SEARCHING_SHARE), meter.within(problem.budget):
            while not (current.state.done or current.state.out_of_budget):
                if checkpoint is not None:
                    saving.do_if_due(checkpoint.save, *current)
                if isinstance(meter.callback, ShowsBest) and current.state.history:
                    showing.do_if_due(_show_best, problem, method, current.state, meter.callback)
                meter.deadline.check()
                state = _copied(current.state)
                method.step(problem, state)
                current = _StateAndFirings(state, meter.firings)
    except KeyboardInterrupt:
        status = "interrupted"
    except OutOfTimeError:
        status = "time_limit"
    except OutOfBudgetError:
        current = current._replace(state=replace(current.state, out_of_budget=True))
    if checkpoint is not None:
        checkpoint.save(*current)
    state = current.state
    firings = current.firings if status == "done" else meter.firings  # with those of a step that was given up
    status = "budget" if state.out_of_budget and not state.done else status
    settings = _settings(problem, method) | {"budget": problem.budget}
    return EndedSearch(state, method.outcome(problem, state), status, firings, settings, status == "interrupted")


def _first_state(
    problem: Problem, method: Method, checkpoint: Checkpoint | None, reopened: tuple[State, Overruling] | None
) -> State:
    """The state to go on from. A checkpoint also restores the problem's overrulings and its count of firings."""
    if reopened is not None:
        state, overruling = reopened
        problem.overruled.append(overruling)
        return method.reopen(problem, replace(state, overruled=list(problem.overruled)))
    if checkpoint is None or (saved := checkpoint.load(method.state_type)) is None:
        return method.start(problem)
    problem.overruled[:] = saved.state.overruled
    state = saved.state if saved.verdicts_hold else method.reopen(problem, saved.state)
    problem.meter.firings = saved.firings
    return state


def _show_best(problem: Problem, method: Method, state: State, display: ShowsBest) -> None:
    if len(picks := method.outcome(problem, copy.copy(state)).picks):
        display.show_best(design_words(problem.model, picks[-1 if problem.price else 0]))


def _copied(state: State) -> State:
    """A deep copy, which shares the entries of the history since those never change."""
    return replace(copy.deepcopy(replace(state, history=[])), history=list(state.history))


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
    shared = {name: getattr(problem, name) for name in ("seed", "confidence", "tolerance", "margin", "prune")}
    shared |= {"warmup": problem.finite_warmup} if problem.finite_warmup else {}
    shared |= {"warmup_time": time} if (time := problem.simulator.setup.warmup_time) else {}
    return {"method": method.name, **asdict(method), **shared, "until": problem.simulator.setup.until}

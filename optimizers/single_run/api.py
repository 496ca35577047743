"""`single_run`: many searches as one batch, on a model or on a simulator of the user's own."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxteg.kernels.choice import make_simulator
from jaxteg.kernels.systems import UserSystem, UserSystems
from jaxteg.model.constraints import read_constraints
from jaxteg.model.document import Entry
from jaxteg.model.errors import InputError
from jaxteg.model.expressions.scope import Scope, parsed
from jaxteg.model.expressions.tree import ZERO
from jaxteg.model.model import Model
from jaxteg.model.net import Constraint, Objective
from jaxteg.model.settings import real_setting, whole_setting
from jaxteg.model.space.design_space import DesignSpace
from jaxteg.model.space.designs import Designs
from jaxteg.model.space.variables import read_names
from jaxteg.report.results.help_text import documented
from jaxteg.report.results.single_run import SingleRunResult
from optimizers.methods import settings_help
from optimizers.problem import Problem
from optimizers.shared.feasibility import as_inequalities
from optimizers.single_run.method import SingleRun, nearest_design
from optimizers.single_run.search import Searches
from optimizers.single_run.verification import UserVerifier


@documented(Settings=settings_help(SingleRun))
def single_run(
    system: Model | Callable[[int], UserSystem],
    *,
    variables: Mapping[str, object] | None = None,
    targets: Sequence[str] | None = None,
    searches: int = 1,
    tolerance: float | None = None,
    confidence: float = 0.95,
    seed: int = 0,
    **settings: Any,
) -> SingleRunResult:
    """Look for designs that meet targets, by adjusting them while the system keeps running.

    Many independent searches run as one batch, on a model or on a simulator of your own.

    Args:
        system: A model, or your own function of a seed. That gives an object with `advance(design, duration)`, which
            runs on under the design, and returns a dict of each measure's observations.
        variables: For your own simulator: the variables, as in a model file.
        targets: For your own simulator: the constraints, as in a model file.
        searches: How many searches to run.
        tolerance: How closely a target with == must be met.
        confidence: The level at which the design that a search stops at is tested.
        **settings: Those of the method, which are listed below.

    Returns:
        The design that each search found, and its path.

    Examples:
        >>> line = {"arrivals": "exponential(mean=1)", "stations": {"desk": {"delay": 2.5, "servers": "staff"}}}
        >>> question = {"variables": {"staff": {"min": 3, "max": 6}}, "constraints": ["wait(desk) <= 0.5"]}
        >>> jaxteg.single_run(jaxteg.load({"line": line, **question}), searches=2).status
        ['verified', 'verified']
    """
    method, count = SingleRun(**settings), whole_setting("searches", searches, 1, 2**16)
    confidence, seed = real_setting("confidence", confidence, 0.5, 1), whole_setting("seed", seed, 0, 2**63 - 1)
    if not isinstance(system, Model):
        space, constraints, measures = _read_question(variables, targets)
        wanted = as_inequalities(constraints, tolerance)

        def systems(designs: Designs, substream: int) -> UserSystems:
            seeds = np.random.SeedSequence([seed, substream]).generate_state(len(designs))
            return UserSystems(system, seeds.tolist(), measures)

        batch = method.searches(
            space, wanted, systems, count, seed, 1 - confidence, UserVerifier(wanted, systems), None
        )
    elif variables is not None or targets is not None:
        raise InputError("a model brings its own variables and constraints. Leave `variables` and `targets` out.")
    else:
        wanted = as_inequalities([c for c in system.constraints if c.measures], tolerance)
        simulator = make_simulator(system, [m for c in wanted for m in c.measures], seed=seed)
        problem = Problem(simulator, Objective(ZERO), wanted, None, confidence, tolerance, budget=math.inf, prune=False)
        batch = method.on_model(problem, count)
    while any(w.status == "searching" and len(w.path) < method.intervals for w in batch.walks):
        batch.advance(method.intervals)
    return _result(batch)


def _read_question(
    variables: Mapping[str, object] | None, targets: Sequence[str] | None
) -> tuple[DesignSpace, list[Constraint], tuple[str, ...]]:
    """For a user's own simulator: its designs, its targets, and its measures, which are all other names in those."""
    texts = Entry(targets or [], "targets")
    names = (name for text in texts.items() for name in parsed(text.value).leaves("name"))
    measures = tuple(dict.fromkeys(name for name in names if name not in (variables or {})))
    scope = Scope(plain_measures=measures)
    read = read_names({}, Entry(variables, "variables").mapping("`variables`"), {}, scope)
    constraints = read_constraints(texts, scope)
    space = DesignSpace(tuple(read.values()), tuple(c for c in constraints if not c.measures))
    return space, [c for c in constraints if c.measures], measures


def _result(batch: Searches) -> SingleRunResult:
    walks = batch.walks
    status = ["not found" if walk.status == "searching" else walk.status for walk in walks]
    nearest = [nearest_design(w.path, batch.rules.targets) if w.status == "searching" else None for w in walks]
    designs = [near["design"] if near else batch.designs([walk])[0] for walk, near in zip(walks, nearest, strict=True)]
    return SingleRunResult(designs, status, [walk.simulated for walk in walks], [walk.path for walk in walks])

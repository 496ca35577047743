"""How far a net's cycle time falls with one more token in each place, and with less of each delay."""

from dataclasses import replace

import numpy as np

from jaxteg.model.delays import Delay
from jaxteg.model.expressions.tree import Expr, evaluate
from jaxteg.model.model import Model
from jaxteg.model.net import Variable
from jaxteg.stats.intervals import Estimate
from jaxteg.studies.sensitivity.increments import BaseRun, Increments

_PLACES_RUN = 8  # the places that get a paired run, in a net too large to run them all


def token_values(base: BaseRun, is_shown: bool) -> Estimate:
    """For each place, how far the cycle time falls with one more token. NaN if the place is full or that deadlocks.

    In a large net the values come from slopes. If the result `is_shown`, the most promising are also run.
    """
    model = base.setup.model
    room = {
        n: np.inf if p.capacity is None else evaluate(p.capacity - p.tokens, base.design)
        for n, p in model.places.items()
    }
    added = {name: _added(name) for name in model.places if room[name] >= 1}
    places = {n: replace(p, tokens=p.tokens + added[n]) if n in added else p for n, p in model.places.items()}
    ends = np.full((3, len(places)), np.nan)
    if added:
        increments = _increments(replace(model, places=places), added, base, real=False)
        slopes = increments.slopes() if increments.are_many else None
        kinds, most = ["place"] * len(added), _PLACES_RUN if is_shown else 0
        changes = increments.changes(slopes, kinds, most, "cycle_time", lengthens=False)[0]["cycle_time"]
        ends[:, [name in added for name in places]] = 0 - changes.mean, 0 - changes.high, 0 - changes.low
    return Estimate(*ends)


def critical_shares(base: BaseRun) -> Estimate | None:
    """For each transition, the cycle time's derivative by a constant added to its delay. None without a recursion."""
    model = base.setup.model
    added = {name: _added(name) for name in model.transitions}
    longer = {
        name: replace(transition, delay=transition.delay + Delay(added[name]))
        for name, transition in model.transitions.items()
    }
    slopes = _increments(replace(model, transitions=longer), added, base, real=True).slopes()
    return None if slopes is None else slopes["cycle_time"]


def _added(name: str) -> Expr:
    """The variable for what is added to `name`. No model can have a variable of that name."""
    return Expr("name", value=f"\0{name}")


def _increments(model: Model, added: dict[str, Expr], base: BaseRun, real: bool) -> Increments:
    """The increments of a `model` that reads the `added` variables, but does not yet declare them."""
    names = [str(variable.value) for variable in added.values()]
    variables = {**model.variables, **{name: Variable(name, 0, 0, 1, real=real) for name in names}}
    return Increments(replace(model, variables=variables), names, base)

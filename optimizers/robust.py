"""Targets under the errors of measured times: the chance that a pick meets them, and a search for one that surely does.

A search knows only the times as they were measured. So it is given stricter targets, by some multiple of what the data
leave open, and the least multiple is sought at which its pick meets the true targets on enough of the resamples.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxteg.model.errors import InputError
from jaxteg.model.expressions.tree import Expr, number
from jaxteg.model.inputs import inputs_of
from jaxteg.model.model import Model
from jaxteg.model.net import Constraint
from jaxteg.stats.resampled import Resampled
from jaxteg.studies.estimation.compound import Formula
from jaxteg.studies.simulate.result import Simulation
from optimizers.method import Method
from optimizers.methods import Choice
from optimizers.problem import Problem
from optimizers.shared.driver import EndedSearch

_MOST_SEARCHES = 8
_GROWTH = 1.5  # of the multiple, until one will do
_CLOSE_ENOUGH = 0.05  # between a multiple that is too small and one that will do


class Searched(NamedTuple):
    problem: Problem
    method: Method
    choice: Choice
    ended: EndedSearch
    notes: Sequence[str]
    as_asked: Problem | None = None  # with the user's own targets, if those of `problem` are stricter


def _targets(model: Model) -> list[Constraint]:
    return [constraint for constraint in model.constraints if constraint.measures]


def _excesses(model: Model, final: Simulation | None) -> list[Resampled]:
    """By how much the pick misses each target on each resample. Empty if there are no targets or no resamples."""
    excesses = [final.resampled(Formula.of(target.excess)) for target in _targets(model)] if final else []
    return [excess for excess in excesses if excess is not None]


def chance_of_targets(model: Model, final: Simulation | None) -> float | None:
    """The share of the resamples on which the pick meets all targets."""
    excesses = _excesses(model, final)
    return float(np.all([excess.corrected <= 0 for excess in excesses], 0).mean()) if excesses else None


def _key(target: Constraint) -> tuple[str, int]:
    """What a target of an alternative has in common with that of the whole model."""
    return (target.each.text, target.each.stretch) if target.each else (target.text, 0)


def _stricter(model: Model, margins: Mapping[tuple[str, int], float]) -> Model:
    def changed(target: Constraint) -> Constraint:
        if not target.measures or not (margin := margins.get(_key(target))):
            return target

        def apart(small: Expr, large: Expr) -> tuple[Expr, Expr]:
            """The limit moves and the measure stays alone, as some methods need it."""
            return (small, large - number(margin)) if small.leaves("measure") else (small + number(margin), large)

        each = target.each and target.each._replace(sides=apart(*target.each.sides))
        judged = target.target and target.target._replace(
            limit=target.target.limit + number(target.target.sense * margin)
        )
        return replace(target, comparison=Expr("<=", apart(*target.sides)), each=each, target=judged)

    alternatives = tuple(one._replace(model=_stricter(one.model, margins)) for one in model.alternatives)
    return replace(model, constraints=tuple(map(changed, model.constraints)), alternatives=alternatives)


def _spread(excess: Resampled, confidence: float) -> float:
    """How far above its value the excess may well lie. Where a queue may be overloaded, its way down stands in."""
    up, down = (float(abs(excess.bound(level) - excess.value)[0]) for level in (confidence, 1 - confidence))
    return up if np.isfinite(up) else down


def robust_search(model: Model, search: Callable[[Model], Searched]) -> Searched:
    """The best pick that meets the targets with the stated confidence, given the data; or else the likeliest to."""
    if not inputs_of(model) or not _targets(model):
        lacking = "target on a measure" if inputs_of(model) else "`empirical` or `fitted` times"
        raise InputError(
            f"a robust pick meets its targets whatever the errors of the data, but the model has no {lacking}. "
            "Leave `robust` out.",
            model.source,
        )
    first = best = search(model)
    confidence, excesses = first.problem.confidence, _excesses(model, first.ended.final)
    chance = chance_of_targets(model, first.ended.final)
    if chance is None and first.ended.final:
        return first._replace(notes=[*first.notes, "the pick is not robust, since its resamples could not be run."])
    if chance is None or chance >= confidence:
        return first
    spreads = {
        _key(target): _spread(excess, confidence) for target, excess in zip(_targets(model), excesses, strict=True)
    }

    def room(excesses: list[Resampled]) -> float:
        """The largest multiple of the spreads that a pick still meets."""
        pairs = zip(excesses, (spreads[_key(target)] for target in _targets(model)), strict=False)  # or there are none
        return min((float(-excess.value[0] / spread) for excess, spread in pairs if spread > 0), default=np.inf)

    too_small, enough, firings = max(room(excesses), 0), np.inf, first.ended.firings
    for _ in range(_MOST_SEARCHES - 1):
        if enough - too_small < _CLOSE_ENOUGH or too_small == np.inf:
            break
        multiple = max(1.0, _GROWTH * too_small) if enough == np.inf else (too_small + enough) / 2
        tried = search(_stricter(model, {key: multiple * spread for key, spread in spreads.items()}))
        firings, found = firings + tried.ended.firings, chance_of_targets(model, tried.ended.final)
        if found is not None and (found >= confidence or found > chance):
            best, chance = tried, found
        if tried.ended.status != "done":
            best.ended.status = tried.ended.status
            break
        if found is None or found >= confidence:  # with no pick at all, the targets were too strict
            enough = multiple
        else:
            too_small = max(multiple, room(_excesses(model, tried.ended.final)))
    best.problem.meter.firings += firings - best.ended.firings
    best.ended.firings = firings
    statement, notes = best.ended.outcome.statement, list(best.notes)
    if chance < confidence:
        notes.append(
            f"no design was found that meets the targets with {100 * confidence:g}% confidence given the data."
        )
        statement = (
            "No design is sure enough, and this one comes nearest. Measure more, or widen the variables' ranges."
        )
    elif best is not first:
        statement += " The targets were made stricter, to allow for the data. That claim is about the stricter ones."
    best.ended.outcome = replace(best.ended.outcome, statement=statement.strip())
    return best._replace(notes=notes, as_asked=first.problem)

"""The parts of `calibrate` that check, for one seed, a pick of `gradient` or `roster`, a margin or a slope."""

import warnings
from dataclasses import replace
from functools import cache
from itertools import combinations_with_replacement, count
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

import jaxteg
import optimizers
from jaxteg.studies.sensitivity.increments import Increments
from scripts.references import lines
from scripts.references.families import FAMILIES, Family, pollaczek
from scripts.references.rosters import CallCentre
from scripts.references.small_lines import QUESTIONS, exact_objective

_NAMED = {family.name: family for family in FAMILIES}
_RING, _QUEUE = _NAMED["0.2% either side of a target"], _NAMED["M/M/1 at 0.5"]


class MarginCase(NamedTuple):
    """A family with one design on its target, and the next just past the margin."""

    name: str
    family: Family
    margin: float | None
    method: str = "sequential"


_ON_TARGET = {"values": (1.9, 2, 2.036, 2.3), "best": 2.036, "limit": pollaczek(2)}
MARGINS = (
    MarginCase("A rate, 1%", replace(_RING, values=(0.98, 1, 1.0102, 1.1), best=1.1), 0.01),
    MarginCase("A rate, the default", replace(_RING, values=(0.98, 1, 1.00201, 1.1), best=1.1), None),
    MarginCase("A wait, 5%", replace(_QUEUE, **_ON_TARGET), 0.05),
    MarginCase("The same on the event-driven kernel", replace(_QUEUE, **_ON_TARGET, engine="event"), 0.05),
    MarginCase(
        "Pallets by `greedy`, 1%",
        replace(_NAMED["Ring of 150 pallets"], values=tuple(range(8, 20)), best=12, limit=14 / 12),
        0.01,
        "greedy",
    ),
)


def descended(question: str, seed: int) -> tuple[bool, bool]:
    """Whether the pick of `gradient` meets its targets, and whether it is also within the tolerance of the best."""
    with warnings.catch_warnings(action="ignore", category=jaxteg.JaxtegWarning):
        result = optimizers.optimize(jaxteg.load(QUESTIONS[question]), "gradient", rtol=0.2, seed=seed)
        if result.design is None or (objective := exact_objective(question, *result.design.values())) is None:
            return False, False
        return True, abs(objective - (exact_objective(question) or 0)) <= (result.tolerance or 0) + 1e-9


def margin_holds(case: MarginCase, seed: int) -> bool:
    """Whether the pick meets its target, and no cheaper design beats that by the margin which the answer states."""
    family = case.family
    assert family.limit is not None
    result = optimizers.optimize(
        family.model, case.method, margin=case.margin, engine=family.engine, rtol=0.2, seed=seed
    )
    if result.design is None or family.exact(result.design["x"]) > family.limit * (1 + 1e-12):
        return False
    cheaper = (x for x in family.values if x < result.design["x"])
    return all(family.exact(x) >= family.limit * (1 - result.margin) * (1 - 1e-12) for x in cheaper)


class RosterClaims(NamedTuple):
    meets_every_period: bool
    has_no_spare_shift: bool  # beyond the margin that the answer states, and the rosters that it leaves aside
    is_cheapest: bool


@cache
def _worst_period(centre: CallCentre, counts: tuple[int, ...]) -> float:
    return float(centre.service_levels(counts).min())


def rostered(centre: CallCentre, seed: int) -> RosterClaims:
    result = optimizers.optimize(jaxteg.load(centre.model()), "roster", rtol=0.2, seed=seed)
    if result.design is None:
        return RosterClaims(False, False, False)
    pick, aside = np.array(list(result.design.values())), [tuple(d.values()) for d in result.contenders or ()]
    shorter = {tuple(counts) for counts in (pick - np.eye(len(pick), dtype=int)).tolist() if min(counts) >= 0}
    best = max((_worst_period(centre, counts) for counts in shorter - set(aside)), default=0)
    meets = _worst_period(centre, tuple(pick.tolist())) >= centre.target
    return RosterClaims(meets, best < centre.target * (1 + (result.margin or 0)), pick.sum() == _least_total(centre))


@cache
def _least_total(centre: CallCentre) -> int:
    """By trying every roster that could do, from the bound upwards."""
    least = np.array(centre.least_staff())
    for total in count(sum(centre.cheapest_cover(least))):
        for shifts in combinations_with_replacement(range(len(centre.shifts)), total):
            counts = np.bincount(shifts, minlength=len(centre.shifts))
            if (centre.cover @ counts >= least).all() and _worst_period(
                centre, tuple(counts.tolist())
            ) >= centre.target:
                return total
    raise AssertionError


def slope_bounds_a_slot(seed: int, **settings: object) -> bool:
    """Whether the interval of a slot that was not run covers its gain, on a line of two stations."""
    with (
        patch.object(Increments, "are_many", True),
        patch("jaxteg.studies.sensitivity.purchases._RUN_OF_EACH_KIND", 0),
    ):
        gains = jaxteg.sensitivity(jaxteg.load(lines.PAIR | {"constants": {"x": 1}}), seed=seed, **settings).purchases[
            0
        ]
    slot = next(gain for gain in gains if gain.purchase.key == "buffer")
    bounds = slot.changes["throughput"]
    return not slot.was_run and bool(bounds.low <= lines.pair_blocked(1) - lines.pair_blocked(2) <= bounds.high)

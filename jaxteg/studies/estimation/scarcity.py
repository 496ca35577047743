"""Measures that a run has hardly seen. No losses in a million arrivals does not prove that there are none."""

from typing import NamedTuple

import numpy as np

from jaxteg.kernels.interface import Ratio, Simulator
from jaxteg.model.measures import OF_PLACE, Measure
from jaxteg.model.model import Model
from jaxteg.stats.quantiles import is_distribution, unseen_tails

_FEW = 10  # observations above zero, below which their spread says little
_UNSEEN = 5  # events: a count with this mean is zero less than once in a hundred


class Allowance(NamedTuple):
    """How far the truth may lie below an estimate and above it, for each design."""

    below: np.ndarray
    above: np.ndarray


def unseen_allowances(simulator: Simulator, ratios: dict[str, Ratio]) -> dict[str, Allowance]:
    """For each measure, what a few more events would change, where it rests on only a few."""
    time, cycles = (part.sum((1, 2)) for part in ratios["cycle_time"])
    none = np.zeros(len(time))
    allowances = dict.fromkeys(ratios, Allowance(none, none))
    for name, (top, bottom) in ratios.items() if simulator.is_random else ():
        measure = Measure.named(name)
        if is_distribution(top):
            too_few_below, too_few_above = unseen_tails(top, bottom)
            below, above = too_few_below | too_few_above, too_few_above
            allowances[name] = Allowance(np.where(below, np.inf, 0), np.where(above, np.inf, 0))
        elif measure.overall.kind == "within":
            allowances[name] = Allowance(_for_few(bottom - top, bottom, 1.0), _for_few(top, bottom, 1.0))
        elif measure.base.subject or measure.base.kind == "tardiness":
            # An event is at least one firing, or one token for one cycle.
            least = 1.0 if measure.base.kind == "throughput" else time / np.maximum(cycles, 1)
            above = _for_few(top, bottom, least)
            if above.any() and not _is_always_zero(simulator.setup.model, measure.base):
                allowances[name] = Allowance(none, above)
    return allowances


def _for_few(top: np.ndarray, bottom: np.ndarray, least: np.ndarray | float) -> np.ndarray:
    """What a few more events, each of size `least` or more, would add to a ratio; 0 where many were seen."""
    seen = (top > 0).sum((1, 2))
    with np.errstate(all="ignore"):
        allowance = _UNSEEN * np.fmax(top.sum((1, 2)) / seen, least) / bottom.sum((1, 2))
    return np.where((seen < min(_FEW, top[0].size / 2)) & np.isfinite(allowance), allowance, 0)


def _is_always_zero(model: Model, measure: Measure) -> bool:
    """Whether the structure alone keeps the measure at zero, so that no unseen event could raise it."""
    if measure.kind == "utilization":
        return model.transitions[measure.subject].delay.is_zero
    if measure.kind == "down":
        versions = (structure.transitions.get(measure.subject) for structure in model.structures)
        return not any(transition and transition.delay.fails for transition in versions)
    if measure.kind not in OF_PLACE or measure.subject not in model.places:
        return False
    place = model.places[measure.subject]
    if not place.sources or not place.targets:
        return True
    for name, _ in place.targets:
        transition = model.transitions[name]
        is_free = transition.delay.is_zero or (transition.servers is None and not transition.races)
        others = (p for p in model.places.values() if p is not place)
        held_up = any(name in dict(p.targets + p.inhibits + (p.sources if p.capacity else ())) for p in others)
        if is_free and not held_up and transition.guard is None:
            return True
    return False
